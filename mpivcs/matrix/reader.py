"""Brings each rank its part of the matrix, stripe by stripe."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from mpivcs.linalg import energies, is_sparse
from mpivcs.matrix.budget import STRIPE_BYTES, STRIPE_COPIES, Demand
from mpivcs.matrix.layout import COLUMNS, ROWS, Layout, ordered
from mpivcs.matrix.scheduling import (
    NOTHING,
    deal_stripe,
    edges_on_cuts,
    longest_chunk,
    nonempty_blocks,
    ranges_on_cuts,
    ranges_with,
    without,
)
from mpivcs.matrix.source import Picks, Source
from mpivcs.parallel.redistribution import redistribute
from mpivcs.ranges import block, even_edges, extent, overlap, pieces, relative, within

_LONGEST_VIEW = 16384  # Indices in a stripe of resident data that is used without a copy.
_LONGEST_ACROSS = 1024  # Likewise, if it runs across the whole part.
_LONGEST_READ = 1 << 30  # No signal is answered during a read.
_LARGEST_REUSED = 1 << 25  # Bytes. The C library hands larger arrays back to the system when freed.
_READS_PER_BAND = 8  # A read may take twice the memory of its result, so a band takes several.
_COPIES_IN_EXCHANGE = 3  # What a rank has read, what it sends, and what it receives.
NONE_DONE = np.empty((0, 2), np.int64)  # A pass's finished (start, stop) ranges, at its start.


@dataclass(frozen=True, eq=False)
class Stripe:
    """The values that a pass holds at one time: some rows or columns of this rank's part."""

    ranges: tuple[slice, slice]  # In global indices.
    values: Any  # A NumPy array, or a SciPy sparse one.
    is_scratch: bool  # Whether the values may be overwritten.
    progress: float  # The fraction of the pass that is done after this stripe.
    known_energies: np.ndarray | None = None  # Those of its columns, if they have been measured.

    @property
    def rows(self) -> slice:
        return self.ranges[ROWS]

    @property
    def columns(self) -> slice:
        return self.ranges[COLUMNS]

    def column_energies(self) -> np.ndarray:
        return energies(self.values) if self.known_energies is None else self.known_energies

    def within_rows(self, interval: slice) -> "Stripe":
        """Return the part in these rows, perhaps empty, with rows counted from their start."""
        wanted = overlap(self.rows, interval)
        ranges = relative(wanted, interval), self.columns
        return Stripe(ranges, self.values[relative(wanted, self.rows)], self.is_scratch, 0)

    def divided(self, axis: int, size: int) -> Iterator["Stripe"]:
        """Yield parts of about `size` values each, cut along `axis`."""
        start = self.ranges[axis].start
        for part in pieces(self.values.shape[axis], size // self.values.shape[1 - axis]):
            along = slice(start + part.start, start + part.stop)
            ranges = ordered(axis, along, self.ranges[1 - axis])
            yield Stripe(ranges, self.values[ordered(axis, part, slice(None))], self.is_scratch, 0)


class Reader:
    """Stripes of this rank's part: from memory if it is `resident`, else from the source.

    Successive stripes advance along `axis`. If that is the long side, each rank reads its own
    stripes. If it is the short side, all ranks take the same ones together. A chunk may then hold
    values of all ranks, as if there is one for each time step: one rank reads it, and sends the
    others their pieces.

    A *band* is what is read at one time: whole chunks, across this rank's part. Usually it is one
    stripe. If the chunks are too long for that, it is held while several stripes are cut from it.
    """

    def __init__(self, source: Source | None, layout: Layout, resident: Any = None) -> None:
        self.layout = layout
        self.passes = 0.0  # How many times the whole matrix has been read from the source.
        self.room_beside_sample = 1 << 62  # For how many values there is memory, while one is held.
        self._resident = resident
        self._source = source
        self._loaded = False  # Whether `load` has made the part resident, so that it may be freed.
        self._reads_at_once = False  # Whether `load` takes the part in a single read.
        self._width = 1  # Of the thin arrays that each stripe updates.
        self._room = 1 << 62  # For how many values there is memory, in bands and stripes.
        self._streaming_axis = layout.long_axis
        self._resident_axis = layout.long_axis

    @property
    def source(self) -> Source:
        assert self._source is not None
        return self._source

    @property
    def is_resident(self) -> bool:
        return self._resident is not None

    @property
    def resident(self) -> Any:
        """This rank's part, or None if it is streamed."""
        return self._resident

    @property
    def axis(self) -> int:
        return self._resident_axis if self.is_resident else self._streaming_axis

    @property
    def _stripe_limit(self) -> int:
        """The most values that a stripe may have."""
        return self._room // STRIPE_COPIES

    def plan(self, demand: Demand, budget: int) -> bool:
        """Size the stripes for a budget. Returns whether this rank's part would fit as well."""
        demand = demand.within(budget)
        fits = demand.resident <= budget
        if not fits:
            self.unload()
        free = budget - (demand.working_if_resident + demand.part if fits else demand.working)
        self._width = demand.width
        self._room = free // demand.itemsize
        self.room_beside_sample = (free - demand.sample_excess) // demand.itemsize
        self._streaming_axis = ROWS if demand.by_rows else self._cheaper_axis()
        self._resident_axis = ROWS if demand.by_rows else self.layout.long_axis
        is_short = demand.part <= min(_LONGEST_READ, free // STRIPE_COPIES)
        self._reads_at_once = is_short and self._shares_are_whole_chunks
        return fits

    def for_values(self, layout: Layout, values: np.ndarray) -> "Reader":
        """Return a reader of a smaller matrix in memory, whose stripes get the same room."""
        reader = Reader(None, layout, values)
        reader._room = self._room
        return reader

    def load(self, after_stripe: Callable[[Stripe], None]) -> None:
        """Collective. Read this rank's part once and keep it."""
        rows, columns = self.layout.sides
        if self._reads_at_once:  # Copying stripes into place would double a cached file's time.
            self._resident = self._read((rows.own, columns.own))
            self._loaded = True
            self.passes += 1
            self.layout.team.on_root(self.source.verify_unchanged)
            return
        shape = rows.own_length, columns.own_length
        part = None  # Made from the first stripe, so that it has the stripes' memory order.
        for stripe in self._streamed(NONE_DONE, width=1):
            if stripe.values.size:
                if part is None:
                    part = np.empty_like(stripe.values, shape=shape)
                part[self.layout.local(stripe.ranges)] = stripe.values
            after_stripe(stripe)
            del stripe  # Before the next band is read.
        self._resident = np.empty(shape, self.source.dtype) if part is None else part
        self._loaded = True

    def unload(self) -> None:
        """Free what `load` has read. Later passes are streamed."""
        if self._loaded:
            self._resident = None
            self._loaded = False

    def stripes(
        self, size: int | None, done: np.ndarray, needed: np.ndarray | None
    ) -> Iterator[Stripe]:
        """Yield the stripes of one pass.

        A streamed pass skips the `done` ranges along `axis`, and may skip all but the `needed`
        indices.

        Unless the part is resident, this is collective and all ranks get equally many stripes.
        Resident stripes have about `size` bytes, or are long if that is None.
        """
        if not self.is_resident:
            return self._streamed(done, self._width, needed)
        return self._from_memory(size)

    def _from_memory(self, size: int | None) -> Iterator[Stripe]:
        axis = self.axis
        side, across = self.layout.sides[axis], self.layout.sides[1 - axis]
        limit = max(1, 2 * self._stripe_limit // self._across(axis))
        if size is None:  # Views are free; only their products with thin arrays take memory.
            wanted = _LONGEST_VIEW if axis == self.layout.long_axis else _LONGEST_ACROSS
            limit = max(limit, self._stripe_limit // self._width)
        else:
            if axis != self.layout.long_axis:  # All ranks must take the same, on any threads.
                size = STRIPE_BYTES
            wanted = max(
                size // self.resident.dtype.itemsize // self._across(axis), 8 * self._width
            )
        ranges = ranges_on_cuts(side.own, None, wanted, limit)
        for number, along in enumerate(ranges, 1):
            values = self.resident[ordered(axis, side.local(along), slice(None))]
            where = ordered(axis, along, across.own)
            yield Stripe(where, values, is_scratch=False, progress=number / len(ranges))

    def _streamed(
        self, done: np.ndarray, width: int, needed: np.ndarray | None = None
    ) -> Iterator[Stripe]:
        team = self.layout.team
        axis = self._streaming_axis
        is_long = axis == self.layout.long_axis
        bands = self._bands(axis, done, width, needed)
        # Fetching a single row or column costs all of its chunk.
        least = 0 if needed is None else self._chunk_length(axis) or 0
        length = sum(max(extent(band), least) for band in bands)
        longest = max(map(extent, bands), default=0)
        if is_long:
            length = team.sum(length)
            count, longest = team.max(np.array([len(bands), longest])).tolist()
            bands += [NOTHING] * (count - len(bands))
        stripe_count = self._stripes_per_band(axis, longest)
        across = self.layout.sides[1 - axis].own
        buffer = None if is_long else self._buffer_for(longest)
        for number, band in enumerate(bands, 1):
            if buffer is not None:
                values = self._shared_in_parts(band, buffer)
            elif not is_long:
                values = self._share(band)
            elif stripe_count > 1:
                values = self._read_in_parts(band)
            else:
                values = self._read(ordered(axis, band, across))
            for start, stop in pairwise(even_edges(extent(band), stripe_count).tolist()):
                if is_long or stop > start:  # Empty ones keep ranks with different bands in step.
                    where = ordered(axis, slice(band.start + start, band.start + stop), across)
                    within_band = ordered(axis, slice(start, stop), slice(None))
                    progress = number / len(bands)
                    yield Stripe(where, values[within_band], is_scratch=True, progress=progress)
            del values  # Before the next band is read.
        self.passes += length / self.layout.sides[axis].length
        team.on_root(self.source.verify_unchanged)

    def _bands(
        self, axis: int, done: np.ndarray, width: int, needed: np.ndarray | None
    ) -> list[slice]:
        """The ranges along `axis` that this rank still has to go through, in order."""
        cuts = self.cuts(axis)
        side = self.layout.sides[axis]
        wanted = max(STRIPE_BYTES // self.source.dtype.itemsize // self._across(axis), 4 * width)
        wanted = min(wanted, self._longest_stripe(axis))
        if axis != self.layout.long_axis:  # Keep every rank busy with chunks of its own.
            batch = longest_chunk(cuts) * self.layout.team.size
            wanted = -(-wanted // batch) * batch
        todo = without(side.own, done)
        if needed is not None:
            own = np.unique(needed[within(needed, side.own)])
            todo = ranges_with(own, cuts, self._chunk_length(axis))
        limit = self._longest_band(axis)
        return [band for part in todo for band in ranges_on_cuts(part, cuts, wanted, limit)]

    def _across(self, axis: int) -> int:
        """The most values that any rank has for each index along `axis`."""
        return int(np.diff(self.layout.sides[1 - axis].edges).max())

    def _longest_stripe(self, axis: int) -> int:
        return max(1, self._stripe_limit // self._across(axis))

    def _longest_band(self, axis: int) -> int:
        if axis != self.layout.long_axis:
            return max(1, self._room // (_COPIES_IN_EXCHANGE * self._across(axis)))
        widest_read = max(map(extent, self._parts_of_a_band()))
        # The band itself, and the part that is being read with the copy that decoding may make.
        return max(1, self._room // (self._across(axis) + 2 * widest_read))

    def _stripes_per_band(self, axis: int, length: int) -> int:
        """Enough that their copies fit beside a band of this length."""
        if length <= self._longest_stripe(axis):
            return 1
        spare = self._room // self._across(axis) - length
        return -(-length // max(1, spare // STRIPE_COPIES))

    def _parts_of_a_band(self) -> list[slice]:
        """Ranges of whole chunks along the short side."""
        cuts = self.cuts(1 - self.layout.long_axis)
        return nonempty_blocks(edges_on_cuts(self.layout.short.own, _READS_PER_BAND, cuts))

    def _read_in_parts(self, band: slice) -> np.ndarray:
        """A band of the long side."""
        axis = self.layout.long_axis
        values = np.empty(ordered(axis, extent(band), self.layout.short.length), self.source.dtype)
        for part in self._parts_of_a_band():
            values[ordered(axis, slice(None), part)] = self._read(ordered(axis, band, part))
        return values

    def _read(self, where: tuple[slice, slice]) -> np.ndarray:
        rows, columns = where
        with self.layout.team.agree():
            return self.source.read(rows, self._in_source(columns))

    def _buffer_for(self, length: int) -> np.ndarray | None:
        """Memory that the bands of the short side use in turn, if they are large and divisible.

        The system clears each large new array, which takes longer than decoding its values does.
        """
        axis = self._streaming_axis
        is_large = length * self._across(axis) * self.source.dtype.itemsize > _LARGEST_REUSED
        if not is_large or length < _READS_PER_BAND * self._part_of_short_band():
            return None
        buffer = np.empty((length, self.layout.long.own_length), self.source.dtype)
        return buffer if axis == ROWS else buffer.T

    def _part_of_short_band(self) -> int:
        """The most that stays in the cache, in multiples of a chunk for each rank that reads."""
        axis = self._streaming_axis
        readers = 1 if self._shares_are_whole_chunks else self.layout.team.size
        least = longest_chunk(self.cuts(axis)) * readers
        cached = STRIPE_BYTES // 2 // self.source.dtype.itemsize // self._across(axis)
        return max(cached // least, 1) * least

    def _shared_in_parts(self, band: slice, buffer: np.ndarray) -> np.ndarray:
        """As `_share`, a few chunks at a time, in the start of the buffer."""
        axis = self._streaming_axis
        length = self._part_of_short_band()
        parts = ranges_on_cuts(band, self.cuts(axis), length, length)
        targets = [buffer[ordered(axis, relative(part, band), slice(None))] for part in parts]
        if self._shares_are_whole_chunks:
            own = self.layout.long.own
            pairs = zip(targets, parts, strict=True)
            self.read_each([(out, *ordered(axis, part, own), None) for out, part in pairs])
        else:
            for out, part in zip(targets, parts, strict=True):
                out[...] = self._share(part)
        return buffer[ordered(axis, slice(extent(band)), slice(None))]

    def read_each(self, reads: list[tuple[np.ndarray, slice, slice, Picks | None]]) -> None:
        """Collective. Call `Source.read_into` with each tuple of arguments, in global indices."""
        source = self.source
        team = self.layout.team
        # A read may be collective, so every rank makes equally many, even after one has failed.
        reads_left = team.max(len(reads))
        with team.agree():
            try:
                for out, rows, columns, picks in reads:
                    reads_left -= 1
                    source.read_into(out, rows, self._in_source(columns), picks)
            finally:
                for _ in range(reads_left):
                    source.read(NOTHING, NOTHING)

    def _in_source(self, columns: slice) -> slice:
        """A source that the ranks do not share has only this rank's block."""
        return columns if self.source.shared else relative(columns, self.layout.blocks.own)

    def _share(self, interval: slice) -> np.ndarray:
        """This rank's part of a band of the short side, read by whoever has its chunks."""
        team = self.layout.team
        long = self.layout.long
        axis = self._streaming_axis
        if self._shares_are_whole_chunks:
            return self._read(ordered(axis, interval, long.own))
        band, strip = self._rectangles(interval)[team.rank]
        rectangle = self._read(ordered(axis, band, strip))
        if axis == ROWS:
            return redistribute(team, rectangle, band, strip, interval, long.edges)
        return redistribute(team, rectangle.T, band, strip, interval, long.edges).T

    def _rectangles(self, interval: slice) -> list[tuple[slice, slice]]:
        """What each rank reads of a band of the short side. See `deal_stripe`."""
        layout = self.layout
        if not self.source.shared and layout.is_tall:  # Only its owner can read a column.
            blocks = (block(layout.blocks.edges, rank) for rank in range(layout.team.size))
            return [(overlap(interval, own), slice(0, layout.long.length)) for own in blocks]
        one_chunk = self.source.read_overhead // self.source.dtype.itemsize
        largest = max(self._room // _COPIES_IN_EXCHANGE, one_chunk)
        short_cuts, long_cuts = self.cuts(1 - layout.long_axis), self.cuts(layout.long_axis)
        return deal_stripe(
            interval, short_cuts, layout.long.length, long_cuts, layout.team.size, largest
        )

    def cuts(self, axis: int) -> np.ndarray | None:
        """Return the source's cuts along an axis; None if each rank has a source of its own.

        Those sources' cuts may differ, and all ranks must make the same schedule.
        """
        alike_on_all = self.source.shared or self.layout.team.size == 1
        return self.source.cuts(axis) if alike_on_all else None

    def _chunk_length(self, axis: int) -> int | None:
        return None if self.cuts(axis) is None else self.source.chunk_length(axis)

    @property
    def _shares_are_whole_chunks(self) -> bool:
        """Whether each rank can read its own part, with no chunk that another needs too."""
        layout = self.layout
        if not self.source.shared:
            return layout.team.size == 1 or not layout.is_tall
        cuts = self.cuts(layout.long_axis)
        return cuts is None or bool(np.isin(layout.long.edges, cuts).all())

    def _cheaper_axis(self) -> int:
        """The side along which chunks are read the fewest times, and in the longest pieces."""
        layout = self.layout
        long_axis = layout.long_axis
        if not self.source.shared and layout.team.size > 1:
            return COLUMNS
        if not self._shares_are_whole_chunks:
            return 1 - long_axis

        def cost(axis: int) -> tuple[int, bool, bool, bool]:
            chunk = longest_chunk(self.cuts(axis))
            reads_of_each_chunk = -(-chunk // self._longest_band(axis))
            # Stripes of columns need the chosen ones first, and a tall matrix has few chunks.
            rereads = layout.is_tall and axis == COLUMNS and self._chunk_length(axis) is not None
            must_hold_bands = chunk > self._longest_stripe(axis)
            # In a file without chunks, the side that has cuts is the one whose values lie side by
            # side. Stripes along it are read in short pieces, so the other side is better, unless
            # its stripes would be under half as wide as the thin arrays that each one updates.
            is_in_pieces = self.cuts(axis) is not None and self._chunk_length(axis) is None
            has_better = 2 * self._longest_stripe(1 - axis) >= self._width
            return reads_of_each_chunk, rereads, must_hold_bands, is_in_pieces and has_better

        return min(long_axis, 1 - long_axis, key=cost)  # On a tie the long one: it needs no sends.


def own_part(source: Source, layout: Layout, budget: int) -> Any:
    """Collective. Return this rank's part of a matrix that is sparse or in memory; else None."""
    if (part := source.sparse_part(layout, budget)) is not None:
        return part
    with layout.team.agree():
        if source.held is not None:
            if source.shared:
                part = source.held[layout.rows.own, layout.columns.own]
            elif not layout.is_tall or layout.team.size == 1:
                # A rank holds a block of columns, which is its part unless the rows are divided.
                part = source.held
        if is_sparse(part):  # In the format that slices quickly along the long side.
            part = part.tocsr() if layout.is_tall else part.tocsc()
    return part
