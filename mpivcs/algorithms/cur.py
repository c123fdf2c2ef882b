"""What CUR adds to column selection: what the rows should explain, and the middle factor U."""

import numpy as np

from mpivcs.algorithms.fit import Fit
from mpivcs.algorithms.refine.swap_gains import Target
from mpivcs.algorithms.sketch.range_finder import Sketches
from mpivcs.algorithms.sketch.sketch import COLUMNS_AT_ONCE
from mpivcs.linalg import adjoint, double, energies, epsilon
from mpivcs.parallel.qr import orthonormalize
from mpivcs.ranges import pieces


def row_target(reduction: Sketches, columns: np.ndarray) -> Target:
    """Collective. ‖A − CUR‖² = ‖A − CC⁺A‖² + ‖CC⁺A(I − R⁺R)‖², so rows need only explain CC⁺A."""
    rows, core = reduction.rows, reduction.core
    assert rows is not None
    if core is None:
        return Target.all_of(rows)
    chosen = reduction.columns.columns(columns)
    return rows.team.on_root(
        lambda: Target.from_factor(
            (adjoint(np.linalg.qr(chosen)[0]) @ core).conj(), 0, rows.rounding
        )
    )


def linking_matrix(fit: Fit) -> tuple[np.ndarray, float]:
    """Collective. U = C⁺AR⁺ and the relative error of C·U·R, from the fit alone.

    With C = Q·T and Rᵀ = P·S, U = T⁻¹·(Qᴴ A P̄)·S⁻ᵀ. If T and S are ill-conditioned, merely
    rounding that U spoils the product. Truncating their inverses is then better, so the U with
    the lowest error, measured as it is stored, is returned.
    """
    team, wide = fit.team, double(fit.coordinates.dtype)
    basis, row_triangle = orthonormalize(team, fit.taken_rows.astype(wide))
    parts = list(pieces(len(basis), COLUMNS_AT_ONCE))
    core = np.zeros((basis.shape[1], fit.coordinates.shape[1]), wide)
    for part in parts:
        core += adjoint(basis[part]) @ fit.coordinates[part]
    core = team.sum(core)
    outside = sum(energies(fit.coordinates[part] - basis[part] @ core).sum() for part in parts)
    link, inside = team.on_root(lambda: _best_link(fit.triangle, core.T, row_triangle.T))
    squared_error = fit.squared_error + team.sum(float(outside)) + inside
    return link, (squared_error / fit.energy) ** 0.5


def _best_link(left: np.ndarray, core: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, float]:
    """The U that brings left·U·right closest to the core, and their squared distance."""
    column_norms, row_norms = np.linalg.norm(left, axis=0), np.linalg.norm(right, axis=1)
    left_u, left_values, left_v = np.linalg.svd(left / column_norms, full_matrices=False)
    right_u, right_values, right_v = np.linalg.svd(right / row_norms[:, None], full_matrices=False)
    rotated = adjoint(left_u) @ core @ adjoint(right_v)
    sizes = np.outer(left_values, right_values)
    candidates = []
    for cutoff in [0, *(sizes.max() * epsilon(core.dtype) * 10.0 ** np.arange(-4, 12))]:
        if cutoff and cutoff < sizes.min():
            continue
        middle = np.divide(rotated, sizes, out=np.zeros_like(rotated), where=sizes > cutoff)
        link = adjoint(left_v) @ middle @ adjoint(right_u) / np.outer(column_norms, row_norms)
        distance = float(energies(left @ link @ right - core).sum())
        # A user's own product C·U·R rounds differently. Penalising a U that magnifies rounding
        # keeps the reported error true for that product too.
        rounding = 4 * epsilon(core.dtype) * sizes.max() * np.linalg.norm(middle)
        candidates.append((distance + rounding**2, distance, link))
    _, distance, link = min(candidates, key=lambda candidate: candidate[0])
    return link, distance
