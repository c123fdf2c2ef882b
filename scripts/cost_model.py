"""The messages and the work of the default preset, as formulas. See scaling_model.py.

They follow the code for a wide float32 matrix in a file with one chunk per time step, on its
usual path: the sample suffices, single precision serves, and Cholesky QR is safe. Every rank
is taken to hold an equal part of every Voronoi set.
"""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cache, cached_property
from types import SimpleNamespace

import numpy as np
from measuring import timed

from mpivcs.linalg import compress, leading_directions
from mpivcs.matrix.budget import STRIPE_BYTES, STRIPE_COPIES
from mpivcs.parallel.team import Team
from mpivcs.pipeline.job import demand
from mpivcs.pipeline.options import check_options
from mpivcs.pipeline.plan import Plan

SINGLE, DOUBLE = 4, 8
PARALLEL, SERIAL, NETWORK, FILES = KINDS = ("parallel", "serial", "network", "files")
NOMINEES, CLASSES, SEEDING_TRIALS = 5, 64, 4
CHEAP_PRODUCT = 2e9  # Below so many multiplications, the fit always measures both choices.


@dataclass(frozen=True)
class Machine:
    """Bytes, operations and seconds. Rates are for one rank unless they say otherwise."""

    gemm: float
    sweep: float  # Through memory, with NumPy.
    on_root: dict[str, float]  # By step: what rank 0 computes while the others wait.
    threads: int
    latency: float
    message_overhead: float  # In Python, for each pickled message.
    bandwidth: float
    file_rate: float
    total_file_rate: float


@dataclass(frozen=True)
class Run:
    m: int
    n: int
    r: int
    ranks: int
    budget: int
    read_overhead: int
    # These depend on the data, and are taken from a real run.
    iterations: int
    rounds: int
    replaced: int  # Columns that refinement swapped.

    @cached_property
    def plan(self):
        return Plan(check_options({"r": self.r}))

    @cached_property
    def needs(self):
        source = SimpleNamespace(dtype=np.dtype(np.float32), read_overhead=self.read_overhead)
        return demand(source, (self.m, self.n), self.plan, self.r, Team(), False).on(self.ranks)

    @property
    def is_resident(self):
        return self.needs.resident <= self.budget

    @property
    def share(self):
        return self.needs.share

    @property
    def size(self):
        return self.plan.sketch_size(self.r, self.m)

    @property
    def sets(self):
        return self.plan.sets_for(self.r)

    @property
    def stripe_height(self):
        free = self.budget - self.needs.working - self.is_resident * self.needs.part
        width = 1 if self.is_resident else self.needs.width
        wanted = max(STRIPE_BYTES // SINGLE // self.share, 4 * width)
        limit = max(1, free // STRIPE_COPIES // SINGLE // self.share)
        return min(math.ceil(wanted / self.ranks) * self.ranks, limit, self.m)

    @property
    def stripes(self):
        return math.ceil(self.m / self.stripe_height)


def _best_time(work, shape, *more):
    matrix = np.random.default_rng(0).standard_normal(shape)
    return min(timed(work, matrix, *more)[0] for _ in range(2))


@cache
def cholesky_seconds(width):
    """Measured: a Gram matrix of two stacked factors, its Cholesky factor and the inverse."""
    return _best_time(compress, (2 * width, width))


@cache
def eigen_seconds(rows, width):
    """Measured: the leading directions of a factor."""
    return _best_time(leading_directions, (rows, width), rows // 2)


class Cost:
    """One step's seconds by kind, and its traffic as `Monitor` would count it."""

    def __init__(self, run, machine):
        self.run, self.machine = run, machine
        self.levels = math.ceil(math.log2(run.ranks))
        self.seconds = Counter()
        self.calls = self.sent_by_first = self.sent_by_last = 0

    def multiply(self, operations, kind=PARALLEL):
        self.seconds[kind] += operations / (self.machine.gemm * self.machine.threads)

    def sweep(self, size, kind=PARALLEL):
        self.seconds[kind] += size / self.machine.sweep

    def alone(self, seconds):
        self.seconds[SERIAL] += seconds

    def _send(self, times, first, last, hops, moved, pickles=0):
        if self.run.ranks == 1:
            return
        self.calls += times
        self.sent_by_first += times * first
        self.sent_by_last += times * last
        waiting = hops * self.machine.latency + pickles * self.machine.message_overhead
        self.seconds[NETWORK] += times * (waiting + moved / self.machine.bandwidth)

    def allreduce(self, size=DOUBLE, times=1):
        """A long one scatters and then gathers, so each byte passes a rank twice."""
        self._send(times, size, size, 2 * self.levels, 2 * size)

    def broadcast(self, size=DOUBLE, times=1):
        self._send(times, size, 0, 2 * self.levels, 2 * size, pickles=1)

    def allgather(self, part, holders, times=1):
        """The first `holders` ranks each have a part."""
        ranks = self.run.ranks
        total, part = part * holders, part * max(1, holders / ranks)
        self._send(times, part, part * (holders >= ranks), self.levels, total, pickles=ranks)

    def gather_on_first(self, part, holders):
        self._send(self.levels, 0, 0, 1, part * holders / 2, pickles=1)

    def read_and_deal(self):
        """One pass over the file: ranks read whole time steps, and send every rank its part."""
        run, machine = self.run, self.machine
        readers = min(run.ranks, run.stripe_height)
        rate = min(machine.total_file_rate, readers * machine.file_rate)
        self.seconds[FILES] += SINGLE * run.m * run.n / rate
        sent = run.needs.part * (1 - 1 / run.ranks) / run.stripes
        self._send(run.stripes, sent, sent, run.ranks, sent, pickles=run.ranks + readers)
        self.allreduce(times=run.stripes)
        self.sweep(2 * run.needs.part)

    def orthonormalize(self, rows, width, times):
        """Two rounds of Cholesky QR on rows that are spread. Rank 0's part is in `on_root`."""
        self.multiply(2 * times * 3 * rows * width**2)
        self.allreduce(SINGLE * width**2, 2 * times)
        self.broadcast(2 * DOUBLE * width**2, 2 * times)

    def orthonormalize_alone(self, rows, width, rounds):
        self.multiply(rounds * 3 * rows * width**2, SERIAL)
        self.alone(rounds * cholesky_seconds(width))

    def join_factors(self, rows, sets=1, times=1):
        """Each set's factor of `rows` columns of each rank, up a tree."""
        size = self.run.size
        self.multiply(times * sets * rows * size**2)
        self.alone(times * sets * (rows > size) * cholesky_seconds(size))
        for level in range(self.levels):
            height, here = min(rows * 2**level, size), sets / 2 ** (level + 1)
            factor = DOUBLE * height * size
            # With one set, rank 0 only receives and the last rank sends once.
            first, last = (0, level == 0) if sets == 1 else (here, here)
            self._send(times, first * factor, last * factor, 1, math.ceil(here) * factor, pickles=1)
            self.alone(times * math.ceil(here) * (2 * height > size) * cholesky_seconds(size))

    def fetch(self, columns, times=1):
        self.allreduce(SINGLE * columns * self.run.size, times)

    def project(self, width, rounds):
        """On a thin matrix that takes so many rounds of Cholesky QR."""
        run = self.run
        self.multiply(2 * run.m * run.share * width)
        if run.is_resident:  # Every rank factors the whole thin matrix for itself.
            self.orthonormalize_alone(run.m, width, rounds)
            self.sweep(3 * SINGLE * run.m * width, SERIAL)
            return
        self.read_and_deal()
        self.multiply(2 * run.stripes * run.share * width**2)
        stacked = width + run.m / run.stripes
        self.orthonormalize_alone(stacked, width, rounds * run.stripes)
        self.broadcast(SINGLE * stacked * width, run.stripes)


def read(cost, run):
    if run.is_resident:
        cost.read_and_deal()


def survey(cost, run):
    if not run.is_resident:
        cost.read_and_deal()
    cost.sweep(run.needs.part)
    cost.allreduce(DOUBLE * run.m)
    cost.allreduce(times=8)


def sketch(cost, run):
    powers, sampled = run.plan.preset.powers, math.ceil(run.needs.sample / run.ranks)
    basis = SINGLE * run.m * run.size
    cost.multiply((2 * powers + 1) * 2 * run.m * sampled * run.size)
    cost.orthonormalize(sampled, run.size, powers)
    # Every rank has a whole m × l term of each product, and gets the whole basis back.
    cost.sweep((powers + 1) * 5 * basis, SERIAL)
    cost.allreduce(basis, powers + 1)
    cost.orthonormalize(run.m / run.ranks, run.size, powers + 1)
    cost.allgather(basis / run.ranks, run.ranks, powers + 1)
    cost.project(run.size, rounds=1)
    cost.allreduce(DOUBLE * run.m)
    cost.join_factors(run.share)
    cost.broadcast(DOUBLE * run.size**2)
    cost.allreduce(times=12 + cost.levels)


def _seed(cost, run):
    dim = math.ceil(run.r / run.sets)
    neighbours, trials = min(2 * run.r, 6 * dim + 10), SEEDING_TRIALS * run.sets
    cost.allreduce(times=(4 + cost.levels) * trials + run.sets)
    cost.fetch(neighbours, trials)
    fits = run.sets * math.ceil(SEEDING_TRIALS / run.ranks)
    cost.alone(fits * eigen_seconds(min(neighbours, run.size), run.size))
    cost.allgather(DOUBLE * run.size * dim, SEEDING_TRIALS, run.sets)
    cost.multiply(2 * run.share * run.size * run.r)


def partition(cost, run):
    _seed(cost, run)
    cost.join_factors(run.share / run.sets, run.sets, run.iterations)
    owned = math.ceil(run.sets / run.ranks)
    cost.alone(run.iterations * owned * eigen_seconds(run.size, run.size))
    cost.allreduce(DOUBLE * run.sets * run.r, run.iterations)
    cost.allgather(DOUBLE * run.size * run.r / run.sets, run.sets, run.iterations)
    cost.multiply(run.iterations * 2 * run.share * run.size * run.r)
    cost.allreduce(times=3 * run.iterations)


def merge(cost, run):
    dim = run.r / run.sets
    cost.join_factors(run.share / run.sets, run.sets - 1)
    cost.gather_on_first(DOUBLE * run.size**2, run.sets - 1)
    cost.broadcast(DOUBLE * run.size * dim, 2 * run.sets - 1)
    cost.multiply(2 * run.share * run.size * dim)
    cost.allreduce(times=2 * run.r + run.sets)  # The search for each pivot,
    cost.allreduce(SINGLE * dim, run.r)  # and its column.
    cost.fetch(dim, run.sets)
    cost.fetch(run.r)


def refine(cost, run):
    scorer = (run.size + 2 * run.r) * run.size
    cost.fetch(run.r, 2)
    cost.broadcast(SINGLE * scorer, run.rounds)
    cost.multiply(run.rounds * 2 * run.share * scorer)
    cost.sweep(run.rounds * 10 * SINGLE * run.share * run.r)
    cost.allreduce((SINGLE + DOUBLE) * CLASSES * run.r / 2, 2 * run.rounds)
    cost.allreduce(DOUBLE * NOMINEES * run.r, run.rounds)
    cost.fetch(NOMINEES * run.r, run.rounds)  # At most: a column may be nominated twice.
    cost.broadcast(DOUBLE * run.r, run.rounds + 2)


def fit(cost, run):
    fits_both = not run.is_resident or run.r * run.m * run.n < CHEAP_PRODUCT
    width = run.r + fits_both * run.replaced
    parts = 1 if run.is_resident else run.stripes
    cost.allreduce(SINGLE * run.m * width / parts, parts)
    cost.project(width, rounds=2)
    if fits_both:  # The choices before and after refinement are taken apart.
        cost.broadcast(DOUBLE * width * (width + run.r), 2)
        cost.multiply(2 * 2 * run.share * width**2)
    cost.allreduce(DOUBLE * run.m)
    cost.allreduce(times=5)


def finish(cost, run):
    cost.multiply(2 * run.share * run.r**2)
    cost.allreduce(DOUBLE * run.r, 3)


def write(cost, run):
    """C and the coefficients, through rank 0, as without parallel HDF5."""
    cost.alone(SINGLE * run.r * (run.m + run.n) / cost.machine.file_rate)


def predict(run, machine):
    """Each step's Cost."""
    costs = {}
    for step in (read, survey, sketch, partition, merge, refine, fit, finish, write):
        costs[step.__name__] = cost = Cost(run, machine)
        step(cost, run)
        cost.alone(machine.on_root.get(step.__name__, 0))
    return costs
