"""What the methods of a `Selection` do with new values. Their docstrings explain it. Local."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from mpivcs.errors import InputError, import_extra, option
from mpivcs.grid.coordinates import Grid
from mpivcs.grid.labels import find_clock
from mpivcs.io.inputs.scanning import Query
from mpivcs.io.inputs.station_sources import on_common_times
from mpivcs.parallel.team import Team
from mpivcs.ranges import pieces
from mpivcs.records.fields.bounds import bounds_by_variable
from mpivcs.records.fields.given_arrays import new_data_in
from mpivcs.records.fields.levels import (
    is_by_level,
    is_by_name,
    is_dataset,
    joined_levels,
    split_values,
)
from mpivcs.records.fields.matching import report_stations
from mpivcs.records.fields.new_data import NewData, new_data_from, open_new_data
from mpivcs.records.fields.offsets import with_offsets
from mpivcs.records.fields.plausibility import report_overfit
from mpivcs.records.fields.rebuilding import Rebuilding, RebuiltRows, measured_data
from mpivcs.records.fields.reconstruction import (
    CheckedReadings,
    Reconstructor,
    errors_follow_residuals,
    has_error_bars,
    interleaved,
    own_readings,
)
from mpivcs.records.fields.scoring import verification
from mpivcs.records.scores.record import ScoresRecord
from mpivcs.records.selection.record import Record, by_variable, is_whole, measured_for

_VALUES_AT_ONCE = 1 << 21  # Scoring takes several arrays of this size.


def reconstruct(
    result: Record, values: Any, times: Any, bounds: Any, screen: bool, offsets: Any
) -> Any:
    limits = bounds_by_variable(result, bounds)
    data = _new_data(result, values, times, offsets)
    found = {}
    for name, part in by_variable(result).items():
        task = Rebuilding(result, part, data, Team(), bounds=limits.get(name), screens=screen)
        all_rows = slice(0, task.steps.size)
        found[name] = task.rebuild(all_rows, all_rows).fields, task.steps
        task.checks.report()
    report_overfit(result)
    return _like(values, result, found)


def uncertainty(result: Record, values: Any, times: Any, screen: bool, offsets: Any) -> Any:
    if not has_error_bars(result):
        raise InputError(
            "This result is a least-squares fit to the rows that it saw, and has no standard "
            f"errors. Choose again with {option('goal', 'predict')}."
        )
    data = _new_data(result, values, times, offsets)
    found = {}
    for name, part in by_variable(result).items():
        readings, steps = _readings_for(result, name, data)
        lacks_dates = bool(part.seasons) and find_clock(steps) is None
        if screen or (errors_follow_residuals(part) and not lacks_dates):
            reconstructor = Reconstructor(part, measured_for(result, part), steps)
            checked = reconstructor.check(readings, screens=screen)
        else:  # The gaps alone tell the errors.
            reconstructor = Reconstructor(part, [], None)
            checked = CheckedReadings(readings, readings, np.zeros(readings.shape), None)
        found[name] = reconstructor.standard_errors(checked), steps
    return _like(values, result, found)


def residuals(result: Record, values: Any, times: Any) -> Any:
    data = _new_data(result, values, times, None)
    found = {}
    for name in result.observed or data:
        part = by_variable(result)[name]
        readings, steps = _readings_for(result, name, data)
        of_all = Reconstructor(part, measured_for(result, part), steps).check(readings).residuals
        assert of_all is not None
        own = of_all.standardised[:, own_readings(part)]
        found[name] = own.reshape(*steps.shape, len(result.columns))
    if not is_by_level(result, values):
        return joined_levels(result, values, found, place_axes=1)
    return found if is_by_name(values) else next(iter(found.values()))


def verify(
    result: Record, values: Any, times: Any, by: str | None, screen: bool, offsets: Any
) -> ScoresRecord:
    if not is_whole(result):
        raise InputError(
            "This rank holds only part of the result. Save it with result.save(path, comm=comm), "
            "then load and verify that file."
        )
    data = _new_data(result, values, times, offsets, is_verification=True)

    def in_pieces(task: Rebuilding) -> Iterator[RebuiltRows]:
        for rows in pieces(task.steps.size, _VALUES_AT_ONCE // result.shape[1]):
            yield task.rebuild(rows, rows)

    return verification(result, data, Team(), screen, by, in_pieces)


def _new_data(
    result: Record, values: Any, times: Any, offsets: Any, is_verification: bool = False
) -> dict[str, NewData]:
    data = new_data_in(result, values, times, with_unobserved=is_verification)
    parts = by_variable(result)
    for name, own in data.items():
        report_stations(parts[name], own.stations, own.match, expects_others=is_verification)
    if offsets is None:
        return data
    if isinstance(offsets, str | os.PathLike):
        past = new_data_from(result, open_new_data(result, offsets, Query(()), None), Team())
    else:
        past = new_data_in(result, offsets, None)
    return with_offsets(result, data, past, Team())


def _readings_for(result: Record, name: str, data: dict[str, NewData]) -> tuple[np.ndarray, Grid]:
    """All from which one variable is rebuilt, and the grid of their steps."""
    measured = measured_data(result, name, data)
    steps = measured[0].steps
    rows = slice(0, steps.size)
    readings = [each.match.values_at(each.read(rows), result.columns) for each in measured]
    return interleaved(readings), steps


def _like(values: Any, result: Record, found: dict[str, tuple[np.ndarray, Grid]]) -> Any:
    """Each variable's fields, given as a matrix with its steps, in the form of the `values`."""
    shape = result.description.column_grid.shape if is_whole(result) else (len(result.labels),)
    found = {
        name: (own.reshape(steps.shape + shape), steps) for name, (own, steps) in found.items()
    }
    by_name = {name: fields for name, (fields, _) in found.items()}
    if is_dataset(values):
        aligned = on_common_times(values, result.observed or list(found))
        by_name = _as_dataset(by_variable(result), split_values(result, aligned), found)
    if not is_by_level(result, values):
        return joined_levels(result, values, by_name, len(shape))
    return by_name if is_by_name(values) or len(found) > 1 else next(iter(by_name.values()))


def _as_dataset(
    parts: dict[str, Record], given: Any, found: dict[str, tuple[np.ndarray, Grid]]
) -> Any:
    xarray = import_extra("xarray", "xarray", "A Dataset")
    arrays = {}
    for name, (fields, steps) in found.items():
        part = parts[name]
        grid = part.description.column_grid
        if not is_whole(part):
            grid = Grid(("column",), fields.shape[-1:])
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
