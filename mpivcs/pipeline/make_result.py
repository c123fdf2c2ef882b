"""Puts a run's findings into the record that users get, back in the data's own scale."""

from dataclasses import asdict
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from mpivcs.algorithms.partition.voronoi import Partition
from mpivcs.errors import option, warn
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.matrix.layout import ROWS
from mpivcs.parallel.search import fetch, locate
from mpivcs.pipeline.final_fit import Verdict
from mpivcs.pipeline.setup import Job
from mpivcs.results.file_format import ARRAYS, OPTIONAL
from mpivcs.results.selection import CUR, Selection
from mpivcs.version import __version__

_NO_MOVE = 0.005  # km: what rounding a position to float32 can do.
_VISIBLE_IN_SINGLE = 1e-4  # Rounding the factors to float32 adds nothing to an error above this.


def make_record(job: Job, matrix: DistributedMatrix, verdict: Verdict) -> Selection:
    """Collective. Arrays of columns cover this rank's block."""
    proposal, sets, scale = verdict.proposal, verdict.proposal.partition, matrix.scale
    assert sets is not None
    columns = np.concatenate([verdict.fit.columns, proposal.redundant])
    _warn_of_shortfalls(job, verdict, len(columns))
    with job.monitor.step("finish", job.team):
        found = _errors(job, verdict, sets, scale) | _errors_by_variable(job, verdict, scale)
        found |= _factors(job, matrix, verdict) | {"network": _network(job, columns)}
        found = _preparation(job, matrix, columns) | found | _outlook(job, matrix, verdict)
    with np.errstate(over="ignore"):
        energy = sets.energy / scale / scale
    return (CUR if job.with_rows else Selection)(
        columns=columns,
        labels=sets.labels,
        set_dims=sets.dims,
        dims_history=sets.dims_history,
        energy=energy,
        shape=job.layout.shape,
        block=job.layout.blocks.own,
        description=job.source.description,
        options=job.options.as_json()
        | {"n_sets": sets.dims_history.shape[1], "missing": job.source.missing},
        timings=dict(job.monitor.seconds),
        passes=round(job.reader.passes),
        n_ranks=job.team.size,
        versions=dict(_versions()),
        stations=_stations(job, columns),
        seasons=asdict(job.seasons) if job.seasons else {},
        **found,
    )


def _warn_of_shortfalls(job: Job, verdict: Verdict, count: int) -> None:
    redundant = verdict.proposal.redundant
    is_kept = np.isin(redundant, job.per_column.keep)
    for which, fault in (
        (is_kept, "Kept column(s) {} add nothing to the other kept ones"),
        (~is_kept, f"Column(s) {{}} only meet {option('quota')}, and add nothing to the others"),
    ):
        if which.any():
            named = ", ".join(map(str, redundant[which]))
            warn(f"{fault.format(named)}. They come last in the result, with zero coefficients.")
    if job.options.exact_r is not None and count < job.options.exact_r:
        among = "the matrix" if job.options.candidates is None else "the candidates"
        cause = f"that is the numerical rank of {among}"
        if job.options.has_limits:
            cause = "no other that the limits allow would add anything"
        elif job.options.predicts:
            cause = f"the rest of {among} is zero"
        warn(f"Only {count} of the {job.options.r} columns asked for were chosen: {cause}.")


def _errors(job: Job, verdict: Verdict, sets: Partition, scale: float) -> dict[str, Any]:
    fit, proposal = verdict.fit, verdict.proposal
    index = job.layout.blocks.index
    chosen_labels = fetch(job.team, sets.labels, index, fit.columns)
    set_errors = fit.set_errors(sets.labels, chosen_labels, len(sets.dims))
    if verdict.prediction:
        errors = verdict.prediction.errors
        column_errors, curve = np.sqrt(errors.by_column) / scale, np.sqrt(errors.curve / fit.energy)
    else:
        column_errors, curve = np.sqrt(fit.leftover) / scale, fit.error_curve()
        column_errors[locate(index, fit.columns)[1]] = 0
    lower_bound, estimate = (min(e, fit.relative_error) for e in proposal.svd_error_range)
    return {
        "relative_error": verdict.relative_error,
        "error_is_estimate": False,
        "error_before_refinement": verdict.error_before,
        "error_before_refinement_is_estimate": verdict.error_before_is_estimate,
        "error_curve": np.pad(curve, (0, len(proposal.redundant)), "edge"),
        "column_errors": column_errors,
        "set_errors": set_errors,
        "error_bound": max(float(np.linalg.norm(set_errors)), fit.relative_error),
        "svd_error_lower_bound": lower_bound,
        "svd_error_estimate": estimate,
    } | ({"column_error": fit.relative_error} if job.with_rows else {})


def _errors_by_variable(job: Job, verdict: Verdict, scale: float) -> dict[str, Any]:
    fit, outlooks = verdict.fit, verdict.outlook.parts if verdict.outlook else ()
    if not fit.parts:
        return {}
    predictions = [part.prediction for part in outlooks if part.prediction]
    squares = (
        np.array([each.errors.by_column for each in predictions])
        if outlooks
        else fit.leftover_by_part()
    )
    seen = np.sqrt(job.team.sum(squares.sum(axis=1)) / [part.energy for part in fit.parts])
    errors = {
        name: {"relative_error": float(seen[number])}
        | ({"unseen_error": float(outlooks[number].curve[-1])} if outlooks else {})
        for number, name in enumerate(job.source.description.variables)
    }
    return {"variable_errors": errors, "variable_column_errors": np.sqrt(squares) / scale}


def _factors(job: Job, matrix: DistributedMatrix, verdict: Verdict) -> dict[str, Any]:
    """C, the coefficients, and CUR's U and R. The coefficients overwrite the fit's coordinates."""
    fit, rows, scale = verdict.fit, job.layout.rows, matrix.scale
    kept, spare = matrix.gaps.kept[ROWS], len(verdict.proposal.redundant)
    start = rows.team.sum_below(int(kept.sum()))
    if verdict.prediction:
        coefficients, error = verdict.prediction.coefficients, verdict.relative_error
    else:
        coefficients, error = fit.into_coefficients(), fit.relative_error
        here, positions = locate(job.layout.blocks.index, fit.columns)
        coefficients[:, positions] = np.eye(len(here))[:, here]
    dtype = matrix.data_dtype if error > _VISIBLE_IN_SINGLE else matrix.dtype
    coefficients = coefficients.astype(dtype, copy=False)
    C, present = fit.C, np.flatnonzero(kept)

    def rows_of(some: slice) -> np.ndarray:
        return np.hstack([fit.C[present[some]], verdict.redundant_values[present[some]]]) / scale

    if job.team.any(spare or not kept.all() or scale != 1 or C.dtype != dtype):
        C = job.layout.computed(ROWS, (len(present), C.shape[1] + spare), dtype, rows_of)
    factors = {
        "C": C,
        "_c_rows": slice(start, start + int(kept.sum())),
        "coefficients": np.pad(coefficients, ((0, spare), (0, 0))) if spare else coefficients,
    }
    if verdict.link is None:
        return factors
    taken = (fit.taken_rows.T / scale).astype(dtype, copy=False)
    link = np.pad(verdict.link, ((0, spare), (0, 0))) * scale
    return factors | {"rows": verdict.proposal.rows, "U": link, "R": taken}


def _outlook(job: Job, matrix: DistributedMatrix, verdict: Verdict) -> dict[str, Any]:
    outlook, prediction, layout = verdict.outlook, verdict.prediction, job.layout
    if outlook is None:
        return {}
    found: dict[str, Any] = {"unseen_error": float(outlook.curve[-1])}
    if prediction is None or outlook.column_errors is None:
        return found
    heights, factors = job.sum_by_variable(matrix.heights()), matrix.unit_factors()
    errors = np.sqrt(outlook.column_errors / heights[:, None]) / np.where(
        factors > 0, factors, np.inf
    )
    errors[:, ~layout.to_block(matrix.counted_columns())] = np.nan
    parts = zip(job.source.description.variables, outlook.parts, strict=True)
    hows = {name: asdict(part.prediction.how) for name, part in parts if part.prediction}
    return found | {
        "unseen_error_curve": outlook.curve,
        "unseen_column_errors": errors if hows else errors[0],
        "readings_factor": prediction.factor / matrix.scale,
        "regularization": hows or asdict(prediction.how),
    }


def _preparation(job: Job, matrix: DistributedMatrix, columns: np.ndarray) -> dict[str, Any]:
    layout, rows, stored = job.layout, job.layout.rows, matrix.preparation.stored()
    found: dict[str, Any] = dict.fromkeys(OPTIONAL) | {
        "_transforms": tuple(stored),
        "dropped_rows": rows.team.concatenate(rows.index[~matrix.gaps.kept[ROWS]]),
        "gaps": matrix.gaps.counts,
    }
    for name, values in stored.items():
        if ARRAYS[name].is_by_column:
            own = layout.to_block(values.T)
            found[name] = own.T
            found[f"chosen_{name}"] = fetch(job.team, own, layout.blocks.index, columns).T
        else:
            found[name] = rows.team.concatenate(values)
    return found


def _network(job: Job, columns: np.ndarray) -> dict[str, Any]:
    keep, network_limits = job.per_column.keep, job.per_column.network_limits
    if network_limits:
        network_limits.warn_of_unspent(columns, job.per_column.candidates)
    return ({"kept": keep.tolist()} if len(keep) else {}) | (
        network_limits.report(columns) if network_limits else {}
    )


def _stations(job: Job, columns: np.ndarray) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, (stations, sites) in job.per_column.stations.items():
        has_news = sites.distance.max() > _NO_MOVE or stations.names(0)
        if sites.is_by_position and has_news:
            furthest = int(sites.distance.argmax())
            found[name] = {
                "count": len(np.unique(sites.station)),
                "mean_km": float(sites.distance.mean()),
                "most_km": float(sites.distance[furthest]),
                "furthest": stations.title(sites.station[furthest]),
            }
        elif not stations.has_earlier_names:
            continue  # They are the input's own columns, which its coordinates name already.
        found["chosen"] = found.get("chosen", []) + [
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
