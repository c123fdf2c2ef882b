"""A wide matrix is chosen on a pool of its columns. These matrices would mislead a pool."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray

import mpivcs
from mpivcs.datasets.synthetic import PlantedSubspaces
from tests.archive import prepared
from tests.core.test_sampling import assert_exact
from tests.literal import true_error
from tests.matrices import waves

M, N = 160, 30000  # Just large enough for a pool, which then has all the rows.
pytestmark = pytest.mark.filterwarnings("ignore:Dropped", "ignore:The largest coefficient")


@cache
def _field():
    return waves(M, N)


@pytest.fixture
def A():
    return _field().copy()


def some_columns(count, seed=1, n=N):
    return np.random.default_rng(seed).choice(n, count, replace=False)


def spread(count, n=N):
    """Nearly the best columns of `waves`, whose statistics are the same everywhere."""
    return (2 * np.arange(count) + 1) * n // (2 * count)


def on_all_columns(A, r, function=mpivcs.select_columns, **options):
    return function(A, r, preset="best", refine=4, **options)


def assert_bounded(result, A):
    squares = np.linalg.eigvalsh(A @ A.T)[::-1]
    best = np.sqrt(squares[len(result.columns) :].sum() / squares.sum())
    assert result.svd_error_lower_bound <= best * (1 + 1e-9)
    assert result.relative_error <= result.error_bound * (1 + 1e-9)
    return best


def assert_true(result, A):
    """All that the result says of every column, in the pool or not."""
    assert_exact(result, A)
    assert result.relative_error == pytest.approx(true_error(A, result.columns))
    has_data = A.any(axis=0)
    assert result.labels[has_data].min() >= 0 and result.labels.max() < len(result.set_dims)
    return assert_bounded(result, A)


@pytest.mark.parametrize("center", [pytest.param(False, marks=pytest.mark.thorough), True])
def test_an_ordinary_field_loses_nothing(A, center):
    A += 280
    result = mpivcs.select_columns(A, 10, center=center)
    exact = A - center * A.mean(axis=0)
    best = assert_true(result, exact)
    assert result.svd_error_estimate == pytest.approx(best, rel=0.03)
    assert result.relative_error < 1.01 * true_error(exact, spread(10))


def test_a_few_busy_columns_are_chosen(A):
    busy = some_columns(5)
    A[:, busy] = 60 * np.random.default_rng(2).standard_normal((M, 5))
    result = mpivcs.select_columns(A, 11)
    assert set(busy) <= set(result.columns)
    assert_true(result, A)
    assert result.relative_error < 1.01 * true_error(A, [*busy, *spread(6)])


def with_events(A, count):
    """Each of these columns is large in one row, and so looks ordinary in most sets of rows."""
    places = some_columns(count, n=A.shape[1])
    A[some_columns(count, seed=2, n=len(A)), places] = 0.4 * np.linalg.norm(A)
    return places


@pytest.mark.parametrize("center", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_columns_that_are_large_in_one_row_are_chosen(A, center):
    places = with_events(A, 10)
    result = mpivcs.select_columns(A, 16, center=center)
    assert set(places) <= set(result.columns)
    exact = A - center * A.mean(axis=0)
    assert_true(result, exact)
    assert result.relative_error < 1.01 * true_error(exact, [*places, *spread(6)])


@pytest.mark.thorough
def test_columns_that_are_large_only_in_unsampled_rows_are_chosen():
    A = waves(1900, 20000, dtype=np.float32)
    places = with_events(A, 10)
    result = mpivcs.select_columns(A, 16, center=True)
    assert set(places) <= set(result.columns) and (result.labels >= 0).all()
    exact = A - A.mean(axis=0, dtype=float)
    np.testing.assert_allclose(result.C, exact[:, result.columns], rtol=1e-5, atol=1e-4)
    C = exact[:, result.columns]
    coefficients = np.linalg.pinv(C) @ exact
    np.testing.assert_allclose(result.coefficients, coefficients, atol=1e-3)
    residuals = np.linalg.norm(exact - C @ coefficients, axis=0)
    others = np.setdiff1d(range(20000), result.columns)
    np.testing.assert_allclose(result.column_errors[others], residuals[others], rtol=0.01, atol=0.1)
    error = np.linalg.norm(residuals) / np.linalg.norm(exact)
    assert result.relative_error == pytest.approx(error, rel=1e-3)
    assert error < 1.01 * true_error(exact, [*places, *spread(6, 20000)])


def test_columns_that_are_zero_but_for_one_row_are_counted(A):
    """Once standardized, each of them weighs as much as any other column."""
    quiet = some_columns(40)
    A[:, quiet] = 0
    A[4 * np.arange(40), quiet] = 1e-3
    result = mpivcs.select_columns(A, 6, standardize=True)
    assert_true(result, (A - A.mean(axis=0)) / A.std(axis=0))


def test_a_few_faint_candidates_serve_all_columns(A):
    candidates = np.append(spread(6), np.arange(10))
    A[:, candidates] *= 1e-3
    result = mpivcs.select_columns(A, 6, candidates=candidates)
    assert set(result.columns) <= set(candidates)
    assert_true(result, A)
    assert result.relative_error < 1.01 * true_error(A, spread(6))


def strong_and_faint(size):
    """Of rank 10. Four of its directions lie in one faint column each."""
    random, faint = np.random.default_rng(0), some_columns(4)
    A = random.standard_normal((M, 6)) @ random.standard_normal((6, N))
    A[:, faint] = size * random.standard_normal((M, 4))
    return A, faint


@pytest.mark.parametrize("size", [pytest.param(1, marks=pytest.mark.thorough), 1e-3])
def test_a_matrix_of_rank_r_is_rebuilt_to_rounding(size):
    A, faint = strong_and_faint(size)
    result = mpivcs.select_columns(A, 10)
    assert set(faint) <= set(result.columns)
    np.testing.assert_allclose(result.C @ result.coefficients, A, atol=1e-10)
    assert result.svd_error_lower_bound <= result.relative_error + 1e-14 < 1e-12


@pytest.mark.thorough
def test_a_matrix_of_rank_r_is_rebuilt_to_rounding_in_single_precision():
    A, faint = strong_and_faint(0.3)
    result = mpivcs.select_columns(A.astype(np.float32), 10)
    assert set(faint) <= set(result.columns)
    assert max(result.relative_error, true_error(A, result.columns)) < 1e-5


def test_faint_independent_columns_are_chosen_before_noise():
    A, faint = strong_and_faint(0.1)
    A += 1e-4 * np.random.default_rng(3).standard_normal(A.shape)
    result = mpivcs.select_columns(A, 10)
    assert set(faint) <= set(result.columns)
    assert_true(result, A)
    # With ideal columns, the noise alone would be left.
    assert result.relative_error < 1.3 * 1e-4 * A.size**0.5 / np.linalg.norm(A)


def test_a_quota_is_met_in_a_tiny_faint_region(A):
    tiny = spread(8)[[1, 4, 6]]
    A[:, tiny] *= 1e-3
    regions = np.isin(np.arange(N), tiny).astype(int)
    result = mpivcs.select_columns(A, 8, regions=regions, quota={1: (3, None)})
    assert set(tiny) <= set(result.columns)
    assert_true(result, A)
    assert result.relative_error < 1.02 * true_error(A, spread(8))


def test_a_budget_buys_the_few_cheap_columns(A):
    """It would also buy one dear column."""
    cheap = spread(8)
    A[:, cheap] *= 1e-3
    cost = np.where(np.isin(np.arange(N), cheap), 1.0, 8.0)
    result = mpivcs.select_columns(A, cost=cost, budget=8)
    assert set(result.columns) == set(cheap)
    assert_true(result, A)


def test_faint_kept_columns_are_kept_and_built_upon(A):
    keep = spread(8)[::2]
    A[:, keep] *= 1e-3
    result = mpivcs.select_columns(A, 8, keep=keep)
    assert set(keep) <= set(result.columns)
    assert_true(result, A)
    assert result.relative_error < 1.01 * true_error(A, spread(8))


def test_every_column_gets_the_label_of_its_planted_subspace():
    planted = PlantedSubspaces(m=M, n=N, dims=(3, 3, 3), noise=0.01)
    A = planted.rows()
    result = mpivcs.select_columns(A, 9, n_sets=3, method="cvod")
    assert_true(result, A)
    counts = pd.crosstab(planted.labels, result.labels).to_numpy()
    assert sorted(counts.argmax(axis=1)) == [0, 1, 2]
    assert counts.max(axis=1).sum() > 0.999 * N


def test_land_gets_no_set_and_a_small_sea_is_enough(A):
    is_land = np.arange(N) % 3000 >= 300
    A[:, is_land] = np.nan
    result = mpivcs.select_columns(A, 8, center=True)
    np.testing.assert_array_equal(result.labels < 0, is_land)
    assert result.gaps["empty_columns"] == is_land.sum()
    assert_true(result, np.nan_to_num(A - A.mean(axis=0)))
    sea = on_all_columns(A[:, ~is_land], 8, center=True)
    assert result.relative_error < 1.01 * sea.relative_error


@pytest.mark.thorough
def test_the_lower_bound_holds_if_the_columns_differ_greatly_in_size(A):
    """A weighted pool has other singular values than the matrix, some of them larger."""
    A *= np.random.default_rng(0).lognormal(0, 1.5, N)
    for seed in range(3):
        result = mpivcs.select_columns(A, 8, seed=seed)
        best = assert_bounded(result, A)
        assert result.svd_error_estimate == pytest.approx(best, rel=0.05)
    assert result.relative_error < 1.01 * on_all_columns(A, 8).relative_error


@pytest.mark.thorough
def test_cur_is_exact_and_finds_the_events(A):
    places = with_events(A, 6)
    result = mpivcs.cur(A, 12, center=True)
    assert set(places) <= set(result.columns)
    exact = A - A.mean(axis=0)
    np.testing.assert_allclose(result.C, exact[:, result.columns], atol=1e-9)
    np.testing.assert_allclose(result.R, exact[result.rows], atol=1e-9)
    error = np.linalg.norm(exact - result.C @ result.U @ result.R) / np.linalg.norm(exact)
    assert result.relative_error == pytest.approx(error)
    assert error < 1.03 * on_all_columns(A, 12, mpivcs.cur, center=True).relative_error


@pytest.mark.thorough
def test_evaluate_gives_every_column_its_gain(A):
    network = np.arange(4) * 2500  # All in one quarter, so that the gains differ much.
    result = mpivcs.evaluate(A, network, center=True)
    exact = A - A.mean(axis=0)
    basis = np.linalg.qr(exact[:, network])[0]
    left = exact - basis @ (basis.T @ exact)
    others = np.setdiff1d(range(N), network)
    own = left[:, others]
    explained = np.sum(own * (left @ left.T @ own), axis=0) / np.sum(own**2, axis=0)
    before = np.sum(left**2)
    gains = (before**0.5 - (before - explained) ** 0.5) / np.linalg.norm(exact)
    assert result.gains.shape == (N,) and not result.gains[network].any()
    # The result's are for unseen rows, and NumPy's for the seen ones.
    assert np.abs(result.gains[others] - gains).max() < 0.25 * gains.max()
    assert np.corrcoef(result.gains[others], gains)[0, 1] > 0.98
    assert gains[result.gains[others].argmax()] > 0.95 * gains.max()


@pytest.mark.thorough
def test_max_error_is_met_where_that_takes_the_events(A):
    places = with_events(A, 6)
    target = 1.01 * true_error(A, [*places, *spread(6)])
    result = mpivcs.select_columns(A, max_error=target)
    assert result.relative_error <= target and len(result.columns) <= 12
    assert_true(result, A)


def dated(**fields):
    time = pd.date_range("2000", periods=M, freq="9D")
    seasons = np.outer(np.cos(time.day_of_year / 58), np.linspace(5, 20, N))
    return xarray.Dataset(
        {name: (("time", "x"), A + A.std() * seasons) for name, A in fields.items()}, {"time": time}
    )


@pytest.mark.thorough
def test_standardized_anomalies_count_faint_columns_in_full(A):
    """Nine tenths of the columns are faint, and have patterns of their own."""
    A[:, N // 10 :] = 1e-3 * waves(M, N - N // 10, seed=1)
    dataset, options = dated(t=A), {"anomaly": "month", "standardize": True}
    dataset["t"][:, N // 10 :] = A[:, N // 10 :]
    result = mpivcs.select_columns(dataset["t"], 8, **options)
    assert_true(result, prepared(dataset, **options))
    assert result.relative_error < 1.01 * on_all_columns(dataset["t"], 8, **options).relative_error


@pytest.mark.thorough
def test_a_variable_in_small_units_counts_as_much_as_the_other(A):
    faint, busy = waves(M, N, seed=1), some_columns(3)
    faint[:, busy] = 100 * np.random.default_rng(2).standard_normal((M, 3))
    dataset = dated(u=1e4 * A, v=1e-4 * faint)
    result = mpivcs.select_columns(dataset, 10, anomaly="month")
    assert set(busy) <= set(result.columns)
    exact = prepared(dataset, anomaly="month")
    np.testing.assert_allclose(result.C, exact[:, result.columns], atol=1e-9)
    assert result.relative_error == pytest.approx(true_error(exact, result.columns))
    assert result.relative_error < 1.02 * true_error(exact, [*busy, *spread(7)])


@pytest.mark.thorough
def test_an_index_of_a_few_faint_columns_is_rebuilt_from_those(A):
    box = some_columns(3)
    A[:, box] = 1e-2 * np.random.default_rng(2).standard_normal((M, 3))
    result = mpivcs.select_columns(A, 3, index={"box": np.isin(np.arange(N), box)}, center=True)
    assert set(result.columns) == set(box)
    assert result.index_errors["box"] < 0.05 * A[:, box].mean(axis=1).std()
