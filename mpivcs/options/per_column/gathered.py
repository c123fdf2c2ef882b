"""What the options say about each column: weights, noise, keep, costs and others.

`read_per_column` reads them before any data. Once it is known which columns have data,
`settle_stations` and `settle_limits` complete them.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mpivcs.algorithms.column_sampling import ColumnPool
from mpivcs.algorithms.predict.covariance import Locations
from mpivcs.errors import option, suggestion
from mpivcs.grid.coordinates import Grid, joined_points
from mpivcs.grid.stations import Sites, Stations, report_sites
from mpivcs.matrix.layout import COLUMNS, ROWS, Layout, Side
from mpivcs.matrix.places import ColumnPlaces
from mpivcs.matrix.source import Source
from mpivcs.options.option import CUR
from mpivcs.options.per_column.first_sets import FirstSets, read_first_sets
from mpivcs.options.per_column.limits import NetworkLimits
from mpivcs.options.per_column.lists import GivenNetwork, mask_of_block, place_stations, read_listed
from mpivcs.options.per_column.numbers import (
    read_noise,
    read_numbers,
    read_weights,
    zero_where_invalid,
)
from mpivcs.options.per_column.targets import Targets, read_targets
from mpivcs.options.presets import Preset
from mpivcs.options.table import Options
from mpivcs.parallel.team import Team, refusal


@dataclass(frozen=True, eq=False)
class PerColumn:
    """The options that concern single columns, as arrays.

    Attributes:
        weights: Those of the layout's rows and those of its columns; None for no weights.
        given_weights: The same, before `targets` changed them.
        keep: The global indices of the columns that must be chosen.
        candidates: A mask of the columns of this rank's block that may be chosen.
        first_sets: The starting set of each column of the block, if the caller gave them.
        noise: The standard deviation of a reading's error, as variables × columns of the block.
        stations: For "keep" and "candidates", if they list stations: those, and their columns.
        network_limits: None unless there are costs, regions or a least distance.
        places: Where the columns lie; only for the goal "predict", and by sets.
        targets: The columns in which the error counts; None if it counts in all.
        observed: For `joint`, the numbers of the variables that are measured.
        networks: The networks given to `evaluate`. The first is `keep`, in its own order.
        is_settled: Whether the stations and limits allow for the columns that lack data.
        pool: For a working sample, which columns of the input these are.
    """

    weights: tuple[np.ndarray | None, np.ndarray | None]
    given_weights: tuple[np.ndarray | None, np.ndarray | None]
    keep: np.ndarray
    candidates: np.ndarray
    first_sets: FirstSets | None
    noise: np.ndarray
    stations: dict[str, tuple[Stations, Sites]] = field(default_factory=dict)
    network_limits: NetworkLimits | None = None
    places: ColumnPlaces | None = None
    targets: Targets | None = None
    observed: tuple[int, ...] = ()
    networks: tuple[GivenNetwork, ...] = ()
    is_settled: bool = False
    pool: ColumnPool | None = None

    def locations_of(self, columns: np.ndarray, variables: Any = 0) -> Locations:
        """Local. Return the places, weights and variables of any `columns`, on this rank or not.

        `variables` is one number for all columns, or one for each.
        """
        count = len(columns)
        weights = self.targets.weights[columns] if self.targets else np.ones(count)
        if self.pool:
            weights = weights / self.pool.chances[columns]
            columns = self.pool.columns[columns]
        return Locations(
            self.places.at(columns) if self.places else np.empty((count, 0)),
            np.where(weights > 0, weights, 1.0),  # A column without data may have any weight.
            np.broadcast_to(variables, count),
        )

    def usable_weights(self, layout: Layout) -> np.ndarray:
        """Local. Return the weights of this rank's block, with zero in place of invalid ones."""
        weights = self.weights[COLUMNS]
        if weights is None:
            return np.ones(layout.blocks.own_length)
        return layout.to_block(zero_where_invalid(weights))

    def on_sample(
        self, layout: Layout, pool: ColumnPool, row_weights: np.ndarray | None
    ) -> "PerColumn":
        """Collective. Return these options for a working sample: the columns in `pool`.

        Unless the pool has all columns, the stations and limits must be settled.
        """
        weights = self.weights[COLUMNS]
        weights = None if weights is None else layout.to_block(weights)[pool.in_block]
        if pool.is_all:
            return replace(self, weights=(row_weights, weights))
        own = pool.in_block
        sets = self.first_sets
        return replace(
            self,
            weights=(row_weights, pool.own_counts * (1.0 if weights is None else weights)),
            keep=pool.positions_of(self.keep),
            candidates=self.candidates[own],
            first_sets=sets and replace(sets, labels=sets.labels[own]),
            noise=self.noise[:, own],
            stations={},
            network_limits=self.network_limits and self.network_limits.in_pool(pool),
            targets=self.targets and self.targets.in_pool(pool),
            networks=(),
            pool=pool,
        )

    @classmethod
    def unrestricted(cls, count: int) -> "PerColumn":
        """Return the defaults for a block of `count` columns: none is kept, any may be chosen."""
        return cls(
            weights=(None, None),
            given_weights=(None, None),
            keep=np.empty(0, int),
            candidates=np.ones(count, bool),
            first_sets=None,
            noise=np.zeros((1, count)),
        )


def read_per_column(options: Options, source: Source, layout: Layout, preset: Preset) -> PerColumn:
    """Collective. Read all options that concern single columns, before any data is read.

    Stations go to their nearest columns, with data or not. `settle_stations` corrects that later.
    """
    blocks = layout.blocks
    # `partition` reads its own first sets, which may be of the rows.
    has_sets = options.has_first_sets and options.fits_columns
    needs_places = options.predicts or options.asks_for_sets
    grid = source.description.column_grid
    weights = read_weights(options.weights, source, layout)
    observed = _observed(options, list(source.description.variables))
    noise = read_noise(options.noise, source, blocks)
    if observed:
        noise[~np.isin(np.arange(len(noise)), observed)] = 0
    found = replace(
        read_lists(options, source, blocks),
        first_sets=read_first_sets(options.init, grid, blocks) if has_sets else None,
        weights=weights,
        given_weights=weights,
        noise=noise,
        network_limits=_read_network_limits(options, source, blocks),
        places=ColumnPlaces(source, blocks.team, blocks.length) if needs_places else None,
        observed=observed,
    )
    _check_given_partition(found.first_sets, options)
    if "keep" not in found.stations:  # Stations may yet move, and then share a column.
        check_kept(found, options)
    return _with_targets(found, options, source, layout) if preset.has_targets else found


def read_lists(options: Options, source: Source, blocks: Side) -> PerColumn:
    """Collective. Read only the options that list columns: keep, candidates and the networks."""
    found = PerColumn.unrestricted(blocks.own_length)
    all_columns = np.ones(blocks.own_length, bool)
    for name, given in ("keep", options.keep), ("candidates", options.candidates):
        if given is not None:
            listed = read_listed(name, given, source, blocks.team)
            found = _with_listed(found, name, listed, source, blocks, has_data=all_columns)
    if not options.networks:
        return found
    grid = whole_column_grid(source, blocks.team)
    networks = tuple(
        GivenNetwork.read(name, given, source, grid, blocks)
        for name, given in options.networks.items()
    )
    return replace(found, networks=networks, keep=networks[0].columns)


def settle_stations(
    found: PerColumn, source: Source, blocks: Side, has_data: np.ndarray
) -> PerColumn:
    """Collective. Move stations to the nearest columns with data, and warn of what that changes."""
    for name, (stations, sites) in found.stations.items():
        if blocks.team.any(not has_data.all()):
            found = _with_listed(found, name, stations, source, blocks, has_data)
            _, sites = found.stations[name]
        with blocks.team.agree():
            report_sites(option(name), stations, sites, each_counts=name == "keep")
    if not found.networks:
        return found
    grid = whole_column_grid(source, blocks.team)
    networks = tuple(each.settled(grid, has_data, blocks) for each in found.networks)
    listed = found.stations | ({"keep": networks[0].stations} if networks[0].stations else {})
    return replace(found, networks=networks, keep=networks[0].columns, stations=listed)


def settle_limits(found: PerColumn, has_data: np.ndarray) -> PerColumn:
    """Collective. Refuse limits that cannot be met, and rule out columns that can never fit."""
    if found.network_limits is None:
        return found
    network_limits, fits = found.network_limits.settled(found.keep, found.candidates & has_data)
    # Costs without a budget, and regions without a quota, are only reported.
    candidates = fits if network_limits.options.has_limits else found.candidates
    return replace(found, network_limits=network_limits, candidates=candidates)


def check_kept(found: PerColumn, options: Options) -> None:
    """Refuse more kept columns than r. Every rank must call it, as all then raise alike."""
    count = len(found.keep)
    if options.r is not None and count > options.r:
        raise refusal(
            f"{option('keep')} names {count} columns, but r = {options.r}, and r counts the "
            f"kept columns too. Raise r to {count} plus the number of new ones."
        )


def whole_column_grid(source: Source, blocks_team: Team) -> Grid:
    """Collective. Return the grid of all columns, even if each rank was given only its block."""
    grid = source.description.column_grid
    if source.shared or blocks_team.size == 1:
        return grid
    own_points = grid.points(np.arange(grid.size), "column")
    return joined_points(blocks_team.allgather(own_points))


def _with_targets(found: PerColumn, options: Options, source: Source, layout: Layout) -> PerColumn:
    """Collective. `found` with its `targets`, if the error counts in only some columns."""
    weights = found.weights[COLUMNS]
    if not options.predicts and not _needs_weightless_columns(found, options, layout):
        return found
    if weights is None and not options.index:
        return found
    targets = read_targets(options.index, weights, source, layout)
    if targets is None:
        return found
    own = targets.weights[layout.columns.own]
    return replace(found, targets=targets, weights=(found.weights[ROWS], own))


def _needs_weightless_columns(found: PerColumn, options: Options, layout: Layout) -> bool:
    """Collective. For the default goal: whether columns of weight zero may be chosen.

    They may if the user names one. But CUR's factors are parts of the weighted matrix, in which
    such a column is zero. So there a candidate of weight zero counts only if all are so.
    """
    if (weights := found.weights[COLUMNS]) is None:
        return False
    team = layout.team
    is_weightless = layout.to_block(weights) == 0
    if team.any(is_weightless[np.isin(layout.blocks.index, found.keep)].any()):
        return True
    if options.candidates is None or not team.any(is_weightless[found.candidates].any()):
        return False
    has_weighted_candidates = team.any((~is_weightless[found.candidates]).any())
    return not (options.command == CUR and has_weighted_candidates)


def _observed(options: Options, variables: list[str]) -> tuple[int, ...]:
    """Empty unless the fit is joint. Every rank must call it, as all then raise alike."""
    if not options.joint:
        return ()
    if not variables:
        raise refusal(
            f"{option('observe' if options.observe else 'joint')} needs several variables, but the "
            f"input has one. Name them all with {option('var')}, or give a Dataset."
        )
    if unknown := sorted(set(options.observe or ()) - set(variables)):
        name = unknown[0]
        raise refusal(
            f"{option('observe')} names '{name}', which is none of the variables: "
            f"{', '.join(variables)}.{suggestion(name, variables)}"
        )
    observed = options.observe or variables
    return tuple(number for number, name in enumerate(variables) if name in observed)


def _check_given_partition(given: FirstSets | None, options: Options) -> None:
    """Refuse options that ask for other sets than those of a finished partition."""
    if given is None or given.dims is None:
        return
    differs = {
        "n_sets": options.n_sets not in (None, len(given.dims)),
        "dims": options.dims not in (None, tuple(given.dims)),
        "method": options.method == "none" and len(given.dims) > 1,
    }
    if conflicting := [name for name in differs if differs[name]]:
        raise refusal(
            f"The partition in {option('init')} has {len(given.dims)} sets of the dimensions "
            f"{' '.join(map(str, given.dims))}, which stay as they are. Leave out "
            f"{option(conflicting[0])}, or start from the partition's labels instead."
        )


def _read_network_limits(options: Options, source: Source, blocks: Side) -> NetworkLimits | None:
    """Collective. None if the options give no cost, region or least distance."""
    if options.min_distance is None and options.cost is None and options.regions is None:
        return None
    costs = None
    if options.cost is not None:
        costs = read_numbers("cost", options.cost, source, blocks)
    regions = None
    if options.regions is not None:
        regions = read_numbers("regions", options.regions, source, blocks)
    grid = whole_column_grid(source, blocks.team)
    return NetworkLimits.of(options, grid, blocks, costs, regions)


def _with_listed(
    found: PerColumn,
    name: str,
    listed: np.ndarray | Stations,
    source: Source,
    blocks: Side,
    has_data: np.ndarray,
) -> PerColumn:
    """Collective. `found`, with "keep" or "candidates", as `name` says, set to the listed columns.

    Stations go to the nearest columns that are marked in `has_data`, a mask of this rank's block.
    """
    team = blocks.team
    if team.any(isinstance(listed, Stations)):
        grid = whole_column_grid(source, team)
        stations, sites = place_stations(name, listed, grid, team.concatenate(has_data), team)
        found = replace(found, stations=found.stations | {name: (stations, sites)})
        mask = np.isin(blocks.index, sites.columns)
    else:
        with team.agree():
            mask = mask_of_block(name, np.asarray(listed), blocks)
    if name == "keep":
        return replace(found, keep=team.concatenate(blocks.index[mask]))
    return replace(found, candidates=mask)
