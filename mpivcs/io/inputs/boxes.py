"""Index arithmetic between an N-dimensional array and the matrix that it is flattened to."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

Shape = tuple[int, ...]
Box = tuple[slice, ...]  # With explicit bounds and unit steps.


@dataclass(frozen=True)
class Flattening:
    """Which axes of an array form the rows (side 0) and the columns (side 1), each in C order."""

    shape: Shape
    axes: tuple[Shape, Shape]

    @classmethod
    def with_rows(cls, shape: Shape, rows: Sequence[int]) -> "Flattening":
        return cls(shape, (tuple(rows), tuple(a for a in range(len(shape)) if a not in rows)))

    def side_shape(self, side: int) -> Shape:
        return tuple(self.shape[axis] for axis in self.axes[side])

    @property
    def matrix_shape(self) -> tuple[int, int]:
        return math.prod(self.side_shape(0)), math.prod(self.side_shape(1))

    @property
    def outer_side(self) -> int | None:
        """0 if the array's C order is the matrix's, 1 if it is the transpose's, else None."""
        rows, columns = ([a for a in axes if self.shape[a] != 1] for axes in self.axes)
        for side, order in enumerate([rows + columns, columns + rows]):
            if order == sorted(order):
                return side
        return None

    def mirrored(self) -> "Flattening":
        """The same matrix, from the array with its axes reversed."""
        rows, columns = (tuple(len(self.shape) - 1 - a for a in axes) for axes in self.axes)
        return Flattening(self.shape[::-1], (rows, columns))

    def pieces(self, rows: slice, columns: slice) -> list[tuple[Box, Box]]:
        """Boxes of the array that make up a rectangle, each with its place in the rectangle."""
        order = self.axes[0] + self.axes[1]
        sides = boxes_of(rows, self.side_shape(0)), boxes_of(columns, self.side_shape(1))
        return [
            (tuple((upper + lower)[order.index(a)] for a in range(len(order))), (down, across))
            for (upper, down), (lower, across) in product(*sides)
        ]

    def to_matrix(self, values: np.ndarray, shape: Shape) -> np.ndarray:
        """A box's values as a matrix; a view, in C or Fortran order, if the axes allow."""
        return values.transpose(self.axes[0] + self.axes[1]).reshape(shape)

    def to_box(self, matrix: np.ndarray, box: Box) -> np.ndarray:
        """The inverse of `to_matrix`. It only splits axes, so it is always a view."""
        order = self.axes[0] + self.axes[1]
        lengths = shape_of(box)
        return matrix.reshape([lengths[axis] for axis in order]).transpose(np.argsort(order))


def boxes_of(span: slice, shape: Shape) -> list[tuple[Box, slice]]:
    """A flat range as at most 2·ndim − 1 boxes in order, each with its place in the range."""
    found, position = [], span.start
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    if not shape:
        return [((), slice(0, 1))] if span.stop > span.start else []
    while position < span.stop:
        left = span.stop - position
        axis = next(a for a, step in enumerate(strides) if position % step == 0 and step <= left)
        corner = [position // step % length for step, length in zip(strides, shape, strict=True)]
        count = min(left // strides[axis], shape[axis] - corner[axis])
        lengths = (1,) * axis + (count, *shape[axis + 1 :])
        box = tuple(slice(at, at + length) for at, length in zip(corner, lengths, strict=True))
        start = position - span.start
        found.append((box, slice(start, start + count * strides[axis])))
        position += count * strides[axis]
    return found


def tiles(box: Box, cell: Shape, most_cells: int) -> Iterator[Box]:
    """Divide a box, only between cells, into parts that touch at most `most_cells` cells."""
    spans: list[list[slice]] = []
    for span, length in zip(box[::-1], cell[::-1], strict=True):
        first, last = span.start // length, -(-span.stop // length)
        count = max(1, min(last - first, most_cells))
        most_cells //= count
        starts = range(first * length, span.stop, count * length)
        spans.append(
            [slice(max(s, span.start), min(s + count * length, span.stop)) for s in starts]
        )
    return product(*spans[::-1])


def cells_touched(box: Box, cell: Shape) -> Box:
    return tuple(slice(s.start // n, -(-s.stop // n)) for s, n in zip(box, cell, strict=True))


def intersection(first: Box, second: Box) -> Box | None:
    pairs = zip(first, second, strict=True)
    box = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs)
    return box if all(span.start < span.stop for span in box) else None


def hull(boxes: Sequence[Box]) -> Box:
    by_axis = zip(*boxes, strict=True)
    return tuple(slice(min(s.start for s in on), max(s.stop for s in on)) for on in by_axis)


def within(box: Box, outer: Box) -> Box:
    """`box`, counted from the corner of `outer`."""
    return tuple(
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, outer, strict=True)
    )


def whole(shape: Shape) -> Box:
    return tuple(slice(0, length) for length in shape)


def shape_of(box: Box) -> Shape:
    return tuple(span.stop - span.start for span in box)
