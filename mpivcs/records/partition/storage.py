"""The file of a partition. docs/result-format.md describes it for users, and it is frozen."""

import json
from typing import Any

import numpy as np

from mpivcs.errors import InputError
from mpivcs.io.outputs import Contents, StreamedArray, StrPath
from mpivcs.io.outputs.own_files import OwnFile
from mpivcs.io.outputs.placement import grid_attributes, place_grid
from mpivcs.parallel.team import Team
from mpivcs.records.partition.composites import composites
from mpivcs.records.partition.record import PartitionRecord, has_entry
from mpivcs.records.selection import storage
from mpivcs.records.selection.file_format import (
    ARRAYS,
    ArraySpec,
    as_matrix,
    checksum,
    describe,
    identifying_attributes,
    stored_type,
    to_json,
)

# MEMBERS and ENTRIES stand for the dimensions of the columns' grid and the rows', or the reverse.
_OWN_ARRAYS = {
    "labels": ArraySpec(("MEMBERS",), "set, or -1 where the member was dropped"),
    "errors": ArraySpec(("MEMBERS",), "distance of each prepared member from its set's subspace"),
    "bases": ArraySpec(("vector", "ENTRIES"), "orthonormal basis vectors, set after set"),
    "vector_set": ArraySpec(("vector",), "set of each basis vector"),
    "means": ArraySpec(("set", "ENTRIES"), "point through which each set's subspace passes"),
    "set_dims": ArraySpec(("set",), "dimension of each set"),
    "set_sizes": ArraySpec(("set",), "number of members of each set"),
    "restart_energies": ArraySpec(("restart",), "energy at which each start was judged"),
    "dropped_columns": ArraySpec(("dropped_column",), "flat index of each dropped column, from 0"),
    **{name: ARRAYS[name] for name in ("energy", "dims_history", "dropped_rows")},
}
_PREPARATION = ("mean", "climatology", "trend", "scale", "weights", "row_weights")
# It follows from the others, so it is written for viewers and never read.
_COMPOSITES = ArraySpec(("set", "ENTRIES"), "mean of each set, less any means and trends taken out")
_ARRAYS = _OWN_ARRAYS | {"composites": _COMPOSITES} | {name: ARRAYS[name] for name in _PREPARATION}
_NUMBERS: dict[str, type] = {
    "relative_error": float,
    "rms_error": float,
    "agreement": float,
    "passes": int,
    "n_ranks": int,
}
_MAPPINGS = ("options", "gaps", "timings", "versions", "seasons")


def save(
    record: PartitionRecord,
    path: StrPath,
    team: Team,
    *,
    overwrite: bool = False,
    mode: str = "auto",
) -> None:
    """Collective. Write the ranks' parts as one NetCDF-4 file, atomically."""
    m, n = record.shape
    # For each side, the range that this rank holds and the whole length.
    held = {
        "COLUMNS": (slice(0, n) if _has_whole_preparation(record, team) else record.block, n),
        "MEMBERS": (record.block, n) if record.of == "columns" else (slice(0, m), m),
        "ENTRIES": (record.entries, m if record.of == "columns" else n),
    }
    starts = {
        side: own.start
        for side, (own, length) in held.items()
        if storage.is_spread(own, length, team)
    }
    arrays = _arrays_of(record, team)
    sides = {name: _ARRAYS[name].dims[-1] for name in arrays}
    offsets = {name: (0, starts[side]) for name, side in sides.items() if side in starts}
    contents = _lay_out(record, arrays)
    storage.write_arrays(path, contents, arrays, offsets, team, overwrite=overwrite, mode=mode)


def _has_whole_preparation(record: PartitionRecord, team: Team) -> bool:
    """Collective. True of results in Python, where any rank may prepare new members."""
    by_column = (own for name, own in record.preparation.items() if _ARRAYS[name].is_by_column)
    return not team.any(any(own.shape[-1] < record.shape[1] for own in by_column))


def to_xarray(record: PartitionRecord) -> Any:
    """Return a whole partition as an `xarray.Dataset`, laid out like its file."""
    if record.block != slice(0, record.shape[1]):
        raise InputError(
            "This rank holds only part of the partition. Save it with save(path, comm=comm), then "
            "open that file with xarray."
        )
    arrays = _arrays_of(record, Team())
    return storage.as_dataset(_lay_out(record, arrays), arrays)


def read_fields(path: StrPath) -> dict[str, Any]:
    """Read a partition's file whole, and return the keyword arguments of its record."""
    with storage.opened_result(path, ("partition",)) as stored:
        return _read(stored)


def _arrays_of(record: PartitionRecord, team: Team) -> dict[str, np.ndarray]:
    """Collective. As the file has them: missing at dropped entries, which viewers leave blank."""
    is_known = has_entry(record)[record.entries]
    own = {
        "labels": record.labels.astype(np.int32),
        "bases": np.where(is_known, np.hstack(record.bases).T, np.nan),
        "vector_set": np.repeat(np.arange(len(record.dims)), record.dims),
        "means": np.where(is_known, record.means, np.nan),
        "set_dims": record.dims,
        "set_sizes": record.sizes,
    }
    arrays = {name: own[name] if name in own else getattr(record, name) for name in _OWN_ARRAYS}
    if (physical := composites(record, team)) is not None:
        arrays["composites"] = physical
    return arrays | record.preparation


def _lay_out(record: PartitionRecord, arrays: dict[str, np.ndarray]) -> Contents:
    contents = Contents()
    description = record.description
    reserved = {*arrays, *(dim for name in arrays for dim in _ARRAYS[name].dims)}
    columns = place_grid(contents, description.column_grid, reserved)
    rows = place_grid(contents, description.row_grid, reserved)
    members, entries = (columns, rows) if record.of == "columns" else (rows, columns)
    grids = {"COLUMNS": columns, "ROWS": rows, "MEMBERS": members, "ENTRIES": entries}
    for name, array in arrays.items():
        spec = _ARRAYS[name]
        # With several variables, an array may have one more axis, which is the rows' first.
        by_variable = rows.dims[: array.ndim - len(spec.dims)]
        for dim, length in zip(spec.dims, array.shape[len(by_variable) :], strict=True):
            if dim not in grids:
                contents.dims.setdefault(dim, length)
        grid = grids.get(spec.dims[-1])
        attrs = {"long_name": spec.long_name, **(grid_attributes(grid) if grid else {})}
        if spec is _COMPOSITES and "units" in description.attrs:
            attrs["units"] = description.attrs["units"]
        last = grid.dims if grid else spec.dims[-1:]
        leading = (*by_variable, *spec.dims[:-1])
        contents.variables[name] = StreamedArray(leading, last, stored_type(array.dtype), attrs)
    contents.attrs = {
        **identifying_attributes("partition"),
        "of": record.of,
        **{name: np.array(getattr(record, name), kind)[()] for name, kind in _NUMBERS.items()},
        "shape": np.array(record.shape, np.int64),
        **{name: to_json(getattr(record, name)) for name in _MAPPINGS},
        "preparation": to_json(list(record.preparation)),
        "inputs": to_json(description.paths),
        "description": describe(description, rows, columns),
    }
    return contents


def _read(stored: OwnFile) -> dict[str, Any]:
    attrs = stored.attrs()
    description = storage.read_description(stored, attrs)
    rows, columns = description.row_grid, description.column_grid
    members, entries = (columns, rows) if attrs["of"] == "columns" else (rows, columns)
    grids = {"COLUMNS": columns, "ROWS": rows, "MEMBERS": members, "ENTRIES": entries}
    prepared_by = json.loads(attrs["preparation"])
    checksums = json.loads(attrs["checksums"])
    arrays = {}
    for name in *_OWN_ARRAYS, *prepared_by:
        values = stored.values(name)
        if grid := grids.get(_ARRAYS[name].dims[-1]):
            values = storage.flatten_grid(values, grid)
        if checksum(as_matrix(values)) != checksums[name]:
            raise ValueError(f"the values of '{name}' are not those that were written")
        arrays[name] = values
    dims = arrays.pop("set_dims")
    del arrays["vector_set"]
    return {
        "preparation": {name: arrays.pop(name) for name in prepared_by},
        "labels": arrays.pop("labels").astype(np.int64),
        "bases": np.hsplit(np.nan_to_num(arrays.pop("bases")).T, np.cumsum(dims)[:-1]),
        "means": np.nan_to_num(arrays.pop("means")),
        "dims": dims,
        "sizes": arrays.pop("set_sizes"),
        **arrays,
        "of": str(attrs["of"]),
        **{name: kind(attrs[name]) for name, kind in _NUMBERS.items()},
        **{name: json.loads(attrs[name]) for name in _MAPPINGS},
        "shape": (rows.size, columns.size),
        "block": slice(0, columns.size),
        "entries": slice(0, entries.size),
        "description": description,
    }
