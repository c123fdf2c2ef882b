"""Wraps another library's array as a `Store`, so that it is arranged and decoded as a file is.

Arrays are known by their attributes, so none of those libraries is imported.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mpivcs.errors import InputError, warn
from mpivcs.grid.coordinates import Coordinate
from mpivcs.grid.dates import encode_times
from mpivcs.grid.written_dates import as_dates
from mpivcs.io.boxes import Shape
from mpivcs.io.formats import wrap_open_variable
from mpivcs.io.formats.zarr_store import checked, doubt_of_zero_fill, zarr_fill
from mpivcs.io.inputs.decoding import PACKING_ATTRIBUTES, RANGE_ATTRIBUTES, working_dtype
from mpivcs.io.stores.base import Store, Variable, dim_names, reporting_damage
from mpivcs.io.stores.loaded import LoadedStore
from mpivcs.io.stores.table_options import TableOptions
from mpivcs.io.tables.cells import is_stored_label, numbers_among_words
from mpivcs.io.tables.frames import as_coordinate, coordinate_name, index_labels


class ArrayStore(LoadedStore):
    """One array, `data`, and any coordinates that come with it."""

    label = "the array"

    def __init__(self, data: Variable, values: Any) -> None:
        super().__init__()
        self.data = data
        self.add(data, values)


class _DatasetStore(LoadedStore):
    label = "the Dataset"

    def __init__(self, attrs: dict[str, Any]) -> None:
        super().__init__()
        self._attrs = attrs

    def global_attribute(self, name: str, group: str = "") -> Any:
        return self._attrs.get(name)


class _ZarrArrayStore(ArrayStore):
    def guarding_reads(self) -> AbstractContextManager[None]:
        return reporting_damage("the array")


def wrap_array(A: Any) -> tuple[Store, Variable, np.ndarray | None]:
    """Wrap an array. Return its store, its variable, and its values if in memory, else None."""
    if wrapped := wrap_open_variable(A):
        return *wrapped, None
    if isinstance(A, dict):
        raise InputError(f"Pass one array of the {type(A).__name__}, such as data['t2m'].")
    _refuse_if_no_array(A)
    if _is_data_array(A):
        store = _wrap_data_array(A)
        is_loaded = getattr(A.variable, "_in_memory", False)
        return store, store.data, A.values if is_loaded else None
    is_sliced = all(hasattr(A, name) for name in ("shape", "dtype", "__getitem__"))
    if isinstance(A, np.ndarray):
        is_sliced = isinstance(A, np.memmap) or np.ma.is_masked(A)
    if hasattr(A, "iloc"):
        store = _wrap_pandas(A, to_numpy(A))
        return store, store.data, None
    values = A if is_sliced else to_numpy(A)
    store = _wrap_sliced(values)
    return store, store.data, None if is_sliced else values


def _refuse_if_no_array(A: Any) -> None:
    """Objects that users take for a matrix, but whose values cannot be read as one's."""
    if hasattr(A, "obs_names") and hasattr(A, "var_names"):
        raise InputError(
            "Pass the matrix of this AnnData object, such as adata.X. To keep its names, pass the "
            "path of its .h5ad file instead."
        )
    if hasattr(A, "matvec") and not hasattr(A, "__getitem__"):
        raise InputError(
            "A LinearOperator has no columns to read. Pass its matrix, as A @ numpy.eye(n). If "
            "that is too large, add its rows to mpivcs.Snapshots a few at a time, and pass that."
        )
    if isinstance(A, Iterator):
        raise InputError(
            "A generator can be read only once. Add its rows to mpivcs.Snapshots and pass that, or "
            "if they fit in memory, pass numpy.vstack(list(rows))."
        )


def wrap_dataset(dataset: Any) -> Store:
    """Wrap an xarray Dataset as a store, with each variable's own coordinates."""
    store = _DatasetStore(dataset.attrs)
    for name in dataset.data_vars:
        store.take_all_of(_wrap_data_array(dataset[name]))
    for name, coordinate in dataset.coords.items():
        store.add(
            *_as_numbers_or_text(_describe(str(name), coordinate.variable), coordinate.variable)
        )
    return store


def to_numpy(A: Any) -> np.ndarray:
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


def is_labelled(array: Any) -> bool:
    return _is_data_array(array) or hasattr(array, "iloc")


def wrap_labels(array: Any) -> ArrayStore:
    """Wrap a DataArray, Series or DataFrame, for the sake of its coordinates."""
    return (
        _wrap_data_array(array) if _is_data_array(array) else _wrap_pandas(array, np.asarray(array))
    )


def wrap_frame(frame: Any, options: TableOptions) -> ArrayStore:
    """Wrap a DataFrame as a store. Its columns of dates and text label the rows, as in a file."""
    labels = {}
    numbers = {}  # Of the columns that hold numbers in another type.
    for place, dtype in enumerate(frame.dtypes):
        if getattr(dtype, "kind", "O") in "biufc":
            continue
        name, column = str(frame.columns[place]), frame.iloc[:, place]
        field = as_coordinate("dim_0", column)
        if field.is_numeric and not field.attrs:
            continue
        if not field.is_numeric:
            field = replace(field, values=np.where(column.isna(), "", field.values))
            if (found := _as_numbers(name, column, field.values, options)) is not None:
                numbers[place] = found
                continue
        labels[place] = coordinate_name(name), as_dates(name, field) or field
    if labels and len(labels) == frame.shape[1]:
        raise InputError("The DataFrame has no column of numbers. Convert them with to_numeric.")
    if labels or numbers:
        frame = frame.copy()
        for place, values in numbers.items():
            frame.isetitem(place, values)
        frame = frame.iloc[:, [place for place in range(frame.shape[1]) if place not in labels]]
    store = _wrap_pandas(frame, to_numpy(frame), dict(labels.values()))
    store.label = "the DataFrame"
    return store


def _as_numbers(
    name: str, column: Any, texts: np.ndarray, options: TableOptions
) -> np.ndarray | None:
    """A column of text or objects as numbers; None if it labels the rows."""
    holds_text = any(isinstance(cell, str) for cell in column)
    if not (holds_text and is_stored_label(name, options)):
        with suppress(InputError):  # Numbers as objects, or with None among them.
            return to_numpy(column)
    return numbers_among_words(name, texts, options, "the DataFrame")


def _wrap_pandas(
    table: Any, values: np.ndarray, of_rows: dict[str, Coordinate] | None = None
) -> ArrayStore:
    dims = dim_names([""] * values.ndim)
    labels = index_labels(table.index, dims[0], "name" if values.ndim == 1 else "row_name")
    labels |= {f"row_{n}" if n == "name" else n: c for n, c in (of_rows or {}).items()}
    headings = index_labels(table.columns, dims[1], "name") if values.ndim > 1 else {}
    labels |= {f"column_{name}" if name in labels else name: c for name, c in headings.items()}
    attrs, is_fortran = {"coordinates": " ".join(labels)}, values.flags.fnc
    data = Variable("", dims, values.shape, values.dtype, attrs, is_fortran=is_fortran)
    store = ArrayStore(data, values)
    for name, coordinate in labels.items():
        store.add_coordinate(name, coordinate)
    return store


def _is_data_array(array: Any) -> bool:
    return all(hasattr(array, name) for name in ("dims", "coords", "variable", "encoding"))


def _wrap_sliced(array: Any) -> ArrayStore:
    """Wrap an array of NumPy, Zarr, Dask, netCDF4 or any library whose arrays slice alike."""
    shape = tuple(map(int, array.shape))
    # Take the type from a slice: netCDF4 unpacks and masks values, whatever its `dtype` says.
    values = checked(array) if hasattr(array, "store_path") else array
    with reporting_damage("the array") if values is not array else nullcontext():
        sample = values[tuple(slice(0, min(1, length)) for length in shape)]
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
        attrs | zarr_fill(array, attrs),
        chunks=_chunk_shape(chunks, shape),
        is_fortran=isinstance(array, np.ndarray) and array.flags.fnc,
    )
    if doubt := doubt_of_zero_fill(array, "The array"):
        warn(doubt)
    return ArrayStore(variable, array) if values is array else _ZarrArrayStore(variable, values)


def _wrap_data_array(array: Any) -> ArrayStore:
    """Wrap an xarray DataArray. Its values are decoded only if xarray left them undecoded."""
    # A stacked dimension's own coordinate only repeats its levels, as tuples.
    stacked = [dim for dim in array.dims if getattr(array.indexes.get(dim), "nlevels", 1) > 1]
    coordinates = {str(n): c.variable for n, c in array.coords.items() if n not in stacked}
    name = "" if array.name is None or str(array.name) in coordinates else str(array.name)
    data = _describe(name, array.variable)
    attrs = {**data.attrs, "coordinates": " ".join(coordinates)}
    attrs |= {
        key: array.encoding[key]
        for key in ("cell_measures", "grid_mapping")
        if key in array.encoding
    }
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
