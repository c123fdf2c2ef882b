"""CVOD, VQPCA and their adaptive forms: Lloyd's iteration with subspaces as centroids."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpivcs.algorithms.allocation import adaptive_dims, fixed_dims
from mpivcs.algorithms.sketch import COLUMNS_AT_ONCE, Sketch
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
    basis: np.ndarray  # l×d
    center: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Partition:
    """Sets are numbered without holes. `labels` follow the sketch; the rest is replicated."""

    labels: np.ndarray
    dims: np.ndarray
    bases: np.ndarray  # The centroids' bases, side by side.
    dims_history: np.ndarray
    energy: np.ndarray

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
    """Collective. From first labels, and first dimensions whose sum is r."""
    r, sizes = int(dims.sum()), _sizes(sketch, labels, len(dims))
    history, energy = [], list[float]()
    for iteration in range(stopping.max_iter):
        sets_before = np.count_nonzero(sizes)
        centroids, dims, expected = _update_centroids(sketch, labels, sizes, dims, r, method)
        labels, own_energy = _assign(sketch, centroids, expected)
        sizes = _sizes(sketch, labels, len(dims))
        history.append(dims)
        energy.append(sketch.team.sum(own_energy) + sketch.total_leftover)
        after_iteration(iteration)
        # Dropping a set can raise adaptVQPCA's energy, which must not pass for convergence.
        may_stop = iteration > 0 and len(centroids) == sets_before
        if len(dims) == 1 or (may_stop and stopping.is_reached(*energy[-2:])):
            break
    alive = np.flatnonzero(sizes)
    bases = np.hstack([centroids[number].basis for number in alive.tolist()])
    labels = np.searchsorted(alive, labels)
    return Partition(labels, dims[alive], bases, np.array(history), np.array(energy))


def set_factors(
    sketch: Sketch, labels: np.ndarray, sets: np.ndarray, centers: np.ndarray | None = None
) -> dict[int, np.ndarray]:
    """Collective. The factors of the sets that this rank owns, by number."""

    def own_factor(number: int) -> np.ndarray:
        center = None if centers is None else centers[number]
        return sketch.factor_of(np.flatnonzero(labels == number), center)

    own = in_threads(own_factor, sets)
    owners = [position % sketch.team.size for position in range(len(sets))]
    owned = sketch.team.reduce_to_owners(own, owners, join_factors)
    return {int(sets[position]): factor for position, factor in owned.items()}


def _update_centroids(
    sketch: Sketch, labels: np.ndarray, sizes: np.ndarray, dims: np.ndarray, r: int, method: Method
) -> tuple[dict[int, Centroid], np.ndarray, float]:
    """The centroids by set number, their dimensions, and the energy that they leave."""
    team, alive, floor = sketch.team, np.flatnonzero(sizes), sketch.floor
    centers = _means(sketch, labels, sizes) if method.is_centred else None
    factors = set_factors(sketch, labels, alive, centers)
    spectra, total = np.zeros((len(dims), r)), 0.0
    directions = {}
    svds = in_threads(lambda factor: leading_directions(factor, r), factors.values())
    for number, (values, vectors) in zip(factors, svds, strict=True):
        spectra[number, : len(values)] = np.where(values > floor, values, 0)
        directions[number] = vectors
        total += float(energies(factors[number]).sum())
    spectra = team.sum(spectra)
    dims = adaptive_dims(spectra, r) if method.is_adaptive else fixed_dims(spectra, dims, r)
    if method.is_adaptive and dims.any():
        alive = np.flatnonzero(dims)
    own = {number: vectors[:, : dims[number]] for number, vectors in directions.items()}
    bases = {number: basis for part in team.allgather(own) for number, basis in part.items()}
    centroids = {
        number: Centroid(bases[number], None if centers is None else centers[number])
        for number in alive.tolist()
    }
    captured = float(np.sum(spectra**2, where=np.arange(r) < dims[:, None]))
    return centroids, dims, team.sum(total) - captured


def _assign(
    sketch: Sketch, centroids: dict[int, Centroid], expected: float
) -> tuple[np.ndarray, float]:
    """Local. Each column's nearest centroid, and the sum of the squared distances."""
    explicit = not subtraction_is_safe(expected / sketch.energy, sketch.points.dtype)
    nearest, distances = find_nearest(sketch, list(centroids.values()), explicit)
    return np.array(list(centroids))[nearest], float(distances.sum())


def find_nearest(
    sketch: Sketch, centroids: list[Centroid], explicit: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Local. Positions in `centroids`, the first of those that tie, and the squared distances."""
    dtype = sketch.points.dtype
    measure = _explicit_distances if explicit else _subtracted_distances
    nearest, smallest = np.empty(len(sketch.index), int), np.empty(len(sketch.index))
    all_norms, rounding = sketch.squared_norms, 16 * epsilon(dtype)

    def assign(part: slice) -> None:
        norms = all_norms[part]
        distances = measure(sketch.points[part], norms, centroids)
        smallest[part] = least = distances.min(axis=0)
        if explicit:
            doubt = sketch.noise**2 * 16 * norms + rounding * np.sqrt(norms * least)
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


def _sizes(sketch: Sketch, labels: np.ndarray, sets: int) -> np.ndarray:
    return sketch.team.sum(np.bincount(labels, minlength=sets))


def _means(sketch: Sketch, labels: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    sums = np.zeros((len(sizes), sketch.size), double(sketch.points.dtype))
    for part in pieces(len(labels), COLUMNS_AT_ONCE):
        membership = labels[part] == np.arange(len(sizes))[:, None]
        sums += membership.astype(sums.dtype) @ sketch.points[part]
    return sketch.team.sum(sums) / np.maximum(sizes, 1)[:, None]
