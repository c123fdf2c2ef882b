"""For a result with `split`: from fields to a variable for each level, and back."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from mpivcs.errors import InputError, import_extra
from mpivcs.grid.coordinates import Coordinate, Grid
from mpivcs.io.inputs.splitting import label_of
from mpivcs.matrix.source import Description
from mpivcs.records.selection.record import Record, by_variable


def levels_by_field(description: Description, names: Iterable[str]) -> dict[str, list[str]]:
    """Group a result's variables by the field that they are levels of, or else are themselves."""
    levels = description.split.get("levels", {})
    fields: dict[str, list[str]] = {}
    for name in filter(set(names).__contains__, description.variables or levels or names):
        fields.setdefault(levels[name][0] if name in levels else name, []).append(name)
    return fields


def level_grid(description: Description, names: list[str]) -> Grid:
    """Return the axis along which the variables of one field lie. It has none if not split."""
    split = description.split
    if names[0] not in split.get("levels", {}):
        return Grid((), ())
    dim, values = split["dim"], np.array([split["levels"][name][1] for name in names])
    is_plain_count = split["attrs"] is None and values.tolist() == list(range(len(names)))
    coords = {} if is_plain_count else {dim: Coordinate((dim,), values, split["attrs"] or {})}
    return Grid((dim,), (len(names),), coords)


def is_by_level(result: Record, values: Any) -> bool:
    """Whether a caller's values need no splitting: each has the name of a result's variable."""
    levels = result.description.split.get("levels", {})
    is_named = hasattr(values, "data_vars") or isinstance(values, dict)
    return not levels or (is_named and any(name in values for name in levels))


def split_values(result: Record, values: Any) -> Any:
    """Return a caller's values by the names of the result's variables."""
    if is_by_level(result, values):
        return values
    fields = levels_by_field(result.description, by_variable(result))
    if not (hasattr(values, "data_vars") or isinstance(values, dict)):
        needed = levels_by_field(result.description, result.observed) or fields
        if len(needed) > 1:
            raise InputError(
                f"The result needs the variables {', '.join(needed)}. Give the values of each by "
                "its name, in an xarray Dataset or a dict."
            )
        values = {next(iter(needed)): values}
    found: dict[str, Any] = {}
    for field, names in fields.items():
        if field in values:
            is_split = level_grid(result.description, names).dims
            found |= (
                _levels_in(result, names, values[field]) if is_split else {field: values[field]}
            )
    return found


def _levels_in(result: Record, names: list[str], given: Any) -> dict[str, Any]:
    split = result.description.split
    dim = split["dim"]
    if dim in getattr(given, "coords", ()) and split["attrs"] is not None:
        given = given if given[dim].dims else given.expand_dims(dim)
        places = {label_of(value): k for k, value in enumerate(given[dim].values.tolist())}
        labels = {name: label_of(split["levels"][name][1]) for name in names}
        return {
            name: given.isel({given[dim].dims[0]: places[label]}, drop=True)
            for name, label in labels.items()
            if label in places
        }
    observed = [name for name in names if name in result.observed]
    is_labelled = dim in getattr(given, "dims", ())
    array = given if hasattr(given, "dims") else np.asanyarray(given)
    after = split["dims_after"]
    if after and array.shape[-1:] in ((len(result.columns),), (result.shape[1],)):
        is_field = array.shape[-after:] == result.description.column_grid.shape[-after:]
        after = after if is_field and array.shape[-1] != len(result.columns) else 1
    axis = given.dims.index(dim) if is_labelled else array.ndim - 1 - after
    for listed in names, observed:
        if axis >= 0 and array.shape[axis] == len(listed):
            return {name: array[(slice(None),) * axis + (k,)] for k, name in enumerate(listed)}
    if len(observed or names) == 1:
        return {(observed or names)[0]: given}
    lengths = [len(observed or names), len(result.columns)][:: 1 if after else -1]
    raise InputError(
        f"The result was split along '{dim}'. Expected readings of shape (..., {lengths[0]}, "
        f"{lengths[1]}), or whole fields with that dimension, but got shape {array.shape}."
    )


def joined_levels(result: Record, values: Any, found: Any, place_axes: int) -> Any:
    """Give the fields their dimension again, in the form of the caller's `values`.

    `found` has an array by the name of each variable, whose last `place_axes` are places.
    """
    split, fields = result.description.split, {}
    for field, names in levels_by_field(result.description, list(found)).items():
        grid, arrays = level_grid(result.description, names), [found[name] for name in names]
        axis = arrays[0].ndim - min(split["dims_after"], place_axes)
        if not grid.dims:
            fields[field] = arrays[0]
        elif hasattr(found, "data_vars"):
            coords = {name: (c.dims, c.values, c.attrs) for name, c in grid.coords.items()}
            arrays = [each.expand_dims(split["dim"], axis) for each in arrays]
            xarray = import_extra("xarray", "xarray", "A Dataset")
            fields[field] = xarray.concat(arrays, split["dim"]).assign_coords(coords)
        else:
            fields[field] = np.stack(arrays, axis)
    if hasattr(found, "data_vars"):
        return type(found)(fields)
    is_named = hasattr(values, "data_vars") or isinstance(values, dict)
    return fields if is_named or len(fields) > 1 else next(iter(fields.values()))
