"""Cross-validation of the chosen columns, on a few hundred targets that stand for all columns.

Nothing here knows how the columns were found. So the same ones get the same fit and the same
estimate, whether they were chosen or kept.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpivcs.algorithms.predict.covariance import Regularization
from mpivcs.algorithms.predict.folds import FOLDS, Fold, SharedFolds
from mpivcs.algorithms.predict.tuning import COUPLINGS, descend

# A squared error below this fraction of the energy is lost in the rounding of Gram matrices.
_RESOLVED = 1e-9
# Data that is fitted so exactly gets the least of these ridges that comes near the best of them.
_TINY_RIDGES = (0, *10.0 ** np.arange(-24, -9, 2))
_NEAR_THE_BEST = 1.5
# The blend was tuned on well-placed sensors, and a lopsided network may need another. But chosen
# columns have seen the held-out rows, so a change must lower the squared error by this fraction.
_BEYOND_CHANCE = 0.01


@dataclass(frozen=True, eq=False)
class Overfit:
    """What the error on unseen rows adds to the one on A. Replicated."""

    excess: np.ndarray  # Sums of squares on the targets, for each subset of the columns.
    share: float  # The part of the held-out squared error that the excess is, with all the columns.
    energy_growth: float  # Held-out rows lie further from the others' mean than from their own.


class Validation:
    """Cross-validates the fit of the targets to the chosen columns. Its methods are collective."""

    def __init__(self, folds: SharedFolds) -> None:
        """The `folds` include that of `ALL_ROWS`."""
        self._folds = folds

    def tune(
        self, blend: Callable[[], Regularization] | None, is_joint: bool = False
    ) -> Regularization:
        """Return the regularisation that suits the chosen columns best on held-out rows.

        Without `blend`, or if the fit is all but exact, only a ridge is tuned. Otherwise the search
        starts from what `blend()` returns. `is_joint` also tunes the coupling between variables.
        """
        folds = self._folds
        plain_error, plain = folds.with_best_ridge(Regularization())
        if plain_error <= _RESOLVED * self._held_out_energy:
            tiny = [Regularization(ridge) for ridge in _TINY_RIDGES]
            errors = folds.held_out(
                lambda fold: np.array([fold.errors(how).noisy_by_column.sum() for how in tiny])
            )
            return tiny[int(np.argmax(errors <= _NEAR_THE_BEST * errors.min()))]
        if blend is None:
            return plain
        start = blend()
        if is_joint:
            # Other variables are left out, unless they help by more than chance would.
            trials = [*(replace(start, coupling=each) for each in COUPLINGS), plain]
            errors = np.array([folds.with_best_ridge(how)[0] for how in trials])
            start = trials[int(np.argmax(errors * (1 - _BEYOND_CHANCE) <= errors.min()))]
        return descend(folds, start, _BEYOND_CHANCE)[1]

    def overfit(self, tuned: Regularization) -> Overfit:
        """Return how much worse the tuned fit does on held-out rows than on rows it has seen."""
        held_out = self._folds.held_out(lambda fold: fold.errors(tuned).of_subsets)
        seen = self._folds.on_all_rows(lambda fold: fold.errors(tuned).of_subsets)
        excess = np.maximum(held_out - seen, 0)
        return self._overfit(excess, excess[0, -1], seen[0, -1])

    def overfit_of_least_squares(self, tuned: Regularization) -> Overfit:
        """Return how much worse least squares does on unseen rows, only for all chosen columns.

        Its own folds could mislead, as least squares does better with fewer rows than columns than
        with as many. So it is charged the tuned fit's error, and its distance from that fit.
        """
        folds = self._folds
        held_out = folds.held_out(lambda fold: fold.squared_error(tuned))
        seen = folds.on_all_rows(lambda fold: fold.squared_error(Regularization()))
        distance = folds.on_all_rows(lambda fold: fold.distance(Regularization(), tuned))
        excess = max(held_out + distance - seen, 0)
        return self._overfit(np.array([excess]), excess, seen)

    def variance_ratio(self, tuned: Regularization) -> float:
        """How much more held-out readings vary than the tuned covariance says.

        That is their mean squared Mahalanobis distance, divided by r. The covariance is tuned
        for its predictions, to which its scale makes no difference.
        """
        mean = self._folds.held_out(lambda fold: fold.whitened_energy(tuned)) / FOLDS
        return mean * (FOLDS - 1)  # The covariance sums over so many times the held-out rows.

    def _overfit(self, excess: np.ndarray, with_all: float, seen: float) -> Overfit:
        """`with_all` is the excess with all the columns, and `seen` their error on all rows."""
        energy = self._folds.on_all_rows(Fold.energy)
        growth = self._held_out_energy / energy if energy else 1.0
        return Overfit(excess, with_all / (with_all + seen or 1), growth)

    @cached_property
    def _held_out_energy(self) -> float:
        return self._folds.held_out(Fold.energy)


def excess_with_all_rows(
    excess: np.ndarray, squared_error: float, counts: np.ndarray, rows: int, share: float
) -> np.ndarray:
    """Return the excess error to expect with all rows, from that of a validation on fewer.

    The validation found `excess` on `rows` rows, which are the fraction `share` of all.

    `counts` are the numbers k of readings to which its entries belong. With N independent rows,
    least squares is k / N of the squared error too good on its own rows, and as much too bad on
    others. That part of the excess shrinks with more rows. The rest, which is drift, does not.
    """
    # The fit to all rows gains k / N. A fold trains on fewer rows, and so loses a little more.
    of_chance = squared_error * counts / rows * (1 + FOLDS / (FOLDS - 1))
    return excess - np.minimum(excess, of_chance) * max(1 - share, 0)
