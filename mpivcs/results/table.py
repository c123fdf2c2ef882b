"""The chosen columns as a table: for the summary, and as CSV for a spreadsheet or a GIS."""

import math
import re
from typing import Any

import numpy as np

from mpivcs.errors import InputError
from mpivcs.grid.coordinates import Grid
from mpivcs.grid.dates import format_dates
from mpivcs.io.outputs import StrPath, write_bytes
from mpivcs.parallel.team import Team
from mpivcs.ranges import within
from mpivcs.results.record import Record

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

    Times become ISO dates where they can be decoded, and NaN becomes None.
    """
    return {
        name: _cells(grid.values_at(name, indices), coordinate.attrs)
        for name, coordinate in grid.coords.items()
        if coordinate.dims
    }


def write_csv(result: Record, path: StrPath, team: Team, *, overwrite: bool = False) -> None:
    """Collective, since only a column's owner knows its set."""
    is_own = within(result.columns, result.block)
    sets = np.full(len(result.columns), _UNKNOWN)
    sets[is_own] = result.labels[result.columns[is_own] - result.block.start]
    sets = team.max(sets)
    team.on_root(lambda: write_bytes(path, _as_csv(result, sets), overwrite))


def _as_csv(result: Record, sets: np.ndarray) -> bytes:
    if (sets == _UNKNOWN).any():
        raise InputError(
            "This rank holds only part of the result. Call to_csv on all the ranks that computed "
            "it, with the same communicator: result.to_csv(path, comm=comm)."
        )
    table = {"column": result.columns.tolist(), "set": sets.tolist()}
    for name, cells in locations(result.description.column_grid, result.columns).items():
        while name in table:
            name = f"input_{name}"
        table[name] = cells
    rows = [list(table), *zip(*table.values(), strict=True)]
    text = "".join(",".join(map(_csv_field, row)) + "\r\n" for row in rows)
    # Without a byte-order mark Excel garbles accents; plain ASCII is better off without one.
    encoding = "ascii" if text.isascii() else "utf-8-sig"
    return text.encode(encoding, "replace")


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
