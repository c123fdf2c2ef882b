"""The sample of columns on which the sets and their merge are found, if refinement follows."""

import numpy as np

from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.linalg import adjoint, energies
from mpivcs.parallel.streams import generator

# Sampled columns for each one to be chosen. More give a better start, and take longer.
_SAMPLE_PER_COLUMN = 6
# For a small r, so many cost little beside the sketch.
_SMALLEST_SAMPLE = 2000
# Unless there are this many times as many columns, a sample saves less than it costs.
_WORTH_SAMPLING = 1.5
# Random directions, which give each leverage to within about a third.
_PROBES = 16


def sample_columns(
    sketch: Sketch, eligible: np.ndarray, keep: np.ndarray, r: int, seed: int
) -> Sketch:
    """Draw columns, half by their leverage in the leading subspace and half evenly. Collective.

    Args:
        sketch: All columns.
        eligible: A mask of this rank's columns that may be chosen. If some may not, a second
            sample is drawn from those that may.
        keep: The global indices of columns that must be in the sample.
        r: How many columns will be chosen from it.
        seed: The seed of the random draws.

    Returns:
        The sketch of the sampled columns, or `sketch` itself if it has few.
    """
    count = max(_SMALLEST_SAMPLE, _SAMPLE_PER_COLUMN * r)
    if sketch.count <= _WORTH_SAMPLING * count:
        return sketch
    leverages = _estimate_leverages(sketch, min(r, sketch.numerical_rank), seed)
    weights = leverages + sketch.total_of(leverages) / sketch.count
    drawn = sketch.priority_sample(weights, count, seed, "start")
    if sketch.team.any(not eligible.all()):
        candidates = sketch.priority_sample(weights * eligible, count, seed, "start")
        drawn = np.append(drawn, candidates)
    return sketch.subset(np.isin(sketch.index, np.append(keep, drawn)))


def _estimate_leverages(sketch: Sketch, rank: int, seed: int) -> np.ndarray:
    """Up to a common factor, each column's energy in the `rank` leading right singular vectors."""
    vectors = sketch.directions[:, :rank]
    # Drawn in the sketch's coordinates, the probes do not depend on the singular vectors' signs.
    probes = generator(seed, "leverage").standard_normal((sketch.size, _PROBES))
    whitened = (vectors / sketch.spectrum[:rank]) @ (adjoint(vectors) @ probes)
    return energies(sketch.along(whitened))
