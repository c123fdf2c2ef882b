"""The two ways from the ranks' memory into the file: through rank 0, or by MPI-IO."""

import errno
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import h5py

from mpivcs.errors import InputError
from mpivcs.io.capabilities import has_mpio
from mpivcs.io.outputs.atomic import Draft, ShieldedFile, explained
from mpivcs.io.outputs.slabs import NOTHING, Slab
from mpivcs.parallel.team import Team, on_all_ranks, raised_on_all

# Collective: writes this rank's Slabs or Chunks, of which it may have none, to a named variable.
Route = Callable[[str, Sequence[Any]], None]

MODES = ("auto", "collective", "independent")


def can_write_in_parallel(draft: Draft, team: Team, mode: str) -> bool:
    """Collective. Whether `mode` asks for MPI-IO and the ranks are able to use it."""
    if mode not in MODES:
        raise on_all_ranks(InputError(f"The I/O mode is one of {', '.join(MODES)}, not {mode!r}."))
    if mode == "independent":
        return False
    if team.any(not has_mpio()):
        obstacle = "an h5py built with parallel HDF5"
    elif team.any(not draft.path.exists()):
        obstacle = f"a folder that all ranks see, unlike '{draft.path.parent}'"
    else:
        return team.size > 1
    if mode == "collective":
        message = f"Collective writing needs {obstacle}. Use the I/O mode 'auto'."
        raise on_all_ranks(InputError(message))
    return False


@contextmanager
def through_root(draft: Draft, team: Team) -> Iterator[Route]:
    """Collective. Rank 0 takes one slab at a time, from each rank in turn."""

    def write(name: str, slabs: Sequence[Any]) -> None:
        for own in _rounds(slabs, team):
            for slab in team.in_turn(own):
                if slab is not None and not raw.failure:
                    slab.write(file[name])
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
        with suppress(OSError):  # It must not replace the error that all ranks agreed on.
            opened.close()


@contextmanager
def in_parallel(draft: Draft, team: Team) -> Iterator[Route]:
    """Collective. All ranks write their own slabs, in collective calls."""

    def write(name: str, slabs: Sequence[Any]) -> None:
        dataset = file[name]
        for slab in _rounds(slabs, team):
            with team.agree(), explained(draft.target):
                (slab or NOTHING).write(dataset, transfer)

    with team.agree(), explained(draft.target):
        if team.is_root:
            _reserve(draft)
    transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    with team.agree(), explained(draft.target):
        file = h5py.File(draft.path, "r+", driver="mpio", comm=team.comm)
    try:
        yield write
    except BaseException as error:
        if raised_on_all(error):  # Closing is collective: alone, it would hang instead of aborting.
            file.close()
        raise
    with team.agree(), explained(draft.target):
        file.flush()
        file.close()


def _rounds(slabs: Sequence[Any], team: Team) -> Iterator[Any]:
    """This rank's slabs, then None for as long as another rank has more."""
    for slab in [*slabs, *[None] * (team.max(len(slabs)) - len(slabs))]:
        yield slab.packed() if isinstance(slab, Slab) else slab


def _reserve(draft: Draft) -> None:
    """Claim the whole file's space now: MPI-IO does not fail cleanly on a full disk."""
    with draft.path.open("r+b") as file:
        try:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, draft.path.stat().st_size)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
                raise
