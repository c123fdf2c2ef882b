"""What a Selection can do: reconstruct, list its columns, and summarise itself."""

import csv
import dataclasses
import json

import numpy as np
import pytest
import xarray

import mpivcs
from mpivcs.errors import InputError, MpivcsWarning
from mpivcs.grid.coordinates import Coordinate, Grid
from mpivcs.records.selection.summary import sets_in_words, summary_json, summary_text
from tests.outputs.records import MAP, TIME, data, record, share

KNOWN = np.setdiff1d(np.arange(35), [1, 4])


def least_squares(result, values, present=slice(None)):
    """Weighted regression on the physical data, in which the column weights cancel."""
    A = data(dtype=result.C.dtype)
    anomalies = np.delete(np.sqrt(result.row_weights)[:, None] * (A - result.mean), 3, axis=0)
    columns = result.columns[present]
    slopes = np.linalg.lstsq(anomalies[:, columns], anomalies, rcond=None)[0]
    return (values[..., present] - result.mean[columns]) @ slopes + result.mean


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_reconstruct_is_least_squares_in_physical_units(dtype):
    result = record(dtype=dtype)
    values = data(dtype=dtype, seed=1)[:, result.columns].reshape(3, 4, 4)
    fields = result.reconstruct(values)
    assert fields.shape == (3, 4, 5, 7)
    flat = fields.reshape(3, 4, 35)
    np.testing.assert_allclose(flat[..., KNOWN], least_squares(result, values)[..., KNOWN])
    np.testing.assert_allclose(flat[..., result.columns], values)
    assert np.isnan(flat[..., [1, 4]]).all()


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_gaps_are_reconstructed_from_the_other_columns(dtype):
    result = record(dtype=dtype)
    values = data(dtype=dtype, seed=1)[:5, result.columns]
    gaps = np.array([[0, 0, 0, 0], [1, 0, 0, 0], [0, 1, 0, 1], [1, 0, 0, 0], [1, 1, 1, 1]], bool)
    with pytest.warns(MpivcsWarning) as caught:
        fields = result.reconstruct(np.ma.array(values, mask=gaps)).reshape(5, 35)
    assert [str(warning.message)[:6] for warning in caught] == ["3 rows", "1 rows"]
    for row in range(4):
        expected = least_squares(result, values[row], ~gaps[row])
        np.testing.assert_allclose(fields[row, KNOWN], expected[KNOWN])
    assert np.isnan(fields[4]).all()


def test_a_dependent_column_stands_in_for_its_twin():
    result = record(prepared=False)
    twinned = dataclasses.replace(
        result,
        columns=np.append(result.columns, 20),
        C=np.column_stack([result.C, 2 * result.C[:, 0]]),
        coefficients=np.vstack([result.coefficients, np.zeros(35)]),
    )
    with pytest.warns(MpivcsWarning):
        fields = twinned.reconstruct([np.nan, 2, 3, 4, 10])
    np.testing.assert_allclose(fields, result.reconstruct([5, 2, 3, 4]), atol=1e-9)


def test_a_rank_reconstructs_its_own_block():
    result, values = record(dtype=np.float32), np.float32([[280, 281, 279, 282]])
    blocks = [share(result, rank, 3).reconstruct(values) for rank in range(3)]
    assert blocks[0].dtype == np.float32
    np.testing.assert_allclose(np.hstack(blocks), result.reconstruct(values).reshape(1, 35), 1e-6)


@pytest.mark.parametrize(
    ("values", "message"),
    [(np.ones(5), r"\(\.\.\., 4\)"), (1.0, "shape"), (["a"] * 4, "numbers"), ([np.inf] * 4, "inf")],
)
def test_bad_values_are_refused(values, message):
    with pytest.raises(InputError, match=message):
        record().reconstruct(values)


def test_coordinates():
    coordinates = record().coordinates
    assert coordinates["lat"].tolist() == [-15, -30, 30, 0]
    assert coordinates["height"].tolist() == [1.5] * 4


def read_csv(result, path):
    result.to_csv(path)
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def test_csv_has_places_and_dates(tmp_path):
    rows = read_csv(record(), tmp_path / "map.csv")
    assert rows[:2] == [["column", "set", "lat", "lon"], ["8", "2", "-15.0", "1.1"]]
    rows = read_csv(record(MAP, TIME, chosen=(8, 2)), tmp_path / "steps.csv")
    assert rows[1][2].startswith("2000-09-01")
    with pytest.raises(InputError, match="already exists"):
        record().to_csv(tmp_path / "map.csv")


def test_csv_keeps_text_as_text(tmp_path):
    plain = ["Zürich", 'a "b", c\nd', "KJFK", "Route 66", "Mayfield"]
    risky = ["=1+1", " @SUM(A1)", "-x", "+x", "\tx", "007", "1e5", "3-4", "MAR1", "TRUE", "'x"]
    names = np.array(plain + risky)
    coords = {"set": Coordinate(("s",), names), "=x": Coordinate(("s",), np.full(16, np.nan))}
    result = record(TIME, Grid(("s",), (16,), coords), chosen=range(16), prepared=False)
    heading, *rows = read_csv(result, tmp_path / "stations.csv")
    assert heading == ["column", "set", "input_set", "'=x"]
    assert [row[2] for row in rows] == plain + [f"'{name}" for name in risky]
    assert {row[3] for row in rows} == {""}


def test_a_share_is_no_table_or_dataset(tmp_path):
    part = share(record(), 1, 2)
    for convert in part.to_xarray, lambda: part.to_csv(tmp_path / "part.csv"):
        with pytest.raises(InputError, match="only part"):
            convert()


def test_the_summary_is_the_same_on_every_rank():
    result = record(cur=True)
    text = summary_text(result)
    assert text == summary_text(share(result, 2, 3, split_c=True))
    assert text.startswith("4 of 35 columns and 4 of 12 rows of t (12 x 35)\n")
    assert f"relative error    {result.relative_error:.4g} on the rows that it saw\n" in text
    assert f"before refinement {result.error_before_refinement:.4g} (estimate)" in text
    for expected in "1.25 times", "-15", "2000-06-01", "1.8 s on", "1 wholly":
        assert expected in text
    assert "dimensions" not in text and "dimensions 2 1 1" in sets_in_words(result)
    assert "sketch" not in text and summary_json(result)["timings"]["fit"] == 1.5


def test_the_json_summary_is_strict():
    result = dataclasses.replace(record(), svd_error_estimate=np.nan, error_bound=np.inf)
    summary = json.loads(json.dumps(summary_json(result), allow_nan=False))
    assert summary["svd_error_estimate"] is summary["error_bound"] is None
    assert summary["columns"] == [8, 2, 30, 17]
    assert summary["coordinates"]["lon"] == [1.1, 2.1, 2.1, 3.1]
    assert summary["error_is_estimate"] is False


def test_repr_is_one_line():
    result = record()
    assert repr(result) == (
        f"<Selection: 4 of 35 columns of t (12 x 35), relative error {result.relative_error:.4g}, "
        "3 sets, columns [8, 2, 30, 17]>"
    )


def test_fields_whose_last_side_is_r_long_are_not_taken_for_readings_in_silence():
    fields = np.random.default_rng(0).standard_normal((30, 5, 4))
    result = mpivcs.select_columns(fields, 4)
    with pytest.warns(MpivcsWarning, match="flatten each to 20 values"):
        result.reconstruct(fields)
    assert result.reconstruct(fields.reshape(30, 20)).shape == fields.shape


def test_an_array_in_other_units_is_warned_of():
    values = np.random.default_rng(0).standard_normal((30, 12))
    field = xarray.DataArray(values, dims=("time", "station"), attrs={"units": "m"})
    result = mpivcs.select_columns(field, 4)
    with pytest.warns(MpivcsWarning, match="units of 'ft'.*made from 'm'"):
        result.reconstruct(field.assign_attrs(units="ft"))
