"""The first pass over the data, and the prepared matrix that follows from it."""

from dataclasses import replace

import numpy as np

from mpivcs.errors import option, warn
from mpivcs.matrix.cleaning import (
    Gaps,
    at_least_zero,
    checked_weights,
    column_means,
    first_where,
    plan_preparation,
    sort_out_gaps,
    transforms_from,
)
from mpivcs.matrix.distributed import DistributedMatrix, Take
from mpivcs.matrix.layout import COLUMNS
from mpivcs.matrix.moments import Moments
from mpivcs.matrix.passes import Bookmarks, Runner
from mpivcs.matrix.preparation import Center, Preparation, Transform
from mpivcs.matrix.survey import Subsample, Survey, SurveyPass
from mpivcs.parallel.search import fetch
from mpivcs.parallel.team import refusal
from mpivcs.pipeline.anomalies import scales_of
from mpivcs.pipeline.checkpoint import steps
from mpivcs.pipeline.per_column import check_kept, settle_limits, settle_stations
from mpivcs.pipeline.presets import FIRST_GUESS
from mpivcs.pipeline.setup import Job, check_rows_to_validate, first_precision
from mpivcs.runtime.resources import format_size

# Times the standard deviation. Products with the raw values then lose two digits at most.
_LARGEST_FOLDED_MEAN = 100
_LEAST_FILL = 1e19  # The usual ones are 1e20, 1e30, -1e34 and 9.97e36.
_ABOVE_THE_DATA = 1e-10  # All other values are below this fraction of one.


def survey_matrix(job: Job) -> tuple[Job, DistributedMatrix, Subsample, np.ndarray]:
    """Collective. The job with its stations settled, the prepared matrix, and the sample.

    Last come this rank's raw values in the sample.
    """
    options, source, layout = job.options, job.source, job.layout
    runner = Runner(job.reader, job.journal, job.monitor)
    any_sparse = job.team.any(source.is_sparse)
    _load_if_it_fits(job, runner, any_sparse)
    # Iterating on a sparse matrix is cheap, and its sample would be dense and poor.
    size = 0 if any_sparse else job.plan.sample_size(layout.short.length, layout.long.length)
    sample = Subsample.draw(layout, size or job.plan.spare_sample_size(layout.shape), options.seed)
    sample = replace(sample, serves_sketch=size > 0)
    with job.monitor.step("survey", job.team):
        with_sums = (options.center or source.missing == "fill") and not job.grouping
        sums_in = first_precision(source, layout.shape) if with_sums else None
        task = SurveyPass(layout, sample, source.dtype, sums_in, job.grouping)
        survey = Survey.of(job.journal.remember(steps.SURVEY, lambda: runner.run(task), task.sides))
        gaps = sort_out_gaps(layout, survey, source.missing)
        _refuse_undeclared_fill(job, survey)
        has_data = layout.to_block(gaps.kept[COLUMNS])
        job = replace(
            job, per_column=settle_stations(job.per_column, source, layout.blocks, has_data)
        )
        check_kept(job.per_column, options)
        weights = checked_weights(layout, gaps, job.per_column.weights)
        _check_what_is_left(job, gaps)
        job = replace(job, per_column=settle_limits(job.per_column, has_data))
        fitted = _fitted_transforms(job, survey, gaps, Preparation(weights))
        preparation, scale = plan_preparation(layout, survey, gaps, fitted, weights)
    raw_energies = None if any_sparse and options.center else _about_the_means(job, survey, gaps)
    # Data that needs scaling has overflowed or underflowed in the survey's energies.
    is_sound = raw_energies is not None and scale == 1
    known = (
        preparation.column_energies(raw_energies) if raw_energies is not None and is_sound else None
    )
    dtype, no_noise = source.dtype, np.zeros_like(job.per_column.noise)
    matrix = DistributedMatrix(runner, gaps, preparation, scale, dtype, dtype, no_noise, known)
    matrix.may_be_implicit = is_sound and not any_sparse and _has_only_whole_columns_missing(gaps)
    if options.predicts:
        check_rows_to_validate(int(job.sum_by_variable(matrix.heights() > 0).min()))
        matrix = replace(matrix, noise=_noise_energies(job, matrix))
    return job, matrix.in_precision(first_precision(source, layout.shape)), sample, survey.sample


def _has_only_whole_columns_missing(gaps: Gaps) -> bool:
    return not gaps.counts["empty_rows"] and not gaps.counts["filled_values"]


def _about_the_means(job: Job, survey: Survey, gaps: Gaps) -> np.ndarray | None:
    """The raw columns' energies, centred if they are to be. None if the means drown them."""
    if not job.options.center:
        return survey.energies
    if job.grouping or not (job.plan.preset.folds and _has_only_whole_columns_missing(gaps)):
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        raw = survey.energies * gaps.kept[COLUMNS]
        centred = np.maximum(raw - np.abs(survey.sums) ** 2 / job.layout.rows.length, 0)
        weights = job.per_column.weights[COLUMNS]
        weights = np.ones(len(raw)) if weights is None else np.nan_to_num(weights)
        before, after = job.layout.columns.team.sum(np.array([raw, centred]) @ weights)
    return centred if before < _LARGEST_FOLDED_MEAN**2 * after else None


def _fitted_transforms(
    job: Job, survey: Survey, gaps: Gaps, weighing: Preparation
) -> list[Transform]:
    layout, kept = job.layout, gaps.kept[COLUMNS]
    if job.grouping is None:
        return [Center(column_means(layout, survey, gaps))] if job.options.center else []
    moments = Moments.of(survey.moments, job.grouping, layout.columns, job.source.dtype)
    names, weights = (
        list(job.source.description.variables),
        kept * np.square(weighing.factors(COLUMNS)),
    )
    scales = scales_of(moments, weights, layout.columns, names, job.options.standardize)
    return transforms_from(moments, job.grouping.labels, kept, scales)


def _refuse_undeclared_fill(job: Job, survey: Survey) -> None:
    """A value such as -1e34 that towers over all the rest marks gaps, and would swamp the data."""
    columns, team = job.layout.columns, job.team
    sizes = np.where(np.isfinite(survey.magnitudes), survey.magnitudes, np.finfo(float).max)
    largest = team.max(float(sizes.max(initial=0)))
    if largest < _LEAST_FILL:
        return
    column = first_where(columns, sizes == largest)
    task = Take(job.layout, COLUMNS, np.array([column]), job.source.dtype)
    taken = Runner(job.reader, Bookmarks(), job.monitor).run(task)["taken"]
    values = np.nan_to_num(job.layout.rows.team.concatenate(taken).ravel())
    fill = values[np.argmax(np.abs(values))]
    others, limit = np.abs(values[values != fill]), _ABOVE_THE_DATA * abs(fill)
    is_filled = sizes >= abs(fill) / 2
    if others.max(initial=0) > limit or team.any((~is_filled & (sizes > limit)).any()):
        return
    has_data = others.any() or team.any(((sizes > 0) & ~is_filled).any())
    count = columns.team.sum(int(is_filled.sum()))
    text = (
        f"Column {column} holds the value {fill:.7g}, far beyond all the others, as do {count - 1} "
        "more columns. It seems to mark gaps, but no attribute says so. Declare it, as with "
        f"ncatted -a missing_value,{job.source.description.variable},o,d,{fill:.17g}, or replace "
        "it with NaN."
    )
    if has_data and (count > 1 or len(others) < len(values) - 1):
        raise refusal(text)
    if has_data:
        warn(text)


def _noise_energies(job: Job, matrix: DistributedMatrix) -> np.ndarray:
    layout = job.layout
    kept = layout.to_block(matrix.gaps.kept[COLUMNS])
    noise = [
        at_least_zero("noise", own, kept, layout.blocks, "column") for own in job.per_column.noise
    ]
    heights = job.sum_by_variable(matrix.heights())
    return (matrix.unit_factors() * noise) ** 2 * heights[:, None]


def _load_if_it_fits(job: Job, runner: Runner, any_sparse: bool) -> None:
    r = job.options.exact_r or FIRST_GUESS
    fits = job.reserve(r, first_precision(job.source, job.layout.shape))
    last_passes = (steps.fit(r, of_both, again=False) for of_both in (False, True))
    is_done = job.options.exact_r is not None and any(map(job.journal.has_finished, last_passes))
    if job.reader.resident is not None or is_done:
        return
    if fits and not any_sparse:
        job.monitor.note(f"the data fits in {format_size(job.budget)} per rank and is read once")
        with job.monitor.step("read", job.team):
            runner.load()
    else:
        job.monitor.note(f"the data is streamed within {format_size(job.budget)} per rank")


def _check_what_is_left(job: Job, gaps: Gaps) -> None:
    layout, keep, r = job.layout, job.per_column.keep, job.options.exact_r or 1
    kept = layout.to_block(gaps.kept[COLUMNS])
    cure = f" Use {option('missing', 'fill')} to keep columns with gaps."
    cure *= bool(gaps.counts["dropped_columns"])
    if len(lost := keep[fetch(job.team, kept.astype(int), layout.blocks.index, keep) == 0]):
        raise refusal(
            f"Column {lost[0]} is in {option('keep')}, but was dropped for missing values.{cure}"
        )
    if (left := job.team.sum(int(kept.sum()))) < r:
        raise refusal(
            f"Only {left} of {layout.columns.length} columns are left without those that have "
            f"missing values, too few to choose {r}.{cure or ' Lower r.'}"
        )
    allowed = kept & (job.per_column.candidates | np.isin(layout.blocks.index, keep))
    if (left := job.team.sum(int(allowed.sum()))) < r:
        raise refusal(
            f"Only {left} columns are kept or are candidates with data, too few to choose {r}. "
            f"Allow more candidates, or lower r.{cure}"
        )
