"""NumPy's .npy format: one array without metadata."""

from typing import IO, BinaryIO

import numpy as np

from mpivcs.io.formats.base import Probe, Variable, dim_names
from mpivcs.io.formats.raw import RawFile


class NpyFile(RawFile):
    format_names = ("NumPy .npy",)

    @staticmethod
    def recognises(probe: Probe) -> bool:
        return probe.start.startswith(b"\x93NUMPY")

    def _read_header(self, file: BinaryIO) -> None:
        variable = read_npy_header(file)
        if variable.dtype.hasobject:  # Pickled objects: listed, but never loaded.
            self._variables[variable.name] = variable
        else:
            self._add(variable, file.tell())


def read_npy_header(file: IO[bytes]) -> Variable:
    """Describe the array in an open .npy file, and leave the file at its first value."""
    npy = np.lib.format
    is_first_version = npy.read_magic(file) == (1, 0)
    read = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, is_fortran, dtype = read(file)
    if min(shape, default=0) < 0:
        raise ValueError(f"it declares the shape {shape}")
    return Variable("array", dim_names([""] * len(shape)), shape, dtype, is_fortran=is_fortran)
