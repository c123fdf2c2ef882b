"""Cross-validation by sets, on the working sample. Each owner makes the folds of its own sets.

Parameters are tuned once, on a few sets together. A blend for each set would do no better.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from mpivcs.algorithms.by_sets.columns import SampleColumns
from mpivcs.algorithms.by_sets.network import Network
from mpivcs.algorithms.predict.folds import ALL_ROWS, FOLDS, Fold, SharedFolds, Split
from mpivcs.algorithms.predict.regression import among_all
from mpivcs.algorithms.predict.submatrix import ValidationSubmatrix
from mpivcs.algorithms.predict.validation import FoldErrors, Validation
from mpivcs.linalg import energies
from mpivcs.parallel.monitor import Tick
from mpivcs.parallel.team import Team
from mpivcs.ranges import evenly_spaced, within
from mpivcs.runtime.threads import in_threads

TUNED_SETS = 12  # With half as many, one unusual region could decide for all.
_TARGETS = 64  # Each set is validated on so many of its members,
_FEWEST_TARGETS_IN_ALL = 384  # or on more, until all sets together have this many.


class FoldsBySets:
    """The folds of a network's sets, for one range of the sample's rows. All is collective."""

    def __init__(
        self,
        sample: SampleColumns,
        network: Network,
        part: slice,
        noise: np.ndarray,
        tick: Tick,
        set_count: int | None = None,
    ) -> None:
        """Bring the owners their sets' sensors and targets.

        Args:
            part: The rows of one variable, or all rows.
            noise: For each column of the sample, the energy that noise adds in those rows.
            set_count: How many evenly spaced sets to look at; by default all that have targets.
        """
        self._sample = sample
        self._network = network
        self._noise = noise
        self._tick = tick
        is_other = sample.is_target.copy()
        is_other[network.sensors] = False
        self._is_other = is_other
        numbers = np.unique(network.labels[is_other])
        if not len(numbers):  # Every target is a sensor. One set then shows that nothing is left.
            numbers = np.zeros(1, int)
        self._numbers = evenly_spaced(numbers, set_count or len(numbers))
        self._target_count = max(_TARGETS, _FEWEST_TARGETS_IN_ALL // len(numbers))
        wanted = {n: np.append(self._sensors(n), self._targets(n)) for n in self._numbers.tolist()}
        self._held = sample.on_owners(network, wanted)
        rows = np.flatnonzero(sample.matrix.row_weights())
        rows = rows[within(rows, part)]
        self.rows = rows[np.argsort(sample.steps[rows], kind="stable")]

    def energy(self) -> float:
        """Return the energy of all the sample's columns in these rows."""
        own = energies(self._sample.points, axis=0)[self.rows].sum()
        return self._sample.team.sum(float(own))

    def for_tuning(self) -> SharedFolds:
        """Return the folds of a few sets together."""
        team = self._sample.team
        own = self._network.own_sets(team, among=evenly_spaced(self._numbers, TUNED_SETS))
        with team.agree():
            folds = [each for of_set in in_threads(self._folds, own) for each in of_set]
        return SharedFolds(team, folds, self._tick)

    def errors(
        self, measure: Callable[[Validation], FoldErrors], with_examples: bool = False
    ) -> FoldErrors:
        """Return the sum of what `measure` finds in each set, for subsets of all the sensors.

        `with_examples` also looks at single rows, in a few of the sets.
        """
        of_a_few = evenly_spaced(self._numbers, TUNED_SETS)
        team = self._sample.team
        r = len(self._network.sensors)

        def of_set(number: int) -> FoldErrors:
            folds = self._folds(number, with_examples and number in of_a_few)
            found = measure(Validation(SharedFolds(Team(), folds, self._tick)))
            if not found.has_subsets:
                return found
            positions = self._network.neighbourhoods[number]
            return replace(
                found,
                held_out=among_all(found.held_out, found.held_out_energy, positions, r),
                seen=among_all(found.seen, found.seen_energy, positions, r),
            )

        with team.agree():
            own = in_threads(of_set, self._network.own_sets(team, among=self._numbers))
        sums = team.gather([reduce(add, own)] if own else [])
        return team.on_root(lambda: reduce(add, (each for of_rank in sums for each in of_rank)))

    def _sensors(self, number: int) -> np.ndarray:
        return self._network.sensors[self._network.neighbourhoods[number]]

    def _targets(self, number: int) -> np.ndarray:
        members = self._network.members(number)
        return evenly_spaced(members[self._is_other[members]], self._target_count)

    def _folds(self, number: int, with_examples: bool = False) -> list[tuple[int, Fold]]:
        """Local. Those of one set, with their numbers."""
        sample = self._sample
        sensors, targets = self._sensors(number), self._targets(number)
        values = self._held.points_of(targets).T * self._target_weight(number, len(targets)) ** 0.5
        chosen = self._held.points_of(sensors).T
        submatrix = ValidationSubmatrix.of_values(sample.matrix, self.rows, chosen, values)
        stretches = submatrix.stretches(
            submatrix.targets, self._noise[sensors], with_examples=with_examples
        )
        of_sensors, of_targets = sample.locations_of(sensors), sample.locations_of(targets)
        folds = []
        for fold in *range(FOLDS), ALL_ROWS:
            split = Split.of(stretches, fold, submatrix.removed_count)
            folds.append((fold, Fold(split, of_sensors, of_targets, sample.facts)))
        return folds

    def _target_weight(self, number: int, target_count: int) -> float:
        """What makes a set's targets stand for all its columns in the input that are no sensors."""
        sample = self._sample
        members = self._network.members(number)
        members = members[sample.is_target[members]]
        is_other = self._is_other[members]
        if not is_other.any():
            return 1.0
        # A sensor in the pool also stands for columns outside it. The targets take those over.
        counts = sample.counts[members]
        with_sensors = (counts.sum() - np.sum(~is_other)) / counts[is_other].sum()
        return float(with_sensors * is_other.sum() / target_count)
