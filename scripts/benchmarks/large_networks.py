#!/usr/bin/env python3
"""Thousands of sensors: CPU seconds on one thread, and the error on later rows.

weather  the generated field, trained on 8760 steps and tried on 1000 later ones
winds    the monthly eastward wind in --winds, trained on 96 months and tried on the other 36
random   a matrix of rank 350 plus noise, which is not local

Two rivals run beside each choice: the same choice as one global problem, without sets, and an even
lattice, which gets our own fit.
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from measuring import (
    add_against_option,
    add_shape_option,
    describe_machine,
    digits,
    importing_from,
    parser_for,
    say,
    table,
)
from scipy.spatial import KDTree

import mpivcs
from mpivcs.datasets.synthetic import WeatherField
from mpivcs.grid.positions import on_sphere

CHECKOUT = Path(__file__).resolve().parents[2]
LOST = 0.3  # The share of the readings that are lost for the second test of the error bars.
ROWS_WITH_LOSSES = 30
GOLDEN_ANGLE = 137.50776  # Degrees.


def weather(arguments):
    steps, latitudes, longitudes = arguments.shape
    field = WeatherField(steps=steps + steps // 8, latitudes=latitudes, longitudes=longitudes)
    values = field.rows().reshape(-1, latitudes, longitudes)
    lat, lon = np.linspace(90, -90, latitudes), np.arange(longitudes) * 360 / longitudes
    return on_a_grid(values, lat, lon), steps, {}


def winds(arguments):
    with xr.open_dataset(arguments.winds, decode_times=False) as dataset:
        wind = dataset["UWND"].load()
    _, lat, lon = (wind[dim].values for dim in wind.dims)
    return on_a_grid(wind.values, lat, lon), 96, {"weights": "area"}


def random(arguments):
    m, n, rank = arguments.shape[0] // 2, arguments.shape[1] * arguments.shape[2] // 8, 350
    rng = np.random.default_rng(0)
    values = rng.standard_normal((m + m // 8, rank)) @ rng.standard_normal((rank, n)) / rank**0.5
    values += 0.1 * rng.standard_normal(values.shape)
    return xr.DataArray(values.astype("float32"), dims=("time", "column"), name="x"), m, {}


def on_a_grid(values, lat, lon):
    return xr.DataArray(values, {"lat": lat, "lon": lon}, ("time", "lat", "lon"), name="x")


INPUTS = {"weather": weather, "winds": winds, "random": random}
SIZES = {"weather": [1000, 4000], "winds": [1000], "random": [600]}


def lattice(field, r, by_area):
    """The columns nearest to a Fibonacci spiral, which is even in area, or else in grid cells."""
    lat, lon = np.meshgrid(field.lat, field.lon, indexing="ij")
    heights = 1 - (2 * np.arange(r) + 1) / r
    spiral_lat = np.degrees(np.arcsin(heights)) if by_area else 90 * heights
    spiral = on_sphere(spiral_lat, GOLDEN_ANGLE * np.arange(r))
    return np.unique(KDTree(on_sphere(lat.ravel(), lon.ravel())).query(spiral)[1])


def one_run(path, rows, r, options):
    """In a process of its own, with the package that is to be measured."""
    warnings.simplefilter("ignore", mpivcs.MpivcsWarning)
    field = xr.load_dataarray(path)
    later = field[rows:].values.reshape(len(field) - rows, -1)
    if options.pop("lattice", False):
        options["keep"] = lattice(field, r, by_area="weights" in options)
        r = len(options["keep"])
    start = time.process_time()
    result = mpivcs.select_columns(field[:rows], r, center=True, goal="predict", **options)
    seconds = time.process_time() - start
    weights = np.ones(later.shape[1]) if result.weights is None else result.weights

    def errors_and_coverage(readings):
        errors = result.reconstruct(readings).reshape(len(readings), -1) - later[: len(readings)]
        bars = 1.96 * result.uncertainty(readings).reshape(errors.shape)
        covered = (np.abs(errors) <= bars)[
            :, np.isin(np.arange(len(weights)), result.columns, invert=True)
        ]
        return float(np.average(np.mean(errors**2, 0), weights=weights) ** 0.5), covered.mean()

    error, coverage = errors_and_coverage(later[:, result.columns])
    readings = later[:ROWS_WITH_LOSSES, result.columns]
    readings[np.random.default_rng(0).random(readings.shape) < LOST] = np.nan
    return {
        "neighbours": result.options.get("neighbours", "all"),
        "CPU s": digits(seconds),
        "error on later rows": f"{error:.4f}",
        "stated": f"{result.unseen_rms_error:.4f}",
        "95% bars cover": f"{coverage:.1%}",
        f"with {LOST:.0%} lost": f"{errors_and_coverage(readings)[1]:.1%}",
        "steps": ", ".join(f"{step} {each:.1f}" for step, each in result.timings.items()),
    }


def measured(checkout, path, rows, r, options):
    request = json.dumps([str(path), rows, r, options])
    environment = importing_from(checkout) | {"OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, __file__, "--one", request]
    return json.loads(subprocess.check_output(command, env=environment, timeout=3600))


def main():
    parser = parser_for(__doc__)
    parser.add_argument("inputs", nargs="+", choices=INPUTS)
    parser.add_argument(
        "-r", type=int, nargs="+", help="sizes, in place of each input's usual ones"
    )
    parser.add_argument("--winds", type=Path, help="monthly_navy_winds.cdf of ferret-datasets")
    parser.add_argument(
        "--most-for-others", type=int, default=1000, help="the largest r of one global problem"
    )
    add_shape_option(parser, (8760, 181, 360))
    add_against_option(parser)
    arguments = parser.parse_args()
    if "winds" in arguments.inputs and not arguments.winds:
        parser.error("winds needs --winds")
    say(describe_machine())
    for name in arguments.inputs:
        field, rows, options = INPUTS[name](arguments)
        say(f"{name}: {rows} × {field[0].size}")
        with tempfile.TemporaryDirectory() as folder:
            field.to_netcdf(path := Path(folder, "field.nc"))
            has_places = "lat" in field.coords
            del field
            found = []
            for r in arguments.r or SIZES[name]:
                is_large = r > arguments.most_for_others
                own = options | ({"sparse": True} if is_large else {})
                runs = {"chosen" + ", sparse" * is_large: (CHECKOUT, own)}
                if has_places:
                    runs["lattice"] = CHECKOUT, own | {"lattice": True}
                if not is_large:
                    runs["one global problem"] = CHECKOUT, own | {"neighbours": "all"}
                    runs |= {other.name: (other, own) for other in arguments.against}
                for label, (checkout, given) in runs.items():
                    found.append({"r": r, "run": label} | measured(checkout, path, rows, r, given))
        table(list(found[0]), (each.values() for each in found))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(one_run(*json.loads(sys.argv[2]))))
    else:
        main()
