"""Improves a choice under a given covariance, by exchanging one column at a time. Local.

The candidates' readings have the covariance K, and B holds their covariances with the targets. A
choice S explains the trace of B[S]ᴴ·K[S, S]⁻¹·B[S]. Only H = BBᴴ is needed for that.
"""

import numpy as np

from mpivcs.algorithms.constraints.limits import Admissibility
from mpivcs.algorithms.greedy import (
    SMALLEST_RELATIVE_VARIANCE,
    CandidateCovariances,
    first_of_the_best,
)
from mpivcs.linalg import adjoint
from mpivcs.parallel.monitor import Tick, no_tick

# A candidate must gain this many times what the column in its place does, or chance would decide.
_LEAST_GAIN_RATIO = 1.001


def exchange(
    covariances: CandidateCovariances,
    chosen: np.ndarray,
    fixed: int,
    rounds: int = 1,
    admissibility: Admissibility | None = None,
    tick: Tick = no_tick,
) -> np.ndarray:
    """Replace each column in turn by the best candidate for its place.

    Args:
        covariances: The covariances of all candidates. The diagonal of `among` is overwritten.
        chosen: The positions of the columns to start from.
        fixed: How many of the first stay.
        rounds: How often each of the others has its turn.
        admissibility: Of the candidates beside those others, if there are limits.
        tick: Called at each turn.
    """
    K = covariances.among
    np.fill_diagonal(K, covariances.variances)
    choice = _UpdatedChoice(K, covariances.with_targets @ adjoint(covariances.with_targets), chosen)
    for _ in range(rounds):
        for slot in range(fixed, len(chosen)):
            tick()
            is_allowed = admissibility.may_swap(slot - fixed) if admissibility else True
            if choice.improve(slot, is_allowed) and admissibility:
                admissibility.swap(slot - fixed, choice.chosen[slot])
    return choice.chosen


class _UpdatedChoice:
    """A choice, with what each candidate would add to it. An exchange takes two rank-one updates.

    A candidate's *residual* is what the chosen readings do not predict of its own. Let b be the
    vector of that residual's covariances with the targets. The candidate gains ‖b‖², its entry of
    `_squares`, over the residual's variance. An exchange adds to each residual a multiple, its
    *share*, of one combination of the chosen columns.
    """

    def __init__(self, K: np.ndarray, H: np.ndarray, chosen: np.ndarray) -> None:
        self.chosen = chosen.copy()
        self._K = K
        self._H = H
        self._H_chosen = H[chosen]
        self._floors = SMALLEST_RELATIVE_VARIANCE * K.diagonal().real
        self._precision = np.linalg.inv(K[np.ix_(chosen, chosen)])
        # Chosen × candidates: the coefficients that predict each candidate's reading.
        self._slopes = Z = self._precision @ K[chosen]
        self._variances = (K.diagonal() - np.sum(K[chosen].conj() * Z, axis=0)).real
        explained = Z.conj() * (2 * self._H_chosen - self._H_chosen[:, chosen] @ Z)
        self._squares = (H.diagonal() - explained.sum(axis=0)).real

    def improve(self, slot: int, is_allowed: np.ndarray | bool) -> bool:
        """Put the best allowed candidate in this place. Returns whether that changed anything."""
        column = self._precision[:, slot].copy()
        pivot = column[slot].real
        # Without that column, each residual gains this multiple of the column's own.
        shares = self._slopes[slot] / pivot
        overlaps, own_square = self._overlaps_with(column)
        squares = self._squares + 2 * (shares * overlaps).real + np.abs(shares) ** 2 * own_square
        variances = self._variances + np.abs(shares) ** 2 * pivot
        gains = np.maximum(squares, 0) / np.maximum(variances, self._floors)
        present = gains[self.chosen[slot]]
        gains[self.chosen] = 0
        gains *= is_allowed
        best = first_of_the_best(gains)
        if not gains[best] > _LEAST_GAIN_RATIO * present:
            return False
        self._squares = squares
        self._variances = variances
        self._slopes -= np.outer(column, shares)
        self._precision -= np.outer(column, column.conj() / pivot)
        self._fill(slot, best)
        return True

    def _fill(self, slot: int, candidate: int) -> None:
        """The slot is empty: its rows of the slopes and of the precision are zero."""
        self.chosen[slot] = candidate
        self._H_chosen[slot] = self._H[candidate]
        # The new column's residual, as a combination of the chosen columns.
        residual = -self._slopes[:, candidate]
        residual[slot] = 1
        variance = max(self._variances[candidate], self._floors[candidate])
        covariances = self._K[candidate] - self._K[candidate, self.chosen] @ self._slopes
        shares = covariances / variance
        overlaps, own_square = self._overlaps_with(residual)
        self._squares += np.abs(shares) ** 2 * own_square - 2 * (shares * overlaps).real
        self._variances -= np.abs(shares) ** 2 * variance
        self._slopes += np.outer(residual, shares)
        self._precision += np.outer(residual, residual.conj() / variance)

    def _overlaps_with(self, weights: np.ndarray) -> tuple[np.ndarray, float]:
        """bᴴb′ for each candidate's residual, and ‖b′‖², where b′ is that of a combination."""
        with_candidates = (weights.conj() @ self._H_chosen).conj()
        with_chosen = with_candidates[self.chosen]
        with_residuals = with_candidates - (with_chosen.conj() @ self._slopes).conj()
        return with_residuals, float(np.vdot(weights, with_chosen).real)
