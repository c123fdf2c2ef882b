"""Exchange refinement: ranks nominate candidates for every position, and rank 0 tries them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mpivcs.algorithms.exchange import Frame, Pool, Target, ranking
from mpivcs.algorithms.pool_search import PoolSearch
from mpivcs.algorithms.sketch import Sketch
from mpivcs.linalg import adjoint
from mpivcs.parallel.search import NOWHERE, largest
from mpivcs.parallel.streams import uniform
from mpivcs.ranges import pieces
from mpivcs.runtime.threads import in_threads

_BEST, _FRESH = 3, 2  # Nominees for each position.
_CLASSES = 64
_CANDIDATES_AT_ONCE = 1200
_QUICK_ROUND = 1e9  # Multiplications. Shaking takes many rounds to gain a little.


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
    index = sketch.index[eligible]
    return np.sort(largest(sketch.team, uniform(seed, f"shake {number}", index), index, count)[1])


def _scorer_for(search: PoolSearch, floor: float, dtype: np.dtype) -> "Scorer | None":
    """None if the error is down to rounding."""
    if search.frame.error <= (4 * floor) ** 2:
        return None
    return Scorer(search.frame, search.fixed, dtype)


def _gather(sketch: Sketch, columns: np.ndarray) -> Pool:
    return Pool(columns, sketch.columns(columns), sketch.leftovers(columns))


class Scorer:
    """The gains of all swaps, for many candidates, from one matrix product."""

    def __init__(self, frame: Frame, fixed: int, dtype: np.dtype) -> None:
        real, size = np.finfo(dtype).dtype, len(frame.chosen.vectors)
        duals = frame.duals[:, fixed:]
        self.positions = count = duals.shape[1]
        products = frame.products(np.hstack([duals, frame.complement]))
        weights, rotation = np.linalg.eigh(products[count:, count:])  # So that g = Σ weight·|e|².
        to_residual = adjoint(frame.complement[:size])
        operators = [
            adjoint(rotation) @ to_residual,
            adjoint(duals[:size]),
            2 * products[:count, count:] @ to_residual,
        ]
        # Lengths in units of the error keep fourth powers within the range of float32.
        self._unit = frame.error**0.5
        self._operator = (np.vstack(operators) / self._unit).astype(dtype)
        self._sums = np.array([np.ones_like(weights), weights], real)
        self._losses = products.diagonal()[:count].real.astype(real)[:, None]
        self._target = frame.target.own_weight, frame.target.noise

    def gains(self, points: np.ndarray, norms: np.ndarray, leftover: np.ndarray) -> np.ndarray:
        """Positions × candidates, relative to the squared error."""
        own_weight, noise = self._target
        products, size = self._operator @ points.T, self._sums.shape[1]
        residuals, alpha, gain = np.split(products, [size, size + self.positions])
        n, g = self._sums @ _squared(residuals)
        leftover = (leftover / self._unit**2).astype(n.dtype)
        own = own_weight * leftover  # A candidate is itself part of the target.
        g += own * (2 * n + leftover)
        # Rounding acts as one more leftover, so that a dependent column gains nothing.
        n += leftover + (4 * noise / self._unit) ** 2 * norms + np.finfo(n.dtype).tiny
        gain = np.multiply(alpha.conj(), gain, out=gain).real
        # h has a term α·own too. It adds 2·own·|α|², which is 2·own·(freed − n).
        gain += g - 2 * own * n
        gain -= self._losses * n
        freed = _squared(alpha)
        freed += n
        gain /= freed
        gain += 2 * own
        return gain


def _squared(values: np.ndarray) -> np.ndarray:
    """|values|², in place if they are real."""
    if values.dtype.kind == "c":
        return values.real**2 + values.imag**2
    return np.square(values, out=values)


def _nominate(sketch: Sketch, scorer: Scorer, eligible: np.ndarray) -> np.ndarray:
    """Collective. Nominees × positions, with NOWHERE where there is none.

    Where the same columns are best for every position, a round could make only a few swaps.
    So each position also names its best among those that no other has named.
    """
    scores, columns = _best_of_each_class(sketch, scorer, eligible)
    ranked = np.take_along_axis(columns, np.argsort(-scores, axis=0, kind="stable"), axis=0)
    nominees = np.full((_BEST + _FRESH, scorer.positions), NOWHERE)
    nominees[:_BEST] = ranked[:_BEST]
    named = set(nominees.ravel().tolist())
    for position, others in enumerate(ranked[_BEST:].T.tolist()):
        fresh = [column for column in others if column not in named][:_FRESH]
        nominees[_BEST : _BEST + len(fresh), position] = fresh
        named.update(fresh)
    return nominees


def _best_of_each_class(
    sketch: Sketch, scorer: Scorer, eligible: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Collective. Scores and columns, classes × positions. The classes are those of residues."""
    norms, offset = sketch.squared_norms, sketch.offset
    blocks = [
        slice(part.start + shift, part.stop, _CLASSES)
        for part in pieces(len(norms), _CLASSES * _CANDIDATES_AT_ONCE)
        for shift in range(min(_CLASSES, part.stop - part.start))
    ]

    def winners_of(block: slice) -> tuple[np.ndarray, np.ndarray]:
        scores = ranking(scorer.gains(sketch.points[block], norms[block], sketch.leftover[block]))
        scores[:, ~eligible[block]] = -np.inf
        winners = scores.argmax(axis=1)
        return scores[np.arange(len(scores)), winners], sketch.index[block][winners]

    best = np.full((_CLASSES, scorer.positions), -np.inf, np.float32)
    nominees = np.full(best.shape, NOWHERE)
    for block, (scores, columns) in zip(blocks, in_threads(winners_of, blocks), strict=True):
        residue = (offset + block.start) % _CLASSES
        better = scores > best[residue]
        best[residue, better], nominees[residue, better] = scores[better], columns[better]
    overall = sketch.team.max(best.copy())
    return overall, sketch.team.min(np.where(best == overall, nominees, NOWHERE))
