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
from mpivcs.parallel.streams import uniform
from mpivcs.parallel.team import Team
from mpivcs.ranges import pieces
from mpivcs.runtime.threads import in_threads, small_algebra

COLUMNS_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class Sketch:
    """This rank's columns y_j of the l×n sketch Y, less the dropped ones.

    Each column a_j of A is modelled as y_j plus a leftover, which is taken to be orthogonal to
    every other column. "Energy" means a sum of squares.
    """

    team: Team
    points: np.ndarray  # Yᵀ, so that each column is contiguous.
    leftover: np.ndarray  # t_j, the energy of a_j that y_j lacks.
    noise: np.ndarray  # The energy that errors of measurement would add to readings of a_j.
    index: np.ndarray  # Global and ascending.
    rounding: float  # Relative to a column, a residual that rounding alone may have made.
    # The same for a singular value and relative to ‖Y‖, as a multiple of that.
    floor_ratio: float = 1.0

    @property
    def size(self) -> int:
        return self.points.shape[1]

    @property
    def slack(self) -> float:
        """Scores that differ by less than this fraction count as a tie."""
        return 0.1 * epsilon(self.points.dtype) ** 0.5

    @cached_property
    def squared_norms(self) -> np.ndarray:
        return energies(self.points, axis=1)

    @cached_property
    def count(self) -> int:
        """Of the columns on all ranks. Collective the first time, like the properties below."""
        return int(self.team.sum(len(self.index)))

    @cached_property
    def total_leftover(self) -> float:
        return self.total_of(self.leftover)

    @cached_property
    def _svd(self) -> tuple[np.ndarray, np.ndarray]:
        with small_algebra(self.size):
            if found := self.team.on_root(partial(self._svd_from, self._gram_on_root())):
                return found
            own = self.factor_of(np.arange(len(self.index)))
            factor = self.team.reduce_to_owners([own], [0], join_factors).get(0, own)
            return self.team.on_root(lambda: leading_directions(factor, self.size))

    def _gram_on_root(self) -> np.ndarray:
        parts = pieces(len(self.points), max(2 * COLUMNS_AT_ONCE, 8 * self.size))
        grams = in_threads(lambda part: self.points[part].T @ self.points[part].conj(), parts)
        return self.team.sum_on_root(
            sum(grams, np.zeros((self.size,) * 2, double(self.points.dtype)))
        )

    def _svd_from(self, gram: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """None if squaring, in the points' precision, has lost half the digits."""
        if (safe := safe_cholesky(gram)) and safe[2] < epsilon(self.points.dtype) ** -0.25:
            return leading_directions(safe[0], self.size)
        return None

    @property
    def spectrum(self) -> np.ndarray:
        return self._svd[0]

    @property
    def directions(self) -> np.ndarray:
        """The left singular vectors, as columns. Replicated."""
        return self._svd[1]

    @property
    def factor(self) -> np.ndarray:
        """F, at most l×l and replicated, with FᴴF = YYᴴ."""
        return adjoint(self.directions * self.spectrum)

    @cached_property
    def energy(self) -> float:
        return self.total_of(self.squared_norms) + self.total_leftover

    @property
    def floor(self) -> float:
        """Singular values up to this count as zero."""
        return self.floor_ratio * self.rounding * self.energy**0.5

    @property
    def numerical_rank(self) -> int:
        return int(np.sum(self.spectrum > self.floor))

    def with_rounding(self, rounding: float, floor_ratio: float = 1.0) -> "Sketch":
        changed = replace(self, rounding=rounding, floor_ratio=floor_ratio)
        vars(changed).update(vars(self) | vars(changed))  # No cached value depends on those.
        return changed

    def subset(self, mask: np.ndarray) -> "Sketch":
        """Collective. Only the columns in each rank's mask."""
        if not self.team.any(not mask.all()):
            return self
        arrays = ("points", "leftover", "noise", "index")
        return replace(self, **{name: getattr(self, name)[mask] for name in arrays})

    def priority_sample(
        self, odds: np.ndarray, count: int, seed: int, purpose: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """Collective. Up to `count` columns, ascending, and the chance that each had to be drawn.

        The method is that of Duffield, Lund and Thorup.
        """
        priorities = odds / (1 - uniform(seed, purpose, self.index))
        top, drawn = search.largest(self.team, priorities, self.index, count + 1)
        threshold = top[count] if len(top) > count else 0.0
        drawn = np.sort(drawn[top > threshold])
        drawn_odds = search.fetch(self.team, odds, self.index, drawn)
        return drawn, drawn_odds / np.maximum(drawn_odds, threshold)

    def columns(self, wanted: np.ndarray) -> np.ndarray:
        """Collective. Y[:, wanted] in double, on every rank."""
        points = search.fetch(self.team, self.points, self.index, wanted)
        return points.T.astype(double(points.dtype))

    def total_of(self, values: np.ndarray) -> float:
        """Collective. The sum of one number for each column, over all ranks."""
        return float(self.team.sum(float(values.sum())))

    def private_energies(self, wanted: np.ndarray) -> np.ndarray:
        """Collective. The leftovers (row 0) and noise (row 1) of some columns, on every rank."""
        here, positions = search.locate(self.index, wanted)
        found = np.zeros((2, len(wanted)))
        found[:, here] = self.leftover[positions], self.noise[positions]
        return self.team.sum(found)

    def factor_of(self, members: np.ndarray, center: np.ndarray | None = None) -> np.ndarray:
        """Local. A small F with FᴴF = VVᴴ, for V the columns at these positions, less `center`."""

        def factor_of_part(part: slice) -> np.ndarray:
            points = self._at(members[part])
            shifted = points if center is None else points - center.astype(points.dtype)
            return compress(shifted.conj())

        parts = pieces(len(members), max(4 * COLUMNS_AT_ONCE, 8 * self.size))
        nothing = np.empty((0, self.size), double(self.points.dtype))
        return reduce(join_factors, in_threads(factor_of_part, parts), nothing)

    def along(self, directions: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Local. directionsᴴ·Y[:, members]."""
        operator = adjoint(directions).astype(self.points.dtype)
        components = np.empty((len(operator), len(members)), self.points.dtype)

        def fill(part: slice) -> None:
            components[:, part] = operator @ self._at(members[part]).T

        in_threads(fill, pieces(len(members), COLUMNS_AT_ONCE))
        return components

    def _at(self, positions: np.ndarray) -> np.ndarray:
        """The points at ascending positions, without a copy if they are neighbours."""
        if positions[-1] - positions[0] == len(positions) - 1:
            return self.points[positions[0] : positions[-1] + 1]
        return self.points[positions]
