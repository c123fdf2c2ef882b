"""The plain data of a verification. `Scores` adds what users call."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpivcs.errors import InputError
from mpivcs.matrix.source import Description
from mpivcs.records.selection.record import Record, by_variable

CLIMATOLOGY, INVERSE_DISTANCE = BASELINES = "climatology", "inverse distance"
MEANINGS = {
    "count": "number of values that were scored",
    "rms": "RMS error of the rebuilt values",
    "bias": "mean of the rebuilt values less the true ones",
    "stated_rms": "RMS of the standard errors that were foretold",
    "coverage": "share of the true values within 1.96 standard errors",
    CLIMATOLOGY: "RMS error of the training mean",
    INVERSE_DISTANCE: "RMS error of inverse distance weighting",
}


@dataclass(frozen=True, eq=False)
class VariableScores:
    """Each dict has the scores in `MEANINGS`, in physical units, as far as they were taken."""

    overall: dict[str, Any]
    by_column: dict[str, np.ndarray]  # For all columns; NaN where nothing was scored.
    by_period: dict[str, np.ndarray]  # With the labels as "period". Empty unless it was asked for.
    names: dict[int, str]  # Of those columns that the new data has as a list of named stations.
    is_of_sensors: bool  # Whether each sensor was scored by its estimate from the others.
    is_complete: bool  # Whether every unobserved column that is rebuilt had a value.


@dataclass(frozen=True, eq=False, repr=False)
class ScoresRecord:
    """The scores of each variable, and what they are of."""

    _parts: dict[str, VariableScores]
    _descriptions: dict[str, Description]  # Of each variable, as in the result.
    _sensors: np.ndarray  # The result's columns.
    _is_by_name: bool  # Whether the result has several variables.
    _by: str | None  # The kind of the periods.

    @classmethod
    def of(cls, result: Record, parts: dict[str, VariableScores], by: str | None) -> "ScoresRecord":
        if not any(each.overall["count"] for each in parts.values()):
            raise InputError(
                "The input has no value that could be scored. Give later data of the result's "
                "columns, with readings of its sensors."
            )
        descriptions = {name: by_variable(result)[name].description for name in parts}
        return cls(parts, descriptions, result.columns, bool(result.description.variables), by)
