"""The route of `evaluate`."""

from dataclasses import replace

import numpy as np

from mpivcs.errors import InputError, without_warnings
from mpivcs.matrix.source import Source
from mpivcs.options.table import Options
from mpivcs.parallel.monitor import Monitor
from mpivcs.parallel.team import Team
from mpivcs.results.selection import Selection
from mpivcs.run.values import Attempt, Choice, Measured
from mpivcs.stages.choose.columns import assign_sets, gains_after_pass, gains_on_sketch, with_sets
from mpivcs.stages.compare import (
    Networks,
    Rating,
    comparison,
    gains_in_error,
    networks_to_measure,
    with_random_errors,
)
from mpivcs.stages.errors import corrected, errors_of, for_all_rows
from mpivcs.stages.gaps import fill_gaps
from mpivcs.stages.measure.check import measure
from mpivcs.stages.measure.fit import fit_columns, plan_pass
from mpivcs.stages.result import coefficients_of, make_result
from mpivcs.stages.sample.take import after_refusal, first_attempt, take_sample
from mpivcs.stages.set_up import set_up
from mpivcs.stages.sketch import make_sketch
from mpivcs.stages.validate import validate


def evaluate(team: Team, source: Source, options: Options, monitor: Monitor) -> Selection:
    """Collective. Measure given and random networks in one pass. The result is the first's."""
    with set_up(team, source, options, monitor) as job:
        outcome: Attempt | tuple = first_attempt(fill_gaps(job))
        while isinstance(outcome, Attempt):  # Again, if other gaps move a station.
            outcome = _measure_networks(outcome)
        measured, networks, explained = outcome

        first, *others = networks.given
        at_random = [_rate(measured, each, is_random=True) for each in networks.at_random]
        of_others = [_rate(measured, each) for each in others]
        fitted = validate(assign_sets(fit_columns(measured, first)))
        errors = errors_of(fitted, gains=gains_in_error(explained, fitted))
        coefficients = coefficients_of(fitted)  # Overwrites what `errors_of` needs of the fit.
        errors = with_random_errors(corrected(errors, fitted, coefficients), at_random)
        table = comparison(fitted.whole.job, errors, of_others, at_random)
        return make_result(fitted, coefficients, errors, table)


def _measure_networks(attempt: Attempt) -> tuple[Measured, Networks, np.ndarray] | Attempt:
    """The last pass, its networks, and what each column would explain beyond the first of them."""
    try:
        sample = take_sample(attempt)
        size_of_first = len(sample.input_job.per_column.networks[0].columns)
        sketched = make_sketch(sample, size_of_first)
        networks = networks_to_measure(sketched)
        first, *others = networks.given
        networks = replace(networks, given=[with_sets(sketched, first), *others])
        columns = first.final.columns
        explained = gains_on_sketch(sketched, columns) if sample.has_all_columns else None
        choices = networks.given + networks.at_random + networks.for_gains
        request = plan_pass(sketched, choices, are_given=True)
    except InputError as error:
        return after_refusal(attempt, error)  # It raises, unless the sample may be to blame.
    del sketched  # The last pass needs its memory.
    if isinstance(measured := measure(request), Attempt):
        return measured
    if explained is None:  # Only the last pass has seen every column.
        explained = gains_after_pass(measured, columns)
    return measured, networks, explained


def _rate(measured: Measured, network: Choice, is_random: bool = False) -> Rating:
    """Only the unseen errors are compared, and those need no correction for gaps."""
    with without_warnings():
        fitted = validate(fit_columns(measured, network), is_random)
        return Rating.of(for_all_rows(errors_of(fitted), fitted, coefficients_of(fitted)))
