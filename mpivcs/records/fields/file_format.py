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
from mpivcs.records.fields.levels import level_grid, levels_by_field
from mpivcs.records.selection.file_format import identifying_attributes, to_json
from mpivcs.records.selection.record import Record


@dataclass(frozen=True)
class FieldNames:
    """The names in the output file of one variable's field, standard error and indices."""

    field: str
    standard_error: str | None
    indices: list[tuple[str, str]]  # For each index: its name, and its standard error's.
    first_column: int = 0  # The levels of a field lie side by side in it.


def lay_out_fields(
    result: Record,
    parts: dict[str, Record],
    source: Source,
    paths: tuple[str, ...],
    team: Team,
    with_errors: bool,
) -> tuple[Contents, dict[str, FieldNames]]:
    """Collective. Return the contents of the output file, and the names for each of `parts`.

    `parts` has a record for each variable. `with_errors` adds a standard error for every value.
    """
    contents = Contents(attrs=identifying_attributes("reconstruction"))
    places = result.description.column_grid
    # A lone level is still a coordinate of the places, and would take its dimension's name.
    coords = {n: c for n, c in places.coords.items() if n != result.description.split.get("dim")}
    column_grid = place_grid(contents, replace(places, coords=coords), ())
    row_grid = place_grid(contents, _with_time_axis(source.description.row_grid), ())
    names: dict[str, FieldNames] = {}
    axes: dict[str, PlacedGrid] = {}  # Fields with the same levels share their dimension.
    for field, own in levels_by_field(result.description, parts).items():
        grid = level_grid(result.description, own)
        key = str([grid.shape, *(c.values.tolist() for c in grid.coords.values())])
        if key not in axes:
            axes[key] = place_grid(contents, grid, ())
        layout = _FieldsLayout(contents, row_grid, axes[key], column_grid)
        levels = [parts[name] for name in own]
        added = layout.add_field(field, levels, source.dtype, team, with_errors)
        names.update(zip(own, added, strict=True))
    contents.attrs |= {"inputs": to_json(paths), "columns": to_json(result.columns)}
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
    level_grid: PlacedGrid  # Without dimensions, unless the field was split.
    column_grid: PlacedGrid

    def add_field(
        self, name: str, levels: list[Record], given: np.dtype, team: Team, with_errors: bool
    ) -> list[FieldNames]:
        part = levels[0]
        starts = range(0, len(levels) * part.shape[1], part.shape[1])
        dtype = np.result_type(given, part.coefficients.dtype)
        readings = ", ".join(part.observed) or "its values"
        comment = f"reconstructed from {readings} at {len(part.columns)} columns"
        attrs = storable_attributes(part.description.attrs) | {"comment": comment}
        field = self._add(name or "field", dtype, attrs, is_on_grid=True)
        if part.unseen_column_errors is None:
            return [FieldNames(field, None, [], start) for start in starts]

        related = [self._add_map_of_errors(field, levels, team)]
        standard_error = None
        if with_errors:
            standard_error = self._add_standard_error(field, part, dtype, is_on_grid=True)
            related.append(standard_error)
        self.contents.variables[field].attrs["ancillary_variables"] = " ".join(related)
        names = []
        for level, start in zip(levels, starts, strict=True):
            own = level.description.variable if self.level_grid.dims else field
            indices = [self._add_index(index, own, level, dtype) for index in level.index_errors]
            names.append(FieldNames(field, standard_error, indices, start))
        return names

    def _add_map_of_errors(self, field: str, levels: list[Record], team: Team) -> str:
        grid, dims = self.column_grid, self.level_grid.dims + self.column_grid.dims
        name = free_name(f"{field}_uncertainty", self.contents)
        attrs = {
            "long_name": f"estimated RMS error of {field}, over rows that lack no reading",
            "_FillValue": np.nan,
            **grid_attributes(grid),
            **_attributes_of_errors(levels[0]),
        }
        values = np.array(
            [team.concatenate(np.asarray(each.unseen_column_errors)) for each in levels]
        )
        shape = self.contents.shape(dims)
        self.contents.variables[name] = WholeArray(dims, values.reshape(shape), attrs)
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
        across = self.level_grid.dims + self.column_grid.dims if is_on_grid else ()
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
