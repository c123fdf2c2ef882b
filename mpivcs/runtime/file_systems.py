"""What kind of file system a folder is on, and what that means for a large job."""

import os
import re
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

from mpivcs.runtime.cgroups import read_text

_REMOTE = ("lustre", "gpfs", "nfs", "nfs4", "beegfs", "ceph", "panfs", "wekafs")
# Of Lustre, NFS, SMB and GFS2.
_LOCAL_LOCK_OPTIONS = {
    "localflock",
    "nolock",
    "local_lock=all",
    "local_lock=posix",
    "nobrl",
    "localflocks",
}
_MANY_RANKS = 256  # So many imports at once make a metadata server slow for everyone.


def kind_of(folder: str, mounts: str | None = None) -> str | None:
    """Return the kind of file system that `folder` is on, such as "lustre"; None if unknown.

    `mounts` stands in for the text of /proc/mounts.
    """
    return _mount_of(folder, mounts)[0]


def why_locks_are_local(folder: str, mounts: str | None = None) -> str | None:
    """Return why a file lock in `folder` may hold on one node only, as a clause; else None."""
    kind, options = _mount_of(folder, mounts)
    if local := sorted(options & _LOCAL_LOCK_OPTIONS):
        return f"it is mounted with {local[0]}"
    if kind == "beegfs":
        return "BeeGFS shares them only with tuneUseGlobalFileLocks"
    return "sshfs does not share them" if kind == "fuse.sshfs" else None


def _mount_of(folder: str, mounts: str | None) -> tuple[str | None, set[str]]:
    """The kind of its file system, and the options with which that is mounted."""
    path, found = Path(os.path.realpath(folder)), {}
    for line in (read_text(Path("/proc/mounts")) if mounts is None else mounts).splitlines():
        _, point, kind, *rest = line.split()
        # A space in a path is written as the octal code \040.
        point = re.sub(r"\\(\d{3})", lambda code: chr(int(code[1], 8)), point)
        if path.is_relative_to(point):
            found[len(point)] = kind, set(",".join(rest[:1]).split(","))
    # The longest mount point is the innermost.
    return found[max(found)] if found else (None, set())


def stripe_count(folder: str) -> int | None:
    """Return over how many Lustre servers a new file in `folder` is spread; None if unclear."""
    if lfs := shutil.which("lfs"):
        with suppress(OSError, subprocess.SubprocessError):
            asked = [lfs, "getstripe", "-d", folder]
            text = subprocess.run(asked, capture_output=True, text=True, timeout=10).stdout
            if len(counts := re.findall(r"stripe_count:\s*(-?\d+)", text)) == 1:
                return int(counts[0])
    return None


def advice(ranks: int, nodes: int, of_python: str | None, stripes: int | None) -> list[str]:
    """Return advice on file systems that may slow down a job of this size.

    `of_python` is the kind that Python's packages are on, and `stripes` is from `stripe_count`.
    """
    found = []
    if ranks >= _MANY_RANKS and of_python in _REMOTE:
        found.append(
            f"{ranks} ranks import Python's packages from {of_python}, which loads its metadata "
            "server. Use a container image or a copy on each node; docs/clusters.md shows how."
        )
    if nodes > 1 and stripes == 1:
        found.append(
            "New files in this folder go to a single Lustre server. For a large result, first run: "
            "lfs setstripe -c 8 -S 4M FOLDER"
        )
    return found
