"""The fits that a run makes: one for each variable to predict, and else one for all."""

from dataclasses import dataclass, replace

import numpy as np

from mpivcs.algorithms.fit import Fit
from mpivcs.algorithms.fit_by_sets import FitBySets
from mpivcs.algorithms.predict.prediction import Readings
from mpivcs.algorithms.predict.submatrix import ValidationSubmatrix
from mpivcs.algorithms.row_sampling import RowSample
from mpivcs.parallel.search import fetch
from mpivcs.run.folds import submatrix_for
from mpivcs.run.prepare import Prepared
from mpivcs.run.values import FittedChoice


@dataclass(frozen=True, eq=False)
class VariableFit:
    """What one variable is rebuilt from, or all variables together by least squares."""

    fit: Fit | FitBySets  # By least squares. It has a column for each reading.
    C: np.ndarray  # The readings, at this rank's part of the rows of all variables.
    rows: slice  # Those of the variable.
    variable: int
    readings: Readings

    def submatrix(
        self,
        whole: Prepared,
        r: int,
        sample: RowSample | None,
        further: np.ndarray | None = None,
    ) -> ValidationSubmatrix:
        """Collective. That on which a global fit is validated. See `submatrix_for`."""
        assert isinstance(self.fit, Fit)
        # Least squares is not tuned, and its error on all rows is known, so it can miss rare rows.
        factor = self.fit.triangle if whole.job.options.predicts else None
        columns = self.fit.columns
        return submatrix_for(whole, r, self.rows, self.C, columns, sample, factor, further)


def variable_fits(fitted: FittedChoice) -> list[VariableFit]:
    """Collective."""
    fit, joint_fits = fitted.fit, fitted.joint_fits
    job = fitted.whole.job
    if not (job.options.predicts and fit.parts):
        all_rows = slice(0, job.layout.rows.length)
        return [VariableFit(fit, fit.C, all_rows, 0, fitted.readings())]
    if not joint_fits:
        return [
            VariableFit(fit.parts[number], fit.C, rows, number, fitted.readings(number))
            for number, rows in enumerate(job.variable_rows)
        ]
    observed = job.per_column.observed
    count = len(observed)
    noise = fetch(job.team, fitted.whole.matrix.noise.T, job.layout.blocks.index, fit.columns)
    readings = Readings(
        job.per_column.locations_of(fit.columns.repeat(count), np.tile(observed, len(fit.columns))),
        noise[:, observed].ravel(),
        replace(fitted.facts, per_place=count),
    )
    C = np.vstack([own.C for own in joint_fits])
    return [
        VariableFit(own, C, rows, number, readings)
        for number, (own, rows) in enumerate(zip(joint_fits, job.variable_rows, strict=True))
    ]
