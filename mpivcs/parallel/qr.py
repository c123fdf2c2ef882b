"""QR factorisations of tall, thin matrices whose rows are spread over a team.

A Gram matrix squares the condition number, so Cholesky QR serves only where its own factor shows
that it is safe. Householder TSQR takes all other cases, rank-deficient ones included.
"""

from functools import partial, reduce

import numpy as np

from mpivcs.linalg import adjoint, double, safe_cholesky
from mpivcs.parallel.team import Team
from mpivcs.ranges import pieces
from mpivcs.runtime.threads import in_threads, small_algebra

_ROWS_AT_ONCE = 8192
WELL_CONDITIONED = 3.0  # Up to this, one round of Cholesky QR loses no orthogonality to speak of.


def orthonormalize(
    team: Team, thin: np.ndarray, one_round_below: float = WELL_CONDITIONED
) -> tuple[np.ndarray, np.ndarray]:
    """Collective. Factor `thin` as QR, and return this rank's rows of Q and all of R.

    R is the same on every rank, in double precision, with no negative diagonal entry.

    `thin` is overwritten. One round of Cholesky QR loses orthogonality as the square of the
    condition number. The default for `one_round_below` loses none to speak of.
    """
    with small_algebra(thin.shape[1]):
        triangle = np.eye(thin.shape[1])
        for _ in range(2):
            safe = team.on_root(partial(safe_cholesky, team.sum(gram_of(thin))))
            if safe is None:
                basis, last = _householder_tsqr(team, thin)
                return basis, last @ triangle
            factor, inverse, condition = safe
            _multiply_in_place(thin, inverse)
            triangle = factor @ triangle
            if condition < one_round_below:
                break
        return thin, triangle


def _blocks_of(thin: np.ndarray) -> list[np.ndarray]:
    return [thin[rows] for rows in pieces(len(thin), max(1024, len(thin) // 16))] or [thin]


def gram_of(thin: np.ndarray) -> np.ndarray:
    """Local. Return the Gram matrix thinᴴ·thin, computed on several threads."""
    return reduce(np.add, in_threads(lambda block: adjoint(block) @ block, _blocks_of(thin)))


def _multiply_in_place(thin: np.ndarray, square: np.ndarray) -> None:
    square = square.astype(thin.dtype)
    in_threads(lambda block: np.copyto(block, block @ square), _blocks_of(thin))


def _householder_tsqr(team: Team, thin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factor blocks of this rank's rows, then their triangles, up a tree of ranks."""
    blocks = list(pieces(len(thin), max(_ROWS_AT_ONCE, 8 * thin.shape[1])))
    triangles = [np.empty((0, thin.shape[1]), double(thin.dtype))]
    for rows in blocks:
        basis, triangle = np.linalg.qr(thin[rows].astype(double(thin.dtype)))
        thin[rows, : basis.shape[1]] = basis
        triangles.append(triangle)
    mixing, triangle = _tree_qr(team, np.vstack(triangles))
    width, start = mixing.shape[1], 0
    for rows, part in zip(blocks, triangles[1:], strict=True):
        own = mixing[start : start + len(part)].astype(thin.dtype)
        thin[rows, :width] = thin[rows, : len(part)] @ own
        start += len(part)
    return thin[:, :width], team.broadcast(triangle)


def _tree_qr(team: Team, rows: np.ndarray, stride: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """This rank's rows of Q, and on rank 0 also R, for the ranks at multiples of `stride`."""
    basis, triangle = np.linalg.qr(rows)
    if stride >= team.size:
        phases = np.where(triangle.diagonal().real < 0, -1.0, 1.0)
        return basis * phases, triangle * phases[:, None]
    if team.rank % (2 * stride):
        parent = team.rank - stride
        team.exchange({parent: triangle}, [])
        return basis @ team.exchange({}, [parent])[parent], triangle
    children = [team.rank + stride] if team.rank + stride < team.size else []
    stacked = np.vstack([triangle, *team.exchange({}, children).values()])
    mixing, top = _tree_qr(team, stacked, 2 * stride)
    team.exchange(dict.fromkeys(children, mixing[len(triangle) :]), [])
    return basis @ mixing[: len(triangle)], top
