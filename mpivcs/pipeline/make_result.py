"""Puts what a run has found into the result that users get, back in the data's own scale."""

import math
from dataclasses import asdict
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import scipy  # Loads scipy.sparse on first use.

from mpivcs.algorithms.fit import largest_magnitude
from mpivcs.algorithms.predict.prediction import Prediction
from mpivcs.errors import option, warn
from mpivcs.grid.stations import NO_MOVE
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.matrix.layout import COLUMNS, ROWS
from mpivcs.parallel.search import fetch, locate
from mpivcs.pipeline.final_fit import FittedChoice
from mpivcs.pipeline.job import Job
from mpivcs.pipeline.prepare import Prepared
from mpivcs.ranges import pieces, within
from mpivcs.records.selection.file_format import ARRAYS, OPTIONAL
from mpivcs.records.selection.physical_errors import with_physical_errors
from mpivcs.records.selection.record import one_or_by_name
from mpivcs.results.selection import CUR, Selection
from mpivcs.version import __version__

_LARGE_COEFFICIENT = 100  # Well-chosen columns of like sizes give a few at most.
_COLUMNS_AT_ONCE = 1024
_VISIBLE_IN_SINGLE = 1e-4  # Rounding the factors to float32 adds nothing to an error above this.


def make_result(fitted: FittedChoice) -> Selection:
    """Collective. Arrays of columns cover this rank's block."""
    job = fitted.whole.job
    matrix = fitted.whole.matrix
    sets = fitted.choice.partition
    assert sets is not None
    columns = fitted.columns
    _warn_of_shortfalls(job, fitted)
    with job.monitor.step("finish", job.team):
        labels = fitted.labels()
        found = _preparation(job, matrix, columns)
        found |= _errors(fitted, labels, len(sets.dims))
        found |= _error_before_refinement(fitted) | _svd_errors(fitted)
        found |= _errors_by_variable(fitted)
        found |= _factors(fitted)
        found |= {"network": _network(job, columns)}
        found |= _unseen_errors(fitted)
    scale = fitted.summary.scale
    with np.errstate(over="ignore"):  # The square of the scale may be out of range by itself.
        energy = sets.energy / scale / scale / fitted.summary.row_fraction
    facts = facts_of_run(job)
    facts["options"]["n_sets"] = sets.dims_history.shape[1]
    result = (CUR if job.with_rows else Selection)(
        columns=columns,
        labels=labels,
        set_dims=sets.dims,
        dims_history=sets.dims_history,
        energy=energy,
        stations=_stations(job, columns),
        **facts,
        exact_passes=job.reader.passes,
        never_negative=_never_negative(fitted.whole),
        **found,
    )
    return with_physical_errors(result, job.team, _unseen_over_seen(fitted))


def facts_of_run(job: Job) -> dict[str, Any]:
    """The fields that every kind of result has."""
    return {
        "shape": job.layout.shape,
        "block": job.layout.blocks.own,
        "description": job.source.description,
        "options": job.options.as_json() | {"missing": job.source.missing},
        "timings": dict(job.monitor.seconds),
        "passes": round(job.reader.passes),
        "n_ranks": job.team.size,
        "versions": dict(_versions()),
        "seasons": asdict(job.seasons) if job.seasons else {},
    }


def stored_preparation(job: Job, matrix: DistributedMatrix) -> dict[str, np.ndarray]:
    """Collective. The arrays of the preparation: for this rank's block, or for all rows."""
    layout = job.layout
    return {
        name: layout.to_block(values.T).T
        if ARRAYS[name].is_by_column
        else layout.rows.team.concatenate(values)
        for name, values in matrix.preparation.stored().items()
    }


def dropped_along(axis: int, job: Job, matrix: DistributedMatrix) -> np.ndarray:
    """Collective. The indices of all the rows, or all the columns, that were dropped."""
    side = job.layout.sides[axis]
    return side.team.concatenate(side.index[~matrix.gaps.kept[axis]])


def _warn_of_shortfalls(job: Job, fitted: FittedChoice) -> None:
    redundant = fitted.choice.final.redundant
    is_kept = np.isin(redundant, job.per_column.keep)
    outcome = "They come last in the result, with zero coefficients."
    if kept := ", ".join(_name_of(job, column) for column in redundant[is_kept]):
        warn(f"Kept column(s) {kept} add nothing to the other kept ones. {outcome}")
    if others := ", ".join(_name_of(job, column) for column in redundant[~is_kept]):
        warn(
            f"Column(s) {others} only meet {option('quota')}, and add nothing to the others. "
            f"{outcome}"
        )
    sets, given = fitted.choice.partition, job.options.dims
    if given and sets and tuple(sets.dims) != given:
        warn(
            f"The sets have the dimensions {' '.join(map(str, sets.dims))}, not those in "
            f"{option('dims')}: some lost their columns, or those span too few dimensions, and "
            "others took over. 'mpivcs partition' keeps the dimensions."
        )
    count = len(fitted.columns)
    if job.options.exact_r is not None and count < job.options.exact_r:
        among = "the matrix" if job.options.candidates is None else "the candidates"
        cause = f"that is the numerical rank of {among}"
        if job.options.has_limits:
            cause = "no other that the limits allow would add anything"
        elif job.options.predicts:
            cause = f"the rest of {among} is zero"
        warn(f"Only {count} of the {job.options.r} columns asked for were chosen: {cause}.")


def _name_of(job: Job, column: int) -> str:
    """Its index, with the name of a kept station there if there is one."""
    if "keep" not in job.per_column.stations:
        return str(column)
    stations, sites = job.per_column.stations["keep"]
    names = [
        name for each in sites.station[sites.columns == column] for name in stations.names(each)
    ]
    return f"{column} ('{names[0]}')" if names else str(column)


def _errors(fitted: FittedChoice, labels: np.ndarray, set_count: int) -> dict[str, Any]:
    job = fitted.whole.job
    fit = fitted.fit
    index = job.layout.blocks.index
    set_errors = fit.set_errors(labels, fetch(job.team, labels, index, fit.columns), set_count)
    if fitted.prediction:
        squares = fitted.prediction.errors.by_column
        curve = np.sqrt(fitted.prediction.errors.curve / fit.energy)
    else:
        squares = fit.leftover.copy()
        _, own_chosen = locate(index, fit.columns)
        squares[own_chosen] = 0  # A chosen column has no error, whatever rounding has left.
        curve = fit.error_curve()
    found = {
        "relative_error": fitted.relative_error,
        "error_is_estimate": False,
        "error_curve": np.pad(curve, (0, len(fitted.choice.final.redundant)), "edge"),
        "column_errors": np.sqrt(squares) / fitted.whole.matrix.scale,
        "set_errors": set_errors,
        "error_bound": max(float(np.linalg.norm(set_errors)), fit.relative_error),
    }
    return found | {"column_error": fit.relative_error} if job.with_rows else found


def _error_before_refinement(fitted: FittedChoice) -> dict[str, Any]:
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


def _svd_errors(fitted: FittedChoice) -> dict[str, Any]:
    r = len(fitted.choice.final.columns)
    lower_bound = fitted.summary.svd_errors.lower_bound(r)
    estimate = fitted.summary.svd_errors.estimate(r)
    if not fitted.summary.is_of_whole:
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


def _errors_by_variable(fitted: FittedChoice) -> dict[str, Any]:
    job = fitted.whole.job
    fit = fitted.fit
    if not fit.parts:
        return {}
    unseen = fitted.unseen.parts if fitted.unseen else ()
    if unseen:
        squares = np.array([part.prediction.errors.by_column for part in unseen if part.prediction])
    else:
        squares = fit.leftover_by_part()
    seen = np.sqrt(job.team.sum(squares.sum(axis=1)) / [part.energy for part in fit.parts])
    errors = {}
    for number, name in enumerate(job.source.description.variables):
        errors[name] = {"relative_error": float(seen[number])}
        if unseen:
            errors[name]["unseen_error"] = float(unseen[number].curve[-1])
    column_errors = np.sqrt(squares) / fitted.whole.matrix.scale
    return {"variable_errors": errors, "variable_column_errors": column_errors}


def _factors(fitted: FittedChoice) -> dict[str, Any]:
    """C, the coefficients, and CUR's U and R. The coefficients overwrite the fit's coordinates."""
    job = fitted.whole.job
    matrix = fitted.whole.matrix
    fit = fitted.fit
    if fitted.prediction:
        coefficients = fitted.prediction.coefficients
        error = fitted.relative_error
    else:
        coefficients = fit.into_coefficients()
        is_here, positions = locate(job.layout.blocks.index, fit.columns)
        # Each chosen column is exactly itself.
        coefficients[:, positions] = np.eye(len(is_here))[:, is_here]
        error = fit.relative_error
    dtype = matrix.data_dtype if error > _VISIBLE_IN_SINGLE else matrix.dtype
    coefficients = coefficients.astype(dtype, copy=False)

    # Redundant columns come last, with zero coefficients.
    redundant = len(fitted.choice.final.redundant)
    padding = (0, redundant), (0, 0)
    present = np.flatnonzero(matrix.gaps.kept[ROWS])
    start = job.layout.rows.team.sum_below(len(present))

    def rows_of(some: slice) -> np.ndarray:
        rows = present[some]
        return np.hstack([fit.C[rows], fitted.redundant_values[rows]]) / matrix.scale

    C = fit.C
    needs_copy = redundant or len(present) < len(C) or matrix.scale != 1 or C.dtype != dtype
    if job.team.any(needs_copy):
        C = job.layout.computed(ROWS, (len(present), C.shape[1] + redundant), dtype, rows_of)
    factors = {
        "C": scipy.sparse.csc_array(C) if job.options.sparse else C,
        "largest_coefficient": _largest_coefficient(fitted, coefficients),
        "_c_rows": slice(start, start + len(present)),
        "coefficients": np.pad(coefficients, padding) if redundant else coefficients,
    }
    if fitted.link is None:
        return factors
    R = (fit.taken_rows.T / matrix.scale).astype(dtype, copy=False)
    return factors | {
        "rows": fitted.rows,
        "U": np.pad(fitted.link, padding) * matrix.scale,
        "R": scipy.sparse.csr_array(R) if job.options.sparse else R,
    }


def _largest_coefficient(fitted: FittedChoice, coefficients: np.ndarray) -> float:
    """Collective. Without the columns' weights, which magnify no error. It warns if it is large."""
    job = fitted.whole.job
    weights = fitted.whole.matrix.preparation.stored().get("weights")
    if weights is not None:
        # Without the weights, X[i, j] is X[i, j] · factor of chosen column i / factor of column j.
        # Only each row's largest is formed, a few columns at a time, which spares a copy of X.
        factors = np.sqrt(job.layout.to_block(weights))
        of_chosen = fetch(job.team, factors, job.layout.blocks.index, fitted.fit.columns)
        of_readings = of_chosen.repeat(coefficients.shape[-2] // len(of_chosen))
        inverses = np.divide(1, factors, out=np.zeros_like(factors), where=factors > 0)
        rows = coefficients.reshape(math.prod(coefficients.shape[:-1]), len(factors))
        by_row = np.zeros(len(rows))
        for some in pieces(len(factors), _COLUMNS_AT_ONCE):
            sizes = np.abs(rows[:, some])
            sizes *= inverses[some].astype(sizes.dtype)
            by_row = np.maximum(by_row, sizes.max(axis=COLUMNS))
        coefficients = by_row.reshape(coefficients.shape[:-1]) * of_readings
    largest = largest_magnitude(job.team, coefficients)
    if largest > _LARGE_COEFFICIENT:
        warn(
            f"The largest coefficient is {largest:.3g}, so an error in a chosen column may grow as "
            "much in others. Some chosen columns are nearly dependent, or far smaller than those "
            "that they explain. Choose fewer, keep fewer, or allow for errors with "
            f"{option('noise')} or for unlike sizes with {option('standardize', True)}."
        )
    return largest


def _unseen_errors(fitted: FittedChoice) -> dict[str, Any]:
    job = fitted.whole.job
    matrix = fitted.whole.matrix
    unseen = fitted.unseen
    if unseen is None:
        return {}
    found: dict[str, Any] = {"unseen_error": float(unseen.curve[-1])}
    if unseen.prediction is None or unseen.column_errors is None:
        return found
    rows = job.sum_by_variable(matrix.row_weights())
    factors = matrix.unit_factors()
    # From sums of squares in the prepared matrix to root mean squares in physical units.
    errors = np.sqrt(unseen.column_errors / rows[:, None]) / np.where(factors > 0, factors, np.inf)
    errors[:, ~job.layout.to_block(matrix.counted_columns())] = np.nan
    ratios = [part.variance_ratio for part in unseen.parts or [unseen]]
    scales = (np.array(ratios) / rows).tolist()
    by_variable = {
        name: _regularization(part.prediction, job.options.joint)
        for name, part in zip(job.source.description.variables, unseen.parts, strict=True)
        if part.prediction
    }
    if (targets := job.per_column.targets) and targets.index:
        norms = np.array([part.index_errors for part in unseen.parts or [unseen]])
        by_index = (norms / np.sqrt(rows)[:, None]).T.tolist()
        found["index_weights"] = targets.index_weights(matrix)
        found["index_errors"] = {
            name: one_or_by_name(job.source.description, own)
            for name, own in zip(targets.index, by_index, strict=True)
        }
    variables = list(job.source.description.variables)
    return found | {
        "observed": [variables[number] for number in job.per_column.observed],
        "errors_without": unseen.errors_without,
        "unseen_error_curve": unseen.curve,
        "unseen_column_errors": errors if by_variable else errors[0],
        "readings_factor": unseen.prediction.factor / matrix.scale,
        "readings_scale": one_or_by_name(job.source.description, scales),
        "regularization": by_variable or _regularization(unseen.prediction, is_joint=False),
    }


def _unseen_over_seen(fitted: FittedChoice) -> float:
    """The ratio of the two absolute errors. NaN for several variables, as each has its own."""
    fit = fitted.fit
    if fitted.unseen is None or fit.parts or not fit.squared_error:
        return math.nan
    return math.sqrt(fitted.unseen.squared_error / fit.squared_error)


def _never_negative(whole: Prepared) -> Any:
    """Collective. For each variable, whether the survey's panel has values, and none below zero.

    Looking at every value would slow each pass, for the sake of a warning.
    """
    job = whole.job
    panel = whole.survey.panel
    values = panel.values if job.layout.is_tall else panel.values.T
    rows = panel.own_indices if job.layout.is_tall else panel.across
    is_known = len(panel.indices) > 0 and job.source.dtype.kind == "f"
    if not is_known:
        return one_or_by_name(job.source.description, [False] * len(job.variable_rows))
    has_negative = np.asarray((values < 0).any(axis=COLUMNS))  # For each of the panel's rows.
    never_negative = [
        not job.team.any(has_negative[within(rows, part)].any()) for part in job.variable_rows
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
    layout = job.layout
    stored = stored_preparation(job, matrix)
    found: dict[str, Any] = dict.fromkeys(OPTIONAL) | {
        "_transforms": tuple(stored),
        "dropped_rows": dropped_along(ROWS, job, matrix),
        "gaps": matrix.gaps.counts,
    }
    for name, own in stored.items():
        if ARRAYS[name].is_by_column:
            found[f"chosen_{name}"] = fetch(job.team, own.T, layout.blocks.index, columns).T
    return found | stored


def _network(job: Job, columns: np.ndarray) -> dict[str, Any]:
    keep = job.per_column.keep
    found = {"kept": keep.tolist()} if len(keep) else {}
    if limits := job.per_column.network_limits:
        limits.warn_of_unspent(columns, job.per_column.candidates)
        found |= limits.report(columns)
    return found


def _stations(job: Job, columns: np.ndarray) -> dict[str, Any]:
    """How far each list's stations are from their columns, and which of them were chosen."""
    found: dict[str, Any] = {}
    for name, (stations, sites) in job.per_column.stations.items():
        are_moved_or_named = sites.distance.max() > NO_MOVE or stations.names(0)
        if sites.is_by_position and are_moved_or_named:
            furthest = int(sites.distance.argmax())
            found[name] = {
                "count": len(np.unique(sites.station)),
                "mean_km": float(sites.distance.mean()),
                "most_km": float(sites.distance[furthest]),
                "furthest": stations.title(sites.station[furthest]),
            }
        elif not stations.has_earlier_names:
            continue  # They are the input's own columns, which its coordinates name already.
        found.setdefault("chosen", [])
        found["chosen"] += [
            {
                "column": int(sites.columns[i]),
                "names": stations.names(sites.station[i]),
                "km": float(sites.distance[i]),
            }
            for i in np.flatnonzero(np.isin(sites.columns, columns))
        ]
    return found


@cache
def _versions() -> dict[str, str]:
    libraries = ("numpy", "scipy", "h5py", "mpi4py")
    return {"mpivcs": __version__} | {name: metadata.version(name) for name in libraries}
