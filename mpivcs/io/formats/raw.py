"""A base for formats that keep uncompressed arrays at known offsets, as NetCDF-3 and .npy do.

Values are read, not memory-mapped: mapped pages would count towards a rank's resident memory.
"""

import math
import os
from abc import abstractmethod
from typing import BinaryIO

import numpy as np

from mpivcs.errors import InputError
from mpivcs.io.boxes import Box, Flattening, Shape, boxes_of, shape_of
from mpivcs.io.stores.base import SCRATCH_BYTES, InputFile, StoredArray, Variable

_CHEAP_GAP = 1 << 13  # Bytes. Reading this many unwanted ones costs as much as a system call.
_LONGEST_READ = 1 << 30


class RawFile(InputFile):
    """A file of uncompressed arrays at known offsets.

    A subclass implements `_read_header`, which calls `_add` for each variable.
    """

    def __init__(self, path: str) -> None:
        super().__init__(path)
        self._variables: dict[str, Variable] = {}
        self._places: dict[str, tuple[int, Shape]] = {}
        self._file = open(path, "rb")  # noqa: SIM115 (`close` closes it)
        try:
            self._read_header(self._file)
        except BaseException:
            self.close()
            raise

    @abstractmethod
    def _read_header(self, file: BinaryIO) -> None: ...

    def _add(self, variable: Variable, offset: int, record_bytes: int | None = None) -> None:
        """Note that a variable's values begin at byte `offset`, and check that the file has all.

        `record_bytes` is the distance between steps of axis 0, if other variables lie in between.
        """
        shape = variable.shape[::-1] if variable.is_fortran else variable.shape
        strides = [math.prod(shape[a + 1 :]) * variable.dtype.itemsize for a in range(len(shape))]
        if record_bytes is not None:
            strides[0] = record_bytes
        end = offset + _reach(shape, tuple(strides)) + variable.dtype.itemsize
        if variable.nbytes and end > self.size:
            raise InputError(
                f"{self.label} is truncated: its header declares at least {end:,} bytes, but it "
                f"has {self.size:,}. Copy or download it again."
            )
        self._variables[variable.name] = variable
        self._places[variable.name] = offset, tuple(strides)

    def names(self) -> list[str]:
        return list(self._variables)

    def variable(self, name: str) -> Variable | None:
        return self._variables.get(name)

    def array(self, variable: Variable) -> StoredArray:
        return RawArray(variable, self._file.fileno(), *self._places[variable.name])

    def close(self) -> None:
        self._file.close()


class RawArray(StoredArray):
    """An uncompressed array in a file. For Fortran order, boxes and strides reverse the axes."""

    def __init__(self, variable: Variable, descriptor: int, offset: int, strides: Shape) -> None:
        super().__init__(variable)
        self._is_fortran = variable.is_fortran
        self._descriptor, self._offset, self._strides = descriptor, offset, strides

    def read_box(self, box: Box) -> np.ndarray:
        values = np.empty(shape_of(box), self.dtype)
        self._fill(values, self._offset + _corner(box, self._strides), self._strides)
        return values

    def read(self, flattening: Flattening, rows: slice, columns: slice) -> np.ndarray:
        flattening = flattening.mirrored() if self._is_fortran else flattening
        side = flattening.outer_side
        if side is None or not self._is_contiguous(flattening, 1 - side):
            return super().read(flattening, rows, columns)
        # Each row (or each column) is one run of bytes, so read runs instead of many small boxes.
        outer, inner = (columns, rows) if side else (rows, columns)
        matrix, itemsize = np.empty(shape_of((outer, inner)), self.dtype), self.dtype.itemsize
        strides = tuple(self._strides[axis] for axis in flattening.axes[side])
        for box, place in boxes_of(outer, flattening.side_shape(side)):
            offset = self._offset + _corner(box, strides) + inner.start * itemsize
            self._fill(matrix[place].reshape(*shape_of(box), -1), offset, (*strides, itemsize))
        return matrix.T if side else matrix

    def _is_contiguous(self, flattening: Flattening, side: int) -> bool:
        """Whether the values along one side of the matrix follow each other without gaps."""
        shape = flattening.side_shape(side)
        strides = [self._strides[axis] for axis in flattening.axes[side]]
        return _reach(shape, tuple(strides)) == (math.prod(shape) - 1) * self.dtype.itemsize

    def _fill(self, out: np.ndarray, offset: int, strides: Shape) -> None:
        """Read into `out` the values that begin at `offset` and lie `strides` bytes apart."""
        if _reach(out.shape, strides) + out.itemsize == out.nbytes:
            self._read_into(_bytes_of(out), offset)
            return
        step, item = strides[0], _reach(out.shape[1:], strides[1:]) + out.itemsize
        if step - item <= _CHEAP_GAP and step <= SCRATCH_BYTES:
            self._fill_through_gaps(out, offset, strides)
        elif item * len(out) == out.nbytes:
            buffer = _bytes_of(out)
            for index in range(len(out)):
                self._read_into(buffer[index * item : (index + 1) * item], offset + index * step)
        else:
            for index in range(len(out)):
                self._fill(out[index], offset + index * step, strides[1:])

    def _fill_through_gaps(self, out: np.ndarray, offset: int, strides: Shape) -> None:
        """Read short runs together with the gaps between them, and then pick out the runs."""
        count = SCRATCH_BYTES // strides[0]
        for start in range(0, len(out), count):
            part = out[start : start + count]
            buffer = np.empty(_reach(part.shape, strides) + out.itemsize, np.uint8)
            self._read_into(buffer.data, offset + start * strides[0])
            part[...] = np.ndarray(part.shape, self.dtype, buffer, strides=strides)

    def _read_into(self, buffer: memoryview, offset: int) -> None:
        while buffer:
            count = os.preadv(self._descriptor, [buffer[:_LONGEST_READ]], offset)
            if not count:
                raise OSError("it ends before its values do")
            buffer, offset = buffer[count:], offset + count


def _reach(shape: Shape, strides: Shape) -> int:
    """Bytes from an array's first value to its last."""
    return sum((length - 1) * stride for length, stride in zip(shape, strides, strict=True))


def _corner(box: Box, strides: Shape) -> int:
    """Bytes from an array's first value to the first value of a box."""
    return sum(edge.start * stride for edge, stride in zip(box, strides, strict=True))


def _bytes_of(array: np.ndarray) -> memoryview:
    return array.reshape(-1).view(np.uint8).data
