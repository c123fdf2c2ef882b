"""Given networks: their errors, what closing or adding a station does, and `add`."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mpivcs
from tests.core.test_geography import smooth_field, true_error
from tests.launch import run_mpivcs
from tests.matrices import slow_decay, write_hdf5

pytestmark = pytest.mark.filterwarnings("error::mpivcs.MpivcsWarning")
NETWORK = [100, 3, 47, 48, 150, 17, 171, 88]
STATIONS = pd.DataFrame(
    {"name": ["Cape", "Bay", "Hill", "Ford"], "lat": [60, 42.1, 50, 41.9], "lon": [3, 30, 15, 30]}
)


def field_of(rows):
    """And its true covariance."""
    values, K = smooth_field(np.indices((12, 15)).reshape(2, -1).T, 5, rows)
    coords = {"lat": np.arange(40.0, 64, 2), "lon": np.arange(15.0) * 3}
    dims = "time", "lat", "lon"
    return xr.DataArray(values.reshape(-1, 12, 15), coords, dims, "t", {"units": "K"}), K


def kept(field, columns, **options):
    return mpivcs.select_columns(field, len(columns), keep=columns, goal="predict", **options)


@pytest.mark.parametrize(
    ("rows", "noise"),
    [
        (50, None),
        pytest.param(400, None, marks=pytest.mark.thorough),
        pytest.param(400, 0.3, marks=pytest.mark.thorough),
    ],
)
def test_one_run_answers_as_many_separate_ones_do(rows, noise):
    field, _ = field_of(rows)
    options = {"center": True, "noise": noise}
    result = mpivcs.evaluate(field, NETWORK, **options)
    assert result.columns.tolist() == NETWORK and result.options["goal"] == "predict"
    assert result.unseen_error == pytest.approx(kept(field, NETWORK, **options).unseen_error)
    without = [kept(field, np.delete(NETWORK, k), **options).unseen_error for k in range(8)]
    np.testing.assert_allclose(result.errors_without, without, rtol=0.02)

    best = int(result.gains.argmax())
    with_best = kept(field, [*NETWORK, best], **options).unseen_error
    added = mpivcs.select_columns(field, add=1, keep=NETWORK, goal="predict", **options)
    assert with_best < 1.01 * added.unseen_error and not result.gains[NETWORK].any()
    assert result.gains[best] == pytest.approx(result.unseen_error - with_best, rel=0.4)


def test_the_random_error_is_that_of_random_networks():
    field, K = field_of(400)
    result = mpivcs.evaluate(field, {"row": range(8), "spread": NETWORK[:6]}, center=True)
    row, spread = result.network["comparison"]
    rng = np.random.default_rng(0)
    for entry in row, spread:
        drawn = (rng.choice(180, entry["size"], replace=False) for _ in range(100))
        left = [np.trace(K - K[:, S] @ np.linalg.solve(K[np.ix_(S, S)], K[S])) for S in drawn]
        expected = np.median(left / np.trace(K)) ** 0.5
        assert entry["random"]["unseen_error"] == pytest.approx(expected, rel=0.08)
    assert result.random_error == row["random"]["unseen_error"] < row["unseen_error"]
    assert result.unseen_error == pytest.approx(true_error(result, K), rel=0.08)
    alone = mpivcs.evaluate(field, NETWORK[:6], center=True)
    assert spread["unseen_rms_error"] == pytest.approx(alone.unseen_rms_error)


def test_large_networks_are_tuned_for_themselves_though_random_ones_are_not():
    field, _ = field_of(50)
    networks = {"south": range(70), "spread": range(0, 175, 2)[-70:]}
    forth = mpivcs.evaluate(field, networks, center=True)
    back = mpivcs.evaluate(field, dict(reversed(networks.items())), center=True)
    for one, other in zip(
        forth.network["comparison"], back.network["comparison"][::-1], strict=True
    ):
        alone = kept(field, list(networks[one["name"]]), center=True)
        assert one["unseen_error"] == pytest.approx(other["unseen_error"])
        assert one["unseen_error"] == pytest.approx(alone.unseen_error)
        assert one["random"] == pytest.approx(other["random"])


@pytest.mark.thorough
@pytest.mark.parametrize("shape", [(300, 15000), (15000, 300)])
def test_it_takes_no_more_passes_than_select_and_resumes(shape, tmp_path):
    source = mpivcs.open_matrix(write_hdf5(tmp_path / "A.h5", slow_decay(*shape).astype("f4")))
    options = {"center": True, "memory": "110M"}
    result = mpivcs.evaluate(source, NETWORK, checkpoint=tmp_path / "saved", **options)
    assert result.passes <= kept(source, NETWORK, center=True, memory="50M").passes
    again = mpivcs.evaluate(source, NETWORK, checkpoint=tmp_path / "saved", **options)
    assert again.passes == 0 and again.random_error == pytest.approx(result.random_error)
    with pytest.raises(mpivcs.InputError, match="networks"):
        mpivcs.evaluate(source, NETWORK[::-1], checkpoint=tmp_path / "saved", **options)


def test_add_counts_cells_and_not_stations():
    field, _ = field_of(100)
    with pytest.warns(mpivcs.MpivcsWarning, match="'Bay'; 'Ford'"):
        assert len(mpivcs.select_columns(field, add=2, keep=STATIONS).columns) == 5
    field[:, 10, 1] = np.nan  # So Cape moves to the cell of a station beside it.
    beside = pd.DataFrame({"lat": [60, 60], "lon": [2.9, 0]})
    with pytest.warns(mpivcs.MpivcsWarning):
        assert len(mpivcs.select_columns(field, add=2, keep=beside).columns) == 3
    assert len(mpivcs.cur(field, add=3).columns) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": [1]}, "add for the number beyond.*r for all.*evaluate"),
        ({"keep": [1], "add": 1, "r": 2}, "Leave out r"),
        ({"keep": [1], "add": 0}, "at least 1"),
    ],
)
def test_refusals_of_add(options, message):
    with pytest.raises(mpivcs.InputError, match=message):
        mpivcs.select_columns(field_of(20)[0], **options)


@pytest.mark.parametrize(
    ("network", "message"),
    [
        ([3, 5, 3], "column 3 more than once"),
        ("3,5,3", "column 3 more than once"),
        (pd.concat([STATIONS, STATIONS[2:3]]), "'Hill' more than once"),
        (STATIONS.assign(lat=-50), "every station lies off the grid, such as 'Cape'"),
        ([3, 180], "columns are 0 to 179"),
        ([], "has no column"),
    ],
)
def test_refusals_of_networks(network, message):
    with pytest.raises(mpivcs.InputError, match=message):
        mpivcs.evaluate(field_of(20)[0], network)


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.thorough)])
def test_the_command_compares_networks_and_names_their_stations(ranks, tmp_path):
    field, _ = field_of(200)
    field.to_netcdf(tmp_path / "t.nc")
    STATIONS.to_csv(tmp_path / "stations.csv", index=False)

    def run(words):
        return run_mpivcs(*words.split(), ranks=ranks, cwd=tmp_path)

    done = run("evaluate t.nc --center --network stations.csv --network 5-9 -o e.nc --csv e.csv")
    assert "'Bay'; 'Ford'" in done.stderr
    result = mpivcs.load(tmp_path / "e.nc")
    with pytest.warns(mpivcs.MpivcsWarning, match="share a cell"):
        direct = mpivcs.evaluate(field, STATIONS, center=True)
    assert result.columns.tolist() == [151, 25, 80]
    np.testing.assert_allclose(result.gains, direct.gains, atol=1e-9)
    assert [entry["size"] for entry in result.network["comparison"]] == [3, 5]
    for entry in result.network["comparison"]:
        (line,) = (each for each in done.stdout.splitlines() if f" {entry['name']} " in each)
        assert f"RMS {entry['unseen_rms_error']:.4g} K" in line
        assert f"RMS {entry['random']['unseen_rms_error']:.4g} K" in line
    assert all(name in done.stdout for name in ("Cape", "Hill"))
    table = pd.read_csv(tmp_path / "e.csv")
    np.testing.assert_allclose(table["error_without"], direct.errors_without)
    if ranks == 1:
        rebuilt = json.loads(run("reconstruct e.nc t.nc -o f.nc --json").stdout)
        assert rebuilt["rms_error"] == pytest.approx(result.rms_error)
        extended = json.loads(
            run("select t.nc --center --keep e.csv --add 2 -o s.nc --json").stdout
        )
        assert extended["r"] == 5


def test_the_best_new_place_is_a_candidate():
    field, _ = field_of(200)
    anywhere = mpivcs.evaluate(field, NETWORK)
    candidates = np.setdiff1d(np.argsort(anywhere.gains)[:90], NETWORK)  # The poorer half.
    result = mpivcs.evaluate(field, NETWORK, candidates=candidates)
    best = result.network["best_addition"]
    assert best["column"] == candidates[result.gains[candidates].argmax()]
    assert best["gain"] == result.gains[best["column"]] < result.gains.max()
