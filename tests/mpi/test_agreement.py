"""Bad input on one rank is the same error on all, and leaves the communicator usable."""

import numpy as np
import pytest

import mpivcs
from tests.matrices import slow_decay, write_hdf5

pytestmark = pytest.mark.mpi


def refusal(comm, A, r, **options):
    with pytest.raises(ValueError) as caught:
        mpivcs.select_columns(A, r, comm, **options)
    assert len(set(comm.allgather(str(caught.value)))) == 1
    return str(caught.value)


@pytest.mark.parametrize("shape", [(20, 50), (50, 20)])
def test_an_infinity_in_the_last_block(comm, own, shape):
    A = slow_decay(*shape)
    A[-1, -1] = -np.inf
    assert f"Column {shape[1] - 1} holds an infinite" in refusal(comm, A[:, own(shape[1])], 3)


def test_one_block_is_not_numeric(comm):
    A = np.full((4, 4), "a") if comm.rank == comm.size - 1 else np.eye(4)
    assert "num" in refusal(comm, A, 2)


@pytest.mark.mpi(min_size=2)
def test_ranks_that_disagree(comm):
    assert "same rows" in refusal(comm, np.eye(4 + comm.rank), 2)
    assert "differ in r" in refusal(comm, np.eye(9), 1 + comm.rank)
    assert "dtype" in refusal(comm, np.eye(4, dtype="f4" if comm.rank else "f8"), 2)


def test_a_selector_that_raises(comm, own):
    def broken(block, d):
        raise ValueError("my own fault")

    assert refusal(comm, slow_decay(9, 30)[:, own(30)], 3, selector=broken) == "my own fault"


def test_a_corrupt_chunk_that_one_rank_reads(comm, team, folder):
    def damaged():
        path = write_hdf5(folder / "A.h5", slow_decay(40, 900), chunks=(1, 900), compression="gzip")
        with open(path, "r+b") as file:
            file.seek(-3000, 2)
            file.write(bytes(200))
        return path

    assert "A.h5" in refusal(comm, mpivcs.open_matrix(team.on_root(damaged)), 3)


def test_a_keyword_that_one_rank_misspells(comm):
    options = {"centre" if comm.rank == comm.size - 1 else "center": True}
    assert "Did you mean 'center'" in refusal(comm, np.eye(4), 2, **options)
