"""Where on the globe the points of a grid are, and how large the cells around them are."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mpivcs.errors import InputError, option, warn
from mpivcs.grid.coordinates import Coordinate, Grid, spread

LATITUDE_NAMES = ("lat", "latitude", "nav_lat", "xlat")

LONGITUDE_NAMES = ("lon", "longitude", "nav_lon", "xlong")

_LEAST_WEIGHT = 1e-6  # Relative to the largest. A weight of 0 would hide a pole's values.
_JUMP = 3  # A step this many times longer than the next crosses a seam or a hole in the grid.


def is_latitude(name: str, attrs: Mapping[str, Any]) -> bool:
    """Whether a variable is a latitude, by its units, its `standard_name` or its own name."""
    return _is_marked(attrs, "latitude", "n(orth)?") or name.lower() in LATITUDE_NAMES


def is_longitude(name: str, attrs: Mapping[str, Any]) -> bool:
    """Whether a variable is a longitude, by its units, its `standard_name` or its own name."""
    return _is_marked(attrs, "longitude", "e(ast)?") or name.lower() in LONGITUDE_NAMES


def _is_marked(attrs: Mapping[str, Any], standard_name: str, direction: str) -> bool:
    in_units = re.fullmatch(rf"degrees?[_ ]?{direction}", str(attrs.get("units")).strip().lower())
    return bool(in_units) or str(attrs.get("standard_name")) == standard_name


def find_position(grid: Grid) -> tuple[Coordinate | None, Coordinate | None]:
    """The grid's latitude and longitude; None for either that it lacks."""
    return _find(grid, is_latitude), _find(grid, is_longitude)


def _find(grid: Grid, matches: Callable[[str, Mapping[str, Any]], bool]) -> Coordinate | None:
    """The first numeric coordinate that matches, preferring one with several values."""
    found = [
        coordinate
        for name, coordinate in grid.coords.items()
        if coordinate.values.dtype.kind in "iuf" and matches(name, coordinate.attrs)
    ]
    return max(found, key=lambda c: (c.values.size > 1, bool(c.dims)), default=None)


def in_degrees(angle: Coordinate) -> np.ndarray:
    """A latitude or longitude in degrees, as float64, whichever units it is given in."""
    values = angle.values.astype(np.float64)
    return np.degrees(values) if _is_in_radians(angle) else values


def in_radians(angle: Coordinate) -> np.ndarray:
    """A latitude or longitude in radians, as float64, whichever units it is given in."""
    values = angle.values.astype(np.float64)
    return values if _is_in_radians(angle) else np.radians(values)


def _is_in_radians(angle: Coordinate) -> bool:
    return str(angle.attrs.get("units")).strip().lower().startswith("rad")


def on_sphere(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Points on the unit sphere, of shape (..., 3), from angles in radians of shape (...)."""
    across = np.cos(latitude)
    return np.stack([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)], -1)


def area_weights(grid: Grid) -> np.ndarray | None:
    """Weights in proportion to the area of each cell, of shape (grid.size,).

    On an evenly spaced grid they are cos(latitude). Returns None if the grid has no latitudes.
    """
    north, east = find_position(grid)
    if north is None:  # On a rotated grid, the angles from its own pole give the same areas.
        north = _find(grid, lambda _, attrs: attrs.get("standard_name") == "grid_latitude")
        east = _find(grid, lambda _, attrs: attrs.get("standard_name") == "grid_longitude")
    if north is None:
        return None
    latitude = in_radians(north)
    if (np.abs(latitude) > np.pi / 2 + 1e-5).any():
        raise InputError(
            "Area weights need latitudes within ±90°, but the input's go beyond. "
            "Correct them or their units, or take the weights from a variable."
        )
    if east is not None and north.dims == east.dims and latitude.ndim == 2:
        weights = spread(grid, north.dims, _surface_areas(latitude, in_radians(east)))
    elif latitude.ndim > 1 or (east is not None and set(north.dims) & set(east.dims)):
        warn(
            "The points lie on no grid that gives their areas, so they are weighted by "
            "cos(latitude). If the file has cell areas, name that variable with "
            f"{option('weights')}."
        )
        weights = spread(grid, north.dims, np.cos(latitude))
    else:
        weights = spread(grid, north.dims, _band_areas(latitude.ravel()).reshape(latitude.shape))
        if east is not None and len(east.dims) == 1:
            weights = weights * spread(grid, east.dims, _widths(in_radians(east)))
    return np.maximum(weights, _LEAST_WEIGHT * np.nan_to_num(weights).max(initial=0))


def _band_areas(latitude: np.ndarray) -> np.ndarray:
    """The relative area of the band around each value of a latitude axis, given in radians.

    Bands reach halfway to their neighbours, and no further than the pole.
    """
    levels, position = np.unique(latitude, return_inverse=True)
    if len(levels) < 2 or np.isnan(levels).any():
        return np.cos(latitude)
    steps = _evened(np.diff(levels))
    below, above = np.append(steps[0], steps) / 2, np.append(steps, steps[-1]) / 2
    south, north = np.maximum(levels - below, -np.pi / 2), np.minimum(levels + above, np.pi / 2)
    return ((np.sin(north) - np.sin(south)) / (2 * np.sin(np.median(steps) / 2)))[position]


def _widths(longitude: np.ndarray) -> np.ndarray:
    """The width of each cell of a longitude axis, given in radians, relative to the median width.

    The widest gap around the circle is taken to lie outside the region, so it widens no cell.
    """
    around = np.radians(np.degrees(longitude).round(6) % 360)
    meridians, position = np.unique(around, return_inverse=True)
    if len(meridians) < 3 or np.isnan(meridians).any():
        return np.ones(len(longitude))
    gaps = np.diff(meridians, append=meridians[0] + 2 * np.pi)
    first = int(gaps.argmax()) + 1
    steps = _evened(np.roll(gaps, -first)[:-1])
    widths = (np.append(steps[0], steps) + np.append(steps, steps[-1])) / (2 * np.median(steps))
    return np.roll(widths, first)[position]


def _evened(steps: np.ndarray) -> np.ndarray:
    """Make steps equal if they differ only because the coordinates were rounded to float32."""
    is_even = len(steps) and np.ptp(steps) < 1e-6
    return np.full_like(steps, steps.mean()) if is_even else steps


def _surface_areas(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Relative areas of the cells of a curvilinear grid, from angles in radians of shape (y, x).

    A cell is taken as the parallelogram formed by the steps to its neighbours along the two axes.
    """
    for turn in np.asarray, np.transpose:  # They may be two plain axes, stored as 2-D arrays.
        north, east = turn(latitude), turn(longitude)
        if (north == north[:, :1]).all() and (east == east[:1]).all():
            return turn(np.outer(_band_areas(north[:, 0]), _widths(east[0])))
    if min(latitude.shape) < 2:
        return np.cos(latitude)
    points = on_sphere(latitude, longitude)
    down, along = _steps(points), _steps(points.swapaxes(0, 1)).swapaxes(0, 1)
    areas = np.linalg.norm(np.cross(down, along), axis=-1)
    usual = np.median(areas[areas > 0]) if (areas > 0).any() else 1.0
    is_alone = np.isnan(areas) & np.isfinite(points).all(axis=-1)  # No known neighbours.
    return np.where(is_alone, 1.0, areas / usual)


def _steps(points: np.ndarray) -> np.ndarray:
    """For `points` of shape (y, x, 3), the step along axis 0 at each, in the same shape.

    It is the mean of the steps to the two neighbours, or the shorter alone if the other is a jump.
    """
    steps = np.diff(points, axis=0)
    before, after = np.concatenate([steps[:1], steps]), np.concatenate([steps, steps[-1:]])
    lengths = np.linalg.norm([before, after], axis=-1, keepdims=True)
    back, forth = np.where(lengths > 1e-12, lengths, np.inf)
    one_sided = [back > _JUMP * forth, forth > _JUMP * back]
    return np.select(one_sided, [after, before], (before + after) / 2)
