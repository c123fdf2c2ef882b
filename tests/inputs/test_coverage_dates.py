"""Files whose date is only in the attribute time_coverage_start."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mpivcs
from mpivcs.errors import MpivcsWarning
from mpivcs.grid.dates import format_dates

DAYS = pd.to_datetime(["2020-03-01", "2020-01-01", "2020-02-01"])
MAPS = np.random.default_rng(0).random((3, 2, 4))


def write(folder, spelling, dims=("lat", "lon"), form="NETCDF4"):
    for number, (day, values) in enumerate(zip(DAYS, MAPS, strict=True)):
        field = {"v": (dims, values[None] if len(dims) == 3 else values)}
        dataset = xr.Dataset(field, attrs={"time_coverage_start": day.strftime(spelling)})
        dataset.to_netcdf(folder / f"{number}.nc", format=form)
    return folder / "*.nc"


def assert_dated(source, order=(1, 2, 0)):
    time = source.description.row_grid.coords["time"]
    assert format_dates(time.values, time.attrs) == [f"{DAYS[k]:%Y-%m-%d}" for k in order]
    found = source.read(slice(0, len(order)), slice(0, 8))
    np.testing.assert_array_equal(found, MAPS[list(order)].reshape(-1, 8))


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%dT00:00:00.000Z", "%Y%m%dT000000Z", "%Y%m%d0000Z", "%Y%m%d", "%Y-%m"),
        *("%Y-%m-%d 00:00:00 UTC", "%Y-%m-%dT00:00:00+00:00"),
    ],
)
def test_spellings(tmp_path, spelling):
    assert_dated(mpivcs.open_matrix(write(tmp_path, spelling), stack=True))


def test_only_snapshots_are_dated(tmp_path):
    paths = write(tmp_path, "%Y-%m-%d", form="NETCDF3_64BIT")
    assert_dated(
        mpivcs.open_matrix(paths, stack=True, sel={"time": slice("2020-02", None)}), (2, 0)
    )
    with pytest.warns(MpivcsWarning, match="one snapshot"):
        assert_dated(mpivcs.open_matrix(paths))
    assert_dated(mpivcs.open_matrix(write(tmp_path, "%Y-%m-%d", ("time", "lat", "lon"))))
    assert mpivcs.open_matrix(write(tmp_path, "%Y-%m-%d", ("time", "site"))).shape == (6, 4)
