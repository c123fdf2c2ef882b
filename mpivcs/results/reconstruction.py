"""Whole rows, in physical units, from their values at the chosen columns."""

from functools import cached_property
from typing import Any

import numpy as np

from mpivcs.errors import InputError, option, warn
from mpivcs.grid.labels import pair_labels
from mpivcs.io.inputs.overlays import Overlay
from mpivcs.io.inputs.wrapping import is_labelled, to_numpy
from mpivcs.linalg import double
from mpivcs.matrix.layout import COLUMNS, ROWS
from mpivcs.results.new_data import find_readings, split_off_steps
from mpivcs.results.record import Record, is_whole, overfits, preparation_of


class Reconstructor:
    """Prepares values as the matrix was, applies the coefficients, and undoes the preparation.

    Row weights scale both sides of that product alike, so they play no part.
    """

    def __init__(self, result: Record) -> None:
        self._result = result
        self._at_chosen, self._at_all = (
            preparation_of(result, at_chosen=True),
            preparation_of(result),
        )
        self._is_known = (result.labels >= 0) & (self._at_all.factors(COLUMNS) > 0)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """(rows, r) to (rows, own). NaN among `values` is estimated from the rest of its row."""
        result = self._result
        if np.isinf(values).any():
            raise InputError("The values at the chosen columns hold infinities. Use NaN for gaps.")
        prepared = self._at_chosen.apply(values, double(values.dtype), overwrite=False)
        dtype = np.result_type(values, result.coefficients)
        fields = self._fill_gaps(prepared).astype(dtype, copy=False) @ result.coefficients
        self._at_all.undo(fields)
        fields[:, ~self._is_known] = np.nan
        return fields

    def _fill_gaps(self, prepared: np.ndarray) -> np.ndarray:
        """Regress absent columns on present ones, with the covariance that the fit assumed.

        What that leaves is uncorrelated with them, so this gives exactly the fit, be it least
        squares or tuned, from the present columns alone. A row with none stays NaN.
        """
        gaps = np.isnan(prepared)
        rows = np.flatnonzero(gaps.any(axis=1) & ~gaps.all(axis=1))
        if not len(rows):
            return prepared
        factor, norms = self._factor_of_readings
        scaled = prepared / norms
        patterns, pattern_of_row = np.unique(gaps[rows], axis=0, return_inverse=True)
        cutoff = np.finfo(self._result.C.dtype).eps * len(norms)
        for number, absent in enumerate(patterns):
            alike = rows[pattern_of_row.reshape(-1) == number]
            slopes = np.linalg.lstsq(factor[:, ~absent], factor[:, absent], rcond=cutoff)[0]
            scaled[np.ix_(alike, absent)] = scaled[np.ix_(alike, ~absent)] @ slopes
        return np.where(gaps, scaled * norms, prepared)

    @cached_property
    def _factor_of_readings(self) -> tuple[np.ndarray, np.ndarray]:
        """A triangular factor of their covariance after scaling them alike, and those scales."""
        result = self._result
        readings = result.C if result.readings_factor is None else result.readings_factor
        if readings is result.C and len(result.C) < result.shape[0] - len(result.dropped_rows):
            raise InputError("Gaps in the values need the whole C. Save the result and load it.")
        scales = np.abs(readings).max(axis=0).astype(np.float64)
        scales[scales == 0] = 1
        return np.asarray(np.linalg.qr(readings / scales, mode="r")), scales


def reconstruct(result: Record, values: Any) -> np.ndarray:
    """See `Selection.reconstruct`."""
    values = _at_chosen(result, values)
    rows = values.reshape(-1, values.shape[-1])
    fields = Reconstructor(result)(rows)
    report_gaps(*count_gaps(rows))
    report_overfit(result)
    shape = result.description.column_grid.shape if is_whole(result) else fields.shape[1:]
    return fields.reshape(values.shape[:-1] + shape)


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


def report_overfit(result: Record) -> None:
    if overfits(result):
        warn(
            "These columns were fitted to the rows that they were chosen on, and overfit them. On "
            f"other rows, expect a relative error of about {result.unseen_error:.2g}. For those, "
            f"choose again with {option('goal', 'predict')}."
        )


def _at_chosen(result: Record, values: Any) -> np.ndarray:
    """Readings or whole fields, labelled or not, as an array of shape (..., r)."""
    grid, r = result.description.column_grid, len(result.columns)
    array = _as_numbers(values)
    if is_labelled(values):
        steps, places = split_off_steps(result, Overlay.of("values", values).grid)
        array = np.moveaxis(array, steps, range(len(steps)))
        array = array.reshape(*array.shape[: len(steps)], places.size)
        if places.size == r == grid.size and not pair_labels(grid, places):
            return array
        return find_readings(result, places).at_chosen(array)
    if array.shape[-1:] == (r,):
        return array
    for shape in grid.shape, (grid.size,):
        if array.shape[-len(shape) :] == shape:
            return array.reshape(*array.shape[: -len(shape)], grid.size)[..., result.columns]
    raise InputError(
        f"Expected values of shape (..., {r}), one for each chosen column in the order of "
        f"result.columns, or whole fields {grid.summary}, but got shape {array.shape}."
    )


def _as_numbers(values: Any) -> np.ndarray:
    if hasattr(values, "iloc"):
        values = to_numpy(values)
    array = np.ma.asarray(values) if np.ma.isMaskedArray(values) else np.asarray(values)
    if array.dtype.kind not in "biufc":
        raise InputError(f"The values to reconstruct from must be numbers, not {array.dtype}.")
    return np.ma.filled(array.astype(np.result_type(array, np.float32), copy=False), np.nan)


def rms_errors(result: Record) -> np.ndarray:
    """Each column's root-mean-square residual in physical units; NaN where it is unknown."""
    preparation = preparation_of(result, row_weights=result.row_weights)
    row_factors = np.broadcast_to(preparation.factors(ROWS), result.shape[0])
    height = np.linalg.norm(np.delete(row_factors, result.dropped_rows))
    factors = height * preparation.factors(COLUMNS) * (result.labels >= 0)
    return result.column_errors / np.where(factors > 0, factors, np.nan)
