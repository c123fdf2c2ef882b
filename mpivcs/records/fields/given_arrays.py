"""New data that a Python caller gives as arrays, labelled or not. Local."""

import math
from datetime import date
from typing import Any

import numpy as np

from mpivcs.errors import InputError, warn
from mpivcs.grid.coordinates import Coordinate, Grid
from mpivcs.grid.dates import has_epoch
from mpivcs.grid.labels import labels_of, pair_labels
from mpivcs.io.inputs.overlays import Overlay
from mpivcs.io.inputs.station_sources import on_common_times
from mpivcs.io.inputs.wrapping import is_labelled, to_numpy
from mpivcs.io.stores.base import dim_names
from mpivcs.io.tables.frames import as_coordinate
from mpivcs.linalg import dense
from mpivcs.records.fields.levels import by_name, is_dataset, split_values
from mpivcs.records.fields.matching import Match, find_readings, report_unclear_order
from mpivcs.records.fields.new_data import NewData, unlike_units
from mpivcs.records.selection.record import Record, by_variable


def new_data_in(
    result: Record, values: Any, times: Any, with_unobserved: bool = False
) -> dict[str, NewData]:
    """Return each observed variable's new data; `with_unobserved`, any other given one's too."""
    parts, values = by_variable(result), split_values(result, values)
    needed = result.observed or list(parts)
    given = by_name(values, needed)
    if absent := [name for name in needed if name not in given]:
        raise InputError(f"The values lack '{absent[0]}'. Give each of: {', '.join(needed)}.")
    names = [name for name in parts if name in given] if with_unobserved else needed
    if is_dataset(given):
        given = on_common_times(given, names)
    return {name: _of_one(parts[name], given[name], times) for name in names}


def _of_one(result: Record, values: Any, times: Any) -> NewData:
    is_row_of_table = hasattr(values, "iloc") and isinstance(getattr(values, "name", None), date)
    if times is None and is_row_of_table:
        times = values.name
    # Unlike a file's, an array's attribute often outlives a conversion, so this is no refusal.
    if message := unlike_units(result.description, getattr(values, "attrs", {})):
        warn(message)
    array = _as_numbers(values)
    if is_labelled(values):
        grid = Overlay.of("values", values).grid
        axes, stations = _split_off_steps(result, grid)
        array = np.moveaxis(array, axes, range(len(axes)))
        steps = grid.without(stations.dims)
        match = _match_labels(result, stations)
    else:
        match, step_axes = _match_shape(result, array.shape)
        steps = Grid(dim_names([""] * step_axes), array.shape[:step_axes])
        stations = Grid(("column",), (len(match.stations),))
    matrix = array.reshape(steps.size, stations.size)
    steps = steps if times is None else steps_at(times, steps)
    return NewData(steps, stations, match, matrix.__getitem__)


def steps_at(times: Any, steps: Grid) -> Grid:
    """Return the grid `steps` with `times` as the coordinate of its first dimension."""
    given = times if getattr(times, "ndim", 0) == 1 else np.ravel(times)
    clock = as_coordinate("", given)
    if len(clock.values) != math.prod(steps.shape[:1]):
        raise InputError(
            f"Give one of the times for each of the {steps.size} rows, not {len(given)}."
        )
    clock = Coordinate(steps.dims[:1], clock.values.reshape(steps.shape[:1]), clock.attrs)
    return Grid(steps.dims, steps.shape, {"time": clock})


def _split_off_steps(result: Record, grid: Grid) -> tuple[list[int], Grid]:
    """Split a labelled array's grid: return the axes that are steps, and the grid of places."""
    own = result.description.column_grid
    pairs = pair_labels(own, grid, guesses=False)
    places = {dim for pair in pairs for dim in pair.theirs.dims}
    places |= set(grid.dims) & (set(own.dims) - set(result.description.row_grid.dims))
    if not places:  # Then they are the last undated axis, or the last ones if those fit a field.
        dated = {dim for c in labels_of(grid).values() if has_epoch(c.attrs) for dim in c.dims}
        places = set([dim for dim in grid.dims if dim not in dated][-1:] or grid.dims[-1:])
        if grid.shape[-len(own.shape) :] == own.shape and grid.shape[-1] != len(result.columns):
            places = set(grid.dims[-len(own.shape) :])
    dims = tuple(dim for dim in grid.dims if dim in places)
    coords = {name: c for name, c in grid.coords.items() if set(c.dims) <= places}
    steps = [axis for axis, dim in enumerate(grid.dims) if dim not in places]
    return steps, Grid(dims, tuple(map(grid.length_of, dims)), coords, grid.mappings)


def _match_labels(result: Record, stations: Grid) -> Match:
    grid = result.description.column_grid
    # If all columns were chosen and no labels match, the values count as readings, not as a field.
    if stations.size == len(result.columns) == grid.size and not pair_labels(grid, stations):
        report_unclear_order(result, "readings in the order of result.columns")
        return Match.in_order(result)
    return find_readings(result, stations)


def _match_shape(result: Record, shape: tuple[int, ...]) -> tuple[Match, int]:
    """For values without labels. It also returns how many of their axes are steps."""
    grid, r = result.description.column_grid, len(result.columns)
    if shape[-1:] == (r,):
        if r < grid.size and shape[-len(grid.shape) :] == grid.shape:
            warn(
                f"Values of shape {shape} are taken as readings at the {r} chosen columns. "
                f"If they are whole fields {grid.summary}, flatten each to {grid.size} values."
            )
        report_unclear_order(result, "readings in the order of result.columns")
        return Match.in_order(result), len(shape) - 1
    for of_field in grid.shape, (grid.size,):
        if shape[-len(of_field) :] == of_field:
            return Match.of(result, np.arange(grid.size), is_whole=True), len(shape) - len(of_field)
    raise InputError(
        f"Expected values of shape (..., {r}), one for each chosen column in the order of "
        f"result.columns, or whole fields {grid.summary}, but got shape {shape}."
    )


def _as_numbers(values: Any) -> np.ndarray:
    if hasattr(values, "iloc"):
        values = to_numpy(values)
    values = dense(values)
    array = np.ma.asarray(values) if np.ma.isMaskedArray(values) else np.asarray(values)
    if array.dtype.kind not in "biufc":
        raise InputError(
            f"The values to reconstruct from must be numbers, not {array.dtype}. For files, use "
            "the commands `mpivcs reconstruct` and `mpivcs verify`, or open them with xarray."
        )
    return np.ma.filled(array.astype(np.result_type(array, np.float32), copy=False), np.nan)
