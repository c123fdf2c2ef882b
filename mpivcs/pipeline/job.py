"""Sets a run up: who holds what, within which memory, and the first look at the data."""

from dataclasses import dataclass, replace

import numpy as np

from mpivcs.linalg import double, is_sparse
from mpivcs.matrix.budget import Demand
from mpivcs.matrix.journal import Journal
from mpivcs.matrix.layout import COLUMNS, ROWS, Layout, long_axis_of
from mpivcs.matrix.passes import Runner
from mpivcs.matrix.preparation import Preparation, plan_preparation
from mpivcs.matrix.prepared import PreparedMatrix
from mpivcs.matrix.reader import Reader, own_part
from mpivcs.matrix.source import Source
from mpivcs.matrix.survey import Sample, take_survey
from mpivcs.matrix.tiling import edges_on_cuts
from mpivcs.parallel.monitor import Monitor
from mpivcs.parallel.search import fetch
from mpivcs.parallel.team import Team, refusal
from mpivcs.pipeline.constraints import Constraints, read_constraints
from mpivcs.pipeline.options import Options
from mpivcs.ranges import even_edges
from mpivcs.runtime.resources import format_size, memory_per_rank

FIRST_GUESS = 32  # The r that a search for max_error makes room for at first.
SMALL_MATRIX = 1 << 22  # Values.
_SHARE_OF_FREE_MEMORY = 0.8
_SMALLEST_SAMPLE = 2048
_WORST_IMBALANCE = 1.15  # That following the chunks may cause.


@dataclass(frozen=True, eq=False)
class Job:
    """What every step may need. All of it is fixed before the data is read."""

    source: Source
    options: Options
    with_rows: bool
    constraints: Constraints
    reader: Reader
    budget: int
    monitor: Monitor
    journal: Journal

    @property
    def layout(self) -> Layout:
        return self.reader.layout

    @property
    def team(self) -> Team:
        return self.layout.team

    def reserve(self, r: int, dtype: np.dtype) -> bool:
        """Collective. Make room for r columns, or refuse. Returns whether the data fits as well."""
        share = int(np.diff(self.layout.long.edges).max())
        needs = demand(self.source, self.layout.shape, self.options, r, self.team, self.with_rows)
        return self.reader.plan(replace(needs, share=share, itemsize=dtype.itemsize), self.budget)


def plan_job(
    team: Team, source: Source, options: Options, with_rows: bool, monitor: Monitor
) -> Job:
    """Collective. Refuses a job that cannot work, before anything large is allocated."""
    shape, block_edges = _global_shape(team, source)
    _check_shape(shape, options.r)
    budget = team.min(options.memory or int(_SHARE_OF_FREE_MEMORY * memory_per_rank(team.comm)))
    needs = demand(source, shape, options, options.r or FIRST_GUESS, team, with_rows)
    needs.check(budget)
    layout = _divide(team, source, shape, block_edges, needs.largest_share_within(budget))
    with team.agree():
        part = own_part(source, layout)
    reader = Reader(source, layout, None if team.any(part is None) else part)
    constraints = read_constraints(options, source, layout)
    return Job(source, options, with_rows, constraints, reader, budget, monitor, Journal())


def demand(
    source: Source, shape: tuple[int, int], options: Options, r: int, team: Team, with_rows: bool
) -> Demand:
    """Collective."""
    short, long = sorted(shape)
    r = min(r, short)
    size = options.sketch_size_for(r, short)
    # The last pass takes the columns from before and after refinement, and CUR's rows.
    width = max(size, r * (1 + bool(options.refine) + 2 * with_rows))
    width += size * (options.max_error is not None)  # The sketch outlives each trial.
    sample = min(_sample_size(options, r, short), long)
    overhead = team.max(source.read_overhead)
    itemsizes = source.dtype.itemsize, _working_dtype(source, shape).itemsize
    return Demand(short, long, *itemsizes, width, sample, overhead, 1, long).on(team.size)


def _working_dtype(source: Source, shape: tuple[int, int]) -> np.dtype:
    """Double costs a small matrix no time, and gives the same columns on any number of ranks."""
    return double(source.dtype) if shape[ROWS] * shape[COLUMNS] < SMALL_MATRIX else source.dtype


def prepare_matrix(job: Job) -> tuple[PreparedMatrix, tuple[Sample, np.ndarray] | None]:
    """Collective. The prepared matrix, and the raw sample if one is of use."""
    options, source, layout = job.options, job.source, job.layout
    runner = Runner(job.reader, job.journal, job.monitor)
    _load_if_it_fits(job, runner)
    size = min(
        _sample_size(options, options.r or 4 * FIRST_GUESS, layout.short.length), layout.long.length
    )
    # Iterating on a sparse matrix is cheap, and its sample would be dense and poor.
    any_sparse = job.team.any(is_sparse(source.held))
    sample = Sample.draw(layout, 0 if any_sparse else size, options.seed)
    with job.monitor.step("survey", job.team):
        with_sums = options.center or source.missing == "fill"
        survey = take_survey(runner, sample, source.dtype, with_sums)
        preparation = plan_preparation(
            layout, survey, source.missing, options.center, job.constraints.weights
        )
        _check_what_is_left(job, preparation)
    matrix = PreparedMatrix.after(survey, runner, preparation)
    if _working_dtype(source, layout.shape) != source.dtype:
        matrix = matrix.in_double()
    return matrix, (sample, survey.sample) if len(sample.indices) else None


def _load_if_it_fits(job: Job, runner: Runner) -> None:
    fits = job.reserve(job.options.r or FIRST_GUESS, _working_dtype(job.source, job.layout.shape))
    if job.reader.resident is not None:
        return
    if fits and not job.team.any(is_sparse(job.source.held)):
        job.monitor.note(f"the data fits in {format_size(job.budget)} per rank and is read once")
        with job.monitor.step("read", job.team):
            runner.load()
    else:
        job.monitor.note(f"the data is streamed within {format_size(job.budget)} per rank")


def _sample_size(options: Options, r: int, short: int) -> int:
    size, per_row = options.sketch_size_for(r, short), options.effort.sample_per_row
    is_exact = size >= short and (options.sketch_size == 0 or not options.effort.is_gaussian)
    return 0 if is_exact or not per_row else max(per_row * size, _SMALLEST_SAMPLE * per_row // 10)


def _global_shape(team: Team, source: Source) -> tuple[tuple[int, int], np.ndarray | None]:
    """The whole shape, and the edges of the ranks' blocks if the caller has made them."""
    shapes = team.allgather(source.shape)
    compared = shapes if source.shared else [shape[ROWS] for shape in shapes]
    if len(set(compared)) > 1:
        wanted = "the same matrix" if source.shared else "a block of columns with the same rows"
        raise refusal(f"Every rank must pass {wanted}, but the shapes are {sorted(set(shapes))}.")
    if source.shared:
        return source.shape, None
    edges = np.cumsum([0, *(shape[COLUMNS] for shape in shapes)])
    return (source.shape[ROWS], int(edges[-1])), edges


def _check_shape(shape: tuple[int, int], r: int | None) -> None:
    m, n = shape
    if not m or not n:
        raise refusal(f"The matrix is empty: it has {m} rows and {n} columns.")
    if r is not None and r > min(shape):
        raise refusal(
            f"r = {r} is too large: a matrix of {m} rows and {n} columns has at most "
            f"{min(shape)} independent columns. Lower r, or check which dimensions form the rows."
        )


def _divide(
    team: Team, source: Source, shape: tuple[int, int], block_edges: np.ndarray | None, most: int
) -> Layout:
    axis = long_axis_of(shape)
    edges = even_edges(shape[axis], team.size)
    if source.shared:
        on_cuts = edges_on_cuts(slice(0, shape[axis]), team.size, source.cuts(axis))
        if np.diff(on_cuts).max() <= min(most, _WORST_IMBALANCE * np.diff(edges).max()):
            edges = on_cuts
    if block_edges is None:
        block_edges = edges if axis == COLUMNS else even_edges(shape[COLUMNS], team.size)
    return Layout.divide(team, shape, block_edges if axis == COLUMNS else edges, block_edges)


def _check_what_is_left(job: Job, preparation: Preparation) -> None:
    layout, keep, r = job.layout, job.constraints.keep, job.options.r or 1
    kept = layout.to_block(preparation.kept[COLUMNS])
    cure = " Use --missing fill to keep columns with gaps." * bool(
        preparation.gaps["dropped_columns"]
    )
    if len(lost := keep[fetch(job.team, kept.astype(int), layout.blocks.index, keep) == 0]):
        raise refusal(f"Column {lost[0]} is in keep, but was dropped for missing values.{cure}")
    if (left := job.team.sum(int(kept.sum()))) < r:
        raise refusal(
            f"Only {left} of {layout.columns.length} columns are left without those that have "
            f"missing values, too few to choose {r}.{cure or ' Lower r.'}"
        )
    allowed = kept & (job.constraints.candidates | np.isin(layout.blocks.index, keep))
    if (left := job.team.sum(int(allowed.sum()))) < r:
        raise refusal(
            f"Only {left} columns are kept or are candidates with data, too few to choose {r}. "
            f"Allow more candidates, or lower r.{cure}"
        )
