"""Projects every column of A on the span of a thin matrix P = QR, in one pass.

Both the sketch and the final fit are such projections. If the stripes are blocks of columns, Q must
be known before the pass. If they are blocks of rows, it need not: where P consists of columns of
A, or of combinations of them, each stripe yields its own rows of P, and the QR factorisation is
updated as they come. Fetching the chosen columns then takes no pass of its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mpivcs.linalg import adjoint, double, energies, multiply
from mpivcs.matrix.distributed import DistributedMatrix, take_from
from mpivcs.matrix.layout import COLUMNS, ROWS, Layout, Side
from mpivcs.matrix.passes import Arrays, Pass, SideBySide, unnumbered
from mpivcs.matrix.reader import Stripe
from mpivcs.parallel.qr import orthonormalize
from mpivcs.parallel.team import Team
from mpivcs.ranges import pieces

_VALUES_AT_ONCE = 1 << 21


@dataclass(frozen=True, eq=False)
class SpanningColumns:
    """How to get P: all of this rank's rows at once, or a stripe's rows from that stripe."""

    width: int
    at_once: Callable[[], np.ndarray]
    from_stripe: Callable[[Stripe], np.ndarray]

    @classmethod
    def of_basis(cls, matrix: DistributedMatrix, basis: np.ndarray) -> "SpanningColumns":
        rows = matrix.layout.rows
        return cls(basis.shape[1], lambda: basis, lambda stripe: basis[rows.local(stripe.rows)])

    @classmethod
    def of_product(cls, matrix: DistributedMatrix, thin: np.ndarray) -> "SpanningColumns":
        team = matrix.layout.columns.team
        return cls(
            thin.shape[1], lambda: matrix.times(thin), lambda s: team.sum(multiply(s.values, thin))
        )

    @classmethod
    def of_columns(cls, matrix: DistributedMatrix, columns: np.ndarray) -> "SpanningColumns":
        team = matrix.layout.columns.team
        return cls(
            len(columns),
            lambda: matrix.take_columns(columns),
            lambda stripe: team.sum(take_from(stripe, COLUMNS, columns)),
        )


@dataclass(frozen=True, eq=False)
class ProjectionRequest:
    """What a projection should find, besides the coordinates."""

    # Whether leftovers come from explicit residuals. That is twice the work of subtracting
    # energies, but keeps its digits however small they are.
    explicit: bool
    with_row_energies: bool = False
    rows: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # To be fetched.


@dataclass(frozen=True, eq=False)
class Factored:
    """P = QR. P and Q hold this rank's rows; R is replicated."""

    spanning: np.ndarray
    basis: np.ndarray
    triangle: np.ndarray

    @classmethod
    def of(cls, layout: Layout, spanning: np.ndarray) -> "Factored":
        """Collective."""
        return cls(spanning, *layout.orthonormalize(ROWS, spanning))


@dataclass(frozen=True, eq=False)
class Projection:
    """Axis 0 of each array follows the layout's rows or columns."""

    spanning: np.ndarray  # P
    triangle: np.ndarray  # R, replicated
    coordinates: np.ndarray  # (QᴴA)ᵀ
    leftover: np.ndarray  # The energy of each column outside the span.
    energies: np.ndarray  # The whole energy of each column.
    row_energies: np.ndarray  # Zero unless asked for.
    taken_rows: np.ndarray  # A[rows]ᵀ, for the rows asked for.


def project(
    matrix: DistributedMatrix, onto: SpanningColumns | Factored, request: ProjectionRequest
) -> Projection:
    """Collective; one pass. `onto` is a SpanningColumns for stripes of rows, else already Factored."""
    if isinstance(onto, Factored) and matrix.layout.is_tall and matrix.shares(onto.basis.shape[1]):
        return _completed(_with_shared_coordinates(matrix, onto.basis, request), onto, request)
    task = _pass_for(matrix.layout, matrix.dtype, onto, request, matrix.wants_energies)
    totals = matrix.run(task)
    if not matrix.wants_energies:
        assert matrix.column_energies is not None
        totals["energies"] = matrix.column_energies
    return _completed(totals, onto, request)


def _with_shared_coordinates(
    matrix: DistributedMatrix, basis: np.ndarray, request: ProjectionRequest
) -> Arrays:
    """For a tall matrix in memory whose coordinates are too large for each rank to hold."""
    layout, coordinates = matrix.layout, matrix.transposed_times(basis.conj())
    task = _Measuring(layout, matrix.dtype, basis, coordinates, request)
    return matrix.run(task) | {"coordinates": coordinates}


def project_each(
    matrix: DistributedMatrix,
    onto: Sequence[SpanningColumns | Factored],
    request: ProjectionRequest,
    parts: list[slice],
) -> list[Projection]:
    """Collective; one pass. As `project`, for each range of rows as a matrix of its own."""
    tasks = [
        _pass_for(
            matrix.layout.within_rows(rows),
            matrix.dtype,
            own,
            replace(request, rows=request.rows - rows.start),
            True,
        )
        for own, rows in zip(onto, parts, strict=True)
    ]
    totals = unnumbered(matrix.run(SideBySide(matrix.layout, tasks, parts)))
    return [_completed(*pair, request) for pair in zip(totals, onto, strict=True)]


def _pass_for(
    layout: Layout,
    dtype: np.dtype,
    onto: SpanningColumns | Factored,
    request: ProjectionRequest,
    with_energies: bool,
) -> Pass:
    if isinstance(onto, SpanningColumns):
        return _ByRows(layout, dtype, onto, request, with_energies)
    return _ByColumns(layout, dtype, onto.basis, request, with_energies)


def _completed(
    totals: Arrays, onto: SpanningColumns | Factored, request: ProjectionRequest
) -> Projection:
    if isinstance(onto, Factored):
        totals |= {"spanning": onto.spanning, "triangle": onto.triangle}
    if not request.explicit:
        captured = energies(totals["coordinates"], COLUMNS)
        totals["leftover"] = np.maximum(totals["energies"] - captured, 0)
    return Projection(**totals)


class _ProjectionPass(Pass):
    name = "projection"

    def __init__(
        self,
        layout: Layout,
        dtype: np.dtype,
        width: int,
        request: ProjectionRequest,
        with_energies: bool,
    ) -> None:
        super().__init__(layout)
        self._with_energies = with_energies
        self.copies_stripes = request.explicit
        self._request = request
        self.sums_over = () if with_energies else (ROWS,)
        self._coordinates = self.tally("coordinates", layout.columns, dtype, width)
        self._leftover = self.tally("leftover", layout.columns, float)
        self._energies = self.tally("energies", layout.columns, float)
        self._row_energies = self.tally("row_energies", layout.rows, float)
        self._taken_rows = self.tally("taken_rows", layout.columns, dtype, len(request.rows))

    def _measure(self, stripe: Stripe) -> None:
        columns = self.layout.columns.local(stripe.columns)
        if self._with_energies:
            self._energies[columns] += energies(stripe.values)
        if self._request.with_row_energies:
            rows = self.layout.rows.local(stripe.rows)
            self._row_energies[rows] += energies(stripe.values, COLUMNS)
        if len(self._request.rows):
            self._taken_rows[columns] += take_from(stripe, ROWS, self._request.rows)


class _ByColumns(_ProjectionPass):
    def __init__(
        self,
        layout: Layout,
        dtype: np.dtype,
        basis: np.ndarray,
        request: ProjectionRequest,
        with_energies: bool,
    ) -> None:
        super().__init__(layout, dtype, basis.shape[1], request, with_energies)
        self._basis = basis

    def add(self, stripe: Stripe) -> None:
        self._measure(stripe)
        team, columns = self.layout.rows.team, self.layout.columns.local(stripe.columns)
        found = self._coordinates[columns]
        multiply(adjoint(self._basis), stripe.values, out=found.T)
        found = team.sum(found)
        if self._request.explicit:
            self._leftover[columns] += _residual_energies(stripe.values, self._basis, found)
        if not team.is_root:  # This is a sum over ranks already, and `totals` will sum again.
            self._coordinates[columns] = 0


class _Measuring(_ProjectionPass):
    """All but the coordinates, which are known."""

    def __init__(
        self,
        layout: Layout,
        dtype: np.dtype,
        basis: np.ndarray,
        coordinates: np.ndarray,
        request: ProjectionRequest,
    ) -> None:
        super().__init__(layout, dtype, 0, request, with_energies=True)
        self._basis, self._known = basis, coordinates

    def add(self, stripe: Stripe) -> None:
        self._measure(stripe)
        if self._request.explicit:
            own = self._basis[self.layout.rows.local(stripe.rows)]
            self._leftover += _residual_energies(stripe.values, own, self._known)


class _ByRows(_ProjectionPass):
    """Keeps R and B = QᴴA for the rows so far.

    A stripe's rows of P are stacked under R and factored anew. The same rotation, applied to the
    stripe stacked under B, gives the new B.
    """

    def __init__(
        self,
        layout: Layout,
        dtype: np.dtype,
        spanner: SpanningColumns,
        request: ProjectionRequest,
        with_energies: bool,
    ) -> None:
        super().__init__(layout, dtype, spanner.width, request, with_energies)
        self._spanner, width = spanner, spanner.width
        self.sums_over = self.sums_over and (ROWS, COLUMNS)
        self._spanning = self.tally("spanning", layout.rows, dtype, width)
        self._triangle = self.tally("triangle", Side.whole(width), double(dtype), width)

    def add(self, stripe: Stripe) -> None:
        if not stripe.values.shape[ROWS]:
            return
        self._measure(stripe)
        new_rows = self._spanner.from_stripe(stripe)
        basis = self.layout.columns.team.on_root(lambda: self._extend(stripe.rows, new_rows))
        old, new = basis[: self._spanner.width], basis[self._spanner.width :]
        step = _VALUES_AT_ONCE // self._spanner.width
        for columns in pieces(len(self._coordinates), step):
            whole = columns == slice(0, len(self._coordinates))
            values = stripe.values if whole else stripe.values[:, columns]
            before = self._coordinates[columns]
            after = (multiply(adjoint(new), values) + multiply(adjoint(old), before.T)).T
            if self._request.explicit:
                self._leftover[columns] += _residual_energies(values, new, after)
                self._leftover[columns] += _residual_energies(before.T, old, after)
            self._coordinates[columns] = after

    def _extend(self, rows: slice, new_rows: np.ndarray) -> np.ndarray:
        self._spanning[self.layout.rows.local(rows)] = new_rows
        stacked = np.vstack([self._triangle.astype(new_rows.dtype), new_rows])
        # Leftovers that are large enough to be found by subtraction bear a less exact Q.
        basis, self._triangle[...] = orthonormalize(
            Team(), stacked, 3.0 if self._request.explicit else 8.0
        )
        return basis

    def settle(self) -> None:
        """Ranks that hold different rows have a basis each: join those on rank 0."""
        team = self.layout.rows.team
        if team.size == 1:
            return
        basis, triangle = orthonormalize(team, self._triangle.copy())
        basis = basis.astype(self._coordinates.dtype)
        joined = team.sum(self._coordinates @ basis.conj())
        if self._request.explicit:
            self._leftover += _residual_energies(self._coordinates.T, basis, joined)
        self._coordinates[...] = joined if team.is_root else 0
        self._triangle[...] = triangle if team.is_root else 0


def _residual_energies(
    values: np.ndarray, basis: np.ndarray, coordinates: np.ndarray
) -> np.ndarray:
    """‖a − Q y‖² for each column. The residual takes the memory order of `values`."""
    by_columns = values.strides[ROWS] < values.strides[COLUMNS]
    residual = multiply(coordinates, basis.T).T if by_columns else multiply(basis, coordinates.T)
    residual -= values
    return energies(residual)
