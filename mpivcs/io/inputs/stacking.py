"""Several variables on one grid as one matrix: the rows of each, one variable after another."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import reduce

import numpy as np

from mpivcs.errors import InputError, option
from mpivcs.grid.alignment import align
from mpivcs.grid.coordinates import Coordinate, Grid
from mpivcs.grid.dates import date_fields
from mpivcs.grid.labels import find_clock
from mpivcs.grid.matching import is_same_coordinate
from mpivcs.grid.subsets import extent_of
from mpivcs.grid.tiling import have_same_steps, join_steps
from mpivcs.io.inputs.mosaic import Mosaic
from mpivcs.io.inputs.oriented import OrientedSource, is_collective
from mpivcs.matrix.source import Description, Source
from mpivcs.parallel.team import Team
from mpivcs.ranges import extent, overlap, relative


class VariableStack(Source):
    """Several variables on one grid as one matrix, with the rows of each in turn."""

    def __init__(self, parts: dict[str, OrientedSource]) -> None:
        (name, first), *others = parts.items()
        self._parts = [first, *(_on_grid_of(name, first, *other) for other in others)]
        self.shape = len(parts) * first.shape[0], first.shape[1]
        self.dtype = np.result_type(*{part.dtype for part in self._parts})
        self.missing, self.shared = first.missing, first.shared
        self.read_overhead = sum(part.read_overhead for part in self._parts)
        described = [part.description for part in self._parts]
        rows = _shared_coordinates([each.row_grid for each in described])
        columns = _shared_coordinates([each.column_grid for each in described])
        dim = "variable" + "_" * ("variable" in (*rows.coords, *rows.dims))
        coords = {dim: Coordinate((dim,), np.array(list(parts)))} | rows.coords
        self.description = Description(
            Grid((dim, *rows.dims), (len(parts), *rows.shape), coords, rows.mappings),
            columns,
            ",".join(parts),
            paths=tuple(dict.fromkeys(path for each in described for path in each.paths)),
            transposed=first.description.transposed,
            variables={name: each.attrs for name, each in zip(parts, described, strict=True)},
        )

    def by_variable(self) -> list[Source]:
        return list(self._parts)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        values = np.empty((extent(rows), extent(columns)), self.dtype)
        for part, own in zip(self._parts, self.description.variable_rows, strict=True):
            if extent(wanted := overlap(rows, own)):
                found = part.read(relative(wanted, own), columns)
                if wanted == rows:
                    return found.astype(self.dtype, copy=False)
                values[relative(wanted, rows)] = found
        return values

    def cuts(self, axis: int) -> np.ndarray | None:
        own = [part.cuts(axis) for part in self._parts]
        if not (known := [cuts for cuts in own if cuts is not None]):
            return None
        if axis == 1:
            return reduce(np.intersect1d, known)
        height = self._parts[0].shape[0]
        each = (np.arange(height + 1) if cuts is None else cuts for cuts in own)
        return np.unique(np.concatenate([k * height + cuts for k, cuts in enumerate(each)]))

    def chunk_length(self, axis: int) -> int | None:
        return self.by_variable()[0].chunk_length(axis)

    @contextmanager
    def reading(self, team: Team, mode: str = "auto") -> Iterator[str]:
        is_collective(team, mode, obstacle="the input has several variables")
        with ExitStack() as stack:
            for part in self._parts:
                stack.enter_context(part.reading(team, "independent"))
            yield "independent"

    def weights(self, name: str) -> tuple[int, np.ndarray]:
        return self._from_any_part("weights", name)

    def other_variable(self, name: str) -> tuple[int, np.ndarray]:
        return self._from_any_part("other_variable", name)

    def _from_any_part(self, method: str, name: str) -> tuple[int, np.ndarray]:
        failures = []
        for part in self._parts:
            try:
                axis, values = getattr(part, method)(name)
                return axis, values if axis else np.tile(values, len(self._parts))
            except InputError as error:
                failures.append(error)
        raise failures[0]

    def files(self) -> list[str]:
        return [path for part in self._parts for path in part.files()]

    def verify_unchanged(self) -> None:
        for part in self._parts:
            part.verify_unchanged()

    def identity(self) -> dict:
        parts = [part.identity() for part in self._parts]
        return {"variables": parts} if parts[0] else {}


def _on_grid_of(name: str, first: OrientedSource, other_name: str, other: OrientedSource) -> Source:
    """The other variable, in the first's order if it has the same places in another."""
    (rows, columns), (own_rows, own_columns) = first.stored_grids, other.stored_grids
    if not (have_same_steps(rows, own_rows) or _have_same_months(rows, own_rows)):
        cure = f"cut them alike with {option('sel')}"
        if rows.size == own_rows.size and not join_steps([rows, own_rows]):
            cure = "if only their stamps differ, move those of one with cdo shifttime"
        raise InputError(
            f"'{name}' has {_steps_text(rows)}, but '{other_name}' has {_steps_text(own_rows)}. "
            f"The variables need the same times; {cure}."
        )
    try:
        found = align(own_columns, columns)
    except InputError:
        found = None
    is_same = columns.shape == own_columns.shape
    if found is None and is_same:
        return other
    if found is None or not found.is_complete or own_columns.size != columns.size:
        cause = f": their '{found.differing}' differs" if found and is_same else ""
        raise InputError(
            f"'{other_name}' is on another grid, {own_columns.summary}, than '{name}', "
            f"{columns.summary}{cause}. Take one level with {option('sel')}, or regrid it."
        )
    if (found.index == np.arange(columns.size)).all():
        return other
    steps, transposed = (own_rows, [np.arange(rows.size)]), other.description.transposed
    return Mosaic([other.untransposed()], steps, (columns, [found.index]), transposed)


def _have_same_months(first: Grid, other: Grid) -> bool:
    """Whether both have one step in each of the same months. Such stamps are mere convention."""
    months = []
    for grid in first, other:
        clock = find_clock(grid)
        if not clock or not (fields := date_fields(clock[1].values, clock[1].attrs)):
            return False
        months.append(12 * fields["year"].ravel() + fields["month"].ravel())
    is_monthly = 1 < len(months[0]) == len(np.unique(months[0]))
    return first.shape == other.shape and is_monthly and np.array_equal(*months)


def _steps_text(rows: Grid) -> str:
    clock = find_clock(rows)
    return f"{rows.size} steps" + (f" from {extent_of(clock[1])}" if clock else "")


def _shared_coordinates(grids: list[Grid]) -> Grid:
    """The first, less any single value that is a variable's own, such as a height of 10 m."""
    first = grids[0]
    coords = {
        name: c
        for name, c in first.coords.items()
        if c.dims
        or all(name in g.coords and is_same_coordinate(name, c, g.coords[name]) for g in grids)
    }
    return replace(first, coords=coords)
