"""How values get from the ranks' memory into a file: through rank 0, or by MPI-IO.

Either way, a rank's rectangle of a matrix is first divided into batches of bounded size.
"""

import ctypes
import errno
import itertools
import os
import shutil
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from mpivcs.errors import InputError, option
from mpivcs.io.boxes import Box, boxes_of, shape_of
from mpivcs.io.formats.hdf5_values import has_mpio
from mpivcs.io.outputs.atomic import Draft, ShieldedFile, explained
from mpivcs.names import IO_MODES
from mpivcs.parallel.team import Team, on_all_ranks, raised_on_all
from mpivcs.ranges import overlap, pieces, relative

# Small, since rank 0 holds up to three batches at once, and an MPI-IO call must be below 2 GiB.
_BATCH_BYTES = 1 << 23

# Collective: writes this rank's batches, of which it may have none, to a named variable.
Route = Callable[[str, Sequence[Any]], None]


class MpioError(InputError):
    """Raised on all ranks: MPI-IO has failed, where rank 0 alone may still be able to write."""


@dataclass(frozen=True)
class PlainBatch:
    """Uncompressed values that fill a box of a dataset, in the dataset's C order.

    It is a single box, since MPICH's MPI-IO may hang on a union of several.
    """

    box: Box | None  # None for no values at all.
    values: np.ndarray

    def packed(self) -> "PlainBatch":
        """The batch with contiguous values, which MPI sends and receives without more copies."""
        return PlainBatch(self.box, np.ascontiguousarray(self.values))

    def write(self, dataset: h5py.Dataset, transfer: Any = None) -> None:
        values = np.ascontiguousarray(self.values, dataset.dtype)
        in_file = dataset.id.get_space()
        in_memory = h5py.h5s.create_simple((values.size,))
        if self.box is None:
            in_file.select_none()
            in_memory.select_none()
        elif self.box:  # That of a scalar is empty, and the whole space is selected already.
            in_file.select_hyperslab(tuple(edge.start for edge in self.box), shape_of(self.box))
        dataset.id.write(in_memory, in_file, values, dxpl=transfer)


# What a rank with nothing left writes, since it must take part in collective calls.
_NO_VALUES = PlainBatch(None, np.zeros(1))


@dataclass(frozen=True)
class GzipBatch:
    """Chunks that the rank which holds their values has compressed, keyed by their first index."""

    compressed: dict[tuple[int, ...], bytes]

    def write(self, dataset: h5py.Dataset) -> None:
        for corner, data in self.compressed.items():
            dataset.id.write_direct_chunk(corner, data)


def plain_batches(
    values: np.ndarray, corner: tuple[int, int], sides: tuple[tuple[int, ...], tuple[int, ...]]
) -> list[PlainBatch]:
    """Divide a rectangle of a matrix into batches, without copying its values.

    `corner` is the rectangle's first row and column in the matrix. `sides` are the shapes of the
    dimensions that form the matrix's rows and its columns.
    """
    limit = _BATCH_BYTES // values.itemsize
    width = max(1, min(values.shape[1], limit))
    rectangles = itertools.product(
        pieces(len(values), limit // width), pieces(values.shape[1], width)
    )
    batches = []
    for rectangle in rectangles:
        rows, columns = (
            boxes_of(slice(origin + part.start, origin + part.stop), side)
            for side, origin, part in zip(sides, corner, rectangle, strict=True)
        )
        for (down, in_rows), (across, in_columns) in itertools.product(rows, columns):
            batches.append(PlainBatch(down + across, values[rectangle][in_rows, in_columns]))
    return batches


def gathered_batches(
    team: Team, values: np.ndarray, row: int, edges: list[slice], sides: tuple[Any, Any]
) -> Iterator[list[PlainBatch]]:
    """Collective. Gather the ranks' blocks of columns, and yield them as batches on rank 0.

    Rank 0 can then write long runs of values, rather than a short piece of every row. The other
    ranks get empty lists.
    """
    own, length = edges[team.rank], max(each.stop for each in edges)
    limit = _BATCH_BYTES // 2 // values.itemsize  # Gathering makes twice as many copies.
    for rows in pieces(len(values), limit // length):
        for columns in pieces(length, limit):
            part = np.ascontiguousarray(values[rows, relative(overlap(own, columns), own)])
            blocks, corner = team.gather(part), (row + rows.start, columns.start)
            yield plain_batches(np.hstack(blocks), corner, sides) if blocks else []


def gzip_batches(
    values: np.ndarray, corner: tuple[int, int], axis: int, ndim: int
) -> list[GzipBatch]:
    """Compress each row (axis 0) or column (axis 1) of a rectangle as a chunk, in batches.

    `corner` is the rectangle's first row and column in the matrix, and `ndim` the number of the
    dataset's dimensions.
    """
    lines, rest = np.moveaxis(values, axis, 0), (0,) * (ndim - 1)
    batches = []
    for batch in pieces(len(lines), _BATCH_BYTES // max(lines[:1].nbytes, 1)):
        indices = range(corner[axis] + batch.start, corner[axis] + batch.stop)
        corners = [(*rest, index) if axis else (index, *rest) for index in indices]
        batches.append(GzipBatch(dict(zip(corners, map(_compress, lines[batch]), strict=True))))
    return batches


def _compress(line: np.ndarray) -> bytes:
    """Do what HDF5's shuffle and gzip filters would do to a chunk."""
    shuffled = np.ascontiguousarray(line).view(np.uint8).reshape(-1, line.itemsize).T
    return zlib.compress(shuffled.tobytes(), 1)


def can_write_in_parallel(draft: Draft, team: Team, mode: str) -> bool:
    """Collective. Whether `mode` asks for MPI-IO and the ranks are able to use it."""
    if mode not in IO_MODES:
        message = f"{option('io')} must be auto, collective or independent, not {mode!r}."
        raise on_all_ranks(InputError(message))
    if mode == "independent":
        return False
    if team.any(not has_mpio()):
        obstacle = "an h5py built with parallel HDF5"
    elif team.any(not draft.path.exists()):
        obstacle = f"a folder that all ranks see, unlike '{draft.path.parent}'"
    elif ":" in str(draft.path):  # Older MPI-IO takes what precedes it for a kind of file system.
        obstacle = f"a path without a colon, unlike '{draft.path}'"
    else:
        return team.size > 1
    if mode == "collective":
        message = f"Collective writing needs {obstacle}. Use {option('io', 'auto')}."
        raise on_all_ranks(InputError(message))
    return False


@contextmanager
def through_root(draft: Draft, team: Team) -> Iterator[Route]:
    """Collective. A route on which rank 0 takes and writes a batch from each rank in turn."""

    def write(name: str, batches: Sequence[Any]) -> None:
        for own in _rounds(batches, team):
            senders = np.flatnonzero(team.concatenate(np.array([own is not None or team.is_root])))
            for batch in team.in_turn(own, senders.tolist()):
                if batch is not None and not raw.failure:
                    batch.write(file[name])
            with team.agree(), explained(draft.target):
                if team.is_root:
                    raw.check()

    opened = ExitStack()
    try:
        with team.agree(), explained(draft.target):
            if team.is_root:
                raw = opened.enter_context(ShieldedFile(draft.path))
                file = opened.enter_context(h5py.File(raw, "r+"))
        yield write
        with team.agree(), explained(draft.target):
            opened.close()
    finally:
        with suppress(OSError):  # A failure to close must not hide the error that all ranks have.
            opened.close()


@contextmanager
def in_parallel(draft: Draft, team: Team) -> Iterator[Route]:
    """Collective. A route on which all ranks write their own batches, through MPI-IO."""

    def write(name: str, batches: Sequence[Any]) -> None:
        for batch in _rounds(batches, team):
            with _using_mpio(draft, team):
                (batch or _NO_VALUES).write(file[name], transfer)

    with team.agree(), explained(draft.target):
        if team.is_root:
            _reserve(draft)
    transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    with _using_mpio(draft, team):
        file = h5py.File(draft.path, "r+", driver="mpio", comm=team.comm)
    try:
        yield write
        with _using_mpio(draft, team):
            file.flush()
    except BaseException as error:
        if raised_on_all(error):  # Closing is collective: alone, it would hang instead of aborting.
            with suppress(OSError, RuntimeError):
                file.close()
        raise
    with _using_mpio(draft, team):
        file.close()


@contextmanager
def _using_mpio(draft: Draft, team: Team) -> Iterator[None]:
    """Collective. Turn a failure of HDF5 on any rank into an MpioError on all."""
    with team.agree():
        try:
            yield
        except (OSError, RuntimeError) as error:
            raise MpioError(
                f"MPI-IO cannot write '{draft.target}': {error}. "
                f"With {option('io', 'independent')}, rank 0 writes it without MPI-IO."
            ) from error


def _rounds(batches: Sequence[Any], team: Team) -> Iterator[Any]:
    """Collective. Yield this rank's batches, then None for as long as another rank has more."""
    for batch in [*batches, *[None] * (team.max(len(batches)) - len(batches))]:
        yield batch.packed() if isinstance(batch, PlainBatch) else batch


def _reserve(draft: Draft) -> None:
    """Claim the whole file's space now: MPI-IO does not fail cleanly on a full disk."""
    size, status = draft.path.stat().st_size, errno.EOPNOTSUPP
    # Where the file system lacks fallocate, glibc's posix_fallocate would write every block.
    if fallocate := getattr(ctypes.CDLL(None, use_errno=True), "fallocate64", None):
        fallocate.argtypes = ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64
        with draft.path.open("r+b") as file:
            status = ctypes.get_errno() if fallocate(file.fileno(), 0, 0, size) else 0
    if status in (errno.EINVAL, errno.EOPNOTSUPP, errno.ENOSYS):
        status = errno.ENOSPC if shutil.disk_usage(draft.path).free < size else 0
    if status:
        raise OSError(status, os.strerror(status))
