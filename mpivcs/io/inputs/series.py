"""Several files as one matrix: whether they belong together, and in which order."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mpivcs.errors import InputError, warn
from mpivcs.grid.coordinates import Coordinate, Grid, format_dims, plain_units
from mpivcs.grid.dates import convert_times, has_epoch, is_time
from mpivcs.grid.matching import is_same_coordinate
from mpivcs.io.inputs.field import Field


@dataclass(frozen=True, eq=False)
class Part:
    """The rows that one file contributes."""

    path: str
    field: Field
    row_grid: Grid
    units: str
    is_hdf5: bool
    stamps: list[list[object]]  # Of the file, then of those that it draws on.


def common_columns(first: Part, grid: Grid, part: Part, other: Grid) -> Grid:
    """Refuse a file that does not continue the first. Scalars that differ are left out."""
    cure = "Leave it out, or convert it to match."
    if plain_units(part.units) != plain_units(first.units):
        raise InputError(
            f"'{part.path}' has units of '{part.units}', but '{first.path}' has '{first.units}'. "
            + cure
        )
    if (other.dims, other.shape) != (grid.dims, grid.shape) or (
        part.row_grid.shape[1:] != first.row_grid.shape[1:]
    ):
        raise InputError(
            f"'{part.path}' is on the grid {_all_dims(part.row_grid, other)}, but "
            f"'{first.path}' is on {_all_dims(first.row_grid, grid)}. {cure}"
        )
    differing = _differing(grid, other) + _differing(first.row_grid, part.row_grid, joined=True)
    coords = grid.coords | first.row_grid.coords
    if name := next((name for name in differing if coords[name].dims), None):
        raise InputError(
            f"'{part.path}' is on another grid than '{first.path}': their '{name}' differs. {cure}"
        )
    return Grid(grid.dims, grid.shape, {n: c for n, c in grid.coords.items() if n not in differing})


def in_order(parts: list[Part]) -> list[Part]:
    """By time where the files' times tell them apart, else as they are. Warns of overlaps."""
    if len(parts) == 1:
        return parts
    grid = parts[0].row_grid
    names = [n for n, c in grid.coords.items() if grid.dims[0] in c.dims and is_time(n, c.attrs)]
    clocks = [spans for name in names if (spans := _time_spans(parts, name)) is not None]
    if not clocks:
        _warn_without_times(parts, names)
        return parts
    # Some models count each file's time from 0, and keep the real one in another coordinate.
    spans = max(clocks, key=lambda spans: len(np.unique(spans[:, 0])))
    order = np.argsort(spans[:, 0], kind="stable")
    overlaps = [(a, b) for a, b in pairwise(order) if spans[b, 0] <= spans[a, 1]]
    if overlaps:
        earlier, later = (parts[index].path for index in overlaps[0])
        more = f", as do those of {len(overlaps) - 1} more pair(s)" if len(overlaps) > 1 else ""
        warn(
            f"The times of '{earlier}' and '{later}' overlap{more}. "
            "All steps are kept, so any that are repeated count twice."
        )
    return [parts[index] for index in order]


def joined_rows(parts: Sequence[Part]) -> Grid:
    """With the coordinates that all files have, and times in the first one's units."""
    grid = parts[0].row_grid
    if len(parts) == 1:
        return grid
    coords = {}
    for name, coordinate in grid.coords.items():
        if (values := _values_by_part(parts, name)) is None:
            continue
        if grid.dims[0] in coordinate.dims:
            coords[name] = Coordinate(coordinate.dims, np.concatenate(values), coordinate.attrs)
        elif all(_repeats(name, coordinate, other) for other in values):
            coords[name] = coordinate
    length = sum(part.row_grid.shape[0] for part in parts)
    return Grid(grid.dims, (length, *grid.shape[1:]), coords)


def _values_by_part(parts: Sequence[Part], name: str) -> list[np.ndarray] | None:
    """A row coordinate of the first file, in every file; None if one has nothing like it."""
    grid, found = parts[0].row_grid, []
    wanted = grid.coords[name]
    for part in parts:
        # ERA5 renamed its time to valid_time.
        own = part.row_grid.coords.get(part.row_grid.dims[0] if name == grid.dims[0] else name)
        if own is None or own.values.shape[1:] != wanted.values.shape[1:]:
            return None
        if len(own.dims) != len(wanted.dims) or _is_text(own.values) != _is_text(wanted.values):
            return None
        if (values := convert_times(own.values, own.attrs, wanted.attrs)) is None:
            return None
        found.append(values)
    return found


def _time_spans(parts: list[Part], name: str) -> np.ndarray | None:
    """Each file's first and last time."""
    values = _values_by_part(parts, name)
    if values is None or _is_text(values[0]):
        return None
    known = [times[np.isfinite(times)] for times in values]
    return np.array([(t.min(), t.max()) for t in known]) if all(map(len, known)) else None


def _warn_without_times(parts: list[Part], names: list[str]) -> None:
    grid = parts[0].row_grid
    values = _values_by_part(parts, grid.dims[0]) if grid.dims[0] in grid.coords else None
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
    elif len({part.stamps[0][0] for part in parts}) < len(parts):
        warn("A file is given more than once, so its rows count twice.")


def _differing(grid: Grid, other: Grid, joined: bool = False) -> list[str]:
    """The coordinates that both have, unequal. If `joined`, those that files must share."""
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
