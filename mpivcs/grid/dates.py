"""CF times: numbers with units such as "hours since 1900-01-01", in any calendar."""

import re
import warnings
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import cftime
import numpy as np

_SINCE = re.compile(r"\s*[A-Za-z]+\s+since\s+\S", re.IGNORECASE)
_YEAR_ZERO = re.compile(r"since\s+0+-", re.IGNORECASE)
_TIME_NAME = re.compile(r"t|dates?|datetime|(.*_)?time(s|steps?|\d+|_.*)?", re.IGNORECASE)
_SAME_CALENDAR = {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}


def is_time(name: str, attrs: Mapping[str, Any]) -> bool:
    """Whether a dimension or coordinate is time, by its metadata or else by its name."""
    return is_marked_as_time(attrs) or bool(_TIME_NAME.fullmatch(name))


def is_marked_as_time(attrs: Mapping[str, Any]) -> bool:
    return (
        has_epoch(attrs)
        or str(attrs.get("axis")).upper() == "T"
        or str(attrs.get("standard_name")) == "time"
    )


def has_epoch(attrs: Mapping[str, Any]) -> bool:
    return bool(_SINCE.match(str(attrs.get("units"))))


def calendar_of(attrs: Mapping[str, Any]) -> str:
    """The calendar, under one name for each."""
    name = str(attrs.get("calendar") or "standard").strip().lower()
    return _SAME_CALENDAR.get(name, name)


def format_dates(values: Any, attrs: Mapping[str, Any]) -> list[str] | None:
    """ISO text for each value, without the time of day if all are at midnight.

    None if the values are not all decodable times.
    """
    dates = _decode(values, attrs)
    if dates is None:
        return None
    # Fractions of a day rarely hit a second exactly; keep finer digits only if they tell apart.
    with warnings.catch_warnings(action="ignore"):  # cftime warns of every date before year 1.
        rounded = [(date + timedelta(seconds=0.5)).replace(microsecond=0) for date in dates]
    texts, exact = [date.isoformat() for date in rounded], [date.isoformat() for date in dates]
    if len(set(texts)) < len(set(exact)):
        return exact
    if all(text.endswith("T00:00:00") for text in texts):
        return [text.partition("T")[0] for text in texts]
    return texts


def convert_times(
    values: np.ndarray, attrs: Mapping[str, Any], target: Mapping[str, Any]
) -> np.ndarray | None:
    """The same instants in the units of `target`; None if they cannot be expressed there."""
    if attrs.get("units") == target.get("units") and calendar_of(attrs) == calendar_of(target):
        return values
    real = {"standard", "proleptic_gregorian", "julian"}
    calendars = {calendar_of(attrs), calendar_of(target)}
    if len(calendars) > 1 and not calendars <= real:
        return None
    ours, theirs = _decode([0, 1], attrs), _decode([0, 1], target)
    if ours is None or theirs is None:
        return None
    # Units are linear, so two dates settle any number of values.
    with warnings.catch_warnings(action="ignore"):
        epoch = ours[0]
        if calendars <= real:
            epoch = epoch.change_calendar(theirs[0].calendar, theirs[0].has_year_zero)
        step, target_step, shift = ours[1] - ours[0], theirs[1] - theirs[0], epoch - theirs[0]
    seconds = values.astype(np.float64) * step.total_seconds() + shift.total_seconds()
    return seconds / target_step.total_seconds()


def encode_dates(dates: np.ndarray) -> tuple[np.ndarray, dict[str, str]] | None:
    """An array of datetime64 or cftime objects as CF numbers and attributes; else None."""
    if dates.dtype.kind == "M":
        seconds = (dates - np.datetime64("1970-01-01")) / np.timedelta64(1, "s")
        attrs = {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian"}
        return np.asarray(seconds), attrs
    if not dates.size or not all(isinstance(date, cftime.datetime) for date in dates.flat):
        return None
    attrs = {"units": "seconds since 1970-01-01", "calendar": dates.flat[0].calendar}
    return np.asarray(cftime.date2num(dates, attrs["units"], attrs["calendar"]), float), attrs


def _decode(values: Any, attrs: Mapping[str, Any]) -> list[Any] | None:
    numbers = np.ravel(values)
    if not has_epoch(attrs) or numbers.dtype.kind not in "iuf" or not np.isfinite(numbers).all():
        return None
    units = str(attrs["units"]).strip()
    if "nanosecond" in units.lower():  # As xarray writes them, finer than cftime goes.
        numbers, units = numbers // 1000, units.lower().replace("nano", "micro")
    # Climatologies often count from a year 0 that their calendar does not have.
    year_zero = True if _YEAR_ZERO.search(units) else None
    try:
        with warnings.catch_warnings(action="ignore"):
            return list(
                cftime.num2date(numbers, units, calendar_of(attrs), has_year_zero=year_zero)
            )
    except Exception:  # cftime has no exception of its own, and raises many built-in ones.
        return None
