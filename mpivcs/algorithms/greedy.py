"""Adds columns one at a time, each the one that lowers the predicted error most.

This is the rule of Farahat, Ghodsi and Kamel, on a localised covariance. That has full rank, so it
still tells useful columns from useless ones when there are more of them than rows.
"""

import numpy as np

from mpivcs.algorithms.exchange import Pool, Target
from mpivcs.algorithms.regression import Regularization, Sensors
from mpivcs.algorithms.sketch import Sketch
from mpivcs.linalg import adjoint, deflate, energies
from mpivcs.parallel import search

_SMALLEST_POOL = 1024


def pool_size(r: int) -> int:
    """How many candidates, and how many targets, `add_columns` draws."""
    return max(_SMALLEST_POOL, 2 * r)


def pool_values(r: int, n: int) -> int:
    """The most values that `add_columns` holds at once, for a matrix of n columns."""
    return 6 * min(pool_size(r) + r, n) ** 2


def greedy_order(
    with_targets: np.ndarray,
    among: np.ndarray,
    variances: np.ndarray,
    fixed: int,
    count: int,
    least_gain: float = 0.0,
) -> np.ndarray:
    """Local. The positions of `count` candidates, starting with the first `fixed`.

    This is a pivoted Cholesky factorisation of the covariance of the candidates' readings.

    Args:
        with_targets: The covariances of the candidates (axis 0) with the targets (axis 1).
        among: Those among the candidates. Its diagonal is not used.
        variances: Of each candidate's readings, with their noise.
        least_gain: It stops early if the best gain falls below this fraction of the first, or a
            pivot below this fraction of its length.
    """
    factor = np.zeros((count, len(variances)), with_targets.dtype)
    told = np.zeros((count, with_targets.shape[1]), with_targets.dtype)
    # Of what the readings so far leave unexplained: its squared covariances, and its variance.
    reach, left, floors = energies(with_targets, axis=1), variances.copy(), 1e-12 * variances
    order, enough = np.empty(count, int), 0.0
    for step in range(count):
        gains = np.maximum(reach, 0) / np.maximum(left, floors)
        gains[order[:step]] = -1
        if (top := gains.max()) < enough:
            return order[:step]
        enough = enough or least_gain * top
        best = order[step] = step if step < fixed else int(np.argmax(gains >= top * (1 - 1e-6)))
        if least_gain and left[best] < least_gain**2 * variances[best]:
            return order[:step]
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


def add_columns(
    sketch: Sketch,
    columns: np.ndarray,
    eligible: np.ndarray,
    r: int,
    how: Regularization,
    has_mean: bool,
    seed: int,
) -> np.ndarray:
    """Collective. `columns`, and then `eligible` ones until there are r or none is left.

    Rank 0 chooses among a pool, to explain a sample. Columns of much energy are likelier in both.
    """
    sizes = sketch.squared_norms + sketch.leftover
    is_free = eligible & (sizes > 0) & ~np.isin(sketch.index, columns)
    odds = sizes + sketch.energy / sketch.count
    targets, chances = sketch.priority_sample(odds, pool_size(r), seed, "pool")
    pool = np.append(columns, sketch.priority_sample(odds * is_free, pool_size(r), seed, "pool")[0])
    vectors, (leftover, noise) = sketch.columns(pool), sketch.private_energies(pool)
    target_vectors, target_leftover = sketch.columns(targets), sketch.private_energies(targets)[0]

    def choose() -> np.ndarray:
        sensors = Sensors(vectors, has_mean, leftover)
        with_targets = sensors.covariances(target_vectors, target_leftover).localized(how, None)
        here, positions = search.locate(targets, pool)
        with_targets[here, positions] = (energies(vectors) + leftover)[here]
        among = sensors.own.localized(how, None)
        variances = energies(vectors) + leftover + noise + how.ridge * sensors.ridge_unit
        with_targets /= np.sqrt(chances)
        count = min(r, len(pool))
        return pool[greedy_order(with_targets, among, variances, len(columns), count)]

    return sketch.team.on_root(choose)
