"""Streams the files of new data through a result: into a file of whole fields, or into scores."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpivcs.io.outputs import Output, StrPath, try_writing, write_netcdf
from mpivcs.linalg import dense, double, is_sparse
from mpivcs.matrix.budget import READ_OVERHEADS, too_little_memory
from mpivcs.matrix.scheduling import NOTHING, ranges_on_cuts
from mpivcs.matrix.source import Source
from mpivcs.parallel.monitor import Monitor
from mpivcs.parallel.qr import orthonormalize
from mpivcs.parallel.team import Team, on_all_ranks
from mpivcs.ranges import pieces
from mpivcs.records.fields.bounds import bounds_by_variable
from mpivcs.records.fields.file_format import FieldNames, lay_out_fields
from mpivcs.records.fields.matching import report_stations
from mpivcs.records.fields.new_data import NewData, new_data_from, sources_by_variable
from mpivcs.records.fields.offsets import with_offsets
from mpivcs.records.fields.plausibility import report_overfit
from mpivcs.records.fields.rebuilding import Rebuilding, RebuiltRows
from mpivcs.records.fields.reconstruction import errors_follow_residuals, has_error_bars
from mpivcs.records.fields.scoring import ScoreSums, verification
from mpivcs.records.fields.whole_error import WholeError, joined_errors
from mpivcs.records.scores.record import ScoresRecord
from mpivcs.records.selection.file_format import to_json
from mpivcs.records.selection.record import Record, by_variable

_STRIPE_BYTES = 1 << 24
_COPIES = 8  # Of a stripe: read, ordered, sent, received, rebuilt, their difference, and written.
_COPIES_FOR_SCORES = 12  # Further ones, as most of those are in double.
# For the vectors along the rows and each variable's columns, such as times, places and means.
_BYTES_PER_INDEX = 300
_BYTES_PER_INDEX_FOR_SCORES = 900  # Further ones: the sums, and the weights of inverse distance.
_COPIES_OF_C = 3  # In double, while it is factored.
_BYTES_FOR_FILES = 1 << 20
_LARGEST_STRIPE_BYTES = 1 << 27  # Chunks that cover more rows than this are read more than once.


class _ReadingsHaveGaps(Exception):
    """Raised on all ranks. The file must be begun again, with room for the standard errors."""


@dataclass(frozen=True, eq=False)
class Stream:
    """New data on its way through a result. Its methods are collective.

    Each rank holds a share of the result, as from `load_share`, and rebuilds those columns. The
    ranks take turns at reading rows.
    """

    result: Record
    source: Source
    past: Source | None  # The readings for `offsets`, opened by each rank alone.
    screens: bool
    team: Team
    monitor: Monitor
    mode: str
    budget: float

    def write_fields(
        self, path: StrPath, bounds: Any, overwrite: bool
    ) -> tuple[dict[str, Any], ScoresRecord | None]:
        """Rebuild whole fields, and write them to `path`.

        Returns:
            JSON values that describe the file, whose errors are None unless the input holds whole
            fields. And the scores, if it has values at any other columns than the chosen ones.
        """
        team = self.team
        result = _with_readings_factor(self.result, team)
        with team.agree():
            limits = bounds_by_variable(result, bounds)
        data = self._new_data(is_verification=False)
        # Only a joint fit rebuilds variables that are not given.
        parts = {n: part for n, part in by_variable(result).items() if result.observed or n in data}
        first = next(iter(sources_by_variable(result, self.source).values()))
        paths = self.source.description.paths
        mode = try_writing(path, team, self.mode)

        def write(with_errors: bool) -> tuple[dict[str, Any], ScoresRecord | None]:
            contents, names = lay_out_fields(result, parts, first, paths, team, with_errors)

            def fill(output: Output) -> tuple[dict[str, Any], dict[str, Any]]:
                tasks, errors, scores = [], {}, {}
                for name, part in parts.items():
                    compares = name in data and _has_other_columns(result, name, data[name])
                    task = Rebuilding(
                        result,
                        part,
                        data,
                        team,
                        bounds=limits.get(name),
                        screens=self.screens,
                        compares=compares,
                    )
                    tasks.append(task)
                    errors[name] = WholeError(task, first, team)
                    sums = ScoreSums(task, team, None, with_baselines=False) if compares else None
                    for rebuilt in self._rebuilt(task):
                        if has_error_bars(part) and not with_errors and rebuilt.readings.gaps.any():
                            raise on_all_ranks(_ReadingsHaveGaps())
                        _write(output, names[name], part, rebuilt, team)
                        errors[name].add(rebuilt)
                        if sums:
                            sums.add(rebuilt)
                    if sums and not (own := sums.scores()).is_of_sensors:
                        scores[name] = own
                team.on_root(self.source.verify_unchanged)
                counts = [task.checks.report() for task in tasks]
                outcome = joined_errors(errors)
                outcome |= {key: sum(each[key] for each in counts) for key in counts[0]}
                contents.attrs |= {
                    key: to_json(value) if isinstance(value, dict) else value
                    for key, value in outcome.items()
                    if value is not None
                }
                return outcome, scores

            outcome, scores = write_netcdf(
                path, contents, team, fill, overwrite=overwrite, mode=mode
            )
            described = {
                "input_variable": self.source.description.variable,
                "shape": [first.shape[0], result.shape[1]],
                "variable": ",".join(dict.fromkeys(each.field for each in names.values())),
                **({"levels": list(names)} if result.description.split else {}),
                "indices": [
                    name for each in names.values() for pair in each.indices for name in pair
                ],
            }
            return described | outcome, ScoresRecord.of(result, scores, None) if scores else None

        errors_vary = any(map(errors_follow_residuals, parts.values()))
        # Only the readings can tell whether any are missing. If some are, that mostly shows early.
        with self.source.reading(team, self.mode):
            try:
                found = write(with_errors=errors_vary)
            except _ReadingsHaveGaps:
                found = write(with_errors=True)
        report_overfit(result)
        return found

    def scores(self, by: str | None) -> ScoresRecord:
        """Rebuild the fields, and score them against the input's own values."""
        team = self.team
        result = _with_readings_factor(self.result, team)
        data = self._new_data(is_verification=True)
        with self.source.reading(team, self.mode):
            scores = verification(result, data, team, self.screens, by, self._rebuilt)
            team.on_root(self.source.verify_unchanged)
        return scores

    def _new_data(self, is_verification: bool) -> dict[str, NewData]:
        result = self.result
        data = new_data_from(result, self.source, self.team)
        for name, own in data.items():
            part = by_variable(result)[name]
            report_stations(part, own.stations, own.match, expects_others=is_verification)
        if self.past is None:
            return data
        return with_offsets(result, data, new_data_from(result, self.past, self.team), self.team)

    def _rebuilt(self, task: Rebuilding) -> Iterator[RebuiltRows]:
        result = self.result
        name = (result.observed or [task.part.description.variable])[0]
        source = sources_by_variable(result, self.source)[name]
        for rows, own in _rounds(source, result, self.team, self.budget, task.compared is not None):
            yield task.rebuild(rows, own)
            self.monitor.advance(rows.stop / source.shape[0])


def _has_other_columns(result: Record, name: str, data: NewData) -> bool:
    """Whether the data has anything to compare the fields of the variable `name` with."""
    is_unobserved = bool(result.observed) and name not in result.observed
    has_others = not np.isin(data.match.columns, result.columns).all()
    return data.match.is_whole or is_unobserved or has_others


def _write(
    output: Output, names: FieldNames, result: Record, rebuilt: RebuiltRows, team: Team
) -> None:
    """Collective. Write the rows of one variable, with any standard errors and indices."""
    fields, first_row = rebuilt.fields, rebuilt.rows.start
    first_column = names.first_column + result.block.start
    output.write(names.field, fields, first_row, first_column)
    if names.standard_error:
        errors = rebuilt.standard_errors.astype(fields.real.dtype)
        output.write(names.standard_error, errors, first_row, first_column)
    if result.index_weights is None:
        return
    means = team.sum(np.nan_to_num(fields) @ result.index_weights.T)
    means[rebuilt.readings.gaps.all(axis=1)] = np.nan
    errors = rebuilt.reconstructor.index_errors(rebuilt.readings, team)
    written = slice(None) if team.is_root else slice(0)  # All ranks have the same values.
    for number, (name, name_of_error) in enumerate(names.indices):
        output.write(name, means[written, number, None], first_row)
        output.write(name_of_error, errors[written, number, None], first_row)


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


def _rounds(
    source: Source, result: Record, team: Team, budget: float, has_scores: bool
) -> Iterator[tuple[slice, slice]]:
    """The rows of each round, and those of them that this rank reads, which may be none."""
    m = source.shape[0]
    itemsize = np.result_type(source.dtype, result.coefficients.dtype).itemsize
    row_bytes = max(result.shape[1], source.shape[1]) * itemsize
    # For each row that it reads, a rank gets the readings of one row from every rank.
    by_sets = result.neighbourhoods
    readings = result.coefficients.shape[-2] if by_sets is None else by_sets.size
    readings_bytes = team.size * readings * itemsize
    cost = (_COPIES + _COPIES_FOR_SCORES * has_scores) * row_bytes + _COPIES * readings_bytes
    held = team.max(_bytes_held(result) + READ_OVERHEADS * source.read_overhead)
    indices = m + team.max(len(result.labels)) * len(result.description.variable_rows)
    of_vectors = (_BYTES_PER_INDEX + _BYTES_PER_INDEX_FOR_SCORES * has_scores) * indices
    of_vectors += _BYTES_FOR_FILES
    budget = team.min(float(budget))
    # Earlier versions counted only these two, so a budget without the rest is accepted.
    if held + cost > budget:
        of_c = team.max(math.prod(result.C.shape)) * double(result.C.dtype).itemsize
        advised = held + of_vectors + max(cost, _COPIES_OF_C * of_c)
        raise too_little_memory("Rebuilding a row", advised, budget)
    room = budget - held - of_vectors
    limit = max(1, int(min(_LARGEST_STRIPE_BYTES // row_bytes, room / cost)))
    wanted = max(1, min(_STRIPE_BYTES // row_bytes, math.ceil(m / team.size)))
    ranges = ranges_on_cuts(slice(0, m), source.cuts(0), wanted, limit)
    for part in pieces(len(ranges), team.size):
        some = ranges[part]
        own = some[team.rank] if team.rank < len(some) else NOTHING
        yield slice(some[0].start, some[-1].stop), own
