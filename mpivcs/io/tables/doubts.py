"""Warnings for tables that can be read as they stand, but are probably meant otherwise.

Each names the option that settles the doubt.
"""

import re
from collections import Counter

import numpy as np

from mpivcs.errors import option, warn
from mpivcs.grid.coordinates import Coordinate
from mpivcs.grid.meanings import names_flag
from mpivcs.grid.subsets import sel_option
from mpivcs.grid.written_dates import LIKELY_YEARS, as_dates
from mpivcs.io.stores.table_options import NO_FIELD, TableOptions, plain_heading
from mpivcs.io.tables.cells import (
    is_field_of_ids,
    is_gap,
    is_number,
    is_time_heading,
)
from mpivcs.io.tables.clocks import Clock, part_named, why_no_dates
from mpivcs.io.tables.fields import ROW, Table
from mpivcs.io.tables.spreading import Entries
from mpivcs.io.tables.stations import angle_named

_COUNTER = re.compile(r"unnamed_\d+|index|idx|no|nr|n|row|step|record|id|obs")
_NINES = re.compile(r"-9+(\.9+)?|9{2,}(\.9+)?")  # The usual codes for gaps.
_MARKED_NUMBER = re.compile(r"[<>~≤≥$€£(]?=? ?[+-]?\d*[.,]?\d+ ?\D{0,5}")  # <0.5, 12* or 3 mm.
_KIND_OF_VALUE = re.compile(
    r"(.*_)?(units?|uom|param(eter)?|variable|element|pollutant|species|quantity|datatype)(_.*)?"
)
_ZONE = re.compile(r"(.*_)?(tz|time_?zone|utc_offset|gmt_offset)(_.*)?")
_MOST_FLAG_CODES = 10
_FEWEST_ROWS = 10  # Fewer may look like a clock by chance.
_VALUES_TO_INSPECT = 1 << 21
_MOSTLY_DISTINCT = 0.75  # The share of a wide table's times. Summer time alone repeats a few.
_EVEN_STEPS = 1.15  # A clock's longest step over its shortest. Months differ by 11%.
_NEIGHBOURS = 10  # A code for gaps is compared with so many of the nearest other values.
_FAR_OUTSIDE = 3  # In ranges of the other values.


def warn_of_unread_dates(table: Table) -> None:
    for name in table.labels:
        if reason := why_no_dates(table, name):
            warn(f"The field '{name}' of {table.label} is read as names, not as dates. {reason}")


def warn_of_numbers_as_labels(table: Table, settled: set[str]) -> None:
    """Of a field of text that may be meant as values, unless it is one of the `settled` ones."""
    for name, field in table.labels.items():
        if field.is_numeric or name in settled or is_field_of_ids(name) or names_flag(name):
            continue
        cells = [
            cell
            for cell in table.distinct_and_codes(name)[0][:1000].tolist()
            if not is_gap(str(cell))
        ]
        words = [cell for cell in map(str, cells) if not is_number(cell)]
        if words and 2 * sum(bool(_MARKED_NUMBER.fullmatch(str(c))) for c in cells) >= len(cells):
            warn(
                f"The field '{name}' of {table.label} holds numbers, but is read as names because "
                f"of '{words[0][:40]}'. If that marks gaps, say so with "
                f"{option('missing_value', words[0][:40])}. Otherwise leave only the numbers there."
            )


def warn_of_other_keys(tables: list[Table], settled: set[str]) -> None:
    """Of fields that are left out, although they say that the rows' values are not all alike."""
    first = tables[0]
    for name in (*first.labels, *first.headings):
        plain, heading = plain_heading(name), first.heading_of(name)
        is_kind, is_zone = _KIND_OF_VALUE.fullmatch(plain), _ZONE.fullmatch(plain)
        if name in settled or not (is_kind or is_zone or names_flag(name)):
            continue
        found = (
            each.distinct_and_codes(name)[0].tolist()
            for each in tables
            if each.lookup(name) == name
        )
        values = list(dict.fromkeys(as_typed(value) for own in found for value in own))
        if len(values) < 2:
            continue
        start = f"The field '{heading}' of {first.label} has {', '.join(map(repr, values[:4]))}"
        some_rows = sel_option(heading, next(filter(None, values)))
        if is_zone:
            warn(
                f"{start}, but no zone is applied. Write it in the time, as 2020-01-31T18:00-05:00."
            )
        elif is_kind:
            warn(f"{start}, yet all rows are read as one quantity. Take one, as with {some_rows}.")
        else:
            warn(f"{start}, but these flags are not applied. Take good rows, as with {some_rows}.")


def warn_of_lone_rows(tables: list[Entries]) -> None:
    """Of stations with a single row among long records, which a slip in a name would make."""
    counts: Counter[str] = Counter()
    for each in tables:
        counts.update(dict(zip(each.names, np.bincount(each.stations).tolist(), strict=False)))
    lone = [name for name, count in counts.items() if count == 1]
    if lone and np.median(list(counts.values())) >= _FEWEST_ROWS:
        warn(
            f"{len(lone)} station(s) have a single row, such as '{lone[0][:40]}'. If that name is "
            "a slip, correct it."
        )


def as_typed(value: object) -> str:
    return str(value).removesuffix(".0")


def flag_fields(table: Table) -> list[str]:
    """Of a wide table: those that are headed as flags, and hold a few whole numbers."""
    named = set(filter(names_flag, table.headings))
    if not named or len(named) == len(set(table.headings)):
        return []
    fields = zip(table.headings, first_rows(table).T, strict=True)
    codes = {name: np.unique(own[~np.isnan(own)]) for name, own in fields if name in named}
    return [name for name, own in codes.items() if _are_whole(own) and len(own) <= _MOST_FLAG_CODES]


def warn_of_flags(table: Table, flags: list[str]) -> None:
    if flags:
        warn(
            f"{len(flags)} field(s) of {table.label} are taken for flags, such as '{flags[0]}'. "
            "They are left out, and not applied: empty the cells that they mark as bad. If they "
            f"are data, rename them, or say so with {option('time', NO_FIELD)}."
        )


def warn_if_times_repeat(table: Table, clock: Clock) -> None:
    distinct = len(np.unique(clock.times.values))
    if table.length >= _FEWEST_ROWS and distinct < _MOSTLY_DISTINCT * table.length:
        warn(
            f"{table.label} has {table.length} rows for {distinct} times, but each field is read "
            f"as a column. If each row is a station's, name its field with {option('station')}. "
            f"If the fields are the columns, say so with {option('time', NO_FIELD)}."
        )


def warn_of_doubtful_fields(table: Table, clock: Clock | None) -> None:
    """Of the first field of data that looks like a position, a clock or a counter."""
    confirm = f"If it is data, say so with {option('time', NO_FIELD)}."
    if angle := next(filter(angle_named, table.headings), None):
        warn(
            f"The field '{angle}' of {table.label} looks like a position, but is read as data. "
            f"If each row is a station's, name its field with {option('station')}. {confirm}"
        )
    elif (place := _place_of_clock(table, clock)) is not None:
        name = f"The field '{table.headings[place]}'" if table.headings else "A field"
        cure = (
            f"name it with {option('time', table.headings[place])}"
            if table.headings
            else f"give the table headings, and name it with {option('time')}"
        )
        warn(
            f"{name} of {table.label} looks like a clock or a counter, but is read as data. If it "
            f"gives the rows' time or number, {cure}. {confirm}"
        )


def _place_of_clock(table: Table, clock: Clock | None) -> int | None:
    """Among the fields of data. Values alone count only if no other field gives the time."""
    if table.length < _FEWEST_ROWS or table.variable.dtype.kind not in "iuf":
        return None
    values = first_rows(table).astype(float)
    for place, name in enumerate(table.headings):
        is_data = not (clock and name in clock.fields)
        if is_data and _is_headed_as_clock(name, values[:, place]):
            return place
    if clock or len(values) < _FEWEST_ROWS:
        return None
    never_falls = (values[1:] >= values[:-1]).all(axis=0) & (values[-1] > values[0])
    if 2 * never_falls.sum() >= len(never_falls):  # They are totals, or a formula's values.
        return None
    rising = np.flatnonzero(never_falls).tolist()
    return next((place for place in rising if _runs_like_a_clock(values[:, place])), None)


def _is_headed_as_clock(heading: str, values: np.ndarray) -> bool:
    """As the heading "min" may stand for a minimum, most words need values that fit them."""
    plain = plain_heading(heading)
    if is_time_heading(plain) or "yyyymm" in plain:
        return True
    if _COUNTER.fullmatch(plain):
        return _are_whole(values) and bool((np.diff(values) > 0).all())
    return bool(part_named(heading)) and _are_whole(values)


def _runs_like_a_clock(rising: np.ndarray) -> bool:
    """Whether it holds years, or dates like 20200131, or mostly takes even steps."""
    are_years = _are_whole(rising) and all(int(end) in LIKELY_YEARS for end in rising[[0, -1]])
    if are_years or as_dates("time", Coordinate((ROW,), rising)):
        return True
    shortest, longest = np.quantile(np.diff(rising), [0.1, 0.9])  # Some rows may be lacking.
    return bool(0 < longest <= _EVEN_STEPS * shortest)


def _are_whole(values: np.ndarray) -> bool:
    return bool((np.isfinite(values) & (values == np.rint(values))).all())


def first_rows(table: Table, fields: list[str] | None = None) -> np.ndarray:
    """As many as are worth inspecting, of these fields of numbers or of all."""
    width = table.variable.shape[1]
    if not (width and table.length):
        return np.zeros((table.length, width))
    count = min(table.length, _VALUES_TO_INSPECT // width + 1)
    values = np.asarray(table.numbers[slice(0, count), slice(0, width)])
    if fields is None or not table.headings:
        return values
    return values[:, np.isin(table.headings, fields)]


def warn_of_gap_code(values: np.ndarray, label: str, options: TableOptions) -> bool:
    """Of a value such as −999, which a table has no attribute to declare. True if it warned."""
    if values.dtype.kind not in "iuf" or not values.size:
        return False
    values = values[: _VALUES_TO_INSPECT // values.shape[1] + 1]
    distinct = np.unique(values[np.isfinite(values)]).astype(float)
    distinct = distinct[~options.marks_gap(distinct)]
    if len(distinct) <= _NEIGHBOURS + 2:
        return False
    for from_the_end in distinct, distinct[::-1]:
        if _is_gap_code(from_the_end, values == from_the_end[0]):
            code = float(f"{from_the_end[0]:.7g}")  # Without the rounding of a float32.
            shown = int(code) if code.is_integer() else code
            warn(
                f"{label} holds {shown} again and again, far outside its other values, and it is "
                f"read as data. If it marks gaps, say so with {option('missing_value', shown)}."
            )
            return True
    return False


def _is_gap_code(distinct: np.ndarray, where: np.ndarray) -> bool:
    """Whether the first of the sorted `distinct` values is one. `where` marks it in the matrix."""
    if where.sum() < 2:  # It is an outlier.
        return False
    code = distinct[0]
    others = distinct[2:-2]  # There may be a second code, at either end.
    distance = abs(code - others[0])
    if _NINES.fullmatch(f"{code:.7g}"):
        return bool(distance > np.ptp(others[:_NEIGHBOURS]))
    is_constant_column = where[:, where.any(axis=0)].all()
    return bool(distance > _FAR_OUTSIDE * np.ptp(others) and not is_constant_column)
