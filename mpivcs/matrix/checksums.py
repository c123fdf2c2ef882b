"""Checksums of distributed arrays, which are the same however the ranks share them.

Checkpoints store them, so none may change: older checkpoints would be refused.
"""

import numpy as np

from mpivcs.matrix.layout import Layout, Side
from mpivcs.matrix.source import Source
from mpivcs.ranges import extent, pieces

_VALUES_AT_ONCE = 1 << 20  # Bounds the memory that the checksum of an input takes.
_CHECKSUM_MODULUS = 2**64  # Sums of NumPy's uint64 wrap around at this too.

# A hash folds the upper half of a word into the lower, and multiplies by 2⁶⁴ over the golden ratio.
# After two rounds of that, each bit of the word bears on all bits of the hash.
_HALF_WORD = np.uint64(32)
_GOLDEN_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_HASH_ROUNDS = 2


def checksum_of_matrix(source: Source, layout: Layout) -> int:
    """Collective. Return the checksum of the whole matrix, of which each rank reads its block."""
    m, n = layout.shape
    block = layout.blocks.own
    width = extent(block)
    columns = block.start + np.arange(width)
    # A source that the ranks do not share holds only this rank's block.
    columns_in_source = block if source.shared else slice(0, width)
    total = 0
    with layout.team.agree():
        for rows in pieces(m, _VALUES_AT_ONCE // max(width, 1)):
            positions = np.arange(rows.start, rows.stop)[:, None] * n + columns
            total += _checksum(source.read(rows, columns_in_source), positions)
    return sum(layout.team.allgather(total)) % _CHECKSUM_MODULUS


def checksum_along(side: Side, values: np.ndarray | None) -> int | None:
    """Collective. Return the checksum of an array that is divided like `side`; None for None."""
    if values is None:
        return None
    return sum(side.team.allgather(_checksum(values, side.index))) % _CHECKSUM_MODULUS


def _checksum(values: np.ndarray, positions: np.ndarray) -> int:
    """A sum of hashes of (position, value)."""
    if values.dtype.kind == "c":
        return _checksum(values.real, 2 * positions) + _checksum(values.imag, 2 * positions + 1)
    bits = np.ascontiguousarray(values, float).view(np.uint64)
    return int(_hash(_hash(positions.astype(np.uint64)) ^ bits).sum())


def _hash(words: np.ndarray) -> np.ndarray:
    for _ in range(_HASH_ROUNDS):
        words = (words ^ (words >> _HALF_WORD)) * _GOLDEN_MULTIPLIER
    return words
