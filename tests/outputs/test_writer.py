"""The atomic writer: where it agrees to write, what survives a failure, and real MPI."""

import os
import resource
from itertools import pairwise
from pathlib import Path

import h5py
import numpy as np
import pytest

from mpivcs.errors import InputError, naming_flags
from mpivcs.io.outputs import Contents, StreamedArray, check_output, create_netcdf, write_bytes
from mpivcs.parallel.team import Team
from mpivcs.records.selection.storage import is_result, save
from mpivcs.results.selection import load
from tests.launch import run_python
from tests.outputs.records import assert_same, record

ROOT = Path(__file__).parents[2]


def test_rectangles_may_begin_and_end_anywhere_on_the_grids(tmp_path):
    matrix = np.arange(6.0 * 24).reshape(6, 24)
    variable = StreamedArray(("a", "b"), ("c", "d", "e", "f"), matrix.dtype)
    contents = Contents(dict(zip("abcdef", (2, 3, 2, 3, 1, 4), strict=True)), {"v": variable})
    with create_netcdf(tmp_path / "out.nc", contents, Team()) as output:
        for top, bottom in pairwise([0, 1, 5, 6]):
            for left, right in pairwise([0, 1, 1, 3, 22, 24]):
                output.write("v", matrix[top:bottom, left:right], top, left)
    with h5py.File(tmp_path / "out.nc") as file:
        np.testing.assert_array_equal(file["v"], matrix.reshape(2, 3, 2, 3, 1, 4))


def test_check_output_names_each_obstacle(tmp_path):
    old = tmp_path / "old.nc"
    old.write_text("old")
    (tmp_path / "link.nc").symlink_to(old)
    os.mkfifo(tmp_path / "pipe")
    for arguments, message in [
        ((old, False), "already exists.*with overwrite=True"),
        ((tmp_path, True), "is a directory"),
        ((f"{tmp_path}/new/", True), "is a directory"),
        ((tmp_path / "no" / "out.nc", True), "folder.*does not exist"),
        ((tmp_path / "link.nc", True, [tmp_path / "absent", old]), "also an input"),
        ((tmp_path / "pipe", True), "not a regular file"),
        ((tmp_path / ("x" * 300), True), "Cannot write.*too long"),
    ]:
        with pytest.raises(InputError, match=message):
            check_output(*arguments)
    with naming_flags(), pytest.raises(InputError, match=r"exists.*with --overwrite\.$"):
        check_output(old, False)
    check_output(old, True)
    check_output(tmp_path / ("x" * 250), False)
    assert {path.name for path in tmp_path.iterdir()} == {"old.nc", "link.nc", "pipe"}


@pytest.mark.skipif(os.geteuid() == 0, reason="root may write anywhere")
def test_a_read_only_folder_is_refused(tmp_path):
    tmp_path.chmod(0o555)
    with pytest.raises(InputError, match="Permission denied"):
        check_output(tmp_path / "out.nc", False)


def test_a_link_is_followed(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "real")
    write_bytes(tmp_path / "link", b"new", overwrite=False)
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").read_bytes() == b"new"


def test_an_unfinished_file_is_no_result_and_replaces_nothing(tmp_path):
    path = tmp_path / "out.nc"
    path.write_text("old")
    contents = Contents({"x": 2}, {"v": StreamedArray((), ("x",), np.dtype(float))})
    contents.attrs["mpivcs_content"] = "selection"
    with pytest.raises(KeyboardInterrupt), create_netcdf(path, contents, Team(), overwrite=True):
        (draft,) = tmp_path.glob("*.partial")
        assert not is_result(draft)
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    path = tmp_path / "out.nc"
    with pytest.raises(InputError, match="already exists"), create_netcdf(path, Contents(), Team()):
        path.write_text("another job's")
    assert path.read_text() == "another job's"


def test_the_disk_may_fill_at_any_point(tmp_path):
    path, result = tmp_path / "out.nc", record()
    result.save(path)
    size, (soft, hard) = path.stat().st_size, resource.getrlimit(resource.RLIMIT_FSIZE)
    for limit in [*range(0, size, size // 7), size - 1]:
        with pytest.raises(InputError, match="File too large"):
            try:
                resource.setrlimit(resource.RLIMIT_FSIZE, (limit, hard))
                result.save(path, overwrite=True)
            finally:
                resource.setrlimit(resource.RLIMIT_FSIZE, (soft, hard))
    assert list(tmp_path.iterdir()) == [path]
    assert_same(load(path), result)


@pytest.mark.skipif(h5py.get_config().mpi, reason="needs an h5py without MPI")
def test_collective_mode_needs_parallel_hdf5(tmp_path):
    with pytest.raises(InputError, match="parallel HDF5"):
        save(record(), tmp_path / "out.nc", Team(), mode="collective")
    assert not list(tmp_path.iterdir())


@pytest.mark.thorough
@pytest.mark.parallel_hdf5
def test_on_three_ranks(tmp_path):
    program = "-m", "mpi4py", "-m", "tests.outputs.mpi_writing"
    assert "all checked" in run_python(*program, tmp_path, ranks=3, cwd=ROOT).stdout
