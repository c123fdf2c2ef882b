"""The option `positions`: a list of stations gives places to columns that have only names."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from mpivcs.errors import InputError, option, warn
from mpivcs.grid.alignment import ABSENT, align
from mpivcs.grid.coordinates import Coordinate, Grid
from mpivcs.grid.labels import LATITUDE, LONGITUDE
from mpivcs.grid.positions import EAST, NORTH, find_position, within_180
from mpivcs.grid.stations import Stations
from mpivcs.io.stores.base import reporting_damage
from mpivcs.io.tables.cells import decode_text, is_gap
from mpivcs.io.tables.stations import (
    headed_fields,
    split_list,
    stations_in,
    stations_of_frame,
)
from mpivcs.matrix.account import TableAccount


def with_positions(grid: Grid, given: Any, account: TableAccount | None) -> Grid:
    """The grid of the columns, with the latitude and the longitude of each that the list has."""
    subject = option("positions")
    if all(find_position(grid)):
        raise InputError(f"The input has positions of its own. Leave out {subject}.")
    try:
        listed = _read_by_key(given, grid, account.fields.get("station", []) if account else [])
    except InputError as error:
        raise InputError(f"{subject}: {error}") from error
    angles = {name: listed.coords.get(name) for name in (LATITUDE, LONGITUDE)}
    names = replace(listed, coords={n: c for n, c in listed.coords.items() if n not in angles})
    try:
        found = align(grid, names) if len(grid.dims) == 1 else None
    except InputError:
        found = None
    if found is None or (found.index == ABSENT).all() or not all(angles.values()):
        raise InputError(
            f"{subject} needs the fields lat and lon, and a name or an id that the input's columns "
            f"have too. It has {', '.join(listed.coords)}, and they have "
            f"{', '.join(grid.coords) or 'no names'}. If the input has a row for each station and "
            f"time, name its field of values with {option('var')}."
        )
    if len(lacking := np.flatnonzero(found.index == ABSENT)):
        example = Stations(grid.points(lacking[:1])).title(0)
        warn(f"{subject} lacks {len(lacking)} of the input's stations, such as {example}.")
    coords = dict(grid.coords)
    for (name, angle), attrs in zip(angles.items(), (NORTH, EAST), strict=True):
        assert angle is not None
        values = np.where(found.index == ABSENT, np.nan, angle.values[found.index].astype(float))
        if (np.abs(values) > (90 if name == LATITUDE else 720)).any():
            raise InputError(
                f"{subject} has a {name} out of range. Give degrees, and do not swap them."
            )
        coords[name] = Coordinate(grid.dims, within_180(values), dict(attrs))
    return replace(grid, coords=coords)


def _read_by_key(given: Any, grid: Grid, station: list[str]) -> Grid:
    """The list may head its names as the table does, in its field for the `station`."""
    key = station[0] if len(station) == 1 and "name" in grid.coords else None
    if key is None or key in grid.coords:
        return _read(given, grid).points
    listed = _read(given, replace(grid, coords={key: grid.coords["name"]} | grid.coords)).points
    coords = dict(listed.coords)
    if key in coords:
        own = coords.pop(key)
        coords = {n: c for n, c in coords.items() if n in (LATITUDE, LONGITUDE)} | {"name": own}
    return replace(listed, coords=coords)


def _read(given: Any, grid: Grid) -> Stations:
    if hasattr(given, "columns"):
        return stations_of_frame(given, grid)
    if not isinstance(given, str | os.PathLike):
        raise InputError("give the path of a table of stations, or a DataFrame.")
    path = os.fspath(given)
    label = f"'{path}'"
    with reporting_damage(path), open(path, "rb") as file:
        text = decode_text(file.read())
    fields = text and headed_fields(split_list(text, label), grid, label)
    if not fields:
        raise InputError(f"{label} is no table with the headings name, lat and lon. Give it those.")
    fields.pop("column", None)
    if LATITUDE in fields and LONGITUDE in fields:  # Half a position is as good as none.
        for row, pair in enumerate(zip(fields[LATITUDE], fields[LONGITUDE], strict=True)):
            if any(is_gap(cell) for _, cell in pair):
                fields[LATITUDE][row] = fields[LONGITUDE][row] = pair[0][0], ""
    return stations_in(fields, None, grid, label)
