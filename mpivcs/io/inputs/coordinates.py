"""The coordinates of a variable, read into plain arrays and attributes."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mpivcs.grid.coordinates import Coordinate
from mpivcs.grid.positions import LATITUDE_NAMES, LONGITUDE_NAMES, is_latitude, is_longitude
from mpivcs.io.inputs.boxes import Flattening
from mpivcs.io.inputs.choice import referenced
from mpivcs.io.inputs.container import Container, Variable, to_text
from mpivcs.io.inputs.decoding import PACKING_ATTRIBUTES, RANGE_ATTRIBUTES, plan_decoding
from mpivcs.io.inputs.field import Field, read_decoded, read_stored

# They describe the stored values, or name variables that do not come along.
_LEFT_BEHIND = frozenset(
    [
        *PACKING_ATTRIBUTES,
        *RANGE_ATTRIBUTES,
        *("actual_range", "bounds", "climatology", "edges", "coordinates", "formula_terms"),
        *("grid_mapping", "cell_measures", "ancillary_variables", "mesh", "compress"),
    ]
)
_LONGEST_ATTRIBUTE = 100  # Values.
_BEST_COMPRESSION = 10_000  # Ten times that of gzip on zeros.


def is_implausible(nbytes: int, stored_bytes: float, harmless: int) -> bool:
    """Whether a file declares far more than it can hold, and too much to just go along with."""
    return nbytes > max(harmless, _BEST_COMPRESSION * stored_bytes)


def find_coordinates(container: Container, variable: Variable) -> dict[str, Variable]:
    """Those of its dimensions, those it names, and else latitudes and longitudes on its grid."""
    found = [container.variable(path) for path in variable.scales]
    found += [container.near(variable, dim) for dim in variable.dims if not variable.scales]
    found += referenced(container, variable, "coordinates")
    for is_kind, names in (is_latitude, LATITUDE_NAMES), (is_longitude, LONGITUDE_NAMES):
        if variable.has_named_dims and not any(v and is_kind(v.base_name, v.attrs) for v in found):
            found += [container.near(variable, name) for name in names]
    return {
        other.base_name: other
        for other in found
        if other and other.name != variable.name and _can_locate(container, other, variable)
    }


def dims_of(coordinate: Variable, variable: Variable) -> tuple[str, ...]:
    """Without the axis along which an array of characters spells its text."""
    is_spelled = coordinate.dtype == "S1" and not set(coordinate.dims[-1:]) <= set(variable.dims)
    return coordinate.dims[:-1] if is_spelled else coordinate.dims


def read_coordinate(
    container: Container, coordinate: Variable, dims: tuple[str, ...], order: tuple[str, ...]
) -> Coordinate:
    """With its `dims` put in the `order` of a grid's."""
    if coordinate.is_numeric:
        values = _numbers(container, coordinate)
    else:
        values = _texts(read_stored(container, coordinate), len(dims))
    ordered = tuple(dim for dim in order if dim in dims)
    values = values.transpose([dims.index(dim) for dim in ordered])
    return Coordinate(ordered, values, clean_attributes(coordinate.attrs))


def read_if_steady(
    container: Container, coordinate: Variable, order: tuple[str, ...]
) -> Coordinate | None:
    """A latitude or longitude that is repeated at each step, as WRF does; None if it moves."""
    name, attrs = coordinate.base_name, coordinate.attrs
    dims = tuple(dim for dim in order if dim in coordinate.dims)
    if not coordinate.is_numeric or not (is_latitude(name, attrs) or is_longitude(name, attrs)):
        return None
    steps = tuple(axis for axis, dim in enumerate(coordinate.dims) if dim not in dims)
    flattening = Flattening(coordinate.shape, (steps, tuple(map(coordinate.dims.index, dims))))
    field, array = Field.plan(container, coordinate, flattening), container.array(coordinate)
    (count, size), shape = field.shape, flattening.side_shape(1)
    if not count:
        return None
    first, last = (field.read(array, slice(i, i + 1), slice(0, size)) for i in (0, count - 1))
    is_steady = np.array_equal(first, last, equal_nan=True)
    return Coordinate(dims, first.reshape(shape), clean_attributes(attrs)) if is_steady else None


def clean_attributes(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """As JSON values, and only those that still hold for decoded values on their own."""
    kept = (name for name in attrs if name not in _LEFT_BEHIND and not name.startswith("_"))
    return {name: value for name in kept if (value := json_value(attrs[name])) is not None}


def json_value(value: Any) -> Any:
    """Text, a finite number or a short list of either; None for anything else."""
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


def _can_locate(container: Container, coordinate: Variable, variable: Variable) -> bool:
    lengths = dict(zip(variable.dims, variable.shape, strict=True))
    own = zip(dims_of(coordinate, variable), coordinate.shape, strict=False)
    return (
        coordinate.dtype.kind in "biufSUO"
        and coordinate.has_named_dims
        and all(lengths.get(dim) == length for dim, length in own)
        and not is_implausible(coordinate.nbytes, container.size, harmless=1 << 26)
    )


def _numbers(container: Container, coordinate: Variable) -> np.ndarray:
    """Integers stay exact, unless they are packed or have gaps."""
    if coordinate.dtype.kind == "f" or coordinate.written:
        return read_decoded(container, coordinate)
    decoding = plan_decoding(coordinate, container.label)
    values = read_stored(container, coordinate).view(decoding.stored)
    missing = decoding.missing(values)
    if decoding.is_packed or (missing is not None and missing.any()):
        return decoding.apply(values)
    return values.astype(values.dtype.newbyteorder("="))


def _texts(values: np.ndarray, ndim: int) -> np.ndarray:
    shape = values.shape[:ndim]
    if values.ndim > ndim:
        items = [row.tobytes() for row in values.reshape(math.prod(shape), values.shape[-1])]
        items = [item.partition(b"\0")[0] for item in items]
    else:
        items = values.ravel().tolist()
    texts = [to_text(item).rstrip() if isinstance(item, bytes) else str(item) for item in items]
    return np.array(texts, str).reshape(shape)
