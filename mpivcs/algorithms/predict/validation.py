"""Cross-validation on a few hundred columns: tunes the fit, and estimates its unseen error.

The ranks share out the folds.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mpivcs.algorithms.greedy import greedy_order
from mpivcs.algorithms.predict.folds import ALL_ROWS, FOLDS, RIDGES, Fold, Split, Stretch
from mpivcs.algorithms.predict.regression import KnownFacts, Regularization, RowBlock, Sensors
from mpivcs.linalg import adjoint
from mpivcs.parallel.team import Team
from mpivcs.runtime.threads import in_threads

_STRENGTHS = (0, 0.06, 0.15, 0.3, 0.55, 0.9)  # Of localisation, in the order in which it is tried.
_WORTHWHILE = 0.004  # Stronger localisation must lower the squared error by this fraction.
# A squared error below this fraction of the energy is lost in the rounding of Gram matrices.
_RESOLVED = 1e-9
# Data that is fitted so exactly gets the least of these ridges that comes near the best of them.
_TINY_RIDGES = (0, *10.0 ** np.arange(-24, -9, 2))
_NEAR_THE_BEST = 1.5
_TIE = 1e-6  # Errors this close tie, so that rounding and the rank count decide nothing.
# The choice saw the held-out rows, so up to this much is added to the squared error, in proportion
# to the overfit. `optimism_of_choice` has found from 0.04 to 0.37 on weather fields.
_USUAL_OPTIMISM = 0.25
# Below this ratio of the held-out squared error to the seen one, the fit hardly exploits chance,
# and so neither can the choice have done.
_CLEAR_OVERFIT = 1.5
_TARGETS_PER_CHOSEN = 3  # When a choice among the targets is repeated, most must remain to explain.
_GRAM_FLOOR = 1e-12  # Added to the diagonal, relative to it, so that Cholesky cannot break down.


@dataclass(frozen=True, eq=False)
class Overfit:
    """What the error on unseen rows adds to the one on A. Replicated."""

    excess: np.ndarray  # Sums of squares on the targets, for the first 1, 2, … columns.
    optimism: np.ndarray  # Factors on the whole squared error, if the choice saw the test rows.
    energy_growth: float  # Held-out rows lie further from the others' mean than from their own.


class Validation:
    """Of the fit from the chosen columns to the targets. Its methods are collective."""

    def __init__(
        self, team: Team, stretches: list[Stretch], mean_count: int, facts: KnownFacts
    ) -> None:
        """`mean_count` is the number of vectors that centring takes out."""
        self._team = team
        self._mean_count = mean_count
        self._facts = facts
        self._r = stretches[0].training.chosen.shape[1] - mean_count
        numbers = team.own_tasks([*range(FOLDS), ALL_ROWS])
        folds = in_threads(
            lambda number: Fold(Split.of(stretches, number, mean_count), facts), numbers
        )
        self._folds = dict(zip(numbers, folds, strict=True))

    def tune(self, localizes: bool) -> Regularization:
        """The regularisation with the least error on held-out rows."""
        error, best = self._with_best_ridge(Regularization())
        if error <= _RESOLVED * self._held_out_energy:
            plain = [Regularization(ridge) for ridge in _TINY_RIDGES]
            errors = self._held_out(lambda fold: np.array([fold.curve(how)[-1] for how in plain]))
            return plain[int(np.argmax(errors <= _NEAR_THE_BEST * errors.min()))]
        for strength in _STRENGTHS[1:] if localizes else ():
            new_error, stronger = self._with_best_ridge(Regularization(by_correlation=strength))
            if new_error >= error * (1 - _WORTHWHILE):
                break
            error = new_error
            best = stronger
        return best

    def overfit(
        self, tuned: Regularization, seen_by_choice: int, targets: Callable[[], list[Stretch]]
    ) -> Overfit:
        """Of the tuned fit.

        Args:
            seen_by_choice: How many of the last columns were chosen with the test rows in view.
            targets: Gives stretches in which the targets stand in the place of the chosen columns.
        """
        held_out = self._held_out(lambda fold: fold.curve(tuned))
        seen = self._on_all_rows(lambda fold: fold.curve(tuned))
        optimism = np.ones(self._r)
        is_overfit = held_out[-1] > max(
            _CLEAR_OVERFIT * seen[-1], _RESOLVED * self._held_out_energy
        )
        if is_overfit and seen_by_choice:
            optimism[-seen_by_choice:] = self._optimism_of_choice(tuned, seen_by_choice, targets())
        return Overfit(np.maximum(held_out - seen, 0), optimism, self._energy_growth())

    def overfit_of_least_squares(self, tuned: Regularization, seen_by_choice: int) -> Overfit:
        """Likewise, but quickly and only for all the columns together.

        Its own folds could mislead, as least squares does better with fewer rows than columns than
        with as many. So it is charged the tuned fit's error, and its distance from that fit.
        """
        held_out = self._held_out(lambda fold: fold.error(tuned))
        seen = self._on_all_rows(lambda fold: fold.error(Regularization()))
        distance = self._on_all_rows(lambda fold: fold.distance(Regularization(), tuned))
        excess = max(held_out + distance - seen, 0)
        chance = excess / (excess + seen or 1) * seen_by_choice / self._r
        optimism = 1 + _USUAL_OPTIMISM * chance
        return Overfit(np.array([excess]), np.array([optimism]), self._energy_growth())

    def _with_best_ridge(self, how: Regularization) -> tuple[float, Regularization]:
        errors = self._held_out(lambda fold: fold.scan_ridges(how))
        first_best = np.argmax(errors <= errors.min() + _TIE * abs(errors.min()))
        return errors.min(), replace(how, ridge=RIDGES[first_best])

    def _energy_growth(self) -> float:
        energy = self._on_all_rows(Fold.energy)
        return self._held_out_energy / energy if energy else 1.0

    def _optimism_of_choice(
        self, how: Regularization, r: int, stretches: list[Stretch]
    ) -> np.ndarray:
        """For 1 to r columns, how much worse they do if chosen without the held-out rows.

        A greedy choice among the targets is made once with all rows, and once without each fold.
        """
        count = min(
            r, (stretches[0].training.chosen.shape[1] - self._mean_count) // _TARGETS_PER_CHOSEN
        )
        if not count:
            return np.ones(r)
        blocks = in_threads(_through_gram, [each.training for each in stretches])
        stretches = [Stretch(block, block) for block in blocks]

        def split_of(number: int) -> Split:
            split = Split.of(stretches, number, self._mean_count)
            return replace(split, training=_through_gram(split.training))

        splits = dict(zip(self._folds, in_threads(split_of, self._folds), strict=True))

        def choice_on(number: int) -> np.ndarray:
            rows = splits[number].training
            sensors = Sensors(rows.chosen, self._facts.has_mean)
            among = sensors.own.localized(how)
            variances = among.diagonal().real + rows.noise + how.ridge * sensors.ridge_unit
            return greedy_order(among, among, variances, 0, count)

        without_fold = dict(zip(self._folds, in_threads(choice_on, self._folds), strict=True))
        # One rank has this choice, and the others add zeros.
        with_all_rows = self._team.sum(without_fold.pop(ALL_ROWS, np.zeros(count, int)))

        def curves_on(number: int) -> np.ndarray:
            choices = without_fold[number], with_all_rows
            folds = [Fold(_choosing(splits[number], each), self._facts) for each in choices]
            return np.array([fold.curve(how) for fold in folds])

        own_curves = sum(in_threads(curves_on, without_fold), np.zeros((2, count)))
        honest, optimistic = self._team.sum(own_curves)
        # Each ratio is noisy, so it is averaged with those for down to half as many columns.
        ratios = honest / np.maximum(optimistic, np.finfo(float).tiny)
        smooth = [max(1.0, ratios[k // 2 : k + 1].mean()) for k in range(count)]
        return np.pad(smooth, (0, r - count), "edge")

    @cached_property
    def _held_out_energy(self) -> float:
        return self._held_out(Fold.energy)

    def _held_out(self, measure: Callable[[Fold], Any]) -> Any:
        """The sum over the folds."""
        return self._sum(measure, [number for number in self._folds if number != ALL_ROWS])

    def _on_all_rows(self, measure: Callable[[Fold], Any]) -> Any:
        return self._sum(measure, [number for number in self._folds if number == ALL_ROWS])

    def _sum(self, measure: Callable[[Fold], Any], numbers: list[int]) -> Any:
        with self._team.agree():
            own = in_threads(lambda number: measure(self._folds[number]), numbers)
        return self._team.broadcast(self._team.reduce_to_owners([sum(own)], [0], np.add).get(0))


def excess_with_all_rows(
    excess: np.ndarray, squared_error: float, r: int, rows: int, share: float
) -> np.ndarray:
    """From the `excess` of a validation on so many `rows`, which are this `share` of all.

    With N independent rows, least squares on k columns is k / N of the squared error too good on
    its own rows, and as much too bad on others. That part of the excess shrinks with more rows.
    The rest, which comes from drift, does not.
    """
    counts = np.arange(r - len(excess), r) + 1
    # The fit to all rows gains k / N. A fold trains on fewer rows, and so loses a little more.
    of_chance = squared_error * counts / rows * (1 + FOLDS / (FOLDS - 1))
    return excess - np.minimum(excess, of_chance) * max(1 - share, 0)


def _through_gram(rows: RowBlock) -> RowBlock:
    """A block without targets, in no more rows than columns. This loses half the digits."""
    if len(rows.chosen) <= rows.chosen.shape[1]:
        return rows
    gram = adjoint(rows.chosen) @ rows.chosen
    gram[np.diag_indices_from(gram)] *= 1 + _GRAM_FLOOR
    gram[np.diag_indices_from(gram)] += np.finfo(float).tiny ** 0.5
    factor = adjoint(np.linalg.cholesky(gram))
    return replace(rows, chosen=factor, targets=factor[:, :0])


def _choosing(split: Split, positions: np.ndarray) -> Split:
    """The split in which the columns at these positions predict the others."""
    rest = np.setdiff1d(np.arange(split.training.chosen.shape[1]), positions)

    def divided(rows: RowBlock) -> RowBlock:
        chosen = rows.chosen[:, positions]
        return RowBlock(chosen, rows.chosen[:, rest], np.zeros(len(rest)), rows.noise[positions])

    return Split(divided(split.training), divided(split.test))
