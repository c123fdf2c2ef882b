"""From raw values to the prepared matrix: gaps, centring, weights and a safe scale."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy  # Loads scipy.sparse on first use.

from mpivcs.errors import warn
from mpivcs.linalg import dense, is_sparse
from mpivcs.matrix.layout import COLUMNS, ROWS, Layout, Side
from mpivcs.matrix.survey import Survey
from mpivcs.parallel.search import NOWHERE
from mpivcs.parallel.team import refusal

# Between these magnitudes, float32 holds the squares of both the data and its rounding errors.
_SAFE_MAGNITUDES = (2.0**-8, 2.0**30)


@dataclass(frozen=True, eq=False)
class Preparation:
    """prepared = scale · √row weights · (A − mean) · √column weights, with dropped parts zeroed.

    Zeroing keeps every index that of the input. Arrays follow the layout's rows or columns.
    """

    kept: tuple[np.ndarray, np.ndarray]
    weights: tuple[np.ndarray | None, np.ndarray | None]
    mean: np.ndarray | None  # Subtracted.
    filling: np.ndarray | None  # Replaces gaps if the mean is not subtracted.
    scale: float  # A power of two, so that it changes no digit.
    gaps: dict[str, int]

    @property
    def has_gaps(self) -> bool:
        return any(self.gaps.values())

    @property
    def changes_values(self) -> bool:
        """Whether kept columns differ from the raw ones by more than their weights."""
        shifted = self.mean is not None or self.filling is not None
        return shifted or self.weights[ROWS] is not None or self.scale != 1

    @property
    def is_identity(self) -> bool:
        return not (self.changes_values or self.has_gaps or self.weights[COLUMNS] is not None)

    def factors(self, axis: int, where: Any = slice(None)) -> np.ndarray | None:
        """What multiplies the rows or columns at `where`, apart from the scale."""
        weights = self.weights[axis]
        factors = None if weights is None else np.sqrt(weights[where])
        if axis == COLUMNS and self.gaps["dropped_columns"]:
            return self.kept[COLUMNS][where] * (1.0 if factors is None else factors)
        return factors

    def apply(self, values: Any, rows: Any, columns: Any, dtype: np.dtype, overwrite: bool) -> Any:
        """Prepare raw values at local positions. Copies them at most once."""
        factors = [self.factors(ROWS, rows), self.factors(COLUMNS, columns)]
        if self.scale != 1:
            unscaled = np.ones(values.shape[COLUMNS]) if factors[1] is None else factors[1]
            factors[COLUMNS] = unscaled * self.scale
        if is_sparse(values) and self.mean is None and not self.has_gaps:
            return _scale_sparse(values, factors).astype(dtype)
        raw, values = values, dense(values).astype(dtype, copy=False)
        out = values if overwrite or values is not raw else None
        if self.mean is not None:
            values = out = np.subtract(values, self.mean[columns].astype(dtype), out=out)
        if self.has_gaps:
            values = out = values.copy("K") if out is None else out
            self._close_gaps(values, rows, columns)
        for axis, factor in enumerate(factors):
            if factor is not None:
                factor = np.expand_dims(factor, 1 - axis).astype(values.real.dtype)
                values = out = np.multiply(values, factor, out=out)
        return values

    def _close_gaps(self, values: np.ndarray, rows: Any, columns: Any) -> None:
        filling = 0 if self.filling is None else self.filling[columns].astype(values.dtype)
        np.copyto(values, filling, where=np.isnan(values))
        values[~self.kept[ROWS][rows]] = 0


def plan_preparation(
    layout: Layout,
    survey: Survey,
    missing: str,
    center: bool,
    weights: tuple[np.ndarray | None, np.ndarray | None],
) -> Preparation:
    """Collective. Refuses infinities, and gaps if `missing` is "error"."""
    if (column := _first(layout.columns, survey.infinities > 0)) is not None:
        raise refusal(
            f"Column {column} holds an infinite value. Replace infinities with NaN, or declare "
            "them as the fill value, to have them treated as gaps."
        )
    kept, gaps = _sort_out_gaps(layout, survey, missing)
    present = np.maximum(layout.rows.length - survey.column_gaps, 1)
    means = survey.sums / present * kept[COLUMNS]
    preparation = Preparation(
        kept=kept,
        weights=(
            _checked(weights[ROWS], kept[ROWS], layout.rows, "row"),
            _checked(weights[COLUMNS], kept[COLUMNS], layout.columns, "column"),
        ),
        mean=means if center else None,
        filling=means if gaps["filled_values"] and not center else None,
        scale=1.0,
        gaps=gaps,
    )
    return replace(preparation, scale=_safe_scale(layout, survey, preparation))


def _sort_out_gaps(
    layout: Layout, survey: Survey, missing: str
) -> tuple[tuple[np.ndarray, np.ndarray], dict[str, int]]:
    rows, columns = layout.sides
    kept_rows, kept_columns = survey.row_gaps < columns.length, survey.column_gaps < rows.length
    empty_rows, empty_columns = _count(rows, ~kept_rows), _count(columns, ~kept_columns)
    if empty_rows == rows.length:
        raise refusal("Every value is missing. Check the variable and its fill value.")
    holes = np.where(kept_columns, survey.column_gaps - empty_rows, 0)
    holed = _count(columns, holes > 0)
    gaps = {"empty_rows": empty_rows, "empty_columns": empty_columns}
    if holed and missing == "error":
        raise refusal(
            f"{holed:,} column(s) have gaps, the first being column {_first(columns, holes > 0)}. "
            "Use --missing drop to leave them out, or --missing fill to use their means."
        )
    if missing == "fill":
        filled = _count(columns, holes)
        return (kept_rows, kept_columns), {**gaps, "dropped_columns": 0, "filled_values": filled}
    if holed:
        warn(
            f"Dropped {holed:,} column(s) that have gaps. "
            "--missing fill would keep them, with each gap set to its column's mean."
        )
    kept = (kept_rows, kept_columns & (holes == 0))
    return kept, {**gaps, "dropped_columns": holed, "filled_values": 0}


def _checked(weights: Any, kept: np.ndarray, side: Side, noun: str) -> np.ndarray | None:
    if weights is None:
        return None
    usable = np.isfinite(weights) & (weights >= 0)
    if (index := _first(side, kept & ~usable)) is not None:
        raise refusal(
            f"The weight of {noun} {index} is negative, infinite or missing, though the {noun} "
            "holds data. Weights must be finite and at least 0."
        )
    return np.where(usable, weights, 0.0)


def _safe_scale(layout: Layout, survey: Survey, preparation: Preparation) -> float:
    magnitudes = survey.magnitudes * preparation.kept[COLUMNS]
    if (factors := preparation.factors(COLUMNS)) is not None:
        magnitudes = magnitudes * factors
    largest = layout.team.max(float(magnitudes.max(initial=0)))
    if (factors := preparation.factors(ROWS)) is not None:
        largest *= layout.team.max(float(factors.max(initial=0)))
    if largest == 0 or _SAFE_MAGNITUDES[0] < largest < _SAFE_MAGNITUDES[1]:
        return 1.0
    reach = np.finfo(survey.sample.dtype).maxexp - 8
    return 2.0 ** -int(np.clip(math.log2(largest), -reach, reach))


def _scale_sparse(values: Any, factors: list[np.ndarray | None]) -> Any:
    if factors[ROWS] is not None:
        values = scipy.sparse.diags_array(factors[ROWS]) @ values
    if factors[COLUMNS] is not None:
        values = values @ scipy.sparse.diags_array(factors[COLUMNS])
    return values


def _count(side: Side, counts: np.ndarray) -> int:
    return int(side.team.sum(int(counts.sum())))


def _first(side: Side, mask: np.ndarray) -> int | None:
    first = side.team.min(int(side.index[mask].min(initial=NOWHERE)))
    return None if first == NOWHERE else first
