"""Chooses columns on the sketch: partition, merge, refine. For CUR, rows are chosen likewise.

Limits add a step before refinement, which makes the merged columns admissible. The goal `predict`
adds one after it if the record is short, which completes the choice under a blended covariance.
"""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from mpivcs.algorithms.column_sampling import ColumnPool
from mpivcs.algorithms.partition.voronoi import FinalSets
from mpivcs.algorithms.predict.choice_heuristics import ROWS_TO_TRUST_THE_SAMPLE, count_to_refine
from mpivcs.algorithms.predict.covariance import Regularization
from mpivcs.algorithms.predict.prediction_gains import PredictionGains, complete_choice
from mpivcs.algorithms.predict.regression import KnownFacts
from mpivcs.algorithms.sketch.from_products import Sketches
from mpivcs.algorithms.sketch.pool import Target
from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.pipeline.choice_steps import ChoiceSteps, ChosenColumns
from mpivcs.pipeline.choose_within_limits import WithinLimits
from mpivcs.pipeline.job import Job
from mpivcs.pipeline.per_column import PerColumn
from mpivcs.pipeline.prepare import Prepared
from mpivcs.pipeline.validation_submatrix import ValidationSubmatrix


@dataclass(frozen=True, eq=False)
class Choice:
    """Columns that look good on the sketch, and how they were found."""

    r: int  # As asked for.
    final: ChosenColumns
    merged: ChosenColumns | None  # Before refinement. None if that is no choice of r columns.
    partition: FinalSets | None  # None if `choose_columns` started from `similar` columns.

    @property
    def count(self) -> int:
        """How many columns it has. Fewer than r if no more are independent or allowed."""
        return len(self.final.columns) + len(self.final.redundant)

    def out_of(self, pool: ColumnPool) -> "Choice":
        """From positions in a pool to the input's columns. Those outside it have no set yet."""

        def renumbered(chosen: ChosenColumns) -> ChosenColumns:
            columns, redundant = pool.columns[chosen.columns], pool.columns[chosen.redundant]
            return ChosenColumns(columns, redundant, chosen.error)

        sets = self.partition
        sets = sets and replace(sets, labels=pool.spread(sets.labels, -1))
        return Choice(self.r, renumbered(self.final), self.merged and renumbered(self.merged), sets)


def choose_columns(
    prepared: Prepared, sketches: Sketches, r: int, similar: np.ndarray | None = None
) -> Choice:
    """Partition, merge and refine. Collective; returns the same columns on every rank.

    A search for r passes the `similar` columns of an earlier trial, or an empty array. The
    selector then only completes those, which is quicker than a partition.
    """
    steps = column_steps(prepared.job, sketches, r)
    limits = WithinLimits.of(steps)
    if prepared.job.options.predicts:
        return _choose_to_predict(prepared, steps, limits, similar)
    return _choose(steps, limits, r, similar)


def choose_rows(job: Job, sketch: Sketch, target: Target, choice: Choice) -> np.ndarray:
    """Collective. As many rows as there are columns, from a sketch of the rows."""
    side = job.layout.row_share
    any_row = PerColumn.unrestricted(side.own_length)
    steps = ChoiceSteps(
        job, sketch, target, side, any_row, energy_unit=1.0, r=choice.r, of_rows=True
    )
    return _choose(steps, limits=None, count=choice.count, similar=None).final.columns


def column_steps(job: Job, sketches: Sketches, r: int) -> ChoiceSteps:
    """Collective. The steps that choose r of A's columns, to explain all of the sketch."""
    sketch = sketches.columns
    unit = sketches.matrix.scale * sketches.matrix.scale * job.row_fraction
    target = Target.all_of(sketch)
    return ChoiceSteps(job, sketch, target, job.layout.blocks, job.per_column, unit, r)


def partition_for(job: Job, sketches: Sketches, r: int) -> Choice:
    """Collective. Only the Voronoi sets and the merge, for r columns that were found otherwise."""
    steps = column_steps(job, sketches, r)
    nothing = ChosenColumns.without_redundant(np.empty(0, int), math.nan)
    if job.options.predicts:
        count = _count_to_refine(steps, sketches.matrix.count_rows())
        return Choice(r, nothing, merged=None, partition=steps.partition(count))
    sets = steps.partition(r)
    merged = steps.merge(sets, r)
    if limits := WithinLimits.of(steps):
        merged = limits.admissible_start(merged, r)
    return Choice(r, nothing, merged, sets)


def _count_to_refine(steps: ChoiceSteps, rows: int) -> int:
    """To predict: the kept columns, or as many as the rows support."""
    options = steps.job.options
    # Refinement knows nothing of an index, and within limits no exchanges follow it. There it gets
    # only one column, and the greedy steps choose the others.
    most = 1 if options.index and options.has_limits else steps.r
    supported = count_to_refine(steps.sketch, rows, most, has_mean=not options.center)
    return max(supported, len(steps.per_column.keep))


def _choose(
    steps: ChoiceSteps, limits: WithinLimits | None, count: int, similar: np.ndarray | None
) -> Choice:
    if similar is None:
        sets = steps.partition(count)
        merged = steps.merge(sets, count)
    else:
        sets = None
        merged = steps.complete(similar, count)
    if limits is None:
        return Choice(steps.r, steps.refine(merged, None), merged, sets)
    merged = limits.admissible_start(merged, count)
    return Choice(
        steps.r, steps.refine(merged, limits.given_chosen(merged.redundant)), merged, sets
    )


def _choose_to_predict(
    prepared: Prepared, steps: ChoiceSteps, limits: WithinLimits | None, similar: np.ndarray | None
) -> Choice:
    """Refine as many columns as the rows support. With more, swaps would only fit chance.

    The rest are added greedily under the blended covariance, and then all are exchanged under it.
    """
    job = steps.job
    keep = steps.per_column.keep
    r = steps.r
    rows = prepared.matrix.count_rows()
    early_count = _count_to_refine(steps, rows)
    # It is made only when needed, since a checkpoint may spare the tuning.
    gains = cache(lambda: gain_model(prepared, steps.sketch, r))

    # Choose all r greedily, to reserve budget and quota for the late columns. Then refine the early
    # ones within the rest.
    early_limits = full_limits = limits
    if limits and early_count < r:
        early_limits, full_limits = limits.split(gains(), early_count)
    early = _choose(steps, early_limits, early_count, similar)
    refined = early.final
    # Exchanges improve on refinement only if the rows are few, or the target is an index.
    exchanges_help = rows < ROWS_TO_TRUST_THE_SAMPLE * r or job.options.index
    may_exchange = exchanges_help and job.options.refine and not limits and len(keep) < r
    rounds = job.plan.preset.exchange_rounds if may_exchange else 0
    # The checkpoint of an earlier release may hold more than r refined columns.
    if len(refined.columns) >= r and not len(refined.redundant) and not rounds:
        return replace(early, final=replace(refined, columns=refined.columns[:r]), merged=None)

    # A regularised fit bears dependent columns, so kept ones that are redundant go back in.
    is_kept = np.isin(refined.columns, keep)
    redundant = np.intersect1d(refined.redundant, keep)
    start = np.concatenate([refined.columns[is_kept], redundant, refined.columns[~is_kept]])[:r]

    def extend() -> dict:
        model = gains()
        if full_limits:
            return {"columns": full_limits.extended(model, start)}
        seed = job.options.seed
        found = complete_choice(
            steps.sketch, start, len(keep), steps.eligible, r, model, rounds, seed
        )
        return {"columns": found}

    columns = steps.step("extend", extend)["columns"]
    # A search for r is guided by the error on the sketch, if all the columns were refined.
    error = refined.error if len(start) == r else math.nan
    return replace(early, final=ChosenColumns.without_redundant(columns, error), merged=None)


def gain_model(prepared: Prepared, sketch: Sketch, r: int) -> PredictionGains:
    """Collective. For choosing r columns. Several variables share those, and so one blend."""
    job = prepared.job
    matrix = prepared.matrix
    facts = KnownFacts(has_mean=not job.options.center, rounding=sketch.rounding)
    blend = Regularization()
    if matrix.count_rows() < ROWS_TO_TRUST_THE_SAMPLE * r:
        rows = job.layout.rows
        no_columns = np.empty((rows.own_length, 0), matrix.dtype)
        all_rows = slice(0, rows.length)
        submatrix = ValidationSubmatrix(
            prepared.with_panel(), no_columns, np.empty(0, int), r, all_rows, sample=None
        )
        blend = submatrix.tuned_blend(r, matrix.noise.sum(axis=0), facts)
    targets = job.per_column.targets
    is_target = targets.is_target[sketch.index] if targets else np.ones(len(sketch.index), bool)
    locations_of = job.per_column.locations_of
    model = PredictionGains.of(
        sketch, is_target, r, blend, locations_of, facts.has_mean, job.options.seed
    )
    if not (targets and targets.index):
        return model
    mixing = targets.mixing(matrix, model.targets.index, model.counts[:, None]).mean(axis=0)
    return replace(model, mixing=mixing / (np.abs(mixing).max() or 1))
