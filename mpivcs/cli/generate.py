"""`mpivcs generate`: write a test matrix, in parallel."""

import argparse
import math
from typing import TYPE_CHECKING, Any

from mpivcs.errors import InputError

if TYPE_CHECKING:
    from mpivcs.datasets.synthetic import SyntheticMatrix
    from mpivcs.parallel.team import Team

_DESCRIPTION = """\
Write a test matrix as NetCDF-4. Its values do not depend on the number of ranks.

kinds:
  snn        the paper's sparse non-negative matrix SNN1E3; 1000 x 1000 float64
  weather    anomalies with a k^-3 spectrum, correlated in time; a year of
             3-hourly steps on a 1-degree grid: 2920 x 181 x 360 float32, 0.76 GB
  subspaces  columns from planted subspaces, whose numbers are stored as the
             coordinate true_label; 100 x 2000 float64"""

_EXAMPLES = """\
examples:
  mpivcs generate snn -o snn.nc
  mpivcs generate subspaces --dims 3 5 8 --noise 0.01 -o planted.nc
  mpiexec -n 4 mpivcs generate weather --shape 29200 181 360 --gzip -o decade.nc"""

_SIZES = {
    "snn": ("m", "n"),
    "weather": ("steps", "latitudes", "longitudes"),
    "subspaces": ("m", "n"),
}


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "generate",
        help="write a test matrix",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("kind", metavar="KIND", choices=list(_SIZES), help="snn, weather or subspaces")
    add("-o", "--output", metavar="OUT", required=True, help="the file to write")
    add("--shape", metavar="N", type=int, nargs="+", help="M N; for weather, STEPS LATS LONS")
    add("--seed", type=int, default=0, help="default 0")
    add("--dtype", choices=["float32", "float64"], help="default: that of the kind")
    add("--dims", metavar="D", type=int, nargs="+", help="of the subspaces; default 2 4 6 8")
    add("--noise", type=float, help="its norm, beside columns of norm 1 in the subspaces")
    add("--gzip", action="store_true", help="compress, in one chunk per time step or row")
    add("--transpose", action="store_true", help="store time, or the rows, as the last dimension")
    add("--overwrite", action="store_true", help="replace OUT if it exists")
    add("--quiet", action="store_true", help="show no progress")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace, team: "Team") -> None:
    from mpivcs.cli.progress import show_progress
    from mpivcs.datasets.writing import write_generated

    with team.agree():
        matrix = _matrix(arguments)
    monitor = show_progress(team.is_root and not arguments.quiet)
    with monitor.step("generate", team):
        name = write_generated(
            matrix,
            arguments.output,
            team,
            monitor,
            transposed=arguments.transpose,
            gzip=arguments.gzip,
            overwrite=arguments.overwrite,
        )
    if team.is_root and not arguments.quiet:
        m, n = matrix.shape
        print(f"Wrote {name} ({m} x {n}, {matrix.dtype}) to {arguments.output}")


def _matrix(arguments: argparse.Namespace) -> "SyntheticMatrix":
    from mpivcs.datasets import synthetic

    _check(arguments)
    kind = {
        "snn": synthetic.SparseNonNegative,
        "weather": synthetic.WeatherField,
        "subspaces": synthetic.PlantedSubspaces,
    }[arguments.kind]
    given = {
        **dict(zip(_SIZES[arguments.kind], arguments.shape or (), strict=False)),
        "seed": arguments.seed,
        "dtype": arguments.dtype,
        "dims": arguments.dims and tuple(arguments.dims),
        "noise": arguments.noise,
    }
    return kind(**{name: value for name, value in given.items() if value is not None})


def _check(arguments: argparse.Namespace) -> None:
    sizes, shape = _SIZES[arguments.kind], arguments.shape
    if shape and (len(shape) != len(sizes) or min(shape) < 1):
        raise InputError(
            f"For {arguments.kind}, --shape takes {len(sizes)} positive numbers: "
            f"{' '.join(sizes).upper()}."
        )
    if arguments.seed < 0:
        raise InputError("--seed must be at least 0.")
    if arguments.kind != "subspaces" and (arguments.dims or arguments.noise is not None):
        raise InputError("--dims and --noise are options of the kind 'subspaces' only.")
    if arguments.dims and min(arguments.dims) < 1:
        raise InputError("Each of --dims must be at least 1.")
    if not 0 <= (arguments.noise or 0) < math.inf:
        raise InputError("--noise must be a finite number, at least 0.")
