"""What a run remembers of its steps, so that another can resume it. steps.py has the keys."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mpivcs.errors import Interrupted
from mpivcs.io.checkpoint import CheckpointFolder
from mpivcs.matrix.passes import Arrays, Bookmarks, Sides
from mpivcs.parallel.team import Team, on_all_ranks
from mpivcs.pipeline.checkpoint import steps
from mpivcs.pipeline.checkpoint.migration import current_key
from mpivcs.pipeline.presets import Plan
from mpivcs.runtime.signals import StopRequest


class Journal(Bookmarks):
    """The journal of a run without a checkpoint, which remembers nothing. Collective."""

    def __init__(self) -> None:
        self._current = steps.NO_STEP

    def remember(
        self, key: str, compute: Callable[[], Mapping[str, Any]], sides: Sides | None = None
    ) -> Arrays:
        """The arrays that an earlier run saved under `key`, or else compute and save them.

        Steps do not nest. A pass that `compute` makes saves its progress under this step.
        """
        values = self._recall(key, sides or {})
        if values is None:
            self._current = key
            values = {name: np.asarray(value) for name, value in compute().items()}
            self._current = steps.NO_STEP
            self._record(key, values, sides or {})
        self.stop_if_asked()
        return values

    def last_bookmark(self, name: str, sides: Sides) -> Arrays | None:
        return self._recall(steps.bookmark(self._current, name), sides)

    def bookmark(self, name: str, values: Arrays, sides: Sides) -> None:
        self._record(steps.bookmark(self._current, name), values, sides)

    def has_finished(self, key: str) -> bool:
        return key in self._keys()

    def has_begun(self, key: str) -> bool:
        """Whether the step, or any part of it, is saved."""
        return any(_belongs_to(saved, key) for saved in self._keys())

    def has_moved_past(self, key: str) -> bool:
        """Whether the step was begun, and other work was saved after it."""
        keys = [saved for saved in self._keys() if not _belongs_to(saved, steps.NO_STEP)]
        return self.has_begun(key) and not _belongs_to(keys[-1], key)

    def _keys(self) -> list[str]:
        """Of all that is saved, oldest first."""
        return []

    def _recall(self, key: str, sides: Sides) -> Arrays | None:
        return None

    def _record(self, key: str, values: Arrays, sides: Sides) -> None:
        pass


class SavingJournal(Journal):
    """Keeps the steps in a checkpoint folder, and stops the run when a signal asks for that."""

    def __init__(
        self,
        team: Team,
        folder: CheckpointFolder,
        identity: dict[str, Any],
        plan: Plan,
        stop: StopRequest,
    ) -> None:
        super().__init__()
        folder.claim(identity)
        self._team, self._folder, self._stop = team, folder, stop
        self._identity, self._plan = identity, plan
        self._last_saved = time.monotonic()

    def is_due(self) -> bool:
        is_late = time.monotonic() - self._last_saved >= self._plan.options.checkpoint_interval
        return self._team.any(self._stop.is_made or is_late)

    def stop_if_asked(self) -> None:
        if self._team.any(self._stop.is_made):
            raise on_all_ranks(
                Interrupted(
                    f"Stopped by a signal. Progress is saved in {self._folder.directory}; "
                    "run the same command again to resume."
                )
            )

    def _keys(self) -> list[str]:
        return [current_key(step) for step in self._folder.steps]

    def _recall(self, key: str, sides: Sides) -> Arrays | None:
        saved = [step for step in self._folder.steps if current_key(step) == key]
        return self._folder.read(saved[-1], sides) if saved else None

    def _record(self, key: str, values: Arrays, sides: Sides) -> None:
        about = {"identity": self._identity, "plan": self._plan.as_json()}
        self._folder.write(key, values, sides, about)
        self._last_saved = time.monotonic()


def _belongs_to(saved: str, key: str) -> bool:
    return saved == key or saved.startswith(f"{key}/")
