"""The limits that Linux control groups, version 1 or 2, put on this process."""

from collections.abc import Iterator
from pathlib import Path

_THIS_PROCESS = Path("/proc/self")
_MEMORY_LIMITS = ("memory.max", "memory.high", "memory.limit_in_bytes")
_MEMORY_USAGE = ("memory.current", "memory.usage_in_bytes")


def free_memory(process: Path = _THIS_PROCESS) -> dict[str, float]:
    """The bytes left in each enclosing group that limits memory, by the group's path."""
    return {
        str(group): min(limits) - _memory_in_use(group)
        for group in _enclosing_groups("memory", process)
        if (limits := _numbers(group, *_MEMORY_LIMITS))
    }


def cpu_quotas(process: Path = _THIS_PROCESS) -> dict[str, float]:
    """The cores' worth of time allowed to each enclosing group that has a quota, by its path."""
    settings = {
        str(group): _numbers(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        for group in _enclosing_groups("cpu", process)
    }
    # No quota reads "max" or "-1", which leaves only the period.
    return {group: pair[0] / pair[1] for group, pair in settings.items() if len(pair) == 2}


def read_text(path: Path) -> str:
    """The text of a kernel file; empty on a system that lacks or hides it."""
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""


def _enclosing_groups(controller: str, process: Path) -> Iterator[Path]:
    memberships = _memberships(process)
    for name, root, mount_point in _mounts(controller, process):
        if name in memberships and memberships[name].is_relative_to(root):
            inner = memberships[name].relative_to(root)
            yield from (mount_point / group for group in (inner, *inner.parents))


def _memberships(process: Path) -> dict[str, Path]:
    """The process's group by controller. Version 2 has one hierarchy, with the name ""."""
    rows = (line.split(":", 2) for line in read_text(process / "cgroup").splitlines())
    return {name: Path(group) for _, names, group in rows for name in names.split(",")}


def _mounts(controller: str, process: Path) -> Iterator[tuple[str, str, Path]]:
    """The hierarchy's name, the group at the top of the mount, and the mount point."""
    for line in read_text(process / "mountinfo").splitlines():
        fields = line.split(" ")
        kind, options = fields[-3], fields[-1].split(",")
        if kind == "cgroup2" or (kind == "cgroup" and controller in options):
            yield "" if kind == "cgroup2" else controller, fields[3], Path(fields[4])


def _memory_in_use(group: Path) -> int:
    # Cached files count as usage, and fill any group that streams data, but give way on demand.
    words = read_text(group / "memory.stat").split()
    counts = dict(zip(words[::2], words[1::2], strict=False))
    cached = sum(
        int(counts.get(f"total_{name}", counts.get(name, 0)))
        for name in ("active_file", "inactive_file")
    )
    return max(0, sum(_numbers(group, *_MEMORY_USAGE)) - cached)


def _numbers(group: Path, *names: str) -> list[int]:
    words = (word for name in names for word in read_text(group / name).split())
    return [int(word) for word in words if word.isdigit()]
