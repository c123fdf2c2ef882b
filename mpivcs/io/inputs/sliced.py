"""Arrays of other libraries, seen as files with variables. None of those libraries is imported."""

import base64
import binascii
import struct
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mpivcs.grid.dates import encode_times
from mpivcs.io.inputs.boxes import Box, Shape
from mpivcs.io.inputs.container import Container, StoredArray, Variable, dim_names
from mpivcs.io.inputs.decoding import PACKING_ATTRIBUTES, RANGE_ATTRIBUTES, working_dtype


class SlicedArray(StoredArray):
    def __init__(self, variable: Variable, values: Any) -> None:
        super().__init__(variable)
        self._values = values

    def read_box(self, box: Box) -> np.ndarray:
        part = self._values[box] if box else self._values
        if np.ma.isMaskedArray(part):
            values = np.array(part.data, self.dtype, order="C")
            np.copyto(values, np.nan, where=np.ma.getmaskarray(part))
            return values
        return np.asarray(part).astype(self.dtype, order="C")  # A copy: decoding overwrites it.


class ArrayContainer(Container):
    """One array, `data`, and any coordinates that come with it."""

    format = "array"
    label = "the array"

    def __init__(self, data: Variable, values: Any) -> None:
        self.data = data
        self._members = {data.name: (data, values)}

    def add(self, variable: Variable, values: Any) -> None:
        self._members.setdefault(variable.name, (variable, values))

    def names(self) -> list[str]:
        return list(self._members)

    def variable(self, name: str) -> Variable | None:
        return self._members[name][0] if name in self._members else None

    def array(self, variable: Variable) -> StoredArray:
        return SlicedArray(variable, self._members[variable.name][1])


def is_data_array(array: Any) -> bool:
    return all(hasattr(array, name) for name in ("dims", "coords", "variable", "encoding"))


def wrap_sliced(array: Any) -> ArrayContainer:
    """For NumPy, Zarr, Dask, netCDF4 and whatever else slices alike."""
    shape = tuple(map(int, array.shape))
    # What slicing returns counts: netCDF4 unpacks and masks, whatever its `dtype` says.
    sample = array[tuple(slice(0, min(1, length)) for length in shape)]
    dtype = np.asarray(sample).dtype
    if dtype.kind in "biu" and (np.ma.isMaskedArray(sample) or hasattr(array, "set_auto_mask")):
        dtype = working_dtype(dtype)
    attrs = dict(getattr(array, "attrs", {}))
    metadata = getattr(array, "metadata", None)
    names = (
        attrs.get("_ARRAY_DIMENSIONS")
        or getattr(metadata, "dimension_names", None)
        or getattr(array, "dimensions", ())
    )
    chunks = array.chunking() if hasattr(array, "chunking") else getattr(array, "chunks", None)
    variable = Variable(
        "",
        dim_names([str(n or "") for n in names] if len(names) == len(shape) else [""] * len(shape)),
        shape,
        dtype,
        attrs | _zarr_fill(array, attrs),
        chunks=_chunk_shape(chunks, shape),
        is_fortran=isinstance(array, np.ndarray) and np.isfortran(array),
    )
    return ArrayContainer(variable, array)


def wrap_data_array(array: Any) -> ArrayContainer:
    """For xarray. Its values are taken as it shows them, unless it left them undecoded."""
    coordinates = {str(name): coordinate.variable for name, coordinate in array.coords.items()}
    name = "" if array.name is None or str(array.name) in coordinates else str(array.name)
    data = _describe(name, array.variable)
    attrs = {**data.attrs, "coordinates": " ".join(coordinates)}
    if measures := array.encoding.get("cell_measures"):
        attrs["cell_measures"] = measures
    preferred = array.encoding.get("preferred_chunks") or {}
    chunks = array.chunks or [preferred.get(dim) for dim in array.dims]
    data = replace(data, attrs=attrs, chunks=_chunk_shape(chunks, data.shape))
    is_loaded = getattr(array.variable, "_in_memory", False)
    container = ArrayContainer(data, array.values if is_loaded else array.variable)
    for name, coordinate in coordinates.items():
        container.add(*_as_numbers_or_text(_describe(name, coordinate), coordinate))
    return container


def _describe(name: str, labelled: Any) -> Variable:
    attrs = {str(key): value for key, value in labelled.attrs.items()}
    is_unpacked = "scale_factor" in labelled.encoding or "add_offset" in labelled.encoding
    if is_unpacked or not attrs.keys() & PACKING_ATTRIBUTES:
        # xarray leaves these behind, though they may be in units that the values no longer have.
        attrs = {key: value for key, value in attrs.items() if key not in RANGE_ATTRIBUTES}
    dtype = labelled.dtype if isinstance(labelled.dtype, np.dtype) else np.dtype(object)
    dims = dim_names([str(dim) for dim in labelled.dims])
    return Variable(name, dims, tuple(labelled.shape), dtype, attrs)


def _as_numbers_or_text(variable: Variable, labelled: Any) -> tuple[Variable, Any]:
    if variable.dtype.kind not in "MmO":
        return variable, labelled
    values = np.asarray(labelled.values)
    values, attrs = encode_times(values) or (values, {})
    return replace(variable, dtype=values.dtype, attrs={**variable.attrs, **attrs}), values


def _chunk_shape(chunks: Any, shape: Shape) -> Shape | None:
    """Dask lists the length of every block; its longest stands for all."""
    if not isinstance(chunks, tuple | list) or len(chunks) != len(shape) or None in chunks:
        return None
    return tuple(max(1, int(np.max(lengths, initial=1))) for lengths in chunks)


def _zarr_fill(array: Any, attrs: dict[str, Any]) -> dict[str, Any]:
    """xarray keeps `_FillValue` in Zarr 2's own fill value, and in Zarr 3 as base-64 text."""
    fill = attrs.get("_FillValue")
    if isinstance(fill, str) and fill.endswith("="):
        with suppress(binascii.Error, struct.error):
            return {"_FillValue": struct.unpack("<d", base64.b64decode(fill))[0]}
    if (
        fill is None
        and "_ARRAY_DIMENSIONS" in attrs
        and getattr(array, "fill_value", None) is not None
    ):
        return {"_FillValue": array.fill_value}
    return {}
