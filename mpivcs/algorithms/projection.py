"""Projects every column of A on the span of a thin matrix P = QR, in one pass.

Both the sketch and the final fit are such projections. Stripes of columns need Q beforehand.
Stripes of rows bring their own rows of P, which may be combinations of A's columns, and update the
QR factorisation as they come; so fetching the chosen columns costs them no pass of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpivcs.linalg import adjoint, double, energies, multiply
from mpivcs.matrix.journal import Arrays
from mpivcs.matrix.layout import COLUMNS, ROWS, Layout, Side
from mpivcs.matrix.passes import Pass
from mpivcs.matrix.prepared import PreparedMatrix, take_from
from mpivcs.matrix.reader import Stripe
from mpivcs.parallel.qr import orthonormalize
from mpivcs.parallel.team import Team
from mpivcs.ranges import pieces

_VALUES_AT_ONCE = 1 << 21


@dataclass(frozen=True, eq=False)
class Span:
    """How to get P: all of this rank's rows at once, or a stripe's rows from that stripe."""

    width: int
    at_once: Callable[[], np.ndarray]
    from_stripe: Callable[[Stripe], np.ndarray]

    @classmethod
    def of_basis(cls, matrix: PreparedMatrix, basis: np.ndarray) -> "Span":
        rows = matrix.layout.rows
        return cls(basis.shape[1], basis.copy, lambda stripe: basis[rows.local(stripe.rows)])

    @classmethod
    def of_product(cls, matrix: PreparedMatrix, thin: np.ndarray) -> "Span":
        team = matrix.layout.columns.team
        return cls(
            thin.shape[1], lambda: matrix.times(thin), lambda s: team.sum(multiply(s.values, thin))
        )

    @classmethod
    def of_columns(cls, matrix: PreparedMatrix, columns: np.ndarray) -> "Span":
        team = matrix.layout.columns.team
        return cls(
            len(columns),
            lambda: matrix.take_columns(columns),
            lambda stripe: team.sum(take_from(stripe, COLUMNS, columns)),
        )


@dataclass(frozen=True, eq=False)
class Projection:
    """Axis 0 of each array follows the layout's rows or columns."""

    spanning: np.ndarray  # P
    triangle: np.ndarray  # R, replicated
    coordinates: np.ndarray  # (QᴴA)ᵀ
    leftover: np.ndarray  # The energy of each column outside the span.
    row_energies: np.ndarray  # Zero unless asked for.
    taken_rows: np.ndarray  # A[rows]ᵀ, for the rows asked for.


def project(
    matrix: PreparedMatrix,
    span: Span,
    name: str,
    *,
    explicit: bool,
    with_row_energies: bool = False,
    rows: np.ndarray | None = None,
) -> Projection:
    """Collective. Leftovers come by subtraction or, at twice the work, `explicit` residuals."""
    layout = matrix.layout
    extras = _Extras(
        explicit,
        matrix.wants_energies,
        with_row_energies,
        np.empty(0, int) if rows is None else rows,
    )

    def compute() -> Arrays:
        if matrix.stripe_axis == ROWS:
            totals = matrix.run(_ByRows(layout, matrix.dtype, span, extras))
        else:
            totals = _by_columns(matrix, span, extras)
        if not extras.with_energies:
            assert matrix.column_energies is not None
            totals["energies"] = matrix.column_energies
        if not explicit:
            captured = energies(totals["coordinates"], COLUMNS)
            totals["leftover"] = np.maximum(totals["energies"] - captured, 0)
        return totals

    sides = dict.fromkeys(["coordinates", "leftover", "energies", "taken_rows"], layout.columns)
    sides |= dict.fromkeys(["spanning", "row_energies"], layout.rows)
    totals = matrix.journal.remember(name, compute, sides)
    matrix.column_energies = totals.pop("energies")
    return Projection(**totals)


@dataclass(frozen=True, eq=False)
class _Extras:
    explicit: bool
    with_energies: bool
    with_row_energies: bool
    rows: np.ndarray


class _ProjectionPass(Pass):
    name = "projection"

    def __init__(self, layout: Layout, dtype: np.dtype, width: int, extras: _Extras) -> None:
        super().__init__(layout)
        self.copies_stripes = extras.explicit
        self._extras = extras
        self._coordinates = self.tally("coordinates", layout.columns, dtype, width)
        self._leftover = self.tally("leftover", layout.columns, float)
        self._energies = self.tally("energies", layout.columns, float)
        self._row_energies = self.tally("row_energies", layout.rows, float)
        self._taken_rows = self.tally("taken_rows", layout.columns, dtype, len(extras.rows))

    def _measure(self, stripe: Stripe) -> None:
        columns = self.layout.columns.local(stripe.columns)
        if self._extras.with_energies:
            self._energies[columns] += energies(stripe.values)
        if self._extras.with_row_energies:
            rows = self.layout.rows.local(stripe.rows)
            self._row_energies[rows] += energies(stripe.values, COLUMNS)
        if len(self._extras.rows):
            self._taken_rows[columns] += take_from(stripe, ROWS, self._extras.rows)


def _by_columns(matrix: PreparedMatrix, span: Span, extras: _Extras) -> Arrays:
    rows = matrix.layout.rows

    def factorize() -> Arrays:
        spanning = span.at_once()
        basis, triangle = orthonormalize(rows.team, spanning.copy())
        return {"spanning": spanning, "basis": basis, "triangle": triangle}

    # A resumed pass must go on with the very same basis.
    found = matrix.journal.remember("basis", factorize, {"spanning": rows, "basis": rows})
    return matrix.run(_ByColumns(matrix.layout, found.pop("basis"), extras)) | found


class _ByColumns(_ProjectionPass):
    def __init__(self, layout: Layout, basis: np.ndarray, extras: _Extras) -> None:
        super().__init__(layout, basis.dtype, basis.shape[1], extras)
        self._basis = basis

    def add(self, stripe: Stripe) -> None:
        self._measure(stripe)
        team, columns = self.layout.rows.team, self.layout.columns.local(stripe.columns)
        found = team.sum(multiply(adjoint(self._basis), stripe.values)).T
        if team.is_root:  # Tallies of the short side are summed over ranks once more.
            self._coordinates[columns] = found
        if self._extras.explicit:
            self._leftover[columns] += _residual_energies(stripe.values, self._basis, found)


class _ByRows(_ProjectionPass):
    """Keeps R and B = QᴴA for the rows so far. A stripe is stacked under them and factored anew."""

    def __init__(self, layout: Layout, dtype: np.dtype, span: Span, extras: _Extras) -> None:
        super().__init__(layout, dtype, span.width, extras)
        self._span = span
        self._spanning = self.tally("spanning", layout.rows, dtype, span.width)
        self._triangle = self.tally("triangle", Side.whole(span.width), double(dtype), span.width)

    def add(self, stripe: Stripe) -> None:
        if not stripe.values.shape[ROWS]:
            return
        self._measure(stripe)
        new_rows = self._span.from_stripe(stripe)
        basis = self.layout.columns.team.on_root(lambda: self._extend(stripe.rows, new_rows))
        old, new = basis[: self._span.width], basis[self._span.width :]
        step = _VALUES_AT_ONCE // self._span.width
        for columns in pieces(len(self._coordinates), step):
            whole = columns == slice(0, len(self._coordinates))
            values = stripe.values if whole else stripe.values[:, columns]
            before = self._coordinates[columns]
            after = (multiply(adjoint(new), values) + multiply(adjoint(old), before.T)).T
            if self._extras.explicit:
                self._leftover[columns] += _residual_energies(values, new, after)
                self._leftover[columns] += _residual_energies(before.T, old, after)
            self._coordinates[columns] = after

    def _extend(self, rows: slice, new_rows: np.ndarray) -> np.ndarray:
        self._spanning[self.layout.rows.local(rows)] = new_rows
        stacked = np.vstack([self._triangle.astype(new_rows.dtype), new_rows])
        basis, self._triangle[...] = orthonormalize(Team(), stacked)
        return basis

    def settle(self) -> None:
        """Ranks that hold different rows have a basis each: join those on rank 0."""
        team = self.layout.rows.team
        if team.size == 1:
            return
        basis, triangle = orthonormalize(team, self._triangle.copy())
        basis = basis.astype(self._coordinates.dtype)
        joined = team.sum(self._coordinates @ basis.conj())
        if self._extras.explicit:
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
