"""Trades a little of the error for much smaller coefficients, where a choice has large ones.

On a smooth matrix, the last percent of the error is often gained from the tiny difference of two
columns, with coefficients in the thousands. If each chosen column has a little noise, a coefficient
costs its square. So refinement under that noise moves away from such columns.
"""

from collections.abc import Callable

import numpy as np

from mpivcs.algorithms.fit import largest_magnitude
from mpivcs.algorithms.refine.local_search import estimate_error
from mpivcs.algorithms.sketch.pool import Target
from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.linalg import adjoint

# Relative to each column, the energy of the noise is this fraction of the choice's squared error.
_NOISE = 0.05
# Coefficients are worth computing if that noise raises the squared error by more than this factor.
_SENSITIVE = 1.2
MODEST_COEFFICIENT = 10  # Up to this size, coefficients are no reason to accept a larger error.
# Columns with smaller coefficients are taken if their squared error is at most so many times this.
# Beyond that the difference of two columns is needed, and not merely the last percent.
AFFORDABLE = 1.5


def with_small_coefficients(
    sketch: Sketch,
    target: Target,
    columns: np.ndarray,
    squared_error: float,
    refine_on: Callable[[Sketch, np.ndarray], tuple[np.ndarray, float]],
) -> tuple[np.ndarray, float]:
    """Collective. Swap refined columns for ones with smaller coefficients, if that costs little.

    Returns the columns, changed or not, and their squared error.

    `refine_on` refines some columns on another sketch.
    """
    relative = _NOISE * squared_error / sketch.energy
    noisy = sketch.with_noise(sketch.noise + relative * (sketch.squared_norms + sketch.leftover))
    if estimate_error(noisy, target, columns) <= _SENSITIVE * squared_error:
        return columns, squared_error
    if _largest_coefficient(sketch, columns) <= MODEST_COEFFICIENT:
        return columns, squared_error
    others, _ = refine_on(noisy, columns)
    other_error = estimate_error(sketch, target, others)
    is_affordable = other_error <= AFFORDABLE * squared_error
    return (others, other_error) if is_affordable else (columns, squared_error)


def _largest_coefficient(sketch: Sketch, columns: np.ndarray) -> float:
    """Collective. Of the least-squares fit on the sketch, with each leftover as a further row."""
    leftover, _ = sketch.private_energies(columns)
    modelled = np.vstack([sketch.columns(columns), np.diag(np.sqrt(leftover))])
    inverse = sketch.team.on_root(lambda: np.linalg.pinv(modelled, rtol=0)[:, : sketch.size])
    return largest_magnitude(sketch.team, sketch.along(adjoint(inverse)))
