"""NumPy's .npy and .npz formats: arrays without metadata."""

import os
import struct
import zipfile
from dataclasses import replace
from typing import IO, BinaryIO

import numpy as np

from mpivcs.io.formats.raw import RawFile
from mpivcs.io.stores.base import Probe, StoredArray, Variable, dim_names
from mpivcs.io.stores.loaded import SlicedArray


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


class NpzFile(RawFile):
    """A .npz archive. Uncompressed arrays are read in parts, and compressed ones loaded whole."""

    format_names = ("NumPy .npz",)

    @staticmethod
    def recognises(probe: Probe) -> bool:
        return (
            probe.is_zip and bool(probe.members) and all(n.endswith(".npy") for n in probe.members)
        )

    def _read_header(self, file: BinaryIO) -> None:
        self._archive = zipfile.ZipFile(file)
        for entry in self._archive.infolist():
            with self._archive.open(entry) as member:
                variable = replace(
                    read_npy_header(member), name=entry.filename.removesuffix(".npy")
                )
                start = member.tell()
            if variable.nbytes > entry.file_size and not variable.dtype.hasobject:
                raise ValueError(f"'{variable.name}' is shorter than it declares")
            if entry.compress_type or variable.dtype.hasobject:
                self._variables[variable.name] = replace(variable, compression="zip")
            else:  # The values follow the member's own header, its name and its extra field.
                lengths = struct.unpack("<HH", os.pread(file.fileno(), 4, entry.header_offset + 26))
                self._add(variable, entry.header_offset + 30 + sum(lengths) + start)

    def array(self, variable: Variable) -> StoredArray:
        if not variable.compression:
            return super().array(variable)
        with self._archive.open(f"{variable.name}.npy") as member:
            return SlicedArray(variable, np.lib.format.read_array(member))
