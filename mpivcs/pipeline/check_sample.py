"""Judges, from what the last pass has seen, whether a choice on a sample may stand."""

from dataclasses import dataclass

import numpy as np

from mpivcs.algorithms.column_sampling import has_missed_columns
from mpivcs.algorithms.row_sampling import RowSample, RowScores, has_misled, with_missed_rows
from mpivcs.algorithms.sketch.projection import Projection
from mpivcs.linalg import energies
from mpivcs.matrix.layout import COLUMNS
from mpivcs.parallel.search import fetch
from mpivcs.pipeline.columns_for_last_pass import MeasuredColumns
from mpivcs.pipeline.job import Job
from mpivcs.pipeline.last_pass import LastPassFindings
from mpivcs.pipeline.working_sample import WorkingSample


@dataclass(frozen=True)
class Remedy:
    """The columns must be chosen again, with the whole's means and gaps."""

    rows: RowSample | None  # On a working sample with these. None means on the whole matrix.
    reason: str  # For the log.


def check_rows(
    sample: WorkingSample, measured: MeasuredColumns, found: LastPassFindings
) -> tuple[Remedy | None, bool]:
    """Collective. A remedy if its rows have misled, and whether more than rounding is left."""
    job = found.whole.job
    if job.team.any(not np.isfinite(energies(found.probed)).all()):
        return Remedy(None, "some values are far larger than any in the sample"), True
    scores = _row_scores(measured, found)
    if not sample.rows.is_all and has_misled(sample.rows, scores):
        better = with_missed_rows(sample.rows, scores)
        return Remedy(better, "the sample has missed rows that matter"), True
    return None, scores.has_residual()


def check_gaps(
    sample: WorkingSample, measured: MeasuredColumns, found: LastPassFindings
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
    is_allowed = job.are_candidates(measured.columns) | np.isin(measured.columns, given)
    is_usable = is_allowed & _has_data(found, measured.columns)
    if is_usable.all() and np.array_equal(keep, sample.input_job.per_column.keep):
        return None
    return Remedy(sample.rows, "rows outside the sample have other gaps")


def check_columns(
    sample: WorkingSample, job: Job, measured: MeasuredColumns, projections: list[Projection]
) -> Remedy | None:
    """Collective. None unless the choice has left more than rounding, and could have left less."""
    choice = measured.choices[0]
    if any(each.count < each.r for each in measured.choices) and job.options.budget is None:
        rows = None if sample.pool.is_all else sample.rows
        return Remedy(rows, "the sample has too few independent columns")
    count = len(choice.final.columns)
    explained = np.sum([energies(each.coordinates[:, :count]) for each in projections], axis=0)
    is_free = ~np.isin(choice.final.columns, job.per_column.keep)
    gains = job.layout.columns.team.sum(explained)[is_free[: len(explained)]]
    if sample.pool.is_all or not len(gains):
        return None
    residuals = residuals_of(job, measured, projections)
    if has_missed_columns(sample.pool, residuals, job.per_column.candidates, gains):
        return Remedy(sample.rows, "the sample has missed columns that matter")
    return None


def residuals_of(job: Job, measured: MeasuredColumns, projections: list[Projection]) -> np.ndarray:
    """Local. The squared error that the first choice leaves in each column of this rank's block."""
    count = len(measured.choices[0].final.columns)
    to_block = job.layout.to_block
    residuals = np.zeros(job.layout.blocks.own_length)
    for each in projections:
        residuals += to_block(each.leftover) + energies(
            to_block(each.coordinates)[:, count:], COLUMNS
        )
    return residuals


def _row_scores(measured: MeasuredColumns, found: LastPassFindings) -> RowScores:
    job = found.whole.job
    is_chosen = np.isin(measured.columns, measured.choices[0].final.columns)
    is_chosen &= _has_data(found, measured.columns)
    C = found.C if is_chosen.all() else found.C[:, is_chosen]
    is_known = np.ones(job.layout.rows.own_length, bool)
    if not job.options.center:
        # The pass took gaps as zeros. Beside a large mean, their rows would seem to be outliers.
        empty_columns = found.whole.matrix.gaps.counts["empty_columns"]
        is_known = found.whole.survey.row_gaps <= empty_columns
    return RowScores.of(job.layout, C, found.probed, is_known, measured.summary.rounding)


def _has_data(found: LastPassFindings, columns: np.ndarray) -> np.ndarray:
    side = found.whole.job.layout.columns
    is_kept = found.whole.matrix.gaps.kept[COLUMNS]
    return fetch(side.team, is_kept.astype(int), side.index, columns) > 0
