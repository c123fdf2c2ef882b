"""Standard errors, errors in physical units, bounds, and the warnings about new readings."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import mpivcs
from tests.core.test_geography import smooth_field
from tests.launch import run_mpivcs

pytestmark = pytest.mark.filterwarnings(
    "error::mpivcs.MpivcsWarning", "ignore:.*(lack values|have no value)"
)


@pytest.fixture(scope="module")
def halves():
    """Training rows and later ones, in kelvin, with unlike variances."""
    values = smooth_field(np.indices((12, 15)).reshape(2, -1).T, 5, 600)[0].reshape(-1, 12, 15)
    coords = {"lat": np.arange(40.0, 64, 2), "lon": np.arange(15.0) * 3}
    field = xr.DataArray(
        280 + values * np.linspace(1, 4, 15), coords, ("time", "lat", "lon"), "t", {"units": "K"}
    )
    return field[:200], field[200:]


def predict(field, r=15, **options):
    return mpivcs.select_columns(field, r, **{"goal": "predict", "center": True} | options)


def readings_of(result, fields, lost=0.0):
    readings = fields.values.reshape(len(fields), -1)[:, result.columns]
    return np.where(np.random.default_rng(0).random(readings.shape) < lost, np.nan, readings)


@pytest.mark.parametrize("options", [{}, {"standardize": True, "weights": "area"}, {"noise": 0.5}])
@pytest.mark.parametrize("lost", [0.3, 0.6])
def test_the_interval_holds_the_truth_also_where_a_sensor_failed(halves, lost, options):
    result = predict(halves[0], **options)
    readings = readings_of(result, halves[1], lost)
    readings += options.get("noise", 0) * np.random.default_rng(1).standard_normal(readings.shape)
    errors = np.abs(result.reconstruct(readings) - halves[1].values).reshape(len(readings), -1)
    is_inside = errors <= 1.96 * result.uncertainty(readings).reshape(errors.shape)
    assert 0.92 < np.delete(is_inside, result.columns, axis=1).mean() < 0.98
    assert 0.92 < is_inside[:, result.columns][np.isnan(readings)].mean() < 0.98


def test_the_standard_error_is_the_map_unless_readings_are_missing(halves):
    result = predict(halves[0])
    readings = readings_of(result, halves[1][:3])
    readings[1, 4] = readings[2] = np.nan
    errors = result.uncertainty(readings).reshape(3, -1)
    np.testing.assert_array_equal(errors[0], result.unseen_column_errors)
    assert (errors[1] >= errors[0]).all() and errors[1, result.columns[4]] > 0.3
    assert np.isnan(errors[2]).all()
    older = replace(result, readings_scale=np.nan).uncertainty(readings[1]).ravel()
    np.testing.assert_allclose(older, errors[1], rtol=0.3, atol=1e-9)
    with pytest.raises(mpivcs.InputError, match="goal='predict'"):
        mpivcs.select_columns(halves[0], 5).uncertainty(halves[1])


def test_unlike_readings_are_warned_of_with_about_the_right_factor(halves):
    result = predict(halves[0])
    readings = readings_of(result, halves[1])
    result.reconstruct(readings)
    for row in readings[:50]:
        result.reconstruct(row)
    offsets = 2 * readings.std(axis=0) * np.random.default_rng(2).standard_normal(15)
    with pytest.warns(mpivcs.MpivcsWarning, match="unlike the training") as caught:
        fields = result.reconstruct(readings + offsets)
    factor = float(re.search(r"about ([\d.]+) times", str(caught[0].message))[1])
    truth = np.sqrt(np.mean((fields - halves[1].values) ** 2)) / result.unseen_rms_error
    assert 0.5 < factor / truth < 2


def test_a_far_reading_gets_its_own_warning_and_no_other(halves):
    result = predict(halves[0])
    readings = readings_of(result, halves[1])
    readings[7, 2] = -999
    with pytest.warns(mpivcs.MpivcsWarning) as caught:
        result.reconstruct(readings, bounds=(None, None))
    assert len(caught) == 1 and re.search("-999 at column .* row 8", str(caught[0].message))


@pytest.mark.parametrize("goal", ["predict", "approximate"])
def test_errors_in_physical_units(halves, goal, tmp_path):
    result = predict(halves[0], goal=goal, standardize=True, weights="area")

    def rms(fields):
        squares = np.mean((result.reconstruct(fields) - fields.values) ** 2, axis=0)
        return np.average(squares.ravel(), weights=result.weights) ** 0.5

    assert result.rms_error == pytest.approx(rms(halves[0]))
    assert result.unseen_rms_error == pytest.approx(rms(halves[1]), rel=0.1)
    result.save(tmp_path / "result.nc")
    halves[1].to_netcdf(tmp_path / "later.nc")
    assert mpivcs.load(tmp_path / "result.nc").unseen_rms_error == result.unseen_rms_error
    done = run_mpivcs("reconstruct", "result.nc", "later.nc", "-o", "out.nc", cwd=tmp_path)
    assert f"RMS error {rms(halves[1]):.4g} K on this input (relative" in done.stdout
    assert f"RMS error {result.unseen_rms_error:.4g} K on new rows (relative" in done.stdout
    with xr.open_dataset(tmp_path / "out.nc") as written:
        assert "t_standard_error" not in written


def test_a_partition_has_its_error_in_physical_units(halves):
    sets = mpivcs.partition(halves[0], of="rows", n_sets=2, dims=3, restarts=1)
    assert sets.rms_error == pytest.approx(
        np.mean((sets.project(halves[0]) - halves[0]) ** 2) ** 0.5
    )


def test_rain_that_comes_back_negative_is_warned_of_and_can_be_bounded(halves):
    seen, later = (np.maximum(each - 280, 0) for each in halves)
    result = predict(seen)
    with pytest.warns(mpivcs.MpivcsWarning, match=r"negative.*bounds=\(0, None\)"):
        free = result.reconstruct(later)
    np.testing.assert_array_equal(result.reconstruct(later, bounds=(0, 3)), np.clip(free, 0, 3))
    assert predict(seen - 0.1).reconstruct(later - 0.1).min() < 0  # In silence.


@pytest.mark.parametrize(
    ("bounds", "message"),
    [(0, "a pair"), ("0:", "a pair"), ((2, 1), "lower bound first"), ({"u": (0, 1)}, "It has: t")],
)
def test_bad_bounds(halves, bounds, message):
    with pytest.raises(mpivcs.InputError, match=message):
        predict(halves[0], 3).reconstruct(halves[1], bounds=bounds)


@pytest.mark.parametrize("ranks", [pytest.param(1, marks=pytest.mark.thorough), 3])
def test_the_command_writes_what_python_gives_for_several_variables(halves, ranks, tmp_path):
    seen, later = (xr.Dataset({"t": each, "rain": np.maximum(each - 280, 0)}) for each in halves)
    result = predict(seen)
    result.save(tmp_path / "result.nc")
    later = later.copy(deep=True)
    later["rain"].values.reshape(400, -1)[390, result.columns[:3]] = np.nan
    later.to_netcdf(tmp_path / "later.nc")
    words = "reconstruct result.nc later.nc -o out.nc --json --bounds rain=0: --bounds t=-5:285"
    done = run_mpivcs(*words.split(), ranks=ranks, cwd=tmp_path)
    assert done.stderr.count("warning") == 1 and "rain: 1 rows lack" in done.stderr
    fields = result.reconstruct(later, bounds={"rain": (0, None), "t": (-5, 285)})
    errors = result.uncertainty(later)
    assert result.unseen_rms_error.keys() == {"t", "rain"} and fields["t"].max() == 285
    with xr.open_dataset(tmp_path / "out.nc") as written:
        for name in "t", "rain":
            np.testing.assert_allclose(written[name], fields[name], atol=1e-9)
            np.testing.assert_allclose(written[f"{name}_standard_error"], errors[name], atol=1e-9)
            rms = float(((fields[name] - later[name]) ** 2).mean()) ** 0.5
            assert json.loads(done.stdout)["rms_error"][name] == pytest.approx(rms)
