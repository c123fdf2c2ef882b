"""What every step of a run may need: the input, the plan, the ranks, and their memory."""

from bisect import bisect_left
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpivcs.algorithms.column_sampling import ColumnPool
from mpivcs.algorithms.row_sampling import RowSample
from mpivcs.grid.seasons import Seasons
from mpivcs.matrix.budget import Demand
from mpivcs.matrix.layout import ROWS, Layout
from mpivcs.matrix.moments import Grouping
from mpivcs.matrix.passes import Arrays, Pass, Runner
from mpivcs.matrix.preparation import RowLabels
from mpivcs.matrix.reader import Reader
from mpivcs.matrix.source import Source
from mpivcs.parallel.monitor import Monitor
from mpivcs.parallel.search import fetch
from mpivcs.parallel.team import Team
from mpivcs.pipeline.checkpoint.journal import Journal
from mpivcs.pipeline.memory import demand
from mpivcs.pipeline.options import Options
from mpivcs.pipeline.per_column import PerColumn
from mpivcs.pipeline.plan import Plan
from mpivcs.ranges import overlap


@dataclass(frozen=True, eq=False)
class Job:
    """A run on the input or, after `on_sample`, on its working sample."""

    source: Source
    input_layout: Layout  # That of all rows.
    is_sparse: bool  # On any rank.
    plan: Plan
    with_rows: bool  # Whether rows are chosen too, for CUR.
    per_column: PerColumn
    memory_bytes: int  # For each rank.
    monitor: Monitor
    journal: Journal
    seasons: Seasons | None

    # These follow the matrix that the job is on, as `per_column` does.
    reader: Reader
    grouping: Grouping | None  # If more than one mean is taken out of each column.
    variable_rows: list[slice]
    row_fraction: float = 1.0  # The part of the input's rows that the job is on.

    @property
    def options(self) -> Options:
        return self.plan.options

    @property
    def input_shape(self) -> tuple[int, int]:
        return self.input_layout.shape

    @property
    def layout(self) -> Layout:
        return self.reader.layout

    @property
    def team(self) -> Team:
        return self.layout.team

    @property
    def runner(self) -> Runner:
        return Runner(self.reader, self.journal, self.monitor)

    @property
    def row_labels(self) -> RowLabels:
        return self.grouping.labels if self.grouping else RowLabels()

    @property
    def mean_count(self) -> int:
        """How many means each column has, if it has several; else 0."""
        return self.grouping.variable_count * self.grouping.period_count if self.grouping else 0

    @property
    def is_on_sample(self) -> bool:
        return self.layout is not self.input_layout

    def on_sample(
        self, sample: RowSample, pool: ColumnPool, reader: Reader, journal: Journal
    ) -> "Job":
        """Collective. The same job for the smaller matrix that has only these rows and columns."""
        rows = sample.rows
        side = self.layout.rows

        def at_rows(values: np.ndarray | None) -> Any:
            return None if values is None else fetch(side.team, values, side.index, rows)

        weights = at_rows(self.per_column.weights[ROWS])
        if len(sample.heavy):  # A heavy row stands only for itself, and a drawn one for many.
            weights = sample.weights() * (1.0 if weights is None else weights)
        labels = RowLabels(*map(at_rows, vars(self.row_labels).values()))
        ends = (np.searchsorted(rows, [part.start, part.stop]) for part in self.variable_rows)
        return replace(
            self,
            per_column=self.per_column.in_sample(self.layout, pool, weights),
            journal=journal,
            reader=reader,
            grouping=self.grouping and replace(self.grouping, labels=labels),
            variable_rows=[slice(int(start), int(stop)) for start, stop in ends],
            row_fraction=sample.fraction,
        )

    def saved_pass(self, key: str, task: Pass) -> Arrays:
        """Collective. The totals of a pass over the raw matrix, unless a checkpoint has them."""
        return self.journal.remember(key, lambda: self.runner.run(task), task.sides)

    def split_by_variable(self, along_rows: np.ndarray) -> list[np.ndarray]:
        """Local. Of an array along this rank's rows, a view for each variable."""
        rows = self.layout.rows
        return [along_rows[rows.local(overlap(rows.own, part))] for part in self.variable_rows]

    def sum_by_variable(self, along_rows: np.ndarray) -> np.ndarray:
        """Collective. The sum of one number for each row, over each variable's rows."""
        own = [each.sum() for each in self.split_by_variable(along_rows)]
        return self.layout.rows.team.sum(np.array(own, float))

    def are_candidates(self, columns: np.ndarray) -> np.ndarray:
        """Collective. A mask of these columns, which any rank may hold."""
        candidates = self.per_column.candidates.astype(int)
        return fetch(self.team, candidates, self.layout.blocks.index, columns) > 0

    def reserve(self, r: int, dtype: np.dtype) -> bool:
        """Collective. Make room for r columns, or refuse. Returns whether the data fits as well."""
        return self.reader.plan(self._demand(self.plan, r, dtype), self.memory_bytes)

    def least_with_sample(self, r: int, dtype: np.dtype) -> int:
        """Collective. The bytes that it takes to choose r columns on a working sample."""
        return self._demand(self.plan, r, dtype).least

    def most_that_fit(self, r: int, dtype: np.dtype) -> int:
        """Collective. The largest number of columns, up to r, for which there is room; or 0."""

        def is_too_many(count: int) -> bool:
            needs = self._demand(self.plan.copy(), count, dtype)
            return replace(needs, sample=None).least > self.memory_bytes

        if not is_too_many(r):
            return r
        # The position of the first count that is too many is the number of those that fit.
        return bisect_left(range(1, r + 1), True, key=is_too_many)

    def _demand(self, plan: Plan, r: int, dtype: np.dtype) -> Demand:
        share = int(np.diff(self.input_layout.long.edges).max())
        needs = demand(self.source, plan, r, self.team, self.with_rows)
        return replace(needs, share=share, itemsize=dtype.itemsize)
