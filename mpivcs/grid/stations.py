"""From stations as people list them, by position, id or name, to the input's columns."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy  # Loads scipy.spatial on first use.

from mpivcs.errors import InputError, option, suggestion, warn
from mpivcs.grid.alignment import ABSENT, align
from mpivcs.grid.areas import axis_bounds
from mpivcs.grid.coordinates import Grid, spread
from mpivcs.grid.dates import format_dates
from mpivcs.grid.labels import (
    LATITUDE,
    LONGITUDE,
    Pair,
    covers,
    is_identifier,
    labels_of,
    pair_labels,
)
from mpivcs.grid.planes import with_degrees
from mpivcs.grid.positions import find_position, kilometres, on_sphere, surface_of

NO_MOVE = 0.005  # km: what rounding a position to float32 can do.
_SAME_SITE = 10.0  # km. An id this near to a station's position is that station's.
_NEIGHBOURS = 6
_MOST_NAMED = 5  # Stations in a warning.


@dataclass(frozen=True, eq=False)
class Stations:
    """A list of stations, or of time steps."""

    points: Grid  # Of one dimension, with a coordinate for each field of the table.
    indices: np.ndarray | None = None  # Its field `column`, which may count in another grid.
    earlier_names: tuple[list[str], ...] = ()  # For each, what an earlier result's list called it.

    def names(self, number: int) -> list[str]:
        """Return the names of the station with this `number` in the list, and then its ids."""
        fields = {n: c for n, c in self.points.coords.items() if is_identifier(n, c)}
        in_order = sorted(fields, key=lambda name: "name" not in name.lower())
        texts = (str(fields[name].values[number]).removesuffix(".0") for name in in_order)
        earlier = self.earlier_names[number] if self.earlier_names else []
        return list(dict.fromkeys(filter(None, [*earlier, *texts])))

    @property
    def has_earlier_names(self) -> bool:
        """Whether the list comes from a result or its CSV, and has the names given to that run."""
        return any(self.earlier_names) or "listed_name" in self.points.coords

    def title(self, number: int) -> str:
        """Return a station's name, or else its coordinates, for a message."""
        if names := self.names(number):
            return f"'{names[0]}'"
        labels = labels_of(self.points.points(np.array([number])))
        texts = (format_dates(c.values, c.attrs) or [f"{c.values[0]:g}"] for c in labels.values())
        return f"the one at {', '.join(text[0] for text in texts)}"


@dataclass(frozen=True, eq=False)
class Sites:
    """The columns that stations were put on. A station may have several (levels), or none."""

    columns: np.ndarray
    station: np.ndarray  # For each of the columns, the station's number in the list.
    distance: np.ndarray  # For each of the columns, how far its station moved, in km.
    off_grid: np.ndarray  # The numbers of the stations that were left out.
    without_data: np.ndarray  # The numbers of the stations whose own cell has no data.
    is_by_position: bool = False


def find_sites(stations: Stations, grid: Grid, has_data: np.ndarray) -> Sites:
    """Local. Find the columns of `grid` that the stations lie on, by index, position or label.

    Stations with positions go to the nearest column in `has_data`, a mask of the whole grid.
    """
    listed, nobody = stations.points, np.empty(0, int)
    pairs = pair_labels(grid, listed)
    angles = [pair for pair in pairs if pair.name in (LATITUDE, LONGITUDE)]
    if stations.indices is not None and _indices_hold(stations, grid, pairs, angles):
        if (outside := stations.indices[stations.indices >= grid.size]).size:
            raise InputError(
                f"{outside[0]} is not a column. Indices run from 0 to {grid.size - 1}."
            )
        exact = Sites(
            stations.indices, np.arange(listed.size), np.zeros(listed.size), nobody, nobody
        )
        if len(angles) < 2 or has_data[stations.indices].all():
            return exact
    if len(angles) == 2:
        return _nearest(stations, grid, has_data, [pair for pair in pairs if pair not in angles])
    if not pairs or len(angles) == len(pairs):
        known = ", ".join(labels_of(grid)) or "none"
        if all(find_position(listed)) and not all(find_position(grid)):
            if located := with_degrees(grid):
                return find_sites(stations, located, has_data)
            raise InputError(
                "the list has latitudes and longitudes, but the input has neither those nor a "
                f"projection that gives them. List its own coordinates ({known}) or column "
                f"indices, or give its stations places with {option('positions')}."
            )
        raise InputError(
            f"nothing matches the list's {', '.join(listed.coords)} with the input's coordinates "
            f"({known}). Head its positions lat and lon, or give those or column indices."
        )
    columns, station = _by_labels(stations, grid, pairs)
    return Sites(columns, station, np.zeros(len(columns)), nobody, nobody)


def stations_at(report: dict[str, Any], columns: np.ndarray) -> list[list[dict[str, Any]]]:
    """Return for each column the stations put on it, nearest first, from a result's `stations`."""
    listed = sorted(report.get("chosen", []), key=lambda station: station["km"])
    return [[each for each in listed if each["column"] == column] for column in columns]


def report_sites(subject: str, stations: Stations, sites: Sites, each_counts: bool) -> None:
    """Warn of stations that are off the grid, were moved or share a cell.

    Raises InputError if all are off the grid. `each_counts` says that each station was meant to add
    a column, as in `keep`.
    """

    def listed(numbers: np.ndarray, moves: bool = False) -> str:
        far = dict(zip(sites.station.tolist(), sites.distance.tolist(), strict=True))
        titles = (
            stations.title(n) + f" by {far.get(n, 0):.0f} km" * moves
            for n in numbers[:_MOST_NAMED].tolist()
        )
        more = len(numbers) - _MOST_NAMED
        return "; ".join(titles) + f"; and {more} more" * (more > 0)

    if not len(sites.columns):
        raise InputError(
            f"{subject}: every station lies off the grid, such as {stations.title(0)}. Check that "
            "latitudes and longitudes are in degrees, and not swapped."
        )
    if len(sites.off_grid):
        warn(
            f"{subject}: {len(sites.off_grid)} station(s) lie off the grid, and are left out: "
            f"{listed(sites.off_grid)}."
        )
    if len(sites.without_data):
        warn(
            f"{subject}: {len(sites.without_data)} station(s) lie where there is no data, and were "
            f"moved to the nearest column with some: {listed(sites.without_data, moves=True)}."
        )
    _, places, counts = np.unique(sites.columns, return_inverse=True, return_counts=True)
    if len(crowded := np.unique(sites.station[counts[places] > 1])):
        fewer = ", so fewer columns are kept than were listed" * each_counts
        warn(
            f"{subject}: {len(crowded)} stations share a cell with another{fewer}: "
            f"{listed(crowded)}."
        )


def _indices_hold(stations: Stations, grid: Grid, pairs: list[Pair], angles: list[Pair]) -> bool:
    """Whether the labels agree with the field `column`, or are too few to overrule it."""
    if len(angles) < 2 and not covers(pairs, grid):
        return True
    assert stations.indices is not None
    if stations.indices.max() >= grid.size:
        return False
    found = align(grid.points(stations.indices), stations.points)
    return found is None or np.array_equal(found.index, np.arange(len(stations.indices)))


def _by_labels(stations: Stations, grid: Grid, pairs: list[Pair]) -> tuple[np.ndarray, np.ndarray]:
    """The columns that have some station's labels, and that station."""
    found = align(grid, stations.points, pairs)
    assert found is not None
    if not found.is_ours.all():
        number, label = int(np.argmin(found.is_ours)), pairs[0].ours
        known = [] if label.is_numeric else label.values.ravel().tolist()
        hint = suggestion("".join(stations.names(number)[:1]), known)
        raise InputError(
            f"{stations.title(number)} is not among the input's {' and '.join(found.by)}."
            f"{hint or ' Correct it, or leave it out.'}"
        )
    columns = np.flatnonzero(found.index != ABSENT)
    covered = {dim for pair in pairs for dim in pair.ours.dims}
    repeats = np.prod([grid.length_of(dim) for dim in grid.dims if dim not in covered])
    if (counts := np.bincount(found.index[columns])).max() > repeats:
        raise InputError(
            f"{stations.title(int(counts.argmax()))} stands for several of the input's columns. "
            "Give its position or its index instead."
        )
    return columns, found.index[columns]


def _nearest(stations: Stations, grid: Grid, has_data: np.ndarray, others: list[Pair]) -> Sites:
    located, listed = surface_of(grid), surface_of(stations.points)
    assert located is not None and listed is not None
    (surface, degrees), wanted = located, listed[1]
    if (is_wrong := ~((np.abs(wanted[:, 0]) <= 90) & (np.abs(wanted[:, 1]) <= 720))).any():
        raise InputError(
            f"{stations.title(int(is_wrong.argmax()))} has no valid position. Give latitudes "
            "between -90 and 90, and check that they are not swapped with the longitudes."
        )
    cells, points = on_sphere(*degrees.T), on_sphere(*wanted.T)
    cell_of = spread(grid, surface.dims, np.arange(surface.size).reshape(surface.shape), np.int64)
    is_located = np.isfinite(cells).all(axis=1)
    is_usable = is_located & (np.bincount(cell_of, has_data, surface.size) > 0)
    if not has_data.any():
        raise InputError(
            f"every column has gaps, and was dropped. Use {option('missing', 'estimate')}."
        )
    if not is_usable.any():
        raise InputError("no column with data has a position. Give column indices instead.")
    own, is_inside = _own_cells(surface, cells, is_located, points)
    best = np.where(is_usable[own], own, _closest(cells, is_usable, points))
    ids = [pair for pair in others if set(pair.ours.dims) <= set(surface.dims)]
    if ids and (named := _cells_by_id(surface, stations, ids)) is not None:
        chords = np.linalg.norm(cells[named] - points, axis=1)
        is_same = (named != ABSENT) & is_usable[named] & (kilometres(chords) <= _SAME_SITE)
        best, own = np.where(is_same, named, best), np.where(is_same, named, own)
    numbers = np.flatnonzero(is_inside)
    by_cell = np.argsort(cell_of, kind="stable").reshape(surface.size, -1)
    columns, station = by_cell[best[numbers]].ravel(), np.repeat(numbers, by_cell.shape[1])
    is_wanted = has_data[columns]
    for pair in (pair for pair in others if pair not in ids):  # Such as a level.
        is_wanted &= _agree(pair, grid, stations, columns, station)
    columns, station = columns[is_wanted], station[is_wanted]
    if len(lost := np.setdiff1d(numbers, station)):
        names = " and ".join(pair.name for pair in others if pair not in ids)
        raise InputError(
            f"the input has no data for {stations.title(int(lost[0]))} at its {names}."
        )
    distance = kilometres(np.linalg.norm(cells[best] - points, axis=1))[station]
    off_grid, without_data = np.flatnonzero(~is_inside), np.flatnonzero(is_inside & (best != own))
    return Sites(columns, station, distance, off_grid, without_data, is_by_position=True)


def _closest(cells: np.ndarray, mask: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.flatnonzero(mask)[
        scipy.spatial.KDTree(cells[mask], balanced_tree=False).query(points)[1]
    ]


def _own_cells(
    surface: Grid, cells: np.ndarray, is_located: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's nearest cell, and whether it lies within about a step of the grid from that."""
    tree = scipy.spatial.KDTree(cells[is_located], balanced_tree=False)
    chords, nearest = tree.query(points)
    own = np.flatnonzero(is_located)[nearest]
    north, east = surface.coords["lat"], surface.coords["lon"]
    if north.dims != east.dims and len(north.dims) == len(east.dims) == 1:
        # Near a pole, a cell's closest neighbours all lie along its own parallel.
        sizes = (replace(c, values=np.ptp(axis_bounds(c, c is north), 1)) for c in (north, east))
        height, width = (surface.sample(size, own) for size in sizes)
        reach = np.radians(np.hypot(height, width % 360 * np.hypot(*cells[own, :2].T)))
    else:
        reach = tree.query(cells[own], [min(_NEIGHBOURS + 1, tree.n)])[0][:, 0]
        for stride in (1, surface.shape[-1]) if len(surface.dims) > 1 else ():
            sides = [cells[(own + step) % len(cells)] - cells[own] for step in (-stride, stride)]
            reach = np.fmax(reach, np.fmin(*np.linalg.norm(sides, axis=-1)))
    return own, kilometres(chords) <= np.maximum(kilometres(reach), 1e-3)


def _cells_by_id(surface: Grid, stations: Stations, ids: list[Pair]) -> np.ndarray | None:
    pair = ids[0]
    if pair.ours.dims != surface.dims:
        return None
    found = align(stations.points, surface, [Pair(pair.name, pair.theirs, pair.ours)])
    return None if found is None else found.index


def _agree(
    pair: Pair, grid: Grid, stations: Stations, columns: np.ndarray, station: np.ndarray
) -> np.ndarray:
    """Whether each of the columns has its station's value of one label."""
    axis = Grid(pair.ours.dims, pair.ours.values.shape)
    found = align(stations.points, axis, [Pair(pair.name, pair.theirs, pair.ours)])
    assert found is not None
    places = replace(pair.ours, values=np.arange(axis.size).reshape(axis.shape))
    return found.index[station] == grid.sample(places, columns)
