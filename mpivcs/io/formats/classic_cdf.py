"""NetCDF-3 files: classic (CDF-1), 64-bit offset (CDF-2) and 64-bit data (CDF-5).

The header is parsed here because SciPy's reader lacks CDF-5, and maps or loads the whole file.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, BinaryIO, TypeVar

import numpy as np

from mpivcs.errors import InputError
from mpivcs.io.formats.raw import RawFile
from mpivcs.io.stores.base import Probe, Variable, dim_names, to_text

T = TypeVar("T")

_VERSIONS = {1: "NetCDF-3 classic", 2: "NetCDF-3 64-bit offset", 5: "NetCDF-3 64-bit data"}
_TYPE_CODES = ["i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"]
_TYPES = dict(enumerate(map(np.dtype, _TYPE_CODES), start=1))
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12  # The tags of the header's three lists.


class NetCdf3File(RawFile):
    format_names = ("NetCDF-3",)

    @staticmethod
    def recognises(probe: Probe) -> bool:
        return probe.start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05"))

    def _read_header(self, file: BinaryIO) -> None:
        header = _Header(file, int(self.size), self.label)
        self.format = _VERSIONS[header.version]
        record_count = header.count()
        dims = header.items(_DIMENSIONS, lambda: (header.name(), header.count()))
        self._attrs = header.attributes()
        entries = header.items(_VARIABLES, lambda: header.variable(dims))

        # A length of 0 marks the unlimited dimension, along which variables are interleaved.
        records = [(variable, offset) for variable, offset in entries if variable.shape[:1] == (0,)]
        sizes = [math.prod(v.shape[1:]) * v.dtype.itemsize for v, _ in records]
        record_bytes = sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes))
        if record_bytes and record_count == header.unknown_count:  # It was written as a stream.
            record_count = max(0, int(self.size) - records[0][1]) // record_bytes
        for variable, offset in entries:
            if variable.shape[:1] == (0,):
                shape = (record_count, *variable.shape[1:])
                self._add(replace(variable, shape=shape), offset, record_bytes)
            else:
                self._add(variable, offset)

    def global_attribute(self, name: str, group: str = "") -> Any:
        return self._attrs.get(name)


class _Header:
    """Reads the entries of a header in turn, and refuses any that would end beyond the file."""

    def __init__(self, file: BinaryIO, size: int, label: str) -> None:
        self._file, self._left, self._label = file, size, label
        self.version = self._take(4)[3]
        self._count_bytes = 8 if self.version == 5 else 4
        self.unknown_count = 256**self._count_bytes - 1

    def count(self) -> int:
        return self._integer(self._count_bytes)

    def name(self) -> str:
        if not (name := to_text(self._take(self.count()))):
            raise ValueError("its header has an empty name")
        return name

    def items(self, tag: int, read_item: Callable[[], T]) -> list[T]:
        found, count = self._integer(4), self.count()
        if count and found != tag:
            raise ValueError("its header does not follow the NetCDF-3 format")
        return [read_item() for _ in range(count)]

    def attributes(self) -> dict[str, Any]:
        return dict(self.items(_ATTRIBUTES, lambda: (self.name(), self._attribute_value())))

    def variable(self, dims: list[tuple[str, int]]) -> tuple[Variable, int]:
        name = self.name()
        ids = np.frombuffer(self._take(self.count() * self._count_bytes), f">u{self._count_bytes}")
        if len(ids) and ids.max() >= len(dims):
            raise ValueError(f"'{name}' has a dimension that its header lacks")
        attrs, dtype = self.attributes(), self._dtype()
        self.count()  # The variable's size, which overflows for large ones.
        offset = self._integer(4 if self.version == 1 else 8)
        names, shape = dim_names([dims[i][0] for i in ids]), tuple(dims[i][1] for i in ids)
        return Variable(name, names, shape, dtype, attrs, has_default_fill=True), offset

    def _attribute_value(self) -> Any:
        dtype = self._dtype()
        raw = self._take(self.count() * dtype.itemsize)
        if dtype.kind == "S":
            return to_text(raw)
        values = np.frombuffer(raw, dtype)
        return values[0] if len(values) == 1 else values

    def _dtype(self) -> np.dtype:
        if (code := self._integer(4)) not in _TYPES:
            raise ValueError(f"its header names the unknown type {code}")
        return _TYPES[code]

    def _integer(self, length: int) -> int:
        return int.from_bytes(self._take(length), "big")

    def _take(self, length: int) -> bytes:
        self._left -= _padded(length)
        if self._left < 0:
            raise InputError(
                f"{self._label} is truncated or damaged: it ends within its header. "
                "Copy or download it again."
            )
        return self._file.read(_padded(length))[:length]


def _padded(length: int) -> int:
    return length + -length % 4
