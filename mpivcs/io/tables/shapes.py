"""From tables as they come to a matrix of times by stations.

A *wide* table has a field for each station. A *long* one has a row for each station and time. A
third kind has a row for each station and a field for each time. CSV files, Parquet files and
DataFrames all come here as a `Table`, and so are read alike.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpivcs.errors import InputError, option, warn
from mpivcs.grid.coordinates import Coordinate
from mpivcs.grid.matching import is_same_coordinate
from mpivcs.io.stores.table_options import TableOptions
from mpivcs.io.tables import doubts, long
from mpivcs.io.tables.clocks import Clock, find_times
from mpivcs.io.tables.fields import COLUMN, ROW, Table
from mpivcs.io.tables.roles import (
    find_positions,
    find_station,
    headings_of_times,
    joined_names,
    positions_in,
    station_names,
)
from mpivcs.io.tables.shaped import Request, Shaped, account_of, with_fields
from mpivcs.io.tables.spreading import Entries, as_angles, spread
from mpivcs.matrix.account import TableAccount

_AXES = {"x": "x|points_0|x_m", "y": "y|points_1|y_m", "z": "z|points_2|z_m"}


def shape_tables(tables: list[Table], request: Request) -> Shaped:
    """Work out the layout from the first table, and read all so. Warns of any doubt."""
    options = request.options
    if _needs_headings(request, len(tables)):
        tables = [table.with_places_as_headings() for table in tables]
    first = tables[0]
    station = find_station(tables, options.station) if options.may_guess or options.station else []
    if len(tables) == 1 and (dates := headings_of_times(first, station, options)):
        return _with_row_for_each_station(first, dates, station, request)

    clock = find_times(first, options.time, may_repeat=bool(station))
    if options.may_guess and not clock:
        doubts.warn_of_unread_dates(first)
    seems_long = False
    if clock and (station or request.names):
        shaped, seems_long = _as_long(tables, station, clock, request)
        if shaped:
            return shaped

    _refuse_options_of_long_tables(first, request)
    if station:  # The table is wide after all, so a year that repeats is a feature, not its clock.
        clock = find_times(first, options.time, may_repeat=False)
    if options.may_guess and not seems_long:  # Further warnings would distract from that one.
        _warn_of_wide_layout(tables, clock, options)
    flags = doubts.flag_fields(first) if options.may_guess else []
    doubts.warn_of_flags(first, flags)
    return _as_wide(tables, clock, flags, request)


def _needs_headings(request: Request, table_count: int) -> bool:
    """Whether the options name fields, or have the tables joined by their headings."""
    options = request.options
    names_fields = request.names or options.station or (options.time and options.may_guess)
    return bool(names_fields or options.resample or (options.header and table_count > 1))


def _as_long(
    tables: list[Table], station: list[str], clock: Clock, request: Request
) -> tuple[Shaped | None, bool]:
    """Return the matrices of long tables or of a file for each station, and whether they are such.

    A long table gives None, with a warning, if it does not show which field has the values.
    """
    first, names, options = tables[0], request.names, request.options
    on_rows = long.conditions_on_rows(first, request.conditions)
    taken = long.rows_that_meet(tables, on_rows)
    own_clock = long.required_clock(taken[0], options, may_repeat=True) if on_rows else clock
    if not (station and long.is_long(taken, station, own_clock, request)):
        if not (names and long.share_times(tables, options)):
            return None, False
        station = []  # Only their files tell the stations apart.
    if names:
        fields = long.fields_named(taken, names)
    else:
        doubts.warn_of_numbers_as_labels(first, {*station, *clock.fields})
        fields = long.the_field_of_values(taken, station, clock, options)
    if not fields:
        return None, True
    shaped = long.from_long_tables(taken, station, fields, request)
    return replace(shaped, applied=tuple(on_rows)), True


def _refuse_options_of_long_tables(table: Table, request: Request) -> None:
    if request.options.station:
        raise InputError(
            f"{option('station')} says that {table.label} has a row for each station and time, but "
            f"no field gives the time. Name it with {option('time')}."
        )
    if request.names:
        raise InputError(
            f"{table.label} has a field for each station, and so no variable '{request.names[0]}'. "
            f"If it has a row for each station and time, name their fields with "
            f"{option('station')} and {option('time')}. If its headings were not found, give their "
            f"line with {option('header')}. Otherwise leave out {option('var')}."
        )


def _warn_of_wide_layout(tables: list[Table], clock: Clock | None, options: TableOptions) -> None:
    """Warn of any sign that not every field of numbers is meant as a column."""
    first = tables[0]
    if clock:
        doubts.warn_if_times_repeat(first, clock)
    doubts.warn_of_doubtful_fields(first, clock)
    doubts.warn_of_numbers_as_labels(first, set(clock.fields if clock else ()))
    is_bare = not first.headings and len(tables) > 1 and first.variable.shape[1] > 1
    if clock and is_bare and long.share_times(tables, options):
        warn(
            "The files share their times, and every field of each gives a column. If each file "
            f"is a station, pick its field of values by number, as with {option('var', '1')}."
        )


def stack_tables(tables: list[Table], request: Request) -> Shaped:
    """Each table is one step, with a row for each point."""
    if request.options.resample:
        raise InputError(
            f"{option('stack', True)} makes each file one row, whatever its time. Leave out "
            f"{option('resample')}."
        )
    given = tables
    tables = [table.with_places_as_headings() for table in tables]
    first = tables[0]
    places = {axis: name for axis, pattern in _AXES.items() if (name := first.headed(pattern))}
    layout = "a file for each step, and a row for each point"
    if not request.names:
        if places or find_positions(first):
            warn(
                f"Every field of {first.label} gives columns, even those that look like positions. "
                f"Name the fields of values with {option('var')}."
            )
        account = account_of(first, layout, {"values": first.headings}, "labels")
        # Given `Shaped(account)`, the caller would open the files again without the options.
        return _as_steps(account, given) if request.options.changes_parsing else Shaped(account)
    fields = [first.find(name, "var") for name in request.names]
    places = {axis: name for axis, name in places.items() if name not in fields}
    located = [*places.values(), *find_positions(first).values()]
    for table in tables:
        pairs = (
            (first.field(n).values, table.field(table.find(n, "stack")).values) for n in located
        )
        if table.length != first.length or not all(np.array_equal(*pair) for pair in pairs):
            raise InputError(
                f"{table.label} has other points than {first.label}. Give all the same, in the "
                "same order."
            )
    matrices = {
        name: np.array([long.values_in(t, t.find(name, "var"), request.options) for t in tables])
        for name in fields
    }
    coords = {
        axis: Coordinate((COLUMN,), first.field(name).values) for axis, name in places.items()
    }
    coords |= as_angles(positions_in(first, request.options), COLUMN)
    account = account_of(first, layout, {"position": located, "values": fields}, "left out")
    return replace(Shaped.of(account, first.label, matrices, coords), has_times_down=True)


def _as_steps(account: TableAccount, tables: list[Table]) -> Shaped:
    """All numbers of each table as one step."""
    first = tables[0]
    for table in tables:
        is_alike = table.variable.shape == first.variable.shape and table.headings == first.headings
        if not is_alike or not all(
            is_same_coordinate(name, label, table.labels[name])
            for name, label in first.labels.items()
            if name in table.labels
        ):
            raise InputError(
                f"{table.label} has other points or fields than {first.label}. Give all the same, "
                "in the same order."
            )
    coords = dict(first.labels)
    if first.headings:
        coords["name"] = Coordinate((COLUMN,), np.array(first.headings))
    matrices = {first.variable.name: np.array([table.all_numbers() for table in tables])}
    shaped = Shaped.of(account, first.label, matrices, coords, dims=("step", ROW, COLUMN))
    return replace(shaped, has_times_down=True)


def _as_wide(
    tables: list[Table], clock: Clock | None, flags: list[str], request: Request
) -> Shaped:
    first, options = tables[0], request.options
    time_fields = clock.fields if clock else ()
    not_values = {*time_fields, *flags}
    data = [name for name in first.headings if name not in not_values]
    roles: dict[str, Sequence[str]] = {"time": time_fields}
    if first.headings:
        roles |= {"values": data, "left out": flags}
    else:
        roles["values"] = first.with_places_as_headings().headings
    account = account_of(first, "a field for each column", roles, "labels")
    for table in tables:
        own = [name for name in table.headings if name not in not_values]
        if doubts.warn_of_gap_code(doubts.first_rows(table, own), table.label, options):
            break
    if options.resample and not clock:
        raise InputError(
            f"{option('resample')} needs the times of {first.label}. Name their fields with "
            f"{option('time')}."
        )
    # Given `Shaped(account)`, the caller opens the files again without options. So if those matter,
    # the tables are joined here.
    needs_options = (options.changes_parsing or bool(flags)) and len(tables) > 1
    must_be_joined = needs_options or options.resample or _stations_come_and_go(tables)
    if clock and first.headings and must_be_joined:
        return _from_wide_tables(account, tables, flags, request)
    if needs_options:
        return _one_below_the_other(account, tables, flags)
    time_is_already_a_label = len(time_fields) == 1 and len(data) == len(first.headings)
    if not flags and (not clock or (time_is_already_a_label and not options.time)):
        return Shaped(account)
    if len(tables) > 1:
        return _from_wide_tables(account, tables, flags, request)
    labels = {name: each for name, each in first.labels.items() if name not in time_fields}
    return with_fields(account, first, data, labels | ({"time": clock.times} if clock else {}))


def _stations_come_and_go(tables: list[Table]) -> bool:
    """Whether wide tables share some of their stations, but not all in the same order."""
    distinct_lists = {tuple(table.headings) for table in tables}
    lists_with = Counter(name for headings in distinct_lists for name in set(headings))
    return max(lists_with.values(), default=0) > 1


def _one_below_the_other(account: TableAccount, tables: list[Table], flags: list[str]) -> Shaped:
    first = tables[0]
    for table in tables:
        if table.headings != first.headings or table.variable.shape[1] != first.variable.shape[1]:
            raise InputError(
                f"{table.label} has other fields than {first.label}. Give all the same, in the "
                "same order, or give each a field of times."
            )
    values, coords = np.vstack([each.all_numbers() for each in tables]), {}
    if first.headings:
        is_data = ~np.isin(first.headings, flags)
        values = values[:, is_data]
        coords = {"name": Coordinate((COLUMN,), np.array(first.headings)[is_data])}
    return Shaped.of(account, first.label, {first.variable.name: values}, coords)


def _from_wide_tables(
    account: TableAccount, tables: list[Table], flags: list[str], request: Request
) -> Shaped:
    """They may have other stations, other times, or both."""
    options, found = request.options, []
    for table in tables:
        clock = long.required_clock(table, options, may_repeat=False)
        own_flags = [*flags, *doubts.flag_fields(table)] if flags else []
        doubts.warn_of_flags(table, [name for name in own_flags if name not in flags])
        is_data = ~np.isin(table.headings, [*clock.fields, *own_flags])
        names = np.array(table.headings)[is_data].tolist()
        if not names or len(set(names)) < len(names):
            raise InputError(
                f"Several tables are joined by their headings, so each field of {table.label} "
                "needs its own. Give it one."
            )
        values = options.with_gaps(table.all_numbers()[:, is_data].astype(float).ravel())
        times = replace(clock.times, values=clock.times.values.repeat(len(names)))
        stations = np.tile(np.arange(len(names)), table.length)
        found.append(Entries(table.label, times, stations, names, {"table": values}))
    have_one_heading = len({name for each in found for name in each.names}) == 1
    if have_one_heading and long.share_times(tables, options):  # Only the files tell them apart.
        pairs = zip(found, long.file_names(tables), strict=True)
        found = [replace(each, names=[file_name]) for each, file_name in pairs]
    names = list(dict.fromkeys(name for each in found for name in each.names))
    matrices, coords = spread(found, names, options.resample, request.room)
    return replace(Shaped.of(account, tables[0].label, matrices, coords), has_times_down=True)


def _with_row_for_each_station(
    table: Table, dates: list[str], station: list[str], request: Request
) -> Shaped:
    options = request.options
    if options.resample:
        raise InputError(
            f"{option('resample')} needs a row for each time, but {table.label} has a field for "
            "each. Leave it out, or turn the table."
        )
    roles = {"station": station, "position": [*find_positions(table).values()], "values": dates}
    account = account_of(
        table, "a row for each station, and a field for each time", roles, "others"
    )
    if len(dates) == len(table.headings) and not options.station:
        return Shaped(account)
    labels = {name: each for name, each in table.labels.items() if name not in station}
    if station:
        parts, numbers = station_names(table, station)
        labels["station"] = Coordinate((ROW,), np.array(joined_names(parts))[numbers])
    positions = positions_in(table, options)
    doubts.warn_of_gap_code(doubts.first_rows(table, dates), table.label, options)
    if not request.transposes:
        warn(
            f"{table.label} has a row for each station, and so its dates are the columns. To "
            f"choose among the stations, give {option('transpose', True)}."
        )
    return with_fields(account, table, dates, labels | as_angles(positions, ROW))
