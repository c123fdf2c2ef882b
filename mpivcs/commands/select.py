"""The route of `select`."""

from mpivcs.commands.choose_r import fewest_columns, sketch_for_choice
from mpivcs.errors import InputError
from mpivcs.matrix.source import Source
from mpivcs.options.table import Options
from mpivcs.parallel.monitor import Monitor
from mpivcs.parallel.team import Team
from mpivcs.results.selection import Selection
from mpivcs.run.values import Attempt, FittedChoice, PassRequest, Sample
from mpivcs.stages.by_sets.choose import choose_by_sets
from mpivcs.stages.by_sets.locality import find_locality
from mpivcs.stages.by_sets.networks import plan_pass_by_sets, with_random_curve
from mpivcs.stages.choose.columns import assign_sets, choose_columns
from mpivcs.stages.errors import corrected, errors_of
from mpivcs.stages.gaps import fill_gaps
from mpivcs.stages.measure.check import measure
from mpivcs.stages.measure.fit import fit_columns, plan_pass
from mpivcs.stages.result.assemble import coefficients_of, make_result
from mpivcs.stages.sample.take import after_refusal, as_one_problem, first_attempt, take_sample
from mpivcs.stages.set_up import set_up
from mpivcs.stages.validate.random_curve import random_error_curve
from mpivcs.stages.validate.unseen import validate


def select(team: Team, source: Source, options: Options, monitor: Monitor) -> Selection:
    """Collective. Choose columns on a sample, fit the whole input to them, and judge that fit."""
    with set_up(team, source, options, monitor) as job:
        outcome: Attempt | FittedChoice = first_attempt(fill_gaps(job))
        while isinstance(outcome, Attempt):  # This ends: the whole matrix cannot mislead.
            outcome = _choose_and_fit(outcome)

        fitted = validate(assign_sets(outcome))
        errors = errors_of(fitted, random_error_curve=random_error_curve(fitted))
        coefficients = coefficients_of(fitted)  # Overwrites what `errors_of` needs of the fit.
        return make_result(fitted, coefficients, corrected(errors, fitted, coefficients))


def _choose_and_fit(attempt: Attempt) -> FittedChoice | Attempt:
    """The fit or, if the sample has misled, the attempt that is to follow."""
    if attempt.job.options.max_error:
        return fewest_columns(attempt, plan_pass, fit_columns)
    choose = _choose_by_sets if attempt.job.plan.is_by_sets else _choose_as_one_problem
    try:
        request = choose(take_sample(attempt))
    except InputError as error:
        return after_refusal(attempt, error)  # It raises, unless the sample may be to blame.
    if request is None:
        return as_one_problem(attempt)
    measured = measure(request)
    return measured if isinstance(measured, Attempt) else fit_columns(measured, request.choices[0])


def _choose_as_one_problem(sample: Sample) -> PassRequest:
    sketched = sketch_for_choice(sample)
    return plan_pass(sketched, [choose_columns(sketched)])


def _choose_by_sets(sample: Sample) -> PassRequest | None:
    """None if the data is not local."""
    if (locality := find_locality(sample)) is None:
        return None
    return with_random_curve(locality, plan_pass_by_sets(locality, [choose_by_sets(locality)]))
