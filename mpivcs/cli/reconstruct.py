"""`mpivcs reconstruct`: whole fields from new values at the chosen columns."""

import argparse
import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from mpivcs.cli.new_data import add_new_data_options, open_stream

if TYPE_CHECKING:
    from mpivcs.parallel.team import Team
    from mpivcs.records.scores.record import ScoresRecord
    from mpivcs.records.selection.record import Record

_DESCRIPTION = """\
Rebuild whole fields, in physical units, on the grid of a result.

INPUT holds either new readings at the r chosen columns, or new whole fields. Of
those only the chosen columns are used, and the rest gives the error on this
unseen data. Readings may be a CSV table, with times down and stations across.
They are matched by position, id or name; without any, they must be in the order
of the result's 'columns'. A single vector or field gives a single step."""

_EXAMPLES = """\
examples:
  mpivcs reconstruct sensors.nc readings.csv -o fields.nc
  mpiexec -n 4 mpivcs reconstruct sensors.nc 'era5_2024*.nc' -o fields.nc --json"""


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "reconstruct",
        help="rebuild whole fields from new values at the chosen columns",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("-o", "--output", metavar="OUT", required=True, help="the fields, NetCDF-4 or .csv")
    add(
        "--bounds",
        metavar="[NAME=]LOW:HIGH",
        action="append",
        help="keep the fields within these, such as 0: for rain; by name for several variables",
    )
    add_new_data_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace, team: "Team") -> None:
    from mpivcs.io.outputs import check_format, check_output
    from mpivcs.records.fields.bounds import parse_bounds
    from mpivcs.records.fields.series_table import check_series_fit, write_series
    from mpivcs.records.scores.summary import summary_json

    path, overwrite = arguments.output, arguments.overwrite
    bounds = team.on_root(lambda: parse_bounds(arguments.bounds))
    stream, inputs = open_stream(arguments, team)
    result = stream.result
    is_table = team.on_root(lambda: check_format(path, "NetCDF", "CSV")) == "CSV"
    team.on_root(lambda: check_output(path, overwrite, inputs))
    if is_table:
        team.on_root(lambda: check_series_fit(result))
    with (
        stream.monitor.step("reconstruct", team),
        _fields_file(path, is_table, team) as fields_path,
    ):
        outcome, scores = stream.write_fields(fields_path, bounds, overwrite or is_table)
        if is_table:
            variables = outcome["variable"].split(",")
            series = variables, outcome.get("levels", variables), outcome["indices"]
            steps = stream.source.by_variable()[0].description.row_grid
            team.on_root(lambda: write_series(fields_path, *series, result, steps, path, overwrite))
    if team.is_root and arguments.json:
        print(json.dumps(outcome | {"scores": scores and summary_json(scores)}))
    elif team.is_root:
        print(_as_text(outcome, scores, result, path))


@contextmanager
def _fields_file(path: str, is_temporary: bool, team: "Team") -> Iterator[str]:
    """Collective. The NetCDF file to write. A table is made from a temporary one beside it."""
    from mpivcs.io.outputs.atomic import Draft

    if not is_temporary:
        yield path
        return
    draft = team.on_root(lambda: Draft.start(path))
    try:
        yield str(draft.path)
    finally:
        if team.is_root:
            draft.discard()


def _as_text(
    outcome: dict[str, Any], scores: "ScoresRecord | None", result: "Record", path: str
) -> str:
    from mpivcs.records.scores.summary import summary_text
    from mpivcs.records.selection.summary import as_text

    m, n = outcome["shape"]
    origin = f"{len(result.columns)} columns of {outcome['input_variable'] or 'the input'}"
    heading = f"Wrote {outcome['variable']} ({m} x {n}), from {origin}, to {path}"
    # The errors of whole fields suit the result's own only if all columns had values.
    is_complete = scores is None or all(each.is_complete for each in scores._parts.values())
    entries = list(_whole_errors(outcome, result)) if is_complete else []
    text = as_text(heading, entries)
    return f"{text}\n{summary_text(scores, with_tables=False)}" if scores else text


def _whole_errors(outcome: dict[str, Any], result: "Record") -> Iterator[tuple[str, str]]:
    from mpivcs.records.selection.record import by_variable
    from mpivcs.records.selection.summary import rms_first

    if outcome["relative_error"] is not None:
        here = rms_first(outcome["rms_error"], outcome["relative_error"], "on this input", result)
        original = getattr(result, "column_error", result.relative_error)
        there = f"relative error {original:.3g} on the one that the columns were chosen from"
        yield "all columns", f"{here}\n{there}"
    for name, error in outcome.get("variable_errors", {}).items():
        if error is not None:
            part = by_variable(result)[name]
            yield f"  {name}", rms_first(outcome["rms_error"][name], error, "on this input", part)
    if not math.isnan(result.unseen_error):
        subject = "for the indices, not the field" if result.index_errors else "on new rows"
        yield "foretold", rms_first(result.unseen_rms_error, result.unseen_error, subject, result)
