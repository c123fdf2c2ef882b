"""`missing="estimate"`, against the complete record, and NumPy on the observed values."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import mpivcs
from mpivcs.records.selection.summary import summary_text
from tests.core.test_geography import smooth_field, true_error

pytestmark = pytest.mark.filterwarnings("error::mpivcs.MpivcsWarning")


def field_with_gaps(shape, rows, kind):
    """The complete record, that with gaps, and the true covariance."""
    A, K = smooth_field(np.indices(shape).reshape(2, -1).T, shape[1] / 2.5, rows)
    rng = np.random.default_rng(1)
    is_gap = rng.random(A.shape) < 0.3
    if kind == "late":
        is_gap = np.arange(rows)[:, None] < rng.integers(-100, 0.6 * rows, A.shape[1])
    return A + 280, np.where(is_gap, np.nan, A + 280), K


def predict(A, r=8, **options):
    return mpivcs.select_columns(A, r, **{"goal": "predict", "center": True} | options)


@pytest.mark.parametrize(
    ("shape", "rows", "kind"),
    [((6, 8), 400, "random"), ((6, 8), 400, "late"), ((24, 30), 200, "random")],
)
def test_it_does_nearly_as_well_as_the_complete_record(shape, rows, kind):
    whole, holed, K = field_with_gaps(shape, rows, kind)
    best = true_error(predict(whole), K)
    result = predict(holed, missing="estimate")
    assert true_error(result, K) < 1.04 * best
    assert true_error(result, K) < true_error(predict(holed, missing="fill"), K)
    assert result.unseen_error == pytest.approx(true_error(result, K), rel=0.1)
    np.testing.assert_allclose(result.coverage, np.mean(~np.isnan(holed), axis=0))


@pytest.mark.thorough
@pytest.mark.parametrize(("width", "noise"), [(6, 0), (10, 0), (10, 0.3)])
def test_a_fine_grid_under_large_clouds(width, noise):
    rng = np.random.default_rng(0)
    cloud = gaussian_filter(rng.standard_normal((400, 60, 80)), (0, 4, 4))
    field = gaussian_filter(rng.standard_normal((600, 60, 80)), (0, width, width))
    past, later = np.split(field / field.std() + noise * rng.standard_normal(field.shape), [400])

    def error(result):
        rebuilt = result.reconstruct(later.reshape(200, -1)[:, result.columns])
        return np.sqrt(np.mean((rebuilt - later) ** 2))

    clouded = np.where(cloud < np.quantile(cloud, 0.3), np.nan, past)
    result = predict(clouded, 30, missing="estimate")
    assert error(result) < 1.1 * error(predict(past, 30))
    assert 0.9 < result.unseen_rms_error / error(result) < 1.5


@pytest.mark.parametrize("goal", ["predict", "approximate"])
def test_errors_count_only_the_values_that_are_there(goal, tmp_path):
    holed = field_with_gaps((5, 6), 120, "random")[1]
    holed[7] = np.nan
    weights = np.linspace(1, 3, 30)
    result = predict(holed, 4, goal=goal, missing="estimate", weights=weights)
    prepared = (np.delete(holed, 7, axis=0) - result.mean) * weights**0.5
    residual = prepared - result.C @ result.coefficients
    squares = np.nansum(residual**2, axis=0)
    np.testing.assert_allclose(result.column_errors, squares**0.5, atol=1e-9)
    assert result.relative_error == pytest.approx((squares.sum() / np.nansum(prepared**2)) ** 0.5)
    assert result.rms_error == pytest.approx(
        (squares.sum() / np.sum(~np.isnan(residual) * weights)) ** 0.5
    )
    assert result.gaps["filled_values"] == np.isnan(prepared).sum()
    result.save(tmp_path / "result.nc")
    mpivcs.load(tmp_path / "result.nc").to_csv(tmp_path / "places.csv")
    coverage = pd.read_csv(tmp_path / "places.csv")["coverage"]
    np.testing.assert_allclose(coverage, result.coverage[result.columns], atol=1e-4)


def test_without_gaps_it_is_drop():
    A = field_with_gaps((5, 6), 60, "random")[0]
    A[:, 3] = A[9] = np.nan
    estimated, dropped = predict(A, missing="estimate"), predict(A)
    np.testing.assert_array_equal(estimated.coefficients, dropped.coefficients)
    assert estimated.relative_error == dropped.relative_error and dropped.coverage is None


def test_a_column_is_not_favoured_for_its_gaps():
    """Each column is one signal plus noise. Gaps filled with their mean would have no noise."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((1000, 1)) + rng.standard_normal((1000, 20)) * [0.4, *[0.6] * 19]
    A[:, 10:][rng.random((1000, 10)) < 0.7] = np.nan
    assert predict(A, 1, missing="estimate").columns == [0]


def test_a_chosen_station_that_has_closed_is_named():
    table = pd.DataFrame(field_with_gaps((3, 4), 100, "random")[0]).add_prefix("S")
    table.loc[70:, "S5"] = table.loc[4:, "S9"] = np.nan
    with pytest.warns(mpivcs.MpivcsWarning) as caught:
        result = predict(table, 3, keep=["S5"], missing="estimate")
    too_few, closed = (str(each.message) for each in caught)
    assert "1 column(s) with too few values" in too_few and result.labels[9] == -1
    assert "('S5') has 70% of all rows and 0% of the last tenth" in closed


def test_several_variables_with_anomalies_resume_from_a_checkpoint(tmp_path):
    whole, holed, _ = field_with_gaps((4, 5), 96, "random")
    times = {"time": pd.date_range("2020", periods=96, freq="6h")}
    dims = "time", "place"
    data = xr.Dataset({"u": (dims, holed), "v": (dims, 1e5 * whole[:, ::-1])}, times)
    options = {"anomaly": "hour", "joint": True, "missing": "estimate", "checkpoint": tmp_path}
    first, again = predict(data, 3, **options), predict(data, 3, **options)
    np.testing.assert_allclose(again.coefficients, first.coefficients, atol=1e-12)
    assert again.relative_error == first.relative_error and (first.coverage[1] == 1).all()


def test_when_drop_loses_the_columns_it_points_here():
    with (
        pytest.warns(mpivcs.MpivcsWarning, match="missing='estimate'"),
        pytest.raises(mpivcs.InputError, match="missing='estimate'"),
    ):
        predict(field_with_gaps((3, 4), 100, "random")[1])


def test_a_partition_counts_the_filled_values_and_their_passes():
    whole, holed, _ = field_with_gaps((5, 6), 120, "random")
    options = {"of": "rows", "n_sets": 2, "dims": 2, "center": True, "missing": "estimate"}
    sets = mpivcs.partition(holed, **options)
    assert sets.gaps["filled_values"] == np.isnan(holed).sum()
    assert sets.passes > mpivcs.partition(whole, **options).passes


@pytest.mark.parametrize("seed", range(2, 5))
def test_max_error_is_never_missed_in_silence(seed):
    holed = field_with_gaps((5, 6), 120, "random")[1]
    options = {"center": True, "missing": "estimate", "seed": seed}
    target = 0.999 * mpivcs.select_columns(holed, 6, **options).relative_error
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = mpivcs.select_columns(holed, max_error=target, **options)
    is_told = any("above max_error" in str(each.message) for each in caught)
    assert is_told == (result.relative_error > target)


def test_a_station_without_data_is_not_credited_with_its_neighbours(tmp_path):
    table = pd.DataFrame(field_with_gaps((3, 4), 100, "random")[0]).add_prefix("S")
    table["S5"] = np.nan
    sites = pd.DataFrame({"name": table.columns, "lat": np.arange(12) ** 2 / 100, "lon": 5.0})
    sites.to_csv(tmp_path / "all.csv", index=False)
    sites.iloc[[5, 9]].to_csv(tmp_path / "network.csv", index=False)
    source = mpivcs.open_matrix(table, positions=tmp_path / "all.csv")
    with pytest.warns(mpivcs.MpivcsWarning, match="moved to the nearest column"):
        result = mpivcs.evaluate(source, tmp_path / "network.csv", center=True)
    assert "S4 for S5" in summary_text(result) and "for S9" not in summary_text(result)


@pytest.mark.parametrize("goal", ["approximate", "predict"])
def test_the_error_curve_ends_at_the_error_of_the_known_values(goal):
    _, holed, _ = field_with_gaps((6, 8), 200, "random")
    result = predict(holed, goal=goal, missing="estimate")
    centred = holed - result.mean
    left = np.nansum((centred - result.C @ result.coefficients) ** 2) / np.nansum(centred**2)
    assert result.error_curve[-1] == pytest.approx(left**0.5, rel=1e-9)
