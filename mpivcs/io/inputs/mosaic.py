"""Sources side by side: the tiles of one grid, or stations that each have their own files."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import reduce

import numpy as np

from mpivcs.grid.tiling import Joined
from mpivcs.io.inputs.oriented import OrientedSource, is_collective
from mpivcs.io.stores.base import Store, Variable
from mpivcs.parallel.team import Team
from mpivcs.ranges import extent, within


class Mosaic(OrientedSource):
    """Several sources side by side as one matrix, such as tiles or stations.

    What no part covers is missing. Where parts overlap, the first counts.

    A part's file is open only while it is read, so there may be any number of them.
    """

    def __init__(
        self, parts: list[OrientedSource], rows: Joined, columns: Joined, transpose: bool
    ) -> None:
        first, paths = parts[0], tuple(path for part in parts for path in part.description.paths)
        about = {"variable": first.description.variable, "attrs": first.description.attrs}
        super().__init__((rows[0], columns[0]), transpose, first.missing, paths=paths, **about)
        self.dtype = np.result_type(*{part.dtype for part in parts})
        self.read_overhead, self.shared = max(part.read_overhead for part in parts), first.shared
        self.stamps = [each for part in parts for each in part.stamps]
        self._parts, self._rows, self._columns = parts, rows[1], columns[1]
        self._owners, self._places = np.full((2, columns[0].size), -1)
        for number, indices in reversed(list(enumerate(self._columns))):
            self._owners[indices], self._places[indices] = number, np.arange(len(indices))

    @contextmanager
    def reading(self, team: Team, mode: str = "auto") -> Iterator[str]:
        is_collective(team, mode, obstacle="the input is spread over several files")
        yield "independent"

    def identity(self) -> dict:
        parts = [part.identity() for part in self._parts]
        return {"parts": parts, "transpose": self._transposed} if parts[0] else {}

    def _read(self, rows: slice, columns: slice) -> np.ndarray:
        values = np.full((extent(rows), extent(columns)), np.nan, self.dtype)
        owners, places = self._owners[columns], self._places[columns]
        order = np.argsort(owners, kind="stable")
        for across in np.split(order, 1 + np.flatnonzero(np.diff(owners[order]))):
            if not len(across) or (number := owners[across[0]]) < 0:
                continue
            own_rows, own_columns = np.flatnonzero(within(self._rows[number], rows)), places[across]
            if len(own_rows):
                spans = [
                    slice(int(own.min()), int(own.max()) + 1) for own in (own_rows, own_columns)
                ]
                found = self._parts[number].read(*spans)
                taken = found[np.ix_(own_rows - spans[0].start, own_columns - spans[1].start)]
                values[np.ix_(self._rows[number][own_rows] - rows.start, across)] = taken
        return values

    def _cuts(self, stored_axis: int) -> np.ndarray | None:
        """Stations are read file by file, and tiles step by step."""
        whole = np.array([0, self.stored_grids[stored_axis].size])
        are_stations = len(self._parts) > 1 and len(self.stored_grids[1].dims) == 1
        if stored_axis == 1:
            changes_of_part = 1 + np.flatnonzero(np.diff(self._owners))
            return np.union1d(whole, changes_of_part) if are_stations else whole
        if are_stations:
            return whole
        cuts = [each for part in self._parts if (each := part.cuts(0)) is not None]
        return reduce(np.intersect1d, cuts) if cuts else None

    def _opened(self) -> AbstractContextManager[tuple[Store, Variable] | None]:
        return self._parts[0]._opened()

    def _other_variable(self, name: str) -> tuple[int, np.ndarray]:
        found = [part._other_variable(name) for part in self._parts]
        axis = found[0][0]
        values = np.full(self.stored_grids[axis].size, np.nan)
        for indices, (_, own) in zip((self._rows, self._columns)[axis], found, strict=True):
            values[indices] = own
        return axis, values
