"""Saved steps on disk: for each a folder, with a few raw files and a manifest.

docs/checkpoints.md describes the format. A step counts once its folder has its final name.
"""

import json
import math
import os
import re
import shutil
import tempfile
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np

from mpivcs.errors import InputError, warn
from mpivcs.matrix.passes import Arrays, Sides
from mpivcs.parallel import replicas
from mpivcs.parallel.team import Team
from mpivcs.ranges import extent, overlap, relative

FORMAT_VERSION = 4
_STEP_NAME = re.compile(r"step-(\d{6,})")
_UNFINISHED = ".unfinished"
_BYTES_AT_ONCE = 1 << 24
_PAUSES = (0.1, 0.5)  # Seconds before a failed read is tried again.

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class SavedStep:
    """One step of a checkpoint on disk: its folder, and the manifest that lists its arrays."""

    folder: Path
    manifest: dict[str, Any]

    @classmethod
    def open(cls, folder: Path) -> "SavedStep | None":
        """Read the manifest in `folder`, and return the step; None if it is missing or damaged."""
        try:
            content = _read_with_retries(folder / "manifest.json", Path.read_bytes)
            manifest = json.loads(content or b"")
            is_sound = manifest.pop("crc32") == _crc_of_manifest(manifest)
        except InputError:  # It is a ValueError too, but no sign of damage.
            raise
        except (ValueError, KeyError, AttributeError, TypeError):
            return None
        return cls(folder, manifest) if is_sound else None

    @property
    def key(self) -> str:
        return self.manifest["key"]

    def length_of(self, name: str) -> int:
        """The whole length of axis 0 of an array that is spread over ranks."""
        entries = (part["arrays"].get(name) for part in self.manifest["parts"])
        return sum(entry["shape"][0] for entry in entries if entry)

    def part_is_sound(self, part: dict[str, Any]) -> bool:
        """Whether the file of one of the manifest's parts has the recorded size and checksum."""
        found = _read_with_retries(self.folder / part["file"], _crc_and_size)
        return found == (part["crc32"], part["size"])

    def read(self, name: str, interval: slice | None) -> np.ndarray:
        """Read the array `name`, or only `interval` of its axis 0, from the files that hold it."""
        holders = [part for part in self.manifest["parts"] if name in part["arrays"]]
        first = holders[0]["arrays"][name]
        dtype, shape = np.dtype(first["dtype"]), first["shape"]
        if interval is None:
            return self._read_into(np.empty(shape, dtype), holders[0], first["offset"])
        values = np.empty((extent(interval), *shape[1:]), dtype)
        for part in holders:
            entry = part["arrays"][name]
            held = slice(entry["start"], entry["start"] + entry["shape"][0])
            if extent(wanted := overlap(held, interval)):
                skipped = (wanted.start - held.start) * values[:1].nbytes
                self._read_into(values[relative(wanted, interval)], part, entry["offset"] + skipped)
        return values

    def _read_into(self, values: np.ndarray, part: dict[str, Any], offset: int) -> np.ndarray:
        with open(self.folder / part["file"], "rb") as file:
            file.seek(offset)
            if file.readinto(_bytes_of(values)) != values.nbytes:
                raise OSError(f"{file.name} has become shorter")
        return values


class CheckpointFolder:
    """The steps in a directory that all ranks see. Its methods are collective.

    Steps are numbered as they are written, and each may depend on all before it. Creating this
    only reads the manifests; nothing is changed before `claim`.
    """

    def __init__(self, team: Team, directory: str) -> None:
        self.directory = Path(directory)
        self.team = team
        self._found = team.on_root(self._read_manifests)
        self.steps = [step for step in self._found.values() if step is not None]

    def claim(self, differences: Callable[[SavedStep], list[str]]) -> None:
        """Collective. Refuse another run's directory, or clear out unfinished and damaged steps.

        `differences` lists the ways in which the run that saved a step differs from this one.
        """
        self.team.on_root(lambda: self._check_and_tidy(differences))
        with self.team.agree():
            if not self.directory.is_dir():
                raise InputError(
                    f"Rank {self.team.rank} cannot see the checkpoint directory "
                    f"{self.directory}. Put it on a file system that all nodes share."
                )
        self.steps = self._up_to_first_damage()

    def read(self, step: SavedStep, sides: Sides) -> Arrays:
        """Collective. Read a step's arrays: this rank's part of those in `sides`, others whole."""
        team, arrays = self.team, {}
        parts = step.manifest["parts"]
        if not parts:  # The step has no arrays.
            return {}
        for name, entry in parts[0]["arrays"].items():
            if self._is_divided(name, sides):
                with team.agree():
                    arrays[name] = step.read(name, sides[name].own)
                continue
            shape = (step.length_of(name), *entry["shape"][1:]) if entry["shape"] else ()
            if replicas.is_shared(team, shape, entry["dtype"]):
                arrays[name] = replicas.computed(
                    team, shape, entry["dtype"], partial(step.read, name)
                )
            else:
                arrays[name] = team.on_root(
                    partial(step.read, name, slice(0, shape[0]) if shape else None)
                )
        return arrays

    def write(self, key: str, values: Arrays, sides: Sides, about: dict[str, Any]) -> None:
        """Collective. Save a step, with `about` in its manifest. A failed write only warns."""
        try:
            self._write(key, values, sides, about)
        except OSError as error:  # Giving up would waste the work that it was meant to protect.
            warn(
                f"Could not save progress in {self.directory}: {error.strerror or error}. The run "
                "goes on, and the earlier checkpoint is kept. Free some space, or choose another."
            )
            self.team.on_root(self._remove_unfinished)

    def _write(self, key: str, values: Arrays, sides: Sides, about: dict[str, Any]) -> None:
        team = self.team
        number = _number(self.steps[-1].folder) + 1 if self.steps else 0
        folder = self.directory / f"step-{number:06}{_UNFINISHED}"
        team.on_root(folder.mkdir)
        own = {
            name: (np.asarray(array), sides[name].own.start if name in sides else 0)
            for name, array in values.items()
            if team.is_root or self._is_divided(name, sides)
        }
        divided = [name for name in own if self._is_divided(name, sides)]
        part = self._write_in_groups(folder, own, divided)
        parts = [part for part in team.allgather(part) if part]
        manifest = {"format_version": FORMAT_VERSION, **about, "key": key, "parts": parts}
        team.on_root(lambda: _commit(folder, manifest))
        # A long pass saves often. Its state before last stays, in case the last is damaged.
        outdated = [step for step in self.steps if step.key == key][:-1]
        self.steps = [step for step in self.steps if step not in outdated]
        self.steps.append(SavedStep(folder.with_suffix(""), manifest))
        team.on_root(lambda: _remove([step.folder for step in outdated]))

    def _is_divided(self, name: str, sides: Sides) -> bool:
        """Whether each rank holds only its own part of the array `name`."""
        return name in sides and sides[name].team is self.team

    def _write_in_groups(
        self, folder: Path, own: dict[str, tuple[np.ndarray, int]], divided: list[str]
    ) -> dict[str, Any] | None:
        """Of P ranks, only √P write: each its own arrays and those of the next few ranks."""
        team = self.team
        size = -(-team.size // math.isqrt(team.size))
        writer = team.rank - team.rank % size
        group = range(writer, min(writer + size, team.size))
        part = _Part(folder / f"rank-{writer}.bin") if team.rank == writer and own else None
        for name, (values, start) in own.items():
            for piece in team.in_turn(values, group) if name in divided else [values]:
                assert part is not None
                part.add(name, piece, start)
        with team.agree():
            return part.finish() if part else None

    def _read_manifests(self) -> dict[Path, SavedStep | None]:
        with self._explaining_failure():
            names = os.listdir(self.directory) if self.directory.exists() else []
        folders = [self.directory / name for name in names if _STEP_NAME.fullmatch(name)]
        found = {folder: SavedStep.open(folder) for folder in sorted(folders, key=_number)}
        for step in filter(None, found.values()):
            if (version := step.manifest["format_version"]) > FORMAT_VERSION:
                raise InputError(
                    f"The checkpoint in {self.directory} has format version {version}, from a "
                    "newer mpivcs. Upgrade mpivcs to resume it."
                )
        return found

    def _check_and_tidy(self, differences: Callable[[SavedStep], list[str]]) -> None:
        for step in self.steps:
            if differing := differences(step):
                raise InputError(
                    f"The checkpoint in {self.directory} belongs to another run: it differs in "
                    f"{', '.join(differing)}. Restore that run's input and options, name another "
                    "directory, or delete this one."
                )
        with self._explaining_failure():
            self.directory.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.directory).close()
        self._remove_unfinished()

    def _up_to_first_damage(self) -> list[SavedStep]:
        sound: list[SavedStep] = []
        for folder, step in self._found.items():
            parts = step.manifest["parts"][self.team.rank :: self.team.size] if step else []
            with self.team.agree():
                is_sound = step is not None and all(map(step.part_is_sound, parts))
            if step is None or self.team.any(not is_sound):
                then = "resumes from the last good step" if sound else "starts from the beginning"
                warn(f"The checkpoint {folder} is damaged. The run {then}.")
                self.team.on_root(lambda: _remove(list(self._found)[len(sound) :]))
                break
            sound.append(step)
        return sound

    def _remove_unfinished(self) -> None:
        _remove(list(self.directory.glob(f"step-*{_UNFINISHED}")))

    @contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot keep a checkpoint in {self.directory}: {error.strerror}. "
                "Name a directory that you can write to."
            ) from None


def _read_with_retries(path: Path, read: Callable[[Path], T]) -> T | None:
    """None if the file is not there. Any other failure proves no damage, so nothing is deleted."""
    for pause in (*_PAUSES, None):
        try:
            return read(path)
        except OSError as error:
            if isinstance(error, FileNotFoundError) and _is_surely_absent(path):
                return None
            if pause is None:
                raise InputError(
                    f"Cannot read the checkpoint's {path}: {error.strerror or error}. Nothing was "
                    "deleted. Run again when the file system is well, or delete that step's folder."
                ) from error
            time.sleep(pause)
    return None


def _is_surely_absent(path: Path) -> bool:
    """A node that has lost its mount finds no file either, but cannot list the folder."""
    try:
        return path.name not in os.listdir(path.parent)
    except OSError:
        return False


def _crc_and_size(path: Path) -> tuple[int, int]:
    crc = 0
    with open(path, "rb") as file:
        while block := file.read(_BYTES_AT_ONCE):
            crc = zlib.crc32(block, crc)
        return crc, file.tell()


class _Part:
    """A file that is being written. A failure waits for `finish`, as other ranks are sending."""

    def __init__(self, path: Path) -> None:
        self._path, self._size, self._crc = path, 0, 0
        self._entries: dict[str, Any] = {}
        self._file: BinaryIO | None = None
        self._failure: OSError | None = None

    def add(self, name: str, values: np.ndarray, start: int) -> None:
        """Append an array that begins at the global index `start`, or more rows of the last."""
        if name in self._entries:
            self._entries[name]["shape"][0] += len(values)
        else:
            about = {"dtype": values.dtype.str, "shape": list(values.shape), "start": start}
            self._entries[name] = about | {"offset": self._size}
        raw = _bytes_of(np.require(values, self._entries[name]["dtype"], "C"))
        self._size, self._crc = self._size + len(raw), zlib.crc32(raw, self._crc)
        try:
            if not self._failure:
                self._file = self._file or open(self._path, "wb")  # noqa: SIM115
                self._file.write(raw)
        except OSError as error:
            self._failure = error

    def finish(self) -> dict[str, Any]:
        """Close the file and return its entry for the manifest, or raise any earlier failure."""
        with self._file or nullcontext():
            if self._failure:
                raise self._failure
            _flush(self._file)
        about = {"file": self._path.name, "size": self._size, "crc32": self._crc}
        return about | {"arrays": self._entries}


def _commit(unfinished: Path, manifest: dict[str, Any]) -> None:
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


def _number(folder: Path) -> int:
    return int(folder.name.removeprefix("step-"))


def _remove(folders: list[Path]) -> None:
    for folder in reversed(folders):  # Latest first, so that an interruption leaves no hole.
        shutil.rmtree(folder, ignore_errors=True)
