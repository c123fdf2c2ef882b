#!/usr/bin/env python3
"""Measure how work and messages divide among more ranks than there are cores, and model it.

measure       each rank's CPU time outside MPI, and its messages, beside the model's
extrapolate   the model for a decade of hourly ERA5 on thousands of ranks

Needs Linux, a C compiler and the extra `mpich`. The input has a gzip chunk for each time step.

    scripts/benchmarks/scaling.py measure --dir scratch -r 300
    scripts/benchmarks/scaling.py extrapolate --dir scratch -r 500
"""

import ctypes
import json
import os
import statistics
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace

from from_files import weather_file
from measuring import add_shape_option, describe_machine, digits, launch, parser_for, say, table
from scaling_model import Case, Model

from mpivcs import names, open_matrix, select_columns
from mpivcs.algorithms.refine import local_search
from mpivcs.commands.select import select
from mpivcs.options.checks import check_options
from mpivcs.parallel.monitor import Monitor
from mpivcs.parallel.team import Team

ERA5 = 87600, 1038240
# Ranks, and bytes for each. The first must stream the data, and the others can hold it.
ERA5_JOBS = [(128, 2e9), (256, 2e9), (1024, 1e9), (4096, 512e6), (8192, 512e6)]
ASSUMED = SimpleNamespace(  # Seconds, and bytes per second.
    latency=2e-6, rank_network=0.4e9, node_network=5e9, rank_files=0.2e9, file_system=20e9
)
MEMORY = 16 << 30  # For all ranks together.


class Stopwatch(Monitor):
    """Sorts this rank's CPU time outside MPI by step, and by who else could work meanwhile."""

    def __init__(self, library):
        super().__init__()
        self._inside = ctypes.c_double.in_dll(library, "seconds_inside")
        self.shared, self.serial = defaultdict(float), defaultdict(float)
        self.rounds = defaultdict(list)

    def now(self):
        return time.process_time() - self._inside.value

    def begin(self, name):
        self.shared[name] -= self.now() - sum(self.serial.values())

    def end(self, name, seconds):
        self.shared[name] += self.now() - sum(self.serial.values())

    def watch(self, team):
        on_root, search = team.on_root, local_search._SwapRound.search

        def timed_on_root(work, *owner):
            start, value = self.now(), on_root(work, *owner)
            self.serial["on owners" if owner else "on root"] += self.now() - start
            return value

        def timed_search(task, *arguments):
            start, swaps = self.now(), search(task, *arguments)
            self.rounds[task.operators.error].append(self.now() - start)
            return swaps

        team.on_root, local_search._SwapRound.search = timed_on_root, timed_search


def on_each_rank(library_path, path, r, goal):
    from mpi4py import MPI

    library, team = ctypes.CDLL(library_path), Team(MPI.COMM_WORLD)
    counters = {name: ctypes.c_long.in_dll(library, name) for name in ("sends", "collectives")}
    select_columns([[1.0, 2, 3], [2, 1, 5]], 1)  # So that imports do not count.
    source, watch = open_matrix(path), Stopwatch(library)
    options = check_options("select", {"r": int(r), "goal": goal, "memory": MEMORY // team.size})
    watch.watch(team)
    start = watch.now()
    select(team, source, options, watch)
    own = {name: counter.value for name, counter in counters.items()}
    own |= {"work": watch.now() - start, "bytes sent": team.traffic.bytes_sent}
    if everyones := team.gather(own):
        most = {name: max(each[name] for each in everyones) for name in own}
        median = statistics.median(each["work"] for each in everyones)
        parts = {name: watch.serial[name] for name in ("on root", "on owners")}
        parts |= {"shared": watch.shared, "longest tasks": sum(map(max, watch.rounds.values()))}
        print(json.dumps(most | parts | {"ranks": team.size, "median": median}))


class Bench:
    def __init__(self, arguments):
        self.arguments, self._library = arguments, arguments.dir.absolute() / "count_mpi.so"
        source = Path(__file__).with_name("count_mpi.c")
        subprocess.run(["cc", "-shared", "-fPIC", "-O", source, "-o", self._library], check=True)

    def case(self, shape, ranks):
        steps, latitudes, longitudes = shape
        asked = self.arguments.r, self.arguments.goal
        return Case(steps, latitudes * longitudes, *asked, ranks, MEMORY // ranks, ranks)

    def measure(self, path, ranks):
        """The run whose busiest rank is the median one."""
        arguments, mpi = self.arguments, next(Path(sys.prefix).glob("lib/libmpi.so.*"))
        command = ["env", f"LD_PRELOAD={self._library}:{mpi}", "ON_EACH_RANK=1", sys.executable]
        command += [__file__, self._library, path, arguments.r, arguments.goal]
        runs = [
            json.loads(launch(ranks, command, arguments.timeout)) for _ in range(arguments.repeats)
        ]
        return sorted(runs, key=lambda found: found["work"])[len(runs) // 2]


def compare(bench, model, shape, runs):
    def row(found):
        case = bench.case(shape, found["ranks"])
        cells = [found["ranks"], digits(found["median"])]
        for name, modelled in (
            ("work", model.busiest),
            ("sends", model.sends),
            ("collectives", model.collectives),
        ):
            measured = found[name] * (name == "work" or case.ranks > 1)
            cells += [f"{digits(measured)} ({modelled(case) / measured:.2f})" if measured else 0]
        return cells

    say(f"### {' × '.join(map(str, shape))}; in brackets, the model over the measurement")
    table(["Ranks", "Median rank, s", "Busiest rank, s", "Sends", "Collectives"], map(row, runs))


def extrapolate(model, arguments):
    cases = [
        Case(*ERA5, arguments.r, arguments.goal, ranks, int(budget), 128)
        for ranks, budget in ERA5_JOBS
    ]
    parts = [model.seconds(case, ASSUMED) for case in cases]
    rows = (
        [
            c.ranks,
            f"{c.budget / 1e6:.0f}",
            "resident" if c.is_resident else "streamed",
            f"{c.passes:.2f}",
            *map(digits, [*own.values(), sum(own.values())]),
            f"{sum(own.values()) / own['reading']:.2f}",
        ]
        for c, own in zip(cases, parts, strict=True)
    )
    say(f"### Modelled, not measured: {ERA5[0]} × {ERA5[1]}, in seconds, assuming {vars(ASSUMED)}")
    table(["Ranks", "MB for each", "Data", "Passes", *parts[0], "Total", "Over reading"], rows)


def parse_arguments():
    parser = parser_for(__doc__)
    add = parser.add_argument
    add("job", choices=["measure", "extrapolate"])
    add("--dir", type=Path, required=True, help="for the generated files")
    add("-r", type=int, default=300, help="columns to choose")
    add("--goal", choices=names.GOALS, default="approximate", help="of the runs")
    add("--counts", type=int, nargs="+", default=[2, 8, 32, 64], help="of ranks, beside 1")
    add("--calibrate-on", type=int, default=16, help="the rank count that the model learns from")
    add("--repeats", type=int, default=1, help="runs for each median")
    add("--timeout", type=float, default=900, help="seconds for one run")
    add("--keep", action="store_true", help="leave the generated files there")
    add_shape_option(parser)
    parser.set_defaults(ranks=len(os.sched_getaffinity(0)))
    return parser.parse_args()


def main():
    arguments = parse_arguments()
    bench, shape = Bench(arguments), arguments.shape
    say(f"{describe_machine('mpi4py')} r = {arguments.r}, goal {arguments.goal}.")
    with weather_file(arguments, shape, gzip=True) as path:
        calibration = [bench.measure(path, ranks) for ranks in (1, arguments.calibrate_on)]
        model = Model(bench.case(shape, 1), *calibration)
        if arguments.job == "extrapolate":
            return extrapolate(model, arguments)
        runs = calibration + [bench.measure(path, ranks) for ranks in arguments.counts]
        compare(bench, model, shape, sorted(runs, key=lambda found: found["ranks"]))
    other = [shape[0] * 3 // 2, shape[1] // 2, shape[2]]
    with weather_file(arguments, other, gzip=True) as path:
        return compare(bench, model, other, [bench.measure(path, ranks) for ranks in (1, 8)])


if __name__ == "__main__":
    on_each_rank(*sys.argv[1:]) if "ON_EACH_RANK" in os.environ else main()
