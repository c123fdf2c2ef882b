"""The records that a run returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpivcs.matrix.source import Description


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Selection:
    """The chosen columns of an m×n matrix, and how well they explain the rest.

    Indices count in the input's own numbering. Errors are Frobenius norms relative to that of
    the prepared matrix, `sqrt(row weights) * (A - mean) * sqrt(weights)`. Under MPI, the arrays
    marked "own" cover this rank's `block` of columns; the others are the same on all ranks.
    """

    columns: np.ndarray  # (r,)
    C: np.ndarray  # (m - dropped rows, r): those columns of the prepared matrix
    coefficients: np.ndarray  # (r, own): C⁺A, zero for dropped columns
    labels: np.ndarray  # (own,): each column's Voronoi set, -1 if it was dropped
    set_dims: np.ndarray  # (final sets,)
    dims_history: np.ndarray  # (iterations, first sets): zero once a set has gone
    energy: np.ndarray  # (iterations,)

    relative_error: float
    error_is_estimate: bool
    error_before_refinement: float
    error_before_refinement_is_estimate: bool
    error_curve: np.ndarray  # (r,): the error with the first 1, 2, ..., r columns
    column_errors: np.ndarray  # (own,): the norm of each column's residual, not relative
    set_errors: np.ndarray  # (final sets,): what a set's own chosen columns leave of it
    error_bound: float  # The norm of set_errors, which the columns' error never exceeds.
    svd_error_lower_bound: float  # No matrix of rank r has a lower error.
    svd_error_estimate: float

    mean: np.ndarray | None  # (own,), if centred
    weights: np.ndarray | None  # (own,), if the columns are weighted
    row_weights: np.ndarray | None  # (m,), if the rows are weighted
    chosen_mean: np.ndarray | None  # (r,): `mean` at `columns`
    chosen_weights: np.ndarray | None  # (r,): `weights` at `columns`
    dropped_rows: np.ndarray  # Indices of the rows that were wholly missing.
    gaps: dict[str, int]  # Counts: empty_rows, empty_columns, dropped_columns, filled_values.

    shape: tuple[int, int]
    block: slice
    description: Description
    options: dict[str, Any]  # JSON values
    timings: dict[str, float]  # Seconds for each step.
    passes: int  # How often the input was read.
    n_ranks: int
    versions: dict[str, str]

    # Which rows of the whole C this rank's C holds. The command leaves a tall C in shares.
    _c_rows: slice


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CUR(Selection):
    """Columns, rows and the U that joins them. `relative_error` is that of C U R."""

    rows: np.ndarray  # (r,)
    U: np.ndarray  # (r, r): C⁺AR⁺
    R: np.ndarray  # (r, own): those rows of the prepared matrix, zero for dropped columns
    column_error: float  # The error of the columns alone.
