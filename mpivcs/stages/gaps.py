"""The option `missing="estimate"`: fills the gaps before a run.

The run itself sees a matrix without gaps. `algorithms/completion.py` estimates the missing values,
and `stages/errors.py` leaves those out of the errors afterwards.
"""

from dataclasses import replace

import numpy as np

from mpivcs.algorithms.completion import Completion, PanelFit, regress_columns
from mpivcs.checkpoint import steps
from mpivcs.errors import option, warn
from mpivcs.matrix.completed import CompletedSource
from mpivcs.matrix.coverage import FEWEST_VALUES, Coverage, ValueCounts
from mpivcs.matrix.distributed import Take
from mpivcs.matrix.layout import COLUMNS
from mpivcs.matrix.passes import Arrays, Combined, Pass, SideBySide, totals_of, unnumbered
from mpivcs.matrix.reader import Reader
from mpivcs.parallel.search import fetch
from mpivcs.parallel.team import refusal
from mpivcs.ranges import evenly_spaced
from mpivcs.run.job import Job, KnownValues
from mpivcs.run.memory import make_room_for_gaps
from mpivcs.runtime.threads import small_algebra

_PANEL = 512  # Columns. Twice as many are read, and those with the most values are kept.
# With fewer factors, the error is several percent higher where the gaps are large patches. The work
# grows as the square of their number.
_FACTORS = 80


def fill_gaps(job: Job) -> Job:
    """Collective. The job on the completed matrix, if its gaps are to be estimated."""
    if job.source.missing != "estimate":
        return job
    if job.is_sparse or job.source.dtype.kind == "c":
        raise refusal(
            f"{option('missing', 'estimate')} needs a dense matrix of real numbers. For this one, "
            f"use {option('missing', 'fill')}."
        )
    with job.step("gaps"):
        return _GapEstimation(job).run()


class _GapEstimation:
    """Fits a low-rank model of each variable, to fill its gaps. Its methods are collective."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._parts = job.variable_rows
        self._layouts = [job.layout.within_rows(part) for part in self._parts]
        self._taken = evenly_spaced(np.arange(job.layout.columns.length), 2 * _PANEL)

    def run(self) -> Job:
        job = self._job
        make_room_for_gaps(job, len(self._taken), _PANEL, _FACTORS + 1)
        tasks: list[Pass] = [ValueCounts(layout) for layout in self._layouts]
        counting = SideBySide(job.layout, tasks, self._parts)
        taking = Take(job.layout, COLUMNS, self._taken, job.source.dtype)
        both = Combined(job.layout, {"counts": counting, "panel": taking})
        totals = job.saved_pass(steps.gaps("survey"), both)
        counts = unnumbered(totals_of("counts", totals))
        variables = [Coverage.of(*pair) for pair in zip(self._layouts, counts, strict=True)]
        known = KnownValues(
            job,
            np.array([each.counts / max(each.row_count, 1) for each in variables]),
            np.array([each.recent for each in variables]),
            sum(each.gap_count for each in variables),
        )
        has_infinities = job.team.any(any(not np.isfinite(each.means).all() for each in variables))
        if has_infinities or not known.filled_values:  # The run's own survey refuses infinities.
            return replace(job, known=known)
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
        return replace(job, source=source, reader=reader, memory_bytes=left, known=known)

    def _completion(self, number: int, coverage: Coverage, taken: np.ndarray) -> Completion:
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
                f"{option('missing', 'estimate')} needs at least two columns with {FEWEST_VALUES} "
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
