"""What a run remembers, so that another can resume it. The base class remembers nothing."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from mpivcs.matrix.layout import Side

Arrays = dict[str, np.ndarray]
# For each array whose axis 0 follows a side of the matrix, that side. The others are replicated.
Sides = Mapping[str, Side]


class Journal:
    """All methods are collective. Names must be unique within their scope."""

    def __init__(self) -> None:
        self._scopes: list[str] = []

    def remember(
        self, name: str, compute: Callable[[], dict[str, Any]], sides: Sides | None = None
    ) -> Arrays:
        """The arrays that an earlier run saved under this name, or else computes and saves."""
        values = self.recall(name, sides or {})
        if values is None:
            with self.scope(name):
                values = {key: np.asarray(value) for key, value in compute().items()}
            self.record(name, values, sides or {})
        self.stop_if_asked()
        return values

    @contextmanager
    def scope(self, name: str) -> Iterator[None]:
        self._scopes.append(name)
        try:
            yield
        finally:
            self._scopes.pop()

    def recall(self, name: str, sides: Sides) -> Arrays | None:
        return None

    def record(self, name: str, values: Arrays, sides: Sides) -> None:
        pass

    def is_due(self) -> bool:
        """Whether a pass should record its state now."""
        return False

    def stop_if_asked(self) -> None:
        """Raise Interrupted on all ranks if a signal has reached any."""

    def _key(self, name: str) -> str:
        return "/".join([*self._scopes, name])
