"""More than 2³¹ elements through every collective. It needs 13 GiB: pytest -m large"""

import numpy as np
import pytest

from mpivcs.parallel.team import Team
from tests.launch import run_python

COUNT = (1 << 31) + 12345


def message(value):
    """Its tail differs, so that a count that wrapped around or was cut short shows."""
    array = np.full(COUNT, value, np.int8)
    array[-7:] = 2 * value
    return array


def check(array, value):
    assert array.shape == (COUNT,)
    assert array[:-7].min() == array[:-7].max() == value
    assert array[-7:].tolist() == [2 * value] * 7


def send_through_every_method(team):
    def from_rank_1():
        return message(5) if team.rank == 1 else np.zeros(0, np.int8)

    for reduce, expected in ((team.sum, 3), (team.max, 2), (team.min, 1)):
        check(reduce(message(team.rank + 1)), expected)
    check(team.broadcast(from_rank_1(), root=1), 5)
    check(team.on_root(lambda: message(6)), 6)
    check(team.allgather(from_rank_1())[1], 5)
    check(team.concatenate(from_rank_1()), 5)
    other = 1 - team.rank
    check(team.exchange({other: message(team.rank + 1)}, [other])[other], other + 1)
    sizes = [(part.size, part[-1:].tolist()) for part in team.in_turn(from_rank_1())]
    assert sizes == ([(0, []), (COUNT, [10])] if team.is_root else [])
    owned = team.reduce_to_owners([message(team.rank + 1)], [1], np.add)
    assert list(owned) == [0] * team.rank
    for total in owned.values():
        check(total, 3)


@pytest.mark.large
@pytest.mark.timeout(660)
def test_more_than_two_gibibytes_go_through_every_method():
    done = run_python("-m", __name__, ranks=2, timeout=600)
    assert done.stdout.count("delivered") == 2


if __name__ == "__main__":
    from mpi4py import MPI

    with Team.borrowing(MPI.COMM_WORLD) as pair:
        send_through_every_method(pair)
    print("delivered")
