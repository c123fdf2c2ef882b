"""Lays one grid on another: by positions, dates or names, and by order only where there are none.

Each pair of labels turns into whole-number codes that are equal where the labels are the same. Two
points then match if all their codes do, whatever the order, direction or names of the axes.
"""

from dataclasses import dataclass

import numpy as np
import scipy  # Loads scipy.spatial on first use.

from mpivcs.errors import InputError
from mpivcs.grid.coordinates import Coordinate, Grid, spread
from mpivcs.grid.labels import LATITUDE, LONGITUDE, Pair, distinct, pair_labels, plain_name
from mpivcs.grid.matching import find_values, is_same_coordinate, position_tolerance

ABSENT = -1


@dataclass(frozen=True, eq=False)
class Alignment:
    """Where each point of a grid lies among the points of another."""

    index: np.ndarray  # (our size,): a flat index of theirs, or ABSENT.
    twin: np.ndarray  # Like `index`, but the last of several matches rather than the first.
    is_ours: np.ndarray  # (their size,): whether that point is on our grid.
    by: tuple[str, ...]  # The names of the labels that were matched.
    differing: str  # The first of them in which the grids differ, if any.

    @property
    def is_complete(self) -> bool:
        """Whether every point of our grid was found in the other."""
        return bool((self.index != ABSENT).all())


def align(ours: Grid, theirs: Grid, pairs: list[Pair] | None = None) -> Alignment | None:
    """Find each point of the grid `ours` in the grid `theirs`, by their labels.

    Returns None if the grids share no label and no name of a dimension. A point of theirs repeats
    along any dimension that only `ours` has. Raises InputError, with a clause as its message, if
    `theirs` has a dimension that nothing matches.
    """
    pairs = pair_labels(ours, theirs) if pairs is None else pairs
    if (coded := _code_all(ours, theirs, pairs)) is None:
        return None
    own, other = np.zeros(ours.size, np.int64), np.zeros(theirs.size, np.int64)
    for pair in coded:
        keys = np.append(own, other) * (max(ours.size, theirs.size) + 1)
        codes = np.append(
            spread(ours, pair.ours.dims, pair.ours.values, np.int64),
            spread(theirs, pair.theirs.dims, pair.theirs.values, np.int64),
        )
        is_lost = (keys < 0) | (codes == ABSENT)
        joint = np.unique(keys + codes, return_inverse=True)[1]
        own, other = np.split(np.where(is_lost, ABSENT, joint), [ours.size])
    first, last = np.full((2, ours.size + theirs.size + 1), ABSENT)  # The last is that of ABSENT.
    found = np.flatnonzero(other != ABSENT)
    np.maximum.at(last, other[found], found)
    first[:] = last
    np.minimum.at(first, other[found], found)
    differing = (p.name for p in coded if np.setxor1d(p.ours.values, p.theirs.values).size)
    by = tuple(pair.name for pair in pairs)
    is_ours = np.isin(other, own) & (other != ABSENT)
    name = next(differing, " and ".join(by))
    name = next((known for known in ours.coords if plain_name(known) == name), name)
    return Alignment(first[own], last[own], is_ours, by, name)


def _code_all(ours: Grid, theirs: Grid, pairs: list[Pair]) -> list[Pair] | None:
    if (coded := _by_order(ours, theirs, pairs)) is None:
        return None
    groups: dict[tuple, list[Pair]] = {}
    for pair in pairs:
        groups.setdefault((pair.ours.dims, pair.theirs.dims), []).append(pair)
    for group in reversed(groups.values()):
        if same := _as_they_stand(group):
            coded.insert(0, same)
            continue
        angles = [pair for pair in group if pair.name in (LATITUDE, LONGITUDE)]
        coded[:0] = [_code(pair) for pair in group if pair not in angles]
        coded[:0] = [_code_points(*angles)] if len(angles) == 2 else map(_code_angle, angles)
    return coded


def _by_order(ours: Grid, theirs: Grid, pairs: list[Pair]) -> list[Pair] | None:
    """Codes for their dimensions that no label covers: matched by name, or else by shape."""
    own = _uncovered(ours, [pair.ours for pair in pairs])
    other = _uncovered(theirs, [pair.theirs for pair in pairs])
    by_name = {plain_name(dim): dim for dim in own}
    matched = {dim: by_name[plain_name(dim)] for dim in other if plain_name(dim) in by_name}
    if not pairs and not matched:
        return None
    own = [dim for dim in own if dim not in matched.values()]
    other = [dim for dim in other if dim not in matched]
    if other and list(map(theirs.length_of, other)) != list(map(ours.length_of, own)):
        raise InputError(f"its dimension '{other[0]}' matches none of {ours.summary}")
    coded = []
    for dim, match in [*matched.items(), *zip(other, own, strict=False)]:
        steps = np.arange(theirs.length_of(dim))
        if len(steps) != ours.length_of(match):
            raise InputError(f"they differ along '{match}', where no labels tell how to match them")
        coded.append(Pair(match, Coordinate((match,), steps), Coordinate((dim,), steps)))
    return coded


def _uncovered(grid: Grid, labels: list[Coordinate]) -> list[str]:
    covered = {dim for coordinate in labels for dim in coordinate.dims}
    return [dim for dim in grid.dims if dim not in covered and grid.length_of(dim) > 1]


def _as_they_stand(pairs: list[Pair]) -> Pair | None:
    """Codes by order, if all labels on the same dimensions agree in it. Repeats then do no harm."""
    dims, their_dims = pairs[0].ours.dims, pairs[0].theirs.dims
    order = dims if set(dims) == set(their_dims) else their_dims
    axes = [their_dims.index(dim) for dim in order]
    for pair in pairs:
        if len(axes) != len(dims):
            return None
        turned = Coordinate(dims, pair.theirs.values.transpose(axes), pair.theirs.attrs)
        if not is_same_coordinate(pair.name, pair.ours, turned):
            return None
    codes = np.arange(turned.values.size).reshape(turned.values.shape)
    return Pair(pair.name, Coordinate(dims, codes), Coordinate(order, codes))


def _code(pair: Pair) -> Pair:
    (own, own_places), (other, other_places) = distinct(pair.ours), distinct(pair.theirs)
    # The side with more values shows the grid's steps, and so how near is the same.
    if len(own.values) >= len(other.values):
        other_places = find_values(pair.name, own, other)[other_places]
    else:
        own_places = find_values(pair.name, other, own)[own_places]
    return _coded(pair, own_places, other_places)


def _code_angle(pair: Pair) -> Pair:
    return _coded(pair, *_code_degrees(_for_tree(pair.ours, pair), _for_tree(pair.theirs, pair)))


def _code_points(north: Pair, east: Pair) -> Pair:
    own = np.hstack([_for_tree(pair.ours, pair) for pair in (north, east)])
    other = np.hstack([_for_tree(pair.theirs, pair) for pair in (north, east)])
    return _coded(Pair("position", north.ours, north.theirs), *_code_degrees(own, other))


def _for_tree(angles: Coordinate, pair: Pair) -> np.ndarray:
    """As a column of values from 0 to below 360, in which a periodic tree can search."""
    return (angles.values.reshape(-1, 1) + 90 * (pair.name == LATITUDE)) % 360 % 360


def _code_degrees(first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
    sides = [points[np.isfinite(points).all(axis=1)] for points in (first, second)]
    known = max((np.unique(points, axis=0) for points in sides), key=len)
    codes = [np.full(len(points), ABSENT) for points in (first, second)]
    if not len(known):
        return codes
    tree = scipy.spatial.KDTree(known, boxsize=360, balanced_tree=False)
    step = np.median(tree.query(known[:: len(known) // 1000 + 1], [2], p=np.inf)[0])
    for own, points, finite in zip(codes, (first, second), sides, strict=True):
        nearest = tree.query(finite, p=np.inf, distance_upper_bound=position_tolerance(step))[1]
        own[np.isfinite(points).all(axis=1)] = np.where(nearest < len(known), nearest, ABSENT)
    return codes


def _coded(pair: Pair, own: np.ndarray, other: np.ndarray) -> Pair:
    ours, theirs = pair.ours, pair.theirs
    return Pair(
        pair.name,
        Coordinate(ours.dims, own.reshape(ours.values.shape)),
        Coordinate(theirs.dims, other.reshape(theirs.values.shape)),
    )
