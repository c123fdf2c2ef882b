"""Foretells a run's work and messages from a calibrating run with the same r. See scaling.py.

The sizes come from the package's own planner. What depends on r alone is taken as it was measured,
and the rest is scaled by its count of operations.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace

import numpy as np

from mpivcs.algorithms.predict.validation import FOLDS
from mpivcs.algorithms.sketch.range_finder import power_axes
from mpivcs.grid.coordinates import Grid
from mpivcs.io.formats.base import SCRATCH_BYTES
from mpivcs.matrix.layout import ROWS, Layout
from mpivcs.matrix.reader import Reader
from mpivcs.matrix.source import Description
from mpivcs.parallel.redistribution import stage_sizes
from mpivcs.parallel.team import Team
from mpivcs.pipeline.options import check_options
from mpivcs.pipeline.presets import Plan, rows_to_validate
from mpivcs.pipeline.setup import demand
from mpivcs.ranges import even_edges

DTYPE = np.dtype(np.float32)
MESSAGES_PER_PARCEL = 3  # mpi4py's pkl5 sends the sizes, the pickle, and the array.


@dataclass(frozen=True)
class Case:
    """A wide float32 matrix with a chunk for each row."""

    m: int
    n: int
    r: int
    goal: str
    ranks: int
    budget: int
    ranks_per_node: int

    @cached_property
    def plan(self):
        return Plan(check_options({"r": self.r, "goal": self.goal}))

    @property
    def size(self):
        return self.plan.sketch_size(self.r, self.m)

    @cached_property
    def source(self):
        return SimpleNamespace(
            dtype=DTYPE,
            shared=True,
            description=Description(Grid(("time",), (self.m,)), Grid(("cell",), (self.n,))),
            read_overhead=2 * self.n * DTYPE.itemsize + SCRATCH_BYTES,
            cuts=lambda axis: None if axis == ROWS else np.array([0, self.n]),
        )

    @cached_property
    def layout(self):
        team, edges = SimpleNamespace(size=self.ranks, rank=0), even_edges(self.n, self.ranks)
        return Layout.divide(team, (self.m, self.n), edges, edges)

    @cached_property
    def demand(self):
        needs = demand(self.source, (self.m, self.n), self.plan, self.r, Team(), False)
        return replace(needs, sharers=min(self.ranks, self.ranks_per_node)).on(self.ranks)

    @property
    def products(self):
        """Of the subspace iteration: the side that each one's result lies on."""
        return power_axes(self.layout, self.plan.preset.powers)

    def parcels(self):
        """How many one rank sends while the matrix is read."""
        reader = Reader(self.source, self.layout)
        if not reader.plan(self.demand, self.budget):
            raise ValueError("The model covers only data that stays in memory.")
        return reader.rounds_to_load() * sum(size - 1 for size in stage_sizes(self.ranks))

    def operations(self):
        """For each step, what its shared work grows with."""
        m, n, r, size = self.m, self.n, self.r, self.size
        sampled = len(self.products) * self.plan.sample_size(m, n)
        return {
            "read": m * n,
            "survey": m * n,
            "sketch": size * (m * n + m * sampled + n * size / 2),
            "partition": n,
            "refine": n,  # At most: a round scores no more than all columns.
            "fit": m * n * r,
            "validate": n * (self.goal == "predict") or min(m, rows_to_validate(r)),
            "finish": n,
        }


class Model:
    """From the measurements of one case on one rank, and of the same on `several`."""

    def __init__(self, case, alone, several):
        self._case, self._alone, self._several = case, alone, several
        calibrating = replace(case, ranks=several["ranks"])
        # Every rank also handles the small replicated arrays, and makes every collective call.
        self.fixed = max(several["median"] - self.shared(calibrating), 0)
        # Rank 0 leads, and also owns sets and folds, which a run on one rank cannot tell apart.
        self._leading = several["work"] - several["median"]
        self._other_sends = several["sends"] - MESSAGES_PER_PARCEL * calibrating.parcels()

    def shared(self, case):
        """A rank's seconds of the work that all ranks share."""
        known, wanted = self._case.operations(), case.operations()
        seconds = self._alone["shared"]
        return sum(seconds[s] * wanted.get(s, 1) / known.get(s, 1) for s in seconds) / case.ranks

    def serial(self, case):
        """Seconds for which one rank or a few work while the others wait."""
        growth = case.operations()["validate"] / self._case.operations()["validate"]
        folds = self._alone["shared"]["validate"] * growth * (case.goal != "predict")
        tasks = self._alone["longest tasks"] + folds / min(case.ranks, FOLDS)
        return self._alone["on root"] + self._alone["on owners"] + tasks

    def busiest(self, case):
        if case.ranks == 1:
            return self.shared(case) + self._alone["on root"] + self._alone["on owners"]
        return self.shared(case) + self.fixed + self._leading

    def sends(self, case):
        return (self._other_sends + MESSAGES_PER_PARCEL * case.parcels()) * (case.ranks > 1)

    def collectives(self, case):
        return self._several["collectives"] * (case.ranks > 1)

    def seconds(self, case, machine):
        """The parts of a whole command's time, on a machine with these assumed rates."""
        value, stages = DTYPE.itemsize, len(stage_sizes(case.ranks))
        whole, thin = case.m * case.n * value, case.m * value
        sums = (case.products.count(ROWS) * case.size + case.r) * thin
        joins = sums + case.size * thin
        small = (
            self._several["bytes sent"]
            - self._case.m * self._case.n * value / self._several["ranks"]
        )
        calls = self.collectives(case) * math.log2(case.ranks) + self.sends(case)
        network = (stages * whole / case.ranks + sums + small) / machine.rank_network
        result = (case.m + case.n) * case.r * value
        return {
            "reading": whole / min(machine.file_system, case.ranks * machine.rank_files),
            "shared work": self.shared(case),
            "serial work": self.serial(case),
            "replicated work": self.fixed,
            "network": network + 2 * joins / machine.node_network + calls * machine.latency,
            "writing": result / min(machine.file_system, case.ranks * machine.rank_files),
        }
