"""Whether new data fits a result, as whole fields or as values at its chosen columns."""

import numpy as np

from mpivcs.errors import InputError, warn
from mpivcs.grid.coordinates import Coordinate, Grid
from mpivcs.grid.dates import format_dates
from mpivcs.grid.positions import is_latitude, is_longitude
from mpivcs.io.inputs.series import plain_units
from mpivcs.matrix.source import Source
from mpivcs.results.selection import Selection


def holds_whole_fields(result: Selection, source: Source) -> bool:
    """False if it holds the chosen columns only. Raises InputError if it is neither."""
    grid, new_grid = result.description.column_grid, source.description.column_grid
    r, n = len(result.columns), result.shape[1]
    if source.shape[1] not in (r, n):
        raise InputError(
            f"The input has {source.shape[1]} columns {_layout(new_grid)}, but the result needs "
            f"its {r} chosen columns or all {n} {_layout(grid)}. "
            "Check --var, --rows and --transpose."
        )
    _check_units(result, source)
    is_whole = source.shape[1] == n
    if is_whole and _is_laid_out_differently(grid, new_grid):
        raise InputError(
            f"The input's grid {_layout(new_grid)} is not the result's {_layout(grid)}. "
            "Regrid the input, or choose columns again on it."
        )
    name = _first_mismatch(grid, np.arange(n) if is_whole else result.columns, new_grid)
    if name and is_whole:
        raise InputError(
            f"The input's coordinate '{name}' differs from the result's. "
            "Regrid the input, or choose columns again on it."
        )
    if name:
        raise InputError(
            f"The input's coordinate '{name}' is not that of the chosen columns. "
            "Give one value for each, in the order of the result's 'columns'."
        )
    return is_whole


def row_weights_for(result: Selection, source: Source) -> np.ndarray | None:
    """The weights that put errors on the new rows into the result's norm."""
    if result.row_weights is None:
        return None
    grid, new_grid = result.description.row_grid, source.description.row_grid
    if grid.shape == new_grid.shape and not _first_mismatch(grid, np.arange(grid.size), new_grid):
        return result.row_weights
    if result.options.get("weights") == "area":
        return np.nan_to_num(source.weights("area")[1]).ravel()
    warn("The result's row weights belong to other rows, so the error weighs the new ones equally.")
    return None


def _check_units(result: Selection, source: Source) -> None:
    old, new = result.description.attrs.get("units"), source.description.attrs.get("units")
    if old and new and plain_units(str(old)) != plain_units(str(new)):
        raise InputError(
            f"The input is in units of '{new}', but the result was made from '{old}'. "
            "Convert the input or, if they are the same, rename its units."
        )


def _is_laid_out_differently(grid: Grid, new_grid: Grid) -> bool:
    """Fields that were flattened by their writer have only their length to be judged by."""
    old, new = _sizes(grid), _sizes(new_grid)
    if min(len(old), len(new)) < 2:
        return False
    is_permuted = old.keys() == new.keys() and list(old) != list(new)
    return is_permuted or list(old.values()) != list(new.values())


def _first_mismatch(grid: Grid, indices: np.ndarray, new_grid: Grid) -> str | None:
    """The first of the new grid's coordinates that contradicts the old one's at `indices`."""
    for name, old in grid.coords.items():
        for new_name, new in new_grid.coords.items():
            if not (old.dims and new.dims and _correspond(name, old, new_name, new)):
                continue
            new_values = new_grid.values_at(new_name, np.arange(new_grid.size))
            if not _agree(grid.values_at(name, indices), old, new_values, new):
                return new_name
    return None


def _correspond(name: str, old: Coordinate, new_name: str, new: Coordinate) -> bool:
    if new_name in (name, f"chosen_{name}"):
        return True
    return any(
        is_kind(name, old.attrs) and is_kind(new_name, new.attrs)
        for is_kind in (is_latitude, is_longitude)
    )


def _agree(values: np.ndarray, old: Coordinate, new_values: np.ndarray, new: Coordinate) -> bool:
    if values.dtype.kind not in "iuf" or new_values.dtype.kind not in "iuf":
        return np.array_equal(values.astype(str), new_values.astype(str))
    if format_dates(values[:1], old.attrs) and format_dates(new_values[:1], new.attrs):
        return format_dates(values, old.attrs) == format_dates(new_values, new.attrs)
    if values.dtype.kind != "f" and new_values.dtype.kind != "f":
        return np.array_equal(values, new_values)
    # One file may hold in float32 what the other holds in float64.
    tolerance = 1e-6 * np.abs(np.nan_to_num(old.values)).max()
    return np.allclose(values, new_values, rtol=0, atol=tolerance, equal_nan=True)


def _sizes(grid: Grid) -> dict[str, int]:
    return {dim: size for dim, size in zip(grid.dims, grid.shape, strict=True) if size > 1}


def _layout(grid: Grid) -> str:
    sizes = (f"{dim}: {size}" for dim, size in zip(grid.dims, grid.shape, strict=True))
    return f"({', '.join(sizes)})"
