"""Tunes the blend of the covariance, on sensors that did not see the rows that they are tested on.

Columns that were chosen on all rows suit the chance in those rows, and would make the sample's
covariance look better than it is. So the real choice plays no part here. In each fold some of the
targets are chosen greedily on its training rows, and predict the other targets in its test rows.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mpivcs.algorithms.greedy import greedy_order
from mpivcs.algorithms.predict.covariance import Locations, MeanDamping, Regularization, Sensors
from mpivcs.algorithms.predict.folds import FOLDS, Fold, SharedFolds, Split, Stretch
from mpivcs.algorithms.predict.regression import KnownFacts, RowBlock
from mpivcs.linalg import adjoint
from mpivcs.parallel.team import Team
from mpivcs.runtime.threads import in_threads

_START = Regularization(ridge=1e-3, smooth_share=0.5, length_scale=1.0, correlation_weight=1.0)
# The values that each parameter may take. The places are scaled to a spread of one.
_VALUES = {
    "smooth_share": (0.0, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0),
    "length_scale": (*(2 ** (step / 2) for step in range(-14, 7)), math.inf),
    "correlation_weight": (1 / 16, 1 / 4, 1.0, 4.0, 16.0),
}
COUPLINGS = (0.0, 0.5, 0.8, 0.95, 1.0)  # Between variables, which only a joint fit tries.
_LEAST_GAIN = 0.002  # A step to the next value must lower the squared error by this fraction.
_GAIN_WITHOUT_PLACES = 0.02  # The places are ignored if that lowers the error by this fraction.
# Stand-ins are targets that play the sensors while the blend is tuned. The best blend changes
# little beyond so many, and the cost grows with the cube.
MOST_STAND_INS = 64
_TARGETS_PER_SENSOR = 3  # Most of the targets must remain to be predicted.
_GRAM_FLOOR = 1e-12  # Added to the diagonal, relative to it, so that Cholesky cannot break down.


def tune_blend(
    team: Team,
    stretches: list[Stretch],
    locations: Locations,
    r: int,
    mean_count: int,
    facts: KnownFacts,
) -> Regularization:
    """Collective. Return the blend and ridge that cross-validate best for about r sensors.

    Args:
        stretches: With the targets in the place of the chosen columns, and nothing to fit.
        locations: The locations of the targets.
        mean_count: The number of vectors that centring takes out.
    """
    count = min(r, MOST_STAND_INS, len(locations.places) // _TARGETS_PER_SENSOR)
    if not count:
        return Regularization()
    blocks = [each.training for each in stretches]
    # Many rows are replaced by a factor of their Gram matrix. That loses half the digits.
    training_rows = sum(len(block.chosen) for block in blocks) * (FOLDS - 1) / FOLDS
    is_tall = training_rows > blocks[0].chosen.shape[1]
    grams = []
    if is_tall:
        grams = in_threads(lambda block: adjoint(block.chosen) @ block.chosen, blocks)

    def make_fold(number: int) -> Fold:
        others = blocks[:number] + blocks[number + 1 :]
        if is_tall:
            factor = factor_of_gram(sum(grams[:number] + grams[number + 1 :]))
            noise = np.sum([block.noise for block in others], axis=0)
            training = RowBlock(factor, factor[:, :0], np.empty(0), noise)
        else:
            training = RowBlock.stacked(others)
        split = Split.centred(training, blocks[number], mean_count)
        return _with_own_sensors(split, locations, count, facts)

    folds = SharedFolds.dealt(team, range(FOLDS), make_fold)
    return search_blend(folds, _START.length_scale if locations.places.shape[1] else math.inf)


def search_blend(folds: SharedFolds, length: float) -> Regularization:
    """Collective. Return the blend and ridge that do best in these folds.

    The search begins at a length scale near `length`, which is infinite if there are no places.
    """
    without_places = replace(_START, length_scale=math.inf)
    length = next(each for each in _VALUES["length_scale"] if each >= length)
    error, blended = descend(folds, replace(_START, length_scale=length), _LEAST_GAIN)
    # Places may say nothing, and a descent that trusts them would not find that out.
    if folds.with_best_ridge(without_places)[0] < (1 - _GAIN_WITHOUT_PLACES) * error:
        error, blended = descend(folds, without_places, _LEAST_GAIN)
    plain_error, plain = folds.with_best_ridge(Regularization())
    return blended if error < (1 - _LEAST_GAIN) * plain_error else plain


def descend(
    folds: SharedFolds, start: Regularization, worthwhile: float
) -> tuple[float, Regularization]:
    """Collective. Go to a neighbouring blend for as long as one is better by this fraction.

    Returns the held-out squared error of the last one, and that blend with its best ridge.
    """
    error, how = folds.with_best_ridge(start)
    for neighbour in _neighbours(how):
        if folds.with_best_ridge(neighbour)[0] < (1 - worthwhile) * error:
            return descend(folds, neighbour, worthwhile)
    return error, how


def _neighbours(how: Regularization) -> list[Regularization]:
    """With one parameter moved to its next value, up or down. An infinite length stays."""
    found = []
    for name, values in _VALUES.items():
        if getattr(how, name) == math.inf:
            continue
        position = values.index(getattr(how, name))
        nearby = (other for other in (position + 1, position - 1) if 0 <= other < len(values))
        found += [replace(how, **{name: values[other]}) for other in nearby]
    return found


def _with_own_sensors(split: Split, locations: Locations, count: int, facts: KnownFacts) -> Fold:
    """The fold in which so many columns, chosen on the training rows, predict the others."""
    training = split.training
    columns = training.chosen
    if facts.has_mean:
        columns = MeanDamping.of(columns, np.zeros(1)).apply(columns)
    sensors = Sensors(columns, locations, facts.has_mean)
    among = sensors.own.blended(_START)
    variances = among.diagonal().real + training.noise + _START.ridge * sensors.ridge_unit
    chosen = greedy_order(among, among, variances, 0, count)
    others = np.setdiff1d(np.arange(len(locations.places)), chosen)

    def divided(rows: RowBlock) -> RowBlock:
        values = rows.chosen
        return RowBlock(
            values[:, chosen], values[:, others], np.zeros(len(others)), rows.noise[chosen]
        )

    return Fold(
        Split(divided(training), divided(split.test).compressed()),
        locations.take(chosen),
        locations.take(others),
        facts,
    )


def factor_of_gram(gram: Any) -> np.ndarray:
    """R with RᴴR = `gram`, which is overwritten."""
    gram[np.diag_indices_from(gram)] *= 1 + _GRAM_FLOOR
    gram[np.diag_indices_from(gram)] += np.finfo(float).tiny ** 0.5
    return adjoint(np.linalg.cholesky(gram))
