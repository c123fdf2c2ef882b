"""Reads the options that give a number for each column: weights, noise, cost and regions.

An array may cover all columns or, under MPI, this rank's own block. Only the form is checked here.
Whether a value is allowed may depend on the gaps, which are not known yet.
"""

import os
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from mpivcs.errors import InputError, option, warn
from mpivcs.grid.coordinates import Grid, plain_units
from mpivcs.io.inputs.overlays import Overlay
from mpivcs.matrix.layout import ROWS, Layout, Side
from mpivcs.matrix.source import Source
from mpivcs.parallel.team import Team, refusal

T = TypeVar("T")

# NumPy's letters for kinds of dtype.
INTEGER_KINDS = "iu"
_REAL_KINDS = "iuf"
_REAL_OR_BOOLEAN_KINDS = "iufb"


def read_weights(
    given: Any, source: Source, layout: Layout
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Collective. Read `weights`, and return (row weights, column weights) for this rank.

    At least one is None. The weights apply to the rows if their labels say so, or if their number
    fits only the rows.
    """
    if given is None:
        return None, None
    team = layout.team
    from_file = read_if_named(source.weights, given, source, team)
    with team.agree():
        if from_file:
            axis, weights = from_file
        else:
            axis, weights = lay_on_grid("weights", given, _grids_of(source))
            if weights.dtype.kind not in _REAL_OR_BOOLEAN_KINDS:
                raise InputError(f"weights must be real numbers, not {weights.dtype}.")
        weights = np.ravel(weights).astype(float)

    fits_rows = len(weights) == layout.rows.length
    # If every rank passes the whole matrix, a block that is as long as the rows is so by chance.
    fits_block = len(weights) == layout.blocks.own_length and not (source.shared and fits_rows)
    fits_columns = len(weights) == layout.columns.length or fits_block
    may_be_of_rows = team.any(axis == ROWS or not fits_columns)
    if may_be_of_rows and not team.any(not fits_rows):
        return weights[layout.rows.own], None

    with team.agree():
        weights = own_entries("weights", weights, layout.blocks)
    if layout.is_tall:  # Every rank then works on all columns.
        weights = team.concatenate(weights)
    return None, weights


def zero_where_invalid(weights: np.ndarray) -> np.ndarray:
    """A row or column without data may have any weight, even a negative one or NaN."""
    return np.where(np.isfinite(weights) & (weights > 0), weights, 0.0)


def read_noise(given: Any, source: Source, blocks: Side) -> np.ndarray:
    """Collective. Read `noise` as variables × this rank's columns; zero where none is given."""
    variables = source.description.variables or {source.description.variable: {}}
    if isinstance(given, Mapping):
        given = {each: given[n] for n in given for each in source.description.variables_in(n)}
        unknown = [name for name in given if name not in variables]
        if unknown:
            raise refusal(
                f"{option('noise')} names '{unknown[0]}', which is none of the variables: "
                f"{', '.join(variables)}."
            )
        return np.array([_noise_of_one(given.get(name), source, blocks) for name in variables])

    units = {plain_units(str(attrs.get("units"))) for attrs in variables.values()}
    if given is not None and len(units) > 1:
        warn(
            f"The variables' units differ, and each gets the same {option('noise')} in its own. "
            "To tell them apart, give one for each by its name, as u10=0.5,t2m=0.2 or a dict."
        )
    return np.tile(_noise_of_one(given, source, blocks), (len(variables), 1))


def _noise_of_one(given: Any, source: Source, blocks: Side) -> np.ndarray:
    if given is None or isinstance(given, float):
        return np.full(blocks.own_length, given or 0.0)
    return read_numbers("noise", given, source, blocks)


def read_numbers(name: str, given: Any, source: Source, blocks: Side) -> np.ndarray:
    """Collective. Read the option `name` as one float for each of this rank's columns.

    `given` is an array, one number for all columns, or the name of a variable.
    """
    if isinstance(given, os.PathLike):
        given = os.fspath(given)
    read = source.weights if name == "cost" else source.other_variable  # A cost may be "area".
    allowed_kinds = _REAL_KINDS if name == "noise" else _REAL_OR_BOOLEAN_KINDS
    from_file = read_if_named(read, given, source, blocks.team)
    with blocks.team.agree():
        axis, values = from_file or lay_on_grid(name, given, _grids_of(source))
        if axis == ROWS:
            raise InputError(
                f"{option(name)} varies along the rows. Give one number for each column."
            )
        if values.dtype.kind not in allowed_kinds:
            raise InputError(f"{option(name)} must be real numbers, not {values.dtype}.")
        if not isinstance(given, str) and np.ndim(given) == 0:
            return np.full(blocks.own_length, float(values[0]))
        return own_entries(name, np.ravel(values).astype(float), blocks)


def read_if_named(read: Callable[[str], T], given: Any, source: Source, team: Team) -> T | None:
    """Collective. Return `read(given)` if `given` names a variable or a file, and else None.

    If all ranks share the input and give a name, one of them reads for all.
    """
    is_name = isinstance(given, str)
    if not team.any(is_name):
        return None
    if source.shared and not team.any(not is_name):
        return team.once(lambda: read(given))
    with team.agree():
        return read(given) if is_name else None


def own_entries(
    name: str, values: np.ndarray, blocks: Side, members: str = "columns"
) -> np.ndarray:
    """This rank's entries of an array that covers either all columns or only its block."""
    if len(values) == blocks.length:
        return values[blocks.own]
    if len(values) != blocks.own_length:
        raise InputError(
            f"{option(name)} has {len(values)} entries, but needs one for each of the "
            f"{blocks.length} {members}."
        )
    return values


def _grids_of(source: Source) -> list[Grid]:
    """In the order of the matrix's axes."""
    return [source.description.row_grid, source.description.column_grid]


def lay_on_grid(name: str, given: Any, grids: list[Grid]) -> tuple[int, np.ndarray]:
    """Match an array to one of `grids`. Return that grid's number, and the values in its order.

    An array whose labels match no grid is taken as it stands, for the last one.
    """
    overlay = Overlay.of(option(name), given)
    by_labels = overlay.laid_on(grids)
    if by_labels is not None:
        return by_labels
    return len(grids) - 1, overlay.in_order(grids[-1])
