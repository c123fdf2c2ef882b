"""What one more sensor would explain at each column, for `evaluate` by sets. All is collective."""

import numpy as np

from mpivcs.algorithms.by_sets.patches import Patches
from mpivcs.linalg import energies
from mpivcs.ranges import pieces
from mpivcs.run.values import Choice, FittedChoice, WorkingSample
from mpivcs.runtime.threads import in_threads
from mpivcs.stages.by_sets.networks import network_of
from mpivcs.stages.by_sets.sample import Locality

_CANDIDATES_AT_ONCE = 512


def gains_in_sample(locality: Locality, network: Choice) -> np.ndarray:
    """The fraction of the energy that each of the sample's columns would explain. Replicated."""
    return locality.sample.step("gains", "gains", lambda: _gains(locality, network))["gains"]


def gains_of_all_columns(of_sample: np.ndarray, fitted: FittedChoice) -> np.ndarray:
    """The same for this rank's block of the input.

    Among the columns that are nearest to one sensor, the gain is taken to be proportional to the
    variance that the fit leaves unexplained. The sample's columns there give the factor.
    """
    sample = fitted.request.sample
    assert isinstance(sample, WorkingSample) and fitted.choice.by_sets is not None
    pool = sample.pool
    own = of_sample[pool.side.own]
    if pool.is_all:
        return own
    nearest = fitted.choice.by_sets.nearest
    unexplained = np.sum([each.unexplained for each in fitted.predictions], axis=0)
    r = len(fitted.columns)
    sums = [
        np.bincount(nearest[pool.in_block], each, r) for each in (own, unexplained[pool.in_block])
    ]
    gains, variances = fitted.whole.job.team.sum(np.array(sums, float))
    overall = np.full(r, gains.sum() / (variances.sum() or 1))
    return np.divide(gains, variances, out=overall, where=variances > 0)[nearest] * unexplained


def _gains(locality: Locality, choice: Choice) -> dict:
    job = locality.sample.job
    columns = locality.sample.columns
    network = network_of(locality, choice)
    patches = Patches(columns, network, locality.how)
    own_sets = network.own_sets(job.team)
    tick = job.ticker(len(own_sets))
    gains = np.zeros(len(network.nearest))

    def fill_in(number: int) -> None:
        tick()
        fixed = network.sensors[network.neighbourhoods[number]]
        members = np.setdiff1d(network.members(number), fixed)
        members = members[columns.is_nonzero[members]]
        model = patches.gains(number, patches.columns[number])
        for some in pieces(len(members), _CANDIDATES_AT_ONCE):
            pool = patches.pool(np.append(fixed, members[some]))
            covariances = model.covariances(pool, slice(len(fixed)))
            gains[members[some]] = covariances.gains_beside(len(fixed))

    with job.team.agree():
        in_threads(fill_in, own_sets)
    return {"gains": job.team.sum(gains) / job.team.sum(float(energies(columns.points).sum()))}
