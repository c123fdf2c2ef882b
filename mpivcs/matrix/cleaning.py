"""Decides from the survey how the matrix is prepared: gaps, means, weights and a safe scale."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpivcs.errors import option, warn
from mpivcs.matrix.layout import COLUMNS, ROWS, Layout, Side
from mpivcs.matrix.moments import Moments
from mpivcs.matrix.preparation import CloseGaps, Multiply, Preparation, RowLabels, Transform, Weigh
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
    """Collective. Decide which rows and columns to keep, as the option `missing` asks.

    Refuses infinities, and also gaps if `missing` is "error".
    """
    rows, columns = layout.sides
    if (column := first_where(columns, survey.infinities > 0)) is not None:
        raise refusal(
            f"Column {column} holds an infinite value. Replace infinities with NaN, or declare "
            "them as the fill value, to have them treated as gaps."
        )
    kept_rows = survey.row_gaps < columns.length
    kept_columns = survey.column_gaps < rows.length
    empty_rows = _count(rows, ~kept_rows)
    empty_columns = _count(columns, ~kept_columns)
    if empty_rows == rows.length:
        raise refusal("Every value is missing. Check the variable and its fill value.")
    # Empty rows and columns are always dropped, so only the gaps outside them are left to treat.
    gaps_left = np.where(kept_columns, survey.column_gaps - empty_rows, 0)
    has_gaps = gaps_left > 0
    with_gaps = _count(columns, has_gaps)
    counts = {"empty_rows": empty_rows, "empty_columns": empty_columns}
    if with_gaps and missing == "error":
        raise refusal(
            f"{with_gaps:,} column(s) have gaps, the first being column "
            f"{first_where(columns, has_gaps)}. Use {option('missing', 'drop')} to leave them "
            f"out, {option('missing', 'estimate')} to learn from their values, or "
            f"{option('missing', 'fill')} to use their means."
        )
    if missing == "fill":
        counts |= {"dropped_columns": 0, "filled_values": _count(columns, gaps_left)}
        return Gaps((kept_rows, kept_columns), counts)
    if with_gaps:
        warn(
            f"Dropped {with_gaps:,} column(s) that have gaps. {option('missing', 'estimate')} "
            f"would learn from the values that they have, and {option('missing', 'fill')} would "
            "set each gap to its column's mean."
        )
    counts |= {"dropped_columns": with_gaps, "filled_values": 0}
    return Gaps((kept_rows, kept_columns & (gaps_left == 0)), counts)


def plan_preparation(
    layout: Layout,
    survey: Survey,
    gaps: Gaps,
    fitted: list[Transform],
    weights: list[Weigh],
) -> tuple[Preparation, float]:
    """Collective. Return the matrix's preparation, and the power of two by which it scales last.

    The `fitted` transforms take out means, trends and scales. The last scale keeps squares from
    overflowing or vanishing. It changes no digit, and is taken out of the results again.
    """
    transforms = list(fitted)
    if any(gaps.counts.values()):
        needs_filling = gaps.counts["filled_values"] and not fitted  # Centred, the mean is zero.
        filling = column_means(layout, survey, gaps) if needs_filling else None
        transforms.append(CloseGaps(filling, gaps.kept[ROWS]))
    transforms += weights
    if gaps.counts["dropped_columns"]:
        transforms.append(Multiply(COLUMNS, gaps.kept[COLUMNS].astype(float)))
    scale = _safe_scale(layout, survey, gaps, Preparation(transforms))
    if scale != 1:
        transforms.append(Multiply(COLUMNS, np.full(layout.columns.own_length, scale)))
    return Preparation(transforms), scale


def column_means(layout: Layout, survey: Survey, gaps: Gaps) -> np.ndarray:
    """Return the mean of each column's values, ignoring gaps; zero for a dropped column."""
    present = np.maximum(layout.rows.length - survey.column_gaps, 1)
    return survey.sums / present * gaps.kept[COLUMNS]


def checked_weights(
    layout: Layout, gaps: Gaps, weights: Sequence[np.ndarray | None]
) -> list[Weigh]:
    """Collective. Check the rows' and the columns' weights; return a transform for each given."""
    transforms = []
    for axis, noun in ((ROWS, "row"), (COLUMNS, "column")):
        if weights[axis] is not None:
            side = layout.sides[axis]
            checked = at_least_zero("weight", weights[axis], gaps.kept[axis], side, noun)
            transforms.append(Weigh(axis, checked))
    return transforms


def transforms_from(
    moments: Moments, labels: RowLabels, kept: np.ndarray, scales: np.ndarray | None
) -> list[Transform]:
    """Return the transforms that take out these means, trends and scales, in the `kept` columns.

    Their tables have an axis for the variables, or the periods, only if there are several. To save
    memory, it overwrites `moments` and `scales` with zeros outside `kept`, and makes no copies.
    """
    periods = slice(None) if labels.periods is not None else 0
    tables = {
        "climatology" if labels.periods is not None else "mean": moments.means[:, periods],
        "trend": moments.slopes,
        "scale": scales,
    }
    variables = slice(None) if labels.variables is not None else 0
    arrays = {name: table[variables] for name, table in tables.items() if table is not None}
    for table in arrays.values():
        table[..., ~kept] = 0
    return list(Preparation.restore(arrays, labels).transforms)


def first_where(side: Side, mask: np.ndarray) -> int | None:
    """Collective. Return the lowest global index at which any rank's mask is set, or None."""
    first = side.team.min(int(side.index[mask].min(initial=NOWHERE)))
    return None if first == NOWHERE else first


def at_least_zero(name: str, values: Any, kept: np.ndarray, side: Side, noun: str) -> np.ndarray:
    """Collective. Return weights or the like, after checking that they are finite and at least 0.

    A bad value is refused at a `kept` index, and becomes 0 elsewhere. `name` and `noun`, such as
    "weight" and "row", go into the message.
    """
    usable = np.isfinite(values) & (values >= 0)
    if (index := first_where(side, kept & ~usable)) is not None:
        raise refusal(
            f"The {name} of {noun} {index} is negative, infinite or missing, though the {noun} "
            f"holds data. A {name} must be finite and at least 0."
        )
    return np.where(usable, values, 0.0)


def _safe_scale(layout: Layout, survey: Survey, gaps: Gaps, unscaled: Preparation) -> float:
    """Collective. 1 if the prepared values are of a safe size, else a power of two to make them."""
    is_rescaled = "scale" in unscaled.stored()
    unweighted = 1.0 if is_rescaled else survey.magnitudes
    magnitudes = unweighted * gaps.kept[COLUMNS] * unscaled.factors(COLUMNS)
    largest = layout.team.max(float(magnitudes.max(initial=0)))
    largest *= layout.team.max(float(np.max(unscaled.factors(ROWS), initial=0)))
    if largest == 0 or _SAFE_MAGNITUDES[0] < largest < _SAFE_MAGNITUDES[1]:
        return 1.0
    # The scale itself must neither overflow nor vanish in the data's precision.
    largest_exponent = np.finfo(survey.subsample.values.dtype).maxexp - 8
    return 2.0 ** -int(np.clip(math.log2(largest), -largest_exponent, largest_exponent))


def _count(side: Side, counts: np.ndarray) -> int:
    return int(side.team.sum(int(counts.sum())))


def scales_of(
    moments: Moments, weights: np.ndarray, columns: Side, names: list[str], standardize: bool
) -> np.ndarray | None:
    """Collective. Return the scales to divide by, as variables × columns, or None if none apply.

    With `standardize`, each is the column's own standard deviation. Otherwise, if there are
    variables' `names`, it is the variable's, which gives all variables the same energy. `weights`
    are zero at dropped columns.
    """
    weighted_sums = columns.team.sum(moments.variances @ weights)
    mean_variances = weighted_sums / (columns.team.sum(float(weights.sum())) or 1)
    if names and not mean_variances.all():
        name = names[int(mean_variances.argmin())]
        raise refusal(
            f"'{name}' does not vary in any column, so nothing is left of it after centring. "
            f"Leave it out of {option('var')}."
        )
    if standardize:
        return np.sqrt(moments.variances)
    return np.sqrt(mean_variances)[:, None].repeat(len(weights), axis=1) if names else None
