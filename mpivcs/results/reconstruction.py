"""Whole rows, in physical units, from their values at the chosen columns."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mpivcs.errors import InputError, warn

if TYPE_CHECKING:
    from mpivcs.results.selection import Selection


class Reconstructor:
    """Prepares values as the matrix was, applies the coefficients, and undoes the preparation.

    Row weights scale both sides of that product alike, so they play no part.
    """

    def __init__(self, result: "Selection") -> None:
        self._result = result
        self.is_known = result.labels >= 0  # (own,): the columns that the result can speak for
        if result.weights is not None:
            self.is_known &= result.weights > 0

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """(rows, r) to (rows, own). NaN among `values` is estimated from the rest of its row."""
        result = self._result
        if np.isinf(values).any():
            raise InputError("The values at the chosen columns hold infinities. Use NaN for gaps.")
        prepared = values - (0 if result.chosen_mean is None else result.chosen_mean)
        if result.chosen_weights is not None:
            prepared = prepared * np.sqrt(result.chosen_weights)
        dtype = np.result_type(values, result.coefficients)
        fields = self._fill_gaps(prepared).astype(dtype, copy=False) @ result.coefficients
        if result.weights is not None:
            fields /= np.sqrt(np.where(self.is_known, result.weights, 1))
        if result.mean is not None:
            fields += result.mean
        fields[:, ~self.is_known] = np.nan
        return fields

    def _fill_gaps(self, prepared: np.ndarray) -> np.ndarray:
        """Regress absent columns on present ones, over the rows that the columns were chosen on.

        The residual is orthogonal to all of C, so this gives exactly the least-squares
        reconstruction from the present columns alone. A row with none stays NaN.
        """
        gaps = np.isnan(prepared)
        rows = np.flatnonzero(gaps.any(axis=1) & ~gaps.all(axis=1))
        if not len(rows):
            return prepared
        factor, norms = self._factor_of_c
        scaled = prepared / norms
        patterns, pattern_of_row = np.unique(gaps[rows], axis=0, return_inverse=True)
        cutoff = np.finfo(self._result.C.dtype).eps * len(norms)
        for number, absent in enumerate(patterns):
            alike = rows[pattern_of_row.reshape(-1) == number]
            slopes = np.linalg.lstsq(factor[:, ~absent], factor[:, absent], rcond=cutoff)[0]
            scaled[np.ix_(alike, absent)] = scaled[np.ix_(alike, ~absent)] @ slopes
        return np.where(gaps, scaled * norms, prepared)

    @cached_property
    def _factor_of_c(self) -> tuple[np.ndarray, np.ndarray]:
        """The triangular factor of C with its columns equilibrated, and their scales."""
        result = self._result
        if len(result.C) < result.shape[0] - len(result.dropped_rows):
            raise InputError("Gaps in the values need the whole C. Save the result and load it.")
        scales = np.abs(result.C).max(axis=0).astype(np.float64)
        scales[scales == 0] = 1
        return np.asarray(np.linalg.qr(result.C / scales, mode="r")), scales


def reconstruct(result: "Selection", values: Any) -> np.ndarray:
    """See `Selection.reconstruct`."""
    values = _as_numbers(values, len(result.columns))
    rows = values.reshape(-1, values.shape[-1])
    fields = Reconstructor(result)(rows)
    report_gaps(*count_gaps(rows))
    shape = result.description.column_grid.shape if is_whole(result) else fields.shape[1:]
    return fields.reshape(values.shape[:-1] + shape)


def is_whole(result: "Selection") -> bool:
    return len(result.labels) == result.shape[1]


def count_gaps(values: np.ndarray) -> tuple[int, int]:
    """How many rows have some of their values missing, and how many all."""
    gaps = np.isnan(values)
    empty = int(gaps.all(axis=1).sum())
    return int(gaps.any(axis=1).sum()) - empty, empty


def report_gaps(incomplete_rows: int, empty_rows: int) -> None:
    if incomplete_rows:
        warn(
            f"{incomplete_rows} rows lack values at some chosen columns, and were reconstructed "
            "from the others."
        )
    if empty_rows:
        warn(f"{empty_rows} rows have no value at any chosen column, and are left as NaN.")


def _as_numbers(values: Any, r: int) -> np.ndarray:
    array = np.ma.asarray(values) if np.ma.isMaskedArray(values) else np.asarray(values)
    if array.dtype.kind not in "biufc":
        raise InputError(f"The values to reconstruct from must be numbers, not {array.dtype}.")
    if array.shape[-1:] != (r,):
        raise InputError(
            f"Expected values of shape (..., {r}), one for each chosen column in the order of "
            f"result.columns, but got shape {array.shape}."
        )
    return np.ma.filled(array.astype(np.result_type(array, np.float32), copy=False), np.nan)
