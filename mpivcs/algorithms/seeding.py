"""The first partition: at random, or grown from seeds as in k-means++."""

import numpy as np

from mpivcs.algorithms.sketch import Sketch
from mpivcs.algorithms.voronoi import Centroid, find_nearest
from mpivcs.linalg import adjoint, energies, epsilon, leading_directions
from mpivcs.parallel import search
from mpivcs.parallel.streams import uniform
from mpivcs.runtime.threads import in_threads

_SAMPLE_PER_DIMENSION = 20
_SMALLEST_SAMPLE = 2000
_TRIALS = 4  # Seeds drawn for each set, of which the most useful is kept.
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
        trials = [
            _grow(sample, residuals, f"seed {number} {trial}", seed, neighbours)
            for trial in range(_TRIALS)
        ]
        bases = _fit_all(sample, trials, dim)
        outcomes = [np.minimum(residuals, _distances(sample, basis)) for basis in bases]
        totals = sketch.team.sum(np.array([outcome.sum() for outcome in outcomes]))
        best = int(np.argmax(totals <= totals.min() + sketch.slack * sketch.energy))
        residuals = outcomes[best]
        centroids.append(Centroid(bases[best]))
    return find_nearest(sketch, centroids, explicit=False)[0]


def _grow(
    sample: Sketch, residuals: np.ndarray, purpose: str, seed: int, neighbours: int
) -> np.ndarray:
    """Draw a column in proportion to its residual. Returns its nearest neighbours by angle."""
    team, index = sample.team, sample.index
    # Dividing by exponential draws makes each the largest in proportion to its residual.
    race = residuals / -np.log1p(-uniform(seed, purpose, index))
    winner, _ = search.first_largest(team, race, index, 0)
    direction = sample.columns(np.array([winner]))
    overlaps = np.abs(sample.along(direction, np.arange(len(index)))[0]) ** 2
    closeness = overlaps / np.where(sample.squared_norms > 0, sample.squared_norms, np.inf)
    closeness = (closeness / (np.linalg.norm(direction) ** 2 or 1)).astype(np.float32)
    return sample.columns(search.largest(team, closeness, index, neighbours)[1])


def _fit_all(sample: Sketch, trials: list[np.ndarray], dim: int) -> list[np.ndarray]:
    """Collective. A basis for each trial's columns. The ranks share out the trials."""
    team = sample.team
    own = in_threads(lambda near: _fit(near, dim, sample.rounding), trials[team.rank :: team.size])
    fitted = team.allgather(own)
    return [fitted[trial % team.size][trial // team.size] for trial in range(len(trials))]


def _fit(near: np.ndarray, dim: int, rounding: float) -> np.ndarray:
    """A basis for these columns: up to a clear gap in their spectrum, else of `dim` vectors."""
    # The last singular values of a nearly square matrix drop steeply whatever the data: no gap.
    reliable = max(2, 3 * min(near.shape) // 4)
    values, vectors = leading_directions(adjoint(near), max(reliable, dim))
    floor = 10 * rounding * values[0] + np.finfo(float).tiny
    leading = np.maximum(values[:reliable], floor)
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
