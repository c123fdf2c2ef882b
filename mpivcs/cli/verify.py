"""`mpivcs verify`: score a network on later data."""

import argparse
import json
from typing import TYPE_CHECKING, Any

from mpivcs import names
from mpivcs.cli.arguments import check_apart
from mpivcs.cli.new_data import add_new_data_options, open_stream

if TYPE_CHECKING:
    from mpivcs.parallel.team import Team
    from mpivcs.records.scores.record import ScoresRecord
    from mpivcs.records.selection.record import Record

_DESCRIPTION = """\
Score a network on later data, at the places that it does not observe.

The fields are rebuilt from INPUT's values at the sensors, and compared with its
other values. The errors stand beside what was foretold for the same values, and
beside climatology and inverse distance. If INPUT holds only the sensors'
readings, each sensor is scored by its estimate from the others."""

_EXAMPLES = """\
examples:
  mpivcs verify network.nc later.csv --by season --csv stations.csv --figure scores.png
  mpiexec -n 4 mpivcs verify sensors.nc 'era5_2024*.nc' -o scores.nc"""


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "verify",
        help="score a network on later data",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--by", choices=names.SCORED_PERIODS, help="also score each of these parts of the dates")
    add("-o", "--output", metavar="OUT", help="write the scores on the result's grid, as NetCDF-4")
    add("--csv", metavar="FILE", help="write a row for each scored column")
    add("--figure", metavar="FILE", help="draw the scores in a .png, .pdf or .svg file")
    add_new_data_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace, team: "Team") -> None:
    from mpivcs.records.scores.summary import summary_json, summary_text

    stream, inputs = open_stream(arguments, team)
    team.on_root(lambda: _check_outputs(arguments, stream.result, inputs))
    with stream.monitor.step("verify", team):
        scores = stream.scores(arguments.by)
    team.on_root(lambda: _write(arguments, scores))
    if team.is_root:
        text = summary_text(scores, with_next=not (arguments.csv or arguments.figure))
        print(json.dumps(summary_json(scores)) if arguments.json else text)


def _check_outputs(arguments: argparse.Namespace, result: "Record", inputs: list[str]) -> None:
    from mpivcs.errors import import_extra
    from mpivcs.io.outputs import check_format, check_output
    from mpivcs.plot.page import picture_format
    from mpivcs.records.selection.table import check_table_format

    if arguments.output:
        check_format(arguments.output, "NetCDF")
    if arguments.csv:
        check_table_format(arguments.csv, result.description.column_grid)
    if arguments.figure:
        picture_format(arguments.figure)
        import_extra("matplotlib", "plot", "Plotting")
    outputs = {"-o": arguments.output, "--csv": arguments.csv, "--figure": arguments.figure}
    check_apart(outputs)
    for path in filter(None, outputs.values()):
        check_output(path, arguments.overwrite, inputs)


def _write(arguments: argparse.Namespace, scores: "ScoresRecord") -> None:
    from mpivcs.records.scores import storage

    if arguments.output:
        storage.save(scores, arguments.output, arguments.overwrite)
    if arguments.csv:
        storage.write_csv(scores, arguments.csv, arguments.overwrite)
    if arguments.figure:
        from mpivcs.plot.page import save_figure
        from mpivcs.plot.scores import draw_scores

        save_figure(draw_scores(scores), arguments.figure, arguments.overwrite)
