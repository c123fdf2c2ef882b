"""Text tables as people type them and spreadsheets save them: from bytes to cells, and numbers."""

import csv
import io
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np

from mpivcs.errors import InputError, option, warn
from mpivcs.grid.dates import is_time
from mpivcs.grid.labels import names_identifier
from mpivcs.io.stores.table_options import TableOptions, plain_heading

DELIMITERS = ";\t,| "
_USUAL_FIRST = {"ascii": 0, "utf_8": 1, "cp1252": 2, "latin_1": 3}
_NARROW_ENCODINGS = list(_USUAL_FIRST)
_WIDE_ENCODINGS = ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]

Row = tuple[int, list[str]]  # A table's row: the number of its line, and its cells.

_GAP = re.compile(r"|-+|\?|\.|n/?a|#n/a|nan|null|none|missing|<na>", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_NUMBER = re.compile(
    r"[+-]?(\d+([ '’.,]\d{3})*([.,]\d*)?|[.,]\d+)([ed][+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE
)
# Such as 1,000 or 1.000, which is one or a thousand, depending on the country.
GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_SEXAGESIMAL = re.compile(
    r"(?P<before>[nsew])?\s*(?P<sign>[+-])?(?P<degrees>\d+(?:[.,]\d*)?)\s*[°ºd:]?"
    r"(?:\s*(?<=[°ºd: ])(?P<minutes>\d+(?:[.,]\d*)?)\s*['′’:]?"
    r"(?:\s*(?<=['′’: ])(?P<seconds>\d+(?:[.,]\d*)?)\s*(?:[\"″”]|'')?)?)?\s*(?P<after>[nsew])?",
    re.IGNORECASE,
)


def is_id_heading(heading: str) -> bool:
    """Whether it stands above the names or the numbers of stations."""
    plain = plain_heading(heading)
    return names_identifier(plain) or plain in ("stn", "staid", "location")


def is_field_of_ids(name: str) -> bool:
    """The same for a field of a `Table`, where "label" only stands in for a missing heading."""
    return name != "label" and is_id_heading(name.removeprefix("row_"))


def is_time_heading(heading: str) -> bool:
    return len(heading) > 1 and is_time(heading, {})  # "t" may be a temperature.


def decode_text(content: bytes) -> str | None:
    """A file's text, in whichever encoding it was saved; None if it is no text."""
    from charset_normalizer import from_bytes

    has_zeros = b"\0" in content[:4] or b"\0" in content.rstrip(b"\0")
    encodings = _WIDE_ENCODINGS if has_zeros else _NARROW_ENCODINGS
    # Rows of numbers look like noise to it, so nothing is refused for that. And a few names are too
    # little for it to rank by language, so the more usual encoding wins.
    found = from_bytes(content, cp_isolation=encodings, threshold=math.inf)
    best = min(found, key=lambda match: _USUAL_FIRST.get(match.encoding, 0), default=None)
    text = str(best).rstrip("\0\x1a")
    if best is None or "\0" in text or text.startswith("PK\x03\x04"):
        return None
    if text.isascii():
        return text
    # Drop invisible marks, and make full-width characters, odd spaces and minus signs plain.
    text = re.sub("[\ufeff\u200b]", "", text).replace("\u2212", "-")
    odd = "[\uff01-\uff5e\xa0\u2009\u202f]"
    return unicodedata.normalize(
        "NFC", re.sub(odd, lambda m: unicodedata.normalize("NFKC", m[0]), text)
    )


def split_rows(
    text: str, delimiter: str, label: str, first_line: int = 1, warns: bool = False
) -> list[Row]:
    """Rows of cells, without blank rows and comments. The delimiter " " is any white space.

    If it `warns`, it names a comment that has as many cells as the rows have.
    """
    if delimiter == " ":  # Keep a range such as "20 - 25" in one cell.
        text = re.sub(
            r"(?m)^[ \t]+|[ \t]+(?=\r?$)", "", re.sub(r"([0-9]) *([-–]) +(?=[0-9])", r"\1\2", text)
        )
        text = text.replace("\t", " ")
    lines = io.StringIO(text, newline=None).readlines()
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows: list[Row] = []
    comments: list[Row] = []
    start = 0  # Of the next row, among the lines.
    try:
        for cells in reader:
            row = first_line - 1 + reader.line_num, list(map(str.strip, cells))
            if any(row[1]) and not row[1][0].lower().startswith(("sep=", "```")):
                is_comment = lines[start].lstrip().startswith("#")  # And so is not quoted.
                is_comment = is_comment and not _SPREADSHEET_ERROR.fullmatch(row[1][0])
                (comments if is_comment else rows).append(row)
            start = reader.line_num
    except csv.Error as error:
        raise InputError(f"{label} is not a table: {error}. Save it again as CSV.") from error
    width = len(rows[-1][1]) if rows else 0
    alike = [(line, cells) for line, cells in comments if len(cells) == width > 1]
    # Headings such as #1,#2,#3 are no comment.
    if alike and alike[0][0] < rows[0][0] and all(re.match(r"#\S", cell) for cell in alike[0][1]):
        rows.insert(0, alike.pop(0))
    doubtful = [row for row in alike if row[0] > rows[0][0] or first_line > 1]
    if warns and doubtful:
        line, cells = doubtful[0]
        warn(
            f"{len(doubtful)} line(s) of {label} begin with # and are left out as comments, such "
            f"as line {line}, '{cells[0][:40]}'. If one is a row, put its first cell in quotes."
        )
    return rows


def last_lines(text: str, count: int) -> str:
    """Return so many, without empty lines and comments."""
    found: list[str] = []
    end = len(text)
    while end > 0 and len(found) < count:
        start = text.rfind("\n", 0, end) + 1
        line = text[start:end]
        is_comment = line.lstrip().startswith("#") and not _SPREADSHEET_ERROR.match(line)
        if line.strip() and not is_comment:
            found.append(line)
        end = start - 1
    return "\n".join(reversed(found))


def find_delimiter(text: str, label: str) -> str:
    """The first that splits most of the last lines, which are no titles, into several cells."""
    unquoted = re.sub(r'"[^"\n]*"', "x", last_lines(text, 50))  # Quoted text splits nothing.
    for delimiter in (each for each in DELIMITERS if each in unquoted):
        widths = Counter(len(row) for _, row in split_rows(unquoted, delimiter, label))
        if 2 * sum(count for width, count in widths.items() if width > 1) > widths.total():
            return delimiter
    return ";"


@lru_cache(maxsize=1 << 12)  # Judging a layout asks about the same cells again and again.
def is_gap(cell: str) -> bool:
    return bool(_GAP.fullmatch(cell))


@lru_cache(maxsize=1 << 12)
def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.removeprefix("'")))


def to_numbers(rows: Sequence[Row], label: str, delimiter: str) -> np.ndarray:
    """Rows of equal length as floats, with NaN for gaps. The decimal mark is worked out."""
    with suppress(ValueError):
        if not any("_" in "".join(row) for _, row in rows):  # Python would read 1_000.
            return np.array([[cell or "nan" for cell in row] for _, row in rows], float)
    for line, row in rows:
        if (cell := next((c for c in row if not (is_number(c) or is_gap(c))), None)) is not None:
            raise InputError(
                f"{label}, line {line}: '{cell[:64]}' is not a number. Correct it, or leave the "
                f"cell empty. If it marks gaps, say so with {option('missing_value', cell[:64])}."
            )
    mark = decimal_mark(rows, label, delimiter)
    plain = str.maketrans(
        {mark: ".", ".,"[mark == "."]: "", **dict.fromkeys(" '’", ""), "d": "e", "D": "e"}
    )
    return np.array(
        [["nan" if is_gap(c) else c.translate(plain) for c in row] for _, row in rows], float
    )


def is_stored_label(name: str, options: TableOptions) -> bool:
    """Whether a field that is stored as text stays text, even if it holds only digits."""
    is_index = name.startswith("__index")  # As pandas calls an index without a name in Parquet.
    is_named = options.names_station(name) or name in options.time
    return is_named or is_id_heading(name) or is_time_heading(name) or is_index


def numbers_among_words(
    name: str, texts: np.ndarray, options: TableOptions, label: str
) -> np.ndarray | None:
    """A field that is stored as text, as numbers; None if it is a label.

    It counts as numbers only if the user's words for gaps explain why it is text.
    """
    if is_stored_label(name, options):
        return None
    gap_words = options.gap_words
    distinct, places = np.unique(texts, return_inverse=True)
    known = [text for text in texts[:1000].tolist() if not (is_gap(text) or text in gap_words)]
    is_explained = np.isin(distinct, gap_words).any()
    mostly_holds_numbers = 2 * sum(map(is_number, known)) > len(known)
    if not (mostly_holds_numbers or (is_explained and not known)):
        return None
    cells = ["" if text in gap_words else text for text in distinct.tolist()]
    odd = [cell for cell in cells if not (is_number(cell) or is_gap(cell))]
    if odd or not is_explained:
        example = (odd or known)[0]
        raise InputError(
            f"The column '{name}' of {label} is stored as text, such as '{example[:64]}', "
            "though it mostly holds numbers. Convert it to numbers, or drop it. If a word marks "
            f"its gaps, name that with {option('missing_value')}. If it names stations, say so "
            f"with {option('station', name)}."
        )
    return to_numbers([(0, cells)], label, ",")[0][places]


def to_degrees(cell: str, hemispheres: str) -> float | None:
    """An angle such as -3.5, 3,5 S or 3°30′S. `hemispheres` is "ns" or "ew"."""
    if not (match := _SEXAGESIMAL.fullmatch(cell.removeprefix("'"))):
        with suppress(ValueError):
            return float(cell.replace(",", "."))
        return None
    side = (match["before"] or match["after"] or hemispheres[0]).lower()
    parts = [
        float((match[part] or "0").replace(",", ".")) for part in ("degrees", "minutes", "seconds")
    ]
    if side not in hemispheres or max(parts[1:]) >= 60:
        return None
    is_negative = match["sign"] == "-" or side == hemispheres[1]
    return (parts[0] + parts[1] / 60 + parts[2] / 3600) * (-1 if is_negative else 1)


def decimal_mark(rows: Sequence[Row], label: str, delimiter: str) -> str:
    shown: dict[str, str] = {}  # For each mark, a cell that shows it to be the decimal one.
    doubtful: dict[str, str] = {}
    for line, row in rows:
        for cell in row:
            marks = [] if is_gap(cell) else re.findall("[.,]", cell)
            if GROUPED.fullmatch(cell):
                doubtful.setdefault(marks[0], f"line {line}: '{cell}'")
            elif marks:  # A mark that repeats stands between thousands.
                mark = marks[-1] if marks.count(marks[-1]) == 1 else ".,"[marks[-1] == "."]
                shown.setdefault(mark, f"'{cell}' in line {line}")
    if len(shown) > 1:
        raise InputError(
            f"{label} has two decimal marks: {' and '.join(shown.values())}. Use only one."
        )
    if shown or "," not in doubtful:
        return next(iter(shown), ".")
    if delimiter == ";" and "." not in doubtful:  # Semicolons are used where commas are decimal.
        return ","
    raise InputError(
        f"{label}, {doubtful[',']} could have a decimal comma or a separator of thousands. "
        "Save the table with decimal points, and without such separators."
    )
