"""The labels of a pandas DataFrame or Series, as coordinates."""

import datetime
import numbers
import re
from contextlib import suppress
from typing import Any

import numpy as np

from mpivcs.grid.coordinates import Coordinate
from mpivcs.grid.dates import encode_times, has_epoch


def as_coordinate(dim: str, labels: Any) -> Coordinate:
    """A pandas index or column as numbers or text, with dates and durations as CF numbers."""
    if getattr(getattr(labels, "dtype", None), "tz", None) is not None:
        labels = getattr(labels, "dt", labels).tz_convert(None)
    if str(labels.dtype).startswith("period"):
        labels = getattr(labels, "dt", labels).to_timestamp()
    values = np.asarray(labels)
    if values.dtype == object and values.size:
        with suppress(TypeError, ValueError):
            if all(isinstance(value, datetime.date) for value in values):
                values = values.astype("M8[us]")
            elif all(isinstance(value, numbers.Real) for value in values):
                values = np.array(values.tolist())
    values, attrs = encode_times(values) or (values, {})
    return Coordinate(
        (dim,), np.array([*map(str, values)]) if values.dtype == object else values, attrs
    )


def coordinate_name(heading: str) -> str:
    """Spaces and commas would part it in the attribute `coordinates`, and slashes mark groups."""
    return re.sub(r"[\s,/]+", "_", heading.strip())


def index_labels(index: Any, dim: str, default: str) -> dict[str, Coordinate]:
    """A coordinate for each level of a pandas index. The default 0, 1, 2, … is no label."""
    found = {}
    for level, name in enumerate(index.names):
        coordinate = as_coordinate(dim, index.get_level_values(level))
        is_count = np.array_equal(coordinate.values, np.arange(len(index)))
        if name is None and index.nlevels == 1 and is_count:
            continue
        if name is None:
            name = "time" if has_epoch(coordinate.attrs) else default + f"_{level}" * bool(level)
        found[coordinate_name(str(name))] = coordinate
    return found
