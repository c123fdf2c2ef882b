"""The algebra of swapping one chosen column for another. All of it is small and local.

"The gain of a swap" in docs/method.md derives the formula, and defines the symbols used here:
u, e, n, g, L, α and h. `FactoredChoice` factors a choice of columns, and gives the `SwapOperators`
that take a candidate to those numbers. With them `SwapScorer` rates very many candidates at once,
and tableau.py follows a sequence of swaps among a few.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpivcs.algorithms.sketch.pool import ROUNDING_MARGIN, Pool, Target
from mpivcs.linalg import adjoint, energies, epsilon, invert_triangle, safe_cholesky
from mpivcs.parallel.qr import orthonormalize
from mpivcs.parallel.team import Team

# Gains are compared after adding this and rounding to float32. Those that differ only by rounding
# errors then tie, even near zero, so the same swap wins on any number of ranks.
_RANKING_OFFSET = 1e-3
# The quicker factorisation, by a Gram matrix, is used if it gives the squared error to this
# relative accuracy. That is far below the smallest gain for which a swap is made.
_GRAM_ACCURACY = 1e-9


@dataclass(frozen=True, eq=False)
class SwapOperators:
    """All that swaps need to know of a choice of r columns.

    Each u and e is held as its part in the sketch, in the target's rotation, followed by one number
    for each chosen column: for e that is α. The product of two of them is then a weighted sum.
    """

    chosen: Pool
    error: float  # Squared. All products that involve Bᴴ are divided by it.
    duals: np.ndarray  # Each position's u, as a column.
    to_residual: np.ndarray  # Takes a candidate to its e.
    to_cross_terms: np.ndarray  # Takes it to its h for each position.
    plain_weights: np.ndarray  # For the product of two vectors.
    target_weights: np.ndarray  # For their product after both are multiplied by Bᴴ.
    # The chosen columns are in B too, so a product with the i-th u gains this times the other
    # vector's number for the i-th column.
    leftover_terms: np.ndarray
    distances: np.ndarray  # Of each chosen column from the span of the others.
    leftover_weight: float  # As in `Target`.
    rounding: float  # As in `Target`.

    @property
    def r(self) -> int:
        """The number of chosen columns."""
        return len(self.distances)

    @cached_property
    def losses(self) -> np.ndarray:
        """Each position's L: the relative rise in squared error if its column is removed."""
        return self.target_weights @ np.abs(self.duals) ** 2 - 2 * self.leftover_terms


class FactoredChoice:
    """A choice of r columns, factored, and its squared `error`.

    With M the columns as they are modelled, (y, √private·d), it holds the inverse of MᴴM and the
    part of M·inverse that lies in the sketch.
    """

    def __init__(self, chosen: Pool, target: Target) -> None:
        self.chosen = chosen
        self._target = target
        self._vectors = target.rotation @ chosen.vectors
        self._gram = adjoint(self._vectors) @ self._vectors
        # The chosen columns' leftovers are part of the target, and are explained too.
        self._target_leftover = target.leftover_weight * chosen.leftover
        # A column with leftover t and private energy p loses 2t + t(t − 2p)·(MᴴM)⁻¹ᵢᵢ of the
        # target's leftover. Without noise, p = t.
        self._leftover_squares = self._target_leftover * (
            self._target_leftover - 2 * chosen.private
        )
        # The maps from a candidate to its residual and its coefficients, if QR has given them.
        self._maps_from_qr: tuple[np.ndarray, np.ndarray] | None = None
        if not self._factor_by_gram():
            self._factor_by_qr()

    def _factor_by_gram(self) -> bool:
        """Factor in a third of the work of QR. Returns False if that loses too many digits."""
        cholesky = safe_cholesky(self._gram + np.diag(self.chosen.private))
        if cholesky is None:
            return False
        _, inverse, condition = cholesky
        self._inverse = inverse @ adjoint(inverse)
        self._duals = self._vectors @ self._inverse
        self._set_error(1 - np.einsum("ij,ij->i", self._duals, self._vectors.conj()).real)
        uncertainty = condition**2 * epsilon(self._gram.dtype) * self._target.weights.sum()
        return bool(uncertainty < _GRAM_ACCURACY * self.error)

    def _factor_by_qr(self) -> None:
        """Factor with explicit residuals, which keep their digits however small the error is."""
        size = len(self._vectors)
        modelled = np.vstack([self._vectors, np.diag(np.sqrt(self.chosen.private))])
        basis, triangle = orthonormalize(Team(), modelled)
        inverse = invert_triangle(triangle)
        self._inverse = inverse @ adjoint(inverse)
        self._duals = basis[:size] @ adjoint(inverse)
        residuals = np.eye(len(basis), size) - basis @ adjoint(basis[:size])
        residuals -= basis @ (adjoint(basis) @ residuals)  # Once more, to restore orthogonality.
        self._set_error(energies(residuals))
        rotation = self._target.rotation
        self._maps_from_qr = residuals[:size] @ rotation, adjoint(self._duals) @ rotation

    def _set_error(self, unexplained: np.ndarray) -> None:
        """From the part of each of the target's directions that lies outside the span."""
        explained = (
            2 * self._target_leftover.sum() + self._leftover_squares @ self._inverse.diagonal().real
        )
        self.error = max(
            float(self._target.weights @ unexplained + self._target.leftover - explained), 0
        )

    def is_clearly_independent(self) -> bool:
        """Whether the columns are well away from dependence, judged without their leftovers.

        The model makes leftovers independent, so with them even two copies of a column differ.
        """
        if not self.chosen.private.any():
            return True
        cholesky = safe_cholesky(self._gram)
        if cholesky is None:
            return False
        _, _, condition = cholesky
        return condition * ROUNDING_MARGIN * self._target.rounding < 1

    @cached_property
    def operators(self) -> SwapOperators:
        """What is needed to rate swaps from this choice. The error must not be zero."""
        target = self._target
        inverse = self._inverse
        if self._maps_from_qr is None:
            coefficients = inverse @ adjoint(self.chosen.vectors)
            residuals = target.rotation - self._vectors @ coefficients
        else:
            residuals, coefficients = self._maps_from_qr
        inverse_diagonal = inverse.diagonal().real
        distances = inverse_diagonal**-0.5
        duals = np.vstack([self._duals, -distances[:, None] * inverse]) * distances
        to_residual = np.vstack([residuals, distances[:, None] * coefficients])
        plain_weights = np.append(np.ones(len(residuals)), self.chosen.private * inverse_diagonal)
        target_weights = np.append(target.weights, self._leftover_squares * inverse_diagonal)
        target_weights /= self.error
        leftover_terms = -self._target_leftover / self.error
        to_cross_terms = (adjoint(duals) * target_weights) @ to_residual
        to_cross_terms += leftover_terms[:, None] * to_residual[len(residuals) :]
        return SwapOperators(
            chosen=self.chosen,
            error=self.error,
            duals=duals,
            to_residual=to_residual,
            to_cross_terms=to_cross_terms,
            plain_weights=plain_weights,
            target_weights=target_weights,
            leftover_terms=leftover_terms,
            distances=distances,
            leftover_weight=target.leftover_weight,
            rounding=target.rounding,
        )


def ranking(gains: np.ndarray) -> np.ndarray:
    """Return relative gains, offset and rounded so that any number of ranks orders them alike."""
    return (gains + _RANKING_OFFSET).astype(np.float32, copy=False)


class SwapScorer:
    """The gains of all swaps, for many candidates, from one matrix product.

    Args:
        operators: Describe the present choice.
        fixed: How many of the first positions are left out.
        dtype: The type of the candidates' points, in which the product is computed.
    """

    def __init__(self, operators: SwapOperators, fixed: int, dtype: np.dtype) -> None:
        real = np.finfo(dtype).dtype
        size = len(operators.to_residual)
        self.positions = operators.r - fixed  # How many are free.
        # Lengths in units of the error keep fourth powers within the range of float32.
        self._unit = operators.error**0.5
        # The operator takes a candidate to its e, which ends with α, and then to 2h.
        self._operator = np.empty((size + self.positions, operators.to_residual.shape[1]), dtype)
        np.multiply(operators.to_residual, 1 / self._unit, out=self._operator[:size])
        np.multiply(operators.to_cross_terms[fixed:], 2 / self._unit, out=self._operator[size:])
        self._weights = np.array([operators.plain_weights, operators.target_weights], real)
        # This takes (g, n) to g − n·L for each position.
        mixing = np.column_stack([np.ones(self.positions), -operators.losses[fixed:]])
        self._mixing = mixing.astype(real)
        self._leftover_weight = operators.leftover_weight
        self._rounding = operators.rounding

    def gains(
        self, points: np.ndarray, norms: np.ndarray, leftover: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        """Evaluate (g + 2·Re(ᾱh) − n·L) / (n + |α|²), in place as far as possible.

        Args:
            points: The candidates' y, as rows.
            norms: Their squared norms.
            leftover: The energy of each that the sketch lacks.
            noise: The energy of the noise in each one's readings.

        Returns:
            The gains relative to the squared error, as free positions × candidates.
        """
        products = self._operator @ points.T
        residuals = products[: -self.positions]
        alpha = residuals[-self.positions :]
        twice_h = products[-self.positions :]
        numerator = np.multiply(alpha.conj(), twice_h, out=twice_h).real
        squares = _squared(residuals)
        n, g = self._weights @ squares
        leftover = (leftover / self._unit**2).astype(n.dtype)
        own = self._leftover_weight * leftover  # A candidate is itself part of the target.
        g += own * (2 * n + leftover)
        # Counting rounding as a leftover keeps a dependent column's gain from being 0 / 0.
        rounding = (ROUNDING_MARGIN * self._rounding / self._unit) ** 2 * norms
        n += leftover + rounding + np.finfo(n.dtype).tiny
        n += noise / self._unit**2
        # The candidate's own leftover adds α·own to h, and so 2·own·|α|² to the numerator. As
        # |α|² = denominator − n, that is −2·own·n here and 2·own after the division.
        numerator += self._mixing @ np.array([g - 2 * own * n, n])
        denominator = squares[-self.positions :]  # So far, |α|².
        denominator += n
        gains = np.divide(numerator, denominator, out=numerator)
        gains += 2 * own
        return gains


def _squared(values: np.ndarray) -> np.ndarray:
    """|values|², in place if they are real."""
    if values.dtype.kind == "c":
        return values.real**2 + values.imag**2
    return np.square(values, out=values)
