"""Several files as one matrix: whether they belong together, and in which order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from mpivcs.errors import InputError, option, warn
from mpivcs.grid.coordinates import Coordinate, Grid, format_dims, plain_units
from mpivcs.grid.dates import PERIOD, convert_times, has_epoch, is_time, seconds_per_unit
from mpivcs.grid.labels import is_identifier
from mpivcs.grid.matching import is_same_coordinate
from mpivcs.grid.meanings import is_vertical
from mpivcs.grid.positions import is_horizontal
from mpivcs.grid.subsets import Subset, sel_option
from mpivcs.grid.written_dates import as_dates
from mpivcs.io.inputs.rectangles import VariableMatrix
from mpivcs.io.inputs.subsetting import subset_of
from mpivcs.io.name_order import doubt_of_order
from mpivcs.io.stores.base import InputFile, Store

_NAMING_ATTRIBUTES = ("variant_label", "realization", "source_id", "model_id")  # CMIP's.
_LONGEST_OVER_SHORTEST_MONTH = 1.11


@dataclass(frozen=True, eq=False)
class Segment:
    """The rows that one file contributes to the matrix."""

    path: str
    matrix: VariableMatrix
    row_grid: Grid
    units: str
    format: type[InputFile]
    stamps: list[list[Any]]  # The `stamp` of the file, then of others that hold its values.
    singles: dict[str, Coordinate]  # What holds for the whole file, such as its level or member.
    doubts: tuple[str, ...]
    subset: Subset

    def open(self) -> Store:
        """Open the file as a store that shows only the subset."""
        return subset_of(self.format(self.path), self.subset)


def singles_of(store: Store, columns: Grid) -> dict[str, Coordinate]:
    """The coordinates with a single value, and the attributes that name a model or a member."""
    named = {name: store.global_attribute(name) for name in _NAMING_ATTRIBUTES}
    return {
        name: Coordinate((), np.array(str(value)))
        for name, value in named.items()
        if value is not None
    } | {
        name: Coordinate((), c.values.reshape(()), c.attrs)
        for name, c in columns.coords.items()
        if c.values.size == 1 and "grid_mapping_name" not in c.attrs
    }


def with_differences(segments: list[Segment], is_confirmed: bool) -> list[Segment]:
    """Label the rows with any single value in which the files differ, such as their member.

    This gives a warning. Different levels are refused unless the user has named the rows
    (`is_confirmed`).
    """
    first = segments[0]
    for name, own in first.singles.items():
        others = [s for s in segments if name in s.singles]
        other = next(
            (s for s in others if not is_same_coordinate(name, own, s.singles[name])), None
        )
        if other is None:
            continue
        values = (
            f"{own.values} in '{first.path}', but {other.singles[name].values} in '{other.path}'"
        )
        if not is_confirmed and is_vertical(name, own.attrs):
            raise InputError(
                f"The files are not from one level: '{name}' is {values}. Choose one with "
                f"{option('sel')}, make each a variable with {option('split', name)}, "
                "or join them as further rows with "
                f"{option('rows', first.row_grid.dims[0])}."
            )
        if seconds_per_unit(own.attrs) is None:  # A forecast's lead time is expected to differ.
            warn(
                f"The files differ in '{name}', which is {values}. They are joined as further rows."
            )
        if len(others) == len(segments):
            segments = [_with_row_label(segment, name) for segment in segments]
    return segments


def _with_row_label(segment: Segment, name: str) -> Segment:
    grid, single = segment.row_grid, segment.singles[name]
    label = Coordinate(grid.dims[:1], np.repeat(single.values, grid.shape[0]), single.attrs)
    return replace(segment, row_grid=replace(grid, coords=grid.coords | {name: label}))


def misfit(first: Segment, grid: Grid, segment: Segment, other: Grid, is_confirmed: bool) -> str:
    """Why a file does not continue the `first`, as a message; empty if it does.

    `grid` is the column grid so far, and `other` that of `segment`. Other units raise InputError.
    """
    cure = "Leave it out, or convert it to match."
    if plain_units(segment.units) != plain_units(first.units):
        raise InputError(
            f"'{segment.path}' has units of '{segment.units}', but '{first.path}' has "
            f"'{first.units}'. {cure}"
        )
    if (other.dims, other.shape) != (grid.dims, grid.shape) or (
        segment.row_grid.shape[1:] != first.row_grid.shape[1:]
    ):
        return (
            f"'{segment.path}' is on the grid {_all_dims(segment.row_grid, other)}, but "
            f"'{first.path}' is on {_all_dims(first.row_grid, grid)}. {cure}"
        )
    coords = grid.coords | first.row_grid.coords
    for name in _differing(grid, other) + _differing(first.row_grid, segment.row_grid, joined=True):
        is_place = is_horizontal(name, coords[name].attrs) or (
            grid.size == 1 and is_identifier(name, coords[name])
        )
        if coords[name].values.size > 1 or (is_place and not (is_confirmed and grid.size > 1)):
            return (
                f"'{segment.path}' is on another grid than '{first.path}': their '{name}' differs, "
                f"and they are no tiles with the same times. Perhaps the grid moves. {cure}"
            )
    if str(grid.mappings) != str(other.mappings) and _parameters(grid) != _parameters(other):
        raise InputError(f"'{segment.path}' has another projection than '{first.path}'. {cure}")
    return ""


def common_columns(grid: Grid, other: Grid) -> Grid:
    """Return `grid` without the single-valued coordinates in which `other` differs."""
    singles = replace(grid, coords={n: c for n, c in grid.coords.items() if c.values.size == 1})
    differing = _differing(singles, other)
    return replace(grid, coords={n: c for n, c in grid.coords.items() if n not in differing})


def _parameters(grid: Grid) -> list[dict[str, str]]:
    return [
        {key: f"{value:.6g}" for key, value in attrs.items() if isinstance(value, int | float)}
        for attrs in grid.mappings.values()
    ]


def in_order(segments: list[Segment], is_confirmed: bool) -> list[Segment]:
    """Sort the files by time if their times allow, else keep their order. Warns of overlaps.

    `is_confirmed` says that the user has named the rows, along which the files are joined.
    """
    if len(segments) == 1:
        return segments
    grid = segments[0].row_grid
    on_rows = {name: c for name, c in grid.coords.items() if grid.dims[0] in c.dims}
    names = [n for n, c in on_rows.items() if is_time(n, c.attrs) or as_dates(n, c)]
    clocks = [
        intervals for name in names if (intervals := _time_intervals(segments, name)) is not None
    ]
    if not clocks:
        _warn_without_times(segments, names, is_confirmed)
        return segments
    # Use the time that best tells the files apart. Some models count each file's time from 0,
    # and keep the real one in another coordinate.
    intervals = max(clocks, key=lambda intervals: len(np.unique(intervals[:, 0])))
    labels = [
        str([s.row_grid.coords[n].values[:1] for n in on_rows if n in s.singles]) for s in segments
    ]
    numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    members = np.array([numbers[label] for label in labels])  # Each keeps its steps together.
    order = np.lexsort((intervals[:, 0], members))
    overlaps = [
        (a, b)
        for a, b in pairwise(order)
        if members[a] == members[b] and intervals[b, 0] <= intervals[a, 1]
    ]
    if overlaps and not is_confirmed and _are_side_by_side(segments, intervals):
        raise InputError(
            f"'{segments[0].path}' and the other files all hold the same times, so they are no "
            "series, but perhaps members or copies. To join them as further rows all the same, "
            f"give {option('rows', grid.dims[0])}."
        )
    if overlaps:
        earlier, later = (segments[index].path for index in overlaps[0])
        more = f", as do those of {len(overlaps) - 1} more pair(s)" if len(overlaps) > 1 else ""
        warn(
            f"The times of '{earlier}' and '{later}' overlap{more}. "
            "All steps are kept, so any that are repeated count twice."
        )
    return [segments[index] for index in order]


def warn_of_unequal_periods(name: str, grids: Sequence[Grid]) -> None:
    """Warn if a variable's steps are sums or means over periods of unequal length.

    Periods that differ no more than months do count as equal.
    """
    for grid in grids:
        period = grid.coords.get("period")
        if period is None or period.attrs != PERIOD:
            continue
        hours = period.values[period.values > 0]
        if hours.size and hours.max() > _LONGEST_OVER_SHORTEST_MONTH * hours.min():
            shortest = sel_option("period", f"{hours.min():g}", is_number=True)
            warn(
                f"The steps of '{name}' cover periods of {hours.min():g} to {hours.max():g} hours, "
                "so their values are not alike. Take one length, as with "
                f"{shortest}, or turn running totals into differences, as with cdo deltat."
            )


def _are_side_by_side(segments: list[Segment], intervals: np.ndarray) -> bool:
    """A clock that starts anew in each file has no epoch, or gives only one step."""
    has_dates = any(
        c.values.size > 1 and as_dates(n, c) for n, c in segments[0].row_grid.coords.items()
    )
    are_distinct = len({segment.stamps[0][0] for segment in segments}) == len(segments)
    return has_dates and are_distinct and bool((intervals == intervals[0]).all())


def joined_rows(segments: Sequence[Segment]) -> Grid:
    """The row grid of all files: the coordinates that all have, with times in the first's units."""
    grid = segments[0].row_grid
    if len(segments) == 1:
        return grid
    coords = {}
    for name, coordinate in grid.coords.items():
        if (values := _values_by_file(segments, name)) is None:
            continue
        if grid.dims[0] in coordinate.dims:
            ends = _values_by_file(segments, name, of_bounds=True)
            bounds = np.concatenate(ends) if ends else None
            coords[name] = replace(coordinate, values=np.concatenate(values), bounds=bounds)
        elif all(_repeats(name, coordinate, other) for other in values):
            coords[name] = coordinate
    length = sum(segment.row_grid.shape[0] for segment in segments)
    return Grid(grid.dims, (length, *grid.shape[1:]), coords)


def _values_by_file(
    segments: Sequence[Segment], name: str, of_bounds: bool = False
) -> list[np.ndarray] | None:
    """Each file's values of a row coordinate, in the first's units; None if a file lacks it."""
    grid, found = segments[0].row_grid, []
    wanted = grid.coords[name]
    for segment in segments:
        # The first dimension goes by position: ERA5 renamed its time to valid_time.
        own = segment.row_grid.coords.get(
            segment.row_grid.dims[0] if name == grid.dims[0] else name
        )
        if own is None or own.values.shape[1:] != wanted.values.shape[1:]:
            return None
        if len(own.dims) != len(wanted.dims) or _is_text(own.values) != _is_text(wanted.values):
            return None
        given = own.bounds if of_bounds else own.values
        if given is None or (values := convert_times(given, own.attrs, wanted.attrs)) is None:
            return None
        found.append(values)
    return found


def _time_intervals(segments: list[Segment], name: str) -> np.ndarray | None:
    """Each file's first and last time, of shape (files, 2); None if any is unknown."""
    values = _values_by_file(segments, name)
    if values is not None and _is_text(values[0]):
        attrs, edges = segments[0].row_grid.coords[name].attrs, np.cumsum([v.size for v in values])
        dates = as_dates(name, Coordinate(("",), np.concatenate(values).ravel(), attrs))
        values = np.split(dates.values, edges[:-1]) if dates else None
    if values is None:
        return None
    known = [times[np.isfinite(times)] for times in values]
    return np.array([(t.min(), t.max()) for t in known]) if all(map(len, known)) else None


def _warn_without_times(segments: list[Segment], names: list[str], is_confirmed: bool) -> None:
    """Warn if files that are joined in the order of their names may not belong in that order."""
    paths = list(dict.fromkeys(segment.path for segment in segments))
    datasets = [segment.matrix.variable.name for segment in segments if segment.path == paths[0]]
    if doubt := doubt_of_order(paths) or doubt_of_order(datasets):
        warn(doubt)
    grid = segments[0].row_grid
    values = _values_by_file(segments, grid.dims[0]) if grid.dims[0] in grid.coords else None
    if any(has_epoch(grid.coords[name].attrs) for name in names):
        warn(
            "The files' times cannot be compared, as their calendars or units differ or some are "
            "missing, so the files are joined in the order of their names."
        )
    elif values and _repeats(grid.dims[0], grid.coords[grid.dims[0]], values[1]):
        warn(
            f"The files have no times, and are joined along '{grid.dims[0]}' although they repeat "
            f"its values. If each is one step, use {option('stack', True)}."
        )
    elif len({(s.stamps[0][0], s.matrix.variable.name) for s in segments}) < len(segments):
        warn("A file is given more than once, so its rows count twice.")
    elif not (is_confirmed or values or is_time(grid.dims[0], {})) and _may_be_snapshots(segments):
        warn(
            "The files have no times, and are joined along their first dimension, of "
            f"{grid.shape[0]}. If each is one snapshot, use {option('stack', True)}; if not, "
            f"confirm with {option('rows', 0)}."
        )


def _may_be_snapshots(segments: list[Segment]) -> bool:
    return len({segment.matrix.shape for segment in segments}) == 1 < segments[0].row_grid.size


def _differing(grid: Grid, other: Grid, joined: bool = False) -> list[str]:
    """The names of the coordinates that both grids have, but with different values.

    `joined` is for row grids. It passes over scalars and the coordinates along which files are
    joined, as those are expected to differ.
    """
    return [
        name
        for name, own in grid.coords.items()
        if name in other.coords
        and not (joined and (not own.dims or grid.dims[0] in own.dims))
        and not is_same_coordinate(name, own, other.coords[name])
    ]


def _repeats(name: str, first: Coordinate, values: np.ndarray) -> bool:
    """Whether another file's `values`, in the first file's units, are those of the first."""
    return is_same_coordinate(name, first, Coordinate(first.dims, values, first.attrs))


def _is_text(values: np.ndarray) -> bool:
    return values.dtype.kind == "U"


def _all_dims(rows: Grid, columns: Grid) -> str:
    return format_dims(rows.dims + columns.dims, rows.shape + columns.shape)
