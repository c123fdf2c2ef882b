"""A few rows that stand for all the rows so far: their mean, and an incremental SVD about it.

Each new row adds one row to the summary, by Welford's update, which loses nothing. When the summary
is full it is rotated to its singular directions, and the weakest are discarded. Of those, only the
energy in each column and a few random combinations are kept. See "Snapshots" in docs/method.md.

Every true row is the mean plus a combination of the summary's rows, but for what was discarded. The
combinations would take ever more memory, so each fold of the validation keeps only their Gram
matrix. Its first row and column belong to the mean, so its first entry counts the fold's rows.
"""

import math
from dataclasses import dataclass

import numpy as np

from mpivcs.algorithms.predict.folds import FOLDS
from mpivcs.algorithms.sketch.sketch import COLUMNS_AT_ONCE, Sketch
from mpivcs.linalg import adjoint, double, energies, epsilon
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.matrix.row_summary import RowSummary
from mpivcs.parallel.search import fetch, locate
from mpivcs.parallel.streams import generator
from mpivcs.parallel.team import Team
from mpivcs.ranges import pieces
from mpivcs.runtime.threads import in_threads, small_algebra

# A full summary keeps this share of its rows. More would lose less, but be rotated more often.
_KEPT_SHARE = 0.75
PROBES = 16
# The probes correct the errors only if they differ from them by so many of their standard errors.
_BEYOND_CHANCE = 2


@dataclass(eq=False)
class RunningSummary:
    """The mean of all rows so far, and a few rows with nearly their Gram matrix about it.

    Arrays along the columns cover this rank's block. The rest is the same on all ranks.
    """

    count: int  # Of the true rows.
    used: int  # How many of the `rows` are filled.
    rows: np.ndarray  # In the data's precision.
    mean: np.ndarray
    discarded: np.ndarray
    probes: np.ndarray  # As in RowSummary.
    fold_grams: np.ndarray

    @classmethod
    def empty(cls, size: int, width: int, dtype: np.dtype) -> "RunningSummary":
        """Return an empty summary of `width` columns, for the mean and `size` − 1 rows."""
        wide = double(dtype)
        return cls(
            count=0,
            used=0,
            rows=np.zeros((size - 1, width), dtype),
            mean=np.zeros(width, wide),
            discarded=np.zeros(width),
            probes=np.zeros((PROBES, width), dtype),
            fold_grams=np.zeros((FOLDS, size, size), wide),
        )

    def widen(self, dtype: np.dtype) -> None:
        """Promote the summary's arrays, so that it can take rows of this type too."""
        self.rows = self.rows.astype(np.promote_types(self.rows.dtype, dtype), copy=False)
        self.probes = self.probes.astype(self.rows.dtype, copy=False)
        self.mean = self.mean.astype(double(self.rows.dtype), copy=False)
        self.fold_grams = self.fold_grams.astype(self.mean.dtype, copy=False)

    def add(self, team: Team, row: np.ndarray) -> None:
        """Collective. Add this rank's block of one new row.

        The ranks communicate only when the summary is full.
        """
        earlier = self.count
        own_gram = self.fold_grams[self._open_fold_for_next_row()]
        deviation = row - self.mean
        if earlier:
            if self.used == len(self.rows):
                self._discard_the_weakest(team)
            factor = math.sqrt(earlier / (earlier + 1))
            self.rows[self.used] = factor * deviation
            self.used = new = self.used + 1
            # The mean moves by this multiple of the new row, so earlier rows take that much less.
            shift = factor / earlier
            self.fold_grams[:, new, :] = -shift * self.fold_grams[:, 0, :]
            self.fold_grams[:, :, new] = -shift * self.fold_grams[:, :, 0]
            # This true row is the new mean plus `factor` times the new row.
            own_gram[0, new] += factor
            own_gram[new, 0] += factor
            own_gram[new, new] += factor**2
        own_gram[0, 0] += 1
        self.mean += deviation / (earlier + 1)
        self.count += 1

    def _open_fold_for_next_row(self) -> int:
        """Each fold is a block of consecutive rows, since neighbouring times are alike.

        The record's length is not known. So whenever the last fold holds a fifth of the rows, the
        two shortest neighbours are joined, and a new one begins. The last may thus be very short.
        """
        if self.count < FOLDS:
            return self.count
        grams = self.fold_grams
        lengths = grams[:, 0, 0].real
        if FOLDS * lengths[-1] >= self.count:
            first = int(np.argmin(lengths[:-1] + lengths[1:]))
            grams[first] += grams[first + 1]
            grams[first + 1 : -1] = grams[first + 2 :]
            grams[-1] = 0
        return FOLDS - 1

    def _discard_the_weakest(self, team: Team) -> None:
        width = self.rows.shape[1]
        zeros = np.zeros(width)
        columns = Sketch(team, self.rows.T, zeros, zeros, np.arange(width), 0.0)  # For its SVD.
        with np.errstate(over="ignore", invalid="ignore"):  # It then works in double instead.
            directions = columns.directions
        kept = min(int(_KEPT_SHARE * self.used), directions.shape[1])
        rotation = adjoint(directions).astype(self.rows.dtype)
        # Drawn for the rows as they were, so that the singular vectors' signs make no difference.
        random = generator(0, "probes", self.count).standard_normal((PROBES, self.used))
        to_probes = (random @ directions[:, kept:]).astype(self.rows.dtype)

        def rotate(part: slice) -> None:
            rotated = rotation @ self.rows[:, part]
            self.rows[:kept, part] = rotated[:kept]
            self.probes[:, part] += to_probes @ rotated[kept:]
            self.discarded[part] += energies(rotated[kept:].astype(self.mean.dtype))

        in_threads(rotate, pieces(width, COLUMNS_AT_ONCE))
        with_mean = np.pad(directions[:, :kept], ((1, 0), (1, 0)))
        with_mean[0, 0] = 1
        with small_algebra(len(with_mean)):
            grams = adjoint(with_mean) @ self.fold_grams @ with_mean
        self.fold_grams[...] = 0
        self.fold_grams[:, : kept + 1, : kept + 1] = grams
        self.used = kept

    def as_matrix(self) -> tuple[np.ndarray, RowSummary]:
        """Local. Return a small matrix with the true rows' mean and covariance, and its RowSummary.

        A reflection spreads the mean evenly over all rows, so that a run can centre them as usual.
        """
        height = self.used + 1
        # The Householder reflection that exchanges the first unit vector and the constant one.
        normal = np.full(height, height**-0.5)
        normal[0] += 1
        reflection = np.outer(normal, normal) / normal[0] - np.eye(height)
        shrinking = height / self.count  # Of energies, to those of so many typical rows.
        mixing = (reflection[:, 1:] * shrinking**0.5).astype(self.rows.dtype)
        matrix = mixing @ self.rows[: self.used]
        matrix += self.mean

        to_mean_and_rows = reflection.copy()
        to_mean_and_rows[0] /= self.count**0.5
        grams = self.fold_grams[:, :height, :height]
        maps = [_square_root(gram) @ to_mean_and_rows for gram in grams]
        shares = grams[:, 0, 0].real / self.count
        return matrix, RowSummary(
            count=self.count,
            size=len(self.rows) + 1,
            discarded=self.discarded * shrinking,
            spread=(energies(self.rows[: self.used]) + self.discarded) * shrinking,
            probes=self.probes * shrinking**0.5,
            fold_maps=maps,
            fold_shares=shares,
        )


def _square_root(gram: np.ndarray) -> np.ndarray:
    """F with FᴴF = gram, and no more rows than its numerical rank."""
    values, vectors = np.linalg.eigh(gram)
    is_significant = values > len(gram) * epsilon(gram.dtype) * values[-1]
    return np.sqrt(values[is_significant, None]) * adjoint(vectors[:, is_significant])


def correction_by_probes(
    matrix: DistributedMatrix, columns: np.ndarray, X: np.ndarray, squared_error: float
) -> float:
    """Collective. Return the factor from a fit's error on the summary to its true error.

    It is 1 if chance explains the difference.

    The fit to these `columns`, with the coefficients X, took the discarded parts of the columns to
    be independent. The probes measure what it really leaves of those parts.
    """
    team = matrix.layout.team
    index = matrix.layout.blocks.index
    summary = matrix.summary
    assert summary is not None
    probes = summary.probes.astype(double(X.dtype)) * matrix.unit_factors()
    at_chosen = fetch(team, probes.T, index, columns).T
    measured = team.sum(energies(probes - at_chosen.astype(X.dtype) @ X, axis=1))

    discarded = matrix.discarded_energies()
    is_here, positions = locate(index, columns)
    own_coefficients = X[is_here, positions].real
    of_chosen = fetch(team, discarded, index, columns)
    # The sum over the columns j of t_j·(1 − 2·X_jj) + Σ t_i·|X_ij|², for the chosen i.
    own = discarded.sum() - 2 * discarded[positions] @ own_coefficients
    supposed = team.sum(float(own + of_chosen @ energies(X, axis=1)))

    difference = measured.mean() - supposed
    if abs(difference) <= _BEYOND_CHANCE * measured.std(ddof=1) / len(measured) ** 0.5:
        return 1.0
    return math.sqrt(max(1 + difference / squared_error, 0)) if squared_error else 1.0
