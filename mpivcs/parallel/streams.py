"""Random numbers keyed by seed, purpose and global position, and so never by rank."""

import zlib
from collections.abc import Callable

import numpy as np

from mpivcs.ranges import even_edges, overlap, relative

_VALUES_PER_PAGE = 1 << 14


def generator(seed: int, purpose: str, *key: int) -> np.random.Generator:
    """Return a random generator that is the same on every rank that gives the same arguments."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), *key])


def gaussian(seed: int, purpose: str, interval: slice, width: int) -> np.ndarray:
    """Return the rows `interval` of an endless standard normal matrix with `width` columns."""
    return _rows(seed, purpose, interval, width, np.random.Generator.standard_normal)


def uniform(seed: int, purpose: str, indices: np.ndarray) -> np.ndarray:
    """Return the entries at ascending `indices` of an endless random vector, uniform on [0, 1)."""
    if not len(indices):
        return np.empty(0)
    interval = slice(int(indices[0]), int(indices[-1]) + 1)
    values = _rows(seed, purpose, interval, 1, np.random.Generator.random)
    return values[indices - interval.start, 0]


def stratified(seed: int, purpose: str, length: int, count: int) -> np.ndarray:
    """Draw one index from each of `count` equal parts of `range(length)`, to cover it evenly."""
    edges = even_edges(length, count) if count else np.zeros(1, int)
    return generator(seed, purpose).integers(edges[:-1], edges[1:])


def _rows(
    seed: int, purpose: str, interval: slice, width: int, draw: Callable[..., np.ndarray]
) -> np.ndarray:
    height = max(1, _VALUES_PER_PAGE // max(width, 1))
    rows = np.empty((interval.stop - interval.start, width))
    for number in range(interval.start // height, -(-interval.stop // height)):
        page = slice(number * height, (number + 1) * height)
        wanted = overlap(page, interval)
        values = draw(generator(seed, purpose, number), (height, width))
        rows[relative(wanted, interval)] = values[relative(wanted, page)]
    return rows
