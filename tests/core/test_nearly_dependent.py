"""The error that is reported is that of the factors that are returned."""

import numpy as np
import pytest
import xarray
from numpy.linalg import norm

import mpivcs

pytestmark = pytest.mark.filterwarnings("ignore:The largest coefficient")


def with_close_columns(shape, distance, seed=0):
    """Columns 0, 1 and 2 differ by little, in directions that the others need."""
    rng = np.random.default_rng(seed)
    modes = rng.standard_normal((shape[0], 6))
    A = modes @ rng.standard_normal((6, shape[1])) + 1e-4 * rng.standard_normal(shape)
    A[:, 1:3] = A[:, :1] + distance * modes[:, 1:3]
    return A.astype(np.float32)


@pytest.mark.parametrize("function", [mpivcs.select_columns, mpivcs.cur])
@pytest.mark.parametrize("shape", [(60, 300), (300, 60), (700, 7000)])
@pytest.mark.parametrize("distance", [1e-4, 1e-5])
def test_the_rounding_of_large_coefficients_is_part_of_the_error(function, shape, distance):
    A = with_close_columns(shape, distance)
    result = function(A, 6, keep=[0, 1, 2])
    residual = A - result.C.astype(float) @ result.coefficients
    told = result.column_error if function is mpivcs.cur else result.relative_error
    assert told == pytest.approx(norm(residual) / norm(A), rel=2e-3)
    assert norm(result.column_errors) == pytest.approx(norm(residual), rel=2e-3)
    assert result.error_curve[-1] == pytest.approx(told)


def test_each_variable_gets_its_part_of_that_rounding():
    A = with_close_columns((120, 300), 1e-5)
    halves = {
        name: half - half.mean(axis=0) for name, half in zip("uv", np.split(A, 2), strict=True)
    }
    fields = xarray.Dataset({name: (("time", "x"), half) for name, half in halves.items()})
    result = mpivcs.select_columns(fields, 6, keep=[0, 1, 2])
    fits = np.split(result.C.astype(float) @ result.coefficients, 2)
    for (name, half), fit in zip(halves.items(), fits, strict=True):
        prepared = half / half.std()
        error = norm(prepared - fit) / norm(prepared)
        assert result.variable_errors[name]["relative_error"] == pytest.approx(error, rel=2e-3)


def test_cur_takes_no_column_that_is_zero_in_the_weighted_matrix():
    A = np.random.default_rng(0).standard_normal((30, 12))
    weights = 1.0 * (np.arange(12) != 4)
    A[:, 4] = A[:, 8:].sum(axis=1)  # It tells of the columns that are no candidates.
    with pytest.warns(mpivcs.MpivcsWarning, match="Only 7 of the 8"):
        result = mpivcs.cur(A, 8, weights=weights, candidates=range(8))
    weighted = A * weights
    rebuilt = weighted[:, result.columns] @ result.U @ weighted[result.rows]
    assert result.relative_error == pytest.approx(norm(weighted - rebuilt) / norm(weighted))
    assert mpivcs.cur(A, 1, weights=weights, candidates=[4]).columns == [4]
