"""Finds the sets of `partition`: Lloyd's iteration, the exact centroids, and the result.

All public functions here are collective.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mpivcs import names
from mpivcs.algorithms.partition.local_bases import (
    COMBINATIONS,
    LocalBases,
    MemberCoordinates,
    MemberResiduals,
    combinations_for,
    local_bases,
    member_side,
    span_of,
)
from mpivcs.algorithms.partition.restarts import Descent, Restarts, agreement, best_of
from mpivcs.algorithms.partition.seeding import first_labels
from mpivcs.algorithms.partition.voronoi import METHODS, Method, Stopping, partition
from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.checkpoint import steps
from mpivcs.errors import option, warn
from mpivcs.linalg import double, energies, subtraction_is_safe
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.matrix.layout import COLUMNS, ROWS, Side
from mpivcs.matrix.passes import Arrays
from mpivcs.parallel.team import refusal
from mpivcs.results.partition_result import Partition
from mpivcs.run.facts import dropped_along, facts_of_run, stored_preparation
from mpivcs.run.job import Job
from mpivcs.run.prepare import Prepared
from mpivcs.run.values import Sketched
from mpivcs.runtime.threads import small_algebra
from mpivcs.stages.sets.start import Start, check_sizes


@dataclass(frozen=True, eq=False)
class SetsOnSketch:
    """The outcome of Lloyd's iteration."""

    # The combinations of this rank's members that give the centroids: see `combinations_for`.
    sets: np.ndarray
    basis_weights: np.ndarray
    mean_weights: np.ndarray
    dims: np.ndarray
    energy: np.ndarray  # At each iteration.
    dims_history: np.ndarray
    is_settled: bool  # Whether it stopped before `max_iter`.
    restart_energies: np.ndarray
    agreement: float


def find_sets(sketched: Sketched, start: Start) -> SetsOnSketch:
    """Run Lloyd's iteration on the sketch from each start, and then on from the best."""
    job = sketched.sample.job
    options = job.options
    axis = start.axis
    matrix = sketched.sketches.matrix
    sketch = sketched.sketches.columns if axis == COLUMNS else sketched.sketches.rows
    assert sketch is not None
    length = job.layout.sides[1 - axis].team.sum(int(matrix.gaps.kept[1 - axis].sum()))
    members = sketch.count
    with job.team.agree():  # Again, now that the gaps are known.
        check_sizes(start.asked, len(start.dims), members, length)
    # A wide matrix's sketch of the rows has no leftovers, so the energy that it lost is added here.
    lacking = max(matrix.energy() - sketch.energy, 0) if options.sketch_size else 0.0

    method = replace(METHODS[options.method], keeps_sets=options.preset != "paper")
    stopping = Stopping(options.tol * matrix.scale * matrix.scale, options.rtol, options.max_iter)
    runs = _LloydRuns(job, sketch, member_side(job.layout, axis), start.dims, method, stopping)
    with job.step("partition"), small_algebra(sketch.size):
        sets = runs.run(start.labels)
    return replace(
        sets, energy=sets.energy + lacking, restart_energies=sets.restart_energies + lacking
    )


def find_bases(whole: Prepared, start: Start, sets: SetsOnSketch) -> LocalBases:
    """Form the centroids from the matrix itself, and assign every member, in double precision.

    That takes two passes, and a third if the distances are too small to find by subtraction.
    """
    job = whole.job
    layout = job.layout
    axis = start.axis
    matrix = whole.matrix.in_precision(double(whole.matrix.dtype))
    combinations = {name: getattr(sets, name) for name in COMBINATIONS}
    with job.step("bases"):
        span = job.journal.remember(
            steps.local_bases("span"),
            lambda: span_of(matrix, axis, combinations, sets.dims),
            {"basis": layout.sides[1 - axis]},
        )
        task = MemberCoordinates(layout, axis, span["basis"])
        totals = job.saved_pass_over(matrix, steps.local_bases("coordinates"), task)
        coordinates = totals["coordinates"]
        leftover = np.maximum(totals["energies"] - energies(coordinates, axis=1), 0)
        found = local_bases(layout, axis, span, sets.dims, coordinates, leftover)
        energy = layout.sides[axis].team.sum(totals["energies"].sum())
        fraction = job.team.sum(float(found.squared_distances.sum())) / energy
        if subtraction_is_safe(fraction, matrix.dtype):
            return found
        residuals = MemberResiduals(layout, axis, span["basis"], coordinates)
        leftover = job.saved_pass_over(matrix, steps.local_bases("residuals"), residuals)[
            "energies"
        ]
        return local_bases(layout, axis, span, sets.dims, coordinates, leftover)


def make_partition(
    whole: Prepared, start: Start, sets: SetsOnSketch, found: LocalBases
) -> Partition:
    """The result: in the data's own scale, and without any set that has no member."""
    job = whole.job
    axis = start.axis
    matrix = whole.matrix.in_precision(double(whole.matrix.dtype))
    layout, team = job.layout, job.team
    side = member_side(layout, axis)
    has_data = matrix.gaps.kept[axis][layout.sides[axis].local(side.own)]
    sizes = team.sum(np.bincount(found.nearest[has_data], minlength=len(found.bases)))
    occupied = np.flatnonzero(sizes)
    labels = np.where(has_data, np.searchsorted(occupied, found.nearest), -1)
    squared_distances = np.where(has_data, found.squared_distances, 0)
    energy = np.append(sets.energy[:-1], team.sum(float(squared_distances.sum())))
    with np.errstate(over="ignore"):
        unscaled_energy = energy / matrix.scale / matrix.scale
        restart_energies = sets.restart_energies / matrix.scale / matrix.scale
    errors = np.sqrt(squared_distances) / matrix.scale
    if axis == ROWS:  # As in every result, what follows the rows is whole.
        labels, errors = team.concatenate(labels), team.concatenate(errors)
    facts = facts_of_run(job, matrix)
    facts["options"] |= {"n_sets": len(start.dims), "r": int(start.dims.sum())}
    result = Partition(
        of=job.options.of,
        labels=labels,
        errors=errors,
        sizes=sizes[occupied],
        dims=sets.dims[occupied],
        bases=[found.bases[number] for number in occupied],
        means=found.means[occupied] / matrix.scale,
        entries=layout.sides[1 - axis].own,
        energy=unscaled_energy,
        relative_error=float(np.sqrt(energy[-1] / matrix.energy())),
        rms_error=_rms_error(matrix, axis, squared_distances),
        dims_history=sets.dims_history,
        restart_energies=restart_energies,
        agreement=float(sets.agreement),
        preparation=stored_preparation(job, matrix),
        dropped_columns=dropped_along(COLUMNS, job, matrix),
        **facts,
    )
    _warn_of_shortfalls(result, start, job.options.max_iter, sets.is_settled)
    return result


@dataclass(frozen=True, eq=False)
class _LloydRuns:
    """Lloyd's iteration on the sketch, from each start and then from the best. Collective."""

    job: Job
    sketch: Sketch
    side: Side
    dims: np.ndarray
    method: Method
    stopping: Stopping

    def run(self, first: np.ndarray) -> SetsOnSketch:
        journal = self.job.journal
        sides = dict.fromkeys(COMBINATIONS, self.side)
        saved: Any
        if journal.has_finished(steps.FINAL_SETS):
            saved = journal.recall(steps.FINAL_SETS, sides)
        else:
            descents = self._descents()
            best = best_of(descents, self.sketch) if descents else self._start(first)
            saved = journal.remember(
                steps.FINAL_SETS, lambda: vars(self._finish(best, descents)), sides
            )
        return SetsOnSketch(**saved)

    def _kind(self, number: int) -> str:
        return self.job.options.init or names.INITS_IN_TURN[number % len(names.INITS_IN_TURN)]

    def _start(self, first: np.ndarray) -> Descent:
        """The only start, before any iteration."""
        if len(first):
            labels = first[self.sketch.index]
            if (lowest := self.job.team.min(int(labels.min(initial=0)))) < 0:
                raise refusal(
                    f"{option('init')} has the label {lowest} for some {self.job.options.of} with "
                    "data. Give each a set from 0 on."
                )
        else:
            labels = first_labels(self._kind(0), self.sketch, self.dims, self.job.options.seed)
        return Descent(labels, np.empty(0), np.empty((0, len(self.dims)), int))

    def _descents(self) -> list[Descent]:
        """Empty if there is nothing to compare."""
        count = self.job.options.restarts or 1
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

    def _finish(self, best: Descent, descents: list[Descent]) -> SetsOnSketch:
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
        return SetsOnSketch(
            **combinations_for(self.sketch, update, self.side),
            dims=update.dims[list(update.centroids)],
            energy=np.append(best.energy[earlier], sets.energy),
            dims_history=np.vstack([best.dims_history[earlier], sets.dims_history]),
            is_settled=len(sets.energy) < left or len(self.dims) == 1,
            restart_energies=np.array([each.energy[-1] for each in descents]),
            agreement=float(np.median(agreements)) if agreements else np.nan,
        )

    def _stop_if_asked(self, iteration: int) -> None:
        self.job.journal.stop_if_asked()


def _rms_error(matrix: DistributedMatrix, axis: int, squared_distances: np.ndarray) -> float:
    """Collective. The weighted root mean square of the residuals of this rank's members."""
    layout = matrix.layout
    if "scale" in matrix.preparation.stored():  # Scaled residuals have no physical unit.
        return np.nan
    # A member of weight zero is a zero vector, which is at some distance from a set's mean.
    has_weight = matrix.counted_columns() if axis == COLUMNS else matrix.row_weights() > 0
    is_counted = has_weight[layout.sides[axis].local(member_side(layout, axis).own)]
    energy = layout.team.sum(float(squared_distances[is_counted].sum()))
    factors = matrix.preparation.factors(COLUMNS) / matrix.scale  # They end with that scale.
    column_weights = matrix.counted_columns() * np.square(factors)
    rows = layout.rows.team.sum(float(matrix.row_weights().sum()))
    columns = layout.columns.team.sum(float(np.nansum(column_weights)))
    return float(np.sqrt(energy / rows / columns) / matrix.scale)


def _warn_of_shortfalls(result: Partition, start: Start, max_iter: int, is_settled: bool) -> None:
    """Of lost sets, of other dimensions than were asked for, and of an unfinished iteration."""
    options, first_dims = start.asked, start.dims
    left = len(result.dims)
    is_adaptive = METHODS[options.method].is_adaptive
    if left < len(first_dims):
        cause = _why_sets_were_lost(result, start)
        warn(f"Only {left} of the {len(first_dims)} sets are left: {cause}.")
    elif result.dims.sum() < first_dims.sum() or not (
        is_adaptive or (result.dims == first_dims).all()
    ):
        wanted = f"{first_dims.sum()} in all" if is_adaptive else " ".join(map(str, first_dims))
        warn(
            f"The sets have the dimensions {' '.join(map(str, result.dims))}, not {wanted}: some "
            f"sets have too few independent {options.of}."
        )
    if not is_settled and options.max_iter is None:
        warn(f"The energy still fell after {max_iter} iterations. Raise {option('max_iter')}.")


def _why_sets_were_lost(result: Partition, start: Start) -> str:
    options, first_dims = start.asked, start.dims
    members = result.sizes.sum()
    if members < first_dims.sum() + len(first_dims):
        return f"{members} {options.of} are too few for so many dimensions. Check {option('of')}"
    if METHODS[options.method].is_adaptive:
        return (
            f"method '{options.method}' drops a set whose dimensions serve others better. To "
            f"keep all, give {option('dims')}"
        )
    if options.preset == "paper":
        return "the preset 'paper' does not seed an empty set again"
    if not first_dims.any():
        return f"too few of the {options.of} differ from each other"
    return f"the others' {options.of} lie on those sets' subspaces as well"
