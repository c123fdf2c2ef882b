"""What CUR adds to column selection: what the rows should explain, and the middle factor U."""

from collections.abc import Callable

import numpy as np

from mpivcs.algorithms.fit import Fit
from mpivcs.algorithms.sketch.from_products import Sketches
from mpivcs.algorithms.sketch.pool import Target
from mpivcs.algorithms.sketch.sketch import COLUMNS_AT_ONCE, Sketch
from mpivcs.linalg import adjoint, double, energies, epsilon
from mpivcs.matrix.layout import ROWS, Layout
from mpivcs.parallel.qr import orthonormalize
from mpivcs.ranges import pieces

# Where U may be truncated, in rounding units of the largest product of two singular values.
_CUTOFFS = 10.0 ** np.arange(-4, 12)
_ROUNDINGS_IN_CUR = 4  # Rounding units that a user's own product C·U·R may add.


def sketched_row_target(sketches: Sketches, columns: np.ndarray) -> Target:
    """Collective. Return what CUR's rows should explain, if both sketches come from one pass.

    ‖A − CUR‖² = ‖A − CC⁺A‖² + ‖CC⁺A(I − R⁺R)‖², so the rows need only explain CC⁺A.
    """
    rows = sketches.rows
    core = sketches.core
    assert rows is not None
    if core is None:
        return Target.all_of(rows)
    chosen = sketches.columns.columns(columns)
    return _target(rows, lambda: adjoint(np.linalg.qr(chosen)[0]) @ core)


def row_target(layout: Layout, rows: Sketch, products: np.ndarray, C: np.ndarray) -> Target:
    """Collective. Return what CUR's rows should explain, CC⁺A, from the chosen columns C itself.

    `rows` is the sketch of the rows that was made from the `products` A·W.
    """
    basis = layout.orthonormalize(ROWS, C)[0]
    explained = layout.rows.team.sum(adjoint(basis) @ products)
    return _target(rows, lambda: explained.astype(double(explained.dtype)))


def _target(rows: Sketch, explained: Callable[[], np.ndarray]) -> Target:
    """`explained` gives QᴴA·W, for an orthonormal basis Q of the chosen columns."""
    return rows.team.on_root(lambda: Target.from_factor(explained().conj(), 0, rows.rounding))


def row_space(layout: Layout, sketch: Sketch) -> np.ndarray:
    """Collective. Return an orthonormal basis W of the sketch's rows.

    Axis 0 of W follows the layout's columns.
    """
    rank = sketch.numerical_rank
    directions = sketch.directions[:, :rank]
    # Turned back into the sketch's coordinates, it does not depend on the singular vectors' signs.
    whitening = (directions / sketch.spectrum[:rank]) @ adjoint(directions)
    basis = np.zeros((layout.blocks.own_length, sketch.size), sketch.points.dtype)
    basis[sketch.index - layout.blocks.own.start] = sketch.points.conj() @ whitening
    return layout.team.concatenate(basis) if layout.is_tall else basis


def linking_matrix(fit: Fit) -> tuple[np.ndarray, float]:
    """Collective. Return U = C⁺AR⁺ and the relative error of C·U·R, without reading any data.

    With C = Q·T and Rᵀ = P·S, U = T⁻¹·(Qᴴ A P̄)·S⁻ᵀ. If T and S are ill-conditioned, merely
    rounding that U spoils the product. Truncating their inverses is then better, so the U with
    the lowest error, measured as it is stored, is returned.
    """
    team = fit.team
    wide = double(fit.coordinates.dtype)
    basis, row_triangle = orthonormalize(team, fit.taken_rows.astype(wide))
    parts = list(pieces(len(basis), COLUMNS_AT_ONCE))
    core = np.zeros((basis.shape[1], fit.coordinates.shape[1]), wide)
    for part in parts:
        core += adjoint(basis[part]) @ fit.coordinates[part]
    core = team.sum(core)
    outside = sum(energies(fit.coordinates[part] - basis[part] @ core).sum() for part in parts)
    # Beyond the fit's error, C·U·R loses what is `outside` the rows' span, and what U misses in it.
    link, inside = team.on_root(lambda: _best_link(fit.triangle, core.T, row_triangle.T))
    squared_error = fit.squared_error + team.sum(float(outside)) + inside
    return link, (squared_error / fit.energy) ** 0.5


def _best_link(left: np.ndarray, core: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, float]:
    """The U that brings left·U·right closest to the core, and their squared distance."""
    column_norms = np.linalg.norm(left, axis=0)
    row_norms = np.linalg.norm(right, axis=1)
    left_u, left_values, left_v = np.linalg.svd(left / column_norms, full_matrices=False)
    right_u, right_values, right_v = np.linalg.svd(right / row_norms[:, None], full_matrices=False)
    rotated = adjoint(left_u) @ core @ adjoint(right_v)
    sizes = np.outer(left_values, right_values)
    candidates = []
    for cutoff in [0, *(sizes.max() * epsilon(core.dtype) * _CUTOFFS)]:
        if cutoff and cutoff < sizes.min():  # It would truncate nothing, as 0 does.
            continue
        middle = np.divide(rotated, sizes, out=np.zeros_like(rotated), where=sizes > cutoff)
        link = adjoint(left_v) @ middle @ adjoint(right_u) / np.outer(column_norms, row_norms)
        distance = float(energies(left @ link @ right - core).sum())
        # A user's own product C·U·R rounds differently. Penalising a U that magnifies rounding
        # keeps the reported error true for that product too.
        rounding = _ROUNDINGS_IN_CUR * epsilon(core.dtype) * sizes.max() * np.linalg.norm(middle)
        candidates.append((distance + rounding**2, distance, link))
    _, distance, link = min(candidates, key=lambda candidate: candidate[0])
    return link, distance
