"""Which rows and columns are cross-validated, and the blend that is tuned on them.

Both the choice for the goal `predict` and the validation of a fit need these.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mpivcs.algorithms.predict.covariance import Regularization
from mpivcs.algorithms.predict.regression import KnownFacts
from mpivcs.algorithms.predict.submatrix import ValidationSubmatrix
from mpivcs.algorithms.predict.tuning import MOST_STAND_INS, tune_blend
from mpivcs.algorithms.row_sampling import RowSample, rows_of_high_leverage
from mpivcs.parallel.search import fetch
from mpivcs.ranges import evenly_spaced, within
from mpivcs.run.prepare import Prepared


def submatrix_for(
    whole: Prepared,
    r: int,
    part: slice,
    C: np.ndarray,
    columns: np.ndarray,
    sample: RowSample | None = None,
    factor: np.ndarray | None = None,
    further: np.ndarray | None = None,
) -> ValidationSubmatrix:
    """Collective. Enough to validate a fit to r columns. `ValidationSubmatrix` has the rest.

    Args:
        factor: F with FᴴF = CᴴC in the rows `part`. With it, rare rows that stand out in C are
            found, and take part too.
        further: Columns that are wanted among the targets. Any that the panel lacks are read.
    """
    job = whole.job
    targets = choose_targets(whole, r)
    rows = _choose_rows(whole, part, r)
    heavy = _heavy_rows(whole, part, C, factor, sample, len(rows))
    rows = np.union1d(rows, heavy)
    targets = targets if further is None else np.union1d(targets, further)
    panel = whole.survey.panel.covering(job.reader, rows, targets)
    steps_per_variable = job.variable_rows[0].stop  # The variables are stacked, all equally long.
    rows = rows[np.argsort(rows % steps_per_variable, kind="stable")]
    return ValidationSubmatrix.gathered(
        whole.matrix, panel, targets, rows, part, C, columns, sample, heavy
    )


def targets_to_tune_on(whole: Prepared, submatrix: ValidationSubmatrix) -> np.ndarray:
    """Local. Tuning takes arrays of targets × targets, and many indices would bring thousands."""
    return evenly_spaced(submatrix.targets, whole.job.plan.panel_size)


def tuned_blend(
    whole: Prepared, submatrix: ValidationSubmatrix, r: int, noise: np.ndarray, facts: KnownFacts
) -> Regularization:
    """Collective. For about r sensors, wherever they are. `noise` is that of this rank's block."""
    job = whole.job

    def tune() -> Regularization:
        targets = targets_to_tune_on(whole, submatrix)
        of_targets = fetch(job.team, noise, job.layout.blocks.index, targets)
        stretches = submatrix.stretches_of_targets(targets, of_targets)
        locations = job.per_column.locations_of(targets)
        singly = replace(facts, per_place=1)
        return tune_blend(job.team, stretches, locations, r, submatrix.removed_count, singly)

    return remembered(whole, submatrix, f"{min(r, MOST_STAND_INS)} stand-ins", tune)


def remembered(
    whole: Prepared,
    submatrix: ValidationSubmatrix,
    sensors: str,
    tune: Callable[[], Regularization],
) -> Regularization:
    """Collective. Call `tune`, unless the run has tuned for such `sensors` at these rows before."""
    key = sensors, submatrix.row_count, submatrix.part.start, submatrix.part.stop
    if key not in whole.tuned_blends:
        whole.tuned_blends[key] = tune()
    return whole.tuned_blends[key]


def target_columns(whole: Prepared) -> np.ndarray:
    """Local. Those of the layout's columns whose errors count."""
    index = whole.job.layout.columns.index
    targets = whole.job.per_column.targets
    is_target = targets.is_target[index] if targets else True
    return index[whole.matrix.counted_columns() & is_target]


def panel_columns(whole: Prepared) -> np.ndarray:
    """Collective. Those columns of the survey's panel whose errors count."""
    layout = whole.job.layout
    panel = whole.survey.panel
    counted = target_columns(whole)
    own = counted[np.isin(counted, panel.across if layout.is_tall else panel.indices)]
    return layout.columns.team.concatenate(own)


def choose_targets(whole: Prepared, r: int) -> np.ndarray:
    """Collective. Evenly spaced columns of the survey's panel, which stand for all."""
    job = whole.job
    found = panel_columns(whole)
    return found if job.options.index else evenly_spaced(found, job.plan.target_count(r))


def _counted_rows(whole: Prepared, part: slice) -> np.ndarray:
    """Local. Those of the layout's rows within `part` that have a weight."""
    index = whole.job.layout.rows.index
    return index[(whole.matrix.row_weights() > 0) & within(index, part)]


def _choose_rows(whole: Prepared, part: slice, r: int) -> np.ndarray:
    """Collective. Evenly spaced rows of the panel within `part`."""
    job = whole.job
    panel = whole.survey.panel
    counted = _counted_rows(whole, part)
    own = counted[np.isin(counted, panel.indices if job.layout.is_tall else panel.across)]
    found = job.layout.rows.team.concatenate(own)
    return evenly_spaced(found, job.plan.validated_rows(r, job.mean_count))


def _heavy_rows(
    whole: Prepared,
    part: slice,
    C: np.ndarray,
    factor: np.ndarray | None,
    sample: RowSample | None,
    size: int,
) -> np.ndarray:
    """Collective. The rare rows within `part` for which so many evenly spaced ones cannot stand."""
    layout = whole.job.layout
    counted = _counted_rows(whole, part)
    heavy = layout.rows.team.concatenate(counted[np.isin(counted, sample.heavy if sample else [])])
    if factor is None or whole.matrix.summary or layout.rows.team.sum(len(counted)) == size:
        return heavy
    if (key := (part.start, size)) not in whole.heavy_rows:
        own = counted[within(counted, layout.row_share.own)]
        values = C if len(own) == len(C) else C[own - layout.rows.own.start]
        whole.heavy_rows[key] = rows_of_high_leverage(layout.team, own, values, factor, size)
    return np.union1d(heavy, whole.heavy_rows[key])
