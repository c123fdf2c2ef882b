"""What a few rows show of all columns: which have data, their means, and how much they vary."""

from dataclasses import dataclass

import numpy as np

from mpivcs.matrix.layout import ROWS
from mpivcs.parallel.team import Team
from mpivcs.ranges import pieces
from mpivcs.runtime.threads import in_threads

_COLUMNS_AT_ONCE = 2048  # Their pilot rows stay in the cache.


@dataclass(frozen=True, eq=False)
class Pilot:
    """What the pilot rows show. The arrays are this rank's block × variables."""

    counts: np.ndarray  # How many values are not gaps.
    means: np.ndarray
    # The mean distance from the mean. It stands for the variance, whose squares could overflow.
    deviations: np.ndarray

    def has_data(self, team: Team, missing: str) -> np.ndarray:
        """Collective. Return a mask of the columns that the pilot rows give no reason to drop."""
        counts = self.counts.sum(axis=1)
        # Rows that even the fullest column lacks are empty rows, and count as nobody's gaps.
        most = team.max(int(counts.max(initial=0)))
        return counts > 0 if missing == "fill" else counts >= max(most, 1)

    def fill_in(
        self, values: np.ndarray, rows: np.ndarray, positions: np.ndarray, variable: int
    ) -> None:
        """Record one variable's counts, means and deviations, from these `rows` of `values`.

        The columns of `values` lie at these `positions` of the block.
        """

        @np.errstate(over="ignore", invalid="ignore")
        def describe(part: slice) -> None:
            some = values[rows, part]
            is_there = np.isfinite(some)
            counts = is_there.sum(ROWS)
            if is_there.all():  # Sums are faster without a mask.
                first_values, counted = some[0].copy(), True
            else:
                first_values = some[is_there.argmax(ROWS), np.arange(len(counts))]
                counted = is_there
            some -= first_values  # So that a constant column has a deviation of exactly 0.
            divisors = np.maximum(counts, 1)
            offsets = some.sum(ROWS, where=counted) / divisors.astype(some.real.dtype)
            some -= offsets
            means = first_values + offsets
            deviations = np.abs(some).sum(ROWS, where=counted) / divisors
            at = positions[part], variable
            self.counts[at] = counts
            self.means[at] = np.where(np.isfinite(means), means, 0)
            self.deviations[at] = np.where(np.isfinite(deviations), deviations, 0)

        if len(rows):
            in_threads(describe, pieces(len(positions), _COLUMNS_AT_ONCE))
