"""Readings as they arrive: faulty, absent, shared and offset ones, and bars that follow them."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mpivcs
from mpivcs.records.scores.storage import write_csv
from tests.core.test_geography import smooth_field
from tests.launch import run_mpivcs

pytestmark = pytest.mark.filterwarnings(
    "error::mpivcs.MpivcsWarning", "ignore:.*(lack values|share a cell|negative)"
)

LAT, LON = np.arange(50.0, 62), np.arange(14.0)
PLACES = np.indices((12, 14)).reshape(2, -1).T
SMOOTH = smooth_field(PLACES, 5, 1500)[0]
KINDS = {
    "Gaussian": 280 + SMOOTH,
    "stormy": SMOOTH * np.exp(0.7 * np.random.default_rng(1).standard_normal((1500, 1))),
    "rain": np.maximum(SMOOTH - 0.5, 0) ** 2,
}
ROUTES = {"global": {}, "by sets": {"neighbours": 14, "n_sets": 3, "sparse": True}}
CELLS = np.random.default_rng(0).permutation(168)[:30]
NAMES = [f"S{number:02}" for number in range(30)]
# "Twin" shares the cell of S00.
STATIONS = pd.DataFrame(
    {
        "name": [*NAMES, "Twin"],
        "lat": np.append(LAT[PLACES[CELLS, 0]], LAT[PLACES[CELLS[0], 0]] + 0.1),
        "lon": LON[PLACES[[*CELLS, CELLS[0]], 1]],
    }
)


def field_of(kind):
    coords = {"time": pd.date_range("2020", periods=1500, freq="7h"), "lat": LAT, "lon": LON}
    values = KINDS[kind].reshape(-1, 12, 14)
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "t", {"units": "K"})


def table_of(field):
    values = field.values.reshape(len(field), -1)[:, CELLS]
    return pd.DataFrame(values, field.indexes["time"], NAMES)


@cache
def network(kind="Gaussian", route="global"):
    if route == "global":
        return mpivcs.evaluate(field_of(kind)[:1000], STATIONS, center=True)
    options = ROUTES[route] | {"keep": STATIONS, "r": 30, "goal": "predict"}
    return mpivcs.select_columns(field_of(kind)[:1000], center=True, **options)


LATER = field_of("Gaussian")[1000:]
READINGS = table_of(LATER)


def rms(fields, truth):
    return np.sqrt(np.mean((fields - truth.values) ** 2))


def test_a_residual_is_the_reading_less_its_estimate_from_the_others():
    result = network()
    K = result.readings_factor.T @ result.readings_factor * result.readings_scale
    readings = READINGS.values[:6].copy()
    readings[1, [3, 4]] = readings[2, 1:] = readings[3] = np.nan
    expected = np.full(readings.shape, np.nan)
    for row, position in np.argwhere(~np.isnan(readings)):
        y = readings[row] - result.chosen_mean
        others = np.setdiff1d(np.flatnonzero(~np.isnan(y)), position)
        slopes = np.linalg.solve(K[np.ix_(others, others)], K[others, position])
        variance = K[position, position] - slopes @ K[others, position]
        expected[row, position] = (y[position] - slopes @ y[others]) / variance**0.5
    np.testing.assert_allclose(result.residuals(readings), expected, rtol=1e-6)
    assert result.residuals(readings[0]).shape == (30,)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("faulty", [["S07"], ["S07", "S21"]], ids=len)
def test_faulty_stations_are_named_and_screened_out(route, faulty):
    result = network(route=route)
    assert 0.9 < result.residuals(READINGS).std() < 1.1
    spoilt = READINGS.copy()
    spoilt[faulty] += 5
    with pytest.warns(mpivcs.MpivcsWarning) as caught:
        result.reconstruct(spoilt[:1])
    assert [name for name in NAMES if name in str(caught[0].message)] == faulty
    with pytest.warns(mpivcs.MpivcsWarning, match="S07.*were left out"):
        screened = result.reconstruct(spoilt, screen=True)
    without = spoilt.assign(**dict.fromkeys(faulty, np.nan))
    assert rms(screened, LATER) < 1.02 * rms(result.reconstruct(without), LATER)
    bars = result.uncertainty(spoilt, screen=True)
    assert np.isclose(bars, result.uncertainty(without)).all(axis=(1, 2)).mean() > 0.95


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("kind", KINDS)
def test_screening_sound_readings_costs_under_one_percent(kind, route):
    later, result = field_of(kind)[1000:], network(kind, route)
    with warnings.catch_warnings(action="ignore"):
        screened, used = (result.reconstruct(later, screen=each) for each in (True, False))
    assert rms(screened, later) < 1.01 * rms(used, later)


def test_a_storm_is_not_thrown_away():
    result = network()
    stronger = 280 + 6 * (LATER[:100] - 280)
    bump = 8 * np.exp(-((PLACES - [6, 7]) ** 2).sum(axis=1) / 18).reshape(12, 14)
    for storm in stronger, LATER[:100] + bump:
        with warnings.catch_warnings(action="ignore"):
            screened, used = (result.reconstruct(storm, screen=each) for each in (True, False))
        assert np.isclose(screened, used).all(axis=(1, 2)).mean() > 0.9
        assert rms(screened, storm) < 1.02 * rms(used, storm)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("lost", [0, 0.3])
def test_the_bars_follow_the_weather_only_where_that_helps(route, lost):
    assert network(route=route).residual_model["steady_share"] == 1
    later, result = field_of("stormy")[1000:], network("stormy", route)
    readings = table_of(later).mask(np.random.default_rng(0).random((500, 30)) < lost)
    with warnings.catch_warnings(action="ignore"):
        errors = np.abs(result.reconstruct(readings) - later.values)
    is_inside = (errors <= 1.96 * result.uncertainty(readings)).reshape(500, -1)
    is_inside = np.delete(is_inside, CELLS, axis=1)
    stormiest = np.argsort(later.values.std(axis=(1, 2)))[-50:]
    assert is_inside[stormiest].mean() > 0.85 and 0.93 < is_inside.mean() < 0.985


def test_a_network_of_all_columns_is_screened_too():
    past, later = READINGS[:200], READINGS[200:].copy()
    result = mpivcs.evaluate(past, list(range(29, -1, -1)), center=True)
    later["S04"] += 10
    with pytest.warns(mpivcs.MpivcsWarning) as caught:
        fields = result.reconstruct(later, screen=True)
    assert any("contradict the others: column 4 " in str(each.message) for each in caught)
    assert rms(fields, READINGS[200:]) < 0.3 * rms(later.values, READINGS[200:])
    with pytest.warns(mpivcs.MpivcsWarning, match="either of two orders"):
        result.reconstruct(READINGS.values[200:, result.columns])


def test_stations_that_share_a_cell_are_told_apart_in_warnings_and_scores(tmp_path):
    result, both = network(), READINGS.assign(Twin=READINGS.S00)
    with pytest.warns(mpivcs.MpivcsWarning) as caught:
        result.reconstruct(both.assign(Twin=both.Twin + 20), screen=True)
        result.reconstruct(both, offsets=table_of(field_of("Gaussian")[:1000]))
    text = " ".join(str(each.message) for each in caught)
    assert "('S00' and 'Twin')" in text and "no offset, such as 'Twin'" in text
    write_csv(result.verify(both), tmp_path / "scores.csv", overwrite=False)
    assert {"S00, Twin", "S07"} <= set(pd.read_csv(tmp_path / "scores.csv").listed_name)


def test_stations_in_one_cell_are_averaged():
    result = network()
    both = READINGS.assign(S00=READINGS.S00 - 0.2, Twin=READINGS.S00 + 0.2)
    only_twin = READINGS.assign(S00=np.nan, Twin=READINGS.S00)
    positions = STATIONS.set_index("name").to_xarray().rename(name="site")
    by_position = xr.DataArray(both.values, dims=("time", "site")).assign_coords(
        lat=("site", positions.lat.values), lon=("site", positions.lon.values)
    )
    for readings in both, only_twin, by_position:
        np.testing.assert_allclose(result.reconstruct(readings), result.reconstruct(READINGS))


def test_an_absent_station_is_a_gap_and_a_foreign_one_is_named():
    result = network()
    table = READINGS.drop(columns="S07").assign(Twin=READINGS.S00, Paris=3.0)
    with pytest.warns(mpivcs.MpivcsWarning) as caught:
        fields = result.reconstruct(table)
    absent, foreign = (str(each.message) for each in caught[:2])
    assert "'S07'" in absent and "not in the network" in foreign and "'Paris'" in foreign
    np.testing.assert_allclose(fields, result.reconstruct(READINGS.assign(S07=np.nan)))


@pytest.mark.parametrize(
    "options",
    [
        {"weights": np.arange(1250) % 4},
        {"weights": "area", "anomaly": "month", "standardize": True},
    ],
    ids=["some rows without weight", "anomalies"],
)
def test_each_station_s_offset_is_taken_off(options):
    past = field_of("Gaussian")[:1250].copy()
    past[5] = np.nan
    with warnings.catch_warnings(action="ignore"):
        result = mpivcs.evaluate(past, STATIONS, center=True, **options)
    offsets = np.random.default_rng(0).normal(0, 1, 31)

    def measured(field):
        table = table_of(field)
        return table.assign(Twin=table.S00) + offsets

    overlap = measured(past[::3]).iloc[::-1, ::-1].copy()
    overlap.iloc[::2, 4] = np.nan
    new = measured(LATER).assign(S00=np.nan)  # So its twin's own offset must serve.
    fields = result.reconstruct(new, offsets=overlap)
    np.testing.assert_allclose(fields, result.reconstruct(READINGS))
    with pytest.raises(mpivcs.InputError, match="share no time"):
        result.reconstruct(new, offsets=measured(LATER[300:]))


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_command_does_all_that_and_warns_once(tmp_path, ranks):
    later, result = field_of("stormy")[1000:1100], network("stormy")
    result.save(tmp_path / "network.nc")
    past = table_of(field_of("stormy")[:1000]) + np.arange(30)
    new = (table_of(later) + np.arange(30)).drop(columns="S03")
    new.iloc[50:, 9] += 30
    past.to_csv(tmp_path / "past.csv")
    new.to_csv(tmp_path / "new.csv")
    options = "--screen", "--offsets", "past.csv", "-o", "out.nc", "--quiet"
    done = run_mpivcs("reconstruct", "network.nc", "new.csv", *options, cwd=tmp_path, ranks=ranks)
    lines = done.stderr.splitlines()
    assert len(set(lines)) == len(lines) and "S03" in lines[0] and "S10" in done.stderr
    out = xr.load_dataset(tmp_path / "out.nc")
    assert (out.t - later).dims == later.dims and len(out.t - later) == 100
    with warnings.catch_warnings(action="ignore"):
        for name, method in ("t", result.reconstruct), ("t_standard_error", result.uncertainty):
            expected = method(new, screen=True, offsets=tmp_path / "past.csv")
            np.testing.assert_allclose(out[name], expected, atol=1e-7)
