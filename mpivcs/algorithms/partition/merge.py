"""Merges a selection from each Voronoi set into r independent columns.

The sets take turns, in ascending order of dimension. A set's owner does its serial work, and rank
0 checks that the columns are independent. What a set cannot supply is asked of the next one, and
in the end of all columns.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpivcs.algorithms.partition.osinsky import OsinskyElimination
from mpivcs.algorithms.partition.selectors import DeflatedSet, Selector, cpqr, deim
from mpivcs.algorithms.partition.voronoi import FinalSets, set_factors
from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.linalg import adjoint, deflate, double, leading_directions, safe_cholesky
from mpivcs.parallel import search
from mpivcs.parallel.qr import orthonormalize
from mpivcs.parallel.team import Team

# The spectrum falls steeply at r if σᵣ² exceeds this fraction of the SVD's squared error. Swaps
# then cannot repair a poor pivot, as on the gallery's matrices with a gap or exponential decay.
_STEEP_SPECTRUM = 0.1
# There, a set gives up its turn once its best pivot is below this fraction of the best of all.
# With 0.8, the gallery's exponential decay lost 2% beside the unrestricted rule.
_PIVOT_THRESHOLD = 0.9
# Cholesky QR gives residuals less accurately than Gram–Schmidt, so they must clear the floor by
# this factor.
_CHOLESKY_MARGIN = 2


@dataclass(eq=False)
class IndependentColumns:
    """A growing list of independent columns, and an orthonormal basis of their span. Replicated."""

    sketch: Sketch
    columns: list[int]
    basis: np.ndarray

    @classmethod
    def starting_with(cls, sketch: Sketch, columns: np.ndarray) -> "IndependentColumns":
        """Collective. Start a list with those `columns` that are independent of earlier ones."""
        chosen = cls(sketch, [], np.empty((sketch.size, 0), double(sketch.points.dtype)))
        chosen.extend(columns.tolist())
        return chosen

    def extend(self, offered: list[int]) -> None:
        """Add those of the offered columns that are independent (the paper's Lemma 1).

        Collective. They are global indices, the same on every rank, and are tried in order.
        """
        if not offered:
            return
        vectors = self.sketch.columns(np.array(offered, int))
        accepted, directions = self.sketch.team.on_root(lambda: self._independent(vectors))
        self.columns += [offered[position] for position in accepted]
        self.basis = np.hstack([self.basis, directions])

    def _independent(self, vectors: np.ndarray) -> tuple[list[int], np.ndarray]:
        """The positions of the independent vectors, and the directions that they add."""
        floors = self.sketch.rounding * np.linalg.norm(vectors, axis=0)
        directions = self._cholesky_qr(vectors, floors)
        if directions is None:
            return self._gram_schmidt(vectors, floors)
        return list(range(len(floors))), directions

    def _cholesky_qr(self, vectors: np.ndarray, floors: np.ndarray) -> np.ndarray | None:
        """The quick way. None unless all vectors are clearly independent, as they usually are."""
        if self.basis.shape[1] + vectors.shape[1] > self.sketch.size:
            return None
        residuals = deflate(self.basis, vectors)
        cholesky = safe_cholesky(adjoint(residuals) @ residuals)
        if cholesky is None:
            return None
        triangle, inverse, _ = cholesky
        if not (triangle.diagonal().real > _CHOLESKY_MARGIN * floors).all():
            return None
        directions, _ = orthonormalize(Team(), deflate(self.basis, residuals @ inverse))
        return directions

    def _gram_schmidt(
        self, vectors: np.ndarray, floors: np.ndarray
    ) -> tuple[list[int], np.ndarray]:
        basis = np.asfortranarray(np.hstack([self.basis, vectors]))
        size = self.basis.shape[1]
        accepted = []
        for position, vector in enumerate(vectors.T):
            residual = deflate(basis[:, :size], vector)
            length = np.linalg.norm(residual)
            if length > floors[position] and size < len(basis):
                basis[:, size] = residual / length
                size += 1
                accepted.append(position)
        return accepted, basis[:, self.basis.shape[1] : size]


@dataclass(frozen=True, eq=False)
class MergeCandidates:
    """The columns that a merge chooses from."""

    sketch: Sketch  # The whole sketch, or a sample of its columns.
    eligible: np.ndarray  # A mask of this rank's columns that may be chosen.

    def besides(self, chosen: IndependentColumns) -> np.ndarray:
        """Return a mask of this rank's eligible columns that are not chosen yet."""
        return self.eligible & ~np.isin(self.sketch.index, chosen.columns)


def partitioned_deim(
    chosen: IndependentColumns,
    candidates: MergeCandidates,
    partition: FinalSets,
    r: int,
    selector: Selector,
    seed: int,
) -> None:
    """The paper's PartitionedDEIM, with any selector in place of DEIM. Collective.

    Set by set: project out the columns chosen so far, let the set's owner compute the SVD of what
    remains, and select from that.

    Args:
        chosen: The columns to start from. It grows to r columns, or until no more are independent.
        candidates: The columns to choose from.
        partition: Their sets, with labels that follow `candidates.sketch`.
        r: How many columns there should be in all.
        selector: The rule within a set.
        seed: For a selector that draws at random.
    """
    sketch = candidates.sketch
    shares = _shares(chosen, sketch, partition, r)
    order = _ascending(partition)
    labels = np.where(candidates.besides(chosen), partition.labels, -1)
    # With nothing to project out, the paper runs DEIM on the first set's centroid, not on its SVD.
    first = order[0]
    starts_from_centroid = (
        selector is deim
        and not chosen.columns
        and shares[first] == partition.dims[first]
        and not sketch.team.any(not candidates.eligible.all())
    )
    # All sets are factored at once. In turn, the ranks would wait for the one with most members.
    factors = set_factors(sketch, labels, order[1:] if starts_from_centroid else order)

    def select(number: int, count: int) -> list[int]:
        if starts_from_centroid and number == first:
            directions = partition.basis(number)
        else:
            directions = _deflated_directions(chosen, sketch, factors, number, count)
        members = np.flatnonzero(labels == number)
        part = DeflatedSet(sketch, members, chosen.basis, directions, seed, f"set {number}")
        return selector(part) if part.count else []

    _take_turns(chosen, order, shares, select)
    fill_up(chosen, candidates, r, selector, seed)


def partitioned_osinsky(
    chosen: IndependentColumns,
    candidates: MergeCandidates,
    partition: FinalSets | None,
    r: int,
    *,
    in_batches: bool,
) -> None:
    """Collective. Merge the sets' columns by letting them take turns in one run of Osinsky's rule.

    The rule is for the leading singular vectors of the whole sketch. With a set's own vectors, it
    would count as error what later sets are about to explain. Each set's owner takes the set's
    pivots. Where the spectrum falls steeply at r, a set stops at its first poor pivot, and so
    may supply far fewer columns than its dimension.

    Args:
        chosen: The columns to start from, which are projected out of their sketch. It grows to r
            columns, or until the candidates run out of rank in the leading subspace.
        candidates: The columns to choose from.
        partition: Their sets, with labels that follow `candidates.sketch`; None for a single set.
        r: How many columns there should be in all.
        in_batches: Whether to take several pivots at a time, which is quicker but not literal.
    """
    if len(chosen.columns) >= r:
        return
    sketch = candidates.sketch
    team = sketch.team
    values, vectors = _deflated_svd(chosen)
    d = min(r - len(chosen.columns), int(np.sum(values > chosen.sketch.floor)))
    if not d:
        return
    members = np.flatnonzero(candidates.besides(chosen))
    rule = OsinskyElimination(
        team,
        leading=sketch.along(vectors[:, :d] / values[:d], members).T,
        residual=sketch.along(vectors[:, d:], members).T,
        private=(sketch.leftover + sketch.noise)[members],
        index=sketch.index[members],
        in_batches=in_batches,
    )
    if partition is not None:
        labels = partition.labels[members]
        svd_error = np.sum(values[d:] ** 2) + chosen.sketch.total_leftover
        threshold = _PIVOT_THRESHOLD if values[d - 1] ** 2 > _STEEP_SPECTRUM * svd_error else 0.0

        def select(number: int, count: int) -> list[int]:
            return rule.take(count, labels == number, threshold, team.owner_of(number))

        _take_turns(chosen, _ascending(partition), _shares(chosen, sketch, partition, r), select)
    any_column = np.ones(len(members), bool)
    shortfall = r - len(chosen.columns)
    chosen.extend(rule.take(shortfall, any_column, worker=team.owner_of(0)))


def fill_up(
    chosen: IndependentColumns, candidates: MergeCandidates, r: int, selector: Selector, seed: int
) -> None:
    """Add to `chosen` until it has r columns, with all candidates as one set. Collective.

    If the selector falls short, pivoted QR finds whatever independent columns are left. The
    arguments are those of `partitioned_deim`.
    """
    sketch = candidates.sketch
    for rule in (selector, cpqr):
        shortfall = r - len(chosen.columns)
        if not shortfall:
            return
        is_open = candidates.besides(chosen)
        factors = set_factors(sketch, np.where(is_open, 0, -1), np.array([0]))
        directions = _deflated_directions(chosen, sketch, factors, 0, shortfall)
        part = DeflatedSet(sketch, np.flatnonzero(is_open), chosen.basis, directions, seed, "rest")
        if part.count:
            chosen.extend(rule(part))


def _ascending(partition: FinalSets) -> np.ndarray:
    """The sets' numbers, in ascending order of dimension."""
    return np.argsort(partition.dims, kind="stable")


def _take_turns(
    chosen: IndependentColumns,
    order: np.ndarray,
    shares: np.ndarray,
    select: Callable[[int, int], list[int]],
) -> None:
    """Collective. Ask each set for its share, and for what the earlier sets fell short by.

    `select(number, count)` offers up to `count` columns of the set with that number.
    """
    goal = len(chosen.columns)
    for number in order.tolist():
        goal += int(shares[number])
        chosen.extend(select(number, goal - len(chosen.columns)))


def _shares(chosen: IndependentColumns, sketch: Sketch, partition: FinalSets, r: int) -> np.ndarray:
    """How many columns each set should add: its dimension, less the kept columns that lie in it.

    If that makes more than r in all, the largest shares give way. Collective.
    """
    kept = np.array(chosen.columns, int)
    kept_labels = search.fetch(sketch.team, partition.labels, sketch.index, kept)
    shares = np.maximum(partition.dims - np.bincount(kept_labels, minlength=len(partition.dims)), 0)
    for _ in range(shares.sum() + len(kept) - r):
        shares[np.argmax(shares)] -= 1
    return shares


def _deflated_directions(
    chosen: IndependentColumns,
    sketch: Sketch,
    factors: dict[int, np.ndarray],
    number: int,
    count: int,
) -> np.ndarray:
    """The `count` leading left singular vectors of a set, with the chosen columns projected out.

    Each is divided by its singular value, so that its product with the set is a right singular
    vector. Collective; only the set's owner has it among its `factors`.
    """
    floor = sketch.floor

    def decompose() -> np.ndarray:
        values, vectors = leading_directions(_deflated(chosen.basis, factors[number]), count)
        is_nonzero = values > floor
        return deflate(chosen.basis, vectors[:, is_nonzero]) / values[is_nonzero]

    return sketch.team.on_root(decompose, sketch.team.owner_of(number))


def _deflated_svd(chosen: IndependentColumns) -> tuple[np.ndarray, np.ndarray]:
    """Collective. The singular values and left vectors of what `chosen` leaves of its sketch."""
    sketch = chosen.sketch
    if not chosen.columns:
        return sketch.spectrum, sketch.directions
    factor = sketch.factor

    def decompose() -> tuple[np.ndarray, np.ndarray]:
        rank = max(len(factor) - len(chosen.columns), 0)
        values, vectors = leading_directions(_deflated(chosen.basis, factor), rank)
        return values, deflate(chosen.basis, vectors)

    return sketch.team.on_root(decompose, sketch.team.owner_of(0))


def _deflated(basis: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """From a factor F with FᴴF = VVᴴ, that of V with the span of `basis` projected out."""
    return adjoint(deflate(basis, adjoint(factor)))
