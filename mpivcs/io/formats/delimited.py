"""CSV and other delimited text: a table of numbers, with names above and dates or names beside."""

import re
from collections import Counter

import numpy as np

from mpivcs.errors import InputError, warn
from mpivcs.grid.coordinates import Coordinate
from mpivcs.grid.dates import is_time
from mpivcs.grid.written_dates import looks_like_date, parse_dates
from mpivcs.io.formats.base import Probe
from mpivcs.io.formats.loaded import LoadedFile
from mpivcs.io.tables import (
    Row,
    decode_text,
    find_delimiter,
    is_gap,
    is_number,
    split_rows,
    to_numbers,
)

_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?", re.IGNORECASE)
_PARTS_OF_A_DATE = ("year", "month", "day", "hour", "minute")
_ROWS_TO_JUDGE = 200
_SERIALS = (18263, 54789)  # The numbers that spreadsheets give to 1950 and 2050.


class DelimitedFile(LoadedFile):
    format_names = ("CSV",)
    is_text = True

    @staticmethod
    def recognises(probe: Probe) -> bool:
        with open(probe.path, "rb") as file:
            text = decode_text(file.read(1 << 20))
        return bool(text and re.search(r"\d", text) and not re.search("[\x01-\x08\x0e-\x19]", text))

    def __init__(self, path: str) -> None:
        super().__init__(path)
        with open(path, "rb") as file:
            if (text := decode_text(file.read())) is None:
                raise ValueError("it begins as text, but goes on as binary data")
        delimiter = find_delimiter(text, self.label)
        headings, body = self._head_and_body(split_rows(text, delimiter, self.label))
        labels, labelling = self._row_labels(headings, body)
        places = [
            place
            for place in range(len(body[0][1]))
            if place not in labelling
            and ((headings and headings[place]) or any(row[place] for _, row in body))
        ]
        cells = [(line, [row[place] for place in places]) for line, row in body]
        values = to_numbers(cells, self.label, delimiter)
        self.add_table(values, labels, headings and _as_names([headings[p] for p in places]))

    def _head_and_body(self, rows: list[Row]) -> tuple[list[str] | None, list[Row]]:
        """The headings, if there are any, and the rows below them. Titles are passed over."""
        start = next((number for number in range(len(rows)) if _starts_body(rows, number)), None)
        if start is None:
            raise InputError(f"{self.label} is text, but has no row of numbers. Give a CSV table.")
        body = rows[start:]
        width = Counter(len(row) for _, row in body).most_common(1)[0][0]
        above = [
            row for _, row in rows[:start] if sum(map(bool, row)) >= min(2, width - (not row[0]))
        ]
        above = [row for row in above if len(set(row)) > len(row) / 2] or above  # Not the units.
        headings = above[-1] if above else None
        if headings is None and _is_numbered_heading(body):
            (_, headings), *body = body
            if headings != list(map(str, range(width))):
                warn(f"The whole numbers in the first line of {self.label} are taken as headings.")
        for line, row in body:
            if len(row) < width or any(row[width:]):
                raise InputError(
                    f"{self.label}, line {line}, has {len(row)} cells, but most have {width}. "
                    "Correct that line, or remove it."
                )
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

    def _row_labels(
        self, headings: list[str] | None, body: list[Row]
    ) -> tuple[dict[str, Coordinate], set[int]]:
        """The fields that say when or what each row is, and their places in the table."""
        width = len(body[0][1])
        names = [name.lower() for name in headings or [""] * width]
        fields = {
            p: [row[p] for _, row in body]
            for p in range(width)
            if _labels_rows(p, names, body, bool(headings))
        }
        places, labels = set(fields), {}
        parts = [names.index(part) for part in _PARTS_OF_A_DATE if part in names]
        if [names[p] for p in parts] == list(_PARTS_OF_A_DATE[: max(3, len(parts))]):
            places |= set(parts)
            fields[-1] = [
                "{}-{}-{} {}:{:0>2}".format(*(row[p] for p in parts), 0, 0) for _, row in body
            ]
        for place in [
            p for p, cells in fields.items() if p - 1 in fields and _CLOCK.fullmatch(cells[0])
        ]:
            fields[place - 1] = list(
                map(" ".join, zip(fields[place - 1], fields.pop(place), strict=True))
            )
        for place, cells in fields.items():
            name = re.sub(r"\W+", "_", names[place] if place >= 0 else "time").strip("_")
            coordinate = self._as_coordinate(name, cells, body)
            name = "time" if coordinate.attrs and "time" not in labels else name or "label"
            labels[name] = coordinate
        return labels, places

    def _as_coordinate(self, name: str, cells: list[str], body: list[Row]) -> Coordinate:
        try:
            dates = parse_dates(cells, digits=is_time(name, {}) and len(cells[0]) >= 8)
        except InputError as error:
            raise InputError(f"{self.label}: {error}") from error
        if dates:
            return Coordinate(("row",), *dates)
        if all(map(is_number, cells)):
            numbers = [(line, [cell]) for (line, _), cell in zip(body, cells, strict=True)]
            values = to_numbers(numbers, self.label, ";").ravel()
            if is_time(name, {}) and ((values > _SERIALS[0]) & (values < _SERIALS[1])).all():
                warn(f"'{name}' in {self.label} is read as a spreadsheet's days since 1900.")
                return Coordinate(("row",), values, {"units": "days since 1899-12-30"})
            return Coordinate(("row",), values)
        if looks_like_date(cells[0]):
            wrong = (pair for pair in zip(body, cells, strict=True) if not looks_like_date(pair[1]))
            (line, _), cell = next(wrong, (body[0], cells[0]))
            raise InputError(
                f"{self.label}, line {line}: '{cell}' is not a date like the others. Correct it."
            )
        return Coordinate(("row",), np.array(cells))


def _starts_body(rows: list[Row], number: int) -> bool:
    """Whether a row is the first of the data, as opposed to a title or the headings."""
    row, later = rows[number][1], [row for _, row in rows[number + 1 :][-_ROWS_TO_JUDGE:]]
    if not any(is_number(cell) or looks_like_date(cell) for cell in row):
        return False
    if not later:
        return True
    usual_width = Counter(map(len, later)).most_common(1)[0][0]
    later = [other for other in later if len(other) == usual_width]
    if len(row) < len(later[-1]) and len(row) < 3:
        return False  # A title with a number in it.

    def kind(cell: str) -> str:
        return "date" if looks_like_date(cell) else "number" if is_number(cell) else "text"

    odd = 0
    for place, cell in enumerate(row[: len(later[-1])]):
        usual = Counter(kind(other[place]) for other in later[:20] if not is_gap(other[place]))
        if not usual or (place and is_gap(cell)):
            continue
        is_corner = not place and (is_time(cell.lower(), {}) or not cell)
        if is_corner and all(other[0] for other in later):
            return False  # The corner above the dates, beside headings that are numbers.
        odd += kind(cell) != usual.most_common(1)[0][0] and not is_gap(cell)
        if odd and not place:
            return False
    return odd <= len(row) // 4


def _is_numbered_heading(body: list[Row]) -> bool:
    """Whether distinct whole numbers stand above values that nearly all have decimals."""
    first = body[0][1]
    below = [cell for _, row in body[1:_ROWS_TO_JUDGE] for cell in row if not is_gap(cell)]
    if not below or len(set(first)) < max(len(first), 3) or not all(map(str.isdigit, first)):
        return False
    return sum(bool(re.search("[.,]", cell)) for cell in below) >= 0.95 * len(below)


def _labels_rows(place: int, names: list[str], body: list[Row], has_headings: bool) -> bool:
    cells = [row[place] for _, row in body[:_ROWS_TO_JUDGE] if not is_gap(row[place])]
    if not cells:
        return False
    is_clock = is_time(names[place], {}) and names[place] != "t"  # That may be a temperature.
    if has_headings and place < 2 and (is_clock or not (place or names[0])):
        return True
    return 2 * sum(map(is_number, cells)) < len(cells) or looks_like_date(cells[0])


def _as_names(headings: list[str]) -> list[str] | None:
    """The 0, 1, 2, … that pandas writes for columns without names is none."""
    is_default = headings == list(map(str, range(len(headings))))
    return None if is_default else [heading.removeprefix("'") for heading in headings]
