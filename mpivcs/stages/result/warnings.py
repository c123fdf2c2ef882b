"""Warns of a result that is not what was asked for, or that should be used with care."""

from dataclasses import replace

import numpy as np

from mpivcs.errors import option, warn
from mpivcs.options.per_column.gathered import whole_column_grid
from mpivcs.parallel.search import fetch
from mpivcs.records.selection.record import title_at
from mpivcs.results.selection import Selection
from mpivcs.run.job import Job
from mpivcs.run.values import FittedChoice

_LARGE_COEFFICIENT = 100  # Well-chosen columns of like sizes give a few at most.
# A warning names a chosen column that has less than this share of all rows, or of the recent ones.
_LOW_COVERAGE = 0.25
_MOST_NAMED = 5


def warn_of_shortfalls(fitted: FittedChoice) -> None:
    """Local. Of redundant columns, other dimensions than were given, and too few columns."""
    job = fitted.whole.job
    _warn_of_redundant_columns(job, fitted.choice.final.redundant)
    _warn_of_other_dims(job, fitted)
    _warn_of_too_few_columns(job, fitted)


def warn_of_large_coefficient(largest: float) -> None:
    """Local."""
    if largest > _LARGE_COEFFICIENT:
        warn(
            f"The largest coefficient is {largest:.3g}, so an error in a chosen column may grow as "
            "much in others. Some chosen columns are nearly dependent, or far smaller than those "
            "that they explain. Choose fewer, keep fewer, or allow for errors with "
            f"{option('noise')} or for unlike sizes with {option('standardize', True)}."
        )


def warn_of_scarce_columns(job: Job, result: Selection) -> None:
    """Collective. Of chosen columns whose values are mostly estimates, in all rows or of late."""
    if (known := job.known) is None or not job.has_estimated_gaps:
        return
    layout = job.layout
    measured = list(known.raw.per_column.observed) or slice(None)
    shares = np.column_stack(
        [known.coverage[measured].min(0), known.recent_coverage[measured].min(0)]
    )
    overall, recent = fetch(layout.columns.team, shares, layout.columns.index, result.columns).T
    if not len(scarce := np.flatnonzero(np.minimum(overall, recent) < _LOW_COVERAGE)):
        return
    grid = whole_column_grid(known.raw.source, layout.team)  # A rank may know only its own names.
    result = replace(result, description=replace(result.description, column_grid=grid))
    named = "; ".join(
        f"{title_at(result, each)} has {overall[each]:.0%} of all rows and {recent[each]:.0%} of "
        "the last tenth"
        for each in scarce[:_MOST_NAMED]
    )
    more = f"; and {len(scarce) - _MOST_NAMED} more" if len(scarce) > _MOST_NAMED else ""
    warn(
        f"{len(scarce)} chosen column(s) have little data, or little recent data: {named}{more}. "
        f"If a station has closed, leave it out of {option('keep')} and {option('candidates')}."
    )


def _warn_of_redundant_columns(job: Job, redundant: np.ndarray) -> None:
    is_kept = np.isin(redundant, job.per_column.keep)
    outcome = "They come last in the result, with zero coefficients."
    if kept := ", ".join(_name_of(job, column) for column in redundant[is_kept]):
        warn(f"Kept column(s) {kept} add nothing to the other kept ones. {outcome}")
    if others := ", ".join(_name_of(job, column) for column in redundant[~is_kept]):
        warn(
            f"Column(s) {others} only meet {option('quota')}, and add nothing to the others. "
            f"{outcome}"
        )


def _name_of(job: Job, column: int) -> str:
    """Its index, with the name of a kept station there if there is one."""
    if "keep" not in job.per_column.stations:
        return str(column)
    stations, sites = job.per_column.stations["keep"]
    names = [
        name for each in sites.station[sites.columns == column] for name in stations.names(each)
    ]
    return f"{column} ('{names[0]}')" if names else str(column)


def _warn_of_other_dims(job: Job, fitted: FittedChoice) -> None:
    sets, given = fitted.choice.partition, job.options.dims
    if given and sets and tuple(sets.dims) != given:
        warn(
            f"The sets have the dimensions {' '.join(map(str, sets.dims))}, not those in "
            f"{option('dims')}: some lost their columns, or those span too few dimensions, and "
            "others took over. 'mpivcs partition' keeps the dimensions."
        )


def _warn_of_too_few_columns(job: Job, fitted: FittedChoice) -> None:
    count = len(fitted.columns)
    if job.options.exact_r is not None and count < job.options.exact_r:
        among = "the matrix" if job.options.candidates is None else "the candidates"
        cause = f"that is the numerical rank of {among}"
        if job.options.has_limits:
            cause = "no other that the limits allow would add anything"
        elif job.options.predicts or fitted.choice.by_sets:
            cause = f"the rest of {among} is zero"
        warn(f"Only {count} of the {job.options.r} columns asked for were chosen: {cause}.")
