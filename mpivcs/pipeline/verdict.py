"""Tries a choice on A itself, and keeps the refined columns only if they are no worse there."""

from dataclasses import dataclass

import numpy as np

from mpivcs.algorithms.cur import linking_matrix
from mpivcs.algorithms.fit import Fit, fit_columns
from mpivcs.matrix.prepared import PreparedMatrix
from mpivcs.pipeline.choice import Choice
from mpivcs.pipeline.job import Job

_CHEAP_PRODUCT = 2e9  # Multiplications that nobody waits for.
# The sketch usually overrates both errors alike, give or take this fraction. If it underrates
# the refined one, it has been fitted to, and the gain must be this many times the shortfall.
_UNEVENNESS, _OVERFIT = 0.05, 3


@dataclass(frozen=True, eq=False)
class Verdict:
    choice: Choice
    fit: Fit
    redundant_values: np.ndarray  # The columns `choice.redundant`, like `fit.C`.
    error_before: float
    error_before_is_estimate: bool
    link: np.ndarray | None  # CUR's U
    relative_error: float


def judge(job: Job, matrix: PreparedMatrix, choice: Choice) -> Verdict:
    """Collective. One pass over a file."""
    with job.monitor.step("fit", job.team):
        fit, spare, before, is_estimate = _fit_the_better(matrix, choice)
        link, error = linking_matrix(fit) if job.with_rows else (None, fit.relative_error)
    return Verdict(choice, fit, spare, before, is_estimate, link, error)


def _fit_the_better(matrix: PreparedMatrix, choice: Choice) -> tuple[Fit, np.ndarray, float, bool]:
    count = len(choice.refined)
    expected = max(choice.refined_error, choice.svd_error_range[1])
    replaced = np.setdiff1d(choice.merged, choice.refined)
    is_cheap = count * np.prod(matrix.layout.shape, dtype=float) < _CHEAP_PRODUCT
    # Measuring both choices doubles the arithmetic. In memory, that can wait until there is doubt.
    if not len(choice.redundant) and (not len(replaced) or (matrix.is_resident and not is_cheap)):
        fit = fit_columns(matrix, choice.refined, expected, "fit", choice.rows)
        if not len(replaced):
            return fit, fit.C[:, :0], fit.relative_error, False
        bias = fit.relative_error - choice.refined_error
        doubt = _OVERFIT * bias if bias > 0 else -_UNEVENNESS * bias
        if choice.merged_error - choice.refined_error > doubt:
            return fit, fit.C[:, :0], choice.merged_error + min(bias, 0), True
        del fit
    columns = np.concatenate([choice.refined, replaced, choice.redundant])
    both = fit_columns(matrix, columns, expected, "fit of both", choice.rows)
    position = {column: place for place, column in enumerate(columns)}
    merged_positions = np.array([position[column] for column in choice.merged])
    before = both.restricted_to(merged_positions).relative_error
    fit = both.restricted_to(np.arange(count))
    if fit.relative_error > before:
        fit = both.restricted_to(merged_positions)
    return fit, both.C[:, count + len(replaced) :], before, False
