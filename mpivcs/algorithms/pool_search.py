"""Rank 0's side of refinement: local search in a small pool of candidates."""

from functools import cached_property

import numpy as np

from mpivcs.algorithms.exchange import FORBIDDEN, Frame, Pool, Tableau, Target
from mpivcs.linalg import adjoint, energies
from mpivcs.parallel.streams import generator

_POSITIONS_AT_ONCE = 40  # A tableau's cost grows with the square of this.
_SMALLEST_GAIN = 1e-6  # Of the squared error.
_SHAKEN = 6


class PoolSearch:
    """The current columns with their factorisation, and the best ones met so far."""

    def __init__(self, chosen: Pool, target: Target, fixed: int, patience: int, seed: int) -> None:
        self.target, self.fixed = target, fixed
        self._patience, self._seed = patience, seed
        self._chosen = self._best = chosen
        self._best_error = np.inf

    @cached_property
    def frame(self) -> Frame:
        return Frame(self._chosen, self.target)

    def improve(self, pool: Pool, nominees: np.ndarray, number: int) -> tuple[np.ndarray, float]:
        """The columns after one round, and the fraction of the squared error that it gained."""
        before, free = self.frame.error, nominees.shape[1]
        shuffled = generator(self._seed, "exchange", number).permutation(free)
        for group in np.array_split(shuffled, -(-free // _POSITIONS_AT_ONCE)):
            offered = self._unchosen(pool, np.isin(pool.index, nominees[:, group]))
            if len(offered.index) and self.frame.error > 0:
                self._search(self.fixed + np.sort(group), offered)
        if self.frame.error < self._best_error * (1 - _SMALLEST_GAIN):
            self._best, self._best_error = self._chosen, self.frame.error
        return self._chosen.index, 1 - self.frame.error / before

    def shake(self, pool: Pool, number: int) -> np.ndarray:
        """Start again from the best columns, with a few swapped for random ones from the pool."""
        self._chosen, self.frame = self._best, Frame(self._best, self.target)
        random = generator(self._seed, "shake", number)
        positions = random.permutation(np.arange(self.fixed, len(self._best.index)))[:_SHAKEN]
        offered = self._unchosen(pool, np.True_)
        tableau = Tableau(self.frame, positions, offered)
        entrants = len(positions) + random.permutation(len(offered.index))
        for position, column in enumerate(entrants[: len(positions)]):
            if tableau.gains()[position, column] > FORBIDDEN:
                tableau.swap(position, column)
        self._chosen = self._after(positions, offered, tableau.slots)
        self.frame = Frame(self._chosen, self.target)
        return self._chosen.index

    def best_in_order(self) -> np.ndarray:
        return self._best.index[_order_by_usefulness(self._best, self.target, self.fixed)]

    def _unchosen(self, pool: Pool, mask: np.ndarray | np.bool_) -> Pool:
        return pool.take(np.flatnonzero(mask & ~np.isin(pool.index, self._chosen.index)))

    def _search(self, positions: np.ndarray, offered: Pool) -> None:
        tableau = Tableau(self.frame, positions, offered)
        slots = tableau.search(_SMALLEST_GAIN, self._patience)
        if (slots < len(slots)).all():
            return
        # Updates gather rounding errors, so a fresh factorisation has the last word.
        chosen = self._after(positions, offered, slots)
        if (frame := Frame(chosen, self.target)).error < self.frame.error:
            self._chosen, self.frame = chosen, frame

    def _after(self, positions: np.ndarray, offered: Pool, slots: np.ndarray) -> Pool:
        picks = np.arange(len(self._chosen.index))
        picks[positions] = np.append(positions, len(picks) + np.arange(len(offered.index)))[slots]
        return (self._chosen + offered).take(picks)


def _order_by_usefulness(chosen: Pool, target: Target, fixed: int) -> np.ndarray:
    """Positions such that each column explains the most that those before it have left."""
    basis, columns = np.linalg.qr(chosen.vectors)
    seen = np.linalg.qr(target.factor @ basis, mode="r") @ columns
    order: list[int] = []
    for step in range(len(chosen.index)):
        norms = energies(columns)
        gains = energies(seen) / np.where(norms > 0, norms + chosen.leftover, np.inf)
        gains[order] = -1
        best = step if step < fixed else int(np.argmax(gains >= gains.max() * (1 - 1e-6)))
        order.append(best)
        multiples = adjoint(columns[:, best]) @ columns / (norms[best] or 1)
        seen -= np.outer(seen[:, best], multiples)
        columns -= np.outer(columns[:, best], multiples)
    return np.array(order)
