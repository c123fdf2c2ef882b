"""MAT-files of MATLAB 5 to 7, which are loaded whole. Those of v7.3 are HDF5."""

import math
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy  # Loads scipy.io on first use.

from mpivcs.errors import InputError
from mpivcs.io.stores.base import Probe, Variable, dim_names
from mpivcs.io.stores.loaded import LoadedFile
from mpivcs.linalg import is_sparse

_HEADER_BYTES = 128
_ARRAY, _COMPRESSED = 14, 15  # Types of the elements that a file consists of.
_CONTAINERS = (1, 2, 3)  # Classes of arrays: cell, struct and object.
_TEXT = 4
_HARMLESS_ENTRIES = 1 << 20


class MatFile(LoadedFile):
    format_names = ("MATLAB",)
    links_unnamed_dims = False

    @staticmethod
    def recognises(probe: Probe) -> bool:
        return bool(re.match(rb"MATLAB [5-6]", probe.start))

    def __init__(self, path: str) -> None:
        super().__init__(path)
        try:
            self._check_shapes()
            with warnings.catch_warnings(action="ignore"):  # SciPy gives all objects one name.
                content = scipy.io.loadmat(path, appendmat=False)
        except (scipy.io.matlab.MatReadError, TypeError, IndexError, struct.error) as error:
            raise ValueError(str(error)) from error
        for name, values in content.items():
            if not name.startswith("__"):
                self._add_nested(name, values)

    def _check_shapes(self) -> None:
        """SciPy allocates cells, structs and text by their shapes, before it reads them."""
        content = np.memmap(Path(self.path), np.uint8, "r").data
        order = "<" if content[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
        for shape, stored_bytes in _allocated_shapes(content[_HEADER_BYTES:], order):
            if math.prod(shape) > max(_HARMLESS_ENTRIES, stored_bytes):
                raise InputError(
                    f"{self.label} declares an array of {' x '.join(map(str, shape))} entries, but "
                    f"holds {stored_bytes:,} bytes for it. Its shape is damaged; save it again."
                )

    def _add_nested(self, name: str, values: Any) -> None:
        """The fields of a struct are variables in a group of its name."""
        objects = scipy.io.matlab.MatlabOpaque, scipy.io.matlab.MatlabFunction
        if isinstance(values, objects) or not hasattr(values, "dtype"):
            return  # Such as a datetime, a string or a table, whose form is not published.
        if values.dtype.names and values.size == 1:
            for field in values.dtype.names:
                self._add_nested(f"{name}/{field}", values[field].item())
            return
        if is_sparse(values):
            values = scipy.sparse.csc_array(values)
            values.check_format(full_check=True)  # SciPy's kernels trust the indices blindly.
        elif values.size == max(values.shape, default=1):  # MATLAB has only matrices.
            values = values.squeeze()
        self.add(Variable(name, dim_names([""] * values.ndim), values.shape, values.dtype), values)


def _allocated_shapes(content: memoryview, order: str) -> Iterator[tuple[list[int], int]]:
    """Of each cell array, struct and text at any depth: its shape, and the bytes that it has."""
    for kind, body in _elements(content, order):
        if kind == _COMPRESSED:
            start = memoryview(zlib.decompressobj().decompress(body[: 1 << 16], 64))
            if _class_of(start[8:], order) in (*_CONTAINERS, _TEXT):
                yield from _allocated_shapes(memoryview(zlib.decompress(body)), order)
        elif kind == _ARRAY and _class_of(body, order) in (*_CONTAINERS, _TEXT):
            lengths = next(_elements(body[16:], order), (0, b""))[1]
            yield np.frombuffer(lengths, f"{order}u4").tolist(), len(body)
            yield from _allocated_shapes(body, order)


def _class_of(array: memoryview, order: str) -> int:
    """From its first element, of 16 bytes. An empty array has none."""
    return struct.unpack_from(f"{order}8xI", array)[0] & 0xFF if len(array) >= 16 else 0


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the bytes of each."""
    position = 0
    while position + 8 <= len(content):
        kind, length = struct.unpack_from(f"{order}II", content, position)
        position += 8
        if kind >> 16:  # Up to four bytes lie within the tag itself.
            continue
        yield kind, content[position : position + length]
        position += length if kind == _COMPRESSED else -(-length // 8) * 8
