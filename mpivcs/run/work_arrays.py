"""The memory of the steps that hold no stripe: validation, pools of candidates, and many sets.

These arrays do not shrink with the budget, since the memory must not change a result. The counts
of copies are upper bounds that were measured; tests/core/test_least_memory.py holds them.
"""

import math
from dataclasses import dataclass

import numpy as np

from mpivcs.algorithms.by_sets.folds import TUNED_SETS
from mpivcs.algorithms.greedy import pool_values
from mpivcs.algorithms.predict.choice_heuristics import ROWS_TO_TRUST_THE_SAMPLE
from mpivcs.linalg import double
from mpivcs.matrix.source import Source
from mpivcs.options.per_column.targets import most_sampled
from mpivcs.options.plan import Plan
from mpivcs.parallel.team import Team
from mpivcs.runtime.threads import thread_count

# Validation holds so many copies of: the readings and targets at its rows; their covariances; and,
# over all folds, the readings' products with them.
_COPIES_OF_ROWS = 5
_COPIES_OF_COVARIANCES = 18
_COPIES_IN_FOLDS = 30
_COPIES_OF_A_PATCH = 2  # By sets: the sample's rows at the targets and candidates of one set.
_PATCH_COLUMNS = 2048
_COPIES_OF_CENTROIDS = 6


@dataclass(frozen=True)
class WorkArrays:
    """Bytes on each rank, in the step that needs the most."""

    total: int
    fixed: int  # The part that the matrix's shape alone decides, however small r is.


def of_one_problem(source: Source, plan: Plan, r: int) -> WorkArrays:
    options = plan.options
    m, n = plan.shape
    if not options.fits_columns:
        return _in_bytes(source, _of_sets(plan), 0)
    # To predict from few rows, columns are chosen in a pool. The margin allows for dropped rows.
    is_short = 1.25 * ROWS_TO_TRUST_THE_SAMPLE * r > m
    uses_pool = options.predicts and (is_short or options.index or options.networks)
    total, fixed = (pool_values(r, n), pool_values(0, n)) if uses_pool else (0, 0)
    if plan.validates:
        means = plan.most_means(source.description) or 1
        per_place = len(options.observe or source.description.variables) if options.joint else 1
        targets = min(plan.target_count(r), n)
        with_indices = min(most_sampled(len(options.index)), n) if options.index else targets
        rows = plan.validated_rows(r, means)
        if source.summary:  # What it has discarded of each column is a further row.
            rows += with_indices + r
        total = max(total, _of_validation(plan, rows, means + r * per_place, with_indices))
        fixed = max(fixed, _of_validation(plan, rows, 1, targets))
    return _in_bytes(source, total, fixed)


def by_sets(source: Source, plan: Plan, r: int, width: int, team: Team) -> WorkArrays:
    """Collective. A neighbourhood has at most `width` sensors."""
    means = plan.most_means(source.description)
    rows = plan.copy().sample_size(r, means, len(source.description.variable_rows))
    own_sets = math.ceil(plan.sets_for(r) / team.size)
    threads = min(team.max(thread_count()), own_sets)  # Each works on a set of its own.
    columns = min(_PATCH_COLUMNS, plan.shape[1])
    of_patch = _COPIES_OF_A_PATCH * rows * columns + pool_values(0, plan.shape[1]) // 2
    of_a_set = _of_validation(plan, rows, means + width, min(plan.target_count(r), plan.shape[1]))
    # The folds of several sets are held together while the blend is tuned.
    tuned = min(own_sets, math.ceil(TUNED_SETS / team.size))
    of_tuning = tuned * 2 * _COPIES_IN_FOLDS * (means + width) * width
    total = max(threads * of_patch, of_a_set + of_tuning)
    return _in_bytes(source, total, total)  # None of this grows beyond a few hundred sensors.


def _of_validation(plan: Plan, rows: int, readings: int, targets: int) -> int:
    """The number of values. Least squares has no blend to tune, and takes half as many."""
    width = readings + targets
    tuned_width = readings + min(targets, plan.panel_size)
    values = _COPIES_OF_ROWS * rows * width + _COPIES_IN_FOLDS * readings * width
    values += _COPIES_OF_COVARIANCES * tuned_width**2
    return values if plan.options.predicts else values // 2


def _of_sets(plan: Plan) -> int:
    """The number of values of `partition`: its centroids, and a table to compare two starts."""
    options = plan.options
    sets = options.n_sets or 1
    dims = options.r or int(np.mean(options.dims or 0) * sets)
    entries = plan.shape[0 if options.of == "columns" else 1]
    return _COPIES_OF_CENTROIDS * (dims + sets) * entries + 2 * sets**2


def _in_bytes(source: Source, total: int, fixed: int) -> WorkArrays:
    itemsize = double(source.dtype).itemsize
    return WorkArrays(total * itemsize, fixed * itemsize)
