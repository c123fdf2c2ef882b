"""Many quick Voronoi partitions, which together say how near two columns are.

One partition is arbitrary at its borders. But the share of many in which two columns lie in one set
falls smoothly with their distance, needs no coordinates, and is a positive semidefinite matrix. So
covariances can be multiplied by it to fade out the distant ones, which with few rows are chance.
"""

from dataclasses import dataclass, replace

import numpy as np

from mpivcs.algorithms.sketch.sketch import COLUMNS_AT_ONCE, Sketch
from mpivcs.parallel import search
from mpivcs.parallel.streams import generator, uniform
from mpivcs.ranges import pieces
from mpivcs.runtime.threads import in_threads

DIRECTIONS = 48  # The leading ones of the sketch suffice to tell near from far.
_PARTITIONS = 12
_PARTITIONS_PER_DOUBLING = 5  # Of the number of sets, which so covers a range of distances.
_CHOSEN_PER_SET = 4
_SET_DIMENSION = 4
_ITERATIONS = 5
_SMALLEST_SAMPLE = 1200


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """The partitions' centroids, which are replicated, and this rank's columns to assign."""

    sketch: Sketch
    centroids: list[np.ndarray]  # For each partition: sets × dimension × l, with orthonormal rows.

    @classmethod
    def find(cls, sketch: Sketch, r: int, has_mean: bool, seed: int) -> "Neighbourhoods":
        """Collective. Partitions with a few of r chosen columns in each set.

        They are drawn from one endless series with ever more sets, so that the next r has nearly
        the same ones, and its error differs by no chance.
        """
        sketch, team = _leading_part(sketch, int(has_mean)), sketch.team
        middle = round(_PARTITIONS_PER_DOUBLING * np.log2(max(4, r / _CHOSEN_PER_SET)))
        numbers = range(middle - _PARTITIONS // 2, middle + _PARTITIONS // 2)
        draws = uniform(seed, "neighbourhoods", sketch.index)
        is_usable = sketch.squared_norms > sketch.floor**2 / sketch.count
        count = max(_SMALLEST_SAMPLE, 4 * r)
        drawn = search.largest(team, draws[is_usable], sketch.index[is_usable], count)[1]
        sample = search.fetch(team, sketch.points, sketch.index, drawn)

        def centroids_of(number: int) -> np.ndarray:
            sets = round(2 ** (number / _PARTITIONS_PER_DOUBLING))
            return _quick_cvod(sample, sets, generator(seed, "neighbourhoods", number))

        shared = team.allgather(in_threads(centroids_of, team.own_tasks(numbers)))
        return cls(sketch, [centroids for part in shared for centroids in part])

    def labels_of(self, columns: np.ndarray) -> np.ndarray:
        """Collective. Partitions × columns, on every rank."""
        sketch = self.sketch
        return self._assign(search.fetch(sketch.team, sketch.points, sketch.index, columns))

    def own_labels(self, columns: np.ndarray) -> np.ndarray:
        """Local. The same for columns of this rank. A dropped one has the label -1."""
        here, positions = search.locate(self.sketch.index, columns)
        labels = np.full((len(self.centroids), len(columns)), -1, np.int16)
        found = in_threads(
            lambda part: self._assign(self.sketch.points[positions[part]]),
            pieces(len(positions), COLUMNS_AT_ONCE // 2),
        )
        labels[:, here] = np.hstack([labels[:, :0], *found])
        return labels

    def _assign(self, points: np.ndarray) -> np.ndarray:
        return np.array([_nearest(_components(each, points)) for each in self.centroids], np.int16)


def shares(labels: np.ndarray, other_labels: np.ndarray) -> np.ndarray:
    """For each pair of columns, the share of the partitions in which they lie in one set."""
    counts = np.zeros((labels.shape[1], other_labels.shape[1]), np.uint8)
    for ours, theirs in zip(labels, other_labels, strict=True):
        counts += ours[:, None] == theirs
    return counts / len(labels)


def _leading_part(sketch: Sketch, skipped: int) -> Sketch:
    """Collective. The sketch along its leading directions, less the first few."""
    count = int(np.clip(sketch.numerical_rank, 1, skipped + DIRECTIONS))
    operator = sketch.directions[:, min(skipped, count - 1) : count].conj()
    operator = operator.astype(sketch.points.dtype)
    points = np.empty((len(sketch.index), operator.shape[1]), operator.dtype)

    def fill(part: slice) -> None:
        points[part] = sketch.points[part] @ operator

    in_threads(fill, pieces(len(points), COLUMNS_AT_ONCE))
    return replace(sketch, points=points)


def _quick_cvod(points: np.ndarray, sets: int, random: np.random.Generator) -> np.ndarray:
    """The centroids of CVOD from random seeds, with one power step in place of each set's SVD."""
    count, size = points.shape
    sets, dimension = min(sets, count), int(np.clip(size // 3, 1, _SET_DIMENSION))
    if not sets:
        return np.zeros((1, dimension, size), points.dtype)
    seeds = points[random.choice(count, sets, replace=False)]
    along_seeds = _components(seeds[:, None] / np.linalg.norm(seeds, axis=1)[:, None, None], points)
    labels = _nearest(along_seeds)
    weights = random.standard_normal((dimension, count)).astype(points.dtype)
    weights[0] = along_seeds[labels, 0, np.arange(count)]
    for _ in range(_ITERATIONS):
        spread = np.zeros((sets, dimension, count), points.dtype)
        spread[labels, :, np.arange(count)] = weights.conj().T
        products = (spread.reshape(-1, count) @ points).reshape(sets, dimension, size)
        bases, triangles = np.linalg.qr(products.transpose(0, 2, 1))
        # A set with few members has fewer dimensions. The others would be rounding.
        lengths = np.abs(triangles.diagonal(axis1=1, axis2=2))
        is_real = lengths > 1e-5 * lengths.max(axis=1, keepdims=True)
        centroids = bases.transpose(0, 2, 1) * is_real[..., None]
        components = _components(centroids, points)
        labels = _nearest(components)
        weights = components[labels, :, np.arange(count)].T
    return centroids


def _components(centroids: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Sets × dimension × points."""
    sets, dimension, size = centroids.shape
    return (centroids.reshape(-1, size).conj() @ points.T).reshape(sets, dimension, len(points))


def _nearest(components: np.ndarray) -> np.ndarray:
    """Of sets that explain a point equally well but for rounding, the first wins."""
    explained = np.einsum("ijk,ijk->ik", components, components.conj()).real
    return np.argmax(explained >= explained.max(axis=0) * (1 - 1e-9), axis=0)
