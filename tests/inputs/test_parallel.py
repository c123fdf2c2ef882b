"""Reading on several ranks."""

from pathlib import Path

import pytest

from mpivcs.io.formats.hdf5_values import has_mpio
from tests.launch import run_python

SCRIPT = Path(__file__).with_name("mpi_reading.py")


@pytest.mark.skipif(has_mpio(), reason="h5py has the mpio driver")
def test_reads_are_independent_without_parallel_hdf5(tmp_path):
    run_python("-m", "mpi4py", SCRIPT, tmp_path, "independent", ranks=3, timeout=60)


@pytest.mark.parallel_hdf5
@pytest.mark.skipif(not has_mpio(), reason="h5py lacks the mpio driver")
def test_reads_really_are_collective(tmp_path):
    run_python("-m", "mpi4py", SCRIPT, tmp_path, "collective", ranks=3, timeout=60)
