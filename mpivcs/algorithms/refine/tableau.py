"""Follows a sequence of swaps among a few columns by updates, without factoring anew.

"The gain of a swap" in docs/method.md defines the symbols u, e, n, g, L, α and h. The updates are
those of Goodnight, "A tutorial on the SWEEP operator" (1979). All of this is small and local.
"""

from typing import Any

import numpy as np

from mpivcs.algorithms.constraints.limits import Admissibility, Limits
from mpivcs.algorithms.refine.swap_gains import SwapOperators, ranking
from mpivcs.algorithms.sketch.pool import ROUNDING_MARGIN, Pool
from mpivcs.linalg import adjoint, energies, invert_triangle

# The gain that stands for a swap which may not be made. A swap that would double the squared error,
# or worse, has no higher gain, and so is never made either, even at a restart.
FORBIDDEN = -1.0

# A descent visits the positions at most so many times. Later visits gain little, and the next
# round, which has new nominees, can make up for them.
_MOST_CYCLES = 6
# In a tabu search, a column that has left may not return for so many swaps. Too few let the search
# go in circles, and too many bar good swaps.
_TABU_TENURE = 15
# A column that has entered may not leave for one swap, and one more for every so many positions.
_POSITIONS_PER_TENURE = 4
# A tabu search ends after so many swaps for each position and each unit of patience, even if it
# still gains, as the updates accumulate rounding errors.
_MOST_SWAPS_FACTOR = 4
# So many rank-one updates are applied by one product. More make that product more efficient, but
# every row that is read in the meantime dearer.
_MOST_DELAYED = 96
# A pivot that has fallen to this fraction of its first size has lost too many digits in updates.
_SMALLEST_RELATIVE_PIVOT = 1e-9

_LEAVES = -1
_ENTERS = 1


class Tableau:
    """Swaps among some positions and candidates.

    Each of its columns stands for a vector: a multiple of u if the column is chosen, else e. The
    gain of a swap needs only inner products of those vectors, and a swap changes them by two
    rank-one steps. `_gram` holds n and α, as the columns' Gram matrix under the sweep operator.
    `_target_gram` holds g, L and h, the inner products of the vectors after multiplication by Bᴴ.

    Args:
        operators: Describe the choice to start from.
        positions: Those of its positions that may change. The methods number them from 0.
        candidates: The columns that may enter.
        checks_independence: Whether to sweep a second Gram matrix, without the leftovers, and
            forbid the swaps that it shows to be dependent. Otherwise a copy of a chosen column can
            seem useful, because its leftover is taken to be independent.
        limits: If given, swaps that are not admissible are forbidden.

    Attributes:
        columns: Those that held the positions at the start, followed by the candidates.
        slots: For each position, which of `columns` holds it now.
    """

    def __init__(
        self,
        operators: SwapOperators,
        positions: np.ndarray,
        candidates: Pool,
        checks_independence: bool,
        limits: Limits | None = None,
    ) -> None:
        self.positions = positions
        self.columns = operators.chosen.take(positions) + candidates
        self.slots = np.arange(len(positions))
        self._is_out = np.arange(len(self.columns.index)) >= len(positions)

        gram, target_gram = _initial_grams(operators, positions, candidates)
        self._gram = _DelayedHermitian(gram)
        self._target_gram = _DelayedHermitian(target_gram)
        self._floors = self._pivot_floors(gram, operators.distances[positions], operators.rounding)

        self._sketch_gram: _DelayedHermitian | None = None
        if checks_independence:
            sketch_gram, distances = _gram_without_leftovers(
                operators.chosen, positions, candidates
            )
            self._sketch_gram = _DelayedHermitian(sketch_gram)
            self._sketch_floors = self._pivot_floors(sketch_gram, distances, operators.rounding)

        self._admissible: Admissibility | None = None
        if limits is not None:
            self._admissible = Admissibility(limits, operators.chosen.traits, self.columns.traits)

    def descend(self, threshold: float) -> None:
        """Give each position that can gain `threshold` its best column, until none can."""
        for _ in range(_MOST_CYCLES):
            best_gains = self.gains().max(axis=1)
            order = np.argsort(-ranking(best_gains), kind="stable")
            improvable = order[best_gains[order] > threshold].tolist()
            if not improvable:
                return
            for position in improvable:
                gains = self.gains(position)
                column = int(ranking(gains).argmax())
                if gains[column] > threshold:
                    self.swap(position, column)

    def tabu_search(self, threshold: float, patience: int) -> np.ndarray:
        """Make the best swap again and again, even at a loss, to leave a local minimum.

        Recent swaps may not be undone, unless that gives a new best choice. See Glover, "Tabu
        search, part I" (1989).

        Args:
            threshold: The gain by which a choice must beat the best one to replace it.
            patience: How many swaps in a row may fail to do so.

        Returns:
            The best `slots` that were met. The tableau itself is left where the search ended.
        """
        best = self.slots.copy()
        excess = 0.0  # By how much the present error exceeds that of `best`.
        fruitless = 0
        tabu_until = np.zeros(len(self._is_out), int)
        for move in range(_MOST_SWAPS_FACTOR * (len(best) + patience)):
            gains = self.gains()
            is_tabu = tabu_until > move
            moves_a_tabu_column = is_tabu | is_tabu[self.slots, None]
            gains[moves_a_tabu_column & (gains <= excess + threshold)] = FORBIDDEN
            position, column = divmod(int(np.argmax(ranking(gains))), len(is_tabu))
            excess -= gains[position, column]
            is_new_best = excess < -threshold
            fruitless = 0 if is_new_best else fruitless + 1
            if fruitless > patience or gains[position, column] <= FORBIDDEN:
                break
            tabu_until[self.slots[position]] = move + _TABU_TENURE
            tabu_until[column] = move + 1 + len(best) // _POSITIONS_PER_TENURE
            self.swap(position, column)
            if is_new_best:
                best = self.slots.copy()
                excess = 0.0
        return best

    def gains(self, position: int | None = None) -> np.ndarray:
        """The gain of giving a position to each of `columns`, or FORBIDDEN.

        Gains are relative to the squared error at the start. Without a `position`, the result
        has a row for each.
        """
        which = slice(None) if position is None else position
        slots = self.slots[which]
        # This index picks diagonal entries in a shape that broadcasts against the rows.
        pivots: Any = (slots, None) if position is None else slots
        # For a candidate these are the n and g of docs/method.md. For a chosen column they are
        # −‖u‖² and ‖u‖²·L.
        n = self._gram.diagonal
        g = self._target_gram.diagonal

        # The tableau holds multiples of the u, and `scale` is one over their squared lengths.
        scale = -1 / n[pivots]
        alpha = self._gram.rows(slots)
        scaled_alpha = alpha.conj() * scale
        numerator = g + 2 * (scaled_alpha * self._target_gram.rows(slots)).real
        numerator -= (g[pivots] * scale) * n
        denominator = n + (scaled_alpha * alpha).real

        allowed = (denominator > self._floors) & self._is_out
        if self._sketch_gram is not None:
            diagonal = self._sketch_gram.diagonal
            residuals = diagonal - np.abs(self._sketch_gram.rows(slots)) ** 2 / diagonal[pivots]
            allowed &= residuals > self._sketch_floors
        gains = np.full(numerator.shape, FORBIDDEN)
        np.divide(numerator, denominator, out=gains, where=allowed)
        if self._admissible is not None:
            return np.where(self._admissible.may_swap(self.positions[which]), gains, FORBIDDEN)
        return gains

    def swap(self, position: int, column: int) -> None:
        """Put the entry of `columns` numbered `column` at this position, and update the tableau."""
        # The old column leaves first. Otherwise a new one close to it would be a tiny pivot.
        for pivot, sign in ((int(self.slots[position]), _LEAVES), (column, _ENTERS)):
            multiples, factor = _sweep(self._gram, pivot, sign)
            self._update_target_gram(pivot, multiples, factor)
            if self._sketch_gram is not None:
                _sweep(self._sketch_gram, pivot, sign)
            self._is_out[pivot] = sign == _LEAVES
        self.slots[position] = column
        if self._admissible is not None:
            self._admissible.swap(self.positions[position], column)

    def _update_target_gram(self, pivot: int, multiples: np.ndarray, factor: float) -> None:
        """Follow a sweep: each vector loses a multiple of the pivot's, which itself is rescaled."""
        row = self._target_gram.rows(pivot)
        corner = self._target_gram.diagonal[pivot]
        # Sharing the quadratic term between the two linear ones makes the update of rank two.
        shift = corner / 2 * multiples
        half = row - shift
        self._target_gram.subtract(multiples, half)
        self._target_gram.subtract(half, multiples)
        self._target_gram.replace(pivot, (half - shift) * factor, corner * factor**2)

    def _pivot_floors(self, gram: np.ndarray, distances: np.ndarray, rounding: float) -> np.ndarray:
        """For each column, the pivot below which it counts as dependent.

        One term covers the rounding of the column itself, and the other that of the updates.
        """
        count = len(distances)
        squared_norms = energies(self.columns.points, axis=1)
        squared_norms[:count] /= distances**2
        entries = np.abs(gram.diagonal())
        entries[count:] += energies(gram[:count, count:])
        of_columns = (ROUNDING_MARGIN * rounding) ** 2 * squared_norms
        return of_columns + _SMALLEST_RELATIVE_PIVOT * entries


class _DelayedHermitian:
    """A Hermitian matrix whose rank-one updates wait, since a swap reads only two of its rows."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.diagonal = matrix.diagonal().real.copy()  # Always up to date.
        self._matrix = matrix
        # The left and the right vectors of the updates that wait.
        self._factors = np.empty((2, _MOST_DELAYED, len(matrix)), matrix.dtype)
        self._count = 0

    def rows(self, wanted: Any) -> np.ndarray:
        """One row or an array of them, with all updates applied."""
        count = self._count
        return self._matrix[wanted] - self._factors[0, :count].T[wanted] @ self._factors[1, :count]

    def subtract(self, left: np.ndarray, right: np.ndarray) -> None:
        """Subtract leftᴴ·right, for two row vectors."""
        if self._count == _MOST_DELAYED:
            self._matrix -= self._factors[0].T @ self._factors[1]
            self._count = 0
        left = left.conj()
        self._factors[0, self._count] = left
        self._factors[1, self._count] = right
        self.diagonal -= (left * right).real
        self._count += 1

    def replace(self, pivot: int, row: np.ndarray, corner: float) -> None:
        """Set a row, with `corner` on the diagonal, and the column to match."""
        row[pivot] = self.diagonal[pivot] = corner
        self._matrix[pivot] = row
        self._matrix[:, pivot] = row.conj()
        self._factors[:, : self._count, pivot] = 0


def _sweep(gram: _DelayedHermitian, pivot: int, sign: int) -> tuple[np.ndarray, float]:
    """Bring a column into the chosen set or take it out, as `sign` says.

    Returns the multiple of its vector that each other one loses, and the factor for its own.
    """
    corner = float(gram.diagonal[pivot])
    row = gram.rows(pivot)
    multiples = row / corner
    gram.subtract(row, multiples)
    gram.replace(pivot, sign * multiples, -1 / corner)
    return multiples, sign / corner


def _initial_grams(
    operators: SwapOperators, positions: np.ndarray, candidates: Pool
) -> tuple[np.ndarray, np.ndarray]:
    """The swept Gram matrix, and that of the vectors after multiplication by Bᴴ."""
    count = len(positions)
    vectors = np.hstack([operators.duals[:, positions], operators.to_residual @ candidates.vectors])
    # The last r entries of a vector belong to the positions, so count from the end.
    at_positions = vectors[positions - operators.r]
    residuals = vectors[:, count:] * np.sqrt(operators.plain_weights)[:, None]
    gram = _swept_gram(at_positions[:, :count], at_positions[:, count:], residuals)

    # The chosen columns and the candidates are in B too, with their leftovers.
    leftover = operators.leftover_weight * candidates.leftover
    leftover_terms = np.append(operators.leftover_terms[positions], leftover / operators.error)
    own = leftover_terms[:, None] * gram
    own[count:, count:] += np.diag(leftover**2 / 2 / operators.error)
    target_gram = (adjoint(vectors) * operators.target_weights) @ vectors + own + adjoint(own)

    gram[count:, count:] += np.diag(candidates.private)
    return gram, target_gram


def _gram_without_leftovers(
    chosen: Pool, positions: np.ndarray, candidates: Pool
) -> tuple[np.ndarray, np.ndarray]:
    """The swept Gram matrix, and each position's distance from the other chosen columns."""
    basis, triangle = np.linalg.qr(chosen.vectors)
    duals = basis @ adjoint(invert_triangle(triangle)[positions])
    distances = 1 / np.linalg.norm(duals, axis=0)
    duals *= distances
    vectors = candidates.vectors
    residuals = vectors - basis @ (adjoint(basis) @ vectors)
    return _swept_gram(-adjoint(duals) @ duals, adjoint(duals) @ vectors, residuals), distances


def _swept_gram(among_chosen: np.ndarray, alpha: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    return np.block([[among_chosen, alpha], [adjoint(alpha), adjoint(residuals) @ residuals]])
