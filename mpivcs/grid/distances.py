"""How far apart the points of a grid are: along the sphere, or in their own coordinates."""

from dataclasses import dataclass

import numpy as np

from mpivcs.errors import InputError
from mpivcs.grid.coordinates import Coordinate, Grid, plain_units
from mpivcs.grid.labels import is_identifier
from mpivcs.grid.positions import (
    EARTH_RADIUS,
    find_position,
    is_horizontal,
    is_latitude,
    is_longitude,
    kilometres_in,
    on_sphere,
)

_KM_PER_DEGREE = EARTH_RADIUS * np.pi / 180


@dataclass(frozen=True, eq=False)
class Ruler:
    """Measures distances between a grid's points, on the sphere or along straight axes.

    `places` gives Cartesian positions, whose straight-line distances are in the same order as the
    true ones. `straight` and `distance` convert between the two.
    """

    grid: Grid
    axes: list[Coordinate]
    units: str
    radius: float | None = None  # The Earth's, in `units`, if the axes are latitude and longitude.

    def places(self, indices: np.ndarray) -> np.ndarray:
        """Return a row of Cartesian coordinates for each flat index; NaN if it has no position."""
        values = [self.grid.sample(axis, indices).astype(float) for axis in self.axes]
        return np.column_stack(values) if self.radius is None else on_sphere(*values)

    def straight(self, distance: float) -> float:
        """Convert a distance in `units` to the length of the straight line between `places`."""
        if self.radius is None:
            return distance
        if distance > np.pi * self.radius:  # More than halfway around, so every point is within it.
            return 3.0  # Anything above the unit sphere's diameter.
        return float(2 * np.sin(distance / self.radius / 2))

    def distance(self, straight: float) -> float:
        """Convert the length of a straight line between `places` to a distance in `units`."""
        if self.radius is None:
            return straight
        return float(2 * self.radius * np.arcsin(min(straight / 2, 1)))


def ruler_in_km(grid: Grid) -> Ruler | None:
    """Return a ruler in km, along the sphere or along axes that are lengths; else None."""
    north, east = find_position(grid)
    if north and east:
        return Ruler(grid, [north, east], "km", EARTH_RADIUS)
    axes = cartesian_axes(grid)
    factors = [kilometres_in(str(axis.attrs.get("units"))) for axis in axes]
    if not axes or not all(factors):
        return None
    scaled = [
        Coordinate(a.dims, a.values.astype(float) * f) for a, f in zip(axes, factors, strict=True)
    ]
    return Ruler(grid, scaled, "km")


def own_ruler(grid: Grid) -> Ruler:
    """Return a ruler in the grid's own units.

    It uses x and y if the grid has them, else degrees of arc, else each dimension's coordinate or
    index. Raises InputError if those have different units, or are only names.
    """
    north, east = find_position(grid)
    if not (axes := cartesian_axes(grid)) and north and east:
        return Ruler(grid, [north, east], "degrees", EARTH_RADIUS / _KM_PER_DEGREE)
    axes = axes or [_axis_along(grid, dim) for dim in grid.dims if grid.length_of(dim) > 1]
    units = {plain_units(str(axis.attrs.get("units", ""))).partition(" since ")[0] for axis in axes}
    if len(units - {""}) > 1:
        raise InputError(
            f"the columns' coordinates have different units, {' and '.join(sorted(units - {''}))}. "
            "Give them the same, or choose one level."
        )
    return Ruler(grid, axes or [Coordinate((), np.zeros(()))], max(units, default=""))


def nearness_ruler(grid: Grid) -> Ruler | None:
    """Return a ruler in any units, to tell which points are near; None if they have no places.

    It measures on the sphere, by x and y, or by the one coordinate of a line of points.
    """
    if ruler := ruler_in_km(grid):
        return ruler
    is_line = len(grid.dims) == 1 and any(each.dims for each in grid.coords.values())
    try:
        return own_ruler(grid) if cartesian_axes(grid) or is_line else None
    except InputError:  # The points have only names, or their axes have unlike units.
        return None


def index_ruler(grid: Grid, first_index: int) -> Ruler:
    """Return a ruler that counts grid cells. The first dimension starts at `first_index`.

    A grid of one dimension may be in any order, so all its points are given the same place.
    """
    if len(grid.dims) < 2:
        return Ruler(grid, [Coordinate((), np.zeros(()))], "")
    indices = [np.arange(length) for length in grid.shape]
    indices[0] += first_index
    axes = [Coordinate((dim,), own) for dim, own in zip(grid.dims, indices, strict=True)]
    return Ruler(grid, axes, "")


def cartesian_axes(grid: Grid) -> list[Coordinate]:
    """Return the grid's x and y coordinates, and z if it has their units; empty if it has none."""

    def is_angle(name: str, attrs: dict) -> bool:
        is_in_degrees = str(attrs.get("units")).lower().startswith(("deg", "rad"))
        return is_in_degrees or is_latitude(name, attrs) or is_longitude(name, attrs)

    plain = {
        name: c
        for name, c in grid.coords.items()
        if c.is_numeric and c.dims and not is_angle(name, c.attrs)
    }
    axes = [c for n, c in plain.items() if n.lower() in ("x", "y") or is_horizontal(n, c.attrs)]
    heights = [c for n, c in plain.items() if n.lower() == "z" or c.attrs.get("axis") == "Z"]
    has_own_units = any("units" in axis.attrs for axis in axes)
    if not axes or (all(find_position(grid)) and not has_own_units):  # Then they only count cells.
        return []
    return axes + [c for c in heights if c.attrs.get("units") == axes[0].attrs.get("units")]


def _axis_along(grid: Grid, dim: str) -> Coordinate:
    own = {name: c for name, c in grid.coords.items() if c.dims == (dim,)}
    if not own:
        return Coordinate((dim,), np.arange(grid.length_of(dim)))
    name = dim if dim in own else next(iter(own))
    is_heading = name == "name" and own[name].is_numeric  # Of a table, such as a wavelength.
    if is_identifier(name, own[name]) and not is_heading:
        raise InputError(
            f"the columns are known only by '{name}', which says nothing of where they are. "
            "Give them coordinates: lat and lon, or x and y."
        )
    return own[name]
