"""Chooses columns on the sketch: partition, merge, refine."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpivcs.algorithms.cur import row_target
from mpivcs.algorithms.exchange import Target
from mpivcs.algorithms.greedy import add_columns
from mpivcs.algorithms.merge import IndependentColumns, fill_up, partitioned_deim
from mpivcs.algorithms.range_finder import Reduction
from mpivcs.algorithms.refine import Effort, estimate_error, refine
from mpivcs.algorithms.regression import Regularization
from mpivcs.algorithms.seeding import random_labels, seeded_labels
from mpivcs.algorithms.selectors import SELECTORS, from_callable
from mpivcs.algorithms.sketch import Sketch
from mpivcs.algorithms.starting import osinsky_start, working_sample
from mpivcs.algorithms.validation import FEWEST_ROWS
from mpivcs.algorithms.voronoi import METHODS, Partition, Stopping, even_dims, extended, partition
from mpivcs.matrix.layout import Side
from mpivcs.matrix.passes import Arrays
from mpivcs.parallel.team import refusal
from mpivcs.pipeline import steps
from mpivcs.pipeline.constraints import Constraints
from mpivcs.pipeline.job import Job
from mpivcs.runtime.threads import small_algebra

# To predict, one column is open to exchanges for every so many rows beyond the fewest allowed.
_ROWS_PER_EXCHANGED = 3
# Rows abound if the last fifth of the singular values holds less than this part of the variance.
_FULLY_KNOWN = 1e-8
# If the rows support no more columns than this, any smaller r takes the first of those. A choice of
# its own would differ from that for r + 1 mostly by chance.
_NESTED_UP_TO = 16


@dataclass(frozen=True, eq=False)
class Proposal:
    """Columns that look good on the sketch. The errors are relative, and estimated there."""

    r: int  # As asked for.
    partition: Partition | None  # With labels for this rank's whole block. None in a bare trial.
    merged: np.ndarray
    refined: np.ndarray
    redundant: np.ndarray  # Kept columns that depend on the other kept ones.
    merged_error: float
    refined_error: float
    svd_error_range: tuple[float, float] = (0.0, 0.0)
    rows: np.ndarray | None = None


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
    chooser = _Chooser(job, sketch, job.layout.blocks, job.constraints, scale, r, of_rows=False)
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
    free = Constraints((None, None), np.empty(0, int), np.ones(count, bool), None, np.zeros(count))
    chooser = _Chooser(job, reduction.rows, share, free, scale, r, of_rows=True)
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
    sketch, keep = reduction.columns, job.constraints.keep
    chooser = _Chooser(job, sketch, job.layout.blocks, job.constraints, 1.0, r, of_rows=False)
    with job.monitor.step("refine", job.team), small_algebra(sketch.size):
        fixed = len(IndependentColumns.starting_with(sketch, keep).columns)
        first = keep if similar is None else similar[: r - (len(keep) - fixed)]
        start = chooser.second_start(first, r - (len(keep) - fixed))
        if not len(start):
            return start, 1.0
        found = chooser.refined(start, fixed, Target.all_of(sketch))
    return found["columns"], found["error"]


@dataclass(frozen=True, eq=False)
class _Chooser:
    """Chooses among the columns of one sketch: A's columns or, for CUR, its rows."""

    job: Job
    sketch: Sketch
    side: Side
    constraints: Constraints
    scale: float
    trial: int  # The r that was asked for, by which a checkpoint knows these steps.
    of_rows: bool

    @property
    def _positions(self) -> np.ndarray:
        """Where the sketch's columns lie in this rank's block, which has dropped ones too."""
        return self.sketch.index - self.side.own.start

    @cached_property
    def _eligible(self) -> np.ndarray:
        return self.constraints.candidates[self._positions]

    @cached_property
    def _sample(self) -> Sketch:
        """Collective. A start need only be roughly right, so it is found on few columns."""
        keep, seed = self.constraints.keep, self.job.options.seed
        return working_sample(self.sketch, self._eligible, keep, self.trial, seed)

    @property
    def _partitioned(self) -> Sketch:
        return self._sample if self.job.plan.may_partition_a_sample else self.sketch

    def merged(self, r: int, target: Target) -> Proposal:
        saved = self._step("partition", lambda: self._partition(r), {"labels": self.side})
        sets = Partition(last_update=None, **saved)
        merged = self._step("merge", lambda: self._merge(sets, r, target))
        columns, error, redundant = merged["columns"], float(merged["error"]), merged["redundant"]
        return Proposal(r, sets, columns, columns, redundant, error, error)

    def choose(self, r: int, target: Target, start: np.ndarray | None = None) -> Proposal:
        proposal = self.merged(r, target)
        if not self.job.options.refine:
            return proposal
        columns, error = proposal.merged, proposal.merged_error
        fixed = len(self.constraints.keep) - len(proposal.redundant)

        def from_the_better_start() -> dict:
            other = self.second_start(columns[:fixed], len(columns)) if start is None else start
            is_better = (
                len(other) == len(columns) and self.estimate(other, target) < 0.999999 * error
            )
            return self.refined(other if is_better else columns, fixed, target)

        refined = self._step("refine", from_the_better_start)
        return replace(proposal, refined=refined["columns"], refined_error=float(refined["error"]))

    def choose_to_predict(self, r: int, target: Target, rows: int) -> Proposal:
        """As `choose` while there are rows enough for each column, and greedily from there on.

        With fewer rows, exchanges would only fit chance. Greedy choices are also nested, so the
        error on unseen rows falls steadily with r.
        """
        sketch, options, keep = self.sketch, self.job.options, self.constraints.keep
        skipped = int(not options.center and sketch.numerical_rank > 1)  # The mean's direction.
        tails = np.cumsum(sketch.spectrum[::-1] ** 2)[::-1] + sketch.total_leftover
        variance, tail = tails[skipped], tails[min(4 * rows // 5, len(tails) - 1)]
        supported = max(1, (rows - FEWEST_ROWS) // _ROWS_PER_EXCHANGED)
        if tail < _FULLY_KNOWN * variance:
            count = min(r, rows)
        elif supported <= _NESTED_UP_TO and options.refine and not options.dims:
            count = supported
        else:
            count = min(r, supported)
        first = self.choose(max(count, len(keep)), target)
        if len(first.refined) >= r and not len(first.redundant):
            return replace(first, r=r, refined=first.refined[:r])
        kept, others = np.split(first.refined, [len(keep) - len(first.redundant)])
        start = np.concatenate([kept, first.redundant, others])[:r]
        # The less the first columns explain, the more of the covariances is chance.
        doubt = max((tails[min(len(first.refined), len(tails) - 1)]) / variance, 1e-4)
        how = Regularization(ridge=doubt / 2, by_correlation=min(14 * doubt, 0.6))

        def extend() -> dict:
            has_mean, eligible = not options.center, self._eligible
            return {"columns": add_columns(sketch, start, eligible, r, how, has_mean, options.seed)}

        columns = self._step("extend", extend)["columns"]
        return Proposal(r, first.partition, columns, columns, start[:0], 0.0, 0.0)

    def _step(
        self, name: str, compute: Callable[[], dict], sides: dict[str, Side] | None = None
    ) -> Arrays:
        with (
            self.job.monitor.step(name + " rows" * self.of_rows, self.job.team),
            small_algebra(self.sketch.size),
        ):
            return self.job.journal.remember(
                steps.choice(name, self.trial, self.of_rows), compute, sides
            )

    def _partition(self, r: int) -> dict:
        options = self.job.options
        labels, dims = self._first_sets(r)
        method = METHODS["cvod" if options.method == "none" else options.method]
        stopping = Stopping(options.tol * self.scale * self.scale, options.rtol, options.max_iter)
        sketch, pace = self._partitioned, self._pace(options.max_iter)
        sets = partition(sketch, labels, dims, method, stopping, pace)
        sets = sets if sketch is self.sketch else extended(sets, self.sketch)
        labels = np.full(self.side.own_length, -1)
        labels[self._positions] = sets.labels
        return {n: v for n, v in vars(sets).items() if n != "last_update"} | {"labels": labels}

    def _first_sets(self, r: int) -> tuple[np.ndarray, np.ndarray]:
        options, sketch = self.job.options, self._partitioned
        sets = self.job.plan.sets_for(r)
        given = (
            None if self.constraints.labels is None else self.constraints.labels[self._positions]
        )
        if given is not None:
            sets = _count_given_sets(
                sketch, given, options.n_sets, 1 if options.method == "none" else r
            )
        dims = (
            np.array(options.dims)
            if options.dims and sum(options.dims) == r
            else even_dims(r, sets)
        )
        if given is not None:
            return given, dims
        if sets == 1 or (isinstance(options.init, str) and options.init == "random"):
            return random_labels(sketch, sets, options.seed), dims
        return seeded_labels(sketch, dims, options.seed), dims

    def _merge(self, sets: Partition, r: int, target: Target) -> dict:
        options, keep, sketch = self.job.options, self.constraints.keep, self.sketch
        rule = options.selector
        selector = from_callable(rule) if callable(rule) else SELECTORS[rule]
        chosen = IndependentColumns.starting_with(self._partitioned, keep)
        redundant = np.setdiff1d(keep, chosen.columns)
        count = max(min(r - len(redundant), sketch.numerical_rank), len(chosen.columns))
        positions = chosen.sketch.index - self.side.own.start
        sets, eligible = (
            replace(sets, labels=sets.labels[positions]),
            self.constraints.candidates[positions],
        )
        columns = partitioned_deim(chosen, sets, eligible, count, selector, options.seed)
        if chosen.sketch is not sketch:  # A sample may run out of rank.
            chosen.sketch = sketch
            columns = fill_up(chosen, self._eligible, count, selector, options.seed)
        if not len(columns):
            raise refusal("Every column that may be chosen is zero. Allow more candidates.")
        return {
            "columns": columns,
            "redundant": redundant,
            "error": self.estimate(columns, target),
        }

    def second_start(self, first: np.ndarray, r: int) -> np.ndarray:
        return osinsky_start(self.sketch, self._sample, first, self._eligible, r)

    def refined(self, columns: np.ndarray, fixed: int, target: Target) -> dict:
        options = self.job.options
        preset, (m, n) = self.job.plan.preset, self.job.layout.shape
        cost = float(m) * n * len(columns)
        effort = Effort(
            options.refine, preset.refine_rtol, preset.shakes, preset.patience, options.seed, cost
        )
        pace = self._pace(options.refine)
        columns, error = refine(self.sketch, target, columns, fixed, self._eligible, effort, pace)
        return {"columns": columns, "error": (error / self.sketch.energy) ** 0.5}

    def estimate(self, columns: np.ndarray, target: Target) -> float:
        return (estimate_error(self.sketch, target, columns) / self.sketch.energy) ** 0.5

    def _pace(self, most: int) -> Callable[[int], None]:
        """What a loop of at most so many turns calls after each: shows progress, heeds signals."""

        def after_turn(number: int) -> None:
            self.job.monitor.advance((number + 1) / most)
            self.job.journal.stop_if_asked()

        return after_turn


def _count_given_sets(sketch: Sketch, labels: np.ndarray, sets: int | None, most: int) -> int:
    lowest = sketch.team.min(int(labels.min(initial=0)))
    highest = sketch.team.max(int(labels.max(initial=0)))
    if lowest < 0 or highest >= min(sets or most, most):
        raise refusal(
            f"The labels in init run from {lowest} to {highest}, but must lie between 0 and "
            f"{min(sets or most, most) - 1}: there can be no more sets than k, or than r."
        )
    return min(sets or highest + 1, most)
