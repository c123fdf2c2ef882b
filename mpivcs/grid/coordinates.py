"""Grids and their coordinates: what the rows or the columns of a matrix stand for."""

import math
import re
from collections.abc import Collection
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
    bounds: np.ndarray | None = None  # Each cell's two ends or its corners, along one more axis.

    @property
    def is_numeric(self) -> bool:
        return self.values.dtype.kind in "biuf"


@dataclass(frozen=True, eq=False)
class Grid:
    """The input's dimensions that, flattened in C order, form one side of the matrix."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: dict[str, Coordinate] = field(default_factory=dict)
    mappings: dict[str, dict[str, Any]] = field(default_factory=dict)  # CF's `grid_mapping`.

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def summary(self) -> str:
        """The dimensions for a message, as in "(lat: 3, lon: 5)"."""
        return format_dims(self.dims, self.shape)

    def values_at(self, name: str, indices: np.ndarray) -> np.ndarray:
        """The coordinate `name` at `indices` of the flattened grid, in the shape of `indices`."""
        return self.sample(self.coords[name], indices)

    def sample(self, coordinate: Coordinate, indices: np.ndarray) -> np.ndarray:
        """Return `coordinate`, on some of the grid's dimensions, at these flat `indices`."""
        if not coordinate.dims:
            return np.broadcast_to(coordinate.values, np.shape(indices))
        position = dict(zip(self.dims, np.unravel_index(indices, self.shape), strict=True))
        return coordinate.values[tuple(position[dim] for dim in coordinate.dims)]

    def points(self, indices: np.ndarray, dim: str = "point") -> "Grid":
        """The points at some flat indices, as a grid of one dimension."""
        coords = {
            name: Coordinate((dim,), self.sample(coordinate, indices), coordinate.attrs)
            for name, coordinate in self.coords.items()
            if coordinate.dims
        }
        return Grid((dim,), (len(indices),), coords, self.mappings)

    def without(self, dims: Collection[str]) -> "Grid":
        """Return the grid without `dims`, and without the coordinates that lie on them."""
        left = tuple(dim for dim in self.dims if dim not in dims)
        coords = {name: c for name, c in self.coords.items() if set(c.dims) <= set(left)}
        return Grid(left, tuple(map(self.length_of, left)), coords, self.mappings)

    def spanned_by(self, *coordinates: Coordinate) -> "Grid":
        """Return a grid, without coordinates, of the dimensions that any of these lie on."""
        dims = tuple(dim for dim in self.dims if any(dim in each.dims for each in coordinates))
        return Grid(dims, tuple(map(self.length_of, dims)))

    def length_of(self, dim: str) -> int:
        return self.shape[self.dims.index(dim)]


def joined_points(parts: list[Grid]) -> Grid:
    """Join one-dimensional grids end to end, keeping the coordinates that all of them have."""
    first, size = parts[0], sum(part.size for part in parts)
    filled = [part for part in parts if part.size] or parts
    coords = {
        name: Coordinate(
            first.dims, np.concatenate([p.coords[name].values for p in filled]), c.attrs
        )
        for name, c in filled[0].coords.items()
        if all(name in part.coords for part in filled)
    }
    return Grid(first.dims, (size,), coords, first.mappings)


def spread(grid: Grid, dims: tuple[str, ...], values: np.ndarray, dtype: Any = float) -> np.ndarray:
    """Repeat `values` over the dimensions of the grid that they lack, and flatten them.

    The axes of `values` are `dims`: some of the grid's dimensions, in any order.
    """
    values = values.transpose([dims.index(dim) for dim in grid.dims if dim in dims])
    shape = [n if dim in dims else 1 for dim, n in zip(grid.dims, grid.shape, strict=True)]
    return np.broadcast_to(values.reshape(shape), grid.shape).astype(dtype, "C").ravel()


def format_dims(dims: tuple[str, ...], shape: tuple[int, ...]) -> str:
    """Dimensions and their lengths for a message, as in "(lat: 3, lon: 5)"."""
    lengths = (f"{dim}: {length}" for dim, length in zip(dims, shape, strict=True))
    return f"({', '.join(lengths)})"


def plain_units(units: str) -> str:
    """Return a standard spelling of units, for comparing them: "m s**-1" becomes "m s-1"."""
    plain = " ".join(re.sub(r"\*\*|\^", "", units).split())
    return _SAME_UNITS.get(plain, plain)
