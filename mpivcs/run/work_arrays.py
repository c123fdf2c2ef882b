"""The memory of the steps that hold no stripe: validation, pools of candidates, and many sets.

These arrays do not shrink with the budget, since the memory must not change a result. The counts
of copies are upper bounds that were measured; tests/core/test_least_memory.py holds them.
"""

import math

import numpy as np

from mpivcs.algorithms.by_sets.folds import TUNED_SETS
from mpivcs.algorithms.greedy import pool_values
from mpivcs.algorithms.predict.choice_heuristics import ROWS_TO_TRUST_THE_SAMPLE
from mpivcs.algorithms.predict.folds import FOLDS
from mpivcs.algorithms.predict.submatrix import EXAMPLES_OF_A_BATCH
from mpivcs.algorithms.sketch.sketch import factored_at_once
from mpivcs.linalg import double
from mpivcs.matrix.budget import WorkArrays
from mpivcs.matrix.source import Source
from mpivcs.options.per_column.targets import most_sampled
from mpivcs.options.plan import Plan

# Earlier manuals asked for 150M beside the budget, and these bounds are up to 1.5 times too high.
_MOST_UNENFORCED = 225 << 20

# Validation works on the readings and the targets side by side. It holds so many copies of:
_COPIES_OF_ROWS = 3  # all their rows, in the input's precision;
_COPIES_OF_EXAMPLES = 4  # the rows that the folds look at singly, of which there are at most
_EXAMPLES = 2 * FOLDS * EXAMPLES_OF_A_BATCH  # so many;
_COPIES_OF_COVARIANCES = 18  # their covariances, while the blend is tuned;
_COPIES_IN_STRETCHES = 10  # their rows in a basis of the readings, on every rank;
_COPIES_IN_FOLDS = 20  # and the same in the folds.

_COPIES_OF_A_PIECE = 3  # Of the sketch, while it is factored.
_COPIES_OF_SQUARES = 14  # Of sketch size × sketch size, while directions are added for candidates.
_COPIES_OF_CENTROIDS = 6
_COPIES_OF_FACTORS = 3  # Each set's factor in the sketch, with its singular vectors.
_COPIES_OF_A_PATCH = 2  # By sets: the sample's rows at the targets and candidates of one set,
_PATCH_COLUMNS = 2048  # which are about so many.


def of_one_problem(source: Source, plan: Plan, r: int, ranks: int) -> WorkArrays:
    options = plan.options
    m, n = plan.shape
    if not options.fits_columns:
        return _of_partition(source, plan, r, ranks)
    values = _values_of_sketch(plan, r, math.ceil(n / ranks))
    # To predict from few rows, columns are chosen in a pool. The margin allows for dropped rows.
    is_short = 1.25 * ROWS_TO_TRUST_THE_SAMPLE * r > m
    if options.predicts and (is_short or options.index or options.networks):
        values = max(values, pool_values(r, n))
    of_choice = values * double(source.dtype).itemsize
    if not plan.validates:
        return _on_each_rank(of_choice)

    means = plan.most_means(source.description) or 1
    per_place = len(options.observe or source.description.variables) if options.joint else 1
    readings = means + r * per_place
    targets = min(most_sampled(len(options.index)) if options.index else plan.target_count(r), n)
    rows = plan.validated_rows(r, means)
    if source.summary:  # What it has discarded of each column is a further row.
        rows += targets + r
    work = _of_validation(source, plan, rows, readings, targets)
    few_targets = min(targets, plan.panel_size)
    with_few_indices = _of_validation(source, plan, rows, readings, few_targets)
    with_one_mean = _of_validation(source, plan, rows, readings - means + 1, few_targets)
    usual = max(of_choice, with_one_mean.on_each) + with_one_mean.of_folds
    # Earlier versions accepted budgets without any room for validating many means.
    of_means = with_few_indices.on(1) - with_one_mean.on(1)
    unenforced = min(usual, _MOST_UNENFORCED) + of_means
    return WorkArrays(max(of_choice, work.on_each), work.of_folds, unenforced)


def by_sets(source: Source, plan: Plan, r: int, width: int, ranks: int, threads: int) -> WorkArrays:
    """A neighbourhood has at most `width` sensors."""
    n = plan.shape[1]
    itemsize = double(source.dtype).itemsize
    means = plan.most_means(source.description)
    rows = plan.copy().sample_size(r, means, len(source.description.variable_rows))
    own_sets = math.ceil(plan.sets_for(r) / ranks)
    threads = min(threads, own_sets)  # Each works on a set of its own.
    of_a_patch = _COPIES_OF_A_PATCH * rows * min(_PATCH_COLUMNS, n) + pool_values(0, n) // 2
    of_a_set = _of_validation(source, plan, rows, means + width, min(plan.target_count(r), n))
    # The folds of several sets are held together while the blend is tuned.
    tuned = min(own_sets, math.ceil(TUNED_SETS / ranks))
    of_tuning = tuned * 3 * _COPIES_IN_FOLDS * (means + width) * width
    total = max(threads * of_a_patch * itemsize, of_a_set.on(1) + of_tuning * itemsize)
    return _on_each_rank(total)


def _on_each_rank(total: int) -> WorkArrays:
    return WorkArrays(total, 0, min(total, _MOST_UNENFORCED))


def _of_validation(
    source: Source, plan: Plan, rows: int, readings: int, targets: int
) -> WorkArrays:
    width = readings + targets
    on_each = (_COPIES_OF_EXAMPLES * min(rows, _EXAMPLES) + _COPIES_IN_STRETCHES * readings) * width
    of_folds = _COPIES_IN_FOLDS * readings * width
    of_folds += _COPIES_OF_COVARIANCES * (readings + min(targets, plan.panel_size)) ** 2
    # Least squares has no blend to tune and no examples, and takes half as much.
    itemsize = double(source.dtype).itemsize // (1 if plan.options.predicts else 2)
    of_rows = _COPIES_OF_ROWS * rows * width * source.dtype.itemsize
    return WorkArrays(on_each * itemsize, of_folds * itemsize + of_rows)


def _values_of_sketch(plan: Plan, r: int, columns: int) -> int:
    """While a piece of the sketch is factored, or its further directions are found."""
    size = plan.sketch_size(r)
    values = _COPIES_OF_A_PIECE * min(columns, factored_at_once(size)) * size
    if further := plan.candidate_directions(r):
        values = max(values, _COPIES_OF_SQUARES * (size + further) ** 2)
    return values


def _of_partition(source: Source, plan: Plan, r: int, ranks: int) -> WorkArrays:
    options = plan.options
    entries, members = plan.shape if options.of == "columns" else plan.shape[::-1]
    sets = options.n_sets or 1
    dims = options.r or int(np.mean(options.dims or 0) * sets)
    size = plan.sketch_size(r)
    of_sketch = _values_of_sketch(plan, r, math.ceil(max(plan.shape) / ranks))
    of_factors = _COPIES_OF_FACTORS * min(members, sets * size) * size
    of_centroids = _COPIES_OF_CENTROIDS * (dims + sets) * entries
    of_agreement = 2 * sets**2  # The table that compares two starts.
    itemsize = double(source.dtype).itemsize
    total = (of_sketch + max(of_factors, of_centroids, of_agreement)) * itemsize
    return _on_each_rank(total)
