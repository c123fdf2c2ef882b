"""Rules that choose d columns of one Voronoi set. Columns stay where they are.

A selector takes a `DeflatedSet`. It is collective, and returns the same global indices on every
rank: fewer than d if the set runs out of rank.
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

# With fewer columns, each pivot's messages cost more than its arithmetic, so rank 0 works alone.
_WORTH_SHARING = 8192
# LU has run out of rank if a pivot is within this many rounding errors of its row's first size.
_ZERO_PIVOT_ULPS = 100
# In QR, a column is dependent if its residual is within this many rounding errors of its length.
_ZERO_RESIDUAL_ULPS = 32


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
        """The global indices of this rank's members."""
        return self.sketch.index[self.members]

    @property
    def count(self) -> int:
        """d, the number of columns to select."""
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
    """Choose by LU with partial pivoting on the singular vectors (Chaturantabut and Sorensen)."""
    return _partial_pivots(part, part.right_vectors())


def lupp(part: DeflatedSet) -> list[int]:
    """Choose by LU with partial pivoting on a Gaussian sketch of the set (Dong and Martinsson)."""
    mixing = generator(part.seed, part.name).standard_normal((part.sketch.size, part.count))
    directions = deflate(part.chosen_basis, mixing)
    return _partial_pivots(part, part.sketch.along(directions, part.members))


def qdeim(part: DeflatedSet) -> list[int]:
    """Choose by pivoted QR on the singular vectors (Drmač and Gugercin)."""
    return _orthogonal_pivots(part, part.right_vectors(), lambda norms, step: norms)


def cpqr(part: DeflatedSet) -> list[int]:
    """Choose by pivoted QR on the columns (Businger and Golub)."""
    return _orthogonal_pivots(part, part.columns(), lambda norms, step: norms)


def norm(part: DeflatedSet) -> list[int]:
    """Draw each column in proportion to its squared residual (Deshpande and Vempala)."""
    return _orthogonal_pivots(part, part.columns(), partial(_random_keys, part))


def arp(part: DeflatedSet) -> list[int]:
    """Draw as `norm` does, but on the singular vectors (Cortinovis and Kressner)."""
    return _orthogonal_pivots(part, part.right_vectors(), partial(_random_keys, part))


def leverage(part: DeflatedSet) -> list[int]:
    """Draw columns by leverage score, passing over dependent ones (Mahoney and Drineas)."""
    vectors = part.right_vectors()
    scores = _random_keys(part, energies(vectors), 0)
    return _orthogonal_pivots(part, vectors, lambda norms, step: scores * (norms > 0))


def osinsky(part: DeflatedSet, in_batches: bool = False) -> list[int]:
    """Choose each column with the least residual for its part in the singular vectors (Osinsky).

    With `in_batches`, several are taken at a time from a shortlist, which is quicker but not quite
    the rule.
    """
    sketch = part.sketch
    leading = part.right_vectors().T
    basis = part.directions / np.linalg.norm(part.directions, axis=0)
    residual = deflate(basis.astype(leading.dtype), part.columns()).T
    private = (sketch.leftover + sketch.noise)[part.members]
    rule = OsinskyElimination(sketch.team, leading, residual, private, part.index, in_batches)
    return rule.take(part.count, np.ones(len(leading), bool))


SELECTORS: dict[str, Selector] = {
    rule.__name__: rule for rule in (deim, qdeim, cpqr, lupp, leverage, norm, arp, osinsky)
}


def selector_for(rule: str | Callable, is_refined_later: bool) -> Selector:
    """The selector with this name, or one that calls a user's function. Local.

    If refinement follows, Osinsky's rule need not be literal, and works in batches.
    """
    if callable(rule):
        return from_callable(rule)
    if rule == "osinsky" and is_refined_later:
        return partial(osinsky, in_batches=True)
    return SELECTORS[rule]


def from_callable(choose: Callable[[np.ndarray, int], object]) -> Selector:
    """A selector that calls a user's serial rule on rank 0, which gathers each set for it.

    `choose(block, d)` gets the deflated set, and returns the positions of d of its columns.
    """

    def selector(part: DeflatedSet) -> list[int]:
        team = part.sketch.team
        shares = list(team.in_turn((part.columns(), part.index)))

        def call() -> list[int]:
            columns, index = _joined(shares)
            answer = choose(columns, part.count)
            return index[_checked(answer, part.count, len(index))].tolist()

        return team.on_root(call)

    return selector


def _joined(shares: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """All columns and their indices, from those of each rank."""
    columns = np.hstack([block for block, _ in shares])
    return columns, np.concatenate([index for _, index in shares])


def _checked(answer: object, count: int, available: int) -> np.ndarray:
    """A user's answer as an array, if it is `count` distinct positions below `available`."""
    picks = np.asarray(answer)
    is_valid = picks.shape == (count,) and picks.dtype.kind in "iu" and len(set(picks)) == count
    if not is_valid or picks.min() < 0 or picks.max() >= available:
        raise InputError(
            f"selector(block, d) must return d = {count} distinct integers from 0 to "
            f"{available - 1}, the positions of columns in block, but returned {answer!r}."
        )
    return picks


def _random_keys(part: DeflatedSet, weights: np.ndarray, step: int) -> np.ndarray:
    """Weights over exponential variates: each is the largest in proportion to its weight."""
    return weights / -np.log1p(-uniform(part.seed, f"{part.name} {step}", part.index))


def _partial_pivots(part: DeflatedSet, rows: np.ndarray) -> list[int]:
    """The pivot columns of LU with partial pivoting on these rows, which are overwritten."""
    sketch = part.sketch
    team = sketch.team
    if team.size == 1 or sketch.count > _WORTH_SHARING:
        return _eliminate(team, rows, part.index, sketch.tie_tolerance)
    shares = team.gather((rows, part.index))

    def alone() -> list[int]:
        all_rows, index = _joined(shares)
        return _eliminate(Team(), all_rows, index, sketch.tie_tolerance)

    return team.on_root(alone)


def _eliminate(team: Team, rows: np.ndarray, index: np.ndarray, slack: float) -> list[int]:
    """For each row: subtract what interpolates it at the pivots so far; take its largest entry."""
    floors = _ZERO_PIVOT_ULPS * epsilon(rows.dtype) * team.max(np.abs(rows).max(axis=1, initial=0))
    multipliers = np.zeros((len(rows), len(rows)), double(rows.dtype))  # L, below its diagonal.
    pivots: list[int] = []
    for step, row in enumerate(rows):
        row -= multipliers[step, :step].astype(rows.dtype) @ rows[:step]
        pivot, size = search.first_largest(team, np.abs(row), index, slack)
        if size <= floors[step]:
            break
        pivots.append(pivot)
        column = search.fetch(team, rows.T, index, np.array([pivot]))[0]
        reduced = column[step:] - multipliers[step:, :step] @ column[:step]
        multipliers[step + 1 :, step] = reduced[1:] / column[step]
    return pivots


def _orthogonal_pivots(part: DeflatedSet, columns: np.ndarray, scoring: Scoring) -> list[int]:
    """Take the column that scores best, project it out of the others, and repeat.

    As in LAPACK's pivoted QR, the residuals' norms are downdated, and only now and then measured.
    """
    team = part.sketch.team
    index = part.index
    unit = epsilon(columns.dtype)
    basis = np.empty((len(columns), 0), columns.dtype)
    norms = energies(columns)
    last_measured = norms.copy()
    negligible = (_ZERO_RESIDUAL_ULPS * unit) ** 2 * norms
    pivots: list[int] = []
    for step in range(part.count):
        scores = scoring(np.where(norms > negligible, norms, 0), step)
        pivot, score = search.first_largest(team, scores, index, part.sketch.tie_tolerance)
        if score == 0:
            break
        pivots.append(pivot)
        direction = deflate(basis, search.fetch(team, columns.T, index, np.array([pivot])).T)
        basis = np.hstack([basis, direction / np.linalg.norm(direction)])
        norms -= np.abs(adjoint(basis[:, -1]) @ columns) ** 2
        # Norms that have shrunk this far have lost a quarter of their digits: measure them again.
        stale = np.flatnonzero((norms < unit**0.25 * last_measured) & (last_measured > negligible))
        columns[:, stale] = deflate(basis, columns[:, stale])
        norms[stale] = last_measured[stale] = energies(columns[:, stale])
        norms[index == pivot] = last_measured[index == pivot] = 0
    return pivots
