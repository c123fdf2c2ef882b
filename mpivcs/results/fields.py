"""Stream new data through a result into a file of whole fields."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from mpivcs.errors import InputError
from mpivcs.io.outputs import Contents, StreamedArray, StrPath, WholeArray, create_netcdf
from mpivcs.io.outputs.placement import (
    PlacedGrid,
    free_name,
    grid_attributes,
    place_grid,
    storable_attributes,
)
from mpivcs.matrix.preparation import Preparation
from mpivcs.matrix.scheduling import NOTHING, ranges_on_cuts
from mpivcs.matrix.source import Source
from mpivcs.parallel.monitor import Monitor
from mpivcs.parallel.team import Team
from mpivcs.results.file_format import identifying_attributes, to_json
from mpivcs.results.new_data import check_units, find_readings, row_weights_for
from mpivcs.results.reconstruction import Reconstructor, count_gaps, report_gaps, report_overfit
from mpivcs.results.record import by_variable, label_rows, preparation_of
from mpivcs.results.selection import Selection

_STRIPE_BYTES = 1 << 24
_LARGEST_STRIPE_BYTES = 1 << 27  # Chunks that cover more rows than this are read more than once.


@dataclass
class _Tally:
    """What one rank has seen so far."""

    incomplete_rows: int = 0
    empty_rows: int = 0
    residual_norm: float = 0.0
    norm: float = 0.0


def write_fields(
    result: Selection,
    source: Source,
    path: StrPath,
    team: Team,
    monitor: Monitor,
    *,
    overwrite: bool = False,
    mode: str = "auto",
) -> dict[str, Any]:
    """Collective. Every rank holds the whole result, and takes its turn at stripes of rows.

    Returns JSON values that describe the file. `relative_error` is None unless `source` holds
    whole fields to compare with.
    """
    with team.agree():
        parts, sources = by_variable(result), source.by_variable()
        if len(parts) > 1:
            names = source.description.variables or [source.description.variable]
            parts = {name: parts[name] for name in names}
        tasks = [_Rebuilding(part, own) for part, own in zip(parts.values(), sources, strict=True)]
    contents, names = _lay_out(list(parts.values()), sources[0], source.description.paths)
    with (
        source.reading(team, mode),
        create_netcdf(path, contents, team, overwrite=overwrite, mode=mode) as output,
    ):
        for name, task in zip(names, tasks, strict=True):
            for rows in _own_stripes(
                task.source, max(result.shape[1], source.shape[1]), team, monitor
            ):
                with team.agree():
                    fields = task.rebuild(rows)
                output.write(name, fields, row=rows.start)
        team.on_root(source.verify_unchanged)
        tallies = [team.allgather(task.tally) for task in tasks]
        outcome = _outcome([tally for own in tallies for tally in own])
        contents.attrs |= {key: value for key, value in outcome.items() if value is not None}
        if len(parts) > 1:
            errors = (_outcome(own)["relative_error"] for own in tallies)
            outcome["variable_errors"] = dict(zip(parts, errors, strict=True))
            contents.attrs["variable_errors"] = to_json(outcome["variable_errors"])
    report_gaps(outcome["incomplete_rows"], outcome["empty_rows"])
    report_overfit(result)
    return {
        "variable": ",".join(names),
        "input_variable": source.description.variable,
        "shape": [sources[0].shape[0], result.shape[1]],
        **outcome,
    }


class _Rebuilding:
    """Of one variable. Nothing here is collective."""

    def __init__(self, result: Selection, source: Source) -> None:
        check_units(result, source.description.attrs)
        self.source, self.tally = source, _Tally()
        self._reading = find_readings(result, source.description.column_grid)
        weights = None if self._reading.whole is None else row_weights_for(result, source)
        labels = label_rows(result, source.description.row_grid)
        self._reconstruct = Reconstructor(result, labels)
        self._preparation = preparation_of(result, labels, row_weights=weights)
        self._of_differences = self._preparation.for_differences()

    def rebuild(self, rows: slice) -> np.ndarray:
        new = self.source.read(rows, slice(0, self.source.shape[1]))
        values = self._reading.at_chosen(new)
        fields = self._reconstruct(values, rows)
        incomplete, empty = count_gaps(values)
        self.tally.incomplete_rows += incomplete
        self.tally.empty_rows += empty
        if self._reading.whole is not None:
            self._compare(new[:, self._reading.whole], fields, rows)
        return fields

    def _compare(self, truth: np.ndarray, fields: np.ndarray, rows: slice) -> None:
        """Add a stripe to both norms, over the entries that both the truth and the fields have."""
        if np.isinf(truth).any():
            raise InputError(
                "The input holds infinities. Declare them as its fill value, or use NaN."
            )
        residual, tally = truth - fields, self.tally
        unknown = np.isnan(residual)

        def norm(preparation: Preparation) -> float:
            prepared = preparation.apply(residual, residual.dtype, rows, overwrite=True)
            prepared[unknown] = 0
            return float(scipy.linalg.norm(prepared.ravel("K")))  # BLAS: no square overflows.

        tally.residual_norm = math.hypot(tally.residual_norm, norm(self._of_differences))
        residual[...] = truth
        tally.norm = math.hypot(tally.norm, norm(self._preparation))


def _lay_out(
    parts: list[Selection], source: Source, paths: tuple[str, ...]
) -> tuple[Contents, list[str]]:
    contents, names = Contents(attrs=identifying_attributes("reconstruction")), []
    column_grid = place_grid(contents, parts[0].description.column_grid, ())
    row_grid = place_grid(contents, source.description.row_grid, ())
    for result in parts:
        name = free_name(result.description.variable or "field", contents)
        dtype = np.result_type(source.dtype, result.coefficients)
        attrs = {
            **storable_attributes(result.description.attrs),
            **grid_attributes(row_grid, column_grid),
            "comment": f"reconstructed from its values at {len(result.columns)} columns",
        }
        if dtype.kind == "f":
            attrs["_FillValue"] = dtype.type(np.nan)
        if result.unseen_column_errors is not None:
            attrs["ancillary_variables"] = _add_uncertainty(contents, name, result, column_grid)
        contents.variables[name] = StreamedArray(row_grid.dims, column_grid.dims, dtype, attrs)
        names.append(name)
    contents.attrs |= {"inputs": to_json(paths), "columns": to_json(result.columns)}
    return contents, names


def _add_uncertainty(contents: Contents, field: str, result: Selection, grid: PlacedGrid) -> str:
    name, described = free_name(f"{field}_uncertainty", contents), result.description.attrs
    attrs = {
        "long_name": f"estimated RMS error of {field}, in rows that lack no reading",
        "_FillValue": np.nan,
        **grid_attributes(grid),
    }
    if "units" in described:
        attrs["units"] = str(described["units"])
    if "standard_name" in described:
        attrs["standard_name"] = f"{described['standard_name']} standard_error"
    values = np.asarray(result.unseen_column_errors).reshape(contents.shape(grid.dims))
    contents.variables[name] = WholeArray(grid.dims, values, attrs)
    return name


def _own_stripes(source: Source, n: int, team: Team, monitor: Monitor) -> Iterator[slice]:
    """Equally many on every rank, the last perhaps empty."""
    m, row_bytes = source.shape[0], n * source.dtype.itemsize
    wanted = max(1, min(_STRIPE_BYTES // row_bytes, -(-m // team.size)))
    limit = max(1, _LARGEST_STRIPE_BYTES // row_bytes)
    ranges = ranges_on_cuts(slice(0, m), source.cuts(0), wanted, limit)
    ranges += [NOTHING] * (-len(ranges) % team.size)
    own = ranges[team.rank :: team.size]
    for number, rows in enumerate(own, 1):
        yield rows
        monitor.advance(number / len(own))


def _outcome(tallies: list[_Tally]) -> dict[str, Any]:
    norm = math.hypot(*(tally.norm for tally in tallies))
    residual_norm = math.hypot(*(tally.residual_norm for tally in tallies))
    return {
        "relative_error": residual_norm / norm if norm else None,
        "incomplete_rows": sum(tally.incomplete_rows for tally in tallies),
        "empty_rows": sum(tally.empty_rows for tally in tallies),
    }
