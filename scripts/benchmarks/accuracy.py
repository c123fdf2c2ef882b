#!/usr/bin/env python3
"""Compare the errors of mpivcs with those of the known rules.

columns    every preset beside the baselines, and what partitioning adds to refinement
gallery    the default beside the best rival, on matrices from the literature
cur        CUR beside DEIM-CUR
max-error  the columns needed for a given error

Needs the extra `demo`. Baselines and all errors are computed here, in double.

    scripts/benchmarks/accuracy.py --mnist mnist.h5
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import baselines
import numpy as np
from gallery import GALLERY
from measuring import add_images_option, digits, parser_for, say, table, timed

import mpivcs

A1B = "A1B_north_america.nc"
IMAGES_AS_COLUMNS = 20000
VARIANTS = {
    "paper": {"preset": "paper"},
    "fast": {"preset": "fast"},
    "default": {},
    "best": {"preset": "best"},
    "unpartitioned": {"method": "none"},
}
SHOWN_PRESETS = ("paper", "fast", "default", "best")


@dataclass(frozen=True)
class Case:
    title: str
    ranks: tuple[int, ...]
    targets: tuple[float, ...] = ()  # For max_error.
    has_cur: bool = False


CASES = {
    "snn": Case("SNN1E3", (40, 100), (0.1, 0.05)),
    "mnist": Case("MNIST", (30, 90, 150), (0.4, 0.25), has_cur=True),
    "images": Case("First MNIST images as columns", (90,), (0.35,)),
    "a1b": Case("A1B, centred", (20, 50), (0.2, 0.1), has_cur=True),
    "ostia": Case("OSTIA, centred", (20,), (0.2, 0.1), has_cur=True),
}


class Problem:
    """A matrix, with the factorisations that its baselines share."""

    def __init__(self, name, arguments):
        self.case, self.A = CASES[name], load(name, arguments)
        self.title = f"{self.case.title}, {' × '.join(map(str, self.A.shape))}"
        self.ranks = arguments.ranks or self.case.ranks

    @cached_property
    def compressed(self):
        return baselines.compressed(self.A.astype(float))

    @cached_property
    def right_vectors(self):
        return baselines.right_vectors(self.compressed)

    @cached_property
    def qr_pivots(self):
        return baselines.qr_pivots(self.compressed)

    def error(self, columns):
        return baselines.relative_error(self.compressed, columns)


def load(name, arguments):
    if name == "snn":
        return baselines.snn()
    if name == "mnist":
        return baselines.mnist(arguments.mnist, arguments.images, np.float32)
    if name == "images":
        count = min(arguments.images or IMAGES_AS_COLUMNS, IMAGES_AS_COLUMNS)
        return np.ascontiguousarray(baselines.mnist(arguments.mnist, count, np.float32).T)
    return baselines.centred_weather(A1B if name == "a1b" else "ostia_monthly.nc")


def run_variants(problem, r, seeds):
    """Each variant's mean error and median time. They take turns, so that times compare."""
    errors, times = ({name: [] for name in VARIANTS} for _ in range(2))
    for seed in seeds:
        for name, options in VARIANTS.items():
            seconds, result = timed(mpivcs.select_columns, problem.A, r, seed=seed, **options)
            errors[name].append(problem.error(result.columns))
            times[name].append(seconds)
    return {name: (np.mean(errors[name]), np.median(times[name])) for name in VARIANTS}


def compare_columns(problems, seeds, arguments):
    partitioning = []

    def row(problem, r):
        reference = problem.error(baselines.deim(problem.right_vectors, r))
        ours = run_variants(problem, r, seeds)
        pair = [ours["default"], ours["unpartitioned"]]
        ratios = [f"{error / reference:.3f}" for error, _ in pair]
        partitioning.append([problem.title, r, *ratios, *(digits(time) for _, time in pair)])
        others = (
            problem.qr_pivots[:r],
            baselines.qdeim(problem.right_vectors, r),
            baselines.osinsky(problem.compressed, problem.right_vectors, r),
        )
        errors = [*map(problem.error, others), *(ours[name][0] for name in SHOWN_PRESETS)]
        return [problem.title, r, f"{reference:.4f}", *(f"{e / reference:.3f}" for e in errors)]

    say("### Errors, divided by that of DEIM on the exact SVD")
    header = ["Matrix", "r", "DEIM's error", "Pivoted QR", "QDEIM", "Osinsky", *SHOWN_PRESETS]
    table(header, (row(problem, r) for problem in problems for r in problem.ranks))
    say("### The default beside `--method none`, with the same sketch and refinement")
    header = ["Matrix", "r", "Default / DEIM", "None / DEIM", "Default, s", "None, s"]
    table(header, partitioning)


def compare_gallery(problems, seeds, arguments):
    def cells(A, r):
        small = baselines.compressed(A)
        vectors = baselines.right_vectors(small)
        rivals = {
            "DEIM": baselines.deim(vectors, r),
            "QDEIM": baselines.qdeim(vectors, r),
            "pivoted QR": baselines.qr_pivots(small)[:r],
            "Osinsky": baselines.osinsky(small, vectors, r),
            "greedy with swaps": baselines.greedy_with_swaps(small, r),
        }
        errors = {
            name: baselines.relative_error(small, columns) for name, columns in rivals.items()
        }
        ours = [mpivcs.select_columns(A, r, seed=seed).columns for seed in seeds]
        mean = np.mean([baselines.relative_error(small, columns) for columns in ours])
        return f"{mean / min(errors.values()):.3f} ({min(errors, key=errors.get)})"

    say("### The default's error over that of the best rival")
    rows = (
        [name, r, cells(make(), r), cells(make().T, r)]
        for name, (make, ranks) in GALLERY.items()
        for r in ranks
    )
    table(["Matrix", "r", "As it is", "Transposed"], rows)


def cur_error(A, columns, link, rows):
    residual = A[:, columns] @ (link @ A[rows])
    residual -= A
    return np.linalg.norm(residual) / np.linalg.norm(A)


def deim_cur_error(A, right_vectors, r):
    """Sorensen and Embree's, with the best U. Scaling the left vectors moves no DEIM point."""
    columns = baselines.deim(right_vectors, r)
    rows = baselines.deim(A @ right_vectors[:, :r], r)
    link = np.linalg.pinv(A[:, columns]) @ A @ np.linalg.pinv(A[rows])
    return cur_error(A, columns, link, rows)


def compare_cur(problems, seeds, arguments):
    def row(problem, r):
        A = problem.A.astype(float)
        reference = deim_cur_error(A, problem.right_vectors, r)
        results = (mpivcs.cur(problem.A, r, seed=seed) for seed in seeds)
        errors = [cur_error(A, found.columns, found.U, found.rows) for found in results]
        ratios = (f"{error / reference:.3f}" for error in (np.mean(errors), max(errors)))
        return [problem.title, r, f"{reference:.4f}", f"{np.mean(errors):.4f}", *ratios]

    say("### Relative errors of C·U·R")
    rows = (row(problem, r) for problem in problems if problem.case.has_cur for r in problem.ranks)
    table(["Matrix", "r", "DEIM-CUR", "mpivcs", "Ratio", "Worst seed's ratio"], rows)


def fewest_for_deim(problem, target):
    """DEIM's points are nested, so one QR gives the error with each number of them."""
    A, points = problem.compressed, baselines.lu_pivots(problem.right_vectors)
    explained = np.square(np.linalg.qr(A[:, points])[0].T @ A).sum(axis=1)
    is_enough = 1 - np.cumsum(explained) / np.vdot(A, A) <= target**2
    return int(np.argmax(is_enough)) + 1


def compare_max_error(problems, seeds, arguments):
    def row(problem, target):
        found = [mpivcs.select_columns(problem.A, max_error=target, seed=s).columns for s in seeds]
        counts, worst = [len(columns) for columns in found], max(map(problem.error, found))
        ours = [f"{np.mean(counts):.1f}", max(counts), f"{worst:.4f}"]
        return [problem.title, target, fewest_for_deim(problem, target), *ours]

    say("### Columns needed for a relative error")
    header = ["Matrix", "Target", "DEIM", "mpivcs, mean", "mpivcs, most", "Its largest error"]
    table(header, (row(problem, t) for problem in problems for t in problem.case.targets))


SECTIONS = {
    "columns": compare_columns,
    "gallery": compare_gallery,
    "cur": compare_cur,
    "max-error": compare_max_error,
}


def parse_arguments():
    parser = parser_for(__doc__)
    add = parser.add_argument
    add("--mnist", type=Path, help="an HDF5 file with the variable `images`")
    add("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS), help="to print")
    add("--matrices", nargs="+", choices=CASES, default=list(CASES), help="to use")
    add("--seeds", type=int, default=5, help="runs of mpivcs for each mean")
    add("--ranks", type=int, nargs="+", metavar="R", help="instead of each matrix's own")
    add_images_option(parser)
    arguments = parser.parse_args()
    if not arguments.mnist and {"mnist", "images"} & set(arguments.matrices):
        parser.error("give --mnist, or --matrices snn a1b ostia")
    return arguments


def main():
    arguments = parse_arguments()
    problems = [Problem(name, arguments) for name in arguments.matrices]
    say(f"The errors of mpivcs are means of {arguments.seeds} seed(s), and its times medians.")
    for section in arguments.sections:
        SECTIONS[section](problems, range(arguments.seeds), arguments)


if __name__ == "__main__":
    main()
