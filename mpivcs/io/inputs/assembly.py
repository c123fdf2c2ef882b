"""From what a scan found to one source: series of files, side by side, variable after variable."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mpivcs.errors import InputError, collecting_warnings, option, warn
from mpivcs.grid.coordinates import Coordinate, Grid
from mpivcs.grid.dates import has_epoch
from mpivcs.grid.labels import find_clock, is_identifier, labels_of
from mpivcs.grid.positions import is_horizontal
from mpivcs.grid.subsets import EmptySubset, across_seam
from mpivcs.grid.tiling import (
    Joined,
    have_same_steps,
    join_as_points,
    join_in_order,
    join_steps,
    join_tiles,
    lie_apart,
)
from mpivcs.io.inputs.disk import FileSource
from mpivcs.io.inputs.mosaic import Mosaic
from mpivcs.io.inputs.oriented import OrientedSource
from mpivcs.io.inputs.scanning import Footprint, Holding, Query
from mpivcs.io.inputs.series import Segment, in_order, warn_of_unequal_periods, with_differences
from mpivcs.io.inputs.splitting import described, nothing_to_split
from mpivcs.io.inputs.stacking import VariableStack
from mpivcs.io.name_order import natural_key
from mpivcs.matrix.source import Source


def assemble(holdings: dict[str, Holding], query: Query, transpose: bool, missing: str) -> Source:
    """Join what `scan` found of each variable into one source."""
    for name in query.conditions:
        if name not in query.optional and all(
            name in holding.unknown for holding in holdings.values()
        ):
            raise next(iter(holdings.values())).unknown[name]
    by_level = _by_level(holdings, query)
    parts, messages = collecting_warnings(
        lambda: {
            name: _source_of(name, holding, query, transpose, missing)
            for name, holding in by_level.items()
        }
    )
    for message in dict.fromkeys(messages):  # Each level would repeat them.
        warn(message)
    for name, part in parts.items():
        warn_of_unequal_periods(name, part.stored_grids)
    source = VariableStack(parts) if len(parts) > 1 else next(iter(parts.values()))
    if levels := [holding.level for holding in by_level.values() if holding.level]:
        source.description = replace(source.description, split=described(levels))
    if len(holdings) > 1 and not query.names:
        warn(
            f"The files hold the variables {' and '.join(holdings)}, which get one choice of "
            f"columns. Confirm that with {option('var', ','.join(holdings))}, or give the files "
            "of one."
        )
    return source


def _by_level(holdings: dict[str, Holding], query: Query) -> dict[str, Holding]:
    """With its levels in the place of each variable that is split."""
    found: dict[str, Holding] = {}
    for name, holding in holdings.items():
        if query.split and holding.levels and holding.footprints:
            raise InputError(
                f"{option('split')}: '{name}' has no '{query.split.dim}' in "
                f"'{holding.footprints[0].segments[0].path}', unlike the other files. Leave it out."
            )
        if query.split and not (holding.levels or holding.footprints or holding.empty):
            raise nothing_to_split(query.split, ())
        found |= holding.levels or {name: holding}
    return found


def _source_of(
    name: str, holding: Holding, query: Query, transpose: bool, missing: str
) -> OrientedSource:
    if not holding.footprints:
        first = holding.empty[0]
        ends = [
            end for each in holding.empty if each.condition == first.condition for end in each.ends
        ]
        raise EmptySubset(first.condition, ends)
    footprints = _with_values(holding.footprints)
    is_confirmed = query.rows is not None or query.stack
    segments = [segment for footprint in footprints for segment in footprint.segments]
    _warn_of_doubts(segments)
    if (writer := holding.reversed_by) and not (is_confirmed or transpose):
        warn(
            f"{writer} stores arrays with their axes reversed, so its columns are the rows here. "
            f"Use {option('transpose', True)} to choose among {writer}'s columns, "
            f"or {option('rows', 0)} to keep it so."
        )
    names = {segment.matrix.variable.name for segment in segments}
    name = names.pop() if len(names) == 1 and not holding.level else name

    def series(footprint: Footprint, transpose: bool = False) -> OrientedSource:
        ordered = in_order(with_differences(footprint.segments, is_confirmed), is_confirmed)
        return FileSource(ordered, footprint.grid, name, holding.attrs, transpose, missing)

    footprints = _one_for_each_place(footprints, is_confirmed)
    if len(footprints) == 1:
        return series(footprints[0], transpose)
    return _side_by_side([series(footprint) for footprint in footprints], footprints, transpose)


def _side_by_side(
    parts: list[OrientedSource], footprints: list[Footprint], transpose: bool
) -> Mosaic:
    """Join tiles or stations, of which each has a source among `parts`."""
    columns = _join_columns(footprints)
    rows = columns and _join_rows([part.stored_grids[0] for part in parts], columns[0])
    # Files that share no time at all are a series on a grid that has changed.
    starts = [{str(_first_step(s.row_grid)) for s in each.segments} for each in footprints]
    share_a_time = sum(map(len, starts)) > len(set().union(*starts))
    if columns and not rows and len(columns[0].dims) > 1 and share_a_time:
        steps = parts[0].stored_grids[0]
        odd = next(part for part in parts if not have_same_steps(steps, part.stored_grids[0]))
        raise InputError(
            f"The tiles do not all have the same times: '{odd.description.paths[0]}' is on another "
            f"grid than '{parts[0].description.paths[0]}', and has other steps. Add the files that "
            f"are missing, or cut all alike with {option('sel')}."
        )
    if not (rows and columns):
        raise InputError(
            next(footprint.objection for footprint in footprints[1:] if footprint.objection)
        )
    _doubt_the_join(footprints, columns)
    return Mosaic(parts, rows, columns, transpose)


def _one_for_each_place(footprints: list[Footprint], is_confirmed: bool) -> list[Footprint]:
    """Gather each station's files. Tell apart those with the same times that nothing else does."""
    if all(footprint.grid.size == 1 for footprint in footprints):
        footprints = _one_for_each_station(footprints)
    one_for_each_file = [Footprint(f.grid, [segment]) for f in footprints for segment in f.segments]
    if len(one_for_each_file) == len(footprints) or is_confirmed:
        return footprints
    one_for_each_file.sort(key=lambda footprint: natural_key(footprint.segments[0].path))
    if _are_places_of_their_own(one_for_each_file, share_a_grid=len(footprints) == 1):
        return one_for_each_file
    return footprints


def _one_for_each_station(footprints: list[Footprint]) -> list[Footprint]:
    """Merge footprints of a single point that have the same coordinates."""
    stations: dict[str, Footprint] = {}
    for footprint in footprints:
        key = str([c.values.tolist() for c in footprint.grid.coords.values()])
        stations.setdefault(key, replace(footprint, segments=[])).segments += footprint.segments
    return list(stations.values())


def _are_places_of_their_own(files: list[Footprint], share_a_grid: bool) -> bool:
    """Whether the files' dates show that they are stations or tiles, and no series in time."""
    segments = [footprint.segments[0] for footprint in files]
    rows = [segment.row_grid for segment in segments]
    clock = find_clock(rows[0])
    is_dated = clock and has_epoch(clock[1].attrs) and rows[0].size > 1
    real_paths = {segment.stamps[0][0] for segment in segments}
    if not is_dated or len(real_paths) < len(segments):
        return False
    if files[0].grid.size == 1 and share_a_grid:  # Stations without names, if some times recur.
        return join_steps(rows) is not None
    singles = {str([c.values for c in segment.singles.values()]) for segment in segments}
    if len(singles) > 1:  # They are levels or members.
        return False
    can_adjoin = join_in_order([footprint.grid for footprint in files]) is not None
    return can_adjoin and all(have_same_steps(rows[0], each) for each in rows)


def _join_columns(footprints: list[Footprint]) -> Joined | None:
    grids = across_seam([f.grid for f in footprints], footprints[0].segments[0].subset.west)
    is_single = [
        any(is_horizontal(n, c.attrs) and not c.dims for n, c in g.coords.items()) for g in grids
    ]
    if all(grid.size == 1 for grid in grids) or all(is_single):
        grid, places = join_as_points(grids)
        if not any(len(np.unique(c.values)) > 1 for c in labels_of(grid).values()):
            stems = np.array([Path(footprint.segments[0].path).stem for footprint in footprints])
            grid = replace(grid, coords={"name": Coordinate(grid.dims, stems)})
        return grid, places
    has_axes = any(c.dims == (name,) and c.is_numeric for name, c in grids[0].coords.items())
    found = join_tiles(grids) if has_axes else None
    is_list = all(len(grid.dims) == 1 for grid in grids)
    if found is None and (is_list or not has_axes) and (lie_apart(grids) or _have_own_names(grids)):
        return join_as_points(grids)
    # Only their order can place tiles that differ in no coordinate.
    is_unlabelled = not any(f.objection and f.grid.shape == grids[0].shape for f in footprints)
    return found or (join_in_order(grids) if is_unlabelled else None)


def _have_own_names(grids: list[Grid]) -> bool:
    joined = join_as_points(grids)[0]
    return any(
        is_identifier(name, c) and len(np.unique(c.values)) == joined.size
        for name, c in joined.coords.items()
    )


def _join_rows(grids: list[Grid], columns: Grid) -> Joined | None:
    """Stations may each have their own period, but tiles must have the same."""
    if all(have_same_steps(grids[0], grid) for grid in grids):
        is_timed = find_clock(grids[0]) is not None or bool(columns.coords)
        return (grids[0], [np.arange(grids[0].size)] * len(grids)) if is_timed else None
    return join_steps(grids) if columns.dims == ("station",) else None


def _doubt_the_join(footprints: list[Footprint], columns: Joined) -> None:
    grid, first = columns[0], footprints[0].grid
    covered = np.bincount(np.concatenate(columns[1]), minlength=grid.size)
    grown = [d for d in first.dims if d in grid.dims and grid.length_of(d) > first.length_of(d)]
    if first.size > 1 and grown and not any(grown[0] in c.dims for c in first.coords.values()):
        warn(
            f"The files hold the same times and no coordinate along '{grown[0]}', so they are "
            "taken as tiles that follow each other there in the order of their names: "
            f"{grid.summary}. To join them as further rows, give "
            f"{option('rows', footprints[0].segments[0].row_grid.dims[0])}."
        )
    if first.size > 1 and grid.dims == ("station",):
        warn(
            "The files hold the same times at different places, and no axes say how those adjoin. "
            f"They are taken as one list of {grid.size:,} points."
        )
    if absent := int((covered == 0).sum()):
        warn(f"The tiles leave {absent:,} cells of {grid.summary} uncovered. Is a file missing?")
    if shared := int((covered > 1).sum()):
        warn(f"The tiles overlap in {shared:,} cells. There the first file's values count.")


def _warn_of_doubts(segments: list[Segment]) -> None:
    """Give each warning once, naming the first file that it applies to."""
    first_seen = {doubt: segment.path for segment in segments[::-1] for doubt in segment.doubts}
    for doubt, path in first_seen.items():
        warn(f"{doubt} (In '{path}'.)")


def _with_values(footprints: list[Footprint]) -> list[Footprint]:
    """Leave out the files without rows, with a warning. Raises InputError if all are so."""
    empty = [s for footprint in footprints for s in footprint.segments if 0 in s.matrix.shape]
    left = [
        replace(f, segments=[s for s in f.segments if 0 not in s.matrix.shape]) for f in footprints
    ]
    if not (left := [footprint for footprint in left if footprint.segments]):
        raise InputError(
            f"{empty[0].matrix.variable.summary} in '{empty[0].path}' is empty. "
            "Check that the file was written in full."
        )
    if empty:
        warn(f"{len(empty)} file(s) have no rows and are left out, the first '{empty[0].path}'.")
    return left


def _first_step(rows: Grid) -> list[Any]:
    return [coordinate.values.ravel()[:1].tolist() for coordinate in rows.coords.values()]
