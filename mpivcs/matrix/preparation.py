"""From raw values to the prepared matrix and back, as a list of small transforms.

Passes, `reconstruct` and the figures all go through a `Preparation`, so each formula stands here
alone. A transform's arrays cover whatever rows and columns its user holds: a rank's part of the
matrix, or only the chosen columns. `rows` and `columns` index those arrays, and say where the
values at hand lie. Nothing here communicates.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # Loads scipy.sparse on first use.

from mpivcs.linalg import dense, energies, is_sparse
from mpivcs.matrix.layout import COLUMNS, ROWS

ALL = slice(None)


class Transform(ABC):
    """One step of the preparation."""

    @abstractmethod
    def apply(self, values: np.ndarray, rows: Any, columns: Any, out: Any) -> np.ndarray:
        """The transformed values, in `out` (which is `values`), or in a new array if it is None."""

    @abstractmethod
    def undo(self, values: np.ndarray, rows: Any, columns: Any) -> None:
        """Reverse `apply`, in place."""

    def stored(self) -> dict[str, np.ndarray]:
        """What a result keeps of it, under a name from `RESTORERS`; nothing if it needs none."""
        return {}


@dataclass(frozen=True, eq=False)
class Center(Transform):
    """Subtracts each column's mean, or its mean within the group (a month, say) of each row."""

    means: np.ndarray  # (columns,), or (groups, columns)
    groups: np.ndarray | None = None  # (rows,): each row's place in `means`

    def apply(self, values: np.ndarray, rows: Any, columns: Any, out: Any) -> np.ndarray:
        return np.subtract(values, self._at(rows, columns, values.dtype), out=out)

    def undo(self, values: np.ndarray, rows: Any, columns: Any) -> None:
        values += self._at(rows, columns, self.means.dtype)

    def stored(self) -> dict[str, np.ndarray]:
        return {"mean": self.means}

    def _at(self, rows: Any, columns: Any, dtype: np.dtype) -> np.ndarray:
        means = self.means[..., columns].astype(dtype, copy=False)
        return means if self.groups is None else means[self.groups[rows]]


@dataclass(frozen=True, eq=False)
class CloseGaps(Transform):
    """Replaces NaN with each column's `filling`, or with zero, and zeroes the dropped rows."""

    filling: np.ndarray | None
    kept_rows: np.ndarray

    def apply(self, values: np.ndarray, rows: Any, columns: Any, out: Any) -> np.ndarray:
        values = values.copy("K") if out is None else out
        filling = 0 if self.filling is None else self.filling[columns].astype(values.dtype)
        np.copyto(values, filling, where=np.isnan(values))
        values[~self.kept_rows[rows]] = 0
        return values

    def undo(self, values: np.ndarray, rows: Any, columns: Any) -> None:
        """Gaps stay closed: estimating what was not seen is the point of a reconstruction."""


class Multiply(Transform):
    """Multiplies each row or each column by its own factor. A factor of zero is not undone."""

    def __init__(self, axis: int, factors: np.ndarray) -> None:
        self.axis, self.factors = axis, factors

    def apply(self, values: np.ndarray, rows: Any, columns: Any, out: Any) -> np.ndarray:
        return np.multiply(values, self._at(rows, columns).astype(values.real.dtype), out=out)

    def undo(self, values: np.ndarray, rows: Any, columns: Any) -> None:
        factors = self._at(rows, columns)
        values /= np.where(factors > 0, factors, 1)

    def apply_to_sparse(self, values: Any, rows: Any, columns: Any) -> Any:
        diagonal = scipy.sparse.diags_array(self._at(rows, columns).ravel())
        return diagonal @ values if self.axis == ROWS else values @ diagonal

    def _at(self, rows: Any, columns: Any) -> np.ndarray:
        return np.expand_dims(self.factors[(rows, columns)[self.axis]], 1 - self.axis)


class Weigh(Multiply):
    """Makes squared errors count by the weight of their row or column."""

    def __init__(self, axis: int, weights: np.ndarray) -> None:
        super().__init__(axis, np.sqrt(weights))
        self.weights = weights

    def stored(self) -> dict[str, np.ndarray]:
        return {"row_weights" if self.axis == ROWS else "weights": self.weights}


# From the name of each array that a result may keep, to the transform that it stands for.
RESTORERS: dict[str, Callable[[np.ndarray], Transform]] = {
    "mean": Center,
    "row_weights": lambda weights: Weigh(ROWS, weights),
    "weights": lambda weights: Weigh(COLUMNS, weights),
}


class Preparation:
    """Transforms in the order in which they are applied."""

    def __init__(self, transforms: Iterable[Transform]) -> None:
        self.transforms = tuple(transforms)

    @classmethod
    def restore(cls, arrays: Mapping[str, np.ndarray | None]) -> "Preparation":
        """The reverse of `stored`. A transform whose array is None is left out."""
        return cls(RESTORERS[name](array) for name, array in arrays.items() if array is not None)

    def stored(self) -> dict[str, np.ndarray]:
        """The arrays that a result keeps, in the order of their transforms."""
        return {name: array for step in self.transforms for name, array in step.stored().items()}

    def apply(
        self, values: Any, dtype: np.dtype, rows: Any = ALL, columns: Any = ALL, *, overwrite: bool
    ) -> Any:
        """Prepare raw values, copying them at most once. Sparse ones stay so if they can."""
        if is_sparse(values) and len(self._scalings) == len(self._fused):
            for scaling in self._scalings:
                values = scaling.apply_to_sparse(values, rows, columns)
            return values.astype(dtype)
        raw, values = values, dense(values).astype(dtype, copy=False)
        out = values if overwrite or values is not raw else None
        for transform in self._fused:
            values = out = transform.apply(values, rows, columns, out)
        return values

    def undo(self, values: np.ndarray, rows: Any = ALL, columns: Any = ALL) -> np.ndarray:
        """Take prepared values back to physical units, in place."""
        for transform in reversed(self._fused):
            transform.undo(values, rows, columns)
        return values

    def for_differences(self) -> "Preparation":
        """What it does to a difference of values, such as an error: the means cancel."""
        return Preparation(self._scalings)

    def factors(self, axis: int) -> Any:
        """All that multiplies each row or each column: an array, or 1.0 if nothing does."""
        product: Any = 1.0
        for scaling in self._scalings:
            product = product * scaling.factors if scaling.axis == axis else product
        return product

    def removed(self, row_count: int) -> np.ndarray:
        """Rows × h. Centring takes a combination of these h vectors out of each prepared column."""
        vectors = [np.empty((row_count, 0))]
        for center in (step for step in self.transforms if isinstance(step, Center)):
            groups = np.zeros(row_count, int) if center.groups is None else center.groups
            vectors.append(groups[:, None] == np.arange(len(np.atleast_2d(center.means))))
        return np.hstack(vectors) * np.reshape(self.factors(ROWS), (-1, 1))

    def column_energies(self, raw_energies: np.ndarray) -> np.ndarray | None:
        """From the raw columns' energies, with gaps as zeros. None if those do not settle it."""
        for transform in self._fused:
            is_zeroing = isinstance(transform, CloseGaps) and transform.filling is None
            if not (is_zeroing or (isinstance(transform, Multiply) and transform.axis == COLUMNS)):
                return None
        factors = self.factors(COLUMNS)
        return np.where(factors > 0, raw_energies, 0) * factors**2

    def energy_of_means(self, kept_rows: np.ndarray) -> float:
        """The energy that centring takes out of the rows and columns that it covers."""
        total, heights = 0.0, kept_rows * self.factors(ROWS) ** 2
        for center in (step for step in self.transforms if isinstance(step, Center)):
            of_one_row = energies(np.atleast_2d(center.means * self.factors(COLUMNS)), COLUMNS)
            groups = 0 if center.groups is None else center.groups
            total += float(np.sum(heights * of_one_row[groups]))
        return total

    @cached_property
    def _fused(self) -> list[Transform]:
        """With neighbouring multiplications along one axis made into one, to save sweeps."""
        fused: list[Transform] = []
        for step in self.transforms:
            last = fused[-1] if fused else None
            if isinstance(step, Multiply) and isinstance(last, Multiply) and step.axis == last.axis:
                fused[-1] = Multiply(step.axis, last.factors * step.factors)
            else:
                fused.append(step)
        return fused

    @cached_property
    def _scalings(self) -> list[Multiply]:
        return [transform for transform in self._fused if isinstance(transform, Multiply)]
