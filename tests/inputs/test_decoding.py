"""CF decoding, against netCDF4-python wherever that reads what the writer meant."""

import warnings
from pathlib import Path

import iris_sample_data
import numpy as np
import pytest

from mpivcs.errors import InputError, MpivcsWarning
from mpivcs.io.inputs import describe_file, open_matrix
from tests.inputs.files import (
    add,
    appending,
    assert_reads,
    ramp,
    read_all,
    reference,
    write_hdf5,
    write_weather,
)

NAN = np.nan
SAMPLES = Path(iris_sample_data.path)
i2, f4 = np.int16, np.float32
ODDITIES = {
    "packed": ("i2", [-32767, 5, 32767], {"scale_factor": 0.00055, "add_offset": 271.3}),
    "packed in float32": ("i2", [-9, 5, 7], {"scale_factor": f4(0.01), "add_offset": f4(3.3)}),
    "scale alone": ("i4", [1, 2, 3], {"scale_factor": -0.5}),
    "offset alone": ("f8", [1, 2, 3], {"add_offset": 273.15}),
    "fill": ("f4", [1, 1e20, NAN], {"_FillValue": f4(1e20)}),
    "NaN fill": ("f4", [1, NAN, np.inf], {"_FillValue": f4(NAN)}),
    "default fill": ("f4", [1, 9.969209968386869e36, 3], {}),
    "default fill of int32": ("i4", [2**30 + 1, -2147483647, 3], {}),
    "no default fill for bytes": ("i1", [1, -127, 3], {}),
    "fill replaces the default": ("i2", [1, -32767, -1], {"_FillValue": i2(-1)}),
    "missing values": ("i2", [1, -8, -9], {"missing_value": i2([-8, -9])}),
    "valid range": ("f4", [-1, 0, 11], {"valid_range": f4([0, 10])}),
    "valid minimum": ("i2", [-1, 0, 9], {"valid_min": i2(0), "scale_factor": 0.5}),
    "unsigned": ("i2", [-7, -6, -5], {"_Unsigned": "true", "valid_range": i2([0, -6])}),
    "unsigned fill": ("i1", [-1, -2, -127], {"_Unsigned": "true", "_FillValue": np.int8(-1)}),
    "not unsigned": ("i2", [-7, 0, 5], {"_Unsigned": "false"}),
}


def write_row(path, dtype, row, **options):
    return write_weather(path, np.array([row, row], dtype), dims=("time", "x"), **options)


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("oddity", ODDITIES)
def test_values_equal_netcdf4s(path, oddity, format):
    dtype, row, attrs = ODDITIES[oddity]
    write_row(path, dtype, row, format=format, **attrs)
    assert_reads(open_matrix(path), reference(path))


@pytest.mark.parametrize("fill", [None, False])
def test_bytes_have_no_default_fill(path, fill):
    write_row(path, "u1", [0, 255], storage={"fill_value": fill})
    assert_reads(open_matrix(path), [[0, 255]] * 2)


@pytest.mark.parametrize("values", [np.uint8([[0, 255]]), i2([[0, -32767]])])
def test_plain_hdf5_has_no_default_fill(path, values):
    assert_reads(open_matrix(write_hdf5(path, values)), values)


@pytest.mark.parametrize(
    ("stored", "attrs", "decoded"),
    [
        ("u1", {}, "f4"),
        ("f2", {}, "f4"),
        ("?", {}, "f4"),
        (">f4", {}, "f4"),
        (">i4", {}, "f8"),
        ("i8", {}, "f8"),
        ("g", {}, "f8"),
        (">c8", {}, "c8"),
        ("c16", {}, "c16"),
        ("i2", {"scale_factor": 0.001, "add_offset": 270.0}, "f4"),
        ("i2", {"scale_factor": 0.001, "add_offset": 1e5}, "f8"),
        ("i2", {"scale_factor": 1e36}, "f8"),
    ],
)
def test_decoded_type(path, stored, attrs, decoded):
    values = ramp(3, 4, dtype=stored)
    source = open_matrix(write_hdf5(path, values, attrs=attrs))
    assert source.dtype == decoded
    assert_reads(source, values * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0))


@pytest.mark.parametrize("stored", [">f4", "<i8", ">i8", "<i2"])
def test_long_arrays_are_decoded_to_their_end(path, stored):
    values = (ramp(7, 15_000, dtype="i8") % 1000).astype(stored)
    write_hdf5(path, values, attrs={"_FillValue": 999})
    assert_reads(open_matrix(path), np.where(values == 999, NAN, values))


@pytest.mark.parametrize(
    ("values", "attrs", "meant"),
    [
        (f4([1e20, 1]), {"missing_value": 1e20}, [NAN, 1]),
        (f4([-999, 1]), {"missing_value": "-999"}, [NAN, 1]),
        (i2([0, 1]), {"_FillValue": NAN}, [0, 1]),
        (i2([-1, -2]), {"_Unsigned": "true", "_FillValue": 65535}, [NAN, 65534]),
        (np.uint8([255, 1]), {"_Unsigned": "false"}, [-1, 1]),
        (i2([4, 5, 9, 10]), {"scale_factor": 0.5, "valid_range": [2.5, 4.5]}, [NAN, 2.5, 4.5, NAN]),
        (i2([4, 5]), {"scale_factor": -0.5, "valid_max": -2.5}, [NAN, -2.5]),
        (i2([99, 9000]), {"scale_factor": 0.125, "valid_min": 7500.0}, [NAN, 1125]),
    ],
)
def test_attributes_in_the_wrong_type_are_read_as_meant(path, values, attrs, meant):
    assert_reads(open_matrix(write_hdf5(path, values[None], attrs=attrs)), [meant])


def test_whole_valid_range_on_packed_data_is_unpacked_with_a_warning(path):
    attrs = {"scale_factor": 0.01, "add_offset": 477.0, "valid_min": 160.0, "valid_max": 350.0}
    write_row(path, "i2", [-32000, -20000, 0], **attrs)
    with pytest.warns(MpivcsWarning, match="unpacked units"):
        np.testing.assert_allclose(read_all(open_matrix(path))[0], [NAN, 277, NAN])


def test_fill_that_the_type_cannot_hold_is_named(path):
    write_hdf5(path, np.uint8([[241, 0]]), attrs={"_FillValue": -9999})  # It would wrap to 241.
    with pytest.warns(MpivcsWarning, match="_FillValue -9999 cannot be held"):
        assert_reads(open_matrix(path), [[241, 0]])


@pytest.mark.parametrize(
    ("attrs", "cause"),
    [
        ({"valid_range": i2([0, -6])}, "_Unsigned"),
        ({"scale_factor": NAN}, "scale_factor"),
        ({"add_offset": [1.0, 2.0]}, "add_offset"),
    ],
)
def test_impossible_attributes_are_refused(path, attrs, cause):
    with pytest.raises(InputError, match=cause):
        open_matrix(write_row(path, "i2", [1, 2], **attrs))


@pytest.mark.parametrize("rows", [None, "lon"])
def test_variable_shorter_than_its_unlimited_dimension(path, rows):
    with appending(write_weather(path)) as file:
        file.createVariable("longer", "f4", ["time"])[:7] = 1
    expected = reference(path)
    assert np.isnan(expected[4:]).all() and len(expected) == 7
    source = open_matrix(path, rows=rows)
    assert_reads(source, expected if rows is None else expected.reshape(-1, 5).T)


@pytest.mark.parametrize("labels", [[1, 5], [5, 1]])
def test_era5_versions_are_merged(path, labels):
    truth, stored = ramp(6, 3, 5, dtype="i2"), np.full((6, 2, 3, 5), -32767, "i2")
    stored[:4, labels.index(1)] = truth[:4]
    stored[3:, labels.index(5)] = truth[3:]
    stored[3, labels.index(5)] += 1  # Where both have values, the final ones count.
    dims = ("time", "expver", "lat", "lon")
    write_weather(path, stored, dims=dims, scale_factor=0.5, format="NETCDF3_64BIT_OFFSET")
    with appending(path) as file:
        add(file, "expver", ["expver"], np.int32(labels))
    source, expected = open_matrix(path), truth.reshape(6, 15) / 2
    assert source.description.column_grid.dims == ("lat", "lon")
    assert_reads(source, expected)
    np.testing.assert_array_equal(source.read(slice(2, 6), slice(4, 11)), expected[2:, 4:11])


def test_other_experiments_stay_apart(path):
    write_weather(path, ramp(4, 2, 3), dims=("time", "expver", "lat"))
    with appending(path) as file:
        add(file, "expver", ["expver"], np.int32([1, 2]))
    assert_reads(open_matrix(path, rows="time"), reference(path))


@pytest.mark.parametrize("sample", sorted(SAMPLES.rglob("*.nc")), ids=lambda path: path.name)
def test_real_files(sample):
    warnings.filterwarnings("ignore", ".* has no time")
    data = [entry for entry in describe_file(sample)["variables"] if entry["role"] == "data"]
    assert data
    for entry in data:
        source = open_matrix(sample, entry["name"] if len(data) > 1 else None)
        assert list(source.shape) == entry["matrix_shape"]
        assert_reads(source, reference(sample, entry["name"]))
