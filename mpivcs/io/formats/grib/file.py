"""A GRIB file as a store of variables.

A variable carries the places of its messages, so only one rank searches the file, and each then
decodes its own. No index is written.
"""

import math
import os
import re
from collections import defaultdict
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np

from mpivcs.errors import InputError, warn
from mpivcs.grid.coordinates import Coordinate
from mpivcs.io.boxes import Box, shape_of
from mpivcs.io.formats.grib.axes import lay_out
from mpivcs.io.formats.grib.codes import Message, load_eccodes, opened
from mpivcs.io.formats.grib.grids import GribGrid, grid_of, values_in_order
from mpivcs.io.formats.grib.messages import GribField, find_fields, has_message_near_start
from mpivcs.io.formats.grib.products import (
    GribHeader,
    GribProduct,
    HeaderReader,
    origin_keys,
    sort_into_products,
)
from mpivcs.io.stores.base import InputFile, Probe, StoredArray, Variable, require_plausible
from mpivcs.io.stores.loaded import LoadedStore

_DTYPE = np.dtype(np.float32)
_HARMLESS_FIELD = 1 << 27  # Bytes. A constant field has no stored values, however large it is.


class GribFile(InputFile):
    format_names = ("GRIB",)

    @staticmethod
    def recognises(probe: Probe) -> bool:
        return bool(re.match(rb"[\s\w\0\x01*]{0,120}?GRIB.{3}[\x01\x02]", probe.start, re.DOTALL))

    @staticmethod
    def recognises_further_in(probe: Probe) -> bool:
        return has_message_near_start(probe.path)

    def __init__(self, path: str) -> None:
        super().__init__(path)
        self._eccodes = load_eccodes(self.label)
        self._descriptor = os.open(path, os.O_RDONLY)
        self._grids: dict[str, GribGrid] = {}  # By their checksums.
        # By the name of the variable, since they matter only if that is read.
        self._problems: dict[str, str] = {}
        self._doubts: dict[str, list[str]] = defaultdict(list)

    def names(self) -> list[str]:
        return self._contents.names()

    def variable(self, name: str) -> Variable | None:
        if found := self._contents.variable(name):
            return found
        meant = self.variables_called(name)
        return meant[0] if len(meant) == 1 else None

    def variables_called(self, name: str) -> list[Variable]:
        meant = (each.name for each in self._products if each.answers_to(name))
        return list(filter(None, map(self._contents.variable, meant)))

    def array(self, variable: Variable) -> StoredArray:
        if variable.locator is None:
            return self._contents.array(variable)
        return _Messages(variable, self)

    def verified(self, variable: Variable) -> tuple[Variable, list[str]]:
        if problem := self._problems.get(variable.name):
            raise InputError(f"'{variable.name}' in {self.label} {problem}")
        for doubt in self._doubts[variable.name]:
            warn(doubt)
        fields = () if variable.locator is None else variable.locator.ravel()
        if absent := sum(field is None for field in fields):
            warn(
                f"{absent:,} of the {len(fields):,} messages of {variable.summary} in {self.label} "
                "are missing, and count as gaps."
            )
        return variable, []

    def close(self) -> None:
        os.close(self._descriptor)

    def decode(self, field: GribField, shape: tuple[int, ...]) -> np.ndarray:
        with self._message(field) as message:
            if (count := message.length("values")) != math.prod(shape):
                raise ValueError(f"a message has {count:,} values for {math.prod(shape):,} points")
            return values_in_order(message).reshape(shape)

    def _message(self, field: GribField, whole: bool = True) -> AbstractContextManager[Message]:
        return opened(self._eccodes, self._descriptor, field, whole)

    @cached_property
    def _products(self) -> list[GribProduct]:
        reader = HeaderReader()

        def header_of(field: GribField) -> GribHeader:
            with self._message(field, whole=False) as message:
                return reader.read(message, field)

        def keys_of(header: GribHeader) -> dict[str, Any]:
            with self._message(header.field, whole=False) as message:
                return origin_keys(message)

        fields = find_fields(self._descriptor, self.label)
        return sort_into_products(map(header_of, fields), keys_of)

    @cached_property
    def _contents(self) -> LoadedStore:
        contents = LoadedStore()
        for product in self._products:
            self._add(contents, product)
        return contents

    def _add(self, contents: LoadedStore, product: GribProduct) -> None:
        name = product.name
        first = product.headers[0]
        attrs = self._attributes(product)
        grid = self._common_grid(product)
        axes = lay_out(product.headers)
        if axes.repeated:
            self._problems.setdefault(
                name,
                f"has several messages for {axes.repeated.time}, whose products differ in no key. "
                "Remove the repeats with grib_copy.",
            )
        # As coordinates, these tell the files of a series apart.
        details = {key: Coordinate((), np.array(value)) for key, value in first.details}
        if first.layer_end is not None and "level" not in axes.dims:
            details["layer_end"] = Coordinate((), np.array(first.layer_end), {"axis": "Z"})
        coords = axes.coords | details | grid.coords
        paths = [_add_coordinate(contents, name, *pair) for pair in coords.items()]
        attrs["coordinates"] = " ".join(paths)
        if grid.areas is not None:
            areas = Coordinate(tuple(grid.lengths), grid.areas, {"units": "m2"})
            attrs["cell_measures"] = f"area: {_add_coordinate(contents, name, 'cell_area', areas)}"
        variable = Variable(
            name,
            (*axes.dims, *grid.lengths),
            (*axes.fields.shape, *grid.lengths.values()),
            _DTYPE,
            attrs,
            chunks=(*(1 for _ in axes.dims), *grid.lengths.values()),
            compression="packed",
            scales=tuple(paths),
            locator=axes.fields,
        )
        contents.add(variable, None)

    def _attributes(self, product: GribProduct) -> dict[str, str]:
        described = {"long_name": "name", "units": "units", "standard_name": "cfName"}
        with self._message(product.headers[0].field) as message:
            attrs = {own: message.get(key) for own, key in described.items()}
            if message.number("isSpectral"):
                self._problems[product.name] = "is spectral. Put it on a grid with cdo sp2gp."
        return {key: value for key, value in attrs.items() if value != "unknown"}

    def _common_grid(self, product: GribProduct) -> GribGrid:
        header_by_grid = {header.grid: header for header in product.headers}
        first, *others = map(self._grid, header_by_grid.values())
        if not all(map(first.has_places_of, others)):
            problem = "has messages on several grids. Part them with grib_copy."
            self._problems.setdefault(product.name, problem)
        self._doubts[product.name] += [doubt for grid in (first, *others) for doubt in grid.doubts]
        return first

    def _grid(self, header: GribHeader) -> GribGrid:
        if header.grid not in self._grids:
            with self._message(header.field) as message:
                size = message.number("numberOfDataPoints") or message.length("values")
                declared = f"a grid of {size:,} points"
                nbytes = size * _DTYPE.itemsize
                require_plausible(self.label, declared, nbytes, self.size, _HARMLESS_FIELD)
                self._grids[header.grid] = grid_of(message, size)
        return self._grids[header.grid]


class _Messages(StoredArray):
    def __init__(self, variable: Variable, file: GribFile) -> None:
        super().__init__(variable)
        self._fields = variable.locator
        self._file = file
        self._grid_shape = variable.shape[self._fields.ndim :]

    def read_box(self, box: Box) -> np.ndarray:
        values = np.full(shape_of(box), np.nan, self.dtype)
        of_messages, of_grid = box[: self._fields.ndim], box[self._fields.ndim :]
        for place, field in np.ndenumerate(self._fields[of_messages]):
            if field is not None:
                values[place] = self._file.decode(field, self._grid_shape)[of_grid]
        return values


def _add_coordinate(contents: LoadedStore, owner: str, name: str, coordinate: Coordinate) -> str:
    """Variables share a coordinate where they can. Returns its path."""
    if known := contents.variable(name):
        is_same = (known.dims, known.attrs) == (coordinate.dims, coordinate.attrs)
        if not (is_same and np.array_equal(contents.values_of(name), coordinate.values)):
            name = f"{owner}_axes/{name}"
    contents.add_coordinate(name, coordinate)
    return name
