"""The simple estimates that rebuilt values should beat: climatology, and inverse distance."""

import numpy as np
import scipy  # Loads scipy.sparse and scipy.spatial on first use.

from mpivcs.grid.distances import nearness_ruler
from mpivcs.linalg import dense
from mpivcs.parallel.team import Team
from mpivcs.records.fields.rebuilding import Rebuilding, RebuiltRows
from mpivcs.records.scores.record import CLIMATOLOGY, INVERSE_DISTANCE
from mpivcs.records.selection.record import Record, reading_count, weights_of_kept_rows

_NEAREST = 16  # Inverse distance takes so many sensors for each place.
_CLOSEST = 1e-9  # Of the largest distance. A sensor at the very place must not divide by zero.


class Baselines:
    """For one variable, at this rank's columns. Making this is collective."""

    def __init__(self, task: Rebuilding, own_readings: slice | None, team: Team) -> None:
        """`own_readings` are this variable's among all readings; None if it is not observed."""
        result = task.part
        self._reconstructor = task.reconstructor
        self._own_readings = own_readings
        self._weights = None if own_readings is None else _inverse_distances(result)
        # The prepared readings of an average row. Those of a centred matrix are zero.
        is_centred = result.chosen_mean is not None or result.chosen_climatology is not None
        self._average = np.zeros(reading_count(result)) if is_centred else _mean_of_c(result, team)

    @property
    def names(self) -> list[str]:
        return [CLIMATOLOGY] if self._weights is None else [CLIMATOLOGY, INVERSE_DISTANCE]

    def estimates(self, rebuilt: RebuiltRows) -> dict[str, np.ndarray]:
        """Return the fields of each baseline. At a sensor, they ignore its own reading."""
        reconstructor = self._reconstructor
        readings = rebuilt.readings.values
        average = np.tile(self._average, (len(readings), 1)).astype(rebuilt.readings.prepared.dtype)
        filled = reconstructor.fill(average)
        climatology = reconstructor.expand(filled, rebuilt.fields.dtype, rebuilt.rows)
        if self._weights is None or (own := self._own_readings) is None:
            return {CLIMATOLOGY: climatology}
        at_sensors = reconstructor.at_chosen[own.start].undo(average[:, own], rebuilt.rows)
        departures = readings[:, own] - at_sensors
        totals = ~np.isnan(departures) @ self._weights
        interpolated = np.nan_to_num(departures) @ self._weights / np.where(totals > 0, totals, 1)
        return {CLIMATOLOGY: climatology, INVERSE_DISTANCE: climatology + interpolated}


def _mean_of_c(result: Record, team: Team) -> np.ndarray:
    """Collective."""
    weights = weights_of_kept_rows(result)
    own = np.ones(result.C.shape[0]) if result.summary_rows else weights[result._c_rows]
    return team.sum(np.sqrt(own) @ dense(result.C)) / team.sum(float(own.sum()))


def _inverse_distances(result: Record) -> "scipy.sparse.csc_array | None":
    """Sensors × this rank's columns: 1 / d², for the nearest ones. None without positions."""
    if (ruler := nearness_ruler(result.description.column_grid)) is None:
        return None
    own = np.arange(result.block.start, result.block.stop)
    of_sensors, places = ruler.places(result.columns), ruler.places(own)
    sensors, columns = (np.flatnonzero(np.isfinite(a).all(axis=1)) for a in (of_sensors, places))
    if not len(sensors):
        return None
    size = np.ptp(of_sensors[sensors], axis=0).max() or 1
    count = min(_NEAREST, len(sensors))
    tree = scipy.spatial.KDTree(of_sensors[sensors])
    distances, nearest = tree.query(places[columns], range(1, count + 1))
    weights = np.maximum(distances / size, _CLOSEST) ** -2.0
    weights[result.columns[sensors[nearest]] == own[columns, None]] = 0
    entries = weights.ravel(), (sensors[nearest].ravel(), columns.repeat(count))
    return scipy.sparse.csc_array(entries, (len(result.columns), len(own)))
