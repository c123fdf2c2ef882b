"""Run under MPI by test_writer: python -m tests.outputs.mpi_writing FOLDER."""

import resource
import sys
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
from mpi4py import MPI

from mpivcs.errors import InputError
from mpivcs.grid.coordinates import Grid
from mpivcs.io.outputs import Contents, StreamedArray, create_netcdf
from mpivcs.parallel.team import Team, raised_on_all
from mpivcs.records.selection.storage import save
from mpivcs.results.selection import load
from tests.outputs.records import TIME, assert_same, record, share

team = Team(MPI.COMM_WORLD)
folder = Path(sys.argv[1])
modes = ["independent"] + ["collective"] * h5py.get_config().mpi


def shares_make_the_whole(mode):
    narrow = record(TIME, Grid(("x",), (2,)), chosen=(1,), prepared=False)  # Some ranks are empty.
    for whole in record(cur=True, dtype=np.complex64), narrow:
        parts = [share(whole, team.rank, team.size, split_c=split) for split in (False, True)]
        for part in [*parts, whole]:
            save(part, folder / "result.nc", team, overwrite=True, mode=mode)
            assert_same(load(folder / "result.nc"), whole)


def write_ranks(path, mode, width):
    """Each rank writes its number into `width` columns."""
    variable = StreamedArray(("y",), ("x",), np.dtype(np.float32))
    contents = Contents({"y": 3, "x": width * team.size}, {"v": variable})
    with create_netcdf(path, contents, team, overwrite=True, mode=mode) as output:
        assert output.mode == mode
        output.write("v", np.broadcast_to(np.float32(team.rank), (3, width)), 0, width * team.rank)


def memory_is_bounded(mode):
    tracemalloc.start()
    write_ranks(folder / "large.nc", mode, 4_500_000)
    assert tracemalloc.get_traced_memory()[1] < 50e6  # One rank's part is 54 MB.
    tracemalloc.stop()
    with h5py.File(folder / "large.nc") as file:
        own = file["v"][:, 4_500_000 * team.rank :][:, :4_500_000]
    assert (own == team.rank).all()


def a_full_disk_keeps_the_old_file(mode):
    path, (soft, hard) = folder / "kept.nc", resource.getrlimit(resource.RLIMIT_FSIZE)
    write_ranks(path, mode, 5)
    before = path.read_bytes()
    for limit in 100, 3000, 50_000:
        if team.is_root:
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, hard))
        with pytest.raises(InputError, match=r"Cannot write.*kept\.nc.*Free some space") as caught:
            write_ranks(path, mode, 100_000)
        resource.setrlimit(resource.RLIMIT_FSIZE, (soft, hard))
        assert raised_on_all(caught.value)
        assert path.read_bytes() == before
        assert not list(folder.glob("*.partial"))
        team.comm.Barrier()


for mode in modes:
    shares_make_the_whole(mode)
    memory_is_bounded(mode)
    a_full_disk_keeps_the_old_file(mode)
share(record(), team.rank, team.size).save(folder / "by_method.nc", comm=MPI.COMM_WORLD)
assert_same(load(folder / "by_method.nc"), record())
share(record(), team.rank, team.size).to_csv(folder / "shares.csv", comm=MPI.COMM_WORLD)
if team.is_root:
    record().to_csv(folder / "whole.csv")
    assert (folder / "shares.csv").read_text() == (folder / "whole.csv").read_text()
    (folder / "large.nc").unlink()
    print("all checked")
