"""The working sample's prepared columns, and how the owners of the sets get those they need."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpivcs.algorithms.by_sets.nearness import Nearness
from mpivcs.algorithms.by_sets.network import Network
from mpivcs.algorithms.predict.covariance import Locations
from mpivcs.algorithms.predict.regression import KnownFacts
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.parallel.team import Team
from mpivcs.ranges import block, within


@dataclass(frozen=True, eq=False)
class SampleColumns:
    """The columns count from 0 within the sample. All arrays but `points` cover all of them."""

    matrix: DistributedMatrix  # The sample. Every rank has all its rows.
    points: np.ndarray  # The prepared values of this rank's columns, a row for each.
    steps: np.ndarray  # For each row, its time step in the input.
    nearness: Nearness
    locations_of: Callable[[np.ndarray], Locations]
    facts: KnownFacts
    counts: np.ndarray  # How many columns of the input each stands for.
    noise: np.ndarray  # Variables × columns: the energy that errors of measurement add.
    is_nonzero: np.ndarray
    is_target: np.ndarray  # Whether it is not zero, and its error counts.
    is_eligible: np.ndarray  # Whether it is not zero, and may be chosen.

    @property
    def team(self) -> Team:
        return self.matrix.layout.team

    def on_owners(self, network: Network, wanted: dict[int, np.ndarray]) -> "HeldColumns":
        """Collective. Bring the owner of each of some sets the columns that are `wanted` for it.

        Every rank must give the same `wanted`.
        """
        team = self.team
        blocks = self.matrix.layout.blocks
        if team.size == 1:
            return HeldColumns(blocks.index, self.points)
        by_rank = defaultdict(list)
        for number, columns in wanted.items():
            by_rank[network.owner_of(number, team)].append(columns)
        needs = {rank: np.concatenate(lists) for rank, lists in by_rank.items()}
        outgoing = {
            rank: self.points[np.unique(own) - blocks.own.start]
            for rank, columns in needs.items()
            if len(own := columns[within(columns, blocks.own)])
        }
        columns = np.unique(needs.get(team.rank, np.empty(0, int)))
        edges = np.searchsorted(columns, blocks.edges)
        received = team.exchange(outgoing, np.flatnonzero(np.diff(edges)).tolist())
        del outgoing
        points = np.empty((len(columns), self.points.shape[1]), self.points.dtype)
        for sender in list(received):
            points[block(edges, sender)] = received.pop(sender)
        return HeldColumns(columns, points)


@dataclass(frozen=True, eq=False)
class HeldColumns:
    """The columns that one rank holds for its sets."""

    columns: np.ndarray  # Ascending.
    points: np.ndarray

    def points_of(self, columns: np.ndarray) -> np.ndarray:
        return self.points[np.searchsorted(self.columns, columns)]
