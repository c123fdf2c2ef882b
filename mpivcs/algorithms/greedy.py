"""Adds columns one at a time, each the one that lowers the predicted error most.

This is the rule of Farahat, Ghodsi and Kamel, "Efficient greedy feature selection for unsupervised
learning" (2013).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from mpivcs.algorithms.sketch.pool import ROUNDING_MARGIN, Pool, Target
from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.linalg import adjoint, deflate, energies, invert_triangle
from mpivcs.parallel.monitor import Tick, no_tick
from mpivcs.parallel.qr import orthonormalize
from mpivcs.parallel.team import Team

# A larger pool holds better columns, but rank 0's work and memory grow with its square.
_SMALLEST_POOL = 1024
_POOL_PER_COLUMN = 2
# A choice from a pool holds at most so many matrices of the pool's size squared at once.
_POOL_MATRICES = 5
# What updates leave of a variance below this fraction is rounding, and is not divided by.
SMALLEST_RELATIVE_VARIANCE = 1e-12
# Scores within this fraction of the best tie, and the first wins. Rounding errors, which differ
# with the number of ranks, then do not decide.
_SCORE_TIE = 1e-6
# Updated gains lose digits as they fall. Once they are down to this fraction of the first, the
# residuals are computed anew. A larger fraction is more accurate, and does so more often.
_RECOMPUTE_BELOW = 1e-5
# Added to variances, so that a column of zeros has a gain of 0 rather than 0 / 0.
_TINY_VARIANCE = np.finfo(float).tiny ** 0.5


def pool_size(r: int) -> int:
    """How many candidates are drawn to choose r columns."""
    return max(_SMALLEST_POOL, _POOL_PER_COLUMN * r)


def pool_values(r: int, n: int) -> int:
    """Return how many values are held at most while r of n columns are chosen from a pool."""
    return _POOL_MATRICES * min(pool_size(r) + r, n) ** 2


class PivotRule(Protocol):
    """Replaces "the largest gain" as the rule by which `greedy_order` takes the next candidate."""

    total_gain: float  # Of the candidates that were accepted.

    def scores(self, gains: np.ndarray) -> np.ndarray:
        """Turn the gains into scores, negative for candidates that may not come next."""

    def accept(self, position: int, gain: float) -> None:
        """Record that this candidate was taken."""

    def has_candidates(self) -> bool:
        """Whether any candidate may come next."""


def first_of_the_best(scores: np.ndarray) -> int:
    """The position of the first score that ties with the largest."""
    return int(np.argmax(scores >= scores.max() * (1 - _SCORE_TIE)))


def greedy_order(
    with_targets: np.ndarray,
    among: Any,
    variances: np.ndarray,
    fixed: int,
    count: int,
    least_gain: float = 0.0,
    rule: PivotRule | None = None,
    tick: Tick = no_tick,
) -> np.ndarray:
    """Take candidates one at a time, each the one that explains most of the targets. Local.

    This is a pivoted Cholesky factorisation of the covariance of the candidates' readings. A
    candidate's gain is the sum of its squared covariances with the targets over its variance, both
    conditional on the candidates before it.

    Args:
        with_targets: The covariances of the candidates (axis 0) with the targets (axis 1).
        among: The covariances among the candidates, read by rows. The diagonal is not used.
        variances: The variance of each candidate's readings, with their noise.
        fixed: How many of the first candidates are taken first, whatever they gain.
        count: How many to take in all.
        least_gain: It stops early if the best gain falls below this fraction of the first, or a
            pivot below this fraction of its length.
        rule: Chooses the candidates after the fixed ones, and stops early if it allows none.
        tick: Called at each step.

    Returns:
        The positions of the candidates, in the order in which they were taken.
    """
    # The rows of the Cholesky factor, and their continuation over the targets.
    factor = np.zeros((count, len(variances)), with_targets.dtype)
    target_factor = np.zeros((count, with_targets.shape[1]), with_targets.dtype)
    numerators = energies(with_targets, axis=1)
    residual_variances = variances.copy()
    floors = SMALLEST_RELATIVE_VARIANCE * variances
    order = np.empty(count, int)
    least_score = 0.0
    for step in range(count):
        tick()
        is_free = step >= fixed
        gains = np.maximum(numerators, 0) / np.maximum(residual_variances, floors)
        gains[order[:step]] = -1
        scores = rule.scores(gains) if rule and is_free else gains
        top = scores.max()
        if top < least_score:
            return order[:step]
        if not least_score:  # The first positive score sets it.
            least_score = least_gain * top
        pivot = first_of_the_best(scores) if is_free else step
        if least_gain and residual_variances[pivot] < least_gain**2 * variances[pivot]:
            return order[:step]
        order[step] = pivot
        if rule and is_free:
            rule.accept(pivot, gains[pivot])

        earlier = factor[:step, pivot].conj()
        length = max(residual_variances[pivot], floors[pivot]) ** 0.5
        row = (among[pivot] - earlier @ factor[:step]) / length
        row[order[: step + 1]] = 0
        target_row = (with_targets[pivot] - earlier @ target_factor[:step]) / length

        # The conditional covariances with the targets lose rowᴴ·target_row. Only their squared
        # norms are needed, and those are updated without forming them.
        explained = (target_factor[:step].conj() @ target_row) @ factor[:step]
        overlaps = with_targets @ target_row.conj() - explained.conj()
        squares = np.abs(row) ** 2
        numerators += squares * np.vdot(target_row, target_row).real - 2 * (row * overlaps).real
        residual_variances -= squares
        factor[step] = row
        target_factor[step] = target_row
    return order


@dataclass(frozen=True, eq=False)
class CandidateCovariances:
    """The candidates' covariances and variances, as `greedy_order` takes and describes them."""

    with_targets: np.ndarray
    among: Any
    variances: np.ndarray

    def order(
        self,
        fixed: int,
        count: int,
        least_gain: float = 0.0,
        rule: PivotRule | None = None,
        tick: Tick = no_tick,
    ) -> np.ndarray:
        """Return the positions of the candidates that `greedy_order` takes, in its order."""
        return greedy_order(
            self.with_targets, self.among, self.variances, fixed, count, least_gain, rule, tick
        )

    def spectrum_beside(self, fixed: int) -> np.ndarray:
        """The singular values of what the other candidates explain beyond the first `fixed`.

        They descend, and there is one for each of those candidates. If the candidates are the
        targets and none is fixed, these are the targets' own singular values.
        """
        covariance = self.among.copy()
        np.fill_diagonal(covariance, self.variances)
        inverse = invert_triangle(adjoint(np.linalg.cholesky(covariance)))
        explained = adjoint(inverse[:, fixed:]) @ self.with_targets
        return np.sqrt(np.maximum(np.linalg.eigvalsh(explained @ adjoint(explained))[::-1], 0))

    def gains_beside(self, fixed: int) -> np.ndarray:
        """The gain of each other candidate, if it alone joins the first `fixed`.

        It needs only the first `fixed` columns of `among`.
        """
        among_fixed = self.among[:fixed, :fixed].copy()
        np.fill_diagonal(among_fixed, self.variances[:fixed])
        cross = adjoint(self.among[fixed:, :fixed])
        slopes = np.linalg.solve(among_fixed, cross)
        residuals = self.with_targets[fixed:] - adjoint(slopes) @ self.with_targets[:fixed]
        variances = self.variances[fixed:]
        residual_variances = variances - np.sum(cross.conj() * slopes, axis=0).real
        floors = SMALLEST_RELATIVE_VARIANCE * variances
        return energies(residuals, axis=1) / np.maximum(residual_variances, floors)


def order_by_usefulness(chosen: Pool, target: Target, fixed: int) -> np.ndarray:
    """Order columns so that each explains the most of what those before it have left. Local.

    Args:
        chosen: Independent columns.
        target: What they should explain.
        fixed: How many of the first stay in place.

    Returns:
        A permutation of the positions in `chosen`.
    """
    vectors = target.rotation @ chosen.vectors
    residuals = np.vstack([vectors, np.diag(np.sqrt(chosen.private))])
    order = np.empty(0, int)
    remaining = np.arange(len(chosen.index))
    while len(remaining):
        with_targets = adjoint(residuals[: len(vectors)]) * np.sqrt(target.weights)
        among = adjoint(residuals) @ residuals
        variances = among.diagonal().real + _TINY_VARIANCE
        picks = greedy_order(
            with_targets, among, variances, fixed - len(order), len(remaining), _RECOMPUTE_BELOW
        )
        order = np.append(order, remaining[picks])
        remaining = np.delete(remaining, picks)
        if len(remaining):
            basis, _ = np.linalg.qr(residuals[:, picks])
            residuals = deflate(basis, np.delete(residuals, picks, axis=1))
    return order


def sampling_weights(sketch: Sketch) -> np.ndarray:
    """Odds for drawing this rank's columns: each one's energy, plus the mean one. Collective.

    Strong columns are thus likelier, and weak ones still have a chance.
    """
    return sketch.squared_norms + sketch.leftover + sketch.energy / sketch.count


# One greedy run on a pool. It adds to the fixed columns by the given rule until there are so many
# in all, and returns the squared error that is left.
Growth = Callable[[int, PivotRule], float]


class GainModel(Protocol):
    """Says what a column adds to a fit: by least squares, or regularised for unseen rows."""

    needs_independence: ClassVar[bool]  # Whether the chosen columns must be independent.

    def prepare(self, pool: Pool, fixed: int) -> Growth:
        """Do the work that all greedy runs from the pool's first `fixed` columns share. Local."""


@dataclass(frozen=True, eq=False)
class LeastSquaresGains:
    """What a column adds to a least-squares fit of the target."""

    target: Target
    needs_independence: ClassVar[bool] = True

    def prepare(self, pool: Pool, fixed: int) -> Growth:
        """Do the work that all greedy runs from the pool's first `fixed` columns share. Local."""
        return _LeastSquaresPool(self.target, pool, fixed).grow


class _LeastSquaresPool:
    """Greedy runs for a least-squares fit, on one pool whose first columns are fixed."""

    def __init__(self, target: Target, pool: Pool, fixed: int) -> None:
        self._target = target
        self._leftover = pool.leftover
        self._vectors = target.rotation @ pool.vectors
        # Counting rounding as a leftover keeps a dependent column's gain from being 0 / 0.
        rounding = (ROUNDING_MARGIN * target.rounding) ** 2 * energies(self._vectors)
        self._private = pool.private + rounding + _TINY_VARIANCE
        self._fixed = np.arange(fixed)
        self._given_fixed = self._covariances_given(self._fixed)

    def grow(self, count: int, rule: PivotRule) -> float:
        """See `Growth`."""
        count = min(count, len(self._private))
        chosen = self._fixed
        while len(chosen) < count and rule.has_candidates():
            is_first = len(chosen) == len(self._fixed)
            covariances = self._given_fixed if is_first else self._covariances_given(chosen)
            picks = covariances.order(0, count - len(chosen), _RECOMPUTE_BELOW, rule)
            if not len(picks):
                break
            chosen = np.append(chosen, picks)
        return self._error_of(chosen)

    def _error_of(self, chosen: np.ndarray) -> float:
        target = self._target
        directions = np.eye(len(self._vectors))
        in_sketch = target.weights @ energies(self._residuals(chosen, directions))
        explained_leftover = target.leftover_weight * self._leftover[chosen].sum()
        return float(in_sketch + target.leftover - explained_leftover)

    def _covariances_given(self, chosen: np.ndarray) -> CandidateCovariances:
        among = _GramRows(self._residuals(chosen, self._vectors))
        return CandidateCovariances(
            with_targets=among.adjoint[:, : len(self._vectors)] * np.sqrt(self._target.weights),
            among=among,
            variances=energies(among.adjoint, axis=1) + self._private,
        )

    def _residuals(self, chosen: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """What the chosen columns leave of `vectors`. Each one's private direction adds a row."""
        if not len(chosen):
            return vectors
        modelled = np.vstack([self._vectors[:, chosen], np.diag(np.sqrt(self._private[chosen]))])
        basis, _ = orthonormalize(Team(), modelled)
        return deflate(basis, np.pad(vectors, ((0, len(chosen)), (0, 0))))


class _GramRows:
    """The rows of VᴴV, made only when they are asked for."""

    def __init__(self, vectors: np.ndarray) -> None:
        self.adjoint = np.ascontiguousarray(adjoint(vectors))

    def __getitem__(self, row: int) -> np.ndarray:
        return (self.adjoint @ self.adjoint[row].conj()).conj()
