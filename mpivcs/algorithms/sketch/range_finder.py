"""Finds the leading singular subspace of a matrix, on which the sketch projects it.

The method is the randomised subspace iteration of Halko, Martinsson and Tropp, "Finding structure
with randomness". stages/sketch.py takes these steps in order.
"""

from dataclasses import dataclass

import numpy as np

from mpivcs.linalg import adjoint, deflate, double, epsilon, leading_directions
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.matrix.layout import COLUMNS, ROWS, Layout
from mpivcs.matrix.survey import Subsample
from mpivcs.parallel import search
from mpivcs.parallel.qr import WELL_CONDITIONED, orthonormalize
from mpivcs.parallel.streams import gaussian, generator
from mpivcs.parallel.team import Team
from mpivcs.runtime.threads import small_algebra

# A sum of many terms is taken to be uncertain by this many rounding units.
ROUNDINGS_IN_A_SUM = 100
# Squared singular values that span no more than this ratio keep ten digits in a Gram matrix.
_RESOLVED_BY_GRAM = 1e-6
# A subsample that should hit a group of columns this often misses it only once in 3000 times.
_EXPECTED_HITS = 8
# The two factors in the threshold of `missed_energy`.
_ABOVE_ALL_COLUMNS = 2
_ABOVE_THE_SUBSAMPLE = 5


@dataclass(frozen=True, eq=False)
class Subspace:
    """The leading singular subspace on the short side of a matrix. Replicated."""

    basis: np.ndarray
    spectrum: np.ndarray  # Relative to the matrix's Frobenius norm, and a little low.

    def error_beyond(self, r: int) -> float:
        """Estimate the relative error of the best approximation of rank r."""
        outside = 1 - float(np.sum(self.spectrum**2))
        if outside < ROUNDINGS_IN_A_SUM * epsilon(self.basis.dtype):
            outside = 0
        return float(np.sum(self.spectrum[r:] ** 2) + outside) ** 0.5


def power_axes(layout: Layout, powers: int) -> list[int]:
    """Return the side along which each product of the iteration lies. The last is the short one."""
    products = 2 * powers if layout.is_tall else 2 * powers + 1
    return [COLUMNS if step % 2 else ROWS for step in range(products)]


def random_start(matrix: DistributedMatrix, size: int, seed: int) -> np.ndarray:
    """Local. Return this rank's rows of the Gaussian n × `size` start of the iteration."""
    return gaussian(seed, "subspace", matrix.layout.columns.own, size).astype(matrix.dtype)


def power_step(
    matrix: DistributedMatrix, thin: np.ndarray, axis: int, is_last: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Collective; one pass. Return Q and R of A·thin if `axis` is the rows, else of Aᴴ·thin.

    Without orthonormalising after every product, directions weaker than the square root of the
    rounding unit would be lost. Only the last Q has to be orthonormal to full precision.
    """
    product = matrix.times(thin) if axis == ROWS else matrix.adjoint_times(thin)
    return matrix.layout.orthonormalize(axis, product, WELL_CONDITIONED if is_last else np.inf)


def subspace_from(matrix: DistributedMatrix, basis: np.ndarray, triangle: np.ndarray) -> Subspace:
    """Collective. Return the subspace and its spectrum, from Q and R of the last `power_step`.

    Directions that are rounding alone are left out, since they depend on the rank count.
    """
    layout = matrix.layout
    with small_algebra(len(triangle)):
        values, rotation = layout.team.on_root(lambda: _significant(triangle, basis.dtype))
    spectrum = values / (matrix.energy() ** 0.5 or 1)
    if rotation is None:
        return Subspace(basis, spectrum)
    turn = rotation.astype(basis.dtype)
    shape = len(basis), len(values)
    short_axis = 1 - layout.long_axis
    rotated = layout.computed(short_axis, shape, basis.dtype, lambda rows: basis[rows] @ turn)
    return Subspace(rotated, spectrum)


def _significant(triangle: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray | None]:
    """The singular values above rounding and, unless that is all of them, their left vectors."""
    squares = np.linalg.eigvalsh(triangle @ adjoint(triangle))[::-1]
    if squares[-1] > _RESOLVED_BY_GRAM * squares[0]:
        return np.sqrt(squares), None
    values = np.linalg.svd(triangle, compute_uv=False)
    count = max(1, int(np.sum(values > 2 * epsilon(dtype) * np.linalg.norm(values))))
    if count == len(values):
        return values, None
    return values[:count], np.linalg.svd(triangle)[0][:, :count]


def with_candidates(
    matrix: DistributedMatrix, basis: np.ndarray, candidates: np.ndarray, count: int, seed: int
) -> np.ndarray:
    """Collective. Return `basis` with up to `count` more directions, to span the `candidates` too.

    Only candidates get chosen, so a sketch that spans them gives any choice its true error. Their
    fine differences, which the leading subspace lacks, may be what tells of the other columns.
    """
    random = generator(seed, "candidates")
    if matrix.layout.is_tall:
        more = np.zeros((len(basis), min(count, len(candidates))), basis.dtype)
        more[candidates] = random.standard_normal((len(candidates), more.shape[1]))
    else:
        more = matrix.take_columns(np.sort(random.permutation(candidates)[: 2 * count]))

    def directions() -> np.ndarray:
        known = orthonormalize(Team(), basis.astype(double(basis.dtype)))[0]
        values, vectors = leading_directions(adjoint(deflate(known, more)), count)
        is_nonzero = values > ROUNDINGS_IN_A_SUM * epsilon(basis.dtype) * np.linalg.norm(more)
        return deflate(known, vectors[:, is_nonzero]).astype(basis.dtype)

    return np.hstack([basis, matrix.layout.team.on_root(directions)])


def missed_energy(layout: Layout, subsample: Subsample, leftover: np.ndarray) -> float:
    """Collective. The energy of large columns that a subspace from the subsample has missed.

    Say that the subsample has one column in 30. It then has some of any 8 × 30 = 240 columns, so
    only the 240 largest leftovers can have been missed. What they have above a threshold counts:

        min(2 × the 240th largest leftover, 5 × the 8th largest of the subsample's own)

    The first term alone would fail if far more than 240 columns each held an event of their own.
    Those do not raise the second, since the subspace was fitted to the subsample.

    Args:
        leftover: The energy outside the subspace, along the long side: of each row if A is tall.
    """
    long = layout.long
    if len(subsample.indices) == long.length:
        return 0.0
    may_be_missed = _EXPECTED_HITS * -(-long.length // len(subsample.indices))
    largest = search.largest(long.team, leftover, long.index, may_be_missed)[0]
    drawn = subsample.own_indices
    seen = search.largest(long.team, leftover[drawn - long.own.start], drawn, _EXPECTED_HITS)[0]
    threshold = min(_ABOVE_ALL_COLUMNS * largest[-1], _ABOVE_THE_SUBSAMPLE * seen[-1])
    return float(np.maximum(largest - threshold, 0).sum())
