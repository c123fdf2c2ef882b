"""Spreads entries, each of a station at a time, over a matrix of times by stations."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mpivcs.errors import InputError, option, warn
from mpivcs.grid.coordinates import Coordinate
from mpivcs.grid.dates import EPOCH, convert_times, format_dates, has_epoch
from mpivcs.grid.labels import LATITUDE
from mpivcs.grid.positions import EAST, NORTH
from mpivcs.io.tables.fields import COLUMN, ROW
from mpivcs.runtime.resources import format_size

_FEWEST_SHARING = 1.5  # With fewer entries for each time, the stations keep clocks of their own.
_HARMLESS_BYTES = 1 << 28  # A larger matrix is refused if the stations do.
_ROOM_FOR_MATRICES = 0.5  # Of a rank's memory.


@dataclass(frozen=True, eq=False)
class Entries:
    """Of one table: for each entry its time, its station and its value of each variable."""

    label: str
    times: Coordinate
    stations: np.ndarray  # Positions in `names`.
    names: list[str]
    values: dict[str, np.ndarray]
    # Empty, or the latitude and the longitude of each entry.
    positions: dict[str, np.ndarray] = field(default_factory=dict)
    # What to say if some entries, given by their numbers, are for one station and time.
    explain_clash: Callable[[np.ndarray], str] = lambda _: ""


def spread(
    tables: list[Entries], names: list[str], step: float | None, room: float
) -> tuple[dict[str, np.ndarray], dict[str, Coordinate]]:
    """Return a matrix for each variable, and their coordinates.

    There is a row for each time that occurs, in order, and a column for each of the `names`. With a
    `step` in seconds, values are averaged within steps of that length. `room` is in bytes.
    """
    times, attrs = _common_times(tables, step)
    steps = np.unique(np.concatenate(times))
    variables = dict.fromkeys(name for each in tables for name in each.values)
    shape = len(steps), len(names)
    _check_size(tables, shape, len(variables) * (2 if step else 1), room)
    matrices = {name: np.full(shape, 0.0 if step else np.nan) for name in variables}
    counts = {name: np.zeros(shape) for name in variables if step}
    angles = dict.fromkeys(angle for each in tables for angle in each.positions)
    positions = {angle: np.full(len(names), np.nan) for angle in angles}
    column_of = {name: column for column, name in enumerate(names)}
    for each, own in zip(tables, times, strict=True):
        rows = np.searchsorted(steps, own)
        columns = np.array([column_of[name] for name in each.names], int)[each.stations]
        cells = rows * len(names) + columns
        for name, values in each.values.items():
            is_there = ~np.isnan(values)
            if step:
                np.add.at(matrices[name].reshape(-1), cells[is_there], values[is_there])
                np.add.at(counts[name].reshape(-1), cells[is_there], 1.0)
            elif (clash := _enter(matrices[name].reshape(-1), cells, values)) is not None:
                when = format_dates(own[clash], attrs) or [f"{own[clash]:g}"]
                raise InputError(
                    f"{each.label} has two different values for '{names[columns[clash]]}' at "
                    f"{when[0]}. {each.explain_clash(np.flatnonzero(cells == cells[clash]))}If "
                    f"the clocks were put back then, give the times in UTC. If further fields "
                    f"tell the time, name all with {option('time')}. To average such values, "
                    f"give {option('resample')}."
                )
        for angle, values in each.positions.items():  # A station that has moved gets its last one.
            known = np.flatnonzero(~np.isnan(values))
            known = known[np.argsort(rows[known], kind="stable")]
            positions[angle][columns[known]] = values[known]
    for name, count in counts.items():
        count[count == 0] = np.nan
        matrices[name] /= count
    return matrices, {
        "time": Coordinate((ROW,), steps, attrs),
        "name": Coordinate((COLUMN,), np.array(names)),
        **as_angles(positions, COLUMN),
    }


def as_angles(positions: dict[str, np.ndarray], dim: str) -> dict[str, Coordinate]:
    return {
        angle: Coordinate((dim,), values, dict(NORTH if angle == LATITUDE else EAST))
        for angle, values in sorted(positions.items())
    }


def _common_times(tables: list[Entries], step: float | None) -> tuple[list[np.ndarray], dict]:
    """Those of each table in the first one's units. With a `step`, each is rounded down."""
    attrs = tables[0].times.attrs
    if step and not has_epoch(attrs):
        raise InputError(
            f"{option('resample')} needs dates, but the times of {tables[0].label} are plain "
            f"numbers. Name the fields of its dates with {option('time')}."
        )
    attrs = attrs | {"units": EPOCH} if step else attrs
    times = []
    for each in tables:
        own = convert_times(each.times.values, each.times.attrs, attrs)
        if own is None or np.isnan(own.astype(float)).any():
            raise InputError(f"Some times in {each.label} are missing, or unlike the others.")
        times.append(own // step * step if step else own)
    return times, attrs


def _check_size(tables: list[Entries], shape: tuple[int, int], copies: int, room: float) -> None:
    size = 8 * copies * math.prod(shape)
    entries = sum(len(each.stations) for each in tables)
    share_no_times = shape[1] > 2 and entries < _FEWEST_SHARING * shape[0]
    text = f"{tables[0].label} spreads to {shape[0]} times by {shape[1]} stations"
    if share_no_times:
        text += ", which share hardly any times"
    rounding = f"To bring them to common times, give a step such as {option('resample', '1h')}."
    if size > _ROOM_FOR_MATRICES * room or (share_no_times and size > _HARMLESS_BYTES):
        raise InputError(
            f"{text}. That would take {format_size(size)} on each rank. {rounding} If they have "
            "those already, use fewer ranks on a node, or convert the table to NetCDF."
        )
    if share_no_times:
        warn(f"{text}. {rounding}")


def _enter(matrix: np.ndarray, cells: np.ndarray, values: np.ndarray) -> int | None:
    """Writes all values but NaN. Returns the position of one whose cell gets another too."""
    there = np.flatnonzero(~np.isnan(values))
    cells, values = cells[there], values[there]
    earlier = matrix[cells]
    matrix[cells] = values
    differs = (matrix[cells] != values) | (~np.isnan(earlier) & (earlier != values))
    return int(there[differs.argmax()]) if differs.any() else None
