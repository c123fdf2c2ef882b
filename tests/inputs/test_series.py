"""Many files as one matrix."""

import pickle
import resource
from pathlib import Path

import h5py
import iris_sample_data
import netCDF4
import numpy as np
import pytest

from mpivcs.errors import InputError, MpivcsWarning
from mpivcs.grid.dates import format_dates
from mpivcs.io.inputs import open_matrix
from mpivcs.parallel.team import Team
from tests.inputs.files import (
    HOURS,
    add,
    appending,
    assert_reads,
    ramp,
    reference,
    write_hdf5,
    write_weather,
)

LATER = [4, 5, 6, 7]


def test_time_order_across_units_formats_and_packing(tmp_path):
    days = {"units": "days since 2000-01-02", "calendar": "proleptic_gregorian"}
    late = write_weather(
        tmp_path / "a.nc",
        ramp(2, 3, 5, dtype="i4"),
        dims=("valid_time", "lat", "lon"),
        time_attrs=days,
    )
    early = write_weather(
        tmp_path / "b.nc", ramp(4, 3, 5, dtype="i2"), scale_factor=0.5, format="NETCDF3_CLASSIC"
    )
    source, expected = open_matrix([late, early]), np.vstack([reference(early), reference(late)])
    assert source.dtype == np.float64
    assert_reads(source, expected)
    np.testing.assert_array_equal(source.read(slice(3, 5), slice(2, 9)), expected[3:5, 2:9])
    time = source.description.row_grid.coords["time"]
    assert (time.values.tolist(), time.attrs["units"]) == ([0, 1, 2, 3, 24, 48], HOURS)
    assert source.description.paths == (str(early), str(late))


def test_natural_order_and_cuts(tmp_path):
    for number in 10, 2:
        write_hdf5(tmp_path / f"part{number}.h5", ramp(3, 4) + number, chunks=(2, 2))
    source = open_matrix(str(tmp_path / "part*.h5"), rows=0, transpose=True)
    assert_reads(source, np.vstack([ramp(3, 4) + 2, ramp(3, 4) + 10]).T)
    assert (source.cuts(0).tolist(), source.cuts(1).tolist()) == ([0, 4], [0, 2, 3, 5, 6])


def test_order_from_an_auxiliary_time(tmp_path):
    originals = sorted(Path(iris_sample_data.path, "NEMO").glob("*.nc"))
    for name, original in zip("cba", originals, strict=True):
        (tmp_path / name).symlink_to(original)
    source = open_matrix(tmp_path / "*")
    assert_reads(source, np.vstack([reference(path, "tos") for path in originals]))
    time = source.description.row_grid.coords["time_centered"]
    assert format_dates(time.values, time.attrs) == ["2015-01-16", "2015-02-16", "2015-03-16"]


def test_files_with_a_scalar_time_are_one_row_each(tmp_path):
    for name, hour in ("a", 6), ("b", 0):
        write_weather(tmp_path / name, ramp(3, 5) + hour, dims=("lat", "lon"), coordinates="time")
        with appending(tmp_path / name) as file:
            add(file, "time", [], hour, units=HOURS)
    source = open_matrix(tmp_path / "*")
    assert_reads(source, [np.arange(15), np.arange(15) + 6])
    assert source.description.row_grid.coords["time"].values.tolist() == [0, 6]


@pytest.mark.parametrize(
    ("difference", "cause"),
    [
        ({"values": ramp(4, 5, 3)}, "on the grid"),
        ({"dims": ("time", "lon", "lat")}, "on the grid"),
        ({"lat": np.array([60.0, 30, 0])}, "'lat' differs"),
        ({"units": "degC"}, "units of 'degC'"),
    ],
)
def test_mismatch_names_the_file(tmp_path, difference, cause):
    write_weather(tmp_path / "a.nc", units="K")
    write_weather(tmp_path / "b.nc", times=LATER, **{"units": "K", **difference})
    with pytest.raises(InputError, match=rf"^'[^']*b\.nc'.*{cause}"):
        open_matrix(tmp_path / "*.nc")


def test_rounding_and_spelling_are_no_mismatch(tmp_path):
    lat = np.array([0.1, 30.1, 60.1])
    write_weather(tmp_path / "a.nc", lat=lat, units="m s**-1")
    write_weather(tmp_path / "b.nc", lat=lat.astype("f4"), units="m s-1", times=LATER)
    assert open_matrix(tmp_path / "*.nc").shape == (8, 15)


@pytest.mark.parametrize(
    ("second", "warning", "rows"),
    [
        ({"times": [3, 4, 5, 6]}, "overlap", 8),
        ({"time_attrs": {"units": HOURS, "calendar": "360_day"}}, "cannot be compared", 8),
        ({"values": np.ones((0, 3, 5))}, "no rows", 4),
    ],
)
def test_warnings(tmp_path, second, warning, rows):
    paths = [write_weather(tmp_path / "a.nc"), write_weather(tmp_path / "b.nc", **second)]
    with pytest.warns(MpivcsWarning, match=warning):
        assert open_matrix(paths).shape == (rows, 15)


def test_patterns(tmp_path):
    assert open_matrix(write_weather(tmp_path / "run[1].nc")).shape == (4, 15)
    with pytest.raises(InputError, match="No file matches"):
        open_matrix(tmp_path / "*.h5")


def test_more_files_than_may_be_open(tmp_path):
    for number in range(300):
        write_hdf5(tmp_path / f"{number}.h5", np.full((1, 3), number))
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))
    try:
        source = open_matrix(tmp_path / "*.h5")
        with source.reading(Team()):
            assert_reads(source, np.arange(300).repeat(3).reshape(300, 3))
            assert pickle.loads(pickle.dumps(source)).read(slice(7, 8), slice(0, 1)) == 7
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def write_pair(folder, name, values, times=(None, LATER)):
    """Two files that differ in a scalar coordinate."""
    for file, value, steps in zip("ab", values, times, strict=True):
        with appending(write_weather(folder / file, times=steps, coordinates=name)) as opened:
            add(opened, name, [], value)
    return folder / "?"


def test_levels_are_joined_only_on_request(tmp_path):
    pattern = write_pair(tmp_path, "level", [500, 850])
    with pytest.raises(InputError, match=r"'level' is 500 in .* but 850"):
        open_matrix(pattern)
    with pytest.warns(MpivcsWarning, match="differ in 'level'"):
        assert open_matrix(pattern, rows="time").shape == (8, 15)


def test_members_label_their_rows(tmp_path):
    with pytest.warns(MpivcsWarning, match="differ in 'number'"):
        rows = open_matrix(
            write_pair(tmp_path, "number", [3, 4], [None, None])
        ).description.row_grid
    assert rows.coords["number"].values.tolist() == [3] * 4 + [4] * 4


def test_overlaps_show_in_times_as_text(tmp_path):
    for name, days in ("a", "23"), ("b", "12"):
        with netCDF4.Dataset(tmp_path / name, "w") as file:
            add(file, "T2", ["Time", "x"], [[int(day)] * 2 for day in days])
            add(file, "Times", ["Time"], [f"2020-07-0{day}_00:00:00" for day in days])
    with pytest.warns(MpivcsWarning, match="overlap"):
        assert_reads(open_matrix(tmp_path / "?"), [[1, 1], [2, 2], [2, 2], [3, 3]])


def test_maps_and_snapshots_are_not_joined_as_strips(tmp_path):
    for name in "ab":
        write_weather(tmp_path / f"{name}.nc", ramp(3, 5), dims=("lat", "lon"))
        np.save(tmp_path / f"{name}.npy", ramp(3, 5))
    with pytest.raises(InputError, match="stack=True"):
        open_matrix(tmp_path / "*.nc")
    with pytest.warns(MpivcsWarning, match="stack=True"):
        open_matrix(tmp_path / "*.npy")


def test_a_mesh_is_not_the_data(path):
    with h5py.File(write_hdf5(path, ramp(20, 3), "mesh/points"), "a") as file:
        file.update({f"step_{i}/p": ramp(20) for i in range(3)})
    with pytest.raises(InputError, match="Choose one with var"):
        open_matrix(path)
