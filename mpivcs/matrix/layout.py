"""How a matrix, and the thin arrays along its sides, are spread over the ranks."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from mpivcs.parallel import replicas, search
from mpivcs.parallel.qr import WELL_CONDITIONED, orthonormalize
from mpivcs.parallel.team import Team
from mpivcs.ranges import block, even_edges, extent, own_block, relative

ROWS, COLUMNS = 0, 1
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Side:
    """The rows or the columns, and who holds them: rank p of `team` has edges[p]:edges[p + 1]."""

    team: Team
    edges: np.ndarray

    @classmethod
    def whole(cls, length: int) -> "Side":
        """Return a side that every rank holds in full, as a team of its own."""
        return cls(Team(), np.array([0, length]))

    @property
    def length(self) -> int:
        return int(self.edges[-1])

    @property
    def own(self) -> slice:
        """The range of global indices that this rank holds."""
        return block(self.edges, self.team.rank)

    @property
    def own_length(self) -> int:
        return extent(self.own)

    @property
    def index(self) -> np.ndarray:
        """The global indices that this rank holds."""
        return np.arange(self.own.start, self.own.stop)

    def local(self, interval: slice) -> slice:
        """Convert a range of global indices to positions in this rank's arrays."""
        return relative(interval, self.own)

    def restricted_to(self, indices: np.ndarray) -> "Side":
        """Return the side of only these ascending indices. Each stays with its rank."""
        return Side(self.team, np.searchsorted(indices, self.edges))

    def fetch(self, entries: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Collective. Return an array along this side at the `wanted` indices, on every rank."""
        return search.fetch(self.team, entries, self.index, wanted)


@dataclass(frozen=True, eq=False)
class Layout:
    """Which rank holds which rows and columns of a matrix.

    Passes over the matrix divide its long side among the ranks and leave the short one whole.

    A sum along one side is thus always "add locally, then over that side's team", be the matrix
    wide or tall. The sketch and the results are always divided by columns, into `blocks`.
    """

    team: Team
    sides: tuple[Side, Side]
    long_axis: int
    blocks: Side

    @classmethod
    def divide(
        cls, team: Team, shape: tuple[int, int], long_edges: np.ndarray, block_edges: np.ndarray
    ) -> "Layout":
        """Return the layout with the long side cut at `long_edges`, and blocks at `block_edges`."""
        long_axis = long_axis_of(shape)
        sides = ordered(long_axis, Side(team, long_edges), Side.whole(shape[1 - long_axis]))
        return cls(team, sides, long_axis, Side(team, block_edges))

    @property
    def rows(self) -> Side:
        return self.sides[ROWS]

    @property
    def columns(self) -> Side:
        return self.sides[COLUMNS]

    @property
    def long(self) -> Side:
        return self.sides[self.long_axis]

    @property
    def short(self) -> Side:
        return self.sides[1 - self.long_axis]

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.length, self.columns.length

    @property
    def is_tall(self) -> bool:
        return self.long_axis == ROWS

    @property
    def row_share(self) -> Side:
        """The rows divided among the ranks, even if passes leave them whole."""
        if self.is_tall:
            return self.rows
        return Side(self.team, even_edges(self.rows.length, self.team.size))

    def local(self, ranges: tuple[slice, slice]) -> tuple[slice, slice]:
        """Convert ranges of global rows and columns to positions in this rank's arrays."""
        return self.rows.local(ranges[ROWS]), self.columns.local(ranges[COLUMNS])

    def to_block(self, along_columns: np.ndarray) -> np.ndarray:
        """Return this rank's block of an array whose axis 0 follows `columns`."""
        return along_columns[self.columns.local(self.blocks.own)]

    def from_block(self, of_block: np.ndarray, axis: int = 0) -> np.ndarray:
        """Collective. Turn the ranks' blocks into an array that follows `columns` along `axis`."""
        return self.team.concatenate(of_block, axis) if self.is_tall else of_block

    def orthonormalize(
        self, axis: int, thin: np.ndarray, one_round_below: float = WELL_CONDITIONED
    ) -> tuple[np.ndarray, np.ndarray]:
        """Collective. Return Q and R of a thin array along the side `axis`, leaving it unchanged.

        If every rank holds the whole array, they share the work.
        """
        side = self.sides[axis]
        team = self.team
        if side.team is team or team.size == 1:
            return orthonormalize(team, thin.copy(), one_round_below)
        own = thin[own_block(side.length, team.rank, team.size)].copy()
        basis, triangle = orthonormalize(team, own, one_round_below)
        return replicas.joined(team, basis, side.length), triangle

    def computed(
        self, axis: int, shape: tuple[int, int], dtype: np.dtype, rows_of: replicas.Rows
    ) -> np.ndarray:
        """Collective. Return a thin array along the side `axis`, whose rows `rows_of` computes.

        If every rank holds that side whole, a node's ranks may share one copy.
        """
        team = Team() if self.sides[axis].team is self.team else self.team
        return replicas.computed(team, shape, dtype, rows_of)

    def within_rows(self, interval: slice) -> "Layout":
        """Return the layout of the matrix that has only the rows in `interval`."""
        edges = self.rows.edges.clip(interval.start, interval.stop) - interval.start
        rows = Side(self.rows.team, edges)
        return Layout(self.team, (rows, self.columns), self.long_axis, self.blocks)

    def of_submatrix(self, row_count: int, columns: np.ndarray) -> "Layout":
        """Return the layout of a submatrix of `row_count` rows at these ascending columns.

        Each column stays with the rank whose block it is in.

        The columns are the divided side, even if the rows are more.
        """
        blocks = self.blocks.restricted_to(columns)
        return Layout(self.team, (Side.whole(row_count), blocks), COLUMNS, blocks)

    def with_long_side(self, side: Side) -> "Layout":
        sides = ordered(self.long_axis, side, self.short)
        return Layout(self.team, sides, self.long_axis, self.blocks)


def long_axis_of(shape: tuple[int, int]) -> int:
    return ROWS if shape[ROWS] > shape[COLUMNS] else COLUMNS


def ordered(axis: int, along: T, across: T) -> tuple[T, T]:
    """Return a (rows, columns) pair with `along` at position `axis`, and `across` at the other."""
    return (along, across) if axis == ROWS else (across, along)
