"""Writing an input's grid into an output as CF dimensions and coordinates, and reading it back."""

import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np

from mpivcs.grid.coordinates import Coordinate, Grid
from mpivcs.io.outputs.netcdf import Contents, WholeArray
from mpivcs.io.outputs.own_files import BOOKKEEPING, OwnFile

# The prefix for an input's name or attribute that the output cannot use as it is.
_ASIDE = "input_"

# Attributes that would make readers decode values a second time, or seek absent variables.
_MISLEADING = BOOKKEEPING | frozenset(
    [
        "_FillValue",
        "_Unsigned",
        "_Encoding",
        "missing_value",
        "scale_factor",
        "add_offset",
        "valid_range",
        "valid_min",
        "valid_max",
        "dtype",
        "bounds",
        "climatology",
        "edges",
        "coordinates",
        "formula_terms",
        "grid_mapping",
        "ancillary_variables",
        "cell_measures",
    ]
)


@dataclass(frozen=True, eq=False)
class PlacedGrid:
    """A grid with the names that its dimensions and coordinates have in one file."""

    grid: Grid
    dims: tuple[str, ...]
    names: dict[str, str]
    bounds: dict[str, str]  # For each coordinate that has any, the variable that holds them.
    mappings: dict[str, str]

    @property
    def auxiliary(self) -> list[str]:
        """The coordinates that a variable on the grid must list in its `coordinates` attribute."""
        return [name for name in self.names.values() if name not in self.dims]

    def to_json(self) -> dict[str, Any]:
        coords: dict[str, dict[str, Any]] = {
            name: {"variable": self.names[name], "dims": list(coordinate.dims)}
            for name, coordinate in self.grid.coords.items()
        }
        for name, variable in self.bounds.items():
            coords[name]["bounds"] = variable
        shape = [int(length) for length in self.grid.shape]
        mappings = {"mappings": self.mappings} if self.mappings else {}
        return {"dims": list(self.grid.dims), "shape": shape, "coords": coords, **mappings}


def place_grid(contents: Contents, grid: Grid, reserved: Collection[str]) -> PlacedGrid:
    """Add a grid to `contents`, under the input's names where those are free."""
    dims = []
    for dim, length in zip(grid.dims, grid.shape, strict=True):
        dims.append(free_name(dim, contents, reserved))
        contents.dims[dims[-1]] = int(length)
    renamed, names = dict(zip(grid.dims, dims, strict=True)), {}
    for name, coordinate in grid.coords.items():
        is_axis = coordinate.dims == (name,)
        names[name] = renamed[name] if is_axis else free_name(name, contents, reserved)
        values = _storable_values(coordinate.values)
        contents.variables[names[name]] = WholeArray(
            tuple(renamed[dim] for dim in coordinate.dims),
            values,
            _safe_attributes(coordinate.attrs, values),
        )
    bounds = {
        name: _place_bounds(contents, names[name], coordinate.bounds, reserved)
        for name, coordinate in grid.coords.items()
        if coordinate.bounds is not None
    }
    mappings = {}
    for name, attrs in grid.mappings.items():
        mappings[name] = names.get(name) or free_name(name, contents, reserved)
        contents.variables.setdefault(
            mappings[name], WholeArray((), np.array(0, np.int32), storable_attributes(attrs))
        )
    return PlacedGrid(grid, tuple(dims), names, bounds, mappings)


def _place_bounds(
    contents: Contents, owner: str, bounds: np.ndarray, reserved: Collection[str]
) -> str:
    coordinate, dim = contents.variables[owner], f"nv{bounds.shape[-1]}"
    if contents.dims.get(dim) != bounds.shape[-1]:
        dim = free_name(dim, contents, reserved)
    contents.dims[dim] = bounds.shape[-1]
    name = coordinate.attrs["bounds"] = free_name(f"{owner}_bnds", contents, reserved)
    contents.variables[name] = WholeArray((*coordinate.dims, dim), _storable_values(bounds))
    return name


def grid_attributes(*grids: PlacedGrid) -> dict[str, str]:
    """Return the attributes `coordinates` and `grid_mapping` for a variable on these grids."""
    mappings = [name for grid in grids for name in grid.mappings.values()]
    auxiliary = [name for grid in grids for name in grid.auxiliary]
    return coordinates_attribute(auxiliary) | ({"grid_mapping": mappings[0]} if mappings else {})


def place_points(
    contents: Contents, placed: PlacedGrid, indices: np.ndarray, dim: str, reserved: Collection[str]
) -> list[str]:
    """Add a grid's coordinates at flat `indices`, as chosen_NAME along `dim`; return the names."""
    names = []
    for name, stored_name in placed.names.items():
        attrs = contents.variables[stored_name].attrs
        attrs = {key: attrs[key] for key in attrs if key not in ("axis", "bounds", "cf_role")}
        values = _storable_values(placed.grid.values_at(name, indices))
        names.append(free_name(f"chosen_{stored_name}", contents, reserved))
        contents.variables[names[-1]] = WholeArray((dim,), values, attrs)
    return names


def read_grid(stored: OwnFile, placement: dict[str, Any]) -> Grid:
    """Read back a grid that `place_grid` wrote. `placement` is from `PlacedGrid.to_json`."""
    coords = {
        name: Coordinate(
            tuple(entry["dims"]),
            stored.values(entry["variable"]),
            _input_attributes(stored.attrs(entry["variable"])),
            stored.values(entry["bounds"]) if "bounds" in entry else None,
        )
        for name, entry in placement["coords"].items()
    }
    mappings = {
        name: {
            key: np.asarray(value).tolist()
            for key, value in _input_attributes(stored.attrs(variable)).items()
        }
        for name, variable in placement.get("mappings", {}).items()
    }
    return Grid(tuple(placement["dims"]), tuple(placement["shape"]), coords, mappings)


def coordinates_attribute(names: list[str]) -> dict[str, str]:
    return {"coordinates": " ".join(names)} if names else {}


def free_name(wanted: str, contents: Contents, reserved: Collection[str] = ()) -> str:
    """Return `wanted` as a valid NetCDF name, prefixed until it is unused and not `reserved`."""
    name = re.sub(r"[^\w.+@-]", "_", str(wanted))[:200]
    while not re.match(r"\w", name) or any(
        name in taken for taken in (contents.dims, contents.variables, reserved)
    ):
        name = _ASIDE + name
    return name


def storable_attributes(attrs: dict[str, Any]) -> dict[str, Any]:
    """Attributes in types that NetCDF has; those that would mislead get a prefix."""
    return {
        _ASIDE + key if key in _MISLEADING or key.startswith(_ASIDE) else key: _storable(value)
        for key, value in attrs.items()
        if isinstance(key, str) and re.fullmatch(r"\w[^/]*", key)
    }


def _safe_attributes(attrs: dict[str, Any], values: np.ndarray) -> dict[str, Any]:
    """As `storable_attributes`, without time units that would stop xarray opening the file."""
    safe = storable_attributes(attrs)
    units = safe.get("units")
    if not isinstance(units, str) or "since" not in units:
        return safe
    padded = re.sub(r"(?<=since )\d{1,3}(?=-)", lambda year: year[0].zfill(4), units)
    if not _can_decode(values, padded, safe.get("calendar", "standard")):
        safe[_ASIDE + "units"] = safe.pop("units")
    elif padded != units:
        safe.update({"units": padded, _ASIDE + "units": units})
    return safe


def _input_attributes(attrs: dict[str, Any]) -> dict[str, Any]:
    """The attributes as the input had them: undoes the prefix of `storable_attributes`."""
    aside = {key[len(_ASIDE) :]: value for key, value in attrs.items() if key.startswith(_ASIDE)}
    return {
        key: attrs[key] for key in attrs if not key.startswith(_ASIDE) and key != "bounds"
    } | aside


def _can_decode(values: np.ndarray, units: str, calendar: Any) -> bool:
    try:
        with warnings.catch_warnings(action="error"):
            cftime.num2date([np.nanmin(values), np.nanmax(values)], units, calendar)
    except Exception:  # cftime has no exception of its own, and raises many built-in ones.
        return False
    return True


def _storable_values(values: np.ndarray) -> np.ndarray:
    values = np.asarray(values)
    if values.dtype.kind == "S":
        return np.asarray(np.char.decode(values, "utf-8", "replace"))
    if values.dtype.kind == "b":
        return values.astype(np.int8)
    if values.dtype.kind == "f" and values.itemsize not in (4, 8):
        return values.astype(np.float64)
    if values.dtype.kind in "iuf":
        return values.astype(values.dtype.newbyteorder("="), copy=False)
    return values.astype(str)


def _storable(value: Any) -> Any:
    if isinstance(value, str):
        return str(value)
    if isinstance(value, dict) or value is None:
        return str(value)
    array = _storable_values(np.ravel(value))
    if array.dtype.kind == "U" or not array.size:
        return " ".join(array.tolist())
    return array if array.size > 1 else array[0]
