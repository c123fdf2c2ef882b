"""Sound files in less usual forms are read rightly, or refused with their true name."""

import io
import struct
import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray
import zarr

from mpivcs import load, open_matrix
from mpivcs.errors import InputError, MpivcsWarning
from mpivcs.grid.dates import format_dates
from mpivcs.grid.positions import find_position
from mpivcs.io.name_order import doubt_of_order, in_name_order
from tests.inputs.files import assert_reads, ramp, read_all
from tests.inputs.test_more_formats import dates_of
from tests.launch import run_mpivcs


@pytest.mark.parametrize(
    ("units", "expected"),
    [
        ("hours since 2020-01-01 06", "2020-01-01T07"),
        ("hours since 2020-01-01T06Z", "2020-01-01T07"),
        ("hours since 2020-1-1 6:30", "2020-01-01T07:30"),
        ("days since 1850-01", "1850-01-02"),
        ("days since 1850", "1850-01-02"),
        ("hr since 20200101T0630", "2020-01-01T07:30"),
        ("s since 20200101 063015", "2020-01-01T06:30:16"),
        ("weeks since 2020-01-01", "2020-01-08"),
        ("days after 2020-01-01", "2020-01-02"),
        ("hours @ 2020-01-01 00:00", "2020-01-01T01"),
        ("seconds since 1992-10-8 15:15:42.0 -6:00", "1992-10-08T21:15:43"),
        ("seconds since 2020-01-01 00:00:00 0:00", "2020-01-01T00:00:01"),
        ("hours since 2020-01-01 12:00 +0530", "2020-01-01T07:30"),
        ("hours since 2020-01-01 12:00:00 -6", "2020-01-01T19"),
        ("hours since 2020-01-01 12:00:00 UTC", "2020-01-01T13"),
        ("minutes since 2000-01-24_12:00:00", "2000-01-24T12:01"),
    ],
)
def test_epochs_as_udunits_reads_them(units, expected):
    assert np.datetime64(format_dates([1], {"units": units})[0]) == np.datetime64(expected)


def test_an_epoch_is_read_whole_or_not_at_all():
    assert format_dates([1], {"units": "hours since 2020-01-01 06h30"}) is None


@pytest.mark.parametrize(
    ("names", "is_in_doubt"),
    [
        ("0 0.05 0.1 0.15 0.2", False),
        ("u/0_05 u/0_1 u/0_15 u/1 u/1_05", False),
        ("0/p 1e-05/p 2.5e-05/p 0.0001/p 0.5/p 1/p 1.5/p", False),
        ("-180/p -20/p 0/p 20/p", False),
        ("run_1_05/a_1.9 run_1_05/a_1.10 run_1_05/a_1.11", False),
        ("t_2020_9 t_2020_10 t_2021_1", False),
        ("2020-01-09 2020-01-10 2020-02-01", False),
        ("part2 part10", False),
        ("Re100_0_05 Re100_0_1 Re100_0_15", False),
        ("t5.0E-02 t1.0E-01 t1.0E+00", False),
        ("run1/u_1_4 run1/u_1_12 run2/u_2_4", True),
        ("fc_2024_03 fc_2024_27 fc_2024_123", True),
        ("run1.6.h5 run1.12.h5", True),
        ("t0.25 t0.5 t0.75", True),
        ("t_2020_9 t_2020_11", True),
    ],
)
def test_names_that_number_steps(names, is_in_doubt):
    names = names.split()
    assert in_name_order(names[::-1]) == names
    assert bool(doubt_of_order(names)) == is_in_doubt


def test_steps_named_by_decimal_times(tmp_path):
    times = np.arange(1, 9) / 20
    with h5py.File(tmp_path / "u.h5", "w") as file:
        for time in times:
            file["u/" + f"{time:g}".replace(".", "_")] = np.full((3, 1), time)
            (tmp_path / f"{time:g}").mkdir()
            np.save(tmp_path / f"{time:g}/p.npy", np.full(3, time))
    expected = np.repeat(times[:, None], 3, axis=1)
    assert_reads(open_matrix(tmp_path / "u.h5", "u/*", stack=True), expected)
    assert_reads(open_matrix(tmp_path / "*/p.npy", stack=True), expected)
    with pytest.warns(MpivcsWarning, match="taken as decimals: 0.15/p.npy, 0.2/p.npy"):
        open_matrix([tmp_path / f"{time}/p.npy" for time in (0.2, 0.15)], stack=True)


def test_positions_of_wrf_preprocessing(path):
    dims = "Time", "south_north", "west_east"
    north, east = np.meshgrid([30.0, 31.0], [-100.0, -99.0, -98.0], indexing="ij")
    data = xarray.Dataset({"SKINTEMP": (dims, ramp(1, 2, 3))})
    for name, angles in {
        "CLONG": 0 * east,
        "CLAT": 0 * north,
        "XLONG_M": east,
        "XLAT_M": north,
    }.items():
        data[name] = (
            dims,
            angles[None],
            {"units": f"degrees {'lat' if 'LAT' in name else 'long'}itude"},
        )
    data.to_netcdf(path)
    found = find_position(open_matrix(path).description.column_grid)
    np.testing.assert_array_equal([each.values for each in found], [north, east])


def test_monthly_variables_are_paired_by_month(tmp_path):
    def write(name, times):
        xarray.DataArray(ramp(3, 2), {"time": times}, ("time", "x"), name).to_netcdf(
            tmp_path / name
        )
        return tmp_path / name

    months, days = (pd.date_range("2020", periods=3, freq=step) for step in ("MS", "D"))
    late = pd.Timedelta("6h")
    assert open_matrix([write("a", months), write("b", months + late)], "a,b").shape == (6, 2)
    with pytest.raises(InputError, match="cut them alike"):
        open_matrix([write("a", months), write("b", months.shift(1))], "a,b")
    with pytest.raises(InputError, match="cdo shifttime"):
        open_matrix([write("a", days), write("b", days + late)], "a,b")


@pytest.mark.parametrize("asked", ["level", "pressure_level"])
def test_levels_before_and_after_the_renaming_of_era5(tmp_path, asked):
    values, times = ramp(4, 2, 3), pd.date_range("2020", periods=4)
    old = xarray.DataArray(
        values[:2], {"time": times[:2], "level": [500, 850]}, ("time", "level", "x"), "t"
    )
    new = old.copy(data=values[2:]).assign_coords(time=times[2:])[:, ::-1]
    old.to_netcdf(tmp_path / "old.nc")
    new.rename(time="valid_time", level="pressure_level").to_netcdf(tmp_path / "new.nc")
    assert_reads(open_matrix(tmp_path / "*.nc", sel={asked: 500}), values[:, 0])


@pytest.mark.thorough
def test_the_advice_for_weights_on_several_levels_works(tmp_path):
    rng = np.random.default_rng(0)
    areas = rng.uniform(1, 40, (3, 9))
    xarray.Dataset({"sst": (("time", "node"), rng.random((6, 9)))}).to_netcdf(tmp_path / "sst.nc")
    xarray.Dataset({"area": (("nz", "node"), areas)}).to_netcdf(tmp_path / "mesh.nc")
    command = "select", "sst.nc", "-r", 2, "--weights", "mesh.nc:area", "-o", "out.nc"
    assert "as with --sel nz=0" in run_mpivcs(*command, cwd=tmp_path, status=2).stderr
    run_mpivcs(*command, "--sel", "nz=1", cwd=tmp_path, ranks=3)
    weights = load(tmp_path / "out.nc").weights
    np.testing.assert_allclose(weights / weights[0], areas[1] / areas[1, 0])
    run_mpivcs("reconstruct", "out.nc", "sst.nc", "-o", "fields.nc", cwd=tmp_path)


def test_zarr_times_of_datetime64(path):
    times = pd.date_range("2000-01-30", periods=4).values
    group = zarr.open_group(path, mode="w")
    group.create_array("v", data=ramp(4, 3) + 1, dimension_names=["time", "x"])
    group.create_array("time", data=times, dimension_names=["time"])
    source = open_matrix(path, sel={"time": "2000-02"})
    assert_reads(source, ramp(4, 3)[2:] + 1)
    assert (dates_of(source) == times[2:]).all()


def test_the_default_fill_value_of_zarr_marks_no_gap(path):
    group = zarr.open_group(path, mode="w", zarr_format=2)
    for name, values, dims in ("rain", ramp(4, 3), ["time", "x"]), ("x", ramp(3), ["x"]):
        group.create_array(name, data=values, attributes={"_ARRAY_DIMENSIONS": dims})
    with pytest.warns(MpivcsWarning, match="fill value 0.*missing_value = 0"):
        source = open_matrix(path)
    assert_reads(source, ramp(4, 3))
    assert source.description.column_grid.coords["x"].values[0] == 0
    group["rain"].attrs["missing_value"] = 0
    assert np.isnan(read_all(open_matrix(path))).sum() == 1


def test_matlab_objects_are_passed_over(path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def saved(**arrays):
        scipy.io.savemat(stream := io.BytesIO(), arrays)
        return stream.getvalue()

    reference = saved(x=np.array([[0xDD000000], [2], [1], [1], [1], [1]], np.uint32))[128:]
    names = b"".join(element(1, text) for text in (b"time", b"MCOS", b"datetime"))
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + names + reference)
    path.write_bytes(saved(A=ramp(4, 5)) + 2 * opaque)
    assert_reads(open_matrix(path), ramp(4, 5))


def write_vtk_hdf(path, table, starts, kind="UnstructuredGrid"):
    with h5py.File(path, "w") as file:
        root = file.create_group("VTKHDF")
        root.attrs["Type"] = np.bytes_(kind)
        root["Points"] = np.zeros((5, 3))
        root["Connectivity"] = np.arange(12)
        root.create_dataset("PointData/u", data=table, chunks=True)
        root["Steps/Values"] = np.arange(len(starts)) / 2
        root["Steps/PointDataOffsets/u"] = starts


@pytest.mark.parametrize("components", [(), (3,)])
def test_vtk_hdf_with_several_steps(path, components):
    values = ramp(4, 5, *components)
    table = values.reshape(20, *components)
    write_vtk_hdf(path, table, [0, 5, 10, 15])
    assert_reads(open_matrix(path), values.reshape(4, -1))
    assert_reads(open_matrix(path, "u", sel={"time": "1:"}), values[2:].reshape(2, -1))
    write_vtk_hdf(path, table, [0, 5, 11, 15])
    with pytest.raises(InputError, match="another number of values at some steps"):
        open_matrix(path)


def test_vtk_hdf_images_may_show_a_step_again(path):
    write_vtk_hdf(path, ramp(2, 1, 3, 4), [0, 1, 0], "ImageData")
    assert_reads(open_matrix(path), ramp(2, 12)[[0, 1, 0]])


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b'<?xml version="1.0"?>\n<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>\n<Xdmf>', "XDMF"),
        (b'<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid">', "VTK XML"),
        (b'<VTKFile type="ImageData">', "VTK XML"),
        (b"# vtk DataFile Version 3.0\n", "legacy VTK"),
        (b'<?xml version="1.0"?>\n<Error><Code>AccessDenied</Code>', "error reply"),
        (b"<!DOCTYPE html>\n<title>Log in</title>", "web page"),
        (b'<?xml version="1.0"?>\n<stations>', "an XML file"),
        (b'{"type": "FeatureCollection"}', "JSON"),
        (b"II*\0\x08\0\0\0", "TIFF"),
        (b"BUFR\0\1\0\4", "BUFR"),
        (b"ARROW1\0\0", "Arrow"),
    ],
)
def test_a_format_that_is_not_read_is_named(path, start, name):
    path.write_bytes(start)
    with pytest.raises(InputError, match=name):
        open_matrix(path)


def test_gzip_is_read_without_libdeflate(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("A", data=ramp(4, 3000), chunks=(1, 3000), compression="gzip")
    program = (
        "import sys; sys.modules['deflate'] = None; import mpivcs; "
        "print(mpivcs.open_matrix(sys.argv[1]).read(slice(3, 4), slice(7, 8)).item())"
    )
    printed = subprocess.check_output([sys.executable, "-c", program, path], timeout=60)
    assert float(printed) == 9007
