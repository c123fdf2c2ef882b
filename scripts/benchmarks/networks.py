#!/usr/bin/env python3
"""Choose within a spacing, a budget or quotas, beside other methods under the same limits.

errors  on A1B and OSTIA: seen beside a greedy choice, and unseen beside PySensors
time    of refinement on the weather field W, over that without limits

Needs the extra `benchmark`.
"""

import warnings
from dataclasses import dataclass, field, replace
from functools import partial
from unittest import mock

import baselines
import numpy as np
import pandas as pd
from measuring import parser_for, say, table
from prediction import ASSUMED_NOISES, Field

import mpivcs
from mpivcs.datasets.synthetic import WeatherField
from mpivcs.grid.positions import kilometres, on_sphere

COST_WEIGHTS = (0, *np.logspace(-3, 0.5, 8))  # For CCQR, which takes a weight and no budget.


@dataclass(frozen=True)
class Task:
    title: str
    r: int
    places: np.ndarray  # Latitudes and longitudes, as rows.
    km: float = 0
    cost: np.ndarray | None = None
    budget: float | None = None
    regions: np.ndarray | None = None
    quota: dict = field(default_factory=dict)

    def select(self, A, **options):
        columns = pd.MultiIndex.from_arrays(self.places, names=["lat", "lon"])
        limits = {name: getattr(self, name) for name in ("cost", "budget", "regions", "quota")}
        limits["min_distance"] = f"{self.km}km" if self.km else None
        frame = pd.DataFrame(A, columns=columns, copy=False)
        return mpivcs.select_columns(frame, self.r, **limits, **options)

    def allowed(self, chosen):
        """The columns that may follow these, leaving room for the quotas' minima."""
        points, chosen = on_sphere(*self.places), list(chosen)
        may = ~np.isin(np.arange(len(points)), chosen)
        for column in chosen:
            may &= kilometres(np.linalg.norm(points - points[column], axis=1)) >= self.km
        if self.budget is not None:
            may &= self.cost <= self.budget - self.cost[chosen].sum()
        counts = {region: np.sum(self.regions[chosen] == region) for region in self.quota}
        lacking = {region: max(self.quota[region][0] - n, 0) for region, n in counts.items()}
        for region, count in counts.items():
            may &= (self.regions != region) | (count < self.quota[region][1])
        if sum(lacking.values()) >= self.r - len(chosen):
            may &= np.isin(self.regions, [region for region in lacking if lacking[region]])
        return may


def tasks_on(places, r, km):
    """Limits that all bind."""
    east = np.argsort(np.argsort(places[1], kind="stable")) / len(places[1])
    costs = {
        "rising eastward": 1 + 9 * east,
        "random": np.random.default_rng(0).lognormal(0, 0.5, len(east)),
    }
    quota = {0: (r // 2, r), 1: (0, r // 10), 2: (r // 10, r // 5)}
    yield Task(f"{km} km apart", r, places, km=km)
    for name, cost in costs.items():
        yield Task(f"Costs {name}", r, places, cost=cost, budget=0.55 * r * cost.mean())
    yield Task("Quotas", r, places, regions=(4 * east).astype(int), quota=quota)


def greedy_error(A, task):
    """The best of adding by gain, and by gain for the cost."""

    def error(prices):
        E, chosen = baselines.compressed(A).copy(), []
        while len(chosen) < task.r and (may := task.allowed(chosen)).any():
            norms = np.maximum(np.square(E).sum(axis=0), 1e-20)
            gains = np.einsum("ij,ij->j", E @ E.T @ E, E) / norms
            chosen.append(best := int(np.argmax(np.where(may, gains / prices, -1))))
            E -= np.outer(E[:, best], E[:, best] @ E / norms[best])
        return baselines.relative_error(A, chosen)

    return min(map(error, [1] if task.cost is None else [1, task.cost]))


def pysensors_error(data, task, noise, seeds):
    """The best in hindsight of two sizes of basis, the assumed noises and CCQR's weights.

    GQR's own rules know one region and flat distances, so it is given the task's rule.
    """
    from pysensors import SSPOR, basis, optimizers

    early = data.halves[0]

    def rule(lengths, pivots, step, **_):
        return lengths * task.allowed(pivots[:step])[pivots[step:]] if step < task.r else lengths

    def errors(modes, optimizer):
        model = SSPOR(basis.SVD(modes, random_state=0), optimizer, n_sensors=task.r)
        with mock.patch("pysensors.optimizers._gqr.normCalcReturnInstance", lambda *_: rule):
            columns = model.fit(early, quiet=True, seed=0).get_selected_sensors()
        if task.budget is not None:
            columns = columns[np.cumsum(task.cost[columns]) <= task.budget]
            model.set_n_sensors(len(columns))
        for assumed in data.spread * np.array(ASSUMED_NOISES):
            rebuild = partial(model.predict, noise=assumed)
            yield np.mean([data.error(rebuild, columns, noise, seed) for seed in seeds])

    def rivals():
        if task.cost is None:
            return [optimizers.GQR()]
        return [optimizers.CCQR(weight * task.cost / task.cost.mean()) for weight in COST_WEIGHTS]

    sizes = {min(task.r, len(early) - 1), len(early) - 1}
    return min(min(errors(modes, rival)) for modes in sizes for rival in rivals())


def compare_errors(seeds):
    def row(data, task):
        A, early = data.values - data.values.mean(axis=0), data.halves[0]
        seen = [task.select(A, seed=seed).relative_error for seed in seeds]
        cells = [greedy_error(A, task), np.mean(seen), max(seen)]
        for noise in 0, 0.3:
            told = {"center": True, "noise": noise * data.spread}
            unseen = [data.error_of(task.select(early, seed=s, **told), noise, s) for s in seeds]
            cells += [pysensors_error(data, task, noise, seeds), np.mean(unseen)]
        return [data.name, task.r, task.title, *(f"{cell:.3f}" for cell in cells)]

    def rows():
        for name, file, sizes in (
            ("A1B", "A1B_north_america.nc", {20: 1000, 50: 600}),
            ("OSTIA", "ostia_monthly.nc", {10: 2500, 20: 1000}),
        ):
            data, places = Field(name, baselines.weather(file), ()), baselines.weather_places(file)
            for r, km in sizes.items():
                yield from (row(data, task) for task in tasks_on(places, r, km))

    unseen = ["Unseen: PySensors", "mpivcs", "With noise 0.3: PySensors", "mpivcs"]
    table(["Field", "r", "Limit", "Seen: greedy", "mpivcs", "Worst seed", *unseen], rows())


def compare_times(seeds):
    W = WeatherField()
    A, north = W.rows(), np.linspace(90, -90, W.latitudes)
    east = np.linspace(0, 360, W.longitudes, endpoint=False)
    places = np.array([np.repeat(north, len(east)), np.tile(east, len(north))])
    apart, _, uneven, shared = tasks = list(tasks_on(places, 100, 1500))
    every = replace(
        shared, title="All three", km=apart.km / 1.5, cost=uneven.cost, budget=uneven.budget
    )

    def row(task):
        pairs = [
            [each.select(A, seed=seed) for each in (Task("", task.r, places), task)]
            for seed in seeds
        ]
        cells = [task.title]
        for steps in ["refine"], pairs[0][0].timings:
            ratios = [
                sum(map(b.timings.get, steps)) / sum(map(a.timings.get, steps)) for a, b in pairs
            ]
            cells.append("{:.2f} ({:.2f}–{:.2f})".format(*np.quantile(ratios, [0.5, 0, 1])))
        return [*cells, f"{np.mean([b.relative_error / a.relative_error for a, b in pairs]):.3f}"]

    say("### On W at r = 100, over the same without limits: the median of pairs, and their range")
    table(["Limit", "Refinement's time", "The whole time", "Error"], map(row, [*tasks, every]))


def main():
    sections = {"errors": compare_errors, "time": compare_times}
    parser = parser_for(__doc__)
    add = parser.add_argument
    add("--sections", nargs="+", choices=sections, default=list(sections), help="to print")
    add("--seeds", type=int, default=5, help="runs for each mean")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # PySensors warns of every fit with fewer sensors than modes.
    for section in arguments.sections:
        sections[section](range(arguments.seeds))


if __name__ == "__main__":
    main()
