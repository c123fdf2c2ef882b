"""One variable of one file, as a matrix of decoded values."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mpivcs.io.inputs.boxes import Flattening, shape_of, whole
from mpivcs.io.inputs.container import SCRATCH_BYTES, Container, StoredArray, Variable
from mpivcs.io.inputs.cuts import side_cuts
from mpivcs.io.inputs.decoding import Decoding, plan_decoding


@dataclass(frozen=True, eq=False)
class Field:
    """Holds no open file, and so can be pickled."""

    variable: Variable  # Without its attributes.
    flattening: Flattening
    decoding: Decoding
    # If the last of the column axes holds versions of each value: those, in order of preference.
    versions: tuple[int, ...] = (0,)

    @classmethod
    def plan(cls, container: Container, variable: Variable, flattening: Flattening) -> "Field":
        decoding = plan_decoding(variable, container.label)
        return cls(replace(variable, attrs={}), flattening, decoding)

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.flattening.matrix_shape
        return rows, columns // len(self.versions)

    @property
    def read_overhead(self) -> int:
        """A chunk exists both as it is being unpacked and in the cache."""
        chunks, itemsize = self.variable.chunks, self.variable.dtype.itemsize
        chunk_bytes = math.prod(chunks) * itemsize if chunks else 0
        return 2 * chunk_bytes + min(self.variable.nbytes, SCRATCH_BYTES)

    def cuts(self, side: int) -> np.ndarray | None:
        cuts = side_cuts(self.variable, self.flattening, side)
        if cuts is None or side == 0 or len(self.versions) == 1:
            return cuts
        return np.unique(cuts // len(self.versions))

    def read(self, array: StoredArray, rows: slice, columns: slice) -> np.ndarray:
        shape, count = shape_of((rows, columns)), len(self.versions)
        if 0 in shape:
            return np.empty(shape, self.decoding.dtype)
        columns = slice(columns.start * count, columns.stop * count)
        values = self.decoding.apply(array.read(self.flattening, rows, columns))
        if self.variable.written:
            values[self._unwritten(0, rows)] = np.nan
            values[:, self._unwritten(1, columns)] = np.nan
        return values if count == 1 else self._best_versions(values)

    def _unwritten(self, side: int, span: slice) -> np.ndarray:
        written, shape = self.variable.written or (), self.flattening.side_shape(side)
        beyond = np.zeros(span.stop - span.start, bool)
        for position, axis in enumerate(self.flattening.axes[side]):
            if written[axis] < shape[position]:
                flat = np.arange(span.start, span.stop) // math.prod(shape[position + 1 :])
                beyond |= flat % shape[position] >= written[axis]
        return beyond

    def _best_versions(self, values: np.ndarray) -> np.ndarray:
        first, *others = (values[:, version :: len(self.versions)] for version in self.versions)
        best = first.copy()
        for other in others:
            np.copyto(best, other, where=np.isnan(best))
        return best


def read_stored(container: Container, variable: Variable) -> np.ndarray:
    """A whole variable as it is stored."""
    flattening = Flattening.with_rows(variable.shape, ())
    if not variable.nbytes:
        return np.empty(variable.shape, variable.dtype)
    values = container.array(variable).read(flattening, *whole(flattening.matrix_shape))
    return values.reshape(variable.shape)


def read_decoded(container: Container, variable: Variable) -> np.ndarray:
    """A whole numeric variable, with NaN where it is missing."""
    field = Field.plan(container, variable, Flattening.with_rows(variable.shape, ()))
    return field.read(container.array(variable), *whole(field.shape)).reshape(variable.shape)
