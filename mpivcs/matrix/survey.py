"""What one pass finds in the raw values: gaps, means and magnitudes, and a subsample of them."""

import threading
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpivcs.linalg import dense, double, energies, gather, is_sparse, sums_and_energies
from mpivcs.matrix.budget import STRIPE_BYTES
from mpivcs.matrix.layout import COLUMNS, ROWS, Layout, Side
from mpivcs.matrix.moments import PREFIX, Grouping, MomentTallies
from mpivcs.matrix.passes import Arrays, Pass
from mpivcs.matrix.reader import Reader, Stripe
from mpivcs.matrix.submatrix import read_submatrix
from mpivcs.parallel.streams import stratified
from mpivcs.ranges import pieces, within
from mpivcs.runtime.threads import in_threads

_SMALLEST_TRUSTED_ENERGY = 1e-20  # Below this, float32 squares may have underflowed.
_ROWS_AT_ONCE = 256  # Columns are gathered from so few rows at a time, to stay in the caches.


@dataclass(frozen=True, eq=False)
class Subsample:
    """A part of the raw matrix: some indices of its long side, each at the rank that owns it."""

    indices: np.ndarray  # Global and ascending.
    side: Side  # Which rank holds which of them.
    across: np.ndarray  # The indices of the short side, ascending.
    values: np.ndarray  # This rank's `indices` × `across`. A survey fills them in.

    @classmethod
    def draw(
        cls, layout: Layout, size: int, seed: int, across: np.ndarray | None = None
    ) -> "Subsample":
        """Evenly spread indices, as yet without values. By default, with all the short side.

        Checkpoints hold the values but not the indices, so this rule must not change.
        """
        indices = stratified(seed, "sample", layout.long.length, min(size, layout.long.length))
        side = layout.long.restricted_to(indices)
        across = layout.short.index if across is None else across
        return cls(indices, side, across, np.empty(0))

    @property
    def own_indices(self) -> np.ndarray:
        return self.indices[self.side.own]

    def holding(self, values: np.ndarray) -> "Subsample":
        return Subsample(self.indices, self.side, self.across, values)

    def covering(self, reader: Reader, rows: np.ndarray, columns: np.ndarray) -> "Subsample":
        """Collective. Return one that has these ascending rows and columns. It may read."""
        layout = reader.layout
        along, across = (rows, columns) if layout.is_tall else (columns, rows)
        has_all_across = np.isin(across, self.across).all()
        lacking = np.setdiff1d(along, self.indices) if has_all_across else along
        if not len(lacking):
            return self
        side = layout.long.restricted_to(along)
        is_read = np.isin(along[side.own], lacking)
        values = np.empty((side.own_length, len(across)), self.values.dtype)
        values[is_read] = _read_along(reader, lacking, across)
        if not is_read.all():
            held = np.searchsorted(self.own_indices, along[side.own][~is_read])
            values[~is_read] = self.values[np.ix_(held, np.searchsorted(self.across, across))]
        return Subsample(along, side, across, values)


def _read_along(reader: Reader, along: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Collective. The raw values at this rank's part of the long side's indices `along`."""
    layout = reader.layout
    rows, columns = (along, across) if layout.is_tall else (across, along)
    values = np.empty((len(rows), within(columns, layout.blocks.own).sum()), reader.source.dtype)
    read_submatrix(reader, rows, columns, reader.room_beside_sample, values)
    if not layout.is_tall:
        return values.T
    return layout.team.concatenate(np.ascontiguousarray(values.T)).T[within(rows, layout.rows.own)]


@dataclass(frozen=True, eq=False)
class Survey:
    """Arrays follow the layout's rows or columns. Gaps count as zero in the sums."""

    row_gaps: np.ndarray
    column_gaps: np.ndarray
    infinities: np.ndarray  # Positive for each column that holds one.
    sums: np.ndarray  # Zero unless asked for.
    energies: np.ndarray  # Meaningless if the values are too large or small to square.
    magnitudes: np.ndarray  # Upper bounds on the columns' values: sums of the stripes' norms.
    moments: Arrays  # Empty unless asked for.
    subsample: Subsample  # In which the sketch's subspace is found.
    panel: Subsample  # On which fits are validated. It may be the same.

    def without_moments(self) -> "Survey":
        """They may be large, and are not needed once the matrix is prepared."""
        return replace(self, moments={})


class SurveyPass(Pass):
    name = "survey"

    def __init__(
        self,
        layout: Layout,
        subsample: Subsample,
        panel: Subsample | None,
        dtype: np.dtype,
        sums_in: np.dtype | None,
        grouping: Grouping | None,
    ) -> None:
        """Prepare a survey.

        Args:
            panel: For validation, if that needs other rows or columns than `subsample` has.
            sums_in: The precision for the columns' sums; None if they are not needed.
            grouping: If the means of several groups of rows are needed.
        """
        super().__init__(layout)
        self._moments = MomentTallies(self, grouping, dtype) if grouping else None
        self._dtype = dtype
        self._sums_in = sums_in
        self._row_gaps = self.tally("row_gaps", layout.rows, np.int64)
        self._lock_of_rows = threading.Lock()  # Threads add other columns of the same rows.
        self._column_gaps = self.tally("column_gaps", layout.columns, np.int64)
        self._infinities = self.tally("infinities", layout.columns, np.int64)
        self._sums = self.tally("sums", layout.columns, double(dtype))
        self._energies = self.tally("energies", layout.columns, float)
        self._magnitudes = self.tally("magnitudes", layout.columns, float)
        self._subsample = self._with_tally("sample", subsample)
        self._panel = self._with_tally("panel", panel) if panel else None

    def survey_from(self, totals: Arrays) -> Survey:
        """From the totals of this pass, or of an earlier run's."""
        subsample = self._subsample.holding(totals["sample"])
        return Survey(
            row_gaps=totals["row_gaps"],
            column_gaps=totals["column_gaps"],
            infinities=totals["infinities"],
            sums=totals["sums"],
            energies=totals["energies"],
            magnitudes=totals["magnitudes"],
            moments={name: own for name, own in totals.items() if name.startswith(PREFIX)},
            subsample=subsample,
            panel=self._panel.holding(totals["panel"]) if self._panel else subsample,
        )

    def add(self, stripe: Stripe) -> None:
        self.add_moments(stripe)
        self.keep_subsamples(stripe)
        self.measure(stripe)

    @np.errstate(over="ignore", invalid="ignore")
    def add_moments(self, stripe: Stripe) -> None:
        if self._moments and 0 not in stripe.values.shape:
            self._moments.add(stripe)

    def keep_subsamples(self, stripe: Stripe) -> None:
        self._fill_subsample(self._subsample, stripe)
        if self._panel and self.layout.is_tall:
            self._fill_some_columns(self._panel, stripe)
        elif self._panel:
            self._fill_subsample(self._panel, stripe)

    @np.errstate(over="ignore", invalid="ignore")
    def measure_centred(self, stripe: Stripe, means: np.ndarray | None) -> Stripe | None:
        """As `measure`, from a stripe that has these means taken out, which saves a sweep.

        Returns:
            That stripe, with zeros in its gaps and with its energies known. None, with nothing
            added, if its values are extreme, or if their sums are wanted and have no `means`.
        """
        if means is None and self._sums_in is not None:
            return None
        values = stripe.values
        gaps = None
        if np.isnan(energy := energies(values)).any():
            gaps = np.isnan(values)
            values = _cleared(values, gaps, stripe.is_scratch)
            energy = energies(values)
        column_gaps = 0 if gaps is None else gaps.sum(ROWS, np.int32)
        raw_sums: Any = 0
        raw_energy = energy
        if means is not None:
            means = means.astype(self._sums.dtype)
            sums = np.ones(len(values), values.dtype) @ values
            raw_sums = sums + (len(values) - column_gaps) * means
            # ‖x‖² = ‖x − μ‖² + Re(conj(μ)·(Σ(x − μ) + Σx))
            raw_energy = np.maximum(energy + (means.conj() * (sums + raw_sums)).real, 0)
        if not self._is_trusted(raw_energy):
            return None
        if gaps is not None:
            self._count_gaps(stripe, gaps, column_gaps)
        self._accumulate(stripe, raw_sums, raw_energy, np.sqrt(raw_energy))
        is_scratch = stripe.is_scratch or gaps is not None
        return Stripe(stripe.ranges, values, is_scratch, stripe.progress, energy)

    @np.errstate(over="ignore", invalid="ignore")
    def measure(self, stripe: Stripe) -> bool:
        """Add its gaps, sums and magnitudes. Returns True only if all its values are finite."""
        if 0 in stripe.values.shape:
            return True
        # A gap or an infinity would make an energy NaN or infinite, so most stripes end here.
        if stripe.values.dtype == self._dtype:
            sums, energy = self._sums_and_energies(stripe.values)
            if self._is_trusted(energy):
                self._accumulate(stripe, sums, energy, np.sqrt(energy))
                return True
        parts = stripe.divided(self.layout.long_axis, STRIPE_BYTES // self._dtype.itemsize)
        # A list, since `all` must not stop before every part has been added.
        are_finite = [self._add_with_checks(part) for part in parts]
        return all(are_finite)

    def settle(self) -> None:
        if self._moments:
            self._moments.settle()

    def _with_tally(self, name: str, part: Subsample) -> Subsample:
        return part.holding(self.tally(name, part.side, self._dtype, len(part.across)))

    def _is_trusted(self, energy: np.ndarray) -> bool:
        """Whether the energies show no gap, infinity, overflow or underflow."""
        return bool(_SMALLEST_TRUSTED_ENERGY < energy.max() < np.finfo(self._dtype).max)

    def _add_with_checks(self, stripe: Stripe) -> bool:
        """The slow way, for values that may be missing or extreme. True if all are finite."""
        values = stripe.values.astype(self._dtype, copy=False)
        has_gaps = np.isnan(energies(values)).any()
        if has_gaps:
            values = dense(values)
            gaps = np.isnan(values)
            self._count_gaps(stripe, gaps, gaps.sum(ROWS, np.int32))
            values = _cleared(values, gaps, stripe.is_scratch)
        sums, energy = self._sums_and_energies(values)
        magnitude = np.sqrt(energy)
        if not self._is_trusted(energy):
            sums = self._plain_sums(values)
            magnitude = dense(abs(values).max(axis=ROWS)).ravel()
            self._infinities[self.layout.columns.local(stripe.columns)] += np.isinf(magnitude)
        self._accumulate(stripe, sums, energy, magnitude)
        return not has_gaps and bool(np.isfinite(magnitude).all())

    def _sums_and_energies(self, values: Any) -> tuple[Any, np.ndarray]:
        """The columns' sums, or 0 if they are not needed, and their energies."""
        if self._sums_in is None or is_sparse(values):
            return self._plain_sums(values), energies(values)
        return sums_and_energies(values, self._sums_in)

    def _plain_sums(self, values: Any) -> Any:
        if self._sums_in is None:
            return 0
        wide = values.astype(self._sums.dtype) if is_sparse(values) else values
        return np.ravel(wide.sum(axis=ROWS, dtype=self._sums.dtype))

    def _accumulate(
        self, stripe: Stripe, sums: Any, energy: np.ndarray, magnitude: np.ndarray
    ) -> None:
        columns = self.layout.columns.local(stripe.columns)
        self._energies[columns] += energy
        self._magnitudes[columns] += magnitude
        self._sums[columns] += sums

    def _count_gaps(self, stripe: Stripe, gaps: np.ndarray, by_column: Any) -> None:
        rows, columns = self.layout.local(stripe.ranges)
        by_row = gaps.sum(COLUMNS, np.int32)
        self._column_gaps[columns] += by_column
        with self._lock_of_rows:
            self._row_gaps[rows] += by_row

    def _fill_subsample(self, subsample: Subsample, stripe: Stripe) -> None:
        axis = self.layout.long_axis
        positions, wanted = _in_range(subsample.indices, stripe.ranges[axis])
        if not len(wanted) or 0 in stripe.values.shape:
            return
        stored = subsample.values[subsample.side.local(positions), stripe.ranges[1 - axis]]
        if axis == ROWS:
            gather(stripe.values, wanted, slice(None), stored)
        elif is_sparse(stripe.values):
            stored[...] = dense(stripe.values[:, wanted]).T
        else:

            def transpose(rows: slice) -> None:
                stored[:, rows] = stripe.values[rows, wanted].T

            in_threads(transpose, pieces(len(stripe.values), _ROWS_AT_ONCE))

    def _fill_some_columns(self, panel: Subsample, stripe: Stripe) -> None:
        row_positions, rows = _in_range(panel.indices, stripe.rows)
        column_positions, columns = _in_range(panel.across, stripe.columns)
        stored = panel.values[panel.side.local(row_positions), column_positions]
        gather(stripe.values, rows, columns, stored)


def _cleared(values: np.ndarray, gaps: np.ndarray, overwrite: bool) -> np.ndarray:
    """With zeros in the gaps."""
    values = values if overwrite else values.copy("K")
    np.copyto(values, 0, where=gaps)
    return values


def _in_range(indices: np.ndarray, interval: slice) -> tuple[slice, np.ndarray]:
    """Where the ascending indices within a range lie among all, and their offsets in the range."""
    first, last = np.searchsorted(indices, [interval.start, interval.stop])
    return slice(int(first), int(last)), indices[first:last] - interval.start
