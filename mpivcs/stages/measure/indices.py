"""The series of the indices, from which their exact errors follow. All is collective.

The pass that checks a sample finds them on its way. Otherwise they take a pass of their own.
"""

from dataclasses import replace

import numpy as np

from mpivcs.checkpoint import steps
from mpivcs.matrix.distributed import DistributedMatrix, RowProductsPass
from mpivcs.matrix.provisional import Correction
from mpivcs.run.job import Job
from mpivcs.run.prepare import Prepared


def index_pass(job: Job, matrix: DistributedMatrix) -> RowProductsPass:
    """Its product has a column for each variable and index."""
    return RowProductsPass(job.layout, _factors(job, matrix), None)


def with_corrected_series(
    whole: Prepared,
    provisional: DistributedMatrix,
    products: np.ndarray,
    corrections: list[Correction],
) -> Prepared:
    """From the `products` of the provisional matrix, unless the pass has met unforeseen gaps."""
    job = whole.job
    targets, counts = job.per_column.targets, whole.matrix.gaps.counts
    assert targets is not None
    if counts["dropped_columns"] or counts["filled_values"]:
        return whole
    factors = _factors(job, provisional)
    for own, correction in zip(job.split_by_variable(products), corrections, strict=True):
        correction.recentre_products(own, factors, job.layout.columns.team)
    # Columns without any value were zero in the pass, but had their part of the weights.
    ratios = targets.weights_with_data(provisional) / targets.weights_with_data(whole.matrix)
    return replace(whole, index_series=_by_variable(job, products) * ratios)


def with_series(whole: Prepared) -> Prepared:
    """With its `index_series`, if it needs them. That takes a pass unless it has them already."""
    job, matrix = whole.job, whole.matrix
    if not job.options.index or whole.index_series is not None or matrix.summary:
        return whole
    task = index_pass(job, matrix)
    if matrix.is_resident:  # Saving the step would spare nothing.
        totals = matrix.run(task)
    else:
        totals = job.saved_pass_over(matrix, steps.INDEX_SERIES, task)
    return replace(whole, index_series=_by_variable(job, totals["product"]))


def _factors(job: Job, matrix: DistributedMatrix) -> np.ndarray:
    """Along the layout's columns."""
    assert job.per_column.targets is not None
    side_by_side = np.hstack(list(job.per_column.targets.factors(matrix)))
    return job.layout.from_block(side_by_side.astype(matrix.dtype))


def _by_variable(job: Job, products: np.ndarray) -> np.ndarray:
    return np.stack(np.hsplit(products, len(job.variable_rows)), axis=1)
