"""Which rank reads which rectangle, so that no chunk is read twice. Nothing here moves data.

`cuts` are the places where a side may be divided for free, or None for anywhere. The stretch
between two cuts is a cell.
"""

from itertools import pairwise

import numpy as np

from mpivcs.ranges import even_edges, extent, overlap, pieces

NOTHING = slice(0, 0)


def largest_cell(cuts: np.ndarray | None) -> int:
    return 1 if cuts is None else int(np.diff(cuts).max())


def edges_on_cuts(span: slice, parts: int, cuts: np.ndarray | None) -> np.ndarray:
    """Boundaries of `parts` blocks of `span`, as even as the cuts allow."""
    edges = span.start + even_edges(extent(span), parts)
    if cuts is None:
        return edges
    allowed = _stops(span, cuts)
    above = np.searchsorted(allowed, edges).clip(1, len(allowed) - 1)
    nearer_below = edges - allowed[above - 1] < allowed[above] - edges
    return allowed[above - nearer_below]


def spans_on_cuts(span: slice, cuts: np.ndarray | None, wanted: int, limit: int) -> list[slice]:
    """Consecutive runs of whole cells, about `wanted` long. Only cells beyond `limit` are split."""
    if cuts is None:
        count = -(-extent(span) // max(1, min(wanted, limit)))
        edges = span.start + even_edges(extent(span), max(count, 1))
        return [slice(int(a), int(b)) for a, b in pairwise(edges) if b > a]
    stops, spans, start = _stops(span, cuts), [], span.start
    while start < span.stop:
        following = np.searchsorted(stops, start, "right")
        furthest = np.searchsorted(stops, start + min(wanted, limit), "right") - 1
        stop = int(stops[max(following, furthest)])
        spans += [slice(start + p.start, start + p.stop) for p in pieces(stop - start, limit)]
        start = stop
    return spans


def without(span: slice, done: np.ndarray) -> list[slice]:
    """What is left of `span` after the (start, stop) pairs in `done`."""
    left, start = [], span.start
    for first, last in sorted(done.tolist()):
        left.append(overlap(slice(start, max(start, first)), span))
        start = max(start, last)
    left.append(overlap(slice(start, max(start, span.stop)), span))
    return [part for part in left if extent(part)]


def deal_stripe(
    span: slice,
    short_cuts: np.ndarray | None,
    length: int,
    long_cuts: np.ndarray | None,
    ranks: int,
    largest_tile: int,
) -> list[tuple[slice, slice]]:
    """One (short, long) tile for each rank, which together cover `span` × the whole long side.

    Tiles follow the cuts unless one would then exceed `largest_tile` values.
    """
    bands = _distinct(edges_on_cuts(span, ranks, short_cuts))
    across = ranks // len(bands)
    strips = _distinct(edges_on_cuts(slice(0, length), across, long_cuts))
    if max(map(extent, bands)) * max(map(extent, strips)) > largest_tile:
        bands, strips = _distinct(edges_on_cuts(span, ranks, None)), [slice(0, length)]
        if len(bands) < ranks:
            bands, strips = [span], _distinct(even_edges(length, ranks))
    tiles = [(band, strip) for band in bands for strip in strips]
    return tiles + [(NOTHING, NOTHING)] * (ranks - len(tiles))


def _stops(span: slice, cuts: np.ndarray) -> np.ndarray:
    inner = cuts[np.searchsorted(cuts, span.start, "right") : np.searchsorted(cuts, span.stop)]
    return np.concatenate([[span.start], inner, [span.stop]]).astype(np.int64)


def _distinct(edges: np.ndarray) -> list[slice]:
    return [slice(int(a), int(b)) for a, b in pairwise(edges) if b > a]
