"""Each set's small problem of choice, on its *patch*: its own columns, and a ring around them."""

from dataclasses import replace

import numpy as np

from mpivcs.algorithms.by_sets.columns import SampleColumns
from mpivcs.algorithms.by_sets.network import Network
from mpivcs.algorithms.predict.covariance import Regularization
from mpivcs.algorithms.predict.prediction_gains import COLUMNS_FOR_THE_MEAN, PredictionGains
from mpivcs.algorithms.sketch.from_products import NOISE_IN_CHOICE
from mpivcs.algorithms.sketch.pool import Pool
from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.parallel.team import Team
from mpivcs.ranges import evenly_spaced

# Where sensors are sparse, a patch may have far more columns than usual. Then only so many of them
# for each sensor of the neighbourhood serve as targets.
_TARGETS_PER_SENSOR = 16
_FEWEST_TARGETS = 1024


class Patches:
    """Making this brings the owners their patches, and is collective. The methods are local."""

    def __init__(self, sample: SampleColumns, network: Network, how: Regularization) -> None:
        """`how` is the blend under which columns are judged."""
        self.sample = sample
        self.network = network
        self.columns = [network.patch(number) for number in range(network.set_count)]
        self._how = how
        self._held = sample.on_owners(network, dict(enumerate(self.columns)))

    def pool(self, columns: np.ndarray) -> Pool:
        """These columns of this rank's patches."""
        count = len(columns)
        noise = NOISE_IN_CHOICE * self.sample.noise[:, columns].sum(axis=0)
        points = self._held.points_of(columns)
        return Pool(columns, points, np.zeros(count), noise, traits=np.empty((count, 0)))

    def sketch(self, columns: np.ndarray) -> Sketch:
        """The same as a sketch that loses nothing, and that this rank holds alone."""
        pool = self.pool(np.sort(columns))
        rounding = self.sample.facts.rounding
        return Sketch(Team(), pool.points, pool.leftover, pool.noise, pool.index, rounding)

    def gains(self, number: int, columns: np.ndarray) -> PredictionGains:
        """What a sensor adds in predicting these ascending `columns` of a set's patch."""
        sample = self.sample
        columns = columns[sample.is_target[columns]]
        most = max(_TARGETS_PER_SENSOR * len(self.network.neighbourhoods[number]), _FEWEST_TARGETS)
        targets = evenly_spaced(columns, most)
        counts = np.full(len(targets), len(columns) / max(len(targets), 1))
        showing_mean = None
        if sample.facts.has_mean:
            showing_mean = self.pool(evenly_spaced(self.columns[number], COLUMNS_FOR_THE_MEAN))
        gains = PredictionGains.for_targets(
            self.pool(targets), counts, self._how, sample.locations_of, showing_mean
        )
        return replace(gains, may_round_targets=True)
