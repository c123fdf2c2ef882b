"""The scores of `verify` against plain NumPy, in Python and from the command."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import mpivcs
from mpivcs.grid.positions import on_sphere
from tests.archive import weather
from tests.core.test_geography import smooth_field
from tests.launch import run_mpivcs

pytestmark = pytest.mark.filterwarnings("ignore:.*(lack values|have no value)")

RNG = np.random.default_rng(0)
LAT, LON = RNG.uniform(48, 54, 40), RNG.uniform(7, 14, 40)
NAMES = [f"S{number:02}" for number in range(40)]
VALUES = 20 + 5 * smooth_field(np.column_stack([LAT, LON]), 3, 900)[0]
COORDS = {"time": pd.date_range("2020", periods=900), "station": NAMES}
COORDS |= {"lat": ("station", LAT), "lon": ("station", LON)}
FIELD = xr.DataArray(VALUES, COORDS, ("time", "station"), "pm10", {"units": "ug m-3"})
LATER = FIELD[600:].where(RNG.random((300, 40)) > 0.2)
LATER[:, 35:] = LATER[7] = np.nan
SENSORS = np.arange(3, 15)
OPTIONS = {
    "centred": {"center": True},
    "by sets": {"center": True, "neighbours": 5, "n_sets": 2, "sparse": True},
    "anomalies": {"anomaly": "month", "standardize": True},
}


@cache
def network(kind="centred"):
    options = {"keep": SENSORS, "r": len(SENSORS), "goal": "predict"} | OPTIONS[kind]
    return mpivcs.select_columns(FIELD[:600], **options)


def literal_estimates(kind):
    """The rebuilt values, their standard errors, and the two baselines."""
    result = network(kind)
    climatology = np.broadcast_to(VALUES[:600].mean(axis=0), LATER.shape)
    if kind == "anomalies":
        climatology = FIELD[:600].groupby("time.month").mean().values[LATER.time.dt.month - 1]
    departures = (LATER.values - climatology)[:, SENSORS]
    places = on_sphere(LAT, LON)
    weights = 1 / np.where(np.eye(40), np.inf, cdist(places, places, "sqeuclidean"))[SENSORS]
    with np.errstate(invalid="ignore"):
        interpolated = np.nan_to_num(departures) @ weights / (~np.isnan(departures) @ weights)
    baselines = {"climatology": climatology, "inverse distance": climatology + interpolated}
    return result.reconstruct(LATER), result.uncertainty(LATER), baselines


def literal_scores(fields, stated, baselines, is_scored):
    errors = (fields - LATER.values)[is_scored]
    return {
        "count": is_scored.sum(),
        "rms": np.mean(errors**2) ** 0.5,
        "bias": errors.mean(),
        "stated_rms": np.mean(stated[is_scored] ** 2) ** 0.5,
        "coverage": np.mean(np.abs(errors) <= 1.96 * stated[is_scored]),
        **{n: np.mean((own - LATER.values)[is_scored] ** 2) ** 0.5 for n, own in baselines.items()},
    }


def overall(scores):
    names = "count", "rms", "bias", "stated_rms", "coverage"
    return {name: getattr(scores, name) for name in names} | scores.baselines


@pytest.mark.parametrize("kind", OPTIONS)
def test_the_scores_are_those_of_numpy(kind):
    scores = network(kind).verify(LATER, by="season")
    estimates = literal_estimates(kind)
    is_scored = LATER.notnull().values & ~np.isin(np.arange(40), SENSORS)
    assert overall(scores) == pytest.approx(literal_scores(*estimates, is_scored))
    assert scores.rms < scores.baselines["inverse distance"] < scores.baselines["climatology"]
    of_column = {name: each[20] for name, each in scores.by_column.items()}
    assert of_column == pytest.approx(literal_scores(*estimates, is_scored & (np.arange(40) == 20)))
    assert not scores.by_column["count"][[*SENSORS, 36]].any()
    assert scores.by_period["period"].tolist() == ["DJF", "MAM", "JJA", "SON"]
    in_winter = is_scored & (LATER.time.dt.season.values == "DJF")[:, None]
    of_winter = {name: each[0] for name, each in scores.by_period.items() if name != "period"}
    assert of_winter == pytest.approx(literal_scores(*estimates, in_winter))


@pytest.mark.parametrize("kind", ["centred", "anomalies"])
def test_with_only_the_sensors_each_is_scored_by_the_others(kind):
    result = network(kind)
    fields, stated, baselines = literal_estimates(kind)
    for column in SENSORS:
        without = LATER.where(LATER.station != NAMES[column])
        fields[:, column] = result.reconstruct(without)[:, column]
        stated[:, column] = result.uncertainty(without)[:, column]
    is_scored = LATER.notnull().values & np.isin(np.arange(40), SENSORS)
    expected = literal_scores(fields, stated, baselines, is_scored)
    assert overall(result.verify(LATER[:, SENSORS])) == pytest.approx(expected)


def test_least_squares_foretells_nothing_and_a_plain_array_has_no_distances():
    result = mpivcs.select_columns(VALUES[:600], 10)
    scores = result.verify(VALUES[600:])
    others = np.delete(VALUES[600:] - VALUES[:600].mean(axis=0), result.columns, axis=1)
    assert scores.baselines == pytest.approx({"climatology": np.mean(others**2) ** 0.5}, rel=0.01)
    assert np.isnan([scores.stated_rms, scores.coverage]).all() and "foretold" not in str(scores)
    assert len(scores.plot().axes) == 2
    with pytest.raises(mpivcs.InputError, match="by='month' needs the date"):
        result.verify(VALUES[600:], by="month")
    with pytest.raises(mpivcs.InputError, match="no value that could be scored"):
        result.verify(np.nan * VALUES[600:])


@pytest.mark.parametrize("options", [{}, {"observe": "u10"}], ids=str)
def test_several_variables_are_scored_by_name(options):
    data = weather()[["u10", "t2m"]]
    past, later = data.isel(time=slice(100)), data.isel(time=slice(100, None))
    result = mpivcs.select_columns(past, 8, goal="predict", weights="area", **options)
    scores = result.verify(later)
    errors = ((result.reconstruct(later) - later) ** 2).mean("time")
    for name in data:
        weights = result.weights.copy()
        weights[result.columns] *= name not in (result.observed or data)
        expected = np.average(errors[name].values.ravel(), weights=weights) ** 0.5
        assert scores.rms[name] == pytest.approx(expected)
    assert ("inverse distance" in scores.baselines["t2m"]) == (not options)
    assert scores.to_xarray().t2m_rms.dims == ("latitude", "longitude") and scores.plot().axes
    if options:
        with pytest.raises(mpivcs.InputError, match="not at the same steps"):
            result.verify({"u10": later.u10, "t2m": later.t2m[::-1]})


@pytest.mark.parametrize(("kind", "ranks"), [("centred", 1), ("by sets", 3)])
def test_the_command_its_table_its_file_and_reconstruct_agree(kind, ranks, tmp_path):
    result = network(kind)
    result.save(tmp_path / "network.nc")
    LATER[:, 34::-1].to_pandas().assign(Paris=1.0).to_csv(tmp_path / "later.csv")
    expected = result.verify(LATER, by="month")
    outputs = "-o", "scores.nc", "--csv", "scores.csv", "--by", "month", "--json"
    done = run_mpivcs("verify", "network.nc", "later.csv", *outputs, cwd=tmp_path, ranks=ranks)
    summary = json.loads(done.stdout)
    assert "'Paris'" in done.stderr and summary["baselines"] == pytest.approx(expected.baselines)
    np.testing.assert_allclose(summary["by_period"]["rms"], expected.by_period["rms"])
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "scores.nc"), expected.to_xarray())
    table = pd.read_csv(tmp_path / "scores.csv")
    assert table.station.tolist() == NAMES[:3] + NAMES[15:35]
    np.testing.assert_allclose(table.coverage, expected.by_column["coverage"][table.column])
    done = run_mpivcs("reconstruct", "network.nc", "later.csv", "-o", "out.nc", cwd=tmp_path)
    assert f"{expected.rms:.4g} ug m-3, where {expected.stated_rms:.4g}" in done.stdout
    assert "on new rows" not in done.stdout  # That is a mean over other stations.


def test_the_csv_and_the_figure_name_the_stations_that_were_not_chosen(tmp_path):
    result = mpivcs.select_columns(FIELD, 8, center=True, goal="predict", candidates=NAMES[:12])
    left = set(NAMES[:12]) - set(result.coordinates["station"])
    result.to_csv(tmp_path / "network.csv")
    table = pd.read_csv(tmp_path / "network.csv")
    assert (
        len(table) == 8 and set("; ".join(table.replaces_not_chosen.dropna()).split("; ")) == left
    )
    names = {text.get_text() for text in result.plot("error").axes[0].texts}
    assert names == set(NAMES[:12])


def test_ranks_refuse_a_lacking_level_together(tmp_path):
    values = np.random.default_rng(0).standard_normal((60, 2, 8))
    field = xr.DataArray(values, {"level": [500, 850]}, ("time", "level", "x"), "t")
    result = mpivcs.select_columns(mpivcs.open_matrix(field, split="level"), 2, joint=True)
    result.save(tmp_path / "result.nc")
    field.isel(level=[0]).to_netcdf(tmp_path / "later.nc")
    done = run_mpivcs("verify", "result.nc", "later.nc", ranks=2, cwd=tmp_path, status=2)
    assert done.stderr.count("lack 't_850'") == 1 and "MPI_Abort" not in done.stderr
