"""The small stand-in for A on which columns are chosen."""

from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce

import numpy as np

from mpivcs.linalg import (
    adjoint,
    compress,
    double,
    energies,
    epsilon,
    join_factors,
    leading_directions,
    safe_cholesky,
)
from mpivcs.parallel import search
from mpivcs.parallel.team import Team
from mpivcs.ranges import pieces
from mpivcs.runtime.threads import in_threads, small_algebra

# Sweeps take this many columns at a time: enough for fast products, with small temporary arrays.
COLUMNS_AT_ONCE = 4096
# A part of a Gram matrix is summed in the points' precision, so its length bounds the rounding.
_COLUMNS_PER_GRAM = 2 * COLUMNS_AT_ONCE
# Each part of a factor costs a factorisation too, so those parts are longer.
_COLUMNS_PER_FACTOR = 4 * COLUMNS_AT_ONCE
# Either has at least this many columns for each row, so that its l×l result is small beside it.
_COLUMNS_PER_ROW = 8
# Times √ε, the width of a tie: well above the rounding of a score, and too small to matter.
_TIE_WIDTH = 0.1


def factored_at_once(size: int) -> int:
    """Return how many columns of a sketch with so many rows `factor_of` takes at a time."""
    return max(_COLUMNS_PER_FACTOR, _COLUMNS_PER_ROW * size)


@dataclass(frozen=True, eq=False)
class Sketch:
    """This rank's columns y_j of the l×n sketch Y, less the dropped ones.

    Each column a_j of A is modelled as y_j plus a leftover, which is taken to be orthogonal to
    every other column. "Energy" means a sum of squares.

    A *position* counts this rank's columns, and an *index* those of A. Properties that are
    "collective at first" communicate the first time that they are read, and are then cached.
    """

    team: Team
    points: np.ndarray  # Yᵀ, so that each column is contiguous.
    leftover: np.ndarray  # t_j, the energy of a_j that y_j lacks.
    noise: np.ndarray  # The energy that errors of measurement would add to readings of a_j.
    index: np.ndarray  # Global and ascending.
    rounding: float  # Relative to a column, a residual that rounding alone may have made.
    # Relative to ‖A‖, rounding may have made a singular value of this many times `rounding`.
    floor_ratio: float = 1.0

    @property
    def size(self) -> int:
        """l, the number of rows."""
        return self.points.shape[1]

    @property
    def tie_tolerance(self) -> float:
        """Scores that differ by less than this fraction count as a tie."""
        return _TIE_WIDTH * epsilon(self.points.dtype) ** 0.5

    @cached_property
    def squared_norms(self) -> np.ndarray:
        """‖y_j‖² for each of this rank's columns."""
        return energies(self.points, axis=1)

    @cached_property
    def count(self) -> int:
        """Collective at first. The number of columns on all ranks."""
        return int(self.team.sum(len(self.index)))

    @cached_property
    def total_leftover(self) -> float:
        """Collective at first. The energy of A that the sketch lacks."""
        return self.total_of(self.leftover)

    @cached_property
    def _svd(self) -> tuple[np.ndarray, np.ndarray]:
        """From the Gram matrix if that is accurate, and else from a QR factor."""
        with small_algebra(self.size):
            if found := self.team.on_root(partial(self._svd_from, self._gram_on_root())):
                return found
            own = self.factor_of(np.arange(len(self.index)))
            factor = self.team.reduce_to_owners([own], [0], join_factors).get(0, own)
            return self.team.on_root(lambda: leading_directions(factor, self.size))

    def _gram_on_root(self) -> np.ndarray:
        parts = pieces(len(self.points), max(_COLUMNS_PER_GRAM, _COLUMNS_PER_ROW * self.size))
        grams = in_threads(lambda part: self.points[part].T @ self.points[part].conj(), parts)
        zero = np.zeros((self.size, self.size), double(self.points.dtype))
        return self.team.sum_on_root(sum(grams, zero))

    def _svd_from(self, gram: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """None if squaring, in the points' precision, has lost half the digits."""
        cholesky = safe_cholesky(gram)
        if cholesky is None:
            return None
        triangle, _, condition = cholesky
        if condition >= epsilon(self.points.dtype) ** -0.25:
            return None
        return leading_directions(triangle, self.size)

    @property
    def spectrum(self) -> np.ndarray:
        """Collective at first. The singular values of Y, descending. Replicated."""
        return self._svd[0]

    @property
    def directions(self) -> np.ndarray:
        """Collective at first. The left singular vectors, as columns. Replicated."""
        return self._svd[1]

    @property
    def factor(self) -> np.ndarray:
        """Collective at first. F, at most l×l and replicated, with FᴴF = YYᴴ."""
        return adjoint(self.directions * self.spectrum)

    @cached_property
    def energy(self) -> float:
        """Collective at first. ‖A‖², that of the sketch and the leftovers together."""
        return self.total_of(self.squared_norms) + self.total_leftover

    @property
    def floor(self) -> float:
        """Collective at first. Singular values up to this count as zero."""
        return self.floor_ratio * self.rounding * self.energy**0.5

    @property
    def numerical_rank(self) -> int:
        """Collective at first. The number of singular values above the floor."""
        return int(np.sum(self.spectrum > self.floor))

    def with_rounding(self, rounding: float, floor_ratio: float = 1.0) -> "Sketch":
        """Local. Return a sketch of the same columns with other levels of rounding."""
        return self._sharing_cache(replace(self, rounding=rounding, floor_ratio=floor_ratio))

    def with_noise(self, noise: np.ndarray) -> "Sketch":
        """Local. Return a sketch of the same columns with other noise."""
        return self._sharing_cache(replace(self, noise=noise))

    def _sharing_cache(self, changed: "Sketch") -> "Sketch":
        """No cached value depends on the rounding or the noise, so a copy inherits them all."""
        for name, value in vars(self).items():
            vars(changed).setdefault(name, value)
        return changed

    def subset(self, mask: np.ndarray) -> "Sketch":
        """Collective. Return the sketch of the columns in the ranks' masks; `self` if all."""
        if not self.team.any(not mask.all()):
            return self
        return replace(
            self,
            points=self.points[mask],
            leftover=self.leftover[mask],
            noise=self.noise[mask],
            index=self.index[mask],
        )

    def priority_sample(
        self, weights: np.ndarray, count: int, seed: int, purpose: str
    ) -> np.ndarray:
        """Collective. Draw up to `count` columns with these odds, and return their indices."""
        return search.priority_sample(self.team, self.index, weights, count, seed, purpose)[0]

    def columns(self, wanted: np.ndarray) -> np.ndarray:
        """Collective. Return Y[:, wanted] in double, on every rank. `wanted` are global indices."""
        points = search.fetch(self.team, self.points, self.index, wanted)
        return points.T.astype(double(points.dtype))

    def total_of(self, values: np.ndarray) -> float:
        """Collective. Return the sum over all ranks of `values`, which has one for each column."""
        return float(self.team.sum(float(values.sum())))

    def private_energies(self, wanted: np.ndarray) -> np.ndarray:
        """Collective. The leftovers (row 0) and noise (row 1) of some columns, on every rank."""
        here, positions = search.locate(self.index, wanted)
        found = np.zeros((2, len(wanted)))
        found[:, here] = self.leftover[positions], self.noise[positions]
        return self.team.sum(found)

    def factor_of(self, members: np.ndarray, center: np.ndarray | None = None) -> np.ndarray:
        """Local. Return a small F with FᴴF = VVᴴ, for V the columns `members` less `center`."""

        def factor_of_part(part: slice) -> np.ndarray:
            points = self._at(members[part])
            shifted = points if center is None else points - center.astype(points.dtype)
            return compress(shifted.conj())

        parts = pieces(len(members), factored_at_once(self.size))
        nothing = np.empty((0, self.size), double(self.points.dtype))
        return reduce(join_factors, in_threads(factor_of_part, parts), nothing)

    def along(self, directions: np.ndarray, members: np.ndarray | None = None) -> np.ndarray:
        """Local. Return directionsᴴ·Y[:, members]: the columns' components along the directions.

        `members` are ascending positions, by default all of this rank's.
        """
        positions = np.arange(len(self.index)) if members is None else members
        operator = adjoint(directions).astype(self.points.dtype)
        components = np.empty((len(operator), len(positions)), self.points.dtype)

        def fill(part: slice) -> None:
            np.matmul(operator, self._at(positions[part]).T, out=components[:, part])

        in_threads(fill, pieces(len(positions), COLUMNS_AT_ONCE))
        return components

    def _at(self, positions: np.ndarray) -> np.ndarray:
        """The points at ascending positions, without a copy if they are neighbours."""
        if positions[-1] - positions[0] == len(positions) - 1:
            return self.points[positions[0] : positions[-1] + 1]
        return self.points[positions]
