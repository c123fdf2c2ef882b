"""Reads some rows of a matrix at some of its columns, in a few large reads.

The rows are read whole, or by whole chunks, and the wanted columns are picked from them in memory.
Each rank ends up with those that lie in its block.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import zip_longest

import numpy as np

from mpivcs.linalg import gather
from mpivcs.matrix.budget import STRIPE_BYTES, STRIPE_COPIES, Demand
from mpivcs.matrix.layout import COLUMNS, ROWS
from mpivcs.matrix.reader import Reader
from mpivcs.matrix.scheduling import (
    NOTHING,
    chunk_around,
    deal_stripe,
    grouped_by_chunk,
    longest_chunk,
    ranges_on_cuts,
)
from mpivcs.matrix.source import Picks
from mpivcs.parallel.redistribution import redistribute
from mpivcs.ranges import block, extent, pieces

_WORTH_ROUNDING = 1.25  # A range may grow by this factor, so as to end on cuts.


@dataclass(frozen=True, eq=False)
class HeldValues:
    """Raw values that have been read, at some rows and some columns of this rank's block."""

    rows: np.ndarray  # Ascending, and the same on every rank.
    columns: np.ndarray  # Ascending.
    values: np.ndarray

    def with_columns(self, columns: np.ndarray, values: np.ndarray) -> "HeldValues":
        """Return these values with further columns appended, whose indices must be higher."""
        joined = np.hstack([self.values, values]) if len(self.columns) else values
        return HeldValues(self.rows, np.append(self.columns, columns), joined)

    def at(self, columns: np.ndarray) -> "HeldValues":
        """Return the values at only those held columns that are among `columns`."""
        is_wanted = np.isin(self.columns, columns)
        return HeldValues(self.rows, self.columns[is_wanted], self.values.compress(is_wanted, 1))


class SubmatrixReader(Reader):
    """Stripes of a submatrix that is held in memory, and never streamed.

    It is read when its values are first needed, which in a resumed run may be never.
    """

    def __init__(
        self, whole: Reader, rows: np.ndarray, columns: np.ndarray, held: HeldValues | None
    ) -> None:
        """The `rows` and `columns` ascend. `held` has values at some of the rows, if any."""
        super().__init__(None, whole.layout.of_submatrix(len(rows), columns))
        self._whole = whole
        self._rows = rows
        self._columns = columns
        self._held = held and held.at(columns)

    @property
    def is_resident(self) -> bool:
        return True

    @property
    def resident(self) -> np.ndarray:
        """Collective at first. This rank's block of the submatrix, which is read on first use."""
        self.load_block()
        return self._resident

    def plan(self, demand: Demand, budget: int) -> bool:
        """Size the stripes for a budget, given the whole matrix's `demand`. Always returns True.

        It plans the whole matrix's reader too.
        """
        self._whole.plan(demand, budget)
        self._width = demand.width
        self._room = self._whole.room_beside_sample
        return True

    def load_block(self, after_rows: Callable[[float], None] = lambda fraction: None) -> None:
        """Collective. Read this rank's block, unless it is in memory."""
        if self._resident is not None:
            return
        whole = self._whole
        room = whole.room_beside_sample
        own = self._columns[self.layout.columns.own]
        values = np.empty((len(self._rows), len(own)), whole.source.dtype)
        unread = np.arange(len(self._rows))
        if held := self._held:
            is_lacking = ~np.isin(own, held.columns)
            lacking = self.layout.team.concatenate(own[is_lacking])
            rest = np.empty((len(held.rows), is_lacking.sum()), values.dtype)
            read_submatrix(whole, held.rows, lacking, room, rest)
            positions = np.searchsorted(self._rows, held.rows)
            values[np.ix_(positions, is_lacking)] = rest
            values[np.ix_(positions, ~is_lacking)] = held.values
            unread = np.delete(unread, positions)
            self._held = held = None
        for run in grouped_by_chunk(unread, None):  # Runs of neighbours.
            some = _range_of(unread[run])
            read_submatrix(whole, self._rows[some], self._columns, room, values[some])
            after_rows(run.stop / len(unread))
        self._resident = values

    def unload(self) -> None:
        self._resident = None


def read_submatrix(
    whole: Reader, rows: np.ndarray, columns: np.ndarray, room: int, out: np.ndarray
) -> None:
    """Collective. Read the raw values at these rows and columns.

    Args:
        whole: Its memory serves if the matrix is resident. Else the reads count as its passes.
        rows, columns: Ascending, and the same on every rank.
        room: For how many values there is memory, besides `out`.
        out: Gets the rows, at those of the columns that lie in this rank's block.
    """
    layout = whole.layout
    team = layout.team
    edges = np.searchsorted(columns, layout.blocks.edges)
    if not len(columns):
        return
    if _is_read_by_owners(whole):
        _fill(out, whole, rows, columns[block(edges, team.rank)], room)
        return

    row_cuts = _cuts_among(rows, whole.cuts(ROWS))
    column_cuts = _cuts_among(columns, whole.cuts(COLUMNS))
    most = max(room // STRIPE_COPIES, len(columns))  # Values that a rank passes on at a time.
    longest = team.size * most // len(columns)
    for some in ranges_on_cuts(slice(0, len(rows)), row_cuts, longest, longest):
        if whole.is_resident:  # The matrix is tall, and each rank has some of its rows.
            own = np.searchsorted(rows, layout.rows.edges).clip(some.start, some.stop)
            band, strip = block(own, team.rank), slice(0, len(columns))
        else:
            dealt = deal_stripe(some, row_cuts, len(columns), column_cuts, team.size, 2 * most)
            band, strip = dealt[team.rank]
        found = np.empty((extent(band), extent(strip)), out.dtype)
        _fill(found, whole, rows[band], columns[strip], room // 2)
        out[some] = redistribute(team, found, band, strip, some, edges)


def sharing_chunks_with(whole: Reader, some: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Local. Return those of `rows` that share a chunk with `some`, and so cost no further read."""
    cuts = None if whole.is_resident else whole.cuts(ROWS)
    if cuts is None:
        return some
    return rows[np.isin(np.searchsorted(cuts, rows, "right"), np.searchsorted(cuts, some, "right"))]


def strips_of_blocks(
    whole: Reader, width: int, may_cut_chunks: bool = False
) -> list[np.ndarray] | None:
    """Local. Divide all columns into groups of whole chunks, with at most `width` of each block.

    None if the chunks are too wide for that, unless it `may_cut_chunks`.
    """
    blocks = whole.layout.blocks
    cuts = whole.cuts(COLUMNS)
    if np.diff(blocks.edges).max() <= width:
        return [np.arange(blocks.length)]
    if longest_chunk(cuts) > width:
        if not may_cut_chunks:
            return None
        cuts = None
    by_rank = [
        ranges_on_cuts(block(blocks.edges, rank), cuts, width, width)
        for rank in range(blocks.team.size)
    ]
    # Group k has the k-th range of every block, so that all ranks have something to read.
    return [
        np.concatenate([np.arange(part.start, part.stop) for part in parts])
        for parts in zip_longest(*by_rank, fillvalue=NOTHING)
    ]


def _is_read_by_owners(whole: Reader) -> bool:
    """Whether each rank takes its own columns. If not, it takes whole rows and passes them on."""
    layout = whole.layout
    if layout.team.size == 1:
        return True
    if whole.is_resident:
        return not layout.is_tall
    if not whole.source.shared:
        return True
    cuts = whole.cuts(COLUMNS)
    # Without chunks, each rank's own columns would be many short pieces of the file.
    is_chunked = whole.source.chunk_length(COLUMNS) is not None
    return is_chunked and (cuts is None or bool(np.isin(layout.blocks.edges, cuts).all()))


def _cuts_among(indices: np.ndarray, cuts: np.ndarray | None) -> np.ndarray | None:
    """The cuts of a side, as positions among some of its indices."""
    return None if cuts is None else np.unique(np.searchsorted(indices, cuts))


def _fill(
    values: np.ndarray, whole: Reader, rows: np.ndarray, columns: np.ndarray, room: int
) -> None:
    """Collective. Each rank may ask for other rows and columns."""
    layout = whole.layout
    team = layout.team
    source = whole.source
    if whole.is_resident:
        first_row, first_column = layout.rows.own.start, layout.columns.own.start
        gather(whole.resident, rows - first_row, columns - first_column, values)
        return

    cuts = source.cuts(ROWS), source.cuts(COLUMNS)
    if cuts[COLUMNS] is not None and not source.shared:  # They count only this rank's block.
        cuts = cuts[ROWS], cuts[COLUMNS] + layout.blocks.own.start
    limit = max(room // 3, 1)  # A read may take twice the memory of its result.
    usual = min(limit, STRIPE_BYTES // source.dtype.itemsize)

    @cache  # Most reads pick the same columns, and a copy for each would add up.
    def offsets(start: int, stop: int, first_read: int) -> np.ndarray:
        return columns[start:stop] - first_read

    reads: list[tuple[np.ndarray, slice, slice, Picks | None]] = []
    values_read = 0
    rectangles = _rectangles(rows, columns, cuts, usual, limit) if values.size else []
    for down, across in rectangles:
        row_range = _range_of(rows[down])
        column_range = _rounded(_range_of(columns[across]), cuts[COLUMNS])
        out = values[down, across]
        picks = None
        if out.shape != (extent(row_range), extent(column_range)):
            picks = (
                rows[down] - row_range.start,
                offsets(across.start, across.stop, column_range.start),
            )
        reads.append((out, row_range, column_range, picks))
        values_read += extent(chunk_around(row_range, cuts[ROWS])) * extent(column_range)
    whole.read_each(reads)
    whole.passes += team.sum(values_read) / layout.rows.length / layout.columns.length


def _rectangles(
    rows: np.ndarray,
    columns: np.ndarray,
    cuts: tuple[np.ndarray | None, np.ndarray | None],
    usual: int,
    limit: int,
) -> Iterator[tuple[slice, slice]]:
    """What each read fetches, as positions in `rows` and in `columns`.

    A read has about `usual` values, and more, up to `limit`, if that spares a chunk a second read.
    """
    all_columns = _range_of(columns)
    for group in grouped_by_chunk(rows, cuts[ROWS]):
        groups = [group]
        if cuts[ROWS] is None:  # Neighbouring rows, which can be read apart at no cost.
            parts = pieces(extent(group), usual // extent(all_columns))
            groups = [slice(group.start + part.start, group.start + part.stop) for part in parts]
        for down in groups:
            height = extent(_range_of(rows[down]))
            widths = max(usual // height, 1), max(limit // height, 1)
            for strip in ranges_on_cuts(all_columns, cuts[COLUMNS], *widths):
                first, last = np.searchsorted(columns, [strip.start, strip.stop]).tolist()
                if last > first:
                    yield down, slice(first, last)


def _rounded(interval: slice, cuts: np.ndarray | None) -> slice:
    """Out to the cuts if they are near, since a ragged end would take a small read of its own."""
    wider = chunk_around(interval, cuts)
    return wider if extent(wider) <= _WORTH_ROUNDING * extent(interval) else interval


def _range_of(indices: np.ndarray) -> slice:
    """From the first of these ascending indices to the last."""
    return slice(int(indices[0]), int(indices[-1]) + 1)
