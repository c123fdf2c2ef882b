"""How much memory a rank needs, and what it may do with the rest."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass, replace
from operator import attrgetter

from mpivcs.errors import InputError, option
from mpivcs.parallel.team import on_all_ranks
from mpivcs.runtime.resources import format_size

# Up to five copies of a stripe exist at once: read, sent, received, prepared, and its residual.
STRIPE_COPIES = 5
STRIPE_BYTES = 1 << 24  # Stays in the last-level cache between being prepared and being used.
# Room is kept for this many times a source's `read_overhead`. Stripes may be smaller than a chunk,
# and a whole chunk is then read, and passed on, all the same.
READ_OVERHEADS = 3
_SMALLEST_STRIPE = 1 << 16  # Bytes.
_ROOM_BESIDE_SAMPLE = 1 << 22  # Bytes for reading the working sample, and for its stripes.
_BATCHES_OF_A_SUM = 1 << 25  # Bytes for summing a shared array over the ranks, in batches.
_BYTES_PER_INDEX = 96  # For the vectors along each side, such as means, energies and counts.
_RANKS_WITH_FOLDS = 4  # Of five folds and the fit to all rows, the busiest has about a quarter.
_MOST_RANKS = 1 << 16  # A refusal suggests fewer ranks than this, or none.
_NARROWEST = 8  # Thin arrays narrower than this would choose too few columns to advise.


class TooLittleMemory(InputError):
    pass


def too_little_memory(subject: str, needed: float, budget: float) -> Exception:
    """Return the refusal of a step that has a model of its own. Every rank must raise it."""
    least = format_size(needed)
    return on_all_ranks(
        TooLittleMemory(
            f"{subject} needs {least} of memory on each rank, but only {format_size(budget)} is "
            f"allowed. Run on more ranks, or give each that much ({option('memory', least)})."
        )
    )


@dataclass(frozen=True)
class SampleSize:
    """The dimensions of a working sample, and of what is held while it is read."""

    rows: int
    columns: int  # At most, apart from a few kept ones.
    pilot_rows: int  # These are held at all columns, until the sample's columns are drawn.
    held_rows: int  # Those, and the rows in the same chunks, are held while the others are read.
    matrix_columns: int  # How many the whole matrix has.
    # By sets, no run can do without the sample, and its prepared values are held so many times.
    copies_by_sets: int = 0


@dataclass(frozen=True)
class WorkArrays:
    """Bytes that the largest of the steps between the passes needs, such as validation."""

    on_each: int = 0
    of_folds: int = 0  # Further ones, which a few ranks divide among them.
    # A refusal asks for all, but a budget that lacks up to so many is accepted. Earlier versions
    # did not count these arrays, and programs that were written for those must keep working.
    unenforced: int = 0
    is_enforced_only: bool = False

    def on(self, ranks: int) -> int:
        total = self.on_each + self.of_folds // min(ranks, _RANKS_WITH_FOLDS)
        return max(total - self.unenforced, 0) if self.is_enforced_only else total


@dataclass(frozen=True)
class Demand:
    """An estimate of the memory that one rank needs for a job. The same on all ranks."""

    short: int  # The lengths of the matrix's two sides.
    long: int
    data_itemsize: int
    itemsize: int  # In the working precision.
    width: int  # Of the thin arrays: the sketch, or the columns of the last pass.
    subsample: int  # How many indices of the long side the survey keeps.
    read_overhead: int  # As in the Source.
    ranks: int
    share: int  # The longest part of the long side that any rank holds.
    work: WorkArrays = WorkArrays()
    by_index: tuple[int, int] = (0, 0)  # Further bytes for each index of the long and short side.
    sharers: int = 1  # Ranks that keep one copy of the short side's thin arrays, if resident.
    sample: SampleSize | None = None
    # Further bytes for the last pass and the result: on all ranks together, and on each.
    on_all_and_each: tuple[int, int] = (0, 0)
    by_rows: bool = False  # Whether passes must take stripes of rows, even of a wide matrix.

    @property
    def working(self) -> int:
        """The bytes needed for all but the stripes, if the matrix is streamed."""
        return self._working(self._replicated)

    @property
    def working_if_resident(self) -> int:
        """The bytes needed for all but the stripes and the matrix, if that is kept in memory."""
        if self.sharers == 1:
            return self.working
        # Each step makes its arrays before it frees the last ones, and sums them in batches.
        shared = 2 * self._replicated // self.sharers + _BATCHES_OF_A_SUM
        return self._working(min(shared, self._replicated))

    @property
    def least(self) -> int:
        """The fewest bytes with which the job runs, be it in narrow stripes or from memory."""
        return min(self.working + self._least_stripes, self.resident)

    @property
    def resident(self) -> int:
        """The bytes needed in all if this rank's part of the matrix is kept in memory."""
        stripes = max(self._least_stripes, min(self.part, 2 * STRIPE_BYTES))
        return self.working_if_resident + stripes + self.part

    @property
    def _replicated(self) -> int:
        """Bytes of the thin arrays along the short side, which every rank holds whole."""
        return 3 * self.short * self.width * self.itemsize

    @property
    def sample_excess(self) -> int:
        """Bytes that the working sample takes beyond the last pass's thin arrays; may be negative.

        Those arrays are made only when the sample has been freed, so it can use their room.
        """
        if (sample := self.sample) is None:
            return 0
        is_wide = sample.matrix_columns == self.long
        block = self.share if is_wide else -(-sample.matrix_columns // self.ranks)
        columns = min(block, sample.columns)  # They may all lie in one rank's block.
        # The sample's own thin arrays have as many copies as `_divided` and `_replicated` count.
        thin = (2 * columns + 3 * sample.rows) * self.width * self.itemsize
        # First the pilot rows are held at all columns. Then the sample is read, beside two copies
        # of the held rows.
        of_pilot = sample.pilot_rows * (block + columns) * self.data_itemsize
        of_values = (sample.rows + 2 * sample.held_rows) * columns * self.data_itemsize
        if sample.copies_by_sets:
            thin = sample.copies_by_sets * sample.rows * columns * self.itemsize
        of_sample = max(of_values + thin, of_pilot)
        return of_sample - self._divided - (self._replicated if self.sharers == 1 else 0)

    @property
    def _divided(self) -> int:
        """Bytes of the thin arrays along the long side, and of the further ones."""
        on_all, on_each = self.on_all_and_each
        return 2 * self.share * self.width * self.itemsize + on_all // self.ranks + on_each

    def _working(self, replicated: int) -> int:
        thin = self._divided + replicated
        subsample = self.subsample * self.short * self.itemsize * self.share // self.long
        by_long_index, by_short_index = self.by_index
        vectors = (_BYTES_PER_INDEX + by_long_index) * self.share
        vectors += (_BYTES_PER_INDEX + by_short_index) * self.short
        square_matrices = 12 * self.width**2 * 2 * self.itemsize
        return thin + subsample + vectors + square_matrices + READ_OVERHEADS * self.read_overhead

    @property
    def _least_stripes(self) -> int:
        """Each stripe updates the thin arrays. With narrower ones, that would take all the time."""
        stripe = max(1, self.width // 8) * self.share * self.itemsize
        of_pass = STRIPE_COPIES * max(stripe, _SMALLEST_STRIPE)
        beside_sample = self.sample_excess + _ROOM_BESIDE_SAMPLE if self.sample else 0
        work = self.work.on(self.ranks)
        if self.sample and self.sample.copies_by_sets:  # That work is done on the sample.
            work += max(beside_sample, 0)
        return max(of_pass, work, beside_sample)

    @property
    def part(self) -> int:
        """Bytes of the largest part of the matrix that a rank has."""
        return self.share * self.short * self.data_itemsize

    def on(self, ranks: int) -> "Demand":
        """Return the demand of the same job if it is divided evenly among `ranks` ranks."""
        return replace(self, ranks=ranks, share=-(-self.long // ranks))

    def largest_share_within(self, budget: int) -> int:
        """Return the longest `share` that fits the budget, kept in memory if the present one is."""
        need = attrgetter("resident" if self.resident <= budget else "least")
        shares = range(self.long + 1)
        return bisect_right(shares, budget, key=lambda share: need(replace(self, share=share))) - 1

    @property
    def without_sample(self) -> "Demand":
        """The same if the matrix is its own sample, provided that the run can do so."""
        return self if self.sample and self.sample.copies_by_sets else replace(self, sample=None)

    @property
    def enforced(self) -> "Demand":
        """The same without the bytes that are `WorkArrays.unenforced`."""
        return replace(self, work=replace(self.work, is_enforced_only=True))

    def within(self, budget: int) -> "Demand":
        """Return this demand if it fits the budget, or else a reduced one that does.

        That leaves out what is not enforced, and then the working sample too.

        Raises:
            TooLittleMemory: With advice, if none fits.
        """
        for demand in self, self.enforced, self.without_sample.enforced:
            if demand.least <= budget:
                return demand
        cure = f"Give each rank that much ({option('memory', format_size(self.least))})"
        if ranks := self._ranks_for(budget):
            cure += f", run on {ranks} ranks with {format_size(budget)} each"
        cause = f"reduced to {self.width}"
        narrowest = replace(self, width=min(self.width, _NARROWEST), work=WorkArrays(), sample=None)
        if READ_OVERHEADS * self.read_overhead > self.least / 2 and narrowest.least > budget:
            cause = f"stored in chunks of about {format_size(self.read_overhead / 2)}"
            cure += ", or copy the input with smaller chunks, as nccopy -c and h5repack -l do"
        elif self.without_sample.sample:
            cause = f"in neighbourhoods of up to {self.width} sensors"
            cure += f", or lower {option('r')}"
        elif narrowest.least <= budget:
            cure += f", or lower {option('r')} and {option('sketch_size')}"
        raise on_all_ranks(
            TooLittleMemory(
                f"A matrix with sides of {self.long:,} and {self.short:,}, {cause}, needs "
                f"{format_size(self.least)} of memory on each of {self.ranks} rank(s), but only "
                f"{format_size(budget)} is allowed. {cure}."
            )
        )

    def _ranks_for(self, budget: int) -> int | None:
        """The fewest ranks, more than now, on which the budget would be accepted."""
        counts = range(self.ranks + 1, _MOST_RANKS)
        needs = self.enforced
        position = bisect_left(counts, True, key=lambda ranks: needs.on(ranks).least <= budget)
        return counts[position] if position < len(counts) else None
