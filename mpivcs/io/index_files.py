"""The columns that an option such as --keep names: in a list, a file or a variable."""

import os
from typing import Any

import numpy as np

from mpivcs.errors import InputError
from mpivcs.grid.coordinates import Grid
from mpivcs.io.index_text import is_inline_list, parse_inline, parse_table
from mpivcs.io.inputs.choice import choose_variable
from mpivcs.io.inputs.companions import read_on_side, require_same_coordinates
from mpivcs.io.inputs.container import Container, Variable
from mpivcs.io.inputs.coordinates import is_implausible
from mpivcs.io.inputs.field import read_decoded
from mpivcs.io.inputs.formats import examining, is_container, reporting_damage
from mpivcs.io.inputs.oriented import OrientedSource
from mpivcs.matrix.source import Source

_FORMS = "Give indices such as 3,17,20-25, a file, FILE:VARIABLE or a mask variable of the input."


def read_indices(text: str, source: Source, option: str) -> np.ndarray:
    """Distinct column indices in the order given, or a mask over all columns. Not collective.

    `text` is a list such as "3,17,20-25", the path of a text, CSV, .npy or result file,
    FILE:VARIABLE, or the name of a mask variable in the input. Messages begin with `option`.
    """
    try:
        chosen = _read(text, source)
        if not (chosen.any() if chosen.dtype == bool else chosen.size):
            raise InputError(f"'{text}' names no column. {_FORMS}")
    except InputError as error:
        raise InputError(f"{option}: {error}") from error
    return chosen


def _read(text: str, source: Source) -> np.ndarray:
    n, path = source.shape[1], os.path.expanduser(text)
    if os.path.exists(path):
        if is_inline_list(text) or _is_variable_of(source, text):
            raise InputError(
                f"'{text}' is a file, but also a list or a variable of the input. "
                f"Write ./{text} for the file, or rename it."
            )
        return _from_file(path, None, source)
    if is_inline_list(text) or not text.strip():
        return _as_indices(parse_inline(text, n), n)
    file, _, name = path.rpartition(":")
    if os.path.exists(file):
        return _from_file(file, name, source)
    try:
        axis, values = _input_variable(source, text)
    except InputError as error:
        raise InputError(f"'{text}' is no file and no list of indices. {error} {_FORMS}") from error
    if axis != 1:
        raise InputError(f"'{text}' lies along the rows. Give a mask over the columns.")
    return _as_mask(values, f"'{text}'")


def _input_variable(source: Source, name: str) -> tuple[int, np.ndarray]:
    if not isinstance(source, OrientedSource):
        raise InputError("The input has no other variables.")
    side, values = source.variable_on_side(name)
    return side ^ source.description.transposed, values


def _is_variable_of(source: Source, name: str) -> bool:
    if os.sep in name:
        return False
    try:
        _input_variable(source, name)
    except InputError:
        return False
    return True


def _from_file(path: str, name: str | None, source: Source) -> np.ndarray:
    n, grid = source.shape[1], source.description.column_grid
    if name is None and not is_container(path):
        with reporting_damage(path), open(path, "rb") as file:
            return _interpret(parse_table(file.read(), f"'{path}'", n), n, f"'{path}'")
    with examining(path) as container:
        if name is None and (columns := _result_columns(container, n, grid)):
            return _as_indices(read_decoded(container, columns), n)
        variable = _choose(container, name, path)
        subject = f"{variable.summary} in '{path}'"
        if is_implausible(variable.nbytes, container.size, 8 * n) or variable.dtype.kind == "c":
            raise InputError(f"{subject} is neither a list of indices nor a mask of the input.")
        is_on_grid = variable.has_named_dims and set(variable.dims) & set(grid.dims)
        if is_on_grid or variable.dtype == bool or sum(size > 1 for size in variable.shape) > 1:
            return _as_mask(_on_grid(container, variable, grid, subject), subject)
        return _interpret(read_decoded(container, variable).ravel(), n, subject)


def _choose(container: Container, name: str | None, path: str) -> Variable:
    try:
        return container.verified(choose_variable(container, name))[0]
    except InputError as error:
        raise InputError(str(error).replace("--var", f"{path}:VARIABLE")) from error


def _result_columns(container: Container, n: int, grid: Grid) -> Variable | None:
    columns, labels = container.variable("columns"), container.variable("labels")
    if columns and labels and (size := int(np.prod(labels.shape))) != n:
        raise InputError(
            f"{container.label} is a result for {size} columns, but the input has {n}, so its "
            "indices would mean other columns. Use a result from the same grid."
        )
    if columns and labels:
        require_same_coordinates(container, labels, grid)
    return columns if labels else None


def _on_grid(container: Container, variable: Variable, grid: Grid, subject: str) -> np.ndarray:
    try:
        values = read_on_side(container, variable.name, (grid, grid))[1]
    except InputError as error:
        raise InputError(f"{subject} is not a mask on the columns' grid {grid.summary}.") from error
    require_same_coordinates(container, variable, grid)
    return values


def _interpret(values: np.ndarray, n: int, subject: str) -> np.ndarray:
    """As a mask if it is a 0 or 1 for each column, which distinct indices are not."""
    is_binary = np.isin(np.nan_to_num(values), (0, 1)).all()
    if values.dtype == bool or (is_binary and len(values) > 2):
        if len(values) != n:
            raise InputError(
                f"{subject} is a mask of {len(values)} values, but there are {n} columns. "
                "Give one value for each column, or give indices."
            )
        return _as_mask(values, subject)
    if is_binary and len(values) == n:
        raise InputError(f"{subject} could be a mask or indices. Give the indices inline.")
    return _as_indices(values, n)


def _as_mask(values: np.ndarray, subject: str) -> np.ndarray:
    """Missing values count as 0."""
    other = values[(values != 0) & (values != 1) & ~np.isnan(values)]
    if other.size:
        raise InputError(
            f"{subject} is no mask: it holds {other[0]:g}. A mask has only 0, 1 and gaps."
        )
    return values == 1


def _as_indices(values: Any, n: int) -> np.ndarray:
    values = np.ravel(values)
    wrong = values[~((values >= 0) & (values < n) & (values == np.floor(values)))]
    if wrong.size:
        raise InputError(f"{wrong[0]:.15g} is not a column. Indices run from 0 to {n - 1}.")
    _, first = np.unique(values, return_index=True)
    return values[np.sort(first)].astype(np.int64)
