"""Runs by sets: the fit against NumPy, errors against a known covariance, and sparse results."""

import json
import shutil
from functools import cache

import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from scipy.spatial.distance import cdist

import mpivcs
from mpivcs.options import plan
from mpivcs.records.selection.summary import summary_text
from tests.core.test_checkpoints import INJECT
from tests.core.test_geography import smooth_field, true_error
from tests.launch import run_mpivcs, run_python
from tests.matrices import slow_decay, waves, with_spectrum
from tests.memory import least_memory, peak_memory

pytestmark = pytest.mark.filterwarnings(
    "error::mpivcs.MpivcsWarning", "ignore:.*(lack values|have no value)"
)

GRID = 24, 30
PLACES = np.indices(GRID).reshape(2, -1).T
VALUES, COVARIANCE = smooth_field(PLACES, 4, 700)
A, LATER = VALUES[:400], VALUES[400:]
R = 96


def on_grid(values):
    coords = {"y": np.arange(GRID[0]) * 1.0, "x": np.arange(GRID[1]) * 1.0}
    return xr.DataArray(values.reshape(-1, *GRID), coords, ("time", "y", "x"), "t")


def predict(values, r=R, **options):
    usual = {"goal": "predict", "center": True, "neighbours": 24}
    return mpivcs.select_columns(values, r, **usual | options)


@cache
def usual_result(**options):
    return predict(on_grid(A), **options)


def sets_of(result):
    """Each set's neighbourhood, as positions among the chosen columns, and its members."""
    for number, padded in enumerate(result.neighbourhoods):
        yield padded[padded >= 0], np.flatnonzero(result.labels == number)


def test_the_fit_is_the_documented_formula_in_each_neighbourhood():
    centred = A[:40] - A[:40].mean(axis=0)
    noise = np.linspace(0.02, 0.2, A.shape[1])
    result = predict(centred.reshape(-1, *GRID), noise=noise)
    how, energy = result.regularization, (centred**2).sum(axis=0)
    w = how["by_correlation"]
    assert w > 0 and len(result.neighbourhoods) == 3
    expected = np.zeros(result.coefficients.shape)
    for sensors, members in sets_of(result):
        S = result.columns[sensors]
        G = centred[:, S].T @ centred
        distances = cdist(PLACES[S], PLACES) / PLACES.var(axis=0).sum() ** 0.5
        deviations = np.sqrt(np.outer(energy[S], energy))
        unlike = how["correlation_weight"] * np.maximum(1 - G / deviations, 0) / 2
        x = np.sqrt(3 * ((distances / how["length_scale"]) ** 2 + unlike))
        G = (1 - w) * G + w * deviations * (1 + x) * np.exp(-x)
        G[np.arange(len(S)), S] += how["ridge"] * (energy[S] + np.median(energy[S])) / 2
        with_noise = G[:, S] + np.diag(len(centred) * noise[S] ** 2)
        expected[np.ix_(sensors, members)] = np.linalg.solve(with_noise, G[:, members])
    np.testing.assert_allclose(result.coefficients, expected, atol=1e-7)
    residual = centred - centred[:, result.columns] @ expected
    assert result.relative_error == pytest.approx(np.linalg.norm(residual) / energy.sum() ** 0.5)


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_default_goal_is_least_squares_in_each_neighbourhood(dtype):
    matrix = slow_decay(60, 400, dtype=dtype)
    result = mpivcs.select_columns(matrix, 70, neighbours=5, n_sets=7)
    C = matrix[:, result.columns]
    for sensors, members in sets_of(result):
        expected = np.linalg.lstsq(C[:, sensors], matrix[:, members])[0]
        np.testing.assert_allclose(result.coefficients[sensors][:, members], expected, atol=1e-8)
    error = np.linalg.norm(matrix - C @ result.coefficients) / np.linalg.norm(matrix)
    assert result.relative_error == pytest.approx(error) and error <= result.error_bound
    assert result.error_curve[-1] == pytest.approx(error)


@pytest.mark.parametrize("has_places", [True, False])
def test_it_does_as_well_as_one_global_problem(has_places):
    order = np.arange(A.shape[1]) if has_places else np.random.default_rng(0).permutation(720)
    K = COVARIANCE[np.ix_(order, order)]
    by_sets = usual_result() if has_places else predict(A[:, order])
    as_one = predict(on_grid(A) if has_places else A[:, order], neighbours="all")
    assert (by_sets.options["neighbours"], as_one.options["neighbours"]) == (24, "all")
    assert true_error(by_sets, K) < 1.03 * true_error(as_one, K)


@pytest.mark.parametrize("lost", [0, 0.3])
def test_the_stated_errors_hold_on_later_rows(lost):
    result = usual_result()
    assert result.unseen_error == pytest.approx(true_error(result, COVARIANCE), rel=0.05)
    readings = LATER[:, result.columns]
    readings[np.random.default_rng(0).random(readings.shape) < lost] = np.nan
    errors = np.abs(result.reconstruct(readings).reshape(LATER.shape) - LATER)
    is_inside = errors <= 1.96 * result.uncertainty(readings).reshape(LATER.shape)
    assert 0.93 < np.delete(is_inside, result.columns, axis=1).mean() < 0.97


def kriging_error(columns):
    """Relative, with the true covariance."""
    K = COVARIANCE[columns]
    return (1 - np.sum(K * np.linalg.solve(K[:, columns], K)) / np.trace(COVARIANCE)) ** 0.5


def test_evaluate_knows_what_each_station_and_each_addition_is_worth():
    network = np.random.default_rng(1).permutation(A.shape[1])[:R]
    result = mpivcs.evaluate(on_grid(A), network, center=True, neighbours=24)
    np.testing.assert_array_equal(result.columns, network)
    error = kriging_error(network)
    assert result.unseen_error == pytest.approx(error, rel=0.07)
    assert result.unseen_error_curve[47] == pytest.approx(kriging_error(network[:48]), rel=0.07)
    assert result.random_error == pytest.approx(error, rel=0.12)
    assert usual_result().unseen_error < result.even_error < 0.9 * result.unseen_error

    losses = [kriging_error(np.delete(network, each)) - error for each in range(R)]
    others = np.setdiff1d(np.arange(0, A.shape[1], 7), network)
    gains = [error - kriging_error(np.append(network, each)) for each in others]
    found = result.errors_without - result.unseen_error, result.gains[others]
    for ours, truth in zip(found, (losses, gains), strict=True):
        assert np.corrcoef(ours, truth)[0, 1] > 0.9
        assert np.mean(ours) == pytest.approx(np.mean(truth), rel=0.3)


@pytest.mark.parametrize("is_local", [True, False])
def test_the_goal_predict_finds_out_whether_the_data_is_local(is_local, monkeypatch):
    monkeypatch.setattr(plan, "_FEWEST_BY_SETS", 100)
    noise = 1e-3 * np.random.default_rng(0).standard_normal(A.shape)
    values = on_grid(A if is_local else with_spectrum(*A.shape, np.ones(110)) + noise)
    result = predict(values, 130, neighbours=None)
    assert result.options["neighbours"] == (48 if is_local else "all")
    assert ("by sets" if is_local else "one global") in " ".join(summary_text(result).split())
    assert is_local or result.unseen_error < 0.2


def test_added_sensors_do_as_well_as_in_one_global_problem():
    west = np.flatnonzero(PLACES[:, 1] < 15)[::5]
    result = predict(on_grid(A), None, keep=west, add=30)
    np.testing.assert_array_equal(result.columns[: len(west)], west)
    assert len(result.columns) == len(west) + 30
    as_one = predict(on_grid(A), None, keep=west, add=30, neighbours="all")
    assert true_error(result, COVARIANCE) < 1.03 * true_error(as_one, COVARIANCE)


def test_estimated_gaps_cost_little():
    is_gap = np.random.default_rng(0).random(A.shape) < 0.1
    result = predict(on_grid(np.where(is_gap, np.nan, A)), missing="estimate", sparse=True)
    error = true_error(result, COVARIANCE)
    assert error < 1.1 * true_error(usual_result(), COVARIANCE)
    assert result.unseen_error == pytest.approx(error, rel=0.15)


HARD = {
    "exact rank": with_spectrum(50, 300, np.ones(6)),
    "repeated columns": np.tile(slow_decay(50, 30), 10),
    "mostly zero": np.pad(slow_decay(50, 45), [(0, 0), (0, 255)]),
    "all are chosen": slow_decay(50, 40),
    "tiny values": 1e-150 * with_spectrum(50, 300, np.ones(6)),
    "a large mean": 1e6 + with_spectrum(50, 300, np.ones(6)),
}


@pytest.mark.filterwarnings("ignore::mpivcs.MpivcsWarning")
@pytest.mark.parametrize("goal", ["approximate", "predict"])
@pytest.mark.parametrize("name", HARD)
def test_the_error_is_that_of_the_coefficients_on_hard_matrices(name, goal):
    matrix = HARD[name]
    result = mpivcs.select_columns(matrix, 40, goal=goal, neighbours=8, n_sets=4)
    assert len(set(result.columns)) == len(result.columns)
    scaled = matrix / np.abs(matrix).max()
    residual = scaled - scaled[:, result.columns] @ result.coefficients
    error = np.linalg.norm(residual) / np.linalg.norm(scaled)
    assert result.relative_error == pytest.approx(error, rel=1e-3, abs=1e-8)
    assert error < 1e-4 or name == "mostly zero"


@pytest.mark.parametrize("variables", [1, 2])
def test_a_sparse_result_is_the_dense_one(variables, tmp_path):
    def fields(values):
        both = xr.Dataset({"t": on_grid(values), "u": on_grid(5 * values[:, ::-1])})
        return both if variables == 2 else both.t

    dense = predict(fields(A[:100]))
    predict(fields(A[:100]), sparse=True).save(tmp_path / "sparse.nc")
    sparse = mpivcs.load(tmp_path / "sparse.nc")
    assert scipy.sparse.issparse(sparse.coefficients) and sparse.readings_factor is None
    assert dense.readings_factor.shape[-2:] == (R, R)
    np.testing.assert_array_equal(
        sparse.coefficients.toarray(), dense.coefficients.reshape(-1, 720)
    )
    later = fields(np.where(np.random.default_rng(0).random((5, 720)) < 0.2, np.nan, LATER[:5]))
    for method in "reconstruct", "uncertainty":
        ours, expected = (getattr(each, method)(later) for each in (sparse, dense))
        if variables == 2:
            ours, expected = ours.to_array(), expected.to_array()
        np.testing.assert_allclose(ours, expected)
    stored = sparse.to_xarray()
    assert max(each.size for each in stored.variables.values()) < variables * R * 720
    assert len(sparse.plot().axes) == len(dense.plot().axes)


def test_the_commands_take_a_sparse_result_on_two_ranks(tmp_path):
    on_grid(A).to_netcdf(tmp_path / "past.nc")
    later = np.where(np.random.default_rng(0).random((9, 720)) < 0.2, np.nan, LATER[:9])
    on_grid(later).to_netcdf(tmp_path / "later.nc")
    options = "-r", R, "--goal", "predict", "--center", "--neighbours", 24, "--sparse"
    done = run_mpivcs("select", "past.nc", *options, "-o", "out.nc", cwd=tmp_path, ranks=2)
    assert "by sets" in done.stdout
    run_mpivcs("reconstruct", "out.nc", "later.nc", "-o", "fields.nc", cwd=tmp_path, ranks=2)
    fields, expected = xr.load_dataset(tmp_path / "fields.nc"), usual_result()
    np.testing.assert_allclose(fields.t, expected.reconstruct(later), atol=1e-6)
    np.testing.assert_allclose(fields.t_standard_error, expected.uncertainty(later), atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"cost": np.ones(720), "budget": 50},
        {"regions": np.ones(720), "quota": {1: (2, 200)}},
        {"index": {"all": np.ones(720)}},
        {"r": None, "max_error": 0.3},
        {"sketch_size": 200},
    ],
    ids=lambda options: list(options)[-1],
)
def test_what_stays_global_is_refused_with_neighbours(options):
    with pytest.raises(mpivcs.InputError, match=list(options)[-1]) as refusal:
        predict(A, **options)
    assert "neighbours" in str(refusal.value)


def test_a_dense_result_that_cannot_fit_is_refused_before_any_work():
    huge = np.broadcast_to(np.float32(1), (4380, 1038240))
    with pytest.raises(mpivcs.InputError, match="Give sparse=True"):
        predict(huge, 4000, neighbours=None, memory="6G")


@pytest.mark.thorough
def test_a_sparse_run_keeps_to_a_budget_below_its_dense_coefficients():
    matrix, r = waves(60, 200000, dtype=np.float32), 500
    options = {"neighbours": 8, "sparse": True, "preset": "fast"}
    least = least_memory(predict, matrix, r, **options)
    assert least < r * matrix[0].nbytes
    assert peak_memory(lambda: predict(matrix, r, memory=least, **options)) < least


def assert_same(result, expected):
    np.testing.assert_array_equal(result.columns, expected.columns)
    np.testing.assert_allclose(result.coefficients, expected.coefficients, atol=1e-7)
    np.testing.assert_allclose(result.unseen_column_errors, expected.unseen_column_errors, 1e-6)


@pytest.mark.parametrize("command", ["select", "evaluate"])
def test_any_prefix_of_a_checkpoint_resumes(command, tmp_path):
    def run():
        options = {"center": True, "neighbours": 8, "checkpoint": tmp_path}
        if command == "select":
            return predict(on_grid(A[:50]), 64, **options)
        return mpivcs.evaluate(on_grid(A[:50]), range(0, 720, 11), **options)

    expected = run()
    steps = sorted(tmp_path.iterdir())
    keys = [json.loads((step / "manifest.json").read_text())["key"] for step in steps]
    assert len(set(keys)) == len(keys)
    for kept in range(len(steps), 0, -2):
        for step in sorted(tmp_path.iterdir())[kept:]:
            shutil.rmtree(step)
        assert_same(run(), expected)


@pytest.mark.thorough
@pytest.mark.parametrize("step", ["merge", "validate"])
def test_a_signal_stops_a_step_midway(step, tmp_path):
    on_grid(A).to_netcdf(tmp_path / "past.nc")
    command = ["select", "past.nc", "-r", R, "--goal", "predict", "--center", "--neighbours", 24]
    command += ["--checkpoint", "saved", "-o", "out.nc"]
    run_python(INJECT, "SIGUSR1", step, 1, 1, *command, cwd=tmp_path, ranks=2, status=75)
    assert "resuming" in run_mpivcs(*command, cwd=tmp_path, ranks=3).stderr
    assert_same(mpivcs.load(tmp_path / "out.nc"), usual_result())
