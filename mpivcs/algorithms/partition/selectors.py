"""Rules that choose d columns of one Voronoi set. Columns stay where they are.

A selector is collective, and returns global indices: fewer than d if the set runs out of rank.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mpivcs.algorithms.partition.osinsky import OsinskyElimination
from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.errors import InputError
from mpivcs.linalg import adjoint, deflate, double, energies, epsilon
from mpivcs.parallel import search
from mpivcs.parallel.streams import generator, uniform
from mpivcs.parallel.team import Team

_WORTH_SHARING = 8192  # With fewer columns, each pivot's messages cost more than its arithmetic.


@dataclass(frozen=True, eq=False)
class DeflatedSet:
    """A set's columns, less their part in the span of the columns that are chosen already."""

    sketch: Sketch
    members: np.ndarray  # This rank's, as positions in the sketch.
    chosen_basis: np.ndarray
    directions: np.ndarray  # The d leading left singular vectors, divided by their values.
    seed: int
    name: str  # Keys the random streams.

    @property
    def index(self) -> np.ndarray:
        return self.sketch.index[self.members]

    @property
    def count(self) -> int:
        return self.directions.shape[1]

    def right_vectors(self) -> np.ndarray:
        """The d leading right singular vectors, as rows, at this rank's members."""
        return self.sketch.along(self.directions, self.members)

    def columns(self) -> np.ndarray:
        """This rank's members, deflated, as an l × members array."""
        points = self.sketch.points[self.members]
        return deflate(self.chosen_basis.astype(points.dtype), points.T)


Selector = Callable[[DeflatedSet], list[int]]
Scoring = Callable[[np.ndarray, int], np.ndarray]  # From squared residual norms and the step.


def deim(part: DeflatedSet) -> list[int]:
    """Chaturantabut and Sorensen. Its points are the pivots of LU with partial pivoting."""
    return _partial_pivots(part, part.right_vectors())


def lupp(part: DeflatedSet) -> list[int]:
    """Dong and Martinsson: LU with partial pivoting on a Gaussian sketch of the set."""
    mixing = generator(part.seed, part.name).standard_normal((part.sketch.size, part.count))
    directions = deflate(part.chosen_basis, mixing)
    return _partial_pivots(part, part.sketch.along(directions, part.members))


def qdeim(part: DeflatedSet) -> list[int]:
    """Drmač and Gugercin: pivoted QR on the singular vectors."""
    return _orthogonal_pivots(part, part.right_vectors(), lambda norms, step: norms)


def cpqr(part: DeflatedSet) -> list[int]:
    """Businger and Golub: pivoted QR on the columns."""
    return _orthogonal_pivots(part, part.columns(), lambda norms, step: norms)


def norm(part: DeflatedSet) -> list[int]:
    """Deshpande and Vempala: each column is drawn in proportion to its squared residual."""
    return _orthogonal_pivots(part, part.columns(), lambda norms, step: _race(part, norms, step))


def arp(part: DeflatedSet) -> list[int]:
    """Cortinovis and Kressner: the same draws, on the singular vectors."""
    vectors = part.right_vectors()
    return _orthogonal_pivots(part, vectors, lambda norms, step: _race(part, norms, step))


def leverage(part: DeflatedSet) -> list[int]:
    """Mahoney and Drineas: draws by leverage score, passing over dependent columns."""
    vectors = part.right_vectors()
    scores = _race(part, energies(vectors), 0)
    return _orthogonal_pivots(part, vectors, lambda norms, step: scores * (norms > 0))


def osinsky(part: DeflatedSet, in_batches: bool = False) -> list[int]:
    """Osinsky: the column with the least residual for its part in the singular vectors."""
    sketch = part.sketch
    leading = part.right_vectors().T
    basis = part.directions / np.linalg.norm(part.directions, axis=0)
    residual = deflate(basis.astype(leading.dtype), part.columns()).T
    private = (sketch.leftover + sketch.noise)[part.members]
    rule = OsinskyElimination(sketch.team, leading, residual, private, part.index)
    return rule.take(part.count, np.ones(len(leading), bool), in_batches=in_batches)


SELECTORS: dict[str, Selector] = {
    rule.__name__: rule for rule in (deim, qdeim, cpqr, lupp, leverage, norm, arp, osinsky)
}


def selector_for(rule: str | Callable, is_refined_later: bool) -> Selector:
    """From its name, or from a user's function."""
    if callable(rule):
        return from_callable(rule)
    if rule == "osinsky" and is_refined_later:
        return partial(osinsky, in_batches=True)
    return SELECTORS[rule]


def from_callable(choose: Callable[[np.ndarray, int], object]) -> Selector:
    """A user's serial rule. It needs each set in one place, so rank 0 gathers it."""

    def selector(part: DeflatedSet) -> list[int]:
        team = part.sketch.team
        shares = list(team.in_turn((part.columns(), part.index)))

        def call() -> list[int]:
            columns, index = (np.concatenate(parts, axis=-1) for parts in zip(*shares, strict=True))
            return index[_checked(choose(columns, part.count), part.count, len(index))].tolist()

        return team.on_root(call)

    return selector


def _checked(answer: object, count: int, available: int) -> np.ndarray:
    picks = np.asarray(answer)
    is_valid = picks.shape == (count,) and picks.dtype.kind in "iu" and len(set(picks)) == count
    if not is_valid or picks.min() < 0 or picks.max() >= available:
        raise InputError(
            f"selector(block, d) must return d = {count} distinct integers from 0 to "
            f"{available - 1}, the positions of columns in block, but returned {answer!r}."
        )
    return picks


def _race(part: DeflatedSet, weights: np.ndarray, step: int) -> np.ndarray:
    """Scores whose largest falls on each column in proportion to its weight."""
    return weights / -np.log1p(-uniform(part.seed, f"{part.name} {step}", part.index))


def _partial_pivots(part: DeflatedSet, rows: np.ndarray) -> list[int]:
    """For each row: subtract what interpolates it at the pivots so far; take its largest entry."""
    team, index, slack = part.sketch.team, part.index, part.sketch.slack
    if team.size == 1 or part.sketch.count > _WORTH_SHARING:
        return _eliminate(team, rows, index, slack)
    shares = team.gather((rows, index))

    def alone() -> list[int]:
        whole, indices = (np.concatenate(parts, axis=-1) for parts in zip(*shares, strict=True))
        return _eliminate(Team(), whole, indices, slack)

    return team.on_root(alone)


def _eliminate(team: Team, rows: np.ndarray, index: np.ndarray, slack: float) -> list[int]:
    scales = team.max(np.abs(rows).max(axis=1, initial=0))
    at_pivots = np.zeros((len(rows), len(rows)), double(rows.dtype))  # Of the reduced rows.
    pivots: list[int] = []
    for step, row in enumerate(rows):
        row -= at_pivots[step, :step].astype(rows.dtype) @ rows[:step]
        pivot, size = search.first_largest(team, np.abs(row), index, slack)
        if size <= 100 * epsilon(rows.dtype) * scales[step]:
            break
        pivots.append(pivot)
        column = search.fetch(team, rows.T, index, np.array([pivot]))[0]
        reduced = column[step:] - at_pivots[step:, :step] @ column[:step]
        at_pivots[step + 1 :, step] = reduced[1:] / column[step]
    return pivots


def _orthogonal_pivots(part: DeflatedSet, columns: np.ndarray, scoring: Scoring) -> list[int]:
    """Take the column that scores best, project it out of the others, and repeat."""
    team, index, unit = part.sketch.team, part.index, epsilon(columns.dtype)
    basis = np.empty((len(columns), 0), columns.dtype)
    norms = energies(columns)
    negligible, trusted = (32 * unit) ** 2 * norms, norms.copy()
    pivots: list[int] = []
    for step in range(part.count):
        scores = scoring(np.where(norms > negligible, norms, 0), step)
        pivot, score = search.first_largest(team, scores, index, part.sketch.slack)
        if score == 0:
            break
        pivots.append(pivot)
        direction = deflate(basis, search.fetch(team, columns.T, index, np.array([pivot])).T)
        basis = np.hstack([basis, direction / np.linalg.norm(direction)])
        norms -= np.abs(adjoint(basis[:, -1]) @ columns) ** 2
        # Norms that have shrunk this far have lost a quarter of their digits: measure them again.
        stale = np.flatnonzero((norms < unit**0.25 * trusted) & (trusted > negligible))
        columns[:, stale] = deflate(basis, columns[:, stale])
        norms[stale] = trusted[stale] = energies(columns[:, stale])
        norms[index == pivot] = trusted[index == pivot] = 0
    return pivots
