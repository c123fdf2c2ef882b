"""A caller's array or Dataset as a source."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from mpivcs.errors import InputError, collecting_warnings, option, warn
from mpivcs.grid.subsets import unknown_coordinate
from mpivcs.io.inputs.locating import find_coordinates
from mpivcs.io.inputs.oriented import OrientedSource
from mpivcs.io.inputs.overlays import read_on_grid
from mpivcs.io.inputs.row_choice import steps_among
from mpivcs.io.inputs.scanning import Query, arrange_subset, doubts_of_meaning, take_subset
from mpivcs.io.inputs.sparse import SparseArraySource
from mpivcs.io.inputs.splitting import Level, described, levels_of
from mpivcs.io.inputs.stacking import VariableStack
from mpivcs.io.inputs.subsetting import subset_of
from mpivcs.io.inputs.variables import (
    choose_variable,
    clean_attributes,
    data_variables,
    match_variables,
)
from mpivcs.io.inputs.wrapping import wrap_array, wrap_dataset
from mpivcs.io.stores.base import Store, Variable
from mpivcs.linalg import is_sparse
from mpivcs.matrix.source import Source


def source_of_array(A: Any, query: Query, transpose: bool, missing: str) -> Source:
    if query.stack:
        raise InputError(f"{option('stack')} joins files or datasets. Leave it out for an array.")
    if hasattr(A, "data_vars"):
        return _source_of_dataset(A, query, transpose, missing)
    if query.names or (query.conditions and is_sparse(A)):
        raise InputError("This array has no variables or coordinates to choose by. Pass it alone.")
    if is_sparse(A):
        return SparseArraySource(A, query.rows, transpose, missing)
    store, variable, in_memory = wrap_array(A)
    return _source_of_variables(store, [variable], in_memory, query, transpose, missing)


def _source_of_dataset(dataset: Any, query: Query, transpose: bool, missing: str) -> Source:
    """By default all its data variables, but for masks and the like, which have no time."""
    store = wrap_dataset(dataset)
    if query.names:
        variables = [
            v for found in match_variables(store, query.names, True).values() for v in found
        ]
    else:
        variables = data_variables(store) or [choose_variable(store, None)]
        variables = [
            v for v in variables if steps_among(v, find_coordinates(store, v))
        ] or variables
        variables = [v for v in variables if v.name not in query.conditions] or variables  # Flags.
    return _source_of_variables(store, variables, None, query, transpose, missing)


def _source_of_variables(
    store: Store,
    variables: list[Variable],
    in_memory: np.ndarray | None,
    query: Query,
    transpose: bool,
    missing: str,
) -> Source:
    query = replace(query, optional=tuple(query.conditions))
    parts: dict[str, ArraySource] = {}
    levels: list[Level] = []

    def make_parts() -> None:
        for variable in variables:
            subset = take_subset(store, variable, query.conditions if query.split else {})[0]
            for level in levels_of(store, variable, query.split, subset, query.rows):
                part = ArraySource(
                    store, variable, in_memory, query, transpose, missing, level, variables
                )
                parts[part.description.variable] = part
                if level:
                    levels.append(level)
            for doubt in doubts_of_meaning(store, variable, query.conditions):
                warn(doubt)

    _, messages = collecting_warnings(make_parts)
    for message in dict.fromkeys(messages):  # Each level would repeat them.
        warn(message)
    first = next(iter(parts.values()))
    for name in query.conditions:
        if all(name in part.unknown for part in parts.values()):
            raise first.unknown[name]
    source = VariableStack(dict(parts)) if len(parts) > 1 else first
    if levels:
        source.description = replace(source.description, split=described(levels))
    return source


class ArraySource(OrientedSource):
    """A dense array. One that is in memory and needs no decoding is used in place, as `held`."""

    def __init__(
        self,
        store: Store,
        variable: Variable,
        in_memory: np.ndarray | None,
        query: Query,
        transpose: bool,
        missing: str,
        level: Level | None = None,
        together: Sequence[Variable] = (),
    ) -> None:
        _require_matrix(variable)
        subset, whole = take_subset(store, variable, query.conditions, together)
        subset = level.of(subset, variable) if level else subset
        self.unknown = {
            name: unknown_coordinate(name, whole, store.label) for name in subset.unknown
        }
        if needed := [name for name in self.unknown if name not in query.optional]:
            raise self.unknown[needed[0]]
        arranged = arrange_subset(store, variable, subset, query.rows)
        grids, attrs = (arranged.row_grid, arranged.column_grid), clean_attributes(variable.attrs)
        name = level.name if level else variable.name
        super().__init__(grids, transpose, missing, variable=name, attrs=attrs)
        self._store, self._matrix = subset_of(store, subset), arranged.matrix
        self._variable = self._store.variable(variable.name) or variable
        self._array = self._store.array(arranged.matrix.variable)
        matrix, decoding = arranged.matrix, arranged.matrix.decoding
        self.dtype = decoding.dtype
        for doubt in arranged.doubts:
            warn(doubt)
        is_plain = decoding.is_cast and decoding.stored == variable.dtype
        if in_memory is not None and is_plain and matrix.versions == (0,) and not subset.picks:
            values = matrix.flattening.to_matrix(in_memory, matrix.shape)
            self.held = values.T if transpose else values
        else:
            self.read_overhead = matrix.read_overhead

    def _other_variable(self, name: str) -> tuple[int, np.ndarray]:
        if len(self._store.names()) == 1:
            return super()._other_variable(name)
        return read_on_grid(self._store, name, self.stored_grids, self._variable)

    def _opened(self) -> AbstractContextManager[tuple[Store, Variable]]:
        return nullcontext((self._store, self._variable))

    def _read(self, rows: slice, columns: slice) -> np.ndarray:
        with self._store.guarding_reads():
            return self._matrix.read(self._array, rows, columns)

    def _cuts(self, stored_axis: int) -> np.ndarray | None:
        return self._matrix.cuts(stored_axis) if self.held is None else None

    def _chunk_length(self, stored_axis: int) -> int | None:
        return self._matrix.chunk_length(stored_axis) if self.held is None else None


def _require_matrix(variable: Variable) -> None:
    if not variable.is_numeric:
        raise InputError(f"The matrix must hold numbers, not values of type {variable.dtype}.")
    if len(variable.shape) < 2:
        raise InputError(
            f"The matrix needs at least two dimensions, but has the shape {variable.shape}. "
            "Reshape a single row with A[None, :], or a single column with A[:, None]."
        )
