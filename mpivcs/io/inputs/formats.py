"""Finding input files, and knowing them by their content."""

import errno
import glob
import os
import re
import stat
import tokenize
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpivcs.errors import InputError, suggestion
from mpivcs.io.inputs.container import Container
from mpivcs.io.inputs.hdf5 import Hdf5File
from mpivcs.io.inputs.netcdf3 import NetCdf3File
from mpivcs.io.inputs.npy import NpyFile

_SIGNATURES = {
    "hdf5": (b"\x89HDF\r\n\x1a\n",),
    "netcdf3": (b"CDF\x01", b"CDF\x02", b"CDF\x05"),
    "npy": (b"\x93NUMPY",),
    "zip": (b"PK\x03\x04",),
}
_SUPPORTED = "HDF5, NetCDF, .npy or SciPy sparse .npz"
_OTHER_FORMATS = {
    rb"([\s\w]{0,60})?GRIB": "a GRIB file. Convert it with grib_to_netcdf or cdo -f nc4 copy",
    rb"\x1f\x8b": "compressed with gzip. Unpack it with gunzip",
    rb"BZh\d": "compressed with bzip2. Unpack it with bunzip2",
    rb"\xfd7zXZ": "compressed with xz. Unpack it with unxz",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it with unzstd",
    rb".{257}ustar": "a tar archive. Unpack it with tar xf",
    rb"\x0e\x03\x13\x01": "an HDF4 file. Convert it with h4toh5",
    rb"MATLAB 5": "a MAT-file older than v7.3. Save it again with save(..., '-v7.3')",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the data with git lfs pull",
    rb"\s*[<{]": "a web page or an error reply, not data. Download it again",
}
# What h5py, NumPy and zipfile raise on a damaged file.
_SYMPTOMS = (
    *(OSError, RuntimeError, KeyError, ValueError, EOFError, OverflowError, SyntaxError),
    *(tokenize.TokenError, zipfile.BadZipFile, zlib.error),
)
_NOT_DAMAGE = (errno.EACCES, errno.ENOENT, errno.EMFILE, errno.ENFILE, errno.ESTALE)


def find_files(paths: Any) -> list[str]:
    """The absolute paths that paths and patterns stand for, in natural order."""
    is_one = isinstance(paths, str | bytes | os.PathLike) or not isinstance(paths, Iterable)
    given = [paths] if is_one else list(paths)
    if not given or not all(isinstance(path, str | bytes | os.PathLike) for path in given):
        raise InputError("Give the input as a path, a pattern such as 'era5_*.nc', or a list.")
    found = [match for path in given for match in _expand(os.fsdecode(path))]
    return sorted((str(Path(path).absolute()) for path in found), key=_natural_key)


def detect(path: str) -> str:
    """One of "hdf5", "netcdf3", "npy" and "sparse"."""
    kind, start = _sniff(path)
    if kind == "zip":
        with reporting_damage(path):
            _require_sparse_archive(path)
        return "sparse"
    if kind:
        return kind
    for pattern, advice in _OTHER_FORMATS.items():
        if re.match(pattern, start, re.DOTALL):
            raise InputError(f"'{path}' is {advice}.")
    raise InputError(f"'{path}' is not {_SUPPORTED}, or its start is damaged. Convert it to one.")


def is_container(path: str) -> bool:
    return _sniff(path)[0] in ("hdf5", "netcdf3", "npy")


def open_container(path: str) -> Container:
    """Open any file but a sparse matrix, which has no variables."""
    if (kind := detect(path)) == "sparse":
        raise InputError(f"'{path}' is a sparse matrix, and can only be joined with other such.")
    with reporting_damage(path):
        if kind == "hdf5":
            return Hdf5File.open(path)
        return NpyFile(path) if kind == "npy" else NetCdf3File(path)


@contextmanager
def examining(path: str) -> Iterator[Container]:
    with reporting_damage(path), open_container(path) as container:
        yield container


@contextmanager
def reporting_damage(path: str) -> Iterator[None]:
    """Turn what libraries raise on a bad file into one InputError that names it."""
    try:
        yield
    except InputError:
        raise
    except _SYMPTOMS as error:
        if isinstance(error, OSError) and error.errno in _NOT_DAMAGE:
            raise InputError(f"Cannot read '{path}': {os.strerror(error.errno)}.") from error
        raise InputError(
            f"'{path}' is truncated or damaged: {error}. Copy or download it again."
        ) from error


def stamp(path: str) -> list[Any]:
    """JSON values that change when the file does."""
    with reporting_damage(path):
        status = os.stat(path)
    return [os.path.realpath(path), status.st_size, status.st_mtime_ns]


def _sniff(path: str) -> tuple[str | None, bytes]:
    """The format that a file's signature names, and the file's first bytes."""
    with reporting_damage(path):
        status = os.stat(path)
        _require_regular_file(path, status)
        with open(path, "rb", buffering=0) as file:
            start = file.read(512)
            for kind, signatures in _SIGNATURES.items():
                if start.startswith(signatures):
                    return kind, start
            # A user block puts HDF5's signature at 512 times a power of two.
            offsets = (1 << bits for bits in range(9, status.st_size.bit_length()))
            has_block = any(os.pread(file.fileno(), 8, at) in _SIGNATURES["hdf5"] for at in offsets)
    return "hdf5" if has_block else None, start


def _expand(given: str) -> list[str]:
    path = os.path.expanduser(given)
    if os.path.exists(path):  # Even if its name has brackets in it.
        return [path]
    if "://" in path:
        raise InputError(f"'{given}' is an address. Download the file, and give its path.")
    if glob.escape(path) != path:
        if matches := glob.glob(path, recursive=True):
            return matches
        raise InputError(f"No file matches '{given}'. Check the pattern and the working directory.")
    neighbours = glob.glob(os.path.join(os.path.dirname(path), "*"))
    hint = suggestion(os.path.basename(path), map(os.path.basename, neighbours))
    raise InputError(f"'{given}' does not exist.{hint or ' Check the path.'}")


def _natural_key(path: str) -> tuple[list[Any], str]:
    parts = re.split(r"([0-9]+)", path)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path


def _require_regular_file(path: str, status: os.stat_result) -> None:
    if stat.S_ISDIR(status.st_mode):
        raise InputError(
            f"'{path}' is a directory. Give its files as a quoted pattern, such as '{path}/*.nc'. "
            "Open a Zarr store in Python, and pass the array."
        )
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"'{path}' is a pipe or a device. Save the data to a file first.")
    if not status.st_size:
        raise InputError(f"'{path}' is empty (0 bytes). Copy or download it again.")


def _require_sparse_archive(path: str) -> None:
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
    except zipfile.BadZipFile as error:
        raise InputError(
            f"'{path}' is a truncated or damaged ZIP archive. Copy or download it again."
        ) from error
    if {"format.npy", "shape.npy", "data.npy"} <= set(members):
        return
    listed = ", ".join(members[:3]) + (", …" if len(members) > 3 else "")
    raise InputError(
        f"'{path}' is a ZIP archive (of {listed}), not a sparse matrix. "
        "Unzip it, and give the files inside."
    )
