"""Draws a sample of the rows, and judges afterwards whether it stood for all of them.

A row matters to the choice in two ways: by its leverage in the chosen columns, and by its part of
their residual. The last pass gives both for every row: the first from C itself, and the second from
the matrix's products with a few random vectors, called probes.

The thresholds were set on smooth fields, images, fields with heavy tails, rows of many sizes and
rare events. On those, a sample that passed cost about 1% of error at most.
"""

from dataclasses import dataclass

import numpy as np

from mpivcs.linalg import adjoint, column_scales, compress, energies, epsilon, join_factors
from mpivcs.matrix.layout import COLUMNS, Layout, Side
from mpivcs.parallel.search import largest, locate
from mpivcs.parallel.streams import stratified
from mpivcs.parallel.team import Team
from mpivcs.ranges import pieces
from mpivcs.runtime.threads import in_threads, small_algebra

# So many give a row's squared residual to within about a half. More would slow the pass down.
PROBES = 8
# The sample may understate the squared error by this fraction. The choice then loses about a fifth
# of that.
_LARGEST_UNDERSTATEMENT = 0.06
# If the rows are all alike, it may also do so by this many standard errors, which is mere chance.
_STANDARD_ERRORS = 4
# They count as alike while the standard deviation of their squared residuals is at most this many
# times the mean. Gaussian rows reach √2.
_GAUSSIAN_SPREAD = 1.5
# In a sample, a row of this much importance would decide several of the columns by itself.
_DECISIVE = 3.0
# If the sample has misled, rows are added to it from this importance on,
_HEAVY = 0.5
# provided that they are this many times as important as the average row, which chance never is.
_STANDING_OUT = 6.0
_MOST_ADDED = 0.1  # As a fraction of the sample. More heavy rows than that are no rare events.
# A residual below this many times the rounding of the data says nothing of the rows.
_ABOVE_ROUNDING = 30
_ROWS_AT_ONCE = 2048  # The basis is made for so many rows at a time, and never as a whole.


@dataclass(frozen=True, eq=False)
class RowSample:
    """Some of a matrix's rows. Replicated."""

    row_count: int  # Of the whole matrix.
    drawn: np.ndarray  # Evenly spread at random. Each stands for many rows.
    heavy: np.ndarray  # Added because they matter much. Each stands only for itself.

    @classmethod
    def draw(cls, row_count: int, size: int, seed: int) -> "RowSample":
        return cls(row_count, stratified(seed, "rows", row_count, size), np.empty(0, int))

    @property
    def rows(self) -> np.ndarray:
        """All of its rows, ascending."""
        return np.union1d(self.drawn, self.heavy)

    @property
    def fraction(self) -> float:
        """Each row's chance of being drawn, and so about the sample's share of any energy."""
        return len(self.drawn) / self.row_count

    @property
    def is_all(self) -> bool:
        return len(self.drawn) == self.row_count

    def weights(self) -> np.ndarray:
        """Return the weight of each of `rows`: 1 if it was drawn, and `fraction` if it is heavy."""
        return np.where(np.isin(self.rows, self.heavy), self.fraction, 1.0)

    def with_heavy(self, rows: np.ndarray) -> "RowSample":
        return RowSample(self.row_count, self.drawn, np.union1d(self.heavy, rows))


@dataclass(frozen=True, eq=False)
class RowScores:
    """How much each of this rank's rows matters to a choice of columns."""

    rows: Side
    leverage: np.ndarray  # Their sum is the number of columns.
    residual: np.ndarray  # Their sum is the same, or zero if the residual is only rounding.

    @classmethod
    def of(
        cls,
        layout: Layout,
        C: np.ndarray,
        probed: np.ndarray,
        is_known: np.ndarray,
        rounding: float,
        factor: np.ndarray | None = None,
    ) -> "RowScores":
        """Collective. Score each row by its leverage in C, and by its share of the residual.

        Args:
            C: The chosen columns.
            probed: The matrix times some Gaussian vectors.
            is_known: The rows whose residual counts.
            rounding: The relative error that rounding alone may leave.
            factor: F with FᴴF = CᴴC, if that is known already.
        """
        rows = layout.row_share
        own = layout.rows.local(rows.own)
        team = rows.team
        C = C[own]
        inverse = _inverse_factor(team, C, factor)
        residual = probed[own]
        for _ in range(2):  # The second time makes up for what the normal equations lose.
            coordinates = adjoint(inverse) @ team.sum(adjoint(C) @ residual)
            residual = residual - C @ (inverse @ coordinates)
        shares = _shares_of(team, residual * is_known[own, None], probed[own], rounding)
        return cls(rows, _leverage(C, inverse), C.shape[1] * shares)

    @classmethod
    def of_residual(
        cls, rows: Side, residual: np.ndarray, probed: np.ndarray, count: int, rounding: float
    ) -> "RowScores":
        """Collective. Score each row only by its share of what a fit by sets leaves of `probed`.

        `count` is the number of sensors in a neighbourhood.
        """
        shares = _shares_of(rows.team, residual, probed, rounding)
        return cls(rows, np.zeros(len(shares)), count * shares)

    def has_residual(self) -> bool:
        """Collective. Return whether the chosen columns leave a residual larger than rounding."""
        return self.rows.team.any(self.residual.any())

    def importance(self, sample: RowSample) -> np.ndarray:
        """Local. Return the sum of each row's two scores, times the rows it would stand for.

        It is zero for the sample's heavy rows, which are accounted for already.
        """
        return (self.leverage + self.residual) / sample.fraction * ~self._is_in(sample.heavy)

    def understatement(self, sample: RowSample) -> float:
        """Collective. The fraction of the squared error that the sample does not show."""
        light = self.residual * ~self._is_in(sample.heavy)
        shown = light[self._is_in(sample.drawn)].sum() / sample.fraction
        missing, total = self.rows.team.sum(np.array([light.sum() - shown, self.residual.sum()]))
        return float(missing / total) if total else 0.0

    def tolerated_understatement(self, sample: RowSample) -> float:
        """Collective. Return the largest `understatement` with which the sample still passes.

        That is a fixed, harmless fraction, or more if the rows are alike and chance explains it.
        """
        moments = np.array([self.residual.sum(), self.residual @ self.residual])
        mean, mean_square = self.rows.team.sum(moments) / sample.row_count
        spread = max(mean_square / mean**2 - 1, 0) ** 0.5 if mean else 0.0
        if spread > _GAUSSIAN_SPREAD:
            return _LARGEST_UNDERSTATEMENT
        standard_error = spread * ((1 - sample.fraction) / len(sample.drawn)) ** 0.5
        return max(_LARGEST_UNDERSTATEMENT, _STANDARD_ERRORS * standard_error)

    def _is_in(self, rows: np.ndarray) -> np.ndarray:
        """A mask of this rank's rows that are among these."""
        mask = np.zeros(self.rows.own_length, bool)
        mask[locate(self.rows.index, rows)[1]] = True
        return mask


def rows_of_high_leverage(
    team: Team, rows: np.ndarray, C: np.ndarray, factor: np.ndarray, size: int
) -> np.ndarray:
    """Collective. Return the few rows for which a sample of this size could not stand, ascending.

    Args:
        rows, C: This rank's rows, and their values in the chosen columns.
        factor: F with FᴴF = CᴴC over all ranks.
    """
    leverage = _leverage(C, _inverse_factor(team, C, factor))
    count, total = team.sum(np.array([len(rows), leverage.sum()]))
    least = max(_HEAVY * size / count, _STANDING_OUT * total / count)
    found, heavy = largest(team, leverage, rows, max(int(_MOST_ADDED * size), 1))
    return np.sort(heavy[found > least])


def _leverage(C: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    blocks = [C[some] for some in pieces(len(C), _ROWS_AT_ONCE)]
    found = in_threads(lambda block: energies(block @ inverse, COLUMNS), blocks)
    return np.concatenate([np.empty(0), *found])


def _shares_of(team: Team, residual: np.ndarray, probed: np.ndarray, rounding: float) -> np.ndarray:
    """Collective. Each row's share of the residual's energy; zero if that is only rounding."""
    squares = energies(residual, COLUMNS)
    total, energy = team.sum(np.array([squares.sum(), energies(probed).sum()]))
    is_above_rounding = total > (_ABOVE_ROUNDING * rounding) ** 2 * energy
    return squares / total if is_above_rounding else np.zeros_like(squares)


def _inverse_factor(team: Team, C: np.ndarray, factor: np.ndarray | None) -> np.ndarray:
    """Collective. A matrix W such that C·W is an orthonormal basis of the span of C."""
    if factor is None:
        factor = team.reduce_to_owners([compress(C)], [0], join_factors).get(0)

    def invert() -> np.ndarray:
        assert factor is not None
        lengths = column_scales(factor)
        _, values, vectors = np.linalg.svd(factor / lengths, full_matrices=False)
        is_nonzero = values > epsilon(C.dtype) * values.max(initial=0)
        inverse = adjoint(vectors[is_nonzero]) / values[is_nonzero] / lengths[:, None]
        return inverse.astype(C.dtype)

    with small_algebra(C.shape[1]):
        return team.on_root(invert)


def has_misled(sample: RowSample, scores: RowScores) -> bool:
    """Collective. Whether columns that were chosen on all rows might be clearly better."""
    most_important = scores.rows.team.max(float(scores.importance(sample).max(initial=0)))
    is_understated = scores.understatement(sample) > scores.tolerated_understatement(sample)
    return most_important > _DECISIVE or is_understated


def with_missed_rows(sample: RowSample, scores: RowScores) -> RowSample | None:
    """Collective. Return the sample plus the few rows whose absence made it mislead.

    Returns None if adding a few rows does not mend it.
    """
    team = scores.rows.team
    importance = scores.importance(sample)
    average = team.sum(float(importance.sum())) / sample.row_count
    is_heavy = importance > max(_HEAVY, _STANDING_OUT * average)
    if not 0 < team.sum(int(is_heavy.sum())) <= _MOST_ADDED * len(sample.drawn):
        return None
    amended = sample.with_heavy(team.concatenate(scores.rows.index[is_heavy]))
    return None if has_misled(amended, scores) else amended
