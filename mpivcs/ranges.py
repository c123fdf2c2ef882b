"""Arithmetic on ranges of indices, such as which rank owns which. Nothing here moves data.

A range is a slice with explicit bounds and no step. `edges` are the boundaries of consecutive
blocks: block p runs from edges[p] to edges[p + 1].
"""

from collections.abc import Iterator

import numpy as np


def even_edges(length: int, parts: int) -> np.ndarray:
    """Return the `parts + 1` edges that divide `length` into blocks as evenly as possible."""
    return np.array([-(-length * part // parts) for part in range(parts + 1)])


def block(edges: np.ndarray, part: int) -> slice:
    return slice(int(edges[part]), int(edges[part + 1]))


def own_block(length: int, rank: int, size: int) -> slice:
    """Return the range that `rank` gets if `length` is divided evenly among `size` ranks."""
    return block(even_edges(length, size), rank)


def extent(interval: slice) -> int:
    return interval.stop - interval.start


def overlap(first: slice, second: slice) -> slice:
    start = max(first.start, second.start)
    return slice(start, max(start, min(first.stop, second.stop)))


def relative(interval: slice, origin: slice) -> slice:
    """Return `interval` with its bounds counted from the start of `origin`."""
    if interval.start == interval.stop:
        return slice(0, 0)
    return slice(interval.start - origin.start, interval.stop - origin.start)


def within(indices: np.ndarray, interval: slice) -> np.ndarray:
    """Return a mask of the indices that lie in `interval`."""
    return (indices >= interval.start) & (indices < interval.stop)


def pieces(length: int, step: int) -> Iterator[slice]:
    """Yield consecutive slices, each at most `step` long, that cover `range(length)`."""
    step = max(step, 1)
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def evenly_spaced(indices: np.ndarray, count: int) -> np.ndarray:
    """Return up to `count` of the indices: the middle one of each of `count` equal runs."""
    count = min(count, len(indices))
    return indices[(2 * np.arange(count) + 1) * len(indices) // max(2 * count, 1)]


def positions_in(indices: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the position of each of `wanted` among `indices`, which may be in any order."""
    order = np.argsort(indices)
    return order[np.searchsorted(indices, wanted, sorter=order)]


def padded(lists: list[np.ndarray]) -> np.ndarray:
    """Return these lists of indices as the rows of one array, with −1 after the end of each."""
    width = max(map(len, lists))
    return np.array([np.pad(each, (0, width - len(each)), constant_values=-1) for each in lists])


def unpadded(rows: np.ndarray) -> list[np.ndarray]:
    """The reverse of `padded`."""
    return [row[row >= 0] for row in rows]
