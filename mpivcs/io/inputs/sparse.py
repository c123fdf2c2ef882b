"""Sources for sparse matrices, in memory or in files. Only rectangles of them are made dense."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # Loads scipy.sparse on first use.

from mpivcs.errors import InputError, option
from mpivcs.grid.coordinates import Grid
from mpivcs.io.formats import examining_sparse
from mpivcs.io.inputs.arrangement import parse_rows
from mpivcs.io.inputs.decoding import working_dtype
from mpivcs.io.inputs.oriented import OrientedSource, is_collective
from mpivcs.io.inputs.scanning import Query
from mpivcs.io.stores.base import Entries, dim_names, stamp
from mpivcs.matrix.layout import Layout, ordered
from mpivcs.parallel.team import Team, refusal
from mpivcs.runtime.resources import format_size


class _SparseSource(OrientedSource):
    def __init__(
        self,
        grids: tuple[Grid, ...],
        row_axis: int,
        transpose: bool,
        missing: str,
        **described: Any,
    ) -> None:
        """`grids` are those of the stored matrix, whose `row_axis` gives the rows."""
        self._row_axis = row_axis
        super().__init__((grids[row_axis], grids[1 - row_axis]), transpose, missing, **described)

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
        if matrix.ndim != 2:
            raise InputError(f"A sparse input needs two dimensions, not the shape {matrix.shape}.")
        sides = zip(dim_names(["", ""]), matrix.shape, strict=True)
        grids = tuple(Grid((dim,), (length,)) for dim, length in sides)
        super().__init__(grids, _row_axis(rows, grids), transpose, missing)
        self.dtype = working_dtype(matrix.dtype)
        self.held = self._oriented(matrix)


class SparseFileSource(_SparseSource):
    """A sparse matrix in files. Rank 0 reads them, and sends each rank its own entries."""

    shared = True
    is_sparse = True

    def __init__(
        self, paths: list[str], name: str, query: Query, transpose: bool, missing: str
    ) -> None:
        """`name` is that of the matrix's group, if the files are HDF5."""
        given = {"var": query.names and not name, "sel": query.conditions, "stack": query.stack}
        if unused := next(filter(given.get, given), None):
            raise InputError(
                f"'{paths[0]}' holds a sparse matrix, which is read whole. "
                f"Leave out {option(unused)}."
            )
        self._name = name
        dtypes, grids = set(), []
        for path in paths:
            with examining_sparse(path, name) as file:
                dtypes.add(working_dtype(file.matrix.dtype))
                grids.append(file.grids())
        axis = _row_axis(query.rows, grids[0])
        joined = _one_below_the_other(paths, grids, axis)
        if not all(grid.size for grid in joined):
            shape = tuple(grid.size for grid in joined)
            raise InputError(f"'{paths[0]}' is empty: its shape is {shape}.")
        super().__init__(joined, axis, transpose, missing, paths=tuple(paths), variable=name)
        self.dtype = np.result_type(*dtypes)
        self.stamps = list(map(stamp, paths))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "held"}

    @cached_property
    def held(self) -> Any:
        parts = []
        for path in self.description.paths:
            with examining_sparse(path, self._name) as file:
                parts.append(file.load())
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
            with examining_sparse(path, self._name) as file:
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
        } | ({"variable": self._name} if self._name else {})


def _row_axis(rows: Any, grids: tuple[Grid, ...]) -> int:
    dims, shape = tuple(grid.dims[0] for grid in grids), tuple(grid.size for grid in grids)
    return 0 if rows is None else parse_rows(rows, dims, shape)[0]


def _one_below_the_other(
    paths: list[str], grids: list[tuple[Grid, ...]], axis: int
) -> tuple[Grid, ...]:
    """The two grids of all files together, from each one's own. They are joined along `axis`."""
    across = grids[0][1 - axis]
    for path, own in zip(paths, grids, strict=True):
        other = own[1 - axis]
        if other.size != across.size:
            raise InputError(
                f"'{path}' has the shape {tuple(each.size for each in own)}, which does not "
                f"continue the {tuple(each.size for each in grids[0])} of '{paths[0]}'. "
                "Leave it out."
            )
        for name in other.coords.keys() & across.coords.keys():
            if not np.array_equal(other.coords[name].values, across.coords[name].values):
                raise InputError(
                    f"'{path}' has other '{name}' than '{paths[0]}', or another order. Give all "
                    f"the same, or join them along the other side with {option('rows', 1 - axis)}."
                )
    along = [own[axis] for own in grids]
    coords = {
        name: replace(first, values=np.concatenate([each.coords[name].values for each in along]))
        for name, first in along[0].coords.items()
        if all(name in each.coords for each in along)
    }
    return ordered(axis, Grid(along[0].dims, (sum(each.size for each in along),), coords), across)
