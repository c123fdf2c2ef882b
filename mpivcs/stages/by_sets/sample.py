"""The working sample as a run by sets sees it, and what it has shown of the data's locality."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mpivcs.algorithms.by_sets.columns import SampleColumns
from mpivcs.algorithms.by_sets.folds import FoldsBySets
from mpivcs.algorithms.by_sets.nearness import PROFILE_ROWS, Nearness, places_mislead, profiles_of
from mpivcs.algorithms.by_sets.network import Network
from mpivcs.algorithms.predict.covariance import Regularization
from mpivcs.algorithms.predict.regression import KnownFacts
from mpivcs.algorithms.sketch.from_products import relative_rounding
from mpivcs.checkpoint import steps
from mpivcs.linalg import energies
from mpivcs.matrix.layout import COLUMNS
from mpivcs.matrix.passes import Arrays, Sides
from mpivcs.parallel.monitor import Tick
from mpivcs.parallel.streams import uniform
from mpivcs.ranges import evenly_spaced, pieces
from mpivcs.run.values import Sample, WorkingSample
from mpivcs.runtime.threads import in_threads, small_algebra

_COLUMNS_AT_ONCE = 256  # So many are prepared and transposed in the cache.


class SampleBySets:
    """Columns count within the sample. All methods are collective.

    The values are prepared on first use, so a resumed run that has saved its steps reads none.
    """

    def __init__(self, sample: Sample) -> None:
        assert isinstance(sample, WorkingSample)
        self.working = sample
        self.job = sample.job

    def step(
        self,
        clock: str,
        name: str,
        compute: Callable[[], Mapping[str, Any]],
        sides: Sides | None = None,
    ) -> Arrays:
        """Compute the step `name`, unless a checkpoint has it. Its time counts under `clock`."""
        with self.job.step(clock), small_algebra():
            return self.job.journal.remember(steps.by_sets(name), compute, sides)

    @cached_property
    def columns(self) -> SampleColumns:
        job = self.job
        join = job.team.concatenate
        matrix = self.working.prepared.matrix
        points = self._prepared_points()
        is_nonzero = join(energies(points, COLUMNS) > 0)
        targets = job.per_column.targets
        steps_per_variable = self.working.input_job.variable_rows[0].stop
        return SampleColumns(
            matrix=matrix,
            points=points,
            steps=self.working.rows.rows % steps_per_variable,
            nearness=self._nearness(is_nonzero),
            locations_of=job.per_column.locations_of,
            facts=KnownFacts(not job.options.center, relative_rounding(matrix)),
            counts=1 / self.working.pool.chances,
            noise=join(matrix.noise, COLUMNS),
            is_nonzero=is_nonzero,
            is_target=is_nonzero & (targets.is_target if targets else True),
            is_eligible=is_nonzero & join(job.per_column.candidates),
        )

    @cached_property
    def profile_rows(self) -> np.ndarray:
        """Local. The positions of the sample's rows that make up a column's profile."""
        rows = np.flatnonzero(self.working.prepared.matrix.row_weights())
        return evenly_spaced(rows, PROFILE_ROWS)

    def profiles(self, raw: np.ndarray) -> np.ndarray:
        """Local. Those of any columns, from their raw values in the `profile_rows`."""
        ends = (
            np.searchsorted(self.profile_rows, [p.start, p.stop]) for p in self.job.variable_rows
        )
        return profiles_of(raw, [slice(*pair) for pair in ends], self.working.prepared.matrix.dtype)

    def stand_ins(self, r: int) -> np.ndarray:
        """Random columns that complete the kept ones to r. They favour large columns."""
        keep = self.job.per_column.keep
        eligible = np.setdiff1d(np.flatnonzero(self.columns.is_eligible), keep)
        draws = uniform(self.job.options.seed, "stand-ins", eligible)
        return eligible[np.argsort(draws)[: r - len(keep)]]

    def at_random(self, count: int) -> np.ndarray:
        """Up to `count` columns that may be chosen, as if drawn evenly from all of the input's."""
        eligible = np.flatnonzero(self.columns.is_eligible)
        draws = uniform(self.job.options.seed, "random sensors", eligible)
        return eligible[np.argsort(-np.log1p(-draws) / self.columns.counts[eligible])[:count]]

    def network(self, sensors: np.ndarray, neighbours: int) -> Network:
        set_count = self.job.plan.sets_for(len(sensors))
        columns = self.columns
        return Network.of(
            self.job.team, columns.nearness, columns.is_nonzero, sensors, set_count, neighbours
        )

    def folds(
        self, network: Network, variable: int | None, tick: Tick, set_count: int | None = None
    ) -> FoldsBySets:
        """For the rows of one variable, or with None of all. `FoldsBySets` explains `set_count`."""
        noise = self.columns.noise
        if variable is None:
            part, own_noise = slice(0, self.job.layout.rows.length), noise.sum(axis=0)
        else:
            part, own_noise = self.job.variable_rows[variable], noise[variable]
        return FoldsBySets(self.columns, network, part, own_noise, tick, set_count)

    def _prepared_points(self) -> np.ndarray:
        matrix = self.working.prepared.matrix
        raw = self.job.reader.resident
        points = np.empty(raw.shape[::-1], matrix.dtype)

        def prepare(some: slice) -> None:
            values = matrix.preparation.apply(
                raw[:, some], matrix.dtype, columns=some, overwrite=False
            )
            points[some] = values.T

        in_threads(prepare, pieces(len(points), _COLUMNS_AT_ONCE))
        return points

    def _nearness(self, is_nonzero: np.ndarray) -> Nearness:
        """By the input's positions; else by its grid's indices, unless profiles do better."""
        job = self.job
        assert job.per_column.places is not None
        places = job.per_column.locations_of(np.arange(len(is_nonzero))).places
        by_places = Nearness(places, by_profiles=False)
        if job.per_column.places.are_positions:
            return by_places
        profiles = job.team.concatenate(self.profiles(job.reader.resident[self.profile_rows]))
        if places.shape[1] and not job.team.on_root(
            lambda: places_mislead(places[is_nonzero], profiles[is_nonzero])
        ):
            return by_places
        return Nearness(profiles, by_profiles=True)


@dataclass(frozen=True, eq=False)
class Locality:
    """How the sample is to be worked on by sets. Replicated."""

    sample: SampleBySets
    neighbours: int  # How many sensors of other sets each neighbourhood has.
    how: Regularization  # The blend for the sample's rows; least squares for the default goal.
    error_of_stand_ins: float  # Relative, on the rows that were fitted.
    rounding: float  # As in `KnownFacts`.
    is_eligible: np.ndarray  # As in `SampleColumns`.

    def network(self, sensors: np.ndarray) -> Network:
        """Collective."""
        return self.sample.network(sensors, self.neighbours)

    def usable_columns(self) -> np.ndarray:
        """Local. A mask of this rank's block of the input: those that the sample could choose."""
        pool = self.sample.working.pool
        return pool.spread(self.is_eligible[pool.side.own], False)
