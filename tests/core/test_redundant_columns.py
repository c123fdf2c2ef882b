"""A column that is chosen only to meet a quota keeps the others at the least distance too."""

import numpy as np
import pytest

import mpivcs

pytestmark = pytest.mark.filterwarnings("ignore::mpivcs.MpivcsWarning")
COLUMNS = 60
# This column is zero, so it explains nothing, but it is the only one of its region. It comes first
# so that its neighbours also win the ties between columns of equal use.
REQUIRED = 0
DISTANCE = 4


def strongest_near_the_required_column(rank, noise, seed):
    """Three patterns are much the strongest in columns that are too close to the required one."""
    rng = np.random.default_rng(seed)
    patterns = rng.standard_normal((40, rank))
    A = patterns @ rng.standard_normal((rank, COLUMNS))
    A += noise * rng.standard_normal(A.shape)
    A[:, [REQUIRED + 1, REQUIRED + 2, REQUIRED + 3]] = 30 * patterns[:, :3]
    A[:, REQUIRED] = 0
    return A


def choose(A, r, **options):
    regions = (np.arange(COLUMNS) == REQUIRED).astype(int)
    return mpivcs.select_columns(
        A, r, min_distance=DISTANCE, regions=regions, quota={1: 1}, **options
    )


def assert_within_limits(columns, r):
    assert len(columns) == r and REQUIRED in columns
    assert np.diff(np.sort(columns)).min() >= DISTANCE


@pytest.mark.parametrize("seed", range(3))
def test_no_column_is_added_too_close_to_it(seed):
    """The first round seeks three columns, the numerical rank. A second one adds the fourth."""
    A = strongest_near_the_required_column(rank=3, noise=0, seed=seed)
    result = choose(A, 4, selector="norm", refine=0)  # That selector proposes the strong columns.
    assert_within_limits(result.columns, 4)


@pytest.mark.parametrize("seed", range(3))
def test_no_column_is_swapped_in_too_close_to_it(seed):
    A = strongest_near_the_required_column(rank=6, noise=0.5, seed=seed)
    assert_within_limits(choose(A, 5).columns, 5)
