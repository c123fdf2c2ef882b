import numpy as np
import pytest

import mpivcs
from tests import literal
from tests.matrices import clustered

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("method", ["cvod", "vqpca", "adapt-cvod", "adapt-vqpca"])
@pytest.mark.parametrize(
    ("m", "n", "r", "k", "dtype"),
    [
        (30, 200, 14, 4, float),
        (250, 120, 9, 3, float),
        (25, 160, 7, 6, float),
        (20, 120, 8, 2, complex),
    ],
)
@pytest.mark.parametrize("seed", [0, 1])
def test_equals_the_literal_algorithm(comm, own, method, m, n, r, k, dtype, seed):
    A = clustered(m, n, seed, dtype)
    first = np.random.default_rng(seed).integers(k, size=n)
    columns, labels, energies = literal.select(A, first, r, method, tol=0.1)
    result = mpivcs.select_columns(
        A[:, own(n)], r, comm, preset="paper", method=method, sketch_size=0, init=first[own(n)]
    )
    assert result.columns.tolist() == columns
    np.testing.assert_array_equal(result.labels, labels[own(n)])
    np.testing.assert_allclose(result.energy, energies, rtol=1e-9)
