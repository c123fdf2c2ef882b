"""CSV and other delimited text: a table of numbers, with names above and dates or names beside."""

import os
import re
import sys
import threading
from array import array
from collections.abc import Iterator
from functools import lru_cache
from itertools import chain
from tempfile import SpooledTemporaryFile

import numpy as np

from mpivcs.errors import InputError, collecting_warnings, option, warn
from mpivcs.grid.coordinates import Coordinate
from mpivcs.grid.dates import is_time
from mpivcs.grid.written_dates import first_false_date, looks_like_date, parse_dates
from mpivcs.io.boxes import Box
from mpivcs.io.stores.base import Probe
from mpivcs.io.stores.loaded import TableFile
from mpivcs.io.stores.table_options import NO_OPTIONS, TableOptions, plain_heading
from mpivcs.io.tables.cells import (
    Row,
    batches_of_text,
    decimal_mark,
    decode_text,
    find_delimiter,
    is_gap,
    is_id_heading,
    is_number,
    is_time_heading,
    split_rows,
    to_numbers,
)
from mpivcs.io.tables.layout import (
    has_word_for_each,
    headings_among,
    is_numbered_heading,
    labels_rows,
    starts_body,
    usual_width,
)
from mpivcs.ranges import pieces

_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?", re.IGNORECASE)
_MOST_GAP_WORDS = 3  # A field with more kinds of words among its numbers holds names.
_SERIALS = (18263, 54789)  # The numbers that spreadsheets give to 1950 and 2050.
_BYTES_IN_MEMORY = 1 << 22  # More numbers than this are kept in a temporary file.


class DelimitedFile(TableFile):
    format_names = ("CSV",)
    is_text = True

    @staticmethod
    def recognises(probe: Probe) -> bool:
        with open(probe.path, "rb") as file:
            text = decode_text(file.read(1 << 20))
        return bool(text and re.search(r"\d", text) and not re.search("[\x01-\x08\x0e-\x19]", text))

    def __init__(self, path: str, options: TableOptions = NO_OPTIONS) -> None:
        super().__init__(path)
        # A run opens its input several times, and parsing is slow. A small file is not worth the
        # risk that it has been rewritten within the resolution of its time of change.
        status = os.stat(path)
        parse = _parse_once if status.st_size > _BYTES_IN_MEMORY else _parse
        of_parsing = TableOptions(station=options.station, gap_words=options.gap_words)
        parsed, messages = parse(path, of_parsing, (status.st_size, status.st_mtime_ns))
        for message in messages:
            warn(message)
        self.add_table(parsed.numbers, parsed.labels, parsed.headings)


def _parse(path: str, options: TableOptions, version: tuple) -> tuple["_ParsedText", list[str]]:
    """`version` is only part of the cache's key, so that a changed file is parsed again."""
    return collecting_warnings(lambda: _ParsedText(path, options))


_parse_once = lru_cache(maxsize=2)(_parse)


class _SpooledNumbers:
    """Rows of doubles, which are appended and then read in boxes."""

    dtype = np.dtype(float)

    def __init__(self, width: int) -> None:
        self.shape = 0, width
        self._file = SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115 (closed with this)
        self._lock = threading.Lock()

    def __del__(self) -> None:
        self._file.close()

    def append(self, rows: np.ndarray) -> None:
        self._file.write(rows.tobytes())
        self.shape = self.shape[0] + len(rows), self.shape[1]

    def __getitem__(self, box: Box) -> np.ndarray:
        rows, columns = box
        width = self.shape[1]
        row_bytes = width * self.dtype.itemsize
        values = np.empty((rows.stop - rows.start, columns.stop - columns.start))
        for part in pieces(len(values), (1 << 16) // max(width, 1) + 1):
            with self._lock:
                self._file.seek(row_bytes * (rows.start + part.start))
                content = self._file.read(row_bytes * (part.stop - part.start))
            values[part] = np.frombuffer(content).reshape(-1, width)[:, columns]
        return values


class _GapWord(str):
    """Reads as "nan", but keeps its `word`: as a heading or a name, M is no gap."""

    word: str

    def __new__(cls, word: str) -> "_GapWord":
        self = super().__new__(cls, "nan")
        self.word = word
        return self


def _as_written(cell: str) -> str:
    return cell.word if isinstance(cell, _GapWord) else cell


class _ParsedText:
    """The layout is judged from the first batch of rows. Then each batch becomes numbers."""

    def __init__(self, path: str, options: TableOptions) -> None:
        self.label = f"'{path}'"
        self._options = options
        self._gap_words = {word: _GapWord(word) for word in options.gap_words}
        self._delimiter = ""
        self._first_text = ""
        self._mark: tuple[int, str] | None = None  # The decimal mark, and a line that shows it.
        self._lines = array("q")  # Of each row, for messages.
        with open(path, "rb") as file:
            batches = self._batches_of_rows(batches_of_text(file))
            headings, body = self._head_and_body(next(batches))
            width = usual_width(body)
            headings = headings and list(map(_as_written, headings))
            names = headings or [""] * width
            texts: dict[int, list[str]] = {
                place: [] for place in range(width) if labels_rows(place, headings, body, options)
            }
            # A field without a heading or a value is what a separator at the end of a line leaves.
            unused = [p for p in range(width) if not (names[p] or any(row[p] for _, row in body))]
            places = sorted(set(range(width)) - {*texts, *unused})
            ids = {place: names[place] for place in places if is_id_heading(names[place])}
            self.numbers = _SpooledNumbers(len(places))
            for rows in chain([body], batches):
                self._check_widths(rows, width, unused)
                self._check_ids(rows, ids)
                self._lines.extend(line for line, _ in rows)
                for place, cells in texts.items():
                    cells += (sys.intern(_as_written(row[place])) for _, row in rows)
                self._add_numbers([(line, [row[place] for place in places]) for line, row in rows])
        self.labels = self._row_labels(names, texts)
        self.headings = headings and _as_names([headings[place] for place in places])

    def _batches_of_rows(self, texts: Iterator[str | None]) -> Iterator[list[Row]]:
        first_line = 1
        for text in texts:
            if text is None:
                raise ValueError("it begins as text, but goes on as binary data")
            if first_line == 1:
                self._first_text = text
                self._delimiter = find_delimiter(text, self.label)
            rows = split_rows(text, self._delimiter, self.label, first_line, warns=True)
            first_line += text.count("\n")
            if words := self._gap_words:
                rows = [(line, [words.get(cell, cell) for cell in row]) for line, row in rows]
            yield rows

    def _check_widths(self, rows: list[Row], width: int, unused: list[int]) -> None:
        for line, row in rows:
            if len(row) < width or any(row[width:]):
                raise InputError(
                    f"{self.label}, line {line}, has {len(row)} cells, but most have {width}. "
                    "Correct that line, or remove it."
                )
            if any(row[place] for place in unused):
                raise InputError(
                    f"{self.label}, line {line}, has a value in a field that is empty in the first "
                    "rows. Give every field a heading."
                )

    def _check_ids(self, rows: list[Row], ids: dict[int, str]) -> None:
        """Refuses a word in a field of ids that was judged to hold numbers."""
        for place, heading in ids.items():
            for line, row in rows:
                if not (is_number(cell := row[place]) or is_gap(cell)):
                    raise InputError(
                        f"{self.label}, line {line}: '{cell[:64]}' is not a number. If '{heading}' "
                        f"names stations, say so with {option('station', heading)}. If the word "
                        f"marks gaps, say so with {option('missing_value', cell[:64])}."
                    )

    def _add_numbers(self, rows: list[Row]) -> None:
        if not (rows and rows[0][1]):
            self.numbers.append(np.empty((len(rows), self.numbers.shape[1])))
            return
        # Every batch must have the decimal mark of the earlier ones, so a row with it goes first.
        earlier = []
        if self._mark:
            line, mark = self._mark
            earlier = [(line, [f"0{mark}5"] * len(rows[0][1]))]
        self.numbers.append(to_numbers(earlier + rows, self.label, self._delimiter)[len(earlier) :])
        marked = (row for row in rows if re.search(r"\d[.,]|[.,]\d", " ".join(row[1])))
        if not self._mark and (first := next(marked, None)):
            has_commas = any("," in cell for _, row in rows for cell in row)
            mark = decimal_mark(rows, self.label, self._delimiter) if has_commas else "."
            self._mark = first[0], mark

    def _head_and_body(self, rows: list[Row]) -> tuple[list[str] | None, list[Row]]:
        """The headings, if there are any, and the rows below them. Titles are passed over."""
        start = next((number for number in range(len(rows)) if starts_body(rows, number)), None)
        if start is None:
            raise InputError(f"{self.label} is text, but has no row of numbers. Give a CSV table.")
        body = rows[start:]
        width = usual_width(body)
        headings = headings_among([row for _, row in rows[:start]], width)
        self._warn_of_lost_rows([each for each in rows[:start] if each[1] is not headings], width)
        headings = headings or self._commented_headings(body[0][0], width)
        if headings is None and is_numbered_heading(body):
            (_, headings), *body = body
            if headings != list(map(str, range(width))):
                warn(f"The whole numbers in the first line of {self.label} are taken as headings.")
        self._check_widths(body, width, [])
        if headings is not None and len(headings) == width - 1:  # R writes none above row names.
            headings = ["", *headings]
        if headings is not None and (len(headings) < width or any(headings[width:])):
            if width == 1 or len(headings) < width / 2:
                return None, body  # It was a title.
            raise InputError(
                f"{self.label} has {len(headings)} headings above {width} columns. "
                "Give each its own."
            )
        return headings, body

    def _warn_of_lost_rows(self, passed_over: list[Row], width: int) -> None:
        for line, row in passed_over:
            if len(row) == width and 2 * sum(map(is_number, row)) >= width:
                warn(
                    f"{self.label}, line {line}, is left out, since '{row[0][:40]}' is unlike the "
                    "cells below it. If it is a row of data, correct that cell."
                )
                return

    def _commented_headings(self, first_row_line: int, width: int) -> list[str] | None:
        """From the comments just above the first row, where NumPy and some agencies put them."""
        above = self._first_text.splitlines()[: first_row_line - 1]
        comments = [line.lstrip("# ") for line in above if line.startswith("#")]
        rows = [row for _, row in split_rows("\n".join(comments[-2:]), self._delimiter, self.label)]
        worded = [row for row in rows if width > 1 and has_word_for_each(row, width)]
        headings = headings_among(worded, width)
        if headings and self._delimiter == " " and any(map(is_time_heading, headings)):
            warn(
                f"The comment '{' '.join(headings)[:64]}' in {self.label} is taken as its "
                "headings. If it is a remark, remove it."
            )
        return headings

    def _row_labels(
        self, headings: list[str], fields: dict[int, list[str]]
    ) -> dict[str, Coordinate]:
        """From the fields that say when or what each row is, by their places in the table."""
        # A time of day is joined to the date on its left.
        times_of_day = [
            place
            for place, cells in fields.items()
            if place - 1 in fields and _CLOCK.fullmatch(cells[0])
        ]
        for place in times_of_day:
            left = fields.get(place - 1, [""])[0]  # That may be a time which is joined already.
            if looks_like_date(left) or left.isdigit():
                pairs = zip(fields[place - 1], fields.pop(place), strict=True)
                fields[place - 1] = list(map(" ".join, pairs))
        labels = {}
        for place, cells in fields.items():
            name = plain_heading(headings[place])
            if self._options.names_station(name) or is_id_heading(name):
                coordinate = Coordinate(("row",), np.array(cells))
            else:
                coordinate = self._as_coordinate(name, cells)
            if coordinate.attrs and "time" not in labels:
                if name not in ("", "time"):
                    coordinate.attrs["long_name"] = headings[place]
                name = "time"
            labels[name or "label"] = coordinate
        return labels

    def _as_coordinate(self, name: str, cells: list[str]) -> Coordinate:
        distinct = {cell: number for number, cell in enumerate(dict.fromkeys(cells))}
        try:
            dates = parse_dates(list(distinct), digits=is_time(name, {}) and len(cells[0]) >= 8)
        except InputError as error:
            raise InputError(f"{self.label}: {error}") from error
        if dates:
            times, attrs = dates
            return Coordinate(("row",), times[[distinct[cell] for cell in cells]], attrs)
        if all(map(is_number, distinct)):
            numbers = [(line, [cell]) for line, cell in zip(self._lines, cells, strict=True)]
            values = to_numbers(numbers, self.label, ";").ravel()
            if is_time(name, {}) and ((values > _SERIALS[0]) & (values < _SERIALS[1])).all():
                warn(f"'{name}' in {self.label} is read as a spreadsheet's days since 1900.")
                return Coordinate(("row",), values, {"units": "days since 1899-12-30"})
            return Coordinate(("row",), values)
        if looks_like_date(cells[0]):
            cell = first_false_date(list(distinct))
            raise InputError(
                f"{self.label}, line {self._lines[cells.index(cell)]}: '{cell}' is not a date like "
                "the others, or is a day that does not exist. Correct it."
            )
        words = [cell for cell in distinct if not (is_number(cell) or is_gap(cell))]
        if 0 < len(words) <= _MOST_GAP_WORDS < sum(map(is_number, distinct)):
            warn(
                f"The field '{name}' of {self.label} holds numbers, but is read as names because "
                f"of '{words[0]}'. If that marks gaps, say so with "
                f"{option('missing_value', words[0])}."
            )
        return Coordinate(("row",), np.array(cells))


def _as_names(headings: list[str]) -> list[str] | None:
    """The 0, 1, 2, … that pandas writes for columns without names is none."""
    is_default = headings == list(map(str, range(len(headings))))
    return None if is_default else [heading.removeprefix("'") for heading in headings]
