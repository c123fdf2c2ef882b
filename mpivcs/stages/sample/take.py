"""Takes the matrix on which columns are chosen: a working sample, or else the input itself.

A working sample is only a smaller matrix, so the sketch and the choice need not know that it is
one. All functions here are collective.
"""

from dataclasses import replace

from mpivcs.algorithms.column_sampling import ColumnPool
from mpivcs.algorithms.row_sampling import RowSample
from mpivcs.checkpoint import steps
from mpivcs.errors import InputError, option, warn, without_warnings
from mpivcs.matrix.budget import TooLittleMemory
from mpivcs.matrix.layout import COLUMNS
from mpivcs.matrix.submatrix import SubmatrixReader
from mpivcs.options.plan import LIKELY_MOST
from mpivcs.parallel.team import raised_on_all
from mpivcs.run.job import Job
from mpivcs.run.memory import demand_of, first_precision, load_if_it_fits, reserve
from mpivcs.run.prepare import prepare, prepare_like, settled, survey
from mpivcs.run.values import Attempt, Sample, WorkingSample
from mpivcs.runtime.resources import format_size
from mpivcs.stages.sample.pool import draw_pool, read_pilot

# When a search for r outgrows its sample, a larger one is drawn only if it is this much larger.
_WORTH_DRAWING_AGAIN = 1.5


def first_attempt(job: Job) -> Attempt:
    """Read the input if it fits in memory, and settle the size of the first sample."""
    load_if_it_fits(job)
    # The rows of a sparse matrix, or of a summary, differ too much for a sample.
    takes_whole = job.is_sparse or job.source.summary is not None
    return _sized_for(Attempt(job, takes_whole), job.plan.likely_r)


def after_refusal(attempt: Attempt, error: InputError) -> Attempt:
    """An attempt on the whole matrix, after an error that arose before the last pass.

    "Every column is zero", say, may hold for the sample alone.

    Raises:
        InputError: The error itself, if no sample is to blame or some ranks do not know of it.
    """
    is_known_to_all = attempt.job.team.size == 1 or raised_on_all(error)
    may_be_to_blame = not (attempt.takes_whole or attempt.is_checked)
    if not (may_be_to_blame and is_known_to_all) or isinstance(error, TooLittleMemory):
        raise error
    return replace(attempt, takes_whole=True)


def as_one_problem(attempt: Attempt) -> Attempt:
    """The attempt that follows if the data is not local, so that the run cannot go by sets."""
    job = attempt.job
    journal = job.journal.under(steps.AS_ONE_PROBLEM)
    job = replace(job.with_neighbours(None), journal=journal)
    return replace(first_attempt(job), samples_taken=attempt.samples_taken + 1)


def take_sample(attempt: Attempt) -> Sample:
    """Read, survey and prepare the matrix that the attempt asks for."""
    job = attempt.job
    if attempt.takes_whole:
        whole = attempt.whole or prepare(job, survey(job))
        if not job.plan.is_by_sets:
            return Sample(attempt, whole, whole.job)
        # The sets need a sample. It now gets the whole's means and gaps, and is not doubted again.
        attempt = replace(attempt, whole=whole, is_checked=True)
    return _working_sample(replace(attempt, samples_taken=attempt.samples_taken + 1))


def large_enough_for(sample: Sample, r: int) -> Sample:
    """This sample if it will do for choosing r columns, and else a larger one."""
    attempt = _sized_for(sample.attempt, r)
    if attempt is sample.attempt:
        return sample
    sample.job.reader.unload()
    return take_sample(attempt)


def _sized_for(attempt: Attempt, r: int) -> Attempt:
    """The very same attempt, unless its sample is too small for r columns."""
    if attempt.takes_whole:
        return attempt
    job = attempt.job
    m, n = job.input_shape
    size = job.plan.sample_size(r, job.mean_count, len(job.variable_rows))
    pool_size = job.plan.pool_size(r, size)
    needs_sample = job.plan.is_by_sets  # Its room was made with that for the last pass.
    if not needs_sample and ((size, pool_size) == (m, n) or not _make_room_for_sample(job, r)):
        return replace(attempt, takes_whole=True)
    if earlier := attempt.rows:
        growth = max(size / len(earlier.drawn), pool_size / attempt.pool_size)
        wants_all_rows = size == m > len(earlier.drawn)
        if growth <= _WORTH_DRAWING_AGAIN and not wants_all_rows:
            return attempt
    rows = RowSample.draw(m, size, job.options.seed)
    rows = rows.with_heavy(earlier.heavy) if earlier else rows
    return replace(attempt, rows=rows, pool_size=pool_size, is_checked=False)


def _make_room_for_sample(job: Job, r: int) -> bool:
    """Returns False, with a warning, if the budget only lets the whole matrix be streamed."""
    # If r is open, the sample is sized for the likely r, but the first sketch is smaller.
    r = r if job.options.exact_r or r > LIKELY_MOST else job.plan.first_r
    dtype = first_precision(job.source, job.input_shape)
    reserve(job, r, dtype)
    needed = demand_of(job, r, dtype).enforced.least
    # A resumed run that has chosen its columns need not read the sample again.
    has_room = needed <= job.memory_bytes or job.journal.holds(steps.is_choice)
    # And one that began without a sample goes on without, whatever memory it has now.
    began_with_room = job.plan.fix_size("room for sample", int(has_room))
    if not has_room:
        warn(
            "The memory allows no working sample, so the columns are chosen on the whole matrix, "
            f"which is read more often. {option('memory', format_size(needed))} would be enough."
        )
    return has_room and bool(began_with_room)


def _working_sample(attempt: Attempt) -> WorkingSample:
    """If a pass has surveyed the whole input, its means and gaps serve for the sample too."""
    whole, rows, pool_size = attempt.whole, attempt.rows, attempt.pool_size
    assert rows is not None
    job = whole.job if whole else attempt.job
    blocks = job.layout.blocks
    pool = ColumnPool.of_all(blocks)
    pilot = held = None
    with job.step("sample"):
        if pool_size < blocks.length:
            pilot, held = read_pilot(job, rows.rows, pool_size)
            if whole:
                has_data = whole.kept_in_block()
            else:
                has_data = pilot.has_data(job.team, job.source.missing)
                with without_warnings():  # They would rest on few rows. The whole's follow later.
                    job = settled(job, has_data)
            pool = draw_pool(job, pilot, has_data, pool_size, attempt.residuals)
        reader = SubmatrixReader(job.reader, rows.rows, pool.columns, held)
        del held
        journal = job.journal.under(steps.sample(attempt.samples_taken, rows.rows, pool))
        if not journal.holds(steps.is_choice):
            reader.load_block(job.monitor.advance)
    job.monitor.note(
        f"choosing on {len(rows.rows)} of the {rows.row_count} rows, at {len(pool.columns)} of "
        f"the {blocks.length} columns"
    )

    of_sample = job.on_sample(rows, pool, reader, journal)
    found = survey(of_sample)
    if whole:
        prepared = prepare_like(of_sample, found, whole, pool)
        return WorkingSample(attempt, prepared, job, rows, pool, pilot)
    with without_warnings():
        prepared = prepare(of_sample, found)
        if pilot is None:  # Only the sample's survey has shown the gaps.
            job = settled(job, prepared.matrix.gaps.kept[COLUMNS])
    return WorkingSample(attempt, prepared, job, rows, pool, pilot)
