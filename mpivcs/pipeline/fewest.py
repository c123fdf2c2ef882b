"""Searches for the fewest columns that reach `max_error`. Only A itself can confirm a trial.

The error is the one that the goal is about: on A, or as estimated for unseen rows.
"""

import numpy as np

from mpivcs.algorithms.range_finder import Reduction
from mpivcs.errors import option, warn
from mpivcs.matrix.budget import TooLittleMemory
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.pipeline.attempts import SketchAttempts
from mpivcs.pipeline.job import Job
from mpivcs.pipeline.plan import FIRST_GUESS
from mpivcs.pipeline.proposal import propose
from mpivcs.pipeline.verdict import Verdict, judge
from mpivcs.runtime.resources import format_size

_MOST_SENSORS_PER_ROW = 8
_WORTH_DOUBLING = 0.97  # Twice the columns must bring the unseen error below this fraction of it.


def fewest_columns(job: Job, attempts: SketchAttempts) -> tuple[DistributedMatrix, Verdict]:
    """Collective. Doubles r until it is enough, then narrows the gap to an r that is not."""
    target = job.options.max_error
    assert target is not None
    reduction, best, too_few, limit = _find_enough(job, attempts, target)
    error, curve = best.aim
    if error > target:
        warn(f"{option('max_error', target)} is out of reach: {_reached(job, error, curve, limit)}")
        return reduction.matrix, best
    enough, stride = len(best.fit.columns) + len(best.proposal.redundant), 1
    while too_few + 1 < enough and reduction.svd_error_range(too_few + 1)[0] > target:
        too_few += 1
    # The best r columns are a little better than the first r of a larger choice, so start there.
    guess = 1 + int(np.argmax(curve <= target))
    while too_few + 1 < enough:
        r = guess if too_few < guess < enough else (too_few + enough) // 2
        verdict = _try(job, attempts, reduction, r)
        if verdict.aim[0] <= target:
            best, enough, guess = verdict, r, r - stride
        else:
            too_few, guess = r, r + stride
        stride *= 2
        del verdict
    return reduction.matrix, best


def _reached(job: Job, error: float, curve: np.ndarray, limit: str) -> str:
    """What the best trial has reached."""
    count = len(curve)
    if job.options.predicts and not limit:
        nearly = 1 + int(np.argmax(curve <= 1.1 * error))
        return (
            f"{count} columns leave an unseen error of {error:.3g}, and the first {nearly} of them "
            f"{curve[nearly - 1]:.3g}. It takes more rows, or less noise, to gain much more."
        )
    limit = limit or "are independent and allowed"
    return f"{count} columns, as many as {limit}, leave an error of {error:.3g}."


def _find_enough(
    job: Job, attempts: SketchAttempts, target: float
) -> tuple[Reduction, Verdict, int, str]:
    """The sketch, a trial that reaches the target if any can, and an r that is too low.

    Last comes what kept r from growing, if that was not the data.
    """
    (m, n), predicts = job.layout.shape, job.options.predicts
    most = min(m * _MOST_SENSORS_PER_ROW if predicts else m, n, job.options.sketch_size or n)
    too_few, before = max(len(job.constraints.keep), 1) - 1, np.inf
    most = max(most, too_few + 1) if predicts else most
    r = min(most, max(FIRST_GUESS, 2 * too_few))
    limit = f"{option('sketch_size')} allows" if most == job.options.sketch_size else ""
    while True:  # r doubles, up to `most`.
        try:
            reduction = attempts.sketch_for(r)
        except TooLittleMemory:  # The answer may still lie below what does fit.
            most = r = job.most_that_fit(r - 1, attempts.matrix.dtype)
            if r <= max(too_few - 1, 0):
                raise
            limit = f"the memory allows ({option('memory', format_size(job.budget))})"
            continue
        if r == most or reduction.svd_error_range(r)[1] <= target:
            verdict = _try(job, attempts, reduction, r)
            error = verdict.aim[0]
            is_exhausted = len(verdict.fit.columns) + len(verdict.proposal.redundant) < r
            has_stalled = predicts and error > _WORTH_DOUBLING * before
            if r == most or is_exhausted or has_stalled or error <= target:
                return reduction, verdict, too_few, limit if r == most and not is_exhausted else ""
            too_few, before = r, error
            del verdict
        del reduction
        r = min(most, 2 * r)


def _try(job: Job, attempts: SketchAttempts, reduction: Reduction, r: int) -> Verdict:
    proposal, evidence = propose(job, reduction, r), attempts.evidence_for(reduction, r)
    verdict = judge(job, reduction.matrix, proposal, evidence)
    job.monitor.note(
        f"r = {r} leaves an {'unseen ' * job.options.predicts}error of {verdict.aim[0]:.4g}"
    )
    return verdict
