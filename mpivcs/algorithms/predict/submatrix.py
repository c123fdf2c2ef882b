"""Collects the part of the matrix on which a fit is validated, reduced to a few small blocks."""

from dataclasses import dataclass, replace
from operator import add

import numpy as np

from mpivcs.algorithms.predict.folds import FOLDS, Stretch
from mpivcs.algorithms.predict.regression import RowBlock
from mpivcs.algorithms.predict.tuning import factor_of_gram
from mpivcs.algorithms.row_sampling import RowSample
from mpivcs.linalg import adjoint, double
from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.matrix.layout import ROWS
from mpivcs.matrix.row_summary import RowSummary
from mpivcs.matrix.survey import Subsample
from mpivcs.parallel.team import Team
from mpivcs.ranges import evenly_spaced, own_block, pieces, within
from mpivcs.runtime.threads import in_threads

_ROWS_AT_ONCE = 4096  # A rank holds so many in double while it reduces them.
EXAMPLES_OF_A_BATCH = 400  # All folds together then have a few thousand.


@dataclass(frozen=True, eq=False)
class _Batch:
    """Some rows of one fold, which one rank reduces."""

    rows: np.ndarray  # Global indices, ascending.
    fold: int
    was_sampled: bool
    # Usual rows each stand for several. A heavy one stands only for itself, and so counts less.
    heavy_weight: float | None = None


@dataclass(frozen=True, eq=False)
class _BatchValues:
    share: float  # The rows' weight, as a fraction of that of all the variable's rows.
    removed: np.ndarray  # The vectors that centring has taken out of each column.
    chosen: np.ndarray
    targets: np.ndarray
    weights: np.ndarray  # Each row's part of the `share`.

    def weighted(self, weight: float) -> "_BatchValues":
        factor = weight**0.5
        arrays = factor * self.removed, factor * self.chosen, factor * self.targets
        return _BatchValues(weight * self.share, *arrays, weight * self.weights)


class ValidationSubmatrix:
    """The chosen columns and the targets at some rows. Everything here is collective."""

    def __init__(
        self,
        team: Team,
        targets: np.ndarray,
        part: slice,
        row_count: int,
        batches: list[_Batch],
        own_batches: dict[int, _BatchValues],
        mean_count: int,
    ) -> None:
        """`gathered` and `of_values` make one. Centring takes out `mean_count` vectors."""
        self._team = team
        self.targets = targets
        self.part = part
        self.row_count = row_count
        self._batches = batches
        self._own_batches = own_batches
        # The weight of these rows, as a fraction of that of all rows in `part`.
        own_shares = [values.share for values in self._own_batches.values()]
        self.share = self._team.sum(sum(own_shares, 0.0))
        # The vectors that centring removes are scaled alike, since a trend's days beside a mean's
        # ones would look nearly dependent. That of a period with no row here is zero, and left out.
        sizes = np.zeros(mean_count)
        for values in self._own_batches.values():
            sizes = np.maximum(sizes, np.abs(values.removed).max(axis=ROWS))
        self._removed_sizes = self._team.max(sizes)
        self.removed_count = int(np.count_nonzero(self._removed_sizes))

    @classmethod
    def gathered(
        cls,
        matrix: DistributedMatrix,
        panel: Subsample,
        targets: np.ndarray,
        rows: np.ndarray,
        part: slice,
        C: np.ndarray,
        columns: np.ndarray,
        sample: RowSample | None,
        heavy: np.ndarray,
    ) -> "ValidationSubmatrix":
        """Gather the values needed to validate a fit of the matrix's rows `part`.

        Args:
            panel: The raw values that the survey has kept.
            targets, rows: Some of the panel's columns, and of its rows in the order of their times.
            C, columns: The chosen columns' values and indices. Empty if they are yet to be chosen.
            sample: The rows on which those were chosen; None for all.
            heavy: Those of the `rows` that were added because they matter much.
        """
        summary = matrix.summary
        is_counted = (matrix.row_weights() > 0) & within(matrix.layout.rows.index, part)
        usual_rows = matrix.layout.rows.team.sum(int(is_counted.sum())) - len(heavy)
        batches = _batches_of(rows, sample, heavy, (len(rows) - len(heavy)) / max(usual_rows, 1))
        if summary:
            batches = [_Batch(rows, fold, was_sampled=False) for fold in range(FOLDS)]
        own = _gather(matrix, panel, targets, part, batches, C)
        if summary:
            own = _folds_of_summary(matrix, summary, own, columns, targets)
        row_count = summary.count if summary else len(rows)
        mean_count = matrix.preparation.removed(np.empty(0, int)).shape[1]
        return cls(matrix.layout.team, targets, part, row_count, batches, own, mean_count)

    @classmethod
    def of_values(
        cls, matrix: DistributedMatrix, rows: np.ndarray, chosen: np.ndarray, targets: np.ndarray
    ) -> "ValidationSubmatrix":
        """For one rank alone, which has all rows of the matrix, and these prepared columns of it.

        The `rows` to validate on are in the order of their times. The targets count from 0.
        """
        weights = matrix.row_weights() / matrix.row_weights()[rows].sum()
        batches = _batches_of(rows, None, np.empty(0, int), 1.0)
        own = {
            number: _BatchValues(
                float(weights[batch.rows].sum()),
                matrix.preparation.removed(batch.rows),
                chosen[batch.rows],
                targets[batch.rows],
                weights[batch.rows],
            )
            for number, batch in enumerate(batches)
        }
        numbers = np.arange(targets.shape[1])
        mean_count = own[0].removed.shape[1]
        return cls(Team(), numbers, slice(0, len(chosen)), len(rows), batches, own, mean_count)

    def stretches(
        self,
        targets: np.ndarray,
        noise: np.ndarray,
        mixing: np.ndarray | None = None,
        sensors: np.ndarray | None = None,
        with_examples: bool = False,
    ) -> list[Stretch]:
        """Return each fold's rows, for fitting these `targets` to the readings.

        With a `mixing`, the targets' product with it is fitted instead.

        The readings are those of the chosen columns, or else of the `sensors` among the targets.
        `Stretch` explains the examples.
        """
        is_wanted = np.isin(self.targets, targets)

        def reduced(values: _BatchValues) -> RowBlock:
            wanted = values.targets[:, is_wanted]
            wanted = wanted if mixing is None else wanted @ mixing
            read = values.chosen
            if sensors is not None:
                read = values.targets[:, self.targets.searchsorted(sensors)]
            return self._block(values, read, wanted, noise).compressed()

        stretches = self._joined(in_threads(reduced, self._own_batches.values()))
        if not with_examples:
            return stretches
        examples = self._examples(is_wanted, noise)
        return [replace(own, examples=each) for own, each in zip(stretches, examples, strict=True)]

    def _examples(self, is_wanted: np.ndarray, noise: np.ndarray) -> list[RowBlock]:
        """Some single rows of each fold, each scaled to have the weight of the whole fold.

        Heavy rows count as much as others here, so that no real event is taken for a fault.
        """

        def unweighted_rows(values: _BatchValues) -> RowBlock:
            rows = evenly_spaced(np.flatnonzero(values.weights), EXAMPLES_OF_A_BATCH)
            some = replace(values, removed=values.removed[rows], share=1.0)
            targets = values.targets[rows][:, is_wanted]
            block = self._block(some, values.chosen[rows], targets, noise)
            factors = values.weights[rows, None] ** -0.5
            return replace(block, chosen=factors * block.chosen, targets=factors * block.targets)

        own_blocks = [unweighted_rows(values) for values in self._own_batches.values()]
        blocks, shares = self._of_all_batches(own_blocks)
        examples = []
        for fold in range(FOLDS):
            numbers = self._batches_in(fold)
            stacked = replace(RowBlock.stacked([blocks[n] for n in numbers]), noise=noise)
            examples.append(stacked.scaled(sum(shares[n] for n in numbers)))
        return examples

    def stretches_of_targets(self, targets: np.ndarray, noise: np.ndarray) -> list[Stretch]:
        """Return each fold's rows with these targets as readings, and nothing to fit to them.

        `noise` is that of those readings.
        """
        is_wanted = np.isin(self.targets, targets)

        def reduced(values: _BatchValues) -> RowBlock:
            block = self._block(values, values.targets[:, is_wanted], values.targets[:, :0], noise)
            if len(block.chosen) <= 2 * block.chosen.shape[1]:
                return block
            # Every rank gets all blocks, so a tall one is replaced by a factor of its Gram matrix.
            # `compressed` would keep more digits than tuning needs, by a slow QR.
            factor = factor_of_gram(adjoint(block.chosen) @ block.chosen)
            return replace(block, chosen=factor, targets=factor[:, :0])

        return self._joined(in_threads(reduced, self._own_batches.values()))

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

    def _batches_in(self, fold: int) -> list[int]:
        return [number for number, batch in enumerate(self._batches) if batch.fold == fold]

    def _of_all_batches(self, own_blocks: list[RowBlock]) -> tuple[list[RowBlock], list[float]]:
        """Every batch's block and share, given a block for each of this rank's batches."""
        own = {
            number: (block, values.share)
            for (number, values), block in zip(self._own_batches.items(), own_blocks, strict=True)
        }
        pairs = self._team.union(own).values()
        return [block for block, _ in pairs], [share for _, share in pairs]

    def _joined(self, own_blocks: list[RowBlock]) -> list[Stretch]:
        """The stretches, on every rank, given a block for each of this rank's batches."""
        blocks, shares = self._of_all_batches(own_blocks)
        stretches = []
        for fold in range(FOLDS):
            numbers = self._batches_in(fold)
            training = RowBlock.stacked([blocks[n] for n in numbers])
            # The test is on rows that had no part in the choice, weighted to stand for the fold.
            usual = [n for n in numbers if self._batches[n].heavy_weight is None]
            unseen = [n for n in usual if not self._batches[n].was_sampled] or usual
            weight = sum(shares[n] for n in usual) / (sum(shares[n] for n in unseen) or 1)
            test = [blocks[n].scaled(weight) for n in unseen]
            test += [blocks[n] for n in numbers if n not in usual]  # No other rows are like these.
            stretches.append(Stretch(training, RowBlock.stacked(test)))
        return stretches


def _gather(
    matrix: DistributedMatrix,
    panel: Subsample,
    targets: np.ndarray,
    part: slice,
    batches: list[_Batch],
    C: np.ndarray,
) -> dict[int, _BatchValues]:
    """The values of the batches that this rank reduces, by their numbers."""
    layout = matrix.layout
    team = layout.team
    weights = matrix.row_weights() * within(layout.rows.index, part)
    weights /= layout.rows.team.sum(float(weights.sum()))
    owners = [team.owner_of(number) for number in range(len(batches))]

    def by_row(batch: _Batch) -> list[np.ndarray]:
        own = batch.rows[within(batch.rows, layout.rows.own)] - layout.rows.own.start
        return [weights[own], matrix.preparation.removed(own), C[own]]

    own_targets = [[_own_targets(matrix, panel, targets, each)] for each in batches]
    of_targets = _on_owners(team, own_targets, owners)
    if layout.is_tall:
        others = _on_owners(team, [by_row(batch) for batch in batches], owners)
    else:  # Every rank has all rows.
        others = {number: [by_row(batches[number])] for number in of_targets}
    found = {}
    for number in sorted(of_targets):
        own_weights, removed, chosen = map(np.concatenate, zip(*others[number], strict=True))
        joined = np.concatenate([each for (each,) in of_targets[number]], layout.long_axis)
        found[number] = _BatchValues(float(own_weights.sum()), removed, chosen, joined, own_weights)
        if weight := batches[number].heavy_weight:
            found[number] = found[number].weighted(weight)
    return found


def _folds_of_summary(
    matrix: DistributedMatrix,
    summary: RowSummary,
    gathered: dict[int, _BatchValues],
    chosen: np.ndarray,
    targets: np.ndarray,
) -> dict[int, _BatchValues]:
    """From all rows of the summary, those that stand for each fold that this rank reduces.

    What the summary lacks of a column becomes one further row, in which all others are zero.
    """
    columns = np.union1d(chosen, targets)
    discarded = matrix.layout.blocks.fetch(matrix.discarded_energies(), columns)
    folds = {}
    for fold, values in gathered.items():
        to_fold, share = summary.fold_maps[fold], float(summary.fold_shares[fold])
        further = np.diag(np.sqrt(share * discarded))
        folds[fold] = _BatchValues(
            share,
            np.pad(to_fold @ values.removed, ((0, len(columns)), (0, 0))),
            np.vstack([to_fold @ values.chosen, further[:, columns.searchsorted(chosen)]]),
            np.vstack([to_fold @ values.targets, further[:, columns.searchsorted(targets)]]),
            np.empty(0),  # These are no rows of the input.
        )
    return folds


def _own_targets(
    matrix: DistributedMatrix, panel: Subsample, targets: np.ndarray, batch: _Batch
) -> np.ndarray:
    """Local. This rank's part of the prepared targets at these rows."""
    layout = matrix.layout
    rows = batch.rows[within(batch.rows, layout.rows.own)]
    columns = targets[within(targets, layout.columns.own)]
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


def _batches_of(
    rows: np.ndarray, sample: RowSample | None, heavy: np.ndarray, heavy_weight: float
) -> list[_Batch]:
    batches = []
    for fold in range(FOLDS):
        stretch = np.sort(rows[own_block(len(rows), fold, FOLDS)])
        if (is_heavy := np.isin(stretch, heavy)).any():
            batches.append(_Batch(stretch[is_heavy], fold, True, heavy_weight))
            stretch = stretch[~is_heavy]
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
