"""Sets a run up: checks the shape, shares out the matrix, and opens the input and checkpoint."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from mpivcs.algorithms.predict.folds import FOLDS
from mpivcs.checkpoint.identity import identity_of
from mpivcs.checkpoint.journal import Checkpoint, Journal
from mpivcs.checkpoint.migration import saved_plan
from mpivcs.errors import InputError, option, warn
from mpivcs.grid.meanings import levels_and_components
from mpivcs.grid.seasons import Seasons
from mpivcs.io.checkpoint import CheckpointFolder
from mpivcs.io.locking import sole_use_of
from mpivcs.matrix.account import TableAccount
from mpivcs.matrix.budget import Demand
from mpivcs.matrix.layout import COLUMNS, ROWS, Layout, Side, long_axis_of
from mpivcs.matrix.moments import Grouping
from mpivcs.matrix.preparation import RowLabels
from mpivcs.matrix.reader import Reader, own_part
from mpivcs.matrix.scheduling import edges_on_cuts
from mpivcs.matrix.source import Description, Source
from mpivcs.options.checks import check_sketch_size
from mpivcs.options.option import CUR
from mpivcs.options.per_column.gathered import read_lists, read_per_column
from mpivcs.options.plan import FIRST_NEIGHBOURS, Plan
from mpivcs.options.table import Options
from mpivcs.parallel.monitor import Monitor
from mpivcs.parallel.team import Team, refusal
from mpivcs.ranges import even_edges
from mpivcs.run.job import Job
from mpivcs.run.memory import demand
from mpivcs.run.prepare import check_rows_to_validate
from mpivcs.runtime.resources import format_size, memory_budget
from mpivcs.runtime.signals import catch_stop_signals

_WORST_IMBALANCE = 1.15  # Shares follow the file's chunks unless one would be this much too long.
_MOST_IN_ONE_FOLD = 0.1  # The share of rows whose period no other fold has, before it matters.


@contextmanager
def set_up(
    team: Team,
    source: Source,
    options: Options,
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
    if source.summary:
        source.summary.check_size(team, options.exact_r or 1)
    with ExitStack() as stack:
        folder = None
        if options.checkpoint is not None:
            stack.enter_context(sole_use_of(team, options.checkpoint))
            folder = CheckpointFolder(team, options.checkpoint)
        job = _job_for(team, source, options, _plan_to_resume(folder, options), monitor)
        if team.is_root and job.options.center:
            _warn_of_one_mean_for_all_levels(source.description)
        mode = stack.enter_context(source.reading(team, options.io))
        if source.description.paths:
            monitor.note(f"reads are {mode}")
        if folder is not None:
            stop = stack.enter_context(catch_stop_signals())
            identity = identity_of(job.options, source, job.layout, job.per_column, job.row_labels)
            identity |= own_identity or {}
            checkpoint = Checkpoint(team, folder, identity, job.plan, stop)
            job = replace(job, journal=Journal(checkpoint))
            if folder.steps:
                monitor.note(f"resuming from the checkpoint in {options.checkpoint}")
        yield job


def _warn_of_one_mean_for_all_levels(description: Description) -> None:
    rows = description.row_grid
    rows = rows.without(rows.dims[:1]) if description.variables else rows
    if len(rows.dims) > 1 and not description.transposed and (dims := levels_and_components(rows)):
        warn(
            f"'{dims[0]}' is among the rows, so each column has one mean for all of it. The mean "
            "differences along it then count as explained, and the relative error looks too small. "
            f"Leave it out of {option('rows')}, and open the input with {option('split', dims[0])}."
        )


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
    monitor: Monitor,
) -> Job:
    shape, block_edges = global_shape(team, source)
    options, compared = _with_r_from_lists(team, source, options, shape[COLUMNS], block_edges)
    plan = Plan(options, shape, saved, compared)
    options = plan.options
    variable_rows = source.description.variable_rows
    _check_shape(shape, options, len(variable_rows), source.account)
    is_sparse = team.any(source.is_sparse)
    budget = team.min(memory_budget(options.memory, team.comm))
    plan = _by_sets_if_possible(team, source, plan, budget)
    _check_sparse(plan, is_sparse)
    in_full = demand(source, plan, plan.first_r, team)
    needs = in_full.within(budget)
    if is_short_of_memory := needs.work.is_enforced_only:
        monitor.note(
            f"validation and other work may go beyond the {format_size(budget)} per rank; "
            f"{format_size(in_full.least)} would hold all"
        )
    layout = _divide(team, source, shape, block_edges, needs.largest_share_within(budget))
    part = own_part(source, layout, budget)
    is_in_memory = not team.any(part is None)  # On every rank.
    reader = Reader(source, layout, part if is_in_memory else None)
    per_column = read_per_column(options, source, layout, plan.preset)
    if source.summary and per_column.weights[ROWS] is not None:
        raise refusal(f"For Snapshots, {option('weights')} needs one number for each column.")
    seasons, grouping = _group_rows(source.description, plan, layout)
    return Job(
        source=source,
        input_layout=layout,
        is_sparse=is_sparse,
        plan=plan,
        per_column=per_column,
        memory_bytes=budget,
        is_short_of_memory=is_short_of_memory,
        monitor=monitor,
        journal=Journal(),
        seasons=seasons,
        reader=reader,
        grouping=grouping,
        variable_rows=variable_rows,
    )


def _with_r_from_lists(
    team: Team, source: Source, options: Options, n: int, block_edges: np.ndarray | None
) -> tuple[Options, int]:
    """Collective. For `add` and `evaluate`, r follows from the lists of columns.

    Returns:
        The options with that r, and the number of columns in all networks but the first.
    """
    if options.add is None and not options.networks:
        return options, 0
    edges = even_edges(n, team.size) if block_edges is None else block_edges
    listed = read_lists(options, source, Side(team, edges))
    options = options.with_kept(len(listed.keep))
    if options.add is not None:
        with team.agree():
            check_sketch_size(options)
    return options, sum(len(each.columns) for each in listed.networks[1:])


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


def _check_shape(
    shape: tuple[int, int], options: Options, variables: int, account: TableAccount | None
) -> None:
    m, n = shape
    cure = "Lower r, or check which dimensions form the rows."
    if account:
        cure = (
            f"{account.in_brief()} If that is meant, lower r. If not, name the fields with "
            f"{option('station')}, {option('time')} and {option('var')}."
        )
    r = options.exact_r
    if not m or not n:
        raise refusal(f"The matrix is empty: it has {m} rows and {n} columns.")
    if options.predicts:
        check_rows_to_validate(m // variables)
        if r is not None and r > n:
            raise refusal(f"r = {r} is too large: the matrix has only {n} columns. {cure}")
    elif r is not None and r > (n if options.asks_for_sets else min(shape)):
        raise refusal(
            f"r = {r} is too large: a matrix of {m} rows and {n} columns has at most "
            f"{min(shape)} independent columns. {cure}"
        )


def _by_sets_if_possible(team: Team, source: Source, plan: Plan, budget: int) -> Plan:
    """Collective. The plan, or one for a global problem if the input or the memory demands that."""
    options = plan.options
    if not plan.is_by_sets:
        return plan
    as_one = plan.with_neighbours(None)
    if team.any(source.is_sparse) or source.summary:
        if options.asks_for_sets:
            raise refusal(
                f"{option('neighbours')} needs a dense input, of which it takes a sample. Leave it "
                "out, or store the input as a dense matrix."
            )
        return as_one

    needs = _least_demand(team, source, plan)
    has_room = needs.enforced.least <= budget
    may_be_one = not (options.asks_for_sets or options.sparse)
    must_be_one = False
    if may_be_one and not has_room:
        must_be_one = _least_demand(team, source, as_one).enforced.least <= budget
    # A resumed run keeps to what it once decided, whatever memory it has now.
    if plan.fix_size("no room for sets", int(must_be_one)) and may_be_one:
        warn(
            "The memory is too small to work by sets, so this is one global problem, which takes "
            f"longer. {option('memory', format_size(needs.least))} would be enough."
        )
        return as_one
    if not has_room and not options.sparse:
        _refuse_dense_coefficients(team, source, plan, needs.least, budget)
    return plan


def _refuse_dense_coefficients(
    team: Team, source: Source, plan: Plan, needed: int, budget: int
) -> None:
    """Collective. If they are why a run by sets takes the `needed` bytes, beyond the budget."""
    as_sparse = plan.with_options(replace(plan.options, sparse=True))
    if_sparse = _least_demand(team, source, as_sparse)
    cure = option("sparse", True)
    if if_sparse.enforced.least > budget:
        if if_sparse.least > needed / 2:  # The coefficients are not the cause.
            return
        cure += f" with {option('memory', format_size(if_sparse.least))}"
    raise refusal(
        f"With dense coefficients, a network of {plan.first_r:,} sensors needs "
        f"{format_size(needed)} of memory on each of {team.size} rank(s), but only "
        f"{format_size(budget)} is allowed. Give {cure}, or else "
        f"{option('memory', format_size(needed))}."
    )


def _least_demand(team: Team, source: Source, plan: Plan) -> Demand:
    """Collective. Without a sample that the run can do without. It fixes none of the sizes."""
    return demand(source, plan.copy(), plan.first_r, team).without_sample


def _check_sparse(plan: Plan, is_sparse: bool) -> None:
    """Refuse to make a result sparse that has no zeros."""
    options = plan.options
    if not options.sparse or plan.is_by_sets:
        return
    if not is_sparse:
        by_sets = (
            ""
            if options.command == CUR or options.needing_one_problem
            else f"go by sets with {option('neighbours', FIRST_NEIGHBOURS)}, "
        )
        raise refusal(
            f"{option('sparse')} has nothing to keep sparse: this input is dense, and the run is "
            f"one global problem. Leave it out, {by_sets}or store the input as a sparse matrix."
        )
    if options.center:
        raise refusal(
            f"{option('sparse')} keeps C and R sparse, but centred columns have no zeros. Leave "
            f"out {option('sparse')}, or {option('center')} and the options that imply it."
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


def _group_rows(
    description: Description, plan: Plan, layout: Layout
) -> tuple[Seasons | None, Grouping | None]:
    """Collective. The calendar of the rows, and which share a mean. Each is None if not needed."""
    options = plan.options
    if not plan.most_means(description):
        return None, None
    seasons, labels = layout.team.on_root(lambda: _label_rows(description, options))
    period_count = len(seasons.periods) if seasons and options.anomaly else 1
    return seasons, Grouping(
        labels.at(layout.rows.own), len(description.variable_rows), period_count
    )


def _label_rows(description: Description, options: Options) -> tuple[Seasons | None, RowLabels]:
    rows, count = description.row_grid, len(description.variables)
    variables = np.arange(count).repeat(rows.size // count) if count else None
    if not (options.anomaly or options.detrend):
        return None, RowLabels(variables)
    seasons = Seasons.of(rows, options.anomaly, options.detrend)
    periods, times = seasons.label(rows)
    if periods is not None:
        _check_cycles(periods[description.variable_rows[0]], options)
    return seasons, RowLabels(variables, periods, times)


def _check_cycles(periods: np.ndarray, options: Options) -> None:
    named = option("anomaly", options.anomaly)
    if (counts := np.bincount(periods)).max() == 1:
        raise InputError(
            f"{named} leaves nothing, since no two rows share a period. Give more years or days, "
            f"or use {option('center', True)}."
        )
    folds = np.arange(len(periods)) * FOLDS // len(periods)
    pairs = np.unique(periods * FOLDS + folds)  # Each (period, fold) that occurs, as one number.
    folds_per_period = np.bincount(pairs // FOLDS)
    rows_in_one_fold = counts[folds_per_period <= 1].sum()
    if options.predicts and rows_in_one_fold > _MOST_IN_ONE_FOLD * len(periods):
        warn(
            f"With {named}, many periods occur in only one stretch of the rows. Their means cannot "
            "be tried on other rows, so the unseen error comes out too low. Give more years."
        )
