"""Finds a value such as -1e34 that marks gaps without an attribute to say so.

Such a value is far larger than all others, and would dominate every result.
"""

import numpy as np

from mpivcs.errors import warn
from mpivcs.matrix.cleaning import first_where
from mpivcs.matrix.distributed import Take
from mpivcs.matrix.layout import COLUMNS
from mpivcs.matrix.passes import Bookmarks, Runner
from mpivcs.matrix.source import Source
from mpivcs.matrix.survey import Survey
from mpivcs.parallel.team import refusal

_LEAST_FILL = 1e19  # The usual fill values are 1e20, 1e30, -1e34 and 9.97e36.
_ABOVE_THE_DATA = 1e-10  # All other values are below this fraction of a fill value.


def refuse_undeclared_fill(runner: Runner, survey: Survey, source: Source) -> None:
    """Collective. Refuse a matrix in which a huge, repeated value seems to mark gaps.

    A single such value only gives a warning. If the survey has found a huge value, this reads one
    column that holds it.
    """
    layout = runner.reader.layout
    columns = layout.columns
    team = layout.team
    sizes = np.where(np.isfinite(survey.magnitudes), survey.magnitudes, np.finfo(float).max)
    largest = team.max(float(sizes.max(initial=0)))
    if largest < _LEAST_FILL:
        return
    column = first_where(columns, sizes == largest)
    task = Take(layout, COLUMNS, np.array([column]), source.dtype)
    taken = Runner(runner.reader, Bookmarks(), runner.monitor).run(task)["taken"]
    values = np.nan_to_num(layout.rows.team.concatenate(taken).ravel())
    fill = values[np.argmax(np.abs(values))]
    others = np.abs(values[values != fill])
    limit = _ABOVE_THE_DATA * abs(fill)
    holds_fill = sizes >= abs(fill) / 2
    has_large_data = team.any((~holds_fill & (sizes > limit)).any())
    if has_large_data or others.max(initial=0) > limit:
        return
    has_data = others.any() or team.any(((sizes > 0) & ~holds_fill).any())
    count = columns.team.sum(int(holds_fill.sum()))
    text = (
        f"Column {column} holds the value {fill:.7g}, far beyond all the others, as do {count - 1} "
        "more columns. It seems to mark gaps, but no attribute says so. Declare it, as with "
        f"ncatted -a missing_value,{source.description.variable},o,d,{fill:.17g}, or replace "
        "it with NaN."
    )
    is_repeated = count > 1 or len(others) < len(values) - 1  # A single one may be an outlier.
    if has_data and is_repeated:
        raise refusal(text)
    if has_data:
        warn(text)
