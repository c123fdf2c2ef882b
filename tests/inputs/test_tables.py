"""Stations and readings, as people type them and spreadsheets save them."""

import numpy as np
import pandas as pd
import pytest
import xarray

import mpivcs
from mpivcs.errors import InputError, MpivcsWarning
from mpivcs.grid.dates import format_dates
from mpivcs.records.selection.summary import summary_text
from tests.inputs.files import read_all
from tests.launch import run_mpivcs
from tests.matrices import places, slow_decay

STATIONS = "name,lat,lon\nZürich,47.4,8.6\nBrest,48.4,-4.4\n"
CELLS = {(47, 9), (48, 356)}
READINGS = "time,a,b\n2020-01-30,1.5,-2\n2020-01-31,1234.25,\n"


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def field():
    coords = {"lat": np.arange(45.0, 52), "lon": np.arange(-6.0, 12)}
    values = slow_decay(30, 7 * 18).reshape(30, 7, 18)
    return xarray.DataArray(values, coords, ("time", "lat", "lon"), "t")


def written(text, encoding="utf-8"):
    with open("table.csv", "w", encoding=encoding, newline="") as file:
        file.write(text)
    return "table.csv"


@pytest.mark.parametrize(
    "text",
    [
        STATIONS,
        "Our network, 2024\r\n\r\nNAME;Latitude;LONGITUDE\r\n"
        "Zürich;47,4;8,6\r\n;;\r\nBrest;48,4;-4,4\r\n",
        "Lon (°E)\tLat (°N)\tHeight\n8.6\t47.4\t408\n355.6\t48.4\t94\n",
        "lat lng\n47.4 8.6\n48.4 -4.4\n",
        "station,lat,long\nZürich,47°24'N,8°36'E\nBrest,48.4 N,4.4 W\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_stations_go_to_their_nearest_cells(field, text, encoding):
    assert places(mpivcs.select_columns(field, 2, keep=written(text, encoding))) == CELLS


def test_names_and_distances_are_reported(field):
    result = mpivcs.select_columns(field, 3, keep=written(STATIONS))
    result.save("out.nc")
    mpivcs.load("out.nc").to_csv("out.csv")
    table = pd.read_csv("out.csv", encoding="utf-8-sig").set_index("listed_name")
    across = 0.4 * np.cos(np.radians(47.2))
    assert table.moved_km["Zürich"] == pytest.approx(111.195 * np.hypot(0.4, across), rel=1e-3)
    assert "km at most ('Zürich')" in summary_text(result)


@pytest.fixture
def network(field):
    result = mpivcs.select_columns(field, 6, center=True, keep=written(STATIONS))
    result.save("network.nc")
    result.to_csv("network.csv")
    return result


@pytest.fixture
def readings(field, network):
    """Headed by the kept stations' names, and the others' indices."""
    names = pd.read_csv("network.csv", encoding="utf-8-sig").listed_name
    headings = names.fillna(pd.Series(network.columns).astype(str))
    return pd.DataFrame(field.values.reshape(30, -1)[:, network.columns], columns=list(headings))


@pytest.mark.parametrize("earlier", ["network.nc", "network.csv", None])
def test_an_extended_network_keeps_its_stations_names(field, network, earlier):
    mpivcs.select_columns(field, 9, keep=earlier or network).to_csv("more.csv")
    named = pd.read_csv("more.csv", encoding="utf-8-sig").dropna(subset="listed_name")
    assert dict(zip(named.listed_name, named.lat, strict=True)) == {"Zürich": 47, "Brest": 48}


def test_a_few_known_names_rule_out_matching_by_order(network, readings):
    own = readings.rename(columns=lambda name: f"S{name}" if name.isdigit() else name)
    with pytest.warns(MpivcsWarning, match="in the order"):
        np.testing.assert_array_equal(network.reconstruct(own), network.reconstruct(readings))
    with pytest.warns(MpivcsWarning) as caught:
        fields = network.reconstruct(own.iloc[:, ::-1])
    assert any("4 station(s) are not in the network" in str(each.message) for each in caught)
    with pytest.warns(MpivcsWarning):
        np.testing.assert_array_equal(fields, network.reconstruct(own[["Zürich", "Brest"]]))


def test_of_two_readings_for_one_column_the_named_one_counts(network, readings):
    index = network.columns[readings.columns.get_loc("Brest")]
    with pytest.warns(MpivcsWarning, match=f"not in the network, and are left out: '{index}'"):
        fields = network.reconstruct(readings.assign(**{str(index): 250.0}))
    np.testing.assert_array_equal(fields, network.reconstruct(readings))


@pytest.mark.parametrize(("value", "ranks"), [(-999, 2), (np.nan, 1)])
def test_a_reading_far_outside_the_training_range_is_named(readings, value, ranks):
    readings.loc[20, "Brest"] = value
    readings.to_csv("new.csv", index=False)
    said = run_mpivcs("reconstruct", "network.nc", "new.csv", "-o", "out.nc", ranks=ranks).stderr
    assert ("1 reading(s) lie far outside" in said) == (value == -999)
    assert ("('Brest') in row 21" in said) == (value == -999)


@pytest.mark.filterwarnings("error")
def test_a_budget_that_a_distance_leaves_unspent_is_explained(field):
    options = {"cost": np.ones((7, 18)), "budget": 5}
    assert len(mpivcs.select_columns(field, min_distance="100km", **options).columns) == 5
    with pytest.warns(MpivcsWarning, match="Only 1 of budget=5 is spent.*write 100km"):
        mpivcs.select_columns(field, min_distance=100, **options)


@pytest.mark.parametrize(
    ("line", "warning", "count"),
    [("Quito,-0.2,-78.5", "off the grid.*'Quito'", 2), ("Zug,47.2,8.52", "share a cell.*'Zug'", 2)],
)
def test_stations_without_a_cell_of_their_own(field, line, warning, count):
    with pytest.warns(MpivcsWarning, match=warning):
        assert places(mpivcs.select_columns(field, count, keep=written(STATIONS + line))) == CELLS


def test_a_station_moves_to_where_there_is_data(field):
    field.loc[:, 47, 9] = np.nan
    with pytest.warns(MpivcsWarning, match="no data.*'Zürich' by 64 km"):
        result = mpivcs.select_columns(field, 2, keep=pd.read_csv(written(STATIONS)))
    assert places(result) == {(47, 8), (48, 356)}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lat,lon\n8.6,47.4\n", "not swapped"),
        ("lat,lon\n47.4,\n48,3\n", "line 2: '' is no longitude"),
        ("lat,lon\n47,4,8,6\n", "more cells than there are headings"),
        ("lat,lon (W)\n47.4,4\n", "counts south or west"),
        ("id,lat,lon\n1,47,8\nTotal,47,8\n", "line 3, is a 'Total'"),
        ("name\nZürich\n", "nothing matches"),
    ],
)
def test_doubtful_stations(field, text, cause):
    with pytest.raises(InputError, match=cause):
        mpivcs.select_columns(field, 2, keep=written(text))


@pytest.mark.parametrize(
    ("ids", "text"),
    [
        (np.arange(1, 13), "station\n3\n10\n"),
        ([f"{k:05}" for k in range(1, 13)], "Station\n3\n10\n"),
        ([f"Gauge {k}" for k in range(1, 13)], "gauge 3\nGAUGE 10\n"),
    ],
)
def test_ids_are_no_indices(ids, text):
    series = xarray.DataArray(slow_decay(20, 12), {"station": ids}, ("time", "station"))
    assert sorted(mpivcs.select_columns(series, 2, keep=written(text)).columns) == [2, 9]
    assert sorted(mpivcs.select_columns(series, 2, keep=written("3\n10\n")).columns) == [3, 10]


@pytest.mark.parametrize(
    "text",
    [
        READINGS,
        "Readings of 2 gauges\n\nDate;a;b\n30.01.2020;1,5;-2\n\n31.01.2020;1.234,25;NA\n",
        'TIME,a,b\r\n1/30/2020,1.5,-2\r\n1/31/2020,"1,234.25",#N/A\r\n',
        "time\ta\tb\n30 Jan 2020\t1.5\t−2\n31 Jan 2020\t1234.25\t-\n",
        "date,a,b\n20200130,1.5,-2\n20200131,1234.25,\n",
        "year,month,day,a,b\n2020,1,30,1.5,-2\n2020,1,31,1234.25,nan\n",
        ",a,b\n2020-01-30T01:00+01:00,1.5,-2\n2020-01-31T00:00Z,1234.25,\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_readings(text, encoding):
    source = mpivcs.open_matrix(written(text, encoding))
    np.testing.assert_array_equal(read_all(source), [[1.5, -2], [1234.25, np.nan]])
    time = source.description.row_grid.coords["time"]
    assert format_dates(time.values, time.attrs) == ["2020-01-30", "2020-01-31"]
    assert source.description.column_grid.coords["name"].values.tolist() == ["a", "b"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,a\n01/02/2020,1\n01/03/2020,2\n", "day or the month first"),
        ('time,a\n2020-01-30,"1,234"\n2020-01-31,2\n', "decimal comma or a separator"),
        ("a;b\n1,5;2\n2.5;3\n", "two decimal marks"),
        ("a,b\n1,2\n3,4\n5,broken\n7,8\n", "line 4: 'broken' is not a number"),
        ("a,b\n1,2\n3\n5,6\n", "line 3, has 1 cells"),
    ],
)
def test_doubtful_readings(text, cause):
    with pytest.raises(InputError, match=cause):
        mpivcs.open_matrix(written(text))


@pytest.mark.thorough
@pytest.mark.parametrize("form", ["named", "bare", "vector", "field"])
def test_the_command_rebuilds_fields_from_a_table_or_one_step(field, form):
    result = mpivcs.select_columns(field, 2, keep=written(STATIONS), goal="predict")
    result.save("result.nc")
    readings = field.values.reshape(30, -1)[:, result.columns]
    if form == "named":
        names = ["Zürich" if lon > 0 else "Brest" for lon in result.coordinates["lon"]]
        table = pd.DataFrame(readings, pd.date_range("2020-01-01", periods=30), names)
        table.iloc[:, ::-1].to_csv("new", sep=";", decimal=",")
    elif form == "bare":
        np.savetxt("new", readings, delimiter=",")
    elif form == "vector":
        with open("new", "wb") as file:
            np.save(file, readings[0])
    else:
        field[0, ::-1].to_netcdf("new")
    run_mpivcs("reconstruct", "result.nc", "new", "-o", "out.nc")
    fields = xarray.load_dataset("out.nc").t
    assert len(fields) == (30 if form in ("named", "bare") else 1)
    np.testing.assert_allclose(fields, result.reconstruct(readings)[: len(fields)])
