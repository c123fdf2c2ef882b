"""Linear prediction of all columns from the chosen ones, with a regularised covariance.

With G = CᴴA, least squares is X = G[:, S]⁻¹G. That overfits as r nears the number of rows, so G is
localised and a ridge is added; "Prediction" in docs/method.md has the formula. Everything here is
local and in double, and serves alike for one fold of a validation and for the whole matrix.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mpivcs.linalg import adjoint, energies, invert_triangle, safe_cholesky
from mpivcs.parallel.qr import orthonormalize
from mpivcs.parallel.team import Team

_POWER_STEPS = 6  # For the direction of a mean, which dominates and so converges at once.
_TINY = 1e-150  # Its square is still a normal number.
_WORST_CONDITION_TO_INVERT = 1e6  # Beyond it, a solve keeps digits that an inverse would lose.
_SMALLEST_DIFFERENCE = 1e-4  # Of two energies, as a fraction of them, that a Gram matrix resolves.
# Added to the diagonal, relative to it, so that Cholesky cannot break down.
_CHOLESKY_FLOOR = 1e-13


@dataclass(frozen=True)
class Regularization:
    """All zero gives least squares."""

    ridge: float = 0.0  # λ, relative to the chosen columns' variances.
    by_correlation: float = 0.0  # β: the part that is kept in proportion to |correlation|².


@dataclass(frozen=True, eq=False)
class RowBlock:
    """Some rows of the chosen columns and of some targets, in any orthonormal basis."""

    chosen: np.ndarray  # l × r
    targets: np.ndarray  # l × n
    leftover: np.ndarray  # Each target's energy outside that basis.
    noise: np.ndarray  # The energy that errors of measurement add to each chosen column there.

    def compressed(self) -> "RowBlock":
        """The same in a basis of at most r vectors."""
        if len(self.chosen) <= self.chosen.shape[1]:
            return self
        if safe := safe_cholesky(adjoint(self.chosen) @ self.chosen):
            inside = adjoint(safe[1]) @ (adjoint(self.chosen) @ self.targets)
            whole = energies(self.targets)
            outside = whole - energies(inside)
            if outside.sum() >= _SMALLEST_DIFFERENCE * whole.sum():
                return RowBlock(safe[0], inside, self.leftover + np.maximum(outside, 0), self.noise)
        basis, triangle = np.linalg.qr(self.chosen)
        inside = adjoint(basis) @ self.targets
        outside = basis @ inside
        outside -= self.targets
        return RowBlock(triangle, inside, self.leftover + energies(outside), self.noise)

    def scaled(self, weight: float) -> "RowBlock":
        """The same with each row counted `weight` times."""
        factor = weight**0.5
        return RowBlock(
            factor * self.chosen, factor * self.targets, weight * self.leftover, weight * self.noise
        )

    @classmethod
    def stacked(cls, blocks: list["RowBlock"]) -> "RowBlock":
        return cls(
            np.vstack([block.chosen for block in blocks]),
            np.vstack([block.targets for block in blocks]),
            np.sum([block.leftover for block in blocks], axis=0),
            np.sum([block.noise for block in blocks], axis=0),
        )

    @property
    def target_energies(self) -> np.ndarray:
        return energies(self.targets) + self.leftover


@dataclass(frozen=True, eq=False)
class Covariances:
    """Between the chosen columns (axis 0) and others (axis 1), summed over the rows."""

    of_mean: Any  # The part that is never localised: an array, or 0.
    rest: np.ndarray
    variances: tuple[np.ndarray, np.ndarray]  # The energies that go with `rest`, for each axis.

    def localized(self, how: Regularization) -> np.ndarray:
        """With the weak covariances faded out, since in few rows they are mostly chance."""
        beta = how.by_correlation
        kept = self.rest * (1 - beta + beta * self._squared_correlations) if beta else self.rest
        return kept + self.of_mean

    @cached_property
    def _squared_correlations(self) -> np.ndarray:
        ours, theirs = (1 / np.maximum(np.sqrt(each), _TINY) for each in self.variances)
        return np.abs(self.rest * ours[:, None] * theirs) ** 2


class Sensors:
    """The chosen columns, l × r in some orthonormal basis, as the source of covariances.

    If the data `has_mean`, that dominates all products and makes every correlation nearly one. So
    the columns' leading direction, which is then the mean's, is kept apart.
    """

    def __init__(self, chosen: np.ndarray, has_mean: bool, leftover: Any = 0.0) -> None:
        self._mean_direction = _leading_direction(chosen) if has_mean else None
        self._mean, self._rest = self._split(chosen)
        self._variances = energies(self._rest) + leftover
        self.own = self.covariances(chosen, leftover)
        # A ridge follows each column's own scale, but must also hold back a nearly constant one.
        typical = np.median(self._variances) or self._variances.mean() or 1.0
        self.ridge_unit = (self._variances + typical) / 2

    def covariances(self, targets: np.ndarray, leftover: Any) -> Covariances:
        mean, rest = self._split(targets)
        return Covariances(
            0.0 if mean is None else adjoint(self._mean) @ mean,
            adjoint(self._rest) @ rest,
            (self._variances, energies(rest) + leftover),
        )

    def _split(self, columns: np.ndarray) -> tuple[Any, np.ndarray]:
        if self._mean_direction is None:
            return None, columns
        mean = adjoint(self._mean_direction) @ columns
        return mean, columns - self._mean_direction @ mean


def _leading_direction(columns: np.ndarray) -> np.ndarray:
    """By a few power steps, which suffice if a mean dominates. If none does, any will do."""
    direction = columns[:, [np.argmax(energies(columns))]]
    for _ in range(_POWER_STEPS):
        direction = columns @ (adjoint(columns) @ (direction / (np.linalg.norm(direction) or 1)))
        direction /= np.abs(direction).max() or 1
    return direction / (np.linalg.norm(direction) or 1)


@dataclass(frozen=True, eq=False)
class KnownFacts:
    """What is known of the data, and so is not tuned."""

    has_mean: bool  # Whether the columns are not centred.
    rounding: float  # A residual this small, relative to its column, is rounding.


class Predictor:
    """Factors the covariance of the readings as UᴴU, so that X = U⁻¹F with F = U⁻ᴴG.

    F is called whitened. Its row k is what the k-th reading tells beyond those before it.
    """

    def __init__(self, rows: RowBlock, how: Regularization, facts: KnownFacts) -> None:
        """The targets of `rows` play no part."""
        self.how = how
        self._noise = rows.noise
        self._sensors = sensors = Sensors(rows.chosen, facts.has_mean)
        added = rows.noise + how.ridge * sensors.ridge_unit
        # Rounding counts as noise, so that a column which depends on the others does no harm.
        sizes = energies(rows.chosen) + sensors.ridge_unit
        if how.by_correlation:
            added += max(facts.rounding**2, _CHOLESKY_FLOOR) * sizes
            covariance = sensors.own.localized(how) + np.diag(added)
            self.factor = adjoint(np.linalg.cholesky(covariance))
        else:  # Without squaring, which would lose half the digits of an exact fit.
            added += facts.rounding**2 * sizes
            basis, self.factor = orthonormalize(
                Team(), np.vstack([rows.chosen, np.diag(np.sqrt(added))])
            )
            self._rotation = adjoint(basis[: len(rows.chosen)])
        self.inverse = invert_triangle(self.factor)
        self._condition = np.linalg.norm(np.sqrt(sizes)[:, None] * self.inverse)

    def whiten(self, targets: np.ndarray, leftover: np.ndarray) -> np.ndarray:
        """F for targets that are not chosen, given in the basis of the chosen columns."""
        if not self.how.by_correlation:
            return self._rotation @ targets
        covariances = self._sensors.covariances(targets, leftover)
        return adjoint(self.inverse) @ covariances.localized(self.how)

    def whiten_chosen(self) -> np.ndarray:
        """F for the chosen columns themselves, whose readings lack only their noise."""
        return self.factor - adjoint(self.inverse) * self._noise

    def coefficients(self, whitened: np.ndarray) -> np.ndarray:
        if self._condition > _WORST_CONDITION_TO_INVERT:
            return np.linalg.solve(self.factor, whitened)
        return self.inverse @ whitened

    def errors(
        self, rows: RowBlock, whitened: np.ndarray, coefficients: np.ndarray
    ) -> "PredictionErrors":
        """How well it predicts the targets in `rows`, which may be other rows than it has seen."""
        residual = rows.targets - rows.chosen @ coefficients
        readings = rows.chosen @ self.inverse
        noise = np.sqrt(rows.noise)[:, None] * self.inverse
        overlaps = (whitened @ adjoint(whitened)).T
        # Leaving out the last readings adds their part of the prediction to the residual.
        cross = np.einsum("ij,ij->i", adjoint(readings) @ residual, whitened.conj()).real
        lost = adjoint(readings) @ readings * overlaps + np.diag(2 * cross)
        # Keeping k + 1 readings loses the sum of the trailing block lost[k + 1:, k + 1:].
        trailing_sums = _corner_sums(lost[::-1, ::-1])[::-1]
        without_last = np.append(trailing_sums[1:], 0)
        by_column = energies(residual) + rows.leftover
        curve = by_column.sum() + without_last
        return PredictionErrors(by_column, curve, _corner_sums(adjoint(noise) @ noise * overlaps))


@dataclass(frozen=True, eq=False)
class PredictionErrors:
    """Sums of squares. Entry k of a curve is for the first k + 1 readings."""

    by_column: np.ndarray  # From exact readings.
    curve: np.ndarray  # Likewise, over all targets.
    noise_curve: np.ndarray  # What the readings' noise is expected to add.

    @property
    def noisy_curve(self) -> np.ndarray:
        return self.curve + self.noise_curve


def _corner_sums(hermitian: np.ndarray) -> np.ndarray:
    """The sum of each leading square block."""
    return np.cumsum(2 * np.tril(hermitian.real).sum(axis=1) - hermitian.diagonal().real)
