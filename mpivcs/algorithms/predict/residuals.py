"""Each reading against the others in its row: which to doubt, and how hard the row is to rebuild.

With the readings' covariance K, the *residual* of reading i is zᵢ = (K⁻¹y)ᵢ / √(K⁻¹)ᵢᵢ. That is the
reading less its estimate from the others, in standard errors. A *whitener* is any W with WWᴴ = K⁻¹.
Everything here is local.
"""

import math
from dataclasses import dataclass

import numpy as np

from mpivcs.linalg import adjoint, energies

_STEADY_SHARES = np.array([1, 0.85, 0.7, 0.5, 0.35, 0.25, 0.15])
# Error bars vary from row to row only if that raises the mean log-likelihood of a value by so much,
# and by so many standard errors of that mean.
_LEAST_GAIN = 0.005
_STANDARD_ERRORS = 2
# The limit for screening is the one that leaves the least error if this share of the rows has a
# faulty reading, which is off by so many of its standard deviations.
_FAULTY_SHARE = 0.1
_FAULT_SIZES = 1.0, 3.0
# But in at most about this share of Gaussian rows is a sound reading doubted.
_FALSE_ALARMS = 0.005
_ROWS_FOR_A_SURE_LIMIT = 40  # With no more, the covariance is so unsure that the limit doubles.
_TRIMMED = 0.1  # This share of a row's largest residuals may be further faults.

# The columns of `row_statistics`. Each of the last three kinds has one for the sound row, and one
# for the same row with a fault.
_DISTANCE, _ERROR = 0, 1
_WORST, _BACKGROUND, _COST = [2, 3], [4, 5], [6, 7]
_SOUND, _FAULTY = 0, 1  # Positions in those pairs.
NO_ROW_STATISTICS = np.empty((0, 8))


@dataclass(frozen=True)
class ResidualModel:
    """What held-out rows have shown of the residuals. The defaults are right for Gaussian rows."""

    # This share of a row's squared error is the same in all rows. The rest follows its residuals.
    steady_share: float = 1.0
    # The limit on `against_background` that left the least error on held-out rows.
    limit: float = 0.0

    @classmethod
    def tuned(cls, statistics: np.ndarray, scale: float) -> "ResidualModel":
        """From `row_statistics`, in which an average row has a distance of `scale`."""
        if not (len(statistics) and scale > 0):
            return cls()
        steady_share = _best_steady_share(statistics[:, _DISTANCE] / scale, statistics[:, _ERROR])
        figures = against_background(
            statistics[:, _WORST] / scale, statistics[:, _BACKGROUND] / scale
        )
        costs = statistics[:, _COST] * [1 - _FAULTY_SHARE, _FAULTY_SHARE]
        return cls(steady_share, _cheapest_limit(figures.ravel(), costs.ravel()))

    def limit_for(self, count: int, training_rows: int) -> float:
        """Return the limit for a network of so many readings, of which one is large by chance."""
        by_chance = 2 * math.log(count / _FALSE_ALARMS)
        return max(self.limit, by_chance * (1 + _ROWS_FOR_A_SURE_LIMIT / training_rows))

    def variance_factors(
        self, distances: np.ndarray, present: np.ndarray, sizes: np.ndarray
    ) -> np.ndarray:
        """Return each row's expected squared error, over that of an average row.

        `sizes` are the numbers of readings in a complete row. The fewer are `present`, the less
        their squared Mahalanobis `distances` count, as under Student's distribution.
        """
        steady, varying = self.steady_share * sizes, 1 - self.steady_share
        return (steady + varying * distances) / (steady + varying * present)


def residuals_of(readings: np.ndarray, whitener: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the residuals of some rows, and each row's squared Mahalanobis distance."""
    whitened = readings @ whitener
    return whitened @ adjoint(_normalised(whitener)), energies(whitened, axis=1)


def worst_of(residuals: np.ndarray, whitener: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the position of each row's largest residual, and the *background* of that.

    The background is a mean square of the other residuals once that reading is left out: of those
    around it, or of the whole row if that is more. A fault leaves it at about 1. A real event,
    which several sensors read, raises it.
    """
    positions = np.abs(residuals).argmax(axis=1)
    count = residuals.shape[1]
    if count < 2:
        return positions, np.zeros(len(positions))
    rows = np.arange(len(positions))
    directions = _normalised(whitener)
    correlations = directions[positions] @ adjoint(directions)
    correlations[rows, positions] = 0
    squares = np.abs(residuals - residuals[rows, positions, None] * correlations) ** 2
    squares /= np.maximum(1 - np.abs(correlations) ** 2, np.finfo(float).eps)
    squares[rows, positions] = 0
    nearness = np.abs(correlations)
    around = np.sum(nearness * squares, axis=1) / nearness.sum(axis=1).clip(np.finfo(float).tiny)
    kept = count - int(_TRIMMED * count)
    everywhere = np.sort(squares, axis=1)[:, 1:kept].mean(axis=1)  # The first is the zero above.
    return positions, np.maximum(around, everywhere)


def against_background(squares: np.ndarray, backgrounds: np.ndarray) -> np.ndarray:
    """Return the figure by which a reading is doubted: its squared residual over its background.

    A background of up to 2 is common by chance, so only a larger one lowers the figure.
    """
    return squares / np.maximum(backgrounds - 1, 1)


def row_statistics(
    readings: np.ndarray,
    targets: np.ndarray,
    whitener: np.ndarray,
    coefficients: np.ndarray,
    draws: np.random.Generator,
) -> np.ndarray:
    """Return the numbers of each held-out row on which a `ResidualModel` is tuned.

    They are its squared Mahalanobis distance over the number of readings, and its squared error.
    Then come its worst reading's squared residual, the background of that, and what leaving it out
    would add to the squared error: each for the row as it is, and with a simulated fault.
    """
    rows, count = np.arange(len(readings)), readings.shape[1]
    errors_of_estimates = 1 / np.linalg.norm(whitener, axis=1)

    found = np.empty((len(rows), NO_ROW_STATISTICS.shape[1]))

    def record_worst(case: int, values: np.ndarray, errors: np.ndarray) -> None:
        residuals, _ = residuals_of(values, whitener)
        positions, backgrounds = worst_of(residuals, whitener)
        worst = residuals[rows, positions]
        # Leaving a reading out is the same as replacing it by its estimate from the others.
        deviations = worst * errors_of_estimates[positions]
        errors_without = errors + deviations[:, None] * coefficients[positions]
        found[:, _WORST[case]] = np.abs(worst) ** 2
        found[:, _BACKGROUND[case]] = backgrounds
        found[:, _COST[case]] = energies(errors_without, axis=1) - energies(errors, axis=1)

    errors = targets - readings @ coefficients
    at = draws.integers(count, size=len(rows))
    signs = draws.choice([-1, 1], len(rows))
    faults = signs * draws.uniform(*_FAULT_SIZES, len(rows)) * readings.std(axis=0)[at]
    faulty = readings.copy()
    faulty[rows, at] += faults

    found[:, _DISTANCE] = energies(readings @ whitener, axis=1) / count
    found[:, _ERROR] = energies(errors, axis=1)
    record_worst(_SOUND, readings, errors)
    record_worst(_FAULTY, faulty, errors - faults[:, None] * coefficients[at])
    return found


def with_relative_errors(statistics: np.ndarray) -> np.ndarray:
    """Return `row_statistics` with a mean error of one, so that several sets' can be joined."""
    relative = statistics.copy()
    relative[:, [_ERROR, *_COST]] *= len(relative) / (relative[:, _ERROR].sum() or 1)
    return relative


def _best_steady_share(distances: np.ndarray, errors: np.ndarray) -> float:
    """That under which the rows' errors are most likely. It stays 1 unless the gain is clear."""
    variances = _STEADY_SHARES[:, None] + (1 - _STEADY_SHARES[:, None]) * distances
    variances /= variances.mean(axis=1, keepdims=True)
    losses = (errors / variances + np.log(variances)) / 2
    gains = losses[0] - losses
    best = int(gains.mean(axis=1).argmax())
    chance = _STANDARD_ERRORS * gains[best].std() / math.sqrt(len(errors))
    is_clear = errors.any() and gains[best].mean() > max(_LEAST_GAIN, chance)
    return float(_STEADY_SHARES[best]) if is_clear else 1.0


def _cheapest_limit(figures: np.ndarray, costs: np.ndarray) -> float:
    """The limit for which the rows with a larger figure have the least total cost."""
    if not costs.any():  # All columns are sensors, so there are no others to judge a limit by.
        return 0.0
    order = np.argsort(-figures)
    totals = np.append(0, np.cumsum(costs[order[:-1]]))
    return float(figures[order][totals.argmin()])


def _normalised(whitener: np.ndarray) -> np.ndarray:
    return whitener / np.linalg.norm(whitener, axis=1, keepdims=True)
