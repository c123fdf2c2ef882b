"""The ZIP archives that `scipy.sparse.save_npz` writes."""

import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy  # Loads scipy.sparse on first use.

from mpivcs.errors import InputError
from mpivcs.io.formats.compressed_entries import compressed_entries, within_shape
from mpivcs.io.formats.npy import read_npy_header
from mpivcs.io.stores.base import (
    ENTRIES_AT_ONCE,
    Entries,
    Probe,
    SparseFile,
    Variable,
    dim_names,
    is_implausible,
)
from mpivcs.ranges import extent, pieces


class SciPyNpzFile(SparseFile):
    format_names = ("SciPy sparse .npz",)

    @staticmethod
    def recognises(probe: Probe) -> bool:
        return probe.is_zip and {"format.npy", "shape.npy", "data.npy"} <= set(probe.members)

    def __init__(self, path: str) -> None:
        """Find the shape and type of the matrix without loading it."""
        super().__init__(path)
        with zipfile.ZipFile(path) as archive:
            with archive.open("shape.npy") as member:
                shape = tuple(map(int, np.lib.format.read_array(member).ravel()))
            with archive.open("data.npy") as member:
                values = read_npy_header(member)
            stored = archive.getinfo("data.npy")
        if len(shape) != 2 or min(shape) < 0 or not values.is_numeric:
            raise InputError(
                f"{self.label} holds {values.dtype} of shape {shape}, not a numeric matrix."
            )
        index_bytes = 8 * max(shape)
        if values.nbytes > stored.file_size or is_implausible(index_bytes, self.size, 1 << 30):
            raise InputError(
                f"{self.label} declares the shape {shape} with {values.nbytes:,} bytes of values, "
                "which is out of all proportion to its size. It is damaged; create it again."
            )
        compression = "zip" if stored.compress_type else ""
        self.matrix = Variable(
            "matrix", dim_names(["", ""]), shape, values.dtype, compression=compression
        )

    def load(self) -> Any:
        matrix = scipy.sparse.load_npz(self.path)
        if hasattr(matrix, "check_format"):  # SciPy's kernels trust the indices blindly.
            matrix.check_format(full_check=True)
        return matrix

    def entries(self) -> Iterator[Entries]:
        with zipfile.ZipFile(self.path) as archive:
            kind = np.lib.format.read_array(archive.open("format.npy")).item()
            kind = kind.decode() if isinstance(kind, bytes) else kind
            if kind in ("csr", "csc"):
                starts = np.lib.format.read_array(archive.open("indptr.npy"))
                both = zip(_in_pieces(archive, "indices"), _in_pieces(archive, "data"), strict=True)
                found = compressed_entries(self.matrix.shape, int(kind == "csc"), starts, both)
            elif kind == "coo" and "row.npy" in archive.namelist():
                members = (_in_pieces(archive, name) for name in ("row", "col", "data"))
                found = zip(*members, strict=True)
            else:
                found = super().entries()
            yield from within_shape(found, self.matrix.shape)


def _in_pieces(archive: zipfile.ZipFile, name: str) -> Iterator[np.ndarray]:
    with archive.open(f"{name}.npy") as member:
        header = read_npy_header(member)
        (length,), dtype = header.shape, header.dtype
        for part in pieces(length, ENTRIES_AT_ONCE):
            yield np.frombuffer(member.read(extent(part) * dtype.itemsize), dtype, extent(part))
