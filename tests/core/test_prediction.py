"""The goal `predict`, against the true error on later rows and against its formula in NumPy."""

import json
import re

import h5py
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from scipy.spatial.distance import cdist

import mpivcs
from mpivcs.datasets.synthetic import WeatherField
from mpivcs.estimator import ColumnSelector
from mpivcs.plot.page import draw
from tests.launch import run_mpivcs
from tests.matrices import slow_decay, with_gaps, with_spectrum, write_hdf5


@pytest.fixture(scope="module")
def weather():
    """Training rows, and many later ones."""
    field = WeatherField(steps=400, latitudes=19, longitudes=36).rows()
    return np.split(280 + field.astype(float), [120])


def predict(A, r=None, **options):
    return mpivcs.select_columns(A, r, **{"goal": "predict", "center": True} | options)


def true_error(result, rows, noise=0.0):
    readings = rows + noise * np.random.default_rng(1).standard_normal(rows.shape)
    fields = result.reconstruct(readings[:, result.columns])
    mean = 0 if result.mean is None else result.mean
    return np.linalg.norm(fields - rows) / np.linalg.norm(rows - mean)


@pytest.mark.parametrize("center", [True, False])
def test_it_beats_least_squares_where_that_overfits_and_says_so(weather, center):
    seen, unseen = weather
    tuned, plain = (
        predict(seen, 110, center=center),
        mpivcs.select_columns(seen, 110, center=center),
    )
    with pytest.warns(mpivcs.MpivcsWarning, match="goal='predict'"):
        assert true_error(tuned, unseen) < 0.6 * true_error(plain, unseen)
    assert plain.unseen_error > 3 * plain.relative_error


@pytest.mark.parametrize(("r", "noise"), [(10, 0), (40, 0.5), (200, 0)])
def test_the_estimates_are_near_the_truth(weather, r, noise):
    seen, unseen = weather
    result = predict(seen, r, noise=noise * seen.std())
    assert len(set(result.columns)) == r
    truth = true_error(result, unseen, noise * seen.std())
    assert 0.8 < result.unseen_error / truth < 1.25
    assert result.unseen_error_curve[-1] == result.unseen_error < result.unseen_error_curve[0]
    rms = truth * np.mean((unseen - result.mean) ** 2) ** 0.5
    assert 0.8 < np.mean(result.unseen_column_errors**2) ** 0.5 / rms < 1.25


def test_the_map_shows_where_the_errors_are_in_physical_units(weather):
    scales = np.geomspace(1, 30, weather[0].shape[1])
    seen, unseen = (rows * scales for rows in weather)
    result = predict(seen, 30, weights=scales**-2)
    truth = np.mean((result.reconstruct(unseen[:, result.columns]) - unseen) ** 2, axis=0) ** 0.5
    others = np.setdiff1d(np.arange(len(truth)), result.columns)
    ratios = result.unseen_column_errors[others] / truth[others]
    assert 0.6 < np.quantile(ratios, 0.05) < np.quantile(ratios, 0.95) < 1.5
    assert not result.unseen_column_errors[result.columns].any()


@pytest.mark.parametrize("has_places", [True, False])
def test_the_fit_is_the_documented_formula(weather, has_places):
    A = weather[0] - weather[0].mean(axis=0)
    noise = np.linspace(0.1, 0.5, A.shape[1]) * A.std()
    result = predict(A.reshape(-1, 19, 36) if has_places else A, 60, noise=noise, method="none")
    S, how, energy = result.columns, result.regularization, (A**2).sum(axis=0)
    G, w = A[:, S].T @ A, how["by_correlation"]
    assert w > 0 and not how["by_sets"] and bool(how["length_scale"]) == has_places
    places = np.indices((19, 36)).reshape(2, -1).T
    distances = cdist(places[S], places) / places.var(axis=0).sum() ** 0.5
    deviations = np.sqrt(np.outer(energy[S], energy))
    unlike = how["correlation_weight"] * np.maximum(1 - G / deviations, 0) / 2
    x = np.sqrt(3 * ((distances / (how["length_scale"] or np.inf)) ** 2 + unlike))
    G = (1 - w) * G + w * deviations * (1 + x) * np.exp(-x)
    ridge = how["ridge"] * (energy[S] + np.median(energy[S])) / 2
    G[np.arange(60), S] += ridge
    X = np.linalg.solve(G[:, S] + np.diag(len(A) * noise[S] ** 2), G)
    np.testing.assert_allclose(result.coefficients, X, atol=1e-8)
    assert result.relative_error == pytest.approx(
        np.linalg.norm(A - A[:, S] @ X) / np.linalg.norm(A)
    )


def test_errors_in_single_precision_are_those_of_the_coefficients():
    A = slow_decay(150, 30000).astype(np.float32)  # Too large to be worked on in double.
    result = mpivcs.select_columns(A, 12, goal="predict", center=True)
    centred = A - A.mean(axis=0, dtype=float)
    errors = np.linalg.norm(centred - centred[:, result.columns] @ result.coefficients, axis=0)
    assert result.column_errors == pytest.approx(errors, rel=1e-4)
    relative_error = np.linalg.norm(errors) / np.linalg.norm(centred)
    assert result.relative_error == pytest.approx(relative_error, rel=1e-5)


def test_the_blend_beats_any_ridge(weather):
    result = predict(weather[0][:60], 60)
    assert result.regularization["by_correlation"] > 0
    (seen, unseen), S = (
        (rows - result.mean for rows in (weather[0][:60], weather[1])),
        result.columns,
    )
    G = seen[:, S].T @ seen
    for ridge in np.geomspace(1e-4, 1, 13) * np.trace(G[:, S]) / 60:
        residual = unseen - unseen[:, S] @ np.linalg.solve(G[:, S] + ridge * np.eye(60), G)
        assert true_error(result, weather[1]) < 0.95 * np.linalg.norm(residual) / np.linalg.norm(
            unseen
        )


def test_noisy_places_are_avoided(weather):
    seen = weather[0]
    noise = np.where(np.arange(seen.shape[1]) % 2, 3 * seen.std(), 0.01)
    assert not (predict(seen, 50, noise=noise).columns % 2).any()


@pytest.mark.filterwarnings("ignore:.*lack values")
def test_failed_sensors_cost_what_going_without_them_costs(weather):
    seen, unseen = weather
    result = predict(seen, 100)
    readings = unseen[:, result.columns].copy()
    readings[:, ::4] = np.nan
    error = np.linalg.norm(result.reconstruct(readings) - unseen) / np.linalg.norm(
        unseen - result.mean
    )
    fewer = predict(seen, 75, keep=np.delete(result.columns, slice(None, None, 4)))
    assert error == pytest.approx(true_error(fewer, unseen), rel=0.02)


@pytest.mark.parametrize("r", [6, 9, 80])
@pytest.mark.parametrize(
    ("shape", "dtype", "center"),
    [((60, 500), float, False), ((60, 500), complex, True), ((700, 90), float, True)],
)
def test_low_rank_is_rebuilt_to_rounding(shape, dtype, center, r):
    A = with_spectrum(*shape, 10.0 ** -np.arange(6), dtype=dtype)
    result = predict(A[:-10], r, center=center)
    assert true_error(result, A[-10:]) < 1e-11 and result.unseen_error < 1e-9


@pytest.mark.thorough
@pytest.mark.parametrize("transpose", [False, True])
def test_streaming_changes_nothing_and_takes_no_more_passes(tmp_path, transpose):
    path = write_hdf5(tmp_path / "A.h5", with_gaps(slow_decay(400, 12000)), chunks=(1, 12000))
    source = mpivcs.open_matrix(path, missing="fill", transpose=transpose)
    held, streamed = (predict(source, 8, noise=1e-3, memory=size) for size in ("1G", "55M"))
    assert held.passes == 1 < streamed.passes
    assert streamed.passes <= mpivcs.select_columns(source, 8, center=True, memory="45M").passes
    np.testing.assert_array_equal(streamed.columns, held.columns)
    for name in ("coefficients", "unseen_error_curve", "unseen_column_errors"):
        np.testing.assert_allclose(getattr(streamed, name), getattr(held, name), 1e-6, 1e-9)


def test_a_checkpoint_resumes_and_knows_its_goal(weather, tmp_path):
    first = predict(weather[0], 60, noise=0.1, checkpoint=tmp_path)
    steps = sorted(tmp_path.iterdir())
    again = predict(weather[0], 60, noise=0.1, checkpoint=tmp_path)
    assert sorted(tmp_path.iterdir()) == steps
    np.testing.assert_allclose(again.coefficients, first.coefficients, atol=1e-12)
    with pytest.raises(mpivcs.InputError, match="noise"):
        predict(weather[0], 60, noise=0.2, checkpoint=tmp_path)


@pytest.mark.parametrize("preset", ["fast", "paper"])
def test_other_presets_with_keep_and_candidates(weather, preset):
    seen, unseen = weather
    result = predict(seen, 50, preset=preset, keep=[1, 3], candidates=np.arange(0, 684, 2))
    assert set(result.columns[:2]) == {1, 3} and not (result.columns[2:] % 2).any()
    assert 0.8 < result.unseen_error / true_error(result, unseen) < 1.25


def test_sparse_input_gives_the_dense_fit():
    A = scipy.sparse.random_array((80, 300), density=0.2, rng=np.random.default_rng(0))
    sparse, dense = (predict(each, 12, center=False) for each in (A, A.toarray()))
    np.testing.assert_allclose(sparse.coefficients, dense.coefficients, atol=1e-9)


def test_max_error_means_the_unseen_error(weather):
    result = predict(weather[0], max_error=0.7)
    assert result.unseen_error <= 0.7 < predict(weather[0], len(result.columns) - 1).unseen_error


def test_an_error_out_of_reach_is_answered_with_what_can_be_reached(weather):
    seen = weather[0][:30, :100]
    with pytest.warns(mpivcs.MpivcsWarning, match="out of reach") as caught:
        result = predict(seen, max_error=0.01, noise=seen.std())
    told = re.search(r"(\d+) columns leave an unseen error of ([\d.]+),", str(caught[0].message))
    assert int(told[1]) == len(result.columns)
    assert float(told[2]) == pytest.approx(result.unseen_error, rel=0.01)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (9, {}, "at least 10 rows with data, but there are 9"),
        (20, {"noise": -1}, "noise must be a finite number of at least 0"),
        (20, {"noise": np.arange(30.0) - 1}, "noise of column 0 is negative"),
        (20, {"noise": np.ones(7)}, "noise has 7 entries"),
        (20, {"noise": 1, "goal": "approximate"}, "Leave out one"),
        (20, {"r": 31}, "only 30 columns"),
    ],
)
def test_refusals(rows, options, message):
    with pytest.raises(mpivcs.InputError, match=message):
        predict(slow_decay(rows, 30), **{"r": 3} | options)


@pytest.mark.thorough
def test_the_estimator(weather):
    selector = ColumnSelector(noise=0.1, center=True, max_error=0.7).fit(weather[0])
    direct = predict(weather[0], max_error=0.7, noise=0.1)
    assert selector.unseen_error_ == direct.unseen_error
    rebuilt = selector.reconstruct(selector.transform(weather[1]))
    np.testing.assert_allclose(rebuilt, direct.reconstruct(weather[1][:, direct.columns]))


def test_the_commands(weather, tmp_path):
    for name, rows in zip(("seen.h5", "unseen.h5"), weather, strict=True):
        write_hdf5(tmp_path / name, rows)
    with h5py.File(tmp_path / "seen.h5", "a") as file:
        file["sd"] = np.full(684, 0.1)

    def run(words):
        return run_mpivcs(*words.split(), cwd=tmp_path)

    assert "use --goal predict" in run("select seen.h5 --var A -r 110 --center -o plain.nc").stdout
    assert "--goal predict" in run("reconstruct plain.nc unseen.h5 -o poor.nc").stderr
    run("select seen.h5 --var A -r 110 --center --noise sd -o tuned.nc")
    done, result = (
        run("reconstruct tuned.nc unseen.h5 -o good.nc --json"),
        mpivcs.load(tmp_path / "tuned.nc"),
    )
    assert "warning" not in done.stderr
    assert json.loads(done.stdout)["relative_error"] == pytest.approx(
        true_error(result, weather[1])
    )
    with xr.open_dataset(tmp_path / "good.nc") as written:
        np.testing.assert_array_equal(written["A_uncertainty"], result.unseen_column_errors)
    errors, curves, _ = draw(result).axes
    np.testing.assert_array_equal(errors.lines[0].get_ydata(), result.unseen_column_errors)
    in_units = result.unseen_error_curve * result.unseen_rms_error / result.unseen_error
    np.testing.assert_allclose(curves.lines[0].get_ydata(), in_units)
