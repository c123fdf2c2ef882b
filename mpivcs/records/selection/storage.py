"""Writes a record to its file, whole or spread over ranks, and reads it back."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from mpivcs.errors import InputError, import_extra, option
from mpivcs.grid.coordinates import Grid
from mpivcs.io.outputs import Contents, Output, StrPath, WholeArray, write_netcdf
from mpivcs.io.outputs.own_files import OwnFile, begins_as_hdf5, open_own_file
from mpivcs.io.outputs.placement import read_grid
from mpivcs.matrix.source import Description
from mpivcs.parallel.team import Team, refusal
from mpivcs.ranges import own_block
from mpivcs.records.selection import sparse_factors
from mpivcs.records.selection.file_format import (
    ADDED_LATER,
    ARRAYS,
    CHECKSUM_MODULUS,
    CONTENT_ATTRIBUTE,
    CUR_ONLY,
    FORMAT_VERSION,
    MAPPINGS,
    NUMBERS,
    OPTIONAL,
    arrays_of,
    as_matrix,
    checksum,
    lay_out,
    to_json,
    unmask,
)
from mpivcs.records.selection.record import ONE_OR_BY_NAME, Record, is_whole, rows_in_c
from mpivcs.runtime.resources import format_size

_WITH_COLUMNS = ("selection", "cur")
_KINDS = (*_WITH_COLUMNS, "partition")

# What h5py, json and NumPy raise on a file that is not as it was written.
_DAMAGE = (OSError, LookupError, ValueError, TypeError, RuntimeError, OverflowError, MemoryError)


def save(
    result: Record, path: StrPath, team: Team, *, overwrite: bool = False, mode: str = "auto"
) -> None:
    """Collective. Write the ranks' parts of a result as one NetCDF-4 file, atomically.

    `mode` is "collective" for parallel HDF5, "independent" for writing through rank 0, or "auto".
    """
    columns_are_spread = is_spread(result.block, result.shape[1], team)
    rows_are_spread = is_spread(result._c_rows, rows_in_c(result), team)
    arrays, is_masked = arrays_of(result, team)

    # For each array that is spread, where this rank's part begins as (row, column).
    offsets: dict[str, tuple[int, int]] = {}
    own_of_factors = {}
    if rows_are_spread:
        offsets["C"] = result._c_rows.start, 0
        own_of_factors["C"] = result._c_rows
    if columns_are_spread:
        offsets |= {name: (0, result.block.start) for name in arrays if ARRAYS[name].is_by_column}
        own_of_factors["R"] = own_of_factors["coefficients"] = result.block
    lengths = {}
    for factor, own in own_of_factors.items():
        counts, indices, values = sparse_factors.PARTS[factor]
        if counts in arrays:  # The factor is sparse.
            first_entry, total = _place_entries(len(arrays[values]), own, team)
            offsets[counts] = 0, own.start
            offsets[indices] = offsets[values] = 0, first_entry
            lengths[ARRAYS[values].dims[0]] = total

    contents = lay_out(result, arrays, is_masked, lengths)
    write_arrays(path, contents, arrays, offsets, team, overwrite=overwrite, mode=mode)


def _place_entries(count: int, own: slice, team: Team) -> tuple[int, int]:
    """Collective. Where this rank's entries of a sparse factor begin, and how many all have.

    The ranks' entries follow each other as their `own` rows or columns do.
    """
    shares = team.allgather((own.start, count))
    before = sum(size for start, size in shares if start < own.start)
    return before, sum(size for _, size in shares)


def write_arrays(
    path: StrPath,
    contents: Contents,
    arrays: dict[str, np.ndarray],
    offsets: dict[str, tuple[int, int]],
    team: Team,
    *,
    overwrite: bool,
    mode: str,
) -> None:
    """Collective. Write a file with these `arrays` and their checksums.

    Each rank writes its part of an array at the (row, column) in `offsets`. An array that has no
    offset is the same on all ranks, so rank 0 alone writes it.
    """

    def fill(output: Output) -> None:
        checksums = {}
        for name, array in arrays.items():
            part = as_matrix(array)
            if name not in offsets and not team.is_root:
                part = part[:0]
            row, column = offsets.get(name, (0, 0))
            output.write(name, part, row, column)
            checksums[name] = team.sum(checksum(part)) % CHECKSUM_MODULUS
        contents.attrs["checksums"] = to_json(checksums)

    write_netcdf(path, contents, team, fill, overwrite=overwrite, mode=mode)


def is_spread(own: slice, length: int, team: Team) -> bool:
    """Collective. Whether the ranks divide `range(length)`, rather than each holding all of it.

    `own` is this rank's range. Raises InputError if the ranges fit neither case.
    """
    ranges = team.allgather((int(own.start), int(own.stop)))
    if all(held_range == (0, length) for held_range in ranges):
        return False
    held = sorted(held_range for held_range in ranges if held_range[0] < held_range[1])
    starts = [start for start, _ in held]
    stops = [stop for _, stop in held]
    if [0, *stops] == [*starts, length]:  # Each range begins where the one before it ends.
        return True
    raise refusal(
        "This result is spread over the ranks that computed it. Call save on all of them, "
        "with the same communicator: result.save(path, comm=comm)."
    )


def kind_of_result(path: StrPath) -> str | None:
    """Return "selection", "cur" or "partition" for a result's file, else None. Never raises."""
    try:
        with open_own_file(path) as stored:
            kind = stored.attrs().get(CONTENT_ATTRIBUTE)
            return kind if kind in _KINDS else None
    except _DAMAGE:
        return None


def is_result(path: StrPath) -> bool:
    return kind_of_result(path) is not None


@contextmanager
def opened_result(path: StrPath, kinds: tuple[str, ...]) -> Iterator[OwnFile]:
    """Open a result's file, which must be of one of `kinds`. Damage raises InputError."""
    try:
        is_hdf5 = begins_as_hdf5(path)
    except OSError as error:
        raise InputError(f"Cannot read the result '{path}': {error.strerror}.") from error
    if not is_hdf5:
        raise _not_a_result(path)
    try:
        with open_own_file(path) as stored:
            _check_kind(stored.attrs(), path, kinds)
            yield stored
    except InputError:
        raise
    except _DAMAGE as error:
        raise _damaged(path, error) from error


def read_fields(path: StrPath, team: Team, budget: float) -> dict[str, Any]:
    """Collective. Read a result's file, and return the keyword arguments of its record.

    Each rank reads only its share of the columns and of C's rows. A share of more than `budget`
    bytes is refused.
    """
    with team.agree(), opened_result(path, _WITH_COLUMNS) as stored:
        fields, differences = _read(stored, team, budget)
    totals = team.sum(np.array(list(differences.values()), np.int64)) % CHECKSUM_MODULUS
    with team.agree():
        for name, total in zip(differences, totals, strict=True):
            if total != 0:
                raise _damaged(path, f"the values of '{name}' are not those that were written")
    return fields


def _damaged(path: StrPath, cause: Any) -> InputError:
    return InputError(
        f"The result '{path}' is damaged or incomplete ({cause}). Copy or compute it again."
    )


def _not_a_result(path: StrPath) -> InputError:
    return InputError(
        f"'{path}' is not an mpivcs result. Give a file that mpivcs wrote: with 'select' or 'cur' "
        "for chosen columns, or with 'partition' for sets."
    )


def _check_kind(attrs: dict[str, Any], path: StrPath, kinds: tuple[str, ...]) -> None:
    if CONTENT_ATTRIBUTE in attrs and attrs["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"'{path}' has format version {attrs['format_version']}, and this mpivcs reads up to "
            f"version {FORMAT_VERSION}. Upgrade mpivcs."
        )
    kind = attrs.get(CONTENT_ATTRIBUTE)
    if kind in ("reconstruction", "scores"):
        held = "rebuilt fields" if kind == "reconstruction" else "the scores of a verification"
        raise InputError(
            f"'{path}' holds {held}, not chosen columns or sets. To look at them, use xarray or "
            "ncview."
        )
    if kind not in _KINDS:
        raise _not_a_result(path)
    if kind not in kinds and kind == "partition":
        raise InputError(
            f"'{path}' holds a partition, which has no chosen columns. To choose some from its "
            f"sets, give it to select as {option('init')}. To use its bases on new data, call "
            "mpivcs.load(path).project(B) in Python."
        )
    if kind not in kinds:
        raise InputError(f"'{path}' holds chosen columns. Give a file of 'mpivcs partition'.")


def _read(stored: OwnFile, team: Team, budget: float) -> tuple[dict[str, Any], dict[str, int]]:
    """This rank's share of the fields, and each array's `_checksum_difference`."""
    attrs = stored.attrs()
    absent = _names_not_stored(attrs)
    checksums = json.loads(attrs["checksums"])
    m, n = map(int, attrs["shape"])
    description = read_description(stored, attrs)
    sparse = [name for name, (counts, _, _) in sparse_factors.PARTS.items() if counts in checksums]
    names = _arrays_to_read(checksums, [*absent, *sparse])
    _check_room(sum(map(stored.size, names)) // team.size, budget, team)

    shape_of_c_rows = stored.shape("C_counts") if "C" in sparse else stored.shape("C")[:-1]
    rows = own_block(math.prod(shape_of_c_rows), team.rank, team.size)
    block = own_block(n, team.rank, team.size)
    sparse_parts: dict[str, np.ndarray] = {}
    for name in sparse:
        own = rows if name == "C" else block
        sparse_parts |= sparse_factors.read_plain_arrays(stored, name, own)

    fields: dict[str, Any] = dict.fromkeys(OPTIONAL)
    differences = {}
    for name in names:
        if name in sparse_parts:
            values = sparse_parts[name]
        else:
            values = fields[name] = _array(stored, name, description, rows, block)
        is_share = name == "C" or name in sparse_parts or ARRAYS[name].is_by_column
        differences[name] = _checksum_difference(values, checksums[name], is_share, team)
    for name in sparse:
        r = len(fields["rows" if name == "R" else "columns"])
        if name == "coefficients":  # Each variable with factors of its own has its own rows.
            r *= math.prod(fields["neighbourhood_factors"].shape[:-2])
        fields[name] = sparse_factors.from_plain_arrays(name, sparse_parts, r)
    fields["labels"] = fields["labels"].astype(np.int64)
    unmask(fields)

    fields |= _fields_in_attributes(attrs, absent)
    fields |= {"shape": (m, n), "block": block, "description": description, "_c_rows": rows}
    return fields, differences


def _names_not_stored(attrs: dict[str, Any]) -> list[str]:
    """The fields that a sound file lacks, because of its age or its kind."""
    names = [name for name in ADDED_LATER if name not in attrs]
    return names if attrs[CONTENT_ATTRIBUTE] == "cur" else [*names, *CUR_ONLY]


def _arrays_to_read(checksums: dict[str, int], absent: list[str]) -> list[str]:
    """Those that the file lists, and those that it must have, so that their loss is noticed."""
    optional = {*absent, *OPTIONAL, *(name for name in ARRAYS if name.startswith("unmasked_"))}
    optional.update(*sparse_factors.PARTS.values())
    return [name for name in ARRAYS if name in checksums or name not in optional]


def _checksum_difference(values: np.ndarray, written: int, is_share: bool, team: Team) -> int:
    """Over the ranks, this sums to a multiple of `CHECKSUM_MODULUS` if the array is sound."""
    if team.is_root:
        return checksum(as_matrix(values)) - written
    # An array that every rank reads whole must count only once.
    return checksum(as_matrix(values)) if is_share else 0


def _fields_in_attributes(attrs: dict[str, Any], absent: list[str]) -> dict[str, Any]:
    fields = {name: kind(attrs[name]) for name, kind in NUMBERS.items() if name not in absent}
    fields |= {name: json.loads(attrs[name]) for name in MAPPINGS if name not in absent}
    fields |= {name: _one_or_by_name(attrs[name]) for name in ONE_OR_BY_NAME if name in attrs}
    if counts := fields.get("network", {}).get("region_counts"):  # JSON's keys are text.
        fields["network"]["region_counts"] = {int(key): count for key, count in counts.items()}
    fields["_transforms"] = tuple(json.loads(attrs.get("preparation", "[]")))
    return fields


def _one_or_by_name(stored: Any) -> Any:
    if isinstance(stored, str):
        return json.loads(stored)
    return float(stored) if isinstance(stored, float) else bool(stored)


def _check_room(share: int, budget: float, team: Team) -> None:
    if share > budget:
        raise InputError(
            f"The result takes {format_size(share)} on each of {team.size} rank(s), but only "
            f"{format_size(budget)} is allowed. Run on more ranks, or raise {option('memory')}."
        )


def _array(
    stored: OwnFile, name: str, description: Description, rows: slice, block: slice
) -> np.ndarray:
    """With its grid flattened. Of C only the `rows`, and of an array by column only the `block`."""
    last_dim = ARRAYS[name].dims[-1]
    ndim = len(stored.shape(name))
    if name == "C":
        return stored.part(name, range(ndim - 1), rows)
    if ARRAYS[name].is_by_column:
        column_ndim = len(description.column_grid.dims) if last_dim == "COLUMNS" else 1
        return stored.part(name, range(ndim - column_ndim, ndim), block)
    values = stored.values(name)
    return flatten_grid(values, description.row_grid) if last_dim == "ROWS" else values


def flatten_grid(values: np.ndarray, grid: Grid) -> np.ndarray:
    """Return `values` with their last axes, which are the grid's, merged into one."""
    return values.reshape(*values.shape[: values.ndim - len(grid.dims)], grid.size)


def read_description(stored: OwnFile, attrs: dict[str, Any]) -> Description:
    described = json.loads(attrs["description"])
    return Description(
        row_grid=read_grid(stored, described["row_grid"]),
        column_grid=read_grid(stored, described["column_grid"]),
        variable=described["variable"],
        attrs=described["attrs"],
        paths=tuple(json.loads(attrs["inputs"])),
        transposed=described["transposed"],
        variables=described.get("variables", {}),
        subset=described.get("subset", {}),
        split=described.get("split", {}),
    )


def to_xarray(result: Record) -> Any:
    """Return a whole result as an `xarray.Dataset` that is laid out like its file.

    The Dataset shares the result's arrays.
    """
    if not is_whole(result) or result.C.shape[0] < rows_in_c(result):
        raise InputError(
            "This rank holds only part of the result. Save it with result.save(path, comm=comm), "
            "then open that file with xarray."
        )
    arrays, is_masked = arrays_of(result, Team())
    return as_dataset(lay_out(result, arrays, is_masked), arrays)


def as_dataset(contents: Contents, arrays: dict[str, np.ndarray]) -> Any:
    """Build an `xarray.Dataset` from a file's contents and its streamed variables' `arrays`."""
    xarray = import_extra("xarray", "xarray", "to_xarray")
    # Decoding would turn the labels into floats, and -1 into NaN.
    if "labels" in contents.variables:
        contents.variables["labels"].attrs.pop("_FillValue", None)
    variables = {}
    for name, variable in contents.variables.items():
        values = variable.values if isinstance(variable, WholeArray) else arrays[name]
        shape = contents.shape(variable.dims)
        variables[name] = (variable.dims, values.reshape(shape), variable.attrs)
    return xarray.decode_cf(xarray.Dataset(variables, attrs=contents.attrs))
