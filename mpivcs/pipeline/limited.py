"""Chooses columns on the sketch within a spacing, a budget or quotas."""

from dataclasses import dataclass, replace

import numpy as np

from mpivcs.algorithms.admissible import COST, Siting
from mpivcs.algorithms.building import Builder, Lineup
from mpivcs.algorithms.exchange import Pool, Target
from mpivcs.algorithms.greedy import LeastSquaresGains, PredictionGains
from mpivcs.algorithms.refine import LOOKS
from mpivcs.parallel.team import refusal
from mpivcs.pipeline.chooser import Chooser, Proposal

_NEARLY_AFFORDABLE = 1.2  # Times the budget. A dearer start is of no use.


@dataclass(frozen=True, eq=False)
class LimitedChooser(Chooser):
    """The usual start is bent to the limits, and refined by admissible swaps alone."""

    siting: Siting  # For the sketch's columns.
    example: np.ndarray  # Meets the limits, with the kept columns.
    is_exact: bool  # Whether r is more than a maximum.

    def choose(self, r: int, target: Target, start: np.ndarray | None = None) -> Proposal:
        merged, keep = self.merged(r, target), self.per_column.keep
        fixed = len(keep) - len(merged.redundant)
        builder = self._builder(LeastSquaresGains(target))

        def admit() -> dict:
            kept = Lineup(merged.merged[:fixed], merged.redundant)
            usual, cost = merged.merged, builder.traits_of(merged.merged)[:, COST].sum()
            if cost > _NEARLY_AFFORDABLE * self.siting.limits.budget:
                usual = usual[:0]
            elif self.job.options.refine:
                usual = self.better_start(merged, target)
            lineup = self._lined_up(builder, kept, r, usual, self.example)
            return vars(lineup) | {"error": self.estimate(lineup.columns, target)}

        saved = self.step("admit", admit, clock="refine" if self.job.options.refine else "merge")
        error = float(saved["error"])
        lineup = Lineup(saved["columns"], saved["redundant"], float(saved["price"]))
        columns = lineup.columns
        proposal = Proposal(r, merged.partition, columns, columns, lineup.redundant, error, error)
        if not self.job.options.refine:
            return proposal
        refined = self.step("refine", lambda: self._improved(builder, lineup, r, fixed, target))
        return replace(proposal, refined=refined["columns"], refined_error=float(refined["error"]))

    def choose_to_predict(self, r: int, target: Target, rows: int) -> Proposal:
        """As without limits. A greedy outline says how much of them the first columns may use."""
        keep, (supported, _) = self.per_column.keep, self.supported(rows)
        count, nothing = max(min(r, supported), len(keep)), keep[:0]
        how, has_mean = self.regularization_after(count), not self.job.options.center
        with self.job.monitor.step("extend", self.job.team):
            model = PredictionGains.of(self.sketch, r, how, has_mean, self.job.options.seed)
        builder, head, outline = self._builder(model), self, self.example

        def lined_up(first: np.ndarray, example: np.ndarray) -> dict:
            columns = self._lined_up(builder, Lineup(first, nothing), r, nothing, example).columns
            pool = Pool.gather(self.sketch, columns)
            return {"columns": self.job.team.on_root(lambda: model.in_order(pool, len(first)))}

        if count < r:
            saved = self.step("outline", lambda: lined_up(keep, self.example), clock="extend")
            outline = saved["columns"][len(keep) :]
            early, late = np.split(outline, [count - len(keep)])
            limits = self.siting.limits.less_share_of(builder.traits_of(late))
            head = replace(self, siting=replace(self.siting, limits=limits), example=early)
        first = head.choose(count, target)
        if len(first.refined) == r:
            return first
        kept, others = np.split(first.refined, [np.isin(first.refined, keep).sum()])
        start = np.concatenate([kept, np.intersect1d(first.redundant, keep), others])
        columns = self.step("extend", lambda: lined_up(start, outline))["columns"]
        return Proposal(r, first.partition, columns, columns, nothing, 0.0, 0.0)

    def _builder(self, model: LeastSquaresGains | PredictionGains) -> Builder:
        return Builder(self.sketch, self.eligible, self.siting, model, self.job.options.seed)

    def _lined_up(
        self, builder: Builder, first: Lineup, r: int, favourites: np.ndarray, example: np.ndarray
    ) -> Lineup:
        """`first`, extended. If that leads to a dead end, the kept columns and the example."""
        lineup = builder.extend(first, r, favourites)
        is_short = bool(builder.lacking(lineup)) or (self.is_exact and len(lineup.whole) < r)
        if is_short:
            keep = self.per_column.keep
            kept = Lineup(first.columns[np.isin(first.columns, keep)], first.redundant)
            packed = builder.extend(builder.joined(kept, example), r, favourites)
            if builder.lacking(lineup) or len(packed.whole) > len(lineup.whole):
                lineup = packed
        if not len(lineup.columns):
            raise refusal("Every column that the limits allow is zero. Relax them.")
        return lineup

    def _improved(
        self, builder: Builder, lineup: Lineup, r: int, fixed: int, target: Target
    ) -> dict:
        """Under a budget, swaps first trade error against cost, and what they save is spent."""
        limits = self.siting.limits.beside(builder.traits_of(lineup.redundant))
        columns, looks = lineup.columns, LOOKS
        if lineup.price:
            priced = replace(self.siting, limits=replace(limits, price=lineup.price))
            thrifty = self.refined(columns, fixed, target, priced, LOOKS[:-1])["columns"]
            thrifty = builder.extend(Lineup(thrifty, lineup.redundant), r, columns[:0]).columns
            if self.estimate(thrifty, target) < self.estimate(columns, target):
                columns, looks = thrifty, LOOKS[-1:]
        return self.refined(columns, fixed, target, replace(self.siting, limits=limits), looks)
