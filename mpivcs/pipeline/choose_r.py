"""Finds r where it is not given: the most that a budget buys, or the fewest that reach `max_error`.

That error is the one that the goal is about: on A, or as estimated for unseen rows. Only A itself
can confirm a trial.
"""

from functools import partial
from itertools import count

import numpy as np

from mpivcs.algorithms.sketch.range_finder import Sketches
from mpivcs.errors import option, warn
from mpivcs.matrix.budget import TooLittleMemory
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.pipeline.checkpoint import steps
from mpivcs.pipeline.final_fit import Verdict, judge
from mpivcs.pipeline.make_sketch import SketchAttempts
from mpivcs.pipeline.presets import FIRST_GUESS
from mpivcs.pipeline.proposal import bare_proposal, propose, quick_choice
from mpivcs.pipeline.setup import Job
from mpivcs.runtime.resources import format_size

_MOST_SENSORS_PER_ROW = 8
_USUAL_RATIO = 1.25  # Of the error of r good columns to that of the SVD.
_GUIDED_TRIALS = 6  # After so many, each trial at least cuts a quarter off the range that is left.
_WORTH_DOUBLING = 0.97  # Twice the columns must bring the unseen error below this fraction of it.


def fewest_columns(job: Job, attempts: SketchAttempts) -> tuple[DistributedMatrix, Verdict]:
    """Collective. Doubles r until it is enough, then narrows the gap to an r that is not."""
    target = job.options.max_error
    assert target is not None
    options = job.options
    if (
        job.plan.preset.adapts_sketch
        and options.refine
        and not (options.predicts or options.has_limits)
    ):
        return _by_the_sketch(job, attempts, target)
    reduction, best, too_few, limit = _find_enough(job, attempts, target)
    error, curve = best.aim
    if error > target:
        warn(f"{option('max_error', target)} is out of reach: {_reached(job, error, curve, limit)}")
        return reduction.matrix, best
    enough, stride = _count_of(best), 1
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


def sketch_for_budget(job: Job, attempts: SketchAttempts) -> tuple[Sketches, int]:
    """Collective. A sketch for as many columns as the budget might buy, and that number."""
    too_few, most, _ = _range_of_r(job)
    reduction, r, limit = _sketch_within_memory(job, attempts, most, too_few)
    if limit:
        warn(f"The budget might buy {most} columns, but at most {r} are chosen, as {limit}.")
    return reduction, r


def _by_the_sketch(
    job: Job, attempts: SketchAttempts, target: float
) -> tuple[DistributedMatrix, Verdict]:
    """The sketch proposes an r, and a pass confirms it or corrects the sketch's bias."""
    too_few, most, limit = _range_of_r(job)
    room = int(
        job.journal.remember(steps.FIRST_SIZE, lambda: _first_size(job, attempts, target))["r"]
    )
    room, best, bias, stride = min(most, max(room, 2 * too_few)), None, 1.0, 1
    search = None
    for number in count():  # Each turn raises `room` or `too_few`, or finds a smaller `best`.
        if search is None:
            reduction, room, shortage = _sketch_within_memory(job, attempts, room, too_few)
            most, limit = (room, shortage) if shortage else (most, limit)
            search = _SketchSearch(job, reduction, room)
        enough = _count_of(best) if best else room + 1
        lowest = max(too_few + 1, min(too_few + stride // 2, enough - 1))
        proposed = partial(
            search.fewest, target / bias, lowest, enough, best, room == most, not number
        )
        found = job.journal.remember(steps.search(number), proposed)
        r = int(found["r"])
        if r >= enough and best:
            break
        if r >= enough:
            search, room = None, min(most, 2 * room)
            del reduction
            continue
        verdict = _confirm(job, attempts, reduction, r, found["columns"])
        error, curve = verdict.aim
        if error > target and not best and (r == most or _count_of(verdict) < r):
            limit = limit if _count_of(verdict) == most else ""
            warn(
                f"{option('max_error', target)} is out of reach: "
                f"{_reached(job, error, curve, limit)}"
            )
            return reduction.matrix, _completed(job, attempts, reduction, verdict)
        bias = error / verdict.proposal.refined_error if verdict.proposal.refined_error else 1.0
        if error <= target:
            best = verdict
        else:
            too_few, stride = r, 2 * stride
        del verdict
    assert best is not None
    return reduction.matrix, _completed(job, attempts, reduction, best)


def _confirm(
    job: Job, attempts: SketchAttempts, reduction: Sketches, r: int, columns: np.ndarray
) -> Verdict:
    """Where it can, it only measures these columns, and leaves the rest to `_completed`."""
    if job.with_rows or len(columns) < r:
        return _try(job, attempts, reduction, r, columns)
    return _noted(job, judge(job, reduction.matrix, bare_proposal(job, reduction, columns), []))


def _completed(job: Job, attempts: SketchAttempts, reduction: Sketches, trial: Verdict) -> Verdict:
    """With the sets, their merge and the unseen error, which only the last trial needs."""
    if trial.proposal.partition is not None:
        return trial
    r = trial.proposal.r
    proposal = propose(job, reduction, r, trial.proposal.refined, is_refined=True)
    return judge(job, reduction.matrix, proposal, attempts.evidence_for(reduction, r), trial.fit)


class _SketchSearch:
    """Choices of several sizes on one sketch, each grown out of the nearest one. Collective."""

    def __init__(self, job: Job, reduction: Sketches, room: int) -> None:
        self._job, self._reduction, self._room = job, reduction, room
        self._columns: dict[int, np.ndarray] = {}
        self._errors: dict[int, float] = {}

    def fewest(
        self,
        target: float,
        lowest: int,
        enough: int,
        best: Verdict | None,
        is_last: bool,
        is_first: bool,
    ) -> dict:
        """The least r from `lowest` that reaches the target on the sketch, or else `enough`.

        If no larger sketch could help and there is no `best` trial yet, it is this one's room.
        """
        low, high = lowest - 1, enough
        sizes = range(self._room + 1)
        best_possible = np.array([self._reduction.svd_error_range(r)[1] for r in sizes])
        ratio, tried_before = _USUAL_RATIO, len(self._errors)
        while low + 1 < high:
            if self._errors:  # Columns fall short of the SVD by much the same factor at a near r.
                near = min(self._errors, key=lambda r: abs(self._errors[r] - target))
                ratio = self._errors[near] / (best_possible[near] or 1)
            r = int(np.clip(np.sum(ratio * best_possible > target), low + 1, high - 1))
            if len(self._errors) - tried_before >= _GUIDED_TRIALS:
                r = int(np.clip(r, low + (high - low) // 4, high - (high - low) // 4))
            low, high = (low, r) if self._error_of(r) <= target else (r, high)
            if high == r and is_first:  # The first pass only measures the bias.
                break
        kept = len(self._job.per_column.keep)
        is_last |= any(len(columns) + kept < r for r, columns in self._columns.items())
        if high == enough and is_last and not best:
            high = self._room
            self._error_of(high)
        if high == enough and best and not self._job.with_rows:  # Its exact curve may know better.
            r = 1 + int(np.argmax(best.aim[1] <= self._job.options.max_error))
            if lowest <= r < enough and not len(best.proposal.redundant):
                return {"r": r, "columns": best.fit.columns[:r]}
        return {"r": high, "columns": self._columns.get(high, np.empty(0, int))}

    def _error_of(self, r: int) -> float:
        if r not in self._errors:
            near = min(self._columns, key=lambda other: abs(other - r), default=0)
            similar = self._columns[near] if abs(near - r) <= near // 4 else None
            self._columns[r], self._errors[r] = quick_choice(self._job, self._reduction, r, similar)
        return self._errors[r]


def _first_size(job: Job, attempts: SketchAttempts, target: float) -> dict:
    """From the sample's spectrum, so that no pass goes to a sketch that is plainly too small."""
    r = job.most_that_fit(
        min(4 * FIRST_GUESS, len(attempts.sample.indices) // 2), attempts.matrix.dtype
    )
    if r <= FIRST_GUESS or not attempts.sample.serves_sketch:
        return {"r": FIRST_GUESS}
    with job.monitor.step("sketch", job.team):
        subspace = attempts.sampled_subspace(r, powers=1)
    # The subspace fits its own sample better than the whole, hence the second factor.
    too_large = sum(1.1 * _USUAL_RATIO * subspace.error_beyond(k) > target for k in range(r))
    return {"r": max(FIRST_GUESS, too_large)}


def _count_of(verdict: Verdict) -> int:
    return len(verdict.fit.columns) + len(verdict.proposal.redundant)


def _reached(job: Job, error: float, curve: np.ndarray, limit: str) -> str:
    """What the best trial has reached."""
    count = len(curve)
    if job.options.predicts and not (limit or job.options.has_limits):
        nearly = 1 + int(np.argmax(curve <= 1.1 * error))
        return (
            f"{count} columns leave an unseen error of {error:.3g}, and the first {nearly} of them "
            f"{curve[nearly - 1]:.3g}. It takes more rows, or less noise, to gain much more."
        )
    given = [n for n in ("budget", "min_distance", "quota") if getattr(job.options, n) is not None]
    allowed = f" by {' and '.join(map(option, given))}" * bool(given)
    limit = limit or f"are independent and allowed{allowed}"
    return f"{count} columns, as many as {limit}, leave an error of {error:.3g}."


def _find_enough(
    job: Job, attempts: SketchAttempts, target: float
) -> tuple[Sketches, Verdict, int, str]:
    """The sketch, a trial that reaches the target if any can, and an r that is too low.

    Last comes what kept r from growing, if that was not the data.
    """
    (too_few, most, limit), predicts = _range_of_r(job), job.options.predicts
    r, before = min(most, max(FIRST_GUESS, 2 * too_few)), np.inf
    while True:  # r doubles, up to `most`.
        reduction, r, shortage = _sketch_within_memory(job, attempts, r, too_few)
        most, limit = (r, shortage) if shortage else (most, limit)
        if r == most or reduction.svd_error_range(r)[1] <= target:
            verdict = _try(job, attempts, reduction, r)
            error = verdict.aim[0]
            is_exhausted = _count_of(verdict) < r
            has_stalled = predicts and error > _WORTH_DOUBLING * before
            if r == most or is_exhausted or has_stalled or error <= target:
                return reduction, verdict, too_few, limit if r == most and not is_exhausted else ""
            too_few, before = r, error
            del verdict
        del reduction
        r = min(most, 2 * r)


def _range_of_r(job: Job) -> tuple[int, int, str]:
    """An r that is too low, the highest one, and what sets that if it is not the data."""
    (m, n), predicts = job.layout.shape, job.options.predicts
    most = min(m * _MOST_SENSORS_PER_ROW if predicts else m, n, job.options.sketch_size or n)
    too_few = max(len(job.per_column.keep), 1) - 1
    most = max(most, too_few + 1) if predicts else most
    if (network_limits := job.per_column.network_limits) and job.options.has_limits:
        keep, most = job.per_column.keep, min(most, job.options.r or most)
        too_few = max(len(keep) + network_limits.fewest_new(keep), 1) - 1
        most = max(
            network_limits.most_affordable(keep, job.per_column.candidates, most), too_few + 1
        )
    return (
        too_few,
        most,
        f"{option('sketch_size')} allows" if most == job.options.sketch_size else "",
    )


def _sketch_within_memory(
    job: Job, attempts: SketchAttempts, r: int, too_few: int
) -> tuple[Sketches, int, str]:
    """A sketch for r columns, or for as many as fit; that number; and the limit if there is one."""
    limit = ""
    while True:
        try:
            return attempts.sketch_for(r), r, limit
        except TooLittleMemory:  # The answer may still lie below what does fit.
            r = job.most_that_fit(r - 1, attempts.matrix.dtype)
            if r <= max(too_few - 1, 0):
                raise
            limit = f"the memory allows ({option('memory', format_size(job.budget))})"


def _try(
    job: Job,
    attempts: SketchAttempts,
    reduction: Sketches,
    r: int,
    start: np.ndarray | None = None,
) -> Verdict:
    proposal, evidence = propose(job, reduction, r, start), attempts.evidence_for(reduction, r)
    return _noted(job, judge(job, reduction.matrix, proposal, evidence))


def _noted(job: Job, verdict: Verdict) -> Verdict:
    kind = "unseen " * job.options.predicts
    job.monitor.note(f"r = {verdict.proposal.r} leaves an {kind}error of {verdict.aim[0]:.4g}")
    return verdict
