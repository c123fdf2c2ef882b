"""Latitudes and longitudes, and the areas of the cells around them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mpivcs.errors import InputError, warn
from mpivcs.grid.coordinates import Coordinate, Grid, spread
from mpivcs.grid.positions import is_latitude, is_longitude

_LEAST_WEIGHT = 1e-6  # Relative to the largest. A weight of 0 would hide a pole's values.
_JUMP = 3  # A step so much longer than the one beside it crosses a seam or a hole in the grid.


def area_weights(grid: Grid) -> np.ndarray | None:
    """In proportion to each point's area: cos(latitude), if evenly spaced. None if unknown."""
    north, east = _find(grid, is_latitude), _find(grid, is_longitude)
    if north is None:  # A rotated grid is as regular about its own pole.
        north = _find(grid, lambda _, attrs: attrs.get("standard_name") == "grid_latitude")
        east = _find(grid, lambda _, attrs: attrs.get("standard_name") == "grid_longitude")
    if north is None:
        return None
    latitude = _radians(north)
    if (np.abs(latitude) > np.pi / 2 + 1e-5).any():
        raise InputError(
            "Area weights need latitudes within ±90°, but the input's go beyond. "
            "Correct them or their units, or take the weights from a variable."
        )
    if east is not None and north.dims == east.dims and latitude.ndim == 2:
        weights = spread(grid, north.dims, _surface_areas(latitude, _radians(east)))
    elif latitude.ndim > 1 or (east is not None and set(north.dims) & set(east.dims)):
        warn(
            "The points lie on no grid that gives their areas, so they are weighted by "
            "cos(latitude). If the file has cell areas, name that variable with --weights."
        )
        weights = spread(grid, north.dims, np.cos(latitude))
    else:
        weights = spread(grid, north.dims, _band_areas(latitude.ravel()).reshape(latitude.shape))
        if east is not None and len(east.dims) == 1:
            weights = weights * spread(grid, east.dims, _widths(_radians(east)))
    return np.maximum(weights, _LEAST_WEIGHT * np.nan_to_num(weights).max(initial=0))


def _find(grid: Grid, matches: Callable[[str, Mapping[str, Any]], bool]) -> Coordinate | None:
    found = [
        coordinate
        for name, coordinate in grid.coords.items()
        if coordinate.values.dtype.kind in "iuf" and matches(name, coordinate.attrs)
    ]
    return next((c for c in found if c.dims), found[0] if found else None)


def _radians(coordinate: Coordinate) -> np.ndarray:
    values = coordinate.values.astype(np.float64)
    is_radians = str(coordinate.attrs.get("units")).strip().lower().startswith("rad")
    return values if is_radians else np.radians(values)


def _band_areas(latitude: np.ndarray) -> np.ndarray:
    """Bands reach halfway to their neighbours, and no further than the pole."""
    levels, position = np.unique(latitude, return_inverse=True)
    if len(levels) < 2 or np.isnan(levels).any():
        return np.cos(latitude)
    steps = _evened(np.diff(levels))
    below, above = np.append(steps[0], steps) / 2, np.append(steps, steps[-1]) / 2
    south, north = np.maximum(levels - below, -np.pi / 2), np.minimum(levels + above, np.pi / 2)
    return ((np.sin(north) - np.sin(south)) / (2 * np.sin(np.median(steps) / 2)))[position]


def _widths(longitude: np.ndarray) -> np.ndarray:
    """Relative to the usual one. The widest gap around the circle lies outside the region."""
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
    """Without the jitter of coordinates that were rounded to float32."""
    is_even = len(steps) and np.ptp(steps) < 1e-6
    return np.full_like(steps, steps.mean()) if is_even else steps


def _surface_areas(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """For two-dimensional coordinates: the parallelogram of the steps along the two axes."""
    for turn in np.asarray, np.transpose:
        north, east = turn(latitude), turn(longitude)
        if (north == north[:, :1]).all() and (east == east[:1]).all():
            return turn(np.outer(_band_areas(north[:, 0]), _widths(east[0])))
    if min(latitude.shape) < 2:
        return np.cos(latitude)
    across = np.cos(latitude)
    points = np.stack(
        [across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)], -1
    )
    down, along = _steps(points), _steps(points.swapaxes(0, 1)).swapaxes(0, 1)
    areas = np.linalg.norm(np.cross(down, along), axis=-1)
    usual = np.median(areas[areas > 0]) if (areas > 0).any() else 1.0
    is_alone = np.isnan(areas) & np.isfinite(points).all(axis=-1)
    return np.where(is_alone, 1.0, areas / usual)


def _steps(points: np.ndarray) -> np.ndarray:
    """Along axis 0: the mean of the steps on either side, or the one that is credible."""
    steps = np.diff(points, axis=0)
    before, after = np.concatenate([steps[:1], steps]), np.concatenate([steps, steps[-1:]])
    lengths = np.linalg.norm([before, after], axis=-1, keepdims=True)
    back, forth = np.where(lengths > 1e-12, lengths, np.inf)
    one_sided = [back > _JUMP * forth, forth > _JUMP * back]
    return np.select(one_sided, [after, before], (before + after) / 2)
