"""What all sources share: transposing, the mode of reading, and finding weights and areas."""

import copy
import glob
import os
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mpivcs.errors import InputError, option, suggestion, warn
from mpivcs.grid.areas import area_weights
from mpivcs.grid.coordinates import Grid, spread
from mpivcs.grid.planes import plane_areas, plane_names
from mpivcs.grid.positions import find_position
from mpivcs.io.inputs.locating import find_areas, find_standard_areas, measure_of, node_areas
from mpivcs.io.inputs.overlays import read_overlay, split_reference
from mpivcs.io.stores.base import Store, Variable, require_unchanged
from mpivcs.matrix.source import Description, Source
from mpivcs.names import IO_MODES, MISSING
from mpivcs.parallel.team import Team, on_all_ranks

_CODE_TOLERANCE = 1e-6


class OrientedSource(Source):
    """A source that may present its stored matrix transposed.

    Subclasses see only the stored matrix. Their `grids` and private methods use its axes, the
    stored axes: 0 for its rows and 1 for its columns. The public methods transpose.
    """

    stamps: Sequence[list[Any]] = ()  # The `stamp` of each file that holds its values.

    def __init__(
        self, grids: tuple[Grid, Grid], transpose: bool, missing: str, **described: Any
    ) -> None:
        if missing not in MISSING:
            hint = suggestion(str(missing), MISSING)
            raise InputError(
                f"{option('missing')} must be drop, fill, estimate or error, not {missing!r}.{hint}"
            )
        self.missing, self.stored_grids, self._transposed = missing, grids, bool(transpose)
        rows, columns = grids[::-1] if transpose else grids
        self.shape = rows.size, columns.size
        self.description = Description(rows, columns, transposed=self._transposed, **described)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        rows, columns = (slice(int(s.start), int(max(s.start, s.stop))) for s in (rows, columns))
        values = self._read(columns, rows).T if self._transposed else self._read(rows, columns)
        for code in self.gap_numbers:
            # Packed or single values seldom unpack to just the number that the user has seen.
            tolerance = _CODE_TOLERANCE * abs(code) * (not float(code).is_integer())
            is_code = np.abs(values - code) <= tolerance if tolerance else values == code
            np.copyto(values, np.nan, where=is_code)
        return values

    def set_column_grid(self, grid: Grid) -> None:
        self.description = replace(self.description, column_grid=grid)
        rows, columns = self.stored_grids
        self.stored_grids = (grid, columns) if self._transposed else (rows, grid)

    def untransposed(self) -> "OrientedSource":
        stored = copy.copy(self)
        (rows, columns), stored._transposed, stored.held = self.stored_grids, False, None
        stored.shape = rows.size, columns.size
        return stored

    def cuts(self, axis: int) -> np.ndarray | None:
        return self._cuts(axis ^ self._transposed)

    def chunk_length(self, axis: int) -> int | None:
        return self._chunk_length(axis ^ self._transposed)

    def verify_unchanged(self) -> None:
        require_unchanged(self.stamps)

    def files(self) -> list[str]:
        return [path for path, *_ in self.stamps]

    def weights(self, name: str) -> tuple[int, np.ndarray]:
        if name != "area":
            return self.other_variable(name)
        stored_axis, values = self._areas()
        return stored_axis ^ self._transposed, values

    def other_variable(self, name: str) -> tuple[int, np.ndarray]:
        try:
            stored_axis, values = self._other_variable(name)
        except InputError:
            if (reference := split_reference(name)) is None:
                raise
            overlay = read_overlay(*reference, self.stored_grids, self.description.subset)
            stored_axis, values = overlay.on_a_side(self.stored_grids)
        return stored_axis ^ self._transposed, values

    def _other_variable(self, name: str) -> tuple[int, np.ndarray]:
        """As `other_variable`, but returns the stored axis."""
        return super().other_variable(name)

    @abstractmethod
    def _read(self, rows: slice, columns: slice) -> np.ndarray:
        """As `read`, for a rectangle of the stored matrix."""

    def _cuts(self, stored_axis: int) -> np.ndarray | None:
        return None

    def _chunk_length(self, stored_axis: int) -> int | None:
        return None

    def _opened(self) -> AbstractContextManager[tuple[Store, Variable] | None]:
        """The input's first store and its variable there, if it has any."""
        return nullcontext()

    def _areas(self) -> tuple[int, np.ndarray]:
        """The stored axis that has areas, and those: as declared, or else from its coordinates."""
        found = standard = measure = of_nodes = None
        with self._opened() as opened:
            if opened:
                found, of_nodes = find_areas(*opened), node_areas(*opened)
                standard, measure = find_standard_areas(*opened), measure_of(opened[1])
        if found:
            return self._other_variable(found.name)
        if measure and (beside := self._areas_beside(measure)):
            return beside
        for axis, grid in (1, self.stored_grids[1]), (0, self.stored_grids[0]):
            if of_nodes is not None and len(of_nodes) in grid.shape:
                return axis, spread(grid, (grid.dims[grid.shape.index(len(of_nodes))],), of_nodes)
            if (weights := area_weights(grid)) is not None:
                return axis, weights
            has_places = find_position(grid)[0] is not None or plane_names(grid)
            if standard and (has_places or set(standard.dims) & set(grid.dims)):
                return self._other_variable(standard.name)
            if (weights := plane_areas(grid)) is not None:
                return axis, weights
            if has_places:
                _doubt_equal_areas(measure)
                return axis, np.ones(grid.size)
        raise InputError(
            "Area weights need latitudes, but the input has no coordinate in degrees_north or "
            "named lat or latitude, nor an x and a y in m or km. Name a variable of weights, which "
            "may be in another file as FILE:VARIABLE, or, in Python, pass an array."
        )

    def _areas_beside(self, name: str) -> tuple[int, np.ndarray] | None:
        """CMIP keeps the areas in a file of their own, whose name begins with the variable's."""
        folders = [os.path.dirname(path) for path in self.description.paths[:1]]
        patterns = (
            os.path.join(glob.escape(folder), f"{glob.escape(name)}[._]*") for folder in folders
        )
        for path in sorted(path for pattern in patterns for path in glob.glob(pattern)):
            with suppress(InputError):  # It may be another model's.
                overlay = read_overlay(path, name, self.stored_grids, self.description.subset)
                if found := overlay.laid_on(self.stored_grids):
                    warn(f"The input's cell_measures names '{name}', which is read from '{path}'.")
                    return found
        return None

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


def _doubt_equal_areas(measure: str | None) -> None:
    if measure:
        raise InputError(
            f"The input's cell_measures names '{measure}' for its areas, but that is in another "
            f"file. Give {option('weights', f'FILE:{measure}')}."
        )
    warn(
        "The points are a mesh or stations, and the input gives neither their areas nor their "
        f"bounds, so all weigh the same. If a file has them, give "
        f"{option('weights', 'FILE:VARIABLE')}."
    )
