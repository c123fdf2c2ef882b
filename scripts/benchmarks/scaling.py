#!/usr/bin/env python3
"""Measure how work and messages divide among more ranks than there are cores.

It counts each rank's CPU time outside MPI, and its messages, on the weather field with a gzip chunk
for each time step. Needs Linux, a C compiler and the extra `mpich`.

    scripts/benchmarks/scaling.py --dir scratch -r 300
    scripts/benchmarks/scaling.py --dir scratch -r 2000 --goal predict --counts 1 32
"""

import ctypes
import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

from from_files import weather_file
from measuring import add_shape_option, describe_machine, digits, launch, parser_for, say, table

from mpivcs import names, open_matrix, select_columns

MEMORY = 16 << 30  # For all ranks together.


def on_each_rank(library_path, path, r, goal):
    from mpi4py import MPI

    library, comm = ctypes.CDLL(library_path), MPI.COMM_WORLD

    def counts():
        inside = ctypes.c_double.in_dll(library, "seconds_inside").value
        calls = [ctypes.c_long.in_dll(library, name).value for name in ("sends", "collectives")]
        return time.process_time() - inside, *calls

    select_columns([[1.0, 2, 3], [2, 1, 5]], 1)  # So that imports do not count.
    source = open_matrix(path)
    before = counts()
    select_columns(source, int(r), goal=goal, center=True, memory=MEMORY // comm.size, comm=comm)
    own = [after - start for after, start in zip(counts(), before, strict=True)]
    if everyones := comm.gather(own):
        work, sends, collectives = zip(*everyones, strict=True)
        print(json.dumps([statistics.median(work), max(work), max(sends), max(collectives)]))


def rows(arguments, path):
    library = arguments.dir.absolute() / "count_mpi.so"
    source = Path(__file__).with_name("count_mpi.c")
    subprocess.run(["cc", "-shared", "-fPIC", "-O", source, "-o", library], check=True)
    mpi = next(Path(sys.prefix).glob("lib/libmpi.so.*"))
    command = ["env", f"LD_PRELOAD={library}:{mpi}", "ON_EACH_RANK=1", sys.executable]
    command += [__file__, library, path, arguments.r, arguments.goal]
    for ranks in arguments.counts:
        median, busiest, *messages = json.loads(launch(ranks, command, arguments.timeout))
        yield [ranks, digits(median), digits(busiest), *messages]


def main():
    parser = parser_for(__doc__)
    add = parser.add_argument
    add("--dir", type=Path, required=True, help="for the generated file")
    add("-r", type=int, default=300, help="columns to choose")
    add("--goal", choices=names.GOALS, default="approximate", help="of the runs")
    add("--counts", type=int, nargs="+", default=[1, 2, 8, 32], help="of ranks")
    add("--timeout", type=float, default=900, help="seconds for one run")
    add("--keep", action="store_true", help="leave the generated file there")
    add_shape_option(parser)
    parser.set_defaults(ranks=len(os.sched_getaffinity(0)))
    arguments = parser.parse_args()
    say(f"{describe_machine('mpi4py')} r = {arguments.r}, goal {arguments.goal}.")
    with weather_file(arguments, arguments.shape, gzip=True) as path:
        header = ["Ranks", "Median rank, s", "Busiest rank, s", "Sends", "Collectives"]
        table(header, rows(arguments, path))


if __name__ == "__main__":
    on_each_rank(*sys.argv[1:]) if "ON_EACH_RANK" in os.environ else main()
