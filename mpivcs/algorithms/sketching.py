"""Makes the sketch, in as low a precision and as few passes as the data allow."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mpivcs.algorithms.projection import Projection, Span, project
from mpivcs.algorithms.sketch import Sketch
from mpivcs.algorithms.subspace import Subspace, leading_subspace
from mpivcs.linalg import adjoint, double, energies, epsilon, subtraction_is_safe
from mpivcs.matrix.layout import COLUMNS, ROWS
from mpivcs.matrix.prepared import PreparedMatrix
from mpivcs.matrix.survey import Sample
from mpivcs.parallel import search
from mpivcs.parallel.streams import gaussian

# Single precision serves while the singular values that matter stand this far above its noise.
_HEADROOM = 25
_EXPECTED_HITS = 8  # A sample misses a group that it should hit so often once in 3000 times.


@dataclass(frozen=True)
class SketchPlan:
    r: int
    size: int
    is_gaussian: bool  # The paper's ΓA, rather than QᴴA.
    powers: int
    seed: int
    with_rows: bool  # Whether to sketch the rows too, for CUR.


@dataclass(frozen=True, eq=False)
class Sketched:
    matrix: PreparedMatrix  # In the precision that proved necessary.
    columns: Sketch
    rows: Sketch | None
    # Takes coordinates in the row sketch to those in the column sketch: A ≈ Q·core·Wᴴ.
    core: np.ndarray | None
    subspace: Subspace | None  # Set if the sketch is Gaussian, and so says little of A's spectrum.

    def svd_error_range(self, r: int) -> tuple[float, float]:
        """A lower bound and an estimate of the best relative error of rank r.

        QᴴA has no singular value above A's. Adding the leftovers gives an error that is reached.
        """
        if self.subspace is not None:
            return 0.0, self.subspace.error_beyond(r)
        sketch = self.columns
        tail, total = float(np.sum(sketch.spectrum[r:] ** 2)), sketch.energy or 1.0
        bound = max(0.0, tail**0.5 - sketch.floor) / total**0.5
        return bound, ((tail + sketch.total_leftover) / total) ** 0.5


def sketch_matrix(
    matrix: PreparedMatrix,
    sample: tuple[Sample, np.ndarray] | None,
    plan: SketchPlan,
    reserve: Callable[[np.dtype], object],
) -> Sketched:
    """Collective. Usually one pass; more where a check shows that a shortcut did not hold.

    `reserve` makes room for working in another precision.
    """
    with matrix.journal.scope(f"sketch of size {plan.size} in {matrix.dtype}"):
        sketched = _sketch_in_this_precision(matrix, sample, plan)
    if sketched is not None:
        return sketched
    reserve(double(matrix.dtype))
    return sketch_matrix(matrix.in_double(), sample, plan, reserve)


def _sketch_in_this_precision(
    matrix: PreparedMatrix, sample: tuple[Sample, np.ndarray] | None, plan: SketchPlan
) -> Sketched | None:
    if plan.size >= matrix.layout.short.length and not plan.is_gaussian:
        return _if_precise(_exact_sketch(matrix, plan), plan)
    if sample is not None and len(sample[0].indices) >= 2 * plan.size:
        with matrix.journal.scope("from the sample"):
            subspace = _find_subspace(matrix, matrix.sampled(*sample), plan)
            if _needs_double(matrix, subspace.spectrum, epsilon(matrix.dtype), plan):
                return None
            sketched, unseen = _sketch_with(matrix, subspace, plan)
        if _if_precise(sketched, plan) is None:
            return None
        if unseen is None or _sample_sufficed(sketched, unseen, len(sample[0].indices), plan.r):
            return sketched
        del sketched, unseen
    subspace = _find_subspace(matrix, matrix, plan)
    return _if_precise(_sketch_with(matrix, subspace, plan)[0], plan)


def _find_subspace(matrix: PreparedMatrix, proxy: PreparedMatrix, plan: SketchPlan) -> Subspace:
    size = min(plan.size + 10 * plan.is_gaussian, *proxy.layout.shape)

    def iterate() -> dict[str, np.ndarray]:
        return vars(leading_subspace(proxy, size, plan.powers, plan.seed))

    return Subspace(**matrix.journal.remember("subspace", iterate))


def _exact_sketch(matrix: PreparedMatrix, plan: SketchPlan) -> Sketched:
    """A itself if it is wide. If tall, the R of A = QR: no algorithm here can tell them apart."""
    identity = np.eye(matrix.layout.short.length, dtype=matrix.dtype)
    projection = _project_on(matrix, identity, plan, explicit=False)
    projection.leftover[:] = 0
    return _from_projection(matrix, projection, plan, np.zeros(matrix.layout.rows.own_length))


def _sketch_with(
    matrix: PreparedMatrix, subspace: Subspace, plan: SketchPlan
) -> tuple[Sketched, np.ndarray | None]:
    """The sketch, and the energy that the subspace leaves of each index of the long side."""
    if plan.is_gaussian:
        return _gaussian_sketch(matrix, subspace, plan), None
    explicit = not subtraction_is_safe(subspace.error_beyond(plan.r) ** 2, matrix.dtype)
    projection = _project_on(matrix, subspace.basis, plan, explicit)
    team = matrix.layout.columns.team
    fraction = team.sum(float(projection.leftover.sum())) / (matrix.energy() or 1)
    row_leftover = _row_leftover(matrix, projection)
    sketched = _from_projection(matrix, projection, plan, row_leftover)
    if not explicit and not subtraction_is_safe(
        max(fraction, sketched.svd_error_range(plan.r)[1] ** 2), matrix.dtype
    ):
        del sketched, projection
        projection = _project_on(matrix, subspace.basis, plan, explicit=True)
        sketched = _from_projection(matrix, projection, plan, row_leftover)
    return sketched, row_leftover if matrix.layout.is_tall else projection.leftover


def _project_on(
    matrix: PreparedMatrix, basis: np.ndarray, plan: SketchPlan, explicit: bool
) -> Projection:
    """A tall matrix has its basis on the side of the columns; Q then spans A times that."""
    is_tall = matrix.layout.is_tall
    span = Span.of_product(matrix, basis) if is_tall else Span.of_basis(matrix, basis)
    name = "explicit projection" if explicit else "projection"
    return project(
        matrix, span, name, explicit=explicit, with_row_energies=is_tall or plan.with_rows
    )


def _row_leftover(matrix: PreparedMatrix, projection: Projection) -> np.ndarray:
    """For a tall matrix, what A·basis lacks of each row, less what rounding might explain."""
    if not matrix.layout.is_tall:
        return projection.row_energies
    certain = projection.row_energies * (1 - 100 * epsilon(matrix.dtype))
    return np.maximum(certain - energies(projection.spanning, COLUMNS), 0)


def _from_projection(
    matrix: PreparedMatrix, projection: Projection, plan: SketchPlan, row_leftover: np.ndarray
) -> Sketched:
    columns = _column_sketch(matrix, projection.coordinates, projection.leftover)
    if not plan.with_rows:
        return Sketched(matrix, columns, None, None, None)
    if matrix.layout.is_tall:
        core, points = projection.triangle, projection.spanning
    else:
        core = adjoint(columns.factor)
        points = projection.spanning @ core.astype(matrix.dtype)
        row_leftover = np.zeros(len(points))
    return Sketched(matrix, columns, _row_sketch(matrix, points, row_leftover), core, None)


def _gaussian_sketch(matrix: PreparedMatrix, subspace: Subspace, plan: SketchPlan) -> Sketched:
    layout = matrix.layout

    def sketch_side(axis: int) -> np.ndarray:
        gamma = gaussian(plan.seed, f"gamma {axis}", layout.sides[axis].own, plan.size)
        gamma = (gamma * plan.size**-0.5).astype(matrix.dtype)

        def multiply() -> dict[str, np.ndarray]:
            if axis == COLUMNS:
                return {"points": matrix.times(gamma)}
            return {"points": matrix.adjoint_times(gamma).conj()}

        sides = {"points": layout.sides[1 - axis]}
        return matrix.journal.remember(f"gamma {axis}", multiply, sides)["points"]

    columns = _column_sketch(matrix, sketch_side(ROWS), np.zeros(layout.columns.own_length))
    if not plan.with_rows:
        return Sketched(matrix, columns, None, None, subspace)
    rows = _row_sketch(matrix, sketch_side(COLUMNS), np.zeros(layout.rows.own_length))
    return Sketched(matrix, columns, rows, None, subspace)


def _column_sketch(matrix: PreparedMatrix, points: np.ndarray, leftover: np.ndarray) -> Sketch:
    layout = matrix.layout
    points, leftover = layout.to_block(points), layout.to_block(leftover)
    sketch = Sketch(layout.team, points, leftover, layout.blocks.index, 0.0)
    sketch = sketch.subset(layout.to_block(matrix.preparation.kept[COLUMNS]))
    own_energy = float(energies(sketch.points).sum() + sketch.leftover.sum())
    return replace(sketch, noise=_noise(matrix, layout.team.sum(own_energy)))


def _row_sketch(matrix: PreparedMatrix, points: np.ndarray, leftover: np.ndarray) -> Sketch:
    layout = matrix.layout
    share = layout.row_share
    local = layout.rows.local(share.own)
    noise = _noise(matrix, matrix.energy())
    sketch = Sketch(layout.team, points[local], leftover[local], share.index, noise)
    return sketch.subset(matrix.preparation.kept[ROWS][local])


def _noise(matrix: PreparedMatrix, energy: float) -> float:
    """The larger of our own rounding and the data's, as a singular value relative to ‖A‖.

    Both act on the values before centring. Independent errors in m×n values spread over many
    directions, so the data's rounding puts far less than its whole norm into any one.
    """
    m, n = matrix.layout.shape
    offset = (1 + matrix.energy_of_mean() / (energy or 1)) ** 0.5
    spread = min(1.0, 2 * (m**-0.5 + n**-0.5))
    return offset * max(8 * epsilon(matrix.dtype), spread * epsilon(matrix.data_dtype))


def _needs_double(
    matrix: PreparedMatrix, spectrum: np.ndarray, floor: float, plan: SketchPlan
) -> bool:
    """Whether the first singular value that r columns leave out is lost in single precision."""
    if matrix.dtype == double(matrix.dtype):
        return False
    position = min(plan.r, plan.size - 1, min(matrix.layout.shape) - 1)
    return position >= len(spectrum) or spectrum[position] < _HEADROOM * floor


def _if_precise(sketched: Sketched, plan: SketchPlan) -> Sketched | None:
    sketch = sketched.columns
    return None if _needs_double(sketched.matrix, sketch.spectrum, sketch.floor, plan) else sketched


def _sample_sufficed(sketched: Sketched, unseen: np.ndarray, sampled: int, r: int) -> bool:
    """Whether no group small enough to slip through the sample holds a direction that matters.

    Leftovers as large as those of a group that the sample must have met are no sign of one.
    """
    long, sketch = sketched.matrix.layout.long, sketched.columns
    if sampled == long.length:
        return True
    surely_met = _EXPECTED_HITS * -(-long.length // sampled)
    largest = search.largest(long.team, unseen, long.index, surely_met)[0]
    hidden = float(np.maximum(largest - 2 * largest[-1], 0).sum())
    weakest = sketch.spectrum[r - 1] if r <= len(sketch.spectrum) else 0.0
    return hidden**0.5 <= max(weakest, sketch.floor)
