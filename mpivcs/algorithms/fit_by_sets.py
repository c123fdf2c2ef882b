"""The least-squares fit of each set's columns to the sensors of its neighbourhood.

It offers what `Fit` does for one global problem. Its coefficients have a dense block for each set.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy  # Loads scipy.sparse on first use.

from mpivcs.algorithms.fit import Neighbourhood
from mpivcs.linalg import adjoint, column_scales, dense, double, energies, epsilon
from mpivcs.matrix.layout import COLUMNS, Layout, Side
from mpivcs.parallel.team import Team
from mpivcs.runtime.threads import in_threads

# An eigenvalue of the sensors' correlations counts as zero below these: a fraction of the products'
# rounding unit, and what a Gram matrix in double resolves.
_LEAST_EIGENVALUE_IN_ULPS = 1 / 16
_LEAST_EIGENVALUE = 1e-13


@dataclass(frozen=True, eq=False)
class Block:
    """The coefficients of one neighbourhood."""

    sensors: np.ndarray  # Positions among the chosen columns.
    members: np.ndarray  # Ascending positions among the fitted columns.
    values: np.ndarray  # Sensors × members.


@dataclass(frozen=True, eq=False)
class FitBySets:
    """Arrays of columns cover this rank's block. Everything is in prepared units."""

    layout: Layout
    columns: np.ndarray
    C: np.ndarray  # This rank's share of the rows.
    sensors: list[np.ndarray]  # Every set's neighbourhood, as positions in `columns`. Replicated.
    neighbourhoods: list[Neighbourhood]  # Of the sets that have members in this rank's block.
    leftover: np.ndarray  # The squared error of each column.
    energy: float  # ‖A‖²
    squared_error: float
    parts: tuple["FitBySets", ...] = ()  # Of several variables, each one's own fit.

    @classmethod
    def of(
        cls,
        layout: Layout,
        columns: np.ndarray,
        C: np.ndarray,
        labels: np.ndarray,
        sensors: list[np.ndarray],
        cross: np.ndarray,
        column_energies: np.ndarray,
    ) -> "FitBySets":
        """Collective. Solve the normal equations.

        Args:
            labels: The set of each column of the block, or −1 for a dropped one.
            cross: For each of those, its products with the sensors of its neighbourhood.
        """
        team = layout.team
        grams = team.sum(_grams(C, sensors))
        leftover = np.zeros(len(labels))

        def solve(number: int) -> Neighbourhood:
            members = np.flatnonzero(labels == number)
            count = len(sensors[number])
            triangle, inverse = _factor(grams[number, :count, :count], cross.dtype)
            coordinates = (cross[members, :count] @ inverse.conj()).astype(cross.dtype, copy=False)
            leftover[members] = column_energies[members] - energies(coordinates, COLUMNS)
            return Neighbourhood(number, sensors[number], members, triangle, coordinates)

        with team.agree():
            neighbourhoods = in_threads(solve, np.unique(labels[labels >= 0]).tolist())
        leftover = np.maximum(leftover, 0)
        sums = team.sum(np.array([column_energies[labels >= 0].sum(), leftover.sum()]))
        energy, squared_error = sums.tolist()
        return cls(layout, columns, C, sensors, neighbourhoods, leftover, energy, squared_error)

    @classmethod
    def stacked(cls, parts: list["FitBySets"], C: np.ndarray) -> "FitBySets":
        """Local. Stack the variables' fits, as `Fit.stacked` does. C has the rows of all."""
        if len(parts) == 1:
            return parts[0]
        neighbourhoods = [
            replace(
                of_set[0],
                triangle=np.vstack([each.triangle for each in of_set]),
                coordinates=np.hstack([each.coordinates for each in of_set]),
            )
            for of_set in zip(*(part.neighbourhoods for part in parts), strict=True)
        ]
        return replace(
            parts[0],
            C=C,
            neighbourhoods=neighbourhoods,
            leftover=np.sum([part.leftover for part in parts], axis=0),
            energy=sum(part.energy for part in parts),
            squared_error=sum(part.squared_error for part in parts),
            parts=tuple(parts),
        )

    @property
    def team(self) -> Team:
        return self.layout.team

    @property
    def rows(self) -> Side:
        """Which rank holds which rows of C."""
        return self.layout.row_share

    @property
    def dtype(self) -> np.dtype:
        return self.C.dtype

    @property
    def relative_error(self) -> float:
        return (self.squared_error / self.energy) ** 0.5

    def readings_in_use(self, counts: np.ndarray) -> np.ndarray:
        """Local. To how many readings a column is fitted on average, if the network has so many."""
        return counts * np.mean([len(each) for each in self.sensors]) / len(self.columns)

    def padded_coefficients(self, width: int) -> np.ndarray:
        """Local. Return each column's least-squares coefficients, as a row of this width."""
        found = np.zeros((len(self.leftover), width), self.dtype)
        for each in self.neighbourhoods:
            found[each.members, : len(each.sensors)] = each.coordinates @ _solver(each).T
        return found

    def with_residuals(self, of_residuals: "FitBySets") -> "FitBySets":
        """Local. Return the fit, corrected by that of its own residuals, whose errors are exact."""
        pairs = zip(self.neighbourhoods, of_residuals.neighbourhoods, strict=True)
        return replace(
            of_residuals,
            neighbourhoods=[
                replace(a, coordinates=a.coordinates + b.coordinates) for a, b in pairs
            ],
            energy=self.energy,
        )

    def coefficients_times(self, thin: np.ndarray) -> np.ndarray:
        """Collective. Return the least-squares coefficients times an array along the block."""
        found = np.zeros((len(self.columns), thin.shape[1]), double(self.dtype))
        for each in self.neighbourhoods:
            found[each.sensors] += _solver(each) @ (each.coordinates.T @ thin[each.members])
        return self.team.sum(found)

    def errors_by_part(self, blocks: list[Block]) -> np.ndarray:
        """Local. Return each variable's squared errors, with coefficients that all share."""
        squares = np.array([part.leftover for part in self.parts])
        for own, part in zip(squares, self.parts, strict=True):
            for each, block in zip(part.neighbourhoods, blocks, strict=True):
                own[each.members] += energies(each.coordinates.T - each.triangle @ block.values)
        return squares

    def set_errors(self, labels: np.ndarray, chosen_labels: np.ndarray, sets: int) -> np.ndarray:
        """Collective. As `Fit.set_errors`."""
        squares = np.zeros(sets)

        def measure(each: Neighbourhood) -> None:
            is_own = chosen_labels[each.sensors] == each.number
            in_span = each.energy_beyond(is_own, np.arange(len(each.members)))
            squares[each.number] = self.leftover[each.members].sum() + in_span

        in_threads(measure, self.neighbourhoods)
        return np.sqrt(self.team.sum(squares) / self.energy)

    def for_all_sets(self, of_neighbourhoods: list[np.ndarray]) -> list[np.ndarray]:
        """Collective. From an array for each of this rank's neighbourhoods, one for every set.

        Several ranks may have members of a set. The first of them gives its array.
        """
        team = self.team
        numbers = [each.number for each in self.neighbourhoods]
        first_ranks = np.full(len(self.sensors), team.size)
        first_ranks[numbers] = team.rank
        first_ranks = team.min(first_ranks)
        own = {
            number: array
            for number, array in zip(numbers, of_neighbourhoods, strict=True)
            if first_ranks[number] == team.rank
        }
        by_set = team.union(own)
        return [by_set[number] for number in range(len(self.sensors))]


def sparse_from_blocks(blocks: list[Block], shape: tuple[int, int], dtype: np.dtype) -> Any:
    """Return the coefficients as a SciPy sparse array, stored column by column."""
    counts = np.zeros(shape[COLUMNS], np.int64)
    for block in blocks:
        counts[block.members] = len(block.sensors)
    starts = np.append(0, np.cumsum(counts))
    index_type = np.int32 if starts[-1] < 2**31 else np.int64
    values, indices = np.empty(starts[-1], dtype), np.empty(starts[-1], index_type)
    for block in blocks:
        entries = starts[block.members, None] + np.arange(len(block.sensors))
        values[entries] = block.values.T
        indices[entries] = block.sensors
    return scipy.sparse.csc_array((values, indices, starts.astype(index_type)), shape)


def blocks_of(coefficients: Any, labels: np.ndarray, sensors: list[np.ndarray]) -> list[Block]:
    """Return the blocks of sparse or dense coefficients, for the sets that occur among `labels`."""

    def block_of(number: int) -> Block:
        members = np.flatnonzero(labels == number)
        if isinstance(coefficients, np.ndarray):
            return Block(sensors[number], members, coefficients[np.ix_(sensors[number], members)])
        return Block(sensors[number], members, dense(coefficients[:, members][sensors[number]]))

    return [block_of(number) for number in np.unique(labels[labels >= 0])]


def times_blocks(readings: np.ndarray, blocks: list[Block], columns: slice) -> np.ndarray:
    """Return the readings times some columns of the coefficients that the blocks make up."""
    product = np.zeros((len(readings), columns.stop - columns.start), readings.dtype, "F")
    for block in blocks:
        some = slice(*np.searchsorted(block.members, [columns.start, columns.stop]))
        if some.start < some.stop:
            own = block.values[:, some].T @ readings[:, block.sensors].T
            product.T[block.members[some] - columns.start] = own
    return product


def _grams(C: np.ndarray, sensors: list[np.ndarray]) -> np.ndarray:
    """The Gram matrix of each neighbourhood's columns of C, in double and padded with zeros."""
    width = max(map(len, sensors))
    grams = np.zeros((len(sensors), width, width), double(C.dtype))
    readings = np.ascontiguousarray(C.T)

    def fill_in(number: int) -> None:
        values = readings[sensors[number]].astype(grams.dtype)
        grams[number, : len(values), : len(values)] = values.conj() @ values.T

    in_threads(fill_in, range(len(sensors)))
    return grams


def _factor(gram: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """R with RᴴR = CᴴC, and the matrix that takes C to the orthonormal Q with C = QR.

    R has a row for each direction in which products in this precision tell the sensors apart.
    """
    lengths = np.sqrt(gram.diagonal().real)
    lengths[lengths == 0] = 1
    squares, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    least = max(_LEAST_EIGENVALUE_IN_ULPS * epsilon(dtype), _LEAST_EIGENVALUE) * max(squares[-1], 1)
    is_resolved = squares > least
    if not is_resolved.any():  # All its sensors are zero.
        return np.zeros((1, len(gram)), gram.dtype), np.zeros((len(gram), 1), gram.dtype)
    values, vectors = np.sqrt(squares[is_resolved]), vectors[:, is_resolved]
    return adjoint(vectors * values) * lengths, vectors / values / lengths[:, None]


def _solver(neighbourhood: Neighbourhood) -> np.ndarray:
    """The matrix that takes a column's coordinates to its least-squares coefficients."""
    lengths = column_scales(neighbourhood.triangle)
    return np.linalg.pinv(neighbourhood.triangle / lengths) / lengths[:, None]
