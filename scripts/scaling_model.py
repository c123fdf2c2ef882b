#!/usr/bin/env python3
"""Model a run on thousands of ranks, from what one small machine can count and measure.

1. Count each step's messages on a few oversubscribed ranks, and check cost_model.py against them.
2. Measure one core's rates, and rank 0's serial work at the full r on a small matrix.
3. Predict the large case, by default ten years of hourly ERA5, with an assumed network and disk.

    scripts/scaling_model.py
"""

import argparse
import json
import math
import sys
import tempfile
from collections import Counter
from dataclasses import astuple, replace
from pathlib import Path
from unittest import mock

import numpy as np
from cost_model import KINDS, SERIAL, SINGLE, Machine, Run, cholesky_seconds, eigen_seconds, predict
from measuring import (
    add_shape_option,
    describe_machine,
    digits,
    gemm_rate,
    generate_weather,
    launch,
    log,
    parser_for,
    say,
    table,
    timed,
)
from threadpoolctl import threadpool_limits

import mpivcs
from mpivcs.datasets.synthetic import WeatherField
from mpivcs.io.formats.base import SCRATCH_BYTES
from mpivcs.io.inputs import as_source
from mpivcs.linalg import energies
from mpivcs.parallel.monitor import Monitor
from mpivcs.parallel.team import Team
from mpivcs.pipeline import run as pipeline
from mpivcs.pipeline.job import demand
from mpivcs.pipeline.options import check_options
from mpivcs.pipeline.plan import Plan
from mpivcs.runtime.resources import format_size, parse_size


class Observer(Monitor):
    """Also notes how many turns each step takes, and how long rank 0 works alone in it."""

    def __init__(self, team):
        super().__init__()
        self.current, self.turns, self.on_root = None, Counter(), Counter()
        self._unobserved, team.on_root = team.on_root, self._clocked

    def begin(self, name):
        self.current = name

    def advance(self, fraction):
        self.turns[self.current] += 1

    def _clocked(self, work):
        seconds, value = timed(self._unobserved, work)
        self.on_root[self.current] += seconds
        return value


def observe(comm, source, r, memory=None):
    """A real run's Observer, and those of its facts that depend on the data."""
    team = Team(comm)
    observer = Observer(team)
    with mock.patch.object(pipeline, "judge", wraps=pipeline.judge) as judge:
        pipeline.run(team, source, check_options({"r": r, "memory": memory}), False, observer)
    choice = judge.call_args.args[-1]
    return observer, {
        "iterations": len(choice.partition.energy),
        "rounds": observer.turns["refine"],
        "replaced": len(np.setdiff1d(choice.merged, choice.refined)),
    }


def count_as_rank(path, r):
    """Under mpiexec: one run that just has to stream, and one that holds the data."""
    from mpi4py import MPI

    world, source, records = MPI.COMM_WORLD, mpivcs.open_matrix(path), {}
    needs = demand(source, source.shape, Plan(check_options({"r": r})), r, Team(world), False)
    for mode, budget in (("streamed", needs.resident - 1), ("resident", 2 * needs.resident)):
        observer, facts = observe(world, source, r, budget)
        traffic = world.gather({step: astuple(own) for step, own in observer.traffic.items()})
        run = [*source.shape, r, world.size, budget, source.read_overhead]
        records[mode] = {"run": run, "facts": facts, "traffic": traffic}
    if world.rank == 0:
        print(json.dumps(records))


def count_messages(arguments):
    """For each rank count, a record for each way of holding the data."""
    counts = {}
    with tempfile.TemporaryDirectory(dir=arguments.dir) as folder:
        path = Path(folder, "weather.nc")
        generate_weather(path, arguments.shape, arguments.timeout, gzip=True)
        command = [sys.executable, __file__, "--as-rank", path, "--count-r", arguments.count_r]
        for ranks in arguments.count_ranks:
            seconds, output = timed(launch, ranks, command, arguments.timeout)
            counts[ranks] = json.loads(output)
            log(f"counted on {ranks} rank(s) in {seconds:.0f} s")
    return counts


def report_counts(records, mode, machine):
    first = next(iter(records.values()))
    names, (m, n, r) = list(first["traffic"][0]), first["run"][:3]
    say(f"### Counted: {m} × {n}, r = {r}, {mode}")
    say("Calls, and kB handed to MPI, each on the rank that has the most.")
    rows = ([ranks, *(busiest(own, step) for step in names)] for ranks, own in records.items())
    table(["Ranks", *names], rows)
    say(
        "The model divided by the count: rank 0's calls, its bytes, and the last rank's bytes. "
        "The model spreads every set over all ranks. On a map the sets are regions, so a rank "
        "may have less to send while partitioning and merging."
    )
    rows = ([ranks, *agreement(own, machine)] for ranks, own in records.items() if ranks > 1)
    table(["Ranks", *names, "All steps"], rows)


def busiest(record, step):
    calls, sent = np.max([own[step] for own in record["traffic"]], axis=0)
    return f"{calls}, {sent / 1e3:.0f}"


def agreement(record, machine):
    costs = predict(Run(*record["run"], **record["facts"]), machine)
    first, last = record["traffic"][0], record["traffic"][-1]
    counted = np.array([[*first[step], last[step][1]] for step in first])
    modelled = np.array([[c.calls, c.sent_by_first, c.sent_by_last] for c in map(costs.get, first)])
    ratios = [*(modelled / np.maximum(counted, 1)), modelled.sum(axis=0) / counted.sum(axis=0)]
    return [", ".join(f"{ratio:.2f}" for ratio in three) for three in ratios]


def measure_machine(arguments):
    """Rank 0's algebra depends on r and the sketch's size alone, so a small matrix shows it."""
    size = Plan(check_options({"r": arguments.r})).sketch_size(arguments.r, arguments.m)
    side = math.ceil((6 * size) ** 0.5)
    A = WeatherField(steps=2 * size, latitudes=side, longitudes=2 * side).rows()
    log(f"timing rank 0's work at r = {arguments.r} on {A.shape[0]} × {A.shape[1]}")
    observer, facts = observe(None, as_source(A), arguments.r)
    beyond_cache = np.ones((1024, 1 << 15), np.float32)
    machine = Machine(
        gemm=max(gemm_rate(2 * size) for _ in range(3)),
        sweep=beyond_cache.nbytes / min(timed(energies, beyond_cache)[0] for _ in range(3)),
        on_root=dict(observer.on_root),
        threads=arguments.threads,
        latency=arguments.latency * 1e-6,
        message_overhead=arguments.message_overhead * 1e-6,
        bandwidth=arguments.bandwidth * 1e9,
        file_rate=arguments.file_rate * 1e9,
        total_file_rate=arguments.total_file_rate * 1e9,
    )
    return machine, facts


def report_inputs(run, machine):
    size = run.size
    measured = {
        "GEMM on one core": f"{machine.gemm / 1e9:.0f} GFLOP/s",
        "Sweep through memory": f"{machine.sweep / 1e9:.1f} GB/s",
        f"Joining two factors of order {size}": f"{digits(cholesky_seconds(size))} s",
        f"Eigenvectors of order {size}": f"{digits(eigen_seconds(size, size))} s",
        **{f"Rank 0 alone, {step}": f"{digits(s)} s" for step, s in machine.on_root.items()},
        "Iterations, rounds, columns replaced": f"{run.iterations}, {run.rounds}, {run.replaced}",
    }
    assumed = {
        "Latency": f"{machine.latency * 1e6:g} µs",
        "Overhead of a pickled message": f"{machine.message_overhead * 1e6:g} µs",
        "Network, for each rank": f"{machine.bandwidth / 1e9:g} GB/s",
        "Files with decoding, for each rank": f"{machine.file_rate / 1e9:g} GB/s",
        "File system, in all": f"{machine.total_file_rate / 1e9:g} GB/s",
        "Memory for each rank's arrays": format_size(run.budget),
        "Threads, which speed up only large products": machine.threads,
    }
    say("### The model's inputs")
    rows = [[*entry, "measured"] for entry in measured.items()]
    table(["Quantity", "Value", "Source"], rows + [[*e, "assumed"] for e in assumed.items()])


def report_prediction(runs, machine):
    fitting = [run for run in runs if run.needs.least <= run.budget]
    say(f"### Modelled, not measured: {runs[0].m:,} × {runs[0].n:,} float32, r = {runs[0].r}")
    for run in (run for run in runs if run not in fitting):
        say(f"On {run.ranks} ranks the job is refused: each needs {format_size(run.needs.least)}.")
    if not fitting:
        return
    predictions = [(run, predict(run, machine)) for run in fitting]
    say(
        "Seconds for each step, and in brackets its serial part: what rank 0 does alone, what "
        "every rank repeats, and the joins along a tree."
    )
    table(["Ranks", "Data", *predictions[0][1]], (row_by_step(*each) for each in predictions))
    header = ["Ranks", "Total, s", *KINDS, "Rank 0 sends, GB", "Largest term"]
    table(header, (row_by_kind(*each) for each in predictions))


def row_by_step(run, costs):
    cells = (f"{cost.seconds.total():.1f} ({cost.seconds[SERIAL]:.1f})" for cost in costs.values())
    return [run.ranks, "resident" if run.is_resident else "streamed", *cells]


def row_by_kind(run, costs):
    terms = {(step, kind): cost.seconds[kind] for step, cost in costs.items() for kind in KINDS}
    total, (step, kind) = sum(terms.values()), max(terms, key=terms.get)
    by_kind = (f"{sum(terms[name, each] for name in costs):.1f}" for each in KINDS)
    sent = digits(sum(cost.sent_by_first for cost in costs.values()) / 1e9)
    limit = f"{step}, {kind}: {terms[step, kind] / total:.0%}"
    return [run.ranks, f"{total:.0f}", *by_kind, sent, limit]


def parse_arguments():
    parser = parser_for(__doc__)
    add = parser.add_argument_group("counting").add_argument
    add("--count-ranks", type=int, nargs="*", default=[1, 2, 4, 8, 16, 32], help="none skips it")
    add("--count-r", type=int, default=40, help="columns to choose")
    add("--dir", type=Path, help="for the temporary file")
    add("--timeout", type=float, default=300, help="seconds for each launch")
    add("--as-rank", type=Path, help=argparse.SUPPRESS)
    add_shape_option(parser, (600, 90, 180))
    add = parser.add_argument_group("the large case").add_argument
    add("-m", type=int, default=87_600, help="time steps")
    add("-n", type=int, default=1_038_240, help="grid points")
    add("-r", type=int, default=500, help="columns to choose")
    add("--ranks", type=int, nargs="+", default=[2**p for p in range(6, 13)], help="to predict")
    add = parser.add_argument_group("assumptions").add_argument
    add("--threads", type=int, default=1, help="cores for each rank")
    add("--memory", default="4G", help="for each rank's arrays")
    add("--latency", type=float, default=2, help="µs")
    add("--message-overhead", type=float, default=20, help="µs in Python for a pickled message")
    add("--bandwidth", type=float, default=0.4, help="GB/s for each rank: 200 Gbit/s among 64")
    add("--file-rate", type=float, default=0.2, help="GB/s at which one rank reads and decodes")
    add("--total-file-rate", type=float, default=20, help="GB/s of the whole file system")
    arguments = parser.parse_args()
    if not arguments.r <= arguments.m <= arguments.n:
        parser.error("the model is for r ≤ m ≤ n")
    return arguments


def main():
    arguments = parse_arguments()
    if arguments.as_rank:
        count_as_rank(arguments.as_rank, arguments.count_r)
        return
    say(describe_machine("scipy", "mpi4py"))
    counts = count_messages(arguments) if arguments.count_ranks else {}
    with threadpool_limits(1):
        machine, facts = measure_machine(arguments)
        for mode in next(iter(counts.values()), ()):
            report_counts({ranks: own[mode] for ranks, own in counts.items()}, mode, machine)
        shape, overhead = (arguments.m, arguments.n), 2 * SINGLE * arguments.n + SCRATCH_BYTES
        run = Run(*shape, arguments.r, 1, parse_size(arguments.memory), overhead, **facts)
        report_inputs(run, machine)
        report_prediction([replace(run, ranks=ranks) for ranks in arguments.ranks], machine)


if __name__ == "__main__":
    main()
