"""Which dimensions of a variable form the rows, and what each side then stands for."""

import numbers
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpivcs.errors import InputError, suggestion
from mpivcs.grid.coordinates import Coordinate, Grid, format_dims
from mpivcs.grid.dates import has_epoch, is_marked_as_time, is_time
from mpivcs.io.inputs.boxes import Flattening
from mpivcs.io.inputs.container import Container, Variable
from mpivcs.io.inputs.coordinates import (
    dims_of,
    find_coordinates,
    read_coordinate,
    read_if_steady,
)
from mpivcs.io.inputs.field import Field

_ERA5_VERSIONS = ["1", "5"]  # The final reanalysis, and the early release that it replaces.


@dataclass(frozen=True, eq=False)
class Arrangement:
    field: Field
    row_grid: Grid
    column_grid: Grid


def arrange(
    container: Container, variable: Variable, rows: Any, in_series: bool = False
) -> Arrangement:
    """Lay a variable out as a matrix. `rows` is the user's choice, or None."""
    coordinates = find_coordinates(container, variable)
    field = plan_field(container, variable, coordinates, rows, in_series)
    row_axes, column_axes = field.flattening.axes
    if _version_axis(container, variable, coordinates, row_axes):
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
            grid.coords[name] = read_coordinate(container, coordinate, dims, grid.dims)
        elif placed := _steady(container, coordinate, (row_grid, column_grid)):
            placed[0].coords[name] = placed[1]
    return Arrangement(field, row_grid if row_axes else _one_step(row_grid), column_grid)


def plan_field(
    container: Container,
    variable: Variable,
    coordinates: dict[str, Variable],
    rows: Any = None,
    in_series: bool = False,
) -> Field:
    if rows is None:
        row_axes = _default_rows(variable, coordinates, in_series)
    else:
        row_axes = parse_rows(rows, variable.dims, variable.shape)
    flattening = Flattening.with_rows(variable.shape, row_axes)
    if not (found := _version_axis(container, variable, coordinates, row_axes)):
        return Field.plan(container, variable, flattening)
    axis, versions = found
    column_axes = (*(other for other in flattening.axes[1] if other != axis), axis)
    flattening = Flattening(variable.shape, (row_axes, column_axes))
    return replace(Field.plan(container, variable, flattening), versions=versions)


def parse_rows(rows: Any, dims: tuple[str, ...], shape: tuple[int, ...]) -> tuple[int, ...]:
    """The axes that names or numbers stand for, in the input's own order."""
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
            raise InputError(f"--rows: there is no dimension '{item}'.{hint} {choices}")
    if not axes or len(set(axes)) < len(axes) or len(axes) == len(dims) > 1:
        raise InputError(
            f"--rows must name some dimensions, each once, and leave one for the columns. {choices}"
        )
    return tuple(sorted(axes))


def _default_rows(
    variable: Variable, coordinates: dict[str, Variable], in_series: bool
) -> tuple[int, ...]:
    evidence = [_evidence_of_time(dim, coordinates) for dim in variable.dims]
    if any(max(evidence)):
        return (evidence.index(max(evidence)),)
    is_one_step = any(not c.dims and has_epoch(c.attrs) for c in coordinates.values())
    return () if in_series and is_one_step else (0,)


def _evidence_of_time(dim: str, coordinates: dict[str, Variable]) -> tuple[bool, ...]:
    """The strongest first."""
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
    container: Container,
    variable: Variable,
    coordinates: dict[str, Variable],
    row_axes: tuple[int, ...],
) -> tuple[int, tuple[int, ...]] | None:
    """ERA5's `expver` axis, whose layers fill each other's gaps, and their order of preference."""
    if "expver" not in variable.dims or (axis := variable.dims.index("expver")) in row_axes:
        return None
    labels = _ERA5_VERSIONS
    if (coordinate := coordinates.get("expver")) and dims_of(coordinate, variable) == ("expver",):
        values = read_coordinate(container, coordinate, ("expver",), ("expver",)).values
        labels = [str(value).lstrip("0").removesuffix(".0") for value in values.tolist()]
    if not labels or len(labels) != variable.shape[axis] or not set(labels) <= set(_ERA5_VERSIONS):
        return None
    return axis, tuple(np.argsort(labels).tolist())


def _steady(
    container: Container, coordinate: Variable, grids: tuple[Grid, Grid]
) -> tuple[Grid, Coordinate] | None:
    """A coordinate on both sides belongs to the one without time, if time leaves it unchanged."""
    for grid, other in grids, grids[::-1]:
        across = [dim for dim in other.dims if dim in coordinate.dims]
        if across and all(is_time(dim, {}) for dim in across):
            found = read_if_steady(container, coordinate, grid.dims)
            return (grid, found) if found else None
    return None


def _one_step(grid: Grid) -> Grid:
    """Turn scalar times into a dimension of length 1, along which files can be joined."""
    times = [name for name, coordinate in grid.coords.items() if has_epoch(coordinate.attrs)]
    dim = max(times, key=lambda name: grid.coords[name].attrs.get("standard_name") == "time")
    coords = {n: Coordinate((dim,), c.values.reshape(1), c.attrs) for n, c in grid.coords.items()}
    return Grid((dim,), (1,), coords)
