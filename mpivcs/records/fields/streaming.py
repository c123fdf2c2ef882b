"""Stream new data through a result into a file of whole fields."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from mpivcs.errors import InputError, option
from mpivcs.io.outputs import Output, StrPath, create_netcdf
from mpivcs.linalg import dense, double, is_sparse
from mpivcs.matrix.budget import READ_OVERHEADS
from mpivcs.matrix.layout import COLUMNS, ROWS
from mpivcs.matrix.preparation import Preparation
from mpivcs.matrix.scheduling import NOTHING, ranges_on_cuts
from mpivcs.matrix.source import Source
from mpivcs.parallel.monitor import Monitor
from mpivcs.parallel.qr import orthonormalize
from mpivcs.parallel.redistribution import redistribute
from mpivcs.parallel.team import Team, refusal
from mpivcs.ranges import even_edges, pieces
from mpivcs.records.fields.bounds import Bounds, bounds_by_variable
from mpivcs.records.fields.file_format import FieldNames, lay_out_fields
from mpivcs.records.fields.new_data import find_readings, row_weights_for, unlike_units
from mpivcs.records.fields.plausibility import Plausibility, report_overfit
from mpivcs.records.fields.reconstruction import Reconstructor, interleaved, keep_within
from mpivcs.records.selection.file_format import to_json
from mpivcs.records.selection.record import (
    Record,
    by_variable,
    label_rows,
    measured_for,
    preparation_of,
)
from mpivcs.runtime.resources import format_size

_STRIPE_BYTES = 1 << 24
_COPIES = 8  # Of a stripe: read, ordered, sent, received, rebuilt, their difference, and written.
_LARGEST_STRIPE_BYTES = 1 << 27  # Chunks that cover more rows than this are read more than once.


class _ReadingsHaveGaps(Exception):
    """Raised on all ranks. The file must be begun again, with room for the standard errors."""


@dataclass
class _Comparison:
    """Norms of what one rank has compared with whole fields so far."""

    # These two are prepared as the matrix was.
    residual: float = 0.0
    truth: float = 0.0
    physical_residual: float = 0.0  # Weighted, but in the data's own units.
    weight: float = 0.0  # The sum of those weights.


def write_fields(
    result: Record,
    source: Source,
    path: StrPath,
    team: Team,
    monitor: Monitor,
    *,
    bounds: Any = None,
    overwrite: bool = False,
    mode: str = "auto",
    budget: float = math.inf,
) -> dict[str, Any]:
    """Collective. Rebuild whole fields from the readings in `source`, and write them to `path`.

    Each rank holds a share of the result, as from `load_share`, and rebuilds those columns. The
    ranks take turns at reading rows.

    Returns JSON values that describe the file. The errors are None unless `source` holds whole
    fields to compare with.
    """
    edges = even_edges(result.shape[1], team.size)
    room = budget - _bytes_held(result)
    result = _with_readings_factor(result, team)
    with team.agree():
        limits = bounds_by_variable(result, bounds)
        parts = by_variable(result)
        given = list(parts)
        if len(parts) > 1:
            given = list(source.description.variables) or [source.description.variable]
        sources = dict(zip(given, source.by_variable(), strict=True))
        if not result.observed:  # Only a joint fit rebuilds variables that are not given.
            parts = {name: parts[name] for name in given}
    first = sources[given[0]]

    def write(with_errors: bool) -> dict[str, Any]:
        inputs = {name: _Input(parts[name], own, team) for name, own in sources.items()}
        tasks = {
            name: _Rebuilding(result, part, inputs, team, limits.get(name))
            for name, part in parts.items()
        }
        contents, names = lay_out_fields(
            list(parts.values()), first, source.description.paths, team, with_errors
        )
        with create_netcdf(path, contents, team, overwrite=overwrite, mode=mode) as output:
            for own_names, task in zip(names, tasks.values(), strict=True):
                for rows, own in _rounds(task.source, result, team, room):
                    fields, gaps = task.rebuild(rows, own, edges)
                    has_errors = result.unseen_column_errors is not None
                    if gaps.any() and has_errors and not with_errors:
                        raise _ReadingsHaveGaps
                    task.write(output, own_names, fields, gaps, rows)
                    monitor.advance(rows.stop / task.source.shape[0])
            team.on_root(source.verify_unchanged)
            outcome = _outcome(tasks, team)
            contents.attrs |= {
                key: to_json(value) if isinstance(value, dict) else value
                for key, value in outcome.items()
                if value is not None
            }
        indices = [name for each in names for pair in each.indices for name in pair]
        return {"variable": ",".join(each.field for each in names), "indices": indices, **outcome}

    # Only the readings can tell whether any are missing. If some are, that mostly shows early.
    with source.reading(team, mode):
        try:
            outcome = write(with_errors=False)
        except _ReadingsHaveGaps:
            outcome = write(with_errors=True)
    report_overfit(result)
    return {
        "input_variable": source.description.variable,
        "shape": [first.shape[0], result.shape[1]],
        **outcome,
    }


def _bytes_held(result: Record) -> int:
    """Its arrays and, by sets, the dense blocks that are cut from its coefficients."""
    held = sum(each.nbytes for each in vars(result).values() if isinstance(each, np.ndarray))
    coefficients = result.coefficients
    if is_sparse(coefficients):  # With several variables, each one's rows are copied first.
        copies = 2 if result.description.variables else 1
        held += copies * (coefficients.data.nbytes + coefficients.indices.nbytes)
    if result.neighbourhoods is not None:
        per_column = len(result.description.variable_rows) * result.neighbourhoods.shape[1]
        held += per_column * len(result.labels) * coefficients.dtype.itemsize
    return held


def _with_readings_factor(result: Record, team: Team) -> Record:
    """Gaps are filled by the readings' covariance, for which the ranks' shares of C are joined."""
    if result.readings_factor is not None or result.neighbourhoods is not None or team.size == 1:
        return result
    C = dense(result.C)
    scales = team.max(np.abs(C).max(axis=0, initial=0).astype(float))
    scales[scales == 0] = 1
    triangle = orthonormalize(team, C.astype(double(C.dtype)) / scales)[1]
    return replace(result, readings_factor=triangle * scales)


class _Input:
    """The new data of one variable. Making one is collective."""

    def __init__(self, result: Record, source: Source, team: Team) -> None:
        self.source = source
        with team.agree():
            if message := unlike_units(result.description, source.description.attrs):
                raise InputError(message)
        located = replace(result, labels=team.concatenate(result.labels))
        self.reading = team.once(lambda: find_readings(located, source.description.column_grid))

    def read(self, rows: slice) -> np.ndarray:
        return self.source.read(rows, slice(0, self.source.shape[1]))


class _Rebuilding:
    """Of one variable, the `part` of the result. Making one is collective, as are its methods."""

    def __init__(
        self,
        result: Record,
        part: Record,
        inputs: dict[str, _Input],
        team: Team,
        bounds: Bounds | None,
    ) -> None:
        name = part.description.variable
        self._part = part
        self._team = team
        self._bounds = bounds
        self._measured = [inputs[each] for each in result.observed or [name]]
        own = inputs.get(name)
        # The input to compare with, if it holds whole fields of this variable.
        self._truth = own if own and own.reading.whole is not None else None
        self.source = source = self._measured[0].source
        self.comparison = _Comparison()
        steps = source.description.row_grid
        with team.agree():
            labels = label_rows(part, steps)
            self._reconstructor = Reconstructor(part, measured_for(result, part), steps)
        weights = team.once(lambda: row_weights_for(part, source)) if self._truth else None
        # Whole fields show a wrong unit by their error, and readings by nothing else.
        self.checks = Plausibility(
            part, self._reconstructor.neighbourhoods, team, checks_range=self._truth is None
        )
        self._preparation = preparation_of(part, labels, row_weights=weights)
        self._of_differences = self._preparation.for_differences()

    def rebuild(self, rows: slice, own: slice, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `rows` rebuilt at this rank's columns, and a mask of their missing readings.

        This rank reads only the rows `own`, and gets the others from the other ranks.
        """
        team = self._team
        readings = []
        truth = None
        inputs = list(self._measured)
        if self._truth and self._truth not in inputs:
            inputs.append(self._truth)
        for each in inputs:
            with team.agree():
                new = each.read(own)
            if each in self._measured:
                readings.append(each.reading.at_chosen(new))
            if each is self._truth:
                truth = new[:, each.reading.whole]
            del new
        values = interleaved(readings)
        with team.agree():
            prepared = self._reconstructor.prepare(values, own)
        self.checks.add_readings(values, prepared, own.start)
        fields = self._reconstructor.expand(team.concatenate(prepared), values.dtype, rows)
        keep_within(fields, self._bounds, self.checks)
        if truth is not None:
            if team.size > 1:
                truth = redistribute(team, truth, own, slice(0, truth.shape[1]), rows, edges)
            with team.agree():
                self._compare(truth, fields, rows)
        return fields, team.concatenate(np.isnan(values))

    def write(
        self, output: Output, names: FieldNames, fields: np.ndarray, gaps: np.ndarray, rows: slice
    ) -> None:
        """Write the output of `rebuild`, with any standard errors and indices."""
        part = self._part
        team = self._team
        output.write(names.field, fields, rows.start, part.block.start)
        if names.standard_error:
            errors = self._reconstructor.standard_errors(gaps).astype(fields.real.dtype)
            output.write(names.standard_error, errors, rows.start, part.block.start)
        if part.index_weights is None:
            return
        means = team.sum(np.nan_to_num(fields) @ part.index_weights.T)
        means[gaps.all(axis=1)] = np.nan
        errors = self._reconstructor.index_errors(gaps, team)
        written = slice(None) if team.is_root else slice(0)  # All ranks have the same values.
        for number, (name, name_of_error) in enumerate(names.indices):
            output.write(name, means[written, number, None], rows.start)
            output.write(name_of_error, errors[written, number, None], rows.start)

    def _compare(self, truth: np.ndarray, fields: np.ndarray, rows: slice) -> None:
        """Add a stripe to the norms, over the entries that both the truth and the fields have."""
        if np.isinf(truth).any():
            raise InputError(
                "The input holds infinities. Declare them as its fill value, or use NaN."
            )
        residual = truth - fields
        unknown = np.isnan(residual)
        residual[unknown] = 0
        found = self.comparison

        def joined(norm: float, values: np.ndarray) -> float:
            return math.hypot(norm, scipy.linalg.norm(values.ravel("K")))  # No square overflows.

        by_row = np.broadcast_to(self._preparation.factors(ROWS), self.source.shape[0])[rows]
        by_column = np.broadcast_to(self._preparation.factors(COLUMNS), residual.shape[1])
        weighted = residual * np.nan_to_num(by_column).astype(residual.real.dtype)
        weighted *= by_row[:, None]
        found.physical_residual = joined(found.physical_residual, weighted)
        del weighted
        found.weight += np.einsum("i,ij,j->", by_row**2, ~unknown, np.nan_to_num(by_column) ** 2)

        def prepared_by(preparation: Preparation) -> np.ndarray:
            prepared = preparation.apply(residual, residual.dtype, rows, overwrite=True)
            prepared[unknown] = 0
            return prepared

        found.residual = joined(found.residual, prepared_by(self._of_differences))
        residual[...] = truth
        found.truth = joined(found.truth, prepared_by(self._preparation))


def _rounds(
    source: Source, result: Record, team: Team, room: float
) -> Iterator[tuple[slice, slice]]:
    """The rows of each round, and those of them that this rank reads, which may be none."""
    m = source.shape[0]
    itemsize = np.result_type(source.dtype, result.coefficients.dtype).itemsize
    row_bytes = max(result.shape[1], source.shape[1]) * itemsize
    # For each row that it reads, a rank gets the readings of one row from every rank.
    by_sets = result.neighbourhoods
    readings = result.coefficients.shape[-2] if by_sets is None else by_sets.size
    readings_bytes = team.size * readings * itemsize
    cost = _COPIES * row_bytes + 2 * readings_bytes  # As they were read, and prepared.
    room = team.min(float(room)) - READ_OVERHEADS * source.read_overhead
    if room < cost:
        raise refusal(
            f"Rebuilding a row takes {format_size(cost - room)} more on each rank than is allowed. "
            f"Run on more ranks, or raise {option('memory')}."
        )
    limit = max(1, int(min(_LARGEST_STRIPE_BYTES // row_bytes, room / cost)))
    wanted = max(1, min(_STRIPE_BYTES // row_bytes, math.ceil(m / team.size)))
    ranges = ranges_on_cuts(slice(0, m), source.cuts(0), wanted, limit)
    for part in pieces(len(ranges), team.size):
        some = ranges[part]
        own = some[team.rank] if team.rank < len(some) else NOTHING
        yield slice(some[0].start, some[-1].stop), own


def _outcome(tasks: dict[str, _Rebuilding], team: Team) -> dict[str, Any]:
    """Collective. Gives the warnings about the readings, and returns the errors and the counts."""
    counts = [task.checks.report() for task in tasks.values()]
    compared = {name: team.allgather(task.comparison) for name, task in tasks.items()}
    rms_errors = {name: _rms_error(own) for name, own in compared.items()}
    outcome: dict[str, Any] = {
        "relative_error": _relative_error([each for own in compared.values() for each in own]),
        "rms_error": rms_errors if len(tasks) > 1 else next(iter(rms_errors.values())),
        **{key: sum(each[key] for each in counts) for key in counts[0]},
    }
    if len(tasks) > 1:
        outcome["variable_errors"] = {name: _relative_error(own) for name, own in compared.items()}
    return outcome


def _relative_error(comparisons: list[_Comparison]) -> float | None:
    truth = math.hypot(*(each.truth for each in comparisons))
    return math.hypot(*(each.residual for each in comparisons)) / truth if truth else None


def _rms_error(comparisons: list[_Comparison]) -> float | None:
    weight = sum(each.weight for each in comparisons)
    norm = math.hypot(*(each.physical_residual for each in comparisons))
    return norm / math.sqrt(weight) if weight else None
