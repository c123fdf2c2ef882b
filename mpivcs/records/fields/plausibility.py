"""Warns of new readings and rebuilt fields that should not be trusted. None of them is refused."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpivcs.errors import option, warn
from mpivcs.linalg import dense
from mpivcs.parallel.team import Team
from mpivcs.records.fields.reconstruction import CheckedReadings, screening_limit
from mpivcs.records.selection.record import Record, overfits, rows_in_c, title_at

_FAR = 3  # A reading is doubted if it lies outside its column's range by so many widths of it.
_FEWEST_ROWS_FOR_A_RANGE = 10
# Readings are unlike the training rows if they vary more than this many times as much as expected.
# Few rows may do so by chance, so the limit is _UNLIKE + _UNLIKE_BY_CHANCE / sqrt(rows).
_UNLIKE = 2.0
_UNLIKE_BY_CHANCE = 6.0
# Sound readings are suspect now and then. So a station is named only if it is in this share of the
# rows, or once has a squared residual of so many times the limit.
_OFTEN = 0.05
_GROSS = 4
_MOST_NAMED = 5
_FEW_NEGATIVE = 0.001  # Of the values. A quantity with no bound at zero may well have so many.
_NEGLIGIBLE = 1e-5  # A relative error, or a value beside the largest, that rounding may have made.


@dataclass
class _Counts:
    """What one rank has seen so far."""

    rows: int = 0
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

    def __init__(self, result: Record, team: Team, screens: bool, checks_range: bool) -> None:
        self._result = result
        self._team = team
        self._screens = screens
        self._range = _plausible_range(result, team) if checks_range else (-np.inf, np.inf)
        self._counts = _Counts()
        self._per_place = len(result.observed) or 1  # Readings at each chosen column.
        # For each chosen column: in how many rows it is suspect, and its largest residual there.
        self._suspect_rows, self._suspicions = np.zeros((2, len(result.columns)))
        # A joint fit's variables share their readings, so only the first reports on those.
        self._has_readings = (
            not result.observed or result.observed[0] == result.description.variable
        )

    def add_readings(self, readings: CheckedReadings, first_row: int) -> None:
        """Count the gaps and unusual values in some rows of readings."""
        if not self._has_readings:
            return
        counts = self._counts
        is_there = ~readings.gaps
        is_empty = ~is_there.any(axis=1)
        counts.rows += len(is_there)
        counts.empty_rows += int(is_empty.sum())
        counts.incomplete_rows += int(np.sum(~is_there.all(axis=1) & ~is_empty))

        low, high = self._range
        is_far = (readings.prepared.real < low) | (readings.prepared.real > high)
        counts.far_readings += int(is_far.sum())
        if is_far.any() and not counts.first_far:
            row, position = np.argwhere(is_far)[0].tolist()
            value = float(readings.values[row, position].real)
            counts.first_far = first_row + row, position // self._per_place, value

        is_calibrated = self._result.readings_scale > 0
        if readings.residuals is None or not (is_calibrated or self._screens):
            return
        shape = len(is_there), len(self._suspect_rows), self._per_place
        by_place = readings.suspicions.reshape(shape).max(axis=2)
        if not self._screens:  # A reading that is far outside its range has its own warning.
            by_place[is_far.any(axis=1)] = 0
        self._suspect_rows += np.count_nonzero(by_place, axis=0)
        self._suspicions = np.vstack([self._suspicions, by_place]).max(axis=0)
        if is_calibrated:
            is_usual = ~is_empty & ~is_far.any(axis=1)
            counts.usual_rows += int(is_usual.sum())
            counts.usual_readings += int(readings.residuals.counts[is_usual].sum())
            counts.squared_distances += float(readings.residuals.distances[is_usual].sum())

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
        self._report_suspects(total)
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

    def _report_suspects(self, total: _Counts) -> None:
        rows = self._team.sum(self._suspect_rows)
        residuals = self._team.max(self._suspicions)
        is_gross = residuals**2 > _GROSS * screening_limit(self._result)
        is_named = (rows > 0) & (self._screens | is_gross | (rows >= _OFTEN * total.rows))
        if not is_named.any():
            return
        order = np.lexsort((-residuals, -rows * is_named))  # Most rows first, then by residual.
        worst = order[: min(is_named.sum(), _MOST_NAMED)]
        named = "; ".join(
            f"{title_at(self._result, each)} in {rows[each]:.0f} of {total.rows} row(s), by up to "
            f"{residuals[each]:.3g} standard errors"
            for each in worst
        )
        more = f"; and {is_named.sum() - len(worst)} more" if is_named.sum() > len(worst) else ""
        outcome = "They were left out."
        if not self._screens:
            outcome = f"They were used. To leave them out, give {option('screen', True)}."
        self._warn(f"Some readings contradict the others: {named}{more}. {outcome}")

    def _report_unlike(self, total: _Counts) -> None:
        if not total.usual_rows:
            return
        ratio = total.squared_distances / total.usual_readings
        factor = math.sqrt(ratio)
        is_unlike = ratio > _UNLIKE + _UNLIKE_BY_CHANCE / math.sqrt(total.usual_rows)
        if is_unlike and factor * self._result.unseen_error > _NEGLIGIBLE:
            self._warn(
                "The readings are unlike the training rows, by their Mahalanobis distance, so the "
                f"errors may be about {factor:.1f} times the usual ones. Take the stations' "
                f"{option('offsets')} off, or select again: on data more like these, or with "
                f"their errors as {option('noise')}."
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
    """Collective. The least and the largest real part that each prepared reading should have."""
    has_the_values = result.row_weights is None and not result.summary_rows
    has_all_rows = team.sum(result.C.shape[0]) >= rows_in_c(result)
    if not (has_the_values and has_all_rows) or result.shape[0] < _FEWEST_ROWS_FOR_A_RANGE:
        return -np.inf, np.inf
    values = dense(result.C).real
    low = team.min(values.min(axis=0, initial=np.inf).astype(float))
    high = team.max(values.max(axis=0, initial=-np.inf).astype(float))
    margin = _FAR * np.maximum(high - low, np.median(high - low))
    per_place = len(result.observed) or 1
    return np.repeat(low - margin, per_place), np.repeat(high + margin, per_place)
