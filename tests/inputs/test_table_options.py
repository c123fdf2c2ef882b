"""Nothing in a table is dropped in silence, and an option settles whatever is unclear."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mpivcs
from mpivcs.errors import InputError, MpivcsWarning
from mpivcs.grid.written_dates import parse_dates
from tests.inputs.files import read_all
from tests.inputs.test_table_doubts import names_of
from tests.inputs.test_table_shapes import NAMES, SITES, assert_reads_as, long_form, record, written
from tests.launch import run_mpivcs

pytestmark = pytest.mark.filterwarnings("error::mpivcs.MpivcsWarning")
WIDE = record()
LONG = long_form(WIDE)
FORMS = {
    "wide": WIDE.to_csv(),
    "wide, with an empty corner": WIDE.rename_axis(None).to_csv(),
    "without times": WIDE.to_csv(index=False),
    "long": LONG.to_csv(index=False),
}
WORDS = ["<0.5", "T", "#DIV/0!", "broken", "12*", "3 mm", "see note 4"]


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def with_a_stray(text, rng):
    """Returns the text, and words of which any would name the place."""
    rows = [line.split(",") for line in text.splitlines()]
    word = str(rng.choice(WORDS))
    number = int(rng.choice([1, 2, rng.integers(1, len(rows)), len(rows) - 1]))
    place = int(rng.integers(len(rows[0])))
    match int(rng.integers(5)):
        case 0:
            rows[number][place] = word
        case 1:
            rows[number].insert(place, word)
        case 2:
            rows.insert(int(rng.choice([0, number])), [word] + [""] * place)
        case 3:
            rows.insert(number, [f"{word} {k}" for k in range(len(rows[0]))])
        case 4:
            for k, row in enumerate(rows):
                row.insert(place + 1, "remark" if k == 0 else word * (k == number))
    return "\n".join(map(",".join, rows)), [f"line {number + 1}", "line 1", word, "remark"]


@pytest.mark.parametrize("form", FORMS)
def test_a_stray_word_row_or_field_changes_nothing_in_silence(form):
    for seed in range(60):
        text, places = with_a_stray(FORMS[form], np.random.default_rng(seed))
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                found = read_all(mpivcs.open_matrix(written(text)))
                said = " ".join(str(each.message) for each in caught)
            except InputError as error:
                found, said = None, str(error)
        assert np.array_equal(found, WIDE) or any(each in said for each in places), (seed, said)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            "date,rain\n2021-01-01,T\n2021-01-02,T\n2021-01-03,1\n2021-01-04,2\n2021-01-05,1",
            "line 2: 'T'",
        ),
        ("date,id,t\n2021-01-01,A,#DIV/0!\n2021-01-02,A,1\n2021-01-03,A,2\n", "line 2: '#DIV/0!'"),
        ("a,b,c\n<1,2,3\n4,5,6\n7,8,9\n1,2,2\n", "line 2: '<1'"),
        ("date,a\n2021-01-01,1\n2021-01-02,2\ndate,a\n2021-01-03,1\n", "line 4.*another table"),
        ("Well,X,Y\nW1,5,6\n\nDate,Level\n2021-01-01,1\n2021-01-02,2\n2021-01-03\n", "pandas"),
    ],
)
def test_a_row_below_the_headings_is_never_a_title(text, cause):
    with pytest.raises(InputError, match=cause):
        mpivcs.open_matrix(written(text))


def test_a_field_of_marked_numbers_is_not_quietly_a_label():
    WIDE.assign(Elm=WIDE.Elm.astype(str) + "*").to_csv("t.csv")
    with pytest.warns(MpivcsWarning, match="'elm'.* holds numbers, but is read as names"):
        mpivcs.open_matrix("t.csv")


def test_what_only_late_rows_show_is_not_missed():
    times = pd.date_range("2020", periods=300)
    ids = ["10010", "44", "044"]
    rows = [f"{time:%F},{name},{k}.5" for k, name in enumerate(ids) for time in times]
    assert set(names_of(mpivcs.open_matrix(written("\n".join(["date,id,t", *rows]))))) == set(ids)
    rows = [f"{time:%F},1.5,{'2.5' * (k > 280)}," for k, time in enumerate(times)]
    assert mpivcs.open_matrix(written("\n".join([*rows, *["# end"] * 60]))).shape == (300, 2)


def test_numbers_keep_every_bit():
    values = np.random.default_rng(0).standard_normal((300, 4)) * [1e-200, 1, 1e5, 1e200]
    np.savetxt("t.csv", values, "%.17g", ",")
    np.testing.assert_array_equal(read_all(mpivcs.open_matrix("t.csv")), values)


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M", "%m/%d/%Y %H:%M:%S", "%d %b %Y %H:%M", "%Y%m%d%H"]
)
def test_many_dates_are_read_as_few_are(form):
    times = pd.date_range("1959-12-20", periods=400, freq="7h")
    seconds = (times - pd.Timestamp(0)).total_seconds()
    texts = times.strftime(form).tolist()
    many, few = parse_dates(texts, digits=True), parse_dates(texts[:100], digits=True)
    np.testing.assert_array_equal(many[0], seconds)
    np.testing.assert_array_equal(few[0], seconds[:100])
    assert many[1] == few[1]


@pytest.mark.parametrize("word", ["checked;final", "a\tb", "one, two", "two\nlines"])
def test_a_separator_in_quotes_splits_nothing(word):
    WIDE.assign(remark=word).to_csv("t.csv", quoting=2)
    assert_reads_as(mpivcs.open_matrix("t.csv"), WIDE)


@pytest.mark.parametrize(
    ("head", "header"),
    [
        ("Note: they moved, so take care.\n\n# {}\n\n", None),
        ("#{}\n#day,a,b,c,d,e,f\n", None),
        ("Well,X\nW1,5\n\n{}\nUTC,K,K,K,K,K,K\n", 4),
        ("# {}\n# one\n# two\n", 1),
    ],
)
def test_the_headings_are_found_or_named(head, header):
    headings, body = WIDE.to_csv().split("\n", 1)
    assert_reads_as(mpivcs.open_matrix(written(head.format(headings) + body), header=header), WIDE)


def test_a_first_row_of_whole_numbers_is_data_if_one_says_so():
    path = written("1,2,3\n0.5,1.5,2.5\n3.5,4.5,0.5\n")
    with pytest.warns(MpivcsWarning, match="header='none'"):
        assert mpivcs.open_matrix(path).shape == (2, 3)
    assert mpivcs.open_matrix(path, header="none").shape == (3, 3)


def test_several_fields_name_a_station_and_one_of_them_finds_its_position():
    second = LONG[LONG.station == "Oak"].assign(POC=2, value=lambda rows: rows.value + 1)
    table = pd.concat([LONG.assign(POC=1), second])
    with pytest.raises(InputError, match="station='station,POC'"):
        mpivcs.open_matrix(table, "value")
    sites = SITES.rename_axis("station").reset_index()
    source = mpivcs.open_matrix(table, "value", station="station,POC", positions=sites)
    assert names_of(source) == [*(f"{name}_1" for name in NAMES), "Oak_2"]
    np.testing.assert_array_equal(read_all(source), WIDE.assign(more=WIDE.Oak + 1))
    assert source.description.column_grid.coords["latitude"].values.tolist() == [*SITES.lat, 55]
    assert_reads_as(mpivcs.open_matrix(table, sel={"POC": 1}), WIDE)


@pytest.mark.parametrize(
    ("field", "warning"),
    [("unit", "one quantity"), ("Parameter Name", "one quantity"), ("tz_cd", "no zone is applied")],
)
def test_a_field_that_sets_rows_apart_is_named(field, warning):
    table = LONG.assign(**{field: np.where(LONG.station < "D", "first", "second")})
    with pytest.warns(MpivcsWarning, match=f"'first', 'second'.*{warning}"):
        mpivcs.open_matrix(table)


def test_stations_with_clocks_of_their_own_are_resampled():
    late = pd.to_timedelta(LONG.station.map(NAMES.index) + 1, "min")
    table = pd.concat(
        [LONG.assign(time=LONG.time + k * 7 * late, value=LONG.value * k) for k in (1, 3)]
    )
    table = table.assign(time=table.time + pd.to_timedelta(table.station.map(NAMES.index), "s"))
    with pytest.warns(MpivcsWarning, match="share hardly any times.*resample='1h'"):
        mpivcs.open_matrix(table)
    np.testing.assert_allclose(read_all(mpivcs.open_matrix(table, resample="1d")), 2 * WIDE)
    hourly = record(step="h")
    np.testing.assert_allclose(
        read_all(mpivcs.open_matrix(hourly, resample="6h")), hourly.resample("6h").mean()
    )


def test_a_table_that_would_spread_too_far_is_refused_first():
    count = 100_000
    times = pd.to_datetime(np.arange(count), unit="s")
    table = pd.DataFrame({"time": times, "station": np.arange(count) // 2, "value": 1.0})
    with pytest.raises(InputError, match=r"100000 times by 50000 stations.*resample"):
        mpivcs.open_matrix(table, station="station")


def test_station_files_may_differ_in_their_other_fields():
    for k, name in enumerate(NAMES):
        pd.DataFrame({"site_no": name, f"68{k}_00060": WIDE[name]}).to_csv(f"gauge_{k}.csv")
        daily = pd.DataFrame({"station": name, "rain": 1.5, "tmax": WIDE[name]})
        daily.drop(columns=["tmax"] * (k == 0)).to_csv(f"daily_{k}.csv")
        Path("bare").mkdir(exist_ok=True)
        daily[["rain", "tmax"]].to_csv(f"bare/{name}.csv", header=False)
    with pytest.warns(MpivcsWarning, match="head their values differently"):
        assert_reads_as(mpivcs.open_matrix("gauge_*.csv"), WIDE)
    with pytest.warns(MpivcsWarning, match="daily_0.csv' with no 'tmax'"):
        assert names_of(mpivcs.open_matrix("daily_*.csv", "tmax")) == NAMES[1:]
    assert_reads_as(mpivcs.open_matrix("bare/*.csv", "2"), WIDE)


def test_an_index_a_remark_or_a_constant_code_is_not_the_station():
    table = LONG.rename(columns={"station": "Logger"})
    table.to_csv("indexed.csv")
    table.assign(**{"": ["moved" * (k == 100) for k in range(240)]}).to_csv(
        "remark.csv", index=False
    )
    for name, rows in LONG.groupby("station"):
        rows.assign(code="RAIN01")[["code", *LONG]].to_csv(f"rain_{name}.csv", index=False)
    for given in "indexed.csv", "remark.csv", "rain_*.csv":
        assert_reads_as(mpivcs.open_matrix(given, "value"), WIDE)


def test_positions_are_matched_on_the_field_of_the_station():
    LONG.rename(columns={"station": "Logger"}).to_csv("long.csv", index=False)
    legend = "Cite: J. Weather, 22, 1441.\n\n 51- 59 LAT : Latitude\n 61- 70 LON : Longitude\n\n"
    sites = SITES[::-1].assign(name="town").rename_axis("Logger").to_csv() + "Yew,45.1,,town\n"
    with pytest.warns(MpivcsWarning, match="no position.*'Yew'"):
        source = mpivcs.open_matrix("long.csv", positions=written(legend + sites))
    np.testing.assert_allclose(source.description.column_grid.coords["latitude"].values, SITES.lat)


def test_a_field_of_directions_is_warned_of():
    with pytest.warns(MpivcsWarning, match="'WDIR' holds angles"):
        mpivcs.open_matrix(LONG.rename(columns={"value": "WDIR"}))


def test_flags_are_no_stations():
    table = WIDE.assign(Oak_flag=[0, 9] * 20, Elm_QC=0)
    table[:20].to_csv("1.csv"), table[20:].to_csv("2.csv")
    for given in table, "*.csv":
        with pytest.warns(MpivcsWarning, match="2 field.* taken for flags, such as 'Oak_flag'"):
            assert_reads_as(mpivcs.open_matrix(given), WIDE)
    assert mpivcs.open_matrix(table, time="none").shape == (40, 8)


def test_a_file_for_each_step_gives_one_field_at_its_points():
    for step, row in enumerate(WIDE.values[:5]):
        fields = {"U:0": 1.5, "p": row, "Points:0": np.arange(6) / 4, "Points:1": 0.5}
        pd.DataFrame(fields).to_csv(f"flow_{step}.csv", index=False)
    source = mpivcs.open_matrix("flow_*.csv", "p", stack=True)
    np.testing.assert_array_equal(read_all(source), WIDE[:5])
    np.testing.assert_array_equal(
        source.description.column_grid.coords["x"].values, np.arange(6) / 4
    )
    with pytest.warns(MpivcsWarning, match="even those that look like positions"):
        mpivcs.open_matrix("flow_*.csv", stack=True)


def test_too_large_an_r_says_how_the_table_was_read():
    with pytest.raises(InputError, match=r"too large.*values 'Alder'.*station"):
        mpivcs.select_columns(WIDE[["Alder"]], 3)


@pytest.mark.thorough
@pytest.mark.parametrize("ranks", [1, 3])
def test_every_command_says_how_it_read_the_table(ranks):
    written("A title\n" + LONG.assign(unit="K").to_csv(index=False))
    for words in (
        "select table.csv -r 3 --center --header 2 --resample 2d --sel unit=K -o r.nc",
        "verify r.nc table.csv",
    ):
        said = run_mpivcs(*words.split(), ranks=ranks).stderr
        assert said.count("time 'time'; station 'station'; values 'value'; left out 'unit'") == 1
    facts = json.loads(run_mpivcs("inspect", "table.csv", "--json", ranks=ranks).stdout)
    assert "  left out line(s) 1" in facts["table"]
