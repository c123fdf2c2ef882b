"""Which coordinates of two grids measure the same thing, whatever they are called."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from mpivcs.grid.coordinates import Coordinate, Grid
from mpivcs.grid.dates import has_epoch, is_time
from mpivcs.grid.matching import find_values
from mpivcs.grid.positions import (
    LATITUDE_NAMES,
    LONGITUDE_NAMES,
    find_position,
    is_horizontal,
    is_latitude,
    is_longitude,
)
from mpivcs.grid.written_dates import as_dates

LATITUDE, LONGITUDE = "latitude", "longitude"  # What positions are called among labels.

_IDENTIFIER = re.compile(
    r"(.*[ _])?(id|ids|name|names|code|wmo|icao|label|station|site|sensor|gauge)"
    r"([ _]?(id|no|nr|number))?|(station|site|stn|sensor)_?(name|id|code)|stid",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class Pair:
    """Two coordinates by which the points of their grids can be matched."""

    name: str  # Ours, for messages.
    ours: Coordinate
    theirs: Coordinate


def is_identifier(name: str, coordinate: Coordinate) -> bool:
    """Whether a coordinate holds names or ids, as opposed to amounts."""
    if str(coordinate.attrs.get("cf_role")).endswith("_id") or not coordinate.is_numeric:
        return True
    return bool(_IDENTIFIER.fullmatch(name)) and not has_epoch(coordinate.attrs)


def names_identifier(name: str) -> bool:
    """Whether `name`, such as "station_id", suggests a coordinate of names or ids."""
    return bool(_IDENTIFIER.fullmatch(name))


def plain_name(name: str) -> str:
    """Return a standard spelling of a coordinate's or a dimension's name, for comparing names."""
    name = re.sub(r"^(chosen_|input_)+", "", "_".join(name.lower().split()))
    return LATITUDE if name in LATITUDE_NAMES else LONGITUDE if name in LONGITUDE_NAMES else name


def labels_of(grid: Grid) -> dict[str, Coordinate]:
    """The coordinates that tell points apart, with dates as numbers and positions in degrees."""
    labels = {
        name: as_dates(name, coordinate) or coordinate
        for name, coordinate in grid.coords.items()
        if not (coordinate.is_numeric and _is_position(name, coordinate))
    }
    for name, found in zip((LATITUDE, LONGITUDE), find_position(grid), strict=True):
        labels |= {name: found} if found else {}
    return {name: _squeezed(coordinate) for name, coordinate in labels.items() if coordinate.dims}


def find_clock(grid: Grid) -> tuple[str, Coordinate] | None:
    """Return the name and coordinate of the time that best tells the steps apart, or None.

    A coordinate of dates is preferred to one of durations or counts.
    """
    coords = {name: as_dates(name, c) or c for name, c in grid.coords.items()}
    clocks = {name: c for name, c in coords.items() if c.is_numeric and is_time(name, c.attrs)}

    def merit(name: str) -> tuple[bool, int, bool]:
        attrs, is_valid = clocks[name].attrs, name == "valid_time"
        is_valid |= attrs.get("standard_name") == "time"  # A forecast has its start as well.
        return has_epoch(attrs), len(np.unique(clocks[name].values)), is_valid

    return (name := max(clocks, key=merit), clocks[name]) if clocks else None


def pair_labels(ours: Grid, theirs: Grid, guesses: bool = True) -> list[Pair]:
    """Pair the coordinates of two grids that measure the same thing.

    Positions come first, then ids, then any other labels that cover a further dimension.

    With `guesses`, labels of different names are also paired by their kind or their values.
    """
    own, other = labels_of(ours), labels_of(theirs)
    pairs = [Pair(n, own[n], other[n]) for n in (LATITUDE, LONGITUDE) if _are_angles(n, own, other)]
    for pair in pairs:
        del own[pair.name], other[pair.name]
    rules = [_have_one_name, _have_one_meaning, *[_share_values, _are_left_over] * guesses]
    for rule in rules:
        for name, match in _candidates(own, other):
            if name not in own or match not in other:
                continue
            pair = Pair(name, own[name], other[match])
            if _tells_more(pair, match, pairs, rule is _have_one_name) and rule(pair, match):
                pairs.append(pair)
                del own[name], other[match]
    return pairs


def covers(pairs: list[Pair], ours: Grid) -> bool:
    """Whether each dimension of `ours` that is longer than 1 has a label among `pairs`."""
    covered = {dim for pair in pairs for dim in pair.ours.dims}
    return bool(pairs) and all(dim in covered for dim in ours.dims if ours.length_of(dim) > 1)


def distinct(coordinate: Coordinate) -> tuple[Coordinate, np.ndarray]:
    """Return a coordinate's sorted distinct values, and the index of each value among them."""
    values, places = np.unique(coordinate.values, return_inverse=True)
    return Coordinate(("",), values, coordinate.attrs), places.reshape(coordinate.values.shape)


def _is_position(name: str, coordinate: Coordinate) -> bool:
    return is_latitude(name, coordinate.attrs) or is_longitude(name, coordinate.attrs)


def _are_angles(name: str, *sides: dict[str, Coordinate]) -> bool:
    return all(name in side and _is_position(name, side[name]) for side in sides)


def _squeezed(coordinate: Coordinate) -> Coordinate:
    """Without dimensions of length 1, such as WRF's Time, unless it has no other."""
    long = [dim for dim, n in zip(coordinate.dims, coordinate.values.shape, strict=True) if n > 1]
    if not long or len(long) == len(coordinate.dims):
        return coordinate
    return replace(coordinate, dims=tuple(long), values=coordinate.values.squeeze(), bounds=None)


def _candidates(
    own: dict[str, Coordinate], other: dict[str, Coordinate]
) -> Iterator[tuple[str, str]]:
    """Ids come first, then the coordinates of dimensions."""

    def in_order(labels: dict[str, Coordinate]) -> list[str]:
        return sorted(
            labels, key=lambda n: (not is_identifier(n, labels[n]), labels[n].dims != (n,))
        )

    theirs = in_order(other)
    return ((name, match) for name in in_order(own) for match in theirs)


def _tells_more(pair: Pair, match: str, pairs: list[Pair], ids_count: bool) -> bool:
    if pair.ours.values.size == pair.theirs.values.size == 1:
        return False  # A mask for a depth of 0.5 m serves a field at 0 m.
    is_new = not set(pair.ours.dims) <= {dim for each in pairs for dim in each.ours.dims}
    is_new_to_them = not set(pair.theirs.dims) <= {d for each in pairs for d in each.theirs.dims}
    if is_new and (is_new_to_them or len(pair.theirs.dims) == 1):
        return True
    # Two stations may stand in one place.
    return is_new_to_them or (ids_count and is_identifier(match, pair.theirs))


def _have_one_name(pair: Pair, match: str) -> bool:
    return plain_name(pair.name) == plain_name(match)


def _have_one_meaning(pair: Pair, match: str) -> bool:
    ours, theirs = pair.ours.attrs, pair.theirs.attrs
    if has_epoch(ours) or has_epoch(theirs):
        return has_epoch(ours) and has_epoch(theirs)
    return any(
        key in ours and str(ours[key]) == str(theirs.get(key))
        for key in ("standard_name", "cf_role")
    )


def _share_values(pair: Pair, match: str) -> bool:
    """Names of which some are ours, or an axis with just our values."""
    if not _are_alike(pair, match):
        return False
    known, sought = distinct(pair.ours)[0], distinct(pair.theirs)[0]
    is_found = find_values(pair.name, known, sought) >= 0
    if _are_ids(pair, match, any):
        return bool(is_found.any())
    return bool(is_found.all()) and len(is_found) == len(known.values)


def _are_left_over(pair: Pair, match: str) -> bool:
    """Labels of one kind on both sides must match, so these are paired in order to be refused."""
    if not _are_alike(pair, match) or pair.ours.is_numeric != pair.theirs.is_numeric:
        return False
    is_as_long = pair.ours.values.size == pair.theirs.values.size
    return _are_ids(pair, match, all) or (is_as_long and pair.ours.dims == (pair.name,))


def _are_ids(pair: Pair, match: str, how_many: Callable[[list[bool]], bool]) -> bool:
    return how_many([is_identifier(pair.name, pair.ours), is_identifier(match, pair.theirs)])


def _are_alike(pair: Pair, match: str) -> bool:
    """Whether nothing but their values could tell if they are the same thing."""
    ours, theirs = pair.ours, pair.theirs
    if len(ours.dims) != 1 or len(theirs.dims) != 1:
        return False
    if has_epoch(ours.attrs) or has_epoch(theirs.attrs):
        return False
    if is_identifier(pair.name, ours):
        return is_identifier(match, theirs) or theirs.dims == (match,)
    is_axis, is_ground = ours.dims == (pair.name,), is_horizontal(pair.name, ours.attrs)
    if is_identifier(match, theirs):  # Our whole numbers along a dimension may be ids too.
        return is_axis and ours.values.dtype.kind in "iu" and not is_ground
    return (is_axis or is_ground) and theirs.dims == (match,)
