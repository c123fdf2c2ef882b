"""The tuned fit of every column, from what the last pass has found."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpivcs.algorithms.fit import Fit, Neighbourhood
from mpivcs.algorithms.fit_by_sets import Block, FitBySets, sparse_from_blocks
from mpivcs.algorithms.predict.covariance import Locations, Regularization, Sensors
from mpivcs.algorithms.predict.regression import (
    KnownFacts,
    PredictionErrors,
    Predictor,
    Residuals,
    RowBlock,
    among_all,
    curve_among_all,
)
from mpivcs.linalg import double, energies
from mpivcs.parallel.monitor import Tick
from mpivcs.parallel.search import locate
from mpivcs.ranges import pieces
from mpivcs.runtime.threads import in_threads, thread_count

_VALUES_AT_ONCE = 1 << 16  # Several arrays of this size stay in a core's cache.
_FEWEST_AT_ONCE = 512  # Narrower products are slow.
# Float32 adds a relative error of about ε × condition to a prediction. That is harmless up to this
# condition, unless the fit leaves less than `_CLOSE_FIT`. A blend with a smooth part never does.
_WORST_CONDITION_IN_SINGLE = 300
_CLOSE_FIT = 0.01


@dataclass(frozen=True, eq=False)
class Prediction:
    """The regularised fit of every column to the chosen ones, and its errors.

    Arrays of columns cover this rank's block. Errors are sums of squares over the rows of A.
    """

    how: Regularization
    coefficients: Any  # r × own. By sets, they are a SciPy sparse array.
    factors: list[np.ndarray]  # Of each neighbourhood: U, with UᴴU the covariance of its readings.
    by_column: np.ndarray  # The error from exact readings,
    noise_by_column: np.ndarray  # and what their noise is expected to add.
    unexplained: np.ndarray  # The variance that the regularised covariance leaves in each column.
    curve: np.ndarray  # Over all ranks: the error from exact readings at the first 1, 2, … places.
    of_subsets: np.ndarray  # Over all ranks, and as in `PredictionErrors`.


@dataclass(frozen=True, eq=False)
class Readings:
    """What a fit needs to know of its readings, besides their values."""

    locations: Locations
    noise: np.ndarray  # The energy that errors of measurement add to each.
    facts: KnownFacts

    def predictor(
        self, values: np.ndarray, how: Regularization, positions: Any = slice(None)
    ) -> tuple[Sensors, Predictor]:
        """Local. For the readings at these positions, with `values` in any orthonormal basis."""
        sensors = Sensors(values, self.locations.take(positions), self.facts.has_mean)
        rows = _without_targets(values, self.noise[positions])
        return sensors, Predictor(rows, sensors, how, self.facts)


def turns_to_predict(fit: Fit | FitBySets) -> int:
    """Local. How often `predict` ticks on this rank."""
    return sum(
        -(-len(own.members) // _columns_at_once(len(own.sensors))) for own in fit.neighbourhoods
    )


def predict(
    fit: Fit | FitBySets,
    readings: Readings,
    locations_of: Callable[[np.ndarray], Locations],
    how: Regularization,
    tick: Tick,
) -> Prediction:
    """Collective. Return the regularised fit that replaces a least-squares one. It reads no data.

    `locations_of` gives the `Locations` of any columns of the fit.
    """
    regression = _Regression(fit, readings, locations_of, how, tick)
    neighbourhoods = fit.neighbourhoods

    def factorize(each: Neighbourhood) -> tuple[Sensors, Predictor]:
        return readings.predictor(each.triangle, how, each.sensors)

    # The one large factorisation of a global fit is made once. Small ones are made where needed.
    shared = None
    if isinstance(fit, Fit):
        shared = fit.team.on_root(lambda: factorize(neighbourhoods[0]))

    def fit_neighbourhood(each: Neighbourhood) -> _FittedNeighbourhood:
        sensors, predictor = shared or factorize(each)
        return regression.fit(each, sensors, predictor)

    with fit.team.agree():
        found = in_threads(fit_neighbourhood, neighbourhoods)
    places = len(fit.columns) // readings.facts.per_place
    curves = fit.team.sum(sum((each.curves for each in found), np.zeros((3, places))))
    coefficients: Any
    if isinstance(fit, Fit):
        coefficients, factors = found[0].block.values, [found[0].factor]
    else:
        shape = len(fit.columns), len(fit.leftover)
        coefficients = sparse_from_blocks([each.block for each in found], shape, fit.dtype)
        factors = fit.for_all_sets([each.factor for each in found])
    curves = np.maximum(curves, 0)
    exact, of_noise, unexplained = regression.by_column
    return Prediction(
        how, coefficients, factors, exact, of_noise, unexplained, curves[0], curves[1:]
    )


@dataclass(frozen=True, eq=False)
class _FittedNeighbourhood:
    block: Block
    factor: np.ndarray
    curves: np.ndarray  # Its terms of `Prediction.curve` and `of_subsets`, as three rows.


class _Regression:
    """Fits this rank's columns, one neighbourhood at a time. Local."""

    def __init__(
        self,
        fit: Fit | FitBySets,
        readings: Readings,
        locations_of: Callable[[np.ndarray], Locations],
        how: Regularization,
        tick: Tick,
    ) -> None:
        self._fit = fit
        self._readings = readings
        self._locations_of = locations_of
        self._tick = tick
        self._may_be_close = not how.smooth_share and fit.relative_error < _CLOSE_FIT
        # The three arrays of columns of a `Prediction`. Each neighbourhood fills in its members.
        self.by_column = np.zeros((3, len(fit.leftover)))

    def fit(
        self, neighbourhood: Neighbourhood, sensors: Sensors, predictor: Predictor
    ) -> _FittedNeighbourhood:
        members = neighbourhood.members
        index = members + self._fit.layout.blocks.own.start
        columns = self._fit.columns[neighbourhood.sensors]
        noise = self._readings.noise[neighbourhood.sensors]
        chosen = _without_targets(neighbourhood.triangle, noise)
        dtype = neighbourhood.coordinates.dtype
        needs_double = self._may_be_close or predictor.condition > _WORST_CONDITION_IN_SINGLE
        working_dtype = double(dtype) if needs_double else dtype
        whitened_chosen = predictor.whiten_chosen()
        coefficients = np.empty((len(members), len(columns)), dtype)
        by_column, noise_errors, unexplained, totals = np.empty((4, len(members)))

        def fit_part(part: slice) -> np.ndarray:
            """Fills in the arrays above, and returns this part's F·Fᴴ above its E·Fᴴ."""
            self._tick()
            targets = neighbourhood.coordinates[part].T.astype(working_dtype, order="C")
            block = replace(chosen, targets=targets, leftover=self._fit.leftover[members[part]])
            is_here, positions = locate(index[part], columns)
            whitened = predictor.whiten(
                targets,
                lambda: sensors.covariances(
                    targets, self._locations_of(index[part]), block.leftover
                ),
            )
            whitened[:, positions] = whitened_chosen[:, is_here]
            found = predictor.coefficients(whitened)
            # A column that is read without noise is its own reading, exactly.
            is_exact = noise[is_here] == 0
            found[:, positions[is_exact]] = 0
            found[np.flatnonzero(is_here)[is_exact], positions[is_exact]] = 1
            residuals = Residuals.of(block, whitened, found)
            coefficients[part] = found.T
            by_column[part] = residuals.by_column
            by_column[part][positions[is_exact]] = 0
            noise_errors[part] = residuals.noise_by_column
            totals[part] = block.target_energies
            unexplained[part] = np.maximum(totals[part] - energies(whitened), 0)
            unexplained[part][positions] = 0
            return np.vstack([residuals.whitened_gram, residuals.with_whitened])

        k = len(columns)
        zeros = np.zeros((k + len(chosen.chosen), k), double(dtype))
        products = _sum_in_threads(fit_part, list(pieces(len(members), _columns_at_once(k))), zeros)
        self.by_column[:, members] = by_column, noise_errors, unexplained
        residuals = Residuals(by_column, noise_errors, products[:k], products[k:])
        return _FittedNeighbourhood(
            Block(neighbourhood.sensors, members, coefficients.T),
            predictor.factor,
            self._curves(predictor.errors(chosen, residuals), totals.sum(), neighbourhood.sensors),
        )

    def _curves(self, errors: PredictionErrors, energy: float, sensors: np.ndarray) -> np.ndarray:
        per_place = self._readings.facts.per_place
        places = sensors[::per_place] // per_place
        r = len(self._fit.columns) // per_place
        exact = curve_among_all(errors.curve, energy, places, r)
        return np.vstack([exact, among_all(errors.of_subsets, energy, places, r)])


def _sum_in_threads(
    term_of: Callable[[slice], np.ndarray], parts: list[slice], zeros: np.ndarray
) -> np.ndarray:
    """Each thread keeps one running sum, since all terms together would be as large as X."""
    count = thread_count()
    by_thread = [parts[first::count] for first in range(min(count, len(parts)))]
    sums = in_threads(lambda own: sum(map(term_of, own), zeros), by_thread)
    return sum(sums, zeros)


def _without_targets(values: np.ndarray, noise: np.ndarray) -> RowBlock:
    return RowBlock(values, values[:, :0], np.empty(0), noise)


def _columns_at_once(readings: int) -> int:
    return max(_VALUES_AT_ONCE // readings, _FEWEST_AT_ONCE)
