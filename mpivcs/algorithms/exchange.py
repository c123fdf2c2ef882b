"""The algebra of swapping one chosen column for another. All of it is small and local.

A column is modelled as x = (y, √t·e), e being a direction of its own. The target B is the matrix
of all such columns, of which only YYᴴ and the leftovers need be known. For a chosen position i,
u_i is the unit vector in the chosen span that only this column brings. For a candidate j, e_j is
its residual. Swapping them lowers the squared error by

    (g + 2·Re(ᾱh) − nL) / (n + |α|²),

with n = ‖e_j‖², g = ‖Bᴴe_j‖², L = ‖Bᴴu_i‖², α = u_iᴴx_j and h = (Bᴴu_i)ᴴ(Bᴴe_j). Every term
comes from explicit residuals, so each keeps its accuracy however small the error is.
"""

from dataclasses import dataclass

import numpy as np

from mpivcs.linalg import adjoint, energies, invert_triangle

# In units of the squared error. Rounded to float32 after adding this, gains that differ by
# rounding alone are equal, and the first wins on any number of ranks.
_RANKING_OFFSET = 1e-3
FORBIDDEN = -1.0
_MOVES_KEPT_OUT = 15


@dataclass(frozen=True, eq=False)
class Pool:
    """Some columns of the sketch, in double."""

    index: np.ndarray
    vectors: np.ndarray  # l × size
    leftover: np.ndarray

    def take(self, positions: np.ndarray) -> "Pool":
        return Pool(self.index[positions], self.vectors[:, positions], self.leftover[positions])

    def __add__(self, other: "Pool") -> "Pool":
        return Pool(
            np.concatenate([self.index, other.index]),
            np.hstack([self.vectors, other.vectors]),
            np.concatenate([self.leftover, other.leftover]),
        )


@dataclass(frozen=True, eq=False)
class Target:
    """What the chosen columns should explain."""

    factor: np.ndarray  # Bᴴ on the sketch's coordinates.
    leftover: float  # The energy outside the sketch; zero if that is no part of the target.
    noise: float  # A residual this small, relative to its column, is rounding.

    @property
    def own_weight(self) -> float:
        """How far a column's own leftover counts as explained by choosing it."""
        return float(self.leftover > 0)


class Frame:
    """A choice of columns, factored. Vectors have the sketch's coordinates, then one for each
    chosen column's own direction."""

    def __init__(self, chosen: Pool, target: Target) -> None:
        self.chosen, self.target = chosen, target
        r = len(chosen.index)
        modelled = np.vstack([chosen.vectors, np.diag(np.sqrt(chosen.leftover))])
        basis, triangle = np.linalg.qr(modelled, "complete")
        self.duals = basis[:, :r] @ adjoint(invert_triangle(triangle[:r]))  # u_i
        self.duals /= np.linalg.norm(self.duals, axis=0)
        self.complement = basis[:, r:]
        left, right = self._seen_by_target(self.complement)
        unchosen = target.leftover - target.own_weight * chosen.leftover.sum()
        self.error = max(float(np.vdot(left, right).real + unchosen), 0.0)  # Squared.

    def residuals(self, vectors: np.ndarray) -> np.ndarray:
        """Of sketch columns, in the coordinates of `complement`."""
        return adjoint(self.complement[: len(vectors)]) @ vectors

    def products(self, vectors: np.ndarray) -> np.ndarray:
        """(Bᴴv)ᴴ(Bᴴw) for all pairs of the vectors, relative to the squared error."""
        left, right = self._seen_by_target(vectors)
        return adjoint(left) @ right / self.error

    def _seen_by_target(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        top, bottom = np.split(vectors, [len(self.chosen.vectors)])
        seen = self.target.factor @ top
        if not self.target.own_weight:
            return seen, seen
        # A chosen column sees shared + own, and the factor has counted only the first.
        shared = adjoint(self.chosen.vectors) @ top
        own = np.sqrt(self.chosen.leftover)[:, None] * bottom
        return np.vstack([seen, shared, own]), np.vstack([seen, own, shared + own])


def ranking(gains: np.ndarray) -> np.ndarray:
    """Relative gains, rounded for comparison."""
    return (gains + _RANKING_OFFSET).astype(np.float32, copy=False)


class Tableau:
    """Tries swaps among a few positions and candidates, without factoring anew.

    Stands for one vector per column: u_i if it is chosen, else e_j. `gram` is the Gram matrix
    under Goodnight's sweep operator, whose pivots say how these vectors change; `seen` is their
    Gram matrix as the target sees them.
    """

    def __init__(self, frame: Frame, positions: np.ndarray, candidates: Pool) -> None:
        count, duals = len(positions), frame.duals[:, positions]
        residuals = frame.residuals(candidates.vectors)
        weights = adjoint(duals[: len(residuals)]) @ candidates.vectors
        leftover = np.append(np.zeros(count), candidates.leftover)
        self.gram = _swept(duals, weights, residuals)
        # Each candidate is itself part of the target, and sees its own direction.
        own = leftover[:, None] * self.gram * (frame.target.own_weight / frame.error)
        own[np.diag_indices_from(own)] += frame.target.own_weight * leftover**2 / 2 / frame.error
        self.seen = frame.products(np.hstack([duals, frame.complement @ residuals]))
        self.seen += own + adjoint(own)
        self.gram[np.diag_indices_from(own)] += leftover
        # In the model, a copy of a chosen column has a leftover of its own, and so seems of use.
        # A second tableau, of the sketch alone, shows that it is none.
        self.bare, self.floors = _bare_tableau(frame, positions, candidates.vectors)
        self.slots = np.arange(count)  # For each position, the column that now holds it.

    def search(self, threshold: float, patience: int) -> np.ndarray:
        """The best `slots` met while always making the best swap.

        Ends after `patience` swaps that gain less than `threshold` on the best so far. These let
        it leave a local minimum, since recent swaps may not be undone (Glover's tabu search).
        """
        best, behind, idle = self.slots.copy(), 0.0, 0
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
        """Each vector loses a multiple of the pivot's, and that one is rescaled."""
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
    floors = (4 * frame.target.noise) ** 2 * lengths + 1e-9 * entries
    return _swept(duals, weights, residuals), floors
