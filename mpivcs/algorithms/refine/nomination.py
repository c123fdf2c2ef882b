"""Finds, for each chosen position, a few columns that might well take it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mpivcs.algorithms.constraints.limits import Constraints, Network
from mpivcs.algorithms.refine.swap_gains import SwapOperators, SwapScorer, ranking
from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.parallel.search import NOWHERE, locate
from mpivcs.ranges import pieces
from mpivcs.runtime.threads import in_threads

_BEST, _FRESH = 3, 2  # Each position nominates its best, and some that no other has named.
_HEATS = 32  # Neighbours, which are alike, compete in different heats.
_CANDIDATES_AT_ONCE = 640
_FEWEST_SCORED, _SCORED_PER_POSITION = 6000, 12  # In a round, however much that costs.
_SLICES_BEFORE_STALLING = 3
_FINALISTS = 6  # For each position, so many are scored again in the next round.


class Nominator:
    """Of many columns, a round scores one slice and the last round's finalists. Collective."""

    def __init__(
        self,
        sketch: Sketch,
        eligible: np.ndarray,
        fixed: int,
        budget: float,
        constraints: Constraints | None,
    ) -> None:
        """`budget` is how many multiplications a round may take."""
        self._sketch, self._eligible, self._fixed = sketch, eligible, fixed
        self._count = sketch.team.sum(int(eligible.sum()))
        self._ordinals = sketch.team.sum_below(int(eligible.sum())) + np.cumsum(eligible)
        self._budget, self._rounds, self.slices = budget, 0, 1
        self._finalists, self._siting = np.empty(0, int), constraints

    @property
    def has_seen_enough(self) -> bool:
        return self._rounds >= min(self.slices, _SLICES_BEFORE_STALLING)

    def nominate(self, operators: SwapOperators) -> np.ndarray:
        """Nominees × free positions, with NOWHERE where there is none.

        Where the same columns are best for every position, a round could make only a few swaps.
        So each position also names its best among those that no other has named.
        """
        scorer = SwapScorer(operators, self._fixed, self._sketch.points.dtype)
        scores, columns = self._winners(
            partial(self._scores, scorer, operators),
            scorer.positions,
            self._next_entrants(operators.chosen.index),
        )
        ranked = np.take_along_axis(columns, np.argsort(-scores, axis=0, kind="stable"), axis=0)
        self._finalists = np.unique(ranked[:_FINALISTS])
        nominees = np.full((_BEST + _FRESH, scorer.positions), NOWHERE)
        nominees[:_BEST] = ranked[:_BEST]
        named = set(nominees.ravel().tolist())
        for position, others in enumerate(ranked[_BEST:].T.tolist()):
            fresh = [column for column in others if column not in named][:_FRESH]
            nominees[_BEST : _BEST + len(fresh), position] = fresh
            named.update(fresh)
        return nominees

    def _next_entrants(self, chosen: np.ndarray) -> np.ndarray:
        """Their positions in this rank's part of the sketch."""
        index, size, r = self._sketch.index, self._sketch.size, len(chosen)
        affordable = max(
            self._budget / size / (size + 2 * r), _FEWEST_SCORED, _SCORED_PER_POSITION * r
        )
        self.slices = max(1, int(self._count / affordable))
        enters = self._ordinals % self.slices == self._rounds % self.slices
        enters[locate(index, self._finalists)[1]] = True
        enters[locate(index, chosen)[1]] = False
        self._rounds += 1
        return np.flatnonzero(enters & self._eligible)

    def _scores(
        self, scorer: SwapScorer, operators: SwapOperators, entrants: np.ndarray
    ) -> np.ndarray:
        """Local. Free positions × entrants."""
        sketch, constraints = self._sketch, self._siting
        about = sketch.points, sketch.squared_norms, sketch.leftover, sketch.noise
        gains = scorer.gains(*(own[entrants] for own in about))
        if constraints:
            network = Network(
                constraints.limits, operators.chosen.traits, constraints.traits[entrants]
            )
            free = slice(self._fixed, None)
            np.putmask(gains, ~network.may_swap(free), -np.inf)
        return ranking(gains)

    def _winners(
        self, rate: Callable[[np.ndarray], np.ndarray], positions: int, entrants: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best score and its column, for each heat (axis 0) and position (axis 1)."""
        sketch = self._sketch
        first = sketch.team.sum_below(len(entrants)) % _HEATS
        table = np.pad(entrants, (first, -(first + len(entrants)) % _HEATS), constant_values=-1)
        table = table.reshape(-1, _HEATS).T[:, : len(table) * bool(len(entrants))]
        depth = max(table.shape[1], 1)
        blocks = [
            (heats, part)
            for part in pieces(table.shape[1], -(-depth // -(-depth // _CANDIDATES_AT_ONCE)))
            for heats in pieces(_HEATS, max(1, _CANDIDATES_AT_ONCE // depth))
        ]

        def winners_of(block: tuple[slice, slice]) -> tuple[np.ndarray, np.ndarray]:
            members = table[block]
            flat = members.ravel()
            scores = rate(flat)
            scores[:, flat < 0] = -np.inf
            scores = scores.reshape(-1, *members.shape)
            places = scores.argmax(axis=2)
            top = np.take_along_axis(scores, places[..., None], axis=2)[..., 0]
            return top.T, sketch.index[np.take_along_axis(members, places.T, axis=1)]

        best = np.full((_HEATS, positions), -np.inf, np.float32)
        winners = np.full(best.shape, NOWHERE)
        for (heats, _), (top, columns) in zip(blocks, in_threads(winners_of, blocks), strict=True):
            better = top > best[heats]
            best[heats][better], winners[heats][better] = top[better], columns[better]
        overall = sketch.team.max(best.copy())
        return overall, sketch.team.min(np.where(best == overall, winners, NOWHERE))
