"""The generated matrices have the properties that they are named for."""

import numpy as np
import pytest
import scipy.fft

from mpivcs.datasets.synthetic import PlantedSubspaces, SparseNonNegative, WeatherField


@pytest.mark.parametrize(
    "matrix",
    [
        SparseNonNegative(m=41, n=200),
        PlantedSubspaces(m=41, n=900, noise=0.1),
        WeatherField(steps=41, latitudes=7, longitudes=9),
        WeatherField(steps=41, latitudes=1, longitudes=1, dtype="float64"),
    ],
)
def test_rows_are_the_same_however_they_are_asked_for(matrix):
    whole = matrix.rows()
    assert (whole.shape, whole.dtype) == (matrix.shape, matrix.dtype)
    parts = [matrix.rows(slice(*span)) for span in [(0, 1), (1, 18), (18, 18), (18, 50), (50, 60)]]
    np.testing.assert_array_equal(np.vstack(parts), whole)


def test_snn_is_sparse_non_negative_and_decays_as_in_the_paper():
    A = SparseNonNegative().rows()
    assert A.min() == 0
    assert 0.1 < np.count_nonzero(A) / A.size < 0.2
    singular_values = np.linalg.svd(A, compute_uv=False)
    assert 0.02 < np.linalg.norm(singular_values[100:]) / np.linalg.norm(A) < 0.04
    assert not np.array_equal(A, SparseNonNegative(seed=1).rows())


def test_planted_subspaces_have_their_dimensions():
    planted = PlantedSubspaces()
    A = planted.rows()
    assert [np.linalg.matrix_rank(A[:, planted.labels == i]) for i in range(4)] == [2, 4, 6, 8]
    assert np.linalg.matrix_rank(A) == 20
    noise = PlantedSubspaces(noise=0.05).rows() - A
    np.testing.assert_allclose(np.linalg.norm(noise, axis=0).mean(), 0.05, rtol=0.02)


def test_weather_has_its_spectrum_and_memory():
    A = WeatherField(steps=1500, latitudes=32, longitudes=64).rows()
    assert abs(A.mean()) < 0.1
    assert A.std() == pytest.approx(1, abs=0.05)
    assert np.mean(A[1:] * A[:-1]) == pytest.approx(0.85, abs=0.08)
    assert abs(np.mean(A[40:] * A[:-40])) < 0.08
    modes = scipy.fft.rfft(scipy.fft.idct(A.reshape(-1, 32, 64), type=3, axis=1))
    k = np.arange(6, 30)
    energy = np.mean(np.abs(modes[:, k, k]) ** 2, axis=0)
    assert np.polyfit(np.log(k), np.log(energy), 1)[0] == pytest.approx(-3, abs=0.2)
