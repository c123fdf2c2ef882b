"""The greedy choice of columns for unseen rows.

It works on a localised covariance. That has full rank, so it still tells useful columns from
useless ones when they outnumber the rows.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mpivcs.algorithms.greedy import (
    CandidateCovariances,
    Growth,
    PivotRule,
    pool_size,
    sampling_weights,
)
from mpivcs.algorithms.predict.regression import Regularization, Sensors
from mpivcs.algorithms.sketch.pool import Pool
from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.linalg import energies
from mpivcs.parallel import search


@dataclass(frozen=True, eq=False)
class PredictionGains:
    """What a column adds to a regularised fit of some targets, which stand for all columns."""

    targets: Pool
    chances: np.ndarray  # The probability with which each target was drawn.
    how: Regularization
    has_mean: bool
    needs_independence: ClassVar = False

    @classmethod
    def of(
        cls, sketch: Sketch, r: int, how: Regularization, has_mean: bool, seed: int
    ) -> "PredictionGains":
        """Draw the targets from the sketch. Collective; every rank gets the same.

        Args:
            sketch: The columns to predict.
            r: How many columns will be chosen, which sets the number of targets.
            how: The ridge and the localisation of the covariance.
            has_mean: Whether the data is not centred.
            seed: For the draw.
        """
        targets, chances = sketch.priority_sample(
            sampling_weights(sketch), pool_size(r), seed, "pool"
        )
        return cls(Pool.gather(sketch, targets), chances, how, has_mean)

    def prepare(self, pool: Pool, fixed: int) -> Growth:
        """Do the work that all greedy runs from the pool's first `fixed` columns share. Local.

        The runs' errors leave out what the fixed columns explain, so they serve only to compare.
        """
        covariances = self._covariances(pool)
        target_energies = energies(self.targets.points, axis=1) + self.targets.leftover
        total_energy = float(np.sum(target_energies / self.chances))

        def grow(count: int, rule: PivotRule) -> float:
            covariances.order(fixed, min(count, len(pool.index)), rule=rule)
            return total_energy - rule.total_gain

        return grow

    def in_order(self, pool: Pool, fixed: int, count: int | None = None) -> np.ndarray:
        """The pool's first `fixed` columns, then the most useful, up to `count` or all. Local."""
        count = min(count or len(pool.index), len(pool.index))
        return pool.index[self._covariances(pool).order(fixed, count)]

    def _covariances(self, pool: Pool) -> CandidateCovariances:
        vectors = pool.vectors
        targets = self.targets
        how = self.how
        sensors = Sensors(vectors, self.has_mean, pool.leftover)
        pool_energies = energies(vectors) + pool.leftover
        with_targets = sensors.covariances(targets.vectors, targets.leftover).localized(how)
        # A candidate that is itself a target shares its leftover with that target.
        is_target, positions = search.locate(targets.index, pool.index)
        with_targets[is_target, positions] = pool_energies[is_target]
        # With this weight, a sum of squares over the targets estimates that over all columns.
        with_targets /= np.sqrt(self.chances)
        variances = pool_energies + pool.noise + how.ridge * sensors.ridge_unit
        return CandidateCovariances(with_targets, sensors.own.localized(how), variances)


def add_columns(
    sketch: Sketch,
    columns: np.ndarray,
    eligible: np.ndarray,
    r: int,
    model: PredictionGains,
    seed: int,
) -> np.ndarray:
    """Extend a choice greedily, from a random pool. Collective; every rank gets the same.

    Args:
        sketch: The columns to choose from.
        columns: Those that are already chosen.
        eligible: A mask of this rank's columns that may be added.
        r: How many columns to return.
        model: Gives the gain of adding a column.
        seed: For drawing the pool.

    Returns:
        `columns`, followed by the new ones. There are fewer than r if no nonzero column is left.
    """
    is_nonzero = sketch.squared_norms + sketch.leftover > 0
    is_free = eligible & is_nonzero & ~np.isin(sketch.index, columns)
    drawn, _ = sketch.priority_sample(
        sampling_weights(sketch) * is_free, pool_size(r), seed, "pool"
    )
    pool = Pool.gather(sketch, np.append(columns, drawn))
    return sketch.team.on_root(lambda: model.in_order(pool, len(columns), r))
