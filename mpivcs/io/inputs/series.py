"""Several files as one matrix: whether they belong together, and in which order."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mpivcs.errors import InputError, warn
from mpivcs.grid.coordinates import Coordinate, Grid
from mpivcs.grid.dates import convert_times, has_epoch, is_time
from mpivcs.io.inputs.container import format_dims
from mpivcs.io.inputs.field import Field

_SAME_UNITS = {"kelvin": "K", "Kelvin": "K", "degK": "K", "percent": "%"}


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
            f"'{part.path}' is on the grid {_layout(part.row_grid, other)}, but '{first.path}' is "
            f"on {_layout(first.row_grid, grid)}. {cure}"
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
        elif all(_agree(values[0], other) for other in values):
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
    elif values and _agree(values[0], values[1]):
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
        and not is_same_coordinate(own, other.coords[name])
    ]


def is_same_coordinate(first: Coordinate, second: Coordinate) -> bool:
    values: np.ndarray | None = second.values
    if has_epoch(first.attrs) and not _is_text(second.values):
        values = convert_times(second.values, second.attrs, first.attrs)
    return values is not None and first.dims == second.dims and _agree(first.values, values)


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape or _is_text(first) != _is_text(second):
        return False
    if np.array_equal(first, second):
        return True
    if "f" not in (first.dtype.kind, second.dtype.kind):
        return False
    # One file may hold in float32 what another holds in float64. Large offsets must hide no step.
    known = first[np.isfinite(first)].astype(np.float64)
    tolerance = 2e-7 * np.abs(known).max(initial=0)
    if first.ndim == 1 and len(known) > 1:
        tolerance = min(tolerance, np.abs(np.diff(known)).max() / 10)
    return bool(np.allclose(first, second, rtol=0, atol=tolerance, equal_nan=True))


def _is_text(values: np.ndarray) -> bool:
    return values.dtype.kind == "U"


def plain_units(units: str) -> str:
    """So that "m s**-1" is "m s-1"."""
    plain = " ".join(re.sub(r"\*\*|\^", "", units).split())
    return _SAME_UNITS.get(plain, plain)


def _layout(rows: Grid, columns: Grid) -> str:
    return f"({format_dims(rows.dims + columns.dims, rows.shape + columns.shape)})"
