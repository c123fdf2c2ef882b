"""Searches for the fewest columns that reach `max_error`. Only A itself can confirm a trial."""

from collections.abc import Callable

import numpy as np

from mpivcs.algorithms.sketching import Sketched
from mpivcs.errors import warn
from mpivcs.matrix.prepared import PreparedMatrix
from mpivcs.pipeline.choice import choose
from mpivcs.pipeline.job import FIRST_GUESS, Job
from mpivcs.pipeline.verdict import Verdict, judge


def fewest_columns(
    job: Job, sketch_for: Callable[[int], Sketched]
) -> tuple[PreparedMatrix, Verdict]:
    """Collective. Doubles r until it is enough, then narrows the gap to an r that is not."""
    target = job.options.max_error
    assert target is not None
    sketched, best, too_few = _find_enough(job, sketch_for, target)
    if best.relative_error > target:
        count = len(best.fit.columns)
        limit = (
            "sketch_size allows"
            if count == job.options.sketch_size
            else "are independent and allowed"
        )
        warn(
            f"max_error = {target:g} is out of reach: {count} columns, as many as {limit}, "
            f"leave an error of {best.relative_error:.3g}."
        )
        return sketched.matrix, best
    enough, stride = len(best.fit.columns) + len(best.choice.redundant), 1
    while too_few + 1 < enough and sketched.svd_error_range(too_few + 1)[0] > target:
        too_few += 1
    # A choice made for its size beats the first columns of a larger one, but not by much.
    guess = 1 + int(np.argmax(best.fit.error_curve() <= target))
    while too_few + 1 < enough:
        r = guess if too_few < guess < enough else (too_few + enough) // 2
        verdict = _try(job, sketched, r)
        if verdict.relative_error <= target:
            best, enough, guess = verdict, r, r - stride
        else:
            too_few, guess = r, r + stride
        stride *= 2
        del verdict
    return sketched.matrix, best


def _find_enough(
    job: Job, sketch_for: Callable[[int], Sketched], target: float
) -> tuple[Sketched, Verdict, int]:
    """The sketch, a trial that reaches the target if any can, and an r that is too low."""
    most = min(job.layout.short.length, job.options.sketch_size or job.layout.short.length)
    too_few = max(len(job.constraints.keep), 1) - 1
    r = min(most, max(FIRST_GUESS, 2 * too_few))
    while True:  # r doubles, up to `most`.
        sketched = sketch_for(r)
        if r == most or sketched.svd_error_range(r)[1] <= target:
            verdict = _try(job, sketched, r)
            is_exhausted = len(verdict.fit.columns) + len(verdict.choice.redundant) < r
            if r == most or is_exhausted or verdict.relative_error <= target:
                return sketched, verdict, too_few
            too_few = r
            del verdict
        del sketched
        r = min(most, 2 * r)


def _try(job: Job, sketched: Sketched, r: int) -> Verdict:
    with job.journal.scope(f"trial of {r} on a sketch of size {sketched.columns.size}"):
        verdict = judge(job, sketched.matrix, choose(job, sketched, r))
    job.monitor.note(f"r = {r} leaves an error of {verdict.relative_error:.4g}")
    return verdict
