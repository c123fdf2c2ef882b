"""The choice of columns for unseen rows, from a random pool: greedy steps, and then exchanges.

It works on the blended covariance. That has full rank, so it still tells useful columns from
useless ones when they outnumber the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from mpivcs.algorithms.greedy import (
    CandidateCovariances,
    Growth,
    PivotRule,
    pool_size,
    sampling_weights,
)
from mpivcs.algorithms.predict.covariance import Locations, MeanDamping, Regularization, Sensors
from mpivcs.algorithms.predict.exchanges import exchange
from mpivcs.algorithms.sketch.pool import Pool
from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.linalg import double, energies
from mpivcs.parallel import search
from mpivcs.parallel.monitor import Tick, no_tick
from mpivcs.parallel.streams import stratified
from mpivcs.ranges import pieces
from mpivcs.runtime.threads import in_threads

_LEAST_RIDGE = 5e-5  # Keeps the covariance at full rank, even if the data is of low rank.
_EXTRA_TARGETS = 1024  # So many more than the candidates, or exchanges would fit the draw.
_UNITS_PER_DRAW = 1 << 30  # Odds are rounded to whole numbers, with so many for one expected draw.
COLUMNS_FOR_THE_MEAN = 256  # So many are drawn to find the direction of the mean.
_CANDIDATES_AT_ONCE = 512
_COLUMNS_AT_ONCE = 128  # Blending takes several temporary arrays, which then stay in the cache.


@dataclass(frozen=True, eq=False)
class PredictionGains:
    """What a column adds to a regularised fit of some targets, which stand for all columns."""

    targets: Pool
    counts: np.ndarray  # How many columns each target stands for.
    how: Regularization
    locations_of: Callable[[np.ndarray], Locations]
    damping: MeanDamping | None  # If the data is not centred.
    # Targets × indices, if only some indices matter: the targets times this are those.
    mixing: np.ndarray | None = None
    tick: Tick = no_tick  # For `in_order` and `exchanged`.
    # Whether covariances with the targets may be in the points' own precision. Those among the
    # candidates are factorised, and so are always in double.
    may_round_targets: bool = False
    needs_independence: ClassVar = False

    @classmethod
    def of(
        cls,
        sketch: Sketch,
        is_target: np.ndarray,
        r: int,
        how: Regularization,
        locations_of: Callable[[np.ndarray], Locations],
        has_mean: bool,
        seed: int,
    ) -> "PredictionGains":
        """Draw the targets from the sketch. Collective; every rank gets the same.

        Args:
            sketch: All columns.
            is_target: A mask of this rank's columns whose errors count.
            r: How many columns will be chosen, which sets the number of targets.
            how: The blend and the ridge of the covariance.
            locations_of: Gives the `Locations` of any columns.
            has_mean: Whether the data is not centred.
            seed: For the draw.
        """
        targets, counts = _draw_targets(
            sketch.subset(is_target), _EXTRA_TARGETS + pool_size(r), seed
        )
        # From all columns, since in a few targets the mean cannot be told apart.
        some = None
        if has_mean:
            some = Pool.gather(sketch, _draw_targets(sketch, COLUMNS_FOR_THE_MEAN, seed)[0])
        return cls.for_targets(Pool.gather(sketch, targets), counts, how, locations_of, some)

    @classmethod
    def for_targets(
        cls,
        targets: Pool,
        counts: np.ndarray,
        how: Regularization,
        locations_of: Callable[[np.ndarray], Locations],
        showing_mean: Pool | None,
    ) -> "PredictionGains":
        """Local. `showing_mean` has columns from which to find the mean, if it is not removed."""
        how = replace(how, ridge=max(how.ridge, _LEAST_RIDGE))
        damping = None
        if showing_mean is not None:
            weights = locations_of(showing_mean.index).weights
            unweighted = showing_mean.vectors / np.sqrt(weights)
            damping = MeanDamping.of(unweighted, showing_mean.leftover / weights)
        return cls(targets, counts, how, locations_of, damping)

    @property
    def is_least_squares(self) -> bool:
        """Whether this model judges columns as refinement does, so that exchanges cannot help."""
        return not self.how.smooth_share and self.mixing is None

    def relative_gains(self, sketch: Sketch, chosen: np.ndarray) -> np.ndarray:
        """Collective. Return how much each of this rank's columns would gain beside the `chosen`.

        A gain is a fall in squared error, as a fraction of the energy of what is to be predicted.
        """
        network = Pool.gather(sketch, chosen)
        count = len(chosen)
        gains = np.zeros(len(sketch.index))
        others = np.flatnonzero(~np.isin(sketch.index, chosen))
        for part in pieces(len(others), max(_CANDIDATES_AT_ONCE, 4 * count)):
            # No gain may depend on which other candidates are in its part.
            covariances = self.covariances(network + Pool.at(sketch, others[part]), slice(count))
            gains[others[part]] = covariances.gains_beside(count)
        return gains / (self._energy(self.targets.vectors) or 1.0)

    def prepare(self, pool: Pool, fixed: int) -> Growth:
        """Do the work that all greedy runs from the pool's first `fixed` columns share. Local.

        The runs' errors leave out what the fixed columns explain, so they serve only to compare.
        """
        covariances = self.covariances(pool)
        total_energy = self._energy(self._vectors_of(self.targets))

        def grow(count: int, rule: PivotRule) -> float:
            covariances.order(fixed, min(count, len(pool.index)), rule=rule)
            return total_energy - rule.total_gain

        return grow

    def in_order(self, pool: Pool, fixed: int, count: int | None = None) -> np.ndarray:
        """Local. Return the pool's first `fixed` columns and then the others, most useful first.

        With a `count`, only that many are returned in all.
        """
        count = min(count or len(pool.index), len(pool.index))
        return pool.index[self.covariances(pool).order(fixed, count, tick=self.tick)]

    def exchanged(self, pool: Pool, fixed: int, count: int) -> np.ndarray:
        """Local. Improve the pool's first `count` columns by a round of exchanges with the rest.

        Returns the new choice in order of usefulness.

        The first `fixed` stay as they are.
        """
        chosen = exchange(self.covariances(pool), np.arange(count), fixed, tick=self.tick)
        return self.in_order(pool.take(chosen), fixed)

    def covariances(self, pool: Pool, reference: slice = slice(None)) -> CandidateCovariances:
        """Local. Those of the pool's columns, among themselves and with the targets.

        `among` has only the `reference` columns, which also set the covariance's scale.
        """
        vectors = self._vectors_of(pool)
        has_mean = self.damping is not None
        sensors = Sensors(
            vectors, self.locations_of(pool.index), has_mean, pool.leftover, reference
        )
        pool_energies = energies(vectors) + pool.leftover
        dtype = self.targets.points.dtype if self.may_round_targets else vectors.dtype
        with_targets = self._blended(sensors, len(pool.index), self.targets, dtype)
        # A candidate that is itself a target shares its leftover with that target.
        is_target, positions = search.locate(self.targets.index, pool.index)
        with_targets[is_target, positions] = pool_energies[is_target]
        if self.mixing is None:  # So that a sum of squares estimates that over all columns.
            with_targets *= np.sqrt(self.counts)
        else:
            with_targets = with_targets @ self.mixing
        among = self._blended(sensors, len(pool.index), pool.take(reference), vectors.dtype)
        variances = pool_energies + pool.noise + self.how.ridge * sensors.ridge_unit
        return CandidateCovariances(with_targets, among, variances)

    def _energy(self, vectors: np.ndarray) -> float:
        """Of all that is to be predicted, from these vectors of the targets."""
        leftover = self.targets.leftover
        if self.mixing is None:
            return float((energies(vectors) + leftover) @ self.counts)
        return float(np.sum(energies(vectors @ self.mixing) + leftover @ self.mixing**2))

    def _vectors_of(self, pool: Pool) -> np.ndarray:
        return pool.vectors if self.damping is None else self.damping.apply(pool.vectors)

    def _blended(self, sensors: Sensors, count: int, others: Pool, dtype: np.dtype) -> np.ndarray:
        """The covariances of these `count` sensors with the `others`, computed in `dtype`."""
        if self.damping is None and dtype == others.points.dtype:
            vectors = others.points.T  # This spares a copy in double.
        else:
            vectors = self._vectors_of(others).astype(dtype, copy=False)
        locations = self.locations_of(others.index)
        found = np.empty((count, len(others.index)), double(dtype))

        def fill(part: slice) -> None:
            covariances = sensors.covariances(
                vectors[:, part], locations.take(part), others.leftover[part]
            )
            found[:, part] = covariances.blended(self.how)

        in_threads(fill, pieces(len(others.index), _COLUMNS_AT_ONCE))
        return found


def complete_choice(
    sketch: Sketch,
    first: np.ndarray,
    fixed: int,
    eligible: np.ndarray,
    r: int,
    model: PredictionGains,
    rounds: int,
    seed: int,
) -> np.ndarray:
    """Extend a choice greedily, and then exchange. Collective; every rank gets the same.

    Args:
        sketch: The columns to choose from.
        first: Those that are already chosen.
        fixed: How many of them are never exchanged.
        eligible: A mask of this rank's columns that may be chosen.
        r: How many columns to return. There are fewer if no nonzero column is left.
        model: Gives the gain of a column.
        rounds: How many rounds of exchanges to make. Each draws a new pool, to try more columns.
        seed: For drawing the pools.
    """
    is_usable = eligible & (sketch.squared_norms + sketch.leftover > 0)

    def pool_after(chosen: np.ndarray, purpose: str) -> Pool:
        weights = sampling_weights(sketch) * (is_usable & ~np.isin(sketch.index, chosen))
        drawn = sketch.priority_sample(weights, pool_size(r), seed, purpose)
        return Pool.gather(sketch, np.append(chosen, drawn))

    columns = first
    if len(first) < r:
        pool = pool_after(first, "pool")
        columns = sketch.team.on_root(partial(model.in_order, pool, len(first), r))
    for number in range(0 if model.is_least_squares else rounds):
        pool = pool_after(columns, f"exchanges {number}")
        columns = sketch.team.on_root(partial(model.exchanged, pool, fixed, len(columns)))
    return columns


def _draw_targets(sketch: Sketch, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Collective. Up to `count` columns, and how many columns each stands for. Replicated.

    There is one draw from each of `count` equal parts of the columns' running total of odds.
    Neighbouring columns are often alike, so that represents them better than independent draws.
    """
    team = sketch.team
    if sketch.count <= count:
        return team.concatenate(sketch.index), np.ones(sketch.count)
    odds = sampling_weights(sketch)
    expected_draws = odds * (count / sketch.total_of(odds))
    # In whole units, so that the running total is exact on any number of ranks.
    units = np.rint(expected_draws * _UNITS_PER_DRAW).astype(np.int64)
    edges = team.sum_below(int(units.sum())) + np.append(0, np.cumsum(units))
    points = stratified(seed, "targets", count * _UNITS_PER_DRAW, count)
    draws = np.diff(np.searchsorted(points, edges))
    own = np.flatnonzero(draws)
    return team.concatenate(sketch.index[own]), team.concatenate(draws[own] / expected_draws[own])
