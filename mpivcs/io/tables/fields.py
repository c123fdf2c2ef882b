"""A table as its fields, whatever it came from; and which fields tell the time, station or place.

Text and dates label a table's rows from the start. Any field of numbers counts as data, unless the
user names it, or both its heading and its values show that it is something else.
"""

import re
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any

import numpy as np

from mpivcs.errors import InputError, option, suggestion
from mpivcs.grid.coordinates import Coordinate, Grid
from mpivcs.grid.dates import EPOCH, has_epoch
from mpivcs.grid.labels import LATITUDE, find_clock
from mpivcs.grid.positions import within_180
from mpivcs.grid.written_dates import (
    LIKELY_YEARS,
    as_dates,
    dates_from_parts,
    first_false_date,
    looks_like_date,
    parse_dates,
    with_century,
)
from mpivcs.io.stores.base import Variable
from mpivcs.io.stores.loaded import LoadedStore
from mpivcs.io.stores.table_options import TableOptions, plain_heading
from mpivcs.io.tables.cells import NO_FIELD, is_id_heading, is_time_heading
from mpivcs.io.tables.stations import angle_named, refuse_south_or_west

ROW, COLUMN = "row", "column"  # The dimensions of every table.

_PARTS = {
    "year": "year|yr|yy|yyyy|jahr",
    "month": "month|mon|mo|mm|monat",
    "day": "day|dy|dd|tag",
    "dayofyear": "doy|dayofyear|day_of_year|yday",
    "hour": "hour|hr|hh|stunde",
    "minute": "minute|min|mi|mn",
    "second": "second|sec|ss",
}
_IN_ORDER = ("year", "month", "day", "hour", "minute", "second")
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_OTHER_PERIOD = re.compile(r"quarter|qtr|season|week|wk|kw|pentad|dekad")
_STAMP = re.compile(r".*(yyyymm|datum|date|fecha|zeit|time).*")
_TIME_OF_DAY = re.compile(r"(\d\d?):(\d\d)(?::(\d\d))?")


@dataclass(frozen=True, eq=False)
class Table:
    label: str  # How messages name it.
    variable: Variable  # Its fields of numbers, as rows × fields.
    numbers: Any  # Their values, which can be sliced.
    headings: list[str]  # Theirs; empty if it has none.
    labels: dict[str, Coordinate]  # The other fields.

    @classmethod
    def of(cls, store: LoadedStore, variable: Variable) -> "Table":
        along: dict[str, dict[str, Coordinate]] = {dim: {} for dim in variable.dims}
        for each in store.variables():
            if len(each.dims) == 1:
                values = np.asarray(store.values_of(each.name))
                along[each.dims[0]][each.name] = Coordinate((ROW,), values, dict(each.attrs))
        labels, above = (along[dim] for dim in variable.dims)  # Beside the rows; above the fields.
        texts = [each.values.tolist() for each in above.values() if not each.is_numeric]
        headings = texts[0] if len(texts) == len(above) == 1 else []
        return cls(store.label, variable, store.values_of(variable.name), headings, labels)

    @property
    def length(self) -> int:
        return self.variable.shape[0]

    def field(self, name: str) -> Coordinate:
        if name in self.labels:
            return self.labels[name]
        place = self.headings.index(name)
        values = self.numbers[slice(0, self.length), slice(place, place + 1)]
        return Coordinate((ROW,), np.asarray(values, float).ravel())

    def find(self, wanted: str, keyword: str) -> str:
        """The field that the option `keyword` names, in upper or lower case. It must be there."""
        known = self._fields_by_heading()
        plain = {plain_heading(heading): name for heading, name in known.items()}
        if found := known.get(wanted) or plain.get(plain_heading(wanted)):
            return found
        if not known:
            raise InputError(f"{option(keyword)} needs headings in {self.label}. Give it those.")
        raise InputError(
            f"{option(keyword)} names '{wanted}', but {self.label} has no such field."
            f"{suggestion(wanted, known)} It has: {', '.join(list(known)[:12])}."
        )

    def _fields_by_heading(self) -> dict[str, str]:
        """The readers rename two labels: that of the dates to "time", and "name" to "row_name"."""
        known = {"name": "row_name"} if "row_name" in self.labels else {}
        known |= {name: name for name in (*self.headings, *self.labels)}
        return known | {
            str(c.attrs["long_name"]): n for n, c in self.labels.items() if "long_name" in c.attrs
        }

    def headed(self, pattern: str) -> str | None:
        """The first field of numbers whose heading matches."""
        return next((h for h in self.headings if re.fullmatch(pattern, plain_heading(h))), None)


@dataclass(frozen=True, eq=False)
class Clock:
    """The time of each row."""

    times: Coordinate
    fields: tuple[str, ...]  # Those that it was made from.

    @property
    def has_repeats(self) -> bool:
        return len(np.unique(self.times.values)) < len(self.times.values)


def find_times(table: Table, named: tuple[str, ...], may_repeat: bool) -> Clock | None:
    """From the `named` fields, or else from those that plainly are the time.

    `may_repeat` says that the table may be long, so that its times need not increase.
    """
    if named and named != (NO_FIELD,):
        return _named_clock(table, tuple(dict.fromkeys(table.find(n, "time") for n in named)))
    labelled = find_clock(Grid((ROW,), (table.length,), table.labels))
    clock = Clock(labelled[1], (labelled[0],)) if labelled else None
    if named or not table.headings:
        return clock
    parts = {part: name for part, pattern in _PARTS.items() if (name := table.headed(pattern))}
    if re.search("MM DD (hh|HH) mm ", " ".join(table.headings)):  # Else "mm" is a month, or rain.
        parts.setdefault("minute", "mm")
    if clock is None:
        clock = _clock_of_parts(table, parts, may_repeat) or _clock_of_stamps(table, may_repeat)
    if not (clock and has_epoch(clock.times.attrs) and clock.has_repeats):
        return clock
    # Dates that repeat may have their time of day in other fields.
    if texts := [name for name, field in table.labels.items() if _is_time_of_day(field)]:
        return _with_written_time_of_day(table, clock, texts[0]) or clock
    time_of_day = {part: name for part, name in parts.items() if part in _SECONDS}
    if "hour" not in time_of_day or set(time_of_day.values()) & set(clock.fields):
        return clock
    return _with_time_of_day(table, clock, time_of_day) or clock


def _dates_in(field: Coordinate) -> Coordinate | None:
    """Of a field that is known to be a time. Plain numbers of four digits are years or steps."""
    is_plain_number = field.is_numeric and not has_epoch(field.attrs)
    if is_plain_number and np.nanmin(field.values, initial=np.inf) <= 9999:
        return None
    return as_dates("time", field) or as_dates("time", replace(field, attrs={"units": "yyyymm"}))


def _named_clock(table: Table, names: tuple[str, ...]) -> Clock:
    first = table.field(names[0])
    dates = _dates_in(first)
    found = None
    if dates:
        found = Clock(dates, names[:1])
        rest = names[1:]
        if rest and _is_time_of_day(table.field(rest[0])):
            found = _with_written_time_of_day(table, found, rest[0])
        elif rest:
            parts = _parts_named(rest, tuple(_SECONDS))
            fits = parts and parts.keys() <= _SECONDS.keys()
            found = _with_time_of_day(table, found, parts) if fits else None
    elif len(names) > 1 or part_named(names[0]) == "year":
        times = _dates_of(table, _parts_named(names, _IN_ORDER))
        found = Clock(times, names) if times else None
    elif first.is_numeric and not np.isnan(first.values).any():  # Steps, or seconds from a start.
        found = Clock(first, names)
    if found is None:
        if reason := why_no_dates(table, names[0]):
            raise InputError(f"{option('time')}: in {table.label}, {reason}")
        raise InputError(
            f"{option('time')}: {', '.join(names)} in {table.label} do not give a time in every "
            "row. Name a field of dates, or those of the year, month, day and hour in that order."
        )
    return found


def why_no_dates(table: Table, name: str) -> str:
    """For a field of text that begins with a date, and yet is not one of dates; else empty."""
    field = table.field(name)
    if field.is_numeric or not table.length or not looks_like_date(str(field.values[0])):
        return ""
    texts = np.unique(field.values).astype(str).tolist()
    try:
        if parse_dates(texts):
            return ""
    except InputError as error:
        return str(error)
    return f"'{first_false_date(texts)}' is not a date like the others. Correct it."


def part_named(heading: str) -> str | None:
    plain = plain_heading(heading)
    return next((part for part, pattern in _PARTS.items() if re.fullmatch(pattern, plain)), None)


def _parts_named(names: tuple[str, ...], order: tuple[str, ...]) -> dict[str, str]:
    """The field of each part of a time: by its heading, else by its place. Empty if they clash."""
    if any(_OTHER_PERIOD.fullmatch(plain_heading(name)) for name in names):
        return {}
    parts = {part_named(name) or part: name for name, part in zip(names, order, strict=False)}
    return parts if len(parts) == len(names) else {}


def _dates_of(table: Table, parts: dict[str, str]) -> Coordinate | None:
    fields = {part: table.field(name) for part, name in parts.items()}
    if "year" not in fields or not all(each.is_numeric for each in fields.values()):
        return None
    values = {part: each.values for part, each in fields.items()}
    if plain_heading(parts["year"]) == "yy":  # Under "year", small numbers are a model's years.
        values["year"] = with_century(values["year"])
    found = dates_from_parts(values)
    return found and Coordinate((ROW,), *found)


def _clock_of_parts(table: Table, parts: dict[str, str], may_repeat: bool) -> Clock | None:
    """A year alone may be a feature like any other, so it must increase."""
    usual = ("year", "dayofyear") if "day" not in parts and "dayofyear" in parts else _IN_ORDER[:3]
    order = [*usual, *_SECONDS]
    # Up to the first part that is lacking: an hour means nothing without its day.
    used = {part: parts[part] for part in takewhile(lambda part: part in parts, order)}
    if (times := _dates_of(table, used)) is None:
        return None
    is_clock = len(used) >= len(usual) or may_repeat or (np.diff(times.values) > 0).all()
    return Clock(times, tuple(used.values())) if is_clock else None


def _clock_of_stamps(table: Table, may_repeat: bool) -> Clock | None:
    """From numbers such as 20200131, or from a leading field that is headed as a time."""
    for place, name in enumerate(table.headings):
        plain = plain_heading(name)
        if place >= 2 and not _STAMP.fullmatch(plain):
            continue
        field = table.field(name)
        steps = np.diff(field.values)
        dates = as_dates("time", field)
        if dates and (may_repeat or (steps >= 0).all() or _STAMP.fullmatch(plain)) and steps.any():
            return Clock(dates, (name,))
        is_leading_time = place < 2 and is_time_heading(plain)
        if is_leading_time and (may_repeat or (steps > 0).all()):
            return Clock(field, (name,))
    return None


def _is_time_of_day(field: Coordinate) -> bool:
    texts = [] if field.is_numeric else np.unique(field.values).tolist()
    return bool(texts) and all(map(_TIME_OF_DAY.fullmatch, texts))


def _with_written_time_of_day(table: Table, clock: Clock, name: str) -> Clock | None:
    """From a field of text such as 18:30."""
    texts, places = np.unique(table.field(name).values, return_inverse=True)
    seconds = np.array([_seconds_since_midnight(text) for text in texts.tolist()])
    return _later_by(clock, seconds[places], (name,))


def _seconds_since_midnight(text: str) -> int:
    numbers = map(int, text.split(":"))  # The seconds may be left out.
    return sum(number * unit for number, unit in zip(numbers, _SECONDS.values(), strict=False))


def _with_time_of_day(table: Table, clock: Clock, parts: dict[str, str]) -> Clock | None:
    """From the fields of hours, minutes and seconds that `parts` names."""
    seconds = np.zeros(table.length)
    for part, name in parts.items():
        field = table.field(name)
        if not (field.is_numeric and (field.values >= 0).all()):
            return None
        seconds += field.values * _SECONDS[part]
    return _later_by(clock, seconds, tuple(parts.values())) if (seconds <= 86400).all() else None


def _later_by(clock: Clock, seconds: np.ndarray, fields: tuple[str, ...]) -> Clock | None:
    if clock.times.attrs.get("units") != EPOCH:
        return None
    times = replace(clock.times, values=clock.times.values + seconds)
    return Clock(times, (*clock.fields, *fields))


def find_station(tables: list[Table], named: str | None) -> str | None:
    """The field that may name each row's station."""
    table = tables[0]
    if named:
        return table.find(named, "station")
    texts = [
        name
        for name, field in table.labels.items()
        if not (field.is_numeric or as_dates(name, field) or _is_time_of_day(field))
    ]
    fields = (*texts, *table.labels, *table.headings)
    ids = [name for name in fields if is_id_heading(name.removeprefix("row_"))]

    def varies(name: str) -> bool:
        first = table.labels[name].values[:1]
        return any((t.labels[name].values != first).any() for t in tables if name in t.labels)

    # A text that is the same in all rows of several tables is more likely their unit.
    varying = list(filter(varies, texts)) if table.length else []
    return next(iter(ids or varying or (texts if len(tables) == 1 else [])), None)


def station_names(table: Table, name: str) -> np.ndarray:
    field = table.field(name)
    values = field.values
    is_blank = np.isnan(values.astype(float)) if field.is_numeric else values == ""
    if is_blank.any():
        raise InputError(
            f"Row {int(is_blank.argmax()) + 1} of {table.label} has no '{name}'. Give each row its "
            "station, or remove that row."
        )
    is_whole = field.is_numeric and (values == np.rint(values)).all()
    return (values.astype(np.int64) if is_whole else values).astype(str)


def find_positions(table: Table) -> dict[str, str]:
    """The fields of the latitude and the longitude; empty unless it has both."""
    # In reverse, so that the first of several fields for one angle counts.
    found = {angle_named(heading): heading for heading in reversed(table.headings)}
    found.pop("", None)
    return found if len(found) == 2 else {}


def positions_in(table: Table, options: TableOptions) -> dict[str, np.ndarray]:
    """Each row's latitude and longitude, in degrees north and east; empty unless it has both."""
    positions = {}
    for angle, name in find_positions(table).items():
        refuse_south_or_west(name, table.label)
        values = options.with_gaps(table.field(name).values)
        if (beyond := values[np.abs(values) > (90 if angle == LATITUDE else 360)]).size:
            raise InputError(
                f"'{name}' in {table.label} holds {beyond[0]:g}, which is no {angle}. "
                f"Give degrees. If it marks an unknown position, name it with "
                f"{option('missing_value')}."
            )
        positions[angle] = within_180(values)
    return positions


def headings_of_times(table: Table, station: str | None, options: TableOptions) -> list[str]:
    """If the table has a row for each station, its fields of values; else none.

    Most of its headings must be dates. Years will do if the table has no clock, and if its
    positions or the option `station` show that each row is a station.
    """
    found = list(filter(looks_like_date, table.headings))
    is_of_stations = options.station or (find_positions(table) and options.time != (NO_FIELD,))
    if not found and is_of_stations and not find_times(table, options.time, may_repeat=True):
        is_listed_once = not station or len(np.unique(table.field(station).values)) == table.length
        numbered = {name: re.search(r"\d{3,4}", name) for name in table.headings}
        numbers = {name: int(digits[0]) for name, digits in numbered.items() if digits}
        if is_listed_once and all(number in LIKELY_YEARS for number in numbers.values()):
            found = list(numbers)
    return found if 2 * len(found) > len(table.headings) else []
