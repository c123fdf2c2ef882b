"""The unseen error of sensors at random places, as a baseline for chosen ones."""

import numpy as np

from mpivcs.algorithms.predict.covariance import Regularization
from mpivcs.algorithms.predict.folds import FOLDS, Fold, SharedFolds, Split
from mpivcs.parallel.monitor import Tick
from mpivcs.parallel.search import fetch, priority_sample
from mpivcs.parallel.streams import generator
from mpivcs.run.folds import choose_targets, panel_columns, target_columns
from mpivcs.run.prepare import Prepared
from mpivcs.run.values import FittedChoice
from mpivcs.runtime.threads import small_algebra
from mpivcs.stages.validate.variables import VariableFit, variable_fits

_RANDOM_NETWORKS = 3  # The curve is the median of so many,
_LARGE_NETWORK = 192  # or beyond this size that of one, whose luck then averages out.
_FEWEST_PREDICTED = 128  # So many targets are left without a sensor, if the matrix has them.


def random_error_curve(fitted: FittedChoice) -> np.ndarray | None:
    """Collective. The median unseen error with 1, 2, … random sensors among the candidates.

    It is NaN beyond their number. It gives None unless each variable's whole field is predicted
    from its own readings.
    """
    job = fitted.whole.job
    if by_sets := fitted.choice.by_sets:
        return by_sets.random_error_curve
    if not fitted.is_tuned or job.options.joint or job.per_column.targets:
        return None
    r = len(fitted.fit.columns)
    with job.step("validate"), small_algebra(r):
        networks = _draw_networks(fitted.whole, r)
        count = len(networks[0])
        squares = np.zeros((len(networks), count))
        turns = len(fitted.predictions) * (1 + 2 * len(networks)) * FOLDS
        tick = job.ticker(turns / min(job.team.size, FOLDS))
        for own, prediction in zip(variable_fits(fitted), fitted.predictions, strict=True):
            own_squares = _of_random_sensors(fitted, own, networks, prediction.how, tick)
            # Each variable counts by its share of the energy.
            squares += own_squares * own.fit.energy / fitted.fit.energy
    return np.pad(np.sqrt(np.median(squares, axis=0)), (0, r - count), constant_values=np.nan)


def _draw_networks(whole: Prepared, r: int) -> list[np.ndarray]:
    """Among the panel's columns if it has enough candidates, since any others must be read."""
    job = whole.job
    eligible = panel_columns(whole)
    leaves_targets = len(eligible) >= r + _FEWEST_PREDICTED
    eligible = eligible[job.are_candidates(eligible)]
    if len(eligible) < r or not leaves_targets:
        odds = job.layout.to_block(whole.matrix.counted_columns()) * job.per_column.candidates
        index, seed = job.layout.blocks.index, job.options.seed
        eligible, _ = priority_sample(job.team, index, 1.0 * odds, 2 * r, seed, "random")
    draws = generator(job.options.seed, "random sensors")
    count = 1 if r > _LARGE_NETWORK else _RANDOM_NETWORKS
    return [draws.choice(eligible, min(r, len(eligible)), replace=False) for _ in range(count)]


def _of_random_sensors(
    fitted: FittedChoice,
    own: VariableFit,
    networks: list[np.ndarray],
    how: Regularization,
    tick: Tick,
) -> np.ndarray:
    """Networks × sensors: the squared relative error of one variable, on held-out rows."""
    whole = fitted.whole
    job = whole.job
    count = len(networks[0])
    if not count:
        return np.empty((len(networks), 0))
    sensors_of_all = np.unique(np.concatenate(networks))
    submatrix = own.submatrix(whole, len(own.fit.columns), None, sensors_of_all)
    predicted = choose_targets(whole, count)

    def folds_of(sensors: np.ndarray) -> SharedFolds:
        """For predicting the targets that have no sensor, or else that of the last sensor."""
        targets = np.setdiff1d(predicted, sensors)
        targets = targets if len(targets) else sensors[-1:]
        index = job.layout.blocks.index
        noise = fetch(job.team, whole.matrix.noise[own.variable], index, sensors)
        stretches = submatrix.stretches(targets, noise, sensors=sensors)
        of_sensors = job.per_column.locations_of(sensors, own.variable)
        of_targets = job.per_column.locations_of(targets, own.variable)

        def fold(number: int) -> Fold:
            split = Split.of(stretches, number, submatrix.removed_count)
            return Fold(split, of_sensors, of_targets, fitted.facts)

        return SharedFolds.dealt(job.team, range(FOLDS), fold, tick)

    all_folds = [folds_of(sensors) for sensors in networks]
    # The given ridge suits the chosen columns. One other suits all random ones.
    _, tuned = all_folds[0].with_best_ridge(how)
    squares = [
        folds.held_out(lambda fold: fold.errors(tuned).of_subsets)[0]
        / (folds.held_out(Fold.energy) or np.nan)
        for folds in all_folds
    ]
    # A sensor's own place has no error, which matters if the columns are few.
    column_count = job.layout.columns.team.sum(len(target_columns(whole)))
    return (1 - np.arange(1, count + 1) / column_count) * np.maximum(squares, 0)
