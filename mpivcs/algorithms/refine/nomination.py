"""Finds, for each chosen position, a few columns that might well take it.

The candidates are dealt into buckets in turn, and only the best of each bucket is ranked. That
needs just two small reductions. It also varies the nominees, since neighbouring columns, which
are alike, fall into different buckets.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from mpivcs.algorithms.constraints.limits import Admissibility, Constraints
from mpivcs.algorithms.refine.swap_gains import SwapOperators, SwapScorer, ranking
from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.parallel.search import NOWHERE, locate
from mpivcs.ranges import pieces
from mpivcs.runtime.threads import in_threads

# Each position nominates so many of its best columns. More would make the tableaus larger.
_BEST_NOMINEES = 3
# It also nominates so many that no other position has. Where the same few columns are best for
# every position, a round could otherwise make only a few swaps. Without these, the error on a
# generated weather field at r = 300 was 0.5% larger, and 1.1% with a single round.
_DISTINCT_NOMINEES = 2
# More buckets lose fewer good columns to a better one in the same bucket, but enlarge the messages.
_BUCKETS = 32
# So many are scored by one product: enough for BLAS to be efficient, and few enough for the cache.
_CANDIDATES_AT_ONCE = 640
# A round scores at least so many columns, and so many for each position, whatever that costs.
# With fewer, the search in the tableaus would take most of the time and have little to work with.
_FEWEST_SCORED = 6000
_FEWEST_SCORED_PER_POSITION = 12
# So many of each position's best are scored again in the next round, whichever slice that takes.
_CARRIED_OVER = 6
# The search may stall only after so many slices. Further ones are unlikely to hold a column far
# better than these have.
_SLICES_BEFORE_STALLING = 3

_PADDING = -1  # In the table of buckets, where there is no candidate.


class Nominator:
    """Scores the sketch's columns, round after round. Creating it is collective.

    If it would take too long to score all of them, they are split into interleaved `slices`. A
    round then scores the next slice, and the best columns of the round before.

    Args:
        sketch: The columns to choose from.
        eligible: A mask of this rank's columns that may be nominated.
        fixed: How many of the first positions get no nominees.
        work: How many multiplications a round may take.
        constraints: If given, a column is nominated only where the swap is admissible.
    """

    def __init__(
        self,
        sketch: Sketch,
        eligible: np.ndarray,
        fixed: int,
        work: float,
        constraints: Constraints | None,
    ) -> None:
        self._sketch = sketch
        self._eligible = eligible
        self._fixed = fixed
        self._work = work
        self._constraints = constraints
        own_count = int(eligible.sum())
        self._eligible_count = sketch.team.sum(own_count)
        # Numbering the eligible columns across the ranks keeps the slices the same for any count.
        self._ordinals = sketch.team.sum_below(own_count) + np.cumsum(eligible)
        self._carried_over = np.empty(0, int)
        self._rounds_done = 0
        self.slices = 1

    @property
    def has_scored_enough(self) -> bool:
        """Whether a round that gains little may be taken to mean that the search has stalled."""
        return self._rounds_done >= min(self.slices, _SLICES_BEFORE_STALLING)

    def nominate(self, operators: SwapOperators) -> np.ndarray:
        """Score one round's candidates against the choice that `operators` describe. Collective.

        Returns:
            Column numbers, as nominees × free positions, with NOWHERE where there is none.
        """
        scorer = SwapScorer(operators, self._fixed, self._sketch.points.dtype)
        candidates = self._next_candidates(operators.chosen.index)
        score = partial(self._scores, scorer, operators)
        scores, columns = self._best_of_buckets(score, scorer.positions, candidates)
        ranked = np.take_along_axis(columns, np.argsort(-scores, axis=0, kind="stable"), axis=0)
        self._carried_over = np.unique(ranked[:_CARRIED_OVER])
        self._rounds_done += 1
        return _nominees_from(ranked)

    def _next_candidates(self, chosen: np.ndarray) -> np.ndarray:
        """Where this round's candidates lie in this rank's part of the sketch."""
        index = self._sketch.index
        size = self._sketch.size
        r = len(chosen)
        affordable = self._work / size / (size + 2 * r)  # The scorer's matrix is (l + 2r) × l.
        per_round = max(affordable, _FEWEST_SCORED, _FEWEST_SCORED_PER_POSITION * r)
        self.slices = max(1, int(self._eligible_count / per_round))

        is_scored = self._ordinals % self.slices == self._rounds_done % self.slices
        _, own_carried_over = locate(index, self._carried_over)
        _, own_chosen = locate(index, chosen)
        is_scored[own_carried_over] = True
        is_scored[own_chosen] = False
        return np.flatnonzero(is_scored & self._eligible)

    def _scores(
        self, scorer: SwapScorer, operators: SwapOperators, candidates: np.ndarray
    ) -> np.ndarray:
        """Free positions × candidates, with −∞ for swaps that are not admissible. Local."""
        sketch = self._sketch
        gains = scorer.gains(
            sketch.points[candidates],
            sketch.squared_norms[candidates],
            sketch.leftover[candidates],
            sketch.noise[candidates],
        )
        if self._constraints:
            traits = self._constraints.traits[candidates]
            admissible = Admissibility(self._constraints.limits, operators.chosen.traits, traits)
            np.putmask(gains, ~admissible.may_swap(slice(self._fixed, None)), -np.inf)
        return ranking(gains)

    def _best_of_buckets(
        self, score: Callable[[np.ndarray], np.ndarray], positions: int, candidates: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best scores and their columns, as buckets × positions. The lower column wins ties."""
        sketch = self._sketch
        table = _deal_into_buckets(candidates, sketch.team.sum_below(len(candidates)))

        def best_in(block: tuple[slice, slice]) -> tuple[np.ndarray, np.ndarray]:
            members = table[block]
            flat = members.ravel()
            scores = score(flat)
            scores[:, flat == _PADDING] = -np.inf
            scores = scores.reshape(-1, *members.shape)  # Positions × buckets × members.
            places = scores.argmax(axis=2)
            top = np.take_along_axis(scores, places[..., None], axis=2)[..., 0]
            return top.T, sketch.index[np.take_along_axis(members, places.T, axis=1)]

        own_scores = np.full((_BUCKETS, positions), -np.inf, np.float32)
        own_columns = np.full(own_scores.shape, NOWHERE)
        blocks = _blocks_of_table(table.shape[1])
        for (buckets, _), (top, columns) in zip(blocks, in_threads(best_in, blocks), strict=True):
            is_better = top > own_scores[buckets]
            own_scores[buckets][is_better] = top[is_better]
            own_columns[buckets][is_better] = columns[is_better]
        best_scores = sketch.team.max(own_scores.copy())
        best_columns = sketch.team.min(np.where(own_scores == best_scores, own_columns, NOWHERE))
        return best_scores, best_columns


def _deal_into_buckets(candidates: np.ndarray, dealt_before: int) -> np.ndarray:
    """A row for each bucket. The deal goes on where that of the lower ranks has stopped."""
    if not len(candidates):
        return np.empty((_BUCKETS, 0), int)
    before = dealt_before % _BUCKETS
    after = -(before + len(candidates)) % _BUCKETS
    padded = np.pad(candidates, (before, after), constant_values=_PADDING)
    return padded.reshape(-1, _BUCKETS).T


def _blocks_of_table(width: int) -> list[tuple[slice, slice]]:
    """Cut the table of buckets into even blocks of at most `_CANDIDATES_AT_ONCE` entries."""
    if not width:
        return []
    parts = math.ceil(width / _CANDIDATES_AT_ONCE)
    buckets_at_once = max(1, _CANDIDATES_AT_ONCE // width)
    return [
        (buckets, members)
        for members in pieces(width, math.ceil(width / parts))
        for buckets in pieces(_BUCKETS, buckets_at_once)
    ]


def _nominees_from(ranked: np.ndarray) -> np.ndarray:
    """Each position's best columns, and then its best that no other position has nominated."""
    nominees = np.full((_BEST_NOMINEES + _DISTINCT_NOMINEES, ranked.shape[1]), NOWHERE)
    nominees[:_BEST_NOMINEES] = ranked[:_BEST_NOMINEES]
    nominated = set(nominees.ravel().tolist())
    for position, others in enumerate(ranked[_BEST_NOMINEES:].T.tolist()):
        distinct = [column for column in others if column not in nominated][:_DISTINCT_NOMINEES]
        nominees[_BEST_NOMINEES : _BEST_NOMINEES + len(distinct), position] = distinct
        nominated.update(distinct)
    return nominees
