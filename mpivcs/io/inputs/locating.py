"""Finds and reads what says where and when a variable's values are.

What the file declares comes first: CF's attributes, and UGRID's. Then come the habits of WRF, MPAS,
ICON, NEMO, GEOS and FESOM, which are known by their names.
"""

import math
import numbers
import posixpath
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpivcs.errors import InputError, warn
from mpivcs.grid.areas import axis_bounds, polygon_areas
from mpivcs.grid.coordinates import Coordinate, Grid
from mpivcs.grid.dates import is_marked_as_time, is_time
from mpivcs.grid.labels import names_identifier
from mpivcs.grid.matching import is_same_coordinate
from mpivcs.grid.planes import plane_names, plane_polygon_areas
from mpivcs.grid.positions import (
    EAST,
    LATITUDE_NAMES,
    LONGITUDE_NAMES,
    NORTH,
    find_position,
    is_latitude,
    is_longitude,
    off_sphere,
    on_sphere,
)
from mpivcs.grid.written_dates import parse_dates
from mpivcs.io.boxes import Flattening
from mpivcs.io.inputs.decoding import plan_decoding
from mpivcs.io.inputs.rectangles import VariableMatrix, read_decoded, read_stored
from mpivcs.io.inputs.subsetting import SubsetStore
from mpivcs.io.inputs.variables import AREA_NAMES, clean_attributes, global_text, referenced
from mpivcs.io.stores.base import Store, Variable, is_implausible, to_text

_CLOCK_NAMES = ("Times", "xtime", "XTIME", "time", "Time", "date", "dates", "datetime", "timestamp")
_STEP_TIME_NAMES = ("time", "Time", "TIME", "t", "timestamp")
_WRF_NAMES = [name + grid for name in ("XLAT", "XLONG") for grid in ("", "_M", "_U", "_V", "_C")]
_POSITION_NAMES = (*LATITUDE_NAMES, *LONGITUDE_NAMES, *_WRF_NAMES)


def find_coordinates(store: Store, variable: Variable) -> dict[str, Variable]:
    """The coordinates of a variable, by name."""

    def usable(found: list[Any]) -> list[Variable]:
        return [
            v for v in found if v and v.name != variable.name and _can_locate(store, v, variable)
        ]

    found: list[Any] = [store.variable(path) for path in variable.scales]
    found += [store.near(variable, dim) for dim in variable.dims if not variable.scales]
    found += referenced(store, variable, "coordinates")
    for mesh in referenced(store, variable, "mesh"):
        found += referenced(store, mesh, f"{variable.attrs.get('location')}_coordinates")
    found = usable(found)
    if variable.has_named_dims:
        if not any(v.dims and is_marked_as_time(v.attrs) for v in found):
            clocks = usable([store.near(variable, name) for name in _CLOCK_NAMES])
            found += [clock for clock in clocks if dims_of(clock, variable)]
        if not _has_position(found):
            found += usable([store.near(variable, name) for name in _POSITION_NAMES])
        if not _has_position([v for v in found if v.dims == (v.base_name,)]):
            found += usable(_labels_of_points(store, variable, not _has_position(found)))
    return {other.base_name: other for other in found}


def _has_position(found: list[Variable]) -> bool:
    return all(
        any(kind(v.base_name, v.attrs) for v in found) for kind in (is_latitude, is_longitude)
    )


def _labels_of_points(store: Store, variable: Variable, with_positions: bool) -> list[Any]:
    """Ids and positions that nothing refers to. This looks at every variable of the group."""

    def is_label(other: Variable) -> bool:
        name, attrs = other.base_name, other.attrs
        if with_positions and (is_latitude(name, attrs) or is_longitude(name, attrs)):
            return other.is_numeric
        is_named = not other.is_numeric and names_identifier(name)
        return is_named or str(attrs.get("cf_role")).endswith("_id")

    if len(variable.dims) > 2 and not with_positions:  # A curvilinear grid has no stations.
        return []
    return [other for other in store.siblings(variable) if is_label(other)]


def dims_of(coordinate: Variable, variable: Variable) -> tuple[str, ...]:
    """A coordinate's dimensions, without the last if that only holds the letters of its text."""
    is_spelled = coordinate.dtype == "S1" and not set(coordinate.dims[-1:]) <= set(variable.dims)
    return coordinate.dims[:-1] if is_spelled else coordinate.dims


def read_coordinate(
    store: Store,
    coordinate: Variable,
    dims: tuple[str, ...],
    order: tuple[str, ...],
    with_bounds: bool = False,
) -> Coordinate:
    """Read a coordinate that lies on `dims`, with its axes put in the `order` of a grid's."""
    if coordinate.is_numeric:
        values = _numbers(store, coordinate)
    else:
        values = _texts(read_stored(store, coordinate), len(dims))
    ordered = tuple(dim for dim in order if dim in dims)
    axes = [dims.index(dim) for dim in ordered]
    bounds = _bounds(store, coordinate) if with_bounds and coordinate.is_numeric else None
    bounds = None if bounds is None else bounds.transpose([*axes, len(axes)])
    return Coordinate(ordered, values.transpose(axes), clean_attributes(coordinate.attrs), bounds)


def read_first_of(
    store: Store, coordinate: Variable, order: tuple[str, ...]
) -> tuple[Coordinate, bool] | None:
    """Read a coordinate that is stored again and again, as WRF's latitudes are at each step.

    Returns its first copy, on those of its dimensions that are in `order`, and whether the copies
    in the middle and at the end are the same.
    """
    dims = tuple(dim for dim in order if dim in coordinate.dims)
    if not coordinate.is_numeric or not coordinate.nbytes:
        return None
    steps = tuple(axis for axis, dim in enumerate(coordinate.dims) if dim not in dims)
    flattening = Flattening(coordinate.shape, (steps, tuple(map(coordinate.dims.index, dims))))
    matrix, array = VariableMatrix.plan(store, coordinate, flattening), store.array(coordinate)
    (count, size), shape = matrix.shape, flattening.side_shape(1)
    attrs = clean_attributes(coordinate.attrs)
    picks = np.unique(np.linspace(0, count - 1, 3 if size > 1 << 12 else 256).astype(int)).tolist()
    first, *others = (
        Coordinate(dims, matrix.read(array, slice(i, i + 1), slice(0, size)).reshape(shape), attrs)
        for i in picks
    )
    return first, all(is_same_coordinate(coordinate.base_name, first, other) for other in others)


def complete_grid(store: Store, variable: Variable, grid: Grid) -> Grid:
    """Add the projection, and positions that the file gives only through other variables."""
    mappings = {
        found.base_name: clean_attributes(found.attrs)
        for found in _mappings(store, variable)
        if "grid_mapping_name" in found.attrs or "crs_wkt" in found.attrs
    }
    coords = dict(grid.coords)
    for dim in grid.dims:
        coords = _gathered(store, variable, dim) | coords
    if variable.attrs.get("location") == "face" and (faces := _faces(store, variable)):
        add_corners = _with_plane_corners if faces.plane else _with_corners
        coords = add_corners(replace(grid, coords=coords), faces)
    is_timeline = all(is_time(dim, {}) for dim in grid.dims)
    return Grid(grid.dims, grid.shape, coords, {} if is_timeline else mappings)


def find_step_time(store: Store, variable: Variable, is_alone: bool) -> Coordinate | None:
    """Return the time of a snapshot, from a scalar variable or an attribute; else None.

    Unless the variable `is_alone` in its file, only a time in a group of its own counts.
    """
    group = posixpath.dirname(variable.name)
    if is_alone:
        groups = [group, ""]  # Those whose attributes may give its time.
    elif variable.base_name[-1:].isdigit():  # Numbered steps, such as u_0 and u_1, share a group.
        groups = []
    else:
        groups = [group]
    for name in _STEP_TIME_NAMES:
        found = store.near(variable, name) if is_alone else store.variable(f"{group}/{name}")
        if (
            found
            and found.name != variable.name
            and found.is_numeric
            and math.prod(found.shape) == 1
        ):
            return Coordinate((), _numbers(store, found).reshape(()), clean_attributes(found.attrs))
        for value in variable.attrs.get(name), *(store.global_attribute(name, g) for g in groups):
            if isinstance(value, str | numbers.Real):
                return Coordinate((), np.array(value))
    return None


def find_coverage_start(store: Store) -> Coordinate | None:
    """Return the date in ACDD's attribute `time_coverage_start`; None if it has none."""
    text = global_text(store, "time_coverage_start")
    with suppress(InputError):  # Its day cannot be told from its month, so it is not ISO 8601.
        if text and (found := parse_dates([text.removesuffix("Z")], digits=True)):
            return Coordinate((), found[0].reshape(()), found[1])
    return None


def measure_of(variable: Variable) -> str | None:
    """Return the name of the variable of cell areas in CF's `cell_measures`, or None."""
    named = re.search(r"area:\s*(\S+)", str(variable.attrs.get("cell_measures", "")))
    return named[1] if named else None


def find_areas(store: Store, variable: Variable) -> Variable | None:
    """The variable in which the file gives the areas of the cells, if it has one."""
    return _first_areas(store, variable, [measure_of(variable), *AREA_NAMES])


def find_standard_areas(store: Store, variable: Variable) -> Variable | None:
    """The variable on the same grid that has the standard name cell_area, if there is one."""
    marked = (v for v in store.siblings(variable) if v.attrs.get("standard_name") == "cell_area")
    return _first_areas(store, variable, [other.base_name for other in marked])


def _first_areas(store: Store, variable: Variable, names: list[str | None]) -> Variable | None:
    for name in filter(None, names):
        found = store.near(variable, name)
        if found and found.name != variable.name and found.is_numeric:
            dims = {dim for dim, length in zip(found.dims, found.shape, strict=True) if length > 1}
            is_timed = name != "area" and any(is_time(dim, {}) for dim in dims)
            if dims and dims <= set(variable.dims) and not is_timed:
                return found
    return None


def node_areas(store: Store, variable: Variable) -> np.ndarray | None:
    """Return the area of each node of a UGRID mesh, or None if the values are not at nodes.

    Each face's area is shared equally among its nodes.
    """
    if isinstance(store, SubsetStore) and (whole := store.whole.variable(variable.name)):
        areas = node_areas(store.whole, whole)  # The faces count their nodes in the whole mesh.
        return None if areas is None else store.cut(areas)
    if variable.attrs.get("location") != "node" or not (faces := _faces(store, variable)):
        return None
    nodes, (north, east) = faces.nodes, faces.places
    areas_of = plane_polygon_areas if faces.plane else polygon_areas
    shares = areas_of(north[nodes], east[nodes]) / np.maximum((nodes >= 0).sum(axis=1), 1)
    return np.bincount(
        nodes[nodes >= 0], np.broadcast_to(shares[:, None], nodes.shape)[nodes >= 0], len(north) - 1
    )


def _mappings(store: Store, variable: Variable) -> list[Variable]:
    """In the long form, "crs: x y", the names of the mappings end in a colon."""
    words = str(variable.attrs.get("grid_mapping", "")).split()
    names = [word[:-1] for word in words if word.endswith(":")] or words
    found = [store.near(variable, name) for name in names]
    return [
        *filter(None, found),
        *(c for c in referenced(store, variable, "coordinates") if not c.dims),
    ]


def _bounds(store: Store, coordinate: Variable) -> np.ndarray | None:
    for found in referenced(store, coordinate, "bounds"):
        fits = found.dims[:-1] == coordinate.dims and found.shape[:-1] == coordinate.shape
        is_sound = found.is_numeric and not is_implausible(found.nbytes, store.size, 1 << 26)
        if fits and found.dims and is_sound:
            return read_decoded(store, found)
    return None


def _gathered(store: Store, variable: Variable, dim: str) -> dict[str, Coordinate]:
    """CF's compression by gathering: a dimension whose values are flat indices of a larger grid."""
    listing = store.near(variable, dim)
    if not listing or "compress" not in listing.attrs or listing.dims != (dim,):
        return {}
    axes = referenced(store, listing, "compress")
    names = tuple(str(listing.attrs["compress"]).split())
    if tuple(axis.dims for axis in axes) != tuple((name,) for name in names):
        return {}
    coords = {
        n: read_coordinate(store, a, (n,), (n,), True) for n, a in zip(names, axes, strict=True)
    }
    full = Grid(names, tuple(axis.shape[0] for axis in axes), coords)
    indices = _numbers(store, listing)
    if not ((indices >= 0) & (indices < full.size)).all():
        warn(f"'{dim}' in {store.label} lists cells outside its grid, so their places are unknown.")
        return {}
    found = {}
    for (name, axis), at in zip(
        coords.items(), np.unravel_index(indices.astype(int), full.shape), strict=True
    ):
        is_north = is_latitude(name, axis.attrs)
        bounds = (
            axis_bounds(axis, is_north)
            if is_north or is_longitude(name, axis.attrs)
            else axis.bounds
        )
        attrs = {key: value for key, value in axis.attrs.items() if key != "axis"}
        found[name] = Coordinate(
            (dim,), axis.values[at], attrs, None if bounds is None else bounds[at]
        )
    return found


@dataclass(frozen=True, eq=False)
class _Faces:
    """Of a UGRID mesh. An unused corner is node -1, whose position is NaN."""

    dim: str
    nodes: np.ndarray  # Faces × corners.
    places: list[np.ndarray]  # The nodes' latitudes and longitudes, or their y and x.
    plane: list[dict[str, Any]]  # The attributes of y and x; empty on the sphere.


def _faces(store: Store, variable: Variable) -> _Faces | None:
    for mesh in referenced(store, variable, "mesh"):
        tables = [t for t in referenced(store, mesh, "face_node_connectivity") if len(t.dims) == 2]
        places = [v for v in referenced(store, mesh, "node_coordinates") if len(v.dims) == 1]
        coords = {v.base_name: read_coordinate(store, v, v.dims, v.dims) for v in places}
        north, east = find_position(Grid((), (), coords))
        plane = []
        if not (north and east) and (names := plane_names(Grid((), (), coords))):
            east, north = (coords[name] for name in names)
            plane = [north.attrs, east.attrs]
        if not tables or north is None or east is None:
            continue
        table = tables[0]
        axis = 1 if mesh.attrs.get("face_dimension") == table.dims[1] else 0  # That of the faces.
        first_node = int(table.attrs.get("start_index", 0))
        nodes = np.moveaxis(read_decoded(store, table), axis, 0) - first_node
        nodes = np.where((nodes >= 0) & (nodes < len(north.values)), nodes, -1).astype(np.int64)
        positions = [np.append(c.values, np.nan) for c in (north, east)]
        return _Faces(table.dims[axis], nodes, positions, plane)
    return None


def _with_plane_corners(grid: Grid, faces: _Faces) -> dict[str, Coordinate]:
    """As `_with_corners`, for a mesh on a plane."""
    coords, nodes = dict(grid.coords), faces.nodes
    known = plane_names(grid)
    if faces.dim not in grid.dims or (not known and coords.keys() & {"x", "y"}):
        return coords
    corners = np.where(nodes < 0, nodes[:, :1], nodes)
    names = reversed(known or ("x", "y"))
    for name, places, attrs in zip(names, faces.places, faces.plane, strict=True):
        centres = np.nansum(places[nodes], axis=1) / np.maximum((nodes >= 0).sum(axis=1), 1)
        kept = {key: value for key, value in attrs.items() if key != "long_name"}
        found = coords.get(name, Coordinate((faces.dim,), centres, kept))
        if found.bounds is None and found.dims == (faces.dim,):
            coords[name] = replace(found, bounds=places[corners])
    return coords


def _with_corners(grid: Grid, faces: _Faces) -> dict[str, Coordinate]:
    """The coordinates with the faces' corners as bounds, and their centres if it has none."""
    coords, dim, nodes, degrees = dict(grid.coords), faces.dim, faces.nodes, faces.places
    if dim not in grid.dims:
        return coords
    corners = [each[np.where(nodes < 0, nodes[:, :1], nodes)] for each in degrees]
    centres = off_sphere(np.nansum(on_sphere(degrees[0][nodes], degrees[1][nodes]), axis=1))
    kinds = zip(
        (is_latitude, is_longitude), ("lat", "lon"), (NORTH, EAST), centres, corners, strict=True
    )
    for is_kind, default, attrs, centre, bounds in kinds:
        name = next(
            (n for n, c in coords.items() if c.dims == (dim,) and is_kind(n, c.attrs)), default
        )
        found = coords.get(name, Coordinate((dim,), centre, attrs))
        is_in_degrees = not str(found.attrs.get("units")).startswith("rad")
        coords[name] = (
            replace(found, bounds=bounds) if found.bounds is None and is_in_degrees else found
        )
    return coords


def _can_locate(store: Store, coordinate: Variable, variable: Variable) -> bool:
    """Whether `coordinate` holds numbers or text, on dimensions that `variable` has too."""
    lengths = dict(zip(variable.dims, variable.shape, strict=True))
    own = zip(dims_of(coordinate, variable), coordinate.shape, strict=False)
    return (
        coordinate.dtype.kind in "biufSUO"
        and (coordinate.has_named_dims or store.links_unnamed_dims)
        and all(lengths.get(dim) == length for dim, length in own)
        and not is_implausible(coordinate.nbytes, store.size, harmless=1 << 26)
    )


def _numbers(store: Store, coordinate: Variable) -> np.ndarray:
    """A numeric coordinate's decoded values. Integers stay so, unless packed or with gaps."""
    if coordinate.dtype.kind == "f" or coordinate.written:
        return read_decoded(store, coordinate)
    decoding = plan_decoding(coordinate, store.label)
    values = read_stored(store, coordinate).view(decoding.stored)
    missing = decoding.missing(values)
    if decoding.is_packed or (missing is not None and missing.any()):
        return decoding.apply(values)
    return values.astype(values.dtype.newbyteorder("="))


def _texts(values: np.ndarray, ndim: int) -> np.ndarray:
    """Stored text as strings on `ndim` axes. A further axis holds the letters of each."""
    shape = values.shape[:ndim]
    if values.ndim > ndim:
        items = [row.tobytes() for row in values.reshape(math.prod(shape), values.shape[-1])]
        items = [item.partition(b"\0")[0] for item in items]
    else:
        items = values.ravel().tolist()
    texts = [to_text(item).rstrip() if isinstance(item, bytes) else str(item) for item in items]
    return np.array(texts, str).reshape(shape)
