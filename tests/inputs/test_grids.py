"""Choosing the variable and the rows; coordinates; weights."""

import json
from contextlib import nullcontext

import h5py
import netCDF4
import numpy as np
import pytest

from mpivcs.errors import InputError, MpivcsWarning, naming_flags
from mpivcs.io.inputs import open_matrix
from tests.inputs.files import HOURS, add, appending, assert_reads, ramp, write_hdf5, write_weather


def write_curvilinear(path, lat, lon, units="degrees"):
    with netCDF4.Dataset(path, "w") as file:
        add(file, "t", ["time", "y", "x"], ramp(2, *lat.shape), coordinates="phi lam gone")
        add(file, "phi", ["y", "x"], lat, standard_name="latitude", units=units)
        add(file, "lam", ["x", "y"], lon.T, standard_name="longitude", units=units)
    return path


def test_the_data_is_not_the_largest_variable(path):
    with appending(write_weather(path, grid_mapping="crs", ancillary_variables="flags")) as file:
        add(file, "corners", ["lat", "lon", "many"], ramp(3, 5, 99))
        add(file, "flags", ["time", "lat", "lon"], ramp(4, 3, 5))
        add(file, "crs", [], 0)
        file["lat"].bounds = "corners"
    with pytest.warns(UserWarning, match="flags in 'flags' are not applied"):
        assert open_matrix(path).description.variable == "t"


def test_several_variables_are_listed_and_typos_corrected(path):
    with appending(write_weather(path)) as file:
        add(file, "wind", ["time", "lat"], ramp(4, 3))
    listed = r"t \(time: 4, lat: 3, lon: 5\); wind \(time"
    with pytest.raises(InputError, match=f"with var: {listed}"):
        open_matrix(path)
    with naming_flags(), pytest.raises(InputError, match=f"with --var: {listed}"):
        open_matrix(path)
    with pytest.raises(InputError, match="Did you mean 'wind'"):
        open_matrix(path, "Wnid")


def test_vectors_beside_a_matrix_are_passed_over(path):
    with h5py.File(write_hdf5(path, ramp(4, 3)), "a") as file:
        file["labels"] = np.arange(4)
    description = open_matrix(path).description
    assert (description.variable, description.column_grid.dims) == ("A", ("dim_1",))


@pytest.mark.parametrize("name", ["time", "valid_time"])
@pytest.mark.parametrize("attrs", [{"units": HOURS}, {"units": "moons since the flood"}])
def test_time_as_the_last_dimension(path, name, attrs):
    write_weather(path, dims=("lat", "lon", name), time_attrs=attrs)
    assert_reads(open_matrix(path), ramp(12, 5).T)


@pytest.mark.parametrize("rows", ["time,lat", "lat, time", ["time", 1], (0, -2), "0,1"])
def test_rows(path, rows):
    source = open_matrix(write_weather(path), rows=rows)
    assert source.description.row_grid.dims == ("time", "lat")
    assert_reads(source, ramp(12, 5))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rows": "tiem"}, "Did you mean 'time'"),
        ({"rows": 3}, "no dimension '3'"),
        ({"rows": "time,0"}, "each once"),
        ({"rows": [0, 1, 2]}, "leave one"),
        ({"missing": "fil"}, "Did you mean 'fill'"),
    ],
)
def test_bad_options(path, options, cause):
    with pytest.raises(InputError, match=cause):
        open_matrix(write_weather(path), **options)


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_stations(path, format):
    names = np.array(["Zürich".encode(), b"007"], "S8")
    write_weather(path, ramp(4, 2), dims=("time", "site"), format=format, coordinates="name z h")
    with appending(path) as file:
        add(file, "name", ["site", "letters"], names.view("S1").reshape(2, 8))
        add(file, "z", ["site"], np.int16([10, -1]), scale_factor=0.5, _FillValue=-1, bounds="no")
        add(file, "h", [], np.int32(2), units="m", weight=np.float32(0.5))
    grid = open_matrix(path, transpose=True).description.row_grid
    assert grid.coords["name"].values.tolist() == ["Zürich", "007"]
    np.testing.assert_array_equal(grid.coords["z"].values, [5, np.nan])
    attrs = json.loads(json.dumps({name: c.attrs for name, c in grid.coords.items()}))
    assert attrs == {"name": {}, "z": {}, "h": {"units": "m", "weight": 0.5}}


def test_coordinates_follow_the_order_of_the_grid(path):
    lat, lon = ramp(3, 4), ramp(3, 4) + 50
    grid = open_matrix(write_curvilinear(path, lat, lon)).description.column_grid
    np.testing.assert_array_equal(grid.values_at("lam", np.arange(12)), lon.ravel())


@pytest.mark.parametrize("drift", [0, 1])
def test_latitudes_repeated_at_each_step(path, drift):
    dims = ["Time", "y", "x"]
    with netCDF4.Dataset(path, "w") as file:
        add(file, "T2", dims, ramp(2, 3, 4), coordinates="XLAT")
        add(file, "XLAT", dims, [ramp(3, 4), ramp(3, 4) + drift], units="degree_north")
    with pytest.warns(MpivcsWarning, match="grid moves") if drift else nullcontext():
        grid = open_matrix(path).description.column_grid
    np.testing.assert_array_equal(grid.coords["XLAT"].values, ramp(3, 4))


@pytest.mark.parametrize("transpose", [False, True])
def test_area_of_an_even_grid(path, transpose):
    axis, weights = open_matrix(write_weather(path), transpose=transpose).weights("area")
    assert axis == (0 if transpose else 1)
    np.testing.assert_allclose(weights, np.repeat(np.cos(np.radians([0, 30, 60])), 5))


def test_area_of_uneven_bands_up_to_the_poles(path):
    write_weather(path, ramp(2, 5, 1), lat=np.array([90.0, 50, 40, 0, -90]))
    weights = open_matrix(path).weights("area")[1]
    bands = -np.diff(np.sin(np.radians([90, 70, 45, 20, -45, -90])))
    np.testing.assert_allclose(weights / weights.sum(), bands / 2)


def test_area_of_a_region_across_the_meridian(path):
    with appending(write_weather(path, ramp(2, 1, 5))) as file:
        file["lon"][:] = [0, 10, 30, 340, 350]
    np.testing.assert_allclose(open_matrix(path).weights("area")[1], [1, 1.5, 2, 1, 1])


@pytest.mark.parametrize("units", ["degrees", "radians"])
def test_area_of_a_curvilinear_grid(path, units):
    """A regular grid, turned so that it holds the pole and the date line, keeps its areas."""
    v, u = np.radians(np.mgrid[-40:41:2.0, -30:31:2.0])
    lat, lon = np.arcsin(np.cos(v) * np.cos(u)), np.arctan2(np.cos(v) * np.sin(u), -np.sin(v))
    convert = np.degrees if units == "degrees" else np.asarray
    write_curvilinear(path, convert(lat), convert(lon), units)
    ratio = open_matrix(path).weights("area")[1] / np.cos(v).ravel()
    assert ratio.max() / ratio.min() < 1.01


def test_area_of_scattered_points_is_doubted(path):
    with appending(write_weather(path, ramp(4, 2), dims=("time", "site"))) as file:
        add(file, "lat", ["site"], [60.0, 90.0])
        add(file, "lon", ["site"], [5.0, 0.0])
    with pytest.warns(MpivcsWarning, match="all weigh the same"):
        assert open_matrix(path).weights("area")[1].tolist() == [1, 1]


def test_weights_from_variables(path):
    with appending(write_weather(path, cell_measures="area: cell")) as file:
        add(file, "cell", ["lon", "lat"], ramp(5, 3), _FillValue=0)
        add(file, "days", ["time"], [31, 28, 31, 30])
    source = open_matrix(path)
    for name in "cell", "area":
        axis, weights = source.weights(name)
        assert axis == 1
        np.testing.assert_array_equal(weights, [np.nan, *ramp(5, 3).T.ravel()[1:]])
    assert source.weights("days")[0] == 0
    with pytest.raises(InputError, match="neither side"):
        source.weights("t")


def test_weights_without_names_go_by_shape(path):
    with h5py.File(write_hdf5(path, ramp(3, 3, 2)), "a") as file:
        file["w"] = ramp(3, 2)
    source = open_matrix(path, "A")
    assert source.weights("w")[1].tolist() == list(range(6))
    with pytest.raises(InputError, match="need latitudes"):
        source.weights("area")
