"""Where the points of a GRIB message lie, in whichever order it scans them.

ecCodes returns the values as they are stored, but heeds the scanning mode in its positions only on
some grids, and only in part. So it is asked for the positions of a plain scan alone.
"""

from dataclasses import dataclass, field

import numpy as np
import scipy  # Loads scipy.special on first use.

from mpivcs.grid.areas import axis_bounds, band_areas
from mpivcs.grid.coordinates import Coordinate
from mpivcs.grid.positions import EARTH_RADIUS, EAST, NORTH
from mpivcs.io.formats.grib.codes import Message

# The flags of the scanning mode.
_WESTWARDS = 0b10000000
_NORTHWARDS = 0b01000000
_BY_COLUMNS = 0b00100000
_ALTERNATING = 0b00010000
_STAGGERED = 0b00001111

_CONIC = ("lambert", "lambert_lam", "polar_stereographic")
# For some kinds of grid, the direction in which ecCodes scans them whatever their flags say.
_FIXED_DIRECTION = {
    "mercator": _NORTHWARDS,
    "lambert": _NORTHWARDS,
    "lambert_lam": _NORTHWARDS,
    "polar_stereographic": _NORTHWARDS,
    "reduced_gg": 0,
    "reduced_ll": 0,
}
_LATITUDE_KEYS = ("latitudeOfFirstGridPoint", "latitudeOfLastGridPoint", "LaD", "Latin1", "Latin2")
_LONGITUDE_KEYS = ("longitudeOfFirstGridPoint", "longitudeOfLastGridPoint", "LoV")
_SOUTH_POLE = 128  # In the key projectionCentreFlag.
_FINEST_GAUSSIAN = 16_000  # Latitudes from pole to equator. Finding more would take minutes.
_SAME_ANGLE = 2e-3  # Degrees. Edition 1 rounds to a thousandth.


@dataclass(frozen=True, eq=False)
class GribGrid:
    """The points of a message, in the order of `values_in_order`."""

    lengths: dict[str, int]  # Of its dimensions.
    coords: dict[str, Coordinate] = field(default_factory=dict)
    areas: np.ndarray | None = None  # In m², if the positions alone do not tell.
    doubts: tuple[str, ...] = ()

    def has_places_of(self, other: "GribGrid") -> bool:
        """Whether `other` has the same points. Positions are compared, as editions' keys differ."""
        if "latitude" not in self.coords or "latitude" not in other.coords:
            return False
        if list(self.lengths.items()) != list(other.lengths.items()):
            return False
        differences = (c.values - other.coords[name].values for name, c in self.coords.items())
        return all(np.abs((each + 180) % 360 - 180).max() < _SAME_ANGLE for each in differences)


def values_in_order(message: Message) -> np.ndarray:
    """The values, with every line of the grid running the same way as the first."""
    values = message.values()
    if _scanning_mode(message) & _ALTERNATING:
        edges = np.cumsum(_line_lengths(message))
        if not len(edges) or edges[-1] != len(values):
            raise ValueError("its alternating rows do not add up to its values")
        for line in np.split(values, edges[:-1])[1::2]:
            line[:] = line[::-1].copy()
    return values


def grid_of(message: Message, size: int) -> GribGrid:
    """The grid of a whole message with `size` points. This changes the message's keys."""
    kind = "unknown"
    with message.unless_unsupported():
        kind = message.get("gridType", absent=kind)
    if kind in ("sh", "unstructured_grid"):
        return GribGrid({"cell": size}, {"cell": Coordinate(("cell",), np.arange(size))})

    mode = _scanning_mode(message)
    shape = message.number("Nj"), message.number("Ni")
    is_rectangle = shape[0] * shape[1] == size
    doubts = _doubts_of_scanning(message, kind, mode)
    positions = None
    is_consistent = is_rectangle or message.number("PLPresent") or not message.has("Ni")
    if is_consistent and message.number("N") <= _FINEST_GAUSSIAN:
        with message.unless_unsupported():
            positions = _positions(message, kind, mode)
    if positions is None or len(positions[0]) != size:
        doubt = (
            "The positions of the grid's points are unknown, as ecCodes cannot work them out for "
            f"this grid ({kind}, template {message.number('gridDefinitionTemplateNumber')}). "
            "Places are given by their indices. For positions, convert it with wgrib2 -netcdf."
        )
        lengths = _in_stored_order({"y": shape[0], "x": shape[1]}, mode)
        return GribGrid(lengths if is_rectangle else {"cell": size}, doubts=(doubt,))

    north, east = positions
    if not is_rectangle:
        coords = _position_coordinates(("cell",), north, east)
        return GribGrid({"cell": size}, coords, _reduced_areas(message, kind, north), doubts)
    north, east = north.reshape(shape), east.reshape(shape)
    if (north == north[:, :1]).all() and (east == east[:1]).all():
        axes = {
            "latitude": Coordinate(("latitude",), north[:, 0].copy(), NORTH),
            "longitude": Coordinate(("longitude",), east[0].copy(), EAST),
        }
        axes = _in_stored_order(axes, mode)
        return GribGrid({name: len(axis.values) for name, axis in axes.items()}, axes, None, doubts)
    lengths = _in_stored_order({"y": shape[0], "x": shape[1]}, mode)
    if mode & _BY_COLUMNS:
        north, east = north.T, east.T
    return GribGrid(lengths, _position_coordinates(tuple(lengths), north, east), None, doubts)


def _scanning_mode(message: Message) -> int:
    """Edition 1 defines only the first three flags."""
    known = 255 if message.number("edition") == 2 else _WESTWARDS | _NORTHWARDS | _BY_COLUMNS
    return message.number("scanningMode") & known


def _line_lengths(message: Message) -> np.ndarray:
    """How many points each line has, in the order of storage. Empty if the keys do not tell."""
    if message.number("PLPresent"):
        return message.array("pl")
    across, along = message.number("Nj"), message.number("Ni")
    if _scanning_mode(message) & _BY_COLUMNS:
        across, along = along, across
    return np.full(across if across * along == message.length("values") else 0, along)


def _in_stored_order(by_dimension: dict, mode: int) -> dict:
    return dict(reversed(by_dimension.items())) if mode & _BY_COLUMNS else by_dimension


def _position_coordinates(
    dims: tuple[str, ...], north: np.ndarray, east: np.ndarray
) -> dict[str, Coordinate]:
    return {"latitude": Coordinate(dims, north, NORTH), "longitude": Coordinate(dims, east, EAST)}


def _positions(message: Message, kind: str, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """Latitudes and longitudes, row by row, from the first point on in the scan's directions.

    A grid that runs against the only direction that ecCodes knows is mirrored in the equator or in
    the prime meridian, where it runs that way. Its positions are then mirrored back.
    """
    if kind == "polar_stereographic" and message.has("radius"):
        return _polar_positions(message, mode)
    direction = mode & (_WESTWARDS | _NORTHWARDS)
    direction_for_eccodes = _FIXED_DIRECTION.get(kind, direction)
    against = direction ^ direction_for_eccodes
    if mode & _ALTERNATING:
        _end_at_far_corner(message, mode)
    if against & _NORTHWARDS:
        _mirror_in_equator(message)
    if against & _WESTWARDS:
        _mirror_in_meridian(message)
    if mode != direction_for_eccodes:
        message.set("scanningMode", direction_for_eccodes)
    north, east = message.array("latitudes"), message.array("longitudes")
    if against & _NORTHWARDS:
        north = -north
    if against & _WESTWARDS:
        east = -east % 360
    return north, east


def _end_at_far_corner(message: Message, mode: int) -> None:
    """An even number of alternating rows ends below its start, and the message may say so."""
    first, last = (f"longitudeOf{end}GridPointInDegrees" for end in ("First", "Last"))
    if message.has("iDirectionIncrement") and message.get(first, float) == message.get(last, float):
        width = (message.number("Ni") - 1) * message.get("iDirectionIncrementInDegrees", float)
        shift = -width if mode & _WESTWARDS else width
        message.set(last, (message.get(first, float) + shift) % 360)


def _mirror_in_equator(message: Message) -> None:
    for key in filter(message.has, _LATITUDE_KEYS):
        message.set(key, -message.number(key))
    if message.has("projectionCentreFlag"):
        message.set("projectionCentreFlag", message.number("projectionCentreFlag") ^ _SOUTH_POLE)


def _mirror_in_meridian(message: Message) -> None:
    full_turn = 360 * message.number("angleSubdivisions")
    for key in filter(message.has, _LONGITUDE_KEYS):
        message.set(key, -message.number(key) % full_turn)


def _polar_positions(message: Message, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """Of a polar stereographic grid on a sphere.

    ecCodes tells the pole by the sign of a latitude that edition 1 lacks, and so misplaces the
    grids around the south pole.
    """

    def angle(name: str) -> float:
        return np.radians(message.get(f"{name}InDegrees", float))

    pole = -1 if message.number("projectionCentreFlag") & _SOUTH_POLE else 1
    to_equator = message.get("radius", float) * (1 + np.sin(abs(angle("LaD"))))  # On the plane.
    distance = to_equator * np.tan(np.pi / 4 - pole * angle("latitudeOfFirstGridPoint") / 2)
    turn = angle("longitudeOfFirstGridPoint") - angle("orientationOfTheGrid")
    j, i = np.indices((message.number("Nj"), message.number("Ni"))).reshape(2, -1)
    x = i * message.get("DxInMetres", float) * (-1 if mode & _WESTWARDS else 1)
    y = j * message.get("DyInMetres", float) * (1 if mode & _NORTHWARDS else -1)
    x += distance * np.sin(turn)
    y -= pole * distance * np.cos(turn)
    north = pole * (np.pi / 2 - 2 * np.arctan(np.hypot(x, y) / to_equator))
    east = angle("orientationOfTheGrid") + np.arctan2(x, -pole * y)
    return np.degrees(north), np.degrees(east) % 360


def _doubts_of_scanning(message: Message, kind: str, mode: int) -> tuple[str, ...]:
    """Warnings for the modes that writers and readers of GRIB do not agree on."""
    doubts = []
    runs_north = bool(mode & _NORTHWARDS)
    if kind == "mercator":  # It names its last point too, which settles the matter.
        first = message.number("latitudeOfFirstGridPoint")
        rise = message.number("latitudeOfLastGridPoint") - first
        is_disputed = bool(rise) and (rise > 0) != runs_north
    else:
        is_disputed = kind in _CONIC and (not runs_north or bool(mode & _WESTWARDS))
    if is_disputed:
        doubts.append(
            "runs south or west on a projection. It is taken to begin at its first point, but some "
            "writers mean the south-west corner by that"
        )
    if mode & _ALTERNATING and mode & _BY_COLUMNS:
        doubts.append(
            "is stored by columns, and alternates. Every second column is taken to run backwards, "
            "but some writers mean every second row"
        )
    if mode & _STAGGERED:
        doubts.append("is staggered. Its positions may be off by half a cell")
    return tuple(
        f"The GRIB grid (scanning mode {mode:08b}) {doubt}. Check the places on a map."
        for doubt in doubts
    )


def _reduced_areas(message: Message, kind: str, north: np.ndarray) -> np.ndarray | None:
    """Each row's band of the globe, shared among the points that its whole circle has."""
    if kind not in ("reduced_gg", "reduced_ll"):
        return None
    row_of_cell = np.cumsum(np.diff(north, prepend=north[0]) != 0)
    latitudes = north[np.diff(row_of_cell, prepend=-1) > 0]
    counts = message.array("pl")
    counts = counts[counts > 0]
    if len(counts) != len(latitudes):
        return None
    if kind == "reduced_gg":
        sines, weights = scipy.special.roots_legendre(2 * message.number("N"))
        bands = np.interp(np.sin(np.radians(latitudes)), sines, weights)
    else:
        bands = band_areas(axis_bounds(Coordinate(("row",), latitudes), is_latitude=True))
    return (2 * np.pi * (1000 * EARTH_RADIUS) ** 2 * bands / counts)[row_of_cell]
