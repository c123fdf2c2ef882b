"""The tuned fit of every column, from what the last pass has found."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpivcs.algorithms.fit import Fit
from mpivcs.algorithms.predict.localization import Neighbourhoods, shares
from mpivcs.algorithms.predict.regression import (
    Errors,
    Predictor,
    Regularization,
    RowBlock,
    Setting,
)
from mpivcs.linalg import double, energies
from mpivcs.parallel.search import locate
from mpivcs.ranges import pieces
from mpivcs.runtime.threads import in_threads

_VALUES_AT_ONCE = 1 << 16  # Several arrays of this size stay in a core's cache.
_FEWEST_AT_ONCE = 512


@dataclass(frozen=True, eq=False)
class Prediction:
    """Arrays of columns cover this rank's block. Errors are sums of squares over the rows of A."""

    how: Regularization
    coefficients: np.ndarray  # r × own
    factor: np.ndarray  # U, with UᴴU the covariance of the readings.
    errors: Errors  # Its curves are over all ranks.
    noise_errors: np.ndarray  # What the readings' noise is expected to add in each column.
    doubts: np.ndarray  # What the regularised covariance leaves unexplained of each column.

    @classmethod
    def stacked(cls, parts: list["Prediction"]) -> "Prediction":
        """Of several variables: their factors along a new first axis, and their errors summed."""
        errors = np.array([part.errors.by_column for part in parts])
        curves = np.sum([(part.errors.curve, part.errors.noise_curve) for part in parts], axis=0)
        return replace(
            parts[0],
            coefficients=np.array([part.coefficients for part in parts]),
            factor=np.array([part.factor for part in parts]),
            errors=Errors(errors.sum(axis=0), *curves),
        )


def predict(
    fit: Fit,
    index: np.ndarray,
    noise: np.ndarray,
    how: Regularization,
    neighbourhoods: Neighbourhoods | None,
    setting: Setting,
) -> Prediction:
    """Collective. `index` holds this rank's columns, and `noise` is that of the chosen ones."""
    team, r, wide = fit.team, len(fit.columns), double(fit.coordinates.dtype)
    sets = neighbourhoods if how.by_sets else None
    labels = sets.labels_of(fit.columns) if sets else np.empty(0)

    def excerpt(part: slice) -> RowBlock:
        targets = fit.coordinates[part].T.astype(wide, order="C")
        return RowBlock(fit.triangle, targets, fit.leftover[part], noise)

    near = shares(labels, labels) if sets else None
    predictor = team.on_root(lambda: Predictor(excerpt(slice(0)), how, near, setting))
    own = predictor.whiten_chosen()
    own_labels = sets.own_labels(index) if sets else labels
    coefficients = np.empty((len(index), r), fit.coordinates.dtype)
    by_column, noise_errors, doubts = np.empty((3, len(index)))

    def fit_part(part: slice) -> Any:
        rows = excerpt(part)
        near = shares(labels, own_labels[:, part]) if sets else None
        whitened = predictor.whiten(rows.targets, rows.leftover, near)
        here, positions = locate(index[part], fit.columns)
        whitened[:, positions] = own[:, here]
        found = predictor.coefficients(whitened)
        is_exact = noise[here] == 0
        found[:, positions[is_exact]] = np.eye(r)[:, np.flatnonzero(here)[is_exact]]
        errors = predictor.errors(rows, whitened, found)
        coefficients[part], by_column[part] = found.T, errors.by_column
        noise_errors[part] = noise @ np.abs(found) ** 2
        doubts[part] = np.maximum(rows.target_energies - energies(whitened), 0)
        by_column[part][positions[is_exact]] = doubts[part][positions] = 0
        return np.array([errors.curve, errors.noise_curve])

    parts = pieces(len(index), max(_VALUES_AT_ONCE // r, _FEWEST_AT_ONCE, 4 * r))
    curves = team.sum(sum(in_threads(fit_part, parts), np.zeros((2, r))))
    errors = Errors(by_column, *np.maximum(curves, 0))
    return Prediction(how, coefficients.T, predictor.factor, errors, noise_errors, doubts)
