"""Reports on the chosen columns as a network of sensors: a result's `network` and `stations`."""

from typing import Any

import numpy as np

from mpivcs.grid.stations import NO_MOVE, Stations
from mpivcs.linalg import dense
from mpivcs.matrix.layout import ROWS
from mpivcs.options.per_column.gathered import whole_column_grid
from mpivcs.run.job import Job
from mpivcs.run.values import FittedChoice

_MOST_LISTED = 2000  # More stations that were not chosen are not listed in the result.


def network_report(
    fitted: FittedChoice, coefficients: list[Any], comparison: dict[str, Any]
) -> dict[str, Any]:
    """Collective. The kept columns, the limits' figures, any `comparison`, and what is left out."""
    job = fitted.whole.job
    keep = job.per_column.keep
    found = {"kept": keep.tolist()} if len(keep) else {}
    if limits := job.per_column.network_limits:
        limits.warn_of_unspent(fitted.columns, job.per_column.candidates)
        found |= limits.report(fitted.columns)
    return found | comparison | _not_chosen(fitted, coefficients)


def stations_report(job: Job, columns: np.ndarray) -> dict[str, Any]:
    """Local. How far each list's stations are from their columns, and which of them were chosen."""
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


def _not_chosen(fitted: FittedChoice, coefficients: list[Any]) -> dict[str, Any]:
    """Collective. The named candidates that were not chosen, each with the sensor that replaces it.

    That is the one with its largest coefficient.
    """
    job = fitted.whole.job
    index = job.layout.blocks.index
    is_left = fitted.whole.kept_in_block() & job.per_column.candidates
    is_left &= ~np.isin(index, fitted.columns)
    if not 0 < job.team.sum(int(is_left.sum())) <= _MOST_LISTED:
        return {}
    sizes = sum(np.abs(dense(each[:, np.flatnonzero(is_left)])) for each in coefficients)
    readings_per_sensor = len(job.per_column.observed) or 1
    positions = np.argmax(sizes, axis=ROWS) // readings_per_sensor
    columns = job.team.concatenate(index[is_left])
    sensors = job.team.concatenate(fitted.columns[positions])
    names = _names_of_candidates(job, columns)
    found = [
        {"column": column, "name": names[column][0], "replaced_by": sensor}
        for column, sensor in zip(columns.tolist(), sensors.tolist(), strict=True)
        if names[column]
    ]
    return {"not_chosen": found} if found else {}


def _names_of_candidates(job: Job, columns: np.ndarray) -> dict[int, list[str]]:
    """Collective. Each column's names: those in a list of candidates, or else the input's own."""
    own = Stations(whole_column_grid(job.source, job.team).points(columns))
    names = {column: own.names(number) for number, column in enumerate(columns.tolist())}
    if "candidates" in job.per_column.stations:
        listed, sites = job.per_column.stations["candidates"]
        for column, station in zip(sites.columns.tolist(), sites.station, strict=True):
            if column in names:
                names[column] = listed.names(station) or names[column]
    return names
