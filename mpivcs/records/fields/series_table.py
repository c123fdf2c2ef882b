"""Rebuilt fields as a CSV table, with times down and stations across."""

import math
from collections.abc import Iterator

import numpy as np

from mpivcs.errors import InputError
from mpivcs.grid.coordinates import Grid
from mpivcs.grid.stations import Stations
from mpivcs.io.outputs import StrPath, write_parts
from mpivcs.io.outputs.own_files import open_own_file
from mpivcs.ranges import pieces
from mpivcs.records.selection.record import Record
from mpivcs.records.selection.table import csv_lines, locations

_MOST_COLUMNS = 16000  # No spreadsheet opens more.
_VALUES_AT_ONCE = 1 << 17


def check_series_fit(result: Record) -> None:
    """Raise InputError if the fields are complex, or have too many columns for a CSV table."""
    count = result.shape[1] * (len(result.description.variables) or 1)
    if count > _MOST_COLUMNS or result.coefficients.dtype.kind == "c":
        raise InputError(
            f"A CSV table holds at most {_MOST_COLUMNS} real series, and these are {count} of "
            f"{result.coefficients.dtype}. Write a NetCDF file, such as fields.nc."
        )


def write_series(
    fields_file: StrPath,
    variables: list[str],
    levels: list[str],
    indices: list[str],
    result: Record,
    steps: Grid,
    path: StrPath,
    overwrite: bool,
) -> None:
    """Local. Copy `variables` and `indices` from a file of `write_fields` into a CSV table.

    `levels` names their series: one name for a variable, or for each level of one that was split.
    """
    grid = result.description.column_grid
    stations = Stations(grid.points(np.arange(grid.size)))
    names = [next(iter(stations.names(column)), str(column)) for column in range(grid.size)]
    if len(set(names)) < len(names):
        names = [str(column) for column in range(grid.size)]
    labels = locations(steps, np.arange(steps.size))
    prefixes = [f"{name} " for name in levels] if len(levels) > 1 else [""]
    headings = [*labels, *(prefix + name for prefix in prefixes for name in names), *indices]

    def parts() -> Iterator[bytes]:
        first = csv_lines([headings])
        yield first.encode("ascii" if first.isascii() else "utf-8-sig")
        row_axes = range(len(steps.dims))
        with open_own_file(fields_file) as stored:
            for rows in pieces(steps.size, _VALUES_AT_ONCE // len(headings) + 1):
                cells = [each[rows] for each in labels.values()]
                for name in (*variables, *indices):
                    block = stored.part(name, row_axes, rows).reshape(rows.stop - rows.start, -1)
                    cells += [_cells(column) for column in block.T]
                yield csv_lines(zip(*cells, strict=True)).encode()

    write_parts(path, parts(), overwrite)


def _cells(values: np.ndarray) -> list[float | None]:
    """Through text, so that a float32 keeps its few digits."""
    return [
        None if math.isnan(each) else each for each in values.astype(str).astype(float).tolist()
    ]
