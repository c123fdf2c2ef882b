"""Subsets by coordinate value, against xarray's."""

import h5py
import numpy as np
import pytest
import xarray

import mpivcs
from mpivcs.errors import InputError
from mpivcs.io.formats.hdf5_values import Hdf5Array
from tests.archive import weather
from tests.inputs.files import assert_reads

FIELD = weather().t2m


def assert_gives(source, expected):
    assert_reads(source, expected.values.reshape(len(expected), -1))
    assert source.description.column_grid.dims == expected.dims[1:]


@pytest.fixture(params=["contiguous", "chunked", "classic", "array"])
def opened(request, path):
    def opened(array, **sel):
        if request.param == "array":
            return mpivcs.open_matrix(array, sel=sel)
        chunks = {"chunksizes": [min(n, 4) for n in array.shape], "zlib": True}
        encoding = {array.name: chunks if request.param == "chunked" else {}}
        array.to_netcdf(
            path, format="NETCDF3_64BIT" if request.param == "classic" else None, encoding=encoding
        )
        return mpivcs.open_matrix(path, sel=sel)

    return opened


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("2010", "2010"),
        (2010, "2010"),
        ("2009-03:2010", slice("2009-03", "2010")),
        (slice("2011", "2009"), slice("2009", "2011")),
        (":2008-06-04", slice("2008-06-04")),
        ("2008-01-10T03:00:2008-01-28T08:59", slice("2008-01-10T03:00", "2008-01-28T08:59")),
        (slice(np.datetime64("2011-02-03"), None), slice("2011-02-03", None)),
    ],
)
def test_dates_to_any_precision(opened, ours, theirs):
    assert_gives(opened(FIELD, time=ours), FIELD.sel(time=theirs))


def test_another_calendar(opened):
    time = xarray.date_range("2009-12-25", periods=150, freq="5D", calendar="360_day")
    field = FIELD.assign_coords(time=time)
    assert_gives(
        opened(field, time="2010-02-30:2010-12-31"), field.sel(time=slice("2010-02-30", "2010"))
    )


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("start", [0, -180])
@pytest.mark.parametrize(
    ("ends", "expected"),
    [("-40:30", [-30, 0, 30]), ("150:-150", [150, 180, 210]), ("330:0", [330, 360])],
)
def test_longitudes_across_either_seam(opened, ends, expected, start, step):
    field = FIELD.assign_coords(
        longitude=FIELD.longitude.copy(data=FIELD.longitude.values + start)
    )[..., ::step]
    source = opened(field, lon=ends, lat=slice(61, 0))
    own = (np.array(expected[::step]) - start) % 360 + start
    assert_gives(source, field.sel(longitude=own, latitude=slice(60, 0)))
    assert (np.diff(source.description.column_grid.coords["longitude"].values) == 30 * step).all()


def test_a_region_s_longitudes_in_either_order(opened):
    field = FIELD.assign_coords(longitude=np.float32(np.arange(12) / 10))
    assert_gives(opened(field, longitude="0.7:0.3"), field[..., 3:8])


@pytest.mark.parametrize("name", ["latitude", "longitude"])
def test_a_range_includes_ends_that_float32_has_rounded_outwards(opened, name):
    tenths = np.float32(np.arange(5, 5 + FIELD.sizes[name]) / 10)
    assert float(tenths[2]) < 0.7 and float(tenths[6]) > 1.1
    field = FIELD.assign_coords({name: tenths})
    assert_gives(opened(field, **{name: "0.7:1.1"}), field.isel({name: slice(2, 7)}))


def test_a_level_and_a_member(opened):
    field = FIELD[:9].expand_dims(number=[1, 2, 3], level=[500.0, 850]) * xarray.DataArray(
        np.arange(6).reshape(3, 2), dims=("number", "level")
    )
    source = opened(field.rename("t"), level="850", number=2)
    assert_gives(source, field.sel(level=850, number=2))
    assert source.description.column_grid.coords["level"].values == 850


def test_a_box_on_a_curvilinear_grid_and_a_mesh(opened):
    y, x = np.mgrid[:9, :12]
    coords = {"lat": (("y", "x"), 40.0 + y + x / 2), "lon": (("y", "x"), (355.0 + x - y / 2) % 360)}
    field = xarray.DataArray(FIELD.values, coords, ("time", "y", "x"), "t")
    mesh = field.stack(cell=("y", "x"), create_index=False)
    for array in field, mesh:
        inside = (abs(array.lat - 46) <= 2) & ((array.lon + 3) % 360 <= 5)
        assert_gives(
            opened(array, latitude="44:48", longitude="-3:2"), array.where(inside, drop=True)
        )


def test_masks_and_weights_are_cut_alike(path):
    FIELD.to_dataset().assign(w=abs(FIELD[0].drop_vars("time"))).to_netcdf(path)
    source = mpivcs.open_matrix(path, "t2m", sel={"longitude": slice(-30, 30)})
    for name in "w", f"{path}:w":
        np.testing.assert_array_equal(
            source.weights(name)[1], abs(FIELD[0, :, [11, 0, 1]]).values.ravel()
        )


def test_unwritten_chunks_stay_gaps(path):
    with h5py.File(path, "w") as file:
        file["x"] = np.arange(8.0)
        file["x"].make_scale()
        file.create_dataset("A", (4, 8), "f4", chunks=(2, 2))[:2, :4] = 1
        file["A"].dims[1].attach_scale(file["x"])
    assert_reads(
        mpivcs.open_matrix(path, sel={"x": [1, 3, 4]}), [[1, 1, np.nan]] * 2 + [[np.nan] * 3] * 2
    )


def test_only_the_subset_is_read(tmp_path, monkeypatch):
    for year, part in FIELD.groupby("time.year"):
        part.to_netcdf(
            tmp_path / f"{year}.nc", encoding={"t2m": {"chunksizes": (1, 9, 12), "zlib": True}}
        )
    source = mpivcs.open_matrix(tmp_path / "*.nc", sel={"time": "2009-11:2010-03", "lon": "-30:30"})
    steps, read_box = [], Hdf5Array.read_box
    monkeypatch.setattr(
        Hdf5Array,
        "read_box",
        lambda self, box: steps.append(box[0].stop - box[0].start) or read_box(self, box),
    )
    mpivcs.select_columns(source, 3)
    assert len(source.description.paths) == 2 and sum(steps) <= 2 * source.shape[0] < 40


@pytest.mark.parametrize(
    ("sel", "cause"),
    [
        (
            {"time": "2030"},
            "nothing in the input has time=2030. The input has 2008-01-01.* to 2011",
        ),
        ({"latitude": slice(1, 2)}, "The input has -80 to 80"),
        ({"latitude": [20, 25]}, "latitude=25"),
        ({"lattitude": 3}, "no coordinate 'lattitude'. Did you mean 'latitude'"),
        ({"time": "2010-13"}, "'2010-13' is none"),
        ({"latitude": "north"}, "holds numbers"),
        ({"latitude": slice(0, 9, 2)}, "has a step"),
    ],
)
def test_refusals(opened, sel, cause):
    with pytest.raises(InputError, match=cause):
        opened(FIELD, **sel)
