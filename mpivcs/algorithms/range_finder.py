"""The mathematics of making a sketch, and the tests that say whether it can be trusted.

Randomised subspace iteration (Halko, Martinsson and Tropp) finds the matrix's leading subspace,
and a projection on that is the sketch. pipeline/attempts.py takes these steps in order.
"""

from dataclasses import dataclass, replace

import numpy as np

from mpivcs.algorithms.projection import Projection, Spanner
from mpivcs.algorithms.sketch import Sketch
from mpivcs.linalg import adjoint, double, energies, epsilon
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.matrix.layout import COLUMNS, ROWS, Layout
from mpivcs.parallel import search
from mpivcs.parallel.qr import orthonormalize
from mpivcs.parallel.streams import gaussian
from mpivcs.ranges import own_block
from mpivcs.runtime.threads import small_algebra

# Single precision serves while the singular values that matter stand this far above its noise.
_HEADROOM = 25
# A sample that should hit a group of columns this often misses it only once in 3000 times.
_EXPECTED_HITS = 8
# The choice allows for half the readings' noise. All of it drives columns to where the seen rows
# happened to vary most, which costs more on rows that have drifted than it gains on others.
_NOISE_IN_CHOICE = 0.5**2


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


@dataclass(frozen=True, eq=False)
class Reduction:
    """A reduced to what the choice needs: a sketch of its columns and, for CUR, of its rows."""

    matrix: DistributedMatrix  # In the precision that proved necessary.
    columns: Sketch
    rows: Sketch | None = None
    # Takes coordinates in the row sketch to those in the column sketch: A ≈ Q·core·Wᴴ.
    core: np.ndarray | None = None
    # Only for a Gaussian sketch, whose own spectrum says little of A's.
    subspace: Subspace | None = None

    def svd_error_range(self, r: int) -> tuple[float, float]:
        """A lower bound and an estimate of the best relative error of rank r.

        No singular value of QᴴA exceeds A's, which gives the bound. Adding the leftovers gives the
        error of an actual matrix of rank r, which is the estimate.
        """
        if self.subspace is not None:
            return 0.0, self.subspace.error_beyond(r)
        sketch = self.columns
        tail, total = float(np.sum(sketch.spectrum[r:] ** 2)), sketch.energy or 1.0
        bound = max(0.0, tail**0.5 - sketch.floor) / total**0.5
        return bound, ((tail + sketch.total_leftover) / total) ** 0.5


def power_axes(layout: Layout, powers: int) -> list[int]:
    """For each product of the iteration, the side that its result lies on: the short one last."""
    return [COLUMNS if step % 2 else ROWS for step in range(2 * powers + (not layout.is_tall))]


def random_start(matrix: DistributedMatrix, size: int, seed: int) -> np.ndarray:
    return gaussian(seed, "subspace", matrix.layout.columns.own, size).astype(matrix.dtype)


def power_step(
    matrix: DistributedMatrix, thin: np.ndarray, axis: int
) -> tuple[np.ndarray, np.ndarray]:
    """Collective; one pass. Q and R of A·thin if `axis` is the rows, else of Aᴴ·thin.

    Without orthonormalising after every product, directions weaker than the square root of the
    rounding unit would be lost.
    """
    product = matrix.times(thin) if axis == ROWS else matrix.adjoint_times(thin)
    team, side = matrix.layout.team, matrix.layout.sides[axis]
    if side.team is team:
        return orthonormalize(team, product)
    # Every rank holds the whole product, so they share the work.
    basis, triangle = orthonormalize(team, product[own_block(side.length, team.rank, team.size)])
    return team.concatenate(basis), triangle


def subspace_from(matrix: DistributedMatrix, basis: np.ndarray, triangle: np.ndarray) -> Subspace:
    """Collective. From the last `power_step`.

    Directions that are rounding alone are left out, since they depend on the rank count.
    """
    with small_algebra(len(triangle)):
        values, rotation = matrix.layout.team.on_root(lambda: _significant(triangle, basis.dtype))
    if rotation is not None:
        basis = basis @ rotation.astype(basis.dtype)
    return Subspace(basis, values / (matrix.energy() ** 0.5 or 1))


def _significant(triangle: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray | None]:
    """The singular values above rounding and, unless that is all of them, their left vectors."""
    values = np.linalg.svd(triangle, compute_uv=False)
    count = max(1, int(np.sum(values > 2 * epsilon(dtype) * np.linalg.norm(values))))
    if count == len(values):
        return values, None
    return values[:count], np.linalg.svd(triangle)[0][:, :count]


def spanner_for(matrix: DistributedMatrix, basis: np.ndarray) -> Spanner:
    """What to project on, given a basis on the short side. If A is tall, that is A·basis."""
    if matrix.layout.is_tall:
        return Spanner.of_product(matrix, basis)
    return Spanner.of_basis(matrix, basis)


def long_side_leftover(matrix: DistributedMatrix, projection: Projection) -> np.ndarray:
    """The energy outside the subspace, of each column if A is wide and of each row if tall."""
    if not matrix.layout.is_tall:
        return projection.leftover
    beyond_rounding = projection.row_energies * (1 - 100 * epsilon(matrix.dtype))
    return np.maximum(beyond_rounding - energies(projection.spanning, COLUMNS), 0)


def reduce_projection(
    matrix: DistributedMatrix, projection: Projection, leftover: np.ndarray, with_rows: bool
) -> Reduction:
    """Collective. The sketch QᴴA. `leftover` follows the long side."""
    columns = _column_sketch(matrix, projection.coordinates, projection.leftover)
    if not with_rows:
        return Reduction(matrix, columns)
    if matrix.layout.is_tall:
        core, points = projection.triangle, projection.spanning
    else:
        core = adjoint(columns.factor)
        points = projection.spanning @ core.astype(matrix.dtype)
        leftover = np.zeros(len(points))
    return Reduction(matrix, columns, _row_sketch(matrix, points, leftover), core)


def gaussian_product(matrix: DistributedMatrix, axis: int, size: int, seed: int) -> np.ndarray:
    """Collective; one pass. The paper's (ΓA)ᵀ if `axis` is the rows, else AΓ."""
    gamma = gaussian(seed, f"gamma {axis}", matrix.layout.sides[axis].own, size)
    gamma = (gamma * size**-0.5).astype(matrix.dtype)
    return matrix.times(gamma) if axis == COLUMNS else matrix.adjoint_times(gamma).conj()


def reduce_gaussian(
    matrix: DistributedMatrix,
    of_columns: np.ndarray,
    of_rows: np.ndarray | None,
    subspace: Subspace,
) -> Reduction:
    """Collective. From the results of `gaussian_product`. Such a sketch has no leftovers."""
    columns = _column_sketch(matrix, of_columns, np.zeros(len(of_columns)))
    rows = None if of_rows is None else _row_sketch(matrix, of_rows, np.zeros(len(of_rows)))
    return Reduction(matrix, columns, rows, subspace=subspace)


def _column_sketch(matrix: DistributedMatrix, points: np.ndarray, leftover: np.ndarray) -> Sketch:
    layout = matrix.layout
    points, leftover = layout.to_block(points), layout.to_block(leftover)
    noise = _NOISE_IN_CHOICE * matrix.noise.sum(axis=0)
    sketch = Sketch(layout.team, points, leftover, noise, layout.blocks.index, 0.0)
    sketch = sketch.subset(layout.to_block(matrix.gaps.kept[COLUMNS]))
    own_energy = float(energies(sketch.points).sum() + sketch.leftover.sum())
    return replace(sketch, rounding=_rounding(matrix, layout.team.sum(own_energy)))


def _row_sketch(matrix: DistributedMatrix, points: np.ndarray, leftover: np.ndarray) -> Sketch:
    layout = matrix.layout
    share = layout.row_share
    local = layout.rows.local(share.own)
    rounding = _rounding(matrix, matrix.energy())
    sketch = Sketch(
        layout.team,
        points[local],
        leftover[local],
        np.zeros(share.own_length),
        share.index,
        rounding,
    )
    return sketch.subset(matrix.gaps.kept[ROWS][local])


def _rounding(matrix: DistributedMatrix, energy: float) -> float:
    """The largest singular value, relative to ‖A‖, that rounding alone may have made.

    That is the larger of our own rounding and the data's. Both grow with the values before
    centring. The data's m×n independent errors spread over many directions, so any one direction
    gets far less than their whole norm.
    """
    m, n = matrix.layout.shape
    offset = (1 + matrix.energy_of_mean() / (energy or 1)) ** 0.5
    spread = min(1.0, 2 * (m**-0.5 + n**-0.5))
    return offset * max(8 * epsilon(matrix.dtype), spread * epsilon(matrix.data_dtype))


def needs_double(
    matrix: DistributedMatrix, spectrum: np.ndarray, floor: float, r: int, size: int
) -> bool:
    """Whether the first singular value that r columns leave out is lost in single precision."""
    if matrix.dtype == double(matrix.dtype):
        return False
    position = min(r, size - 1, min(matrix.layout.shape) - 1)
    return position >= len(spectrum) or spectrum[position] < _HEADROOM * floor


def sample_sufficed(reduction: Reduction, leftover: np.ndarray, sampled: int, r: int) -> bool:
    """Collective. Whether the sample missed no direction that matters for r columns.

    A group of many columns cannot escape the sample. So only leftovers well above that of such a
    group point to columns that it missed, and those matter if together they outweigh the r-th
    singular direction. `leftover` follows the long side, of which `sampled` indices were drawn.
    """
    long, sketch = reduction.matrix.layout.long, reduction.columns
    if sampled == long.length:
        return True
    surely_met = _EXPECTED_HITS * -(-long.length // sampled)
    largest = search.largest(long.team, leftover, long.index, surely_met)[0]
    hidden = float(np.maximum(largest - 2 * largest[-1], 0).sum())
    weakest = sketch.spectrum[r - 1] if r <= len(sketch.spectrum) else 0.0
    return hidden**0.5 <= max(weakest, sketch.floor)
