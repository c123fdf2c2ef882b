"""The error of whole rebuilt fields, measured as the result measures its own."""

import math
from typing import Any

import numpy as np
import scipy.linalg

from mpivcs.linalg import energies
from mpivcs.matrix.layout import COLUMNS, ROWS
from mpivcs.matrix.preparation import Preparation
from mpivcs.matrix.source import Source
from mpivcs.parallel.team import Team
from mpivcs.records.fields.new_data import row_weights_for
from mpivcs.records.fields.rebuilding import Rebuilding, RebuiltRows
from mpivcs.records.selection.record import label_rows, preparation_of, safe_unit


class WholeError:
    """Of one variable, over the values that both the input and the rebuilt fields have.

    There is none unless the input holds whole fields. All but `add` is collective.
    """

    def __init__(self, task: Rebuilding, source: Source, team: Team) -> None:
        result = task.part
        self._team = team
        self._is_measured = task.compared is not None and task.compared.match.is_whole
        weights = team.once(lambda: row_weights_for(result, source)) if self._is_measured else None
        preparation = preparation_of(result, label_rows(result, task.steps), row_weights=weights)
        self._preparation = preparation
        self._row_factors = np.broadcast_to(preparation.factors(ROWS), task.steps.size)
        self._weights = np.nan_to_num(preparation.factors(COLUMNS) ** 2 * (result.labels >= 0))
        self._is_chosen = np.isin(np.arange(result.block.start, result.block.stop), result.columns)
        self._unit = safe_unit(result)
        self._residual = self._truth = 0.0  # Norms, prepared as the matrix was.
        # For each column, with the rows' weights: squared errors in physical units, and values.
        self._squares, self._counts = np.zeros((2, len(result.labels)))

    def add(self, rebuilt: RebuiltRows) -> None:
        if not self._is_measured or (truth := rebuilt.truth) is None:
            return
        residual = truth - rebuilt.fields
        unknown = np.isnan(residual)
        residual[unknown] = 0
        factors = self._row_factors[rebuilt.rows]
        self._squares += energies(residual * (factors / self._unit)[:, None])
        self._counts += factors**2 @ ~unknown

        def prepared_norm(values: np.ndarray, preparation: Preparation) -> float:
            prepared = preparation.apply(values, values.dtype, rebuilt.rows, overwrite=True)
            prepared[unknown] = 0
            return scipy.linalg.norm(prepared.ravel("K"))  # Unlike NumPy's, it does not overflow.

        of_residual = prepared_norm(residual, self._preparation.for_differences())
        self._residual = math.hypot(self._residual, of_residual)
        copy_of_truth = residual  # Its memory is free by now.
        copy_of_truth[...] = truth
        self._truth = math.hypot(self._truth, prepared_norm(copy_of_truth, self._preparation))

    def norms(self) -> tuple[float, float]:
        """Return those of the prepared residual and truth."""
        residuals, truths = zip(*self._team.allgather((self._residual, self._truth)), strict=True)
        return math.hypot(*residuals), math.hypot(*truths)

    def rms(self) -> float | None:
        """Return the RMS error, for the whole field.

        The unobserved columns with values also stand for those without any. Otherwise the sensors,
        which have no error, would count for more than they do in the result's own figures.
        """
        others = self._weights * ~self._is_chosen
        total, with_values = self._team.sum(np.array([others.sum(), others @ (self._counts > 0)]))
        weights = self._weights * self._is_chosen + others * total / (with_values or 1)
        squares, count = self._team.sum(np.array([weights @ self._squares, weights @ self._counts]))
        return self._unit * math.sqrt(squares / count) if count else None


def joined_errors(errors: dict[str, WholeError]) -> dict[str, Any]:
    """Collective. Return the errors of all variables, as attributes of the file of fields."""
    norms = {name: own.norms() for name, own in errors.items()}
    rms_errors = {name: own.rms() for name, own in errors.items()}

    def relative(*pairs: tuple[float, float]) -> float | None:
        residual, truth = (math.hypot(*each) for each in zip(*pairs, strict=True))
        return residual / truth if truth else None

    if len(errors) == 1:
        return {"relative_error": relative(*norms.values()), "rms_error": rms_errors.popitem()[1]}
    return {
        "relative_error": relative(*norms.values()),
        "rms_error": rms_errors,
        "variable_errors": {name: relative(pair) for name, pair in norms.items()},
    }
