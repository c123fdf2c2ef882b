"""After a run on a completed matrix: its errors at the values that are there, and the coverage."""

import math
from dataclasses import replace

import numpy as np

from mpivcs.errors import option, warn
from mpivcs.linalg import energies, multiply
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.matrix.layout import COLUMNS, Layout
from mpivcs.matrix.passes import Pass, SideBySide, unnumbered
from mpivcs.matrix.reader import Stripe
from mpivcs.parallel.search import fetch
from mpivcs.pipeline.checkpoint import steps
from mpivcs.pipeline.estimate_gaps import KnownValues
from mpivcs.pipeline.per_column import whole_column_grid
from mpivcs.pipeline.prepare import Prepared
from mpivcs.records.fields.reconstruction import interleaved
from mpivcs.records.selection.physical_errors import with_physical_errors
from mpivcs.records.selection.record import title_at
from mpivcs.results.selection import CUR, Selection

# A warning names a chosen column that has less than this share of all rows, or of the recent ones.
_LOW_COVERAGE = 0.25
_MOST_NAMED = 5


def with_observed_errors(result: Selection, whole: Prepared, known: KnownValues) -> Selection:
    """Collective; one pass, if there are gaps."""
    layout = whole.job.layout
    coverage = layout.to_block(known.coverage.T).T
    result = replace(result, coverage=coverage if result.description.variables else coverage[0])
    if known.raw.reader is whole.job.reader:  # Nothing was filled in.
        return result
    _warn_of_scarce_columns(result, layout, known)
    whole.job.reader.unload()
    with whole.job.monitor.step("gaps", layout.team):
        by_column, squares, energy = _measure(result, whole, known)

    # The other errors were measured on the completed matrix, and are scaled in proportion.
    error = math.sqrt(squares.sum() / energy.sum())
    before = result.column_error if isinstance(result, CUR) else result.relative_error
    factor = error / before if before else 1.0
    result = replace(
        result,
        relative_error=result.relative_error * factor,
        error_curve=result.error_curve * factor,
        error_before_refinement=result.error_before_refinement * factor,
        set_errors=result.set_errors * factor,
        error_bound=result.error_bound * factor,
        svd_error_estimate=result.svd_error_estimate * factor,
        svd_error_lower_bound=0.0,
        column_errors=np.sqrt(by_column.sum(axis=0)) / whole.matrix.scale,
        gaps=result.gaps | {"filled_values": known.filled_values},
        passes=round(known.passes_with(whole.job)),
        exact_passes=known.passes_with(whole.job),
        timings=dict(whole.job.monitor.seconds),
    )
    if isinstance(result, CUR):
        result = replace(result, column_error=error, error_is_estimate=True)
    if result.description.variables:
        errors = {
            name: result.variable_errors[name] | {"relative_error": math.sqrt(own / total)}
            for name, own, total in zip(result.variable_errors, squares, energy, strict=True)
        }
        norms = np.sqrt(by_column) / whole.matrix.scale
        result = replace(result, variable_errors=errors, variable_column_errors=norms)
    _warn_if_target_is_missed(result)
    updated = with_physical_errors(result, layout.team)
    return replace(updated, unseen_rms_error=result.unseen_rms_error)


def _warn_if_target_is_missed(result: Selection) -> None:
    """The search for r has judged the completed matrix, whose error may be the smaller one."""
    target = result.options["max_error"]
    if target and not result.regularization and result.relative_error > target:
        warn(
            f"At the values that are there, the error is {result.relative_error:.3g}, which is "
            f"above {option('max_error', target)}. Ask for a little less, or give {option('r')}."
        )


def _measure(
    result: Selection, whole: Prepared, known: KnownValues
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The squared errors as variables × this rank's block; each variable's sum; and its energy."""
    raw = known.raw
    layout = raw.layout
    matrix = whole.matrix
    parts = raw.variable_rows
    C = np.zeros((layout.rows.length, len(result.columns)), result.C.dtype)
    kept_rows = np.delete(np.arange(len(C)), result.dropped_rows)
    C[kept_rows] = layout.rows.team.concatenate(result.C)
    C *= matrix.scale
    tasks: list[Pass] = []
    for number, part in enumerate(parts):
        X = result.coefficients[number] if result.coefficients.ndim == 3 else result.coefficients
        if layout.is_tall:  # The result has this rank's block, but its stripes have all columns.
            X = layout.team.concatenate(np.ascontiguousarray(X.T)).T
        measured = raw.per_column.observed or [number]
        readings = interleaved([C[parts[each]] for each in measured])
        tasks.append(_ErrorsAtValues(layout.within_rows(part), matrix, part.start, readings, X))
    task = SideBySide(layout, tasks, parts)
    raw.reader.unload()
    saved = raw.saved_pass(steps.gaps("errors"), task)
    by_variable = unnumbered(saved)
    column_errors = np.array([each["errors"] for each in by_variable])
    column_energies = np.array([each["energies"] for each in by_variable])
    own_sums = np.array([column_errors.sum(axis=1), column_energies.sum(axis=1)])
    squared_errors, energy = layout.columns.team.sum(own_sums)
    return layout.to_block(column_errors.T).T, squared_errors, energy


class _ErrorsAtValues(Pass):
    """For one variable, whose rows begin at `first_row` of the whole `matrix`."""

    name = "errors at values"
    copies_stripes = True

    def __init__(
        self,
        layout: Layout,
        matrix: DistributedMatrix,
        first_row: int,
        readings: np.ndarray,
        coefficients: np.ndarray,
    ) -> None:
        super().__init__(layout)
        self._matrix = matrix
        self._preparation = matrix.preparation.without_gaps()
        self._first_row = first_row
        self._readings = readings
        self._coefficients = coefficients
        self._errors = self.tally("errors", layout.columns, float)
        self._energies = self.tally("energies", layout.columns, float)

    def add(self, stripe: Stripe) -> None:
        if not stripe.values.size:
            return
        matrix = self._matrix
        columns = self.layout.columns.local(stripe.columns)
        rows = slice(self._first_row + stripe.rows.start, self._first_row + stripe.rows.stop)
        own_rows = matrix.layout.rows.local(rows)
        values = self._preparation.apply(
            stripe.values, matrix.dtype, own_rows, columns, overwrite=False
        )
        is_there = ~np.isnan(values) & matrix.gaps.kept[COLUMNS][columns]
        values = np.where(is_there, values, 0)
        self._energies[columns] += energies(values)
        values -= multiply(self._readings[stripe.rows], self._coefficients[:, columns])
        values *= is_there
        self._errors[columns] += energies(values)


def _warn_of_scarce_columns(result: Selection, layout: Layout, known: KnownValues) -> None:
    measured = list(known.raw.per_column.observed) or slice(None)
    shares = np.column_stack(
        [known.coverage[measured].min(0), known.recent_coverage[measured].min(0)]
    )
    overall, recent = fetch(layout.columns.team, shares, layout.columns.index, result.columns).T
    if not len(scarce := np.flatnonzero(np.minimum(overall, recent) < _LOW_COVERAGE)):
        return
    grid = whole_column_grid(known.raw.source, layout.team)  # A rank may know only its own names.
    result = replace(result, description=replace(result.description, column_grid=grid))
    named = "; ".join(
        f"{title_at(result, each)} has {overall[each]:.0%} of all rows and {recent[each]:.0%} of "
        "the last tenth"
        for each in scarce[:_MOST_NAMED]
    )
    more = f"; and {len(scarce) - _MOST_NAMED} more" if len(scarce) > _MOST_NAMED else ""
    warn(
        f"{len(scarce)} chosen column(s) have little data, or little recent data: {named}{more}. "
        f"If a station has closed, leave it out of {option('keep')} and {option('candidates')}."
    )
