"""The one test of "the same place or time".

Two copies of a coordinate are seldom equal bit for bit: one is float32 and the other float64, or
they count time in other units. So they may differ by rounding, but never by a step of the grid.
A tolerance relative to the values alone would not do, since a millionth of "seconds since 1970"
is half an hour. Every tolerance is therefore also held to a fraction of the grid's step.
"""

import re
import unicodedata
from contextlib import suppress
from typing import Any

import numpy as np

from mpivcs.grid.coordinates import Coordinate
from mpivcs.grid.dates import convert_times, encode_times, format_dates, has_epoch, seconds_per_unit
from mpivcs.grid.positions import is_latitude, is_longitude

# What arithmetic in float32, or printing with seven digits, may have done to a coordinate.
_RELATIVE_NOISE = 1e-6  # Of its largest value.
_DATE_NOISE = 0.5  # Seconds. The size of a date's number depends on the epoch, and says nothing.
_MOST_NOISE = 0.1  # Steps of the grid.
# What storing it in its type may have done. Half a step away, it could be the neighbour's value.
_MOST_ROUNDING = 0.49  # Steps of the grid.


def is_same_coordinate(
    name: str, ours: Coordinate, theirs: Coordinate, whole: np.ndarray | None = None
) -> bool:
    """Whether two coordinates give the same place or time at every index, to within rounding.

    Args:
        name: The name of the coordinate, by which a latitude or longitude may be known.
        ours: A coordinate of the matrix.
        theirs: The one to compare with it, which must have the same dimensions and shape. Its
            values may also be datetime64, timedelta64 or cftime dates, or dates as ISO text.
        whole: If `ours` holds only some points of a grid, its values on the whole grid. They show
            how far apart neighbouring points are.
    """
    if ours.dims != theirs.dims or ours.values.shape != theirs.values.shape:
        return False
    first, second = _as_numbers(ours, theirs), _as_numbers(theirs, ours)
    if first is None or second is None:
        return _as_text(ours.values) == _as_text(theirs.values)
    converted = _in_units_of(first, second)
    if converted is None:  # In unrelated calendars, dates are the same if they read the same.
        dates = format_dates(first.values, first.attrs)
        return dates is not None and dates == format_dates(second.values, second.attrs)
    if np.array_equal(first.values, converted, equal_nan=True):
        return True
    if "f" not in (first.values.dtype.kind, converted.dtype.kind):
        return False  # Integers are not rounded.
    return bool(_are_close(name, first, second, converted, whole).all())


def find_values(name: str, known: Coordinate, sought: Coordinate) -> np.ndarray:
    """For each of the `sought` values, its position among the `known` ones, or -1.

    Both are vectors. The known values are distinct and ascending.
    """
    if not (known.is_numeric and sought.is_numeric):
        return _find_names(known.values, sought.values)
    if (converted := _in_units_of(known, sought)) is None:
        dates = [format_dates(each.values, each.attrs) or [] for each in (known, sought)]
        full = [
            np.array([date if "T" in date else f"{date}T00:00:00" for date in d]) for d in dates
        ]
        return _find_names(*full) if all(dates) else np.full(len(sought.values), -1)
    values = known.values
    above = np.searchsorted(values, converted).clip(0, len(values) - 1)
    below = np.maximum(above - 1, 0)
    if "f" not in (values.dtype.kind, converted.dtype.kind):
        return np.where(values[above] == converted, above, -1)
    with np.errstate(invalid="ignore"):
        is_lower = np.abs(values[below] - converted) < np.abs(values[above] - converted)
    nearest = np.where(is_lower | (np.isnan(values[above]) & ~np.isnan(converted)), below, above)
    found = Coordinate(known.dims, values[nearest], known.attrs)
    return np.where(_are_close(name, found, sought, converted, values), nearest, -1)


def tolerance_of(coordinate: Coordinate) -> float:
    """How far rounding may have moved the values of a numeric coordinate."""
    if coordinate.values.dtype.kind != "f":
        return 0.0
    values = coordinate.values.astype(float)
    return min(_noise(coordinate, coordinate, values), _MOST_NOISE * _usual_step(values))


def position_tolerance(step: float) -> float:
    """How many degrees apart two copies of a position may be, on a grid with this step."""
    return max(min(360 * _RELATIVE_NOISE, _MOST_NOISE * step), min(2e-5, _MOST_ROUNDING * step))


def _find_names(known: np.ndarray, sought: np.ndarray) -> np.ndarray:
    """A name that is not known as it stands may be so but for its case, or its leading zeros."""
    found = np.full(len(sought), -1)
    for plain in str, _without_case, _as_number:
        places: dict[str, int] = {}
        for place, text in enumerate(map(plain, _as_text(known))):
            places[text] = -1 if text in places else place
        left = np.flatnonzero(found < 0)
        found[left] = [places.get(plain(text), -1) for text in _as_text(sought[left])]
        if (found >= 0).all():
            break
    return found


def _without_case(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().removeprefix("'").split())


def _as_number(text: str) -> str:
    return re.sub(r"^0*(\d+)(\.0*)?$", r"\1", _without_case(text))


def _are_close(
    name: str, first: Coordinate, second: Coordinate, converted: np.ndarray, whole: Any
) -> np.ndarray:
    """Where `converted`, which is `second` in the units of `first`, differs only by rounding."""
    values, others = first.values.astype(np.float64), converted.astype(np.float64)
    # Both copies show the grid's steps, and one may have lost some of them to rounding.
    has_whole = whole is not None and whole.dtype.kind in "biuf"
    grids = [whole.astype(np.float64)] if has_whole else [values, others]
    is_position = is_latitude(name, first.attrs) or is_longitude(name, first.attrs)
    usual_step: Any = min(map(_usual_step, grids))
    step = usual_step
    # Along an axis each value has its own step. On curvilinear grids and among scattered points
    # that would mislead, as two points far apart may have almost the same latitude.
    if grids[0].ndim == 1 and not is_position:
        step = np.min([*map(_gap_to_nearest, (values, others), grids)], axis=0)
    rounding = _rounding(first.values) + _rounding(second.values) * _unit_ratio(first, second)
    tolerance = np.maximum(
        np.minimum(_noise(first, second, grids[0]), _MOST_NOISE * step),
        np.minimum(rounding, _MOST_ROUNDING * usual_step),
    )
    return np.isclose(values, others, rtol=0, atol=tolerance, equal_nan=True)


def _as_numbers(coordinate: Coordinate, other: Coordinate) -> Coordinate | None:
    """The coordinate with plain numbers as its values, or None if it holds names.

    Text is read as dates only if the `other` coordinate is known to hold dates.
    """
    values = coordinate.values
    if values.dtype.kind in "biuf":
        return coordinate
    encoded = encode_times(values)
    if encoded is None and (has_epoch(other.attrs) or encode_times(other.values)):
        with suppress(ValueError):
            encoded = encode_times(np.array(_as_text(values), "datetime64").reshape(values.shape))
    return None if encoded is None else Coordinate(coordinate.dims, *encoded)


def _as_text(values: np.ndarray) -> list[str]:
    items = values.ravel().tolist()
    return [item.decode(errors="replace") if type(item) is bytes else str(item) for item in items]


def _in_units_of(first: Coordinate, second: Coordinate) -> np.ndarray | None:
    """The values of `second` in the units of `first`; None for dates that cannot be converted."""
    if has_epoch(first.attrs) and has_epoch(second.attrs):
        return convert_times(second.values, second.attrs, first.attrs)
    ratio = _unit_ratio(first, second)
    return second.values if ratio == 1 else second.values.astype(np.float64) * ratio


def _unit_ratio(first: Coordinate, second: Coordinate) -> float:
    """The unit of `second` in that of `first`, if both are dates or both durations; else 1."""
    if has_epoch(first.attrs) != has_epoch(second.attrs):
        return 1.0
    ours, theirs = seconds_per_unit(first.attrs), seconds_per_unit(second.attrs)
    return theirs / ours if ours and theirs else 1.0


def _noise(first: Coordinate, second: Coordinate, whole: np.ndarray) -> float:
    """The largest difference that arithmetic or printing explains, in the units of `first`."""
    dated = first if has_epoch(first.attrs) else second
    if has_epoch(dated.attrs) and (seconds := seconds_per_unit(dated.attrs)):
        return _DATE_NOISE / seconds
    known = whole[np.isfinite(whole)]
    noise = _RELATIVE_NOISE * float(np.abs(known).max(initial=0))
    # A single value shows no step, so its step is taken to be one of its units.
    return noise if known.size and np.ptp(known) else min(noise, _MOST_NOISE)


def _usual_step(values: np.ndarray) -> float:
    """The median difference between neighbours, along the axis where it is largest; else inf."""
    with np.errstate(invalid="ignore"):
        by_axis = [np.abs(np.diff(values, axis=axis)) for axis in range(values.ndim)]
    by_axis = [steps[np.isfinite(steps) & (steps > 0)] for steps in by_axis]
    return max((float(np.median(steps)) for steps in by_axis if steps.size), default=np.inf)


def _gap_to_nearest(values: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """The distance from each of `values`, which are on the `axis`, to the nearest other on it."""
    known = np.unique(axis[np.isfinite(axis)])
    gaps = np.concatenate([[np.inf], np.diff(known), [np.inf, np.inf]])
    position = np.searchsorted(known, values)
    return np.asarray(np.minimum(gaps[position], gaps[position + 1]))


def _rounding(values: np.ndarray) -> np.ndarray:
    """The most by which each value can have changed when it was stored in its type."""
    if values.dtype.kind != "f":
        return np.zeros(values.shape)
    spacing = np.spacing(np.abs(np.where(np.isfinite(values), values, 0))).astype(np.float64)
    # A float64 value is also allowed the rounding of a few operations, such as a change of units.
    return np.asarray(spacing * (2 if values.itemsize >= 8 else 0.5))
