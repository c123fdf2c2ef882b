"""How the chosen columns will do on unseen rows and, for the goal `predict`, the fit for those."""

from dataclasses import dataclass, replace

import numpy as np

from mpivcs.algorithms.fit import Fit
from mpivcs.algorithms.predict.localization import Neighbourhoods
from mpivcs.algorithms.predict.prediction import Prediction, predict
from mpivcs.algorithms.predict.regression import Setting
from mpivcs.algorithms.predict.validation import FEWEST_ROWS, TARGETS, Panel, Validation
from mpivcs.algorithms.sketch.range_finder import Sketches
from mpivcs.linalg import double
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.matrix.layout import ROWS, Side
from mpivcs.matrix.survey import Subsample
from mpivcs.parallel.search import fetch
from mpivcs.pipeline.presets import rows_to_validate
from mpivcs.pipeline.setup import Job
from mpivcs.ranges import within
from mpivcs.runtime.threads import small_algebra


@dataclass(frozen=True, eq=False)
class Outlook:
    # The relative error on unseen rows, with the first 1, 2, … columns; or only with all of them.
    curve: np.ndarray
    # Only for the goal `predict`:
    prediction: Prediction | None = None
    column_errors: np.ndarray | None = None  # This rank's block; sums of squares over m rows.
    parts: tuple["Outlook", ...] = ()  # Of several variables, each one's own.


@dataclass(frozen=True, eq=False)
class Evidence:
    """What validation needs of the sample and the sketch, so that those can be freed."""

    rows: np.ndarray  # Global indices.
    sampled: Panel
    neighbourhoods: Neighbourhoods | None
    setting: Setting
    noise: np.ndarray  # For this rank's block.


def gather_evidence(
    job: Job, reduction: Sketches, sample: Subsample, values: np.ndarray, r: int
) -> list[Evidence]:
    """Collective. From the survey's sample and its raw `values`: for each fit, or for none."""
    options, matrix, layout = job.options, reduction.matrix, job.layout
    if not job.plan.validates or not len(sample.indices):
        return []
    with job.monitor.step("validate", job.team), small_algebra():
        count = TARGETS if options.predicts or 4 * r > layout.columns.length else TARGETS // 4
        columns = _spread(
            layout.columns, matrix.counted_columns(), count, not layout.is_tall and sample
        )
        sets = None
        if options.predicts and options.method != "none":
            sets = Neighbourhoods.find(reduction.columns, r, not options.center, options.seed)
        labels = sets.labels_of(columns) if sets else None
        setting, evidence = Setting(not options.center, reduction.columns.rounding), []
        for part, noise in _fits(job, matrix):
            heights = matrix.heights() * within(layout.rows.index, part)
            rows = _spread(layout.rows, heights > 0, rows_to_validate(r), layout.is_tall and sample)
            if len(rows) < FEWEST_ROWS:
                return []
            # Folds are stretches of time, so the rows of several variables go by that.
            order = np.argsort(rows % job.variable_rows[0].stop, kind="stable")
            sampled = Panel(
                columns,
                _sampled_values(matrix, sample, values, rows, columns)[order],
                fetch(job.team, noise, layout.blocks.index, columns),
                labels,
                *_about_rows(matrix, heights, rows[order]),
            )
            evidence.append(Evidence(rows[order], sampled, sets, setting, noise))
    return evidence


def _fits(job: Job, matrix: DistributedMatrix) -> list[tuple[slice, np.ndarray]]:
    """The rows and the noise of each fit. To predict, each variable gets its own."""
    if job.options.predicts:
        return list(zip(job.variable_rows, matrix.noise, strict=True))
    return [(slice(0, job.layout.rows.length), matrix.noise.sum(axis=0))]


def _about_rows(
    matrix: DistributedMatrix, heights: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Collective. A panel's `heights` and `removed`."""
    side = matrix.layout.rows
    own = np.intersect1d(rows, side.index) - side.own.start
    found = np.column_stack([heights[own], matrix.preparation.removed(own)])
    found = fetch(side.team, found, own + side.own.start, rows)
    removed = found[:, 1:][:, found[:, 1:].any(axis=0)]
    if removed.shape[1] > 1:  # Days and ones differ in size, which must not look like dependence.
        removed = removed / np.abs(removed).max(axis=0)
    return found[:, 0] / side.team.sum(heights.sum()), removed


def look_ahead(job: Job, matrix: DistributedMatrix, fit: Fit, evidence: list[Evidence]) -> Outlook:
    """Collective. It reads no data."""
    with job.monitor.step("validate", job.team), small_algebra(len(fit.columns)):
        panels = [_chosen_panel(matrix, fit, each) for each in evidence]
        if len(evidence) == 1:
            return _outlook_of(job, matrix, fit, panels[0], evidence[0])
        parts = [
            _outlook_of(job, matrix, *each)
            for each in zip(fit.parts, panels, evidence, strict=True)
        ]
    squares = sum(own.energy * part.curve**2 for own, part in zip(fit.parts, parts, strict=True))
    prediction = Prediction.stacked([part.prediction for part in parts if part.prediction])
    by_column = np.array([part.column_errors for part in parts])
    return Outlook(np.sqrt(squares / fit.energy), prediction, by_column, tuple(parts))


def _outlook_of(
    job: Job, matrix: DistributedMatrix, fit: Fit, chosen: Panel, evidence: Evidence
) -> Outlook:
    team, blocks, predicts = job.team, job.layout.blocks, job.options.predicts
    validation = Validation(team, chosen, evidence.sampled, evidence.setting)
    tuned = validation.tune(localizes=predicts)
    fixed = int(np.isin(fit.columns, job.per_column.keep).sum())
    measure = validation.overfit if predicts else validation.overfit_of_least_squares
    overfit = measure(tuned, fixed)
    # The error on A is known exactly. Only what unseen rows add to it rests on the panel.
    others = job.layout.columns.team.sum(int(matrix.counted_columns().sum())) - len(fit.columns)
    excess = overfit.excess * max(others, 0) / max(validation.target_count, 1)
    excess /= chosen.heights.sum()
    del validation
    to_relative = overfit.optimism / (fit.energy * overfit.energy_growth)
    if not predicts:
        return Outlook(np.sqrt((fit.squared_error + excess) * to_relative))
    found = predict(
        fit, blocks.index, chosen.noise, tuned, evidence.neighbourhoods, evidence.setting
    )
    curve = found.errors.noisy_curve + excess
    unplaced = curve[-1] * overfit.optimism[-1] - found.errors.noisy_curve[-1]
    by_column = found.errors.by_column + found.noise_errors
    by_column += unplaced * found.doubts / (team.sum(float(found.doubts.sum())) or 1)
    return Outlook(np.sqrt(curve * to_relative), found, by_column)


def _spread(side: Side, is_usable: np.ndarray, count: int, sample: Subsample | bool) -> np.ndarray:
    """Collective. Up to `count` usable indices, evenly spaced, from the sample if one is given."""
    own = side.index[is_usable]
    if isinstance(sample, Subsample):
        own = np.intersect1d(own, sample.indices, assume_unique=True)
    usable = side.team.concatenate(own)
    count = min(count, len(usable))
    return usable[(2 * np.arange(count) + 1) * len(usable) // max(2 * count, 1)]


def _sampled_values(
    matrix: DistributedMatrix,
    sample: Subsample,
    values: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
) -> np.ndarray:
    """Collective. The prepared A[rows][:, columns] on every rank, from the sample's raw values."""
    layout, long = matrix.layout, matrix.layout.long
    along, across = (rows, columns) if layout.is_tall else (columns, rows)
    along = along[within(along, long.own)]
    raw = values[np.searchsorted(sample.indices[sample.side.own], along)]
    raw = raw if len(across) == raw.shape[1] else raw[:, across]
    along = along - long.own.start
    where = (along, across) if layout.is_tall else (across, along)
    prepared = matrix.preparation.apply(
        raw if layout.is_tall else raw.T, double(matrix.dtype), *where, overwrite=True
    )
    return layout.team.concatenate(prepared, layout.long_axis)


def _chosen_panel(matrix: DistributedMatrix, fit: Fit, evidence: Evidence) -> Panel:
    layout, sets = matrix.layout, evidence.neighbourhoods
    rows = layout.sides[ROWS]
    return replace(
        evidence.sampled,
        columns=fit.columns,
        values=fetch(rows.team, fit.C, rows.index, evidence.rows).astype(double(fit.C.dtype)),
        noise=fetch(layout.team, evidence.noise, layout.blocks.index, fit.columns),
        labels=sets.labels_of(fit.columns) if sets else None,
    )
