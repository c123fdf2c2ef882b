"""The neighbourhoods of a result: which readings rebuild which columns, and their covariance.

A result by sets has one for each set. Any other has a single one, with all readings.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mpivcs.algorithms.fit_by_sets import Block, blocks_of
from mpivcs.ranges import unpadded
from mpivcs.records.selection.record import Record


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """Those of one variable.

    Their readings stand side by side in *gathered* arrays. A reading that several neighbourhoods
    use occurs in each, since each fills its gaps from its own other readings.
    """

    readings: np.ndarray  # For each gathered reading, its position among the result's.
    ranges: list[slice]  # Where each neighbourhood's are.
    factors: list[np.ndarray] | None  # U, with UᴴU their covariance; None if C must tell that.

    @classmethod
    def of(cls, result: Record) -> "Neighbourhoods":
        if result.neighbourhoods is None:
            count = result.coefficients.shape[0]
            factors = None if result.readings_factor is None else [result.readings_factor]
            return cls(np.arange(count), [slice(0, count)], factors)
        assert result.neighbourhood_factors is not None
        sensors = unpadded(result.neighbourhoods)
        edges = np.cumsum([0, *map(len, sensors)]).tolist()
        pairs = zip(result.neighbourhood_factors, sensors, strict=True)
        factors = [_unpacked(packed, len(own)) for packed, own in pairs]
        return cls(np.concatenate(sensors), [slice(*each) for each in pairwise(edges)], factors)

    def blocks(self, result: Record) -> dict[int, Block]:
        """This rank's coefficients, by the neighbourhoods' numbers, for gathered readings."""
        if result.neighbourhoods is None:
            return {0: Block(self.readings, np.arange(len(result.labels)), result.coefficients)}
        sensors = [self.readings[each] for each in self.ranges]
        found = {}
        for block in blocks_of(result.coefficients, result.labels, sensors):
            number = int(result.labels[block.members[0]])
            gathered = np.arange(self.ranges[number].start, self.ranges[number].stop)
            found[number] = Block(gathered, block.members, block.values)
        return found


def packed_triangles(triangles: list[np.ndarray]) -> np.ndarray:
    """Return a row for each upper triangular matrix: its entries row by row, and then zeros."""
    entries = [each[np.triu_indices(len(each))] for each in triangles]
    width = max(map(len, entries))
    return np.array([np.pad(each, (0, width - len(each))) for each in entries])


def _unpacked(packed: np.ndarray, order: int) -> np.ndarray:
    triangle = np.zeros((order, order), packed.dtype)
    triangle[np.triu_indices(order)] = packed[: order * (order + 1) // 2]
    return triangle
