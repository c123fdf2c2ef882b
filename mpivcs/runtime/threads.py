"""Uses the threads that BLAS was given where BLAS itself cannot.

Its threads serve large products. On small ones they gain nothing, and on a busy machine they
lose a hundredfold, waiting for each other. Blocks that mix small products with NumPy's
single-threaded loops run faster side by side, with one BLAS thread each.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
U = TypeVar("U")

_LARGEST_SMALL_ORDER = 512
# BLAS's limit is the whole process's, so only one caller at a time may move it.
_LIMIT_IS_MOVED = threading.Lock()
_threads_taken = ContextVar("threads_taken", default=0)


@contextmanager
def small_algebra(order: int = 0) -> Iterator[None]:
    """Limit BLAS to one thread within the block, if matrices of this `order` are small.

    `in_threads` can then use the threads that BLAS had.
    """
    if order > _LARGEST_SMALL_ORDER or not _LIMIT_IS_MOVED.acquire(blocking=False):
        yield
        return
    token = _threads_taken.set(_blas_threads())
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _threads_taken.reset(token)
        _LIMIT_IS_MOVED.release()


def in_threads(work: Callable[[T], U], items: Iterable[T]) -> list[U]:
    """Return `work(item)` for each item, in order, using threads. `work` must not be collective."""

    def work_alone(item: T) -> U:
        _threads_taken.set(1)
        return work(item)

    if len(items := list(items)) < 2:
        return [work(item) for item in items]
    with small_algebra():
        if (count := _threads_taken.get()) < 2:
            return [work(item) for item in items]
        # The context carries NumPy's error state too.
        pool = _pool(count, os.getpid())
        futures = [pool.submit(copy_context().run, work_alone, item) for item in items]
        wait(futures)
        return [future.result() for future in futures]


def thread_count() -> int:
    """Return how many threads `in_threads` may use here."""
    return _threads_taken.get() or _blas_threads()


def _blas_threads() -> int:
    return min((library.num_threads or 1 for library in _blas().lib_controllers), default=1)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _pool(count: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process too, since threads do not survive a fork."""
    return ThreadPoolExecutor(count, "mpivcs")
