"""Which dimensions of a variable form the rows and the columns, and the grid of each side."""

import numbers
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpivcs.errors import InputError, option, suggestion
from mpivcs.grid.coordinates import Coordinate, Grid, format_dims
from mpivcs.grid.dates import has_epoch, is_marked_as_time, is_time
from mpivcs.io.boxes import Flattening
from mpivcs.io.formats.base import Store, Variable
from mpivcs.io.inputs.rectangles import VariableMatrix
from mpivcs.io.inputs.variables import dims_of, find_coordinates, read_coordinate, read_if_steady

_ERA5_VERSIONS = ["1", "5"]  # The final reanalysis, and the early release that it replaces.


@dataclass(frozen=True, eq=False)
class Arrangement:
    """A variable as a matrix, with what its rows and its columns stand for."""

    matrix: VariableMatrix
    row_grid: Grid
    column_grid: Grid


def arrange(store: Store, variable: Variable, rows: Any, in_series: bool = False) -> Arrangement:
    """Lay a variable out as a matrix, and read the coordinates of both sides.

    `rows` is the user's choice of dimensions, or None. `in_series` says that the file is one of
    several; if it has only a scalar time, it then gives a single row.
    """
    coordinates = find_coordinates(store, variable)
    matrix = plan_matrix(store, variable, coordinates, rows, in_series)
    row_axes, column_axes = matrix.flattening.axes
    if _version_axis(store, variable, coordinates, row_axes):
        column_axes = column_axes[:-1]
    row_grid, column_grid = (
        Grid(tuple(variable.dims[a] for a in axes), tuple(variable.shape[a] for a in axes), {})
        for axes in (row_axes, column_axes)
    )
    for name, coordinate in coordinates.items():
        dims = dims_of(coordinate, variable)
        is_of_rows = set(dims) <= set(row_grid.dims) if dims else is_time(name, coordinate.attrs)
        grid = row_grid if is_of_rows else column_grid
        if set(dims) <= set(grid.dims):
            grid.coords[name] = read_coordinate(store, coordinate, dims, grid.dims)
        elif placed := _place_if_steady(store, coordinate, (row_grid, column_grid)):
            placed[0].coords[name] = placed[1]
    return Arrangement(matrix, row_grid if row_axes else _one_step(row_grid), column_grid)


def plan_matrix(
    store: Store,
    variable: Variable,
    coordinates: dict[str, Variable],
    rows: Any = None,
    in_series: bool = False,
) -> VariableMatrix:
    """The matrix that `arrange` would give, without reading the grids."""
    if rows is None:
        row_axes = _default_rows(variable, coordinates, in_series)
    else:
        row_axes = parse_rows(rows, variable.dims, variable.shape)
    flattening = Flattening.with_rows(variable.shape, row_axes)
    if not (found := _version_axis(store, variable, coordinates, row_axes)):
        return VariableMatrix.plan(store, variable, flattening)
    axis, versions = found
    column_axes = (*(other for other in flattening.axes[1] if other != axis), axis)
    flattening = Flattening(variable.shape, (row_axes, column_axes))
    return replace(VariableMatrix.plan(store, variable, flattening), versions=versions)


def parse_rows(rows: Any, dims: tuple[str, ...], shape: tuple[int, ...]) -> tuple[int, ...]:
    """The sorted numbers of the axes that the user's names or numbers stand for."""
    if isinstance(rows, str):
        rows = [rows] if rows in dims else [word.strip() for word in rows.split(",")]
    choices = f"The dimensions are {format_dims(dims, shape)}, numbered from 0."
    axes = []
    for item in rows if isinstance(rows, Iterable) else [rows]:
        is_number = isinstance(item, numbers.Integral | str) and re.fullmatch(r"-?\d+", str(item))
        if isinstance(item, str) and item in dims:
            axes.append(dims.index(item))
        elif is_number and -len(dims) <= int(item) < len(dims):
            axes.append(int(item) % len(dims))
        else:
            hint = suggestion(str(item), dims)
            raise InputError(f"{option('rows')}: there is no dimension '{item}'.{hint} {choices}")
    if not axes or len(set(axes)) < len(axes) or len(axes) == len(dims) > 1:
        raise InputError(
            f"{option('rows')} must name some dimensions, each once, and leave one for the "
            f"columns. {choices}"
        )
    return tuple(sorted(axes))


def _default_rows(
    variable: Variable, coordinates: dict[str, Variable], in_series: bool
) -> tuple[int, ...]:
    """The axis most likely to be time, else axis 0; no axis if the file is one step of a series."""
    evidence = [_evidence_of_time(dim, coordinates) for dim in variable.dims]
    if any(max(evidence)):
        return (evidence.index(max(evidence)),)
    is_one_step = any(not c.dims and has_epoch(c.attrs) for c in coordinates.values())
    return () if in_series and is_one_step else (0,)


def _evidence_of_time(dim: str, coordinates: dict[str, Variable]) -> tuple[bool, ...]:
    """Signs that a dimension is time, the strongest first, so that tuples compare by strength."""
    on_dim = {name: c.attrs for name, c in coordinates.items() if c.dims == (dim,)}
    own = on_dim.get(dim, {})
    return (
        str(own.get("standard_name")) == "time",
        is_marked_as_time(own),
        dim.lower() == "time",
        is_time(dim, {}),
        any(is_marked_as_time(attrs) and is_time(name, {}) for name, attrs in on_dim.items()),
    )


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


def _place_if_steady(
    store: Store, coordinate: Variable, grids: tuple[Grid, Grid]
) -> tuple[Grid, Coordinate] | None:
    """Place a coordinate that lies on both sides, such as latitude(time, y, x).

    If it does not change with time, returns the grid without time and the coordinate on it.
    """
    for grid, other in grids, grids[::-1]:
        across = [dim for dim in other.dims if dim in coordinate.dims]
        if across and all(is_time(dim, {}) for dim in across):
            found = read_if_steady(store, coordinate, grid.dims)
            return (grid, found) if found else None
    return None


def _one_step(grid: Grid) -> Grid:
    """Turn scalar times into a dimension of length 1, along which files can be joined."""
    times = [name for name, coordinate in grid.coords.items() if has_epoch(coordinate.attrs)]
    dim = max(times, key=lambda name: grid.coords[name].attrs.get("standard_name") == "time")
    coords = {n: Coordinate((dim,), c.values.reshape(1), c.attrs) for n, c in grid.coords.items()}
    return Grid((dim,), (1,), coords)
