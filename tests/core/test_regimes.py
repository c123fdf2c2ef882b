"""Sets that are points: k-means, and its composites."""

import numpy as np
import pytest
import xarray as xr
from sklearn.cluster import KMeans

import mpivcs
from mpivcs.errors import InputError, MpivcsWarning
from tests.launch import run_mpivcs


def regimes(rows=90, columns=12):
    rng = np.random.default_rng(0)
    pattern, other = rng.standard_normal((2, columns))
    truth = np.arange(rows) % 3
    noise = 0.1 * rng.standard_normal((rows, columns))
    return 280 + np.array([pattern, -pattern, other])[truth] + noise, truth


def anomalies(A, labels):
    return [A[labels == k].mean(axis=0) - A.mean(axis=0) for k in range(labels.max() + 1)]


@pytest.mark.parametrize("of", ["rows", "columns"])
def test_it_is_k_means(of):
    points = np.random.default_rng(1).standard_normal((120, 5))
    first = np.arange(120) % 4
    centres = [points[first == k].mean(axis=0) for k in range(4)]
    expected = KMeans(4, init=np.array(centres), n_init=1, tol=0).fit(points)
    A = points if of == "rows" else points.T
    sets = mpivcs.partition(A, dims=0, of=of, init=first)
    assert sets.labels.tolist() == sets.assign(A).tolist() == expected.labels_.tolist()
    np.testing.assert_allclose(sets.composites, expected.cluster_centers_)
    assert sets.energy[-1] == pytest.approx(expected.inertia_)


def test_composites_are_physical_and_saved(tmp_path):
    A, truth = regimes()
    field = xr.DataArray(A, dims=("time", "place"), name="t", attrs={"units": "K"})
    options = {"standardize": True, "weights": np.linspace(0.5, 2, 12), "restarts": 3}
    mpivcs.partition(field, n_sets=3, dims=0, of="rows", **options).save(tmp_path / "sets.nc")
    sets = mpivcs.load(tmp_path / "sets.nc")
    assert len(set(zip(truth, sets.labels, strict=True))) == 3
    np.testing.assert_allclose(sets.composites, anomalies(A, sets.labels))
    np.testing.assert_allclose(sets.project(A), A.mean(axis=0) + sets.composites[sets.labels])
    with xr.open_dataset(tmp_path / "sets.nc") as stored:
        np.testing.assert_allclose(stored["composites"], sets.composites)
        assert stored["composites"].units == "K"
    titles = sorted(axes.get_title() for axes in sets.plot().axes)
    assert titles == [*(f"Set {k} (30 rows): mean anomaly (K)" for k in range(3)), "Sets"]


def test_points_among_subspaces_and_as_a_start():
    A = regimes()[0].T
    assert mpivcs.partition(A, dims=[0, 2, 0], restarts=3).dims.tolist() == [0, 2, 0]
    sets = mpivcs.partition(A, n_sets=3, dims=0, restarts=1)
    assert len(set(mpivcs.select_columns(A, 3, init=sets).columns)) == 3


def test_what_points_cannot_do():
    A = regimes()[0]
    with pytest.raises(InputError, match="has no means"):
        mpivcs.partition(A, n_sets=2, dims=0, method="cvod")
    with pytest.warns(MpivcsWarning, match="differ from each other"):
        mpivcs.partition(np.tile(A[:2], (5, 1)), n_sets=3, dims=0, of="rows", restarts=3)


@pytest.mark.thorough
@pytest.mark.parametrize("shape", [(90, 12), (30, 200)])
def test_on_three_ranks(tmp_path, shape):
    A = regimes(*shape)[0]
    np.save(tmp_path / "a.npy", A)
    arguments = "a.npy", "--of", "rows", "-k", 3, "--dims", 0, "--standardize", "--restarts", 3
    run_mpivcs("partition", *arguments, "-o", "sets.nc", ranks=3, cwd=tmp_path, timeout=60)
    alone = mpivcs.partition(A, n_sets=3, dims=0, of="rows", standardize=True, restarts=3)
    with xr.open_dataset(tmp_path / "sets.nc") as stored:
        assert stored["labels"].values.tolist() == alone.labels.tolist()
        np.testing.assert_allclose(stored["composites"], anomalies(A, alone.labels))
