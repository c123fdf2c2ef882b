"""Turns products with the matrix into sketches of its columns and rows, and judges their digits."""

from dataclasses import dataclass, replace

import numpy as np

from mpivcs.algorithms.sketch.projection import Projection
from mpivcs.algorithms.sketch.range_finder import ROUNDINGS_IN_A_SUM, Subspace
from mpivcs.algorithms.sketch.sketch import COLUMNS_AT_ONCE, Sketch
from mpivcs.linalg import adjoint, double, energies, epsilon
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.matrix.layout import COLUMNS, ROWS
from mpivcs.parallel.streams import gaussian
from mpivcs.ranges import pieces

# Single precision serves while the singular values that matter stand this far above its noise.
_HEADROOM = 25
# The choice allows for half the standard deviation of the readings' noise, and so a quarter of its
# energy. All of it drives columns to where the seen rows happened to vary most, which costs more on
# rows that have drifted than it gains on others.
NOISE_IN_CHOICE = 0.5**2
_ROUNDINGS_IN_A_PRODUCT = 8  # How many rounding units of ‖A‖ our own arithmetic may add.


@dataclass(frozen=True, eq=False)
class SvdErrors:
    """Lower bounds and estimates of the SVD's relative error at each matrix rank. Replicated."""

    lower_bounds: np.ndarray  # For the ranks 0, 1, …; the last holds for all higher ones.
    estimates: np.ndarray

    def lower_bound(self, r: int) -> float:
        return float(self.lower_bounds[min(r, len(self.lower_bounds) - 1)])

    def estimate(self, r: int) -> float:
        return float(self.estimates[min(r, len(self.estimates) - 1)])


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

    def svd_errors(self) -> SvdErrors:
        """Collective. Return lower bounds and estimates of the truncated SVD's relative errors.

        No singular value of QᴴA exceeds A's, which gives the bounds. Adding the leftovers gives the
        error of an actual matrix of each rank, which is the estimate.
        """
        if self.subspace is not None:
            ranks = range(len(self.subspace.spectrum) + 1)
            return SvdErrors(np.zeros(1), np.array([self.subspace.error_beyond(r) for r in ranks]))
        sketch = self.columns
        total = sketch.energy or 1.0
        tails = np.append(np.cumsum(sketch.spectrum[::-1] ** 2)[::-1], 0)
        bounds = np.maximum(np.sqrt(tails) - sketch.floor, 0) / total**0.5
        return SvdErrors(bounds, np.sqrt((tails + sketch.total_leftover) / total))


def long_side_leftover(matrix: DistributedMatrix, projection: Projection) -> np.ndarray:
    """Return the energy outside the subspace, of each column if A is wide and each row if tall."""
    if not matrix.layout.is_tall:
        return projection.leftover
    return row_leftover(projection.row_energies, projection.spanning)


def row_leftover(row_energies: np.ndarray, products: np.ndarray) -> np.ndarray:
    """Return each row's energy outside an orthonormal basis, given its `products` with it."""
    beyond_rounding = row_energies * (1 - ROUNDINGS_IN_A_SUM * epsilon(products.dtype))
    return np.maximum(beyond_rounding - energies(products, COLUMNS), 0)


def projected_sketches(
    matrix: DistributedMatrix, projection: Projection, leftover: np.ndarray, with_rows: bool
) -> Sketches:
    """Collective. Return the sketch QᴴA of the columns and, if `with_rows`, a sketch of the rows.

    `leftover` follows the long side.

    It may overwrite the projection's coordinates.
    """
    columns = _column_sketch(matrix, projection.coordinates, projection.leftover)
    if not with_rows:
        return Sketches(matrix, columns)
    if matrix.layout.is_tall:
        rows = row_sketch(matrix, projection.spanning, leftover)
        return Sketches(matrix, columns, rows, projection.triangle)
    core = adjoint(columns.factor)
    turn = core.astype(matrix.dtype)
    basis = projection.spanning
    shape = len(basis), turn.shape[1]
    points = matrix.layout.computed(ROWS, shape, turn.dtype, lambda rows: basis[rows] @ turn)
    return Sketches(matrix, columns, row_sketch(matrix, points, np.zeros(len(points))), core)


def gaussian_product(matrix: DistributedMatrix, axis: int, size: int, seed: int) -> np.ndarray:
    """Collective; one pass. Return (ΓA)ᵀ if `axis` is the rows, else AΓ, for a Gaussian Γ."""
    gamma = gaussian(seed, f"gamma {axis}", matrix.layout.sides[axis].own, size)
    gamma = (gamma * size**-0.5).astype(matrix.dtype)
    return matrix.times(gamma) if axis == COLUMNS else matrix.adjoint_times(gamma).conj()


def gaussian_sketches(
    matrix: DistributedMatrix,
    of_columns: np.ndarray,
    of_rows: np.ndarray | None,
    subspace: Subspace,
) -> Sketches:
    """Collective. Turn the results of `gaussian_product` into sketches, which have no leftovers.

    It may overwrite `of_columns`.
    """
    columns = _column_sketch(matrix, of_columns, np.zeros(len(of_columns)))
    rows = None if of_rows is None else row_sketch(matrix, of_rows, np.zeros(len(of_rows)))
    return Sketches(matrix, columns, rows, subspace=subspace)


def row_sketch(matrix: DistributedMatrix, points: np.ndarray, leftover: np.ndarray) -> Sketch:
    """Collective. Return the sketch of A's rows, from `points` = A·W and each row's leftover."""
    layout = matrix.layout
    share = layout.row_share
    local = layout.rows.local(share.own)
    rounding = relative_rounding(matrix)
    no_noise = np.zeros(share.own_length)
    sketch = Sketch(layout.team, points[local], leftover[local], no_noise, share.index, rounding)
    return sketch.subset(matrix.gaps.kept[ROWS][local])


def relative_rounding(matrix: DistributedMatrix) -> float:
    """Collective. Return the relative residual that rounding alone may leave of a column or row."""
    of_means = matrix.layout.columns.team.sum(float(matrix.energies_of_means().sum()))
    return (1 + of_means / (matrix.energy() or 1)) ** 0.5 * _rounding(matrix)


def noise_in_choice(matrix: DistributedMatrix) -> np.ndarray:
    """Local. Return the energy of noise that a choice allows for, in each column of the block."""
    return NOISE_IN_CHOICE * matrix.noise.sum(axis=0)


def needs_double(
    matrix: DistributedMatrix, spectrum: np.ndarray, floor: float, r: int, size: int
) -> bool:
    """Whether the first singular value that r columns leave out is lost in single precision.

    Args:
        spectrum: The singular values of a sketch or a subspace of this `size`.
        floor: The rounding noise in those singular values.
    """
    if matrix.dtype == double(matrix.dtype):
        return False
    position = min(r, size - 1, min(matrix.layout.shape) - 1)
    return position >= len(spectrum) or spectrum[position] < _HEADROOM * floor


def _column_sketch(matrix: DistributedMatrix, points: np.ndarray, leftover: np.ndarray) -> Sketch:
    """Of the columns that are not dropped. It may overwrite `points`."""
    layout = matrix.layout
    kept = layout.to_block(matrix.gaps.kept[COLUMNS])
    points = layout.to_block(points)
    if not kept.all():
        # The points of a wide matrix may be the run's largest array, so they are not copied. Those
        # of a tall one are, since other ranks may share their memory.
        points = points[kept] if layout.is_tall else _moved_to_front(points, kept)
    sketch = Sketch(
        layout.team,
        points,
        (layout.to_block(leftover) + matrix.discarded_energies())[kept],
        noise_in_choice(matrix)[kept],
        layout.blocks.index[kept],
        rounding=0.0,  # Set below, since it depends on the sketch's energy.
    )
    # The values were rounded before their means were taken out, so those count towards rounding.
    of_means = layout.to_block(matrix.energies_of_means())[kept]
    raw_over_centred = (1 + sketch.total_of(of_means) / (sketch.energy or 1)) ** 0.5
    sketch = sketch.with_rounding(raw_over_centred * _rounding(matrix))
    if matrix.dtype != matrix.data_dtype and sketch.numerical_rank < len(sketch.spectrum):
        return _rounded_by_column(sketch, of_means, matrix, raw_over_centred)
    return sketch


def _moved_to_front(points: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """`points[mask]`, in the memory of `points`."""
    positions = np.flatnonzero(mask)
    for part in pieces(len(positions), COLUMNS_AT_ONCE):
        points[part] = points[positions[part]]
    return points[: len(positions)]


def _rounded_by_column(
    sketch: Sketch, of_means: np.ndarray, matrix: DistributedMatrix, raw_over_centred: float
) -> Sketch:
    """The data's rounding follows each column's own size, so a large one hides no small ones.

    The numerical rank is thus judged with all raw columns scaled to one length. If it is then
    higher, the sketch's floor is lowered to just below the singular value of that rank.
    """
    raw_energies = sketch.squared_norms + sketch.leftover + of_means
    count = sketch.total_of(raw_energies > 0)
    lengths = np.sqrt(raw_energies)
    scales = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    scaled = replace(
        sketch, points=sketch.points * scales[:, None], leftover=sketch.leftover * scales**2
    )
    # The scaled raw matrix has the norm √count. Scaling rounds too, hence twice the rounding.
    rank = int(np.sum(scaled.spectrum > 2 * _rounding(matrix) * count**0.5))
    if rank <= sketch.numerical_rank:
        return sketch
    rounding = min(raw_over_centred, (count / scaled.energy) ** 0.5) * _rounding(matrix)
    of_arithmetic = _ROUNDINGS_IN_A_PRODUCT * raw_over_centred * epsilon(matrix.dtype)
    # Relative to ‖A‖: half that singular value, but never below what our own arithmetic makes.
    floor = max(sketch.spectrum[rank - 1] / 2 / sketch.energy**0.5, of_arithmetic)
    return sketch.with_rounding(rounding, floor / rounding)


def _rounding(matrix: DistributedMatrix) -> float:
    """The largest singular value, relative to the raw ‖A‖, that rounding alone may have made.

    That is the larger of our own rounding and the data's. The data's m×n independent errors spread
    over many directions, so any one direction gets far less than their whole norm.
    """
    m, n = matrix.layout.shape
    spread = min(1.0, 2 * (m**-0.5 + n**-0.5))
    of_arithmetic = _ROUNDINGS_IN_A_PRODUCT * epsilon(matrix.dtype)
    return max(of_arithmetic, spread * epsilon(matrix.data_dtype))
