"""Plans and messages at more ranks than there are cores."""

import json
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

from mpivcs.commands.select import select
from mpivcs.grid.coordinates import Grid
from mpivcs.io.inputs import open_matrix
from mpivcs.io.stores.base import SCRATCH_BYTES
from mpivcs.matrix.budget import TooLittleMemory
from mpivcs.matrix.source import Description
from mpivcs.options.checks import check_options
from mpivcs.options.plan import Plan
from mpivcs.parallel.monitor import Monitor
from mpivcs.parallel.redistribution import stage_sizes
from mpivcs.parallel.team import Team
from mpivcs.run.memory import demand
from mpivcs.runtime import file_systems, launch
from tests.launch import run_python
from tests.matrices import slow_decay


def demand_of_a_decade_of_era5(r, ranks, **options):
    m, n = 87600, 1038240
    source = SimpleNamespace(
        dtype=np.dtype("f4"),
        is_sparse=False,
        summary=None,
        cuts=lambda axis: None,
        description=Description(Grid(("time",), (m,)), Grid(("cell",), (n,))),
        read_overhead=2 * 4 * n + SCRATCH_BYTES,  # A chunk for each hour.
    )
    plan = Plan(check_options("select", {"r": r, "center": True} | options), (m, n))
    return demand(source, plan, r, Team(), ranks)


def test_5000_sensors_by_sets_fit_64_ranks_of_2_gb():
    needs = demand_of_a_decade_of_era5(5000, 64, goal="predict", sparse=True)
    assert needs.least <= 2 * 10**9


@pytest.mark.parametrize("goal", ["approximate", "predict"])
def test_a_decade_of_era5_fits_4096_ranks_of_512_mb(goal):
    needs = demand_of_a_decade_of_era5(500, 4096, goal=goal, neighbours="all")
    shared = replace(needs, sharers=128)
    assert shared.on(4096).resident <= 512 * 10**6
    assert shared.on(16384).least < shared.on(4096).least < shared.on(1024).least
    with pytest.raises(TooLittleMemory):
        needs.on(4096).within(512 * 10**6)


def test_a_rank_has_few_partners_in_a_redistribution():
    for ranks in (*range(1, 300), 4096, 5000, 65536):
        sizes = stage_sizes(ranks)
        assert np.prod(sizes) >= ranks and max(sizes, default=0) <= 16
        assert sum(sizes) <= 16 * np.ceil(np.log(ranks) / np.log(16))


@pytest.mark.thorough
def test_messages_at_most_double_from_8_to_32_ranks(tmp_path):
    A = slow_decay(96, 4200).astype("f4")
    with h5py.File(tmp_path / "A.h5", "w") as file:
        file["contiguous"] = A
        file.create_dataset("chunked", data=A, chunks=(1, 4200), compression=1)
    words = "-m", "mpi4py", "-m", __name__, tmp_path / "A.h5"
    few, many = (
        json.loads(run_python(*words, ranks=n, cwd=Path(__file__).parents[2], timeout=200).stdout)
        for n in (8, 32)
    )
    for name in few:
        assert 0 < many[name]["sends"] <= 2 * few[name]["sends"]
        assert many[name]["calls"] <= 1.5 * few[name]["calls"]
        assert many[name]["columns"] == few[name]["columns"]


def count_messages(path):
    from mpi4py import MPI
    from mpi4py.util import pkl5

    sends, isend, found = [], pkl5.Intracomm.isend, {}
    pkl5.Intracomm.isend = lambda *arguments: sends.append(1) or isend(*arguments)
    for name in "contiguous", "chunked":
        sends.clear()
        team, options = Team(MPI.COMM_WORLD), check_options("select", {"r": 6, "sketch_size": 12})
        result = select(team, open_matrix(path, name), options, Monitor())
        counts = {"sends": team.max(len(sends)), "calls": team.max(team.traffic.calls)}
        found[name] = counts | {"columns": result.columns.tolist()}
    if team.is_root:
        print(json.dumps(found))


@pytest.mark.parametrize(("asked", "level"), [(None, "FUNNELED"), ("single", "SINGLE")])
def test_mpi_is_asked_for_no_more_threads_than_are_used(monkeypatch, asked, level):
    if asked:
        monkeypatch.setenv("MPI4PY_RC_THREAD_LEVEL", asked)
    start = "from mpivcs.runtime.launch import start_world; start_world(); from mpi4py import MPI"
    run_python("-c", f"{start}; assert MPI.Query_thread() == MPI.THREAD_{level}", timeout=60)


def test_advice_for_other_sites():
    assert "cray_shasta" in launch.srun_for("MPI VERSION    : CRAY MPICH version 8.1.28")
    assert "I_MPI_PMI_LIBRARY" in launch.srun_for("Intel(R) MPI Library 2021.11 for Linux* OS")
    mounts = "/dev/a / ext4 rw 0 0\nmds:/fs /big\\040disk lustre rw 0 0\n"
    assert file_systems.kind_of("/big disk/me", mounts) == "lustre"
    assert file_systems.kind_of("/big diskette", mounts) == "ext4"
    imports, stripes = file_systems.advice(4096, 32, "lustre", stripes=1)
    assert "metadata" in imports and "lfs setstripe" in stripes
    assert not file_systems.advice(4096, 32, "squashfs", stripes=8)


if __name__ == "__main__":
    count_messages(sys.argv[1])
