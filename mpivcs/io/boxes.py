"""Index arithmetic between an N-dimensional array and the matrix that it is flattened to.

A box is a rectangular part of the array, as a tuple of slices. A rectangle of the matrix is in
general several boxes: a range of columns may begin and end in the middle of a line of latitude.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

Shape = tuple[int, ...]
Box = tuple[slice, ...]  # One slice for each axis, with explicit bounds and a step of 1.


@dataclass(frozen=True)
class Flattening:
    """How an array of `shape` becomes a matrix.

    `axes[0]` lists the axes that form the rows (side 0), and `axes[1]` those that form the columns
    (side 1). Each side is flattened in C order.
    """

    shape: Shape
    axes: tuple[Shape, Shape]

    @classmethod
    def with_rows(cls, shape: Shape, rows: Sequence[int]) -> "Flattening":
        """The flattening in which `rows` form the rows, and all other axes the columns."""
        return cls(shape, (tuple(rows), tuple(a for a in range(len(shape)) if a not in rows)))

    def side_shape(self, side: int) -> Shape:
        return tuple(self.shape[axis] for axis in self.axes[side])

    @property
    def matrix_shape(self) -> tuple[int, int]:
        return math.prod(self.side_shape(0)), math.prod(self.side_shape(1))

    @property
    def outer_side(self) -> int | None:
        """The side whose index changes slowest as the array is walked in C order.

        0 if that walk goes through the matrix row by row, 1 if column by column, and None if the
        axes of the two sides are interleaved.
        """
        rows, columns = ([a for a in axes if self.shape[a] != 1] for axes in self.axes)
        for side, order in enumerate([rows + columns, columns + rows]):
            if order == sorted(order):
                return side
        return None

    def mirrored(self) -> "Flattening":
        """The flattening that gives the same matrix from the array with its axes reversed."""
        rows, columns = (tuple(len(self.shape) - 1 - a for a in axes) for axes in self.axes)
        return Flattening(self.shape[::-1], (rows, columns))

    def boxes_in(self, rows: slice, columns: slice) -> list[tuple[Box, Box]]:
        """Return the boxes that make up a rectangle of the matrix, each with its place in it."""
        order = self.axes[0] + self.axes[1]
        sides = boxes_of(rows, self.side_shape(0)), boxes_of(columns, self.side_shape(1))
        return [
            (tuple((upper + lower)[order.index(a)] for a in range(len(order))), (down, across))
            for (upper, down), (lower, across) in product(*sides)
        ]

    def to_matrix(self, values: np.ndarray, shape: Shape) -> np.ndarray:
        """The values of a box as a matrix of `shape`; a view if the order of the axes allows."""
        return values.transpose(self.axes[0] + self.axes[1]).reshape(shape)

    def to_box(self, matrix: np.ndarray, box: Box) -> np.ndarray:
        """Return a view of `matrix` in the shape of `box`: the inverse of `to_matrix`."""
        order = self.axes[0] + self.axes[1]
        lengths = shape_of(box)
        return matrix.reshape([lengths[axis] for axis in order]).transpose(np.argsort(order))


def boxes_of(indices: slice, shape: Shape) -> list[tuple[Box, slice]]:
    """The boxes that hold a range of flat indices of an array of `shape`.

    There are at most 2·ndim − 1. They come in order, each with the part of the range that it holds,
    counted from the range's start.
    """
    found, position = [], indices.start
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    if not shape:
        return [((), slice(0, 1))] if indices.stop > indices.start else []
    while position < indices.stop:
        left = indices.stop - position
        axis = next(a for a, step in enumerate(strides) if position % step == 0 and step <= left)
        corner = [position // step % length for step, length in zip(strides, shape, strict=True)]
        count = min(left // strides[axis], shape[axis] - corner[axis])
        lengths = (1,) * axis + (count, *shape[axis + 1 :])
        box = tuple(slice(at, at + length) for at, length in zip(corner, lengths, strict=True))
        start = position - indices.start
        found.append((box, slice(start, start + count * strides[axis])))
        position += count * strides[axis]
    return found


def split_between_chunks(box: Box, chunks: Shape, most_chunks: int) -> Iterator[Box]:
    """Divide a box into smaller ones, each touching at most `most_chunks` chunks (or one).

    `chunks` is the shape of a chunk. No chunk is shared by two of the smaller boxes.
    """
    by_axis: list[list[slice]] = []
    for edge, length in zip(box[::-1], chunks[::-1], strict=True):
        first, last = edge.start // length, -(-edge.stop // length)
        count = max(1, min(last - first, most_chunks))
        most_chunks //= count
        starts = range(first * length, edge.stop, count * length)
        by_axis.append(
            [slice(max(s, edge.start), min(s + count * length, edge.stop)) for s in starts]
        )
    return product(*by_axis[::-1])


def chunks_touched(box: Box, chunks: Shape) -> Box:
    """The chunks that a box touches, as a box of chunk numbers."""
    return tuple(slice(s.start // n, -(-s.stop // n)) for s, n in zip(box, chunks, strict=True))


def intersection(first: Box, second: Box) -> Box | None:
    pairs = zip(first, second, strict=True)
    box = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs)
    return box if all(edge.start < edge.stop for edge in box) else None


def bounding_box(boxes: Sequence[Box]) -> Box:
    by_axis = zip(*boxes, strict=True)
    return tuple(slice(min(s.start for s in on), max(s.stop for s in on)) for on in by_axis)


def counted_from(box: Box, outer: Box) -> Box:
    """The position of `box` in an array that holds only the box `outer`."""
    return tuple(
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, outer, strict=True)
    )


def whole(shape: Shape) -> Box:
    """Return the box that covers all of an array of `shape`."""
    return tuple(slice(0, length) for length in shape)


def shape_of(box: Box) -> Shape:
    return tuple(edge.stop - edge.start for edge in box)


def fill_boxes(
    targets: list[tuple[Box, np.ndarray]],
    read_box: Callable[[Box], np.ndarray],
    chunks: Shape | None,
    most_chunks: int,
) -> None:
    """Fill each target array with the values of its box, fetching no chunk twice.

    Boxes that share a chunk are read together, at most `most_chunks` chunks at a time.
    """
    boxes = [box for box, _ in targets]
    if not chunks or not _share_a_chunk(boxes, chunks):
        for box, target in targets:
            target[...] = read_box(box)
        return
    for group in split_between_chunks(bounding_box(boxes), chunks, most_chunks):
        wanted = [(part, box, to) for box, to in targets if (part := intersection(box, group))]
        if not wanted:
            continue
        fetched = bounding_box([part for part, _, _ in wanted])
        values = read_box(fetched)
        for part, box, target in wanted:
            target[counted_from(part, box)] = values[counted_from(part, fetched)]


def _share_a_chunk(boxes: list[Box], chunks: Shape) -> bool:
    touched = [chunks_touched(box, chunks) for box in boxes]
    return any(intersection(first, second) for first, second in combinations(touched, 2))


def squeezed(shape: Shape) -> Shape:
    """Return `shape` without its axes of length 1."""
    return tuple(length for length in shape if length != 1)
