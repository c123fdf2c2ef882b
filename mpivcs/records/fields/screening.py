"""Sets each new reading against the others, in all neighbourhoods of a result. Local.

algorithms/predict/residuals.py explains the residuals. Readings here are prepared, and NaN at gaps.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpivcs.algorithms.predict.residuals import ResidualModel
from mpivcs.records.fields.readings_covariance import ReadingsCovariance
from mpivcs.records.selection.neighbourhoods import Neighbourhoods

_MOST_SUSPECT = 1 / 3  # Of a row's readings. If more disagree, it is unclear which are wrong.


@dataclass(frozen=True, eq=False)
class Residuals:
    """Of some rows of readings. The first two arrays have their shape, and are NaN at gaps."""

    standardised: np.ndarray  # Each reading less its estimate from the others, in standard errors,
    errors: np.ndarray  # and that standard error.
    distances: np.ndarray  # Rows × neighbourhoods: squared Mahalanobis distances,
    counts: np.ndarray  # and of how many readings.
    # For a suspect reading, the size of its residual with any storm discounted; else zero.
    # Only the worst reading of a row and neighbourhood can be suspect.
    suspicions: np.ndarray


class Screening:
    """For the readings from which one variable is rebuilt."""

    def __init__(
        self,
        neighbourhoods: Neighbourhoods,
        covariances: list[ReadingsCovariance],
        model: ResidualModel,
        limit: float,
    ) -> None:
        self._limit = limit
        self._readings = [neighbourhoods.readings[own] for own in neighbourhoods.ranges]
        self._sizes = np.array([len(own) for own in self._readings])
        self._covariances = covariances
        self._model = model

    def residuals(self, readings: np.ndarray) -> Residuals:
        standardised, errors = np.empty_like(readings), np.empty(readings.shape)
        distances, counts = np.empty((2, len(readings), len(self._readings)))
        suspicions = np.zeros(readings.shape)
        for number, own in enumerate(self._readings):
            values = readings[:, own]
            found = self._covariances[number].residuals(values, self._limit)
            is_best = self._best_neighbourhoods[own] == number
            standardised[:, own[is_best]] = found.standardised[:, is_best]
            errors[:, own[is_best]] = found.errors[:, is_best]
            suspicions[:, own[is_best]] = found.suspicions[:, is_best]
            distances[:, number] = found.distances
            counts[:, number] = np.sum(~np.isnan(values), axis=1)
        return Residuals(standardised, errors, distances, counts, suspicions)

    def suspicions(self, readings: np.ndarray, residuals: Residuals) -> np.ndarray:
        """Return the `suspicions` of all readings that the others contradict.

        A fault also spoils the residuals around it. So only the worst reading is doubted at first,
        and the rest are then judged without it.
        """
        found = np.zeros(readings.shape)
        most = _MOST_SUSPECT * np.sum(~np.isnan(readings), axis=1)
        rows = np.arange(len(readings))
        while True:
            new = residuals.suspicions
            goes_on = new.any(axis=1) & (np.count_nonzero(found[rows] + new, axis=1) <= most[rows])
            if not len(rows := rows[goes_on]):
                return found
            found[rows] += new[goes_on]
            residuals = self.residuals(np.where(found[rows], np.nan, readings[rows]))

    def error_factors(self, residuals: Residuals) -> np.ndarray:
        """Return how many times the usual error to expect, as rows × neighbourhoods."""
        factors = self._model.variance_factors(residuals.distances, residuals.counts, self._sizes)
        return np.sqrt(factors)

    def foretold_errors(self, residuals: Residuals) -> np.ndarray:
        """Return the standard error that each reading's estimate would get if it were a gap."""
        best = self._best_neighbourhoods
        distances = (residuals.distances[:, best] - np.abs(residuals.standardised) ** 2).clip(0)
        counts = (residuals.counts[:, best] - 1).clip(0)
        factors = self._model.variance_factors(distances, counts, self._sizes[best])
        return residuals.errors * np.sqrt(factors)

    @cached_property
    def _best_neighbourhoods(self) -> np.ndarray:
        """For each reading, the neighbourhood that estimates it best from its other readings."""
        numbers = np.arange(len(self._sizes)).repeat(self._sizes)
        readings = np.concatenate(self._readings)
        errors = np.concatenate([each.errors_of_estimates for each in self._covariances])
        order = np.lexsort((errors, readings))
        return numbers[order][np.unique(readings[order], return_index=True)[1]]
