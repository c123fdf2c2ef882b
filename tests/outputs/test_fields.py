"""Streaming new data through a result: the fields, the error, and data that does not fit."""

import numpy as np
import pytest
import xarray

import mpivcs
from mpivcs.errors import InputError, MpivcsWarning
from mpivcs.parallel.monitor import Monitor
from mpivcs.parallel.team import Team
from mpivcs.records.fields.streaming import Stream
from tests.outputs.records import DAYS, MAP, TIME, data, record


def fields(values):
    coords = {name: (item.dims, item.values) for name, item in MAP.coords.items()}
    coords["time"] = ("time", TIME.coords["time"].values, DAYS)
    dims = "time", "lat", "lon"
    return xarray.DataArray(values.reshape(12, 5, 7), coords, dims, "t", {"units": "K"})


def stations(array, columns):
    rows, columns = np.unravel_index(columns, MAP.shape)
    return array.isel(lat=("station", rows), lon=("station", columns))


def unlabelled(array):
    return array.drop_vars(["lat", "lon"]).rename(lat="a", lon="b")


def write_fields(result, source, path, team=None, budget=np.inf):
    stream = Stream(result, source, None, False, team or Team(), Monitor(), "auto", budget)
    return stream.write_fields(path, None, overwrite=True)[0]


@pytest.fixture
def rebuild(tmp_path):
    def rebuild(result, array):
        array.to_netcdf(tmp_path / "new.nc")
        source = mpivcs.open_matrix(tmp_path / "new.nc")
        outcome = write_fields(result, source, tmp_path / "out.nc")
        return outcome, xarray.load_dataset(tmp_path / "out.nc")

    return rebuild


def test_the_training_data_gives_the_result_s_own_error(rebuild):
    result, A = record(), data()
    A[3] = np.nan
    with pytest.warns(MpivcsWarning, match="1 row"):
        outcome, out = rebuild(result, fields(A))
    assert outcome["relative_error"] == pytest.approx(result.relative_error)
    assert out.t.dims == ("time", "lat", "lon")
    assert out.t.units == "K"
    assert np.isnan(out.t).sum() == 35 + 2 * 11


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_gaps_and_extreme_scales_in_unseen_data(rebuild, scale):
    result, A = record(prepared=False, dtype=np.float32), data(seed=1)
    A[2, result.columns[0]] = A[5, 0] = np.nan
    with pytest.warns(MpivcsWarning, match="from the others"):
        outcome, out = rebuild(result, fields(np.float32(scale * A)))
    residual = A - out.t.values.reshape(12, 35) / scale
    assert np.isnan(residual).sum() == 2
    expected = np.sqrt(np.nansum(residual**2) / np.nansum(A**2))
    assert outcome["relative_error"] == pytest.approx(expected, rel=1e-3)
    assert outcome["incomplete_rows"] == 1


def test_values_at_the_chosen_columns(rebuild):
    result, A = record(), data(seed=1)
    outcome, out = rebuild(result, stations(fields(A), result.columns))
    np.testing.assert_allclose(out.t, result.reconstruct(A[:, result.columns]))
    assert outcome["relative_error"] is None
    assert "relative_error" not in out.attrs


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t.assign_attrs(units="degC"), "units of 'degC'"),
        (lambda t: t.assign_coords(lon=t.lon + 0.01), "coordinate 'lon' differs"),
        (lambda t: unlabelled(t.transpose("time", "lon", "lat")), "is not the res"),
        (lambda t: unlabelled(t[:, :4]), "has 28 columns"),
        (lambda t: t[:, :4], "lacks some of the chosen columns"),
        (lambda t: stations(t, [3, 5, 16, 31]), "match no chosen column"),
        (lambda t: t.where(t.lat > -30, np.inf), "infinities"),
    ],
)
def test_data_that_does_not_fit_is_refused(rebuild, tmp_path, spoil, message):
    with pytest.raises(InputError, match=message):
        rebuild(record(), spoil(fields(data())))
    assert [path.name for path in tmp_path.iterdir()] == ["new.nc"]
