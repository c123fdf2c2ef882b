"""Arrays that the ranks of a node share must also hold what the other nodes contributed."""

import json
import sys
from pathlib import Path

import pytest

from tests.launch import run_python


@pytest.mark.skipif(sys.platform != "linux", reason="ranks share arrays only on Linux")
def test_shared_arrays_are_summed_and_joined_across_nodes():
    done = run_python(
        "-m",
        "tests.core.two_nodes",
        ranks=4,
        env={"MPIR_CVAR_NUM_CLIQUES": "2"},  # MPICH then treats one machine as two nodes.
        cwd=Path(__file__).parents[2],
        timeout=90,
    )
    found = json.loads(done.stdout)
    if found["vendor"] != "MPICH":
        pytest.skip("only MPICH can make two nodes of one machine")
    expected = {
        "ranks on the node": 2,
        "ranks that share a copy": 2,
        "sum": True,
        "join": True,
        "wide": True,
        "tall": True,
    }
    assert found["ranks"] == [expected] * 4
