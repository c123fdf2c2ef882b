"""The last pass: projects the whole matrix on the chosen columns.

After a choice on a sample, the same pass surveys the matrix, and multiplies it by the probes that
check the sample. So it works on a provisional preparation, and is corrected afterwards.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mpivcs.algorithms.by_sets.products import Products, correct_products
from mpivcs.algorithms.column_sampling import ColumnPool
from mpivcs.algorithms.row_sampling import PROBES
from mpivcs.algorithms.sketch.from_products import row_leftover
from mpivcs.algorithms.sketch.projection import (
    Projection,
    ProjectionRequest,
    Projector,
    SpanningColumns,
    shares_coordinates,
)
from mpivcs.algorithms.sketch.recentring import corrected_columns, corrected_projection
from mpivcs.checkpoint import steps
from mpivcs.linalg import energies, subtraction_is_safe
from mpivcs.matrix.cleaning import Gaps
from mpivcs.matrix.distributed import DistributedMatrix, RowProductsPass, Take
from mpivcs.matrix.layout import COLUMNS, Side
from mpivcs.matrix.passes import Arrays, Combined, Pass, SideBySide, labelled, totals_of, unnumbered
from mpivcs.matrix.provisional import (
    Correction,
    MeanModel,
    MeanSumsPass,
    SurveyingPass,
    provisional_columns,
)
from mpivcs.matrix.survey import SurveyPass
from mpivcs.parallel.streams import gaussian
from mpivcs.run.job import Job
from mpivcs.run.prepare import Prepared, matrix_of, preparation_from, prepare, survey_pass
from mpivcs.run.projections import (
    as_arrays,
    by_part,
    chosen_columns,
    projection_sides,
    ready_for_pass,
    saved_projections,
)
from mpivcs.run.values import PassRequest, WorkingSample
from mpivcs.stages.measure.by_sets import products_pass, sets_to_fit
from mpivcs.stages.measure.indices import index_pass, with_corrected_series


@dataclass(frozen=True, eq=False)
class LastPassFindings:
    """What the pass after a sample has found. Its arrays hold this rank's rows."""

    whole: Prepared
    # On the measured columns, for each variable. None if exact ones take another sweep.
    projections: list[Projection] | None
    by_sets: Products | None  # By sets, these replace the `projections`.
    C: np.ndarray | None  # The measured columns. By sets, no rank holds them whole.
    probed: np.ndarray  # The matrix times the probes,
    probes: list[np.ndarray]  # and by sets those for each variable, along the layout's columns.
    row_points: np.ndarray  # The matrix times `row_space`,
    row_leftover: np.ndarray  # and an estimate of each row's energy that this lacks.
    # Whether some column varies that did not in the sample, and so was zero in this pass.
    has_lost_columns: bool


def project_exactly(
    job: Job,
    matrix: DistributedMatrix,
    request: PassRequest,
    from_check: list[Projection] | None = None,
) -> list[Projection]:
    """Collective. The projection of each variable of the exactly prepared matrix.

    It takes one pass, unless the pass that checked the sample has made it: `from_check`. It takes
    one more if the error is far smaller than expected, so that subtraction has left too few digits.
    """
    spanning = chosen_columns(matrix, request.columns, job.variable_rows)

    def project(key: str, explicit: bool) -> list[Projection]:
        wanted = ProjectionRequest(explicit, rows=request.rows)
        return saved_projections(job, key, matrix, spanning, wanted, job.variable_rows)

    projections = from_check or project(request.key, request.explicit)
    # A single choice's columns come first. What the later ones explain is part of its error.
    is_single = len(request.choices) == 1
    count = len(request.choices[0].final.columns if is_single else request.columns)
    own_sums = np.zeros(2)  # The squared error and the energy.
    for each in projections:
        beyond = energies(each.coordinates[:, count:]).sum()
        own_sums += each.leftover.sum() + beyond, each.energies.sum()
    squared_error, energy = matrix.layout.columns.team.sum(own_sums)
    if request.explicit or subtraction_is_safe(squared_error / energy, matrix.dtype):
        return projections
    del projections
    return project(steps.again(request.key), explicit=True)


def project_and_check(
    job: Job, whole: Prepared | None, sample: WorkingSample, request: PassRequest
) -> LastPassFindings:
    """Collective; one pass. It also surveys the matrix, unless the `whole` is known already.

    Args:
        job: The job on the whole input, with the sample's journal.
    """
    matrix = whole.matrix if whole else _provisional_matrix(job, sample)
    survey = None if whole else survey_pass(job, _may_have_data(job, sample, matrix))
    matrix = matrix.in_precision(request.dtype)
    thin = _probes_and_row_space(job, sample.pool, request)
    probes = RowProductsPass(job.layout, thin, _weights_for_row_energies(job, sample.pool, request))
    with np.errstate(over="ignore", invalid="ignore"):  # The survey refuses or rescales such data.
        totals = _combined_pass(job, matrix, survey, probes, request)

    found = _PassTotals.of(job, totals)
    leftover = row_leftover(totals_of("probes", totals)["row_energies"], found.products[:, PROBES:])

    of_indices = totals_of("indices", totals).get("product")
    has_lost_columns = False
    scales = np.ones((len(job.variable_rows), 1))  # From the exact columns to the probed ones.
    if whole is None:
        assert survey is not None
        whole = prepare(job, survey.survey_from(totals_of("survey", totals)))
        del survey, totals  # Frees the survey's counts, to make room for the corrections.
        exact = whole.matrix.in_precision(request.dtype)
        corrections = [
            Correction.between(matrix.preparation, exact, job.row_labels, number, part)
            for number, part in enumerate(job.variable_rows)
        ]
        has_lost_columns = job.team.any(any(each.lost.any() for each in corrections))
        if exact.gaps.counts["filled_values"]:  # The pass took those gaps as zeros.
            found = replace(found, projections=None, by_sets=None)
        with np.errstate(over="ignore", invalid="ignore"):
            found = found.corrected(job, request, thin, corrections)
            if of_indices is not None and not has_lost_columns:
                whole = with_corrected_series(whole, matrix, of_indices, corrections)
        ratios = np.array([each.ratios for each in corrections])
        scales = np.divide(1, ratios, out=np.zeros_like(ratios), where=ratios > 0)
    C = None
    probes_by_variable = []
    if request.is_by_sets:
        probes_by_variable = [thin[:, :PROBES] * each[:, None] for each in scales]
    else:
        C = found.C[0] if len(found.C) == 1 else np.vstack(found.C)  # One variable needs no copy.
    probed, row_points = np.hsplit(found.products, [PROBES])
    return LastPassFindings(
        whole=whole,
        projections=found.projections,
        by_sets=found.by_sets,
        C=C,
        probed=probed,
        probes=probes_by_variable,
        row_points=row_points,
        row_leftover=leftover,
        has_lost_columns=has_lost_columns,
    )


@dataclass(frozen=True, eq=False)
class _PassTotals:
    """The totals of the combined pass, apart from its survey. Lists have one entry per variable."""

    projections: list[Projection] | None
    by_sets: Products | None
    C: list[np.ndarray]  # Empty by sets.
    sums: list[Arrays]  # Of each `MeanSumsPass`; empty if the matrix is not centred.
    products: np.ndarray  # The matrix times the probes and CUR's row space.

    @classmethod
    def of(cls, job: Job, totals: Arrays) -> "_PassTotals":
        projections = by_sets = None
        C = []
        if fitted := totals_of("fit", totals):
            projections = [Projection(**each) for each in by_part(fitted, job.variable_rows)]
            C = [projection.spanning for projection in projections]
        elif chosen := totals_of("chosen", totals):
            C = job.split_by_variable(chosen["taken"])
        elif of_sets := totals_of("sets", totals):
            by_sets = Products.of(of_sets)
        sums = unnumbered(totals_of("sums", totals))
        return cls(projections, by_sets, C, sums, totals_of("probes", totals)["product"])

    def corrected(
        self, job: Job, request: PassRequest, thin: np.ndarray, corrections: list[Correction]
    ) -> "_PassTotals":
        """Collective. As for the exactly prepared matrix. It overwrites these arrays.

        The `products` are recentred in place. They keep the sample's scales, which is near enough
        for judging and choosing rows.
        """
        for products, correction in zip(
            job.split_by_variable(self.products), corrections, strict=True
        ):
            correction.recentre_products(products, thin, job.layout.columns.team)
        if request.is_by_sets:
            return replace(self, by_sets=self._corrected_by_sets(job, request, corrections))

        columns = request.columns
        layouts = [job.layout.within_rows(part) for part in job.variable_rows]
        C = [
            corrected_columns(layouts[number], self.C[number], columns, correction)
            for number, correction in enumerate(corrections)
        ]
        exact = []
        for number, projection in enumerate(self.projections or []):
            sums = self.sums[number]["sums"] if self.sums else None
            found = corrected_projection(
                layouts[number], projection, columns, corrections[number], sums, C[number]
            )
            if found is None or job.team.any(not np.isfinite(found.energies).all()):
                return replace(self, projections=None, C=C)
            exact.append(found)
        return replace(self, projections=exact or None, C=C)

    def _corrected_by_sets(
        self, job: Job, request: PassRequest, corrections: list[Correction]
    ) -> Products | None:
        if self.by_sets is None:
            return None
        networks = sets_to_fit(job.layout, request)
        sums = [each["sums"] for each in self.sums]
        found = correct_products(
            job.layout,
            self.by_sets,
            request.columns,
            networks,
            job.variable_rows,
            corrections,
            sums,
        )
        return None if job.team.any(not np.isfinite(found.energies[0]).all()) else found


def _may_have_data(job: Job, sample: WorkingSample, provisional: DistributedMatrix) -> np.ndarray:
    """Collective. A mask of the layout's columns in which no gap has been seen that drops them."""
    is_kept = provisional.gaps.kept[COLUMNS]
    if sample.pilot is None:
        return is_kept
    return is_kept & job.layout.from_block(sample.pilot.has_data(job.team, job.source.missing))


def _probes_and_row_space(job: Job, pool: ColumnPool, request: PassRequest) -> np.ndarray:
    """Collective. The thin matrix that the pass multiplies by: the probes, and CUR's row space.

    The row space is zero outside the pool, and has the sample's weights within it.
    """
    probes = gaussian(job.options.seed, "probes", job.layout.columns.own, PROBES)
    if request.row_space is None:
        return probes.astype(request.dtype)
    weighted = (request.row_space * np.sqrt(pool.own_counts)[:, None]).astype(request.dtype)
    return np.hstack([probes, job.layout.from_block(pool.spread(weighted, 0))], dtype=request.dtype)


def _weights_for_row_energies(
    job: Job, pool: ColumnPool, request: PassRequest
) -> np.ndarray | None:
    """Collective. For CUR: those with which the pool's columns estimate each row's energy."""
    if request.row_space is None:
        return None
    return job.layout.from_block(pool.spread(pool.own_counts, 0))


def _combined_pass(
    job: Job,
    matrix: DistributedMatrix,
    survey: SurveyPass | None,
    probes: Pass,
    request: PassRequest,
) -> Arrays:
    """The totals of its tasks.

    Those are "probes"; one of "fit", "chosen" and "sets"; and perhaps "indices", "sums", "survey".
    """
    layout = job.layout
    parts = job.variable_rows
    columns = request.columns
    key = steps.with_check(request.key)
    tasks: dict[str, Pass] = {"probes": probes}
    if survey and job.options.index:
        tasks["indices"] = index_pass(job, matrix)
    # A filled gap takes the exact mean, which no correction can give it afterwards.
    needs_exact_means = survey is not None and matrix.gaps.counts["filled_values"] > 0
    # Without means or factors, the survey's own energies serve.
    reuses_energies = survey is not None and matrix.is_raw and len(parts) == 1
    projector = by_sets = None
    if request.is_by_sets:
        if not needs_exact_means:
            by_sets = tasks["sets"] = products_pass(job, matrix, request, survey is not None)
    elif needs_exact_means or shares_coordinates(matrix, len(columns)):
        tasks["chosen"] = Take(layout, COLUMNS, columns, matrix.dtype)
    else:
        spanning = _spanning_columns(matrix, columns, parts, is_provisional=survey is not None)
        spans = ready_for_pass(job, key, matrix, spanning, parts)
        wanted = ProjectionRequest(request.explicit)
        projector = Projector(matrix, spans, wanted, parts, with_energies=not reuses_energies)
        tasks["fit"] = projector.task
    if survey and matrix.preparation.period_count:
        tasks["sums"] = SideBySide(layout, [_mean_sums(job, matrix, part) for part in parts], parts)
    width = by_sets.width if by_sets else len(columns)
    task = SurveyingPass(matrix, survey, tasks, width) if survey else Combined(layout, tasks)

    def run() -> Arrays:
        if by_sets:
            by_sets.fetch_chosen()
        # A survey needs the raw stripes, so its task itself prepares them for the others.
        totals = matrix.runner.run(task) if survey else matrix.run(task)
        if projector is None:
            return totals
        known = totals["survey/energies"] if reuses_energies else None
        projections = projector.projections(totals_of("fit", totals), known)
        others = {name: own for name, own in totals.items() if not name.startswith("fit/")}
        return others | labelled("fit", as_arrays(projections))

    # A checkpoint from another number of ranks may hold "chosen" in place of "fit", or the reverse.
    sides: dict[str, Side] = task.sides | {"chosen/taken": layout.rows}
    return job.journal.remember(key, run, sides | labelled("fit", projection_sides(layout, parts)))


def _spanning_columns(
    matrix: DistributedMatrix, columns: np.ndarray, parts: list[slice], is_provisional: bool
) -> list[SpanningColumns]:
    """`is_provisional` if they serve a task of a `SurveyingPass`, which begins on raw stripes."""
    spanning = chosen_columns(matrix, columns, parts)
    if not is_provisional:
        return spanning
    return [
        replace(each, from_stripe=partial(provisional_columns, matrix, columns, part.start))
        for each, part in zip(spanning, parts, strict=True)
    ]


def _mean_sums(job: Job, matrix: DistributedMatrix, part: slice) -> Pass:
    model = MeanModel.of(matrix, job.row_labels, part)
    return MeanSumsPass(job.layout.within_rows(part), model, matrix.dtype)


def _provisional_matrix(job: Job, sample: WorkingSample) -> DistributedMatrix:
    """Collective. The input of this job, with the means and scales that its sample shows.

    The pool's columns get those of the sample, and the others those of the pilot rows.
    """
    layout = job.layout
    pool = sample.pool
    matrix = sample.prepared.matrix
    tables = {}
    for name, of_pool in matrix.preparation.fitted_tables().items():
        of_block = of_pool if sample.pilot is None else _table_for_block(job, sample, name, of_pool)
        tables[name] = layout.from_block(of_block, axis=-1)

    is_kept = pool.spread(matrix.gaps.kept[COLUMNS], True)
    factors = None
    is_weighted = job.per_column.weights[COLUMNS] is not None
    if is_weighted or matrix.scale != 1 or matrix.gaps.counts["dropped_columns"]:
        of_block = np.sqrt(job.per_column.usable_weights(layout)) * matrix.scale
        if matrix.gaps.counts["dropped_columns"]:
            of_block *= is_kept
        factors = layout.from_block(of_block)
    all_rows = np.ones(layout.rows.own_length, bool)
    gaps = Gaps((all_rows, layout.from_block(is_kept)), matrix.gaps.counts)
    preparation = preparation_from(job, tables, None, all_rows, factors)
    return matrix_of(job, gaps, preparation, matrix.scale)


def _table_for_block(job: Job, sample: WorkingSample, name: str, of_pool: np.ndarray) -> np.ndarray:
    """A table of the sample's preparation, for all columns of this rank's block."""
    pilot = sample.pilot
    assert pilot is not None
    variables = len(job.variable_rows)
    length = job.layout.blocks.own_length
    table = np.zeros((*of_pool.shape[:-1], length), of_pool.dtype)
    by_variable = table.reshape(variables, math.prod(of_pool.shape[:-1]) // variables, length)
    if name == "scale":
        # A scale of zero would erase a column that varies only in other rows.
        largest = job.team.max(of_pool.reshape(variables, of_pool.shape[-1]).max(axis=1, initial=0))
        deviations = pilot.deviations.T * job.options.standardize
        by_variable[:, 0] = np.where(deviations > 0, deviations, largest[:, None])
    elif name != "trend":
        by_variable[...] = pilot.means.T[:, None]
    table[..., sample.pool.in_block] = of_pool
    return table
