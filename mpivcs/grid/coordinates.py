"""What the rows or the columns of a matrix stand for."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Coordinate:
    """A variable that locates indices: a latitude, a level, a time, a station's name.

    `values` are unpacked numbers or text, on `dims`, some of the grid's dimensions in the grid's
    order. Times stay numbers, with CF `units` and `calendar` in `attrs`.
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

    def values_at(self, name: str, indices: np.ndarray) -> np.ndarray:
        """One coordinate's values at flat indices."""
        coordinate = self.coords[name]
        if not coordinate.dims:
            return np.broadcast_to(coordinate.values, np.shape(indices))
        position = dict(zip(self.dims, np.unravel_index(indices, self.shape), strict=True))
        return coordinate.values[tuple(position[dim] for dim in coordinate.dims)]


def spread(grid: Grid, dims: tuple[str, ...], values: np.ndarray) -> np.ndarray:
    """Values on some of a grid's dimensions, in any order, at each of its flat indices."""
    values = values.transpose([dims.index(dim) for dim in grid.dims if dim in dims])
    shape = [n if dim in dims else 1 for dim, n in zip(grid.dims, grid.shape, strict=True)]
    return np.broadcast_to(values.reshape(shape), grid.shape).astype(np.float64, "C").ravel()
