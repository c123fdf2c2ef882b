"""The flags that several commands share: those of the input, and those of the table of options."""

import argparse
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpivcs import names
from mpivcs.errors import InputError
from mpivcs.options.option import SELECT, Option
from mpivcs.options.table import table, taken_by

if TYPE_CHECKING:
    from mpivcs.io.inputs.scanning import Query
    from mpivcs.matrix.source import Source
    from mpivcs.parallel.monitor import Monitor
    from mpivcs.parallel.team import Team

# The headings in `--help` of the table's groups. The groups "problem" and "size" come before them.
_HEADINGS = {
    "purpose": "what the network is for (each implies predict)",
    "limits": "limits on the network",
    "preparation": "what is taken out of each column",
    "method": "the method (any of these overrides the preset)",
    "running": "running",
}


def add_run_options(parser: argparse.ArgumentParser, command: str) -> None:
    """Add the flags of a command that makes a result, apart from its inputs and outputs."""
    if "r" in taken_by(command):  # An empty group of these would break the usage line.
        add_group(parser.add_mutually_exclusive_group(), command, "size")
    add_group(parser, command, "problem")
    add_matrix_options(parser)
    groups = {name: add_headed_group(parser, command, name) for name in _HEADINGS}
    add_output_flags(groups["running"].add_argument)
    parser.set_defaults(command=command)


def add_output_flags(add: Callable[..., Any]) -> None:
    add("--overwrite", action="store_true", help="replace outputs that exist")
    add("--json", action="store_true", help="print the summary as JSON")
    add("--quiet", action="store_true", help="show no progress")


def add_headed_group(parser: argparse.ArgumentParser, command: str, name: str) -> Any:
    group = parser.add_argument_group(_HEADINGS[name])
    add_group(group, command, name)
    return group


def add_group(parser: Any, command: str, group: str) -> None:
    for name, entry in taken_by(command).items():
        if entry.group == group:
            add_flag(parser, name, entry, entry.flag_help)


def add_flag(parser: Any, name: str, entry: Option, about: str) -> None:
    settings: dict[str, Any] = (
        {"action": "store_true"} if entry.default is False else dict(entry.parsing)
    )
    if entry.choices:
        settings["choices"] = entry.choices
    flags = entry.flags or [f"--{name.replace('_', '-')}"]
    parser.add_argument(*flags, dest=name, help=about, **settings)


def keywords_of(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options that were typed, as a Python caller would pass them."""
    keywords = {}
    for name, entry in table(SELECT).items():  # Every command's table has all options.
        if (typed := getattr(arguments, name, None)) is not None:
            keywords[name] = entry.from_text(typed) if entry.from_text else typed
    return keywords


def add_matrix_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("from the input to a matrix").add_argument
    add_input_choice(add, "the variable, or several as u,v (default: the only data variable)")
    add(
        "--rows",
        metavar="DIM",
        nargs="+",
        help="the dimensions that form the rows, by name or axis number (default: time, else 0)",
    )
    add("--split", metavar="DIM", help="make each level or component along DIM a variable")
    add("--transpose", action="store_true", help="swap rows and columns, to choose time steps")
    add(
        "--missing",
        choices=names.MISSING,
        default="drop",
        help="for columns with gaps: drop them (default), fill in means, estimate them, or stop",
    )


def add_input_choice(add: Callable[..., Any], about_var: str) -> None:
    add("--var", metavar="NAME", action="append", help=about_var)
    subset = "a subset, as time=2010:2024, level=850, month=12,1,2 or qc=0:1; may be repeated"
    add("--sel", metavar="NAME=LOW:HIGH", action="append", help=subset)
    code = "a number or a word that marks a gap, such as -999; may be repeated"
    add("--missing-value", metavar="V", action="append", help=code)
    add("--time", metavar="FIELD", help="the fields of a table that give the time, as date,hour")
    add("--station", metavar="FIELD", help="those that name the station, in a long table")
    add("--header", metavar="LINE", help="the line of a table that has its headings, or none")
    add("--resample", metavar="STEP", help="average a table's values within steps such as 1h")
    add("--positions", metavar="LIST", help="a table of stations, for columns with only names")
    add(
        "--stack",
        action="store_true",
        help="one row from each file, or each dataset of a --var pattern",
    )


def _references(arguments: argparse.Namespace) -> list[tuple[str, str]]:
    """Each option that may name another file, with its text. One may have several."""
    found = []
    for name, given in keywords_of(arguments).items():
        if table(SELECT)[name].names_files:
            texts = given.values() if isinstance(given, dict) else [given]
            found += [(name, text) for text in texts if isinstance(text, str) and text]
    return found


def query_of(arguments: argparse.Namespace) -> "Query":
    from mpivcs.io.inputs.opening import make_query
    from mpivcs.io.stores.table_options import table_options

    rows = arguments.rows and ",".join(arguments.rows)
    layout = table_options(
        arguments.time,
        arguments.station,
        arguments.missing_value,
        arguments.header,
        arguments.resample,
    )
    return make_query(
        arguments.var, rows, arguments.sel, arguments.stack, layout, arguments.positions
    )


def open_input(arguments: argparse.Namespace, team: "Team | None" = None) -> "Source":
    """Collective, if a team is given."""
    from mpivcs.io.inputs.opening import open_files, with_split
    from mpivcs.io.inputs.overlays import names_in_overlay
    from mpivcs.parallel.team import Team

    query = with_split(query_of(arguments), arguments.split)
    if query.conditions:  # One may pick a level of the weights, say, which the input lacks.
        # A subset does not apply to the file of a partition.
        texts = [text for name, text in _references(arguments) if name != "init"]
        known = (team or Team()).on_root(lambda: set().union(*map(names_in_overlay, texts)))
        query = replace(query, optional=tuple(sorted(known & query.conditions.keys())))
    return open_files(arguments.inputs, query, arguments.transpose, arguments.missing, team)


def note_input(
    monitor: "Monitor", source: "Source", arguments: argparse.Namespace, team: "Team"
) -> None:
    m, n = source.shape
    if source.account:
        monitor.note(source.account.in_brief())
    monitor.note(
        f"{source.description.variable or 'matrix'}: {m} x {n} {source.dtype}, "
        f"on {team.size} rank(s) of {arguments.threads} thread(s)"
    )


def check_outputs(arguments: argparse.Namespace, source: "Source") -> None:
    """Refuses outputs that cannot be written, or that would replace an input."""
    from mpivcs.io.outputs import check_format, check_output
    from mpivcs.records.selection.table import check_table_format

    output = arguments.output or ""
    if output.lower().endswith(".csv"):
        raise InputError("-o names a NetCDF file, such as out.nc. For a table, add --csv FILE.")
    check_apart({"--csv": arguments.csv, "-o": output}, arguments.checkpoint)
    check_format(output, "NetCDF")
    is_of_rows = getattr(arguments, "of", None) == "rows"
    description = source.description
    listed = description.row_grid if is_of_rows else description.column_grid
    check_table_format(arguments.csv or "", listed)
    for path in filter(None, (arguments.output, arguments.csv)):
        check_output(path, arguments.overwrite, [*source.files(), *_other_inputs(arguments, path)])


def check_apart(outputs: dict[str, str | None], checkpoint: str | None = None) -> None:
    """Refuses outputs, given by flag, that would take each other's place or the checkpoint's."""
    flags: dict[Path, str] = {}
    for flag, path in outputs.items():
        if not path:
            continue
        target = Path(os.path.realpath(path))
        if flags.setdefault(target, flag) != flag:
            raise InputError(f"{flags[target]} and {flag} name the same file. Give each its own.")
        if checkpoint and Path(os.path.realpath(checkpoint)).is_relative_to(target):
            raise InputError(
                f"--checkpoint would make a folder of '{path}', which {flag} names as a file. "
                "Give each its own name."
            )


def _other_inputs(arguments: argparse.Namespace, output: str) -> list[str]:
    """The files that options name. An earlier result, or its CSV, may be extended in place."""
    from mpivcs.io.inputs.overlays import split_reference
    from mpivcs.records.selection.storage import is_result
    from mpivcs.records.selection.table import is_own_csv

    is_of_a_kind = is_result if output == arguments.output else is_own_csv
    texts = _references(arguments)
    texts += [("positions", arguments.positions)] if arguments.positions else []
    return [
        found[0]
        for name, text in texts
        if (found := split_reference(text)) and not (name == "keep" and is_of_a_kind(found[0]))
    ]
