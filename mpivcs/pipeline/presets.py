"""How much work each preset spends on each step."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Preset:
    sketch_per_column: float
    sketch_extra: int
    smallest_sketch: int  # A pass with fewer rows than this would be no faster.
    is_gaussian: bool = False
    sample_per_row: int  # Sampled columns for each row of the sketch; 0 iterates on A itself.
    powers: int
    init: str
    tol: float = 0.0
    rtol: float
    max_iter: int
    refine: int
    refine_rtol: float
    shakes: bool = False
    patience: int = 0

    def sketch_size(self, r: int) -> int:
        return max(int(self.sketch_per_column * r) + self.sketch_extra, self.smallest_sketch)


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
        refine_rtol=0.001,
        shakes=True,
        patience=100,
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
