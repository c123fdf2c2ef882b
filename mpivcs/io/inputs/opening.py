"""From paths, or from whatever a caller passes as the matrix, to a source."""

import glob
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpivcs.errors import InputError, collecting_warnings, option, suggestion, warn
from mpivcs.grid.subsets import read_conditions
from mpivcs.io import StrPath
from mpivcs.io.formats import examining, sparse_matrix_in
from mpivcs.io.inputs.arrays import source_of_array
from mpivcs.io.inputs.assembly import assemble
from mpivcs.io.inputs.oriented import OrientedSource
from mpivcs.io.inputs.scanning import Holding, Query, scan
from mpivcs.io.inputs.sparse import SparseFileSource
from mpivcs.io.inputs.splitting import Split, nothing_to_split
from mpivcs.io.inputs.station_sources import holds_series, source_of_series, source_of_series_files
from mpivcs.io.inputs.table_sources import (
    is_table_input,
    refuse_table_options,
    source_of_frame,
    source_of_table_files,
)
from mpivcs.io.inputs.variables import choose_variable
from mpivcs.io.name_order import in_name_order
from mpivcs.io.stores.table_options import NO_OPTIONS, TableOptions, table_options
from mpivcs.io.tables.positions import with_positions
from mpivcs.matrix.source import Source
from mpivcs.parallel.team import Team
from mpivcs.ranges import own_block
from mpivcs.runtime.resources import memory_per_rank

_MOST_SCANNERS = 64  # Rank 0 must compare the grids that they have found.
_FEWEST_FILES_EACH = 4

Rows = str | int | Sequence[str | int] | None


def open_matrix(
    paths: StrPath | Sequence[StrPath] | Any,
    var: str | Sequence[str] | None = None,
    *,
    sel: Mapping[str, Any] | None = None,
    stack: bool = False,
    rows: Rows = None,
    split: str | int | None = None,
    transpose: bool = False,
    missing: str = "drop",
    missing_value: float | str | Sequence[float | str] | None = None,
    time: str | Sequence[str] | None = None,
    station: str | Sequence[str] | None = None,
    header: int | str | None = None,
    resample: str | None = None,
    positions: StrPath | Any = None,
    comm: Any = None,
) -> Source:
    """Open files, or an array that every rank has, as one matrix for `select_columns` or `cur`.

    Only metadata is read now, and no file stays open. Under MPI, every rank calls it with the same
    arguments, and the ranks later share the reading.

    Args:
        paths: A path, a pattern such as "era5_*.nc", or a list of either. The format is known by
            the content; docs/inputs.md lists the formats. Several files are joined along the rows,
            in the order of their times, or else of their names ("part2" before "part10"). Tiles and
            stations are joined side by side. It may also be an array or an xarray Dataset.
        var: The name of the variable, as "t2m" or "group/t2m". By default, the only one that is
            not a coordinate or the like. Several, as ["u10", "v10"], get one choice of columns.
        sel: A subset by coordinate value, both ends included, as
            {"time": slice("2010", "2024"), "longitude": slice(-15, 40), "level": 850}.
            {"month": [12, 1, 2]} takes those months of every year. A condition on a quality flag,
            as {"quality_level": slice(4, 5)}, makes the other values gaps.
        stack: Make one row of each file, or of each dataset that a pattern in `var` matches.
        rows: The dimensions that form the rows, by name or number: "time", ["time", "level"] or
            0. By default time, or else axis 0. The others, flattened in C order, form the columns.
        split: A dimension of levels or components. Each becomes a variable, such as "t_850", so
            that a place observes all of them. Rebuilt fields have the dimension again.
        transpose: Swap rows and columns, for example to choose time steps instead of places.
        missing: What to do with a column that has some gaps: "drop" leaves it out, "fill" sets
            its gaps to its mean, "estimate" learns from the values that are there, and "error"
            stops the run.
        missing_value: A number or a word that marks a gap, such as -999, or a list of those.
        time: The field of a table that gives each row's time, or several, as ["date", "hour"].
            "none" says that its fields of numbers are data, unless one leads as the time.
        station: The field that names each row's station, in a table with a row for each station
            and time, or several that together name it. `var` then names its fields of values.
        header: The line of a text table that has its headings, counted from 1, or "none".
        resample: A length of time, such as "1h". A table's values are averaged within such steps.
        positions: A table of stations with name, lat and lon, as a path or a DataFrame. It gives
            positions to columns that have only names or ids.
        comm: An mpi4py communicator. The call is then collective, and the ranks share the first
            look at the files. Without it, every rank opens every file.

    Returns:
        A lazy matrix. It has the `shape` (m, n) and the `dtype` of the decoded values.

    Raises:
        InputError: If a file is missing, damaged or unlike the others, or an option does not fit.

    Example:
        >>> import tempfile
        >>> import numpy as np
        >>> import mpivcs
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.save(f"{folder}/maps.npy", np.random.default_rng(0).random((10, 4, 5)))
        ...     A = mpivcs.open_matrix(f"{folder}/maps.npy")
        ...     result = mpivcs.select_columns(A, 3)
        >>> A.shape, len(result.columns)
        ((10, 20), 3)
    """
    layout = table_options(time, station, missing_value, header, resample)
    query = with_split(make_query(var, rows, sel, stack, layout, positions), split)
    if not (hasattr(paths, "data_vars") or len(getattr(paths, "shape", ())) > 1):
        with Team.borrowing(comm) as team:
            return open_files(paths, query, transpose, missing, team)
    source = _with_declared(_source_in_memory(paths, query, transpose, missing), query)
    source.shared, source.description = True, replace(source.description, subset=query.conditions)
    return source


def as_source(
    A: Any, *, rows: Rows = None, transpose: bool = False, missing: str = "drop"
) -> Source:
    """Make a source of an array (dense, sparse, labelled or lazy) or of paths. Not collective.

    The keywords are those of `open_matrix`. A source is returned as it is.
    """
    if isinstance(A, Source):
        if rows is not None or transpose or missing not in ("drop", A.missing):
            raise InputError("This matrix is open already; give rows, transpose and missing there.")
        return A
    if names_files(A):
        return open_matrix(A, rows=rows, transpose=transpose, missing=missing)
    return _source_in_memory(A, Query((), rows), transpose, missing)


def _source_in_memory(A: Any, query: Query, transpose: bool, missing: str) -> Source:
    if hasattr(A, "iloc") and A.ndim == 2 and not query.stack:
        return source_of_frame(A, query, transpose, missing)
    refuse_table_options(query, "This array is")
    series = source_of_series(A, query, transpose, missing) if hasattr(A, "data_vars") else None
    return series or source_of_array(A, query, transpose, missing)


def _with_declared(source: Source, query: Query) -> Source:
    """With the gaps and the positions that the user declares, in an input of any kind."""
    if query.split and not source.description.split:
        grids = source.by_variable()[0].description
        raise nothing_to_split(query.split, grids.row_grid.dims + grids.column_grid.dims)
    parts = dict.fromkeys([source, *source.by_variable()])
    if codes := query.table.gap_numbers:
        if source.is_sparse or isinstance(source, SparseFileSource):
            raise InputError(f"A sparse matrix has no gaps. Leave out {option('missing_value')}.")
        for part in parts:
            part.gap_numbers = codes
            part.held = None
    if query.positions is not None:
        grid = with_positions(source.description.column_grid, query.positions, source.account)
        source.description = replace(source.description, column_grid=grid)
        for part in parts:
            if isinstance(part, OrientedSource):
                part.set_column_grid(grid)
    return source


def names_files(A: Any) -> bool:
    """Whether `A` is a path or a list of paths, rather than an array."""
    listed = A if isinstance(A, list | tuple) and A else [A]
    return all(isinstance(each, str | os.PathLike) for each in listed)


def make_query(
    var: Any,
    rows: Any,
    sel: Any,
    stack: bool,
    table: TableOptions | None = None,
    positions: Any = None,
) -> Query:
    """Check the keywords of `open_matrix`, and gather them in a `Query`."""
    if stack and rows is not None:
        raise InputError(
            f"{option('stack', True)} makes each file or dataset one row. Leave out "
            f"{option('rows')}."
        )
    names = tuple(var) if isinstance(var, list | tuple) else () if var is None else (var,)
    return Query(
        names,
        rows,
        read_conditions(sel),
        bool(stack),
        table=table or NO_OPTIONS,
        positions=positions,
    )


def with_split(query: Query, dim: Any) -> Query:
    """Add the keyword `split` of `open_matrix` to a query."""
    if isinstance(dim, list | tuple) or "," in str(dim):
        raise InputError(
            f"{option('split')} takes one dimension. Pick from any other with {option('sel')}."
        )
    return query if dim is None else replace(query, split=Split(str(dim)))


def open_files(
    paths: Any, query: Query, transpose: bool, missing: str, team: Team | None = None
) -> Source:
    """Collective if a team is given. Open paths or patterns as one source."""
    team = team or Team()
    files = team.once(lambda: find_files(paths))
    is_table = team.once(lambda: is_table_input(files[0], query))
    source, account = None, None
    if is_table:  # Each rank must parse a table anyway, and an open one cannot be sent.
        room = memory_per_rank(team.comm)
        with team.agree():
            source, account = source_of_table_files(files, query, transpose, missing, room)
    elif team.once(lambda: holds_series(files, query)):
        with team.agree():
            source = source_of_series_files(files, query, transpose, missing)
    source = source or _open_as_stored(files, query, transpose, missing, team)
    source.account = account
    with team.agree():
        return _with_declared(source, query)


def _open_as_stored(
    files: list[str], query: Query, transpose: bool, missing: str, team: Team
) -> Source:
    """Collective."""
    sparse_name = team.once(lambda: sparse_matrix_in(files[0], query.names))
    if sparse_name is not None:
        return team.once(lambda: SparseFileSource(files, sparse_name, query, transpose, missing))
    completed = team.once(lambda: _completed(files, query))
    scans = _scan_together(files, completed, team)

    def join() -> Source:
        holdings: dict[str, Holding] = {}
        for (found, _), messages in scans:
            for message in messages:
                warn(message)
            for name, later in found.items():
                if holdings.setdefault(name, later) is not later:
                    holdings[name].extend(later, query.rows is not None)
        source = assemble(_in_order_asked(holdings, query, files), completed, transpose, missing)
        if idle := [path for (_, paths), _ in scans for path in paths]:
            warn(
                f"{len(idle)} file(s) hold none of the variables, and are left out: '{idle[0]}', …"
            )
        source.description = replace(source.description, subset=query.conditions)
        return source

    return team.once(join)


def _completed(files: list[str], query: Query) -> Query:
    """From the first file."""
    query = replace(query, in_series=len(files) > 1)
    if query.in_series and not query.names:
        with examining(files[0]) as store:
            query = replace(query, usual_name=choose_variable(store, None).name)
    return query


def _scan_together(files: list[str], query: Query, team: Team) -> list[Any]:
    """On rank 0, the scans of consecutive groups of the files, each with its warnings."""
    if team.size == 1:
        return [(scan(files, query), [])]
    count = min(team.size, _MOST_SCANNERS, -(-len(files) // _FEWEST_FILES_EACH))
    number, is_idle = divmod(team.rank, team.size // count)  # Spread over the nodes.
    own = None
    with team.agree():
        if not is_idle and number < count:
            own = collecting_warnings(
                lambda: scan(files[own_block(len(files), number, count)], query)
            )
    return list(filter(None, team.gather(own)))


def _in_order_asked(
    holdings: dict[str, Holding], query: Query, files: list[str]
) -> dict[str, Holding]:
    """Raises InputError if a variable is in none of the files."""
    asked = [
        name.strip()
        for text in query.names
        for name in ([text] if text in holdings else text.split(","))
    ]
    for name in filter(None, asked):
        if name not in holdings and glob.escape(name) == name:
            with examining(files[0]) as store:
                choose_variable(store, name)
    return {name: holdings[name] for name in asked if name in holdings} | holdings


def find_files(paths: Any) -> list[str]:
    """Expand paths and patterns to absolute paths, sorted so that "part2" precedes "part10"."""
    is_one = isinstance(paths, str | bytes | os.PathLike) or not isinstance(paths, Iterable)
    given = [paths] if is_one else list(paths)
    if not given or not all(isinstance(path, str | bytes | os.PathLike) for path in given):
        raise InputError("Give the input as a path, a pattern such as 'era5_*.nc', or a list.")
    found = [match for path in given for match in _expand(os.fsdecode(path))]
    return in_name_order([str(Path(path).absolute()) for path in found])


def _expand(given: str) -> list[str]:
    path = os.path.expanduser(given)
    if os.path.isdir(path) and (
        parts := glob.glob(f"{glob.escape(path)}/**/*.parquet", recursive=True)
    ):
        if any("=" in os.path.relpath(os.path.dirname(part), path) for part in parts):
            raise InputError(
                f"'{given}' is a Parquet dataset that keeps some fields in the names of its "
                "folders. Read it with pandas.read_parquet, and pass or save the whole table."
            )
        return parts
    if os.path.exists(path):  # Even if its name has brackets in it.
        return [path]
    if "://" in path:
        raise InputError(f"'{given}' is an address. Download the file, and give its path.")
    if glob.escape(path) != path:
        if matches := glob.glob(path, recursive=True):
            return matches
        raise InputError(f"No file matches '{given}'. Check the pattern and the working directory.")
    neighbours = glob.glob(os.path.join(os.path.dirname(path), "*"))
    hint = suggestion(os.path.basename(path), map(os.path.basename, neighbours))
    raise InputError(f"'{given}' does not exist.{hint or ' Check the path.'}")
