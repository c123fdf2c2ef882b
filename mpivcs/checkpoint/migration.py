"""Reads a checkpoint of an earlier format version as if it had been written today.

The files are never changed. Most of their steps have today's keys and arrays.

Versions 1 and 2 did not sample the rows, so their runs go on with the whole matrix. These steps are
derived here:

    a finished AᴴA, which version 2 made of some tall matrices  ->  the sketch
    the trials of a search for `max_error`, a pass for each     ->  the steps `trials`
    more than r columns that were refined to predict            ->  the first r of them

Version 3 sampled rows at all columns. If it had chosen columns on such a sample, the run goes on
with that. If not, the run starts again with today's working sample. Its `partition` saved a weight
for each member and each vector of all sets, of which only those of the member's own set are kept.
"""

import json
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mpivcs.checkpoint import steps, version_1
from mpivcs.checkpoint.identity import comparable
from mpivcs.io.checkpoint import CheckpointFolder, SavedStep
from mpivcs.linalg import energies
from mpivcs.matrix.passes import Arrays, Sides, numbered
from mpivcs.options.plan import Plan
from mpivcs.options.presets import PRESETS

_RENAMED_IN_PRESET = {
    "sample_per_row": "subsample_per_row",
    "folds": "centres_implicitly",
    "adapts_sketch": "spans_candidates",
    "shakes": "restarts",
}
_FIT = re.compile(r"fit r=(?P<r>\d+)(?P<both> both)?( again)?(/.*)?")
_REFINE = re.compile(r"refine r=(?P<r>\d+)")
_SKETCH = re.compile(r"sketch r=(?P<r>\d+) (?P<precision>\w+) (?P<origin>\w+)/(?P<part>.*)")


def current_key(step: SavedStep) -> str:
    """The key in steps.py of a saved step of any version."""
    version = step.manifest["format_version"]
    if version == 3 and steps.is_of_sample(step.key):  # Its sketch came from a subsample.
        return step.key.replace(f" {steps.FROM_SUBSAMPLE}/", " matrix/")
    return version_1.key_of(step) if version == 1 else step.key


def differences(step: SavedStep, identity: dict[str, Any]) -> list[str]:
    """The keys in which the identity of a saved step of any version differs from this one."""
    ours = json.loads(json.dumps(identity))
    theirs = step.manifest["identity"]
    if step.manifest["format_version"] < 4:
        # `evaluate` was then saved as `select`. Positions were not recorded, nor a file's times.
        command = "evaluate" if theirs.get("networks") else theirs["command"]
        unknown = {key: ours[key] for key in ("positions", "times") if key in ours}
        theirs = unknown | theirs | {"command": command}
    theirs = comparable(theirs)
    return [key for key in theirs | ours if theirs.get(key) != ours.get(key)]


def saved_plan(saved: list[SavedStep]) -> dict[str, Any]:
    """What `Plan.as_json` gave, or would have given, in the run that saved these steps."""
    latest = saved[-1].manifest
    if latest["format_version"] == 3:
        return _plan_of_version_3(saved)
    if latest["format_version"] > 3:
        return latest["plan"]
    plan = latest["plan"] if latest["format_version"] == 2 else version_1.plan_of(saved)
    preset = {_RENAMED_IN_PRESET.get(name, name): value for name, value in plan["preset"].items()}
    sizes = plan["sizes"] | {"panel rows": 0}  # Its survey has kept no panel.
    keys = [current_key(step) for step in saved]
    for found in filter(None, map(_FIT.fullmatch, keys)):
        r = int(found["r"])
        has_merged = bool(found["both"]) and steps.fit([r], has_merged=False) not in keys
        sizes[steps.merged_too([r])] = int(has_merged)
    return {"preset": preset, "sizes": sizes}


def _plan_of_version_3(saved: list[SavedStep]) -> dict[str, Any]:
    """The run gets a pool of columns, unless that would lose a choice or a pass over all rows."""
    latest = saved[-1].manifest
    plan = latest["plan"]
    keys = [step.key for step in saved if not step.key.startswith(steps.gaps(""))]
    has_sampled = plan["preset"]["rows_per_column"] > 0
    if not has_sampled or any(steps.is_choice(key) or not steps.is_of_sample(key) for key in keys):
        return plan
    today = PRESETS[latest["identity"]["preset"]]
    return plan | {"preset": plan["preset"] | {"pool_per_column": today.pool_per_column}}


def _has_dense_combinations(step: SavedStep) -> bool:
    return step.key == steps.FINAL_SETS and "combinations" in step.manifest["parts"][0]["arrays"]


class OlderSteps:
    """The steps that follow from those of earlier versions. Deriving one is collective."""

    def __init__(self, folder: CheckpointFolder, plan: Plan) -> None:
        self._folder = folder
        self._plan = plan
        older = [step for step in folder.steps if step.manifest["format_version"] < 3]
        self._saved = {current_key(step): step for step in older}
        self._derived: dict[str, Callable[[], Arrays]] = {}
        sketches = [found for key in self._saved if (found := _SKETCH.fullmatch(key))]
        # If the run went on to another kind of sketch, AᴴA had lost too many digits.
        is_direct = bool(sketches) and sketches[-1].group("origin", "part") == ("gram", "gram")
        self._gram = self._saved[sketches[-1].string] if is_direct else None
        if plan.options.max_error is not None:
            self._derive_search(sketches)
        self._final_sets = next(filter(_has_dense_combinations, folder.steps), None)
        for key in self._saved:
            if plan.options.predicts and (found := _REFINE.fullmatch(key)):
                self._derived[key] = partial(self._first_refined, key, int(found["r"]))

    def can_derive(self, key: str) -> bool:
        if key == steps.FINAL_SETS:
            return self._final_sets is not None
        return key in self._derived or self._is_from_gram(key)

    def derive(self, key: str, sides: Sides) -> Arrays:
        if key == steps.FINAL_SETS:
            return self._with_compact_combinations(sides)
        return self._derived[key]() if key in self._derived else self._from_gram(key, sides)

    def is_outdated(self, step: SavedStep) -> bool:
        """Whether it must be derived or done again, which takes no pass over all rows."""
        if step is self._final_sets:
            return True
        if step.manifest["format_version"] == 3:
            # The sketch of a sample is found in other steps now, so only a finished one serves.
            # It is known to be finished if columns were chosen after it.
            later = self._folder.steps[self._folder.steps.index(step) :]
            is_of_sketch = steps.is_of_sample(step.key) and _SKETCH.search(step.key) is not None
            return is_of_sketch and not any(
                steps.is_choice(each.key) and each.manifest["format_version"] == 3 for each in later
            )
        if step not in self._saved.values():
            return False
        key = current_key(step)
        if key in self._derived:
            return True
        # The sets' bases are in the coordinates of a sketch that was not saved.
        is_unmerged = (
            key.startswith("partition") and key.replace("partition", "merge") not in self._saved
        )
        return is_unmerged and self._gram is not None

    def _read(self, key: str) -> Arrays:
        return self._folder.read(self._saved[key], {})

    def _first_refined(self, key: str, r: int) -> Arrays:
        saved = self._read(key)
        return saved | {"columns": saved["columns"][:r]}

    def _with_compact_combinations(self, sides: Sides) -> Arrays:
        """Version 3 has members × vectors: those of all bases, and then any means."""
        assert self._final_sets
        saved = self._folder.read(self._final_sets, {"combinations": sides["sets"]})
        dims = saved["dims"]
        *of_bases, of_means = np.hsplit(saved.pop("combinations"), np.cumsum(dims))
        sets = np.full(len(of_means), -1)
        basis_weights = np.zeros((len(sets), dims.max()), of_means.dtype)
        for position, weights in enumerate(of_bases):
            is_member = weights.any(axis=1) | of_means[:, position : position + 1].any(axis=1)
            sets[is_member] = position
            basis_weights[is_member, : dims[position]] = weights[is_member]
        is_centred = of_means.shape[1] > 0
        mean_weights = of_means.real.sum(axis=1, keepdims=True) if is_centred else of_means.real
        return saved | {"sets": sets, "basis_weights": basis_weights, "mean_weights": mean_weights}

    def _is_from_gram(self, key: str) -> bool:
        found = _SKETCH.fullmatch(key)
        return bool(self._gram and found and found["part"] in ("subspace", "projection"))

    def _from_gram(self, key: str, sides: Sides) -> Arrays:
        """With AᴴA = VΛVᴴ, the subspace is V and the sketch is √Λ·Vᴴ."""
        found = _SKETCH.fullmatch(key)
        assert found and self._gram
        dtype = np.dtype(found["precision"])
        size = self._plan.sketch_size(int(found["r"]))
        gram = self._folder.read(self._gram, {})["gram"]
        squares, vectors = self._folder.team.on_root(lambda: np.linalg.eigh(gram))
        values = np.sqrt(np.maximum(squares[::-1][:size], 0))
        vectors = vectors[:, ::-1][:, :size]
        column_energies = gram.diagonal().real.copy()
        if found["part"] == "subspace":
            spectrum = values / column_energies.sum() ** 0.5
            return {"basis": vectors.astype(dtype), "spectrum": spectrum}
        coordinates = (vectors * values).conj()
        rows = sides["spanning"].own_length
        return {
            "spanning": np.zeros((rows, 0), dtype),
            "triangle": np.diag(values),
            "coordinates": coordinates.astype(dtype),
            "leftover": np.maximum(column_energies - energies(coordinates, axis=1), 0),
            "energies": column_energies,
            "row_energies": np.zeros(rows),
            "taken_rows": np.zeros((len(gram), 0), dtype),
        }

    def _derive_search(self, sketches: list[re.Match[str]]) -> None:
        """The search goes on with the last sketch, and goes through the same trials first."""
        keys = list(self._saved)
        sizes = [int(found["r"]) for found in sketches]
        if len(set(sizes)) > 1 or (sizes and steps.FIRST_SIZE not in keys):
            self._derived[steps.FIRST_SIZE] = lambda: {"r": np.array(sizes[-1])}
        first_fits: dict[int, int] = {}  # For each r that was tried, where its pass began.
        for position, key in enumerate(keys):
            if found := _FIT.fullmatch(key):
                first_fits.setdefault(int(found["r"]), position)
        for number, (r, position) in enumerate(first_fits.items()):
            self._derived[steps.trials(number)] = partial(self._trial, r, keys[:position])
        searches = [position for position, key in enumerate(keys) if key.startswith("search ")]
        if searches and any(key.startswith("partition") for key in keys[searches[-1] :]):
            has_begun_a_trial = max(first_fits.values(), default=0) > searches[-1]
            if not has_begun_a_trial:  # The search had ended, and only the sets were left to find.
                self._derived[steps.trials(len(first_fits))] = dict  # No further trials.

    def _trial(self, r: int, earlier: list[str]) -> Arrays:
        """From the steps that were saved before its pass."""
        none = np.empty(0, int)
        trial = {"r": np.array(r), "columns": none, "redundant": none, "error": np.array(np.nan)}
        names = "merge", "admit", "refine", "extend"
        stages = [steps.choice(name, r, of_rows=False) for name in names]
        if stages[0] not in earlier and stages[-1] not in earlier:
            searches = [self._read(key) for key in earlier if key.startswith("search ")]
            return numbered([trial | {"columns": searches[-1]["columns"]}])
        for key in stages:
            if key in earlier:
                saved = self._read(key)
                trial |= {name: saved[name] for name in trial.keys() & saved.keys()}
                if "redundant" in saved:  # Only "merge" and "admit" have those.
                    trial["merged"] = saved["columns"]
                if key == stages[-1]:
                    trial["redundant"] = none
        return numbered([trial])
