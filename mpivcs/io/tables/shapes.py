"""From tables as they come to a matrix of times by stations.

A *wide* table has a field for each station. A *long* one has a row for each station and time. A
third kind has a row for each station and a field for each time. CSV files, Parquet files and
DataFrames all come here as a `Table`, and so are read alike.
"""

import os
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mpivcs.errors import InputError, option, warn
from mpivcs.grid.coordinates import Coordinate
from mpivcs.grid.dates import convert_times, format_dates
from mpivcs.grid.labels import LATITUDE
from mpivcs.grid.positions import EAST, NORTH
from mpivcs.io.boxes import Box
from mpivcs.io.name_order import natural_key
from mpivcs.io.stores.base import Variable
from mpivcs.io.stores.loaded import LoadedStore
from mpivcs.io.stores.table_options import TableOptions
from mpivcs.io.tables.cells import NO_FIELD, is_id_heading
from mpivcs.io.tables.doubts import (
    first_rows,
    warn_if_times_repeat,
    warn_of_doubtful_fields,
    warn_of_gap_code,
    warn_of_unread_dates,
)
from mpivcs.io.tables.fields import (
    COLUMN,
    ROW,
    Clock,
    Table,
    find_positions,
    find_station,
    find_times,
    headings_of_times,
    positions_in,
    station_names,
)


@dataclass(frozen=True, eq=False)
class Shaped:
    """Variables on the dimensions "row" and "column", with their coordinates."""

    store: LoadedStore
    variables: list[Variable]
    has_times_down: bool = False  # Whether it was turned so, whatever the table's own layout.


def shape_tables(
    tables: list[Table], names: list[str], options: TableOptions, transposes: bool
) -> Shaped | None:
    """None if they are wide tables whose fields of numbers are all data. Warns of any doubt.

    `names` are the variables that the user asks for, which are fields of a long table.
    """
    first = tables[0]
    may_guess = options.time != (NO_FIELD,)
    station = find_station(tables, options.station) if may_guess or options.station else None
    if len(tables) == 1 and (dates := headings_of_times(first, station, options)):
        return _with_row_for_each_station(first, dates, station, options, transposes)
    clock = find_times(first, options.time, may_repeat=station is not None)
    if may_guess and not clock:
        warn_of_unread_dates(first)
    has_warned = False  # Further warnings would only distract from the first.
    if station and clock and _is_long(tables, station, clock, names, options):
        fields = [first.find(name, "var") for name in names]
        if fields := fields or _the_field_of_values(tables, station, clock, options):
            return _from_long_tables(tables, station, fields, options)
        has_warned = True
    if options.station:
        raise InputError(
            f"{option('station')} says that {first.label} has a row for each station and time, but "
            f"no field gives the time. Name it with {option('time')}."
        )
    if names and clock and _share_times(tables, options):
        return _from_long_tables(tables, None, [first.find(n, "var") for n in names], options)
    if names:
        raise InputError(
            f"{first.label} has a field for each station, and so no variable '{names[0]}'. If it "
            f"has a row for each station and time, name their fields with {option('station')} and "
            f"{option('time')}. Otherwise leave out {option('var')}."
        )
    if station:  # The table is wide after all, so a year that repeats is a feature, not its clock.
        clock = find_times(first, options.time, may_repeat=False)
    if may_guess and not has_warned:
        if clock:
            warn_if_times_repeat(first, clock)
        warn_of_doubtful_fields(first, clock)
    return _as_wide(tables, clock, options)


def _as_wide(tables: list[Table], clock: Clock | None, options: TableOptions) -> Shaped | None:
    first = tables[0]
    time_fields = clock.fields if clock else ()
    data = [name for name in first.headings if name not in time_fields]
    for table in tables:
        own = [name for name in table.headings if name not in time_fields]
        if warn_of_gap_code(first_rows(table, own), table.label, options):
            break
    # The route of all other formats opens each file anew, without the options for tables.
    needs_options = bool(options.gap_words) and len(tables) > 1
    if clock and first.headings and (needs_options or _stations_come_and_go(tables)):
        return _from_wide_tables(tables, options)
    if needs_options:
        return _one_below_the_other(tables)
    time_is_already_a_label = len(time_fields) == 1 and len(data) == len(first.headings)
    if not clock or (time_is_already_a_label and not options.time):
        return None
    if len(tables) > 1:
        return _from_wide_tables(tables, options)
    labels = {name: each for name, each in first.labels.items() if name not in time_fields}
    return _with_fields(first, data, labels | {"time": clock.times})


def _stations_come_and_go(tables: list[Table]) -> bool:
    """Whether wide tables share some of their stations, but not all in the same order."""
    distinct_lists = {tuple(table.headings) for table in tables}
    lists_with = Counter(name for headings in distinct_lists for name in set(headings))
    return max(lists_with.values(), default=0) > 1


def _share_times(tables: list[Table], options: TableOptions) -> bool:
    """Whether they overlap by more than stretches of one record might, at their ends."""
    clocks = (_clock_like_the_first(table, options, may_repeat=True) for table in tables)
    times = np.concatenate([np.unique(clock.times.values) for clock in clocks])
    return len(times) - len(np.unique(times)) >= len(tables)


def _one_below_the_other(tables: list[Table]) -> Shaped:
    first = tables[0]
    width = first.variable.shape[1]
    for table in tables:
        if table.headings != first.headings or table.variable.shape[1] != width:
            raise InputError(
                f"{table.label} has other fields than {first.label}. Give all the same, in the "
                "same order, or give each a field of times."
            )
    values = np.vstack([each.numbers[slice(0, each.length), slice(0, width)] for each in tables])
    coords = {"name": Coordinate((COLUMN,), np.array(first.headings))} if first.headings else {}
    return _stored(first.label, {first.variable.name: values}, coords)


def _is_long(
    tables: list[Table], station: str, clock: Clock, names: list[str], options: TableOptions
) -> bool:
    """Whether each row holds one station's values at one time."""
    first = tables[0]
    if options.station:
        return True
    stations = _numbered(first.field(station).values)
    steps = _numbered(clock.times.values)
    station_count = stations.max(initial=0) + 1
    if station_count == 1:
        if _has_file_for_each_station(tables, station):
            return True
        # A constant text in files for the same times is a unit or a flag, unless it is an id.
        return bool(names) and (is_id_heading(station) or not _share_times(tables, options))
    if names:  # That suggests a long table. But if no time repeats, the text is only a flag.
        return clock.has_repeats
    pair_count = len(np.unique(stations * first.length + steps))
    if not steps.any() and pair_count == first.length:  # A file for each time.
        return True
    stations_recur = 2 * station_count <= first.length
    pairs_are_mostly_distinct = 2 * pair_count > first.length
    return clock.has_repeats and stations_recur and pairs_are_mostly_distinct


def _numbered(values: np.ndarray) -> np.ndarray:
    """For each value, its position among the distinct ones."""
    return np.unique(values, return_inverse=True)[1]


def _has_file_for_each_station(tables: list[Table], station: str) -> bool:
    names = [each.field(station).values for each in tables if _has(each, station) and each.length]
    is_one_in_each = all((own == own[0]).all() for own in names)
    return is_one_in_each and len({own[0] for own in names}) > 1


def _the_field_of_values(
    tables: list[Table], station: str, clock: Clock, options: TableOptions
) -> list[str]:
    """Of a long table, if it has only one. Else none, with a warning, or an error."""
    first = tables[0]
    settled = {station, *clock.fields, *find_positions(first).values()}
    fields = [name for name in first.headings if name not in settled]

    def varies(name: str) -> bool:
        return any(
            _varies_at_a_station(each.field(name).values, _numbered(each.field(station).values))
            for each in tables
            if name in each.headings and _has(each, station)
        )

    fields = list(filter(varies, fields)) or fields
    if len(fields) == 1:
        return fields
    text = (
        f"{first.label} has a row for each '{station}' and time, and {len(fields)} fields of "
        f"numbers: {', '.join(fields[:5])}. Name that of the values, as with "
        f"{option('var', ''.join(fields[:1]))}, or several if each is a measured quantity."
    )
    if options.station or not fields or _has_file_for_each_station(tables, station):
        raise InputError(text)
    warn(f"{text} It is read as it stands, with each field as a column.")
    return []


def _has(table: Table, name: str) -> bool:
    return name in table.labels or name in table.headings


def _varies_at_a_station(values: np.ndarray, stations: np.ndarray) -> bool:
    """A station's height or position does not."""
    is_known = ~np.isnan(values)
    values, stations = values[is_known], stations[is_known]
    one_of_each = np.zeros(stations.max(initial=0) + 1)
    one_of_each[stations] = values
    return bool((values != one_of_each[stations]).any())


@dataclass(frozen=True, eq=False)
class _Records:
    """Of one table: for each entry its time, its station and its value of each variable."""

    label: str
    times: Coordinate
    stations: np.ndarray  # Positions in `names`.
    names: list[str]
    values: dict[str, np.ndarray]
    positions: dict[str, np.ndarray]  # Empty, or the latitude and the longitude of each entry.


def _clock_like_the_first(table: Table, options: TableOptions, may_repeat: bool) -> Clock:
    if clock := find_times(table, options.time, may_repeat):
        return clock
    raise InputError(f"{table.label} lacks the times that the first table has. Give all alike.")


def _from_long_tables(
    tables: list[Table], station: str | None, fields: list[str], options: TableOptions
) -> Shaped:
    """Without a field for the `station`, each table is one station, with the name of its file."""
    records = []
    for table, file_name in zip(tables, _file_names(tables), strict=True):
        clock = _clock_like_the_first(table, options, may_repeat=True)
        if station:
            labels = station_names(table, table.find(station, "station"))
        else:
            labels = np.full(table.length, file_name)
        names, numbers = np.unique(labels, return_inverse=True)
        values = {name: table.field(table.find(name, "var")) for name in fields}
        if texts := [name for name, field in values.items() if not field.is_numeric]:
            raise InputError(
                f"'{texts[0]}' in {table.label} holds text. If a word marks its gaps, name that "
                f"with {option('missing_value')}."
            )
        positions = positions_in(table, options)
        # A code for a gap must not clash with a value for the same station and time.
        own = {name: options.with_gaps(field.values) for name, field in values.items()}
        records.append(_Records(table.label, clock.times, numbers, names.tolist(), own, positions))
    all_names = {name for each in records for name in each.names}
    shaped = _tabulated(records, sorted(all_names, key=natural_key))
    for variable in shaped.variables:
        warn_of_gap_code(shaped.store.values_of(variable.name), tables[0].label, options)
    return shaped


def _from_wide_tables(tables: list[Table], options: TableOptions) -> Shaped:
    """They may have other stations, other times, or both."""
    records = []
    for table in tables:
        clock = _clock_like_the_first(table, options, may_repeat=False)
        names = [name for name in table.headings if name not in clock.fields]
        if not names or len(set(names)) < len(names):
            raise InputError(
                f"Several tables are joined by their headings, so each field of {table.label} "
                "needs its own. Give it one."
            )
        values = np.concatenate([table.field(name).values for name in names])
        values = options.with_gaps(values)
        times = replace(clock.times, values=np.tile(clock.times.values, len(names)))
        stations = np.arange(len(names)).repeat(table.length)
        records.append(_Records(table.label, times, stations, names, {"table": values}, {}))
    have_one_heading = len({name for each in records for name in each.names}) == 1
    if have_one_heading and _share_times(tables, options):  # Only the files tell stations apart.
        pairs = zip(records, _file_names(tables), strict=True)
        records = [replace(each, names=[file_name]) for each, file_name in pairs]
    return _tabulated(records, list(dict.fromkeys(n for each in records for n in each.names)))


def _file_names(tables: list[Table]) -> list[str]:
    """Without the suffixes, and without the folders that all share."""
    paths = [Path(table.label.strip("'")).absolute() for table in tables]
    shared = os.path.commonpath([path.parent for path in paths])
    return [str(path.relative_to(shared).with_suffix("")) for path in paths]


def _tabulated(records: list[_Records], names: list[str]) -> Shaped:
    """With a row for each time that occurs, in order, and a column for each of the `names`."""
    attrs = records[0].times.attrs
    times = []
    for each in records:
        own = convert_times(each.times.values, each.times.attrs, attrs)
        if own is None or np.isnan(own.astype(float)).any():
            raise InputError(f"Some times in {each.label} are missing, or unlike the others.")
        times.append(own)
    steps = np.unique(np.concatenate(times))
    column_of = {name: column for column, name in enumerate(names)}
    matrices = {name: np.full((len(steps), len(names)), np.nan) for name in records[0].values}
    positions = {angle: np.full(len(names), np.nan) for angle in records[0].positions}
    for each, own in zip(records, times, strict=True):
        rows = np.searchsorted(steps, own)
        columns = np.array([column_of[name] for name in each.names], int)[each.stations]
        for name, values in each.values.items():
            clash = _enter(matrices[name], rows, columns, values)
            if clash is not None:
                when = format_dates(own[clash], attrs) or [f"{own[clash]:g}"]
                raise InputError(
                    f"{each.label} has two different values for '{names[columns[clash]]}' at "
                    f"{when[0]}. Keep the rows of one quantity only, or name all the fields of the "
                    f"time with {option('time')}."
                )
        # A station that has moved gets its last position.
        for angle in positions.keys() & each.positions.keys():
            known = np.flatnonzero(~np.isnan(each.positions[angle]))
            known = known[np.argsort(rows[known], kind="stable")]
            positions[angle][columns[known]] = each.positions[angle][known]
    coords = {
        "time": Coordinate((ROW,), steps, attrs),
        "name": Coordinate((COLUMN,), np.array(names)),
        **_as_angles(positions, COLUMN),
    }
    return replace(_stored(records[0].label, matrices, coords), has_times_down=True)


def _enter(matrix: np.ndarray, rows: Any, columns: Any, values: np.ndarray) -> int | None:
    """Writes all values but NaN. Returns the position of one whose cell gets another too."""
    there = np.flatnonzero(~np.isnan(values))
    where = rows[there], columns[there]
    earlier = matrix[where]
    matrix[where] = values[there]
    differs = (matrix[where] != values[there]) | (~np.isnan(earlier) & (earlier != values[there]))
    return int(there[differs.argmax()]) if differs.any() else None


def _with_row_for_each_station(
    table: Table, dates: list[str], station: str | None, options: TableOptions, transposes: bool
) -> Shaped | None:
    if len(dates) == len(table.headings) and not options.station:
        return None
    labels = dict(table.labels)
    if station:
        labels.pop(station, None)
        labels["station"] = Coordinate((ROW,), station_names(table, station))
    positions = positions_in(table, options)
    warn_of_gap_code(first_rows(table, dates), table.label, options)
    if not transposes:
        warn(
            f"{table.label} has a row for each station, and so its dates are the columns. To "
            f"choose among the stations, give {option('transpose', True)}."
        )
    return _with_fields(table, dates, labels | _as_angles(positions, ROW))


def _as_angles(positions: dict[str, np.ndarray], dim: str) -> dict[str, Coordinate]:
    return {
        angle: Coordinate((dim,), values, dict(NORTH if angle == LATITUDE else EAST))
        for angle, values in sorted(positions.items())
    }


def _with_fields(table: Table, data: list[str], labels: dict[str, Coordinate]) -> Shaped:
    """The table as it stands, with only these fields as its columns. It reads none of them."""
    if not data:
        raise InputError(f"{table.label} has no field of numbers besides its times.")
    places = [place for place, name in enumerate(table.headings) if name in data]
    coords = labels | {"name": Coordinate((COLUMN,), np.array(data))}
    numbers = _SomeFields(table, places)
    return _stored(table.label, {table.variable.name: numbers}, coords)


def _stored(label: str, matrices: dict[str, Any], coords: dict[str, Coordinate]) -> Shaped:
    store = LoadedStore()
    store.label = label
    variables = []
    for name, values in matrices.items():
        attrs = {"coordinates": " ".join(coords)}
        variables.append(Variable(name, (ROW, COLUMN), values.shape, values.dtype, attrs))
        store.add(variables[-1], values)
    for name, coordinate in coords.items():
        store.add_coordinate(name, coordinate)
    return Shaped(store, variables)


class _SomeFields:
    """Those of a table's fields of numbers that lie at ascending places."""

    def __init__(self, table: Table, places: list[int]) -> None:
        self._numbers = table.numbers
        self._places = np.array(places, int)
        self.shape = table.length, len(places)
        self.dtype = table.variable.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        rows, columns = box
        wanted = self._places[columns]
        covered = self._numbers[rows, slice(int(wanted[0]), int(wanted[-1]) + 1)]
        return np.asarray(covered)[:, wanted - wanted[0]]
