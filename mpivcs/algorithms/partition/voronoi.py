"""CVOD, VQPCA and their adaptive forms: Lloyd's iteration with subspaces as centroids.

The first four functions are the paper's algorithm and its subroutines. `VoronoiSets` and
`SetSpectra` hold the communication that they need.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpivcs.algorithms.sketch.sketch import COLUMNS_AT_ONCE, Sketch
from mpivcs.linalg import (
    double,
    energies,
    epsilon,
    join_factors,
    leading_directions,
    subtraction_is_safe,
)
from mpivcs.matrix.layout import COLUMNS
from mpivcs.ranges import pieces
from mpivcs.runtime.threads import in_threads


@dataclass(frozen=True)
class Method:
    is_centred: bool  # VQPCA rather than CVOD.
    is_adaptive: bool


METHODS = {
    "cvod": Method(is_centred=False, is_adaptive=False),
    "vqpca": Method(is_centred=True, is_adaptive=False),
    "adapt-cvod": Method(is_centred=False, is_adaptive=True),
    "adapt-vqpca": Method(is_centred=True, is_adaptive=True),
}


@dataclass(frozen=True)
class Stopping:
    tol: float  # In the sketch's units.
    rtol: float
    max_iter: int

    def is_reached(self, before: float, after: float) -> bool:
        return before - after <= max(self.tol, self.rtol * before)


@dataclass(frozen=True, eq=False)
class Centroid:
    """The subspace U of a set, through its mean z for VQPCA and through the origin for CVOD."""

    basis: np.ndarray  # l×d
    center: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Update:
    """The centroids after an update. Replicated."""

    centroids: dict[int, Centroid]  # By the number of the set. Dropped sets have none.
    dims: np.ndarray  # For every set that there was at the start.
    energy: float  # What they leave of the sets that they were fitted to.


@dataclass(frozen=True, eq=False)
class Partition:
    """The final sets, numbered from 0. `labels` follow the sketch; the rest is replicated."""

    labels: np.ndarray
    dims: np.ndarray
    bases: np.ndarray  # The centroids' bases, side by side.
    dims_history: np.ndarray
    energy: np.ndarray
    last_update: Update | None = None  # A checkpoint does not keep it.

    def basis(self, number: int) -> np.ndarray:
        start = int(self.dims[:number].sum())
        return self.bases[:, start : start + self.dims[number]]


def partition(
    sketch: Sketch,
    labels: np.ndarray,
    dims: np.ndarray,
    method: Method,
    stopping: Stopping,
    after_iteration: Callable[[int], None],
) -> Partition:
    """The paper's CVOD and its three variants. Collective.

    Starts from a label for each of this rank's columns, and from dimensions whose sum is r.
    """
    r, sets = int(dims.sum()), VoronoiSets(sketch, labels, len(dims))
    history, energy = [], list[float]()
    for iteration in range(stopping.max_iter):
        if method.is_adaptive:
            update = update_centroids_adapt(sets, r, method.is_centred)
        else:
            update = update_centroids_fixed(sets, dims, r, method.is_centred)
        # Dropping a set can raise adaptVQPCA's energy, which must not pass for convergence.
        may_stop = iteration > 0 and len(update.centroids) == len(sets.occupied)
        sets, new_energy = find_voronoi_sets(sketch, update)
        dims = update.dims
        history.append(dims)
        energy.append(new_energy)
        after_iteration(iteration)
        if len(dims) == 1 or (may_stop and stopping.is_reached(*energy[-2:])):
            break
    return _numbered(sets, update, np.array(history), np.array(energy))


def extended(sets: Partition, sketch: Sketch) -> Partition:
    """Collective. From sets that were found on a sample, those of all columns.

    The energies are scaled so that the last is the true one.
    """
    assert sets.last_update is not None
    found, energy = find_voronoi_sets(sketch, sets.last_update)
    return _numbered(
        found, sets.last_update, sets.dims_history, sets.energy * energy / (sets.energy[-1] or 1)
    )


def _numbered(
    sets: "VoronoiSets", update: Update, history: np.ndarray, energy: np.ndarray
) -> Partition:
    bases = np.hstack([update.centroids[number].basis for number in sets.occupied.tolist()])
    labels = np.searchsorted(sets.occupied, sets.labels)
    return Partition(labels, update.dims[sets.occupied], bases, history, energy, update)


def update_centroids_fixed(sets: "VoronoiSets", dims: np.ndarray, r: int, centred: bool) -> Update:
    """The paper's UpdateCentroidsFixed: set i keeps its dims[i] leading singular vectors."""
    svds = SetSpectra(sets, r, centred)
    return svds.truncated(fixed_dims(svds.values, dims, r), sets.occupied)


def update_centroids_adapt(sets: "VoronoiSets", r: int, centred: bool) -> Update:
    """The paper's UpdateCentroidsAdapt: keep the r leading singular vectors of all sets together.

    A set that has none of them is dropped.
    """
    svds = SetSpectra(sets, r, centred)
    dims = adaptive_dims(svds.values, r)
    return svds.truncated(dims, np.flatnonzero(dims) if dims.any() else sets.occupied)


def find_voronoi_sets(sketch: Sketch, update: Update) -> tuple["VoronoiSets", float]:
    """The paper's FindVoronoiSets: each column joins its nearest centroid.

    Also returns the energy, the sum of the squared distances to those centroids.
    """
    explicit = not subtraction_is_safe(update.energy / sketch.energy, sketch.points.dtype)
    nearest, distances = find_nearest(sketch, list(update.centroids.values()), explicit)
    sets = VoronoiSets(sketch, np.array(list(update.centroids))[nearest], len(update.dims))
    return sets, sketch.total_of(distances) + sketch.total_leftover


def even_dims(r: int, sets: int) -> np.ndarray:
    return r // sets + (np.arange(sets) < r % sets)


def adaptive_dims(spectra: np.ndarray, r: int) -> np.ndarray:
    """Each set gets as many dimensions as it has of the r largest singular values."""
    return _top_up(spectra, np.zeros(len(spectra), int), r)


def fixed_dims(spectra: np.ndarray, wanted: np.ndarray, r: int) -> np.ndarray:
    """The wanted dimensions; those that a set cannot fill go to the largest unused values."""
    return _top_up(spectra, np.minimum(wanted, np.count_nonzero(spectra, axis=1)), r)


def _top_up(spectra: np.ndarray, dims: np.ndarray, r: int) -> np.ndarray:
    """Raise `dims` to the sum r, by the largest singular values that they leave unused."""
    unused = np.where(np.arange(spectra.shape[1]) >= dims[:, None], spectra, 0).ravel()
    # Rounded to float32, values that differ only by rounding errors tie, and the lower set wins.
    ranking = (unused / (unused.max(initial=0) or 1)).astype(np.float32)
    winners = np.argsort(-ranking, kind="stable")[: r - dims.sum()]
    winners = winners[unused[winners] > 0]
    return dims + np.bincount(winners // spectra.shape[1], minlength=len(spectra))


class VoronoiSets:
    """A label from 0 to `count` − 1 for each of this rank's columns. Making one is collective."""

    def __init__(self, sketch: Sketch, labels: np.ndarray, count: int) -> None:
        self.sketch, self.labels = sketch, labels
        self.sizes = sketch.team.sum(np.bincount(labels, minlength=count))
        self.occupied = np.flatnonzero(self.sizes)

    def means(self) -> np.ndarray:
        """Collective. Sets × l, replicated."""
        sketch, count = self.sketch, len(self.sizes)
        sums = np.zeros((count, sketch.size), double(sketch.points.dtype))
        for part in pieces(len(self.labels), COLUMNS_AT_ONCE):
            membership = self.labels[part] == np.arange(count)[:, None]
            sums += membership.astype(sums.dtype) @ sketch.points[part]
        return sketch.team.sum(sums) / np.maximum(self.sizes, 1)[:, None]


class SetSpectra:
    """The SVD of every set, up to r values. Making one is collective.

    Each set's owner computes its SVD and keeps the vectors. `values`, sets × r, is replicated; it
    descends along each row, and is zero beyond the set's rank.
    """

    def __init__(self, sets: VoronoiSets, r: int, centred: bool) -> None:
        sketch = sets.sketch
        self._team, self._centers, floor = (
            sketch.team,
            sets.means() if centred else None,
            sketch.floor,
        )
        factors = set_factors(sketch, sets.labels, sets.occupied, self._centers)
        svds = in_threads(lambda factor: leading_directions(factor, r), factors.values())
        own, self._vectors = np.zeros((len(sets.sizes), r)), {}
        for number, (values, vectors) in zip(factors, svds, strict=True):
            own[number, : len(values)] = np.where(values > floor, values, 0)
            self._vectors[number] = vectors
        self.values = self._team.sum(own)
        self._energy = self._team.sum(
            sum((float(energies(f).sum()) for f in factors.values()), 0.0)
        )

    def truncated(self, dims: np.ndarray, numbers: np.ndarray) -> Update:
        """Collective. Centroids for the sets in `numbers`, from their leading `dims` vectors."""
        own = {number: vectors[:, : dims[number]] for number, vectors in self._vectors.items()}
        bases = {n: basis for part in self._team.allgather(own) for n, basis in part.items()}
        centroids = {
            number: Centroid(
                bases[number], None if self._centers is None else self._centers[number]
            )
            for number in numbers.tolist()
        }
        is_used = np.arange(self.values.shape[1]) < dims[:, None]
        return Update(centroids, dims, self._energy - float(np.sum(self.values**2, where=is_used)))


def set_factors(
    sketch: Sketch, labels: np.ndarray, sets: np.ndarray, centers: np.ndarray | None = None
) -> dict[int, np.ndarray]:
    """Collective. For each of `sets` that this rank owns, a small F with FᴴF = VVᴴ.

    Ranks send such factors of their own members of the set V, and never the columns themselves.
    """

    def own_factor(number: int) -> np.ndarray:
        center = None if centers is None else centers[number]
        return sketch.factor_of(np.flatnonzero(labels == number), center)

    own = in_threads(own_factor, sets)
    owners = [sketch.team.owner_of(number) for number in sets.tolist()]
    owned = sketch.team.reduce_to_owners(own, owners, join_factors)
    return {int(sets[position]): factor for position, factor in owned.items()}


def find_nearest(
    sketch: Sketch, centroids: list[Centroid], explicit: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Local. Each column's nearest centroid, as a position in the list, and its squared distance.

    Of centroids that are equally near but for rounding, the first wins. `explicit` residuals are
    slower than subtracting energies, but keep the digits of tiny distances.
    """
    dtype = sketch.points.dtype
    measure = _explicit_distances if explicit else _subtracted_distances
    nearest, smallest = np.empty(len(sketch.index), int), np.empty(len(sketch.index))
    all_norms, rounding = sketch.squared_norms, 16 * epsilon(dtype)

    def assign(part: slice) -> None:
        norms = all_norms[part]
        distances = measure(sketch.points[part], norms, centroids)
        smallest[part] = least = distances.min(axis=0)
        if explicit:
            doubt = sketch.rounding**2 * 16 * norms + rounding * np.sqrt(norms * least)
        else:
            doubt = rounding * norms
        nearest[part] = np.argmax(distances <= least + doubt, axis=0)

    in_threads(assign, pieces(len(nearest), COLUMNS_AT_ONCE))
    return nearest, smallest


def _subtracted_distances(
    points: np.ndarray, norms: np.ndarray, centroids: list[Centroid]
) -> np.ndarray:
    """‖y − z‖² − ‖Uᴴ(y − z)‖² for all centroids, from one matrix product."""
    centers = [c.center for c in centroids if c.center is not None]
    stacked = np.column_stack([*(c.basis for c in centroids), *centers])
    components = stacked.conj().T.astype(points.dtype) @ points.T
    distances, start = np.tile(norms, (len(centroids), 1)), 0
    for number, centroid in enumerate(centroids):
        inside = components[start : start + centroid.basis.shape[1]]
        start += len(inside)
        if (center := centroid.center) is not None:
            inside -= (centroid.basis.conj().T @ center).astype(points.dtype)[:, None]
            distances[number] += np.vdot(center, center).real
            distances[number] -= 2 * components[number - len(centroids)].real
        distances[number] -= energies(inside)
    return np.maximum(distances, 0)


def _explicit_distances(
    points: np.ndarray, norms: np.ndarray, centroids: list[Centroid]
) -> np.ndarray:
    distances = np.empty((len(centroids), len(points)))
    for number, centroid in enumerate(centroids):
        basis, center = centroid.basis.astype(points.dtype), centroid.center
        shifted = points if center is None else points - center.astype(points.dtype)
        residual = (shifted @ basis.conj()) @ basis.T
        residual -= shifted
        distances[number] = energies(residual, COLUMNS)
    return distances
