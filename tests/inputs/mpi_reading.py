"""Run under mpiexec with a folder and the expected mode; any rank's failure aborts the job."""

import ctypes
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from mpi4py import MPI

from mpivcs.errors import InputError
from mpivcs.io.inputs import open_matrix
from mpivcs.parallel.team import Team, raised_on_all

VALUES = np.arange(6 * 5 * 7.0).reshape(6, 5, 7)
MATRIX = VALUES.reshape(6, 35)
STORAGES = {
    "contiguous": {"dtype": "f4"},
    "big-endian": {"dtype": ">i2"},
    "chunked": {"chunks": (2, 2, 3)},
    "gzip": {"chunks": (1, 5, 7), "compression": 1},
}
# By rank: several boxes, nothing, and one box.
RECTANGLES = [(slice(0, 5), slice(3, 31)), (slice(0, 0), slice(0, 35)), (slice(5, 6), slice(0, 35))]


def write(folder):
    for name, storage in STORAGES.items():
        with h5py.File(folder / name, "w") as file:
            file.create_dataset("A", data=VALUES, **storage)
    np.save(folder / "plain.npy", VALUES)


def was_collective(source):
    """What HDF5 itself says of the last read. h5py does not wrap this call."""
    mode, library = ctypes.c_int(-1), ctypes.CDLL(h5py.defs.__file__)
    transfer_list = ctypes.c_int64(source.collective.transfer_list.id)
    assert library.H5Pget_mpio_actual_io_mode(transfer_list, ctypes.byref(mode)) >= 0
    return mode.value != 0


def check_reads(team, path, mode, expected_mode):
    source = team.on_root(lambda: open_matrix(path))
    with source.reading(team, mode) as found:
        assert found == expected_mode, (path, found)
        for turn in range(3):
            rectangle = RECTANGLES[(team.rank + turn) % 3]
            np.testing.assert_array_equal(source.read(*rectangle), MATRIX[rectangle])
        source.read(slice(team.rank, team.rank + 1), slice(0, 35))
        assert found == "independent" or was_collective(source), path


def check_refusal(team, source, mode, cause):
    with pytest.raises(InputError, match=cause) as refusal, source.reading(team, mode):
        pass
    assert raised_on_all(refusal.value)


def main(folder, best):
    team = Team(MPI.COMM_WORLD)
    team.on_root(lambda: write(folder))
    for name in STORAGES:
        check_reads(team, folder / name, "auto", "independent" if name == "gzip" else best)
        for mode in sorted({best, "independent"}):
            check_reads(team, folder / name, mode, mode)
    check_reads(team, folder / "plain.npy", "auto", "independent")

    check_refusal(team, open_matrix(folder / "plain.npy"), "collective", "neither HDF5 nor")
    if best == "independent":
        check_refusal(team, open_matrix(folder / "chunked"), "collective", "lacks the mpio driver")
    check_refusal(team, open_matrix(folder / "chunked"), "colective", "Did you mean")

    # As if the file were on a disk that only one node has.
    own = folder / f"copy{team.rank}"
    own.write_bytes((folder / "chunked").read_bytes())
    source = open_matrix(own)
    if team.rank == 1:
        own.unlink()
    check_refusal(team, source, "auto", "copy1.*No such file")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
