"""From paths to a lazy matrix."""

import os
from collections.abc import Sequence
from typing import Any

from mpivcs.errors import InputError, warn
from mpivcs.grid.coordinates import Grid
from mpivcs.io.inputs.arrangement import arrange
from mpivcs.io.inputs.choice import choose_variable
from mpivcs.io.inputs.container import Container, Variable
from mpivcs.io.inputs.coordinates import clean_attributes, is_implausible
from mpivcs.io.inputs.files import FileSource
from mpivcs.io.inputs.formats import detect, examining, find_files, stamp
from mpivcs.io.inputs.hdf5 import Hdf5File
from mpivcs.io.inputs.series import Part, common_columns, in_order
from mpivcs.io.inputs.sparse import SparseFileSource
from mpivcs.matrix.source import Source
from mpivcs.runtime.resources import format_size

StrPath = str | os.PathLike[str]
Rows = str | int | Sequence[str | int] | None


def open_matrix(
    paths: StrPath | Sequence[StrPath],
    var: str | None = None,
    *,
    rows: Rows = None,
    transpose: bool = False,
    missing: str = "drop",
) -> Source:
    """Open files as one matrix, reading only their metadata. Not collective.

    Args:
        paths: A path, a pattern or a list of either, of HDF5, NetCDF, .npy or sparse .npz files.
            Several are joined along the rows, in time order or else in natural name order.
        var: The variable; by default the only data variable.
        rows: The dimensions, by name or number, that form the rows; by default time, or else
            axis 0. The others, flattened in C order, are the columns.
        transpose: Swap rows and columns.
        missing: What to do with columns that have gaps: "drop", "fill" or "error".

    Raises:
        InputError: If a file is missing, damaged or unlike the others, or an option does not fit.
    """
    first_path, *others = files = find_files(paths)
    if detect(first_path) == "sparse":
        return SparseFileSource(files, var, rows, transpose, missing)
    with examining(first_path) as container:
        variable = choose_variable(container, var)
        first, columns = _examine(first_path, container, variable, rows, bool(others))
        attrs = clean_attributes(variable.attrs)
    parts = [first]
    for path in others:
        with examining(path) as container:
            variable = choose_variable(container, first.field.variable.name)
            part, own_columns = _examine(path, container, variable, rows, in_series=True)
        columns = common_columns(first, columns, part, own_columns)
        parts.append(part)
    _warn_of_doubts(parts)
    if "MATLAB_class" in attrs and rows is None and not transpose:
        warn(
            "MATLAB stores arrays with their axes reversed, so its columns are the rows here. "
            "Use --transpose to choose among MATLAB's columns, or --rows 0 to keep it so."
        )
    return FileSource(in_order(_with_values(parts)), columns, attrs, transpose, missing)


def _examine(
    path: str, container: Container, variable: Variable, rows: Any, in_series: bool
) -> tuple[Part, Grid]:
    if not variable.shape:
        raise InputError(
            f"'{variable.name}' in {container.label} is a single number, not a matrix. "
            "Choose another variable with --var."
        )
    variable, other_files = container.verified(variable)
    stamps = [stamp(file) for file in (path, *other_files)]
    stored_bytes = sum(size for _, size, _ in stamps)
    if is_implausible(variable.nbytes, stored_bytes, harmless=1 << 30):
        raise InputError(
            f"{container.label} declares {variable.summary}, which would take "
            f"{format_size(variable.nbytes)} of memory, but holds {format_size(stored_bytes)}. "
            "Its shape is damaged or its values were never written; create the file again."
        )
    arranged = arrange(container, variable, rows, in_series)
    units, is_hdf5 = str(variable.attrs.get("units", "")), isinstance(container, Hdf5File)
    return Part(
        path, arranged.field, arranged.row_grid, units, is_hdf5, stamps
    ), arranged.column_grid


def _warn_of_doubts(parts: list[Part]) -> None:
    first_seen = {doubt: part.path for part in parts[::-1] for doubt in part.field.decoding.doubts}
    for doubt, path in first_seen.items():
        warn(f"{doubt} (In '{path}'.)")


def _with_values(parts: list[Part]) -> list[Part]:
    empty = [part for part in parts if 0 in part.field.shape]
    if len(empty) == len(parts):
        raise InputError(
            f"{parts[0].field.variable.summary} in '{parts[0].path}' is empty. "
            "Check that the file was written in full."
        )
    if empty:
        warn(f"{len(empty)} file(s) have no rows and are left out, the first '{empty[0].path}'.")
    return [part for part in parts if 0 not in part.field.shape]
