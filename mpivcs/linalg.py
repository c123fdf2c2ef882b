"""Linear algebra on arrays that one rank holds. Nothing here communicates."""

import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from mpivcs.ranges import pieces
from mpivcs.runtime.threads import in_threads, thread_count

_TERMS_IN_SINGLE = 512  # Longer sums of similar float32 terms drift.
_WORTH_THREADS = 1 << 22  # With fewer values, starting the threads takes longer than they save.
_GATHERED_AT_ONCE = 1 << 17  # So many values stay in a core's own cache.
_WORTH_A_CALL = 1024  # Gathering so many values takes far longer than calling NumPy.
# A thread's part of a product has between so many rows or columns: enough for BLAS to be
# efficient, and few enough for the threads to finish together.
_NARROWEST_PART = 256
_WIDEST_PART = 2048
_POWER_STEPS = 6


def adjoint(matrix: np.ndarray) -> np.ndarray:
    return matrix.conj().T


def double(dtype: np.dtype) -> np.dtype:
    """Return the double-precision counterpart of a type: float64 or complex128."""
    return np.promote_types(dtype, np.float64)


def epsilon(dtype: np.dtype) -> float:
    return float(np.finfo(dtype).eps)


def is_sparse(values: Any) -> bool:
    """Return whether `values` is SciPy sparse, without the slow import of scipy.sparse."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(values)


def _is_implicit_sparse(values: Any) -> bool:
    """Whether they are sparse values with their means taken out; see matrix/implicit.py."""
    return getattr(values, "has_sparse_values", False)


def dense(values: Any) -> np.ndarray:
    """Return sparse values as a NumPy array, and any others unchanged."""
    if _is_implicit_sparse(values):
        return np.asarray(values)
    return values.toarray() if is_sparse(values) else values


def columns_of(values: Any, columns: np.ndarray) -> np.ndarray:
    """Return values[:, columns] as a new dense array, faster than indexing if it is tall."""
    is_by_rows = isinstance(values, np.ndarray) and values.flags.c_contiguous
    if not is_by_rows or values.size < _WORTH_THREADS:
        return dense(values[:, columns])
    taken = np.empty((len(values), len(columns)), values.dtype)
    in_threads(
        lambda rows: np.take(values[rows], columns, axis=1, out=taken[rows], mode="clip"),
        pieces(len(values), len(values) // 8),
    )
    return taken


def in_column_order(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return values[:, order] as a new array, in the way that is faster for their memory order."""
    is_by_rows = values.strides[0] > values.strides[1]
    return values.take(order, axis=1, mode="clip") if is_by_rows else values.T[order].T


def gather(values: Any, rows: np.ndarray, columns: slice | np.ndarray, out: np.ndarray) -> None:
    """Copy these ascending rows and columns to `out`, so that no temporary array is large."""
    if not out.size:
        return
    if not isinstance(columns, slice) and columns[-1] - columns[0] == len(columns) - 1:
        columns = slice(columns[0], columns[-1] + 1)
    has_long_rows = out.shape[1] >= _WORTH_A_CALL and not is_sparse(values)

    def fill(part: slice) -> None:
        if isinstance(columns, slice):
            out[part] = dense(values[rows[part], columns])
        elif has_long_rows and values.strides[1] == values.itemsize:
            for row, into in zip(rows[part], out[part], strict=True):  # Three times as fast.
                into[...] = values[row].take(columns)
        else:
            out[part] = dense(values[rows[part, None], columns])

    in_threads(fill, pieces(len(rows), _GATHERED_AT_ONCE // out.shape[1]))


def energies(values: Any, axis: int = 0) -> np.ndarray:
    """Return sums of squared magnitudes along an axis, in float64: by default, of each column."""
    if is_sparse(values):
        magnitudes = abs(values).astype(float)
        return np.asarray(magnitudes.multiply(magnitudes).sum(axis)).ravel()
    if _is_implicit_sparse(values):
        return (values if axis == 0 else values.T).column_energies()
    if values.dtype.kind == "c":
        return energies(values.real, axis) + energies(values.imag, axis)
    values = values if axis == 0 else values.T
    if len(values) <= _TERMS_IN_SINGLE:
        return _sum_squares(values).astype(float, copy=False)
    blocks = [values[rows] for rows in pieces(len(values), _TERMS_IN_SINGLE)]
    each = in_threads if values.size > _WORTH_THREADS else map
    return sum(each(_sum_squares, blocks), np.zeros(values.shape[1]))


def _sum_squares(block: np.ndarray) -> np.ndarray:
    block = np.asarray(block)
    return np.einsum("ij,ij->j", block, block)


def sums_and_energies(values: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's sum and energy in double, from one sweep in the precision `dtype`.

    The first row is subtracted while summing, so that a large mean costs the variance no digits.
    """
    by_rows = values.strides[0] >= values.strides[1]

    def of_part(columns: slice) -> tuple[np.ndarray, np.ndarray]:
        shift = values[0, columns].astype(dtype)
        sums, squares = np.zeros(len(shift), double(dtype)), np.zeros(len(shift))
        height = min(len(values), _TERMS_IN_SINGLE // 2)
        room = np.empty((height, len(shift)), dtype, "C" if by_rows else "F")
        for rows in pieces(len(values), len(room)):
            block = np.subtract(values[rows, columns], shift, out=room[: rows.stop - rows.start])
            squares += energies(block) if block.dtype.kind == "c" else _sum_squares(block)
            while len(block) % 2 == 0 and len(block) > 16:  # Adding in pairs hardly rounds.
                half = len(block) // 2
                block = np.add(block[:half], block[half:], out=block[:half])
            sums += block.sum(axis=0, dtype=sums.dtype)
        shift = shift.astype(sums.dtype)
        squares += (shift.conj() * (2 * sums + len(values) * shift)).real
        return sums + len(values) * shift, squares

    parts = _parts_for_threads(values.shape[1], 2 * _WIDEST_PART)
    each = in_threads if values.size > _WORTH_THREADS else map
    sums, squares = zip(*each(of_part, parts), strict=True)
    return np.concatenate(sums), np.concatenate(squares)


def _parts_for_threads(length: int, longest: int) -> Iterator[slice]:
    """Nearly equal parts of `range(length)`, at most `longest`, and as many for each thread."""
    threads = thread_count()
    count = threads * math.ceil(length / (threads * longest))
    return pieces(length, math.ceil(length / count))


def column_scales(matrix: np.ndarray) -> np.ndarray:
    """Return each column's length, to divide it by: 1 for a column of zeros."""
    lengths = np.linalg.norm(matrix, axis=0)
    lengths[lengths == 0] = 1
    return lengths


def subtraction_is_safe(fraction: float, dtype: np.dtype) -> bool:
    """Return whether a difference that is this fraction of two energies keeps enough digits."""
    return fraction > 4 * epsilon(dtype) ** 0.5


def multiply(left: Any, right: Any, out: np.ndarray | None = None) -> np.ndarray:
    """Return left @ right, for a large matrix and a thin one. Either may be sparse or implicit.

    A few threads that each take a part, and never wait for each other, beat BLAS's own.
    `out` may be in any order.
    """
    rows, columns = left.shape[0], right.shape[1]
    is_dense = isinstance(left, np.ndarray) and isinstance(right, np.ndarray)
    if is_dense and right.strides[0] < right.strides[1] and right.size > left.size:
        # BLAS is a sixth faster on the large one's rows.
        return multiply(right.T, left.T, None if out is None else out.T).T
    length, count = max(rows, columns), thread_count()
    has_sparse = any(is_sparse(each) or _is_implicit_sparse(each) for each in (left, right))
    is_whole = has_sparse or length < count * _NARROWEST_PART
    if out is None:
        if is_whole or count < 2:
            return left @ right
        out = np.empty((rows, columns), np.result_type(left.dtype, right.dtype))

    def fill(part: slice) -> None:
        factors = (left[part], right) if rows > columns else (left, right[:, part])
        target = out[part] if rows > columns else out[:, part]
        if is_dense and target.strides[1] <= target.strides[0]:
            np.matmul(*factors, out=target)
        else:
            target[...] = factors[0] @ factors[1]

    if is_whole:
        out[...] = left @ right
    else:
        in_threads(fill, _parts_for_threads(length, _WIDEST_PART))
    return out


def deflate(basis: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return `vectors` less their part in the span of the orthonormal `basis`.

    The projection is done twice, so that even a tiny remainder is orthogonal to the basis.
    """
    for _ in range(2):
        vectors = vectors - basis @ (adjoint(basis) @ vectors)
    return vectors


def leading_directions(
    factor: np.ndarray, count: int, down_to: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Local. Return up to `count` leading singular values and left singular vectors of a matrix V.

    V is given by any `factor` F with FᴴF = VVᴴ. Singular values below the fraction `down_to` of the
    largest may be left out, which can save time.
    """
    count = min(count, *factor.shape)
    if count:
        is_wide = len(factor) < factor.shape[1]
        gram = factor @ adjoint(factor) if is_wide else adjoint(factor) @ factor
        squares, vectors = np.linalg.eigh(gram)
        squares, vectors = squares[::-1][:count], vectors[:, ::-1][:, :count]
        if down_to and squares[0] > 0:
            is_wanted = squares > down_to**2 * squares[0]
            squares, vectors = squares[is_wanted], vectors[:, is_wanted]
        if squares[-1] > (down_to**2 or 1e-6) * squares[0]:  # Squaring has left ten digits.
            values = np.sqrt(squares)
            return values, adjoint(factor) @ vectors / values if is_wide else vectors
    _, values, vectors = np.linalg.svd(factor, full_matrices=False)
    return values[:count], adjoint(vectors[:count])


def dominant_direction(columns: np.ndarray) -> np.ndarray:
    """Return roughly the leading left singular vector, as a column, by a few power steps.

    They suffice if one direction dominates. If none does, the result is one of the strong ones.
    """
    direction = columns[:, [np.argmax(energies(columns))]]
    for _ in range(_POWER_STEPS):
        direction = columns @ (adjoint(columns) @ (direction / (np.linalg.norm(direction) or 1)))
        direction /= np.abs(direction).max() or 1
    return direction / (np.linalg.norm(direction) or 1)


def compress(rows: np.ndarray) -> np.ndarray:
    """Local. Return a factor F in double, no taller than wide, with FᴴF = rowsᴴ·rows."""
    wide = double(rows.dtype)
    if len(rows) <= rows.shape[1]:
        return rows.astype(wide)
    safe = safe_cholesky(adjoint(rows) @ rows)
    if safe is not None:
        return safe[0]
    if rows.dtype != wide:
        return compress(rows.astype(wide))
    return np.asarray(np.linalg.qr(rows, mode="r"))


def join_factors(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Combine the factors that `compress` gave for two groups of rows into one for all the rows."""
    if not len(first) or not len(second):
        return first if len(first) else second
    return compress(np.vstack([first, second]))


def safe_cholesky(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray, float] | None:
    """Return the Cholesky factor R of gram = RᴴR, its inverse, and its rough condition number.

    Returns None if half the digits would be lost.
    """
    limit = epsilon(gram.dtype) ** -0.25
    # Cholesky is blind to the columns' scales, so those do not count against it.
    norms = np.sqrt(gram.diagonal().real.astype(float))
    if not norms.size or not norms.min() > np.finfo(gram.dtype).tiny ** 0.4:
        return None
    try:
        factor = adjoint(np.linalg.cholesky(gram / np.outer(norms, norms)))
    except np.linalg.LinAlgError:
        return None
    if factor.diagonal().real.min() < 1 / limit:
        return None
    inverse = invert_triangle(factor)
    condition = float(np.linalg.norm(inverse, axis=1).max())
    return (factor * norms, inverse / norms[:, None], condition) if condition < limit else None


def safe_inverse(triangle: np.ndarray, largest_condition: float) -> np.ndarray | None:
    """Return the inverse of an upper triangle, or None if it is ill-conditioned or not square.

    The condition number is estimated with all columns scaled alike.
    """
    lengths = np.linalg.norm(triangle, axis=0)
    is_square = len(triangle) == len(lengths)
    if not (is_square and (largest_condition * np.abs(triangle.diagonal()) > lengths).all()):
        return None
    inverse = invert_triangle(triangle)
    condition = (lengths * np.linalg.norm(inverse, axis=1)).max()
    return inverse if condition < largest_condition else None


def invert_triangle(upper: np.ndarray) -> np.ndarray:
    """Return the inverse of an upper triangular matrix.

    Recursing on halves takes a sixth of the work of NumPy's inverse. SciPy's would load a second
    BLAS.
    """
    half = len(upper) // 2
    if half < 24:
        return np.linalg.inv(upper)
    inverse = np.zeros_like(upper)
    inverse[:half, :half] = invert_triangle(upper[:half, :half])
    inverse[half:, half:] = invert_triangle(upper[half:, half:])
    inverse[:half, half:] = -inverse[:half, :half] @ upper[:half, half:] @ inverse[half:, half:]
    return inverse
