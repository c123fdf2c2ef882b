"""Which fields of a table tell the station and its position.

Text and dates label a table's rows from the start. Any field of numbers counts as data, unless the
user names it, or both its heading and its values show that it is something else.
"""

import re

import numpy as np

from mpivcs.errors import InputError, option
from mpivcs.grid.labels import LATITUDE
from mpivcs.grid.positions import within_180
from mpivcs.grid.written_dates import LIKELY_YEARS, as_dates, looks_like_date
from mpivcs.io.stores.table_options import TableOptions
from mpivcs.io.tables.cells import is_id_heading
from mpivcs.io.tables.clocks import find_times, is_time_of_day
from mpivcs.io.tables.fields import Table
from mpivcs.io.tables.stations import angle_named, refuse_south_or_west


def find_station(tables: list[Table], named: tuple[str, ...]) -> list[str]:
    """The fields that may name each row's station. There is one at most, unless they are named."""
    table = tables[0]
    if named:
        whole = table.lookup(",".join(named))  # A heading may have a comma in it.
        return [whole] if whole else [table.find(name, "station") for name in named]
    texts = [
        name
        for name, field in table.labels.items()
        if not (field.is_numeric or as_dates(name, field) or is_time_of_day(field))
    ]
    fields = dict.fromkeys([*texts, *table.labels, *table.headings])
    ids = [name for name in fields if is_id_heading(name.removeprefix("row_"))]

    def varies(name: str) -> bool:
        first = table.field(name).values[:1]
        return any((t.field(name).values != first).any() for t in tables if t.lookup(name) == name)

    def is_index_or_remark(name: str) -> bool:
        """A field without a heading is called "label"."""
        field = table.field(name)
        return name == "label" and (field.is_numeric or bool((field.values == "").any()))

    # What is the same in all rows of several tables is more likely their unit, or a product's code.
    candidates = [name for name in ids if table.length and varies(name)] or ids
    candidates += [name for name in texts if table.length and varies(name)]
    candidates += texts if len(tables) == 1 else []
    return sorted(candidates, key=is_index_or_remark)[:1]


def station_names(table: Table, fields: list[str]) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return each field's part of each station's name, and the number of each row's station."""
    texts: dict[str, np.ndarray] = {}
    numbers = np.zeros(table.length, np.int64)
    for name in fields:
        distinct, codes = table.distinct_and_codes(name)
        is_numeric = table.field(name).is_numeric
        is_blank = np.isnan(distinct.astype(float)) if is_numeric else distinct == ""
        if is_blank.any():
            raise InputError(
                f"Row {int(is_blank[codes].argmax()) + 1} of {table.label} has no "
                f"'{table.heading_of(name)}', which is taken for the station. Give each row its "
                f"station, or remove that row, or name another field with {option('station')}."
            )
        is_whole = is_numeric and (distinct == np.rint(distinct)).all()
        own = (distinct.astype(np.int64) if is_whole else distinct).astype(str)
        if texts:
            pairs, codes = np.unique(numbers * len(own) + codes, return_inverse=True)
            earlier, latest = np.divmod(pairs, len(own))
            texts, own = {field: each[earlier] for field, each in texts.items()}, own[latest]
        texts[name], numbers = own, codes
    return texts, numbers


def joined_names(parts: dict[str, np.ndarray]) -> list[str]:
    return ["_".join(each) for each in zip(*parts.values(), strict=True)]


def find_positions(table: Table) -> dict[str, str]:
    """The fields of the latitude and the longitude; empty unless it has both."""
    # In reverse, so that the first of several fields for one angle counts.
    found = {angle_named(heading): heading for heading in reversed(table.headings)}
    found.pop("", None)
    return found if len(found) == 2 else {}


def positions_in(table: Table, options: TableOptions) -> dict[str, np.ndarray]:
    """Each row's latitude and longitude, in degrees north and east; empty unless it has both."""
    positions = {}
    for angle, name in find_positions(table).items():
        refuse_south_or_west(name, table.label)
        values = options.with_gaps(table.field(name).values)
        if (beyond := values[np.abs(values) > (90 if angle == LATITUDE else 360)]).size:
            raise InputError(
                f"'{name}' in {table.label} holds {beyond[0]:g}, which is no {angle}. "
                f"Give degrees. If it marks an unknown position, name it with "
                f"{option('missing_value')}."
            )
        positions[angle] = within_180(values)
    return positions


def headings_of_times(table: Table, station: list[str], options: TableOptions) -> list[str]:
    """If the table has a row for each station, its fields of values; else none.

    Most of its headings must be dates. Years will do if the table has no clock, and if its
    positions or the option `station` show that each row is a station.
    """
    found = list(filter(looks_like_date, table.headings))
    is_of_stations = options.station or (find_positions(table) and options.may_guess)
    if not found and is_of_stations and not find_times(table, options.time, may_repeat=True):
        is_listed_once = not station or len(table.distinct_and_codes(station[0])[0]) == table.length
        numbered = {name: re.search(r"\d{3,4}", name) for name in table.headings}
        numbers = {name: int(digits[0]) for name, digits in numbered.items() if digits}
        if is_listed_once and all(number in LIKELY_YEARS for number in numbers.values()):
            found = list(numbers)
    return found if 2 * len(found) > len(table.headings) else []
