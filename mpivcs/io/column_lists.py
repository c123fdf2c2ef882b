"""The columns that `keep` or `candidates` names: in a list, a table, a mask or an earlier result.

Lists are read as people type them, and tables as spreadsheets save them. Not collective.
"""

import json
import os
import re
from typing import Any

import numpy as np

from mpivcs.errors import InputError
from mpivcs.grid.coordinates import Coordinate, Grid
from mpivcs.grid.dates import has_epoch
from mpivcs.grid.labels import covers, distinct, labels_of, pair_labels
from mpivcs.grid.matching import find_values
from mpivcs.grid.positions import surface_of
from mpivcs.grid.stations import Stations, stations_at
from mpivcs.grid.written_dates import looks_like_date
from mpivcs.io.formats import examining, has_dense_variables, list_formats
from mpivcs.io.inputs.arrangement import grid_of
from mpivcs.io.inputs.overlays import Overlay, split_reference
from mpivcs.io.inputs.rectangles import read_decoded
from mpivcs.io.inputs.variables import choose_variable
from mpivcs.io.outputs.own_files import open_own_file
from mpivcs.io.outputs.placement import read_grid
from mpivcs.io.stores.base import SparseFile, Store, reporting_damage
from mpivcs.io.tables.cells import DELIMITERS, GROUPED, Row, decode_text, is_number
from mpivcs.io.tables.stations import headed_fields, split_list, stations_in
from mpivcs.matrix.source import Source

_FORMS = (
    "Give indices such as 3,17,20-25, names, a table of stations, FILE:VARIABLE or a mask variable "
    "of the input."
)

_RANGE = re.compile(r"([0-9]+)\s*[-–]\s*([0-9]+)")
_NUMBER = re.compile(r"\+?[0-9]+([.,][0-9]*)?(e\+?[0-9]{1,2})?", re.IGNORECASE)
_MOST_COLUMNS = 1 << 40  # Beside coordinates, an index may count in a larger grid.
_TRUTH = {"false": False, "true": True}


def read_indices(
    text: str, source: Source, option: str, with_repeats: bool = False
) -> np.ndarray | Stations:
    """Read the columns that `text` names.

    `text` is a list such as "3,17,20-25" or "Oslo,Bergen", the path of a text, CSV, .npy or result
    file, FILE:VARIABLE, or the name of a mask variable in the input. Messages begin with `option`.
    Returns indices in the order given, a boolean mask of shape (n,), or stations. An index that
    comes again is dropped, unless `with_repeats` is set.
    """
    try:
        chosen = _read(text, source)
        if isinstance(chosen, np.ndarray) and not (
            chosen.any() if chosen.dtype == bool else chosen.size
        ):
            raise InputError(f"'{text}' names no column. {_FORMS}")
    except InputError as error:
        raise InputError(f"{option}: {error}") from error
    if with_repeats or isinstance(chosen, Stations) or chosen.dtype == bool:
        return chosen
    return chosen[np.sort(np.unique(chosen, return_index=True)[1])]


def named(names: Any) -> Stations:
    """Return a list of stations, or of time steps, that have only these names or dates."""
    return Stations(
        Grid(("listed",), (len(names),), {"name": Coordinate(("listed",), np.array(names, str))})
    )


def _read(text: str, source: Source) -> np.ndarray | Stations:
    n, grid, reference = source.shape[1], source.description.column_grid, split_reference(text)
    is_file = reference and reference[1] is None
    if is_file and (_is_inline_list(text) or _is_variable_of(source, text)):
        raise InputError(
            f"'{text}' is a file, but also a list or a variable of the input. "
            f"Write ./{text} for the file, or rename it."
        )
    if reference:
        return _from_file(*reference, source)
    words = [word.strip() for word in re.split("[,;]", text) if word.strip()]
    if _has_dates(grid) and words and all(re.match(r"\d{4}-\d\d-\d\d", word) for word in words):
        return named(words)
    if _is_inline_list(text) or not text.strip():
        return _as_indices(_parse_inline(text, n), n)
    try:
        axis, values = source.other_variable(text)
    except InputError as error:
        if _has_names(grid) and os.sep not in text and not re.search(r"\.[a-z]{2,4}$", text):
            return named(words)
        raise InputError(f"'{text}' is no file and no list of indices. {error} {_FORMS}") from error
    if axis != 1:
        raise InputError(f"'{text}' lies along the rows. Give a mask over the columns.")
    return _as_mask(values, f"'{text}'")


def _has_names(grid: Grid) -> bool:
    return any(not label.is_numeric for label in labels_of(grid).values())


def _has_dates(grid: Grid) -> bool:
    return any(has_epoch(label.attrs) for label in labels_of(grid).values())


def _is_variable_of(source: Source, name: str) -> bool:
    if os.sep in name or not source.description.paths:
        return False
    with examining(source.description.paths[0]) as store:
        return store.variable(name) is not None


def _from_file(path: str, name: str | None, source: Source) -> np.ndarray | Stations:
    """What a file names: in its variable `name`, if that is given."""
    n, grid = source.shape[1], source.description.column_grid
    if name is None and not has_dense_variables(path):
        with reporting_damage(path), open(path, "rb") as file:
            return _from_text(file.read(), f"'{path}'", grid)
    with examining(path) as store:
        if name in (None, "columns") and (earlier := _earlier_result(store, path, grid)):
            return earlier
        variable = choose_variable(store, name, how=f"{path}:VARIABLE")
        overlay = Overlay.read(store, variable, n).at_one_level([grid], source.description.subset)
    is_mask = variable.dtype == bool or sum(length > 1 for length in variable.shape) > 1
    is_binary = np.isin(np.nan_to_num(overlay.values), (0, 1)).all()
    is_on_grid = variable.has_named_dims and set(variable.dims) & set(grid.dims)
    if is_mask or is_on_grid or (is_binary and labels_of(overlay.grid)):
        return _as_mask(overlay.on_a_side([grid], absent=0)[1], overlay.subject)
    return _interpret(overlay.values, n, overlay.subject)


def _earlier_result(store: Store, path: str, grid: Grid) -> Stations | None:
    columns, labels = store.variable("columns"), store.variable("labels")
    if not (columns and labels):
        return None
    indices, own = read_decoded(store, columns).astype(np.int64), grid_of(store, labels)
    if described := store.global_attribute("description"):  # With the input's own names.
        with open_own_file(path) as stored:
            own = read_grid(stored, json.loads(described)["column_grid"])
    stations = json.loads(store.global_attribute("stations") or "{}")
    return chosen_in(own, indices, stations, grid, store.label)


def chosen_in(own: Grid, columns: np.ndarray, stations: dict, grid: Grid, label: str) -> Stations:
    """Return an earlier result's chosen `columns` as stations, to find in an input on `grid`.

    `own` and `stations` are that result's grid and stations. `label` names it in messages.
    """
    if covers(pair_labels(grid, own.points(columns)), grid) or (
        surface_of(own) and surface_of(grid)
    ):
        listed = stations_at(stations, columns)
        names = ([name for each in here for name in each["names"]] for here in listed)
        return Stations(own.points(columns), columns, tuple(names))
    if own.size != grid.size:
        raise InputError(
            f"{label} is a result for {own.size} columns, but the input has {grid.size}, and no "
            "coordinates match the two. Use a result from the same grid."
        )
    numbers = Overlay(label, own, np.arange(own.size))
    found = numbers.on_a_side([grid]) if len(grid.dims) > 1 else numbers.laid_on([grid])
    theirs = found[1] if found else numbers.values
    return Stations(Grid(("point",), columns.shape), np.argsort(theirs)[columns])


def _interpret(values: np.ndarray, n: int, subject: str) -> np.ndarray:
    """Take values as a mask if they are a 0 or 1 for each column, and otherwise as indices."""
    is_binary = np.isin(np.nan_to_num(values), (0, 1)).all()
    if values.dtype == bool or (is_binary and len(values) > 2):
        if len(values) != n:
            raise InputError(
                f"{subject} is a mask of {len(values)} values, but there are {n} columns. "
                "Give one value for each column, or give indices."
            )
        return _as_mask(values, subject)
    if is_binary and len(values) == n:
        raise InputError(f"{subject} could be a mask or indices. Give the indices inline.")
    return _as_indices(values, n)


def _as_mask(values: np.ndarray, subject: str) -> np.ndarray:
    """Zeros and ones as booleans. Missing values count as 0."""
    other = values[(values != 0) & (values != 1) & ~np.isnan(values)]
    if other.size:
        raise InputError(
            f"{subject} is no mask: it holds {other[0]:g}. A mask has only 0, 1 and gaps."
        )
    return values == 1


def _as_indices(values: Any, n: int) -> np.ndarray:
    """Check that the values are columns."""
    values = np.ravel(values)
    wrong = values[~((values >= 0) & (values < n) & (values == np.floor(values)))]
    if wrong.size:
        raise InputError(f"{wrong[0]:.15g} is not a column. Indices run from 0 to {n - 1}.")
    return values.astype(np.int64)


def _is_inline_list(text: str) -> bool:
    return bool(re.fullmatch(r"[\[\s\-+]*[0-9][0-9\s,;\-–\]]*", text))


def _parse_inline(text: str, n: int) -> np.ndarray:
    """The indices in a list such as "3,17,20-25". Ranges include both ends."""
    words = _RANGE.sub(r"\1-\2", text).strip().removeprefix("[").removesuffix("]")
    cells = [(f"'{text}'", word) for word in re.split(r"[\s,;]+", words) if word]
    return _numbers(cells, n)


def _from_text(content: bytes, label: str, grid: Grid) -> np.ndarray | Stations:
    """A table with headings that say what its fields are, or else a single row or column."""
    if (text := decode_text(content)) is None:
        binary = list_formats(lambda kind: not (kind.is_text or issubclass(kind, SparseFile)))
        raise InputError(f"{label} is not text, {binary}. Save a spreadsheet as CSV.")
    tables, n = split_list(text, label), grid.size
    names = _bare_names(tables) if _has_names(grid) or _has_dates(grid) else []
    # A first line such as "Gauge 3" may be a name, and no heading.
    if not (names and _is_known(names[0], grid)) and (fields := headed_fields(tables, grid, label)):
        cells = fields.pop("column", None)
        limit = _MOST_COLUMNS if fields else n
        indices = None if cells is None else _numbers(_with_lines(cells, label), limit)
        if fields and (indices is None or len(indices) == len(cells or ())):
            return stations_in(fields, indices, grid, label)
        return _as_indices(indices, n)
    if names:
        return named(names)
    # The first delimiter that splits any row of numbers is the file's.
    bodies = [_without_headings(rows) for rows in tables]
    split = (rows for rows in bodies if any(len(row) > 1 for _, row in rows))
    cells = _only_line(next(split, bodies[0]), label)
    if cells and all(cell.lower() in _TRUTH for _, cell in cells):
        return _interpret(np.array([_TRUTH[cell.lower()] for _, cell in cells]), n, label)
    return _interpret(_numbers(_with_lines(cells, label), n), n, label)


def _is_known(name: str, grid: Grid) -> bool:
    texts = (distinct(label)[0] for label in labels_of(grid).values() if not label.is_numeric)
    return any(
        find_values("", known, Coordinate(("",), np.array([name])))[0] >= 0 for known in texts
    )


def _bare_names(tables: list[list[Row]]) -> list[str]:
    """Names or dates without a heading: one on each line, or all on one line."""
    lines, by_commas = tables[DELIMITERS.index(";")], tables[DELIMITERS.index(",")]
    is_one_line = len(lines) == 1 and len(lines[0][1]) == 1
    cells = [cell for _, row in (by_commas if is_one_line else lines) for cell in row if cell]
    last = cells[-1] if cells else "0"
    is_index = (
        is_number(last)
        or last.lower() in _TRUTH
        or (_is_inline_list(last) and not looks_like_date(last))
    )
    return [] if is_index else cells


def _with_lines(cells: list[tuple[int, str]], label: str) -> list[tuple[str, str]]:
    return [(f"{label}, line {line}", cell) for line, cell in cells]


def _without_headings(rows: list[Row]) -> list[Row]:
    def is_heading(row: list[str]) -> bool:
        return not any(re.match(r"\W*[0-9]|(true|false)$", cell, re.IGNORECASE) for cell in row)

    start = next((position for position, (_, row) in enumerate(rows) if not is_heading(row)), 0)
    return rows[start:]


def _only_line(rows: list[Row], label: str) -> list[tuple[int, str]]:
    """The cells, with their line numbers, of a table that is a single row or a single column."""
    cells = [(line, place, cell) for line, row in rows for place, cell in enumerate(row) if cell]
    if len(rows) > 1 and len({place for _, place, _ in cells}) > 1:
        raise InputError(
            f"{label} is a table of several rows and columns, and none is headed 'column', "
            "'lat' and 'lon', or with the name of a coordinate of the input. If it has positions, "
            "head those lat and lon."
        )
    return [(line, cell) for line, _, cell in cells]


def _numbers(cells: list[tuple[str, str]], n: int) -> np.ndarray:
    """The indices in some cells, each of which comes with its place for messages."""
    numbers: list[int] = []
    for where, cell in cells:
        first, last = _index_range(cell, where)
        if last >= n:
            raise InputError(f"{where}: {last} is not a column. Indices run from 0 to {n - 1}.")
        if last - first > 1 << 27:
            raise InputError(f"{where}: the range '{cell}' is too long. Check its ends.")
        numbers += range(first, last + 1)
    return np.array(numbers, np.int64)


def _index_range(cell: str, where: str) -> tuple[int, int]:
    """The first and the last index of a cell that holds one index or a range."""
    cell = cell.removeprefix("'")  # A spreadsheet's mark for text.
    if GROUPED.fullmatch(cell):
        raise InputError(
            f"{where}: in '{cell}' the separator could mark decimals or thousands. "
            "Write indices as plain digits."
        )
    if len(cell) < 64:
        if (ends := _RANGE.fullmatch(cell)) and int(ends[1]) <= int(ends[2]):
            return int(ends[1]), int(ends[2])
        if _NUMBER.fullmatch(cell) and (number := float(cell.replace(",", "."))).is_integer():
            return int(number), int(number)
    raise InputError(
        f"{where}: '{cell[:64]}' is not an index. Give whole numbers from 0, or ranges like 20-25."
    )
