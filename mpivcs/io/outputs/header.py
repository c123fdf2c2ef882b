"""Everything in a NetCDF-4 file but its streamed values, written by one process."""

from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np

from mpivcs.io.outputs.contents import Contents, Streamed, Variable
from mpivcs.io.outputs.shielded import ShieldedFile

_LONGEST_CHAR_ATTRIBUTE = 32_000  # Well inside the 64 KiB of an HDF5 object header.


def write_header(path: Path, contents: Contents) -> None:
    """Dimensions, whole variables, and a place for each streamed one."""
    with ShieldedFile(path) as raw, h5netcdf.File(raw, "w") as file:
        file.dimensions = contents.dims
        for name, variable in contents.variables.items():
            attrs = dict(variable.attrs)
            storage = (
                _whole(variable) if isinstance(variable, Variable) else _empty(variable, contents)
            )
            fill = attrs.pop("_FillValue", None)
            _set(file.create_variable(name, variable.dims, fillvalue=fill, **storage), attrs)


def write_global_attributes(path: Path, attrs: dict[str, Any]) -> None:
    with ShieldedFile(path) as raw, h5netcdf.File(raw, "r+") as file:
        _set(file, attrs)


def _whole(variable: Variable) -> dict[str, Any]:
    values = variable.values
    if values.dtype.kind != "U":
        return {"data": values}
    text = np.array([_encodable(item) for item in values.flat], object).reshape(values.shape)
    return {"data": text, "dtype": h5py.string_dtype()}


def _empty(variable: Streamed, contents: Contents) -> dict[str, Any]:
    if variable.gzip_axis is not None:
        rows, columns = contents.shape(variable.row_dims), contents.shape(variable.column_dims)
        chunks = (*rows, 1) if variable.gzip_axis else (1, *columns)
        filters = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
        return {"dtype": variable.dtype, "chunks": chunks, **filters}
    if 0 in contents.shape(variable.dims):
        return {"dtype": variable.dtype}
    # Placed now, so that writing it changes no metadata; not filled, or it would be written twice.
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return {"dtype": variable.dtype, "dcpl": properties}


def _set(owner: Any, attrs: dict[str, Any]) -> None:
    for name, value in attrs.items():
        owner.attrs[name] = _text_attribute(value) if isinstance(value, str) else value


def _text_attribute(text: str) -> Any:
    """NC_CHAR where possible, since ncview and Fortran programs read no NC_STRING."""
    text = _encodable(text)
    fits = text.isascii() and 0 < len(text) <= _LONGEST_CHAR_ATTRIBUTE
    return np.bytes_(text) if fits else text


def _encodable(text: str) -> str:
    return text.encode(errors="replace").decode().replace("\0", "")
