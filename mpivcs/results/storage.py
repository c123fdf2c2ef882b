"""Result files: `save`, `load` and `is_result`."""

import json
from typing import Any

import numpy as np

from mpivcs.errors import InputError
from mpivcs.io.outputs import StrPath
from mpivcs.io.outputs.own_files import OwnFile, begins_as_hdf5, open_own_file
from mpivcs.io.outputs.placement import read_grid
from mpivcs.matrix.source import Description
from mpivcs.results import layout
from mpivcs.results.saving import save
from mpivcs.results.selection import CUR, Selection

__all__ = ["is_result", "load", "save"]

_RECORDS: dict[str, type[Selection]] = {"selection": Selection, "cur": CUR}

# What h5py, json and NumPy raise on a file that is not as it was written.
_DAMAGE = (OSError, LookupError, ValueError, TypeError, RuntimeError, OverflowError, MemoryError)


def is_result(path: StrPath) -> bool:
    """Whether `path` says that it was written by `select` or `cur`. Never raises."""
    try:
        with open_own_file(path) as stored:
            return stored.attrs().get(layout.CONTENT_ATTRIBUTE) in _RECORDS
    except _DAMAGE:
        return False


def load(path: StrPath) -> Selection:
    """Read a whole result: a Selection, or a CUR if `cur` wrote it. Not collective."""
    try:
        is_hdf5 = begins_as_hdf5(path)
    except OSError as error:
        raise InputError(f"Cannot read the result '{path}': {error.strerror}.") from error
    if not is_hdf5:
        raise _not_a_result(path)
    try:
        with open_own_file(path) as stored:
            return _read(stored, _record_type(stored.attrs(), path))
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"The result '{path}' is damaged or incomplete ({error}). Copy or compute it again."
        ) from error


def _not_a_result(path: StrPath) -> InputError:
    return InputError(
        f"'{path}' is not an mpivcs result. Give a file written by 'mpivcs select' or 'mpivcs cur'."
    )


def _record_type(attrs: dict[str, Any], path: StrPath) -> type[Selection]:
    if layout.CONTENT_ATTRIBUTE in attrs and attrs["format_version"] > layout.FORMAT_VERSION:
        raise InputError(
            f"'{path}' has format version {attrs['format_version']}, and this mpivcs reads up to "
            f"version {layout.FORMAT_VERSION}. Upgrade mpivcs."
        )
    if attrs.get(layout.CONTENT_ATTRIBUTE) not in _RECORDS:
        raise _not_a_result(path)
    return _RECORDS[attrs[layout.CONTENT_ATTRIBUTE]]


def _read(stored: OwnFile, record: type[Selection]) -> Selection:
    attrs = stored.attrs()
    absent = () if record is CUR else layout.CUR_ONLY
    checksums = json.loads(attrs["checksums"])
    fields: dict[str, Any] = dict.fromkeys(layout.OPTIONAL)
    for name in layout.FIELDS:
        if name in checksums or name not in absent + layout.OPTIONAL:
            fields[name] = _array(stored, name, checksums[name])
    fields |= {
        name: kind(attrs[name]) for name, kind in layout.NUMBERS.items() if name not in absent
    }
    fields |= {name: json.loads(attrs[name]) for name in layout.MAPPINGS}
    m, n = map(int, attrs["shape"])
    return record(
        **fields,
        shape=(m, n),
        block=slice(0, n),
        description=_description(stored, attrs),
        _c_rows=slice(0, len(fields["C"])),
    )


def _array(stored: OwnFile, name: str, expected_checksum: int) -> np.ndarray:
    values = stored.values(name)
    if len(layout.FIELDS[name].dims) == 1:
        values = values.reshape(-1)
    if layout.checksum(layout.as_matrix(name, values)) != expected_checksum:
        raise ValueError(f"the values of '{name}' are not those that were written")
    return values.astype(np.int64) if name == "labels" else values


def _description(stored: OwnFile, attrs: dict[str, Any]) -> Description:
    described = json.loads(attrs["description"])
    return Description(
        row_grid=read_grid(stored, described["row_grid"]),
        column_grid=read_grid(stored, described["column_grid"]),
        variable=described["variable"],
        attrs=described["attrs"],
        paths=tuple(json.loads(attrs["inputs"])),
        transposed=described["transposed"],
    )
