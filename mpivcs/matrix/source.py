"""The contract between the inputs and the distributed matrix."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpivcs.errors import InputError
from mpivcs.grid.coordinates import Grid
from mpivcs.linalg import gather, is_sparse
from mpivcs.matrix.account import TableAccount
from mpivcs.matrix.layout import Layout
from mpivcs.matrix.row_summary import RowSummary
from mpivcs.parallel.team import Team
from mpivcs.ranges import own_block

Picks = tuple[np.ndarray, np.ndarray]  # Ascending rows and columns, counted within a rectangle.


@dataclass(frozen=True, eq=False)
class Description:
    """What a matrix is, apart from its values. Results keep it."""

    row_grid: Grid
    column_grid: Grid
    variable: str = ""
    attrs: dict[str, Any] = field(default_factory=dict)  # units, long_name, standard_name
    paths: tuple[str, ...] = ()
    transposed: bool = False
    # If there are several variables, each one's attributes. They are the rows' first dimension.
    variables: dict[str, dict[str, Any]] = field(default_factory=dict)
    subset: dict[str, Any] = field(default_factory=dict)  # The conditions that cut the input.
    # If variables are levels of fields: the `dim`, its coordinate's `attrs` or None, the number of
    # `dims_after` it, and under `levels` each such variable's field and value.
    split: dict[str, Any] = field(default_factory=dict)

    def variables_in(self, name: str) -> list[str]:
        """The variables that a user's name stands for: all levels of a split field, else itself."""
        levels = self.split.get("levels", {})
        return [level for level, (whole, _) in levels.items() if whole == name] or [name]

    @property
    def variable_rows(self) -> list[slice]:
        """The rows of each variable."""
        count = len(self.variables) or 1
        return [own_block(self.row_grid.size, number, count) for number in range(count)]


class Source(ABC):
    """An m×n matrix that can be read in rectangles, in the input's own numbering.

    Creating one reads no data. One that stands for files can be pickled, holding no open file,
    so that rank 0 can look at them once for all.
    """

    shape: tuple[int, int]
    dtype: np.dtype  # Of decoded values: native float32, float64, complex64 or complex128.
    description: Description
    missing: str = "drop"  # What to do about gaps: drop, fill, estimate or error.
    gap_numbers: tuple[float, ...] = ()  # Values that the user has declared to be gaps.
    account: TableAccount | None = None  # If it comes from a table.

    # The whole matrix, if it is in memory already and needs no decoding but a cast to `dtype`:
    # a two-dimensional NumPy array or a SciPy sparse array. It is never written to.
    held: Any = None

    summary: RowSummary | None = None  # If its rows only stand for those of `Snapshots`.

    # Whether every rank sees the same whole matrix, as with files, or its own block of columns.
    shared: bool = False

    # Bytes that a read needs beyond twice its result, such as one decompressed chunk.
    read_overhead: int = 0

    @abstractmethod
    def read(self, rows: slice, columns: slice) -> np.ndarray:
        """Return a rectangle's decoded values, NaN where missing, in a new C or Fortran array.

        The slices have explicit bounds and may be empty. Inside `reading`, all ranks call this
        equally often, since it may be collective. A fault in the input raises InputError, but
        only once the collective part of the call is over.
        """

    def read_into(
        self, out: np.ndarray, rows: slice, columns: slice, picks: Picks | None = None
    ) -> None:
        """Read a rectangle into `out`: all of it, or only the rows and columns in `picks`.

        A source may thus spare a copy, and the decoding of values that are not picked.
        """
        values = self.read(rows, columns)
        if picks is None:
            out[...] = values
        else:
            gather(values, *picks, out)

    @property
    def is_sparse(self) -> bool:
        return is_sparse(self.held)

    def sparse_part(self, layout: Layout, budget: int) -> Any:
        """Collective. Read this rank's part of a sparse file, within `budget` bytes.

        Any other source returns None.
        """
        return None

    def by_variable(self) -> list["Source"]:
        """Return a source for each variable, as a matrix of its own."""
        return [self]

    def cuts(self, axis: int) -> np.ndarray | None:
        """Where reads may be divided along an axis at no extra cost, from 0 to its length.

        A read that ends elsewhere decompresses a chunk, or fetches a page, that its neighbour
        needs too. None means anywhere.
        """
        return None

    def chunk_length(self, axis: int) -> int | None:
        """How many rows or columns one chunk holds; None if it has none, or that is unknown.

        Chunks that are tiles of a grid hold far fewer columns than lie between two cuts.
        """
        return None

    @contextmanager
    def reading(self, team: Team, mode: str = "auto") -> Iterator[str]:
        """Collective. Keep files open for a run; yields "collective" or "independent".

        `mode` is one of those two, or "auto". Errors in opening are raised on all ranks.
        """
        yield "independent"

    def weights(self, name: str) -> tuple[int, np.ndarray]:
        """Return the axis and the values of the weights `name`: "area", or a variable."""
        raise InputError(f"Weights '{name}' need an input with coordinates; pass an array instead.")

    def other_variable(self, name: str) -> tuple[int, np.ndarray]:
        """Return the axis and the values of `name`: a variable of the input, or FILE:VARIABLE."""
        raise InputError(f"The input has no variable '{name}'; pass an array instead.")

    def files(self) -> list[str]:
        """Return the paths of all files that hold the matrix's values."""
        return []

    def verify_unchanged(self) -> None:  # noqa: B027 (an array has no file that could change)
        """Raise InputError if one of the source's files has changed since it was opened."""

    def identity(self) -> dict[str, Any]:
        """Return JSON values by which a checkpoint can tell whether a shared input has changed.

        The result is empty if only the matrix's values can tell.
        """
        return {}
