"""The least-squares fit of all columns to the chosen ones: its coefficients and exact errors."""

from dataclasses import dataclass, replace

import numpy as np

from mpivcs.algorithms.sketch.projection import Projection
from mpivcs.algorithms.sketch.sketch import COLUMNS_AT_ONCE
from mpivcs.linalg import columns_of, energies, epsilon, invert_triangle, multiply
from mpivcs.matrix.coverage import Rebuilder
from mpivcs.matrix.layout import COLUMNS, ROWS, Layout, Side
from mpivcs.matrix.passes import Pass
from mpivcs.matrix.reader import Stripe
from mpivcs.parallel.search import fetch, locate
from mpivcs.parallel.team import Team
from mpivcs.ranges import block, overlap, pieces, positions_in, relative
from mpivcs.runtime.threads import in_threads, small_algebra

# Multiplying by R⁻¹ may add this fraction of the error. Beyond that, the slower solve is used.
_TOLERATED_ROUNDING = 0.01
_NOTABLE_ROUNDING = 0.05  # As a fraction of the error. It adds a thousandth, as the squares add up.
_USUAL_MAGNIFICATION = 30  # Well-chosen columns magnify rounding by less.


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """Some columns of this rank's block, and the chosen columns to which they are fitted.

    A fit by sets has one for each set. A global fit has a single one, with all columns.
    """

    number: int
    sensors: np.ndarray  # Ascending positions among the chosen columns.
    members: np.ndarray  # Ascending positions in the block.
    # The sensors as columns, in an orthonormal basis of their span. By sets it is not triangular.
    triangle: np.ndarray
    coordinates: np.ndarray  # The members as rows, in that basis.

    def energy_beyond(self, is_used: np.ndarray, members: np.ndarray) -> float:
        """What only some of the sensors leave of these rows of the `coordinates`."""
        basis = np.linalg.qr(self.triangle[:, is_used])[0].astype(self.coordinates.dtype)
        total = 0.0
        for part in pieces(len(members), COLUMNS_AT_ONCE):
            points = self.coordinates[members[part]]
            points -= (points @ basis.conj()) @ basis.T
            total += energies(points).sum()
        return total


@dataclass(frozen=True, eq=False)
class Fit:
    """The least-squares fit of all columns to the chosen ones: A ≈ Q·B, with C = QR.

    Arrays of columns cover this rank's block. Everything is in prepared units.
    """

    layout: Layout
    columns: np.ndarray
    C: np.ndarray  # The rows that the layout gives this rank.
    triangle: np.ndarray  # R
    coordinates: np.ndarray  # Bᵀ
    leftover: np.ndarray  # The squared error of each column.
    taken_rows: np.ndarray  # For CUR: the chosen rows, transposed.
    energy: float  # ‖A‖²
    squared_error: float
    # Of several variables, each one's own fit. They may have more columns.
    parts: tuple["Fit", ...] = ()

    @classmethod
    def of(cls, layout: Layout, columns: np.ndarray, projection: Projection) -> "Fit":
        """Collective. Build the fit from the projection of the matrix on the chosen `columns`."""
        return cls(
            layout,
            columns,
            projection.spanning,
            projection.triangle,
            layout.to_block(projection.coordinates),
            layout.to_block(projection.leftover),
            layout.to_block(projection.taken_rows),
            float(layout.columns.team.sum(float(projection.energies.sum()))),
            float(layout.columns.team.sum(float(projection.leftover.sum()))),
        )

    @classmethod
    def stacked(cls, parts: list["Fit"]) -> "Fit":
        """Collective. Stack the fits of several variables, each fitted alone to the same columns.

        Its Q is block diagonal, so its R is no triangle. `restricted_to` makes one fit of all.
        """
        first = parts[0]
        if len(parts) == 1:
            return first
        edges = np.cumsum([0, *(len(part.C) for part in parts)])

        def rows_of(rows: slice) -> np.ndarray:
            """These rows of all parts' C, one below the other."""
            found = []
            for number, part in enumerate(parts):
                part_rows = block(edges, number)
                found.append(part.C[relative(overlap(rows, part_rows), part_rows)])
            return np.vstack(found)

        return cls(
            first.layout,
            first.columns,
            first.layout.computed(ROWS, (edges[-1], first.C.shape[1]), first.C.dtype, rows_of),
            np.vstack([part.triangle for part in parts]),
            np.hstack([part.coordinates for part in parts]),
            np.sum([part.leftover for part in parts], axis=0),
            np.sum([part.taken_rows for part in parts], axis=0),
            sum(part.energy for part in parts),
            sum(part.squared_error for part in parts),
            tuple(parts),
        )

    def leftover_by_part(self) -> np.ndarray:
        """Local. Return the joint fit's squared error in each variable, as variables × columns."""
        positions = positions_in(self.parts[0].columns, self.columns)
        basis = np.linalg.qr(np.vstack([part.triangle[:, positions] for part in self.parts]))[0]
        bases = np.split(basis.astype(self.coordinates.dtype), len(self.parts))
        leftover = np.array([part.leftover for part in self.parts])
        for some in pieces(len(self.leftover), COLUMNS_AT_ONCE):
            # Each part's coordinates, with its rows of the joint basis.
            pairs = list(zip([part.coordinates[some] for part in self.parts], bases, strict=True))
            joint = sum(points @ part_basis.conj() for points, part_basis in pairs)
            for number, (points, part_basis) in enumerate(pairs):
                leftover[number, some] += energies(points - joint @ part_basis.T, COLUMNS)
        return leftover

    @property
    def team(self) -> Team:
        return self.layout.team

    @property
    def rows(self) -> Side:
        """Which rank holds which rows of C."""
        return self.layout.rows

    @property
    def neighbourhoods(self) -> list[Neighbourhood]:
        sensors, members = np.arange(len(self.columns)), np.arange(len(self.leftover))
        return [Neighbourhood(0, sensors, members, self.triangle, self.coordinates)]

    @property
    def relative_error(self) -> float:
        return (self.squared_error / self.energy) ** 0.5

    def readings_in_use(self, counts: np.ndarray) -> np.ndarray:
        """Local. To how many readings a column is fitted, if the network has so many."""
        return counts

    def error_curve(self) -> np.ndarray:
        """Collective. Return the relative errors with the first 1, 2, … chosen columns."""
        explained = self.team.sum(energies(self.coordinates))
        # Entry k is what the columns after the k-th explain.
        by_later_columns = np.append(np.cumsum(explained[:0:-1])[::-1], 0)
        return np.sqrt((self.squared_error + by_later_columns) / self.energy)

    def restricted_to(self, positions: np.ndarray) -> "Fit":
        """Collective. Return the fit to only the chosen columns at `positions`, without a pass."""
        count = min(len(positions), len(self.triangle))  # Columns may outnumber the rows.
        rotation, triangle = self.team.on_root(
            lambda: np.linalg.qr(self.triangle[:, positions], "complete")
        )
        rotation = rotation.conj().astype(self.coordinates.dtype)
        coordinates = np.empty((len(self.leftover), count), rotation.dtype)
        leftover = self.leftover.copy()
        for part in pieces(len(leftover), COLUMNS_AT_ONCE):
            rotated = multiply(self.coordinates[part], rotation)
            coordinates[part] = rotated[:, :count]
            leftover[part] += energies(rotated[:, count:], COLUMNS)
        return Fit(
            self.layout,
            self.columns[positions],
            self.layout.computed(
                ROWS,
                (len(self.C), len(positions)),
                self.C.dtype,
                lambda rows: columns_of(self.C[rows], positions),
            ),
            triangle[:count],
            coordinates,
            leftover,
            self.taken_rows,
            self.energy,
            self.team.sum(float(leftover.sum())),
            self.parts,
        )

    def with_discarded_energies(self, private: np.ndarray) -> "Fit":
        """Collective. Return the fit that also allows for energy which a summary has discarded.

        Each column gets its entry of `private` as further energy, in a direction of its own.

        The chosen columns' directions become further rows of R, and are thus part of the span.
        """
        index = self.layout.blocks.index
        lengths = np.diag(np.sqrt(fetch(self.team, private, index, self.columns)))
        is_here, positions = locate(index, self.columns)
        further = np.zeros((len(index), len(self.columns)), self.coordinates.dtype)
        further[positions] = lengths[is_here]
        leftover = self.leftover + private
        leftover[positions] = self.leftover[positions]
        extended = replace(
            self,
            triangle=np.vstack([self.triangle, lengths]),
            coordinates=np.hstack([self.coordinates, further]),
            leftover=leftover,
            energy=self.energy + self.team.sum(float(private.sum())),
        )
        return extended.restricted_to(np.arange(len(self.columns)))

    def set_errors(self, labels: np.ndarray, chosen_labels: np.ndarray, sets: int) -> np.ndarray:
        """Collective. Return the error of fitting each set by its own chosen columns alone.

        That is ‖(I − C_iC_i⁺)V_i‖ / ‖A‖, where C_i holds the chosen columns of set V_i.
        """
        (whole,) = self.neighbourhoods

        def squared_error_of(number: int) -> float:
            members = np.flatnonzero(labels == number)
            in_span = whole.energy_beyond(chosen_labels == number, members)
            return self.leftover[members].sum() + in_span

        squares = np.array(in_threads(squared_error_of, range(sets)))
        return np.sqrt(self.team.sum(squares) / self.energy)

    def into_coefficients(self) -> np.ndarray:
        """Local. Return C⁺A = R⁻¹B. This overwrites the coordinates, and so spoils the fit."""
        dtype = self.coordinates.dtype
        with small_algebra(len(self.triangle)):
            inverse = invert_triangle(self.triangle)
        # A product is faster than a solve, but leaves a residual that grows with the condition.
        growth = np.linalg.norm(self.triangle, axis=0) @ np.linalg.norm(inverse, axis=1)
        tolerated = min(_TOLERATED_ROUNDING * self.relative_error, epsilon(dtype) ** 0.5)
        is_harmless = growth * epsilon(dtype) < tolerated
        triangle = self.triangle.astype(dtype)
        inverse = inverse.astype(dtype)

        def solve(part: slice) -> None:
            points = self.coordinates[part]
            if is_harmless:
                points[...] = points @ inverse.T
            else:
                points.T[...] = np.linalg.solve(triangle, points.T)

        in_threads(solve, pieces(len(self.coordinates), COLUMNS_AT_ONCE))
        return self.coordinates.T


class FactorErrors(Pass):
    """A pass that finds ‖a − Cx‖² for each column and each range of rows in `parts`."""

    name = "errors of the factors"
    copies_stripes = True

    def __init__(
        self, layout: Layout, parts: list[slice], C: np.ndarray, rebuilder: Rebuilder
    ) -> None:
        super().__init__(layout)
        self._parts = parts
        self._C = C
        self._rebuilder = rebuilder
        self._errors = self.tally("errors", layout.columns, float, len(parts))

    def add(self, stripe: Stripe) -> None:
        rows, columns = self.layout.local(stripe.ranges)
        residual = self._rebuilder(self._C[rows].astype(stripe.values.dtype), columns)
        residual -= stripe.values
        for number, part in enumerate(self._parts):
            own = relative(overlap(stripe.rows, part), stripe.rows)
            self._errors[columns, number] += energies(residual[own])


def may_rounding_show(fit: Fit, coefficients: np.ndarray) -> bool:
    """Collective. Whether rounding may make ‖A − CX‖ notably more than the fit's own error.

    That takes nearly dependent columns, whose large terms cancel in the product.
    """
    # Σ‖cⱼ‖²‖xⱼ‖², over the columns of C and the rows of X: the terms' size before they cancel.
    terms = energies(fit.triangle) @ fit.team.sum(energies(coefficients, COLUMNS))
    magnification = (terms / fit.energy) ** 0.5
    rounding = magnification * epsilon(coefficients.dtype)
    return (
        magnification > _USUAL_MAGNIFICATION and rounding > _NOTABLE_ROUNDING * fit.relative_error
    )


def largest_magnitude(team: Team, coefficients: np.ndarray) -> float:
    """Collective. Return the largest absolute value among all ranks' coefficients."""
    real = np.abs(coefficients) if coefficients.dtype.kind == "c" else coefficients
    return team.max(float(max(real.max(initial=0), -real.min(initial=0))))
