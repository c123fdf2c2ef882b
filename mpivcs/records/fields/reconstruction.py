"""Whole rows, in physical units, from their values at the chosen columns."""

import math
from collections.abc import Callable
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np

from mpivcs.algorithms.fit_by_sets import Block, times_blocks
from mpivcs.errors import InputError, import_extra, option, warn
from mpivcs.grid.coordinates import Coordinate, Grid
from mpivcs.grid.labels import find_clock, pair_labels
from mpivcs.grid.tiling import have_same_steps
from mpivcs.io.inputs.overlays import Overlay
from mpivcs.io.inputs.wrapping import is_labelled, to_numpy
from mpivcs.io.stores.base import dim_names
from mpivcs.io.tables.frames import as_coordinate
from mpivcs.linalg import dense, double, epsilon
from mpivcs.matrix.layout import COLUMNS
from mpivcs.matrix.preparation import ALL, RowLabels
from mpivcs.parallel.team import Team
from mpivcs.records.fields.bounds import Bounds, bounds_by_variable
from mpivcs.records.fields.lost_readings import LostReadings
from mpivcs.records.fields.new_data import find_readings, split_off_steps, unlike_units
from mpivcs.records.fields.plausibility import Plausibility, report_overfit
from mpivcs.records.selection.neighbourhoods import Neighbourhoods
from mpivcs.records.selection.record import (
    Record,
    by_variable,
    is_whole,
    label_rows,
    measured_for,
    preparation_of,
    rows_in_c,
)


class Reconstructor:
    """Prepares values as the matrix was, applies the coefficients, and undoes the preparation.

    Row weights scale both sides of that product alike, so they play no part.
    """

    def __init__(self, result: Record, measured: list[Record], steps: Grid | None) -> None:
        """For a result of one variable, which is rebuilt from the readings of the `measured` ones.

        Without the grid of the new `steps`, it serves only for standard errors.
        """
        self._result = result
        self.neighbourhoods = Neighbourhoods.of(result)
        self._of_lost_readings: dict[int, LostReadings] = {}

        def labels_for(part: Record) -> RowLabels | None:
            return None if steps is None else label_rows(part, steps)

        self._at_all = preparation_of(result, labels_for(result))
        self._at_chosen = [
            preparation_of(each, labels_for(each), at_chosen=True) for each in measured
        ]
        self._is_known = (result.labels >= 0) & (self._at_all.factors(COLUMNS) > 0)

    def prepare(self, values: np.ndarray, rows: slice = ALL) -> np.ndarray:
        """Centre and scale readings as the matrix was, and estimate NaN from the rest of its row.

        `values` are in the order that `interleaved` gives. The outcome is gathered, as
        `Neighbourhoods` explains. A row without any reading stays NaN.
        """
        if np.isinf(values).any():
            raise InputError("The values at the chosen columns hold infinities. Use NaN for gaps.")
        count = len(self._at_chosen)
        prepared = interleaved(
            [
                each.apply(values[:, number::count], double(values.dtype), rows, overwrite=False)
                for number, each in enumerate(self._at_chosen)
            ]
        )
        is_empty = np.isnan(prepared).all(axis=1)
        gathered = prepared[:, self.neighbourhoods.readings]
        gathered[is_empty] = 0
        for number, own in enumerate(self.neighbourhoods.ranges):
            if np.isnan(gathered[:, own]).any():
                self._lost(number).fill(gathered[:, own])
        gathered[is_empty] = np.nan
        return gathered

    def expand(self, prepared: np.ndarray, dtype: np.dtype, rows: slice = ALL) -> np.ndarray:
        """Rebuild this rank's columns, in physical units, from the output of `prepare`.

        `dtype` is the type in which the readings were given.
        """
        result = self._result
        readings = prepared.astype(np.result_type(dtype, result.coefficients.dtype), copy=False)
        if result.neighbourhoods is None:
            fields = readings @ result.coefficients
        else:
            all_columns = slice(0, len(result.labels))
            fields = times_blocks(readings, list(self._blocks.values()), all_columns)
        self._at_all.undo(fields, rows)
        fields[:, ~self._is_known] = np.nan
        return fields

    def standard_errors(self, gaps: np.ndarray) -> np.ndarray:
        """Return each rebuilt value's standard error, given a mask of the missing readings."""
        result = self._result
        added = self._errors_from_gaps(gaps, self._blocks, len(result.labels))
        self._at_all.for_differences().undo(added)
        return np.hypot(added, np.asarray(result.unseen_column_errors), out=added)

    def index_errors(self, gaps: np.ndarray, team: Team) -> np.ndarray:
        """Collective. Return standard errors as rows × indices, given the missing readings."""
        result = self._result
        weights = self._at_all.for_differences().undo(np.array(result.index_weights))
        coefficients = team.sum(result.coefficients @ weights.T)
        of_indices = Block(self.neighbourhoods.readings, np.arange(len(weights)), coefficients)
        added = self._errors_from_gaps(gaps, {0: of_indices}, len(weights))
        return np.hypot(added, list(result.index_errors.values()))

    def _errors_from_gaps(
        self, gaps: np.ndarray, blocks: dict[int, Block], width: int
    ) -> np.ndarray:
        """What they add in so many columns, with these coefficients; NaN without any reading."""
        is_empty = np.asarray(gaps.all(axis=1))
        gathered = gaps[:, self.neighbourhoods.readings] & ~is_empty[:, None]
        added = np.zeros((len(gaps), width))
        for number, block in blocks.items():
            if (own := gathered[:, block.sensors]).any():
                added[:, block.members] = self._lost(number).added_errors(own, block.values)
        added *= _readings_scale(self._result) ** 0.5
        added[is_empty] = np.nan
        return added

    @cached_property
    def _blocks(self) -> dict[int, Block]:
        return self.neighbourhoods.blocks(self._result)

    def _lost(self, number: int) -> LostReadings:
        """Those of one neighbourhood."""
        result = self._result
        if number not in self._of_lost_readings:
            factors = self.neighbourhoods.factors
            if factors is None and result.C.shape[0] < rows_in_c(result):
                raise InputError(
                    "Gaps in the values need the whole C. Save the result and load it."
                )
            factor = factors[number] if factors else dense(result.C)
            self._of_lost_readings[number] = LostReadings(factor, epsilon(result.C.dtype))
        return self._of_lost_readings[number]


def interleaved(readings: list[np.ndarray]) -> np.ndarray:
    """Join one rows × r array per measured variable, in the order of the coefficients' rows."""
    if len(readings) == 1:
        return readings[0]
    rows, r = readings[0].shape
    return np.stack(readings, axis=-1).reshape(rows, r * len(readings))


def _readings_scale(result: Record) -> float:
    """Older results lack it. Their covariance, a sum over the rows, is then taken as it is."""
    if not math.isnan(result.readings_scale):
        return result.readings_scale
    weights = np.ones(result.shape[0]) if result.row_weights is None else result.row_weights
    return 1 / np.delete(weights, result.dropped_rows).sum()


def reconstruct(result: Record, values: Any, times: Any, bounds: Any) -> Any:
    """Rebuild whole fields from values at the chosen columns. See `Selection.reconstruct`."""
    limits = bounds_by_variable(result, bounds)

    def rebuild(part: Record, readings: np.ndarray, steps: Grid) -> np.ndarray:
        reconstructor = Reconstructor(part, measured_for(result, part), steps)
        checks = Plausibility(part, reconstructor.neighbourhoods, Team())
        prepared = reconstructor.prepare(readings)
        checks.add_readings(readings, prepared)
        fields = reconstructor.expand(prepared, readings.dtype)
        keep_within(fields, limits.get(part.description.variable), checks)
        checks.report()
        return fields

    fields = _for_each_variable(result, values, times, rebuild)
    report_overfit(result)
    return fields


def keep_within(fields: np.ndarray, bounds: Bounds | None, checks: Plausibility) -> None:
    """Clip `fields` to `bounds` in place. Without bounds, let `checks` count negative values."""
    if bounds is None:
        checks.add_fields(fields)
    else:
        np.clip(fields, *bounds, out=fields)


def uncertainty(result: Record, values: Any, times: Any) -> Any:
    """Return the standard errors of the rebuilt fields. See `Selection.uncertainty`."""
    if result.unseen_column_errors is None:
        raise InputError(
            "This result is a least-squares fit to the rows that it saw, and has no standard "
            f"errors. Choose again with {option('goal', 'predict')}."
        )

    def standard_errors(part: Record, readings: np.ndarray, _steps: Grid) -> np.ndarray:
        return Reconstructor(part, [], None).standard_errors(np.isnan(readings))

    return _for_each_variable(result, values, times, standard_errors)


def _for_each_variable(
    result: Record,
    values: Any,
    times: Any,
    expand: Callable[[Record, np.ndarray, Grid], np.ndarray],
) -> Any:
    """Fields in the form of the `values`. `expand` makes a variable's, from readings and steps."""
    parts = by_variable(result)
    needed = result.observed or list(parts)
    is_by_name = hasattr(values, "data_vars") or isinstance(values, dict)
    if not is_by_name and len(needed) > 1:
        raise InputError(
            f"The result needs the variables {', '.join(needed)}. Give the values of each by its "
            "name, in an xarray Dataset or a dict."
        )
    given = values if is_by_name else {needed[0]: values}
    if absent := [name for name in needed if name not in given]:
        raise InputError(f"The values lack '{absent[0]}'. Give each of: {', '.join(needed)}.")
    read = {name: _readings_in(parts[name], given[name], times) for name in needed}

    found = {}
    for name, part in parts.items():
        readings, grids = zip(*(read[each] for each in result.observed or [name]), strict=True)
        clocks = [grid for grid in grids if find_clock(grid)]
        have_same_times = all(have_same_steps(clocks[0], grid) for grid in clocks[1:])
        if len({each.shape for each in readings}) > 1 or not have_same_times:
            raise InputError(
                f"The readings of {' and '.join(needed)} are not at the same steps, in the same "
                "order. They are used together, so align them."
            )
        *steps, r = readings[0].shape
        fields = expand(part, interleaved([each.reshape(-1, r) for each in readings]), grids[0])
        shape = part.description.column_grid.shape if is_whole(part) else fields.shape[1:]
        found[name] = fields.reshape((*steps, *shape)), grids[0]
    if hasattr(values, "data_vars"):
        return _as_dataset(parts, values, found)
    by_name = {name: fields for name, (fields, _) in found.items()}
    return by_name if is_by_name or len(parts) > 1 else by_name[needed[0]]


def _readings_in(result: Record, values: Any, times: Any) -> tuple[np.ndarray, Grid]:
    """Those of one variable, in the shape (..., r); and the grid of their steps."""
    is_row_of_table = hasattr(values, "iloc") and isinstance(getattr(values, "name", None), date)
    if times is None and is_row_of_table:
        times = values.name
    # Unlike a file's, an array's attribute often outlives a conversion, so this is no refusal.
    if message := unlike_units(result.description, getattr(values, "attrs", {})):
        warn(message)
    readings, steps = _at_chosen(result, values)
    return readings, steps if times is None else steps_at(times, steps)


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


def _as_dataset(
    parts: dict[str, Record], given: Any, found: dict[str, tuple[np.ndarray, Grid]]
) -> Any:
    xarray = import_extra("xarray", "xarray", "A Dataset")
    arrays = {}
    for name, (fields, steps) in found.items():
        part = parts[name]
        grid = (
            part.description.column_grid if is_whole(part) else Grid(("column",), fields.shape[-1:])
        )
        readings = given[part.observed[0] if part.observed else name]
        coords = {
            n: c.variable
            for n, c in readings.coords.items()
            if c.dims and set(c.dims) <= set(steps.dims)
        }
        coords |= {n: (c.dims, c.values, c.attrs) for n, c in grid.coords.items()}
        arrays[name] = xarray.DataArray(
            fields, coords, steps.dims + grid.dims, attrs=part.description.attrs
        )
    return xarray.Dataset(arrays)


def _at_chosen(result: Record, values: Any) -> tuple[np.ndarray, Grid]:
    """Readings or whole fields, labelled or not, in the shape (..., r); and the grid of steps."""
    array = _as_numbers(values)
    if not is_labelled(values):
        array = _in_order(result, array)
        return array, Grid(dim_names([""] * (array.ndim - 1)), array.shape[:-1])
    grid = result.description.column_grid
    own = Overlay.of("values", values).grid
    axes, places = split_off_steps(result, own)
    array = np.moveaxis(array, axes, range(len(axes)))
    array = array.reshape(*array.shape[: len(axes)], places.size)
    # If all columns were chosen and no labels match, the values count as readings, not as a field.
    are_readings = places.size == len(result.columns) == grid.size and not pair_labels(grid, places)
    if not are_readings:
        array = find_readings(result, places).at_chosen(array)
    return array, own.without(places.dims)


def _in_order(result: Record, array: np.ndarray) -> np.ndarray:
    grid, r = result.description.column_grid, len(result.columns)
    if array.shape[-1:] == (r,):
        if r < grid.size and array.shape[-len(grid.shape) :] == grid.shape:
            warn(
                f"Values of shape {array.shape} are taken as readings at the {r} chosen columns. "
                f"If they are whole fields {grid.summary}, flatten each to {grid.size} values."
            )
        return array
    for shape in grid.shape, (grid.size,):
        if array.shape[-len(shape) :] == shape:
            return array.reshape(*array.shape[: -len(shape)], grid.size)[..., result.columns]
    raise InputError(
        f"Expected values of shape (..., {r}), one for each chosen column in the order of "
        f"result.columns, or whole fields {grid.summary}, but got shape {array.shape}."
    )


def _as_numbers(values: Any) -> np.ndarray:
    if hasattr(values, "iloc"):
        values = to_numpy(values)
    values = dense(values)
    array = np.ma.asarray(values) if np.ma.isMaskedArray(values) else np.asarray(values)
    if array.dtype.kind not in "biufc":
        raise InputError(f"The values to reconstruct from must be numbers, not {array.dtype}.")
    return np.ma.filled(array.astype(np.result_type(array, np.float32), copy=False), np.nan)
