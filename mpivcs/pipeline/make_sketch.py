"""Makes the sketch, in as low a precision and as few passes as the data allow.

Each shortcut is tried and then checked. One that did not hold leads to another attempt:

    AᴴA loses singular values that matter               ->  project A itself
    single precision loses singular values that matter  ->  again in double
    the sample missed columns that matter               ->  iterate on the whole matrix
    leftovers are too small to find by subtraction      ->  project again, with explicit residuals

A resumed run goes on with the last attempt that was begun, and never doubts a sketch that the
earlier run went on to use. So these checks can change without stranding a checkpoint.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from mpivcs.algorithms import direct
from mpivcs.algorithms.sketch import range_finder
from mpivcs.algorithms.sketch.projection import Projection, ProjectionRequest
from mpivcs.algorithms.sketch.range_finder import Sketches, Subspace
from mpivcs.linalg import double, epsilon, subtraction_is_safe
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.matrix.layout import COLUMNS, ROWS, Side
from mpivcs.matrix.passes import Arrays
from mpivcs.matrix.survey import Subsample
from mpivcs.parallel.team import refusal
from mpivcs.pipeline.checkpoint.journal import Journal
from mpivcs.pipeline.checkpoint.steps import Attempt, Origin
from mpivcs.pipeline.setup import Job
from mpivcs.pipeline.unseen_error import Evidence, gather_evidence

SMALLEST_DIRECT = 1 << 22  # With fewer values, passes take no noticeable time.


@dataclass(eq=False)
class SketchAttempts:
    """Its methods are collective."""

    job: Job
    matrix: DistributedMatrix  # In the precision of the latest attempt.
    sample: Subsample
    sampled_values: np.ndarray

    def sketch_for(self, r: int) -> Sketches:
        """A sketch from which r columns can be chosen. It usually takes one pass."""
        job = self.job
        with job.monitor.step("sketch", job.team):
            outcome: Sketches | Attempt = self._first_attempt(r)
            while isinstance(outcome, Attempt):
                self.matrix = self.matrix.in_precision(np.dtype(outcome.precision))
                job.reserve(r, self.matrix.dtype)
                outcome = self._try(outcome)
            if not outcome.columns.numerical_rank:
                what = (
                    "constant, so nothing is left after centring" if job.options.center else "zero"
                )
                raise refusal(
                    f"Every column of the matrix is {what}. Check the variable, and any weights."
                )
        return outcome

    def evidence_for(self, reduction: Sketches, r: int) -> list[Evidence]:
        return gather_evidence(self.job, reduction, self.sample, self.sampled_values, r)

    def _size(self, r: int) -> int:
        return self.job.plan.sketch_size(r, self.job.layout.short.length)

    def _cheapest_origin(self, r: int) -> Origin:
        if self.job.plan.is_exact(r, self.job.layout.short.length):
            return "exact"
        suffices = self.sample.serves_sketch and len(self.sample.indices) >= 2 * self._size(r)
        return "sample" if suffices else "matrix"

    def _first_attempt(self, r: int) -> Attempt:
        """The last that an earlier run began, or else the cheapest."""
        precisions = self.matrix.data_dtype, double(self.matrix.data_dtype)
        possible = [Attempt(r, p.name, origin) for p in precisions for origin in get_args(Origin)]
        begun = [attempt for attempt in possible if self.job.journal.has_begun(attempt.key)]
        if begun:
            return begun[-1]
        origin = "gram" if self._may_go_directly(r) else self._cheapest_origin(r)
        return Attempt(r, self.matrix.dtype.name, origin)

    def _may_go_directly(self, r: int) -> bool:
        job, matrix = self.job, self.matrix
        (m, n), size = job.layout.shape, self._size(r)
        return matrix.gram is not None or (
            job.plan.preset.adapts_sketch
            and m * n >= SMALLEST_DIRECT
            and direct.is_quicker((m, n), size, r)
            and not (job.with_rows or job.team.any(job.source.is_sparse))
            and job.options.candidates is None
            and len(self.sample.indices) >= 2 * (r + 1)
            and matrix.stripe_axis == ROWS
            and job.has_room_for(direct.memory_for(n, matrix.dtype), r, matrix.dtype)
            and direct.is_safe(self.sampled_subspace(r + 10, powers=0).spectrum, r, matrix.dtype)
        )

    def sampled_subspace(self, size: int, powers: int) -> Subspace:
        """A quick look at the spectrum, which takes no pass."""
        proxy = self.matrix.sampled(self.sample, self.sampled_values)
        basis = range_finder.random_start(
            proxy, min(size, *proxy.layout.shape), self.job.options.seed
        )
        for axis in range_finder.power_axes(proxy.layout, powers) or [ROWS]:
            basis, triangle = range_finder.power_step(proxy, basis, axis, is_last=False)
        return range_finder.subspace_from(proxy, basis, triangle)

    def _try(self, attempt: Attempt) -> Sketches | Attempt:
        """The sketch, or else what to attempt next."""
        matrix, r, size = self.matrix, attempt.r, self._size(attempt.r)
        in_doubt = not self.job.journal.has_moved_past(attempt.key)
        is_sampled = in_doubt and attempt.origin == "sample"
        in_double = Attempt(r, double(matrix.dtype).name, self._cheapest_origin(r))
        leftover = None
        if attempt.origin == "gram":
            return self._direct_sketch(attempt, in_doubt)
        if attempt.origin == "exact":
            reduction = self._exact_sketch(attempt)
        else:
            subspace, floor = self._find_subspace(attempt), epsilon(matrix.dtype)
            if is_sampled and range_finder.needs_double(matrix, subspace.spectrum, floor, r, size):
                return in_double  # Known from the sample alone, before a pass is wasted.
            if self.job.plan.is_gaussian:
                reduction = self._gaussian_sketch(attempt, subspace)
            else:
                reduction, leftover = self._projected_sketch(attempt, subspace, in_doubt)
        sketch = reduction.columns
        if in_doubt and range_finder.needs_double(matrix, sketch.spectrum, sketch.floor, r, size):
            return in_double
        if is_sampled and leftover is not None:
            sufficed = range_finder.sample_sufficed(reduction, leftover, self.sample, r)
            return reduction if sufficed else replace(attempt, origin="matrix")
        return reduction

    def _find_subspace(self, attempt: Attempt) -> Subspace:
        journal, key = self.job.journal, attempt.subspace()
        if journal.has_finished(key):
            return Subspace(**journal.remember(key, dict))
        if attempt.origin == "sample":  # It is in memory, so its products are not worth saving.
            proxy = self.matrix.sampled(self.sample, self.sampled_values)
            basis, triangle = self._iterate(attempt, proxy, Journal())
        else:
            proxy = self.matrix
            basis, triangle = self._iterate(attempt, proxy, journal)
        return Subspace(
            **journal.remember(
                key, lambda: vars(range_finder.subspace_from(proxy, basis, triangle))
            )
        )

    def _iterate(
        self, attempt: Attempt, proxy: DistributedMatrix, journal: Journal
    ) -> tuple[np.ndarray, np.ndarray]:
        plan, layout = self.job.plan, proxy.layout
        # A Gaussian sketch uses the subspace only to estimate the SVD's error, which needs room.
        size = min(self._size(attempt.r) + 10 * plan.is_gaussian, *layout.shape)
        found = {"basis": range_finder.random_start(proxy, size, plan.options.seed)}
        axes = range_finder.power_axes(layout, plan.preset.powers)
        for number, axis in enumerate(axes):

            def multiply(thin: np.ndarray = found["basis"], number: int = number) -> Arrays:
                is_last = number == len(axes) - 1
                basis, triangle = range_finder.power_step(proxy, thin, axes[number], is_last)
                return {"basis": basis, "triangle": triangle}

            found = _remember_pass(
                journal, attempt.power(number), proxy, multiply, {"basis": layout.sides[axis]}
            )
        return found["basis"], found["triangle"]

    def _direct_sketch(self, attempt: Attempt, in_doubt: bool) -> Sketches | Attempt:
        job, matrix, r = self.job, self.matrix, attempt.r
        if matrix.gram is None:
            if matrix.stripe_axis != ROWS and not job.journal.has_finished(attempt.gram()):
                return replace(
                    attempt, origin=self._cheapest_origin(r)
                )  # Resumed with less memory.
            task = direct.GramPass(job.layout, matrix.dtype)
            found = job.journal.remember(attempt.gram(), lambda: matrix.run(task), task.sides)
            matrix.gram = found["gram"]
            matrix.column_energies = matrix.gram.diagonal().real.copy()
        size = (
            3 * self._size(r) // 2 if job.options.sketch_size is None else self._size(r)
        )  # It takes no pass.
        points, leftover = direct.sketch_from(
            job.team, matrix.gram, size, matrix.dtype, job.options.seed
        )
        sketch = range_finder.column_sketch(matrix, points, leftover)
        if in_doubt and not direct.is_safe(
            sketch.spectrum / (sketch.energy**0.5 or 1), r, matrix.dtype
        ):
            matrix.gram = None
            return replace(attempt, origin=self._cheapest_origin(r))
        return Sketches(matrix, sketch)

    def _basis_for(self, attempt: Attempt, subspace: Subspace) -> np.ndarray:
        """The subspace's, and what restricted candidates need beside it if there is room."""
        job, matrix, r = self.job, self.matrix, attempt.r
        layout, count = job.layout, job.plan.candidate_directions(r, job.layout.short.length)
        if not count:
            return subspace.basis
        own = job.per_column.candidates & layout.to_block(matrix.gaps.kept[COLUMNS])
        candidates = np.union1d(job.team.concatenate(layout.blocks.index[own]), job.per_column.keep)
        extra = (
            count * matrix.dtype.itemsize * (2 * layout.long.own_length + 8 * layout.short.length)
        )
        helps = 2 * len(candidates) < layout.columns.length and job.has_room_for(
            extra, r, matrix.dtype
        )
        if not job.plan.settled(f"candidates r={r}", helps):
            return subspace.basis

        def extend() -> Arrays:
            seed = job.options.seed
            return {
                "basis": range_finder.with_candidates(
                    matrix, subspace.basis, candidates, count, seed
                )
            }

        return job.journal.remember(attempt.candidates(), extend)["basis"]

    def _exact_sketch(self, attempt: Attempt) -> Sketches:
        """A itself if it is wide. If tall, the R of A = QR, which has the same geometry."""
        layout = self.job.layout
        projection = self._project(
            attempt, np.eye(layout.short.length, dtype=self.matrix.dtype), False
        )
        projection.leftover[:] = 0
        nothing = np.zeros(layout.long.own_length)
        return range_finder.reduce_projection(self.matrix, projection, nothing, self.job.with_rows)

    def _projected_sketch(
        self, attempt: Attempt, subspace: Subspace, in_doubt: bool
    ) -> tuple[Sketches, np.ndarray]:
        """The sketch, and the energy that it leaves of each index of the long side."""
        matrix, journal, r = self.matrix, self.job.journal, attempt.r
        begun = [way for way in (False, True) if journal.has_begun(attempt.projection(way))]
        explicit = (
            begun[-1]
            if begun
            else not subtraction_is_safe(subspace.error_beyond(r) ** 2, matrix.dtype)
        )
        basis = self._basis_for(attempt, subspace)
        while True:  # At most twice.
            projection = self._project(attempt, basis, explicit)
            leftover = range_finder.long_side_leftover(matrix, projection)
            reduction = range_finder.reduce_projection(
                matrix, projection, leftover, self.job.with_rows
            )
            unexplained = reduction.svd_error_range(r)[1] ** 2
            if explicit or not in_doubt or subtraction_is_safe(unexplained, matrix.dtype):
                return reduction, leftover
            del projection, reduction
            explicit = True

    def _project(self, attempt: Attempt, basis: np.ndarray, explicit: bool) -> Projection:
        request = ProjectionRequest(
            explicit, with_row_energies=self.job.layout.is_tall or self.job.with_rows
        )
        spanner = range_finder.spanner_for(self.matrix, basis)
        return self.job.project(attempt.projection(explicit), self.matrix, spanner, request)

    def _gaussian_sketch(self, attempt: Attempt, subspace: Subspace) -> Sketches:
        job, matrix, size = self.job, self.matrix, self._size(attempt.r)

        def sketch_along(axis: int) -> np.ndarray:
            def multiply() -> Arrays:
                return {
                    "points": range_finder.gaussian_product(matrix, axis, size, job.options.seed)
                }

            sides = {"points": job.layout.sides[1 - axis]}
            return _remember_pass(job.journal, attempt.gaussian(axis), matrix, multiply, sides)[
                "points"
            ]

        of_columns = sketch_along(ROWS)
        of_rows = sketch_along(COLUMNS) if job.with_rows else None
        return range_finder.reduce_gaussian(matrix, of_columns, of_rows, subspace)


def _remember_pass(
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
