"""What the readings of one neighbourhood tell of each other. Local."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mpivcs.algorithms.predict.residuals import against_background, residuals_of, worst_of
from mpivcs.linalg import adjoint, energies, invert_triangle


class OwnResiduals(NamedTuple):
    """As `screening.Residuals`, within one neighbourhood."""

    standardised: np.ndarray
    errors: np.ndarray
    suspicions: np.ndarray
    distances: np.ndarray


class ReadingsCovariance:
    """Regresses some readings on the others, with the covariance that the fit assumed.

    What that leaves of absent readings is uncorrelated with the present ones. So the fit of the
    filled readings is exactly the fit, be it least squares or tuned, from the present ones alone.
    """

    def __init__(self, factor: np.ndarray, scale: float, epsilon: float) -> None:
        """A row has the covariance `scale`·FᴴF. The `factor` F has a precision of `epsilon`."""
        self._deviation = scale**0.5
        self._scales = np.abs(factor).max(axis=0).astype(np.float64)
        self._scales[self._scales == 0] = 1
        self._factor = np.asarray(np.linalg.qr(factor / self._scales, mode="r"))
        self._cutoff = epsilon * len(self._scales)

    def fill(self, readings: np.ndarray) -> None:
        """Replace the NaN in place. A row without any reading gets zeros, which are the means."""
        for rows, absent, slopes in self._regressions(np.isnan(readings)):
            present = readings[np.ix_(rows, ~absent)] / self._scales[~absent]
            readings[np.ix_(rows, absent)] = present @ slopes * self._scales[absent]

    def added_errors(self, gaps: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Return what the gaps add, as rows × the coefficients' columns.

        A filled gap is wrong by what the other readings cannot tell of it. The coefficients carry
        that error on. It is independent of the error that all the readings would have left.
        """
        factor, largest = self._factor, self._scales.max()
        added = np.zeros((len(gaps), coefficients.shape[1]))
        for rows, absent, slopes in self._regressions(gaps):
            # A factor of the covariance of the filled gaps' errors, relative to the largest scale.
            unknown = np.linalg.qr(factor[:, absent] - factor[:, ~absent] @ slopes, mode="r")
            unknown *= self._scales[absent] / largest
            added[rows] = np.sqrt(energies(unknown @ coefficients[absent])) * largest
        return added * self._deviation

    def residuals(self, readings: np.ndarray, limit: float) -> OwnResiduals:
        """Set each reading against the others that its row has.

        The worst of a row is suspect if it exceeds the `limit` of a `ResidualModel`.
        """
        standardised, errors = np.full_like(readings, np.nan), np.full(readings.shape, np.nan)
        suspicions = np.zeros(readings.shape)
        distances = np.zeros(len(readings))
        units = self._scales * self._deviation
        for rows, absent in _patterns(np.isnan(readings)):
            if not len(present := np.flatnonzero(~absent)):
                continue
            whitener = self._whitener_without(absent)
            cells = np.ix_(rows, present)
            own, distances[rows] = residuals_of(readings[cells] / units[present], whitener)
            standardised[cells] = own
            errors[cells] = units[present] / np.linalg.norm(whitener, axis=1)
            largest = np.abs(own).max(axis=1) ** 2
            if len(large := np.flatnonzero(largest > limit)):
                worst, backgrounds = worst_of(own[large], whitener)
                figures = against_background(largest[large], backgrounds)
                suspicions[rows[large], present[worst]] = np.sqrt(figures) * (figures > limit)
        return OwnResiduals(standardised, errors, suspicions, distances)

    @property
    def errors_of_estimates(self) -> np.ndarray:
        """The standard error of each reading's estimate from all the others."""
        return self._scales * self._deviation / np.linalg.norm(self._whitener, axis=1)

    @cached_property
    def _whitener(self) -> np.ndarray:
        """Of the scaled readings. Rounding counts as noise, since some may depend on the others."""
        rounding = self._cutoff * np.eye(len(self._scales))
        return invert_triangle(np.asarray(np.linalg.qr(np.vstack([self._factor, rounding]), "r")))

    def _whitener_without(self, absent: np.ndarray) -> np.ndarray:
        """That of the other readings alone."""
        if not absent.any():
            return self._whitener
        basis = np.linalg.qr(adjoint(self._whitener[absent]))[0]
        others = self._whitener[~absent]
        return others - (others @ basis) @ adjoint(basis)

    def _regressions(self, gaps: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each pattern of gaps: its rows, its mask, and the slopes on the scaled readings."""
        factor = self._factor
        for rows, absent in _patterns(gaps):
            if absent.any():
                slopes = np.linalg.lstsq(factor[:, ~absent], factor[:, absent], self._cutoff)[0]
                yield rows, absent, slopes


def _patterns(gaps: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each pattern of gaps, that of no gaps included: its rows, and its mask."""
    has_gaps = gaps.any(axis=1)
    if not has_gaps.all():
        yield np.flatnonzero(~has_gaps), np.zeros(gaps.shape[1], bool)
    rows = np.flatnonzero(has_gaps)
    patterns, pattern_of_row = np.unique(gaps[rows], axis=0, return_inverse=True)
    for number, absent in enumerate(patterns):
        yield rows[pattern_of_row.reshape(-1) == number], absent
