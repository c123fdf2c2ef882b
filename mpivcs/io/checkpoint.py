"""A journal that is kept in a directory, which all ranks must see."""

import json
import os
import re
import shutil
import tempfile
import time
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpivcs.errors import InputError, Interrupted, warn
from mpivcs.matrix.journal import Arrays, Journal, Sides
from mpivcs.parallel.team import Team, on_all_ranks
from mpivcs.ranges import extent, overlap, relative
from mpivcs.runtime.signals import StopRequest

FORMAT_VERSION = 1
STEP_NAME = re.compile(r"step-(\d{6,})")
UNFINISHED = ".unfinished"
_BYTES_AT_ONCE = 1 << 24


class Checkpoint(Journal):
    """Steps are numbered as they are written. Each may rest on all those before it."""

    def __init__(
        self,
        team: Team,
        directory: str,
        identity: dict[str, Any],
        interval: float,
        stop: StopRequest,
    ) -> None:
        super().__init__()
        self._team, self._directory, self._stop = team, Path(directory), stop
        self._identity = json.loads(json.dumps(identity))
        self._interval, self._last_saved = interval, time.monotonic()
        found = team.on_root(self._look_around)
        with team.agree():
            if not self._directory.is_dir():
                raise InputError(
                    f"Rank {team.rank} cannot see the checkpoint directory {directory}. "
                    "Put it on a file system that all nodes share."
                )
        self.saved_steps = self._up_to_first_damage(found)

    def recall(self, name: str, sides: Sides) -> Arrays | None:
        steps = [step for step in self.saved_steps if step.key == self._key(name)]
        if not steps:
            return None
        with self._team.agree():
            return {
                array: steps[-1].read(array, sides[array].own if array in sides else None)
                for array in steps[-1].manifest["parts"][0]["arrays"]
            }

    def record(self, name: str, values: Arrays, sides: Sides) -> None:
        try:
            self._write(self._key(name), values, sides)
        except OSError as error:  # Giving up would waste the work that it was meant to protect.
            warn(
                f"Could not save progress in {self._directory}: {error.strerror or error}. The run "
                "goes on, and the earlier checkpoint is kept. Free some space, or choose another."
            )
            self._team.on_root(self._remove_unfinished)
        self._last_saved = time.monotonic()

    def is_due(self) -> bool:
        is_late = time.monotonic() - self._last_saved >= self._interval
        return self._team.any(self._stop.is_made or is_late)

    def stop_if_asked(self) -> None:
        if self._team.any(self._stop.is_made):
            raise on_all_ranks(
                Interrupted(
                    f"Stopped by a signal. Progress is saved in {self._directory}; "
                    "run the same command again to resume."
                )
            )

    def _write(self, key: str, values: Arrays, sides: Sides) -> None:
        team = self._team
        number = _number(self.saved_steps[-1].folder) + 1 if self.saved_steps else 0
        folder = self._directory / f"step-{number:06}{UNFINISHED}"
        team.on_root(folder.mkdir)
        own = {
            name: (np.asarray(array), sides[name].own.start if name in sides else 0)
            for name, array in values.items()
            if team.is_root or (name in sides and sides[name].team is team)
        }
        with team.agree():
            part = write_part(folder / f"rank-{team.rank}.bin", own) if own else None
        manifest = {
            "format_version": FORMAT_VERSION,
            "identity": self._identity,
            "key": key,
            "parts": [part for part in team.allgather(part) if part],
        }
        team.on_root(lambda: commit(folder, manifest))
        # A long pass saves often. Its state before last stays, in case the last is damaged.
        outdated = [step for step in self.saved_steps if step.key == key][:-1]
        self.saved_steps = [step for step in self.saved_steps if step not in outdated]
        self.saved_steps.append(SavedStep(folder.with_suffix(""), manifest))
        team.on_root(lambda: _remove([step.folder for step in outdated]))

    def _look_around(self) -> dict[Path, SavedStep | None]:
        try:
            self._directory.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self._directory).close()
            names = os.listdir(self._directory)
        except OSError as error:
            raise InputError(
                f"Cannot keep a checkpoint in {self._directory}: {error.strerror}. "
                "Name a directory that you can write to."
            ) from None
        folders = [self._directory / name for name in names if STEP_NAME.fullmatch(name)]
        found = {folder: SavedStep.open(folder) for folder in sorted(folders, key=_number)}
        for step in filter(None, found.values()):
            self._check_belongs_here(step.manifest)
        self._remove_unfinished()
        return found

    def _check_belongs_here(self, manifest: dict[str, Any]) -> None:
        if manifest["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"The checkpoint in {self._directory} has format version "
                f"{manifest['format_version']}, from a newer mpivcs. Upgrade mpivcs to resume it."
            )
        theirs = manifest["identity"]
        if differing := [name for name in theirs if theirs[name] != self._identity.get(name)]:
            raise InputError(
                f"The checkpoint in {self._directory} belongs to another run: it differs in "
                f"{', '.join(differing)}. Restore that run's input and options, name another "
                "directory, or delete this one."
            )

    def _up_to_first_damage(self, found: dict[Path, SavedStep | None]) -> list[SavedStep]:
        sound: list[SavedStep] = []
        for folder, step in found.items():
            parts = step.manifest["parts"][self._team.rank :: self._team.size] if step else []
            if step is None or self._team.any(not all(map(step.part_is_sound, parts))):
                then = "resumes from the last good step" if sound else "starts from the beginning"
                warn(f"The checkpoint {folder} is damaged. The run {then}.")
                self._team.on_root(lambda: _remove(list(found)[len(sound) :]))
                break
            sound.append(step)
        return sound

    def _remove_unfinished(self) -> None:
        _remove(list(self._directory.glob(f"step-*{UNFINISHED}")))


def _number(folder: Path) -> int:
    return int(folder.name.removeprefix("step-"))


def _remove(folders: list[Path]) -> None:
    for folder in reversed(folders):  # Latest first, so that an interruption leaves no hole.
        shutil.rmtree(folder, ignore_errors=True)


@dataclass(frozen=True, eq=False)
class SavedStep:
    folder: Path
    manifest: dict[str, Any]

    @classmethod
    def open(cls, folder: Path) -> "SavedStep | None":
        """None if the manifest is damaged."""
        try:
            manifest = json.loads((folder / "manifest.json").read_bytes())
            is_sound = manifest.pop("crc32") == _crc_of_manifest(manifest)
        except (OSError, ValueError, KeyError, AttributeError, TypeError):
            return None
        return cls(folder, manifest) if is_sound else None

    @property
    def key(self) -> str:
        return self.manifest["key"]

    def part_is_sound(self, part: dict[str, Any]) -> bool:
        crc = 0
        try:
            with open(self.folder / part["file"], "rb") as file:
                while block := file.read(_BYTES_AT_ONCE):
                    crc = zlib.crc32(block, crc)
                return crc == part["crc32"] and file.tell() == part["size"]
        except OSError:
            return False

    def read(self, name: str, span: slice | None) -> np.ndarray:
        """An array, or only `span` of its axis 0, from whichever ranks wrote that."""
        holders = [part for part in self.manifest["parts"] if name in part["arrays"]]
        first = holders[0]["arrays"][name]
        dtype, shape = np.dtype(first["dtype"]), first["shape"]
        if span is None:
            return self._read_into(np.empty(shape, dtype), holders[0], first["offset"])
        values = np.empty((extent(span), *shape[1:]), dtype)
        for part in holders:
            entry = part["arrays"][name]
            held = slice(entry["start"], entry["start"] + entry["shape"][0])
            if extent(wanted := overlap(held, span)):
                skipped = (wanted.start - held.start) * values[:1].nbytes
                self._read_into(values[relative(wanted, span)], part, entry["offset"] + skipped)
        return values

    def _read_into(self, values: np.ndarray, part: dict[str, Any], offset: int) -> np.ndarray:
        with open(self.folder / part["file"], "rb") as file:
            file.seek(offset)
            if file.readinto(_bytes_of(values)) != values.nbytes:
                raise OSError(f"{file.name} has become shorter")
        return values


def write_part(path: Path, arrays: dict[str, tuple[np.ndarray, int]]) -> dict[str, Any]:
    """Write arrays, each with the global index at which it starts. Returns the manifest's entry."""
    entries, crc = {}, 0
    with open(path, "wb") as file:
        for name, (values, start) in arrays.items():
            entries[name] = {
                "dtype": values.dtype.str,
                "shape": values.shape,
                "start": start,
                "offset": file.tell(),
            }
            raw = _bytes_of(np.require(values, requirements="C"))
            file.write(raw)
            crc = zlib.crc32(raw, crc)
        size = file.tell()
        _flush(file)
    return {"file": path.name, "size": size, "crc32": crc, "arrays": entries}


def commit(unfinished: Path, manifest: dict[str, Any]) -> None:
    with open(unfinished / "manifest.json", "w", encoding="ascii") as file:
        json.dump(manifest | {"crc32": _crc_of_manifest(manifest)}, file)
        _flush(file)
    os.rename(unfinished, unfinished.with_suffix(""))


def _crc_of_manifest(manifest: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(manifest, sort_keys=True).encode())


def _bytes_of(values: np.ndarray) -> Any:
    return values.reshape(-1).view(np.uint8)


def _flush(file: Any) -> None:
    file.flush()
    os.fsync(file.fileno())
