"""`mpivcs reconstruct`: whole fields from new values at the chosen columns."""

import argparse
import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from mpivcs import names
from mpivcs.cli.arguments import add_input_choice, query_of

if TYPE_CHECKING:
    from mpivcs.parallel.team import Team
    from mpivcs.results.selection import Selection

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
    add("result", metavar="RESULT", help="a file written by select or cur")
    add("inputs", metavar="INPUT", nargs="+", help="files or quoted patterns")
    add("-o", "--output", metavar="OUT", required=True, help="the fields, NetCDF-4 or .csv")
    add(
        "--bounds",
        metavar="[NAME=]LOW:HIGH",
        action="append",
        help="keep the fields within these, such as 0: for rain; by name for several variables",
    )
    add("--memory", metavar="SIZE", help="for each rank's arrays, such as 512M (default: measured)")
    add("--io", choices=names.IO_MODES, default="auto", help="whether HDF5 uses collective MPI-IO")
    add("--overwrite", action="store_true", help="replace OUT if it exists")
    add("--json", action="store_true", help="print the summary as JSON")
    add("--quiet", action="store_true", help="show no progress")
    add = parser.add_argument_group(
        "from the input to a matrix (default: as in RESULT)"
    ).add_argument
    add_input_choice(add, "the variable; of a result's several, those to rebuild")
    add("--rows", metavar="DIM", nargs="+", help="the dimensions that form the rows")
    add("--transpose", action=argparse.BooleanOptionalAction, help="swap rows and columns")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace, team: "Team") -> None:
    from mpivcs.cli.progress import show_progress
    from mpivcs.io.outputs import check_format, check_output
    from mpivcs.records.fields.bounds import parse_bounds
    from mpivcs.records.fields.new_data import open_new_data
    from mpivcs.records.fields.series_table import check_series_fit, write_series
    from mpivcs.records.fields.streaming import write_fields
    from mpivcs.results.selection import load_share
    from mpivcs.runtime.resources import memory_budget, parse_size

    path, overwrite = arguments.output, arguments.overwrite
    given = team.on_root(lambda: arguments.memory and parse_size(arguments.memory))
    bounds = team.on_root(lambda: parse_bounds(arguments.bounds))
    budget = memory_budget(given, team.comm)
    result = load_share(arguments.result, team, budget)
    query = team.on_root(lambda: query_of(arguments))
    source = open_new_data(result, arguments.inputs, query, arguments.transpose, team)
    inputs = arguments.result, *source.files()
    is_table = team.on_root(lambda: check_format(path, "NetCDF", "CSV")) == "CSV"
    team.on_root(lambda: check_output(path, overwrite, inputs))
    if is_table:
        team.on_root(lambda: check_series_fit(result))
    monitor = show_progress(team.is_root and not arguments.quiet)
    with monitor.step("reconstruct", team), _fields_file(path, is_table, team) as fields_path:
        outcome = write_fields(
            result,
            source,
            fields_path,
            team,
            monitor,
            bounds=bounds,
            overwrite=overwrite or is_table,
            mode=arguments.io,
            budget=budget,
        )
        if is_table:
            series = outcome["variable"].split(","), outcome["indices"]
            steps = source.by_variable()[0].description.row_grid
            team.on_root(lambda: write_series(fields_path, *series, result, steps, path, overwrite))
    if team.is_root:
        print(json.dumps(outcome) if arguments.json else _as_text(outcome, result, path))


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


def _as_text(outcome: dict[str, Any], result: "Selection", path: str) -> str:
    from mpivcs.records.selection.record import by_variable
    from mpivcs.records.selection.summary import as_text, with_rms

    m, n = outcome["shape"]
    origin = f"{len(result.columns)} columns of {outcome['input_variable'] or 'the input'}"
    heading = f"Wrote {outcome['variable']} ({m} x {n}), from {origin}, to {path}"
    entries = []
    if outcome["relative_error"] is not None:
        here = with_rms(f"{outcome['relative_error']:.4g}", outcome["rms_error"], result)
        original = getattr(result, "column_error", result.relative_error)
        there = f"{original:.4g} on the one that the columns were chosen from"
        entries.append(("relative error", f"{here} on this input, {there}"))
    for name, error in outcome.get("variable_errors", {}).items():
        if error is not None:
            part = by_variable(result)[name]
            entries.append(
                (f"  {name}", with_rms(f"{error:.4g}", outcome["rms_error"][name], part))
            )
    if not math.isnan(result.unseen_error):
        subject = "the indices, not the field" if result.index_errors else "new rows"
        estimate = with_rms(f"{result.unseen_error:.4g}", result.unseen_rms_error, result)
        entries.append(("unseen error", f"{estimate} was the estimate for {subject}"))
    return as_text(heading, entries)
