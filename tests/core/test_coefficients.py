"""On smooth kernels the coefficients stay small, with less error than SciPy's decomposition."""

import numpy as np
import pytest
from scipy.linalg import interpolative

import mpivcs
from mpivcs.records.selection.summary import summary_text

KERNELS = {"log": np.log, "inverse": np.reciprocal, "wave": lambda d: np.exp(5j * d) / d}


@pytest.mark.parametrize("tolerance", [1e-4, 1e-6, 1e-10])
@pytest.mark.parametrize("kernel", KERNELS)
def test_small_coefficients_and_errors(kernel, tolerance):
    rng = np.random.default_rng(0)
    sources, targets = rng.random((1000, 2)), rng.random((150, 2)) + np.array([1.5, 0])
    A = KERNELS[kernel](np.linalg.norm(targets[:, None] - sources, axis=2))
    r, order, rest = interpolative.interp_decomp(A.copy(), tolerance, rand=False)
    theirs = A[:, order[:r]] @ interpolative.reconstruct_interp_matrix(order, rest)

    result = mpivcs.select_columns(A, r)
    assert result.largest_coefficient == np.abs(result.coefficients).max() <= 30
    assert np.linalg.norm(A - result.C @ result.coefficients) < np.linalg.norm(A - theirs)


def test_large_ones_are_reported_and_warned_of():
    A = np.random.default_rng(0).standard_normal((20, 30))
    A[:, 1] = A[:, 0] + 1e-5 * A[:, 1]
    with pytest.warns(mpivcs.MpivcsWarning, match="largest coefficient"):
        result = mpivcs.select_columns(A, 3, keep=[0, 1])
    assert f"at most {np.abs(result.coefficients).max():.3g}" in summary_text(result)
