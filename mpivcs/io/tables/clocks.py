"""Which fields of a table tell the time, and the time of each row from those."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile

import numpy as np

from mpivcs.errors import InputError, option, warn
from mpivcs.grid.coordinates import Coordinate, Grid
from mpivcs.grid.dates import EPOCH, has_epoch
from mpivcs.grid.labels import find_clock
from mpivcs.grid.written_dates import (
    as_dates,
    dates_from_parts,
    first_false_date,
    looks_like_date,
    looks_like_time_of_day,
    parse_dates,
    seconds_since_midnight,
    with_century,
)
from mpivcs.io.stores.table_options import NO_FIELD, plain_heading
from mpivcs.io.tables.cells import is_time_heading
from mpivcs.io.tables.fields import ROW, Table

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


@dataclass(frozen=True, eq=False)
class Clock:
    """The time of each row."""

    times: Coordinate
    fields: tuple[str, ...]  # Those that it was made from.

    @cached_property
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
    if texts := [name for name, field in table.labels.items() if is_time_of_day(field)]:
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
        if rest and is_time_of_day(table.field(rest[0])):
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
    is_short = bool(table.length) and values["year"].max() < 100
    adds_century = plain_heading(parts["year"]) == "yy"  # Under "year" they may be a model's years.
    if adds_century:
        values["year"] = with_century(values["year"])
    found = dates_from_parts(values)
    if found and is_short:
        meaning = "1969 to 2068" if adds_century else "years of the first century, as a model's are"
        warn(
            f"The field '{parts['year']}' has years of two digits, which are read as {meaning}. "
            "If that is wrong, write them with four."
        )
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


def is_time_of_day(field: Coordinate) -> bool:
    if field.is_numeric or not (field.values.size and looks_like_time_of_day(field.values[0])):
        return False
    return all(map(looks_like_time_of_day, set(field.values.tolist())))


def _with_written_time_of_day(table: Table, clock: Clock, name: str) -> Clock | None:
    """From a field of text such as 18:30."""
    texts, places = np.unique(table.field(name).values, return_inverse=True)
    seconds = np.array([seconds_since_midnight(text) for text in texts.tolist()])
    if np.isnan(seconds).any():
        return None
    return _later_by(clock, seconds[places], (name,))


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
