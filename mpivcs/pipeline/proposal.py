"""Temporary."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpivcs.algorithms.cur import row_target
from mpivcs.pipeline.choose_columns import choose_columns, choose_rows, column_steps


@dataclass(frozen=True, eq=False)
class Choice:
    r: int
    partition: Any
    merged: np.ndarray
    refined: np.ndarray
    redundant: np.ndarray
    merged_error: float
    refined_error: float
    svd_error_range: tuple[float, float] = (0.0, 0.0)
    rows: np.ndarray | None = None


def propose(job, reduction, r, start=None, is_refined=False):
    c = choose_columns(job, reduction, r)
    m = c.merged or c.final
    final, error = c.final.columns, c.final.error
    if is_refined:
        final, error = start, column_steps(job, reduction, r).estimate(start)
    rows = (
        None
        if reduction.rows is None
        else choose_rows(job, reduction.rows, row_target(reduction, final), c)
    )
    return Choice(
        r,
        c.partition,
        m.columns,
        final,
        c.final.redundant,
        m.error,
        error,
        reduction.svd_error_range(len(final)),
        rows,
    )


def bare_proposal(job, reduction, columns):
    r = len(columns)
    error = column_steps(job, reduction, r).estimate(columns)
    return Choice(
        r, None, columns, columns, columns[:0], error, error, reduction.svd_error_range(r)
    )


def quick_choice(job, reduction, r, similar):
    from dataclasses import replace

    from mpivcs.pipeline.checkpoint.journal import Journal

    c = choose_columns(
        replace(job, journal=Journal()),
        reduction,
        r,
        np.empty(0, int) if similar is None else similar,
    )
    return c.final.columns, c.final.error
