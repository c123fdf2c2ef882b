"""The program that test_two_nodes.py runs on four ranks. Rank 0 prints what it found as JSON."""

import json

import numpy as np
from mpi4py import MPI

import mpivcs
from mpivcs.parallel import replicas
from mpivcs.parallel.team import Team
from tests.literal import true_error
from tests.matrices import slow_decay


def sum_is_right(team):
    terms = np.random.default_rng(0).integers(1, 100, (team.size, 300, 5)).astype(float)
    total = replicas.summed(team, (300, 5), float, lambda rows: terms[team.rank, rows].copy())
    return np.array_equal(total, terms.sum(axis=0))


def join_is_right(team):
    whole = np.arange(1.0, 1506).reshape(301, 5)
    part = np.array_split(whole, team.size)[team.rank]
    return np.array_equal(replicas.joined(team, part, len(whole)), whole)


def selection_is_right(comm, shape):
    A = slow_decay(*shape)
    result = mpivcs.select_columns(mpivcs.open_matrix(A), 8, comm)
    return np.allclose(result.C, A[:, result.columns]) and np.isclose(
        result.relative_error, true_error(A, result.columns)
    )


def findings(comm):
    # Share even small arrays, and sum them in several batches.
    replicas.SMALLEST_SHARED = 1
    replicas._BYTES_AT_ONCE = 4000
    team = Team(comm)
    return {
        "ranks on the node": comm.Split_type(MPI.COMM_TYPE_SHARED).size,
        "ranks that share a copy": replicas.sharers(team),
        "sum": bool(sum_is_right(team)),
        "join": bool(join_is_right(team)),
        "wide": bool(selection_is_right(comm, (130, 400))),
        "tall": bool(selection_is_right(comm, (400, 130))),
    }


if __name__ == "__main__":
    world = MPI.COMM_WORLD
    vendor = MPI.get_vendor()[0]
    by_rank = world.gather(findings(world) if vendor == "MPICH" else None)
    if world.rank == 0:
        print(json.dumps({"vendor": vendor, "ranks": by_rank}))
