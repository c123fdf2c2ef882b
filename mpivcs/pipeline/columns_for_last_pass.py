"""Decides what the last pass measures, so that the sketch can be freed before it."""

from dataclasses import dataclass

import numpy as np

from mpivcs.algorithms.cur import row_space, sketched_row_target
from mpivcs.algorithms.row_sampling import RowSample
from mpivcs.algorithms.sketch.from_products import Sketches, SvdErrors
from mpivcs.linalg import subtraction_is_safe
from mpivcs.pipeline.checkpoint import steps
from mpivcs.pipeline.choose_columns import Choice, choose_rows
from mpivcs.pipeline.job import Job

# The true squared error may be below its estimate on the sketch by up to this factor.
_OVERESTIMATE = 2


@dataclass(frozen=True, eq=False)
class SketchSummary:
    """What the result needs of the sketch."""

    svd_errors: SvdErrors
    rounding: float  # As in the Sketch.
    scale: float  # The power of two by which the sketched matrix was multiplied.
    sample: RowSample | None  # None if the sketched matrix has all rows,
    is_of_whole: bool  # and True if it has all columns too.

    @property
    def row_fraction(self) -> float:
        return self.sample.fraction if self.sample else 1.0


@dataclass(frozen=True, eq=False)
class MeasuredColumns:
    """The columns of one or more choices. Any choice among them is fitted without another pass."""

    choices: list[Choice]
    columns: np.ndarray
    has_merged: bool  # Whether it holds the merged columns too.
    key: str  # Of the pass, as a step.
    dtype: np.dtype  # In which the sketch had to be computed.
    explicit: bool  # Whether the error is expected to be too small to find by subtraction.
    summary: SketchSummary
    # For CUR on all rows: each choice's rows by its r, which the pass fetches.
    rows_by_r: dict[int, np.ndarray]
    # For CUR on a sample: a basis W along its columns. The pass makes A·W, to choose rows from.
    row_space: np.ndarray | None

    @classmethod
    def of(
        cls, job: Job, sketches: Sketches, choices: list[Choice], sample: RowSample | None
    ) -> "MeasuredColumns":
        """Collective. `job` is the sketch's, but the choices count the input's columns."""
        sizes = [choice.r for choice in choices]
        wants_merged = _wants_merged(job, choices[0])
        # It is stored, so that a resumed run measures the same columns.
        has_merged = bool(job.plan.fix_size(steps.merged_too(sizes), int(wants_merged)))
        listed = []
        for choice in choices:
            listed.append(choice.final.columns)
            if has_merged and choice.merged:
                listed.append(np.setdiff1d(choice.merged.columns, choice.final.columns))
            listed.append(choice.final.redundant)

        rows_by_r = {}
        if sketches.rows is not None:
            for choice in choices:
                target = sketched_row_target(sketches, choice.final.columns)
                rows_by_r[choice.r] = choose_rows(job, sketches.rows, target, choice)
        chooses_rows_later = job.with_rows and sketches.rows is None

        svd_errors = sketches.svd_errors()
        expected = min(_expected_error(job, svd_errors, choice) for choice in choices)
        dtype = sketches.matrix.dtype
        scale = sketches.matrix.scale
        # The columns of many networks together may leave far less than those of any one.
        is_explicit = bool(job.options.networks)
        is_explicit |= not subtraction_is_safe(expected**2 / _OVERESTIMATE, dtype)
        summary = SketchSummary(
            svd_errors, sketches.columns.rounding, scale, sample, not job.is_on_sample
        )
        return cls(
            choices=choices,
            columns=_without_repeats(listed),
            has_merged=has_merged,
            key=steps.fit(sizes, has_merged),
            dtype=dtype,
            explicit=is_explicit,
            summary=summary,
            rows_by_r=rows_by_r,
            row_space=row_space(job.layout, sketches.columns) if chooses_rows_later else None,
        )

    @property
    def rows(self) -> np.ndarray:
        """Those that the pass fetches."""
        return _without_repeats(list(self.rows_by_r.values()))


def _wants_merged(job: Job, choice: Choice) -> bool:
    if choice.merged is None or set(choice.merged.columns) == set(choice.final.columns):
        return False
    return job.plan.may_measure_merged(choice.r)


def _expected_error(job: Job, svd_errors: SvdErrors, choice: Choice) -> float:
    of_svd = svd_errors.estimate(len(choice.final.columns))
    # To predict, the estimate on the sketch includes the noise, which the pass does not see.
    return of_svd if job.options.predicts else max(of_svd, choice.final.error)


def _without_repeats(lists: list[np.ndarray]) -> np.ndarray:
    """The indices in the order in which they first occur."""
    joined = np.concatenate([np.empty(0, int), *lists])
    return joined[np.sort(np.unique(joined, return_index=True)[1])]
