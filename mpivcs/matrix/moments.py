"""Means by period, trends and variances, all gathered in the survey's one pass.

Sums of squares are kept about the running means, and merged as Chan, Golub and LeVeque do. Those
about zero would lose all their digits where a mean is far larger than the spread.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpivcs.linalg import dense, double, energies, epsilon, is_sparse
from mpivcs.matrix.layout import ROWS, Layout, Side
from mpivcs.matrix.passes import Arrays, Pass
from mpivcs.matrix.preparation import RowLabels
from mpivcs.matrix.reader import Stripe
from mpivcs.parallel.team import Team
from mpivcs.ranges import pieces
from mpivcs.runtime.threads import in_threads

PREFIX = "moment "  # Begins the names of the tallies of `MomentTallies`.
# For each column and group, the last pass holds four numbers: the sample's mean, the sum that
# becomes the true mean, the sum that corrects the fit, and the count. Once the count is freed, the
# difference of the two means takes its place.
BYTES_PER_GROUP = 32
_COLUMNS_AT_ONCE = 4096
_VALUES_AT_ONCE = 1 << 17
# A spread below this fraction of the mean is rounding, even in double precision.
_LEAST_RELATIVE_SPREAD = 1e-12
# What the trend leaves of a variance is found by subtraction. Below this fraction it is rounding.
_LEAST_VARIANCE_LEFT = 1e-13
# No trend is fitted to times whose squares about their mean are this fraction of those about zero.
_LEAST_TIME_SPREAD = 1e-12


@dataclass(frozen=True, eq=False)
class Grouping:
    """How the rows fall into groups. A group is the rows of one variable in one period."""

    labels: RowLabels  # For this rank's rows.
    variable_count: int
    period_count: int


def moments_of(values: np.ndarray, grouping: Grouping) -> "Moments":
    """Local. Return the means, trends and variances of the columns of an array in memory."""
    m, n = values.shape
    edges = np.array([0, max(m, n)])
    task = _MomentPass(Layout.divide(Team(), (m, n), edges, np.array([0, n])))
    task.moments = MomentTallies(task, grouping, values.dtype)
    task.add(Stripe((slice(0, m), slice(0, n)), values, is_scratch=False, progress=1.0))
    return Moments.of(task.totals(), grouping, task.layout.columns, values.dtype)


class _MomentPass(Pass):
    name = "moments"
    moments: "MomentTallies"

    def add(self, stripe: Stripe) -> None:
        self.moments.add(stripe)


class MomentTallies:
    """The running sums from which `Moments` are found, kept among the tallies of a pass, `task`.

    This class sees them transposed, as groups or variables × columns. Without a trend, those that
    involve the time have no rows.
    """

    def __init__(self, task: Pass, grouping: Grouping, dtype: np.dtype) -> None:
        self._layout = task.layout
        self._grouping = grouping
        self._wide = double(dtype)
        variables = grouping.variable_count
        has_trend = grouping.labels.times is not None
        groups = grouping.labels.groups(grouping.period_count)
        self._groups = np.zeros(task.layout.rows.own_length, int) if groups is None else groups

        def tally(name: str, dtype: np.dtype | type, count: int) -> np.ndarray:
            return task.tally(PREFIX + name, task.layout.columns, dtype, count, order="F").T

        group_count = variables * grouping.period_count
        self._counts = tally("counts", np.int32, group_count)
        self._sums = tally("sums", self._wide, group_count)
        self._squares = tally("squares", float, variables)  # About each group's mean.
        self._time_sums = tally("time_sums", float, group_count * has_trend)
        self._time_squares = tally("time_squares", float, variables * has_trend)  # About zero.
        self._products = tally("products", self._wide, variables * has_trend)  # With the time.

    def add(self, stripe: Stripe) -> None:
        rows, columns = self._layout.local(stripe.ranges)
        groups = self._groups[rows]
        times = self._grouping.labels.at(rows).times
        order = np.argsort(groups, kind="stable")
        rows_by_group = np.split(order, 1 + np.flatnonzero(np.diff(groups[order])))

        def add_part(part: slice) -> None:
            values = stripe.values[:, part]
            own = slice(columns.start + part.start, columns.start + part.stop)
            for members in rows_by_group:
                group = groups[members[0]]
                if times is None and is_sparse(values) and np.isfinite(values.data).all():
                    self._merge_sparse(group, own, values[members].astype(self._wide))
                    continue
                for piece in pieces(len(members), _VALUES_AT_ONCE // values.shape[1]):
                    some = members[piece]
                    found = dense(values[some]).astype(self._wide, copy=False)
                    self._merge(group, own, found, None if times is None else times[some])

        in_threads(add_part, pieces(stripe.values.shape[1], _COLUMNS_AT_ONCE))

    def _merge(self, group: int, own: slice, values: np.ndarray, times: np.ndarray | None) -> None:
        """Add some rows of one group, at the columns `own`. It overwrites `values`."""
        sums = values.sum(ROWS)
        gaps = np.isnan(values) if np.isnan(sums).any() else None
        counts = len(values) if gaps is None else len(values) - gaps.sum(ROWS)
        if gaps is not None:
            values[gaps] = 0
            sums = values.sum(ROWS)
        values -= sums / np.maximum(counts, 1)
        if gaps is not None:
            values[gaps] = 0
        if times is not None:
            variable = group // self._grouping.period_count
            powers = np.array([times, times**2])
            time_sums, time_squares = powers.sum(axis=1) if gaps is None else powers @ ~gaps
            weights, shifts = self._shifts_of_means(group, own, counts, sums)
            before = np.maximum(self._counts[group, own], 1)
            time_shifts = time_sums / np.maximum(counts, 1) - self._time_sums[group, own] / before
            self._products[variable, own] += times @ values + weights * shifts * time_shifts
            self._time_sums[group, own] += time_sums
            self._time_squares[variable, own] += time_squares
        self._add(group, own, counts, sums, energies(values))

    def _merge_sparse(self, group: int, own: slice, values: Any) -> None:
        """Add some rows of one group, as `_merge` does, for sparse values without gaps."""
        count, width = values.shape
        entries = values.tocoo()
        sums = np.ravel(values.sum(ROWS))
        means = sums / count
        squares = np.bincount(entries.col, np.abs(entries.data - means[entries.col]) ** 2, width)
        zeros = count - np.bincount(entries.col, minlength=width)
        self._add(group, own, count, sums, squares + zeros * np.abs(means) ** 2)

    def _add(
        self, group: int, own: slice, counts: Any, sums: np.ndarray, squares: np.ndarray
    ) -> None:
        """The `squares` of the new rows are about their own means."""
        weights, shifts = self._shifts_of_means(group, own, counts, sums)
        variable = group // self._grouping.period_count
        self._squares[variable, own] += squares + weights * np.abs(shifts) ** 2
        self._counts[group, own] += counts
        self._sums[group, own] += sums

    def _shifts_of_means(
        self, group: int, own: slice, counts: Any, sums: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The weights, and the differences, of the new rows' means from the earlier ones'."""
        before = self._counts[group, own].astype(float)
        shifts = sums / np.maximum(counts, 1) - self._sums[group, own] / np.maximum(before, 1)
        return before * counts / np.maximum(before + counts, 1), shifts

    def settle(self) -> None:
        """Collective. Merge the sums of ranks that hold different rows, and leave them on rank 0.

        Simply adding them would be wrong, as each rank's squares are about its own means.
        """
        team = self._layout.rows.team
        if team.size == 1:
            return
        group_count, column_count = self._counts.shape
        for some in pieces(column_count, _VALUES_AT_ONCE // group_count):
            self._settle_columns(team, some)

    def _settle_columns(self, team: Team, some: slice) -> None:
        counts = self._counts[:, some]
        all_counts = np.maximum(team.sum(counts.copy()), 1)

        def from_common_mean(sums: np.ndarray) -> np.ndarray:
            return sums / np.maximum(counts, 1) - team.sum(sums.copy()) / all_counts

        shifts = from_common_mean(self._sums[:, some])
        shape = (self._grouping.variable_count, self._grouping.period_count, -1)
        self._squares[:, some] += (counts * np.abs(shifts) ** 2).reshape(shape).sum(axis=1)
        if len(self._products):
            time_shifts = from_common_mean(self._time_sums[:, some])
            self._products[:, some] += (counts * shifts * time_shifts).reshape(shape).sum(axis=1)
        for tally in (
            self._counts,
            self._sums,
            self._squares,
            self._time_sums,
            self._time_squares,
            self._products,
        ):
            tally[:, some] = team.sum(tally[:, some].copy()) * team.is_root


@dataclass(frozen=True, eq=False)
class Moments:
    """Each column's means by period, its trend, and the variance that those leave.

    Each array is variables × columns, and `means` variables × periods × columns. The trend is
    fitted to what the means leave, which with several periods is not quite a joint least-squares
    fit. The means are then shifted, so that the trend is zero at time zero.
    """

    means: np.ndarray  # At first NaN in a period, or for a variable, without any value.
    slopes: np.ndarray | None
    variances: np.ndarray  # Left by means and trend; 0 if that is only rounding.

    @classmethod
    def of(cls, totals: Arrays, grouping: Grouping, columns: Side, dtype: np.dtype) -> "Moments":
        """Collective. Compute the moments from the totals of a pass with `MomentTallies`.

        `dtype` is the precision to which the values were rounded.

        The means overwrite the sums in `totals`. With a period for each day, that table can be the
        largest array of a run.
        """
        shape = grouping.variable_count, grouping.period_count, columns.own_length
        found = {name.removeprefix(PREFIX): values.T for name, values in totals.items()}
        counts = found["counts"].reshape(shape)
        sums = found["sums"].reshape(shape)
        squares = found["squares"]
        total_counts = np.maximum(counts.sum(axis=1), 1)
        overall_means = np.where(counts.any(axis=1), sums.sum(axis=1) / total_counts, np.nan)
        # A column without a value in some period gets its overall mean there, unless no column has.
        means = np.divide(sums, counts, out=sums, where=counts > 0)
        np.copyto(means, overall_means[:, None], where=counts == 0)
        is_empty_group = columns.team.max(counts.max(axis=2, initial=0)) == 0
        means[is_empty_group] = np.nan

        resolution = max(epsilon(dtype) / 2, _LEAST_RELATIVE_SPREAD)
        variance_floors = (resolution * np.nan_to_num(np.abs(overall_means))) ** 2
        variance_floors = variance_floors + _LEAST_VARIANCE_LEFT * squares / total_counts
        slopes = None
        if len(found["products"]):
            mean_times = found["time_sums"].reshape(shape).sum(axis=1) / total_counts
            time_spread = found["time_squares"] - total_counts * mean_times**2
            times_vary = time_spread > _LEAST_TIME_SPREAD * found["time_squares"]
            slopes = found["products"] / np.where(times_vary, time_spread, np.inf)
            means -= (slopes * mean_times)[:, None]
            squares = squares - np.abs(slopes) ** 2 * time_spread
        variances = squares / total_counts
        return cls(means, slopes, np.where(variances > variance_floors, variances, 0))

    def fill_empty_periods(self) -> None:
        """Gives a period of which no row was seen the mean of the other periods' means."""
        is_empty = np.isnan(self.means)
        self.means[is_empty] = 0
        periods_seen = self.means.shape[1] - is_empty.sum(axis=1, keepdims=True)
        overall = self.means.sum(axis=1, keepdims=True) / np.maximum(periods_seen, 1)
        np.copyto(self.means, overall, where=is_empty)
