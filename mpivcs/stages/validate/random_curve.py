"""The unseen error of sensors at random places, as a yardstick for chosen ones."""

import numpy as np

from mpivcs.algorithms.predict.covariance import Regularization
from mpivcs.algorithms.predict.folds import FOLDS, Fold, SharedFolds, Split
from mpivcs.parallel.monitor import Tick
from mpivcs.parallel.search import fetch
from mpivcs.parallel.streams import generator
from mpivcs.run.folds import submatrix_for
from mpivcs.run.values import FittedChoice
from mpivcs.runtime.threads import small_algebra
from mpivcs.stages.validate.variables import VariableFit, variable_fits

_RANDOM_NETWORKS = 3  # The curve is the median of so many.


def random_error_curve(fitted: FittedChoice) -> np.ndarray | None:
    """Collective. The median unseen error with 1, 2, … random sensors; NaN beyond those tried.

    The sensors are some of the validation's targets, and predict the others. It gives None unless
    each variable's whole field is predicted from its own readings.
    """
    job = fitted.whole.job
    if by_sets := fitted.choice.by_sets:
        return by_sets.random_error_curve
    if not fitted.is_tuned or job.options.joint or job.per_column.targets:
        return None
    squares = np.zeros((_RANDOM_NETWORKS, len(fitted.fit.columns)))
    with job.step("validate"), small_algebra(len(fitted.fit.columns)):
        turns = len(fitted.predictions) * (1 + 2 * _RANDOM_NETWORKS) * FOLDS
        tick = job.ticker(turns / min(job.team.size, FOLDS))
        for own, prediction in zip(variable_fits(fitted), fitted.predictions, strict=True):
            own_squares = _of_random_sensors(fitted, own, prediction.how, tick)
            # Each variable counts by its share of the energy.
            squares += own_squares * own.fit.energy / fitted.fit.energy
    return np.sqrt(np.median(squares, axis=0))


def _of_random_sensors(
    fitted: FittedChoice, own: VariableFit, how: Regularization, tick: Tick
) -> np.ndarray:
    """Networks × sensors: the squared relative error of one variable, on held-out rows."""
    whole = fitted.whole
    job = whole.job
    chosen = own.fit.columns
    submatrix = submatrix_for(whole, len(chosen), own.rows, own.C, chosen)
    index = job.layout.blocks.index
    others = np.setdiff1d(submatrix.targets, chosen)
    eligible = others[job.are_candidates(others)]
    count = min(len(chosen), len(eligible), len(others) // 2)  # Half are left to be predicted.

    def folds_of(sensors: np.ndarray) -> SharedFolds:
        """For predicting the targets that have no sensor."""
        targets = np.setdiff1d(others, sensors)
        noise = fetch(job.team, whole.matrix.noise[own.variable], index, sensors)
        stretches = submatrix.stretches(targets, noise, sensors=sensors)
        of_sensors = job.per_column.locations_of(sensors, own.variable)
        of_targets = job.per_column.locations_of(targets, own.variable)

        def fold(number: int) -> Fold:
            split = Split.of(stretches, number, submatrix.removed_count)
            return Fold(split, of_sensors, of_targets, fitted.facts)

        return SharedFolds.dealt(job.team, range(FOLDS), fold, tick)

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
