"""Every test here runs on all ranks at once, and every rank asserts."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest

from mpivcs.parallel.team import Team


@pytest.fixture
def comm():
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def team(comm):
    return Team(comm)


@pytest.fixture
def folder(team, request):
    """One directory that all ranks share."""
    path = team.on_root(tempfile.mkdtemp)
    yield Path(path)
    if request.session.testsfailed:  # The other ranks may never come.
        return
    team.any(False)
    if team.is_root:
        shutil.rmtree(path)


@pytest.fixture
def own(comm):
    """This rank's block of n columns. Blocks are uneven, and rank 1 of three or more has none."""

    def block(n):
        sizes = np.arange(1.0, comm.size + 1)
        sizes[1:2] *= comm.size < 3
        edges = np.round(np.append(0, np.cumsum(sizes)) * n / sizes.sum()).astype(int)
        return slice(int(edges[comm.rank]), int(edges[comm.rank + 1]))

    return block
