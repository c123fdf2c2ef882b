"""Osinsky's rule and the quick routes, each beside a plain computation."""

import h5py
import numpy as np
import pytest

import mpivcs
from mpivcs.io.formats.hdf5_gzip import GzipChunks
from mpivcs.matrix.implicit import ImplicitValues
from mpivcs.run import memory
from tests.literal import greedy, osinsky, true_error
from tests.matrices import slow_decay, with_spectrum


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(30, 70), (70, 30)])
@pytest.mark.parametrize("seed", range(3))
def test_the_selector_osinsky_is_the_rule(shape, dtype, seed):
    A = slow_decay(*shape, seed, dtype)
    result = mpivcs.select_columns(A, 9, method="none", selector="osinsky", refine=0, sketch_size=0)
    assert result.columns.tolist() == osinsky(A, 9)


@pytest.mark.parametrize("seed", range(3))
def test_low_rank_plus_noise_at_its_rank(seed):
    random = np.random.default_rng(seed)
    A = random.standard_normal((150, 50)) @ random.standard_normal((50, 500))
    A += 0.07 * random.standard_normal(A.shape)
    assert mpivcs.select_columns(A, 50).relative_error < 1.02 * true_error(A, osinsky(A, 50))


@pytest.mark.thorough
@pytest.mark.parametrize("transpose", [False, True])
def test_many_like_rare_events_do_not_hide_from_the_sample(transpose):
    random = np.random.default_rng(0)
    A = with_spectrum(200, 24000, 0.05 / np.arange(1, 201))
    A[random.permutation(200)[:150], random.permutation(24000)[:150]] += random.uniform(0.9, 1, 150)
    values = np.linalg.svd(A, compute_uv=False)
    result = mpivcs.select_columns(A, 20, transpose=transpose)
    assert result.svd_error_estimate < 1.01 * np.linalg.norm(values[20:]) / np.linalg.norm(values)


def test_the_sketch_serves_restricted_candidates():
    """The candidates are faint, so the leading subspace has little of what tells them apart."""
    A = slow_decay(300, 900)
    A[:, :80] = 1e-3 * np.random.default_rng(0).standard_normal((300, 80))
    result = mpivcs.select_columns(A, 25, candidates=range(80))
    assert result.relative_error <= 1.0005 * true_error(A, greedy(A, 25, range(80)))


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("step", [0, 3600])
@pytest.mark.usefixtures("either_size")
def test_a_huge_column_hides_no_others(center, step):
    A = slow_decay(600, 40)
    A /= A.std()
    A[:, 0] = 1.7e9 + step * np.arange(600)
    A = A.astype(np.float32)
    result = mpivcs.select_columns(A, 10, center=center)
    exact = A.astype(float) - center * A.mean(axis=0, dtype=float)
    assert len(result.columns) == 10
    assert result.relative_error < 1.05 * true_error(exact, greedy(exact, 10))


@pytest.mark.parametrize("shape", [(150, 2500), (2500, 150)], ids=["wide", "tall"])
@pytest.mark.parametrize(("mean", "folds"), [(0, True), (30, True), (3000, False)])
@pytest.mark.parametrize("has_land", [False, True])
def test_centring_and_weights_in_the_products(monkeypatch, shape, mean, folds, has_land):
    monkeypatch.setattr(memory, "SMALL_MATRIX", 0)
    products, multiply = [], ImplicitValues.__rmatmul__
    monkeypatch.setattr(
        ImplicitValues, "__rmatmul__", lambda *two: products.append(1) or multiply(*two)
    )
    A, weights = slow_decay(*shape), np.linspace(0, 2, shape[1])
    A = (mean + A / A.std()).astype(np.float32)
    A[:, 5 : 5 + 9 * has_land] = np.nan
    result = mpivcs.select_columns(A, 12, center=True, weights=weights)
    exact = np.nan_to_num(A - A.mean(axis=0, dtype=float)) * weights**0.5
    assert result.relative_error == pytest.approx(true_error(exact, result.columns), rel=1e-4)
    np.testing.assert_allclose(
        result.coefficients, np.linalg.lstsq(exact[:, result.columns], exact)[0], atol=1e-3
    )
    assert bool(products) == folds


def test_max_error_confirms_by_few_passes(tmp_path):
    A = slow_decay(300, 2500)
    result = mpivcs.select_columns(A, max_error=0.15, checkpoint=tmp_path)
    assert result.relative_error <= 0.15 < result.error_curve[-2]
    keys = [
        path.read_text().split('"key": "')[1].split('"')[0]
        for path in tmp_path.glob("*/manifest.json")
    ]
    assert sum(key.startswith("fit") and "/" not in key for key in keys) <= 3
    assert sum(key.endswith("/projection") for key in keys) == 1


def test_max_error_makes_no_larger_sketch_once_the_candidates_are_used_up(tmp_path):
    with pytest.warns(mpivcs.MpivcsWarning, match="out of reach"):
        mpivcs.select_columns(
            slow_decay(600, 900), max_error=0.3, candidates=[4, 8], checkpoint=tmp_path
        )
    manifests = [path.read_text() for path in tmp_path.glob("*/manifest.json")]
    assert sum('/projection"' in text for text in manifests) == 1


@pytest.mark.parametrize("dtype", ["<f4", ">f8", "<i2", "u1"])
@pytest.mark.parametrize("shuffle", [False, True])
def test_gzip_chunks_are_read_as_hdf5_reads_them(tmp_path, dtype, shuffle):
    random = np.random.default_rng(0)
    with h5py.File(tmp_path / "A.h5", "w") as file:
        data = file.create_dataset(
            "A", (11, 90, 70), dtype, chunks=(3, 64, 50), compression=1, shuffle=shuffle
        )
        data[:9] = random.integers(0, 200, (9, 90, 70))
        data.id.write_direct_chunk((3, 0, 0), np.ones((3, 64, 50), dtype).tobytes(), filter_mask=3)
    with h5py.File(tmp_path / "A.h5") as file:
        assert GzipChunks.of(file["A"])
        expected = file["A"][...].reshape(11, -1).astype(float)
    expected[9:] = np.nan  # Those chunks were never written.
    source = mpivcs.open_matrix(tmp_path / "A.h5")
    for _ in range(10):
        rows, columns = (slice(*np.sort(random.integers(0, n + 1, 2))) for n in source.shape)
        np.testing.assert_array_equal(source.read(rows, columns), expected[rows, columns])


def test_a_damaged_gzip_chunk_is_refused(tmp_path):
    with h5py.File(tmp_path / "A.h5", "w") as file:
        data = file.create_dataset("A", data=slow_decay(8, 3000), chunks=(1, 3000), compression=1)
        stored = bytearray(data.id.read_direct_chunk((4, 0))[1])
        stored[5000] ^= 1
        data.id.write_direct_chunk((4, 0), bytes(stored))
    with pytest.raises(mpivcs.InputError, match="damaged"):
        mpivcs.select_columns(tmp_path / "A.h5", 2)
