"""Whatever a caller passes as the matrix, as a source."""

import os
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from mpivcs.errors import InputError, warn
from mpivcs.io.formats.base import Store, Variable
from mpivcs.io.inputs.arrangement import arrange
from mpivcs.io.inputs.opening import Rows, open_matrix
from mpivcs.io.inputs.oriented import OrientedSource
from mpivcs.io.inputs.overlays import read_on_grid
from mpivcs.io.inputs.sparse import SparseArraySource
from mpivcs.io.inputs.variables import clean_attributes
from mpivcs.io.inputs.wrapping import wrap_array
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
    if hasattr(A, "iloc") and rows is None:  # Even if its columns are dates.
        rows = 0
    return ArraySource(*wrap_array(A), rows, transpose, missing)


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
        for doubt in arranged.doubts:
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

    def _opened(self) -> AbstractContextManager[tuple[Store, Variable]]:
        return nullcontext((self._store, self._variable))

    def _read(self, rows: slice, columns: slice) -> np.ndarray:
        with self._store.guarding_reads():
            return self._matrix.read(self._array, rows, columns)

    def _cuts(self, stored_axis: int) -> np.ndarray | None:
        return self._matrix.cuts(stored_axis) if self.held is None else None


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
