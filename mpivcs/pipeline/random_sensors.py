"""How well sensors at random places would do, as a yardstick for the chosen ones.

It reads no data: the random sensors are some of the validation's targets, and predict the others.
"""

import numpy as np

from mpivcs.algorithms.predict.covariance import Regularization
from mpivcs.algorithms.predict.folds import FOLDS, Fold, SharedFolds, Split
from mpivcs.algorithms.predict.regression import KnownFacts
from mpivcs.parallel.search import fetch
from mpivcs.parallel.streams import generator
from mpivcs.pipeline.final_fit import FittedChoice
from mpivcs.pipeline.joint_readings import Readings, readings_of
from mpivcs.pipeline.validation_submatrix import ValidationSubmatrix
from mpivcs.runtime.threads import small_algebra

_NETWORKS = 3  # The curve is the median of so many random networks.


def random_error_curve(fitted: FittedChoice) -> np.ndarray | None:
    """Collective. The median unseen error with 1, 2, … random sensors; NaN beyond those tried.

    None unless each variable's whole field is predicted from its own readings.
    """
    job = fitted.whole.job
    unseen = fitted.unseen
    if not (unseen and unseen.prediction) or job.options.joint or job.per_column.targets:
        return None
    squares = np.zeros((_NETWORKS, len(unseen.curve)))
    with job.monitor.step("validate", job.team), small_algebra(len(unseen.curve)):
        all_readings = readings_of(fitted.whole, fitted.fit, [])
        for readings, own in zip(all_readings, unseen.parts or [unseen], strict=True):
            assert own.prediction is not None
            own_squares = _squared_errors(fitted, readings, own.prediction.how)
            # Each variable counts by its share of the energy.
            squares += own_squares * readings.fit.energy / fitted.fit.energy
    return np.sqrt(np.median(squares, axis=0))


def _squared_errors(fitted: FittedChoice, readings: Readings, how: Regularization) -> np.ndarray:
    """Networks × sensors: the squared relative error of one variable, on held-out rows."""
    whole = fitted.whole
    job = whole.job
    chosen = readings.fit.columns
    submatrix = ValidationSubmatrix(
        whole, readings.C, chosen, len(chosen), readings.rows, sample=None
    )
    facts = KnownFacts(has_mean=not job.options.center, rounding=fitted.summary.rounding)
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
    squares = np.full((_NETWORKS, len(chosen)), np.nan)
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
