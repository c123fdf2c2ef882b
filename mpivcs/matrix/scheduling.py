"""Which rank reads which rectangle, so that no chunk is read twice. Nothing here moves data.

`cuts` are the indices at which a side of the matrix can be divided without splitting one of the
file's chunks. None means that it can be divided anywhere.
"""

from itertools import pairwise

import numpy as np

from mpivcs.ranges import even_edges, extent, overlap, pieces

NOTHING = slice(0, 0)


def longest_chunk(cuts: np.ndarray | None) -> int:
    return 1 if cuts is None else int(np.diff(cuts).max())


def grouped_by_chunk(indices: np.ndarray, cuts: np.ndarray | None) -> list[slice]:
    """Return ranges of positions in the ascending `indices` that one read should fetch together.

    A group is the indices within one chunk or, if there are no cuts, runs of neighbours.
    """
    if not len(indices):
        return []
    if cuts is None:
        is_apart = np.diff(indices) > 1
    else:
        is_apart = np.diff(np.searchsorted(cuts, indices, "right")) > 0
    edges = [0, *(1 + np.flatnonzero(is_apart)).tolist(), len(indices)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def ranges_with(
    indices: np.ndarray, cuts: np.ndarray | None, chunk_length: int | None
) -> list[slice]:
    """Return ranges that cover a few ascending indices, and touch few chunks.

    Indices between two cuts share one range, unless a chunk for each would be less to read.
    """
    ranges = []
    for group in grouped_by_chunk(indices, cuts):
        own = indices[group].tolist()
        if chunk_length and len(own) * chunk_length < own[-1] - own[0]:
            ranges += [slice(index, index + 1) for index in own]
        else:
            ranges.append(slice(own[0], own[-1] + 1))
    return ranges


def chunk_around(interval: slice, cuts: np.ndarray | None) -> slice:
    """Return `interval` widened to the nearest cuts."""
    if cuts is None:
        return interval
    start = cuts[np.searchsorted(cuts, interval.start, "right") - 1]
    return slice(int(start), int(cuts[np.searchsorted(cuts, interval.stop)]))


def edges_on_cuts(interval: slice, parts: int, cuts: np.ndarray | None) -> np.ndarray:
    """Return the edges of `parts` blocks of `interval`, as even as the cuts allow."""
    edges = interval.start + even_edges(extent(interval), parts)
    if cuts is None:
        return edges
    # Each edge moves to the nearer of the allowed places on either side of it.
    allowed = _stops(interval, cuts)
    above = np.searchsorted(allowed, edges).clip(1, len(allowed) - 1)
    nearer_below = edges - allowed[above - 1] < allowed[above] - edges
    return allowed[above - nearer_below]


def ranges_on_cuts(
    interval: slice, cuts: np.ndarray | None, wanted: int, limit: int
) -> list[slice]:
    """Divide `interval` into ranges of whole chunks, each about `wanted` indices long.

    Only a chunk that is longer than `limit` is split.
    """
    if cuts is None:
        count = -(-extent(interval) // max(1, min(wanted, limit)))
        edges = interval.start + even_edges(extent(interval), max(count, 1))
        return nonempty_blocks(edges)
    stops = _stops(interval, cuts)
    ranges = []
    start = interval.start
    while start < interval.stop:
        following = np.searchsorted(stops, start, "right")
        furthest = np.searchsorted(stops, start + min(wanted, limit), "right") - 1
        stop = int(stops[max(following, furthest)])  # At least one chunk, however long.
        for part in pieces(stop - start, limit):
            ranges.append(slice(start + part.start, start + part.stop))
        start = stop
    return ranges


def without(interval: slice, done: np.ndarray) -> list[slice]:
    """Return the ranges of `interval` that no (start, stop) pair in `done` covers."""
    left = []
    start = interval.start
    for first, last in sorted(done.tolist()):
        left.append(overlap(slice(start, max(start, first)), interval))
        start = max(start, last)
    left.append(overlap(slice(start, max(start, interval.stop)), interval))
    return [part for part in left if extent(part)]


def deal_stripe(
    interval: slice,
    short_cuts: np.ndarray | None,
    length: int,
    long_cuts: np.ndarray | None,
    ranks: int,
    most_values: int,
) -> list[tuple[slice, slice]]:
    """Share out the reading of a stripe: `interval` of the short side, by the whole long side.

    Returns one rectangle for each rank, as (range of the short side, range of the long side).
    They follow the cuts, unless one would then hold more than `most_values` values.
    """
    bands = nonempty_blocks(edges_on_cuts(interval, ranks, short_cuts))
    ranks_per_band = ranks // len(bands)
    strips = nonempty_blocks(edges_on_cuts(slice(0, length), ranks_per_band, long_cuts))
    if max(map(extent, bands)) * max(map(extent, strips)) > most_values:
        # Ignore the cuts: divide the short side if it has an index for each rank, else the long.
        bands = nonempty_blocks(edges_on_cuts(interval, ranks, None))
        strips = [slice(0, length)]
        if len(bands) < ranks:
            bands = [interval]
            strips = nonempty_blocks(even_edges(length, ranks))
    rectangles = [(band, strip) for band in bands for strip in strips]
    return rectangles + [(NOTHING, NOTHING)] * (ranks - len(rectangles))


def _stops(interval: slice, cuts: np.ndarray) -> np.ndarray:
    """The cuts inside `interval`, and its two ends."""
    first = np.searchsorted(cuts, interval.start, "right")
    last = np.searchsorted(cuts, interval.stop)
    return np.concatenate([[interval.start], cuts[first:last], [interval.stop]]).astype(np.int64)


def nonempty_blocks(edges: np.ndarray) -> list[slice]:
    """Return the ranges between ascending edges, less the empty ones."""
    return [slice(int(start), int(stop)) for start, stop in pairwise(edges) if stop > start]
