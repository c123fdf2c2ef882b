"""The option `missing="estimate"`: fills the gaps before a run.

The run itself sees a whole matrix. `algorithms/completion.py` says how they are filled, and
`observed_errors.py` leaves them out of the errors afterwards.
"""

from dataclasses import dataclass, replace

import numpy as np

from mpivcs.algorithms.completion import Completion, PanelFit, regress_columns
from mpivcs.errors import option, warn
from mpivcs.matrix.completed import CompletedSource
from mpivcs.matrix.distributed import Take
from mpivcs.matrix.layout import COLUMNS, ROWS, Layout
from mpivcs.matrix.passes import Arrays, Combined, Pass, SideBySide, totals_of, unnumbered
from mpivcs.matrix.reader import Reader, Stripe
from mpivcs.parallel.search import fetch
from mpivcs.parallel.team import refusal
from mpivcs.pipeline.checkpoint import steps
from mpivcs.pipeline.job import Job
from mpivcs.ranges import evenly_spaced
from mpivcs.runtime.resources import format_size
from mpivcs.runtime.threads import small_algebra

_PANEL = 512  # Columns. Twice as many are read, and those with the most values are kept.
# With fewer factors, the error is several percent higher where the gaps are large patches. The work
# grows as the square of their number.
_FACTORS = 80
_FEWEST_VALUES = 10  # A column needs so many, or else values in half of the rows.
_RECENT = 0.1  # The last rows, as a fraction of all.


@dataclass(frozen=True, eq=False)
class KnownValues:
    """Where the input has values. Arrays are variables × the layout's columns."""

    raw: Job  # That of the input, with its gaps.
    coverage: np.ndarray  # The share of the rows with a value, among those that have any.
    recent_coverage: np.ndarray
    filled_values: int  # Over the whole matrix.

    def passes_with(self, completed: Job) -> float:
        """Those that estimated the gaps, and those over the completed matrix."""
        return self.raw.reader.passes + completed.reader.passes


def with_gaps_filled(job: Job) -> tuple[Job, KnownValues | None]:
    """Collective. The job on the completed matrix, if its gaps are to be estimated."""
    if job.source.missing != "estimate":
        return job, None
    if job.is_sparse or job.source.dtype.kind == "c":
        raise refusal(
            f"{option('missing', 'estimate')} needs a dense matrix of real numbers. For this one, "
            f"use {option('missing', 'fill')}."
        )
    with job.monitor.step("gaps", job.team):
        return _GapEstimation(job).run()


class _GapEstimation:
    """Fits a low-rank model of each variable, to fill its gaps. Its methods are collective."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._parts = job.variable_rows
        self._layouts = [job.layout.within_rows(part) for part in self._parts]
        self._taken = evenly_spaced(np.arange(job.layout.columns.length), 2 * _PANEL)

    def run(self) -> tuple[Job, KnownValues]:
        job = self._job
        self._make_room()
        tasks: list[Pass] = [_ValueCounts(layout) for layout in self._layouts]
        counting = SideBySide(job.layout, tasks, self._parts)
        taking = Take(job.layout, COLUMNS, self._taken, job.source.dtype)
        both = Combined(job.layout, {"counts": counting, "panel": taking})
        totals = job.saved_pass(steps.gaps("survey"), both)
        counts = unnumbered(totals_of("counts", totals))
        variables = [_Coverage.of(*pair) for pair in zip(self._layouts, counts, strict=True)]
        known = KnownValues(
            job,
            np.array([each.counts / max(each.row_count, 1) for each in variables]),
            np.array([each.recent for each in variables]),
            sum(each.gap_count for each in variables),
        )
        has_infinities = job.team.any(any(not np.isfinite(each.means).all() for each in variables))
        if has_infinities or not known.filled_values:  # The run's own survey refuses infinities.
            return job, known
        if scarce := sum(each.scarce_count for each in variables):
            warn(f"Dropped {scarce:,} column(s) with too few values to estimate the others.")

        panels = job.split_by_variable(totals["panel/taken"])
        completions = [
            self._completion(number, each, panels[number]) for number, each in enumerate(variables)
        ]
        job.reader.unload()
        source = CompletedSource(job.source, [each.fill for each in completions])
        held = sum(each.scores.nbytes + each.loadings.nbytes for each in completions)
        left = job.memory_bytes - job.team.max(held)
        reader = Reader(source, job.layout)
        return replace(job, source=source, reader=reader, memory_bytes=left), known

    def _make_room(self) -> None:
        """Refuses a budget that is too small, and reads the input if that fits beside the work."""
        job = self._job
        m, n = job.layout.shape
        width = _FACTORS + 1
        itemsize = job.source.dtype.itemsize
        own_rows, own_columns = (side.own_length for side in job.layout.sides)
        # The panel with its copies, the scores, and the loadings of the earlier variables.
        throughout = (2 * itemsize + 8) * len(self._taken) * own_rows
        throughout += (40 * m + itemsize * n * (len(self._parts) - 1)) * width
        during_passes = job.team.max(throughout + 8 * itemsize * own_columns * width)
        # Two Gram matrices for each column of the panel; or all loadings, as they are gathered.
        in_between = max(16 * min(n, _PANEL) * min(n, width) ** 2, (2 * itemsize + 16) * n * width)
        needed = max(during_passes, job.team.max(throughout + in_between))
        if needed >= job.memory_bytes:
            raise refusal(
                f"{option('missing', 'estimate')} needs {format_size(needed)} on each rank, "
                f"but {format_size(job.memory_bytes)} is allowed. "
                f"Raise {option('memory')}."
            )
        left = job.memory_bytes - during_passes
        fits = replace(job, memory_bytes=left).reserve(1, job.source.dtype)
        is_resumed = job.journal.has_finished(steps.gaps("survey"))
        has_room = needed + itemsize * own_rows * own_columns < job.memory_bytes
        is_worth_loading = not job.reader.is_resident and not is_resumed
        fits_on_all_ranks = not job.team.any(not (fits and has_room))
        if fits_on_all_ranks and is_worth_loading:
            job.runner.load()

    def _completion(self, number: int, coverage: "_Coverage", taken: np.ndarray) -> Completion:
        """For the variable with this number."""
        job = self._job
        layout = self._layouts[number]
        columns = layout.columns
        dtype = job.source.dtype
        seed = job.options.seed + number
        counts = fetch(
            columns.team, coverage.counts * coverage.is_usable, columns.index, self._taken
        )
        fullest_first = np.argsort(-counts, kind="stable")
        positions = np.sort(fullest_first[: min(_PANEL, np.count_nonzero(counts))])
        if len(positions) < 2:
            raise refusal(
                f"{option('missing', 'estimate')} needs at least two columns with {_FEWEST_VALUES} "
                f"values or more. Use {option('missing', 'fill')}."
            )
        k = max(1, min(_FACTORS, len(positions) - 1, coverage.row_count - 2))
        with small_algebra(k):
            fit = PanelFit.of(layout, taken[:, positions], k, seed)

        loadings = np.zeros((columns.own_length, k + 1))
        deviations = np.zeros(columns.own_length)
        has_more_than_panel = columns.team.sum(int(coverage.is_usable.sum())) > len(positions)
        if has_more_than_panel:

            def run(name: str, task: Pass) -> Arrays:
                alone = SideBySide(job.layout, [task], [self._parts[number]])
                key = steps.gaps(f"variable {number} {name}")
                return unnumbered(job.saved_pass(key, alone))[0]

            loadings, deviations = regress_columns(
                layout, run, fit, coverage.means, coverage.counts, dtype
            )
        in_panel = np.isin(columns.index, self._taken[positions])
        is_own = np.isin(self._taken[positions], columns.index)
        panel_loadings, panel_deviations = fit.in_physical_units()
        loadings[in_panel] = panel_loadings[is_own]
        deviations[in_panel] = panel_deviations[is_own]
        if has_more_than_panel:
            # On a fine grid the model lacks small patterns, which neighbours share. Drawn as noise
            # of each column's own, they would make the field seem rougher than it is.
            deviations *= fit.private_share**0.5
        deviations[~coverage.is_usable] = np.nan
        scores = np.where(coverage.has_row[:, None], fit.drawn_scores, np.nan).astype(dtype)
        loadings = loadings.astype(dtype)

        # Any rank may read any part of a shared input, and only its own block of another.
        readable = columns.team.concatenate if job.source.shared else layout.to_block
        first_column = 0 if job.source.shared else layout.blocks.own.start
        return Completion(scores, readable(loadings), readable(deviations), first_column, seed)


@dataclass(frozen=True, eq=False)
class _Coverage:
    """Of one variable. Arrays follow the layout's columns, but `has_row` covers all rows."""

    counts: np.ndarray
    means: np.ndarray
    recent: np.ndarray  # The share of the last rows with a value.
    is_usable: np.ndarray
    has_row: np.ndarray
    row_count: int
    gap_count: int  # In rows and columns that have any value.
    scarce_count: int  # Columns with some values, but too few.

    @classmethod
    def of(cls, layout: Layout, totals: Arrays) -> "_Coverage":
        """Collective."""
        team = layout.columns.team
        counts = totals["counts"]
        has_row = layout.rows.team.concatenate(totals["row_counts"] > 0)
        row_count = int(has_row.sum())
        is_usable = (counts >= min(_FEWEST_VALUES, row_count / 2)) & (counts > 0)
        recent_row_count = int(has_row[_first_recent_row(layout) :].sum())
        return cls(
            counts=counts,
            means=totals["sums"] / np.maximum(counts, 1),
            recent=totals["recent"] / max(recent_row_count, 1),
            is_usable=is_usable,
            has_row=has_row,
            row_count=row_count,
            gap_count=team.sum(int(np.sum(row_count - counts[counts > 0]))),
            scarce_count=team.sum(int(np.sum(~is_usable & (counts > 0)))),
        )


def _first_recent_row(layout: Layout) -> int:
    return int((1 - _RECENT) * layout.rows.length)


class _ValueCounts(Pass):
    name = "value counts"
    copies_stripes = True

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._row_counts = self.tally("row_counts", layout.rows, np.int64)
        self._counts = self.tally("counts", layout.columns, np.int64)
        self._recent = self.tally("recent", layout.columns, np.int64)
        self._sums = self.tally("sums", layout.columns, float)

    def add(self, stripe: Stripe) -> None:
        columns = self.layout.columns.local(stripe.columns)
        is_there = ~np.isnan(stripe.values)
        first_recent = max(_first_recent_row(self.layout) - stripe.rows.start, 0)
        self._row_counts[self.layout.rows.local(stripe.rows)] += is_there.sum(COLUMNS, np.int32)
        self._counts[columns] += is_there.sum(ROWS, np.int32)
        self._recent[columns] += is_there[first_recent:].sum(ROWS, np.int32)
        with np.errstate(over="ignore", invalid="ignore"):
            self._sums[columns] += np.where(is_there, stripe.values, 0).sum(ROWS, float)
