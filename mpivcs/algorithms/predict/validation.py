"""Cross-validation of the chosen columns, on a few hundred targets that stand for all columns.

Nothing here knows how the columns were found. So the same ones get the same fit and the same
estimate, whether they were chosen or kept.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mpivcs.algorithms.predict.covariance import Regularization
from mpivcs.algorithms.predict.folds import FOLDS, Fold, SharedFolds
from mpivcs.algorithms.predict.residuals import (
    NO_ROW_STATISTICS,
    ResidualModel,
    with_relative_errors,
)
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
class FoldErrors:
    """One fit's squared errors in the targets. Those of several sets add up. Replicated.

    The arrays are as `PredictionErrors.of_subsets`. For least squares they have only one entry,
    which is for all the sensors.
    """

    held_out: np.ndarray  # Summed over the folds.
    seen: np.ndarray  # Of the fit to all rows, on those.
    held_out_energy: float  # Of the targets, likewise.
    seen_energy: float
    whitened_energy: float = 0.0  # See `Fold.whitened_energy`. Summed over the folds,
    fits: int = 1  # and over so many sets.
    # See `row_statistics`. The errors are relative to their mean in each set.
    by_row: np.ndarray = field(default_factory=NO_ROW_STATISTICS.copy)

    def __add__(self, other: "FoldErrors") -> "FoldErrors":
        theirs = vars(other)
        sums = {name: ours + theirs[name] for name, ours in vars(self).items() if name != "by_row"}
        return FoldErrors(**sums, by_row=np.vstack([self.by_row, other.by_row]))

    @property
    def has_subsets(self) -> bool:
        """False for least squares."""
        return len(self.seen) > 1

    @property
    def excess(self) -> np.ndarray:
        """What the error on unseen rows adds to that on the rows seen."""
        return np.maximum(self.held_out - self.seen, 0)

    @property
    def excess_share(self) -> float:
        """The part of the held-out squared error that the excess is, with all the sensors."""
        return float(self.excess[0, -1] / (self.excess[0, -1] + self.seen[0, -1] or 1))

    @property
    def energy_growth(self) -> float:
        """Held-out rows lie further from the others' mean than from their own, by this factor."""
        return self.held_out_energy / self.seen_energy if self.seen_energy else 1.0

    @property
    def residual_model(self) -> ResidualModel:
        return ResidualModel.tuned(self.by_row, self._whitened_energy_of_a_fold)

    @property
    def variance_ratio(self) -> float:
        """How much more held-out readings vary than the tuned covariance says.

        That is their mean squared Mahalanobis distance, divided by their number. The covariance is
        tuned for its predictions, to which its scale makes no difference.
        """
        # The covariance is a sum over FOLDS − 1 times as many rows as are held out.
        return self._whitened_energy_of_a_fold * (FOLDS - 1)

    @property
    def _whitened_energy_of_a_fold(self) -> float:
        return self.whitened_energy / self.fits / FOLDS


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """What the folds have shown of the fit to some sensors. Replicated."""

    tuned: Regularization  # For the fit to all rows.
    errors: FoldErrors
    energy: float  # Of the whole matrix, as the targets stand for it in `errors`.
    row_count: int  # In the folds,
    row_share: float  # and their weight, as a fraction of that of all rows.
    seen_by_choice: float  # The fraction of the rows that the choice of the sensors had in view.

    def relative_excess(self, squared_error: float, counts: np.ndarray) -> np.ndarray:
        """Return what unseen rows add to the squared error on all of A. Both are relative.

        `counts` are the numbers k of readings to which the entries belong. With N independent rows,
        least squares is k / N of the squared error too good on its own rows, and as much too bad on
        others. That part of the excess shrinks with more rows. The rest, which is drift, does not.
        """
        excess = self.errors.excess / self.energy
        # The fit to all rows gains k / N. A fold trains on fewer rows, and so loses a little more.
        of_chance = squared_error * counts / self.row_count * (1 + FOLDS / (FOLDS - 1))
        return excess - np.minimum(excess, of_chance) * max(1 - self.row_share, 0)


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

    def errors(self, tuned: Regularization) -> FoldErrors:
        """Return the errors of the tuned fit, with each subset of the sensors."""
        folds = self._folds
        return FoldErrors(
            folds.held_out(lambda fold: fold.errors(tuned).of_subsets),
            folds.on_all_rows(lambda fold: fold.errors(tuned).of_subsets),
            self._held_out_energy,
            folds.on_all_rows(Fold.energy),
            folds.held_out(lambda fold: fold.whitened_energy(tuned)),
            by_row=with_relative_errors(folds.row_statistics(tuned)),
        )

    def errors_of_least_squares(self, tuned: Regularization) -> FoldErrors:
        """Return the errors of least squares, only with all the sensors.

        Its own folds could mislead, as least squares does better with fewer rows than columns than
        with as many. So it is charged the tuned fit's error, and its distance from that fit.
        """
        folds = self._folds
        held_out = folds.held_out(lambda fold: fold.squared_error(tuned))
        seen = folds.on_all_rows(lambda fold: fold.squared_error(Regularization()))
        distance = folds.on_all_rows(lambda fold: fold.distance(Regularization(), tuned))
        return FoldErrors(
            np.array([[held_out + distance]]),
            np.array([[seen]]),
            self._held_out_energy,
            folds.on_all_rows(Fold.energy),
        )

    @cached_property
    def _held_out_energy(self) -> float:
        return self._folds.held_out(Fold.energy)
