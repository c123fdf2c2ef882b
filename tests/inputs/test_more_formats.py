"""Zarr, GRIB, Parquet, Matrix Market, MATLAB and .npz, each written by its own library."""

import pickle
import shutil
import sys
import warnings

import eccodes
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import zarr

from mpivcs import open_matrix
from mpivcs.errors import InputError, MpivcsWarning
from mpivcs.grid.dates import format_dates
from tests.archive import weather
from tests.inputs.files import assert_reads, ramp, read_all

FIELD = weather(12).t2m
MATRIX = FIELD.values.reshape(12, -1)


def dates_of(source):
    time = source.description.row_grid.coords["time"]
    return np.array(format_dates(time.values, time.attrs), "M8[s]")


def write_zarr(array, path, version, **encoding):
    with warnings.catch_warnings(action="ignore"):
        array.to_zarr(
            path, zarr_format=version, encoding={"t2m": {"chunks": (2, 9, 12), **encoding}}
        )
    return path


@pytest.mark.parametrize("version", [2, 3])
def test_zarr(path, version):
    field = FIELD.round().where(FIELD > 275).assign_coords(site=("latitude", list("abcdefghi")))
    write_zarr(field, path, version, dtype="i2", scale_factor=0.5, _FillValue=-1)
    archive = shutil.make_archive(path.with_name("zipped"), "zip", path)
    for source in open_matrix(path), pickle.loads(pickle.dumps(open_matrix(archive))):
        assert_reads(source, field.values.reshape(12, -1))
        assert (dates_of(source) == FIELD.time.values).all()
        assert source.description.column_grid.coords["site"].values[2] == "c"


@pytest.mark.parametrize("version", [2, 3])
def test_missing_zarr_chunks(path, version):
    write_zarr(FIELD, path, version)
    (path / ("t2m/1.0.0" if version == 2 else "t2m/c/1/0/0")).unlink()
    assert np.flatnonzero(np.isnan(read_all(open_matrix(path))).all(axis=1)).tolist() == [2, 3]
    plain = zarr.create_array(
        path.with_name("plain"), shape=(4, 3), chunks=(1, 3), dtype="f4", zarr_format=version
    )
    plain[:3] = 1
    with pytest.warns(MpivcsWarning, match="1 of the 4 chunks"):
        open_matrix(path.with_name("plain"))


def message(values, edition, day, name="skt", **keys):
    handle = eccodes.codes_grib_new_from_samples(
        f"regular_ll_{'pl' if 'level' in keys else 'sfc'}_grib{edition}"
    )
    ny, nx = values.shape
    grid = {
        "Ni": nx,
        "Nj": ny,
        "iDirectionIncrementInDegrees": 1,
        "jDirectionIncrementInDegrees": 1,
    }
    for end, north, east in ("First", 60, 10), ("Last", 61 - ny, 9 + nx):
        grid |= {
            f"latitudeOf{end}GridPointInDegrees": north,
            f"longitudeOf{end}GridPointInDegrees": east,
        }
    for key, value in {
        "shortName": name,
        "dataDate": 20200100 + day,
        "bitsPerValue": 16,
        "bitmapPresent": 1,
        **grid,
        **keys,
    }.items():
        eccodes.codes_set(handle, key, value)
    eccodes.codes_set_values(handle, np.nan_to_num(values.ravel().astype(float), nan=9999))
    content = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return content


@pytest.mark.parametrize("editions", [(1, 1, 1), (2, 2, 2), (1, 2, 1)])
def test_grib_messages_in_any_order(path, editions):
    values = ramp(2, 3, 4, 5)
    values[0, 1, 2, 3] = np.nan
    steps = [(day, k) for day in (2, 0, 1) for k in (0, 1)]
    path.write_bytes(
        b"\0\0".join(
            message(values[k, day], editions[day], day + 1, ("skt", "sp")[k]) for day, k in steps
        )
    )
    assert_reads(pickle.loads(pickle.dumps(open_matrix(path, "skt,sp"))), values.reshape(6, 20))
    source = open_matrix(path, "skt", sel={"time": "2020-01-02:", "latitude": "58:59"})
    assert_reads(source, values[0, 1:, 1:3].reshape(2, 10))
    assert (
        dates_of(source)[0] == np.datetime64("2020-01-02T12")
        and source.description.attrs["units"] == "K"
    )
    assert list(path.parent.iterdir()) == [path]


def test_grib_levels_with_a_message_missing(path):
    values = ramp(2, 2, 4, 5)
    path.write_bytes(
        b"".join(
            message(values[day, k], 2, day + 1, "t", level=(500, 850)[k])
            for day, k in [(0, 0), (0, 1), (1, 1)]
        )
    )
    values[1, 0] = np.nan
    with pytest.warns(MpivcsWarning, match="1 of the 4 messages"):
        assert_reads(open_matrix(path, rows="time"), values.reshape(2, 40))


def test_a_grib_message_with_two_fields(path):
    first, second = (message(ramp(4, 5) + k, 2, 1, name) for k, name in enumerate(["10u", "10v"]))
    start = 16
    while second[start + 4] != 4:
        start += int.from_bytes(second[start : start + 4], "big")
    body = first[16:-4] + second[start:]
    path.write_bytes(first[:8] + (16 + len(body)).to_bytes(8, "big") + body)
    assert_reads(open_matrix(path, "u10,v10"), [ramp(20), ramp(20) + 1])


@pytest.mark.parametrize("edition", [1, 2])
@pytest.mark.parametrize(
    ("second", "cause"),
    [
        (lambda edition: message(ramp(5, 5), edition, 2), "several grids"),
        (lambda edition: message(ramp(4, 5), edition, 1), "several messages for 2020-01-01"),
        (lambda edition: message(ramp(4, 5), edition, 2)[:-9], "truncated or damaged"),
        (lambda edition: b"XXXX" + message(ramp(4, 5), edition, 2)[4:], "no message begins"),
    ],
)
def test_grib_refusals(path, edition, second, cause):
    path.write_bytes(message(ramp(4, 5), edition, 1) + second(edition))
    with pytest.raises(InputError, match=cause):
        open_matrix(path)


def test_parquet(path):
    table = pd.DataFrame(MATRIX[:, :3], FIELD.time.values, ["a", "b c", "d"]).assign(kind="dry")
    table["d"] = pd.array([None, *range(11)], "Int64")
    table.astype({"kind": "category"}).to_parquet(path, row_group_size=5)
    source, expected = open_matrix(path), table.iloc[:, :3].to_numpy(float, na_value=np.nan)
    assert_reads(source, expected)
    assert source.cuts(0).tolist() == [0, 5, 10, 12] and (dates_of(source) == table.index).all()
    assert_reads(open_matrix(path, sel={"time": "2008-02", "name": ["a", "d"]}), expected[4:7, ::2])
    table.assign(e=["1.5"] * 11 + ["broken"]).to_parquet(path)
    with pytest.raises(InputError, match=r"'e' .* stored as text, such as 'broken'"):
        open_matrix(path)


@pytest.mark.parametrize(
    "write",
    [
        lambda file: scipy.io.mmwrite(file, MATRIX),
        lambda file: scipy.io.mmwrite(file, scipy.sparse.coo_array(MATRIX)),
        lambda file: scipy.io.savemat(file, {"X": MATRIX, "t": np.arange(12), "note": "text"}),
        lambda file: scipy.io.savemat(
            file, {"Problem": {"A": scipy.sparse.csc_array(MATRIX)}}, do_compression=True
        ),
        lambda file: np.savez(file, t=np.arange(12), X=np.asfortranarray(MATRIX)),
        lambda file: np.savez_compressed(file, X=MATRIX),
    ],
)
def test_plain_matrices(path, write):
    with open(path, "wb") as file:
        write(file)
    assert_reads(open_matrix(path), MATRIX)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match="damaged"):
        read_all(open_matrix(path))


@pytest.mark.parametrize(
    ("module", "extra", "write"),
    [
        ("zarr", "zarr", lambda path: write_zarr(FIELD, path, 3)),
        ("eccodes", "grib", lambda path: path.write_bytes(message(ramp(4, 5), 2, 1))),
        ("pyarrow.parquet", "parquet", lambda path: pd.DataFrame({"a": [1]}).to_parquet(path)),
    ],
)
def test_a_missing_extra_is_named(path, monkeypatch, module, extra, write):
    write(path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"mpivcs\[{extra}\]"):
        open_matrix(path)
