"""Rectangles of a matrix as selections in an HDF5 dataset of any number of dimensions."""

import itertools
import zlib
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from mpivcs.io.inputs.boxes import Box, boxes_of, shape_of
from mpivcs.ranges import pieces

# Rank 0 holds three slabs at most, and every MPI-IO call stays far below 2 GiB.
_SLAB_BYTES = 1 << 23


@dataclass(frozen=True)
class Slab:
    """Values that fill some boxes of a dataset, in the dataset's C order."""

    boxes: list[Box]
    values: np.ndarray

    def packed(self) -> "Slab":
        """With contiguous values, which MPI sends and receives without further copies."""
        return Slab(self.boxes, np.ascontiguousarray(self.values))

    def write(self, dataset: h5py.Dataset, transfer: Any = None) -> None:
        values = np.ascontiguousarray(self.values, dataset.dtype)
        in_file = dataset.id.get_space()
        in_file.select_none()
        for box in self.boxes:
            if box:
                corner = tuple(span.start for span in box)
                in_file.select_hyperslab(corner, shape_of(box), op=h5py.h5s.SELECT_OR)
            else:
                in_file.select_all()
        in_memory = h5py.h5s.create_simple((values.size,))
        if not self.boxes:
            in_memory.select_none()
        dataset.id.write(in_memory, in_file, values, dxpl=transfer)


# What a rank with nothing left writes, since it must take part in collective calls.
NOTHING = Slab([], np.zeros(1))


@dataclass(frozen=True)
class Chunks:
    """Chunks, by first corner, that the rank which made them has already shuffled and gzipped."""

    compressed: dict[tuple[int, ...], bytes]

    def write(self, dataset: h5py.Dataset) -> None:
        for corner, data in self.compressed.items():
            dataset.id.write_direct_chunk(corner, data)


def split(
    values: np.ndarray, corner: tuple[int, int], sides: tuple[tuple[int, ...], tuple[int, ...]]
) -> list[Slab]:
    """Bounded views of a rectangle at `corner` of the matrix whose sides have these shapes."""
    limit = _SLAB_BYTES // values.itemsize
    width = max(1, min(values.shape[1], limit))
    spans = itertools.product(pieces(len(values), limit // width), pieces(values.shape[1], width))
    slabs = []
    for span in spans:
        rows, columns = (
            boxes_of(slice(origin + part.start, origin + part.stop), side)
            for side, origin, part in zip(sides, corner, span, strict=True)
        )
        joined = [down + across for down, _ in rows for across, _ in columns]
        slabs.append(Slab(joined, values[span]))
    return slabs


def gzip_chunks(values: np.ndarray, corner: tuple[int, int], axis: int, ndim: int) -> list[Chunks]:
    """One chunk for each row (axis 0) or column (axis 1) of a rectangle, in bounded batches."""
    lines, rest = np.moveaxis(values, axis, 0), (0,) * (ndim - 1)
    batches = []
    for batch in pieces(len(lines), _SLAB_BYTES // max(lines[:1].nbytes, 1)):
        indices = range(corner[axis] + batch.start, corner[axis] + batch.stop)
        corners = [(*rest, index) if axis else (index, *rest) for index in indices]
        batches.append(Chunks(dict(zip(corners, map(_deflate, lines[batch]), strict=True))))
    return batches


def _deflate(line: np.ndarray) -> bytes:
    shuffled = np.ascontiguousarray(line).view(np.uint8).reshape(-1, line.itemsize).T
    return zlib.compress(shuffled.tobytes(), 1)
