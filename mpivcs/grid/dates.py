"""CF times: numbers with units such as "hours since 1900-01-01", in any calendar."""

import re
import warnings
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import cftime
import numpy as np

from mpivcs.grid.time_units import for_cftime, seconds_in, split_units

EPOCH = "seconds since 1970-01-01"  # The units of times that come without any.

# The attributes of a coordinate that says how long each sum, mean or extreme was taken over.
PERIOD = {"long_name": "period of statistical processing", "units": "hours"}

DATE_FIELDS = ("year", "month", "day", "hour", "minute", "second", "dayofyear")

_YEAR_ZERO = re.compile(r"since\s+0+-", re.IGNORECASE)
_TIME_NAME = re.compile(
    r"t|dates?|datetime|xtime|(.*_)?time(s|steps?|stamps?|\d+|_.*)?", re.IGNORECASE
)
_SAME_CALENDAR = {
    "gregorian": "standard",
    "360": "360_day",
    "365_day": "noleap",
    "366_day": "all_leap",
}
_REAL_CALENDARS = {"standard", "proleptic_gregorian", "julian"}


def is_time(name: str, attrs: Mapping[str, Any]) -> bool:
    """Whether a dimension or coordinate is time, by its metadata or else by its name."""
    return is_marked_as_time(attrs) or bool(_TIME_NAME.fullmatch(name))


def is_marked_as_time(attrs: Mapping[str, Any]) -> bool:
    """Whether the units, `axis` or `standard_name` say that a coordinate is time."""
    return (
        has_epoch(attrs)
        or str(attrs.get("axis")).upper() == "T"
        or str(attrs.get("standard_name")) == "time"
    )


def has_epoch(attrs: Mapping[str, Any]) -> bool:
    """Whether the units count from a date, as in "days since 2000-01-01"."""
    return split_units(str(attrs.get("units"))) is not None


def calendar_of(attrs: Mapping[str, Any]) -> str:
    """The name of the calendar. Synonyms such as "365_day" and "noleap" give the same name."""
    name = str(attrs.get("calendar") or "standard").strip().lower()
    return _SAME_CALENDAR.get(name, name)


def format_dates(values: Any, attrs: Mapping[str, Any]) -> list[str] | None:
    """ISO text for each value, without the time of day if all are at midnight.

    None if the values are not all decodable times.
    """
    dates = _decode(values, attrs)
    if dates is None:
        return None
    texts, exact = ([date.isoformat() for date in each] for each in (_to_the_second(dates), dates))
    if len(set(texts)) < len(set(exact)):
        return exact
    if all(text.endswith("T00:00:00") for text in texts):
        return [text.partition("T")[0] for text in texts]
    return texts


def date_fields(values: np.ndarray, attrs: Mapping[str, Any]) -> dict[str, np.ndarray] | None:
    """Split times into `DATE_FIELDS`, each in the shape of `values`, in their own calendar.

    None if the values are not all decodable times.
    """
    distinct, places = np.unique(values, return_inverse=True)
    if (dates := _decode(distinct, attrs)) is None:
        return None
    dates = _to_the_second(dates)
    table = np.array(
        [(d.year, d.month, d.day, d.hour, d.minute, d.second, d.dayofyr) for d in dates], np.int64
    ).reshape(-1, 7)
    return {name: table[places.reshape(values.shape), k] for k, name in enumerate(DATE_FIELDS)}


def _to_the_second(dates: list[Any]) -> list[Any]:
    """Fractions of a day rarely hit a second exactly."""
    with warnings.catch_warnings(action="ignore"):  # cftime warns of every date before year 1.
        half = timedelta(seconds=0.5)
        return [
            (date + half).replace(microsecond=0) if date.microsecond else date for date in dates
        ]


def convert_times(
    values: np.ndarray, attrs: Mapping[str, Any], target: Mapping[str, Any]
) -> np.ndarray | None:
    """Convert times from the units and calendar in `attrs` to those in `target`.

    Returns None if the units cannot be decoded, or if the calendars share no instants, as with a
    model's 360-day year and the real one.
    """
    if attrs.get("units") == target.get("units") and calendar_of(attrs) == calendar_of(target):
        return values
    calendars = {calendar_of(attrs), calendar_of(target)}
    if len(calendars) > 1 and not calendars <= _REAL_CALENDARS:
        return None
    ours, theirs = _decode([0], attrs), _decode([0], target)
    step, target_step = seconds_per_unit(attrs), seconds_per_unit(target)
    if ours is None or theirs is None or step is None or target_step is None:
        return None
    # The conversion is linear, so only the two epochs need decoding, however many the values.
    with warnings.catch_warnings(action="ignore"):
        epoch = ours[0]
        if calendars <= _REAL_CALENDARS:
            epoch = epoch.change_calendar(theirs[0].calendar, theirs[0].has_year_zero)
        shift = epoch - theirs[0]
    return (values.astype(np.float64) * step + shift.total_seconds()) / target_step


def seconds_per_unit(attrs: Mapping[str, Any]) -> float | None:
    """The length of the unit of dates or durations: 3600 for "hours" or "hours since 2000-01-01".

    None for any other unit, and for dates that cannot be decoded.
    """
    if has_epoch(attrs):
        dates = _decode([0, 1000], attrs)  # A single nanosecond is too short for cftime.
        return None if dates is None else float((dates[1] - dates[0]).total_seconds()) / 1000
    return seconds_in(str(attrs.get("units")).strip())


def encode_times(times: np.ndarray) -> tuple[np.ndarray, dict[str, str]] | None:
    """Turn datetime64, timedelta64 or cftime values into CF numbers and attributes, else None."""
    if times.dtype.kind == "m":
        return np.asarray(times / np.timedelta64(1, "s")), {"units": "seconds"}
    if times.dtype.kind == "M":
        seconds = (times - np.datetime64("1970-01-01")) / np.timedelta64(1, "s")
        attrs = {"units": EPOCH, "calendar": "proleptic_gregorian"}
        return np.asarray(seconds), attrs
    if not times.size or not all(isinstance(date, cftime.datetime) for date in times.flat):
        return None
    attrs = {"units": EPOCH, "calendar": times.flat[0].calendar}
    return np.asarray(cftime.date2num(times, attrs["units"], attrs["calendar"]), float), attrs


def _decode(values: Any, attrs: Mapping[str, Any]) -> list[Any] | None:
    """The values as a flat list of cftime dates; None unless all of them can be decoded."""
    numbers = np.ravel(values)
    if not has_epoch(attrs) or numbers.dtype.kind not in "iuf" or not np.isfinite(numbers).all():
        return None
    if (readable := for_cftime(str(attrs["units"]))) is None:
        return None
    factor, units = readable
    if factor != 1:  # Whole numbers stay so, and keep all their digits.
        numbers = numbers.astype(float if numbers.dtype.kind == "f" else np.int64)
        numbers = numbers * round(factor) if factor > 1 else numbers // round(1 / factor)
    # Climatologies often count from a year 0 that their calendar does not have.
    year_zero = True if _YEAR_ZERO.search(units) else None
    try:
        with warnings.catch_warnings(action="ignore"):
            return list(
                cftime.num2date(numbers, units, calendar_of(attrs), has_year_zero=year_zero)
            )
    except Exception:  # cftime has no exception of its own, and raises many built-in ones.
        return None
