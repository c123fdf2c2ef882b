"""Before the last pass, what it is to measure. After it, the fit of one choice of columns.

All functions here are collective.
"""

from dataclasses import replace

import numpy as np

from mpivcs.algorithms.cur import linking_matrix
from mpivcs.algorithms.fit import Fit, largest_magnitude
from mpivcs.algorithms.predict.covariance import Regularization
from mpivcs.algorithms.predict.prediction import predict, turns_to_predict
from mpivcs.algorithms.refine.small_coefficients import AFFORDABLE, MODEST_COEFFICIENT
from mpivcs.algorithms.sketch.from_products import SvdErrors
from mpivcs.algorithms.sketch.projection import Projection, ProjectionRequest, SpanningColumns
from mpivcs.checkpoint import steps
from mpivcs.linalg import subtraction_is_safe
from mpivcs.matrix.layout import ROWS
from mpivcs.ranges import overlap, positions_in, relative
from mpivcs.run.job import Job
from mpivcs.run.prepare import Prepared
from mpivcs.run.projections import saved_projections
from mpivcs.run.values import (
    Choice,
    FittedChoice,
    Measured,
    PassRequest,
    Sample,
    Sketched,
    without_repeats,
)
from mpivcs.runtime.threads import small_algebra
from mpivcs.stages.measure.indices import with_series

# The true squared error may be below its estimate on the sketch by up to this factor.
_OVERESTIMATE = 2
_OF_ANOTHER_VARIABLE = -1  # In the `columns` of a fit to joint readings.


def plan_pass(sketched: Sketched, choices: list[Choice], are_given: bool = False) -> PassRequest:
    """Ask for one pass that measures all these choices. The sketch is not needed afterwards."""
    job = sketched.sample.job
    sketches = sketched.sketches
    sizes = [choice.r for choice in choices]
    # It is stored, so that a resumed run measures the same columns.
    has_merged = bool(
        job.plan.fix_size(steps.merged_too(sizes), int(_wants_merged(job, choices[0])))
    )
    listed = []
    for choice in choices:
        listed.append(choice.final.columns)
        if has_merged and choice.merged:
            listed.append(np.setdiff1d(choice.merged.columns, choice.final.columns))
        listed.append(choice.final.redundant)

    svd_errors = sketches.svd_errors()
    expected = min(_expected_error(job, svd_errors, choice) for choice in choices)
    dtype = sketches.matrix.dtype
    return PassRequest(
        sample=sketched.sample,
        choices=choices,
        columns=without_repeats(listed),
        has_merged=has_merged,
        are_given=are_given,
        key=steps.fit(sizes, has_merged),
        dtype=dtype,
        # The columns of many given networks together may leave far less than those of any one.
        explicit=are_given or not subtraction_is_safe(expected**2 / _OVERESTIMATE, dtype),
        svd_errors=svd_errors,
        rounding=sketches.columns.rounding,
        scale=sketches.matrix.scale,
    )


def measured_from(
    request: PassRequest, whole: Prepared, sample: Sample, projections: list[Projection]
) -> Measured:
    """The fits that follow from each variable's projection. A joint fit takes another pass."""
    matrix = whole.matrix
    matrix.column_energies = np.sum([each.energies for each in projections], axis=0)
    parts = [Fit.of(matrix.layout, request.columns, each) for each in projections]
    if matrix.summary:
        parts = [parts[0].with_discarded_energies(matrix.discarded_energies())]
    is_joint = whole.job.options.joint
    joint_parts = _fit_jointly(whole, parts, steps.jointly(request.key)) if is_joint else []
    return Measured(request, with_series(whole), sample, parts, joint_parts)


def fit_columns(measured: Measured, choice: Choice) -> FittedChoice:
    """Fit the input to one of the measured choices, by least squares. It reads no data.

    The merged columns replace the refined ones if they were measured, and prove better.
    """
    if measured.by_sets:
        return _fitted_by_sets(measured, choice)
    job = measured.whole.job
    columns = measured.request.columns
    with job.step("fit"):
        fit = _restricted_to(measured, choice.final.columns)
        merged_error = None
        if measured.request.has_merged and choice.merged:
            merged = _restricted_to(measured, choice.merged.columns)
            merged_error = merged.relative_error
            fit = merged if _is_better(merged, fit) else fit
            del merged
        positions = positions_in(columns, choice.final.redundant)
        # Each column has `count` consecutive readings, one for each observed variable.
        count = len(job.per_column.observed)
        readings = (count * positions_in(columns, fit.columns)[:, None] + np.arange(count)).ravel()
        return FittedChoice(
            request=measured.request,
            whole=measured.whole,
            choice=choice,
            fit=fit,
            redundant_values=np.vstack([part.C[:, positions] for part in measured.parts]),
            merged_error=merged_error,
            relative_error=fit.relative_error,
            joint_fits=[each.restricted_to(readings) for each in measured.joint_parts],
        )


def fit_rows(fitted: FittedChoice, rows: np.ndarray) -> FittedChoice:
    """Complete CUR with R and U. It reads these rows, unless the last pass has fetched them."""
    job = fitted.whole.job
    request = fitted.request
    with job.step("fit"):
        if request.rows_by_r:
            taken = fitted.global_fit.taken_rows[:, positions_in(request.rows, rows)]
        else:
            saved = job.journal.remember(
                steps.fetched_rows(fitted.choice.r),
                lambda: {"taken_rows": fitted.whole.matrix.take_rows(rows)},
                {"taken_rows": job.layout.columns},
            )
            taken = job.layout.to_block(saved["taken_rows"])
        fit = replace(fitted.global_fit, taken_rows=taken)
        link, error = linking_matrix(fit)
    return replace(fitted, fit=fit, rows=rows, link=link, relative_error=error)


def _fitted_by_sets(measured: Measured, choice: Choice) -> FittedChoice:
    """The default goal gets its coefficients and its curve as a tuned fit does, without a blend."""
    job = measured.whole.job
    fit = measured.by_sets[measured.request.choices.index(choice)]
    fitted = FittedChoice(
        request=measured.request,
        whole=measured.whole,
        choice=choice,
        fit=fit,
        redundant_values=fit.C[:, :0],
        merged_error=None,
        relative_error=fit.relative_error,
        joint_fits=[],
    )
    if job.options.predicts:
        return fitted
    with job.step("fit"), small_algebra():
        tick = job.ticker(turns_to_predict(fit))
        found = predict(fit, fitted.readings(), job.per_column.locations_of, Regularization(), tick)
    return replace(
        fitted, predictions=(found,), relative_error=(found.curve[-1] / fit.energy) ** 0.5
    )


def _restricted_to(measured: Measured, columns: np.ndarray) -> Fit:
    """To predict, each variable keeps a fit of its own. Otherwise one fit serves all."""
    positions = positions_in(measured.request.columns, columns)
    parts = measured.parts
    if len(parts) > 1 and not measured.whole.job.options.predicts:
        return Fit.stacked(parts).restricted_to(positions)
    if not np.array_equal(columns, measured.request.columns):
        parts = [part.restricted_to(positions) for part in parts]
    return Fit.stacked(parts)


def _wants_merged(job: Job, choice: Choice) -> bool:
    if choice.merged is None or set(choice.merged.columns) == set(choice.final.columns):
        return False
    return job.plan.may_measure_merged(choice.r)


def _expected_error(job: Job, svd_errors: SvdErrors, choice: Choice) -> float:
    of_svd = svd_errors.estimate(len(choice.final.columns))
    # To predict, the estimate on the sketch includes the noise, which the pass does not see.
    return of_svd if job.options.predicts else max(of_svd, choice.final.error)


def _fit_jointly(whole: Prepared, parts: list[Fit], key: str) -> list[Fit]:
    """One pass. Fit each variable to the readings of all the observed ones.

    The `parts` are the variables' fits to their own columns. Readings are ordered by place: those
    of the first column, one for each observed variable, then those of the second.
    """
    job = whole.job
    matrix = whole.matrix
    side = job.layout.rows
    observed = np.array(job.per_column.observed)
    by_variable = [side.team.concatenate(parts[number].C) for number in observed]
    readings = np.stack(by_variable, axis=-1).reshape(len(by_variable[0]), -1)
    is_kept = side.team.concatenate(matrix.gaps.kept[ROWS])

    def spanning_for(rows: slice) -> SpanningColumns:
        """For the variable with these rows. A time step that it lacks has no part in its fit."""
        values = readings * is_kept[rows, None]
        own = relative(overlap(side.own, rows), rows)
        return SpanningColumns(
            values.shape[1], lambda: values[own], lambda stripe: values[stripe.rows]
        )

    spanning = [spanning_for(rows) for rows in job.variable_rows]
    request = ProjectionRequest(explicit=True)  # How much the readings explain is not yet known.
    projections = saved_projections(job, key, matrix, spanning, request, job.variable_rows)
    places = parts[0].columns[:, None]
    return [
        Fit.of(job.layout, np.where(observed == number, places, _OF_ANOTHER_VARIABLE).ravel(), each)
        for number, each in enumerate(projections)
    ]


def _is_better(merged: Fit, refined: Fit) -> bool:
    """Whether the merged columns are to replace the refined ones.

    A smaller error is not enough, as refinement may have accepted more for smaller coefficients.
    """
    if merged.relative_error >= refined.relative_error:
        return False
    if refined.squared_error > AFFORDABLE * merged.squared_error:
        return True
    return _largest_coefficient(merged) <= max(_largest_coefficient(refined), MODEST_COEFFICIENT)


def _largest_coefficient(fit: Fit) -> float:
    copy = replace(fit, coordinates=fit.coordinates.copy())  # The coefficients overwrite them.
    return largest_magnitude(fit.team, copy.into_coefficients())
