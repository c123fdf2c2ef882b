"""Exchange refinement: swap chosen columns for others while the error on the sketch falls.

In each round, every rank scores its columns against every chosen position. The best few for each
position are nominated, and rank 0 searches among those nominees. exchange.py has the algebra.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mpivcs.algorithms.exchange import FORBIDDEN, Frame, Pool, Scorer, Tableau, Target, ranking
from mpivcs.algorithms.sketch import Sketch
from mpivcs.linalg import adjoint, energies
from mpivcs.parallel.search import NOWHERE, largest
from mpivcs.parallel.streams import generator, uniform
from mpivcs.ranges import pieces
from mpivcs.runtime.threads import in_threads

_BEST, _FRESH = 3, 2  # Each position nominates its best, and some that no other has named.
_GROUPS = 64
_CANDIDATES_AT_ONCE = 1200
# Shaking needs many rounds to gain a little, so it is done only if a round takes fewer
# multiplications than this.
_QUICK_ROUND = 1e9

_POSITIONS_AT_ONCE = 40  # A tableau's cost grows with the square of this.
_SMALLEST_GAIN = 1e-6  # Of the squared error.
_SHAKEN = 6  # Columns that a shake replaces.


@dataclass(frozen=True)
class Effort:
    rounds: int
    rtol: float  # A round that lowers the squared error by less than this fraction has stalled.
    shakes: bool  # Whether to go on from a shaken-up choice after stalling, rather than stop.
    patience: int  # Fruitless swaps that a search tries before it gives up.
    seed: int


def estimate_error(sketch: Sketch, target: Target, columns: np.ndarray) -> float:
    """Collective. The squared error of these columns on the sketch."""
    chosen = _gather(sketch, columns)
    return sketch.team.on_root(lambda: Frame(chosen, target).error)


def refine(
    sketch: Sketch,
    target: Target,
    columns: np.ndarray,
    fixed: int,
    eligible: np.ndarray,
    effort: Effort,
    after_round: Callable[[int], None],
) -> np.ndarray:
    """Collective. Columns that are no worse on the sketch, the most useful first.

    The first `fixed` columns stay. Only those marked `eligible` may enter.
    """
    team, floor, dtype = sketch.team, sketch.floor, sketch.points.dtype
    search = PoolSearch(_gather(sketch, columns), target, fixed, effort.patience, effort.seed)
    # A round over many columns takes long, so it has to gain more.
    rtol = effort.rtol * np.clip(sketch.count / (50 * sketch.size), 1, 10)
    shakes = effort.shakes and sketch.count * sketch.size**2 < _QUICK_ROUND
    is_stalled = False
    for number in range(effort.rounds if fixed < len(columns) else 0):
        if is_stalled:
            pool = _gather(sketch, _draw(sketch, eligible, len(columns), effort.seed, number))
            columns = team.on_root(partial(search.shake, pool, number))
        scorer = team.on_root(partial(_scorer_for, search, floor, dtype))
        if scorer is None:
            break
        nominees = _nominate(sketch, scorer, eligible & ~np.isin(sketch.index, columns))
        pool = _gather(sketch, np.unique(nominees[nominees != NOWHERE]))
        columns, gain = team.on_root(partial(search.improve, pool, nominees, number))
        after_round(number)
        # The first round may gain little only because its pool is narrow.
        if (is_stalled := gain <= (rtol if number else 0)) and not shakes:
            break
    return team.on_root(search.best_in_order)


def _draw(sketch: Sketch, eligible: np.ndarray, count: int, seed: int, number: int) -> np.ndarray:
    """Collective. `count` eligible columns at random."""
    index = sketch.index[eligible]
    return np.sort(largest(sketch.team, uniform(seed, f"shake {number}", index), index, count)[1])


def _scorer_for(search: "PoolSearch", floor: float, dtype: np.dtype) -> Scorer | None:
    """None if the error is down to rounding."""
    if search.frame.error <= (4 * floor) ** 2:
        return None
    return Scorer(search.frame, search.fixed, dtype)


def _gather(sketch: Sketch, columns: np.ndarray) -> Pool:
    return Pool(columns, sketch.columns(columns), *sketch.private_energies(columns))


def _nominate(sketch: Sketch, scorer: Scorer, eligible: np.ndarray) -> np.ndarray:
    """Collective. Nominees × positions, with NOWHERE where there is none.

    Where the same columns are best for every position, a round could make only a few swaps.
    So each position also names its best among those that no other has named.
    """
    scores, columns = _best_of_each_group(sketch, scorer, eligible)
    ranked = np.take_along_axis(columns, np.argsort(-scores, axis=0, kind="stable"), axis=0)
    nominees = np.full((_BEST + _FRESH, scorer.positions), NOWHERE)
    nominees[:_BEST] = ranked[:_BEST]
    named = set(nominees.ravel().tolist())
    for position, others in enumerate(ranked[_BEST:].T.tolist()):
        fresh = [column for column in others if column not in named][:_FRESH]
        nominees[_BEST : _BEST + len(fresh), position] = fresh
        named.update(fresh)
    return nominees


def _best_of_each_group(
    sketch: Sketch, scorer: Scorer, eligible: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Collective. The best score and its column, for each group (axis 0) and position (axis 1).

    Columns are grouped by index mod 64, so that neighbours, which are alike, compete in different
    groups.
    """
    norms, offset = sketch.squared_norms, sketch.offset
    blocks = [
        slice(part.start + shift, part.stop, _GROUPS)
        for part in pieces(len(norms), _GROUPS * _CANDIDATES_AT_ONCE)
        for shift in range(min(_GROUPS, part.stop - part.start))
    ]

    def winners_of(block: slice) -> tuple[np.ndarray, np.ndarray]:
        private = sketch.leftover[block], sketch.noise[block]
        scores = ranking(scorer.gains(sketch.points[block], norms[block], *private))
        scores[:, ~eligible[block]] = -np.inf
        winners = scores.argmax(axis=1)
        return scores[np.arange(len(scores)), winners], sketch.index[block][winners]

    best = np.full((_GROUPS, scorer.positions), -np.inf, np.float32)
    nominees = np.full(best.shape, NOWHERE)
    for block, (scores, columns) in zip(blocks, in_threads(winners_of, blocks), strict=True):
        group = (offset + block.start) % _GROUPS
        better = scores > best[group]
        best[group, better], nominees[group, better] = scores[better], columns[better]
    overall = sketch.team.max(best.copy())
    return overall, sketch.team.min(np.where(best == overall, nominees, NOWHERE))


class PoolSearch:
    """Rank 0's search among the nominees: the current columns, and the best ones met so far."""

    def __init__(self, chosen: Pool, target: Target, fixed: int, patience: int, seed: int) -> None:
        self.target, self.fixed = target, fixed
        self._patience, self._seed = patience, seed
        self._chosen = self._best = chosen
        self._best_error = np.inf

    @cached_property
    def frame(self) -> Frame:
        return Frame(self._chosen, self.target)

    def improve(self, pool: Pool, nominees: np.ndarray, number: int) -> tuple[np.ndarray, float]:
        """The columns after one round, and the fraction of the squared error that it gained."""
        before, free = self.frame.error, nominees.shape[1]
        shuffled = generator(self._seed, "exchange", number).permutation(free)
        for group in np.array_split(shuffled, -(-free // _POSITIONS_AT_ONCE)):
            offered = self._unchosen(pool, np.isin(pool.index, nominees[:, group]))
            if len(offered.index) and self.frame.error > 0:
                self._search(self.fixed + np.sort(group), offered)
        if self.frame.error < self._best_error * (1 - _SMALLEST_GAIN):
            self._best, self._best_error = self._chosen, self.frame.error
        return self._chosen.index, 1 - self.frame.error / before

    def shake(self, pool: Pool, number: int) -> np.ndarray:
        """Start again from the best columns, with a few swapped for random ones from the pool."""
        self._chosen, self.frame = self._best, Frame(self._best, self.target)
        random = generator(self._seed, "shake", number)
        positions = random.permutation(np.arange(self.fixed, len(self._best.index)))[:_SHAKEN]
        offered = self._unchosen(pool, np.True_)
        tableau = Tableau(self.frame, positions, offered)
        entrants = len(positions) + random.permutation(len(offered.index))
        for position, column in enumerate(entrants[: len(positions)]):
            if tableau.gains()[position, column] > FORBIDDEN:
                tableau.swap(position, column)
        self._chosen = self._after(positions, offered, tableau.slots)
        self.frame = Frame(self._chosen, self.target)
        return self._chosen.index

    def best_in_order(self) -> np.ndarray:
        return self._best.index[_order_by_usefulness(self._best, self.target, self.fixed)]

    def _unchosen(self, pool: Pool, mask: np.ndarray | np.bool_) -> Pool:
        return pool.take(np.flatnonzero(mask & ~np.isin(pool.index, self._chosen.index)))

    def _search(self, positions: np.ndarray, offered: Pool) -> None:
        tableau = Tableau(self.frame, positions, offered)
        slots = tableau.search(_SMALLEST_GAIN, self._patience)
        if (slots < len(slots)).all():
            return
        # Updates gather rounding errors, so a fresh factorisation has the last word.
        chosen = self._after(positions, offered, slots)
        if (frame := Frame(chosen, self.target)).error < self.frame.error:
            self._chosen, self.frame = chosen, frame

    def _after(self, positions: np.ndarray, offered: Pool, slots: np.ndarray) -> Pool:
        """The chosen columns, with those at `positions` replaced as a tableau's `slots` say."""
        picks = np.arange(len(self._chosen.index))
        picks[positions] = np.append(positions, len(picks) + np.arange(len(offered.index)))[slots]
        return (self._chosen + offered).take(picks)


def _order_by_usefulness(chosen: Pool, target: Target, fixed: int) -> np.ndarray:
    """An order in which each column explains the most of what those before it have left.

    The first `fixed` columns stay in place.
    """
    basis, columns = np.linalg.qr(chosen.vectors)
    seen = np.linalg.qr(target.factor @ basis, mode="r") @ columns
    order: list[int] = []
    for step in range(len(chosen.index)):
        norms = energies(columns)
        gains = energies(seen) / np.where(norms > 0, norms + chosen.private, np.inf)
        gains[order] = -1
        best = step if step < fixed else int(np.argmax(gains >= gains.max() * (1 - 1e-6)))
        order.append(best)
        multiples = adjoint(columns[:, best]) @ columns / (norms[best] or 1)
        seen -= np.outer(seen[:, best], multiples)
        columns -= np.outer(columns[:, best], multiples)
    return np.array(order)
