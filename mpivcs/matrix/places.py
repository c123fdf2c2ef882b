"""Where the columns lie, as far as the covariance of the goal `predict` needs to know."""

from collections.abc import Callable

import numpy as np

from mpivcs.grid.distances import index_ruler, nearness_ruler
from mpivcs.matrix.source import Source
from mpivcs.parallel.team import Team
from mpivcs.ranges import evenly_spaced

_COLUMNS_FOR_THE_SPREAD = 4096


class ColumnPlaces:
    """The columns' places, centred on zero and scaled to a root-mean-square distance of one.

    Making this is collective.
    """

    def __init__(self, source: Source, team: Team, count: int) -> None:
        """`count` is the number of all columns."""
        has_ruler = not team.any(nearness_ruler(source.description.column_grid) is None)
        self._unscaled = _unscaled_places(source, team)
        some = self._unscaled(evenly_spaced(np.arange(count), _COLUMNS_FOR_THE_SPREAD))
        known = some[np.isfinite(some).all(axis=1)]
        self._centre = known.sum(axis=0) / max(len(known), 1)
        self._spread = np.linalg.norm(known - self._centre) / max(len(known), 1) ** 0.5
        # Whether the input says where the columns lie. Otherwise any places are indices in a grid.
        self.are_positions = has_ruler and bool(self._spread)

    def at(self, columns: np.ndarray) -> np.ndarray:
        """Local. Return the places of any columns, a row each; empty rows if they have no places.

        A single column without a position is put at the centre.
        """
        if not self._spread:
            return np.empty((len(columns), 0))
        places = (self._unscaled(columns) - self._centre) / self._spread
        return np.where(np.isfinite(places), places, 0.0)


def _unscaled_places(source: Source, team: Team) -> Callable[[np.ndarray], np.ndarray]:
    """Collective. A local function of the columns' indices."""
    grid = source.description.column_grid
    is_whole = source.shared or team.size == 1
    first_index = 0 if is_whole else team.sum_below(grid.shape[0] if grid.shape else 0)
    ruler = nearness_ruler(grid) or index_ruler(grid, first_index)
    if is_whole:
        return ruler.places
    # Each rank was given a block of the columns, and knows only where those are.
    blocks = [each for each in team.allgather(ruler.places(np.arange(grid.size))) if len(each)]
    if len({each.shape[1] for each in blocks}) > 1:
        return lambda columns: np.zeros((len(columns), 1))  # The blocks' places are not comparable.
    places = np.concatenate(blocks)
    return lambda columns: places[columns]
