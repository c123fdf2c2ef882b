"""Judges a typed table by its first rows: where its headings, its data and its labels are."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from mpivcs.errors import InputError, option, warn
from mpivcs.grid.dates import is_time
from mpivcs.grid.written_dates import LIKELY_YEARS, looks_like_date
from mpivcs.io.stores.table_options import NO_FIELD, TableOptions
from mpivcs.io.tables.cells import (
    Row,
    find_delimiter,
    is_gap,
    is_id_heading,
    is_number,
    is_time_heading,
    last_lines,
    split_rows,
)

OTHER_LAYOUTS = (
    "If the file is not one plain table, read it with pandas (read_fwf, melt, concat), and pass "
    "the DataFrame to mpivcs or save it as CSV."
)
_UNIT = re.compile(r".*/.*|deg.*|°.*|%|[cmk]?m|s|K|h?Pa")
_ROWS_TO_JUDGE = 200
_FIRST_LINES = 256  # More are taken if the titles are long.
_ROWS_FOR_KINDS = 20


@dataclass(frozen=True, eq=False)
class Layout:
    delimiter: str
    width: int
    headings: list[str] | None
    first_line: int  # The data is all from there on.
    first_rows: list[Row]  # Of the data.
    label_places: list[int]  # Of the fields that say when or what each row is.
    undecided_places: list[int]  # Of those that only later rows can tell from fields of numbers.
    notes: tuple[str, ...]  # What became of the lines above the data.


def find_layout(text: str, label: str, options: TableOptions) -> Layout:
    delimiter = find_delimiter(text, label)
    lines, rows = _first_rows(text, delimiter, label, options)
    # As a heading or a name, a word for gaps such as M is no gap. So this copy is only for judging.
    as_gaps = dict.fromkeys(options.gap_words, "nan")
    judged = [(n, list(map(as_gaps.get, row, row))) for n, row in rows] if as_gaps else rows
    if options.header is None:
        start, heading = _guess_head(lines, rows, judged, delimiter, label)
    else:
        start, heading = _given_head(lines, judged, delimiter, label, options.header)
    if not (body := judged[start:]):
        raise InputError(f"{label} is text, but has no row of numbers. Give a CSV table.")
    width = _usual_width(body)
    check_widths(body, width, label)
    headings = heading and _one_for_each_field(heading, width, label)
    left_out = [row for row in rows[:start] if not (heading and row[0] == heading[0])]
    if options.header is None:
        _warn_of_lost_rows(left_out, heading, width, label)
    label_places, undecided = [], []
    for place in range(width):
        name = headings[place] if headings else ""
        if options.names_station(name, place, headings) or _labels_rows(place, headings, body):
            label_places.append(place)
        elif is_id_heading(name) or not (name or any(row[place] for _, row in body)):
            undecided.append(place)
    notes = [f"headings in line {heading[0]}" if heading else "no headings"]
    notes += [f"left out line(s) {', '.join(str(n) for n, _ in left_out)}"] if left_out else []
    # A row's number is that of its last line, and a quoted cell may have several.
    first_line = body[0][0] - sum(cell.count("\n") for cell in body[0][1])
    return Layout(delimiter, width, headings, first_line, body, label_places, undecided, (*notes,))


def check_widths(rows: list[Row], width: int, label: str) -> None:
    for line, row in rows:
        if len(row) < width or any(row[width:]):
            raise InputError(
                f"{label}, line {line}, has {len(row)} cells, but most have {width}. Correct that "
                f"line, or remove it. If the headings come later, give their line with "
                f"{option('header')}. {OTHER_LAYOUTS}"
            )


def _first_rows(
    text: str, delimiter: str, label: str, options: TableOptions
) -> tuple[list[str], list[Row]]:
    """The first lines and their rows: enough to reach well into the data."""
    count = _FIRST_LINES + (options.header if isinstance(options.header, int) else 0)
    widths_at_end = {len(row) for _, row in split_rows(last_lines(text, 1), delimiter, label)}
    while True:
        lines = text.split("\n", count)
        is_all = len(lines) <= count
        lines = lines[:count]
        rows = split_rows("\n".join(lines), delimiter, label)
        rows = rows if is_all else rows[:-1]  # The last may end within quotes.
        last = [row for _, row in rows[-_ROWS_TO_JUDGE // 2 :]]
        is_regular = len(rows) >= _ROWS_TO_JUDGE // 2 and set(map(len, last)) == widths_at_end
        if is_all or count > 16 * _FIRST_LINES or (is_regular and any(map(is_value, last[0]))):
            return lines, rows
        count *= 4


def _given_head(
    lines: list[str], rows: list[Row], delimiter: str, label: str, header: int | str
) -> tuple[int, Row | None]:
    """The number of the first row of data, and the headings, from the option `header`."""
    if not isinstance(header, int):
        return 0, None
    found = split_rows("".join(lines[header - 1 : header]).lstrip("# "), delimiter, label, header)
    if not found:
        raise InputError(
            f"{option('header', header)}: that line of {label} is empty. Count all lines, from 1."
        )
    # Rows of units may follow.
    below = (k for k, (line, row) in enumerate(rows) if line > header and _may_be_data(row))
    return next(below, len(rows)), found[0]


def _may_be_data(row: list[str]) -> bool:
    return len(row) == 1 or any(map(is_value, row)) or all(map(is_gap, row))


def _guess_head(
    lines: list[str], rows: list[Row], judged: list[Row], delimiter: str, label: str
) -> tuple[int, Row | None]:
    """The number of the first row of data, and the headings if there are any."""
    start = next((k for k in range(len(rows)) if _starts_body(judged, k)), len(rows))
    if start == len(rows):
        return start, None
    width = _usual_width(rows[start:])
    start = _with_data_above(judged, start, width)
    heading = _headings_among(rows[:start], width)
    if heading and (len(heading[1]) < width / 2 or (width == 1 and any(heading[1][1:]))):
        heading = None  # It was a title.
    heading = heading or _commented_headings(lines[: rows[start][0] - 1], width, delimiter, label)
    if heading is None and _is_numbered_heading(judged[start:]):
        if rows[start][1] != list(map(str, range(width))):
            warn(
                f"The whole numbers in the first line of {label} are taken as headings. If they "
                f"are data, say so with {option('header', NO_FIELD)}."
            )
        return start + 1, rows[start]
    return start, heading


def _with_data_above(rows: list[Row], start: int, width: int) -> int:
    """The first row of data, given that `start` is one. Words may hide that rows above it are."""
    usual = [row for _, row in rows[start : start + _ROWS_FOR_KINDS] if len(row) == width]
    dated = [p for p in range(width) if usual and looks_like_date(usual[-1][p])]

    def is_data(row: list[str]) -> bool:
        words = [cell for cell in row if not (is_value(cell) or is_gap(cell))]
        if dated:
            above_numbers = [row[p] for p in range(width) if is_number(usual[-1][p])]
            # As in "Jan 2020,A,B,C".
            names_fields = len(set(above_numbers) & set(words)) == len(above_numbers) > 1
            return not names_fields and all(looks_like_date(row[place]) for place in dated)
        # Without dates only words such as <0.5 or #DIV/0! show that it is no row of headings.
        return bool(words) and all(word.startswith(("<", ">", "~", "#")) for word in words)

    highest = 0 if dated else 1  # Without dates, the first row may well be headings such as <5.
    while start > highest and len(row := rows[start - 1][1]) >= width and is_data(row):
        start -= 1
    return start


def _commented_headings(above: list[str], width: int, delimiter: str, label: str) -> Row | None:
    """From the comments just above the first row, where NumPy and some agencies put them."""
    comments = [(n, line.lstrip("# ")) for n, line in enumerate(above, 1) if line.startswith("#")]
    rows = [row for n, line in comments[-2:] for row in split_rows(line, delimiter, label, n)]
    worded = [row for row in rows if width > 1 and _has_word_for_each(row[1], width)]
    naming_the_time = [row for row in worded if any(map(is_time_heading, row[1]))]
    if naming_the_time and delimiter == " ":
        warn(
            f"The comment '{' '.join(naming_the_time[-1][1])[:64]}' in {label} is taken as its "
            f"headings. If it is a remark, say so with {option('header', NO_FIELD)}."
        )
    if len(worded) > 1 and any(map(_UNIT.fullmatch, worded[-1][1])):
        worded.pop()
    best = naming_the_time or worded
    return best[-1] if best else None


def _one_for_each_field(heading: Row, width: int, label: str) -> list[str]:
    line, cells = heading
    if len(cells) == width - 1:  # R writes none above the rows' names.
        return ["", *cells]
    if len(cells) < width or any(cells[width:]):
        raise InputError(
            f"{label}, line {line}, has {len(cells)} headings above {width} columns. Give each its "
            f"own, or name their line with {option('header')}."
        )
    return cells[:width]


def _warn_of_lost_rows(left_out: list[Row], heading: Row | None, width: int, label: str) -> None:
    """Of a row above the data that may be data itself, or the true headings."""
    for line, row in left_out:
        is_below = heading is not None and line > heading[0]
        has_numbers = len(row) == width and 2 * sum(map(is_number, row)) >= width
        if has_numbers or (is_below and any(map(is_value, row))):
            warn(
                f"{label}, line {line}, is left out, since '{row[0][:40]}' is unlike the cells "
                "below it. If it is a row of data, correct that cell."
            )
            return
        if heading and len(row) == width and all(row[1:]) and any(map(is_value, heading[1])):
            warn(
                f"{label}, line {heading[0]}, is taken as its headings, and not line {line}. Name "
                f"the right one with {option('header')}."
            )
            return


def _usual_width(rows: list[Row]) -> int:
    return Counter([len(row) for _, row in rows]).most_common(1)[0][0]


def _headings_among(rows: list[Row], width: int) -> Row | None:
    """Of the rows above the data, which may also be titles, groups of fields, or units."""
    rows = [row for row in rows if _may_be_headings(row[1], width)]
    naming_the_time = [
        (line, row)
        for line, row in rows
        if _has_word_for_each(row, width) and any(map(is_time_heading, row))
    ]
    mostly_distinct = [(n, row) for n, row in rows if len(set(row)) > len(row) / 2]  # Units repeat.
    best = naming_the_time or mostly_distinct or rows
    return best[-1] if best else None


def _has_word_for_each(row: list[str], width: int) -> bool:
    """A distinct one for each field. A remark, or a note such as "Date,2020-01-31", has values."""
    return len(set(row)) == len(row) == width and not any(map(is_value, row))


def is_value(cell: str) -> bool:
    return is_number(cell) or looks_like_date(cell)


def _may_be_headings(row: list[str], width: int) -> bool:
    """A title fills one cell. Headings fill two, unless the table is too narrow for that."""
    headed_width = width if row[0] else width - 1  # The corner may be empty.
    return sum(map(bool, row)) >= min(2, headed_width)


def _starts_body(rows: list[Row], number: int) -> bool:
    """Whether a row is the first of the data, as opposed to a title or the headings."""
    _, row = rows[number]
    later_rows = rows[number + 1 :][-_ROWS_TO_JUDGE:]
    if not any(map(is_value, row)):
        return False
    if not later_rows:
        return True
    width = _usual_width(later_rows)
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
        kinds = Counter(
            kind(other[place]) for other in later[:_ROWS_FOR_KINDS] if not is_gap(other[place])
        )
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


def _is_numbered_heading(body: list[Row]) -> bool:
    """Whether distinct whole numbers stand above values that nearly all have decimals."""
    first = body[0][1]
    below = [cell for _, row in body[1:_ROWS_TO_JUDGE] for cell in row if not is_gap(cell)]
    if not below or len(set(first)) < max(len(first), 3) or not all(map(str.isdigit, first)):
        return False
    return sum(bool(re.search("[.,]", cell)) for cell in below) >= 0.95 * len(below)


def _labels_rows(place: int, headings: list[str] | None, body: list[Row]) -> bool:
    """Whether a field says when or what each row is, as opposed to holding data."""
    heading = headings[place] if headings else ""
    cells = [row[place] for _, row in body[:_ROWS_TO_JUDGE] if not is_gap(row[place])]
    if not cells:
        return False
    is_unnamed_index = bool(headings) and place == 0 and not heading
    if is_unnamed_index or (place < 2 and is_time_heading(heading)):
        return True
    return 2 * sum(map(is_number, cells)) < len(cells) or looks_like_date(cells[0])
