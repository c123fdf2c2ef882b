#!/usr/bin/env python3
"""CPU time to open long tables, beside pandas' `read_csv` and `pivot` on the same files.

scripts/benchmarks/tables.py
"""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import mpivcs


def record(stations: int, steps: int, step: str) -> pd.DataFrame:
    values = np.random.default_rng(0).normal(10, 5, (steps, stations)).round(1)
    times = pd.date_range("1960", periods=steps, freq=step, name="time")
    wide = pd.DataFrame(values, times).add_prefix("S")
    return wide.melt(ignore_index=False, var_name="station").reset_index()


def compare(title: str, paths: list[Path], repeats: int) -> None:
    ours, theirs = [], []
    for _ in range(repeats):
        for path in paths:
            path.touch()  # So that no earlier parse is used again.
        start = time.process_time()
        source = mpivcs.open_matrix(paths)
        middle = time.process_time()
        wide = pd.concat(map(pd.read_csv, paths)).pivot(index="time", columns="station")
        ours.append(middle - start)
        theirs.append(time.process_time() - middle)
        assert source.shape == wide.shape
    ratios = np.divide(ours, theirs)
    print(
        f"{title}: {statistics.median(ours):.2f} s, {np.median(ratios):.2f} times pandas' "
        f"({ratios.min():.2f} to {ratios.max():.2f})",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "long.csv")
        for stations in 100, 400:
            record(stations, 4000, "h").to_csv(path, index=False)
            compare(f"one table of {4000 * stations} rows", [path], repeats)
        for form in "%Y-%m-%d", "%Y%m%d":
            table = record(100, 10000, "D")
            days = table.time[:10000].dt.strftime(form).to_numpy()
            for name, rows in table.groupby("station"):
                rows.assign(time=days).to_csv(Path(folder, f"{name}.txt"), index=False)
            compare(f"100 files, dates as {form}", sorted(Path(folder).glob("*.txt")), repeats)


if __name__ == "__main__":
    main()
