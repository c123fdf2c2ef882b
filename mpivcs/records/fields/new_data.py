"""Where new data holds a result's chosen columns: among readings, or in whole fields.

Nothing here is collective.
"""

import glob
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpivcs.errors import InputError, option, warn
from mpivcs.grid.alignment import ABSENT, Alignment, align
from mpivcs.grid.coordinates import Coordinate, Grid, plain_units
from mpivcs.grid.dates import has_epoch
from mpivcs.grid.labels import LATITUDE, LONGITUDE, is_identifier, labels_of, pair_labels
from mpivcs.grid.matching import find_values
from mpivcs.grid.stations import Stations, find_sites
from mpivcs.grid.subsets import Conditions, conditions_on_places
from mpivcs.io.boxes import squeezed
from mpivcs.io.formats import examining, sparse_matrix_in
from mpivcs.io.inputs.arrangement import NO_ROWS
from mpivcs.io.inputs.opening import find_files, open_files
from mpivcs.io.inputs.overlays import Overlay
from mpivcs.io.inputs.scanning import Query
from mpivcs.io.inputs.table_sources import open_table
from mpivcs.io.inputs.variables import choose_variable, match_variables
from mpivcs.io.stores.base import Variable
from mpivcs.io.tables.fields import Table
from mpivcs.matrix.source import Description, Source
from mpivcs.parallel.team import Team
from mpivcs.records.selection.record import (
    Record,
    by_variable,
    is_whole,
    stations_at_chosen,
    title_at,
)

_REGRID = "Regrid the input, or choose columns again on it."


@dataclass(frozen=True, eq=False)
class Reading:
    """Where the new data has each of the result's columns, as indices of its own columns."""

    chosen: np.ndarray  # An index for each chosen column; ABSENT for a missing sensor.
    whole: np.ndarray | None  # An index for each of the n columns, if the data has them all.

    def at_chosen(self, new: np.ndarray) -> np.ndarray:
        """Return the values of `new` at the chosen columns, with NaN for absent sensors."""
        values = new[..., self.chosen]
        values[..., self.chosen == ABSENT] = np.nan
        return values


def open_new_data(
    result: Record, paths: Any, query: Query, transpose: bool | None, team: Team | None = None
) -> Source:
    """Open files with the result's own variables, rows and subset, as far as they have them."""
    team = team or Team()
    files, query, transposed, name = team.once(lambda: _query_like(result, paths, query, transpose))
    source = open_files(files, query, transposed, "drop", team)
    if name:
        source.description = replace(source.description, variable=name)
    return source


def _query_like(
    result: Record, paths: Any, query: Query, transpose: bool | None
) -> tuple[list[str], Query, bool, str]:
    """The files, the query and `transpose` to open them with, and the name to give their variable.

    That name is empty unless they hold just one of the result's several variables.
    """
    original = next(iter(by_variable(result).values())).description
    files = find_files(paths)
    several = result.description.variables
    asked = [name.strip() for text in query.names for name in text.split(",")] or list(several)
    if several and (unknown := [name for name in asked if name not in several]):
        raise InputError(f"The result has no '{unknown[0]}', only {', '.join(several)}.")
    if sparse_matrix_in(files[0], query.names) is not None:  # It has no variables to choose from.
        return files, query, original.transposed if transpose is None else transpose, ""
    table = open_table(files[0], query)
    with table or examining(files[0]) as store:
        fields = Table.of(table, table.variables()[0]).headings if table else []
        known = list(several) or [original.variable]
        present = [name for name in known if name in fields or store.variable(name)]
        if result.observed:
            asked = _variables_for_joint_fit(result, len(files), present)
        new_name = asked[0] if several and len(asked) == 1 else ""
        names = tuple(asked) if several else query.names or tuple(set(present) & set(fields))
        if names and set(names) <= set(fields):  # They are fields of a long table.
            query = _with_subset_of(original, replace(query, names=names), store.variables()[0])
            return files, query, bool(transpose), new_name
        if len(names) < 2 and (several or not names):  # A table or an array has a name of its own.
            name = names[0] if names else original.variable
            is_there = store.variable(name) or (glob.has_magic(name) and len(store.names()) > 1)
            may_be_in_later_file = several and len(files) > 1
            if not (is_there or may_be_in_later_file):
                name = choose_variable(store, None).name
            names = (name,)
        found = match_variables(store, names, must_have_all=len(files) == 1)
        variable = next(iter(found.values()))[0] if found else choose_variable(store, names[0])
    transpose = original.transposed if transpose is None else transpose
    query = _with_subset_of(original, replace(query, names=names), variable)
    if query.rows is None and not query.stack:
        query = replace(query, rows=_rows_like(result, original, variable, transpose))
    return files, query, transpose, new_name


def _variables_for_joint_fit(result: Record, file_count: int, present: list[str]) -> list[str]:
    """The observed ones, and any others that are `present` in the first file to compare with."""
    lacking = [name for name in result.observed if name not in present]
    # One table, or one array, need not have the name of the only observed variable.
    is_nameless = len(result.observed) == 1 and not present
    if lacking and file_count == 1 and not is_nameless:
        raise InputError(
            f"The readings lack '{lacking[0]}'. This result rebuilds every variable from those of "
            f"{', '.join(result.observed)} together, so give each of them."
        )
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


def find_readings(result: Record, new: Grid) -> Reading:
    """Find the result's chosen columns among the columns of new data, whose grid is `new`.

    They are matched by labels if both have any, else by order. Raises InputError if neither works.
    """
    grid, r = result.description.column_grid, len(result.columns)
    is_list = len(squeezed(new.shape)) < 2
    if is_list and (found := _by_listed_names(result, new)) is not None:
        return _with_sensors_missing(result, new, found)
    try:
        aligned = align(grid, new)
    except InputError as error:
        if new.size == r and not pair_labels(grid, new):  # Stations may share only a name, "x" say.
            return Reading(np.arange(r), None)
        raise InputError(
            f"The input's grid {new.summary} is not the result's {grid.summary}: {error}. {_REGRID}"
        ) from error
    if aligned is None:
        return _by_order(result, new)
    is_clear = aligned.index == aligned.twin  # No second column of the input matches as well.
    if aligned.is_complete and is_clear.all() and new.size >= grid.size:
        return Reading(aligned.index[result.columns], aligned.index)
    if new.size == r and _stand_in_order(grid.points(result.columns), new):
        return Reading(np.arange(r), None)
    chosen = np.where(is_clear, aligned.index, ABSENT)[result.columns]
    if len(np.unique(chosen[chosen != ABSENT])) == r:
        return Reading(chosen, None)
    if is_list:
        return _with_sensors_missing(result, new, _nearby(result, new, aligned, chosen))
    raise InputError(
        f"The input's coordinate '{aligned.differing}' differs from the result's, so that it lacks "
        f"some of the chosen columns. {_REGRID}"
    )


def split_off_steps(result: Record, grid: Grid) -> tuple[list[int], Grid]:
    """Split a labelled array's grid: return the axes that are steps, and the grid of places."""
    own = result.description.column_grid
    pairs = pair_labels(own, grid, guesses=False)
    places = {dim for pair in pairs for dim in pair.theirs.dims}
    places |= set(grid.dims) & (set(own.dims) - set(result.description.row_grid.dims))
    if not places:  # Then they are the last undated axis, or the last ones if those fit a field.
        dated = {dim for c in labels_of(grid).values() if has_epoch(c.attrs) for dim in c.dims}
        places = set([dim for dim in grid.dims if dim not in dated][-1:] or grid.dims[-1:])
        if grid.shape[-len(own.shape) :] == own.shape and grid.shape[-1] != len(result.columns):
            places = set(grid.dims[-len(own.shape) :])
    dims = tuple(dim for dim in grid.dims if dim in places)
    coords = {name: c for name, c in grid.coords.items() if set(c.dims) <= places}
    steps = [axis for axis, dim in enumerate(grid.dims) if dim not in places]
    return steps, Grid(dims, tuple(map(grid.length_of, dims)), coords, grid.mappings)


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


def _by_order(result: Record, new: Grid) -> Reading:
    grid, r = result.description.column_grid, len(result.columns)
    if new.size not in (r, grid.size):
        raise InputError(
            f"The input has {new.size} columns {new.summary}, but the result needs "
            f"its {r} chosen columns or all {grid.size} {grid.summary}. "
            f"Check {option('var')}, {option('rows')} and {option('transpose')}."
        )
    if new.size != grid.size:
        if names := [n for n, c in labels_of(new).items() if is_identifier(n, c)]:
            warn(
                f"The readings' '{names[0]}' does not name the result's columns, so they are taken "
                "in the order of those."
            )
        return Reading(np.arange(r), None)
    ours, theirs = squeezed(grid.shape), squeezed(new.shape)
    if len(ours) > 1 and len(theirs) > 1 and ours != theirs:
        raise InputError(
            f"The input's grid {new.summary} is not the result's {grid.summary}. {_REGRID}"
        )
    return Reading(result.columns, np.arange(grid.size))


@dataclass(frozen=True)
class _KnownName:
    """What a reading for a chosen column may be called."""

    name: str
    position: int  # Of that column, among the chosen ones.
    is_index: bool  # Whether it is the column's index, rather than the name of a kept station.


def _by_listed_names(result: Record, new: Grid) -> np.ndarray | None:
    """The reading for each chosen column, if a label holds kept stations' names or their indices.

    Indices are tried only if the new data shares no label with the result's own grid.
    """
    pairs = pair_labels(result.description.column_grid, new)
    if any(pair.name in (LATITUDE, LONGITUDE) for pair in pairs):
        return None
    known = [
        _KnownName(name, position, is_index=False)
        for position, stations in enumerate(stations_at_chosen(result))
        for station in stations
        for name in station["names"]
    ]
    if not pairs:
        known += [_KnownName(str(c), at, is_index=True) for at, c in enumerate(result.columns)]
    if not known:
        return None
    names = Coordinate(("",), np.array([each.name for each in known]))
    for title, label in labels_of(new).items():
        is_whole_axis = label.is_numeric and new.size == result.shape[1]
        if has_epoch(label.attrs) or label.values.dtype.kind == "f" or is_whole_axis:
            continue
        found = find_values(title, names, Coordinate(("",), label.values.ravel().astype(str)))
        is_counter = label.is_numeric and (np.diff(label.values.ravel()) == 1).all()  # 1, 2, 3, …
        may_match_in_part = not (pairs or is_counter)
        if (found >= 0).all() or (may_match_in_part and _match_enough(result, found, known)):
            return _one_for_each(result, found, known)
    return None


def _match_enough(result: Record, found: np.ndarray, known: list[_KnownName]) -> bool:
    """Whether to go by names although some readings match none, which `found` marks with −1."""
    r = len(result.columns)
    matched = [(reading, known[number]) for reading, number in enumerate(found) if number >= 0]
    if 2 * len(matched) > min(r, len(found)):
        return True
    # Even one station that stands elsewhere than its column rules out matching by order.
    return len(found) == r and any(
        not each.is_index and each.position != reading for reading, each in matched
    )


def _one_for_each(result: Record, found: np.ndarray, known: list[_KnownName]) -> np.ndarray:
    """Of several readings for a chosen column, that whose name comes first among the `known`."""
    chosen = np.full(len(result.columns), ABSENT)
    order = np.argsort(found, kind="stable")
    for reading in order[found[order] >= 0]:
        own = known[found[reading]]
        if chosen[own.position] == ABSENT:
            chosen[own.position] = reading
        else:
            first = known[found[chosen[own.position]]]
            warn(
                f"The readings '{first.name}' and '{own.name}' are both for column "
                f"{result.columns[own.position]}. The second is left out."
            )
    return chosen


def _stand_in_order(chosen: Grid, new: Grid) -> bool:
    """Whether labels that cannot tell stations apart, such as latitudes alone, at least agree."""
    found = align(chosen, new.points(np.arange(new.size)))
    return found is not None and np.array_equal(found.index, np.arange(new.size))


def _nearby(result: Record, new: Grid, aligned: Alignment, chosen: np.ndarray) -> np.ndarray:
    """Real stations are not at the centres of cells, so they go where `keep` would put them."""
    if not {LATITUDE, LONGITUDE} <= set(aligned.by) or aligned.is_ours.all():
        return chosen
    grid = result.description.column_grid
    has_data = result.labels >= 0 if is_whole(result) else np.ones(grid.size, bool)
    sites = find_sites(Stations(new.points(np.arange(new.size))), grid, has_data)
    nearest = np.full(grid.size, ABSENT)
    order = np.argsort(-sites.distance)  # The nearest of several in a cell is written last.
    nearest[sites.columns[order]] = sites.station[order]
    return nearest[result.columns]


def _with_sensors_missing(result: Record, new: Grid, chosen: np.ndarray) -> Reading:
    """Readings may have extra stations, or lack some. Both at once is more likely a mistake."""
    used = np.unique(chosen[chosen != ABSENT])
    lacking = np.flatnonzero(chosen == ABSENT)
    first = f", such as {title_at(result, lacking[0])}" if len(lacking) else ""
    is_shared = len(used) < (chosen != ABSENT).sum()
    if is_shared or (len(lacking) and len(used) < new.size):
        unknown = np.setdiff1d(np.arange(new.size), used)
        example = f", such as {Stations(new.points(unknown)).title(0)}," if len(unknown) else ""
        raise InputError(
            f"{len(unknown)} of the readings' stations{example} match no chosen column, and "
            f"there are no readings for {len(lacking)} chosen column(s){first}. Label them with "
            "the positions, names, ids or indices in the result's CSV, or leave labels out and "
            "give them in the order of its 'columns'."
        )
    if len(lacking):
        warn(f"There are no readings for {len(lacking)} chosen column(s){first}.")
    return Reading(chosen, None)
