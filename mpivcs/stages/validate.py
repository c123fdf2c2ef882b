"""How the chosen columns will do on unseen rows and, for the goal `predict`, the fit for those.

It reads no data: the folds are cut from the panel that the survey has kept.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mpivcs.algorithms.fit import Fit
from mpivcs.algorithms.predict.covariance import Locations, Regularization
from mpivcs.algorithms.predict.folds import ALL_ROWS, FEWEST_ROWS, FOLDS, Fold, SharedFolds, Split
from mpivcs.algorithms.predict.prediction import Prediction, predict
from mpivcs.algorithms.predict.regression import KnownFacts
from mpivcs.algorithms.predict.submatrix import ValidationSubmatrix
from mpivcs.algorithms.predict.tuning import MOST_STAND_INS
from mpivcs.algorithms.predict.validation import Overfit, Validation, excess_with_all_rows
from mpivcs.parallel.search import fetch
from mpivcs.parallel.streams import generator
from mpivcs.run.folds import remembered, submatrix_for, target_columns, tuned_blend
from mpivcs.run.prepare import Prepared
from mpivcs.run.values import FittedChoice, UnseenError
from mpivcs.runtime.threads import small_algebra

# Columns that were chosen with the held-out rows in view suit those a little too well. So the
# squared error is raised by this fraction of its overfit part, in which chance could have helped.
_OPTIMISM = 0.25
_MOST_OPTIMISM_TO_PREDICT = 0.1  # That goal's choice gains less by chance than least squares does.
# A choice for a single series gains far more by chance, and shows no overfit for it. On nine
# regional means of six fields, the folds' squared error was typically too low by this fraction.
_OPTIMISM_OF_AN_INDEX = 0.45
_RANDOM_NETWORKS = 3  # The curve of random sensors is the median of so many.


def validate(fitted: FittedChoice, is_random: bool = False) -> FittedChoice:
    """Collective. Add the error on unseen rows and, for the goal `predict`, the tuned fit.

    Nothing is added twice, if the preset spares it, or if there are too few rows to hold any out.

    Args:
        is_random: Whether the columns are only a yardstick, so that a rougher tuning will do.
    """
    whole = fitted.whole
    job = whole.job
    if fitted.unseen or not job.plan.validates:
        return fitted
    fit = fitted.fit
    sample = fitted.request.sample.drawn_rows
    # Networks that are compared all get the rows that suit the first, whatever their sizes.
    networks = job.per_column.networks
    r = len(networks[0].columns if networks else fit.columns)
    parts = []
    with job.step("validate"), small_algebra(len(fit.columns)):
        all_readings = _readings_of(fitted)
        for own in all_readings:
            submatrix = submatrix_for(whole, r, own.rows, own.C, own.fit.columns, sample)
            if submatrix.row_count < FEWEST_ROWS:
                return fitted
            facts = KnownFacts(not job.options.center, fitted.request.rounding, own.per_place)
            estimator = _Estimator(
                whole,
                own,
                submatrix,
                facts,
                choice_saw_test_rows=sample is None,
                is_random=is_random,
            )
            parts.append(estimator.estimate())
    unseen = _of_all_variables(parts, [own.fit.energy / fit.energy for own in all_readings])
    if unseen.prediction is None:
        return replace(fitted, unseen=unseen)
    error = math.sqrt(unseen.prediction.errors.curve[-1] / fit.energy)
    return replace(fitted, unseen=unseen, relative_error=error)


def random_error_curve(fitted: FittedChoice) -> np.ndarray | None:
    """Collective. The median unseen error with 1, 2, … random sensors; NaN beyond those tried.

    The sensors are some of the validation's targets, and predict the others. It gives None unless
    each variable's whole field is predicted from its own readings.
    """
    job = fitted.whole.job
    unseen = fitted.unseen
    if not (unseen and unseen.prediction) or job.options.joint or job.per_column.targets:
        return None
    squares = np.zeros((_RANDOM_NETWORKS, len(unseen.curve)))
    with job.step("validate"), small_algebra(len(unseen.curve)):
        all_readings = _readings_of(fitted)
        for readings, own in zip(all_readings, unseen.by_variable, strict=True):
            assert own.prediction is not None
            own_squares = _of_random_sensors(fitted, readings, own.prediction.how)
            # Each variable counts by its share of the energy.
            squares += own_squares * readings.fit.energy / fitted.fit.energy
    return np.sqrt(np.median(squares, axis=0))


@dataclass(frozen=True, eq=False)
class Readings:
    """What one variable is rebuilt from, or all variables together by least squares."""

    fit: Fit  # By least squares. It has a column for each reading.
    C: np.ndarray  # The readings, at this rank's part of the rows of all variables.
    rows: slice  # Those of the variable.
    variable: int
    locations: Locations
    noise: np.ndarray  # The energy that errors of measurement add to each reading.
    per_place: int = 1  # The number of readings that each chosen column gives.


def _readings_of(fitted: FittedChoice) -> list[Readings]:
    """Collective. Those of each fit that the run makes."""
    whole, fit, joint_fits = fitted.whole, fitted.fit, fitted.joint_fits
    job = whole.job
    noise = fetch(job.team, whole.matrix.noise.T, job.layout.blocks.index, fit.columns)
    locations_of = job.per_column.locations_of
    if not (job.options.predicts and fit.parts):
        all_rows = slice(0, job.layout.rows.length)
        return [Readings(fit, fit.C, all_rows, 0, locations_of(fit.columns), noise.sum(axis=1))]
    if not joint_fits:
        return [
            Readings(own, fit.C, rows, number, locations_of(fit.columns, number), noise[:, number])
            for number, (own, rows) in enumerate(zip(fit.parts, job.variable_rows, strict=True))
        ]
    observed = job.per_column.observed
    locations = locations_of(fit.columns.repeat(len(observed)), np.tile(observed, len(fit.columns)))
    C = np.vstack([own.C for own in joint_fits])
    return [
        Readings(own, C, rows, number, locations, noise[:, observed].ravel(), len(observed))
        for number, (own, rows) in enumerate(zip(joint_fits, job.variable_rows, strict=True))
    ]


def _of_all_variables(parts: list[UnseenError], shares: list[float]) -> UnseenError:
    """`shares` are the variables' parts of the energy."""
    if len(parts) == 1:
        return parts[0]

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
                lambda: tuned_blend(self.whole, self.submatrix, r, noise, self.facts),
                self.whole.job.options.joint,
            )

        # Tuning costs r³, and large random networks are much alike. So the first serves for all.
        is_shared = self.is_random and r > MOST_STAND_INS
        return (
            remembered(self.whole, self.submatrix, f"{r} at random", tune) if is_shared else tune()
        )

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


def _of_random_sensors(fitted: FittedChoice, readings: Readings, how: Regularization) -> np.ndarray:
    """Networks × sensors: the squared relative error of one variable, on held-out rows."""
    whole = fitted.whole
    job = whole.job
    chosen = readings.fit.columns
    submatrix = submatrix_for(whole, len(chosen), readings.rows, readings.C, chosen)
    facts = KnownFacts(has_mean=not job.options.center, rounding=fitted.request.rounding)
    index = job.layout.blocks.index
    others = np.setdiff1d(submatrix.targets, chosen)
    eligible = others[job.are_candidates(others)]
    count = min(len(chosen), len(eligible), len(others) // 2)  # Half are left to be predicted.

    def folds_of(sensors: np.ndarray) -> SharedFolds:
        """For predicting the targets that have no sensor."""
        targets = np.setdiff1d(others, sensors)
        noise = fetch(job.team, whole.matrix.noise[readings.variable], index, sensors)
        stretches = submatrix.stretches(targets, noise, sensors=sensors)
        of_sensors = job.per_column.locations_of(sensors, readings.variable)
        of_targets = job.per_column.locations_of(targets, readings.variable)

        def fold(number: int) -> Fold:
            split = Split.of(stretches, number, submatrix.removed_count)
            return Fold(split, of_sensors, of_targets, facts)

        return SharedFolds(job.team, list(range(FOLDS)), fold)

    # A sensor's own place has no error, which matters if the columns are few.
    share_without_sensor = 1 - np.arange(1, count + 1) / job.layout.columns.length
    squares = np.full((_RANDOM_NETWORKS, len(chosen)), np.nan)
    draws = generator(job.options.seed, "random sensors")
    if not count:
        return squares
    networks = [folds_of(draws.choice(eligible, count, replace=False)) for _ in squares]
    # The given ridge suits the chosen columns. One other suits all random ones.
    _, tuned = networks[0].with_best_ridge(how)
    for row, folds in zip(squares, networks, strict=True):
        curve, _ = folds.held_out(lambda fold: fold.errors(tuned).of_subsets)
        energy = folds.held_out(Fold.energy) or np.nan
        row[:count] = share_without_sensor * np.maximum(curve, 0) / energy
    return squares
