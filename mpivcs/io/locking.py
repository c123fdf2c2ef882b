"""Keeps two jobs out of one checkpoint folder, with a lock that ends when its holder does."""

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

_PATIENCE = 2.0  # Seconds. A requeued job may start while its last run is still ending.


@contextmanager
def sole_use_of(team: Team, directory: str) -> Iterator[None]:
    """Collective on entry. Creates the folder, and removes it again if it stays empty."""
    with ExitStack() as on_exit:
        team.on_root(lambda: _lock(Path(directory), on_exit))
        yield


def _lock(folder: Path, on_exit: ExitStack) -> None:
    # A file, since on NFS the lock of a directory holds only within one node.
    path, deadline = folder / "lock", time.monotonic() + _PATIENCE
    if not folder.exists():
        on_exit.callback(_quietly, folder.rmdir)
    while not _try_to_lock(path, on_exit):
        if time.monotonic() > deadline:
            holder = "another job"
            with suppress(OSError):
                holder = path.read_text() or holder
            raise InputError(
                f"The checkpoint in {folder} is in use by {holder}. Wait for that to end, or name "
                "another directory."
            )
        time.sleep(0.1)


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
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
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
            os.write(descriptor, f"process {os.getpid()} on {socket.gethostname()}".encode())
        on_exit.enter_context(opened.pop_all())
    return True


def _quietly(remove: Callable[[], None]) -> None:
    with suppress(OSError):
        remove()
