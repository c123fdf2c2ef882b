"""The route of `cur`."""

from mpivcs.commands.choose_r import fewest_columns, sketch_for_choice
from mpivcs.errors import InputError
from mpivcs.matrix.source import Source
from mpivcs.options.table import Options
from mpivcs.parallel.monitor import Monitor
from mpivcs.parallel.team import Team
from mpivcs.results.selection import Selection
from mpivcs.run.values import Attempt, Choice, FittedChoice, Measured, PassRequest, Sketched
from mpivcs.stages.choose.columns import assign_sets, choose_columns, rows_for, with_rows_requested
from mpivcs.stages.errors import corrected, errors_of
from mpivcs.stages.gaps import fill_gaps
from mpivcs.stages.measure.check import measure
from mpivcs.stages.measure.fit import fit_columns, fit_rows, plan_pass
from mpivcs.stages.result.assemble import coefficients_of, make_result
from mpivcs.stages.sample.take import after_refusal, first_attempt, take_sample
from mpivcs.stages.set_up import set_up
from mpivcs.stages.validate.unseen import validate


def cur(team: Team, source: Source, options: Options, monitor: Monitor) -> Selection:
    """Collective. Choose columns on a sample and rows to suit them, and link the two by U."""
    with set_up(team, source, options, monitor) as job:
        outcome: Attempt | FittedChoice = first_attempt(fill_gaps(job))
        while isinstance(outcome, Attempt):  # This ends: the whole matrix cannot mislead.
            outcome = _choose_and_fit(outcome)

        fitted = validate(assign_sets(outcome))
        errors = errors_of(fitted)
        coefficients = coefficients_of(fitted)  # Overwrites what `errors_of` needs of the fit.
        return make_result(fitted, coefficients, corrected(errors, fitted, coefficients))


def _choose_and_fit(attempt: Attempt) -> FittedChoice | Attempt:
    """The fit or, if the sample has misled, the attempt that is to follow."""
    if attempt.job.options.max_error:
        return fewest_columns(attempt, _plan_pass_with_rows, _fit_columns_and_rows)
    try:
        sketched = sketch_for_choice(take_sample(attempt))
        choice = choose_columns(sketched)
        request = _plan_pass_with_rows(sketched, [choice])
    except InputError as error:
        return after_refusal(attempt, error)  # It raises, unless the sample may be to blame.
    del sketched  # The last pass needs its memory.
    measured = measure(request)
    return measured if isinstance(measured, Attempt) else _fit_columns_and_rows(measured, choice)


def _plan_pass_with_rows(sketched: Sketched, choices: list[Choice]) -> PassRequest:
    return with_rows_requested(sketched, plan_pass(sketched, choices))


def _fit_columns_and_rows(measured: Measured, choice: Choice) -> FittedChoice:
    fitted = fit_columns(measured, choice)
    return fit_rows(fitted, rows_for(measured, fitted))
