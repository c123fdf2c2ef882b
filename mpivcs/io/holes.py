"""The parts of a stored array that nobody wrote, and where they lie in its matrix."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpivcs.io.boxes import Flattening


@dataclass(frozen=True, eq=False)
class Holes:
    """The unwritten parts of an array, as a mask over blocks such as its chunks.

    Nothing outside the blocks is a hole.
    """

    edges: tuple[np.ndarray, ...]  # For each axis, where the blocks begin, and the last one ends.
    mask: np.ndarray

    @classmethod
    def of_chunks(cls, shape: Sequence[int], chunks: Sequence[int], written: np.ndarray) -> "Holes":
        """Return the holes of a chunked array: all chunks but those `written`.

        `written` has a row for each stored chunk: its first index along each axis.
        """
        edges = tuple(
            np.append(np.arange(0, n, step), n) for n, step in zip(shape, chunks, strict=True)
        )
        mask = np.ones([len(each) - 1 for each in edges], bool)
        numbers = written // chunks
        mask[tuple(numbers[(numbers < mask.shape).all(axis=1)].T)] = False
        return cls(edges, mask)

    def at(self, picks: Sequence[np.ndarray]) -> "Holes":
        """The holes of the array that has only these indices along each axis."""
        blocks = [np.searchsorted(e, p, "right") for e, p in zip(self.edges, picks, strict=True)]
        starts = [np.flatnonzero(np.diff(each, prepend=-1)) for each in blocks]
        edges = tuple(np.append(s, len(p)) for s, p in zip(starts, picks, strict=True))
        chosen = (each[start] for each, start in zip(blocks, starts, strict=True))
        return Holes(edges, np.pad(self.mask, 1)[np.ix_(*chosen)])

    def within(self, flattening: Flattening, rows: slice, columns: slice) -> np.ndarray | None:
        """Return a mask of the holes in a rectangle of the matrix, or None for no holes."""
        padded = np.pad(self.mask, 1).transpose(flattening.axes[0] + flattening.axes[1])
        blocks = [self._blocks(flattening, side, part) for side, part in enumerate((rows, columns))]
        height = int(np.prod(padded.shape[: len(flattening.axes[0])]))
        by_row = padded.reshape(height, -1)[blocks[0]]
        return by_row[:, blocks[1]] if by_row.any() else None

    def _blocks(self, flattening: Flattening, side: int, part: slice) -> np.ndarray:
        """For each index of one side, the flat number of its block in the padded mask."""
        flat, numbers = np.arange(part.start, part.stop), np.zeros(part.stop - part.start, np.int64)
        if not flattening.axes[side]:
            return numbers
        indices = np.unravel_index(flat, flattening.side_shape(side))
        for axis, index in zip(flattening.axes[side], indices, strict=True):
            edges = self.edges[axis]
            numbers = numbers * (len(edges) + 1) + np.searchsorted(edges, index, "right")
        return numbers
