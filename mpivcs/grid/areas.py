"""How large the cells of a grid are: from their bounds, or else from their neighbours."""

from dataclasses import replace

import numpy as np

from mpivcs.errors import InputError
from mpivcs.grid.coordinates import Coordinate, Grid, spread
from mpivcs.grid.positions import find_position, find_rotated_axes, on_sphere

_LEAST_WEIGHT = 1e-6  # Relative to the largest. A weight of 0 would hide a pole's values.
_JUMP = 3  # A step this many times longer than the next crosses a seam or a hole in the grid.
_ROUNDING = 1e-4  # Bounds that change no area by more than this fraction say nothing new.


def area_weights(grid: Grid) -> np.ndarray | None:
    """Weights in proportion to the area of each cell, of shape (grid.size,).

    On an evenly spaced grid they are cos(latitude). None if the grid has no latitudes, or is a
    mesh or a list of stations without bounds: positions alone do not give those areas.
    """
    north, east = find_rotated_axes(grid)  # The angles from its own pole give the same areas.
    if north is None or len(north.dims) != 1 or (east is not None and north.dims == east.dims):
        north, east = find_position(grid)
    if north is None:
        return None
    if (np.abs(north.values) > 90.001).any():
        raise InputError(
            "Area weights need latitudes within ±90°, but the input's go beyond. "
            "Correct them or their units, or take the weights from a variable."
        )
    weights, declared = _from_neighbours(grid, north, east), _from_bounds(grid, north, east)
    if declared is not None and (weights is None or not _are_proportional(weights, declared)):
        weights = declared
    if weights is None:
        return None
    return np.fmax(weights, _LEAST_WEIGHT * np.nan_to_num(weights).max(initial=0))


def cell_ends(centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each cell of an ascending axis begins and ends.

    Cells meet halfway between their centres, but none reaches across a hole in the axis.
    """
    steps = np.diff(centres)
    if np.ptp(steps) < 6e-5 < 1e-2 * steps.min():  # They differ only by rounding to float32.
        steps = np.full_like(steps, steps.mean())
    below, above = np.append(steps[0], steps), np.append(steps, steps[-1])
    holes = 1 + np.flatnonzero(steps[1:-1] > _JUMP * np.maximum(steps[:-2], steps[2:]))
    above[holes], below[holes + 1] = steps[holes - 1], steps[holes + 1]
    return centres - below / 2, centres + above / 2


def axis_bounds(axis: Coordinate, is_latitude: bool) -> np.ndarray:
    """The two ends of each cell of an axis in degrees, which may be in any order, or repeat."""
    values = axis.values.ravel()
    if axis.bounds is not None and axis.bounds.shape[-1] == 2:
        return axis.bounds.reshape(-1, 2)
    levels, position = np.unique(
        values if is_latitude else values.round(6) % 360, return_inverse=True
    )
    if len(levels) < (2 if is_latitude else 3) or np.isnan(levels).any():
        return values[:, None] + [-0.5, 0.5]
    if is_latitude:
        return np.column_stack(cell_ends(levels)).clip(-90, 90)[position]
    # The widest gap around the circle is taken to lie outside the region, so it widens no cell.
    first = int(np.diff(levels, append=levels[0] + 360).argmax()) + 1
    unwrapped = np.append(levels[first:], levels[:first] + 360)
    offsets = np.column_stack(cell_ends(unwrapped)) - unwrapped[:, None]
    return values[:, None] + np.roll(offsets, first, axis=0)[position]


def polygon_areas(latitudes: np.ndarray, longitudes: np.ndarray) -> np.ndarray:
    """Return the areas of polygons on the unit sphere, from their corners in degrees.

    The corners lie along the last axis. Unused ones are NaN, or repeat another.
    """
    corners = on_sphere(latitudes, longitudes)
    first, total = corners[..., 0, :], np.zeros(latitudes.shape[:-1])
    for number in range(1, latitudes.shape[-1] - 1):  # A fan of triangles, by their solid angles.
        second, third = corners[..., number, :], corners[..., number + 1, :]
        volume = np.vecdot(first, np.cross(second - first, third - first))
        cosines = 1 + np.vecdot(first, second) + np.vecdot(second, third) + np.vecdot(third, first)
        total += np.nan_to_num(2 * np.arctan2(volume, cosines))
    return np.abs(total)


def _from_bounds(grid: Grid, north: Coordinate, east: Coordinate | None) -> np.ndarray | None:
    if _are_axes(north, east):
        has_bounds = north.bounds is not None or (east is not None and east.bounds is not None)
        return _of_axes(grid, north, east) if has_bounds else None
    if east is None or north.bounds is None or east.bounds is None:
        return None
    if north.bounds.shape != east.bounds.shape or north.dims != east.dims:
        return None
    if north.bounds.shape[-1] == 2:
        areas = band_areas(north.bounds) * _widths(east.bounds)
    else:
        areas = polygon_areas(north.bounds, east.bounds)
    return (
        spread(grid, north.dims, areas / np.median(areas[areas > 0])) if (areas > 0).any() else None
    )


def _from_neighbours(grid: Grid, north: Coordinate, east: Coordinate | None) -> np.ndarray | None:
    if _are_axes(north, east):
        # Without their bounds, which `_of_axes` would prefer to the neighbours.
        east = None if east is None else replace(east, bounds=None)
        return _of_axes(grid, replace(north, bounds=None), east)
    if east is None:
        return spread(grid, north.dims, np.cos(np.radians(north.values)))
    if north.dims != east.dims or north.values.ndim < 2:
        return None
    latitudes, longitudes = (c.values.reshape(-1, *c.values.shape[-2:]) for c in (north, east))
    faces = np.array([_surface_areas(*face) for face in zip(latitudes, longitudes, strict=True)])
    return spread(grid, north.dims, faces.reshape(north.values.shape))


def _are_axes(north: Coordinate, east: Coordinate | None) -> bool:
    if east is None:
        return north.values.ndim < 2
    return max(north.values.ndim, east.values.ndim) < 2 and not set(north.dims) & set(east.dims)


def _of_axes(grid: Grid, north: Coordinate, east: Coordinate | None) -> np.ndarray:
    ends = axis_bounds(north, is_latitude=True)
    usual = np.radians(np.median(np.ptp(ends, axis=1)))
    bands = band_areas(ends) / (2 * np.sin(usual / 2) or 1)
    weights = spread(grid, north.dims, bands.reshape(north.values.shape))
    if east is None or not east.dims:
        return weights
    widths = _widths(axis_bounds(east, is_latitude=False))
    return weights * spread(grid, east.dims, widths / (np.median(widths) or 1))


def band_areas(ends: np.ndarray) -> np.ndarray:
    """Return the relative areas of bands of latitude, from their two ends in degrees."""
    return np.ptp(np.sin(np.radians(ends.clip(-90, 90))), axis=-1)


def _widths(ends: np.ndarray) -> np.ndarray:
    """Ends such as 359 and 1 lie on either side of the seam."""
    widths = np.ptp(ends, axis=-1)
    return np.where((widths > 180) & (widths < 360), 360 - widths, widths)


def _are_proportional(first: np.ndarray, second: np.ndarray) -> bool:
    return np.allclose(
        first / first.sum(), second / second.sum(), _ROUNDING, _ROUNDING / first.size
    )


def _surface_areas(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Relative areas of the cells of a curvilinear grid, from degrees of shape (y, x).

    A cell is taken as the parallelogram formed by the steps to its neighbours along the two axes.
    """
    for turn in np.asarray, np.transpose:  # They may be two plain axes, stored as 2-D arrays.
        north, east = turn(latitude), turn(longitude)
        if (north == north[:, :1]).all() and (east == east[:1]).all():
            plain = Grid(("y", "x"), north.shape)
            axes = Coordinate(("y",), north[:, 0]), Coordinate(("x",), east[0])
            return turn(_of_axes(plain, *axes).reshape(north.shape))
    if min(latitude.shape) < 2:
        return np.cos(np.radians(latitude))
    return parallelogram_areas(on_sphere(latitude, longitude))


def parallelogram_areas(points: np.ndarray) -> np.ndarray:
    """Return the relative areas of the cells around `points`, which have the shape (y, x, 3)."""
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
