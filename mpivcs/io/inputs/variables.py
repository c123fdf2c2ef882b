"""Which variable of a file is the data and which are its coordinates, and reading the latter."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from mpivcs.errors import InputError, option, suggestion
from mpivcs.grid.coordinates import Coordinate
from mpivcs.grid.dates import has_epoch, is_time
from mpivcs.grid.positions import LATITUDE_NAMES, LONGITUDE_NAMES, is_latitude, is_longitude
from mpivcs.io.boxes import Flattening
from mpivcs.io.formats.base import Store, Variable, is_implausible, to_text
from mpivcs.io.inputs.decoding import PACKING_ATTRIBUTES, RANGE_ATTRIBUTES, plan_decoding
from mpivcs.io.inputs.rectangles import VariableMatrix, read_decoded, read_stored

# The attributes by which CF and UGRID refer to other variables, and the role that this gives them.
_REFERENCES = {
    "bounds": "bounds",
    "climatology": "bounds",
    "edges": "bounds",
    "coordinates": "coordinate",
    "node_coordinates": "coordinate",
    "edge_coordinates": "coordinate",
    "face_coordinates": "coordinate",
    "formula_terms": "coordinate",
    "grid_mapping": "grid mapping",
    "cell_measures": "ancillary",
    "ancillary_variables": "ancillary",
}
_BOUNDS_NAME = re.compile(r".*_(bnds|bounds|vertices)|(bounds|vertices)_.*")
_LONGEST_LIST = 30  # Variables in a message.

# Attributes that results do not keep: they describe undecoded values, or name other variables.
_LEFT_BEHIND = frozenset(
    [
        *PACKING_ATTRIBUTES,
        *RANGE_ATTRIBUTES,
        *("actual_range", "bounds", "climatology", "edges", "coordinates", "formula_terms"),
        *("grid_mapping", "cell_measures", "ancillary_variables", "mesh", "compress"),
    ]
)
_LONGEST_ATTRIBUTE = 100  # Values.


def roles(store: Store) -> dict[str, str]:
    """The role of each variable: data, coordinate, bounds, grid mapping, ancillary or other."""
    variables = store.variables()
    found = {variable.name: _own_role(variable) for variable in variables}
    for variable in variables:
        for scale in filter(None, map(store.variable, variable.scales)):
            if scale.name in found and scale.dims[:1] == (scale.base_name,):
                found[scale.name] = "coordinate"
        for attribute, role in _REFERENCES.items():
            for other in referenced(store, variable, attribute):
                if other.name in found and other.name != variable.name:
                    found[other.name] = role
    return found


def referenced(store: Store, variable: Variable, attribute: str) -> list[Variable]:
    """The variables that an attribute names, as in "lat lon" or "area: cell_area"."""
    words = re.split(r"[\s,]+", str(variable.attrs.get(attribute, "")))
    names = [word for word in words if word and not word.endswith(":")]
    return [found for name in names if (found := store.near(variable, name))]


def choose_variable(store: Store, name: str | None, how: str | None = None) -> Variable:
    """The numeric variable of that name or, without a name, the only data variable.

    `how` tells the user how to name a variable if there are several; by default, with `var`.
    """
    variable = _only_data_variable(store, how) if name is None else find_variable(store, name)
    if not variable.is_numeric:
        kind = "text" if variable.dtype.kind in "SUu" else f"values of type {variable.dtype}"
        raise InputError(
            f"'{variable.name}' in {store.label} holds {kind}, not numbers. {_offer(store)}"
        )
    return variable


def find_variable(store: Store, name: str) -> Variable:
    """Find a variable by its full path, or by its base name if only one group has that name."""
    if not isinstance(name, str):
        raise InputError(f"A variable is chosen by its name, not by {name!r}.")
    if variable := store.variable(name.strip("/")):
        return variable
    variables = store.variables()
    matches = [variable for variable in variables if variable.base_name == name]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(
            f"{store.label} has '{name}' in several groups. Give one of: {_listed(matches)}."
        )
    names = [text for variable in variables for text in (variable.name, variable.base_name)]
    raise InputError(
        f"{store.label} has no variable '{name}'.{suggestion(name, names)} {_offer(store)}"
    )


def _only_data_variable(store: Store, how: str | None) -> Variable:
    data, how = _data_variables(store), how or option("var")
    if len(data) > 1:
        raise InputError(
            f"{store.label} has {len(data)} data variables. Choose one with {how}: {_listed(data)}."
        )
    if data:
        return data[0]
    if len(variables := store.variables()) == 1:
        return variables[0]
    if not variables:
        raise InputError(f"{store.label} has no variables. Check that it was written in full.")
    raise InputError(
        f"{store.label} has no numeric variable but for coordinates and the like. "
        f"To use one of those, name it with {how}: {_listed(variables)}."
    )


def _data_variables(store: Store) -> list[Variable]:
    """The variables that could be the data. Vectors count only if there is no matrix."""
    role_of = roles(store)
    data = [variable for variable in store.variables() if role_of[variable.name] == "data"]
    return [variable for variable in data if len(variable.shape) > 1] or data


def _own_role(variable: Variable) -> str:
    """The role that a variable's own name and attributes give it, whatever others say of it."""
    name, attrs = variable.base_name, variable.attrs
    if "grid_mapping_name" in attrs:
        return "grid mapping"
    if _BOUNDS_NAME.fullmatch(name):
        return "bounds"
    is_place = is_latitude(name, attrs) or is_longitude(name, attrs)
    if variable.dims == (name,) or is_place or (has_epoch(attrs) and is_time(name, {})):
        return "coordinate"
    return "data" if variable.is_numeric and variable.shape and "cf_role" not in attrs else "other"


def _offer(store: Store) -> str:
    """A sentence for a message, which lists the data variables."""
    if data := _data_variables(store):
        return f"Its data variables are: {_listed(data)}."
    return "It has no numeric data variable."


def _listed(variables: list[Variable]) -> str:
    shown = "; ".join(variable.summary for variable in variables[:_LONGEST_LIST])
    more = len(variables) - _LONGEST_LIST
    return f"{shown}; and {more} more, which mpivcs inspect lists" if more > 0 else shown


def find_coordinates(store: Store, variable: Variable) -> dict[str, Variable]:
    """The coordinates of a variable, by name.

    They are the variables of its dimensions and those in its `coordinates` attribute. If these have
    no latitude or no longitude, variables with the usual names for them are tried too.
    """
    found = [store.variable(path) for path in variable.scales]
    found += [store.near(variable, dim) for dim in variable.dims if not variable.scales]
    found += referenced(store, variable, "coordinates")
    for is_kind, names in (is_latitude, LATITUDE_NAMES), (is_longitude, LONGITUDE_NAMES):
        if variable.has_named_dims and not any(v and is_kind(v.base_name, v.attrs) for v in found):
            found += [store.near(variable, name) for name in names]
    return {
        other.base_name: other
        for other in found
        if other and other.name != variable.name and _can_locate(store, other, variable)
    }


def dims_of(coordinate: Variable, variable: Variable) -> tuple[str, ...]:
    """A coordinate's dimensions, without the last if that only holds the letters of its text."""
    is_spelled = coordinate.dtype == "S1" and not set(coordinate.dims[-1:]) <= set(variable.dims)
    return coordinate.dims[:-1] if is_spelled else coordinate.dims


def read_coordinate(
    store: Store, coordinate: Variable, dims: tuple[str, ...], order: tuple[str, ...]
) -> Coordinate:
    """Read a coordinate that lies on `dims`, with its axes put in the `order` of a grid's."""
    if coordinate.is_numeric:
        values = _numbers(store, coordinate)
    else:
        values = _texts(read_stored(store, coordinate), len(dims))
    ordered = tuple(dim for dim in order if dim in dims)
    values = values.transpose([dims.index(dim) for dim in ordered])
    return Coordinate(ordered, values, clean_attributes(coordinate.attrs))


def read_if_steady(store: Store, coordinate: Variable, order: tuple[str, ...]) -> Coordinate | None:
    """Read a latitude or longitude that is stored again for each time step, as WRF does.

    Returns it on those of its dimensions that are in `order`, or None if the first step and the
    last differ.
    """
    name, attrs = coordinate.base_name, coordinate.attrs
    dims = tuple(dim for dim in order if dim in coordinate.dims)
    if not coordinate.is_numeric or not (is_latitude(name, attrs) or is_longitude(name, attrs)):
        return None
    steps = tuple(axis for axis, dim in enumerate(coordinate.dims) if dim not in dims)
    flattening = Flattening(coordinate.shape, (steps, tuple(map(coordinate.dims.index, dims))))
    matrix, array = VariableMatrix.plan(store, coordinate, flattening), store.array(coordinate)
    (count, size), shape = matrix.shape, flattening.side_shape(1)
    if not count:
        return None
    first, last = (matrix.read(array, slice(i, i + 1), slice(0, size)) for i in (0, count - 1))
    is_steady = np.array_equal(first, last, equal_nan=True)
    return Coordinate(dims, first.reshape(shape), clean_attributes(attrs)) if is_steady else None


def clean_attributes(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes, as JSON values, that still hold once a variable is decoded and alone."""
    kept = (name for name in attrs if name not in _LEFT_BEHIND and not name.startswith("_"))
    return {name: value for name in kept if (value := json_value(attrs[name])) is not None}


def json_value(value: Any) -> Any:
    """An attribute as text, a finite number or a short list of either; None for anything else."""
    if isinstance(value, bytes):
        return to_text(value)
    if isinstance(value, str):
        return str(value)
    if isinstance(value, list | tuple | np.ndarray):
        items = list(value.flat if isinstance(value, np.ndarray) else value)
        items = [json_value(item) for item in items[: _LONGEST_ATTRIBUTE + 1]]
        return items if 0 < len(items) <= _LONGEST_ATTRIBUTE and None not in items else None
    if isinstance(value, int | np.integer | np.bool_):
        return int(value)
    return float(value) if isinstance(value, float | np.floating) and math.isfinite(value) else None


def _can_locate(store: Store, coordinate: Variable, variable: Variable) -> bool:
    """Whether `coordinate` holds numbers or text, on dimensions that `variable` has too."""
    lengths = dict(zip(variable.dims, variable.shape, strict=True))
    own = zip(dims_of(coordinate, variable), coordinate.shape, strict=False)
    return (
        coordinate.dtype.kind in "biufSUO"
        and coordinate.has_named_dims
        and all(lengths.get(dim) == length for dim, length in own)
        and not is_implausible(coordinate.nbytes, store.size, harmless=1 << 26)
    )


def _numbers(store: Store, coordinate: Variable) -> np.ndarray:
    """A numeric coordinate's decoded values. Integers stay so, unless packed or with gaps."""
    if coordinate.dtype.kind == "f" or coordinate.written:
        return read_decoded(store, coordinate)
    decoding = plan_decoding(coordinate, store.label)
    values = read_stored(store, coordinate).view(decoding.stored)
    missing = decoding.missing(values)
    if decoding.is_packed or (missing is not None and missing.any()):
        return decoding.apply(values)
    return values.astype(values.dtype.newbyteorder("="))


def _texts(values: np.ndarray, ndim: int) -> np.ndarray:
    """Stored text as strings on `ndim` axes. A further axis holds the letters of each."""
    shape = values.shape[:ndim]
    if values.ndim > ndim:
        items = [row.tobytes() for row in values.reshape(math.prod(shape), values.shape[-1])]
        items = [item.partition(b"\0")[0] for item in items]
    else:
        items = values.ravel().tolist()
    texts = [to_text(item).rstrip() if isinstance(item, bytes) else str(item) for item in items]
    return np.array(texts, str).reshape(shape)
