"""Tunes the blend, and finds how wide the neighbourhoods must be, before anything is chosen.

Random columns stand in for the sensors. If ever wider neighbourhoods keep lowering their error on
held-out rows, the data is not local, and the run had better be one global problem.
"""

import math
from dataclasses import astuple

import numpy as np

from mpivcs.algorithms.by_sets.folds import TUNED_SETS
from mpivcs.algorithms.by_sets.network import Network
from mpivcs.algorithms.predict.covariance import Regularization
from mpivcs.algorithms.predict.folds import FEWEST_ROWS, FOLDS, Fold, SharedFolds
from mpivcs.algorithms.predict.tuning import search_blend
from mpivcs.errors import option, warn
from mpivcs.parallel.monitor import Tick
from mpivcs.parallel.team import refusal
from mpivcs.run.job import Job
from mpivcs.run.memory import has_room
from mpivcs.run.values import Sample
from mpivcs.stages.by_sets.sample import Locality, SampleBySets

# Twice the neighbours must gain this fraction of the squared error, or of what is explained if that
# is less. Of a matrix of high rank that is not local, a few sensors explain almost nothing.
_WORTH_WIDENING = 0.03
# Beyond so many neighbours, or this share of all sensors, working by sets saves too little.
_MOST_NEIGHBOURS = 192
_LARGEST_SHARE = 1 / 6
_RESOLVED = 1e-9  # A relative squared error below this is lost in the rounding of Gram matrices.
_LENGTH_IN_SPACINGS = 3  # The search for the length scale begins at so many sensor spacings.
_BLENDS_TRIED = 30  # About so many in a search from scratch. It paces the progress bar.


def find_locality(sample: Sample) -> Locality | None:
    """Collective. How to go on by sets; or None if the run should be one global problem."""
    by_sets = SampleBySets(sample)
    saved = by_sets.step("partition", "locality", lambda: _examine(by_sets))
    neighbours = int(saved["neighbours"])
    job = sample.attempt.job
    if saved["is_local"]:
        job.monitor.note(f"working by sets, with {neighbours} neighbours each")
    elif _may_be_one_problem(job, sample.prepared.matrix.dtype):
        job.monitor.note("wider neighbourhoods keep gaining, so this is one global problem")
        return None
    else:
        cure = (
            f"leave out {option('sparse')}" if job.options.sparse else f"raise {option('memory')}"
        )
        warn(
            f"Each set is rebuilt with {neighbours} neighbours, but more would lower the error. "
            f"Raise {option('neighbours')}, or {cure} so that the run can be one global problem."
        )
    how = Regularization(*saved["blend"].tolist())
    error, rounding = float(saved["error"]), float(saved["rounding"])
    return Locality(by_sets, neighbours, how, error, rounding, saved["is_eligible"].astype(bool))


def first_length(sample: SampleBySets, network: Network) -> float:
    """Local. Where the search for the blend's length scale begins; infinite without places."""
    columns = np.flatnonzero(sample.columns.is_nonzero)
    places = sample.columns.locations_of(columns).places
    of_nearest = sample.columns.locations_of(network.sensors[network.nearest[columns]]).places
    distance = np.linalg.norm(places - of_nearest, axis=1).mean()  # About half a spacing.
    return 2 * _LENGTH_IN_SPACINGS * float(distance) if places.shape[1] else math.inf


def _may_be_one_problem(job: Job, dtype: np.dtype) -> bool:
    """A resumed run keeps to what it once decided, whatever memory it has now."""
    as_one = job.with_neighbours(None)
    had_room = job.plan.fix_size("room for one problem", int(has_room(as_one, dtype)))
    return bool(had_room) and not job.options.sparse


def _examine(sample: SampleBySets) -> dict:
    """The arrays of the step "locality"."""
    job = sample.job
    r, neighbours = job.options.exact_r, job.plan.neighbours
    assert r is not None and neighbours is not None
    sensors = np.append(job.per_column.keep, sample.stand_ins(r))
    _check_sample(sample, sensors)
    tick = job.ticker(_BLENDS_TRIED * TUNED_SETS * FOLDS / job.team.size)
    network = sample.network(sensors, neighbours)
    folds = sample.folds(network, None, tick, TUNED_SETS).for_tuning()
    how = Regularization()
    is_local = True
    if job.options.predicts:
        how = search_blend(folds, first_length(sample, network))
    seen = folds.on_all_rows(lambda fold: fold.squared_error(how))
    error = math.sqrt(seen / (folds.on_all_rows(Fold.energy) or 1))
    if not job.options.asks_for_sets:
        neighbours, is_local = _widened(sample, network, folds, how, tick)
    return {
        "neighbours": neighbours,
        "is_local": int(is_local),
        "blend": astuple(how),
        "error": error,
        "rounding": sample.columns.facts.rounding,
        "is_eligible": sample.columns.is_eligible.astype(np.int8),
    }


def _check_sample(sample: SampleBySets, sensors: np.ndarray) -> None:
    if not (len(sensors) and sample.columns.is_target.any()):
        raise refusal("Every column that may be chosen is zero. Allow more candidates.")
    if (rows := sample.working.prepared.matrix.count_rows()) < FEWEST_ROWS:
        raise refusal(
            f"{option('neighbours')} needs at least {FEWEST_ROWS} rows with data, but there are "
            f"{rows}. Leave it out, or check which dimensions form the rows."
        )


def _widened(
    sample: SampleBySets, network: Network, folds: SharedFolds, how: Regularization, tick: Tick
) -> tuple[int, bool]:
    """The number of neighbours to work with, and whether twice as many would gain too little."""
    job = sample.working.attempt.job
    neighbours = job.plan.neighbours
    assert neighbours is not None
    most = min(_MOST_NEIGHBOURS, _LARGEST_SHARE * len(network.sensors))
    error = _error_with_all_rows(folds, how, sample.job.row_fraction)
    while error > _RESOLVED:
        wider = 2 * neighbours
        network = network.widened(job.team, sample.columns.nearness, wider)
        folds = sample.folds(network, None, tick, TUNED_SETS).for_tuning()
        before, error = error, _error_with_all_rows(folds, how, sample.job.row_fraction)
        if before - error <= _WORTH_WIDENING * min(before, abs(1 - before)):
            break
        if wider > most:
            return neighbours, False
        if not has_room(job.with_neighbours(wider), sample.columns.matrix.dtype):
            warn(
                f"Each set is rebuilt with {neighbours} neighbours. More would lower the error, "
                f"but need more {option('memory')}."
            )
            break
        neighbours = wider
    return neighbours, True


def _error_with_all_rows(folds: SharedFolds, how: Regularization, row_fraction: float) -> float:
    """The relative squared error on unseen rows that a fit to all of the input's would leave.

    The folds overfit the more, the more sensors they have, and would hide what those gain. With
    very many rows, the error would lie about halfway between the seen and the held-out one.
    """
    held_out, how = folds.with_best_ridge(how)
    seen = folds.on_all_rows(lambda fold: fold.errors(how).noisy_by_column.sum())
    overfit = max(held_out - seen, 0) / 2
    return (held_out - (1 - row_fraction) * overfit) / (folds.held_out(Fold.energy) or 1)
