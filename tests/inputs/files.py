"""Small input files, and what netCDF4-python reads from them."""

import warnings

import h5py
import netCDF4
import numpy as np

HOURS = "hours since 2000-01-01"


def ramp(*shape, dtype="f4"):
    return np.arange(np.prod(shape)).reshape(shape).astype(dtype)


def add(file, name, dims, values, storage=None, **attrs):
    """Add a variable, and any new dimension, with exactly these stored values and attributes."""
    values = np.asarray(values)
    for dim, length in zip(dims, values.shape, strict=True):
        if dim not in file.dimensions:
            file.createDimension(dim, length)
    storage = {"fill_value": attrs.pop("_FillValue", None), **(storage or {})}
    is_text = values.dtype.kind == "U"
    variable = file.createVariable(name, str if is_text else values.dtype, dims, **storage)
    variable.set_auto_maskandscale(False)
    variable.setncatts(attrs)
    if values.size:
        variable[...] = values.astype(object) if is_text else values
    return variable


def write_weather(
    path,
    values=None,
    *,
    dims=("time", "lat", "lon"),
    times=None,
    time_attrs=None,
    lat=None,
    format="NETCDF4",
    unlimited=True,
    storage=None,
    **attrs,
):
    """A variable `t` with a coordinate for each of time, lat and lon that it is on."""
    values = ramp(4, 3, 5) if values is None else np.asarray(values)
    with netCDF4.Dataset(path, "w", format=format) as file:
        for dim, length in zip(dims, values.shape, strict=True):
            file.createDimension(dim, None if unlimited and dim == dims[0] else length)
            if "time" in dim:
                steps = np.arange(length) if times is None else times
                add(file, dim, [dim], np.asarray(steps, "f8"), **(time_attrs or {"units": HOURS}))
            elif dim == "lat":
                north = np.linspace(0, 60, length) if lat is None else lat
                add(file, dim, [dim], north, units="degrees_north")
            elif dim == "lon":
                add(file, dim, [dim], 10.0 * np.arange(length), units="degrees_east")
        add(file, "t", dims, values, storage, **attrs)
    return path


def write_hdf5(path, values, name="A", attrs=None, **storage):
    with h5py.File(path, "w") as file:
        file.create_dataset(name, data=values, **storage).attrs.update(attrs or {})
    return path


def appending(path):
    return netCDF4.Dataset(path, "a")


def reference(path, name="t"):
    with netCDF4.Dataset(path) as file, warnings.catch_warnings(action="ignore"):
        values = np.ma.filled(file[name][:].astype("f8"), np.nan)
    return values.reshape(len(values), -1)


def read_all(source):
    values = source.read(slice(0, source.shape[0]), slice(0, source.shape[1]))
    assert values.dtype == source.dtype and values.dtype.isnative
    assert values.flags.c_contiguous or values.flags.f_contiguous
    return values


def assert_reads(source, expected):
    assert source.shape == np.shape(expected)
    np.testing.assert_array_equal(read_all(source), np.asarray(expected).astype(source.dtype))
