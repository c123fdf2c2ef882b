"""What a NetCDF file is to hold, apart from how it is written."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class WholeArray:
    """A variable whose values rank 0 holds whole: numbers or text."""

    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class StreamedArray:
    """A variable that arrives in rectangles of a matrix; each side flattens some dimensions."""

    row_dims: tuple[str, ...]
    column_dims: tuple[str, ...]
    dtype: np.dtype
    attrs: dict[str, Any] = field(default_factory=dict)

    # 0 to gzip it in one chunk per row, 1 in one per column. That side must be one dimension,
    # and the other side must arrive whole.
    gzip_axis: int | None = None

    @property
    def dims(self) -> tuple[str, ...]:
        return self.row_dims + self.column_dims


@dataclass
class Contents:
    """The same on all ranks. `attrs` may be added to until the file is complete."""

    dims: dict[str, int] = field(default_factory=dict)
    variables: dict[str, WholeArray | StreamedArray] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)

    def shape(self, dims: tuple[str, ...]) -> tuple[int, ...]:
        return tuple(self.dims[dim] for dim in dims)
