"""Cross-validation on a small part of the matrix: tunes the fit, and foretells its error.

Each fold holds out one contiguous block of rows. Shuffled rows would leak, as neighbouring times
are alike. The ranks share out the folds.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mpivcs.algorithms.greedy import greedy_order
from mpivcs.algorithms.predict.localization import shares
from mpivcs.algorithms.predict.regression import (
    Predictor,
    Regularization,
    RowBlock,
    Sensors,
    Setting,
)
from mpivcs.linalg import adjoint, energies
from mpivcs.parallel.team import Team
from mpivcs.ranges import own_block
from mpivcs.runtime.threads import in_threads

FOLDS = 5
FEWEST_ROWS = 2 * FOLDS
TARGETS = 384  # Columns that stand for all.

_RIDGES = 10.0 ** np.arange(-10, 1.1, 0.25)
_STRENGTHS = (0, 0.06, 0.15, 0.3, 0.55, 0.9)  # Of either kind of localisation.
_WORTHWHILE = 0.004  # Stronger localisation must lower the squared error by this fraction.
# A squared error below this fraction of the energy is lost in the rounding of Gram matrices.
_RESOLVED = 1e-9
_TINY_RIDGES = (0, *10.0 ** np.arange(-24, -9, 2))
# A choice exploits chance as its fit does. Where the fit is all chance, `_optimism` has found from
# 0.04 to 0.37 more squared error on weather fields, and less in proportion where it is not.
_USUAL_OPTIMISM = 0.25
_ALL_ROWS = -1  # The number of the fold that is trained and tested on every block.


@dataclass(frozen=True, eq=False)
class Panel:
    """Some rows of the prepared matrix in their order, at some columns. Replicated, in double."""

    columns: np.ndarray
    values: np.ndarray
    noise: np.ndarray  # For each column, as in the Sketch.
    labels: np.ndarray | None  # Partitions × columns, if there are Neighbourhoods.
    heights: np.ndarray  # Each row's weight, as a fraction of that of all the matrix's rows.
    removed: np.ndarray  # Rows × h: what centring has fitted to each column and taken out.

    def take(self, positions: np.ndarray) -> "Panel":
        return replace(
            self,
            columns=self.columns[positions],
            values=self.values[:, positions],
            noise=self.noise[positions],
            labels=None if self.labels is None else self.labels[:, positions],
        )


@dataclass(frozen=True, eq=False)
class Overfit:
    """What the error on unseen rows adds to the one on A. Replicated."""

    excess: np.ndarray  # Sums of squares on the panel, for the first 1, 2, … columns.
    optimism: np.ndarray  # Factors on the whole squared error, as the choice saw every fold.
    energy_growth: float  # Held-out rows lie further from the others' mean than from their own.


class Validation:
    """Of the fit from the `chosen` columns to the `sampled` ones. Its methods are collective."""

    def __init__(self, team: Team, chosen: Panel, sampled: Panel, setting: Setting) -> None:
        self._team, self._setting, self._chosen, self._sampled = team, setting, chosen, sampled
        targets = sampled.take(np.flatnonzero(~np.isin(sampled.columns, chosen.columns)))
        self.target_count = len(targets.columns)
        numbers = team.own_tasks([*range(FOLDS), _ALL_ROWS])
        blocks = in_threads(RowBlock.compressed, _blocks(chosen, targets) if numbers else [])
        near = _shares_among(chosen, targets)
        h = chosen.removed.shape[1]
        folds = in_threads(lambda n: _Fold(*_split(blocks, n, h), near, setting), numbers)
        self._folds = dict(zip(numbers, folds, strict=True))

    def tune(self, localizes: bool) -> Regularization:
        """The regularisation with the least error on held-out rows."""
        tried: dict[Regularization, tuple[float, Regularization]] = {}

        def with_best_ridge(how: Regularization) -> tuple[float, Regularization]:
            if how not in tried:
                errors = self._held_out(lambda fold: fold.scan_ridges(how))
                tried[how] = errors.min(), replace(how, ridge=_RIDGES[_first_best(errors)])
            return tried[how]

        best = Regularization()
        if with_best_ridge(best)[0] <= _RESOLVED * self._held_out_energy:
            plain = [Regularization(ridge) for ridge in _TINY_RIDGES]
            errors = self._held_out(lambda fold: np.array([fold.curve(h)[-1] for h in plain]))
            return plain[int(np.argmax(errors <= 1.5 * errors.min()))]
        kinds = ["by_correlation"] + ["by_sets"] * (self._chosen.labels is not None)
        while localizes:  # Downhill on the grid of strengths.
            steps = [how for kind in kinds for how in _neighbours(best, kind)]
            costs = np.array([with_best_ridge(how)[0] for how in steps])
            if costs.min() >= with_best_ridge(best)[0] * (1 - _WORTHWHILE):
                break
            best = steps[_first_best(costs)]
        return with_best_ridge(best)[1]

    def overfit(self, tuned: Regularization, fixed: int) -> Overfit:
        """Of the tuned fit. The first `fixed` columns were not chosen, but given."""
        held_out = self._held_out(lambda fold: fold.curve(tuned))
        seen = self._on_all_rows(lambda fold: fold.curve(tuned))
        optimism = np.ones(len(seen))
        # The choice cannot have exploited chance much if the fit itself hardly does.
        if held_out[-1] > max(1.5 * seen[-1], _RESOLVED * self._held_out_energy):
            optimism[fixed:] = self._optimism(tuned, len(seen) - fixed)
        return Overfit(np.maximum(held_out - seen, 0), optimism, self._energy_growth())

    def overfit_of_least_squares(self, tuned: Regularization, fixed: int) -> Overfit:
        """Likewise, but quickly and only for all the columns together.

        Its own folds could mislead, as least squares does better with fewer rows than columns than
        with as many. So it is charged the tuned fit's error, and its distance from that fit.
        """
        held_out = self._held_out(lambda fold: fold.error(tuned))
        seen = self._on_all_rows(lambda fold: fold.error(Regularization()))
        distance = self._on_all_rows(lambda fold: fold.distance(Regularization(), tuned))
        excess = max(held_out + distance - seen, 0)
        chance = excess / (excess + seen or 1) * (1 - fixed / len(self._chosen.columns))
        optimism = 1 + _USUAL_OPTIMISM * chance
        return Overfit(np.array([excess]), np.array([optimism]), self._energy_growth())

    def _energy_growth(self) -> float:
        energy = self._on_all_rows(_Fold.energy)
        return self._held_out_energy / energy if energy else 1.0

    def _optimism(self, how: Regularization, r: int) -> np.ndarray:
        """How much worse sampled columns do if they are chosen without the held-out rows."""
        sampled = self._sampled
        count, h = min(r, len(sampled.columns) // 3), sampled.removed.shape[1]
        if not count:
            return np.ones(r)
        blocks = in_threads(_through_gram, _blocks(sampled, sampled.take(np.arange(0))))
        near, setting = _shares_among(sampled, sampled)[0], self._setting

        def split(number: int) -> tuple[RowBlock, RowBlock]:
            training, test = _split(blocks, number, h)
            return _through_gram(training), test

        def choice_on(number: int) -> np.ndarray:
            rows = splits[number][0]
            sensors = Sensors(rows.chosen, setting.has_mean)
            among = sensors.own.localized(how, near)
            variances = among.diagonal().real + rows.noise + how.ridge * sensors.ridge_unit
            return greedy_order(among, among, variances, 0, count)

        def curves_on(number: int) -> np.ndarray:
            halves, orders = splits[number], (choices[number], on_all)
            return np.array([_among(halves, near, order, setting).curve(how) for order in orders])

        splits = dict(zip(self._folds, in_threads(split, self._folds), strict=True))
        choices = dict(zip(self._folds, in_threads(choice_on, self._folds), strict=True))
        on_all = self._team.sum(choices.pop(_ALL_ROWS, np.zeros(count, int)))
        curves = self._team.sum(sum(in_threads(curves_on, choices), np.zeros((2, count))))
        # Each ratio is noisy, so it is averaged with those for up to half as many columns.
        ratios = curves[0] / np.maximum(curves[1], np.finfo(float).tiny)
        smooth = [max(1.0, ratios[k // 2 : k + 1].mean()) for k in range(count)]
        return np.pad(smooth, (0, r - count), "edge")

    @cached_property
    def _held_out_energy(self) -> float:
        return self._held_out(_Fold.energy)

    def _held_out(self, measure: Callable[["_Fold"], Any]) -> Any:
        """The sum over the folds."""
        return self._sum(measure, [n for n in self._folds if n != _ALL_ROWS])

    def _on_all_rows(self, measure: Callable[["_Fold"], Any]) -> Any:
        return self._sum(measure, [n for n in self._folds if n == _ALL_ROWS])

    def _sum(self, measure: Callable[["_Fold"], Any], numbers: list[int]) -> Any:
        with self._team.agree():
            own = in_threads(lambda number: measure(self._folds[number]), numbers)
        return self._team.broadcast(self._team.reduce_to_owners([sum(own)], [0], np.add).get(0))


class _Fold:
    """A fit on the `training` rows, tried on the `test` rows. Local."""

    def __init__(self, training: RowBlock, test: RowBlock, near: Any, setting: Setting) -> None:
        self._training, self._test = training.compressed(), test
        self._near, self._setting = near, setting
        self._fits: dict[Regularization, tuple[Predictor, np.ndarray, np.ndarray]] = {}

    def energy(self) -> float:
        return float(self._test.target_energies.sum())

    def curve(self, how: Regularization) -> np.ndarray:
        """The expected squared error from the first 1, 2, … noisy readings."""
        predictor, whitened, coefficients = self._fit(how)
        return predictor.errors(self._test, whitened, coefficients).noisy_curve

    def error(self, how: Regularization) -> float:
        """The last entry of `curve`, from exact readings."""
        test = self._test
        residual = test.targets - test.chosen @ self._fit(how)[2]
        return float(energies(residual).sum() + test.leftover.sum())

    def distance(self, how: Regularization, tuned: Regularization) -> float:
        """The squared difference of two fits' predictions, under the tuned one's covariance."""
        predictor, _, coefficients = self._fit(tuned)
        return float(energies(predictor.factor @ (self._fit(how)[2] - coefficients)).sum())

    def scan_ridges(self, how: Regularization) -> np.ndarray:
        """The last entry of `curve` for each of `_RIDGES`, from one eigendecomposition."""
        sensors, covariances, test_own, test_cross = self._products
        scales = sensors.ridge_unit[:, None] ** -0.5
        readings = sensors.own.localized(how, self._near[0]) + np.diag(self._training.noise)
        values, vectors = np.linalg.eigh(scales * readings * scales.T)
        vectors = scales * vectors
        parts = adjoint(vectors) @ covariances.localized(how, self._near[1])
        squares = (adjoint(vectors) @ test_own @ vectors * (parts @ adjoint(parts)).T).real
        cross = np.einsum("ij,ij->j", vectors.conj(), test_cross @ adjoint(parts)).real
        gains = 1 / (np.maximum(values, 0) + _RIDGES[:, None])
        return self.energy() - 2 * gains @ cross + np.einsum("ij,ij->i", gains @ squares, gains)

    @cached_property
    def _products(self) -> tuple[Sensors, Any, np.ndarray, np.ndarray]:
        training, test = self._training, self._test
        sensors = Sensors(training.chosen, self._setting.has_mean)
        return (
            sensors,
            sensors.covariances(training.targets, training.leftover),
            adjoint(test.chosen) @ test.chosen + np.diag(test.noise),
            adjoint(test.chosen) @ test.targets,
        )

    def _fit(self, how: Regularization) -> tuple[Predictor, np.ndarray, np.ndarray]:
        if how not in self._fits:
            training = self._training
            predictor = Predictor(training, how, self._near[0], self._setting)
            whitened = predictor.whiten(training.targets, training.leftover, self._near[1])
            self._fits[how] = predictor, whitened, predictor.coefficients(whitened)
        return self._fits[how]


def _blocks(chosen: Panel, targets: Panel) -> list[RowBlock]:
    """The contiguous blocks of rows. In each, `removed` stands before the chosen columns."""
    stacked, nothing = np.hstack([chosen.removed, chosen.values]), np.zeros(len(targets.columns))
    return [
        RowBlock(stacked[b], targets.values[b], nothing, chosen.noise * chosen.heights[b].sum())
        for b in (own_block(len(stacked), number, FOLDS) for number in range(FOLDS))
    ]


def _through_gram(rows: RowBlock) -> RowBlock:
    """Without its targets, in no more rows than columns. This loses half the digits."""
    if len(rows.chosen) <= rows.chosen.shape[1]:
        return rows
    gram = adjoint(rows.chosen) @ rows.chosen
    gram[np.diag_indices_from(gram)] *= 1 + 1e-12
    gram[np.diag_indices_from(gram)] += np.finfo(float).tiny ** 0.5
    factor = adjoint(np.linalg.cholesky(gram))
    return replace(rows, chosen=factor, targets=factor[:, :0])


def _split(blocks: list[RowBlock], number: int, h: int) -> tuple[RowBlock, RowBlock]:
    """The training and test rows of a fold, both centred as the training rows alone would be."""
    others = [block for position, block in enumerate(blocks) if position != number]
    training = RowBlock(
        np.vstack([block.chosen for block in others]),
        np.vstack([block.targets for block in others]),
        np.sum([block.leftover for block in others], axis=0),
        np.sum([block.noise for block in others], axis=0),
    )
    inverse = np.linalg.pinv(training.chosen[:, :h], rtol=1e-10)
    means = inverse @ training.chosen[:, h:], inverse @ training.targets

    def centred(rows: RowBlock) -> RowBlock:
        removed, chosen = np.hsplit(rows.chosen, [h])
        return replace(
            rows, chosen=chosen - removed @ means[0], targets=rows.targets - removed @ means[1]
        )

    return centred(training), centred(training if number == _ALL_ROWS else blocks[number])


def _among(
    halves: tuple[RowBlock, RowBlock], near: Any, order: np.ndarray, setting: Setting
) -> _Fold:
    """The fold in which the columns at `order` predict the others."""
    rest = np.setdiff1d(np.arange(halves[0].chosen.shape[1]), order)
    training, test = (
        RowBlock(
            rows.chosen[:, order], rows.chosen[:, rest], np.zeros(len(rest)), rows.noise[order]
        )
        for rows in halves
    )
    pairs = [None if near is None else near[np.ix_(order, columns)] for columns in (order, rest)]
    return _Fold(training, test, pairs, setting)


def _shares_among(chosen: Panel, targets: Panel) -> tuple[Any, Any]:
    if chosen.labels is None or targets.labels is None:
        return None, None
    return shares(chosen.labels, chosen.labels), shares(chosen.labels, targets.labels)


def _neighbours(how: Regularization, kind: str) -> list[Regularization]:
    """With the next weaker and the next stronger localisation of one kind."""
    place = _STRENGTHS.index(getattr(how, kind))
    places = (other for other in (place - 1, place + 1) if 0 <= other < len(_STRENGTHS))
    return [replace(how, **{kind: _STRENGTHS[other]}) for other in places]


def _first_best(errors: np.ndarray) -> int:
    """Errors that differ only by rounding tie, so that the rank count decides nothing."""
    return int(np.argmax(errors <= errors.min() + 1e-6 * abs(errors.min())))
