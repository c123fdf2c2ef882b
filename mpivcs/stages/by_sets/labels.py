"""Finds the nearest sensor of every column of the input, in the sample or not."""

import numpy as np

from mpivcs.algorithms.by_sets.network import Network
from mpivcs.matrix.submatrix import read_submatrix, strips_of_blocks
from mpivcs.ranges import within
from mpivcs.stages.by_sets.sample import SampleBySets

_COPIES_OF_A_STRIP = 4  # As it is read, as it is held, as profiles, and a temporary one.
_VALUES_IN_A_STRIP = 1 << 27  # Enough that few files need more than one.


def nearest_sensors(sample: SampleBySets, networks: list[Network]) -> list[np.ndarray]:
    """Collective. For each network, a position among its sensors for each column of the block.

    If the columns have no places, this reads the rows of their profiles.
    """
    pool = sample.working.pool
    found = [np.zeros(pool.blocks.own_length, int) for _ in networks]
    nearness = sample.columns.nearness

    def assign(columns: np.ndarray, points: np.ndarray) -> None:
        for network, nearest in zip(networks, found, strict=True):
            by_column = np.argsort(network.sensors)  # So that ties fall as they did in the sample.
            of_sensors = nearness.take(network.sensors[by_column])
            nearest[columns - pool.blocks.own.start] = by_column[of_sensors.nearest_to(points)]

    job = sample.working.input_job
    if not (pool.is_all or nearness.by_profiles):
        assign(pool.blocks.index, job.per_column.locations_of(pool.blocks.index).places)
    elif not pool.is_all:
        rows = sample.working.rows.rows[sample.profile_rows]
        room = min(job.reader.room_beside_sample // _COPIES_OF_A_STRIP, _VALUES_IN_A_STRIP)
        width = max(room // len(rows), 1)
        strips = strips_of_blocks(job.reader, width, may_cut_chunks=True)
        assert strips is not None
        for number, columns in enumerate(strips, 1):
            own = columns[within(columns, pool.blocks.own)]
            raw = np.empty((len(rows), len(own)), job.source.dtype)
            read_submatrix(job.reader, rows, columns, room, raw)
            assign(own, sample.profiles(raw))
            job.monitor.advance(number / len(strips))
            job.journal.stop_if_asked()
    for network, nearest in zip(networks, found, strict=True):
        nearest[pool.in_block] = network.nearest[pool.side.own]
    return found
