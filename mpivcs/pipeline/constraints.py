"""The options that say something about each column: weights, noise, keep, candidates and labels.

An array may cover all columns or, under MPI, this rank's own block.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpivcs.errors import InputError, option
from mpivcs.grid.coordinates import Grid
from mpivcs.grid.matching import flatten, lies_on
from mpivcs.matrix.layout import COLUMNS, ROWS, Layout, Side
from mpivcs.matrix.source import Source
from mpivcs.parallel.search import locate
from mpivcs.parallel.team import refusal
from mpivcs.pipeline.options import Options


@dataclass(frozen=True, eq=False)
class Constraints:
    weights: tuple[np.ndarray | None, np.ndarray | None]  # Follow the layout's rows and columns.
    keep: np.ndarray  # Global indices.
    candidates: np.ndarray  # A mask of this rank's block.
    labels: np.ndarray | None  # For this rank's block.
    noise: np.ndarray  # The standard deviation of a reading's error, for this rank's block.


def read_constraints(options: Options, source: Source, layout: Layout) -> Constraints:
    """Collective."""
    blocks, grid = layout.blocks, source.description.column_grid
    keep = np.empty(0, int)
    if options.keep is not None:
        keep = blocks.team.concatenate(blocks.index[_mask("keep", options.keep, blocks, grid)])
    candidates = np.ones(blocks.own_length, bool)
    if options.candidates is not None:
        candidates = _mask("candidates", options.candidates, blocks, grid)
    labels = None if isinstance(options.init, str) else _labels(options.init, blocks, grid)
    if options.r is not None and len(keep) > options.r:
        raise refusal(
            f"{option('keep')} names {len(keep)} columns, but r = {options.r}, and r counts the "
            f"kept columns too. Raise r to {len(keep)} plus the number of new ones."
        )
    weights, noise = (
        _weights(options.weights, source, layout),
        _noise(options.noise, source, blocks),
    )
    return Constraints(weights, keep, candidates, labels, noise)


def _mask(name: str, given: Any, blocks: Side, grid: Grid) -> np.ndarray:
    with blocks.team.agree():
        values = flatten(name, sorted(given) if isinstance(given, set | frozenset) else given, grid)
        if values.dtype == bool:
            return _own(name, values, blocks)
        _check_indices(name, values, blocks.length)
        mask = np.zeros(blocks.own_length, bool)
        mask[locate(blocks.index, values.astype(np.int64))[1]] = True
        return mask


def _check_indices(name: str, indices: np.ndarray, n: int) -> None:
    if not indices.size:
        return
    if len(indices) == n > 2 and np.isin(indices, (0, 1)).all():
        raise InputError(
            f"{option(name)} holds {n} zeros and ones. If it is a mask, give it dtype bool."
        )
    if indices.dtype.kind not in "iu":
        raise InputError(
            f"{option(name)} must hold whole numbers or booleans, not {indices.dtype}."
        )
    if indices.min() < 0 or indices.max() >= n:
        outside = indices[(indices < 0) | (indices >= n)][0]
        raise InputError(
            f"{option(name)} names column {outside}, but the columns are 0 to {n - 1}."
        )


def _labels(given: Any, blocks: Side, grid: Grid) -> np.ndarray:
    with blocks.team.agree():
        labels = _own("init", flatten("init", given, grid), blocks)
        if labels.size and labels.dtype.kind not in "iu":
            raise InputError(f"The labels in init must be whole numbers, not {labels.dtype}.")
        return labels.astype(np.int64)


def _weights(given: Any, source: Source, layout: Layout) -> tuple[Any, Any]:
    if given is None:
        return None, None
    team = layout.team
    with team.agree():
        if isinstance(given, str):
            axis, weights = source.weights(given)
        else:
            grids = source.description.row_grid, source.description.column_grid
            axis = ROWS if lies_on(given, grids[ROWS]) else COLUMNS
            weights = flatten("weights", given, grids[axis])
            if weights.dtype.kind not in "biuf":
                raise InputError(f"weights must be real numbers, not {weights.dtype}.")
        weights = np.ravel(weights).astype(float)
    fits_columns = len(weights) in (layout.columns.length, layout.blocks.own_length)
    if team.any(axis == ROWS or not fits_columns) and not team.any(
        len(weights) != layout.rows.length
    ):
        return weights[layout.rows.own], None
    with team.agree():
        weights = _own("weights", weights, layout.blocks)
    return None, team.concatenate(weights) if layout.is_tall else weights


def _noise(given: Any, source: Source, blocks: Side) -> np.ndarray:
    if given is None or isinstance(given, float):
        return np.full(blocks.own_length, given or 0.0)
    with blocks.team.agree():
        if isinstance(given, str):
            axis, noise = source.other_variable(given)
        else:
            on_rows = lies_on(given, source.description.row_grid)
            axis = ROWS if on_rows else COLUMNS
            noise = flatten("noise", given, source.description.column_grid)
        if axis == ROWS:
            raise InputError(
                f"{option('noise')} varies along the rows. Give one number, or one for each column."
            )
        if noise.dtype.kind not in "iuf":
            raise InputError(f"{option('noise')} must be real numbers, not {noise.dtype}.")
        if not isinstance(given, str) and not np.ndim(given):
            return np.full(blocks.own_length, float(noise[0]))
        return _own("noise", np.ravel(noise).astype(float), blocks)


def _own(name: str, values: np.ndarray, blocks: Side) -> np.ndarray:
    if len(values) == blocks.length:
        return values[blocks.own]
    if len(values) != blocks.own_length:
        raise InputError(
            f"{option(name)} has {len(values)} entries, but needs one for each of the "
            f"{blocks.length} columns."
        )
    return values
