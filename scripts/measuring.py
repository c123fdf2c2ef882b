"""What the benchmarks share: clocks, the machine's rates, launching, and Markdown tables."""

import argparse
import os
import platform
import re
import shutil
import subprocess
import sys
import time
from importlib import metadata
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

from mpivcs.datasets.synthetic import WeatherField

W_SHAPE = (WeatherField.steps, WeatherField.latitudes, WeatherField.longitudes)
MPIVCS = (sys.executable, "-m", "mpivcs")
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def parser_for(description):
    class Formatter(argparse.RawDescriptionHelpFormatter, argparse.ArgumentDefaultsHelpFormatter):
        pass

    return argparse.ArgumentParser(description=description, formatter_class=Formatter)


def add_shape_option(parser, default=W_SHAPE):
    names, text = ("STEPS", "LATS", "LONS"), "of the generated weather field"
    parser.add_argument("--shape", type=int, nargs=3, default=default, metavar=names, help=text)


def add_images_option(parser):
    parser.add_argument("--images", type=int, help="use only so many of MNIST's")


def say(text):
    """A paragraph of the report."""
    print(f"\n{text}", flush=True)


def log(text):
    """Progress, which is no part of the report."""
    print(text, file=sys.stderr, flush=True)


def table(header, rows):
    """Each row is printed as soon as it is made."""
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def digits(value):
    """Three significant digits, without an exponent."""
    return np.format_float_positional(value, 3, unique=False, fractional=False, trim="-")


def timed(work, *arguments, **keywords):
    start = time.perf_counter()
    value = work(*arguments, **keywords)
    return time.perf_counter() - start, value


def medians(records):
    """By key, of dictionaries of numbers."""
    keys = dict.fromkeys(key for record in records for key in record)
    return {key: float(np.median([record.get(key, 0) for record in records])) for key in keys}


def gemm_rate(size):
    """Operations per second in a product of square float32 matrices."""
    factor, product = np.ones((2, size, size), np.float32)
    return 2 * size**3 / timed(np.matmul, factor, factor.copy(), out=product)[0]


def kernel_bytes(path, field):
    """A size from one of Linux's status files."""
    return 1024 * int(re.search(rf"^{field}:\s*(\d+)", Path(path).read_text(), re.M)[1])


def blas_pools():
    return [pool for pool in threadpool_info() if pool["user_api"] == "blas"]


def describe_machine(*packages):
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    pools = {f"{pool['internal_api']} {pool['version']}" for pool in blas_pools()}
    versions = [f"{name} {metadata.version(name)}" for name in ("mpivcs", "numpy", *packages)]
    return (
        f"{model[1] if model else platform.machine()}, {len(os.sched_getaffinity(0))} cores, "
        f"{kernel_bytes('/proc/meminfo', 'MemTotal') / 1e9:.0f} GB. "
        f"Python {platform.python_version()}, {', '.join(versions + sorted(pools))}."
    )


def launch(ranks, command, timeout):
    """The standard output of a command under mpiexec, with one thread for each rank."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    words = [shutil.which("mpiexec", path=search) or "mpiexec", "-n", ranks, *command]
    environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, "1")
    if ranks > len(os.sched_getaffinity(0)):  # Waiting ranks must leave the cores to the others.
        environment |= {
            "MPIR_CVAR_POLLS_BEFORE_YIELD": "1",
            "OMPI_MCA_rmaps_base_oversubscribe": "1",
            "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        }
    words = list(map(str, words))
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(words, env=environment, **streams) as process:
        try:
            output = process.communicate(timeout=timeout)[0]
        except subprocess.TimeoutExpired:
            process.terminate()  # Unlike a kill, this lets mpiexec end its ranks.
            sys.exit(f"No end after {timeout:g} s: {' '.join(words)}")
    if process.returncode:
        sys.exit(f"Exit status {process.returncode}: {' '.join(words)}")
    return output


def generate_weather(path, shape, timeout, gzip=False, ranks=1):
    options = ["--shape", *shape, "-o", path, "--quiet", *["--gzip"] * gzip]
    launch(ranks, [*MPIVCS, "generate", "weather", *options], timeout)
