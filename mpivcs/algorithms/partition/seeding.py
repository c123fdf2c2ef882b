"""The first partition: at random, or grown from seeds as in k-means++."""

from functools import partial

import numpy as np

from mpivcs.algorithms.partition.voronoi import Centroid, find_nearest
from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.linalg import adjoint, energies, epsilon, leading_directions
from mpivcs.parallel import search
from mpivcs.parallel.streams import uniform

_SAMPLE_PER_DIMENSION = 20
_SMALLEST_SAMPLE = 2000
_TRIALS = 4  # Seeds drawn for each set, of which the most useful is kept.
_FAINTEST = 1e-4  # Of the largest singular value. A seed has no need of fainter directions.
_CLEAR_GAP = 3.0  # A ratio of consecutive singular values that marks a subspace's dimension.


def random_labels(sketch: Sketch, sets: int, seed: int) -> np.ndarray:
    return (uniform(seed, "labels", sketch.index) * sets).astype(int)


def seeded_labels(sketch: Sketch, dims: np.ndarray, seed: int) -> np.ndarray:
    """Collective. Each column joins the nearest of subspaces fitted around well-spread seeds."""
    r = int(dims.sum())
    fraction = max(_SMALLEST_SAMPLE, _SAMPLE_PER_DIMENSION * r) / sketch.count
    sample = sketch.subset(uniform(seed, "seeding sample", sketch.index) < fraction)
    neighbours = int(
        np.clip(sample.count // (4 * len(dims)), dims.max(), min(2 * r, 6 * dims.max() + 10))
    )
    residuals, centroids = sample.squared_norms, []
    for number, dim in enumerate(dims):
        trials = _grow(sample, residuals, f"seed {number}", seed, neighbours)
        outcomes = [np.minimum(residuals, _distances(sample, _roughly(t, dim))) for t in trials]
        totals = sketch.team.sum(np.array([outcome.sum() for outcome in outcomes]))
        best = int(np.argmax(totals <= totals.min() + sketch.slack * sketch.energy))
        fit = partial(_fit, trials[best], dim, sample.rounding)
        centroids.append(Centroid(sketch.team.on_root(fit, sketch.team.owner_of(number))))
        residuals = np.minimum(residuals, _distances(sample, centroids[-1].basis))
    return find_nearest(sketch, centroids, explicit=False)[0]


def _grow(
    sample: Sketch, residuals: np.ndarray, purpose: str, seed: int, neighbours: int
) -> list[np.ndarray]:
    """For each trial, the nearest neighbours by angle of a column drawn by its residual."""
    team, index, norms = sample.team, sample.index, sample.squared_norms
    # Dividing by exponential draws makes each the largest in proportion to its residual.
    races = (residuals / -np.log1p(-uniform(seed, f"{purpose} {t}", index)) for t in range(_TRIALS))
    seeds = sample.columns(np.array([search.first_largest(team, r, index, 0)[0] for r in races]))
    seeds /= np.maximum(np.linalg.norm(seeds, axis=0), np.finfo(float).tiny)
    overlaps = np.abs(sample.along(seeds, np.arange(len(index)))) ** 2
    closeness = (overlaps / np.where(norms > 0, norms, np.inf)).astype(np.float32)
    nearest = [search.largest(team, each, index, neighbours)[1] for each in closeness]
    return np.hsplit(sample.columns(np.concatenate(nearest)), _TRIALS)


def _roughly(near: np.ndarray, dim: int) -> np.ndarray:
    """A basis that is good enough to compare trials by, from one power step."""
    spread = near[:, np.linspace(0, near.shape[1] - 1, min(dim, near.shape[1])).astype(int)]
    product = near @ (adjoint(near) @ spread)
    return leading_directions(adjoint(product), dim, down_to=_FAINTEST**1.5)[1]


def _fit(near: np.ndarray, dim: int, rounding: float) -> np.ndarray:
    """A basis for these columns: up to a clear gap in their spectrum, else of `dim` vectors."""
    # The last singular values of a nearly square matrix drop steeply whatever the data: no gap.
    reliable = max(2, 3 * min(near.shape) // 4)
    values, vectors = leading_directions(adjoint(near), max(reliable, dim), down_to=_FAINTEST)
    floor = max(10 * rounding, _FAINTEST) * values[0] + np.finfo(float).tiny
    leading = np.maximum(np.pad(values, (0, 1))[:reliable], floor)
    ratios = leading[:-1] / leading[1:]
    if len(ratios) and ratios.max() > _CLEAR_GAP:
        dim = int(np.argmax(ratios.astype(np.float32))) + 1
    return vectors[:, : min(dim, np.count_nonzero(values > floor))]


def _distances(sample: Sketch, basis: np.ndarray) -> np.ndarray:
    """Local. Each column's squared distance from the span of `basis`."""
    norms = sample.squared_norms
    distances = norms - energies(sample.along(basis, np.arange(len(norms))))
    # Distances at the level of rounding vary with the rank count, so a floor replaces them.
    return np.maximum(distances, epsilon(sample.points.dtype) ** 0.5 * norms)
