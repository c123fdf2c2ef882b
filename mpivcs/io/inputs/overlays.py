"""Lays masks, weights and the like on a side of the matrix: by their labels, if both have any."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpivcs.errors import InputError, option, without_warnings
from mpivcs.grid.alignment import ABSENT, Alignment, align
from mpivcs.grid.coordinates import Grid
from mpivcs.grid.subsets import Conditions, EmptySubset, find_subset, sel_option
from mpivcs.io.boxes import squeezed
from mpivcs.io.formats import examining, has_dense_variables
from mpivcs.io.inputs.arrangement import grid_of
from mpivcs.io.inputs.locating import find_coordinates
from mpivcs.io.inputs.rectangles import read_decoded
from mpivcs.io.inputs.variables import choose_variable
from mpivcs.io.inputs.wrapping import is_labelled, wrap_labels
from mpivcs.io.stores.base import Store, Variable, is_implausible


@dataclass(frozen=True, eq=False)
class Overlay:
    """Values with a grid of their own, such as a mask, to be matched to a side of the matrix."""

    subject: str  # What messages call them.
    grid: Grid
    values: np.ndarray  # Flat.

    @classmethod
    def of(cls, subject: str, given: Any) -> "Overlay":
        """Make an overlay of a caller's array, with its labels if it is xarray's or pandas'."""
        try:
            if np.ma.is_masked(given):
                is_mask = given.dtype == bool
                given = given.filled(False) if is_mask else given.astype(float).filled(np.nan)
            values = np.asarray(given)
        except (TypeError, ValueError) as error:
            raise InputError(f"{subject} is not an array of numbers: {error}") from None
        if not is_labelled(given):
            dims = tuple(f"axis {axis}" for axis in range(values.ndim))
            return cls(subject, Grid(dims, values.shape), values.ravel())
        store = wrap_labels(given)
        grid, is_named = grid_of(store, store.data), store.data.has_named_dims
        return cls(subject, grid if is_named else _anonymous(grid), values.ravel())

    @classmethod
    def read(cls, store: Store, variable: Variable, most: int) -> "Overlay":
        """Read a file's variable as an overlay, with NaN for gaps.

        One that is far larger than its file is refused, unless it takes at most 8 × `most` bytes.
        """
        variable, subject = store.verified(variable)[0], f"{variable.summary} in {store.label}"
        if variable.dtype.kind == "c":
            raise InputError(f"{subject} is complex; give real values.")
        if is_implausible(variable.nbytes, store.size, 8 * most):
            raise InputError(f"{subject} is far larger than its file. Create that again.")
        grid, is_named = grid_of(store, variable), variable.has_named_dims
        values = read_decoded(store, variable).astype(float).ravel()
        return cls(subject, grid if is_named else _anonymous(grid), values)

    def at_one_level(self, grids: Sequence[Grid], conditions: Conditions) -> "Overlay":
        """Drop each dimension that `grids` lack, if a condition picks one index along it.

        So the areas of a mesh that has them for every level can weigh a field at the surface.
        """
        theirs = {dim for grid in grids for dim in grid.dims}
        grid, values = self.grid, self.values.reshape(self.grid.shape)
        for name, wanted in conditions.items():
            with suppress(EmptySubset):
                subset = find_subset({name: wanted}, [grid])
                for dim in set(subset.dropped) - theirs:
                    values = values.take(subset.picks[dim][0], grid.dims.index(dim))
                    grid = grid.without([dim])
        return replace(self, grid=grid, values=values.ravel())

    def laid_on(self, grids: Sequence[Grid], absent: Any = np.nan) -> tuple[int, np.ndarray] | None:
        """Match the values to one of `grids` by their labels, trying the last grid first.

        Returns that grid's number and a value for each of its points, with `absent` where the
        overlay has none. Returns None if it has no label in common with any grid.
        """
        objections = []
        for number, grid in reversed(list(enumerate(grids))):
            try:
                if found := align(grid, self.grid):
                    return number, self._values_at(found, absent)
            except InputError as error:
                objections.append(str(error))
        if objections:
            raise InputError(
                f"{self._misfit(grids)}: {objections[0]}. Put it on the coordinates of "
                f"{' or '.join(grid.summary for grid in grids)} first.{self._level_hint(grids)}"
            )
        return None

    def in_order(self, grid: Grid) -> np.ndarray:
        """Return the values in their own order; refuse a shape like that of `grid` transposed."""
        shape, wanted = squeezed(self.grid.shape), squeezed(grid.shape)
        if min(len(shape), len(wanted)) > 1 and self.grid.size == grid.size and shape != wanted:
            raise InputError(
                f"{self.subject} has the shape {shape}, but the grid has {wanted}. Transpose it."
            )
        return self.values

    def on_a_side(self, grids: Sequence[Grid], absent: Any = np.nan) -> tuple[int, np.ndarray]:
        """Match the values to one of `grids` as `laid_on` does, or without labels by shape."""
        if found := self.laid_on(grids, absent):
            return found
        for number, grid in reversed(list(enumerate(grids))):
            if squeezed(self.grid.shape) in (squeezed(grid.shape), (grid.size,)):
                return number, self.values
        wanted = " or on ".join(grid.summary for grid in grids)
        raise InputError(f"{self._misfit(grids)}. Give a variable on {wanted}.")

    def _misfit(self, grids: Sequence[Grid]) -> str:
        where = "neither side of" if len(grids) > 1 else "another grid than"
        return f"{self.subject} lies on {where} the matrix"

    def _level_hint(self, grids: Sequence[Grid]) -> str:
        extra = [dim for dim in self.grid.dims if not any(dim in grid.dims for grid in grids)]
        if len(extra) != 1 or len(self.grid.dims) == 1 or option("sel") == "sel":
            return ""
        first = self.grid.coords[extra[0]].values.flat[0] if extra[0] in self.grid.coords else 0
        return f" Or take one '{extra[0]}' of it, as with {sel_option(extra[0], f'{first}')}."

    def _values_at(self, found: Alignment, absent: Any) -> np.ndarray:
        if not (found.is_complete or found.is_ours.all()):
            raise InputError(f"they differ along '{found.differing}'")
        values, is_absent = self.values[found.index], found.index == ABSENT
        if not np.array_equal(values, self.values[found.twin], equal_nan=values.dtype.kind == "f"):
            raise InputError(f"it has several values for the same {' and '.join(found.by)}")
        return np.where(is_absent, absent, values) if is_absent.any() else values


def split_reference(text: str) -> tuple[str, str | None] | None:
    """The file and the variable in FILE:VARIABLE, or FILE alone; None if there is no such file."""
    path = os.path.expanduser(text)
    if os.path.exists(path):
        return path, None
    file, _, name = path.rpartition(":")
    return (file, name) if os.path.exists(file) else None


def read_overlay(
    path: str, name: str | None, grids: Sequence[Grid], conditions: Conditions
) -> Overlay:
    """Read a file's variable as an overlay, at the level that the input's `conditions` pick."""
    with examining(path) as store:
        variable = choose_variable(store, name, how=f"{path}:VARIABLE")
        overlay = Overlay.read(store, variable, max(grid.size for grid in grids))
    return overlay.at_one_level(grids, conditions)


def names_in_overlay(reference: str) -> set[str]:
    """Return the names of the dimensions and coordinates of FILE:VARIABLE; empty on failure."""
    with suppress(InputError), without_warnings():  # Reading it later says what is wrong.
        if (found := split_reference(reference)) and has_dense_variables(found[0]):
            with examining(found[0]) as store:
                variable = choose_variable(store, found[1])
                return {*variable.dims, *find_coordinates(store, variable)}
    return set()


def read_on_grid(
    store: Store, name: str, grids: tuple[Grid, Grid], beside: Variable
) -> tuple[int, np.ndarray]:
    """Read the variable `name`, and return which of `grids` it lies on, and its values there.

    It is sought first in the group of the variable `beside`.
    """
    found = store.near(beside, name)
    variable = choose_variable(store, found.name if found else name)
    if math.prod(variable.shape) > max(grid.size for grid in grids):  # It may be as large as A.
        raise InputError(
            f"{variable.summary} in {store.label} lies on neither side of the matrix. "
            f"Give a variable on {grids[0].summary} or on {grids[1].summary}."
        )
    return Overlay.read(store, variable, max(grid.size for grid in grids)).on_a_side(grids)


def _anonymous(grid: Grid) -> Grid:
    """With names for its dimensions that match no other grid's."""
    names = {dim: f"axis {axis}" for axis, dim in enumerate(grid.dims)}
    coords = {
        n: replace(c, dims=tuple(map(names.__getitem__, c.dims))) for n, c in grid.coords.items()
    }
    return Grid(tuple(names.values()), grid.shape, coords, grid.mappings)
