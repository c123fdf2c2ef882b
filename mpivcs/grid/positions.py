"""Where on the globe the points of a grid are."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mpivcs.grid.coordinates import Coordinate, Grid, spread

LATITUDE_NAMES = ("lat", "latitude", "nav_lat", "xlat", "lats", "clat")
LONGITUDE_NAMES = ("lon", "longitude", "nav_lon", "xlong", "lons", "clon")
NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
EARTH_RADIUS = 6371.0  # km

_MPAS = r"(cell|vertex|edge)"  # As in latCell, which is in radians whether it says so or not.
_LENGTHS = re.compile(r"k?m|(kilo)?met(er|re)s?", re.IGNORECASE)
_FILLERS = (-1, 0)  # NEMO leaves one in both coordinates of subdomains that are all land.


def is_latitude(name: str, attrs: Mapping[str, Any]) -> bool:
    """Whether a variable is a latitude, by its units, its `standard_name` or its own name."""
    return _is_angle(name, attrs, "latitude", "n(orth)?", LATITUDE_NAMES)


def is_longitude(name: str, attrs: Mapping[str, Any]) -> bool:
    """Whether a variable is a longitude, by its units, its `standard_name` or its own name."""
    return _is_angle(name, attrs, "longitude", "e(ast)?", LONGITUDE_NAMES)


def _is_angle(
    name: str, attrs: Mapping[str, Any], kind: str, direction: str, names: tuple[str, ...]
) -> bool:
    units, standard_name = str(attrs.get("units")).strip().lower(), str(attrs.get("standard_name"))
    if _LENGTHS.fullmatch(units) or standard_name.startswith(("grid_", "projection_")):
        return False
    is_named = name.lower() in names or re.fullmatch(kind[:3] + _MPAS, name.lower())
    return bool(
        is_named
        or standard_name == kind
        or re.fullmatch(rf"degrees?[_ ]?({direction}|{kind})", units)
    )


def is_horizontal(name: str, attrs: Mapping[str, Any]) -> bool:
    """Whether a dimension or coordinate runs along the ground, in any projection."""
    return (
        is_latitude(name, attrs)
        or is_longitude(name, attrs)
        or name.lower() in (*LATITUDE_NAMES, *LONGITUDE_NAMES)
        or str(attrs.get("axis")).upper() in ("X", "Y")
        or str(attrs.get("standard_name")).startswith(("grid_l", "projection_"))
    )


def find_position(grid: Grid) -> tuple[Coordinate | None, Coordinate | None]:
    """The grid's latitude and longitude, in float64 degrees; None for either that it lacks.

    They are NaN where a point has no position. A rotated grid's are worked out from its pole.
    """
    north, east = _find(grid, is_latitude, NORTH), _find(grid, is_longitude, EAST)
    if north is None or east is None:
        return _unrotated(grid) or (north, east)
    if north.dims == east.dims and north.values.ndim > 1:
        for filler in _FILLERS:
            if (unknown := (north.values == filler) & (east.values == filler)).sum() > 1:
                north.values[unknown] = east.values[unknown] = np.nan
    return north, east


def find_rotated_axes(grid: Grid) -> tuple[Coordinate | None, Coordinate | None]:
    """Return a rotated grid's latitude and longitude about its own pole; None where absent."""
    return (
        _find(grid, lambda _, attrs: attrs.get("standard_name") == "grid_latitude", NORTH),
        _find(grid, lambda _, attrs: attrs.get("standard_name") == "grid_longitude", EAST),
    )


def surface_of(grid: Grid) -> tuple[Grid, np.ndarray] | None:
    """Return the horizontal part of a grid, and its (points, 2) latitudes and longitudes.

    Returns None if the grid has no positions.
    """
    north, east = find_position(grid)
    if north is None or east is None or not north.dims + east.dims:
        return None
    surface = replace(grid.spanned_by(north, east), coords={"lat": north, "lon": east})
    return surface, np.column_stack([spread(surface, c.dims, c.values) for c in (north, east)])


def is_in_radians(name: str, attrs: Mapping[str, Any]) -> bool:
    units = str(attrs.get("units", "")).strip().lower()
    return units.startswith("rad") or bool(not units and re.fullmatch(f"l..{_MPAS}", name.lower()))


def on_sphere(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Points on the unit sphere, of shape (..., 3), from degrees of shape (...)."""
    latitude, longitude = np.radians(latitude), np.radians(longitude)
    across = np.cos(latitude)
    return np.stack([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)], -1)


def off_sphere(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the latitudes and longitudes, in degrees, of vectors (..., 3) of any length."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def kilometres(chord: Any) -> Any:
    """The distance along the ground between points of the unit sphere that are `chord` apart."""
    return 2 * EARTH_RADIUS * np.arcsin(np.minimum(chord / 2, 1))


def kilometres_in(units: str) -> float:
    """Return the length of one of these `units` in km, or 0 if they are neither m nor km."""
    if not _LENGTHS.fullmatch(units := units.strip()):
        return 0.0
    return 1.0 if units[0] in "kK" else 1e-3


def _find(
    grid: Grid, matches: Callable[[str, Mapping[str, Any]], bool], attrs: dict[str, str]
) -> Coordinate | None:
    """The match with the most values, since a cubed sphere's axes are placeholders in degrees."""
    names = [n for n, c in grid.coords.items() if c.is_numeric and matches(n, c.attrs)]
    if not names:
        return None
    name = max(names, key=lambda n: (grid.coords[n].values.size, len(grid.coords[n].dims)))
    found = grid.coords[name]
    unit = np.degrees(1) if is_in_radians(name, found.attrs) else 1.0
    bounds = None if found.bounds is None else found.bounds.astype(float) * unit
    values = np.asarray(found.values.astype(float) * unit)
    return replace(found, values=values, attrs=attrs, bounds=bounds)


def _unrotated(grid: Grid) -> tuple[Coordinate, Coordinate] | None:
    poles = [attrs for attrs in grid.mappings.values() if "grid_north_pole_latitude" in attrs]
    north, east = find_rotated_axes(grid)
    if not poles or north is None or east is None:
        return None
    latitude, longitude, turn = (
        float(poles[0].get(name, 0))
        for name in (
            "grid_north_pole_latitude",
            "grid_north_pole_longitude",
            "north_pole_grid_longitude",
        )
    )
    surface = grid.spanned_by(north, east)
    own = on_sphere(
        spread(surface, north.dims, north.values), spread(surface, east.dims, east.values) - turn
    )
    pole = on_sphere(np.array(latitude), np.array(longitude))
    origin = on_sphere(np.array(90 - latitude), np.array(longitude + 180))
    true = off_sphere((own @ [origin, np.cross(pole, origin), pole]).reshape(*surface.shape, 3))
    return Coordinate(surface.dims, true[0], NORTH), Coordinate(surface.dims, true[1], EAST)


def within_180(longitudes: np.ndarray) -> np.ndarray:
    """Wrap longitudes into −180° to 180°. Those already in that range keep every digit."""
    return np.where(np.abs(longitudes) > 180, (longitudes + 180) % 360 - 180, longitudes)
