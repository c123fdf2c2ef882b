"""Other variables on the grid of the data, such as weights and masks."""

import math

import numpy as np

from mpivcs.errors import InputError
from mpivcs.grid.coordinates import Grid, spread
from mpivcs.grid.matching import is_same_coordinate
from mpivcs.io.inputs.choice import choose_variable, referenced
from mpivcs.io.inputs.container import Container, Variable
from mpivcs.io.inputs.coordinates import dims_of, find_coordinates, read_coordinate
from mpivcs.io.inputs.field import read_decoded


def declared_areas(container: Container, variable: Variable) -> str | None:
    """The variable that CF's `cell_measures` names for area, or else one called "area"."""
    words = str(variable.attrs.get("cell_measures", "")).split()
    is_declared = "area:" in words[:-1] and referenced(container, variable, "cell_measures")
    found = container.near(variable, words[words.index("area:") + 1] if is_declared else "area")
    if found is None or found.name == variable.name or not found.is_numeric:
        return None
    return found.name if found.dims and set(found.dims) <= set(variable.dims) else None


def read_on_side(
    container: Container, name: str, grids: tuple[Grid, Grid], beside: Variable | None = None
) -> tuple[int, np.ndarray]:
    """Which of two grids a variable lies on, and its value at each flat index of that."""
    found = container.near(beside, name) if beside else None
    variable = choose_variable(container, found.name if found else name)
    container.verified(variable)
    if variable.dtype.kind == "c":
        raise InputError(f"'{variable.name}' in {container.label} is complex; give real values.")
    lengths = {dim: n for dim, n in zip(variable.dims, variable.shape, strict=True) if n != 1}
    shape = tuple(lengths.values())
    for side in 1, 0:
        grid = grids[side]
        on_grid = lengths.items() <= set(zip(grid.dims, grid.shape, strict=True))
        if variable.has_named_dims and on_grid:
            values = read_decoded(container, variable).reshape(shape)
            return side, spread(grid, tuple(lengths), values)
    for side in 1, 0:
        if _fits_by_shape(lengths, variable, grids, side):
            return side, read_decoded(container, variable).astype(np.float64).ravel()
    raise InputError(
        f"{variable.summary} in {container.label} lies along neither side of the matrix. "
        f"Give a variable on {grids[0].summary} or on {grids[1].summary}."
    )


def require_same_coordinates(container: Container, variable: Variable, grid: Grid) -> None:
    """A mask from another file may have the right shape, and yet be upside down or shifted."""
    for name, found in find_coordinates(container, variable).items():
        if name not in grid.coords or not grid.coords[name].dims:
            continue
        dims = dims_of(found, variable)
        if not set(dims) <= set(grid.dims):
            continue
        own = read_coordinate(container, found, dims, grid.dims)
        if not is_same_coordinate(name, grid.coords[name], own):
            raise InputError(
                f"'{name}' in {container.label} differs from the input's. "
                f"Put '{variable.name}' on the input's grid."
            )


def _fits_by_shape(
    lengths: dict[str, int], variable: Variable, grids: tuple[Grid, Grid], side: int
) -> bool:
    """Where names settle nothing, because the variable has none or the data has others."""
    if variable.has_named_dims and lengths.keys() & {*grids[0].dims, *grids[1].dims}:
        return False
    shape, wanted = tuple(lengths.values()), tuple(n for n in grids[side].shape if n != 1)
    return shape in (wanted, (math.prod(wanted),))
