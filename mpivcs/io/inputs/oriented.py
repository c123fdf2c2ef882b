"""What all sources share: transposing, the mode of reading, and weights or masks on a grid."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from mpivcs.errors import InputError, option, suggestion
from mpivcs.grid.coordinates import Grid, spread
from mpivcs.grid.matching import is_same_coordinate
from mpivcs.grid.positions import area_weights
from mpivcs.io.formats.base import Store, Variable
from mpivcs.io.inputs.rectangles import read_decoded
from mpivcs.io.inputs.variables import (
    choose_variable,
    dims_of,
    find_coordinates,
    read_coordinate,
    referenced,
)
from mpivcs.matrix.source import Description, Source
from mpivcs.names import IO_MODES, MISSING
from mpivcs.parallel.team import Team, on_all_ranks


class OrientedSource(Source):
    """A source that may present its stored matrix transposed.

    Subclasses see only the stored matrix. Their `grids` and private methods use its axes, the
    stored axes: 0 for its rows and 1 for its columns. The public methods transpose.
    """

    def __init__(
        self, grids: tuple[Grid, Grid], transpose: bool, missing: str, **described: Any
    ) -> None:
        if missing not in MISSING:
            hint = suggestion(str(missing), MISSING)
            raise InputError(
                f"{option('missing')} must be drop, fill or error, not {missing!r}.{hint}"
            )
        self.missing, self._grids, self._transposed = missing, grids, bool(transpose)
        rows, columns = grids[::-1] if transpose else grids
        self.shape = rows.size, columns.size
        self.description = Description(rows, columns, transposed=self._transposed, **described)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        rows, columns = (slice(int(s.start), int(max(s.start, s.stop))) for s in (rows, columns))
        return self._read(columns, rows).T if self._transposed else self._read(rows, columns)

    def cuts(self, axis: int) -> np.ndarray | None:
        return self._cuts(axis ^ self._transposed)

    def weights(self, name: str) -> tuple[int, np.ndarray]:
        stored_axis, values = self._areas() if name == "area" else self._other_variable(name)
        return stored_axis ^ self._transposed, values

    def other_variable(self, name: str) -> tuple[int, np.ndarray]:
        """The axis that another variable of the input lies along, and its value at each index."""
        stored_axis, values = self._other_variable(name)
        return stored_axis ^ self._transposed, values

    def _other_variable(self, name: str) -> tuple[int, np.ndarray]:
        """As `other_variable`, but returns the stored axis."""
        return super().other_variable(name)

    @abstractmethod
    def _read(self, rows: slice, columns: slice) -> np.ndarray:
        """As `read`, for a rectangle of the stored matrix."""

    def _cuts(self, stored_axis: int) -> np.ndarray | None:
        return None

    def _declared_areas(self) -> str | None:
        """The name of the variable in which the input gives its cells' areas, if it has one."""
        return None

    def _areas(self) -> tuple[int, np.ndarray]:
        """The stored axis that has areas, and those: as declared, or else from its coordinates."""
        if name := self._declared_areas():
            return self._other_variable(name)
        for stored_axis in 1, 0:
            if (weights := area_weights(self._grids[stored_axis])) is not None:
                return stored_axis, weights
        raise InputError(
            "Area weights need latitudes, but the input has no coordinate in degrees_north or "
            "named lat or latitude. Name a variable of weights or, in Python, pass an array."
        )

    def __repr__(self) -> str:
        name = f" '{self.description.variable}'" if self.description.variable else ""
        return f"<matrix{name}: {self.shape[0]} × {self.shape[1]} {self.dtype}>"


def is_collective(team: Team, mode: str, obstacle: str | None, is_compressed: bool = False) -> bool:
    """Whether the ranks are to read together through MPI-IO, or each on its own.

    `mode` is the user's choice, and `obstacle` says why collective reads are impossible, if they
    are. This sends no message, but every rank comes to the same answer or the same InputError.
    """
    if mode not in IO_MODES:
        message = f"{option('io')} must be auto, collective or independent, not {mode!r}."
        raise on_all_ranks(InputError(message + suggestion(str(mode), IO_MODES)))
    if not obstacle and team.comm is None:
        obstacle = "there is no MPI communicator"
    if mode == "collective" and obstacle:
        cure = f"Use {option('io', 'auto')} or {option('io', 'independent')}."
        raise on_all_ranks(InputError(f"Collective reads are impossible: {obstacle}. {cure}"))
    # Compressed chunks are each read whole by one rank, which leaves MPI-IO nothing to merge.
    is_worthwhile = team.size > 1 and not is_compressed
    return mode == "collective" or (mode == "auto" and not obstacle and is_worthwhile)


def declared_areas(store: Store, variable: Variable) -> str | None:
    """The variable that CF's `cell_measures` names for area, or else one called "area"."""
    words = str(variable.attrs.get("cell_measures", "")).split()
    is_declared = "area:" in words[:-1] and referenced(store, variable, "cell_measures")
    found = store.near(variable, words[words.index("area:") + 1] if is_declared else "area")
    if found is None or found.name == variable.name or not found.is_numeric:
        return None
    return found.name if found.dims and set(found.dims) <= set(variable.dims) else None


def read_on_grid(
    store: Store, name: str, grids: tuple[Grid, Grid], beside: Variable | None = None
) -> tuple[int, np.ndarray]:
    """Read a variable, such as weights or a mask, that lies on one of two grids.

    Returns which grid it is on (1 if it fits both), and float64 values of shape (grid.size,), with
    NaN for gaps. The name is looked for first in the group of the variable `beside`.
    """
    found = store.near(beside, name) if beside else None
    variable = choose_variable(store, found.name if found else name)
    store.verified(variable)
    if variable.dtype.kind == "c":
        raise InputError(f"'{variable.name}' in {store.label} is complex; give real values.")
    lengths = {dim: n for dim, n in zip(variable.dims, variable.shape, strict=True) if n != 1}
    shape = tuple(lengths.values())
    for axis in 1, 0:
        grid = grids[axis]
        on_grid = lengths.items() <= set(zip(grid.dims, grid.shape, strict=True))
        if variable.has_named_dims and on_grid:
            values = read_decoded(store, variable).reshape(shape)
            return axis, spread(grid, tuple(lengths), values)
    for axis in 1, 0:
        if _fits_by_shape(lengths, variable, grids, axis):
            return axis, read_decoded(store, variable).astype(np.float64).ravel()
    raise InputError(
        f"{variable.summary} in {store.label} lies along neither side of the matrix. "
        f"Give a variable on {grids[0].summary} or on {grids[1].summary}."
    )


def require_same_coordinates(store: Store, variable: Variable, grid: Grid) -> None:
    """Raise InputError if a variable's coordinates contradict the grid's.

    A mask from another file may have the right shape, and yet be upside down or shifted.
    """
    for name, found in find_coordinates(store, variable).items():
        if name not in grid.coords or not grid.coords[name].dims:
            continue
        dims = dims_of(found, variable)
        if not set(dims) <= set(grid.dims):
            continue
        own = read_coordinate(store, found, dims, grid.dims)
        if not is_same_coordinate(name, grid.coords[name], own):
            raise InputError(
                f"'{name}' in {store.label} differs from the input's. "
                f"Put '{variable.name}' on the input's grid."
            )


def _fits_by_shape(
    lengths: dict[str, int], variable: Variable, grids: tuple[Grid, Grid], axis: int
) -> bool:
    """Whether a variable that shares no dimension's name with the grids has one grid's shape."""
    if variable.has_named_dims and lengths.keys() & {*grids[0].dims, *grids[1].dims}:
        return False
    shape, wanted = tuple(lengths.values()), tuple(n for n in grids[axis].shape if n != 1)
    return shape in (wanted, (math.prod(wanted),))
