"""Stream new data through a result into a file of whole fields."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from mpivcs.errors import InputError, option, warn
from mpivcs.io.outputs import Contents, StreamedArray, StrPath, WholeArray, create_netcdf
from mpivcs.io.outputs.placement import (
    PlacedGrid,
    free_name,
    grid_attributes,
    place_grid,
    storable_attributes,
)
from mpivcs.linalg import double
from mpivcs.matrix.preparation import Preparation
from mpivcs.matrix.scheduling import NOTHING, ranges_on_cuts
from mpivcs.matrix.source import Source
from mpivcs.parallel.monitor import Monitor
from mpivcs.parallel.qr import orthonormalize
from mpivcs.parallel.redistribution import redistribute
from mpivcs.parallel.team import Team, refusal
from mpivcs.ranges import even_edges, pieces
from mpivcs.results.file_format import identifying_attributes, to_json
from mpivcs.results.new_data import check_units, find_readings, row_weights_for
from mpivcs.results.reconstruction import Reconstructor, count_gaps, report_gaps, report_overfit
from mpivcs.results.record import by_variable, label_rows, preparation_of, title_at
from mpivcs.results.selection import Selection
from mpivcs.runtime.resources import format_size

_STRIPE_BYTES = 1 << 24
_COPIES = 8  # Of a stripe: read, ordered, sent, received, rebuilt, their difference, and written.
_LARGEST_STRIPE_BYTES = 1 << 27  # Chunks that cover more rows than this are read more than once.
_FAR = 3  # A reading is doubted beyond its column's range by so many times the width of that.
_FEWEST_ROWS_FOR_A_RANGE = 10


@dataclass
class _Tally:
    """What one rank has seen so far."""

    incomplete_rows: int = 0
    empty_rows: int = 0
    residual_norm: float = 0.0
    norm: float = 0.0
    far_readings: int = 0
    first_far: tuple[int, int, float] | None = None  # Its row, position and value.


def write_fields(
    result: Selection,
    source: Source,
    path: StrPath,
    team: Team,
    monitor: Monitor,
    *,
    overwrite: bool = False,
    mode: str = "auto",
    budget: float = math.inf,
) -> dict[str, Any]:
    """Collective. Each rank holds a share of the result, as from `load_share`, and rebuilds those
    columns. The ranks take turns at reading rows.

    Returns JSON values that describe the file. `relative_error` is None unless `source` holds
    whole fields to compare with.
    """
    edges = even_edges(result.shape[1], team.size)
    room = budget - sum(
        each.nbytes for each in vars(result).values() if isinstance(each, np.ndarray)
    )
    result = _with_readings_factor(result, team)
    with team.agree():
        parts, sources = by_variable(result), source.by_variable()
        if len(parts) > 1:
            names = source.description.variables or [source.description.variable]
            parts = {name: parts[name] for name in names}
    tasks = [_Rebuilding(*pair, team) for pair in zip(parts.values(), sources, strict=True)]
    contents, names = _lay_out(list(parts.values()), sources[0], source.description.paths, team)
    with (
        source.reading(team, mode),
        create_netcdf(path, contents, team, overwrite=overwrite, mode=mode) as output,
    ):
        for name, task in zip(names, tasks, strict=True):
            for rows, own in _rounds(task.source, result, team, room):
                output.write(name, task.rebuild(rows, own, edges), rows.start, result.block.start)
                monitor.advance(rows.stop / task.source.shape[0])
        team.on_root(source.verify_unchanged)
        tallies = [team.allgather(task.tally) for task in tasks]
        outcome = _outcome([tally for own in tallies for tally in own])
        contents.attrs |= {key: value for key, value in outcome.items() if value is not None}
        if len(parts) > 1:
            errors = (_outcome(own)["relative_error"] for own in tallies)
            outcome["variable_errors"] = dict(zip(parts, errors, strict=True))
            contents.attrs["variable_errors"] = to_json(outcome["variable_errors"])
    report_gaps(outcome["incomplete_rows"], outcome["empty_rows"])
    for part, own_tallies in zip(parts.values(), tallies, strict=True):
        _report_far_readings(part, own_tallies)
    report_overfit(result)
    return {
        "variable": ",".join(names),
        "input_variable": source.description.variable,
        "shape": [sources[0].shape[0], result.shape[1]],
        **outcome,
    }


def _with_readings_factor(result: Selection, team: Team) -> Selection:
    """Gaps are filled by the readings' covariance, for which the ranks' shares of C are joined."""
    if result.readings_factor is not None or team.size == 1:
        return result
    scales = team.max(np.abs(result.C).max(axis=0, initial=0).astype(float))
    scales[scales == 0] = 1
    triangle = orthonormalize(team, result.C.astype(double(result.C.dtype)) / scales)[1]
    return replace(result, readings_factor=triangle * scales)


def _plausible_range(result: Selection, team: Team) -> tuple[Any, Any]:
    """Collective. Of each chosen column's prepared values, in their real part."""
    if result.row_weights is not None or result.shape[0] < _FEWEST_ROWS_FOR_A_RANGE:
        return -np.inf, np.inf
    values = result.C.real
    low = team.min(values.min(axis=0, initial=np.inf).astype(float))
    high = team.max(values.max(axis=0, initial=-np.inf).astype(float))
    margin = _FAR * np.maximum(high - low, np.median(high - low))
    return low - margin, high + margin


def _report_far_readings(result: Selection, tallies: list[_Tally]) -> None:
    if firsts := [tally.first_far for tally in tallies if tally.first_far]:
        row, position, value = min(firsts)
        warn(
            f"{sum(tally.far_readings for tally in tallies)} reading(s) lie far outside all that "
            f"the result has seen, such as {value:g} at {title_at(result, position)} in row "
            f"{row + 1} of the data. They were used. Check their units, and leave a gap where a "
            "station failed."
        )


class _Rebuilding:
    """Of one variable. Making one is collective."""

    def __init__(self, result: Selection, source: Source, team: Team) -> None:
        self.source, self.tally, self._team = source, _Tally(), team
        with team.agree():
            check_units(result, source.description.attrs)
            labels = label_rows(result, source.description.row_grid)
        located = replace(result, labels=team.concatenate(result.labels))
        self._reading = team.once(lambda: find_readings(located, source.description.column_grid))
        has_truth = self._reading.whole is not None
        weights = team.once(lambda: row_weights_for(result, source)) if has_truth else None
        # Whole fields show a mistake by their error, and readings by nothing else.
        self._plausible = None if has_truth else _plausible_range(result, team)
        self._reconstruct = Reconstructor(result, labels)
        self._preparation = preparation_of(result, labels, row_weights=weights)
        self._of_differences = self._preparation.for_differences()

    def rebuild(self, rows: slice, own: slice, edges: np.ndarray) -> np.ndarray:
        """Collective. These rows at this rank's columns. It reads only its `own` of them."""
        team, whole = self._team, self._reading.whole
        with team.agree():
            new = self.source.read(own, slice(0, self.source.shape[1]))
            values = self._reading.at_chosen(new)
            prepared = self._reconstruct.prepare(values, own)
        self._count_far(values, prepared, own)
        incomplete, empty = count_gaps(values)
        self.tally.incomplete_rows += incomplete
        self.tally.empty_rows += empty
        fields = self._reconstruct.expand(team.concatenate(prepared), rows)
        if whole is not None:
            truth = new[:, whole]
            del new
            if team.size > 1:
                truth = redistribute(team, truth, own, slice(0, truth.shape[1]), rows, edges)
            with team.agree():
                self._compare(truth, fields, rows)
        return fields

    def _count_far(self, values: np.ndarray, prepared: np.ndarray, rows: slice) -> None:
        if self._plausible is None:
            return
        (low, high), tally = self._plausible, self.tally
        far = np.argwhere(((prepared.real < low) | (prepared.real > high)) & ~np.isnan(values))
        tally.far_readings += len(far)
        if len(far) and not tally.first_far:
            row, position = far[0].tolist()
            tally.first_far = rows.start + row, position, float(values[row, position].real)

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
    parts: list[Selection], source: Source, paths: tuple[str, ...], team: Team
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
            attrs["ancillary_variables"] = _add_uncertainty(
                contents, name, result, column_grid, team
            )
        contents.variables[name] = StreamedArray(row_grid.dims, column_grid.dims, dtype, attrs)
        names.append(name)
    contents.attrs |= {"inputs": to_json(paths), "columns": to_json(result.columns)}
    return contents, names


def _add_uncertainty(
    contents: Contents, field: str, result: Selection, grid: PlacedGrid, team: Team
) -> str:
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
    values = team.concatenate(np.asarray(result.unseen_column_errors)).reshape(
        contents.shape(grid.dims)
    )
    contents.variables[name] = WholeArray(grid.dims, values, attrs)
    return name


def _rounds(
    source: Source, result: Selection, team: Team, room: float
) -> Iterator[tuple[slice, slice]]:
    """The rows of each round, and those of them that this rank reads, which may be none."""
    m, itemsize = source.shape[0], np.result_type(source.dtype, result.coefficients).itemsize
    row_bytes = max(result.shape[1], source.shape[1]) * itemsize
    cost = _COPIES * row_bytes + 2 * team.size * len(result.columns) * itemsize
    room = team.min(float(room)) - 3 * source.read_overhead
    if room < cost:
        raise refusal(
            f"Rebuilding a row takes {format_size(cost - room)} more on each rank than is allowed. "
            f"Run on more ranks, or raise {option('memory')}."
        )
    limit = max(1, int(min(_LARGEST_STRIPE_BYTES // row_bytes, room / cost)))
    wanted = max(1, min(_STRIPE_BYTES // row_bytes, -(-m // team.size)))
    ranges = ranges_on_cuts(slice(0, m), source.cuts(0), wanted, limit)
    for part in pieces(len(ranges), team.size):
        some = ranges[part]
        yield slice(some[0].start, some[-1].stop), [*some, *[NOTHING] * team.size][team.rank]


def _outcome(tallies: list[_Tally]) -> dict[str, Any]:
    norm = math.hypot(*(tally.norm for tally in tallies))
    residual_norm = math.hypot(*(tally.residual_norm for tally in tallies))
    return {
        "relative_error": residual_norm / norm if norm else None,
        "incomplete_rows": sum(tally.incomplete_rows for tally in tallies),
        "empty_rows": sum(tally.empty_rows for tally in tallies),
    }
