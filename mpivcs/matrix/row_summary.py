"""What a run must know of a matrix whose few rows stand for many that were never stored."""

from dataclasses import dataclass

import numpy as np

from mpivcs.parallel.team import Team, refusal

# As a share of the size. A summary that has just discarded rows holds hardly more than this.
_MOST_COLUMNS = 0.7


@dataclass(frozen=True, eq=False)
class RowSummary:
    """What is known of the true rows, when the matrix is only a summary of them.

    The matrix has their means, and nearly their covariance. The variance that its columns lack is
    taken to be independent from column to column.
    """

    count: int  # Of the true rows.
    size: int  # The most rows that the matrix may have.
    discarded: np.ndarray  # For this rank's block: the energy that each column of the matrix lacks.
    spread: np.ndarray  # Each column's energy about its mean, with what was discarded.
    # Random combinations of the discarded rows. The energy of each is on average that of them all.
    probes: np.ndarray
    # For each fold of the validation: the matrix that takes these rows to ones which stand for that
    # fold's true rows, and the share of all true rows that the fold has.
    fold_maps: list[np.ndarray]
    fold_shares: np.ndarray

    def check_size(self, team: Team, r: int) -> None:
        """Collective. Refuse r columns if the summary has discarded rows and is too small for r."""
        if team.any(self.discarded.any()) and r > _MOST_COLUMNS * self.size:
            raise refusal(
                f"Snapshots of size {self.size} are too small to judge {r} columns. Choose fewer, "
                "or collect the rows with a size of about four times the number of columns."
            )
