"""Sets a run up: checks the shape, shares out the matrix, and opens the input and checkpoint."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from mpivcs.algorithms.predict.folds import FEWEST_ROWS
from mpivcs.errors import option
from mpivcs.io.checkpoint import CheckpointFolder
from mpivcs.io.locking import sole_use_of
from mpivcs.matrix.layout import COLUMNS, ROWS, Layout, Side, long_axis_of
from mpivcs.matrix.reader import Reader, own_part
from mpivcs.matrix.scheduling import edges_on_cuts
from mpivcs.matrix.source import Source
from mpivcs.parallel.monitor import Monitor
from mpivcs.parallel.team import Team, refusal
from mpivcs.pipeline.anomalies import group_rows
from mpivcs.pipeline.checkpoint.journal import Checkpoint, Journal
from mpivcs.pipeline.checkpoint.migration import saved_plan
from mpivcs.pipeline.checkpoint_identity import identity_of
from mpivcs.pipeline.job import Job
from mpivcs.pipeline.memory import demand
from mpivcs.pipeline.options import Options, check_sketch_size
from mpivcs.pipeline.per_column import read_lists, read_per_column
from mpivcs.pipeline.plan import FIRST_GUESS, Plan
from mpivcs.ranges import even_edges
from mpivcs.runtime.resources import memory_budget
from mpivcs.runtime.signals import catch_stop_signals

_WORST_IMBALANCE = 1.15  # Shares follow the file's chunks unless one would be this much too long.


@contextmanager
def set_up(
    team: Team,
    source: Source,
    options: Options,
    with_rows: bool,
    monitor: Monitor,
    own_identity: dict[str, Any] | None = None,
) -> Iterator[Job]:
    """Collective. The job, with its input open and its checkpoint claimed.

    It refuses a job that cannot work, before anything large is allocated. `own_identity` has
    whatever decides the result besides the `options`.
    """
    # Several variables are always centred, since the zero of each depends on its units.
    if source.description.variables:
        options = replace(options, center=True)
    with ExitStack() as stack:
        folder = None
        if options.checkpoint is not None:
            stack.enter_context(sole_use_of(team, options.checkpoint))
            folder = CheckpointFolder(team, options.checkpoint)
        job = _job_for(team, source, options, _plan_to_resume(folder, options), with_rows, monitor)
        mode = stack.enter_context(source.reading(team, options.io))
        if source.description.paths:
            monitor.note(f"reads are {mode}")
        if folder is not None:
            stop = stack.enter_context(catch_stop_signals())
            identity = identity_of(job) | (own_identity or {})
            checkpoint = Checkpoint(team, folder, identity, job.plan, stop)
            job = replace(job, journal=Journal(checkpoint))
            if folder.steps:
                monitor.note(f"resuming from the checkpoint in {options.checkpoint}")
        yield job


def first_r(options: Options) -> int:
    """The number of columns that a run makes room for at its start."""
    return options.exact_r or min(options.r or FIRST_GUESS, FIRST_GUESS)


def _plan_to_resume(folder: CheckpointFolder | None, options: Options) -> dict[str, Any] | None:
    """None also if another preset made the checkpoint, which will then be refused."""
    if folder is None or not folder.steps:
        return None
    is_same = folder.steps[-1].manifest["identity"]["preset"] == options.preset
    return saved_plan(folder.steps) if is_same else None


def _job_for(
    team: Team,
    source: Source,
    options: Options,
    saved: dict[str, Any] | None,
    with_rows: bool,
    monitor: Monitor,
) -> Job:
    shape, block_edges = global_shape(team, source)
    compared = 0  # The columns of the networks that `evaluate` compares with the first.
    if options.add is not None or options.networks:  # Then r follows from the lists.
        edges = even_edges(shape[COLUMNS], team.size) if block_edges is None else block_edges
        listed = read_lists(options, source, Side(team, edges))
        options = options.with_kept(len(listed.keep))
        if options.add is not None:
            with team.agree():
                check_sketch_size(options)
        compared = sum(len(each.columns) for each in listed.networks[1:])
    plan = Plan(options, shape, saved, compared)
    options = plan.options
    variable_rows = source.description.variable_rows
    _check_shape(shape, options, len(variable_rows))
    is_sparse = team.any(source.is_sparse)
    if options.sparse and not is_sparse:
        raise refusal(
            f"{option('sparse')} keeps the columns of a sparse input sparse, but this input is "
            "dense. Leave it out, or store the input as a sparse matrix."
        )
    budget = team.min(memory_budget(options.memory, team.comm))
    needs = demand(source, plan, first_r(options), team, with_rows).within(budget)
    layout = _divide(team, source, shape, block_edges, needs.largest_share_within(budget))
    part = own_part(source, layout, budget)
    is_in_memory = not team.any(part is None)  # On every rank.
    reader = Reader(source, layout, part if is_in_memory else None)
    per_column = read_per_column(options, source, layout, plan.preset)
    seasons, grouping = group_rows(source.description, options, layout)
    return Job(
        source=source,
        input_layout=layout,
        is_sparse=is_sparse,
        plan=plan,
        with_rows=with_rows,
        per_column=per_column,
        memory_bytes=budget,
        monitor=monitor,
        journal=Journal(),
        seasons=seasons,
        reader=reader,
        grouping=grouping,
        variable_rows=variable_rows,
    )


def global_shape(team: Team, source: Source) -> tuple[tuple[int, int], np.ndarray | None]:
    """Collective. The whole shape, and the edges of the ranks' blocks if the caller made them."""
    shapes = team.allgather(source.shape)
    compared = shapes if source.shared else [shape[ROWS] for shape in shapes]
    if len(set(compared)) > 1:
        wanted = "the same matrix" if source.shared else "a block of columns with the same rows"
        raise refusal(f"Every rank must pass {wanted}, but the shapes are {sorted(set(shapes))}.")
    if source.shared:
        return source.shape, None
    edges = np.cumsum([0, *(shape[COLUMNS] for shape in shapes)])
    return (source.shape[ROWS], int(edges[-1])), edges


def _check_shape(shape: tuple[int, int], options: Options, variables: int) -> None:
    m, n = shape
    r = options.exact_r
    if not m or not n:
        raise refusal(f"The matrix is empty: it has {m} rows and {n} columns.")
    if options.predicts:
        check_rows_to_validate(m // variables)
        if r is not None and r > n:
            raise refusal(
                f"r = {r} is too large: the matrix has only {n} columns. Lower r, or check which "
                "dimensions form the rows."
            )
    elif r is not None and r > min(shape):
        raise refusal(
            f"r = {r} is too large: a matrix of {m} rows and {n} columns has at most "
            f"{min(shape)} independent columns. Lower r, or check which dimensions form the rows."
        )


def check_rows_to_validate(count: int) -> None:
    if count < FEWEST_ROWS:
        raise refusal(
            f"{option('goal', 'predict')} tunes its fit by holding rows out, and needs at least "
            f"{FEWEST_ROWS} rows with data, but there are {count}. Give it more, or check which "
            "dimensions form the rows."
        )


def _divide(
    team: Team, source: Source, shape: tuple[int, int], block_edges: np.ndarray | None, most: int
) -> Layout:
    """Share out the long side, along the file's chunks if no share then exceeds `most`."""
    axis = long_axis_of(shape)
    edges = even_edges(shape[axis], team.size)
    if source.shared:
        on_cuts = edges_on_cuts(slice(0, shape[axis]), team.size, source.cuts(axis))
        if np.diff(on_cuts).max() <= min(most, _WORST_IMBALANCE * np.diff(edges).max()):
            edges = on_cuts
    if axis == COLUMNS:  # The shares of a wide matrix are its blocks.
        block_edges = edges if block_edges is None else block_edges
        return Layout.divide(team, shape, block_edges, block_edges)
    if block_edges is None:
        block_edges = even_edges(shape[COLUMNS], team.size)
    return Layout.divide(team, shape, edges, block_edges)
