"""The job: a matrix that stages work on, with the options for it and the machine's services."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from mpivcs.algorithms.column_sampling import ColumnPool
from mpivcs.algorithms.row_sampling import RowSample
from mpivcs.checkpoint.journal import Journal
from mpivcs.grid.seasons import Seasons
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.matrix.layout import ROWS, Layout
from mpivcs.matrix.moments import Grouping
from mpivcs.matrix.passes import Arrays, Pass, Runner
from mpivcs.matrix.preparation import RowLabels
from mpivcs.matrix.reader import Reader
from mpivcs.matrix.source import Source
from mpivcs.options.per_column.gathered import PerColumn
from mpivcs.options.plan import Plan
from mpivcs.options.table import Options
from mpivcs.parallel.monitor import Monitor, Tick
from mpivcs.parallel.search import fetch
from mpivcs.parallel.team import Team
from mpivcs.ranges import overlap

_NEARLY_DONE = 0.99  # The progress of work that takes more turns than expected.


@dataclass(frozen=True, eq=False)
class Job:
    """A run on the input or, after `on_sample`, on its working sample."""

    source: Source
    input_layout: Layout  # The layout of the whole input, even if the job is on a sample.
    is_sparse: bool  # On any rank.
    plan: Plan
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
    is_short_of_memory: bool = False  # Whether the budget lacks `WorkArrays.unenforced`.
    known: "KnownValues | None" = None  # Only for `missing="estimate"`.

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

    @property
    def has_estimated_gaps(self) -> bool:
        """Whether it reads a completed matrix in place of the input."""
        return self.known is not None and self.known.raw.source is not self.source

    @property
    def passes(self) -> float:
        """How often the input has been read, also to estimate its gaps."""
        for_gaps = self.known.raw.reader.passes if self.known and self.has_estimated_gaps else 0
        return self.reader.passes + for_gaps

    def step(self, name: str) -> AbstractContextManager[None]:
        """Collective. Time a step, and show its progress."""
        return self.monitor.step(name, self.team)

    def ticker(self, expected: float) -> Tick:
        """Local. The `Tick` for work of which this rank is expected to do about so many turns."""
        turns = count(1)

        def tick() -> None:
            self.monitor.advance(min(next(turns) / max(expected, 1), _NEARLY_DONE))
            self.journal.stop_here_if_asked()

        return tick

    def with_neighbours(self, neighbours: int | None) -> "Job":
        """Local. The same job with other neighbourhoods. None makes one global problem."""
        return replace(self, plan=self.plan.with_neighbours(neighbours))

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
            per_column=self.per_column.on_sample(self.layout, pool, weights),
            journal=journal,
            reader=reader,
            grouping=self.grouping and replace(self.grouping, labels=labels),
            variable_rows=[slice(int(start), int(stop)) for start, stop in ends],
            row_fraction=sample.fraction,
        )

    def saved_pass(self, key: str, task: Pass) -> Arrays:
        """Collective. The totals of a pass over the raw matrix, unless a checkpoint has them."""
        return self.journal.remember(key, lambda: self.runner.run(task), task.sides)

    def saved_pass_over(self, matrix: DistributedMatrix, key: str, task: Pass) -> Arrays:
        """Collective. As `saved_pass`, over this prepared matrix."""
        return self.journal.remember(key, lambda: matrix.run(task), task.sides)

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


@dataclass(frozen=True, eq=False)
class KnownValues:
    """Where the input has values. Arrays are variables × the layout's columns."""

    raw: Job  # The job on the input with its gaps.
    coverage: np.ndarray  # The share of the rows with a value, among those that have any.
    recent_coverage: np.ndarray
    filled_values: int  # Over the whole matrix.
