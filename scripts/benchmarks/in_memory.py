#!/usr/bin/env python3
"""Time mpivcs and its peers in turn, on the same float32 matrix in memory and the same cores.

Needs Linux and the extra `benchmark`. Tables go to standard output, progress to standard error.

    scripts/benchmarks/in_memory.py --mnist mnist.h5 --json times.json
    scripts/benchmarks/in_memory.py --plot times.png --json times.json
    scripts/benchmarks/in_memory.py --workloads W280 --methods balanced predict --against ../release
"""

import ctypes
import gc
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import suppress
from functools import partial
from pathlib import Path

import baselines
import numpy as np
from measuring import (
    THIS_CHECKOUT,
    add_against_option,
    add_images_option,
    add_shape_option,
    blas_pools,
    describe_machine,
    digits,
    importing_from,
    kernel_bytes,
    log,
    median_with_range,
    medians,
    parser_for,
    ratio_with_range,
    say,
    table,
    timed,
)

import mpivcs
from mpivcs.datasets.synthetic import WeatherField

WORKLOADS = {
    "W": "W",
    "W280": "W, with a mean of 280 for the methods that centre",
    "WT": "W transposed",
    "mnist": "MNIST",
    "mnistT": "MNIST transposed",
    "a1b": "A1B, centred",
}
DEFAULT = "balanced"
PRESETS = (DEFAULT, "fast", "best")
CENTRING = ("centred", "predict")
OURS = (*PRESETS, *CENTRING, "max-error")
_TARGETS = {}
SLOW = ("svd", "qr")
PACKAGES = {
    "pymor": "pymor",
    "pysensors": "python-sensors",
    "librla0": "librla",
    "librla2": "librla",
}

# One run in a process of its own, which imports the package from the checkout that it is given.
RUN_APART = """
import json, sys
scripts, method, path, r, pause = sys.argv[1:]
sys.path.append(scripts)
import in_memory, numpy
A = numpy.load(path)
in_memory.METHODS[method][1](A, int(r))  # Warms up, and finds the target of max-error.
print(json.dumps(in_memory.run_here(method, A, int(r), float(pause))))
"""


def with_mpivcs(A, r, **options):
    result = mpivcs.select_columns(A, r, **options)
    return result.columns, result.timings


def with_max_error(A, r):
    """For the error that r columns reach, which the first call finds."""
    if (key := (A.shape, r)) not in _TARGETS:
        _TARGETS[key] = round(mpivcs.select_columns(A, r).relative_error + 0.005, 2)
    return with_mpivcs(A, None, max_error=_TARGETS[key])


def with_pymor(A, r):
    from pymor.algorithms.ei import deim
    from pymor.algorithms.svd_va import method_of_snapshots
    from pymor.core.logger import set_log_levels
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    set_log_levels({"pymor": "ERROR"})
    vectors = NumpyVectorSpace.from_numpy
    if len(A) <= A.shape[1]:
        return deim(vectors(A.T), modes=r)[0], {}
    right = method_of_snapshots(vectors(A), modes=r)[2]
    return deim(vectors(right.T), pod=False)[0], {}


def with_pysensors(A, r):
    from pysensors import SSPOR
    from pysensors.basis import SVD

    model = SSPOR(basis=SVD(n_basis_modes=r, random_state=0), n_sensors=r)
    return model.fit(A, quiet=True, seed=0).get_selected_sensors(), {}


def with_librla(A, r, powers):
    import librla

    return librla.id_sketch(A, r, power_iter=powers, rng=np.random.default_rng(0))[1][:r], {}


def with_exact_svd(A, r):
    return baselines.deim(baselines.right_vectors(A), r), {}


def with_gram_matrix(A, r):
    return baselines.deim(np.linalg.eigh(A.T @ A)[1][:, ::-1], r), {}


def with_one_product(A, r):
    np.ones((r, len(A)), A.dtype) @ A
    return range(r), {}


def with_pivoted_qr(A, r):
    return baselines.qr_pivots(A)[:r], {}


def with_sketched_lu(A, r):
    gamma = np.random.default_rng(0).standard_normal((r, len(A)), A.dtype)
    return baselines.lu_pivots((gamma @ A).T), {}


# Each returns the columns, and the seconds of its steps if it knows them.
METHODS = {
    **{name: (f"mpivcs, {name}", partial(with_mpivcs, preset=name)) for name in PRESETS},
    "pymor": ("pyMOR", with_pymor),
    "pysensors": ("PySensors", with_pysensors),
    "librla0": ("librla, 0 power iterations", partial(with_librla, powers=0)),
    "librla2": ("librla, 2 power iterations", partial(with_librla, powers=2)),
    "svd": ("Exact SVD + DEIM", with_exact_svd),
    "qr": ("Pivoted QR", with_pivoted_qr),
    "lu": ("Gaussian sketch + pivoted LU", with_sketched_lu),
    "gram": ("eigh(AᵀA) + DEIM", with_gram_matrix),
    "max-error": ("mpivcs, by max_error", with_max_error),
    "centred": ("mpivcs, balanced and centred", partial(with_mpivcs, center=True)),
    "product": ("One product of r rows with A, as a yardstick", with_one_product),
    "predict": ("mpivcs, centred, to predict", partial(with_mpivcs, center=True, goal="predict")),
}
USUAL = [name for name in METHODS if name not in ("gram", "max-error", "product", *CENTRING)]
TALL_NOTES = {
    "pymor": "pyMOR's method of snapshots is applied to the columns, as the Gram matrix of the "
    "rows would be huge; its DEIM then runs on the right singular vectors.",
    "svd": "The exact SVD is that of the R in A = QR, which spares it the left singular vectors.",
}


def load(workload, arguments):
    if workload == "a1b":
        A = baselines.centred_weather("A1B_north_america.nc")
    elif workload.startswith("W"):
        steps, latitudes, longitudes = arguments.shape
        A = WeatherField(
            steps=steps, latitudes=latitudes, longitudes=longitudes, seed=arguments.seed
        ).rows()
    else:
        A = baselines.mnist(arguments.mnist, arguments.images, np.float32)
    return np.ascontiguousarray(A.T) if workload.endswith("T") else A


def reset_peak_memory():
    """Returns the resident size. Freed memory is handed back first, or its reuse would not show."""
    gc.collect()
    with suppress(AttributeError):  # Only glibc has it.
        ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return kernel_bytes("/proc/self/status", "VmRSS")


def run_here(method, A, r, pause):
    time.sleep(pause)
    before = reset_peak_memory()
    seconds, (columns, steps) = timed(METHODS[method][1], A, r)
    memory = kernel_bytes("/proc/self/status", "VmHWM") - before
    totals = {"seconds": seconds, "memory": memory, "count": len(columns)}
    return {"totals": totals, "steps": steps, "columns": sorted(map(int, columns))}


def run_apart(method, path, checkout, arguments):
    # -P keeps the current folder, which may be a checkout too, from coming first.
    command = [sys.executable, "-P", "-c", RUN_APART, Path(__file__).resolve().parent, method, path]
    command += [str(arguments.r), str(arguments.pause)]
    return json.loads(subprocess.check_output(command, env=importing_from(checkout)))


class Workload:
    """A matrix, as each method gets it. The folder is for handing it to other processes."""

    def __init__(self, name, arguments, folder):
        self.A = self._with_mean = load(name, arguments)
        if name == "W280":
            self._with_mean = self.A + 280
        self._arguments, self._folder, self._errors = arguments, Path(folder), {}

    def run(self, method, checkout=None):
        """In this process, unless a checkout is given."""
        A, arguments = self._with_mean if method in CENTRING else self.A, self._arguments
        if checkout:
            path = self._folder / ("plain.npy" if A is self.A else "with_mean.npy")
            if not path.exists():
                np.save(path, A)
                os.sync()  # Writing it back would compete with the runs.
            run = run_apart(method, path, checkout, arguments)
        else:
            run = run_here(method, A, arguments.r, arguments.pause)
        run["totals"]["error"] = self._error(run.pop("columns"), method in CENTRING)
        return run

    def _error(self, columns, is_centred):
        if (key := (is_centred, *columns)) not in self._errors:
            A = self.A - self.A.mean(axis=0) if is_centred else self.A
            self._errors[key] = baselines.relative_error(A, columns)
        return self._errors[key]


def warm_up(methods):
    """So that no timed run pays for imports or for starting threads."""
    A = np.random.default_rng(0).standard_normal((200, 600), np.float32)
    for method in methods:
        METHODS[method][1](A, 10)


def measure(name, arguments, folder):
    """Yields the workload's record after every method's turn."""
    workload, runs = Workload(name, arguments, folder), defaultdict(list)
    against = {str(checkout): defaultdict(list) for checkout in arguments.against}
    record = {"shape": workload.A.shape, "bytes": workload.A.nbytes, "r": arguments.r}
    record |= {"runs": runs, "against": against}
    for repeat in range(arguments.repeats):
        for method in arguments.methods:
            if method in SLOW and repeat >= (arguments.slow_repeats or arguments.repeats):
                continue
            others = arguments.against if method in OURS else []
            # Beside other checkouts this one runs apart too, so that all are treated alike.
            runs[method].append(run := workload.run(method, THIS_CHECKOUT if others else None))
            log(f"{name}, run {repeat + 1}, {method}: {run['totals']['seconds']:.2f} s")
            for checkout in others:
                against[str(checkout)][method].append(workload.run(method, checkout))
            yield record


def seconds_of(runs):
    return [run["totals"]["seconds"] for run in runs]


def typical(runs, part="totals"):
    return medians([run[part] for run in runs])


def report(workload, record):
    (m, n), runs = record["shape"], record["runs"]
    say(f"### {WORKLOADS[workload]}: {m} × {n}, {record['bytes'] / 1e6:.0f} MB, r = {record['r']}")
    header = ["Method", "Runs", "Median, s", "Range, s", "Extra memory, MB", "Error"]
    header += ["Time / default", "Error / default"] * (DEFAULT in runs)
    table(header, (method_row(method, record) for method in runs))
    if m > n and (notes := [TALL_NOTES[method] for method in runs if method in TALL_NOTES]):
        say(" ".join(notes))
    if any(method in OURS for method in runs):
        report_steps(runs)
        for checkout, theirs in record["against"].items():
            say(f"#### {checkout}")
            header = ["Method", "Seconds", "Extra memory, MB", "Error", "Its time over ours"]
            table(header, (against_row(method, theirs[method], runs[method]) for method in theirs))
            report_steps(theirs)


def method_row(method, record):
    runs = record["runs"][method]
    own, times = typical(runs), seconds_of(runs)
    shortfall = f" (only {own['count']:.0f} columns)" * (own["count"] < record["r"])
    row = [METHODS[method][0] + shortfall, len(runs), digits(own["seconds"])]
    row += [f"{digits(min(times))}–{digits(max(times))}", f"{own['memory'] / 1e6:.0f}"]
    row += [f"{own['error']:.4f}"]
    if DEFAULT not in record["runs"]:
        return row
    default = record["runs"][DEFAULT]
    error_ratio = own["error"] / typical(default)["error"]
    return [*row, ratio_with_range(times, seconds_of(default)), f"{error_ratio:.3f}"]


def against_row(method, theirs, ours):
    own, times = typical(theirs), seconds_of(theirs)
    row = [METHODS[method][0], median_with_range(times), f"{own['memory'] / 1e6:.0f}"]
    return [*row, f"{own['error']:.4f}", ratio_with_range(times, seconds_of(ours))]


def report_steps(runs):
    seconds = {method: typical(runs[method], "steps") for method in runs if method in OURS}
    names = dict.fromkeys(step for steps in seconds.values() for step in steps)
    rows = (
        [name, *(f"{steps[name]:.3f}" if name in steps else "" for steps in seconds.values())]
        for name in names
    )
    table(["Step, s", *seconds], rows)


def read_saved(paths):
    """Runs by workload and method. A later file replaces the methods that it has again."""
    runs = defaultdict(dict)
    for path in paths:
        for workload, record in json.loads(path.read_text())["workloads"].items():
            runs[workload] |= record["runs"]
    return runs


def plot(runs, path):
    from matplotlib.figure import Figure

    columns = min(2, len(runs))
    rows = -(-len(runs) // columns)
    figure = Figure((4.2 * columns + 2.6, 3.1 * rows), layout="constrained")
    handles = {}
    for place, (workload, methods) in enumerate(runs.items(), 1):
        axes = figure.add_subplot(rows, columns, place, title=WORKLOADS[workload], xscale="log")
        handles |= {method: plot_method(axes, method, methods[method]) for method in methods}
        axes.set(xlabel="seconds", ylabel="relative error")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.margins(0.08)
        axes.grid(alpha=0.3)
    labels = [METHODS[method][0] for method in handles]
    figure.legend(handles.values(), labels, loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def plot_method(axes, method, runs):
    own, number = typical(runs), list(METHODS).index(method)
    colour = (
        "C3"
        if method in PRESETS
        else f"C{(0, 1, 2, 4, 5, 7, 9, 6, 3, 3, 8, 3)[number - len(PRESETS)]}"
    )
    style = {"marker": "*<>osv^DPXhpd.H"[number], "markersize": 14 if method == DEFAULT else 8}
    return axes.plot(own["seconds"], own["error"], color=colour, linestyle="", **style)[0]


def parse_arguments():
    parser = parser_for(__doc__)
    add = parser.add_argument
    usual = [name for name in WORKLOADS if name != "W280"]
    add("--workloads", nargs="+", choices=WORKLOADS, default=usual, help="T: transposed")
    add("--methods", nargs="+", choices=METHODS, default=USUAL, help="in this order")
    add("--seed", type=int, default=0, help="of W")
    add("--mnist", type=Path, help="an HDF5 file with the variable `images`")
    add("-r", type=int, default=100, help="columns to choose")
    add("--repeats", type=int, default=5, help="runs of each method")
    add("--slow-repeats", type=int, help="fewer runs of the exact SVD and of pivoted QR")
    add("--pause", type=float, default=0.5, help="seconds for idle BLAS threads to stop spinning")
    add("--json", type=Path, nargs="+", default=[], help="where measurements are saved")
    add("--plot", type=Path, metavar="OUT.png", help="only draw the saved measurements")
    add_shape_option(parser)
    add_images_option(parser)
    add_against_option(parser)
    arguments = parser.parse_args()
    if arguments.plot:
        if not arguments.json:
            parser.error("--plot needs --json, with the files to draw")
    elif len(arguments.json) > 1:
        parser.error("measurements are saved in one --json file")
    elif not arguments.mnist and any("mnist" in name for name in arguments.workloads):
        parser.error("give --mnist, or --workloads W WT")
    return arguments


def main():
    arguments = parse_arguments()
    if arguments.plot:
        plot(read_saved(arguments.json), arguments.plot)
        return
    warm_up(arguments.methods)
    peers = dict.fromkeys(PACKAGES[name] for name in arguments.methods if name in PACKAGES)
    threads = max(pool["num_threads"] for pool in blas_pools())
    say(machine := f"{describe_machine('scipy', *peers)} BLAS threads: {threads}.")
    records = {}
    for workload in arguments.workloads:
        with tempfile.TemporaryDirectory() as folder:
            for record in measure(workload, arguments, folder):
                records[workload] = record
                for path in arguments.json:
                    path.write_text(json.dumps({"machine": machine, "workloads": records}))
        report(workload, records[workload])


if __name__ == "__main__":
    main()
