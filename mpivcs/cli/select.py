"""`mpivcs select` and `mpivcs cur`. `mpivcs evaluate` runs as they do."""

import argparse
import json
import os
import re
from contextlib import suppress
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

from mpivcs import names
from mpivcs.cli import arguments as shared
from mpivcs.errors import InputError

if TYPE_CHECKING:
    from mpivcs.matrix.source import Source
    from mpivcs.parallel.team import Team
    from mpivcs.pipeline.options import Options

FORMS_OF_LISTS = "indices such as 3,17,20-25, names, a CSV of stations, a result, or a mask"
ABOUT_NOISE = "of new readings, as a standard deviation or a variable of them"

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
        _add_problem(parser, has_goal=name == "select")
        add_purpose(parser, is_shown=name == "select")
        _add_limits(parser)
        shared.add_matrix_options(parser)
        shared.add_preparation_options(parser)
        _add_method(parser)
        shared.add_running_options(parser)
        parser.set_defaults(run=run, with_rows=name == "cur")


def _add_problem(parser: argparse.ArgumentParser, has_goal: bool) -> None:
    """`cur` knows the options of the goal too, so as to refuse them with a reason."""
    add = parser.add_argument
    add("inputs", metavar="INPUT", nargs="+", help="files or quoted patterns")
    size = parser.add_mutually_exclusive_group().add_argument
    size("-r", type=int, help="the number of columns")
    size("--add", type=int, metavar="N", help="the number of columns beyond the kept ones")
    size("--max-error", type=float, metavar="E", help="as few columns as reach relative error E")
    add("-o", "--output", metavar="OUT", required=True, help="the result file, NetCDF-4")
    add("--csv", metavar="FILE", help="also write the chosen columns and their coordinates as CSV")
    add("--sparse", action="store_true", help="for a sparse input, keep C and R sparse too")
    goal = "least error on the input itself (default), or on new rows, to place sensors"
    add("--goal", choices=names.GOALS, help=goal if has_goal else argparse.SUPPRESS)
    noise = f"{ABOUT_NOISE}; implies predict"
    add("--noise", metavar="SD", help=noise if has_goal else argparse.SUPPRESS)
    shared.add_weights(add)
    add("--keep", metavar="WHICH", help=f"columns that must be chosen: {FORMS_OF_LISTS}")
    add("--candidates", metavar="WHICH", help="the only columns that may be chosen, likewise")


def add_purpose(parser: argparse.ArgumentParser, is_shown: bool = True) -> None:
    group = parser.add_argument_group("what the network is for (each implies predict)")

    def add(flag: str, about: str, **settings: Any) -> None:
        if is_shown:
            group.add_argument(flag, help=about, **settings)
        else:
            parser.add_argument(flag, help=argparse.SUPPRESS, **settings)

    about = "the mean over a mask, which is a variable or FILE:VARIABLE; may be repeated"
    add("--index", about, action="append", metavar="NAME=MASK")
    add("--joint", "rebuild each variable from the readings of all", action="store_true")
    add("--observe", "the only variables that are measured, as u10,v10", metavar="NAMES")


def _add_limits(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("limits on the network").add_argument
    add(
        "--min-distance",
        metavar="D",
        help="between any two places: 300km, or a bare number in the coordinates' units",
    )
    add("--cost", metavar="NAME", help="of each column: a variable, or FILE:VARIABLE")
    add(
        "--budget",
        type=float,
        metavar="B",
        help="the most that all may cost; -r is then optional, and a maximum",
    )
    add(
        "--regions",
        metavar="NAME",
        help="each column's region: a variable of whole numbers, or FILE:VARIABLE",
    )
    add(
        "--quota",
        action="append",
        metavar="N=LEAST:MOST",
        help="columns from region N, as 1=2:5, 1=2: or 1=:5; may be repeated",
    )


def _add_method(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the method (any of these overrides the preset)").add_argument
    add("--preset", choices=names.PRESETS, help="how much work to spend (default: balanced)")
    add("--method", choices=names.METHODS, help="the partitioner (default: adapt-cvod)")
    add("-k", "--sets", dest="n_sets", type=int, metavar="K", help="Voronoi sets at the start")
    add("--dims", nargs="+", metavar="D", help="each set's dimension, for cvod and vqpca")
    add("--selector", choices=names.SELECTORS, help="the rule within each set (default: osinsky)")
    shared.add_lloyd_options(add)
    add("--refine", type=int, metavar="N", help="most rounds of exchange; 0 for none")


def run(arguments: argparse.Namespace, team: "Team") -> None:
    from mpivcs.cli.progress import show_progress
    from mpivcs.pipeline.run import run as run_pipeline
    from mpivcs.records.selection.storage import save
    from mpivcs.records.selection.summary import summary_json, summary_text
    from mpivcs.records.selection.table import write_csv

    monitor = show_progress(team.is_root and not arguments.quiet)
    options = team.on_root(lambda: _check_options(arguments))
    with monitor.step("scan", team):
        source = shared.open_input(arguments, team)
        options = team.on_root(lambda: _check_files(arguments, source, options))
    shared.note_input(monitor, source, arguments, team)
    result = run_pipeline(team, source, options, arguments.with_rows, monitor)
    with monitor.step("write", team):
        if arguments.output:
            save(result, arguments.output, team, overwrite=arguments.overwrite, mode=options.io)
        if arguments.csv:
            write_csv(result, arguments.csv, team, overwrite=arguments.overwrite)
    result = replace(result, timings=dict(monitor.seconds))
    if team.is_root:
        print(json.dumps(summary_json(result)) if arguments.json else summary_text(result))


def _check_options(arguments: argparse.Namespace) -> "Options":
    from mpivcs.pipeline.options import Options, check_options

    given = {field.name: getattr(arguments, field.name, None) for field in fields(Options)}
    given |= {
        "dims": shared.dims_of(arguments) if given["dims"] else None,
        "noise": _noise(given["noise"]),
        "quota": _quota(given["quota"]),
        "index": shared.masks_of(arguments) or None,
    }
    if texts := getattr(arguments, "network", None):
        given["networks"] = {text: text for text in texts}
    options = check_options(given)
    if options.predicts and arguments.with_rows:
        raise InputError(
            "cur approximates the input itself. For --goal or --noise, use select, as for "
            "--index, --joint or --observe."
        )
    return options


def _check_files(arguments: argparse.Namespace, source: "Source", options: "Options") -> "Options":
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


def _noise(text: str | None) -> Any:
    """A number, the name of a variable, or one of those for each variable, as u10=0.5,t2m=0.2."""
    if text and re.fullmatch(r"[^=,]+=[^=,]+(,[^=,]+=[^=,]+)*", text) and not os.path.exists(text):
        return {name.strip(): _noise(own) for name, own in (p.split("=") for p in text.split(","))}
    with suppress(ValueError, TypeError):
        return float(text)  # type: ignore[arg-type]
    return text


def _quota(words: list[str] | None) -> dict[int, tuple[int | None, int | None]] | None:
    quota: dict[int, tuple[int | None, int | None]] = {}
    for word in ",".join(words).split(",") if words else ():
        found = re.fullmatch(
            r"(-?\d+)=(?:(\d+)|(\d*):(\d*))", re.sub(r"\s*([=:])\s*", r"\1", word.strip())
        )
        if not found:
            raise InputError(
                f"--quota takes REGION=LEAST:MOST, such as 1=2:5, 1=2:, 1=:5 or 1=3, not '{word}'."
            )
        if (region := int(found[1])) in quota:
            raise InputError(
                f"--quota names region {region} twice. Give both ends at once, as 1=2:5."
            )
        least, most = (
            int(end) if end else None for end in (found[2] or found[3], found[2] or found[4])
        )
        quota[region] = least, most
    return quota or None
