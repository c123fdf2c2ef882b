"""From paths to a lazy matrix, or to the description that `mpivcs inspect` prints."""

import glob
import math
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from mpivcs.errors import InputError, option, suggestion, warn
from mpivcs.grid.coordinates import Grid
from mpivcs.io import StrPath
from mpivcs.io.formats import detect, examining
from mpivcs.io.formats.base import InputFile, SparseFile, Store, Variable, is_implausible, stamp
from mpivcs.io.inputs.arrangement import Arrangement, arrange, plan_matrix
from mpivcs.io.inputs.disk import FileSource
from mpivcs.io.inputs.locating import find_coordinates
from mpivcs.io.inputs.row_choice import has_time
from mpivcs.io.inputs.series import Segment, common_columns, in_order, singles_of, with_differences
from mpivcs.io.inputs.sparse import SparseFileSource
from mpivcs.io.inputs.variables import (
    choose_variable,
    clean_attributes,
    json_value,
    roles,
)
from mpivcs.matrix.source import Source
from mpivcs.runtime.resources import format_size

NO_ROWS = ()  # As `rows`: each file is a single row.
Rows = str | int | Sequence[str | int] | None


def open_matrix(
    paths: StrPath | Sequence[StrPath],
    var: str | None = None,
    *,
    rows: Rows = None,
    transpose: bool = False,
    missing: str = "drop",
) -> Source:
    """Open files as one matrix, for `select_columns` or `cur`.

    Only metadata is read now, and no file stays open. Not collective: under MPI, every rank calls
    it with the same arguments, and the ranks later share the reading.

    Args:
        paths: A path, a pattern such as "era5_*.nc", or a list of either. The format is known by
            the content; docs/inputs.md lists the formats. Several files are joined along the rows,
            in the order of their times, or else of their names ("part2" before "part10").
        var: The name of the variable, as "t2m" or "group/t2m". By default, the only one that is
            not a coordinate or the like.
        rows: The dimensions that form the rows, by name or number: "time", ["time", "level"] or
            0. By default time, or else axis 0. The others, flattened in C order, form the columns.
        transpose: Swap rows and columns, for example to choose time steps instead of places.
        missing: What to do with a column that has some gaps: "drop" leaves it out, "fill" sets
            its gaps to its mean, and "error" stops the run.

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
    first_path, *others = files = find_files(paths)
    if issubclass(detect(first_path), SparseFile):
        return SparseFileSource(files, var, rows, transpose, missing)
    with examining(first_path) as store:
        variable = choose_variable(store, var)
        first, columns = _examine(store, variable, rows, bool(others))
        attrs, writer = clean_attributes(variable.attrs), variable.reversed_by
    segments = [first]
    for path in others:
        with examining(path) as store:
            if isinstance(store, SparseFile):
                raise InputError(
                    f"'{path}' is a sparse matrix, and can only be joined with other such."
                )
            variable = _same_variable(store, first, var)
            segment, own_columns = _examine(store, variable, rows, in_series=True, is_first=False)
        columns = common_columns(first, columns, segment, own_columns)
        segments.append(segment)
    _warn_of_doubts(segments)
    if writer and rows is None and not transpose:
        warn(
            f"{writer} stores arrays with their axes reversed, so its columns are the rows here. "
            f"Use {option('transpose', True)} to choose among {writer}'s columns, "
            f"or {option('rows', 0)} to keep it so."
        )
    is_confirmed = rows is not None
    segments = in_order(with_differences(_with_values(segments), is_confirmed), is_confirmed)
    return FileSource(segments, columns, attrs, transpose, missing)


def _same_variable(store: InputFile, first: Segment, var: str | None) -> Variable:
    name = first.matrix.variable.name
    if var is None and store.variable(name) is None:
        other = choose_variable(store, None).name
        raise InputError(
            f"'{first.path}' holds '{name}', but {store.label} holds '{other}'. Give the files of "
            f"one variable, or name both with {option('var', f'{name},{other}')}."
        )
    return choose_variable(store, name)


def _examine(
    store: InputFile, variable: Variable, rows: Any, in_series: bool, is_first: bool = True
) -> tuple[Segment, Grid]:
    """Check one file's variable, and return the rows that it gives and the grid of its columns."""
    if not variable.shape:
        raise InputError(
            f"'{variable.name}' in {store.label} is a single number, not a matrix. "
            f"Choose another variable with {option('var')}."
        )
    variable, other_files = store.verified(variable)
    stamps = [stamp(file) for file in (store.path, *other_files)]
    stored_bytes = sum(size for _, size, _ in stamps)
    if is_implausible(variable.nbytes, stored_bytes, harmless=1 << 30):
        raise InputError(
            f"{store.label} declares {variable.summary}, which would take "
            f"{format_size(variable.nbytes)} of memory, but holds {format_size(stored_bytes)}. "
            "Its shape is damaged or its values were never written; create the file again."
        )
    arranged = arrange(store, variable, rows, in_series, is_first)
    if in_series and rows is None:
        _refuse_a_snapshot(store, variable, arranged)
    units = str(variable.attrs.get("units", ""))
    about = stamps, singles_of(store, arranged.column_grid), arranged.doubts
    segment = Segment(store.path, arranged.matrix, arranged.row_grid, units, type(store), *about)
    return segment, arranged.column_grid


def _refuse_a_snapshot(store: InputFile, variable: Variable, arranged: Arrangement) -> None:
    """Refuse a file of a series that shows itself to be one step, if it would give several rows."""
    grid = arranged.row_grid
    if has_time(grid):
        return
    clocks = (store.near(variable, name) for name in ("time", "Time", "t"))
    has_one_time = any(clock and math.prod(clock.shape) == 1 for clock in clocks)
    if grid.size > 1 and (has_one_time or len(variable.shape) == 1):
        raise InputError(
            f"{variable.summary} in {store.label} seems to be one snapshot. To make each file one "
            f"row, use {option('stack', True)}. To join them along their first dimension, give "
            f"{option('rows', 0)}."
        )


def _warn_of_doubts(segments: list[Segment]) -> None:
    """Give each warning once, naming the first file that it applies to."""
    first_seen = {doubt: segment.path for segment in segments[::-1] for doubt in segment.doubts}
    for doubt, path in first_seen.items():
        warn(f"{doubt} (In '{path}'.)")


def _with_values(segments: list[Segment]) -> list[Segment]:
    """Leave out the files without rows, with a warning. Raises InputError if all are so."""
    empty = [segment for segment in segments if 0 in segment.matrix.shape]
    if len(empty) == len(segments):
        raise InputError(
            f"{segments[0].matrix.variable.summary} in '{segments[0].path}' is empty. "
            "Check that the file was written in full."
        )
    if empty:
        warn(f"{len(empty)} file(s) have no rows and are left out, the first '{empty[0].path}'.")
    return [segment for segment in segments if 0 not in segment.matrix.shape]


def describe_file(path: StrPath) -> dict[str, Any]:
    """Describe a file in JSON values: its `path`, `format`, `bytes` and `variables`.

    Each variable has `name`, `dims`, `shape`, `dtype` (as stored), `chunks`, `compression`,
    `units`, `long_name` and `role`: data, coordinate, bounds, grid mapping, ancillary or other.
    Data has `matrix_shape`, `row_dims` and `decoded_dtype` too, or else the `problem` that prevents
    reading it. What does not apply is None. Not collective.
    """
    file, *others = find_files(path)
    if others:
        raise InputError(f"'{os.fspath(path)}' matches {len(others) + 1} files. Name one of them.")
    with examining(file) as store:
        role_of = roles(store)
        variables = [_describe(store, v, role_of[v.name]) for v in store.variables()]
    return {"path": file, "format": store.format, "bytes": store.size, "variables": variables}


def _describe(store: Store, variable: Variable, role: str) -> dict[str, Any]:
    chunks = store.stored_chunks(variable)
    if role != "data":
        return _entry(variable, role, chunks)
    try:
        variable = store.verified(variable)[0]
        matrix = plan_matrix(store, variable, find_coordinates(store, variable))
    except InputError as error:
        return _entry(variable, role, chunks) | {"problem": str(error)}
    return _entry(variable, role, chunks or variable.chunks) | {
        "matrix_shape": list(matrix.shape),
        "row_dims": [variable.dims[axis] for axis in matrix.flattening.axes[0]],
        "decoded_dtype": matrix.decoding.dtype.name,
    }


def _entry(variable: Variable, role: str, chunks: tuple[int, ...] | None) -> dict[str, Any]:
    return {
        "name": variable.name,
        "role": role,
        "dims": list(variable.dims),
        "shape": list(variable.shape),
        "dtype": "text" if variable.dtype.kind in "SUO" else variable.dtype.name,
        "chunks": list(chunks) if chunks else None,
        "compression": variable.compression or None,
        "units": json_value(variable.attrs.get("units")),
        "long_name": json_value(variable.attrs.get("long_name")),
        **dict.fromkeys(["matrix_shape", "row_dims", "decoded_dtype", "problem"]),
    }


def find_files(paths: Any) -> list[str]:
    """Expand paths and patterns to absolute paths, sorted so that "part2" precedes "part10"."""
    is_one = isinstance(paths, str | bytes | os.PathLike) or not isinstance(paths, Iterable)
    given = [paths] if is_one else list(paths)
    if not given or not all(isinstance(path, str | bytes | os.PathLike) for path in given):
        raise InputError("Give the input as a path, a pattern such as 'era5_*.nc', or a list.")
    found = [match for path in given for match in _expand(os.fsdecode(path))]
    return sorted((str(Path(path).absolute()) for path in found), key=_natural_key)


def _expand(given: str) -> list[str]:
    path = os.path.expanduser(given)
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


def _natural_key(path: str) -> tuple[list[Any], str]:
    parts = re.split(r"([0-9]+)", path)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path
