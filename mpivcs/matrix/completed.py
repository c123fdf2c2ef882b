"""A source whose gaps are filled as it is read."""

from collections.abc import Callable

import numpy as np

from mpivcs.matrix.source import Source
from mpivcs.ranges import extent, overlap, relative

# Fills a rectangle of one variable in place, given its rows and its columns.
Filling = Callable[[np.ndarray, slice, slice], None]


class CompletedSource(Source):
    """A source that fills another's gaps. Read it only inside that source's `reading`."""

    def __init__(self, source: Source, fillings: list[Filling]) -> None:
        """`fillings` has one function for each variable."""
        self._source = source
        self._fillings = fillings
        self.shape = source.shape
        self.dtype = source.dtype
        self.description = source.description
        self.missing = source.missing
        self.shared = source.shared
        self.read_overhead = source.read_overhead

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        values = self._source.read(rows, columns)
        for fill, variable_rows in zip(self._fillings, self.description.variable_rows, strict=True):
            wanted = overlap(rows, variable_rows)
            if values.size and extent(wanted):
                fill(values[relative(wanted, rows)], relative(wanted, variable_rows), columns)
        return values

    def cuts(self, axis: int) -> np.ndarray | None:
        return self._source.cuts(axis)

    def chunk_length(self, axis: int) -> int | None:
        return self._source.chunk_length(axis)

    def verify_unchanged(self) -> None:
        self._source.verify_unchanged()
