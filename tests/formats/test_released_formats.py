"""Files that a release wrote. They are never regenerated: a failure here asks for a migration."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import mpivcs
from tests.literal import true_error

VERSION_1, VERSION_2 = (Path(__file__).with_name(f"version-{number}") for number in (1, 2))
OPTIONS = {"r": 3, "center": True, "sketch_size": 6, "weights": 1 + np.arange(24) % 3}


def matrix():
    """Whole numbers, so that they are the same to the bit everywhere. Column 5 is missing."""
    i, j = np.ogrid[:10, :24]
    return np.where(j == 5, np.nan, (i * i * j + 7 * i + 3 * j * j) % 23)


def prepared():
    return np.nan_to_num((matrix() - matrix().mean(axis=0)) * OPTIONS["weights"] ** 0.5)


@pytest.mark.parametrize("version", [VERSION_1, VERSION_2], ids=["1", "2"])
def test_a_result(version):
    result, A = mpivcs.load(version / "result.nc"), prepared()
    assert (result.column_errors[5], result.mean[5], result.weights[5]) == (0, 0, 3)
    assert result.options["sketch_size"] == 6 and result.labels[5] == -1
    np.testing.assert_allclose(result.C, A[:, result.columns])
    np.testing.assert_allclose(result.R, A[result.rows])
    assert result.column_error == pytest.approx(true_error(A, result.columns))
    error = np.linalg.norm(A - result.C @ result.U @ result.R) / np.linalg.norm(A)
    assert result.relative_error == pytest.approx(error)
    fields = result.reconstruct(matrix()[:, result.columns])
    left = np.nansum((fields - matrix()) ** 2 * OPTIONS["weights"]) ** 0.5
    assert left / np.linalg.norm(A) == pytest.approx(result.column_error)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("steps_lost", [0, 2])
@pytest.mark.parametrize("version", [VERSION_1, VERSION_2], ids=["1", "2"])
def test_a_checkpoint(tmp_path, version, steps_lost):
    folder = shutil.copytree(version / "checkpoint", tmp_path / "checkpoint")
    steps = sorted(folder.iterdir())
    for step in steps[len(steps) - steps_lost :]:
        shutil.rmtree(step)
    resumed = mpivcs.cur(matrix(), checkpoint=folder, **OPTIONS)
    assert sorted(folder.iterdir()) == steps, "a saved step was not recognised, and was done again"
    stored = mpivcs.load(VERSION_1 / "result.nc")
    for name in ("columns", "rows", "labels", "coefficients", "U"):
        np.testing.assert_allclose(getattr(resumed, name), getattr(stored, name), atol=1e-12)


PREDICTING = {"r": 9, "center": True, "noise": 0.5}


def test_a_result_of_the_goal_predict():
    result, A = mpivcs.load(VERSION_2 / "predict" / "result.nc"), np.delete(matrix(), 5, axis=1)
    assert result.unseen_error == result.unseen_error_curve[-1] > result.relative_error
    assert np.isnan(result.unseen_column_errors).nonzero()[0].tolist() == [5]
    readings = matrix()[:, result.columns]
    left = np.nansum((result.reconstruct(readings) - matrix()) ** 2) ** 0.5
    assert left / np.linalg.norm(A - A.mean(axis=0)) == pytest.approx(result.relative_error)
    readings[:, 0] = np.nan
    with pytest.warns(mpivcs.MpivcsWarning, match="from the others"):
        assert np.isnan(result.reconstruct(readings)).sum() == 10


def test_a_checkpoint_of_the_goal_predict(tmp_path):
    folder = shutil.copytree(VERSION_2 / "predict" / "checkpoint", tmp_path / "checkpoint")
    steps = sorted(folder.glob("step-*"))
    resumed = mpivcs.select_columns(matrix(), checkpoint=folder, **PREDICTING)
    assert sorted(folder.glob("step-*")) == steps
    stored = mpivcs.load(VERSION_2 / "predict" / "result.nc")
    np.testing.assert_array_equal(resumed.columns, stored.columns)
