"""The kernel's counts of this process's reads, which include whatever a library reads."""

from pathlib import Path

import numpy as np

COUNTS = Path("/proc/self/io")


def reads_so_far():
    """The bytes, and the calls."""
    fields = dict(line.split(": ") for line in COUNTS.read_text().splitlines())
    return np.array([int(fields["rchar"]), int(fields["syscr"])])


def bytes_in(folder):
    return sum(each.stat().st_size for each in folder.rglob("*") if each.is_file())
