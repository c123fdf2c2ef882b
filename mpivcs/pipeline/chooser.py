"""Chooses columns on the sketch: partition, merge, refine."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpivcs.algorithms.admissible import Siting
from mpivcs.algorithms.exchange import Target
from mpivcs.algorithms.greedy import PredictionGains, add_columns
from mpivcs.algorithms.merge import IndependentColumns, fill_up, partitioned_deim
from mpivcs.algorithms.refine import LOOKS, Effort, estimate_error, refine
from mpivcs.algorithms.regression import Regularization
from mpivcs.algorithms.seeding import random_labels, seeded_labels
from mpivcs.algorithms.selectors import SELECTORS, from_callable
from mpivcs.algorithms.sketch import Sketch
from mpivcs.algorithms.starting import osinsky_start, working_sample
from mpivcs.algorithms.validation import FEWEST_ROWS
from mpivcs.algorithms.voronoi import METHODS, Partition, Stopping, even_dims, extended, partition
from mpivcs.matrix.layout import Side
from mpivcs.matrix.passes import Arrays, Sides
from mpivcs.parallel.team import refusal
from mpivcs.pipeline import steps
from mpivcs.pipeline.job import Job
from mpivcs.pipeline.per_column import PerColumn
from mpivcs.runtime.threads import small_algebra

# To predict, one column is open to exchanges for every so many rows beyond the fewest allowed.
_ROWS_PER_EXCHANGED = 3
# Rows abound if the last fifth of the singular values holds less than this part of the variance.
_FULLY_KNOWN = 1e-8
# If the rows support no more columns than this, any smaller r takes the first of those. A choice of
# its own would differ from that for r + 1 mostly by chance.
_NESTED_UP_TO = 16
# CUR's rows take no pass of their own, and a tall matrix has many, so their search may take longer.
_CARE_FOR_ROWS = 10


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


@dataclass(frozen=True, eq=False)
class Chooser:
    """Chooses among the columns of one sketch: A's columns or, for CUR, its rows."""

    job: Job
    sketch: Sketch
    side: Side
    per_column: PerColumn
    scale: float
    trial: int  # The r that was asked for, by which a checkpoint knows these steps.
    of_rows: bool

    @property
    def positions(self) -> np.ndarray:
        """Where the sketch's columns lie in this rank's block, which has dropped ones too."""
        return self.sketch.index - self.side.own.start

    @cached_property
    def eligible(self) -> np.ndarray:
        return self.per_column.candidates[self.positions]

    @cached_property
    def _sample(self) -> Sketch:
        """Collective. A start need only be roughly right, so it is found on few columns."""
        keep, seed = self.per_column.keep, self.job.options.seed
        return working_sample(self.sketch, self.eligible, keep, self.trial, seed)

    @property
    def _partitioned(self) -> Sketch:
        return self._sample if self.job.plan.may_partition_a_sample else self.sketch

    def merged(self, r: int, target: Target) -> Proposal:
        saved = self.step("partition", lambda: self._partition(r), {"labels": self.side})
        sets = Partition(last_update=None, **saved)
        merged = self.step("merge", lambda: self._merge(sets, r, target))
        columns, error, redundant = merged["columns"], float(merged["error"]), merged["redundant"]
        return Proposal(r, sets, columns, columns, redundant, error, error)

    def choose(self, r: int, target: Target, start: np.ndarray | None = None) -> Proposal:
        proposal = self.merged(r, target)
        if not self.job.options.refine:
            return proposal
        fixed = len(self.per_column.keep) - len(proposal.redundant)
        refined = self.step(
            "refine",
            lambda: self.refined(self.better_start(proposal, target, start), fixed, target),
        )
        return replace(proposal, refined=refined["columns"], refined_error=float(refined["error"]))

    def better_start(
        self, merged: Proposal, target: Target, other: np.ndarray | None = None
    ) -> np.ndarray:
        """The merged columns or the `other` ones, which by default come from Osinsky's rule."""
        columns, fixed = merged.merged, len(self.per_column.keep) - len(merged.redundant)
        other = self.second_start(columns[:fixed], len(columns)) if other is None else other
        is_better = (
            len(other) == len(columns)
            and self.estimate(other, target) < 0.999999 * merged.merged_error
        )
        return other if is_better else columns

    def choose_to_predict(self, r: int, target: Target, rows: int) -> Proposal:
        """As `choose` while there are rows enough for each column, and greedily from there on.

        With fewer rows, exchanges would only fit chance. Greedy choices are also nested, so the
        error on unseen rows falls steadily with r.
        """
        sketch, options, keep = self.sketch, self.job.options, self.per_column.keep
        supported, is_fully_known = self.supported(rows)
        may_nest = supported <= _NESTED_UP_TO and options.refine and not options.dims
        count = supported if may_nest and not is_fully_known else min(r, supported)
        first = self.choose(max(count, len(keep)), target)
        if len(first.refined) >= r and not len(first.redundant):
            return replace(first, r=r, refined=first.refined[:r])
        kept, others = np.split(first.refined, [len(keep) - len(first.redundant)])
        start = np.concatenate([kept, first.redundant, others])[:r]
        how = self.regularization_after(len(first.refined))

        def extend() -> dict:
            model = PredictionGains.of(sketch, r, how, not options.center, options.seed)
            return {"columns": add_columns(sketch, start, self.eligible, r, model, options.seed)}

        columns = self.step("extend", extend)["columns"]
        return Proposal(r, first.partition, columns, columns, start[:0], 0.0, 0.0)

    def supported(self, rows: int) -> tuple[int, bool]:
        """How many columns so many rows leave open to exchanges, and whether rows abound."""
        if self._left_after(4 * rows // 5) < _FULLY_KNOWN:
            return rows, True
        return max(1, (rows - FEWEST_ROWS) // _ROWS_PER_EXCHANGED), False

    def regularization_after(self, count: int) -> Regularization:
        """The less the first `count` columns explain, the more of the covariances is chance."""
        doubt = max(self._left_after(count), 1e-4)
        return Regularization(ridge=doubt / 2, by_correlation=min(14 * doubt, 0.6))

    def _left_after(self, count: int) -> float:
        """The part of the variance that so many singular directions leave."""
        sketch = self.sketch
        skipped = int(not self.job.options.center and sketch.numerical_rank > 1)  # The mean's.
        tails = np.cumsum(sketch.spectrum[::-1] ** 2)[::-1] + sketch.total_leftover
        return float(tails[min(count, len(tails) - 1)] / tails[skipped])

    def step(
        self, name: str, compute: Callable[[], dict], sides: Sides | None = None, clock: str = ""
    ) -> Arrays:
        """One that a checkpoint saves. Its time is booked under `clock`, or else its own name."""
        with (
            self.job.monitor.step((clock or name) + " rows" * self.of_rows, self.job.team),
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
        labels[self.positions] = sets.labels
        return {n: v for n, v in vars(sets).items() if n != "last_update"} | {"labels": labels}

    def _first_sets(self, r: int) -> tuple[np.ndarray, np.ndarray]:
        options, sketch = self.job.options, self._partitioned
        sets = self.job.plan.sets_for(r)
        given = None if self.per_column.labels is None else self.per_column.labels[self.positions]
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
        options, keep, sketch = self.job.options, self.per_column.keep, self.sketch
        rule = options.selector
        selector = from_callable(rule) if callable(rule) else SELECTORS[rule]
        chosen = IndependentColumns.starting_with(self._partitioned, keep)
        redundant = np.setdiff1d(keep, chosen.columns)
        count = max(min(r - len(redundant), sketch.numerical_rank), len(chosen.columns))
        positions = chosen.sketch.index - self.side.own.start
        sets, eligible = (
            replace(sets, labels=sets.labels[positions]),
            self.per_column.candidates[positions],
        )
        columns = partitioned_deim(chosen, sets, eligible, count, selector, options.seed)
        if chosen.sketch is not sketch:  # A sample may run out of rank.
            chosen.sketch = sketch
            columns = fill_up(chosen, self.eligible, count, selector, options.seed)
        if not len(columns):
            raise refusal("Every column that may be chosen is zero. Allow more candidates.")
        return {
            "columns": columns,
            "redundant": redundant,
            "error": self.estimate(columns, target),
        }

    def second_start(self, first: np.ndarray, r: int) -> np.ndarray:
        return osinsky_start(self.sketch, self._sample, first, self.eligible, r)

    def refined(
        self,
        columns: np.ndarray,
        fixed: int,
        target: Target,
        siting: Siting | None = None,
        looks: range = LOOKS,
    ) -> dict:
        options = self.job.options
        preset, (m, n) = self.job.plan.preset, self.job.layout.shape
        cost = float(m) * n * len(columns) * (_CARE_FOR_ROWS if self.of_rows else 1)
        effort = Effort(
            options.refine,
            preset.refine_rtol,
            preset.shakes,
            preset.patience,
            options.seed,
            cost,
            looks,
        )
        pace = self._pace(options.refine)
        columns, error = refine(
            self.sketch, target, columns, fixed, self.eligible, effort, pace, siting
        )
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
