"""The first partition: at random, grown from seeds as in k-means++, or by k-means itself."""

from functools import partial

import numpy as np

from mpivcs.algorithms.partition.voronoi import Centroid, VoronoiSets, find_nearest
from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.linalg import adjoint, energies, epsilon, leading_directions
from mpivcs.parallel import search
from mpivcs.parallel.streams import uniform
from mpivcs.parallel.team import Team

# Seeds and their neighbours come from an even sample of the columns, so that their cost does not
# grow with n. It has this many for each dimension, so that each subspace is well represented.
_SAMPLE_PER_DIMENSION = 20
# With few dimensions a larger sample is cheap, and less likely to miss a small set.
_SMALLEST_SAMPLE = 2000
# So many seeds are drawn for each set and the best is kept, as one may lie between subspaces.
_TRIALS = 4
# A seed has at most this share of an average set as neighbours, so that they lie in its subspace.
_NEIGHBOURS_SHARE = 1 / 4
# This many neighbours for each dimension, and a few more, can show a gap beyond that dimension.
_NEIGHBOURS_PER_DIMENSION = 6
_EXTRA_NEIGHBOURS = 10
# Directions below this fraction of the largest singular value hardly move a distance. Leaving them
# out lets a Gram matrix stand in for the SVD.
_NEGLIGIBLE = 1e-4
# The same after a power step, which cubes the singular values. A Gram matrix resolves no less.
_NEGLIGIBLE_AFTER_POWER_STEP = 1e-6
# A singular value within this factor of the sketch's rounding counts as zero.
_ROUNDING_MARGIN = 10
# A ratio of consecutive singular values above this marks the dimension of a subspace.
_CLEAR_GAP = 3.0
# A gap is sought in this share of the singular values. The last ones of a nearly square matrix drop
# steeply whatever the data.
_RELIABLE_SHARE = 3 / 4
# After so many iterations k-means is near enough to its end to serve as a start.
_KMEANS_ITERATIONS = 20


def first_labels(kind: str, sketch: Sketch, dims: np.ndarray, seed: int) -> np.ndarray:
    """Collective. Return a first set, from 0 to len(dims) − 1, for each of this rank's columns.

    `kind` names the way to find them: "random", "kmeans" or "seeded".
    """
    if kind == "random" or len(dims) == 1:
        return random_labels(sketch, len(dims), seed)
    if kind == "kmeans" or not dims.any():  # Seeds for points are those of k-means++.
        return kmeans_labels(sketch, len(dims), seed)
    return seeded_labels(sketch, dims, seed)


def kmeans_labels(sketch: Sketch, sets: int, seed: int) -> np.ndarray:
    """Collective. Label this rank's columns by k-means, from Arthur and Vassilvitskii's k-means++.

    Where the columns lie along a curved surface, such clusters are nearly flat patches of it.
    """

    def nearest_of(centers: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        points = [Centroid(np.empty((sketch.size, 0)), center) for center in centers]
        return find_nearest(sketch, points, explicit=False)

    centers: list[np.ndarray] = []
    distances = np.ones(len(sketch.index))
    for number in range(sets):
        drawn = sketch.priority_sample(distances, 1, seed, f"center {number}")
        if not len(drawn):  # Every column is one of the centres already.
            break
        centers.append(sketch.columns(drawn)[:, 0])
        _, to_new = nearest_of(centers[-1:])
        distances = np.minimum(distances, to_new) if number else to_new
    labels, _ = nearest_of(centers)
    for _ in range(_KMEANS_ITERATIONS):
        clusters = VoronoiSets(sketch, labels, sets)
        before = labels
        nearest, _ = nearest_of(list(clusters.means()[clusters.occupied]))
        labels = clusters.occupied[nearest]
        if not sketch.team.any((labels != before).any()):
            break
    return labels


def random_labels(sketch: Sketch, sets: int, seed: int) -> np.ndarray:
    """Local. Give each of this rank's columns a random label below `sets`, as the paper does."""
    return (uniform(seed, "labels", sketch.index) * sets).astype(int)


def seeded_labels(sketch: Sketch, dims: np.ndarray, seed: int) -> np.ndarray:
    """Put each column with the nearest of some subspaces that are fitted around seed columns.

    As in the k-means++ of Arthur and Vassilvitskii, each seed is drawn in proportion to its squared
    distance from the earlier subspaces. Collective.

    Args:
        sketch: The columns.
        dims: For each set, the dimension of its subspace, unless the data clearly shows another.
        seed: The seed of the random draws.

    Returns:
        A label from 0 to len(dims) − 1 for each of this rank's columns.
    """
    team = sketch.team
    sample_size = max(_SMALLEST_SAMPLE, _SAMPLE_PER_DIMENSION * int(dims.sum()))
    draws = uniform(seed, "seeding sample", sketch.index)
    sample = sketch.subset(draws < sample_size / sketch.count)
    all_indices = team.concatenate(sample.index)
    neighbours = _count_neighbours(sample.count, dims)
    tie = sketch.tie_tolerance * sketch.energy

    residuals = sample.squared_norms
    centroids = []
    for number, dim in enumerate(dims):
        seeds = _draw_seeds(sample, all_indices, residuals, seed, f"seed {number}")
        trials = _neighbourhoods(sample, all_indices, seeds, neighbours)
        distances = _distances(sample, [_rough_basis(trial, dim) for trial in trials])
        totals = team.sum(np.minimum(residuals, distances).sum(axis=1))
        best = trials[int(np.argmax(totals <= totals.min() + tie))]
        basis = team.on_root(partial(_fit_basis, best, dim, sample.rounding), team.owner_of(number))
        centroids.append(Centroid(basis))
        if len(centroids) < len(dims):
            residuals = np.minimum(residuals, _distances(sample, [basis])[0])
    labels, _ = find_nearest(sketch, centroids, explicit=False)
    return labels


def _count_neighbours(columns: int, dims: np.ndarray) -> int:
    """How many of so many columns a subspace is fitted to."""
    largest = int(dims.max())
    enough = min(2 * int(dims.sum()), _NEIGHBOURS_PER_DIMENSION * largest + _EXTRA_NEIGHBOURS)
    available = int(_NEIGHBOURS_SHARE * columns / len(dims))
    return min(max(available, largest), enough)


def _draw_seeds(
    sample: Sketch, all_indices: np.ndarray, residuals: np.ndarray, seed: int, purpose: str
) -> np.ndarray:
    """Collective. For each trial a column, drawn in proportion to its residual and normalised."""
    draws = [uniform(seed, f"{purpose} {trial}", sample.index) for trial in range(_TRIALS)]
    # Divided by an exponential variate, each is the largest in proportion to its size.
    keys = residuals / -np.log1p(-np.array(draws))
    drawn = _largest_in_each_row(sample, all_indices, keys, 1)
    seeds = sample.columns(np.concatenate(drawn))
    return seeds / np.maximum(np.linalg.norm(seeds, axis=0), np.finfo(float).tiny)


def _neighbourhoods(
    sample: Sketch, all_indices: np.ndarray, seeds: np.ndarray, count: int
) -> list[np.ndarray]:
    """Collective. For each seed, the `count` columns that make the least angle with it."""
    norms = sample.squared_norms
    overlaps = np.abs(sample.along(seeds)) ** 2
    # In float32, cosines that differ only by rounding tie.
    squared_cosines = (overlaps / np.where(norms > 0, norms, np.inf)).astype(np.float32)
    nearest = _largest_in_each_row(sample, all_indices, squared_cosines, count)
    return np.hsplit(sample.columns(np.concatenate(nearest)), len(nearest))


def _largest_in_each_row(
    sample: Sketch, all_indices: np.ndarray, scores: np.ndarray, count: int
) -> list[np.ndarray]:
    """Collective. For each row of `scores`, the indices of the columns that score best.

    The sample is small, so one sum gives every rank the scores at `all_indices` of the sample.
    """
    all_scores = search.fetch(sample.team, scores.T, sample.index, all_indices).T
    return [search.largest(Team(), row, all_indices, count)[1] for row in all_scores]


def _rough_basis(columns: np.ndarray, dim: int) -> np.ndarray:
    """A basis that is good enough to compare trials by, from one power step."""
    count = columns.shape[1]
    start = columns[:, np.linspace(0, count - 1, min(dim, count)).astype(int)]
    product = columns @ (adjoint(columns) @ start)
    _, basis = leading_directions(adjoint(product), dim, down_to=_NEGLIGIBLE_AFTER_POWER_STEP)
    return basis


def _fit_basis(columns: np.ndarray, dim: int, rounding: float) -> np.ndarray:
    """A basis for these columns: up to a clear gap in their spectrum, else of `dim` vectors."""
    reliable = max(2, int(_RELIABLE_SHARE * min(columns.shape)))
    values, vectors = leading_directions(adjoint(columns), max(reliable, dim), down_to=_NEGLIGIBLE)
    floor = max(_ROUNDING_MARGIN * rounding, _NEGLIGIBLE) * values[0] + np.finfo(float).tiny
    leading = np.maximum(np.append(values, 0)[:reliable], floor)
    ratios = leading[:-1] / leading[1:]
    if len(ratios) and ratios.max() > _CLEAR_GAP:
        dim = int(np.argmax(ratios.astype(np.float32))) + 1
    return vectors[:, : min(dim, np.count_nonzero(values > floor))]


def _distances(sample: Sketch, bases: list[np.ndarray]) -> np.ndarray:
    """Local. Each column's squared distance from the span of each basis, with a row for each."""
    norms = sample.squared_norms
    ends = np.cumsum([basis.shape[1] for basis in bases])
    components = np.split(sample.along(np.hstack(bases)), ends[:-1])
    distances = norms - np.array([energies(part) for part in components])
    # Distances at the level of rounding vary with the rank count, so a floor replaces them.
    return np.maximum(distances, epsilon(sample.points.dtype) ** 0.5 * norms)
