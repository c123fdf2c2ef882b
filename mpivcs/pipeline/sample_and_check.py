"""Samples the rows, and after the last pass checks that the sample has not misled.

The sample is only a smaller matrix, so the sketch and the choice need not know that it is one. A
matrix that is too small to be worth sampling is its own sample.
"""

from dataclasses import replace

import numpy as np

from mpivcs.algorithms.row_sampling import RowSample, RowScores, has_misled, with_missed_rows
from mpivcs.algorithms.sketch.sketches import Sketches
from mpivcs.errors import InputError, without_warnings
from mpivcs.linalg import energies
from mpivcs.matrix.budget import TooLittleMemory
from mpivcs.matrix.layout import COLUMNS
from mpivcs.parallel.search import fetch
from mpivcs.parallel.team import raised_on_all
from mpivcs.pipeline.checkpoint import steps
from mpivcs.pipeline.choose_columns import Choice
from mpivcs.pipeline.column_pool import ColumnPool
from mpivcs.pipeline.final_fit import PoolFit
from mpivcs.pipeline.job import Job
from mpivcs.pipeline.last_pass import CheckingPass, project_and_check, project_exactly
from mpivcs.pipeline.make_sketch import make_sketch
from mpivcs.pipeline.memory import first_precision
from mpivcs.pipeline.prepare import Prepared, prepare, prepare_like, survey
from mpivcs.pipeline.setup import first_r
from mpivcs.runtime.resources import format_size

# When a search for r outgrows its sample, a larger one is drawn only if it is this much larger.
_WORTH_DRAWING_AGAIN = 1.5
# After so many samples that misled, all rows are taken. That takes two passes and cannot fail.
_MOST_FAILURES = 2


class SampleMisled(Exception):
    """The columns must be chosen again. The `SampledInput` has a better sample by now."""


class SampledInput:
    """The input, and the rows of it on which columns are chosen. Its methods are collective."""

    def __init__(self, job: Job) -> None:
        self._input = job
        self._whole: Prepared | None = None  # Once a pass has surveyed all rows.
        self._sample: RowSample | None = None  # None before the first, and for all rows.
        self._current: Prepared | None = None  # The sample's matrix, or the whole.
        self._takes_all_rows = job.is_sparse  # Its rows differ too much for a sample.
        self._samples_taken = 0
        self._failures = 0
        self._is_unchecked = False  # Whether a sample is in use that no pass has followed yet.
        self._load_if_it_fits()

    @property
    def job(self) -> Job:
        """That of the rows on which columns are chosen."""
        return self._current.job if self._current else self._input

    def matrix_for(self, r: int) -> Prepared:
        """Enough rows to choose r columns on."""
        job = self._input
        m = job.input_shape[0]
        size = m if self._takes_all_rows else job.plan.sample_size(r, job.mean_count)
        if size == m:
            self._takes_all_rows = True
            self._sample = None
            self._is_unchecked = False
            self._whole = self._current = self._whole or prepare(job, survey(job))
            return self._whole
        if self._sample is None or size > _WORTH_DRAWING_AGAIN * len(self._sample.drawn):
            drawn = RowSample.draw(m, size, job.options.seed)
            self._sample = drawn.with_heavy(self._sample.heavy) if self._sample else drawn
            self._current = None
        if self._current is None:
            self._current = self._take(self._sample, r)
        return self._current

    def sketch_for(self, r: int) -> Sketches:
        """A sketch from which r columns can be chosen."""
        prepared = self.matrix_for(r)
        sketches = make_sketch(prepared, r)
        self._current = replace(prepared, matrix=sketches.matrix)  # In the precision it needs.
        if self._takes_all_rows:
            self._whole = self._current
        return sketches

    def pool_for(self, sketches: Sketches, choices: list[Choice]) -> ColumnPool:
        return ColumnPool.of(self.job, sketches, choices, self._sample)

    def fit(self, pool: ColumnPool) -> PoolFit:
        """The last pass.

        Raises:
            SampleMisled: If that pass shows that other rows would have led to better columns.
        """
        assert self._current is not None
        if self._sample is None:
            whole = self._current
            with whole.job.monitor.step("fit", whole.job.team):
                return PoolFit.of(whole, pool, project_exactly(whole.job, whole.matrix, pool), None)

        sampled = self._current
        sampled.job.reader.unload()
        is_first_pass = self._is_unchecked
        self._is_unchecked = False
        job = replace(self._input, journal=sampled.job.journal)
        with job.monitor.step("fit", job.team):
            found = project_and_check(job, self._whole, sampled.matrix, pool)
            self._whole = replace(
                found.whole, job=replace(found.whole.job, journal=self._input.journal)
            )
            is_sound = not is_first_pass or self._check(self._sample, sampled.job, pool, found)
            if is_sound:
                matrix = found.whole.matrix.in_precision(pool.dtype)
                whole = Prepared(
                    replace(found.whole.job, journal=job.journal), matrix, found.whole.survey
                )
                projections = project_exactly(job, matrix, pool, found.projections)
                return PoolFit.of(whole, pool, projections, found)
        self._current = None
        self._failures += 1
        self._takes_all_rows |= self._failures == _MOST_FAILURES
        raise SampleMisled

    def may_be_the_samples_fault(self, error: InputError) -> bool:
        """Local. Whether all rows might not be refused so."""
        is_known_to_all = self._input.team.size == 1 or raised_on_all(error)
        return self._is_unchecked and is_known_to_all and not isinstance(error, TooLittleMemory)

    def take_all_rows(self) -> None:
        """Local."""
        self._takes_all_rows = True
        self._is_unchecked = False
        self._current = None

    def _load_if_it_fits(self) -> None:
        job = self._input
        fits = job.reserve(first_r(job.options), first_precision(job.source, job.input_shape))
        if job.reader.resident is not None or job.journal.holds(steps.is_last_pass):
            return
        if fits and not job.is_sparse:
            job.monitor.note(
                f"the data fits in {format_size(job.budget)} per rank and is read once"
            )
            with job.monitor.step("read", job.team):
                job.runner.load()
        else:
            job.monitor.note(f"the data is streamed within {format_size(job.budget)} per rank")

    def _take(self, sample: RowSample, r: int) -> Prepared:
        """Reads, surveys and prepares the sample. Once known, the whole's means and gaps serve."""
        self._samples_taken += 1
        source_job = self._whole.job if self._whole else self._input
        journal = self._input.journal.under(steps.sample(self._samples_taken, sample.rows))
        job = source_job.on_sample(sample, journal)
        job.monitor.note(f"choosing on {len(sample.rows)} of the {sample.row_count} rows")
        room = r if job.options.exact_r else first_r(job.options)
        fits = job.reserve(room, first_precision(job.source, job.input_shape))
        if fits and job.reader.resident is None and not journal.holds(steps.is_choice):
            with job.monitor.step("sample", job.team):
                job.runner.load()
        found = survey(job)
        self._is_unchecked = True
        if self._whole:
            return prepare_like(job, found, self._whole.matrix)
        with without_warnings():  # They would give the sample's counts. The whole's follow later.
            return prepare(job, found)

    def _check(
        self, sample: RowSample, sampled: Job, pool: ColumnPool, found: CheckingPass
    ) -> bool:
        """Whether the choice may stand. If not, it makes the next sample a better one."""
        job = found.whole.job
        if job.team.any(not np.isfinite(energies(found.probed)).all()):
            job.monitor.note("some values are far larger than any in the sample; taking all rows")
            self._takes_all_rows = True
            return False
        scores = self._row_scores(pool, found)
        if has_misled(sample, scores):
            self._sample = with_missed_rows(sample, scores)
            self._takes_all_rows = self._sample is None
            cure = f"adding {len(self._sample.heavy)}" if self._sample else "taking all"
            job.monitor.note(f"the sample has missed rows that matter; {cure} rows")
            return False
        if found.has_lost_columns or not _columns_still_hold(job, sampled, pool, found):
            job.monitor.note("rows outside the sample have other gaps or scales; choosing again")
            return False
        has_too_few = any(len(choice.final.columns) < choice.r for choice in pool.choices)
        if has_too_few and job.options.budget is None and scores.has_residual():
            job.monitor.note("the sample has too few independent columns; taking all rows")
            self._takes_all_rows = True
            return False
        return True

    def _row_scores(self, pool: ColumnPool, found: CheckingPass) -> RowScores:
        job = found.whole.job
        layout = job.layout
        is_chosen = np.isin(pool.columns, pool.choices[0].final.columns)
        is_chosen &= _has_data(found.whole, pool.columns)
        C = found.C if is_chosen.all() else found.C[:, is_chosen]
        is_known = np.ones(layout.rows.own_length, bool)
        if not job.options.center:
            # The pass took gaps as zeros, and beside a large mean those look like events.
            empty_columns = found.whole.matrix.gaps.counts["empty_columns"]
            is_known = found.whole.survey.row_gaps <= empty_columns
        return RowScores.of(layout, C, found.probed, is_known, pool.summary.rounding)


def _columns_still_hold(job: Job, sampled: Job, pool: ColumnPool, found: CheckingPass) -> bool:
    """Whether no late gap has dropped a chosen column, or moved a station to another column."""
    if not np.array_equal(job.per_column.keep, sampled.per_column.keep):
        return False
    blocks = job.layout.blocks
    is_candidate = fetch(
        job.team, job.per_column.candidates.astype(int), blocks.index, pool.columns
    )
    is_allowed = (is_candidate > 0) | np.isin(pool.columns, job.per_column.keep)
    return bool((is_allowed & _has_data(found.whole, pool.columns)).all())


def _has_data(whole: Prepared, columns: np.ndarray) -> np.ndarray:
    side = whole.job.layout.columns
    return fetch(side.team, whole.matrix.gaps.kept[COLUMNS].astype(int), side.index, columns) > 0
