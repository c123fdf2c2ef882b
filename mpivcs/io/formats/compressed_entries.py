"""The entries of a sparse matrix whose arrays are read in pieces, checked as they come."""

from collections.abc import Iterable, Iterator

import numpy as np

from mpivcs.io.boxes import Shape
from mpivcs.io.stores.base import Entries


def compressed_entries(
    shape: Shape, axis: int, starts: np.ndarray, pieces: Iterable[tuple[np.ndarray, np.ndarray]]
) -> Iterator[Entries]:
    """Yield (rows, columns, values) of a CSR (`axis` 0) or CSC (1) matrix, piece by piece.

    `starts` are its index pointers, and `pieces` consecutive pairs of its indices and values.
    """
    starts = starts.astype(np.int64)
    if starts.shape != (shape[axis] + 1,) or starts[0] or (np.diff(starts) < 0).any():
        raise ValueError("its index pointers do not fit its shape")
    done = 0
    for minor, values in pieces:
        if count := min(len(values), int(starts[-1]) - done):  # SciPy allows spare room.
            major = np.searchsorted(starts, done + np.arange(count), "right") - 1
            rows, columns = (minor[:count], major) if axis else (major, minor[:count])
            yield rows, columns, values[:count]
        done += count
    if done < starts[-1]:
        raise ValueError("it has fewer values than its index pointers say")


def within_shape(entries: Iterable[Entries], shape: Shape) -> Iterator[Entries]:
    """Pass on `entries`, but raise ValueError for an index outside `shape`. SciPy does not."""
    for rows, columns, values in entries:
        for index, length in zip((rows, columns), shape, strict=True):
            if len(index) != len(values) or not 0 <= index.min() <= index.max() < length:
                raise ValueError("its indices do not fit its shape")
        yield rows, columns, values
