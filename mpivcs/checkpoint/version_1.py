"""The keys and the plan of a checkpoint of format version 1, as version 2 would have had them.

Its arrays have the same meanings. Its keys were worded differently, and it stored no plan.
"""

import re
from typing import Any

from mpivcs.checkpoint import steps
from mpivcs.io.checkpoint import SavedStep

_FIELDS = (
    *("sketch_per_column", "sketch_extra", "smallest_sketch", "is_gaussian", "sample_per_row"),
    *("powers", "init", "tol", "rtol", "max_iter", "refine", "refine_rtol", "shakes", "patience"),
)
_PRESETS = {
    "fast": (1.1, 10, 32, False, 6, 1, "random", 0.0, 0.01, 1, 1, 0.004, False, 0),
    "balanced": (1.25, 10, 96, False, 10, 1, "seeded", 0.0, 0.01, 30, 8, 0.004, False, 0),
    "best": (4, 20, 256, False, 0, 2, "seeded", 0.0, 0.001, 100, 60, 0.001, True, 100),
    "paper": (1, 0, 1, True, 10, 1, "random", 0.1, 0.0, 200, 0, 0.004, False, 0),
}
_BOOKMARK = re.compile(r"(.*)/(\w+ along axis \d)")
_SKETCH = re.compile(r"room for (\d+)/sketch of size (\d+) in (\w+)(/from the sample)?/?(.*)")
_TRIAL = re.compile(r"(?:trial of (\d+) on a sketch of size \d+/)?(.*)")


def key_of(step: SavedStep) -> str:
    key = step.key
    identity = step.manifest["identity"]
    if within := _BOOKMARK.fullmatch(key):
        return steps.bookmark(_translate(within[1], identity), within[2])
    return _translate(key, identity)


def plan_of(saved: list[SavedStep]) -> dict[str, Any]:
    latest = saved[-1].manifest
    sizes = {}
    for step in saved:
        if found := _SKETCH.match(step.key):
            sizes[f"sketch r={found[1]}"] = int(found[2])
        elif step.key.startswith("survey"):
            sizes["sample"] = step.length_of("sample")
    preset = dict(zip(_FIELDS, _PRESETS[latest["identity"]["preset"]], strict=True))
    return {"preset": preset, "sizes": sizes}


def _translate(key: str, identity: dict[str, Any]) -> str:
    if key == "survey":
        return steps.SURVEY
    if key.endswith("/basis"):
        return steps.basis_for(_translate(key.removesuffix("/basis"), identity))
    if found := _SKETCH.fullmatch(key):
        return _of_sketch(found, identity)
    trial = _TRIAL.fullmatch(key)
    assert trial is not None
    r = int(trial[1] or identity["r"])
    words = trial[2].split()
    if words[0] == "fit":
        fit = steps.fit([r], "both" in words)
        return steps.again(fit) if "again" in words else fit
    return steps.choice(words[0], r, "rows" in words)


def _of_sketch(found: re.Match[str], identity: dict[str, Any]) -> str:
    r, size, precision, from_sample, name = found.groups()
    if not name:
        return steps.NO_STEP
    is_gaussian = identity["preset"] == "paper" and identity["sketch_size"] != 0
    is_exact = int(size) >= min(identity["shape"]) and not is_gaussian
    origin: steps.Origin = "matrix"
    if is_exact:
        origin = "exact"
    elif from_sample:
        origin = steps.FROM_SUBSAMPLE
    attempt = steps.SketchAttempt(int(r), precision, origin)
    last_word = name.split()[-1]
    if name.startswith("subspace/product"):
        return attempt.power(int(last_word))
    if name.startswith("gamma"):
        return attempt.gaussian(int(last_word))
    return attempt.subspace() if name == "subspace" else attempt.projection("explicit" in name)
