"""Zarr stores of version 2 or 3, as a directory or a ZIP archive."""

import base64
import binascii
import posixpath
import struct
import warnings
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from mpivcs.errors import import_extra, warn
from mpivcs.io.formats.base import InputFile, Probe, StoredArray, Variable, dim_names
from mpivcs.io.formats.loaded import SlicedArray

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
        return SlicedArray(variable, array if array.shape else np.asarray(array[()]))

    def verified(self, variable: Variable) -> tuple[Variable, list[str]]:
        """Zarr leaves out a chunk that holds only the fill value, so a lost one looks the same."""
        array = self._arrays[variable.name]
        fill = 0 if array.fill_value is None else array.fill_value
        gaps = [variable.attrs.get(name) for name in ("_FillValue", "missing_value")]
        if variable.is_numeric and not np.isnan(fill) and fill not in gaps:
            absent = array.nchunks - array.nchunks_initialized
            if absent > 0:
                warn(
                    f"{absent:,} of the {array.nchunks:,} chunks of '{variable.name}' in "
                    f"{self.label} are missing, and are read as its fill value, {fill}. If they "
                    "were never written, declare that as its _FillValue, or copy the store again."
                )
        return variable, []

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
    if (
        fill is None
        and "_ARRAY_DIMENSIONS" in attrs
        and getattr(array, "fill_value", None) is not None
    ):
        return {"_FillValue": array.fill_value}
    return {}
