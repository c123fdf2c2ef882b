"""A file with many columns is read little more than once, and in large pieces."""

import shutil
import struct

import h5py
import numpy as np
import pytest
import zarr

import mpivcs
from mpivcs.records.selection.summary import summary_text
from tests.inputs.grib_files import message
from tests.literal import true_error
from tests.matrices import waves, write_hdf5
from tests.memory import least_memory
from tests.reads import COUNTS, bytes_in, reads_so_far

pytestmark = pytest.mark.skipif(not COUNTS.exists(), reason="the kernel counts no reads")

STEPS, GRID = 1800, (100, 200)  # The fewest rows of which a sample is taken.
SAMPLED_SHARE = 1200 / STEPS
R = 6
PACKING = {"scale_factor": np.float32(0.01), "add_offset": np.float32(280)}
ROW_BYTES = 2 * GRID[0] * GRID[1]


@pytest.fixture(scope="module")
def packed():
    values = waves(STEPS, GRID[0] * GRID[1], dtype=np.float32)
    values *= 100
    return values.astype(np.int16).reshape(STEPS, *GRID)


@pytest.fixture(scope="module")
def expected(packed):
    """The error of evenly spread columns, which are nearly the best."""
    A = packed.reshape(STEPS, -1)[:, ::10].astype(float)
    return true_error(A - A.mean(axis=0), np.arange(R) * A.shape[1] // R)


@pytest.fixture(autouse=True)
def no_files_left(tmp_path):
    """They are large, and pytest would keep those of three runs."""
    yield
    shutil.rmtree(tmp_path)


def write(path, packed, **storage):
    with h5py.File(path, "w") as file:
        file.create_dataset("t", data=packed, **storage).attrs.update(PACKING)
    return path


def streamed(path, folder, expected, memory=None):
    """The bytes read over those in the folder, and the mean size of a read."""
    source = mpivcs.open_matrix(path)
    memory = memory or int(1.05 * least_memory(mpivcs.select_columns, source, R, center=True))
    before = reads_so_far()
    result = mpivcs.select_columns(source, R, center=True, memory=memory)
    read, calls = reads_so_far() - before
    assert "read" not in result.timings, "the matrix was held in memory"
    assert result.relative_error == pytest.approx(expected, rel=0.02)
    return read / bytes_in(folder), read / calls


def assert_read_once_by_rows(path, folder, expected, least_read, memory=None):
    times, mean_read = streamed(path, folder, expected, memory)
    assert mean_read > least_read
    assert 0.95 < times < 1 + SAMPLED_SHARE + 0.04


# Only a chunk of over 64 kB may be read in part. And only with more columns, and with room for
# wide stripes of them but not for all of the sampled rows, is it tempting to read rows in pieces.
@pytest.mark.parametrize(
    ("is_chunked", "copies", "memory"),
    [
        pytest.param(True, 2, None, id="a chunk for each step"),
        pytest.param(False, 1, None, id="contiguous"),
        pytest.param(True, 3, "295M", id="a chunk for each step, more memory"),
        pytest.param(False, 3, "295M", id="contiguous, more memory", marks=pytest.mark.thorough),
    ],
)
def test_uncompressed_rows_are_read_whole(tmp_path, packed, expected, is_chunked, copies, memory):
    chunks = (1, copies * GRID[0], GRID[1]) if is_chunked else None
    path = write(tmp_path / "t.h5", np.tile(packed, (1, copies, 1)), chunks=chunks)
    assert_read_once_by_rows(path, tmp_path, expected, 0.75 * copies * ROW_BYTES, memory)


def test_a_gzip_chunk_is_read_once_for_the_sample(tmp_path, packed, expected):
    # Level 0 takes the same route, and spares the test the time to compress.
    path = write(tmp_path / "t.h5", packed, chunks=(1, *GRID), compression=0)
    assert_read_once_by_rows(path, tmp_path, expected, 0.75 * ROW_BYTES)


@pytest.mark.thorough
def test_a_file_for_each_step_is_read_whole(tmp_path, packed, expected):
    for step, values in enumerate(packed):
        np.save(tmp_path / f"{step:04}.npy", values[np.newaxis])
    times, mean_read = streamed(tmp_path / "*.npy", tmp_path, expected)
    # Each opening of a file reads 4 kB for its header, which is a tenth of these small files.
    assert mean_read > 0.4 * ROW_BYTES
    assert 0.95 < times < 1.1 * (1 + SAMPLED_SHARE) + 0.04


@pytest.mark.thorough
def test_a_zarr_chunk_is_read_once_for_the_sample(tmp_path, packed, expected):
    path = tmp_path / "t.zarr"
    zarr.create_array(path, data=packed, chunks=(1, *GRID), compressors=None)
    # A second read finds the end of each chunk's file.
    assert_read_once_by_rows(path, tmp_path, expected, 0.4 * ROW_BYTES)


@pytest.mark.thorough
def test_a_grib_message_is_read_once_for_the_sample(tmp_path, packed, expected):
    # Encoding each message would be slow, so one gets other dates and other 16-bit values.
    template = message(280 + packed[0] / 100, 2, 1, bitmapPresent=0)
    head, tail = bytearray(template[: -ROW_BYTES - 4]), template[-4:]
    with (path := tmp_path / "t.grib").open("wb") as file:
        for step, values in enumerate(packed):
            head[28:31] = struct.pack(">HB", 1900 + step // 12, 1 + step % 12)  # Year and month.
            file.write(head + (32768.0 + 50 * values).astype(">u2").tobytes() + tail)
    assert_read_once_by_rows(path, tmp_path, expected, 0.4 * ROW_BYTES)


@pytest.mark.thorough
@pytest.mark.parametrize("chunks", [(STEPS, 1, 50), (300, 2, 100)], ids=str)
def test_chunks_along_time_are_read_twice_and_whole(tmp_path, packed, expected, chunks):
    path = write(tmp_path / "t.h5", packed, chunks=chunks)
    times, mean_read = streamed(path, tmp_path, expected)
    # The last pass may first fetch the chunks of the chosen columns, and of the merged ones.
    fetched = 2 * R * chunks[1] * chunks[2] / (GRID[0] * GRID[1])
    assert 0.95 < times < 2 + fetched + 0.04
    assert mean_read > 0.75 * 2 * np.prod(chunks)


def test_the_summary_gives_the_passes_to_two_decimals(tmp_path, packed):
    path = write(tmp_path / "t.h5", packed, chunks=(1, *GRID))
    memory = least_memory(mpivcs.select_columns, path, R, center=True)
    result = mpivcs.select_columns(path, R, center=True, memory=memory)
    assert result.exact_passes == pytest.approx(1 + SAMPLED_SHARE, abs=0.02)
    assert f"{result.exact_passes:.2f} passes" in summary_text(result)
    result.save(tmp_path / "result.nc")
    assert mpivcs.load(tmp_path / "result.nc").exact_passes == result.exact_passes


def test_a_transposed_file_is_streamed_like_its_transpose(tmp_path):
    A = waves(300, 15000)
    source = mpivcs.open_matrix(write_hdf5(tmp_path / "A.h5", A, chunks=(1, 15000)), transpose=True)
    memory = least_memory(mpivcs.select_columns, source, R)
    streamed = mpivcs.select_columns(source, R, memory=memory)
    assert "sample" in streamed.timings and "read" not in streamed.timings
    np.testing.assert_array_equal(streamed.columns, mpivcs.select_columns(A.T, R).columns)
