"""Exchange refinement: swap chosen columns for others while the error on the sketch falls.

In each round, every rank scores some of its columns against every chosen position, and the best
few for each position are nominated. Groups of positions then search among their nominees, on
different ranks at once, and rank 0 reconciles their swaps. exchange.py has the algebra.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from mpivcs.algorithms.constraints.limits import Constraints, Limits
from mpivcs.algorithms.greedy import order_by_usefulness
from mpivcs.algorithms.refine.nomination import Nominator
from mpivcs.algorithms.refine.swap_gains import FactoredChoice, Pool, SwapOperators, Target
from mpivcs.algorithms.refine.tableau import FORBIDDEN, Tableau
from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.parallel.search import NOWHERE, largest
from mpivcs.parallel.streams import generator, uniform
from mpivcs.runtime.threads import in_threads

# Shaking needs many rounds to gain a little, so it is done only if a round takes fewer
# multiplications than this.
_QUICK_ROUND = 1e9
_POSITIONS_AT_ONCE = 56  # A tableau's cost grows with the square of this.
_SMALLEST_GAIN = 1e-6  # Of the squared error.
_WORTH_A_SWAP = 0.1  # Of the gain that a round must reach, divided among its positions.
_SHARE_OF_A_PASS = 0.33  # That all rounds together may spend on scoring.
_SHAKEN = 6  # Columns that a shake replaces.


@dataclass(frozen=True)
class SearchEffort:
    rounds: int
    rtol: float  # A round that lowers the squared error by less than this fraction has stalled.
    shakes: bool  # Whether to go on from a shaken-up choice after stalling, rather than stop.
    patience: int  # Fruitless swaps that a search tries before it gives up.
    seed: int
    pass_cost: float  # The multiplications in the last pass, beside which a round should be cheap.


def estimate_error(sketch: Sketch, target: Target, columns: np.ndarray) -> float:
    """Collective. The squared error of these columns on the sketch."""
    chosen = Pool.gather(sketch, columns)
    return sketch.team.on_root(lambda: FactoredChoice(chosen, target).error)


def refine(
    sketch: Sketch,
    target: Target,
    columns: np.ndarray,
    fixed: int,
    eligible: np.ndarray,
    effort: SearchEffort,
    after_round: Callable[[int], None],
    constraints: Constraints | None = None,
) -> tuple[np.ndarray, float]:
    """Collective. Columns that are no worse on the sketch, the most useful first, and their error.

    The first `fixed` columns stay. Only those marked `eligible` may enter, and with a `constraints`
    only by admissible swaps.
    """
    team, floor = sketch.team, sketch.floor
    # A round over many columns, or for many positions, takes long. So it has to gain more.
    rtol = effort.rtol * np.clip(
        max(sketch.count / (50 * sketch.size), (len(columns) / 200) ** 2), 1, 10
    )
    threshold = max(_SMALLEST_GAIN, _WORTH_A_SWAP * rtol / len(columns))
    shakes = effort.shakes and sketch.count * sketch.size**2 < _QUICK_ROUND
    limits, gather = (
        constraints.limits if constraints else None,
        partial(Pool.gather, sketch, traits=constraints.traits if constraints else None),
    )
    keeper = _Keeper(gather(columns), target, fixed, threshold, effort.seed, limits)
    team.on_root(keeper.start)
    budget = (
        np.inf if effort.shakes else _SHARE_OF_A_PASS * effort.pass_cost / max(effort.rounds, 1)
    )
    nominator = Nominator(sketch, eligible, fixed, budget, constraints)
    is_stalled = False
    for number in range(effort.rounds if fixed < len(columns) else 0):
        if is_stalled:
            drawn = _draw(sketch, eligible, len(columns), effort.seed, number)
            team.on_root(partial(keeper.shake, gather(drawn), number))
        task = team.on_root(partial(keeper.next_task, floor, number))
        if task is None:
            break
        nominees = nominator.nominate(task.operators)
        pool = gather(np.unique(nominees[nominees != NOWHERE]))
        search = partial(task.search, pool, nominees, effort.patience)
        own = in_threads(search, team.own_tasks(task.groups))
        swaps = np.hstack([np.empty((2, 0), int), *chain(*team.gather(own))])
        gain = team.on_root(partial(keeper.reconcile, task, pool, swaps))
        after_round(number)
        # The first round may gain little only because its pool is narrow.
        is_stalled = (
            gain <= (rtol if number or nominator.slices > 1 else 0) and nominator.has_seen_enough
        )
        if is_stalled and not shakes:
            break
    return team.on_root(keeper.best_in_order)


def _draw(sketch: Sketch, eligible: np.ndarray, count: int, seed: int, number: int) -> np.ndarray:
    """Collective. `count` eligible columns at random."""
    index = sketch.index[eligible]
    return np.sort(largest(sketch.team, uniform(seed, f"shake {number}", index), index, count)[1])


@dataclass(frozen=True, eq=False)
class _Task:
    """What every rank is told at the start of a round."""

    operators: SwapOperators
    groups: list[np.ndarray]  # Of positions. They do not depend on the rank count.
    threshold: float
    is_careful: bool
    limits: Limits | None

    def search(
        self, pool: Pool, nominees: np.ndarray, patience: int, positions: np.ndarray
    ) -> np.ndarray:
        """The positions that should change (row 0), and their new columns (row 1)."""
        named = nominees[:, positions - len(self.operators.distances)]
        return self.swaps_among(positions, pool.take(np.isin(pool.index, named)), patience)

    def swaps_among(self, positions: np.ndarray, offered: Pool, patience: int) -> np.ndarray:
        if not len(offered.index):
            return np.empty((2, 0), int)
        tableau = Tableau(self.operators, positions, offered, self.is_careful, self.limits)
        tableau.descend(self.threshold)
        slots = tableau.wander(self.threshold, patience) if patience else tableau.slots
        return _net_swaps(positions, tableau, slots)


def _net_swaps(positions: np.ndarray, tableau: Tableau, slots: np.ndarray) -> np.ndarray:
    """A column that has only moved to another position is no swap."""
    has_left = np.ones(len(slots), bool)
    has_left[slots[slots < len(slots)]] = False
    return np.array([positions[has_left], tableau.columns.index[slots[slots >= len(slots)]]])


class _Keeper:
    """Rank 0's part: it holds the current columns, and the best ones met so far."""

    def __init__(
        self,
        chosen: Pool,
        target: Target,
        fixed: int,
        threshold: float,
        seed: int,
        limits: Limits | None,
    ):
        self._first, self._target, self._fixed = chosen, target, fixed
        self._threshold, self._seed, self._limits = threshold, seed, limits

    def start(self) -> None:
        self._frame = self._best = FactoredChoice(self._first, self._target)
        self._is_careful = not self._frame.is_clearly_independent()

    def next_task(self, floor: float, number: int) -> _Task | None:
        """None if the error is down to rounding."""
        if self._frame.error <= (4 * floor) ** 2:
            return None
        operators, fixed = self._frame.operators, self._fixed
        free = len(operators.distances) - fixed
        couplings = np.abs(operators.duals[-free:, fixed:]) ** 2
        groups = _coupled_groups(couplings, generator(self._seed, "exchange", number))
        return _Task(
            operators,
            [fixed + own for own in groups],
            self._threshold,
            self._is_careful,
            self._limits,
        )

    def reconcile(self, task: _Task, pool: Pool, swaps: np.ndarray) -> float:
        """Make those swaps that gain together. Returns the fraction of the squared error gained."""
        if not swaps.size:
            return 0.0
        before, positions = self._frame, np.sort(swaps[0])
        offered = pool.take(np.isin(pool.index, swaps[1]))
        if len(task.groups) > 1:
            swaps = task.swaps_among(positions, offered, 0)
        if not self._accept(swaps, pool):
            careful = replace(task, is_careful=self._is_careful)
            groups = [np.intersect1d(group, positions) for group in task.groups]
            # Updates gather rounding errors, which a single group keeps small.
            self._accept(careful.swaps_among(max(groups, key=len), offered, 0), pool)
        if self._best.error - self._frame.error > _SMALLEST_GAIN * self._best.error:
            self._best = self._frame
        return (before.error - self._frame.error) / before.error

    def shake(self, pool: Pool, number: int) -> None:
        """Start again from the best columns, with a few swapped for random ones from the pool."""
        self._frame, chosen = self._best, self._best.chosen
        random = generator(self._seed, "shake", number)
        positions = random.permutation(np.arange(self._fixed, len(chosen.index)))[:_SHAKEN]
        offered = pool.take(~np.isin(pool.index, chosen.index))
        tableau = Tableau(self._frame.operators, positions, offered, True, self._limits)
        entrants = len(positions) + random.permutation(len(offered.index))
        for position, column in enumerate(entrants[: len(positions)]):
            if tableau.gains(position)[column] > FORBIDDEN:
                tableau.swap(position, column)
        self._frame = self._after(_net_swaps(positions, tableau, tableau.slots), pool)

    def best_in_order(self) -> tuple[np.ndarray, float]:
        chosen = self._best.chosen
        return chosen.index[
            order_by_usefulness(chosen, self._target, self._fixed)
        ], self._best.error

    def _accept(self, swaps: np.ndarray, pool: Pool) -> bool:
        """A fresh factorisation has the last word."""
        try:
            frame = self._after(swaps, pool)
        except np.linalg.LinAlgError:
            frame = None
        if not (frame and (self._is_careful or frame.is_clearly_independent())):
            self._is_careful = True
            return False
        if is_better := frame.error < self._frame.error:
            self._frame = frame
        return is_better

    def _after(self, swaps: np.ndarray, pool: Pool) -> FactoredChoice:
        chosen = self._frame.chosen
        picks = np.arange(len(chosen.index))
        picks[swaps[0]] = len(picks) + np.arange(swaps.shape[1])
        entrants = pool.take(np.searchsorted(pool.index, swaps[1]))
        return FactoredChoice((chosen + entrants).take(picks), self._target)


def _coupled_groups(couplings: np.ndarray, random: np.random.Generator) -> list[np.ndarray]:
    """Groups that each grow from a random position, by those whose swaps affect theirs most."""
    count = len(couplings)
    if count <= _POSITIONS_AT_ONCE:
        return [np.arange(count)]
    barred, groups = np.zeros(count), []
    for part in np.array_split(np.arange(count), -(-count // _POSITIONS_AT_ONCE)):
        pull, members = barred + 1e-6 * random.random(count), []
        for _ in part:
            members.append(position := int(pull.astype(np.float32).argmax()))
            pull += couplings[position]
            pull[position] = barred[position] = -np.inf
        groups.append(np.sort(members))
    return groups
