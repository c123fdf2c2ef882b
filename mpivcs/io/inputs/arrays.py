"""Whatever a caller passes as the matrix, as a source."""

import os
from typing import Any

import h5py
import numpy as np

from mpivcs.errors import InputError, warn
from mpivcs.io.inputs.arrangement import arrange
from mpivcs.io.inputs.companions import declared_areas, read_on_side
from mpivcs.io.inputs.container import Container, Variable
from mpivcs.io.inputs.coordinates import clean_attributes
from mpivcs.io.inputs.decoding import working_dtype
from mpivcs.io.inputs.formats import reporting_damage
from mpivcs.io.inputs.hdf5 import Hdf5File
from mpivcs.io.inputs.opening import Rows, open_matrix
from mpivcs.io.inputs.oriented import OrientedSource
from mpivcs.io.inputs.sliced import is_data_array, wrap_data_array, wrap_sliced
from mpivcs.io.inputs.sparse import SparseArraySource
from mpivcs.linalg import is_sparse
from mpivcs.matrix.source import Source


def as_source(
    A: Any, *, rows: Rows = None, transpose: bool = False, missing: str = "drop"
) -> Source:
    """An array, dense, sparse, labelled or lazy, or paths, as a source. Not collective.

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
    def __init__(
        self,
        container: Container,
        variable: Variable,
        in_memory: np.ndarray | None,
        rows: Any,
        transpose: bool,
        missing: str,
    ) -> None:
        _require_matrix(variable)
        arranged = arrange(container, variable, rows)
        grids, attrs = (arranged.row_grid, arranged.column_grid), clean_attributes(variable.attrs)
        super().__init__(grids, transpose, missing, variable=variable.name, attrs=attrs)
        self._container, self._variable, self._field = container, variable, arranged.field
        self._array = container.array(variable)
        field, decoding = arranged.field, arranged.field.decoding
        self.dtype = decoding.dtype
        for doubt in decoding.doubts:
            warn(doubt)
        is_plain = decoding.is_cast and decoding.stored == variable.dtype and field.versions == (0,)
        if in_memory is not None and is_plain:
            matrix = field.flattening.to_matrix(in_memory, field.shape)
            self.held = matrix.T if transpose else matrix
        else:
            self.read_overhead = field.read_overhead

    def variable_on_side(self, name: str) -> tuple[int, np.ndarray]:
        if len(self._container.names()) == 1:
            return super().variable_on_side(name)
        return read_on_side(self._container, name, self._grids, self._variable)

    def _declared_areas(self) -> str | None:
        return declared_areas(self._container, self._variable)

    def _read(self, rows: slice, columns: slice) -> np.ndarray:
        if not isinstance(self._container, Hdf5File):
            return self._field.read(self._array, rows, columns)
        _require_open(self._container.file)
        with reporting_damage(self._container.file.filename):
            return self._field.read(self._array, rows, columns)

    def _cuts(self, side: int) -> np.ndarray | None:
        return self._field.cuts(side) if self.held is None else None


def _wrap(A: Any) -> tuple[Container, Variable, np.ndarray | None]:
    """The container, the data's variable, and its values if they are a plain array in memory."""
    if isinstance(A, h5py.Dataset):
        return *_wrap_dataset(A), None
    if hasattr(A, "data_vars") or isinstance(A, h5py.Group | dict):
        raise InputError(f"Pass one array of the {type(A).__name__}, such as data['t2m'].")
    if is_data_array(A):
        container = wrap_data_array(A)
        is_loaded = getattr(A.variable, "_in_memory", False)
        return container, container.data, A.values if is_loaded else None
    is_sliced = all(hasattr(A, name) for name in ("shape", "dtype", "__getitem__"))
    if isinstance(A, np.ndarray):
        is_sliced = isinstance(A, np.memmap) or np.ma.is_masked(A)
    values = A if is_sliced and not hasattr(A, "iloc") else _to_numpy(A)
    container = wrap_sliced(values)
    return container, container.data, None if is_sliced else values


def _wrap_dataset(dataset: h5py.Dataset) -> tuple[Container, Variable]:
    _require_open(dataset)
    container = Hdf5File(dataset.file, f"'{dataset.file.filename}'")
    variable = container.describe((dataset.name or "").lstrip("/"), dataset)
    if variable is None:
        raise InputError(f"'{dataset.name}' is a dimension without values. Pass a variable.")
    return container, container.verified(variable)[0]


def _to_numpy(A: Any) -> np.ndarray:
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


def _require_open(member: h5py.HLObject) -> None:
    if not member:
        raise InputError("The dataset's file is closed. Keep it open, or pass its path instead.")


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)
