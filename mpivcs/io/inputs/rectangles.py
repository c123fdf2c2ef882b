"""One variable of one file as a matrix: rectangles of decoded values, and where to cut it.

A cut is an index at which reads can be divided without splitting a chunk.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mpivcs.io.boxes import Flattening, Shape, shape_of, whole
from mpivcs.io.inputs.decoding import Decoding, plan_decoding
from mpivcs.io.stores.base import SCRATCH_BYTES, Store, StoredArray, Variable
from mpivcs.linalg import gather
from mpivcs.matrix.source import Picks

_SHORTEST_RUN = 1 << 14  # Bytes. Shorter reads of contiguous values waste most of each page.
_MOST_CUTS = 1 << 20


@dataclass(frozen=True, eq=False)
class VariableMatrix:
    """How to read a variable as a matrix. It holds no open file, and so can be pickled."""

    variable: Variable  # Without its attributes, which may need the open file.
    flattening: Flattening
    decoding: Decoding
    # If the last column axis holds several versions of each value, as ERA5's expver does: their
    # indices on that axis, the preferred one first. The axis is merged away in reading.
    versions: tuple[int, ...] = (0,)

    @classmethod
    def plan(cls, store: Store, variable: Variable, flattening: Flattening) -> "VariableMatrix":
        decoding = plan_decoding(variable, store.label)
        return cls(replace(variable, attrs={}), flattening, decoding)

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.flattening.matrix_shape
        return rows, columns // len(self.versions)

    @property
    def read_overhead(self) -> int:
        """Extra bytes that a read needs: a chunk being unpacked, one in the cache, and scratch."""
        chunks = (self.variable.whole or self.variable).chunks
        chunk_bytes = math.prod(chunks) * self.variable.dtype.itemsize if chunks else 0
        return 2 * chunk_bytes + min(self.variable.nbytes, SCRATCH_BYTES)

    def cuts(self, side: int) -> np.ndarray | None:
        """The cuts of the rows (side 0) or the columns (side 1); None if any index will do."""
        cuts = _side_cuts(self.variable, self.flattening, side)
        if cuts is None or side == 0 or len(self.versions) == 1:
            return cuts
        return np.unique(cuts // len(self.versions))

    def chunk_length(self, side: int) -> int | None:
        """How many rows (side 0) or columns (side 1) one chunk holds; None without chunks."""
        chunks, shape = self.variable.chunks, self.variable.shape
        if not chunks:
            return None
        return math.prod(min(chunks[axis], shape[axis]) for axis in self.flattening.axes[side])

    def read(self, array: StoredArray, rows: slice, columns: slice) -> np.ndarray:
        """A rectangle of decoded values, with NaN where they are missing, in a new array."""
        shape, count = shape_of((rows, columns)), len(self.versions)
        if 0 in shape:
            return np.empty(shape, self.decoding.dtype)
        columns = slice(columns.start * count, columns.stop * count)
        values = self.decoding.apply(array.read(self.flattening, rows, columns))
        if self.variable.written:
            values[self._unwritten(0, rows)] = np.nan
            values[:, self._unwritten(1, columns)] = np.nan
        for holes in self.variable.holes:
            if (mask := holes.within(self.flattening, rows, columns)) is not None:
                values[mask] = np.nan
        if self.variable.has_flags:
            values[array.rejections().read(self.flattening, rows, columns)] = np.nan
        return values if count == 1 else self._best_versions(values)

    @property
    def is_decoded_by_value(self) -> bool:
        """Whether each value can be decoded alone: no unwritten parts, flags or versions."""
        variable = self.variable
        return (
            not (variable.written or variable.holes or variable.has_flags)
            and len(self.versions) == 1
        )

    def read_into(
        self, array: StoredArray, out: np.ndarray, rows: slice, columns: slice, picks: Picks | None
    ) -> None:
        """Decode a rectangle into `out`, as `Source.read_into` does.

        `out` must be in C order, and `is_decoded_by_value` true.
        """
        stored = array.read(self.flattening, rows, columns)
        if picks is not None:
            picked = np.empty(out.shape, stored.dtype)
            gather(stored, *picks, picked)
            stored = picked
        self.decoding.apply(np.ascontiguousarray(stored), out)

    def _unwritten(self, side: int, indices: slice) -> np.ndarray:
        """A mask of the rows or columns among `indices` that lie beyond the stored part."""
        written, shape = self.variable.written or (), self.flattening.side_shape(side)
        beyond = np.zeros(indices.stop - indices.start, bool)
        for position, axis in enumerate(self.flattening.axes[side]):
            if written[axis] < shape[position]:
                flat = np.arange(indices.start, indices.stop) // math.prod(shape[position + 1 :])
                beyond |= flat % shape[position] >= written[axis]
        return beyond

    def _best_versions(self, values: np.ndarray) -> np.ndarray:
        """For each value, the most preferred of its versions that is not missing."""
        first, *others = (values[:, version :: len(self.versions)] for version in self.versions)
        best = first.copy()
        for other in others:
            np.copyto(best, other, where=np.isnan(best))
        return best


def read_stored(store: Store, variable: Variable) -> np.ndarray:
    """Read a whole variable, without decoding it."""
    flattening = Flattening.with_rows(variable.shape, ())
    if not variable.nbytes:
        return np.empty(variable.shape, variable.dtype)
    values = store.array(variable).read(flattening, *whole(flattening.matrix_shape))
    return values.reshape(variable.shape)


def read_decoded(store: Store, variable: Variable) -> np.ndarray:
    """Read and decode a whole numeric variable, with NaN where it is missing."""
    matrix = VariableMatrix.plan(store, variable, Flattening.with_rows(variable.shape, ()))
    return matrix.read(store.array(variable), *whole(matrix.shape)).reshape(variable.shape)


def _side_cuts(variable: Variable, flattening: Flattening, side: int) -> np.ndarray | None:
    """The cuts of one side, from 0 to its length; None if any index will do.

    Without chunks, only the side that holds the fastest-varying axis is restricted: its cuts are
    kept far enough apart for each read to fetch long runs of bytes.
    """
    shape, axes = flattening.side_shape(side), flattening.axes[side]
    if not variable.nbytes:
        return None
    if variable.chunks:
        return _chunk_cuts(variable, variable.chunks, axes)
    long_axes = [axis for axis, length in enumerate(variable.shape) if length > 1]
    if not long_axes or long_axes[0 if variable.is_fortran else -1] not in axes:
        return None
    length = math.prod(shape)
    run = _SHORTEST_RUN // variable.dtype.itemsize
    # A range of a grid's whole lines is one box, which needs no copy after it has been read.
    line = shape[-1] if len(shape) > 1 and shape[-1] <= run else 1
    lines = length // line
    count = min(max(1, length // run), lines, _MOST_CUTS)
    numbers = np.arange(count + 1)
    return line * (numbers * (lines // count) + np.minimum(numbers, lines % count))


def _chunk_cuts(variable: Variable, chunks: Shape, axes: Shape) -> np.ndarray | None:
    """The cuts of the side that consists of `axes`.

    They lie between the chunks of the first axis along which a chunk is longer than 1. A cut at any
    other flat index would split a chunk.
    """
    shape = [variable.shape[axis] for axis in axes]
    place = next((p for p, axis in enumerate(axes) if min(chunks[axis], shape[p]) > 1), None)
    if place is None:
        return None
    own = variable.chunk_starts.get(axes[place], np.arange(0, shape[place], chunks[axes[place]]))
    outer, inner, count = math.prod(shape[:place]), math.prod(shape[place + 1 :]), len(own)
    # Number the chunks along the side, and keep evenly spaced ones if there are too many.
    numbers = np.arange(0, outer * count, -(-outer * count // _MOST_CUTS))
    starts = (numbers // count * shape[place] + own[numbers % count]) * inner
    return np.append(starts, math.prod(shape))
