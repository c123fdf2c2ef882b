"""The mathematics of making a sketch, and the tests that say whether it can be trusted.

Randomised subspace iteration (Halko, Martinsson and Tropp) finds the matrix's leading subspace,
and a projection on that is the sketch. pipeline/attempts.py takes these steps in order.
"""

from dataclasses import dataclass, replace

import numpy as np

from mpivcs.algorithms.sketch.projection import Projection, SpanningColumns
from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.linalg import adjoint, deflate, double, energies, epsilon, leading_directions
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.matrix.layout import COLUMNS, ROWS, Layout
from mpivcs.matrix.survey import Subsample
from mpivcs.parallel import search
from mpivcs.parallel.qr import orthonormalize
from mpivcs.parallel.streams import gaussian, generator
from mpivcs.parallel.team import Team
from mpivcs.runtime.threads import small_algebra

# Single precision serves while the singular values that matter stand this far above its noise.
_HEADROOM = 25
# A sample that should hit a group of columns this often misses it only once in 3000 times.
_EXPECTED_HITS = 8
# By this factor the largest leftovers may exceed the sample's, to which the subspace was fitted.
_OVERFIT = 5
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
class Sketches:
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
    matrix: DistributedMatrix, thin: np.ndarray, axis: int, is_last: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Collective; one pass. Q and R of A·thin if `axis` is the rows, else of Aᴴ·thin.

    Without orthonormalising after every product, directions weaker than the square root of the
    rounding unit would be lost.
    """
    product = matrix.times(thin) if axis == ROWS else matrix.adjoint_times(thin)
    return matrix.layout.orthonormalize(axis, product, 3.0 if is_last else np.inf)


def subspace_from(matrix: DistributedMatrix, basis: np.ndarray, triangle: np.ndarray) -> Subspace:
    """Collective. From the last `power_step`.

    Directions that are rounding alone are left out, since they depend on the rank count.
    """
    with small_algebra(len(triangle)):
        values, rotation = matrix.layout.team.on_root(lambda: _significant(triangle, basis.dtype))
    if rotation is not None:
        old, turn, layout = basis, rotation.astype(basis.dtype), matrix.layout
        shape = len(old), len(values)
        basis = layout.computed(
            1 - layout.long_axis, shape, old.dtype, lambda rows: old[rows] @ turn
        )
    return Subspace(basis, values / (matrix.energy() ** 0.5 or 1))


def _significant(triangle: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray | None]:
    """The singular values above rounding and, unless that is all of them, their left vectors."""
    squares = np.linalg.eigvalsh(triangle @ adjoint(triangle))[::-1]
    if squares[-1] > 1e-6 * squares[0]:  # Far above rounding, and a third of the work.
        return np.sqrt(squares), None
    values = np.linalg.svd(triangle, compute_uv=False)
    count = max(1, int(np.sum(values > 2 * epsilon(dtype) * np.linalg.norm(values))))
    if count == len(values):
        return values, None
    return values[:count], np.linalg.svd(triangle)[0][:, :count]


def with_candidates(
    matrix: DistributedMatrix, basis: np.ndarray, candidates: np.ndarray, count: int, seed: int
) -> np.ndarray:
    """Collective. `basis`, and up to `count` more directions for these columns.

    Only candidates get chosen, so a sketch that spans them gives any choice its true error. Their
    fine differences, which the leading subspace lacks, may be what tells of the other columns.
    """
    random, team = generator(seed, "candidates"), matrix.layout.team
    if matrix.layout.is_tall:
        more = np.zeros((len(basis), min(count, len(candidates))), basis.dtype)
        more[candidates] = random.standard_normal((len(candidates), more.shape[1]))
    else:
        more = matrix.take_columns(np.sort(random.permutation(candidates)[: 2 * count]))

    def directions() -> np.ndarray:
        wide = orthonormalize(Team(), basis.astype(double(basis.dtype)))[0]
        values, vectors = leading_directions(adjoint(deflate(wide, more)), count)
        is_real = values > 100 * epsilon(basis.dtype) * np.linalg.norm(more)
        return deflate(wide, vectors[:, is_real]).astype(basis.dtype)

    return np.hstack([basis, team.on_root(directions)])


def spanner_for(matrix: DistributedMatrix, basis: np.ndarray) -> SpanningColumns:
    """What to project on, given a basis on the short side. If A is tall, that is A·basis."""
    if matrix.layout.is_tall:
        return SpanningColumns.of_product(matrix, basis)
    return SpanningColumns.of_basis(matrix, basis)


def long_side_leftover(matrix: DistributedMatrix, projection: Projection) -> np.ndarray:
    """The energy outside the subspace, of each column if A is wide and of each row if tall."""
    if not matrix.layout.is_tall:
        return projection.leftover
    beyond_rounding = projection.row_energies * (1 - 100 * epsilon(matrix.dtype))
    return np.maximum(beyond_rounding - energies(projection.spanning, COLUMNS), 0)


def reduce_projection(
    matrix: DistributedMatrix, projection: Projection, leftover: np.ndarray, with_rows: bool
) -> Sketches:
    """Collective. The sketch QᴴA. `leftover` follows the long side."""
    columns = column_sketch(matrix, projection.coordinates, projection.leftover)
    if not with_rows:
        return Sketches(matrix, columns)
    if matrix.layout.is_tall:
        core, points = projection.triangle, projection.spanning
    else:
        core = adjoint(columns.factor)
        spanning, turn = projection.spanning, core.astype(matrix.dtype)
        shape = len(spanning), turn.shape[1]
        points = matrix.layout.computed(ROWS, shape, turn.dtype, lambda rows: spanning[rows] @ turn)
        leftover = np.zeros(len(points))
    return Sketches(matrix, columns, _row_sketch(matrix, points, leftover), core)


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
) -> Sketches:
    """Collective. From the results of `gaussian_product`. Such a sketch has no leftovers."""
    columns = column_sketch(matrix, of_columns, np.zeros(len(of_columns)))
    rows = None if of_rows is None else _row_sketch(matrix, of_rows, np.zeros(len(of_rows)))
    return Sketches(matrix, columns, rows, subspace=subspace)


def column_sketch(matrix: DistributedMatrix, points: np.ndarray, leftover: np.ndarray) -> Sketch:
    layout = matrix.layout
    points, leftover = layout.to_block(points), layout.to_block(leftover)
    noise = _NOISE_IN_CHOICE * matrix.noise.sum(axis=0)
    sketch = Sketch(layout.team, points, leftover, noise, layout.blocks.index, 0.0)
    kept = layout.to_block(matrix.gaps.kept[COLUMNS])
    sketch, of_means = sketch.subset(kept), layout.to_block(matrix.energies_of_means())[kept]
    offset = (1 + sketch.total_of(of_means) / (sketch.energy or 1)) ** 0.5
    sketch = sketch.with_rounding(offset * _rounding(matrix))
    if matrix.dtype != matrix.data_dtype and sketch.numerical_rank < len(sketch.spectrum):
        return _rounded_by_column(sketch, of_means, matrix, offset)
    return sketch


def _rounded_by_column(
    sketch: Sketch, of_means: np.ndarray, matrix: DistributedMatrix, offset: float
) -> Sketch:
    """The data's rounding follows each column's own size, so a large one hides no small ones.

    The rank is thus judged with all raw columns scaled to one length.
    """
    sizes = sketch.squared_norms + sketch.leftover + of_means
    count = sketch.total_of(sizes > 0)
    scales = np.divide(1, np.sqrt(sizes), out=np.zeros_like(sizes), where=sizes > 0)
    even = replace(
        sketch, points=sketch.points * scales[:, None], leftover=sketch.leftover * scales**2
    )
    rank = int(np.sum(even.spectrum > 2 * _rounding(matrix) * count**0.5))
    if rank <= sketch.numerical_rank:
        return sketch
    rounding = min(offset, (count / even.energy) ** 0.5) * _rounding(matrix)
    floor = max(
        sketch.spectrum[rank - 1] / 2 / sketch.energy**0.5, 8 * offset * epsilon(matrix.dtype)
    )
    return sketch.with_rounding(rounding, floor / rounding)


def _row_sketch(matrix: DistributedMatrix, points: np.ndarray, leftover: np.ndarray) -> Sketch:
    layout = matrix.layout
    share = layout.row_share
    local = layout.rows.local(share.own)
    of_means = layout.columns.team.sum(float(matrix.energies_of_means().sum()))
    rounding = (1 + of_means / (matrix.energy() or 1)) ** 0.5 * _rounding(matrix)
    sketch = Sketch(
        layout.team,
        points[local],
        leftover[local],
        np.zeros(share.own_length),
        share.index,
        rounding,
    )
    return sketch.subset(matrix.gaps.kept[ROWS][local])


def _rounding(matrix: DistributedMatrix) -> float:
    """The largest singular value, relative to the raw ‖A‖, that rounding alone may have made.

    That is the larger of our own rounding and the data's. The data's m×n independent errors spread
    over many directions, so any one direction gets far less than their whole norm.
    """
    m, n = matrix.layout.shape
    spread = min(1.0, 2 * (m**-0.5 + n**-0.5))
    return max(8 * epsilon(matrix.dtype), spread * epsilon(matrix.data_dtype))


def needs_double(
    matrix: DistributedMatrix, spectrum: np.ndarray, floor: float, r: int, size: int
) -> bool:
    """Whether the first singular value that r columns leave out is lost in single precision."""
    if matrix.dtype == double(matrix.dtype):
        return False
    position = min(r, size - 1, min(matrix.layout.shape) - 1)
    return position >= len(spectrum) or spectrum[position] < _HEADROOM * floor


def sample_sufficed(reduction: Sketches, leftover: np.ndarray, sample: Subsample, r: int) -> bool:
    """Collective. Whether the sample missed no direction that matters for r columns.

    A group of many columns cannot escape the sample. So only leftovers well above that of such a
    group point to columns that it missed, and those matter if together they outweigh the r-th
    singular direction. Many like events would hide each other there. But those in the sample have
    no leftover, so its own high ones set the level too. `leftover` follows the long side.
    """
    long, sketch = reduction.matrix.layout.long, reduction.columns
    if (sampled := len(sample.indices)) == long.length:
        return True
    surely_met = _EXPECTED_HITS * -(-long.length // sampled)
    largest = search.largest(long.team, leftover, long.index, surely_met)[0]
    drawn = sample.indices[sample.side.own]
    seen = search.largest(long.team, leftover[drawn - long.own.start], drawn, _EXPECTED_HITS)[0]
    usual = min(2 * largest[-1], _OVERFIT * seen[-1])
    hidden = float(np.maximum(largest - usual, 0).sum())
    weakest = sketch.spectrum[r - 1] if r <= len(sketch.spectrum) else 0.0
    return hidden**0.5 <= max(weakest, sketch.floor)
