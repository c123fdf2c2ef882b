"""Which swaps and additions keep a choice of columns within its limits. All of it is local.

The limits see a column only through its *traits*: a row that holds its cost, the number of its
region, and then its place, as a point in a space where distances are Euclidean.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpivcs.ranges import pieces

# Where each part lies in a row of traits.
COST = 0
REGION = 1
PLACE = slice(2, None)

# So many pairs of columns are compared at once, which bounds the memory for their distances.
_PAIRS_AT_ONCE = 1 << 16
# A bound, with room to spare, on the rounding error of a squared distance that comes from inner
# products, relative to the places' squared norms. A larger one only sends more pairs the slow way.
_PRODUCT_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Limits:
    """A least distance, a budget and quotas. They are the same on every rank.

    The methods take the traits of some columns, as rows.
    """

    spacing: float  # The least distance between two places.
    budget: float  # The largest total cost; infinite if there is no budget.
    least: np.ndarray  # For each region, how many columns it must have.
    most: np.ndarray  # For each region, how many it may have.
    obstacles: np.ndarray  # The traits of columns that are chosen too, but never swapped.

    @property
    def has_budget(self) -> bool:
        return self.budget < np.inf

    def counts(self, traits: np.ndarray) -> np.ndarray:
        """How many of these columns lie in each region."""
        return np.bincount(regions_of(traits), minlength=len(self.least))

    def lacking(self, traits: np.ndarray) -> np.ndarray:
        """Return how many more columns each region needs, besides these, to meet its quota."""
        return np.maximum(self.least - self.counts(traits), 0)

    def spare(self, traits: np.ndarray) -> float:
        """Return what these columns leave of the budget.

        It is never negative: if kept columns have overspent, those that cost nothing still fit.
        """
        return max(self.budget - float(traits[:, COST].sum()), 0.0)

    def after_spending(self, traits: np.ndarray) -> "Limits":
        """Return the limits less these columns' costs and counts. Their places are ignored."""
        most = np.maximum(self.most - self.counts(traits), 0)
        return replace(self, budget=self.spare(traits), least=self.lacking(traits), most=most)

    def given_chosen(self, traits: np.ndarray) -> "Limits":
        """Return the limits that other columns must meet if these are chosen for good."""
        return replace(self.after_spending(traits), obstacles=np.vstack([self.obstacles, traits]))

    def are_close(self, some: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return a mask, some × others, of the pairs that are too close for both to be chosen."""
        if not self.spacing:
            return np.zeros((len(some), len(others)), bool)
        if min(len(some), len(others)) < 2:
            return squared_distances(some, others) < self.spacing**2
        # One product gives (spacing² − distance²) / 2 for all pairs. It is several times as fast as
        # taking differences, and decides all but the pairs near the limit.
        ours = some[:, PLACE]
        theirs = others[:, PLACE]
        our_halves = np.square(ours).sum(axis=1, keepdims=True) / 2
        their_halves = np.square(theirs).sum(axis=1, keepdims=True) / 2
        left = np.hstack([ours, self.spacing**2 / 2 - our_halves, np.ones_like(our_halves)])
        right = np.hstack([theirs, np.ones_like(their_halves), -their_halves])
        margins = left @ right.T

        # A column without a place has NaN there, which fmax skips.
        scale = np.fmax.reduce(our_halves, axis=None) + np.fmax.reduce(their_halves, axis=None)
        tolerance = _PRODUCT_ROUNDING * scale
        close = margins > tolerance
        is_undecided = (margins > -tolerance) != close
        if is_undecided.any():
            which = is_undecided.any(axis=0)
            close[:, which] = squared_distances(some, others[which]) < self.spacing**2
        return close


def regions_of(traits: np.ndarray) -> np.ndarray:
    """The number of each column's region, as an index into `Limits.least` and `Limits.most`."""
    return traits[:, REGION].astype(int)


def squared_distances(some: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The squared distance between the places of each pair, for two arrays of traits.

    They come from differences, which unlike products keep their digits however near two places are.
    """
    squares = np.zeros((len(some), len(others)))
    for ours, theirs in zip(some[:, PLACE].T, others[:, PLACE].T, strict=True):
        difference = np.subtract.outer(ours, np.ascontiguousarray(theirs))
        squares += np.square(difference, out=difference)
    return squares


class Admissibility:
    """Tracks which candidates may join some chosen columns, or take the place of one.

    Args:
        limits: What the chosen columns must keep to.
        chosen: The traits of the chosen columns. `swap` and `join` update a copy.
        candidates: The traits of the candidates.
    """

    def __init__(self, limits: Limits, chosen: np.ndarray, candidates: np.ndarray) -> None:
        self.limits = limits
        self.chosen = chosen.copy()
        self.candidates = candidates
        self._costs = candidates[:, COST].copy()  # Contiguous, as every step compares them.
        self._regions = regions_of(candidates)
        self._close = limits.are_close(chosen, candidates)
        # How many chosen columns are too close to each candidate. An obstacle counts twice, as
        # no swap removes it.
        self._neighbours = self._close.sum(axis=0, dtype=np.int32)
        self._neighbours += 2 * limits.are_close(limits.obstacles, candidates).any(axis=0)

    def may_swap(self, positions: Any) -> np.ndarray:
        """A mask of the candidates that may take a position, or a row for each of several.

        Such a swap breaks no limit, and brings no region further below its least count.
        """
        limits = self.limits
        leaving = self.chosen[positions]
        # A candidate may have no close neighbour but the column that leaves.
        allowed = (self._close[positions] & (self._neighbours == 1)) | (self._neighbours == 0)
        if limits.has_budget:
            allowed &= self._costs <= limits.spare(self.chosen) + leaving[..., COST, None]
        if len(limits.least) > 1:
            counts = limits.counts(self.chosen)
            old_region = leaving[..., REGION, None].astype(int)
            may_shrink = (counts > limits.least)[old_region]
            may_grow = (counts < limits.most)[self._regions]
            allowed &= (may_shrink & may_grow) | (old_region == self._regions)
        return allowed

    def swap(self, position: int, column: int) -> None:
        """Put the candidate numbered `column` in the place of the chosen column at `position`."""
        close = self._close_to(column)
        self._neighbours += close.astype(np.int32) - self._close[position]
        self._close[position] = close
        self.chosen[position] = self.candidates[column]

    def fits(self) -> np.ndarray:
        """A mask of the candidates that could be added without exceeding any limit."""
        has_room = self.limits.counts(self.chosen) < self.limits.most
        is_affordable = self._costs <= self.limits.spare(self.chosen)
        return (self._neighbours == 0) & is_affordable & has_room[self._regions]

    def may_join(self) -> np.ndarray:
        """A mask of the candidates that fit and may come next. Unmet quotas are served first."""
        lacking = self.limits.lacking(self.chosen)
        if lacking.any():
            return self.fits() & (lacking > 0)[self._regions]
        return self.fits()

    def join(self, column: int) -> None:
        """Choose the candidate numbered `column` too. `swap` and `may_swap` then no longer work."""
        self._neighbours += self._close_to(column)
        self.chosen = np.vstack([self.chosen, self.candidates[column]])

    def _close_to(self, column: int) -> np.ndarray:
        return self.limits.are_close(self.candidates[column, None], self.candidates)[0]


@dataclass(frozen=True, eq=False)
class Constraints:
    """Limits, and the traits of this rank's columns."""

    limits: Limits
    traits: np.ndarray
    # A budget leaves the number of columns open. Refinement may return up to so many, or with None
    # as many as it was given.
    max_columns: int | None = None

    def fitting(self, chosen: np.ndarray, among: np.ndarray) -> np.ndarray:
        """Return a mask of the columns in `among` that could join a choice within the limits.

        `chosen` holds the traits of that choice.
        """
        fits = among.copy()
        positions = np.flatnonzero(among)
        for part in pieces(len(positions), max(_PAIRS_AT_ONCE // (len(chosen) + 1), 1)):
            own = positions[part]
            fits[own] = Admissibility(self.limits, chosen, self.traits[own]).fits()
        return fits
