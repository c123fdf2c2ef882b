"""Warns of new readings and rebuilt fields that should not be trusted. None of them is refused."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from mpivcs.errors import option, warn
from mpivcs.linalg import dense, energies
from mpivcs.parallel.team import Team
from mpivcs.records.selection.neighbourhoods import Neighbourhoods
from mpivcs.records.selection.record import Record, overfits, rows_in_c, title_at

_FAR = 3  # A reading is doubted if it lies outside its column's range by so many widths of it.
_FEWEST_ROWS_FOR_A_RANGE = 10
# Readings are unlike the training rows if they vary more than this many times as much as expected.
# Few rows may do so by chance, so the limit is _UNLIKE + _UNLIKE_BY_CHANCE / sqrt(rows).
_UNLIKE = 2.0
_UNLIKE_BY_CHANCE = 6.0
_FEW_NEGATIVE = 0.001  # Of the values. A quantity with no bound at zero may well have so many.
_NEGLIGIBLE = 1e-5  # A relative error, or a value beside the largest, that rounding may have made.


@dataclass
class _Counts:
    """What one rank has seen so far."""

    incomplete_rows: int = 0
    empty_rows: int = 0
    far_readings: int = 0
    first_far: tuple[int, int, float] | None = None  # Its row, position and value.
    # Of the rows with some readings and no far one:
    usual_rows: int = 0
    usual_readings: int = 0
    squared_distances: float = 0.0  # Mahalanobis's. Each reading is expected to add one.
    rebuilt_values: int = 0
    negative_values: int = 0


class Plausibility:
    """Collects signs that one variable's readings or rebuilt fields are wrong, and warns.

    The constructor and `report` are collective.
    """

    def __init__(
        self, result: Record, neighbourhoods: Neighbourhoods, team: Team, checks_range: bool = True
    ) -> None:
        self._result = result
        self._neighbourhoods = neighbourhoods
        self._team = team
        self._range = _plausible_range(result, team) if checks_range else (-np.inf, np.inf)
        self._counts = _Counts()
        self._per_place = len(result.observed) or 1
        # A joint fit's variables share their readings, so only the first reports on those.
        self._has_readings = (
            not result.observed or result.observed[0] == result.description.variable
        )

    def add_readings(self, values: np.ndarray, prepared: np.ndarray, first_row: int = 0) -> None:
        """Count the gaps and unusual values in some rows of readings.

        `values` are the readings as given, and `prepared` comes from `Reconstructor.prepare`.
        """
        if not self._has_readings:
            return
        counts = self._counts
        is_there = ~np.isnan(values)
        is_empty = ~is_there.any(axis=1)
        counts.empty_rows += int(is_empty.sum())
        counts.incomplete_rows += int(np.sum(~is_there.all(axis=1) & ~is_empty))

        low, high = (
            np.repeat(end, self._per_place) if np.ndim(end) else end for end in self._range
        )
        neighbourhoods = self._neighbourhoods
        each_once = prepared[:, neighbourhoods.first_occurrences].real
        is_far = ((each_once < low) | (each_once > high)) & is_there
        counts.far_readings += int(is_far.sum())
        if is_far.any() and not counts.first_far:
            row, position = np.argwhere(is_far)[0].tolist()
            counts.first_far = (
                first_row + row,
                position // self._per_place,
                float(values[row, position].real),
            )

        result = self._result
        if neighbourhoods.factors and result.readings_scale > 0:
            # A gap was filled with its expected value, which adds nothing to the distance.
            is_usual = ~is_empty & ~is_far.any(axis=1)
            for factor, own in zip(neighbourhoods.factors, neighbourhoods.ranges, strict=True):
                usual = prepared[is_usual, own].T
                whitened = scipy.linalg.solve_triangular(factor, usual, "T", check_finite=False)
                counts.squared_distances += float(energies(whitened).sum()) / result.readings_scale
            counts.usual_rows += int(is_usual.sum())
            counts.usual_readings += int(is_there[is_usual][:, neighbourhoods.readings].sum())

    def add_fields(self, fields: np.ndarray) -> None:
        """Count the negative values in rebuilt rows, if the training data had none."""
        if not self._result.never_negative or fields.dtype.kind == "c":
            return
        largest = np.fmax.reduce(fields, axis=1, initial=0, keepdims=True)
        self._counts.negative_values += int(np.count_nonzero(fields < -_NEGLIGIBLE * largest))
        self._counts.rebuilt_values += fields.size - int(np.count_nonzero(np.isnan(fields)))

    def report(self) -> dict[str, int]:
        """Collective. Give the warnings, and return the counts of incomplete and empty rows."""
        total = self._total()
        if total.incomplete_rows:
            self._warn(
                f"{total.incomplete_rows} rows lack values at some chosen "
                "columns, and were reconstructed from the others."
            )
        if total.empty_rows:
            self._warn(
                f"{total.empty_rows} rows have no value at any chosen column, and are left as NaN."
            )
        self._report_far(total)
        self._report_unlike(total)
        if total.negative_values > _FEW_NEGATIVE * total.rebuilt_values:
            advice = _lower_bound_of_zero(self._result)
            share = 100 * total.negative_values / total.rebuilt_values
            self._warn(
                f"{share:.2g}% of the rebuilt values are negative, though the "
                f"training data seems never to be. To cut them off, give {advice}.",
                is_about_readings=False,
            )
        return {"incomplete_rows": total.incomplete_rows, "empty_rows": total.empty_rows}

    def _warn(self, text: str, is_about_readings: bool = True) -> None:
        result = self._result
        is_of_one = result.variable_errors and not (is_about_readings and result.observed)
        warn(f"{result.description.variable}: {text}" if is_of_one else text)

    def _total(self) -> _Counts:
        everyones = self._team.allgather(self._counts)
        names = vars(self._counts).keys() - {"first_far"}
        sums = {name: sum(getattr(each, name) for each in everyones) for name in names}
        firsts = (each.first_far for each in everyones if each.first_far)
        return _Counts(first_far=min(firsts, default=None), **sums)

    def _report_far(self, total: _Counts) -> None:
        if total.first_far:
            row, position, value = total.first_far
            self._warn(
                f"{total.far_readings} reading(s) lie far outside all that the "
                f"result has seen, such as {value:g} at {title_at(self._result, position)} in row "
                f"{row + 1} of the data. They were used. Check their units, and leave a gap where "
                "a station failed."
            )

    def _report_unlike(self, total: _Counts) -> None:
        if not total.usual_rows:
            return
        ratio = total.squared_distances / total.usual_readings
        factor = math.sqrt(ratio)
        is_unlike = ratio > _UNLIKE + _UNLIKE_BY_CHANCE / math.sqrt(total.usual_rows)
        if is_unlike and factor * self._result.unseen_error > _NEGLIGIBLE:
            self._warn(
                "The readings are unlike the training rows, by their "
                f"Mahalanobis distance, so the error bars are about {factor:.1f} times too small. "
                "Check the stations for offsets, train on data more like these, or state their "
                f"errors with {option('noise')}."
            )


def report_overfit(result: Record) -> None:
    """Warn if the result does much worse on unseen rows than on those it was fitted to."""
    if overfits(result):
        warn(
            "These columns were fitted to the rows that they were chosen on, and overfit them. On "
            f"other rows, expect a relative error of about {result.unseen_error:.2g}. For those, "
            f"choose again with {option('goal', 'predict')}."
        )


def _lower_bound_of_zero(result: Record) -> str:
    """As this user would type it. Among several variables, it must bound only this one."""
    name = result.description.variable if result.variable_errors else None
    if option("bounds").startswith("--"):
        return f"--bounds {name}=0:" if name else "--bounds 0:"
    return option("bounds", {name: (0, None)} if name else (0, None))


def _plausible_range(result: Record, team: Team) -> tuple[Any, Any]:
    """Collective. Of each chosen column's prepared values, in their real part."""
    has_the_values = result.row_weights is None and not result.summary_rows
    has_all_rows = team.sum(result.C.shape[0]) >= rows_in_c(result)
    if not (has_the_values and has_all_rows) or result.shape[0] < _FEWEST_ROWS_FOR_A_RANGE:
        return -np.inf, np.inf
    values = dense(result.C).real
    low = team.min(values.min(axis=0, initial=np.inf).astype(float))
    high = team.max(values.max(axis=0, initial=-np.inf).astype(float))
    margin = _FAR * np.maximum(high - low, np.median(high - low))
    return low - margin, high + margin
