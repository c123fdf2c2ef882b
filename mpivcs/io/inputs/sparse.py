"""Sources for sparse matrices, in memory or in files. Only rectangles of them are made dense."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # Loads scipy.sparse on first use.

from mpivcs.errors import InputError, option
from mpivcs.grid.coordinates import Grid
from mpivcs.io.formats import examining
from mpivcs.io.formats.base import Entries, SparseFile, dim_names, stamp
from mpivcs.io.inputs.arrangement import parse_rows
from mpivcs.io.inputs.decoding import working_dtype
from mpivcs.io.inputs.oriented import OrientedSource, is_collective
from mpivcs.io.inputs.scanning import Query
from mpivcs.matrix.layout import Layout
from mpivcs.parallel.team import Team, refusal
from mpivcs.runtime.resources import format_size

_DIMS = dim_names(["", ""])


class _SparseSource(OrientedSource):
    def __init__(
        self, shape: tuple[int, ...], rows: Any, transpose: bool, missing: str, **described: Any
    ) -> None:
        if len(shape) != 2:
            raise InputError(f"A sparse input needs two dimensions, not the shape {shape}.")
        self._row_axis = 0 if rows is None else parse_rows(rows, _DIMS, shape)[0]
        first, second = (
            Grid((_DIMS[a],), (shape[a],)) for a in (self._row_axis, 1 - self._row_axis)
        )
        super().__init__((first, second), transpose, missing, **described)

    def _oriented(self, matrix: Any) -> Any:
        """The matrix as the source presents it, in CSR or CSC form; not copied if avoidable."""
        compressed = scipy.sparse.csc_array if matrix.format == "csc" else scipy.sparse.csr_array
        is_supported = matrix.dtype != np.float16
        matrix = compressed(matrix if is_supported else matrix.astype(self.dtype))
        if not matrix.has_canonical_format:  # SciPy would sort the caller's own matrix in place.
            matrix = matrix.astype(self.dtype, copy=True)
            matrix.sum_duplicates()
        return matrix.T if self._row_axis ^ self._transposed else matrix

    def _read(self, rows: slice, columns: slice) -> np.ndarray:
        matrix = self.held.T if self._transposed else self.held
        return matrix[rows, columns].astype(self.dtype).toarray()


class SparseArraySource(_SparseSource):
    """A SciPy sparse matrix that the caller holds."""

    def __init__(self, matrix: Any, rows: Any, transpose: bool, missing: str) -> None:
        super().__init__(matrix.shape, rows, transpose, missing)
        self.dtype = working_dtype(matrix.dtype)
        self.held = self._oriented(matrix)


class SparseFileSource(_SparseSource):
    """Sparse files. For a run, rank 0 goes through them and deals each rank its own entries."""

    shared = True
    is_sparse = True

    def __init__(self, paths: list[str], query: Query, transpose: bool, missing: str) -> None:
        rows, given = (
            query.rows,
            {"var": query.names, "sel": query.conditions, "stack": query.stack},
        )
        if name := next(filter(given.get, given), None):
            raise InputError(
                f"'{paths[0]}' is one sparse matrix without a name or coordinates. "
                f"Leave out {option(name)}."
            )
        variables = [_from_file(path, lambda file: file.matrix) for path in paths]
        shape = list(variables[0].shape)
        axis = 0 if rows is None else parse_rows(rows, _DIMS, tuple(shape))[0]
        for path, variable in zip(paths, variables, strict=True):
            if variable.shape[1 - axis] != shape[1 - axis]:
                raise InputError(
                    f"'{path}' has the shape {variable.shape}, which does not continue the "
                    f"{variables[0].shape} of '{paths[0]}'. Leave it out."
                )
        shape[axis] = sum(variable.shape[axis] for variable in variables)
        if 0 in shape:
            raise InputError(f"'{paths[0]}' is empty: its shape is {tuple(shape)}.")
        super().__init__(tuple(shape), rows, transpose, missing, paths=tuple(paths))
        self.dtype = np.result_type(*{working_dtype(variable.dtype) for variable in variables})
        self.stamps = list(map(stamp, paths))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "held"}

    @cached_property
    def held(self) -> Any:
        parts = [_from_file(path, lambda file: file.load()) for path in self.description.paths]
        join = scipy.sparse.hstack if self._row_axis else scipy.sparse.vstack
        return self._oriented(parts[0] if len(parts) == 1 else join(parts))

    def sparse_part(self, layout: Layout, budget: int) -> Any:
        team, long, axis = layout.team, layout.long, layout.long_axis
        pieces, own, size = self._entries(), [], 0

        dealt: list[Any] = []

        def deal() -> bool:
            if (piece := next(pieces, None)) is None:
                return False
            owners = np.searchsorted(long.edges, piece[axis], "right") - 1
            order = np.argsort(owners, kind="stable")
            cuts = np.searchsorted(owners[order], np.arange(1, team.size))
            dealt[:] = (tuple(each[part] for each in piece) for part in np.split(order, cuts))
            return True

        while team.on_root(deal):
            *where, values = team.scatter(dealt or None)
            where[axis] = where[axis] - long.own.start
            index = np.int32 if max(self.shape) < 2**31 else np.int64
            own.append((*(each.astype(index) for each in where), values.astype(self.dtype)))
            size += sum(each.nbytes for each in own[-1])
            if team.any(size > budget):
                raise refusal(
                    f"A rank's part of the sparse matrix takes more than {format_size(budget)}. "
                    f"Run on more ranks, or raise {option('memory')}."
                )
        shape = layout.rows.own_length, layout.columns.own_length
        compressed = scipy.sparse.csr_array if layout.is_tall else scipy.sparse.csc_array
        if not own:
            return compressed(shape, dtype=self.dtype)
        rows, columns, values = map(np.concatenate, zip(*own, strict=True))
        del own
        return compressed((values, (rows, columns)), shape)

    def _entries(self) -> Iterator[Entries]:
        """Those of all files, in the source's own numbering."""
        start, axis = 0, self._row_axis
        for path in self.description.paths:
            with examining(path) as file:
                assert isinstance(file, SparseFile)
                for *where, values in file.entries():
                    rows, columns = where[axis].astype(np.int64) + start, where[1 - axis]
                    yield (columns, rows, values) if self._transposed else (rows, columns, values)
                start += file.matrix.shape[axis]

    @contextmanager
    def reading(self, team: Team, mode: str = "auto") -> Iterator[str]:
        is_collective(team, mode, obstacle="the input is a sparse matrix")
        team.on_root(self.verify_unchanged)
        yield "independent"

    def identity(self) -> dict[str, Any]:
        rows, transpose = list(self.stored_grids[0].dims), self._transposed
        return {
            "files": self.stamps,
            "rows": rows,
            "transpose": transpose,
            "missing": self.missing,
        }


def _from_file(path: str, get: Callable[[SparseFile], Any]) -> Any:
    """Open a file, which must be sparse, and `get` something from it."""
    with examining(path) as file:
        if not isinstance(file, SparseFile):
            raise InputError(
                f"'{path}' is not a sparse matrix, as the other files are. Leave it out."
            )
        return get(file)
