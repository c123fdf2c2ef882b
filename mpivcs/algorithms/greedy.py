"""Adds columns one at a time, each the one that lowers the predicted error most.

This is the rule of Farahat, Ghodsi and Kamel, on a localised covariance. That has full rank, so it
still tells useful columns from useless ones when there are more of them than rows.
"""

import numpy as np

from mpivcs.algorithms.regression import Regularization, Sensors
from mpivcs.algorithms.sketch import Sketch
from mpivcs.linalg import energies
from mpivcs.parallel import search
from mpivcs.parallel.streams import uniform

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
) -> np.ndarray:
    """Local. The positions of `count` candidates, starting with the first `fixed`.

    This is a pivoted Cholesky factorisation of the covariance of the candidates' readings.

    Args:
        with_targets: The covariances of the candidates (axis 0) with the targets (axis 1).
        among: Those among the candidates. Its diagonal is not used.
        variances: Of each candidate's readings, with their noise.
    """
    factor = np.zeros((count, len(variances)), with_targets.dtype)
    told = np.zeros((count, with_targets.shape[1]), with_targets.dtype)
    # Of what the readings so far leave unexplained: its squared covariances, and its variance.
    reach, left, floors = energies(with_targets, axis=1), variances.copy(), 1e-12 * variances
    order: list[int] = []
    for step in range(count):
        gains = np.maximum(reach, 0) / np.maximum(left, floors)
        gains[order] = -1
        best = step if step < fixed else int(np.argmax(gains >= gains.max() * (1 - 1e-6)))
        order.append(best)
        earlier, length = factor[:step, best].conj(), max(left[best], floors[best]) ** 0.5
        row = (among[best] - earlier @ factor[:step]) / length
        row[order] = 0
        news = (with_targets[best] - earlier @ told[:step]) / length
        overlaps = with_targets @ news.conj() - ((told[:step].conj() @ news) @ factor[:step]).conj()
        squares = np.abs(row) ** 2
        reach += squares * np.vdot(news, news).real - 2 * (row * overlaps).real
        left -= squares
        factor[step], told[step] = row, news
    return np.array(order, int)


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
    targets, chances = _priority_sample(sketch, odds, pool_size(r), seed)
    pool = np.append(columns, _priority_sample(sketch, odds * is_free, pool_size(r), seed)[0])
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


def _priority_sample(
    sketch: Sketch, odds: np.ndarray, count: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Collective. Up to `count` columns, ascending, and the chance that each had to be drawn.

    The method is that of Duffield, Lund and Thorup.
    """
    priorities = odds / (1 - uniform(seed, "pool", sketch.index))
    top, drawn = search.largest(sketch.team, priorities, sketch.index, count + 1)
    threshold = top[count] if len(top) > count else 0.0
    drawn = np.sort(drawn[top > threshold])
    drawn_odds = search.fetch(sketch.team, odds, sketch.index, drawn)
    return drawn, drawn_odds / np.maximum(drawn_odds, threshold)
