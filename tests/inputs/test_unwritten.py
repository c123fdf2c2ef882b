"""Values that nobody wrote are gaps, and files that are sound are not called damaged."""

import h5py
import netCDF4
import numpy as np
import pytest

import mpivcs
from mpivcs.errors import InputError
from mpivcs.io.inputs import open_matrix
from tests.inputs.files import assert_reads, ramp, write_hdf5, write_weather
from tests.launch import start_python
from tests.matrices import slow_decay


def test_chunks_without_a_fill_value(path):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("time", 6), file.createDimension("x", 4)
        file.createVariable("t", "f4", ("time", "x"), chunksizes=(1, 4), fill_value=False)[:4] = 7
    assert_reads(open_matrix(path), np.where(ramp(6, 4) < 16, 7, np.nan))


@pytest.mark.parametrize("seed", range(10))
def test_any_chunks_may_be_missing(path, seed):
    """A written value that equals the fill value stays data."""
    rng, expected = np.random.default_rng(seed), np.full((6, 5, 7), np.nan)
    chunks, compression = tuple(rng.integers(1, 5, 3)), [None, "gzip"][seed % 2]
    with h5py.File(path, "w") as file:
        stored = file.create_dataset(
            "A", expected.shape, "i2", chunks=chunks, fillvalue=1, compression=compression
        )
        for box in stored.iter_chunks():
            if rng.random() < 0.6:
                stored[box] = expected[box] = rng.integers(0, 3, expected[box].shape)
    for axis in range(3):
        source = open_matrix(path, rows=axis)
        matrix = np.moveaxis(expected, axis, 0).reshape(source.shape)
        assert_reads(source, matrix)
        np.testing.assert_array_equal(source.read(slice(1, 4), slice(3, 17)), matrix[1:4, 3:17])


@pytest.mark.parametrize("chunks", [None, (4, 4)])
def test_a_dataset_s_own_fill_value(path, chunks):
    with h5py.File(path, "w") as file:
        file.create_dataset("A", (6, 4), "f4", chunks=chunks, fillvalue=-9999)[:3] = 7
    assert_reads(open_matrix(path), np.where(ramp(6, 4) < 12, 7, np.nan))


def test_holes_in_a_virtual_dataset(path):
    part = write_hdf5(path.with_name("part.h5"), ramp(2, 4))
    layout, expected = h5py.VirtualLayout((7, 4), "f4"), np.full((7, 4), np.nan)
    for rows in slice(0, 2), slice(3, 7, 2):
        layout[rows], expected[rows] = h5py.VirtualSource(str(part), "A", (2, 4)), ramp(2, 4)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("A", layout)
    assert_reads(open_matrix(path), expected)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("center", [False, True])
def test_an_undeclared_fill_value_is_named(dtype, center):
    A = slow_decay(20, 30)
    A[:, 4:9] = -1e34
    with pytest.raises(InputError, match=r"Column 4 holds the value -1e\+34"):
        mpivcs.select_columns(A.astype(dtype), 3, center=center)


def test_a_variable_that_h5py_copied(path):
    with h5py.File(write_weather(path.with_name("old.nc"))) as old, h5py.File(path, "w") as new:
        old.copy("t", new)
    assert_reads(open_matrix(path), ramp(4, 15))


def test_a_file_that_is_open_for_swmr(path):
    program = """
import sys, time, h5py
file = h5py.File(sys.argv[1], "w", libver="latest")
file.create_dataset("A", data=[[1, 2], [3, 4]], maxshape=(None, 2))
file.swmr_mode = True
print("ready", flush=True)
time.sleep(60)
"""
    with start_python("-c", program, path) as writer:
        try:
            assert writer.stdout.readline() == "ready\n"
            assert_reads(open_matrix(path), [[1, 2], [3, 4]])
        finally:
            writer.kill()
