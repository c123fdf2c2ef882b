"""Chooses r columns by sets: the paper's allocation and deflated merge, among neighbours only.

One *sweep* has three steps:

1. The sensors so far are divided into sets. Before the first sweep, random columns stand in.
2. If sensors are missing, each owner computes its sets' singular values. The largest of all say
   how many more each set gets.
3. The sets take turns, in ascending order of size. A set chooses among its own members, given the
   sensors around it, so as to explain its whole patch. Sets with no sensor in each other's
   neighbourhood take their turns at once, in one *round*.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mpivcs.algorithms.by_sets.columns import SampleColumns
from mpivcs.algorithms.by_sets.network import Network
from mpivcs.algorithms.by_sets.patches import Patches
from mpivcs.algorithms.constraints.constrained_greedy import GreedyRun
from mpivcs.algorithms.constraints.limits import Admissibility, Constraints
from mpivcs.algorithms.greedy import CandidateCovariances
from mpivcs.algorithms.partition.merge import IndependentColumns, MergeCandidates, fill_up
from mpivcs.algorithms.partition.selectors import Selector
from mpivcs.algorithms.partition.voronoi import adaptive_dims
from mpivcs.algorithms.predict.covariance import Regularization
from mpivcs.algorithms.predict.exchanges import exchange
from mpivcs.algorithms.sketch.pool import Pool
from mpivcs.parallel.monitor import Tick
from mpivcs.ranges import evenly_spaced
from mpivcs.runtime.threads import in_threads

# Where sensors are sparse, a set may have far more members than usual. Then only so many of them
# for each sensor of an average set are candidates, since the work grows with their square.
_CANDIDATES_PER_SENSOR = 20
_FEWEST_CANDIDATES = 640
# Relative to the largest, the least singular value of a candidate. One that explains nothing still
# gets a sensor, once all others have theirs.
_LEAST_SINGULAR_VALUE = 1e-12
_NO_COLUMNS = np.empty(0, int)


@dataclass(frozen=True, eq=False)
class MergeBySets:
    """The settings of a choice. Columns count within the sample, and arrays are replicated."""

    sample: SampleColumns
    network_of: Callable[[np.ndarray], Network]  # Collective. Divides some sensors into sets.
    how: Regularization  # The blend under which columns are judged.
    keep: np.ndarray
    constraints: Constraints | None  # A least distance, with the traits of all columns.
    selector: Selector | None  # For a set's first columns. Without one, they are taken greedily.
    sweeps: int
    exchange_rounds: int  # In each turn.
    seed: int
    tick: Tick

    def run(self, r: int, stand_ins: np.ndarray, example: np.ndarray | None) -> np.ndarray:
        """Collective. Return the kept columns and then the others, r in all if so many are there.

        Args:
            stand_ins: About as many random candidates as are to be chosen.
            example: As many that keep the least distance, in case the sets cannot find room.
        """
        wanted = r - len(self.keep)
        chosen = _NO_COLUMNS
        sweeps = 0
        while wanted and (sweeps < self.sweeps or len(chosen) < wanted):
            before = len(chosen)
            network = self.network_of(np.concatenate([self.keep, chosen, stand_ins]))
            chosen = self._sweep(Patches(self.sample, network, self.how), chosen, stand_ins, wanted)
            stand_ins = _NO_COLUMNS
            sweeps += 1
            if before == len(chosen) < wanted:  # No set could add a column.
                if example is None:
                    break
                # Start over from the columns that are known to keep the distance.
                chosen, example, sweeps = example, None, 0
        return np.append(self.keep, chosen)

    def _sweep(
        self, patches: Patches, chosen: np.ndarray, stand_ins: np.ndarray, wanted: int
    ) -> np.ndarray:
        """Give every set a turn. Returns the new sensors without the kept ones, the best first."""
        team = self.sample.team
        network = patches.network
        numbers = range(network.set_count)
        by_set = [chosen[network.labels[chosen] == number] for number in numbers]
        counts = np.array([len(own) for own in by_set])
        if len(chosen) < wanted:
            counts += self._allocate(patches, np.append(self.keep, chosen), wanted - len(chosen))
        stand_ins = stand_ins[counts[network.labels[stand_ins]] > 0]
        for in_round in team.on_root(lambda: _schedule(network, counts)):
            sensors = np.concatenate([self.keep, *by_set])
            offers = team.gather(
                self._offers(patches, in_round, by_set, counts, sensors, stand_ins)
            )
            for number, own in team.on_root(lambda: self._accepted(offers)).items():  # noqa: B023
                by_set[number] = own
            stand_ins = stand_ins[~np.isin(network.labels[stand_ins], in_round)]
        # Each set's best sensors come first, so that the first few of all cover the whole field.
        depths = np.concatenate([(np.arange(len(own)) + 0.5) / max(len(own), 1) for own in by_set])
        return np.concatenate(by_set)[np.argsort(depths, kind="stable")]

    def _allocate(self, patches: Patches, sensors: np.ndarray, count: int) -> np.ndarray:
        """How many of `count` further sensors each set gets, by its largest singular values."""
        team = self.sample.team
        network = patches.network
        spectra = np.zeros((network.set_count, min(count, self._most_candidates(network))))
        has_candidate = np.zeros(spectra.shape, bool)

        def decompose(number: int) -> None:
            self.tick()
            fixed = np.intersect1d(sensors, patches.columns[number])
            candidates = self._candidates(network, number, sensors, sensors)
            if len(candidates):
                gains = patches.gains(number, network.members(number))
                covariances = gains.covariances(patches.pool(np.append(fixed, candidates)))
                values = covariances.spectrum_beside(len(fixed))[: spectra.shape[1]]
                spectra[number, : len(values)] = values
                has_candidate[number, : len(values)] = True

        with team.agree():
            in_threads(decompose, network.own_sets(team))
        spectra, has_candidate = team.sum(np.array([spectra, has_candidate]))
        least = _LEAST_SINGULAR_VALUE * (spectra.max() or 1)
        return adaptive_dims(np.where(has_candidate, np.maximum(spectra, least), 0), count)

    def _offers(
        self,
        patches: Patches,
        in_round: np.ndarray,
        by_set: list[np.ndarray],
        counts: np.ndarray,
        sensors: np.ndarray,
        stand_ins: np.ndarray,
    ) -> dict[int, np.ndarray]:
        """The new sensors of those sets `in_round` that this rank owns."""
        team = self.sample.team
        network = patches.network

        def offer(number: int) -> np.ndarray:
            self.tick()
            others = np.setdiff1d(sensors, by_set[number])
            around = np.append(others, stand_ins[network.labels[stand_ins] != number])
            fixed = np.intersect1d(around, patches.columns[number])
            candidates = self._candidates(network, number, sensors, others)
            problem = _SetProblem(self, patches, number, fixed, others)
            return problem.choose(by_set[number], candidates, counts[number])

        own = network.own_sets(team, among=in_round)
        with team.agree():
            return dict(zip(own, in_threads(offer, own), strict=True))

    def _accepted(self, offers: list[dict[int, np.ndarray]]) -> dict[int, np.ndarray]:
        """All offers of one round, less any that would come too close to an earlier one."""
        accepted: dict[int, np.ndarray] = {}
        for number, own in sorted(pair for of_rank in offers for pair in of_rank.items()):
            if self.constraints and accepted:
                traits = self.constraints.traits
                earlier = np.concatenate(list(accepted.values()))
                if self.constraints.limits.are_close(traits[own], traits[earlier]).any():
                    continue
            accepted[number] = own
        return accepted

    def _candidates(
        self, network: Network, number: int, sensors: np.ndarray, obstacles: np.ndarray
    ) -> np.ndarray:
        """A set's members that may be chosen, are no `sensors` yet, and avoid the `obstacles`."""
        members = network.members(number)
        members = np.setdiff1d(members[self.sample.is_eligible[members]], sensors)
        if self.constraints:
            traits = self.constraints.traits
            of_members = replace(self.constraints, traits=traits[members])
            members = members[of_members.fitting(traits[obstacles], np.ones(len(members), bool))]
        return evenly_spaced(members, self._most_candidates(network))

    @staticmethod
    def _most_candidates(network: Network) -> int:
        average = len(network.sensors) // network.set_count
        return max(_CANDIDATES_PER_SENSOR * average, _FEWEST_CANDIDATES)


@dataclass(frozen=True, eq=False)
class _SetProblem:
    """One set's turn, on its owner. Local."""

    merge: MergeBySets
    patches: Patches
    number: int
    fixed: np.ndarray  # The sensors in its patch that it may not move.
    obstacles: np.ndarray  # All such sensors, wherever they are, but no stand-ins.

    def choose(self, start: np.ndarray, candidates: np.ndarray, count: int) -> np.ndarray:
        """Extend `start` to `count` sensors, and improve them by exchanges. The best come first."""
        merge = self.merge
        patches = self.patches
        if merge.selector and not merge.constraints and not len(start):
            start = self._by_selector(merge.selector, candidates, count)
            candidates = np.setdiff1d(candidates, start)
        pool = patches.pool(np.concatenate([self.fixed, start, candidates]))
        covariances = patches.gains(self.number, patches.columns[self.number]).covariances(pool)
        fixed = len(self.fixed)
        known = fixed + len(start)
        chosen = np.arange(known)  # Positions in the pool.
        if len(start) < count:
            total = min(fixed + count, len(pool.index))
            chosen = covariances.order(known, total, rule=self._pivot_rule(pool, start))
        if merge.exchange_rounds and len(chosen) > fixed:
            admissibility = self._admissible_exchanges(pool, chosen[fixed:])
            chosen = exchange(covariances, chosen, fixed, merge.exchange_rounds, admissibility)
        return pool.index[_best_first(covariances, chosen[fixed:])]

    def _pivot_rule(self, pool: Pool, start: np.ndarray) -> GreedyRun | None:
        """The rule that keeps new sensors at the least distance from all others, if one is set."""
        constraints = self.merge.constraints
        if constraints is None:
            return None
        limits = constraints.limits.given_chosen(
            constraints.traits[np.append(self.obstacles, start)]
        )
        pool = replace(pool, traits=constraints.traits[pool.index])
        no_preference = np.zeros(len(pool.index), bool)
        return GreedyRun(limits, pool, 0, markup=1.0, is_preferred=no_preference)

    def _admissible_exchanges(self, pool: Pool, own: np.ndarray) -> Admissibility | None:
        """The candidates avoid the obstacles already, so only the set's `own` sensors count."""
        constraints = self.merge.constraints
        if constraints is None:
            return None
        traits = constraints.traits[pool.index]
        return Admissibility(constraints.limits, traits[own], traits)

    def _by_selector(self, selector: Selector, candidates: np.ndarray, count: int) -> np.ndarray:
        """The paper's step: select from the set, once the sensors around it are projected out."""
        sketch = self.patches.sketch(np.append(self.fixed, candidates))
        chosen = IndependentColumns.starting_with(sketch, self.fixed)
        first = len(chosen.columns)
        among = MergeCandidates(sketch, np.isin(sketch.index, candidates))
        fill_up(chosen, among, first + count, selector, self.merge.seed)
        return np.array(chosen.columns[first:], int)


def _best_first(covariances: CandidateCovariances, positions: np.ndarray) -> np.ndarray:
    """These candidates in the order in which a greedy choice among them alone takes them."""
    alone = CandidateCovariances(
        covariances.with_targets[positions],
        covariances.among[np.ix_(positions, positions)],
        covariances.variances[positions],
    )
    return positions[alone.order(0, len(positions))]


def _schedule(network: Network, counts: np.ndarray) -> list[np.ndarray]:
    """The sets of each round. From the smallest up, each joins the first without a neighbour."""
    are_neighbours = np.zeros((len(counts), len(counts)), bool)
    for number, neighbourhood in enumerate(network.neighbourhoods):
        are_neighbours[number, network.sets[neighbourhood]] = True
    are_neighbours |= are_neighbours.T
    rounds = np.full(len(counts), -1)
    for number in np.argsort(counts, kind="stable"):
        if counts[number]:
            taken = rounds[are_neighbours[number]]
            rounds[number] = np.setdiff1d(np.arange(len(counts)), taken)[0]
    return [np.flatnonzero(rounds == each) for each in range(rounds.max() + 1)]
