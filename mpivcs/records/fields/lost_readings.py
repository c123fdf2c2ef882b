"""Estimates the missing readings of one neighbourhood from its others. Local."""

from collections.abc import Iterator

import numpy as np

from mpivcs.linalg import energies


class LostReadings:
    """Regresses absent readings on present ones, with the covariance that the fit assumed.

    What that leaves is uncorrelated with the present ones. So the fit of the filled readings is
    exactly the fit, be it least squares or tuned, from the present ones alone.
    """

    def __init__(self, factor: np.ndarray, epsilon: float) -> None:
        """`factor` is any F with FᴴF the covariance, and is known to a precision of `epsilon`."""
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
        """Return what the gaps add, as rows × the coefficients' columns, in the factor's units.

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
        return added

    def _regressions(self, gaps: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each pattern of gaps: its rows, its mask, and the slopes on the scaled readings."""
        factor = self._factor
        rows = np.flatnonzero(gaps.any(axis=1))
        patterns, pattern_of_row = np.unique(gaps[rows], axis=0, return_inverse=True)
        for number, absent in enumerate(patterns):
            slopes = np.linalg.lstsq(factor[:, ~absent], factor[:, absent], rcond=self._cutoff)[0]
            yield rows[pattern_of_row.reshape(-1) == number], absent, slopes
