"""A second start for refinement, and the sample of columns on which both starts are found."""

import numpy as np

from mpivcs.algorithms.merge import IndependentColumns
from mpivcs.algorithms.osinsky import osinsky_pivots
from mpivcs.algorithms.sketch import Sketch
from mpivcs.linalg import adjoint, deflate, energies, leading_directions
from mpivcs.parallel.streams import generator

_SAMPLE_PER_COLUMN, _SMALLEST_SAMPLE = 6, 2000
_PROBES = 16  # Random directions, which give each leverage to within about a third.


def working_sample(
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


def osinsky_start(
    sketch: Sketch, sample: Sketch, first: np.ndarray, eligible: np.ndarray, r: int
) -> np.ndarray:
    """Collective. The columns `first`, and up to r with Osinsky's rule on what those leave.

    The singular vectors are those of the whole sketch. The columns come from the `sample`.
    """
    team, chosen = sketch.team, IndependentColumns.starting_with(sketch, first)
    values, vectors, floor = sketch.spectrum, sketch.directions, sketch.floor
    if (wanted := r - len(chosen.columns)) <= 0:
        return np.array(chosen.columns, int)
    if chosen.columns:
        values, vectors = team.on_root(lambda: _beyond(chosen.basis, sketch.factor))
    wanted = min(wanted, int(np.sum(values > floor)))
    is_free = eligible[np.searchsorted(sketch.index, sample.index)]
    members = np.flatnonzero(is_free & ~np.isin(sample.index, first))
    scales = np.append(values[:wanted], np.ones(len(values) - wanted))
    rows = sample.along(vectors / scales, members).T
    private, index = (sample.leftover + sample.noise)[members], sample.index[members]
    chosen.extend(osinsky_pivots(team, rows[:, :wanted], rows[:, wanted:], private, index, True))
    return np.array(chosen.columns, int)


def _beyond(basis: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The singular values and left vectors of what `basis` leaves of the sketch."""
    deflated = adjoint(deflate(basis, adjoint(factor)))
    values, vectors = leading_directions(deflated, max(len(factor) - basis.shape[1], 0))
    return values, deflate(basis, vectors)
