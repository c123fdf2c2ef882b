"""Chooses the columns by sets. `algorithms/by_sets/merge.py` has the method."""

from dataclasses import replace
from functools import partial

from mpivcs.algorithms.by_sets.merge import MergeBySets
from mpivcs.algorithms.partition.selectors import selector_for
from mpivcs.run.values import Choice, ChosenColumns
from mpivcs.stages.by_sets.sample import Locality


def choose_by_sets(locality: Locality) -> Choice:
    """Collective. The choice counts the input's columns."""
    sample = locality.sample
    r = sample.job.options.exact_r
    assert r is not None
    columns = sample.step("merge", f"merge r={r}", lambda: _merge(locality, r))["columns"]
    return Choice(r, ChosenColumns(sample.working.pool.columns[columns]))


def _merge(locality: Locality, r: int) -> dict:
    sample = locality.sample
    job = sample.job
    options, plan = job.options, job.plan
    keep = job.per_column.keep
    constraints = example = None
    if options.min_distance:
        limits = job.per_column.network_limits
        assert limits is not None
        traits = job.team.concatenate(limits.constraints.traits)
        constraints, example = replace(limits.constraints, traits=traits), limits.example
    # The selectors know nothing of the blend, under which greedy steps make the better start.
    has_selector = plan.has_given_selector or not options.predicts
    sweeps = plan.preset.sweeps if options.refine else 1
    # Widening lowers the error of the fit, but hardly changes which columns are best.
    neighbours = plan.neighbours
    assert neighbours is not None
    merge = MergeBySets(
        sample=sample.columns,
        network_of=partial(sample.network, neighbours=neighbours),
        how=locality.how,
        keep=keep,
        constraints=constraints,
        selector=selector_for(options.selector, bool(options.refine)) if has_selector else None,
        sweeps=sweeps,
        exchange_rounds=min(options.refine, plan.preset.exchange_rounds),
        seed=options.seed,
        tick=job.ticker((1 + sweeps) * plan.sets_for(r) / job.team.size),
    )
    return {"columns": merge.run(r, sample.stand_ins(r), example)}
