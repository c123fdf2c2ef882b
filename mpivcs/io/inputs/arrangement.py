"""Which dimensions of a variable form the rows and the columns, and the grid of each side."""

import numbers
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpivcs.errors import InputError, option, suggestion
from mpivcs.grid.coordinates import Coordinate, Grid, format_dims
from mpivcs.grid.dates import has_epoch, is_time
from mpivcs.grid.positions import is_latitude, is_longitude
from mpivcs.io.boxes import Flattening
from mpivcs.io.inputs.locating import (
    complete_grid,
    dims_of,
    find_coordinates,
    read_coordinate,
    read_first_of,
)
from mpivcs.io.inputs.rectangles import VariableMatrix
from mpivcs.io.inputs.row_choice import default_rows, doubts_of_default, has_time, steps_among
from mpivcs.io.stores.base import Store, Variable

NO_ROWS = ()  # As `rows`: the whole variable is a single row.
_ERA5_VERSIONS = ["1", "5"]  # The final reanalysis, and the early release that it replaces.


@dataclass(frozen=True, eq=False)
class Arrangement:
    """A variable as a matrix, with what its rows and its columns stand for."""

    matrix: VariableMatrix
    row_grid: Grid
    column_grid: Grid
    doubts: tuple[str, ...]  # Warnings. The caller gives each once, not for every file.


def arrange(
    store: Store, variable: Variable, rows: Any, in_series: bool = False, is_first: bool = True
) -> Arrangement:
    """Lay a variable out as a matrix, and read the coordinates of both sides.

    `rows` is the user's choice of dimensions, or None. `in_series` says that the file is one of
    several; if it has only a scalar time, it then gives a single row. Only the first of a series
    needs the bounds of its columns.
    """
    coordinates = find_coordinates(store, variable)
    matrix = plan_matrix(store, variable, coordinates, rows, in_series)
    row_axes, column_axes = matrix.flattening.axes
    if _version_axis(store, variable, coordinates, row_axes):
        column_axes = column_axes[:-1]
    grids = [
        Grid(tuple(variable.dims[a] for a in axes), tuple(variable.shape[a] for a in axes), {})
        for axes in (row_axes, column_axes)
    ]
    doubts, clock = [], steps_among(variable, coordinates)
    for name, coordinate in coordinates.items():
        dims = dims_of(coordinate, variable)
        is_of_rows = set(dims) <= set(grids[0].dims) if dims else is_time(name, coordinate.attrs)
        grid = grids[not is_of_rows]
        if set(dims) <= set(grid.dims):
            grid.coords[name] = read_coordinate(
                store, coordinate, dims, grid.dims, is_first or is_of_rows
            )
        else:
            doubts += _place_repeated(store, coordinate, grids, {clock})
    row_grid, column_grid = (complete_grid(store, variable, grid) for grid in grids)
    has_uneven_times = clock is not None and not has_time(row_grid)  # That is doubted already.
    if rows is None and row_axes and not has_uneven_times:
        doubts += doubts_of_default(variable, row_grid, column_grid, store.label, in_series)
    doubts = [*matrix.decoding.doubts, *dict.fromkeys(doubts)]
    return Arrangement(
        matrix, row_grid if row_axes else _one_step(row_grid), column_grid, tuple(doubts)
    )


def grid_of(store: Store, variable: Variable) -> Grid:
    """Return the grid of all of a variable's dimensions, with their coordinates."""
    coords = {
        name: read_coordinate(store, found, dims_of(found, variable), variable.dims)
        for name, found in find_coordinates(store, variable).items()
    }
    return complete_grid(store, variable, Grid(variable.dims, variable.shape, coords))


def plan_matrix(
    store: Store,
    variable: Variable,
    coordinates: dict[str, Variable],
    rows: Any = None,
    in_series: bool = False,
) -> VariableMatrix:
    """The matrix that `arrange` would give, without reading the grids."""
    if rows is None:
        row_axes = default_rows(variable, coordinates, in_series)
    elif isinstance(rows, tuple) and not rows:
        row_axes = ()
    else:
        along = {name: c.dims[0] for name, c in coordinates.items() if len(c.dims) == 1}
        row_axes = parse_rows(rows, variable.dims, variable.shape, along)
    flattening = Flattening.with_rows(variable.shape, row_axes)
    if not (found := _version_axis(store, variable, coordinates, row_axes)):
        return VariableMatrix.plan(store, variable, flattening)
    axis, versions = found
    column_axes = (*(other for other in flattening.axes[1] if other != axis), axis)
    flattening = Flattening(variable.shape, (row_axes, column_axes))
    return replace(VariableMatrix.plan(store, variable, flattening), versions=versions)


def parse_rows(
    rows: Any, dims: tuple[str, ...], shape: tuple[int, ...], along: dict[str, str] | None = None
) -> tuple[int, ...]:
    """The sorted numbers of the axes that the user's names or numbers stand for.

    A coordinate stands for the dimension that it lies `along`.
    """
    if isinstance(rows, str):
        rows = [rows] if rows in dims else [word.strip() for word in rows.split(",")]
    choices = f"The dimensions are {format_dims(dims, shape)}, numbered from 0."
    axes = []
    by_coordinate = set()
    for item in rows if isinstance(rows, Iterable) else [rows]:
        is_number = isinstance(item, numbers.Integral | str) and re.fullmatch(r"-?\d+", str(item))
        if isinstance(item, str) and item in dims:
            axes.append(dims.index(item))
        elif is_number and -len(dims) <= int(item) < len(dims):
            axes.append(int(item) % len(dims))
        elif (dim := (along or {}).get(str(item))) in dims:
            by_coordinate.add(dims.index(dim))
        else:
            hint = suggestion(str(item), dims)
            raise InputError(f"{option('rows')}: there is no dimension '{item}'.{hint} {choices}")
    axes += by_coordinate - set(axes)
    if not axes or len(set(axes)) < len(axes) or len(axes) == len(dims) > 1:
        raise InputError(
            f"{option('rows')} must name some dimensions, each once, and leave one for the "
            f"columns. {choices}"
        )
    return tuple(sorted(axes))


def _version_axis(
    store: Store,
    variable: Variable,
    coordinates: dict[str, Variable],
    row_axes: tuple[int, ...],
) -> tuple[int, tuple[int, ...]] | None:
    """Find ERA5's `expver` axis, along which versions of the data fill each other's gaps.

    Returns the axis and its indices in order of preference, or None if there is none to merge.
    """
    if "expver" not in variable.dims or (axis := variable.dims.index("expver")) in row_axes:
        return None
    labels = _ERA5_VERSIONS
    if (coordinate := coordinates.get("expver")) and dims_of(coordinate, variable) == ("expver",):
        values = read_coordinate(store, coordinate, ("expver",), ("expver",)).values
        labels = [str(value).lstrip("0").removesuffix(".0") for value in values.tolist()]
    if not labels or len(labels) != variable.shape[axis] or not set(labels) <= set(_ERA5_VERSIONS):
        return None
    return axis, tuple(np.argsort(labels).tolist())


def _place_repeated(
    store: Store, coordinate: Variable, grids: list[Grid], clock: set[Any]
) -> list[str]:
    """Put latitude(time, y, x) or time(station, obs) on the side that it describes.

    `clock` holds the dimension that is time. Returns a warning if it changes along the other side.
    """
    name, attrs = coordinate.base_name, coordinate.attrs
    is_position = is_latitude(name, attrs) or is_longitude(name, attrs)
    for grid, other in grids, grids[::-1]:
        own, across = (
            {dim for dim in each.dims if dim in coordinate.dims} for each in (grid, other)
        )
        fits = across <= clock if is_position else is_time(name, attrs) and own <= clock
        if not (own and across and fits and (found := read_first_of(store, coordinate, grid.dims))):
            continue
        if found[1] or is_position:
            grid.coords[name] = found[0]
        if found[1]:
            return []
        if is_position:
            return [
                "The grid moves from step to step, so a column is no fixed place. Positions and "
                "areas are those of the first step. To choose places, regrid to a fixed grid."
            ]
        if not any(is_time(other_name, c.attrs) for other_name, c in grid.coords.items()):
            return [
                f"'{name}' differs along '{min(across)}', so the values that are taken as one step "
                "are from different times. Put all series on common times first."
            ]
    return []


def _one_step(grid: Grid) -> Grid:
    """Turn scalar times into a dimension of length 1, along which files can be joined."""
    times = [name for name, coordinate in grid.coords.items() if has_epoch(coordinate.attrs)]
    dim = max(
        times,
        key=lambda name: grid.coords[name].attrs.get("standard_name") == "time",
        default="step",
    )
    coords = {
        name: Coordinate(
            (dim,), c.values.reshape(1), c.attrs, None if c.bounds is None else c.bounds[None]
        )
        for name, c in grid.coords.items()
    }
    return Grid((dim,), (1,), coords)
