"""`mpivcs plot`: draw a result."""

import argparse
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mpivcs.parallel.team import Team

_DESCRIPTION = """\
Draw a result on one page. For a network: the places over the error that remains,
the error against the number of sensors beside random networks, and the loss from
closing each. Needs the extra mpivcs[plot], but no display.

panels:
  error       the chosen places over the error, in physical units
  gains       after evaluate: where one more sensor would help
  curve       the error against the number of sensors
  closing     for the goal predict: the loss from closing each sensor
  sets        the Voronoi sets
  patterns    for a partition: each set's mean or leading pattern
  energy, dimensions    the partition at each iteration"""

_EXAMPLES = """\
examples:
  mpivcs plot sensors.nc -o sensors.png
  mpivcs plot sensors.nc --panels error -o map.pdf"""


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "plot",
        help="draw a result",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("result", metavar="RESULT", help="a file written by select, evaluate, cur or partition")
    add("-o", "--output", metavar="OUT", required=True, help="a .png, .pdf or .svg file")
    add("--panels", metavar="NAMES", help="the panels to draw, such as error,curve")
    add("--overwrite", action="store_true", help="replace OUT if it exists")
    add("--quiet", action="store_true", help="print nothing")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace, team: "Team") -> None:
    team.on_root(lambda: _plot(arguments))


def _plot(arguments: argparse.Namespace) -> None:
    from mpivcs.io.outputs import check_output
    from mpivcs.plot.page import draw, picture_format, save_figure
    from mpivcs.results.selection import load

    picture_format(arguments.output)
    check_output(arguments.output, arguments.overwrite, [arguments.result])
    figure = draw(load(arguments.result), arguments.panels)
    save_figure(figure, arguments.output, arguments.overwrite)
    if not arguments.quiet:
        print(f"Wrote {arguments.output}")
