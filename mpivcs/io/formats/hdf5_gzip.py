"""Inflates gzip chunks with libdeflate, which is twice as fast as HDF5 and runs on many threads."""

import math
from collections.abc import Callable
from itertools import product

import h5py
import numpy as np
from h5py import h5t, h5z

from mpivcs.io.boxes import Box, chunks_touched, counted_from, intersection
from mpivcs.runtime.threads import in_threads, thread_count

try:
    import deflate
except ImportError:  # It has no wheels for some processors. HDF5 then inflates the chunks.
    deflate = None  # type: ignore[assignment]

_SMALLEST_CHUNK = 1 << 13  # Bytes. For smaller ones, Python's own time would outweigh the gain.
_LARGEST_IN_THREADS = 1 << 22  # Each thread holds a chunk three times, which the budget must bear.
_PIPELINES = ([h5z.FILTER_DEFLATE], [h5z.FILTER_SHUFFLE, h5z.FILTER_DEFLATE])


class GzipChunks:
    """The chunks of a dataset of plain numbers whose filters are gzip and perhaps shuffle."""

    def __init__(self, dataset: h5py.Dataset, is_shuffled: bool) -> None:
        self._id, self._shape, self._dtype = dataset.id, dataset.chunks, dataset.dtype
        self._is_shuffled, self._bytes = is_shuffled, math.prod(self._shape) * self._dtype.itemsize

    @classmethod
    def of(cls, dataset: h5py.Dataset) -> "GzipChunks | None":
        """Return a reader of the dataset's chunks; None if unsuitable, or without libdeflate."""
        if deflate is None:
            return None
        if not dataset.chunks or dataset.dtype.kind not in "iuf" or dataset.dtype.itemsize > 8:
            return None
        properties, itemsize = dataset.id.get_create_plist(), dataset.dtype.itemsize
        filters = [properties.get_filter(number) for number in range(properties.get_nfilters())]
        is_usual = (
            [each[0] for each in filters] in _PIPELINES
            and (len(filters) == 1 or tuple(filters[0][2]) == (itemsize,))
            and dataset.id.get_type() == h5t.py_create(np.dtype(dataset.dtype.str))
            and math.prod(dataset.chunks) * itemsize >= _SMALLEST_CHUNK
        )
        return cls(dataset, len(filters) == 2) if is_usual else None

    def fill(self, box: Box, values: np.ndarray, otherwise: Callable[[Box], None]) -> None:
        """Read a box into `values`. A chunk that is absent or damaged is left to `otherwise`."""
        numbers = product(*(range(e.start, e.stop) for e in chunks_touched(box, self._shape)))
        corners = [tuple(np.multiply(number, self._shape).tolist()) for number in numbers]

        def fill_some(own: list[tuple[int, ...]]) -> None:
            for corner in own:
                chunk = tuple(slice(at, at + n) for at, n in zip(corner, self._shape, strict=True))
                part = intersection(chunk, box)
                assert part is not None
                target = values[counted_from(part, box)]
                if not self._unpack(corner, counted_from(part, chunk), target):
                    otherwise(part)

        count = min(thread_count(), len(corners)) if self._bytes <= _LARGEST_IN_THREADS else 1
        in_threads(fill_some, [corners[first::count] for first in range(count)])

    def _unpack(self, corner: tuple[int, ...], wanted: Box, target: np.ndarray) -> bool:
        try:
            skipped_filters, stored = self._id.read_direct_chunk(corner)
            raw = b"" if skipped_filters else deflate.zlib_decompress(stored, self._bytes)
        except (OSError, RuntimeError, ValueError, MemoryError, deflate.DeflateError):
            return False
        if len(raw) != self._bytes:
            return False
        if not self._is_shuffled:
            target[...] = np.frombuffer(raw, self._dtype).reshape(self._shape)[wanted]
            return True
        planes = np.frombuffer(raw, np.uint8).reshape(-1, *self._shape)
        target[...] = _unshuffled(planes[:, *wanted]).view(self._dtype)
        return True


def _unshuffled(planes: np.ndarray) -> np.ndarray:
    """Words whose k-th byte is in `planes[k]`. Arithmetic is twice as fast as copying bytes."""
    while len(planes) > 1:
        joined = planes[1::2].astype(f"<u{2 * planes.itemsize}")
        joined *= 256**planes.itemsize
        joined |= planes[::2]
        planes = joined
    return planes[0]
