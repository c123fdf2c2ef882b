"""From the last pass to the fit of one choice of columns, with its exact errors."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mpivcs.algorithms.cur import linking_matrix, row_target
from mpivcs.algorithms.fit import Fit, largest_magnitude
from mpivcs.algorithms.partition.voronoi import with_all_in_sets
from mpivcs.algorithms.predict.prediction import Prediction
from mpivcs.algorithms.refine.small_coefficients import AFFORDABLE, MODEST_COEFFICIENT
from mpivcs.algorithms.sketch.from_products import noise_in_choice, row_sketch
from mpivcs.algorithms.sketch.projection import Projection
from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.matrix.layout import COLUMNS
from mpivcs.pipeline.checkpoint import steps
from mpivcs.pipeline.choose_columns import Choice, choose_rows
from mpivcs.pipeline.columns_for_last_pass import MeasuredColumns, SketchSummary
from mpivcs.pipeline.joint_readings import fit_jointly
from mpivcs.pipeline.last_pass import LastPassFindings
from mpivcs.pipeline.prepare import Prepared
from mpivcs.pipeline.unseen_error import UnseenError, estimate_unseen_error
from mpivcs.ranges import positions_in
from mpivcs.runtime.threads import small_algebra


@dataclass(frozen=True, eq=False)
class FittedChoice:
    """A choice, measured on the whole matrix."""

    whole: Prepared
    summary: SketchSummary
    choice: Choice
    fit: Fit  # By least squares. Its columns are the merged ones if those proved better.
    redundant_values: np.ndarray  # The choice's redundant columns, like `fit.C`.
    merged_error: float | None  # If the pass has measured the merged columns.
    relative_error: float  # Of C·U·R for CUR, and of the tuned fit for the goal `predict`.
    rows: np.ndarray | None = None  # CUR's.
    link: np.ndarray | None = None  # CUR's U.
    unseen: UnseenError | None = None
    joint_fits: list[Fit] = field(default_factory=list)  # Each variable's, to all the readings.

    @property
    def columns(self) -> np.ndarray:
        """All of them, the redundant ones last."""
        return np.concatenate([self.fit.columns, self.choice.final.redundant])

    @property
    def prediction(self) -> Prediction | None:
        """The fit that replaces least squares, for the goal `predict`."""
        return self.unseen.prediction if self.unseen else None

    @property
    def goal_error(self) -> float:
        """The error that the goal is about: on A, or as estimated for unseen rows."""
        if self.unseen and self.prediction:
            return float(self.unseen.curve[-1])
        return self.relative_error

    def goal_curve(self) -> np.ndarray:
        """Collective. The same with the first 1, 2, … columns; for CUR, of the columns alone."""
        return self.unseen.curve if self.unseen and self.prediction else self.fit.error_curve()

    def labels(self) -> np.ndarray:
        """Collective. The set of each column of this rank's block, or −1 if it was dropped.

        A column outside the working sample joins the set that is nearest in the fit's coordinates.
        """
        job = self.whole.job
        sets = self.choice.partition
        assert sets is not None
        # A column may have been in a set before a gap outside the sample dropped it.
        is_kept = job.layout.to_block(self.whole.matrix.gaps.kept[COLUMNS])
        labels = sets.labels
        given = job.per_column.first_sets
        is_given = (
            given is not None and given.dims is not None and len(given.dims) == len(sets.dims)
        )
        if given and is_given:  # The sets of a finished partition stay as they are.
            labels = np.where(labels < 0, given.labels, labels)
        labels = np.where(is_kept, labels, -1)
        if not job.team.any((labels[is_kept] < 0).any()):
            return labels
        sketch = _as_sketch(self.whole, self.fit, self.summary.rounding)
        is_centred = given.is_centred if given and is_given else "vqpca" in job.options.method
        with small_algebra(sketch.size):
            labels, _ = with_all_in_sets(sketch, labels, sets.dims, 0, is_centred)
        return np.where(is_kept, labels, -1)

    def with_unseen_error(self) -> "FittedChoice":
        """Collective. For the goal `predict`, that also tunes the fit. It reads no data."""
        if self.unseen or not self.whole.job.plan.validates:
            return self
        summary = self.summary
        unseen = estimate_unseen_error(
            self.whole, self.fit, self.joint_fits, summary.sample, summary.rounding
        )
        if unseen is None or unseen.prediction is None:
            return replace(self, unseen=unseen)
        error = math.sqrt(unseen.prediction.errors.curve[-1] / self.fit.energy)
        return replace(self, unseen=unseen, relative_error=error)


@dataclass(frozen=True, eq=False)
class MeasuredFit:
    """The fit to all the measured columns together. Its methods are collective."""

    whole: Prepared
    measured: MeasuredColumns
    parts: list[Fit]  # One for each variable.
    # For CUR after a sample: the matrix times `measured.row_space`, and what that leaves out.
    row_points: np.ndarray | None
    row_leftover: np.ndarray | None

    @classmethod
    def of(
        cls,
        whole: Prepared,
        measured: MeasuredColumns,
        projections: list[Projection],
        after_sample: LastPassFindings | None,
    ) -> "MeasuredFit":
        whole.matrix.column_energies = np.sum([each.energies for each in projections], axis=0)
        parts = [Fit.of(whole.job.layout, measured.columns, each) for each in projections]
        if whole.matrix.summary:
            parts = [parts[0].with_discarded_energies(whole.matrix.discarded_energies())]
        if after_sample is None:
            return cls(whole, measured, parts, None, None)
        return cls(whole, measured, parts, after_sample.row_points, after_sample.row_leftover)

    def as_sketch(self) -> Sketch:
        """Of all columns that are not dropped, in the span of the measured ones."""
        job = self.whole.job
        parts = [self.parts[number] for number in job.per_column.observed] or self.parts
        fit = parts[0] if len(parts) == 1 else Fit.stacked(parts)
        is_kept = job.layout.to_block(self.whole.matrix.gaps.kept[COLUMNS])
        return _as_sketch(self.whole, fit, self.measured.summary.rounding).subset(is_kept)

    def fit_of(self, choice: Choice) -> FittedChoice:
        """The merged columns replace the refined ones if they were measured, and prove better."""
        job = self.whole.job
        with job.monitor.step("fit", job.team):
            fit = self._restricted_to(choice.final.columns)
            merged_error = None
            if self.measured.has_merged and choice.merged:
                merged = self._restricted_to(choice.merged.columns)
                merged_error = merged.relative_error
                fit = merged if _is_better(merged, fit) else fit
                del merged
            positions = positions_in(self.measured.columns, choice.final.redundant)
            redundant = np.vstack([part.C[:, positions] for part in self.parts])
        fitted = FittedChoice(
            whole=self.whole,
            summary=self.measured.summary,
            choice=choice,
            fit=fit,
            redundant_values=redundant,
            merged_error=merged_error,
            relative_error=fit.relative_error,
        )
        if job.with_rows:
            return self._with_rows(fitted)
        if job.options.joint:
            fitted = replace(fitted, joint_fits=self._jointly_restricted_to(fit.columns))
        return fitted.with_unseen_error() if job.options.predicts else fitted

    def _restricted_to(self, columns: np.ndarray) -> Fit:
        """To predict, each variable keeps a fit of its own. Otherwise one fit serves all."""
        positions = positions_in(self.measured.columns, columns)
        parts = self.parts
        if len(parts) > 1 and not self.whole.job.options.predicts:
            return Fit.stacked(parts).restricted_to(positions)
        if not np.array_equal(columns, self.measured.columns):
            parts = [part.restricted_to(positions) for part in parts]
        return parts[0] if len(parts) == 1 else Fit.stacked(parts)

    def _jointly_restricted_to(self, columns: np.ndarray) -> list[Fit]:
        job = self.whole.job
        count = len(job.per_column.observed)
        positions = positions_in(self.measured.columns, columns)
        # Each column has `count` consecutive readings, one for each observed variable.
        readings = (count * positions[:, None] + np.arange(count)).ravel()
        with job.monitor.step("fit", job.team):
            return [each.restricted_to(readings) for each in self._joint_fits]

    @cached_property
    def _joint_fits(self) -> list[Fit]:
        return fit_jointly(self.whole, self.parts, steps.jointly(self.measured.key))

    def _with_rows(self, fitted: FittedChoice) -> FittedChoice:
        """Completes CUR with R and U."""
        job = self.whole.job
        fit = fitted.fit
        if self.measured.row_space is None:
            rows = self.measured.rows_by_r[fitted.choice.r]
            taken = fit.taken_rows[:, positions_in(self.measured.rows, rows)]
        else:
            rows = self._choose_rows(fitted)
            with job.monitor.step("fit", job.team):
                saved = job.journal.remember(
                    steps.fetched_rows(fitted.choice.r),
                    lambda: {"taken_rows": self.whole.matrix.take_rows(rows)},
                    {"taken_rows": job.layout.columns},
                )
            taken = job.layout.to_block(saved["taken_rows"])
        fit = replace(fit, taken_rows=taken)
        with job.monitor.step("fit", job.team):
            link, error = linking_matrix(fit)
        return replace(fitted, fit=fit, rows=rows, link=link, relative_error=error)

    def _choose_rows(self, fitted: FittedChoice) -> np.ndarray:
        job = self.whole.job
        assert self.row_points is not None and self.row_leftover is not None
        with job.monitor.step("sketch", job.team):
            sketch = row_sketch(self.whole.matrix, self.row_points, self.row_leftover)
            target = row_target(job.layout, sketch, self.row_points, fitted.fit.C)
        return choose_rows(job, sketch, target, fitted.choice)


def _as_sketch(whole: Prepared, fit: Fit, rounding: float) -> Sketch:
    """Local. Of all columns in this rank's block. It shares the fit's coordinates."""
    index = fit.layout.blocks.index
    noise = noise_in_choice(whole.matrix)
    return Sketch(fit.team, fit.coordinates, fit.leftover, noise, index, rounding)


def _is_better(merged: Fit, refined: Fit) -> bool:
    """Collective. Whether the merged columns are to replace the refined ones.

    A smaller error is not enough, as refinement may have accepted more for smaller coefficients.
    """
    if merged.relative_error >= refined.relative_error:
        return False
    if refined.squared_error > AFFORDABLE * merged.squared_error:
        return True
    return _largest_coefficient(merged) <= max(_largest_coefficient(refined), MODEST_COEFFICIENT)


def _largest_coefficient(fit: Fit) -> float:
    """Collective."""
    copy = replace(fit, coordinates=fit.coordinates.copy())  # The coefficients overwrite them.
    return largest_magnitude(fit.team, copy.into_coefficients())
