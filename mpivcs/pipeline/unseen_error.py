"""How the chosen columns will do on unseen rows and, for the goal `predict`, the fit for those."""

from dataclasses import dataclass, replace

import numpy as np

from mpivcs.algorithms.fit import Fit
from mpivcs.algorithms.predict.covariance import Regularization
from mpivcs.algorithms.predict.folds import ALL_ROWS, FEWEST_ROWS, FOLDS, Fold, SharedFolds, Split
from mpivcs.algorithms.predict.prediction import Prediction, predict
from mpivcs.algorithms.predict.regression import KnownFacts
from mpivcs.algorithms.predict.tuning import MOST_STAND_INS
from mpivcs.algorithms.predict.validation import Overfit, Validation, excess_with_all_rows
from mpivcs.algorithms.row_sampling import RowSample
from mpivcs.pipeline.joint_readings import Readings, readings_of
from mpivcs.pipeline.prepare import Prepared
from mpivcs.pipeline.validation_submatrix import ValidationSubmatrix, target_columns
from mpivcs.runtime.threads import small_algebra

# Columns that were chosen with the held-out rows in view suit those a little too well. So the
# squared error is raised by this fraction of its overfit part, in which chance could have helped.
_OPTIMISM = 0.25
_MOST_OPTIMISM_TO_PREDICT = 0.1  # That goal's choice gains less by chance than least squares does.
# A choice for a single series gains far more by chance, and shows no overfit for it. On nine
# regional means of six fields, the folds' squared error was typically too low by this fraction.
_OPTIMISM_OF_AN_INDEX = 0.45


@dataclass(frozen=True, eq=False)
class UnseenError:
    """An estimate, by cross-validation. With `index`, the relative errors are the indices'."""

    # The relative error with the first 1, 2, … columns; for the default goal, only with all.
    curve: np.ndarray
    squared_error: float  # Of the field, with all of them, over m rows.
    # If the fit explains a further fraction f of A's energy, `curve`² falls by about f times this.
    sensitivity: float
    # Only for the goal `predict`:
    errors_without: np.ndarray | None = None  # The relative error without each column in turn.
    prediction: Prediction | None = None
    column_errors: np.ndarray | None = None  # This rank's block; sums of squares over m rows.
    variance_ratio: float = 1.0  # See `Validation.variance_ratio`.
    index_errors: np.ndarray | None = None  # Norms over m rows, in physical units.
    parts: tuple["UnseenError", ...] = ()  # Of several variables, each one's own.


def estimate_unseen_error(
    whole: Prepared, fit: Fit, joint_fits: list[Fit], sample: RowSample | None, rounding: float
) -> UnseenError | None:
    """Collective. It reads no data. None if there are too few rows to hold any out.

    Args:
        joint_fits: For the option `joint`, each variable's fit to all the readings.
        sample: The rows on which the columns were chosen; None for all.
        rounding: Relative to a column, a residual that rounding alone may have made.
    """
    job = whole.job
    networks = job.per_column.networks
    is_random = bool(networks) and not any(
        np.array_equal(each.columns, fit.columns) for each in networks
    )
    parts = []
    with job.monitor.step("validate", job.team), small_algebra(len(fit.columns)):
        all_readings = readings_of(whole, fit, joint_fits)
        for readings in all_readings:
            # Networks that are compared get the same rows, whatever their sizes.
            r = job.options.r if networks else len(fit.columns)
            submatrix = ValidationSubmatrix(
                whole, readings.C, readings.fit.columns, r or 1, readings.rows, sample
            )
            if submatrix.row_count < FEWEST_ROWS:
                return None
            has_mean = not job.options.center
            facts = KnownFacts(has_mean, rounding, readings.per_place)
            estimator = _Estimator(
                whole,
                readings,
                submatrix,
                facts,
                choice_saw_test_rows=sample is None,
                is_random=is_random,
            )
            parts.append(estimator.estimate())
    if len(parts) == 1:
        return parts[0]
    return _of_all_variables(parts, [each.fit.energy / fit.energy for each in all_readings])


def _of_all_variables(parts: list[UnseenError], shares: list[float]) -> UnseenError:
    """`shares` are the variables' parts of the energy."""

    def joined(errors: list) -> np.ndarray:
        return np.sqrt(np.array(shares) @ np.square(errors))

    return UnseenError(
        curve=joined([part.curve for part in parts]),
        squared_error=sum(part.squared_error for part in parts),
        sensitivity=float(np.dot(shares, [part.sensitivity for part in parts])),
        errors_without=joined([part.errors_without for part in parts]),
        prediction=Prediction.stacked([part.prediction for part in parts if part.prediction]),
        column_errors=np.array([part.column_errors for part in parts]),
        parts=tuple(parts),
    )


@dataclass(frozen=True, eq=False)
class _Estimator:
    """For one fit. Its methods are collective."""

    whole: Prepared
    readings: Readings
    submatrix: ValidationSubmatrix
    facts: KnownFacts
    choice_saw_test_rows: bool  # False after a sample, as the folds then test rows outside it.
    is_random: bool  # Whether the columns are only a yardstick for given networks.

    def estimate(self) -> UnseenError:
        others = np.setdiff1d(self.submatrix.targets, self.readings.fit.columns)
        validation = Validation(self._folds(others))
        if self.whole.job.options.predicts:
            return self._of_tuned_fit(validation, len(others))
        fit = self.readings.fit
        overfit = validation.overfit_of_least_squares(validation.tune(None))
        excess = self._excess(overfit, len(others), np.array([len(fit.columns)]))
        curve = (fit.squared_error + excess) * (1 + self._optimism(overfit))
        growth = overfit.energy_growth
        return UnseenError(np.sqrt(curve / (fit.energy * growth)), curve[-1], 1 / growth)

    def _of_tuned_fit(self, validation: Validation, target_count: int) -> UnseenError:
        job = self.whole.job
        readings = self.readings
        fit = readings.fit
        r = len(fit.columns) // readings.per_place
        tuned = self._tuned(validation, r)
        overfit = validation.overfit(tuned)
        prediction = predict(
            fit,
            readings.locations,
            readings.noise,
            lambda columns: job.per_column.locations_of(columns, readings.variable),
            tuned,
            self.facts,
        )
        # `seen`, `counts` and `unseen` have two rows: for the first 1, 2, … of the r columns, and
        # for all but each in turn. So [0, -1] is for all r.
        seen = prediction.errors.of_subsets
        counts = readings.per_place * np.array([np.arange(1, r + 1), np.full(r, r - 1)])
        allowance = 1 + min(self._optimism(overfit), _MOST_OPTIMISM_TO_PREDICT)
        unseen = (seen + self._excess(overfit, target_count, counts)) * allowance
        # The columns share the excess in proportion to their variance that is left unexplained.
        total = job.team.sum(float(prediction.unexplained.sum())) or 1
        by_column = prediction.errors.noisy_by_column
        by_column += (unseen[0, -1] - seen[0, -1]) * prediction.unexplained / total
        curve, without = np.sqrt(np.maximum(unseen, 0) / (fit.energy * overfit.energy_growth))
        found = UnseenError(
            curve=curve,
            squared_error=unseen[0, -1],
            sensitivity=allowance / overfit.energy_growth,
            errors_without=without,
            prediction=prediction,
            column_errors=by_column,
            variance_ratio=validation.variance_ratio(tuned),
        )
        return self._for_indices(found, tuned) if job.options.index else found

    def _tuned(self, validation: Validation, r: int) -> Regularization:
        noise = self.whole.matrix.noise[self.readings.variable]

        def tune() -> Regularization:
            return validation.tune(
                lambda: self.submatrix.tuned_blend(r, noise, self.facts),
                self.whole.job.options.joint,
            )

        # Tuning costs r³, and large random networks are much alike. So the first serves for all.
        is_shared = self.is_random and r > MOST_STAND_INS
        return self.submatrix.remembered(f"{r} at random", tune) if is_shared else tune()

    def _for_indices(self, of_field: UnseenError, tuned: Regularization) -> UnseenError:
        """With the errors of the indices. These rest on the folds alone, as none on A are known."""
        targets = self.whole.job.per_column.targets
        assert targets is not None
        columns = self.submatrix.targets
        is_sampled = np.column_stack([np.isin(columns, sample) for sample in targets.samples])
        mixing = targets.mixing(self.whole.matrix, columns, is_sampled)[self.readings.variable]
        size = np.abs(mixing).max(initial=0) or 1.0  # So that no square overflows.
        folds = self._folds(columns, mixing / size)
        by_index = folds.held_out(lambda fold: fold.errors(tuned).noisy_by_column)
        allowance = 1 + (_OPTIMISM_OF_AN_INDEX if self.choice_saw_test_rows else 0)
        of_subsets = folds.held_out(lambda fold: fold.errors(tuned).of_subsets)
        energy = folds.held_out(Fold.energy) or 1.0
        curve, without = np.sqrt(np.maximum(of_subsets, 0) * allowance / energy)
        errors = size * np.sqrt(by_index * allowance / self.submatrix.share)
        return replace(
            of_field,
            curve=curve,
            sensitivity=allowance,
            errors_without=without,
            index_errors=errors,
        )

    def _folds(self, targets: np.ndarray, mixing: np.ndarray | None = None) -> SharedFolds:
        """For predicting these targets, or else their combinations by the `mixing`."""
        job = self.whole.job
        readings = self.readings
        mean_count = self.submatrix.removed_count
        of_targets = self.submatrix.stretches(targets, readings.noise)
        of_mixed = (
            None if mixing is None else self.submatrix.stretches(targets, readings.noise, mixing)
        )
        locations = job.per_column.locations_of(targets, readings.variable)

        def fold(number: int) -> Fold:
            split = Split.of(of_targets, number, mean_count)
            if of_mixed:
                split = replace(split, test=Split.of(of_mixed, number, mean_count).test)
            return Fold(split, readings.locations, locations, self.facts, mixing)

        return SharedFolds(job.team, [*range(FOLDS), ALL_ROWS], fold)

    def _excess(self, overfit: Overfit, target_count: int, counts: np.ndarray) -> np.ndarray:
        """What unseen rows add to the squared error of all of A, for fits to `counts` readings.

        The error on A is known exactly. Only this excess is scaled up from the submatrix's targets.
        """
        fit = self.readings.fit
        submatrix = self.submatrix
        is_other = np.isin(target_columns(self.whole), fit.columns, invert=True)
        counted = self.whole.job.layout.columns.team.sum(int(is_other.sum()))
        excess = overfit.excess * counted / max(target_count, 1) / submatrix.share
        return excess_with_all_rows(
            excess, fit.squared_error, counts, submatrix.row_count, submatrix.share
        )

    def _optimism(self, overfit: Overfit) -> float:
        return _OPTIMISM * overfit.share if self.choice_saw_test_rows else 0.0
