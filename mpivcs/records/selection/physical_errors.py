"""A result's errors as root mean squares, in the data's own units."""

import math
from dataclasses import replace

import numpy as np

from mpivcs.matrix.layout import COLUMNS, ROWS
from mpivcs.parallel.team import Team
from mpivcs.records.selection.record import R, Record, by_variable, one_or_by_name, preparation_of


def rms_errors(result: Record) -> np.ndarray:
    """Each column's root-mean-square residual in physical units; NaN where it is unknown."""
    preparation = preparation_of(result, row_weights=result.row_weights)
    row_factors = np.broadcast_to(preparation.factors(ROWS), result.shape[0])
    # Without row weights, this is the root of the number of rows.
    norm_of_rows = np.linalg.norm(np.delete(row_factors, result.dropped_rows))
    factors = np.where(result.labels >= 0, norm_of_rows * preparation.factors(COLUMNS), 0)
    if result.coverage is not None:  # Then the residuals are those at the values alone.
        factors = factors * np.sqrt(result.coverage)
    scales = 1 if result.scale is None else result.scale
    return result.column_errors * scales / np.where(factors > 0, factors, np.nan)


def with_physical_errors(result: R, team: Team) -> R:
    """Collective. Add `rms_error` and `unseen_rms_error` to a result whose file lacks them."""
    seen = []
    unseen = []
    for part in by_variable(result).values():
        counts = part.weights
        if part.coverage is not None:
            counts = part.coverage * (1 if counts is None else counts)
        seen.append(over_columns(rms_errors(part), counts, team))
        if part.index_errors:  # Like `unseen_error`, this is then about the indices.
            unseen.append(math.hypot(*part.index_errors.values()) / len(part.index_errors) ** 0.5)
        elif part.unseen_column_errors is None:
            unseen.append(math.nan)
        else:
            unseen.append(over_columns(part.unseen_column_errors, part.weights, team))
    description = result.description
    return replace(
        result,
        rms_error=one_or_by_name(description, seen),
        unseen_rms_error=one_or_by_name(description, unseen),
    )


def over_columns(errors: np.ndarray, weights: np.ndarray | None, team: Team) -> float:
    """Collective. The weighted root mean square of the errors that are known."""
    is_known = ~np.isnan(errors)
    errors = errors[is_known]
    weights = np.ones(len(errors)) if weights is None else weights[is_known]
    size = team.max(float(errors.max(initial=0))) or 1.0  # So that no square overflows.
    squares, total = team.sum(np.array([weights @ (errors / size) ** 2, weights.sum()]))
    return size * math.sqrt(squares / total) if total else math.nan
