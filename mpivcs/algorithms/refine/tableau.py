"""Follows a sequence of swaps among a few columns by updates, without factoring anew.

exchange.py has the symbols. All of this is small and local.
"""

from typing import Any

import numpy as np

from mpivcs.algorithms.constraints.limits import Limits, Network
from mpivcs.algorithms.refine.swap_gains import Pool, SwapOperators, ranking
from mpivcs.linalg import adjoint, energies, invert_triangle

FORBIDDEN = -1.0  # The gain that stands for a swap which may not be made.
_MOVES_KEPT_OUT = 15  # For how many swaps a column that has left may not return.
_MOST_SWEEPS = 6
_MOST_DELAYED = 96


class Tableau:
    """Swaps among some positions and candidates.

    Each of its columns stands for a vector: a multiple of u if the column is chosen, else e. The
    formula needs only inner products of those vectors, and a swap changes them by two rank-one
    steps. `_gram` holds n and α, as the columns' Gram matrix under Goodnight's sweep operator.
    `_seen` holds g, L and h, the inner products of the vectors after multiplying them by Bᴴ.

    A copy of a chosen column would seem useful, as its leftover is taken to be independent. A
    tableau that `is_careful` exposes such columns by a second Gram matrix, without leftovers.
    """

    def __init__(
        self,
        operators: SwapOperators,
        positions: np.ndarray,
        candidates: Pool,
        is_careful: bool,
        limits: Limits | None = None,
    ) -> None:
        self.columns = operators.chosen.take(positions) + candidates
        self.slots = np.arange(count := len(positions))  # The column that holds each position.
        offered = candidates.vectors
        vectors = np.hstack([operators.duals[:, positions], operators.to_residual @ offered])
        at_positions = vectors[positions - len(operators.distances)]
        residuals = vectors[:, count:] * np.sqrt(operators.weights[0])[:, None]
        gram = _swept(at_positions[:, :count], at_positions[:, count:], residuals)
        # The chosen columns and the candidates are in B too, with their leftovers.
        leftover = operators.own_weight * candidates.leftover
        own = np.append(operators.own_terms[positions], leftover / operators.error)[:, None] * gram
        own[count:, count:] += np.diag(leftover**2 / 2 / operators.error)
        seen = (adjoint(vectors) * operators.weights[1]) @ vectors + own + adjoint(own)
        gram[count:, count:] += np.diag(candidates.private)
        self._gram, self._seen = _Delayed(gram), _Delayed(seen)
        self._floors = self._floors_for(gram, operators.distances[positions], operators.rounding)
        self._bare: tuple[_Delayed, np.ndarray] | None = None
        if is_careful:
            bare, distances = _without_leftovers(operators.chosen.vectors, positions, offered)
            self._bare = _Delayed(bare), self._floors_for(bare, distances, operators.rounding)
        self._is_out = np.arange(len(gram)) >= count
        self._positions = positions
        self._network = limits and Network(limits, operators.chosen.traits, self.columns.traits)

    def _floors_for(self, gram: np.ndarray, distances: np.ndarray, rounding: float) -> np.ndarray:
        """The pivots below which columns are dependent."""
        count, lengths = len(distances), energies(self.columns.points, axis=1)
        lengths[:count] /= distances**2
        entries = np.abs(gram.diagonal())
        entries[count:] += energies(gram[:count, count:])
        return (4 * rounding) ** 2 * lengths + 1e-9 * entries

    def descend(self, threshold: float) -> None:
        """Give each position that can gain `threshold` its best column, until none can."""
        for _ in range(_MOST_SWEEPS):
            best = self.gains().max(axis=1)
            order = np.argsort(-ranking(best), kind="stable")
            if not (hopeful := order[best[order] > threshold].tolist()):
                return
            for position in hopeful:
                gains = self.gains(position)
                column = int(ranking(gains).argmax())
                if gains[column] > threshold:
                    self.swap(position, column)

    def wander(self, threshold: float, patience: int) -> np.ndarray:
        """Make the best swap again and again, and return the best `slots` met on the way.

        It gives up after `patience` swaps in a row that fail to beat the best by `threshold`. Such
        swaps can lead out of a local minimum, since recent ones may not be undone unless that
        gives a new best (Glover's tabu search).
        """
        best, idle = self.slots.copy(), 0
        behind = 0.0  # How much worse the present columns are than the best.
        frozen_until = np.zeros(len(self._is_out), int)
        for move in range(4 * (len(best) + patience)):
            gains = self.gains()
            frozen = frozen_until > move
            gains[(frozen | frozen[self.slots, None]) & (gains <= behind + threshold)] = FORBIDDEN
            position, column = divmod(int(np.argmax(ranking(gains))), len(frozen))
            behind -= gains[position, column]
            idle = 0 if behind < -threshold else idle + 1
            if idle > patience or gains[position, column] <= FORBIDDEN:
                break
            frozen_until[self.slots[position]] = move + _MOVES_KEPT_OUT
            frozen_until[column] = move + 1 + len(best) // 4
            self.swap(position, column)
            if not idle:
                best, behind = self.slots.copy(), 0.0
        return best

    def gains(self, position: int | None = None) -> np.ndarray:
        """For each column at one position, or at all; relative to the squared error at first."""
        slots: Any = self.slots if position is None else self.slots[position]
        each = (slots, None) if position is None else slots
        norms, seen_norms = self._gram.diagonal, self._seen.diagonal
        row, scale = self._gram.rows(slots), -1 / norms[each]  # Duals may have any length.
        weights = row.conj() * scale
        gain = seen_norms + 2 * (weights * self._seen.rows(slots)).real
        gain -= (seen_norms[each] * scale) * norms
        freed = norms + (weights * row).real
        allowed = (freed > self._floors) & self._is_out
        if self._bare:
            bare, floors = self._bare
            allowed &= bare.diagonal - np.abs(bare.rows(slots)) ** 2 / bare.diagonal[each] > floors
        gain = np.divide(gain, freed, out=np.full(gain.shape, FORBIDDEN), where=allowed)
        if self._network:
            leaving = self._positions if position is None else self._positions[position]
            return np.where(allowed & self._network.may_swap(leaving), gain, FORBIDDEN)
        return gain

    def swap(self, position: int, column: int) -> None:
        # Out before in: a candidate close to the leaving column would be a tiny pivot.
        for pivot, sign in ((int(self.slots[position]), -1), (column, 1)):
            self._transform_seen(pivot, *_sweep(self._gram, pivot, sign))
            if self._bare:
                _sweep(self._bare[0], pivot, sign)
            self._is_out[pivot] = sign < 0
        self.slots[position] = column
        if self._network:
            self._network.swap(self._positions[position], column)

    def _transform_seen(self, pivot: int, multiples: np.ndarray, factor: float) -> None:
        """Follow a sweep: each vector loses a multiple of the pivot's, which itself is rescaled."""
        row, corner = self._seen.rows(pivot), self._seen.diagonal[pivot]
        shift = corner / 2 * multiples
        half = row - shift
        self._seen.subtract(multiples, half)
        self._seen.subtract(half, multiples)
        self._seen.replace(pivot, (half - shift) * factor, corner * factor**2)


class _Delayed:
    """A Hermitian matrix whose rank-one updates wait, since a swap reads only two of its rows."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.diagonal = matrix.diagonal().real.copy()
        self._matrix, self._count = matrix, 0
        self._factors = np.empty((2, _MOST_DELAYED, len(matrix)), matrix.dtype)

    def rows(self, wanted: Any) -> np.ndarray:
        count = self._count
        return self._matrix[wanted] - self._factors[0, :count].T[wanted] @ self._factors[1, :count]

    def subtract(self, column: np.ndarray, row: np.ndarray) -> None:
        """Subtract columnᴴ·row."""
        if self._count == _MOST_DELAYED:
            self._matrix -= self._factors[0].T @ self._factors[1]
            self._count = 0
        self._factors[0, self._count] = column = column.conj()
        self._factors[1, self._count] = row
        self.diagonal -= (column * row).real
        self._count += 1

    def replace(self, pivot: int, row: np.ndarray, corner: float) -> None:
        """Set a row, and the column to match."""
        row[pivot] = self.diagonal[pivot] = corner
        self._matrix[pivot], self._matrix[:, pivot] = row, row.conj()
        self._factors[:, : self._count, pivot] = 0


def _sweep(gram: _Delayed, pivot: int, sign: int) -> tuple[np.ndarray, float]:
    """Bring a column into the chosen set (sign 1) or take it out (−1).

    Returns the multiple of its vector that each other one loses, and the factor for its own.
    """
    size, row = float(gram.diagonal[pivot]), gram.rows(pivot)
    multiples = row / size
    gram.subtract(row, multiples)
    gram.replace(pivot, sign * multiples, -1 / size)
    return multiples, sign / size


def _swept(inside: np.ndarray, weights: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    return np.block([[inside, weights], [adjoint(weights), adjoint(residuals) @ residuals]])


def _without_leftovers(
    chosen: np.ndarray, positions: np.ndarray, candidates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The swept Gram matrix, and each position's distance from the other chosen columns."""
    basis, triangle = np.linalg.qr(chosen)
    duals = basis @ adjoint(invert_triangle(triangle)[positions])
    distances = 1 / np.linalg.norm(duals, axis=0)
    duals *= distances
    residuals = candidates - basis @ (adjoint(basis) @ candidates)
    return _swept(-adjoint(duals) @ duals, adjoint(duals) @ candidates, residuals), distances
