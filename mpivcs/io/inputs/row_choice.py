"""Which dimensions form the rows if the user does not say, and when that is in doubt."""

import re
from collections.abc import Mapping
from itertools import takewhile
from typing import Any

from mpivcs.errors import InputError, option
from mpivcs.grid.coordinates import Grid
from mpivcs.grid.dates import has_epoch, is_marked_as_time, is_time
from mpivcs.grid.labels import names_identifier
from mpivcs.grid.meanings import levels_and_components
from mpivcs.grid.positions import is_horizontal
from mpivcs.io.inputs.locating import dims_of
from mpivcs.io.stores.base import Variable

_MEMBER = re.compile(r"number|realization|ens(emble)?(_member)?\d?|member(_id|s)?", re.IGNORECASE)


def default_rows(
    variable: Variable, coordinates: dict[str, Variable], in_series: bool
) -> tuple[int, ...]:
    """Return the axes that form the rows by default: time and any ensemble, else axis 0.

    The result is empty if the file is one step of a series, and so gives a single row.
    """
    if (clock := steps_among(variable, coordinates)) is None:
        is_one_step = any(not c.dims and has_epoch(c.attrs) for c in coordinates.values())
        return () if in_series and is_one_step else (0,)
    axes = [variable.dims.index(clock)]
    for axis, (dim, length) in enumerate(zip(variable.dims, variable.shape, strict=True)):
        attrs = coordinates[dim].attrs if dim in coordinates else {}
        leaves_columns = len(axes) + 1 < len(variable.dims)
        if dim != clock and length > 1 and is_member(dim, attrs) and leaves_columns:
            axes.append(axis)
    return tuple(axes if in_series else sorted(axes))  # Files are joined along the first.


def is_member(name: str, attrs: Mapping[str, Any]) -> bool:
    """Whether a dimension or coordinate counts the members of an ensemble."""
    return str(attrs.get("standard_name")) == "realization" or bool(_MEMBER.fullmatch(name))


def steps_among(variable: Variable, coordinates: dict[str, Variable]) -> str | None:
    """The dimension most likely to be time; None if there is no sign of one."""
    dims = {name: dims_of(found, variable) for name, found in coordinates.items()}
    evidence = [_evidence_of_time(dim, coordinates, dims) for dim in variable.dims]
    return variable.dims[evidence.index(max(evidence))] if any(max(evidence)) else None


def _evidence_of_time(
    dim: str, coordinates: dict[str, Variable], dims: dict[str, tuple[str, ...]]
) -> tuple[bool, ...]:
    """Signs that a dimension is time, the strongest first, so that tuples compare by strength."""
    on_dim = {name: c.attrs for name, c in coordinates.items() if dims[name] == (dim,)}
    own = on_dim.get(dim, {})
    # Of time(station, obs), it is the dimension that nothing else describes.
    tables = [d for n, d in dims.items() if len(d) == 2 and is_time(n, coordinates[n].attrs)]
    others = [d for pair in tables for d in pair if (d,) not in dims.values()]
    return (
        str(own.get("standard_name")) == "time",
        is_marked_as_time(own),
        dim.lower() == "time",
        is_time(dim, {}),
        any(is_marked_as_time(attrs) and is_time(name, {}) for name, attrs in on_dim.items()),
        others[-1:] == [dim],
        any(is_time(name, {}) and len(name) > 1 for name in on_dim),
    )


def doubts_of_default(
    variable: Variable, rows: Grid, columns: Grid, label: str, in_series: bool
) -> list[str]:
    """Return warnings about the default choice of rows.

    Raises InputError if it would join maps from several files along a horizontal axis.
    """
    named = option("rows", ",".join(rows.dims))
    if not has_time(rows):
        lowered = [dim.lower() for dim in (rows.dims[0], *variable.dims)]
        is_plane = lowered[0] in ("x", "y") and {"x", "y"} <= set(lowered)
        if in_series and _ground(rows) and _ground(columns):
            raise InputError(
                f"{variable.summary} in {label} has no time, and its first dimension runs along "
                f"the ground. If each file is one step, use {option('stack', True)}. To take that "
                f"dimension as the rows all the same, give {named}."
            )
        if is_plane or _ground(rows) or _ground(columns):
            return [
                f"'{variable.name}' has no time, so its first dimension, '{rows.dims[0]}', forms "
                f"the rows. Confirm that with {named}, or name another."
            ]
        return []
    if len(rows.dims) > 1:
        clock = next(dim for dim in rows.dims if not _is_member_of(rows, dim))
        return [
            f"The members of the ensemble count as further rows, as with {named}. For a column "
            f"for each member and place, give {option('rows', clock)}."
        ]
    ground = _ground(columns)
    extra = [dim for dim in columns.dims if dim not in ground and columns.length_of(dim) > 1]
    # One that is stored outside the time, as mu in u(mu, time, x), counts runs rather than places.
    before_time = takewhile(lambda dim: dim not in rows.dims, variable.dims)
    outer = [dim for dim in before_time if dim in extra]
    within = extra if ground else _within_a_place(columns, extra)
    are_levels = set(outer) <= set(within) & set(levels_and_components(columns))
    if not ground and 0 < len(outer) < len(extra) and not are_levels:
        return [
            f"Each {' and '.join(map(repr, outer))} has columns of its own. Confirm that with "
            f"{named}, or make those further rows with "
            f"{option('rows', ','.join([*outer, *rows.dims]))}."
        ]
    if not within:
        return []
    others = "".join(f", and one '{dim}' from {option('sel')}" for dim in within[1:])
    return [
        f"Each {' and '.join(map(repr, within))} has columns of its own, so a place may be chosen "
        f"several times. Confirm that with {named}, or choose whole places with "
        f"{option('split', within[0])}{others}."
    ]


def _within_a_place(columns: Grid, dims: list[str]) -> list[str]:
    """Those of `dims` that count levels or components, on a grid without latitudes."""
    x, y = (columns.coords.get(name) or columns.coords.get(name.upper()) for name in "xy")
    places = {*x.dims, *y.dims} if x and y and x.dims == y.dims else set()
    if places := places or {dim for dim in dims if names_identifier(dim)}:
        found = [dim for dim in dims if dim not in places]
    else:  # In a box with x, y and z, all three are places.
        found = [d for d in levels_and_components(columns) if d != "z" or "x" not in dims]
    return found if len(found) < len(dims) else []


def has_time(grid: Grid) -> bool:
    is_named = any(is_time(dim, {}) for dim in grid.dims)
    return is_named or any(c.dims and is_time(name, c.attrs) for name, c in grid.coords.items())


def _is_member_of(grid: Grid, dim: str) -> bool:
    return is_member(dim, grid.coords[dim].attrs if dim in grid.coords else {})


def _ground(grid: Grid) -> set[str]:
    """The dimensions that run along the ground."""
    on_ground = (c.dims for name, c in grid.coords.items() if is_horizontal(name, c.attrs))
    return {dim for dims in on_ground for dim in dims} | {
        d for d in grid.dims if is_horizontal(d, {})
    }
