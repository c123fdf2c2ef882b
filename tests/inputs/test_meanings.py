"""Levels and components as variables, flags and months in `sel`, and warnings of meaning."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mpivcs
from mpivcs.cli.main import main
from mpivcs.errors import InputError, MpivcsWarning, without_warnings
from mpivcs.grid.meanings import is_angle, names_flag
from tests.launch import run_mpivcs

pytestmark = pytest.mark.filterwarnings("error::mpivcs.errors.MpivcsWarning")
LEVELS = [300.0, 600.0, 1000.0]


def whole(source):
    return source.read(slice(0, source.shape[0]), slice(0, source.shape[1]))


def profiles(noise=0.0):
    """The same two patterns at each level, so that two places tell all."""
    rng = np.random.default_rng(0)
    values = np.einsum("tlk,kyx->tlyx", rng.normal(size=(48, 3, 2)), rng.normal(size=(2, 3, 4)))
    values += noise * rng.normal(size=values.shape) + np.array([225, 255, 280])[:, None, None]
    coords = {
        "time": pd.date_range("2020-01-01", periods=48, freq="MS"),
        "level": ("level", LEVELS, {"units": "hPa"}),
        "lat": [0.0, 1, 2],
        "lon": [0.0, 1, 2, 3],
    }
    return xr.DataArray(values, coords, list(coords), name="t", attrs={"units": "K"})


def test_new_members_are_matched_level_by_level():
    given = profiles(0.1).to_dataset()
    with without_warnings():
        sets = mpivcs.partition(
            mpivcs.open_matrix(given, split="level"), n_sets=3, dims=0, of="rows"
        )
        found = sets.assign(given.isel(level=[2, 0, 1]))
    np.testing.assert_array_equal(np.ravel(found), sets.labels)


def flagged():
    sst = profiles(0.1).isel(level=0, drop=True).assign_attrs(ancillary_variables="quality_level")
    codes = np.random.default_rng(1).choice(np.int8([1, 4, 5]), sst.shape, p=[0.1, 0.2, 0.7])
    meanings = {"flag_values": np.int8([1, 4, 5]), "flag_meanings": "bad acceptable best"}
    return xr.Dataset({"sst": sst, "quality_level": (sst.dims, codes, meanings)})


def stored(data, kind, folder):
    if kind == "memory":
        return data
    along = {"years": "time", "levels": "level", "tiles": "lon"}.get(kind)
    parts = [data]
    if along == "level":
        parts = [data.isel(level=k) for k in range(3)]
    elif along:
        parts = [data.isel({along: part}) for part in (slice(2), slice(2, None))]
    for number, part in enumerate(parts):
        part.to_netcdf(folder / f"part{number}.nc")
    return str(folder / "part*.nc")


@pytest.mark.parametrize("kind", ["memory", "file", "years", "levels", "tiles"])
def test_each_level_becomes_a_variable(kind, tmp_path):
    t = profiles()
    given = stored(t, kind, tmp_path)
    source = mpivcs.open_matrix(given, split="level")
    assert list(source.description.variables) == ["t_300", "t_600", "t_1000"]
    assert np.array_equal(whole(source), t.transpose("level", ...).values.reshape(-1, 12))
    some = mpivcs.open_matrix(given, split="level", sel={"level": slice(500, 1000)})
    assert np.array_equal(whole(some), whole(source)[48:])


def test_python_rebuilds_the_dimension_where_it_was(tmp_path):
    t = profiles()
    mpivcs.select_columns(mpivcs.open_matrix(t[:30], split="level"), 2).save(tmp_path / "r.nc")
    result, later = mpivcs.load(tmp_path / "r.nc"), t[30:]
    readings = later.values.reshape(18, 3, 12)[:, :, result.columns]
    for given in readings, later.values, later, later[:, ::-1]:
        assert np.allclose(result.reconstruct(given), later)
    xr.testing.assert_allclose(result.reconstruct(later.to_dataset()).t, later)
    assert result.residuals(readings).shape == readings.shape
    with pytest.raises(InputError, match=r"split along 'level'.*3, 2\)"):
        result.reconstruct(readings[:, :2])

    vectors = t.values.reshape(48, 3, 12).swapaxes(1, 2)
    result = mpivcs.select_columns(mpivcs.open_matrix(vectors[:30], split=2), 2)
    assert np.allclose(result.reconstruct(vectors[30:, result.columns]), vectors[30:])


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.thorough)])
def test_the_commands_inherit_the_split(ranks, tmp_path, monkeypatch):
    def run(line):
        if ranks > 1:
            run_mpivcs(*line.split(), ranks=ranks, cwd=tmp_path, timeout=60)
        else:
            assert not main(line.split())

    monkeypatch.chdir(tmp_path)
    t = profiles(0.01)
    data = xr.Dataset({"t": t, "sp": 2 * t.isel(level=2, drop=True)})
    data.isel(time=slice(36)).to_netcdf("past.nc")
    later = data.isel(time=slice(36, None))
    later.isel(level=[2, 0, 1]).to_netcdf("later.nc")
    run("select past.nc --var t,sp --split level -r 3 --goal predict -o r.nc")
    run("reconstruct r.nc later.nc -o fields.nc")
    fields = xr.load_dataset("fields.nc")
    xr.testing.assert_allclose(fields[["t", "sp"]], later, rtol=0, atol=0.5)
    assert fields.t_uncertainty.dims == ("level", "lat", "lon")
    scores = mpivcs.load("r.nc").verify(later)
    errors = (fields.t - later.t).sel(level=600).values.reshape(12, 12)
    errors = np.delete(errors, mpivcs.load("r.nc").columns, axis=1)
    assert scores.rms["t_600"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    if ranks == 1:
        run("verify r.nc later.nc")
        run("reconstruct r.nc later.nc --var t -o fields.csv")
        assert np.allclose(
            pd.read_csv("fields.csv").filter(like="t_600").iloc[:, 5], fields.t[:, 1, 1, 1]
        )


def test_a_checkpoint_knows_its_split(tmp_path):
    array = np.random.default_rng(0).normal(size=(20, 4, 4))
    mpivcs.select_columns(mpivcs.open_matrix(array, split=1), 2, checkpoint=tmp_path / "c")
    with pytest.raises(InputError, match="split"):
        mpivcs.select_columns(mpivcs.open_matrix(array, split=2), 2, checkpoint=tmp_path / "c")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"split": "levl"}, "Did you mean 'level'"),
        ({"split": "time"}, "forms the rows"),
        ({"split": "level", "rows": "time,level"}, "forms the rows"),
        ({"split": "level,lat"}, "one dimension"),
        ({"sel": {"month": 13}}, "no month"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(InputError, match=message), without_warnings():
        mpivcs.open_matrix(profiles(), **keywords)


def test_split_is_advised_for_profiles_and_components():
    t = profiles(0.1)
    with pytest.warns(MpivcsWarning, match="looks too small.*split='level'"):
        mpivcs.select_columns(t, 2, rows=["time", "level"], center=True)
    points = {"x": ("node", np.arange(4.0)), "y": ("node", np.arange(4.0))}
    for dims, coords, dim in [
        (("time", "node", "k"), points, "k"),
        (("time", "cell", "component"), {}, "component"),
        (("time", "depth", "x"), {}, "depth"),
    ]:
        with pytest.warns(MpivcsWarning, match=f"split='{dim}'"):
            mpivcs.open_matrix(xr.DataArray(np.ones((5, 4, 3)), coords, dims))
    mpivcs.open_matrix(xr.DataArray(np.ones((5, 4, 3, 2)), dims=("time", "z", "y", "x")))


@pytest.mark.parametrize("kind", ["memory", "file", "years", "tiles"])
def test_flags_make_gaps(kind, tmp_path):
    data = flagged()
    given, good = stored(data, kind, tmp_path), data.sst.where(data.quality_level >= 4)
    with pytest.warns(MpivcsWarning, match="not applied.*'quality_level': '4,5'"):
        mpivcs.open_matrix(given)
    for wanted in slice(4, 5), "4,5", ["acceptable", "best"]:
        source = mpivcs.open_matrix(given, sel={"quality_level": wanted})
        assert np.array_equal(whole(source), good.values.reshape(48, 12), equal_nan=True)
    source = mpivcs.open_matrix(given, sel={"quality_level": "4:", "lat": "1:2", "month": [12, 1]})
    winter = good.sel(lat=[1, 2])[good.time.dt.month.isin([12, 1])]
    assert np.array_equal(whole(source), winter.values.reshape(8, 8), equal_nan=True)
    with pytest.raises(InputError, match=r"1 \(bad\)"):
        mpivcs.open_matrix(given, sel={"quality_level": 7})
    with pytest.warns(MpivcsWarning, match="taken as data"):
        mpivcs.open_matrix(given, "quality_level")


def test_each_variable_takes_its_own_flags():
    data = flagged()
    values, codes = data.sst.drop_attrs(deep=False), data.quality_level.drop_attrs(deep=False)
    data = xr.Dataset({"TEMP": values, "PSAL": values, "TEMP_QC": codes.astype("S1").T})
    source = mpivcs.open_matrix(data, ["TEMP", "PSAL"], sel={"TEMP_QC": 5})
    expected = np.vstack([values.where(codes == 5), values]).reshape(96, 12)
    assert np.array_equal(whole(source), expected, equal_nan=True)


def test_months_of_a_table():
    days = pd.date_range("2020-01-01", periods=500)
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 3)), days, list("abc"))
    source = mpivcs.open_matrix(table, sel={"month": slice(11, 2)})
    assert np.array_equal(whole(source), table[days.month.isin([11, 12, 1, 2])])


def test_angles_are_told_from_other_degrees():
    with pytest.warns(MpivcsWarning, match="angles.*joint"):
        mpivcs.open_matrix(flagged().sst.rename("wdir").assign_attrs(units="degree"))
    assert is_angle("WindDirection", {}) and is_angle("mwd", {"units": "Degree true"})
    assert not is_angle("air_temperature", {"units": "degrees"})
    assert not is_angle("sw_dir", {"units": "W m-2"}) and not is_angle("t", {"units": "degC"})
    assert names_flag("S0_flag") and names_flag("TEMP_QC") and not names_flag("Flagstaff")
