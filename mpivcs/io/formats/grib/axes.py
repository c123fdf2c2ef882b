"""Lays the fields of a GRIB variable out along its members, times, steps and levels."""

from dataclasses import dataclass

import numpy as np

from mpivcs.grid.coordinates import Coordinate
from mpivcs.grid.dates import PERIOD, encode_times
from mpivcs.io.formats.grib.products import GribHeader

_ATTRIBUTES = {"step": {"units": "hours"}, "period": PERIOD}


@dataclass(frozen=True, eq=False)
class Axes:
    """The axes of a GRIB variable apart from its grid, and the field at each index."""

    dims: tuple[str, ...]
    coords: dict[str, Coordinate]
    fields: np.ndarray  # On `dims`: the GribField at each index, or None.
    repeated: GribHeader | None  # The first message that has the same place as another.


def lay_out(headers: list[GribHeader]) -> Axes:
    """Return a variable's axes: time, and each of member, step and level that varies."""
    keys = {
        name: np.array([getattr(header, name) for header in headers])
        for name in ("number", "time", "level")
    }
    starts = np.array([header.start for header in headers])
    # Coordinates that are no dimensions.
    others = {"step": (keys["time"] - starts) / np.timedelta64(1, "h")}
    if any(header.period for header in headers):
        others["period"] = np.array([header.period for header in headers])
    if _count_distinct(*keys.values()) < len({header.place for header in headers}):
        # Forecasts overlap, so that their valid times do not tell them apart.
        steps = others.pop("step")
        keys = {"number": keys["number"], "time": starts, "step": steps, "level": keys["level"]}
    level_type = headers[0].level_type
    attributes = _ATTRIBUTES | {"level": {"long_name": level_type}}
    if level_type == "isobaricInhPa":
        attributes["level"] |= {"units": "hPa"}

    indices = {name: np.unique(values, return_inverse=True)[1] for name, values in keys.items()}
    if _is_lagged(indices, headers):
        listed = [name for name in ("time", "number", "step") if name in indices]
        row = _numbered(*(indices.pop(name) for name in listed))
        indices = {"time": row} | indices
    indices = {name: own for name, own in indices.items() if own.max() > 0 or name == "time"}

    coords: dict[str, Coordinate] = {}
    for name, values in (keys | others).items():
        numbers, attrs = encode_times(values) or (values, attributes.get(name, {}))
        if name in ("number", "level") and not np.ptp(numbers):
            # Messages without a member or a level have the number 0 for it.
            if numbers[0] or (name == "number" and headers[0].is_member):
                coords[name] = Coordinate((), np.array(numbers[0]), attrs)
        else:
            coords[name] = Coordinate(*_on_fewest_axes(name, numbers, indices), attrs)
    fields = np.full([own.max() + 1 for own in indices.values()], None, object)
    repeated = None
    for header, place in zip(headers, zip(*indices.values(), strict=True), strict=True):
        if fields[place] is not None:
            repeated = repeated or header
        fields[place] = header.field
    return Axes(tuple(indices), coords, fields, repeated)


def _is_lagged(indices: dict[str, np.ndarray], headers: list[GribHeader]) -> bool:
    """Whether each start has members or steps of its own, as opposed to some being lost.

    That is so if a table of all would be at least half gaps, or if all forecasts end together. The
    fields that exist are then listed along time.
    """
    axes = [indices[name] for name in ("time", "number", "step") if name in indices]
    fullness = _count_distinct(*axes) / np.prod([own.max() + 1 for own in axes])
    ends = {header.start: header.time for header in sorted(headers, key=lambda h: h.time)}
    end_together = len(ends) > 2 and len(set(ends.values())) == 1
    return fullness <= 0.5 or (fullness < 1 and end_together)


def _on_fewest_axes(
    name: str, values: np.ndarray, indices: dict[str, np.ndarray]
) -> tuple[tuple[str, ...], np.ndarray]:
    """From a value for each message to an array on the axes that it depends on.

    If it depends on the level as well, that of the last message counts.
    """
    all_but_level = tuple(dim for dim in indices if dim != "level")
    for dims in (name,), ("time",), ("step",), all_but_level:
        if set(dims) <= set(indices):
            own = [indices[dim] for dim in dims]
            if _count_distinct(*own) == _count_distinct(*own, values):
                break
    shape = [each.max() + 1 for each in own]
    is_full = _count_distinct(*own) == np.prod(shape)
    table = np.empty(shape, values.dtype) if is_full else np.full(shape, np.nan)
    table[tuple(own)] = values
    return dims, table


def _numbered(*keys: np.ndarray) -> np.ndarray:
    """For each message, the number of its combination of keys among all, in ascending order."""
    return np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()


def _count_distinct(*keys: np.ndarray) -> int:
    return len(set(zip(*(each.tolist() for each in keys), strict=True)))
