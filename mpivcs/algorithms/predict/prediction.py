"""The tuned fit of every column, from what the last pass has found."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mpivcs.algorithms.fit import Fit
from mpivcs.algorithms.predict.covariance import Locations, Regularization, Sensors
from mpivcs.algorithms.predict.regression import (
    KnownFacts,
    PredictionErrors,
    Predictor,
    Residuals,
    RowBlock,
)
from mpivcs.linalg import double, energies
from mpivcs.parallel.search import locate
from mpivcs.ranges import pieces
from mpivcs.runtime.threads import in_threads, thread_count

_VALUES_AT_ONCE = 1 << 16  # Several arrays of this size stay in a core's cache.
_FEWEST_AT_ONCE = 512  # Narrower products are slow.
# Float32 adds a relative error of about ε × condition to a prediction. That is harmless up to this
# condition, unless the fit leaves less than `_CLOSE_FIT`. A blend with a smooth part never does.
_WORST_CONDITION_IN_SINGLE = 300
_CLOSE_FIT = 0.01


@dataclass(frozen=True, eq=False)
class Prediction:
    """The regularised fit of every column to the chosen ones, and its errors.

    Arrays of columns cover this rank's block. Errors are sums of squares over the rows of A.
    """

    how: Regularization
    coefficients: np.ndarray  # r × own
    factor: np.ndarray  # U, with UᴴU the covariance of the readings.
    errors: PredictionErrors  # Its curves are over all ranks.
    unexplained: np.ndarray  # The variance that the regularised covariance leaves in each column.

    @classmethod
    def stacked(cls, parts: list["Prediction"]) -> "Prediction":
        """Join several variables' predictions: stack coefficients and factors, and sum errors."""
        summed = {
            name: np.sum([getattr(part.errors, name) for part in parts], axis=0)
            for name in vars(parts[0].errors)
        }
        return replace(
            parts[0],
            coefficients=np.array([part.coefficients for part in parts]),
            factor=np.array([part.factor for part in parts]),
            errors=PredictionErrors(**summed),
        )


def predict(
    fit: Fit,
    of_chosen: Locations,
    noise: np.ndarray,
    locations_of: Callable[[np.ndarray], Locations],
    how: Regularization,
    facts: KnownFacts,
) -> Prediction:
    """Collective. Return the regularised fit that replaces a least-squares one. It reads no data.

    Args:
        noise: The energy that errors of measurement add to each chosen column.
        locations_of: Gives the `Locations` of any columns of the fit.
    """
    r = len(fit.columns)
    index = fit.layout.blocks.index
    dtype = fit.coordinates.dtype
    chosen = RowBlock(fit.triangle, fit.triangle[:, :0], np.empty(0), noise)

    def factorize() -> tuple[Sensors, Predictor]:
        sensors = Sensors(fit.triangle, of_chosen, facts.has_mean)
        return sensors, Predictor(chosen, sensors, how, facts)

    sensors, predictor = fit.team.on_root(factorize)
    may_be_close = not how.smooth_share and fit.relative_error < _CLOSE_FIT
    needs_double = may_be_close or predictor.condition > _WORST_CONDITION_IN_SINGLE
    working_dtype = double(dtype) if needs_double else dtype
    whitened_chosen = predictor.whiten_chosen()
    coefficients = np.empty((len(index), r), dtype)
    by_column, noise_errors, unexplained = np.empty((3, len(index)))

    def fit_part(part: slice) -> np.ndarray:
        """Fills in the arrays above, and returns this part's F·Fᴴ above its E·Fᴴ."""
        targets = fit.coordinates[part].T.astype(working_dtype, order="C")
        block = replace(chosen, targets=targets, leftover=fit.leftover[part])
        is_here, positions = locate(index[part], fit.columns)
        whitened = predictor.whiten(
            targets, lambda: sensors.covariances(targets, locations_of(index[part]), block.leftover)
        )
        whitened[:, positions] = whitened_chosen[:, is_here]
        found = predictor.coefficients(whitened)
        # A column that is read without noise is its own reading, exactly.
        is_exact = noise[is_here] == 0
        found[:, positions[is_exact]] = 0
        found[np.flatnonzero(is_here)[is_exact], positions[is_exact]] = 1
        residuals = Residuals.of(block, whitened, found)
        coefficients[part] = found.T
        by_column[part] = residuals.by_column
        by_column[part][positions[is_exact]] = 0
        noise_errors[part] = residuals.noise_by_column
        unexplained[part] = np.maximum(block.target_energies - energies(whitened), 0)
        unexplained[part][positions] = 0
        return np.vstack([residuals.whitened_gram, residuals.with_whitened])

    nothing = np.zeros((r + len(fit.triangle), r), double(dtype))
    parts = list(pieces(len(index), max(_VALUES_AT_ONCE // r, _FEWEST_AT_ONCE)))
    count = thread_count()
    # Each thread keeps one running sum, since a matrix for each part would be as large as X.
    shares = [parts[first::count] for first in range(min(count, len(parts)))]
    products = sum(in_threads(lambda own: sum(map(fit_part, own), nothing), shares), nothing)
    own = predictor.errors(chosen, Residuals(by_column, noise_errors, products[:r], products[r:]))
    curve, noise_curve, losses = fit.team.sum(np.array([own.curve, own.noise_curve, own.losses]))
    errors = PredictionErrors(
        by_column, noise_errors, np.maximum(curve, 0), np.maximum(noise_curve, 0), losses
    )
    return Prediction(how, coefficients.T, predictor.factor, errors, unexplained)
