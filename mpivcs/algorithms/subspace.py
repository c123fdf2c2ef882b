"""Randomised subspace iteration (Halko, Martinsson and Tropp) on a matrix or on its sample."""

from dataclasses import dataclass

import numpy as np

from mpivcs.linalg import epsilon
from mpivcs.matrix.journal import Arrays
from mpivcs.matrix.layout import COLUMNS, ROWS, Side
from mpivcs.matrix.prepared import PreparedMatrix
from mpivcs.parallel.qr import orthonormalize
from mpivcs.parallel.streams import gaussian
from mpivcs.parallel.team import Team
from mpivcs.ranges import own_block
from mpivcs.runtime.threads import small_algebra


@dataclass(frozen=True, eq=False)
class Subspace:
    """The leading singular subspace on the short side of a matrix. Replicated."""

    basis: np.ndarray
    spectrum: np.ndarray  # Relative to the matrix's Frobenius norm, and a little low.

    def error_beyond(self, r: int) -> float:
        """About the best relative error of rank r."""
        unseen = 1 - float(np.sum(self.spectrum**2))
        is_rounding = unseen < 100 * epsilon(self.basis.dtype)
        return float(np.sum(self.spectrum[r:] ** 2) + (0 if is_rounding else unseen)) ** 0.5


def leading_subspace(matrix: PreparedMatrix, size: int, powers: int, seed: int) -> Subspace:
    """Collective. Makes 2·powers + 1 passes if the matrix is wide, and one fewer if tall.

    Every product is orthonormalised, or directions below the square root of the rounding unit
    would be lost. Directions that are rounding alone are left out: they depend on the rank count.
    """
    layout = matrix.layout
    thin = gaussian(seed, "subspace", layout.columns.own, size).astype(matrix.dtype)
    for step in range(2 * powers + (not layout.is_tall)):
        axis = COLUMNS if step % 2 else ROWS

        def multiply(thin: np.ndarray = thin, axis: int = axis) -> Arrays:
            product = matrix.times(thin) if axis == ROWS else matrix.adjoint_times(thin)
            basis, triangle = _orthonormalize_along(layout.team, layout.sides[axis], product)
            return {"basis": basis, "triangle": triangle}

        found = matrix.journal.remember(f"product {step}", multiply, {"basis": layout.sides[axis]})
        thin, triangle = found["basis"], found["triangle"]
    with small_algebra(size):
        values, rotation = layout.team.on_root(lambda: _significant(triangle, thin.dtype))
    basis = thin if rotation is None else thin @ rotation.astype(thin.dtype)
    return Subspace(basis, values / (matrix.energy() ** 0.5 or 1))


def _significant(triangle: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray | None]:
    values = np.linalg.svd(triangle, compute_uv=False)
    count = max(1, int(np.sum(values > 2 * epsilon(dtype) * np.linalg.norm(values))))
    if count == len(values):
        return values, None
    return values[:count], np.linalg.svd(triangle)[0][:, :count]


def _orthonormalize_along(
    team: Team, side: Side, thin: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Ranks share the work even where each holds the whole side."""
    if side.team is team:
        return orthonormalize(team, thin)
    basis, triangle = orthonormalize(team, thin[own_block(side.length, team.rank, team.size)])
    return team.concatenate(basis), triangle
