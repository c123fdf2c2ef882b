"""Judges given networks, beside random ones. One pass measures them all, on the same folds."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.errors import without_warnings
from mpivcs.parallel.search import largest, priority_sample
from mpivcs.parallel.streams import generator
from mpivcs.pipeline.choice_steps import ChosenColumns
from mpivcs.pipeline.choose_columns import Choice, gain_model, partition_for
from mpivcs.pipeline.final_fit import FittedChoice
from mpivcs.pipeline.job import Job
from mpivcs.pipeline.make_result import make_result
from mpivcs.pipeline.plan import random_pool_size
from mpivcs.pipeline.prepare import Prepared
from mpivcs.pipeline.take_sample import SampledInput
from mpivcs.ranges import evenly_spaced
from mpivcs.results.selection import Selection

# Each size gets enough random networks to have about `_RANDOM_SENSORS` among them, within limits.
_FEWEST_RANDOM = 3
_MOST_RANDOM = 15
_RANDOM_SENSORS = 750


def evaluate_networks(data: SampledInput) -> Selection:
    """Collective. The result of the first network, with a comparison of all."""
    sketches = data.sketch_for(data.survey_and_settle_r())
    job = data.settled_input
    networks = job.per_column.networks
    columns = networks[0].columns
    first = _as_choice(columns, data.in_input(partition_for(data.job, sketches, len(columns))))
    others = [_as_choice(each.columns, first) for each in networks[1:]]
    explained = None
    if data.has_all_columns:
        explained = _relative_gains(job, data.chosen_on, sketches.columns, columns)
    sizes = sorted({len(each.columns) for each in networks})
    is_usable = data.varying_columns(sketches) & job.per_column.candidates
    drawn = _random_networks(job, is_usable, sizes)
    at_random = {size: [_as_choice(each, first) for each in drawn[size]] for size in sizes}
    choices = [first, *others]
    for size in sizes:
        choices += at_random[size]
    if explained is None:
        choices.append(_as_choice(_spanning_columns(job, is_usable, first.r)))
    measured = data.columns_to_measure(sketches, choices)
    del sketches  # The last pass needs their memory.
    fits = data.fit(measured)
    if explained is None:  # Only the last pass has seen every column.
        explained = _relative_gains(job, fits.whole.only_observed(), fits.as_sketch(), columns)

    def errors_and_curve(choice: Choice) -> tuple[dict[str, Any], Any]:
        with without_warnings():
            result = make_result(fits.fit_of(choice))
        return _unseen_errors(result), result.unseen_error_curve

    of_random = {size: list(map(errors_and_curve, at_random[size])) for size in sizes}
    medians = {size: _median([errors for errors, _ in of_random[size]]) for size in sizes}
    curves = [curve for _, curve in of_random[first.r]]
    of_others = [errors_and_curve(choice)[0] for choice in others]
    fitted = fits.fit_of(first)
    result = make_result(fitted)
    comparison = [
        {"name": each.name, "size": len(each.columns), **own, "random": medians[len(each.columns)]}
        for each, own in zip(networks, [_unseen_errors(result), *of_others], strict=True)
    ]
    gains = np.where(result.labels >= 0, _error_reductions(explained, fitted), np.nan)
    scores = np.where(job.per_column.candidates, np.nan_to_num(gains), 0)
    gain, column = largest(job.team, scores, job.layout.blocks.index, 1)
    best_addition = {"column": int(column[0]), "gain": float(gain[0])}
    return replace(
        result,
        gains=gains,
        random_error=comparison[0]["random"].get("unseen_error", math.nan),
        random_error_curve=np.median(curves, axis=0) if curves else None,
        network=result.network | {"comparison": comparison, "best_addition": best_addition},
    )


def _as_choice(columns: np.ndarray, like: Choice | None = None) -> Choice:
    """A result needs Voronoi sets, for which those of another choice will do."""
    final = ChosenColumns.without_redundant(columns, math.nan)
    return Choice(len(columns), final, None, like.partition if like else None)


def _relative_gains(
    job: Job, prepared: Prepared, sketch: Sketch, network: np.ndarray
) -> np.ndarray:
    """Collective. The fraction of the energy that each column of the block would explain too."""
    blocks = job.layout.blocks
    gains = np.full(blocks.own_length, np.nan)
    with job.monitor.step("gains", job.team):
        model = gain_model(prepared, sketch, len(network) + 1)
        gains[sketch.index - blocks.own.start] = model.relative_gains(sketch, network)
    return gains


def _spanning_columns(job: Job, is_usable: np.ndarray, r: int) -> np.ndarray:
    """Collective. Further columns to measure, so that all together span as much as a sketch does.

    Their coordinates take half of the room that a pass keeps for a copy of all.
    """
    usable = job.team.concatenate(job.layout.blocks.index[is_usable])
    return evenly_spaced(usable, job.plan.most_measured(r) // 2)


def _random_networks(
    job: Job, is_usable: np.ndarray, sizes: list[int]
) -> dict[int, list[np.ndarray]]:
    """Collective. Some for each size, all from one pool, since the pass must measure every column.

    There are none of a size that exceeds the usable columns.
    """
    seed = job.options.seed
    odds = 1.0 * is_usable
    index = job.layout.blocks.index
    pool, _ = priority_sample(job.team, index, odds, random_pool_size(sizes[-1]), seed, "random")
    found: dict[int, list[np.ndarray]] = {size: [] for size in sizes}
    for size in sizes:
        if size > len(pool):
            continue
        count = int(np.clip(_RANDOM_SENSORS // size, _FEWEST_RANDOM, _MOST_RANDOM))
        draws = generator(seed, "random networks", size)
        found[size] = [draws.choice(pool, size, replace=False) for _ in range(count)]
    return found


def _unseen_errors(result: Selection) -> dict[str, Any]:
    return {"unseen_error": result.unseen_error, "unseen_rms_error": result.unseen_rms_error}


def _median(items: list[Any]) -> Any:
    """Of numbers, or key by key of dicts. That of no items is an empty dict."""
    if not items:
        return {}
    if isinstance(items[0], dict):
        return {key: _median([each[key] for each in items]) for key in items[0]}
    return float(np.median(items))


def _error_reductions(relative_gains: np.ndarray, fitted: FittedChoice) -> np.ndarray:
    """How far the unseen error falls if these further fractions of the energy are explained.

    They are fractions of the observed variables. What the others would gain is not known.
    """
    unseen = fitted.unseen
    job = fitted.whole.job
    assert unseen is not None
    observed = job.per_column.observed  # Listed only for a joint fit. Otherwise all are observed.
    observed_share = len(observed) / len(job.variable_rows) if observed else 1
    error = unseen.curve[-1]
    squares = error**2 - relative_gains * observed_share * unseen.sensitivity
    return error - np.sqrt(np.maximum(squares, 0))
