"""Sources for tables that are not read as they stand: from files, or from a DataFrame."""

from dataclasses import replace
from typing import Any

import numpy as np

from mpivcs.errors import InputError, option
from mpivcs.io.formats import detect
from mpivcs.io.inputs.arrays import ArraySource
from mpivcs.io.inputs.scanning import Query
from mpivcs.io.inputs.stacking import VariableStack
from mpivcs.io.inputs.variables import listed_names
from mpivcs.io.inputs.wrapping import wrap_frame
from mpivcs.io.stores.base import reporting_damage, stamp
from mpivcs.io.stores.loaded import TableFile
from mpivcs.io.stores.table_options import NO_OPTIONS
from mpivcs.io.tables.fields import Table
from mpivcs.io.tables.shaped import Request, Shaped
from mpivcs.io.tables.shapes import shape_tables, stack_tables
from mpivcs.matrix.account import TableAccount
from mpivcs.matrix.source import Source
from mpivcs.parallel.team import Team
from mpivcs.runtime.resources import memory_per_rank


def is_table_input(path: str, query: Query) -> bool:
    """Whether the file is a table. If not, raises InputError for options that need a table."""
    if issubclass(detect(path), TableFile):
        return True
    refuse_table_options(query, f"'{path}' is")
    return False


def source_of_table_files(
    files: list[str], query: Query, transpose: bool, missing: str, room: float
) -> tuple[Source | None, TableAccount | None]:
    """Local. Open tables as one source, which is None if they can be read like any other files.

    `room` is this rank's memory in bytes.
    """
    names = _fields_asked(query)
    stamps = [stamp(path) for path in files]
    # Tables that are stacked as they stand are read later, so here the first is enough.
    needs_all = not query.stack or names or query.table.changes_parsing
    stores = [open_table(path, query) for path in (files if needs_all else files[:1])]
    if None in stores:
        return None, None
    tables = [Table.of(store, store.variables()[0]) for store in stores if store]
    request = Request(names, query.table, query.conditions, transpose, room)
    with reporting_damage(files[0]):
        shaped = (stack_tables if query.stack else shape_tables)(tables, request)
    if shaped.store is None and query.table.changes_parsing:
        shaped = replace(shaped, store=stores[0], variables=[tables[0].variable])
    if shaped.store is None:
        return None, shaped.account
    return source_of_shaped(shaped, files, stamps, query, transpose, missing), shaped.account


def source_of_shaped(
    shaped: Shaped, files: list[str], stamps: list[Any], query: Query, transpose: bool, missing: str
) -> Source:
    """Return the source of rearranged tables. `files` is empty if they are the caller's own."""
    parts = _parts_of(shaped, query, transpose, missing)
    for part in parts.values():
        part.shared = bool(files)
        part.stamps = stamps
        part.options = query.table
        part.description = replace(part.description, paths=tuple(files))
    return _joined(parts, query)


def open_table(path: str, query: Query) -> TableFile | None:
    """Open a table with the query's options; None if the file is no table."""
    kind = detect(path)
    with reporting_damage(path):
        return kind(path, query.table) if issubclass(kind, TableFile) else None


def source_of_frame(frame: Any, query: Query, transpose: bool, missing: str) -> Source:
    store = wrap_frame(frame, query.table)
    store.field_names = [str(name) for name in frame.columns]
    room = memory_per_rank(Team().comm)
    request = Request(_fields_asked(query), query.table, query.conditions, transpose, room)
    shaped = shape_tables([Table.of(store, store.data)], request)
    if shaped.store is None:
        shaped = replace(shaped, store=store, variables=[store.data])
    source = _joined(_parts_of(shaped, query, transpose, missing), query)
    source.account = shaped.account
    return source


def refuse_table_options(query: Query, subject: str) -> None:
    """Raise InputError if the query has options that need a table.

    `subject` begins the message, as in "This array is".
    """
    table = query.table
    given = {"time": table.time, "station": table.station}
    if named := [name for name, value in given.items() if value]:
        raise InputError(
            f"{subject} no table, and {option(named[0])} names a field of one. Leave it out, or "
            f"name the dimension of the rows with {option('rows')}."
        )
    if table.header or table.resample:
        name = "header" if table.header else "resample"
        raise InputError(f"{subject} no table, and {option(name)} is only for those. Leave it out.")
    if table.gap_words:
        raise InputError(
            f"{subject} no table, and holds no words. Give {option('missing_value')} a number, "
            f"not '{table.gap_words[0]}'."
        )


def _fields_asked(query: Query) -> list[str]:
    names = listed_names(query.names)
    return [] if names == ["table"] else names


class _TableSource(ArraySource):
    options = NO_OPTIONS

    def identity(self) -> dict[str, Any]:
        """Return what identifies the input, including the options by which the table is read."""
        if not self.stamps:
            return {}
        given = {name: value for name, value in vars(self.options).items() if value}
        return {
            "files": self.stamps,
            "variable": self.description.variable,
            "rows": list(self.stored_grids[0].dims),
            "transpose": self._transposed,
            "missing": self.missing,
        } | {name: np.ravel(value).tolist() for name, value in given.items()}


def _parts_of(
    shaped: Shaped, query: Query, transpose: bool, missing: str
) -> dict[str, _TableSource]:
    rows = 0 if query.rows is None or shaped.has_times_down else query.rows
    conditions = {name: c for name, c in query.conditions.items() if name not in shaped.applied}
    query = replace(query, rows=rows, conditions=conditions)
    assert shaped.store is not None
    return {
        variable.name: _TableSource(shaped.store, variable, None, query, transpose, missing)
        for variable in shaped.variables
    }


def _joined(parts: dict[str, _TableSource], query: Query) -> Source:
    source = VariableStack(dict(parts)) if len(parts) > 1 else next(iter(parts.values()))
    source.description = replace(source.description, subset=query.conditions)
    return source
