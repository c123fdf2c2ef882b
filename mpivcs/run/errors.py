"""All errors of a run in one value, so that a correction cannot miss any."""

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

import numpy as np

# "seen" errors are those of the input's own rows, and "unseen" ones are estimates for new rows.
Kind = Literal["seen", "unseen"]


def _figure(kind: Kind, default: Any = None) -> Any:
    """A field that grows in proportion to the residuals of this kind."""
    return field(default=default, metadata={"kind": kind})


@dataclass(frozen=True, eq=False, kw_only=True)
class Errors:
    """Each field becomes the result's field of the same name, which `Record` explains.

    A figure is a number, an array, or a dict of figures. One that is None is left to the record's
    default.
    """

    relative_error: float = _figure("seen")
    column_error: float | None = _figure("seen")  # Only CUR has it.
    error_curve: np.ndarray = _figure("seen")
    error_before_refinement: float = _figure("seen")
    column_errors: np.ndarray = _figure("seen")
    rms_error: Any = _figure("seen")
    variable_errors: dict[str, dict[str, float]] | None = _figure("seen")
    variable_column_errors: np.ndarray | None = _figure("seen")
    set_errors: np.ndarray = _figure("seen")
    error_bound: float = _figure("seen")
    svd_error_estimate: float = _figure("seen")

    unseen_error: float = _figure("unseen", math.nan)
    unseen_rms_error: Any = _figure("unseen")
    unseen_error_curve: np.ndarray | None = _figure("unseen")
    unseen_column_errors: np.ndarray | None = _figure("unseen")
    errors_without: np.ndarray | None = _figure("unseen")
    index_errors: dict[str, Any] | None = _figure("unseen")
    random_error: float | None = _figure("unseen")
    random_error_curve: np.ndarray | None = _figure("unseen")
    gains: np.ndarray | None = _figure("unseen")

    # These are never scaled. A bound would cease to be one.
    svd_error_lower_bound: float
    error_before_refinement_is_estimate: bool
    error_is_estimate: bool = False

    def scaled(self, factor: float, *kinds: Kind) -> "Errors":
        """With every figure of these kinds multiplied by the factor."""
        names = [each.name for each in fields(self) if each.metadata.get("kind") in kinds]
        return replace(self, **{name: _times(getattr(self, name), factor) for name in names})


def _times(figure: Any, factor: float) -> Any:
    if isinstance(figure, dict):
        return {key: _times(each, factor) for key, each in figure.items()}
    return None if figure is None else figure * factor
