"""How far a choice for unseen rows may trust the rows that it has seen.

The constants were settled on the fields that docs/accuracy.md names.
"""

import numpy as np

from mpivcs.algorithms.predict.folds import FEWEST_ROWS
from mpivcs.algorithms.sketch.sketch import Sketch

# One column may be refined for every so many rows. With fewer, swaps fit chance.
_ROWS_PER_REFINED_COLUMN = 3
# If the last fifth of the singular values holds less than this part of the variance, the rows have
# shown every pattern that there is, and nothing is chance.
_FULLY_KNOWN = 1e-8
# With at least so many rows for each column, the sample's covariance is as good a guide as the
# blend, and refinement, which sees all columns, does better than exchanges within a pool.
ROWS_TO_TRUST_THE_SAMPLE = 12


def count_to_refine(sketch: Sketch, rows: int, r: int, has_mean: bool) -> int:
    """Return how many of r columns to choose by refinement. The others are added greedily."""
    if _unexplained(sketch, 4 * rows // 5, has_mean) < _FULLY_KNOWN:
        return min(r, rows)
    supported = max(1, (rows - FEWEST_ROWS) // _ROWS_PER_REFINED_COLUMN)
    return min(r, supported)


def _unexplained(sketch: Sketch, count: int, has_mean: bool) -> float:
    """The part of the variance that so many singular directions leave."""
    tails = np.cumsum(sketch.spectrum[::-1] ** 2)[::-1] + sketch.total_leftover
    variance = tails[1] if has_mean and sketch.numerical_rank > 1 else tails[0]
    return float(tails[min(count, len(tails) - 1)] / variance)
