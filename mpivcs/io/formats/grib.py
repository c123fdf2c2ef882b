"""GRIB files of edition 1 or 2, through ecCodes. Messages are sorted into variables by their keys.

A variable carries the places of its messages, so only one rank searches the file, and each then
decodes its own. No index is written.
"""

import math
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mpivcs.errors import InputError, import_extra, warn
from mpivcs.grid.coordinates import Coordinate
from mpivcs.grid.dates import encode_times
from mpivcs.grid.positions import EAST, NORTH
from mpivcs.io.boxes import Box, shape_of
from mpivcs.io.formats.base import InputFile, Probe, StoredArray, Variable
from mpivcs.io.formats.grib_messages import GribField, find_fields
from mpivcs.io.formats.loaded import LoadedStore

_GAP = float(np.finfo(np.float32).max)


class _Message(NamedTuple):
    field: GribField
    name: str
    kind: tuple[str, str]  # Of its level, and of its step, such as a mean or a maximum.
    grid: str  # A checksum.
    number: int
    start: np.datetime64
    time: np.datetime64
    level: float


class GribFile(InputFile):
    format_names = ("GRIB",)

    @staticmethod
    def recognises(probe: Probe) -> bool:
        return bool(re.match(rb"[\s\w\0\x01*]{0,120}?GRIB.{3}[\x01\x02]", probe.start, re.DOTALL))

    def __init__(self, path: str) -> None:
        super().__init__(path)
        try:
            self._codes = import_extra("eccodes", "grib", f"{self.label} is a GRIB file, which")
        except RuntimeError as error:
            raise InputError(f"ecCodes does not load ({error}). Install it again.") from error
        self._descriptor = os.open(path, os.O_RDONLY)
        self._problems: dict[str, str] = {}
        self._aliases: dict[str, str] = {}

    def names(self) -> list[str]:
        return self._contents.names()

    def variable(self, name: str) -> Variable | None:
        return self._contents.variable(name) or self._contents.variable(self._aliases.get(name, ""))

    def array(self, variable: Variable) -> StoredArray:
        if variable.locator is None:
            return self._contents.array(variable)
        return _Messages(variable, self)

    def verified(self, variable: Variable) -> tuple[Variable, list[str]]:
        if problem := self._problems.get(variable.name):
            raise InputError(f"'{variable.name}' in {self.label} {problem}")
        fields = () if variable.locator is None else variable.locator.ravel()
        if absent := sum(field is None for field in fields):
            warn(
                f"{absent:,} of the {len(fields):,} messages of {variable.summary} in {self.label} "
                "are missing, and count as gaps."
            )
        return variable, []

    def close(self) -> None:
        os.close(self._descriptor)

    def decode(self, field: GribField) -> np.ndarray:
        with self._message(field) as message:
            self._codes.codes_set(message, "missingValue", _GAP)
            values = self._codes.codes_get_values(message).astype(np.float32)
        values[values == _GAP] = np.nan
        return values

    @contextmanager
    def _message(self, field: GribField, most: int | None = None) -> Iterator[Any]:
        codes, content = self._codes, field.read(self._descriptor, most)
        try:
            message = codes.codes_new_from_message(content, partial=most is not None)
            try:
                yield message
            finally:
                codes.codes_release(message)
        except codes.CodesInternalError as error:
            raise ValueError(
                f"ecCodes cannot decode byte {field.ranges[0][0]:,} on: {error}"
            ) from error

    @cached_property
    def _contents(self) -> LoadedStore:
        groups: dict[str, dict[Any, list[_Message]]] = defaultdict(lambda: defaultdict(list))
        for header in map(self._header, find_fields(self._descriptor, self.label)):
            groups[header.name][header.kind].append(header)
        contents = LoadedStore()
        for name, kinds in groups.items():
            telling = [len({kind[part] for kind in kinds}) > 1 for part in (0, 1)]
            for kind, headers in kinds.items():
                suffixes = (part for part, tells in zip(kind, telling, strict=True) if tells)
                self._add(contents, "_".join([name, *suffixes]), headers)
        return contents

    def _header(self, field: GribField) -> _Message:
        with self._message(field, field.header_length) as message:

            def get(key: str, kind: type = str, absent: Any = "") -> Any:
                is_known = self._codes.codes_is_defined(message, key)
                return self._codes.codes_get(message, key, kind) if is_known else absent

            def moment(prefix: str) -> np.datetime64:
                day, clock = f"{get(f'{prefix}Date', int):08}", f"{get(f'{prefix}Time', int):04}"
                return np.datetime64(f"{day[:4]}-{day[4:6]}-{day[6:]}T{clock[:2]}:{clock[2:]}", "s")

            if (name := get("cfVarName")) in ("unknown", "~", ""):
                parts = "discipline", "parameterCategory", "parameterNumber", "indicatorOfParameter"
                name = "_".join(["parameter", *filter(None, (str(get(p, int)) for p in parts))])
            kind, grid = (get("typeOfLevel"), get("stepType")), get("md5GridSection")
            when = moment("data"), moment("validity")
            return _Message(
                field, name, kind, grid, get("number", int, 0), *when, get("level", float, 0)
            )

    def _add(self, contents: LoadedStore, name: str, headers: list[_Message]) -> None:
        with self._message(headers[0].field) as message:
            described = {"long_name": "name", "units": "units", "standard_name": "cfName"}
            attrs = {own: self._codes.codes_get(message, key) for own, key in described.items()}
            self._aliases.setdefault(self._codes.codes_get(message, "shortName"), name)
            places = self._places(message, name)
        for other in {
            header.grid: header for header in headers if header.grid != headers[0].grid
        }.values():
            with self._message(
                other.field
            ) as message:  # The editions describe one grid differently.
                if not _are_same(places, self._places(message, name)):
                    self._problems[name] = (
                        "has messages on several grids. Part them with grib_copy."
                    )
        axes, fields = self._sort(name, headers)
        coords = axes | places
        lengths = {
            d: n for c in coords.values() for d, n in zip(c.dims, c.values.shape, strict=True)
        }
        paths = [_add_coordinate(contents, name, *pair) for pair in coords.items()]
        attrs = {key: value for key, value in attrs.items() if value != "unknown"}
        shape = tuple(lengths.values())
        variable = Variable(
            name,
            tuple(lengths),
            shape,
            np.dtype(np.float32),
            attrs | {"coordinates": " ".join(paths)},
        )
        chunks = (1,) * fields.ndim + shape[fields.ndim :]
        contents.add(
            replace(
                variable, chunks=chunks, compression="packed", scales=tuple(paths), locator=fields
            ),
            None,
        )

    def _sort(self, name: str, headers: list[_Message]) -> tuple[dict[str, Coordinate], np.ndarray]:
        """The axes along which the messages differ, and the field at each of their indices."""
        keys = {
            key: np.array([getattr(h, key) for h in headers]) for key in ("number", "time", "level")
        }
        starts = np.array([header.start for header in headers])
        if len({(h.number, h.time, h.level) for h in headers}) < len(headers):  # Forecasts overlap.
            steps = (keys["time"] - starts) / np.timedelta64(1, "h")
            keys = {"number": keys["number"], "time": starts, "step": steps, "level": keys["level"]}
        level_type = headers[0].kind[0]
        known = {"step": {"units": "hours"}, "level": {"long_name": level_type}}
        known["level"] |= {"units": "hPa"} if level_type == "isobaricInhPa" else {}
        axes, indices = {}, []
        for key, values in keys.items():
            distinct, places = np.unique(values, return_inverse=True)
            numbers, attrs = encode_times(distinct) or (distinct, known.get(key, {}))
            if len(distinct) > 1 or key == "time":
                axes[key] = Coordinate((key,), numbers, attrs)
                indices.append(places)
            elif numbers[0]:
                axes[key] = Coordinate((), numbers.reshape(()), attrs)
        fields = np.full([len(axis.values) for axis in axes.values() if axis.dims], None, object)
        for header, place in zip(headers, zip(*indices, strict=True), strict=True):
            if fields[place] is not None:
                self._problems.setdefault(
                    name,
                    f"has several messages for {header.time}. Remove the repeats with grib_copy.",
                )
            fields[place] = header.field
        return axes, fields

    def _places(self, message: Any, name: str) -> dict[str, Coordinate]:
        codes = self._codes
        if codes.codes_get(message, "gridType") in ("sh", "unstructured_grid"):
            if codes.codes_get(message, "gridType") == "sh":
                self._problems[name] = "is spectral. Put it on a grid with cdo sp2gp."
            return {
                "cell": Coordinate(("cell",), np.arange(codes.codes_get_size(message, "values")))
            }
        north, east = (codes.codes_get_array(message, key) for key in ("latitudes", "longitudes"))
        shape = [
            codes.codes_get(message, key) if codes.codes_is_defined(message, key) else 0
            for key in ("Nj", "Ni")
        ]
        if math.prod(shape) != len(north):
            return {
                "latitude": Coordinate(("cell",), north, NORTH),
                "longitude": Coordinate(("cell",), east, EAST),
            }
        step = -1 if codes.codes_get(message, "jPointsAreConsecutive") else 1
        north, east = (
            angles.reshape(shape[::step]).T if step < 0 else angles.reshape(shape)
            for angles in (north, east)
        )
        if (north == north[:, :1]).all() and (east == east[:1]).all():
            axes = [("latitude", north[:, 0], NORTH), ("longitude", east[0], EAST)][::step]
            return {key: Coordinate((key,), values.copy(), attrs) for key, values, attrs in axes}
        planes = [("latitude", north, NORTH), ("longitude", east, EAST)]
        return {
            key: Coordinate(("y", "x")[::step], v.T if step < 0 else v, attrs)
            for key, v, attrs in planes
        }


class _Messages(StoredArray):
    def __init__(self, variable: Variable, file: GribFile) -> None:
        super().__init__(variable)
        self._fields, self._file = variable.locator, file
        self._grid_shape = variable.shape[self._fields.ndim :]

    def read_box(self, box: Box) -> np.ndarray:
        values, count = np.full(shape_of(box), np.nan, self.dtype), self._fields.ndim
        for place, field in np.ndenumerate(self._fields[box[:count]]):
            if field is not None:
                values[place] = self._file.decode(field).reshape(self._grid_shape)[box[count:]]
        return values


def _are_same(first: dict[str, Coordinate], second: dict[str, Coordinate]) -> bool:
    pairs = [(c.values, second[name].values) for name, c in first.items() if name in second]
    return list(first) == list(second) and all(
        a.shape == b.shape and np.abs((a - b + 180) % 360 - 180).max() < 2e-3 for a, b in pairs
    )


def _add_coordinate(contents: LoadedStore, owner: str, name: str, coordinate: Coordinate) -> str:
    """Variables share a coordinate where they can. Returns its path."""
    if known := contents.variable(name):
        is_same = (known.dims, known.attrs) == (coordinate.dims, coordinate.attrs)
        if not (is_same and np.array_equal(contents.values_of(name), coordinate.values)):
            name = f"{owner}_axes/{name}"
    contents.add_coordinate(name, coordinate)
    return name
