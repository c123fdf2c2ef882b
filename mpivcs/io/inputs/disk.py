"""The source for a dense matrix that is stored in one file or in several."""

import os
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import accumulate
from typing import Any

import numpy as np

from mpivcs.errors import warn
from mpivcs.grid.coordinates import Grid
from mpivcs.io.boxes import shape_of
from mpivcs.io.formats import list_formats
from mpivcs.io.inputs.oriented import OrientedSource, is_collective
from mpivcs.io.inputs.overlays import read_on_grid
from mpivcs.io.inputs.series import Segment, joined_rows
from mpivcs.io.inputs.variables import find_variable
from mpivcs.io.stores.base import Store, StoredArray, Variable, reporting_damage, require_unchanged
from mpivcs.matrix.source import Picks
from mpivcs.parallel.team import Team


class FileSource(OrientedSource):
    """The rows of one or more files, in order.

    Passes go through the files one after another, so only the last one read is kept open.
    """

    shared = True

    def __init__(
        self,
        segments: list[Segment],
        columns: Grid,
        name: str,
        attrs: dict[str, Any],
        transpose: bool,
        missing: str,
    ) -> None:
        self._name = segments[0].matrix.variable.name
        paths = tuple(dict.fromkeys(segment.path for segment in segments))
        grids = joined_rows(segments), columns
        super().__init__(grids, transpose, missing, variable=name, attrs=attrs, paths=paths)
        self.dtype = np.result_type(*{segment.matrix.decoding.dtype for segment in segments})
        self.read_overhead = max(segment.matrix.read_overhead for segment in segments)
        self._segments = segments
        self.stamps = [each for segment in segments for each in segment.stamps]
        self._edges = [0, *accumulate(segment.matrix.shape[0] for segment in segments)]
        self._known_cuts: dict[int, np.ndarray | None] = {}
        self._readers = 0  # How many `_keeping_open` blocks have been entered and not left.
        self._open: tuple[Segment, Store, StoredArray] | None = None
        self.collective: StoredArray | None = None  # Set while the ranks read together.

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_readers": 0, "_open": None, "collective": None}

    @contextmanager
    def reading(self, team: Team, mode: str = "auto") -> Iterator[str]:
        first = self._segments[0]
        variable = first.matrix.variable
        if doubts := [d for each in self._segments if (d := each.matrix.variable.doubt_of_gaps)]:
            warn(doubts[0])
        with team.agree():  # It opens the file, which some ranks may not see.
            obstacle = self._obstacle_to_collective()
        with ExitStack() as stack:
            stack.enter_context(self._keeping_open())
            if is_collective(team, mode, obstacle, bool(variable.compression)):
                # Each rank first tries alone: failing in a collective open would hang the others.
                with team.agree():
                    self._array(first)
                    self._close()
                outer = self.collective
                opening = first.format.open_collectively(first.path, variable, team)
                self.collective = stack.enter_context(opening)
                stack.callback(setattr, self, "collective", outer)
            else:
                with team.agree():
                    if team.is_root or not self._segments[1:]:  # Others may never need this file.
                        self._array(first)
            yield "collective" if self.collective else "independent"

    def _obstacle_to_collective(self) -> str | None:
        """Why the ranks cannot read together, as a clause for a message; None if they can."""
        first, *others = self._segments
        if others or len(first.stamps) > 1:
            return "the input is spread over several files"
        if first.subset.picks:
            return "the input is a subset"
        if not first.format.has_collective_reads:
            able = list_formats(lambda kind: kind.has_collective_reads, "nor")
            return f"the input is neither {able}"
        return first.format.obstacle_to_collective(first.path, first.matrix.variable)

    def identity(self) -> dict[str, Any]:
        return {
            "files": self.stamps,
            "variable": self.description.variable,
            "rows": list(self.stored_grids[0].dims),
            "transpose": self._transposed,
            "missing": self.missing,
        }

    def _other_variable(self, name: str) -> tuple[int, np.ndarray]:
        found = []
        for segment in self._segments:
            with reporting_damage(segment.path), segment.open() as store:
                data = find_variable(store, segment.matrix.variable.name)
                stored_axis, values = read_on_grid(
                    store, name, (segment.row_grid, self.stored_grids[1]), data
                )
            if stored_axis == 1:
                return stored_axis, values
            found.append(values)
        return 0, np.concatenate(found)

    @contextmanager
    def _opened(self) -> Iterator[tuple[Store, Variable]]:
        with reporting_damage(self._segments[0].path), self._segments[0].open() as store:
            yield store, find_variable(store, self._name)

    def read_into(
        self, out: np.ndarray, rows: slice, columns: slice, picks: Picks | None = None
    ) -> None:
        """As `Source.read_into`, but decode straight into `out` where the layout allows."""
        is_as_stored = not (self.collective or self._transposed or self.gap_numbers)
        files = list(self._files_of(rows)) if is_as_stored else []
        if len(files) == 1 and out.size and out.flags.c_contiguous:
            segment, own, _ = files[0]
            if segment.matrix.is_decoded_by_value and segment.matrix.decoding.dtype == out.dtype:
                with self._keeping_open(), reporting_damage(segment.path):
                    segment.matrix.read_into(self._array(segment), out, own, columns, picks)
                return
        super().read_into(out, rows, columns, picks)

    def _read(self, rows: slice, columns: slice) -> np.ndarray:
        if self.collective:
            with reporting_damage(self._segments[0].path), self.collective.in_step():
                return self._segments[0].matrix.read(self.collective, rows, columns)
        shape, matrix = shape_of((rows, columns)), None
        if 0 in shape:
            return np.empty(shape, self.dtype)
        with self._keeping_open():
            for segment, own, place in self._files_of(rows):
                with reporting_damage(segment.path):
                    values = segment.matrix.read(self._array(segment), own, columns)
                if values.shape == shape:
                    return values.astype(self.dtype, copy=False)
                matrix = (
                    np.empty_like(values, self.dtype, shape=shape) if matrix is None else matrix
                )
                matrix[place] = values
        assert matrix is not None
        return matrix

    def _files_of(self, rows: slice) -> Iterator[tuple[Segment, slice, slice]]:
        """Yield each file with some of `rows`, and their slices in the file and in `rows`."""
        index, start = bisect_right(self._edges, rows.start) - 1, rows.start
        while start < rows.stop:
            first, stop = self._edges[index], min(rows.stop, self._edges[index + 1])
            place = slice(start - rows.start, stop - rows.start)
            yield self._segments[index], slice(start - first, stop - first), place
            index, start = index + 1, stop

    def _cuts(self, stored_axis: int) -> np.ndarray | None:
        if stored_axis not in self._known_cuts:
            find = self._cuts_of_series if self._segments[1:] else self._segments[0].matrix.cuts
            self._known_cuts[stored_axis] = find(stored_axis)
        return self._known_cuts[stored_axis]

    def _chunk_length(self, stored_axis: int) -> int | None:
        return self._segments[0].matrix.chunk_length(stored_axis)

    def _cuts_of_series(self, stored_axis: int) -> np.ndarray | None:
        """The cuts of several files. Along the rows, they are those of each file in turn."""
        if stored_axis == 1:  # No cut within the columns, or every rank would open every file.
            return np.array([0, self.stored_grids[1].size])
        own = [segment.matrix.cuts(0) for segment in self._segments]
        if all(cuts is None for cuts in own):
            return None
        starts = [
            start + (np.arange(segment.matrix.shape[0]) if cuts is None else cuts[:-1])
            for start, segment, cuts in zip(self._edges, self._segments, own, strict=False)
        ]
        return np.concatenate([*starts, self._edges[-1:]])

    @contextmanager
    def _keeping_open(self) -> Iterator[None]:
        """Leave the last file open until the outermost such block ends."""
        self._readers += 1
        try:
            yield
        finally:
            self._readers -= 1
            if not self._readers:
                self._close()

    def _array(self, segment: Segment) -> StoredArray:
        """The stored values of one file, which is opened in place of any other."""
        if self._open and self._open[0] is segment:
            return self._open[2]
        with reporting_damage(segment.path), ExitStack() as on_failure:
            if self._open and self._open[0].path == segment.path and not segment.subset.picks:
                store = self._open[1]  # It has a dataset for each step.
            else:
                self._close()
                if not os.path.isdir(segment.path):  # That would walk through all its chunks.
                    require_unchanged(segment.stamps[:1])
                store = on_failure.enter_context(segment.open())
            self._open = segment, store, store.array(segment.matrix.variable)
            on_failure.pop_all()
        return self._open[2]

    def _close(self) -> None:
        if self._open:
            store, self._open = self._open[1], None
            store.close()
