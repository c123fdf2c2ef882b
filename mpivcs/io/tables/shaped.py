"""What is asked of a table, and the matrices that are made of it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpivcs.errors import InputError
from mpivcs.grid.coordinates import Coordinate
from mpivcs.grid.subsets import Conditions
from mpivcs.io.boxes import Box
from mpivcs.io.stores.base import Variable
from mpivcs.io.stores.loaded import LoadedStore
from mpivcs.io.stores.table_options import TableOptions
from mpivcs.io.tables.fields import COLUMN, ROW, Table
from mpivcs.matrix.account import TableAccount


@dataclass(frozen=True, eq=False)
class Request:
    names: list[str]  # The variables, which are fields of a long table.
    options: TableOptions
    conditions: Conditions
    transposes: bool
    room: float  # This rank's memory, in bytes.


@dataclass(frozen=True, eq=False)
class Shaped:
    """Variables on the dimensions "row", "column" and perhaps "step", with their coordinates."""

    account: TableAccount
    store: LoadedStore | None = None  # None if the tables' numbers are the matrix as they stand.
    variables: list[Variable] = field(default_factory=list)
    has_times_down: bool = False  # Whether it was turned so, whatever the table's own layout.
    applied: tuple[str, ...] = ()  # The conditions that its rows meet already.

    @classmethod
    def of(
        cls,
        account: TableAccount,
        label: str,
        matrices: dict[str, Any],
        coords: dict[str, Coordinate],
        dims: tuple[str, ...] = (ROW, COLUMN),
    ) -> "Shaped":
        store = LoadedStore()
        store.label = label
        variables = []
        for name, values in matrices.items():
            attrs = {"coordinates": " ".join(coords)}
            variables.append(Variable(name, dims, values.shape, values.dtype, attrs))
            store.add(variables[-1], values)
        for name, coordinate in coords.items():
            store.add_coordinate(name, coordinate)
        return cls(account, store, variables)


def account_of(table: Table, layout: str, roles: dict[str, Any], rest: str) -> TableAccount:
    """`roles` has some fields for each role. All other fields get the role `rest`."""
    settled = {name for names in roles.values() for name in names}
    others = [name for name in (*table.labels, *table.headings) if name not in settled]
    fields = {
        role: list(map(table.heading_of, own)) for role, own in (roles | {rest: others}).items()
    }
    return TableAccount(layout, fields, table.notes_on_lines)


def with_fields(
    account: TableAccount, table: Table, data: list[str], labels: dict[str, Coordinate]
) -> Shaped:
    """The table as it stands, with only these fields as its columns. It reads none of them."""
    if not data:
        raise InputError(f"{table.label} has no field of numbers besides its times.")
    places = np.flatnonzero(np.isin(table.headings, data)).tolist()
    coords = labels | {"name": Coordinate((COLUMN,), np.array(data))}
    return Shaped.of(
        account, table.label, {table.variable.name: _SomeFields(table, places)}, coords
    )


class _SomeFields:
    """Those of a table's fields of numbers that lie at ascending places."""

    def __init__(self, table: Table, places: list[int]) -> None:
        self._numbers = table.numbers
        self._places = np.array(places, int)
        self.shape = table.length, len(places)
        self.dtype = table.variable.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        rows, columns = box
        wanted = self._places[columns]
        covered = self._numbers[rows, slice(int(wanted[0]), int(wanted[-1]) + 1)]
        return np.asarray(covered)[:, wanted - wanted[0]]
