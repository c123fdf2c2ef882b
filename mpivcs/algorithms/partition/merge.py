"""Merges the sets' selections into r independent columns. Each set's owner does its SVD."""

from dataclasses import dataclass

import numpy as np

from mpivcs.algorithms.partition.selectors import DeflatedSet, Selector, cpqr, deim
from mpivcs.algorithms.partition.voronoi import Partition, set_factors
from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.linalg import adjoint, deflate, double, leading_directions, safe_cholesky
from mpivcs.parallel import search
from mpivcs.parallel.qr import orthonormalize
from mpivcs.parallel.team import Team


@dataclass(eq=False)
class IndependentColumns:
    """Independent columns and an orthonormal basis of their span. Replicated."""

    sketch: Sketch
    columns: list[int]
    basis: np.ndarray

    @classmethod
    def starting_with(cls, sketch: Sketch, columns: np.ndarray) -> "IndependentColumns":
        chosen = cls(sketch, [], np.empty((sketch.size, 0), double(sketch.points.dtype)))
        chosen.extend(columns.tolist())
        return chosen

    def extend(self, offered: list[int]) -> None:
        """Collective. Add those of the offered columns that are independent (Lemma 1)."""
        vectors = self.sketch.columns(np.array(offered, int))
        accepted, directions = self.sketch.team.on_root(lambda: self._independent(vectors))
        self.columns += [offered[position] for position in accepted]
        self.basis = np.hstack([self.basis, directions])

    def _independent(self, vectors: np.ndarray) -> tuple[list[int], np.ndarray]:
        floors = self.sketch.rounding * np.linalg.norm(vectors, axis=0)
        size = self.basis.shape[1]
        if 0 < vectors.shape[1] <= len(vectors) - size:  # Usually all of them are.
            residuals = deflate(self.basis, vectors)
            safe = safe_cholesky(adjoint(residuals) @ residuals)
            if safe and (safe[0].diagonal().real > 2 * floors).all():
                directions = deflate(self.basis, residuals @ safe[1])
                return list(range(len(floors))), orthonormalize(Team(), directions)[0]
        basis, accepted = np.asfortranarray(np.hstack([self.basis, vectors])), []
        for position, vector in enumerate(vectors.T):
            residual = deflate(basis[:, :size], vector)
            if (length := np.linalg.norm(residual)) > floors[position] and size < len(basis):
                basis[:, size] = residual / length
                size += 1
                accepted.append(position)
        return accepted, basis[:, self.basis.shape[1] : size]


def partitioned_deim(
    chosen: IndependentColumns,
    partition: Partition,
    eligible: np.ndarray,
    r: int,
    selector: Selector,
    seed: int,
) -> np.ndarray:
    """The paper's PartitionedDEIM, with any selector in place of DEIM. Collective.

    Set by set, from the lowest dimension up: project out the columns chosen so far, and select
    from what remains. Adds `eligible` columns to `chosen` until there are r, or until no more are
    independent, and returns the same indices on every rank.
    """
    sketch, quotas = chosen.sketch, _quotas(chosen, partition, r)
    order = np.argsort(partition.dims, kind="stable")
    # With nothing to project out, the paper runs DEIM on the first set's centroid, not on its SVD.
    starts_from_centroid = (
        selector is deim and not chosen.columns and quotas[order[0]] == partition.dims[order[0]]
    ) & _holds_everywhere(sketch, eligible)
    labels = np.where(eligible & ~np.isin(sketch.index, chosen.columns), partition.labels, -1)
    # All at once: set by set, the ranks would wait for the one with most of its members.
    factors = set_factors(sketch, labels, order[int(starts_from_centroid) :])
    owed = 0  # What earlier sets could not fill.
    for number in order:
        wanted, before = quotas[number] + owed, len(chosen.columns)
        if starts_from_centroid and number == order[0]:
            directions = partition.basis(number)
        else:
            directions = _deflated_directions(chosen, factors, number, wanted)
        _select(chosen, labels == number, directions, selector, seed, f"set {number}")
        owed = wanted - (len(chosen.columns) - before)
    return fill_up(chosen, eligible, r, selector, seed)


def fill_up(
    chosen: IndependentColumns, eligible: np.ndarray, r: int, selector: Selector, seed: int
) -> np.ndarray:
    """Collective. Make up a shortfall from all columns at once; in the end by pivoted QR."""
    sketch = chosen.sketch
    for rule in (selector, cpqr):
        if wanted := r - len(chosen.columns):
            rest = eligible & ~np.isin(sketch.index, chosen.columns)
            factors = set_factors(sketch, np.where(rest, 0, -1), np.array([0]))
            _select(
                chosen, rest, _deflated_directions(chosen, factors, 0, wanted), rule, seed, "rest"
            )
    return np.array(chosen.columns, int)


def _holds_everywhere(sketch: Sketch, mask: np.ndarray) -> bool:
    return not sketch.team.any(not mask.all())


def _select(
    chosen: IndependentColumns,
    mask: np.ndarray,
    directions: np.ndarray,
    selector: Selector,
    seed: int,
    name: str,
) -> None:
    if directions.shape[1]:
        members = np.flatnonzero(mask)
        chosen.extend(
            selector(DeflatedSet(chosen.sketch, members, chosen.basis, directions, seed, name))
        )


def _deflated_directions(
    chosen: IndependentColumns, factors: dict[int, np.ndarray], number: int, count: int
) -> np.ndarray:
    """The `count` leading left singular vectors of a set, with the chosen columns projected out.

    Each is divided by its singular value, so that its product with the set is a right singular
    vector. Only the set's owner has it among its `factors`.
    """
    floor = chosen.sketch.floor

    def decompose() -> np.ndarray:
        deflated = adjoint(deflate(chosen.basis, adjoint(factors[number])))
        values, vectors = leading_directions(deflated, count)
        return deflate(chosen.basis, vectors[:, values > floor]) / values[values > floor]

    return chosen.sketch.team.on_root(decompose, chosen.sketch.team.owner_of(int(number)))


def _quotas(chosen: IndependentColumns, partition: Partition, r: int) -> np.ndarray:
    """How many columns each set should add: its dimension, less the kept columns that lie in it.

    If that makes more than r in all, the largest quotas give way.
    """
    sketch = chosen.sketch
    kept = search.fetch(sketch.team, partition.labels, sketch.index, np.array(chosen.columns, int))
    quotas = np.maximum(partition.dims - np.bincount(kept, minlength=len(partition.dims)), 0)
    for _ in range(quotas.sum() + len(kept) - r):
        quotas[np.argmax(quotas)] -= 1
    return quotas
