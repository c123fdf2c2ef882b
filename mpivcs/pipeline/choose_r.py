"""Finds r where it is not given: the most that a budget buys, or the fewest that reach `max_error`.

That error is the one that the goal is about: on A, or as estimated for unseen rows. Only A itself
can confirm a trial. So the sketch proposes a few trials near the likely r, one pass measures them
all, and the search goes on only while it expects a smaller r to do.
"""

from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from mpivcs.algorithms.sketch.from_products import Sketches
from mpivcs.errors import option, warn
from mpivcs.matrix.budget import TooLittleMemory
from mpivcs.pipeline.checkpoint import steps
from mpivcs.pipeline.choice_steps import ChosenColumns
from mpivcs.pipeline.choose_columns import Choice, column_steps, partition_for
from mpivcs.pipeline.final_fit import FittedChoice, MeasuredFit
from mpivcs.pipeline.job import Job
from mpivcs.pipeline.make_sketch import quick_subspace
from mpivcs.pipeline.plan import FIRST_GUESS, LIKELY_MOST
from mpivcs.pipeline.propose_trials import USUAL_RATIO, Trials, fewest_reaching, to_arrays
from mpivcs.pipeline.take_sample import SampledInput
from mpivcs.runtime.resources import format_size

_MOST_SENSORS_PER_ROW = 8  # To predict, r may exceed the rows, but hardly gains beyond this.
_WORTH_DOUBLING = 0.97  # Twice the columns must bring the unseen error below this fraction of it.
# A subspace fits the subsample that it came from better than the whole, by about this factor.
_SUBSAMPLE_OPTIMISM = 1.1
_NEARLY_AS_GOOD = 1.1  # For the advice on how few columns would do almost as well.


@dataclass(frozen=True)
class _Range:
    """The numbers of columns that are still in question."""

    too_few: int  # The largest r that is known to fall short.
    most: int
    cause: str  # What sets `most`, as a clause; empty if the data or the user's limits do.


def sketch_for_budget(data: SampledInput) -> tuple[Sketches, int]:
    """Collective. A sketch for as many columns as the budget might buy, and that number."""
    affordable = _range_of_r(data.matrix_for(data.job.options.r or LIKELY_MOST).job)
    sketches, r, possible = _sketch_within_memory(data, affordable.most, affordable)
    if r < affordable.most:
        warn(
            f"The budget might buy {affordable.most} columns, but at most {r} are chosen, as "
            f"{possible.cause}."
        )
    return sketches, r


def fewest_columns(data: SampledInput) -> FittedChoice:
    """Collective. The smallest trial that reaches `max_error`; if none can, the best there is."""
    search = _Search(data)
    for number in count():  # Each turn narrows the range of r, or doubles the sketch.
        if search.is_finished():
            break
        search.take_turn(number)
    return search.outcome()


class _Search:
    """The state of a search for the fewest columns. Its methods are collective."""

    def __init__(self, data: SampledInput) -> None:
        self._data = data
        assert data.job.options.max_error is not None
        self._max_error = data.job.options.max_error
        self._range = _range_of_r(data.matrix_for(LIKELY_MOST).job)
        self._best: FittedChoice | None = None  # The smallest trial that has reached the target.
        self._final_failure: FittedChoice | None = None  # Set once no trial can reach it.
        self._expects_no_fewer = False  # Whether no r below the best trial's is worth a pass.
        self._earlier_error = np.inf  # With half as many columns.
        self._trials: Trials | None = None
        self._sketch_for(max(_first_sketch_r(data, self._max_error), 2 * self._range.too_few))

    def is_finished(self) -> bool:
        if self._best is None:
            return self._final_failure is not None
        return self._expects_no_fewer or self._range.too_few + 1 >= len(self._best.columns)

    def take_turn(self, number: int) -> None:
        """Measures some trials in one pass. If none can reach the target, the sketch grows."""
        may_grow = self._sketch_r < self._range.most
        choices = self._propose(number, may_grow)
        if choices:
            self._measure(choices)
        is_outgrown = not choices or self._range.too_few >= self._sketch_r
        if self._best:
            self._expects_no_fewer = not choices
        elif is_outgrown and may_grow and self._final_failure is None:
            self._sketch_for(2 * self._sketch_r)

    def outcome(self) -> FittedChoice:
        """With the Voronoi sets, which only the final trial needs."""
        fitted = self._best or self._final_failure
        assert fitted is not None and self._trials is not None
        if self._best is None:
            warn(f"{option('max_error', self._max_error)} is out of reach: {self._reached(fitted)}")
        data = self._data
        sets = data.in_input(partition_for(data.job, self._trials.sketches, fitted.choice.r))
        return replace(fitted, choice=replace(sets, final=fitted.choice.final))

    def _propose(self, number: int, may_grow: bool) -> list[Choice]:
        trials = self._trials
        assert trials is not None

        def propose() -> dict:
            return to_arrays(trials.propose(self._range.too_few, self._best, may_grow))

        return trials.restore(self._data.job.journal.remember(steps.trials(number), propose))

    def _sketch_for(self, r: int) -> None:
        bias = self._trials.bias if self._trials else None
        self._trials = None  # The larger sketch needs its memory.
        wanted = min(r, self._range.most)
        sketches, self._sketch_r, self._range = _sketch_within_memory(
            self._data, wanted, self._range
        )
        self._trials = Trials(self._data.chosen_on, sketches, self._sketch_r, bias)

    def _measure(self, choices: list[Choice]) -> None:
        """One pass. Then the trials are fitted from the smallest up, until one is enough."""
        trials = self._trials
        assert trials is not None
        job = self._data.job
        choices = [self._data.in_input(choice) for choice in choices]
        measured_fit = self._data.fit(self._data.columns_to_measure(trials.sketches, choices))
        for choice in sorted(choices, key=lambda each: each.r):
            fitted = measured_fit.fit_of(choice)
            kind = "unseen " if job.options.predicts else ""
            job.monitor.note(f"r = {choice.r} leaves an {kind}error of {fitted.goal_error:.4g}")
            trials.learn_from(fitted)
            if fitted.goal_error <= self._max_error:
                fitted = self._shortened(measured_fit, fitted)
                if self._best is None or len(fitted.columns) <= len(self._best.columns):
                    self._best = fitted
                return
            self._range = replace(self._range, too_few=max(choice.r, self._range.too_few))
            if self._best is None and self._cannot_improve(fitted):
                self._final_failure = fitted
                return
            if self._best is None and choice.r >= self._sketch_r:
                self._earlier_error = fitted.goal_error
            del fitted

    def _shortened(self, measured_fit: MeasuredFit, fitted: FittedChoice) -> FittedChoice:
        """Without the last columns, if the first ones alone reach the target too."""
        job = self._data.job
        options = job.options
        columns = fitted.fit.columns
        needed = fewest_reaching(fitted.goal_curve(), self._max_error)
        needed = max(needed, len(job.per_column.keep))
        may_shorten = options.refine and not (job.with_rows or options.has_limits)
        if not may_shorten or len(fitted.choice.final.redundant) or needed >= len(columns):
            return fitted
        assert self._trials is not None
        first = columns[:needed]
        error = np.nan
        if not options.predicts:
            on_sketch = column_steps(job, self._trials.sketches, needed)
            error = on_sketch.estimate(self._data.in_sample(first))
        final = ChosenColumns.without_redundant(first, error)
        shorter = measured_fit.fit_of(Choice(needed, final, merged=None, partition=None))
        return shorter if shorter.goal_error <= self._max_error else fitted

    def _cannot_improve(self, failed: FittedChoice) -> bool:
        """Whether more columns are impossible or, to predict, the last doubling gained little."""
        r = failed.choice.r
        if r == self._range.most or len(failed.columns) < r:
            return True
        if r < self._sketch_r or not self._data.job.options.predicts:
            return False
        return failed.goal_error > _WORTH_DOUBLING * self._earlier_error

    def _reached(self, fitted: FittedChoice) -> str:
        """What the best trial has reached, and what kept it from more."""
        options = self._data.job.options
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


def _first_sketch_r(data: SampledInput, target: float) -> int:
    """From a first spectrum, so that no pass goes to a sketch that is plainly too small."""
    prepared = data.matrix_for(LIKELY_MOST)
    job = prepared.job

    def estimate() -> dict:
        largest = min(LIKELY_MOST, job.plan.subsample_size() // 2)
        if largest <= FIRST_GUESS or job.is_sparse:
            return {"r": FIRST_GUESS}
        with job.monitor.step("sketch", job.team):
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


def _sketch_within_memory(
    data: SampledInput, r: int, possible: _Range
) -> tuple[Sketches, int, _Range]:
    """A sketch for r columns, or for as many as fit; that number; and the range that is left."""
    while True:
        try:
            return data.sketch_for(r), r, possible
        except TooLittleMemory:  # The answer may still lie below what does fit.
            job = data.job
            r = job.most_that_fit(r - 1, data.chosen_on.matrix.dtype)
            if r <= possible.too_few:
                raise
            cause = f"the memory allows ({option('memory', format_size(job.memory_bytes))})"
            possible = replace(possible, most=r, cause=cause)
