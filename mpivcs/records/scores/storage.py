"""The scores of a verification as a NetCDF file, a Dataset or a table. Local."""

from typing import Any

import numpy as np

from mpivcs.io.outputs import Contents, StrPath, WholeArray, create_netcdf
from mpivcs.io.outputs.placement import grid_attributes, place_grid
from mpivcs.parallel.team import Team
from mpivcs.records.scores.record import MEANINGS, ScoresRecord
from mpivcs.records.scores.summary import summary_json
from mpivcs.records.selection.file_format import identifying_attributes, to_json
from mpivcs.records.selection.storage import as_dataset
from mpivcs.records.selection.table import located_table, write_table


def save(scores: ScoresRecord, path: StrPath, overwrite: bool) -> None:
    with create_netcdf(path, _lay_out(scores), Team(), overwrite=overwrite):
        pass  # All its arrays are whole, and so are written with the layout.


def to_xarray(scores: ScoresRecord) -> Any:
    return as_dataset(_lay_out(scores), {})


def write_csv(scores: ScoresRecord, path: StrPath, overwrite: bool) -> None:
    """Write a row for each scored column, as CSV or GeoJSON."""
    grid = next(iter(scores._descriptions.values())).column_grid
    columns = np.flatnonzero(sum(own.by_column["count"] for own in scores._parts.values()))
    found = {
        _name_of(scores, variable, name): [
            None if np.isnan(each) else each for each in values[columns].tolist()
        ]
        for variable, own in scores._parts.items()
        for name, values in own.by_column.items()
    }
    first: dict[str, list[Any]] = {"column": columns.tolist()}
    if names := {column: n for own in scores._parts.values() for column, n in own.names.items()}:
        first["listed_name"] = [names.get(column) for column in first["column"]]
    # The scores go last, but are passed in so that no coordinate takes one of their names.
    located = located_table(first | found, grid, columns)
    table = {name: cells for name, cells in located.items() if name not in found} | found
    write_table(table, grid, columns, path, overwrite)


def _name_of(scores: ScoresRecord, variable: str, score: str) -> str:
    return (f"{variable}_{score}" if scores._is_by_name else score).replace(" ", "_")


def _as_attribute(value: Any) -> Any:
    if isinstance(value, dict):
        return to_json(value)
    return np.nan if value is None else value


def _lay_out(scores: ScoresRecord) -> Contents:
    overall = summary_json(scores)
    del overall["by_period"]
    attrs = {name: _as_attribute(each) for name, each in overall.items()}
    contents = Contents(attrs=identifying_attributes("scores") | attrs)
    contents.attrs["columns"] = to_json(scores._sensors)
    names = [_name_of(scores, each, score) for each in scores._parts for score in MEANINGS]
    reserved = {"period", *names, *(f"{name}_by_period" for name in names)}
    grid = place_grid(contents, next(iter(scores._descriptions.values())).column_grid, reserved)
    for variable, own in scores._parts.items():
        units = scores._descriptions[variable].attrs.get("units")
        for score, values in own.by_column.items():
            name = _name_of(scores, variable, score)
            about: dict[str, Any] = {"long_name": MEANINGS[score]}
            if units and score not in ("count", "coverage"):
                about["units"] = str(units).partition(" since ")[0]
            if score != "count":
                about["_FillValue"] = np.nan
            on_grid = values.reshape(contents.shape(grid.dims))
            contents.variables[name] = WholeArray(grid.dims, on_grid, about | grid_attributes(grid))
            if own.by_period:
                periods = own.by_period["period"]
                contents.dims["period"] = len(periods)
                labels = {"long_name": scores._by}
                contents.variables["period"] = WholeArray(("period",), periods, labels)
                by_period = WholeArray(("period",), own.by_period[score], about)
                contents.variables[f"{name}_by_period"] = by_period
    return contents
