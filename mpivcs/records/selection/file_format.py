"""The result file's format: which variables and attributes hold a record, and where.

docs/result-format.md describes it for users. A version is frozen: names may be added, but any other
change needs a new `FORMAT_VERSION`. A file has the lowest version that can describe it.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpivcs.io.outputs import Contents, StreamedArray
from mpivcs.io.outputs.placement import (
    PlacedGrid,
    coordinates_attribute,
    grid_attributes,
    place_grid,
    place_points,
)
from mpivcs.linalg import is_sparse
from mpivcs.matrix.source import Description
from mpivcs.parallel.team import Team
from mpivcs.ranges import pieces
from mpivcs.records.selection import sparse_factors
from mpivcs.records.selection.record import ONE_OR_BY_NAME, Record, kind_of
from mpivcs.version import __version__

FORMAT_VERSION = 4
CONTENT_ATTRIBUTE = "mpivcs_content"
CHECKSUM_MODULUS = 1 << 32


@dataclass(frozen=True)
class ArraySpec:
    """How one array of a record is stored. A name in capitals stands for a grid's dimensions."""

    dims: tuple[str, ...]
    long_name: str

    @property
    def is_by_column(self) -> bool:
        """Whether each rank holds its own block of the last axis."""
        return self.dims[-1] in ("COLUMNS", "flat_column")


ARRAYS = {
    "columns": ArraySpec(("chosen",), "flat index of each chosen column, from 0"),
    "labels": ArraySpec(("COLUMNS",), "Voronoi set, or -1 where the column was dropped"),
    "column_errors": ArraySpec(("COLUMNS",), "norm of the residual of each prepared column"),
    "mean": ArraySpec(("COLUMNS",), "mean that was subtracted"),
    "climatology": ArraySpec(("period", "COLUMNS"), "mean that was subtracted in each period"),
    "trend": ArraySpec(("COLUMNS",), "trend that was subtracted, per day"),
    "scale": ArraySpec(("COLUMNS",), "scale by which the values were divided"),
    "variable_column_errors": ArraySpec(("COLUMNS",), "column_errors within each variable"),
    "weights": ArraySpec(("COLUMNS",), "weight of squared errors in each column"),
    "row_weights": ArraySpec(("ROWS",), "weight of squared errors in each row"),
    "C": ArraySpec(("KEPT_ROWS", "chosen"), "chosen columns of the prepared matrix"),
    "coefficients": ArraySpec(
        ("chosen", "flat_column"), "C times these is the prepared matrix, fitted"
    ),
    "chosen_mean": ArraySpec(("chosen",), "mean at each chosen column"),
    "chosen_climatology": ArraySpec(("period", "chosen"), "climatology at each chosen column"),
    "chosen_trend": ArraySpec(("chosen",), "trend at each chosen column"),
    "chosen_scale": ArraySpec(("chosen",), "scale at each chosen column"),
    "chosen_weights": ArraySpec(("chosen",), "weight at each chosen column"),
    "error_curve": ArraySpec(("chosen",), "relative error with the columns up to this one"),
    "unseen_error_curve": ArraySpec(("chosen",), "the same, estimated for unseen rows"),
    "random_error_curve": ArraySpec(("chosen",), "the same for sensors at random places"),
    "unseen_column_errors": ArraySpec(("COLUMNS",), "RMS error, estimated for unseen rows"),
    "readings_factor": ArraySpec(("chosen", "other_chosen"), "factor of the readings' covariance"),
    "coverage": ArraySpec(("COLUMNS",), "share of the rows that have a value"),
    "errors_without": ArraySpec(("chosen",), "unseen error if this column alone is closed"),
    "gains": ArraySpec(("COLUMNS",), "fall of the unseen error with one more sensor here"),
    "index_weights": ArraySpec(("regional_mean", "COLUMNS"), "weight of each column in each index"),
    "neighbourhoods": ArraySpec(
        ("final_set", "neighbour"), "chosen columns that rebuild each set, from 0, and then -1"
    ),
    "neighbourhood_factors": ArraySpec(
        ("final_set", "factor_entry"), "upper triangle of the factor of their readings' covariance"
    ),
    "set_dims": ArraySpec(("final_set",), "dimension of each set"),
    "set_errors": ArraySpec(("final_set",), "relative error that a set's own columns leave in it"),
    "dims_history": ArraySpec(
        ("iteration", "first_set"), "dimension of each set at each iteration"
    ),
    "energy": ArraySpec(("iteration",), "energy of the partition at each iteration"),
    "dropped_rows": ArraySpec(("dropped_row",), "flat index of each wholly missing row, from 0"),
    "rows": ArraySpec(("chosen_row",), "flat index of each chosen row, from 0"),
    "U": ArraySpec(("chosen", "chosen_row"), "middle factor of the CUR decomposition"),
    "R": ArraySpec(("chosen_row", "flat_column"), "chosen rows of the prepared matrix"),
    "C_counts": ArraySpec(("KEPT_ROWS",), "number of entries in each row of the sparse C"),
    "C_indices": ArraySpec(("entry_of_c",), "column of each entry of C, row by row, from 0"),
    "C_values": ArraySpec(("entry_of_c",), "value of each entry of C"),
    "R_counts": ArraySpec(("flat_column",), "number of entries in each column of the sparse R"),
    "R_indices": ArraySpec(("entry_of_r",), "row of each entry of R, column by column, from 0"),
    "R_values": ArraySpec(("entry_of_r",), "value of each entry of R"),
    "coefficients_counts": ArraySpec(
        ("flat_column",), "number of sparse coefficients of each column"
    ),
    "coefficients_indices": ArraySpec(("coefficient",), "row of each, column by column, from 0"),
    "coefficients_values": ArraySpec(("coefficient",), "value of each sparse coefficient"),
}
# In the file these are missing at dropped columns. If a record has other values than zero there,
# they are kept in a second array, so that it loads as it was.
MASKED = ("column_errors", "mean", "weights")
ZERO_IF_DROPPED = ("climatology", "trend", "scale", "variable_column_errors")
ARRAYS |= {
    f"unmasked_{name}": ArraySpec(("flat_column",), f"{name}, also at dropped columns")
    for name in MASKED
}
CUR_ONLY = ("rows", "U", "R", "column_error")
_OF_NETWORKS = ("errors_without", "gains", "index_weights", "coverage", "random_error_curve")
_OF_SETS = ("neighbourhoods", "neighbourhood_factors")
OPTIONAL = (
    *_OF_NETWORKS,
    *_OF_SETS,
    *("mean", "weights", "row_weights", "chosen_mean", "chosen_weights"),
    *("unseen_error_curve", "unseen_column_errors", "readings_factor"),
    *(*ZERO_IF_DROPPED, "chosen_climatology", "chosen_trend", "chosen_scale"),
)
# Attributes that older files lack.
_LATER_MAPPINGS = (
    *("regularization", "stations", "seasons", "variable_errors", "network"),
    *("index_errors", "observed", "residual_model"),
)
ADDED_LATER = (
    *("unseen_error", "random_error", "largest_coefficient", "summary_rows", "exact_passes"),
    "even_error",
    *_LATER_MAPPINGS,
)

NUMBERS: dict[str, type] = {
    "relative_error": float,
    "error_is_estimate": bool,
    "unseen_error": float,
    "random_error": float,
    "even_error": float,
    "error_before_refinement": float,
    "error_before_refinement_is_estimate": bool,
    "error_bound": float,
    "svd_error_lower_bound": float,
    "svd_error_estimate": float,
    "column_error": float,
    "largest_coefficient": float,
    "summary_rows": int,
    "passes": int,
    "exact_passes": float,
    "n_ranks": int,
}
MAPPINGS = ("options", "gaps", "timings", "versions", *_LATER_MAPPINGS)

_IN_PHYSICAL_UNITS = ("mean", "chosen_mean", "unseen_column_errors", "climatology", "scale")
_STORED_AS = {float: np.float64, int: np.int64, bool: np.int8}


def arrays_of(result: Record, team: Team) -> tuple[dict[str, np.ndarray], bool]:
    """Collective. Return the arrays to store, by name, and whether any column was dropped."""
    arrays = {name: array for name in ARRAYS if (array := getattr(result, name, None)) is not None}
    arrays["labels"] = result.labels.astype(np.int32)  # A type that every viewer knows.
    for name in sparse_factors.PARTS:
        if is_sparse(arrays.get(name)):
            arrays |= sparse_factors.as_plain_arrays(name, arrays.pop(name))
    is_dropped = result.labels < 0
    if not team.any(is_dropped.any()):
        return arrays, False
    for name in MASKED + ZERO_IF_DROPPED:
        if name not in arrays:
            continue
        if name in MASKED and team.any(arrays[name][..., is_dropped].any()):
            arrays[f"unmasked_{name}"] = arrays[name]
        arrays[name] = np.where(is_dropped, np.nan, arrays[name])
    return arrays, True


def unmask(fields: dict[str, Any]) -> None:
    """Replace, in place, the NaN that `arrays_of` put at dropped columns by the original values."""
    for name in MASKED + ZERO_IF_DROPPED:
        if (values := fields.pop(f"unmasked_{name}", None)) is not None:
            fields[name] = values
        elif fields[name] is not None:
            fields[name][(fields["labels"] < 0) & np.isnan(fields[name])] = 0


def as_matrix(array: np.ndarray) -> np.ndarray:
    """Return `array` in two dimensions, with all axes but the last merged into one."""
    return array.reshape(math.prod(array.shape[:-1]), array.shape[-1])


def lay_out(
    result: Record,
    arrays: dict[str, np.ndarray],
    is_masked: bool,
    lengths: dict[str, int] | None = None,
) -> Contents:
    """Return the variables and attributes of a record's file, given the output of `arrays_of`.

    `lengths` are those of the dimensions that only all ranks together know.
    """
    contents = Contents(dict(lengths or {}))
    description = result.description
    reserved = _reserved_names(arrays)
    column_grid = place_grid(contents, description.column_grid, reserved)
    row_grid = place_grid(contents, description.row_grid, reserved)
    axes = _axes(result, contents, row_grid, column_grid, reserved)
    for name, array in arrays.items():
        variable = contents.variables[name] = _variable(name, array, axes, contents)
        if ARRAYS[name].dims[-1] == "COLUMNS":
            variable.attrs.update(grid_attributes(column_grid))
            if is_masked and variable.dtype.kind != "c":
                fill_value = -1 if name == "labels" else np.nan
                variable.attrs["_FillValue"] = variable.dtype.type(fill_value)
    if "units" in description.attrs and "since" not in str(description.attrs["units"]):
        for name in set(_IN_PHYSICAL_UNITS) & set(contents.variables):
            contents.variables[name].attrs["units"] = str(description.attrs["units"])
    version = _lowest_version(result, arrays, is_masked)
    contents.attrs = {
        **identifying_attributes(kind_of(result), version),
        **_record_attributes(result),
        "description": describe(description, row_grid, column_grid),
        # xarray's way to mark coordinates that no variable may refer to.
        **coordinates_attribute(row_grid.auxiliary),
    }
    return contents


def _lowest_version(result: Record, arrays: dict[str, np.ndarray], is_masked: bool) -> int:
    if is_sparse(result.coefficients):
        return 4
    # A reader of version 2 would rebuild each variable from its own readings, or misread C.
    if result.observed or result.summary_rows or is_sparse(result.C):
        return 3
    # One of version 1 would take gaps for values, and know nothing of anomalies or variables.
    if is_masked or any(name in arrays for name in ZERO_IF_DROPPED):
        return 2
    return 1


def _reserved_names(arrays: dict[str, np.ndarray]) -> set[str]:
    """An input's "scale" or "period" keeps its name, unless this result has one of its own."""
    later = {*_OF_NETWORKS, *ZERO_IF_DROPPED, *(f"chosen_{name}" for name in ZERO_IF_DROPPED)}
    later |= {*_OF_SETS, *sparse_factors.PARTS["coefficients"]}
    names = (ARRAYS.keys() - later) | arrays.keys()
    return {*names, *(dim for name in names for dim in ARRAYS[name].dims), "kept_row"}


def identifying_attributes(content: str, version: int = 1) -> dict[str, Any]:
    """Return the global attributes that mark a NetCDF file as written by mpivcs."""
    return {
        "Conventions": "CF-1.9",
        "source": f"mpivcs {__version__}",
        CONTENT_ATTRIBUTE: content,
        "format_version": np.int32(version),
    }


def checksum(matrix: np.ndarray) -> int:
    """The sum of the little-endian 32-bit words, modulo 2³², so that ranks' shares add up."""
    total = 0
    rows_at_once = (1 << 20) // max(matrix.shape[1], 1)
    for rows in pieces(len(matrix), rows_at_once):
        piece = np.ascontiguousarray(matrix[rows], stored_type(matrix.dtype))
        total += int(piece.reshape(-1).view("<u4").sum(dtype=np.uint32))
    return total % CHECKSUM_MODULUS


def stored_type(dtype: np.dtype) -> np.dtype:
    """Return the dtype to store: little-endian and at least 32 bits wide, as `checksum` needs."""
    narrowest = np.int32 if dtype.kind in "iub" else np.float32
    return np.promote_types(dtype, narrowest).newbyteorder("<")


def to_json(value: Any) -> str:
    """Return `value` as JSON text. Arrays become lists, and other unknown objects text."""

    def plain(item: Any) -> Any:
        return item.tolist() if hasattr(item, "tolist") else str(item)

    return json.dumps(value, default=plain)


@dataclass(frozen=True)
class _Axis:
    """What a side of an array lies on in the file."""

    dims: tuple[str, ...]
    coordinates: list[str]


def _axes(
    result: Record,
    contents: Contents,
    row_grid: PlacedGrid,
    column_grid: PlacedGrid,
    reserved: set[str],
) -> dict[str, _Axis]:
    m, n = result.shape
    contents.dims["flat_column"] = int(n)
    axes = {
        "COLUMNS": _Axis(column_grid.dims, column_grid.auxiliary),
        "ROWS": _Axis(row_grid.dims, row_grid.auxiliary),
        "VARIABLES": _Axis(row_grid.dims[:1], []),
    }
    if result.summary_rows:
        contents.dims["summary_row"] = result.summary_rows
        axes["KEPT_ROWS"] = _Axis(("summary_row",), [])
    elif len(row_grid.dims) == 1 and not len(result.dropped_rows):
        axes["KEPT_ROWS"] = axes["ROWS"]
    else:
        contents.dims["kept_row"] = int(m) - len(result.dropped_rows)
        axes["KEPT_ROWS"] = _Axis(("kept_row",), [])
    for dim, name, placed in ("chosen", "columns", column_grid), ("chosen_row", "rows", row_grid):
        if (indices := getattr(result, name, None)) is not None:
            axes[dim] = _Axis((dim,), place_points(contents, placed, indices, dim, reserved))
    return axes


def _variable(
    name: str, array: np.ndarray, axes: Mapping[str, _Axis], contents: Contents
) -> StreamedArray:
    spec = ARRAYS[name]
    dims = ("VARIABLES",) * (array.ndim - len(spec.dims)) + spec.dims
    if name in ("coefficients", "readings_factor") and array.shape[-2] != contents.dims["chosen"]:
        dims = tuple(dim.replace("chosen", "reading") for dim in dims)  # Of a joint fit.
    sides = [axes.get(dim, _Axis((dim,), [])) for dim in dims]
    for dim, length in zip(dims, array.shape, strict=True):
        if dim.islower():  # The others stand for a grid, whose dimensions are there already.
            contents.dims.setdefault(dim, length)
    coordinates = [coordinate for side in sides for coordinate in side.coordinates]
    attrs = {"long_name": spec.long_name, **coordinates_attribute(coordinates)}
    row_dims = tuple(dim for side in sides[:-1] for dim in side.dims)
    return StreamedArray(row_dims, sides[-1].dims, stored_type(array.dtype), attrs)


def _record_attributes(result: Record) -> dict[str, Any]:
    numbers = {
        name: _STORED_AS[kind](getattr(result, name))
        for name, kind in NUMBERS.items()
        if hasattr(result, name)
    }
    return {
        **numbers,
        **{name: _number_or_json(getattr(result, name)) for name in ONE_OR_BY_NAME},
        "shape": np.array(result.shape, np.int64),
        **{name: to_json(getattr(result, name)) for name in MAPPINGS},
        "preparation": to_json(result._transforms),
        "inputs": to_json(result.description.paths),
    }


def _number_or_json(value: Any) -> Any:
    if isinstance(value, dict):
        return to_json(value)
    return np.int8(value) if isinstance(value, bool) else np.float64(value)


def describe(description: Description, row_grid: PlacedGrid, column_grid: PlacedGrid) -> str:
    """Return the input's description as JSON text, for the file's attribute `description`."""
    return to_json(
        {
            "variable": description.variable,
            "attrs": description.attrs,
            "transposed": description.transposed,
            "variables": description.variables,
            "subset": description.subset,
            **({"split": description.split} if description.split else {}),
            "row_grid": row_grid.to_json(),
            "column_grid": column_grid.to_json(),
        }
    )
