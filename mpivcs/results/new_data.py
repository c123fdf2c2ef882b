"""Whether new data fits a result, as whole fields or as values at its chosen columns."""

import numpy as np

from mpivcs.errors import InputError, option, warn
from mpivcs.grid.coordinates import Coordinate, Grid, plain_units
from mpivcs.grid.matching import is_same_coordinate
from mpivcs.grid.positions import is_latitude, is_longitude
from mpivcs.matrix.source import Source
from mpivcs.results.selection import Selection


def holds_whole_fields(result: Selection, source: Source) -> bool:
    """Whether new data has all n columns of the result's matrix, or only its r chosen ones.

    Raises InputError if it has neither, or if its units or coordinates are not the result's. Not
    collective.
    """
    grid, new_grid = result.description.column_grid, source.description.column_grid
    r, n = len(result.columns), result.shape[1]
    if source.shape[1] not in (r, n):
        raise InputError(
            f"The input has {source.shape[1]} columns {new_grid.summary}, but the result needs "
            f"its {r} chosen columns or all {n} {grid.summary}. "
            f"Check {option('var')}, {option('rows')} and {option('transpose')}."
        )
    _check_units(result, source)
    is_whole = source.shape[1] == n
    if is_whole and _is_laid_out_differently(grid, new_grid):
        raise InputError(
            f"The input's grid {new_grid.summary} is not the result's {grid.summary}. "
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
    """Weights for the rows of new data, so that its error is measured as the result's was.

    Returns one weight for each new row, or None if they are to count equally. Not collective.
    """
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
    """Whether two grids of equal size differ in the order or the lengths of their dimensions.

    A grid of one dimension may be the other one flattened, so it is never said to differ.
    """
    old, new = _sizes(grid), _sizes(new_grid)
    if min(len(old), len(new)) < 2:
        return False
    is_permuted = old.keys() == new.keys() and list(old) != list(new)
    return is_permuted or list(old.values()) != list(new.values())


def _first_mismatch(grid: Grid, indices: np.ndarray, new_grid: Grid) -> str | None:
    """The name of a coordinate of `new_grid` that differs from `grid`'s at `indices`, if any."""
    for name, old in grid.coords.items():
        for new_name, new in new_grid.coords.items():
            if not (old.dims and new.dims and _correspond(name, old, new_name, new)):
                continue
            ours = _at_points(grid, name, indices)
            theirs = _at_points(new_grid, new_name, np.arange(new_grid.size))
            if not is_same_coordinate(name, ours, theirs, whole=old.values):
                return new_name
    return None


def _at_points(grid: Grid, name: str, indices: np.ndarray) -> Coordinate:
    """A coordinate at some flat indices of its grid, as a list of points."""
    return Coordinate(("point",), grid.values_at(name, indices), grid.coords[name].attrs)


def _correspond(name: str, old: Coordinate, new_name: str, new: Coordinate) -> bool:
    """Whether two coordinates measure the same thing, and so can be compared."""
    if new_name in (name, f"chosen_{name}"):
        return True
    return any(
        is_kind(name, old.attrs) and is_kind(new_name, new.attrs)
        for is_kind in (is_latitude, is_longitude)
    )


def _sizes(grid: Grid) -> dict[str, int]:
    return {dim: size for dim, size in zip(grid.dims, grid.shape, strict=True) if size > 1}
