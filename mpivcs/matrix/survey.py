"""The first pass: gaps, means and magnitudes of the raw values, and a sample of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpivcs.linalg import dense, double, energies, is_sparse, sums_and_energies
from mpivcs.matrix.budget import STRIPE_BYTES
from mpivcs.matrix.layout import COLUMNS, ROWS, Layout, Side, ordered
from mpivcs.matrix.moments import PREFIX, Grouping, MomentTallies
from mpivcs.matrix.passes import Arrays, Pass
from mpivcs.matrix.reader import Stripe
from mpivcs.parallel.streams import generator
from mpivcs.ranges import even_edges, pieces
from mpivcs.runtime.threads import in_threads

_SMALLEST_TRUSTED_ENERGY = 1e-20  # Below this, float32 squares may have underflowed.


@dataclass(frozen=True, eq=False)
class Survey:
    """Arrays follow the layout's rows or columns. Gaps count as zero in the sums."""

    row_gaps: np.ndarray
    column_gaps: np.ndarray
    infinities: np.ndarray
    sums: np.ndarray  # Zero unless asked for.
    energies: np.ndarray  # Meaningless if the values are too large or small to square.
    magnitudes: np.ndarray  # At least a column's largest value, and of that order.
    sample: np.ndarray  # Along axis 0, this rank's sampled rows if tall, else columns.
    moments: Arrays  # Empty unless asked for.

    @classmethod
    def of(cls, totals: Arrays) -> "Survey":
        moments = {name: totals.pop(name) for name in list(totals) if name.startswith(PREFIX)}
        return cls(**totals, moments=moments)


@dataclass(frozen=True, eq=False)
class Subsample:
    """The sampled indices of the long side, ascending, and which rank holds each."""

    indices: np.ndarray
    side: Side
    serves_sketch: bool = True  # If not, it is only for validation.

    @classmethod
    def draw(cls, layout: Layout, size: int, seed: int) -> "Subsample":
        """One index from each of `size` equal ranges, which covers a smooth field evenly.

        Checkpoints hold the sampled values but not the indices, so this rule must not change.
        """
        edges = even_edges(layout.long.length, size) if size else np.zeros(1, int)
        indices = generator(seed, "sample").integers(edges[:-1], edges[1:])
        return cls(indices, Side(layout.team, np.searchsorted(indices, layout.long.edges)))


class SurveyPass(Pass):
    """Its totals make a `Survey`."""

    name = "survey"

    def __init__(
        self,
        layout: Layout,
        sample: Subsample,
        dtype: np.dtype,
        sums_in: np.dtype | None,
        grouping: Grouping | None,
    ) -> None:
        """`sums_in` is the precision for the columns' sums; None if they are not needed."""
        super().__init__(layout)
        self._moments = grouping and MomentTallies(self, grouping, dtype)
        self._sampled, self._dtype, self._sums_in = sample, dtype, sums_in
        self._row_gaps = self.tally("row_gaps", layout.rows, np.int64)
        self._column_gaps = self.tally("column_gaps", layout.columns, np.int64)
        self._infinities = self.tally("infinities", layout.columns, np.int64)
        self._sums = self.tally("sums", layout.columns, double(dtype))
        self._energies = self.tally("energies", layout.columns, float)
        self._magnitudes = self.tally("magnitudes", layout.columns, float)
        self._sample = self.tally("sample", sample.side, dtype, layout.short.length)

    @np.errstate(over="ignore", invalid="ignore")
    def add(self, stripe: Stripe) -> None:
        if 0 in stripe.values.shape:
            return
        self._keep_sample(stripe.ranges, stripe.values)
        if self._moments:
            self._moments.add(stripe)
        # A gap or an infinity would make an energy NaN or infinite, so most stripes end here.
        if stripe.values.dtype == self._dtype:
            sums, energy = self._measure(stripe.values)
            if _SMALLEST_TRUSTED_ENERGY < energy.max() < np.finfo(self._dtype).max:
                self._tally(stripe, sums, energy, np.sqrt(energy))
                return
        for part in stripe.divided(self.layout.long_axis, STRIPE_BYTES // self._dtype.itemsize):
            self._look_closely(part)

    def settle(self) -> None:
        if self._moments:
            self._moments.settle()

    def _look_closely(self, stripe: Stripe) -> None:
        values = stripe.values.astype(self._dtype, copy=False)
        if np.isnan(energies(values)).any():
            values = self._count_and_clear_gaps(stripe, dense(values))
        sums, energy = self._measure(values)
        magnitude = np.sqrt(energy)
        if not _SMALLEST_TRUSTED_ENERGY < energy.max() < np.finfo(self._dtype).max:
            sums = self._plain_sums(values)
            magnitude = dense(abs(values).max(axis=ROWS)).ravel()
            self._infinities[self.layout.columns.local(stripe.columns)] += np.isinf(magnitude)
        self._tally(stripe, sums, energy, magnitude)

    def _measure(self, values: Any) -> tuple[Any, np.ndarray]:
        if self._sums_in is None or is_sparse(values):
            return self._plain_sums(values), energies(values)
        return sums_and_energies(values, self._sums_in)

    def _plain_sums(self, values: Any) -> Any:
        if self._sums_in is None:
            return 0
        wide = values.astype(self._sums.dtype) if is_sparse(values) else values
        return np.ravel(wide.sum(axis=ROWS, dtype=self._sums.dtype))

    def _tally(self, stripe: Stripe, sums: Any, energy: np.ndarray, magnitude: np.ndarray) -> None:
        columns = self.layout.columns.local(stripe.columns)
        self._energies[columns] += energy
        self._magnitudes[columns] += magnitude
        self._sums[columns] += sums

    def _count_and_clear_gaps(self, stripe: Stripe, values: np.ndarray) -> np.ndarray:
        gaps = np.isnan(values)
        self._row_gaps[self.layout.rows.local(stripe.rows)] += gaps.sum(COLUMNS, np.int32)
        self._column_gaps[self.layout.columns.local(stripe.columns)] += gaps.sum(ROWS, np.int32)
        values = values if stripe.is_scratch else values.copy("K")
        np.copyto(values, 0, where=gaps)
        return values

    def _keep_sample(self, ranges: tuple[slice, slice], values: np.ndarray) -> None:
        axis, indices = self.layout.long_axis, self._sampled.indices
        first, last = np.searchsorted(indices, [ranges[axis].start, ranges[axis].stop])
        if first == last:
            return
        wanted = indices[first:last] - ranges[axis].start
        stored = self._sample[self._sampled.side.local(slice(first, last)), ranges[1 - axis]]
        if axis == ROWS or is_sparse(values):
            taken = dense(values[ordered(axis, wanted, slice(None))])
            stored[...] = taken if axis == ROWS else taken.T
            return

        def gather(rows: slice) -> None:  # A few rows at a time, to stay in the caches.
            stored[:, rows] = values[rows, wanted].T

        in_threads(gather, pieces(len(values), 256))
