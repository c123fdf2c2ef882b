"""Snapshots against the stored rows: the same fit nearly, and errors that are true for all rows."""

import pickle

import numpy as np
import pytest
from scipy.signal import lfilter

import mpivcs
from mpivcs.algorithms.running_summary import RunningSummary
from mpivcs.datasets.synthetic import WeatherField
from mpivcs.errors import InputError
from mpivcs.estimator import ColumnSelector
from mpivcs.parallel.team import Team

RECORD = WeatherField(steps=1500, latitudes=20, longitudes=36).rows()
A, LATER = RECORD[:1200], RECORD[1200:]
WEIGHTS = np.linspace(0.2, 3, A.shape[1])


def collected(rows, size):
    snapshots = mpivcs.Snapshots(size)
    snapshots.add(rows)
    return snapshots


@pytest.fixture(scope="module")
def snapshots():
    return collected(A, 80)


def error_of(result, rows):
    scales = 1 if result.weights is None else np.sqrt(result.weights)
    residual = result.reconstruct(rows[:, result.columns]) - rows
    departures = rows - (0 if result.mean is None else A.mean(axis=0, dtype=float))
    return np.linalg.norm(residual * scales) / np.linalg.norm(departures * scales)


@pytest.mark.parametrize("seed", range(10))
def test_the_summary_keeps_each_folds_gram_matrix_if_the_rank_fits(seed):
    rng = np.random.default_rng(seed)
    m, n, size = rng.integers(10, 90), rng.integers(1, 30), rng.integers(8, 40)
    basis = rng.standard_normal((4, n)) + (1j * rng.standard_normal((4, n)) if seed % 2 else 0)
    rows = 5 + rng.standard_normal((m, 4)) @ basis
    running = RunningSummary.empty(size, n, rows.dtype)
    for row in rows:
        running.add(Team(), row)
    matrix, summary = running.as_matrix()

    np.testing.assert_allclose(matrix.mean(axis=0), rows.mean(axis=0))
    lengths = np.rint(m * summary.fold_shares).astype(int)
    assert lengths.sum() == m and lengths.min() > 0 and lengths.max() < m / 2
    blocks = np.split(rows, np.cumsum(lengths)[:-1])
    for true, to_fold in zip(blocks, summary.fold_maps, strict=True):
        found = to_fold @ matrix * np.sqrt(m / len(matrix))
        np.testing.assert_allclose(found.conj().T @ found, true.conj().T @ true, atol=1e-8)


def test_neighbouring_times_do_not_flatter_the_unseen_error():
    """Folds that alternate would give three quarters of the estimate from the stored rows."""
    ratios = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        slow = lfilter([1], [1, -0.97], rng.standard_normal((300, 60)), axis=0)
        rows = slow @ (rng.standard_normal((60, 200)) / np.arange(1, 61)[:, None] ** 0.5)
        streamed = mpivcs.select_columns(collected(rows, 100), 10, center=True)
        stored = mpivcs.select_columns(rows, 10, center=True)
        ratios.append(streamed.unseen_error / stored.unseen_error)
    assert np.mean(ratios) == pytest.approx(1, abs=0.1)


def test_no_column_loses_any_variance(snapshots):
    state = snapshots.state()
    kept = (state["rows"][: state["used"]].astype(float) ** 2).sum(axis=0)
    assert state["discarded"].min() > 0
    np.testing.assert_allclose(kept + state["discarded"], len(A) * A.var(0, float), rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"center": True, "weights": WEIGHTS},
        {"center": True, "keep": [3, 500], "candidates": range(0, 720, 3)},
        {"center": True, "goal": "predict"},
        {"center": True, "noise": 0.01, "weights": WEIGHTS, "min_distance": 5},
    ],
)
def test_the_errors_are_those_of_all_rows(snapshots, options):
    result = mpivcs.select_columns(snapshots, 20, **options)
    stored = mpivcs.select_columns(A, 20, **options)

    assert result.shape == A.shape and result.error_is_estimate
    assert error_of(result, A) < 1.03 * error_of(stored, A)
    assert result.relative_error == pytest.approx(error_of(result, A), rel=0.03)
    assert result.unseen_error == pytest.approx(error_of(result, LATER), rel=0.1)
    assert result.rms_error == pytest.approx(stored.rms_error, rel=0.05)
    total = np.linalg.norm(result.column_errors)
    assert total == pytest.approx(np.linalg.norm(stored.column_errors), rel=0.05)


def test_a_search_and_an_evaluation(snapshots):
    result = mpivcs.select_columns(snapshots, max_error=0.6, center=True)
    assert 0.55 < error_of(result, A) < 0.62
    judged = mpivcs.evaluate(snapshots, result.columns, center=True)
    assert judged.unseen_error == pytest.approx(error_of(judged, LATER), rel=0.1)


@pytest.mark.parametrize("width", [12, 300])
def test_the_result_is_saved_and_bridges_gaps(width, tmp_path):
    result = mpivcs.select_columns(collected(A[:, :width], 40), 5, center=True)
    result.save(tmp_path / "r.nc")
    loaded = mpivcs.load(tmp_path / "r.nc")
    readings = LATER[:2, result.columns]
    readings[0, 0] = np.nan
    with pytest.warns(mpivcs.MpivcsWarning):
        np.testing.assert_allclose(loaded.reconstruct(readings), result.reconstruct(readings))
    assert loaded.shape == (len(A), width) and loaded.summary_rows == len(loaded.C) <= 40


def test_a_restart_and_a_choice_on_the_way_change_nothing(snapshots, tmp_path):
    early = collected(A[:333], 80)
    mpivcs.select_columns(early, 5)
    np.savez(tmp_path / "restart.npz", solver=np.zeros(3), **early.state())
    with np.load(tmp_path / "restart.npz") as file:
        restarted = [mpivcs.Snapshots.from_state(file), pickle.loads(pickle.dumps(early))]
    for each in restarted:
        for row in A[333:]:
            each.add(row)
        np.testing.assert_equal(each.state(), snapshots.state())
    with pytest.raises(InputError, match="no whole state"):
        mpivcs.Snapshots.from_state(early.state() | {"mean": np.zeros(3)})


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (np.vstack([A[0], np.nan * A[1]]), "finite"),
        (A[0, 1:], "earlier ones had 720"),
        (A[:2].reshape(2, 20, 36), "ravel"),
        (np.ma.masked_greater(A[0], A[0].mean()), "masked"),
    ],
)
def test_bad_rows_are_refused_whole(rows, message):
    snapshots = collected(A[:3], 10)
    with pytest.raises(InputError, match=message):
        snapshots.add(rows)
    np.testing.assert_equal(snapshots.state(), collected(A[:3], 10).state())


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (mpivcs.cur, {"r": 3}, "needs the rows"),
        (mpivcs.partition, {"r": 4, "n_sets": 2}, "needs the rows"),
        (mpivcs.select_columns, {"r": 3, "detrend": True}, "cannot take detrend"),
        (mpivcs.select_columns, {"r": 3, "checkpoint": "unused"}, "state"),
        (mpivcs.select_columns, {"r": 3, "weights": np.ones(1200)}, "each of the 720 columns"),
        (mpivcs.select_columns, {"r": 200}, "too small to judge 200"),
    ],
)
def test_what_needs_the_rows_is_refused(snapshots, function, options, message):
    with pytest.raises(InputError, match=message):
        function(snapshots, **options)


def test_errors_stay_true_if_the_discarded_parts_are_not_independent():
    X = np.random.default_rng(0).standard_normal((2000, 120))
    with pytest.warns(mpivcs.MpivcsWarning, match="A larger size"):
        result = mpivcs.select_columns(collected(X, 100), max_error=0.6)
    true = np.linalg.norm(X - X[:, result.columns] @ result.coefficients) / np.linalg.norm(X)
    assert true > 0.66 and result.relative_error == pytest.approx(true, rel=0.05)


def test_weights_on_what_was_discarded_get_a_warning():
    x, t = np.linspace(0, 1, 200), np.arange(1000)[:, None]
    pulse = np.exp(-(((x - 0.5 - 0.45 * np.sin(t / 13)) / 0.02) ** 2)) * np.where(x < 0.5, 1, 0.01)
    with pytest.warns(mpivcs.MpivcsWarning) as caught:
        mpivcs.select_columns(collected(pulse, 40), 10, weights=1.0 * (x > 0.5))
    assert "roots of the weights" in str(caught[0].message)


@pytest.mark.thorough
def test_a_small_summary_serves_after_any_number_of_rows():
    snapshots = collected(A[:10], 8)
    for row in A[10:24]:
        snapshots.add(row)
        assert mpivcs.select_columns(snapshots, 2, goal="predict").unseen_error > 0


def test_partial_fit():
    selector = ColumnSelector(15, center=True)
    with pytest.raises(InputError, match="constant"):
        selector.partial_fit(A[:1])
    for batch in np.array_split(A, 4):
        selector.partial_fit(batch)
    assert len(selector.snapshots_) == len(A)
    assert error_of(selector.selection_, A) < 1.02 * selector.fit(A).relative_error_
    assert len(selector.partial_fit(A[:50]).snapshots_) == 50


def test_a_network_has_one_error_wherever_it_is_stated():
    """Noise loses so much to the summary that the probes correct every figure."""
    snapshots = collected(np.random.default_rng(0).standard_normal((2000, 120)), 100)
    first, second = np.split(np.random.default_rng(5).permutation(120), 2)
    with pytest.warns(mpivcs.MpivcsWarning, match="have discarded so much"):
        result = mpivcs.evaluate(snapshots, {"first": first, "second": second})
        of_second = mpivcs.evaluate(snapshots, second)
    table = result.network["comparison"]
    assert table[0]["unseen_error"] == result.unseen_error == result.unseen_error_curve[-1]
    assert table[0]["unseen_rms_error"] == result.unseen_rms_error
    assert table[1]["unseen_error"] == pytest.approx(of_second.unseen_error, rel=1e-6)
    assert table[0]["random"]["unseen_error"] == result.random_error
    assert result.random_error == pytest.approx(result.unseen_error, rel=0.05)
