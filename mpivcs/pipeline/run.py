"""A run from start to end: sample, sketch, choose, and fit in one pass."""

from dataclasses import replace

from mpivcs.errors import InputError
from mpivcs.matrix.source import Source
from mpivcs.parallel.monitor import Monitor
from mpivcs.parallel.team import Team
from mpivcs.pipeline.choose_columns import choose_columns
from mpivcs.pipeline.choose_r import fewest_columns, sketch_for_budget
from mpivcs.pipeline.estimate_gaps import with_gaps_filled
from mpivcs.pipeline.final_fit import FittedChoice
from mpivcs.pipeline.for_snapshots import check_size_of_summary, for_all_rows, refuse_row_weights
from mpivcs.pipeline.make_result import make_result
from mpivcs.pipeline.observed_errors import with_observed_errors
from mpivcs.pipeline.options import Options
from mpivcs.pipeline.random_sensors import random_error_curve
from mpivcs.pipeline.run_evaluation import evaluate_networks
from mpivcs.pipeline.setup import set_up
from mpivcs.pipeline.take_sample import SampledInput, SampleMisled
from mpivcs.results.selection import Selection


def run(
    team: Team, source: Source, options: Options, with_rows: bool, monitor: Monitor
) -> Selection:
    """Collective. If the matrix is tall, each rank's result holds only its own rows of C."""
    summary = source.summary
    if summary:
        check_size_of_summary(team, summary, options.exact_r or 1)
    with set_up(team, source, options, with_rows, monitor) as job:
        if summary:
            refuse_row_weights(job)
        completed, known = with_gaps_filled(job)
        data = SampledInput(completed)
        result = _until_the_sample_holds(data)
        if summary:  # A search, a budget or a list may have settled r only now.
            check_size_of_summary(team, summary, len(result.columns))
            return for_all_rows(result, data.whole.matrix, summary)
        return with_observed_errors(result, data.whole, known) if known else result


def _until_the_sample_holds(data: SampledInput) -> Selection:
    while True:  # Each further turn has a better sample, and the last has the whole matrix.
        try:
            return _one_attempt(data)
        except SampleMisled:
            continue
        except InputError as error:
            # "Every column is zero", say, may hold for the sample alone.
            if not data.may_be_the_samples_fault(error):
                raise
            data.take_whole_matrix()


def _one_attempt(data: SampledInput) -> Selection:
    options = data.job.options
    if options.networks:
        return evaluate_networks(data)
    fitted = fewest_columns(data) if options.max_error else _choose_and_fit(data)
    fitted = fitted.with_unseen_error()
    at_random = random_error_curve(fitted)
    return replace(make_result(fitted), random_error_curve=at_random)


def _choose_and_fit(data: SampledInput) -> FittedChoice:
    if data.job.options.exact_r:
        r = data.survey_and_settle_r()
        sketches = data.sketch_for(r)
    else:
        sketches, r = sketch_for_budget(data)
    choice = data.in_input(choose_columns(data.chosen_on, sketches, r))
    measured = data.columns_to_measure(sketches, [choice])
    del sketches  # The last pass needs their memory.
    return data.fit(measured).fit_of(choice)
