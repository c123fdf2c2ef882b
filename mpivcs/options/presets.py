"""How much work a run spends on each step. `plan.py` turns that into sizes."""

from dataclasses import dataclass, replace

from mpivcs.options.table import Options, table


@dataclass(frozen=True, kw_only=True)
class Preset:
    """Checkpoints store these fields. A new one needs a default that means "as before"."""

    rows_per_column: int = 0  # The fewest sampled rows for each chosen column; 0 takes all rows.
    pool_per_column: int = 0  # Likewise for the columns of the working sample.

    sketch_per_column: float  # The sketch has this many rows for each chosen column,
    sketch_extra: int  # and so many more,
    sketch_step: int = 1  # rounded to a multiple of this, with which products are fastest.
    smallest_sketch: int  # A pass with fewer rows than this would be no faster.
    is_gaussian: bool = False  # The paper's sketch ΓA, rather than QᴴA.
    spans_candidates: bool = False  # Whether the sketch grows if few columns are candidates.
    subsample_per_row: int  # Subsampled columns for each row of the sketch; 0 iterates on all.
    powers: int  # Rounds of subspace iteration.
    # Whether centred energies may be found from the survey's raw ones, which saves a sweep.
    centres_implicitly: bool = False

    selector: str = "deim"
    init: str
    tol: float = 0.0
    rtol: float
    max_iter: int

    refine: int
    refine_rtol: float  # This and the next two are explained at SearchEffort.
    restarts: bool = False
    patience: int = 0
    exchange_rounds: int = 0  # To predict from a short record, under the blended covariance.

    # For a run by sets. With no sensors per set, every run is one global problem.
    sensors_per_set: int = 0
    sweeps: int = 0  # How many turns each set has.
    rows_by_sets: int = 0  # The sampled rows, however many sensors there are.
    pool_per_sensor: int = 0

    compares_even: bool = False  # Whether `evaluate` measures evenly spread sensors too.
    validates: bool = False  # Whether the unseen error is estimated for any goal.
    has_targets: bool = False  # Whether columns of weight zero may be chosen, and are rebuilt.

    def sketch_size(self, r: int) -> int:
        size = int(self.sketch_per_column * r) + self.sketch_extra
        return max(self.sketch_step * round(size / self.sketch_step), self.smallest_sketch)


_BALANCED = Preset(
    rows_per_column=15,
    pool_per_column=20,
    sketch_per_column=1.25,
    sketch_extra=10,
    sketch_step=16,
    smallest_sketch=96,
    spans_candidates=True,
    subsample_per_row=10,
    powers=1,
    centres_implicitly=True,
    selector="osinsky",
    init="seeded",
    rtol=0.01,
    max_iter=30,
    refine=8,
    refine_rtol=0.004,
    exchange_rounds=3,
    sensors_per_set=32,
    sweeps=2,
    rows_by_sets=1500,
    pool_per_sensor=16,
    compares_even=True,
    validates=True,
    has_targets=True,
)
PRESETS = {
    "balanced": _BALANCED,
    "fast": replace(
        _BALANCED,
        sketch_per_column=1.1,
        sketch_step=8,
        smallest_sketch=32,
        subsample_per_row=6,
        init="random",
        max_iter=1,
        refine=2,
        exchange_rounds=1,
        sweeps=1,
        pool_per_sensor=8,
        validates=False,
    ),
    "best": replace(
        _BALANCED,
        rows_per_column=0,
        pool_per_column=0,
        sketch_per_column=4,
        sketch_extra=20,
        sketch_step=1,
        smallest_sketch=256,
        subsample_per_row=0,
        powers=2,
        rtol=0.001,
        max_iter=100,
        refine=60,
        refine_rtol=0.001,
        restarts=True,
        patience=100,
        exchange_rounds=8,
        sweeps=4,
        rows_by_sets=3000,
        pool_per_sensor=32,
    ),
    "paper": Preset(
        sketch_per_column=1,
        sketch_extra=0,
        smallest_sketch=1,
        is_gaussian=True,
        subsample_per_row=10,
        powers=1,
        selector="deim",
        init="random",
        tol=0.1,
        rtol=0.0,
        max_iter=200,
        refine=0,
        refine_rtol=0.004,
        has_targets=True,
    ),
}


@dataclass(frozen=True)
class PartitionPreset:
    """What the command `partition` needs besides."""

    restarts: int
    # Rows of the sketch for each dimension and each set; 0 loses nothing.
    sketch_per_dimension: int
    smallest_sketch: int = 0


PARTITION_PRESETS = {
    "fast": PartitionPreset(restarts=3, sketch_per_dimension=2, smallest_sketch=96),
    "balanced": PartitionPreset(restarts=12, sketch_per_dimension=3, smallest_sketch=192),
    "best": PartitionPreset(restarts=48, sketch_per_dimension=6, smallest_sketch=512),
    "paper": PartitionPreset(restarts=1, sketch_per_dimension=0),
}


def completed(options: Options, preset: Preset) -> Options:
    """With the preset's value for each option that was left out."""
    by_preset = [name for name, entry in table(options.command).items() if entry.by_preset]
    left_out = [name for name in by_preset if getattr(options, name) is None]
    return replace(options, **{name: getattr(preset, name) for name in left_out})
