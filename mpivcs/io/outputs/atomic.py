"""An output appears whole or not at all: it is drafted beside its target, then renamed."""

import errno
import os
import secrets
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from mpivcs.errors import InputError, option
from mpivcs.io import StrPath

_NO_ROOM = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}
_EXTENSIONS = {
    "NetCDF": "nc nc4 cdf netcdf h5 hdf5 hdf",
    "CSV": "csv",
    "GeoJSON": "geojson json",
    "Excel": "xlsx xls ods",
    "Parquet or Arrow": "parquet pq feather arrow",
    "GRIB": "grib grib2 grb grb2",
    "Zarr": "zarr",
    "NumPy": "npy npz",
    "MATLAB": "mat",
    "a GIS": "shp kml kmz gpkg gpx tif tiff",
    "tab-separated text": "tsv",
    "compressed data": "gz bz2 xz zip",
}


def check_output(path: StrPath, overwrite: bool, inputs: Iterable[StrPath] = ()) -> None:
    """Raise InputError unless `path` may be written. Not collective; leaves nothing behind."""
    with explained(path):
        _check_target(path, overwrite, inputs)
        Draft.start(path).discard()  # Really try: permissions do not show a read-only mount.


def write_bytes(path: StrPath, data: bytes, overwrite: bool) -> None:
    """Write a small file atomically. Not collective."""
    write_parts(path, [data], overwrite)


def write_parts(path: StrPath, parts: Iterable[bytes], overwrite: bool) -> None:
    """Write a file atomically from `parts`, which need not all be in memory. Not collective."""
    check_output(path, overwrite)
    with explained(path):
        draft = Draft.start(path)
        try:
            with open(draft.path, "wb") as file:
                file.writelines(parts)
            draft.publish(overwrite)
        finally:
            draft.discard()


def check_format(path: StrPath, *written: str) -> str:
    """Return which of the `written` formats the path's extension names; by default the first.

    Raises InputError if it names any other known format.
    """
    extension = Path(path).suffix.lower().removeprefix(".")
    named = next(
        (name for name, own in _EXTENSIONS.items() if extension in own.split()), written[0]
    )
    if named not in written:
        usual = " or ".join(f".{_EXTENSIONS[name].split()[0]}" for name in written)
        raise InputError(
            f"'{path}' names a file of {named}, but this output is {' or '.join(written)}. "
            f"Let its name end in {usual}."
        )
    return named


@dataclass(frozen=True)
class Draft:
    """The temporary file that will become `target`."""

    path: Path
    target: Path

    @classmethod
    def start(cls, path: StrPath) -> "Draft":
        """Create an empty temporary file beside `path`, and return it as a draft."""
        target = Path(os.path.realpath(path))  # Replace what a link points to, not the link.
        draft = cls(target.with_name(f"{target.name[:48]}.{secrets.token_hex(4)}.partial"), target)
        # What replaces a private file must be private from its first byte.
        draft.path.touch(0o600 if target.exists() else 0o666, exist_ok=False)
        return draft

    def publish(self, overwrite: bool) -> None:
        """Flush the draft to disk, and rename it to its target."""
        _sync(self.path)
        _check_target(self.target, overwrite)  # Another job may have got there first.
        with suppress(OSError):  # There is no older file, or no permissions on this file system.
            older = self.target.stat()
            with suppress(PermissionError):
                os.chown(self.path, -1, older.st_gid)
            self.path.chmod(stat.S_IMODE(older.st_mode))
        os.replace(self.path, self.target)
        with suppress(OSError):  # Some file systems cannot sync a folder.
            _sync(self.target.parent)

    def discard(self) -> None:
        with suppress(OSError):
            self.path.unlink()


@contextmanager
def explained(path: StrPath) -> Iterator[None]:
    """Turn the system's refusal to write `path` into an InputError."""
    try:
        yield
    except OSError as error:
        cure = "Free some space or choose" if error.errno in _NO_ROOM else "Choose"
        raise InputError(
            f"Cannot write '{path}': {error.strerror or error}. {cure} another place for it."
        ) from error


def _check_target(path: StrPath, overwrite: bool, inputs: Iterable[StrPath] = ()) -> None:
    target = Path(os.path.realpath(path))
    if target.is_dir() or os.fspath(path).endswith(os.sep):
        raise InputError(f"The output '{path}' is a directory. Give the name of a file.")
    if not target.parent.is_dir():
        raise InputError(f"The folder of the output '{path}' does not exist. Create it first.")
    try:
        target.stat()  # From Python 3.14, `exists` would hide that the name is too long.
    except FileNotFoundError:
        return
    if any(os.path.exists(other) and target.samefile(other) for other in inputs):
        raise InputError(f"The output '{path}' is also an input. Choose another name.")
    if not target.is_file():
        raise InputError(f"The output '{path}' is not a regular file. Choose another name.")
    if not overwrite:
        raise InputError(
            f"The output '{path}' already exists. Choose another name, or replace it with "
            f"{option('overwrite', True)}."
        )


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class ShieldedFile:
    """An existing file, to pass to `h5py.File`, that hides failed writes from HDF5.

    HDF5 cannot close a file cleanly after a write has failed, as on a full disk. So the first error
    is kept in `failure` for `check` to raise, and what is written after it is kept in memory. The
    caller must therefore stop writing soon after `failure` is set.
    """

    def __init__(self, path: Path) -> None:
        self.failure: OSError | None = None
        self._descriptor = os.open(path, os.O_RDWR)
        self._position = 0
        self._unwritten: list[tuple[int, bytes]] = []  # HDF5 may read its own metadata back.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        os.close(self._descriptor)
        self.check()

    def check(self) -> None:
        """Raise the first error that a write met, if any."""
        if self.failure:
            raise self.failure

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_END:
            offset += os.fstat(self._descriptor).st_size
        self._position = offset
        return offset

    def read(self, size: int) -> bytes:
        start, stop = self._position, self._position + size
        data = bytearray(os.pread(self._descriptor, size, start).ljust(size, b"\0"))
        for offset, held in self._unwritten:
            low, high = max(start, offset), min(stop, offset + len(held))
            if low < high:
                data[low - start : high - start] = held[low - offset : high - offset]
        self._position = stop
        return bytes(data)

    def write(self, data: Any) -> int:
        view, done = memoryview(data), 0
        try:
            while done < len(view) and not self.failure:
                done += os.pwrite(self._descriptor, view[done:], self._position + done)
        except OSError as error:
            self.failure = error
        if self.failure:
            self._unwritten.append((self._position, bytes(view)))
        self._position += len(view)
        return len(view)

    def truncate(self, size: int) -> None:
        try:
            os.ftruncate(self._descriptor, size)
        except OSError as error:
            self.failure = self.failure or error

    def flush(self) -> None:
        """Do nothing, as nothing is buffered."""
