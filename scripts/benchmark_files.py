#!/usr/bin/env python3
"""Time `mpivcs select` on generated weather files under mpiexec, with one thread for each rank.

ranks   one rank against two, on a contiguous file and on one with a gzip chunk per time step
peer    the whole command on the gzip file, centred, against netCDF4 and librla
archive a long gzip file, streamed: how often it is read, and the time for several questions
memory  a streamed file against one that is many times as large: time and peak resident size

    scripts/benchmark_files.py ranks --dir scratch
    scripts/benchmark_files.py archive --dir scratch --shape 29200 91 180 --memory 400M
    scripts/benchmark_files.py memory --dir scratch --factor 40 --only-large --orientations wide
"""

import compileall
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from measuring import (
    add_shape_option,
    describe_machine,
    digits,
    generate_weather,
    kernel_bytes,
    launch,
    log,
    medians,
    parser_for,
    say,
    table,
    timed,
)

import mpivcs
from mpivcs.runtime.resources import parse_size

ORIENTATIONS = {"wide": [], "transposed": ["--transpose"]}
QUESTIONS = [
    "select --center",
    "select --goal predict --anomaly month --detrend",
    "select --center --max-error 0.5",
    "cur --center",
]
# The command, leaving each rank's peak size and count of bytes read in a folder.
RECORDING_PEAKS = """
import os, shutil, sys
from mpivcs.cli.main import main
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
def weather_file(arguments, shape, gzip=False):
    """A file that was there already is used as it is, and left there."""
    path = arguments.dir / f"weather_{'x'.join(map(str, shape))}{'_gzip' * gzip}.nc"
    if path.exists():
        yield path
        return
    log(f"generating {path}")
    try:
        generate_weather(path, shape, arguments.timeout, gzip, arguments.ranks)
        yield path
    finally:
        if not arguments.keep:
            path.unlink(missing_ok=True)


def select(path, ranks, arguments, options=(), verb="select"):
    """One run's summary, with the command's seconds, its bytes read and each rank's peak size."""
    with tempfile.TemporaryDirectory(dir=arguments.dir) as folder:
        command = [sys.executable, "-c", RECORDING_PEAKS, folder, verb, path, *options]
        command += [] if "--max-error" in options else ["-r", arguments.r]
        command += ["-o", f"{folder}/result.nc", "--json", "--quiet"]
        wall, output = timed(launch, ranks, command, arguments.timeout)
        peaks = [kernel_bytes(status, "VmHWM") for status in sorted(Path(folder).glob("*.status"))]
        read = sum(int(io.read_text().split()[1]) for io in Path(folder).glob("*.io"))
    log(f"{path.name} {' '.join(options)} on {ranks} rank(s): {wall:.1f} s")
    return json.loads(output) | {"wall": wall, "peaks": peaks, "bytes read": read}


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
        os.sync()
        runs = {question: [] for question in QUESTIONS}
        for _ in range(arguments.repeats):
            for question in QUESTIONS:
                verb, *options = *question.split(), "--memory", arguments.memory
                runs[question].append(select(path, arguments.ranks, arguments, options, verb))
        size = path.stat().st_size

    def row(question):
        run, times = runs[question][0], [run["wall"] for run in runs[question]]
        seconds = f"{digits(statistics.median(times))} ({digits(min(times))}–{digits(max(times))})"
        figures = [f"{run['bytes read'] / size:.2f}", seconds, f"{max(run['peaks']) / 1e6:.0f}"]
        errors = [f"{run[name]:.4f}" for name in ("relative_error", "unseen_error")]
        return [f"`{question}`", run["r"], *figures, *errors]

    say(f"### {size / 1e6:.0f} MB on {arguments.ranks} ranks with {arguments.memory} each")
    header = ["Command", "r", "Bytes read / file", "Seconds", "Peak, MB", "Error", "Unseen error"]
    table(header, map(row, QUESTIONS))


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
    add_shape_option(parser)
    add = parser.add_argument_group("memory").add_argument
    add("--memory", default="1G", help="each rank's budget; at most its share of a file that fits")
    add("--factor", type=float, default=10, help="how many times larger the large file is")
    add("--grow", choices=("time", "grid"), default="time", help="what makes it larger")
    add("--only-large", action="store_true", help="leave the small file out")
    add("--orientations", nargs="+", choices=ORIENTATIONS, default=list(ORIENTATIONS), help="run")
    arguments = parser.parse_args()
    if arguments.ranks < 2:
        parser.error("--ranks must be at least 2")
    arguments.repeats = arguments.repeats or (1 if arguments.experiment == "memory" else 5)
    return arguments


def compile_package():
    """As pip does for any package but an editable one, which else may compile at each start."""
    compileall.compile_dir(Path(mpivcs.__file__).parent, quiet=1)


def main():
    arguments = parse_arguments()
    arguments.dir.mkdir(parents=True, exist_ok=True)
    compile_package()
    say(describe_machine("scipy", "h5py", "mpi4py"))
    EXPERIMENTS[arguments.experiment](arguments)


if __name__ == "__main__":
    main()
