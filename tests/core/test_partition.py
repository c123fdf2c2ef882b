"""The partition by itself: its quality, what it keeps, new members, its file and its refusals."""

import json
import os
import signal

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score
from sklearn.utils.estimator_checks import parametrize_with_checks

import mpivcs
from mpivcs.algorithms.partition.restarts import agreement
from mpivcs.estimator import LocalPCA
from mpivcs.parallel.team import Team
from mpivcs.plot.page import draw
from tests import literal
from tests.core.test_sampling import Counted
from tests.launch import run_mpivcs

pytestmark = pytest.mark.filterwarnings("error::mpivcs.MpivcsWarning", "ignore:Dropped")


def planted(length, count, sets, dim, noise, is_complex=False):
    """Columns near some subspaces, and each one's own."""
    rng = np.random.default_rng(0)
    bases = rng.standard_normal((sets, length, dim, 2)) @ ([1, 1j] if is_complex else [1, 0])
    labels = rng.integers(sets, size=count)
    columns = np.einsum("jld,jd->lj", bases[labels], rng.standard_normal((count, dim)))
    return columns + noise * rng.standard_normal((length, count)), labels


def curved(m, n):
    rng = np.random.default_rng(0)
    waves = np.sin(3 * rng.standard_normal((m, 2)) @ rng.random((2, n)))
    return 5 + waves + 0.01 * rng.standard_normal((m, n))


def weather():
    times = pd.date_range("2000", periods=60, freq="MS")
    coords = {"time": times, "lat": np.linspace(20, 70, 5), "lon": np.arange(8.0)}
    values = (
        280
        + curved(60, 40)
        + 3 * np.sin(times.month.values / 2)[:, None]
        + np.arange(60)[:, None] / 50
    )
    field = xarray.DataArray(values.reshape(60, 5, 8), coords, name="t")
    field[:, 0, :2] = np.nan
    return field


def assert_exact(sets, prepared, rel=1e-9):
    """Each member is in the nearest set, and the last energy is that of the prepared matrix."""
    members = prepared if sets.of == "columns" else prepared.T
    for basis, dim in zip(sets.bases, sets.dims, strict=True):
        np.testing.assert_allclose(basis.conj().T @ basis, np.eye(dim), atol=1e-10)
    centroids = dict(enumerate(zip(sets.bases, sets.means[..., None], strict=True)))
    labels, energy = literal.find_voronoi_sets(members[:, sets.labels >= 0], centroids)
    np.testing.assert_array_equal(sets.labels[sets.labels >= 0], labels)
    assert sets.energy[-1] == pytest.approx(energy, rel=rel)
    assert sets.relative_error == pytest.approx(energy**0.5 / np.linalg.norm(members), rel=rel)
    assert (np.diff(sets.energy) <= 1e-9 * sets.energy[0]).all()


@pytest.mark.parametrize("method", ["cvod", "vqpca"])
@pytest.mark.parametrize("data", ["digits", "planted"])
def test_the_defaults_match_the_best_of_five_literal_runs(data, method):
    A = load_digits().data[:700].T if data == "digits" else planted(30, 600, 5, 3, 0.2)[0]
    rng = np.random.default_rng(0)
    starts = rng.integers(5, size=(5, A.shape[1]))
    best = min(literal.partition(A, first, 15, method, 1e-6)[2][-1] for first in starts)
    sets = mpivcs.partition(A, 15, n_sets=5, method=method)
    assert_exact(sets, A)
    assert sets.energy[-1] <= 1.01 * best and sets.dims.tolist() == [3] * 5


@pytest.mark.parametrize("noise", [0.05, 1e-10])
def test_planted_subspaces_are_found_and_the_starts_agree(noise):
    A, labels = planted(8, 900, 6, 2, noise)  # Their dimensions add up to more than 8.
    sets = mpivcs.partition(A, n_sets=6, dims=2, method="cvod")
    assert_exact(sets, A, rel=1e-4)
    assert adjusted_rand_score(labels, sets.labels) > 0.95 and sets.agreement > 0.7
    assert mpivcs.partition(planted(8, 900, 1, 1, 9.0)[0], n_sets=6, dims=2).agreement < 0.3


def test_agreement_is_the_adjusted_rand_index():
    rng = np.random.default_rng(0)
    first = rng.integers(4, size=200)
    second = np.where(rng.random(200) < 0.3, rng.integers(5, size=200), first)
    assert agreement(Team(), first, second, 5) == pytest.approx(adjusted_rand_score(first, second))


@pytest.mark.parametrize("of", ["columns", "rows"])
def test_sparse_and_badly_scaled_matrices(of):
    A = scipy.sparse.random_array((60, 90), density=0.3, format="csr", rng=0)
    for given, scale in (A, 1), (A.toarray() * 1e120, 1e120), (A.toarray() * 1e-120, 1e-120):
        sets = mpivcs.partition(given, n_sets=3, dims=2, of=of, restarts=2)
        assert_exact(sets, A.toarray() * scale)


def test_an_empty_set_is_seeded_again():
    A = planted(10, 200, 4, 2, 0.05)[0]
    sets = mpivcs.partition(A, n_sets=4, dims=[1, 2, 3, 2], init=np.zeros(200, int))
    assert sets.dims.tolist() == [1, 2, 3, 2] and sets.sizes.min() > 3
    assert_exact(sets, A)


def test_sets_or_dimensions_that_cannot_be_kept_get_a_warning():
    line = np.outer([1.0, 2, 3], np.arange(1, 31))
    with pytest.warns(mpivcs.MpivcsWarning, match="Only 1 of the 3 sets .* lie on those"):
        mpivcs.partition(line, n_sets=3, dims=1)
    with pytest.warns(mpivcs.MpivcsWarning, match="dimensions 1, not 2"):
        mpivcs.partition(line, n_sets=1, dims=2)
    with pytest.warns(mpivcs.MpivcsWarning, match="'adapt-cvod' drops a set"):
        mpivcs.partition(planted(30, 200, 1, 8, 0.01)[0], 8, n_sets=4)
    first = np.arange(200) % 2
    with pytest.warns(mpivcs.MpivcsWarning, match="not those in dims"):
        mpivcs.select_columns(curved(30, 200), 6, method="cvod", dims=[2, 2, 2], init=first)


@pytest.mark.parametrize("of", ["columns", "rows"])
@pytest.mark.parametrize(
    "options",
    [{}, {"standardize": True}, {"anomaly": "month", "detrend": True, "weights": "area"}],
)
def test_new_members_are_prepared_as_the_old_ones_were(tmp_path, of, options):
    field = weather()
    mpivcs.partition(field, n_sets=3, dims=2, of=of, restarts=2, **options).save(tmp_path / "p.nc")
    sets = mpivcs.load(tmp_path / "p.nc")
    sea = {"lat": slice(1, None)} if of == "columns" else {}
    new = field.isel(sea)
    expected = sets.labels[8:] if of == "columns" else sets.labels
    np.testing.assert_array_equal(sets.assign(new).ravel(), expected)
    if of == "rows":
        turned = new.transpose("lon", "time", "lat")[::-1, 10:]
        np.testing.assert_array_equal(sets.assign(turned), expected[10:])
        assert (
            sets.assign(new[7])
            == sets.assign(new.values[7], times=new.time[7].values)
            == expected[7]
        )
        xarray.testing.assert_allclose(
            sets.project(turned), sets.project(new).transpose(*turned.dims)[::-1, 10:]
        )

    projected = sets.project(new)
    assert projected.dims == new.dims and (projected.isnull() == new.isnull()).all()
    # A projected column has a scale and means of its own, so projecting it again moves it a little.
    tolerance = 0.1 if of == "columns" and options else 0
    xarray.testing.assert_allclose(sets.project(projected), projected, atol=tolerance)
    if not options:
        errors = sets.errors[8:] if of == "columns" else sets.errors
        assert np.nansum((projected - new) ** 2) == pytest.approx(np.sum(errors**2))


def test_a_table_is_matched_by_its_headings_and_comes_back_in_its_units():
    table = pd.DataFrame(curved(200, 4) * [1, 1000, 1e-3, 5], columns=list("abcd"))
    sets = mpivcs.partition(table, of="rows", n_sets=4, dims=2, standardize=True, restarts=2)
    assert_exact(sets, ((table - table.mean()) / table.std(ddof=0)).values)
    projected = sets.project(table[list("dbca")])
    assert (((projected - table) / table.std(ddof=0)) ** 2).values.sum() == pytest.approx(
        sets.energy[-1]
    )


def test_select_merges_from_the_sets_as_the_paper_does():
    A = planted(20, 300, 3, 3, 0.1)[0]
    sets = mpivcs.partition(A, n_sets=3, dims=[2, 3, 4], method="cvod", rtol=0)
    chosen = mpivcs.select_columns(A, 9, init=sets, preset="paper", sketch_size=0)
    centroids = {number: (basis, 0) for number, basis in enumerate(sets.bases)}
    assert set(chosen.columns) == set(literal.partitioned_deim(A, sets.labels, centroids))
    for r in 2, 5, 14:
        other = mpivcs.select_columns(A, r, init=sets)
        assert len(other.columns) == r and (other.labels == sets.labels).all()
    assert mpivcs.cur(A, max_error=0.1, init=sets).relative_error <= 0.1


def test_a_streamed_run_takes_four_passes_and_a_resumed_one_repeats_none(tmp_path):
    A = curved(300, 8000)
    options = {"n_sets": 3, "dims": 2, "center": True, "restarts": 2, "sketch_size": 20}
    whole = mpivcs.partition(Counted(A), memory="16M", **options)
    assert whole.passes == 4
    options |= {"memory": "16M", "checkpoint": tmp_path / "saved"}

    def stop_late(passes):  # One more pass identifies an array.
        if passes > 3.5:
            os.kill(os.getpid(), signal.SIGUSR1)

    with pytest.raises(mpivcs.Interrupted):
        mpivcs.partition(Counted(A, on_read=stop_late), **options)
    again = Counted(A)
    resumed = mpivcs.partition(again, **options)
    assert again.passes < 2.6
    np.testing.assert_array_equal(resumed.labels, whole.labels)
    np.testing.assert_allclose(resumed.energy, whole.energy)
    with pytest.raises(mpivcs.InputError, match="restarts"):
        mpivcs.partition(again, **options | {"restarts": 3})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n_sets": 41, "dims": 1}, "41 sets are too many for 40 columns"),
        ({"n_sets": 2, "dims": 7}, "cannot have 7 dimensions.*only 6 values"),
        ({"n_sets": 2, "r": 30}, "cannot have 15 dimensions"),
        ({"n_sets": 4, "r": 3}, "too few for 4 sets"),
        ({"n_sets": 3, "dims": [1, 2]}, "one number for all 3 sets"),
        ({"n_sets": 3, "dims": 2, "r": 5}, "their sum"),
        ({"n_sets": 3}, "Give dims"),
        ({"dims": 2}, "Give n_sets"),
        ({"n_sets": 2, "dims": 2, "method": "adapt-cvod"}, "does not allow"),
        ({"n_sets": 2, "dims": 2, "of": "row"}, "Did you mean 'rows'"),
        ({"n_sets": 2, "dims": 2, "init": "seded"}, "Did you mean 'seeded'"),
        ({"n_sets": 2, "dims": 2, "init": [0, 1]}, "each of the 40 columns"),
        ({"n_sets": 2, "dims": 2, "init": [2] * 40}, "run up to 2"),
        ({"n_sets": 2, "dims": 2, "init": [-1] * 40}, "label -1"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(mpivcs.InputError, match=cause):
        mpivcs.partition(curved(6, 40), **options)


def test_new_members_of_another_shape_or_with_gaps_are_refused():
    A = curved(6, 40)
    sets = mpivcs.partition(A, n_sets=2, dims=1)
    with pytest.raises(mpivcs.InputError, match=r"shape \(40, 6\).*has 6 values"):
        sets.assign(A.T)
    A[2, 3] = np.nan
    with pytest.raises(mpivcs.InputError, match="1 of the 40 new columns have gaps"):
        sets.project(A)


@pytest.mark.parametrize("of", [pytest.param("columns", marks=pytest.mark.thorough), "rows"])
def test_the_command_and_its_file(tmp_path, of):
    both = xarray.Dataset({"t": weather(), "u": weather() ** 2})
    (both if of == "columns" else both[["t"]]).to_netcdf(tmp_path / "in.nc")
    options = "--of", of, "-k", 3, "--dims", 2, "--anomaly", "month", "--restarts", 2, "--json"
    options += ("--var", "t,u") if of == "columns" else ()
    files = "-o", "sets.nc", "--csv", "sets.csv"
    done = run_mpivcs("partition", "in.nc", *options, *files, cwd=tmp_path, ranks=2)
    sets = mpivcs.load(tmp_path / "sets.nc")
    assert json.loads(done.stdout)["sizes"] == sets.sizes.tolist()
    assert "agreement" in run_mpivcs("inspect", "sets.nc", cwd=tmp_path).stdout
    table = pd.read_csv(tmp_path / "sets.csv")
    assert (table["set"] == sets.labels).all() and ("time" if of == "rows" else "lat") in table
    with xarray.open_dataset(tmp_path / "sets.nc") as opened:
        xarray.testing.assert_equal(opened, sets.to_xarray())
        assert opened["bases"].dims[-1] == ("time" if of == "columns" else "lon")
    titles = [axes.get_title() for axes in draw(sets).axes]
    assert sum(title.startswith("Set ") for title in titles) == 3 and "Sets" in titles
    new = both.isel(lat=slice(1, None)) if of == "columns" else both["t"]
    np.testing.assert_array_equal(sets.assign(new).ravel(), sets.labels[8 * (of == "columns") :])

    content = bytearray((tmp_path / "sets.nc").read_bytes())
    content[content.index(sets.errors[-1].tobytes())] ^= 1
    (tmp_path / "sets.nc").write_bytes(content)
    with pytest.raises(mpivcs.InputError, match="damaged"):
        mpivcs.load(tmp_path / "sets.nc")


@pytest.mark.filterwarnings("ignore::mpivcs.MpivcsWarning")
@parametrize_with_checks([LocalPCA(2, restarts=1)])
def test_local_pca_follows_scikit_learn(estimator, check):
    check(estimator)


def test_local_pca():
    X, labels = planted(6, 400, 3, 2, 0.01)
    model = LocalPCA(3, 2, standardize=True).fit(X.T[:300])
    assert adjusted_rand_score(labels[300:], model.predict(X.T[300:])) > 0.95
    assert (model.predict(X.T[:300]) == model.labels_).all()
    np.testing.assert_allclose(model.reconstruct(X.T[300:]), X.T[300:], atol=0.1)


def test_a_large_offset_does_not_bend_the_bases():
    A = planted(20, 40, 1, 2, 0.01)[0]
    expected = np.sum(np.linalg.svdvals(A - A.mean(axis=1, keepdims=True))[2:] ** 2)
    assert mpivcs.partition(A + 1e8, n_sets=1, dims=2).energy[-1] == pytest.approx(expected, 1e-4)


def test_a_partition_in_init_must_suit_the_call():
    A = curved(20, 20)
    of_rows, of_columns = (mpivcs.partition(A, of=of, n_sets=3, dims=2) for of in ("rows", None))
    with pytest.raises(mpivcs.InputError, match="is of 20 rows"):
        mpivcs.select_columns(A, 6, init=of_rows)
    with pytest.raises(mpivcs.InputError, match="Leave out n_sets"):
        mpivcs.select_columns(A, 6, init=of_columns, n_sets=2)


def test_a_member_that_the_first_sets_dropped_gets_a_set():
    A = curved(20, 30)
    A[3, 4] = np.nan
    first = mpivcs.partition(A, n_sets=2, dims=2)
    assert first.labels[4] == -1
    assert mpivcs.partition(np.nan_to_num(A), dims=2, init=first).labels.min() == 0


def test_new_rows_of_a_table_may_be_none_and_a_lacking_column_is_named():
    table = pd.DataFrame(curved(40, 4), columns=list("abcd"))
    sets = mpivcs.partition(table, of="rows", n_sets=2, dims=1)
    assert sets.assign(table.iloc[:0]).shape == (0,)
    with pytest.raises(mpivcs.InputError, match="such as c"):
        sets.assign(table.rename(columns={"c": "x"}))


def test_the_weights_of_new_members_follow_their_labels():
    coords = {"lat": np.linspace(0, 80, 6), "lon": np.arange(5.0)}
    field = xarray.DataArray(curved(20, 30).reshape(20, 6, 5), coords, ("time", "lat", "lon"))
    sets = mpivcs.partition(field, n_sets=3, dims=2, weights="area")
    whole = sets.project(field)
    np.testing.assert_allclose(sets.project(field[:, ::-1]), whole[:, ::-1])
    np.testing.assert_allclose(sets.project(field[:, 3:]), whole[:, 3:])


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_scales_change_no_set(scale):
    A = planted(20, 60, 3, 2, 0.01)[0]
    sets = mpivcs.partition(A * scale, n_sets=3, dims=2)
    np.testing.assert_array_equal(sets.labels, mpivcs.partition(A, n_sets=3, dims=2).labels)
    np.testing.assert_array_equal(sets.assign(A * scale), sets.labels)


def test_first_labels_may_count_from_one():
    assert len(mpivcs.partition(curved(20, 60), dims=2, init=np.arange(60) % 3 + 1).dims) == 3


@pytest.mark.parametrize("unit", [1e-200, 1e-5, 1e12])
def test_the_rms_error_is_in_the_units_of_the_data(unit):
    A = np.random.default_rng(0).standard_normal((12, 60))
    sets = mpivcs.partition(unit * A, n_sets=2, dims=2)
    true = np.sqrt(np.mean((sets.project(unit * A) / unit - A) ** 2))
    assert sets.rms_error / unit == pytest.approx(true)


@pytest.mark.parametrize("seed", range(4))
def test_rounding_does_not_decide_the_sign_of_an_antisymmetric_basis(seed):
    rng = np.random.default_rng(seed)
    pattern = np.linspace(-1, 1, 20)
    A = np.outer(pattern, rng.standard_normal(30))
    sets = mpivcs.partition(A, n_sets=1, dims=1, method="cvod")
    np.testing.assert_allclose(sets.bases[0][:, 0], pattern / np.linalg.norm(pattern), atol=1e-12)


def test_new_members_in_other_units_get_a_warning():
    field = weather().assign_attrs(units="K")
    sets = mpivcs.partition(field, of="rows", n_sets=2, dims=2, center=True)
    with pytest.warns(mpivcs.MpivcsWarning, match="units of 'degC'"):
        sets.assign((field - 273.15).assign_attrs(units="degC"))


def test_a_file_is_projected_with_the_rows_that_were_partitioned(tmp_path):
    snapshots = xarray.DataArray(curved(60, 40).reshape(4, 15, 40), dims=("mu", "time", "x"))
    snapshots.to_dataset(name="u").to_netcdf(path := tmp_path / "u.nc")
    sets = mpivcs.partition(mpivcs.open_matrix(path, rows="mu,time"), of="rows", n_sets=2, dims=2)
    np.testing.assert_array_equal(sets.assign(path).ravel(), sets.labels)
    np.testing.assert_allclose(sets.project(path), sets.project(snapshots).values.reshape(60, 40))


def test_the_rms_error_is_weighted_as_the_columns_are():
    A = np.random.default_rng(0).standard_normal((12, 60))
    weights = np.linspace(0.1, 9, 60)
    sets = mpivcs.partition(A, n_sets=2, dims=2, of="rows", weights=weights)
    by_column = np.mean((sets.project(A) - A) ** 2, axis=0)
    assert sets.rms_error == pytest.approx(np.average(by_column, weights=weights) ** 0.5)


@pytest.mark.parametrize("method", ["cvod", "vqpca"])
@pytest.mark.parametrize("transpose", [False, True])
def test_a_member_without_weight_has_no_projection(method, transpose):
    A = np.random.default_rng(0).standard_normal((12, 60))
    weights = np.linspace(0.1, 9, 60) * (np.arange(60) % 4 > 0)
    of = "rows" if transpose else "columns"
    options = {"method": method, "of": of, "transpose": transpose, "weights": weights}
    sets = mpivcs.partition(A, n_sets=2, dims=2, **options)
    distances = np.linalg.norm(sets.project(A) - A, axis=0)
    np.testing.assert_array_equal(np.isnan(distances), weights == 0)
    np.testing.assert_allclose((distances * weights**0.5)[weights > 0], sets.errors[weights > 0])


def test_a_member_without_weight_has_no_part_in_the_rms_error():
    A = 3 + np.random.default_rng(0).standard_normal((12, 60))
    weights = 1.0 * (np.arange(60) % 4 > 0)
    sets = mpivcs.partition(A, n_sets=1, dims=0, method="vqpca", weights=weights)
    residuals = (A - sets.project(A))[:, weights > 0]
    assert sets.rms_error == pytest.approx(np.sqrt(np.mean(residuals**2)))
