"""The pool of a wide matrix, and so the result, is the same on any number of ranks."""

import numpy as np
import pytest

import mpivcs
from tests.matrices import waves, write_hdf5
from tests.memory import least_memory

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore:Dropped")]
M, N = 160, 30000
EVENTS = [11, 7001, 14002, 15003, 22004, 29995]


def field():
    """With land, and with columns that only the last pass is sure to find."""
    A = 280 + waves(M, N)
    A[:, 9000:12000] = np.nan
    A[[3, 40, 77, 78, 121, 158], EVENTS] += 900
    return A


def assert_same(shared, alone):
    assert set(EVENTS) <= set(alone.columns)
    np.testing.assert_array_equal(shared.columns, alone.columns)
    np.testing.assert_array_equal(shared.labels, alone.labels[shared.block])
    assert shared.relative_error == pytest.approx(alone.relative_error, rel=1e-9)
    errors = alone.column_errors[shared.block]
    np.testing.assert_allclose(shared.column_errors, errors, rtol=1e-7, atol=1e-4)


@pytest.fixture(scope="module")
def alone():
    return mpivcs.select_columns(field(), 10, center=True)


def test_a_shared_file_that_is_streamed(comm, team, folder, alone):
    path = team.on_root(lambda: write_hdf5(folder / "A.h5", field(), chunks=(1, N)))
    options = {"comm": comm, "center": True}
    memory = least_memory(mpivcs.select_columns, path, 10, **options)
    shared = mpivcs.select_columns(path, 10, memory=memory, **options)
    assert "read" not in shared.timings
    assert_same(shared, alone)


def test_blocks_of_which_the_first_is_empty(comm, alone):
    edges = [0, *np.linspace(0, N, comm.size).astype(int)] if comm.size > 1 else [0, N]
    block = slice(edges[comm.rank], edges[comm.rank + 1])
    shared = mpivcs.select_columns(field()[:, block], 10, comm, center=True)
    assert shared.block == block
    assert_same(shared, alone)


def test_an_empty_block_has_no_columns_to_standardize(comm):
    A = 280 + waves(M, N)
    block = slice(0, N if comm.rank == comm.size - 1 else 0)
    shared = mpivcs.select_columns(A[:, block], 10, comm, standardize=True)
    alone = mpivcs.select_columns(A, 10, standardize=True)
    np.testing.assert_array_equal(shared.columns, alone.columns)
