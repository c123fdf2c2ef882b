"""Tries a proposal on A itself, and keeps the refined columns only if they are no worse there."""

from dataclasses import dataclass

import numpy as np

from mpivcs.algorithms import direct
from mpivcs.algorithms.cur import linking_matrix
from mpivcs.algorithms.fit import Fit
from mpivcs.algorithms.predict.prediction import Prediction
from mpivcs.algorithms.sketch.projection import ProjectionRequest, SpanningColumns
from mpivcs.linalg import subtraction_is_safe
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.pipeline.checkpoint import steps
from mpivcs.pipeline.proposal import Choice
from mpivcs.pipeline.setup import Job
from mpivcs.pipeline.unseen_error import Evidence, Outlook, look_ahead

_CHEAP_PRODUCT = 2e9  # A pass of fewer multiplications takes no noticeable time.
# When refinement's gain on the sketch can be believed without measuring the merged columns:
# If the sketch overrated the refined error, it overrated both alike, to within this fraction.
_UNEVENNESS = 0.05
# If it underrated it, refinement has exploited the sketch, and must gain this many times as much.
_OVERFIT = 3


@dataclass(frozen=True, eq=False)
class Verdict:
    """A proposal, measured on A."""

    proposal: Choice
    fit: Fit
    redundant_values: np.ndarray  # The columns `proposal.redundant`, like `fit.C`.
    error_before: float
    error_before_is_estimate: bool
    link: np.ndarray | None  # CUR's U
    relative_error: float
    outlook: Outlook | None

    @property
    def prediction(self) -> Prediction | None:
        """The fit that replaces least squares, for the goal `predict`."""
        return self.outlook.prediction if self.outlook else None

    @property
    def aim(self) -> tuple[float, np.ndarray]:
        """Collective. The error that the goal is about, and its curve against r."""
        if self.outlook and self.prediction:
            return float(self.outlook.curve[-1]), self.outlook.curve
        return self.relative_error, self.fit.error_curve()


def judge(
    job: Job,
    matrix: DistributedMatrix,
    proposal: Choice,
    evidence: list[Evidence],
    known: Fit | None = None,
) -> Verdict:
    """Collective. One pass over a file; usually none if the refined columns' fit is `known`."""
    with job.monitor.step("fit", job.team):
        if job.options.predicts:  # The error on A cannot say which columns predict better.
            fit = _fit(job, matrix, proposal, proposal.refined, of_both=False)
            spare, before, is_estimate = fit.C[:, :0], np.nan, False
        else:
            fit, spare, before, is_estimate = _fit_the_better(job, matrix, proposal, known)
        link, error = linking_matrix(fit) if job.with_rows else (None, fit.relative_error)
    outlook = look_ahead(job, matrix, fit, evidence) if evidence else None
    if outlook and outlook.prediction:
        error = float(outlook.prediction.errors.curve[-1] / fit.energy) ** 0.5
    return Verdict(proposal, fit, spare, before, is_estimate, link, error, outlook)


def _fit_the_better(
    job: Job, matrix: DistributedMatrix, proposal: Choice, known: Fit | None
) -> tuple[Fit, np.ndarray, float, bool]:
    """The fit, the redundant columns, the error before refinement, and if that is estimated."""
    count, replaced = len(proposal.refined), np.setdiff1d(proposal.merged, proposal.refined)
    if known or _measures_refined_first(job, matrix, proposal, replaced):
        fit = known or _fit(job, matrix, proposal, proposal.refined, of_both=False)
        if not len(replaced) and len(proposal.merged) == count:
            return fit, fit.C[:, :0], fit.relative_error, False
        if (before := direct.error_of(matrix, proposal.merged) or 0) > fit.relative_error:
            return fit, fit.C[:, :0], before, False
        bias = fit.relative_error - proposal.refined_error
        doubt = _OVERFIT * bias if bias > 0 else -_UNEVENNESS * bias
        if proposal.merged_error - proposal.refined_error > doubt:
            return fit, fit.C[:, :0], proposal.merged_error + min(bias, 0), True
        del fit
    columns = np.concatenate([proposal.refined, replaced, proposal.redundant])
    both = _fit(job, matrix, proposal, columns, of_both=True)
    position = {column: place for place, column in enumerate(columns)}
    merged_positions = np.array([position[column] for column in proposal.merged])
    before = both.restricted_to(merged_positions).relative_error
    fit = both.restricted_to(np.arange(count))
    if fit.relative_error > before:
        fit = both.restricted_to(merged_positions)
    return fit, both.C[:, count + len(replaced) :], before, False


def _measures_refined_first(
    job: Job, matrix: DistributedMatrix, proposal: Choice, replaced: np.ndarray
) -> bool:
    """Measuring the merged columns too doubles the arithmetic, but saves a file a second pass."""
    for of_both in (True, False):  # A resumed run goes on as the earlier one began.
        if job.journal.has_begun(steps.fit(proposal.r, of_both, again=False)):
            return not of_both
    is_cheap = len(proposal.refined) * np.prod(matrix.layout.shape, dtype=float) < _CHEAP_PRODUCT
    can_wait = not len(replaced) or (matrix.is_resident and not is_cheap) or matrix.gram is not None
    return can_wait and not len(proposal.redundant)


def _fit(
    job: Job, matrix: DistributedMatrix, proposal: Choice, columns: np.ndarray, of_both: bool
) -> Fit:
    """One pass, or two if the error is too far below the expected one to trust."""
    spanner, rows = SpanningColumns.of_columns(matrix, columns), proposal.rows

    def measure(explicit: bool, again: bool) -> Fit:
        request = (
            ProjectionRequest(explicit) if rows is None else ProjectionRequest(explicit, rows=rows)
        )
        key = steps.fit(proposal.r, of_both, again)
        if len(job.variable_rows) == 1:
            if not explicit and (found := job.project_directly(key, matrix, columns)):
                return Fit.of(job.layout, columns, found)
            return Fit.of(job.layout, columns, job.project(key, matrix, spanner, request))
        projections = job.project_each(key, matrix, spanner, request)
        fit = Fit.stacked([Fit.of(job.layout, columns, each) for each in projections])
        return fit if job.options.predicts else fit.restricted_to(np.arange(len(columns)))

    expected = proposal.svd_error_range[1]
    if not job.options.predicts:  # There, the estimate on the sketch includes the noise.
        expected = max(expected, proposal.refined_error)
    explicit = not subtraction_is_safe(expected**2 / 2, matrix.dtype)
    fit = measure(explicit, again=False)
    if explicit or subtraction_is_safe(fit.squared_error / fit.energy, matrix.dtype):
        return fit
    del fit
    return measure(explicit=True, again=True)
