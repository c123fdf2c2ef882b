"""Sets the networks of `evaluate` beside each other, and beside random and evenly spread ones.

All functions here are collective.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mpivcs.algorithms.even_spread import evenly_spread
from mpivcs.checkpoint import steps
from mpivcs.options.plan import random_pool_size
from mpivcs.parallel.search import fetch, largest, priority_sample
from mpivcs.parallel.streams import generator
from mpivcs.ranges import evenly_spaced
from mpivcs.run.errors import Errors
from mpivcs.run.job import Job
from mpivcs.run.values import Choice, ChosenColumns, FittedChoice, Sample, Sketched, WorkingSample

# Each size gets enough random networks to have about `_RANDOM_SENSORS` among them, within limits.
_FEWEST_RANDOM = 3
_MOST_RANDOM = 15
_RANDOM_SENSORS = 750
# Sensors are spread evenly among so many candidates for each, and no fewer than so many in all.
_PLACES_PER_EVEN_SENSOR = 64
_FEWEST_PLACES = 4096


@dataclass(frozen=True, eq=False)
class Networks:
    """The sets of columns that one pass is to measure."""

    given: list[Choice]
    at_random: list[Choice]  # Some for each size that a given one has, the smallest first.
    even: list[Choice]  # One for each size, if the columns have positions.
    # If the sample lacks some columns: more to measure, whose span then stands in for a sketch.
    for_gains: list[Choice]

    @property
    def all(self) -> list[Choice]:
        return self.given + self.at_random + self.even + self.for_gains

    def replaced_by(self, choices: list[Choice]) -> "Networks":
        """With these in place of `all`."""
        remaining = iter(choices)
        return Networks(
            **{name: [next(remaining) for _ in own] for name, own in vars(self).items()}
        )


@dataclass(frozen=True, eq=False)
class Rating:
    """The few errors of a network by which it is compared."""

    curve: np.ndarray  # The unseen error with its first 1, 2, … columns.
    figures: dict[str, Any]  # As the table gives them.

    @classmethod
    def of(cls, errors: Errors) -> "Rating":
        assert errors.unseen_error_curve is not None
        figures = {"unseen_error": errors.unseen_error, "unseen_rms_error": errors.unseen_rms_error}
        return cls(errors.unseen_error_curve, figures)


def networks_to_measure(sample: Sample, is_usable: np.ndarray) -> Networks:
    """The given networks, and others among the columns of this rank's block that are usable."""
    job = sample.input_job
    given = [_as_choice(each.columns) for each in job.per_column.networks]
    sizes = sorted({each.r for each in given})
    for_gains = []
    if not (sample.has_all_columns or job.plan.is_by_sets):
        # A pass has room for a second copy of its coordinates. These columns use half of that room.
        usable = job.team.concatenate(job.layout.blocks.index[is_usable])
        for_gains.append(_as_choice(evenly_spaced(usable, job.plan.most_measured(given[0].r) // 2)))
    # For how many usable columns each one stands. By sets, only those of the pool can be measured.
    counts = 1.0 * is_usable
    if isinstance(sample, WorkingSample) and job.plan.is_by_sets:
        counts *= sample.pool.spread(sample.pool.own_counts, 0)
    at_random = _random_networks(job, counts, sizes)
    return Networks(given, at_random, _even_networks(sample, counts, sizes), for_gains)


def usable_columns(sketched: Sketched) -> np.ndarray:
    """A mask of this rank's block: the candidates that are not known to be zero or dropped."""
    return _varying_columns(sketched) & sketched.sample.input_job.per_column.candidates


def gains_in_error(relative_gains: np.ndarray, fitted: FittedChoice) -> np.ndarray:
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
    return np.where(fitted.whole.kept_in_block(), error - np.sqrt(np.maximum(squares, 0)), np.nan)


def with_baselines(errors: Errors, at_random: list[Rating], even: list[Rating]) -> Errors:
    """A network's errors, with those of the even network and the median random one of its size."""
    rating = Rating.of(errors)
    if alike := _of_same_size(rating, even):  # There is at most one of each size.
        errors = replace(errors, even_error=float(alike[0].curve[-1]))
    if not (alike := _of_same_size(rating, at_random)):
        return errors
    curve = np.median([each.curve for each in alike], axis=0)
    return replace(errors, random_error=float(curve[-1]), random_error_curve=curve)


def comparison(
    job: Job, first: Errors, others: list[Rating], at_random: list[Rating], even: list[Rating]
) -> dict[str, Any]:
    """For the result's `network`: a table of the given networks, and the first's best new place."""
    table = [
        {
            "name": network.name,
            "size": len(network.columns),
            **rating.figures,
            "random": _median([each.figures for each in _of_same_size(rating, at_random)]),
            "even": _median([each.figures for each in _of_same_size(rating, even)]),
        }
        for network, rating in zip(
            job.per_column.networks, [Rating.of(first), *others], strict=True
        )
    ]
    assert first.gains is not None
    scores = np.where(job.per_column.candidates, np.nan_to_num(first.gains), 0)
    gain, column = largest(job.team, scores, job.layout.blocks.index, 1)
    best_addition = {"column": int(column[0]), "gain": float(gain[0])}
    return {"comparison": table, "best_addition": best_addition}


def _as_choice(columns: np.ndarray) -> Choice:
    return Choice(len(columns), ChosenColumns(columns))


def _varying_columns(sketched: Sketched) -> np.ndarray:
    sample = sketched.sample
    job = sample.input_job
    if not isinstance(sample, WorkingSample) or sample.pilot is None:
        sketch = sketched.sketches.columns
        varying = sketch.index[sketch.squared_norms + sketch.leftover > 0]
        return np.isin(job.layout.blocks.index, varying)
    varies = sample.pilot.deviations.any(axis=1) & (job.per_column.usable_weights(job.layout) > 0)
    if whole := sample.attempt.whole:
        return varies & job.layout.to_block(whole.matrix.counted_columns())
    return varies & sample.pilot.has_data(job.team, job.source.missing)


def _random_networks(job: Job, counts: np.ndarray, sizes: list[int]) -> list[Choice]:
    """All are drawn from the same few columns, since the pass must measure every one of those.

    There are none of a size that exceeds the usable columns.
    """
    seed = job.options.seed
    index = job.layout.blocks.index
    count = random_pool_size(sizes[-1])
    columns, _ = priority_sample(job.team, index, counts, count, seed, "random")
    found = []
    for size in (size for size in sizes if size <= len(columns)):
        draws = generator(seed, "random networks", size)
        repeats = np.clip(_RANDOM_SENSORS // size, _FEWEST_RANDOM, _MOST_RANDOM)
        for _ in range(1 if job.plan.is_by_sets else repeats):  # Many sets average out.
            found.append(_as_choice(draws.choice(columns, size, replace=False)))
    return found


def _even_networks(sample: Sample, counts: np.ndarray, sizes: list[int]) -> list[Choice]:
    """There are none without positions, or of a size that exceeds the usable columns."""
    job = sample.input_job
    places = job.per_column.places
    assert places is not None
    if not (job.plan.preset.compares_even and places.are_positions):
        return []
    index = job.layout.blocks.index
    # Weights tell each column's area. Zeros among them would rather mark a region of interest.
    areas = counts * (1.0 if job.per_column.targets else job.per_column.usable_weights(job.layout))

    def spread(size: int) -> dict:
        count = max(_PLACES_PER_EVEN_SENSOR * size, _FEWEST_PLACES)
        columns, threshold = priority_sample(
            job.team, index, areas, count, job.options.seed, "even"
        )
        weights = np.maximum(fetch(job.team, areas, index, columns), threshold)
        found = job.team.on_root(lambda: evenly_spread(places.at(columns), weights, size))
        return {"columns": columns[found]}

    usable = job.team.sum(int(np.count_nonzero(areas)))
    with job.step("partition"):
        saved = [
            sample.job.journal.remember(steps.evenly_spread(size), partial(spread, size))
            for size in sizes
            if size <= usable
        ]
    return [_as_choice(each["columns"]) for each in saved]


def _of_same_size(rating: Rating, others: list[Rating]) -> list[Rating]:
    return [each for each in others if len(each.curve) == len(rating.curve)]


def _median(items: list[Any]) -> Any:
    """Of numbers, or key by key of dicts. That of no items is an empty dict."""
    if not items:
        return {}
    if isinstance(items[0], dict):
        return {key: _median([each[key] for each in items]) for key in items[0]}
    return float(np.median(items))
