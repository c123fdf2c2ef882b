"""Chooses columns on the sketch: partition, merge, refine."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mpivcs.algorithms.cur import row_target
from mpivcs.algorithms.exchange import Target
from mpivcs.algorithms.greedy import add_columns
from mpivcs.algorithms.merge import IndependentColumns, partitioned_deim
from mpivcs.algorithms.range_finder import Reduction
from mpivcs.algorithms.refine import Effort, estimate_error, refine
from mpivcs.algorithms.regression import Regularization
from mpivcs.algorithms.seeding import random_labels, seeded_labels
from mpivcs.algorithms.selectors import SELECTORS, from_callable
from mpivcs.algorithms.sketch import Sketch
from mpivcs.algorithms.validation import FEWEST_ROWS
from mpivcs.algorithms.voronoi import METHODS, Partition, Stopping, even_dims, partition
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
    partition: Partition  # With labels for this rank's whole block.
    merged: np.ndarray
    refined: np.ndarray
    redundant: np.ndarray  # Kept columns that depend on the other kept ones.
    merged_error: float
    refined_error: float
    svd_error_range: tuple[float, float] = (0.0, 0.0)
    rows: np.ndarray | None = None


def propose(job: Job, reduction: Reduction, r: int) -> Proposal:
    """Partition, merge and refine on the sketch. Collective; the same columns on every rank."""
    sketch, scale = reduction.columns, reduction.matrix.scale
    target = Target(sketch.factor, sketch.total_leftover, sketch.rounding)
    chooser = _Chooser(job, sketch, job.layout.blocks, job.constraints, scale, r, of_rows=False)
    if job.options.predicts:
        rows = job.layout.rows.team.sum(int(np.count_nonzero(reduction.matrix.heights())))
        proposal = chooser.choose_to_predict(r, target, rows)
    else:
        proposal = chooser.choose(r, target)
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

    def choose(self, r: int, target: Target) -> Proposal:
        eligible = self.constraints.candidates[self._positions]
        sets = Partition(
            **self._step("partition", lambda: self._partition(r), {"labels": self.side})
        )
        merged = self._step("merge", lambda: self._merge(sets, eligible, r, target))
        columns, error, redundant = merged["columns"], float(merged["error"]), merged["redundant"]
        proposal = Proposal(r, sets, columns, columns, redundant, error, error)
        if not self.job.options.refine:
            return proposal
        fixed = len(self.constraints.keep) - len(redundant)
        refined = self._step("refine", lambda: self._refine(columns, fixed, eligible, target))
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
        eligible = self.constraints.candidates[self._positions]

        def extend() -> dict:
            has_mean = not options.center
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
        sets = partition(self.sketch, labels, dims, method, stopping, self._pace(options.max_iter))
        labels = np.full(self.side.own_length, -1)
        labels[self._positions] = sets.labels
        return vars(sets) | {"labels": labels}

    def _first_sets(self, r: int) -> tuple[np.ndarray, np.ndarray]:
        options, sketch = self.job.options, self.sketch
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

    def _merge(self, sets: Partition, eligible: np.ndarray, r: int, target: Target) -> dict:
        options, keep, sketch = self.job.options, self.constraints.keep, self.sketch
        rule = options.selector
        selector = from_callable(rule) if callable(rule) else SELECTORS[rule]
        chosen = IndependentColumns.starting_with(sketch, keep)
        redundant = np.setdiff1d(keep, chosen.columns)
        count = max(min(r - len(redundant), sketch.numerical_rank), len(chosen.columns))
        sets = replace(sets, labels=sets.labels[self._positions])
        columns = partitioned_deim(chosen, sets, eligible, count, selector, options.seed)
        if not len(columns):
            raise refusal("Every column that may be chosen is zero. Allow more candidates.")
        return {
            "columns": columns,
            "redundant": redundant,
            "error": self._estimate(columns, target),
        }

    def _refine(
        self, columns: np.ndarray, fixed: int, eligible: np.ndarray, target: Target
    ) -> dict:
        options = self.job.options
        preset = self.job.plan.preset
        effort = Effort(
            options.refine, preset.refine_rtol, preset.shakes, preset.patience, options.seed
        )
        pace = self._pace(options.refine)
        columns = refine(self.sketch, target, columns, fixed, eligible, effort, pace)
        return {"columns": columns, "error": self._estimate(columns, target)}

    def _estimate(self, columns: np.ndarray, target: Target) -> float:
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
