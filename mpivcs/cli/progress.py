"""Progress on standard error: a bar on a terminal, timed lines in a log."""

import os
import time

from mpivcs.parallel.monitor import Monitor
from mpivcs.runtime.log import is_terminal, write_log

_BAR_WIDTH = 30
_SECONDS_BETWEEN_DRAWINGS = 0.1
_SECONDS_BETWEEN_LINES = 30.0
_SECONDS_WORTH_REPEATING = 0.1


def show_progress(is_shown: bool) -> Monitor:
    if not is_shown:
        return Monitor()
    return _Bar() if _reaches_a_terminal() else _Log()


class _Log(Monitor):
    def __init__(self) -> None:
        super().__init__()
        self._start = self._last = time.monotonic()
        self._step = ""
        self._ended: set[str] = set()

    def begin(self, name: str) -> None:
        self._step = name

    def advance(self, fraction: float) -> None:
        if time.monotonic() - self._last >= _SECONDS_BETWEEN_LINES:
            self.note(f"{self._step}: {fraction:.0%}")

    def end(self, name: str, seconds: float) -> None:
        # `evaluate` repeats its steps for every network that it compares.
        if name not in self._ended or seconds >= _SECONDS_WORTH_REPEATING:
            self.note(f"{name} took {seconds:.2f} s")
        self._ended.add(name)

    def note(self, text: str) -> None:
        self._last = time.monotonic()
        write_log(f"[{self._last - self._start:8.1f} s] {text}\n")


class _Bar(_Log):
    def begin(self, name: str) -> None:
        super().begin(name)
        self._draw(0)

    def advance(self, fraction: float) -> None:
        if time.monotonic() - self._last >= _SECONDS_BETWEEN_DRAWINGS:
            self._draw(fraction)

    def end(self, name: str, seconds: float) -> None:
        write_log("\r\033[K")

    def note(self, text: str) -> None:
        write_log(f"\r\033[K{text}\n")

    def _draw(self, fraction: float) -> None:
        self._last = time.monotonic()
        bar = "#" * round(fraction * _BAR_WIDTH)
        elapsed = self._last - self._start
        write_log(f"\r\033[K{self._step:<15}[{bar:<{_BAR_WIDTH}}] {fraction:4.0%} {elapsed:6.1f} s")


def _reaches_a_terminal() -> bool:
    """Launchers put a pipe between a rank and the user, so ask where theirs leads."""
    if os.environ.get("TERM") == "dumb":
        return False
    process, launchers = os.getppid(), []
    try:
        while _name_of(process).startswith(("hydra_", "mpiexec", "mpirun", "orterun", "prterun")):
            launchers.append(process)
            with open(f"/proc/{process}/stat") as status:
                process = int(status.read().rpartition(")")[2].split()[1])
        if launchers:
            return os.readlink(f"/proc/{launchers[-1]}/fd/2").startswith(("/dev/pts", "/dev/tty"))
    except OSError:
        pass
    return is_terminal()


def _name_of(process: int) -> str:
    with open(f"/proc/{process}/comm") as name:
        return name.read()
