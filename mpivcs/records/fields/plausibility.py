"""Warns of new readings and rebuilt fields that should not be trusted. None of them is refused."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpivcs.errors import option, warn
from mpivcs.grid.coordinates import Grid
from mpivcs.grid.dates import format_dates
from mpivcs.grid.labels import find_clock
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
# rows, or in so many consecutive ones, or once has a squared residual of so many times the limit.
_OFTEN = 0.05
_LONG_RUN = 6  # Weather lasts: sound hourly temperatures are suspect for up to three rows on end.
_GROSS = 4
_MOST_NAMED = 5
_FEW_NEGATIVE = 0.001  # Of the values. A quantity with no bound at zero may well have so many.
_NEGLIGIBLE = 1e-5  # A relative error, or a value beside the largest, that rounding may have made.


@dataclass
class _Counts:
    """What one rank has seen so far."""

    rows: int = 0
    incomplete_rows: int = 0  # Of these, the next two kinds may overlap.
    rows_with_gaps: int = 0
    screened_rows: int = 0
    empty_rows: int = 0
    far_readings: int = 0
    first_far: tuple[int, int, float] | None = None  # Its row, position and value.
    # Of the rows with some readings and no far one:
    usual_rows: int = 0
    usual_readings: int = 0
    squared_distances: float = 0.0  # Mahalanobis's. Each reading is expected to add one.
    rebuilt_values: int = 0
    negative_values: int = 0


class _Suspects:
    """For each chosen column, the rows in which the others contradict it. Replicated."""

    def __init__(self, count: int) -> None:
        self.rows, self.first, self.last, self.longest_run, self._run = np.zeros((5, count), int)
        self.residuals = np.zeros(count)  # The largest.

    def add(self, suspicions: np.ndarray, first_row: int) -> None:
        """Rows must come in their order."""
        for row, own in enumerate(suspicions, first_row):
            if len(at := np.flatnonzero(own)):
                self._run[at] = np.where(self.last[at] == row - 1, self._run[at] + 1, 1)
                self.first[at] = np.where(self.rows[at], self.first[at], row)
                self.last[at] = row
                self.rows[at] += 1
                np.maximum(self.longest_run, self._run, out=self.longest_run)
                np.maximum(self.residuals, own, out=self.residuals)


class Plausibility:
    """Collects signs that one variable's readings or rebuilt fields are wrong, and warns.

    The constructor and `report` are collective.
    """

    def __init__(
        self, result: Record, steps: Grid, team: Team, screens: bool, checks_range: bool
    ) -> None:
        self._result = result
        self._steps = steps
        self._team = team
        self._screens = screens
        self._range = _plausible_range(result, team) if checks_range else (-np.inf, np.inf)
        self._counts = _Counts()
        self._per_place = len(result.observed) or 1  # Readings at each chosen column.
        self._suspects = _Suspects(len(result.columns))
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
        is_screened = (readings.suspicions != 0) & self._screens
        counts.screened_rows += int(is_screened.any(axis=1).sum())
        counts.rows_with_gaps += int(np.sum((~is_there & ~is_screened).any(axis=1) & ~is_empty))

        is_far = self._is_far(readings)
        counts.far_readings += int(is_far.sum())
        if is_far.any() and not counts.first_far:
            row, position = np.argwhere(is_far)[0].tolist()
            value = float(readings.values[row, position].real)
            counts.first_far = first_row + row, position // self._per_place, value

        if readings.residuals is not None and self._result.readings_scale > 0:
            is_usual = ~is_empty & ~is_far.any(axis=1)
            counts.usual_rows += int(is_usual.sum())
            counts.usual_readings += int(readings.residuals.counts[is_usual].sum())
            counts.squared_distances += float(readings.residuals.distances[is_usual].sum())

    def add_suspects(self, readings: CheckedReadings, first_row: int) -> None:
        """Note which readings are contradicted. A run may span ranks, so give the rows of all."""
        if not (self._has_readings and (self._result.readings_scale > 0 or self._screens)):
            return
        shape = len(readings.suspicions), len(self._result.columns), self._per_place
        by_place = readings.suspicions.reshape(shape).max(axis=2)
        if not self._screens:  # A reading that is far outside its range has its own warning.
            by_place[self._is_far(readings).any(axis=1)] = 0
        self._suspects.add(by_place, first_row)

    def _is_far(self, readings: CheckedReadings) -> np.ndarray:
        low, high = self._range
        return (readings.prepared.real < low) | (readings.prepared.real > high)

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
        if total.rows_with_gaps:
            self._warn(
                f"{total.rows_with_gaps} rows lack values at some chosen "
                "columns, and were reconstructed from the others."
            )
        if total.empty_rows:
            self._warn(
                f"{total.empty_rows} rows have no value at any chosen column, and are left as NaN."
            )
        self._report_far(total)
        self._report_suspects(total)
        is_unlike = self._report_unlike(total)
        if total.negative_values > _FEW_NEGATIVE * total.rebuilt_values:
            advice = f"To cut them off, give {_lower_bound_of_zero(self._result)}."
            if total.far_readings or is_unlike:  # A bound would hide wrong units.
                advice = "Check the readings first."
            share = 100 * total.negative_values / total.rebuilt_values
            self._warn(
                f"{share:.2g}% of the rebuilt values are negative, though the "
                f"training data seems never to be. {advice}",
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
        rows, residuals = self._suspects.rows, self._suspects.residuals
        is_often = (rows >= _OFTEN * total.rows) | (self._suspects.longest_run >= _LONG_RUN)
        is_gross = residuals**2 > _GROSS * screening_limit(self._result)
        is_named = (rows > 0) & (self._screens | is_gross | is_often)
        if not is_named.any():
            return
        order = np.lexsort((-residuals, -rows * is_named))  # Most rows first, then by residual.
        worst = order[: min(is_named.sum(), _MOST_NAMED)]
        named = "; ".join(
            f"{title_at(self._result, each)} in {rows[each]:.0f} of {total.rows} row(s), by up to "
            f"{residuals[each]:.3g} standard errors, {self._when(each)}"
            for each in worst
        )
        more = f"; and {is_named.sum() - len(worst)} more" if is_named.sum() > len(worst) else ""
        outcome = f"They were left out, in {total.screened_rows} row(s) in all."
        if not self._screens:
            outcome = f"They were used. To leave them out, give {option('screen', True)}."
        self._warn(f"Some readings contradict the others: {named}{more}. {outcome}")

    def _when(self, position: int) -> str:
        """The first and the last time at which a chosen column is suspect, or else those rows."""
        rows = np.unique([self._suspects.first[position], self._suspects.last[position]])
        clock = find_clock(self._steps.points(rows))
        dates = format_dates(clock[1].values, clock[1].attrs) if clock else None
        ends = dates or [f"row {row + 1}" for row in rows]
        return f"first at {ends[0]} and last at {ends[1]}" if len(ends) > 1 else f"at {ends[0]}"

    def _report_unlike(self, total: _Counts) -> bool:
        """Return whether it warned."""
        if not total.usual_rows:
            return False
        ratio = total.squared_distances / total.usual_readings
        factor = math.sqrt(ratio)
        is_unlike = ratio > _UNLIKE + _UNLIKE_BY_CHANCE / math.sqrt(total.usual_rows)
        is_unlike = is_unlike and factor * self._result.unseen_error > _NEGLIGIBLE
        if is_unlike:
            self._warn(
                "The readings are unlike the training rows, by their Mahalanobis distance, so the "
                f"errors may be about {factor:.1f} times the usual ones. Take the stations' "
                f"{option('offsets')} off, or select again: on data more like these, or with "
                f"their errors as {option('noise')}."
            )
        return is_unlike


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
