"""Puts what a run has found into the result that users get, back in the data's own scale."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import scipy  # Loads scipy.sparse on first use.

from mpivcs.algorithms.fit import largest_magnitude
from mpivcs.algorithms.predict.prediction import Prediction
from mpivcs.algorithms.predict.tuning import factor_of_gram
from mpivcs.linalg import adjoint, dense, double, is_sparse
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.matrix.layout import COLUMNS, ROWS
from mpivcs.names import ALL_NEIGHBOURS
from mpivcs.parallel import replicas
from mpivcs.parallel.search import fetch, locate
from mpivcs.parallel.team import Team
from mpivcs.ranges import padded, pieces, within
from mpivcs.records.selection.file_format import ARRAYS, OPTIONAL
from mpivcs.records.selection.neighbourhoods import packed_triangles
from mpivcs.records.selection.record import one_or_by_name
from mpivcs.results.selection import CUR, Selection
from mpivcs.run.errors import Errors
from mpivcs.run.facts import facts_of_run, stored_preparation
from mpivcs.run.job import Job
from mpivcs.run.prepare import Prepared
from mpivcs.run.values import FittedChoice
from mpivcs.stages.result.network import network_report, stations_report
from mpivcs.stages.result.warnings import (
    warn_of_large_coefficient,
    warn_of_scarce_columns,
    warn_of_shortfalls,
)

_COLUMNS_AT_ONCE = 1024
_VISIBLE_IN_SINGLE = 1e-4  # Rounding the factors to float32 adds nothing to an error above this.


def coefficients_of(fitted: FittedChoice) -> list[Any]:
    """Local. Those of each variable if it has its own, and else one array. By sets they are sparse.

    They cover this rank's block, and have no rows for redundant columns. They overwrite the fit's
    coordinates, so the errors must be taken first.
    """
    matrix = fitted.whole.matrix
    with fitted.whole.job.step("finish"):
        if fitted.predictions:
            found = [each.coefficients for each in fitted.predictions]
            error = fitted.relative_error
        else:
            fit = fitted.global_fit
            found = [fit.into_coefficients()]
            is_here, positions = locate(matrix.layout.blocks.index, fit.columns)
            # Each chosen column is exactly itself.
            found[0][:, positions] = np.eye(len(is_here))[:, is_here]
            error = fit.relative_error
        dtype = matrix.data_dtype if error > _VISIBLE_IN_SINGLE else matrix.dtype
        return [each.astype(dtype, copy=False) for each in found]


def make_result(
    fitted: FittedChoice,
    coefficients: list[Any],
    errors: Errors,
    comparison: dict[str, Any] | None = None,
) -> Selection:
    """Collective. Arrays of columns cover this rank's block, and C perhaps only some rows."""
    job = fitted.whole.job
    matrix = fitted.whole.matrix
    sets = fitted.choice.partition
    assert sets is not None
    columns = fitted.columns
    warn_of_shortfalls(fitted)
    with job.step("finish"):
        found = _preparation(job, matrix, columns) | _factors(fitted, coefficients)
        found |= _of_prediction(fitted) | _of_neighbourhoods(fitted)
        found["network"] = network_report(fitted, coefficients, comparison or {})
    found |= {name: figure for name, figure in vars(errors).items() if figure is not None}
    found |= facts_of_run(job, matrix)
    found["options"]["n_sets"] = sets.dims_history.shape[1]
    by_sets = fitted.choice.by_sets
    found["options"]["neighbours"] = by_sets.neighbours if by_sets else ALL_NEIGHBOURS

    sampled = fitted.request.sample.job
    with np.errstate(over="ignore"):  # The square of the scale may be out of range by itself.
        energy = sets.energy / fitted.request.scale / fitted.request.scale / sampled.row_fraction
    if summary := matrix.summary:  # The result is about the rows that were added.
        # With `max_error`, a budget or `add`, r is known only now.
        summary.check_size(job.team, len(columns))
        height, width = job.layout.shape
        description = job.source.description
        rows = replace(description.row_grid, shape=(summary.count,))
        found |= {"shape": (summary.count, width), "summary_rows": height}
        found |= {"description": replace(description, row_grid=rows)}
        energy = energy * summary.count / height
    result_class = Selection if fitted.link is None else CUR
    result = result_class(
        columns=columns,
        labels=sets.labels,
        set_dims=sets.dims,
        dims_history=sets.dims_history,
        energy=energy,
        stations=stations_report(job, columns),
        exact_passes=job.passes,
        never_negative=_never_negative(fitted.whole),
        **found,
    )
    warn_of_scarce_columns(job, result)
    return result


def _factors(fitted: FittedChoice, coefficients: list[Any]) -> dict[str, Any]:
    """C, the coefficients, and CUR's U and R."""
    job = fitted.whole.job
    matrix = fitted.whole.matrix
    dtype = coefficients[0].dtype
    # Redundant columns come last, with zero coefficients.
    redundant = len(fitted.choice.final.redundant)
    padding = (0, redundant), (0, 0)
    factors = _chosen_columns(fitted, dtype)
    factors["largest_coefficient"] = _largest_coefficient(fitted, coefficients)
    warn_of_large_coefficient(factors["largest_coefficient"])
    if job.options.sparse and fitted.choice.by_sets:
        has_several = len(coefficients) > 1  # SciPy's sparse arrays have only two axes.
        joined = scipy.sparse.vstack(coefficients, format="csc") if has_several else coefficients[0]
    else:
        joined = _by_variable([dense(each) for each in coefficients])
    factors["coefficients"] = np.pad(joined, padding) if redundant else joined
    if fitted.link is None:
        return factors
    R = (fitted.global_fit.taken_rows.T / matrix.scale).astype(dtype, copy=False)
    return factors | {
        "rows": fitted.rows,
        "U": np.pad(fitted.link, padding) * matrix.scale,
        "R": scipy.sparse.csr_array(R) if job.options.sparse else R,
    }


def _chosen_columns(fitted: FittedChoice, dtype: np.dtype) -> dict[str, Any]:
    """This rank's rows of C, without the dropped ones, and which rows those are."""
    job = fitted.whole.job
    matrix = fitted.whole.matrix
    fit = fitted.fit
    present = np.flatnonzero(matrix.gaps.kept[ROWS][job.layout.rows.local(fit.rows.own)])
    start = fit.rows.team.sum_below(len(present))

    def rows_of(some: slice) -> np.ndarray:
        rows = present[some]
        return np.hstack([fit.C[rows], fitted.redundant_values[rows]]) / matrix.scale

    C = fit.C
    shape = len(present), len(fitted.columns)
    if job.team.any(shape != C.shape or matrix.scale != 1 or C.dtype != dtype):
        # The ranks of a node can share C only if they all hold the same rows of it.
        sharers = Team() if fit.rows.team is job.team else job.team
        C = replicas.computed(sharers, shape, dtype, rows_of)
    return {
        "C": scipy.sparse.csc_array(C) if job.options.sparse and job.is_sparse else C,
        "_c_rows": slice(start, start + len(present)),
    }


def _largest_coefficient(fitted: FittedChoice, coefficients: list[Any]) -> float:
    """Collective. Without the columns' weights, which magnify no error."""
    job = fitted.whole.job
    if (weights := fitted.whole.matrix.block_weights()) is None:
        magnitudes = [each.data if is_sparse(each) else each for each in coefficients]
    else:
        # Without the weights, X[i, j] is X[i, j] · factor of chosen column i / factor of column j.
        factors = np.sqrt(weights)
        of_chosen = fetch(job.team, factors, job.layout.blocks.index, fitted.fit.columns)
        of_readings = of_chosen.repeat(coefficients[0].shape[ROWS] // len(of_chosen))
        inverses = np.divide(1, factors, out=np.zeros_like(factors), where=factors > 0)
        magnitudes = [_largest_by_row(each, inverses) * of_readings for each in coefficients]
    return max(largest_magnitude(job.team, each) for each in magnitudes)


def _largest_by_row(coefficients: Any, factors: np.ndarray) -> np.ndarray:
    """Local. With each column times its factor. A few columns at a time, which spares a copy."""
    found = np.zeros(coefficients.shape[ROWS])
    for some in pieces(len(factors), _COLUMNS_AT_ONCE):
        sizes = abs(coefficients[:, some])
        if is_sparse(sizes):
            scaled = sizes.data * factors[some].repeat(np.diff(sizes.indptr))
            np.maximum.at(found, sizes.indices, scaled)
        else:
            sizes *= factors[some].astype(sizes.dtype)
            found = np.maximum(found, sizes.max(axis=COLUMNS))
    return found


def _of_prediction(fitted: FittedChoice) -> dict[str, Any]:
    """What `reconstruct` needs of the tuned fit, beyond its coefficients."""
    job = fitted.whole.job
    matrix = fitted.whole.matrix
    description = job.source.description
    if fitted.unseen is None or not fitted.is_tuned:
        return {}
    parts = fitted.unseen.by_variable
    scales = [own.variance_ratio for own in parts] / job.sum_by_variable(matrix.row_weights())
    tuned = [_regularization(own, job.options.joint) for own in fitted.predictions]
    variables = list(description.variables)
    targets = job.per_column.targets
    return {
        "observed": [variables[number] for number in job.per_column.observed],
        "index_weights": targets.index_weights(matrix) if targets and targets.index else None,
        "readings_factor": _readings_factor(fitted),
        "readings_scale": one_or_by_name(description, scales.tolist()),
        "residual_model": one_or_by_name(
            description, [asdict(own.residual_model) for own in parts]
        ),
        "regularization": one_or_by_name(description, tuned),
    }


def _readings_factor(fitted: FittedChoice) -> np.ndarray | None:
    """Collective. That of all readings together. A sparse result by sets has none."""
    job = fitted.whole.job
    scale = fitted.whole.matrix.scale
    if fitted.choice.by_sets is None:
        return _by_variable([each.factors[0] / scale for each in fitted.predictions])
    if job.options.sparse:
        return None
    fit = fitted.fit

    def factor_of(variable: int) -> np.ndarray:
        C = (fit.parts or [fit])[variable].C.astype(double(fit.C.dtype))
        gram = job.team.sum(adjoint(C) @ C)
        readings, how = fitted.readings(variable), fitted.predictions[variable].how
        return job.team.on_root(lambda: readings.predictor(factor_of_gram(gram), how)[1].factor)

    return _by_variable([factor_of(number) / scale for number in range(len(fitted.predictions))])


def _of_neighbourhoods(fitted: FittedChoice) -> dict[str, Any]:
    if (by_sets := fitted.choice.by_sets) is None:
        return {}
    scale = fitted.whole.matrix.scale
    factors = [packed_triangles(each.factors) / scale for each in fitted.predictions]
    return {
        "neighbourhoods": padded(by_sets.neighbourhoods),
        "neighbourhood_factors": _by_variable(factors),
    }


def _by_variable(arrays: list[np.ndarray]) -> np.ndarray:
    """Along a new first axis, if there are several."""
    return np.array(arrays) if len(arrays) > 1 else arrays[0]


def _coverage(job: Job) -> np.ndarray | None:
    if job.known is None:
        return None
    by_variable = job.layout.to_block(job.known.coverage.T).T
    return by_variable if job.source.description.variables else by_variable[0]


def _never_negative(whole: Prepared) -> Any:
    """Collective. For each variable, whether the survey's panel has values, and none below zero.

    Looking at every value would slow each pass, only so that `reconstruct` can warn of a field
    that turns negative.
    """
    job = whole.job
    panel = whole.survey.panel
    values = panel.values if job.layout.is_tall else panel.values.T
    rows = panel.own_indices if job.layout.is_tall else panel.across
    # The values of a summary say nothing of the signs of the true ones.
    is_known = len(panel.indices) > 0 and job.source.dtype.kind == "f" and not job.source.summary
    if not is_known:
        return one_or_by_name(job.source.description, [False] * len(job.variable_rows))
    # For each of the panel's rows:
    has_negative = np.asarray((values < 0).any(axis=COLUMNS))
    has_value = np.asarray(~np.isnan(values).all(axis=COLUMNS))
    never_negative = [
        job.team.any(has_value[within(rows, part)].any())
        and not job.team.any(has_negative[within(rows, part)].any())
        for part in job.variable_rows
    ]
    return one_or_by_name(job.source.description, never_negative)


def _regularization(prediction: Prediction, is_joint: bool) -> dict[str, float | None]:
    """Programs may read the first three keys, so the share of the smooth part has an old name."""
    how = prediction.how
    return {
        "ridge": how.ridge,
        "by_correlation": how.smooth_share,
        "by_sets": 0.0,
        "length_scale": how.length_scale if math.isfinite(how.length_scale) else None,
        "correlation_weight": how.correlation_weight,
    } | ({"coupling": how.coupling} if is_joint else {})


def _preparation(job: Job, matrix: DistributedMatrix, columns: np.ndarray) -> dict[str, Any]:
    """Collective. Its arrays, and their values at the chosen columns, which every rank needs."""
    layout = job.layout
    stored = stored_preparation(job, matrix)
    found: dict[str, Any] = dict.fromkeys(OPTIONAL) | {
        "_transforms": tuple(stored),
        "coverage": _coverage(job),
    }
    for name, own in stored.items():
        if ARRAYS[name].is_by_column:
            found[f"chosen_{name}"] = fetch(job.team, own.T, layout.blocks.index, columns).T
    return found | stored
