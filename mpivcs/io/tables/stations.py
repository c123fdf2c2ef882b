"""Tables of stations: finds their headings, and reads positions, ids, names and dates."""

import re
from dataclasses import replace
from itertools import compress, pairwise
from typing import Any

import numpy as np

from mpivcs.errors import InputError, warn
from mpivcs.grid.coordinates import Coordinate, Grid
from mpivcs.grid.dates import has_epoch, is_time
from mpivcs.grid.labels import (
    LATITUDE,
    LONGITUDE,
    distinct,
    is_identifier,
    labels_of,
    names_identifier,
    plain_name,
)
from mpivcs.grid.matching import find_values
from mpivcs.grid.positions import EAST, NORTH, is_in_radians, is_latitude, is_longitude
from mpivcs.grid.stations import Stations
from mpivcs.grid.written_dates import parse_dates
from mpivcs.io.tables.cells import (
    DELIMITERS,
    Row,
    find_delimiter,
    is_gap,
    is_number,
    split_rows,
    to_degrees,
    to_numbers,
)
from mpivcs.io.tables.frames import as_coordinate, index_labels

Cells = list[tuple[int, str]]  # With the numbers of their lines.

_DIM = "listed"
_ANGLES = {
    LATITUDE: re.compile(r"((station|site|decimal)_?)?lat(itude?)?(_?(dd|deg\w*|dec\w*|n|north))*"),
    LONGITUDE: re.compile(
        r"((station|site|decimal)_?)?(lon(g|gitude?)?|lng)(_?(dd|deg\w*|dec\w*|e|east))*"
    ),
}
_UNIT = re.compile(r"[(\[]?\s*(°|deg|decimal|dd)\D*", re.IGNORECASE)
_RULE = re.compile(r" *[-=]{2,}( +[-=]{2,})+\s*")
_LINES_TO_THE_RULE = 30
_TOTAL = re.compile(r"(grand )?totals?:?|sum|mean|average", re.IGNORECASE)
_WESTWARD = re.compile(
    r"[(\[_ °]\s*(deg(rees?)?[ _]?)?(w|west|(?<!degree)s|south)\b", re.IGNORECASE
)


def split_list(text: str, label: str) -> list[list[Row]]:
    """A list of stations, split by each delimiter in turn."""
    text = _from_fixed_columns(text)
    usual = find_delimiter(text.replace("\r", "\n"), label)
    return [split_rows(text, each, label, warns=each == usual) for each in DELIMITERS]


def _from_fixed_columns(text: str) -> str:
    """With tabs between the fields, if a line of dashes below the headings marks those."""
    lines = text.splitlines()
    ruled = (n for n, line in enumerate(lines[1:_LINES_TO_THE_RULE], 1) if _RULE.fullmatch(line))
    if (number := next(ruled, None)) is None:
        return text
    starts = [match.start() for match in re.finditer(r"[-=]+", lines[number])]
    starts[0] = 0
    headings = lines[number - 1].split()
    if len(headings) != len(starts):
        headings = _cut_at(lines[number - 1], starts)
    body = [_cut_at(line, starts) for line in lines[number + 1 :]]
    # The title and the rule become blank lines, so that messages give the file's line numbers.
    return "\n" * (number - 1) + "\n".join(map("\t".join, [headings, [], *body]))


def _cut_at(line: str, starts: list[int]) -> list[str]:
    """Some files do not keep to their rule. If a cut would part a word, spaces part the cells."""
    words = line.split()
    last = len(starts) - 1
    parts_a_word = any(" " not in line[s - 1 : s + 1] for s in starts[1:] if s < len(line))
    if parts_a_word and len(words) > last:
        return [*words[:last], " ".join(words[last:])]
    return [line[start:stop].strip() for start, stop in pairwise([*starts, None])]


def angle_named(heading: str) -> str:
    """The word "latitude" or "longitude" if the heading says so, and else nothing."""
    words = _joined_words(_before_brackets(heading))
    for name, pattern in _ANGLES.items():
        if pattern.fullmatch(words):
            return name
    return plain_name(words) if plain_name(words) in _ANGLES else ""


def _before_brackets(heading: str) -> str:
    """Brackets hold units or remarks."""
    return re.sub(r"\s*[(\[].*", "", heading)


def _joined_words(text: str) -> str:
    """In lower case, with underscores between them."""
    return "_".join(re.findall(r"[^\W_]+", text.lower()))


def refuse_south_or_west(heading: str, label: str) -> None:
    if _WESTWARD.search(heading):
        raise InputError(f"{label}: '{heading}' counts south or west. Give degrees north and east.")


def headed_fields(tables: list[list[Row]], grid: Grid, label: str) -> dict[str, Cells] | None:
    """The fields that say which columns are meant, from the table split by each delimiter.

    None if no row has such headings. The indices' field is called "column".
    """
    found = _best_headings(tables, grid)
    if found is None:
        return None
    names, headings, body = found
    angles = [place for place, name in enumerate(names) if name in _ANGLES]
    if angles and len(body) > 1 and all(_is_unit(body[0][1], place) for place in angles):
        body = body[1:]
    for line, row in body:
        if _TOTAL.fullmatch(row[0]):
            raise InputError(f"{label}, line {line}, is a '{row[0]}' and no station. Remove it.")
        if any(row[len(names) :]):
            raise InputError(
                f"{label}, line {line}, has more cells than there are headings. If a name or a "
                "number holds the separator, put it in quotes."
            )
    # A result's CSV may have the input's radians first, and degrees last.
    if sum(name in _ANGLES for name in names) > 2 and "column" in names:
        names = [
            "" if name in _ANGLES and name in names[place + 1 :] else name
            for place, name in enumerate(names)
        ]
    used = [name for name in names if name]
    if len(set(used)) < len(used):
        raise InputError(
            f"{label} has two fields for the same thing: {', '.join(headings)}. Remove one."
        )
    for name, heading in zip(names, headings, strict=True):
        if name in _ANGLES:
            refuse_south_or_west(heading, label)
    return {
        name: [(line, row[place] if place < len(row) else "") for line, row in body]
        for place, name in enumerate(names)
        if name
    }


def _best_headings(
    tables: list[list[Row]], grid: Grid
) -> tuple[list[str], list[str], list[Row]] | None:
    """Of the row with the most known headings: their names here, its cells, and the rows below."""
    labels = labels_of(grid)
    best = None
    most = 0
    for rows in tables:
        for position, ((_, row), (_, below)) in enumerate(pairwise(rows)):
            names = [_field_name(cell, grid, labels) for cell in row]
            count = sum(map(bool, names))
            # A title such as "Chosen columns" may have the word too, but is narrower than the rows.
            if count > most and _is_as_wide(row, below) and _is_heading(names, below, labels):
                best = names, row, rows[position + 1 :]
                most = count
            if _are_rows_of_data(row, below):
                break
    return best


def _are_rows_of_data(row: list[str], below: list[str]) -> bool:
    """A sentence above the table may have a number too, but the next line is then unlike it."""
    has_numbers = list(map(is_number, row))
    return any(has_numbers) and has_numbers == list(map(is_number, below))


def stations_in(
    fields: dict[str, Cells], indices: np.ndarray | None, grid: Grid, label: str
) -> Stations:
    if _ANGLES.keys() <= fields.keys() and indices is None:
        fields = _without_blank_positions(fields, label)
    coords = {name: _read_field(name, cells, grid, label) for name, cells in fields.items()}
    return _stations(coords, indices, grid)


def _without_blank_positions(fields: dict[str, Cells], label: str) -> dict[str, Cells]:
    """Leaves out the stations that have neither angle, with a warning, unless all are such."""
    pairs = zip(fields[LATITUDE], fields[LONGITUDE], strict=True)
    has_position = [not (is_gap(north) and is_gap(east)) for (_, north), (_, east) in pairs]
    if all(has_position) or not any(has_position):
        return fields
    first = {name: cells[has_position.index(False)] for name, cells in fields.items()}
    names = [cell for name, (_, cell) in first.items() if name not in _ANGLES and cell]
    line, _ = first[LATITUDE]
    example = names[0] if names else f"line {line}"
    _warn_of_blank_positions(has_position.count(False), example, label)
    return {name: list(compress(cells, has_position)) for name, cells in fields.items()}


def _warn_of_blank_positions(count: int, example: str, label: str) -> None:
    warn(f"{count} station(s) of {label} have no position, and are left out, such as '{example}'.")


def _is_unit(row: list[str], place: int) -> bool:
    return place < len(row) and bool(_UNIT.fullmatch(row[place]))


def stations_of_frame(frame: Any, grid: Grid) -> Stations:
    """From a pandas DataFrame with a row for each station."""
    labels = labels_of(grid)
    coords = index_labels(frame.index, _DIM, "name")
    if frame.index.name is None and all(c.is_numeric and not c.attrs for c in coords.values()):
        coords = {}  # What is left of the default index after rows were picked.
    coords |= {str(name): as_coordinate(_DIM, frame[name]) for name in frame.columns}
    coords = {
        name: c for heading, c in coords.items() if (name := _field_name(heading, grid, labels))
    }
    indices = coords.pop("column").values.astype(np.int64) if "column" in coords else None
    if _ANGLES.keys() <= coords.keys() and indices is None:
        angles = [coords[name].values for name in _ANGLES]
        is_blank = (angles[0] != angles[0]) & (angles[1] != angles[1])  # Both are NaN.
        if np.any(is_blank) and not np.all(is_blank):
            _warn_of_blank_positions(is_blank.sum(), frame.index[is_blank.argmax()], "the table")
            coords = {name: replace(c, values=c.values[~is_blank]) for name, c in coords.items()}
    if not coords and indices is None:
        raise InputError(
            f"the table's fields ({', '.join(map(str, frame.columns))}) say nothing of which "
            "columns are meant. Give it lat and lon, or a coordinate of the input."
        )
    return _stations(
        {n: replace(c, attrs=c.attrs or _attrs_for(n, grid)) for n, c in coords.items()},
        indices,
        grid,
    )


def _stations(coords: dict[str, Coordinate], indices: np.ndarray | None, grid: Grid) -> Stations:
    if LATITUDE in coords and LONGITUDE in coords:  # They overrule the input's own, in radians.
        coords = {n: c for n, c in coords.items() if n in _ANGLES or not _is_angle_of(grid, n)}
    count = len(indices) if indices is not None else len(next(iter(coords.values())).values)
    return Stations(Grid((_DIM,), (count,), _with_ids_as_names(coords, grid)), indices)


def _with_ids_as_names(coords: dict[str, Coordinate], grid: Grid) -> dict[str, Coordinate]:
    """A table's stations are its "name", even if they are ids. A list may have both of these."""
    own = grid.coords.get("name")
    if own is None or "name" not in coords:
        return coords
    known = distinct(own)[0]

    def matches(field: str) -> int:
        return int(np.sum(find_values(field, known, coords[field]) >= 0))

    best = max(["name", *filter(names_identifier, coords)], key=matches)
    if best == "name":
        return coords
    others = {field: c for field, c in coords.items() if field not in ("name", best)}
    return {"name": coords[best], "station_name": coords["name"], **others}


def _is_angle_of(grid: Grid, name: str) -> bool:
    attrs = grid.coords[name].attrs if name in grid.coords else None
    return attrs is not None and (is_latitude(name, attrs) or is_longitude(name, attrs))


def _field_name(heading: str, grid: Grid, labels: dict[str, Coordinate]) -> str:
    """What a heading is called here; empty if it says nothing of which column is meant."""
    bare = _before_brackets(heading.removeprefix("'")).strip()
    words = _joined_words(bare)
    if words in ("column", "columns"):
        return "column"
    for name, coordinate in grid.coords.items():
        spellings = [prefix + name.lower() for prefix in ("", "input_", "chosen_")]
        is_named = coordinate.dims and bare.lower() in spellings
        in_radians = is_in_radians(name, coordinate.attrs) and words not in ("lat", "lon", *_ANGLES)
        if is_named and (in_radians or not _is_angle_of(grid, name)):
            return name
        if is_named:
            return LATITUDE if is_latitude(name, coordinate.attrs) else LONGITUDE
    if angle := angle_named(bare):
        return angle
    if len(words) > 1 and is_time(words, {}):
        return words if any(has_epoch(c.attrs) for c in labels.values()) else ""
    return words if names_identifier(words) else ""


def _is_as_wide(headings: list[str], below: list[str]) -> bool:
    """A short row may leave off its empty cells, and a long one is refused later."""
    return len(headings) == len(below) or min(len(headings), len(below)) > 1


def _is_heading(names: list[str], below: list[str], labels: dict[str, Coordinate]) -> bool:
    """Numbers below a heading such as "station" are indices, if the input has no ids to match."""
    if any(name and not names_identifier(name) for name in names):
        return True
    has_ids = any(is_identifier(name, c) for name, c in labels.items())
    is_numbered = len(labels) == 1 and any(
        c.dims == (name,) and c.values.dtype.kind in "iu" for name, c in labels.items()
    )
    return has_ids or is_numbered or not any(map(is_number, below))


def _read_field(name: str, cells: Cells, grid: Grid, label: str) -> Coordinate:
    texts = [cell.removeprefix("'") for _, cell in cells]
    own = labels_of(grid).get(name)
    if name in _ANGLES or _is_angle_of(grid, name):
        attrs = grid.coords[name].attrs if name in grid.coords else {}
        is_north = name == LATITUDE or is_latitude(name, attrs)
        angles = [to_degrees(text, "ns" if is_north else "ew") for text in texts]
        if None in angles:
            line, cell = cells[angles.index(None)]
            raise InputError(
                f"{label}, line {line}: '{cell}' is no {LATITUDE if is_north else LONGITUDE}. Give "
                "degrees, such as -3.5 or 3°30′S."
            )
        return Coordinate((_DIM,), np.array(angles), _attrs_for(name, grid))
    is_dated = has_epoch(own.attrs) if own else is_time(name, {})
    if is_dated and (dates := parse_dates(texts, digits=len(texts[0]) >= 8)):
        return Coordinate((_DIM,), *dates)
    if own and own.is_numeric and not is_identifier(name, own):
        numbers = to_numbers([(line, [cell]) for line, cell in cells], label, ";")
        return Coordinate((_DIM,), numbers.ravel(), own.attrs)
    return Coordinate((_DIM,), np.array(texts))


def _attrs_for(name: str, grid: Grid) -> dict[str, Any]:
    """A field has the units of the input's coordinate of its name, but "lat" is always degrees."""
    if name in _ANGLES:
        return NORTH if name == LATITUDE else EAST
    return grid.coords[name].attrs if name in grid.coords and _is_angle_of(grid, name) else {}
