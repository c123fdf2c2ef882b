"""Finds r where it is not given: the most that a budget buys, or the fewest that reach `max_error`.

That error is the one that the goal is about: on A, or as estimated for unseen rows. Only A itself
can confirm a trial. So the sketch proposes a few trials near the likely r, one pass measures them
all, and the search goes on only while it expects a smaller r to do.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from mpivcs.checkpoint import steps
from mpivcs.errors import InputError, option, warn
from mpivcs.matrix.budget import TooLittleMemory
from mpivcs.options.plan import FIRST_GUESS, LIKELY_MOST
from mpivcs.run.job import Job
from mpivcs.run.memory import most_that_fit
from mpivcs.run.values import (
    Attempt,
    Choice,
    ChosenColumns,
    FittedChoice,
    Measured,
    PassRequest,
    Sample,
    Sketched,
)
from mpivcs.runtime.resources import format_size
from mpivcs.stages.choose.columns import with_sets
from mpivcs.stages.choose.trials import USUAL_RATIO, Trials, fewest_reaching
from mpivcs.stages.measure.check import measure
from mpivcs.stages.sample.take import after_refusal, large_enough_for, take_sample
from mpivcs.stages.sketch import make_sketch, quick_subspace
from mpivcs.stages.validate.unseen import validate

_MOST_SENSORS_PER_ROW = 8  # To predict, r may exceed the rows, but hardly gains beyond this.
_WORTH_DOUBLING = 0.97  # Twice the columns must bring the unseen error below this fraction of it.
# A subspace fits the subsample that it came from better than the whole, by about this factor.
_SUBSAMPLE_OPTIMISM = 1.1
_NEARLY_AS_GOOD = 1.1  # For the advice on how few columns would do almost as well.

PlanPass = Callable[[Sketched, list[Choice]], PassRequest]
FitChoice = Callable[[Measured, Choice], FittedChoice]


@dataclass(frozen=True)
class _Range:
    """The numbers of columns that are still in question."""

    too_few: int  # The largest r that is known to fall short.
    most: int
    cause: str  # What sets `most`, as a clause; empty if the data or the user's limits do.


def sketch_for_choice(sample: Sample) -> Sketched:
    """Collective. A sketch for the r that was asked for, or for as many as a budget might buy."""
    # With `add`, r is known only now, as gaps may make kept stations share a column.
    if r := sample.job.options.exact_r:
        return make_sketch(sample, r)
    affordable = _range_of_r(sample.job)
    sketched, possible = _sketch_within_memory(sample, affordable.most, affordable)
    if sketched.r < affordable.most:
        warn(
            f"The budget might buy {affordable.most} columns, but at most {sketched.r} are chosen, "
            f"as {possible.cause}."
        )
    return sketched


def fewest_columns(attempt: Attempt, plan: PlanPass, fit: FitChoice) -> FittedChoice | Attempt:
    """Collective. The smallest trial that reaches `max_error`; if none can, the best there is.

    Args:
        plan, fit: The command's stages before and after a last pass.

    Returns:
        That trial's fit or, if the sample has misled, the attempt that is to follow.
    """
    search = None
    while True:  # Each turn narrows the range of r.
        try:
            search = search or _Search(take_sample(attempt), fit)
            if not (choices := search.next_trials()):
                return search.outcome()
            request = plan(search.sketched, choices)
        except InputError as error:
            return after_refusal(search.sample.attempt if search else attempt, error)
        if isinstance(measured := measure(request), Attempt):
            return measured
        search.judge(measured)
        del measured  # The next sketch or pass needs its memory.


class _Search:
    """The state of a search for the fewest columns. Its methods are collective."""

    def __init__(self, sample: Sample, fit: FitChoice) -> None:
        self._fit = fit
        self.sample = sample
        self._options = sample.job.options
        assert self._options.max_error is not None
        self._max_error = self._options.max_error
        self._range = _range_of_r(sample.job)
        self._best: FittedChoice | None = None  # The smallest trial that has reached the target.
        self._final_failure: FittedChoice | None = None  # Set once no trial can reach it.
        self._earlier_error = np.inf  # With half as many columns.
        self._turns = count()
        self._sketch_r = 0  # The most columns that the latest sketch supports.
        r = max(_first_sketch_r(sample, self._max_error), 2 * self._range.too_few)
        self._trials = self._trials_for(r, bias=None)

    @property
    def sketched(self) -> Sketched:
        """The trials' sketch, with the sample as the latest pass has left it."""
        return replace(self._trials.sketched, sample=self.sample)

    def next_trials(self) -> list[Choice]:
        """Those that the next pass should measure. There are none once the search has ended.

        While no trial on the sketch can reach the target, the sketch is doubled.
        """
        if self._best:
            if self._range.too_few + 1 >= len(self._best.columns):
                return []
            return self._propose()
        if self._final_failure:
            return []
        while self._is_outgrown() or not (choices := self._propose()):
            bias = self._trials.bias
            del self._trials  # The larger sketch needs its memory.
            self._trials = self._trials_for(2 * self._sketch_r, bias)
        return choices

    def judge(self, measured: Measured) -> None:
        """Fit the measured trials from the smallest up, until one is enough."""
        self.sample = measured.sample
        for choice in sorted(measured.request.choices, key=lambda each: each.r):
            fitted = self._fitted(measured, choice)
            kind = "unseen error" if self._options.predicts else "error"
            note = f"r = {choice.r} leaves an {kind} of {fitted.goal_error:.4g}"
            self.sample.job.monitor.note(note)
            self._trials.learn_from(fitted)
            if fitted.goal_error <= self._max_error:
                fitted = self._shortened(measured, fitted)
                if self._best is None or len(fitted.columns) <= len(self._best.columns):
                    self._best = fitted
                return
            self._range = replace(self._range, too_few=max(choice.r, self._range.too_few))
            if self._best is None and self._cannot_improve(fitted):
                self._final_failure = fitted
                return
            if self._best is None and choice.r >= self._sketch_r:
                self._earlier_error = fitted.goal_error
            del fitted  # The next fit needs its memory.

    def outcome(self) -> FittedChoice:
        """The final trial, with the Voronoi sets that only it needs."""
        fitted = self._best or self._final_failure
        assert fitted is not None
        if self._best is None:
            warn(f"{option('max_error', self._max_error)} is out of reach: {self._reached(fitted)}")
        return replace(fitted, choice=with_sets(self.sketched, fitted.choice))

    def _is_outgrown(self) -> bool:
        """Whether all that the sketch supports are too few, and a larger one is possible."""
        return self._sketch_r <= self._range.too_few and self._sketch_r < self._range.most

    def _propose(self) -> list[Choice]:
        may_grow = self._sketch_r < self._range.most
        return self._trials.propose(next(self._turns), self._range.too_few, self._best, may_grow)

    def _trials_for(self, r: int, bias: float | None) -> Trials:
        """On a new sketch, for up to r columns. The sample may grow, and the range narrow."""
        wanted = min(r, self._range.most)
        sketched, self._range = _sketch_within_memory(self.sample, wanted, self._range)
        self.sample = sketched.sample
        self._sketch_r = sketched.r
        return Trials(sketched, bias)

    def _fitted(self, measured: Measured, choice: Choice) -> FittedChoice:
        fitted = self._fit(measured, choice)
        return validate(fitted) if self._options.predicts else fitted

    def _shortened(self, measured: Measured, fitted: FittedChoice) -> FittedChoice:
        """Without the last columns, if the first ones alone reach the target too."""
        options = self._options
        columns = fitted.fit.columns
        needed = fewest_reaching(fitted.goal_curve(), self._max_error)
        needed = max(needed, len(self.sample.job.per_column.keep))
        # CUR's rows, and the limits, were settled for all r columns.
        may_shorten = options.refine and fitted.rows is None and not options.has_limits
        if not may_shorten or len(fitted.choice.final.redundant) or needed >= len(columns):
            return fitted
        first = columns[:needed]
        error = np.nan if options.predicts else self._trials.estimate(first)
        shorter = self._fitted(measured, Choice(needed, ChosenColumns(first, error=error)))
        return shorter if shorter.goal_error <= self._max_error else fitted

    def _cannot_improve(self, failed: FittedChoice) -> bool:
        """Whether more columns are impossible or, to predict, the last doubling gained little."""
        r = failed.choice.r
        if r == self._range.most or len(failed.columns) < r:
            return True
        if r < self._sketch_r or not self._options.predicts:
            return False
        return failed.goal_error > _WORTH_DOUBLING * self._earlier_error

    def _reached(self, fitted: FittedChoice) -> str:
        """What the best trial has reached, and what kept it from more."""
        options = self._options
        error = fitted.goal_error
        curve = fitted.goal_curve()
        cause = self._range.cause if len(fitted.columns) == self._range.most else ""
        if options.predicts and not (cause or options.has_limits):
            nearly = fewest_reaching(curve, _NEARLY_AS_GOOD * error)
            return (
                f"{len(curve)} columns leave an unseen error of {error:.3g}, and the first "
                f"{nearly} of them {curve[nearly - 1]:.3g}. It takes more rows, or less noise, to "
                "gain much more."
            )
        if not cause:
            limits = ("budget", "min_distance", "quota")
            given = [option(name) for name in limits if getattr(options, name) is not None]
            cause = "are independent and allowed" + (f" by {' and '.join(given)}" if given else "")
        return f"{len(curve)} columns, as many as {cause}, leave an error of {error:.3g}."


def _first_sketch_r(sample: Sample, target: float) -> int:
    """From a first spectrum, so that no pass goes to a sketch that is plainly too small."""
    prepared = sample.prepared
    job = prepared.job

    def estimate() -> dict:
        largest = min(LIKELY_MOST, job.plan.subsample_size() // 2)
        if largest <= FIRST_GUESS or job.is_sparse:
            return {"r": FIRST_GUESS}
        with job.step("sketch"):
            subspace = quick_subspace(prepared, largest)
        ratio = _SUBSAMPLE_OPTIMISM * USUAL_RATIO
        needed = sum(ratio * subspace.error_beyond(r) > target for r in range(largest))
        return {"r": max(FIRST_GUESS, needed)}

    return int(job.journal.remember(steps.FIRST_SIZE, estimate)["r"])


def _range_of_r(job: Job) -> _Range:
    """Collective. What the shape, the kept columns and the limits allow, before any trial."""
    m, n = job.input_shape
    options = job.options
    keep = job.per_column.keep
    most = min(m * _MOST_SENSORS_PER_ROW if options.predicts else m, n, options.sketch_size or n)
    too_few = max(len(keep), 1) - 1
    if options.predicts:
        most = max(most, too_few + 1)
    if (limits := job.per_column.network_limits) and options.has_limits:
        too_few = max(len(keep) + limits.fewest_new(keep), 1) - 1
        most = limits.most_affordable(keep, job.per_column.candidates, min(most, options.r or most))
        most = max(most, too_few + 1)
    cause = f"{option('sketch_size')} allows" if most == options.sketch_size else ""
    return _Range(too_few, most, cause)


def _sketch_within_memory(sample: Sample, r: int, possible: _Range) -> tuple[Sketched, _Range]:
    """A sketch for r columns, or for as many as fit; and the range of r that is then left."""
    while True:
        try:
            sample = large_enough_for(sample, r)
            return make_sketch(sample, r), possible
        except TooLittleMemory:  # The answer may still lie below what does fit.
            job = sample.job
            r = most_that_fit(job, r - 1, sample.prepared.matrix.dtype)
            if r <= possible.too_few:
                raise
            cause = f"the memory allows ({option('memory', format_size(job.memory_bytes))})"
            possible = replace(possible, most=r, cause=cause)
