"""The description of a file that `mpivcs inspect` prints."""

import os
from typing import Any

from mpivcs.errors import InputError
from mpivcs.io import StrPath
from mpivcs.io.formats import examining
from mpivcs.io.inputs.arrangement import plan_matrix
from mpivcs.io.inputs.locating import find_coordinates
from mpivcs.io.inputs.opening import find_files
from mpivcs.io.inputs.scanning import Query
from mpivcs.io.inputs.station_series import needs_aligning
from mpivcs.io.inputs.table_sources import open_table
from mpivcs.io.inputs.variables import json_value, roles
from mpivcs.io.stores.base import Store, Variable


def describe_file(path: StrPath, query: Query | None = None) -> dict[str, Any]:
    """Describe a file in JSON values: its `path`, `format`, `bytes` and `variables`.

    Each variable has `name`, `dims`, `shape`, `dtype` (as stored), `chunks`, `compression`,
    `units`, `long_name` and `role`: data, coordinate, bounds, grid mapping, ancillary or other.
    Data has `matrix_shape`, `row_dims` and `decoded_dtype` too, or else the `problem` that prevents
    reading it. What does not apply is None. Not collective.
    """
    file, *others = find_files(path)
    if others:
        raise InputError(f"'{os.fspath(path)}' matches {len(others) + 1} files. Name one of them.")
    with (query and open_table(file, query)) or examining(file) as store:
        role_of = roles(store)
        variables = [_describe(store, v, role_of[v.name]) for v in store.variables()]
    return {"path": file, "format": store.format, "bytes": store.size, "variables": variables}


def _describe(store: Store, variable: Variable, role: str) -> dict[str, Any]:
    chunks = store.stored_chunks(variable)
    if role != "data":
        return _entry(variable, role, chunks)
    try:
        variable = store.verified(variable)[0]
        if needs_aligning(store, variable):  # Its shape is known only once it is read.
            return _entry(variable, role, chunks)
        matrix = plan_matrix(store, variable, find_coordinates(store, variable))
    except InputError as error:
        return _entry(variable, role, chunks) | {"problem": str(error)}
    return _entry(variable, role, chunks or variable.chunks) | {
        "matrix_shape": list(matrix.shape),
        "row_dims": [variable.dims[axis] for axis in matrix.flattening.axes[0]],
        "decoded_dtype": matrix.decoding.dtype.name,
    }


def _entry(variable: Variable, role: str, chunks: tuple[int, ...] | None) -> dict[str, Any]:
    return {
        "name": variable.name,
        "role": role,
        "dims": list(variable.dims),
        "shape": list(variable.shape),
        "dtype": "text" if variable.dtype.kind in "SUO" else variable.dtype.name,
        "chunks": list(chunks) if chunks else None,
        "compression": variable.compression or None,
        "units": json_value(variable.attrs.get("units")),
        "long_name": json_value(variable.attrs.get("long_name")),
        **dict.fromkeys(["matrix_shape", "row_dims", "decoded_dtype", "problem"]),
    }
