"""New data for a result, and how its files are opened."""

import glob
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpivcs.errors import InputError, warn
from mpivcs.grid.coordinates import Grid, plain_units
from mpivcs.grid.subsets import Conditions, conditions_on_places
from mpivcs.io.boxes import squeezed
from mpivcs.io.formats import examining, sparse_matrix_in
from mpivcs.io.inputs.arrangement import NO_ROWS
from mpivcs.io.inputs.opening import find_files, open_files
from mpivcs.io.inputs.overlays import Overlay
from mpivcs.io.inputs.scanning import Query
from mpivcs.io.inputs.splitting import Split, label_of, nothing_to_split
from mpivcs.io.inputs.table_sources import open_table
from mpivcs.io.inputs.variables import choose_variable, listed_names, match_variables
from mpivcs.io.stores.base import Store, Variable
from mpivcs.io.tables.fields import Table
from mpivcs.matrix.source import Description, Source
from mpivcs.parallel.team import Team
from mpivcs.records.fields.levels import levels_by_field
from mpivcs.records.fields.matching import Match, find_readings
from mpivcs.records.selection.record import Record, by_variable


@dataclass(frozen=True, eq=False)
class NewData:
    """One variable's new values: a row for each step, and a column for each station."""

    steps: Grid
    stations: Grid
    match: Match
    read_raw: Callable[[slice], np.ndarray]  # Some rows.
    offsets: np.ndarray | None = None  # For each station, what to take off its values.

    def read(self, rows: slice) -> np.ndarray:
        values = self.read_raw(rows)
        return values if self.offsets is None else (values - self.offsets).astype(values.dtype)


def sources_by_variable(result: Record, source: Source) -> dict[str, Source]:
    """Split what `open_new_data` gives, by the names of the result's variables."""
    given = list(by_variable(result))
    if len(given) > 1:
        given = list(source.description.variables) or [source.description.variable]
    return dict(zip(given, source.by_variable(), strict=True))


def new_data_from(result: Record, source: Source, team: Team) -> dict[str, NewData]:
    """Collective. Return the data of each variable in what `open_new_data` gives, by name."""
    located = replace(result, labels=team.concatenate(result.labels))
    parts = by_variable(located)

    def of_one(part: Record, own: Source) -> NewData:
        description = own.description
        with team.agree():
            if message := unlike_units(part.description, description.attrs):
                raise InputError(message)
        stations = description.column_grid
        match = team.once(lambda: find_readings(part, stations))
        all_stations = slice(0, own.shape[1])
        steps = description.row_grid
        return NewData(steps, stations, match, lambda rows: own.read(rows, all_stations))

    sources = sources_by_variable(result, source)
    return {name: of_one(parts[name], own) for name, own in sources.items()}


def open_new_data(
    result: Record, paths: Any, query: Query, transpose: bool | None, team: Team | None = None
) -> Source:
    """Open files with the result's own variables, rows and subset, as far as they have them."""
    team = team or Team()
    files, query, transposed, name = team.once(lambda: _query_like(result, paths, query, transpose))
    source = open_files(files, query, transposed, "drop", team)
    if name:
        source.description = replace(source.description, variable=name)
    given = source.description.variables or [source.description.variable]
    if query.split:
        with team.agree():
            if not set(given) <= set(by_variable(result)):
                raise nothing_to_split(query.split, ())
            if lacking := [each for each in result.observed if each not in given]:
                raise _lacking(result, lacking[0])
    return source


def _query_like(
    result: Record, paths: Any, query: Query, transpose: bool | None
) -> tuple[list[str], Query, bool, str]:
    """The files, the query and `transpose` to open them with, and the name to give their variable.

    That name is empty unless they hold just one of the result's several variables.
    """
    original = next(iter(by_variable(result).values())).description
    files = find_files(paths)
    if original.split and (split := _split_like(result, files, query, transpose)):
        return files, *split, ""
    several = result.description.variables
    asked = listed_names(query.names) or list(several)
    if several and (unknown := [name for name in asked if name not in several]):
        raise _not_in_result(unknown[0], list(several))
    if sparse_matrix_in(files[0], query.names) is not None:  # It has no variables to choose from.
        return files, query, original.transposed if transpose is None else transpose, ""
    table = open_table(files[0], query)
    with table or examining(files[0]) as store:
        headings = Table.of(table, table.variables()[0]).headings if table else []
        known = list(several) or [original.variable]
        present = [name for name in known if name in headings or store.variable(name)]
        if result.observed:
            asked = _variables_for_joint_fit(result, len(files), present)
        new_name = asked[0] if several and len(asked) == 1 else ""
        if several:
            names = tuple(asked)
        else:
            names = query.names or tuple(name for name in present if name in headings)
        are_fields = all(name in headings or str(name).isdigit() for name in names)
        if table and names and are_fields:  # Of a long table, by heading or by number.
            query = _with_subset_of(original, replace(query, names=names), store.variables()[0])
            return files, query, bool(transpose), new_name
        if len(names) < 2 and (several or not names):
            name = names[0] if names else original.variable
            names = (_stored_name(store, name, may_be_later=bool(several) and len(files) > 1),)
        found = match_variables(store, names, must_have_all=len(files) == 1)
        variable = next(iter(found.values()))[0] if found else choose_variable(store, names[0])
    transpose = original.transposed if transpose is None else transpose
    query = _with_subset_of(original, replace(query, names=names), variable)
    if query.rows is None and not query.stack:
        query = replace(query, rows=_rows_like(result, original, variable, transpose))
    return files, query, transpose, new_name


def _stored_name(store: Store, name: str, may_be_later: bool) -> str:
    """The result's `name`, unless the file is a table or an array with a name of its own.

    `may_be_later` says whether a later file may hold the variable, if this one does not.
    """
    is_there = store.variable(name) or (glob.has_magic(name) and len(store.names()) > 1)
    if is_there or may_be_later:
        return name
    return choose_variable(store, None).name


def _split_like(
    result: Record, files: list[str], query: Query, transpose: bool | None
) -> tuple[Query, bool] | None:
    """The query and `transpose` for fields that are to be split as the result's input was.

    None if the files have each level under its own name already, as a table must.
    """
    parts = by_variable(result)
    original = next(iter(parts.values())).description
    dim, levels = original.split["dim"], original.split["levels"]
    known = levels_by_field(result.description, parts)
    asked = listed_names(query.names) or list(known)
    if unknown := [name for name in asked if name not in known and name not in parts]:
        raise _not_in_result(unknown[0], list(known))
    wanted = [each for name in asked for each in original.variables_in(name)]
    fields = levels_by_field(result.description, parts if result.observed else wanted)
    if table := open_table(files[0], query):
        table.close()
        return None
    with examining(files[0]) as store:
        if any(map(store.variable, levels)):
            return None
        stored = {field: field for field in fields if field and store.variable(field)}
        if len(fields) == 1 and not stored:  # An array has a name of its own.
            stored = {field: choose_variable(store, None).name for field in fields}
        variable = choose_variable(store, next(iter(stored.values() or fields)))
    if len(fields) > 1 and (len(files) > 1 or not result.observed):
        needed = levels_by_field(result.description, result.observed) or fields
        stored |= {field: field for field in needed}
    names = {
        (stored[field], label_of(levels[name][1])): name
        for field in stored
        for name in fields[field]
        if name in levels
    }
    query = replace(query, names=tuple(stored.values()), split=Split(dim, names) if names else None)
    query = _with_subset_of(original, query, variable)
    transpose = original.transposed if transpose is None else transpose
    if query.rows is None and not query.stack:
        left = Grid(variable.dims, variable.shape).without([dim])
        level = replace(variable, dims=left.dims, shape=left.shape)
        query = replace(query, rows=_rows_like(result, original, level, transpose))
    return query, transpose


def _not_in_result(name: str, known: list[str]) -> InputError:
    return InputError(f"The result has no '{name}', only {', '.join(known)}.")


def _lacking(result: Record, name: str) -> InputError:
    return InputError(
        f"The readings lack '{name}'. This result rebuilds every variable from those of "
        f"{', '.join(result.observed)} together, so give each of them."
    )


def _variables_for_joint_fit(result: Record, file_count: int, present: list[str]) -> list[str]:
    """The observed ones, and any others that are `present` in the first file to compare with."""
    lacking = [name for name in result.observed if name not in present]
    # One table, or one array, need not have the name of the only observed variable.
    is_nameless = len(result.observed) == 1 and not present
    if lacking and file_count == 1 and not is_nameless:
        raise _lacking(result, lacking[0])
    return [n for n in result.description.variables if n in present + result.observed]


def _with_subset_of(original: Description, query: Query, variable: Variable) -> Query:
    """The user's own conditions overrule those that the result was made with."""
    inherited = _conditions_to_inherit(original, variable)
    return replace(query, conditions=inherited | query.conditions, optional=tuple(inherited))


def _conditions_to_inherit(original: Description, variable: Variable) -> Conditions:
    """Single values, such as a level, and for input on the result's grid also the ranges.

    Stations get no ranges, since they may lie just outside the region.
    """
    conditions = conditions_on_places(original.subset, original.row_grid)
    is_on_grid = set(original.column_grid.dims) <= set(variable.dims)
    return {
        name: own for name, own in conditions.items() if is_on_grid or not isinstance(own, dict)
    }


def _rows_like(result: Record, original: Description, variable: Variable, transpose: bool) -> Any:
    """The option `rows` for a new variable; None leaves it to the usual rule."""
    row_dims = (original.column_grid if original.transposed else original.row_grid).dims
    has_rows = set(row_dims) <= set(variable.dims)
    if not transpose and _is_one_step(result, original.column_grid, variable, has_rows):
        return NO_ROWS
    return ",".join(row_dims) if has_rows and len(variable.dims) > len(row_dims) else None


def _is_one_step(result: Record, grid: Grid, variable: Variable, has_rows: bool) -> bool:
    """Whether the variable is a single row of readings or a single field, with no axis of steps."""
    r = len(result.columns)
    if r <= 1 or variable.shape[:1] == (1,):
        return False
    if variable.has_named_dims and set(variable.dims) == set(grid.dims):
        return True
    if variable.has_named_dims and has_rows:
        return False
    shape = squeezed(variable.shape)
    if shape[1:] == (r,):  # Steps by readings, even if a field has that shape too.
        return False
    return shape in ((r,), (result.shape[1],), squeezed(grid.shape))


def unlike_units(description: Description, attrs: dict[str, Any]) -> str | None:
    """Return a message if the units in `attrs` differ from the result's input's, else None."""
    old, new = description.attrs.get("units"), attrs.get("units")
    if not (old and new) or plain_units(str(old)) == plain_units(str(new)):
        return None
    return (
        f"The input is in units of '{new}', but the result was made from '{old}'. "
        "Convert the input or, if they are the same, rename its units."
    )


def row_weights_for(result: Record, source: Source) -> np.ndarray | None:
    """Weights for the rows of new data, so that its error is measured as the result's was.

    Returns one weight for each new row, or None if they are to count equally.
    """
    if result.row_weights is None:
        return None
    weights = Overlay("", result.description.row_grid, result.row_weights)
    with suppress(InputError):
        found = weights.on_a_side([source.description.row_grid])[1]
        if not np.isnan(found).any():
            return found
    if result.options.get("weights") == "area":
        return np.nan_to_num(source.weights("area")[1]).ravel()
    warn("The result's row weights belong to other rows, so the error weighs the new ones equally.")
    return None
