"""Makes the last pass, and judges from it whether a choice on a working sample may stand."""

from dataclasses import dataclass, replace

import numpy as np

from mpivcs.algorithms.column_sampling import has_missed_columns
from mpivcs.algorithms.fit_by_sets import FitBySets
from mpivcs.algorithms.row_sampling import RowSample, RowScores, has_misled, with_missed_rows
from mpivcs.algorithms.sketch.projection import Projection
from mpivcs.errors import option, warn
from mpivcs.linalg import double, energies
from mpivcs.matrix.layout import COLUMNS
from mpivcs.parallel.search import fetch
from mpivcs.ranges import overlap
from mpivcs.run.job import Job
from mpivcs.run.prepare import Prepared
from mpivcs.run.values import Attempt, Measured, PassRequest, WorkingSample
from mpivcs.stages.measure.by_sets import fit_by_sets
from mpivcs.stages.measure.fit import measured_from
from mpivcs.stages.measure.last_pass import LastPassFindings, project_and_check, project_exactly

# After so many samples that misled, the whole matrix is taken. That cannot fail.
_MOST_FAILURES = 2
# With fewer rows for each sensor of a neighbourhood, least squares leaves little but chance.
_ROWS_PER_READING = 2


@dataclass(frozen=True)
class Remedy:
    """The columns must be chosen again, with the whole's means and gaps."""

    rows: RowSample | None  # On a working sample with these. None means on the whole matrix.
    reason: str  # For the log.


def measure(request: PassRequest) -> Measured | Attempt:
    """Collective; usually one pass. Fit the whole input to the requested columns.

    Returns:
        The fit; or what to attempt next, if the pass shows that the sample has misled.
    """
    sample = request.sample
    with sample.job.step("fit"):
        if isinstance(sample, WorkingSample):
            return _measure_and_check(sample, request)
        whole = sample.prepared
        return measured_from(
            request, whole, sample, project_exactly(whole.job, whole.matrix, request)
        )


def _measure_and_check(sample: WorkingSample, request: PassRequest) -> Measured | Attempt:
    sample.job.reader.unload()
    attempt = sample.attempt
    # The pass is saved among the sample's steps, since another sample needs another pass.
    job = replace(attempt.job, journal=sample.job.journal)
    found = project_and_check(job, attempt.whole, sample, request)
    attempt = replace(attempt, whole=found.whole.with_journal(attempt.job.journal))
    matrix = found.whole.matrix.in_precision(request.dtype)
    whole = replace(found.whole.with_journal(job.journal), matrix=matrix)
    judge = _judge_by_sets if request.is_by_sets else _judge_one_problem
    return judge(replace(sample, attempt=attempt), request, found, whole)


def _judge_one_problem(
    sample: WorkingSample, request: PassRequest, found: LastPassFindings, whole: Prepared
) -> Measured | Attempt:
    job = whole.job
    scores = remedy = None
    if _needs_check(sample, request):
        scores = _row_scores(request, found)
        remedy = _check_rows(sample, scores)
    may_improve = scores is not None and remedy is None and scores.has_residual()
    if remedy := remedy or _check_gaps(sample, request, found):
        residuals = _residuals_of(job, request, found.projections) if found.projections else None
        return _next_attempt(sample.attempt, remedy, residuals)

    projections = project_exactly(job, whole.matrix, request, found.projections)
    if may_improve:
        residuals = _residuals_of(job, request, projections)
        gains = _gains_of_free_columns(job, request, projections)
        if remedy := _check_columns(sample, job, request, residuals, gains):
            return _next_attempt(sample.attempt, remedy, residuals)
    measured = measured_from(request, whole, _checked(sample), projections)
    return replace(measured, row_points=found.row_points, row_leftover=found.row_leftover)


def _judge_by_sets(
    sample: WorkingSample, request: PassRequest, found: LastPassFindings, whole: Prepared
) -> Measured | Attempt:
    """As for one problem, but the choice is made again only if another sample can mend it."""
    if remedy := _check_gaps(sample, request, found):
        return _next_attempt(sample.attempt, remedy, None)
    job = whole.job
    fits = fit_by_sets(whole, request, found.by_sets)
    fit = fits[0]
    needs_check = _needs_check(sample, request)
    has_enough_rows = whole.matrix.count_rows() >= _ROWS_PER_READING * max(map(len, fit.sensors))
    if needs_check and has_enough_rows and (scores := _row_scores_by_sets(request, found, fit)):
        # Each sensor is taken to gain an equal share of what is left.
        free = len(fit.columns) - len(job.per_column.keep)
        gains = np.full(free, fit.squared_error / len(fit.columns))
        for_rows = _check_rows(sample, scores)
        for_columns = None
        if scores.has_residual():
            for_columns = _check_columns(sample, job, request, fit.leftover, gains)
        for remedy in for_rows, for_columns:
            if remedy and remedy.rows:  # One without rows asks for the whole matrix.
                return _next_attempt(sample.attempt, remedy, fit.leftover)
        if for_rows:
            warn(
                "The rows differ so much that no sample stands for them all. The fit and its error "
                f"hold for all rows, but {option('preset', 'best')} or "
                f"{option('neighbours', 'all')} may choose better columns."
            )
    return Measured(request, whole, _checked(sample), parts=[], joint_parts=[], by_sets=fits)


def _needs_check(sample: WorkingSample, request: PassRequest) -> bool:
    """Whether its rows and columns do: once, if columns were chosen on it. Gaps always do."""
    return not (sample.attempt.is_checked or request.are_given)


def _checked(sample: WorkingSample) -> WorkingSample:
    return replace(sample, attempt=replace(sample.attempt, is_checked=True))


def _next_attempt(failed: Attempt, remedy: Remedy, residuals: np.ndarray | None) -> Attempt:
    """Local. Its pool will favour the columns with the largest `residuals`, if those are known."""
    failures = failed.failures + 1
    takes_whole = remedy.rows is None or failures >= _MOST_FAILURES
    is_on_whole = takes_whole and not failed.job.plan.is_by_sets
    matrix = "the whole matrix" if is_on_whole else "a better sample"
    failed.job.monitor.note(f"{remedy.reason}; choosing again on {matrix}")
    return replace(
        failed,
        takes_whole=takes_whole,
        rows=remedy.rows,
        is_checked=False,
        residuals=failed.residuals if residuals is None else residuals,
        failures=failures,
    )


def _check_rows(sample: WorkingSample, scores: RowScores | None) -> Remedy | None:
    """Collective. None unless the sample has missed rows that matter."""
    if scores is None:
        return Remedy(None, "some values are far larger than any in the sample")
    if not sample.rows.is_all and has_misled(sample.rows, scores):
        better = with_missed_rows(sample.rows, scores)
        return Remedy(better, "the sample has missed rows that matter")
    return None


def _check_gaps(
    sample: WorkingSample, request: PassRequest, found: LastPassFindings
) -> Remedy | None:
    """Collective. None unless the sample gave a wrong idea of which columns have data.

    One that is constant in the sample may vary elsewhere. And a gap outside the sample may drop a
    measured column, or move a station to another one.
    """
    if found.has_lost_columns:
        return Remedy(sample.rows, "some columns vary only outside the sample")
    job = found.whole.job
    keep = job.per_column.keep
    given = np.concatenate([keep, *(each.columns for each in job.per_column.networks)])
    is_allowed = job.are_candidates(request.columns) | np.isin(request.columns, given)
    is_usable = is_allowed & _has_data(found, request.columns)
    if is_usable.all() and np.array_equal(keep, sample.input_job.per_column.keep):
        return None
    return Remedy(sample.rows, "rows outside the sample have other gaps")


def _check_columns(
    sample: WorkingSample, job: Job, request: PassRequest, residuals: np.ndarray, gains: np.ndarray
) -> Remedy | None:
    """Collective. None unless columns outside the sample could have left a smaller error.

    `has_missed_columns` explains the `residuals` and the `gains`.
    """
    if any(each.count < each.r for each in request.choices) and job.options.budget is None:
        # Another pool may have more independent columns. If it had all, only more rows can help.
        rows = None if sample.pool.is_all else sample.rows
        return Remedy(rows, "the sample has too few independent columns")
    if sample.pool.is_all or not len(gains):
        return None
    if has_missed_columns(sample.pool, residuals, job.per_column.candidates, gains):
        return Remedy(sample.rows, "the sample has missed columns that matter")
    return None


def _gains_of_free_columns(
    job: Job, request: PassRequest, projections: list[Projection]
) -> np.ndarray:
    """Collective. What each column of the first choice explains, unless it was kept."""
    columns = request.choices[0].final.columns
    explained = np.sum(
        [energies(each.coordinates[:, : len(columns)]) for each in projections], axis=0
    )
    is_free = ~np.isin(columns, job.per_column.keep)
    return job.layout.columns.team.sum(explained)[is_free[: len(explained)]]


def _residuals_of(job: Job, request: PassRequest, projections: list[Projection]) -> np.ndarray:
    """Local. The squared error that the first choice leaves in each column of this rank's block."""
    count = len(request.choices[0].final.columns)
    to_block = job.layout.to_block
    residuals = np.zeros(job.layout.blocks.own_length)
    for each in projections:
        of_later_columns = energies(to_block(each.coordinates)[:, count:], COLUMNS)
        residuals += to_block(each.leftover) + of_later_columns
    return residuals


def _row_scores(request: PassRequest, found: LastPassFindings) -> RowScores | None:
    """Collective. How much each row matters. None if the pass has overflowed."""
    job = found.whole.job
    if _has_overflowed(found):
        return None
    assert found.C is not None
    is_chosen = np.isin(request.columns, request.choices[0].final.columns)
    is_chosen &= _has_data(found, request.columns)
    C = found.C if is_chosen.all() else found.C[:, is_chosen]
    factor = None
    if found.projections:
        factor = np.vstack([each.triangle[:, is_chosen] for each in found.projections])
    return RowScores.of(job.layout, C, found.probed, _known_rows(found), request.rounding, factor)


def _row_scores_by_sets(
    request: PassRequest, found: LastPassFindings, fit: FitBySets
) -> RowScores | None:
    """Collective. Likewise, from what the fit leaves of the probed matrix."""
    job = found.whole.job
    if _has_overflowed(found):
        return None
    share = fit.rows
    own_rows = job.layout.rows.local(share.own)
    probed = found.probed[own_rows]
    residual = probed.astype(double(probed.dtype))
    for own, part, probes in zip(fit.parts or [fit], job.variable_rows, found.probes, strict=True):
        rows = share.local(overlap(share.own, part))
        mixed = own.coefficients_times(job.layout.to_block(probes))
        residual[rows] -= fit.C[rows] @ mixed.astype(fit.dtype)
    residual *= _known_rows(found)[own_rows, None]
    return RowScores.of_residual(
        share, residual, probed, max(map(len, fit.sensors)), request.rounding
    )


def _has_overflowed(found: LastPassFindings) -> bool:
    return found.whole.job.team.any(not np.isfinite(energies(found.probed)).all())


def _known_rows(found: LastPassFindings) -> np.ndarray:
    """A mask of this rank's rows whose residual counts.

    The pass took gaps as zeros. Beside a large mean, their rows would seem to be outliers.
    """
    whole = found.whole
    if whole.job.options.center:
        return np.ones(whole.job.layout.rows.own_length, bool)
    return whole.survey.row_gaps <= whole.matrix.gaps.counts["empty_columns"]


def _has_data(found: LastPassFindings, columns: np.ndarray) -> np.ndarray:
    side = found.whole.job.layout.columns
    is_kept = found.whole.matrix.gaps.kept[COLUMNS]
    return fetch(side.team, is_kept.astype(int), side.index, columns) > 0
