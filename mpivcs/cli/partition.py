"""`mpivcs partition`."""

import argparse
import json
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from mpivcs.cli import arguments as shared
from mpivcs.options.checks import check_options

if TYPE_CHECKING:
    from mpivcs.parallel.team import Team

_EXAMPLES = """\
examples:
  # Four weather regimes: k-means on the days' anomalies
  mpiexec -n 4 mpivcs partition 'z500_*.nc' --of rows -k 4 --dims 0 --anomaly month \\
      --weights area -o regimes.nc --csv days.csv

  # Eight local bases for the states in a table, whose variables have unlike units
  mpivcs partition states.csv --of rows -k 8 --dims 3 --standardize -o bases.nc

  # Regions that share 60 dimensions, and then 60 places from them
  mpivcs partition t2m.nc -k 6 -r 60 --center -o regions.nc
  mpivcs select t2m.nc -r 60 --center --init regions.nc -o places.nc"""


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "partition",
        help="find sets of columns or rows, each near a subspace of its own",
        usage="%(prog)s INPUT... -k K (-r R | --dims D...) -o OUT [options]",
        description="Find sets of columns or rows, each near a subspace of its own.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("inputs", metavar="INPUT", nargs="+", help="files or quoted patterns")
    add("-o", "--output", metavar="OUT", required=True, help="the result file, NetCDF-4")
    add("--csv", metavar="FILE", help="also write each member's set and coordinates as CSV")
    shared.add_run_options(parser, "partition")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace, team: "Team") -> None:
    from mpivcs.cli.progress import show_progress
    from mpivcs.commands import run_command
    from mpivcs.io.outputs import try_writing
    from mpivcs.records.partition import storage as partition_file
    from mpivcs.records.partition import summary as partition_summary

    monitor = show_progress(team.is_root and not arguments.quiet)
    options = team.on_root(lambda: check_options("partition", shared.keywords_of(arguments)))
    with monitor.step("scan", team):
        source = shared.open_input(arguments, team)
        team.on_root(lambda: shared.check_outputs(arguments, source))
        mode = try_writing(arguments.output, team, options.io)
    shared.note_input(monitor, source, arguments, team)
    result = run_command(team, source, options, monitor)
    overwrite = arguments.overwrite
    with monitor.step("write", team):
        partition_file.save(result, arguments.output, team, overwrite=overwrite, mode=mode)
        if arguments.csv:
            partition_summary.write_labels(result, arguments.csv, team, overwrite=overwrite)
    result = replace(result, timings=dict(monitor.seconds))
    if team.is_root and arguments.json:
        print(json.dumps(partition_summary.summary_json(result)))
    elif team.is_root:
        print(partition_summary.summary_text(result, arguments.output))
