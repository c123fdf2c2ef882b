#!/usr/bin/env python3
"""Repeat the paper's experiments, draw their figures, and print a summary.

Needs the extra `plot`.

    scripts/benchmarks/paper_experiments.py mnist.h5 -o docs/figures
"""

from pathlib import Path

import baselines
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from measuring import add_images_option, log, parser_for, say, table
from PIL import Image

import mpivcs

SNN_RANKS, SNN_SETS = range(40, 401, 20), (20,)
MNIST_RANKS, MNIST_SETS = range(30, 151, 10), (5, 10)
HISTORY = {"n_sets": 10, "tol": 0.01}
METHODS = {
    "CVOD": "cvod",
    "VQPCA": "vqpca",
    "adaptCVOD": "adapt-cvod",
    "adaptVQPCA": "adapt-vqpca",
}
SKETCHED, EXACT, DEFAULT = "DEIM, same sketch", "DEIM, exact SVD", "mpivcs default"
STYLES = {
    "CVOD": {"color": "#0072b2", "linestyle": "--"},
    "VQPCA": {"color": "#e69f00", "linestyle": "--"},
    "adaptCVOD": {"color": "#0072b2"},
    "adaptVQPCA": {"color": "#e69f00"},
    SKETCHED: {"color": "#009e73", "linestyle": ":", "linewidth": 2},
    EXACT: {"color": "black", "linewidth": 1},
    DEFAULT: {"color": "#d62728", "linewidth": 2.2},
}


def errors_by_sets(A, ranks, set_counts, seeds):
    """For each k, each method's mean error at each rank.

    One seed gives all of the paper's methods the same sketch and the same first partition.
    """
    compressed = baselines.compressed(A)

    def curve(matrix, **options):
        log(f"{A.shape}: {options or 'default'}")

        def error(r, seed):
            columns = mpivcs.select_columns(matrix, r, seed=seed, **options).columns
            return baselines.relative_error(compressed, columns)

        return np.array([np.mean([error(r, seed) for seed in range(seeds)]) for r in ranks])

    vectors = baselines.right_vectors(compressed)
    exact = [baselines.relative_error(compressed, baselines.deim(vectors, r)) for r in ranks]
    sketched = curve(compressed, preset="paper", method="none")
    others = {SKETCHED: sketched, EXACT: np.array(exact), DEFAULT: curve(A)}
    return {
        k: {n: curve(compressed, preset="paper", method=m, n_sets=k) for n, m in METHODS.items()}
        | others
        for k in set_counts
    }


def new_figure(rows, columns, height):
    figure = Figure((8.4, height), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False)
    for axes in grid.flat:
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
        axes.xaxis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]))
    return figure, grid


def save(figure, path):
    """A palette makes the file much smaller."""
    figure.savefig(path, dpi=120)
    Image.open(path).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path)
    log(f"wrote {path}")


def draw_errors(name, ranks, errors, path):
    """The curves lie close together, so a second panel divides them by exact DEIM's."""
    figure, grid = new_figure(len(errors), 2, 0.6 + 2.9 * len(errors))
    for (left, right), (k, curves) in zip(grid, errors.items(), strict=True):
        for label, curve in curves.items():
            left.plot(ranks, curve, label=label, **STYLES[label])
            right.plot(ranks, curve / curves[EXACT], **STYLES[label])
        left.set(title=f"{name}, k = {k}", xlabel="columns r", ylabel="relative error")
        right.set(title="Divided by exact DEIM's", xlabel="columns r", ylabel="ratio of errors")
        if curves[EXACT][0] > 5 * curves[EXACT][-1]:
            left.set_yscale("log")
    entries = grid[0, 0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=4, frameon=False)
    save(figure, path)


def iterations_of(result):
    return np.arange(1, len(result.energy) + 1)


def draw_energies(results, title, path):
    figure, ((axes,),) = new_figure(1, 1, 3.3)
    for label, result in results.items():
        axes.plot(iterations_of(result), result.energy, ".", ms=4, color=STYLES[label]["color"])
        axes.plot(iterations_of(result), result.energy, label=label, **STYLES[label])
    axes.set(title=title, xlabel="iteration", ylabel="energy")
    axes.legend(frameon=False)
    save(figure, path)


def draw_dimensions(results, title, path):
    """A row of colours for each set, since lines would hide each other where sets are alike."""
    figure, grid = new_figure(2, 1, 5.2)
    histories = {label: results[label].dims_history for label in ("adaptCVOD", "adaptVQPCA")}
    most = max(history.max() for history in histories.values())
    for axes, (label, history) in zip(grid.flat, histories.items(), strict=True):
        sets = np.arange(history.shape[1])
        cells = axes.pcolormesh(iterations_of(results[label]), sets, history.T, vmin=0, vmax=most)
        axes.grid(False)
        axes.set(title=label, xlabel="iteration", ylabel="set", yticks=sets)
        final = axes.secondary_yaxis("right")
        final.set_yticks(sets, history[-1])
        final.set_ylabel("final dimension")
    figure.colorbar(cells, ax=grid, label="dimension of the set")
    figure.suptitle(title)
    save(figure, path)


def compare_errors(name, A, ranks, set_counts, arguments):
    """Draws the figure. Returns rows of the summary."""
    ranks = ranks[: arguments.points]
    errors = errors_by_sets(A, ranks, set_counts, arguments.seeds)
    draw_errors(name, ranks, errors, arguments.output / f"paper_{name.lower()}.png")
    return [
        [name, k, *(f"{np.mean(curves[label] / curves[EXACT]):.3f}" for label in STYLES)]
        for k, curves in errors.items()
    ]


def follow_iterations(A, r, folder):
    compressed = baselines.compressed(A)
    results = {
        label: mpivcs.select_columns(compressed, r, preset="paper", method=method, **HISTORY)
        for label, method in METHODS.items()
    }
    title = f"MNIST, k = {HISTORY['n_sets']}, r = {r}, tolerance {HISTORY['tol']}"
    draw_energies(results, title, folder / "paper_energies.png")
    draw_dimensions(results, title, folder / "paper_dimensions.png")
    say(f"### {title}")
    rows = (
        [label, len(result.energy), *(f"{e:.6g}" for e in result.energy[[0, -1]]), result.set_dims]
        for label, result in results.items()
    )
    table(["Method", "Iterations", "First energy", "Final energy", "Final dimensions"], rows)


def parse_arguments():
    parser = parser_for(__doc__)
    add = parser.add_argument
    add("mnist", type=Path, metavar="MNIST_PATH", help="an HDF5 file with the variable `images`")
    add("-o", "--output", type=Path, required=True, metavar="DIR", help="for the figures")
    add("--seeds", type=int, default=1, help="runs for each point of a curve")
    add("--points", type=int, help="use only the first so many ranks of each curve")
    add("--history-rank", type=int, default=400, help="r for the energies and dimensions")
    add_images_option(parser)
    return parser.parse_args()


def main():
    arguments = parse_arguments()
    arguments.output.mkdir(parents=True, exist_ok=True)
    mnist = baselines.mnist(arguments.mnist, arguments.images) / 255
    say(
        "MNIST's pixels are scaled to [0, 1]: the paper's tolerances are absolute, and it names no "
        "scale. The paper's methods run on the R of MNIST = QR, whose Gaussian sketches have the "
        "same distribution and whose columns have the same errors. The default runs on MNIST."
    )
    rows = compare_errors("SNN1E3", baselines.snn(), SNN_RANKS, SNN_SETS, arguments)
    rows += compare_errors("MNIST", mnist, MNIST_RANKS, MNIST_SETS, arguments)
    say(f"### Errors divided by exact DEIM's: means over r and {arguments.seeds} seed(s)")
    table(["Matrix", "k", *STYLES], rows)
    follow_iterations(mnist, arguments.history_rank, arguments.output)


if __name__ == "__main__":
    main()
