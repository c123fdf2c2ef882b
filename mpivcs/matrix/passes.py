"""One pass over the matrix: stripes in, sums out, resumable in between."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from mpivcs.matrix.budget import STRIPE_BYTES
from mpivcs.matrix.layout import Layout, Side
from mpivcs.matrix.reader import NONE_DONE, Reader, Stripe
from mpivcs.parallel.monitor import Monitor
from mpivcs.runtime.threads import thread_count

T = TypeVar("T")
Arrays = dict[str, np.ndarray]
# For each array whose axis 0 follows a side of the matrix, that side. The others are replicated.
Sides = Mapping[str, Side]


class Pass(ABC):
    """Adds up what it finds in each stripe, in arrays called tallies.

    A tally starts at zero, and its axis 0 follows a side of the matrix. If that side is divided
    among the ranks, each rank has its own entries. If not, each rank has a partial sum. Knowing
    only this, a checkpoint can save any pass and resume it on any number of ranks.
    """

    name: str  # Checkpoints know an unfinished pass by it, and by the names of its tallies.
    copies_stripes = False  # Whether `add` makes arrays as large as the stripe.
    # The side that its products with a stripe sum over, if it can take ImplicitValues.
    sums_over: tuple[int, ...] = ()

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.tallies: Arrays = {}
        self.sides: dict[str, Side] = {}

    def begin(self, stripe: Stripe) -> None:  # noqa: B027
        """Collective. Do what needs all of a stripe's columns at once, before it is added."""

    @abstractmethod
    def add(self, stripe: Stripe) -> None:
        """Add a stripe. The tasks of a `SurveyingPass` get it in tiles, on several threads."""

    def end(self) -> None:  # noqa: B027
        """Finish a stripe, once all its tiles have been added."""

    def settle(self) -> None:  # noqa: B027
        """Collective. Convert tallies to plain partial sums, if `add` keeps another form."""

    def tally(self, name: str, side: Side, dtype: Any, *width: int, order: Any = "C") -> np.ndarray:
        """Create a tally of zeros, with an entry or a row of `width` for each index of `side`."""
        self.sides[name] = side
        self.tallies[name] = np.zeros((side.own_length, *width), dtype, order)
        return self.tallies[name]

    def totals(self, is_final: bool = False) -> Arrays:
        """Collective. Return the tallies so far, with partial sums added up over the ranks.

        With `is_final`, the tallies themselves are overwritten to save a copy.
        """
        self.settle()
        team = self.layout.team

        def summed(tally: np.ndarray) -> np.ndarray:
            own = tally if is_final else tally.copy("K")
            return team.sum(own) if own.flags.c_contiguous else team.sum(own.T).T

        return {
            name: values if self.sides[name].team is team else summed(values)
            for name, values in self.tallies.items()
        }

    def resume_from(self, totals: Arrays) -> None:
        """Set the tallies to the saved `totals` of an unfinished pass.

        A sum over ranks goes to rank 0 alone, or it would later be counted once for each rank.
        """
        team = self.layout.team
        for name, values in self.tallies.items():
            if self.sides[name].team is team or team.is_root:
                values[...] = totals[name]


class SideBySide(Pass):
    """Several passes in one, each over its own range of rows."""

    def __init__(self, layout: Layout, tasks: list[Pass], parts: list[slice]) -> None:
        super().__init__(layout)
        self._tasks = tasks
        self._parts = parts
        self.name = tasks[0].name
        self.copies_stripes = tasks[0].copies_stripes
        self.tallies = numbered(task.tallies for task in tasks)
        self.sides = numbered(task.sides for task in tasks)

    def begin(self, stripe: Stripe) -> None:
        for task, rows in zip(self._tasks, self._parts, strict=True):
            task.begin(stripe.within_rows(rows))

    def add(self, stripe: Stripe) -> None:
        for task, rows in zip(self._tasks, self._parts, strict=True):
            task.add(stripe.within_rows(rows))

    def end(self) -> None:
        for task in self._tasks:
            task.end()

    def settle(self) -> None:
        for task in self._tasks:
            task.settle()


class Combined(Pass):
    """Several passes in one, each over all rows. `totals_of` takes their totals apart again."""

    def __init__(self, layout: Layout, tasks: dict[str, Pass]) -> None:
        super().__init__(layout)
        self._tasks = tasks
        self.name = " and ".join(tasks)
        self.copies_stripes = any(task.copies_stripes for task in tasks.values())
        for label, task in tasks.items():
            self.tallies |= labelled(label, task.tallies)
            self.sides |= labelled(label, task.sides)

    def begin(self, stripe: Stripe) -> None:
        for task in self._tasks.values():
            task.begin(stripe)

    def add(self, stripe: Stripe) -> None:
        for task in self._tasks.values():
            task.add(stripe)

    def end(self) -> None:
        for task in self._tasks.values():
            task.end()

    def settle(self) -> None:
        for task in self._tasks.values():
            task.settle()


def labelled(label: str, mapping: Mapping[str, T]) -> dict[str, T]:
    """Prefix each key with `label`, as a `Combined` pass names the arrays of its tasks."""
    return {f"{label}/{name}": value for name, value in mapping.items()}


def totals_of(label: str, combined: Arrays) -> Arrays:
    """Return the totals of the task `label` in a `Combined` pass; empty if it had no such task."""
    prefix = f"{label}/"
    return {
        key.removeprefix(prefix): own for key, own in combined.items() if key.startswith(prefix)
    }


def numbered(mappings: Iterable[Mapping[str, T]]) -> dict[str, T]:
    """Join several mappings into one for a checkpoint, adding each one's number to its keys."""
    return {
        f"{name} {number}": value
        for number, mapping in enumerate(mappings)
        for name, value in mapping.items()
    }


def unnumbered(joined: Mapping[str, T]) -> list[dict[str, T]]:
    """Split a mapping from `numbered` into the original ones."""
    mappings: dict[int, dict[str, T]] = {}
    for key, value in joined.items():
        name, _, number = key.rpartition(" ")
        mappings.setdefault(int(number), {})[name] = value
    return [mappings[number] for number in sorted(mappings)]


class Bookmarks:
    """Where streamed passes save how far they have come. This base class saves nothing.

    All methods are collective.
    """

    def last_bookmark(self, name: str, sides: Sides) -> Arrays | None:
        """Return what an earlier run saved of the pass `name`, or None."""
        return None

    def bookmark(self, name: str, values: Arrays, sides: Sides) -> None:
        pass

    def is_due(self) -> bool:
        """Whether a pass should save its state now."""
        return False

    def stop_if_asked(self) -> None:
        """Raise Interrupted on all ranks if a signal has reached any."""


@dataclass(frozen=True, eq=False)
class Runner:
    """Takes passes through a reader, showing their progress and saving it when it is due."""

    reader: Reader
    bookmarks: Bookmarks
    monitor: Monitor

    def run(
        self,
        task: Pass,
        prepare: Callable[[Stripe], Stripe] = lambda stripe: stripe,
        needed: np.ndarray | None = None,
        prepare_copies: bool = False,
    ) -> Arrays:
        """Collective. Give each stripe to the task, after `prepare`, and return the task's totals.

        If `needed` indices along the stripes' axis are given, stripes without any may be skipped.
        `prepare_copies` says that `prepare` copies a stripe, so stripes should be small.
        """
        # Copies should stay in the cache. Mere views cost nothing, and long ones run faster.
        size = STRIPE_BYTES * thread_count() if prepare_copies or task.copies_stripes else None
        # Saving is collective, and in memory ranks may have different numbers of stripes.
        resumable = not self.reader.is_resident and needed is None
        bookmarks = self.bookmarks if resumable else Bookmarks()
        name = f"{task.name} along axis {self.reader.axis}"
        done = NONE_DONE  # The (start, stop) of the stripes that an earlier run has added,
        covered = []  # and of those that this rank has added since.
        if (saved := bookmarks.last_bookmark(name, task.sides)) is not None:
            done = saved.pop("done")
            task.resume_from(saved)
            del saved
        for stripe in self.reader.stripes(size, done, needed):
            stripe = prepare(stripe)
            task.begin(stripe)
            task.add(stripe)
            task.end()
            self.monitor.advance(stripe.progress)
            interval = stripe.ranges[self.reader.axis]
            covered.append((interval.start, interval.stop))
            if bookmarks.is_due():
                covered_by_all = task.layout.team.concatenate(np.array(covered))
                finished = np.unique(np.concatenate([done, covered_by_all]), axis=0)
                bookmarks.bookmark(name, {**task.totals(), "done": finished}, task.sides)
                bookmarks.stop_if_asked()
            del stripe  # Before the next one is read.
        return task.totals(is_final=True)

    def load(self) -> None:
        """Collective. Read the matrix into memory."""

        def after_stripe(stripe: Stripe) -> None:
            self.monitor.advance(stripe.progress)
            self.bookmarks.stop_if_asked()

        self.reader.load(after_stripe)
