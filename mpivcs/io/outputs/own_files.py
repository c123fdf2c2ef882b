"""Reading back the files that mpivcs wrote."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np

from mpivcs.io import StrPath
from mpivcs.io.boxes import boxes_of

# The HDF5 attributes in which NetCDF-4 keeps its own structure.
BOOKKEEPING = frozenset(
    [
        "CLASS",
        "NAME",
        "DIMENSION_LIST",
        "DIMENSION_LABELS",
        "REFERENCE_LIST",
        "_NCProperties",
        "_Netcdf4Dimid",
        "_Netcdf4Coordinates",
        "_nc3_strict",
    ]
)


class OwnFile:
    """An open NetCDF-4 file. Values come as stored, except that text is always `str`."""

    def __init__(self, file: h5py.File) -> None:
        self._file = file

    def __contains__(self, name: str) -> bool:
        return name in self._file

    def attrs(self, name: str = "/") -> dict[str, Any]:
        attrs = self._file[name].attrs
        return {key: _plain(attrs[key]) for key in attrs if key not in BOOKKEEPING}

    def values(self, name: str) -> np.ndarray:
        dataset = self._file[name]
        if h5py.check_string_dtype(dataset.dtype):
            return np.array(dataset.asstr()[()], str)
        return np.asarray(dataset[()])

    def shape(self, name: str) -> tuple[int, ...]:
        return self._file[name].shape

    def size(self, name: str) -> int:
        """Return the size of a variable in bytes."""
        return self._file[name].nbytes

    def part(self, name: str, axes: range, wanted: slice) -> np.ndarray:
        """Read the range `wanted` of a variable whose `axes` are flattened into one."""
        dataset = self._file[name]
        before, after = dataset.shape[: axes.start], dataset.shape[axes.stop :]
        values = np.empty((*before, wanted.stop - wanted.start, *after), dataset.dtype)
        whole = (slice(None),) * len(before)
        for box, place in boxes_of(wanted, dataset.shape[axes.start : axes.stop]):
            values[*whole, place] = dataset[*whole, *box].reshape(
                *before, place.stop - place.start, *after
            )
        return values


@contextmanager
def open_own_file(path: StrPath) -> Iterator[OwnFile]:
    """Open a file that mpivcs wrote, without locking it. Raises OSError unless it is HDF5."""
    with open(path, "rb") as raw, h5py.File(raw, "r") as file:
        yield OwnFile(file)


def begins_as_hdf5(path: StrPath) -> bool:
    with open(path, "rb") as raw:
        return raw.read(8) == b"\x89HDF\r\n\x1a\n"


def _plain(value: Any) -> Any:
    if isinstance(value, h5py.Empty):
        return ""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.flat[0]
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        return value.tolist()
    return value.decode(errors="replace") if isinstance(value, bytes) else value
