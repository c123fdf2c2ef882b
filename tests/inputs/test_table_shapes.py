"""One record of stations, written in every way that agencies publish it, is always read alike."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mpivcs
from mpivcs.errors import InputError, MpivcsWarning
from mpivcs.grid.labels import find_clock
from tests.inputs.files import read_all
from tests.launch import run_mpivcs

pytestmark = pytest.mark.filterwarnings("error::mpivcs.MpivcsWarning")
NAMES = ["Alder", "Birch", "Cedar", "Elm", "Fir", "Oak"]
SITES = pd.DataFrame({"lat": np.linspace(50, 55, 6), "lon": np.linspace(-3, 9, 6)}, NAMES)


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def record(rng=None, step="D"):
    rng = rng or np.random.default_rng(0)
    values = 10 + rng.standard_normal((40, 2)) @ rng.standard_normal((2, 6))
    values += 0.1 * rng.standard_normal((40, 6))
    times = pd.date_range("2020-02-20", periods=40, freq=step, name="time")
    return pd.DataFrame(values.round(3), times, NAMES)


def as_frame(source):
    """Times down, in order, and stations across."""
    description = source.description
    times = pd.to_datetime(find_clock(description.row_grid)[1].values, unit="s")
    names = description.column_grid.coords["name"].values.tolist()
    return pd.DataFrame(read_all(source), times, names).sort_index()[NAMES]


def assert_reads_as(source, wide):
    found = as_frame(source)
    assert source.shape == wide.shape and (found.index == wide.index).all()
    np.testing.assert_array_equal(found, wide)


# For each way of giving the time: its fields, and the option that it needs, if any.
TIMES = {
    "dates": (lambda t: {"time": t}, None),
    "text": (lambda t: {"Datum": t.strftime("%d.%m.%Y %H:%M")}, None),
    "digits": (lambda t: {"MESS_DATUM": t.strftime("%Y%m%d%H").astype(int)}, None),
    "parts": (lambda t: {"YEAR": t.year, "MO": t.month, "DY": t.day, "HR": t.hour}, None),
    "day of year": (lambda t: {"year": t.year, "doy": t.day_of_year, "hour": t.hour}, None),
    "date and hour": (lambda t: {"date": t.strftime("%Y-%m-%d"), "hour": t.hour}, None),
    "date and clock": (lambda t: {"date": t.strftime("%Y-%m-%d"), "at": t.strftime("%H:%M")}, None),
    "named": (
        lambda t: {"an": t.year, "mois": t.month, "jour": t.day, "h": t.hour},
        "an,mois,jour,h",
    ),
}


@pytest.mark.parametrize("seed", range(96))
def test_every_way_of_writing_a_record_gives_that_record(seed):
    rng = np.random.default_rng(seed)
    wide = record(rng, "6h").mask(rng.random((40, 6)) < 0.08)
    fields_of, time = list(TIMES.values())[seed % 8]
    form = ["csv", "parquet", "frame"][seed // 8 % 3]
    is_long = seed // 24 % 2
    code = [None, -999, "MM"][rng.integers(3)]
    if is_long:
        table = wide.melt(ignore_index=False, var_name="station").join(SITES, on="station")
        table = table.dropna() if code is None else table
    else:
        table = wide[rng.permutation(NAMES)]
    table = table.iloc[rng.permutation(len(table))]
    if code is not None:
        for name in ["value"] if is_long else NAMES:
            if table[name].isna().any():
                filled = table[name].astype(object).fillna(code)
                table = table.assign(**{name: filled.astype(str if code == "MM" else float)})
    fields = {name: np.asarray(values) for name, values in fields_of(table.index).items()}
    table = pd.concat([pd.DataFrame(fields), table.reset_index(drop=True)], axis=1)
    given = table
    if form != "frame":
        getattr(table, f"to_{form}")(given := "record", index=False)

    source = mpivcs.open_matrix(given, time=time, missing_value=code)
    assert_reads_as(source, wide)
    if is_long:
        np.testing.assert_allclose(
            source.description.column_grid.coords["latitude"].values, SITES.lat
        )


def long_form(wide):
    return wide.melt(ignore_index=False, var_name="station").reset_index()


def test_a_file_for_each_station_with_its_own_period():
    wide = record()
    wide.iloc[:7, 2] = np.nan
    for name, rows in long_form(wide).dropna().assign(height=7.5).groupby("station"):
        rows.to_csv(f"site_{name}.csv", index=False)
    assert_reads_as(mpivcs.open_matrix("site_*.csv"), wide)


def test_a_row_for_each_station_has_positions():
    wide = record()
    across = wide.T.set_axis(wide.index.strftime("%Y-%m-%d"), axis=1)
    SITES.join(across).rename_axis("station").to_csv("across.csv")
    source = mpivcs.open_matrix("across.csv", transpose=True)
    np.testing.assert_array_equal(read_all(source), wide)
    np.testing.assert_allclose(source.description.column_grid.coords["longitude"].values, SITES.lon)
    with pytest.warns(MpivcsWarning, match="transpose=True"):
        mpivcs.open_matrix("across.csv")


def test_several_fields_of_values_are_variables_that_must_be_named():
    wide = record()
    table = long_form(wide).assign(
        wind=lambda t: 2 * t["value"], code=lambda t: t["station"].map(NAMES.index)
    )
    with pytest.warns(MpivcsWarning, match="value, wind. .* var='value'"):
        assert mpivcs.open_matrix(table).shape == (240, 3)
    source = mpivcs.open_matrix(table, ["value", "wind"], station="code", sel={"time": "2020-03"})
    np.testing.assert_array_equal(read_all(source), pd.concat([wide[10:], 2 * wide[10:]]))


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (lambda t: t.assign(hour=np.arange(40) % 7), "'hour'.*clock.*time='hour'"),
        (lambda t: t.assign(nr=np.arange(40)), "'nr'.*counter"),
        (lambda t: t.assign(lat=t["Oak"] + 40), "'lat'.*position"),
        (lambda t: t.mask(t > 12, -99.9), "holds -99.9 again.*missing_value=-99.9"),
    ],
)
def test_doubts_name_the_option_that_settles_them(change, warning):
    table = change(record())
    with pytest.warns(MpivcsWarning, match=warning):
        assert mpivcs.open_matrix(table).shape == table.shape
    assert mpivcs.open_matrix(table, time="none", missing_value=-99.9).shape == table.shape


def test_a_year_among_features_stays_one():
    table = record().reset_index(drop=True).assign(year=np.arange(40) * 7 % 11 + 2000)
    with pytest.warns(MpivcsWarning, match="'year'"):
        assert mpivcs.open_matrix(table).shape == (40, 7)
    assert mpivcs.open_matrix(table.assign(year=np.arange(1961, 2001))).shape == (40, 6)


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (record(), {"time": "when"}, "no such field"),
        (record(), {"time": "Oak,Fir"}, "do not give a time"),
        (long_form(record()).drop(columns="time"), {"station": "station"}, "no field gives the"),
        (
            pd.concat([long_form(record()), long_form(record() + 1)[:1]]),
            {},
            "'Alder' at 2020-02-20",
        ),
        (np.ones((4, 4)), {"time": "t"}, "no table"),
        (np.ones((4, 4)), {"missing_value": "MM"}, "holds no words"),
        (record(), {"positions": SITES.set_axis(list("abcdef"))}, "a name or an id"),
    ],
)
def test_refusals(given, options, message):
    with pytest.raises(InputError, match=message):
        mpivcs.open_matrix(given, **options)


def test_a_declared_number_is_a_gap_in_any_format():
    values = np.array([[1.5, -99.9], [-99.9, 2]], "f4")
    np.save("a.npy", values)
    for given in "a.npy", values:
        found = read_all(mpivcs.open_matrix(given, missing_value=-99.9))
        np.testing.assert_array_equal(found, [[1.5, np.nan], [np.nan, 2]])
    assert values[0, 1] == np.float32(-99.9)


def written(text):
    with open("table.csv", "w") as file:
        file.write(text)
    return "table.csv"


def test_no_row_is_lost_to_a_hash_in_silence():
    for headings in '"#2","#1"', "#2,#1":
        source = mpivcs.open_matrix(written(f"# a remark\n{headings}\n1.5,2\n3,4\n"))
        assert source.description.column_grid.coords["name"].values.tolist() == ["#2", "#1"]
    with pytest.raises(InputError, match="line 3: '#DIV/0!' is not a number"):
        mpivcs.open_matrix(written("a,b\n1.5,2\n#DIV/0!,5\n7,8\n2,2\n"))
    with pytest.warns(MpivcsWarning, match="line 3, '#3'"):
        assert mpivcs.open_matrix(written("a,b\n1.5,2\n#3,5\n7,8\n")).shape == (2, 2)


def test_a_29_february_in_the_wrong_year_is_refused_by_its_line():
    with pytest.raises(InputError, match="line 3: '2021-02-29'"):
        mpivcs.open_matrix(written("time,a\n2021-02-28,1\n2021-02-29,2\n2021-03-01,3\n"))
    source = mpivcs.open_matrix(written("time,a\n2021-02-29,2\n2021-02-30,3\n2021-03-01,3\n"))
    assert source.description.row_grid.coords["time"].attrs["calendar"] == "360_day"


@pytest.mark.thorough
def test_a_large_table_is_read_in_batches_as_a_small_one_is():
    values = np.random.default_rng(0).standard_normal((14000, 50)).round(3)
    values[:3000] = values[:3000].round()
    values[9000, 7] = np.nan
    table = pd.DataFrame(values, pd.date_range("2000", periods=14000, freq="h")).add_prefix("S")
    table.to_csv("large.csv", sep=";", decimal=",", float_format="%g")
    np.testing.assert_array_equal(read_all(mpivcs.open_matrix("large.csv")), values)
    with open("large.csv", "a") as file:
        file.write(";".join(["2030-01-01", *["1.5"] * 50]))
    with pytest.raises(InputError, match=r"two decimal marks.*line 14002"):
        mpivcs.open_matrix("large.csv")


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.assign(Birch=None),
        lambda t: t.set_axis(pd.period_range("2000-01", periods=40, freq="M", name="time")),
        lambda t: t.set_axis(pd.RangeIndex(1950, 1990, name="time")),
        lambda t: t.tz_localize("Europe/Oslo"),
    ],
)
def test_parquet_is_read_as_its_data_frame_is(change):
    table = change(record())
    table.to_parquet("table")
    ours, theirs = mpivcs.open_matrix("table"), mpivcs.open_matrix(table)
    np.testing.assert_array_equal(read_all(ours), read_all(theirs))
    times = (each.description.row_grid.coords["time"].values for each in (ours, theirs))
    np.testing.assert_array_equal(*times)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (
            '"ID","LAT","LON"\n"A","+51.02","+006.09"\n"MOBILE","",""\n"B","+52.9","+008.2"\n',
            "MOBILE",
        ),
        ("station,latitude,longitude\n,degrees_north,degrees_east\nA,51.02,6.09\nB,52.9,8.2\n", ""),
        (
            "id lat   lon  name\n-- ----- ---- ----------\n"
            "03 51.02 6.09 Alder\n44 52.90 8.20 Birch Hill\n",
            "",
        ),
    ],
)
def test_lists_of_stations_as_published(text, warning):
    coords = {"lat": np.arange(50.0, 55), "lon": np.arange(5.0, 10)}
    field = xr.DataArray(np.random.default_rng(0).random((9, 5, 5)), coords, ("time", "lat", "lon"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert mpivcs.select_columns(field, 2, keep=written(text)).columns.tolist() == [6, 18]
    assert [warning in str(each.message) for each in caught] == [True] * bool(warning)


def test_from_tables_to_named_places_and_series(tmp_path):
    wide = record()
    long_form(wide).to_csv("long.csv", index=False)
    SITES.assign(lon=SITES.lon % 360).rename_axis("name").to_csv("sites.csv")

    def run(words, **options):
        return run_mpivcs(*words.split(), cwd=tmp_path, **options)

    run("select long.csv --positions sites.csv -r 6 --center -o r.nc --csv r.geojson", ranks=2)
    with open("r.geojson") as file:
        features = json.load(file)["features"]
    assert sorted(feature["properties"]["name"] for feature in features) == sorted(NAMES)
    for feature in features:
        site = SITES.loc[feature["properties"]["name"]]
        np.testing.assert_allclose(feature["geometry"]["coordinates"], site[["lon", "lat"]])
    mpivcs.load("r.nc").to_csv("r.csv")
    places = pd.read_csv("r.csv", index_col="name").loc[NAMES]
    np.testing.assert_allclose(places["longitude"], SITES.lon)

    run("reconstruct r.nc long.csv -o series.csv", ranks=2)
    series = pd.read_csv("series.csv", index_col="time", parse_dates=True)
    assert list(series) == NAMES and (series.index == wide.index).all()
    np.testing.assert_allclose(series, wide)
    assert "Excel" in run("reconstruct r.nc long.csv -o series.xlsx", status=2).stderr
    assert not list(tmp_path.glob("*.partial"))


def test_a_word_for_gaps_in_several_tables_without_times(tmp_path):
    (tmp_path / "1.csv").write_text("a,b\n1,MM\n3,4\n5,6\n")
    (tmp_path / "2.csv").write_text("a,b\n7,8\nMM,10\n11,12\n")
    source = mpivcs.open_matrix(str(tmp_path / "*.csv"), missing_value="MM")
    expected = [[1, np.nan], [3, 4], [5, 6], [7, 8], [np.nan, 10], [11, 12]]
    np.testing.assert_array_equal(source.read(slice(0, 6), slice(0, 2)), expected)


def test_parquet_columns_of_one_name_keep_their_own_values(tmp_path):
    arrow = pytest.importorskip("pyarrow")
    table = arrow.table([[1.0, 4.0], [2.0, 5.0], [3.0, 6.0]], names=["x", "y", "x"])
    pytest.importorskip("pyarrow.parquet").write_table(table, tmp_path / "a.parquet")
    source = mpivcs.open_matrix(tmp_path / "a.parquet")
    assert source.read(slice(0, 2), slice(0, 3)).tolist() == [[1, 2, 3], [4, 5, 6]]
    assert source.read(slice(0, 2), slice(2, 3)).tolist() == [[3], [6]]


def test_a_field_of_flags_is_not_taken_for_the_station():
    wide = record().assign(flag=["good", "poor"] * 20)
    wide.to_csv("t.csv")
    with pytest.raises(InputError, match="Alder"):
        mpivcs.open_matrix("t.csv", var="Alder")


def test_a_long_table_of_several_quantities_is_not_read_in_silence():
    long = long_form(record())
    both = pd.concat([long.assign(parameter="a"), long.assign(parameter="b", value=1.0)])
    with pytest.warns(MpivcsWarning, match="480 rows for 40 times"):
        mpivcs.open_matrix(both.assign(other=both.value))
    for options in {}, {"station": "station"}:
        with pytest.raises(InputError, match=r"one quantity, as with sel=\{'parameter': 'a'}"):
            mpivcs.open_matrix(both, **options)
        assert_reads_as(mpivcs.open_matrix(both, sel={"parameter": "a"}, **options), record())


def test_positions_in_a_table_are_checked():
    long = long_form(record()).assign(lat=50.0, lon=350.0)
    with pytest.raises(InputError, match="south or west"):
        mpivcs.open_matrix(long.rename(columns={"lon": "Longitude (W)"}))
    long.loc[long.station == "Oak", "lat"] = -999
    with pytest.raises(InputError, match="-999, which is no latitude"):
        mpivcs.open_matrix(long)
    coords = mpivcs.open_matrix(long, missing_value=-999).description.column_grid.coords
    np.testing.assert_array_equal(coords["latitude"].values, [50] * 5 + [np.nan])
    np.testing.assert_array_equal(coords["longitude"].values, -10)


def test_a_word_for_gaps_may_also_be_a_name_and_may_fill_most_of_a_field():
    wide = record().rename(columns={"Elm": "M"})
    wide.iloc[:30, 3] = np.nan
    wide.to_csv("t.csv", na_rep="M")
    with pytest.warns(MpivcsWarning, match="missing_value='M'"):
        mpivcs.open_matrix("t.csv")
    source = mpivcs.open_matrix("t.csv", missing_value="M")
    assert source.description.column_grid.coords["name"].values.tolist() == list(wide)
    np.testing.assert_array_equal(read_all(source), wide)


def test_parts_of_a_time_are_known_by_their_headings():
    wide = record()
    times, table = wide.index, wide.reset_index(drop=True)
    with pytest.warns(MpivcsWarning, match="years of two digits"):
        assert_reads_as(mpivcs.open_matrix(table.assign(YY=20, MM=times.month, DD=times.day)), wide)
    source = mpivcs.open_matrix(table.assign(date=times, minute=20), time=["date", "minute"])
    assert_reads_as(source, wide.shift(20, freq="min"))
    with pytest.raises(InputError, match="do not give a time"):
        mpivcs.open_matrix(table.assign(year=times.year, quarter=1), time=["year", "quarter"])


def test_files_that_only_their_names_tell_apart_may_start_on_different_days():
    wide = record()
    for start, name in enumerate(NAMES):
        wide.iloc[:start, start] = np.nan
        own = wide[name].dropna()
        parts = {"year": own.index.year, "month": own.index.month, "day": own.index.day}
        pd.DataFrame(parts | {"value": own.values}).to_csv(f"{name}.csv", index=False)
    assert_reads_as(mpivcs.open_matrix("*.csv"), wide)


def test_two_fields_of_clock_times_beside_the_date():
    wide = record()
    wide.reset_index().assign(rise="06:30", set="18:30")[["time", "rise", "set", *NAMES]].to_csv(
        "t.csv", index=False
    )
    np.testing.assert_array_equal(read_all(mpivcs.open_matrix("t.csv")), wide)
