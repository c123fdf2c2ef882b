"""What a least distance, a budget or quotas add to the choice of columns."""

from dataclasses import dataclass, replace

import numpy as np

from mpivcs.algorithms.constraints.constrained_greedy import AdmissibleChoice, ConstrainedGreedy
from mpivcs.algorithms.constraints.limits import COST, Constraints
from mpivcs.algorithms.greedy import GainModel, LeastSquaresGains
from mpivcs.algorithms.predict.prediction_gains import PredictionGains
from mpivcs.algorithms.sketch.pool import Pool
from mpivcs.parallel.search import fetch
from mpivcs.parallel.team import refusal
from mpivcs.run.values import ChosenColumns
from mpivcs.stages.choose.steps import ChoiceSteps, chosen_from

# Merged columns that cost more than this many budgets are no guide to an affordable choice, so
# the greedy run that prefers them is spared.
_NEARLY_AFFORDABLE = 1.2


@dataclass(frozen=True, eq=False)
class WithinLimits:
    """The steps that limits add to `ChoiceSteps`.

    The methods are collective, and return the same columns on every rank.
    """

    steps: ChoiceSteps
    constraints: Constraints  # For the sketch's columns.
    example: np.ndarray  # Columns that meet the limits, together with the kept ones.
    max_columns: int  # r, or fewer if the later columns are added in another step.

    @classmethod
    def of(cls, steps: ChoiceSteps) -> "WithinLimits | None":
        """The run's limits, on the columns of the steps' sketch. None if it has no limits."""
        given = steps.per_column.network_limits
        if given is None or not steps.job.options.has_limits:
            return None
        assert given.example is not None
        traits = given.constraints.traits[steps.positions]
        return cls(steps, replace(given.constraints, traits=traits), given.example, steps.r)

    def admissible_start(self, merged: ChosenColumns, count: int) -> ChosenColumns:
        """Up to `count` columns within the limits, preferring the merged ones."""
        steps = self.steps

        def admit() -> dict:
            cost = self._traits_of(merged.columns)[:, COST].sum()
            is_affordable = cost <= _NEARLY_AFFORDABLE * self.constraints.limits.budget
            preferred = merged.columns if is_affordable else None
            kept = self._kept_part(AdmissibleChoice(merged.columns, merged.redundant))
            found = self._filled(LeastSquaresGains(steps.target), kept, count, preferred)
            error = steps.estimate(found.columns)
            return {"columns": found.columns, "redundant": found.redundant, "error": error}

        saved = steps.step("admit", admit, clock="refine" if steps.job.options.refine else "merge")
        return chosen_from(saved)

    def given_chosen(self, columns: np.ndarray) -> Constraints:
        """The constraints on refinement, if these columns are chosen too but take no part in it."""
        limits = self.constraints.limits.given_chosen(self._traits_of(columns))
        return replace(self.constraints, limits=limits, max_columns=self.max_columns - len(columns))

    def split(self, gains: PredictionGains, count: int) -> tuple["WithinLimits", "WithinLimits"]:
        """The limits on the first `count` of r columns, and those on all r.

        A greedy choice of all r says how much budget and quota the later ones need.
        """
        keep = self.steps.per_column.keep
        saved = self.steps.step(
            "outline", lambda: {"columns": self.extended(gains, keep)}, clock="extend"
        )
        greedy = saved["columns"][len(keep) :]
        early, late = np.split(greedy, [count - len(keep)])
        limits = self.constraints.limits.after_spending(self._traits_of(late))
        constraints = replace(self.constraints, limits=limits)
        for_early = WithinLimits(self.steps, constraints, example=early, max_columns=count)
        return for_early, replace(self, example=greedy)

    def extended(self, gains: PredictionGains, first: np.ndarray) -> np.ndarray:
        """`first`, and then admissible columns up to r, the most useful first."""
        steps = self.steps
        found = self._filled(gains, AdmissibleChoice(first), steps.r)
        pool = Pool.gather(steps.sketch, found.columns)
        return steps.job.team.on_root(lambda: gains.in_order(pool, len(first)))

    def _filled(
        self,
        gains: GainModel,
        first: AdmissibleChoice,
        count: int,
        preferred: np.ndarray | None = None,
    ) -> AdmissibleChoice:
        """`first`, extended greedily to `count` columns.

        Greedy steps can leave no room for the rest of the columns, or for a quota. The kept columns
        and the example, which is known to meet the limits, are then extended instead.
        """
        steps = self.steps
        options = steps.job.options
        greedy = ConstrainedGreedy(
            steps.sketch, steps.eligible, self.constraints, gains, options.seed
        )
        found = greedy.extend(first, count, preferred)
        misses_quota = greedy.lacking(found) > 0
        has_too_few = options.exact_r is not None and len(found.all_columns) < count
        if misses_quota or has_too_few:
            start = greedy.joined(self._kept_part(first), self.example)
            from_example = greedy.extend(start, count, preferred)
            if misses_quota or len(from_example.all_columns) > len(found.all_columns):
                found = from_example
        if not len(found.columns):
            raise refusal("Every column that the limits allow is zero. Relax them.")
        return found

    def _kept_part(self, choice: AdmissibleChoice) -> AdmissibleChoice:
        is_kept = np.isin(choice.columns, self.steps.per_column.keep)
        return replace(choice, columns=choice.columns[is_kept])

    def _traits_of(self, columns: np.ndarray) -> np.ndarray:
        sketch = self.steps.sketch
        return fetch(sketch.team, self.constraints.traits, sketch.index, columns)
