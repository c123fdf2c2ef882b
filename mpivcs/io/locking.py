"""Keeps two jobs out of one checkpoint folder, with a lock that ends when its holder does.

It is a POSIX lock, since GPFS shares only those among nodes. Such a lock belongs to a process, and
ends when that closes any descriptor of the file. So a process never opens a lock that it holds.
"""

import errno
import fcntl
import os
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpivcs.errors import InputError, warn
from mpivcs.parallel.team import Team
from mpivcs.runtime.file_systems import why_locks_are_local

_PATIENCE = 2.0  # Seconds. A requeued job may start while its last run is still ending.

_held_here: dict[str, ExitStack] = {}  # By the real path of the folder.


@contextmanager
def sole_use_of(team: Team, directory: str) -> Iterator[None]:
    """Collective on entry. Lock a checkpoint folder against other jobs for the `with` block.

    Creates the folder, and removes it again if it stays empty.
    """
    with ExitStack() as on_exit:
        team.on_root(lambda: _lock(Path(directory), on_exit))
        yield


def _lock(folder: Path, on_exit: ExitStack) -> None:
    # A file, since on NFS the lock of a directory holds only within one node.
    path, deadline = folder / "lock", time.monotonic() + _PATIENCE
    if not folder.exists():
        on_exit.callback(_quietly, folder.rmdir)
    real_path = os.path.realpath(folder)
    if _held_here.setdefault(real_path, on_exit) is not on_exit:
        raise _in_use(folder, _this_process())
    on_exit.callback(_held_here.pop, real_path)
    while not _try_to_lock(path, on_exit):
        if time.monotonic() > deadline:
            holder = "another job"
            with suppress(OSError):
                holder = path.read_text() or holder
            raise _in_use(folder, holder)
        time.sleep(0.1)
    if reason := why_locks_are_local(real_path):
        warn(
            f"Locks in {folder} may hold on one node only, as {reason}. Make sure that no other "
            "job uses that checkpoint."
        )


def _in_use(folder: Path, holder: str) -> InputError:
    return InputError(
        f"The checkpoint in {folder} is in use by {holder}. Wait for that to end, or name another "
        "directory."
    )


def _this_process() -> str:
    return f"process {os.getpid()} on {socket.gethostname()}"


def _try_to_lock(path: Path, on_exit: ExitStack) -> bool:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise InputError(
            f"Cannot keep a checkpoint in {path.parent}: {error.strerror}. "
            "Name a directory that you can write to."
        ) from None
    with ExitStack() as opened:
        opened.callback(os.close, descriptor)
        try:
            _require_no_flock(descriptor)
            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not os.path.samestat(os.fstat(descriptor), path.stat()):
                return False  # Its last holder removed it while we were opening it.
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES, errno.ENOENT):
                return False
            warn(
                f"The file system of {path.parent} has no locks ({error.strerror}). Make sure that "
                "no other job uses that checkpoint."
            )
        opened.callback(_quietly, path.unlink)
        with suppress(OSError):  # The disk may be full.
            os.ftruncate(descriptor, 0)
            os.write(descriptor, _this_process().encode())
        on_exit.enter_context(opened.pop_all())
    return True


def _require_no_flock(descriptor: int) -> None:
    """A job of an earlier release holds that other kind of lock. Raises BlockingIOError then."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        fcntl.flock(descriptor, fcntl.LOCK_UN)  # On NFS it would stand in our own lock's way.
    except OSError as error:
        if isinstance(error, BlockingIOError):
            raise


def _quietly(remove: Callable[[], None]) -> None:
    with suppress(OSError):
        remove()
