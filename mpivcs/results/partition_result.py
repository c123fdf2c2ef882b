"""What `partition` returns, and what users do with it."""

import html
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpivcs.io.outputs import StrPath
from mpivcs.parallel.team import Team
from mpivcs.records.partition import new_members
from mpivcs.records.partition import storage as partition_file
from mpivcs.records.partition import summary as partition_summary
from mpivcs.records.partition.composites import composites
from mpivcs.records.partition.record import PartitionRecord


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Partition(PartitionRecord):
    """Sets of a matrix's columns or rows, each of which lies near a subspace of its own.

    The subspace of set i passes through `means[i]` and is spanned by `bases[i]`. Both belong to the
    prepared matrix. Under MPI, a partition of the columns has the labels of this rank's `block`.
    docs/python.md lists all attributes.

    Attributes:
        labels: Each member's set, or -1 if it was dropped for its gaps.
        dims: Each set's dimension.
        bases: For each set, an array of a member's length by its dimension, which is orthonormal.
        means: A row for each set. They are zero for "cvod" and "adapt-cvod".
        energy: The sum of the members' squared distances from their subspaces, at each iteration.
        relative_error: The root of the last energy over the prepared matrix's.
        agreement: From 1 if other starts gave the same sets, to 0 if they gave unrelated ones.
    """

    @property
    def composites(self) -> np.ndarray | None:
        """A row for each set: its mean in the data's units, less any means and trends taken out.

        It is None for "cvod" and "adapt-cvod", and if the members had weights or scales of their
        own.
        """
        return composites(self, Team())

    def assign(self, B: Any, times: Any = None) -> np.ndarray:
        """Return for each new member the set whose subspace is nearest. Not collective.

        Args:
            B: New members, laid out as A was and in its units, or a single one. A DataArray,
                a DataFrame or what `open_matrix` returns is matched by its labels.
            times: For a partition of rows with anomalies or a trend, the dates of the new rows,
                unless B has its own.

        Example:
            >>> import numpy as np, mpivcs
            >>> A = np.array([[1.0, 2, 3, 0, 0, 0], [0, 0, 0, 1, 2, 3]])
            >>> sets = mpivcs.partition(A, n_sets=2, dims=1, method="cvod", init=[0, 0, 0, 1, 1, 1])
            >>> sets.assign([[5.0, 1], [1, 5]]).tolist()
            [0, 1]
        """
        return new_members.assign(self, B, times)

    def project(self, B: Any, times: Any = None) -> Any:
        """Each new member's nearest point on its set's subspace, in B's layout and units.

        Not collective. It is NaN at dropped entries, and at entries or members of weight zero.

        Args:
            B: As for `assign`.
            times: As for `assign`.
        """
        return new_members.project(self, B, times)

    def save(self, path: StrPath, overwrite: bool = False, comm: Any = None) -> None:
        """Write the NetCDF-4 file that `load` reads, atomically.

        Args:
            path: The file's name, such as "sets.nc".
            overwrite: Whether an existing file may be replaced.
            comm: The communicator that it was computed on, if any. The call is then collective.
        """
        with Team.borrowing(comm) as team:
            partition_file.save(self, path, team, overwrite=overwrite)

    def to_xarray(self) -> Any:
        """A whole partition as an `xarray.Dataset`, laid out like its file."""
        return partition_file.to_xarray(self)

    def to_csv(self, path: StrPath, overwrite: bool = False, comm: Any = None) -> None:
        """Write each member's set, error and coordinates as a table.

        Args:
            path: The file's name, such as "sets.csv".
            overwrite: Whether an existing file may be replaced.
            comm: As for `save`.
        """
        with Team.borrowing(comm) as team:
            partition_summary.write_labels(self, path, team, overwrite=overwrite)

    def plot(self, panels: str | Sequence[str] | None = None) -> Any:
        """The matplotlib Figure that `mpivcs plot` draws. It needs the extra `plot`.

        Args:
            panels: Which to draw, of "sets", "patterns", "energy" and "dimensions".
        """
        from mpivcs.plot.page import draw

        return draw(self, panels)

    def _repr_html_(self) -> str:
        """What a notebook shows."""
        return f"<pre>{html.escape(partition_summary.summary_text(self))}</pre>"

    def __repr__(self) -> str:
        headline = partition_summary.headline(self)
        return f"<Partition: {headline}, relative error {self.relative_error:.4g}>"


def load_partition(path: StrPath) -> Partition:
    return Partition(**partition_file.read_fields(path))
