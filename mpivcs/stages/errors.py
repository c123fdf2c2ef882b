"""A fit's errors in the data's own scale, and their correction for gaps, summaries and rounding.

All functions here are collective.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy  # Loads scipy.sparse on first use.

from mpivcs.algorithms.fit import FactorErrors, may_rounding_show
from mpivcs.algorithms.fit_by_sets import Block, FitBySets, blocks_of, times_blocks
from mpivcs.algorithms.running_summary import correction_by_probes
from mpivcs.checkpoint import steps
from mpivcs.errors import option, warn
from mpivcs.linalg import double, multiply
from mpivcs.matrix.coverage import ErrorsAtValues, Rebuilder
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.matrix.layout import Layout
from mpivcs.matrix.passes import Pass, SideBySide, unnumbered
from mpivcs.parallel.search import fetch, locate
from mpivcs.records.fields.reconstruction import interleaved
from mpivcs.records.selection.physical_errors import over_columns
from mpivcs.records.selection.record import one_or_by_name
from mpivcs.run.errors import Errors
from mpivcs.run.job import Job
from mpivcs.run.prepare import Prepared
from mpivcs.run.values import FittedChoice

_NOTABLE_CORRECTION = 1.1
# Weights get a warning if they multiply the discarded share of the energy by more than this.
_NOTABLE_REWEIGHTING = 4


def errors_of(fitted: FittedChoice, **further: Any) -> Errors:
    """The errors on the matrix that the run has seen, with any `further` fields of `Errors`."""
    fit = fitted.fit
    with fitted.whole.job.step("finish"):
        if fitted.predictions:
            curve = np.sqrt(sum(each.curve for each in fitted.predictions) / fit.energy)
        else:
            curve = fitted.global_fit.error_curve()
        seen = _by_column(fitted, _squared_errors(fitted), [own.energy for own in fit.parts])
        return Errors(
            relative_error=fitted.relative_error,
            column_error=None if fitted.link is None else fit.relative_error,
            error_curve=np.pad(curve, (0, len(fitted.choice.final.redundant)), "edge"),
            **seen,
            **_by_set(fitted),
            **_before_refinement(fitted),
            **_of_svd(fitted),
            **_unseen(fitted, seen["rms_error"]),
            **further,
        )


def corrected(errors: Errors, fitted: FittedChoice, coefficients: list[Any]) -> Errors:
    """The errors of the returned factors on the input itself, where the run has seen others."""
    if fitted.whole.matrix.summary:
        return for_all_rows(errors, fitted, coefficients)
    if fitted.whole.job.has_estimated_gaps:
        return _at_known_values(errors, fitted, coefficients)
    return _of_rounded_factors(errors, fitted, coefficients)


def for_all_rows(errors: Errors, fitted: FittedChoice, coefficients: list[Any]) -> Errors:
    """If the run has seen only the summary of `Snapshots`, the errors for all the added rows."""
    matrix = fitted.whole.matrix
    if (summary := matrix.summary) is None:
        return errors
    team = matrix.layout.team
    squared_error = team.sum(float(np.sum((errors.column_errors * matrix.scale) ** 2)))
    _warn_of_discarded_weight(matrix, squared_error)
    factor = correction_by_probes(matrix, fitted.fit.columns, coefficients[0], squared_error)
    errors = errors.scaled(factor, "seen", "unseen")

    target = fitted.whole.job.options.max_error
    reached = factor * fitted.goal_error
    if factor > _NOTABLE_CORRECTION or (factor > 1 and target and reached > target):
        warn(
            f"These Snapshots have discarded so much that the error is {reached:.3g}, which is "
            f"{factor - 1:.0%} more than the choice expected. A larger size would do better."
        )
    errors = errors.scaled(math.sqrt(summary.count / matrix.layout.rows.length), "norm")
    return replace(errors, error_is_estimate=True, error_before_refinement_is_estimate=True)


def _at_known_values(errors: Errors, fitted: FittedChoice, coefficients: list[Any]) -> Errors:
    """The errors without the estimates that the run has seen in place of gaps. It takes a pass.

    The errors of the columns are measured. All other seen errors are scaled in proportion.
    """
    job = fitted.whole.job
    assert job.known is not None
    job.reader.unload()
    with job.step("gaps"):
        squares, energies = _measure_at_values(fitted, coefficients, job.known.raw)
    error = math.sqrt(job.team.sum(float(squares.sum())) / energies.sum())
    # For CUR, the pass has measured the fit of the columns alone.
    before = errors.column_error or errors.relative_error
    coverage = job.layout.to_block(job.known.coverage.T).T
    errors = replace(
        errors.scaled(error / before if before else 1.0, "seen"),
        **_by_column(fitted, squares, energies.tolist(), coverage),
        svd_error_lower_bound=0.0,
        error_is_estimate=fitted.link is not None,  # That of C·U·R was only scaled.
    )
    # The search for r has judged the completed matrix, whose error may be the smaller one.
    target = job.options.max_error
    if target and not fitted.is_tuned and errors.relative_error > target:
        warn(
            f"At the values that are there, the error is {errors.relative_error:.3g}, which is "
            f"above {option('max_error', target)}. Ask for a little less, or give {option('r')}."
        )
    return errors


def _of_rounded_factors(errors: Errors, fitted: FittedChoice, coefficients: list[Any]) -> Errors:
    """If rounding may have spoilt least squares, the errors of C and X as they are returned.

    It takes a pass, in double precision. The tuned fit needs none, since its ridge keeps X small.
    """
    job = fitted.whole.job
    X = coefficients[0]
    if fitted.predictions or not may_rounding_show(fit := fitted.global_fit, X):
        return errors
    matrix = fitted.whole.matrix.in_precision(double(X.dtype))
    C = fit.C.astype(X.dtype, copy=False)  # As it is returned.
    task = FactorErrors(job.layout, job.variable_rows, C, _rebuilder(fitted, X, job.layout))
    with job.step("fit"):
        totals = job.saved_pass_over(matrix, steps.FACTOR_ERRORS, task)
    squares = job.layout.to_block(totals["errors"]).T
    squares[:, locate(job.layout.blocks.index, fit.columns)[1]] = 0
    error = math.sqrt(job.team.sum(float(squares.sum())) / fit.energy)
    added = math.sqrt(max(error**2 - fit.relative_error**2, 0))
    if (unseen := errors.unseen_error) > 0:  # Rounding adds as much on new rows.
        errors = errors.scaled(math.hypot(unseen, added) / unseen, "unseen")
    return replace(
        errors,
        **_by_column(fitted, squares, [own.energy for own in fit.parts]),
        # CUR's own error is that of U, which already allows for rounding.
        relative_error=error if fitted.link is None else errors.relative_error,
        column_error=None if fitted.link is None else error,
        error_curve=np.hypot(errors.error_curve, added),
        error_bound=max(errors.error_bound, error),
    )


def _squared_errors(fitted: FittedChoice) -> np.ndarray:
    """Variables × this rank's block, in the prepared matrix."""
    fit = fitted.fit
    if len(fitted.predictions) == len(fitted.whole.job.variable_rows):
        return np.array([own.by_column for own in fitted.predictions])
    if isinstance(fit, FitBySets):  # The variables share one fit.
        squares = fit.errors_by_part(_blocks_of(fitted, fitted.predictions[0].coefficients))
    else:
        squares = fit.leftover_by_part() if fit.parts else np.array([fit.leftover])
    _, own_chosen = locate(fit.layout.blocks.index, fit.columns)
    squares[:, own_chosen] = 0  # A chosen column has no error, whatever rounding has left.
    return squares


def _blocks_of(
    fitted: FittedChoice, coefficients: Any, of_all_columns: bool = False
) -> list[Block]:
    """Those of coefficients by sets, which cover this rank's block or else all columns."""
    sets, by_sets = fitted.choice.partition, fitted.choice.by_sets
    assert sets is not None and by_sets is not None
    labels = np.where(fitted.whole.kept_in_block(), sets.labels, -1)
    labels = fitted.fit.team.concatenate(labels) if of_all_columns else labels
    return blocks_of(coefficients, labels, by_sets.neighbourhoods)


def _by_column(
    fitted: FittedChoice, squares: np.ndarray, energies: list[float], coverage: Any = 1.0
) -> dict[str, Any]:
    """The figures that follow from each variable's squared errors, and its energy.

    `coverage` is the share of the rows over which each of those was summed.
    """
    whole = fitted.whole
    job = whole.job
    description = job.source.description
    with np.errstate(divide="ignore", invalid="ignore"):
        by_column = _in_physical_units(whole, squares / coverage)
    found = {
        "column_errors": np.sqrt(squares.sum(axis=0)) / whole.matrix.scale,
        "rms_error": one_or_by_name(description, _over_columns(whole, by_column, coverage)),
    }
    if not description.variables:
        return found
    relative = np.sqrt(job.team.sum(squares.sum(axis=1)) / energies).tolist()
    by_name = [{"relative_error": each} for each in relative]
    for own, unseen in zip(by_name, fitted.unseen.parts if fitted.unseen else (), strict=False):
        own["unseen_error"] = float(unseen.curve[-1])
    return found | {
        "variable_errors": one_or_by_name(description, by_name),
        "variable_column_errors": np.sqrt(squares) / whole.matrix.scale,
    }


def _in_physical_units(whole: Prepared, squares: np.ndarray) -> np.ndarray:
    """From sums of squares in the prepared matrix to root mean squares; NaN at dropped columns."""
    matrix = whole.matrix
    rows = whole.job.sum_by_variable(matrix.row_weights())
    factors = matrix.unit_factors()
    errors = np.sqrt(squares / rows[:, None]) / np.where(factors > 0, factors, np.inf)
    errors[:, ~matrix.layout.to_block(matrix.counted_columns())] = np.nan
    return errors


def _over_columns(whole: Prepared, errors: np.ndarray, coverage: Any = 1.0) -> list[float]:
    """Each variable's root mean square of these errors, with the columns' weights."""
    counts = np.broadcast_to(coverage, errors.shape)
    if (weights := whole.matrix.block_weights()) is not None:
        counts = counts * weights
    return [over_columns(*pair, whole.job.team) for pair in zip(errors, counts, strict=True)]


def _by_set(fitted: FittedChoice) -> dict[str, Any]:
    if (sets := fitted.choice.partition) is None:
        return {}
    fit = fitted.fit
    of_chosen = fetch(fit.team, sets.labels, fit.layout.blocks.index, fit.columns)
    errors = fit.set_errors(sets.labels, of_chosen, len(sets.dims))
    bound = max(float(np.linalg.norm(errors)), fit.relative_error)
    return {"set_errors": errors, "error_bound": bound}


def _before_refinement(fitted: FittedChoice) -> dict[str, Any]:
    merged = fitted.choice.merged
    after = fitted.fit.relative_error
    is_estimate = False
    if merged is None:  # To predict, the error on A says little of what refinement gained.
        error = math.nan
    elif fitted.merged_error is not None:
        error = fitted.merged_error
    elif set(merged.columns) == set(fitted.fit.columns):
        error = after
    else:
        error = max(merged.error * _sketch_bias(fitted), after)
        is_estimate = True
    return {"error_before_refinement": error, "error_before_refinement_is_estimate": is_estimate}


def _of_svd(fitted: FittedChoice) -> dict[str, Any]:
    if fitted.request.svd_errors is None:
        return {"svd_error_lower_bound": 0.0, "svd_error_estimate": math.nan}
    r = len(fitted.choice.final.columns)
    lower_bound = fitted.request.svd_errors.lower_bound(r)
    estimate = fitted.request.svd_errors.estimate(r)
    if fitted.request.sample.job.is_on_sample:
        # A sample bounds nothing, and the SVD fits it better than the whole, as the columns do.
        lower_bound = 0.0
        estimate *= max(_sketch_bias(fitted), 1.0)
    error = fitted.fit.relative_error
    return {
        "svd_error_lower_bound": min(lower_bound, error),
        "svd_error_estimate": min(estimate, error),
    }


def _sketch_bias(fitted: FittedChoice) -> float:
    """The columns' error on A over its estimate on the sketch; 1 if there is no such estimate."""
    estimate = fitted.choice.final.error
    return fitted.fit.relative_error / estimate if estimate > 0 else 1.0


def _unseen(fitted: FittedChoice, rms_error: Any) -> dict[str, Any]:
    """The estimates for new rows. `rms_error` is the one on the rows that were seen."""
    whole = fitted.whole
    description = whole.job.source.description
    fit = fitted.fit
    unseen = fitted.unseen
    unknown = one_or_by_name(description, [math.nan] * len(description.variable_rows))
    if unseen is None:
        return {"unseen_rms_error": unknown}
    found: dict[str, Any] = {"unseen_error": float(unseen.curve[-1])}
    if unseen.column_errors is None:
        # Least squares has no map of its unseen errors. They are taken to be like the seen ones.
        if fit.parts or not fit.squared_error:
            return found | {"unseen_rms_error": unknown}
        ratio = math.sqrt(unseen.squared_error / fit.squared_error)
        return found | {"unseen_rms_error": rms_error * ratio}

    by_column = _in_physical_units(whole, np.atleast_2d(unseen.column_errors))
    rms_errors = _over_columns(whole, by_column)
    if index := whole.job.options.index:  # Like `unseen_error`, the RMS is then the indices'.
        rows = whole.job.sum_by_variable(whole.matrix.row_weights())
        errors = np.array([own.index_errors for own in unseen.by_variable]) / np.sqrt(rows)[:, None]
        rms_errors = [math.hypot(*own) / len(index) ** 0.5 for own in errors]
        by_index = [one_or_by_name(description, own) for own in errors.T.tolist()]
        found["index_errors"] = dict(zip(index, by_index, strict=True))
    return found | {
        "unseen_rms_error": one_or_by_name(description, rms_errors),
        "unseen_error_curve": unseen.curve,
        "unseen_column_errors": by_column if unseen.parts else by_column[0],
        "errors_without": unseen.errors_without,
    }


def _measure_at_values(
    fitted: FittedChoice, coefficients: list[Any], raw: Job
) -> tuple[np.ndarray, np.ndarray]:
    """The squared errors as variables × this rank's block, and each variable's energy."""
    layout = raw.layout
    parts = raw.variable_rows
    C = fitted.fit.rows.team.concatenate(fitted.fit.C)
    tasks: list[Pass] = []
    for number, part in enumerate(parts):
        X = _rebuilder(fitted, coefficients[number if len(coefficients) > 1 else 0], layout)
        readings = interleaved([C[parts[each]] for each in raw.per_column.observed or [number]])
        own_layout = layout.within_rows(part)
        tasks.append(ErrorsAtValues(own_layout, fitted.whole.matrix, part.start, readings, X))
    raw.reader.unload()
    totals = unnumbered(raw.saved_pass(steps.gaps("errors"), SideBySide(layout, tasks, parts)))
    squares = np.array([each["errors"] for each in totals])
    energies = layout.columns.team.sum(np.array([each["energies"].sum() for each in totals]))
    return layout.to_block(squares.T).T, energies


def _rebuilder(fitted: FittedChoice, coefficients: Any, layout: Layout) -> Rebuilder:
    """The coefficients are this rank's block, but the stripes of a tall matrix have all columns."""
    if fitted.choice.by_sets is None:
        if layout.is_tall:
            coefficients = layout.team.concatenate(np.ascontiguousarray(coefficients.T)).T
        return lambda readings, columns: multiply(readings, coefficients[:, columns])
    if layout.is_tall:
        coefficients = scipy.sparse.hstack(layout.team.allgather(coefficients), format="csc")
    blocks = _blocks_of(fitted, coefficients, of_all_columns=layout.is_tall)
    return lambda readings, columns: times_blocks(readings, blocks, columns)


def _warn_of_discarded_weight(matrix: DistributedMatrix, squared_error: float) -> None:
    """The summary kept what was large before it knew the weights."""
    summary = matrix.summary
    weights = matrix.block_weights()
    if summary is None or weights is None:
        return
    team = matrix.layout.team
    weighted, unweighted = (
        team.sum(float(each @ summary.discarded)) / (team.sum(float(each @ summary.spread)) or 1)
        for each in (weights, np.ones(len(weights)))
    )
    discarded = team.sum(float(matrix.discarded_energies().sum()))
    if weighted > _NOTABLE_REWEIGHTING * unweighted and 2 * discarded > squared_error:
        warn(
            "These Snapshots have discarded much of the columns that weigh most, so the choice may "
            "be poor. Multiply each row by the roots of the weights before you add it."
        )
