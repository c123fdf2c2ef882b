"""Sets a run up: which rank holds what, within which memory."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpivcs.algorithms import direct
from mpivcs.algorithms.greedy import pool_values
from mpivcs.algorithms.predict.localization import DIRECTIONS
from mpivcs.algorithms.predict.validation import FEWEST_ROWS
from mpivcs.algorithms.sketch.projection import (
    Factored,
    Projection,
    ProjectionRequest,
    SpanningColumns,
    project,
    project_each,
)
from mpivcs.errors import option
from mpivcs.grid.seasons import Seasons
from mpivcs.linalg import double
from mpivcs.matrix.budget import Demand
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.matrix.layout import COLUMNS, ROWS, Layout, Side, long_axis_of, ordered
from mpivcs.matrix.moments import BYTES_PER_GROUP, Grouping
from mpivcs.matrix.passes import Arrays, numbered, unnumbered
from mpivcs.matrix.reader import Reader, own_part
from mpivcs.matrix.scheduling import edges_on_cuts
from mpivcs.matrix.source import Source
from mpivcs.parallel import replicas
from mpivcs.parallel.monitor import Monitor
from mpivcs.parallel.team import Team, refusal
from mpivcs.pipeline.anomalies import group_rows, most_groups
from mpivcs.pipeline.checkpoint import steps
from mpivcs.pipeline.checkpoint.journal import Journal
from mpivcs.pipeline.options import Options
from mpivcs.pipeline.per_column import PerColumn, read_per_column
from mpivcs.pipeline.presets import FIRST_GUESS, Plan
from mpivcs.ranges import even_edges, overlap
from mpivcs.runtime.resources import memory_budget

SMALL_MATRIX = 1 << 22  # With fewer values than this, float32 data is computed in double.
_WORST_IMBALANCE = 1.15  # Shares follow the file's chunks unless one would be this much too long.


@dataclass(frozen=True, eq=False)
class Job:
    """What every step may need. All of it is fixed before the data is read."""

    source: Source
    plan: Plan
    with_rows: bool  # Whether rows are chosen too, for CUR.
    per_column: PerColumn
    reader: Reader
    budget: int
    monitor: Monitor
    journal: Journal
    seasons: Seasons | None
    grouping: Grouping | None  # If more than one mean is taken out of each column.
    row_fraction: float = 1.0

    @property
    def input_shape(self) -> tuple[int, int]:
        return self.layout.shape

    @property
    def options(self) -> Options:
        return self.plan.options

    @property
    def layout(self) -> Layout:
        return self.reader.layout

    @property
    def team(self) -> Team:
        return self.layout.team

    def reserve(self, r: int, dtype: np.dtype) -> bool:
        """Collective. Make room for r columns, or refuse. Returns whether the data fits as well."""
        return self.reader.plan(self._demand(self.plan, r, dtype), self.budget)

    def has_room_for(self, extra: int, r: int, dtype: np.dtype) -> bool:
        """Collective. Whether so many more bytes fit, without making the data leave memory."""
        needs = self._demand(self.plan, r, dtype)
        used = needs.resident if needs.resident <= self.budget else needs.least
        return not self.team.any(used + extra > self.budget)

    def most_that_fit(self, r: int, dtype: np.dtype) -> int:
        """Collective. The largest number of columns, up to r, for which there is room; or 0."""

        def is_too_many(count: int) -> bool:  # On a copy, since a plan remembers what it was asked.
            return (
                self._demand(Plan(self.options, self.plan.as_json()), count, dtype).least
                > self.budget
            )

        return bisect_left(range(1, r + 1), True, key=is_too_many) if is_too_many(r) else r

    def _demand(self, plan: Plan, r: int, dtype: np.dtype) -> Demand:
        share = int(np.diff(self.layout.long.edges).max())
        needs = demand(self.source, self.layout.shape, plan, r, self.team, self.with_rows)
        return replace(needs, share=share, itemsize=dtype.itemsize)

    def project(
        self,
        key: str,
        matrix: DistributedMatrix,
        spanner: SpanningColumns,
        request: ProjectionRequest,
    ) -> Projection:
        """Collective. A projection of the matrix, as a step that a checkpoint saves."""
        onto: SpanningColumns | Factored = spanner
        is_shared = matrix.shares(spanner.width) and not self.journal.has_finished(key)
        if is_shared or self._needs_basis(key, matrix):
            onto = Factored(
                **self.journal.remember(
                    steps.basis_for(key),
                    lambda: vars(Factored.of(self.layout, spanner.at_once())),
                    _sides_of_projection(self.layout),
                )
            )
        found = self.journal.remember(
            key, lambda: vars(project(matrix, onto, request)), _sides_of_projection(self.layout)
        )
        matrix.column_energies = found["energies"]
        return Projection(**found)

    def project_directly(
        self, key: str, matrix: DistributedMatrix, columns: np.ndarray
    ) -> Projection | None:
        """Collective. The same on some columns, from AᴴA. None if that is not at hand or safe."""
        if matrix.gram is None or self.journal.has_finished(key):
            return None
        if (factors := direct.factor_columns(matrix, columns)) is None:
            return None
        found = self.journal.remember(
            key,
            lambda: vars(direct.projection_from(matrix, columns, *factors)),
            _sides_of_projection(self.layout),
        )
        return Projection(**found)

    def project_each(
        self,
        key: str,
        matrix: DistributedMatrix,
        spanner: SpanningColumns,
        request: ProjectionRequest,
    ) -> list[Projection]:
        """Collective. The same for each variable apart, in one pass."""
        parts, rows = self.variable_rows, self.layout.rows
        layouts = list(map(self.layout.within_rows, parts))
        sides = numbered(map(_sides_of_projection, layouts))
        onto: Sequence[SpanningColumns | Factored] = [spanner] * len(parts)

        def factor() -> Arrays:
            spanning = spanner.at_once()
            own = (spanning[rows.local(overlap(rows.own, part))] for part in parts)
            return numbered(vars(Factored.of(*pair)) for pair in zip(layouts, own, strict=True))

        if self._needs_basis(key, matrix):
            saved = self.journal.remember(steps.basis_for(key), factor, sides)
            onto = [Factored(**each) for each in unnumbered(saved)]
        found = self.journal.remember(
            key, lambda: numbered(map(vars, project_each(matrix, onto, request, parts))), sides
        )
        return [Projection(**each) for each in unnumbered(found)]

    @property
    def variable_rows(self) -> list[slice]:
        return self.source.description.variable_rows

    def sum_by_variable(self, along_rows: np.ndarray) -> np.ndarray:
        """Collective."""
        rows = self.layout.rows
        own = (along_rows[rows.local(overlap(rows.own, part))] for part in self.variable_rows)
        return rows.team.sum(np.array([each.sum() for each in own], float))

    def _needs_basis(self, key: str, matrix: DistributedMatrix) -> bool:
        """The basis is a step of its own, since a resumed pass must go on with the very same."""
        return matrix.stripe_axis == COLUMNS and not self.journal.has_finished(key)


def _sides_of_projection(layout: Layout) -> dict[str, Side]:
    sides = dict.fromkeys(["coordinates", "leftover", "energies", "taken_rows"], layout.columns)
    return sides | dict.fromkeys(["spanning", "basis", "row_energies"], layout.rows)


def set_up(team: Team, source: Source, plan: Plan, with_rows: bool, monitor: Monitor) -> Job:
    """Collective. Refuses a job that cannot work, before anything large is allocated."""
    options = plan.options
    shape, block_edges = _global_shape(team, source)
    _check_shape(shape, options, len(source.description.variable_rows))
    budget = team.min(memory_budget(options.memory, team.comm))
    needs = demand(
        source,
        shape,
        plan,
        options.exact_r or min(options.r or FIRST_GUESS, FIRST_GUESS),
        team,
        with_rows,
    )
    needs.check(budget)
    layout = _divide(team, source, shape, block_edges, needs.largest_share_within(budget))
    part = own_part(source, layout, budget)
    reader = Reader(source, layout, None if team.any(part is None) else part)
    per_column = read_per_column(options, source, layout)
    seasons, grouping = group_rows(source.description, options, layout)
    return Job(
        source, plan, with_rows, per_column, reader, budget, monitor, Journal(), seasons, grouping
    )


def demand(
    source: Source, shape: tuple[int, int], plan: Plan, r: int, team: Team, with_rows: bool
) -> Demand:
    """Collective. The memory that choosing r columns takes."""
    options, (short, long) = plan.options, sorted(shape)
    r = min(r, shape[COLUMNS] if options.predicts else short)
    size = plan.sketch_size(r, short)
    # The last pass takes the columns from before and after refinement, and CUR's rows.
    width = max(size, r * (1 + bool(options.refine) + 2 * with_rows))
    width += size * (options.max_error is not None)  # The sketch outlives each trial.
    width += DIRECTIONS * options.predicts
    variables = len(source.description.variables)
    by_column = BYTES_PER_GROUP * most_groups(source.description, options)
    by_column += 2 * variables * width * source.dtype.itemsize  # The last pass fits each variable.
    by_index = ordered(long_axis_of(shape), 0, by_column)
    sample = plan.sample_size(short, long) or plan.spare_sample_size(shape)
    overhead = team.max(source.read_overhead)
    itemsizes = source.dtype.itemsize, first_precision(source, shape).itemsize
    adds_greedily = options.predicts and r > shape[ROWS] // 4
    pool = adds_greedily * pool_values(r, shape[COLUMNS]) * double(source.dtype).itemsize
    needs = Demand(short, long, *itemsizes, width, sample, overhead, 1, long, pool, by_index)
    # Complex arrays are copied to be conjugated. A tall matrix's variables are projected apart.
    may_share = source.dtype.kind == "f" and (variables < 2 or shape[ROWS] <= shape[COLUMNS])
    if may_share and replicas.is_shared(team, (short, r), source.dtype):
        needs = replace(needs, sharers=replicas.sharers(team))
    return needs.on(team.size)


def first_precision(source: Source, shape: tuple[int, int]) -> np.dtype:
    """Double costs a small matrix no time, and gives the same columns on any number of ranks."""
    return double(source.dtype) if shape[ROWS] * shape[COLUMNS] < SMALL_MATRIX else source.dtype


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


def _check_shape(shape: tuple[int, int], options: Options, variables: int) -> None:
    (m, n), r = shape, options.exact_r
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
    if block_edges is None:
        block_edges = edges if axis == COLUMNS else even_edges(shape[COLUMNS], team.size)
    return Layout.divide(team, shape, block_edges if axis == COLUMNS else edges, block_edges)
