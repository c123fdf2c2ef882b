"""From raw values to the prepared matrix and back, as a list of small transforms.

Passes, `reconstruct` and the figures all go through a `Preparation`, so each formula stands here
alone. A transform's arrays cover whatever rows and columns its user holds: a rank's part of the
matrix, or only the chosen columns. `rows` and `columns` index those arrays, and say where the
values at hand lie. Nothing here communicates.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # Loads scipy.sparse on first use.

from mpivcs.linalg import dense, is_sparse
from mpivcs.matrix.implicit import ImplicitValues
from mpivcs.matrix.layout import COLUMNS, ROWS

ALL = slice(None)


class Transform(ABC):
    """One step of the preparation."""

    @abstractmethod
    def apply(self, values: np.ndarray, rows: Any, columns: Any, out: Any) -> np.ndarray:
        """Return the transformed values: in place if `out` is `values`, or new if it is None."""

    @abstractmethod
    def undo(self, values: np.ndarray, rows: Any, columns: Any) -> None:
        """Reverse `apply`, in place."""

    def stored(self) -> dict[str, np.ndarray]:
        """Return the arrays that a result keeps to restore this step, named as in `RESTORERS`."""
        return {}


@dataclass(frozen=True, eq=False)
class RowLabels:
    """What the preparation needs to know of each row. None stands for "all alike"."""

    variables: np.ndarray | None = None  # The number of its variable.
    periods: np.ndarray | None = None  # The number of its period, such as its month.
    times: np.ndarray | None = None  # For a trend.

    def at(self, rows: Any) -> "RowLabels":
        return RowLabels(*(None if own is None else own[rows] for own in vars(self).values()))

    def groups(self, period_count: int) -> np.ndarray | None:
        """Return each row's group: a number for its variable and period. None if it has neither."""
        if self.variables is None or self.periods is None:
            return self.periods if self.variables is None else self.variables
        return self.variables * period_count + self.periods


class _Tabled(Transform):
    """Has a number for each column, or for each column and each group of rows."""

    def __init__(self, table: np.ndarray, groups: np.ndarray | None = None) -> None:
        """`groups` is each row's place along the leading axes of `table`, flattened."""
        self.table = table
        self.groups = groups
        self.flat = table.reshape(math.prod(table.shape[:-1]), table.shape[-1])

    def _for_applying(self, rows: Any, columns: Any, dtype: np.dtype) -> np.ndarray:
        table = self._applied()[:, columns]
        # Convert whichever is smaller: the table, or what is looked up in it.
        if self.groups is None or len(table) < len(self.groups[rows]):
            table = table.astype(dtype, copy=False)
        return self._look_up(table, rows).astype(dtype, copy=False)

    def _for_undoing(self, rows: Any, columns: Any) -> np.ndarray:
        return self._look_up(self.flat[:, columns], rows)

    def _applied(self) -> np.ndarray:
        """The numbers that `apply` uses, as groups × columns."""
        return self.flat

    def _look_up(self, table: np.ndarray, rows: Any) -> np.ndarray:
        """From groups × columns, an array that broadcasts to the values at hand."""
        return table if self.groups is None else table[self.groups[rows]]

    def memberships(self, rows: np.ndarray) -> np.ndarray:
        """Return a mask, rows × groups, of the group to which each row belongs."""
        groups = np.zeros(len(rows), int) if self.groups is None else self.groups[rows]
        return groups[:, None] == np.arange(len(self.flat))


class Center(_Tabled):
    """Subtracts each column's mean."""

    name = "mean"

    def apply(self, values: np.ndarray, rows: Any, columns: Any, out: Any) -> np.ndarray:
        return np.subtract(values, self._for_applying(rows, columns, values.dtype), out=out)

    def undo(self, values: np.ndarray, rows: Any, columns: Any) -> None:
        values += self._for_undoing(rows, columns)

    def stored(self) -> dict[str, np.ndarray]:
        return {self.name: self.table}


class CenterByPeriod(Center):
    """Subtracts each column's mean for the row's month, say."""

    name = "climatology"


class Detrend(_Tabled):
    """Subtracts each column's slope times the row's time."""

    def __init__(self, slopes: np.ndarray, labels: RowLabels) -> None:
        super().__init__(slopes, labels.variables)
        assert labels.times is not None
        self.times = labels.times

    def apply(self, values: np.ndarray, rows: Any, columns: Any, out: Any) -> np.ndarray:
        times = self.times[rows, None].astype(values.real.dtype)
        return np.subtract(values, times * self._for_applying(rows, columns, values.dtype), out=out)

    def undo(self, values: np.ndarray, rows: Any, columns: Any) -> None:
        values += self.times[rows, None] * self._for_undoing(rows, columns)

    def stored(self) -> dict[str, np.ndarray]:
        return {"trend": self.table}


class Rescale(_Tabled):
    """Divides by each column's or each variable's scale. A constant column's is 0, and gives 0."""

    def apply(self, values: np.ndarray, rows: Any, columns: Any, out: Any) -> np.ndarray:
        return np.multiply(values, self._for_applying(rows, columns, values.real.dtype), out=out)

    def undo(self, values: np.ndarray, rows: Any, columns: Any) -> None:
        values *= self._for_undoing(rows, columns)

    def stored(self) -> dict[str, np.ndarray]:
        return {"scale": self.table}

    def _applied(self) -> np.ndarray:
        return self.inverse

    @cached_property
    def inverse(self) -> np.ndarray:
        return np.divide(1, self.flat, out=np.zeros_like(self.flat), where=self.flat > 0)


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
        """Leave the gaps filled, since a reconstruction is meant to estimate them."""


class Multiply(Transform):
    """Multiplies each row or each column by its own factor. A factor of zero is not undone."""

    def __init__(self, axis: int, factors: np.ndarray) -> None:
        self.axis = axis
        self.factors = factors

    def apply(self, values: np.ndarray, rows: Any, columns: Any, out: Any) -> np.ndarray:
        return np.multiply(values, self._at(rows, columns).astype(values.real.dtype), out=out)

    def undo(self, values: np.ndarray, rows: Any, columns: Any) -> None:
        factors = self._at(rows, columns)
        values /= np.where(factors > 0, factors, 1)

    def apply_to_sparse(self, values: Any, rows: Any, columns: Any) -> Any:
        diagonal = scipy.sparse.diags_array(self._at(rows, columns).ravel())
        return diagonal @ values if self.axis == ROWS else values @ diagonal

    def _at(self, rows: Any, columns: Any) -> np.ndarray:
        """The factors, in a shape that broadcasts to the values at hand."""
        along = rows if self.axis == ROWS else columns
        return np.expand_dims(self.factors[along], 1 - self.axis)


class Weigh(Multiply):
    """Makes squared errors count by the weight of their row or column."""

    def __init__(self, axis: int, weights: np.ndarray) -> None:
        super().__init__(axis, np.sqrt(weights))
        self.weights = weights

    def stored(self) -> dict[str, np.ndarray]:
        return {"row_weights" if self.axis == ROWS else "weights": self.weights}


# From the name of each array that a result may keep, to the transform that it stands for.
RESTORERS: dict[str, Callable[[np.ndarray, RowLabels], Transform]] = {
    "mean": lambda means, labels: Center(means, labels.variables),
    "climatology": lambda means, labels: CenterByPeriod(means, labels.groups(means.shape[-2])),
    "trend": Detrend,
    "scale": lambda scales, labels: Rescale(scales, labels.variables),
    "row_weights": lambda weights, _: Weigh(ROWS, weights),
    "weights": lambda weights, _: Weigh(COLUMNS, weights),
}


_FITTED = ("mean", "climatology", "trend", "scale")  # Those that come from the data.


class Preparation:
    """The transforms that take raw values to the prepared matrix, in the order of their use."""

    def __init__(self, transforms: Iterable[Transform]) -> None:
        self.transforms = tuple(transforms)

    @classmethod
    def restore(cls, arrays: Mapping[str, np.ndarray | None], labels: RowLabels) -> "Preparation":
        """Rebuild a preparation from the arrays that `stored` gave, skipping any that are None."""
        return cls(
            RESTORERS[name](array, labels) for name, array in arrays.items() if array is not None
        )

    def stored(self) -> dict[str, np.ndarray]:
        """Return the arrays that a result keeps, in the order of their transforms."""
        return {name: array for step in self.transforms for name, array in step.stored().items()}

    def apply(
        self, values: Any, dtype: np.dtype, rows: Any = ALL, columns: Any = ALL, *, overwrite: bool
    ) -> Any:
        """Prepare raw values, copying them at most once. Sparse ones stay so if they can."""
        if is_sparse(values) and len(self._scalings) == len(self._fused):
            for scaling in self._scalings:
                values = scaling.apply_to_sparse(values, rows, columns)
            return values.astype(dtype)
        raw = values
        values = dense(raw).astype(dtype, copy=False)
        # Unless the values may be overwritten, the first transform copies them for the others.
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
        """Return the preparation for a difference of values, such as an error: scalings only."""
        return Preparation(step for step in self._fused if isinstance(step, Multiply | Rescale))

    def factors(self, axis: int) -> Any:
        """Return what `Multiply` steps do to each row or column: an array of factors, or 1.0."""
        product: Any = 1.0
        for scaling in self._scalings:
            if scaling.axis == axis:
                product = product * scaling.factors
        return product

    def column_factors(self) -> np.ndarray:
        """Return the factors that take a difference from physical to prepared units.

        They broadcast to variables × columns. The rows' weights are left out.
        """
        return self.inverse_scales() * self.factors(COLUMNS)

    @property
    def period_count(self) -> int:
        """How many means each column has for each variable; 0 if it is not centred."""
        for step in self.transforms:
            if isinstance(step, Center):
                return step.table.shape[-2] if isinstance(step, CenterByPeriod) else 1
        return 0

    def mean_table(self, variable: int, columns: slice = ALL) -> np.ndarray:
        """Return one variable's means, a row for each period, and then a row of slopes if any."""
        count = self.period_count
        rows = []
        for step in self.transforms:
            if isinstance(step, Center):
                rows.append(step.flat[variable * count : (variable + 1) * count, columns])
            elif isinstance(step, Detrend):
                rows.append(step.flat[variable, None, columns])
        return np.vstack(rows)

    def fitted_tables(self) -> dict[str, np.ndarray]:
        """Return the means, trends and scales by name. Their last axis follows the columns."""
        return {name: table for name, table in self.stored().items() if name in _FITTED}

    @property
    def filling(self) -> np.ndarray | None:
        """The value that fills each column's gaps; None if there are none, or it is zero."""
        return next((s.filling for s in self.transforms if isinstance(s, CloseGaps)), None)

    def without_gaps(self) -> "Preparation":
        """Return this preparation without the step that fills gaps, so that they stay NaN."""
        return Preparation(step for step in self.transforms if not isinstance(step, CloseGaps))

    def inverse_scales(self) -> np.ndarray:
        """Return what `Rescale` multiplies by, or ones. It broadcasts to variables × columns."""
        found = (step.inverse for step in self.transforms if isinstance(step, Rescale))
        return next(found, np.ones((1, 1)))

    def removed(self, rows: np.ndarray) -> np.ndarray:
        """Return the vectors, at these rows, that centring and detrending take out of the data.

        They are the columns of the result. Each prepared column has lost some combination of them.
        """
        vectors = [np.empty((len(rows), 0))]
        for step in self.transforms:
            if isinstance(step, Center):
                vectors.append(step.memberships(rows))
            elif isinstance(step, Detrend):
                vectors.append(step.memberships(rows) * step.times[rows, None])
        factors = self.factors(ROWS)
        return np.hstack(vectors) * (factors[rows, None] if np.ndim(factors) else factors)

    @cached_property
    def can_be_implicit(self) -> bool:
        """Whether `implicit` applies: the steps only take out one mean, zero gaps, and scale."""
        return all(
            isinstance(step, Multiply)
            or (isinstance(step, CloseGaps) and step.filling is None)
            or (isinstance(step, Center | Rescale) and step.groups is None)
            for step in self.transforms
        )

    def implicit(self, raw: Any, rows: Any, columns: Any) -> ImplicitValues:
        """Return a stand-in for the prepared values that multiplies like them, without a copy.

        It requires `can_be_implicit`, and that gaps occur only as whole columns.
        """
        m, n = raw.shape
        centers = [step for step in self.transforms if isinstance(step, Center)]
        means = centers[0].flat[0, columns] if centers else np.zeros(n)
        of_rows, of_columns = self._implicit_factors
        row_factors = of_rows[rows] if np.ndim(of_rows) else np.ones(m)
        column_factors = of_columns[columns] if np.ndim(of_columns) else np.ones(n)
        if any(isinstance(step, CloseGaps) for step in self.transforms):
            column_factors = np.where(np.isnan(raw[:1]).any(axis=ROWS), 0, column_factors)
        vectors = row_factors, np.ones(m), means, column_factors
        return ImplicitValues(raw, *(vector.astype(raw.dtype) for vector in vectors))

    def column_energies(self, raw_energies: np.ndarray) -> np.ndarray | None:
        """Return the prepared columns' energies from the raw ones', or None if that is impossible.

        `raw_energies` are about the means, if those are taken out, and count gaps as zeros.
        """
        if not self.can_be_implicit or np.ndim(self.factors(ROWS)):
            return None
        factors = self._implicit_factors[COLUMNS]
        return np.where(factors > 0, raw_energies, 0) * factors**2

    def energies_of_means(self, kept_rows: np.ndarray) -> Any:
        """Return the energy that centring takes out of each column, in this rank's rows; or 0."""
        total: Any = 0.0
        weights = kept_rows * self.factors(ROWS) ** 2
        for center in (step for step in self.transforms if isinstance(step, Center)):
            groups = np.zeros(len(weights), int) if center.groups is None else center.groups
            group_weights = np.bincount(groups, weights, len(center.flat))
            factors = self.column_factors()  # A row for each variable, or one for all.
            groups_per_factor = len(center.flat) // len(factors)
            for group, weight in enumerate(group_weights):
                means = np.nan_to_num(center.flat[group]) * factors[group // groups_per_factor]
                total = total + weight * np.abs(means) ** 2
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
    def _implicit_factors(self) -> tuple[Any, Any]:
        """If it `can_be_implicit`: the factors of the rows, and of the columns with any scales."""
        is_rescaled = "scale" in self.stored()
        of_columns = self.column_factors()[0] if is_rescaled else self.factors(COLUMNS)
        return self.factors(ROWS), of_columns

    @cached_property
    def _scalings(self) -> list[Multiply]:
        return [transform for transform in self._fused if isinstance(transform, Multiply)]
