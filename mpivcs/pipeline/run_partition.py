"""A partition from start to end: survey, sketch, Lloyd's iteration, and the exact centroids."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mpivcs import names
from mpivcs.algorithms.partition.local_bases import (
    LocalBases,
    combinations_for,
    find_local_bases,
    member_side,
)
from mpivcs.algorithms.partition.restarts import Descent, Restarts, agreement, best_of
from mpivcs.algorithms.partition.seeding import first_labels
from mpivcs.algorithms.partition.voronoi import METHODS, Method, Stopping, partition
from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.errors import option, warn
from mpivcs.linalg import double
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.matrix.layout import COLUMNS, ROWS, Side
from mpivcs.matrix.passes import Arrays, Sides
from mpivcs.matrix.source import Source
from mpivcs.parallel.monitor import Monitor
from mpivcs.parallel.team import Team, refusal
from mpivcs.pipeline.checkpoint import steps
from mpivcs.pipeline.estimate_gaps import with_gaps_filled
from mpivcs.pipeline.first_sets import read_first_sets
from mpivcs.pipeline.job import Job
from mpivcs.pipeline.make_result import dropped_along, facts_of_run, stored_preparation
from mpivcs.pipeline.make_sketch import make_sketch
from mpivcs.pipeline.partition_options import PartitionOptions, check_sizes
from mpivcs.pipeline.prepare import prepare, survey
from mpivcs.pipeline.setup import global_shape, set_up
from mpivcs.pipeline.take_sample import load_if_it_fits
from mpivcs.ranges import even_edges
from mpivcs.results.partition_result import Partition
from mpivcs.runtime.threads import small_algebra

_UNUSED_OPTIONS = (
    *("max_error", "goal", "noise", "selector", "refine", "keep", "candidates"),
    *("min_distance", "cost", "budget", "regions", "quota"),
    *("add", "index", "joint", "observe", "networks", "sparse"),
)


def run_partition(
    team: Team, source: Source, options: PartitionOptions, monitor: Monitor
) -> Partition:
    """Collective. Along the matrix's long side, each rank's result holds only its own part."""
    axis = COLUMNS if options.of == "columns" else ROWS
    shape, block_edges = global_shape(team, source)
    first = _given_labels(team, source, options, shape[axis], block_edges)
    if options.n_sets is None:  # The labels that occur are renumbered, as they may count from 1.
        occurring = np.unique(first[first >= 0])
        first = np.where(first < 0, first, np.searchsorted(occurring, first))
    n_sets = options.n_sets or int(first.max(initial=0)) + 1
    if first.max(initial=0) >= n_sets:
        raise refusal(f"The labels in init run up to {first.max()}, but there are {n_sets} sets.")
    with team.agree():
        check_sizes(options, n_sets, shape[axis], shape[1 - axis])
    if axis == ROWS and source.description.variables:
        warn("The steps of each variable are rows of their own, and so are partitioned apart.")

    identity = options.as_json() | {"command": "partition", "first sets": steps.checksum(first)}
    shared = options.for_job(shape, n_sets)
    with_rows = axis == ROWS  # Rows are partitioned on the sketch that CUR makes of them.
    with set_up(team, source, shared, with_rows, monitor, identity) as given:
        job, known = with_gaps_filled(given)
        load_if_it_fits(job)
        dims = options.first_dims(n_sets)
        matrix, sets = _sets_on_sketch(job, options, axis, dims, first)

        def remember(name: str, compute: Callable[[], Arrays], sides: Sides) -> Arrays:
            return job.journal.remember(steps.local_bases(name), compute, sides)

        matrix = matrix.in_precision(double(matrix.dtype))
        with monitor.step("bases", team):
            found = find_local_bases(matrix, axis, sets.pop("combinations"), sets["dims"], remember)
        result = _result(job, options, axis, matrix, sets, found)
        _warn_of_lost_sets(result, options, dims, job.options.max_iter, bool(sets["is_settled"]))
        if known and job is not given:
            gaps = result.gaps | {"filled_values": known.filled_values}
            return replace(result, gaps=gaps, passes=round(known.passes_with(job)))
        return result


def _given_labels(
    team: Team, source: Source, options: PartitionOptions, count: int, blocks: np.ndarray | None
) -> np.ndarray:
    """Collective. The first set of every member, on every rank; empty if they are not given."""
    if not options.has_first_sets:
        return np.empty(0, np.int64)
    description = source.description
    grid = description.column_grid if options.of == "columns" else description.row_grid
    edges = blocks if blocks is not None and options.of == "columns" else None
    side = Side(team, even_edges(count, team.size) if edges is None else edges)
    given = read_first_sets(options.init, grid, side, options.of)
    # What an earlier partition dropped may have data now. The first iteration finds its set.
    return team.concatenate(given.labels if given.dims is None else np.maximum(given.labels, 0))


def _sets_on_sketch(
    job: Job, options: PartitionOptions, axis: int, dims: np.ndarray, first: np.ndarray
) -> tuple[DistributedMatrix, Arrays]:
    """Collective. The prepared matrix, and the arrays of the step that `_LloydRuns.run` makes."""
    prepared = prepare(job, survey(job))
    sketches = make_sketch(prepared, min(int(dims.sum()), *job.input_shape))
    sketch = sketches.columns if axis == COLUMNS else sketches.rows
    assert sketch is not None
    matrix = sketches.matrix
    length = job.layout.sides[1 - axis].team.sum(int(matrix.gaps.kept[1 - axis].sum()))
    members = sketch.count
    with job.team.agree():  # Again, now that the gaps are known.
        check_sizes(options, len(dims), members, length)
    # A wide matrix's sketch of the rows has no leftovers, so the energy that it lost is added here.
    lacking = max(matrix.energy() - sketch.energy, 0) if job.options.sketch_size else 0.0
    del sketches

    method = replace(METHODS[options.method], keeps_sets=not options.is_literal)
    shared = job.options
    stopping = Stopping(shared.tol * matrix.scale * matrix.scale, shared.rtol, shared.max_iter)
    search = _LloydRuns(job, options, sketch, member_side(job.layout, axis), dims, method, stopping)
    with job.monitor.step("partition", job.team), small_algebra(sketch.size):
        sets = search.run(first)
    return matrix, sets | {name: sets[name] + lacking for name in ("energy", "restart_energies")}


@dataclass(frozen=True, eq=False)
class _LloydRuns:
    """Lloyd's iteration on the sketch, from each start and then from the best. Collective."""

    job: Job
    options: PartitionOptions
    sketch: Sketch
    side: Side
    dims: np.ndarray
    method: Method
    stopping: Stopping

    def run(self, first: np.ndarray) -> Arrays:
        journal = self.job.journal
        sides = {"combinations": self.side}
        if journal.has_finished(steps.FINAL_SETS):
            return journal.recall(steps.FINAL_SETS, sides)
        descents = self._descents()
        best = best_of(descents, self.sketch) if descents else self._start(first)
        return journal.remember(steps.FINAL_SETS, lambda: self._finish(best, descents), sides)

    def _kind(self, number: int) -> str:
        return self.options.init or names.INITS_IN_TURN[number % len(names.INITS_IN_TURN)]

    def _start(self, first: np.ndarray) -> Descent:
        """The only start, before any iteration."""
        if len(first):
            labels = first[self.sketch.index]
            if (lowest := self.job.team.min(int(labels.min(initial=0)))) < 0:
                raise refusal(
                    f"{option('init')} has the label {lowest} for some {self.options.of} with "
                    "data. Give each a set from 0 on."
                )
        else:
            labels = first_labels(self._kind(0), self.sketch, self.dims, self.job.options.seed)
        return Descent(labels, np.empty(0), np.empty((0, len(self.dims)), int))

    def _descents(self) -> list[Descent]:
        """Empty if there is nothing to compare."""
        count = self.options.restarts
        if count == 1 or len(self.dims) == 1:
            return []
        restarts = Restarts(self.sketch, self.dims, self.method, self.job.options.seed)
        positions = self.sketch.index - self.side.own.start

        def descend(number: int) -> Arrays:
            found = restarts.descend(number, self._kind(number), self.stopping, self._stop_if_asked)
            labels = np.full(self.side.own_length, -1)
            labels[positions] = found.labels
            return vars(found) | {"labels": labels}

        descents = []
        for number in range(count):
            key, sides = steps.restart(number), {"labels": self.side}
            saved = self.job.journal.remember(key, partial(descend, number), sides)
            descents.append(Descent(**saved | {"labels": saved["labels"][positions]}))
            self.job.monitor.advance((number + 1) / (count + 1))
        return descents

    def _finish(self, best: Descent, descents: list[Descent]) -> dict[str, Any]:
        # The iterations of a start count towards max_iter, but the last must see all members.
        left = max(self.stopping.max_iter - len(best.energy), 1)
        stopping = replace(self.stopping, max_iter=left)
        sets = partition(
            self.sketch, best.labels, self.dims, self.method, stopping, self._stop_if_asked
        )
        update = sets.last_update
        assert update is not None
        earlier = slice(self.stopping.max_iter - left)  # The start's iterations that are reported.
        others = [each for each in descents if each is not best]
        team, count = self.job.team, len(self.dims)
        agreements = [agreement(team, best.labels, each.labels, count) for each in others]
        return {
            "combinations": combinations_for(self.sketch, update, self.side),
            "dims": update.dims[list(update.centroids)],
            "energy": np.append(best.energy[earlier], sets.energy),
            "dims_history": np.vstack([best.dims_history[earlier], sets.dims_history]),
            "is_settled": len(sets.energy) < left or len(self.dims) == 1,
            "restart_energies": np.array([each.energy[-1] for each in descents]),
            "agreement": np.median(agreements) if agreements else np.nan,
        }

    def _stop_if_asked(self, iteration: int) -> None:
        self.job.journal.stop_if_asked()


def _result(
    job: Job,
    options: PartitionOptions,
    axis: int,
    matrix: DistributedMatrix,
    sets: Arrays,
    found: LocalBases,
) -> Partition:
    """Collective. Back in the data's own scale, and without any set that has no member."""
    layout, team = job.layout, job.team
    side = member_side(layout, axis)
    has_data = matrix.gaps.kept[axis][layout.sides[axis].local(side.own)]
    sizes = team.sum(np.bincount(found.nearest[has_data], minlength=len(found.bases)))
    occupied = np.flatnonzero(sizes)
    labels = np.where(has_data, np.searchsorted(occupied, found.nearest), -1)
    squared_distances = np.where(has_data, found.squared_distances, 0)
    energy = np.append(sets["energy"][:-1], team.sum(float(squared_distances.sum())))
    with np.errstate(over="ignore"):
        unscaled_energy = energy / matrix.scale / matrix.scale
        restart_energies = sets["restart_energies"] / matrix.scale / matrix.scale
    errors = np.sqrt(squared_distances) / matrix.scale
    if axis == ROWS:  # As in every result, what follows the rows is whole.
        labels, errors = team.concatenate(labels), team.concatenate(errors)
    facts = facts_of_run(job)
    shared = {
        name: own for name, own in facts.pop("options").items() if name not in _UNUSED_OPTIONS
    }
    n_sets = sets["dims_history"].shape[1]
    totals = {"n_sets": n_sets, "r": int(options.first_dims(n_sets).sum())}
    return Partition(
        of=options.of,
        labels=labels,
        errors=errors,
        sizes=sizes[occupied],
        dims=sets["dims"][occupied],
        bases=[found.bases[number] for number in occupied],
        means=found.means[occupied] / matrix.scale,
        entries=layout.sides[1 - axis].own,
        energy=unscaled_energy,
        relative_error=float(np.sqrt(energy[-1] / matrix.energy())),
        rms_error=_rms_error(matrix, energy[-1]),
        dims_history=sets["dims_history"],
        restart_energies=restart_energies,
        agreement=float(sets["agreement"]),
        preparation=stored_preparation(job, matrix),
        dropped_rows=dropped_along(ROWS, job, matrix),
        dropped_columns=dropped_along(COLUMNS, job, matrix),
        gaps=matrix.gaps.counts,
        options=shared | options.as_json() | totals | {"sketch_size": shared["sketch_size"]},
        **facts,
    )


def _rms_error(matrix: DistributedMatrix, energy: float) -> float:
    """Collective. The weighted root mean square of the residuals that have this energy."""
    layout = matrix.layout
    if "scale" in matrix.preparation.stored():  # Scaled residuals have no physical unit.
        return np.nan
    factors = matrix.preparation.factors(COLUMNS) / matrix.scale  # They end with that scale.
    column_weights = matrix.counted_columns() * np.square(factors)
    rows = layout.rows.team.sum(float(matrix.row_weights().sum()))
    columns = layout.columns.team.sum(float(np.nansum(column_weights)))
    return float(np.sqrt(energy / rows / columns) / matrix.scale)


def _warn_of_lost_sets(
    result: Partition, options: PartitionOptions, asked: np.ndarray, max_iter: int, is_settled: bool
) -> None:
    left = len(result.dims)
    is_adaptive = METHODS[options.method].is_adaptive
    if left < len(asked):
        cause = f"the others' {options.of} lie on those sets' subspaces as well"
        if result.sizes.sum() < asked.sum() + len(asked):
            cause = (
                f"{result.sizes.sum()} {options.of} are too few for so many dimensions. Check "
                f"{option('of')}"
            )
        elif is_adaptive:
            cause = (
                f"method '{options.method}' drops a set whose dimensions serve others better. To "
                f"keep all, give {option('dims')}"
            )
        elif options.is_literal:
            cause = "the preset 'paper' does not seed an empty set again"
        warn(f"Only {left} of the {len(asked)} sets are left: {cause}.")
    elif result.dims.sum() < asked.sum() or not (is_adaptive or (result.dims == asked).all()):
        wanted = f"{asked.sum()} in all" if is_adaptive else " ".join(map(str, asked))
        warn(
            f"The sets have the dimensions {' '.join(map(str, result.dims))}, not {wanted}: some "
            f"sets have too few independent {options.of}."
        )
    if not is_settled and options.shared.max_iter is None:
        warn(f"The energy still fell after {max_iter} iterations. Raise {option('max_iter')}.")
