"""Finds columns that meet a user's limits, or refuses the limits and names the one that binds."""

import math
from dataclasses import replace

import numpy as np

from mpivcs.algorithms.constraints.feasibility import Packing, pack
from mpivcs.algorithms.constraints.limits import COST, Constraints, regions_of
from mpivcs.errors import InputError, option
from mpivcs.matrix.layout import Side
from mpivcs.options.table import Options
from mpivcs.parallel.streams import uniform

# The size of the sample that is searched first: at least, and for each column that is needed.
# A larger sample fails less often, but rank 0 takes longer to gather and search it.
_FEWEST_DRAWN = 2048
_DRAWN_PER_COLUMN = 8
# Columns drawn in a region for each that its quota needs. More, as they may lie close together.
_DRAWN_PER_QUOTA_COLUMN = 32


def option_as_given(options: Options, name: str) -> str:
    """Return the option `name` and its value as the user would type them, for a message."""
    value = getattr(options, name)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return option(name, value)


class FeasibilityCheck:
    """Finds new columns that meet the limits beside the kept ones, or says why there are none.

    Args:
        options: The run's options.
        blocks: Which rank holds which columns.
        constraints: The limits, and the traits of this rank's block.
        kept: The traits of the kept columns.
        hint_on_units: A sentence for the messages about the least distance, or nothing.
    """

    def __init__(
        self,
        options: Options,
        blocks: Side,
        constraints: Constraints,
        kept: np.ndarray,
        hint_on_units: str,
    ) -> None:
        self._options = options
        self._blocks = blocks
        self._traits = constraints.traits
        self._kept = kept
        self._hint_on_units = hint_on_units
        # These three are what the kept columns leave for the new ones.
        self._limits = constraints.limits.given_chosen(kept)
        self._fewest = max((options.exact_r or 1) - len(kept), 0)
        self._most = (options.r or blocks.length) - len(kept)

    def example(self, is_free: np.ndarray, fits: np.ndarray) -> np.ndarray:
        """Collective. Return some new columns that meet the limits, the same on every rank.

        A sample usually holds such columns. Only if it does not are all gathered on rank 0.

        Args:
            is_free: A mask of this rank's block: the columns that may be chosen, and are not kept.
            fits: A mask of the free columns that exceed no limit beside the kept ones.

        Raises:
            InputError: If none are found.
        """
        found = self._search(self._draw(fits), fits, is_final=False)
        if found is None:
            found = self._search(is_free, fits, is_final=True)
        assert found is not None
        return found

    def _draw(self, fits: np.ndarray) -> np.ndarray:
        """A mask of a sample of the columns that fit, with enough of them for each quota."""
        least = self._limits.least
        count = max(_FEWEST_DRAWN, _DRAWN_PER_COLUMN * max(self._fewest, least.sum()))
        region_sizes = self._blocks.team.sum(self._limits.counts(self._traits[fits]))
        chances = np.maximum(
            count / max(region_sizes.sum(), 1),
            _DRAWN_PER_QUOTA_COLUMN * least / np.maximum(region_sizes, 1),
        )
        draws = uniform(0, "example", self._blocks.index)
        return fits & (draws < chances[regions_of(self._traits)])

    def _search(self, among: np.ndarray, fits: np.ndarray, is_final: bool) -> np.ndarray | None:
        """Search the masked columns on rank 0. A failure gives None, or if final a refusal."""
        team = self._blocks.team
        parts = team.gather((self._blocks.index[among], self._traits[among], fits[among]))

        def search() -> np.ndarray | None:
            index, traits, fitting = map(np.concatenate, zip(*parts, strict=True))
            if is_final:
                self._check_counts(traits)
                self._check_budget(traits)
            packing = pack(
                self._limits, traits[fitting], self._fewest, self._most, may_solve=is_final
            )
            if not packing.shortfall:
                return index[fitting][packing.positions]
            if is_final:
                raise InputError(self._why_spacing_fails(traits, traits[fitting], packing))
            return None

        return team.on_root(search)

    def _check_counts(self, free: np.ndarray) -> None:
        """Refuse if the columns with these traits are too few for r or for a quota."""
        limits = self._limits
        options = self._options
        kept = len(self._kept)
        beside = f" beside the {kept} kept" if kept else ""
        sizes = limits.counts(free)
        for region, size, least in zip(options.quota or {}, sizes, limits.least, strict=False):
            if size < least:
                raise InputError(
                    f"{option('quota')} needs {least} column(s) from region {region}{beside}, but "
                    f"only {size} there have data and may be chosen. Lower that quota."
                )
        needed = int(limits.least.sum())
        if needed > self._most:
            raise InputError(
                f"{option('quota')} needs {needed} columns in all{beside}, but r = {options.r}. "
                "Raise r, or lower the quotas."
            )
        room = int(np.minimum(sizes, limits.most).sum())
        if room < self._fewest:
            name = "quota" if sizes.sum() >= self._fewest else "min_distance"
            raise InputError(
                f"{option(name)} allows only {room + kept} columns in all, too few for r = "
                f"{self._fewest + kept}. Lower r, or relax {option(name)}."
            )

    def _check_budget(self, free: np.ndarray) -> None:
        """Refuse if even the cheapest columns cost too much, however close together they lie."""
        only_quotas = replace(self._limits, spacing=0.0, budget=math.inf)
        cheapest = pack(only_quotas, free, self._fewest, self._most, may_solve=False)
        cost = free[cheapest.positions, COST].sum()
        if cost <= self._limits.budget:
            return
        if self._limits.least.any():
            what = f"columns that meet {option('quota')} cost"
            remedy = "Raise the budget, or lower the quotas."
        else:
            what = "column costs"
            remedy = "Raise the budget."
        with_kept = ", with the kept ones" if len(self._kept) else ""
        raise InputError(
            f"{option_as_given(self._options, 'budget')} is too small: the cheapest {what} "
            f"{cost + self._kept[:, COST].sum():g}{with_kept}. {remedy}"
        )

    def _why_spacing_fails(self, free: np.ndarray, fitting: np.ndarray, best: Packing) -> str:
        """The message for a least distance that binds, alone or together with another limit."""
        limits = self._limits
        options = self._options
        verb = "cannot be met" if best.is_proven else "is met by no choice that was tried"
        failure = f"{option_as_given(options, 'min_distance')} {verb}"
        remedy = f"{self._hint_on_units}Lower the distance"
        if limits.has_budget and self._is_feasible_without_budget(free):
            return (
                f"{failure} within {option_as_given(options, 'budget')}: the cheap columns are "
                f"too close together. {remedy}, or raise the budget."
            )
        chosen = fitting[best.positions]
        quota = options.quota or {}
        for region, lacking in zip(quota, limits.lacking(chosen), strict=False):
            if lacking:
                least, _ = quota[region]
                return (
                    f"{failure} together with {option('quota')}: the best attempt has "
                    f"{least - lacking} of the {least} columns that region {region} needs. "
                    f"{remedy} or the quotas."
                )
        within = f" within {option('quota')}" if quota else ""
        return (
            f"{failure} with r = {self._fewest + len(self._kept)}: the tightest packing "
            f"found{within} has {len(chosen) + len(self._kept)} columns. {remedy} or r."
        )

    def _is_feasible_without_budget(self, free: np.ndarray) -> bool:
        limits = replace(self._limits, budget=math.inf)
        apart = free[~limits.are_close(self._kept, free).any(axis=0)]
        return not pack(limits, apart, self._fewest, self._most, may_solve=False).shortfall
