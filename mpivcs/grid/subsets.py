"""Subsets by coordinate value: from what the user asks for to indices along each dimension."""

import numbers
import re
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mpivcs.errors import InputError, option, suggestion
from mpivcs.grid.coordinates import Coordinate, Grid
from mpivcs.grid.dates import DATE_FIELDS, date_fields, format_dates, has_epoch, is_time
from mpivcs.grid.labels import LATITUDE, LONGITUDE, distinct, find_clock, plain_name
from mpivcs.grid.matching import find_values, tolerance_of
from mpivcs.grid.positions import find_position, is_in_radians, is_longitude
from mpivcs.grid.written_dates import as_dates

# For each coordinate's name: a value, a list of values, or {"low": …, "high": …}. All are JSON.
Conditions = dict[str, Any]

_DATE = (
    r"(\d{4})(?:[-/]?(\d\d?)(?:[-/]?(\d\d?)"
    r"(?:[T _]?(\d\d?)(?::(\d\d)(?::(\d\d)(?:\.\d+)?)?)?Z?)?)?)?(?!\d)"
)
# One coordinate, as ERA5's downloads and cfgrib have called it over the years.
_RENAMED = ({"level", "pressure_level", "isobaricInhPa"}, {"level", "model_level", "hybrid"})
_LEAST, _MOST = (0, 1, 1, 0, 0, 0), (9999, 12, 31, 23, 59, 59)  # Of the fields of a date.
_PLACES = 100 ** np.arange(5, -1, -1)  # These turn the fields into one number, as 20100131235959.


class EmptySubset(InputError):
    """Raised if nothing meets a condition of `sel`. One file of several may then be skipped."""

    def __init__(self, condition: str, ends: Sequence[tuple[Any, str]] = ()) -> None:
        self.condition, self.ends = condition, ends  # Each end is a sort key and a text.
        span = " to ".join(dict.fromkeys([min(ends)[1], max(ends)[1]])) if ends else ""
        cure = f"The input has {span}." if ends else "Widen one of the conditions."
        super().__init__(f"{option('sel')}: nothing in the input has {condition}. {cure}")

    def __reduce__(self) -> Any:
        return type(self), (self.condition, self.ends)


@dataclass(frozen=True, eq=False)
class Subset:
    """The indices that `sel` picks along each dimension of a variable."""

    picks: dict[str, np.ndarray] = field(default_factory=dict)  # By dimension, in their new order.
    lengths: dict[str, int] = field(default_factory=dict)  # Of those dimensions, when whole.
    dropped: tuple[str, ...] = ()  # Those of which a single value was asked for.
    # A box on a curvilinear grid takes whole rows and columns. These mark the rest of them.
    outside: tuple[Coordinate, ...] = ()
    west: float | None = None  # Where the range of longitudes begins.
    unknown: tuple[str, ...] = ()  # The names of conditions on coordinates that it lacks.
    flags: tuple[Any, ...] = ()  # Conditions on quality flags. Values that fail one are gaps.


def across_seam(grids: list[Grid], west: float | None) -> list[Grid]:
    """Return the grids with longitudes counted from `west`, if that narrows their range.

    This makes a region contiguous that crosses the input's seam, such as 0° or 180°.
    """
    axes = [
        (n, c) for n, c in grids[0].coords.items() if c.dims == (n,) and is_longitude(n, c.attrs)
    ]
    if west is None or not axes or not all(axes[0][0] in grid.coords for grid in grids):
        return grids
    name, turned = axes[0][0], []
    for grid in grids:
        axis = grid.coords[name]
        turns = 360 * np.floor((axis.values.astype(float) - west + 1e-3) / 360)
        values = (axis.values - turns).astype(np.promote_types(axis.values.dtype, np.int16))
        bounds = None if axis.bounds is None else axis.bounds - turns[:, None]
        turned.append(
            replace(grid, coords=grid.coords | {name: replace(axis, values=values, bounds=bounds)})
        )
    before, after = (
        np.ptp(np.hstack([g.coords[name].values for g in each])) for each in (grids, turned)
    )
    return turned if after < before - 1e-3 else grids


def read_conditions(given: Any) -> Conditions:
    """Parse `sel`: a mapping of values, lists and slices, or texts such as "latitude=35:70"."""
    if given is None:
        return {}
    if isinstance(given, Mapping):
        return {str(name): _condition(str(name), value) for name, value in given.items()}
    conditions: Conditions = {}
    for text in [given] if isinstance(given, str) or not isinstance(given, Iterable) else given:
        name, _, value = (part.strip() for part in str(text).partition("="))
        if not name or not value or name in conditions:
            raise InputError(
                f"{option('sel')} takes NAME=LOW:HIGH or NAME=VALUE, once for each coordinate, "
                f"not '{text}'."
            )
        conditions[name] = _condition(name, value)
    return conditions


def _condition(name: str, value: Any) -> Any:
    if isinstance(value, str) and not re.fullmatch(_DATE, value):
        ends = re.fullmatch(f"(?P<low>{_DATE})? *: *(?P<high>{_DATE})?", value)
        if ends := ends or re.fullmatch("(?P<low>[^:]*):(?P<high>[^:]*)", value):
            return {end: (ends[end] or "").strip() or None for end in ("low", "high")}
        return [word.strip() for word in value.split(",")] if "," in value else value
    if isinstance(value, slice):
        if value.step is not None:
            raise InputError(f"{option('sel')}: the slice for '{name}' has a step. Leave that out.")
        return {"low": _plain(value.start), "high": _plain(value.stop)}
    if isinstance(value, dict):  # As a result has stored it.
        return value
    return [*map(_plain, np.asarray(value, object).flat)] if np.ndim(value) else _plain(value)


def _plain(value: Any) -> Any:
    value = np.asarray(value)[()] if hasattr(value, "dims") else value
    if value is None or isinstance(value, numbers.Real):
        return value.item() if isinstance(value, np.generic) else value
    return value.isoformat() if hasattr(value, "isoformat") else str(value)


def find_subset(conditions: Conditions, grids: Sequence[Grid]) -> Subset:
    """The part of a variable on `grids` that meets the conditions. Raises EmptySubset."""
    masks: dict[tuple[str, ...], np.ndarray] = {}  # By the dimensions that they lie on.
    orders: dict[str, np.ndarray] = {}  # Of an axis of longitudes, if the range crosses its seam.
    dropped: list[str] = []
    unknown: list[str] = []
    west = None
    for name, wanted in conditions.items():
        found = _resolve(name, grids)
        if found is None:
            if months := _months(name, grids):
                mask = _within_months(name, wanted, months)
                masks[months.dims] = masks.get(months.dims, True) & mask
            else:
                unknown.append(name)
            continue
        own_name, coordinate = found
        dims = coordinate.dims
        if is_longitude(own_name, coordinate.attrs) and not is_in_radians(name, coordinate.attrs):
            mask, west = _within_longitudes(name, wanted, coordinate)
            if west is not None and (order := _around(coordinate, mask, west, grids)).size:
                orders[dims[0]] = order
        else:
            mask = _within(name, wanted, coordinate)
        if not mask.any():
            raise EmptySubset(_as_text(name, wanted), _ends(coordinate))
        masks[dims] = masks.get(dims, True) & mask
        is_single = not isinstance(wanted, dict | list) and mask.sum() == len(dims) == 1
        is_of_time = is_time(own_name, coordinate.attrs) or any(is_time(dim, {}) for dim in dims)
        if is_single and not is_of_time:
            dropped += dims
    subset = _combine(masks, orders, " and ".join(_as_text(*pair) for pair in conditions.items()))
    return replace(subset, dropped=tuple(dropped), west=west, unknown=tuple(unknown))


def sel_option(name: str, value: str, *, is_number: bool = False) -> str:
    """Return a condition of `sel` as this user would type it, for a message.

    It is quoted as the shell needs it, or as Python does, which takes a number without quotes.
    """
    if option("sel") != "sel":
        return option("sel", shlex.quote(f"{name}={value}"))
    return f"sel={{{name!r}: {value if is_number else repr(value)}}}"


def listed_values(wanted: Any) -> list[Any]:
    """Return the values of a condition that is no range. A single value gives a list of one."""
    return wanted if isinstance(wanted, list) else [wanted]


def unknown_coordinate(name: str, grids: Sequence[Grid], subject: str) -> InputError:
    """Return the error for a condition of `sel` on a coordinate that `subject` lacks."""
    known = [known for grid in grids for known in grid.coords]
    if name.lower() == "month":
        return InputError(
            f"{option('sel')}: {subject} has no dates to take months from. Give its times units "
            "such as 'days since 2000-01-01', or leave the condition out."
        )
    return InputError(
        f"{option('sel')}: {subject} has no coordinate '{name}'.{suggestion(name, known)} "
        f"Its coordinates are: {', '.join(known) or 'none'}."
    )


def conditions_on_places(conditions: Conditions, rows: Grid) -> Conditions:
    """Return the conditions that are not on `rows`, since new data must meet those too."""
    return {
        name: wanted
        for name, wanted in conditions.items()
        if not (_resolve(name, [rows]) or _months(name, [rows]))
    }


def _months(name: str, grids: Sequence[Grid]) -> Coordinate | None:
    """If `name` is "month" and there are dates, the month of each; NaN where it is unknown."""
    if name.lower() != "month":
        return None
    for _, clock in filter(None, map(find_clock, grids)):
        is_known = np.isfinite(clock.values)
        if fields := date_fields(np.where(is_known, clock.values, 0), clock.attrs):
            return Coordinate(clock.dims, np.where(is_known, fields["month"], np.nan))
    return None


def _within_months(name: str, wanted: Any, months: Coordinate) -> np.ndarray:
    """A range runs forwards, so 11:2 is November to February."""
    if isinstance(wanted, dict):
        first, last = _month(wanted["low"] or 1), _month(wanted["high"] or 12)
        mask = (months.values - first) % 12 <= (last - first) % 12
    else:
        mask = np.isin(months.values, [_month(each) for each in listed_values(wanted)])
    if not mask.any():
        raise EmptySubset(_as_text(name, wanted), _ends(months))
    return mask


def _month(given: Any) -> int:
    if not re.fullmatch(r"(0?[1-9]|1[012])(\.0)?", str(given)):
        raise InputError(
            f"{option('sel')}: '{given}' is no month. Give numbers from 1 to 12, as "
            "month=12,1,2 or month=6:8."
        )
    return int(float(given))


def _resolve(name: str, grids: Sequence[Grid]) -> tuple[str, Coordinate] | None:
    """Whatever the input calls them, "latitude", "longitude" and "time" find theirs."""
    coords = {known: c for grid in grids for known, c in grid.coords.items()}
    if name.lower() in ("lat", "lon", LATITUDE, LONGITUDE):
        angles = (find_position(grid)[plain_name(name) == LONGITUDE] for grid in grids)
        if angle := next(filter(None, angles), None):
            return plain_name(name), angle
    for known in sorted(coords, key=lambda known: known != name):
        if known.lower() == name.lower():
            return known, as_dates(known, coords[known]) or coords[known]
    for renamed in (names for names in _RENAMED if name in names):
        for known in renamed & coords.keys():
            if coords[known].attrs.get("units") != "Pa":  # A number of hPa would match nothing.
                return known, coords[known]
    if name.lower() in ("time", "valid_time"):
        return next(filter(None, map(find_clock, grids)), None)
    for grid in grids:
        if name in grid.dims:  # It has no coordinate, so it is picked by index.
            return name, Coordinate((name,), np.arange(grid.length_of(name)))
    return None


def _combine(
    masks: dict[tuple[str, ...], np.ndarray], orders: dict[str, np.ndarray], text: str
) -> Subset:
    along: dict[str, Any] = {}
    for dims, mask in masks.items():
        for axis, dim in enumerate(dims):
            others = tuple(other for other in range(len(dims)) if other != axis)
            along[dim] = along.get(dim, True) & mask.any(axis=others)
    picks = {dim: np.flatnonzero(mask) for dim, mask in along.items()}
    picks |= {dim: order[along[dim][order]] for dim, order in orders.items()}
    inside = {dims: mask[np.ix_(*map(picks.__getitem__, dims))] for dims, mask in masks.items()}
    if not all(mask.any() for mask in inside.values()):
        raise EmptySubset(text)
    outside = tuple(Coordinate(dims, ~mask) for dims, mask in inside.items() if not mask.all())
    return Subset(picks, {dim: len(mask) for dim, mask in along.items()}, outside=outside)


def _within(name: str, wanted: Any, coordinate: Coordinate) -> np.ndarray:
    values = coordinate.values
    if has_epoch(coordinate.attrs):
        return _within_dates(name, wanted, coordinate)
    if isinstance(wanted, dict):
        if not coordinate.is_numeric:
            raise InputError(f"{option('sel')}: '{name}' holds names. List them, with commas.")
        low = -np.inf if wanted["low"] is None else _number(name, wanted["low"])
        high = np.inf if wanted["high"] is None else _number(name, wanted["high"])
        slack, values = tolerance_of(coordinate), values.astype(float)
        return (values >= min(low, high) - slack) & (values <= max(low, high) + slack)
    listed = listed_values(wanted)
    sought = [_number(name, each) if coordinate.is_numeric else str(each) for each in listed]
    known, places = distinct(coordinate)
    found = find_values(name, known, Coordinate(("",), np.array(sought), coordinate.attrs))
    if values.size > 1 and (found >= 0).any() and (found < 0).any():
        absent = listed[int(found.argmin())]
        raise InputError(str(EmptySubset(f"{name}={absent}", _ends(coordinate))))
    return np.isin(places, found)


def _within_dates(name: str, wanted: Any, coordinate: Coordinate) -> np.ndarray:
    """Dates are compared as they read, so that 31 December ends a year of 360 days too."""
    is_known = np.isfinite(coordinate.values)
    if (fields := date_fields(np.where(is_known, coordinate.values, 0), coordinate.attrs)) is None:
        raise InputError(
            f"{option('sel')}: '{name}' is in '{coordinate.attrs['units']}', which cannot be read "
            "as dates. Correct its units or its calendar."
        )
    stamps = np.stack([fields[part] for part in DATE_FIELDS[:6]], axis=-1) @ _PLACES
    if isinstance(wanted, dict):
        periods = [_period_between(name, wanted["low"], wanted["high"])]
    else:
        periods = [_period(name, each) for each in listed_values(wanted)]
    return is_known & np.any([(stamps >= first) & (stamps <= last) for first, last in periods], 0)


def _period_between(name: str, low: Any, high: Any) -> tuple[float, float]:
    """From the start of `low` to the end of `high`, so "2010-06:2010" ends with that year."""
    first = -np.inf if low is None else _period(name, low)[0]
    last = np.inf if high is None else _period(name, high)[1]
    if first > last:  # "2012:2010" is taken as "2010:2012".
        return _period(name, high)[0], _period(name, low)[1]
    return first, last


def _period(name: str, date: Any) -> tuple[int, int]:
    """The first and the last second of a year, a month, a day or the like."""
    match = re.fullmatch(_DATE, str(date).strip().removesuffix("+00:00"))
    given = [int(part) for part in match.groups() if part] if match else []
    if not given or any(not a <= n <= b for a, n, b in zip(_LEAST, given, _MOST, strict=False)):
        raise InputError(
            f"{option('sel')}: '{name}' holds dates, and '{date}' is none. Write it as 2010, "
            "2010-03, 2010-03-31 or 2010-03-31T18:00."
        )
    first, last = (int(_PLACES @ [*given, *rest[len(given) :]]) for rest in (_LEAST, _MOST))
    return first, last


def _within_longitudes(name: str, wanted: Any, east: Coordinate) -> tuple[np.ndarray, float | None]:
    """The mask, and for a range where it begins. It runs eastwards, in any convention."""
    values, slack = east.values.astype(float), tolerance_of(east)
    if not isinstance(wanted, dict):
        sought = [_number(name, each) for each in listed_values(wanted)]
        return ((values[..., None] - sought + slack) % 360 <= 2 * slack).any(axis=-1), None
    if None in wanted.values():
        return _within(name, wanted, east), None
    low, high = (_number(name, wanted[end]) for end in ("low", "high"))
    if high < low and _leaves_the_region(values, low, (high - low) % 360):
        low, high = high, low
    width = high - low if high >= low else (high - low) % 360
    return (values - low + slack) % 360 <= width + 2 * slack, low


def _leaves_the_region(values: np.ndarray, start: float, width: float) -> bool:
    """Whether an arc would go around the globe, from one edge of a regional grid to the other."""
    offsets = np.unique((values[np.isfinite(values)] - start + 1e-3) % 360)
    gaps = np.diff(offsets[offsets <= width + 2e-3])
    is_beyond = offsets > width + 2e-3
    return bool(is_beyond.any() and gaps.max(initial=0) > max(90, 3 * np.median(np.diff(offsets))))


def _around(east: Coordinate, mask: np.ndarray, start: float, grids: Sequence[Grid]) -> np.ndarray:
    """For an axis whose two ends are taken, its indices in the order of the ground; else none."""
    norths = filter(None, (find_position(grid)[0] for grid in grids))
    is_axis = len(east.dims) == 1 and all(north.dims != east.dims for north in norths)
    if not is_axis or mask.all() or not (mask[0] and mask[-1]):
        return np.empty(0, int)
    offsets = ((east.values.astype(float) - start + 1e-3) % 360).round(4)
    order = np.unique(offsets, return_index=True)[1]  # Without a second copy of 0 as 360.
    return order if east.values[0] < east.values[-1] else order[::-1]


def _number(name: str, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(
            f"{option('sel')}: '{name}' holds numbers, but '{value}' is none."
        ) from None


def _as_text(name: str, wanted: Any) -> str:
    if isinstance(wanted, dict):
        return f"{name}=" + ":".join("" if end is None else str(end) for end in wanted.values())
    return f"{name}={','.join(map(str, wanted)) if isinstance(wanted, list) else wanted}"


def _ends(coordinate: Coordinate) -> list[tuple[Any, str]]:
    values = np.unique(coordinate.values)
    values = values[np.isfinite(values)] if coordinate.is_numeric else values
    ends = values[[0, -1]] if len(values) else values
    if dates := format_dates(ends, coordinate.attrs):
        return [(date, date) for date in dates]
    return [(end, f"{end:g}" if coordinate.is_numeric else end) for end in ends.tolist()]


def extent_of(coordinate: Coordinate) -> str:
    """Return a coordinate's range as the text "LOW to HIGH", for a message."""
    return " to ".join(dict.fromkeys(text for _, text in _ends(coordinate)))
