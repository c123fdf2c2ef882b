"""The registry of input formats. Code outside this package never asks which format it has.

A format is a subclass of `stores.base.InputFile`, in its own module, with one line in `FORMATS`.
Nothing here is collective.
"""

import os
import stat
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from mpivcs.errors import InputError
from mpivcs.io.formats.classic_cdf import NetCdf3File
from mpivcs.io.formats.grib import GribFile
from mpivcs.io.formats.hdf5 import Hdf5File
from mpivcs.io.formats.hdf5_sparse import SparseGroup, find_sparse_group
from mpivcs.io.formats.matlab import MatFile
from mpivcs.io.formats.matrix_market import DenseMarketFile, SparseMarketFile
from mpivcs.io.formats.npy import NpyFile, NpzFile
from mpivcs.io.formats.scipy_npz import SciPyNpzFile
from mpivcs.io.formats.unsupported import refuse_if_known
from mpivcs.io.formats.zarr_store import ZarrStore
from mpivcs.io.stores.base import InputFile, Probe, SparseFile, Store, Variable, reporting_damage
from mpivcs.io.tables.delimited import DelimitedFile
from mpivcs.io.tables.parquet import ParquetTable

# The first that recognises an input reads it. HDF5 comes late, as it searches beyond the start.
FORMATS: list[type[InputFile]] = [
    NetCdf3File,
    NpyFile,
    SciPyNpzFile,
    NpzFile,
    ZarrStore,
    GribFile,
    ParquetTable,
    MatFile,
    DenseMarketFile,
    SparseMarketFile,
    Hdf5File,
    DelimitedFile,
]


def detect(path: str) -> type[InputFile]:
    """Return the class that reads a file or directory, or raise InputError with advice."""
    probe = _probe(path)
    if found := _first_to_recognise(probe, is_text=False):
        return found
    refuse_if_known(probe, list_formats())
    with reporting_damage(path):
        found = next((kind for kind in FORMATS if kind.recognises_further_in(probe)), None)
    if found := found or _first_to_recognise(probe, is_text=True):
        return found
    raise InputError(
        f"'{path}' is not {list_formats()}, or its start is damaged. Convert it to one."
    )


@contextmanager
def examining(path: str) -> Iterator[InputFile]:
    """Open an input for the length of the block, in which signs of damage become InputError."""
    with reporting_damage(path), detect(path)(path) as file:
        yield file


def sparse_matrix_in(path: str, names: tuple[str, ...]) -> str | None:
    """Find the sparse matrix that a file and the user's variable `names` refer to.

    Returns the name of an HDF5 group, "" for a file that is one sparse matrix, or None if dense.
    """
    kind = detect(path)
    with reporting_damage(path):
        if kind is Hdf5File:
            return find_sparse_group(path, names)
    return "" if issubclass(kind, SparseFile) else None


@contextmanager
def examining_sparse(path: str, name: str) -> Iterator[SparseFile]:
    """Open the sparse matrix `name`, from `sparse_matrix_in`. Damage raises InputError."""
    kind = detect(path)
    with reporting_damage(path):
        file = SparseGroup(path, name) if name and kind is Hdf5File else kind(path)
        with file:
            if not isinstance(file, SparseFile):
                raise InputError(
                    f"'{path}' is not a sparse matrix of the same format as the first file. "
                    "Leave it out."
                )
            yield file


def has_dense_variables(path: str) -> bool:
    """Whether a path is in a binary format that holds dense arrays. False for text."""
    probe = _probe(path)
    found = _first_to_recognise(probe, is_text=False)
    if found is None and probe.is_directory:
        refuse_if_known(probe, list_formats())
    return found is not None and not issubclass(found, SparseFile)


def list_formats(
    having: Callable[[type[InputFile]], bool] = lambda _: True, conjunction: str = "or"
) -> str:
    """The names of all formats, or of those `having` some property, as in "A, B or C"."""
    *names, last = sorted({name for kind in FORMATS if having(kind) for name in kind.format_names})
    return f"{', '.join(names)} {conjunction} {last}" if names else last


def wrap_open_variable(array: Any) -> tuple[Store, Variable] | None:
    """Return the store and variable of an open file's array, such as an h5py dataset, or None."""
    return next(filter(None, (kind.wrap(array) for kind in FORMATS)), None)


def _first_to_recognise(probe: Probe, is_text: bool) -> type[InputFile] | None:
    with reporting_damage(probe.path):
        kinds = (kind for kind in FORMATS if kind.is_text == is_text)
        return next((kind for kind in kinds if kind.recognises(probe)), None)


def _probe(path: str) -> Probe:
    with reporting_damage(path):
        status = os.stat(path)
        if stat.S_ISDIR(status.st_mode):
            return Probe(path, is_directory=True, members=tuple(sorted(os.listdir(path))))
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"'{path}' is a pipe or a device. Save the data to a file first.")
        if not status.st_size:
            raise InputError(f"'{path}' is empty (0 bytes). Copy or download it again.")
        with open(path, "rb", buffering=0) as file:
            probe = Probe(path, file.read(512))
        return replace(probe, members=_names_in_zip(path)) if probe.is_zip else probe


def _names_in_zip(path: str) -> tuple[str, ...]:
    try:
        with zipfile.ZipFile(path) as archive:
            return tuple(archive.namelist())
    except zipfile.BadZipFile as error:
        raise InputError(
            f"'{path}' is a truncated or damaged ZIP archive. Copy or download it again."
        ) from error
