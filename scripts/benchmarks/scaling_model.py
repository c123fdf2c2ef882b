"""Foretells a run's work and messages from a calibrating run with the same r. See scaling.py.

The sizes come from the package's own planner. What depends on r alone is taken as it was measured,
and the rest is scaled by its count of operations.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace

import numpy as np

from mpivcs.algorithms.predict.folds import FOLDS
from mpivcs.algorithms.row_sampling import PROBES
from mpivcs.algorithms.sketch.range_finder import power_axes
from mpivcs.grid.coordinates import Grid
from mpivcs.io.stores.base import SCRATCH_BYTES
from mpivcs.matrix.budget import STRIPE_COPIES
from mpivcs.matrix.layout import ROWS, Layout
from mpivcs.matrix.reader import Reader
from mpivcs.matrix.source import Description
from mpivcs.options.checks import check_options
from mpivcs.options.plan import PILOT_ROWS, PILOT_RUNS, Plan
from mpivcs.parallel.redistribution import stage_sizes
from mpivcs.parallel.team import Team
from mpivcs.ranges import even_edges
from mpivcs.run.memory import demand

DTYPE = np.dtype(np.float32)
MESSAGES_PER_PARCEL = 3  # mpi4py's pkl5 sends the sizes, the pickle, and the array.
COLLECTIVES_PER_ROUND = 4  # Of a streamed pass: agreement, the chosen columns, and their basis.


@dataclass(frozen=True)
class Case:
    """A wide float32 matrix with a chunk for each row, whose sample does not mislead."""

    m: int
    n: int
    r: int
    goal: str
    ranks: int
    budget: int
    ranks_per_node: int

    @cached_property
    def plan(self):
        return Plan(check_options("select", {"r": self.r, "goal": self.goal}), (self.m, self.n))

    @property
    def size(self):
        return self.plan.sketch_size(self.r)

    @property
    def sampled(self):
        """How many rows the columns are chosen on."""
        return self.plan.sample_size(self.r, 0)

    @property
    def pooled(self):
        """How many columns they are chosen among."""
        return self.plan.pool_size(self.r, self.sampled)

    @property
    def has_sample(self):
        return (self.sampled, self.pooled) != (self.m, self.n)

    @cached_property
    def source(self):
        return SimpleNamespace(
            dtype=DTYPE,
            shared=True,
            is_sparse=False,
            summary=None,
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
        needs = demand(self.source, self.plan, self.r, Team())
        return replace(needs, sharers=min(self.ranks, self.ranks_per_node)).on(self.ranks)

    @property
    def products(self):
        """Of the subspace iteration: the side that each one's result lies on."""
        return power_axes(self.layout, self.plan.preset.powers)

    @property
    def is_resident(self):
        return self.demand.resident <= self.budget

    @cached_property
    def sweeps(self):
        """For each time that the file is read: how many of its rows, and in how many rounds."""
        whole = Reader(self.source, self.layout)
        if whole.plan(self.demand, self.budget):
            return [(self.m, whole.count_rounds(is_loading=True))]
        last_pass = self.m, whole.count_rounds(is_loading=False)
        if not self.has_sample:
            return [last_pass] * 3
        per_round = self.ranks * whole.room_beside_sample / STRIPE_COPIES  # Values.
        of_pilot = math.ceil(PILOT_ROWS * self.n / per_round)
        of_others = PILOT_RUNS * math.ceil(self.sampled / PILOT_RUNS * self.pooled / per_round)
        return [(self.sampled, of_pilot + of_others), last_pass]

    @property
    def passes(self):
        return sum(rows for rows, _ in self.sweeps) / self.m

    @property
    def rounds(self):
        return sum(rounds for _, rounds in self.sweeps)

    def parcels(self):
        """How many one rank sends while the matrix is read."""
        return self.rounds * sum(size - 1 for size in stage_sizes(self.ranks))

    def operations(self):
        """For each step, what its shared work grows with."""
        m, n, r, size, sampled = self.m, self.n, self.r, self.size, self.sampled
        pooled = self.pooled
        iterated = len(self.products) * (pooled if self.has_sample else self.plan.subsample_size())
        is_checked = self.has_sample  # The last pass then surveys all rows too, and has the probes.
        # A streamed pass turns the coordinates so far with each round.
        turned = 0 if self.is_resident else self.sweeps[-1][1] * r
        return {
            "read": self.passes * m * n,
            "sample": PILOT_ROWS * n + sampled * pooled,
            "survey": sampled * pooled,
            "sketch": size * (sampled * (pooled + iterated) + pooled * size / 2),
            "partition": pooled,
            "refine": pooled,
            "fit": n * (m * (r + PROBES * is_checked) + turned * r),
            "validate": n * (self.goal == "predict") or self.plan.validated_rows(r, 0),
            "finish": n,
        }

    def factoring(self):
        """The multiplications with which rank 0 updates the QR factors of C in a streamed pass."""
        rows = self.m + self.sweeps[-1][1] * self.r
        return 0 if self.is_resident else 2 * 1.5 * rows * self.r**2  # Two rounds of Cholesky QR.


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
        per_multiplication = self._alone["shared"]["fit"] / self._case.operations()["fit"]
        factoring = case.factoring() * per_multiplication
        return self._alone["on root"] + self._alone["on owners"] + tasks + factoring

    def busiest(self, case):
        if case.ranks == 1:
            return self.shared(case) + self._alone["on root"] + self._alone["on owners"]
        return self.shared(case) + self.fixed + self._leading

    def sends(self, case):
        return (self._other_sends + MESSAGES_PER_PARCEL * case.parcels()) * (case.ranks > 1)

    def collectives(self, case):
        streaming = 0 if case.is_resident else COLLECTIVES_PER_ROUND * case.rounds
        return (self._several["collectives"] + streaming) * (case.ranks > 1)

    def seconds(self, case, machine):
        """The parts of a whole command's time, on a machine with these assumed rates."""
        value, stages = DTYPE.itemsize, len(stage_sizes(case.ranks))
        read = case.passes * case.m * case.n * value
        of_sketch = case.sampled * case.size * value
        of_columns = case.m * case.r * value
        sums = case.products.count(ROWS) * of_sketch + of_columns
        joins = sums + of_sketch
        if not case.is_resident:  # Rank 0 also sends each round's basis to all.
            sums += of_columns
        small = (
            self._several["bytes sent"]
            - self._case.m * self._case.n * value / self._several["ranks"]
        )
        calls = self.collectives(case) * math.log2(case.ranks) + self.sends(case)
        network = (stages * read / case.ranks + sums + small) / machine.rank_network
        result = (case.m + case.n) * case.r * value
        return {
            "reading": read / min(machine.file_system, case.ranks * machine.rank_files),
            "shared work": self.shared(case),
            "serial work": self.serial(case),
            "replicated work": self.fixed,
            "network": network + 2 * joins / machine.node_network + calls * machine.latency,
            "writing": result / min(machine.file_system, case.ranks * machine.rank_files),
        }
