"""The route of `partition`."""

import numpy as np

from mpivcs.matrix.source import Source
from mpivcs.options.table import Options
from mpivcs.parallel.monitor import Monitor
from mpivcs.parallel.team import Team
from mpivcs.results.partition_result import Partition
from mpivcs.stages.gaps import fill_gaps
from mpivcs.stages.sample.take import first_attempt, take_sample
from mpivcs.stages.set_up import global_shape, set_up
from mpivcs.stages.sets.find import find_bases, find_sets, make_partition
from mpivcs.stages.sets.start import settle_start
from mpivcs.stages.sketch import make_sketch


def partition(team: Team, source: Source, options: Options, monitor: Monitor) -> Partition:
    """Collective. Find sets on a sketch of the whole input, and then their exact subspaces."""
    shape, block_edges = global_shape(team, source)
    start = settle_start(team, source, options, shape, block_edges)
    with set_up(team, source, start.options, monitor, start.identity) as job:
        whole = take_sample(first_attempt(fill_gaps(job)))  # Here the sample is always all of it.
        directions = int(np.maximum(start.dims, 1).sum())  # A point takes one as well.
        sketched = make_sketch(whole, min(directions, *shape))
        sets = find_sets(sketched, start)  # The best of several starts.
        prepared = sketched.sample.prepared
        del sketched  # The next passes need its memory.
        bases = find_bases(prepared, start, sets)
        return make_partition(prepared, start, sets, bases)
