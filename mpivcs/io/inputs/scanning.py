"""The first look at each file: which variables it gives, which rows of them, and on which grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mpivcs.errors import InputError, option
from mpivcs.grid.coordinates import Coordinate, Grid
from mpivcs.grid.dates import is_time
from mpivcs.grid.meanings import angle_doubt, is_angle
from mpivcs.grid.positions import is_horizontal
from mpivcs.grid.subsets import (
    Conditions,
    EmptySubset,
    Subset,
    across_seam,
    find_subset,
    unknown_coordinate,
)
from mpivcs.grid.tiling import have_same_steps
from mpivcs.io.formats import examining
from mpivcs.io.inputs.arrangement import NO_ROWS, Arrangement, arrange
from mpivcs.io.inputs.flags import doubts_of_flags, flag_condition
from mpivcs.io.inputs.locating import find_coordinates, find_coverage_start, find_step_time
from mpivcs.io.inputs.row_choice import steps_among
from mpivcs.io.inputs.series import Segment, common_columns, misfit, singles_of
from mpivcs.io.inputs.splitting import Level, Split, levels_of
from mpivcs.io.inputs.subsetting import SubsetStore
from mpivcs.io.inputs.variables import choose_variable, clean_attributes, match_variables
from mpivcs.io.stores.base import InputFile, SparseFile, Store, Variable, require_plausible, stamp
from mpivcs.io.stores.table_options import TableOptions

_MOST_STRAYS = 64  # Grids that share their times with no other. More cannot be tiles.


@dataclass(frozen=True)
class Query:
    """The user's options that say what to read from the input, and how to lay it out."""

    names: tuple[str, ...]  # Of variables, perhaps as patterns or with commas; or none.
    rows: Any = None
    conditions: Conditions = field(default_factory=dict)
    stack: bool = False
    in_series: bool = False  # Whether there are several files.
    usual_name: str = ""  # If no name is given, that of the first file's variable.
    optional: tuple[str, ...] = ()  # Conditions that lapse if there is no such coordinate.
    table: TableOptions = field(default_factory=TableOptions)
    positions: Any = None
    split: Split | None = None


@dataclass(eq=False)
class Footprint:
    """The files of a variable that lie on one grid: all of them, or those of a tile or station."""

    grid: Grid
    segments: list[Segment]
    objection: str = ""  # The message for a grid that differs from the first, but is no tile.


@dataclass(eq=False)
class Holding:
    """What the files hold of one variable."""

    attrs: dict[str, Any]
    reversed_by: str
    footprints: list[Footprint] = field(default_factory=list)
    empty: list[EmptySubset] = field(default_factory=list)  # For each file outside the subset.
    unknown: dict[str, InputError] = field(default_factory=dict)  # Coordinates that files lack.
    strays: int = 0
    levels: dict[str, "Holding"] = field(default_factory=dict)  # If split, these have the files.
    level: Level | None = None  # If it is one of those.

    def add(self, new: Footprint, is_confirmed: bool) -> None:
        """Add files to the footprint whose grid they fit, or else as a new footprint.

        `is_confirmed` says that the user has named the rows.
        """
        segment, objection = new.segments[0], ""
        # Files come tile by tile or step by step. Stations are too many to compare them all.
        known = self.footprints if new.grid.size > 1 else self.footprints[-1:]
        for footprint in reversed(known):
            first, grid = footprint.segments[0], footprint.grid
            if not (objection := misfit(first, grid, segment, new.grid, is_confirmed)):
                footprint.grid = common_columns(grid, new.grid)
                footprint.segments += new.segments
                return
        if known and new.grid.size > 1:
            rows = (each.row_grid for each in known[0].segments)
            self.strays += not any(have_same_steps(grid, segment.row_grid) for grid in rows)
            if self.strays > _MOST_STRAYS:
                raise InputError(self.footprints[1].objection)
        self.footprints.append(replace(new, objection=objection))

    def extend(self, later: "Holding", is_confirmed: bool) -> None:
        for footprint in later.footprints:
            self.add(footprint, is_confirmed)
        for name, level in later.levels.items():
            if self.levels.setdefault(name, level) is not level:
                self.levels[name].extend(level, is_confirmed)
        self.empty += later.empty
        self.unknown = later.unknown | self.unknown


def scan(paths: list[str], query: Query) -> tuple[dict[str, Holding], list[str]]:
    """Local. Return what the files hold of each variable, and the paths that hold none."""
    holdings: dict[str, Holding] = {}
    idle = []
    for path in paths:
        with examining(path) as store:
            if isinstance(store, SparseFile):
                raise InputError(
                    f"'{path}' is a sparse matrix, and can only be joined with other such."
                )
            wanted = _wanted(store, query)
            together = [variables[0] for variables in wanted.values()]
            for name, variables in wanted.items():
                if name not in holdings:
                    first = variables[0]
                    holdings[name] = Holding(clean_attributes(first.attrs), first.reversed_by)
                for variable in variables:
                    _add(holdings[name], store, variable, query, len(variables), together)
        if not wanted:
            idle.append(path)
    return holdings, idle


def take_subset(
    store: Store, variable: Variable, conditions: Conditions, together: Sequence[Variable] = ()
) -> tuple[Subset, list[Grid]]:
    """Return the subset that meets `conditions`, and the variable's grids before the cut.

    Without conditions the list of grids is empty. Raises EmptySubset if nothing meets them.
    `together` are all the variables that are read, which may each have their own flags.
    """
    if not conditions:
        return Subset(), []
    arranged = arrange(store, variable, None, is_first=False)
    grids = [arranged.row_grid, arranged.column_grid]
    subset = find_subset(conditions, grids)
    flags = {
        name: found
        for name in subset.unknown
        if (found := flag_condition(store, variable, name, conditions[name], together))
    }
    if flags and not subset.picks:  # Flags are read through a subset, so take one of everything.
        dim, length = variable.dims[0], variable.shape[0]
        subset = replace(subset, picks={dim: np.arange(length)}, lengths={dim: length})
    unknown = tuple(name for name in subset.unknown if name not in flags)
    return replace(subset, unknown=unknown, flags=tuple(flags.values())), grids


def doubts_of_meaning(store: Store, variable: Variable, conditions: Conditions) -> list[str]:
    """Return warnings about values that are no plain amounts: angles, flags and flagged ones."""
    doubts = doubts_of_flags(store, variable, list(conditions))
    if is_angle(variable.base_name, variable.attrs):
        doubts.append(angle_doubt(variable.name))
    return doubts


def arrange_subset(
    store: Store,
    variable: Variable,
    subset: Subset,
    rows: Any,
    in_series: bool = False,
    is_first: bool = True,
) -> Arrangement:
    """As `arrange`, for a subset of a verified variable."""
    if not subset.picks:
        return arrange(store, variable, rows, in_series, is_first)
    part = SubsetStore(store, subset)
    if not (cut := part.part_of(variable, is_data=True)).shape:
        raise InputError(f"{option('sel')} leaves a single number, not a matrix. Ask for more.")
    arranged = arrange(part, cut, rows, in_series, is_first)
    return replace(
        arranged,
        row_grid=across_seam([arranged.row_grid], subset.west)[0],
        column_grid=across_seam([arranged.column_grid], subset.west)[0],
    )


def _wanted(store: InputFile, query: Query) -> dict[str, list[Variable]]:
    """For each variable that is asked for: itself, or a dataset for each of its steps."""
    if not query.names:
        is_usual = query.usual_name and store.variable(query.usual_name)
        variable = choose_variable(store, query.usual_name if is_usual else None)
        return {variable.name: [variable]}
    wanted = {}
    for name, found in match_variables(
        store, query.names, must_have_all=not query.in_series
    ).items():
        if query.stack or len(found) == 1 or not all(_has_steps(store, each) for each in found):
            wanted[name] = found
        else:
            wanted |= {variable.name: [variable] for variable in found}
    return wanted


def _has_steps(store: Store, variable: Variable) -> bool:
    clock = steps_among(variable, find_coordinates(store, variable))
    return clock is not None and variable.shape[variable.dims.index(clock)] > 1


def _add(
    holding: Holding,
    store: InputFile,
    variable: Variable,
    query: Query,
    count: int,
    together: list[Variable],
) -> None:
    """Add a variable of a file, which is one of `count` that a pattern matches there."""
    if not variable.shape:
        raise InputError(
            f"'{variable.name}' in {store.label} is a single number, not a matrix. "
            f"Choose another variable with {option('var')}."
        )
    variable, stamps = _verified(store, variable)
    rows, time, doubts = _rows_for(store, variable, query, count)
    try:
        conditions = _conditions_left(query.conditions, time)
        subset, grids = take_subset(store, variable, conditions, together)
    except EmptySubset as empty:
        holding.empty.append(empty)
        return
    for name in subset.unknown:
        subject = f"'{variable.name}' in {store.label}"
        holding.unknown.setdefault(name, unknown_coordinate(name, grids, subject))
    if not (holding.footprints or holding.levels):
        doubts += doubts_of_meaning(store, variable, conditions)

    def examine(subset: Subset, is_first: bool) -> Footprint:
        arranged = arrange_subset(
            store, variable, subset, rows, query.in_series or count > 1, is_first
        )
        steps, columns = arranged.row_grid, arranged.column_grid
        if time and not steps.coords and steps.size == 1:
            steps = Grid(
                ("time",), (1,), {"time": Coordinate(("time",), time.values[None], time.attrs)}
            )
        segment = Segment(
            path=store.path,
            matrix=arranged.matrix,
            row_grid=steps,
            units=str(variable.attrs.get("units", "")),
            format=type(store),
            stamps=stamps,
            singles=singles_of(store, columns),
            doubts=(*doubts, *arranged.doubts),
            subset=subset,
        )
        return Footprint(columns, [segment])

    for level in levels_of(store, variable, query.split, subset, query.rows):
        own, part = holding, subset
        if level:
            fresh = Holding(holding.attrs, holding.reversed_by, level=level)
            own, part = holding.levels.setdefault(level.name, fresh), level.of(subset, variable)
        known = len(own.footprints)
        own.add(examine(part, is_first=not known), query.rows is not None)
        if len(own.footprints) > known > 0 and own.footprints[-1].grid.size > 1:
            own.footprints[-1].grid = examine(part, is_first=True).grid  # A new tile's bounds.


def _conditions_left(conditions: Conditions, time: Coordinate | None) -> Conditions:
    """Those that a snapshot's `time` does not settle. Raises EmptySubset if it fails one."""
    of_time = {name: c for name, c in conditions.items() if name.lower() in ("time", "month")}
    if time is None or not of_time:
        return conditions
    unsettled = find_subset(of_time, [Grid((), (), {"time": time})]).unknown
    others = {name: c for name, c in conditions.items() if name not in of_time}
    return others | {name: of_time[name] for name in unsettled}


def _verified(store: InputFile, variable: Variable) -> tuple[Variable, list[list[Any]]]:
    variable, other_files = store.verified(variable)
    stamps = [stamp(file) for file in (store.path, *other_files)]
    stored_bytes = sum(size for _, size, _ in stamps)
    require_plausible(store.label, variable.summary, variable.nbytes, stored_bytes)
    return variable, stamps


def _rows_for(
    store: Store, variable: Variable, query: Query, count: int
) -> tuple[Any, Coordinate | None, list[str]]:
    """The `rows` with which to arrange it; if it is one snapshot, its time; and any warning."""
    is_one_of_many = query.in_series or count > 1
    if query.rows is not None or not (query.stack or is_one_of_many):
        return query.rows, None, []
    coordinates = find_coordinates(store, variable)
    is_undated = count == 1 and not any(is_time(n, c.attrs) for n, c in coordinates.items())
    start = find_coverage_start(store) if is_undated else None
    if (clock := steps_among(variable, coordinates)) is not None:
        if variable.shape[variable.dims.index(clock)] == 1:
            return None, start if clock == variable.dims[0] else None, []
        return NO_ROWS if query.stack else None, None, []
    time = find_step_time(store, variable, is_alone=count == 1)
    # A file of many rows has a start too, so that alone does not make it one snapshot.
    first = variable.dims[0]
    is_map = is_horizontal(first, coordinates[first].attrs if first in coordinates else {})
    time = time or (start if query.stack or is_map else None)
    is_vector = max(variable.shape) == math.prod(variable.shape) and variable.shape[0] > 1
    if query.stack or (count > 1 and is_vector):
        return NO_ROWS, time, []
    # `arrange` makes one row of a file with a scalar coordinate of time, and needs no guess.
    is_declared = time and any(not found.dims for found in coordinates.values())
    seems_a_snapshot = count > 1 or (time and variable.shape[0] > 1) or len(variable.shape) == 1
    if is_declared or not seems_a_snapshot:
        return None, None, []
    doubt = (
        f"Each {'dataset' if count > 1 else 'file'} seems to be one snapshot, and is taken as one "
        f"row. Confirm that with {option('stack', True)}, or join them along their first dimension "
        f"with {option('rows', 0)}."
    )
    return NO_ROWS, time, [doubt]
