"""Flattens an array that a caller gives on the input's grid, in the grid's own order."""

from typing import Any

import numpy as np

from mpivcs.errors import InputError
from mpivcs.grid.coordinates import Grid


def lies_on(given: Any, grid: Grid) -> bool:
    """Whether it is a labelled array, such as xarray's, with none but the grid's dimensions."""
    dims = getattr(given, "dims", ())
    return hasattr(given, "coords") and bool(dims) and set(dims) <= set(grid.dims)


def flatten(name: str, given: Any, grid: Grid) -> np.ndarray:
    """A labelled array is transposed and broadcast by name. Any other must be in order."""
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
        if size != sizes[dim] or not _has_coordinate_of(given, grid, dim):
            raise InputError(
                f"{name} and the matrix differ along '{dim}'. Put it on the matrix's "
                "coordinates first, as with reindex_like."
            )
    shape = [sizes[dim] if dim in given.dims else 1 for dim in grid.dims]
    return np.broadcast_to(np.asarray(ordered).reshape(shape), grid.shape).ravel()


def _has_coordinate_of(given: Any, grid: Grid, dim: str) -> bool:
    if dim not in given.coords or dim not in grid.coords:
        return True
    theirs, ours = np.asarray(given.coords[dim]), grid.coords[dim].values
    if ours.dtype.kind not in "iuf":
        return np.array_equal(theirs.astype(str), ours.astype(str))
    if theirs.dtype.kind not in "iuf":  # Dates, which the grid holds as numbers.
        return np.array_equal(np.argsort(theirs, kind="stable"), np.argsort(ours, kind="stable"))
    return np.allclose(theirs, ours, rtol=0, atol=1e-6 * np.abs(ours).max())
