"""Long tables, which have a row for each station and time, and files of one station each."""

import os
import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from mpivcs.errors import InputError, option, warn
from mpivcs.grid.coordinates import Coordinate, Grid
from mpivcs.grid.meanings import angle_doubt, is_angle, names_flag
from mpivcs.grid.subsets import Conditions, EmptySubset, find_subset, sel_option
from mpivcs.io.name_order import natural_key
from mpivcs.io.stores.table_options import TableOptions, plain_heading
from mpivcs.io.tables.cells import is_field_of_ids, is_id_heading
from mpivcs.io.tables.clocks import Clock, find_times
from mpivcs.io.tables.doubts import (
    as_typed,
    warn_of_gap_code,
    warn_of_lone_rows,
    warn_of_other_keys,
)
from mpivcs.io.tables.fields import COLUMN, ROW, Table
from mpivcs.io.tables.layout import OTHER_LAYOUTS
from mpivcs.io.tables.roles import find_positions, joined_names, positions_in, station_names
from mpivcs.io.tables.shaped import Request, Shaped, account_of
from mpivcs.io.tables.spreading import Entries, spread
from mpivcs.io.tables.stations import angle_named

_MONTH = re.compile(r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}")


def conditions_on_rows(table: Table, conditions: Conditions) -> Conditions:
    """Return those on fields that are no coordinates of the matrix, and so must be met first."""
    return {
        name: wanted
        for name, wanted in conditions.items()
        if table.lookup(name) not in (None, "time", "row_name") and not angle_named(name)
    }


def rows_that_meet(tables: list[Table], conditions: Conditions) -> list[Table]:
    """Return the tables that have any such rows, with only those."""
    if not conditions:
        return tables
    found, empty = [], None
    for table in tables:
        fields = {name: table.field(table.find(name, "sel")) for name in conditions}
        try:
            subset = find_subset(conditions, [Grid((ROW,), (table.length,), fields)])
            found.append(table.take(subset.picks[ROW]))
        except EmptySubset as error:
            empty = error
    if empty and not found:
        raise empty
    return found


def is_long(tables: list[Table], station: list[str], clock: Clock, request: Request) -> bool:
    """Whether each row holds one station's values at one time."""
    first, names, options = tables[0], request.names, request.options
    if options.station:
        return True
    distinct, stations = first.distinct_and_codes(station[0])
    if len(distinct) <= 1:
        if _has_file_for_each_station(tables, station[0]):
            return True
        # A constant text in files for the same times is a unit or a flag, unless it is an id.
        return bool(names) and (is_id_heading(station[0]) or not share_times(tables, options))
    stations_recur = 2 * len(distinct) <= first.length
    has_one_value = bool(names) or len(_possible_values(first, station, clock)) == 1
    if is_field_of_ids(station[0]) and stations_recur and has_one_value:
        return True
    if names:  # That suggests a long table. But if no time repeats, the text is only a flag.
        return clock.has_repeats
    steps = np.unique(clock.times.values, return_inverse=True)[1]
    pair_count = len(np.unique(stations * first.length + steps))
    if not steps.any() and pair_count == first.length:  # A file for each time.
        return True
    pairs_are_mostly_distinct = 2 * pair_count > first.length
    return clock.has_repeats and stations_recur and pairs_are_mostly_distinct


def share_times(tables: list[Table], options: TableOptions) -> bool:
    """Whether they overlap by more than stretches of one record might, at their ends."""
    times = np.zeros(0)
    overlap = 0
    for table in tables:
        own = np.unique(required_clock(table, options, may_repeat=True).times.values)
        both = np.union1d(times, own)
        overlap, times = overlap + len(times) + len(own) - len(both), both
        if overlap >= len(tables):  # Stretches that meet share one time at each joint.
            return True
    return False


def required_clock(table: Table, options: TableOptions, may_repeat: bool) -> Clock:
    if clock := find_times(table, options.time, may_repeat):
        return clock
    raise InputError(f"{table.label} lacks the times that the first table has. Give all alike.")


def file_names(tables: list[Table]) -> list[str]:
    """Without the suffixes, and without the folders that all share."""
    paths = [Path(table.label.strip("'")).absolute() for table in tables]
    shared = os.path.commonpath([path.parent for path in paths])
    return [str(path.relative_to(shared).with_suffix("")) for path in paths]


def fields_named(tables: list[Table], names: list[str]) -> list[str]:
    """Return each as it is called in the first table that has it."""
    having = (next((t for t in tables if t.lookup(name)), tables[0]) for name in names)
    return [table.find(name, "var") for table, name in zip(having, names, strict=True)]


def the_field_of_values(
    tables: list[Table], station: list[str], clock: Clock, options: TableOptions
) -> list[str]:
    """Of a long table, if it has only one. Else none, with a warning, or an error."""
    first = tables[0]
    fields = _possible_values(first, station, clock)
    if sum(bool(_MONTH.fullmatch(plain_heading(name))) for name in fields) >= 12:
        raise InputError(
            f"{first.label} has a field for each month, and so is no plain table of times. "
            f"{OTHER_LAYOUTS}"
        )

    def varies(name: str) -> bool:
        return any(
            _varies_at_a_station(each.field(name).values, each.distinct_and_codes(station[0])[1])
            for each in tables
            if name in each.headings and each.lookup(station[0]) == station[0]
        )

    if len(fields) > 1:
        fields = list(filter(varies, fields)) or fields
    if len(fields) == 1:
        return fields
    text = (
        f"{first.label} has a row for each '{first.heading_of(station[0])}' and time, and "
        f"{len(fields)} fields of numbers: {', '.join(fields[:5])}. Name that of the values, as "
        f"with {option('var', ''.join(fields[:1]))}, or several if each is a measured quantity."
    )
    if options.station or not fields or _has_file_for_each_station(tables, station[0]):
        raise InputError(text)
    warn(f"{text} It is read as it stands, with each field as a column.")
    return []


def from_long_tables(
    tables: list[Table], station: list[str], fields: list[str], request: Request
) -> Shaped:
    """Without a field for the `station`, each table is one station, with the name of its file."""
    options = request.options
    found, lacking = [], []
    parts_of_names: dict[str, tuple[str, ...]] = {}
    for table, file_name in zip(tables, file_names(tables), strict=True):
        clock = required_clock(table, options, may_repeat=True)
        own_station = [table.find(name, "station") for name in station]
        own_fields = {name: own for name in fields if (own := table.lookup(name))}
        if not (own_fields or request.names):  # Each file may have a heading of its own.
            others = _possible_values(table, own_station, clock)
            if len(others) == 1 and others[0] not in tables[0].headings:
                own_fields = {fields[0]: others[0]}
                warn(f"The files head their values differently, yet all are read as '{fields[0]}'.")
        lacking += [(table.label, name) for name in fields if name not in own_fields]
        if not own_fields:
            continue
        values = {name: values_in(table, own, options) for name, own in own_fields.items()}
        parts, numbers = station_names(table, own_station)
        names = joined_names(parts) if station else [file_name]
        parts_of_names |= zip(names, zip(*parts.values(), strict=True), strict=False)
        explain = partial(_explain_clash, table, own_station, {*clock.fields, *own_fields.values()})
        positions = positions_in(table, options)
        found.append(Entries(table.label, clock.times, numbers, names, values, positions, explain))
        if len(found) == 1:
            roles = {
                "time": clock.fields,
                "station": own_station,
                "position": [*find_positions(table).values()],
                "values": [*own_fields.values()],
            }
            layout = "a row for each station and time" if station else "a file for each station"
            account = account_of(table, layout, roles, "left out")
    if lacking:
        warn(
            f"{len(dict(lacking))} file(s) lack a field of values, and so give none of it, such as "
            f"{lacking[0][0]} with no '{lacking[0][1]}'."
        )
    names = sorted({name for each in found for name in each.names}, key=natural_key)
    warn_of_lone_rows(found)
    matrices, coords = spread(found, names, options.resample, request.room)
    if len(station) > 1:  # A list of positions may know just one of these fields.
        for place, field in enumerate(station):
            part = np.array([parts_of_names[name][place] for name in names])
            coords.setdefault(plain_heading(field), Coordinate((COLUMN,), part))
    _warn_of_doubtful_values(tables, station, fields, request)
    for matrix in matrices.values():
        warn_of_gap_code(matrix, tables[0].label, options)
    matrices = {name: matrices[name] for name in fields}
    return replace(Shaped.of(account, found[0].label, matrices, coords), has_times_down=True)


def _warn_of_doubtful_values(
    tables: list[Table], station: list[str], fields: list[str], request: Request
) -> None:
    """Warn if the values are not all of one kind, or are angles."""
    selected_by = [tables[0].lookup(name) or "" for name in request.conditions]
    warn_of_other_keys(tables, {*station, *fields, *selected_by})
    for name in fields:
        if is_angle(name, {}):
            warn(angle_doubt(name))


def values_in(table: Table, name: str, options: TableOptions) -> np.ndarray:
    field = table.field(name)
    if not field.is_numeric or field.attrs:
        raise InputError(
            f"'{table.heading_of(name)}' in {table.label} holds text or times. Fields are numbered "
            f"from 0. If a word marks its gaps, name that with {option('missing_value')}."
        )
    return options.with_gaps(field.values)  # So that a code for a gap does not clash with a value.


def _possible_values(table: Table, station: list[str], clock: Clock) -> list[str]:
    settled = {*station, *clock.fields, *find_positions(table).values()}
    fields = [name for name in table.headings if name not in settled]
    return [name for name in fields if not names_flag(name)] or fields


def _explain_clash(table: Table, station: list[str], settled: set[str], rows: np.ndarray) -> str:
    """Names the field that was taken for the station, and one in which these rows differ."""
    taken = ",".join(map(table.heading_of, station))
    text = f"The field '{taken}' is taken for the station. If it is not, give {option('station')}. "
    text = text if station else ""
    for name in (*table.labels, *table.headings):
        values = list(dict.fromkeys(map(as_typed, table.field(name).values[rows].tolist())))
        is_key = name not in settled and len(table.distinct_and_codes(name)[0]) < table.length / 4
        if is_key and len(values) > 1:
            heading = table.heading_of(name)
            both = option("station", ",".join(filter(None, [taken, heading])))
            return (
                f"{text}Those rows differ in '{heading}'. Keep the rows of one quantity, as with "
                f"{sel_option(heading, values[0])}, or tell them apart with {both}. "
            )
    return text


def _has_file_for_each_station(tables: list[Table], station: str) -> bool:
    names = [
        each.distinct_and_codes(station)[0] for each in tables if each.lookup(station) == station
    ]
    return all(len(own) <= 1 for own in names) and len({n for own in names for n in own}) > 1


def _varies_at_a_station(values: np.ndarray, stations: np.ndarray) -> bool:
    """A station's height or position does not."""
    is_known = ~np.isnan(values)
    values, stations = values[is_known], stations[is_known]
    one_of_each = np.zeros(stations.max(initial=0) + 1)
    one_of_each[stations] = values
    return bool((values != one_of_each[stations]).any())
