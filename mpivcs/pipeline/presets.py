"""How much work a run spends on each step: the presets, and the sizes that follow from them."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from mpivcs.algorithms.predict.validation import TARGETS
from mpivcs.pipeline.options import Options

FIRST_GUESS = 32  # The r that a search for max_error makes room for at first.
_FULLY_SAMPLED = 256  # Further rows of the sketch need only half as many sampled columns.
_SMALLEST_SAMPLE = 2048  # With ten sampled columns for each row of the sketch.


def rows_to_validate(r: int) -> int:
    """With this many, a fit to r columns overfits so little that more would tell nothing new."""
    return max(4096, 16 * r)


@dataclass(frozen=True, kw_only=True)
class Preset:
    """Checkpoints store these fields. A new one needs a default that means "as before"."""

    sketch_per_column: float  # The sketch has this many rows for each chosen column, and some more.
    sketch_extra: int
    smallest_sketch: int  # A pass with fewer rows than this would be no faster.
    is_gaussian: bool = False  # The paper's sketch ΓA, rather than QᴴA.
    sample_per_row: int  # Sampled columns for each row of the sketch; 0 iterates on A itself.
    powers: int  # Rounds of subspace iteration.
    init: str
    selector: str = "deim"
    tol: float = 0.0
    rtol: float
    max_iter: int
    refine: int
    refine_rtol: float  # This and the next two are explained at refine.SearchEffort.
    shakes: bool = False
    patience: int = 0
    validates: bool = False  # Whether the unseen error is estimated for any goal.
    folds: bool = False  # Whether the survey's energies are exact enough to take the means from.
    # Whether a sketch may come from AᴴA, grow for restricted candidates, and serve a search for r.
    adapts_sketch: bool = False
    sketch_step: int = 1  # Products are fastest with a multiple of this.

    def sketch_size(self, r: int) -> int:
        size = int(self.sketch_per_column * r) + self.sketch_extra
        return max(self.sketch_step * round(size / self.sketch_step), self.smallest_sketch)


PRESETS = {
    "fast": Preset(
        sketch_per_column=1.1,
        sketch_extra=10,
        smallest_sketch=32,
        sample_per_row=6,
        powers=1,
        init="random",
        rtol=0.01,
        max_iter=1,
        refine=1,
        selector="osinsky",
        folds=True,
        adapts_sketch=True,
        sketch_step=8,
        refine_rtol=0.004,
    ),
    "balanced": Preset(
        sketch_per_column=1.25,
        sketch_extra=10,
        smallest_sketch=96,
        sample_per_row=10,
        powers=1,
        init="seeded",
        rtol=0.01,
        max_iter=30,
        refine=8,
        selector="osinsky",
        folds=True,
        adapts_sketch=True,
        sketch_step=16,
        validates=True,
        refine_rtol=0.004,
    ),
    "best": Preset(
        sketch_per_column=4,
        sketch_extra=20,
        smallest_sketch=256,
        sample_per_row=0,
        powers=2,
        init="seeded",
        rtol=0.001,
        max_iter=100,
        refine=60,
        selector="osinsky",
        folds=True,
        adapts_sketch=True,
        refine_rtol=0.001,
        shakes=True,
        patience=100,
        validates=True,
    ),
    "paper": Preset(
        sketch_per_column=1,
        sketch_extra=0,
        smallest_sketch=1,
        is_gaussian=True,
        sample_per_row=10,
        powers=1,
        init="random",
        tol=0.1,
        rtol=0.0,
        max_iter=200,
        refine=0,
        refine_rtol=0.004,
    ),
}


class Plan:
    """The options, completed from a preset, and the sizes that this run has settled on.

    A checkpoint stores the preset's numbers and the sizes. A resumed run starts from those, and so
    goes on as it began, however the presets have been retuned in between.
    """

    def __init__(self, given: Options, saved: dict[str, Any] | None = None) -> None:
        self.preset = Preset(**saved["preset"]) if saved else PRESETS[given.preset]
        self._sizes: dict[str, int] = dict(saved["sizes"]) if saved else {}
        left_open = [
            n
            for n in ("selector", "init", "tol", "rtol", "max_iter", "refine")
            if getattr(given, n) is None
        ]
        self.options = replace(given, **{name: getattr(self.preset, name) for name in left_open})
        # Whoever steers the partition, or wants its columns unrefined, gets it on all columns.
        self.may_sample_columns = (
            {"init", "tol", "rtol", "max_iter"} <= set(left_open)
            and bool(self.options.refine)
            and not (self.preset.is_gaussian or self.preset.shakes or callable(given.selector))
        )

    def as_json(self) -> dict[str, Any]:
        return {"preset": asdict(self.preset), "sizes": dict(self._sizes)}

    @property
    def is_gaussian(self) -> bool:
        return self.preset.is_gaussian and self.options.sketch_size != 0

    @property
    def validates(self) -> bool:
        return self.preset.validates or self.options.predicts

    def sets_for(self, r: int) -> int:
        """More sets make more, smaller problems, but leave more for refinement to repair."""
        if self.options.method == "none":
            return 1
        return min(r, self.options.n_sets or max(2, round(r**0.5 / 2)))

    def sketch_size(self, r: int, short_side: int) -> int:
        """The rows of the sketch from which r columns are chosen."""
        given = self.options.sketch_size
        size = short_side if given == 0 else given or self.preset.sketch_size(r)
        if given is None and self.options.predicts and short_side <= 2 * size:
            size = max(size, short_side)  # With so few rows, each of them counts.
        return self._sizes.setdefault(
            f"sketch r={r}", size if self.is_gaussian else min(size, short_side)
        )

    def candidate_directions(self, r: int, short_side: int) -> int:
        """How many more rows that sketch gets if few columns are candidates."""
        options, size = self.options, self.sketch_size(r, short_side)
        grows = self.preset.adapts_sketch and options.sketch_size is None
        return min(size, short_side - size) if grows and options.candidates is not None else 0

    def settled(self, name: str, answer: bool) -> bool:
        """The answer that this run, or the one that it resumes, gave first."""
        return bool(self._sizes.setdefault(name, int(answer)))

    def is_exact(self, r: int, short_side: int) -> bool:
        """Whether that sketch is large enough to lose nothing."""
        return self.sketch_size(r, short_side) >= short_side and not self.is_gaussian

    def sample_size(self, short_side: int, long_side: int) -> int:
        """How many indices of the long side the survey keeps; 0 if a sample is of no use."""
        r, per_row = self.options.r or 4 * FIRST_GUESS, self.preset.sample_per_row
        rows = self.sketch_size(r, short_side)
        rows = min(rows, (rows + _FULLY_SAMPLED) // 2)
        size = max(per_row * rows, _SMALLEST_SAMPLE * per_row // 10)
        return self._sizes.setdefault(
            "sample", 0 if self.is_exact(r, short_side) else min(size, long_side)
        )

    def spare_sample_size(self, shape: tuple[int, int]) -> int:
        """How many the survey keeps for validation, if the sketch needs no sample."""
        m, n = shape
        wanted = rows_to_validate(self.options.r or FIRST_GUESS) if m > n else 2 * TARGETS
        return self._sizes.setdefault("spare sample", min(wanted, max(shape)) * self.validates)
