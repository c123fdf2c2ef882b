"""Reading the values of HDF5 datasets, by one rank alone or by all together."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np
from h5py import h5d, h5f, h5p, h5s

from mpivcs.io.inputs.boxes import Box, Flattening, intersection, shape_of, tiles, whole, within
from mpivcs.io.inputs.container import StoredArray, Variable
from mpivcs.parallel.team import Team

_BYTES_PER_CALL = 1 << 30  # MPI-IO counts bytes in 32 bits.
_CHUNKS_PER_CALL = 256  # HDF5 spends kilobytes of memory on each chunk that a call touches.
_SIEVE_BYTES = 1 << 13  # HDF5 rounds shorter runs up to this; its default would quadruple some.
_COMPLEX_PARTS = [("real", "imag"), ("re", "im"), ("r", "i")]


class Hdf5Array(StoredArray):
    def __init__(self, variable: Variable, dataset: h5py.Dataset) -> None:
        super().__init__(variable)
        self.dataset = dataset
        self.variable = variable
        self._chunks = dataset.chunks
        self._is_contiguous = not (self._chunks or dataset.is_virtual or variable.written)
        self._memory_dtype = self.dtype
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
        cell = self._chunks or self.chunks or (1,) * len(box)
        at_once = _BYTES_PER_CALL // (math.prod(cell) * self.dtype.itemsize)
        for tile in tiles(
            stored, cell, min(at_once, _CHUNKS_PER_CALL) if self._chunks else at_once
        ):
            # Selections of equal rank and shape spare HDF5 from mapping them value by value.
            self._transfer(
                _select(h5s.create_simple(values.shape), [within(tile, box)]), [tile], values
            )
        return values

    def read(self, flattening: Flattening, rows: slice, columns: slice) -> np.ndarray:
        side = flattening.outer_side
        if side is None or not self._is_contiguous or not flattening.shape:
            return super().read(flattening, rows, columns)
        # HDF5 delivers a union of boxes in file order, which here is the order of the matrix.
        step = -1 if side else 1
        rectangle = (rows, columns)[::step]
        matrix = np.empty(shape_of(rectangle), self.dtype)
        for tile in tiles(rectangle, (1, 1), _BYTES_PER_CALL // self.dtype.itemsize):
            part = matrix[within(tile, rectangle)]
            boxes = [box for box, _ in flattening.pieces(*tile[::step])]
            self._transfer(h5s.create_simple(part.shape), boxes, part)
        return matrix.T if side else matrix

    def _transfer(
        self, memory: Any, boxes: Sequence[Box], out: np.ndarray, dxpl: Any = None
    ) -> None:
        selection = _select(self.dataset.id.get_space(), boxes)
        self.dataset.id.read(memory, selection, out.view(self._memory_dtype), dxpl=dxpl)


class CollectiveArray(Hdf5Array):
    """A dataset that was opened with the mpio driver. All reading is done `in_step`.

    h5py's own `collective` context is not collective for floats, and `read_direct` hangs on an
    empty selection, so this calls H5Dread itself.
    """

    def __init__(self, variable: Variable, dataset: h5py.Dataset, team: Team) -> None:
        super().__init__(variable, dataset)
        self._team = team
        self.transfer_list = h5p.create(h5p.DATASET_XFER)
        self.transfer_list.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)

    @contextmanager
    def in_step(self) -> Iterator[None]:
        """Collective. A rank that has finished or failed joins the others' calls with nothing."""
        try:
            yield
        finally:
            self._read_nothing_while_others_read()

    def _transfer(
        self, memory: Any, boxes: Sequence[Box], out: np.ndarray, dxpl: Any = None
    ) -> None:
        self._team.any(True)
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


def open_file(path: str, comm: Any = None) -> h5py.File:
    """For reading, and without a lock, which many cluster file systems refuse."""
    if comm is not None:
        return h5py.File(path, "r", driver="mpio", comm=comm)
    access = h5p.create(h5p.FILE_ACCESS)
    access.set_sieve_buf_size(_SIEVE_BYTES)
    if hasattr(access, "set_file_locking"):
        access.set_file_locking(False, True)
    try:
        return h5py.File(h5f.open(os.fsencode(path), h5f.ACC_RDONLY, access))
    except OSError as error:
        if "locking" not in str(error):
            raise
    return h5py.File(path, "r")  # This process has it open already, with other settings.


def open_for_reading(file: h5py.File, name: str, variable: Variable) -> h5py.Dataset:
    """With room to cache one chunk; none if virtual, as each source would get a cache."""
    is_cached = variable.chunks and not variable.compression.startswith("virtual")
    cache_bytes = math.prod(variable.chunks or ()) * variable.dtype.itemsize if is_cached else 0
    access = h5p.create(h5p.DATASET_ACCESS)
    access.set_chunk_cache(1, cache_bytes, 1.0)
    return h5py.Dataset(h5d.open(file.id, name.encode(), access), readonly=True)


def stored_dtype(dataset: h5py.Dataset) -> np.dtype:
    """The dataset's type, with the pairs that MATLAB and others write taken as complex."""
    try:
        dtype = dataset.dtype
    except (TypeError, ValueError):  # One that NumPy lacks.
        return np.dtype("V1")
    if tuple(name.lower() for name in dtype.names or ()) in _COMPLEX_PARTS:
        return np.result_type(dtype[0], dtype[1], np.complex64)
    return dtype


def _select(space: Any, boxes: Sequence[Box]) -> Any:
    space.select_none()
    for number, box in enumerate(boxes):
        corner = tuple(span.start for span in box)
        operation = h5s.SELECT_OR if number else h5s.SELECT_SET
        space.select_hyperslab(corner, shape_of(box), op=operation)
    return space
