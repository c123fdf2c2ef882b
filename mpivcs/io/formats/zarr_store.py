"""Zarr stores of version 2 or 3, as a directory or a ZIP archive."""

import base64
import binascii
import math
import os
import posixpath
import re
import struct
import warnings
import zipfile
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mpivcs.errors import import_extra, warn
from mpivcs.grid.dates import encode_times
from mpivcs.grid.positions import is_latitude, is_longitude
from mpivcs.io.stores.base import (
    InputFile,
    Probe,
    StoredArray,
    Variable,
    dim_names,
    require_plausible,
)
from mpivcs.io.stores.loaded import Deferred, SlicedArray

_MARKS = {".zgroup", ".zarray", "zarr.json"}


class ZarrStore(InputFile):
    format_names = ("Zarr",)

    @staticmethod
    def recognises(probe: Probe) -> bool:
        return not _MARKS.isdisjoint(probe.members)

    def __init__(self, path: str) -> None:
        super().__init__(path)
        zarr = import_extra("zarr", "zarr", f"{self.label} is a Zarr store, which")
        is_zip = not posixpath.isdir(path)
        self._store = zarr.storage.ZipStore(path, mode="r") if is_zip else path
        with warnings.catch_warnings(action="ignore"):
            self._root = zarr.open(self._store, mode="r")
        self.format = f"Zarr {self._root.metadata.zarr_format}"

    @cached_property
    def _arrays(self) -> dict[str, Any]:
        if not hasattr(self._root, "members"):
            return {"array": self._root}
        with warnings.catch_warnings(action="ignore"):  # Of stray files among the chunks.
            members = sorted(self._root.members(max_depth=None), key=lambda member: member[0])
        return {name: member for name, member in members if hasattr(member, "shape")}

    def names(self) -> list[str]:
        return list(self._arrays)

    def variable(self, name: str) -> Variable | None:
        if (array := self._arrays.get(name)) is None:
            return None
        attrs = dict(array.attrs)
        given = attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)
        dims = dim_names([str(dim or "") for dim in given or [""] * array.ndim])
        dtype = np.dtype(object) if array.dtype.kind == "T" else np.dtype(array.dtype)
        if dtype.kind in "Mm":  # As CF numbers.
            dtype, attrs = np.dtype(float), attrs | _as_cf_times(np.empty(0, dtype))[1]
        codecs = (getattr(c, "codec_id", type(c).__name__) for c in array.compressors)
        return Variable(
            name,
            dims,
            array.shape,
            dtype,
            attrs | zarr_fill(array, attrs),
            chunks=array.chunks or None,
            compression=", ".join(codec.lower().removesuffix("codec") for codec in codecs),
        )

    def array(self, variable: Variable) -> StoredArray:
        is_group = hasattr(self._root, "members")
        array = self._root[variable.name] if is_group else self._root
        values = checked(array)
        if array.dtype.kind in "Mm":
            return SlicedArray(variable, Deferred(lambda: _as_cf_times(values[...])[0]))
        return SlicedArray(variable, values if array.shape else np.asarray(values[()]))

    def verified(self, variable: Variable) -> tuple[Variable, list[str]]:
        """Check a variable, and warn of absent chunks. See `Store.verified`.

        Zarr leaves out a chunk that holds only the fill value, so a lost one looks the same.
        """
        require_plausible(self.label, variable.summary, variable.nbytes, self.size)
        array = self._arrays[variable.name]
        if doubt := doubt_of_zero_fill(array, f"'{variable.name}'"):
            warn(doubt)
        for axis in self._axes_of(variable):
            if absent := self._absent_chunks(axis):
                warn(f"{absent}, so some of those coordinates are wrong. Copy the store again.")
        if not variable.is_numeric or not (absent := self._absent_chunks(variable)):
            return variable, []
        fill = 0 if array.fill_value is None else array.fill_value
        if np.isnan(fill) or fill in map(variable.attrs.get, ("_FillValue", "missing_value")):
            doubt = f"{absent}, and count as gaps. If they held data, copy the store again."
            return replace(variable, doubt_of_gaps=doubt), []
        warn(
            f"{absent}, and are read as its fill value, {fill}. If they were never written, "
            "declare that as its _FillValue, or copy the store again."
        )
        return variable, []

    def _axes_of(self, variable: Variable) -> list[Variable]:
        """Its coordinates for which an absent chunk means a loss, as their values differ."""
        axes = []
        for name in sorted({*variable.dims, *str(variable.attrs.get("coordinates", "")).split()}):
            found = self.near(variable, name)
            if not found or found.name == variable.name:
                continue
            size, chunk = math.prod(found.shape), math.prod(found.chunks or ())
            # All of a few stations may lie on the equator.
            is_long_position = size > chunk and (is_latitude(name, {}) or is_longitude(name, {}))
            if min(size, chunk) > 1 and (name in variable.dims or is_long_position):
                axes.append(found)
        return axes

    def _absent_chunks(self, variable: Variable) -> str:
        """The start of a sentence that counts them; empty if there are none.

        Zarr's own count takes time quadratic in the number of chunks, and is wrong for shards.
        """
        array = self._arrays[variable.name]
        steps = array.shards or array.chunks
        counts = [-(-length // step) for length, step in zip(array.shape, steps, strict=True)]
        present = 0
        for key in self._keys_below(array.path):
            if re.fullmatch(r"(c[./])?\d+([./]\d+)*", key):
                numbers = list(map(int, re.findall(r"\d+", key)))
                present += len(numbers) == len(counts) and all(map(int.__lt__, numbers, counts))
        if not counts or (absent := math.prod(counts) - present) <= 0:
            return ""
        return (
            f"{absent:,} of the {math.prod(counts):,} {'shards' if array.shards else 'chunks'} of "
            f"'{variable.name}' in {self.label} are missing"
        )

    def _keys_below(self, path: str) -> set[str]:
        prefix = f"{path}/" if path else ""
        if not isinstance(self._store, str):
            with zipfile.ZipFile(self.path) as archive:
                names = archive.namelist()
            return {name.removeprefix(prefix) for name in names if name.startswith(prefix)}
        top = os.path.join(self.path, prefix)
        return {
            os.path.join(folder, name).removeprefix(top)
            for folder, _, names in os.walk(top, followlinks=True)
            for name in names
        }

    def global_attribute(self, name: str, group: str = "") -> Any:
        return (self._root[group] if group else self._root).attrs.get(name)

    def close(self) -> None:
        if not isinstance(self._store, str):
            self._store.close()


def zarr_fill(array: Any, attrs: dict[str, Any]) -> dict[str, Any]:
    """The `_FillValue` of a Zarr array that xarray wrote, as attributes to add.

    xarray keeps it in the array's own fill value in Zarr 2, and as base-64 text in Zarr 3.
    """
    fill = attrs.get("_FillValue")
    if isinstance(fill, str) and fill.endswith("="):
        with suppress(binascii.Error, struct.error):
            return {"_FillValue": struct.unpack("<d", base64.b64decode(fill))[0]}
    if not _fill_value_may_be_gap(array) or (array.fill_value == 0 and not _is_packed(attrs)):
        return {}
    return {"_FillValue": array.fill_value}


def doubt_of_zero_fill(array: Any, subject: str) -> str:
    """Return a warning if the fill value is Zarr's default 0, which may be no gap; else ""."""
    if not _fill_value_may_be_gap(array) or array.fill_value != 0 or "missing_value" in array.attrs:
        return ""
    if _is_packed(array.attrs):
        return (
            f"{subject} has the fill value 0, so packed values of 0 count as gaps. If they are "
            "data, set fill_value to null in its .zarray."
        )
    return (
        f"{subject} has the fill value 0, which is Zarr's default, so zeros are read as data. If "
        "they mark gaps, give it the attribute missing_value = 0."
    )


def checked(array: Any) -> Any:
    """Wrap a Zarr array so that slicing it raises ValueError for a damaged chunk."""
    from mpivcs.io.formats.zarr_chunks import CheckedArray

    return CheckedArray(array)


def _fill_value_may_be_gap(array: Any) -> bool:
    attrs = getattr(array, "attrs", {})
    is_from_xarray = "_ARRAY_DIMENSIONS" in attrs and attrs.get("_FillValue") is None
    has_fill = getattr(array, "fill_value", None) is not None
    return is_from_xarray and has_fill and array.dtype.kind not in "Mm"


def _is_packed(attrs: Any) -> bool:
    return "scale_factor" in attrs or "add_offset" in attrs


def _as_cf_times(times: np.ndarray) -> tuple[np.ndarray, dict[str, str]]:
    encoded = encode_times(np.asarray(times))
    assert encoded is not None
    return encoded
