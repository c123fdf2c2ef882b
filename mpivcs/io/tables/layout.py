"""Judges a typed table by its first rows: where its headings, its data and its labels are."""

import re
from collections import Counter

import numpy as np

from mpivcs.grid.dates import is_time
from mpivcs.grid.written_dates import LIKELY_YEARS, looks_like_date
from mpivcs.io.stores.table_options import TableOptions
from mpivcs.io.tables.cells import Row, is_gap, is_id_heading, is_number, is_time_heading

_SPOILT_AS_NUMBER = re.compile(r"0\d+|\d{16,}")  # Ids that a double would not keep as they are.
_ROWS_TO_JUDGE = 200


def usual_width(rows: list[Row]) -> int:
    return Counter(len(row) for _, row in rows).most_common(1)[0][0]


def headings_among(rows: list[list[str]], width: int) -> list[str] | None:
    """Of the rows above the data, which may also be titles, groups of fields, or units."""
    rows = [row for row in rows if _may_be_headings(row, width)]
    naming_the_time = [
        row for row in rows if has_word_for_each(row, width) and any(map(is_time_heading, row))
    ]
    mostly_distinct = [row for row in rows if len(set(row)) > len(row) / 2]  # Units repeat.
    best = naming_the_time or mostly_distinct or rows
    return best[-1] if best else None


def has_word_for_each(row: list[str], width: int) -> bool:
    """A distinct one for each field. A remark, or a note such as "Date,2020-01-31", has values."""
    return len(set(row)) == len(row) == width and not any(map(_is_value, row))


def _is_value(cell: str) -> bool:
    return is_number(cell) or looks_like_date(cell)


def _may_be_headings(row: list[str], width: int) -> bool:
    """A title fills one cell. Headings fill two, unless the table is too narrow for that."""
    headed_width = width if row[0] else width - 1  # The corner may be empty.
    return sum(map(bool, row)) >= min(2, headed_width)


def starts_body(rows: list[Row], number: int) -> bool:
    """Whether a row is the first of the data, as opposed to a title or the headings."""
    _, row = rows[number]
    later_rows = rows[number + 1 :][-_ROWS_TO_JUDGE:]
    if not any(map(_is_value, row)):
        return False
    if not later_rows:
        return True
    width = usual_width(later_rows)
    later = [other for _, other in later_rows if len(other) == width]
    if len(row) < width and len(row) < 3:
        return False  # A title with a number in it.

    def kind(cell: str) -> str:
        return "date" if looks_like_date(cell) else "number" if is_number(cell) else "text"

    def begins_with_id_heading(cells: list[str]) -> bool:
        return len(cells) == width and is_id_heading(cells[0]) and " " not in cells[0]

    is_below_id_heading = any(begins_with_id_heading(above) for _, above in rows[:number][-2:])
    if begins_with_id_heading(row) and _lists_years(row) and not is_below_id_heading:
        return False
    unusual_cells = 0
    for place, cell in enumerate(row[:width]):
        kinds = Counter(kind(other[place]) for other in later[:20] if not is_gap(other[place]))
        if not kinds:
            continue
        is_corner = place == 0 and (is_time(cell.lower(), {}) or not cell)
        if is_corner and all(other[0] for other in later):
            return False  # The corner above the dates, beside headings that are numbers.
        usual_kind = kinds.most_common(1)[0][0]
        if not is_gap(cell) and kind(cell) != usual_kind:
            if place > 0:
                unusual_cells += 1
            elif usual_kind == "date" or not is_below_id_heading:  # Ids may be of either kind.
                return False
    return unusual_cells <= len(row) // 4


def _lists_years(row: list[str]) -> bool:
    """Whether it has two numbers or more, and they are years in ascending or descending order."""
    numbers = list(filter(is_number, row))
    years = [int(cell) for cell in numbers if cell.isdecimal() and int(cell) in LIKELY_YEARS]
    steps = np.diff(years)
    return len(years) == len(numbers) > 1 and bool((steps > 0).all() or (steps < 0).all())


def is_numbered_heading(body: list[Row]) -> bool:
    """Whether distinct whole numbers stand above values that nearly all have decimals."""
    first = body[0][1]
    below = [cell for _, row in body[1:_ROWS_TO_JUDGE] for cell in row if not is_gap(cell)]
    if not below or len(set(first)) < max(len(first), 3) or not all(map(str.isdigit, first)):
        return False
    return sum(bool(re.search("[.,]", cell)) for cell in below) >= 0.95 * len(below)


def labels_rows(
    place: int, headings: list[str] | None, body: list[Row], options: TableOptions
) -> bool:
    """Whether a field says when or what each row is, as opposed to holding data."""
    heading = headings[place] if headings else ""
    if options.names_station(heading):
        return True
    if is_id_heading(heading):
        ids = {row[place] for _, row in body if not is_gap(row[place])}
        if any(_SPOILT_AS_NUMBER.fullmatch(each) for each in ids):
            return True
    cells = [row[place] for _, row in body[:_ROWS_TO_JUDGE] if not is_gap(row[place])]
    if not cells:
        return False
    is_unnamed_index = bool(headings) and place == 0 and not heading
    if is_unnamed_index or (place < 2 and is_time_heading(heading)):
        return True
    return 2 * sum(map(is_number, cells)) < len(cells) or looks_like_date(cells[0])
