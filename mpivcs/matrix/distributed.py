"""The prepared matrix, as the algorithms see it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpivcs.linalg import columns_of, dense, energies, is_sparse, multiply
from mpivcs.matrix.budget import STRIPE_BYTES
from mpivcs.matrix.cleaning import Gaps
from mpivcs.matrix.layout import COLUMNS, ROWS, Layout, ordered
from mpivcs.matrix.passes import Arrays, Bookmarks, Pass, Runner
from mpivcs.matrix.preparation import Preparation
from mpivcs.matrix.reader import Stripe
from mpivcs.matrix.row_summary import RowSummary
from mpivcs.matrix.survey import Subsample
from mpivcs.parallel import replicas
from mpivcs.parallel.monitor import Monitor
from mpivcs.ranges import extent, pieces, within


@dataclass(eq=False)
class DistributedMatrix:
    """The prepared matrix A. It is never formed: stripes are prepared as passes meet them.

    Methods are collective unless they say otherwise. Thin arrays hold, along axis 0, this rank's
    part of a side.
    """

    runner: Runner
    gaps: Gaps
    preparation: Preparation
    scale: float  # The power of two that `preparation` ends with.
    dtype: np.dtype  # In which passes compute.
    data_dtype: np.dtype  # To which the values were rounded before we saw them.
    noise: np.ndarray  # Variables × this rank's block: the energy that errors of measurement add.
    column_energies: np.ndarray | None = None  # Kept by the first pass that measures them.
    # If this is the subsample of a larger matrix: where its long side lies in that one's arrays.
    picked: np.ndarray | None = None
    may_be_implicit: bool = False  # Whether the raw values are fit to enter products as they are.
    summary: RowSummary | None = None  # Set if the rows only stand for those of `Snapshots`.

    @property
    def layout(self) -> Layout:
        return self.runner.reader.layout

    @property
    def stripe_axis(self) -> int:
        return self.runner.reader.axis

    @property
    def is_resident(self) -> bool:
        return self.runner.reader.is_resident

    @property
    def is_raw(self) -> bool:
        """Whether the prepared values equal the input's, apart from the treatment of gaps."""
        return self.dtype == self.data_dtype and not self.preparation.without_gaps().transforms

    @property
    def wants_energies(self) -> bool:
        """Whether the next pass should measure the columns' energies.

        A streamed pass always does, since a run that resumes it may not know them yet.
        """
        return self.column_energies is None or not self.is_resident

    def in_precision(self, dtype: np.dtype) -> "DistributedMatrix":
        """Not collective. Return the same matrix, computed in another precision."""
        return self if dtype == self.dtype else replace(self, dtype=dtype, column_energies=None)

    def row_weights(self) -> np.ndarray:
        """Not collective. Return the weight of each of this rank's rows; zero if it was dropped."""
        return self.gaps.kept[ROWS] * np.square(self.preparation.factors(ROWS))

    def count_rows(self) -> int:
        """Count the rows that are kept and have a weight; for a summary, those it stands for."""
        if self.summary:
            return self.summary.count
        return int(self.layout.rows.team.sum(int(np.count_nonzero(self.row_weights()))))

    def counted_columns(self) -> np.ndarray:
        """Not collective. Return a mask of the columns that are kept and have a weight."""
        return self.gaps.kept[COLUMNS] & (self.preparation.factors(COLUMNS) > 0)

    def block_weights(self) -> np.ndarray | None:
        """Not collective. Return the weights of this rank's block; None if none were given."""
        weights = self.preparation.stored().get("weights")
        return None if weights is None else self.layout.to_block(weights)

    def unit_factors(self) -> np.ndarray:
        """Not collective. Return the factors that take a difference to prepared units.

        They apply to differences in physical units, and are variables × this rank's block.
        """
        factors = self.preparation.column_factors()
        shape = len(self.noise), self.layout.columns.own_length
        return self.layout.to_block(np.broadcast_to(factors, shape).T).T

    def discarded_energies(self) -> np.ndarray:
        """Not collective. Return the energy that a summary has discarded from each column.

        It is in prepared units, for this rank's block, and zero if the matrix is no summary.
        """
        if self.summary is None:
            return np.zeros(self.layout.blocks.own_length)
        return self.summary.discarded * self.unit_factors()[0] ** 2

    def at_subsample(self, subsample: Subsample) -> "DistributedMatrix":
        """Not collective. Return the matrix that has only the subsample's rows or columns."""
        layout = self.layout.with_long_side(subsample.side)
        values = subsample.values if layout.is_tall else subsample.values.T
        reader = self.runner.reader.for_values(layout, values)
        picked = subsample.own_indices - self.layout.long.own.start
        runner = Runner(reader, Bookmarks(), Monitor())
        return replace(self, runner=runner, column_energies=None, picked=picked)

    def run(self, task: Pass, needed: np.ndarray | None = None) -> Arrays:
        """Run the task over the prepared stripes, and return its totals. See `Runner.run`."""
        resident = self.runner.reader.resident
        may_need_cast = resident is None or resident.dtype != self.dtype
        copies = bool(self.preparation.transforms) or may_need_cast
        is_implicit = self._stays_implicit_for(task)
        return self.runner.run(
            task,
            lambda stripe: self._prepare(stripe, task.copies_stripes, is_implicit),
            needed,
            copies and not is_implicit,
        )

    def _stays_implicit_for(self, task: Pass) -> bool:
        """Not collective. Whether to prepare the task's products, rather than the stripes."""
        if not self.may_be_implicit or task.copies_stripes:
            return False
        resident = self.runner.reader.resident
        if is_sparse(resident):
            return True
        preparation = self.preparation
        raw_dtype = self.data_dtype if resident is None else resident.dtype
        has_row_factors = np.ndim(preparation.factors(ROWS)) > 0
        # A dropped column's NaN would spread through a sum over the columns.
        sums_over_gaps = any(self.gaps.counts.values()) and COLUMNS in task.sums_over
        return (
            self.dtype == raw_dtype
            and self.dtype.kind == "f"
            and bool(preparation.transforms and preparation.can_be_implicit and task.sums_over)
            and (self.layout.is_tall or not has_row_factors)
            and not sums_over_gaps
        )

    def energy(self) -> float:
        """Return ‖A‖². This takes a pass unless an earlier one has measured it."""
        if self.column_energies is None:
            self.column_energies = self.run(_Energies(self.layout))["energies"]
        return float(self.layout.columns.team.sum(float(self.column_energies.sum())))

    def energies_of_means(self) -> np.ndarray:
        """Return the energy that centring has taken out of each column."""
        own = self.preparation.energies_of_means(self.gaps.kept[ROWS])
        return self.layout.rows.team.sum(own + np.zeros(self.layout.columns.own_length))

    def times(self, thin: np.ndarray) -> np.ndarray:
        """Return A·thin, in one pass."""
        return self._multiply(COLUMNS, thin)

    def transposed_times(self, thin: np.ndarray) -> np.ndarray:
        """Return Aᵀ·thin, in one pass."""
        return self._multiply(ROWS, thin)

    def adjoint_times(self, thin: np.ndarray) -> np.ndarray:
        """Return Aᴴ·thin, in one pass."""
        product = self.transposed_times(thin.conj())
        return np.conjugate(product, out=product) if product.dtype.kind == "c" else product

    def take_columns(self, columns: np.ndarray) -> np.ndarray:
        """Return A[:, columns]. If stripes are columns, only those with a wanted one are read."""
        if not self.is_resident:
            task = Take(self.layout, COLUMNS, columns, self.dtype)
            return self.run(task, columns if self.stripe_axis == COLUMNS else None)["taken"]
        side = self.layout.columns
        here = within(columns, side.own)
        local = columns[here] - side.own.start
        if not self.layout.is_tall and self.shares(len(columns)):
            return self._summed(len(columns), lambda stripe: take_from(stripe, COLUMNS, columns))
        raw = columns_of(self.runner.reader.resident, local)
        prepared = self.preparation.apply(raw, self.dtype, columns=local, overwrite=True)
        if side.team.size == 1:
            return np.ascontiguousarray(prepared)
        taken = np.zeros((len(prepared), len(columns)), self.dtype)
        taken[:, here] = prepared
        return side.team.sum(taken)

    def take_rows(self, rows: np.ndarray) -> np.ndarray:
        """Return A[rows]ᵀ. If stripes are rows, only those with a wanted one are read."""
        if not self.is_resident:
            task = Take(self.layout, ROWS, rows, self.dtype)
            return self.run(task, rows if self.stripe_axis == ROWS else None)["taken"]
        side = self.layout.rows
        here = within(rows, side.own)
        local = rows[here] - side.own.start
        raw = self.runner.reader.resident[local]
        taken = np.zeros((self.layout.columns.own_length, len(rows)), self.dtype)
        taken[:, here] = self.preparation.apply(raw, self.dtype, rows=local, overwrite=True).T
        return side.team.sum(taken)

    def shares(self, width: int) -> bool:
        """Return whether a node's ranks share a thin array this wide along the short side."""
        shape = self.layout.short.length, width
        return self.is_resident and replicas.is_shared(self.layout.team, shape, self.dtype)

    def across(self, interval: slice) -> Iterator[Stripe]:
        """Not collective. Yield this rank's prepared stripes, cut to a range of the short side.

        The matrix must be resident.
        """
        axis = self.layout.long_axis
        own = self.layout.long.own
        for part in pieces(extent(own), STRIPE_BYTES // self.dtype.itemsize // extent(interval)):
            ranges = ordered(axis, slice(own.start + part.start, own.start + part.stop), interval)
            values = self.runner.reader.resident[ordered(axis, part, interval)]
            is_implicit = self.may_be_implicit and is_sparse(values)
            stripe = Stripe(ranges, values, is_scratch=False, progress=0)
            yield self._prepare(stripe, makes_dense=False, is_implicit=is_implicit)

    def _summed(self, width: int, term_of: Callable[[Stripe], np.ndarray]) -> np.ndarray:
        """The sum of all stripes' terms, in a thin array that a node `shares`."""

        def own_term(interval: slice) -> np.ndarray:
            nothing = np.zeros((extent(interval), width), self.dtype)
            return sum(map(term_of, self.across(interval)), nothing)

        shape = self.layout.short.length, width
        return replicas.summed(self.layout.team, shape, self.dtype, own_term)

    def _multiply(self, axis: int, thin: np.ndarray) -> np.ndarray:
        if axis == self.layout.long_axis and self.shares(thin.shape[1]):
            self.energy()  # As after any product, the columns' energies are then known.

            def term_of(stripe: Stripe) -> np.ndarray:
                values = stripe.values if axis == COLUMNS else stripe.values.T
                return multiply(values, thin[self.layout.long.local(stripe.ranges[axis])])

            return self._summed(thin.shape[1], term_of)
        totals = self.run(_Product(self.layout, axis, thin, self.wants_energies))
        self.column_energies = totals.get("energies", self.column_energies)
        return totals["product"]

    def _prepare(self, stripe: Stripe, makes_dense: bool, is_implicit: bool) -> Stripe:
        axis = self.layout.long_axis
        along: Any = self.layout.long.local(stripe.ranges[axis])
        if self.picked is not None:
            along = self.picked[along]
        rows, columns = ordered(axis, along, stripe.ranges[1 - axis])
        if is_implicit:
            raw = stripe.values.astype(self.dtype, copy=False)
            return replace(stripe, values=self.preparation.implicit(raw, rows, columns))
        values = self.preparation.apply(
            stripe.values, self.dtype, rows, columns, overwrite=stripe.is_scratch
        )
        return replace(stripe, values=dense(values) if makes_dense else values)


class Take(Pass):
    """Collects a few whole columns or rows, as the columns of a thin array."""

    name = "take"

    def __init__(self, layout: Layout, axis: int, indices: np.ndarray, dtype: np.dtype) -> None:
        super().__init__(layout)
        self._axis = axis
        self._indices = indices
        self._taken = self.tally("taken", layout.sides[1 - axis], dtype, len(indices))

    def add(self, stripe: Stripe) -> None:
        across = self.layout.local(stripe.ranges)[1 - self._axis]
        here = within(self._indices, stripe.ranges[self._axis])
        self._taken[across, here] += take_from(stripe, self._axis, self._indices[here])


def take_from(stripe: Stripe, axis: int, indices: np.ndarray) -> np.ndarray:
    """Return a stripe's part of some columns or rows, as columns; zeros for those it lacks."""
    here = within(indices, stripe.ranges[axis])
    local = indices[here] - stripe.ranges[axis].start
    found = columns_of(stripe.values, local) if axis == COLUMNS else dense(stripe.values[local]).T
    if here.all():
        return np.ascontiguousarray(found)
    taken = np.zeros((stripe.values.shape[1 - axis], len(indices)), found.dtype)
    taken[:, here] = found
    return taken


class _Energies(Pass):
    name = "energies"

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._energies = self.tally("energies", layout.columns, float)

    def add(self, stripe: Stripe) -> None:
        self._energies[self.layout.columns.local(stripe.columns)] += energies(stripe.values)


class _Product(_Energies):
    """A·thin if `axis` is the columns, and Aᵀ·thin if it is the rows."""

    name = "product"

    def __init__(self, layout: Layout, axis: int, thin: np.ndarray, with_energies: bool) -> None:
        super().__init__(layout)
        if not with_energies:
            del self.tallies["energies"]
            self.sums_over = (axis,)
        self._axis = axis
        self._thin = thin
        self._product = self.tally("product", layout.sides[1 - axis], thin.dtype, thin.shape[1])

    def add(self, stripe: Stripe) -> None:
        if "energies" in self.tallies:
            super().add(stripe)
        positions = self.layout.local(stripe.ranges)
        along, across = positions[self._axis], positions[1 - self._axis]
        values = stripe.values if self._axis == COLUMNS else stripe.values.T
        self._product[across] += multiply(values, self._thin[along])


class RowProductsPass(Pass):
    """A pass that computes A·thin, in the tally "product".

    Given `column_weights`, it also finds the rows' weighted energies, in "row_energies".
    """

    name = "product"

    def __init__(self, layout: Layout, thin: np.ndarray, column_weights: np.ndarray | None) -> None:
        super().__init__(layout)
        self._thin = thin
        self._weights = column_weights
        self._product = self.tally("product", layout.rows, thin.dtype, thin.shape[1])
        self._row_energies = self.tally("row_energies", layout.rows, float)
        self._terms: dict[tuple[int, int], tuple[slice, np.ndarray, Any]] = {}  # By their corner.

    def add(self, stripe: Stripe) -> None:
        rows, columns = self.layout.local(stripe.ranges)
        row_energies: Any = 0
        if self._weights is not None:
            counted = np.flatnonzero(self._weights[columns])
            factors = np.sqrt(self._weights[columns][counted]).astype(stripe.values.real.dtype)
            row_energies = energies(columns_of(stripe.values, counted) * factors, COLUMNS)
        product = multiply(stripe.values, self._thin[columns])
        self._terms[rows.start, columns.start] = rows, product, row_energies

    def end(self) -> None:
        """Add up the tiles' terms in order, so that rounding does not depend on the threads."""
        for corner in sorted(self._terms):
            rows, product, row_energies = self._terms.pop(corner)
            self._product[rows] += product
            self._row_energies[rows] += row_energies
