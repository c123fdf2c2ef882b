"""One GRIB message in the hands of ecCodes: its keys and its values."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from mpivcs.errors import InputError, import_extra
from mpivcs.io.formats.grib.messages import GribField

_GAP = float(np.finfo(np.float32).max)


def load_eccodes(label: str) -> Any:
    """Import and return ecCodes. `label` names the file that needs it, for the error."""
    try:
        return import_extra("eccodes", "grib", f"{label} is a GRIB file, which")
    except RuntimeError as error:
        raise InputError(f"ecCodes does not load ({error}). Install it again.") from error


class Message:
    """A GRIB message that ecCodes has open. Setting a key changes only this copy in memory."""

    def __init__(self, eccodes: Any, handle: Any) -> None:
        self._eccodes = eccodes
        self._handle = handle
        self.Unsupported = eccodes.CodesInternalError

    def get(self, key: str, kind: type | None = str, absent: Any = "") -> Any:
        """Return a key's value as `kind` (None: its own type), or `absent` if it is undefined."""
        if not self._eccodes.codes_is_defined(self._handle, key):
            return absent
        return self._eccodes.codes_get(self._handle, key, kind)

    def number(self, key: str) -> int:
        """Return a key's value as an integer; 0 if the key is absent."""
        return self.get(key, int, 0)

    def array(self, key: str) -> np.ndarray:
        return np.asarray(self._eccodes.codes_get_array(self._handle, key))

    def length(self, key: str) -> int:
        return self._eccodes.codes_get_size(self._handle, key)

    def has(self, key: str) -> bool:
        """Whether the key is there, and not marked as missing."""
        is_defined = self._eccodes.codes_is_defined(self._handle, key)
        return bool(is_defined) and not self._eccodes.codes_is_missing(self._handle, key)

    def set(self, key: str, value: Any) -> None:
        self._eccodes.codes_set(self._handle, key, value)

    def stored_keys(self, first: str, stop: str) -> list[str]:
        """Return the names of the stored keys from `first` up to, but not including, `stop`."""
        eccodes = self._eccodes
        names = []
        iterator = eccodes.codes_keys_iterator_new(self._handle)
        eccodes.codes_skip_computed(iterator)
        eccodes.codes_skip_duplicates(iterator)
        while eccodes.codes_keys_iterator_next(iterator):
            names.append(eccodes.codes_keys_iterator_get_name(iterator))
        eccodes.codes_keys_iterator_delete(iterator)
        return names[names.index(first) : names.index(stop) if stop in names else None]

    def values(self) -> np.ndarray:
        """Return the field's values as float32 in their stored order, with NaN for gaps."""
        self.set("missingValue", _GAP)
        values = self._eccodes.codes_get_values(self._handle).astype(np.float32)
        values[values == _GAP] = np.nan
        return values

    @contextmanager
    def unless_unsupported(self) -> Iterator[None]:
        """Leave the `with` block silently if ecCodes cannot do something in it."""
        with open(os.devnull, "w") as nowhere, suppress(self.Unsupported):
            self._eccodes.codes_context_set_logging(nowhere)
            try:
                yield
            finally:
                self._eccodes.codes_context_set_logging(sys.__stderr__)


@contextmanager
def opened(eccodes: Any, descriptor: int, field: GribField, whole: bool) -> Iterator[Message]:
    """Open a field in ecCodes. Unless `whole`, only its grid's and product's keys are read."""
    content = field.read(descriptor, None if whole else field.header_length)
    try:
        handle = eccodes.codes_new_from_message(content, partial=not whole)
        try:
            yield Message(eccodes, handle)
        finally:
            eccodes.codes_release(handle)
    except eccodes.CodesInternalError as error:
        raise ValueError(
            f"ecCodes cannot decode byte {field.ranges[0][0]:,} on: {error}"
        ) from error
