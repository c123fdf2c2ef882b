"""What a file holds, for `mpivcs inspect`."""

import os
from typing import Any

from mpivcs.errors import InputError
from mpivcs.io.inputs.arrangement import plan_field
from mpivcs.io.inputs.choice import roles
from mpivcs.io.inputs.container import Container, Variable
from mpivcs.io.inputs.coordinates import find_coordinates, json_value
from mpivcs.io.inputs.decoding import working_dtype
from mpivcs.io.inputs.formats import detect, examining, find_files
from mpivcs.io.inputs.hdf5 import Hdf5File
from mpivcs.io.inputs.opening import StrPath
from mpivcs.io.inputs.sparse import describe_sparse


def describe_file(path: StrPath) -> dict[str, Any]:
    """JSON values: the file's `path`, `format`, `bytes` and `variables`.

    Each variable has `name`, `dims`, `shape`, `dtype` (as stored), `chunks`, `compression`,
    `units`, `long_name` and `role`: data, coordinate, bounds, grid mapping, ancillary or other.
    Data has `matrix_shape`, `row_dims` and `decoded_dtype` too, or else the `problem` that
    prevents reading it. What does not apply is None.
    """
    file, *others = find_files(path)
    if others:
        raise InputError(f"'{os.fspath(path)}' matches {len(others) + 1} files. Name one of them.")
    if detect(file) == "sparse":
        matrix, kind = describe_sparse(file), "SciPy sparse .npz"
        as_matrix = _as_matrix(matrix.shape, matrix.dims[:1], working_dtype(matrix.dtype).name)
        variables = [_entry(matrix, "data", None) | as_matrix]
    else:
        with examining(file) as container:
            kind, role_of = container.format, roles(container)
            variables = [_describe(container, v, role_of[v.name]) for v in container.variables()]
    return {"path": file, "format": kind, "bytes": os.path.getsize(file), "variables": variables}


def _describe(container: Container, variable: Variable, role: str) -> dict[str, Any]:
    chunks = container.stored_chunks(variable) if isinstance(container, Hdf5File) else None
    if role != "data":
        return _entry(variable, role, chunks)
    try:
        variable = container.verified(variable)[0]
        field = plan_field(container, variable, find_coordinates(container, variable))
    except InputError as error:
        return _entry(variable, role, chunks) | {"problem": str(error)}
    row_dims = tuple(variable.dims[axis] for axis in field.flattening.axes[0])
    as_matrix = _as_matrix(field.shape, row_dims, field.decoding.dtype.name)
    return _entry(variable, role, chunks or variable.chunks) | as_matrix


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


def _as_matrix(shape: tuple[int, ...], row_dims: tuple[str, ...], dtype: str) -> dict[str, Any]:
    return {"matrix_shape": list(shape), "row_dims": list(row_dims), "decoded_dtype": dtype}
