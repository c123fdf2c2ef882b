"""The options that several commands share."""

import argparse
import os
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from mpivcs import names
from mpivcs.errors import InputError

if TYPE_CHECKING:
    from mpivcs.io.inputs.scanning import Query
    from mpivcs.matrix.source import Source
    from mpivcs.parallel.monitor import Monitor
    from mpivcs.parallel.team import Team

# Options that may name a variable of another file.
PER_COLUMN_OPTIONS = ("keep", "candidates", "weights", "noise", "cost", "regions")


def add_matrix_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("from the input to a matrix").add_argument
    add_input_choice(add, "the variable, or several as u,v (default: the only data variable)")
    add(
        "--rows",
        metavar="DIM",
        nargs="+",
        help="the dimensions that form the rows, by name or axis number (default: time, else 0)",
    )
    add("--transpose", action="store_true", help="swap rows and columns, to choose time steps")
    add(
        "--missing",
        choices=names.MISSING,
        default="drop",
        help="for columns with gaps: drop them (default), fill in means, estimate them, or stop",
    )


def add_input_choice(add: Callable[..., Any], about_var: str) -> None:
    add("--var", metavar="NAME", action="append", help=about_var)
    subset = "a subset, as time=2010:2024, longitude=-15:40 or level=850; may be repeated"
    add("--sel", metavar="NAME=LOW:HIGH", action="append", help=subset)
    code = "a number or a word that marks a gap, such as -999; may be repeated"
    add("--missing-value", metavar="V", action="append", help=code)
    add("--time", metavar="FIELD", help="the fields of a table that give the time, as date,hour")
    add("--station", metavar="FIELD", help="that of the station, in a long table")
    add("--positions", metavar="LIST", help="a table of stations, for columns with only names")
    add(
        "--stack",
        action="store_true",
        help="one row from each file, or each dataset of a --var pattern",
    )


def add_preparation_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what is taken out of each column").add_argument
    add("--center", action="store_true", help="its mean")
    add("--anomaly", metavar="PART", help="its mean for each month, dayofyear, hour or month,hour")
    add("--detrend", action="store_true", help="its linear trend in time")
    add("--standardize", action="store_true", help="its mean, and its standard deviation")


def add_weights(add: Callable[..., Any]) -> None:
    about = "weigh squared errors by 'area', a variable, or FILE:VARIABLE"
    add("--weights", metavar="NAME", help=about)


def add_lloyd_options(add: Callable[..., Any]) -> None:
    add("--sketch-size", type=int, metavar="L", help="rows of the sketch; 0 uses the matrix itself")
    add(
        "--init",
        metavar="HOW",
        help="the first sets: random, seeded, kmeans, or the file of a partition",
    )
    add("--tol", type=float, help="stop partitioning when the energy falls by at most this")
    add("--rtol", type=float, help="or by at most this fraction")
    add("--max-iter", type=int, metavar="N", help="or after this many iterations")
    add("--seed", type=int, help="of all random choices (default: 0)")


def add_running_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("running").add_argument
    add("--memory", metavar="SIZE", help="for each rank's arrays, such as 512M (default: measured)")
    add("--checkpoint", metavar="DIR", help="save progress there, and resume from it")
    add(
        "--checkpoint-interval",
        type=float,
        metavar="SECONDS",
        help="between saves within a long pass (default: 300)",
    )
    add("--io", choices=names.IO_MODES, help="whether HDF5 uses collective MPI-IO (default: auto)")
    add("--overwrite", action="store_true", help="replace outputs that exist")
    add("--json", action="store_true", help="print the summary as JSON")
    add("--quiet", action="store_true", help="show no progress")


def dims_of(arguments: argparse.Namespace) -> list[int] | None:
    if (words := arguments.dims) is None:
        return None
    try:
        return [int(word) for word in " ".join(words).replace(",", " ").split()]
    except ValueError:
        raise InputError(
            f"--dims takes whole numbers, such as 2,4,6, not {' '.join(words)}."
        ) from None


def masks_of(arguments: argparse.Namespace) -> dict[str, str]:
    """From each --index NAME=MASK."""
    masks = {}
    for text in getattr(arguments, "index", None) or ():
        name, _, mask = (word.strip() for word in text.partition("="))
        if not (name and mask) or name in masks:
            raise InputError(
                "--index takes NAME=MASK, with a name of its own for each, such as "
                f"nino34=masks.nc:nino34, not '{text}'."
            )
        masks[name] = mask
    return masks


def _references(arguments: argparse.Namespace) -> list[tuple[str, str]]:
    """Each option that may name another file, with its text."""
    single = ((name, getattr(arguments, name, None)) for name in PER_COLUMN_OPTIONS)
    return [
        *((name, text) for name, text in single if text),
        *(("network", text) for text in getattr(arguments, "network", ())),
        *(("index", text) for text in masks_of(arguments).values()),
    ]


def query_of(arguments: argparse.Namespace) -> "Query":
    from mpivcs.io.inputs.opening import make_query, table_options

    rows = arguments.rows and ",".join(arguments.rows)
    table = table_options(arguments.time, arguments.station, arguments.missing_value)
    return make_query(
        arguments.var, rows, arguments.sel, arguments.stack, table, arguments.positions
    )


def open_input(arguments: argparse.Namespace, team: "Team | None" = None) -> "Source":
    """Collective, if a team is given."""
    from mpivcs.io.inputs.opening import open_files
    from mpivcs.io.inputs.overlays import names_in_overlay
    from mpivcs.parallel.team import Team

    query = query_of(arguments)
    if query.conditions:  # One may pick a level of the weights, say, which the input lacks.
        texts = [text for _, text in _references(arguments)]
        known = (team or Team()).on_root(lambda: set().union(*map(names_in_overlay, texts)))
        query = replace(query, optional=tuple(sorted(known & query.conditions.keys())))
    return open_files(arguments.inputs, query, arguments.transpose, arguments.missing, team)


def note_input(
    monitor: "Monitor", source: "Source", arguments: argparse.Namespace, team: "Team"
) -> None:
    m, n = source.shape
    monitor.note(
        f"{source.description.variable or 'matrix'}: {m} x {n} {source.dtype}, "
        f"on {team.size} rank(s) of {arguments.threads} thread(s)"
    )


def check_outputs(arguments: argparse.Namespace, source: "Source") -> None:
    """Refuses outputs that cannot be written, or that would replace an input."""
    from mpivcs.io.outputs import check_format, check_output

    output = arguments.output or ""
    if output.lower().endswith(".csv"):
        raise InputError("-o names a NetCDF file, such as out.nc. For a table, add --csv FILE.")
    if arguments.csv and os.path.realpath(arguments.csv) == os.path.realpath(output):
        raise InputError("--csv and -o name the same file. Give each its own.")
    check_format(output, "NetCDF")
    check_format(arguments.csv or "", "CSV", "GeoJSON")
    for path in filter(None, (arguments.output, arguments.csv)):
        check_output(path, arguments.overwrite, [*source.files(), *_other_inputs(arguments, path)])


def _other_inputs(arguments: argparse.Namespace, output: str) -> list[str]:
    """The files that options name. An earlier result, or its CSV, may be extended in place."""
    from mpivcs.io.inputs.overlays import split_reference
    from mpivcs.records.selection.storage import is_result
    from mpivcs.records.selection.table import is_own_csv

    is_of_a_kind = is_result if output == arguments.output else is_own_csv
    texts = _references(arguments)
    texts += [(n, text) for n in ("init", "positions") if (text := getattr(arguments, n, None))]
    return [
        found[0]
        for name, text in texts
        if (found := split_reference(text)) and not (name == "keep" and is_of_a_kind(found[0]))
    ]
