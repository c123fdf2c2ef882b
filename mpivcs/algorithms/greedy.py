"""Adds columns one at a time, each the one that lowers the predicted error most.

This is the rule of Farahat, Ghodsi and Kamel. For prediction it works on a localised covariance.
That has full rank, so it still tells useful columns from useless ones when they outnumber the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from mpivcs.algorithms.predict.regression import Regularization, Sensors
from mpivcs.algorithms.refine.swap_gains import Pool, Target
from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.linalg import adjoint, deflate, energies
from mpivcs.parallel import search
from mpivcs.parallel.qr import orthonormalize
from mpivcs.parallel.team import Team

_SMALLEST_POOL = 1024


def pool_size(r: int) -> int:
    """How many candidates, and how many targets, `add_columns` draws."""
    return max(_SMALLEST_POOL, 2 * r)


def pool_values(r: int, n: int) -> int:
    """The most values that `add_columns` holds at once, for a matrix of n columns."""
    return 6 * min(pool_size(r) + r, n) ** 2


class Steering(Protocol):
    """Has a say in each greedy step."""

    gained: float

    def rate(self, gains: np.ndarray) -> np.ndarray:
        """Scores in place of the gains; negative for candidates that may not come next."""

    def take(self, position: int, gain: float) -> None: ...

    def has_choice(self) -> bool: ...


def greedy_order(
    with_targets: np.ndarray,
    among: Any,
    variances: np.ndarray,
    fixed: int,
    count: int,
    least_gain: float = 0.0,
    steering: Steering | None = None,
) -> np.ndarray:
    """Local. The positions of `count` candidates, starting with the first `fixed`.

    This is a pivoted Cholesky factorisation of the covariance of the candidates' readings.

    Args:
        with_targets: The covariances of the candidates (axis 0) with the targets (axis 1).
        among: Those among the candidates, of which only rows are taken. The diagonal is not used.
        variances: Of each candidate's readings, with their noise.
        least_gain: It stops early if the best gain falls below this fraction of the first, or a
            pivot below this fraction of its length.
        steering: For the steps after the fixed ones.
    """
    factor = np.zeros((count, len(variances)), with_targets.dtype)
    told = np.zeros((count, with_targets.shape[1]), with_targets.dtype)
    # Of what the readings so far leave unexplained: its squared covariances, and its variance.
    reach, left, floors = energies(with_targets, axis=1), variances.copy(), 1e-12 * variances
    order, enough = np.empty(count, int), 0.0
    for step in range(count):
        gains = np.maximum(reach, 0) / np.maximum(left, floors)
        gains[order[:step]] = -1
        scores = steering.rate(gains) if steering and step >= fixed else gains
        if (top := scores.max()) < enough:
            return order[:step]
        enough = enough or least_gain * top
        best = order[step] = step if step < fixed else int(np.argmax(scores >= top * (1 - 1e-6)))
        if least_gain and left[best] < least_gain**2 * variances[best]:
            return order[:step]
        if steering and step >= fixed:
            steering.take(best, gains[best])
        earlier, length = factor[:step, best].conj(), max(left[best], floors[best]) ** 0.5
        row = (among[best] - earlier @ factor[:step]) / length
        row[order[: step + 1]] = 0
        news = (with_targets[best] - earlier @ told[:step]) / length
        overlaps = with_targets @ news.conj() - ((told[:step].conj() @ news) @ factor[:step]).conj()
        squares = np.abs(row) ** 2
        reach += squares * np.vdot(news, news).real - 2 * (row * overlaps).real
        left -= squares
        factor[step], told[step] = row, news
    return order


def order_by_usefulness(chosen: Pool, target: Target, fixed: int) -> np.ndarray:
    """Local. An order in which each column explains the most of what those before it have left.

    The first `fixed` columns stay in place.
    """
    vectors = target.rotation @ chosen.vectors
    residuals = np.vstack([vectors, np.diag(np.sqrt(chosen.private))])
    order, left = np.empty(0, int), np.arange(len(chosen.index))
    while len(left):
        seen = adjoint(residuals[: len(vectors)]) * np.sqrt(target.weights)
        among = adjoint(residuals) @ residuals
        variances = among.diagonal().real + np.finfo(float).tiny ** 0.5
        # Updated gains lose digits as they fall, so now and then the residuals are made anew.
        picks = greedy_order(seen, among, variances, fixed - len(order), len(left), 1e-5)
        order, left = np.append(order, left[picks]), np.delete(left, picks)
        if len(left):
            basis = np.linalg.qr(residuals[:, picks])[0]
            residuals = deflate(basis, np.delete(residuals, picks, axis=1))
    return order


def energy_odds(sketch: Sketch) -> np.ndarray:
    """Collective. For drawing columns, so that those of much energy are likelier."""
    return sketch.squared_norms + sketch.leftover + sketch.energy / sketch.count


# Adds to a pool's first columns, up to a count. Returns the squared error that is left.
Growth = Callable[[int, Steering], float]


@dataclass(frozen=True, eq=False)
class LeastSquaresGains:
    """What a column adds to a least-squares fit of the target."""

    target: Target
    needs_independence: ClassVar = True

    def on(self, pool: Pool, fixed: int) -> Growth:
        """Local."""
        vectors, weights = self.target.rotation @ pool.vectors, self.target.weights
        # Counting rounding as a leftover keeps a dependent column's gain from being 0 / 0.
        private = pool.private + (4 * self.target.rounding) ** 2 * energies(vectors)
        private += np.finfo(float).tiny ** 0.5

        def beyond(order: np.ndarray, others: np.ndarray) -> np.ndarray:
            if not len(order):
                return others
            modelled = np.vstack([vectors[:, order], np.diag(np.sqrt(private[order]))])
            basis = orthonormalize(Team(), modelled)[0]
            return deflate(basis, np.pad(others, ((0, len(order)), (0, 0))))

        def covariances(order: np.ndarray) -> tuple[np.ndarray, _GramRows, np.ndarray]:
            rows = _GramRows(beyond(order, vectors))
            seen = rows.adjoint[:, : len(vectors)] * np.sqrt(weights)
            return seen, rows, energies(rows.adjoint, axis=1) + private

        first = covariances(np.arange(fixed))

        def grow(count: int, steering: Steering) -> float:
            order, count = np.arange(fixed), min(count, len(private))
            while len(order) < count and steering.has_choice():  # As in `order_by_usefulness`.
                about = first if len(order) == fixed else covariances(order)
                order = np.append(
                    order, greedy_order(*about, 0, count - len(order), 1e-5, steering)
                )
            left = weights @ energies(beyond(order, np.eye(len(vectors))))
            return float(
                left + self.target.leftover - self.target.own_weight * pool.leftover[order].sum()
            )

        return grow


class _GramRows:
    """The rows of VᴴV, made only when they are asked for."""

    def __init__(self, vectors: np.ndarray) -> None:
        self.adjoint = np.ascontiguousarray(adjoint(vectors))

    def __getitem__(self, row: int) -> np.ndarray:
        return (self.adjoint @ self.adjoint[row].conj()).conj()


@dataclass(frozen=True, eq=False)
class PredictionGains:
    """What a column adds to a regularised fit of some targets, which stand for all columns."""

    targets: Pool
    chances: np.ndarray  # That each target had to be drawn.
    how: Regularization
    has_mean: bool
    needs_independence: ClassVar = False

    @classmethod
    def of(
        cls, sketch: Sketch, r: int, how: Regularization, has_mean: bool, seed: int
    ) -> "PredictionGains":
        """Collective."""
        targets, chances = sketch.priority_sample(energy_odds(sketch), pool_size(r), seed, "pool")
        return cls(Pool.gather(sketch, targets), chances, how, has_mean)

    def on(self, pool: Pool, fixed: int) -> Growth:
        """Local. Its errors give no credit to the fixed columns, and serve only to compare."""
        about, targets = self.covariances(pool), self.targets
        whole = float(np.sum((energies(targets.points, axis=1) + targets.leftover) / self.chances))

        def grow(count: int, steering: Steering) -> float:
            greedy_order(*about, fixed, min(count, len(pool.index)), 0, steering)
            return whole - steering.gained

        return grow

    def in_order(self, pool: Pool, fixed: int, count: int | None = None) -> np.ndarray:
        """Local. The first `fixed` columns, and then the most useful, up to `count` in all."""
        count = min(count or len(pool.index), len(pool.index))
        return pool.index[greedy_order(*self.covariances(pool), fixed, count)]

    def covariances(self, pool: Pool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Local. As `greedy_order` takes them."""
        vectors, targets, how = pool.vectors, self.targets, self.how
        sensors, sizes = (
            Sensors(vectors, self.has_mean, pool.leftover),
            energies(vectors) + pool.leftover,
        )
        with_targets = sensors.covariances(targets.vectors, targets.leftover).localized(how)
        here, positions = search.locate(targets.index, pool.index)
        with_targets[here, positions] = sizes[here]
        with_targets /= np.sqrt(self.chances)
        variances = sizes + pool.noise + how.ridge * sensors.ridge_unit
        return with_targets, sensors.own.localized(how), variances


GainModel = LeastSquaresGains | PredictionGains


def add_columns(
    sketch: Sketch,
    columns: np.ndarray,
    eligible: np.ndarray,
    r: int,
    model: PredictionGains,
    seed: int,
) -> np.ndarray:
    """Collective. `columns`, and then `eligible` ones until there are r or none is left.

    Rank 0 chooses among a pool.
    """
    is_free = (
        eligible & (sketch.squared_norms + sketch.leftover > 0) & ~np.isin(sketch.index, columns)
    )
    drawn = sketch.priority_sample(energy_odds(sketch) * is_free, pool_size(r), seed, "pool")[0]
    pool = Pool.gather(sketch, np.append(columns, drawn))
    return sketch.team.on_root(lambda: model.in_order(pool, len(columns), r))
