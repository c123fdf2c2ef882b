"""Whatever a caller passes as the matrix, as a source.

An array of another library is wrapped as a `Store`, and then arranged and decoded as a file's
variable is. Arrays are known by their attributes, so none of those libraries is imported.
"""

import base64
import binascii
import os
import struct
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mpivcs.errors import InputError, warn
from mpivcs.grid.dates import encode_times
from mpivcs.io.boxes import Box, Shape
from mpivcs.io.formats import wrap_open_variable
from mpivcs.io.formats.base import Store, StoredArray, Variable, dim_names
from mpivcs.io.inputs.arrangement import arrange
from mpivcs.io.inputs.decoding import PACKING_ATTRIBUTES, RANGE_ATTRIBUTES, working_dtype
from mpivcs.io.inputs.opening import Rows, open_matrix
from mpivcs.io.inputs.oriented import OrientedSource, declared_areas, read_on_grid
from mpivcs.io.inputs.sparse import SparseArraySource
from mpivcs.io.inputs.variables import clean_attributes
from mpivcs.linalg import is_sparse
from mpivcs.matrix.source import Source


def as_source(
    A: Any, *, rows: Rows = None, transpose: bool = False, missing: str = "drop"
) -> Source:
    """Make a source of an array (dense, sparse, labelled or lazy) or of paths. Not collective.

    The keywords are those of `open_matrix`. A source is returned as it is.
    """
    if isinstance(A, Source):
        if rows is not None or transpose or missing not in ("drop", A.missing):
            raise InputError("This matrix is open already; give rows, transpose and missing there.")
        return A
    if _is_path(A) or (isinstance(A, list | tuple) and A and all(map(_is_path, A))):
        return open_matrix(A, rows=rows, transpose=transpose, missing=missing)
    if is_sparse(A):
        return SparseArraySource(A, rows, transpose, missing)
    return ArraySource(*_wrap(A), rows, transpose, missing)


class ArraySource(OrientedSource):
    """A dense array. One that is in memory and needs no decoding is used in place, as `held`."""

    def __init__(
        self,
        store: Store,
        variable: Variable,
        in_memory: np.ndarray | None,
        rows: Any,
        transpose: bool,
        missing: str,
    ) -> None:
        _require_matrix(variable)
        arranged = arrange(store, variable, rows)
        grids, attrs = (arranged.row_grid, arranged.column_grid), clean_attributes(variable.attrs)
        super().__init__(grids, transpose, missing, variable=variable.name, attrs=attrs)
        self._store, self._variable, self._matrix = store, variable, arranged.matrix
        self._array = store.array(variable)
        matrix, decoding = arranged.matrix, arranged.matrix.decoding
        self.dtype = decoding.dtype
        for doubt in decoding.doubts:
            warn(doubt)
        is_plain = (
            decoding.is_cast and decoding.stored == variable.dtype and matrix.versions == (0,)
        )
        if in_memory is not None and is_plain:
            values = matrix.flattening.to_matrix(in_memory, matrix.shape)
            self.held = values.T if transpose else values
        else:
            self.read_overhead = matrix.read_overhead

    def _other_variable(self, name: str) -> tuple[int, np.ndarray]:
        if len(self._store.names()) == 1:
            return super()._other_variable(name)
        return read_on_grid(self._store, name, self._grids, self._variable)

    def _declared_areas(self) -> str | None:
        return declared_areas(self._store, self._variable)

    def _read(self, rows: slice, columns: slice) -> np.ndarray:
        with self._store.guarding_reads():
            return self._matrix.read(self._array, rows, columns)

    def _cuts(self, stored_axis: int) -> np.ndarray | None:
        return self._matrix.cuts(stored_axis) if self.held is None else None


def _wrap(A: Any) -> tuple[Store, Variable, np.ndarray | None]:
    """A store for the array, its variable there, and its values if they are plainly in memory."""
    if wrapped := wrap_open_variable(A):
        return *wrapped, None
    if hasattr(A, "data_vars") or isinstance(A, dict):
        raise InputError(f"Pass one array of the {type(A).__name__}, such as data['t2m'].")
    if _is_data_array(A):
        store = _wrap_data_array(A)
        is_loaded = getattr(A.variable, "_in_memory", False)
        return store, store.data, A.values if is_loaded else None
    is_sliced = all(hasattr(A, name) for name in ("shape", "dtype", "__getitem__"))
    if isinstance(A, np.ndarray):
        is_sliced = isinstance(A, np.memmap) or np.ma.is_masked(A)
    values = A if is_sliced and not hasattr(A, "iloc") else _to_numpy(A)
    store = _wrap_sliced(values)
    return store, store.data, None if is_sliced else values


def _to_numpy(A: Any) -> np.ndarray:
    """Nested lists or a pandas table as an array, with NaN for masked or absent values."""
    try:
        if isinstance(A, list | tuple) and any(map(np.ma.is_masked, A)):
            rows = np.ma.array(A)
            return np.ma.filled(rows.astype(working_dtype(rows.dtype)), np.nan)
        values = np.asarray(A)
        if values.dtype != object or not values.ndim:
            return values
        if hasattr(A, "iloc"):  # Columns of mixed types, or with pandas.NA.
            values = A.to_numpy(na_value=np.nan)
        is_complex = any(isinstance(value, complex) for value in values.flat)
        return values.astype(np.complex128 if is_complex else np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The matrix must be a rectangular array of numbers: {error}") from error


def _require_matrix(variable: Variable) -> None:
    if not variable.is_numeric:
        raise InputError(f"The matrix must hold numbers, not values of type {variable.dtype}.")
    if len(variable.shape) < 2:
        raise InputError(
            f"The matrix needs at least two dimensions, but has the shape {variable.shape}. "
            "Reshape a single row with A[None, :], or a single column with A[:, None]."
        )


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


class SlicedArray(StoredArray):
    """The values of anything that can be sliced like a NumPy array."""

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


class ArrayStore(Store):
    """One array, `data`, and any coordinates that come with it."""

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


def _is_data_array(array: Any) -> bool:
    return all(hasattr(array, name) for name in ("dims", "coords", "variable", "encoding"))


def _wrap_sliced(array: Any) -> ArrayStore:
    """Wrap an array of NumPy, Zarr, Dask, netCDF4 or any library whose arrays slice alike."""
    shape = tuple(map(int, array.shape))
    # Take the type from a slice: netCDF4 unpacks and masks values, whatever its `dtype` says.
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
    return ArrayStore(variable, array)


def _wrap_data_array(array: Any) -> ArrayStore:
    """Wrap an xarray DataArray. Its values are decoded only if xarray left them undecoded."""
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
    store = ArrayStore(data, array.values if is_loaded else array.variable)
    for name, coordinate in coordinates.items():
        store.add(*_as_numbers_or_text(_describe(name, coordinate), coordinate))
    return store


def _describe(name: str, labelled: Any) -> Variable:
    """Describe an xarray variable as a variable of a store."""
    attrs = {str(key): value for key, value in labelled.attrs.items()}
    is_unpacked = "scale_factor" in labelled.encoding or "add_offset" in labelled.encoding
    if is_unpacked or not attrs.keys() & PACKING_ATTRIBUTES:
        # xarray keeps the valid range after decoding, though it may be in the packed units.
        attrs = {key: value for key, value in attrs.items() if key not in RANGE_ATTRIBUTES}
    dtype = labelled.dtype if isinstance(labelled.dtype, np.dtype) else np.dtype(object)
    dims = dim_names([str(dim) for dim in labelled.dims])
    return Variable(name, dims, tuple(labelled.shape), dtype, attrs)


def _as_numbers_or_text(variable: Variable, labelled: Any) -> tuple[Variable, Any]:
    """A coordinate and its values, with dates and durations turned into CF numbers."""
    if variable.dtype.kind not in "MmO":
        return variable, labelled
    values = np.asarray(labelled.values)
    values, attrs = encode_times(values) or (values, {})
    return replace(variable, dtype=values.dtype, attrs={**variable.attrs, **attrs}), values


def _chunk_shape(chunks: Any, shape: Shape) -> Shape | None:
    """The shape of a chunk, if known. Dask lists every block's length; the longest is taken."""
    if not isinstance(chunks, tuple | list) or len(chunks) != len(shape) or None in chunks:
        return None
    return tuple(max(1, int(np.max(lengths, initial=1))) for lengths in chunks)


def _zarr_fill(array: Any, attrs: dict[str, Any]) -> dict[str, Any]:
    """The `_FillValue` of a Zarr array that xarray wrote, as attributes to add.

    xarray keeps it in the array's own fill value in Zarr 2, and as base-64 text in Zarr 3.
    """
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
