"""How the chosen columns will do on unseen rows and, for the goal `predict`, the fit for those."""

from dataclasses import dataclass

import numpy as np

from mpivcs.algorithms.fit import Fit
from mpivcs.algorithms.predict.folds import FEWEST_ROWS
from mpivcs.algorithms.predict.prediction import Prediction, predict
from mpivcs.algorithms.predict.regression import KnownFacts
from mpivcs.algorithms.predict.validation import Validation, excess_with_all_rows
from mpivcs.algorithms.row_sampling import RowSample
from mpivcs.pipeline.prepare import Prepared
from mpivcs.pipeline.validation_rows import (
    ValidationRows,
    choose_targets,
    choose_validated_rows,
    noise_at,
)
from mpivcs.runtime.threads import small_algebra


@dataclass(frozen=True, eq=False)
class UnseenError:
    """An estimate, by cross-validation."""

    # The relative error with the first 1, 2, … columns; for the default goal, only with all.
    curve: np.ndarray
    # Only for the goal `predict`:
    prediction: Prediction | None = None
    column_errors: np.ndarray | None = None  # This rank's block; sums of squares over m rows.
    parts: tuple["UnseenError", ...] = ()  # Of several variables, each one's own.


def estimate_unseen_error(
    whole: Prepared, fit: Fit, sample: RowSample | None, rounding: float
) -> UnseenError | None:
    """Collective. It reads no data. None if there are too few rows to hold any out.

    Args:
        sample: The rows on which the columns were chosen; None for all.
        rounding: Relative to a column, a residual that rounding alone may have made.
    """
    job = whole.job
    r = len(fit.columns)
    with job.monitor.step("validate", job.team), small_algebra(r):
        estimator = _Estimator(whole, choose_targets(whole, r), sample, rounding)
        if not (job.options.predicts and fit.parts):
            all_rows = slice(0, job.layout.rows.length)
            return estimator.estimate(fit, fit.C, all_rows, whole.matrix.noise.sum(axis=0))
        by_variable = zip(fit.parts, job.variable_rows, whole.matrix.noise, strict=True)
        found = [estimator.estimate(own, fit.C, rows, noise) for own, rows, noise in by_variable]
    parts = [part for part in found if part is not None]
    if len(parts) < len(found):
        return None
    squares = sum(own.energy * part.curve**2 for own, part in zip(fit.parts, parts, strict=True))
    prediction = Prediction.stacked([part.prediction for part in parts if part.prediction])
    by_column = np.array([part.column_errors for part in parts])
    return UnseenError(np.sqrt(squares / fit.energy), prediction, by_column, tuple(parts))


@dataclass(frozen=True, eq=False)
class _Estimator:
    whole: Prepared
    targets: np.ndarray
    sample: RowSample | None
    rounding: float

    def estimate(
        self, fit: Fit, C: np.ndarray, part: slice, noise: np.ndarray
    ) -> UnseenError | None:
        """Collective. For the `fit` of the rows `part`. `C` has the chosen columns at all rows."""
        whole = self.whole
        job = whole.job
        r = len(fit.columns)
        rows = choose_validated_rows(whole, part, r, self.sample)
        if len(rows) < FEWEST_ROWS:
            return None
        panel = ValidationRows(whole, C, fit.columns, self.targets, rows, part, self.sample)
        chosen_noise = noise_at(whole, noise, fit.columns)
        facts = KnownFacts(has_mean=not job.options.center, rounding=self.rounding)
        validation = Validation(job.team, panel.stretches(chosen_noise), panel.removed_count, facts)
        tuned = validation.tune(localizes=job.options.predicts)
        # After a sample, the test rows are those outside it, which no column was chosen for.
        new_columns = r - int(np.isin(fit.columns, job.per_column.keep).sum())
        seen_by_choice = 0 if self.sample else new_columns
        if job.options.predicts:
            overfit = validation.overfit(
                tuned,
                seen_by_choice,
                lambda: panel.stretches_of_targets(noise_at(whole, noise, self.targets)),
            )
        else:
            overfit = validation.overfit_of_least_squares(tuned, seen_by_choice)

        # The error on A is known exactly. Only what unseen rows add to it rests on the targets.
        counted = job.layout.columns.team.sum(int(whole.matrix.counted_columns().sum()))
        to_all_columns = max(counted - r, 0) / max(panel.target_count, 1)
        excess = overfit.excess * to_all_columns / panel.share
        excess = excess_with_all_rows(excess, fit.squared_error, r, len(rows), panel.share)
        # unseen error² = (squared error + excess) · optimism / (the energy of unseen rows)
        to_relative = overfit.optimism / (fit.energy * overfit.energy_growth)
        if not job.options.predicts:
            return UnseenError(np.sqrt((fit.squared_error + excess) * to_relative))

        prediction = predict(fit, chosen_noise, tuned, facts)
        curve = prediction.errors.noisy_curve + excess
        # The map shares out the excess in proportion to the variance that is left unexplained.
        added = curve[-1] * overfit.optimism[-1] - prediction.errors.noisy_curve[-1]
        shares = prediction.unexplained / (job.team.sum(float(prediction.unexplained.sum())) or 1)
        by_column = prediction.errors.by_column + prediction.noise_errors + added * shares
        return UnseenError(np.sqrt(curve * to_relative), prediction, by_column)
