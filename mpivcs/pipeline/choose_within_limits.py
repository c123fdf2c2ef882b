"""What a least distance, a budget or quotas add to the choice of columns."""

from dataclasses import dataclass, replace

import numpy as np

from mpivcs.algorithms.constraints.constrained_greedy import AdmissibleChoice, ConstrainedGreedy
from mpivcs.algorithms.constraints.limits import COST, Constraints
from mpivcs.algorithms.greedy import GainModel, LeastSquaresGains, PredictionGains
from mpivcs.algorithms.refine.swap_gains import Pool
from mpivcs.parallel.search import fetch
from mpivcs.parallel.team import refusal
from mpivcs.pipeline.choice_steps import ChoiceSteps, ChosenColumns

# Merged columns that cost more than this many budgets are no guide to an affordable choice.
_NEARLY_AFFORDABLE = 1.2
_NO_COLUMNS = np.empty(0, int)


@dataclass(frozen=True, eq=False)
class WithinLimits:
    """Its methods are collective."""

    steps: ChoiceSteps
    constraints: Constraints  # For the sketch's columns.
    example: np.ndarray  # Columns that meet the limits, together with the kept ones.

    @classmethod
    def of(cls, steps: ChoiceSteps) -> "WithinLimits | None":
        """None if the run has no limits."""
        given = steps.per_column.network_limits
        if given is None or not steps.job.options.has_limits:
            return None
        assert given.example is not None
        traits = given.constraints.traits[steps.positions]
        return cls(steps, replace(given.constraints, traits=traits), given.example)

    def admissible_start(self, merged: ChosenColumns, count: int) -> ChosenColumns:
        """Up to `count` columns within the limits, preferring the merged ones."""
        steps = self.steps

        def admit() -> dict:
            is_kept = np.isin(merged.columns, steps.per_column.keep)
            kept = AdmissibleChoice(merged.columns[is_kept], merged.redundant)
            cost = self._traits_of(merged.columns)[:, COST].sum()
            is_affordable = cost <= _NEARLY_AFFORDABLE * self.constraints.limits.budget
            preferred = merged.columns if is_affordable else _NO_COLUMNS
            found = self._filled(LeastSquaresGains(steps.target), kept, count, preferred)
            error = steps.estimate(found.columns)
            return {"columns": found.columns, "redundant": found.redundant, "error": error}

        saved = steps.step("admit", admit, clock="refine" if steps.job.options.refine else "merge")
        return ChosenColumns(saved["columns"], saved["redundant"], float(saved["error"]))

    def beside(self, columns: np.ndarray) -> Constraints:
        """The constraints on swaps, if these columns are chosen too."""
        limits = self.constraints.limits.beside(self._traits_of(columns))
        return replace(self.constraints, limits=limits)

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
        limits = self.constraints.limits.less_share_of(self._traits_of(late))
        for_early = WithinLimits(self.steps, replace(self.constraints, limits=limits), early)
        return for_early, replace(self, example=greedy)

    def extended(self, gains: PredictionGains, first: np.ndarray) -> np.ndarray:
        """`first`, and then admissible columns up to r, the most useful first."""
        steps = self.steps
        found = self._filled(gains, AdmissibleChoice(first, _NO_COLUMNS), steps.r, _NO_COLUMNS)
        pool = Pool.gather(steps.sketch, found.columns)
        return steps.job.team.on_root(lambda: gains.in_order(pool, len(first)))

    def _filled(
        self, gains: GainModel, first: AdmissibleChoice, count: int, preferred: np.ndarray
    ) -> AdmissibleChoice:
        """`first`, extended greedily. If that falls short, the kept columns and the example."""
        steps = self.steps
        options = steps.job.options
        greedy = ConstrainedGreedy(
            steps.sketch, steps.eligible, self.constraints, gains, options.seed
        )
        found = greedy.extend(first, count, preferred)
        has_too_few = options.exact_r is not None and len(found.whole) < count
        if greedy.lacking(found) or has_too_few:
            is_kept = np.isin(first.columns, steps.per_column.keep)
            kept = AdmissibleChoice(first.columns[is_kept], first.redundant)
            from_example = greedy.extend(greedy.joined(kept, self.example), count, preferred)
            if greedy.lacking(found) or len(from_example.whole) > len(found.whole):
                found = from_example
        if not len(found.columns):
            raise refusal("Every column that the limits allow is zero. Relax them.")
        return found

    def _traits_of(self, columns: np.ndarray) -> np.ndarray:
        sketch = self.steps.sketch
        return fetch(sketch.team, self.constraints.traits, sketch.index, columns)
