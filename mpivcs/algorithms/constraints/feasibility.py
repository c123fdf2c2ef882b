"""Finds some columns that meet the limits, whatever they explain. All of it is local.

Without a spacing, the cheapest columns do if any can. With one the problem is NP-hard, so a few
sweeps across the places are tried, and then integer programming if the problem is small.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpivcs.algorithms.constraints.limits import COST, PLACE, Admissibility, Limits, regions_of

# Integer programming can prove a request impossible, but its time grows steeply with the size of
# the problem. These bound how long a user waits for a refusal.
_MOST_COLUMNS_TO_SOLVE = 2000
_MOST_PAIRS_TO_SOLVE = 20_000
_SECONDS_TO_SOLVE = 5.0

_INFEASIBLE = 2  # The status with which scipy.optimize.milp reports a proof of infeasibility.


@dataclass(frozen=True, eq=False)
class Packing:
    """An attempt to meet the limits: columns that exceed none, but may be too few."""

    positions: np.ndarray  # Of its columns, among those that were offered.
    shortfall: int  # How many more columns the count or the quotas ask for.
    is_proven: bool = False  # Whether it is certain that every attempt would fall short.


def pack(limits: Limits, traits: np.ndarray, count: int, most: int, may_solve: bool) -> Packing:
    """Look for as few columns as meet the limits. Local.

    Args:
        limits: What the columns must meet.
        traits: The traits of the columns to choose from.
        count: The fewest columns to take.
        most: The most columns to take.
        may_solve: Whether to try integer programming if the quick attempts fall short.

    Returns:
        The first attempt that succeeds, or else the one with the least shortfall.
    """
    attempts = []
    for order in _orders(limits, traits):
        attempt = _first_fit(limits, traits, order, count, most)
        if not attempt.shortfall:
            return attempt
        attempts.append(attempt)
    best = min(attempts, key=lambda attempt: attempt.shortfall)
    if not limits.spacing:
        return Packing(best.positions, best.shortfall, is_proven=True)
    if may_solve:
        return _by_integer_programming(limits, traits, count, most, best)
    return best


def _orders(limits: Limits, traits: np.ndarray) -> Iterator[np.ndarray]:
    """By cost; then in sweeps along each axis, which pack far more tightly than a random order."""
    yield np.argsort(traits[:, COST], kind="stable")
    if not limits.spacing:
        return
    # The columns' own order is often a sweep too. With equal costs it has just been tried.
    if len(traits) and np.ptp(traits[:, COST]):
        yield np.arange(len(traits))
    axes = traits[:, PLACE].T
    for shift in range(len(axes)):
        order = np.lexsort(np.roll(axes, shift, axis=0))
        yield order
        yield order[::-1]


def _first_fit(
    limits: Limits, traits: np.ndarray, order: np.ndarray, count: int, most: int
) -> Packing:
    """Take the first column in `order` that may join, until the count and the quotas are met."""
    admissible = Admissibility(limits, traits[:0], traits[order])
    is_taken = np.zeros(len(order), bool)

    def shortfall() -> int:
        chosen = admissible.chosen
        return max(count - len(chosen), int(limits.lacking(chosen).sum()))

    while shortfall() and len(admissible.chosen) < most:
        may_join = admissible.may_join() & ~is_taken
        if not may_join.any():
            break
        first = int(may_join.argmax())
        admissible.join(first)
        is_taken[first] = True
    return Packing(order[is_taken], shortfall())


def _by_integer_programming(
    limits: Limits, traits: np.ndarray, count: int, most: int, best: Packing
) -> Packing:
    """A packing from HiGHS, or `best` if the problem is too large or no solution is found."""
    n = len(traits)
    if not 0 < n <= _MOST_COLUMNS_TO_SOLVE:
        return best
    pairs = np.argwhere(np.triu(limits.are_close(traits, traits), 1))
    if len(pairs) > _MOST_PAIRS_TO_SOLVE:
        return best
    # These are slow to import, and few runs get here.
    from scipy.optimize import LinearConstraint, milp
    from scipy.sparse import coo_array

    # One row for each close pair, and one for each region, marks the columns that belong to it.
    pair_numbers = np.arange(pairs.size) // 2
    in_pair = coo_array((np.ones(pairs.size), (pair_numbers, pairs.ravel())), (len(pairs), n))
    in_region = regions_of(traits) == np.arange(len(limits.least))[:, None]
    unit = traits[:, COST].max() or 1.0
    conditions = [
        LinearConstraint(in_pair, ub=1),
        LinearConstraint(in_region, limits.least, limits.most),
        LinearConstraint(np.ones(n), count, most),
        LinearConstraint(traits[:, COST] / unit, ub=limits.budget / unit),
    ]
    options = {"time_limit": _SECONDS_TO_SOLVE}
    found = milp(np.zeros(n), constraints=conditions, integrality=1, bounds=(0, 1), options=options)
    if found.x is None:
        return Packing(best.positions, best.shortfall, is_proven=found.status == _INFEASIBLE)
    # The solver may exceed a limit by its tolerance, so its solution is checked exactly.
    checked = _first_fit(limits, traits, np.flatnonzero(found.x > 0.5), count, most)
    return best if checked.shortfall else checked
