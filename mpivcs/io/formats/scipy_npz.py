"""The ZIP archives that `scipy.sparse.save_npz` writes."""

import zipfile
from typing import Any

import numpy as np
import scipy  # Loads scipy.sparse on first use.

from mpivcs.errors import InputError
from mpivcs.io.formats.base import Probe, SparseFile, Variable, dim_names, is_implausible
from mpivcs.io.formats.npy import read_npy_header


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
