"""Dates that are written out: as text in any usual spelling, or as numbers like 20200131."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import cftime
import numpy as np

from mpivcs.errors import InputError
from mpivcs.grid.coordinates import Coordinate
from mpivcs.grid.dates import EPOCH, calendar_of, encode_times, has_epoch, is_time

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = (
    r"(?:(?:[T_]|,?\s+)(?P<hour>\d\d?)(?:[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?)?"
    r"\s*(?P<half>[ap]m)?\s*(?:Z|UTC|GMT)?(?P<zone>[+-]\d\d(?::?\d\d)?)?)?"
)
_NAME, _DAY = r"(?P<month>[a-z]{3,9})\.?", r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_YEAR, _WEEKDAY = r"(?P<year>\d{4}|\d\d)", r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
_SPELLINGS = [
    re.compile(_WEEKDAY + date + _CLOCK, re.IGNORECASE)
    for date in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<year>\d{4})[-/](?P<month>\d\d?)",
        rf"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?{_YEAR}",
        rf"(?P<first>\d\d?)[-/](?P<other>\d\d?)[-/]{_YEAR}",
        rf"{_DAY}[- ]?{_NAME},?[- ]?{_YEAR}",
        rf"{_NAME} {_DAY},? {_YEAR}",
        rf"(?P<year>\d{{4}})[- ]{_NAME}[- ]{_DAY}",
        rf"{_NAME}[- ](?P<year>\d{{4}})",
    )
]
_DIGITS = re.compile(
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)?"
    r"(?:[T_ ]?(?P<hour>\d\d):?(?P<minute>\d\d)?:?(?P<second>\d\d)?Z?)?"
)
LIKELY_YEARS = range(1700, 2400)  # Beyond these, a bare number is more likely a count.


class _Moment(NamedTuple):
    year: int
    month: int
    day: int
    seconds: float  # Since midnight, in UTC.
    may_swap: bool  # Whether the day and the month could be the other way round.


def as_dates(name: str, coordinate: Coordinate) -> Coordinate | None:
    """Return the coordinate as CF numbers with an epoch, or None if it holds no dates."""
    values, attrs = coordinate.values, coordinate.attrs
    if coordinate.is_numeric and has_epoch(attrs):
        return coordinate
    if not values.size:
        return None
    found, units = None, str(attrs.get("units", "")).lower()
    is_declared = "%y%m" in units or "yyyymm" in units
    may_be_digits = is_declared or (is_time(name, attrs) and units in ("", "1"))
    if coordinate.is_numeric and not may_be_digits:
        return None
    if not coordinate.is_numeric and not _moment(
        str(values.ravel()[:1].astype(str)[0]), digits=True
    ):
        return None
    distinct, places = np.unique(values.ravel(), return_inverse=True)  # Long tables repeat them.
    with suppress(InputError):
        if not coordinate.is_numeric:
            found = parse_dates(
                distinct.astype(str).tolist(), calendar_of(attrs), is_time(name, attrs)
            )
        else:
            found = _from_digits(distinct, calendar_of(attrs), is_declared)
    if found is None:
        return None
    return Coordinate(coordinate.dims, found[0][places].reshape(values.shape), found[1])


def looks_like_date(text: str) -> bool:
    return _moment(text, digits=False) is not None


def first_false_date(texts: Sequence[str]) -> str:
    """Return the first text that is no valid date, to quote after `parse_dates` has failed."""
    return next((text for text in texts if not _is_possible_date(text)), texts[0])


def _is_possible_date(text: str) -> bool:
    """Whether it names a day that exists, in either order of day and month if that is open."""
    if (moment := _moment(text, digits=False)) is None:
        return False
    swapped = moment._replace(month=moment.day, day=moment.month) if moment.may_swap else moment
    found = (_encode([each], "standard") for each in (moment, swapped))
    return any(each and each[1]["calendar"] != "360_day" for each in found)


def with_century(years: np.ndarray) -> np.ndarray:
    """Expand two-digit years to 1969 to 2068, as POSIX does. Other years stay as they are."""
    return years + np.select([years < 69, years < 100], [2000, 1900])


def dates_from_parts(parts: dict[str, np.ndarray]) -> tuple[np.ndarray, dict[str, str]] | None:
    """Return CF numbers and attributes from arrays of "year", "month" and so on.

    Only the year is required. Returns None unless all entries are valid dates.
    """
    highest = {"year": 9999, "month": 12, "day": 31, "dayofyear": 366, "hour": 24, "minute": 59}
    for name, values in parts.items():
        is_whole = name == "second" or (values == np.rint(values)).all()
        if not (is_whole and ((values >= 0) & (values <= highest.get(name, 61))).all()):
            return None
    ones = np.ones(len(parts["year"]))
    table = np.column_stack([parts.get(name, ones) for name in ("year", "month", "day")])
    days, places = np.unique(table.astype(int), axis=0, return_inverse=True)
    is_lone_year = len(parts) == 1
    if not len(days) or (is_lone_year and not all(year in LIKELY_YEARS for year in days[:, 0])):
        return None
    moments = [_Moment(year, month, day, 0.0, False) for year, month, day in days.tolist()]
    found = _encode(moments, "standard")
    seconds = 86400 * (parts.get("dayofyear", ones) - 1) + 3600 * parts.get("hour", 0)
    seconds += 60 * parts.get("minute", 0) + parts.get("second", 0)
    return found and (found[0][places.ravel()] + seconds, found[1])


def parse_dates(
    texts: Sequence[str], calendar: str = "standard", digits: bool = False
) -> tuple[np.ndarray, dict[str, str]] | None:
    """Parse texts into CF numbers and their attributes; None unless every text is a date.

    Bare digits, such as 20200131, count as dates only with `digits`. Raises InputError if days
    cannot be told from months.
    """
    moments = []
    for text in texts:
        if (moment := _moment(text, digits)) is None:
            return None
        moments.append(moment)
    swapped = [m._replace(month=m.day, day=m.month) if m.may_swap else m for m in moments]
    readings = [moments] if swapped == moments else [moments, swapped]
    possible = [found for each in readings if (found := _encode(each, calendar)) is not None]
    if len(possible) > 1:
        text = next(t for t, a, b in zip(texts, moments, swapped, strict=True) if a != b)
        raise InputError(
            f"'{text}' could have the day or the month first, and no other date settles it. "
            "Write dates with the year first, as in 2020-01-31."
        )
    return possible[0] if possible else None


def _moment(text: str, digits: bool) -> _Moment | None:
    text = text.strip()
    matches = (pattern.fullmatch(text) for pattern in [*_SPELLINGS, *[_DIGITS] * digits])
    if (match := next(filter(None, matches), None)) is None:
        return None
    parts = {key: value for key, value in match.groupdict().items() if value}
    month = parts.get("month") or parts["other"]
    if not month.isdigit() and month[:3].lower() not in _MONTHS:
        return None
    year, hour = int(parts["year"]), int(parts.get("hour", 0))
    if len(parts["year"]) == 2:
        year = int(with_century(np.array(year)))
    if half := parts.get("half"):
        hour = hour % 12 + 12 * (half.lower() == "pm")
    minute, second = int(parts.get("minute", 0)), float(parts.get("second", "0").replace(",", "."))
    if hour > 24 or minute > 59 or second >= 61:
        return None
    zone = parts.get("zone", "+00").replace(":", "")
    ahead = int(f"{zone[0]}1") * (60 * int(zone[1:3]) + int(zone[3:] or 0))
    return _Moment(
        year,
        int(month) if month.isdigit() else 1 + _MONTHS.index(month[:3].lower()),
        int(parts.get("day") or parts.get("first") or 1),
        3600 * hour + 60 * (minute - ahead) + second,
        "first" in parts,
    )


def _encode(moments: list[_Moment], calendar: str) -> tuple[np.ndarray, dict[str, str]] | None:
    """None if some date does not exist. With no calendar given, 30 February shows which it is."""
    seconds = np.array([moment.seconds for moment in moments])
    if calendar in ("standard", "proleptic_gregorian"):
        with suppress(ValueError):
            days = np.array([f"{m.year:04}-{m.month:02}-{m.day:02}" for m in moments], "M8[s]")
            encoded = encode_times(days)
            return encoded and (encoded[0] + seconds, encoded[1])
        # A 29 February in the wrong year is far more likely a slip.
        if not any(moment[1:3] == (2, 30) for moment in moments):
            return None
        calendar = "360_day"
    try:
        dates = [cftime.datetime(*moment[:3], calendar=calendar) for moment in moments]
    except ValueError:
        return None
    return cftime.date2num(dates, EPOCH, calendar) + seconds, {"units": EPOCH, "calendar": calendar}


def _from_digits(
    numbers: np.ndarray, calendar: str, is_declared: bool
) -> tuple[np.ndarray, dict[str, str]] | None:
    """From 202001, 20200131, 2020013118 and so on. As in CDO, 20200131.75 is at 18:00."""
    if not (np.isfinite(numbers) & (numbers >= 0) & (numbers < 1e14)).all():
        return None
    whole = np.floor(numbers).astype(np.int64)
    texts = [str(number).zfill(8 * is_declared * (number > 999999)) for number in whole.tolist()]
    if not is_declared and any(int(text[:4]) not in LIKELY_YEARS for text in texts):
        return None
    if len(set(map(len, texts))) > 1 or (len(texts[0]) != 8 and (whole != numbers).any()):
        return None
    found = parse_dates(texts, calendar, digits=True)
    return found and (found[0] + np.round(86400 * (numbers - whole)), found[1])
