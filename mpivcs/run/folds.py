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
from mpivcs.algorithms.row_sampling import RowSample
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
) -> ValidationSubmatrix:
    """Collective. Enough to validate a fit to r columns. `ValidationSubmatrix` has the rest."""
    targets = _choose_targets(whole, r)
    rows = _choose_rows(whole, part, r, sample)
    panel = whole.survey.panel
    return ValidationSubmatrix.gathered(
        whole.matrix, panel, targets, rows, part, C, columns, sample
    )


def tuned_blend(
    whole: Prepared, submatrix: ValidationSubmatrix, r: int, noise: np.ndarray, facts: KnownFacts
) -> Regularization:
    """Collective. For about r sensors, wherever they are. `noise` is that of this rank's block."""
    job = whole.job

    def tune() -> Regularization:
        of_targets = fetch(job.team, noise, job.layout.blocks.index, submatrix.targets)
        stretches = submatrix.stretches_of_targets(of_targets)
        locations = job.per_column.locations_of(submatrix.targets)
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


def _choose_targets(whole: Prepared, r: int) -> np.ndarray:
    """Collective. Evenly spaced columns of the survey's panel, which stand for all."""
    job = whole.job
    panel = whole.survey.panel
    counted = target_columns(whole)
    own = counted[np.isin(counted, panel.across if job.layout.is_tall else panel.indices)]
    found = job.layout.columns.team.concatenate(own)
    return found if job.options.index else evenly_spaced(found, job.plan.target_count(r))


def _choose_rows(whole: Prepared, part: slice, r: int, sample: RowSample | None) -> np.ndarray:
    """Collective. Evenly spaced rows of the panel within `part`, in the order of their times."""
    job = whole.job
    side = job.layout.rows
    panel = whole.survey.panel
    counted = side.index[(whole.matrix.row_weights() > 0) & within(side.index, part)]
    own = counted[np.isin(counted, panel.indices if job.layout.is_tall else panel.across)]
    if sample is not None:  # Rows outside the sample could not stand for these.
        own = own[~np.isin(own, sample.heavy)]
    rows = evenly_spaced(side.team.concatenate(own), job.plan.validated_rows(r, job.mean_count))
    steps_per_variable = job.variable_rows[0].stop  # The variables are stacked, all equally long.
    return rows[np.argsort(rows % steps_per_variable, kind="stable")]
