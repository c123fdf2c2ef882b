"""What the benchmarks share: clocks, other checkouts, launching, and Markdown tables."""

import argparse
import compileall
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

import mpivcs
from mpivcs.datasets.synthetic import WeatherField

W_SHAPE = (WeatherField.steps, WeatherField.latitudes, WeatherField.longitudes)
MPIVCS = (sys.executable, "-m", "mpivcs")
THIS_CHECKOUT = Path(mpivcs.__file__).resolve().parents[1]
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


def add_against_option(parser):
    def checkout(text):
        if not Path(text, "mpivcs", "__init__.py").exists():
            raise argparse.ArgumentTypeError(f"{text} holds no package mpivcs")
        return Path(text).resolve()

    text = "other checkouts, whose package is run in turn with this one"
    parser.add_argument("--against", type=checkout, nargs="+", default=[], metavar="DIR", help=text)


def compile_package(checkout):
    """As pip does for any package but an editable one, which else may compile at each start."""
    compileall.compile_dir(checkout / "mpivcs", quiet=1)


def importing_from(checkout):
    """The environment in which Python finds that checkout's package first."""
    paths = [str(checkout), *filter(None, [os.environ.get("PYTHONPATH")])]
    return os.environ | {"PYTHONPATH": os.pathsep.join(paths)}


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


def ratio_with_range(times, base):
    """That of the medians, and the range among runs that took turns."""
    ratios = [seconds / other for seconds, other in zip(times, base, strict=False)]
    return f"{np.median(times) / np.median(base):.2f} ({min(ratios):.2f}–{max(ratios):.2f})"


def median_with_range(times):
    return f"{digits(np.median(times))} ({digits(min(times))}–{digits(max(times))})"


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


def launch(ranks, command, timeout, environment=os.environ):
    """The standard output of a command under mpiexec, with one thread for each rank."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    words = [shutil.which("mpiexec", path=search) or "mpiexec", "-n", ranks, *command]
    environment = environment | dict.fromkeys(_THREAD_VARIABLES, "1")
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
