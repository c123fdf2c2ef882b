"""Each format's variants, and files that must be refused."""

import doctest
import fcntl
import gzip
import json
import os
import pickle
import zipfile

import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pytest
import scipy.sparse

from mpivcs import select_columns
from mpivcs.errors import InputError, MpivcsWarning, naming_flags
from mpivcs.io.inputs import describe_file, open_matrix
from tests.inputs.files import (
    add,
    appending,
    assert_reads,
    ramp,
    read_all,
    write_hdf5,
    write_weather,
)
from tests.launch import run_python

A = ramp(4, 6)


def save_npy(path, values=A):
    with open(path, "wb") as file:
        np.save(file, values)
    return path


def save_sparse(path, matrix):
    with open(path, "wb") as file:
        scipy.sparse.save_npz(file, matrix)
    return path


def write_virtual(path, **storage):
    layout = h5py.VirtualLayout((3, 4, 6), "f4")
    for step in range(3):
        write_hdf5(path.with_name(f"{step}.h5"), A + step, **storage)
        layout[step] = h5py.VirtualSource(f"{step}.h5", "A", A.shape)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("all", layout)
    return path


def test_the_example_of_open_matrix():
    (example,) = doctest.DocTestFinder().find(open_matrix, globs={})
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_groups(path):
    with netCDF4.Dataset(path, "w") as file:
        add(file, "lat", ["lat"], np.arange(6.0), units="degrees_north")
        group = file.createGroup("run")
        group.createDimension("time", 4)
        group.createVariable("t", "f4", ("time", "lat"))[:] = A
    for name in None, "t", "run/t", "/run/t":
        source = open_matrix(path, name)
        assert_reads(source, A)
        assert list(source.description.column_grid.coords) == ["lat"]


def test_variable_named_like_a_dimension_that_it_is_not_on(path):
    with netCDF4.Dataset(path, "w") as file:
        add(file, "x", ["time", "x"], A)
    assert_reads(open_matrix(path, "x"), A)
    assert_reads(open_matrix(path), A)


def test_matlab(path):
    pairs = np.rec.fromarrays([A, -A], names="real,imag")
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("Z", data=pairs).attrs["MATLAB_class"] = np.bytes_("single")
        file.create_dataset("text", data=np.uint16([[104], [105]])).attrs["MATLAB_class"] = "char"
        file["#refs#/a"] = A
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_reads(open_matrix(path, transpose=True), (A - 1j * A).T)
    with pytest.warns(MpivcsWarning, match="transpose=True.*rows=0"):
        assert_reads(open_matrix(path), A - 1j * A)
    with naming_flags(), pytest.warns(MpivcsWarning, match="--transpose.*--rows 0"):
        open_matrix(path)


def test_virtual_dataset(path):
    source = open_matrix(write_virtual(path, chunks=(2, 6), compression=1))
    assert_reads(source, [A.ravel() + step for step in range(3)])
    assert source.cuts(1).tolist() == [0, 12, 24]
    assert len(source.identity()["files"]) == 4


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (os.remove, "missing"),
        (lambda path: os.truncate(path, 1000), "cannot be read"),
        (lambda path: write_hdf5(path, A, name="B"), "no such dataset"),
        (lambda path: write_hdf5(path, A[:2]), "smaller"),
    ],
)
def test_virtual_dataset_with_a_bad_source(path, spoil, cause):
    spoil(write_virtual(path).with_name("1.h5"))
    with pytest.raises(InputError, match=rf"'1\.h5'.*{cause}"):
        open_matrix(path)


def test_links_to_other_files(path):
    write_hdf5(path.with_name("there.h5"), A)
    with h5py.File(path, "w") as file:
        file["good"] = h5py.ExternalLink("there.h5", "A")
        file["bad"] = h5py.ExternalLink("gone.h5", "A")
    with pytest.warns(MpivcsWarning, match=r"gone\.h5"):
        source = open_matrix(path)
    assert_reads(source, A)
    assert len(source.identity()["files"]) == 2
    with pytest.raises(InputError, match=r"gone\.h5', which is missing"):
        open_matrix(path, "bad")


def test_external_storage_that_is_too_short(path):
    raw = path.with_name("raw")
    write_hdf5(path, A, external=[(raw, 0, A.nbytes)])
    assert_reads(open_matrix(path), A)
    os.truncate(raw, 10)
    with pytest.raises(InputError, match="missing or truncated"):
        open_matrix(path)


def test_plugin_filter_is_loaded_by_a_rank_that_only_unpickles(path):
    source = open_matrix(write_hdf5(path, np.ones((50, 50)), **hdf5plugin.Zstd()))
    path.with_name("source").write_bytes(pickle.dumps(source))
    script = "import pickle, sys; A = pickle.load(open(sys.argv[1], 'rb'))\n"
    script += "print(A.read(slice(0, 50), slice(0, 50)).sum())"
    assert run_python("-c", script, path.with_name("source")).stdout == "2500.0\n"


def test_unknown_filter(path):
    with h5py.File(path, "w") as file:
        unknown = {"compression": 511, "allow_unknown_filter": True}
        dataset = file.create_dataset("A", A.shape, "f4", chunks=A.shape, **unknown)
        dataset.id.write_direct_chunk((0, 0), b"?")
    with pytest.raises(InputError, match=r"filter .*511.*HDF5_PLUGIN_PATH"):
        open_matrix(path)
    assert "511" in describe_file(path)["variables"][0]["problem"]


def test_needs_no_lock_and_writes_nothing(path):
    write_weather(path).chmod(0o444)
    with open(path, "rb") as holder:
        fcntl.flock(holder, fcntl.LOCK_EX)
        assert_reads(open_matrix(path), ramp(4, 15))
    assert list(path.parent.iterdir()) == [path]


def test_file_that_this_process_has_open(path):
    with h5py.File(write_hdf5(path, A), "r+") as file:
        assert_reads(open_matrix(path), A)
        assert file["A"][1, 1] == A[1, 1]


@pytest.mark.parametrize("is_streamed", [False, True])
def test_only_record_variable_is_not_padded(path, is_streamed):
    values = ramp(5, 3, dtype="i2")
    write_weather(path, values, dims=("record", "x"), format="NETCDF3_CLASSIC")
    if is_streamed:
        content = path.read_bytes()
        path.write_bytes(content[:4] + b"\xff" * 4 + content[8:])
    assert_reads(open_matrix(path), values)


@pytest.mark.parametrize("format", ["csr", "csc", "coo", "dia"])
def test_sparse_file(path, format):
    save_sparse(path, scipy.sparse.coo_array(np.triu(A).astype("i2")).asformat(format))
    source = open_matrix(path, transpose=True)
    unloaded = pickle.dumps(source)
    assert source.held.format in ("csr", "csc") and source.held.shape == (6, 4)
    assert pickle.dumps(source) == unloaded
    assert_reads(pickle.loads(unloaded), np.triu(A).T)


def test_sparse_files_are_joined(tmp_path):
    for number in 10, 2:
        save_sparse(tmp_path / f"{number}.npz", scipy.sparse.csr_array(A * number))
    assert_reads(open_matrix(tmp_path / "*.npz"), np.vstack([A * 2, A * 10]))


def test_sparse_file_with_wild_indices(path):
    matrix = scipy.sparse.csr_array(A)
    matrix.indices[3] = 1 << 30
    source = open_matrix(save_sparse(path, matrix))
    with pytest.raises(InputError, match="damaged"):
        select_columns(source, 1)


WRITERS = {
    "NetCDF-4": write_weather,
    "CDF-1": lambda path: write_weather(path, format="NETCDF3_CLASSIC"),
    "CDF-5": lambda path: write_weather(path, format="NETCDF3_64BIT_DATA", unlimited=False),
    "npy": save_npy,
    "npz": lambda path: save_sparse(path, scipy.sparse.csr_array(A)),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_truncation(path, kind):
    size = WRITERS[kind](path).stat().st_size
    for length in size - 1, size // 2, 20:
        os.truncate(path, length)
        with pytest.raises(InputError, match="truncated"):
            open_matrix(path)


@pytest.mark.parametrize("kind", ["CDF-1", "CDF-5", "npy", "npz"])
def test_damage_to_any_byte_is_read_or_refused(path, kind):
    content, refusals = WRITERS[kind](path).read_bytes(), 0
    for position in range(0, min(len(content), 500), 5):
        path.write_bytes(content[:position] + b"\xf7" + content[position + 1 :])
        try:
            read_all(open_matrix(path))
        except InputError:
            refusals += 1
    assert refusals > 10


def test_corrupt_chunk(path):
    with h5py.File(write_hdf5(path, A, compression=1), "r+") as file:
        file["A"].id.write_direct_chunk((0, 0), b"not gzip")
    source = open_matrix(path)
    with pytest.raises(InputError, match=r"été\.nc' is truncated or damaged"):
        read_all(source)


def test_file_that_changes_after_opening(path):
    source = open_matrix(save_npy(path))
    identity = json.dumps(source.identity())
    save_npy(path, A[:3])
    assert json.dumps(open_matrix(path).identity()) != identity
    with pytest.raises(InputError, match="has changed"):
        read_all(source)


def write_zip(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("data_stream-oper.nc", "")


def write_absurd(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("A", (10**12, 10**6), "f8", chunks=(1, 10))


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda path: None, "does not exist"),
        (lambda path: path.touch(), "is empty"),
        (lambda path: path.mkdir(), "is a directory"),
        (os.mkfifo, "is a pipe"),
        (write_zip, "ZIP archive .of data_stream-oper.nc"),
        (lambda path: path.write_bytes(b"GRIB\0\0\0\2"), "truncated or damaged"),
        (lambda path: path.write_bytes(gzip.compress(b"CDF")), "gunzip"),
        (lambda path: path.write_text("<html>403</html>"), "web page"),
        (lambda path: path.write_bytes(bytes(range(1, 99))), "is not CSV, GRIB"),
        (lambda path: h5py.File(path, "w").close(), "has no variables"),
        (lambda path: write_hdf5(path, np.bytes_([["a"]])), "holds text"),
        (lambda path: save_npy(path, np.array([[{}]])), "type object"),
        (lambda path: write_hdf5(path, 1.0), "a single number"),
        (lambda path: write_hdf5(path, np.ones((3, 0))), "is empty"),
        (lambda path: write_weather(path, np.ones((0, 3, 5))), "is empty"),
        (write_absurd, "declares A .dim_0: 1000000000000"),
        (lambda path: save_sparse(path, scipy.sparse.coo_array((10**12, 5))), "declares"),
    ],
)
def test_refusal_names_the_file_and_the_cause(path, write, cause):
    write(path)
    with pytest.raises(InputError, match=cause) as refusal:
        open_matrix(path)
    assert path.name in str(refusal.value)


def test_description_of_a_file(path):
    write_weather(path, storage={"zlib": True, "chunksizes": (1, 3, 5)}, units="K")
    with appending(path) as file:
        add(file, "edges", ["lat", "two"], ramp(3, 2))
        file["lat"].bounds = "edges"
    described = json.loads(json.dumps(describe_file(path), allow_nan=False))
    variables = {entry["name"]: entry for entry in described["variables"]}
    assert described["format"] == "NetCDF-4"
    assert {name: entry["role"] for name, entry in variables.items()} == {
        **dict.fromkeys(["time", "lat", "lon"], "coordinate"),
        "edges": "bounds",
        "t": "data",
    }
    data = variables["t"]
    assert (data["matrix_shape"], data["chunks"], data["units"]) == ([4, 15], [1, 3, 5], "K")
    assert "gzip" in data["compression"]
