"""What all sources share: the options, transposing, and weights."""

from abc import abstractmethod
from typing import Any

import numpy as np

from mpivcs.errors import InputError, suggestion
from mpivcs.grid.coordinates import Grid
from mpivcs.grid.positions import area_weights
from mpivcs.matrix.source import Description, Source

_GAP_POLICIES = ("drop", "fill", "error")


class OrientedSource(Source):
    """Subclasses work on the matrix as it is before transposing, whose axes are called sides."""

    def __init__(
        self, grids: tuple[Grid, Grid], transpose: bool, missing: str, **described: Any
    ) -> None:
        if missing not in _GAP_POLICIES:
            hint = suggestion(str(missing), _GAP_POLICIES)
            raise InputError(f"--missing must be drop, fill or error, not {missing!r}.{hint}")
        self.missing, self._grids, self._transposed = missing, grids, bool(transpose)
        rows, columns = grids[::-1] if transpose else grids
        self.shape = rows.size, columns.size
        self.description = Description(rows, columns, transposed=self._transposed, **described)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        rows, columns = (slice(int(s.start), int(max(s.start, s.stop))) for s in (rows, columns))
        return self._read(columns, rows).T if self._transposed else self._read(rows, columns)

    def cuts(self, axis: int) -> np.ndarray | None:
        return self._cuts(axis ^ self._transposed)

    def weights(self, name: str) -> tuple[int, np.ndarray]:
        side, values = self._areas() if name == "area" else self.variable_on_side(name)
        return side ^ self._transposed, values

    def variable_on_side(self, name: str) -> tuple[int, np.ndarray]:
        """The side that another variable of the input lies along, and its value at each index."""
        raise InputError(f"The input has no variable '{name}'; pass an array instead.")

    @abstractmethod
    def _read(self, rows: slice, columns: slice) -> np.ndarray: ...

    def _cuts(self, side: int) -> np.ndarray | None:
        return None

    def _declared_areas(self) -> str | None:
        """The variable in which the input gives its cells' areas, if it does."""
        return None

    def _areas(self) -> tuple[int, np.ndarray]:
        if name := self._declared_areas():
            return self.variable_on_side(name)
        for side in 1, 0:
            if (weights := area_weights(self._grids[side])) is not None:
                return side, weights
        raise InputError(
            "Area weights need latitudes, but the input has no coordinate in degrees_north or "
            "named lat or latitude. Name a variable of weights or, in Python, pass an array."
        )

    def __repr__(self) -> str:
        name = f" '{self.description.variable}'" if self.description.variable else ""
        return f"<matrix{name}: {self.shape[0]} × {self.shape[1]} {self.dtype}>"
