"""Decides from the survey how the matrix is prepared: gaps, means, weights and a safe scale."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpivcs.errors import option, warn
from mpivcs.matrix.layout import COLUMNS, ROWS, Layout, Side
from mpivcs.matrix.preparation import Center, CloseGaps, Multiply, Preparation, Transform, Weigh
from mpivcs.matrix.survey import Survey
from mpivcs.parallel.search import NOWHERE
from mpivcs.parallel.team import refusal

# Between these magnitudes, float32 holds the squares of both the data and its rounding errors.
_SAFE_MAGNITUDES = (2.0**-8, 2.0**30)


@dataclass(frozen=True, eq=False)
class Gaps:
    """What was done about missing values.

    Dropped rows and columns are zeroed, not removed, so that every index stays the input's.
    """

    kept: tuple[np.ndarray, np.ndarray]  # Masks that follow the layout's rows and columns.
    counts: dict[str, int]  # Over the whole matrix, as in `Selection.gaps`.


def sort_out_gaps(layout: Layout, survey: Survey, missing: str) -> Gaps:
    """Collective. Refuses infinities, and gaps if `missing` is "error"."""
    rows, columns = layout.sides
    if (column := first_where(columns, survey.infinities > 0)) is not None:
        raise refusal(
            f"Column {column} holds an infinite value. Replace infinities with NaN, or declare "
            "them as the fill value, to have them treated as gaps."
        )
    kept_rows, kept_columns = survey.row_gaps < columns.length, survey.column_gaps < rows.length
    empty_rows, empty_columns = _count(rows, ~kept_rows), _count(columns, ~kept_columns)
    if empty_rows == rows.length:
        raise refusal("Every value is missing. Check the variable and its fill value.")
    holes = np.where(kept_columns, survey.column_gaps - empty_rows, 0)
    holed = _count(columns, holes > 0)
    counts = {"empty_rows": empty_rows, "empty_columns": empty_columns}
    if holed and missing == "error":
        raise refusal(
            f"{holed:,} column(s) have gaps, the first being column "
            f"{first_where(columns, holes > 0)}. Use {option('missing', 'drop')} to leave them "
            f"out, or {option('missing', 'fill')} to use their means."
        )
    if missing == "fill":
        counts |= {"dropped_columns": 0, "filled_values": _count(columns, holes)}
        return Gaps((kept_rows, kept_columns), counts)
    if holed:
        warn(
            f"Dropped {holed:,} column(s) that have gaps. {option('missing', 'fill')} would "
            "keep them, with each gap set to its column's mean."
        )
    counts |= {"dropped_columns": holed, "filled_values": 0}
    return Gaps((kept_rows, kept_columns & (holes == 0)), counts)


def plan_preparation(
    layout: Layout,
    survey: Survey,
    gaps: Gaps,
    center: bool,
    weights: tuple[np.ndarray | None, np.ndarray | None],
) -> tuple[Preparation, float]:
    """Collective. The transforms in their order, and the power of two by which the last scales.

    That scale keeps squares from overflowing or vanishing. It changes no digit, and is taken out
    of the results again.
    """
    present = np.maximum(layout.rows.length - survey.column_gaps, 1)
    means = survey.sums / present * gaps.kept[COLUMNS]
    transforms: list[Transform] = [Center(means)] if center else []
    if any(gaps.counts.values()):
        needs_filling = gaps.counts["filled_values"] and not center  # Centred, the mean is zero.
        transforms.append(CloseGaps(means if needs_filling else None, gaps.kept[ROWS]))
    for axis, noun in (ROWS, "row"), (COLUMNS, "column"):
        if weights[axis] is not None:
            checked = at_least_zero(
                "weight", weights[axis], gaps.kept[axis], layout.sides[axis], noun
            )
            transforms.append(Weigh(axis, checked))
    if gaps.counts["dropped_columns"]:
        transforms.append(Multiply(COLUMNS, gaps.kept[COLUMNS].astype(float)))
    scale = _safe_scale(layout, survey, gaps, Preparation(transforms))
    if scale != 1:
        transforms.append(Multiply(COLUMNS, np.full(layout.columns.own_length, scale)))
    return Preparation(transforms), scale


def first_where(side: Side, mask: np.ndarray) -> int | None:
    """Collective. The lowest global index at which any rank's mask is set."""
    first = side.team.min(int(side.index[mask].min(initial=NOWHERE)))
    return None if first == NOWHERE else first


def at_least_zero(name: str, values: Any, kept: np.ndarray, side: Side, noun: str) -> np.ndarray:
    """Collective. A weight or the like for each index, which may be anything where data is not."""
    usable = np.isfinite(values) & (values >= 0)
    if (index := first_where(side, kept & ~usable)) is not None:
        raise refusal(
            f"The {name} of {noun} {index} is negative, infinite or missing, though the {noun} "
            f"holds data. A {name} must be finite and at least 0."
        )
    return np.where(usable, values, 0.0)


def _safe_scale(layout: Layout, survey: Survey, gaps: Gaps, unscaled: Preparation) -> float:
    magnitudes = survey.magnitudes * gaps.kept[COLUMNS] * unscaled.factors(COLUMNS)
    largest = layout.team.max(float(magnitudes.max(initial=0)))
    largest *= layout.team.max(float(np.max(unscaled.factors(ROWS), initial=0)))
    if largest == 0 or _SAFE_MAGNITUDES[0] < largest < _SAFE_MAGNITUDES[1]:
        return 1.0
    reach = np.finfo(survey.sample.dtype).maxexp - 8
    return 2.0 ** -int(np.clip(math.log2(largest), -reach, reach))


def _count(side: Side, counts: np.ndarray) -> int:
    return int(side.team.sum(int(counts.sum())))
