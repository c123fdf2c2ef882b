"""Which swaps and additions keep a choice of columns within its limits. All of it is local.

The limits see a column only through its *traits*: a row that holds its cost, the number of its
region, and then its place, as a point in a space where distances are Euclidean.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpivcs.ranges import pieces

COST, REGION, PLACE = 0, 1, slice(2, None)
_PAIRS_AT_ONCE = 1 << 16


@dataclass(frozen=True, eq=False)
class Limits:
    """The same on every rank."""

    spacing: float  # The least distance between two places.
    budget: float
    least: np.ndarray  # For each region, how many columns it must have,
    most: np.ndarray  # and how many it may.
    obstacles: np.ndarray  # The traits of columns that are chosen too, but never swapped.

    def counts(self, traits: np.ndarray) -> np.ndarray:
        return np.bincount(regions_of(traits), minlength=len(self.least))

    def lacking(self, traits: np.ndarray) -> np.ndarray:
        """How many more columns each region needs."""
        return np.maximum(self.least - self.counts(traits), 0)

    def spare(self, traits: np.ndarray) -> float:
        """Kept columns may have overspent, which still leaves room for those that are free."""
        return max(self.budget - float(traits[:, COST].sum()), 0.0)

    def less_share_of(self, traits: np.ndarray) -> "Limits":
        """What these columns leave of the budget and the quotas."""
        most = np.maximum(self.most - self.counts(traits), 0)
        return replace(self, budget=self.spare(traits), least=self.lacking(traits), most=most)

    def beside(self, traits: np.ndarray) -> "Limits":
        """The limits on other columns, if these are chosen."""
        return replace(self.less_share_of(traits), obstacles=np.vstack([self.obstacles, traits]))

    def are_close(self, some: np.ndarray, others: np.ndarray) -> np.ndarray:
        """For each pair, whether the two may not both be chosen."""
        if not self.spacing:
            return np.zeros((len(some), len(others)), bool)
        if min(len(some), len(others)) < 2:
            return squared_distances(some, others) < self.spacing**2
        # One product is several times as fast, and decides all but the pairs near the limit.
        ours, theirs = some[:, PLACE], others[:, PLACE]
        halves = [np.square(each).sum(axis=1, keepdims=True) / 2 for each in (ours, theirs)]
        left = np.hstack([ours, self.spacing**2 / 2 - halves[0], np.ones_like(halves[0])])
        margins = left @ np.hstack([theirs, np.ones_like(halves[1]), -halves[1]]).T
        doubt = 1e-13 * sum(np.fmax.reduce(each, axis=None) for each in halves)
        close = margins > doubt
        if (unsure := (margins > -doubt) != close).any():
            which = unsure.any(axis=0)
            close[:, which] = squared_distances(some, others[which]) < self.spacing**2
        return close


def regions_of(traits: np.ndarray) -> np.ndarray:
    return traits[:, REGION].astype(int)


def squared_distances(some: np.ndarray, others: np.ndarray) -> np.ndarray:
    """From differences, which unlike products keep their digits however near two places are."""
    squares = np.zeros((len(some), len(others)))
    for ours, theirs in zip(some[:, PLACE].T, others[:, PLACE].T, strict=True):
        difference = np.subtract.outer(ours, np.ascontiguousarray(theirs))
        squares += np.square(difference, out=difference)
    return squares


class Network:
    """Some chosen columns, and which of the `offered` may join them or take the place of one."""

    def __init__(self, limits: Limits, chosen: np.ndarray, offered: np.ndarray) -> None:
        self.limits, self.chosen, self.offered = limits, chosen.copy(), offered
        self._costs, self._regions = offered[:, COST].copy(), regions_of(offered)
        self._close = limits.are_close(chosen, offered)
        # How many chosen columns are too close to each offered one. An obstacle counts twice, as
        # no swap removes it.
        self._neighbours = self._close.sum(axis=0, dtype=np.int32)
        self._neighbours += 2 * limits.are_close(limits.obstacles, offered).any(axis=0)

    def may_swap(self, positions: Any) -> np.ndarray:
        """For one position or an array of them, a mask of the offered columns.

        Such a swap breaks no limit, and brings no region further below its least.
        """
        limits, leaving = self.limits, self.chosen[positions]
        allowed = (self._close[positions] & (self._neighbours == 1)) | (self._neighbours == 0)
        if limits.budget < np.inf:
            allowed &= self._costs <= limits.spare(self.chosen) + leaving[..., COST, None]
        if len(limits.least) > 1:
            counts, own = limits.counts(self.chosen), leaving[..., REGION, None].astype(int)
            may_move = (counts > limits.least)[own] & (counts < limits.most)[self._regions]
            allowed &= may_move | (own == self._regions)
        return allowed

    def swap(self, position: int, column: int) -> None:
        close = self._close_to(column)
        self._neighbours += close.astype(np.int32) - self._close[position]
        self._close[position], self.chosen[position] = close, self.offered[column]

    def fits(self) -> np.ndarray:
        """A mask of the offered columns that could be added without exceeding any limit."""
        has_room = self.limits.counts(self.chosen) < self.limits.most
        is_affordable = self._costs <= self.limits.spare(self.chosen)
        return (self._neighbours == 0) & is_affordable & has_room[self._regions]

    def may_join(self) -> np.ndarray:
        """Those of them that may come next. Regions that lack columns are served first."""
        lacking = self.limits.lacking(self.chosen)
        return self.fits() & (lacking > 0)[self._regions] if lacking.any() else self.fits()

    def join(self, column: int) -> None:
        """After this, only additions can follow."""
        self._neighbours += self._close_to(column)
        self.chosen = np.vstack([self.chosen, self.offered[column]])

    def _close_to(self, column: int) -> np.ndarray:
        return self.limits.are_close(self.offered[column, None], self.offered)[0]


@dataclass(frozen=True, eq=False)
class Constraints:
    """Limits, and the traits of this rank's columns."""

    limits: Limits
    traits: np.ndarray

    def fitting(self, chosen: np.ndarray, among: np.ndarray) -> np.ndarray:
        """The mask `among`, less the columns that would not fit beside those with these traits."""
        fits, positions = among.copy(), np.flatnonzero(among)
        for part in pieces(len(positions), max(_PAIRS_AT_ONCE // (len(chosen) + 1), 1)):
            own = positions[part]
            fits[own] = Network(self.limits, chosen, self.traits[own]).fits()
        return fits
