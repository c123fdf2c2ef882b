"""A run from start to end."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from mpivcs.io.checkpoint import CheckpointFolder
from mpivcs.io.locking import sole_use_of
from mpivcs.matrix.source import Source
from mpivcs.parallel.monitor import Monitor
from mpivcs.parallel.team import Team
from mpivcs.pipeline.checkpoint.identity import identity_of
from mpivcs.pipeline.checkpoint.journal import SavingJournal
from mpivcs.pipeline.checkpoint.migration import saved_plan
from mpivcs.pipeline.choose_r import fewest_columns, sketch_for_budget
from mpivcs.pipeline.final_fit import judge
from mpivcs.pipeline.make_result import make_record
from mpivcs.pipeline.make_sketch import SketchAttempts
from mpivcs.pipeline.options import Options
from mpivcs.pipeline.prepare import survey_matrix
from mpivcs.pipeline.presets import Plan
from mpivcs.pipeline.proposal import propose
from mpivcs.pipeline.setup import Job, set_up
from mpivcs.results.selection import Selection
from mpivcs.runtime.signals import catch_stop_signals


def run(
    team: Team, source: Source, options: Options, with_rows: bool, monitor: Monitor
) -> Selection:
    """Collective. If the matrix is tall, each rank's result holds only its own rows of C."""
    with _started(team, source, options, with_rows, monitor) as job:
        attempts = SketchAttempts(*survey_matrix(job))
        job = attempts.job
        if options.max_error is not None:
            matrix, verdict = fewest_columns(job, attempts)
        else:
            r = options.exact_r
            reduction, r = (attempts.sketch_for(r), r) if r else sketch_for_budget(job, attempts)
            matrix, proposal = reduction.matrix, propose(job, reduction, r)
            evidence = attempts.evidence_for(reduction, r)
            del reduction, attempts  # The last pass needs their memory.
            verdict = judge(job, matrix, proposal, evidence)
        return make_record(job, matrix, verdict)


@contextmanager
def _started(
    team: Team, source: Source, options: Options, with_rows: bool, monitor: Monitor
) -> Iterator[Job]:
    """The job, with its input open and, if it has a checkpoint, the plan and steps saved there."""
    if source.description.variables:  # Or else their zeros, which go with their units, would count.
        options = replace(options, center=True)
    with ExitStack() as stack:
        folder = None
        if options.checkpoint is not None:
            stack.enter_context(sole_use_of(team, options.checkpoint))
            folder = CheckpointFolder(team, options.checkpoint)
        plan = Plan(options, _plan_to_resume(folder, options))
        job = set_up(team, source, plan, with_rows, monitor)
        mode = stack.enter_context(source.reading(team, options.io))
        if source.description.paths:
            monitor.note(f"reads are {mode}")
        if folder is None:
            yield job
            return
        with catch_stop_signals() as stop:
            journal = SavingJournal(team, folder, identity_of(job), plan, stop)
            if folder.steps:
                monitor.note(f"resuming from the checkpoint in {options.checkpoint}")
            yield replace(job, journal=journal)


def _plan_to_resume(folder: CheckpointFolder | None, options: Options) -> dict[str, Any] | None:
    """None also if another preset made the checkpoint, which the journal will then refuse."""
    if (
        folder
        and folder.steps
        and folder.steps[-1].manifest["identity"]["preset"] == options.preset
    ):
        return saved_plan(folder.steps)
    return None
