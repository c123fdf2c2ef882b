"""What holds for every matrix and every method."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mpivcs
from mpivcs import names
from mpivcs.algorithms.partition.voronoi import adaptive_dims, fixed_dims
from mpivcs.algorithms.refine.swap_gains import FactoredChoice, SwapScorer
from mpivcs.algorithms.refine.tableau import Tableau
from mpivcs.algorithms.sketch.pool import Pool, Target
from mpivcs.matrix.scheduling import deal_stripe, ranges_on_cuts, without
from tests.literal import true_error
from tests.matrices import slow_decay, with_spectrum

seeds = st.integers(0, 10**6)


@st.composite
def problems(draw):
    """A matrix of known rank, perhaps with zero and repeated columns, and options for it."""
    m, n, seed = draw(st.integers(1, 45)), draw(st.integers(1, 45)), draw(seeds)
    rank = draw(st.sampled_from([min(m, n), draw(st.integers(1, min(m, n)))]))
    decay = draw(st.sampled_from([1, 0.9, 0.75]))
    A = with_spectrum(m, n, decay ** np.arange(rank), seed, draw(st.sampled_from([float, complex])))
    A = np.hstack([A, A[:, : draw(st.integers(0, 3))], np.zeros((m, draw(st.integers(0, 2))))])
    r = draw(st.integers(1, min(A.shape)))
    options = {
        "preset": draw(st.sampled_from(["balanced", "fast", "paper"])),
        "method": (method := draw(st.sampled_from(names.METHODS))),
        "n_sets": 1 if method == "none" else draw(st.integers(1, r)),
        "selector": draw(st.sampled_from(names.SELECTORS)),
        "init": draw(st.sampled_from(names.INITS)),
        "seed": seed,
    }
    return A * draw(st.sampled_from([1, 1e-20, 1e20])), rank, r, options


def residual(C, V):
    return V - C @ np.linalg.lstsq(C, V, rcond=None)[0] if C.size else V


@settings(max_examples=250)
@given(problems())
def test_any_selection(problem):
    A, rank, r, options = problem
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = mpivcs.select_columns(A, r, **options)
    columns, norm = result.columns, np.linalg.norm(A)
    assert [w.category for w in caught] == [mpivcs.MpivcsWarning] * (r > rank)
    assert len(set(columns)) == len(columns) == min(r, rank)
    assert np.linalg.matrix_rank(A[:, columns]) == len(columns)
    np.testing.assert_array_equal(result.C, A[:, columns])

    error = true_error(A, columns)
    assert result.relative_error == pytest.approx(error, rel=1e-6, abs=1e-12)
    rebuilt = np.linalg.norm(A - result.C @ result.coefficients) / norm
    assert rebuilt == pytest.approx(error, rel=1e-6, abs=1e-12)
    curve = [true_error(A, columns[:count]) for count in range(1, len(columns) + 1)]
    np.testing.assert_allclose(result.error_curve, curve, rtol=1e-6, atol=1e-12)
    assert result.relative_error <= result.error_before_refinement

    best = np.linalg.norm(np.linalg.svd(A, compute_uv=False)[len(columns) :]) / norm
    assert result.svd_error_lower_bound <= best + 1e-14

    sets = [np.flatnonzero(result.labels == i) for i in range(len(result.set_dims))]
    assert all(map(len, sets)) and sum(map(len, sets)) == A.shape[1]
    left = [
        np.linalg.norm(residual(A[:, np.intersect1d(s, columns)], A[:, s])) / norm for s in sets
    ]
    # Where the whole error allows it, energies are subtracted, so the squares carry the digits.
    np.testing.assert_allclose(result.set_errors**2, np.square(left), rtol=1e-6, atol=1e-14)
    assert error**2 <= np.sum(np.square(left)) * (1 + 1e-9) + 1e-24
    assert result.error_bound <= np.sqrt(len(sets)) * max(left) * (1 + 1e-6) + 1e-11

    if best * norm >= 1:  # Only then does Lemma 2 hold as the paper prints it.
        assert error <= np.sqrt(2 * len(sets)) * max(left) * best * norm

    alive = np.count_nonzero(result.dims_history, axis=1)
    may_rise = (np.diff(alive) < 0) & (options["method"] == "adapt-vqpca")
    assert np.all((np.diff(result.energy) <= 1e-12 * norm**2) | may_rise)


@given(st.integers(100, 160), st.integers(100, 160), st.integers(1, 12), seeds)
@settings(max_examples=25)
def test_refinement_never_loses_even_on_a_poor_sketch(m, n, r, seed):
    A = np.random.default_rng(seed).standard_normal((m, n))
    options = {"sketch_size": r + 1, "seed": seed}
    plain = mpivcs.select_columns(A, r, refine=0, **options)
    refined = mpivcs.select_columns(A, r, **options)
    assert refined.error_before_refinement == pytest.approx(plain.relative_error, rel=1e-9)
    assert true_error(A, refined.columns) <= true_error(A, plain.columns) * (1 + 1e-12)


@given(seeds, st.sampled_from([float, complex]), st.sampled_from([0, 3]), st.sampled_from([0, 5]))
@settings(max_examples=30)
def test_predicted_gains_are_those_of_swapping(seed, dtype, leftover_size, noise_size):
    random = np.random.default_rng(seed)
    Y, t = slow_decay(9, 14, seed, dtype), leftover_size * random.random(14)
    noise = noise_size * random.random(14)
    modelled = np.vstack([Y, np.diag(np.sqrt(t)), np.zeros((14, 14))])
    readings = np.vstack([Y, np.diag(np.sqrt(t)), np.diag(np.sqrt(noise))])

    def squared_error(columns):
        return np.linalg.norm(residual(readings[:, columns], modelled)) ** 2

    everything = Pool(np.arange(14), Y.T, t, noise, np.empty((14, 0)))
    target = Target.from_factor(Y.conj().T, t.sum(), 1e-15)
    chosen = everything.take(np.arange(5))
    others = everything.take(np.arange(5, 14))
    factored = FactoredChoice(chosen, target)
    assert factored.error == pytest.approx(squared_error(np.arange(5)))
    tableau = Tableau(factored.operators, np.arange(5), others, checks_independence=bool(seed % 2))
    scorer = SwapScorer(factored.operators, 0, Y.dtype)
    scores = scorer.gains(others.vectors.T, np.zeros(9), others.leftover, others.noise)
    np.testing.assert_allclose(scores, tableau.gains()[:, 5:], atol=1e-12)
    for _ in range(6):
        position, column = random.integers(5), random.choice(np.setdiff1d(range(14), tableau.slots))
        before, predicted = squared_error(tableau.slots), tableau.gains()[position, column]
        tableau.swap(position, column)
        assert before - squared_error(tableau.slots) == pytest.approx(predicted * factored.error)


def test_equal_singular_values_go_to_the_lower_set():
    assert adaptive_dims(np.array([[2.0, 1], [2, 1], [0.5, 0]]), 3).tolist() == [2, 1, 0]


def test_dimensions_that_a_set_cannot_fill_pass_to_the_others():
    spectra = np.array([[9.0, 0, 0, 0], [5, 4, 1, 0], [5, 4, 3, 0]])
    assert fixed_dims(spectra, np.array([2, 2, 2]), 6).tolist() == [1, 2, 3]


def cuts_of(length):
    inner = st.lists(st.integers(0, length), max_size=8)
    return st.none() | inner.map(lambda cuts: np.unique([0, *cuts, length]))


@given(
    cuts_of(30), cuts_of(50), st.integers(1, 9), st.integers(1, 40), st.integers(1, 2000), st.data()
)
def test_tiles_cover_what_is_left_exactly_once(short_cuts, long_cuts, ranks, limit, largest, data):
    pairs = st.lists(st.tuples(st.integers(0, 30), st.integers(0, 30)).map(sorted), max_size=3)
    done = np.array(data.draw(pairs), int).reshape(-1, 2)
    reads, expected = np.zeros((30, 50), int), np.ones((30, 50), int)
    for start, stop in done:
        expected[start:stop] = 0
    for part in without(slice(0, 30), done):
        for span in ranges_on_cuts(part, short_cuts, 7, limit):
            assert span.stop - span.start <= limit
            tiles = deal_stripe(span, short_cuts, 50, long_cuts, ranks, largest)
            assert len(tiles) == ranks
            for tile in tiles:
                reads[tile] += 1
    np.testing.assert_array_equal(reads, expected)
