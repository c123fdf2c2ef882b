"""The rows of a text table below its headings. pandas parses them."""

import bisect
import csv
import io
import re
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mpivcs.errors import InputError, option
from mpivcs.io.stores.table_options import TableOptions
from mpivcs.io.tables.cells import (
    Row,
    decimal_mark,
    is_gap,
    is_id_heading,
    is_number,
    split_rows,
    to_numbers,
)
from mpivcs.io.tables.layout import OTHER_LAYOUTS, Layout, check_widths, is_value

# Any other spelling of a gap is understood too, but more slowly.
_USUAL_GAPS = ["", "NA", "N/A", "#N/A", "NaN", "nan", "NAN", "null", "NULL", "None", "-", "--", "?"]
_SPOILT_AS_NUMBER = re.compile(r"0\d+|\d{16,}")  # Ids that a double would not keep as they are.
_COMMENT_OR_EMPTY_ROW = re.compile(r'\n[ \t]*(?:#|```|[,;|\t"][,;|\t" ]*(?:\n|$))')


class Texts(NamedTuple):
    """A field's cells."""

    distinct: list[str]  # In the order in which they first occur.
    codes: np.ndarray  # For each row, its position in `distinct`.

    def joined_with(self, other: "Texts") -> "Texts":
        import pandas

        codes, pairs = pandas.factorize(self.codes * len(other.distinct) + other.codes)
        ours, theirs = np.divmod(pairs, len(other.distinct))
        both = zip(ours.tolist(), theirs.tolist(), strict=True)
        return Texts([f"{self.distinct[i]} {other.distinct[j]}" for i, j in both], codes)

    def of_each_row(self) -> np.ndarray:
        return np.array(self.distinct)[self.codes]


class Body:
    """Raises InputError, with the line, for a row that does not fit the layout."""

    def __init__(self, text: str, layout: Layout, label: str, options: TableOptions) -> None:
        self.label = label
        self._layout = layout
        self._gap_words = options.gap_words
        self._text = text.split("\n", layout.first_line - 1)[-1].rstrip("\n")
        self._content = self._text.encode()
        as_text = sorted({*layout.label_places, *layout.undecided_places})
        frame = None
        if not _COMMENT_OR_EMPTY_ROW.search(self._text):
            with suppress(ValueError):
                frame = self._read(as_text)
        # pandas would pad a short row, and take a comment for data. Such rows are sorted out first.
        if frame is None or not self._has_whole_rows(frame):
            check_widths(self._rows, layout.width, label)
            tidy = io.StringIO()
            writer = csv.writer(tidy, delimiter=layout.delimiter, quoting=csv.QUOTE_ALL)
            writer.writerows(row[: layout.width] for _, row in self._rows)
            self._content = tidy.getvalue().encode()
            frame = self._read(as_text)
        self._frame = frame
        # The fields that label the rows, by their places.
        self.texts = {place: _factorised(frame[place]) for place in as_text}
        self.number_places = sorted(set(range(layout.width)) - set(as_text))
        for place in layout.undecided_places:
            self._decide(place)

    def _decide(self, place: int) -> None:
        """A field of ids, or one that begins empty, is judged by all its cells."""
        texts = self.texts[place]
        is_headed = self._layout.headings and self._layout.headings[place]
        if not (is_headed or any(texts.distinct)):  # A separator ends each line.
            del self.texts[place]
            return
        cells = [cell for cell in texts.distinct if not (is_gap(cell) or cell in self._gap_words)]
        if is_headed and any(map(_SPOILT_AS_NUMBER.fullmatch, cells)):
            return
        if is_headed or all(map(is_number, cells)):
            del self.texts[place]
            bisect.insort(self.number_places, place)
            if all(map(str.isdecimal, texts.distinct)):  # Else `numbers` reads it again.
                self._frame[place] = np.array(texts.distinct, float)[texts.codes]

    def numbers(self) -> np.ndarray:
        """Return the other fields, with NaN for gaps."""
        places = self.number_places
        fields = self._frame[places]
        if all(dtype.kind in "iuf" for dtype in fields.dtypes):
            return fields.to_numpy(float)
        # Some cell is a word, or has separators of thousands.
        # The decimal mark is judged from all cells.
        texts = _factorised(self._read(as_text=list(range(self._layout.width)))[places])
        rows = self.as_rows(texts, len(places))
        rows = [(line, ["" if cell in self._gap_words else cell]) for line, (cell,) in rows]
        self._refuse_explained_word(rows)
        values = to_numbers(rows, self.label, self._layout.delimiter)
        return values.ravel()[texts.codes].reshape(-1, len(places))

    def as_rows(self, texts: Texts, width: int = 1) -> list[Row]:
        """Return each distinct cell with its first line. `texts` holds `width` fields."""
        firsts = np.unique(texts.codes, return_index=True)[1]
        lines = self._lines[firsts // width].tolist()
        return [(line, [cell]) for line, cell in zip(lines, texts.distinct, strict=True)]

    def _read(self, as_text: list[int]) -> Any:
        import pandas

        layout = self._layout
        # Older versions may miss a number's last bit unless asked, and newer ones warn if asked.
        rounds_roughly = tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1)
        gaps = [*_USUAL_GAPS, *self._gap_words]
        return pandas.read_csv(
            io.BytesIO(self._content),
            sep=r"\s+" if layout.delimiter == " " else layout.delimiter,
            header=None,
            skipinitialspace=True,
            dtype=dict.fromkeys(as_text, object),
            keep_default_na=False,
            na_values=dict.fromkeys(set(range(layout.width)) - set(as_text), gaps),
            decimal=self._likely_decimal_mark,
            low_memory=False,
            **({"float_precision": "round_trip"} if rounds_roughly else {}),
        )

    @cached_property
    def _likely_decimal_mark(self) -> str:
        """From the first rows. A wrong guess leaves cells as text, which `numbers` sorts out."""
        layout = self._layout
        places = [place for place in range(layout.width) if place not in layout.label_places]
        rows = [(line, [row[p] for p in places]) for line, row in layout.first_rows[:20]]
        if layout.delimiter != "," and any("," in cell for _, row in rows for cell in row):
            with suppress(InputError):
                return decimal_mark(rows, self.label, layout.delimiter)
        return "."

    def _has_whole_rows(self, frame: Any) -> bool:
        """pandas refuses a row that is longer than the first, so a count shows any shorter one."""
        width, delimiter = self._layout.width, self._layout.delimiter
        if frame.shape[1] != width:
            return False
        if delimiter == " ":
            last = frame[width - 1]  # Only a short row or a word for a gap leaves it empty.
            return not (last.isna().any() or last.eq("").any())
        surplus = self._text.count(delimiter) - len(frame) * (width - 1)
        if '"' in self._text:
            texts = frame.select_dtypes(exclude="number").to_numpy().ravel().tolist()
            surplus -= "".join(map(str, texts)).count(delimiter)
        return surplus == 0

    def _refuse_explained_word(self, cells: list[Row]) -> None:
        """Refuses a word among the numbers, if it has another likely cause than a gap or a slip."""
        words = ((line, cell) for line, (cell,) in cells if not (is_number(cell) or is_gap(cell)))
        if (first := next(words, None)) is None:
            return
        line, word = first
        row = dict(self._rows)[line]
        if len(row) > 1 and all(row) and not any(map(is_value, row)):
            raise InputError(
                f"{self.label}, line {line}, has only words, such as '{word[:64]}', as if another "
                f"table began there. Remove that line. {OTHER_LAYOUTS}"
            )
        heading = self._layout.headings[row.index(word)] if self._layout.headings else ""
        if is_id_heading(heading):
            raise InputError(
                f"{self.label}, line {line}: '{word[:64]}' is not a number. If '{heading}' names "
                f"stations, say so with {option('station', heading)}. If the word marks gaps, say "
                f"so with {option('missing_value', word[:64])}."
            )

    @cached_property
    def _rows(self) -> list[Row]:
        layout = self._layout
        return split_rows(self._text, layout.delimiter, self.label, layout.first_line, warns=True)

    @cached_property
    def _lines(self) -> np.ndarray:
        """The line of each row."""
        if self._text.count("\n") + 1 == len(self._frame):
            return self._layout.first_line + np.arange(len(self._frame))
        return np.array([line for line, _ in self._rows])


def _factorised(fields: Any) -> Texts:
    """The cells of one field or several, row by row."""
    import pandas

    codes, distinct = pandas.factorize(fields.to_numpy().ravel())
    return Texts(list(map(str.strip, distinct.tolist())), codes)
