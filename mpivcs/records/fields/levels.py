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
    wanted = list(names)
    in_order = description.variables or levels or wanted
    fields: dict[str, list[str]] = {}
    for name in in_order:
        if name in wanted:
            field = levels[name][0] if name in levels else name
            fields.setdefault(field, []).append(name)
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


def is_dataset(values: Any) -> bool:
    """Whether this is an `xarray.Dataset`, which is told without importing xarray."""
    return hasattr(values, "data_vars")


def is_by_name(values: Any) -> bool:
    return is_dataset(values) or isinstance(values, dict)


def by_name(values: Any, needed: list[str]) -> Any:
    """Return a caller's values as a Dataset or dict. A lone array is the only `needed` variable."""
    if is_by_name(values):
        return values
    if len(needed) > 1:
        raise InputError(
            f"The result needs the variables {', '.join(needed)}. Give the values of each by its "
            "name, in an xarray Dataset or a dict."
        )
    return {needed[0]: values}


def is_by_level(result: Record, values: Any) -> bool:
    """Whether a caller's values need no splitting: each has the name of a result's variable."""
    levels = result.description.split.get("levels", {})
    return not levels or (is_by_name(values) and any(name in values for name in levels))


def split_values(result: Record, values: Any) -> Any:
    """Return a caller's values by the names of the result's variables."""
    if is_by_level(result, values):
        return values
    fields = levels_by_field(result.description, by_variable(result))
    needed = levels_by_field(result.description, result.observed) or fields
    values = by_name(values, list(needed))
    found: dict[str, Any] = {}
    for field, names in fields.items():
        if field not in values:
            continue
        given = values[field]
        split = result.description.split
        if not level_grid(result.description, names).dims:
            found[field] = given
        elif split["dim"] in getattr(given, "coords", ()) and split["attrs"] is not None:
            found |= _levels_by_label(split, names, given)
        else:
            found |= _levels_by_position(result, names, given)
    return found


def _levels_by_label(split: dict[str, Any], names: list[str], given: Any) -> dict[str, Any]:
    """Those of the variables `names` whose level a DataArray's coordinate has."""
    dim = split["dim"]
    given = given if given[dim].dims else given.expand_dims(dim)
    places = {label_of(value): k for k, value in enumerate(given[dim].values.tolist())}
    labels = {name: label_of(split["levels"][name][1]) for name in names}
    return {
        name: given.isel({given[dim].dims[0]: places[label]}, drop=True)
        for name, label in labels.items()
        if label in places
    }


def _levels_by_position(result: Record, names: list[str], given: Any) -> dict[str, Any]:
    """The array has all levels in the order of `names`, or only the observed ones."""
    split = result.description.split
    dim = split["dim"]
    observed = [name for name in names if name in result.observed]
    is_labelled = dim in getattr(given, "dims", ())
    array = given if hasattr(given, "dims") else np.asanyarray(given)
    after = split["dims_after"]  # How many axes follow that of the levels.
    if after and array.shape[-1:] in ((len(result.columns),), (result.shape[1],)):
        is_field = array.shape[-after:] == result.description.column_grid.shape[-after:]
        if not is_field or array.shape[-1] == len(result.columns):
            after = 1  # The places lie along one axis.
    axis = given.dims.index(dim) if is_labelled else array.ndim - 1 - after
    for listed in names, observed:
        if axis >= 0 and array.shape[axis] == len(listed):
            return {name: array[(slice(None),) * axis + (k,)] for k, name in enumerate(listed)}
    if len(observed or names) == 1:
        return {(observed or names)[0]: given}
    lengths = [len(observed or names), len(result.columns)]
    if not after:
        lengths.reverse()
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
        elif is_dataset(found):
            coords = {name: (c.dims, c.values, c.attrs) for name, c in grid.coords.items()}
            arrays = [each.expand_dims(split["dim"], axis) for each in arrays]
            xarray = import_extra("xarray", "xarray", "A Dataset")
            fields[field] = xarray.concat(arrays, split["dim"]).assign_coords(coords)
        else:
            fields[field] = np.stack(arrays, axis)
    if is_dataset(found):
        return type(found)(fields)
    return fields if is_by_name(values) or len(fields) > 1 else next(iter(fields.values()))
