"""Several files as one matrix: whether they belong together, and in which order."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from mpivcs.errors import InputError, warn
from mpivcs.grid.coordinates import Coordinate, Grid, format_dims, plain_units
from mpivcs.grid.dates import convert_times, has_epoch, is_time
from mpivcs.grid.matching import is_same_coordinate
from mpivcs.io.formats.base import InputFile
from mpivcs.io.inputs.rectangles import VariableMatrix


@dataclass(frozen=True, eq=False)
class Segment:
    """The rows that one file contributes to the matrix."""

    path: str
    matrix: VariableMatrix
    row_grid: Grid
    units: str
    format: type[InputFile]
    stamps: list[list[Any]]  # The `stamp` of the file, then of others that hold its values.


def common_columns(first: Segment, grid: Grid, segment: Segment, other: Grid) -> Grid:
    """Check that a file continues the first, and return the column grid that they share.

    `grid` is the column grid so far, and `other` that of `segment`. Other units or another grid
    raise InputError. Scalar coordinates that differ are only left out of the result.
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
        raise InputError(
            f"'{segment.path}' is on the grid {_all_dims(segment.row_grid, other)}, but "
            f"'{first.path}' is on {_all_dims(first.row_grid, grid)}. {cure}"
        )
    differing = _differing(grid, other) + _differing(first.row_grid, segment.row_grid, joined=True)
    coords = grid.coords | first.row_grid.coords
    if name := next((name for name in differing if coords[name].dims), None):
        raise InputError(
            f"'{segment.path}' is on another grid than '{first.path}': "
            f"their '{name}' differs. {cure}"
        )
    return Grid(grid.dims, grid.shape, {n: c for n, c in grid.coords.items() if n not in differing})


def in_order(segments: list[Segment]) -> list[Segment]:
    """Sort the files by time if their times allow, else keep their order. Warns of overlaps."""
    if len(segments) == 1:
        return segments
    grid = segments[0].row_grid
    names = [n for n, c in grid.coords.items() if grid.dims[0] in c.dims and is_time(n, c.attrs)]
    clocks = [
        intervals for name in names if (intervals := _time_intervals(segments, name)) is not None
    ]
    if not clocks:
        _warn_without_times(segments, names)
        return segments
    # Use the time that best tells the files apart. Some models count each file's time from 0,
    # and keep the real one in another coordinate.
    intervals = max(clocks, key=lambda intervals: len(np.unique(intervals[:, 0])))
    order = np.argsort(intervals[:, 0], kind="stable")
    overlaps = [(a, b) for a, b in pairwise(order) if intervals[b, 0] <= intervals[a, 1]]
    if overlaps:
        earlier, later = (segments[index].path for index in overlaps[0])
        more = f", as do those of {len(overlaps) - 1} more pair(s)" if len(overlaps) > 1 else ""
        warn(
            f"The times of '{earlier}' and '{later}' overlap{more}. "
            "All steps are kept, so any that are repeated count twice."
        )
    return [segments[index] for index in order]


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
            coords[name] = Coordinate(coordinate.dims, np.concatenate(values), coordinate.attrs)
        elif all(_repeats(name, coordinate, other) for other in values):
            coords[name] = coordinate
    length = sum(segment.row_grid.shape[0] for segment in segments)
    return Grid(grid.dims, (length, *grid.shape[1:]), coords)


def _values_by_file(segments: Sequence[Segment], name: str) -> list[np.ndarray] | None:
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
        if (values := convert_times(own.values, own.attrs, wanted.attrs)) is None:
            return None
        found.append(values)
    return found


def _time_intervals(segments: list[Segment], name: str) -> np.ndarray | None:
    """Each file's first and last time, of shape (files, 2); None if any is unknown."""
    values = _values_by_file(segments, name)
    if values is None or _is_text(values[0]):
        return None
    known = [times[np.isfinite(times)] for times in values]
    return np.array([(t.min(), t.max()) for t in known]) if all(map(len, known)) else None


def _warn_without_times(segments: list[Segment], names: list[str]) -> None:
    """Warn if files that are joined in the order of their names may not belong in that order."""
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
            "its values. If each is one step, give it a time coordinate."
        )
    elif len({segment.stamps[0][0] for segment in segments}) < len(segments):
        warn("A file is given more than once, so its rows count twice.")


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
