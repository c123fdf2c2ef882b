"""`mpivcs select` and `mpivcs cur`. `mpivcs evaluate` runs as they do."""

import argparse
import json
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from mpivcs.cli import arguments as shared
from mpivcs.options.checks import check_options
from mpivcs.options.table import Options, taken_by

if TYPE_CHECKING:
    from mpivcs.matrix.source import Source
    from mpivcs.parallel.team import Team

_USAGE = "%(prog)s INPUT... (-r R | --add N | --max-error E | --budget B) -o OUT [options]"
_SELECT_EXAMPLES = """\
examples:
  # Which 50 grid points to observe, so as to know the whole field in future
  mpiexec -n 2 mpivcs select t2m.nc -r 50 --center --goal predict -o sensors.nc

  # The same for three variables' anomalies over Europe, from a whole archive
  mpiexec -n 8 mpivcs select 'era5_*.nc' --var u10,v10,t2m --sel time=2010:2024 \\
      --sel latitude=35:70 --sel longitude=-15:40 --anomaly month --weights area \\
      --goal predict -r 50 -o stations.nc

  # The best network that 500 can buy, 300 km apart, with 2 to 5 stations in region 1
  mpivcs select t2m.nc --center --goal predict --cost sites.nc:cost --budget 500 \\
      --min-distance 300km --regions sites.nc:country --quota 1=2:5 -o network.nc

  # Which 50 days span a decade: every other day is nearly a combination of them
  mpiexec -n 8 mpivcs select 'era5_20*.nc' --var t2m --transpose -r 50 --weights area -o days.nc

  # As few new stations as bring the error to 10%, on land only
  mpivcs select t2m.nc --max-error 0.1 --center --keep 12,407 --candidates land_mask -o net.nc"""

_CUR_EXAMPLES = """\
examples:
  mpiexec -n 2 mpivcs cur t2m.nc -r 50 --center -o factors.nc
  mpivcs cur images.h5 --var images --max-error 0.3 -o factors.nc"""


def register(commands: Any) -> None:
    for name, job, examples in (
        ("select", "choose the columns that best explain a matrix", _SELECT_EXAMPLES),
        ("cur", "choose columns and rows, and compute the U of C U R", _CUR_EXAMPLES),
    ):
        parser = commands.add_parser(
            name,
            help=job,
            usage=_USAGE,
            description=f"{job[0].upper()}{job[1:]}.",
            epilog=examples,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        add = parser.add_argument
        add("inputs", metavar="INPUT", nargs="+", help="files or quoted patterns")
        add("-o", "--output", metavar="OUT", required=True, help="the result file, NetCDF-4")
        about = "also write the chosen columns and their coordinates as CSV"
        add("--csv", metavar="FILE", help=about)
        shared.add_run_options(parser, name)
        # `cur` knows the other options of `select` too, so as to refuse them with a reason.
        for option, entry in taken_by("select").items():
            if name not in entry.commands:
                shared.add_flag(parser, option, entry, argparse.SUPPRESS)
        parser.set_defaults(run=run)


def run(arguments: argparse.Namespace, team: "Team") -> None:
    from mpivcs.cli.progress import show_progress
    from mpivcs.commands import run_command
    from mpivcs.io.outputs import try_writing
    from mpivcs.records.selection.storage import save
    from mpivcs.records.selection.summary import sets_in_words, summary_json, summary_text
    from mpivcs.records.selection.table import write_csv

    monitor = show_progress(team.is_root and not arguments.quiet)
    options = team.on_root(lambda: check_options(arguments.command, shared.keywords_of(arguments)))
    with monitor.step("scan", team):
        source = shared.open_input(arguments, team)
        options = team.on_root(lambda: _check_files(arguments, source, options))
        mode = try_writing(arguments.output, team, options.io) if arguments.output else options.io
    shared.note_input(monitor, source, arguments, team)
    result = run_command(team, source, options, monitor)
    if arguments.command != "evaluate":
        monitor.note(sets_in_words(result))
    with monitor.step("write", team):
        if arguments.output:
            save(result, arguments.output, team, overwrite=arguments.overwrite, mode=mode)
        if arguments.csv:
            write_csv(result, arguments.csv, team, overwrite=arguments.overwrite)
    result = replace(result, timings=dict(monitor.seconds))
    if team.is_root:
        text = summary_text(result, arguments.output)
        print(json.dumps(summary_json(result)) if arguments.json else text)


def _check_files(arguments: argparse.Namespace, source: "Source", options: Options) -> Options:
    """Refuses outputs that cannot be written, and reads the lists of columns."""
    from mpivcs.io.column_lists import read_indices

    given = vars(arguments)
    shared.check_outputs(arguments, source)
    indices: dict[str, Any] = {
        name: read_indices(given[name], source, f"--{name}")
        for name in ("keep", "candidates")
        if given.get(name) is not None
    }
    return replace(options, **indices)
