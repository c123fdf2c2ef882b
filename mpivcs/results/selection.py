"""What a run returns, and what users do with it."""

import html
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpivcs.io.outputs import StrPath
from mpivcs.parallel.team import Team
from mpivcs.records.fields import methods
from mpivcs.records.selection import storage, summary, table
from mpivcs.records.selection.physical_errors import with_physical_errors
from mpivcs.records.selection.record import Record
from mpivcs.results.partition_result import load_partition
from mpivcs.results.scores import Scores


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Selection(Record):
    """The r chosen columns of an m×n matrix, and how well they explain the rest.

    Indices count in the input's own numbering. Errors are Frobenius norms relative to that of
    the prepared matrix, `sqrt(row_weights) * (A - mean) * sqrt(weights)`. Under MPI, arrays with
    an entry for each column cover only this rank's `block`. docs/python.md lists all attributes.

    Attributes:
        columns: The r indices, the most useful first.
        coordinates: The input's coordinates at those columns.
        C: Those columns of the prepared matrix.
        coefficients: r×n. `C @ coefficients` approximates the prepared matrix. With `sparse`,
            a run by sets gives them as a SciPy sparse array.
        largest_coefficient: The largest magnitude in `coefficients`. An error in a chosen
            column may be amplified by this factor.
        relative_error: The error of that approximation, on the rows that it saw.
        error_curve: The error with only the first 1, 2, ..., r columns.
        unseen_error: The estimated error of `reconstruct` on new rows; NaN if not estimated.
        unseen_error_curve: For the goal "predict", that with only the first 1, 2, ... columns.
        unseen_column_errors: For that goal, each column's estimated RMS error in physical units.
        errors_without: For that goal, the unseen error if each chosen column alone is closed.
        index_errors: With `index`, each one's estimated RMS error in physical units.
        gains, random_error: From `evaluate`, how far the unseen error would fall with one more
            sensor at each column, and its median for random networks of this size.
        even_error: From `evaluate`, the unseen error of as many evenly spread sensors.
        rms_error, unseen_rms_error: The seen and the unseen error as root mean squares, in
            physical units; by name for several variables, whose unseen ones need "predict".
        network: The `cost`, `least_spacing` and `region_counts`, where options bear on them.
        labels: Each column's Voronoi set, or -1 if it was dropped.
    """

    def reconstruct(
        self,
        values: Any,
        times: Any = None,
        *,
        bounds: Any = None,
        screen: bool = False,
        offsets: Any = None,
    ) -> Any:
        """Rebuild whole fields from values at the chosen columns, in physical units.

        Not collective.

        Args:
            values: Readings of shape (..., r), or whole fields. A DataArray, DataFrame or Series
                is matched by its positions, ids or names; anything else must be in the order of
                `columns`. A row with NaN or masked entries is reconstructed from its other
                entries, with a warning. For several variables, a Dataset or dict of those;
                after `observe`, of the observed ones. After `split`, they have that dimension too.
            times: For a result with anomalies or a trend, the dates along the first axis of
                `values`, unless that has its own.
            bounds: The least and the largest value that a field may take, such as `(0, None)` for
                rain; or a dict of such pairs by the variables' names.
            screen: Whether readings that the others contradict count as gaps. Otherwise they are
                used, and a warning names their stations.
            offsets: Readings from the training period, given like `values` or as a file. Each
                station's mean difference from its column there is taken off its new readings.

        Returns:
            Fields of shape (..., *column grid), or flat if this rank holds only a block of them.
            They are NaN at dropped columns and, unless the goal is "predict", where the weight is
            zero. A Dataset gives a Dataset, and a dict a dict.

        Example:
            >>> import numpy as np, mpivcs
            >>> result = mpivcs.select_columns(np.outer([1.0, 2], [1, 2, 4]), 1, keep=[2])
            >>> result.reconstruct([12.0]).round(6).tolist()
            [3.0, 6.0, 12.0]
        """
        return methods.reconstruct(self, values, times, bounds, screen, offsets)

    def uncertainty(
        self, values: Any, times: Any = None, *, screen: bool = False, offsets: Any = None
    ) -> Any:
        """The standard error of `reconstruct(values)`, for the goal "predict". Not collective.

        In an average row with all its readings this is `unseen_column_errors`. It grows where some
        are missing. If the training rows showed that to help, it also follows how much each row's
        readings disagree. About 95% of the true values lie within twice this of the rebuilt ones.

        Args:
            values, times, screen, offsets: As for `reconstruct`.

        Returns:
            Errors in physical units, laid out as `reconstruct` returns the fields.

        Raises:
            InputError: If the result is not of the goal "predict".
        """
        return methods.uncertainty(self, values, times, screen, offsets)

    def residuals(self, values: Any, times: Any = None) -> Any:
        """Each reading less its estimate from the others in its row, in standard errors.

        A sound reading is seldom beyond ±4. Not collective.

        Args:
            values, times: As for `reconstruct`.

        Returns:
            An array of shape (..., r), in the order of `columns`, with NaN at gaps. A Dataset or a
            dict gives a dict of those.
        """
        return methods.residuals(self, values, times)

    def verify(
        self,
        values: Any,
        times: Any = None,
        *,
        by: str | None = None,
        screen: bool = False,
        offsets: Any = None,
    ) -> Scores:
        """Rebuild later data from its values at the sensors, and score that at the other columns.

        Not collective, and it needs a whole result.

        Args:
            values: As for `reconstruct`, with true values at any other columns. If it has only the
                sensors' readings, each of those is scored by its estimate from the others.
            by: "month", "season" or "hour", for scores by that part of the rows' dates.
            times, screen, offsets: As for `reconstruct`.

        Returns:
            The errors, beside what was foretold and beside simple baselines.
        """
        return Scores(**vars(methods.verify(self, values, times, by, screen, offsets)))

    def save(self, path: StrPath, overwrite: bool = False, comm: Any = None) -> None:
        """Write the NetCDF-4 file that `load` reads, atomically.

        Args:
            path: The file's name, such as "sensors.nc".
            overwrite: Whether an existing file may be replaced.
            comm: The communicator that the result was computed on, if any. The call is then
                collective.
        """
        with Team.borrowing(comm) as team:
            storage.save(self, path, team, overwrite=overwrite)

    def to_xarray(self) -> Any:
        """A whole result as an `xarray.Dataset`, laid out like its file."""
        return storage.to_xarray(self)

    def to_csv(self, path: StrPath, overwrite: bool = False, comm: Any = None) -> None:
        """Write the chosen columns, with their sets and coordinates, as a table.

        Args:
            path: The file's name, such as "sensors.csv". One that ends in ".geojson" gives GeoJSON.
            overwrite: Whether an existing file may be replaced.
            comm: As for `save`.
        """
        with Team.borrowing(comm) as team:
            table.write_csv(self, path, team, overwrite=overwrite)

    def plot(self, panels: str | Sequence[str] | None = None) -> Any:
        """The matplotlib Figure that `mpivcs plot` draws. It needs the extra `plot`.

        Args:
            panels: Which to draw, of "error", "gains", "sets", "curve", "closing", "energy" and
                "dimensions".
        """
        from mpivcs.plot.page import draw

        return draw(self, panels)

    def _repr_html_(self) -> str:
        """What a notebook shows."""
        return f"<pre>{html.escape(summary.summary_text(self))}</pre>"

    def __repr__(self) -> str:
        return summary.summary_line(self)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CUR(Selection):
    """A CUR decomposition: the prepared matrix ≈ C U R, from chosen columns C and rows R.

    `relative_error` is the error of C U R, and `column_error` that of the columns alone.
    """

    rows: np.ndarray  # (r,)
    U: np.ndarray  # (r, r): C⁺AR⁺
    R: Any  # (r, own): those rows of the prepared matrix, zero for dropped columns
    column_error: float  # The error of the columns alone.


def load(path: StrPath) -> Any:
    """Read a result file whole. Not collective.

    Args:
        path: A file written by `save`, or by the commands `select`, `cur` or `partition`.

    Returns:
        The Selection, CUR or Partition that the file holds.

    Raises:
        InputError: If the file is no result, is damaged, or comes from a newer mpivcs.

    Example:
        >>> import numpy as np, mpivcs, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     mpivcs.select_columns(np.diag([1.0, 3, 2]), 2).save(f"{folder}/result.nc")
        ...     mpivcs.load(f"{folder}/result.nc").columns.tolist()
        [1, 2]
    """
    if storage.kind_of_result(path) == "partition":
        return load_partition(path)
    return load_share(path, Team(), np.inf)


def load_share(path: StrPath, team: Team, budget: float) -> Selection:
    """Collective. Load this rank's share of a result's columns and of C's rows.

    A share of more than `budget` bytes is refused.
    """
    fields = storage.read_fields(path, team, budget)
    result = (CUR if "U" in fields else Selection)(**fields)
    return result if "rms_error" in fields else with_physical_errors(result, team)  # An older file.
