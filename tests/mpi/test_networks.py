"""Limits hold on any number of ranks, and the columns do not depend on it."""

import numpy as np
import pytest

from tests.networks import Request

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(
    ("n", "seed"),
    [
        pytest.param(n, seed, marks=pytest.mark.thorough if seed >= 4 else ())
        for n in (11, 60, 400)
        for seed in range(12)
    ],
)
def test_a_random_request(comm, own, n, seed):
    request = Request.draw(seed, n)
    result, alone = request.run(own(n), comm=comm), request.run()
    assert (result is None) == (alone is None)
    if result:
        assert not list(request.faults(result.columns))
        if alone.relative_error > 1e-9:  # Else many choices tie.
            np.testing.assert_array_equal(result.columns, alone.columns)
            assert result.network == alone.network
