"""The paper's PartitionedDEIM, for any selector. Rank 0 keeps Q and does the small algebra."""

import operator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpivcs.algorithms.selectors import DeflatedSet, Selector, cpqr, deim
from mpivcs.algorithms.sketch import Sketch
from mpivcs.algorithms.voronoi import Partition, set_factors
from mpivcs.linalg import adjoint, deflate, double, leading_directions
from mpivcs.parallel import search


@dataclass(eq=False)
class Chosen:
    """Independent columns and an orthonormal basis of their span. Replicated."""

    sketch: Sketch
    columns: list[int]
    basis: np.ndarray

    @classmethod
    def starting_with(cls, sketch: Sketch, columns: np.ndarray) -> "Chosen":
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
        floors = self.sketch.noise * np.linalg.norm(vectors, axis=0)
        size = self.basis.shape[1]
        basis, accepted = np.asfortranarray(np.hstack([self.basis, vectors])), []
        for position, vector in enumerate(vectors.T):
            residual = deflate(basis[:, :size], vector)
            if (length := np.linalg.norm(residual)) > floors[position] and size < len(basis):
                basis[:, size] = residual / length
                size += 1
                accepted.append(position)
        return accepted, basis[:, self.basis.shape[1] : size]


def merge(
    chosen: Chosen,
    partition: Partition,
    eligible: np.ndarray,
    r: int,
    selector: Selector,
    seed: int,
) -> np.ndarray:
    """Collective. Add eligible columns, set by set, up to r or as many as are independent."""
    sketch, quotas = chosen.sketch, _quotas(chosen, partition, r)
    order = np.argsort(partition.dims, kind="stable")
    # The paper starts from the centroid itself. Other selectors need true singular vectors.
    starts_as_paper = (
        selector is deim and not chosen.columns and quotas[order[0]] == partition.dims[order[0]]
    )
    starts_as_paper &= not sketch.team.any(not eligible.all())
    labels = np.where(eligible & ~np.isin(sketch.index, chosen.columns), partition.labels, -1)
    factors = _factors_on_root(sketch, labels, order[int(starts_as_paper) :])
    owed = 0  # What earlier sets could not fill.
    for number in order:
        wanted, before = quotas[number] + owed, len(chosen.columns)
        if starts_as_paper and number == order[0]:
            directions = partition.basis(number)
        else:
            directions = _leading_directions(chosen, factors.get(number), wanted)
        _select(chosen, labels == number, directions, selector, seed, f"set {number}")
        owed = wanted - (len(chosen.columns) - before)
    for rule in (selector, cpqr):
        if wanted := r - len(chosen.columns):
            rest = eligible & ~np.isin(sketch.index, chosen.columns)
            factor = _factors_on_root(sketch, np.where(rest, 0, -1), np.array([0])).get(0)
            _select(chosen, rest, _leading_directions(chosen, factor, wanted), rule, seed, "rest")
    return np.array(chosen.columns, int)


def _factors_on_root(sketch: Sketch, labels: np.ndarray, sets: np.ndarray) -> dict[int, np.ndarray]:
    """All at once: one by one, ranks would wait for whichever holds most of the current set."""
    owned = set_factors(sketch, labels, sets)
    return sketch.team.reduce_to_owners([owned], [0], operator.or_).get(0, {})


def _select(
    chosen: Chosen,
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


def _leading_directions(chosen: Chosen, factor: Any, count: int) -> np.ndarray:
    """Of a deflated set whose factor rank 0 has, each over its singular value."""
    floor = chosen.sketch.floor

    def decompose() -> np.ndarray:
        deflated = adjoint(deflate(chosen.basis, adjoint(factor)))
        values, vectors = leading_directions(deflated, count)
        return deflate(chosen.basis, vectors[:, values > floor]) / values[values > floor]

    return chosen.sketch.team.on_root(decompose)


def _quotas(chosen: Chosen, partition: Partition, r: int) -> np.ndarray:
    """Each set's dimension, less the columns kept in it; any excess comes off the largest."""
    sketch = chosen.sketch
    kept = search.fetch(sketch.team, partition.labels, sketch.index, np.array(chosen.columns, int))
    quotas = np.maximum(partition.dims - np.bincount(kept, minlength=len(partition.dims)), 0)
    for _ in range(quotas.sum() + len(kept) - r):
        quotas[np.argmax(quotas)] -= 1
    return quotas
