"""Arrays that a caller gives on the input's grid, such as weights and masks, as flat vectors."""

from typing import Any

import numpy as np

from mpivcs.errors import InputError
from mpivcs.grid.coordinates import Coordinate, Grid
from mpivcs.grid.matching import is_same_coordinate


def lies_on(given: Any, grid: Grid) -> bool:
    """Whether `given` is a labelled array, such as xarray's, whose dimensions the grid all has."""
    dims = getattr(given, "dims", ())
    return hasattr(given, "coords") and bool(dims) and set(dims) <= set(grid.dims)


def flatten(name: str, given: Any, grid: Grid) -> np.ndarray:
    """The values of `given` as a vector, in the order of the flattened grid.

    A labelled array is transposed and broadcast by the names of its dimensions, and must have the
    grid's coordinates. Any other array is taken in its own order; the caller checks its length.
    Error messages call it `name`.
    """
    if lies_on(given, grid):
        return _by_name(name, given, grid)
    try:
        values = (
            np.ma.filled(given, 0 if given.dtype == bool else np.nan)
            if np.ma.is_masked(given)
            else np.asarray(given)
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    shape, wanted = values.squeeze().shape, tuple(size for size in grid.shape if size != 1)
    if min(len(shape), len(wanted)) > 1 and values.size == grid.size and shape != wanted:
        raise InputError(f"{name} has the shape {shape}, but the grid has {wanted}. Transpose it.")
    return values.ravel()


def _by_name(name: str, given: Any, grid: Grid) -> np.ndarray:
    ordered = given.transpose(*(dim for dim in grid.dims if dim in given.dims))
    sizes = dict(zip(grid.dims, grid.shape, strict=True))
    for dim, size in given.sizes.items():
        if size != sizes[dim] or _contradicts(given, grid, dim):
            raise InputError(
                f"{name} and the matrix differ along '{dim}'. Put it on the matrix's "
                "coordinates first, as with reindex_like."
            )
    shape = [sizes[dim] if dim in given.dims else 1 for dim in grid.dims]
    return np.broadcast_to(np.asarray(ordered).reshape(shape), grid.shape).ravel()


def _contradicts(given: Any, grid: Grid, dim: str) -> bool:
    """Whether the array and the grid both have a coordinate for `dim`, and the two differ."""
    if dim not in given.coords or dim not in grid.coords:
        return False
    theirs = Coordinate((dim,), np.asarray(given.coords[dim]), dict(given.coords[dim].attrs))
    return not is_same_coordinate(dim, grid.coords[dim], theirs)
