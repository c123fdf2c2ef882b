"""The last pass of a run by sets, and the fits that follow from it. All is collective."""

from dataclasses import replace
from functools import partial

import numpy as np

from mpivcs.algorithms.by_sets.products import Products, ProductsPass, SetsToFit
from mpivcs.algorithms.fit_by_sets import FitBySets
from mpivcs.algorithms.sketch.projection import SpanningColumns
from mpivcs.checkpoint import steps
from mpivcs.linalg import subtraction_is_safe
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.matrix.layout import COLUMNS, Layout
from mpivcs.matrix.passes import Arrays
from mpivcs.matrix.provisional import provisional_columns
from mpivcs.ranges import overlap, positions_in
from mpivcs.run.job import Job
from mpivcs.run.prepare import Prepared
from mpivcs.run.values import Choice, PassRequest


def sets_to_fit(layout: Layout, request: PassRequest) -> list[SetsToFit]:
    found = []
    for choice in request.choices:
        assert choice.partition is not None and choice.by_sets is not None
        positions = positions_in(request.columns, choice.final.columns)
        sensors = [positions[each] for each in choice.by_sets.neighbourhoods]
        found.append(SetsToFit(layout.from_block(choice.partition.labels), sensors))
    return found


def products_pass(
    job: Job,
    matrix: DistributedMatrix,
    request: PassRequest,
    is_provisional: bool = False,
    subtracted: list[np.ndarray] | None = None,
) -> ProductsPass:
    """`is_provisional` if it is a task of a `SurveyingPass`, which begins on raw stripes."""
    chosen = SpanningColumns.of_columns(matrix, request.columns)
    if is_provisional:
        chosen = replace(
            chosen, from_stripe=partial(provisional_columns, matrix, request.columns, 0)
        )
    networks = sets_to_fit(job.layout, request)
    needs_all_rows = matrix.stripe_axis == COLUMNS
    return ProductsPass(
        job.layout, matrix.dtype, chosen, networks, job.variable_rows, needs_all_rows, subtracted
    )


def fit_by_sets(
    whole: Prepared, request: PassRequest, from_check: Products | None
) -> list[FitBySets]:
    """The least-squares fit to each network, from the products of the pass that checked the sample.

    Without those it takes a pass. It takes one more if an error is too small to be found by
    subtraction.
    """
    job = whole.job

    def run(key: str, subtracted: list[np.ndarray] | None) -> Products:
        task = products_pass(job, whole.matrix, request, subtracted=subtracted)

        def totals() -> Arrays:
            task.fetch_chosen()
            return whole.matrix.run(task)

        return Products.of(job.journal.remember(key, totals, task.sides))

    products = from_check or run(request.key, None)
    by_network = _solved(whole, request, products)
    triples = zip(by_network, request.choices, products.energies_before, strict=True)
    if not all(_keeps_its_digits(job, *each) for each in triples):
        coefficients = [
            _coefficients_to_subtract(job.layout, parts, width=cross.shape[-1])
            for parts, cross in zip(by_network, products.cross, strict=True)
        ]
        # With the very same C, both fits have the same basis.
        of_residuals = replace(run(steps.again(request.key), coefficients), C=products.C)
        by_network = [
            [fit.with_residuals(other) for fit, other in zip(*pair, strict=True)]
            for pair in zip(by_network, _solved(whole, request, of_residuals), strict=True)
        ]
    return [
        FitBySets.stacked(parts, _columns_of(choice, request, products))
        for parts, choice in zip(by_network, request.choices, strict=True)
    ]


def _solved(whole: Prepared, request: PassRequest, products: Products) -> list[list[FitBySets]]:
    """For each network, the fit of each variable."""
    job = whole.job
    layout = job.layout
    share = layout.row_share
    found = []
    for choice, cross, energies in zip(
        request.choices, products.cross, products.energies, strict=True
    ):
        assert choice.partition is not None and choice.by_sets is not None
        C = _columns_of(choice, request, products)
        labels = np.where(whole.kept_in_block(), choice.partition.labels, -1)
        found.append(
            [
                FitBySets.of(
                    layout,
                    choice.final.columns,
                    C[share.local(overlap(share.own, part))],
                    labels,
                    choice.by_sets.neighbourhoods,
                    layout.to_block(cross)[:, variable],
                    layout.to_block(energies)[:, variable],
                )
                for variable, part in enumerate(job.variable_rows)
            ]
        )
    return found


def _coefficients_to_subtract(layout: Layout, parts: list[FitBySets], width: int) -> np.ndarray:
    """One network's, as the layout's columns × variables × `width` sensors of a neighbourhood."""
    return layout.from_block(np.stack([fit.padded_coefficients(width) for fit in parts], axis=1))


def _columns_of(choice: Choice, request: PassRequest, products: Products) -> np.ndarray:
    """Local. One network's part of C."""
    if len(request.choices) == 1:
        return products.C
    return products.C[:, positions_in(request.columns, choice.final.columns)]


def _keeps_its_digits(job: Job, parts: list[FitBySets], choice: Choice, energy: float) -> bool:
    """Whether the error is large beside the `energy` from which the pass has subtracted."""
    assert choice.by_sets is not None
    squared_error = sum(fit.squared_error for fit in parts)
    if job.options.predicts:  # The tuned fit leaves more, and only its error is reported.
        expected = choice.by_sets.expected_error**2 * sum(fit.energy for fit in parts)
        squared_error = max(squared_error, expected)
    before = job.layout.columns.team.sum(energy)
    return subtraction_is_safe(squared_error / before, parts[0].dtype)
