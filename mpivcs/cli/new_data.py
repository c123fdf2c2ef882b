"""What `reconstruct` and `verify` share: a result, and new data to stream through it."""

import argparse
from dataclasses import replace
from typing import TYPE_CHECKING

from mpivcs import names
from mpivcs.cli.arguments import add_input_choice, add_output_flags, query_of

if TYPE_CHECKING:
    from mpivcs.parallel.team import Team
    from mpivcs.records.fields.streaming import Stream


def add_new_data_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", metavar="RESULT", help="a file written by select, evaluate or cur")
    add("inputs", metavar="INPUT", nargs="+", help="files or quoted patterns")
    add("--screen", action="store_true", help="take readings that the others contradict as gaps")
    add(
        "--offsets",
        metavar="PAST",
        help="readings from the training period; each station's mean difference from its column "
        "there is taken off its new readings",
    )
    add("--memory", metavar="SIZE", help="for each rank's arrays, such as 512M (default: measured)")
    add("--io", choices=names.IO_MODES, default="auto", help="whether HDF5 uses collective MPI-IO")
    add_output_flags(add)
    group = parser.add_argument_group("from the input to a matrix (default: as in RESULT)")
    add = group.add_argument
    add_input_choice(add, "the variable; of a result's several, those to rebuild")
    add("--rows", metavar="DIM", nargs="+", help="the dimensions that form the rows")
    add("--transpose", action=argparse.BooleanOptionalAction, help="swap rows and columns")


def open_stream(arguments: argparse.Namespace, team: "Team") -> "tuple[Stream, list[str]]":
    """Collective. It also returns all files that are read, which no output may replace."""
    from mpivcs.cli.progress import show_progress
    from mpivcs.grid.subsets import conditions_on_places
    from mpivcs.records.fields.new_data import open_new_data
    from mpivcs.records.fields.streaming import Stream
    from mpivcs.results.selection import load_share
    from mpivcs.runtime.resources import memory_budget, parse_size

    given = team.on_root(lambda: arguments.memory and parse_size(arguments.memory))
    budget = memory_budget(given, team.comm)
    result = load_share(arguments.result, team, budget)
    query = team.on_root(lambda: query_of(arguments))
    source = open_new_data(result, arguments.inputs, query, arguments.transpose, team)
    files = [arguments.result, *source.files()]
    past = None
    if arguments.offsets:
        conditions = conditions_on_places(query.conditions, result.description.row_grid)
        at_any_time = replace(query, conditions=conditions)
        with team.agree():
            past = open_new_data(result, arguments.offsets, at_any_time, arguments.transpose)
        files += past.files()
    monitor = show_progress(team.is_root and not arguments.quiet)
    if source.account:
        monitor.note(source.account.in_brief())
    stream = Stream(result, source, past, arguments.screen, team, monitor, arguments.io, budget)
    return stream, files
