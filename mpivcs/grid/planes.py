"""Grids and meshes on a plane: their x and y, their areas, and their place on the globe."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from mpivcs.errors import InputError, import_extra
from mpivcs.grid.areas import cell_ends, parallelogram_areas
from mpivcs.grid.coordinates import Coordinate, Grid, spread
from mpivcs.grid.positions import EAST, NORTH, kilometres_in

_NAMES = {"x": r"(.*_)?x[c_]?|x_.*|easting", "y": r"(.*_)?y[c_]?|y_.*|northing"}
_OFFSETS = ("false_easting", "false_northing")


def plane_names(grid: Grid) -> tuple[str, str] | None:
    """Return the names of the coordinates x and y; None unless the grid has both."""
    x, y = (
        next((name for name, c in grid.coords.items() if _runs_along(axis, name, c)), None)
        for axis in "xy"
    )
    return (x, y) if x and y else None


def _runs_along(axis: str, name: str, coordinate: Coordinate) -> bool:
    attrs = coordinate.attrs
    if not (coordinate.is_numeric and coordinate.dims):
        return False
    is_named = str(attrs.get("axis")).lower() == axis or re.fullmatch(_NAMES[axis], name.lower())
    is_declared = attrs.get("standard_name") == f"projection_{axis}_coordinate"
    return is_declared or bool(is_named and _metres_in(coordinate))


def _metres_in(coordinate: Coordinate) -> float:
    return 1000 * kilometres_in(str(coordinate.attrs.get("units")))


def plane_areas(grid: Grid) -> np.ndarray | None:
    """Return weights in proportion to the cells' areas on the plane, of shape (grid.size,).

    None if the grid has no x and y, or is a list of points without bounds.
    """
    if not (names := plane_names(grid)):
        return None
    x, y = (grid.coords[name] for name in names)
    if x.dims != y.dims:
        if x.values.ndim > 1 or y.values.ndim > 1:
            return None
        areas = spread(grid, x.dims, _widths(x)) * spread(grid, y.dims, _widths(y))
    elif x.bounds is not None and y.bounds is not None and x.bounds.shape == y.bounds.shape:
        areas = spread(grid, x.dims, plane_polygon_areas(y.bounds, x.bounds))
    elif x.values.ndim == 2 and min(x.values.shape) > 1:
        points = np.stack([x.values, y.values, np.zeros(x.values.shape)], axis=-1)
        areas = spread(grid, x.dims, parallelogram_areas(points))
    else:
        return None
    areas = np.nan_to_num(areas)
    return areas / np.median(areas[areas > 0]) if areas.any() else None


def _widths(axis: Coordinate) -> np.ndarray:
    if axis.bounds is not None:
        return np.ptp(axis.bounds.astype(float), axis=-1)
    centres, position = np.unique(axis.values.astype(float), return_inverse=True)
    if len(centres) < 2:
        return np.ones(len(position))
    starts, ends = cell_ends(centres)
    return (ends - starts)[position]


def plane_polygon_areas(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the areas of polygons, whose corners lie along the last axis.

    Unused corners are NaN, or repeat another. Two corners are the opposite ones of a rectangle.
    """
    # From the first corner, since eastings and northings are far larger than a cell.
    x, y = (np.nan_to_num(each.astype(float) - each[..., :1]) for each in (x, y))
    if x.shape[-1] == 2:
        return np.abs(x[..., 1] * y[..., 1])
    return np.abs(np.sum(x[..., :-1] * y[..., 1:] - x[..., 1:] * y[..., :-1], axis=-1)) / 2


def with_degrees(grid: Grid) -> Grid | None:
    """Return the grid with the latitudes and longitudes that its projection gives.

    None if it has no projection, or no x and y in m or km.
    """
    names = plane_names(grid)
    mappings = [
        attrs
        for attrs in grid.mappings.values()
        if attrs.get("grid_mapping_name") != "latitude_longitude"
    ]
    if not names or not mappings:
        return None
    x, y = (grid.coords[name] for name in names)
    if not (_metres_in(x) and _metres_in(y)):
        return None
    surface = grid.spanned_by(x, y)
    metres = [_metres_in(c) * spread(surface, c.dims, c.values) for c in (x, y)]
    east, north = _unprojected(mappings[0], metres, _metres_in(x)).reshape(2, *surface.shape)
    angles = {
        "lat": Coordinate(surface.dims, north, NORTH),
        "lon": Coordinate(surface.dims, east, EAST),
    }
    return replace(grid, coords=grid.coords | angles)


def _unprojected(mapping: dict[str, Any], metres: list[np.ndarray], unit: float) -> np.ndarray:
    """The longitudes and latitudes of points x and y; NaN off the globe."""
    pyproj = import_extra(
        "pyproj",
        "projections",
        "the input has no latitudes and longitudes, only x and y. Give the stations as x and y, "
        "or as column indices. Finding the grid's positions from its grid_mapping",
    )
    try:
        # CF gives these in the units of the axes, and pyproj takes metres.
        offsets = {name: unit * float(mapping[name]) for name in _OFFSETS if name in mapping}
        system = pyproj.CRS.from_cf(mapping | offsets)
        inverse = pyproj.Transformer.from_crs(system, system.geodetic_crs, always_xy=True)
        own_unit = system.axis_info[0].unit_conversion_factor
        degrees = np.array(inverse.transform(*(each / own_unit for each in metres)))
    except (pyproj.exceptions.ProjError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            "the input has no latitudes and longitudes, and its grid_mapping is incomplete or "
            f"unknown ({error}). Correct it, or give the stations as x and y or as column indices."
        ) from error
    return np.where(np.isfinite(degrees), degrees, np.nan)
