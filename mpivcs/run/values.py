"""The values that the stages of a selection pass on, in the order in which they arise.

    Attempt -> Sample -> Sketched -> Choice -> PassRequest -> Measured -> FittedChoice -> Errors

A last pass that finds fault with the sample gives a new `Attempt` in place of `Measured`. A run by
sets makes no sketch.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from mpivcs.algorithms.column_sampling import ColumnPool
from mpivcs.algorithms.fit import Fit
from mpivcs.algorithms.fit_by_sets import FitBySets
from mpivcs.algorithms.partition.voronoi import FinalSets
from mpivcs.algorithms.predict.prediction import Prediction, Readings
from mpivcs.algorithms.predict.regression import KnownFacts
from mpivcs.algorithms.predict.residuals import ResidualModel
from mpivcs.algorithms.predict.validation import CrossValidation
from mpivcs.algorithms.row_sampling import RowSample
from mpivcs.algorithms.sketch.from_products import Sketches, SvdErrors
from mpivcs.matrix.pilot import Pilot
from mpivcs.parallel.search import fetch
from mpivcs.run.job import Job
from mpivcs.run.prepare import Prepared


@dataclass(frozen=True, eq=False)
class Attempt:
    """What to choose columns on next, and what earlier attempts have found out."""

    job: Job  # That of the input.
    takes_whole: bool  # Whether the input is its own sample.
    rows: RowSample | None = None  # Those of the working sample,
    pool_size: int = 0  # and about how many columns it has.
    is_checked: bool = False  # Whether a last pass has found that this sample stands for the input.
    whole: Prepared | None = None  # The input, once a pass has surveyed it.
    # What a failed choice has left of each column of this rank's block. The pool favours those.
    residuals: np.ndarray | None = None
    samples_taken: int = 0
    failures: int = 0


@dataclass(frozen=True, eq=False)
class Sample:
    """The matrix on which columns are chosen. Unless it is a `WorkingSample`, it is the input."""

    attempt: Attempt
    prepared: Prepared
    input_job: Job  # Its stations and limits allow for the gaps that the sample shows.

    @property
    def job(self) -> Job:
        return self.prepared.job

    @property
    def has_all_columns(self) -> bool:
        return self.job.layout.columns.length == self.job.input_layout.columns.length

    @property
    def drawn_rows(self) -> RowSample | None:
        """The rows that it has of the input, or None if it has them all."""
        return None

    def input_columns(self, choice: "Choice") -> "Choice":
        """Renumber a choice from the sample's columns to the input's."""
        return choice

    def positions_of(self, columns: np.ndarray) -> np.ndarray:
        """Where these columns of the input lie among the sample's."""
        return columns


@dataclass(frozen=True, eq=False)
class WorkingSample(Sample):
    """Some rows at a weighted pool of the columns, which it numbers by their positions there."""

    rows: RowSample
    pool: ColumnPool
    pilot: Pilot | None  # None if the pool has all columns.

    @property
    def drawn_rows(self) -> RowSample | None:
        return None if self.rows.is_all else self.rows

    def input_columns(self, choice: "Choice") -> "Choice":
        """The columns outside the pool get the label −1, as they have no set yet."""
        indices = self.pool.columns

        def renumbered(chosen: ChosenColumns) -> ChosenColumns:
            return ChosenColumns(indices[chosen.columns], indices[chosen.redundant], chosen.error)

        sets = choice.partition
        sets = sets and replace(sets, labels=self.pool.spread(sets.labels, -1))
        merged = choice.merged and renumbered(choice.merged)
        return Choice(choice.r, renumbered(choice.final), merged, sets)

    def positions_of(self, columns: np.ndarray) -> np.ndarray:
        return self.pool.positions_of(columns)


@dataclass(frozen=True, eq=False)
class Sketched:
    """A sample with its sketches, from which up to r columns can be chosen."""

    sample: Sample  # In the precision that the sketch has needed.
    sketches: Sketches
    r: int


@dataclass(frozen=True, eq=False)
class ChosenColumns:
    """The outcome of one step in choosing. It is the same on every rank."""

    columns: np.ndarray  # Independent, and the kept ones first.
    redundant: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # Kept, or for a quota.
    error: float = math.nan  # Relative, and estimated on the sketch.


@dataclass(frozen=True, eq=False)
class SetsOfNetwork:
    """How a network is fitted by sets, and what the sample has shown of that fit."""

    neighbours: int  # How many sensors of other sets each neighbourhood has.
    neighbourhoods: list[np.ndarray]  # For each set, ascending positions among the sensors.
    nearest: np.ndarray  # For each column of this rank's block, likewise its nearest sensor.
    validations: list[CrossValidation]  # For each fit, unless the preset spares them.
    expected_error: float  # Relative, on A. It errs on the low side.
    random_error_curve: np.ndarray | None = None  # As in the result.


@dataclass(frozen=True, eq=False)
class Choice:
    """Columns that look good on the sketch or were given, and how they were found."""

    r: int  # As asked for.
    final: ChosenColumns
    merged: ChosenColumns | None = None  # Before refinement, if that was a choice of r columns.
    partition: FinalSets | None = None  # Only a choice that becomes a result needs one.
    by_sets: SetsOfNetwork | None = None  # None for one global problem.

    @property
    def count(self) -> int:
        """How many columns it has. Fewer than r if no more are independent or allowed."""
        return len(self.final.columns) + len(self.final.redundant)


@dataclass(frozen=True, eq=False)
class PassRequest:
    """What the last pass is to measure, and all that is needed of the sketch once it is freed."""

    sample: Sample
    choices: list[Choice]
    columns: np.ndarray  # Those of all choices. Any subset is then fitted without another pass.
    has_merged: bool  # Whether `columns` holds the merged ones too.
    are_given: bool  # Whether the columns were not chosen on the sample, which then needs no check.
    key: str  # Of the pass, in a checkpoint.
    dtype: np.dtype  # In which the sketch had to be computed.
    explicit: bool  # Whether the error is expected to be too small to find by subtraction.
    svd_errors: SvdErrors | None  # None by sets, as they come from the sketch.
    rounding: float  # As in the Sketch.
    scale: float  # The power of two by which the sketched matrix was multiplied.
    # For CUR on the whole matrix: each choice's rows by its r, which the pass fetches.
    rows_by_r: dict[int, np.ndarray] = field(default_factory=dict)
    # For CUR on a working sample: a basis W along its columns. Rows are then chosen from A·W.
    row_space: np.ndarray | None = None

    @property
    def is_by_sets(self) -> bool:
        return self.choices[0].by_sets is not None

    @property
    def rows(self) -> np.ndarray:
        """The rows that the pass fetches."""
        return without_repeats(list(self.rows_by_r.values()))


@dataclass(frozen=True, eq=False)
class Measured:
    """The least-squares fit of the whole input to all the requested columns together."""

    request: PassRequest
    whole: Prepared
    sample: Sample  # Checked, and ready for a further choice.
    parts: list[Fit]  # Each variable's fit to its own values in those columns.
    joint_parts: list[Fit]  # With `joint`, each variable's fit to the readings of all.
    by_sets: list[FitBySets] = field(default_factory=list)  # In their place, one for each choice.
    # For CUR after a working sample: A·W, and the energy of each row that this lacks.
    row_points: np.ndarray | None = None
    row_leftover: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class UnseenError:
    """An estimate, by cross-validation. With `index`, the relative errors are the indices'."""

    # The relative error with the first 1, 2, … columns; for the default goal, only with all.
    curve: np.ndarray
    squared_error: float  # Of the field, with all of them, over m rows.
    # If the fit explains a further fraction f of A's energy, `curve`² falls by about f times this.
    sensitivity: float
    # Only for the goal `predict`:
    errors_without: np.ndarray | None = None  # The relative error without each column in turn.
    column_errors: np.ndarray | None = None  # This rank's block; sums of squares over m rows.
    variance_ratio: float = 1.0  # See `FoldErrors.variance_ratio`.
    residual_model: ResidualModel = field(default_factory=ResidualModel)
    index_errors: np.ndarray | None = None  # Norms over m rows, in physical units.
    parts: tuple["UnseenError", ...] = ()  # Of several variables, each one's own.

    @property
    def by_variable(self) -> tuple["UnseenError", ...]:
        return self.parts or (self,)


@dataclass(frozen=True, eq=False)
class FittedChoice:
    """One choice, measured on the whole input."""

    request: PassRequest
    whole: Prepared
    choice: Choice
    # By least squares. Its columns are the merged ones if those proved better.
    fit: Fit | FitBySets
    redundant_values: np.ndarray  # The choice's redundant columns, like `fit.C`.
    merged_error: float | None  # If the pass has measured the merged columns.
    relative_error: float  # Of C·U·R for CUR, and of the tuned fit for the goal `predict`.
    joint_fits: list[Fit]  # With `joint`, each variable's fit to all the readings.
    rows: np.ndarray | None = None  # CUR's.
    link: np.ndarray | None = None  # CUR's U.
    unseen: UnseenError | None = None
    # The fits that the result gets, unless it is `fit` itself. To predict, there is a tuned one for
    # each variable. For the default goal by sets, there is one by least squares.
    predictions: tuple[Prediction, ...] = ()

    @property
    def columns(self) -> np.ndarray:
        """All of them, the redundant ones last."""
        return np.concatenate([self.fit.columns, self.choice.final.redundant])

    @property
    def global_fit(self) -> Fit:
        """The `fit`, for what never goes by sets."""
        assert isinstance(self.fit, Fit)
        return self.fit

    @property
    def is_tuned(self) -> bool:
        """Whether it has the fit of the goal `predict`."""
        return bool(self.predictions) and self.whole.job.options.predicts

    @property
    def most_readings(self) -> int:
        """The most chosen columns to which any column is fitted."""
        by_sets = self.choice.by_sets
        return max(map(len, by_sets.neighbourhoods)) if by_sets else len(self.fit.columns)

    @property
    def facts(self) -> KnownFacts:
        return KnownFacts(not self.whole.job.options.center, self.request.rounding)

    def readings(self, variable: int | None = None) -> Readings:
        """Collective. Those of one variable at the fit's columns, or with None of all together."""
        job = self.whole.job
        noise = self.whole.matrix.noise
        own = noise.sum(axis=0) if variable is None else noise[variable]
        return Readings(
            job.per_column.locations_of(self.fit.columns, variable or 0),
            fetch(job.team, own, job.layout.blocks.index, self.fit.columns),
            self.facts,
        )

    @property
    def goal_error(self) -> float:
        """The error that the goal is about: on A, or as estimated for unseen rows."""
        if self.unseen and self.is_tuned:
            return float(self.unseen.curve[-1])
        return self.relative_error

    def goal_curve(self) -> np.ndarray:
        """Collective. The same with the first 1, 2, … columns; for CUR, of the columns alone."""
        return self.unseen.curve if self.unseen and self.is_tuned else self.global_fit.error_curve()


def without_repeats(lists: list[np.ndarray]) -> np.ndarray:
    """The indices of all these lists, in the order in which they first occur."""
    joined = np.concatenate([np.empty(0, int), *lists])
    return joined[np.sort(np.unique(joined, return_index=True)[1])]
