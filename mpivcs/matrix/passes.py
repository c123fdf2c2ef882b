"""One pass over the matrix: stripes in, sums out, resumable in between."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpivcs.matrix.budget import STRIPE_BYTES
from mpivcs.matrix.journal import Arrays, Journal
from mpivcs.matrix.layout import Layout, Side
from mpivcs.matrix.reader import NONE_DONE, Reader, Stripe
from mpivcs.parallel.monitor import Monitor
from mpivcs.runtime.threads import thread_count


class Pass(ABC):
    """Adds stripes into tallies: arrays that start at zero and whose axis 0 follows a side.

    Along the long side each rank has its own entries. Along any other, each rank has a term of a
    sum over ranks. That is all a checkpoint needs to know, on any number of ranks.
    """

    name: str
    copies_stripes = False  # Or makes anything else of their size.

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.tallies: Arrays = {}
        self.sides: dict[str, Side] = {}

    @abstractmethod
    def add(self, stripe: Stripe) -> None: ...

    def settle(self) -> None:  # noqa: B027
        """Collective. Bring the tallies into the form above, if `add` leaves them in another."""

    def tally(self, name: str, side: Side, dtype: Any, *width: int) -> np.ndarray:
        self.sides[name] = side
        self.tallies[name] = np.zeros((side.own_length, *width), dtype)
        return self.tallies[name]

    def totals(self) -> Arrays:
        """Collective. The tallies so far, with the sums over ranks made."""
        self.settle()
        team = self.layout.team
        return {
            name: values if self.sides[name].team is team else team.sum(values.copy())
            for name, values in self.tallies.items()
        }

    def resume_from(self, totals: Arrays) -> None:
        team = self.layout.team
        for name, values in self.tallies.items():
            if self.sides[name].team is team or team.is_root:
                values[...] = totals[name]


@dataclass(frozen=True, eq=False)
class Runner:
    """Takes passes through a reader, showing their progress and saving it when it is due."""

    reader: Reader
    journal: Journal
    monitor: Monitor

    def run(
        self,
        task: Pass,
        prepare: Callable[[Stripe], Stripe] = lambda stripe: stripe,
        needed: np.ndarray | None = None,
        prepare_copies: bool = False,
    ) -> Arrays:
        """Collective. The task's totals after one pass."""
        # Copies should stay in the cache. Mere views cost nothing, and long ones run faster.
        size = STRIPE_BYTES * thread_count() if prepare_copies or task.copies_stripes else None
        # A pass over memory is short, and its ranks do not move in step.
        resumable = self.reader.resident is None and needed is None
        journal = self.journal if resumable else Journal()
        name, done, spans = f"{task.name} along axis {self.reader.axis}", NONE_DONE, []
        if (saved := journal.recall(name, task.sides)) is not None:
            done = saved.pop("done")
            task.resume_from(saved)
            del saved
        for stripe in self.reader.stripes(size, done, needed):
            task.add(prepare(stripe))
            self.monitor.advance(stripe.progress)
            span = stripe.spans[self.reader.axis]
            spans.append((span.start, span.stop))
            if journal.is_due():
                everyones = task.layout.team.concatenate(np.array(spans))
                finished = np.unique(np.concatenate([done, everyones]), axis=0)
                journal.record(name, {**task.totals(), "done": finished}, task.sides)
                journal.stop_if_asked()
            del stripe  # Before the next one is read.
        return task.totals()

    def load(self) -> None:
        def after_stripe(stripe: Stripe) -> None:
            self.monitor.advance(stripe.progress)
            self.journal.stop_if_asked()

        self.reader.load(after_stripe)
