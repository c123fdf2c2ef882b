"""Makes the sketch Y = QᴴA of the working sample, or of the whole matrix.

Q comes from subspace iteration. For the whole matrix that runs on the survey's subsample, which
spares three passes. Each attempt is checked, and one that did not hold leads to another:

    single precision loses singular values that matter  ->  again in double
    the subsample missed columns that matter            ->  iterate on all columns
    leftovers are too small to find by subtraction      ->  project again, with explicit residuals

The preset `paper` takes the Gaussian sketch ΓA instead.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mpivcs.algorithms.sketch import range_finder
from mpivcs.algorithms.sketch.from_products import (
    Sketches,
    gaussian_product,
    gaussian_sketches,
    long_side_leftover,
    needs_double,
    projected_sketches,
)
from mpivcs.algorithms.sketch.projection import Projection, ProjectionRequest, SpanningColumns
from mpivcs.algorithms.sketch.range_finder import Subspace
from mpivcs.checkpoint.journal import Journal
from mpivcs.checkpoint.steps import FROM_SUBSAMPLE, Origin, SketchAttempt
from mpivcs.linalg import double, epsilon, subtraction_is_safe
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.matrix.layout import COLUMNS, ROWS, Side
from mpivcs.matrix.passes import Arrays
from mpivcs.matrix.survey import Subsample
from mpivcs.parallel.team import refusal
from mpivcs.run.job import Job
from mpivcs.run.memory import reserve
from mpivcs.run.prepare import Prepared, subsample_serves_sketch
from mpivcs.run.projections import saved_projections
from mpivcs.run.values import Sample, Sketched

# A Gaussian sketch uses the subspace only to estimate the SVD's error. That takes more directions.
_OVERSAMPLING = 10


def make_sketch(sample: Sample, r: int) -> Sketched:
    """Collective. Sketch the sample's observed variables, so that r columns can be chosen."""
    prepared = sample.prepared.only_observed()
    job = prepared.job
    matrix = prepared.matrix
    outcome: Sketches | SketchAttempt = SketchAttempt(
        r, matrix.dtype.name, _first_origin(prepared, r)
    )
    with job.step("sketch"):
        while isinstance(outcome, SketchAttempt):
            matrix = matrix.in_precision(np.dtype(outcome.precision))
            reserve(job, r, matrix.dtype)
            outcome = _Sketcher(replace(prepared, matrix=matrix), outcome).run()
        if not outcome.columns.numerical_rank:
            what = "constant, so nothing is left after centring" if job.options.center else "zero"
            raise refusal(
                f"Every column of the matrix is {what}. Check the variable, and any weights."
            )
    # The fit needs the same precision as the sketch, whose matrix may also know its energies.
    matrix = outcome.matrix if prepared is sample.prepared else sample.prepared.matrix
    prepared = replace(sample.prepared, matrix=matrix.in_precision(outcome.matrix.dtype))
    return Sketched(replace(sample, prepared=prepared), outcome, r)


def quick_subspace(prepared: Prepared, size: int) -> Subspace:
    """Collective. The leading subspace of a working sample, or else of the survey's subsample."""
    proxy = prepared.matrix
    if not prepared.job.is_on_sample:
        proxy = proxy.at_subsample(prepared.survey.subsample)
    unsaved = Journal()  # These products are too quick to be worth saving.
    return _iterate(prepared.job, proxy, size, unsaved, key_of=str)


def _first_origin(prepared: Prepared, r: int) -> Origin:
    """The cheapest that may do."""
    job = prepared.job
    if job.plan.is_exact(r):
        return "exact"
    is_large_enough = len(prepared.survey.subsample.indices) >= 2 * job.plan.sketch_size(r)
    return FROM_SUBSAMPLE if is_large_enough and subsample_serves_sketch(job) else "matrix"


@dataclass(frozen=True, eq=False)
class _Sketcher:
    """Makes one attempt at the sketch. Its methods are collective."""

    prepared: Prepared
    attempt: SketchAttempt

    @property
    def job(self) -> Job:
        return self.prepared.job

    @property
    def matrix(self) -> DistributedMatrix:
        return self.prepared.matrix

    @property
    def subsample(self) -> Subsample:
        return self.prepared.survey.subsample

    @property
    def size(self) -> int:
        return self.job.plan.sketch_size(self.attempt.r)

    def run(self) -> Sketches | SketchAttempt:
        """The sketch, or else what to attempt next."""
        matrix = self.matrix
        r = self.attempt.r
        is_subsampled = self.attempt.origin == FROM_SUBSAMPLE
        in_double = SketchAttempt(r, double(matrix.dtype).name, _first_origin(self.prepared, r))
        missed = 0.0
        if self.attempt.origin == "exact":
            sketches = self._exact()
        else:
            subspace = self._subspace()
            noise = epsilon(matrix.dtype)
            if needs_double(matrix, subspace.spectrum, noise, r, self.size):
                return in_double  # Known from the subspace alone, before a pass is wasted.
            if self.job.plan.is_gaussian:
                sketches = self._gaussian(subspace)
            else:
                sketches, leftover = self._projected(subspace)
                if is_subsampled:
                    missed = range_finder.missed_energy(matrix.layout, self.subsample, leftover)
        sketch = sketches.columns
        if needs_double(matrix, sketch.spectrum, sketch.floor, r, self.size):
            return in_double
        # What the subsample missed matters if it outweighs the r-th singular direction.
        weakest = sketch.spectrum[r - 1] if r <= len(sketch.spectrum) else 0.0
        if missed**0.5 > max(weakest, sketch.floor):
            return replace(self.attempt, origin="matrix")
        return sketches

    def _subspace(self) -> Subspace:
        job = self.job
        size = self.size + (_OVERSAMPLING if job.plan.is_gaussian else 0)
        key = self.attempt.subspace()
        if job.journal.has_finished(key):
            return Subspace(**job.journal.recall(key))
        if self.attempt.origin == FROM_SUBSAMPLE:
            found = quick_subspace(self.prepared, size)
        else:
            found = _iterate(job, self.matrix, size, job.journal, self.attempt.power)
        return Subspace(**job.journal.remember(key, lambda: vars(found)))

    def _exact(self) -> Sketches:
        """A itself if it is wide. If tall, the R of A = QR, which has the same geometry."""
        layout = self.matrix.layout
        identity = np.eye(min(layout.shape), dtype=self.matrix.dtype)
        if layout.rows.length > layout.columns.length:
            spanning = SpanningColumns.of_product(self.matrix, identity[layout.columns.own])
        else:
            spanning = SpanningColumns.of_basis(self.matrix, identity)
        projection = self._project(spanning, explicit=False)
        projection.leftover[:] = 0
        no_leftover = np.zeros(layout.long.own_length)
        return projected_sketches(self.matrix, projection, no_leftover, self._with_rows)

    def _projected(self, subspace: Subspace) -> tuple[Sketches, np.ndarray]:
        """The sketch, and the energy that it leaves of each index of the long side."""
        matrix = self.matrix
        r = self.attempt.r
        basis = self._with_candidates(subspace.basis)  # Of the short side.
        if matrix.layout.is_tall:
            spanning = SpanningColumns.of_product(matrix, basis)
        else:
            spanning = SpanningColumns.of_basis(matrix, basis)

        def sketch_with(explicit: bool) -> tuple[Sketches, np.ndarray]:
            projection = self._project(spanning, explicit)
            leftover = long_side_leftover(matrix, projection)
            return projected_sketches(matrix, projection, leftover, self._with_rows), leftover

        if subtraction_is_safe(subspace.error_beyond(r) ** 2, matrix.dtype):
            sketches, leftover = sketch_with(explicit=False)
            if subtraction_is_safe(sketches.svd_errors().estimate(r) ** 2, matrix.dtype):
                return sketches, leftover
            del sketches
        return sketch_with(explicit=True)

    def _with_candidates(self, basis: np.ndarray) -> np.ndarray:
        """The basis, with further directions if fewer than half the columns are candidates."""
        job = self.job
        layout = job.layout
        r = self.attempt.r
        if not (count := job.plan.candidate_directions(r)):
            return basis
        own = job.per_column.candidates & self.prepared.kept_in_block()
        candidates = np.union1d(job.team.concatenate(layout.blocks.index[own]), job.per_column.keep)
        pool = job.per_column.pool
        stood_for = len(candidates) if pool is None else np.sum(1 / pool.chances[candidates])
        are_few = 2 * stood_for < job.input_shape[COLUMNS]
        if not job.plan.fix_size(f"candidates r={r}", int(are_few)):  # A resumed run decides alike.
            return basis

        def extend() -> Arrays:
            seed = job.options.seed
            extended = range_finder.with_candidates(self.matrix, basis, candidates, count, seed)
            return {"basis": extended}

        return job.journal.remember(self.attempt.candidates(), extend)["basis"]

    def _project(self, spanning: SpanningColumns, explicit: bool) -> Projection:
        matrix = self.matrix
        is_tall = matrix.layout.is_tall
        request = ProjectionRequest(explicit, with_row_energies=is_tall or self._with_rows)
        key = self.attempt.projection(explicit)
        all_rows = slice(0, matrix.layout.rows.length)
        return saved_projections(self.job, key, matrix, [spanning], request, [all_rows])[0]

    def _gaussian(self, subspace: Subspace) -> Sketches:
        job = self.job
        matrix = self.matrix

        def product_along(axis: int) -> np.ndarray:
            def multiply() -> Arrays:
                return {"points": gaussian_product(matrix, axis, self.size, job.options.seed)}

            key = self.attempt.gaussian(axis)
            sides = {"points": job.layout.sides[1 - axis]}
            return _remember_product(job.journal, key, matrix, multiply, sides)["points"]

        of_columns = product_along(ROWS)
        of_rows = product_along(COLUMNS) if self._with_rows else None
        return gaussian_sketches(matrix, of_columns, of_rows, subspace)

    @property
    def _with_rows(self) -> bool:
        """CUR's rows are chosen among all rows, so a sketch of a sample's is of no use."""
        return self.job.options.sketches_rows and not self.job.is_on_sample


def _iterate(
    job: Job, matrix: DistributedMatrix, size: int, journal: Journal, key_of: Callable[[int], str]
) -> Subspace:
    """Subspace iteration. The `journal` saves each product under the key of its number."""
    layout = matrix.layout
    axes = range_finder.power_axes(layout, job.plan.preset.powers)

    def multiply(thin: np.ndarray, number: int) -> Arrays:
        is_last = number == len(axes) - 1
        basis, triangle = range_finder.power_step(matrix, thin, axes[number], is_last)
        return {"basis": basis, "triangle": triangle}

    found = {"basis": range_finder.random_start(matrix, min(size, *layout.shape), job.options.seed)}
    for number, axis in enumerate(axes):
        product = partial(multiply, found["basis"], number)
        sides = {"basis": layout.sides[axis]}
        found = _remember_product(journal, key_of(number), matrix, product, sides)
    return range_finder.subspace_from(matrix, found["basis"], found["triangle"])


def _remember_product(
    journal: Journal,
    key: str,
    matrix: DistributedMatrix,
    compute: Callable[[], Arrays],
    sides: dict[str, Side],
) -> Arrays:
    """Also saves the columns' energies, which a resumed run would need another pass to measure."""
    found = journal.remember(
        key,
        lambda: compute() | {"energies": matrix.column_energies},
        sides | {"energies": matrix.layout.columns},
    )
    matrix.column_energies = found.get("energies", matrix.column_energies)
    return found
