"""Projects every column of A on the span of a thin matrix P = QR, in one pass.

Both the sketch and the final fit are such projections. If the stripes are blocks of columns, Q must
be known before the pass. If they are blocks of rows, it need not: where P consists of columns of
A, or of combinations of them, each stripe yields its own rows of P, and the QR factorisation is
updated as they come. Fetching the chosen columns then takes no pass of its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mpivcs.linalg import adjoint, double, energies, multiply, safe_cholesky, safe_inverse
from mpivcs.matrix.distributed import DistributedMatrix, take_from
from mpivcs.matrix.layout import COLUMNS, ROWS, Layout, Side
from mpivcs.matrix.passes import Arrays, Pass, SideBySide, unnumbered
from mpivcs.matrix.reader import Stripe
from mpivcs.parallel.qr import WELL_CONDITIONED, gram_of, orthonormalize
from mpivcs.parallel.team import Team
from mpivcs.ranges import extent, pieces, relative
from mpivcs.runtime.threads import small_algebra

_VALUES_AT_ONCE = 1 << 21  # Coordinates that are updated together, which bounds the temporaries.
# Up to this condition number, one round of Cholesky QR is orthogonal enough for leftovers that are
# large enough to be found by subtraction.
_ONE_ROUND_IF_SUBTRACTED = 8.0
# Up to this one, a product with R⁻¹ in double precision keeps enough digits for them.
_WORST_CONDITION_TO_INVERT = 1e6
_TALL_STRIPE = 1024  # Rows. From so many, transposing a product costs little beside making it.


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
            thin.shape[1],
            lambda: matrix.times(thin),
            lambda stripe: team.sum(multiply(stripe.values, thin)),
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


# A pass over stripes of rows takes SpanningColumns. One over columns needs them Factored.
Onto = SpanningColumns | Factored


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
    matrix: DistributedMatrix, ontos: Sequence[Onto], request: ProjectionRequest, parts: list[slice]
) -> list[Projection]:
    """Collective; one pass. Projects each range of rows in `parts` as a matrix of its own."""
    if len(parts) > 1:
        projector = Projector(matrix, ontos, request, parts, with_energies=True)
        return projector.projections(matrix.run(projector.task))
    (onto,) = ontos
    if isinstance(onto, Factored) and shares_coordinates(matrix, onto.basis.shape[1]):
        coordinates = matrix.transposed_times(onto.basis.conj())
        task = _GivenCoordinates(matrix.layout, matrix.dtype, onto.basis, coordinates, request)
        return [_completed(matrix.run(task) | {"coordinates": coordinates}, onto, request)]
    known_energies = None if matrix.wants_energies else matrix.column_energies
    projector = Projector(matrix, ontos, request, parts, with_energies=known_energies is None)
    return projector.projections(matrix.run(projector.task), known_energies)


def shares_coordinates(matrix: DistributedMatrix, width: int) -> bool:
    """Collective. Whether a node's ranks keep one copy of a tall matrix's coordinates.

    They then sweep over the matrix in an order of their own, which no other task can join.
    """
    return matrix.layout.is_tall and matrix.shares(width)


class Projector:
    """The `task` of a pass that projects, and the projections that follow from its totals."""

    def __init__(
        self,
        matrix: DistributedMatrix,
        ontos: Sequence[Onto],
        request: ProjectionRequest,
        parts: list[slice],
        with_energies: bool,
    ) -> None:
        self._ontos = ontos
        self._request = request
        tasks: list[Pass] = []
        for onto, rows in zip(ontos, parts, strict=True):
            layout = matrix.layout.within_rows(rows)
            own = replace(request, rows=request.rows - rows.start)
            if isinstance(onto, Factored):
                tasks.append(_ByColumns(layout, matrix.dtype, onto.basis, own, with_energies))
            else:
                tasks.append(_ByRows(layout, matrix.dtype, onto, own, with_energies))
        self.task = tasks[0] if len(tasks) == 1 else SideBySide(matrix.layout, tasks, parts)

    def projections(self, totals: Arrays, energies: np.ndarray | None = None) -> list[Projection]:
        """The columns' `energies` must be given if the task did not measure them."""
        if energies is not None:
            totals = totals | {"energies": energies}
        by_part = [totals] if len(self._ontos) == 1 else unnumbered(totals)
        pairs = zip(by_part, self._ontos, strict=True)
        return [_completed(own, onto, self._request) for own, onto in pairs]


def _completed(totals: Arrays, onto: Onto, request: ProjectionRequest) -> Projection:
    if isinstance(onto, Factored):
        totals |= {"spanning": onto.spanning, "triangle": onto.triangle}
    if not request.explicit:
        captured = energies(totals["coordinates"], COLUMNS)
        totals["leftover"] = np.maximum(totals["energies"] - captured, 0)
    return Projection(**totals)


class _ProjectionPass(Pass):
    """The tallies of a Projection, and all of the work that does not depend on P."""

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
        self.sums_over = () if with_energies else (ROWS,)  # Energies need explicit values.
        self._coordinates = self.tally("coordinates", layout.columns, dtype, width)
        self._leftover = self.tally("leftover", layout.columns, float)
        self._energies = self.tally("energies", layout.columns, float)
        self._row_energies = self.tally("row_energies", layout.rows, float)
        self._taken_rows = self.tally("taken_rows", layout.columns, dtype, len(request.rows))

    def _measure(self, stripe: Stripe) -> None:
        columns = self.layout.columns.local(stripe.columns)
        if self._with_energies:
            self._energies[columns] += stripe.column_energies()
        if self._request.with_row_energies:
            rows = self.layout.rows.local(stripe.rows)
            self._row_energies[rows] += energies(stripe.values, COLUMNS)
        if len(self._request.rows):
            self._taken_rows[columns] += take_from(stripe, ROWS, self._request.rows)


class _ByColumns(_ProjectionPass):
    """Multiplies each stripe of columns by Qᴴ."""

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
        team = self.layout.rows.team
        columns = self.layout.columns.local(stripe.columns)
        basis = self._basis[self.layout.rows.local(stripe.rows)]
        for part in pieces(extent(columns), _VALUES_AT_ONCE // basis.shape[1]):
            values = _some_columns(stripe, part)
            found = _coordinates_of(values, basis)
            self._coordinates[columns][part] += found  # `totals` sums over the ranks.
            if self._request.explicit:
                summed = team.sum(np.ascontiguousarray(found))
                self._leftover[columns][part] += _residual_energies(values, basis, summed)


class _GivenCoordinates(_ProjectionPass):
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
        self._basis = basis
        self._known = coordinates

    def add(self, stripe: Stripe) -> None:
        self._measure(stripe)
        if self._request.explicit:
            own = self._basis[self.layout.rows.local(stripe.rows)]
            self._leftover += _residual_energies(stripe.values, own, self._known)


class _ByRows(_ProjectionPass):
    """Keeps R, and B = QᴴA with Q = P·R⁻¹, for the rows so far.

    Usually a stripe leaves R as it is: Q gets more rows, and B a further term. Q then drifts from
    being orthonormal, which `settle` puts right at the end.

    If Q would become ill-conditioned, or residuals are wanted, the stripe's rows of P are stacked
    under R and factored anew. The same rotation, applied to the stripe stacked under B, gives the
    new B. For a thin stripe that takes as long again as the stripe's own product.

    Of the ranks that hold the same rows, only the first keeps R.
    """

    def __init__(
        self,
        layout: Layout,
        dtype: np.dtype,
        onto: SpanningColumns,
        request: ProjectionRequest,
        with_energies: bool,
    ) -> None:
        super().__init__(layout, dtype, onto.width, request, with_energies)
        self._onto = onto
        width = onto.width
        # P may be a product of the stripe too, which sums over its columns.
        self.sums_over = () if with_energies else (ROWS, COLUMNS)
        self._spanning = self.tally("spanning", layout.rows, dtype, width)
        self._triangle = self.tally("triangle", Side.whole(width), double(dtype), width)
        self._gram: np.ndarray | None = None  # QᴴQ, unless that is the identity.
        self._inverse: np.ndarray | None = None  # R⁻¹, if Q may grow by products with it.
        # For the stripe in hand: its rows, the rotation of B if there is one, and its rows of Q.
        self._rows = slice(0, 0)
        self._rotation: np.ndarray | None = None
        self._stripe_basis = np.empty((0, width), dtype)

    def begin(self, stripe: Stripe) -> None:
        if not stripe.values.shape[ROWS]:
            return
        new_rows = self._onto.from_stripe(stripe)
        self._rows = stripe.rows
        with small_algebra(self._onto.width):
            team = self.layout.columns.team
            found = team.on_root(lambda: self._extend(stripe.rows, new_rows))
        self._rotation, self._stripe_basis = found
        if self._rotation is not None and not self._request.explicit:
            self._rotate(self._rotation)

    def add(self, stripe: Stripe) -> None:
        if not stripe.values.shape[ROWS]:
            return
        self._measure(stripe)
        own = self.layout.columns.local(stripe.columns)
        new = self._stripe_basis[relative(stripe.rows, self._rows)]
        for part in pieces(extent(own), _VALUES_AT_ONCE // self._onto.width):
            values = _some_columns(stripe, part)
            before = self._coordinates[own][part]
            after = _coordinates_of(values, new)
            if not self._request.explicit:
                before += after
                continue
            assert self._rotation is not None
            after += multiply(before, self._rotation.conj())
            self._leftover[own][part] += _residual_energies(values, new, after)
            self._leftover[own][part] += _residual_energies(before.T, self._rotation, after)
            before[...] = after

    def _rotate(self, turn: np.ndarray) -> None:
        """Replace B by turnᴴ·B."""
        turn = turn.conj().astype(self._coordinates.dtype)
        for part in pieces(len(self._coordinates), _VALUES_AT_ONCE // len(turn)):
            self._coordinates[part] = multiply(self._coordinates[part], turn)

    def _extend(self, rows: slice, new_rows: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
        """Take in these rows of P. Returns the rotation of B, if any, and their rows of Q."""
        dtype = new_rows.dtype
        width = self._onto.width
        self._spanning[self.layout.rows.local(rows)] = new_rows
        if self._inverse is not None:
            new = multiply(new_rows, self._inverse).astype(dtype, copy=False)
            gram = gram_of(new) + (np.eye(width) if self._gram is None else self._gram)
            cholesky = safe_cholesky(gram)
            condition = np.inf if cholesky is None else cholesky[2]
            if condition < _ONE_ROUND_IF_SUBTRACTED:
                self._gram = gram
                return None, new

        to_orthonormal = self._make_orthonormal()
        stacked = np.vstack([self._triangle.astype(dtype), new_rows])
        limit = WELL_CONDITIONED if self._request.explicit else _ONE_ROUND_IF_SUBTRACTED
        basis, self._triangle[...] = orthonormalize(Team(), stacked, limit)
        if not self._request.explicit:  # Residuals need an orthonormal Q at every stripe.
            self._inverse = self._inverse_of_triangle(dtype)
        old, new = np.split(basis, [width])
        rotation = old if to_orthonormal is None else (to_orthonormal @ old).astype(dtype)
        return rotation, new

    def _inverse_of_triangle(self, dtype: np.dtype) -> np.ndarray | None:
        """In the precision that its condition calls for. None if that is too poor."""
        if (inverse := safe_inverse(self._triangle, _ONE_ROUND_IF_SUBTRACTED)) is not None:
            return inverse.astype(dtype)
        return safe_inverse(self._triangle, _WORST_CONDITION_TO_INVERT)

    def _make_orthonormal(self) -> np.ndarray | None:
        """Update R. Returns the matrix by which that multiplies Q; None if nothing changes."""
        factors = None if self._gram is None else safe_cholesky(self._gram)
        self._gram = self._inverse = None
        if factors is None:
            return None
        triangle, inverse, _ = factors
        self._triangle[...] = triangle @ self._triangle
        return inverse

    def settle(self) -> None:
        """Ranks that hold different rows have a basis each: join those on rank 0."""
        with small_algebra(self._onto.width):
            if (turn := self.layout.columns.team.on_root(self._make_orthonormal)) is not None:
                self._rotate(turn)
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


def _some_columns(stripe: Stripe, part: slice) -> Any:
    """Of its values. Taking all of them copies nothing, even if they are sparse."""
    return stripe.values if extent(part) == extent(stripe.columns) else stripe.values[:, part]


def _coordinates_of(values: Any, basis: np.ndarray) -> np.ndarray:
    """(Qᴴ·values)ᵀ, in the order of factors that is faster."""
    if len(basis) < _TALL_STRIPE:
        return multiply(values.T, basis.conj())
    return multiply(adjoint(basis), values).T


def _residual_energies(
    values: np.ndarray, basis: np.ndarray, coordinates: np.ndarray
) -> np.ndarray:
    """‖a − Q y‖² for each column. The residual takes the memory order of `values`."""
    by_columns = values.strides[ROWS] < values.strides[COLUMNS]
    residual = multiply(coordinates, basis.T).T if by_columns else multiply(basis, coordinates.T)
    residual -= values
    return energies(residual)
