"""Searches for the fewest columns that reach `max_error`. Only A itself can confirm a trial."""

from collections.abc import Callable

import numpy as np

from mpivcs.algorithms.range_finder import Reduction
from mpivcs.errors import option, warn
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.pipeline.job import Job
from mpivcs.pipeline.plan import FIRST_GUESS
from mpivcs.pipeline.proposal import propose
from mpivcs.pipeline.verdict import Verdict, judge


def fewest_columns(
    job: Job, sketch_for: Callable[[int], Reduction]
) -> tuple[DistributedMatrix, Verdict]:
    """Collective. Doubles r until it is enough, then narrows the gap to an r that is not."""
    target = job.options.max_error
    assert target is not None
    reduction, best, too_few = _find_enough(job, sketch_for, target)
    if best.relative_error > target:
        count = len(best.fit.columns)
        limit = (
            f"{option('sketch_size')} allows"
            if count == job.options.sketch_size
            else "are independent and allowed"
        )
        warn(
            f"{option('max_error', target)} is out of reach: {count} columns, as many as {limit}, "
            f"leave an error of {best.relative_error:.3g}."
        )
        return reduction.matrix, best
    enough, stride = len(best.fit.columns) + len(best.proposal.redundant), 1
    while too_few + 1 < enough and reduction.svd_error_range(too_few + 1)[0] > target:
        too_few += 1
    # The best r columns are a little better than the first r of a larger choice, so start there.
    guess = 1 + int(np.argmax(best.fit.error_curve() <= target))
    while too_few + 1 < enough:
        r = guess if too_few < guess < enough else (too_few + enough) // 2
        verdict = _try(job, reduction, r)
        if verdict.relative_error <= target:
            best, enough, guess = verdict, r, r - stride
        else:
            too_few, guess = r, r + stride
        stride *= 2
        del verdict
    return reduction.matrix, best


def _find_enough(
    job: Job, sketch_for: Callable[[int], Reduction], target: float
) -> tuple[Reduction, Verdict, int]:
    """The sketch, a trial that reaches the target if any can, and an r that is too low."""
    most = min(job.layout.short.length, job.options.sketch_size or job.layout.short.length)
    too_few = max(len(job.constraints.keep), 1) - 1
    r = min(most, max(FIRST_GUESS, 2 * too_few))
    while True:  # r doubles, up to `most`.
        reduction = sketch_for(r)
        if r == most or reduction.svd_error_range(r)[1] <= target:
            verdict = _try(job, reduction, r)
            is_exhausted = len(verdict.fit.columns) + len(verdict.proposal.redundant) < r
            if r == most or is_exhausted or verdict.relative_error <= target:
                return reduction, verdict, too_few
            too_few = r
            del verdict
        del reduction
        r = min(most, 2 * r)


def _try(job: Job, reduction: Reduction, r: int) -> Verdict:
    verdict = judge(job, reduction.matrix, propose(job, reduction, r))
    job.monitor.note(f"r = {r} leaves an error of {verdict.relative_error:.4g}")
    return verdict
