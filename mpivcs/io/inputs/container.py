"""What every format provides: named variables, and rectangles of their stored values."""

import math
import posixpath
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np

from mpivcs.grid.coordinates import format_dims
from mpivcs.io.inputs.boxes import (
    Box,
    Flattening,
    Shape,
    cells_touched,
    hull,
    intersection,
    shape_of,
    tiles,
    within,
)

SCRATCH_BYTES = 1 << 19  # The most that a read fetches beyond what it returns, bar one chunk.


@dataclass(frozen=True, eq=False)
class Variable:
    """An array in a file, apart from its values."""

    name: str  # With its group, as in "forecast/t2m".
    dims: tuple[str, ...]
    shape: Shape
    dtype: np.dtype  # As stored.
    attrs: Mapping[str, Any] = field(default_factory=dict)
    chunks: Shape | None = None  # Of which a read fetches all or nothing.
    compression: str = ""
    is_fortran: bool = False
    has_default_fill: bool = False
    written: Shape | None = None  # If it stops short of the end of an unlimited dimension.
    scales: tuple[str, ...] = ()  # The variables attached to its axes, as HDF5 dimension scales.

    @property
    def base_name(self) -> str:
        return posixpath.basename(self.name)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "biufc" and self.attrs.get("MATLAB_class") != "char"

    @property
    def has_named_dims(self) -> bool:
        return not self.dims or self.dims != dim_names([""] * len(self.dims))

    @property
    def summary(self) -> str:
        return f"{self.name} {format_dims(self.dims, self.shape)}"


class StoredArray(ABC):
    """The undecoded values of one variable."""

    def __init__(self, variable: Variable) -> None:
        self.dtype = variable.dtype
        self.chunks = variable.chunks

    @abstractmethod
    def read_box(self, box: Box) -> np.ndarray:
        """A new array in C order. The box is not empty."""

    def read(self, flattening: Flattening, rows: slice, columns: slice) -> np.ndarray:
        """A new array in C or Fortran order, for which no chunk is fetched twice."""
        pieces, shape = flattening.pieces(rows, columns), shape_of((rows, columns))
        if len(pieces) == 1:
            return flattening.to_matrix(self.read_box(pieces[0][0]), shape)
        matrix = np.empty(shape, self.dtype, order="F" if flattening.outer_side else "C")
        targets = [(box, flattening.to_box(matrix[place], box)) for box, place in pieces]
        if self.chunks and _share_a_chunk([box for box, _ in pieces], self.chunks):
            self._read_by_chunks(targets, self.chunks)
        else:
            for box, target in targets:
                target[...] = self.read_box(box)
        return matrix

    def _read_by_chunks(self, targets: list[tuple[Box, np.ndarray]], chunks: Shape) -> None:
        at_once = SCRATCH_BYTES // (math.prod(chunks) * self.dtype.itemsize)
        for tile in tiles(hull([box for box, _ in targets]), chunks, at_once):
            wanted = [(part, box, to) for box, to in targets if (part := intersection(box, tile))]
            if not wanted:
                continue
            fetched = hull([part for part, _, _ in wanted])
            values = self.read_box(fetched)
            for part, box, target in wanted:
                target[within(part, box)] = values[within(part, fetched)]


class Container(ABC):
    """An open file, or an array that stands in for one."""

    format: str
    label: str  # How messages name it.
    size: float = math.inf  # Bytes on disk.

    @abstractmethod
    def names(self) -> list[str]:
        """Of all its variables."""

    @abstractmethod
    def variable(self, name: str) -> Variable | None: ...

    @abstractmethod
    def array(self, variable: Variable) -> StoredArray:
        """Valid until the container is closed."""

    def verified(self, variable: Variable) -> tuple[Variable, list[str]]:
        """Raise InputError unless all its values are there.

        Returns it with whatever more that showed, and the other files that it draws on.
        """
        return variable, []

    def close(self) -> None:  # noqa: B027 (an array in memory has nothing to close)
        pass

    def variables(self) -> list[Variable]:
        return [found for name in self.names() if (found := self.variable(name))]

    def near(self, variable: Variable, name: str) -> Variable | None:
        """What `name` means in an attribute of `variable`: CF searches the enclosing groups."""
        group = variable.name or "unnamed"
        while group:
            group = posixpath.dirname(group)
            path = posixpath.normpath(posixpath.join("/", group, name)).lstrip("/")
            if found := self.variable(path):
                return found
        return None

    def __enter__(self) -> "Container":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def dim_names(given: list[str]) -> tuple[str, ...]:
    """Distinct names for axes, of which some may have none or the same."""
    names: list[str] = []
    for axis, name in enumerate(given):
        while not name or name in names:
            name = f"{name or 'dim'}_{axis}"
        names.append(name)
    return tuple(names)


def to_text(raw: bytes) -> str:
    """Formats prescribe UTF-8, but older files hold Latin-1 degree signs and accents."""
    try:
        return raw.rstrip(b"\0").decode()
    except UnicodeDecodeError:
        return raw.rstrip(b"\0").decode("latin-1")


def _share_a_chunk(boxes: list[Box], chunks: Shape) -> bool:
    touched = [cells_touched(box, chunks) for box in boxes]
    return any(intersection(first, second) for first, second in combinations(touched, 2))
