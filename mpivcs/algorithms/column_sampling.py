"""Draws a pool of the columns, and judges afterwards whether it stood for all of them.

A column that is drawn with the chance p is multiplied by 1/√p. Sums of squares over the pool then
estimate those over all columns without bias, and a column still spans what it did.
"""

from dataclasses import dataclass

import numpy as np

from mpivcs.matrix.layout import Side
from mpivcs.parallel.search import largest, priority_sample
from mpivcs.parallel.team import Team

# The pool has misled if other columns might lower the squared error by this fraction.
_LARGEST_LOSS = 0.015
# A group of like columns is seldom missed if the pool is expected to have more than so many.
_EXPECTED_HITS = 3
# A column is underdrawn only if, were it drawn, it would stand for this share of the squared error.
# Lesser ones add up to the ordinary noise of a sample, which another draw would have too.
_UNDERDRAWN_SHARE = 0.0025

Draw = tuple[np.ndarray, int]  # The odds of each of this rank's columns, and how many to draw.


@dataclass(frozen=True, eq=False)
class ColumnPool:
    """Some of a matrix's columns. A *position* counts these, and an *index* all columns."""

    blocks: Side  # Which rank holds which of all columns.
    block_chances: np.ndarray  # The chance that each column of this rank's block had.
    columns: np.ndarray  # The indices, ascending. Replicated.
    chances: np.ndarray  # The chance that each of those had. Replicated.

    @classmethod
    def of_all(cls, blocks: Side) -> "ColumnPool":
        """Local. Return the pool that holds every column, each with a chance of 1."""
        count = blocks.length
        return cls(blocks, np.ones(blocks.own_length), np.arange(count), np.ones(count))

    @classmethod
    def draw(cls, blocks: Side, draws: list[Draw], certain: np.ndarray, seed: int) -> "ColumnPool":
        """Collective. Return the pool of the `certain` columns and those that any draw takes."""
        is_drawn, chances = drawn_columns(blocks.team, blocks.index, draws, seed)
        is_certain = np.isin(blocks.index, certain)
        chances[is_certain] = 1
        is_drawn |= is_certain
        join = blocks.team.concatenate
        return cls(blocks, chances, join(blocks.index[is_drawn]), join(chances[is_drawn]))

    @property
    def is_all(self) -> bool:
        return len(self.columns) == self.blocks.length

    @property
    def side(self) -> Side:
        """The division of the pool's positions among the ranks. Each column stays in its block."""
        return self.blocks.restricted_to(self.columns)

    @property
    def in_block(self) -> np.ndarray:
        """Where this rank's columns of the pool lie in its block."""
        return self.columns[self.side.own] - self.blocks.own.start

    @property
    def own_counts(self) -> np.ndarray:
        """How many of all columns each of this rank's pool columns stands for: 1 / its chance."""
        return 1 / self.chances[self.side.own]

    def positions_of(self, columns: np.ndarray) -> np.ndarray:
        """Return the positions in the pool of these column indices, which must all be in it."""
        return np.searchsorted(self.columns, columns)

    def spread(self, of_pool: np.ndarray, elsewhere: float) -> np.ndarray:
        """Expand an array along this rank's pool columns to its block, padding with `elsewhere`."""
        of_block = np.full((self.blocks.own_length, *of_pool.shape[1:]), elsewhere, of_pool.dtype)
        of_block[self.in_block] = of_pool
        return of_block


def drawn_columns(
    team: Team, index: np.ndarray, draws: list[Draw], seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Collective. Return a mask of this rank's columns that any draw takes, and each one's chance.

    All draws use the same random numbers, so a column's chance is the largest that one gives it.
    """
    is_drawn = np.zeros(len(index), bool)
    chances = np.zeros(len(index))
    for odds, count in draws:
        drawn, threshold = priority_sample(team, index, odds, count, seed, "pool of columns")
        is_drawn |= np.isin(index, drawn)
        chances = np.maximum(chances, np.minimum(odds / threshold, 1) if threshold else odds > 0)
    return is_drawn, chances


def has_missed_columns(
    pool: ColumnPool, residuals: np.ndarray, is_candidate: np.ndarray, gains: np.ndarray
) -> bool:
    """Collective. Whether a choice among all columns might be clearly better than the pool's.

    Args:
        residuals: The squared error that the choice leaves in each column of this rank's block.
        is_candidate: A mask of those that may be chosen.
        gains: By how much each column that was chosen freely has lowered the squared error.
    """
    team = pool.blocks.team
    total = team.sum(float(residuals.sum()))
    is_outside = pool.spread(np.zeros(len(pool.in_block), bool), True)

    # A column would at least explain itself, and could take the place of one that gains less.
    wanted = is_outside & is_candidate
    strongest, _ = largest(team, residuals[wanted], pool.blocks.index[wanted], len(gains))
    by_single_columns = np.maximum(strongest - np.sort(gains)[: len(strongest)], 0).sum()

    # One member of a group of like columns would explain the residuals of all. The pool expects
    # Σ chances members, so a group that is worth the smallest gain can be missed only if residual
    # over chance exceeds that gain over `_EXPECTED_HITS`. Call such columns underdrawn. If the
    # pool's estimate of their total residual falls short of the true one, a group was missed.
    least = max(_UNDERDRAWN_SHARE * total, gains.min() / _EXPECTED_HITS)
    is_underdrawn = residuals > least * pool.block_chances
    estimate = (residuals * is_underdrawn)[pool.in_block] @ pool.own_counts
    by_groups = team.sum(float(residuals[is_underdrawn].sum() - estimate))
    return bool(max(by_single_columns, by_groups) > _LARGEST_LOSS * total)
