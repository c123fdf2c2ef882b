"""A group of ranks and the collectives that they share."""

import pickle
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from mpivcs.errors import InputError, Interrupted, collecting_warnings, warn
from mpivcs.runtime.launch import abort

T = TypeVar("T")

# Open MPI counts elements in 32 bits. Short pieces also bound the library's own buffers.
_PIECE_BYTES = 1 << 26
_MOST_AT_ONCE = 1 << 30
_SMALL_MESSAGE = 1 << 18
_RAISED_ON_ALL = "_mpivcs_raised_on_all_ranks"


@dataclass
class Traffic:
    """The number of MPI calls that one rank has made so far, and the bytes that it has sent."""

    calls: int = 0
    bytes_sent: int = 0


class Team:
    """The ranks of a communicator; with None, this process alone, without loading MPI.

    Unless it says otherwise, a method is collective and takes messages of any size.
    """

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.traffic = Traffic()
        self._parts: list[Team] = []
        if self.size > 1:
            from mpi4py import MPI
            from mpi4py.util import pkl5

            self._mpi = MPI
            self._objects = pkl5.Intracomm(comm)

    @classmethod
    @contextmanager
    def borrowing(cls, comm: Any) -> Iterator["Team"]:
        """Yield a team on a duplicate of the caller's communicator, so no messages can cross.

        An exception that the other ranks do not know of aborts the job: they would wait forever.
        """
        if comm is None:
            yield cls()
            return
        if not hasattr(comm, "Dup"):
            raise InputError(f"comm must be an mpi4py communicator or None, not {comm!r}.")
        team = cls(comm.Dup())
        try:
            yield team
        except BaseException as error:
            if team.size > 1 and not raised_on_all(error):
                traceback.print_exc()
                sys.stderr.flush()
                abort(comm, 1)
            raise
        finally:
            for each in (*team._parts, team):
                each.comm.Free()

    def split(self, color: int | None = None) -> "Team":
        """Return a team of the ranks that give the same `color`, or by default of this node."""
        if color is None:
            part = Team(self.comm.Split_type(self._mpi.COMM_TYPE_SHARED, self.rank))
        else:
            part = Team(self.comm.Split(color, self.rank))
        part.traffic = self.traffic
        self._parts.append(part)
        return part

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def sum(self, values: Any) -> Any:
        """Return an array or number summed elementwise over the ranks. May overwrite `values`."""
        return self._allreduce(values, "SUM")

    def max(self, values: Any) -> Any:
        return self._allreduce(values, "MAX")

    def min(self, values: Any) -> Any:
        return self._allreduce(values, "MIN")

    def sum_below(self, count: int) -> int:
        """Return the sum of `count` over the ranks with lower numbers than this one."""
        if self.size == 1:
            return 0
        self._count(8)
        own, below = np.array([count], np.int64), np.zeros(1, np.int64)
        self.comm.Exscan(own, below)
        return int(below[0]) if self.rank else 0

    def sum_on_root(self, values: np.ndarray) -> np.ndarray:
        """Sum an array below 2 GiB over the ranks. Only rank 0's result holds the sum."""
        if self.size > 1:
            values = np.require(values, requirements=["C", "W"])
            self._count(values.nbytes)
            self.comm.Reduce(*((self._mpi.IN_PLACE, values) if self.is_root else (values, None)))
        return values

    def any(self, flag: Any) -> bool:
        return bool(self.max(int(flag)))

    def broadcast(self, value: T, root: int = 0) -> T:
        if self.size == 1:
            return value
        self._count(_size_of(value) if self.rank == root else 0)
        received = self._objects.bcast(value if self.rank == root else None, root)
        return value if self.rank == root else received

    def allgather(self, value: T) -> list[T]:
        return [value] if self.size == 1 else self._collect(value, to_all=True)

    def union(self, own: dict[int, T]) -> dict[int, T]:
        """Return all ranks' entries in one dictionary, by ascending key. No key may repeat."""
        entries = {key: value for of_rank in self.allgather(own) for key, value in of_rank.items()}
        return {key: entries[key] for key in sorted(entries)}

    def gather(self, value: T) -> list[T]:
        """Return a list of all ranks' values on rank 0, and an empty list on the others."""
        return [value] if self.size == 1 else self._collect(value, to_all=False)

    def scatter(self, values: Sequence[T] | None) -> T:
        """Give each rank p rank 0's `values[p]`. Together the values must be below 2 GiB."""
        if self.size == 1:
            assert values is not None
            return values[0]
        self._count(_size_of(values))
        return self.comm.scatter(values)

    def _collect(self, value: T, to_all: bool) -> list[T]:
        """By MPI's own collectives. Those of mpi4py's pkl5 send to every rank separately."""
        buffers: list[pickle.PickleBuffer] = []
        pickle.dumps(value, 5, buffer_callback=buffers.append)
        is_large = sum(memoryview(buffer).nbytes for buffer in buffers) > _MOST_AT_ONCE
        own = b"" if is_large else pickle.dumps(value, 5)
        sizes = np.empty(self.size, np.int64)
        self.comm.Allgather(np.array([_MOST_AT_ONCE if is_large else len(own)], np.int64), sizes)
        if sizes.sum() >= _MOST_AT_ONCE:  # MPI's counts would overflow.
            if to_all:
                return [self.broadcast(value, root) for root in range(self.size)]
            return list(self.in_turn(value))
        self._count(len(own))
        receives = to_all or self.is_root
        joined = np.empty(sizes.sum() * receives, np.uint8)
        collective = self.comm.Allgatherv if to_all else self.comm.Gatherv
        collective(
            [own, self._mpi.BYTE], [joined, sizes.tolist(), self._mpi.BYTE] if receives else None
        )
        parts = np.split(joined, np.cumsum(sizes)[:-1]) if receives else []
        return [pickle.loads(part.data) for part in parts]

    def concatenate(self, part: np.ndarray, axis: int = 0) -> np.ndarray:
        """Return all ranks' parts joined in rank order, on every rank."""
        return part if self.size == 1 else np.concatenate(self.allgather(part), axis)

    def exchange(self, outgoing: dict[int, T], senders: Sequence[int]) -> dict[int, T]:
        """Send `outgoing[p]` to each rank p, and receive one value from each of `senders`."""
        requests = [
            self._objects.isend(self._packed(value), to)
            for to, value in outgoing.items()
            if to != self.rank
        ]
        received = {
            sender: outgoing[sender] if sender == self.rank else self._received(sender)
            for sender in senders
        }
        for request in requests:
            request.wait()
        return received

    def _packed(self, value: Any) -> tuple[bool, Any]:
        """pkl5 sends each array apart, without a copy. Small ones are better in one message."""
        self._count(size := _size_of(value))
        return (True, pickle.dumps(value, 5)) if size < _SMALL_MESSAGE else (False, value)

    def _received(self, sender: int) -> Any:
        is_pickled, value = self._objects.recv(source=sender)
        return pickle.loads(value) if is_pickled else value

    def in_turn(self, value: T, ranks: Sequence[int] | None = None) -> Iterator[T]:
        """Yield all ranks' values on the first rank, one at a time to save its memory.

        The other ranks yield nothing.

        If `ranks` are given, only those take part.
        """
        first, *others = range(self.size) if ranks is None else ranks
        if self.rank in others:
            self.exchange({}, [first])  # Wait to be asked, or early messages would pile up there.
            self.exchange({first: value}, [])
        elif self.rank == first:
            yield value
            for sender in others:
                self.exchange({sender: None}, [])
                yield self.exchange({}, [sender])[sender]

    def reduce_to_owners(
        self, items: Sequence[T], owners: Sequence[int], combine: Callable[[T, T], T]
    ) -> dict[int, T]:
        """Combine all ranks' `items[i]` on rank `owners[i]`, up one binary tree per item.

        Returns the items that this rank owns, by position.
        """
        held = dict(enumerate(items))
        stride = 1
        while stride < self.size:
            distance = {i: (self.rank - owners[i]) % self.size for i in held}
            leaving = {i: held.pop(i) for i in distance if distance[i] % (2 * stride)}
            expected = any(distance[i] + stride < self.size for i in held)
            parent, child = (self.rank - stride) % self.size, (self.rank + stride) % self.size
            arrived = self.exchange({parent: leaving} if leaving else {}, [child] * expected)
            for i, item in arrived.get(child, {}).items():
                held[i] = combine(held[i], item)
            stride *= 2
        return held

    @contextmanager
    def agree(self) -> Iterator[None]:
        """If the block raises on any rank, raise the lowest such rank's error on all.

        The block must hold no collective.
        """
        if self.size == 1:  # Such a team may be part of a larger one, which has agreed to nothing.
            yield
            return
        failure: Exception | None = None
        try:
            yield
        except Exception as error:
            failure = error
        first = int(self.min(self.size if failure is None else self.rank))
        if first == self.size:
            return
        copy = self.broadcast(_portable(failure, first) if self.rank == first else None, first)
        shared = failure if self.rank == first else copy
        assert shared is not None
        raise on_all_ranks(shared)

    def owner_of(self, task: int) -> int:
        """Not collective. Return the rank that does the task with this number.

        Tasks are dealt from the last rank down, since rank 0 has other duties.
        """
        return self.size - 1 - task % self.size

    def own_tasks(self, tasks: Sequence[T]) -> Sequence[T]:
        """Not collective. Return the tasks that `owner_of` assigns to this rank."""
        return tasks[self.size - 1 - self.rank :: self.size]

    def on_root(self, work: Callable[[], T], root: int = 0) -> T:
        """Run `work` on one rank alone. Every rank gets its value, or its error."""
        if self.size == 1:
            return work()
        value: Any = None
        try:
            if self.rank == root:
                value = work()
        except Exception as error:
            self.broadcast((None, _portable(error, root)), root)
            on_all_ranks(error)
            raise
        value, failure = self.broadcast((value, None), root)
        if failure is not None:
            raise on_all_ranks(failure)
        return value

    def once(self, work: Callable[[], T]) -> T:
        """Run `work` on rank 0 alone. Every rank gets its value or error, and its warnings."""
        if self.size == 1:
            return work()
        value, messages = self.on_root(lambda: collecting_warnings(work))
        for message in messages:
            warn(message)
        return value

    def _allreduce(self, values: Any, operation: str) -> Any:
        if self.size == 1:
            return values
        array = np.asarray(values, order="C")
        array = array if array.flags.writeable else array.copy()
        flat = array.reshape(-1)
        step = _PIECE_BYTES // array.itemsize
        for start in range(0, flat.size, step):
            piece = flat[start : start + step]
            self._count(piece.nbytes)
            self.comm.Allreduce(self._mpi.IN_PLACE, piece, getattr(self._mpi, operation))
        return array if array.ndim else flat[0].item()

    def _count(self, size: int) -> None:
        self.traffic.calls += 1
        self.traffic.bytes_sent += size


def on_all_ranks(error: Exception) -> Exception:
    """Mark an error that every rank raises at the same point, so that it aborts nothing."""
    setattr(error, _RAISED_ON_ALL, True)
    return error


def refusal(message: str) -> Exception:
    """Return an InputError for bad input that every rank finds, marked by `on_all_ranks`."""
    return on_all_ranks(InputError(message))


def raised_on_all(error: BaseException) -> bool:
    """Return whether `on_all_ranks` has marked this error."""
    return getattr(error, _RAISED_ON_ALL, False)


def _portable(error: Any, rank: int) -> Exception:
    """The error, or a stand-in if it would not survive the trip to another rank."""
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(repr(error))
    if not isinstance(copy, InputError | Interrupted):
        copy.add_note(f"Raised on rank {rank}:\n{''.join(traceback.format_exception(error))}")
    return copy


def _size_of(value: Any) -> int:
    buffers: list[pickle.PickleBuffer] = []
    header = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return len(header) + sum(memoryview(buffer).nbytes for buffer in buffers)
