"""How far a choice for unseen rows may trust the rows that it has seen.

The constants were settled on the five fields of docs/accuracy.md.
"""

import numpy as np

from mpivcs.algorithms.predict.folds import FEWEST_ROWS
from mpivcs.algorithms.predict.regression import Regularization
from mpivcs.algorithms.sketch.sketch import Sketch

# One column may be refined for every so many rows. With fewer, swaps fit chance.
_ROWS_PER_REFINED_COLUMN = 3
# If the last fifth of the singular values holds less than this part of the variance, the rows have
# shown every pattern that there is, and nothing is chance.
_FULLY_KNOWN = 1e-8
# If the rows support no more refined columns than this, a smaller r takes the first of those. A
# choice of its own would differ from that for r + 1 mostly by chance.
_NESTED_UP_TO = 16
# The regularisation of the greedy choice, for each unit of variance that is left unexplained.
_RIDGE_PER_UNEXPLAINED = 0.5
_LOCALIZATION_PER_UNEXPLAINED = 14
_STRONGEST_LOCALIZATION = 0.6
_LEAST_UNEXPLAINED = 1e-4  # Keeps the regularised covariance at full rank.


def count_to_refine(sketch: Sketch, rows: int, r: int, has_mean: bool, may_exceed_r: bool) -> int:
    """How many of r columns to choose by refinement. The others are added greedily."""
    if _unexplained(sketch, 4 * rows // 5, has_mean) < _FULLY_KNOWN:
        return min(r, rows)
    supported = max(1, (rows - FEWEST_ROWS) // _ROWS_PER_REFINED_COLUMN)
    return supported if may_exceed_r and supported <= _NESTED_UP_TO else min(r, supported)


def regularization_for_choice(sketch: Sketch, refined: int, has_mean: bool) -> Regularization:
    """The less the `refined` columns can explain, the more of the covariances is chance."""
    unexplained = max(_unexplained(sketch, refined, has_mean), _LEAST_UNEXPLAINED)
    localization = min(_LOCALIZATION_PER_UNEXPLAINED * unexplained, _STRONGEST_LOCALIZATION)
    return Regularization(ridge=_RIDGE_PER_UNEXPLAINED * unexplained, by_correlation=localization)


def _unexplained(sketch: Sketch, count: int, has_mean: bool) -> float:
    """The part of the variance that so many singular directions leave."""
    tails = np.cumsum(sketch.spectrum[::-1] ** 2)[::-1] + sketch.total_leftover
    variance = tails[1] if has_mean and sketch.numerical_rank > 1 else tails[0]
    return float(tails[min(count, len(tails) - 1)] / variance)
