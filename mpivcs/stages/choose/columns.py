"""Chooses columns on the sketch: partition, merge, refine. For CUR, rows are chosen likewise.

Limits add a step before refinement, which makes the merged columns admissible. The goal `predict`
adds one after it if the record is short, which completes the choice under a blended covariance.
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from mpivcs.algorithms.cur import row_space, row_target, sketched_row_target
from mpivcs.algorithms.fit import Fit
from mpivcs.algorithms.partition.voronoi import with_all_in_sets
from mpivcs.algorithms.predict.choice_heuristics import ROWS_TO_TRUST_THE_SAMPLE, count_to_refine
from mpivcs.algorithms.predict.covariance import Regularization
from mpivcs.algorithms.predict.prediction_gains import PredictionGains, complete_choice
from mpivcs.algorithms.predict.regression import KnownFacts
from mpivcs.algorithms.sketch.from_products import noise_in_choice, row_sketch
from mpivcs.algorithms.sketch.pool import Target
from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.options.per_column.gathered import PerColumn
from mpivcs.run.folds import submatrix_for, tuned_blend
from mpivcs.run.job import Job
from mpivcs.run.prepare import Prepared
from mpivcs.run.values import Choice, ChosenColumns, FittedChoice, Measured, PassRequest, Sketched
from mpivcs.runtime.threads import small_algebra
from mpivcs.stages.choose.limits import WithinLimits
from mpivcs.stages.choose.steps import ChoiceSteps


def choose_columns(sketched: Sketched) -> Choice:
    """Collective. Partition, merge and refine. The choice counts the input's columns."""
    return sketched.sample.input_columns(choose_in_sample(sketched, sketched.r))


def choose_in_sample(sketched: Sketched, r: int, similar: np.ndarray | None = None) -> Choice:
    """Collective. The same for r columns, which it counts as the sample does.

    A search for r passes the `similar` columns of an earlier trial, or an empty array. The
    selector then only completes those, which is quicker than a partition.
    """
    steps = column_steps(sketched, r)
    limits = WithinLimits.of(steps)
    if steps.job.options.predicts:
        return _choose_to_predict(sketched.sample.prepared.only_observed(), steps, limits, similar)
    return _choose(steps, limits, r, similar)


def with_sets(sketched: Sketched, choice: Choice) -> Choice:
    """Collective. Add the Voronoi sets and the merge to columns that were found without them."""
    r = choice.r
    steps = column_steps(sketched, r)
    merged = None
    if steps.job.options.predicts:
        sets = steps.partition(_count_to_refine(steps, sketched.sketches.matrix.count_rows()))
    else:
        sets = steps.partition(r)
        merged = steps.merge(sets, r)
        if limits := WithinLimits.of(steps):
            merged = limits.admissible_start(merged, r)
    nothing = ChosenColumns(np.empty(0, int))
    found = sketched.sample.input_columns(Choice(r, nothing, merged, sets))
    return replace(found, final=choice.final)


def assign_sets(fitted: FittedChoice) -> FittedChoice:
    """Collective. Give every column with data a set, and each of the others the label −1.

    A column outside the working sample joins the set that is nearest in the fit's coordinates.
    """
    job = fitted.whole.job
    sets = fitted.choice.partition
    assert sets is not None
    labels = sets.labels
    is_centred = "vqpca" in job.options.method
    given = job.per_column.first_sets
    # Only a finished partition has `dims`. Its sets stay as they are, unless the run has lost some.
    if given and given.dims is not None and len(given.dims) == len(sets.dims):
        labels = np.where(labels < 0, given.labels, labels)
        is_centred = given.is_centred
    # A column may have been in a set before a gap outside the sample dropped it.
    is_kept = fitted.whole.kept_in_block()
    labels = np.where(is_kept, labels, -1)
    with job.step("finish"):
        if job.team.any((labels[is_kept] < 0).any()):
            sketch = _as_sketch(fitted.whole, fitted.global_fit, fitted.request.rounding)
            with small_algebra(sketch.size):
                # With r = 0, no set is raised above its own dimension.
                labels, _ = with_all_in_sets(sketch, labels, sets.dims, r=0, centred=is_centred)
    sets = replace(sets, labels=np.where(is_kept, labels, -1))
    return replace(fitted, choice=replace(fitted.choice, partition=sets))


def with_rows_requested(sketched: Sketched, request: PassRequest) -> PassRequest:
    """Collective. For CUR: ask the last pass for the rows, or else for a sketch of all rows."""
    job = sketched.sample.job
    sketches = sketched.sketches
    if sketches.rows is None:
        return replace(request, row_space=row_space(job.layout, sketches.columns))
    rows_by_r = {}
    for choice in request.choices:
        target = sketched_row_target(sketches, choice.final.columns)
        rows_by_r[choice.r] = _choose_rows(job, sketches.rows, target, choice)
    return replace(request, rows_by_r=rows_by_r)


def rows_for(measured: Measured, fitted: FittedChoice) -> np.ndarray:
    """Collective. CUR's rows: those that the last pass has fetched, or the best on its sketch."""
    if measured.request.rows_by_r:
        return measured.request.rows_by_r[fitted.choice.r]
    job = measured.whole.job
    points, leftover = measured.row_points, measured.row_leftover
    assert points is not None and leftover is not None
    with job.step("sketch"):
        sketch = row_sketch(measured.whole.matrix, points, leftover)
        target = row_target(job.layout, sketch, points, fitted.fit.C)
    return _choose_rows(job, sketch, target, fitted.choice)


def gains_on_sketch(sketched: Sketched, network: np.ndarray) -> np.ndarray:
    """Collective. The fraction of the energy that each column would explain beyond the network.

    The sample must have all columns. The array covers this rank's block, with NaN where unknown.
    """
    return _relative_gains(sketched.sample.prepared, sketched.sketches.columns, network)


def gains_after_pass(measured: Measured, network: np.ndarray) -> np.ndarray:
    """Collective. The same, with the span of all measured columns in place of a sketch."""
    whole = measured.whole
    parts = [measured.parts[number] for number in whole.job.per_column.observed] or measured.parts
    sketch = _as_sketch(whole, Fit.stacked(parts), measured.request.rounding)
    return _relative_gains(whole, sketch.subset(whole.kept_in_block()), network)


def column_steps(sketched: Sketched, r: int) -> ChoiceSteps:
    """Collective. The steps that choose r of the sample's columns, to explain all of its sketch."""
    job = sketched.sample.job
    sketch = sketched.sketches.columns
    scale = sketched.sketches.matrix.scale
    unit = scale * scale * job.row_fraction
    target = Target.all_of(sketch)
    return ChoiceSteps(job, sketch, target, job.layout.blocks, job.per_column, unit, r)


def _choose_rows(job: Job, sketch: Sketch, target: Target, choice: Choice) -> np.ndarray:
    """As many rows as there are columns, from a sketch of the rows."""
    side = job.layout.row_share
    any_row = PerColumn.unrestricted(side.own_length)
    steps = ChoiceSteps(
        job, sketch, target, side, any_row, energy_unit=1.0, r=choice.r, of_rows=True
    )
    return _choose(steps, limits=None, count=choice.count, similar=None).final.columns


def _relative_gains(prepared: Prepared, sketch: Sketch, network: np.ndarray) -> np.ndarray:
    blocks = prepared.job.layout.blocks
    gains = np.full(blocks.own_length, np.nan)
    with prepared.job.step("gains"):
        model = _gain_model(prepared.only_observed(), sketch, len(network) + 1)
        gains[sketch.index - blocks.own.start] = model.relative_gains(sketch, network)
    return gains


def _as_sketch(whole: Prepared, fit: Fit, rounding: float) -> Sketch:
    """Local. A sketch of all columns in this rank's block, which shares the fit's coordinates."""
    index = fit.layout.blocks.index
    noise = noise_in_choice(whole.matrix)
    return Sketch(fit.team, fit.coordinates, fit.leftover, noise, index, rounding)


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
    gains = cache(lambda: _gain_model(prepared, steps.sketch, r))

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
    if len(refined.columns) == r and not len(refined.redundant) and not rounds:
        return replace(early, merged=None)

    # A regularised fit bears dependent columns, so kept ones that are redundant go back in.
    is_kept = np.isin(refined.columns, keep)
    redundant = np.intersect1d(refined.redundant, keep)
    start = np.concatenate([refined.columns[is_kept], redundant, refined.columns[~is_kept]])[:r]

    def extend() -> dict:
        # Each round of exchanges has two turns for a column, since it orders them anew.
        model = replace(gains(), tick=job.ticker(r * (1 + 2 * rounds)))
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
    return replace(early, final=ChosenColumns(columns, error=error), merged=None)


def _gain_model(prepared: Prepared, sketch: Sketch, r: int) -> PredictionGains:
    """Collective. For choosing r columns. Several variables share those, and so one blend."""
    job = prepared.job
    matrix = prepared.matrix
    facts = KnownFacts(has_mean=not job.options.center, rounding=sketch.rounding)
    blend = Regularization()
    if matrix.count_rows() < ROWS_TO_TRUST_THE_SAMPLE * r:
        rows = job.layout.rows
        no_columns = np.empty((rows.own_length, 0), matrix.dtype)
        all_rows = slice(0, rows.length)
        submatrix = submatrix_for(prepared.with_panel(), r, all_rows, no_columns, np.empty(0, int))
        blend = tuned_blend(prepared, submatrix, r, matrix.noise.sum(axis=0), facts)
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
