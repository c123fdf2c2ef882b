"""The columns that `keep` or `candidates` names in the command: in a list, a file or a variable.

Lists are read as people type them, and tables as spreadsheets save them.
"""

import codecs
import csv
import io
import os
import re
import unicodedata
from typing import Any

import numpy as np

from mpivcs.errors import InputError
from mpivcs.grid.coordinates import Grid
from mpivcs.io.formats import examining, has_dense_variables, list_formats
from mpivcs.io.formats.base import SparseFile, Store, Variable, is_implausible, reporting_damage
from mpivcs.io.inputs.oriented import OrientedSource, read_on_grid, require_same_coordinates
from mpivcs.io.inputs.rectangles import read_decoded
from mpivcs.io.inputs.variables import choose_variable
from mpivcs.matrix.source import Source

_FORMS = "Give indices such as 3,17,20-25, a file, FILE:VARIABLE or a mask variable of the input."

Row = tuple[int, list[str]]  # A table's row: the number of its line, and its cells.

_RANGE = re.compile(r"([0-9]+)\s*[-–]\s*([0-9]+)")
_NUMBER = re.compile(r"\+?[0-9]+([.,][0-9]*)?(e\+?[0-9]{1,2})?", re.IGNORECASE)
# Such as 1,000 or 1.000, which is one or a thousand, depending on the country.
_GROUPED = re.compile(r"\+?[1-9][0-9]{0,2}[.,][0-9]{3}")
_TRUTH = {"false": False, "true": True}
_HEADINGS = ("column", "columns")


def read_indices(text: str, source: Source, option: str) -> np.ndarray:
    """Read the columns that `text` names. Not collective.

    `text` is a list such as "3,17,20-25", the path of a text, CSV, .npy or result file,
    FILE:VARIABLE, or the name of a mask variable in the input. Messages begin with `option`.
    Returns distinct indices in the order given, or a boolean mask of shape (n,).
    """
    try:
        chosen = _read(text, source)
        if not (chosen.any() if chosen.dtype == bool else chosen.size):
            raise InputError(f"'{text}' names no column. {_FORMS}")
    except InputError as error:
        raise InputError(f"{option}: {error}") from error
    return chosen


def _read(text: str, source: Source) -> np.ndarray:
    n, path = source.shape[1], os.path.expanduser(text)
    if os.path.exists(path):
        if _is_inline_list(text) or _is_variable_of(source, text):
            raise InputError(
                f"'{text}' is a file, but also a list or a variable of the input. "
                f"Write ./{text} for the file, or rename it."
            )
        return _from_file(path, None, source)
    if _is_inline_list(text) or not text.strip():
        return _as_indices(_parse_inline(text, n), n)
    file, _, name = path.rpartition(":")
    if os.path.exists(file):
        return _from_file(file, name, source)
    try:
        axis, values = _input_variable(source, text)
    except InputError as error:
        raise InputError(f"'{text}' is no file and no list of indices. {error} {_FORMS}") from error
    if axis != 1:
        raise InputError(f"'{text}' lies along the rows. Give a mask over the columns.")
    return _as_mask(values, f"'{text}'")


def _input_variable(source: Source, name: str) -> tuple[int, np.ndarray]:
    if not isinstance(source, OrientedSource):
        raise InputError("The input has no other variables.")
    return source.other_variable(name)


def _is_variable_of(source: Source, name: str) -> bool:
    if os.sep in name:
        return False
    try:
        _input_variable(source, name)
    except InputError:
        return False
    return True


def _from_file(path: str, name: str | None, source: Source) -> np.ndarray:
    """The indices or the mask in a file: in its variable `name`, if that is given."""
    n, grid = source.shape[1], source.description.column_grid
    if name is None and not has_dense_variables(path):
        with reporting_damage(path), open(path, "rb") as file:
            return _interpret(_parse_table(file.read(), f"'{path}'", n), n, f"'{path}'")
    with examining(path) as store:
        if name is None and (columns := _result_columns(store, n, grid)):
            return _as_indices(read_decoded(store, columns), n)
        variable = store.verified(choose_variable(store, name, how=f"{path}:VARIABLE"))[0]
        subject = f"{variable.summary} in '{path}'"
        if is_implausible(variable.nbytes, store.size, 8 * n) or variable.dtype.kind == "c":
            raise InputError(f"{subject} is neither a list of indices nor a mask of the input.")
        is_on_grid = variable.has_named_dims and set(variable.dims) & set(grid.dims)
        if is_on_grid or variable.dtype == bool or sum(size > 1 for size in variable.shape) > 1:
            return _as_mask(_on_grid(store, variable, grid, subject), subject)
        return _interpret(read_decoded(store, variable).ravel(), n, subject)


def _result_columns(store: Store, n: int, grid: Grid) -> Variable | None:
    """If the file is a result, its variable of chosen columns. It must be for the same grid."""
    columns, labels = store.variable("columns"), store.variable("labels")
    if columns and labels and (size := int(np.prod(labels.shape))) != n:
        raise InputError(
            f"{store.label} is a result for {size} columns, but the input has {n}, so its "
            "indices would mean other columns. Use a result from the same grid."
        )
    if columns and labels:
        require_same_coordinates(store, labels, grid)
    return columns if labels else None


def _on_grid(store: Store, variable: Variable, grid: Grid, subject: str) -> np.ndarray:
    try:
        values = read_on_grid(store, variable.name, (grid, grid))[1]
    except InputError as error:
        raise InputError(f"{subject} is not a mask on the columns' grid {grid.summary}.") from error
    require_same_coordinates(store, variable, grid)
    return values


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
    """Check that the values are columns, and drop repeats without changing the order."""
    values = np.ravel(values)
    wrong = values[~((values >= 0) & (values < n) & (values == np.floor(values)))]
    if wrong.size:
        raise InputError(f"{wrong[0]:.15g} is not a column. Indices run from 0 to {n - 1}.")
    _, first = np.unique(values, return_index=True)
    return values[np.sort(first)].astype(np.int64)


def _is_inline_list(text: str) -> bool:
    return bool(re.fullmatch(r"[\[\s\-+]*[0-9][0-9\s,;\-–\]]*", text))


def _parse_inline(text: str, n: int) -> np.ndarray:
    """The indices in a list such as "3,17,20-25". Ranges include both ends."""
    words = _RANGE.sub(r"\1-\2", text).strip().removeprefix("[").removesuffix("]")
    cells = [(f"'{text}'", word) for word in re.split(r"[\s,;]+", words) if word]
    return _numbers(cells, n)


def _parse_table(content: bytes, label: str, n: int) -> np.ndarray:
    """The values in a table: its only row or column, or else the column headed "column"."""
    text = _decode(content, label)
    tables = [_rows(text, delimiter, label) for delimiter in ";\t,| "]
    cells = next(filter(None, map(_named_column, tables)), None)
    if cells is None:
        # The first delimiter that splits any row of numbers is the file's.
        bodies = [_without_headings(rows) for rows in tables]
        split = (rows for rows in bodies if any(len(row) > 1 for _, row in rows))
        cells = _only_line(next(split, bodies[0]), label)
    if cells and all(cell.lower() in _TRUTH for _, cell in cells):
        return np.array([_TRUTH[cell.lower()] for _, cell in cells])
    return _numbers([(f"{label}, line {line}", cell) for line, cell in cells], n)


def _decode(content: bytes, label: str) -> str:
    """A file's text, in whichever encoding a spreadsheet or an editor saved it."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"  # In any code page, the digits are those of ASCII.
    text = content.decode(encoding, "replace").rstrip("\0\x1a")
    if "\0" in text or text.startswith("PK\x03\x04"):
        binary = list_formats(lambda kind: not (kind.is_text or issubclass(kind, SparseFile)))
        raise InputError(f"{label} is not text, {binary}. Save a spreadsheet as CSV.")
    # Drop invisible marks, and make full-width characters and no-break spaces plain ones.
    text = re.sub("[\ufeff\u200b]", "", text)
    return re.sub("[\uff01-\uff5e\xa0]", lambda odd: unicodedata.normalize("NFKC", odd[0]), text)


def _rows(text: str, delimiter: str, label: str) -> list[Row]:
    """Split text into rows of cells, leaving out blank rows and comments."""
    if delimiter == " ":  # Keep a range such as "20 - 25" in one cell.
        text = re.sub(r"([0-9]) *([-–]) +(?=[0-9])", r"\1\2", text)
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{label} is not a table: {error}. Give one index a line.") from error
    return [(line, row) for line, row in rows if any(row) and not row[0].startswith("#")]


def _named_column(rows: list[Row]) -> list[tuple[int, str]] | None:
    """The cells below the heading "column", with their line numbers; None without that heading."""
    for position, (_, heading) in enumerate(rows):
        places = [place for place, cell in enumerate(heading) if cell.lower() in _HEADINGS]
        below = rows[position + 1 :]
        # A title such as "Chosen columns" has the word too, but is not as wide as the rows.
        if len(places) == 1 and below and len(heading) == len(below[0][1]) > 1:
            return [(line, row[places[0]] if places[0] < len(row) else "") for line, row in below]
    return None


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
            f"{label} is a table of several rows and columns, and none is headed 'column'. "
            "Give the indices that heading, or put one on each line."
        )
    return [(line, cell) for line, _, cell in cells]


def _numbers(cells: list[tuple[str, str]], n: int) -> np.ndarray:
    """The indices in some cells, each of which comes with its place for messages."""
    numbers: list[int] = []
    for where, cell in cells:
        first, last = _index_range(cell, where)
        if last >= n:
            raise InputError(f"{where}: {last} is not a column. Indices run from 0 to {n - 1}.")
        numbers += range(first, last + 1)
    return np.array(numbers, np.int64)


def _index_range(cell: str, where: str) -> tuple[int, int]:
    """The first and the last index of a cell that holds one index or a range."""
    cell = cell.removeprefix("'")  # A spreadsheet's mark for text.
    if _GROUPED.fullmatch(cell):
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
