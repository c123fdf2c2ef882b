"""`mpivcs partition`."""

import argparse
import json
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from mpivcs import names
from mpivcs.cli import arguments as shared

if TYPE_CHECKING:
    from mpivcs.parallel.team import Team

_EXAMPLES = """\
examples:
  # Four weather regimes: days whose anomalies lie near a plane of their own
  mpiexec -n 4 mpivcs partition 'z500_*.nc' --of rows -k 4 --dims 2 --anomaly month \\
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
    add("-k", "--sets", dest="n_sets", type=int, metavar="K", help="the number of sets")
    add("-r", type=int, help="the sum of the sets' dimensions")
    add("--dims", nargs="+", metavar="D", help="the dimension of every set, or of each")
    add("--of", choices=names.MEMBERS, help="what is partitioned (default: columns)")
    add("-o", "--output", metavar="OUT", required=True, help="the result file, NetCDF-4")
    add("--csv", metavar="FILE", help="also write each member's set and coordinates as CSV")
    shared.add_weights(add)
    shared.add_matrix_options(parser)
    shared.add_preparation_options(parser)

    add = parser.add_argument_group("the method (any of these overrides the preset)").add_argument
    add("--preset", choices=names.PRESETS, help="how much work to spend (default: balanced)")
    add(
        "--method", choices=names.PARTITIONERS, help="(default: vqpca with --dims, else adapt-cvod)"
    )
    add("--restarts", type=int, metavar="N", help="starts, of which the best is kept (default: 12)")
    shared.add_lloyd_options(add)
    shared.add_running_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace, team: "Team") -> None:
    from mpivcs.cli.progress import show_progress
    from mpivcs.pipeline.partition_options import check_partition_options
    from mpivcs.pipeline.run_partition import run_partition
    from mpivcs.records.partition import storage as partition_file
    from mpivcs.records.partition import summary as partition_summary

    monitor = show_progress(team.is_root and not arguments.quiet)
    options = team.on_root(
        lambda: check_partition_options(vars(arguments) | {"dims": shared.dims_of(arguments)})
    )
    with monitor.step("scan", team):
        source = shared.open_input(arguments, team)
        team.on_root(lambda: shared.check_outputs(arguments, source))
    shared.note_input(monitor, source, arguments, team)
    result = run_partition(team, source, options, monitor)
    overwrite = arguments.overwrite
    with monitor.step("write", team):
        mode = options.shared.io
        partition_file.save(result, arguments.output, team, overwrite=overwrite, mode=mode)
        if arguments.csv:
            partition_summary.write_labels(result, arguments.csv, team, overwrite=overwrite)
    result = replace(result, timings=dict(monitor.seconds))
    if team.is_root and arguments.json:
        print(json.dumps(partition_summary.summary_json(result)))
    elif team.is_root:
        print(partition_summary.summary_text(result))
