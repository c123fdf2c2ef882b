"""Archives that are split otherwise than by time: by step, station, tile or variable."""

import h5py
import numpy as np
import pytest
import xarray

from mpivcs import open_matrix
from mpivcs.errors import InputError, MpivcsWarning
from tests.archive import weather
from tests.inputs.files import assert_reads

DATASET = weather(12)
FIELD = DATASET.t2m
MATRIX = FIELD.values.reshape(12, -1)


def written(folder, parts):
    for number, part in enumerate(parts):
        part.to_netcdf(folder / f"part_{number}.nc")
    return folder / "part_*.nc"


def test_a_file_for_each_step(tmp_path):
    for number, field in enumerate(FIELD.values):
        np.save(tmp_path / f"{number}.npy", field)
        with h5py.File(tmp_path / f"{-number}.h5", "w") as file:
            file.update(p=field, time=0.5 * number)
    for pattern in "*.npy", "*.h5":
        assert_reads(open_matrix(tmp_path / pattern, stack=True), MATRIX)
    assert_reads(open_matrix(tmp_path / "*.h5", stack=True, sel={"time": "1:2"}), MATRIX[2:5])
    with pytest.warns(MpivcsWarning, match="one snapshot"):
        assert_reads(open_matrix(tmp_path / "*.h5"), MATRIX)


def test_a_dataset_or_group_for_each_step(path):
    with h5py.File(path, "w") as file:
        for number, row in enumerate(MATRIX):
            file[f"flat/{number}"], file[f"step_{11 - number}/p"] = row[:, None], row
            file[f"step_{11 - number}"].attrs["time"] = number / 4
    assert_reads(open_matrix(path, "flat/*"), MATRIX)
    assert_reads(open_matrix(path, "step_*/p", stack=True), MATRIX)


def test_a_name_with_a_comma_or_a_star_comes_first(path):
    with h5py.File(path, "w") as file:
        file.update({"u,v": MATRIX, "u*": 2 * MATRIX, "u": 3 * MATRIX, "v": 4 * MATRIX})
    assert_reads(open_matrix(path, "u,v"), MATRIX)
    assert_reads(open_matrix(path, "u*"), 2 * MATRIX)
    assert_reads(open_matrix(path, ["v", "u"]), np.vstack([4 * MATRIX, 3 * MATRIX]))


def test_tiles_in_any_order(tmp_path):
    boxes = [(t, y, x) for x in np.s_[7:, :7] for t in np.s_[5:, :5] for y in np.s_[:3, 3:]]
    source = open_matrix(pattern := written(tmp_path, [FIELD[box] for box in boxes]))
    assert_reads(source, MATRIX)
    np.testing.assert_array_equal(source.read(slice(3, 7), slice(5, 50)), MATRIX[3:7, 5:50])
    np.testing.assert_allclose(
        source.weights("area")[1], np.cos(np.radians(FIELD.latitude.values)).repeat(12)
    )
    (tmp_path / "part_0.nc").unlink()
    with pytest.raises(InputError, match="The tiles do not all have the same times"):
        open_matrix(pattern)
    (tmp_path / "part_2.nc").unlink()
    with pytest.warns(MpivcsWarning, match="15 cells .* uncovered"):
        open_matrix(pattern)


def test_tiles_without_coordinates(tmp_path):
    bare = FIELD.drop_vars(["latitude", "longitude"])
    with pytest.warns(MpivcsWarning, match="taken as tiles"):
        assert_reads(
            open_matrix(written(tmp_path, [bare[..., :5], bare[..., 5:10], bare[..., 10:]])), MATRIX
        )


@pytest.mark.parametrize("shift", [0, 15])
def test_copies_and_shifted_grids_are_no_tiles(tmp_path, shift):
    other = FIELD.assign_coords(longitude=FIELD.longitude + shift)
    with pytest.raises(InputError, match="another grid" if shift else "same times"):
        open_matrix(written(tmp_path, [FIELD, other]))


@pytest.mark.parametrize("keeps_dimension", [False, True])
def test_a_file_for_each_station(tmp_path, keeps_dimension):
    """One station began late, and one has a file for each half of the time."""
    stations = FIELD.isel(
        latitude=xarray.Variable("station", [0, 3, 5]),
        longitude=xarray.Variable("station", [1, 2, 2]),
    )
    pieces = [(np.s_[:], 0), (np.s_[4:], 1), (np.s_[:6], 2), (np.s_[6:], 2)]
    source = open_matrix(
        written(tmp_path, [stations[t, [k] if keeps_dimension else k] for t, k in pieces])
    )
    expected = stations.values.copy()
    expected[:4, 1] = np.nan
    assert_reads(source, expected)
    assert source.description.column_grid.coords["latitude"].values.tolist() == [80, 20, -20]


def test_stations_that_only_their_files_name(tmp_path):
    for number, name in enumerate(["brest", "oslo"]):
        FIELD[:, 0, number].to_pandas().rename("value").to_csv(tmp_path / f"{name}.csv")
    source = open_matrix(tmp_path / "*.csv")
    assert_reads(source, MATRIX[:, :2])
    assert source.description.column_grid.coords["name"].values.tolist() == ["brest", "oslo"]


def test_variables_in_files_of_their_own(tmp_path):
    parts = [
        DATASET.u10[:5].assign_coords(height=10),
        DATASET.u10[5:].assign_coords(height=10),
        FIELD[:, ::-1].assign_coords(height=2),
    ]
    pattern, winds = written(tmp_path, parts), DATASET.u10.values.reshape(12, -1)
    with pytest.warns(MpivcsWarning, match="one choice of columns"):
        assert_reads(open_matrix(pattern), np.vstack([winds, MATRIX]))
    assert_reads(open_matrix(pattern, "u10, t2m", transpose=True), np.vstack([winds.T, MATRIX.T]))
    with pytest.raises(InputError, match="no variable 'v10'"):
        open_matrix(pattern, "u10,v10")


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (FIELD[1:], "12 steps from 2008-01-01.* but 't2m' has 11"),
        (FIELD.assign_coords(time=FIELD.time + np.timedelta64(1, "h")), "need the same times"),
        (FIELD[:, 1:], "another grid"),
        (FIELD.assign_coords(latitude=FIELD.latitude + 1), "their 'latitude' differs"),
    ],
)
def test_variables_that_do_not_belong_together(tmp_path, other, cause):
    with pytest.raises(InputError, match=cause):
        open_matrix(written(tmp_path, [DATASET.u10, other]), "u10,t2m")


def test_a_level_of_one_variable_beside_another_without_any(path):
    DATASET.assign(u10=DATASET.u10 * xarray.DataArray([1, 2], {"level": [500, 850]})).to_netcdf(
        path
    )
    expected = np.vstack([2 * DATASET.u10.values.reshape(12, -1), MATRIX])
    assert_reads(open_matrix(path, ["u10", "t2m"], sel={"level": 850}), expected)
