"""What a run remembers of its steps, so that another can resume it. steps.py has the keys.

A checkpoint only spares work: a resumed run takes the same route, and finds some steps done.
"""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mpivcs.checkpoint import steps
from mpivcs.checkpoint.migration import OlderSteps, current_key, differences
from mpivcs.errors import Interrupted
from mpivcs.io.checkpoint import CheckpointFolder, SavedStep
from mpivcs.matrix.passes import Arrays, Bookmarks, Sides
from mpivcs.options.plan import Plan
from mpivcs.parallel.team import Team
from mpivcs.runtime.signals import StopRequest


class Checkpoint:
    """The saved steps of one run, by their keys. Its methods are collective."""

    def __init__(
        self,
        team: Team,
        folder: CheckpointFolder,
        identity: dict[str, Any],
        plan: Plan,
        stop: StopRequest,
    ) -> None:
        folder.claim(lambda step: differences(step, identity))
        self.step_in_progress = steps.NO_STEP
        self._team = team
        self._folder = folder
        self._identity = identity
        self._plan = plan
        self._stop = stop
        self._older = OlderSteps(folder, plan)
        self._last_saved = time.monotonic()

    def keys(self) -> list[str]:
        """Local."""
        return [current_key(step) for step in self._folder.steps]

    def has(self, key: str) -> bool:
        """Local."""
        return self._latest(key) is not None or self._older.can_derive(key)

    def read(self, key: str, sides: Sides) -> Arrays | None:
        if step := self._latest(key):
            return self._folder.read(step, sides)
        return self._older.derive(key, sides) if self._older.can_derive(key) else None

    def _latest(self, key: str) -> SavedStep | None:
        saved = [step for step in self._folder.steps if current_key(step) == key]
        return saved[-1] if saved and not self._older.is_outdated(saved[-1]) else None

    def write(self, key: str, values: Arrays, sides: Sides) -> None:
        about = {"identity": self._identity, "plan": self._plan.as_json()}
        self._folder.write(key, values, sides, about)
        self._last_saved = time.monotonic()

    def is_due(self) -> bool:
        is_late = time.monotonic() - self._last_saved >= self._plan.options.checkpoint_interval
        return self._team.any(self._stop.is_made or is_late)

    def stop_if_asked(self) -> None:
        with self._team.agree():
            self.stop_here_if_asked()

    def stop_here_if_asked(self) -> None:
        """Local."""
        if self._stop.is_made:
            raise Interrupted(
                f"Stopped by a signal. Progress is saved in {self._folder.directory}; "
                "run the same command again to resume."
            )


class Journal(Bookmarks):
    """Runs steps through a checkpoint, or simply runs them if there is none. Collective."""

    def __init__(
        self, checkpoint: Checkpoint | None = None, prefix: str = "", saves: bool = True
    ) -> None:
        self._checkpoint = checkpoint
        self._store = checkpoint if saves else None
        self._prefix = prefix

    def under(self, prefix: str) -> "Journal":
        """Local. One whose keys all begin with this prefix, in place of any earlier one."""
        return Journal(self._checkpoint, prefix)

    def without_saving(self) -> "Journal":
        """Local. One for work within a step, which only stops if a signal asks."""
        return Journal(self._checkpoint, saves=False)

    def remember(
        self, key: str, compute: Callable[[], Mapping[str, Any]], sides: Sides | None = None
    ) -> Arrays:
        """The arrays that an earlier run saved under `key`, or else compute and save them.

        Steps do not nest. A pass that `compute` makes saves its progress under this step.
        """
        store = self._store
        key = self._prefix + key
        values = store.read(key, sides or {}) if store else None
        if values is None:
            if store:
                store.step_in_progress = key
            values = {name: np.asarray(value) for name, value in compute().items()}
            if store:
                store.step_in_progress = steps.NO_STEP
                store.write(key, values, sides or {})
        self.stop_if_asked()
        return values

    def recall(self, key: str, sides: Sides | None = None) -> Arrays:
        """The arrays of a step that `has_finished`, so that there is nothing to compute."""
        return self.remember(key, dict, sides)

    def has_finished(self, key: str) -> bool:
        """Local."""
        return self._store is not None and self._store.has(self._prefix + key)

    def holds(self, is_wanted: Callable[[str], bool]) -> bool:
        """Local. Whether the key of any saved step under its prefix passes this test."""
        keys = self._store.keys() if self._store else []
        return any(is_wanted(key) for key in keys if key.startswith(self._prefix))

    def last_bookmark(self, name: str, sides: Sides) -> Arrays | None:
        store = self._store
        return store.read(steps.bookmark(store.step_in_progress, name), sides) if store else None

    def bookmark(self, name: str, values: Arrays, sides: Sides) -> None:
        if store := self._store:
            store.write(steps.bookmark(store.step_in_progress, name), values, sides)

    def is_due(self) -> bool:
        return self._store is not None and self._store.is_due()

    def stop_if_asked(self) -> None:
        if self._checkpoint:
            self._checkpoint.stop_if_asked()

    def stop_here_if_asked(self) -> None:
        """Local. Raise Interrupted if a signal has reached this rank."""
        if self._checkpoint:
            self._checkpoint.stop_here_if_asked()
