"""Any rectangle of any flattening, in every kind of storage."""

import math
from itertools import pairwise, product
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpivcs.io.inputs import as_source, open_matrix
from mpivcs.parallel.team import Team
from tests.inputs.files import add, appending, ramp, write_hdf5, write_weather

VALUES = ramp(5, 3, 4, 7)
DIMS = ("time", "level", "lat", "lon")
QUICK = settings(max_examples=40, deadline=None, derandomize=True, database=None)
ROWS = st.sets(st.integers(0, 3), min_size=1, max_size=3).map(sorted)


def write_records(path, format):
    with appending(write_weather(path, VALUES, dims=DIMS, format=format)) as file:
        add(file, "flag", ["time"], np.int8(range(5)))  # Pads each record.
    return path


def write_npy(path, values):
    np.save(path.with_suffix(".npy"), values)
    return path.with_suffix(".npy")


STORAGES = {
    "contiguous": lambda path: write_hdf5(path, VALUES),
    "chunked": lambda path: write_hdf5(path, VALUES, chunks=(2, 2, 3, 4)),
    "gzip": lambda path: write_hdf5(path, VALUES.astype(">i2"), chunks=(1, 1, 3, 7), compression=1),
    "CDF-1": lambda path: write_records(path, "NETCDF3_CLASSIC"),
    "CDF-2": lambda path: write_records(path, "NETCDF3_64BIT_OFFSET"),
    "CDF-5": lambda path: write_records(path, "NETCDF3_64BIT_DATA"),
    "npy": lambda path: write_npy(path, VALUES),
    "Fortran npy": lambda path: write_npy(path, np.asfortranarray(VALUES)),
    "array": lambda path: VALUES,
    "masked": lambda path: np.ma.array(VALUES, mask=False),
    "memmap": lambda path: np.load(write_npy(path, VALUES), mmap_mode="r"),
}


def flattened(values, rows):
    moved = np.moveaxis(values, rows, range(len(rows)))
    return moved.reshape(math.prod(moved.shape[: len(rows)]), -1)


def slices(length):
    return st.lists(st.integers(0, length), min_size=2, max_size=2).map(lambda s: slice(*sorted(s)))


@pytest.fixture(scope="module", params=STORAGES)
def stored(request, tmp_path_factory):
    return STORAGES[request.param](tmp_path_factory.mktemp("stored") / "input")


@QUICK
@given(rows=ROWS, transpose=st.booleans(), data=st.data())
def test_any_rectangle(stored, rows, transpose, data):
    source = as_source(stored, rows=rows, transpose=transpose)
    expected = flattened(VALUES, rows).T if transpose else flattened(VALUES, rows)
    down, across = (data.draw(slices(length)) for length in expected.shape)
    values = source.read(down, across)
    np.testing.assert_array_equal(values, expected[down, across], strict=True)
    assert values.flags.c_contiguous or values.flags.f_contiguous
    assert values.flags.writeable and not np.shares_memory(values, VALUES)


class Counted:
    """An array that counts how often each of its chunks is fetched."""

    shape, dtype = VALUES.shape, VALUES.dtype

    def __init__(self, chunks):
        self.chunks = chunks
        self.fetches = np.zeros(-(-np.array(self.shape) // chunks), int)

    def __getitem__(self, box):
        pairs = zip(box, self.chunks, strict=True)
        self.fetches[tuple(slice(s.start // n, -(-s.stop // n)) for s, n in pairs)] += 1
        return VALUES[box]


@QUICK
@given(rows=ROWS, chunks=st.tuples(*(st.integers(1, n) for n in VALUES.shape)), data=st.data())
def test_no_chunk_is_fetched_twice(rows, chunks, data):
    array = Counted(chunks)
    source = as_source(array, rows=rows)
    array.fetches[...] = 0
    source.read(*(data.draw(slices(length)) for length in source.shape))
    assert array.fetches.max() <= 1

    array.fetches[...] = 0
    sides = []
    for axis, length in enumerate(source.shape):
        cuts = range(length + 1) if source.cuts(axis) is None else source.cuts(axis).tolist()
        chosen = data.draw(st.sets(st.sampled_from(cuts), max_size=3))
        sides.append([slice(*ends) for ends in pairwise(sorted({0, length} | chosen))])
    for rectangle in product(*sides):
        source.read(*rectangle)
    assert (array.fetches == 1).all()


@pytest.mark.parametrize("write", [write_hdf5, write_npy])
@pytest.mark.parametrize("columns", [slice(5, 9), slice(1, 8999), slice(2999, 6001)])
def test_runs_that_lie_far_apart(tmp_path, write, columns):
    values = ramp(40, 3, 3000)
    path = write(tmp_path / "wide", values)
    for rows in [0], [1], [2]:
        expected = flattened(values, rows)
        across = slice(min(columns.start, 100), min(columns.stop, expected.shape[1]))
        found = open_matrix(path, rows=rows).read(slice(1, len(expected)), across)
        np.testing.assert_array_equal(found, expected[1:, across])


def test_many_small_chunks(path):
    values = ramp(300, 21)
    write_hdf5(path, values, chunks=(1, 2), compression=1)
    found = open_matrix(path).read(slice(3, 299), slice(1, 20))
    np.testing.assert_array_equal(found, values[3:299, 1:20])


@pytest.mark.parametrize("chunks", [None, (2, 1, 2, 3)])
@pytest.mark.parametrize("rows", [[0], [2, 3], [1]])
def test_reads_too_large_for_one_call(path, monkeypatch, chunks, rows):
    monkeypatch.setattr("mpivcs.io.formats.hdf5_values._BYTES_PER_CALL", 100)
    source = open_matrix(write_hdf5(path, VALUES, chunks=chunks), rows=rows)
    found = source.read(slice(1, source.shape[0]), slice(2, source.shape[1] - 1))
    np.testing.assert_array_equal(found, flattened(VALUES, rows)[1:, 2:-1])


def test_cuts_of_contiguous_storage(tmp_path):
    wide = open_matrix(write_hdf5(tmp_path / "wide", ramp(3, 20_000)))
    assert wide.cuts(0) is None
    assert wide.cuts(1).tolist() == [0, 5000, 10_000, 15_000, 20_000]
    fortran = open_matrix(write_npy(tmp_path / "f", ramp(9, 50).T), transpose=True)
    assert fortran.cuts(0) is None and fortran.cuts(1).tolist() == [0, 50]


def test_cuts_of_chunks(path):
    source = open_matrix(write_hdf5(path, VALUES, chunks=(2, 1, 3, 4), compression=1))
    assert source.cuts(0).tolist() == [0, 2, 4, 5]
    assert source.cuts(1).tolist() == [0, 21, 28, 49, 56, 77, 84]
    assert source.read_overhead >= 2 * 3 * 4 * 4


@pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="counts bytes as Linux does")
def test_a_pass_reads_a_compressed_file_once(path):
    def bytes_read():
        return int(Path("/proc/self/io").read_text().split()[1])

    values = np.random.default_rng(0).random((6, 100, 200), np.float32)
    source = open_matrix(write_hdf5(path, values, chunks=(1, 100, 200), compression=1))
    with h5py.File(path) as file:
        stored = file["A"].id.get_storage_size()
    with source.reading(Team()):
        before = bytes_read()
        source.read(slice(0, 6), slice(150, 19_850))
        assert stored <= bytes_read() - before < 1.1 * stored
