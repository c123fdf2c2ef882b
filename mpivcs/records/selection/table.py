"""The chosen columns as a table: for the summary, and as CSV for a spreadsheet or a GIS."""

import codecs
import json
import math
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mpivcs.errors import InputError, option
from mpivcs.grid.coordinates import Grid
from mpivcs.grid.dates import format_dates
from mpivcs.grid.positions import find_position, is_in_radians, is_latitude, within_180
from mpivcs.grid.written_dates import as_dates
from mpivcs.io.outputs import StrPath, check_format, write_bytes
from mpivcs.parallel.search import fetch
from mpivcs.parallel.team import Team
from mpivcs.ranges import within
from mpivcs.records.selection.record import Record, stations_at_chosen

_UNKNOWN = -2  # Below every label.

# Spreadsheets run what starts like a formula, and convert what looks like a number, a date
# ("3-4", "MAR1") or a truth value, whether it is quoted or not.
_TAKEN_FOR_MORE_THAN_TEXT = re.compile(
    r"\s*[=+\-@'＝＋－＠]|[\t\r\n]|[\W\d_eET]*\d[\W\d_eET]*([ap]m)?$|\s*(true|false)\s*$"
    r"|[\W\d]*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d[\W\d]*$"
    r"|\d+\W*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*$",
    re.IGNORECASE,
)


class _Date(str):
    """ISO text that was made here, and so is meant to be read as a date."""


def locations(grid: Grid, indices: np.ndarray) -> dict[str, list[Any]]:
    """Each coordinate that varies over the grid, at flat indices, as JSON values.

    Times become ISO dates where they can be decoded, and NaN becomes None. Positions that are in
    radians, or rotated, are given again in plain degrees.
    """
    points = grid.points(indices)
    coords = {name: as_dates(name, c) or c for name, c in points.coords.items()}
    has_degrees = any(
        is_latitude(name, c.attrs) and not is_in_radians(name, c.attrs)
        for name, c in coords.items()
    )
    north, east = find_position(points)
    if north and east and not has_degrees:
        east = replace(east, values=within_180(east.values))
        for name, angle in ("latitude", north), ("longitude", east):
            coords[f"{name}_degrees" if name in coords else name] = replace(
                angle, values=angle.values.round(6)
            )
    return {
        name: _cells(coordinate.values, coordinate.attrs) for name, coordinate in coords.items()
    }


def is_own_csv(path: StrPath) -> bool:
    """Whether the file begins like a table from `write_csv`. Never raises."""
    with suppress(OSError), open(path, "rb") as file:
        return file.read(16).removeprefix(codecs.BOM_UTF8).startswith(b"column,set")
    return False


def write_csv(result: Record, path: StrPath, team: Team, *, overwrite: bool = False) -> None:
    """Collective. Write the chosen columns, their sets and coordinates as CSV or GeoJSON."""
    is_own = within(result.columns, result.block)
    sets = np.full(len(result.columns), _UNKNOWN)
    sets[is_own] = result.labels[result.columns[is_own] - result.block.start]
    sets = team.max(sets)
    coverage = None
    if result.coverage is not None:  # Of several variables, the least.
        own = np.atleast_2d(result.coverage).min(axis=0)
        own_columns = np.arange(result.block.start, result.block.stop)
        # `fetch` adds up what the ranks hold, and each of them may hold the whole result.
        total = fetch(team, own, own_columns, result.columns)
        coverage = total / team.sum(is_own.astype(int)).clip(1)

    def write() -> None:
        table = _table_of_chosen(result, sets, coverage)
        write_table(table, result.description.column_grid, result.columns, path, overwrite)

    team.on_root(write)


def write_table(
    table: dict[str, list[Any]], grid: Grid, indices: np.ndarray, path: StrPath, overwrite: bool
) -> None:
    """Write a table with a row for each grid point in `indices`, as CSV or GeoJSON by `path`."""
    is_csv = check_table_format(path, grid) == "CSV"
    write_bytes(path, as_csv(table) if is_csv else _as_geojson(table, grid, indices), overwrite)


def check_table_format(path: StrPath, grid: Grid) -> str:
    """Return "CSV" or "GeoJSON" by the name of a table of points of the grid, or refuse it."""
    found = check_format(path, "CSV", "GeoJSON")
    if found == "GeoJSON" and not all(find_position(grid)):
        raise InputError(
            f"GeoJSON needs latitudes and longitudes, which the input lacks. Give them with "
            f"{option('positions')}, or write CSV."
        )
    return found


def _plain_positions(grid: Grid, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """In degrees, with longitudes from −180 to 180."""
    north, east = find_position(grid)
    if not (north and east):
        return None
    latitudes, longitudes = (grid.sample(each, indices).astype(float) for each in (north, east))
    return latitudes.round(6), within_180(longitudes).round(6)


def _as_geojson(table: dict[str, list[Any]], grid: Grid, indices: np.ndarray) -> bytes:
    positions = _plain_positions(grid, indices)
    assert positions is not None
    features = []
    for row, north, east in zip(zip(*table.values(), strict=True), *positions, strict=True):
        point = {"type": "Point", "coordinates": [float(east), float(north)]}
        geometry = point if np.isfinite([north, east]).all() else None
        properties = dict(zip(table, row, strict=True))
        features.append({"type": "Feature", "geometry": geometry, "properties": properties})
    collection = {"type": "FeatureCollection", "features": features}
    return json.dumps(collection, ensure_ascii=False).encode(errors="replace")


def _table_of_chosen(
    result: Record, sets: np.ndarray, coverage: np.ndarray | None
) -> dict[str, list[Any]]:
    if (sets == _UNKNOWN).any():
        raise InputError(
            "This rank holds only part of the result. Call to_csv on all the ranks that computed "
            "it, with the same communicator: result.to_csv(path, comm=comm)."
        )
    first = {"column": result.columns.tolist(), "set": sets.tolist()}
    table = located_table(first, result.description.column_grid, result.columns)
    if result.stations:
        listed = stations_at_chosen(result)
        table["listed_name"] = [_name_of_nearest(here) for here in listed]
        table["moved_km"] = [round(here[0]["km"], 3) if here else None for here in listed]
    for key, heading in ("costs", "cost"), ("regions", "region"):
        if key in result.network:
            table[f"given_{heading}" if heading in table else heading] = result.network[key]
    if "comparison" in result.network and result.errors_without is not None:
        table["error_without"] = result.errors_without.tolist()
    if coverage is not None:
        table["coverage"] = coverage.round(4).tolist()
    if not_chosen := result.network.get("not_chosen"):
        replaced: dict[int, list[str]] = {column: [] for column in result.columns.tolist()}
        for each in not_chosen:
            replaced[each["replaced_by"]].append(each["name"])
        table["replaces_not_chosen"] = ["; ".join(names) or None for names in replaced.values()]
    return table


def _name_of_nearest(stations: list[dict[str, Any]]) -> str | None:
    if not stations or not stations[0]["names"]:
        return None
    return stations[0]["names"][0] or None


def located_table(
    first: dict[str, list[Any]], grid: Grid, indices: np.ndarray
) -> dict[str, list[Any]]:
    """Return the table `first`, extended by the grid's coordinates at `indices`."""
    table = dict(first)
    for name, cells in locations(grid, indices).items():
        while name in table:
            name = f"input_{name}"
        table[name] = cells
    return table


def as_csv(table: dict[str, list[Any]]) -> bytes:
    text = csv_lines([list(table), *zip(*table.values(), strict=True)])
    # Without a byte-order mark Excel garbles accents; plain ASCII is better off without one.
    encoding = "ascii" if text.isascii() else "utf-8-sig"
    return text.encode(encoding, "replace")


def csv_lines(rows: Iterable[Iterable[Any]]) -> str:
    return "".join(",".join(map(_csv_field, row)) + "\r\n" for row in rows)


def _cells(values: np.ndarray, attrs: dict[str, Any]) -> list[Any]:
    if values.dtype.kind == "S":
        return [item.decode(errors="replace") for item in values]
    if values.dtype.kind not in "iuf":
        return [str(item) for item in values]
    if (dates := format_dates(values, attrs)) is not None:
        return [_Date(date) for date in dates]
    if values.dtype.kind != "f":
        return values.tolist()
    # Through text, so that a float32 0.1 does not become 0.10000000149011612.
    return [float(str(item)) if math.isfinite(item) else None for item in values]


def _csv_field(cell: Any) -> str:
    if cell is None:
        return ""
    if not isinstance(cell, str) or isinstance(cell, _Date):
        return str(cell)
    if _TAKEN_FOR_MORE_THAN_TEXT.match(cell):
        cell = f"'{cell}"
    return cell if cell.isidentifier() else '"{}"'.format(cell.replace('"', '""'))
