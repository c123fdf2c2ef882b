"""The sample of columns on which the sets and their merge are found, if refinement follows."""

import numpy as np

from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.linalg import adjoint, energies
from mpivcs.parallel.streams import generator

_SAMPLE_PER_COLUMN, _SMALLEST_SAMPLE = 6, 2000
_PROBES = 16  # Random directions, which give each leverage to within about a third.


def sample_columns(
    sketch: Sketch, eligible: np.ndarray, keep: np.ndarray, r: int, seed: int
) -> Sketch:
    """Collective. Some columns, among them all that stand out; or all, if there are few."""
    count = max(_SMALLEST_SAMPLE, _SAMPLE_PER_COLUMN * r)
    if sketch.count <= 1.5 * count:
        return sketch
    rank = min(r, sketch.numerical_rank)
    vectors = sketch.directions[:, :rank] / sketch.spectrum[:rank]
    # Drawn in the sketch's coordinates, they do not depend on the singular vectors' signs.
    probes = generator(seed, "leverage").standard_normal((sketch.size, _PROBES))
    probes = vectors @ (adjoint(sketch.directions[:, :rank]) @ probes)
    odds = energies(sketch.along(probes, np.arange(len(sketch.index))))
    odds += sketch.total_of(odds) / sketch.count
    drawn = [keep, sketch.priority_sample(odds, count, seed, "start")[0]]
    if sketch.team.any(not eligible.all()):
        drawn.append(sketch.priority_sample(odds * eligible, count, seed, "start")[0])
    return sketch.subset(np.isin(sketch.index, np.concatenate(drawn)))
