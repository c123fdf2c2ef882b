"""Each station's mean difference from its column, learnt where their records overlap."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpivcs.errors import InputError, option, warn
from mpivcs.grid.alignment import ABSENT, align
from mpivcs.grid.labels import find_clock
from mpivcs.grid.stations import Stations
from mpivcs.linalg import dense, double
from mpivcs.parallel.team import Team, refusal
from mpivcs.ranges import pieces, positions_in, within
from mpivcs.records.fields.new_data import NewData
from mpivcs.records.selection.record import (
    Record,
    by_variable,
    label_rows,
    preparation_of,
    rows_in_c,
)

_VALUES_AT_ONCE = 1 << 22


class _Sensor(NamedTuple):
    """A station at a chosen column."""

    position: int  # Of that column, among the chosen ones.
    name: str


def with_offsets(
    result: Record, data: dict[str, NewData], past: dict[str, NewData], team: Team
) -> dict[str, NewData]:
    """Collective. Return each variable's new `data`, less the offsets of its sensors.

    The `past` has their readings at some of the result's own rows. Only rank 0 reads it.
    """
    if result.summary_rows or team.sum(result.C.shape[0]) < rows_in_c(result):
        raise refusal(
            f"{option('offsets')} needs the rows on which the result was made, but this one has "
            "only a summary or a part of them. Use a whole result of a stored input."
        )
    found = dict(data)
    for name in result.observed or data:
        if name not in past:
            raise refusal(f"The readings in {option('offsets')} lack '{name}'. Add them.")
        offsets = _offsets_of(result, name, data[name], past[name], team)
        found[name] = replace(data[name], offsets=offsets)
    return found


def _offsets_of(result: Record, name: str, new: NewData, past: NewData, team: Team) -> np.ndarray:
    """Collective. For each station of the `new` data of one variable."""
    part = by_variable(result)[name]
    sensors, rows, readings = team.on_root(lambda: _at_training_rows(part, past))
    own_rows, values = _training_values(result, name, rows)
    positions = [sensor.position for sensor in sensors]
    differences = readings[np.searchsorted(rows, own_rows)] - values[:, positions]
    is_known = np.isfinite(differences)
    sums = team.sum(np.where(is_known, differences, 0).sum(axis=0))
    counts = team.sum(is_known.sum(axis=0))
    means = {each: sums[k] / counts[k] for k, each in enumerate(sensors) if counts[k]}
    # A station may go by another name in the past. That is safe if its column has no other.
    current = list(_sensors_in(part, new))
    stations_at = Counter(positions) | Counter(sensor.position for _, sensor in current)
    of_lone_stations = {
        sensor.position: mean for sensor, mean in means.items() if stations_at[sensor.position] == 1
    }

    offsets, unknown = np.zeros(new.stations.size, sums.dtype), []
    for station, sensor in current:
        offset = means.get(sensor, of_lone_stations.get(sensor.position))
        if offset is None:
            unknown.append(sensor.name)
        else:
            offsets[station] = offset
    if unknown:
        warn(
            f"{len(unknown)} station(s) have no reading in {option('offsets')} at the result's "
            f"times, and so get no offset, such as {unknown[0]}."
        )
    return offsets


def _sensors_in(result: Record, data: NewData) -> Iterator[tuple[int, _Sensor]]:
    """Each station at a chosen column, after its index in the data."""
    is_sensor = np.isin(data.match.columns, result.columns)
    stations = data.match.stations[is_sensor]
    listed = Stations(data.stations.points(stations))
    positions = positions_in(result.columns, data.match.columns[is_sensor])
    for number, (station, position) in enumerate(zip(stations, positions, strict=True)):
        yield int(station), _Sensor(int(position), listed.title(number))


def _at_training_rows(
    result: Record, past: NewData
) -> tuple[list[_Sensor], np.ndarray, np.ndarray]:
    """The past's sensors, the result's rows that it has, and its readings at those."""
    training = result.description.row_grid
    index = np.full(training.size, ABSENT)  # For each training row, the past's step.
    if find_clock(training) and find_clock(past.steps):
        if (aligned := align(training, past.steps)) is not None:
            index = aligned.index
    elif past.steps.size == training.size:
        index = np.arange(training.size)
    if not len(rows := np.flatnonzero(index != ABSENT)):
        raise InputError(
            f"The readings in {option('offsets')} share no time with the rows on which the result "
            f"was made. Give readings from that period: with their dates, or all {training.size}."
        )
    stations, sensors = zip(*_sensors_in(result, past), strict=True)
    ranges = pieces(past.steps.size, _VALUES_AT_ONCE // past.stations.size)
    readings = np.vstack([past.read(some)[:, stations] for some in ranges])
    return list(sensors), rows, readings[index[rows]]


def _training_values(result: Record, name: str, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of a variable's `rows` that this rank's C has, and its raw values there."""
    parts = by_variable(result)
    part, own = parts[name], result.description.variable_rows[list(parts).index(name)]
    in_c = np.delete(np.arange(result.shape[0]), result.dropped_rows)[result._c_rows]
    if part.row_weights is not None:  # C is zero in a row without weight.
        rows = rows[part.row_weights[rows] > 0]
    is_wanted = within(in_c, own) & np.isin(in_c - own.start, rows)
    found = in_c[is_wanted] - own.start
    labels = label_rows(part, part.description.row_grid)
    preparation = preparation_of(part, labels, at_chosen=True, row_weights=part.row_weights)
    values = dense(result.C)[is_wanted].astype(double(result.C.dtype))
    return found, preparation.undo(values, found)
