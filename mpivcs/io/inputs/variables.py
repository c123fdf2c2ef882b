"""Which variable of a file is the data, and what the others are there for."""

import math
import posixpath
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from mpivcs.errors import InputError, option, suggestion, warn
from mpivcs.grid.dates import has_epoch, is_time
from mpivcs.grid.positions import is_latitude, is_longitude
from mpivcs.io.inputs.decoding import PACKING_ATTRIBUTES, RANGE_ATTRIBUTES
from mpivcs.io.name_order import in_name_order
from mpivcs.io.stores.base import Store, Variable, to_text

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
    "compress": "coordinate",
    "face_node_connectivity": "other",
    "grid_mapping": "grid mapping",
    "cell_measures": "ancillary",
    "ancillary_variables": "ancillary",
}
_BOUNDS_NAME = re.compile(r".*_(bnds|bounds|vertices)|(bounds|vertices)_.*")
AREA_NAMES = (
    *("area", "areaCell", "areaTriangle", "cell_area", "areacella", "areacello", "AREA", "AREA2D"),
    *("nod_area", "elem_area", "TAREA", "tarea", "gridcell_area"),
)
_MESH_NAME = re.compile(
    r"(.*/)?(mesh/.*|points|geometry|topology|coordinates|nodes|vertices|connectivity|cells)",
    re.IGNORECASE,
)
_MOST_CORNERS = 8  # A table of a mesh's points or cells is no wider than this.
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
_ANNOTATIONS = "obsm/", "varm/", "obsp/", "varp/", "uns/"  # Where AnnData keeps what is derived.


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


def match_variables(
    store: Store, texts: Sequence[str], must_have_all: bool
) -> dict[str, list[Variable]]:
    """The variables that each name or pattern matches, in natural order. Commas separate names.

    Several names may lie in files of their own, so a file need not have them all.
    """
    names = [name for text in texts for name in _split_names(store, text)]
    if len(set(names)) < len(names):
        raise InputError(f"{option('var')} names a variable twice: {', '.join(names)}.")
    found = {}
    for name in names:
        known = store.names() if not store.variable(name.strip("/")) else [name]
        if re.search(r"[*?[]", name) and name not in known:
            pattern = name.strip("/")
            paths = [
                n for n in known if fnmatchcase(n, pattern) and n.count("/") == pattern.count("/")
            ]
            role_of = roles(store)
            if matches := [
                choose_variable(store, n) for n in in_name_order(paths) if role_of.get(n) == "data"
            ]:
                found[name] = matches
                continue
        is_here = name in known or name in map(posixpath.basename, known)
        if is_here or must_have_all or len(names) == 1:
            found[name] = [choose_variable(store, name)]
    return found


def listed_names(texts: Sequence[Any]) -> list[str]:
    """Return the names in the option `var`, of which one text may have several, with commas."""
    return [name.strip() for text in texts for name in str(text).split(",")]


def _split_names(store: Store, text: Any) -> list[Any]:
    if not isinstance(text, str):
        raise InputError(f"A variable is chosen by its name, not by {text!r}.")
    if "," not in text or text in store.names() or text in map(posixpath.basename, store.names()):
        return [text]
    return [name for name in listed_names([text]) if name] or [text]


def find_variable(store: Store, name: str) -> Variable:
    """Find a variable by its full path, or by its base name if only one group has that name."""
    if not isinstance(name, str):
        raise InputError(f"A variable is chosen by its name, not by {name!r}.")
    if variable := store.variable(name.strip("/")):
        return variable
    matches = store.variables_called(name)
    if len(matches) == 1:
        return matches[0]
    if matches:
        where = "in several groups" if matches[0].base_name == name else "of several kinds"
        raise InputError(f"{store.label} has '{name}' {where}. Give one of: {_listed(matches)}.")
    names = [text for variable in store.variables() for text in (variable.name, variable.base_name)]
    raise InputError(
        f"{store.label} has no variable '{name}'.{suggestion(name, names)} {_offer(store)}"
    )


def _only_data_variable(store: Store, how: str | None) -> Variable:
    data, how = data_variables(store), how or option("var")
    if len(data) < 2 and [each.name for each in data] != ["X"]:
        _report_sparse_matrices(store, data, how)
    if len(data) > 1:
        raise InputError(
            f"{store.label} has {len(data)} data variables. Choose one with {how}: {_listed(data)}."
            f"{_pattern_hint(data) if how == option('var') else ''}"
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


def _report_sparse_matrices(store: Store, data: list[Variable], how: str) -> None:
    """They are groups of vectors, and so would be passed over for any dense matrix beside them."""
    names = set(store.names())
    groups = (
        posixpath.dirname(name) for name in sorted(names) if name.endswith(("/indptr", "/jc"))
    )
    if not (found := [group for group in groups if f"{group}/data" in names]):
        return
    text = (
        f"{store.label} holds the sparse matrices {', '.join(found)}. In HDF5, choose one with "
        f"{how}. From Zarr, first save it as .h5ad, or with scipy.sparse.save_npz."
    )
    if not data or data[0].name.startswith(_ANNOTATIONS):
        raise InputError(text)
    warn(f"'{data[0].name}' is read, but {text}")


def _pattern_hint(data: list[Variable]) -> str:
    patterns = Counter(re.sub(r"[0-9]+(?=[^0-9]*$)", "*", v.name) for v in data)  # The last number.
    pattern, count = patterns.most_common(1)[0]
    if count < 3:
        return " Several may be named, with commas."
    return (
        f" For a row from each numbered one, give {option('var', pattern)} {option('stack', True)}."
    )


def data_variables(store: Store) -> list[Variable]:
    """Return the variables that could be the data.

    Vectors count only if the file has no matrix, other than the tables of a mesh.
    """
    role_of = roles(store)
    data = [variable for variable in store.variables() if role_of[variable.name] == "data"]
    matrices = [variable for variable in data if len(variable.shape) > 1]
    vectors = Counter(variable.shape for variable in data if len(variable.shape) == 1)
    matrices = [each for each in matrices if each.base_name not in AREA_NAMES] or matrices
    # Many vectors of one length are steps or fields, and a narrow table beside them their mesh.
    has_steps = max(vectors.values(), default=0) >= _MOST_CORNERS
    is_mesh = [
        min(m.shape) <= _MOST_CORNERS and (has_steps or _MESH_NAME.fullmatch(m.name))
        for m in matrices
    ]
    return data if all(is_mesh) else matrices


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
    if attrs.keys() & {"cf_role", "sample_dimension", "instance_dimension"}:
        return "other"
    return "data" if variable.is_numeric and variable.shape else "other"


def _offer(store: Store) -> str:
    """A sentence for a message, which lists the data variables."""
    if data := data_variables(store):
        return f"Its data variables are: {_listed(data)}."
    return "It has no numeric data variable."


def _listed(variables: list[Variable]) -> str:
    shown = "; ".join(variable.summary for variable in variables[:_LONGEST_LIST])
    more = len(variables) - _LONGEST_LIST
    return f"{shown}; and {more} more, which mpivcs inspect lists" if more > 0 else shown


def clean_attributes(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes, as JSON values, that still hold once a variable is decoded and alone."""
    kept = (name for name in attrs if name not in _LEFT_BEHIND and not name.startswith("_"))
    return {name: value for name in kept if (value := json_value(attrs[name])) is not None}


def global_text(store: Store, name: str) -> str:
    """An attribute of the whole file as text; empty if it has none of that name."""
    value = json_value(store.global_attribute(name))
    return "" if value is None else "".join(map(str, np.ravel(value))).strip()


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
