"""A run from start to end."""

from collections.abc import Callable
from dataclasses import replace

from mpivcs.algorithms.sketching import Sketched, SketchPlan, sketch_matrix
from mpivcs.errors import InputError
from mpivcs.matrix.source import Source
from mpivcs.parallel.monitor import Monitor
from mpivcs.parallel.team import Team, on_all_ranks
from mpivcs.pipeline.choice import choose
from mpivcs.pipeline.fewest import fewest_columns
from mpivcs.pipeline.job import Job, plan_job, prepare_matrix
from mpivcs.pipeline.options import Options
from mpivcs.pipeline.record import make_record
from mpivcs.pipeline.resuming import open_journal
from mpivcs.pipeline.verdict import judge
from mpivcs.results.selection import Selection


def run(
    team: Team, source: Source, options: Options, with_rows: bool, monitor: Monitor
) -> Selection:
    """Collective. If the matrix is tall, each rank's result holds only its own rows of C."""
    job = plan_job(team, source, options, with_rows, monitor)
    with source.reading(team, options.io) as mode, open_journal(job) as journal:
        if source.description.paths:
            monitor.note(f"reads are {mode}")
        job = replace(job, journal=journal)
        sketch_for = _sketcher(job)
        if options.r is None:
            matrix, verdict = fewest_columns(job, sketch_for)
        else:
            sketched = sketch_for(options.r)
            matrix, choice = sketched.matrix, choose(job, sketched, options.r)
            del sketched, sketch_for  # The last pass needs their memory.
            verdict = judge(job, matrix, choice)
        return make_record(job, matrix, verdict)


def _sketcher(job: Job) -> Callable[[int], Sketched]:
    """Surveys the data. Returns a function that sketches it well enough to choose r columns."""
    options, effort = job.options, job.options.effort
    matrix, sample = prepare_matrix(job)

    def sketch_for(r: int) -> Sketched:
        nonlocal matrix
        size = options.sketch_size_for(r, job.layout.short.length)
        is_gaussian = effort.is_gaussian and options.sketch_size != 0
        plan = SketchPlan(r, size, is_gaussian, effort.powers, options.seed, job.with_rows)
        with job.monitor.step("sketch", job.team), job.journal.scope(f"room for {r}"):
            job.reserve(r, matrix.dtype)
            sketched = sketch_matrix(matrix, sample, plan, lambda dtype: job.reserve(r, dtype))
            matrix = sketched.matrix
            if not sketched.columns.numerical_rank:
                raise on_all_ranks(InputError(_nothing_to_explain(options)))
        return sketched

    return sketch_for


def _nothing_to_explain(options: Options) -> str:
    what = "constant, so nothing is left after centring" if options.center else "zero"
    return f"Every column of the matrix is {what}. Check the variable, and any weights."
