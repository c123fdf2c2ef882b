"""The limits that a user has set on the choice: read from the options, checked and reported."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpivcs.algorithms.column_sampling import ColumnPool
from mpivcs.algorithms.constraints.limits import COST, PLACE, Constraints, Limits, squared_distances
from mpivcs.errors import InputError, option, warn
from mpivcs.grid.coordinates import Grid
from mpivcs.grid.distances import Ruler, own_ruler, ruler_in_km
from mpivcs.matrix.cleaning import first_where
from mpivcs.matrix.layout import Side
from mpivcs.options.per_column.feasibility import FeasibilityCheck, option_as_given
from mpivcs.options.table import Options
from mpivcs.options.values import parse_distance
from mpivcs.parallel.search import fetch, largest
from mpivcs.parallel.team import refusal

# A cost or a distance may pass its limit by this fraction, so that rounding does not rule out a
# choice that meets the limit exactly.
_ROUNDING = 1e-12
_MOST_REGIONS_LISTED = 10  # In a message, which should stay short.
_LARGEST_EXACT_INTEGER = 2**53  # Regions are held as floats, so that NaN can stand for none.


@dataclass(frozen=True)
class _ClosestPair:
    """The two columns that lie closest together, by their positions among some traits."""

    first: int
    second: int
    distance: float  # In the ruler's units.


@dataclass(frozen=True, eq=False)
class NetworkLimits:
    """What the chosen columns, a network of sensors, must meet.

    The arrays cover this rank's block of columns. The public methods are collective.
    """

    options: Options
    blocks: Side
    constraints: Constraints
    regions: np.ndarray | None  # As the user numbers them, with NaN for none.
    ruler: Ruler | None  # None if the columns have no places.
    # Some columns that meet the limits together with the kept ones, once `settled` has found them.
    example: np.ndarray | None = None

    @classmethod
    def of(
        cls, options: Options, grid: Grid, blocks: Side, costs: Any, regions: Any
    ) -> "NetworkLimits":
        """Translate the options into limits, and each column into its traits.

        Args:
            options: The run's options.
            grid: The coordinates of all columns.
            blocks: Which rank holds which columns.
            costs: One for each column of this rank's block, or None.
            regions: Likewise, with NaN for a column in no region.

        Raises:
            InputError: If the distance cannot be measured, or the regions do not suit the quotas.
        """
        with blocks.team.agree():
            ruler, spacing = _ruler_and_spacing(options, grid)
        quota = options.quota or {}
        count = blocks.own_length

        # Regions are numbered in the order of their quotas. One more holds all other columns.
        numbers = np.full(count, len(quota))
        for number, region in enumerate(quota):
            numbers[regions == region] = number
        least = [low for low, _ in quota.values()]
        most = [blocks.length if high is None else high for _, high in quota.values()]

        places = ruler.places(blocks.index) if ruler else np.empty((count, 0))
        traits = np.column_stack([np.zeros(count) if costs is None else costs, numbers, places])
        limits = Limits(
            spacing=spacing,
            budget=math.inf if options.budget is None else options.budget * (1 + _ROUNDING),
            least=np.array([*least, 0]),
            most=np.array([*most, blocks.length]),
            obstacles=traits[:0],
        )
        network_limits = cls(options, blocks, Constraints(limits, traits), regions, ruler)
        network_limits._check_regions()
        return network_limits

    def traits_of(self, columns: np.ndarray) -> np.ndarray:
        """Collective. Return the traits of `columns` (global indices) on every rank."""
        return fetch(self.blocks.team, self.constraints.traits, self.blocks.index, columns)

    def settled(self, keep: np.ndarray, is_free: np.ndarray) -> tuple["NetworkLimits", np.ndarray]:
        """Make sure that the limits can be met, and warn of kept columns that break them.

        Args:
            keep: The kept columns.
            is_free: A mask of the columns that have data and may be chosen.

        Returns:
            These limits with an `example`, and a mask of the free columns that fit beside the
            kept ones.

        Raises:
            InputError: If a cost is not valid, or no columns are found that meet the limits.
        """
        is_kept = np.isin(self.blocks.index, keep)
        self._check_costs(is_free | is_kept)
        # The other columns may lack a cost, and their NaN must not spread.
        traits = self.constraints.traits.copy()
        traits[~(is_free | is_kept), COST] = 0
        constraints = replace(self.constraints, traits=traits)

        is_free = is_free & ~is_kept
        if constraints.limits.spacing:
            is_free = self._with_places(is_free)
        kept = self.traits_of(keep)
        self._warn_of_kept(keep, kept)
        fits = constraints.fitting(kept, is_free)
        check = FeasibilityCheck(
            self.options, self.blocks, constraints, kept, self._hint_on_units()
        )
        return replace(self, constraints=constraints, example=check.example(is_free, fits)), fits

    def in_pool(self, pool: ColumnPool) -> "NetworkLimits":
        """Local. Return these settled limits for the columns of `pool`, which has `example`."""
        assert self.example is not None
        own = pool.in_block
        return replace(
            self,
            blocks=pool.side,
            constraints=replace(self.constraints, traits=self.constraints.traits[own]),
            regions=None if self.regions is None else self.regions[own],
            example=pool.positions_of(self.example),
        )

    def fewest_new(self, keep: np.ndarray) -> int:
        """Collective. Return how many more columns the quotas need beside those in `keep`."""
        return int(self.constraints.limits.lacking(self.traits_of(keep)).sum())

    def most_affordable(self, keep: np.ndarray, fits: np.ndarray, most: int) -> int:
        """An upper bound on the number of columns within the budget, the kept ones included.

        New columns come from the mask `fits`. The bound is capped at `most`.
        """
        costs = self.constraints.traits[fits, COST]
        negated_costs, _ = largest(self.blocks.team, -costs, self.blocks.index[fits], most)
        cheapest = -negated_costs
        spare = self.constraints.limits.spare(self.traits_of(keep))
        return min(len(keep) + int(np.sum(np.cumsum(cheapest) <= spare)), most)

    def report(self, columns: np.ndarray) -> dict[str, Any]:
        """Collective. Return the costs, least spacing and regions of `columns`, for `network`."""
        traits = self.traits_of(columns)
        found: dict[str, Any] = {}
        if self.options.cost is not None:
            found |= {"cost": math.fsum(traits[:, COST]), "costs": traits[:, COST].tolist()}
        if self.ruler and (closest := self._closest(traits)):
            found |= {"least_spacing": closest.distance, "spacing_units": self.ruler.units}
        if self.regions is not None:
            own = fetch(self.blocks.team, self.regions, self.blocks.index, columns)
            named = sorted({*self._present_regions(), *(self.options.quota or {})})
            found["regions"] = [None if np.isnan(region) else int(region) for region in own]
            found["region_counts"] = {region: int(np.sum(own == region)) for region in named}
        return found

    def warn_of_unspent(self, columns: np.ndarray, is_free: np.ndarray) -> None:
        """Warn if the budget was to settle the number of columns, but another limit did.

        `columns` is the final choice, and `is_free` a mask of those that could be chosen.
        """
        options = self.options
        limits = self.constraints.limits
        if options.budget is None or options.max_error is not None or len(columns) == options.r:
            return
        traits = self.traits_of(columns)
        # The limits besides the budget that may have ended the choice.
        binding = [option_as_given(options, "min_distance")] if limits.spacing else []
        if (limits.counts(traits) >= limits.most)[:-1].any():  # The last region has no quota.
            binding.append(option("quota"))
        if not binding or limits.spare(traits) <= traits[:, COST].max():
            return
        others = is_free & ~np.isin(self.blocks.index, columns)
        if not self.blocks.team.any(bool(self.constraints.fitting(traits, others).any())):
            warn(
                f"Only {traits[:, COST].sum():g} of {option_as_given(options, 'budget')} is spent, "
                f"as no further column meets {' and '.join(binding)}. "
                f"{self._hint_on_units()}".strip()
            )

    def _hint_on_units(self) -> str:
        """A sentence for a user who may have meant kilometres, or else nothing."""
        given = self.options.min_distance
        if not (given and self.ruler and self.ruler.units == "degrees"):
            return ""
        distance, _ = parse_distance(given)
        return f"A bare number is in degrees; for kilometres write {distance:g}km. "

    def _present_regions(self) -> list[int]:
        assert self.regions is not None
        own = np.unique(self.regions[~np.isnan(self.regions)])
        return np.unique(self.blocks.team.concatenate(own)).astype(int).tolist()

    def _check_regions(self) -> None:
        if self.regions is None:
            return
        regions = self.regions
        is_whole = (np.abs(regions) < _LARGEST_EXACT_INTEGER) & (regions == np.rint(regions))
        column = first_where(self.blocks, ~(is_whole | np.isnan(regions)))
        if column is not None:
            raise refusal(
                f"{option('regions')} must hold a whole number for each column, or a gap for one "
                f"in no region, but column {column} has neither. Round the values."
            )
        present = self._present_regions()
        for region, (least, _) in (self.options.quota or {}).items():
            if region not in present:
                listed = ", ".join(map(str, present[:_MOST_REGIONS_LISTED])) or "none"
                if len(present) > _MOST_REGIONS_LISTED:
                    listed += ", ..."
                text = (
                    f"{option('quota')} names region {region}, but no column lies in it. The "
                    f"regions are {listed}."
                )
                if least:
                    raise refusal(text)
                warn(text)

    def _check_costs(self, may_be_chosen: np.ndarray) -> None:
        costs = self.constraints.traits[:, COST]
        is_valid = np.isfinite(costs) & (costs >= 0)
        column = first_where(self.blocks, may_be_chosen & ~is_valid)
        if column is not None:
            raise refusal(
                f"The cost of column {column} is negative, infinite or missing, though the column "
                f"may be chosen. Give it a cost of at least 0, on a grid that has all of the "
                f"input's points, or leave it out of {option('candidates')}."
            )

    def _with_places(self, is_free: np.ndarray) -> np.ndarray:
        """The mask, less the columns that have no position. It warns of those."""
        is_placed = np.isfinite(self.constraints.traits[:, PLACE]).all(axis=1)
        if count := self.blocks.team.sum(int(np.sum(is_free & ~is_placed))):
            warn(f"{count} column(s) have no position, so {option('min_distance')} rules them out.")
        return is_free & is_placed

    def _closest(self, traits: np.ndarray) -> _ClosestPair | None:
        """None if fewer than two of these columns have a place."""
        assert self.ruler
        squares = squared_distances(traits, traits)
        squares[np.isnan(squares) | np.tri(len(traits), dtype=bool)] = np.inf
        if not np.isfinite(squares).any():
            return None
        first, second = divmod(int(squares.argmin()), len(traits))
        distance = self.ruler.distance(float(squares[first, second]) ** 0.5)
        return _ClosestPair(first, second, distance)

    def _warn_of_kept(self, keep: np.ndarray, kept: np.ndarray) -> None:
        limits = self.constraints.limits
        options = self.options
        pairs = int(np.triu(limits.are_close(kept, kept), 1).sum())
        if pairs and self.ruler and (closest := self._closest(kept)):
            apart = f"{closest.distance:.4g} {self.ruler.units}".strip()
            warn(
                f"{pairs} pair(s) of kept columns are closer than "
                f"{option_as_given(options, 'min_distance')}; {keep[closest.first]} and "
                f"{keep[closest.second]} are {apart} apart. They stay, and new columns keep their "
                "distance."
            )
        cost = kept[:, COST].sum()
        if cost > limits.budget:
            warn(
                f"The kept columns alone cost {cost:g}, more than "
                f"{option_as_given(options, 'budget')}. They stay, and only free columns can join "
                "them. If they are paid for, give them a cost of 0."
            )
        for region, count, most in zip(
            options.quota or {}, limits.counts(kept), limits.most, strict=False
        ):
            if count > most:
                warn(
                    f"{count} kept columns lie in region {region}, but {option('quota')} allows "
                    f"{most}. They stay, and the region gets no new ones."
                )


def _ruler_and_spacing(options: Options, grid: Grid) -> tuple[Ruler | None, float]:
    """How to measure distances, and the least one as a straight line between two places."""
    if options.min_distance is None:
        return ruler_in_km(grid), 0.0
    distance, is_in_km = parse_distance(options.min_distance)
    try:
        ruler = ruler_in_km(grid) if is_in_km else own_ruler(grid)
    except InputError as error:
        raise InputError(f"{option('min_distance')} cannot be measured: {error}") from None
    if ruler is None:
        raise InputError(
            f"{option_as_given(options, 'min_distance')} needs the columns' latitudes and "
            "longitudes, or x and y in m or km. Without those, give a bare number in the "
            "coordinates' own units."
        )
    return ruler, ruler.straight(distance) * (1 - _ROUNDING)
