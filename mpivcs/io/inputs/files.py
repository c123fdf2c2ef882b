"""A matrix that is stored in one file or in several."""

import os
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import accumulate
from typing import Any

import numpy as np

from mpivcs.errors import InputError
from mpivcs.grid.coordinates import Grid
from mpivcs.io.inputs.boxes import shape_of
from mpivcs.io.inputs.choice import find_variable
from mpivcs.io.inputs.companions import declared_areas, read_on_side
from mpivcs.io.inputs.container import Container, StoredArray
from mpivcs.io.inputs.formats import examining, open_container, reporting_damage
from mpivcs.io.inputs.hdf5_arrays import CollectiveArray
from mpivcs.io.inputs.oriented import OrientedSource
from mpivcs.io.inputs.read_modes import collective_array, is_collective, obstacle_to_collective
from mpivcs.io.inputs.series import Part, joined_rows
from mpivcs.parallel.team import Team


class FileSource(OrientedSource):
    """Passes go through the files in order, so only the last one read is kept open."""

    shared = True

    def __init__(
        self, parts: list[Part], columns: Grid, attrs: dict[str, Any], transpose: bool, missing: str
    ) -> None:
        self._name, paths = parts[0].field.variable.name, tuple(part.path for part in parts)
        grids = joined_rows(parts), columns
        super().__init__(grids, transpose, missing, variable=self._name, attrs=attrs, paths=paths)
        self.dtype = np.result_type(*{part.field.decoding.dtype for part in parts})
        self.read_overhead = max(part.field.read_overhead for part in parts)
        self._parts = parts
        self._edges = [0, *accumulate(part.field.shape[0] for part in parts)]
        self._known_cuts: dict[int, np.ndarray | None] = {}
        self._readers = 0
        self._open: tuple[Part, Container, StoredArray] | None = None
        self.collective: CollectiveArray | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_readers": 0, "_open": None, "collective": None}

    @contextmanager
    def reading(self, team: Team, mode: str = "auto") -> Iterator[str]:
        first, is_filtered = self._parts[0], bool(self._parts[0].field.variable.compression)
        with ExitStack() as stack:
            stack.enter_context(self._keeping_open())
            if is_collective(team, mode, obstacle_to_collective(self._parts), is_filtered):
                with team.agree():  # A rank that cannot see the file must not leave the others.
                    self._array(first)
                    self._close()
                outer = self.collective
                self.collective = stack.enter_context(collective_array(first, team))
                stack.callback(setattr, self, "collective", outer)
            else:
                with team.agree():
                    self._array(first)
            yield "collective" if self.collective else "independent"

    def identity(self) -> dict[str, Any]:
        return {
            "files": [stamp for part in self._parts for stamp in part.stamps],
            "variable": self._name,
            "rows": list(self._grids[0].dims),
            "transpose": self._transposed,
            "missing": self.missing,
        }

    def variable_on_side(self, name: str) -> tuple[int, np.ndarray]:
        found = []
        for part in self._parts:
            with examining(part.path) as container:
                data = find_variable(container, part.field.variable.name)
                side, values = read_on_side(container, name, (part.row_grid, self._grids[1]), data)
            if side == 1:
                return side, values
            found.append(values)
        return 0, np.concatenate(found)

    def _declared_areas(self) -> str | None:
        with examining(self._parts[0].path) as container:
            return declared_areas(container, find_variable(container, self._name))

    def _read(self, rows: slice, columns: slice) -> np.ndarray:
        if self.collective:
            with reporting_damage(self._parts[0].path), self.collective.in_step():
                return self._parts[0].field.read(self.collective, rows, columns)
        shape, matrix = shape_of((rows, columns)), None
        if 0 in shape:
            return np.empty(shape, self.dtype)
        with self._keeping_open():
            for part, own, place in self._shares(rows):
                with reporting_damage(part.path):
                    values = part.field.read(self._array(part), own, columns)
                if values.shape == shape:
                    return values.astype(self.dtype, copy=False)
                matrix = (
                    np.empty_like(values, self.dtype, shape=shape) if matrix is None else matrix
                )
                matrix[place] = values
        assert matrix is not None
        return matrix

    def _shares(self, rows: slice) -> Iterator[tuple[Part, slice, slice]]:
        """The files that hold some rows, with their places in the file and among those rows."""
        index, start = bisect_right(self._edges, rows.start) - 1, rows.start
        while start < rows.stop:
            first, stop = self._edges[index], min(rows.stop, self._edges[index + 1])
            place = slice(start - rows.start, stop - rows.start)
            yield self._parts[index], slice(start - first, stop - first), place
            index, start = index + 1, stop

    def _cuts(self, side: int) -> np.ndarray | None:
        if side not in self._known_cuts:
            is_one = len(self._parts) == 1
            self._known_cuts[side] = (
                self._parts[0].field.cuts(side) if is_one else self._joined(side)
            )
        return self._known_cuts[side]

    def _joined(self, side: int) -> np.ndarray | None:
        if side == 1:  # Or every rank would open every file.
            return np.array([0, self._grids[1].size])
        own = [part.field.cuts(0) for part in self._parts]
        if all(cuts is None for cuts in own):
            return None
        starts = [
            start + (np.arange(part.field.shape[0]) if cuts is None else cuts[:-1])
            for start, part, cuts in zip(self._edges, self._parts, own, strict=False)
        ]
        return np.concatenate([*starts, self._edges[-1:]])

    @contextmanager
    def _keeping_open(self) -> Iterator[None]:
        self._readers += 1
        try:
            yield
        finally:
            self._readers -= 1
            if not self._readers:
                self._close()

    def _array(self, part: Part) -> StoredArray:
        if self._open is None or self._open[0] is not part:
            self._close()
            with reporting_damage(part.path), ExitStack() as on_failure:
                if os.path.getsize(part.path) != part.stamps[0][1]:
                    raise InputError(
                        f"'{part.path}' has changed since it was opened. "
                        "Run again once nothing is writing to it."
                    )
                container = on_failure.enter_context(open_container(part.path))
                self._open = part, container, container.array(part.field.variable)
                on_failure.pop_all()
        return self._open[2]

    def _close(self) -> None:
        if self._open:
            container, self._open = self._open[1], None
            container.close()
