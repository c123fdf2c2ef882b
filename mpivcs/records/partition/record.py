"""The plain data of a partition. `Partition` adds the methods that users call."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpivcs.grid.coordinates import Grid
from mpivcs.matrix.source import Description


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PartitionRecord:
    """The data of a partition: each member's set, and each set's subspace.

    The *members* are the matrix's columns or its rows. Their *entries* lie along the other side.

    Under MPI, the labels and errors of columns cover only this rank's `block`. The command, which
    never gathers a result, also leaves the `preparation`, the bases and the means in shares. Every
    other field is the same on all ranks.
    """

    of: str  # "columns" or "rows"
    labels: np.ndarray  # (members,): each one's set, -1 if it was dropped
    errors: np.ndarray  # (members,): each one's distance from its set's subspace
    sizes: np.ndarray  # (sets,)
    dims: np.ndarray  # (sets,)
    bases: list[np.ndarray]  # For each set (entries, its dimension); zero at dropped entries
    means: np.ndarray  # (sets, entries)
    entries: slice  # The entries that this rank's bases and means cover.

    energy: np.ndarray  # (iterations,)
    relative_error: float
    rms_error: float  # In physical units; NaN if the values were scaled.
    dims_history: np.ndarray  # (iterations, first sets)
    restart_energies: np.ndarray  # (restarts,), or empty if there was one start
    agreement: float

    preparation: dict[str, np.ndarray]  # As `Preparation.stored` gives it.
    seasons: dict[str, Any]  # The fields of a Seasons, if any.
    dropped_rows: np.ndarray
    dropped_columns: np.ndarray
    gaps: dict[str, int]

    shape: tuple[int, int]
    block: slice
    description: Description
    options: dict[str, Any]
    timings: dict[str, float]
    passes: int
    n_ranks: int
    versions: dict[str, str]


def member_grid(record: PartitionRecord) -> Grid:
    description = record.description
    return description.column_grid if record.of == "columns" else description.row_grid


def member_count(record: PartitionRecord) -> int:
    """Return the number of members on all ranks together, dropped ones included."""
    m, n = record.shape
    return n if record.of == "columns" else m


def entry_grid(record: PartitionRecord) -> Grid:
    description = record.description
    return description.row_grid if record.of == "columns" else description.column_grid


def has_entry(record: PartitionRecord) -> np.ndarray:
    """A mask of all entries, which is False at the dropped ones."""
    dropped = record.dropped_rows if record.of == "columns" else record.dropped_columns
    m, n = record.shape
    mask = np.ones(m if record.of == "columns" else n, bool)
    mask[dropped] = False
    return mask
