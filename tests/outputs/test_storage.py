"""Result files: the round trip, other programs' view of them, and files that are not results."""

import dataclasses
import json
import re
import shutil
import subprocess
import warnings

import h5py
import netCDF4
import numpy as np
import pytest
import xarray

from mpivcs.errors import InputError
from mpivcs.grid.coordinates import Coordinate, Grid
from mpivcs.records.selection.storage import is_result
from mpivcs.results.selection import load
from tests.outputs.records import MAP, TIME, assert_same, record, share


def line(name, values, attrs=None):
    values = np.asarray(values)
    return Grid((name,), values.shape, {name: Coordinate((name,), values, attrs or {})})


def clashing():
    """Every name is one that the format uses itself, or that NetCDF forbids."""
    coords = {
        "C": Coordinate(("C",), np.arange(7.0), {"input_units": "x", "_FillValue": np.float64(2)}),
        "labels": Coordinate(("columns", "C"), np.arange(35).reshape(5, 7)),
        "mean": Coordinate(("columns",), np.arange(5.0)),
        "columns": Coordinate(("C",), np.arange(7.0)),
        "chosen_input_C": Coordinate(("C",), -np.arange(7.0)),
        "a/b c": Coordinate((), np.array("text")),
    }
    return record(line("C", np.arange(12)), Grid(("columns", "C"), (5, 7), coords), cur=True)


def unpartitioned():
    bare = record(Grid(("row",), (12,)), Grid(("column",), (35,)), prepared=False)
    return dataclasses.replace(
        bare, energy=np.empty(0), dims_history=np.empty((0, 1), int), error_bound=float("nan")
    )


def many_inputs():
    result = record()
    paths = tuple(f"/archive/{'x' * 60}/part{i}\udce9.nc" for i in range(2000))
    return dataclasses.replace(
        result, description=dataclasses.replace(result.description, paths=paths)
    )


KINDS = {
    "map": record,
    "cur": lambda: record(cur=True, dtype=np.float32),
    "complex": lambda: record(dtype=np.complex64, cur=True),
    "time steps": lambda: record(MAP, TIME, chosen=(8, 2, 0)),
    "C on time": lambda: record(prepared=False),
    "stations": lambda: record(TIME, line("name", ["Zürich", "007", "", "=1", "a"]), chosen=(0, 2)),
    "year 0": lambda: record(line("t", np.arange(12.0), {"units": "hour since 0000-01-01"})),
    "months": lambda: record(line("t", np.arange(12), {"units": "months since 1960-01-01"})),
    "year 1": lambda: record(line("t", 730000 + np.arange(12), {"units": "days since 1-1-1"})),
    "lead time": lambda: record(line("lead", np.arange(12), {"units": "hours"})),
    "one column": lambda: record(TIME, Grid((), ()), chosen=(0,), prepared=False),
    "clashing": clashing,
    "unpartitioned": unpartitioned,
    "many inputs": many_inputs,
}


@pytest.fixture(scope="module", params=KINDS)
def saved(request, tmp_path_factory):
    result, path = KINDS[request.param](), tmp_path_factory.mktemp("saved") / "résultat 1.nc"
    result.save(path)
    return result, path


@pytest.fixture
def path(tmp_path):
    record().save(tmp_path / "result.nc")
    return tmp_path / "result.nc"


def test_every_field_survives(saved):
    result, path = saved
    assert is_result(path)
    assert_same(load(path), result)


def test_netcdf4_reads_the_arrays(saved):
    result, path = saved
    with netCDF4.Dataset(path, auto_complex=True) as file:
        assert file.format_version == (2 if (result.labels < 0).any() else 1)
        assert json.loads(file.options) == result.options
        np.testing.assert_array_equal(file["coefficients"][...], result.coefficients)
        np.testing.assert_array_equal(np.ravel(file["labels"][...]).data, result.labels)


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_xarray_opens_it_without_warnings_as_to_xarray_shows_it(saved, engine):
    result, path = saved
    options = {"auto_complex": True} if engine == "netcdf4" else {}
    with warnings.catch_warnings(action="error"):
        opened, direct = xarray.load_dataset(path, engine=engine, **options), result.to_xarray()
    assert direct.labels.dtype.kind == "i"
    xarray.testing.assert_equal(
        opened, direct.assign(labels=direct.labels.where(direct.labels >= 0))
    )
    assert all(type(item.attrs.get("units", "")) is str for item in opened.variables.values())
    assert opened.labels.shape == result.description.column_grid.shape


@pytest.mark.skipif(not shutil.which("ncdump"), reason="needs ncdump")
def test_ncdump_prints_it(saved):
    done = subprocess.run(["ncdump", saved[1]], capture_output=True, check=True, timeout=30)
    assert b"coefficients(chosen, flat_column)" in done.stdout
    assert not re.search(rb"string \w*:(units|axis|coordinates|mpivcs_content)", done.stdout)


def test_coordinates_are_attached(path):
    file = xarray.load_dataset(path)
    assert set(file.labels.coords) == {"lat", "lon", "height"}
    for name in "labels", "mean", "column_errors":
        assert (
            np.flatnonzero(file[name].isnull()).tolist()
            == np.flatnonzero(record().labels < 0).tolist()
        )
    np.testing.assert_array_equal(file["columns"].chosen_lat, [-15, -30, 30, 0])
    assert file["mean"].units == "K"
    assert "bounds" not in file.lon.attrs


def test_a_copy_made_by_xarray_still_loads(path, tmp_path):
    xarray.load_dataset(path).to_netcdf(tmp_path / "copy.nc")
    np.testing.assert_array_equal(load(tmp_path / "copy.nc").coefficients, record().coefficients)


def test_a_share_cannot_be_saved_alone(tmp_path):
    with pytest.raises(InputError, match="comm=comm"):
        share(record(), 0, 2).save(tmp_path / "part.nc")
    assert not list(tmp_path.iterdir())


def test_other_files_are_not_results(tmp_path):
    (tmp_path / "text").write_text("hello")
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["columns"] = [1, 2]
    for name, message in ("text", "not an mpivcs"), ("data.h5", "not an mpivcs"), ("no", "No such"):
        assert not is_result(tmp_path / name)
        with pytest.raises(InputError, match=message):
            load(tmp_path / name)


def test_a_newer_format_is_refused(path):
    with h5py.File(path, "r+") as file:
        file.attrs.modify("format_version", 99)
    with pytest.raises(InputError, match=r"format version 99.*Upgrade"):
        load(path)


def truncate(path):
    path.write_bytes(path.read_bytes()[:-500])


def flip_a_bit(path):
    with h5py.File(path) as file:
        offset = file["coefficients"].id.get_offset()
    content = bytearray(path.read_bytes())
    content[offset + 100] ^= 1
    path.write_bytes(content)


def remove_the_mean(path):
    with h5py.File(path, "r+") as file:
        del file["mean"]


@pytest.mark.parametrize("damage", [truncate, flip_a_bit, remove_the_mean])
def test_damage_is_noticed(path, damage):
    damage(path)
    with pytest.raises(InputError, match="damaged"):
        load(path)
