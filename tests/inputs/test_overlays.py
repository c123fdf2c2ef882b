"""Whatever is laid on the matrix goes by its labels, however its own grid is stored."""

import numpy as np
import pandas as pd
import pytest
import xarray

import mpivcs
from mpivcs.errors import InputError
from mpivcs.io.inputs.scanning import Query
from mpivcs.records.fields.new_data import open_new_data
from tests.matrices import places, slow_decay
from tests.outputs.test_fields import write_fields

NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
DATES = pd.date_range("2000-01-01", periods=40)
NAMES = [f"site {letter}" for letter in "abcdefghij"]


@pytest.fixture(params=range(12))
def rng(request):
    return np.random.default_rng(request.param)


@pytest.fixture
def field(rng):
    """Square in a third of the cases, where the shape cannot show a transposition."""
    ny, nx = 6, rng.choice([6, 7, 9])
    coords = {
        "time": DATES,
        "lat": ("lat", np.linspace(-50.1, 50.1, ny), NORTH),
        "lon": ("lon", rng.uniform(0, 30) + np.arange(nx) * 360 / nx, EAST),
    }
    values = slow_decay(40, ny * nx).reshape(40, ny, nx)
    return xarray.DataArray(values, coords, ("time", "lat", "lon"), "t")


def disguised(array, rng):
    """The same values at the same places, stored in another way."""
    east = rng.choice([0, -360, None])
    lon = (array.lon + 180) % 360 - 180 if east is None else array.lon + east
    array = array.assign_coords(lon=(lon.dims, lon.values.astype(rng.choice(["f4", "f8"])), EAST))
    for dim in (dim for dim in array.dims if dim != "time"):
        steps = np.arange(array.sizes[dim])
        array = array.isel({dim: [steps, steps[::-1], rng.permutation(steps)][rng.integers(3)]})
    array = array.transpose(*rng.permutation(array.dims).tolist())
    names = [("lat", "lon"), ("latitude", "longitude"), ("LAT", "LON")][rng.integers(3)]
    return array.rename(dict(zip(("lat", "lon"), names, strict=True)))


def forms(array, folder):
    """As Python passes it, and as the command does."""
    array.rename("v").to_netcdf(folder / "overlay.nc")
    return array, f"{folder / 'overlay.nc'}:v"


def test_masks(field, rng, tmp_path):
    flat = rng.permutation(field[0].size)
    for name, count in ("keep", 3), ("candidates", 12):
        mask = field[0].drop_vars("time").copy(data=(flat < count).reshape(field[0].shape))
        expected = mpivcs.select_columns(field, 5, **{name: np.flatnonzero(flat < count)})
        for given in forms(disguised(mask, rng), tmp_path):
            result = mpivcs.select_columns(field, 5, **{name: given})
            assert result.columns.tolist() == expected.columns.tolist()


def test_weights_and_noise(field, rng, tmp_path):
    values = field[0].drop_vars("time").copy(data=rng.uniform(0.1, 1, field[0].shape))
    expected = mpivcs.select_columns(field, 4, noise=values.values)
    for given in forms(disguised(values, rng), tmp_path):
        weights = mpivcs.select_columns(field, 4, weights=given).weights
        np.testing.assert_array_equal(weights, values.values.ravel())
    result = mpivcs.select_columns(field, 4, noise=given)
    np.testing.assert_array_equal(result.coefficients, expected.coefficients)


def test_an_earlier_result_and_its_table(field, rng, tmp_path):
    earlier = mpivcs.select_columns(disguised(field, rng), 4)
    earlier.save(tmp_path / "earlier.nc")
    earlier.to_csv(tmp_path / "earlier.csv")
    table = pd.read_csv(tmp_path / "earlier.csv")
    for given in earlier, tmp_path / "earlier.nc", tmp_path / "earlier.csv", table:
        found = places(mpivcs.select_columns(field, 4, keep=given))
        np.testing.assert_allclose(sorted(found), sorted(places(earlier)), atol=2e-3)


def test_readings_and_fields(field, rng, tmp_path):
    result = mpivcs.select_columns(field, 4, center=True)
    expected = result.reconstruct(field.values.reshape(40, -1)[:, result.columns])
    stations = field.sel(
        {dim: xarray.Variable("site", at) for dim, at in result.coordinates.items()}
    )
    for number, new in enumerate([disguised(field, rng), disguised(stations, rng)]):
        np.testing.assert_allclose(result.reconstruct(new), expected)
        new.to_netcdf(tmp_path / f"{number}.nc")
        source = open_new_data(result, tmp_path / f"{number}.nc", Query(()), None)
        write_fields(result, source, tmp_path / "out.nc")
        np.testing.assert_allclose(xarray.load_dataarray(tmp_path / "out.nc"), expected)


def test_another_grid_is_refused(field, rng):
    dim, result = rng.choice(["lat", "lon"]), mpivcs.select_columns(field, 4)
    moved = field.assign_coords({dim: field[dim].copy(data=field[dim].values + 7)})
    for name in "candidates", "weights":
        with pytest.raises(InputError, match=f"differ along '{dim}'"):
            mpivcs.select_columns(
                field, 4, **{name: disguised(moved[0].drop_vars("time") > 0, rng)}
            )
    with pytest.raises(InputError, match=f"'{dim}' differs"):
        result.reconstruct(disguised(moved, rng))


def test_a_mask_of_steps_goes_by_its_dates(field, rng):
    mask = xarray.DataArray(np.arange(40) % 4 == 0, {"time": DATES})[rng.permutation(40)]
    for given in mask, mask.rename(time="day"), mask.to_series():
        result = mpivcs.select_columns(field, 3, transpose=True, candidates=given)
        assert not (result.columns % 4).any()
    shifted = mask.assign_coords(time=mask.time + np.timedelta64(1, "D"))
    with pytest.raises(InputError, match="differ along 'time'"):
        mpivcs.select_columns(field, 3, transpose=True, candidates=shifted)


def test_pandas_goes_by_names(rng):
    table = pd.DataFrame(slow_decay(40, 10), DATES, NAMES)
    weights = pd.Series(rng.uniform(1, 2, 10), NAMES)
    result = mpivcs.select_columns(
        table, 4, weights=weights.sample(frac=1, random_state=rng), keep=["site c"]
    )
    np.testing.assert_array_equal(result.weights, weights)
    assert result.coordinates["name"][0] == "site c" and result.columns[0] == 2
    expected = result.reconstruct(table.values[:, result.columns])
    for readings in table[rng.permutation(NAMES)], table.iloc[:, rng.permutation(result.columns)]:
        np.testing.assert_allclose(result.reconstruct(readings), expected)
        np.testing.assert_allclose(result.reconstruct(readings.iloc[3]), expected[3])
    with pytest.raises(InputError, match="differ along 'name'"):
        mpivcs.select_columns(table, 4, weights=weights.rename({"site a": "site z"}))


def test_without_labels_the_order_counts():
    table = pd.DataFrame(slow_decay(40, 10), DATES, NAMES)
    result = mpivcs.select_columns(table, 4, weights=pd.Series(np.arange(1.0, 11)))
    assert result.weights.tolist() == list(range(1, 11))
    readings = table.values[:, result.columns]
    for unlabelled in pd.DataFrame(readings), xarray.DataArray(readings, dims=("time", "site")):
        np.testing.assert_allclose(result.reconstruct(unlabelled), result.reconstruct(readings))
