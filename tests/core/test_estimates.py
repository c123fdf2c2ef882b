"""Estimates that must hold with rare events, with uneven masks, and where the error is zero."""

import re

import numpy as np
import pytest

import mpivcs
from mpivcs.records.selection.summary import summary_text
from tests.core.test_geography import smooth_field
from tests.matrices import waves, write_hdf5

pytestmark = pytest.mark.filterwarnings("ignore::mpivcs.MpivcsWarning")


def quiet_record(seed, m, n):
    """Faint noise, and twenty events of rank 8."""
    rng = np.random.default_rng(seed)
    patterns = np.random.default_rng(0).standard_normal((8, n))
    A = 0.01 * rng.standard_normal((m, n))
    A[rng.choice(m, 20, replace=False)] += 10 * rng.standard_normal((20, 8)) @ patterns
    return A


@pytest.mark.parametrize("shape", [(9000, 480), (60000, 60)], ids=["sampled", "its own sample"])
@pytest.mark.parametrize("command", ["select", "evaluate", "from a file"])
def test_the_fit_is_tuned_on_rare_events_too(shape, command, tmp_path):
    past, future = quiet_record(1, *shape), quiet_record(2, *shape)
    if command == "select":
        result = mpivcs.select_columns(past, 10, center=True, goal="predict")
    elif command == "evaluate":
        result = mpivcs.evaluate(past, range(10), center=True)
    else:
        source = mpivcs.open_matrix(write_hdf5(tmp_path / "A.h5", past))
        result = mpivcs.select_columns(source, 10, center=True, goal="predict", memory="90M")
    best = np.linalg.lstsq(past[:, result.columns], past)[0]
    ours = np.linalg.norm(result.reconstruct(future[:, result.columns]) - future)
    assert ours < 1.1 * np.linalg.norm(future[:, result.columns] @ best - future)
    assert result.unseen_error == pytest.approx(ours / np.linalg.norm(future), rel=0.3)


def error_of_index(result, A):
    errors = np.nan_to_num(result.reconstruct(A[:, result.columns]) - A)
    return np.mean((errors @ result.index_weights[0]) ** 2) ** 0.5


@pytest.mark.parametrize("m", [300, 1200], ids=["its own sample", "sampled"])
@pytest.mark.parametrize("mask", ["even", "cities", "a lake", "with dropped columns"])
def test_an_index_s_error_is_that_of_its_whole_mask(m, mask):
    rng = np.random.default_rng(0)
    n = 4000 if m == 300 else 10000
    A = 9 + rng.standard_normal((2 * m, 3)) @ (1 + 0.3 * rng.standard_normal((3, n)))
    A += 0.5 * rng.standard_normal(A.shape)
    weights, network = np.ones(n), [1, 1003, 2501]
    if mask == "cities":
        weights[network] = 30000
    elif mask == "a lake":
        A[:, np.setdiff1d(np.arange(100, n), [2002, 2003])] = np.nan
        weights[:100], network = 0, [1, 2, 3]
    elif mask == "with dropped columns":
        A[rng.integers(m, size=n // 4), np.arange(n // 4) * 4] = np.nan
        A[:, ::4] *= 20
    result = mpivcs.evaluate(A[:m], network, center=True, index={"i": weights}, preset="fast")
    assert 0.9 < result.index_errors["i"] / error_of_index(result, A[m:]) < 1.35


def test_an_index_s_error_has_the_storms_in_it():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((50000, 6)) @ rng.standard_normal((6, 96))
    A += 0.1 * rng.standard_normal(A.shape)
    A[rng.choice(50000, 12, replace=False)] += 60 * rng.standard_normal((12, 96))
    options = {"center": True, "index": {"box": np.arange(96) < 30}, "preset": "fast"}
    result = mpivcs.evaluate(A, range(40, 46), **options)
    assert 1 <= result.index_errors["box"] / error_of_index(result, A) < 2


def test_an_index_costs_a_streamed_run_no_further_pass(tmp_path):
    source = mpivcs.open_matrix(
        write_hdf5(tmp_path / "A.h5", waves(3000, 12000), chunks=(1, 12000))
    )
    options = {"center": True, "index": {"all": np.ones(12000)}, "memory": "200M"}
    assert mpivcs.select_columns(source, 5, **options).exact_passes < 2


@pytest.mark.parametrize(
    ("n", "r", "candidates"), [(70, 33, None), (70, 33, 41), (70, 70, None), (9000, 20, 30)]
)
def test_the_random_curve_reaches_r(n, r, candidates):
    rng = np.random.default_rng(0)
    A = smooth_field(rng.random((n, 2)), 0.3, 600)[0] if n < 100 else waves(300, n)
    allowed = candidates and rng.permutation(n)[:candidates]
    result = mpivcs.select_columns(A, r, center=True, goal="predict", candidates=allowed)
    assert np.isfinite(result.random_error_curve).all()
    judged = mpivcs.evaluate(A, result.columns, center=True, candidates=allowed)
    assert result.random_error_curve[-1] == pytest.approx(judged.random_error, rel=0.25, abs=1e-6)


def test_no_percentage_is_taken_of_an_error_of_zero():
    result = mpivcs.evaluate(waves(120, 12), range(12), center=True)
    assert "if one is closed" in summary_text(result) and "%" not in summary_text(result)
    assert "%" not in result.plot("closing").axes[0].get_xlabel()


def test_the_summary_says_why_the_rms_grows_more_than_the_relative_error():
    steady = waves(200, 300)
    warming = steady + np.linspace(0, 8, 200)[:, None]
    results = [mpivcs.select_columns(A, 20, center=True, goal="predict") for A in (steady, warming)]
    usual, explained = map(summary_text, results)
    assert "further from the mean" not in usual
    percent = int(re.search(r"about (\d+)% further from the mean", explained)[1])
    result = results[1]
    ratio = result.unseen_rms_error / result.rms_error * result.relative_error / result.unseen_error
    assert percent == round(100 * (ratio - 1)) > 10
