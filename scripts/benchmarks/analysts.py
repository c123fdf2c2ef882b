#!/usr/bin/env python3
"""Measure what numerical analysts and simulation codes ask for.

kernels    coefficients and errors on smooth kernels, beside SciPy's interpolative decomposition
sparse     time, memory and the file's size for a large sparse matrix, also centred
snapshots  the weather field W added row by row under MPI, beside the same rows stored

    scripts/benchmarks/analysts.py kernels sparse snapshots --dir scratch
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import scipy.sparse
from measuring import MPIVCS, digits, kernel_bytes, launch, parser_for, table, timed
from scipy.linalg import interpolative

import mpivcs
from mpivcs.datasets.synthetic import WeatherField

TOLERANCES = (1e-4, 1e-6, 1e-8, 1e-10)
SIZE, R = 400, 100
# Runs a command, and prints the peak of its memory in bytes.
WITH_PEAK = (
    "import resource, subprocess, sys; "
    "subprocess.run(sys.argv[1:], check=True, close_fds=False); "  # MPI needs mpiexec's socket.
    "print(1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def kernels(arguments):
    rng = np.random.default_rng(0)

    def distances(offset):
        targets, sources = rng.random((1200, len(offset))), rng.random((1500, len(offset)))
        return np.linalg.norm(targets[:, None] + offset - sources, axis=2)

    apart, x = distances([1.5, 0]), np.linspace(0, 1, 1200)
    matrices = {
        "Logarithm, in the plane": np.log(apart),
        "Inverse distance, in space": 1 / distances([2, 0, 0]),
        "Oscillating, complex": np.exp(10j * apart) / np.sqrt(apart),
        "Gaussian": np.exp(-3 * distances([0, 0]) ** 2),
        "Cauchy": 1 / (x[:, None] + x + 0.05),
    }

    def cell(A, tolerance):
        r, order, rest = interpolative.interp_decomp(A.copy(), tolerance, rand=False)
        theirs = A[:, order[:r]] @ interpolative.reconstruct_interp_matrix(order, rest)
        results = [mpivcs.select_columns(A, r, seed=seed) for seed in range(3)]
        error = max(np.linalg.norm(A - each.C @ each.coefficients) for each in results)
        largest = max(each.largest_coefficient for each in results)
        return f"{error / np.linalg.norm(A - theirs):.2f}; {largest:.0f}"

    rows = ([name, *(cell(A, each) for each in TOLERANCES)] for name, A in matrices.items())
    table(["Kernel", *map(str, TOLERANCES)], rows)


def sparse(arguments, m=200_000, n=20_000, per_row=50):
    odds = 1 / np.arange(10, n + 10) ** 0.9  # As words occur in texts.
    columns = np.random.default_rng(0).choice(n, m * per_row, p=odds / odds.sum())
    starts = np.arange(0, len(columns) + 1, per_row, dtype="i4")
    A = scipy.sparse.csr_array((np.ones(len(columns), "f4"), columns.astype("i4"), starts), (m, n))
    A.sum_duplicates()
    path, output = arguments.dir / "sparse.npz", arguments.dir / "sparse.nc"
    scipy.sparse.save_npz(path, A, compressed=False)

    def once(words):
        options = [path, "-r", R, "--memory", "500M", "-o", output, "--overwrite", "--quiet"]
        command = [sys.executable, "-c", WITH_PEAK, *MPIVCS, *words.split(), *options]
        seconds, printed = timed(launch, 1, command, 600)
        return seconds, int(printed.split()[-1]) / 1e6, output.stat().st_size / 1e6

    commands = ["select", "select --center", "select --standardize", "cur", "cur --sparse"]
    runs = np.array([[once(words) for words in commands] for _ in range(3)])
    ratios = runs[..., 0] / runs[:, :1, 0]
    rows = (
        [f"`{words}`", *map(digits, median), f"{own.min():.2f}–{own.max():.2f}"]
        for words, median, own in zip(commands, np.median(runs, axis=0), ratios.T, strict=True)
    )
    table(["Command", "Seconds", "Peak, MB", "File, MB", "Time over the first's"], rows)


def snapshots(arguments):
    def run(ranks, *words):
        return json.loads(launch(ranks, [sys.executable, __file__, "--rank", *words], 1800))

    def errors(ranks):
        return [[ranks, *row] for row in run(ranks, "errors")]

    header = ["Ranks", "Goal", "True error", "Over that with stored rows", "Reported over true"]
    table(header, [*errors(1), *errors(3)])
    table(["Rows", "Seconds in `add`", "Peak, MB"], run(1, "growth"))


def errors_on_ranks():
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    A = WeatherField().rows()
    edges = (A.shape[1] * np.linspace(0, 1, comm.size + 1) ** 2).astype(int)  # Uneven.
    own = slice(edges[comm.rank], edges[comm.rank + 1])
    added = mpivcs.Snapshots(SIZE, comm)
    for row in A:
        added.add(row[own])

    def true_error(result):
        rebuilt = result.reconstruct(A[:, result.columns])
        parts = A[:, own] - rebuilt, A[:, own] - result.mean
        error, energy = (comm.allreduce(np.square(each).sum(dtype=float)) for each in parts)
        return (error / energy) ** 0.5

    rows = []
    for goal in "approximate", "predict":
        result, stored = (
            mpivcs.select_columns(each, R, comm, center=True, goal=goal)
            for each in (added, A[:, own])
        )
        error = true_error(result)
        ratios = error / true_error(stored), result.relative_error / error
        rows.append([f"`{goal}`", f"{error:.4f}", *(f"{each:.3f}" for each in ratios)])
    if comm.rank == 0:
        print(json.dumps(rows))


def growth():
    """The rows are random combinations of W's first, so that they need not be stored."""
    some = WeatherField(steps=50).rows()
    rng = np.random.default_rng(0)
    added, seconds, rows = mpivcs.Snapshots(SIZE), 0.0, []
    for count in range(1, 20_001):
        row = rng.random(len(some), "f4") @ some + rng.random(some.shape[1], "f4")
        start = time.perf_counter()
        added.add(row)
        seconds += time.perf_counter() - start
        if count in (2000, 10_000, 20_000):
            rows.append(
                [count, digits(seconds), digits(kernel_bytes("/proc/self/status", "VmHWM") / 1e6)]
            )
    print(json.dumps(rows))


def main():
    if sys.argv[1:2] == ["--rank"]:  # As `snapshots` starts it.
        {"errors": errors_on_ranks, "growth": growth}[sys.argv[2]]()
        return
    sections = {"kernels": kernels, "sparse": sparse, "snapshots": snapshots}
    parser = parser_for(__doc__)
    parser.add_argument("sections", nargs="+", choices=sections)
    parser.add_argument("--dir", type=Path, default=Path(), help="for the sparse matrix's files")
    arguments = parser.parse_args()
    for name in arguments.sections:
        sections[name](arguments)


if __name__ == "__main__":
    main()
