"""Surveys a matrix, and prepares it accordingly: gaps, means, scales and weights."""

from dataclasses import dataclass, field, replace

import numpy as np

from mpivcs.algorithms.column_sampling import ColumnPool
from mpivcs.algorithms.predict.covariance import Regularization
from mpivcs.algorithms.predict.folds import FEWEST_ROWS
from mpivcs.checkpoint import steps
from mpivcs.checkpoint.journal import Journal
from mpivcs.errors import option
from mpivcs.matrix.cleaning import (
    Gaps,
    at_least_zero,
    checked_weights,
    column_means,
    plan_preparation,
    scales_of,
    sort_out_gaps,
    transforms_from,
)
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.matrix.fill_values import refuse_undeclared_fill
from mpivcs.matrix.layout import COLUMNS, ROWS, Side
from mpivcs.matrix.moments import Moments
from mpivcs.matrix.preparation import Center, CloseGaps, Multiply, Preparation, Transform, Weigh
from mpivcs.matrix.survey import Subsample, Survey, SurveyPass
from mpivcs.options.per_column.gathered import check_kept, settle_limits, settle_stations
from mpivcs.options.per_column.numbers import zero_where_invalid
from mpivcs.parallel.search import fetch
from mpivcs.parallel.team import refusal
from mpivcs.ranges import evenly_spaced
from mpivcs.run.job import Job
from mpivcs.run.memory import first_precision

# Centring is left to the products only if the means are at most so many standard deviations.
# Products with the raw values then lose two digits at most.
_LARGEST_IMPLICIT_MEAN = 100

# Noise is capped at this multiple of the largest value. A reading is worthless long before that,
# and the square of far more would overflow.
_MOST_NOISE = 1e4


@dataclass(frozen=True, eq=False)
class Prepared:
    """The whole input, or its working sample, once it has been surveyed."""

    job: Job  # Its stations and limits allow for the columns that were dropped.
    matrix: DistributedMatrix
    survey: Survey
    # What `folds.remembered` has tuned. The choice and all fits share a blend.
    tuned_blends: dict[tuple[str, int, int, int], Regularization] = field(default_factory=dict)
    # The rare rows that the first fit has found, so that all fits are validated on the same folds.
    heavy_rows: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)
    # With `index`, once the last pass has run: this rank's rows × variables × indices. Each row has
    # its own variable's indices in physical units, less their means and times its root weight.
    index_series: np.ndarray | None = None

    def with_journal(self, journal: Journal) -> "Prepared":
        return replace(self, job=replace(self.job, journal=journal))

    def kept_in_block(self) -> np.ndarray:
        """A mask of the columns of this rank's block that were not dropped."""
        return self.job.layout.to_block(self.matrix.gaps.kept[COLUMNS])

    def with_panel(self) -> "Prepared":
        """Collective. Ready for validation. A sample is in memory, so its survey keeps no panel."""
        job = self.job
        if not job.is_on_sample:
            return self
        panel = _panel_of_targets(job) or Subsample.draw(
            job.layout, job.plan.panel_size, job.options.seed
        )
        values = job.reader.resident[:, panel.own_indices - job.layout.columns.own.start]
        return replace(self, survey=replace(self.survey, panel=panel.holding(values.T)))

    def only_observed(self) -> "Prepared":
        """With zeros for the variables that are not measured. Columns are chosen on this."""
        job = self.job
        variables = job.row_labels.variables
        if variables is None or len(job.per_column.observed) in (0, len(job.variable_rows)):
            return self
        is_observed = np.isin(variables, job.per_column.observed)
        transforms = *self.matrix.preparation.transforms, Multiply(ROWS, is_observed.astype(float))
        matrix = replace(self.matrix, preparation=Preparation(transforms), column_energies=None)
        return replace(self, matrix=matrix)


def survey(job: Job) -> Survey:
    """Collective; one pass."""
    task = survey_pass(job, np.ones(job.layout.columns.own_length, bool))
    with job.step("survey"):
        totals = job.saved_pass(steps.SURVEY, task)
    return task.survey_from(totals)


def survey_pass(job: Job, is_usable: np.ndarray) -> SurveyPass:
    """`is_usable` marks the columns that are not yet known to lack data."""
    source = job.source
    layout = job.layout
    size = job.plan.subsample_size() if subsample_serves_sketch(job) else 0
    if not job.is_on_sample:
        size = size or job.plan.spare_subsample_size(job.is_sparse)
    subsample = Subsample.draw(layout, size, job.options.seed)
    with_sums = (job.options.center or source.missing == "fill") and not job.grouping
    sums_in = first_precision(source, job.input_shape) if with_sums else None
    panel = None if job.is_on_sample else _panel(job, len(subsample.indices), is_usable)
    return SurveyPass(layout, subsample, panel, source.dtype, sums_in, job.grouping)


def subsample_serves_sketch(job: Job) -> bool:
    """Iterating on a working sample is cheap, as it is on a sparse matrix."""
    return not (job.is_on_sample or job.is_sparse) and job.plan.subsample_size() > 0


def _panel(job: Job, subsampled: int, is_usable: np.ndarray) -> Subsample | None:
    """What validation needs beyond the subsample.

    A tall matrix's subsample has too few rows. If only some columns are targets, the subsample may
    have too few of those.
    """
    plan = job.plan
    layout = job.layout
    targets = job.per_column.targets
    r = plan.likely_r
    if plan.is_by_sets:
        return None
    if not layout.is_tall:
        return _panel_of_targets(job)
    if targets:
        rows = plan.validated_rows(r, job.mean_count)
        return Subsample.draw(layout, rows, job.options.seed, targets.sampled)
    if not plan.validates:
        return None
    rows = plan.fix_size("panel rows", plan.validated_rows(r, job.mean_count))
    if rows <= subsampled:
        return None
    # Twice the targets, since some may yet be dropped.
    columns = evenly_spaced(np.flatnonzero(is_usable), 2 * plan.target_count(r))
    return Subsample.draw(layout, rows, job.options.seed, columns)


def _panel_of_targets(job: Job) -> Subsample | None:
    """For a matrix that is divided by columns. None if all columns are targets."""
    layout = job.layout
    if (targets := job.per_column.targets) is None:
        return None
    side = Side(layout.team, np.searchsorted(targets.sampled, layout.long.edges))
    return Subsample(targets.sampled, side, layout.short.index, np.empty(0))


def prepare(job: Job, survey: Survey) -> Prepared:
    """Collective. Decides how the matrix is prepared, or refuses it.

    It reads nothing, except one column if that seems to hold an undeclared fill value. It
    overwrites the survey's moments.
    """
    layout = job.layout
    gaps = sort_out_gaps(layout, survey, job.source.missing)
    refuse_undeclared_fill(job.runner, survey, job.source)
    has_data = layout.to_block(gaps.kept[COLUMNS])
    job = _with_stations_settled(job, has_data)
    per_column = job.per_column
    weights = checked_weights(layout, gaps, per_column.weights)
    _check_what_is_left(job, gaps)
    job = _with_limits_settled(job, has_data)
    fitted = _fitted_transforms(job, survey, gaps, Preparation(weights))
    preparation, scale = plan_preparation(layout, survey, gaps, fitted, weights)

    matrix = matrix_of(job, gaps, preparation, scale)
    if per_column.targets and per_column.targets.index:
        per_column.targets.index_weights(matrix)  # To refuse a mask without data at once.
    # Data that needs scaling has overflowed or underflowed in the survey's energies.
    if scale == 1 and (energies := _centred_energies(job, survey, gaps)) is not None:
        matrix.column_energies = preparation.column_energies(energies)
        matrix.may_be_implicit = not job.is_sparse and _has_only_whole_columns_missing(gaps)
    if job.is_sparse and job.options.center:
        matrix.may_be_implicit = _may_centre_sparse_implicitly(job, survey, matrix)
    return Prepared(job, _with_noise(job, matrix, survey), survey.without_moments())


def settled(job: Job, has_data: np.ndarray) -> Job:
    """Collective. With stations and limits that allow for the columns that lack data.

    `has_data` is a mask of this rank's block.
    """
    return _with_limits_settled(_with_stations_settled(job, has_data), has_data)


def _with_stations_settled(job: Job, has_data: np.ndarray) -> Job:
    if job.per_column.is_settled:
        return job
    per_column = settle_stations(job.per_column, job.source, job.layout.blocks, has_data)
    plan = job.plan.with_options(job.options.with_kept(len(per_column.keep)))
    check_kept(per_column, plan.options)
    return replace(job, per_column=per_column, plan=plan)


def _with_limits_settled(job: Job, has_data: np.ndarray) -> Job:
    if job.per_column.is_settled:
        return job
    per_column = settle_limits(job.per_column, has_data)
    return replace(job, per_column=replace(per_column, is_settled=True))


def prepare_like(job: Job, survey: Survey, whole: Prepared, pool: ColumnPool) -> Prepared:
    """Collective. A sample, with the means, scales and dropped columns of the `whole` matrix."""
    known = whole.matrix.preparation

    def at_pool(along_columns: np.ndarray) -> np.ndarray:
        return whole.job.layout.to_block(along_columns.T)[pool.in_block].T

    tables = {name: at_pool(table) for name, table in known.fitted_tables().items()}
    filling = None if known.filling is None else at_pool(known.filling)
    factors = known.factors(COLUMNS)
    factors = np.sqrt(pool.own_counts) * (at_pool(factors) if np.ndim(factors) else factors)
    kept_rows = survey.row_gaps < job.layout.columns.length
    kept_columns = at_pool(whole.matrix.gaps.kept[COLUMNS])
    preparation = preparation_from(job, tables, filling, kept_rows, factors)
    gaps = Gaps((kept_rows, kept_columns), whole.matrix.gaps.counts)
    matrix = matrix_of(job, gaps, preparation, whole.matrix.scale)
    return Prepared(job, _with_noise(job, matrix, survey), survey.without_moments())


def preparation_from(
    job: Job,
    tables: dict[str, np.ndarray],
    filling: np.ndarray | None,
    kept_rows: np.ndarray,
    column_factors: np.ndarray | None,
) -> Preparation:
    """Local. For this job's rows, from the means, scales and factors that other rows have given."""
    transforms = list(Preparation.restore(tables, job.row_labels).transforms)
    transforms.append(CloseGaps(filling, kept_rows))
    if (weights := job.per_column.weights[ROWS]) is not None:
        transforms.append(Weigh(ROWS, zero_where_invalid(weights)))
    if column_factors is not None:
        transforms.append(Multiply(COLUMNS, column_factors))
    return Preparation(transforms)


def matrix_of(job: Job, gaps: Gaps, preparation: Preparation, scale: float) -> DistributedMatrix:
    """Local. In the data's own precision, and as yet without noise."""
    dtype = job.source.dtype
    no_noise = np.zeros_like(job.per_column.noise)
    return DistributedMatrix(
        job.runner, gaps, preparation, scale, dtype, dtype, no_noise, summary=job.source.summary
    )


def _with_noise(job: Job, matrix: DistributedMatrix, survey: Survey) -> DistributedMatrix:
    """With the energy that noise adds to each column, and in the precision that is tried first."""
    if job.options.predicts:
        check_rows_to_validate(int(job.sum_by_variable(matrix.row_weights() > 0).min()))
        blocks = job.layout.blocks
        kept = job.layout.to_block(matrix.gaps.kept[COLUMNS])
        noise = [
            at_least_zero("noise", own, kept, blocks, "column") for own in job.per_column.noise
        ]
        rows = job.sum_by_variable(matrix.row_weights())
        factors = matrix.unit_factors()
        magnitudes = factors * np.where(kept, job.layout.to_block(survey.magnitudes), 0)
        most = _MOST_NOISE * job.team.max(float(magnitudes.max(initial=0)))
        with np.errstate(over="ignore"):
            deviations = np.minimum(factors * noise, most)  # In the prepared matrix's scale.
        matrix = replace(matrix, noise=deviations**2 * rows[:, None])
    return matrix.in_precision(first_precision(job.source, job.input_shape))


def _has_only_whole_columns_missing(gaps: Gaps) -> bool:
    return not gaps.counts["empty_rows"] and not gaps.counts["filled_values"]


def _centred_energies(job: Job, survey: Survey, gaps: Gaps) -> np.ndarray | None:
    """The raw columns' energies, centred if they are to be.

    None if the survey cannot tell, or if the means are so large that too few digits would be left.
    """
    if not job.options.center:
        return survey.energies
    is_plain = not (job.grouping or job.is_sparse) and _has_only_whole_columns_missing(gaps)
    if not (is_plain and job.plan.preset.centres_implicitly):
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        raw = survey.energies * gaps.kept[COLUMNS]
        centred = np.maximum(raw - np.abs(survey.sums) ** 2 / job.layout.rows.length, 0)
        weights = job.per_column.weights[COLUMNS]
        weights = np.ones(len(raw)) if weights is None else np.nan_to_num(weights)
        before, after = job.layout.columns.team.sum(np.array([raw, centred]) @ weights)
    return centred if before < _LARGEST_IMPLICIT_MEAN**2 * after else None


def _may_centre_sparse_implicitly(job: Job, survey: Survey, matrix: DistributedMatrix) -> bool:
    """Collective. Whether the means can be taken out of the products instead."""
    preparation = matrix.preparation
    if (
        not preparation.can_be_implicit
        or matrix.dtype.kind == "c"
        or any(matrix.gaps.counts.values())
    ):
        return False
    with np.errstate(over="ignore", invalid="ignore"):
        weights = preparation.column_factors()[0] ** 2
        of_means = job.layout.rows.length * preparation.mean_table(0)[0] ** 2
        own = np.sum(np.array([survey.energies, survey.energies - of_means]) * weights, axis=1)
        raw, centred = job.layout.columns.team.sum(own)
    return bool(raw < _LARGEST_IMPLICIT_MEAN**2 * centred)


def _fitted_transforms(
    job: Job, survey: Survey, gaps: Gaps, weighing: Preparation
) -> list[Transform]:
    """Those that take out means, trends and scales."""
    layout = job.layout
    kept = gaps.kept[COLUMNS]
    if job.grouping is None:
        return [Center(column_means(layout, survey, gaps))] if job.options.center else []
    moments = Moments.of(survey.moments, job.grouping, layout.columns, job.source.dtype)
    if job.row_fraction < 1:  # The last pass applies a sample's means to the rows of every period.
        moments.fill_empty_periods()
    names = list(job.source.description.variables)
    weights = kept * np.square(weighing.factors(COLUMNS))
    scales = scales_of(moments, weights, layout.columns, names, job.options.standardize)
    return transforms_from(moments, job.grouping.labels, kept, scales)


def _check_what_is_left(job: Job, gaps: Gaps) -> None:
    """Refuses a job that the dropped columns leave too few for."""
    layout = job.layout
    keep = job.per_column.keep
    r = job.options.exact_r or 1
    has_data = layout.to_block(gaps.kept[COLUMNS])
    remedy = ""
    if gaps.counts["dropped_columns"]:
        remedy = (
            f" Use {option('missing', 'estimate')} or {option('missing', 'fill')} to keep columns "
            "with gaps."
        )
    lost = keep[fetch(job.team, has_data.astype(int), layout.blocks.index, keep) == 0]
    if len(lost):
        raise refusal(
            f"Column {lost[0]} is in {option('keep')}, but was dropped for missing values.{remedy}"
        )
    if (left := job.team.sum(int(has_data.sum()))) < r:
        raise refusal(
            f"Only {left} of {layout.columns.length} columns are left without those that have "
            f"missing values, too few to choose {r}.{remedy or ' Lower r.'}"
        )
    allowed = has_data & (job.per_column.candidates | np.isin(layout.blocks.index, keep))
    if (left := job.team.sum(int(allowed.sum()))) < r:
        raise refusal(
            f"Only {left} columns are kept or are candidates with data, too few to choose {r}. "
            f"Allow more candidates, or lower r.{remedy}"
        )


def check_rows_to_validate(count: int) -> None:
    if count < FEWEST_ROWS:
        raise refusal(
            f"{option('goal', 'predict')} tunes its fit by holding rows out, and needs at least "
            f"{FEWEST_ROWS} rows with data, but there are {count}. Give it more, or check which "
            "dimensions form the rows."
        )
