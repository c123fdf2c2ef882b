"""The paper's PartitionedDEIM, for any selector. Rank 0 keeps Q and does the small algebra."""

from dataclasses import dataclass

import numpy as np

from mpivcs.algorithms.selectors import DeflatedSet, Selector, cpqr, deim
from mpivcs.algorithms.sketch import Sketch, deflate, leading_directions
from mpivcs.algorithms.voronoi import Partition
from mpivcs.parallel import search
from mpivcs.parallel.qr import adjoint, double, join_factors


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
    sketch = chosen.sketch
    quotas = _quotas(chosen, partition, r)
    owed = 0  # What earlier sets could not fill.
    for number in np.argsort(partition.dims, kind="stable"):
        members = np.flatnonzero(eligible & (partition.labels == number))
        wanted, before = quotas[number] + owed, len(chosen.columns)
        # The paper starts from the centroid itself. Other selectors need true singular vectors.
        is_papers_start = selector is deim and not before and wanted == partition.dims[number]
        if is_papers_start and not sketch.team.any(not eligible.all()):
            basis = partition.basis(number)
            part = DeflatedSet(sketch, members, chosen.basis, basis, seed, f"set {number}")
            chosen.extend(selector(part))
        else:
            _select_from(chosen, members, wanted, selector, seed, f"set {number}")
        owed = wanted - (len(chosen.columns) - before)
    for rule in (selector, cpqr):
        _select_from(chosen, np.flatnonzero(eligible), r - len(chosen.columns), rule, seed, "rest")
    return np.array(chosen.columns, int)


def _select_from(
    chosen: Chosen, members: np.ndarray, count: int, selector: Selector, seed: int, name: str
) -> None:
    if count <= 0:
        return
    sketch, floor = chosen.sketch, chosen.sketch.floor
    members = members[~np.isin(sketch.index[members], chosen.columns)]
    factors = sketch.team.reduce_to_owners([sketch.factor_of(members)], [0], join_factors)

    def scaled_directions() -> np.ndarray:
        deflated = adjoint(deflate(chosen.basis, adjoint(factors[0])))
        values, vectors = leading_directions(deflated, count)
        return deflate(chosen.basis, vectors[:, values > floor]) / values[values > floor]

    directions = sketch.team.on_root(scaled_directions)
    if directions.shape[1]:
        chosen.extend(selector(DeflatedSet(sketch, members, chosen.basis, directions, seed, name)))


def _quotas(chosen: Chosen, partition: Partition, r: int) -> np.ndarray:
    """Each set's dimension, less the columns kept in it; any excess comes off the largest."""
    sketch = chosen.sketch
    kept = search.fetch(sketch.team, partition.labels, sketch.index, np.array(chosen.columns, int))
    quotas = np.maximum(partition.dims - np.bincount(kept, minlength=len(partition.dims)), 0)
    for _ in range(quotas.sum() + len(kept) - r):
        quotas[np.argmax(quotas)] -= 1
    return quotas
