"""Spreads sensors evenly over some places. It uses no data, and so is a yardstick. Local."""

import numpy as np
from scipy.spatial import KDTree

from mpivcs.ranges import evenly_spaced

_LLOYD_ITERATIONS = 20
_PLACES_PER_START = 8  # The first sensors are found among so many places for each.


def evenly_spread(places: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Return the positions of `count` of the places, each of which stands for its weight.

    They are the centres of a centroidal Voronoi tessellation, moved to the nearest free places.
    """
    some = places[evenly_spaced(np.arange(len(places)), _PLACES_PER_START * count)]
    centres = some[_furthest_first(some, count)]
    for _ in range(_LLOYD_ITERATIONS):
        labels = KDTree(centres).query(places)[1]
        totals = np.bincount(labels, weights, count)
        sums = np.column_stack([np.bincount(labels, weights * axis, count) for axis in places.T])
        is_used = totals > 0
        centres[is_used] = sums[is_used] / totals[is_used, None]

    found = np.full(count, -1)
    is_free = np.ones(len(places), bool)
    while len(waiting := np.flatnonzero(found < 0)):  # Two centres may want the same place.
        free = np.flatnonzero(is_free)
        nearest = free[KDTree(places[free]).query(centres[waiting])[1]]
        taken, first = np.unique(nearest, return_index=True)
        found[waiting[first]] = taken
        is_free[taken] = False
    return found


def _furthest_first(places: np.ndarray, count: int) -> np.ndarray:
    """The positions of so many places, each as far as can be from those before it."""
    axes = np.ascontiguousarray(places.T)
    squares = np.full(len(places), np.inf)
    found = np.zeros(count, int)
    for step in range(1, count):
        offsets = axes - axes[:, found[step - 1], None]
        np.minimum(squares, np.einsum("ij,ij->j", offsets, offsets), out=squares)
        found[step] = squares.argmax()
    return found
