"""Divides finished networks into sets, and cross-validates them while the sample is still there.

All functions here are collective. Nothing depends on how a network was found.
"""

import math
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from mpivcs.algorithms.by_sets.folds import TUNED_SETS
from mpivcs.algorithms.by_sets.network import Network
from mpivcs.algorithms.partition.voronoi import FinalSets
from mpivcs.algorithms.predict.covariance import Regularization
from mpivcs.algorithms.predict.folds import FOLDS
from mpivcs.algorithms.predict.tuning import search_blend
from mpivcs.algorithms.predict.validation import CrossValidation, FoldErrors, Validation
from mpivcs.checkpoint import steps
from mpivcs.linalg import double, subtraction_is_safe
from mpivcs.matrix.passes import Arrays, numbered, unnumbered
from mpivcs.parallel.monitor import Tick
from mpivcs.ranges import padded, unpadded
from mpivcs.run.memory import has_room, reserve
from mpivcs.run.values import Choice, PassRequest, SetsOfNetwork, without_repeats
from mpivcs.stages.by_sets.labels import nearest_sensors
from mpivcs.stages.by_sets.locality import first_length
from mpivcs.stages.by_sets.sample import Locality

# Chosen sensors may leave this fraction of the relative error that random ones do. The guess serves
# only to pick the precision.
_BETTER_THAN_RANDOM = 0.5
_SETS_FOR_THE_RANDOM_CURVE = 32
# For the pace of the progress bar: about how many blends are tried near a known one, and how many
# errors are taken of each fold.
_BLENDS_TRIED = 10
_ERRORS_OF_A_FOLD = 4


def plan_pass_by_sets(
    locality: Locality, choices: list[Choice], are_given: bool = False
) -> PassRequest:
    """Ask for one pass that fits the input to each of these networks, by its own sets."""
    sample = locality.sample
    working = sample.working
    sides = numbered({"nearest": working.pool.blocks} for _ in choices)
    saved = sample.step("partition", "sets", lambda: _divide(locality, choices), sides)
    with_sets, expected_errors = [], []
    for number, (choice, own) in enumerate(zip(choices, unnumbered(saved), strict=True)):
        validations = _validations(locality, choice, number)
        by_sets = SetsOfNetwork(
            neighbours=locality.neighbours,
            neighbourhoods=unpadded(own["neighbourhoods"]),
            nearest=own["nearest"],
            validations=validations,
            expected_error=_expected_error(locality, validations),
        )
        partition = _as_partition(own["sets"], own["nearest"])
        with_sets.append(replace(choice, partition=partition, by_sets=by_sets))
        expected_errors.append(by_sets.expected_error)

    job = working.attempt.job.with_neighbours(locality.neighbours)
    dtype = working.prepared.matrix.dtype
    if not subtraction_is_safe(min(expected_errors) ** 2, dtype):
        # Without the room, the errors are exact all the same, but take a second pass.
        in_double = job.plan.fix_size("double by sets", int(has_room(job, double(dtype))))
        dtype = double(dtype) if in_double else dtype
    reserve(job, job.plan.first_r, dtype)
    return PassRequest(
        sample=working,
        choices=with_sets,
        columns=without_repeats([choice.final.columns for choice in choices]),
        has_merged=False,
        are_given=are_given,
        key=steps.fit_by_sets([choice.r for choice in choices], locality.neighbours),
        dtype=dtype,
        explicit=False,
        svd_errors=None,
        rounding=locality.rounding,
        scale=working.prepared.matrix.scale,
    )


def with_random_curve(locality: Locality, request: PassRequest) -> PassRequest:
    """Add to the one choice the unseen error with 1, 2, … random sensors, if its goal has one."""
    sample = locality.sample
    (choice,) = request.choices
    assert choice.by_sets is not None
    if not sample.job.options.predicts or sample.job.per_column.targets:
        return request
    saved = sample.step("validate", "random curve", lambda: _random_curve(locality, choice.count))
    by_sets = replace(choice.by_sets, random_error_curve=saved["curve"])
    return replace(request, choices=[replace(choice, by_sets=by_sets)])


def network_of(locality: Locality, choice: Choice) -> Network:
    return locality.network(locality.sample.working.positions_of(choice.final.columns))


def _as_partition(of_sensors: np.ndarray, nearest: np.ndarray) -> FinalSets:
    """Local. Each column is in its nearest sensor's set. No iteration has left bases or history."""
    dims = np.bincount(of_sensors)
    return FinalSets(
        labels=of_sensors[nearest],
        dims=dims,
        bases=np.empty((0, 0)),
        dims_history=np.empty((0, len(dims)), int),
        energy=np.empty(0),
    )


def _expected_error(locality: Locality, validations: list[CrossValidation]) -> float:
    """Local. The relative error on A, as the sample foretells it. It errs on the low side."""
    if not validations:
        return _BETTER_THAN_RANDOM * locality.error_of_stand_ins
    seen = sum(max(each.errors.seen[0, -1], 0) for each in validations)
    return math.sqrt(seen / (sum(each.energy for each in validations) or 1))


def _divide(locality: Locality, choices: list[Choice]) -> Arrays:
    """The arrays of the step "sets"."""
    networks = [network_of(locality, choice) for choice in choices]
    return numbered(
        {"sets": network.sets, "neighbourhoods": padded(network.neighbourhoods), "nearest": nearest}
        for network, nearest in zip(
            networks, nearest_sensors(locality.sample, networks), strict=True
        )
    )


def _validations(locality: Locality, choice: Choice, number: int) -> list[CrossValidation]:
    """One for each variable to predict, and else one for all. Empty if the preset spares them."""
    sample = locality.sample
    job = sample.job
    if not job.plan.validates:
        return []

    def validate() -> Arrays:
        network = network_of(locality, choice)
        variables = range(len(job.variable_rows)) if job.options.predicts else [None]
        turns = _BLENDS_TRIED * TUNED_SETS * FOLDS + _ERRORS_OF_A_FOLD * network.set_count * FOLDS
        tick = job.ticker(len(variables) * turns / job.team.size)
        return numbered(_cross_validate(locality, network, each, tick) for each in variables)

    found = []
    for own in unnumbered(sample.step("validate", f"validation {number}", validate)):
        tuned = Regularization(*own.pop("blend").tolist()).for_all_rows(job.row_fraction)
        energy, row_count = float(own.pop("energy")), int(own.pop("row_count"))
        fields: dict[str, Any] = {name: each[()] for name, each in own.items()}
        errors = FoldErrors(**fields)
        # The choice has had the folds' rows in view, but those are only this part of all.
        share = job.row_fraction
        found.append(CrossValidation(tuned, errors, energy, row_count, share, seen_by_choice=share))
    return found


def _cross_validate(locality: Locality, network: Network, variable: int | None, tick: Tick) -> dict:
    sample = locality.sample
    folds = sample.folds(network, variable, tick)
    of_a_few = folds.for_tuning()

    def blend() -> Regularization:
        if len(sample.job.variable_rows) == 1:
            return locality.how
        return search_blend(of_a_few, first_length(sample, network))

    if sample.job.options.predicts:
        tuned = Validation(of_a_few).tune(blend)
        errors = folds.errors(lambda of_set: of_set.errors(tuned), with_examples=True)
    else:
        tuned = Validation(of_a_few).tune(None)
        errors = folds.errors(lambda of_set: of_set.errors_of_least_squares(tuned))
    facts = {"blend": astuple(tuned), "energy": folds.energy(), "row_count": len(folds.rows)}
    return vars(errors) | facts


def _random_curve(locality: Locality, r: int) -> dict:
    """The arrays of the step "random curve". One network will do, as its many sets average out."""
    sample = locality.sample
    job = sample.job
    network = locality.network(sample.at_random(r))
    count = len(network.sensors)
    set_count = min(network.set_count, _SETS_FOR_THE_RANDOM_CURVE)
    variables = range(len(job.variable_rows))
    tick = job.ticker(len(variables) * _ERRORS_OF_A_FOLD * set_count * FOLDS / job.team.size)
    squares, energy = np.zeros(count), 0.0
    for variable in variables:
        folds = sample.folds(network, variable, tick, set_count)
        errors = folds.errors(lambda of_set: of_set.errors(locality.how))
        squares += np.maximum(errors.held_out[0], 0)
        energy += errors.held_out_energy
    # A sensor's own place has no error, which matters if the columns are few.
    share_without_sensor = 1 - np.arange(1, count + 1) / job.input_shape[1]
    curve = np.sqrt(share_without_sensor * squares / (energy or math.nan))
    return {"curve": np.pad(curve, (0, r - count), constant_values=np.nan)}
