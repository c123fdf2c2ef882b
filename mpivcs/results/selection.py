"""The records that a run returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpivcs.io.outputs import StrPath
from mpivcs.matrix.source import Description
from mpivcs.parallel.team import Team
from mpivcs.results import dataset, reconstruction, saving, summary, table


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

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        """Each of the input's coordinates at the chosen columns. Times are the input's numbers."""
        grid = self.description.column_grid
        return {name: grid.values_at(name, self.columns) for name in grid.coords}

    def reconstruct(self, values: Any) -> np.ndarray:
        """Whole fields from `values` (..., r) at the chosen columns, both in physical units.

        The fields have shape (..., *column grid), or (..., own) if this rank holds only a block.
        They are NaN at dropped columns and where the weight is zero. A row of `values` with
        NaN or masked entries is reconstructed from its other entries, with a warning.
        Not collective.
        """
        return reconstruction.reconstruct(self, values)

    def save(self, path: StrPath, overwrite: bool = False, comm: Any = None) -> None:
        """Write the NetCDF-4 file that `load` reads, atomically.

        A result that was computed on a communicator needs it here too; the call is then collective.
        """
        with Team.borrowing(comm) as team:
            saving.save(self, path, team, overwrite=overwrite)

    def to_xarray(self) -> Any:
        """A whole result as an `xarray.Dataset`, laid out like its file."""
        return dataset.to_xarray(self)

    def to_csv(self, path: StrPath, overwrite: bool = False, comm: Any = None) -> None:
        """Write the chosen columns with their sets and coordinates. `comm` is as for `save`."""
        with Team.borrowing(comm) as team:
            table.write_csv(self, path, team, overwrite=overwrite)

    def __repr__(self) -> str:
        return summary.summary_line(self)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CUR(Selection):
    """Columns, rows and the U that joins them. `relative_error` is that of C U R."""

    rows: np.ndarray  # (r,)
    U: np.ndarray  # (r, r): C⁺AR⁺
    R: np.ndarray  # (r, own): those rows of the prepared matrix, zero for dropped columns
    column_error: float  # The error of the columns alone.
