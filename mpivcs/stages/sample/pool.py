"""Draws the columns of the working sample, by how much they vary in a few pilot rows.

The pilot rows are rows of the sample, and are the only ones that are looked at in all columns. What
is read with them is kept, so that a row or chunk is fetched twice only if memory is short.
"""

import numpy as np

from mpivcs.algorithms.column_sampling import ColumnPool, Draw, drawn_columns
from mpivcs.algorithms.constraints.limits import COST, regions_of
from mpivcs.checkpoint import steps
from mpivcs.matrix.passes import Arrays
from mpivcs.matrix.pilot import Pilot
from mpivcs.matrix.submatrix import (
    HeldValues,
    read_submatrix,
    sharing_chunks_with,
    strips_of_blocks,
)
from mpivcs.options.plan import PILOT_ROWS, PILOT_RUNS
from mpivcs.parallel.team import Team
from mpivcs.ranges import even_edges, within
from mpivcs.run.job import Job

# This share of the odds is even, since a column may matter though it is quiet in the pilot rows.
_EVEN_SHARE = 0.2
# In the draw for a budget, a column's odds fall with this power of its cost, once that exceeds the
# budget's share for one column.
_CHEAPNESS_POWER = 4


def read_pilot(job: Job, rows: np.ndarray, size: int) -> tuple[Pilot, HeldValues | None]:
    """Collective. The pilot of a sample with these rows, and the values that were read with it.

    No values are read if a checkpoint has the pilot. `size` is that of the pool.
    """
    pilot_rows = _pilot_rows(job, rows)
    held = None

    def read() -> Arrays:
        nonlocal held
        pilot, held = _read_and_describe(job, pilot_rows, rows, size)
        return vars(pilot)

    sides = dict.fromkeys(("counts", "means", "deviations"), job.layout.blocks)
    return Pilot(**job.journal.remember(steps.pilot(pilot_rows), read, sides)), held


def draw_pool(
    job: Job, pilot: Pilot, has_data: np.ndarray, size: int, residuals: np.ndarray | None
) -> ColumnPool:
    """Collective. About `size` columns, and those that the options cannot do without.

    Args:
        job: With its stations and limits settled.
        has_data: A mask of this rank's block.
        residuals: What an earlier choice has left of each of those columns, if one has failed.
    """
    per_column = job.per_column
    certain = per_column.keep
    if job.plan.is_by_sets:  # Each network is then validated on the sample.
        certain = np.concatenate([certain, *(each.columns for each in per_column.networks)])
    if limits := per_column.network_limits:
        assert limits.example is not None
        certain = np.append(certain, limits.example)
    odds = _odds(job, job.team, pilot, has_data, residuals)
    draws = _draws(job, job.team, odds, size)
    return ColumnPool.draw(job.layout.blocks, draws, certain, job.options.seed)


def _pilot_rows(job: Job, rows: np.ndarray) -> np.ndarray:
    """A few runs of each variable's sampled rows. Runs touch fewer chunks than single rows do."""
    found = []
    for part in job.variable_rows:
        own = rows[within(rows, part)]
        starts = even_edges(len(own), PILOT_RUNS)[:-1]
        positions = np.add.outer(starts, np.arange(PILOT_ROWS // PILOT_RUNS))
        found.append(own[np.unique(positions[positions < len(own)])])
    return np.concatenate(found)


def _read_and_describe(
    job: Job, pilot_rows: np.ndarray, rows: np.ndarray, size: int
) -> tuple[Pilot, HeldValues]:
    """Read the pilot rows, and keep their values for the sample.

    The sample's other rows in the same chunks are kept too. If those do not fit at all columns,
    they are read in strips. After each strip, only the columns are kept that would be drawn from
    all those seen so far. Few of the others can end up in the pool.
    """
    reader = job.reader
    blocks = job.layout.blocks
    room = reader.room_beside_sample
    capacity = max(room // 2, len(pilot_rows) * int(np.diff(blocks.edges).max()))
    held_rows = sharing_chunks_with(reader, pilot_rows, rows)
    if (strips := strips_of_blocks(reader, capacity // len(held_rows))) is None:
        held_rows = pilot_rows
        strips = [np.arange(blocks.length)]

    shape = blocks.own_length, len(job.variable_rows)
    pilot = Pilot(np.zeros(shape, int), np.zeros(shape, job.source.dtype), np.zeros(shape))
    held = HeldValues(held_rows, np.empty(0, int), np.empty((len(held_rows), 0), job.source.dtype))
    for number, columns in enumerate(strips, 1):
        own = columns[within(columns, blocks.own)]
        values = np.empty((len(held_rows), len(own)), job.source.dtype)
        read_submatrix(reader, held_rows, columns, room // 2, values)
        for variable, part in enumerate(job.variable_rows):
            some = np.searchsorted(held_rows, pilot_rows[within(pilot_rows, part)])
            pilot.fill_in(values, some, own - blocks.own.start, variable)
        held = held.with_columns(own, values)
        del values
        if len(strips) > 1:
            held = held.at(_likely_columns(job, pilot, size))
        job.monitor.advance(number / len(strips))
        if number < len(strips):  # After the last, the pilot is saved before the run stops.
            job.journal.stop_if_asked()
    return pilot, held


def _likely_columns(job: Job, pilot: Pilot, size: int) -> np.ndarray:
    """Local. The pool that this rank would draw alone, among the columns that it has seen."""
    alone = Team()
    index = job.layout.blocks.index
    odds = _odds(job, alone, pilot, pilot.has_data(alone, job.source.missing), residuals=None)
    is_drawn, _ = drawn_columns(alone, index, _draws(job, alone, odds, size), job.options.seed)
    return np.union1d(index[is_drawn], job.per_column.keep)


def _odds(
    job: Job, team: Team, pilot: Pilot, has_data: np.ndarray, residuals: np.ndarray | None
) -> np.ndarray:
    """For each column of this rank's block: mostly its share of the prepared matrix's energy."""

    def shares_of(values: np.ndarray) -> np.ndarray:
        """They add up to one. Dividing by the largest first keeps every sum in range."""
        relative = values / (team.max(float(values.max(initial=0))) or 1)
        return relative / (team.sum(float(relative.sum())) or 1)

    weights = job.per_column.usable_weights(job.layout) * has_data
    energies = np.zeros(len(weights))
    for deviations in pilot.deviations.T:  # The preparation gives each variable the same energy.
        sizes = 1.0 if job.options.standardize else shares_of(deviations * has_data)
        energies += shares_of(shares_of(weights) * sizes**2)
    if residuals is not None:
        energies = shares_of(energies) + shares_of(residuals * has_data)
    return (1 - _EVEN_SHARE) * shares_of(energies) + _EVEN_SHARE * shares_of(1.0 * (weights > 0))


def _draws(job: Job, team: Team, odds: np.ndarray, size: int) -> list[Draw]:
    """One among all columns, and more among those that the options make scarce."""
    per_column = job.per_column
    further = job.plan.further_draws(size)
    of_candidates = odds * per_column.candidates
    draws = [(odds, size)]
    if "candidates" in further:
        draws.append((of_candidates, further["candidates"]))
    if (given := per_column.first_sets) is not None:
        set_count = team.max(int(given.labels.max(initial=0))) + 1
        if for_each := further["init"] // set_count:  # More sets than that are refused later.
            draws += [(odds * (given.labels == k), for_each) for k in range(set_count)]
    if per_column.network_limits is None:
        return draws
    constraints = per_column.network_limits.constraints
    limits = constraints.limits
    if limits.has_budget:
        costs = np.nan_to_num(constraints.traits[:, COST], nan=np.inf).clip(0)
        for_one_column = limits.budget / (job.options.r or size)
        with np.errstate(over="ignore"):
            dearness = (1 + costs / (for_one_column or 1.0)) ** _CHEAPNESS_POWER
        draws.append((of_candidates / dearness, further["budget"]))
    regions = regions_of(constraints.traits)
    for region in np.flatnonzero(limits.least):
        count = int(further["quota"] * limits.least[region] / limits.least.sum())
        draws.append((of_candidates * (regions == region), max(count, 1)))
    return draws
