"""Finds some columns that meet the limits, whatever they explain. All of it is local.

Without a spacing, the cheapest columns do if any can. With one the problem is NP-hard, so a few
sweeps across the places are tried, and then integer programming if the problem is small.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpivcs.algorithms.constraints.limits import COST, PLACE, Limits, Network, regions_of

_MOST_TO_SOLVE, _MOST_PAIRS_TO_SOLVE = 2000, 20_000
_SECONDS_TO_SOLVE = 5.0


@dataclass(frozen=True, eq=False)
class Packing:
    """The best attempt: one that exceeds no limit, but may fall short."""

    positions: np.ndarray
    shortfall: int  # How many more columns the count or the quotas ask for.
    is_proven: bool = False  # That no attempt could succeed.


def pack(limits: Limits, traits: np.ndarray, count: int, most: int, may_solve: bool) -> Packing:
    """At least `count` of these columns and at most `most`, as few as meet the quotas."""
    attempts = []
    for order in _orders(limits, traits):
        attempts.append(_in_order(limits, traits, order, count, most))
        if not attempts[-1].shortfall:
            return attempts[-1]
    best = min(attempts, key=lambda attempt: attempt.shortfall)
    if not limits.spacing:
        return Packing(best.positions, best.shortfall, is_proven=True)
    return _solved(limits, traits, count, most, best) if may_solve else best


def _orders(limits: Limits, traits: np.ndarray) -> Iterator[np.ndarray]:
    """By cost; then in sweeps, which pack far more tightly than a random order does."""
    yield np.argsort(traits[:, COST], kind="stable")
    if limits.spacing:
        if np.ptp(traits[:, COST]) if len(traits) else False:
            yield np.arange(len(traits))
        axes = traits[:, PLACE].T
        for turn in range(len(axes)):
            yield (order := np.lexsort(np.roll(axes, turn, axis=0)))
            yield order[::-1]


def _in_order(
    limits: Limits, traits: np.ndarray, order: np.ndarray, count: int, most: int
) -> Packing:
    network, is_left = Network(limits, traits[:0], traits[order]), np.ones(len(order), bool)

    def shortfall() -> int:
        return max(count - len(network.chosen), int(limits.lacking(network.chosen).sum()))

    while (
        shortfall() and len(network.chosen) < most and (may := network.may_join() & is_left).any()
    ):
        network.join(first := int(may.argmax()))
        is_left[first] = False
    return Packing(order[~is_left], shortfall())


def _solved(limits: Limits, traits: np.ndarray, count: int, most: int, best: Packing) -> Packing:
    """By HiGHS, or else `best`."""
    if not 0 < len(traits) <= _MOST_TO_SOLVE:
        return best
    pairs = np.argwhere(np.triu(limits.are_close(traits, traits), 1))
    if len(pairs) > _MOST_PAIRS_TO_SOLVE:
        return best
    from scipy.optimize import LinearConstraint, milp
    from scipy.sparse import coo_array

    n, members = len(traits), regions_of(traits) == np.arange(len(limits.least))[:, None]
    ends = coo_array(
        (np.ones(pairs.size), (np.arange(pairs.size) // 2, pairs.ravel())), (len(pairs), n)
    )
    unit = traits[:, COST].max() or 1.0
    conditions = [
        LinearConstraint(ends, ub=1),
        LinearConstraint(members, limits.least, limits.most),
        LinearConstraint(np.ones(n), count, most),
        LinearConstraint(traits[:, COST] / unit, ub=limits.budget / unit),
    ]
    options = {"time_limit": _SECONDS_TO_SOLVE}
    found = milp(np.zeros(n), constraints=conditions, integrality=1, bounds=(0, 1), options=options)
    if found.x is None:
        return Packing(best.positions, best.shortfall, is_proven=found.status == 2)
    # The solver has tolerances, and the limits have none.
    checked = _in_order(limits, traits, np.flatnonzero(found.x > 0.5), count, most)
    return best if checked.shortfall else checked
