import numpy as np
import pytest

from mpivcs.grid.dates import format_dates, is_time
from mpivcs.grid.written_dates import parse_dates

DAYS = "days since 2000-01-01"


@pytest.mark.parametrize(
    ("values", "attrs", "dates"),
    [
        ([59], {"units": DAYS, "calendar": "360_day"}, ["2000-02-30"]),
        ([59], {"units": DAYS, "calendar": "NOLEAP"}, ["2000-03-01"]),
        (np.float32([0, 1 / 24]), {"units": DAYS}, ["2000-01-01T00:00:00", "2000-01-01T01:00:00"]),
        ([366], {"units": "hour since 0000-01-01 00:00:00"}, ["0000-01-16T06:00:00"]),
        ([10**9], {"units": "nanoseconds since 2000-01-01"}, ["2000-01-01T00:00:01"]),
        ([1], {"units": "months since 2000-01-01"}, None),
        ([np.nan], {"units": DAYS}, None),
        ([1e30], {"units": DAYS}, None),
        (["noon"], {"units": DAYS}, None),
        ([1], {"units": DAYS, "calendar": "martian"}, None),
        ([1], {"units": 5}, None),
    ],
)
def test_format_dates(values, attrs, dates):
    assert format_dates(values, attrs) == dates


def test_is_time():
    assert all(is_time(name, {}) for name in ("time", "TIME", "valid_time", "time_counter"))
    assert is_time("step", {"units": DAYS}) and is_time("n", {"axis": "T"})
    assert not is_time("lat", {}) and not is_time("altimeter", {"units": "m"})


def test_twelve_am_is_midnight_and_twelve_pm_noon():
    clocks = ["12:00 am", "12:30 AM", "1:00 am", "12:00 pm", "1:00 PM"]
    spelt, _ = parse_dates([f"2020-03-01 {clock}" for clock in clocks])
    hours = ["00:00", "00:30", "01:00", "12:00", "13:00"]
    plain, _ = parse_dates([f"2020-03-01 {clock}" for clock in hours])
    np.testing.assert_array_equal(spelt, plain)
