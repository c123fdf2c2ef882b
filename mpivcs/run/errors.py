"""All errors of a run in one value, which gaps and summaries correct as a whole."""

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

import numpy as np

# "seen" errors are those of the input's own rows, and "unseen" ones are estimates for new rows.
# A "norm" is summed over the rows, and so unlike a ratio or a mean it grows with their number.
Kind = Literal["seen", "unseen", "norm"]


def _figure(*kinds: Kind, default: Any = None) -> Any:
    """A field that grows in proportion to the residuals, and is corrected as these kinds are."""
    return field(default=default, metadata={"kinds": kinds})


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
    column_errors: np.ndarray = _figure("seen", "norm")
    rms_error: Any = _figure("seen")
    # It also holds unseen errors, so the correction for gaps builds it anew.
    variable_errors: dict[str, dict[str, float]] | None = _figure("seen")
    variable_column_errors: np.ndarray | None = _figure("seen", "norm")
    set_errors: np.ndarray = _figure("seen")
    error_bound: float = _figure("seen")
    svd_error_estimate: float = _figure("seen")

    unseen_error: float = _figure("unseen", default=math.nan)
    unseen_rms_error: Any = _figure("unseen")
    unseen_error_curve: np.ndarray | None = _figure("unseen")
    unseen_column_errors: np.ndarray | None = _figure("unseen")
    errors_without: np.ndarray | None = _figure("unseen")
    index_errors: dict[str, Any] | None = _figure("unseen")
    random_error: float | None = _figure("unseen")
    random_error_curve: np.ndarray | None = _figure("unseen")
    even_error: float | None = _figure("unseen")
    gains: np.ndarray | None = _figure("unseen")

    # Never scaled. The SVD's lower bound does not grow with this fit's residuals.
    svd_error_lower_bound: float
    error_before_refinement_is_estimate: bool
    error_is_estimate: bool = False

    def scaled(self, factor: float, *kinds: Kind) -> "Errors":
        """With every figure of any of these kinds multiplied by the factor."""
        names = [
            each.name for each in fields(self) if set(kinds) & set(each.metadata.get("kinds", ()))
        ]
        return replace(self, **{name: _times(getattr(self, name), factor) for name in names})


def _times(figure: Any, factor: float) -> Any:
    if isinstance(figure, dict):
        return {key: _times(each, factor) for key, each in figure.items()}
    return None if figure is None else figure * factor
