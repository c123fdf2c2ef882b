"""Indices in text, as people type them and as spreadsheets save them."""

import codecs
import csv
import io
import re
import unicodedata

import numpy as np

from mpivcs.errors import InputError

Row = tuple[int, list[str]]  # With the number of its line.

_RANGE = re.compile(r"([0-9]+)\s*[-–]\s*([0-9]+)")
_NUMBER = re.compile(r"\+?[0-9]+([.,][0-9]*)?(e\+?[0-9]{1,2})?", re.IGNORECASE)
_GROUPED = re.compile(r"\+?[1-9][0-9]{0,2}[.,][0-9]{3}")
_TRUTH = {"false": False, "true": True}
_HEADINGS = ("column", "columns")


def is_inline_list(text: str) -> bool:
    return bool(re.fullmatch(r"[\[\s\-+]*[0-9][0-9\s,;\-–\]]*", text))


def parse_inline(text: str, n: int) -> np.ndarray:
    """From "3,17,20-25". Ranges include both ends."""
    words = _RANGE.sub(r"\1-\2", text).strip().removeprefix("[").removesuffix("]")
    cells = [(f"'{text}'", word) for word in re.split(r"[\s,;]+", words) if word]
    return _numbers(cells, n)


def parse_table(content: bytes, label: str, n: int) -> np.ndarray:
    """One row or one column of indices, or a table's column that is headed "column"."""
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
        raise InputError(f"{label} is not text, .npy, HDF5 or NetCDF. Save a spreadsheet as CSV.")
    text = re.sub("[\ufeff\u200b]", "", text)
    return re.sub("[\uff01-\uff5e\xa0]", lambda odd: unicodedata.normalize("NFKC", odd[0]), text)


def _rows(text: str, delimiter: str, label: str) -> list[Row]:
    """Without blank rows and comments."""
    if delimiter == " ":
        text = re.sub(r"([0-9]) *([-–]) +(?=[0-9])", r"\1\2", text)
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{label} is not a table: {error}. Give one index a line.") from error
    return [(line, row) for line, row in rows if any(row) and not row[0].startswith("#")]


def _named_column(rows: list[Row]) -> list[tuple[int, str]] | None:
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
    cells = [(line, place, cell) for line, row in rows for place, cell in enumerate(row) if cell]
    if len(rows) > 1 and len({place for _, place, _ in cells}) > 1:
        raise InputError(
            f"{label} is a table of several rows and columns, and none is headed 'column'. "
            "Give the indices that heading, or put one on each line."
        )
    return [(line, cell) for line, _, cell in cells]


def _numbers(cells: list[tuple[str, str]], n: int) -> np.ndarray:
    numbers: list[int] = []
    for where, cell in cells:
        first, last = _span(cell, where)
        if last >= n:
            raise InputError(f"{where}: {last} is not a column. Indices run from 0 to {n - 1}.")
        numbers += range(first, last + 1)
    return np.array(numbers, np.int64)


def _span(cell: str, where: str) -> tuple[int, int]:
    cell = cell.removeprefix("'")  # A spreadsheet's mark for text.
    if _GROUPED.fullmatch(cell):
        raise InputError(
            f"{where}: in '{cell}' the separator could mark decimals or thousands. "
            "Write indices as plain digits."
        )
    if len(cell) < 64:
        if (span := _RANGE.fullmatch(cell)) and int(span[1]) <= int(span[2]):
            return int(span[1]), int(span[2])
        if _NUMBER.fullmatch(cell) and (number := float(cell.replace(",", "."))).is_integer():
            return int(number), int(number)
    raise InputError(
        f"{where}: '{cell[:64]}' is not an index. Give whole numbers from 0, or ranges like 20-25."
    )
