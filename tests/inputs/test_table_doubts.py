"""Tables that invite a misreading are read rightly, or get a message that names the cure."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mpivcs
from mpivcs.errors import InputError, MpivcsWarning
from tests.inputs.files import read_all
from tests.inputs.test_table_shapes import NAMES, SITES, assert_reads_as, long_form, record

pytestmark = pytest.mark.filterwarnings("error::mpivcs.MpivcsWarning")


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def names_of(source):
    return source.description.column_grid.coords["name"].values.tolist()


@pytest.mark.parametrize("form", ["csv", "parquet", "frame"])
def test_ids_keep_their_leading_zeros(form):
    ids = ["00044", "00073", "00078", "00091", "00096", "00102"]
    given = long_form(record().set_axis(ids, axis=1))
    if form != "frame":
        getattr(given, f"to_{form}")(given := "long", index=False)
    source = mpivcs.open_matrix(given)
    assert names_of(source) == ids
    np.testing.assert_array_equal(read_all(source), record())


def test_headings_may_stand_in_a_comment():
    values = record().to_numpy()
    np.savetxt("table.csv", values, delimiter=",", header=",".join(NAMES))
    source = mpivcs.open_matrix("table.csv")
    assert names_of(source) == NAMES
    np.testing.assert_array_equal(read_all(source), values)


def test_stations_may_come_and_go_between_files():
    wide = record()
    wide.iloc[:20, 0] = wide.iloc[20:, 1] = np.nan
    wide[:20].dropna(axis=1).to_csv("part_1.csv")
    wide[20:].dropna(axis=1).to_csv("part_2.csv")
    assert_reads_as(mpivcs.open_matrix("part_*.csv"), wide)


def test_a_file_for_each_station_may_have_several_variables():
    wide = record()
    for name in NAMES:
        flags = ["ok", "ok" if name == NAMES[0] else "bad"] * 20
        pd.DataFrame({"tmax": wide[name], "rain": 1.5, "flag": flags}).to_csv(f"{name}.csv")
    with pytest.warns(MpivcsWarning, match="'ok', 'bad', but these flags are not applied"):
        assert_reads_as(mpivcs.open_matrix("*.csv", "tmax"), wide)
    wide.iloc[1::2, 1:] = np.nan
    assert_reads_as(mpivcs.open_matrix("*.csv", "tmax", sel={"flag": "ok"}), wide)


def test_a_variable_is_not_ignored_in_a_wide_table():
    record().to_csv("wide.csv")
    with pytest.raises(InputError, match="no variable 'tmax'"):
        mpivcs.open_matrix("wide.csv", "tmax")


@pytest.mark.parametrize("form", ["{}", "t2m_{}"])
def test_a_row_for_each_station_may_have_years_as_headings(form):
    across = record().set_axis([form.format(year) for year in range(1981, 2021)]).T
    SITES.join(across).rename_axis("station").to_csv("years.csv")
    source = mpivcs.open_matrix("years.csv", transpose=True)
    np.testing.assert_array_equal(read_all(source), record())


@pytest.mark.parametrize("clock", [np.arange(40) / 8 + 0.5, np.arange(1981, 2021)])
def test_a_clock_is_noticed_under_any_heading(clock):
    table = record().reset_index(drop=True).assign(aika=clock)
    with pytest.warns(MpivcsWarning, match="'aika'.* looks like a clock or a counter"):
        mpivcs.open_matrix(table)
    assert mpivcs.open_matrix(table, time="aika").shape == (40, 6)
    assert mpivcs.open_matrix(table, time="none").shape == (40, 7)


def test_running_totals_are_no_clocks():
    assert mpivcs.open_matrix(record().reset_index(drop=True).cumsum()).shape == (40, 6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_each_of_two_codes_for_gaps_is_named(dtype):
    table = record().astype(dtype)
    table.iloc[[3, 9], 1] = -999
    table.iloc[[4, 8], 2] = dtype(-99.9)
    with pytest.warns(MpivcsWarning, match="holds -999 again"):
        mpivcs.open_matrix(table)
    with pytest.warns(MpivcsWarning, match=r"holds -99\.9 again"):
        mpivcs.open_matrix(table, missing_value=-999)
    assert np.isnan(read_all(mpivcs.open_matrix(table, missing_value=[-999, -99.9]))).sum() == 4


def test_a_false_date_in_a_data_frame_is_named():
    table = record().reset_index()
    table["time"] = table["time"].dt.strftime("%Y-%m-%d").replace("2020-03-03", "2020-03-33")
    with pytest.warns(MpivcsWarning, match="'2020-03-33' is not a date"):
        mpivcs.open_matrix(table)
    with pytest.raises(InputError, match="'2020-03-33' is not a date"):
        mpivcs.open_matrix(table, time="time")


@pytest.mark.parametrize(
    ("text", "shape"),
    [
        ("place,a,b\nnorth_site,1.5,2.5\nsouth_site,3.5,4.5\neast_site,0.5,7.5\n", (3, 2)),
        ("year,month,day,hour,mm,temp\n2020,1,1,0,3,1.5\n2020,1,1,1,0,2.5\n", (2, 2)),
        ("year,month,day,hour,mm,temp\n2020,1,1,0,0.2,1.5\n2020,1,1,1,0,2.5\n", (2, 2)),
        (
            "#YY MM DD hh mm U V\n#yr mo dy hr mn m/s m/s\n2020 1 1 0 0 1 2\n2020 1 1 0 30 3 4",
            (2, 2),
        ),
        ("station,2010,2000,1990\nOslo,1.5,2.5,3.5\nBergen,4.5,5.5,6.5\n", (2, 3)),
        ("# time,u,p\n# s,m/s,Pa\n0,1.5,2.5\n10,3.5,4.5\n", (2, 2)),
        ("time,temp,rain\ns,degC,mm\n0,1.5,2.5\n10,3.5,4.5\n", (2, 2)),
        ("YYYY,MM,DD,HH,mm,a,b\n2020,1,1,0,0,1,2\n2020,1,1,0,30,3,4\n", (2, 2)),
        ("# Time step 12\n1.5 2.5 3.5\n4.5 5.5 7.5\n", (2, 3)),
        ("Date,2024-05-01\nA,B\n1.5,2.5\n3.5,4.5\n0.5,7.5\n", (3, 2)),
        ("date,temp,rain\nUTC,degC,mm\n2020-01-01,1.5,2.5\n2020-01-02,3.5,4.5\n", (2, 2)),
        ("id,lat,lon,b900,b1800,b1900,b2000,b2100\na,1,2,3,4,5,6,7\nb,2,3,4,5,6,7,9\n", (2, 7)),
    ],
)
def test_no_row_or_field_is_lost_to_its_name(text, shape):
    Path("table.txt").write_text(text)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*looks like a position")
        assert mpivcs.open_matrix("table.txt").shape == shape


def test_a_remark_that_may_have_cost_a_field_is_named():
    np.savetxt("table.txt", record().to_numpy()[:, :3], header="Time of flight")
    with pytest.warns(MpivcsWarning, match="'Time of flight'.* is taken as its headings"):
        mpivcs.open_matrix("table.txt")


@pytest.mark.parametrize("name", ["T", "rain_gauge"])
def test_numbers_as_objects_are_data_under_any_name(name):
    table = pd.DataFrame({name: pd.Series([1.5, None, 2.5], dtype=object), "P": [1.0, 2.0, 4.0]})
    assert mpivcs.open_matrix(table).shape == (3, 2)


def test_files_for_stretches_of_time_are_not_taken_for_stations():
    table = record().iloc[:, :2].assign(station="Oslo")
    table[:20].to_csv("2020.csv"), table[20:].to_csv("2021.csv")
    assert names_of(mpivcs.open_matrix("*.csv", "Alder")) == ["Oslo"]


def test_files_of_one_name_are_told_apart_by_their_folders():
    wide = record()
    for name in NAMES:
        Path(name).mkdir()
        pd.DataFrame({"tmax": wide[name], "rain": 1.5, "unit": "K"}).to_csv(f"{name}/data.csv")
    source = mpivcs.open_matrix("*/data.csv", "tmax")
    assert names_of(source) == [f"{name}/data" for name in NAMES]
    np.testing.assert_array_equal(read_all(source), wide)


def test_flags_beside_each_files_town_are_not_the_stations():
    wide = record()
    for name in NAMES:
        table = pd.DataFrame({"town": name, "temp": wide[name], "flag": ["a", "b"] * 20})
        table.to_csv(f"{name}.csv")
    with pytest.warns(MpivcsWarning, match="flags are not applied"):
        assert_reads_as(mpivcs.open_matrix("*.csv"), wide)


def test_a_table_without_numbers_is_not_called_damaged():
    Path("table.csv").write_text("date,flag\n2020-01-01,ok\n2020-01-02,ok\n")
    with pytest.raises(InputError) as caught:
        mpivcs.select_columns("table.csv", 1)
    assert "damaged" not in str(caught.value)


def readings_at(times):
    days = pd.date_range("2020-01-01", periods=6).strftime("%Y-%m-%d")
    values = np.random.default_rng(0).random(12)
    return pd.DataFrame({"date": days.repeat(2), "hour": times * 6, "flow": values})


@pytest.mark.parametrize("form", ["csv", "parquet", "frame"])
@pytest.mark.parametrize("times", [["6:00 AM", "6:00 PM"], ["06:00:00.0", "18:00:00.0"]])
def test_a_time_of_day_is_no_station_in_any_kind_of_table(form, times):
    given = table = readings_at(times)
    if form != "frame":
        getattr(table, f"to_{form}")(given := "readings", index=False)
    source = mpivcs.open_matrix(given)
    np.testing.assert_array_equal(read_all(source), table[["flow"]])
    seconds = source.description.row_grid.coords["time"].values
    assert (seconds % 86400 / 3600).tolist() == [6, 18] * 6


def test_an_impossible_time_of_day_is_not_added_to_its_date():
    table = readings_at(["06:00", "99:99"])
    with pytest.warns(MpivcsWarning, match="12 rows for 6 times"):
        mpivcs.open_matrix(table)
    with pytest.raises(InputError, match="do not give a time in every row"):
        mpivcs.open_matrix(table, time=["date", "hour"])


def test_stacked_tables_are_read_with_their_options():
    values = np.random.default_rng(0).random((3, 5, 2))
    values[:, 1, 1] = np.nan
    for step, own in enumerate(values):
        table = pd.DataFrame(own, columns=["10", "20"])
        table.to_csv(f"step_{step}.csv", index=False, na_rep="M")
        table.to_csv(f"plain_{step}.csv", index=False)
    for pattern, gap in ("plain_*.csv", None), ("step_*.csv", "M"):
        source = mpivcs.open_matrix(pattern, stack=True, header=1, missing_value=gap)
        np.testing.assert_array_equal(read_all(source), values.reshape(3, 10))
        assert source.description.column_grid.shape == (5, 2)
        assert names_of(source) == ["10", "20"]
    with pytest.raises(InputError, match="Leave out resample"):
        mpivcs.open_matrix("plain_*.csv", stack=True, resample="1h")
    table[["20", "10"]].to_csv("plain_3.csv", index=False)
    with pytest.raises(InputError, match="other points or fields"):
        mpivcs.open_matrix("plain_*.csv", stack=True, header=1)
