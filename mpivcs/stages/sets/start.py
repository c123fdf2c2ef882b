"""What the options of `partition` mean for a matrix: the first sets, and the effort."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpivcs.algorithms.partition.voronoi import even_dims
from mpivcs.checkpoint import steps
from mpivcs.errors import InputError, option, warn
from mpivcs.matrix.layout import COLUMNS, ROWS, Side
from mpivcs.matrix.source import Source
from mpivcs.options.per_column.first_sets import read_first_sets
from mpivcs.options.plan import SMALL_MATRIX
from mpivcs.options.presets import PARTITION_PRESETS
from mpivcs.options.table import Options
from mpivcs.parallel.team import Team, refusal
from mpivcs.ranges import even_edges

_MOST_ITERATIONS = 500
# Fractions of the energy by which it must fall for the iteration to go on. On a sketch that loses
# something, going on for longer would only fit the sketch.
_EXACT_RTOL = 1e-6
_SKETCHED_RTOL = 1e-4
_EXTRA_SKETCH_ROWS = 20


@dataclass(frozen=True, eq=False)
class Start:
    """What the user's options mean for a matrix of a given shape."""

    asked: Options
    options: Options  # With the sketch's size, the restarts and the stopping rule filled in.
    axis: int  # Along which the members lie.
    dims: np.ndarray  # Of each set.
    labels: np.ndarray  # The first set of every member, on every rank; empty if not given.

    @property
    def identity(self) -> dict[str, Any]:
        """What a checkpoint must match besides the options.

        The sketch's size is the one that was asked for, so that retuned presets refuse nothing.
        """
        return {"first sets": steps.checksum(self.labels), "sketch_size": self.asked.sketch_size}


def settle_start(
    team: Team, source: Source, asked: Options, shape: tuple[int, int], blocks: np.ndarray | None
) -> Start:
    """Collective. Read any given sets, and size the work.

    `blocks` are the edges of the callers' own blocks, if each has passed one.
    """
    axis = COLUMNS if asked.of == "columns" else ROWS
    labels = _given_labels(team, source, asked, shape[axis], blocks)
    if asked.n_sets is None:  # The labels that occur are renumbered, as they may count from 1.
        occurring = np.unique(labels[labels >= 0])
        labels = np.where(labels < 0, labels, np.searchsorted(occurring, labels))
    n_sets = asked.n_sets or int(labels.max(initial=0)) + 1
    if labels.max(initial=0) >= n_sets:
        raise refusal(f"The labels in init run up to {labels.max()}, but there are {n_sets} sets.")
    with team.agree():
        check_sizes(asked, n_sets, shape[axis], shape[1 - axis])
    if axis == ROWS and source.description.variables:
        warn("The steps of each variable are rows of their own, and so are partitioned apart.")
    dims = _first_dims(asked, n_sets)
    return Start(asked, _completed(asked, shape, dims), axis, dims, labels)


def _first_dims(options: Options, n_sets: int) -> np.ndarray:
    if options.dims:
        return np.broadcast_to(options.dims, n_sets).copy()
    return even_dims(options.r or 0, n_sets)


def _completed(asked: Options, shape: tuple[int, int], dims: np.ndarray) -> Options:
    """With values for the options that were left out. "paper" stops as it does in `select`."""
    preset = PARTITION_PRESETS[asked.preset]
    size = asked.sketch_size or 0
    if asked.sketch_size is None and preset.sketch_per_dimension:
        size = preset.sketch_per_dimension * (int(dims.sum()) + len(dims)) + _EXTRA_SKETCH_ROWS
        size = max(size, preset.smallest_sketch)
        is_small = shape[0] * shape[1] < SMALL_MATRIX
        if min(shape) <= 2 * size or (is_small and asked.has_first_sets):
            size = 0  # Losing nothing then costs little more.
    restarts = asked.restarts or (1 if asked.has_first_sets else preset.restarts)
    options = replace(asked, sketch_size=size, restarts=restarts)
    if asked.preset == "paper":
        return replace(options, init="random" if asked.init is None else asked.init)
    if options.tol is None:
        options = replace(options, tol=0.0, rtol=_SKETCHED_RTOL if size else _EXACT_RTOL)
    return replace(options, max_iter=options.max_iter or _MOST_ITERATIONS)


def check_sizes(options: Options, n_sets: int, members: int, length: int) -> None:
    """Refuse sets that so many `members` of this `length` cannot fill."""
    dims, r = options.dims, options.r
    if n_sets > members:
        raise InputError(
            f"{n_sets} sets are too many for {members} {options.of} with data. Lower "
            f"{option('n_sets')}, or check {option('of')} and which dimensions form the rows."
        )
    if dims:
        has_right_length = len(dims) in (1, n_sets)
        if not (has_right_length and r in (None, _first_dims(options, n_sets).sum())):
            raise InputError(
                f"{option('dims')} takes one number for all {n_sets} sets, or one for each, and "
                f"then {option('r')} is their sum or is left out. It has "
                f"{', '.join(map(str, dims))}."
            )
    if not dims and (r or 0) < n_sets:
        raise InputError(
            f"r = {r} dimensions in all are too few for {n_sets} sets, as each needs one. For "
            f"that many in each set, give {option('dims', r)} instead."
        )
    if (largest := int(_first_dims(options, n_sets).max())) > length:
        other = "rows" if options.of == "columns" else "columns"
        raise InputError(
            f"A set cannot have {largest} dimensions, as each of the {options.of} has only "
            f"{length} values. Ask for fewer, or partition the {other} with {option('of', other)}."
        )
    if options.sketch_size and options.sketch_size <= largest:
        raise InputError(
            f"A sketch of size {options.sketch_size} cannot tell sets of {largest} dimensions "
            f"apart. Raise {option('sketch_size')}, or make it 0 to work on the matrix itself."
        )


def _given_labels(
    team: Team, source: Source, options: Options, count: int, blocks: np.ndarray | None
) -> np.ndarray:
    """The first set of every member, on every rank; empty if they are not given."""
    if not options.has_first_sets:
        return np.empty(0, np.int64)
    description = source.description
    grid = description.column_grid if options.of == "columns" else description.row_grid
    edges = blocks if blocks is not None and options.of == "columns" else None
    side = Side(team, even_edges(count, team.size) if edges is None else edges)
    given = read_first_sets(options.init, grid, side, options.of)
    # What an earlier partition dropped may have data now. The first iteration finds its set.
    return team.concatenate(given.labels if given.dims is None else np.maximum(given.labels, 0))
