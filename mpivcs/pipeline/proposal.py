"""What a sketch proposes: columns and, for CUR, rows."""

from dataclasses import replace

import numpy as np

from mpivcs.algorithms.cur import row_target
from mpivcs.algorithms.exchange import Target
from mpivcs.algorithms.merge import IndependentColumns
from mpivcs.algorithms.range_finder import Reduction
from mpivcs.algorithms.refine import estimate_error
from mpivcs.algorithms.sketch import Sketch
from mpivcs.pipeline.chooser import Chooser, Proposal
from mpivcs.pipeline.job import Job
from mpivcs.pipeline.limited import LimitedChooser
from mpivcs.pipeline.per_column import PerColumn
from mpivcs.runtime.threads import small_algebra


def propose(
    job: Job,
    reduction: Reduction,
    r: int,
    start: np.ndarray | None = None,
    is_refined: bool = False,
) -> Proposal:
    """Partition, merge and refine on the sketch. Collective; the same columns on every rank.

    `start` competes with the merged columns as refinement's start, unless it `is_refined` already.
    """
    sketch, scale = reduction.columns, reduction.matrix.scale
    target = Target.all_of(sketch)
    chooser = _chooser_of_columns(job, sketch, scale, r)
    if job.options.predicts:
        rows = job.layout.rows.team.sum(int(np.count_nonzero(reduction.matrix.heights())))
        proposal = chooser.choose_to_predict(r, target, rows)
    elif start is not None and is_refined:
        error = chooser.estimate(start, target)
        proposal = replace(chooser.merged(r, target), refined=start, refined_error=error)
    else:
        proposal = chooser.choose(r, target, start)
    proposal = replace(proposal, svd_error_range=reduction.svd_error_range(len(proposal.refined)))
    if reduction.rows is None:
        return proposal
    share = job.layout.row_share
    count = share.own_length
    free = PerColumn((None, None), np.empty(0, int), np.ones(count, bool), None, np.zeros(count))
    chooser = Chooser(job, reduction.rows, share, free, scale, r, of_rows=True)
    count = len(proposal.refined) + len(proposal.redundant)
    return replace(
        proposal, rows=chooser.choose(count, row_target(reduction, proposal.refined)).refined
    )


def bare_proposal(reduction: Reduction, columns: np.ndarray) -> Proposal:
    """Collective. Just these columns, to be measured."""
    sketch, r = reduction.columns, len(columns)
    with small_algebra(sketch.size):
        error = (estimate_error(sketch, Target.all_of(sketch), columns) / sketch.energy) ** 0.5
    return Proposal(
        r, None, columns, columns, columns[:0], error, error, reduction.svd_error_range(r)
    )


def quick_choice(
    job: Job, reduction: Reduction, r: int, similar: np.ndarray | None
) -> tuple[np.ndarray, float]:
    """Collective. Refined columns and their error on the sketch, without a partition.

    They grow out of the `similar` choice of another size, if there is one. Nothing is saved.
    """
    sketch, keep = reduction.columns, job.per_column.keep
    chooser = Chooser(job, sketch, job.layout.blocks, job.per_column, 1.0, r, of_rows=False)
    with job.monitor.step("refine", job.team), small_algebra(sketch.size):
        fixed = len(IndependentColumns.starting_with(sketch, keep).columns)
        first = keep if similar is None else similar[: r - (len(keep) - fixed)]
        start = chooser.second_start(first, r - (len(keep) - fixed))
        if not len(start):
            return start, 1.0
        found = chooser.refined(start, fixed, Target.all_of(sketch))
    return found["columns"], found["error"]


def _chooser_of_columns(job: Job, sketch: Sketch, scale: float, r: int) -> Chooser:
    usual = Chooser(job, sketch, job.layout.blocks, job.per_column, scale, r, of_rows=False)
    if not ((brief := job.per_column.brief) and job.options.has_limits):
        return usual
    assert brief.example is not None
    siting = replace(brief.siting, traits=brief.siting.traits[usual.positions])
    is_exact = job.options.exact_r is not None
    return LimitedChooser(**vars(usual), siting=siting, example=brief.example, is_exact=is_exact)
