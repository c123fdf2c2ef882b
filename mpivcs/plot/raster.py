"""Which horizontal point each pixel of a map shows. A raster costs the same for any grid size."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from mpivcs.grid.areas import cell_ends
from mpivcs.grid.coordinates import Coordinate, Grid
from mpivcs.grid.distances import cartesian_axes
from mpivcs.grid.positions import find_position, on_sphere
from mpivcs.plot.polar import pole_of, project, unproject

_PIXELS = 900  # Along a map's longer side.
_MOST_DOTS = 3000  # More scattered points than this are drawn as a surface.
_RADIUS_OVER_DIAGONAL = 0.75  # A half would reach the corners of a cell only if it is not skewed.
_NEIGHBOURS = 4
_SAMPLED_POINTS = 1000
_SMALLEST_SEAM = 30  # In degrees. A narrower gap between longitudes is taken for a coarse grid's.


@dataclass(frozen=True, eq=False)
class Plane:
    """The one or two dimensions of a grid that a map shows, flattened to points."""

    dims: tuple[str, ...]
    x: np.ndarray
    y: np.ndarray
    titles: tuple[str, str]
    is_geographic: bool
    pixels: np.ndarray | None = None  # Points, or -1 outside the grid. None: draw dots instead.
    extent: tuple[float, float, float, float] = (0, 1, 0, 1)
    pole: int = 0  # If it is not 0, x and y are those of the polar view.


def find_plane(grid: Grid) -> Plane | None:
    """Return how to show a grid as a map, or None if it is better shown along a line."""
    north, east = find_position(grid)
    if north and east and (plane := _geographic(north, east)):
        return plane
    dims = [dim for dim, length in zip(grid.dims, grid.shape, strict=True) if length > 1]
    if len(dims) < 2:
        return _flat_mesh(grid)
    rows, columns = dims[-2:]
    x, y = axis_values(grid, columns), axis_values(grid, rows)
    return _rectangular(
        (rows, columns), x, y, (_title(grid, columns), _title(grid, rows)), is_geographic=False
    )


def _flat_mesh(grid: Grid) -> Plane | None:
    """Nodes with an x and a y. None if only one of those varies, or if z does too."""
    axes = [axis for axis in cartesian_axes(grid) if len(np.unique(axis.values)) > 1]
    names = sorted((name for name, own in grid.coords.items() if own in axes), key=str.lower)
    if len(names) != 2 or axes[0].dims != axes[1].dims:
        return None
    x, y = (grid.coords[name].values.ravel().astype(float) for name in names)
    located = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if len(located) < 2:
        return None
    extent = x[located].min(), x[located].max(), y[located].min(), y[located].max()
    pixels = None
    if len(located) > _MOST_DOTS:
        places = np.stack(_pixel_grid(extent, _PIXELS // 2), axis=-1)
        pixels = _nearest(np.column_stack([x, y]), located, places)
    titles = _title(grid, names[0]), _title(grid, names[1])
    return Plane(axes[0].dims, x, y, titles, False, pixels, extent)


def _title(grid: Grid, dim: str) -> str:
    units = grid.coords[dim].attrs.get("units") if dim in grid.coords else None
    return f"{dim} ({units})" if units else dim


def axis_values(grid: Grid, dim: str) -> np.ndarray:
    """A dimension's own coordinate if that is distinct numbers, else its indices."""
    coordinate = grid.coords.get(dim)
    if coordinate and coordinate.dims == (dim,) and coordinate.values.dtype.kind in "iuf":
        values = coordinate.values.astype(float)
        if np.isfinite(values).all() and len(np.unique(values)) == len(values):
            return values
    return np.arange(grid.shape[grid.dims.index(dim)], dtype=float)


def _geographic(north: Coordinate, east: Coordinate) -> Plane | None:
    y, x = north.values, east.values
    if min(x.size, y.size) < 2:
        return None
    is_placed = np.isfinite(x).all() and np.isfinite(y).all()
    titles = "longitude", "latitude"
    dims = north.dims
    pole = pole_of(y, x)
    if x.ndim == y.ndim == 1 and north.dims != east.dims and is_placed:
        dims = north.dims + east.dims
        if not pole:
            return _rectangular(dims, _unwrapped(x), y, titles, is_geographic=True)
        y, x = np.meshgrid(y, x, indexing="ij")
    elif north.dims != east.dims:
        return None
    located = np.flatnonzero(np.isfinite(x) & (np.abs(y) <= 90))
    if not len(located):
        return None
    positions = on_sphere(y, x) if x.ndim == 2 else on_sphere(y.ravel(), x.ravel())
    is_surface = x.ndim > 1
    x, y = project(y.ravel(), x.ravel(), pole) if pole else (_unwrapped(x.ravel()), y.ravel())
    extent = x[located].min(), x[located].max(), y[located].min(), y[located].max()
    if pole:
        left, right, bottom, top = extent
        margin = 0.04 * max(right - left, top - bottom) or 0.01
        extent = left - margin, right + margin, bottom - margin, top + margin
    has_dots = not is_surface and len(located) <= _MOST_DOTS
    pixels = None if has_dots else _nearest(positions, located, _pixels_on_sphere(extent, pole))
    return Plane(dims, x, y, titles, True, pixels, extent, pole)


def _rectangular(
    dims: tuple[str, ...],
    x: np.ndarray,
    y: np.ndarray,
    titles: tuple[str, str],
    is_geographic: bool,
) -> Plane:
    columns, left, right = _cells(x)
    rows, bottom, top = _cells(y)
    pixels = rows[:, np.newaxis] * len(x) + columns
    pixels[rows < 0] = pixels[:, columns < 0] = -1
    extent = left, right, bottom, top
    return Plane(
        dims, np.tile(x, len(y)), np.repeat(y, len(x)), titles, is_geographic, pixels, extent
    )


def _cells(centres: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The cell under each pixel along an axis, or -1 in a hole; and the axis's two ends."""
    levels, order = np.unique(centres, return_index=True)
    lows, highs = cell_ends(levels) if len(levels) > 1 else (levels - 0.5, levels + 0.5)
    pixels = _pixel_centres(lows[0], highs[-1], _PIXELS)
    cells = np.searchsorted(highs, pixels)
    return (
        np.where(pixels >= lows[cells] - 1e-3 * (highs - lows)[cells], order[cells], -1),
        lows[0],
        highs[-1],
    )


def _pixel_grid(extent: tuple[float, ...], rows: int) -> tuple[np.ndarray, ...]:
    """The x and the y of each pixel."""
    left, right, bottom, top = extent
    return np.meshgrid(_pixel_centres(left, right, _PIXELS), _pixel_centres(bottom, top, rows))


def _pixels_on_sphere(extent: tuple[float, ...], pole: int) -> np.ndarray:
    """Distances are taken on the sphere, where no seam or fold in a grid upsets them."""
    x, y = _pixel_grid(extent, _PIXELS if pole else _PIXELS // 2)
    return on_sphere(*unproject(x, y, pole)) if pole else on_sphere(y, x)


def _nearest(positions: np.ndarray, located: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """For each pixel the nearest of the located points, or -1 if none is near."""
    tree = KDTree(positions.reshape(-1, positions.shape[-1])[located], balanced_tree=False)
    radii = _cell_radii(positions, located, tree)
    # A bound keeps the search short for pixels far from the grid. It is well above most radii.
    distances, nearest = tree.query(pixels, distance_upper_bound=4 * np.quantile(radii, 0.99))
    nearest = np.minimum(nearest, len(located) - 1)  # Beyond the bound, the tree gives its size.
    return np.where(distances <= radii[nearest], located[nearest], -1)


def _cell_radii(positions: np.ndarray, located: np.ndarray, tree: KDTree) -> np.ndarray:
    """How far from each located point a pixel may still take its colour."""
    if positions.ndim == 3 and min(positions.shape[:2]) > 1:
        steps = np.linalg.norm(np.gradient(positions, axis=(0, 1)), axis=-1)
        diagonals = np.nan_to_num(np.hypot(*steps).ravel()[located])
        return _RADIUS_OVER_DIAGONAL * diagonals
    # Scattered points get one radius, within which nearly all of them have a few neighbours.
    sample = tree.data[:: max(1, len(located) // _SAMPLED_POINTS)]
    to_last_neighbour = tree.query(sample, [1 + _NEIGHBOURS])[0]  # The nearest is the point itself.
    return np.full(len(located), np.quantile(to_last_neighbour, 0.95))


def _unwrapped(longitudes: np.ndarray) -> np.ndarray:
    """Longitudes shifted so that a region which straddles the input's seam is in one piece."""
    around = np.unique(longitudes[np.isfinite(longitudes)])
    gaps = np.diff(around)
    outside = 360 - (around[-1] - around[0])
    # The region is cut in two if a gap within it is far wider than the one around its two ends.
    if not len(gaps) or gaps.max() <= max(2 * outside, _SMALLEST_SEAM):
        return longitudes
    seam = around[gaps.argmax()]
    if around[0] < 0:
        return np.where(longitudes <= seam, longitudes + 360, longitudes)
    return np.where(longitudes > seam, longitudes - 360, longitudes)


def _pixel_centres(low: float, high: float, count: int) -> np.ndarray:
    return low + (high - low) * (np.arange(count) + 0.5) / count
