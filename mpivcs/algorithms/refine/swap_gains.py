"""The algebra of swapping one chosen column for another. All of it is small and local.

"The gain of a swap" in docs/method.md derives the formula, and defines the symbols used here:
u, e, n, g, L, α and h. `FactoredChoice` factors a choice of columns, and gives the `SwapOperators` that take a
candidate to those numbers. With them `SwapScorer` rates very many candidates at once, and tableau.py
follows a sequence of swaps among a few.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.linalg import adjoint, double, energies, epsilon, invert_triangle, safe_cholesky
from mpivcs.parallel import search
from mpivcs.parallel.qr import orthonormalize
from mpivcs.parallel.team import Team

# Gains are compared after adding this and rounding to float32. Those that differ only by rounding
# errors then tie, even near zero, so the same swap wins on any number of ranks.
_RANKING_OFFSET = 1e-3
_ERROR_OF_ERROR = 1e-9  # A Gram matrix serves if it leaves the squared error this exact.


@dataclass(frozen=True, eq=False)
class Pool:
    """Some columns of the sketch."""

    index: np.ndarray
    points: np.ndarray  # size × l, in the sketch's precision
    leftover: np.ndarray
    noise: np.ndarray
    traits: np.ndarray  # A row for each column, which is empty unless there are limits.

    @classmethod
    def gather(
        cls, sketch: Sketch, columns: np.ndarray, traits: np.ndarray | None = None
    ) -> "Pool":
        """Collective. On every rank. `traits` are those of this rank's part of the sketch."""
        points = search.fetch(sketch.team, sketch.points, sketch.index, columns)
        leftover, noise = sketch.private_energies(columns)
        if traits is None:
            return cls(columns, points, leftover, noise, np.empty((len(columns), 0)))
        return cls(
            columns,
            points,
            leftover,
            noise,
            search.fetch(sketch.team, traits, sketch.index, columns),
        )

    @property
    def vectors(self) -> np.ndarray:
        """l × size, in double."""
        return self.points.T.astype(double(self.points.dtype), copy=False)

    @property
    def private(self) -> np.ndarray:
        """The energy of each column's readings that no other column shares."""
        return self.leftover + self.noise

    def take(self, positions: np.ndarray) -> "Pool":
        return Pool(*(values[positions] for values in vars(self).values()))

    def __add__(self, other: "Pool") -> "Pool":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Pool(*map(np.concatenate, pairs))


@dataclass(frozen=True, eq=False)
class Target:
    """The matrix B that the chosen columns should explain: usually all of A.

    For v in the sketch's coordinates, ‖Bᴴv‖² = Σ weights·|rotation·v|².
    """

    rotation: np.ndarray  # Its rows are orthonormal, and span all columns of the sketch.
    weights: np.ndarray
    leftover: float  # The energy outside the sketch; zero if that is no part of the target.
    rounding: float  # A residual this small, relative to its column, is rounding.

    @classmethod
    def all_of(cls, sketch: Sketch) -> "Target":
        """Collective."""
        rotation = adjoint(sketch.directions)
        return cls(rotation, sketch.spectrum**2, sketch.total_leftover, sketch.rounding)

    @classmethod
    def from_factor(cls, factor: np.ndarray, leftover: float, rounding: float) -> "Target":
        """From any F with ‖Fv‖ = ‖Bᴴv‖."""
        _, values, rotation = np.linalg.svd(factor)
        return cls(
            rotation, np.pad(values**2, (0, len(rotation) - len(values))), leftover, rounding
        )

    @property
    def own_weight(self) -> float:
        """1 if choosing a column also explains its own leftover in the target, else 0."""
        return float(self.leftover > 0)


@dataclass(frozen=True, eq=False)
class SwapOperators:
    """All that swaps need to know of a choice of r columns.

    Each u and e is held as its part in the sketch, in the target's rotation, followed by one number
    for each chosen column: for e that is α. The product of two of them is then a weighted sum, with
    one set of weights for the vectors themselves and another for them multiplied by Bᴴ.
    """

    chosen: Pool
    error: float  # Squared. All that Bᴴ has multiplied is relative to it.
    duals: np.ndarray  # Each position's u, as a column.
    to_residual: np.ndarray  # Takes a candidate to its e.
    to_cross_terms: np.ndarray  # Takes it to its h for each position.
    weights: np.ndarray  # The two sets, as rows.
    # The chosen columns are in B too, so a product with the i-th u gains this times the other
    # vector's number for the i-th column.
    own_terms: np.ndarray
    distances: np.ndarray  # Of each chosen column from the span of the others.
    own_weight: float
    rounding: float

    @cached_property
    def losses(self) -> np.ndarray:
        """Each position's L."""
        return self.weights[1] @ np.abs(self.duals) ** 2 - 2 * self.own_terms


class FactoredChoice:
    """A choice of r columns, factored, and its squared `error`.

    With M the columns as they are modelled, (y, √private·d), it holds the inverse of MᴴM and the
    part of M·inverse that lies in the sketch.
    """

    def __init__(self, chosen: Pool, target: Target) -> None:
        self.chosen, self._target = chosen, target
        self._vectors = target.rotation @ chosen.vectors
        self._own = target.own_weight * chosen.leftover
        self._own_weights = self._own * (self._own - 2 * chosen.private)
        self._gram = adjoint(self._vectors) @ self._vectors
        self._explicit: tuple[np.ndarray, np.ndarray] | None = None
        if not self._factor_by_gram():
            self._factor_by_qr()

    def _factor_by_gram(self) -> bool:
        """A third of the work. False if the result shows that it has lost too many digits."""
        safe = safe_cholesky(self._gram + np.diag(self.chosen.private))
        if safe is None:
            return False
        self._inverse = safe[1] @ adjoint(safe[1])
        self._duals = self._vectors @ self._inverse
        self._set_error(1 - np.einsum("ij,ij->i", self._duals, self._vectors.conj()).real)
        doubt = safe[2] ** 2 * epsilon(self._gram.dtype) * self._target.weights.sum()
        return bool(doubt < _ERROR_OF_ERROR * self.error)

    def _factor_by_qr(self) -> None:
        size = len(self._vectors)
        modelled = np.vstack([self._vectors, np.diag(np.sqrt(self.chosen.private))])
        basis, triangle = orthonormalize(Team(), modelled)
        inverse = invert_triangle(triangle)
        self._inverse, self._duals = inverse @ adjoint(inverse), basis[:size] @ adjoint(inverse)
        residuals = np.eye(len(basis), size) - basis @ adjoint(basis[:size])
        residuals -= basis @ (adjoint(basis) @ residuals)
        self._set_error(energies(residuals))
        rotation = self._target.rotation
        self._explicit = residuals[:size] @ rotation, adjoint(self._duals) @ rotation

    def _set_error(self, unexplained: np.ndarray) -> None:
        """From the part of each of the target's directions that lies outside the span."""
        own = 2 * self._own.sum() + self._own_weights @ self._inverse.diagonal().real
        self.error = max(float(self._target.weights @ unexplained + self._target.leftover - own), 0)

    def is_clearly_independent(self) -> bool:
        """Whether the columns are so without their leftovers, which make even copies differ."""
        if not self.chosen.private.any():
            return True
        safe = safe_cholesky(self._gram)
        return safe is not None and safe[2] * 4 * self._target.rounding < 1

    @cached_property
    def operators(self) -> SwapOperators:
        target, inverse = self._target, self._inverse
        if self._explicit is None:
            coefficients = inverse @ adjoint(self.chosen.vectors)
            residuals = target.rotation - self._vectors @ coefficients
        else:
            residuals, coefficients = self._explicit
        squares = inverse.diagonal().real
        distances = squares**-0.5
        duals = np.vstack([self._duals, -distances[:, None] * inverse]) * distances
        to_residual = np.vstack([residuals, distances[:, None] * coefficients])
        plain = np.append(np.ones(len(residuals)), self.chosen.private * squares)
        seen = np.append(target.weights, self._own_weights * squares) / self.error
        own_terms = -self._own / self.error
        cross = (adjoint(duals) * seen) @ to_residual
        cross += own_terms[:, None] * to_residual[len(residuals) :]
        return SwapOperators(
            *(self.chosen, self.error, duals, to_residual, cross, np.array([plain, seen])),
            *(own_terms, distances, target.own_weight, target.rounding),
        )


def ranking(gains: np.ndarray) -> np.ndarray:
    """Relative gains, rounded for comparison."""
    return (gains + _RANKING_OFFSET).astype(np.float32, copy=False)


class SwapScorer:
    """The gains of all swaps, for many candidates, from one matrix product."""

    def __init__(self, operators: SwapOperators, fixed: int, dtype: np.dtype) -> None:
        real, size = np.finfo(dtype).dtype, len(operators.to_residual)
        self.positions = len(operators.distances) - fixed
        # Lengths in units of the error keep fourth powers within the range of float32.
        self._unit = operators.error**0.5
        self._operator = np.empty((size + self.positions, operators.to_residual.shape[1]), dtype)
        np.multiply(operators.to_residual, 1 / self._unit, out=self._operator[:size])
        np.multiply(operators.to_cross_terms[fixed:], 2 / self._unit, out=self._operator[size:])
        self._weights = operators.weights.astype(real)
        self._mixing = np.column_stack([np.ones(self.positions), -operators.losses[fixed:]])
        self._mixing = self._mixing.astype(real)
        self._own_weight, self._rounding = operators.own_weight, operators.rounding

    def gains(
        self, points: np.ndarray, norms: np.ndarray, leftover: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        """Positions × candidates, relative to the squared error."""
        products = self._operator @ points.T
        residuals, gain = products[: -self.positions], products[-self.positions :]
        gain = np.multiply(residuals[-self.positions :].conj(), gain, out=gain).real
        squares = _squared(residuals)
        n, g = self._weights @ squares
        leftover = (leftover / self._unit**2).astype(n.dtype)
        own = self._own_weight * leftover  # A candidate is itself part of the target.
        g += own * (2 * n + leftover)
        # Counting rounding as a leftover keeps a dependent column's gain from being 0 / 0.
        n += leftover + (4 * self._rounding / self._unit) ** 2 * norms + np.finfo(n.dtype).tiny
        n += noise / self._unit**2
        # The candidate's own leftover adds α·own to h, and so 2·own·|α|² to the numerator. As
        # |α|² = freed − n, that is −2·own·n here and 2·own after the division.
        gain += self._mixing @ np.array([g - 2 * own * n, n])
        freed = squares[-self.positions :]
        freed += n
        gain /= freed
        gain += 2 * own
        return gain


def _squared(values: np.ndarray) -> np.ndarray:
    """|values|², in place if they are real."""
    if values.dtype.kind == "c":
        return values.real**2 + values.imag**2
    return np.square(values, out=values)
