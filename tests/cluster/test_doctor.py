"""`mpivcs doctor`, and what a job says when MPI cannot start."""

import json
import os
import re
import shutil
import sys
from importlib.metadata import distribution
from pathlib import Path

import h5py
import pytest

from tests.launch import MPIEXEC, finish, run_mpivcs, run_python, start

NO_LIBRARY = {"MPI4PY_LIBMPI": "/no/such/libmpi.so"}
# Without its socket to the launcher, MPICH starts each process as rank 0 of 1.
CUT_OFF = "import os, runpy; os.environ.pop('PMI_FD'); runpy.run_module('mpivcs', None, '__main__')"

pytestmark = pytest.mark.usefixtures("empty_folder")
needs_the_wheels = pytest.mark.skipif(
    not any("MPI.mpich" in file.name for file in distribution("mpi4py").files)
    or not os.path.exists(os.path.join(sys.prefix, "bin", "hydra_pmi_proxy")),
    reason="needs the binary wheels of mpi4py and MPICH",
)


@pytest.mark.parallel_hdf5
@pytest.mark.parametrize("ranks", [1, 3])
def test_a_sound_set_up_is_described_once(ranks):
    report = json.loads(run_mpivcs("doctor", "--json", ranks=ranks).stdout)
    assert (report["ranks"], report["nodes"], report["ranks_per_node"]) == (ranks, 1, [ranks])
    assert (report["launcher"] is None) == (ranks == 1)
    assert report["hdf5"]["mpio"] == h5py.get_config().mpi
    assert report["problems"] == report["warnings"] == []


@pytest.mark.skipif(sys.platform != "linux" or os.cpu_count() < 2, reason="needs threaded BLAS")
def test_too_many_threads_are_a_warning():
    crowded = {"OPENBLAS_NUM_THREADS": "2", "SLURM_CPUS_PER_TASK": "1"}
    assert "Warning: A rank runs 2 BLAS threads" in run_mpivcs("doctor", env=crowded).stdout


def test_a_broken_library_is_a_problem_not_a_traceback(empty_folder):
    (empty_folder / "h5py.py").write_text("raise ImportError('libhdf5.so.310: no such file')")
    done = run_mpivcs("doctor", ranks=2, status=2)
    assert done.stdout.count("Problem: HDF5 does not load (libhdf5.so.310") == 1
    assert "Traceback" not in done.stderr


def as_in_rootless_containers(env):
    """Run doctor on two ranks, each in a user namespace of its own."""
    unshare = ["unshare", "--user", "--map-user=1000", "--map-group=1000"]
    if not shutil.which("unshare") or finish(start([*unshare, "true"])).returncode:
        pytest.skip("needs user namespaces")
    return finish(
        start([MPIEXEC, "-n", "2", *unshare, sys.executable, "-m", "mpivcs", "doctor"], env)
    )


@needs_the_wheels
def test_a_large_message_that_fails_is_a_problem():
    done = as_in_rootless_containers({"MPIR_CVAR_CH4_CMA_ENABLE": "1"})
    assert done.returncode == 2 and "cannot exchange a large message" in done.stdout


@needs_the_wheels
def test_the_variables_of_the_container_let_large_messages_pass():
    recipe = (Path(__file__).parents[2] / "slurm" / "mpivcs.def").read_text()
    section = recipe.partition("%environment")[2].partition("\n%")[0]
    exported = finish(start(["sh", "-c", f"{section}\nenv"])).stdout
    done = as_in_rootless_containers(dict(re.findall(r"^((?:MPIR|UCX)_\w+)=(.*)", exported, re.M)))
    assert done.returncode == 0 and "ERROR" not in done.stdout + done.stderr


@needs_the_wheels
def test_doctor_reports_the_rest_without_an_mpi_library():
    report = json.loads(run_mpivcs("doctor", "--json", env=NO_LIBRARY, status=2).stdout)
    assert report["mpi"] is None
    assert "pip install mpich" in report["problems"][0]
    assert report["hdf5"]["h5py"] == h5py.__version__


@needs_the_wheels
def test_a_missing_library_gets_an_install_hint(problem, empty_folder):
    done = run_mpivcs("select", *problem.arguments, "-o", "out.nc", env=NO_LIBRARY, status=2)
    assert done.stderr.count("pip install mpich") == 1
    assert "Traceback" not in done.stderr
    assert not list(empty_folder.iterdir())


@needs_the_wheels
@pytest.mark.thorough
def test_processes_that_are_each_alone_stop_with_one_message(problem, empty_folder):
    arguments = ["select", *problem.arguments, "-o", "out.nc"]
    done = run_python("-c", CUT_OFF, *arguments, ranks=3, status=2)
    assert done.stderr.count("started 3 processes") == 1
    assert not list(empty_folder.iterdir())
