"""Proposes the numbers of columns that a search for `max_error` should measure next."""

from dataclasses import replace

import numpy as np

from mpivcs.algorithms.sketch.from_products import SvdErrors
from mpivcs.checkpoint import steps
from mpivcs.matrix.passes import Arrays, numbered, unnumbered
from mpivcs.run.values import Choice, FittedChoice, Sketched
from mpivcs.stages.choose.columns import choose_in_sample, column_steps
from mpivcs.stages.choose.steps import chosen_from

USUAL_RATIO = 1.25  # Of the error of r good columns to that of the SVD.
_GUIDED_STEPS = 6  # After so many, each step at least cuts a quarter off the range that is left.
_SIMILAR_WITHIN = 1 / 4  # A trial grows out of another whose r differs by at most this fraction.
# Until a pass has measured the sketch's bias, r is taken to be uncertain by this fraction.
_UNCERTAINTY = 0.03
# With this many rows for each column, the unseen error follows the one on the sketch.
_ROWS_TO_GUIDE_PREDICTION = 10


class Trials:
    """Choices of several sizes on one sketch. Its methods are collective."""

    def __init__(self, sketched: Sketched, bias: float | None) -> None:
        self.sketched = sketched
        self.bias = bias  # The goal's error over the sketch's estimate, once a pass has shown it.
        self._job = job = sketched.sample.job
        # Only the proposals are saved, and not the steps of each trial.
        unsaved = sketched.sample.prepared.with_journal(job.journal.without_saving())
        self._unsaved = replace(sketched, sample=replace(sketched.sample, prepared=unsaved))
        sketches = sketched.sketches
        assert job.options.max_error is not None
        self._max_error = job.options.max_error
        # The SVD of the field bounds neither the error of an index nor that of a joint fit.
        is_about_field = not (job.options.index or job.options.joint)
        no_bounds = SvdErrors(np.zeros(1), np.zeros(1))
        self._svd_errors = sketches.svd_errors() if is_about_field else no_bounds
        self._choices: dict[int, Choice] = {}
        has_rows = sketches.matrix.count_rows() >= _ROWS_TO_GUIDE_PREDICTION * sketched.r
        # Whether errors on the sketch say enough of those on A to guide the search.
        self._is_guided = (
            is_about_field
            and bool(job.options.refine)
            and not job.plan.is_gaussian
            and (has_rows or not job.options.predicts)
        )

    def propose(
        self, turn: int, too_few: int, best: FittedChoice | None, may_grow: bool
    ) -> list[Choice]:
        """As many trials above `too_few` columns as one pass can measure, the likeliest first.

        None are proposed if no r below that of the `best` trial is expected to do or, without one,
        no r that the sketch supports. If the sketch cannot grow, its largest r is tried even so.
        The choices count the input's columns.
        """

        def as_arrays() -> Arrays:
            choices = self._proposed(too_few, best, may_grow)
            return numbered({"r": np.array(each.r), **vars(each.final)} for each in choices)

        saved = self._job.journal.remember(steps.trials(turn), as_arrays)
        return [
            self.sketched.sample.input_columns(self._choice_from(own)) for own in unnumbered(saved)
        ]

    def estimate(self, columns: np.ndarray) -> float:
        """The relative error on the sketch of these columns of the input."""
        positions = self.sketched.sample.positions_of(columns)
        return column_steps(self.sketched, len(columns)).estimate(positions)

    def _proposed(self, too_few: int, best: FittedChoice | None, may_grow: bool) -> list[Choice]:
        enough = len(best.columns) if best else self.sketched.r + 1
        while too_few + 1 < enough and self._svd_errors.lower_bound(too_few + 1) > self._max_error:
            too_few += 1
        if self._is_guided:
            sizes = self._around_the_estimate(too_few, enough)
        else:
            sizes = self._below_the_best(best, enough) if best else self._largest_if_it_may_do()
        sizes = [r for r in dict.fromkeys(sizes) if too_few < r < enough]
        ran_out_of_columns = any(choice.count < r for r, choice in self._choices.items())
        if not sizes and best is None and (not may_grow or ran_out_of_columns):
            sizes = [self.sketched.r]

        choices: list[Choice] = []
        union = np.empty(0, int)
        plan = self._job.plan
        # The memory that was reserved has room for a pass on so many columns.
        widest = max(plan.most_measured(self.sketched.r), plan.sketch_size(self.sketched.r))
        for r in sizes:
            choice = self._choice_of(r)
            union = np.union1d(union, np.append(choice.final.columns, choice.final.redundant))
            if choices and len(union) > widest:
                break
            choices.append(choice)
        return choices

    def _choice_from(self, saved: Arrays) -> Choice:
        r = int(saved["r"])
        final = chosen_from(saved)
        if np.isnan(final.error) and not self._job.options.predicts:
            final = replace(final, error=column_steps(self.sketched, r).estimate(final.columns))
        merged = replace(final, columns=saved["merged"]) if "merged" in saved else None
        return Choice(r, final, merged)

    def learn_from(self, fitted: FittedChoice) -> None:
        """Local. Takes the sketch's bias from a trial that was measured."""
        estimate = fitted.choice.final.error
        self.bias = fitted.goal_error / estimate if estimate > 0 else 1.0

    def _around_the_estimate(self, too_few: int, enough: int) -> list[int]:
        r = self._least_on_sketch(too_few, enough)
        if r == enough:
            return []
        if self.bias is not None:
            return [r, r + 1]
        spread = max(1, round(_UNCERTAINTY * r))
        # In order of priority, since the pass may not have the width for all.
        return [r, min(r + spread, enough - 1), r - 1, r - spread]

    def _least_on_sketch(self, too_few: int, enough: int) -> int:
        """The least r between these that is expected to reach the target, or else `enough`.

        Columns fall short of the SVD by much the same factor at nearby r, which guides each step.
        """
        target = self._max_error / (self.bias or self._expected_bias(enough))
        of_svd = np.array([self._svd_errors.estimate(r) for r in range(self.sketched.r + 1)])
        turns = 0
        while too_few + 1 < enough:
            ratio = USUAL_RATIO
            if errors := {r: each.final.error for r, each in self._choices.items()}:
                nearest = min(errors, key=lambda r: abs(errors[r] - target))
                ratio = errors[nearest] / (of_svd[nearest] or 1)
            margin = 1 if turns < _GUIDED_STEPS else max(1, (enough - too_few) // 4)
            expected_r = np.sum(ratio * of_svd > target)  # The errors fall as r rises from 0.
            r = int(np.clip(expected_r, too_few + margin, enough - margin))
            if self._choice_of(r).final.error <= target:
                enough = r
            else:
                too_few = r
            turns += 1
        return enough

    def _expected_bias(self, r: int) -> float:
        """Least squares leaves less of s sampled rows than of all m, by r·(1/s − 1/m)."""
        job = self._job
        return (1 + r * (1 - job.row_fraction) / job.layout.rows.length) ** 0.5

    def _largest_if_it_may_do(self) -> list[int]:
        may_do = self._svd_errors.estimate(self.sketched.r) <= self._max_error
        return [self.sketched.r] if may_do else []

    def _below_the_best(self, best: FittedChoice, enough: int) -> list[int]:
        """The best r columns are a little better than the first r of a larger choice."""
        r = min(fewest_reaching(best.goal_curve(), self._max_error), enough - 1)
        # In order of priority: the guess, its neighbours, one well below, and the safest.
        return [r, r - 1, r + 1, r - 3, enough - 1]

    def _choice_of(self, r: int) -> Choice:
        if r not in self._choices:
            similar = self._similar_to(r) if self._is_guided else None
            self._choices[r] = choose_in_sample(self._unsaved, r, similar)
        return self._choices[r]

    def _similar_to(self, r: int) -> np.ndarray:
        """The columns of the trial whose r is nearest; none if that is too far off."""
        nearest = min(self._choices, key=lambda other: abs(other - r), default=0)
        if nearest and abs(nearest - r) <= _SIMILAR_WITHIN * nearest:
            return self._choices[nearest].final.columns
        return np.empty(0, int)


def fewest_reaching(curve: np.ndarray, error: float) -> int:
    """How many columns reach this error, given the errors of the first 1, 2, …; 1 if none do."""
    return 1 + int(np.argmax(curve <= error))
