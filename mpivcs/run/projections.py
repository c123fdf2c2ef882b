"""Projections of the matrix as steps that a checkpoint saves. The sketch and the fit are such."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import TypeVar

import numpy as np

from mpivcs.algorithms.sketch.projection import (
    Factored,
    Onto,
    Projection,
    ProjectionRequest,
    SpanningColumns,
    project,
)
from mpivcs.checkpoint import steps
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.matrix.layout import COLUMNS, Layout, Side
from mpivcs.matrix.passes import Arrays, numbered, unnumbered
from mpivcs.ranges import overlap
from mpivcs.run.job import Job

T = TypeVar("T")


def saved_projections(
    job: Job,
    key: str,
    matrix: DistributedMatrix,
    spanning: list[SpanningColumns],
    request: ProjectionRequest,
    parts: list[slice],
) -> list[Projection]:
    """Collective; one pass, unless a checkpoint has it. Each range of rows in `parts` by itself."""
    spans = ready_for_pass(job, key, matrix, spanning, parts)
    saved = job.journal.remember(
        key,
        lambda: as_arrays(project(matrix, spans, request, parts)),
        projection_sides(matrix.layout, parts),
    )
    projections = [Projection(**each) for each in by_part(saved, parts)]
    if len(parts) == 1:
        matrix.column_energies = projections[0].energies
    return projections


def chosen_columns(
    matrix: DistributedMatrix, columns: np.ndarray, parts: list[slice]
) -> list[SpanningColumns]:
    """For each range of rows, these columns there. If they must be fetched, that is done once."""
    whole = SpanningColumns.of_columns(matrix, columns)
    if len(parts) == 1:
        return [whole]
    fetched = cache(whole.at_once)
    rows = matrix.layout.rows

    def within_part(part: slice) -> SpanningColumns:
        return replace(whole, at_once=lambda: fetched()[rows.local(overlap(rows.own, part))])

    return [within_part(part) for part in parts]


def ready_for_pass(
    job: Job,
    key: str,
    matrix: DistributedMatrix,
    spanning: list[SpanningColumns],
    parts: list[slice],
) -> Sequence[Onto]:
    """Collective. What the pass of the step `key` projects on, for each part.

    If it needs a basis beforehand, that is a step of its own, since a resumed pass must go on with
    the very same.
    """
    is_shared = len(parts) == 1 and matrix.shares(spanning[0].width)
    if job.journal.has_finished(key) or not (is_shared or matrix.stripe_axis == COLUMNS):
        return spanning
    layout = matrix.layout

    def factor() -> Arrays:
        pairs = zip(parts, spanning, strict=True)
        return as_arrays(
            [Factored.of(layout.within_rows(part), own.at_once()) for part, own in pairs]
        )

    saved = job.journal.remember(steps.basis_for(key), factor, projection_sides(layout, parts))
    return [Factored(**each) for each in by_part(saved, parts)]


def projection_sides(layout: Layout, parts: list[slice]) -> dict[str, Side]:
    """Which side each array of a saved Projection or Factored follows."""
    along_columns = ["coordinates", "leftover", "energies", "taken_rows"]
    along_rows = ["spanning", "basis", "row_energies"]
    return _joined(
        [
            dict.fromkeys(along_columns, layout.columns)
            | dict.fromkeys(along_rows, layout.within_rows(part).rows)
            for part in parts
        ]
    )


def as_arrays(records: Sequence[Projection | Factored]) -> Arrays:
    """The fields of each part's record, as one step holds them."""
    return _joined([vars(record) for record in records])


def by_part(saved: Arrays, parts: list[slice]) -> list[Arrays]:
    """The reverse of `as_arrays`."""
    return [saved] if len(parts) == 1 else unnumbered(saved)


def _joined(mappings: list[Mapping[str, T]]) -> dict[str, T]:
    """One mapping for all parts. Its names are numbered only if there are several."""
    return dict(mappings[0]) if len(mappings) == 1 else numbered(mappings)
