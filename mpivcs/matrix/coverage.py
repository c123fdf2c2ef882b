"""Passes over a matrix with gaps: where it has values, and a fit's errors at those."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpivcs.linalg import energies
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.matrix.layout import COLUMNS, ROWS, Layout
from mpivcs.matrix.passes import Arrays, Pass
from mpivcs.matrix.reader import Stripe

FEWEST_VALUES = 10  # A column needs so many, or else values in half of the rows.
_RECENT = 0.1  # The last rows, as a fraction of all.

# Multiplies some rows of readings by the coefficients of a range of the layout's columns.
Rebuilder = Callable[[np.ndarray, slice], np.ndarray]


@dataclass(frozen=True, eq=False)
class Coverage:
    """Where one variable has values. Arrays follow the layout's columns, apart from `has_row`."""

    counts: np.ndarray
    means: np.ndarray
    recent: np.ndarray  # The share of the last rows with a value.
    is_usable: np.ndarray
    has_row: np.ndarray  # A mask of all rows.
    row_count: int
    gap_count: int  # In rows and columns that have any value.
    scarce_count: int  # Columns with some values, but too few.

    @classmethod
    def of(cls, layout: Layout, totals: Arrays) -> "Coverage":
        """Collective. Build the coverage from the totals of a `ValueCounts` pass."""
        team = layout.columns.team
        counts = totals["counts"]
        has_row = layout.rows.team.concatenate(totals["row_counts"] > 0)
        row_count = int(has_row.sum())
        is_usable = (counts >= min(FEWEST_VALUES, row_count / 2)) & (counts > 0)
        recent_row_count = int(has_row[_first_recent_row(layout) :].sum())
        return cls(
            counts=counts,
            means=totals["sums"] / np.maximum(counts, 1),
            recent=totals["recent"] / max(recent_row_count, 1),
            is_usable=is_usable,
            has_row=has_row,
            row_count=row_count,
            gap_count=team.sum(int(np.sum(row_count - counts[counts > 0]))),
            scarce_count=team.sum(int(np.sum(~is_usable & (counts > 0)))),
        )


def _first_recent_row(layout: Layout) -> int:
    return int((1 - _RECENT) * layout.rows.length)


class ValueCounts(Pass):
    """Counts the values in each row and each column, and sums those of each column."""

    name = "value counts"
    copies_stripes = True

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._row_counts = self.tally("row_counts", layout.rows, np.int64)
        self._counts = self.tally("counts", layout.columns, np.int64)
        self._recent = self.tally("recent", layout.columns, np.int64)
        self._sums = self.tally("sums", layout.columns, float)

    def add(self, stripe: Stripe) -> None:
        columns = self.layout.columns.local(stripe.columns)
        is_there = ~np.isnan(stripe.values)
        first_recent = max(_first_recent_row(self.layout) - stripe.rows.start, 0)
        self._row_counts[self.layout.rows.local(stripe.rows)] += is_there.sum(COLUMNS, np.int32)
        self._counts[columns] += is_there.sum(ROWS, np.int32)
        self._recent[columns] += is_there[first_recent:].sum(ROWS, np.int32)
        with np.errstate(over="ignore", invalid="ignore"):
            self._sums[columns] += np.where(is_there, stripe.values, 0).sum(ROWS, float)


class ErrorsAtValues(Pass):
    """A pass that sums each column's squared error and energy, leaving out its gaps.

    It takes the raw stripes of one variable, whose rows begin at `first_row` of the whole `matrix`.
    """

    name = "errors at values"
    copies_stripes = True

    def __init__(
        self,
        layout: Layout,
        matrix: DistributedMatrix,
        first_row: int,
        readings: np.ndarray,
        rebuilder: Rebuilder,
    ) -> None:
        super().__init__(layout)
        self._matrix = matrix
        self._preparation = matrix.preparation.without_gaps()
        self._first_row = first_row
        self._readings = readings
        self._rebuilder = rebuilder
        self._errors = self.tally("errors", layout.columns, float)
        self._energies = self.tally("energies", layout.columns, float)

    def add(self, stripe: Stripe) -> None:
        if not stripe.values.size:
            return
        matrix = self._matrix
        columns = self.layout.columns.local(stripe.columns)
        rows = slice(self._first_row + stripe.rows.start, self._first_row + stripe.rows.stop)
        own_rows = matrix.layout.rows.local(rows)
        values = self._preparation.apply(
            stripe.values, matrix.dtype, own_rows, columns, overwrite=False
        )
        is_there = ~np.isnan(values) & matrix.gaps.kept[COLUMNS][columns]
        values = np.where(is_there, values, 0)
        self._energies[columns] += energies(values)
        values -= self._rebuilder(self._readings[stripe.rows], columns)
        values *= is_there
        self._errors[columns] += energies(values)
