"""Large arrays that are the same on all ranks, kept once on each node.

They lie in an anonymous file of the node's first rank, which the others map. Such an array needs no
collective to free it. Once it is filled, its mapping is private, so a write changes only the
writer's own copy.

MPI's shared windows would serve worse: all ranks must free one together, a write reaches all, and
it lies in /dev/shm, which containers keep small. Where no anonymous file can be had, each rank has
a copy of its own.
"""

import ctypes
import math
import mmap
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from mpivcs.parallel.team import Team
from mpivcs.ranges import own_block, pieces
from mpivcs.runtime.resources import binding_ulimit

SMALLEST_SHARED = 1 << 22  # Bytes.
_BYTES_AT_ONCE = 1 << 23
_CLOSE_ON_EXEC = 1  # MFD_CLOEXEC

Rows = Callable[[slice], np.ndarray]  # Gives a range of an array's rows.

_nodes: "WeakKeyDictionary[Team, _Node | None]" = WeakKeyDictionary()


def sharers(team: Team) -> int:
    """Collective. Return the fewest ranks that share one copy on any node; 1 if none can share."""
    node = _node_of(team)
    return node.fewest_ranks if node else 1


def obstacle_to_sharing(team: Team) -> str | None:
    """Collective. Return a clause that says why ranks cannot share arrays, or None if they can."""
    if sharers(team) > 1:
        return None
    if flag := next(filter(None, team.allgather(binding_ulimit())), None):
        return f"ulimit {flag} would count a shared one in full"
    if team.size == 1 or _node_of(team):
        return "a node has only one rank"
    return "the system has no memfd_create, or the ranks cannot see each other's processes"


def is_shared(team: Team, shape: tuple[int, ...], dtype: Any) -> bool:
    """Collective. Return whether a node's ranks would share an array of this shape and type."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return len(shape) > 0 and size >= SMALLEST_SHARED and sharers(team) > 1


def computed(team: Team, shape: tuple[int, ...], dtype: Any, rows_of: Rows) -> np.ndarray:
    """Collective. Return the array whose rows `rows_of` computes, shared within a node if large.

    Any rank must be able to compute any rows. Ranks that share the array divide that work.
    """
    if (array := _Unfilled.of(team, shape, dtype)) is None:
        return rows_of(slice(0, shape[0])).astype(dtype, copy=False)
    own = own_block(shape[0], array.node.ranks.rank, array.node.ranks.size)
    with team.agree():
        for rows in array.batches(own):
            array.values[rows] = rows_of(rows)
    return array.finish()


def summed(team: Team, shape: tuple[int, ...], dtype: Any, own_term: Rows) -> np.ndarray:
    """Collective. Return the sum of one array from each rank, shared within a node if large.

    `own_term` gives rows of this rank's array. For a shared sum, it is asked for a batch at a time.
    """
    if (array := _Unfilled.of(team, shape, dtype)) is None:
        return team.sum(own_term(slice(0, shape[0])).astype(dtype, copy=False))
    for rows in array.batches(slice(0, shape[0])):
        total = array.node.ranks.sum_on_root(own_term(rows).astype(dtype, copy=False))
        if array.node.ranks.is_root:
            array.values[rows] = array.node.peers.sum(total)
    return array.finish()


def joined(team: Team, part: np.ndarray, length: int) -> np.ndarray:
    """Collective. Stack all ranks' parts into `length` rows, shared within a node if large."""
    shape = length, *part.shape[1:]
    if (array := _Unfilled.of(team, shape, part.dtype)) is None:
        return team.concatenate(part)
    start = team.sum_below(len(part))
    array.values[start : start + len(part)] = part
    array.node.ranks.any(False)  # Wait until the node's rows are there. The others are zero.
    if array.node.ranks.is_root:
        array.node.peers.sum(array.values)
    return array.finish()


class _Node:
    def __init__(self, team: Team) -> None:
        self.ranks = team.split()
        self.peers = team.split(int(not self.ranks.is_root))  # Links the nodes' first ranks.
        self.fewest_ranks = int(team.min(self.ranks.size))

    def new_file(self, size: int) -> int | None:
        """Collective. A descriptor of the same file on all of the node's ranks; None on failure."""
        descriptor, name = None, None
        if self.ranks.is_root:
            with suppress(OSError):
                os.ftruncate(descriptor := _anonymous_file(), size)
                name = f"/proc/{os.getpid()}/fd/{descriptor}", os.fstat(descriptor).st_ino
        name = self.ranks.broadcast(name)
        if name and not self.ranks.is_root:
            # In a container of its own, a rank may know another process by that number.
            with suppress(OSError):
                if os.stat(name[0]).st_ino == name[1] and "memfd:mpivcs" in os.readlink(name[0]):
                    descriptor = os.open(name[0], os.O_RDWR)
        if not self.ranks.any(descriptor is None or name is None):
            return descriptor
        if descriptor is not None:
            os.close(descriptor)
        return None


def _anonymous_file() -> int:
    """Through the C library, since conda's Python is built without os.memfd_create."""
    create = getattr(ctypes.CDLL(None), "memfd_create", None)
    descriptor = create(b"mpivcs", _CLOSE_ON_EXEC) if create else -1
    if descriptor < 0:
        raise OSError("memfd_create has failed")
    return descriptor


def _node_of(team: Team) -> _Node | None:
    if team.size == 1:
        return None
    if team not in _nodes:
        node = _Node(team)
        if (trial := node.new_file(1)) is not None:
            os.close(trial)
        # Under such a limit, a shared array saves a rank nothing, or cannot be made.
        is_limited = binding_ulimit() is not None
        _nodes[team] = None if team.any(trial is None or is_limited) else node
    return _nodes[team]


class _Unfilled:
    """A shared array while it is being filled. It starts at zero."""

    def __init__(self, node: _Node, descriptor: int, shape: tuple[int, ...], dtype: Any) -> None:
        self.node = node
        self._descriptor = descriptor
        self.values = np.frombuffer(mmap.mmap(descriptor, 0), dtype).reshape(shape)

    @classmethod
    def of(cls, team: Team, shape: tuple[int, ...], dtype: Any) -> "_Unfilled | None":
        """Collective. None on all ranks if it is not to be shared, or some node cannot make it."""
        if not is_shared(team, shape, dtype) or (node := _node_of(team)) is None:
            return None
        array = None
        descriptor = node.new_file(math.prod(shape) * np.dtype(dtype).itemsize)
        if descriptor is not None:
            with suppress(OSError):
                array = cls(node, descriptor, shape, dtype)
        if not team.any(array is None):
            return array
        if descriptor is not None:
            os.close(descriptor)
        return None

    def batches(self, rows: slice) -> list[slice]:
        step = _BYTES_AT_ONCE // self.values[:1].nbytes
        parts = pieces(rows.stop - rows.start, step)
        return [slice(rows.start + part.start, rows.start + part.stop) for part in parts]

    def finish(self) -> np.ndarray:
        self.node.ranks.any(False)  # Wait until all have written.
        shape, dtype = self.values.shape, self.values.dtype
        del self.values  # Unmap the file, or it would be mapped twice.
        private = mmap.mmap(self._descriptor, 0, access=mmap.ACCESS_COPY)
        os.close(self._descriptor)
        return np.frombuffer(private, dtype).reshape(shape)
