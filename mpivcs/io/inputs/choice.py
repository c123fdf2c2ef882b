"""Which variable of a file is the data."""

import re

from mpivcs.errors import InputError, suggestion
from mpivcs.grid.dates import has_epoch, is_time
from mpivcs.grid.positions import is_latitude, is_longitude
from mpivcs.io.inputs.container import Container, Variable

# The attributes by which CF and UGRID name other variables, and what that makes those.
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
_LONGEST_LIST = 30


def roles(container: Container) -> dict[str, str]:
    """For each variable: data, coordinate, bounds, grid mapping, ancillary or other."""
    variables = container.variables()
    found = {variable.name: _own_role(variable) for variable in variables}
    for variable in variables:
        for scale in filter(None, map(container.variable, variable.scales)):
            if scale.name in found and scale.dims[:1] == (scale.base_name,):
                found[scale.name] = "coordinate"
        for attribute, role in _REFERENCES.items():
            for other in referenced(container, variable, attribute):
                if other.name in found and other.name != variable.name:
                    found[other.name] = role
    return found


def referenced(container: Container, variable: Variable, attribute: str) -> list[Variable]:
    """The variables that an attribute names, as in "lat lon" or "area: cell_area"."""
    words = re.split(r"[\s,]+", str(variable.attrs.get(attribute, "")))
    names = [word for word in words if word and not word.endswith(":")]
    return [found for name in names if (found := container.near(variable, name))]


def choose_variable(container: Container, name: str | None) -> Variable:
    """The numeric variable of that name or, without a name, the only data variable."""
    variable = _only_data_variable(container) if name is None else find_variable(container, name)
    if not variable.is_numeric:
        kind = "text" if variable.dtype.kind in "SUu" else f"values of type {variable.dtype}"
        raise InputError(
            f"'{variable.name}' in {container.label} holds {kind}, not numbers. {_offer(container)}"
        )
    return variable


def find_variable(container: Container, name: str) -> Variable:
    """By its path, or by its own name if no other group has one like it."""
    if not isinstance(name, str):
        raise InputError(f"A variable is chosen by its name, not by {name!r}.")
    if variable := container.variable(name.strip("/")):
        return variable
    variables = container.variables()
    matches = [variable for variable in variables if variable.base_name == name]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(
            f"{container.label} has '{name}' in several groups. Give one of: {_listed(matches)}."
        )
    names = [text for variable in variables for text in (variable.name, variable.base_name)]
    raise InputError(
        f"{container.label} has no variable '{name}'.{suggestion(name, names)} {_offer(container)}"
    )


def _only_data_variable(container: Container) -> Variable:
    data = _data_variables(container)
    if len(data) > 1:
        raise InputError(
            f"{container.label} has {len(data)} data variables. "
            f"Choose one with --var: {_listed(data)}."
        )
    if data:
        return data[0]
    if len(variables := container.variables()) == 1:
        return variables[0]
    if not variables:
        raise InputError(f"{container.label} has no variables. Check that it was written in full.")
    raise InputError(
        f"{container.label} has no numeric variable but for coordinates and the like. "
        f"To use one of those, name it with --var: {_listed(variables)}."
    )


def _data_variables(container: Container) -> list[Variable]:
    """Beside a matrix, vectors are its labels or the like."""
    role_of = roles(container)
    data = [variable for variable in container.variables() if role_of[variable.name] == "data"]
    return [variable for variable in data if len(variable.shape) > 1] or data


def _own_role(variable: Variable) -> str:
    name, attrs = variable.base_name, variable.attrs
    if "grid_mapping_name" in attrs:
        return "grid mapping"
    if _BOUNDS_NAME.fullmatch(name):
        return "bounds"
    is_place = is_latitude(name, attrs) or is_longitude(name, attrs)
    if variable.dims == (name,) or is_place or (has_epoch(attrs) and is_time(name, {})):
        return "coordinate"
    return "data" if variable.is_numeric and variable.shape and "cf_role" not in attrs else "other"


def _offer(container: Container) -> str:
    if data := _data_variables(container):
        return f"Its data variables are: {_listed(data)}."
    return "It has no numeric data variable."


def _listed(variables: list[Variable]) -> str:
    shown = "; ".join(variable.summary for variable in variables[:_LONGEST_LIST])
    more = len(variables) - _LONGEST_LIST
    return f"{shown}; and {more} more, which mpivcs inspect lists" if more > 0 else shown
