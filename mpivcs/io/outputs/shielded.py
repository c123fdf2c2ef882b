"""A file whose write errors HDF5 never sees.

HDF5 cannot close a file after a failed write, and then crashes the process. So it writes through
this object, which pretends that all is well and raises the error once HDF5 is out of the way.
Going through Python also means that HDF5 takes no file lock, which many cluster file systems lack.
"""

import os
from pathlib import Path
from typing import Any, Self


class ShieldedFile:
    """An existing file, for `h5py.File`. Stop writing soon after `failure` is set."""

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
        """Nothing is buffered."""
