"""Grids and their coordinates: what the rows or the columns of a matrix stand for."""

import math
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

_SAME_UNITS = {"kelvin": "K", "Kelvin": "K", "degK": "K", "percent": "%"}


@dataclass(frozen=True, eq=False)
class Coordinate:
    """A variable that says where or when each index is: a latitude, a time, a station's name.

    `values` holds unpacked numbers or text. Its axes are `dims`, which are some of the grid's
    dimensions, in the grid's order. Times stay numbers, with CF `units` and `calendar` in `attrs`.
    """

    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Grid:
    """The input's dimensions that, flattened in C order, form one side of the matrix."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: dict[str, Coordinate] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def summary(self) -> str:
        """The dimensions for a message, as in "(lat: 3, lon: 5)"."""
        return format_dims(self.dims, self.shape)

    def values_at(self, name: str, indices: np.ndarray) -> np.ndarray:
        """The coordinate `name` at `indices` of the flattened grid, in the shape of `indices`."""
        coordinate = self.coords[name]
        if not coordinate.dims:
            return np.broadcast_to(coordinate.values, np.shape(indices))
        position = dict(zip(self.dims, np.unravel_index(indices, self.shape), strict=True))
        return coordinate.values[tuple(position[dim] for dim in coordinate.dims)]


def spread(grid: Grid, dims: tuple[str, ...], values: np.ndarray) -> np.ndarray:
    """Repeat `values` over the dimensions of the grid that they lack, and flatten them.

    The axes of `values` are `dims`: some of the grid's dimensions, in any order. Returns float64 of
    shape (grid.size,).
    """
    values = values.transpose([dims.index(dim) for dim in grid.dims if dim in dims])
    shape = [n if dim in dims else 1 for dim, n in zip(grid.dims, grid.shape, strict=True)]
    return np.broadcast_to(values.reshape(shape), grid.shape).astype(np.float64, "C").ravel()


def format_dims(dims: tuple[str, ...], shape: tuple[int, ...]) -> str:
    """Dimensions and their lengths for a message, as in "(lat: 3, lon: 5)"."""
    lengths = (f"{dim}: {length}" for dim, length in zip(dims, shape, strict=True))
    return f"({', '.join(lengths)})"


def plain_units(units: str) -> str:
    """One spelling of units, by which to compare them: "m s**-1" becomes "m s-1"."""
    plain = " ".join(re.sub(r"\*\*|\^", "", units).split())
    return _SAME_UNITS.get(plain, plain)
