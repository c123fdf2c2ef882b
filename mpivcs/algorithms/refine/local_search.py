"""Exchange refinement: swap chosen columns for others while the error on the sketch falls.

In each round, every rank scores some of its columns against every chosen position, and the best
few for each position are nominated. Groups of positions then search among their nominees, on
different ranks at once, and rank 0 reconciles their swaps. swap_gains.py has the algebra.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from mpivcs.algorithms.constraints.constrained_greedy import AdmissibleChoice, ConstrainedGreedy
from mpivcs.algorithms.constraints.limits import Constraints, Limits
from mpivcs.algorithms.greedy import LeastSquaresGains, order_by_usefulness
from mpivcs.algorithms.refine.nomination import Nominator
from mpivcs.algorithms.refine.swap_gains import FactoredChoice, SwapOperators
from mpivcs.algorithms.refine.tableau import FORBIDDEN, Tableau
from mpivcs.algorithms.sketch.pool import ROUNDING_MARGIN, Pool, Target
from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.parallel.search import NOWHERE, largest
from mpivcs.parallel.streams import generator, uniform
from mpivcs.runtime.threads import in_threads

# A larger group finds more swaps that gain only together, but the cost of its tableau grows with
# the square of its size, and there are fewer groups to share among the ranks.
_POSITIONS_PER_GROUP = 56
# Gains below this fraction of the squared error could be rounding, so they do not count.
_SMALLEST_GAIN = 1e-6
# A swap must gain this fraction of its position's share of what a round must gain. Smaller swaps
# would take as long and add little.
_LEAST_SHARE_OF_SWAP = 0.1
# All rounds together may spend this fraction of a pass's arithmetic on scoring. More would let
# each round see more columns.
_SCORING_SHARE_OF_PASS = 0.33

# A round takes long if there are many columns or many positions, so it must then gain more. The
# required gain grows beyond these sizes, up to the given factor.
_MANY_COLUMNS_PER_SKETCH_ROW = 50
_MANY_POSITIONS = 200
_LARGEST_RTOL_FACTOR = 10

# Restarts need many rounds to gain a little, so they are made only if a round takes fewer
# multiplications than this.
_LARGEST_ROUND_FOR_RESTARTS = 1e9
# A restart replaces so many columns. With too few the search returns to the same local minimum,
# and with too many it loses what it has found.
_REPLACED_AT_RESTART = 6
# Random numbers of this size break the ties between positions that are not coupled at all.
_TIE_BREAK = 1e-6


@dataclass(frozen=True)
class SearchEffort:
    """How long and how thoroughly `refine` searches."""

    rounds: int  # The most that one search may take.
    rtol: float  # A round that lowers the squared error by less than this fraction has stalled.
    restarts: bool  # Whether to restart from a perturbed choice after stalling, rather than stop.
    patience: int  # Fruitless swaps that a tabu search tries before it gives up; 0 for no search.
    seed: int
    pass_cost: float  # The multiplications in the last pass, beside which a round should be cheap.


def estimate_error(sketch: Sketch, target: Target, columns: np.ndarray) -> float:
    """The squared error with which `columns` explain `target` on the sketch. Collective."""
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
    """Improve a choice of columns by local search. See "Refinement" in docs/method.md.

    Collective. The result is the same on every rank, and for any number of ranks.

    Args:
        sketch: The columns to choose from.
        target: What the chosen columns should explain.
        columns: The start. They must be independent, and within the constraints.
        fixed: How many of the first columns must stay.
        eligible: A mask of this rank's columns that may enter.
        effort: When to stop.
        after_round: Called on every rank after each round, with a number below `effort.rounds`.
        constraints: Limits that the choice must keep. Under a budget the number of columns may
            change, up to `constraints.max_columns`.

    Returns:
        Columns that are no worse on the sketch, and their squared error. The fixed ones come
        first, and the others in order of usefulness.
    """
    search = _LocalSearch(sketch, target, fixed, eligible, effort, constraints)
    if constraints is None or not constraints.limits.has_budget:
        return search.run(columns, after_round)

    # Once the budget is spent, no single swap can move money from one position to another, or
    # change the number of columns. Choosing part of the columns anew can do both.
    columns, error = search.run(columns, lambda number: after_round(number // 2))
    if _is_rounding(error, sketch.floor):
        return columns, error
    start = search.rebuilt(columns)
    if start is None:
        return columns, error
    others, other_error = search.run(
        start, lambda number: after_round((effort.rounds + number) // 2)
    )
    if other_error < (1 - _SMALLEST_GAIN) * error:
        return others, other_error
    return columns, error


def _is_rounding(squared_error: float, floor: float) -> bool:
    """Whether an error is so near the sketch's rounding `floor` that no swap can be judged."""
    return squared_error <= (ROUNDING_MARGIN * floor) ** 2


@dataclass(frozen=True, eq=False)
class _LocalSearch:
    """The arguments of `refine` that do not depend on the start. The methods are collective."""

    sketch: Sketch
    target: Target
    fixed: int
    eligible: np.ndarray
    effort: SearchEffort
    constraints: Constraints | None

    def run(
        self, columns: np.ndarray, after_round: Callable[[int], None]
    ) -> tuple[np.ndarray, float]:
        """Swap until the gains stall. Returns the best columns in order, and their error."""
        sketch = self.sketch
        team = sketch.team
        effort = self.effort
        rtol = self._required_gain(len(columns))
        threshold = max(_SMALLEST_GAIN, _LEAST_SHARE_OF_SWAP * rtol / len(columns))
        may_restart = (
            effort.restarts and sketch.count * sketch.size**2 < _LARGEST_ROUND_FOR_RESTARTS
        )
        limits = self.constraints.limits if self.constraints else None

        state = _SearchState(self.target, self.fixed, threshold, effort.seed, limits)
        team.on_root(partial(state.start, self._gather(columns)))
        nominator = Nominator(
            sketch, self.eligible, self.fixed, self._scoring_work(), self.constraints
        )
        rounds = effort.rounds if self.fixed < len(columns) else 0
        is_stalled = False
        for number in range(rounds):
            if is_stalled:
                drawn = self._draw(len(columns), number)
                team.on_root(partial(state.restart, self._gather(drawn), number))
            this_round = team.on_root(partial(state.next_round, sketch.floor, number))
            if this_round is None:
                break
            nominees = nominator.nominate(this_round.operators)
            pool = self._gather(np.unique(nominees[nominees != NOWHERE]))
            swaps = self._search_groups(this_round, pool, nominees)
            gain = team.on_root(partial(state.reconcile, this_round, pool, swaps))
            after_round(number)

            # The first round may gain little only because its nominees are few and alike. If it
            # has scored all columns, any gain at all therefore earns a second round.
            required = 0 if number == 0 and nominator.slices == 1 else rtol
            is_stalled = gain <= required and nominator.has_scored_enough
            if is_stalled and not may_restart:
                break
        return team.on_root(state.best_in_order)

    def rebuilt(self, columns: np.ndarray) -> np.ndarray | None:
        """The first half of these, extended greedily. None if that fails to meet the quotas."""
        assert self.constraints is not None
        gains = LeastSquaresGains(self.target)
        greedy = ConstrainedGreedy(
            self.sketch, self.eligible, self.constraints, gains, self.effort.seed
        )
        half = AdmissibleChoice(columns[: max(self.fixed, len(columns) // 2)])
        choice = greedy.extend(half, self.constraints.max_columns or len(columns))
        if not len(choice.columns) or len(choice.redundant) or greedy.lacking(choice):
            return None
        return choice.columns

    def _required_gain(self, r: int) -> float:
        """The fraction of the squared error that a round must gain."""
        for_columns = self.sketch.count / (_MANY_COLUMNS_PER_SKETCH_ROW * self.sketch.size)
        for_positions = (r / _MANY_POSITIONS) ** 2
        return self.effort.rtol * np.clip(max(for_columns, for_positions), 1, _LARGEST_RTOL_FACTOR)

    def _scoring_work(self) -> float:
        """The multiplications that one round may spend on scoring."""
        if self.effort.restarts:
            return np.inf
        return _SCORING_SHARE_OF_PASS * self.effort.pass_cost / max(self.effort.rounds, 1)

    def _gather(self, columns: np.ndarray) -> Pool:
        traits = self.constraints.traits if self.constraints else None
        return Pool.gather(self.sketch, columns, traits)

    def _draw(self, count: int, number: int) -> np.ndarray:
        """`count` eligible columns at random, for the restart in round `number`."""
        index = self.sketch.index[self.eligible]
        keys = uniform(self.effort.seed, f"shake {number}", index)
        _, drawn = largest(self.sketch.team, keys, index, count)
        return np.sort(drawn)

    def _search_groups(
        self, this_round: "_SwapRound", pool: Pool, nominees: np.ndarray
    ) -> "_Swaps":
        """Search each group on the rank that owns it. Only rank 0 gets the swaps."""
        team = self.sketch.team
        search = partial(this_round.search, pool, nominees, self.effort.patience)
        own = in_threads(search, team.own_tasks(this_round.groups))
        found = [_Swaps.none(), *chain.from_iterable(team.gather(own))]
        return _Swaps(
            positions=np.concatenate([swaps.positions for swaps in found]),
            columns=np.concatenate([swaps.columns for swaps in found]),
        )


@dataclass(frozen=True, eq=False)
class _Swaps:
    """Some positions, and the column that is to take each."""

    positions: np.ndarray
    columns: np.ndarray

    @classmethod
    def none(cls) -> "_Swaps":
        return cls(np.empty(0, int), np.empty(0, int))

    @classmethod
    def leading_to(cls, slots: np.ndarray, tableau: Tableau) -> "_Swaps":
        """From the tableau's start to `slots`. A column that only changes position is no swap."""
        was_chosen = slots < len(slots)
        has_left = np.ones(len(slots), bool)
        has_left[slots[was_chosen]] = False
        return cls(tableau.positions[has_left], tableau.columns.index[slots[~was_chosen]])


@dataclass(frozen=True, eq=False)
class _SwapRound:
    """What rank 0 broadcasts at the start of a round. The methods are local."""

    operators: SwapOperators
    groups: list[np.ndarray]  # Of positions. They do not depend on the rank count.
    threshold: float  # The fraction of the squared error that a swap must gain.
    checks_independence: bool  # See `Tableau`.
    limits: Limits | None

    def search(
        self, pool: Pool, nominees: np.ndarray, patience: int, positions: np.ndarray
    ) -> _Swaps:
        """The swaps that one group of positions finds among its own nominees."""
        # Only the free positions have nominees. Those are the last, so count from the end.
        own = nominees[:, positions - self.operators.r]
        return self.swaps_among(positions, pool.take(np.isin(pool.index, own)), patience)

    def swaps_among(self, positions: np.ndarray, candidates: Pool, patience: int = 0) -> _Swaps:
        """Descend to a local minimum and, given `patience`, go on from there by tabu search."""
        if not len(candidates.index):
            return _Swaps.none()
        tableau = Tableau(
            self.operators, positions, candidates, self.checks_independence, self.limits
        )
        tableau.descend(self.threshold)
        slots = tableau.tabu_search(self.threshold, patience) if patience else tableau.slots
        return _Swaps.leading_to(slots, tableau)


class _SearchState:
    """The current choice, and the best one so far. Only rank 0 calls the methods."""

    def __init__(
        self, target: Target, fixed: int, threshold: float, seed: int, limits: Limits | None
    ) -> None:
        self._target = target
        self._fixed = fixed
        self._threshold = threshold
        self._seed = seed
        self._limits = limits

    def start(self, chosen: Pool) -> None:
        self._current = FactoredChoice(chosen, self._target)
        self._best = self._current
        self._checks_independence = not self._current.is_clearly_independent()

    def next_round(self, floor: float, number: int) -> _SwapRound | None:
        """None if the error is down to the sketch's rounding `floor`."""
        if _is_rounding(self._current.error, floor):
            return None
        operators = self._current.operators
        free = operators.r - self._fixed
        couplings = np.abs(operators.duals[-free:, self._fixed :]) ** 2
        groups = _coupled_groups(couplings, generator(self._seed, "exchange", number))
        return _SwapRound(
            operators=operators,
            groups=[self._fixed + group for group in groups],
            threshold=self._threshold,
            checks_independence=self._checks_independence,
            limits=self._limits,
        )

    def reconcile(self, this_round: _SwapRound, pool: Pool, swaps: _Swaps) -> float:
        """Make those swaps that gain together. Returns the fraction of the squared error gained."""
        if not len(swaps.positions):
            return 0.0
        error_before = self._current.error
        positions = np.sort(swaps.positions)
        candidates = pool.take(np.isin(pool.index, swaps.columns))
        if len(this_round.groups) > 1:
            swaps = this_round.swaps_among(positions, candidates)
        if not self._accept_if_better(swaps, pool):
            # The tableau's updates have accumulated rounding errors, or let in a dependent column.
            # Try again with the largest group alone, which needs fewer updates.
            retry = replace(this_round, checks_independence=self._checks_independence)
            groups = [np.intersect1d(group, positions) for group in this_round.groups]
            self._accept_if_better(retry.swaps_among(max(groups, key=len), candidates), pool)
        if self._best.error - self._current.error > _SMALLEST_GAIN * self._best.error:
            self._best = self._current
        return (error_before - self._current.error) / error_before

    def restart(self, pool: Pool, number: int) -> None:
        """Go back to the best choice, and swap a few of its columns for random ones of the pool."""
        self._current = self._best
        operators = self._best.operators
        random = generator(self._seed, "shake", number)
        positions = random.permutation(np.arange(self._fixed, operators.r))[:_REPLACED_AT_RESTART]
        candidates = pool.take(~np.isin(pool.index, operators.chosen.index))
        tableau = Tableau(
            operators, positions, candidates, checks_independence=True, limits=self._limits
        )
        entering = len(positions) + random.permutation(len(candidates.index))
        for position, column in enumerate(entering[: len(positions)]):
            if tableau.gains(position)[column] > FORBIDDEN:
                tableau.swap(position, column)
        self._current = self._factored_after(_Swaps.leading_to(tableau.slots, tableau), pool)

    def best_in_order(self) -> tuple[np.ndarray, float]:
        """The best columns in order of usefulness, and their squared error."""
        chosen = self._best.chosen
        order = order_by_usefulness(chosen, self._target, self._fixed)
        return chosen.index[order], self._best.error

    def _accept_if_better(self, swaps: _Swaps, pool: Pool) -> bool:
        """Judge the swaps by a new factorisation, which is more accurate than the tableau.

        If the columns might be dependent, all later tableaus check their rank.
        """
        try:
            trial = self._factored_after(swaps, pool)
        except np.linalg.LinAlgError:
            self._checks_independence = True
            return False
        if not self._checks_independence and not trial.is_clearly_independent():
            self._checks_independence = True
            return False
        is_better = trial.error < self._current.error
        if is_better:
            self._current = trial
        return is_better

    def _factored_after(self, swaps: _Swaps, pool: Pool) -> FactoredChoice:
        chosen = self._current.chosen
        entering = pool.take(np.searchsorted(pool.index, swaps.columns))
        picks = np.arange(len(chosen.index))
        picks[swaps.positions] = len(picks) + np.arange(len(swaps.positions))
        return FactoredChoice((chosen + entering).take(picks), self._target)


def _coupled_groups(couplings: np.ndarray, random: np.random.Generator) -> list[np.ndarray]:
    """Split the positions into groups of nearly equal size, whose swaps affect each other most.

    Each group starts from a random position, and grows by the one most coupled to its members.
    """
    count = len(couplings)
    if count <= _POSITIONS_PER_GROUP:
        return [np.arange(count)]
    groups = []
    penalty = np.zeros(count)  # −∞ for the positions that have a group.
    for part in np.array_split(np.arange(count), math.ceil(count / _POSITIONS_PER_GROUP)):
        to_members = penalty + _TIE_BREAK * random.random(count)
        members = []
        for _ in part:
            # Float32 hides the rounding errors, which differ with the number of ranks.
            position = int(to_members.astype(np.float32).argmax())
            members.append(position)
            to_members += couplings[position]
            to_members[position] = penalty[position] = -np.inf
        groups.append(np.sort(members))
    return groups
