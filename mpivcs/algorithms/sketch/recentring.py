"""Turns a projection of the provisionally prepared matrix into that of the exact one.

matrix/provisional.py defines A = (A₀ − MΔ)·D. The pass has found A₀ = Q₀Z + E₀ with C₀ = Q₀R₀, and
the sums MᵀA₀. With Δ_S the chosen columns of Δ and K = Δ_S·R₀⁻¹, the basis P = Q₀ − MK spans the
exact C, and

    A₀ − MΔ = PZ + E,    E = E₀ − MΓ,    Γ = Δ − KZ.

Γ holds the means of the residual E₀, so it is no larger than that. Every correction below is thus a
product of terms as small as E₀, and no digit of a small error is lost unless E₀ is far larger than
E. P is made orthonormal by the Cholesky factor T of PᴴP, which is close to the identity.
"""

from dataclasses import replace

import numpy as np

from mpivcs.algorithms.sketch.projection import Projection
from mpivcs.algorithms.sketch.sketch import COLUMNS_AT_ONCE
from mpivcs.linalg import (
    adjoint,
    energies,
    epsilon,
    safe_cholesky,
    safe_inverse,
    subtraction_is_safe,
)
from mpivcs.matrix.layout import COLUMNS, ROWS, Layout
from mpivcs.matrix.provisional import Correction, MeanModel
from mpivcs.ranges import pieces
from mpivcs.runtime.threads import in_threads, small_algebra

# R₀⁻¹ magnifies rounding by its condition number. That may reach this fraction of the error; the
# correction is itself a small part of the error, so several more digits are right.
_TOLERATED_ROUNDING = 1e-2


def corrected_columns(
    layout: Layout, values: np.ndarray, columns: np.ndarray, correction: Correction
) -> np.ndarray:
    """Collective. Return the exactly prepared C, from the provisional `values` of these columns."""
    ratios = layout.columns.fetch(correction.ratios, columns)
    shifts = layout.columns.fetch(correction.shifts.T, columns).T.astype(values.dtype)
    model = correction.model
    if model is None and (ratios == 1).all():
        return values

    def rows_of(rows: slice) -> np.ndarray:
        centred = values[rows] - model.multiply(shifts, rows) if model else values[rows]
        return centred * ratios.astype(values.real.dtype)

    return layout.computed(ROWS, values.shape, values.dtype, rows_of)


def corrected_projection(
    layout: Layout,
    projection: Projection,
    columns: np.ndarray,
    correction: Correction,
    sums: np.ndarray | None,
    exact_columns: np.ndarray,
) -> Projection | None:
    """Collective. Return the exact projection of A on these columns, overwriting the provisional.

    Args:
        layout: The layout of one variable's rows.
        sums: (MᵀA₀)ᵀ, if the matrix is centred.
        exact_columns: From `corrected_columns`.

    Returns:
        None if the columns are so nearly dependent, or the means were so far off, that the result
        would be inexact.
    """
    if correction.model is not None:
        assert sums is not None
        recentred = _recentred(layout, projection, columns, correction, correction.model, sums)
        if recentred is None:
            return None
        projection = recentred
    ratios = correction.ratios
    if (ratios != 1).any():
        projection.coordinates[...] *= ratios[:, None].astype(projection.coordinates.real.dtype)
    return replace(
        projection,
        spanning=exact_columns,
        triangle=projection.triangle * layout.columns.fetch(ratios, columns),
        leftover=projection.leftover * ratios**2,
        energies=projection.energies * ratios**2,
    )


def _recentred(
    layout: Layout,
    projection: Projection,
    columns: np.ndarray,
    correction: Correction,
    model: MeanModel,
    sums: np.ndarray,
) -> Projection | None:
    """The projection of A₀ − MΔ, but for its spanning columns."""
    dtype = projection.coordinates.dtype
    is_kept = correction.ratios > 0
    own = np.array([projection.leftover[is_kept].sum(), projection.energies[is_kept].sum()])
    squared_error, energy = layout.columns.team.sum(own)
    relative_error = (squared_error / (energy or 1)) ** 0.5
    largest_condition = _TOLERATED_ROUNDING * relative_error / epsilon(dtype)
    with small_algebra(len(columns)):
        inverse = layout.team.on_root(lambda: safe_inverse(projection.triangle, largest_condition))
        if inverse is None:
            return None
        gram = model.gram()
        K = layout.columns.fetch(correction.shifts.T, columns).T @ inverse
        U = model.sums_of(projection.spanning) @ inverse  # MᵀQ₀
        W = U - gram @ K  # MᵀP
        overlaps = np.eye(len(columns)) - adjoint(U) @ K - adjoint(K) @ W  # PᴴP
        factors = layout.team.on_root(lambda: safe_cholesky(overlaps))
    if factors is None:
        return None
    T, T_inverse, _ = factors
    leftover = np.empty(len(projection.leftover))
    whole = np.empty(len(projection.leftover))
    # These act on the coordinates, which have a row for each column, and in their precision.
    rotation = T.T.astype(dtype)
    U_and_K = np.vstack([U, K]).T.astype(dtype)
    to_along = -(np.vstack([K, W]) @ T_inverse).conj().astype(dtype)

    def correct(part: slice) -> None:
        Z = projection.coordinates[part]
        UZ, KZ = np.hsplit(Z @ U_and_K, 2)
        residual_sums = sums[part] - UZ  # (MᵀE₀)ᵀ
        Gamma = correction.shifts[:, part].T - KZ
        # What E has along the new basis, and its energy.
        along = np.hstack([residual_sums, Gamma], dtype=dtype) @ to_along
        change = np.einsum("ij,ij->i", Gamma.conj(), (gram @ Gamma.T).T - 2 * residual_sums).real
        leftover[part] = np.maximum(
            projection.leftover[part] + change - energies(along, COLUMNS), 0
        )
        np.add(Z @ rotation, along, out=Z)
        whole[part] = leftover[part] + energies(Z, COLUMNS)

    in_threads(correct, pieces(len(leftover), COLUMNS_AT_ONCE // 4))
    corrected = layout.columns.team.sum(float(leftover[is_kept].sum()))
    if squared_error and not subtraction_is_safe(corrected / squared_error, dtype):
        return None
    return replace(projection, triangle=T @ projection.triangle, leftover=leftover, energies=whole)
