"""What mpivcs adds to the paper, on matrices whose right answer is known without it.

No test compares one run with another, so a better start for refinement fails none of them.
"""

from itertools import combinations

import numpy as np
import pytest

import mpivcs
from tests.literal import true_error
from tests.matrices import clustered, with_spectrum

SEEDS = range(4)


def rotated(A, seed):
    """The same lengths and angles among the columns, but no zeros that give the answer away."""
    return with_spectrum(len(A), len(A), np.ones(len(A)), seed) @ A


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("keep", [[], [7, 3]], ids=["free", "kept"])
def test_each_refined_column_explains_the_most_that_those_before_it_leave(keep, seed):
    A = clustered(30, 120, seed)
    columns = mpivcs.select_columns(A, 10, keep=keep, sketch_size=0, seed=seed).columns.tolist()
    assert set(columns[: len(keep)]) == set(keep)
    for place in range(len(keep), len(columns)):
        errors = [true_error(A, [*columns[:place], later]) for later in columns[place:]]
        assert errors[0] <= min(errors) * (1 + 1e-5)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    "selector", ["deim", "qdeim", "cpqr", "lupp", "leverage", "norm", "arp", "osinsky"]
)
def test_a_selector_passes_over_what_earlier_columns_explain(selector, seed):
    """The long columns all but repeat the kept one. Only three short ones bring anything new."""
    random = np.random.default_rng(seed)
    A = np.outer(random.standard_normal(12), random.uniform(50, 100, 40))
    A += 1e-6 * random.standard_normal(A.shape)
    new = [11, 22, 33]
    A[:, new] = random.standard_normal((12, 3))
    options = {"method": "none", "refine": 0, "sketch_size": 0, "seed": seed}
    result = mpivcs.select_columns(A, 4, keep=[0], selector=selector, **options)
    assert sorted(result.columns) == [0, *new]


def trap(decoys, pairs, seed):
    """A matrix, its candidates, and the lowest error of two of them, by brute force.

    Column 0 holds most of the energy, but is no candidate. The two columns of a pair differ by a
    trace of it, so together they explain it, while either alone is useless. A decoy explains a
    little. No single swap therefore leads from two decoys to anything better than two decoys.
    """
    random = np.random.default_rng(seed)
    axes = np.eye(1 + decoys + pairs)
    heavy, of_decoys, of_pairs = axes[:, :1], axes[:, 1 : 1 + decoys], axes[:, 1 + decoys :]
    others = [
        of_decoys * random.uniform(1, 2, decoys),
        0.1 * of_pairs,
        0.1 * of_pairs + 1e-4 * heavy,
    ]
    A = np.hstack([50 * heavy, random.permutation(np.hstack(others), axis=1)])
    A, candidates = rotated(A, seed), np.arange(1, A.shape[1])
    return A, candidates, min(true_error(A, list(two)) for two in combinations(candidates, 2))


@pytest.mark.parametrize("seed", SEEDS)
def test_best_makes_a_losing_swap_to_leave_a_local_minimum(seed):
    """One round leaves no room for starting again, but with so few columns it sees them all."""
    A, candidates, lowest = trap(decoys=2, pairs=1, seed=seed)
    result = mpivcs.select_columns(A, 2, preset="best", refine=1, candidates=candidates, seed=seed)
    assert true_error(A, result.columns) < 1.01 * lowest


@pytest.mark.parametrize("seed", SEEDS)
def test_best_starts_again_from_random_columns(seed):
    """The decoys take every nomination, so only a random draw brings in half of a pair."""
    A, candidates, lowest = trap(decoys=20, pairs=15, seed=seed)
    result = mpivcs.select_columns(A, 2, preset="best", candidates=candidates, seed=seed)
    assert true_error(A, result.columns) < 1.01 * lowest


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("sketch_size", [0, 12])
@pytest.mark.parametrize("shape", [(30, 80), (80, 30)], ids=["wide", "tall"])
def test_the_rows_of_cur_explain_the_chosen_columns(shape, sketch_size, seed):
    """Of two blocks on the diagonal, only the weaker one's columns may be chosen.

    Rows of the stronger one explain more of A, but would make C·U·R zero.
    """
    m, n = shape
    A = np.zeros(shape)
    A[: m // 2, : n // 2] = with_spectrum(m // 2, n // 2, np.array([6, 5, 4, 3.5]), seed)
    A[m // 2 :, n // 2 :] = with_spectrum(m // 2, n // 2, np.array([3, 2.5, 2]), seed + 10)
    candidates = np.arange(n // 2, n)
    result = mpivcs.cur(A, 3, candidates=candidates, sketch_size=sketch_size, seed=seed)
    product = result.C @ result.U @ result.R
    np.testing.assert_allclose(product[:, candidates], A[:, candidates], atol=1e-8)


@pytest.mark.filterwarnings("ignore::mpivcs.MpivcsWarning")
@pytest.mark.parametrize(("kept", "sketch_size"), [(12, None), (6, 4)])
def test_a_search_ends_though_more_are_kept_than_it_could_choose(kept, sketch_size):
    A = np.random.default_rng(0).standard_normal((10, 300))
    result = mpivcs.select_columns(A, keep=range(kept), max_error=0.1, sketch_size=sketch_size)
    assert set(result.columns) == set(range(kept))
