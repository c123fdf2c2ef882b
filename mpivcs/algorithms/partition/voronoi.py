"""CVOD, VQPCA and their adaptive forms: Lloyd's iteration with subspaces as centroids.

`partition`, `update_centroids_fixed`, `update_centroids_adapt` and `find_voronoi_sets` are the
algorithm of Emelianenko and Oldaker and its subroutines. `VoronoiSets` and `SetSpectra` hold the
communication that they need.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpivcs.algorithms.sketch.sketch import COLUMNS_AT_ONCE, Sketch
from mpivcs.linalg import (
    adjoint,
    double,
    energies,
    epsilon,
    join_factors,
    leading_directions,
    subtraction_is_safe,
)
from mpivcs.parallel import search
from mpivcs.ranges import pieces
from mpivcs.runtime.threads import in_threads

# Distances within this many rounding errors tie, so that the rank count cannot decide a label.
_TIE_ULPS = 16
_PRODUCTS_AT_ONCE = 1 << 19

# From some columns (as rows) and their squared norms, their squared distances to each centroid.
_Distances = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Method:
    """One of the paper's four variants."""

    is_centred: bool  # VQPCA rather than CVOD.
    is_adaptive: bool  # Whether the sets compete for the dimensions.
    # With fixed dimensions: whether a set that is too small for its own gets further members,
    # rather than losing dimensions to others. The paper does not provide for that case.
    keeps_sets: bool = False


METHODS = {
    "cvod": Method(is_centred=False, is_adaptive=False),
    "vqpca": Method(is_centred=True, is_adaptive=False),
    "adapt-cvod": Method(is_centred=False, is_adaptive=True),
    "adapt-vqpca": Method(is_centred=True, is_adaptive=True),
}


@dataclass(frozen=True)
class Stopping:
    """Lloyd's iteration stops once the energy falls by no more than a tolerance."""

    tol: float  # Absolute, in the sketch's units.
    rtol: float  # Relative to the energy.
    max_iter: int
    # The paper compares two iterations. This lets the first be the last, if moving the columns to
    # their nearest centroids gains no more than the tolerance.
    may_stop_at_first: bool = False

    def is_reached(self, before: float, after: float) -> bool:
        """Whether this fall of the energy is small enough."""
        return before - after <= max(self.tol, self.rtol * before)


@dataclass(frozen=True, eq=False)
class Centroid:
    """The subspace U of a set, through its mean z for VQPCA and through the origin for CVOD."""

    basis: np.ndarray  # l×d
    center: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Update:
    """The centroids after an update. All but `fitted_to` is replicated."""

    centroids: dict[int, Centroid]  # By the number of the set. Dropped sets have none.
    dims: np.ndarray  # For every set that there was at the start.
    energy: float  # What they leave of the sets that they were fitted to, without the leftovers.
    relative_energy: float  # The same over those columns' energy, so that it holds for others too.
    fitted_to: np.ndarray  # The labels of this rank's columns before the update.


@dataclass(frozen=True, eq=False)
class FinalSets:
    """The final sets, numbered from 0. `labels` follow the sketch; the rest is replicated."""

    labels: np.ndarray
    dims: np.ndarray  # Of each set's centroid.
    bases: np.ndarray  # The centroids' bases, side by side.
    dims_history: np.ndarray  # Iterations × the sets that there were at the start.
    energy: np.ndarray  # After each iteration.
    last_update: Update | None = None  # A checkpoint keeps neither this,
    numbers: np.ndarray | None = None  # nor the number that each set had at the start.

    def basis(self, number: int) -> np.ndarray:
        """The orthonormal basis of one set's centroid, l×d."""
        start = int(self.dims[:number].sum())
        return self.bases[:, start : start + self.dims[number]]


def partition(
    sketch: Sketch,
    labels: np.ndarray,
    dims: np.ndarray,
    method: Method,
    stopping: Stopping,
    after_iteration: Callable[[int], None],
) -> FinalSets:
    """The paper's CVOD and its three variants. Collective.

    Args:
        sketch: The columns.
        labels: The first set of each of this rank's columns, from 0 to len(dims) − 1.
        dims: The first dimension of each set. Their sum r stays the same, rank permitting.
        method: The variant.
        stopping: When to stop.
        after_iteration: Called on every rank with the number of each finished iteration, from 0.

    Returns:
        The sets that still have members, with their centroids and the history of the iteration.
    """
    r = int(dims.sum())
    sets = VoronoiSets(sketch, labels, len(dims))
    dims_history = []
    energy_history: list[float] = []
    keeps_sets = method.keeps_sets and not method.is_adaptive
    has_just_filled = False
    for iteration in range(stopping.max_iter):
        if method.is_adaptive:
            update = update_centroids_adapt(sets, r, method.is_centred)
        else:
            # Unless the sets are kept, the others take over the dimensions that one cannot use.
            least_total = 0 if keeps_sets else r
            update = update_centroids_fixed(sets, dims, least_total, method.is_centred)
        # Dropping a set can raise adaptVQPCA's energy, which must not pass for convergence.
        has_dropped = len(update.centroids) != len(sets.occupied)
        may_stop = (iteration > 0 or stopping.may_stop_at_first) and not has_dropped
        before = energy_history[-1] if iteration else update.energy + sketch.total_leftover
        sets, distances = find_voronoi_sets(sketch, update)
        energy = sketch.total_of(distances) + sketch.total_leftover
        dims_history.append(update.dims)
        energy_history.append(energy)
        after_iteration(iteration)
        is_reached = may_stop and stopping.is_reached(before, energy)
        if not keeps_sets:
            dims = update.dims
        elif iteration + 1 < stopping.max_iter and not (is_reached and has_just_filled):
            # Refill sets that are too small and go on, unless the last refill gained nothing.
            least_members = dims + method.is_centred  # A mean takes one more.
            filled = _filled_up(sets, distances, least_members)
            has_just_filled = filled is not sets
            if has_just_filled:
                sets = filled
                is_reached = False
        if len(dims) == 1 or is_reached:
            break
    return _numbered(sets, update, np.array(dims_history), np.array(energy_history))


def _filled_up(sets: "VoronoiSets", distances: np.ndarray, least: np.ndarray) -> "VoronoiSets":
    """Give each set with fewer than its `least` members the columns that fit their own sets worst.

    Collective. Its centroid then passes through them, so the energy cannot rise. Returns `sets`
    itself if that moves nothing.
    """
    sketch = sets.sketch
    lacking = np.maximum(least - sets.sizes, 0)
    if not lacking.any():
        return sets
    may_move = (distances > sketch.floor**2) & (sets.sizes > least)[sets.labels]
    # In float32, distances that differ only by rounding tie.
    scores = (distances[may_move] / sketch.energy).astype(np.float32)
    _, worst = search.largest(sketch.team, scores, sketch.index[may_move], int(lacking.sum()))
    if not len(worst):
        return sets
    is_here, positions = search.locate(sketch.index, worst)
    labels = sets.labels.copy()
    new_labels = np.repeat(np.arange(len(least)), lacking)[: len(worst)]
    labels[positions] = new_labels[is_here]
    return VoronoiSets(sketch, labels, len(least))


def on_all_columns(sets: FinalSets, sketch: Sketch) -> FinalSets:
    """Assign all columns of `sketch` to the centroids that `partition` found on a sample of them.

    Collective. The history of the energy is scaled so that it ends with that of all columns.
    """
    assert sets.last_update is not None
    found, distances = find_voronoi_sets(sketch, sets.last_update)
    energy = sketch.total_of(distances) + sketch.total_leftover
    energy_history = np.append(sets.energy[:-1] * energy / (sets.energy[-1] or 1), energy)
    return _numbered(found, sets.last_update, sets.dims_history, energy_history)


def _numbered(
    sets: "VoronoiSets", update: Update, dims_history: np.ndarray, energy_history: np.ndarray
) -> FinalSets:
    """The sets that have members, numbered from 0."""
    return FinalSets(
        labels=np.searchsorted(sets.occupied, sets.labels),
        dims=update.dims[sets.occupied],
        bases=np.hstack([update.centroids[number].basis for number in sets.occupied.tolist()]),
        dims_history=dims_history,
        energy=energy_history,
        last_update=update,
        numbers=sets.occupied,
    )


def update_centroids_fixed(sets: "VoronoiSets", dims: np.ndarray, r: int, centred: bool) -> Update:
    """The paper's UpdateCentroidsFixed: set i keeps its dims[i] leading singular vectors.

    Collective. Dimensions beyond a set's rank go to other sets, as far as there are fewer than r
    in all. If `centred`, each set's mean is taken out first.
    """
    svds = SetSpectra(sets, max(r, int(dims.max())), centred)
    return svds.truncated(fixed_dims(svds.values, dims, r), sets.occupied)


def update_centroids_adapt(sets: "VoronoiSets", r: int, centred: bool) -> Update:
    """The paper's UpdateCentroidsAdapt: keep the r leading singular vectors of all sets together.

    Collective. A set that has none of them is dropped. If `centred`, each set's mean is taken out
    first.
    """
    svds = SetSpectra(sets, r, centred)
    dims = adaptive_dims(svds.values, r)
    return svds.truncated(dims, np.flatnonzero(dims) if dims.any() else sets.occupied)


def find_voronoi_sets(sketch: Sketch, update: Update) -> tuple["VoronoiSets", np.ndarray]:
    """The paper's FindVoronoiSets: each column joins its nearest centroid. Collective.

    Returns the new sets and the squared distance of each of this rank's columns from its centroid,
    without its leftover.
    """
    explicit = not subtraction_is_safe(update.relative_energy, sketch.points.dtype)
    nearest, distances = find_nearest(sketch, list(update.centroids.values()), explicit)
    numbers = np.array(list(update.centroids))
    sets = VoronoiSets(sketch, numbers[nearest], len(update.dims))
    return sets, distances


def with_centroids(
    sketch: Sketch, labels: np.ndarray, dims: np.ndarray, r: int, centred: bool
) -> FinalSets:
    """Given sets as they are, with centroids that have r dimensions in all. Collective.

    Args:
        labels: For this rank's columns. One of -1 joins the nearest set.
        dims: They are kept if they add up to r. Otherwise each set gets one if there are enough,
            and the rest go to the largest singular values.
    """
    wanted = dims if dims.sum() == r else np.full(len(dims), 1 if r >= len(dims) else 0)
    labels, update = with_all_in_sets(sketch, labels, wanted, r, centred)
    energy = max(update.energy, 0) + sketch.total_leftover
    sets = VoronoiSets(sketch, labels, len(dims))
    return _numbered(sets, update, update.dims[None], np.array([energy]))


def with_all_in_sets(
    sketch: Sketch, labels: np.ndarray, dims: np.ndarray, r: int, centred: bool
) -> tuple[np.ndarray, Update]:
    """Fit centroids to the columns that have a set, and give each other column the nearest.

    Collective. A column without a set has the label -1. `dims` and `r` are those of
    `update_centroids_fixed`. Returns the new labels, and the centroids.
    """
    is_known = labels >= 0
    known = VoronoiSets(sketch.subset(is_known), labels[is_known], len(dims))
    update = update_centroids_fixed(known, dims, r, centred)
    nearest, _ = find_voronoi_sets(sketch, update)
    return np.where(is_known, labels, nearest.labels), update


def even_dims(r: int, sets: int) -> np.ndarray:
    """r dimensions, shared among so many sets as evenly as can be."""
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
    winners = np.argsort(-ranking, kind="stable")[: max(r - dims.sum(), 0)]
    winners = winners[unused[winners] > 0]
    return dims + np.bincount(winners // spectra.shape[1], minlength=len(spectra))


class VoronoiSets:
    """A label from 0 to `count` − 1 for each of this rank's columns. Making one is collective."""

    def __init__(self, sketch: Sketch, labels: np.ndarray, count: int) -> None:
        self.sketch = sketch
        self.labels = labels
        self.sizes = sketch.team.sum(np.bincount(labels, minlength=count))
        self.occupied = np.flatnonzero(self.sizes)

    def means(self) -> np.ndarray:
        """Each set's mean as a row, or zero if it is empty. Collective, and replicated."""
        sketch = self.sketch
        count = len(self.sizes)
        sums = np.zeros((count, sketch.size), double(sketch.points.dtype))
        for part in pieces(len(self.labels), _columns_at_once(count)):
            membership = self.labels[part] == np.arange(count)[:, None]
            sums += membership.astype(sums.dtype) @ sketch.points[part]
        return sketch.team.sum(sums) / np.maximum(self.sizes, 1)[:, None]


class SetSpectra:
    """The SVD of every set, up to r values. Making one is collective.

    Each set's owner computes its SVD and keeps the vectors. `values` has a row for each set, and
    is replicated. It descends along each row, and is zero beyond the set's rank.
    """

    def __init__(self, sets: VoronoiSets, r: int, centred: bool) -> None:
        sketch = sets.sketch
        floor = sketch.floor
        r = min(r, sketch.size)  # Many small sets may have far more dimensions in all.
        self._team = sketch.team
        self._labels = sets.labels
        self._total_energy = sketch.energy
        self._centers = sets.means() if centred else None
        factors = set_factors(sketch, sets.labels, sets.occupied, self._centers)
        svds = in_threads(lambda factor: leading_directions(factor, r), factors.values())
        own_values = np.zeros((len(sets.sizes), r))
        own_energy = 0.0
        self._vectors = {}
        for number, (values, vectors) in zip(factors, svds, strict=True):
            own_values[number, : len(values)] = np.where(values > floor, values, 0)
            own_energy += float(energies(factors[number]).sum())
            self._vectors[number] = vectors
        self.values = self._team.sum(own_values)
        self._energy = self._team.sum(own_energy)

    def truncated(self, dims: np.ndarray, numbers: np.ndarray) -> Update:
        """Collective. Centroids for the sets in `numbers`, from their leading `dims` vectors."""
        own = {number: vectors[:, : dims[number]] for number, vectors in self._vectors.items()}
        bases = self._team.union(own)
        centroids = {}
        for number in numbers.tolist():
            center = None if self._centers is None else self._centers[number]
            centroids[number] = Centroid(bases[number], center)
        is_used = np.arange(self.values.shape[1]) < dims[:, None]
        energy = self._energy - float(np.sum(self.values**2, where=is_used))
        return Update(centroids, dims, energy, energy / self._total_energy, self._labels)


def set_factors(
    sketch: Sketch, labels: np.ndarray, sets: np.ndarray, centers: np.ndarray | None = None
) -> dict[int, np.ndarray]:
    """Bring each set V to its owner, as a small F with FᴴF = VVᴴ. Collective.

    Ranks send such factors of their own members, so no message grows with the number of columns.

    Args:
        sketch: The columns.
        labels: The set of each of this rank's columns.
        sets: The numbers of the sets to factor, the same on every rank.
        centers: A row for each number, which is subtracted from that set's columns.

    Returns:
        The factors of the sets that this rank owns, by number.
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
    """Find each column's nearest centroid. Of those that tie but for rounding, the first wins.

    Local.

    Args:
        sketch: The columns.
        centroids: The subspaces, all with a centre or all without.
        explicit: Whether to form residuals. That is slower than subtracting energies, but keeps
            the digits of tiny distances.

    Returns:
        For each of this rank's columns, a position in `centroids` and the squared distance.
    """
    dtype = sketch.points.dtype
    prepare = _distances_by_residuals if explicit else _distances_by_subtraction
    measure = prepare(centroids, dtype)
    all_norms = sketch.squared_norms
    unit = epsilon(dtype)
    nearest = np.empty(len(sketch.index), int)
    smallest = np.empty(len(sketch.index))

    def assign(part: slice) -> None:
        norms = all_norms[part]
        distances = measure(sketch.points[part], norms)
        smallest[part] = least = distances.min(axis=0)
        if explicit:
            # A residual e with an error δ has ‖e‖² wrong by about δ² + δ‖e‖.
            error = sketch.rounding**2 * norms + unit * np.sqrt(norms * least)
        else:
            error = unit * norms
        nearest[part] = np.argmax(distances <= least + _TIE_ULPS * error, axis=0)

    vectors = sum(1 + each.basis.shape[1] for each in centroids)
    in_threads(assign, pieces(len(nearest), _columns_at_once(vectors)))
    return nearest, smallest


def _columns_at_once(vectors: int) -> int:
    """So few that their products with so many vectors stay small, however many the sets are."""
    return max(1, min(COLUMNS_AT_ONCE, _PRODUCTS_AT_ONCE // vectors))


def _distances_by_subtraction(centroids: list[Centroid], dtype: np.dtype) -> _Distances:
    """‖y − z‖² − ‖Uᴴ(y − z)‖² for all centroids, from one matrix product."""
    bases = [centroid.basis for centroid in centroids]
    centers = [centroid.center for centroid in centroids if centroid.center is not None]
    operator = adjoint(np.column_stack(bases + centers)).astype(dtype)
    ends = np.cumsum([basis.shape[1] for basis in bases])

    def measure(points: np.ndarray, norms: np.ndarray) -> np.ndarray:
        components = np.split(operator @ points.T, ends)
        along_centers = components.pop()
        distances = np.tile(norms, (len(centroids), 1))
        for number, (centroid, inside) in enumerate(zip(centroids, components, strict=True)):
            if (center := centroid.center) is not None:
                inside -= (adjoint(centroid.basis) @ center).astype(dtype)[:, None]
                distances[number] += np.vdot(center, center).real
                distances[number] -= 2 * along_centers[number].real
            distances[number] -= energies(inside)
        return np.maximum(distances, 0, out=distances)

    return measure


def _distances_by_residuals(centroids: list[Centroid], dtype: np.dtype) -> _Distances:
    """‖(I − UUᴴ)(y − z)‖² for each centroid in turn."""

    def measure(points: np.ndarray, norms: np.ndarray) -> np.ndarray:
        distances = np.empty((len(centroids), len(points)))
        for number, centroid in enumerate(centroids):
            basis = centroid.basis.astype(dtype)
            shifted = points if centroid.center is None else points - centroid.center.astype(dtype)
            residual = (shifted @ basis.conj()) @ basis.T
            residual -= shifted
            distances[number] = energies(residual, axis=1)
        return distances

    return measure
