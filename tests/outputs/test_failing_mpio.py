"""When MPI-IO cannot write, rank 0 does, or the command is refused before its work."""

import os

import h5py
import numpy as np
import pytest

import mpivcs
from mpivcs.cli.main import main
from mpivcs.io.formats.hdf5_values import has_mpio
from mpivcs.runtime.launch import library_name
from tests.launch import run_mpivcs, run_python

pytestmark = [
    pytest.mark.parallel_hdf5,
    pytest.mark.skipif(not has_mpio(), reason="h5py lacks the mpio driver"),
]

SELECT = "select a.h5 -r 3 -o out.nc"
PARTITION = "partition a.h5 -k 2 --dims 1 -o out.nc"
RECONSTRUCT = "reconstruct sensors.nc a.h5 -o out.nc"
GENERATE = "generate snn --shape 30 20000 -o out.nc"
NO_MPIO = {"OMPI_MCA_io": "^ompio,romio321,romio341"}
OWN_WRITES = {"OMPI_MCA_io": "ompio", "OMPI_MCA_fcoll": "individual"}
# Rank 1 cannot write beyond the byte that the first argument gives. The trial needs about 1000.
LIMITED = """
import resource, sys
from mpi4py import MPI
from mpivcs.cli.main import main
if MPI.COMM_WORLD.rank == 1:
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[1]), resource.RLIM_INFINITY))
sys.exit(main(sys.argv[2:]))
"""


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    A = np.random.default_rng(0).random((30, 20000))
    with h5py.File("a.h5", "w") as file:
        file["A"] = A
    mpivcs.select_columns(A, 3).save("sensors.nc")


@pytest.fixture
def open_mpi():
    if "Open MPI" not in library_name():
        pytest.skip("needs Open MPI's choice of components")


def assert_as_from_one_rank(command):
    assert sorted(os.listdir()) == ["a.h5", "out.nc", "sensors.nc"]
    assert main(command.replace("out.nc", "alone.nc").split()) == 0
    with h5py.File("out.nc") as written, h5py.File("alone.nc") as alone:
        name = max(alone, key=lambda name: alone[name].size)
        np.testing.assert_allclose(written[name], alone[name], atol=1e-6)


@pytest.mark.usefixtures("open_mpi")
@pytest.mark.parametrize("command", [SELECT, PARTITION])
def test_collective_writing_that_fails_is_refused_before_the_work(command):
    arguments = *command.split(), "--io", "collective", "--checkpoint", "saved"
    done = run_python("-c", LIMITED, 400, *arguments, ranks=2, env=OWN_WRITES, timeout=60, status=2)
    assert done.stderr.count("error: MPI-IO cannot write") == 1
    assert sorted(os.listdir()) == ["a.h5", "sensors.nc"]  # No step was saved.


@pytest.mark.usefixtures("open_mpi")
def test_a_failed_trial_leaves_the_writing_to_rank_0():
    log = run_python(
        "-c", LIMITED, 400, *SELECT.split(), ranks=2, env=OWN_WRITES, timeout=60
    ).stderr
    assert log.index("warning: MPI-IO cannot write") < log.index("sketch")
    assert_as_from_one_rank(SELECT)


@pytest.mark.usefixtures("open_mpi")
def test_a_library_that_cannot_open_any_file():
    assert "MPI_File_open failed" in run_mpivcs(*GENERATE.split(), ranks=2, env=NO_MPIO).stderr
    assert_as_from_one_rank(GENERATE)


@pytest.mark.usefixtures("open_mpi")
@pytest.mark.parametrize("command", [SELECT, RECONSTRUCT, GENERATE])
def test_a_failure_after_the_trial_loses_nothing(command):
    done = run_python("-c", LIMITED, 100_000, *command.split(), ranks=2, env=OWN_WRITES, timeout=60)
    assert done.stderr.count("warning: MPI-IO cannot write") == 1
    assert_as_from_one_rank(command)


def test_a_colon_in_the_folder_avoids_mpio():
    os.mkdir("run-12:30")
    arguments = "select", os.path.abspath("a.h5"), "-r", 3, "-o", "out.nc"
    done = run_mpivcs(*arguments, "--io", "collective", ranks=2, cwd="run-12:30", status=2)
    assert "needs a path without a colon" in done.stderr and "sketch" not in done.stderr
    assert "MPI-IO" not in run_mpivcs(*arguments, ranks=2, cwd="run-12:30").stderr
    assert len(mpivcs.load("run-12:30/out.nc").columns) == 3
