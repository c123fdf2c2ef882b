"""The limits that a user has set on the choice: whether they can be met, and how they were."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpivcs.algorithms.constraints.feasibility import Packing, pack
from mpivcs.algorithms.constraints.limits import (
    COST,
    PLACE,
    Constraints,
    Limits,
    regions_of,
    squared_distances,
)
from mpivcs.errors import InputError, option, warn
from mpivcs.grid.coordinates import Grid
from mpivcs.grid.distances import Ruler, own_ruler, ruler_in_km
from mpivcs.matrix.cleaning import first_where
from mpivcs.matrix.layout import Side
from mpivcs.parallel.search import fetch, largest
from mpivcs.parallel.streams import uniform
from mpivcs.parallel.team import refusal
from mpivcs.pipeline.options import Options, parse_distance

_ROUNDING = 1e-12  # By this fraction, a cost or a distance may pass its limit.
_FEWEST_DRAWN, _DRAWN_PER_COLUMN = 2048, 8
_NAMED_AT_MOST = 10


@dataclass(frozen=True, eq=False)
class NetworkLimits:
    """What the network must meet. Arrays cover this rank's block; the methods are collective."""

    options: Options
    blocks: Side
    constraints: Constraints
    regions: np.ndarray | None  # As the user numbers them, with NaN for none.
    ruler: Ruler | None
    # Some columns that meet the limits together with the kept ones, once `settled` has found them.
    example: np.ndarray | None = None

    @classmethod
    def of(
        cls, options: Options, grid: Grid, blocks: Side, costs: Any, regions: Any
    ) -> "NetworkLimits":
        """`grid` is that of all columns."""
        with blocks.team.agree():
            ruler, spacing = _ruler_and_spacing(options, grid)
        quota, count = options.quota or {}, blocks.own_length
        numbers = np.full(count, len(quota))  # The last region holds all that have no quota.
        for number, region in enumerate(quota):
            numbers[regions == region] = number
        places = ruler.places(blocks.index) if ruler else np.empty((count, 0))
        traits = np.column_stack([np.zeros(count) if costs is None else costs, numbers, places])
        least = [low for low, _ in quota.values()]
        most = [blocks.length if high is None else high for _, high in quota.values()]
        budget = math.inf if options.budget is None else options.budget * (1 + _ROUNDING)
        limits = Limits(
            spacing, budget, np.array([*least, 0]), np.array([*most, blocks.length]), traits[:0]
        )
        network_limits = cls(options, blocks, Constraints(limits, traits), regions, ruler)
        network_limits._check_regions()
        return network_limits

    def traits_of(self, columns: np.ndarray) -> np.ndarray:
        return fetch(self.blocks.team, self.constraints.traits, self.blocks.index, columns)

    def settled(self, keep: np.ndarray, is_free: np.ndarray) -> tuple["NetworkLimits", np.ndarray]:
        """With its example, and those of the free columns that fit beside the kept ones.

        It refuses limits that cannot be met, and warns of kept columns that break them.
        """
        traits, is_kept = self.constraints.traits.copy(), np.isin(self.blocks.index, keep)
        self._check_costs(is_free | is_kept)
        traits[~(is_free | is_kept), COST] = 0
        network_limits = replace(self, constraints=replace(self.constraints, traits=traits))
        is_free = is_free & ~is_kept
        if self.constraints.limits.spacing:
            is_free = self._with_places(is_free)
        kept = network_limits.traits_of(keep)
        self._warn_of_kept(keep, kept)
        fits = network_limits.constraints.fitting(kept, is_free)
        example = _Feasibility(network_limits, kept, is_free, fits).example()
        return replace(network_limits, example=example), fits

    def fewest_new(self, keep: np.ndarray) -> int:
        return int(self.constraints.limits.lacking(self.traits_of(keep)).sum())

    def most_affordable(self, keep: np.ndarray, fits: np.ndarray, most: int) -> int:
        """No choice within the budget has more columns than this, which is at most `most`."""
        costs, index = self.constraints.traits[fits, COST], self.blocks.index[fits]
        cheapest = -largest(self.blocks.team, -costs, index, most)[0]
        spare = self.constraints.limits.spare(self.traits_of(keep))
        return min(len(keep) + int(np.sum(np.cumsum(cheapest) <= spare)), most)

    def report(self, columns: np.ndarray) -> dict[str, Any]:
        """For the result's `network`."""
        team, traits = self.blocks.team, self.traits_of(columns)
        found: dict[str, Any] = {}
        if self.options.cost is not None:
            found |= {"cost": math.fsum(traits[:, COST]), "costs": traits[:, COST].tolist()}
        if self.ruler and (closest := self._closest(traits)):
            found |= {"least_spacing": closest[0], "spacing_units": self.ruler.units}
        if self.regions is not None:
            own = fetch(team, self.regions, self.blocks.index, columns)
            named = sorted({*self._present_regions(), *(self.options.quota or {})})
            found["regions"] = [None if np.isnan(region) else int(region) for region in own]
            found["region_counts"] = {region: int(np.sum(own == region)) for region in named}
        return found

    def warn_of_unspent(self, columns: np.ndarray, is_free: np.ndarray) -> None:
        """If the budget was to settle the number of columns, but another limit did."""
        options, limits = self.options, self.constraints.limits
        if options.budget is None or options.max_error is not None or len(columns) == options.r:
            return
        traits = self.traits_of(columns)
        binding = [_given(options, "min_distance")] if limits.spacing else []
        if (limits.counts(traits) >= limits.most)[:-1].any():
            binding.append(option("quota"))
        if not binding or limits.spare(traits) <= traits[:, COST].max():
            return
        others = is_free & ~np.isin(self.blocks.index, columns)
        if not self.blocks.team.any(bool(self.constraints.fitting(traits, others).any())):
            warn(
                f"Only {traits[:, COST].sum():g} of {_given(options, 'budget')} is spent, as no "
                f"further column meets {' and '.join(binding)}. {self.hint_on_units()}".strip()
            )

    def hint_on_units(self) -> str:
        given = self.options.min_distance
        if not (given and self.ruler and self.ruler.units == "degrees"):
            return ""
        distance = parse_distance(given)[0]
        return f"A bare number is in degrees; for kilometres write {distance:g}km. "

    def _present_regions(self) -> list[int]:
        assert self.regions is not None
        own = np.unique(self.regions[~np.isnan(self.regions)])
        return np.unique(self.blocks.team.concatenate(own)).astype(int).tolist()

    def _check_regions(self) -> None:
        if self.regions is None:
            return
        is_whole = np.isnan(self.regions) | (np.abs(self.regions) < 2**53) & (
            self.regions == np.rint(self.regions)
        )
        if (column := first_where(self.blocks, ~is_whole)) is not None:
            raise refusal(
                f"{option('regions')} must hold a whole number for each column, or a gap for one "
                f"in no region, but column {column} has neither. Round the values."
            )
        present = self._present_regions()
        for region, (least, _) in (self.options.quota or {}).items():
            if region not in present:
                named = ", ".join(map(str, present[:_NAMED_AT_MOST])) or "none"
                text = (
                    f"{option('quota')} names region {region}, but no column lies in it. The "
                    f"regions are {named}{', ...' * (len(present) > _NAMED_AT_MOST)}."
                )
                if least:
                    raise refusal(text)
                warn(text)

    def _check_costs(self, matters: np.ndarray) -> None:
        costs = self.constraints.traits[:, COST]
        is_sound = np.isfinite(costs) & (costs >= 0)
        if (column := first_where(self.blocks, matters & ~is_sound)) is not None:
            raise refusal(
                f"The cost of column {column} is negative, infinite or missing, though the column "
                f"may be chosen. Give it a cost of at least 0, on a grid that has all of the "
                f"input's points, or leave it out of {option('candidates')}."
            )

    def _with_places(self, is_free: np.ndarray) -> np.ndarray:
        is_placed = np.isfinite(self.constraints.traits[:, PLACE]).all(axis=1)
        if count := self.blocks.team.sum(int(np.sum(is_free & ~is_placed))):
            warn(f"{count} column(s) have no position, so {option('min_distance')} rules them out.")
        return is_free & is_placed

    def _closest(self, traits: np.ndarray) -> tuple[float, int, int] | None:
        """The least distance between two of these, and their positions."""
        assert self.ruler
        squares = squared_distances(traits, traits)
        squares[np.isnan(squares) | np.tri(len(traits), dtype=bool)] = np.inf
        if not np.isfinite(squares).any():
            return None
        first, second = divmod(int(squares.argmin()), len(traits))
        return self.ruler.distance(float(squares[first, second]) ** 0.5), first, second

    def _warn_of_kept(self, keep: np.ndarray, kept: np.ndarray) -> None:
        limits, options = self.constraints.limits, self.options
        if self.ruler and (pairs := int(np.triu(limits.are_close(kept, kept), 1).sum())):
            distance, first, second = self._closest(kept) or (0.0, 0, 0)
            apart = f"{distance:.4g} {self.ruler.units}".strip()
            warn(
                f"{pairs} pair(s) of kept columns are closer than {_given(options, 'min_distance')}"
                f"; {keep[first]} and {keep[second]} are {apart} apart. They stay, and new columns "
                "keep their distance."
            )
        if (cost := kept[:, COST].sum()) > limits.budget:
            warn(
                f"The kept columns alone cost {cost:g}, more than {_given(options, 'budget')}. "
                "They stay, and only free columns can join them. If they are paid for, give them "
                "a cost of 0."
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
    if options.min_distance is None:
        return ruler_in_km(grid), 0.0
    distance, is_in_km = parse_distance(options.min_distance)
    try:
        ruler = ruler_in_km(grid) if is_in_km else own_ruler(grid)
    except InputError as error:
        raise InputError(f"{option('min_distance')} cannot be measured: {error}") from None
    if ruler is None:
        raise InputError(
            f"{_given(options, 'min_distance')} needs the columns' latitudes and longitudes, or x "
            "and y in m or km. Without those, give a bare number in the coordinates' own units."
        )
    return ruler, ruler.straight(distance) * (1 - _ROUNDING)


def _given(options: Options, name: str) -> str:
    """An option with its value, for a message."""
    value = getattr(options, name)
    return option(name, int(value) if isinstance(value, float) and value.is_integer() else value)


class _Feasibility:
    """Finds new columns that meet the limits beside the kept ones, or says why there are none."""

    def __init__(
        self, network_limits: NetworkLimits, kept: np.ndarray, is_free: np.ndarray, fits: np.ndarray
    ):
        self._brief, self._options, self._team = (
            network_limits,
            network_limits.options,
            network_limits.blocks.team,
        )
        self._kept, self._is_free, self._fits = kept, is_free, fits
        self._limits = network_limits.constraints.limits.beside(kept)
        self._count = max((network_limits.options.exact_r or 1) - len(kept), 0)
        self._most = (network_limits.options.r or network_limits.blocks.length) - len(kept)

    def example(self) -> np.ndarray:
        """Collective. A sample usually holds one; only if not does rank 0 see all columns."""
        index, traits = self._brief.blocks.index, self._brief.constraints.traits
        count = max(_FEWEST_DRAWN, _DRAWN_PER_COLUMN * max(self._count, self._limits.least.sum()))
        sizes = self._team.sum(self._limits.counts(traits[self._fits]))
        chances = np.maximum(
            count / max(sizes.sum(), 1),
            4 * _DRAWN_PER_COLUMN * self._limits.least / np.maximum(sizes, 1),
        )
        is_drawn = self._fits & (uniform(0, "example", index) < chances[regions_of(traits)])

        def among(mask: np.ndarray, is_all: bool) -> np.ndarray | None:
            parts = self._team.gather((index[mask], traits[mask], self._fits[mask]))
            return self._team.on_root(
                lambda: self._find(is_all, *map(np.concatenate, zip(*parts, strict=True)))
            )

        found = among(is_drawn, False)
        found = among(self._is_free, True) if found is None else found
        assert found is not None
        return found

    def _find(
        self, is_all: bool, index: np.ndarray, traits: np.ndarray, fits: np.ndarray
    ) -> np.ndarray | None:
        if is_all:
            self._check_counts(traits)
        packing = pack(self._limits, traits[fits], self._count, self._most, may_solve=is_all)
        if packing.shortfall and is_all:
            raise InputError(self._obstacle(traits, traits[fits], packing))
        return None if packing.shortfall else index[fits][packing.positions]

    def _check_counts(self, free: np.ndarray) -> None:
        """Refuses what fails even without a spacing."""
        limits, options, kept = self._limits, self._options, len(self._kept)
        sizes, beside = limits.counts(free), f" beside the {kept} kept" * bool(kept)
        for region, size, least in zip(options.quota or {}, sizes, limits.least, strict=False):
            if size < least:
                raise InputError(
                    f"{option('quota')} needs {least} column(s) from region {region}{beside}, but "
                    f"only {size} there have data and may be chosen. Lower that quota."
                )
        if (needed := int(limits.least.sum())) > self._most:
            raise InputError(
                f"{option('quota')} needs {needed} columns in all{beside}, but r = {options.r}. "
                "Raise r, or lower the quotas."
            )
        if (room := int(np.minimum(sizes, limits.most).sum())) < self._count:
            name = "quota" if sizes.sum() >= self._count else "min_distance"
            raise InputError(
                f"{option(name)} allows only {room + kept} columns in all, too few for r = "
                f"{self._count + kept}. Lower r, or relax {option(name)}."
            )
        unbounded = replace(limits, spacing=0.0, budget=math.inf)
        cheapest = free[pack(unbounded, free, self._count, self._most, False).positions]
        if (cost := cheapest[:, COST].sum()) > limits.budget:
            what = f"columns that meet {option('quota')} cost" if needed else "column costs"
            raise InputError(
                f"{_given(options, 'budget')} is too small: the cheapest {what} "
                f"{cost + self._kept[:, COST].sum():g}{', with the kept ones' * bool(kept)}. "
                f"Raise the budget{', or lower the quotas' * bool(needed)}."
            )

    def _obstacle(self, free: np.ndarray, fitting: np.ndarray, best: Packing) -> str:
        """The spacing binds, alone or with another limit."""
        limits, options = self._limits, self._options
        spacing, chosen = _given(options, "min_distance"), fitting[best.positions]
        fails = "cannot be met" if best.is_proven else "is met by no choice that was tried"
        cure = f"{self._brief.hint_on_units()}Lower the distance"
        if limits.budget < math.inf:
            rich = replace(limits, budget=math.inf)
            apart = free[~limits.are_close(self._kept, free).any(axis=0)]
            if not pack(rich, apart, self._count, self._most, False).shortfall:
                return (
                    f"{spacing} {fails} within {_given(options, 'budget')}: the cheap columns are "
                    f"too close together. {cure}, or raise the budget."
                )
        for region, lacking in zip(options.quota or {}, limits.lacking(chosen), strict=False):
            if lacking:
                least = (options.quota or {})[region][0]
                return (
                    f"{spacing} {fails} together with {option('quota')}: the best attempt has "
                    f"{least - lacking} of the {least} columns that region {region} needs. "
                    f"{cure} or the quotas."
                )
        within = f" within {option('quota')}" * bool(options.quota)
        return (
            f"{spacing} {fails} with r = {self._count + len(self._kept)}: the tightest packing "
            f"found{within} has {len(chosen) + len(self._kept)} columns. {cure} or r."
        )
