"""Forms that a format's specification allows, and that are easily misread."""

import os
import struct

import h5py
import numpy as np
import pytest
import scipy.sparse
import zarr
from zarr.codecs import BloscCodec, BytesCodec, ShardingCodec

import mpivcs
from mpivcs.errors import InputError, MpivcsWarning
from mpivcs.io.formats.grib.messages import _fields_in_edition_2
from tests.inputs.files import read_all

RANDOM = np.random.default_rng(0)
SPARSE = scipy.sparse.csc_array(RANDOM.random((6, 8)) * (RANDOM.random((6, 8)) < 0.6))


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rebuilt(path, r, **options):
    result = mpivcs.select_columns(mpivcs.open_matrix(path, **options), r)
    return result.C @ result.coefficients


def write_mesh(counts, with_own_offsets):
    """`counts` are the points of each step's parts."""
    sizes = np.sum(counts, axis=1)
    values = RANDOM.random(sizes.sum())
    with h5py.File("mesh.h5", "w") as file:
        root = file.create_group("VTKHDF")
        root.attrs["Type"] = np.bytes_("UnstructuredGrid")
        root["NumberOfPoints"], root["PointData/p"] = np.ravel(counts), values
        root["Steps/Values"] = np.arange(len(counts), dtype=float)
        root["Steps/PartOffsets"] = np.arange(len(counts)) * len(counts[0])
        name = "PointDataOffsets/p" if with_own_offsets else "PointOffsets"
        root[f"Steps/{name}"] = np.cumsum(sizes) - sizes
    return values


@pytest.mark.parametrize("with_own_offsets", [True, False])
def test_a_step_of_a_mesh_has_the_points_of_all_its_parts(with_own_offsets):
    values = write_mesh([[3, 2], [3, 2], [1, 4]], with_own_offsets)
    np.testing.assert_array_equal(read_all(mpivcs.open_matrix("mesh.h5")), values.reshape(3, 5))
    write_mesh([[3, 2], [3, 2], [3, 4]], with_own_offsets)
    with pytest.raises(InputError, match="another number of values"):
        mpivcs.open_matrix("mesh.h5")


@pytest.mark.parametrize(
    ("layout", "body"),
    [("coordinate", "2 2 2\n1 1 {}\n2 2 2.5d-2\n"), ("array", "2 2\n{}\n0\n0\n2.5d-2\n")],
)
def test_matrix_market_values_are_read_whole_or_refused(layout, body):
    def written(value):
        with open("a.mtx", "w") as file:
            file.write(
                f"%%MatrixMarket matrix {layout} real general\n% Made up\n{body.format(value)}"
            )
        return "a.mtx"

    np.testing.assert_allclose(rebuilt(written("1.5D+03"), 2), [[1500, 0], [0, 0.025]], atol=1e-9)
    for value in "1,5", "1.5-100", "1.5f3":
        with pytest.raises(InputError, match=f"{value}' is not all numbers"):
            rebuilt(written(value), 2)


def test_a_sparse_matrix_of_matlab():
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        group = file.create_group("A")
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(6))
        group.update(
            data=SPARSE.data, ir=SPARSE.indices.astype("u8"), jc=SPARSE.indptr.astype("u8")
        )
        file["B"] = np.ones((3, 3))
    np.testing.assert_allclose(rebuilt("a.mat", 6, var="A"), SPARSE.toarray(), atol=1e-9)
    with pytest.warns(MpivcsWarning, match="'B' is read, but .* sparse matrices A"):
        mpivcs.open_matrix("a.mat")

    with h5py.File("a.mat", "r+") as file:
        del file["A/data"]
        file["A/data"] = np.rec.fromarrays([SPARSE.data, 2 * SPARSE.data], names="real,imag")
    np.testing.assert_allclose(rebuilt("a.mat", 6, var="A"), (1 + 2j) * SPARSE.toarray(), atol=1e-9)


def test_an_embedding_is_not_taken_for_the_sparse_counts():
    with h5py.File("cells.h5ad", "w") as file:
        for root, name in (file, "layers/counts"), (zarr.open_group("cells.zarr", mode="w"), "X"):
            group = root.create_group(name)
            for array in "data", "indices", "indptr":
                group[array] = getattr(SPARSE, array)
            root.create_group("obsm")["X_pca"] = np.ones((6, 2))
    for path, name in ("cells.h5ad", "layers/counts"), ("cells.zarr", "X"):
        with pytest.raises(InputError, match=f"holds the sparse matrices {name}"):
            mpivcs.open_matrix(path)


def test_a_part_of_a_short_shard_is_refused():
    values = RANDOM.integers(0, 2**16, (40, 600)).astype("u2")
    codecs = [BytesCodec(), BloscCodec()]
    shards = ShardingCodec(chunk_shape=(10, 100), codecs=codecs, index_location="start")
    zarr.create_array("a.zarr", data=values, chunks=(40, 600), serializer=shards, compressors=None)
    os.truncate("a.zarr/c/0/0", os.path.getsize("a.zarr/c/0/0") - 300)
    with pytest.raises(InputError, match="too short"):
        mpivcs.open_matrix("a.zarr").read(slice(0, 40), slice(300, 600))


def test_a_grib_bitmap_holds_beyond_a_field_without_one():
    def section(kind, content=b"\0"):
        return struct.pack(">IB", 5 + len(content), kind) + content

    bitmaps = b"\x00\xf0", b"\xff", b"\xfe"  # Defined, none, and that defined before.
    body = b"".join(section(4) + section(5) + section(6, each) + section(7) for each in bitmaps)
    message = bytes(16) + section(1) + section(3) + body + b"7777"
    fields = _fields_in_edition_2(
        0, len(message), lambda at, size: int.from_bytes(message[at:][:size])
    )
    found = [
        message[start + 5 : start + length] for start, length in (f.ranges[-3] for f in fields)
    ]
    assert found == [bitmaps[0], bitmaps[1], bitmaps[0]]
