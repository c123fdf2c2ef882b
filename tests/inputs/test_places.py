"""Where cells are, how large, and when rows are, as files of many models say it."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray

import mpivcs
from mpivcs.errors import InputError, MpivcsWarning
from mpivcs.grid.positions import find_position
from mpivcs.records.selection.table import locations
from tests.launch import run_mpivcs
from tests.matrices import slow_decay

NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
LAT, LON = np.array([-70.0, 0, 20, 65]), np.array([10.0, 100, 200, 300])
ON_CELLS = ("time", "cell"), slow_decay(12, 4)


@pytest.fixture
def opened(path):
    def opened(variables, coords=None, **options):
        xarray.Dataset(variables, coords).to_netcdf(path)
        return mpivcs.open_matrix(path, **options)

    return opened


def shares(source, name="area"):
    weights = source.weights(name)[1]
    return weights / weights.sum()


def degrees(source):
    grid = source.description.column_grid
    return [grid.sample(angle, np.arange(grid.size)) for angle in find_position(grid)]


def test_bounds_give_the_areas(opened):
    bounds = np.array([[-90.0, -60], [50, 60], [60, 90]])
    source = opened(
        {"t": (("time", "lat", "lon"), np.ones((2, 3, 1))), "ends": (("lat", "two"), bounds)},
        {"lat": ("lat", bounds.mean(axis=1), NORTH | {"bounds": "ends"}), "lon": [0.0]},
    )
    bands = np.diff(np.sin(np.radians(bounds))).ravel()
    np.testing.assert_allclose(shares(source), bands / bands.sum())


def test_a_hole_in_an_axis_widens_no_cell(opened):
    lat = np.array([-65.0, -63, -61, 61, 63, 65])
    source = opened({"t": (("time", "lat"), np.ones((2, 6)))}, {"lat": lat})
    np.testing.assert_allclose(
        shares(source), np.cos(np.radians(lat)) / np.cos(np.radians(lat)).sum()
    )


def test_mpas(opened):
    angles = {"latCell": ("cell", np.radians(LAT)), "lonCell": ("cell", np.radians(LON))}
    source = opened({"t": ON_CELLS, "areaCell": ("cell", [1.0, 2, 3, 4]), **angles})
    np.testing.assert_allclose(degrees(source), [LAT, LON])
    np.testing.assert_allclose(shares(source), [0.1, 0.2, 0.3, 0.4])
    listed = locations(source.description.column_grid, np.array([3]))
    assert (listed["latitude"], listed["longitude"]) == ([65], [-60])


def test_ugrid_faces_and_nodes(opened):
    """An octant of the sphere, and half of the next."""
    topology = {"node_coordinates": "x y", "face_node_connectivity": "corners"}
    mesh = {
        "mesh": ((), 0, {"cf_role": "mesh_topology", **topology}),
        "x": ("node", [0.0, 0, 90, 135], EAST),
        "y": ("node", [90.0, 0, 0, 0], NORTH),
        "corners": (("face", "three"), [[1, 2, 3], [1, 3, 4]], {"start_index": 1}),
    }
    for where, expected in ("face", [2 / 3, 1 / 3]), ("node", np.array([3, 2, 3, 1]) / 9):
        data = ("time", where), np.ones((2, len(expected))), {"mesh": "mesh", "location": where}
        source = opened({"t": data, **mesh})
        np.testing.assert_allclose(shares(source), expected)
    np.testing.assert_allclose(degrees(source), [mesh["y"][1], mesh["x"][1]])


def test_gathered_cells(opened):
    source = opened(
        {"t": (("time", "land"), np.ones((2, 3)))},
        {"land": ("land", [1, 4, 14], {"compress": "lat lon"}), "lat": LAT, "lon": LON},
    )
    np.testing.assert_allclose(degrees(source), [LAT[[0, 1, 3]], LON[[1, 0, 2]]])


def test_a_cubed_sphere_s_axes_are_no_positions(opened):
    cube, lats = ("nf", "Ydim", "Xdim"), np.linspace(-80, 80, 24).reshape(6, 2, 2)
    axes = {"Ydim": ("Ydim", [1.0, 2], NORTH), "Xdim": ("Xdim", [1.0, 2], EAST)}
    coords = axes | {"lats": (cube, lats, NORTH), "lons": (cube, 2 * lats, EAST)}
    source = opened({"t": (("time", *cube), np.ones((2, 6, 2, 2)))}, coords)
    np.testing.assert_allclose(degrees(source), [lats.ravel(), 2 * lats.ravel()])


def test_nemo_s_land_blocks_have_no_position(opened):
    lat, lon = np.meshgrid(40.0 + np.arange(4), np.arange(4.0), indexing="ij")
    lat[:2, :2] = lon[:2, :2] = -1
    coords = {"nav_lat": (("y", "x"), lat), "nav_lon": (("y", "x"), lon)}
    north = degrees(opened({"t": (("time", "y", "x"), np.ones((2, 4, 4)))}, coords))[0]
    assert np.isnan(north).sum() == 4 and np.nanmin(north) == 40


def test_metres_are_no_degrees(opened):
    coords = {name: (name, [-2e6, 0], {"units": "m"}) for name in ("lat", "lon")}
    source = opened({"t": (("time", "lat", "lon"), np.ones((2, 2, 2)))}, coords)
    assert find_position(source.description.column_grid) == (None, None)


def test_areas_in_another_file(opened, path):
    coords = {"lat": ("cell", LAT, NORTH), "lon": ("cell", LON, EAST)}
    source = opened({"t": (*ON_CELLS, {"cell_measures": "area: areacello"})}, coords)
    with pytest.raises(InputError, match="FILE:areacello"):
        source.weights("area")
    areas = xarray.Dataset({"areacello": ("cell", [1.0, 2, 3, 4])}, coords)
    areas.isel(cell=[2, 0, 3, 1]).to_netcdf(other := path.with_name("areacello_Ofx.nc"))
    np.testing.assert_allclose(shares(source, f"{other}:areacello"), [0.1, 0.2, 0.3, 0.4])
    with pytest.warns(MpivcsWarning, match="areacello_Ofx.nc"):
        np.testing.assert_allclose(shares(source), [0.1, 0.2, 0.3, 0.4])


@pytest.fixture
def rotated(tmp_path):
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    values, steps = slow_decay(12, 12).reshape(12, 3, 4) + 280, np.arange(12.0)
    values[:, 0, 0] = np.nan
    xarray.Dataset(
        {
            "t": (("time", "rlat", "rlon"), values, {"grid_mapping": "pole"}),
            "pole": ((), 0, {"grid_mapping_name": "rotated_latitude_longitude", **pole}),
            "ends": (("time", "two"), steps[:, None] + [0, 1]),
        },
        {
            "time": ("time", steps, {"units": "days since 2000-01-01", "bounds": "ends"}),
            "rlat": ("rlat", [-3.0, 0, 3], {"standard_name": "grid_latitude", "units": "degrees"}),
            "rlon": (
                "rlon",
                [-3.0, 0, 3, 6],
                {"standard_name": "grid_longitude", "units": "degrees"},
            ),
        },
    ).to_netcdf(tmp_path / "in.nc")
    source = mpivcs.open_matrix(tmp_path / "in.nc")
    mpivcs.select_columns(source, 3, center=True, goal="predict").save(tmp_path / "result.nc")
    run_mpivcs("reconstruct", "result.nc", "in.nc", "-o", "fields.nc", cwd=tmp_path)
    return source


def test_outputs_keep_the_projection_and_bounds(rotated, tmp_path):
    np.testing.assert_allclose(np.array(degrees(rotated))[:, 5], [50.75, 18])
    for file, name in ("result.nc", "mean"), ("fields.nc", "t"):
        out = xarray.load_dataset(tmp_path / file, decode_times=False)
        assert out[out[name].grid_mapping].grid_north_pole_latitude == 39.25
        assert out[out.time.bounds][3].values.tolist() == [3, 4]


@pytest.mark.skipif(not shutil.which("cdo"), reason="needs cdo")
def test_cdo_places_and_averages_the_outputs(rotated, tmp_path):
    def cdo(*arguments):
        command = ["cdo", "-s", "outputf,%.6f", *arguments]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True, timeout=30)
        return [float(word) for word in done.stdout.split()]

    for operator in "-fldmean", "-remapnn,lon=18_lat=51":
        expected = cdo(operator, "-timmean", "in.nc")
        assert cdo(operator, "-selname,mean", "result.nc") == pytest.approx(expected)
        assert cdo(operator, "-timmean", "-selname,t", "fields.nc") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "values", "attrs"),
    [
        ("Times", np.array([b"2020-01-31_00:00:00", b"2020-02-01_00:00:00"]), {}),
        ("xtime", ["2020-01-31_00:00:00   ", "2020-02-01_00:00:00   "], {}),
        ("date", [20200131, 20200201], {}),
        ("time", [20200131.0, 20200201.0], {"units": "day as %Y%m%d.%f"}),
    ],
)
def test_dates_that_are_written_out(opened, name, values, attrs):
    source = opened({"t": (("x", "step"), np.ones((3, 2))), name: ("step", values, attrs)})
    listed = locations(source.description.row_grid, np.arange(2))
    assert source.shape == (2, 3) and listed[name] == ["2020-01-31", "2020-02-01"]


def test_stations_with_a_time_each(opened):
    days = {"units": "days since 2020-01-01"}
    variables = {
        "flow": (("station", "obs"), slow_decay(4, 9)),
        "code": ("station", [7, 8, 9, 10], {"cf_role": "timeseries_id"}),
    }
    times = np.tile(np.arange(9.0), (4, 1))
    coords = {"lat": ("station", LAT), "time": (("station", "obs"), times, days)}
    source = opened(variables, coords)
    assert source.shape == (9, 4) and "time" in source.description.row_grid.coords
    assert mpivcs.select_columns(source, 1, keep=pd.DataFrame({"code": [9]})).columns == [2]
    times[2] += 100
    with pytest.warns(MpivcsWarning, match="different times"):
        opened(variables, coords)


@pytest.mark.parametrize(
    ("dim", "shape", "hint"),
    [("number", (6, 16), "further rows"), ("level", (3, 32), "several times")],
)
def test_an_extra_dimension_gets_a_hint(opened, dim, shape, hint):
    dataset = {"t": ((dim, "time", "lat", "lon"), np.ones((2, 3, 4, 4)))}, {"lat": LAT, "lon": LON}
    with pytest.warns(MpivcsWarning, match=hint):
        assert opened(*dataset).shape == shape
    assert opened(*dataset, rows="time").shape == (3, 32)
