"""Builds a choice within limits: adds columns greedily, each the admissible one of most use.

Rank 0 chooses among a pool. Under a budget, "use" is gain / (cost + markup). A markup of zero buys
the most for the money, and a large one ignores the cost. Between them lies the one that uses up the
budget and the number of columns together.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from mpivcs.algorithms.constraints.limits import (
    COST,
    Admissibility,
    Constraints,
    Limits,
    regions_of,
)
from mpivcs.algorithms.greedy import GainModel, pool_size, sampling_weights
from mpivcs.algorithms.partition.merge import IndependentColumns
from mpivcs.algorithms.sketch.pool import Pool
from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.parallel import search

# Markups are multiples of the budget's share for each column. Each one that is tried costs a greedy
# run. A single markup does nearly as well on average, but lost up to 5% under a tight budget.
_FIRST_MARKUP = 1.0
# If the budget runs out before the number of columns does, these follow.
_LOWEST_MARKUP = 1e-3
_LOW_MARKUP = 0.25
# If the number of columns runs out first, these do.
_HIGHEST_MARKUP = 30.0
_HIGH_MARKUP = 4.0
# Beside this one, the costs hardly matter.
_MARKUP_IGNORING_COST = 1e3

# Under a budget, part of the pool is drawn with odds that fall as this power of the cost. A higher
# power finds the few cheap columns among many, but heeds their energy less.
_CHEAPNESS_POWER = 4
# This fraction of a column's share is added to its cost there, so that free ones have finite odds.
_COST_OFFSET = 0.1
# After so many pools in a row that add only dependent columns, further pools are not worth drawing.
_MOST_FRUITLESS_POOLS = 3
# Errors within this fraction of each other tie, so that rounding does not decide between runs.
_ERROR_TIE = 1e-9


@dataclass(frozen=True, eq=False)
class AdmissibleChoice:
    """A choice that exceeds no limit, though it may not yet meet the quotas."""

    columns: np.ndarray
    # These depend on `columns`, but are kept or meet a quota.
    redundant: np.ndarray = field(default_factory=lambda: np.empty(0, int))

    @property
    def all_columns(self) -> np.ndarray:
        return np.append(self.columns, self.redundant)


@dataclass(frozen=True, eq=False)
class ConstrainedGreedy:
    """Extends choices within limits. The methods are collective, and agree on every rank."""

    sketch: Sketch
    eligible: np.ndarray  # A mask of this rank's columns that may be added.
    constraints: Constraints
    model: GainModel
    seed: int

    def extend(
        self, choice: AdmissibleChoice, r: int, preferred: np.ndarray | None = None
    ) -> AdmissibleChoice:
        """Add columns until there are r, or no other is admissible and of use.

        Args:
            choice: The columns to start from. They stay, in their order.
            r: The most columns in all, with the redundant ones.
            preferred: If given, one more greedy run takes as many of these as the limits allow
                before any others. The run with the least error is used.

        Returns:
            The longer choice. A greedy one can miss a quota that could be met; see `lacking`.
        """
        if preferred is None:
            preferred = np.empty(0, int)
        most_useful = self.sketch.numerical_rank if self.model.needs_independence else r
        is_untried = self.eligible.copy()
        fruitless = 0
        # One pool is usually enough. Another is drawn if it has too few admissible columns.
        for number in range(r + 1):
            count = len(choice.all_columns)
            useful = max(most_useful - len(choice.columns), self.lacking(choice))
            wanted = min(r - count, useful)
            if wanted <= 0 or fruitless == _MOST_FRUITLESS_POOLS:
                break
            picks = self._pick_from_pool(choice, wanted, is_untried, preferred, number)
            if not len(picks):
                break
            is_untried &= ~np.isin(self.sketch.index, picks)
            choice = self.joined(choice, picks)
            fruitless = 0 if len(choice.all_columns) > count else fruitless + 1
        return choice

    def joined(self, choice: AdmissibleChoice, picks: np.ndarray) -> AdmissibleChoice:
        """Return the choice plus those admissible `picks` that are independent, or meet a quota."""
        if not self.model.needs_independence:
            return AdmissibleChoice(np.append(choice.columns, picks), choice.redundant)
        independent = IndependentColumns.starting_with(self.sketch, choice.columns)
        independent.extend(picks.tolist())
        is_independent = np.isin(picks, independent.columns)
        columns = np.append(choice.columns, picks[is_independent])

        dependent = picks[~is_independent]
        redundant = choice.redundant.tolist()
        traits = self._traits_of(np.append(columns, choice.redundant))
        lacking = self.constraints.limits.lacking(traits)
        for column, region in zip(dependent, regions_of(self._traits_of(dependent)), strict=True):
            if lacking[region]:
                lacking[region] -= 1
                redundant.append(column)
        return AdmissibleChoice(columns, np.array(redundant, int))

    def lacking(self, choice: AdmissibleChoice) -> int:
        """Return how many more columns the choice needs to meet the quotas."""
        return int(self.constraints.limits.lacking(self._traits_of(choice.all_columns)).sum())

    def _traits_of(self, columns: np.ndarray) -> np.ndarray:
        return search.fetch(self.sketch.team, self.constraints.traits, self.sketch.index, columns)

    def _pick_from_pool(
        self,
        choice: AdmissibleChoice,
        wanted: int,
        is_untried: np.ndarray,
        preferred: np.ndarray,
        number: int,
    ) -> np.ndarray:
        """Draw the pool with this number, and choose up to `wanted` of its columns on rank 0."""
        sketch = self.sketch
        chosen_traits = self._traits_of(choice.all_columns)
        is_new = is_untried & ~np.isin(sketch.index, choice.all_columns)
        fits = self.constraints.fitting(chosen_traits, is_new)
        drawn = self._draw(fits, chosen_traits, wanted, f"pool {number}")
        preferred_fits = search.fetch(sketch.team, fits.astype(int), sketch.index, preferred) > 0
        candidates = np.union1d(drawn, preferred[preferred_fits])
        if not len(candidates):
            return candidates

        fixed = len(choice.columns)
        pool = Pool.gather(sketch, np.append(choice.columns, candidates), self.constraints.traits)
        # The redundant columns stay out of the pool, but count towards the limits.
        limits = self.constraints.limits.given_chosen(chosen_traits[fixed:])
        is_preferred = np.isin(pool.index, preferred)
        return sketch.team.on_root(
            partial(_best_picks, self.model, pool, limits, fixed, wanted, is_preferred)
        )

    def _draw(
        self, fits: np.ndarray, chosen_traits: np.ndarray, wanted: int, purpose: str
    ) -> np.ndarray:
        """Columns that fit, in equal parts: of much energy, cheap, and needed for a quota."""
        sketch = self.sketch
        limits = self.constraints.limits
        traits = self.constraints.traits
        odds = sampling_weights(sketch) * fits
        # A column of zeros is of no use, unless it meets a quota.
        useful_odds = odds * (sketch.squared_norms + sketch.leftover != 0)
        parts = [useful_odds]
        if limits.has_budget:
            relative_costs = traits[:, COST] / _share_of_budget(limits, chosen_traits, wanted)
            parts.append(useful_odds / (_COST_OFFSET + relative_costs) ** _CHEAPNESS_POWER)
        lacking = limits.lacking(chosen_traits)
        if lacking.any():
            # Each region's odds add up to the number of columns that it lacks.
            regions = regions_of(traits)
            totals = sketch.team.sum(np.bincount(regions, odds, len(lacking)).astype(float))
            parts.append(odds * (lacking / np.where(totals > 0, totals, 1))[regions])
        count = pool_size(wanted) // len(parts)
        drawn = [sketch.priority_sample(part, count, self.seed, purpose) for part in parts]
        return np.concatenate(drawn)


def _share_of_budget(limits: Limits, chosen_traits: np.ndarray, wanted: int) -> float:
    """What each further column may cost on average. It serves as a unit, so it is never 0 or ∞."""
    if not limits.has_budget:
        return 1.0
    return limits.spare(chosen_traits) / wanted or 1.0


class GreedyRun:
    """The `PivotRule` of one greedy run within limits, and a record of its outcome. Local."""

    def __init__(
        self, limits: Limits, pool: Pool, fixed: int, markup: float, is_preferred: np.ndarray
    ) -> None:
        self._admissible = Admissibility(limits, pool.traits[:fixed], pool.traits)
        self._is_left = np.arange(len(pool.index)) >= fixed
        self._is_preferred = is_preferred
        self._divisors = pool.traits[:, COST] + markup if limits.has_budget else markup
        self.picks: list[int] = []
        self.total_gain = 0.0
        self.error = np.inf

    def has_candidates(self) -> bool:
        return bool((self._admissible.may_join() & self._is_left).any())

    def scores(self, gains: np.ndarray) -> np.ndarray:
        may_join = self._admissible.may_join() & self._is_left
        if (may_join & self._is_preferred).any():
            may_join &= self._is_preferred
        return np.where(may_join, gains / self._divisors, -1)

    def accept(self, position: int, gain: float) -> None:
        self._admissible.join(position)
        self._is_left[position] = False
        self.picks.append(position)
        self.total_gain += gain

    @property
    def lacking(self) -> int:
        """How many more columns the quotas need."""
        return int(self._admissible.limits.lacking(self._admissible.chosen).sum())


def _best_picks(
    model: GainModel, pool: Pool, limits: Limits, fixed: int, wanted: int, is_preferred: np.ndarray
) -> np.ndarray:
    """Up to `wanted` columns to go with the pool's first `fixed`: the best of a few runs. Local."""
    grow = model.prepare(pool, fixed)
    share = _share_of_budget(limits, pool.traits[:fixed], wanted)
    no_preference = np.zeros_like(is_preferred)

    def run_with(markup: float, preference: np.ndarray = no_preference) -> GreedyRun:
        run = GreedyRun(limits, pool, fixed, markup * share, preference)
        run.error = grow(fixed + wanted, run)
        return run

    def shortfall(run: GreedyRun) -> tuple[int, int]:
        """Quotas come first, and then the count, which under a budget is only a maximum."""
        return run.lacking, 0 if limits.has_budget else wanted - len(run.picks)

    runs = []
    if is_preferred.any():
        runs.append(run_with(_MARKUP_IGNORING_COST, is_preferred))
    if limits.has_budget:
        runs += _search_markups(run_with, wanted)
    else:
        runs.append(run_with(_MARKUP_IGNORING_COST))

    least_shortfall = min(map(shortfall, runs))
    runs = [run for run in runs if shortfall(run) == least_shortfall]
    least_error = min(run.error for run in runs)
    best = next(run for run in runs if run.error <= least_error + _ERROR_TIE * abs(least_error))
    return pool.index[best.picks]


def _search_markups(run_with: Callable[[float], GreedyRun], wanted: int) -> list[GreedyRun]:
    """Two or three runs that bracket the markup at which the budget lasts for `wanted` columns."""
    first = run_with(_FIRST_MARKUP)
    budget_lasts = len(first.picks) == wanted
    extreme = run_with(_HIGHEST_MARKUP if budget_lasts else _LOWEST_MARKUP)
    if (len(extreme.picks) == wanted) == budget_lasts:
        return [first, extreme]
    between = run_with(_HIGH_MARKUP if budget_lasts else _LOW_MARKUP)
    return [first, extreme, between]
