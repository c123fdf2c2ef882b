"""Partition, merge and refine on one sketch, each as a step that is timed and saved."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpivcs import names
from mpivcs.algorithms.constraints.limits import Constraints
from mpivcs.algorithms.partition.column_sample import sample_columns
from mpivcs.algorithms.partition.merge import (
    IndependentColumns,
    MergeCandidates,
    fill_up,
    partitioned_deim,
    partitioned_osinsky,
)
from mpivcs.algorithms.partition.seeding import first_labels
from mpivcs.algorithms.partition.selectors import selector_for
from mpivcs.algorithms.partition.voronoi import (
    METHODS,
    FinalSets,
    Stopping,
    even_dims,
    on_all_columns,
    partition,
    with_centroids,
)
from mpivcs.algorithms.refine.local_search import SearchEffort, estimate_error, refine
from mpivcs.algorithms.refine.small_coefficients import with_small_coefficients
from mpivcs.algorithms.sketch.pool import Target
from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.checkpoint import steps
from mpivcs.matrix.layout import Side
from mpivcs.matrix.passes import Arrays, Sides
from mpivcs.options.per_column.gathered import PerColumn
from mpivcs.parallel.team import refusal
from mpivcs.run.job import Job
from mpivcs.run.values import ChosenColumns
from mpivcs.runtime.threads import small_algebra

# Refinement may spend a fixed share of the last pass's arithmetic. CUR's rows take no pass of their
# own, and a tall matrix has many more of them than columns, so they get this many times as much.
_EFFORT_FOR_ROWS = 10


@dataclass(frozen=True, eq=False)
class ChoiceSteps:
    """Chooses among the columns of a sketch, which are A's columns or, for CUR, its rows.

    The methods are collective, and return the same columns on every rank.
    """

    job: Job
    sketch: Sketch
    target: Target  # What the chosen columns should explain.
    side: Side  # Which rank holds which of the sketch's columns.
    per_column: PerColumn
    energy_unit: float  # The sketch's energies are this many times those of the input.
    r: int  # As asked for. A checkpoint knows the steps by it.
    of_rows: bool = False

    @property
    def positions(self) -> np.ndarray:
        """Where the sketch's columns lie in this rank's block, which has dropped ones too."""
        return self._positions_of(self.sketch)

    @cached_property
    def eligible(self) -> np.ndarray:
        """A mask of the sketch's columns that may be chosen."""
        return self.per_column.candidates[self.positions]

    def partition(self, count: int) -> FinalSets:
        """Voronoi sets whose dimensions add up to `count`, with labels for the whole block."""
        saved = self.step("partition", lambda: self._partition(count), {"labels": self.side})
        return FinalSets(last_update=None, **saved)

    def merge(self, sets: FinalSets, count: int) -> ChosenColumns:
        """The kept columns, and a selection from each set, until there are `count`."""
        return self._saved_merge(count, self.per_column.keep, sets)

    def complete(self, first: np.ndarray, count: int) -> ChosenColumns:
        """As `merge` with a single set, after the kept columns and as many of `first` as fit."""
        keep = self.per_column.keep
        others = first[~np.isin(first, keep)]
        return self._saved_merge(count, np.append(keep, others[: count - len(keep)]), None)

    def refine(self, start: ChosenColumns, constraints: Constraints | None) -> ChosenColumns:
        """Swap columns while the error on the sketch falls. The kept ones stay."""
        if not self.job.options.refine:
            return start
        saved = self.step("refine", lambda: self._refine(start.columns, constraints))
        return replace(start, columns=saved["columns"], error=float(saved["error"]))

    def estimate(self, columns: np.ndarray) -> float:
        """Their relative error on the sketch."""
        return (estimate_error(self.sketch, self.target, columns) / self.sketch.energy) ** 0.5

    def step(
        self, name: str, compute: Callable[[], dict], sides: Sides | None = None, clock: str = ""
    ) -> Arrays:
        """Compute a step, unless a checkpoint has it. Its time counts under `clock` or `name`."""
        job = self.job
        label = (clock or name) + (" rows" if self.of_rows else "")
        with job.step(label), small_algebra(self.sketch.size):
            return job.journal.remember(steps.choice(name, self.r, self.of_rows), compute, sides)

    @cached_property
    def _column_sample(self) -> Sketch:
        """Enough columns for a start that refinement will improve; all of them, if they are few."""
        seed = self.job.options.seed
        return sample_columns(self.sketch, self.eligible, self.per_column.keep, self.r, seed)

    @property
    def _partitioned(self) -> Sketch:
        """The columns on which Lloyd's iteration runs."""
        return self._column_sample if self.job.plan.may_sample_columns else self.sketch

    def _positions_of(self, sketch: Sketch) -> np.ndarray:
        """Where the columns of a sketch, or of a sample of it, lie in this rank's block."""
        return sketch.index - self.side.own.start

    def _partition(self, count: int) -> dict:
        """The arrays of the step "partition". Columns that the sketch dropped have the label −1."""
        given = self.per_column.first_sets
        if given and given.dims is not None:  # They are a finished partition's.
            own = given.labels[self.positions]
            sets = with_centroids(self.sketch, own, given.dims, count, given.is_centred)
        else:
            sets = self._iterated(count)
        labels = np.full(self.side.own_length, -1)
        labels[self.positions] = sets.labels
        return {
            "labels": labels,
            "dims": sets.dims,
            "bases": sets.bases,
            "dims_history": sets.dims_history,
            "energy": sets.energy,
        }

    def _iterated(self, count: int) -> FinalSets:
        """Lloyd's iteration. The sets have labels for all the sketch's columns."""
        options = self.job.options
        labels, dims = self._first_sets(count)
        method = METHODS["cvod" if options.method == "none" else options.method]
        stopping = Stopping(
            tol=options.tol * self.energy_unit,
            rtol=options.rtol,
            max_iter=options.max_iter,
            # Osinsky's merge uses no centroids, so an iteration that only confirms them is spared.
            may_stop_at_first=options.selector == "osinsky" and options.rtol > 0,
        )
        after_iteration = self._progress_callback(options.max_iter)
        sets = partition(self._partitioned, labels, dims, method, stopping, after_iteration)
        return sets if self._partitioned is self.sketch else on_all_columns(sets, self.sketch)

    def _first_sets(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """A label for each partitioned column, and a dimension for each set."""
        options = self.job.options
        sketch = self._partitioned
        if self.per_column.first_sets:
            given = self.per_column.first_sets.labels[self.positions]
            most = 1 if options.method == "none" else count
            set_count = _count_given_sets(sketch, given, options.n_sets, most)
            return given, self._dims(count, set_count)
        set_count = self.job.plan.sets_for(count)
        dims = self._dims(count, set_count)
        # For CUR's rows, sets that were given for the columns are of no use.
        kind = options.init if names.is_kind_of_start(options.init) else "seeded"
        return first_labels(kind, sketch, dims, options.seed), dims

    def _dims(self, count: int, set_count: int) -> np.ndarray:
        """The user's dimensions if they add up to `count`, and else even ones."""
        given = self.job.options.dims
        return np.array(given) if given and sum(given) == count else even_dims(count, set_count)

    def _saved_merge(self, count: int, first: np.ndarray, sets: FinalSets | None) -> ChosenColumns:
        saved = self.step("merge", lambda: self._merge(count, first, sets))
        return chosen_from(saved)

    def _merge(self, count: int, first: np.ndarray, sets: FinalSets | None) -> dict:
        """The arrays of the step "merge". It starts from `first`; None means a single set."""
        options = self.job.options
        is_refined = bool(options.refine)
        is_osinsky = options.selector == "osinsky"
        selector = selector_for(options.selector, is_refined)
        chosen = IndependentColumns.starting_with(self.sketch, first)
        redundant = np.setdiff1d(self.per_column.keep, chosen.columns)
        # Redundant columns take up positions too, and no more than the rank can be independent.
        count = min(count - len(redundant), self.sketch.numerical_rank)
        count = max(count, len(chosen.columns))

        # Osinsky's rule keeps a row for each candidate, so even `best` gives it only the sample.
        sample = self._column_sample if is_osinsky and is_refined else self._partitioned
        positions = self._positions_of(sample)
        candidates = MergeCandidates(sample, self.per_column.candidates[positions])
        if sets is not None:
            sets = replace(sets, labels=sets.labels[positions])
        if is_osinsky:
            partitioned_osinsky(chosen, candidates, sets, count, in_batches=is_refined)
        elif sets is None:
            fill_up(chosen, candidates, count, selector, options.seed)
        else:
            partitioned_deim(chosen, candidates, sets, count, selector, options.seed)
        # A sample of the columns may run out of rank before all the columns do.
        fill_up(chosen, MergeCandidates(self.sketch, self.eligible), count, selector, options.seed)

        if not chosen.columns:
            raise refusal("Every column that may be chosen is zero. Allow more candidates.")
        columns = np.array(chosen.columns, int)
        return {"columns": columns, "redundant": redundant, "error": self.estimate(columns)}

    def _refine(self, columns: np.ndarray, constraints: Constraints | None) -> dict:
        options = self.job.options
        preset = self.job.plan.preset
        m, n = self.job.input_shape
        effort = SearchEffort(
            rounds=options.refine,
            rtol=preset.refine_rtol,
            restarts=preset.restarts,
            patience=preset.patience,
            seed=options.seed,
            pass_cost=float(m) * n * len(columns) * (_EFFORT_FOR_ROWS if self.of_rows else 1),
        )
        fixed = int(np.isin(columns, self.per_column.keep).sum())
        after_round = self._progress_callback(options.refine)

        def refine_on(sketch: Sketch, start: np.ndarray) -> tuple[np.ndarray, float]:
            return refine(
                sketch, self.target, start, fixed, self.eligible, effort, after_round, constraints
            )

        columns, squared_error = refine_on(self.sketch, columns)
        if not options.predicts:  # That goal's fit is regularised, which keeps coefficients small.
            columns, squared_error = with_small_coefficients(
                self.sketch, self.target, columns, squared_error, refine_on
            )
        return {"columns": columns, "error": (squared_error / self.sketch.energy) ** 0.5}

    def _progress_callback(self, most: int) -> Callable[[int], None]:
        """For a loop of at most so many turns: shows progress, and stops if a signal asks."""

        def after_turn(number: int) -> None:
            self.job.monitor.advance((number + 1) / most)
            self.job.journal.stop_if_asked()

        return after_turn


def chosen_from(saved: Arrays) -> ChosenColumns:
    """The outcome of a step, from the arrays that a checkpoint holds."""
    return ChosenColumns(saved["columns"], saved["redundant"], float(saved["error"]))


def _count_given_sets(sketch: Sketch, labels: np.ndarray, sets: int | None, most: int) -> int:
    """Collective. The number of sets for the user's labels, which are refused if out of range."""
    limit = min(sets or most, most)
    lowest = sketch.team.min(int(labels.min(initial=0)))
    highest = sketch.team.max(int(labels.max(initial=0)))
    if lowest < 0 or highest >= limit:
        raise refusal(
            f"The labels in init run from {lowest} to {highest}, but must lie between 0 and "
            f"{limit - 1}: there can be no more sets than k, or than r."
        )
    return limit if sets else highest + 1
