"""How much memory each rank needs for a run, and what that allows: precision, r, and residence."""

import math
from bisect import bisect_left
from dataclasses import replace

import numpy as np

from mpivcs.algorithms.by_sets.network import LARGEST_SET
from mpivcs.checkpoint import steps
from mpivcs.errors import option
from mpivcs.linalg import double
from mpivcs.matrix.budget import STRIPE_BYTES, Demand, SampleSize, WorkArrays, too_little_memory
from mpivcs.matrix.layout import ROWS
from mpivcs.matrix.moments import BYTES_PER_GROUP
from mpivcs.matrix.scheduling import longest_chunk
from mpivcs.matrix.source import Source
from mpivcs.options.plan import LIKELY_MOST, PILOT_ROWS, PILOT_RUNS, SMALL_MATRIX, Plan
from mpivcs.parallel import replicas
from mpivcs.parallel.team import Team
from mpivcs.run import work_arrays
from mpivcs.run.job import Job
from mpivcs.runtime.resources import format_size
from mpivcs.runtime.threads import thread_count

# By sets, the prepared sample is held in blocks, on its way to the owners, and with the owners.
_COPIES_BY_SETS = 3
_COPIES_OF_A_MASK = 2  # Of an index's weights, and of its factors for each variable.


def first_precision(source: Source, shape: tuple[int, int]) -> np.dtype:
    """Double costs a small matrix no time, and gives the same columns on any number of ranks."""
    m, n = shape
    return double(source.dtype) if m * n < SMALL_MATRIX else source.dtype


def load_if_it_fits(job: Job) -> None:
    """Collective. Make room for the first sketch, and read the input if that fits beside it."""
    fits = reserve(job, job.plan.first_r, first_precision(job.source, job.input_shape))
    if job.reader.is_resident or job.journal.holds(steps.is_last_pass):
        return
    budget = format_size(job.memory_bytes)
    if fits and not job.is_sparse:
        job.monitor.note(f"the data fits in {budget} per rank and is read once")
        with job.step("read"):
            job.runner.load()
    else:
        job.monitor.note(f"the data is streamed within {budget} per rank")


def reserve(job: Job, r: int, dtype: np.dtype) -> bool:
    """Collective. Make room for r columns, or refuse. Returns whether the data fits as well."""
    return job.reader.plan(demand_of(job, r, dtype), job.memory_bytes)


def has_room(job: Job, dtype: np.dtype) -> bool:
    """Collective. Whether the memory is enough for the job's plan. It fixes none of the sizes."""
    needs = demand_of(replace(job, plan=job.plan.copy()), job.plan.first_r, dtype)
    return needs.without_sample.least <= job.memory_bytes


def most_that_fit(job: Job, r: int, dtype: np.dtype) -> int:
    """Collective. The largest number of columns, up to r, for which there is room; or 0."""

    def is_too_many(count: int) -> bool:
        needs = demand_of(replace(job, plan=job.plan.copy()), count, dtype)
        return replace(needs, sample=None).least > job.memory_bytes

    if not is_too_many(r):
        return r
    # The position of the first count that is too many is the number of those that fit.
    return bisect_left(range(1, r + 1), True, key=is_too_many)


def demand_of(job: Job, r: int, dtype: np.dtype) -> Demand:
    """Collective. As `demand`, for this job's shares of the matrix and in this precision."""
    share = int(np.diff(job.input_layout.long.edges).max())
    needs = demand(job.source, job.plan, r, job.team)
    # A run that began with room for all its arrays does not give that up for a larger r.
    needs = needs.enforced if job.is_short_of_memory else needs
    return replace(needs, share=share, itemsize=dtype.itemsize)


def demand(source: Source, plan: Plan, r: int, team: Team, ranks: int | None = None) -> Demand:
    """Collective. The memory that choosing r columns takes, on the team or on so many `ranks`.

    It is enough for the working sample, and for the whole matrix, which takes its place if it
    misleads.
    """
    ranks = ranks or team.size
    if plan.is_by_sets:
        return _demand_by_sets(source, plan, r, team, ranks)
    return _demand_of_one_problem(source, plan, r, team, ranks)


def _demand_of_one_problem(source: Source, plan: Plan, r: int, team: Team, ranks: int) -> Demand:
    """Collective. The thin arrays are as wide as the sketch or the last pass, if that is wider."""
    options = plan.options
    m, n = plan.shape
    short, long = sorted(plan.shape)
    r = min(r, n if options.predicts else short)
    # `plan.candidate_directions` may double the sketch. They are not counted, and use the room that
    # a `Demand` keeps for a copy of each thin array.
    sketch = plan.sketch_size(r)
    is_sparse = team.any(source.is_sparse)
    of_rows = 2 * r if options.sketches_rows else 0  # CUR's R, and its Q factor.
    # After a sample, CUR also keeps a sketch of the rows. A sparse matrix is never sampled, so
    # there only the columns need this room.
    last_pass = plan.most_measured(r) + (0 if is_sparse else of_rows)
    if options.joint:  # Each column gives a reading of every observed variable.
        last_pass *= 1 + len(options.observe or source.description.variables)
    width = max(sketch, last_pass)
    if options.max_error is not None:  # The sketch outlives each pass of the search.
        width += sketch

    variables = len(source.description.variables)
    by_column = BYTES_PER_GROUP * plan.most_means(source.description)
    # Each variable has coordinates of its own, and a copy of them while they are summed.
    by_column += 2 * variables * width * source.dtype.itemsize
    if is_sparse:  # What CUR's rows need beyond `width`.
        by_column += 2 * max(last_pass + of_rows - width, 0) * source.dtype.itemsize

    if options.index:
        by_column += _COPIES_OF_A_MASK * (1 + (variables or 1)) * len(options.index) * 8

    work = work_arrays.of_one_problem(source, plan, r, ranks)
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
        work=work,
        by_index=(0, by_column) if m > n else (by_column, 0),  # For the long side, and the short.
        sample=None if is_sparse else _sample_size(source, plan.copy(), r, team),
    )
    # A node's ranks cannot share thin arrays that are complex, as those are copied to be
    # conjugated; nor those of a tall matrix with several variables, which are projected apart.
    may_share = source.dtype.kind == "f" and (variables < 2 or m <= n)
    if may_share and replicas.is_shared(team, (short, r), source.dtype):
        needs = replace(needs, sharers=replicas.sharers(team))
    return needs.on(ranks)


def _demand_by_sets(source: Source, plan: Plan, r: int, team: Team, ranks: int) -> Demand:
    """Collective. The thin arrays are as wide as a neighbourhood, however large r is."""
    assert plan.neighbours is not None
    options = plan.options
    m, n = plan.shape
    short, long = sorted(plan.shape)
    itemsize = first_precision(source, plan.shape).itemsize
    variables = len(source.description.variable_rows)
    sizes = plan.network_sizes(r)
    sets = plan.sets_for(r)
    width = min(math.ceil(LARGEST_SET * r / sets) + plan.neighbours, max(sizes))

    # Each network has products and coordinates, and one at a time its coefficients and indices.
    thin_arrays = variables * (2 * len(sizes) + 2)
    of_c = m * min(sum(sizes), n) * itemsize
    on_all = thin_arrays * n * width * itemsize + 3 * of_c
    on_each = 3 * variables * sets * width**2 * 8  # The neighbourhoods' Gram matrices and factors.
    if m > n:  # Each rank has partial sums of the products of all columns.
        on_each += variables * len(sizes) * n * width * itemsize
    if not options.sparse:  # The dense coefficients, the whole C and the readings' factor.
        on_all += variables * r * n * itemsize
        on_each += m * r * itemsize + (6 + variables) * r**2 * 8

    # Stripes of a wide matrix's columns need all of C on every rank. Stripes of rows take less
    # memory, unless the chunks are long.
    band = team.max(longest_chunk(source.cuts(ROWS))) * n // ranks * itemsize
    by_rows = m <= n and band <= max(2 * of_c, STRIPE_BYTES)
    if not by_rows:
        on_each += 2 * of_c // (1 if m <= n else ranks)
    by_column = BYTES_PER_GROUP * plan.most_means(source.description)
    work = work_arrays.by_sets(source, plan, r, width, ranks, team.max(thread_count()))
    needs = Demand(
        short=short,
        long=long,
        data_itemsize=source.dtype.itemsize,
        itemsize=itemsize,
        width=width,
        subsample=plan.spare_subsample_size(is_sparse=False),
        read_overhead=team.max(source.read_overhead),
        ranks=1,
        share=long,
        work=work,
        by_index=(0, by_column) if m > n else (by_column, 0),
        sample=_sample_size(source, plan.copy(), r, team),
        on_all_and_each=(on_all, on_each),
        by_rows=by_rows,
    )
    return needs.on(ranks)


def _sample_size(source: Source, plan: Plan, r: int, team: Team) -> SampleSize | None:
    """Collective. None if the columns are chosen on the whole matrix."""
    options = plan.options
    m, n = plan.shape
    r = r if options.exact_r else max(r, options.r or LIKELY_MOST)
    variables = len(source.description.variable_rows)
    rows = plan.sample_size(r, plan.most_means(source.description), variables)
    columns = plan.pool_size(r, rows)
    copies = _COPIES_BY_SETS if plan.is_by_sets else 0
    if columns == n:
        if rows == m and not plan.is_by_sets:
            return None
        return SampleSize(rows, n, 0, 0, n, copies)  # All columns need no pilot.
    columns += sum(plan.further_draws(columns).values())
    # With each run of pilot rows, the sampled rows in the chunks at both its ends are held too.
    in_chunk = (team.max(longest_chunk(source.cuts(ROWS))) - 1) * rows // m
    held = variables * (PILOT_ROWS + 2 * PILOT_RUNS * in_chunk)
    return SampleSize(rows, columns, min(variables * PILOT_ROWS, rows), min(held, rows), n, copies)


def make_room_for_gaps(job: Job, taken: int, panel: int, width: int) -> None:
    """Collective. Refuse a budget too small to estimate gaps, and read the input if it fits too.

    Args:
        taken: How many columns are read whole.
        panel: To how many of those the factor model is fitted.
        width: The model's loadings for each column.
    """
    m, n = job.layout.shape
    itemsize = job.source.dtype.itemsize
    own_rows, own_columns = (side.own_length for side in job.layout.sides)
    # The panel with its copies, the scores, and the loadings of the earlier variables.
    throughout = (2 * itemsize + 8) * taken * own_rows
    throughout += (40 * m + itemsize * n * (len(job.variable_rows) - 1)) * width
    during_passes = job.team.max(throughout + 8 * itemsize * own_columns * width)
    # Two Gram matrices for each column of the panel; or all loadings, as they are gathered.
    of_grams = 8 * min(n, panel) * min(n, width) ** 2
    in_between = max(2 * of_grams, (2 * itemsize + 16) * n * width)
    of_model = max(during_passes, job.team.max(throughout + in_between))
    stripes = _demand_of_plain_passes(job)
    _check_room_for_gaps(job, max(of_model, during_passes + stripes.least), of_grams, width)

    fits = job.reader.plan(stripes, job.memory_bytes - during_passes)
    is_resumed = job.journal.has_finished(steps.gaps("survey"))
    has_room = of_model + itemsize * own_rows * own_columns < job.memory_bytes
    is_worth_loading = not job.reader.is_resident and not is_resumed
    fits_on_all_ranks = not job.team.any(not (fits and has_room))
    if fits_on_all_ranks and is_worth_loading:
        job.runner.load()


def _demand_of_plain_passes(job: Job) -> Demand:
    """Collective. What the passes of a run for one column need, without its other steps."""
    as_one = job.with_neighbours(None)
    return replace(demand_of(as_one, 1, job.source.dtype), work=WorkArrays(), sample=None)


def _check_room_for_gaps(job: Job, needed: int, unenforced: int, width: int) -> None:
    """Collective. The budget must hold the estimation, and then the run beside its outcome.

    The estimation takes the `needed` bytes, and its temporaries at times the `unenforced` ones too.
    """
    shape = job.layout.shape
    scores_and_loadings = len(job.variable_rows) * sum(shape) * width * job.source.dtype.itemsize
    in_full = replace(job, plan=job.plan.copy(), is_short_of_memory=False)
    run = demand_of(in_full, job.plan.first_r, first_precision(job.source, shape))
    if max(needed, scores_and_loadings + run.without_sample.enforced.least) > job.memory_bytes:
        advised = max(needed + unenforced, scores_and_loadings + run.least)
        raise too_little_memory(option("missing", "estimate"), advised, job.memory_bytes)
