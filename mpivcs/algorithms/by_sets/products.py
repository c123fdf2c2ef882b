"""The last pass by sets: the product of every column with the sensors of its neighbourhood.

The products are normal equations, which `fit_by_sets.py` solves. No rank keeps more of the chosen
columns C than its share of the rows, and the rows of the stripe in hand.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from mpivcs.algorithms.sketch.projection import SpanningColumns
from mpivcs.linalg import energies, in_column_order
from mpivcs.matrix.layout import COLUMNS, Layout
from mpivcs.matrix.passes import Arrays, Pass, numbered, unnumbered
from mpivcs.matrix.provisional import Correction
from mpivcs.matrix.reader import Stripe
from mpivcs.ranges import extent, overlap, relative
from mpivcs.runtime.threads import in_threads

_VALUES_AT_ONCE = 1 << 21  # A stripe is sorted by sets in pieces that stay in the cache.


@dataclass(frozen=True, eq=False)
class SetsToFit:
    """Which products one network needs."""

    labels: np.ndarray  # The set of each of the layout's columns.
    sensors: list[np.ndarray]  # Each set's neighbourhood, as positions among the measured columns.

    @property
    def width(self) -> int:
        return max(map(len, self.sensors))

    def by_set(self, columns: slice) -> tuple[np.ndarray, list[tuple[int, slice]]]:
        """The order that sorts some of the layout's columns by set, and each set's range in it."""
        labels = self.labels[columns]
        order = np.argsort(labels, kind="stable")
        numbers, starts = np.unique(labels[order], return_index=True)
        ranges = [slice(start, stop) for start, stop in pairwise([*starts.tolist(), len(order)])]
        return order, list(zip(numbers.tolist(), ranges, strict=True))


@dataclass(frozen=True, eq=False)
class Products:
    """What the pass has found. Lists go by network, and arrays along the layout's columns."""

    C: np.ndarray  # The measured columns, at this rank's share of the rows.
    # Columns × variables × width: cᴴa for each sensor c of the neighbourhood, and then zeros.
    cross: list[np.ndarray]
    energies: list[np.ndarray]  # Columns × variables.
    # Their sum before any correction of the means, which decides how large rounding errors are.
    energies_before: list[float]

    @classmethod
    def of(cls, totals: Arrays) -> "Products":
        """From the totals of a `ProductsPass`."""
        by_network = unnumbered({name: own for name, own in totals.items() if name != "C"})
        cross = []
        for each in by_network:
            count, variables = each["energies"].shape
            width = each["cross"].shape[1] // variables
            cross.append(each["cross"].reshape(count, variables, width))
        energies = [each["energies"] for each in by_network]
        return cls(totals["C"], cross, energies, [float(each.sum()) for each in energies])


class ProductsPass(Pass):
    """Finds the `Products` of some networks, for each variable apart."""

    name = "products by sets"

    def __init__(
        self,
        layout: Layout,
        dtype: np.dtype,
        chosen: SpanningColumns,
        networks: list[SetsToFit],
        variable_rows: list[slice],
        needs_all_rows: bool,
        subtracted: list[np.ndarray] | None = None,
    ) -> None:
        """Local.

        Args:
            needs_all_rows: Whether the stripes are columns, and so lack the sensors.
            subtracted: Coefficients, laid out like `cross`. Their residuals then replace A.
        """
        super().__init__(layout)
        self._chosen = chosen
        self._networks = networks
        self.width = max(each.width for each in networks)
        self._variable_rows = variable_rows
        self._subtracted = subtracted
        self._share = layout.row_share
        self._C = self.tally("C", self._share, dtype, chosen.width)
        count = len(variable_rows)
        own = layout.columns.own_length
        tallies = numbered(
            {
                "cross": np.zeros((own, count * each.width), dtype),
                "energies": np.zeros((own, count)),
            }
            for each in networks
        )
        self.tallies |= tallies
        self.sides |= dict.fromkeys(tallies, layout.columns)
        self._products = Products.of(self.tallies)
        self._needs_all_rows = needs_all_rows
        # All the measured columns, transposed, at the rows that the present stripe needs.
        self._readings = np.empty((chosen.width, 0), dtype)
        self._rows = slice(0, 0)

    def fetch_chosen(self) -> None:
        """Collective. Before the pass, read the chosen columns if the stripes will lack them."""
        if self._needs_all_rows:
            self._hold(self.layout.rows.own, self._chosen.at_once())

    def begin(self, stripe: Stripe) -> None:
        if extent(stripe.rows) and not self._needs_all_rows:
            self._hold(stripe.rows, self._chosen.from_stripe(stripe))

    def add(self, stripe: Stripe) -> None:
        if stripe.values.size > _VALUES_AT_ONCE:
            in_threads(self._add_piece, stripe.divided(COLUMNS, _VALUES_AT_ONCE))
        elif stripe.values.size:
            self._add_piece(stripe)

    def _hold(self, rows: slice, values: np.ndarray) -> None:
        own = overlap(rows, self._share.own)
        self._C[self._share.local(own)] = values[relative(own, rows)]
        self._rows = rows
        self._readings = np.ascontiguousarray(values.T)

    def _add_piece(self, stripe: Stripe) -> None:
        columns = self.layout.columns.local(stripe.columns)
        for variable, part in enumerate(self._variable_rows):
            if extent(rows := overlap(stripe.rows, part)):
                own = stripe if rows == stripe.rows else stripe.within_rows(part)
                readings = self._readings[:, relative(rows, self._rows)]
                for network in range(len(self._networks)):
                    self._add_products(own, readings, columns, network, variable)

    def _add_products(
        self, stripe: Stripe, readings: np.ndarray, columns: slice, network: int, variable: int
    ) -> None:
        to_fit = self._networks[network]
        order, sets = to_fit.by_set(columns)
        positions = columns.start + order
        values = in_column_order(stripe.values, order)
        products = np.zeros((len(order), to_fit.width), values.dtype)
        for number, members in sets:
            sensors = readings[to_fit.sensors[number]]
            count = len(sensors)
            if self._subtracted:
                coefficients = self._subtracted[network][positions[members], variable, :count]
                values[:, members] -= sensors.T @ coefficients.T
            np.matmul(values[:, members].T, sensors.conj().T, out=products[members, :count])
        self._products.cross[network][positions, variable] += products
        if self._subtracted:
            self._products.energies[network][positions, variable] += energies(values)
        else:
            self._products.energies[network][columns, variable] += stripe.column_energies()


def correct_products(
    layout: Layout,
    products: Products,
    columns: np.ndarray,
    networks: list[SetsToFit],
    variable_rows: list[slice],
    corrections: list[Correction],
    sums: list[np.ndarray],
) -> Products:
    """Collective. From the products of the provisional A₀ to those of A = (A₀ − MΔ)·D.

    It overwrites their arrays.

    With C₀ and Δ_S the measured columns of A₀ and Δ,

        (C₀ − MΔ_S)ᴴ(A₀ − MΔ) = C₀ᴴA₀ − Δ_Sᴴ·MᵀA₀ − (MᵀC₀ − MᵀM·Δ_S)ᴴ·Δ.

    Args:
        corrections: For each variable. matrix/provisional.py explains them.
        sums: For each variable, (MᵀA₀)ᵀ. Empty if the matrix is not centred.
    """
    side = layout.columns
    share = layout.row_share
    squared_ratios = np.square([each.ratios for each in corrections]).T
    before = [float(np.sum(own * squared_ratios)) for own in products.energies]
    for variable, (part, correction) in enumerate(zip(variable_rows, corrections, strict=True)):
        own_rows = overlap(share.own, part)
        C = products.C[share.local(own_rows)]
        ratios = correction.ratios
        chosen_ratios = side.fetch(ratios, columns)
        shifts = correction.shifts.T
        energy_change = 0.0
        if model := correction.model:
            gram = model.gram()
            chosen_shifts = side.fetch(shifts, columns)
            chosen_sums = side.fetch(sums[variable], columns)
            # The left factors of the formula's two corrections, with a row for each sensor.
            of_chosen = np.hstack([chosen_shifts, chosen_sums - (gram @ chosen_shifts.T).T]).conj()
            in_model = relative(own_rows, overlap(layout.rows.own, part))
            C -= model.multiply(chosen_shifts.T, in_model)
            # ‖a₀ − Mδ‖² − ‖a₀‖² = Re δᴴ(MᵀM·δ − 2·Mᵀa₀)
            terms = (gram @ shifts.T).T - 2 * sums[variable]
            energy_change = np.einsum("ij,ij->i", shifts.conj(), terms).real
        C *= chosen_ratios.astype(C.real.dtype)

        for to_fit, cross, own in zip(networks, products.cross, products.energies, strict=True):
            own[:, variable] = np.maximum(own[:, variable] + energy_change, 0) * ratios**2
            order, sets = to_fit.by_set(slice(None))
            for number, some in sets:
                members, sensors = order[some], to_fit.sensors[number]
                block = cross[members, variable, : len(sensors)]
                if model:
                    of_members = np.hstack([sums[variable][members], shifts[members]])
                    block = block - of_members @ of_chosen[sensors].T
                block = block * np.outer(ratios[members], chosen_ratios[sensors])
                cross[members, variable, : len(sensors)] = block
    return replace(products, energies_before=before)
