"""The options that say something about each column: weights, noise, keep, costs and others.

An array may cover all columns or, under MPI, this rank's own block.
"""

import os
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast

import numpy as np

from mpivcs.errors import InputError, option, warn
from mpivcs.grid.coordinates import Grid, joined_points, plain_units
from mpivcs.grid.labels import labels_of
from mpivcs.grid.stations import Sites, Stations, find_sites, report_sites
from mpivcs.io.column_lists import chosen_in, read_indices
from mpivcs.io.inputs.overlays import Overlay
from mpivcs.io.inputs.wrapping import as_coordinate, is_labelled
from mpivcs.io.station_tables import stations_of_frame
from mpivcs.matrix.layout import ROWS, Layout, Side
from mpivcs.matrix.source import Source
from mpivcs.parallel.search import locate
from mpivcs.parallel.team import Team, refusal
from mpivcs.pipeline.network_limits import NetworkLimits
from mpivcs.pipeline.options import Options
from mpivcs.results.record import Record

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class PerColumn:
    weights: tuple[np.ndarray | None, np.ndarray | None]  # Follow the layout's rows and columns.
    keep: np.ndarray  # Global indices.
    candidates: np.ndarray  # A mask of this rank's block.
    labels: np.ndarray | None  # For this rank's block.
    noise: np.ndarray  # Variables × this rank's block: the standard deviation of a reading's error.
    # If `keep` or `candidates` lists stations: those, and where they have gone.
    stations: dict[str, tuple[Stations, Sites]] = field(default_factory=dict)
    network_limits: NetworkLimits | None = None  # If there are costs, regions or a least distance.

    @classmethod
    def unrestricted(cls, count: int) -> "PerColumn":
        """For a block of so many columns, of which any may be chosen."""
        return cls((None, None), np.empty(0, int), np.ones(count, bool), None, np.zeros((1, count)))


def read_per_column(options: Options, source: Source, layout: Layout) -> PerColumn:
    """Collective. Stations are put on their nearest columns, as if all had data."""
    blocks, grid = layout.blocks, source.description.column_grid
    labels = None if isinstance(options.init, str) else _labels(options.init, blocks, grid)
    weights = _weights(options.weights, source, layout)
    noise = _noise_by_variable(options.noise, source, blocks)
    found = PerColumn(weights, np.empty(0, int), np.ones(blocks.own_length, bool), labels, noise)
    if any(each is not None for each in (options.min_distance, options.cost, options.regions)):
        costs, regions = (
            _for_each_column(n, getattr(options, n), source, blocks) for n in ("cost", "regions")
        )
        whole = whole_column_grid(source, blocks.team)
        found = replace(
            found, network_limits=NetworkLimits.of(options, whole, blocks, costs, regions)
        )
    for name in "keep", "candidates":
        if (given := getattr(options, name)) is not None:
            listed = _listed(name, given, source, blocks)
            everywhere = np.ones(blocks.own_length, bool)
            found = _naming(found, name, listed, source, blocks, everywhere)
    if "keep" not in found.stations:
        check_kept(found, options)
    return found


def settle_stations(
    found: PerColumn, source: Source, blocks: Side, has_data: np.ndarray
) -> PerColumn:
    """Collective. Move stations to the nearest columns with data, and warn of what that changes."""
    for name, (stations, sites) in found.stations.items():
        if blocks.team.any(not has_data.all()):
            found = _naming(found, name, stations, source, blocks, has_data)
            sites = found.stations[name][1]
        with blocks.team.agree():
            report_sites(option(name), stations, sites, each_counts=name == "keep")
    return found


def settle_limits(found: PerColumn, has_data: np.ndarray) -> PerColumn:
    """Collective. Refuse limits that cannot be met, and rule out columns that can never fit."""
    if found.network_limits is None:
        return found
    network_limits, fits = found.network_limits.settled(found.keep, found.candidates & has_data)
    return replace(
        found,
        network_limits=network_limits,
        candidates=fits if network_limits.options.has_limits else found.candidates,
    )


def check_kept(found: PerColumn, options: Options) -> None:
    if options.r is not None and (count := len(found.keep)) > options.r:
        raise refusal(
            f"{option('keep')} names {count} columns, but r = {options.r}, and r counts the "
            f"kept columns too. Raise r to {count} plus the number of new ones."
        )


def whole_column_grid(source: Source, blocks_team: Team) -> Grid:
    """Collective. The grid of all columns, also if each rank was given a block of its own."""
    grid = source.description.column_grid
    if source.shared or blocks_team.size == 1:
        return grid
    return joined_points(blocks_team.allgather(grid.points(np.arange(grid.size), "column")))


def warn_of_copied_blocks(source: Source, team: Team) -> None:
    """Collective. Warn if ranks that should each pass their own columns pass the same ones."""
    if source.shared or team.size == 1:
        return
    labels = labels_of(source.description.column_grid).values()
    own = zlib.crc32(b"".join(label.values.tobytes() for label in labels)) if labels else -team.rank
    if team.min(own) == team.max(own):
        warn(
            f"Every rank has passed the same labelled columns, so the matrix has {team.size} "
            "copies "
            "of each. To share one array among the ranks, pass mpivcs.open_matrix(array)."
        )


def _listed(name: str, given: Any, source: Source, blocks: Side) -> np.ndarray | Stations:
    """Indices, a mask or stations, from any form that a caller may give."""
    grid, subject = source.description.column_grid, option(name)
    text = os.fspath(given) if isinstance(given, os.PathLike) else given
    named = _from_input(lambda own: read_indices(own, source, subject), text, source, blocks.team)
    with blocks.team.agree():
        if isinstance(given, Stations):
            return given
        if named is not None:
            return named
        if isinstance(given, Record):
            own = given.description.column_grid
            return chosen_in(own, given.columns, given.stations, grid, subject)
        overlay = Overlay.of(
            subject, sorted(given) if isinstance(given, set | frozenset) else given
        )
        values = overlay.values
        if values.dtype == object and all(isinstance(value, bool | np.bool_) for value in values):
            overlay = replace(overlay, values=(values := values.astype(bool)))
        if hasattr(given, "columns") and values.dtype != bool:
            with _about(subject):
                return stations_of_frame(given, grid)
        if values.size and values.dtype.kind in "SUOM":
            coordinate = as_coordinate("listed", values)
            return Stations(Grid(("listed",), (len(values),), {"name": coordinate}))
        if values.dtype != bool and not (is_labelled(given) and values.size == grid.size):
            return values
        if not np.isin(values, (0, 1)).all():
            return values
        return (overlay.laid_on([grid], False) or (0, overlay.in_order(grid)))[1]


@contextmanager
def _about(subject: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from error


def _naming(
    found: PerColumn,
    name: str,
    listed: np.ndarray | Stations,
    source: Source,
    blocks: Side,
    has_data: np.ndarray,
) -> PerColumn:
    """Collective. What was found, with `keep` or `candidates` set to the listed columns."""
    team = blocks.team
    if team.any(isinstance(listed, Stations)):
        grid, has_data = whole_column_grid(source, team), team.concatenate(has_data)
        stations = cast(Stations, team.broadcast(listed))

        def find() -> Sites:
            if not isinstance(stations, Stations):
                raise InputError(f"All ranks must pass the same kind of {option(name)}.")
            with _about(option(name)):
                return find_sites(stations, grid, has_data)

        sites = team.on_root(find)
        found = replace(found, stations=found.stations | {name: (stations, sites)})
        mask = np.isin(blocks.index, sites.columns)
    else:
        with team.agree():
            mask = _mask(name, np.asarray(listed), blocks)
    if name == "keep":
        return replace(found, keep=team.concatenate(blocks.index[mask]))
    return replace(found, candidates=mask)


def _mask(name: str, values: np.ndarray, blocks: Side) -> np.ndarray:
    if values.dtype == bool:
        return _own(name, values, blocks)
    _check_indices(name, values, blocks.length)
    mask = np.zeros(blocks.own_length, bool)
    mask[locate(blocks.index, values.astype(np.int64))[1]] = True
    return mask


def _on_a_side(name: str, given: Any, grids: list[Grid]) -> tuple[int, np.ndarray]:
    """The number of the grid that an array lies on, which is the last unless its labels say."""
    overlay = Overlay.of(option(name), given)
    return overlay.laid_on(grids) or (len(grids) - 1, overlay.in_order(grids[-1]))


def _check_indices(name: str, indices: np.ndarray, n: int) -> None:
    if not indices.size:
        return
    if len(indices) == n > 2 and np.isin(indices, (0, 1)).all():
        raise InputError(
            f"{option(name)} holds {n} zeros and ones. If it is a mask, give it dtype bool."
        )
    if indices.dtype.kind not in "iu":
        raise InputError(
            f"{option(name)} must hold whole numbers or booleans, not {indices.dtype}."
        )
    if indices.min() < 0 or indices.max() >= n:
        outside = indices[(indices < 0) | (indices >= n)][0]
        raise InputError(
            f"{option(name)} names column {outside}, but the columns are 0 to {n - 1}."
        )


def _labels(given: Any, blocks: Side, grid: Grid) -> np.ndarray:
    with blocks.team.agree():
        labels = _own("init", _on_a_side("init", given, [grid])[1], blocks)
        if labels.size and labels.dtype.kind not in "iu":
            raise InputError(f"The labels in init must be whole numbers, not {labels.dtype}.")
        return labels.astype(np.int64)


def _from_input(read: Callable[[str], T], given: Any, source: Source, team: Team) -> T | None:
    """Collective. What `read` gives if `given` is a name. Only one rank opens shared files."""
    if not team.any(isinstance(given, str)):
        return None
    if source.shared and not team.any(not isinstance(given, str)):
        return team.once(lambda: read(given))
    with team.agree():
        return read(given) if isinstance(given, str) else None


def _weights(given: Any, source: Source, layout: Layout) -> tuple[Any, Any]:
    if given is None:
        return None, None
    team = layout.team
    named = _from_input(source.weights, given, source, team)
    with team.agree():
        if named:
            axis, weights = named
        else:
            grids = [source.description.row_grid, source.description.column_grid]
            axis, weights = _on_a_side("weights", given, grids)
            if weights.dtype.kind not in "biuf":
                raise InputError(f"weights must be real numbers, not {weights.dtype}.")
        weights = np.ravel(weights).astype(float)
    fits_columns = len(weights) in (layout.columns.length, layout.blocks.own_length)
    if team.any(axis == ROWS or not fits_columns) and not team.any(
        len(weights) != layout.rows.length
    ):
        return weights[layout.rows.own], None
    with team.agree():
        weights = _own("weights", weights, layout.blocks)
    return None, team.concatenate(weights) if layout.is_tall else weights


def _noise_by_variable(given: Any, source: Source, blocks: Side) -> np.ndarray:
    variables = source.description.variables or {source.description.variable: {}}
    if not isinstance(given, Mapping):
        units = {plain_units(str(attrs.get("units"))) for attrs in variables.values()}
        if given is not None and len(units) > 1:
            warn(
                f"The variables' units differ, and each gets the same {option('noise')} in its "
                "own. "
                "To tell them apart, give one for each by its name, as u10=0.5,t2m=0.2 or a dict."
            )
        return np.tile(_noise(given, source, blocks), (len(variables), 1))
    if unknown := [name for name in given if name not in variables]:
        raise refusal(
            f"{option('noise')} names '{unknown[0]}', which is none of the variables: "
            f"{', '.join(variables)}."
        )
    return np.array([_noise(given.get(name), source, blocks) for name in variables])


def _noise(given: Any, source: Source, blocks: Side) -> np.ndarray:
    if given is None or isinstance(given, float):
        return np.full(blocks.own_length, given or 0.0)
    return cast(np.ndarray, _for_each_column("noise", given, source, blocks))


def _for_each_column(name: str, given: Any, source: Source, blocks: Side) -> np.ndarray | None:
    """Collective. This rank's numbers, from an array or the name of a variable."""
    if given is None:
        return None
    given = os.fspath(given) if isinstance(given, os.PathLike) else given
    read = source.weights if name == "cost" else source.other_variable
    named = _from_input(read, given, source, blocks.team)
    with blocks.team.agree():
        grids = [source.description.row_grid, source.description.column_grid]
        axis, values = named or _on_a_side(name, given, grids)
        if axis == ROWS:
            raise InputError(
                f"{option(name)} varies along the rows. Give one number for each column."
            )
        if values.dtype.kind not in "iuf" + "b" * (name != "noise"):
            raise InputError(f"{option(name)} must be real numbers, not {values.dtype}.")
        if not isinstance(given, str) and not np.ndim(given):
            return np.full(blocks.own_length, float(values[0]))
        return _own(name, np.ravel(values).astype(float), blocks)


def _own(name: str, values: np.ndarray, blocks: Side) -> np.ndarray:
    if len(values) == blocks.length:
        return values[blocks.own]
    if len(values) != blocks.own_length:
        raise InputError(
            f"{option(name)} has {len(values)} entries, but needs one for each of the "
            f"{blocks.length} columns."
        )
    return values
