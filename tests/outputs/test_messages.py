"""What the commands and methods tell a user about faults, training rows and wrong files."""

import warnings

import numpy as np
import pytest

import mpivcs
from mpivcs.cli.progress import _Log
from mpivcs.records.fields.plausibility import _Suspects
from mpivcs.records.selection.summary import summary_text
from tests.outputs.test_daily_use import LATER, READINGS, field_of, network


def warnings_of(method, *arguments, **keywords):
    with warnings.catch_warnings(record=True, action="always") as caught:
        method(*arguments, **keywords)
    return "\n".join(str(each.message) for each in caught)


@pytest.fixture(autouse=True)
def made_beforehand():
    with warnings.catch_warnings(action="ignore"):
        network()


def with_fault(rows):
    """S07 is 7.5 standard errors from the others' estimate there: suspect, but not gross."""
    readings = READINGS.copy()
    before, after = (network().residuals(readings.assign(S07=readings.S07 + k)) for k in (0, 1))
    at = np.abs(after - before)[0].argmax()
    readings.iloc[rows, 7] += ((7.5 - before[:, at]) / (after - before)[:, at])[rows]
    return readings


def test_a_run_of_suspect_readings_is_named_but_as_many_scattered_ones_are_not():
    assert "'S07'" in warnings_of(network().reconstruct, with_fault(slice(100, 108)))
    assert "contradict" not in warnings_of(network().reconstruct, with_fault(slice(100, 180, 10)))


def test_a_run_goes_on_from_one_piece_of_rows_to_the_next():
    suspects = _Suspects(1)
    suspects.add(np.array([[5.0], [0], [5], [5]]), 0)
    suspects.add(np.array([[6.0], [0]]), 4)
    assert [suspects.rows, suspects.longest_run, suspects.first, suspects.last] == [4, 3, 0, 4]


def test_screened_rows_are_dated_and_counted_apart_from_gaps():
    readings = with_fault(slice(3, 11))[:20].copy()
    readings.iloc[15:17, 2] = np.nan
    text = warnings_of(network().reconstruct, readings, screen=True)
    first, last = (each.isoformat() for each in readings.index[[3, 10]])
    assert f"first at {first} and last at {last}" in text
    assert "2 rows lack values" in text and "in 8 row(s) in all" in text


def test_only_verify_warns_of_training_times():
    overlap = field_of("Gaussian")[990:1020]
    assert "trained on 10 of these 30 times" in warnings_of(network().verify, overlap)
    assert "trained" not in warnings_of(network().reconstruct, overlap)
    assert "trained" not in warnings_of(network().verify, LATER[:30])


def test_wrong_units_get_no_advice_to_clip():
    text = warnings_of(network().reconstruct, READINGS[:20] - 280)
    assert "Check their units" in text and "bounds" not in text


def test_summaries_give_positions_and_keep_the_options():
    assert "column  lat  lon" in str(network().verify(LATER[:30]))
    assert "with the same options" in summary_text(network(), "network.nc")


def test_rebuilt_fields_are_not_taken_for_a_foreign_file(tmp_path):
    fields = LATER[:2].to_dataset().assign_attrs(mpivcs_content="reconstruction", format_version=1)
    fields.to_netcdf(tmp_path / "fields.nc")
    with pytest.raises(mpivcs.InputError, match=r"holds rebuilt fields.*xarray or ncview"):
        mpivcs.load(tmp_path / "fields.nc")


def test_a_quick_step_is_logged_only_once(monkeypatch):
    log, lines = _Log(), []
    monkeypatch.setattr(log, "note", lines.append)
    for seconds in 0.01, 0.02, 0.5:
        log.end("fit", seconds)
    assert lines == ["fit took 0.01 s", "fit took 0.50 s"]
