"""One saved step on disk: a folder with a raw file from each rank, and a manifest.

docs/checkpoints.md describes the format. A step counts once its folder has its final name.
"""

import json
import os
import re
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpivcs.parallel.ownership import extent, overlap, relative

FORMAT_VERSION = 1
STEP_NAME = re.compile(r"step-(\d{6,})")
UNFINISHED = ".unfinished"
_BYTES_AT_ONCE = 1 << 24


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
