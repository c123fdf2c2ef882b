#!/usr/bin/env python3
"""Time `mpivcs select` on generated weather files under mpiexec, with one thread for each rank.

ranks   one rank against two, on a contiguous file and on one with a gzip chunk per time step
peer    the whole command on the gzip file, centred, against netCDF4 and librla
archive a long gzip file, streamed: how often it is read, and the time for several questions
era5    a forecaster's run on a packed file with ERA5's grid, or on the file given by --file
memory  a streamed file against one that is many times as large: time and peak resident size

    scripts/benchmarks/from_files.py ranks --dir scratch
    scripts/benchmarks/from_files.py archive --dir scratch --shape 29200 91 180 --memory 400M
    scripts/benchmarks/from_files.py era5 --dir scratch --keep --against ../release
    scripts/benchmarks/from_files.py memory --dir scratch --factor 40 --only-large
"""

import json
import math
import os
import re
import statistics
import subprocess
import sys
import tempfile
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path

import h5netcdf
import h5py
import numpy as np
from measuring import (
    THIS_CHECKOUT,
    W_SHAPE,
    add_against_option,
    add_shape_option,
    compile_package,
    describe_machine,
    digits,
    generate_weather,
    importing_from,
    kernel_bytes,
    launch,
    log,
    median_with_range,
    medians,
    parser_for,
    ratio_with_range,
    say,
    table,
    timed,
)

from mpivcs.datasets.synthetic import WeatherField
from mpivcs.runtime.resources import parse_size

ORIENTATIONS = {"wide": [], "transposed": ["--transpose"]}
QUESTIONS = [
    "select --center",
    "select --goal predict --anomaly month --detrend",
    "select --center --max-error 0.5",
    "cur --center",
]
ERA5_SHAPE = 4380, 721, 1440
ERA5_QUESTION = "select --center --weights area --goal predict"
# The command, leaving in a folder each rank's peak size, and its counts of reads before and after.
RECORDING_PEAKS = """
import os, shutil, sys
from mpivcs.cli.main import main
shutil.copyfile("/proc/self/io", f"{sys.argv[1]}/{os.getpid()}.before")
status = main(sys.argv[2:])
for name in "status", "io":
    shutil.copyfile(f"/proc/self/{name}", f"{sys.argv[1]}/{os.getpid()}.{name}")
sys.exit(status)
"""
WITH_LIBRLA = """
import sys, librla, netCDF4, numpy
file = netCDF4.Dataset(sys.argv[1])
file.set_auto_mask(False)
A = next(each for each in file.variables.values() if each.ndim == 3)[:]
A = A.reshape(len(A), -1)
A -= A.mean(axis=0)
librla.id_sketch(A, int(sys.argv[2]), power_iter=2, rng=numpy.random.default_rng(0))
"""


@contextmanager
def generated(path, write, arguments):
    """A file that was there already is used as it is, and left there."""
    if path.exists():
        yield path
        return
    log(f"generating {path}")
    try:
        write()
    except BaseException:
        path.unlink(missing_ok=True)  # Or a later run would take it for a whole one.
        raise
    try:
        yield path
    finally:
        if not arguments.keep:
            path.unlink()


def weather_file(arguments, shape, gzip=False):
    path = arguments.dir / f"weather_{'x'.join(map(str, shape))}{'_gzip' * gzip}.nc"
    write = partial(generate_weather, path, shape, arguments.timeout, gzip, arguments.ranks)
    return generated(path, write, arguments)


def era5_file(arguments):
    if arguments.file:
        return nullcontext(arguments.file)
    path = arguments.dir / f"packed_{'x'.join(map(str, arguments.shape))}.nc"
    return generated(path, partial(write_packed, path, arguments.shape), arguments)


def write_packed(path, shape):
    """Temperatures in 16 bits, with an uncompressed chunk for each step, as ERA5 has them."""
    steps, latitudes, longitudes = shape
    field = WeatherField(steps=steps, latitudes=latitudes, longitudes=longitudes)
    north = np.linspace(90, -90, latitudes)
    axes = {
        "time": (3.0 * np.arange(steps), "hours since 2001-01-01 00:00:00"),
        "latitude": (north, "degrees_north"),
        "longitude": (np.linspace(0, 360, longitudes, endpoint=False), "degrees_east"),
    }
    climate = (250 + 50 * np.cos(np.radians(north)))[:, np.newaxis].astype(np.float32)
    scale, offset = 0.0025, 275.0  # They span 193 to 357 K.
    with h5netcdf.File(path, "w") as file:
        file.dimensions = dict(zip(axes, shape, strict=True))
        for name, (values, units) in axes.items():
            file.create_variable(name, (name,), data=values).attrs["units"] = units
        t2m = file.create_variable(
            "t2m", tuple(axes), np.int16, chunks=(1, *shape[1:]), fillvalue=np.int16(-32767)
        )
        t2m.attrs.update(units="K", scale_factor=scale, add_offset=offset)
        for start in range(0, steps, 32):
            anomalies = field.rows(slice(start, start + 32)).reshape(-1, *shape[1:])
            packed = np.rint((climate + 5 * anomalies - offset) / scale).clip(-32766, 32767)
            t2m[start : start + len(packed)] = packed.astype(np.int16)


def write_repeated(path, original, times):
    """A virtual dataset that repeats the original's steps, so that no disk need hold them all."""
    with h5py.File(original) as given, h5py.File(path, "w") as file:
        t2m = given["t2m"]
        steps = len(t2m)
        layout = h5py.VirtualLayout((times * steps, *t2m.shape[1:]), t2m.dtype)
        for start in range(0, times * steps, steps):
            layout[start : start + steps] = h5py.VirtualSource(t2m)
        repeated = file.create_virtual_dataset("t2m", layout)
        repeated.attrs.update({key: t2m.attrs[key] for key in ("scale_factor", "add_offset")})
        for axis, name in enumerate(("time", "latitude", "longitude")):
            file[name] = given[name][:] if axis else np.arange(times * steps, dtype=float)
            file[name].attrs["units"] = given[name].attrs["units"]
            file[name].make_scale(name)
            repeated.dims[axis].attach_scale(file[name])


def counted(folder, field):
    """How much a count in /proc/self/io has grown during the command, over all ranks."""

    def total(pattern):
        texts = (path.read_text() for path in Path(folder).glob(pattern))
        return sum(int(re.search(rf"^{field}: (\d+)", text, re.M)[1]) for text in texts)

    return total("*.io") - total("*.before")


def select(path, ranks, arguments, options=(), verb="select", checkout=THIS_CHECKOUT):
    """One run's summary, with the command's seconds, its reads and each rank's peak size."""
    with tempfile.TemporaryDirectory(dir=arguments.dir) as folder:
        # -P keeps the current folder, which may be a checkout too, from coming first.
        command = [sys.executable, "-P", "-c", RECORDING_PEAKS, folder, verb, path, *options]
        command += [] if "--max-error" in options else ["-r", arguments.r]
        command += ["-o", f"{folder}/result.nc", "--json", "--quiet"]
        wall, output = timed(launch, ranks, command, arguments.timeout, importing_from(checkout))
        peaks = [kernel_bytes(status, "VmHWM") for status in sorted(Path(folder).glob("*.status"))]
        reads = {"bytes read": counted(folder, "rchar"), "reads": counted(folder, "syscr")}
    log(f"{checkout.name}: {path.name} {' '.join(options)} on {ranks} rank(s): {wall:.1f} s")
    return json.loads(output) | {"wall": wall, "peaks": peaks, **reads}


def plain_read_rate(path):
    """Bytes per second, for one process that only reads."""
    buffer = bytearray(1 << 24)

    def read():
        with path.open("rb", buffering=0) as file:
            while file.readinto(buffer):
                pass

    return path.stat().st_size / timed(read)[0]


def typical_seconds(runs):
    totals = [{"all steps": sum(r["timings"].values()), "whole command": r["wall"]} for r in runs]
    return medians([run["timings"] for run in runs]) | medians(totals)


def compare_ranks(arguments):
    for gzip in (False, True):
        with weather_file(arguments, arguments.shape, gzip) as path:
            os.sync()  # Writing the new file back would compete with the runs.
            runs, rates = {1: [], arguments.ranks: []}, []
            for _ in range(arguments.repeats):
                rates.append(plain_read_rate(path))
                for ranks in runs:
                    runs[ranks].append(select(path, ranks, arguments))
            kind = "Gzip, one chunk per time step" if gzip else "Contiguous"
            say(f"### {kind}: {path.stat().st_size / 1e6:.0f} MB, r = {arguments.r}")
            report_ranks(runs, statistics.median(rates))


def compare_peer(arguments):
    with weather_file(arguments, arguments.shape, gzip=True) as path:
        os.sync()
        peer, pairs = [sys.executable, "-c", WITH_LIBRLA, path, str(arguments.r)], []
        for _ in range(arguments.repeats):
            theirs = timed(subprocess.run, peer, check=True, timeout=arguments.timeout)[0]
            pairs.append((select(path, arguments.ranks, arguments, ["--center"])["wall"], theirs))
    ours, theirs = map(statistics.median, zip(*pairs, strict=True))
    ratios = [b / a for a, b in pairs]
    row = [
        digits(ours),
        digits(theirs),
        f"{theirs / ours:.2f} ({min(ratios):.2f}–{max(ratios):.2f})",
    ]
    table(["mpivcs, s", "netCDF4 + librla, s", "Ratio"], [row])


def compare_questions(arguments):
    with weather_file(arguments, arguments.shape, gzip=True) as path:
        ask(path, QUESTIONS, arguments, size_of(path))


def time_era5(arguments):
    with era5_file(arguments) as path:
        size = size_of(path) * arguments.times
        if arguments.times > 1:
            original, path = path.absolute(), arguments.dir / "repeated.nc"
            write_repeated(path, original, arguments.times)
        question = ERA5_QUESTION + " --sparse" * arguments.sparse
        runs = ask(path, [question], arguments, size)[question]
    seconds = [typical_seconds(own) for own in runs]
    steps = dict.fromkeys(step for own in runs for step in own[0]["timings"])
    rows = (
        [step, *(f"{own[step]:.2f}" if step in own else "" for own in seconds)]
        for step in [*steps, "all steps", "whole command"]
    )
    table(["Step, s", *checkout_names(arguments)], rows)


def checkout_names(arguments):
    return ["this one", *(checkout.name for checkout in arguments.against)]


def size_of(path):
    return sum(each.stat().st_size for each in (path, *path.rglob("*")) if each.is_file())


def ask(path, questions, arguments, size):
    """Runs and reports them. For each question, the runs of this checkout and of each other."""
    os.sync()
    checkouts = [THIS_CHECKOUT, *arguments.against]
    runs = {question: [[] for _ in checkouts] for question in questions}
    for _ in range(arguments.repeats):
        for question in questions:
            verb, *options = *question.split(), "--memory", arguments.memory
            for checkout, own in zip(checkouts, runs[question], strict=True):
                own.append(select(path, arguments.ranks, arguments, options, verb, checkout))

    say(f"### {size / 1e6:.0f} MB on {arguments.ranks} ranks with {arguments.memory} each")
    header = ["Command", "r", "Bytes read / file", "Mean read, kB", "Seconds", "Peak, MB", "Error"]
    header += ["Unseen error", *["Checkout", "Its time over ours"] * bool(arguments.against)]
    table(header, question_rows(runs, size, arguments))
    return runs


def question_rows(runs, size, arguments):
    for question, by_checkout in runs.items():
        ours = [run["wall"] for run in by_checkout[0]]
        for name, own in zip(checkout_names(arguments), by_checkout, strict=True):
            run, times = own[0], [run["wall"] for run in own]
            row = [f"`{question}`", run["r"], f"{run['bytes read'] / size:.2f}"]
            row += [f"{run['bytes read'] / run['reads'] / 1e3:.0f}", median_with_range(times)]
            row += [f"{max(max(run['peaks']) for run in own) / 1e6:.0f}"]
            errors = (run.get(key) for key in ("relative_error", "unseen_error"))
            row += ["" if error is None else f"{error:.4f}" for error in errors]
            if arguments.against:
                row += [name, "" if own is by_checkout[0] else ratio_with_range(times, ours)]
            yield row


def report_ranks(runs, read_rate):
    (few, slow), (many, fast) = ((ranks, typical_seconds(own)) for ranks, own in runs.items())
    rows = (
        [step, f"{slow[step]:.3f}", f"{fast[step]:.3f}", f"{slow[step] / fast[step]:.2f}"]
        for step in slow
        if step in fast
    )
    table(["Step", f"{few} rank, s", f"{many} ranks, s", "Speed-up"], rows)
    errors = " and ".join(f"{own[0]['relative_error']:.4f}" for own in runs.values())
    say(
        f"Medians of {len(runs[few])} interleaved runs; the errors are {errors}. The whole command "
        "includes starting MPI and Python. A plain read of the file, from the page cache if it "
        f"fits there, ran at {read_rate / 1e9:.1f} GB/s."
    )


def grown(shape, factor, along):
    steps, latitudes, longitudes = shape
    if along == "time":
        return round(factor * steps), latitudes, longitudes
    return steps, round(factor**0.5 * latitudes), round(factor**0.5 * longitudes)


def streamed_runs(shape, arguments):
    """By orientation. The budget is lowered for a file that would otherwise stay in memory."""
    runs = {name: [] for name in arguments.orientations}
    budgets = dict.fromkeys(runs, parse_size(arguments.memory))
    with weather_file(arguments, shape) as path:
        os.sync()
        for _ in range(arguments.repeats):
            for name in runs:
                runs[name].append(run := select_streamed(path, name, budgets[name], arguments))
                budgets[name] = run["budget"]
    return runs


def select_streamed(path, orientation, budget, arguments):
    options = ["--memory", str(budget), *ORIENTATIONS[orientation]]
    run = select(path, arguments.ranks, arguments, options)
    if "read" not in run["timings"]:
        return run | {"budget": budget}
    share = path.stat().st_size // arguments.ranks
    if budget <= share:
        sys.exit(f"{path} was kept in memory, although a rank's share exceeds its budget.")
    return select_streamed(path, orientation, share, arguments)


def compare_sizes(arguments):
    large = grown(arguments.shape, arguments.factor, arguments.grow)
    shapes = [large] if arguments.only_large else [arguments.shape, large]
    say(f"### Streamed on {arguments.ranks} ranks, r = {arguments.r}")
    header = ["Matrix", "GB", "Budget, MB", "Passes", "Peak of each rank, MB", "Error"]
    table([*header, "Steps, s", "Command, s", "Ratios"], size_rows(shapes, arguments))
    say(
        f"Times are medians of {arguments.repeats} run(s), and peaks the largest. The ratios are "
        "those of the steps and of the whole command to the smaller file's."
    )


def size_rows(shapes, arguments):
    smaller = {}
    for shape in shapes:
        for name, runs in streamed_runs(shape, arguments).items():
            seconds = [typical_seconds(runs)[key] for key in ("all steps", "whole command")]
            ratios = [f"{a / b:.1f}" for a, b in zip(seconds, smaller.get(name, []), strict=False)]
            smaller[name] = seconds
            log(", ".join(f"{step} {s:.2f} s" for step, s in typical_seconds(runs).items()))
            yield [*describe_runs(shape, name, runs), *map(digits, seconds), ", ".join(ratios)]


def describe_runs(shape, orientation, runs):
    run, peaks = runs[0], max((run["peaks"] for run in runs), key=max)
    return [
        f"{' × '.join(map(str, run['shape']))}, {orientation}",
        digits(4 * math.prod(shape) / 1e9),
        f"{run['budget'] / 1e6:.0f}",
        run["passes"],
        ", ".join(f"{peak / 1e6:.0f}" for peak in peaks),
        f"{run['relative_error']:.4f}",
    ]


EXPERIMENTS = {
    "ranks": compare_ranks,
    "peer": compare_peer,
    "archive": compare_questions,
    "era5": time_era5,
    "memory": compare_sizes,
}


def parse_arguments():
    parser = parser_for(__doc__)
    add = parser.add_argument
    add("experiment", choices=EXPERIMENTS)
    add("--dir", type=Path, required=True, help="for the files; those found there are reused")
    add("--keep", action="store_true", help="do not delete the files that this run makes")
    add("-r", type=int, default=100, help="columns to choose")
    add("--ranks", type=int, default=2, help="at least 2")
    add("--repeats", type=int, help="runs of each case; if not given, 5, or 1 for memory")
    add("--timeout", type=float, default=1800, help="seconds for each launch")
    add("--memory", help="each rank's budget; if not given, 1G, or 2G for era5")
    add_shape_option(parser, default=None)
    add_against_option(parser.add_argument_group("archive and era5"))
    add = parser.add_argument_group("era5").add_argument
    add("--file", type=Path, help="in place of a generated one, which takes 9 GB")
    add("--times", type=int, default=1, help="repeat its steps so often; 20 make a decade of hours")
    add("--sparse", action="store_true", help="keep sparse coefficients, for a large -r")
    add = parser.add_argument_group("memory").add_argument
    add("--factor", type=float, default=10, help="how many times larger the large file is")
    add("--grow", choices=("time", "grid"), default="time", help="what makes it larger")
    add("--only-large", action="store_true", help="leave the small file out")
    add("--orientations", nargs="+", choices=ORIENTATIONS, default=list(ORIENTATIONS), help="run")
    arguments = parser.parse_args()
    if arguments.ranks < 2:
        parser.error("--ranks must be at least 2")
    is_era5 = arguments.experiment == "era5"
    if arguments.against and not (is_era5 or arguments.experiment == "archive"):
        parser.error("--against is for archive and era5")
    if arguments.file and not (is_era5 and arguments.file.exists()):
        parser.error("--file is for era5, and must exist")
    arguments.shape = arguments.shape or (ERA5_SHAPE if is_era5 else W_SHAPE)
    arguments.memory = arguments.memory or ("2G" if is_era5 else "1G")
    arguments.repeats = arguments.repeats or (1 if arguments.experiment == "memory" else 5)
    return arguments


def main():
    arguments = parse_arguments()
    arguments.dir.mkdir(parents=True, exist_ok=True)
    for checkout in THIS_CHECKOUT, *arguments.against:
        compile_package(checkout)
    say(describe_machine("scipy", "h5py", "mpi4py"))
    EXPERIMENTS[arguments.experiment](arguments)


if __name__ == "__main__":
    main()
