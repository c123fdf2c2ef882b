import pytest

from mpivcs.commands.select import select
from mpivcs.io.inputs import as_source
from mpivcs.options.checks import check_options
from mpivcs.parallel.monitor import Monitor
from mpivcs.ranges import own_block
from tests.matrices import slow_decay


def bytes_sent(team, n):
    """By step, for one iteration and one round."""
    block = slow_decay(40, n)[:, own_block(n, team.rank, team.size)]
    options = check_options(
        "select", {"r": 12, "n_sets": 3, "method": "cvod", "max_iter": 1, "refine": 1}
    )
    monitor = Monitor()
    select(team, as_source(block), options, monitor)
    return {step: traffic.bytes_sent for step, traffic in monitor.traffic.items()}


@pytest.mark.mpi(min_size=2)
def test_messages_do_not_grow_with_the_number_of_columns(team):
    few, many = bytes_sent(team, 3000), bytes_sent(team, 48000)
    for step in ("partition", "merge", "refine"):
        # The pool of candidates varies a little, as one may be nominated for several positions.
        assert 0 < many[step] < 1.5 * few[step]
