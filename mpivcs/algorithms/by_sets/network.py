"""Divides a network of sensors into Voronoi sets, and finds each set's neighbourhood.

The sensors are grouped into compact sets of about equal size. Every other column joins the set of
its nearest sensor. A set's *neighbourhood* is its own sensors, and the nearest of the others.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from mpivcs.algorithms.by_sets.nearness import Nearness
from mpivcs.linalg import dominant_direction
from mpivcs.parallel.team import Team
from mpivcs.ranges import evenly_spaced, own_block, positions_in

LARGEST_SET = 1.5  # No set has more than this many times the average number of sensors.
_LLOYD_ITERATIONS = 10
_MEMBERS_MEASURED = 64  # A set's distance from a sensor is the least of so many members'.
# From each member, distances count in units of that to its fourth nearest sensor. A dense cluster
# on one side of a set then does not crowd out the sensors on its other sides.
_SENSOR_FOR_THE_UNIT = 4
_SMALLEST_UNIT = 1e-12  # Several sensors may share a place.


@dataclass(frozen=True, eq=False)
class Network:
    """Some columns of the working sample as sensors, in sets. Replicated."""

    sensors: np.ndarray  # Their positions in the sample.
    sets: np.ndarray  # The set of each.
    nearest: np.ndarray  # For each column of the sample, a position among the sensors.
    is_member: np.ndarray  # For each column, whether it counts. One of zeros does not.
    neighbourhoods: list[np.ndarray]  # For each set, ascending positions among the sensors.

    @classmethod
    def of(
        cls,
        team: Team,
        nearness: Nearness,
        is_nonzero: np.ndarray,
        sensors: np.ndarray,
        set_count: int,
        neighbours: int,
    ) -> "Network":
        """Collective. `nearness` has all columns of the sample.

        The sets and neighbourhoods do not depend on the order of the sensors.
        """
        ascending = np.sort(sensors)
        positions = positions_in(sensors, ascending)
        of_sensors = nearness.take(ascending)
        sets = np.empty(len(sensors), int)
        sets[positions] = team.on_root(lambda: _grouped(of_sensors.points, set_count))
        own = own_block(len(nearness.points), team.rank, team.size)
        nearest = positions[team.concatenate(of_sensors.nearest_to(nearness.points[own]))]
        nearest[sensors] = np.arange(len(sensors))
        is_member = is_nonzero.copy()
        is_member[sensors] = True
        return cls(sensors, sets, nearest, is_member, []).widened(team, nearness, neighbours)

    @property
    def set_count(self) -> int:
        return int(self.sets.max()) + 1

    @cached_property
    def labels(self) -> np.ndarray:
        """The set of each column of the sample."""
        return self.sets[self.nearest]

    def members(self, number: int) -> np.ndarray:
        """The columns of one set, ascending."""
        return np.flatnonzero((self.labels == number) & self.is_member)

    def patch(self, number: int) -> np.ndarray:
        """The columns whose nearest sensor is in a set's neighbourhood, ascending."""
        is_inside = np.zeros(len(self.sensors), bool)
        is_inside[self.neighbourhoods[number]] = True
        return np.flatnonzero(is_inside[self.nearest] & self.is_member)

    def owner_of(self, number: int, team: Team) -> int:
        """The rank that works on a set.

        Sets with consecutive numbers lie close together and share columns, so a rank gets a run of
        them. All runs have about equally many members.
        """
        return team.owner_of(int(self._middles[number] * team.size))

    @cached_property
    def _middles(self) -> np.ndarray:
        """Where each set's middle is, from 0 to 1, if all members are lined up set by set."""
        sizes = np.bincount(self.labels[self.is_member])
        return (np.cumsum(sizes) - sizes / 2) / sizes.sum()

    def own_sets(self, team: Team, among: np.ndarray | None = None) -> list[int]:
        """The sets that this rank works on, of all or `among` some."""
        numbers = range(self.set_count) if among is None else among.tolist()
        return [number for number in numbers if self.owner_of(number, team) == team.rank]

    def widened(self, team: Team, nearness: Nearness, neighbours: int) -> "Network":
        """Collective. The same sets, with so many sensors of other sets in each neighbourhood."""
        by_column = np.argsort(self.sensors)
        of_sensors = nearness.take(self.sensors[by_column])

        def neighbourhood(number: int) -> np.ndarray:
            members = evenly_spaced(self.members(number), _MEMBERS_MEASURED)
            squares = of_sensors.squared_distances(nearness.points[members])
            kth = min(_SENSOR_FOR_THE_UNIT, len(by_column)) - 1
            units = np.partition(squares, kth, axis=1)[:, kth, None].clip(_SMALLEST_UNIT)
            is_own = self.sets[by_column] == number
            scores = np.where(is_own, -1, (squares / units).min(axis=0))
            nearest_first = np.argsort(scores, kind="stable")
            return np.sort(by_column[nearest_first[: is_own.sum() + neighbours]])

        by_set = team.union({number: neighbourhood(number) for number in self.own_sets(team)})
        return replace(self, neighbourhoods=list(by_set.values()))


def _grouped(points: np.ndarray, count: int) -> np.ndarray:
    """A set for each point: by Lloyd's iteration from equal parts, while the sets stay balanced.

    The k-means of `seeding` would put the more points into a set the denser they lie, and a set's
    work grows with the cube of its size.
    """
    points = np.hstack([points.real, points.imag]) if points.dtype.kind == "c" else points
    count = min(count, len(points))
    most = np.ceil(LARGEST_SET * len(points) / count)
    labels = _bisected(points.astype(float), count)
    for _ in range(_LLOYD_ITERATIONS):
        centres = np.array([points[labels == number].mean(axis=0) for number in range(count)])
        moved = cdist(points, centres, "sqeuclidean").astype(np.float32).argmin(axis=1)
        while True:  # Take back the moves that have overfilled a set, or emptied one.
            sizes = np.bincount(moved, minlength=count)
            is_bad = (moved != labels) & ((sizes[moved] > most) | (sizes[labels] == 0))
            if not is_bad.any():
                break
            moved[is_bad] = labels[is_bad]
        if np.array_equal(moved, labels):
            break
        labels = moved
    return labels


def _bisected(points: np.ndarray, count: int) -> np.ndarray:
    """Labels for so many equal parts, by cutting the points across their longest direction."""
    labels = np.zeros(len(points), int)
    if count > 1:
        centred = points - points.mean(axis=0)
        along = (centred @ dominant_direction(centred.T))[:, 0].astype(np.float32)
        half = count // 2
        first, second = np.split(np.argsort(along, kind="stable"), [len(points) * half // count])
        labels[first] = _bisected(points[first], half)
        labels[second] = half + _bisected(points[second], count - half)
    return labels
