"""Cross-validates one global problem, on the panel that the survey has kept. It reads no data."""

from dataclasses import dataclass, replace

import numpy as np

from mpivcs.algorithms.predict.covariance import Regularization
from mpivcs.algorithms.predict.folds import ALL_ROWS, FEWEST_ROWS, FOLDS, Fold, SharedFolds, Split
from mpivcs.algorithms.predict.prediction import Prediction
from mpivcs.algorithms.predict.submatrix import ValidationSubmatrix
from mpivcs.algorithms.predict.tuning import MOST_STAND_INS
from mpivcs.algorithms.predict.validation import CrossValidation, Validation
from mpivcs.linalg import energies
from mpivcs.parallel.monitor import Tick
from mpivcs.run.folds import remembered, target_columns, targets_to_tune_on, tuned_blend
from mpivcs.run.prepare import Prepared
from mpivcs.run.values import FittedChoice, UnseenError
from mpivcs.stages.validate.variables import VariableFit

# A choice for a single series gains far more by chance than one for a field, and shows no overfit
# for it. On nine regional means of six fields, the folds' squared error was typically too low by
# this fraction.
_OPTIMISM_OF_AN_INDEX = 0.45


@dataclass(frozen=True, eq=False)
class PanelFolds:
    """For one fit. Its methods are collective."""

    whole: Prepared
    own: VariableFit
    submatrix: ValidationSubmatrix
    choice_saw_test_rows: bool  # False after a sample, as the folds then test rows outside it.
    tick: Tick

    @classmethod
    def of(cls, fitted: FittedChoice, own: VariableFit, tick: Tick) -> "PanelFolds | None":
        """None if there are too few rows to hold any out."""
        whole = fitted.whole
        sample = fitted.request.sample.drawn_rows
        # Networks that are compared all get the rows that suit the first, whatever their sizes.
        networks = whole.job.per_column.networks
        r = len(networks[0].columns if networks else fitted.fit.columns)
        submatrix = own.submatrix(whole, r, sample)
        if submatrix.row_count < FEWEST_ROWS:
            return None
        return cls(whole, own, submatrix, sample is None, tick)

    def cross_validate(self, is_random: bool) -> CrossValidation:
        """`is_random` if the columns are only a baseline, so that a rougher tuning will do."""
        job = self.whole.job
        submatrix = self.submatrix
        fit = self.own.fit
        others = np.setdiff1d(targets_to_tune_on(self.whole, submatrix), fit.columns)
        has_error_bars = job.options.predicts and not (is_random or self.whole.matrix.summary)
        validation = Validation(self._folds(others, with_examples=has_error_bars))
        if job.options.predicts:
            tuned = self._tuned(validation, is_random)
            errors = validation.errors(tuned)
        else:
            tuned = validation.tune(None)
            errors = validation.errors_of_least_squares(tuned)
        is_other = np.isin(target_columns(self.whole), fit.columns, invert=True)
        counted = job.layout.columns.team.sum(int(is_other.sum()))
        energy = fit.energy * submatrix.share * max(len(others), 1) / max(counted, 1)
        seen_by_choice = float(self.choice_saw_test_rows)
        return CrossValidation(
            tuned, errors, energy, submatrix.row_count, submatrix.share, seen_by_choice
        )

    def for_indices(self, of_field: UnseenError, prediction: Prediction) -> UnseenError:
        """With the errors of the indices.

        The folds know only some of a mask's columns. So they tell by what factor the error grows on
        held-out rows, and that multiplies the exact error on the rows seen.
        """
        targets = self.whole.job.per_column.targets
        assert targets is not None
        tuned = prediction.how
        columns = self.submatrix.targets
        is_sampled = np.column_stack([np.isin(columns, sample) for sample in targets.samples])
        mixing = targets.mixing(self.whole.matrix, columns, is_sampled)[self.own.variable]
        size = targets.largest_factor(self.whole.matrix)  # So that no square overflows.
        folds = self._folds(columns, mixing / size)
        share = self.submatrix.share
        held_out = folds.held_out(lambda fold: fold.errors(tuned).noisy_by_column) / share
        of_subsets = folds.held_out(lambda fold: fold.errors(tuned).of_subsets) / share
        energy = folds.held_out(Fold.energy) / share
        if not self.whole.matrix.summary:
            seen = folds.on_all_rows(lambda fold: fold.errors(tuned).noisy_by_column) / share
            exact, exact_energy = self._seen_in_indices(prediction, size)
            held_out = exact * np.divide(held_out, seen, out=np.ones(len(seen)), where=seen > 0)
            # The curves keep their shape, and end at that error. Without targets they are flat.
            at_end = of_subsets[0, -1]
            of_subsets = held_out.sum() * (
                of_subsets / at_end if at_end > 0 else np.ones_like(of_subsets)
            )
            seen_energy = folds.on_all_rows(Fold.energy) / share
            energy = exact_energy * (energy / seen_energy if seen_energy else 1)
        allowance = 1 + (_OPTIMISM_OF_AN_INDEX if self.choice_saw_test_rows else 0)
        curve, without = np.sqrt(np.maximum(of_subsets, 0) * allowance / (energy or 1))
        return replace(
            of_field,
            curve=curve,
            sensitivity=allowance,
            errors_without=without,
            index_errors=size * np.sqrt(held_out * allowance),
        )

    def _seen_in_indices(self, prediction: Prediction, size: float) -> tuple[np.ndarray, float]:
        """Each index's squared error on all rows, and their energy, in units of `size`."""
        job = self.whole.job
        targets, variable = job.per_column.targets, self.own.variable
        assert targets is not None and self.whole.index_series is not None
        factors = targets.factors(self.whole.matrix)[variable] / size
        coefficients = job.team.sum(prediction.coefficients @ factors)
        series = job.split_by_variable(self.whole.index_series)[variable][:, variable] / size
        residual = series - job.split_by_variable(self.own.C)[variable] @ coefficients
        squares, energy = job.layout.rows.team.sum(np.array([energies(residual), energies(series)]))
        return squares + self.own.readings.noise @ np.abs(coefficients) ** 2, float(energy.sum())

    def _tuned(self, validation: Validation, is_random: bool) -> Regularization:
        facts = self.own.readings.facts
        r = len(self.own.fit.columns) // facts.per_place
        noise = self.whole.matrix.noise[self.own.variable]

        def tune() -> Regularization:
            return validation.tune(
                lambda: tuned_blend(self.whole, self.submatrix, r, noise, facts),
                self.whole.job.options.joint,
            )

        # Tuning costs r³, and large random networks are much alike. So the first serves for all.
        if is_random and r > MOST_STAND_INS:
            return remembered(self.whole, self.submatrix, f"{r} at random", tune)
        return tune()

    def _folds(
        self, targets: np.ndarray, mixing: np.ndarray | None = None, with_examples: bool = False
    ) -> SharedFolds:
        """For predicting these targets, or else their combinations by the `mixing`."""
        job = self.whole.job
        readings = self.own.readings
        mean_count = self.submatrix.removed_count
        of_targets = self.submatrix.stretches(targets, readings.noise, with_examples=with_examples)
        of_mixed = (
            None if mixing is None else self.submatrix.stretches(targets, readings.noise, mixing)
        )
        locations = job.per_column.locations_of(targets, self.own.variable)

        def fold(number: int) -> Fold:
            split = Split.of(of_targets, number, mean_count)
            if of_mixed:
                split = replace(split, test=Split.of(of_mixed, number, mean_count).test)
            return Fold(split, readings.locations, locations, readings.facts, mixing)

        return SharedFolds.dealt(job.team, [*range(FOLDS), ALL_ROWS], fold, self.tick)
