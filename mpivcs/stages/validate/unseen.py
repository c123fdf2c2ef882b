"""How the chosen columns will do on unseen rows and, for the goal `predict`, the fit for those.

The error on A is known exactly. Cross-validation tells only how much unseen rows add to it.
"""

import math
from dataclasses import replace

import numpy as np

from mpivcs.algorithms.predict.folds import FOLDS
from mpivcs.algorithms.predict.prediction import Prediction, predict, turns_to_predict
from mpivcs.algorithms.predict.validation import CrossValidation
from mpivcs.parallel.monitor import Tick
from mpivcs.run.job import Job
from mpivcs.run.values import FittedChoice, UnseenError
from mpivcs.runtime.threads import small_algebra
from mpivcs.stages.validate.panel import PanelFolds
from mpivcs.stages.validate.variables import VariableFit, variable_fits

# Columns that were chosen with the held-out rows in view suit those a little too well. So the
# squared error is raised by this fraction of its overfit part, in which chance could have helped.
_OPTIMISM = 0.25
_MOST_OPTIMISM_TO_PREDICT = 0.1  # That goal's choice gains less by chance than least squares does.
_TURNS_OF_A_FOLD = 15  # About so many while it is tuned on, which sets the progress bar's pace.


def validate(fitted: FittedChoice, is_random: bool = False) -> FittedChoice:
    """Collective. Add the error on unseen rows and, for the goal `predict`, the tuned fit.

    Nothing is added twice, if the preset spares it, or if there are too few rows to hold any out.

    Args:
        is_random: Whether the columns are only a baseline, so that a rougher tuning will do.
    """
    job = fitted.whole.job
    if fitted.unseen or not job.plan.validates:
        return fitted
    by_sets = fitted.choice.by_sets
    parts, predictions = [], []
    with job.step("validate"), small_algebra(fitted.most_readings):
        fits = variable_fits(fitted)
        tick = job.ticker(len(fits) * _turns(fitted))
        for number, own in enumerate(fits):
            folds = None
            if by_sets:  # That was validated on the sample, before the last pass.
                validation = by_sets.validations[number]
            elif folds := PanelFolds.of(fitted, own, tick):
                validation = folds.cross_validate(is_random)
            else:
                return fitted
            if not job.options.predicts:
                return replace(fitted, unseen=_of_least_squares(own, validation))
            predictions.append(_tuned_fit(job, own, validation, tick))
            unseen = _of_tuned_fit(own, validation, predictions[-1])
            if folds and job.options.index:
                unseen = folds.for_indices(unseen, predictions[-1])
            parts.append(unseen)
    energy = fitted.fit.energy
    return replace(
        fitted,
        unseen=_of_all_variables(parts, [own.fit.energy / energy for own in fits]),
        predictions=tuple(predictions),
        relative_error=math.sqrt(sum(each.curve[-1] for each in predictions) / energy),
    )


def _turns(fitted: FittedChoice) -> float:
    """Local. About how often this rank ticks for one variable."""
    job = fitted.whole.job
    of_folds = 0 if fitted.choice.by_sets else _TURNS_OF_A_FOLD * FOLDS / min(job.team.size, FOLDS)
    of_tuned_fit = turns_to_predict(fitted.fit) if job.options.predicts else 0
    return of_folds + of_tuned_fit


def _tuned_fit(job: Job, own: VariableFit, validation: CrossValidation, tick: Tick) -> Prediction:
    return predict(
        own.fit,
        own.readings,
        lambda columns: job.per_column.locations_of(columns, own.variable),
        validation.tuned,
        tick,
    )


def _of_least_squares(own: VariableFit, validation: CrossValidation) -> UnseenError:
    fit = own.fit
    counts = fit.readings_in_use(np.array([len(fit.columns)]))
    curve = (fit.squared_error + _excess(own, validation, counts))[0] * (1 + _optimism(validation))
    growth = validation.errors.energy_growth
    return UnseenError(np.sqrt(curve / (fit.energy * growth)), curve[-1], 1 / growth)


def _of_tuned_fit(
    own: VariableFit, validation: CrossValidation, prediction: Prediction
) -> UnseenError:
    """Collective."""
    fit = own.fit
    r = len(prediction.curve)
    # `seen`, `counts` and `unseen` have two rows: for the first 1, 2, … of the r columns, and for
    # all but each in turn. So [0, -1] is for all r.
    seen = prediction.of_subsets
    counts = own.readings.facts.per_place * np.array([np.arange(1, r + 1), np.full(r, r - 1)])
    allowance = 1 + min(_optimism(validation), _MOST_OPTIMISM_TO_PREDICT)
    unseen = (seen + _excess(own, validation, fit.readings_in_use(counts))) * allowance
    # The columns share the excess in proportion to their variance that is left unexplained.
    total = fit.team.sum(float(prediction.unexplained.sum())) or 1
    by_column = prediction.by_column + prediction.noise_by_column
    by_column += (unseen[0, -1] - seen[0, -1]) * prediction.unexplained / total
    growth = validation.errors.energy_growth
    curve, without = np.sqrt(np.maximum(unseen, 0) / (fit.energy * growth))
    return UnseenError(
        curve=curve,
        squared_error=unseen[0, -1],
        sensitivity=allowance / growth,
        errors_without=without,
        column_errors=by_column,
        variance_ratio=validation.errors.variance_ratio,
        residual_model=validation.errors.residual_model,
    )


def _excess(own: VariableFit, validation: CrossValidation, counts: np.ndarray) -> np.ndarray:
    """What unseen rows add to the squared error of all of A, for fits to `counts` readings."""
    return own.fit.energy * validation.relative_excess(own.fit.relative_error**2, counts)


def _optimism(validation: CrossValidation) -> float:
    return _OPTIMISM * validation.errors.excess_share * validation.seen_by_choice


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
        column_errors=np.array([part.column_errors for part in parts]),
        parts=tuple(parts),
    )
