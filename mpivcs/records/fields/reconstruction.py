"""Whole rows and their standard errors, in physical units, from values at the chosen columns."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpivcs.algorithms.fit_by_sets import Block, times_blocks
from mpivcs.algorithms.predict.residuals import ResidualModel
from mpivcs.errors import InputError
from mpivcs.grid.coordinates import Grid
from mpivcs.linalg import dense, double, epsilon
from mpivcs.matrix.layout import COLUMNS
from mpivcs.matrix.preparation import ALL, RowLabels
from mpivcs.parallel.team import Team
from mpivcs.records.fields.readings_covariance import ReadingsCovariance
from mpivcs.records.fields.screening import Residuals, Screening
from mpivcs.records.selection.neighbourhoods import Neighbourhoods
from mpivcs.records.selection.record import (
    Record,
    label_rows,
    preparation_of,
    reading_count,
    rows_in_c,
    weights_of_kept_rows,
)


@dataclass(frozen=True, eq=False)
class CheckedReadings:
    """Some rows of readings, in the order that `interleaved` gives."""

    values: np.ndarray  # In physical units. NaN at gaps, and where screening has left one out.
    prepared: np.ndarray  # The same, centred and scaled as the matrix was.
    # As in `Residuals`, but for every reading that the others contradict.
    suspicions: np.ndarray
    residuals: Residuals | None  # Of the `prepared` ones. None if they were not examined.

    @property
    def gaps(self) -> np.ndarray:
        return np.isnan(self.prepared)

    def of_all_ranks(self, team: Team) -> "CheckedReadings":
        """Collective. Return the rows of all ranks, one below the other."""
        residuals = None
        if self.residuals is not None:
            residuals = Residuals(*map(team.concatenate, vars(self.residuals).values()))
        arrays = self.values, self.prepared, self.suspicions
        values, prepared, suspicions = map(team.concatenate, arrays)
        return CheckedReadings(values, prepared, suspicions, residuals)


class Reconstructor:
    """Prepares values as the matrix was, applies the coefficients, and undoes the preparation.

    Row weights scale both sides of that product alike, so they play no part.
    """

    def __init__(self, result: Record, measured: list[Record], steps: Grid | None) -> None:
        """For a result of one variable, which is rebuilt from the readings of the `measured` ones.

        Without the grid of the new `steps`, it serves only for standard errors that ignore the
        readings' values.
        """
        self._result = result
        self.neighbourhoods = Neighbourhoods.of(result)

        def labels_for(part: Record) -> RowLabels | None:
            return None if steps is None else label_rows(part, steps)

        self.at_all = preparation_of(result, labels_for(result))
        self.at_chosen = [
            preparation_of(each, labels_for(each), at_chosen=True) for each in measured
        ]
        self._is_known = (result.labels >= 0) & (self.at_all.factors(COLUMNS) > 0)

    def check(
        self, values: np.ndarray, rows: slice = ALL, examines: bool = True, screens: bool = False
    ) -> CheckedReadings:
        """Prepare readings and, if it `examines` them, set each against the others.

        If it `screens` them too, those that the others contradict become gaps.
        """
        if np.isinf(values).any():
            raise InputError("The values at the chosen columns hold infinities. Use NaN for gaps.")
        count = len(self.at_chosen)
        prepared = interleaved(
            [
                each.apply(values[:, number::count], double(values.dtype), rows, overwrite=False)
                for number, each in enumerate(self.at_chosen)
            ]
        )
        if not (examines or screens):
            return CheckedReadings(values, prepared, np.zeros(values.shape), None)
        residuals = self.screening.residuals(prepared)
        suspicions = self.screening.suspicions(prepared, residuals)
        if screens and suspicions.any():
            values, prepared = (np.where(suspicions, np.nan, a) for a in (values, prepared))
            residuals = self.screening.residuals(prepared)
        return CheckedReadings(values, prepared, suspicions, residuals)

    def fill(self, prepared: np.ndarray) -> np.ndarray:
        """Estimate each NaN from the rest of its row. A row without any reading stays NaN.

        The outcome is gathered, as `Neighbourhoods` explains.
        """
        is_empty = np.isnan(prepared).all(axis=1)
        gathered = prepared[:, self.neighbourhoods.readings]
        gathered[is_empty] = 0
        for number, own in enumerate(self.neighbourhoods.ranges):
            if np.isnan(gathered[:, own]).any():
                self._covariances[number].fill(gathered[:, own])
        gathered[is_empty] = np.nan
        return gathered

    def expand(self, filled: np.ndarray, dtype: np.dtype, rows: slice = ALL) -> np.ndarray:
        """Rebuild this rank's columns, in physical units, from the output of `fill`.

        `dtype` is the type in which the readings were given.
        """
        result = self._result
        readings = filled.astype(np.result_type(dtype, result.coefficients.dtype), copy=False)
        if result.neighbourhoods is None:
            fields = readings @ result.coefficients
        else:
            all_columns = slice(0, len(result.labels))
            fields = times_blocks(readings, list(self._blocks.values()), all_columns)
        self.at_all.undo(fields, rows)
        fields[:, ~self._is_known] = np.nan
        return fields

    def standard_errors(self, readings: CheckedReadings) -> np.ndarray:
        """Return the standard error of each value that is rebuilt from these readings."""
        result = self._result
        errors = self._errors_from_gaps(readings.gaps, self._blocks, len(result.labels))
        self.at_all.for_differences().undo(errors)
        np.hypot(errors, np.asarray(result.unseen_column_errors), out=errors)
        if (factors := self._error_factors(readings)) is not None:
            errors *= factors if result.neighbourhoods is None else factors[:, result.labels]
        return errors

    def index_errors(self, readings: CheckedReadings, team: Team) -> np.ndarray:
        """Collective. Return the standard errors of the indices, as rows × indices."""
        result = self._result
        weights = self.at_all.for_differences().undo(np.array(result.index_weights))
        coefficients = team.sum(result.coefficients @ weights.T)
        of_indices = Block(self.neighbourhoods.readings, np.arange(len(weights)), coefficients)
        added = self._errors_from_gaps(readings.gaps, {0: of_indices}, len(weights))
        errors = np.hypot(added, list(result.index_errors.values()))
        factors = self._error_factors(readings)
        return errors if factors is None else errors * factors

    @cached_property
    def screening(self) -> Screening:
        model, limit = ResidualModel(**self._result.residual_model), screening_limit(self._result)
        return Screening(self.neighbourhoods, self._covariances, model, limit)

    def _error_factors(self, readings: CheckedReadings) -> np.ndarray | None:
        if readings.residuals is None or not errors_follow_residuals(self._result):
            return None
        return self.screening.error_factors(readings.residuals)

    def _errors_from_gaps(
        self, gaps: np.ndarray, blocks: dict[int, Block], width: int
    ) -> np.ndarray:
        """The errors that gaps add, as rows × `width` columns; NaN in a row without readings."""
        is_empty = np.asarray(gaps.all(axis=1))
        gathered = gaps[:, self.neighbourhoods.readings] & ~is_empty[:, None]
        added = np.zeros((len(gaps), width))
        for number, block in blocks.items():
            if (own := gathered[:, block.sensors]).any():
                added[:, block.members] = self._covariances[number].added_errors(own, block.values)
        added[is_empty] = np.nan
        return added

    @cached_property
    def _blocks(self) -> dict[int, Block]:
        return self.neighbourhoods.blocks(self._result)

    @cached_property
    def _covariances(self) -> list[ReadingsCovariance]:
        """One for each neighbourhood."""
        result = self._result
        factors = self.neighbourhoods.factors
        if factors is None and result.C.shape[0] < rows_in_c(result):
            raise InputError("Gaps in the values need the whole C. Save the result and load it.")
        scale, precision = _readings_scale(result), epsilon(result.C.dtype)
        return [ReadingsCovariance(each, scale, precision) for each in factors or [dense(result.C)]]


def screening_limit(result: Record) -> float:
    """Return the squared residual beyond which a reading is doubted, unless there is a storm."""
    return ResidualModel(**result.residual_model).limit_for(reading_count(result), result.shape[0])


def errors_follow_residuals(result: Record) -> bool:
    return ResidualModel(**result.residual_model).steady_share < 1


def has_error_bars(result: Record) -> bool:
    return result.unseen_column_errors is not None


def interleaved(readings: list[np.ndarray]) -> np.ndarray:
    """Join one rows × r array per measured variable, in the order of the coefficients' rows."""
    if len(readings) == 1:
        return readings[0]
    rows, r = readings[0].shape
    return np.stack(readings, axis=-1).reshape(rows, r * len(readings))


def own_readings(part: Record) -> slice | None:
    """Return where one variable's readings are among the `interleaved` ones; None if unobserved."""
    name = part.description.variable
    measured = part.observed or [name]
    return slice(measured.index(name), None, len(measured)) if name in measured else None


def _readings_scale(result: Record) -> float:
    """Least squares and older results have none. Their sum over C's rows then becomes a mean."""
    if not math.isnan(result.readings_scale):
        return result.readings_scale
    variables_in_c = 1 if has_error_bars(result) else len(result.variable_errors) or 1
    return 1 / (variables_in_c * weights_of_kept_rows(result).sum())
