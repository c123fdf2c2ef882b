"""Grids that lie side by side, as tiles or stations do, joined into one."""

from dataclasses import replace

import numpy as np

from mpivcs.grid.coordinates import Coordinate, Grid, joined_points
from mpivcs.grid.dates import convert_times
from mpivcs.grid.labels import find_clock
from mpivcs.grid.matching import find_values, is_same_coordinate, tolerance_of
from mpivcs.grid.positions import surface_of

Joined = tuple[Grid, list[np.ndarray]]  # With the flat index there of each part's every point.


def join_tiles(tiles: list[Grid]) -> Joined | None:
    """Join tiles by the values on their axes; None unless each is a rectangle of one grid."""
    first = tiles[0]
    if any(tile.dims != first.dims for tile in tiles):
        return None
    places = {dim: _along_axis(dim, tiles) for dim in first.dims}
    if any(found is None for found in places.values()):
        return None
    corners = {
        tuple(along[number][0] for along in places.values() if along)
        for number in range(len(tiles))
    }
    return _filled(tiles, places) if len(corners) == len(tiles) else None


def join_in_order(tiles: list[Grid]) -> Joined | None:
    """Join tiles end to end along a dimension without coordinates; None if that is impossible.

    The dimension is the one in which their lengths differ, or else the last without coordinates.
    """
    first = tiles[0]
    if any(tile.dims != first.dims for tile in tiles):
        return None
    differing = [dim for dim in first.dims if len({tile.length_of(dim) for tile in tiles}) > 1]
    bare = [dim for dim in first.dims if not any(dim in c.dims for c in first.coords.values())]
    if len(differing) > 1 or not (along := (differing or bare)[-1:]) or along[0] not in bare:
        return None
    places = {dim: [np.arange(first.length_of(dim))] * len(tiles) for dim in first.dims}
    edges = np.cumsum([tile.length_of(along[0]) for tile in tiles])
    places[along[0]] = np.split(np.arange(edges[-1]), edges[:-1])
    return _filled(tiles, places)


def join_as_points(parts: list[Grid]) -> Joined:
    """Join grids into one list of points. A part's scalar coordinates label each of its points."""
    lists = []
    for part in parts:
        every = np.arange(part.size)
        coords = {
            n: Coordinate(("station",), part.sample(c, every), c.attrs)
            for n, c in part.coords.items()
        }
        lists.append(Grid(("station",), (part.size,), coords, part.mappings))
    edges = np.cumsum([part.size for part in parts])
    return joined_points(lists), np.split(np.arange(edges[-1]), edges[:-1])


def lie_apart(parts: list[Grid]) -> bool:
    """Whether all parts have positions, and over 90% of those positions are distinct."""
    found = [surface[1] for surface in map(surface_of, parts) if surface]
    points = np.vstack(found).round(4) % 360 if len(found) == len(parts) else np.zeros((2, 2))
    return len(np.unique(points, axis=0)) > 0.9 * len(points)


def have_same_steps(first: Grid, other: Grid) -> bool:
    clocks = find_clock(first), find_clock(other)
    if first.shape != other.shape or clocks[0] is None or clocks[1] is None:
        return first.shape == other.shape and clocks[0] is clocks[1]
    (name, ours), (_, theirs) = clocks[0], clocks[1]
    return is_same_coordinate(name, ours, replace(theirs, dims=ours.dims))


def join_steps(grids: list[Grid]) -> Joined | None:
    """Join grids of time steps into one that has every time of any of them.

    Returns None if a grid lacks times or repeats one, or if no time occurs in two grids.
    """
    clocks = [found for grid in grids if len(grid.dims) == 1 and (found := find_clock(grid))]
    if len(clocks) < len(grids):
        return None
    name, first = clocks[0]
    converted = [convert_times(clock.values, clock.attrs, first.attrs) for _, clock in clocks]
    times = [each.ravel() for each in converted if each is not None and np.isfinite(each).all()]
    if len(times) < len(grids):
        return None
    union = _union(replace(first, values=times[0]), times)
    places = [find_values(name, union, replace(union, values=each)) for each in times]
    is_sound = all((each >= 0).all() and len(np.unique(each)) == len(each) for each in places)
    if not is_sound or len(union.values) == sum(map(len, places)):
        return None
    dims = grids[0].dims
    return Grid(dims, union.values.shape, {name: replace(union, dims=dims)}), places


def _union(first: Coordinate, parts: list[np.ndarray]) -> Coordinate:
    """The distinct values of all parts, ascending. Those that differ by rounding count once."""
    values = np.unique(np.concatenate(parts))
    is_new = np.append(True, np.diff(values) > tolerance_of(first))
    return Coordinate(first.dims, values[is_new], first.attrs)


def _along_axis(dim: str, tiles: list[Grid]) -> list[np.ndarray] | None:
    """Where each tile's indices lie on the whole axis. None unless they are neighbours there."""
    axes = [tile.coords[dim] for tile in tiles if dim in tile.coords]
    first = np.arange(tiles[0].length_of(dim))
    if not axes and all(tile.length_of(dim) == len(first) for tile in tiles):
        return [first] * len(tiles)
    if len(axes) < len(tiles) or not all(axis.is_numeric and axis.dims == (dim,) for axis in axes):
        return None
    if all(is_same_coordinate(dim, axes[0], axis) for axis in axes):
        return [first] * len(tiles)
    longest = max(axes, key=lambda axis: len(axis.values))
    union = _union(longest, [axis.values for axis in axes])
    places = [find_values(dim, union, axis) for axis in axes]
    if any((each < 0).any() or np.ptp(each) != len(each) - 1 for each in places):
        return None
    descends = longest.values[0] > longest.values[-1]
    return [len(union.values) - 1 - each if descends else each for each in places]


def _filled(tiles: list[Grid], places: dict) -> Joined:
    first = tiles[0]
    lengths = {dim: 1 + max(int(each.max()) for each in along) for dim, along in places.items()}

    def whole(parts: list[np.ndarray], dims: tuple[str, ...]) -> np.ndarray:
        shape = (*(lengths[dim] for dim in dims), *parts[0].shape[len(dims) :])
        values = np.zeros(shape, np.result_type(*{part.dtype for part in parts}))
        if values.dtype.kind == "f":
            values[...] = np.nan  # Where a tile is absent.
        for number, part in enumerate(parts):
            values[np.ix_(*(places[dim][number] for dim in dims))] = part
        return values

    coords = {}
    for name, c in first.coords.items():
        own = [tile.coords[name] for tile in tiles if name in tile.coords]
        if len(own) == len(tiles) and all(each.dims == c.dims for each in own):
            bounds = [each.bounds for each in own if each.bounds is not None]
            values = whole([each.values for each in own], c.dims)
            ends = whole(bounds, c.dims) if len(bounds) == len(own) else None
            coords[name] = Coordinate(c.dims, values, c.attrs, ends)
    grid = Grid(first.dims, tuple(lengths.values()), coords, first.mappings)
    boxes = (np.ix_(*(along[number] for along in places.values())) for number in range(len(tiles)))
    return grid, [np.ravel_multi_index(box, grid.shape).ravel() for box in boxes]
