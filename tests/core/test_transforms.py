"""Each transform of the preparation against its formula, and back again."""

import numpy as np
import pytest
import scipy.sparse

from mpivcs.matrix.layout import COLUMNS, ROWS
from mpivcs.matrix.preparation import Center, CloseGaps, Multiply, Preparation, Weigh

random = np.random.default_rng(0)
A, MEANS, SEASONS = random.standard_normal((9, 7)), random.standard_normal((3, 7)), np.arange(9) % 3
DOWN, ACROSS = 1 + random.random(9), 1 + random.random(7)
CASES = {
    "mean": ([Center(MEANS[0])], A - MEANS[0]),
    "mean for each season": ([Center(MEANS, SEASONS)], A - MEANS[SEASONS]),
    "row weights": ([Weigh(ROWS, DOWN)], A * DOWN[:, None] ** 0.5),
    "all": (
        [
            Center(MEANS, SEASONS),
            Weigh(ROWS, DOWN),
            Weigh(COLUMNS, ACROSS),
            Multiply(COLUMNS, ACROSS),
        ],
        (A - MEANS[SEASONS]) * DOWN[:, None] ** 0.5 * ACROSS**1.5,
    ),
    "scaled first": ([Weigh(COLUMNS, ACROSS), Center(MEANS[0])], A * ACROSS**0.5 - MEANS[0]),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("where", [(slice(None), slice(None)), (slice(2, 7), np.array([5, 0, 3]))])
def test_any_part_is_prepared_and_restored(case, where):
    preparation, expected = Preparation(CASES[case][0]), CASES[case][1][where]
    raw = A[where].copy()
    prepared = preparation.apply(raw, raw.dtype, *where, overwrite=False)
    np.testing.assert_allclose(prepared, expected)
    np.testing.assert_array_equal(raw, A[where])
    np.testing.assert_allclose(preparation.undo(prepared, *where), raw)
    assert preparation.apply(raw, raw.dtype, *where, overwrite=True) is raw


def test_gaps_are_closed():
    values, kept = np.where(A > 1, np.nan, A), np.arange(9) != 4
    closed = Preparation([CloseGaps(MEANS[0], kept)]).apply(values, A.dtype, overwrite=False)
    np.testing.assert_array_equal(closed, np.where(A > 1, MEANS[0], A) * kept[:, None])


def test_weights_leave_a_matrix_sparse():
    preparation = Preparation([Weigh(ROWS, DOWN), Weigh(COLUMNS, ACROSS)])
    prepared = preparation.apply(scipy.sparse.csr_array(A), A.dtype, overwrite=False)
    np.testing.assert_allclose(prepared.toarray(), A * np.outer(DOWN, ACROSS) ** 0.5)


def test_the_energy_that_seasonal_means_take_out():
    kept, preparation = np.arange(9) != 4, Preparation(CASES["all"][0])
    removed = preparation.apply(np.zeros_like(A), A.dtype, overwrite=True)[kept]
    assert preparation.energies_of_means(kept) == pytest.approx(np.sum(removed**2, axis=0))
