"""The algebra of swapping one chosen column for another. All of it is small and local.

"The gain of a swap" in docs/method.md derives the formula, and defines the symbols used here:
u, e, n, g, L, α and h. `Frame` factors a choice of columns. From it, `Scorer` rates very many
candidates at once, and `Tableau` follows a sequence of swaps among a few.
"""

from dataclasses import dataclass

import numpy as np

from mpivcs.linalg import adjoint, energies, invert_triangle

# Gains are compared after adding this and rounding to float32. Those that differ only by rounding
# errors then tie, even near zero, so the same swap wins on any number of ranks.
_RANKING_OFFSET = 1e-3
FORBIDDEN = -1.0  # The gain that stands for a swap which may not be made.
_MOVES_KEPT_OUT = 15  # For how many swaps a column that has left may not return.


@dataclass(frozen=True, eq=False)
class Pool:
    """Some columns of the sketch, in double."""

    index: np.ndarray
    vectors: np.ndarray  # l × size
    leftover: np.ndarray
    noise: np.ndarray

    @property
    def private(self) -> np.ndarray:
        """The energy of each column's readings that no other column shares."""
        return self.leftover + self.noise

    def take(self, positions: np.ndarray) -> "Pool":
        return Pool(*(values[..., positions] for values in vars(self).values()))

    def __add__(self, other: "Pool") -> "Pool":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Pool(*(np.concatenate(pair, axis=-1) for pair in pairs))


@dataclass(frozen=True, eq=False)
class Target:
    """The matrix B that the chosen columns should explain: usually all of A."""

    factor: np.ndarray  # A small F with ‖Fv‖ = ‖Bᴴv‖ for any v in the sketch's coordinates.
    leftover: float  # The energy outside the sketch; zero if that is no part of the target.
    rounding: float  # A residual this small, relative to its column, is rounding.

    @property
    def own_weight(self) -> float:
        """1 if choosing a column also explains its own leftover in the target, else 0."""
        return float(self.leftover > 0)


class Frame:
    """A choice of r columns, factored, and its squared `error`.

    Vectors here have l + r coordinates: the sketch's, and then the direction of each chosen
    column's leftover and noise. `duals` holds each position's u, and `complement` is an orthonormal
    basis of all that the chosen columns do not span.
    """

    def __init__(self, chosen: Pool, target: Target) -> None:
        self.chosen, self.target = chosen, target
        r = len(chosen.index)
        private = chosen.private
        # Noise hides part of a column's leftover from its own readings.
        visible = np.divide(chosen.leftover, private, out=np.ones(r), where=private > 0)
        self._own = np.sqrt(private) * visible
        modelled = np.vstack([chosen.vectors, np.diag(np.sqrt(private))])
        basis, triangle = np.linalg.qr(modelled, "complete")
        self.duals = basis[:, :r] @ adjoint(invert_triangle(triangle[:r]))
        self.duals /= np.linalg.norm(self.duals, axis=0)
        self.complement = basis[:, r:]
        left, right = self._seen_by_target(self.complement)
        unchosen = target.leftover - target.own_weight * (chosen.leftover * visible).sum()
        self.error = max(float(np.vdot(left, right).real + unchosen), 0.0)

    def residuals(self, vectors: np.ndarray) -> np.ndarray:
        """The e of some sketch columns, without their leftovers, in the basis `complement`."""
        return adjoint(self.complement[: len(vectors)]) @ vectors

    def products(self, vectors: np.ndarray) -> np.ndarray:
        """(Bᴴv)ᴴ(Bᴴw) for all pairs of the vectors, relative to the squared error."""
        left, right = self._seen_by_target(vectors)
        return adjoint(left) @ right / self.error

    def _seen_by_target(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Two matrices whose product leftᴴ·right is (Bᴴ·vectors)ᴴ(Bᴴ·vectors)."""
        top, bottom = np.split(vectors, [len(self.chosen.vectors)])
        seen = self.target.factor @ top
        if not self.target.own_weight:
            return seen, seen
        # The chosen columns are in B too, and their product with a vector is shared + own. The
        # factor has counted |shared|² only, so the other blocks add the rest of |shared + own|².
        shared = adjoint(self.chosen.vectors) @ top
        own = self._own[:, None] * bottom
        return np.vstack([seen, shared, own]), np.vstack([seen, own, shared + own])


def ranking(gains: np.ndarray) -> np.ndarray:
    """Relative gains, rounded for comparison."""
    return (gains + _RANKING_OFFSET).astype(np.float32, copy=False)


class Tableau:
    """Tries swaps among a few positions and candidates, without factoring anew.

    Each of its columns stands for a vector: a multiple of u if the column is chosen, else e. The
    formula needs only inner products of those vectors, and a swap changes them by two rank-one
    steps. `gram` holds n and α, as the columns' Gram matrix under Goodnight's sweep operator.
    `seen` holds g, L and h, the inner products of the vectors after multiplying them by Bᴴ.
    """

    def __init__(self, frame: Frame, positions: np.ndarray, candidates: Pool) -> None:
        count, duals = len(positions), frame.duals[:, positions]
        residuals = frame.residuals(candidates.vectors)
        weights = adjoint(duals[: len(residuals)]) @ candidates.vectors
        leftover = np.append(np.zeros(count), candidates.leftover)
        self.gram = _swept(duals, weights, residuals)
        # Each candidate is a column of B too, so its own leftover adds to those products.
        own = leftover[:, None] * self.gram * (frame.target.own_weight / frame.error)
        own[np.diag_indices_from(own)] += frame.target.own_weight * leftover**2 / 2 / frame.error
        self.seen = frame.products(np.hstack([duals, frame.complement @ residuals]))
        self.seen += own + adjoint(own)
        self.gram[np.diag_indices_from(own)] += np.append(np.zeros(count), candidates.private)
        # A copy of a chosen column would seem useful, as its leftover is taken to be independent.
        # A second Gram matrix, without leftovers, exposes such dependent columns.
        self.bare, self.floors = _bare_tableau(frame, positions, candidates.vectors)
        self.slots = np.arange(count)  # For each position, the column that now holds it.

    def search(self, threshold: float, patience: int) -> np.ndarray:
        """Make the best swap again and again, and return the best `slots` met on the way.

        It gives up after `patience` swaps in a row that fail to beat the best by `threshold`. Such
        swaps can lead out of a local minimum, since recent ones may not be undone unless that
        gives a new best (Glover's tabu search).
        """
        best, idle = self.slots.copy(), 0
        behind = 0.0  # How much worse the present columns are than the best.
        frozen_until = np.zeros(len(self.gram), int)
        for move in range(4 * (len(best) + patience)):
            gains = self.gains()
            frozen = frozen_until > move
            gains[(frozen | frozen[self.slots, None]) & (gains <= behind + threshold)] = FORBIDDEN
            position, column = divmod(int(np.argmax(ranking(gains))), len(frozen))
            behind -= gains[position, column]
            idle = 0 if behind < -threshold else idle + 1
            if idle > patience or gains[position, column] <= FORBIDDEN:
                break
            frozen_until[self.slots[position]] = move + _MOVES_KEPT_OUT
            frozen_until[column] = move + 1 + len(best) // 4
            self.swap(position, column)
            if not idle:
                best, behind = self.slots.copy(), 0.0
        return best

    def gains(self) -> np.ndarray:
        """Positions × columns, relative to the squared error at the start."""
        slots = self.slots
        norms, seen_norms = self.gram.diagonal().real, self.seen.diagonal().real
        weights = self.gram[slots] / -norms[slots, None]  # α, for duals of any length
        gain = seen_norms + 2 * (weights.conj() * self.seen[slots]).real
        gain -= np.outer(seen_norms[slots] / -norms[slots], norms)
        freed = norms + np.abs(weights) ** 2 * -norms[slots, None]
        bare_norms = self.bare.diagonal().real
        bare_freed = bare_norms + np.abs(self.bare[slots]) ** 2 / -bare_norms[slots, None]
        allowed = (bare_freed > self.floors) & (freed > 0)
        allowed[:, slots] = False
        return np.divide(gain, freed, out=np.full(gain.shape, FORBIDDEN), where=allowed)

    def swap(self, position: int, column: int) -> None:
        # Out before in: a candidate close to the leaving column would be a tiny pivot.
        for pivot, sign in ((self.slots[position], -1), (column, 1)):
            self._transform_seen(pivot, sign)
            _sweep(self.gram, pivot, sign)
            _sweep(self.bare, pivot, sign)
        self.slots[position] = column

    def _transform_seen(self, pivot: int, sign: int) -> None:
        """Follow a sweep: each vector loses a multiple of the pivot's, which itself is rescaled."""
        seen, size = self.seen, self.gram[pivot, pivot].real
        multiples, row, corner = (
            self.gram[pivot] / size,
            seen[pivot].copy(),
            seen[pivot, pivot].real,
        )
        half = row - corner / 2 * multiples
        seen -= adjoint(np.array([multiples, half])) @ np.array([half, multiples])
        seen[pivot] = (row - corner * multiples) * (sign / size)
        seen[:, pivot] = seen[pivot].conj()
        seen[pivot, pivot] = corner / size**2


def _sweep(gram: np.ndarray, pivot: int, sign: int) -> None:
    """Bring column `pivot` into the chosen set (sign 1) or take it out (−1), in place."""
    size, row = gram[pivot, pivot].real, gram[pivot].copy()
    gram -= np.outer(row.conj(), row / size)
    gram[pivot] = row * (sign / size)
    gram[:, pivot] = gram[pivot].conj()
    gram[pivot, pivot] = -1 / size


def _swept(duals: np.ndarray, weights: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    inside, outside = -adjoint(duals) @ duals, adjoint(residuals) @ residuals
    return np.block([[inside, weights], [adjoint(weights), outside]])


def _bare_tableau(
    frame: Frame, positions: np.ndarray, candidates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The swept Gram matrix without leftovers, and the pivots below which columns are dependent."""
    chosen = frame.chosen.vectors
    basis, triangle = np.linalg.qr(chosen)
    duals = basis @ adjoint(invert_triangle(triangle)[positions])
    scales = np.linalg.norm(duals, axis=0)
    duals /= scales
    weights = adjoint(duals) @ candidates
    residuals = candidates - basis @ (adjoint(basis) @ candidates)
    lengths = np.append(scales**2 * energies(chosen[:, positions]), energies(candidates))
    entries = np.append(np.ones(len(positions)), energies(weights) + energies(residuals))
    floors = (4 * frame.target.rounding) ** 2 * lengths + 1e-9 * entries
    return _swept(duals, weights, residuals), floors


class Scorer:
    """The gains of all swaps, for many candidates, from one matrix product."""

    def __init__(self, frame: Frame, fixed: int, dtype: np.dtype) -> None:
        real, size = np.finfo(dtype).dtype, len(frame.chosen.vectors)
        duals = frame.duals[:, fixed:]
        self.positions = count = duals.shape[1]
        products = frame.products(np.hstack([duals, frame.complement]))
        weights, rotation = np.linalg.eigh(products[count:, count:])  # So that g = Σ weight·|e|².
        to_residual = adjoint(frame.complement[:size])
        operators = [
            adjoint(rotation) @ to_residual,
            adjoint(duals[:size]),
            2 * products[:count, count:] @ to_residual,
        ]
        # Lengths in units of the error keep fourth powers within the range of float32.
        self._unit = frame.error**0.5
        self._operator = (np.vstack(operators) / self._unit).astype(dtype)
        self._sums = np.array([np.ones_like(weights), weights], real)
        self._losses = products.diagonal()[:count].real.astype(real)[:, None]
        self._target = frame.target.own_weight, frame.target.rounding

    def gains(
        self, points: np.ndarray, norms: np.ndarray, leftover: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        """Positions × candidates, relative to the squared error."""
        own_weight, rounding = self._target
        products, size = self._operator @ points.T, self._sums.shape[1]
        residuals, alpha, gain = np.split(products, [size, size + self.positions])
        n, g = self._sums @ _squared(residuals)
        leftover = (leftover / self._unit**2).astype(n.dtype)
        own = own_weight * leftover  # A candidate is itself part of the target.
        g += own * (2 * n + leftover)
        # Counting rounding as a leftover keeps a dependent column's gain from being 0 / 0.
        n += leftover + (4 * rounding / self._unit) ** 2 * norms + np.finfo(n.dtype).tiny
        n += noise / self._unit**2
        gain = np.multiply(alpha.conj(), gain, out=gain).real
        # The candidate's own leftover adds α·own to h, and so 2·own·|α|² to the numerator. As
        # |α|² = freed − n, that is −2·own·n here and 2·own after the division.
        gain += g - 2 * own * n
        gain -= self._losses * n
        freed = _squared(alpha)
        freed += n
        gain /= freed
        gain += 2 * own
        return gain


def _squared(values: np.ndarray) -> np.ndarray:
    """|values|², in place if they are real."""
    if values.dtype.kind == "c":
        return values.real**2 + values.imag**2
    return np.square(values, out=values)
