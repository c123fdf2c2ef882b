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
# Error bars follow the weather only if that raises the mean log-likelihood of a value by so much,
_LEAST_GAIN = 0.005
_STANDARD_ERRORS = 2  # and by so many standard errors of that mean.
# Screening sound readings may leave out this share of their squared residuals. Closing a sensor
# costs in proportion to its squared residual, so the squared error rises by about as much.
_SCREENED_SHARE = 0.01
_MARGIN = 1.5  # New rows may have larger residuals than any in the folds.
_FALSE_ALARMS = 0.001  # In this share of Gaussian rows, at most about, a sound reading is doubted.
_TRIMMED = 0.1  # This share of a row's largest residuals may be further faults.

# The columns of `row_statistics`.
_DISTANCE, _ERROR, _TOTAL, _WORST, _BACKGROUND = range(5)
NO_ROW_STATISTICS = np.empty((0, 5))


@dataclass(frozen=True)
class ResidualModel:
    """What held-out rows have shown of the residuals. The defaults are right for Gaussian rows."""

    # This share of a row's squared error is the same in all rows. The rest follows its residuals.
    steady_share: float = 1.0
    # Sound readings seldom have a squared residual of more than this times the background's.
    limit: float = 0.0

    @classmethod
    def tuned(cls, statistics: np.ndarray, scale: float) -> "ResidualModel":
        """From `row_statistics`, in which an average row has a distance of `scale`."""
        if not (len(statistics) and scale > 0):
            return cls()
        steady_share = _best_steady_share(statistics[:, _DISTANCE] / scale, statistics[:, _ERROR])
        ratios = statistics[:, _WORST] / np.maximum(statistics[:, _BACKGROUND], scale)
        order = np.argsort(-ratios)
        screened = np.cumsum(statistics[order, _WORST])
        is_too_costly = screened > _SCREENED_SHARE * statistics[:, _TOTAL].sum()
        return cls(steady_share, _MARGIN * float(ratios[order][is_too_costly].max(initial=0)))

    def limit_among(self, count: int) -> float:
        """Return the limit for a network of so many readings, of which one is large by chance."""
        return max(self.limit, 2 * math.log(count / _FALSE_ALARMS))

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
    around it, or of the whole row if that is more. A fault leaves it at about 1. A storm raises it.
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


def row_statistics(readings: np.ndarray, whitener: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return five numbers for each held-out row, on which a `ResidualModel` is tuned.

    They are its squared Mahalanobis distance for each reading, its squared error from `errors`, the
    sum and the largest of its squared residuals, and the background of that one.
    """
    residuals, distances = residuals_of(readings, whitener)
    squares = np.abs(residuals) ** 2
    _, backgrounds = worst_of(residuals, whitener)
    per_reading = distances / readings.shape[1]
    return np.column_stack([per_reading, errors, squares.sum(1), squares.max(1), backgrounds])


def with_relative_errors(statistics: np.ndarray) -> np.ndarray:
    """Return `row_statistics` with a mean error of one, so that several sets' can be joined."""
    relative = statistics.copy()
    relative[:, _ERROR] *= len(relative) / (relative[:, _ERROR].sum() or 1)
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


def _normalised(whitener: np.ndarray) -> np.ndarray:
    return whitener / np.linalg.norm(whitener, axis=1, keepdims=True)
