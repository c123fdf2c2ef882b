"""The small matrix on which columns are chosen: some rows at a weighted pool of the columns."""

import math
from dataclasses import dataclass

import numpy as np

from mpivcs.algorithms.column_sampling import ColumnPool
from mpivcs.algorithms.row_sampling import RowSample
from mpivcs.errors import without_warnings
from mpivcs.matrix.cleaning import Gaps
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.matrix.layout import COLUMNS
from mpivcs.matrix.submatrix import SubmatrixReader
from mpivcs.pipeline.checkpoint import steps
from mpivcs.pipeline.draw_pool import Pilot, draw_pool, read_pilot
from mpivcs.pipeline.job import Job
from mpivcs.pipeline.prepare import (
    Prepared,
    matrix_of,
    preparation_from,
    prepare,
    prepare_like,
    settled,
    survey,
)


@dataclass(frozen=True, eq=False)
class WorkingSample:
    """It is a matrix of its own, whose columns are numbered by their positions in the `pool`."""

    rows: RowSample
    pool: ColumnPool
    pilot: Pilot | None  # None if the pool has all columns.
    prepared: Prepared
    input_job: Job  # Its stations and limits allow for the gaps that the sample shows.


def take_working_sample(
    job: Job,
    number: int,
    rows: RowSample,
    pool_size: int,
    whole: Prepared | None,
    residuals: np.ndarray | None,
) -> WorkingSample:
    """Collective. Draws the pool, and reads, surveys and prepares the sample.

    Args:
        job: That of the input.
        number: Counts the run's samples from 1.
        whole: If a pass has surveyed all rows. Its means and gaps then serve.
        residuals: What the choice on an earlier sample has left of each column of the block.
    """
    job = whole.job if whole else job
    blocks = job.layout.blocks
    pool = ColumnPool.of_all(blocks)
    pilot = held = None
    with job.monitor.step("sample", job.team):
        if pool_size < blocks.length:
            pilot, held = read_pilot(job, rows.rows, pool_size)
            if whole:
                has_data = job.layout.to_block(whole.matrix.gaps.kept[COLUMNS])
            else:
                has_data = pilot.has_data(job.team, job.source.missing)
                with without_warnings():  # They would rest on few rows. The whole's follow later.
                    job = settled(job, has_data)
            pool = draw_pool(job, pilot, has_data, pool_size, residuals)
        reader = SubmatrixReader(job.reader, rows.rows, pool.columns, held)
        del held
        journal = job.journal.under(steps.sample(number, rows.rows, pool))
        if not journal.holds(steps.is_choice):
            reader.load_block(job.monitor.advance)
    job.monitor.note(
        f"choosing on {len(rows.rows)} of the {rows.row_count} rows, at {len(pool.columns)} of "
        f"the {blocks.length} columns"
    )

    of_sample = job.on_sample(rows, pool, reader, journal)
    found = survey(of_sample)
    if whole:
        prepared = prepare_like(of_sample, found, whole, pool)
        return WorkingSample(rows, pool, pilot, prepared, job)
    with without_warnings():
        prepared = prepare(of_sample, found)
        if pilot is None:  # Only the sample's survey has shown the gaps.
            job = settled(job, prepared.matrix.gaps.kept[COLUMNS])
    return WorkingSample(rows, pool, pilot, prepared, job)


def provisional_matrix(job: Job, sample: WorkingSample) -> DistributedMatrix:
    """Collective. The input of this job, with the means and scales that its sample shows.

    The pool's columns get those of the sample, and the others those of the pilot rows.
    """
    layout = job.layout
    pool = sample.pool
    matrix = sample.prepared.matrix
    tables = {}
    for name, of_pool in matrix.preparation.fitted_tables().items():
        of_block = of_pool if sample.pilot is None else _widened(job, sample, name, of_pool)
        tables[name] = layout.from_block(of_block, axis=-1)

    is_kept = pool.spread(matrix.gaps.kept[COLUMNS], True)
    factors = None
    is_weighted = job.per_column.weights[COLUMNS] is not None
    if is_weighted or matrix.scale != 1 or matrix.gaps.counts["dropped_columns"]:
        of_block = np.sqrt(job.per_column.usable_weights(layout)) * matrix.scale
        if matrix.gaps.counts["dropped_columns"]:
            of_block *= is_kept
        factors = layout.from_block(of_block)
    all_rows = np.ones(layout.rows.own_length, bool)
    gaps = Gaps((all_rows, layout.from_block(is_kept)), matrix.gaps.counts)
    preparation = preparation_from(job, tables, None, all_rows, factors)
    return matrix_of(job, gaps, preparation, matrix.scale)


def _widened(job: Job, sample: WorkingSample, name: str, of_pool: np.ndarray) -> np.ndarray:
    """A table of the sample's preparation, for all columns of this rank's block."""
    pilot = sample.pilot
    assert pilot is not None
    variables = len(job.variable_rows)
    length = job.layout.blocks.own_length
    table = np.zeros((*of_pool.shape[:-1], length), of_pool.dtype)
    by_variable = table.reshape(variables, math.prod(of_pool.shape[:-1]) // variables, length)
    if name == "scale":
        # A scale of zero would erase a column that varies only in other rows.
        largest = job.team.max(of_pool.reshape(variables, of_pool.shape[-1]).max(axis=1, initial=0))
        deviations = pilot.deviations.T * job.options.standardize
        by_variable[:, 0] = np.where(deviations > 0, deviations, largest[:, None])
    elif name != "trend":
        by_variable[...] = pilot.means.T[:, None]
    table[..., sample.pool.in_block] = of_pool
    return table
