"""How much memory each rank needs for a run."""

from dataclasses import replace

import numpy as np

from mpivcs.algorithms.greedy import pool_values
from mpivcs.algorithms.predict.choice_heuristics import ROWS_TO_TRUST_THE_SAMPLE
from mpivcs.linalg import double
from mpivcs.matrix.budget import Demand, SampleSize
from mpivcs.matrix.layout import ROWS
from mpivcs.matrix.moments import BYTES_PER_GROUP
from mpivcs.matrix.scheduling import longest_chunk
from mpivcs.matrix.source import Source
from mpivcs.parallel import replicas
from mpivcs.parallel.team import Team
from mpivcs.pipeline.anomalies import most_groups
from mpivcs.pipeline.plan import LIKELY_MOST, PILOT_ROWS, PILOT_RUNS, SMALL_MATRIX, Plan


def first_precision(source: Source, shape: tuple[int, int]) -> np.dtype:
    """Double costs a small matrix no time, and gives the same columns on any number of ranks."""
    m, n = shape
    return double(source.dtype) if m * n < SMALL_MATRIX else source.dtype


def demand(source: Source, plan: Plan, r: int, team: Team, with_rows: bool) -> Demand:
    """Collective. The memory that choosing r columns takes.

    It is enough for the working sample, and for the whole matrix, which takes its place if it
    misleads.
    """
    options = plan.options
    m, n = plan.shape
    short, long = sorted(plan.shape)
    r = min(r, n if options.predicts else short)
    # `plan.candidate_directions` may double the sketch. They are not counted, and use the room that
    # a `Demand` keeps for a copy of each thin array.
    sketch = plan.sketch_size(r)
    is_sparse = team.any(source.is_sparse)
    of_rows = 2 * r if with_rows else 0  # CUR's R, and its Q factor.
    # After a sample, CUR also keeps a sketch of the rows. A sparse matrix is never sampled, so
    # there only the columns need this room.
    last_pass = plan.most_measured(r) + (0 if is_sparse else of_rows)
    if options.joint:  # Each column gives a reading of every observed variable.
        last_pass *= 1 + len(options.observe or source.description.variables)
    width = max(sketch, last_pass)
    if options.max_error is not None:  # The sketch outlives each pass of the search.
        width += sketch

    variables = len(source.description.variables)
    by_column = BYTES_PER_GROUP * most_groups(source.description, options)
    # Each variable has coordinates of its own, and a copy of them while they are summed.
    by_column += 2 * variables * width * source.dtype.itemsize
    if is_sparse:  # What CUR's rows need beyond `width`.
        by_column += 2 * max(last_pass + of_rows - width, 0) * source.dtype.itemsize

    # To predict from few rows, columns are chosen in a pool. The margin allows for dropped rows.
    is_short = 1.25 * ROWS_TO_TRUST_THE_SAMPLE * r > m
    uses_pool = options.predicts and (is_short or options.index or options.networks)
    # The smallest pool takes about 40 MB. Like validation, it is left outside the budget.
    smallest_pool = pool_values(0, n)
    pool = pool_values(r, n) - smallest_pool if uses_pool else 0
    for_sketch = 0 if is_sparse else plan.subsample_size()
    subsample = for_sketch or plan.spare_subsample_size(is_sparse)
    needs = Demand(
        short=short,
        long=long,
        data_itemsize=source.dtype.itemsize,
        itemsize=first_precision(source, plan.shape).itemsize,
        width=width,
        subsample=subsample,
        read_overhead=team.max(source.read_overhead),
        ranks=1,
        share=long,
        between_passes=pool * double(source.dtype).itemsize,
        by_index=(0, by_column) if m > n else (by_column, 0),  # For the long side, and the short.
        sample=None if is_sparse else _sample_size(source, plan.copy(), r, team),
    )
    # A node's ranks cannot share thin arrays that are complex, as those are copied to be
    # conjugated; nor those of a tall matrix with several variables, which are projected apart.
    may_share = source.dtype.kind == "f" and (variables < 2 or m <= n)
    if may_share and replicas.is_shared(team, (short, r), source.dtype):
        needs = replace(needs, sharers=replicas.sharers(team))
    return needs.on(team.size)


def _sample_size(source: Source, plan: Plan, r: int, team: Team) -> SampleSize | None:
    """Collective. None if the columns are chosen on the whole matrix."""
    options = plan.options
    m, n = plan.shape
    r = r if options.exact_r else max(r, options.r or LIKELY_MOST)
    rows = plan.sample_size(r, most_groups(source.description, options))
    columns = plan.pool_size(r, rows)
    if columns == n:
        return (
            None if rows == m else SampleSize(rows, n, pilot_rows=0, held_rows=0, matrix_columns=n)
        )
    columns += sum(plan.further_draws(columns).values())
    variables = len(source.description.variable_rows)
    in_chunk = (team.max(longest_chunk(source.cuts(ROWS))) - 1) * rows // m
    held = variables * (PILOT_ROWS + 2 * PILOT_RUNS * in_chunk)
    return SampleSize(
        rows, columns, min(variables * PILOT_ROWS, rows), min(held, rows), matrix_columns=n
    )
