"""Dates that are written out: as text in any usual spelling, or as numbers like 20200131."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import cftime
import numpy as np

from mpivcs.errors import InputError, warn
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
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?", re.IGNORECASE)
_DIRECTIVES = {"year": "%Y", "month": "%m", "day": "%d", "first": "%d", "other": "%m"}
_DIRECTIVES |= {"hour": "%H", "minute": "%M", "second": "%S", "zone": "%z"}
_GREGORIAN = "standard", "proleptic_gregorian"
_MANY_TEXTS = 200  # Fewer are not worth the time that it takes to import pandas.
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


@lru_cache(maxsize=1 << 12)  # Judging a table asks about the same cells again and again.
def looks_like_date(text: str) -> bool:
    return _moment(text, digits=False) is not None


def looks_like_time_of_day(text: str) -> bool:
    """Whether it is written as 18:30, 18:30:00.5 or 6:30 PM are."""
    return bool(_TIME_OF_DAY.fullmatch(text))


def seconds_since_midnight(time_of_day: str) -> float:
    """Read a time of day just as if it followed a date. NaN if no clock shows it, as with 99:99."""
    moment = _moment(f"1970-01-01 {time_of_day}", digits=False)
    return np.nan if moment is None else moment.seconds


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


def dates_from_parts(
    parts: dict[str, np.ndarray], calendar: str = "standard"
) -> tuple[np.ndarray, dict[str, str]] | None:
    """Return CF numbers and attributes from arrays of "year", "month" and so on.

    Only the year is required. Returns None unless all entries are valid dates.
    """
    highest = {"year": 9999, "month": 12, "day": 31, "dayofyear": 366, "hour": 24, "minute": 59}
    for name, values in parts.items():
        is_whole = name == "second" or (values == np.rint(values)).all()
        if not (is_whole and ((values >= 0) & (values <= highest.get(name, 61))).all()):
            return None
    ones = np.ones(len(parts["year"]))
    years, months, days = (parts.get(name, ones).astype(int) for name in ("year", "month", "day"))
    is_lone_year = len(parts) == 1
    if not len(days) or (is_lone_year and not _are_likely_years(years)):
        return None
    seconds = 86400 * (parts.get("dayofyear", ones) - 1) + 3600 * parts.get("hour", 0)
    seconds += 60 * parts.get("minute", 0) + parts.get("second", 0)
    return _encode_days(years, months, days, seconds, calendar)


def _are_likely_years(years: np.ndarray) -> bool:
    return int(years.min()) in LIKELY_YEARS and int(years.max()) in LIKELY_YEARS


def parse_dates(
    texts: Sequence[str], calendar: str = "standard", digits: bool = False
) -> tuple[np.ndarray, dict[str, str]] | None:
    """Parse texts into CF numbers and their attributes; None unless every text is a date.

    Bare digits, such as 20200131, count as dates only with `digits`. Raises InputError if days
    cannot be told from months.
    """
    if len(texts) and (first := _spelling_of(texts[0], digits)) and len(first["year"]) == 2:
        warn(
            "Some dates have years of two digits, which are read as 1969 to 2068. If that is "
            "wrong, write them with four."
        )
    if len(texts) > _MANY_TEXTS and calendar in _GREGORIAN and (found := _all_alike(texts, digits)):
        return found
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


def _all_alike(texts: Sequence[str], digits: bool) -> tuple[np.ndarray, dict[str, str]] | None:
    """By pandas, if all are spelt as the first, and only one order of day and month fits them."""
    import pandas

    match = _spelling_of(texts[0], digits)
    if match is None or match.groupdict().get("half"):
        return None
    if match.re is _DIGITS and len(set(map(len, texts))) > 1:
        return None
    form = match.string
    names = [name for name, part in match.groupdict().items() if part]
    for name in sorted(names, key=match.start, reverse=True):
        directive = "%b" if match[name].isalpha() else _DIRECTIVES[name]
        directive = "%y" if name == "year" and len(match[name]) == 2 else directive
        form = form[: match.start(name)] + directive + form[match.end(name) :]
    swapped = form.replace("%d", "%_").replace("%m", "%d").replace("%_", "%m")
    found = []
    for each in [form, swapped] if "first" in names else [form]:
        with suppress(ValueError):
            found.append(
                pandas.to_datetime(np.array(texts, object), format=each, utc=True, cache=False)
            )
    if len(found) != 1 or found[0].hasnans or "now" in texts or "today" in texts:
        return None
    return encode_times(found[0].tz_localize(None).to_numpy().astype("M8[s]"))


def _spelling_of(text: str, digits: bool) -> re.Match | None:
    text = text.strip()
    matches = (pattern.fullmatch(text) for pattern in [*_SPELLINGS, *[_DIGITS] * digits])
    match = next(filter(None, matches), None)
    month = (match and match.groupdict().get("month")) or "0"
    return match if month.isdigit() or month[:3].lower() in _MONTHS else None


def _moment(text: str, digits: bool) -> _Moment | None:
    if (match := _spelling_of(text, digits)) is None:
        return None
    parts = {key: value for key, value in match.groupdict().items() if value}
    month = parts.get("month") or parts["other"]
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
    table = np.array(moments, float).reshape(-1, len(_Moment._fields))
    years, months, days = table[:, :3].T.astype(int)
    return _encode_days(years, months, days, table[:, 3], calendar)


def _encode_days(
    years: np.ndarray, months: np.ndarray, days: np.ndarray, seconds: np.ndarray, calendar: str
) -> tuple[np.ndarray, dict[str, str]] | None:
    """None if some date does not exist. With no calendar given, 30 February shows which it is."""
    if calendar in _GREGORIAN:
        firsts = (12 * (years - 1970) + months - 1).astype("M8[M]")
        dates = firsts.astype("M8[D]") + (days - 1).astype("m8[D]")
        if ((months >= 1) & (months <= 12) & (dates.astype("M8[M]") == firsts)).all():
            encoded = encode_times(dates.astype("M8[s]"))
            return encoded and (encoded[0] + seconds, encoded[1])
        # A 29 February in the wrong year is far more likely a slip.
        if not ((months == 2) & (days == 30)).any():
            return None
        calendar = "360_day"
    try:
        triples = zip(years.tolist(), months.tolist(), days.tolist(), strict=True)
        in_model = [cftime.datetime(*each, calendar=calendar) for each in triples]
    except ValueError:
        return None
    attrs = {"units": EPOCH, "calendar": calendar}
    return cftime.date2num(in_model, EPOCH, calendar) + seconds, attrs


def _from_digits(
    numbers: np.ndarray, calendar: str, is_declared: bool
) -> tuple[np.ndarray, dict[str, str]] | None:
    """From sorted numbers like 202001, 20200131 or 2020013118. As in CDO, 20200131.75 is 18:00."""
    if not (np.isfinite(numbers) & (numbers >= 0) & (numbers < 1e14)).all():
        return None
    whole = np.floor(numbers).astype(np.int64)
    # A declared date may be in a year before 1000.
    lengths = {max(len(str(n)), 8 * is_declared * (n > 999999)) for n in whole[[0, -1]].tolist()}
    length = lengths.pop()
    if lengths or length not in (6, 8, 10, 12, 14) or (length != 8 and (whole != numbers).any()):
        return None
    parts = {"year": whole // 10 ** (length - 4)}
    if not (is_declared or _are_likely_years(parts["year"])):
        return None
    names = "month", "day", "hour", "minute", "second"
    for name, later_digits in zip(names, range(length - 6, -1, -2), strict=False):
        parts[name] = whole // 10**later_digits % 100
    found = dates_from_parts(parts, calendar)
    return found and (found[0] + np.round(86400 * (numbers - whole)), found[1])
