"""The route of `evaluate`."""

from dataclasses import replace

import numpy as np

from mpivcs.errors import InputError, without_warnings
from mpivcs.matrix.source import Source
from mpivcs.options.table import Options
from mpivcs.parallel.monitor import Monitor
from mpivcs.parallel.team import Team
from mpivcs.results.selection import Selection
from mpivcs.run.values import Attempt, Choice, Measured, PassRequest, Sample
from mpivcs.stages.by_sets.gains import gains_in_sample, gains_of_all_columns
from mpivcs.stages.by_sets.locality import find_locality
from mpivcs.stages.by_sets.networks import plan_pass_by_sets
from mpivcs.stages.choose.columns import assign_sets, gains_after_pass, gains_on_sketch, with_sets
from mpivcs.stages.compare import (
    Networks,
    Rating,
    comparison,
    gains_in_error,
    networks_to_measure,
    usable_columns,
    with_baselines,
)
from mpivcs.stages.errors import corrected, errors_of, for_all_rows
from mpivcs.stages.gaps import fill_gaps
from mpivcs.stages.measure.check import measure
from mpivcs.stages.measure.fit import fit_columns, plan_pass
from mpivcs.stages.result.assemble import coefficients_of, make_result
from mpivcs.stages.sample.take import after_refusal, as_one_problem, first_attempt, take_sample
from mpivcs.stages.set_up import set_up
from mpivcs.stages.sketch import make_sketch
from mpivcs.stages.validate.unseen import validate

# The pass, its networks, and what the sample's columns would explain beyond the first of those.
_Planned = tuple[PassRequest, Networks, np.ndarray | None]
_MeasuredNetworks = tuple[Measured, Networks, np.ndarray | None]  # The same, after the pass.


def evaluate(team: Team, source: Source, options: Options, monitor: Monitor) -> Selection:
    """Collective. Measure given, random and even networks in a pass. The result is the first's."""
    with set_up(team, source, options, monitor) as job:
        outcome: Attempt | _MeasuredNetworks = first_attempt(fill_gaps(job))
        while isinstance(outcome, Attempt):  # Again, if other gaps move a station.
            outcome = _measure_networks(outcome)
        measured, networks, explained = outcome

        first, *others = networks.given
        if explained is None:  # Only the last pass has seen every column.
            explained = gains_after_pass(measured, first.final.columns)
        at_random = [_rate(measured, each, is_random=True) for each in networks.at_random]
        even = [_rate(measured, each) for each in networks.even]
        of_others = [_rate(measured, each) for each in others]
        fitted = validate(assign_sets(fit_columns(measured, first)))
        explained = gains_of_all_columns(explained, fitted) if first.by_sets else explained
        errors = errors_of(fitted, gains=gains_in_error(explained, fitted))
        coefficients = coefficients_of(fitted)  # Overwrites what `errors_of` needs of the fit.
        errors = with_baselines(corrected(errors, fitted, coefficients), at_random, even)
        table = comparison(fitted.whole.job, errors, of_others, at_random, even)
        return make_result(fitted, coefficients, errors, table)


def _measure_networks(attempt: Attempt) -> _MeasuredNetworks | Attempt:
    plan = _plan_by_sets if attempt.job.plan.is_by_sets else _plan_one_problem
    try:
        planned = plan(take_sample(attempt))
    except InputError as error:
        return after_refusal(attempt, error)  # It raises, unless the sample may be to blame.
    if planned is None:
        return as_one_problem(attempt)
    request, networks, explained = planned
    measured = measure(request)
    return measured if isinstance(measured, Attempt) else (measured, networks, explained)


def _plan_one_problem(sample: Sample) -> _Planned:
    sketched = make_sketch(sample, len(sample.input_job.per_column.networks[0].columns))
    networks = networks_to_measure(sketched.sample, usable_columns(sketched))
    first, *others = networks.given
    networks = replace(networks, given=[with_sets(sketched, first), *others])
    explained = gains_on_sketch(sketched, first.final.columns) if sample.has_all_columns else None
    return plan_pass(sketched, networks.all, are_given=True), networks, explained


def _plan_by_sets(sample: Sample) -> _Planned | None:
    """None if the data is not local."""
    if (locality := find_locality(sample)) is None:
        return None
    networks = networks_to_measure(sample, locality.usable_columns())
    explained = gains_in_sample(locality, networks.given[0])
    request = plan_pass_by_sets(locality, networks.all, are_given=True)
    return request, networks.replaced_by(request.choices), explained


def _rate(measured: Measured, network: Choice, is_random: bool = False) -> Rating:
    """Only the unseen errors are compared, and those need no correction for gaps."""
    with without_warnings():
        fitted = validate(fit_columns(measured, network), is_random)
        return Rating.of(for_all_rows(errors_of(fitted), fitted, coefficients_of(fitted)))
