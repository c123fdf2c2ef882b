"""Time, traffic and progress of a run's steps."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpivcs.parallel.team import Team, Traffic

# Long work calls this after each of its many turns, to show progress. If a signal has asked the run
# to stop, it raises on this rank alone. So it may be called only within `agree` or `on_root`.
Tick = Callable[[], None]


def no_tick() -> None:
    """The `Tick` of work that is too short to need one."""


class Monitor:
    """Records each step's time and MPI traffic on this rank. A subclass may also show them."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self.traffic: dict[str, Traffic] = defaultdict(Traffic)

    @contextmanager
    def step(self, name: str, team: Team) -> Iterator[None]:
        """Measure the block as the step `name`. Steps do not nest; repeats add to the totals."""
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
        """Report what fraction of the current step's pass or loop is done."""

    def end(self, name: str, seconds: float) -> None:
        pass

    def note(self, text: str) -> None:
        """Report a fact about the run that belongs in its log."""
