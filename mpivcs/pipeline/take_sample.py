"""Keeps the matrix on which columns are chosen: a working sample, a better one, or the whole.

The sample is only a smaller matrix, so the sketch and the choice need not know that it is one. A
matrix that is too small to be worth sampling is its own sample.
"""

from dataclasses import replace

import numpy as np

from mpivcs.algorithms.row_sampling import RowSample
from mpivcs.algorithms.sketch.from_products import Sketches
from mpivcs.algorithms.sketch.projection import Projection
from mpivcs.errors import InputError, option, warn
from mpivcs.matrix.budget import TooLittleMemory
from mpivcs.parallel.team import raised_on_all
from mpivcs.pipeline.check_sample import Remedy, check_columns, check_gaps, check_rows, residuals_of
from mpivcs.pipeline.checkpoint import steps
from mpivcs.pipeline.choose_columns import Choice
from mpivcs.pipeline.columns_for_last_pass import MeasuredColumns
from mpivcs.pipeline.final_fit import MeasuredFit
from mpivcs.pipeline.job import Job
from mpivcs.pipeline.last_pass import project_and_check, project_exactly
from mpivcs.pipeline.make_sketch import make_sketch
from mpivcs.pipeline.memory import first_precision
from mpivcs.pipeline.plan import LIKELY_MOST
from mpivcs.pipeline.prepare import Prepared, prepare, survey
from mpivcs.pipeline.setup import first_r
from mpivcs.pipeline.working_sample import WorkingSample, take_working_sample
from mpivcs.runtime.resources import format_size

# When a search for r outgrows its sample, a larger one is drawn only if it is this much larger.
_WORTH_DRAWING_AGAIN = 1.5
# After so many samples that misled, the whole matrix is taken. That cannot fail.
_MOST_FAILURES = 2


class SampleMisled(Exception):
    """The columns must be chosen again. The `SampledInput` has a better sample by now."""


class SampledInput:
    """The input, and the part of it on which columns are chosen. Its methods are collective."""

    def __init__(self, job: Job) -> None:
        self._input = job
        self._whole: Prepared | None = None  # Once a pass has surveyed all rows.
        self._sample: WorkingSample | None = None  # None if there is none, or it must be read anew.
        self._rows: RowSample | None = None  # Those of the last sample, or of the next.
        self._pool_size = 0  # As it was asked for.
        self._residuals: np.ndarray | None = None  # Of a choice that failed, in this rank's block.
        # The rows of a sparse matrix, or of a summary, differ too much for a sample.
        self._takes_whole = job.is_sparse or job.source.summary is not None
        self._samples_taken = 0
        self._failures = 0
        self._is_unchecked = False  # Whether a sample is in use that no pass has followed yet.
        load_if_it_fits(job)

    @property
    def job(self) -> Job:
        """That of the matrix on which columns are chosen."""
        current = self._sample.prepared if self._sample else self._whole
        return current.job if current else self._input

    @property
    def settled_input(self) -> Job:
        """That of the input, with its stations and limits as the choice sees them."""
        return self._sample.input_job if self._sample else self.job

    @property
    def chosen_on(self) -> Prepared:
        """The matrix of the last sketch."""
        return (self._sample.prepared if self._sample else self.whole).only_observed()

    @property
    def whole(self) -> Prepared:
        """All of the input, once the last pass has been made."""
        assert self._whole is not None
        return self._whole

    @property
    def has_all_columns(self) -> bool:
        return self._sample is None or self._sample.pool.is_all

    def in_input(self, choice: Choice) -> Choice:
        """Local. A choice on the last sketch, by the columns of the input."""
        return choice.out_of(self._sample.pool) if self._sample else choice

    def in_sample(self, columns: np.ndarray) -> np.ndarray:
        """Local. Columns of the input that were chosen on the last sketch, as that counts them."""
        return self._sample.pool.positions_of(columns) if self._sample else columns

    def varying_columns(self, sketches: Sketches) -> np.ndarray:
        """A mask of this rank's block: the columns that are not known to be zero or dropped."""
        job = self.settled_input
        blocks = job.layout.blocks
        if self._sample is None or (pilot := self._sample.pilot) is None:
            sketch = sketches.columns
            return np.isin(blocks.index, sketch.index[sketch.squared_norms + sketch.leftover > 0])
        varies = pilot.deviations.any(axis=1) & (job.per_column.usable_weights(job.layout) > 0)
        if self._whole:
            return varies & job.layout.to_block(self._whole.matrix.counted_columns())
        return varies & pilot.has_data(job.team, job.source.missing)

    def survey_and_settle_r(self) -> int:
        """The r that was asked for. With `add`, it changes if gaps make stations share a column."""
        prepared = self.matrix_for(self.job.options.r or 1)
        return prepared.job.options.r or 1

    def matrix_for(self, r: int) -> Prepared:
        """Enough rows and columns to choose r columns on."""
        job = self._input
        m, n = job.input_shape
        if not self._takes_whole:
            size = job.plan.sample_size(r, job.mean_count)
            pool_size = job.plan.pool_size(r, size)
            if (size, pool_size) == (m, n) or not self._has_room_for_sample(r):
                self.take_whole_matrix()
            elif self._rows is None or self._is_outgrown(size, pool_size):
                drawn = RowSample.draw(m, size, job.options.seed)
                self._rows = drawn.with_heavy(self._rows.heavy) if self._rows else drawn
                self._pool_size = pool_size
                self._sample = None
        if self._takes_whole:
            self._whole = self._whole or prepare(job, survey(job))
            return self._whole
        if self._sample is None:
            assert self._rows is not None
            self._samples_taken += 1
            self._is_unchecked = True
            self._sample = take_working_sample(
                job, self._samples_taken, self._rows, self._pool_size, self._whole, self._residuals
            )
        return self._sample.prepared

    def sketch_for(self, r: int) -> Sketches:
        """A sketch from which r columns can be chosen."""
        prepared = self.matrix_for(r)
        sketched = prepared.only_observed()
        sketches = make_sketch(sketched, r)
        # The fit needs the same precision as the sketch, whose matrix may also know its energies.
        matrix = sketches.matrix if sketched is prepared else prepared.matrix
        prepared = replace(prepared, matrix=matrix.in_precision(sketches.matrix.dtype))
        if self._sample:
            self._sample = replace(self._sample, prepared=prepared)
        else:
            self._whole = prepared
        return sketches

    def columns_to_measure(self, sketches: Sketches, choices: list[Choice]) -> MeasuredColumns:
        """The choices must be `in_input`."""
        rows = self._sample.rows if self._sample and not self._sample.rows.is_all else None
        return MeasuredColumns.of(self.job, sketches, choices, rows)

    def fit(self, measured: MeasuredColumns) -> MeasuredFit:
        """The last pass.

        Raises:
            SampleMisled: If that pass shows that another sample would have led to better columns.
        """
        with self._input.monitor.step("fit", self._input.team):
            if self._sample:
                return self._fit_after_sample(self._sample, measured)
            whole = self.whole
            projections = project_exactly(whole.job, whole.matrix, measured)
            return MeasuredFit.of(whole, measured, projections, None)

    def may_be_the_samples_fault(self, error: InputError) -> bool:
        """Local. Whether this error might not arise on the whole, and every rank can try that."""
        is_known_to_all = self._input.team.size == 1 or raised_on_all(error)
        return self._is_unchecked and is_known_to_all and not isinstance(error, TooLittleMemory)

    def take_whole_matrix(self) -> None:
        """Local. Gives up sampling: the next sketch is of all rows and columns."""
        self._takes_whole = True
        self._is_unchecked = False
        self._sample = None

    def _is_outgrown(self, size: int, pool_size: int) -> bool:
        assert self._rows is not None
        growth = max(size / len(self._rows.drawn), pool_size / self._pool_size)
        return growth > _WORTH_DRAWING_AGAIN or size == self._rows.row_count > len(self._rows.drawn)

    def _has_room_for_sample(self, r: int) -> bool:
        """A budget that only lets the whole matrix be streamed is accepted, with a warning."""
        job = self._input
        r = r if job.options.exact_r or r > LIKELY_MOST else first_r(job.options)
        dtype = first_precision(job.source, job.input_shape)
        job.reserve(r, dtype)
        needed = job.least_with_sample(r, dtype)
        # A resumed run that has chosen its columns need not read the sample again.
        has_room = needed <= job.memory_bytes or job.journal.holds(steps.is_choice)
        began_with_room = job.plan.fix_size("room for sample", int(has_room))
        if has_room:
            return bool(began_with_room)
        warn(
            "The memory allows no working sample, so the columns are chosen on the whole matrix, "
            f"which is read more often. {option('memory', format_size(needed))} would be enough."
        )
        return False

    def _fit_after_sample(self, sample: WorkingSample, measured: MeasuredColumns) -> MeasuredFit:
        sample.prepared.job.reader.unload()
        # Every pass checks the gaps. The rest needs checking only in the first pass of a search for
        # r, and never for given networks, which were not chosen on the sample.
        needs_check = self._is_unchecked and not self._input.options.networks
        self._is_unchecked = False
        # The pass is saved among the sample's steps, since another sample needs another pass.
        job = replace(self._input, journal=sample.prepared.job.journal)
        found = project_and_check(job, self._whole, sample, measured)
        self._whole = found.whole.with_journal(self._input.journal)
        remedy, may_improve = check_rows(sample, measured, found) if needs_check else (None, False)
        if remedy := remedy or check_gaps(sample, measured, found):
            raise self._misled(remedy, measured, found.projections)

        matrix = found.whole.matrix.in_precision(measured.dtype)
        whole = replace(found.whole.with_journal(job.journal), matrix=matrix)
        projections = project_exactly(job, matrix, measured, found.projections)
        if may_improve and (remedy := check_columns(sample, whole.job, measured, projections)):
            raise self._misled(remedy, measured, projections)
        return MeasuredFit.of(whole, measured, projections, found)

    def _misled(
        self, remedy: Remedy, measured: MeasuredColumns, projections: list[Projection] | None
    ) -> SampleMisled:
        """Prepares the next attempt, whose pool favours the columns that were explained least."""
        self._failures += 1
        self._rows = remedy.rows
        self._sample = None
        if remedy.rows is None or self._failures == _MOST_FAILURES:
            self.take_whole_matrix()
        elif projections:
            self._residuals = residuals_of(self._input, measured, projections)
        matrix = "the whole matrix" if self._takes_whole else "a better sample"
        self._input.monitor.note(f"{remedy.reason}; choosing again on {matrix}")
        return SampleMisled()


def load_if_it_fits(job: Job) -> None:
    """Collective. Makes room for the first sketch, and reads the input if that fits beside it."""
    fits = job.reserve(first_r(job.options), first_precision(job.source, job.input_shape))
    if job.reader.is_resident or job.journal.holds(steps.is_last_pass):
        return
    if fits and not job.is_sparse:
        job.monitor.note(
            f"the data fits in {format_size(job.memory_bytes)} per rank and is read once"
        )
        with job.monitor.step("read", job.team):
            job.runner.load()
    else:
        job.monitor.note(f"the data is streamed within {format_size(job.memory_bytes)} per rank")
