"""What the chosen columns are for, where that is not the whole field.

The error counts only in the *targets*: the columns with a weight, or those under the masks of
`index`. Any other column may still be a sensor, and is still rebuilt. So it gets a weight that is
too small to show in any error, rather than zero, which would erase it from the prepared matrix.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpivcs.algorithms.column_sampling import ColumnPool
from mpivcs.errors import InputError, option
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.matrix.layout import COLUMNS, Layout, Side
from mpivcs.matrix.source import Source
from mpivcs.options.per_column.numbers import read_numbers, zero_where_invalid
from mpivcs.parallel.search import fetch
from mpivcs.parallel.team import refusal
from mpivcs.ranges import evenly_spaced

_NEGLIGIBLE_WEIGHT = 2.0**-50  # Of the largest. Squares of such columns still fit in float32.
_SAMPLED = 768  # How many of the targets validation uses.
_FEWEST_FOR_AN_INDEX = 48  # The fewest that it uses from each index's mask.


@dataclass(frozen=True, eq=False)
class Targets:
    """The columns in which the error counts, and the weights that say how much."""

    weights: np.ndarray  # Of all columns, the negligible ones included. Replicated.
    is_target: np.ndarray  # A mask of all columns. Replicated.
    index: dict[str, np.ndarray]  # For this rank's block: each column's weight in each mean.
    samples: list[np.ndarray]  # Evenly spaced targets: those of each index, or else of all.

    @property
    def sampled(self) -> np.ndarray:
        """The sorted indices of all targets that validation uses."""
        return np.unique(np.concatenate(self.samples))

    def in_pool(self, pool: ColumnPool) -> "Targets":
        """Collective. Return the targets within `pool`, whose columns each stand for several."""
        is_target = self.is_target[pool.columns]
        means = {name: own[pool.in_block] * pool.own_counts for name, own in self.index.items()}
        samples = _samples(is_target, means, pool.side)
        return Targets(self.weights[pool.columns], is_target, means, samples)

    def index_weights(self, matrix: DistributedMatrix) -> np.ndarray:
        """Collective. Return each column's weight in each index, as indices × this rank's block.

        The weights of an index sum to one over all columns that have data.
        """
        layout = matrix.layout
        weights = np.array(list(self.index.values())) * layout.to_block(matrix.gaps.kept[COLUMNS])
        totals = self.weights_with_data(matrix)
        if not totals.all():
            name = list(self.index)[int(totals.argmin())]
            raise refusal(
                f"The mask of {option('index')} '{name}' covers no column with data. Check the "
                f"mask, or keep columns with gaps by {option('missing', 'estimate')}."
            )
        return weights / totals[:, None]

    def weights_with_data(self, matrix: DistributedMatrix) -> np.ndarray:
        """Collective. Return each index's total weight in the columns that are not dropped."""
        layout = matrix.layout
        is_kept = layout.to_block(matrix.gaps.kept[COLUMNS])
        return layout.team.sum(np.array(list(self.index.values())) @ is_kept)

    def factors(self, matrix: DistributedMatrix) -> np.ndarray:
        """Collective. Return those that give each index from the prepared columns.

        The result is variables × this rank's block × indices.
        """
        return _to_physical(matrix)[:, :, None] * self.index_weights(matrix).T

    def largest_factor(self, matrix: DistributedMatrix) -> float:
        """Collective. Return the largest of the `factors`, or 1 if they are all zero."""
        return matrix.layout.team.max(float(self.factors(matrix).max(initial=0))) or 1.0

    def mixing(
        self, matrix: DistributedMatrix, columns: np.ndarray, counts: np.ndarray
    ) -> np.ndarray:
        """Collective. Return factors that estimate each index from the prepared `columns` alone.

        The result is variables × columns × indices.

        `counts` is columns × indices, and says for how many of a mask's columns each one stands.
        """
        team = matrix.layout.team
        own = matrix.layout.blocks.index
        weights = fetch(team, self.index_weights(matrix).T, own, columns) * counts
        totals = weights.sum(axis=0)
        to_physical = fetch(team, _to_physical(matrix).T, own, columns).T
        return to_physical[:, :, None] * (weights / np.where(totals > 0, totals, 1))


def _to_physical(matrix: DistributedMatrix) -> np.ndarray:
    """Variables × this rank's block: the factors from prepared differences to physical ones."""
    factors = matrix.unit_factors()
    return np.divide(1, factors, out=np.zeros(factors.shape), where=factors > 0)


def read_targets(
    index: Mapping[str, Any] | None, weights: np.ndarray | None, source: Source, layout: Layout
) -> Targets | None:
    """Collective. Find the targets from `index` and the weights; None if all columns count.

    `weights` are those of the layout's columns.
    """
    blocks = layout.blocks
    team = blocks.team
    given = np.ones(blocks.own_length) if weights is None else layout.to_block(weights)
    masks = {name: _read_mask(name, mask, source, blocks) for name, mask in (index or {}).items()}
    means = {name: _mean_weights(name, mask, given, blocks) for name, mask in masks.items()}
    wanted = given
    if means:
        # A weight that is not valid stays, so that it is refused if its column has data.
        under_any = sum(_normalised(each, blocks) for each in means.values())
        wanted = np.where(given >= 0, under_any, given)
    is_target = team.concatenate(wanted != 0)
    largest = team.max(float(np.max(wanted, initial=0, where=np.isfinite(wanted))))
    has_some_zero_weights = largest and not is_target.all()
    if not (means or has_some_zero_weights):
        return None
    used = np.where(wanted == 0, _NEGLIGIBLE_WEIGHT * largest, wanted)
    return Targets(team.concatenate(used), is_target, means, _samples(is_target, means, blocks))


def most_sampled(indices: int) -> int:
    """How many targets validation uses at most, for so many indices."""
    return max(_SAMPLED, _FEWEST_FOR_AN_INDEX * indices)


def _samples(is_target: np.ndarray, means: dict[str, np.ndarray], blocks: Side) -> list[np.ndarray]:
    """Collective. Evenly spaced targets: those of each mean, or else of all."""
    under_masks = [blocks.team.concatenate(blocks.index[each > 0]) for each in means.values()]
    count = most_sampled(len(means)) // (len(means) or 1)
    return [evenly_spaced(each, count) for each in under_masks or [np.flatnonzero(is_target)]]


def _read_mask(name: str, given: Any, source: Source, blocks: Side) -> np.ndarray:
    """Collective. A gap in a mask is outside it. Infinity becomes negative, and so is refused."""
    try:
        return np.nan_to_num(read_numbers("index", given, source, blocks), posinf=-1)
    except InputError as error:
        raise refusal(f"The mask of '{name}': {error}") from error


def _mean_weights(name: str, mask: np.ndarray, weights: np.ndarray, blocks: Side) -> np.ndarray:
    """Collective. Each column's weight in the mean, before those are made to sum to one."""
    subject = f"The mask of {option('index')} '{name}'"
    if blocks.team.any((mask < 0).any()):
        raise refusal(
            f"{subject} has negative or infinite values. Give ones and zeros, or weights."
        )
    own = mask * zero_where_invalid(weights)
    if not blocks.team.any(own.any()):
        raise refusal(f"{subject} is empty: no column with a weight lies in it. Check the mask.")
    return own


def _normalised(weights: np.ndarray, blocks: Side) -> np.ndarray:
    """Collective. Divided by a power of two near their sum, which no rank count can change."""
    total = blocks.team.sum(float(weights.sum()))
    return weights * 2.0 ** -round(math.log2(total))
