"""CSV and other delimited text: a table of numbers, with names above and dates or names beside."""

import os
import re
from functools import lru_cache

from mpivcs.errors import InputError, collecting_warnings, warn
from mpivcs.grid.coordinates import Coordinate
from mpivcs.grid.dates import is_time
from mpivcs.grid.written_dates import (
    first_false_date,
    looks_like_date,
    looks_like_time_of_day,
    parse_dates,
)
from mpivcs.io.stores.base import Probe
from mpivcs.io.stores.loaded import TableFile
from mpivcs.io.stores.table_options import NO_OPTIONS, TableOptions, plain_heading
from mpivcs.io.tables.body import Body, Texts
from mpivcs.io.tables.cells import decode_text, is_id_heading, is_number, to_numbers
from mpivcs.io.tables.layout import find_layout

_SERIALS = (18263, 54789)  # The numbers that spreadsheets give to 1950 and 2050.
_LARGE_BYTES = 1 << 22


class DelimitedFile(TableFile):
    format_names = ("CSV",)
    is_text = True

    @staticmethod
    def recognises(probe: Probe) -> bool:
        with open(probe.path, "rb") as file:
            text = decode_text(file.read(1 << 16))
        return bool(text and re.search(r"\d", text) and not _has_control_characters(text))

    def __init__(self, path: str, options: TableOptions = NO_OPTIONS) -> None:
        super().__init__(path)
        # A run opens its input several times, and parsing is slow. A small file is not worth the
        # risk that it has been rewritten within the resolution of its time of change.
        status = os.stat(path)
        parse = _parse_once if status.st_size > _LARGE_BYTES else _parse
        of_parsing = TableOptions((), options.station, options.gap_words, header=options.header)
        parsed, messages = parse(path, of_parsing, (status.st_size, status.st_mtime_ns))
        for message in messages:
            warn(message)
        self.add_table(parsed.numbers, parsed.labels, parsed.headings)
        self.field_names, self.notes_on_lines = parsed.field_names, parsed.notes


def _has_control_characters(text: str) -> bool:
    return any(chr(code) in text for code in (*range(1, 9), *range(14, 26)))


def _parse(path: str, options: TableOptions, version: tuple) -> tuple["_ParsedText", list[str]]:
    """`version` is only part of the cache's key, so that a changed file is parsed again."""
    return collecting_warnings(lambda: _ParsedText(path, options))


_parse_once = lru_cache(maxsize=2)(_parse)


class _ParsedText:
    """The layout is judged from the first rows. Then all rows below the headings are parsed."""

    def __init__(self, path: str, options: TableOptions) -> None:
        label = f"'{path}'"
        with open(path, "rb") as file:
            text = decode_text(file.read())
        if text is None:
            raise ValueError("it begins as text, but goes on as binary data")
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        layout = find_layout(text, label, options)
        body = Body(text, layout, label, options)
        self.numbers, self.notes = body.numbers(), layout.notes
        headings = layout.headings or [""] * layout.width
        self.field_names = [name.removeprefix("'") or str(p) for p, name in enumerate(headings)]
        self.headings = None
        if layout.headings:
            names = [headings[place].removeprefix("'") for place in body.number_places]
            # The 0, 1, 2, … that pandas writes for columns without names are no headings.
            self.headings = None if names == list(map(str, range(len(names)))) else names
        self.labels: dict[str, Coordinate] = {}
        for place, texts in _with_times_of_day(body.texts).items():
            name = plain_heading(headings[place])
            if options.names_station(name, place, layout.headings) or is_id_heading(name):
                coordinate = Coordinate(("row",), texts.of_each_row())
            else:
                coordinate = _as_coordinate(name, texts, body)
            if coordinate.attrs and "time" not in self.labels:
                if name not in ("", "time"):
                    coordinate.attrs["long_name"] = headings[place]
                name = "time"
            name = name or "label"
            name = f"{name}_{place}" if name in self.labels else name
            self.labels[name], self.field_names[place] = coordinate, name


def _with_times_of_day(fields: dict[int, Texts]) -> dict[int, Texts]:
    """The fields by their places, with a time of day joined to the date on its left.

    This is done as text, so that a false time is refused with its line. `clocks.find_times` adds
    a time of day that stands elsewhere, or in another kind of table.
    """
    joined = dict(fields)
    for place, clock in fields.items():
        left = joined[place - 1].distinct[0] if place - 1 in joined else ""
        if looks_like_time_of_day(clock.distinct[0]) and (looks_like_date(left) or left.isdigit()):
            joined[place - 1] = joined[place - 1].joined_with(joined.pop(place))
    return joined


def _as_coordinate(name: str, texts: Texts, body: Body) -> Coordinate:
    """As dates or numbers if all its cells are such, and else as text."""
    distinct, label = texts.distinct, body.label
    try:
        dates = parse_dates(distinct, digits=is_time(name, {}) and len(distinct[0]) >= 8)
    except InputError as error:
        raise InputError(f"{label}: {error}") from error
    if dates:
        return Coordinate(("row",), dates[0][texts.codes], dates[1])
    if all(map(is_number, distinct)):
        values = to_numbers(body.as_rows(texts), label, ";").ravel()[texts.codes]
        if is_time(name, {}) and ((values > _SERIALS[0]) & (values < _SERIALS[1])).all():
            warn(f"'{name}' in {label} is read as a spreadsheet's days since 1900.")
            return Coordinate(("row",), values, {"units": "days since 1899-12-30"})
        return Coordinate(("row",), values)
    if looks_like_date(distinct[0]) or (
        len(distinct) > 2 and all(map(looks_like_date, distinct[1:4]))
    ):
        line, (cell,) = body.as_rows(texts)[distinct.index(first_false_date(distinct))]
        raise InputError(
            f"{label}, line {line}: '{cell[:64]}' is not a date like the others, or is a day that "
            "does not exist. Correct it."
        )
    return Coordinate(("row",), texts.of_each_row())
