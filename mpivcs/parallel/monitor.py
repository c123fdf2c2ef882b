"""Time, traffic and progress of a run's steps."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from mpivcs.parallel.team import Team, Traffic


class Monitor:
    """Measures steps on this rank, in silence. The command's subclass also shows them."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self.traffic: dict[str, Traffic] = defaultdict(Traffic)

    @contextmanager
    def step(self, name: str, team: Team) -> Iterator[None]:
        """Steps do not nest. One that recurs adds to its totals."""
        calls, sent, start = team.traffic.calls, team.traffic.bytes_sent, time.perf_counter()
        self.begin(name)
        yield
        elapsed = time.perf_counter() - start
        self.seconds[name] += elapsed
        self.traffic[name].calls += team.traffic.calls - calls
        self.traffic[name].bytes_sent += team.traffic.bytes_sent - sent
        self.end(name, elapsed)

    def begin(self, name: str) -> None:
        pass

    def advance(self, fraction: float) -> None:
        """How far the current step's pass or loop has come."""

    def end(self, name: str, seconds: float) -> None:
        pass

    def note(self, text: str) -> None:
        """A fact about the run that belongs in its log."""
