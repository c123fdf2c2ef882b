"""CF's series at stations that each have their own times, against pandas' pivot."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mpivcs
from mpivcs.errors import InputError
from tests.launch import run_mpivcs

NAMES = ["Ulm", "Aue", "Hof", "Kiel"]
LAT = [48.4, 50.6, 50.3, 54.3]
LAYOUTS = "contiguous", "indexed", "padded"


def records(start="2021-01-01"):
    rng = np.random.default_rng(0)
    days = pd.date_range(start, periods=30)
    rows = [(k, day, *rng.random(2)) for k in range(4) for day in days[k : 27 + k]]
    return pd.DataFrame(rows, columns=["station", "time", "flow", "level"])


def dataset(layout, table):
    """With room for later entries, as CF allows."""
    coords = {
        "id": ("site", NAMES, {"cf_role": "timeseries_id"}),
        "lat": ("site", LAT),
        "lon": ("site", [10.0, 12.7, 11.9, 10.1]),
    }
    data = {"height": ("site", [1.0, 2, 3, 4])}
    if layout == "padded":
        table = table.assign(obs=table.groupby("station").cumcount())
        wide = table.pivot(index="station", columns="obs")
        fields = {
            name: (("site", "obs"), wide[name].reindex(columns=range(29)).astype(dtype).values)
            for name, dtype in table.dtypes[["time", "flow", "level"]].items()
        }
    else:
        if layout == "indexed":
            table = table.sample(frac=1, random_state=0, ignore_index=True)
        table = table.reindex(range(len(table) + 3))
        fields = {name: ("obs", table[name].values) for name in ("time", "flow", "level")}
        if layout == "indexed":
            data["index"] = "obs", table.station.values, {"instance_dimension": "site"}
        else:
            data["size"] = "site", table.groupby("station").size(), {"sample_dimension": "obs"}
    coords["time"] = fields.pop("time")
    found = xr.Dataset(data | fields, coords, {"featureType": "timeSeries"})
    found.flow.attrs["units"] = "m3 s-1"
    return found


def pivoted(table, name="flow"):
    named = table.assign(station=np.array(NAMES)[table.station])
    return named.pivot(index="time", columns="station", values=name).values


def whole(source):
    return source.read(slice(0, source.shape[0]), slice(0, source.shape[1]))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT", None])
def test_series_are_aligned_by_time(tmp_path, layout, form):
    table = records()
    given = dataset(layout, table).drop_vars("level")
    if form:
        given.to_netcdf(tmp_path / "a.nc", format=form)
        given = tmp_path / "a.nc"
    source = mpivcs.open_matrix(given)
    np.testing.assert_array_equal(whole(source), pivoted(table))
    coords = source.description.column_grid.coords
    assert coords["name"].values.tolist() == sorted(NAMES)
    assert coords["lat"].values.tolist() == [LAT[k] for k in np.argsort(NAMES)]
    assert source.description.attrs["units"] == "m3 s-1"
    assert source.other_variable("height")[1].tolist() == (np.argsort(NAMES) + 1).tolist()


def test_several_files_variables_and_a_subset(tmp_path):
    tables = records(), records("2021-03-01")
    dataset("contiguous", tables[0]).to_netcdf(tmp_path / "b.nc")
    dataset("padded", tables[1]).to_netcdf(tmp_path / "a.nc")
    both = pd.concat(tables)
    source = mpivcs.open_matrix(tmp_path / "*.nc", ["flow", "level"])
    np.testing.assert_array_equal(whole(source), np.vstack([pivoted(both), pivoted(both, "level")]))
    march = mpivcs.open_matrix(tmp_path / "*.nc", "flow", sel={"time": "2021-03"})
    np.testing.assert_array_equal(whole(march), pivoted(tables[1]))
    with pytest.raises(InputError, match="no variable 'depth'"):
        mpivcs.open_matrix(tmp_path / "*.nc", ["flow", "depth"])
    with pytest.raises(InputError, match="Choose one with"):
        mpivcs.open_matrix(tmp_path / "b.nc")


def test_stations_with_the_same_times_keep_their_order(tmp_path):
    given = dataset("padded", records()).isel(obs=slice(20))
    given["time"] = given.time.copy(data=np.tile(given.time.values[0], (4, 1)))
    given.to_netcdf(tmp_path / "a.nc")
    source = mpivcs.open_matrix(tmp_path / "a.nc", "flow")
    np.testing.assert_array_equal(whole(source), given.flow.values.T)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_new_readings_are_aligned_too(layout):
    given = dataset(layout, records())
    result = mpivcs.select_columns(mpivcs.open_matrix(given, "flow", missing="fill"), 3)
    with warnings.catch_warnings(action="ignore"):  # Of the gaps.
        found, expected = result.reconstruct(given), result.reconstruct(pivoted(records()))
    np.testing.assert_allclose(found["flow"], expected)
    np.testing.assert_array_equal(found["time"], np.unique(records().time))


def test_faults_are_named(tmp_path):
    def refuses(given, message):
        given.to_netcdf(tmp_path / "a.nc")
        with pytest.raises(InputError, match=message):
            mpivcs.open_matrix(tmp_path / "a.nc", "flow")

    indexed, contiguous = dataset("indexed", records()), dataset("contiguous", records())
    refuses(indexed.assign(index=indexed["index"].copy(data=indexed["index"] + 1)), "no station 4")
    refuses(contiguous.isel(obs=slice(50)), "more than the 50 entries")
    refuses(contiguous.assign_attrs(featureType="trajectory"), "feature type 'trajectory'")
    refuses(contiguous.drop_vars("time"), "each entry's time")


@pytest.mark.thorough
def test_on_three_ranks(tmp_path):
    dataset("indexed", records()).to_netcdf(tmp_path / "a.nc")
    arguments = "select", "a.nc", "--var", "flow", "-r", 2, "--missing", "fill", "-o", "out.nc"
    run_mpivcs(*arguments, ranks=3, cwd=tmp_path, timeout=60)
    expected = mpivcs.select_columns(pivoted(records()), 2, missing="fill")
    assert mpivcs.load(tmp_path / "out.nc").columns.tolist() == expected.columns.tolist()
