"""Lets one pass both survey a matrix and work on it, before its means and gaps are known.

The pass prepares the stripes provisionally, with the means, trends and scales of some of the rows,
and with zeros in the gaps. If A₀ is that matrix, the exactly prepared one is

    A = (A₀ − M·Δ)·D

The columns of M are what centring takes out: an indicator of each period, and the time. Δ is how
far those means and trends were off, and the diagonal D how far the scales were. The formula
holds for each variable apart, unless a gap was filled.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mpivcs.linalg import double, multiply
from mpivcs.matrix.distributed import DistributedMatrix, take_from
from mpivcs.matrix.layout import COLUMNS, ROWS, Layout, Side
from mpivcs.matrix.passes import Combined, Pass
from mpivcs.matrix.preparation import Preparation, RowLabels
from mpivcs.matrix.reader import Stripe
from mpivcs.matrix.survey import SurveyPass
from mpivcs.parallel.team import Team
from mpivcs.ranges import extent, overlap, pieces, within
from mpivcs.runtime.threads import in_threads, thread_count

_VALUES_IN_A_TILE = 1 << 20  # A few such arrays stay in the cache, and Python's own time is small.
# BLAS is slow on fewer columns, or fewer rows, than these.
_FEWEST_TILE_COLUMNS = 256
_FEWEST_TILE_ROWS = 384
_TILE_ROWS_PER_WIDTH = 4  # With fewer, adding up a tile's product costs much beside making it.
# Rows that are summed by one product. More would lose float32 digits, and need more indicators if
# there are several periods.
_ROWS_AT_ONCE = 4096
_ROWS_AT_ONCE_BY_PERIOD = 128
_SHIFTS_AT_ONCE = 1 << 17  # Entries of Δ that are computed at a time, to keep copies small.


class SurveyingPass(Combined):
    """A survey of the raw stripes, and other tasks on the provisionally prepared ones.

    It cuts each stripe into *tiles*. A thread surveys a tile, prepares it and hands it to every
    task while it is in the cache. The tasks `begin` on the whole stripe, which is still raw.
    """

    def __init__(
        self, matrix: DistributedMatrix, survey: SurveyPass, tasks: dict[str, Pass], width: int
    ) -> None:
        """`width` is that of the widest product that a task adds up over the tiles."""
        super().__init__(matrix.layout, {"survey": survey, **tasks})
        self._survey = survey
        self._fewest_rows = max(_FEWEST_TILE_ROWS, _TILE_ROWS_PER_WIDTH * width)
        self._others = tasks.values()
        self._dtype = matrix.dtype
        self._preparation = matrix.preparation.without_gaps()
        # The usual preparation only takes out one mean, and multiplies by weights.
        self._is_plain = (
            self._preparation.can_be_implicit and "scale" not in self._preparation.stored()
        )
        self._weighing = self._preparation.for_differences()
        self._squared_factors = None  # Of the columns, unless the rows have factors too.
        if not np.ndim(self._weighing.factors(ROWS)):
            squares = np.square(self._weighing.factors(COLUMNS))
            self._squared_factors = np.broadcast_to(squares, matrix.layout.columns.own_length)
        self._means = None
        if self._is_plain and self._preparation.period_count:
            self._means = self._preparation.mean_table(0)[0].astype(self._dtype)
        # Of these tasks, only explicit residuals copy stripes. If ranks hold different rows, their
        # `add` then makes a collective sum, which threads must not.
        has_rows_apart = matrix.stripe_axis == COLUMNS and matrix.layout.rows.team.size > 1
        self._has_tiles = not (has_rows_apart and self.copies_stripes)

    def add(self, stripe: Stripe) -> None:
        self._survey.add_moments(stripe)
        if not (self._has_tiles and stripe.values.size):
            self._add_tile(stripe)
            return
        height, width = self._tile_shape(stripe.values)

        def add_columns(some: Stripe) -> None:
            for tile in some.divided(ROWS, height * extent(some.columns)):
                self._add_tile(tile)

        in_threads(add_columns, stripe.divided(COLUMNS, len(stripe.values) * width))

    def _tile_shape(self, values: np.ndarray) -> tuple[int, int]:
        """Long in the direction in which the values lie side by side, which reads faster."""
        height, length = values.shape
        is_by_rows = values.strides[ROWS] > values.strides[COLUMNS]
        may_cut_rows = is_by_rows and not self.copies_stripes
        fewest_rows = min(height, self._fewest_rows) if may_cut_rows else height
        widest = max(_VALUES_IN_A_TILE // fewest_rows, _FEWEST_TILE_COLUMNS)
        tiles_across = math.ceil(length / widest)
        threads = thread_count()
        if length >= threads * _FEWEST_TILE_COLUMNS:  # Give each thread equally many.
            tiles_across = threads * math.ceil(tiles_across / threads)
        width = math.ceil(length / tiles_across)
        if self.copies_stripes:  # A residual needs all of a column's rows at once.
            return height, width
        tiles_down = math.ceil(height * width / _VALUES_IN_A_TILE)
        return math.ceil(height / tiles_down), width

    def _add_tile(self, raw: Stripe) -> None:
        self._survey.keep_subsamples(raw)
        tile = self._in_one_sweep(raw) if self._is_plain and raw.values.size else None
        tile = tile or self._step_by_step(raw)
        for task in self._others:
            task.add(tile)

    def _in_one_sweep(self, raw: Stripe) -> Stripe | None:
        """The prepared tile, surveyed on the way. None if that cannot be done."""
        rows, columns = self.layout.local(raw.ranges)
        means = None if self._means is None else self._means[columns]
        values = raw.values.astype(self._dtype, copy=False) if means is None else raw.values - means
        centred = replace(raw, values=values, is_scratch=values is not raw.values)
        if (tile := self._survey.measure_centred(centred, means)) is None:
            return None
        weighing = self._weighing
        values = weighing.apply(tile.values, self._dtype, rows, columns, overwrite=tile.is_scratch)
        squares = self._squared_factors
        known = None if squares is None else tile.column_energies() * squares[columns]
        return replace(tile, values=values, known_energies=known)

    def _step_by_step(self, raw: Stripe) -> Stripe:
        """The prepared tile, surveyed beforehand. This suits any preparation and any values."""
        # The survey must leave the gaps in place, or centring would turn its zeros into values.
        is_finite = self._survey.measure(replace(raw, is_scratch=False))
        rows, columns = self.layout.local(raw.ranges)
        values = self._preparation.apply(
            raw.values, self._dtype, rows, columns, overwrite=raw.is_scratch
        )
        if not is_finite:
            is_input = values is raw.values and not raw.is_scratch
            values = values.copy("K") if is_input else values
            np.copyto(values, 0, where=~np.isfinite(values))
        return replace(raw, values=values)


def provisional_columns(
    matrix: DistributedMatrix, columns: np.ndarray, first_row: int, raw: Stripe
) -> np.ndarray:
    """Collective. These columns of a raw stripe of rows, as a `SurveyingPass` prepares them.

    The stripe's rows are counted from `first_row`.
    """
    layout = matrix.layout
    here = within(columns, raw.columns)
    rows = layout.rows.local(slice(first_row + raw.rows.start, first_row + raw.rows.stop))
    found = take_from(raw, COLUMNS, columns[here])
    positions = columns[here] - layout.columns.own.start
    preparation = matrix.preparation.without_gaps()
    found = preparation.apply(found, matrix.dtype, rows, positions, overwrite=True)
    np.copyto(found, 0, where=~np.isfinite(found))
    if layout.columns.team.size == 1:
        return found
    taken = np.zeros((len(found), len(columns)), matrix.dtype)
    taken[:, here] = found
    return layout.columns.team.sum(taken)


@dataclass(frozen=True, eq=False)
class MeanModel:
    """The matrix M of one variable, at this rank's rows of it. It is never formed."""

    rows: Side
    periods: np.ndarray  # Each row's, from 0.
    period_count: int
    times: np.ndarray | None  # If there is a trend. They are the last column of M.
    factors: np.ndarray  # By which the preparation multiplies each row.

    @classmethod
    def of(cls, matrix: DistributedMatrix, labels: RowLabels, part: slice) -> "MeanModel":
        """For the rows `part` of a centred matrix. `labels` are those of all this rank's rows."""
        all_rows = matrix.layout.rows
        own = all_rows.local(overlap(all_rows.own, part))
        factors = np.sqrt(matrix.row_weights()[own])
        labels = labels.at(own)
        periods = np.zeros(len(factors), int) if labels.periods is None else labels.periods
        rows = matrix.layout.within_rows(part).rows
        return cls(rows, periods, matrix.preparation.period_count, labels.times, factors)

    @property
    def width(self) -> int:
        return self.period_count + (self.times is not None)

    def multiply(self, table: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """Local. M[rows]·table."""
        product = table[self.periods[rows]]
        if self.times is not None:
            product += self.times[rows, None] * table[-1]
        product *= self.factors[rows, None]
        return product

    def transposed(self, rows: slice, dtype: np.dtype) -> list["_BlockOfModel"]:
        """Local. M[rows]ᵀ, in blocks of a few of those rows, less the zero rows of each."""
        periods = self.periods[rows]
        step = _ROWS_AT_ONCE if self.period_count == 1 else _ROWS_AT_ONCE_BY_PERIOD
        blocks = []
        for some in pieces(len(periods), step):
            present, places = np.unique(periods[some], return_inverse=True)
            values = (places == np.arange(len(present))[:, None]).astype(float)
            if self.times is not None:
                present = np.append(present, self.period_count)
                values = np.vstack([values, self.times[rows][some]])
            values *= self.factors[rows][some]
            blocks.append(_BlockOfModel(present, some, values.astype(np.finfo(dtype).dtype)))
        return blocks

    def sums_of(self, values: np.ndarray) -> np.ndarray:
        """Collective. Mᵀ·values, in double."""
        sums = np.zeros((self.width, values.shape[1]), double(values.dtype))
        for block in self.transposed(slice(None), values.dtype):
            block.add_product(values, sums)
        return self.rows.team.sum(sums)

    def gram(self) -> "ArrowMatrix":
        """Collective. MᵀM."""
        weights = self.factors**2
        diagonal = np.bincount(self.periods, weights, self.period_count).astype(float)
        if self.times is None:
            return ArrowMatrix(self.rows.team.sum(diagonal), None)
        border = np.bincount(self.periods, weights * self.times, self.period_count).astype(float)
        diagonal = np.append(diagonal, weights @ self.times**2)
        return ArrowMatrix(self.rows.team.sum(diagonal), self.rows.team.sum(border))


@dataclass(frozen=True, eq=False)
class _BlockOfModel:
    """Some rows and columns of Mᵀ."""

    rows: np.ndarray
    columns: slice
    values: np.ndarray

    def add_product(self, factor: np.ndarray, sums: np.ndarray) -> None:
        """Add its term of Mᵀ·factor to `sums`."""
        sums[self.rows] += multiply(self.values, factor[self.columns])


@dataclass(frozen=True, eq=False)
class ArrowMatrix:
    """A symmetric matrix that is diagonal but for its last row and column."""

    diagonal: np.ndarray
    border: np.ndarray | None  # Those, without their corner.

    def __matmul__(self, table: np.ndarray) -> np.ndarray:
        product = self.diagonal[:, None] * table
        if self.border is not None:
            product[:-1] += self.border[:, None] * table[-1]
            product[-1] += self.border @ table[:-1]
        return product


class MeanSumsPass(Pass):
    """Finds MᵀA₀ for one variable, and keeps it transposed in the tally "sums"."""

    name = "mean sums"

    def __init__(self, layout: Layout, model: MeanModel, dtype: np.dtype) -> None:
        super().__init__(layout)
        self._model = model
        self._sums = self.tally("sums", layout.columns, double(dtype), model.width, order="F").T
        self._dtype = dtype
        self._blocks: dict[tuple[int, int], list[_BlockOfModel]] = {}  # By their range of rows.

    def add(self, stripe: Stripe) -> None:
        rows, columns = self.layout.local(stripe.ranges)
        if (key := (rows.start, rows.stop)) not in self._blocks:  # Many tiles have the same rows.
            self._blocks[key] = self._model.transposed(rows, self._dtype)
        for block in self._blocks[key]:
            block.add_product(stripe.values, self._sums[:, columns])

    def end(self) -> None:
        self._blocks.clear()


@dataclass(frozen=True, eq=False)
class Correction:
    """From the provisional preparation of one variable to the exact one. It follows the columns."""

    model: MeanModel | None  # None if the matrix is not centred.
    shifts: np.ndarray  # Δ, with a row for each column of M.
    ratios: np.ndarray  # The diagonal of D.
    # Columns that vary, but that the provisional preparation has zeroed. No D brings those back.
    lost: np.ndarray

    @classmethod
    @np.errstate(over="ignore")  # The check of the sample finds values that overflow.
    def between(
        cls,
        provisional: Preparation,
        exact: DistributedMatrix,
        labels: RowLabels,
        variable: int,
        part: slice,
    ) -> "Correction":
        """Local. For the variable with this number, whose rows are `part`."""
        variable_count = len(exact.noise)
        shape = variable_count, exact.layout.columns.own_length
        before = np.broadcast_to(provisional.column_factors(), shape)[variable]
        after = np.broadcast_to(exact.preparation.column_factors(), shape)[variable]
        after = after * exact.gaps.kept[COLUMNS]
        ratios = np.divide(after, before, out=np.zeros_like(after), where=before > 0)
        lost = (before == 0) & (after > 0)
        if not exact.preparation.period_count:
            return cls(None, np.empty((0, len(ratios))), ratios, lost)
        model = MeanModel.of(exact, labels, part)
        factors = np.where(ratios > 0, before, 0)
        shifts = np.empty((model.width, len(ratios)), exact.dtype)
        for some in pieces(len(ratios), _SHIFTS_AT_ONCE // model.width):
            # The pass has subtracted the provisional numbers as rounded to its precision.
            subtracted = provisional.mean_table(variable, some).astype(exact.dtype)
            difference = exact.preparation.mean_table(variable, some) - subtracted
            shifts[:, some] = np.nan_to_num(difference) * factors[some]
        return cls(model, shifts, ratios, lost)

    def recentre_products(self, products: np.ndarray, thin: np.ndarray, team: Team) -> None:
        """Collective, over the columns' `team`. From A₀·thin to (A₀ − MΔ)·thin, in place."""
        if self.model is not None:
            products -= self.model.multiply(team.sum(self.shifts @ thin))
