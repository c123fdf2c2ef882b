"""The option `split`: each level or component of a variable as a variable of its own."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mpivcs.errors import InputError, option, suggestion
from mpivcs.grid.coordinates import Coordinate
from mpivcs.grid.subsets import Subset
from mpivcs.io.inputs.locating import dims_of, find_coordinates, read_coordinate
from mpivcs.io.inputs.row_choice import steps_among
from mpivcs.io.stores.base import Store, Variable


@dataclass(frozen=True)
class Split:
    """What the user, or a result, asks for."""

    dim: str  # Or its number, or a coordinate along it.
    # For new data, the result's name for each variable and label. Other levels are left out.
    names: Mapping[tuple[str, str], str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Level:
    """One index of a variable along the dimension that is split."""

    name: str  # As a variable of its own, such as "t_850".
    variable: str
    dim: str
    index: int | None  # None if the file has just this level, as a scalar coordinate.
    value: Any
    attrs: dict[str, Any] | None  # The coordinate's. None if there is none, and `value` counts.
    dims_after: int  # How many dimensions of places follow `dim`.

    def of(self, subset: Subset, variable: Variable) -> Subset:
        """Narrow a subset of the variable down to this level."""
        if self.index is None:
            return subset
        return replace(
            subset,
            picks=subset.picks | {self.dim: np.array([self.index])},
            lengths=subset.lengths | {self.dim: variable.shape[variable.dims.index(self.dim)]},
            dropped=tuple(dict.fromkeys([*subset.dropped, self.dim])),
            outside=tuple(self._part_of(mask, subset) for mask in subset.outside),
        )

    def _part_of(self, mask: Coordinate, subset: Subset) -> Coordinate:
        if self.dim not in mask.dims:
            return mask
        is_own = subset.picks[self.dim] == self.index
        return replace(mask, values=mask.values.compress(is_own, mask.dims.index(self.dim)))


def label_of(value: Any) -> str:
    """Return a level's value as part of a name. It is the same in single and double precision."""
    return re.sub(r"[\s,/=]+", "_", value if isinstance(value, str) else f"{value:.6g}")


def levels_of(
    store: Store, variable: Variable, split: Split | None, subset: Subset, rows: Any
) -> list[Level | None]:
    """Return the variable's levels within the subset, or [None] if it is not split."""
    if split is None:
        return [None]
    coordinates = find_coordinates(store, variable)
    dim, coordinate = _find_dimension(store, variable, split.dim, coordinates)
    if dim is None:
        return [None]
    clock = steps_among(variable, coordinates)
    row_names = rows.split(",") if isinstance(rows, str) else np.ravel(rows).tolist()
    if dim == clock or dim in row_names:
        raise InputError(
            f"{option('split')}: '{dim}' forms the rows of {variable.summary}. Name a dimension "
            f"of levels or components, and leave that out of {option('rows')}."
        )
    places = [other for other in variable.dims if other != clock]
    if places == [dim]:
        raise InputError(
            f"{option('split')}: without '{dim}', {variable.summary} has no places to choose "
            "among. Leave the option out."
        )
    indices: list[Any]
    if dim in variable.dims:
        indices = list(range(variable.shape[variable.dims.index(dim)]))
        dims_after = len(places) - 1 - places.index(dim)
    else:  # The file has a single level, as a scalar coordinate.
        indices = [None]
        dims_after = len(places)
    values, attrs = _values_and_attributes(coordinate, indices)
    levels: list[Level | None] = []
    for index in subset.picks[dim].tolist() if dim in subset.picks else indices:
        value = values[index or 0]
        if split.names:
            name = split.names.get((variable.name, label_of(value)))
        else:
            name = f"{variable.name or dim}_{label_of(value)}"
        if name:
            levels.append(Level(name, variable.name, dim, index, value, attrs, dims_after))
    return levels


def _values_and_attributes(
    coordinate: Coordinate | None, indices: list[Any]
) -> tuple[list[Any], dict[str, Any] | None]:
    """Those of the coordinate, if it gives each level a label of its own; else the indices."""
    if coordinate is not None:
        values = coordinate.values.ravel().tolist()
        if len(set(map(label_of, values))) == len(values):
            return values, coordinate.attrs
    return indices, None


def _find_dimension(
    store: Store, variable: Variable, given: str, coordinates: dict[str, Variable]
) -> tuple[str | None, Coordinate | None]:
    """The dimension that the user means, if the variable has it, and its labels, if it has any."""
    dims = variable.dims
    if given not in dims and re.fullmatch(r"-?\d+", given) and -len(dims) <= int(given) < len(dims):
        given = dims[int(given)]
    found = coordinates.get(given)
    along = None if found is None else dims_of(found, variable)
    if found is None or along is None or len(along) > 1 or (given in dims and along != (given,)):
        return given if given in dims else None, None
    return (along or (given,))[0], read_coordinate(store, found, along, along)


def described(levels: list[Level]) -> dict[str, Any]:
    """Return `Description.split` for these levels."""
    first = levels[0]
    return {
        "dim": first.dim,
        "attrs": first.attrs,
        "dims_after": first.dims_after,
        "levels": {level.name: [level.variable, level.value] for level in levels},
    }


def nothing_to_split(split: Split, dims: tuple[str, ...]) -> InputError:
    if split.names:
        labels = ", ".join(dict.fromkeys(label for _, label in split.names))
        return InputError(
            f"The result was split along '{split.dim}', but the input has none of its levels. Give "
            f"it a dimension or coordinate '{split.dim}' with some of the values {labels}."
        )
    return InputError(
        f"{option('split')}: the input has no dimension '{split.dim}'."
        f"{suggestion(split.dim, dims)} Name one of levels or components, or leave the option "
        f"out. Its dimensions are: {', '.join(dims)}."
    )
