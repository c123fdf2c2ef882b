"""The forms of --keep and --candidates."""

import h5py
import numpy as np
import pytest

from mpivcs.errors import InputError
from mpivcs.grid.stations import Stations, find_sites
from mpivcs.io.column_lists import read_indices
from mpivcs.io.inputs import open_matrix
from tests.inputs.files import add, appending, ramp, write_weather

MASK = np.isin(ramp(3, 5), [3, 11, 7])


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with appending(write_weather("in.nc")) as file:
        add(file, "sea", ["lon", "lat"], np.where(MASK.T, 1, -1), _FillValue=-1)
        add(file, "depth", ["lat", "lon"], ramp(3, 5))
        add(file, "summer", ["time"], [0, 1, 1, 0])
        add(file, "picks", ["pick"], [11, 3, 7])
    source = open_matrix("in.nc", "t")

    def read(text):
        found = read_indices(text, source, "--keep")
        if isinstance(found, Stations):
            found = find_sites(found, source.description.column_grid, np.ones(15, bool)).columns
        return found.tolist()

    return read


def test_inline(read):
    assert read("11,3, 5 - 7,3") == [11, 3, 5, 6, 7]


@pytest.mark.parametrize(
    "text",
    [
        "11\n3\n7",
        "11, 3, 7\n",
        "11 3 7",
        "# sensors\r\nindex\r\n11\r\n\r\n3\r\n7\r\n",
        "Chosen columns\n11\n3\n7\n",
        "1.100000e+01\n3.000000e+00\n7.0\n",
        "column;;\n11;;\n3;;\n7;;\n;;\n",
        'column,set,name\r\n11,0,"a;b"\r\n3,1,"Zürich"\r\n7,0,"c,d"\r\n',
        "sep=;\nlat;Column\n1,5;11\n2,5;3\n3,5;7\n",
        "Sensors 2024\nlat\tcolumn\n1.5\t11\n2\t3\n3\t7\n",
    ],
)
def test_text(read, tmp_path, text):
    for encoding in "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252":
        (tmp_path / "list").write_bytes(text.encode(encoding))
        assert read("list") == [11, 3, 7]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n1,2\n3,4\n", "none is headed 'column'"),
        ("1\n2.5\n", "line 2: '2.5' is not an index"),
        ("1\n2\ntotal\n", "line 3"),
        ("-1\n2\n", "line 1"),
        ("1.000\n", "decimals or thousands"),
        ("column,x\n1,2\n,3\n", "line 3"),
        ("0\n1\n1\n", "mask of 3 values"),
        ("# nothing\n", "names no column"),
    ],
)
def test_doubtful_text(read, tmp_path, text, cause):
    (tmp_path / "list").write_text(text)
    with pytest.raises(InputError, match=cause):
        read("list")


def test_masks(read):
    np.save("grid.npy", MASK)
    np.save("flat.npy", MASK.ravel().astype(int))
    np.savetxt("flat.txt", MASK.ravel())
    for text in "sea", "in.nc:sea", "grid.npy", "flat.npy", "flat.txt":
        mask = read(text)
        assert mask == MASK.ravel().tolist() and isinstance(mask[0], bool)


def test_lists_in_binary_files(read):
    np.save("list.npy", [11, 3, 7])
    with h5py.File("result.nc", "w") as file:
        file.update(columns=[11, 3, 7], labels=np.zeros((3, 5)))
    assert read("list.npy") == read("in.nc:picks") == read("result.nc") == [11, 3, 7]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("15", "0 to 14"),
        ("0-99999999999999", "0 to 14"),
        ("7-3", "not an index"),
        ("-1", "not an index"),
        ("", "names no column"),
        ("see", "Did you mean 'sea'"),
        ("absent.csv", "no file"),
        ("depth", "no mask"),
        ("summer", "along the rows"),
        ("in.nc", "in.nc:VARIABLE"),
        ("5", r"Write \./5"),
        ("moved.nc", "differ along 'lat'"),
        ("turned.npy", "another grid"),
        ("other.nc", "result for 99 columns"),
    ],
)
def test_refusals(read, tmp_path, text, cause):
    (tmp_path / "5").write_text("1")
    write_weather("moved.nc", MASK.astype("i1"), dims=("lat", "lon"), lat=[1.0, 31, 61])
    np.save("turned.npy", MASK.T)
    with h5py.File("other.nc", "w") as file:
        file.update(columns=[1], labels=np.zeros(99))
    with pytest.raises(InputError, match=f"^--keep: .*{cause}"):
        read(text)
