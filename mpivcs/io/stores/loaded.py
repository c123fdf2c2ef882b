"""Bases for values that are in memory: a caller's array, or a file that can only be read whole."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from mpivcs.grid.coordinates import Coordinate
from mpivcs.io.boxes import Box
from mpivcs.io.stores.base import InputFile, Store, StoredArray, Variable
from mpivcs.io.stores.table_options import NO_OPTIONS, TableOptions
from mpivcs.linalg import dense


class SlicedArray(StoredArray):
    """The values of anything that can be sliced like a NumPy array."""

    def __init__(self, variable: Variable, values: Any) -> None:
        super().__init__(variable)
        self._values = values

    def read_box(self, box: Box) -> np.ndarray:
        part = self._values[box] if box or isinstance(self._values, Deferred) else self._values
        if np.ma.isMaskedArray(part):
            values = np.array(part.data, self.dtype, order="C")
            np.copyto(values, np.nan, where=np.ma.getmaskarray(part))
            return values
        # Always a copy, since decoding overwrites it.
        return np.asarray(dense(part)).astype(self.dtype, order="C")


class Deferred:
    """Values that are loaded whole when they are first sliced."""

    def __init__(self, load: Callable[[], Any]) -> None:
        self._load = cache(load)

    def __getitem__(self, box: Box) -> Any:
        return self._load()[box]


class LoadedStore(Store):
    """A store whose variables' values are arrays, or can be sliced like them."""

    links_unnamed_dims = True
    # Of a table: what its fields are called, from the left, and what became of its other lines.
    field_names: Sequence[str] = ()
    notes_on_lines: tuple[str, ...] = ()

    def __init__(self) -> None:
        self._members: dict[str, tuple[Variable, Any]] = {}

    def add(self, variable: Variable, values: Any) -> None:
        self._members.setdefault(variable.name, (variable, values))

    def take_all_of(self, other: "LoadedStore") -> None:
        for member in other._members.values():
            self.add(*member)

    def add_coordinate(self, name: str, coordinate: Coordinate) -> None:
        values = coordinate.values
        self.add(
            Variable(name, coordinate.dims, values.shape, values.dtype, coordinate.attrs), values
        )

    def values_of(self, name: str) -> Any:
        return self._members[name][1]

    def names(self) -> list[str]:
        return list(self._members)

    def variable(self, name: str) -> Variable | None:
        return self._members[name][0] if name in self._members else None

    def array(self, variable: Variable) -> StoredArray:
        return SlicedArray(variable, self._members[variable.name][1])


class LoadedFile(LoadedStore, InputFile):
    """A file that is read whole. A subclass calls `add` for each variable in `__init__`."""

    def __init__(self, path: str) -> None:
        LoadedStore.__init__(self)
        InputFile.__init__(self, path)


class TableFile(LoadedFile):
    """A table in a file. Its first variable holds the numbers; other fields are coordinates."""

    def __init__(self, path: str, options: TableOptions = NO_OPTIONS) -> None:
        super().__init__(path)

    def add_table(
        self, values: Any, rows: dict[str, Coordinate], headings: list[str] | None, **storage: Any
    ) -> None:
        """Add the numbers as the variable "table", labelled by `rows` and any `headings`."""
        named = {} if headings is None else {"name": Coordinate(("column",), np.array(headings))}
        labels = {
            f"row_{name}" if name in (*named, "table") else name: c for name, c in rows.items()
        } | named
        attrs = {"coordinates": " ".join(labels)}
        table = Variable("table", ("row", "column"), values.shape, values.dtype, attrs, **storage)
        self.add(table, values)
        for name, coordinate in labels.items():
            self.add_coordinate(name, coordinate)
