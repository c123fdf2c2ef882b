"""Which columns lie near each other: by their places, or else by how their values correlate.

A column's *profile* is its values in a few rows, less their mean and scaled to length one.
Everything here is local.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from mpivcs.linalg import adjoint, energies
from mpivcs.ranges import evenly_spaced, pieces
from mpivcs.runtime.threads import in_threads

PROFILE_ROWS = 256  # They give a correlation to within about 0.06.
_COLUMNS_AT_ONCE = 1024
# Places and profiles are compared on so many columns, each with the best of its nearest by place.
_COLUMNS_COMPARED = 256
_NEAREST_BY_PLACE = 4
# Profiles take another read, so they must find neighbours whose correlation is this much higher.
_WORTH_PROFILES = 0.05


@dataclass(frozen=True, eq=False)
class Nearness:
    """Some columns as points. Two profiles are near if they lie on nearly the same line."""

    points: np.ndarray  # A row for each column.
    by_profiles: bool  # Otherwise the points are places.

    def take(self, positions: np.ndarray) -> "Nearness":
        return replace(self, points=self.points[positions])

    def squared_distances(self, points: np.ndarray) -> np.ndarray:
        """Return those from each of the `points` to each of these columns.

        They are in float32, so that distances which differ only by rounding tie.
        """
        if self.by_profiles:
            return (1 - np.abs(points @ adjoint(self.points)) ** 2).astype(np.float32).clip(0)
        return cdist(points, self.points, "sqeuclidean").astype(np.float32)

    def nearest_to(self, points: np.ndarray) -> np.ndarray:
        """Return, for each of the `points`, the position of the nearest of these columns."""
        if not self.by_profiles:
            return KDTree(self.points).query(points)[1]
        found = in_threads(
            lambda part: self.squared_distances(points[part]).argmin(axis=1),
            pieces(len(points), _COLUMNS_AT_ONCE),
        )
        return np.concatenate([np.empty(0, int), *found])


def profiles_of(raw: np.ndarray, variable_rows: list[slice], dtype: np.dtype) -> np.ndarray:
    """Return the profile of each column of raw values, as a row. All variables count alike."""
    profiles = raw.T.astype(dtype, order="C")
    for rows in variable_rows:
        values = profiles[:, rows]
        is_there = np.isfinite(values)
        values[~is_there] = 0
        largest = np.abs(values).max(axis=1, initial=0, keepdims=True)
        values /= np.where(largest > 0, largest, 1)  # So that no square overflows.
        counts = is_there.sum(axis=1, keepdims=True).clip(1)
        values -= is_there * (values.sum(axis=1, keepdims=True) / counts).astype(dtype)
        _normalise(values)
    return _normalise(profiles)


def places_mislead(places: np.ndarray, profiles: np.ndarray) -> bool:
    """Whether the columns' profiles find clearly better neighbours than their places do.

    Both pick a neighbour on the first half of the rows, and are judged on the second. Among many
    columns, some would correlate by chance.
    """
    if len(places) <= _NEAREST_BY_PLACE:
        return False
    some = evenly_spaced(np.arange(len(places)), _COLUMNS_COMPARED)
    halves = (_normalise(half.copy()) for half in np.array_split(profiles, 2, axis=1))
    # The correlations of `some` with all columns, in each half of the rows.
    to_pick, to_judge = (np.abs(half[some] @ adjoint(half)) for half in halves)
    each = np.arange(len(some))
    to_pick[each, some] = -1  # A column is no neighbour of itself.
    near = KDTree(places).query(places[some], _NEAREST_BY_PLACE + 1)[1]
    by_place = near[each, np.take_along_axis(to_pick, near, axis=1).argmax(axis=1)]
    by_profile = to_pick.argmax(axis=1)
    gains = to_judge[each, by_profile] - to_judge[each, by_place]
    return bool(gains.mean() > _WORTH_PROFILES)


def _normalise(rows: np.ndarray) -> np.ndarray:
    """Scale each row to length one, in place. Zeros stay."""
    lengths = np.sqrt(energies(rows, axis=1))
    rows /= np.where(lengths > 0, lengths, 1)[:, None].astype(rows.real.dtype)
    return rows
