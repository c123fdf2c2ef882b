#!/usr/bin/env python
"""Compare `mpivcs.partition` with the paper's pseudocode run from random starts."""

import sys
from pathlib import Path

import numpy as np
from baselines import mnist
from measuring import parser_for, table, timed

import mpivcs

sys.path.insert(0, str(Path(__file__).parents[2]))
from tests import literal

LITERAL_RUNS = 5


def planted(rng):
    bases = rng.standard_normal((8, 60, 4))
    columns = np.einsum(
        "jld,jd->lj", bases[rng.integers(8, size=3000)], rng.standard_normal((3000, 4))
    )
    return columns + 0.5 * rng.standard_normal(columns.shape)


def curved_surface(rng):
    """Like the states of a flame: many variables that depend on a few."""
    waves = np.sin(3 * rng.random((25000, 4)) @ rng.standard_normal((4, 20)))
    return np.tanh(waves @ rng.standard_normal((20, 53)) / 1.5).T


def standardised(columns):
    return (columns - columns.mean(axis=1, keepdims=True)) / columns.std(axis=1, keepdims=True)


def problems(arguments, rng):
    yield "Planted subspaces", planted(rng), "cvod", 8, 4
    yield "A curved surface", standardised(curved_surface(rng)), "vqpca", 8, 3
    if arguments.mnist:
        images = mnist(arguments.mnist, 1500).T
        yield "MNIST", images, "cvod", 5, 6
        yield "MNIST", images, "vqpca", 10, 3
    if arguments.states:
        for sets in 4, 8:
            yield "Hydrogen states", standardised(np.load(arguments.states).T), "vqpca", sets, 2


def compare(name, A, method, sets, dim, rng):
    length, count = A.shape
    seconds, ours = timed(mpivcs.partition, A, n_sets=sets, dims=dim, method=method)
    energy = ours.energy[-1]
    starts = rng.integers(sets, size=(LITERAL_RUNS, count))
    runs = [timed(literal.partition, A, s, sets * dim, method, 1e-5 * energy) for s in starts]
    best = min(energies[-1] for _, (_, _, energies) in runs)
    each = np.mean([own for own, _ in runs])
    sizes = f"{count} × {length}", f"`{method}`, {sets} × {dim}"
    return (
        name,
        *sizes,
        f"{energy / count:.3g}",
        f"{energy / best:.3f}",
        f"{seconds:.2f}",
        f"{each:.2f}",
    )


def main():
    parser = parser_for(__doc__)
    parser.add_argument("--mnist", metavar="FILE", help="an HDF5 file with the dataset 'images'")
    parser.add_argument("--states", metavar="FILE", help="a .npy table with a row for each state")
    rng = np.random.default_rng(0)
    header = "Data", "Members × length", "Method, sets × dimension", "Energy for each member"
    header += "Over the best literal run", "Seconds", "One literal run, s"
    table(header, (compare(*problem, rng) for problem in problems(parser.parse_args(), rng)))


if __name__ == "__main__":
    main()
