"""Lloyd's iteration from several starts, of which the best goes on.

It ends in a local minimum that depends much on the start. The starts are compared on a smaller
sketch: some of the columns, in their leading directions.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mpivcs.algorithms.partition.seeding import first_labels
from mpivcs.algorithms.partition.voronoi import (
    FinalSets,
    Method,
    Stopping,
    on_all_columns,
    partition,
)
from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.linalg import energies
from mpivcs.parallel.streams import generator, uniform
from mpivcs.parallel.team import Team

# The smaller sketch has so many columns for each dimension and each set, so that chance moves a
# centroid little; and this many directions for each.
_COLUMNS_PER_DIMENSION = 40
_FEWEST_COLUMNS = 4000
_DIRECTIONS_PER_DIMENSION = 1.5
_FEWEST_DIRECTIONS = 64
# A start is judged once its energy falls by less than this fraction. Going on seldom changes which
# start is best.
_JUDGED_AT = 3e-4


@dataclass(frozen=True, eq=False)
class Descent:
    """The outcome of Lloyd's iteration from one start. All but `labels` is replicated."""

    labels: np.ndarray  # For this rank's columns, by the numbers that the sets had at the start.
    energy: np.ndarray  # After each iteration.
    dims_history: np.ndarray

    @classmethod
    def from_sets(cls, sets: FinalSets) -> "Descent":
        assert sets.numbers is not None
        return cls(sets.numbers[sets.labels], sets.energy, sets.dims_history)


class Restarts:
    """Runs Lloyd's iteration from different starts, on a smaller sketch.

    Making one is collective, as are its methods.
    """

    def __init__(self, sketch: Sketch, dims: np.ndarray, method: Method, seed: int) -> None:
        self._dims = dims
        self._method = method
        self._seed = seed
        total = int(dims.sum()) + len(dims)
        directions = max(_FEWEST_DIRECTIONS, int(_DIRECTIONS_PER_DIMENSION * total))
        self._all_columns = _in_leading_directions(sketch, directions)
        share = max(_FEWEST_COLUMNS, _COLUMNS_PER_DIMENSION * total) / sketch.count
        self._sample = self._all_columns.subset(
            uniform(seed, "restart sample", sketch.index) < share
        )

    def descend(
        self, number: int, kind: str, stopping: Stopping, after_iteration: Callable[[int], None]
    ) -> Descent:
        """Run Lloyd's iteration from the start with this number, made as `kind` says.

        The last energy in the result is that of all columns, even if a sample was used.
        """
        seed = int(generator(self._seed, f"restart {number}").integers(1 << 62))
        labels = first_labels(kind, self._sample, self._dims, seed)
        stopping = replace(stopping, rtol=max(stopping.rtol, _JUDGED_AT))
        sets = partition(self._sample, labels, self._dims, self._method, stopping, after_iteration)
        if self._sample is not self._all_columns:
            sets = on_all_columns(sets, self._all_columns)
        return Descent.from_sets(sets)


def best_of(descents: list[Descent], sketch: Sketch) -> Descent:
    """Local. Return the descent with the least final energy; the first if rounding makes a tie."""
    final = np.array([descent.energy[-1] for descent in descents])
    slack = sketch.tie_tolerance * final.min() + sketch.rounding**2 * sketch.energy
    return descents[int(np.argmax(final <= final.min() + slack))]


def agreement(team: Team, first: np.ndarray, second: np.ndarray, count: int) -> float:
    """Hubert and Arabie's adjusted Rand index of two labellings with up to `count` sets.

    It is 1 if they make the same sets, and about 0 if they are unrelated. Collective.
    """

    def pairs(sizes: np.ndarray) -> float:
        return float(np.sum(sizes * (sizes - 1.0)) / 2)

    table = team.sum(np.bincount(first * count + second, minlength=count**2)).reshape(count, count)
    in_first, in_second = pairs(table.sum(axis=1)), pairs(table.sum(axis=0))
    by_chance = in_first * in_second / (pairs(table.sum()) or 1)
    at_most = (in_first + in_second) / 2
    return (pairs(table) - by_chance) / (at_most - by_chance) if at_most > by_chance else 1.0


def _in_leading_directions(sketch: Sketch, count: int) -> Sketch:
    """Collective. What the other directions hold counts as leftover."""
    if sketch.size <= count:
        return sketch
    points = np.ascontiguousarray(sketch.along(sketch.directions[:, :count]).T)
    lost = np.maximum(sketch.squared_norms - energies(points, axis=1), 0)
    return replace(sketch, points=points, leftover=sketch.leftover + lost)
