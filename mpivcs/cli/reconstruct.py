"""`mpivcs reconstruct`: whole fields from new values at the chosen columns."""

import argparse
import itertools
import json
import math
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from mpivcs import names
from mpivcs.errors import InputError

if TYPE_CHECKING:
    from mpivcs.matrix.source import Description, Source
    from mpivcs.parallel.team import Team
    from mpivcs.results.selection import Selection

_DESCRIPTION = """\
Rebuild whole fields, in physical units, on the grid of a result.

INPUT holds either new values at the r chosen columns, in the order of the
result's 'columns', or new whole fields. Of those only the chosen columns are
used, and the rest gives the error on this unseen data. If the result has every
column, INPUT is taken for whole fields."""

_EXAMPLES = """\
examples:
  mpivcs reconstruct sensors.nc stations.nc -o fields.nc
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
    add("-o", "--output", metavar="OUT", required=True, help="the file of fields, NetCDF-4")
    add("--io", choices=names.IO_MODES, default="auto", help="whether HDF5 uses collective MPI-IO")
    add("--overwrite", action="store_true", help="replace OUT if it exists")
    add("--json", action="store_true", help="print the summary as JSON")
    add("--quiet", action="store_true", help="show no progress")
    add = parser.add_argument_group(
        "from the input to a matrix (default: as in RESULT)"
    ).add_argument
    add("--var", metavar="NAME", help="the variable")
    add("--rows", metavar="DIM", nargs="+", help="the dimensions that form the rows")
    add("--transpose", action=argparse.BooleanOptionalAction, help="swap rows and columns")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace, team: "Team") -> None:
    from mpivcs.cli.progress import show_progress
    from mpivcs.io.outputs import check_output
    from mpivcs.results.fields import write_fields
    from mpivcs.results.selection import load

    path, overwrite = arguments.output, arguments.overwrite
    with team.agree():
        result = load(arguments.result)
    source = team.on_root(lambda: _open_like(result.description, arguments))
    inputs = arguments.result, *source.description.paths
    team.on_root(lambda: check_output(path, overwrite, inputs))
    monitor = show_progress(team.is_root and not arguments.quiet)
    with monitor.step("reconstruct", team):
        outcome = write_fields(
            result, source, path, team, monitor, overwrite=overwrite, mode=arguments.io
        )
    if team.is_root:
        print(json.dumps(outcome) if arguments.json else _as_text(outcome, result, path))


def _open_like(original: "Description", arguments: argparse.Namespace) -> "Source":
    """Open the input with the original's variable and rows, as far as it has them."""
    from mpivcs.io.inputs import open_matrix

    transpose = original.transposed if arguments.transpose is None else arguments.transpose
    row_dims = (original.column_grid if original.transposed else original.row_grid).dims
    variables = [arguments.var] if arguments.var else [original.variable or None, None]
    rows = [",".join(arguments.rows)] if arguments.rows else [",".join(row_dims), None]
    *guesses, last = itertools.product(variables, rows)
    for var, dims in guesses:
        with suppress(InputError):
            return open_matrix(arguments.inputs, var, rows=dims, transpose=transpose)
    return open_matrix(arguments.inputs, last[0], rows=last[1], transpose=transpose)


def _as_text(outcome: dict[str, Any], result: "Selection", path: str) -> str:
    m, n = outcome["shape"]
    origin = f"{len(result.columns)} columns of {outcome['input_variable'] or 'the input'}"
    text = f"Wrote {outcome['variable']} ({m} x {n}), from {origin}, to {path}"
    if outcome["relative_error"] is None:
        return text
    original = getattr(result, "column_error", result.relative_error)
    text += (
        f"\n  relative error    {outcome['relative_error']:.4g} on this input, "
        f"{original:.4g} on the one that the columns were chosen from"
    )
    if math.isnan(result.unseen_error):
        return text
    return f"{text}\n  unseen error      {result.unseen_error:.4g} was the estimate for new rows"
