"""The sizes of a run: its sample, its sketch, and what validation and the last pass take."""

import copy
import math
from dataclasses import asdict
from typing import Any

from mpivcs.matrix.source import Description
from mpivcs.names import PERIODS
from mpivcs.options.presets import PRESETS, Preset, completed
from mpivcs.options.table import Options

SMALL_MATRIX = 1 << 22  # With fewer values than this, a pass takes no noticeable time.
FIRST_GUESS = 32  # The least r that a search for max_error makes room for.
LIKELY_MOST = 4 * FIRST_GUESS  # The r for which such a search draws its sample and subsample.

# The sample of the rows is a sixteenth of them, so that it adds little to the one pass, but no
# fewer than the preset asks for each column. Beyond the upper limits, more rows gain little.
_SAMPLED_SHARE = 1 / 16
_FEWEST_SAMPLED = 1200  # With fewer, chance alone would often fail the check of the sample.
_SAMPLED_PER_SKETCH_ROW = 8  # At least. It binds only if a large sketch is asked for.
_MOST_SAMPLED_PER_COLUMN = 40
_MOST_SAMPLED_FOR_SMALL_R = 4096
_SAMPLED_PER_VARIABLE = 750  # By sets, at least. Each variable is tuned on its own rows.
_LARGEST_USEFUL_SHARE = 2 / 3  # A larger sample saves less than its own survey costs.

# The pool of the columns is a sixteenth of them too, within these limits. With few rows it costs
# little, and has at least so many values.
_FEWEST_POOLED = 6000
_MOST_POOLED = 12000
_POOLED_VALUES = 7_200_000
_POOLED_PER_SKETCH_ROW = 16  # At least. It binds only if a large sketch is asked for.
# Beyond the pool's size, these fractions of it are drawn again among the columns that an option
# makes scarce: the candidates, the given sets, the cheap columns, and the regions with a quota.
_FURTHER_DRAWS = {"candidates": 1 / 2, "init": 1 / 8, "budget": 1 / 8, "quota": 1 / 4}
# The pool is drawn by the columns' sizes in so many rows of each variable, which lie in a few runs.
PILOT_ROWS = 96
PILOT_RUNS = 6

# The subsample, in which the sketch's subspace is found, is sized as if the sketch had at least so
# many rows. The default preset takes 10 columns for each, and 2048 cost little beside any pass.
_FEWEST_SUBSAMPLED_FOR = 204.8
_FULLY_SUBSAMPLED = 256  # Further rows of the sketch need only half as many subsampled columns.

# Fits are validated on so many columns. The default goal reports one number, and takes a quarter.
_TARGETS = 384
# They take at least so many rows, with which a fit to r columns overfits by a few percent at most,
_FEWEST_VALIDATED = 4096
_VALIDATED_PER_COLUMN = 16
# or more, up to this number, while that takes at most this share of the last pass's arithmetic.
_MOST_VALIDATED = 32768
_VALIDATION_SHARE = 1 / 32

# From so many sensors on, the goal `predict` goes by sets, unless the data is not local.
_FEWEST_BY_SETS = 400
FIRST_NEIGHBOURS = 48  # A neighbourhood has so many sensors of other sets, until it is widened.

_SMALLEST_RANDOM_POOL = 128
_CHEAP_PRODUCT = 2e9  # A pass of fewer multiplications takes no noticeable time.


class Plan:
    """The options, completed from a preset, and the sizes of a run on a matrix of this shape.

    Nothing here depends on the memory, the ranks or the file's chunks. A checkpoint stores the
    preset's numbers and each size that was asked for. A resumed run starts from those, and so goes
    on as it began, however the presets have been retuned in between.

    So the first answer about a size is final. To ask about one without fixing it, ask a `copy`.
    """

    def __init__(
        self,
        given: Options,
        shape: tuple[int, int],
        saved: dict[str, Any] | None = None,
        compared: int = 0,
    ) -> None:
        """`compared` is the number of columns in the other networks of `evaluate`."""
        self._compared = compared
        self.shape = shape
        self.preset = Preset(**saved["preset"]) if saved else PRESETS[given.preset]
        self._sizes: dict[str, int] = dict(saved["sizes"]) if saved else {}
        self.options = completed(given, self.preset)
        # Whoever steers the partition, or wants its columns unrefined, gets it on all columns.
        is_steered = callable(given.selector) or any(
            getattr(given, name) is not None for name in ("init", "tol", "rtol", "max_iter")
        )
        is_thorough = self.preset.is_gaussian or self.preset.restarts
        self.may_sample_columns = bool(self.options.refine) and not (is_steered or is_thorough)
        self.has_given_selector = given.selector is not None
        # How many sensors of other sets each neighbourhood has. None for one global problem.
        self.neighbours = _first_neighbours(given) if self.preset.sensors_per_set else None

    def as_json(self) -> dict[str, Any]:
        return {"preset": asdict(self.preset), "sizes": dict(self._sizes)}

    def copy(self) -> "Plan":
        """For asking about sizes that the run may never use, which should not be stored."""
        twin = copy.copy(self)
        twin._sizes = dict(self._sizes)
        return twin

    def with_options(self, options: Options) -> "Plan":
        """A plan with other options, which shares its stored sizes with this one."""
        changed = copy.copy(self)
        changed.options = options
        return changed

    def with_neighbours(self, neighbours: int | None) -> "Plan":
        """Likewise, with other neighbourhoods. None makes one global problem."""
        changed = copy.copy(self)
        changed.neighbours = neighbours
        return changed

    @property
    def is_by_sets(self) -> bool:
        return self.neighbours is not None

    def fix_size(self, name: str, size: int) -> int:
        """Stores and returns `size`, unless this run or the one that it resumes has stored one."""
        return self._sizes.setdefault(name, size)

    @property
    def first_r(self) -> int:
        """The number of columns that a run makes room for at its start."""
        options = self.options
        return options.exact_r or min(options.r or FIRST_GUESS, FIRST_GUESS)

    @property
    def likely_r(self) -> int:
        """The number of columns that the first sample is drawn for: r, or a guess if it is open."""
        return self.options.r or LIKELY_MOST

    @property
    def is_gaussian(self) -> bool:
        return self.preset.is_gaussian and self.options.sketch_size != 0

    @property
    def validates(self) -> bool:
        return self.options.fits_columns and (self.preset.validates or self.options.predicts)

    def most_means(self, description: Description) -> int:
        """How many means each column may get; 0 if it gets at most one, and nothing else."""
        options = self.options
        if not (options.anomaly or options.detrend or options.standardize or description.variables):
            return 0
        parts = options.anomaly.split(",") if options.anomaly else []
        periods = math.prod(PERIODS[part] for part in parts)
        return min(periods * len(description.variable_rows), description.row_grid.size)

    def sample_size(self, r: int, means: int, variables: int = 1) -> int:
        """How many rows r columns are chosen on; all of them if a sample would not pay.

        Each of a column's `means` uses up one row.
        """
        m = self.shape[0]
        if self.is_by_sets:
            size = max(self.preset.rows_by_sets, _SAMPLED_PER_VARIABLE * variables) + means
            return self.fix_size("rows by sets", _sampled_or_all(size, m))
        per_column = self.preset.rows_per_column
        if not per_column or self._is_never_sampled:
            return m
        for_sketch = _SAMPLED_PER_SKETCH_ROW * self.sketch_size(r)
        least = max(per_column * r, for_sketch, _FEWEST_SAMPLED)
        most = max(_MOST_SAMPLED_PER_COLUMN * r, _MOST_SAMPLED_FOR_SMALL_R)
        size = max(least, min(int(_SAMPLED_SHARE * m), most)) + means
        return self.fix_size(f"rows r={r}", _sampled_or_all(size, m))

    def pool_size(self, r: int, rows: int) -> int:
        """On how many columns, at so many rows, r are chosen; all if a pool would not pay."""
        n = self.shape[1]
        if self.is_by_sets:
            size = max(self.preset.pool_per_sensor * max(r, self._compared), _FEWEST_POOLED)
            return self.fix_size("pool by sets", _sampled_or_all(size, n))
        per_column = self.preset.pool_per_column
        if not per_column or self._is_never_sampled:
            return n
        usual = max(_SAMPLED_SHARE * n, _POOLED_VALUES / rows, _FEWEST_POOLED)
        for_sketch = _POOLED_PER_SKETCH_ROW * self.sketch_size(r)
        size = max(int(min(usual, _MOST_POOLED)), per_column * r, for_sketch)
        return self.fix_size(f"pool r={r}", _sampled_or_all(size, n))

    def further_draws(self, pool_size: int) -> dict[str, int]:
        """How many more columns are drawn for each option that makes some columns scarce."""
        options = self.options
        applies = {
            "candidates": options.candidates is not None or options.has_limits,
            "init": options.has_first_sets,
            "budget": options.budget is not None,
            "quota": bool(options.quota),
        }
        return {name: int(_FURTHER_DRAWS[name] * pool_size) for name in applies if applies[name]}

    @property
    def _is_never_sampled(self) -> bool:
        is_small = self.shape[0] * self.shape[1] < SMALL_MATRIX
        return is_small or self.options.sketch_size == 0 or not self.options.fits_columns

    def sketch_size(self, r: int) -> int:
        """The rows of the sketch from which r columns are chosen."""
        given = self.options.sketch_size
        short_side = min(self.shape)
        size = short_side if given == 0 else given or self.preset.sketch_size(r)
        if given is None and self.options.predicts and short_side <= 2 * size:
            size = max(size, short_side)  # With so few rows, each of them counts.
        return self.fix_size(f"sketch r={r}", size if self.is_gaussian else min(size, short_side))

    def is_exact(self, r: int) -> bool:
        """Whether that sketch is large enough to lose nothing."""
        return self.sketch_size(r) >= min(self.shape) and not self.is_gaussian

    def candidate_directions(self, r: int) -> int:
        """How many more rows that sketch gets if few columns are candidates."""
        options = self.options
        may_grow = self.preset.spans_candidates and options.sketch_size is None
        if not may_grow or options.candidates is None:
            return 0
        return min(self.sketch_size(r), min(self.shape) - self.sketch_size(r))

    def subsample_size(self) -> int:
        """How many indices of the long side the sketch's subspace is found in; 0 for no use."""
        if self.is_by_sets:  # There is no sketch.
            return 0
        r = self.likely_r
        rows = self.sketch_size(r)
        if rows > _FULLY_SUBSAMPLED:
            rows = _FULLY_SUBSAMPLED + (rows - _FULLY_SUBSAMPLED) // 2
        size = int(self.preset.subsample_per_row * max(rows, _FEWEST_SUBSAMPLED_FOR))
        return self.fix_size("sample", 0 if self.is_exact(r) else min(size, max(self.shape)))

    def spare_subsample_size(self, is_sparse: bool) -> int:
        """How many indices of the long side the survey keeps for validation, if not for a sketch.

        Whole rows of a tall sparse matrix would be larger than itself, so a panel serves there.
        """
        m, n = self.shape
        if self.is_by_sets:  # The working sample serves for validation. These show the signs.
            return self.fix_size("spare sample by sets", min(_TARGETS // 4, max(m, n)))
        r = self.options.r or FIRST_GUESS
        wanted = max(_FEWEST_VALIDATED, _VALIDATED_PER_COLUMN * r) if m > n else self.panel_size
        is_kept = self.validates and not (is_sparse and m > n)
        return self.fix_size("spare sample", min(wanted, max(m, n)) if is_kept else 0)

    @property
    def panel_size(self) -> int:
        """How many columns validation looks at, of which some may yet be dropped."""
        return 2 * _TARGETS

    def target_count(self, r: int) -> int:
        """On how many columns a fit to r columns is validated."""
        is_large_part = 4 * r > self.shape[1]  # Then many of the targets are chosen ones.
        return _TARGETS if self.options.predicts or is_large_part else _TARGETS // 4

    def validated_rows(self, r: int, means: int) -> int:
        """On how many rows a fit to r columns is validated."""
        m, n = self.shape
        width = means + r + self.target_count(r)
        affordable = min(int(_VALIDATION_SHARE * m * n * r / width**2), _MOST_VALIDATED)
        return min(m, max(affordable, _FEWEST_VALIDATED, _VALIDATED_PER_COLUMN * r))

    def sets_for(self, r: int) -> int:
        """More sets make more, smaller problems, but leave more for refinement to repair."""
        if self.options.method == "none":
            return 1
        if self.is_by_sets:
            return min(r, self.options.n_sets or max(1, round(r / self.preset.sensors_per_set)))
        return min(r, self.options.n_sets or max(2, round(r**0.5 / 2)))

    def network_sizes(self, r: int) -> list[int]:
        """Upper bounds on the sizes of the networks that a last pass by sets measures."""
        if not self.options.networks:
            return [r]
        given = [r] + [self._compared] * (len(self.options.networks) - 1)
        return given * 3  # Each with a random and an even one.

    def may_measure_merged(self, r: int) -> bool:
        """Whether the last pass measures the merged columns too, for up to twice the arithmetic.

        It does if that is cheap, or if refinement may have gained only on a poor sketch.
        """
        m, n = self.shape
        has_usual_sketch = not (self.options.sketch_size or self.is_gaussian)
        is_cheap = float(m) * n * r < _CHEAP_PRODUCT
        return bool(self.options.refine) and (is_cheap or not has_usual_sketch)

    def most_measured(self, r: int) -> int:
        """The most columns that the last pass measures, for a choice of r or a search up to r."""
        if not self.options.fits_columns:
            return 0
        if self.options.networks:
            given = r + self._compared
            even = given if self.preset.compares_even else 0
            at_random = random_pool_size(max(r, self._compared))
            return min(given + even + at_random, self.shape[1])
        is_search = self.options.max_error is not None and bool(self.options.refine)
        return 2 * r if is_search or self.may_measure_merged(r) else r


def _sampled_or_all(size: int, length: int) -> int:
    """How many of `length` rows or columns to take, if a sample of them needs this `size`."""
    return size if size <= _LARGEST_USEFUL_SHARE * length else length


def _first_neighbours(given: Options) -> int | None:
    """The neighbours with which a run by sets starts. None if it is one global problem."""
    if isinstance(given.neighbours, int):
        return given.neighbours
    # Whoever names the number of sets or a selector has the global method in mind.
    is_steered = given.n_sets is not None or given.selector is not None
    if given.neighbours or not given.predicts or given.needing_one_problem or is_steered:
        return None
    return FIRST_NEIGHBOURS if given.sparse or (given.r or 0) >= _FEWEST_BY_SETS else None


def random_pool_size(r: int) -> int:
    """From so many columns `evaluate` draws its random networks, of up to r."""
    return max(2 * r, _SMALLEST_RANDOM_POOL)
