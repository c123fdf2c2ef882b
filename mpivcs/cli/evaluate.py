"""`mpivcs evaluate`."""

import argparse
from typing import Any

from mpivcs.cli import arguments as shared
from mpivcs.cli import select

_DESCRIPTION = """\
Judge a network that is given: its error on new rows, what closing each station
would cost, what one more would gain at each place, and what random networks of
its size do. Several networks are compared on the same folds."""

_EXAMPLES = """\
examples:
  mpivcs evaluate t2m.nc --network stations.csv --anomaly hour -o existing.nc
  mpivcs evaluate t2m.nc --network stations.csv --network sensors.nc --anomaly hour"""


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "evaluate",
        help="judge given networks, and each of their stations",
        usage="%(prog)s INPUT... --network WHICH [--network WHICH]... [-o OUT] [options]",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("inputs", metavar="INPUT", nargs="+", help="files or quoted patterns")
    add("-o", "--output", metavar="OUT", help="the result of the first network, NetCDF-4")
    add("--csv", metavar="FILE", help="its stations, each with the error if it is closed")
    shared.add_run_options(parser, "evaluate")
    parser.set_defaults(run=select.run)
