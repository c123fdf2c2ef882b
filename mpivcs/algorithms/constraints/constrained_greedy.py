"""Builds a choice within limits: adds columns greedily, each the admissible one of most use.

Rank 0 chooses among a pool. Under a budget, "use" is the gain over the cost plus a markup. Without
a markup that buys the most for the money, and with a large one it ignores the cost; between them
lies the one that uses up the budget and the number of columns together.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mpivcs.algorithms.constraints.limits import COST, Constraints, Limits, Network, regions_of
from mpivcs.algorithms.greedy import GainModel, energy_odds, pool_size
from mpivcs.algorithms.partition.merge import IndependentColumns
from mpivcs.algorithms.refine.swap_gains import Pool
from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.parallel import search

# Markups, as multiples of the budget's share for each column. After each, the next to try if the
# money ran out first, and if the number of columns did.
_NEXT_MARKUP = {1.0: (1e-3, 30.0), 1e-3: (0.0, 0.25), 30.0: (4.0, 0.0)}
_IGNORING_COST = 1e3
_FAVOUR_OF_CHEAP = 4  # Part of the pool is drawn with odds that fall as this power of the cost.
_MOST_IDLE_TURNS = 3


@dataclass(frozen=True, eq=False)
class AdmissibleChoice:
    """A choice that exceeds no limit."""

    columns: np.ndarray
    redundant: np.ndarray  # They depend on the others, but are kept or meet a quota.

    @property
    def whole(self) -> np.ndarray:
        return np.append(self.columns, self.redundant)


@dataclass(frozen=True, eq=False)
class ConstrainedGreedy:
    """Its methods are collective."""

    sketch: Sketch
    eligible: np.ndarray
    constraints: Constraints
    model: GainModel
    seed: int

    def traits_of(self, columns: np.ndarray) -> np.ndarray:
        return search.fetch(self.sketch.team, self.constraints.traits, self.sketch.index, columns)

    def lacking(self, lineup: AdmissibleChoice) -> int:
        return int(self.constraints.limits.lacking(self.traits_of(lineup.whole)).sum())

    def extend(self, lineup: AdmissibleChoice, r: int, favourites: np.ndarray) -> AdmissibleChoice:
        """Until there are r columns, or no other is admissible and of use.

        A start made of as many `favourites` as the limits allow is tried too.
        """
        sketch, is_untried, idle = self.sketch, self.eligible.copy(), 0
        rank = sketch.numerical_rank if self.model.needs_independence else r
        for turn in range(r + 1):
            useful = max(rank - len(lineup.columns), self.lacking(lineup))
            wanted = min(r - len(lineup.whole), useful)
            if wanted <= 0 or idle == _MOST_IDLE_TURNS:
                break
            picks = self._shop(lineup, wanted, is_untried, favourites, turn)
            if not len(picks):
                break
            is_untried &= ~np.isin(sketch.index, picks)
            before = len(lineup.whole)
            lineup = self.joined(lineup, picks)
            idle = 0 if len(lineup.whole) > before else idle + 1
        return lineup

    def joined(self, lineup: AdmissibleChoice, picks: np.ndarray) -> AdmissibleChoice:
        """With those of the picks that are independent, or that a quota needs."""
        columns = np.append(lineup.columns, picks)
        if not self.model.needs_independence:
            return replace(lineup, columns=columns)
        chosen = IndependentColumns.starting_with(self.sketch, lineup.columns)
        chosen.extend(picks.tolist())
        accepted = np.array(
            chosen.columns[len(chosen.columns) - np.isin(picks, chosen.columns).sum() :], int
        )
        lineup = replace(lineup, columns=np.append(lineup.columns, accepted))
        others = picks[~np.isin(picks, accepted)]
        lacking, needed = self.constraints.limits.lacking(self.traits_of(lineup.whole)), []
        for column, region in zip(others, regions_of(self.traits_of(others)), strict=True):
            if lacking[region]:
                lacking[region] -= 1
                needed.append(column)
        return replace(lineup, redundant=np.append(lineup.redundant, needed).astype(int))

    def _shop(
        self,
        lineup: AdmissibleChoice,
        wanted: int,
        is_untried: np.ndarray,
        favourites: np.ndarray,
        turn: int,
    ) -> np.ndarray:
        sketch, held = self.sketch, self.traits_of(lineup.whole)
        is_open = self.constraints.fitting(held, is_untried & ~np.isin(sketch.index, lineup.whole))
        offered = self._draw(is_open, held, wanted, favourites, f"pool {turn}")
        if not len(offered):
            return offered
        pool = Pool.gather(sketch, np.append(lineup.columns, offered), self.constraints.traits)
        limits = self.constraints.limits.beside(held[len(lineup.columns) :])
        liked = np.isin(pool.index, favourites)
        shop = partial(_best_basket, self.model, pool, limits, len(lineup.columns), wanted, liked)
        return sketch.team.on_root(shop)

    def _draw(
        self, is_open: np.ndarray, held: np.ndarray, wanted: int, favourites: np.ndarray, name: str
    ) -> np.ndarray:
        """Columns that are strong, cheap or in regions that lack some; and the favourites."""
        sketch, limits, traits = self.sketch, self.constraints.limits, self.constraints.traits
        odds, regions = energy_odds(sketch) * is_open, regions_of(traits)
        lacking = limits.lacking(held)
        is_zero = sketch.squared_norms + sketch.leftover == 0
        kinds = [odds * ~is_zero]
        if limits.budget < np.inf:
            share = limits.spare(held) / wanted or 1.0
            kinds.append(kinds[0] / (0.1 + traits[:, COST] / share) ** _FAVOUR_OF_CHEAP)
        if lacking.any():
            totals = sketch.team.sum(np.bincount(regions, odds, len(lacking)).astype(float))
            kinds.append(odds * (lacking / np.where(totals > 0, totals, 1))[regions])
        count = pool_size(wanted) // len(kinds)
        drawn = [sketch.priority_sample(each, count, self.seed, name)[0] for each in kinds]
        is_liked = search.fetch(sketch.team, is_open.astype(int), sketch.index, favourites) > 0
        return np.unique(np.concatenate([*drawn, favourites[is_liked]]))


class _Basket:
    """Steers one greedy run, and keeps its account. Local."""

    def __init__(self, network: Network, markup: float, liked: np.ndarray, is_left: np.ndarray):
        self.network, self._liked, self._is_left = network, liked, is_left
        self._prices = network.offered[:, COST] * (network.limits.budget < np.inf) + markup
        self.picks: list[int] = []
        self.gained, self.error = 0.0, np.inf

    def has_choice(self) -> bool:
        return bool((self.network.may_join() & self._is_left).any())

    def rate(self, gains: np.ndarray) -> np.ndarray:
        is_open = self.network.may_join() & self._is_left
        if (is_open & self._liked).any():
            is_open &= self._liked
        return np.where(is_open, gains / self._prices, -1)

    def take(self, position: int, gain: float) -> None:
        self.network.join(position)
        self._is_left[position] = False
        self.picks.append(position)
        self.gained += gain

    @property
    def lacking(self) -> int:
        return int(self.network.limits.lacking(self.network.chosen).sum())


def _best_basket(
    model: GainModel, pool: Pool, limits: Limits, fixed: int, wanted: int, liked: np.ndarray
) -> np.ndarray:
    """Local. Up to `wanted` columns to go with the first `fixed` of the pool."""
    has_budget, grow = limits.budget < np.inf, model.on(pool, fixed)
    share = limits.spare(pool.traits[:fixed]) / wanted if has_budget else 1.0

    def filled(markup: float, liked: np.ndarray) -> _Basket:
        network = Network(limits, pool.traits[:fixed], pool.traits)
        basket = _Basket(network, markup * (share or 1), liked, np.arange(len(liked)) >= fixed)
        basket.error = grow(fixed + wanted, basket)
        return basket

    baskets = [filled(_IGNORING_COST, liked)] if liked.any() else []
    markup = 1.0 if has_budget else _IGNORING_COST
    while markup:
        baskets.append(filled(markup, np.zeros_like(liked)))
        markup = _NEXT_MARKUP.get(markup, (0, 0))[len(baskets[-1].picks) == wanted]
    # Without a budget, the number of columns is no mere maximum.
    faults = [(each.lacking, (wanted - len(each.picks)) * (not has_budget)) for each in baskets]
    sound = [each for each, own in zip(baskets, faults, strict=True) if own == min(faults)]
    least = min(each.error for each in sound)
    best = next(each for each in sound if each.error <= least + 1e-9 * abs(least))
    return pool.index[best.picks]
