"""Reading the values of HDF5 datasets, by one rank alone or by all together."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import h5py
import numpy as np
from h5py import h5d, h5f, h5p, h5s

from mpivcs.errors import InputError
from mpivcs.io.boxes import (
    Box,
    Flattening,
    Shape,
    counted_from,
    intersection,
    shape_of,
    split_between_chunks,
    whole,
)
from mpivcs.io.formats.hdf5_gzip import GzipChunks
from mpivcs.io.stores.base import StoredArray, Variable, reporting_damage
from mpivcs.parallel.team import Team, raised_on_all

_BYTES_PER_CALL = 1 << 30  # MPI-IO counts bytes in 32 bits.
_CHUNKS_PER_CALL = 256  # HDF5 spends kilobytes of memory on each chunk that a call touches.
_SIEVE_BYTES = 1 << 13  # The least that HDF5 reads at once. Its default wastes much on short runs.
_LEFT_OPEN: list[h5py.File] = []  # Out of reach of the garbage collector, which would close them.
_COMPLEX_PARTS = [("real", "imag"), ("re", "im"), ("r", "i")]


class Hdf5Array(StoredArray):
    def __init__(self, variable: Variable, dataset: h5py.Dataset) -> None:
        super().__init__(variable)
        self.dataset = dataset
        self.variable = variable
        self._chunks = dataset.chunks
        self._is_contiguous = not (self._chunks or dataset.is_virtual or variable.written)
        self._memory_dtype = self.dtype
        self._gzip = GzipChunks.of(dataset)
        if self.dtype.kind == "c" and dataset.dtype.names:
            part = np.finfo(self.dtype).dtype
            self._memory_dtype = np.dtype([(name, part) for name in dataset.dtype.names])

    def read_box(self, box: Box) -> np.ndarray:
        if not box:
            return np.asarray(self.dataset[()], self._memory_dtype).view(self.dtype)
        stored = intersection(box, whole(self.variable.written or self.variable.shape))
        values = (np.empty if stored == box else np.zeros)(shape_of(box), self.dtype)
        if stored is None:
            return values

        def transfer(portion: Box) -> None:
            # If both selections have the same shape, HDF5 need not map them value by value.
            memory = _select(h5s.create_simple(values.shape), [counted_from(portion, box)])
            self._transfer(memory, [portion], values)

        if self._gzip:
            self._gzip.fill(stored, values[counted_from(stored, box)], transfer)
            return values
        chunks = self._chunks or self.chunks or (1,) * len(box)
        at_once = _BYTES_PER_CALL // (math.prod(chunks) * self.dtype.itemsize)
        if self._chunks:
            at_once = min(at_once, _CHUNKS_PER_CALL)
        for portion in split_between_chunks(stored, chunks, at_once):
            transfer(portion)
        return values

    def read(self, flattening: Flattening, rows: slice, columns: slice) -> np.ndarray:
        side = flattening.outer_side
        if side is None or not self._is_contiguous or not flattening.shape:
            return super().read(flattening, rows, columns)
        # HDF5 delivers a union of boxes in file order, which here is the order of the matrix.
        rectangle = (columns, rows) if side else (rows, columns)
        matrix = np.empty(shape_of(rectangle), self.dtype)
        at_once = _BYTES_PER_CALL // self.dtype.itemsize
        for portion in split_between_chunks(rectangle, (1, 1), at_once):
            part = matrix[counted_from(portion, rectangle)]
            part_rows, part_columns = portion[::-1] if side else portion
            boxes = [box for box, _ in flattening.boxes_in(part_rows, part_columns)]
            self._transfer(h5s.create_simple(part.shape), boxes, part)
        return matrix.T if side else matrix

    def _transfer(
        self, memory: Any, boxes: Sequence[Box], out: np.ndarray, dxpl: Any = None
    ) -> None:
        """One call of H5Dread: from `boxes` of the dataset to the selection `memory` of `out`."""
        selection = _select(self.dataset.id.get_space(), boxes)
        self.dataset.id.read(memory, selection, out.view(self._memory_dtype), dxpl=dxpl)


class CollectiveArray(Hdf5Array):
    """A dataset that all ranks opened with the mpio driver. Every read must be inside `in_step`.

    h5py's own `collective` context is not collective for floats, and `read_direct` hangs on an
    empty selection, so this calls H5Dread itself.
    """

    def __init__(self, variable: Variable, dataset: h5py.Dataset, team: Team) -> None:
        super().__init__(variable, dataset)
        self._team, self._gzip = team, None
        self.transfer_list = h5p.create(h5p.DATASET_XFER)
        self.transfer_list.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)

    def read(self, flattening: Flattening, rows: slice, columns: slice) -> np.ndarray:
        """Read a rectangle box by box, as MPICH's MPI-IO refuses a union of boxes, or hangs."""
        return StoredArray.read(self, flattening, rows, columns)

    @contextmanager
    def in_step(self) -> Iterator[None]:
        """Collective. Within the block, ranks may make different numbers of reads.

        A rank that has finished, or failed, takes part in the others' calls with empty selections.
        """
        try:
            yield
        finally:
            self._read_nothing_while_others_read()

    def _transfer(
        self, memory: Any, boxes: Sequence[Box], out: np.ndarray, dxpl: Any = None
    ) -> None:
        self._team.any(True)  # Tells the ranks that have finished to join this call.
        super()._transfer(memory, boxes, out, self.transfer_list)

    def _read_nothing_while_others_read(self) -> None:
        nothing, failure = np.empty((1,) * self.dataset.ndim, self.dtype), None
        while self._team.any(False):
            memory = _select(h5s.create_simple(nothing.shape), [])
            try:
                super()._transfer(memory, [], nothing, self.transfer_list)
            except OSError as error:
                failure = error
        if failure:
            raise failure


def obstacle_to_mpio(path: str, variable: Variable) -> str | None:
    """Why MPI-IO cannot read a variable, as a clause for a message; None if it can."""
    if not has_mpio():
        return "this h5py lacks the mpio driver (scripts/site-env builds one that has it)"
    if variable.compression.startswith("virtual"):
        return "the input is a virtual dataset"
    if is_being_written(path):
        return "the input is open for writing"
    if ":" in path:
        return "MPI-IO would take what precedes the colon in the path for a kind of file system"
    return None


def is_being_written(path: str) -> bool:
    """Whether a writer has the file open, so that it can only be read in HDF5's SWMR mode."""
    with reporting_damage(path), open_file(path) as file:
        return bool(file.swmr_mode)


@contextmanager
def read_with_mpio(
    path: str, team: Team, find_array: Callable[[h5py.File], Hdf5Array]
) -> Iterator[CollectiveArray]:
    """Collective. Open a file on all ranks, and yield the array that `find_array` finds in it."""
    with team.agree(), reporting_damage(path):
        file = open_file(path, team.comm)
        array = find_array(file)
    try:
        yield CollectiveArray(array.variable, array.dataset, team)
    except BaseException as error:
        # Closing is collective: it would hang a rank that fails alone before it can abort the job.
        if team.size == 1 or raised_on_all(error):
            file.close()
        else:
            _LEFT_OPEN.append(file)
        raise
    file.close()


def open_file(path: str, comm: Any = None) -> h5py.File:
    """Open a file for reading, without the lock that many cluster file systems refuse.

    With a communicator, this is collective and uses the mpio driver.
    """
    if comm is not None:
        return h5py.File(path, "r", driver="mpio", comm=comm)
    access = h5p.create(h5p.FILE_ACCESS)
    access.set_sieve_buf_size(_SIEVE_BYTES)
    if hasattr(access, "set_file_locking"):
        access.set_file_locking(False, True)
    try:
        return h5py.File(h5f.open(os.fsencode(path), h5f.ACC_RDONLY, access))
    except OSError as error:
        if "SWMR" in str(error) or "already open for write" in str(error):
            return _open_while_written(path, access)
        if "locking" not in str(error):
            raise
    return h5py.File(path, "r")  # This process has it open already, with other settings.


def _open_while_written(path: str, access: Any) -> h5py.File:
    """HDF5 lets only a single-writer, multiple-reader (SWMR) file be read while it is open."""
    flags = h5f.ACC_RDONLY | h5f.ACC_SWMR_READ
    with suppress(OSError):
        return h5py.File(h5f.open(os.fsencode(path), flags, access))
    try:
        return h5py.File(path, "r", swmr=True)
    except OSError as error:
        raise InputError(
            f"'{path}' is open for writing, or its writer did not close it. Wait for that program "
            "to end or, if it has, clear the mark with h5clear -s."
        ) from error


def open_for_reading(file: h5py.File, name: str, variable: Variable) -> h5py.Dataset:
    """Open a dataset with a cache that holds one chunk.

    A virtual dataset gets no cache, since HDF5 would give one to each of its sources.
    """
    is_cached = variable.chunks and not variable.compression.startswith("virtual")
    cache_bytes = math.prod(variable.chunks or ()) * variable.dtype.itemsize if is_cached else 0
    access = h5p.create(h5p.DATASET_ACCESS)
    access.set_chunk_cache(1, cache_bytes, 1.0)
    return h5py.Dataset(h5d.open(file.id, name.encode(), access), readonly=True)


def stored_dtype(dataset: h5py.Dataset) -> np.dtype:
    """The dataset's type. Pairs of real and imaginary parts, as MATLAB writes, count as complex."""
    try:
        dtype = dataset.dtype
    except (TypeError, ValueError):  # A type that NumPy lacks.
        return np.dtype("V1")
    if tuple(name.lower() for name in dtype.names or ()) in _COMPLEX_PARTS:
        return np.result_type(dtype[0], dtype[1], np.complex64)
    return dtype


def _select(space: Any, boxes: Sequence[Box]) -> Any:
    space.select_none()
    for number, box in enumerate(boxes):
        corner = tuple(edge.start for edge in box)
        operation = h5s.SELECT_OR if number else h5s.SELECT_SET
        space.select_hyperslab(corner, shape_of(box), op=operation)
    return space


def has_mpio() -> bool:
    """Whether h5py was built on parallel HDF5, and so can read and write collectively."""
    return bool(h5py.get_config().mpi)


def hdf5_versions() -> dict[str, str]:
    return {"hdf5": h5py.version.hdf5_version, "h5py": h5py.version.version}


def indivisible_chunks(dataset: h5py.Dataset, is_filtered: bool) -> Shape | None:
    """The shape of the dataset's chunks, or None if a read need not take each chunk whole.

    That is so for large uncompressed chunks that cover every axis but the first.
    """
    chunks, shape = dataset.chunks, dataset.shape
    if chunks is None:
        return None
    is_large = math.prod(chunks) * dataset.dtype.itemsize >= 1 << 16
    return None if not is_filtered and is_large and chunks[1:] == shape[1:] else chunks
