"""`Snapshots`: rows that a running program adds and never stores, and the checks on their use."""

import os
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpivcs.algorithms.running_summary import PROBES, RunningSummary
from mpivcs.errors import InputError
from mpivcs.io.inputs import as_source
from mpivcs.io.inputs.decoding import working_dtype
from mpivcs.linalg import dense, is_sparse
from mpivcs.matrix.source import Source
from mpivcs.options.option import SELECT
from mpivcs.options.table import table
from mpivcs.options.values import whole_number
from mpivcs.parallel.team import Team, refusal

_STATE_VERSION = 1
_SMALLEST_SIZE = 16  # A smaller one is raised to this, so that validation always has enough rows.
# Every rank holds five matrices of the size squared, and validation takes no more rows.
LARGEST_SIZE = 4096
_LARGEST_VALUE = {4: 1e30, 8: 1e140}  # By the bytes of a real number. Sums of squares must hold.


class Snapshots:
    """Stands in for rows that are never stored, in the memory of about `size` of them.

    A solver adds each step's field as it runs. `select_columns` and `evaluate` take this in place
    of the matrix, at any time, and estimate their errors for all the rows that were added.

    Args:
        size: How many rows are kept. Four times the number of columns to choose is usually enough.
        comm: The solver's mpi4py communicator. Each rank then adds its own part of each row, and
            the columns count through rank 0's part, then rank 1's, and so on.

    Example:
        >>> import numpy as np, mpivcs
        >>> snapshots = mpivcs.Snapshots(20)
        >>> x = np.linspace(0, 1, 200)
        >>> for step in range(500):
        ...     snapshots.add(np.sin(6 * x - 0.1 * step))
        >>> result = mpivcs.select_columns(snapshots, 2)
        >>> result.shape, result.relative_error < 1e-10, result.error_is_estimate
        ((500, 200), True, True)
    """

    def __init__(self, size: int, comm: Any = None) -> None:
        with Team.borrowing(comm) as team:
            with team.agree():
                self._size = max(whole_number("size", size, least=1), _SMALLEST_SIZE)
                if self._size > LARGEST_SIZE:
                    raise InputError(
                        f"size is {size}, but may be {LARGEST_SIZE} at most. Lower it."
                    )
            if len(set(team.allgather(self._size))) > 1:
                raise refusal("All ranks must give Snapshots the same size.")
            self._rank_count = team.size
        self._comm = comm
        self._column_count = 0  # On all ranks together.
        self._summary: RunningSummary | None = None

    def __len__(self) -> int:
        """How many rows have been added."""
        return self._summary.count if self._summary else 0

    def __repr__(self) -> str:
        return f"<Snapshots: {len(self)} rows, in the room of {self._size}>"

    def add(self, rows: ArrayLike) -> None:
        """Collective. Add the next rows, in the order of their times.

        Args:
            rows: This rank's part of one row as a vector, or of several as a matrix. It is copied.

        Raises:
            InputError: On every rank, if the rows do not fit the earlier ones or are not finite.
                None of them is then added.
        """
        with Team.borrowing(self._comm) as team:
            with team.agree():
                values = self._checked(rows)
            # An empty list counts as double, but should not widen the other ranks' rows.
            own_dtype = working_dtype(values.dtype).name if values.shape[1] else "float32"
            by_rank = team.allgather((*values.shape, own_dtype))
            counts, widths, dtypes = zip(*by_rank, strict=True)
            self._column_count = sum(widths)
            if len(set(counts)) > 1:
                raise refusal(
                    f"Every rank must add its part of the same rows, but they add {min(counts)} to "
                    f"{max(counts)}. A rank without columns adds an array of width 0."
                )
            dtype = np.result_type(*set(dtypes))
            with team.agree():
                self._summary = self._summary or RunningSummary.empty(
                    self._size, values.shape[1], dtype
                )
                self._summary.widen(dtype)
            for number in range(values.shape[0]):
                self._summary.add(team, dense(values[number : number + 1])[0])

    def _checked(self, rows: Any) -> Any:
        """As a matrix, which is sparse if they are."""
        if np.ma.is_masked(rows):
            raise InputError(
                "Snapshots take no masked values. Add only the columns that have data."
            )
        try:
            values: Any = rows if is_sparse(rows) else np.asarray(rows)
        except ValueError as error:
            raise InputError(f"The rows must be a rectangular array of numbers: {error}") from error
        if values.dtype.kind not in "biufc" or values.ndim not in (1, 2):
            raise InputError(
                f"add takes one row of numbers as a vector, or several as a matrix, not "
                f"{values.dtype} of shape {values.shape}. Flatten a field with field.ravel()."
            )
        values = values.reshape(1, values.shape[0]) if values.ndim == 1 else values
        values = values.tocsr() if is_sparse(values) else values
        if self._summary and values.shape[1] != (width := len(self._summary.mean)):
            raise InputError(
                f"These rows have {values.shape[1]} values, but this rank's earlier ones had "
                f"{width}. Add the same places each time, and flatten a field with field.ravel()."
            )
        largest = np.abs(values.data if is_sparse(values) else values).max(initial=0)
        limit = _LARGEST_VALUE[np.finfo(working_dtype(values.dtype)).dtype.itemsize]
        if not float(largest) < limit:
            raise InputError(
                f"These rows hold {largest:.3g}, and are not added. "
                f"Values must be finite and below {limit:g}. Leave out the places that have none."
            )
        return values

    def state(self) -> dict[str, np.ndarray]:
        """Copies of all that this rank holds, to be saved with the solver's own restart files.

        "rows", "mean", "discarded" and "probes" have this rank's columns along their last axis. To
        restart on other ranks, join and split those as the solver's own fields. The rest is the
        same on all ranks.
        """
        own = vars(self._summary) if self._summary else {}
        everything = {"format_version": _STATE_VERSION, "size": self._size}
        everything |= {"column_count": self._column_count} | own
        return {name: np.array(value) for name, value in everything.items()}

    @classmethod
    def from_state(cls, state: Mapping[str, Any], comm: Any = None) -> "Snapshots":
        """Collective. Go on from what `state` gave, such as an .npz file or HDF5 group of it.

        Raises:
            InputError: On every rank, if a state is incomplete or the ranks' are of other steps.
        """
        with Team.borrowing(comm) as team:
            with team.agree():
                size, column_count, summary = _read_state(state)
            if len(set(team.allgather((size, summary and summary.count)))) > 1:
                raise refusal(
                    "The ranks' states are of different steps. Restart all from one step."
                )
            if (held := team.sum(len(summary.mean) if summary else 0)) != column_count:
                raise refusal(
                    f"The Snapshots had {column_count} columns, but these states have {held}. Give "
                    "each rank its own state, and give from_state the communicator."
                )
        snapshots = cls(size, comm)
        snapshots._column_count = column_count
        snapshots._summary = summary
        return snapshots


def _read_state(state: Mapping[str, Any]) -> tuple[int, int, RunningSummary | None]:
    """The size, the number of all ranks' columns, and the summary if any rows were added."""
    if isinstance(state, str | os.PathLike):
        raise InputError("from_state takes the arrays themselves, such as numpy.load(path) gives.")
    try:
        if int(np.array(state["format_version"])) > _STATE_VERSION:
            raise InputError("This state of Snapshots is from a newer mpivcs. Upgrade mpivcs.")
        size = int(np.array(state["size"]))
        column_count = int(np.array(state["column_count"]))
        names = [field.name for field in fields(RunningSummary)]
        if not any(name in state for name in names):
            return size, 0, None
        count, used, *arrays = (np.array(state[name]) for name in names)
        summary = RunningSummary(int(count), int(used), *arrays)
        width = len(summary.mean)
        arrays = [summary.rows, summary.discarded, summary.probes, summary.fold_grams[0]]
        shapes = [(size - 1, width), (width,), (PROBES, width), (size, size)]
        if [each.shape for each in arrays] != shapes:
            raise ValueError("its arrays do not fit each other")
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"This is no whole state of Snapshots ({error}). Save all that state() returns."
        ) from error
    return size, column_count, summary


def source_of(snapshots: Snapshots, team: Team, keywords: Mapping[str, Any]) -> Source:
    """Collective. The summary as a matrix, for a run with these keywords."""
    with team.agree():
        if team.size != snapshots._rank_count:
            raise InputError(
                f"These Snapshots are spread over {snapshots._rank_count} rank(s), but this call "
                f"over {team.size}. Give Snapshots and this call the same comm=comm."
            )
        if not len(snapshots) or snapshots._summary is None:
            raise InputError("These Snapshots are empty. Add rows first.")
        _refuse_what_needs_the_rows(keywords)
        matrix, summary = snapshots._summary.as_matrix()
        source = as_source(matrix)
        source.summary = summary
    return source


def _refuse_what_needs_the_rows(keywords: Mapping[str, Any]) -> None:
    cures = {name: each.for_snapshots for name, each in table(SELECT).items() if each.for_snapshots}
    cures["transpose"] = "Store the rows, and pass those."
    given = [name for name in cures if keywords.get(name)]
    if keywords.get("rows") is not None:
        given.append("rows")
    if keywords.get("missing") not in (None, "drop", "error"):
        given.append("missing")
    if given:
        cure = cures.get(given[0], "Leave it out.")
        raise InputError(f"Snapshots keep no single rows, and so cannot take {given[0]}. {cure}")
