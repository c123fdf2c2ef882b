"""Linear prediction of all columns from the chosen ones, with a regularised covariance.

With G = CᴴA, least squares is X = G[:, S]⁻¹G. That overfits as r nears the number of rows, so G is
blended with a smooth covariance and a ridge is added. Everything here is local, and serves alike
for one fold of a validation and for the whole matrix. What concerns the chosen columns alone is in
double, and work on the targets is in their precision.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpivcs.algorithms.predict.covariance import Covariances, Regularization, Sensors
from mpivcs.linalg import adjoint, energies, invert_triangle, safe_cholesky
from mpivcs.parallel.qr import orthonormalize
from mpivcs.parallel.team import Team

_WORST_CONDITION_TO_INVERT = 1e6  # Beyond it, a solve keeps digits that an inverse would lose.
_SMALLEST_DIFFERENCE = 1e-4  # Of two energies, as a fraction of them, that a Gram matrix resolves.
# Added to the diagonal, relative to it, so that Cholesky cannot break down.
_CHOLESKY_FLOOR = 1e-13


@dataclass(frozen=True, eq=False)
class RowBlock:
    """Some rows of the chosen columns and of some targets, in any orthonormal basis."""

    chosen: np.ndarray  # l × r
    targets: np.ndarray  # l × n
    leftover: np.ndarray  # Each target's energy outside that basis.
    noise: np.ndarray  # The energy that errors of measurement add to each chosen column there.

    def compressed(self) -> "RowBlock":
        """Return an equivalent block of at most r rows, in a basis of the chosen columns' span."""
        if len(self.chosen) <= self.chosen.shape[1]:
            return self
        # Cholesky QR and a difference of energies are quicker, where they keep enough digits.
        if cholesky := safe_cholesky(adjoint(self.chosen) @ self.chosen):
            triangle, inverse, _ = cholesky
            inside = adjoint(inverse) @ (adjoint(self.chosen) @ self.targets)
            whole = energies(self.targets)
            outside = whole - energies(inside)
            if outside.sum() >= _SMALLEST_DIFFERENCE * whole.sum():
                leftover = self.leftover + np.maximum(outside, 0)
                return RowBlock(triangle, inside, leftover, self.noise)
        basis, triangle = np.linalg.qr(self.chosen)
        inside = adjoint(basis) @ self.targets
        outside = basis @ inside
        outside -= self.targets
        return RowBlock(triangle, inside, self.leftover + energies(outside), self.noise)

    def scaled(self, weight: float) -> "RowBlock":
        """Return the block with each row counted `weight` times."""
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

    def residual(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the targets less their predictions from the chosen columns."""
        predicted = _times(self.chosen, coefficients)
        return np.subtract(self.targets, predicted, out=predicted)


@dataclass(frozen=True, eq=False)
class KnownFacts:
    """What is known of the data, and so is not tuned."""

    has_mean: bool  # Whether the columns are not centred.
    rounding: float  # A residual this small, relative to its column, is rounding.
    per_place: int = 1  # So many readings in a row come from one place, and are lost together.


@dataclass(frozen=True, eq=False)
class Residuals:
    """What the errors need of the residual E = A − C·X. Sums over targets are Gram matrices.

    F is what `Predictor.whiten` gives for the targets, so that X = `Predictor.inverse`·F.
    """

    by_column: np.ndarray  # The squared error from exact readings.
    noise_by_column: np.ndarray  # What the readings' noise is expected to add.
    whitened_gram: np.ndarray  # F·Fᴴ
    with_whitened: np.ndarray  # E·Fᴴ

    @classmethod
    def of(cls, rows: RowBlock, whitened: np.ndarray, coefficients: np.ndarray) -> "Residuals":
        residual = rows.residual(coefficients)
        of_noise = np.zeros(len(rows.leftover))
        if rows.noise.any():
            of_noise = _times(rows.noise, np.abs(coefficients) ** 2)
        return cls(
            energies(residual) + rows.leftover,
            of_noise,
            whitened @ adjoint(whitened),
            residual @ adjoint(whitened),
        )


class Predictor:
    """Factors the covariance of the readings as UᴴU, so that X = U⁻¹F with F = U⁻ᴴG.

    F is called whitened. Its row k is what the k-th reading tells beyond those before it.
    """

    def __init__(
        self, rows: RowBlock, sensors: Sensors, how: Regularization, facts: KnownFacts
    ) -> None:
        """`sensors` are the chosen columns of `rows`, whose targets play no part."""
        self.how = how
        self._noise = rows.noise
        self._per_place = facts.per_place
        added = rows.noise + how.ridge * sensors.ridge_unit
        # Rounding counts as noise, so that a column which depends on the others does no harm.
        sizes = energies(rows.chosen) + sensors.ridge_unit
        if how.is_blended:
            added += max(facts.rounding**2, _CHOLESKY_FLOOR) * sizes
            covariance = sensors.own.blended(how)
            covariance[np.diag_indices_from(covariance)] += added
            self.factor = adjoint(np.linalg.cholesky(covariance))
        else:  # Without squaring, which would lose half the digits of an exact fit.
            added += facts.rounding**2 * sizes
            basis, self.factor = orthonormalize(
                Team(), np.vstack([rows.chosen, np.diag(np.sqrt(added))])
            )
            self._rotation = adjoint(basis[: len(rows.chosen)])
        self.inverse = invert_triangle(self.factor)
        self.condition = float(np.sqrt(sizes @ energies(self.inverse, axis=1)))

    def whiten(self, targets: np.ndarray, covariances: Callable[[], Covariances]) -> np.ndarray:
        """Return F for targets that are not chosen, given in the basis of the chosen columns.

        Only a blend asks for their `covariances` with the sensors.
        """
        if not self.how.is_blended:
            return _times(self._rotation, targets)
        return _times(adjoint(self.inverse), covariances().blended(self.how))

    def whiten_chosen(self) -> np.ndarray:
        """Return F for the chosen columns themselves, which are their readings less the noise."""
        return self.factor - adjoint(self.inverse) * self._noise

    def coefficients(self, whitened: np.ndarray) -> np.ndarray:
        """Return the coefficients X = U⁻¹F, given the `whitened` targets F."""
        if self.condition > _WORST_CONDITION_TO_INVERT:
            return np.linalg.solve(self.factor, whitened)
        return _times(self.inverse, whitened)

    def errors(self, rows: RowBlock, residuals: Residuals) -> "PredictionErrors":
        """Return the errors by column, and with fewer places, from the `residuals` in `rows`.

        These may be other rows than the predictor was fitted to.

        The targets of `rows` play no part.
        """
        readings = rows.chosen @ self.inverse
        overlaps = residuals.whitened_gram.T
        # Leaving out the last readings adds their part of the prediction to the residual.
        cross = np.einsum("ij,ij->j", readings.conj(), residuals.with_whitened).real
        lost = adjoint(readings) @ readings * overlaps
        lost[np.diag_indices_from(lost)] += 2 * cross
        # Keeping k + 1 readings loses the sum of the trailing block lost[k + 1:, k + 1:].
        trailing_sums = _corner_sums(lost[::-1, ::-1])[::-1]
        without_last = np.append(trailing_sums[1:], 0)
        noise_curve = np.zeros(len(overlaps))
        if rows.noise.any():
            noise = np.sqrt(rows.noise)[:, None] * self.inverse
            noise_curve = _corner_sums(adjoint(noise) @ noise * overlaps)
        at_places = slice(self._per_place - 1, None, self._per_place)
        return PredictionErrors(
            by_column=residuals.by_column,
            noise_by_column=residuals.noise_by_column,
            curve=(residuals.by_column.sum() + without_last)[at_places],
            noise_curve=noise_curve[at_places],
            losses=self._losses(rows, residuals),
        )

    def _losses(self, rows: RowBlock, residuals: Residuals) -> np.ndarray:
        """What closing each place adds to the squared error from noisy readings.

        Without the readings B, the coefficients are X − D[:, B]·X[B], for the D of `_innovations`.
        As X = U⁻¹F, its products come from those of F.
        """

        def by_place(matrix: np.ndarray) -> np.ndarray:
            return matrix.reshape(-1, self._per_place, matrix.shape[1])

        def blocks_of(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            """Each place's block on the diagonal of left·rightᴴ."""
            return by_place(left) @ by_place(right).conj().mT

        D = self._innovations()
        exact = adjoint(rows.chosen @ D)
        of_coefficients = self.inverse @ residuals.whitened_gram  # X·Fᴴ
        linear = exact @ residuals.with_whitened
        quadratic = blocks_of(exact, exact)
        if rows.noise.any():
            of_noise = adjoint(D) * rows.noise
            linear -= of_noise @ of_coefficients
            quadratic += blocks_of(of_noise, adjoint(D))
        terms = 2 * blocks_of(linear, self.inverse)
        terms += quadratic @ blocks_of(of_coefficients, self.inverse)
        return np.trace(terms, axis1=1, axis2=2).real

    def _innovations(self) -> np.ndarray:
        """D, for which C·D is each reading less its prediction from the other places."""
        precision = self.inverse @ adjoint(self.inverse)
        blocks = _diagonal_blocks(precision, self._per_place)
        by_place = precision.reshape(len(blocks), self._per_place, -1)
        scales = np.sqrt(precision.diagonal().real).reshape(len(blocks), -1, 1)
        # With unit diagonals, the pseudo-inverse's cutoff does not depend on the readings' units.
        inverses = np.linalg.pinv(blocks / scales / scales.mT, hermitian=True)
        found = np.einsum("bij,bjk->bik", inverses / scales / scales.mT, by_place)
        return adjoint(found.reshape(precision.shape))


@dataclass(frozen=True, eq=False)
class PredictionErrors:
    """The squared errors of a prediction. Entry k of a curve is for the first k + 1 places."""

    by_column: np.ndarray  # From exact readings.
    noise_by_column: np.ndarray  # What the readings' noise is expected to add.
    curve: np.ndarray  # From exact readings, over all targets.
    noise_curve: np.ndarray  # What the noise adds to that.
    losses: np.ndarray  # What closing each place alone adds, with that noise.

    @property
    def noisy_by_column(self) -> np.ndarray:
        return self.by_column + self.noise_by_column

    @property
    def of_subsets(self) -> np.ndarray:
        """The squared errors from noisy readings at subsets of the places.

        Row 0 is for the first 1, 2, … places. Entry k of row 1 is for all places but the k-th.
        """
        curve = self.curve + self.noise_curve
        return np.array([curve, curve[-1] + self.losses])


def among_all(of_subsets: np.ndarray, energy: float, places: np.ndarray, r: int) -> np.ndarray:
    """Turn one neighbourhood's errors with subsets of its places into those with subsets of all r.

    Args:
        of_subsets: As in `PredictionErrors`.
        energy: The squared error without any place.
        places: Its ascending positions among all.
    """
    curve, without = of_subsets
    without_each = np.full(r, curve[-1])  # Closing a place outside it changes nothing.
    without_each[places] = without
    return np.array([curve_among_all(curve, energy, places, r), without_each])


def curve_among_all(curve: np.ndarray, energy: float, places: np.ndarray, r: int) -> np.ndarray:
    """Return row 0 of `among_all`: a neighbourhood's errors with the first 1, 2, … of r places."""
    own_counts = np.searchsorted(places, np.arange(r), "right")
    return np.append(energy, curve)[own_counts]


def _times(small: np.ndarray, wide: np.ndarray) -> np.ndarray:
    """Their product, in the precision of the wide one."""
    return small.astype(wide.dtype, copy=False) @ wide


def _diagonal_blocks(matrix: np.ndarray, size: int) -> np.ndarray:
    """The size × size blocks on the diagonal, along a new first axis."""
    count = len(matrix) // size
    return matrix.reshape(count, size, count, size)[np.arange(count), :, np.arange(count)]


def _corner_sums(hermitian: np.ndarray) -> np.ndarray:
    """The sum of each leading square block."""
    return np.cumsum(2 * np.tril(hermitian.real).sum(axis=1) - hermitian.diagonal().real)
