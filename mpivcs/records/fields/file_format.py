"""The variables of the file that `mpivcs reconstruct` writes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpivcs.grid.coordinates import Grid
from mpivcs.grid.labels import find_clock
from mpivcs.io.outputs import Contents, StreamedArray, WholeArray
from mpivcs.io.outputs.placement import (
    PlacedGrid,
    free_name,
    grid_attributes,
    place_grid,
    storable_attributes,
)
from mpivcs.io.tables.fields import ROW
from mpivcs.matrix.source import Source
from mpivcs.parallel.team import Team
from mpivcs.records.selection.file_format import identifying_attributes, to_json
from mpivcs.records.selection.record import Record


@dataclass(frozen=True)
class FieldNames:
    """The names in the output file of one variable's field, standard error and indices."""

    field: str
    standard_error: str | None
    indices: list[tuple[str, str]]  # For each index: its name, and its standard error's.


def lay_out_fields(
    parts: list[Record], source: Source, paths: tuple[str, ...], team: Team, with_errors: bool
) -> tuple[Contents, list[FieldNames]]:
    """Collective. Return the contents of the output file, and the names for each of `parts`.

    `parts` has a record for each variable. `with_errors` adds a standard error for every value.
    """
    contents = Contents(attrs=identifying_attributes("reconstruction"))
    column_grid = place_grid(contents, parts[0].description.column_grid, ())
    row_grid = place_grid(contents, _with_time_axis(source.description.row_grid), ())
    layout = _FieldsLayout(contents, row_grid, column_grid)
    names = [layout.add_field(part, source.dtype, team, with_errors) for part in parts]
    contents.attrs |= {"inputs": to_json(paths), "columns": to_json(parts[0].columns)}
    return contents, names


def _with_time_axis(steps: Grid) -> Grid:
    """A table's dated rows become the dimension "time", which xarray pairs with a field's."""
    found = find_clock(steps)
    if steps.dims != (ROW,) or found is None or not found[1].dims:
        return steps
    coords = {**steps.coords, "time": found[1]}
    renamed = {name: replace(c, dims=("time",) * len(c.dims)) for name, c in coords.items()}
    return Grid(("time",), steps.shape, renamed)


@dataclass(frozen=True)
class _FieldsLayout:
    contents: Contents
    row_grid: PlacedGrid
    column_grid: PlacedGrid

    def add_field(self, part: Record, given: np.dtype, team: Team, with_errors: bool) -> FieldNames:
        dtype = np.result_type(given, part.coefficients.dtype)
        readings = ", ".join(part.observed) or "its values"
        comment = f"reconstructed from {readings} at {len(part.columns)} columns"
        attrs = storable_attributes(part.description.attrs) | {"comment": comment}
        field = self._add(part.description.variable or "field", dtype, attrs, is_on_grid=True)
        if part.unseen_column_errors is None:
            return FieldNames(field, None, [])

        related = [self._add_map_of_errors(field, part, team)]
        standard_error = None
        if with_errors:
            standard_error = self._add_standard_error(field, part, dtype, is_on_grid=True)
            related.append(standard_error)
        self.contents.variables[field].attrs["ancillary_variables"] = " ".join(related)
        indices = [self._add_index(name, field, part, dtype) for name in part.index_errors]
        return FieldNames(field, standard_error, indices)

    def _add_map_of_errors(self, field: str, part: Record, team: Team) -> str:
        grid = self.column_grid
        name = free_name(f"{field}_uncertainty", self.contents)
        attrs = {
            "long_name": f"estimated RMS error of {field}, over rows that lack no reading",
            "_FillValue": np.nan,
            **grid_attributes(grid),
            **_attributes_of_errors(part),
        }
        values = team.concatenate(np.asarray(part.unseen_column_errors))
        shape = self.contents.shape(grid.dims)
        self.contents.variables[name] = WholeArray(grid.dims, values.reshape(shape), attrs)
        return name

    def _add_index(self, index: str, field: str, part: Record, dtype: np.dtype) -> tuple[str, str]:
        attrs = {"long_name": f"mean of {field} over {index}"}
        if "units" in part.description.attrs:
            attrs["units"] = str(part.description.attrs["units"])
        wanted = f"{index}_{field}" if part.variable_errors else index
        wide = np.result_type(dtype, float)
        name = self._add(wanted, wide, attrs, is_on_grid=False)
        error = self._add_standard_error(name, part, wide, is_on_grid=False)
        self.contents.variables[name].attrs["ancillary_variables"] = error
        return name, error

    def _add_standard_error(self, of: str, part: Record, dtype: np.dtype, is_on_grid: bool) -> str:
        attrs = {"long_name": f"standard error of {of}, given the readings that each row has"}
        attrs |= _attributes_of_errors(part)
        return self._add(f"{of}_standard_error", np.finfo(dtype).dtype, attrs, is_on_grid)

    def _add(self, wanted: str, dtype: np.dtype, attrs: dict[str, Any], is_on_grid: bool) -> str:
        """A variable with a value for each row, and perhaps for each column. Returns its name."""
        name = free_name(wanted, self.contents)
        grids = [self.row_grid, self.column_grid] if is_on_grid else [self.row_grid]
        attrs = attrs | grid_attributes(*grids)
        if dtype.kind == "f":
            attrs["_FillValue"] = dtype.type(np.nan)
        across = self.column_grid.dims if is_on_grid else ()
        self.contents.variables[name] = StreamedArray(self.row_grid.dims, across, dtype, attrs)
        return name


def _attributes_of_errors(part: Record) -> dict[str, str]:
    described = part.description.attrs
    attrs = {}
    if "units" in described:
        attrs["units"] = str(described["units"])
    if "standard_name" in described:
        attrs["standard_name"] = f"{described['standard_name']} standard_error"
    return attrs
