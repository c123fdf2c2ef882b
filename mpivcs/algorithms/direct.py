"""The direct route for a tall matrix with few columns: one pass makes AᴴA, which gives all else.

That squares the spectrum, so each result is first checked to have kept enough digits.
"""

import numpy as np

from mpivcs.algorithms.sketch.projection import Projection
from mpivcs.linalg import adjoint, double, energies, epsilon, multiply, safe_cholesky
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.matrix.layout import Layout
from mpivcs.matrix.passes import Pass
from mpivcs.matrix.reader import Stripe
from mpivcs.parallel.qr import orthonormalize
from mpivcs.parallel.streams import gaussian
from mpivcs.parallel.team import Team
from mpivcs.ranges import own_block, pieces
from mpivcs.runtime.threads import in_threads, small_algebra, thread_count

_MOST_COLUMNS = 4096
_ROWS_AT_ONCE = 16384  # BLAS adds in blocks, so even in float32 a sum of so many hardly drifts.
_POWERS = 3


def is_quicker(shape: tuple[int, int], size: int, r: int) -> bool:
    """Than a sketch of this size and a fit, which take 2·size + r products with each value."""
    m, n = shape
    return m >= 4 * n and n <= min(_MOST_COLUMNS, 2.5 * (2 * size + r))


def memory_for(n: int, dtype: np.dtype) -> int:
    return n * n * (2 * double(dtype).itemsize + thread_count() * dtype.itemsize)


def is_safe(spectrum: np.ndarray, r: int, dtype: np.dtype) -> bool:
    """Whether the first singular value that r columns leave out, over ‖A‖, survives squaring."""
    return r < len(spectrum) and bool(spectrum[r] ** 2 > 0.1 * epsilon(dtype) ** 0.5)


class GramPass(Pass):
    name = "gram"

    def __init__(self, layout: Layout, dtype: np.dtype) -> None:
        super().__init__(layout)
        self._gram = self.tally("gram", layout.columns, double(dtype), layout.columns.length)

    def add(self, stripe: Stripe) -> None:
        count = thread_count()
        for rows in pieces(len(stripe.values), count * _ROWS_AT_ONCE):
            values = stripe.values[rows]
            parts = [values[own_block(len(values), number, count)] for number in range(count)]
            for product in in_threads(lambda part: adjoint(part) @ part, parts):
                self._gram += product


def sketch_from(
    team: Team, gram: np.ndarray, size: int, dtype: np.dtype, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Collective. (QᴴA)ᵀ and the leftovers, where Q spans AV and V comes from iterating on AᴴA."""
    n = len(gram)
    own = gram[own_block(n, team.rank, team.size)]
    basis, product = np.eye(n) if size >= n else gaussian(seed, "gram", slice(0, n), size), gram
    with small_algebra(size):
        if size < n:
            for _ in range(_POWERS - 1):
                basis = team.concatenate(orthonormalize(team, multiply(own, basis), np.inf)[0])
            product = team.concatenate(multiply(own, basis))

        def whitened() -> np.ndarray:
            squares, vectors = np.linalg.eigh(adjoint(basis) @ product)
            is_real = squares > max(10 * epsilon(dtype), 1e-12) * squares[-1]
            vectors = vectors[:, is_real] / np.sqrt(squares[is_real])
            # Back in V's coordinates, the result does not depend on the eigenvectors' signs.
            return vectors @ adjoint(vectors * np.sqrt(squares[is_real]))

        points = multiply(product, team.on_root(whitened)).conj()
    leftover = np.maximum(gram.diagonal().real - energies(points, axis=1), 0) * (size < n)
    return points.astype(dtype), leftover


def factor_columns(
    matrix: DistributedMatrix, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Collective. The R of these columns, and its inverse. None if they are nearly dependent."""
    gram = matrix.gram
    assert gram is not None
    with small_algebra(len(columns)):
        safe = matrix.layout.team.on_root(lambda: safe_cholesky(gram[np.ix_(columns, columns)]))
    return None if safe is None or safe[2] > epsilon(matrix.dtype) ** -0.25 else safe[:2]


def error_of(matrix: DistributedMatrix, columns: np.ndarray) -> float | None:
    """Collective. The relative error, without a pass. None if the columns are nearly dependent."""
    if matrix.gram is None or (factors := factor_columns(matrix, columns)) is None:
        return None
    explained = energies(multiply(matrix.gram[columns].T, factors[1].conj())).sum()
    return float(max(1 - explained / matrix.gram.trace().real, 0) ** 0.5)


def projection_from(
    matrix: DistributedMatrix, columns: np.ndarray, triangle: np.ndarray, inverse: np.ndarray
) -> Projection:
    """Collective. On these columns, which alone are read."""
    gram = matrix.gram
    assert gram is not None
    coordinates, whole = multiply(gram[columns].T, inverse.conj()), gram.diagonal().real.copy()
    leftover = np.maximum(whole - energies(coordinates, axis=1), 0)
    spanning, no_rows = matrix.take_columns(columns), np.zeros((len(gram), 0), matrix.dtype)
    return Projection(
        *(spanning, triangle, coordinates.astype(matrix.dtype), leftover, whole),
        *(np.zeros(len(spanning)), no_rows),
    )
