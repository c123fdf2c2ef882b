"""Collects the part of the matrix on which a fit is validated, reduced to a few small blocks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import add

import numpy as np

from mpivcs.algorithms.predict.covariance import Regularization
from mpivcs.algorithms.predict.folds import FOLDS, Stretch
from mpivcs.algorithms.predict.regression import KnownFacts, RowBlock
from mpivcs.algorithms.predict.tuning import MOST_STAND_INS, tune_blend
from mpivcs.algorithms.row_sampling import RowSample
from mpivcs.linalg import double
from mpivcs.matrix.layout import ROWS
from mpivcs.matrix.row_summary import RowSummary
from mpivcs.parallel.search import fetch
from mpivcs.parallel.team import Team
from mpivcs.pipeline.prepare import Prepared
from mpivcs.ranges import evenly_spaced, own_block, pieces, within
from mpivcs.runtime.threads import in_threads

_ROWS_AT_ONCE = 4096  # A rank holds so many in double while it reduces them.


@dataclass(frozen=True, eq=False)
class _Batch:
    """Some rows of one fold, which one rank reduces."""

    rows: np.ndarray  # Global indices, ascending.
    fold: int
    was_sampled: bool


@dataclass(frozen=True, eq=False)
class _BatchValues:
    share: float  # The rows' weight, as a fraction of that of all the variable's rows.
    removed: np.ndarray  # The vectors that centring has taken out of each column.
    chosen: np.ndarray
    targets: np.ndarray


def target_columns(whole: Prepared) -> np.ndarray:
    """Local. Those of the layout's columns whose errors count."""
    index = whole.job.layout.columns.index
    targets = whole.job.per_column.targets
    is_target = targets.is_target[index] if targets else True
    return index[whole.matrix.counted_columns() & is_target]


def _choose_targets(whole: Prepared, r: int) -> np.ndarray:
    """Collective. Evenly spaced columns of the survey's panel, which stand for all."""
    job = whole.job
    panel = whole.survey.panel
    counted = target_columns(whole)
    own = counted[np.isin(counted, panel.across if job.layout.is_tall else panel.indices)]
    found = job.layout.columns.team.concatenate(own)
    return found if job.options.index else evenly_spaced(found, job.plan.target_count(r))


def _choose_rows(whole: Prepared, part: slice, r: int, sample: RowSample | None) -> np.ndarray:
    """Collective. Evenly spaced rows of the panel within `part`, in the order of their times."""
    job = whole.job
    side = job.layout.rows
    panel = whole.survey.panel
    counted = side.index[(whole.matrix.row_weights() > 0) & within(side.index, part)]
    own = counted[np.isin(counted, panel.indices if job.layout.is_tall else panel.across)]
    if sample is not None:  # Rows outside the sample could not stand for these.
        own = own[~np.isin(own, sample.heavy)]
    rows = evenly_spaced(side.team.concatenate(own), job.plan.validated_rows(r, job.mean_count))
    steps_per_variable = job.variable_rows[0].stop  # The variables are stacked, all equally long.
    return rows[np.argsort(rows % steps_per_variable, kind="stable")]


class ValidationSubmatrix:
    """The chosen columns and the targets at some rows. Everything here is collective."""

    def __init__(
        self,
        whole: Prepared,
        C: np.ndarray,
        columns: np.ndarray,
        r: int,
        part: slice,
        sample: RowSample | None,
    ) -> None:
        """For validating a fit of the rows `part` to r columns.

        `C` holds the values of those `columns`. Both are empty if they are yet to be chosen.
        """
        self._whole = whole
        self._part = part
        self._team = whole.job.team
        self.targets = _choose_targets(whole, r)
        rows = _choose_rows(whole, part, r, sample)
        if summary := whole.matrix.summary:
            self.row_count = summary.count
            self._batches = [_Batch(rows, fold, was_sampled=False) for fold in range(FOLDS)]
            self._own_batches = self._folds_of_summary(summary, self._gather(C), columns)
        else:
            self.row_count = len(rows)
            self._batches = _batches_of(rows, sample)
            self._own_batches = self._gather(C)
        # The weight of these rows, as a fraction of that of all rows in `part`.
        own_shares = [values.share for values in self._own_batches.values()]
        self.share = self._team.sum(sum(own_shares, 0.0))
        # The vectors that centring removes are scaled alike, since a trend's days beside a mean's
        # ones would look nearly dependent. That of a period with no row here is zero, and left out.
        sizes = np.zeros(whole.matrix.preparation.removed(np.empty(0, int)).shape[1])
        for values in self._own_batches.values():
            sizes = np.maximum(sizes, np.abs(values.removed).max(axis=ROWS))
        self._removed_sizes = self._team.max(sizes)
        self.removed_count = int(np.count_nonzero(self._removed_sizes))

    def stretches(
        self,
        targets: np.ndarray,
        noise: np.ndarray,
        mixing: np.ndarray | None = None,
        sensors: np.ndarray | None = None,
    ) -> list[Stretch]:
        """For fitting these of the targets, or their product with a `mixing`, to the readings.

        The readings are those of the chosen columns, or else of the `sensors` among the targets.
        """
        is_wanted = np.isin(self.targets, targets)

        def reduced(values: _BatchValues) -> RowBlock:
            wanted = values.targets[:, is_wanted]
            wanted = wanted if mixing is None else wanted @ mixing
            read = values.chosen
            if sensors is not None:
                read = values.targets[:, self.targets.searchsorted(sensors)]
            return self._block(values, read, wanted, noise).compressed()

        return self._joined(in_threads(reduced, self._own_batches.values()))

    def tuned_blend(self, r: int, noise: np.ndarray, facts: KnownFacts) -> Regularization:
        """For about r sensors, wherever they are. `noise` is that of this rank's block."""
        job = self._whole.job

        def tune() -> Regularization:
            of_targets = fetch(job.team, noise, job.layout.blocks.index, self.targets)
            blocks = [
                self._block(values, values.targets, values.targets[:, :0], of_targets)
                for values in self._own_batches.values()
            ]
            locations = job.per_column.locations_of(self.targets)
            singly = replace(facts, per_place=1)
            return tune_blend(
                job.team, self._joined(blocks), locations, r, self.removed_count, singly
            )

        return self.remembered(f"{min(r, MOST_STAND_INS)} stand-ins", tune)

    def remembered(self, sensors: str, tune: Callable[[], Regularization]) -> Regularization:
        """Call `tune`, unless the run has tuned for such `sensors` at these rows before."""
        parts = self._whole.job.variable_rows
        variable = parts.index(self._part) if self._part in parts else len(parts)  # Or all of them.
        known = self._whole.tuned_blends
        if (key := (sensors, self.row_count, variable)) not in known:
            known[key] = tune()
        return known[key]

    def _block(
        self, values: _BatchValues, chosen: np.ndarray, targets: np.ndarray, noise: np.ndarray
    ) -> RowBlock:
        """In double. The vectors that centring removes come first, and then the `chosen`."""
        dtype = double(chosen.dtype)
        is_present = self._removed_sizes > 0
        removed = values.removed[:, is_present] / self._removed_sizes[is_present]
        stacked = np.hstack([removed, chosen], dtype=dtype)
        no_leftover = np.zeros(targets.shape[1])
        return RowBlock(stacked, targets.astype(dtype), no_leftover, noise * values.share)

    def _joined(self, own_blocks: list[RowBlock]) -> list[Stretch]:
        """From each rank's blocks, in the order of its batches: the stretches, on every rank."""
        own = {
            number: (block, values.share)
            for (number, values), block in zip(self._own_batches.items(), own_blocks, strict=True)
        }
        blocks, shares = {}, {}
        for of_rank in self._team.allgather(own):
            for number, (block, share) in of_rank.items():
                blocks[number] = block
                shares[number] = share
        stretches = []
        for fold in range(FOLDS):
            numbers = [n for n, batch in enumerate(self._batches) if batch.fold == fold]
            training = RowBlock.stacked([blocks[n] for n in numbers])
            # The test is on rows that had no part in the choice, weighted to stand for the fold.
            unseen = [n for n in numbers if not self._batches[n].was_sampled] or numbers
            weight = sum(shares[n] for n in numbers) / sum(shares[n] for n in unseen)
            test = RowBlock.stacked([blocks[n] for n in unseen]).scaled(weight)
            stretches.append(Stretch(training, test))
        return stretches

    def _gather(self, C: np.ndarray) -> dict[int, _BatchValues]:
        """The values of the batches that this rank reduces, by their numbers."""
        layout = self._whole.job.layout
        matrix = self._whole.matrix
        team = self._team
        weights = matrix.row_weights() * within(layout.rows.index, self._part)
        weights /= layout.rows.team.sum(float(weights.sum()))
        owners = [team.owner_of(number) for number in range(len(self._batches))]

        def by_row(batch: _Batch) -> list[np.ndarray]:
            own = batch.rows[within(batch.rows, layout.rows.own)] - layout.rows.own.start
            return [weights[own], matrix.preparation.removed(own), C[own]]

        targets = _on_owners(team, [[self._own_targets(each)] for each in self._batches], owners)
        if layout.is_tall:
            others = _on_owners(team, [by_row(batch) for batch in self._batches], owners)
        else:  # Every rank has all rows.
            others = {number: [by_row(self._batches[number])] for number in targets}
        found = {}
        for number in sorted(targets):
            own_weights, removed, chosen = map(np.concatenate, zip(*others[number], strict=True))
            joined = np.concatenate([each for (each,) in targets[number]], layout.long_axis)
            found[number] = _BatchValues(float(own_weights.sum()), removed, chosen, joined)
        return found

    def _folds_of_summary(
        self, summary: RowSummary, gathered: dict[int, _BatchValues], chosen: np.ndarray
    ) -> dict[int, _BatchValues]:
        """From all rows of the summary, those that stand for each fold that this rank reduces.

        What the summary lacks of a column becomes one further row, in which all others are zero.
        """
        columns = np.union1d(chosen, self.targets)
        index = self._whole.job.layout.blocks.index
        discarded = fetch(self._team, self._whole.matrix.discarded_energies(), index, columns)
        folds = {}
        for fold, values in gathered.items():
            to_fold, share = summary.fold_maps[fold], float(summary.fold_shares[fold])
            further = np.diag(np.sqrt(share * discarded))
            folds[fold] = _BatchValues(
                share,
                np.pad(to_fold @ values.removed, ((0, len(columns)), (0, 0))),
                np.vstack([to_fold @ values.chosen, further[:, columns.searchsorted(chosen)]]),
                np.vstack(
                    [to_fold @ values.targets, further[:, columns.searchsorted(self.targets)]]
                ),
            )
        return folds

    def _own_targets(self, batch: _Batch) -> np.ndarray:
        """Local. This rank's part of the prepared targets at these rows."""
        layout = self._whole.job.layout
        matrix = self._whole.matrix
        panel = self._whole.survey.panel
        rows = batch.rows[within(batch.rows, layout.rows.own)]
        columns = self.targets[within(self.targets, layout.columns.own)]
        along, across = (rows, columns) if layout.is_tall else (columns, rows)
        positions = np.searchsorted(panel.own_indices, along), np.searchsorted(panel.across, across)
        raw = panel.values[np.ix_(*positions)]
        return matrix.preparation.apply(
            raw if layout.is_tall else raw.T,
            matrix.dtype,
            rows - layout.rows.own.start,
            columns - layout.columns.own.start,
            overwrite=True,
        )


def _batches_of(rows: np.ndarray, sample: RowSample | None) -> list[_Batch]:
    batches = []
    for fold in range(FOLDS):
        stretch = np.sort(rows[own_block(len(rows), fold, FOLDS)])
        is_sampled = np.isin(stretch, sample.drawn if sample else [])
        for was_sampled in (False, True):
            own = stretch[is_sampled == was_sampled]
            batches += [_Batch(own[p], fold, was_sampled) for p in pieces(len(own), _ROWS_AT_ONCE)]
    return batches


def _on_owners(
    team: Team, parts: list[list[np.ndarray]], owners: list[int]
) -> dict[int, list[list[np.ndarray]]]:
    """Collective. For each item that this rank owns, every rank's part of it, in rank order."""
    labelled = [[(team.rank, part)] for part in parts]
    owned = team.reduce_to_owners(labelled, owners, add)
    return {
        number: [part for _, part in sorted(pairs, key=lambda pair: pair[0])]
        for number, pairs in owned.items()
    }
