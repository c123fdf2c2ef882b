"""The folds of a cross-validation: which rows each holds out, and how a fit does on those.

Each fold holds out one contiguous stretch of rows. Shuffled rows would leak, as neighbouring times
are alike.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mpivcs.algorithms.predict.covariance import Covariances, Locations, Regularization, Sensors
from mpivcs.algorithms.predict.regression import (
    KnownFacts,
    PredictionErrors,
    Predictor,
    Residuals,
    RowBlock,
)
from mpivcs.algorithms.predict.residuals import NO_ROW_STATISTICS, row_statistics
from mpivcs.linalg import adjoint, energies
from mpivcs.parallel.monitor import Tick, no_tick
from mpivcs.parallel.team import Team
from mpivcs.runtime.threads import in_threads

FOLDS = 5
FEWEST_ROWS = 2 * FOLDS
ALL_ROWS = -1  # The number of the fold that is trained and tested on every stretch.
RIDGES = 10.0 ** np.arange(-10, 1.1, 0.25)
_TIE = 1e-6  # Errors this close tie, so that rounding and the rank count decide nothing.
_DEPENDENT = 1e-10  # Relative to the largest, a singular value of the mean's vectors that is zero.


@dataclass(frozen=True, eq=False)
class Stretch:
    """The rows of one fold.

    In each block, the vectors that centring takes out stand before the chosen columns.
    """

    training: RowBlock  # All the fold's rows.
    test: RowBlock  # Those that the choice has not seen, weighted so as to stand for all.
    # The blocks above are compressed. These are some of the rows themselves, each of which has the
    # weight of the whole stretch. They show how the errors vary from row to row.
    examples: RowBlock | None = None


@dataclass(frozen=True, eq=False)
class Split:
    """The rows on which one fold is trained, and those on which it is tested."""

    training: RowBlock
    test: RowBlock
    examples: RowBlock | None = None  # As in `Stretch`, of the rows that are held out.

    @classmethod
    def of(cls, stretches: list[Stretch], number: int, mean_count: int) -> "Split":
        """Return the centred split that holds out the stretch `number`, or none for `ALL_ROWS`."""
        others = [each for position, each in enumerate(stretches) if position != number]
        training = RowBlock.stacked([each.training for each in others])
        if number == ALL_ROWS:
            training = training.compressed()  # Its errors then take fewer products.
            return cls.centred(training, training, mean_count)
        return cls.centred(training, stretches[number].test, mean_count, stretches[number].examples)

    @classmethod
    def centred(
        cls, training: RowBlock, test: RowBlock, mean_count: int, examples: RowBlock | None = None
    ) -> "Split":
        """Return the split with all parts centred by the means of the training rows alone.

        The first `mean_count` of each block's chosen columns are the vectors that centring takes
        out.
        """
        inverse = np.linalg.pinv(training.chosen[:, :mean_count], rtol=_DEPENDENT)
        means_of_chosen = inverse @ training.chosen[:, mean_count:]
        means_of_targets = inverse @ training.targets

        def less_means(rows: RowBlock) -> RowBlock:
            removed, chosen = np.hsplit(rows.chosen, [mean_count])
            return replace(
                rows,
                chosen=_less_product(chosen, removed, means_of_chosen),
                targets=_less_product(rows.targets, removed, means_of_targets),
            )

        trained = less_means(training)
        tested = trained if test is training else less_means(test)
        return cls(trained, tested, examples and less_means(examples))


def _less_product(values: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    product = np.dot(left, right)  # For a single mean, `@` is several times slower.
    return np.subtract(values, product, out=product)


@dataclass(frozen=True, eq=False)
class _TrainedFit:
    predictor: Predictor
    whitened: np.ndarray
    coefficients: np.ndarray


class Fold:
    """Local. One fold of a validation: it fits on a split's training rows and tests on the rest."""

    def __init__(
        self,
        split: Split,
        of_chosen: Locations,
        of_targets: Locations,
        facts: KnownFacts,
        mixing: np.ndarray | None = None,
    ) -> None:
        """`mixing` is targets × indices, for judging a few combinations of the targets.

        The test rows then hold those combinations, and only `errors` applies.
        """
        self._of_chosen = of_chosen
        self._of_targets = of_targets
        self._mixing = mixing
        self._training = split.training
        self._test = split.test
        self._examples = split.examples
        self._energy = float(split.test.target_energies.sum())
        self._facts = facts
        self._fits: dict[Regularization, _TrainedFit] = {}

    def energy(self) -> float:
        """Return the energy of the targets in the test rows."""
        return self._energy

    def errors(self, how: Regularization) -> PredictionErrors:
        """Return the errors in the test rows of the fit with this regularisation."""
        fit = self._fit(how)
        return fit.predictor.errors(
            self._test, Residuals.of(self._test, fit.whitened, fit.coefficients)
        )

    def squared_error(self, how: Regularization) -> float:
        """Return the squared error in the test rows, from all readings and without their noise."""
        residual = self._test.residual(self._fit(how).coefficients)
        return float(energies(residual).sum() + self._test.leftover.sum())

    def distance(self, how: Regularization, tuned: Regularization) -> float:
        """The squared difference of two fits' predictions, under the tuned one's covariance."""
        reference = self._fit(tuned)
        difference = self._fit(how).coefficients - reference.coefficients
        return float(energies(reference.predictor.factor @ difference).sum())

    def whitened_energy(self, how: Regularization) -> float:
        """Return the noisy test readings' squared Mahalanobis distances, summed and divided by r.

        The distances are under the covariance of the fit with this regularisation.
        """
        inverse = self._fit(how).predictor.inverse
        of_noise = self._test.noise @ energies(inverse, axis=1)
        return float(energies(self._test.chosen @ inverse).sum() + of_noise) / len(inverse)

    def row_statistics(self, how: Regularization) -> np.ndarray:
        """Return what `row_statistics` finds in each of the held-out examples, if there are any."""
        if (rows := self._examples) is None:
            return NO_ROW_STATISTICS
        fit = self._fit(how)
        draws = np.random.default_rng(0)
        noise = draws.standard_normal(rows.chosen.shape) * np.sqrt(rows.noise)
        whitener = fit.predictor.inverse
        return row_statistics(rows.chosen + noise, rows.targets, whitener, fit.coefficients, draws)

    def scan_ridges(self, how: Regularization) -> np.ndarray:
        """The squared error from noisy readings for each of `RIDGES`, from one eigendecomposition.

        In the eigenvectors of the readings' covariance, a ridge only rescales each component. The
        squared error is a quadratic form in those scales.
        """
        test = self._test
        units = self._sensors.ridge_unit[:, None] ** -0.5
        covariance = self._sensors.own.blended(how)
        covariance[np.diag_indices_from(covariance)] += self._training.noise
        covariance *= units
        covariance *= units.T
        values, vectors = np.linalg.eigh(covariance)
        vectors *= units
        components = adjoint(vectors) @ self._covariances.blended(how)
        readings = test.chosen @ vectors
        linear = np.einsum("ij,ij->j", readings.conj(), test.targets @ adjoint(components)).real
        if test.noise.any():
            readings = np.vstack([readings, np.sqrt(test.noise)[:, None] * vectors])
        overlaps = (components @ adjoint(components)).T
        quadratic = (adjoint(readings) @ readings * overlaps).real
        scales = 1 / (np.maximum(values, 0) + RIDGES[:, None])
        squares = np.einsum("ij,ij->i", scales @ quadratic, scales)
        return self.energy() - 2 * scales @ linear + squares

    @cached_property
    def _sensors(self) -> Sensors:
        return Sensors(self._training.chosen, self._of_chosen, self._facts.has_mean)

    @cached_property
    def _covariances(self) -> Covariances:
        rows = self._training
        return self._sensors.covariances(rows.targets, self._of_targets, rows.leftover)

    def _fit(self, how: Regularization) -> _TrainedFit:
        if how not in self._fits:
            rows = self._training
            predictor = Predictor(rows, self._sensors, how, self._facts)
            whitened = predictor.whiten(rows.targets, lambda: self._covariances)
            if self._mixing is not None:
                whitened = whitened @ self._mixing
            self._fits[how] = _TrainedFit(predictor, whitened, predictor.coefficients(whitened))
        return self._fits[how]


class SharedFolds:
    """Folds that the ranks share out. Its methods are collective."""

    def __init__(self, team: Team, own: list[tuple[int, Fold]], tick: Tick = no_tick) -> None:
        """`own` has this rank's folds, with their numbers, which repeat among several sets."""
        self._team = team
        self._own = own
        self._tick = tick
        self._scans: dict[Regularization, np.ndarray] = {}

    @classmethod
    def dealt(
        cls, team: Team, numbers: Iterable[int], make: Callable[[int], Fold], tick: Tick = no_tick
    ) -> "SharedFolds":
        """Let each rank make some of the folds with these numbers."""
        own = team.own_tasks(list(numbers))
        with team.agree():
            folds = in_threads(make, own)
        return cls(team, list(zip(own, folds, strict=True)), tick)

    def held_out(self, measure: Callable[[Fold], Any]) -> Any:
        """Return the sum of `measure` over the folds that hold rows out."""
        return self._sum(measure, [fold for number, fold in self._own if number != ALL_ROWS])

    def on_all_rows(self, measure: Callable[[Fold], Any]) -> Any:
        """Return the sum of `measure` over the folds that are trained and tested on all rows."""
        return self._sum(measure, [fold for number, fold in self._own if number == ALL_ROWS])

    def row_statistics(self, how: Regularization) -> np.ndarray:
        """Return those of all folds, one below the other."""
        with self._team.agree():
            own = in_threads(lambda pair: pair[1].row_statistics(how), self._own)
        return self._team.concatenate(np.vstack([NO_ROW_STATISTICS, *own]))

    def with_best_ridge(self, how: Regularization) -> tuple[float, Regularization]:
        """Try all `RIDGES` with this blend; return the least held-out error and its parameters."""
        how = replace(how, ridge=0.0)
        if how not in self._scans:
            self._scans[how] = self.held_out(lambda fold: fold.scan_ridges(how))
        errors = np.abs(self._scans[how])  # Rounding can make a tiny one negative.
        first_best = np.argmax(errors <= errors.min() * (1 + _TIE))
        return errors.min(), replace(how, ridge=RIDGES[first_best])

    def _sum(self, measure: Callable[[Fold], Any], folds: list[Fold]) -> Any:
        def of_fold(fold: Fold) -> Any:
            self._tick()
            return measure(fold)

        with self._team.agree():
            own = in_threads(of_fold, folds)
        return self._team.broadcast(self._team.reduce_to_owners([sum(own)], [0], np.add).get(0))
