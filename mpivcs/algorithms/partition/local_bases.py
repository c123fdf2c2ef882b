"""Takes centroids from the sketch to the matrix's own space, and assigns all members there.

The *members* are the matrix's columns or its rows. A centroid's mean and basis are combinations of
its set's members, and the sketch tells which. One pass forms those combinations of the members
themselves. A second gives each member's coordinates in their span, and so its exact distances.
"""

from dataclasses import dataclass

import numpy as np

from mpivcs.algorithms.partition.voronoi import Centroid, Update, find_nearest
from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.linalg import double, energies, epsilon, multiply
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.matrix.layout import COLUMNS, Layout, Side
from mpivcs.matrix.passes import Arrays, Pass
from mpivcs.matrix.reader import Stripe
from mpivcs.ranges import extent, pieces

COMBINATIONS = "sets", "basis_weights", "mean_weights"  # The arrays of `combinations_for`.
_WEIGHTS_AT_ONCE = 1 << 18
_FEWEST_AT_ONCE = 128  # Members. With fewer, adding up the products would take all the time.


@dataclass(frozen=True, eq=False)
class LocalBases:
    """The centroids in the matrix's own space, and the nearest one for each member.

    Arrays along a member's entries cover this rank's part of that side of the matrix.
    """

    bases: list[np.ndarray]  # For each centroid: entries × its dimension, orthonormal.
    means: np.ndarray  # Centroids × entries; zero unless they are centred.
    nearest: np.ndarray  # For this rank's members: a position among the centroids,
    squared_distances: np.ndarray  # and how far that is.


def member_side(layout: Layout, axis: int) -> Side:
    """Return how the ranks divide the members, rows or columns, in a sketch and the results."""
    return layout.blocks if axis == COLUMNS else layout.row_share


def combinations_for(sketch: Sketch, update: Update, side: Side) -> Arrays:
    """Collective. Return the weights that combine members into the centroids' bases and means.

    A member has weights only in its own set, so each array has a row for each member:

        sets: The position of its set among the centroids, or −1 if it has none.
        basis_weights: For that set's basis vectors. One of those is u = Av / σ, so it has v / σ.
        mean_weights: For that set's mean. It has no column unless the centroids are centred.
    """
    rows = sketch.index - side.own.start
    dtype = double(sketch.points.dtype)
    centroids = update.centroids
    is_centred = any(each.center is not None for each in centroids.values())
    sets = np.full(side.own_length, -1)
    widest = max(each.basis.shape[1] for each in centroids.values())
    basis_weights = np.zeros((side.own_length, widest), dtype)
    mean_weights = np.zeros((side.own_length, int(is_centred)))
    for position, (number, centroid) in enumerate(centroids.items()):
        members = np.flatnonzero(update.fitted_to == number)
        components = sketch.along(centroid.basis, members).astype(dtype)
        if is_centred:
            count = sketch.team.sum(len(members))
            # Twice, since a large offset would multiply what rounding leaves of the weights' sum.
            for _ in range(2):
                components -= sketch.team.sum(components.sum(axis=1))[:, None] / count
            mean_weights[rows[members]] = 1 / count
        squared_values = sketch.team.sum(energies(components, 1))
        basis_weights[rows[members], : len(components)] = components.T.conj() / squared_values
        sets[rows[members]] = position
    return {"sets": sets, "basis_weights": basis_weights, "mean_weights": mean_weights}


def span_of(matrix: DistributedMatrix, axis: int, combinations: Arrays, dims: np.ndarray) -> Arrays:
    """Collective; one pass. Form all basis vectors and then any means, and factor them as QR.

    The factors are named "basis" and "triangle".

    Args:
        matrix: In double precision.
        axis: Whether the members are its rows or its columns.
        combinations: From `combinations_for`.
        dims: Those of the centroids.
    """
    layout = matrix.layout
    side = member_side(layout, axis)
    # Members along the short side are shared out in the sketch, but whole in the matrix.
    if layout.sides[axis].team is not side.team:
        combinations = {name: side.team.concatenate(own) for name, own in combinations.items()}
    vectors = matrix.run(_Combining(layout, axis, matrix.dtype, combinations, dims))["product"]
    entries = layout.sides[1 - axis]
    if vectors.shape[1] > entries.length:  # They span all. Their Gram matrix would be far larger.
        identity = np.eye(entries.length, dtype=vectors.dtype)
        return {"basis": identity[entries.own], "triangle": entries.team.concatenate(vectors)}
    basis, triangle = layout.orthonormalize(1 - axis, vectors)
    return {"basis": basis, "triangle": triangle}


def local_bases(
    layout: Layout,
    axis: int,
    span: Arrays,
    dims: np.ndarray,
    coordinates: np.ndarray,
    leftover: np.ndarray,
) -> LocalBases:
    """Collective. Return the centroids, of dimensions `dims`, and the nearest one for each member.

    Args:
        span: From `span_of`.
        coordinates, leftover: Each member's coordinates in that span, and its energy outside.
    """
    basis = span["basis"]
    centroids = _centroids_in(span["triangle"], dims)
    side = member_side(layout, axis)
    own = layout.sides[axis].local(side.own)
    within = Sketch(
        side.team,
        coordinates[own],
        leftover[own],
        noise=np.zeros(side.own_length),
        index=side.index,
        rounding=epsilon(basis.dtype),
    )
    nearest, distances = find_nearest(within, centroids, explicit=True)

    means = np.zeros((len(centroids), len(basis)), basis.dtype)
    for mean, centroid in zip(means, centroids, strict=True):
        if centroid.center is not None:
            mean[:] = basis @ centroid.center
    bases = [_with_fixed_signs(basis @ each.basis, layout.sides[1 - axis]) for each in centroids]
    return LocalBases(bases, means, nearest, distances + within.leftover)


def _centroids_in(triangle: np.ndarray, dims: np.ndarray) -> list[Centroid]:
    """From the coordinates of all basis vectors and any means, each basis made orthonormal."""
    *bases, means = np.hsplit(triangle, np.cumsum(dims))
    return [
        Centroid(np.linalg.qr(vectors).Q, means[:, number] if means.size else None)
        for number, vectors in enumerate(bases)
    ]


def _with_fixed_signs(basis: np.ndarray, entries: Side) -> np.ndarray:
    """Collective. Each vector's largest entries become positive, on any number of ranks."""
    # A sum of cubes is ruled by the largest entries. Later ones count a little more, or rounding
    # would decide the sign of a vector that is the negative of its mirror image.
    weights = np.exp(0.01 * entries.index / entries.length)
    cubes = entries.team.sum(weights @ (np.abs(basis) ** 2 * basis)).astype(basis.dtype)
    return basis * np.divide(np.abs(cubes), cubes, out=np.ones_like(cubes), where=cubes != 0)


class _Combining(Pass):
    """A pass that multiplies the members by their weights, as entries × vectors."""

    name = "product"

    def __init__(
        self, layout: Layout, axis: int, dtype: np.dtype, combinations: Arrays, dims: np.ndarray
    ) -> None:
        super().__init__(layout)
        self.sums_over = (axis,)
        self._axis = axis
        self._combinations = combinations
        self._dims = dims
        self._width = int(dims.sum()) + len(dims) * combinations["mean_weights"].shape[1]
        self._product = self.tally("product", layout.sides[1 - axis], dtype, self._width)

    def add(self, stripe: Stripe) -> None:
        positions = self.layout.local(stripe.ranges)
        members, entries = positions[self._axis], positions[1 - self._axis]
        values = stripe.values if self._axis == COLUMNS else stripe.values.T
        for part in pieces(extent(members), max(_WEIGHTS_AT_ONCE // self._width, _FEWEST_AT_ONCE)):
            own = (self._combinations[name][members][part] for name in COMBINATIONS)
            self._product[entries] += multiply(values[:, part], self._spread(*own))

    def _spread(self, sets: np.ndarray, of_bases: np.ndarray, of_means: np.ndarray) -> np.ndarray:
        """The weights as members × vectors. Dense products are quicker unless the sets are many."""
        dims = self._dims
        weights = np.zeros((len(sets), self._width), self._product.dtype)
        has_set = sets >= 0
        members, vectors = np.nonzero(
            np.arange(of_bases.shape[1]) < (dims[sets] * has_set)[:, None]
        )
        first_vectors = np.cumsum(dims) - dims
        weights[members, first_vectors[sets[members]] + vectors] = of_bases[members, vectors]
        if of_means.size:
            weights[has_set, dims.sum() + sets[has_set]] = of_means[has_set, 0]
        return weights


class _MemberPass(Pass):
    def __init__(self, layout: Layout, axis: int, basis: np.ndarray) -> None:
        super().__init__(layout)
        self._axis = axis
        self._basis = basis
        self._energies = self.tally("energies", layout.sides[axis], float)

    def _members_of(self, stripe: Stripe) -> tuple[np.ndarray, slice, np.ndarray]:
        """The stripe with a row for each member, those members' positions, and its part of Q."""
        positions = self.layout.local(stripe.ranges)
        values = stripe.values.T if self._axis == COLUMNS else stripe.values
        return values, positions[self._axis], self._basis[positions[1 - self._axis]]


class MemberCoordinates(_MemberPass):
    """A pass that finds the coordinates Qᴴa and the energy ‖a‖² of each member a."""

    name = "member coordinates"

    def __init__(self, layout: Layout, axis: int, basis: np.ndarray) -> None:
        super().__init__(layout, axis, basis)
        side = layout.sides[axis]
        self._coordinates = self.tally("coordinates", side, basis.dtype, basis.shape[1])

    def add(self, stripe: Stripe) -> None:
        values, members, basis = self._members_of(stripe)
        self._coordinates[members] += multiply(values, basis.conj())
        self._energies[members] += energies(values, axis=1)


class MemberResiduals(_MemberPass):
    """A pass that finds ‖a − QQᴴa‖² for each member a, by forming the residual itself."""

    name = "member residuals"
    copies_stripes = True

    def __init__(
        self, layout: Layout, axis: int, basis: np.ndarray, coordinates: np.ndarray
    ) -> None:
        super().__init__(layout, axis, basis)
        self._coordinates = coordinates

    def add(self, stripe: Stripe) -> None:
        values, members, basis = self._members_of(stripe)
        residuals = multiply(self._coordinates[members], basis.T)
        residuals -= values
        self._energies[members] += energies(residuals, axis=1)
