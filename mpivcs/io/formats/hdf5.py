"""HDF5 files, which include NetCDF-4 and MATLAB v7.3: their variables and attributes."""

import os
import posixpath
import re
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from mpivcs.errors import InputError
from mpivcs.io.boxes import Shape
from mpivcs.io.formats import vtk_hdf
from mpivcs.io.formats.hdf5_dependencies import (
    broken_link,
    dataset_names,
    filter_names,
    require_filters,
    verify_dependencies,
)
from mpivcs.io.formats.hdf5_values import (
    Hdf5Array,
    indivisible_chunks,
    obstacle_to_mpio,
    open_file,
    open_for_reading,
    read_with_mpio,
    stored_dtype,
)
from mpivcs.io.stores.base import (
    InputFile,
    Probe,
    Store,
    StoredArray,
    Variable,
    default_fill,
    dim_names,
    reporting_damage,
    to_text,
)
from mpivcs.parallel.team import Team

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_NETCDF_FILE_MARKS = (b"_NCProperties", b"_nc3_strict")
_NETCDF_VARIABLE_MARKS = ("_Netcdf4Dimid", "_Netcdf4Coordinates")
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_RENAMED = "_nc4_non_coord_"  # Marks a variable that has the name of a dimension it is not on.
_BOOKKEEPING = frozenset(
    [
        "CLASS",
        "NAME",
        "DIMENSION_LIST",
        "DIMENSION_LABELS",
        "REFERENCE_LIST",
        *_NETCDF_VARIABLE_MARKS,
    ]
)


class Hdf5File(InputFile):
    format_names = ("HDF5", "NetCDF-4")
    has_collective_reads = True

    def __init__(self, path: str, file: h5py.File | None = None) -> None:
        """Open `path`, unless it is given as a `file` that is open already."""
        if file is None:
            super().__init__(path)
        else:  # It may be in memory or have been deleted, so its size on disk is not asked.
            self.path, self.label, self.size = path, f"'{path}'", np.inf
        self.file = open_file(path) if file is None else file
        self._is_netcdf = any(h5py.h5a.exists(self.file.id, mark) for mark in _NETCDF_FILE_MARKS)
        self.format = "NetCDF-4" if self._is_netcdf else "HDF5"
        self._variables: dict[str, Variable | None] = {}
        self._datasets: dict[str, h5py.Dataset] = {}
        self._scales: dict[Any, tuple[str, int]] = {}

    @staticmethod
    def recognises(probe: Probe) -> bool:
        if probe.start.startswith(_SIGNATURE):
            return True
        if probe.is_directory or probe.is_zip:
            return False
        # A user block, such as MATLAB's header, moves the signature to 512 times a power of two.
        with open(probe.path, "rb", buffering=0) as file:
            offsets = (1 << bits for bits in range(9, os.path.getsize(probe.path).bit_length()))
            return any(os.pread(file.fileno(), 8, offset) == _SIGNATURE for offset in offsets)

    @classmethod
    def wrap(cls, array: Any) -> tuple[Store, Variable] | None:
        if isinstance(array, h5py.Group):
            raise InputError(f"Pass one array of the {type(array).__name__}, such as data['t2m'].")
        if not isinstance(array, h5py.Dataset):
            return None
        _require_open(array)
        store = cls(array.file.filename, array.file)
        variable = store._describe((array.name or "").lstrip("/"), array)
        if variable is None:
            raise InputError(f"'{array.name}' is a dimension without values. Pass a variable.")
        return store, store.verified(variable)[0]

    @classmethod
    def obstacle_to_collective(cls, path: str, variable: Variable) -> str | None:
        if variable.locator:
            return "the input is a VTKHDF file with several steps"
        return obstacle_to_mpio(path, variable)

    @classmethod
    def open_collectively(
        cls, path: str, variable: Variable, team: Team
    ) -> AbstractContextManager[StoredArray]:
        return read_with_mpio(path, team, lambda file: cls(path, file)._stored_array(variable))

    def guarding_reads(self) -> AbstractContextManager[None]:
        _require_open(self.file)
        return reporting_damage(self.path)

    def names(self) -> list[str]:
        stored = dataset_names(self.file, "", set())
        return list(dict.fromkeys(name.replace(_RENAMED, "") for name in stored))

    def siblings(self, variable: Variable) -> list[Variable]:
        """Return the variables in the group of `variable`, but no links, which may be broken."""
        path = posixpath.dirname(variable.name)
        group = self.file[path or "/"]
        names = [n for n in group if isinstance(group.get(n, getlink=True), h5py.HardLink)]
        paths = (posixpath.join(path, name.replace(_RENAMED, "")) for name in names)
        return [found for name in paths if (found := self.variable(name))]

    def variable(self, name: str) -> Variable | None:
        if name not in self._variables:
            dataset = self._dataset(name)
            found = None if dataset is None else self._describe(name, dataset)
            self._variables[name] = found and vtk_hdf.as_field_or_time(self, found)
        return self._variables[name]

    def _describe(self, name: str, dataset: h5py.Dataset) -> Variable | None:
        """The dataset as a variable; None if it only stands for a dimension, and has no values."""
        attrs, shape = _Attributes(dataset), dataset.shape
        if str(attrs.raw("NAME")).startswith(_BARE_DIMENSION):
            return None
        self._datasets[name] = dataset
        shape = (0,) if shape is None else shape
        dims, lengths, scales = self._axes(name, dataset, attrs, shape)
        dtype, compression = stored_dtype(dataset), filter_names(dataset)
        return Variable(
            name,
            dims,
            lengths,
            dtype,
            attrs,
            chunks=indivisible_chunks(dataset, bool(compression)),
            compression=compression,
            has_default_fill=self._has_default_fill(dataset, attrs, dtype),
            own_fill=None if self._is_netcdf else _sentinel(dataset, dtype),
            written=None if lengths == shape else shape,
            scales=scales,
            holds_codes=str(attrs.raw("MATLAB_class")) == "char"
            or attrs.has_raw("MATLAB_object_decode"),
            reversed_by="MATLAB" if attrs.has_raw("MATLAB_class") else "",
        )

    def array(self, variable: Variable) -> StoredArray:
        if isinstance(table := variable.locator, vtk_hdf.StepTable):
            return vtk_hdf.Steps(variable, self._stored_array(table.stored))
        return self._stored_array(variable)

    def _stored_array(self, variable: Variable) -> Hdf5Array:
        dataset = self._datasets.get(variable.name)
        if dataset is None:
            dataset = open_for_reading(self.file, self._stored_name(variable.name), variable)
        if variable.compression:
            require_filters(dataset, self.label)
        return Hdf5Array(variable, dataset)

    def verified(self, variable: Variable) -> tuple[Variable, list[str]]:
        if isinstance(table := variable.locator, vtk_hdf.StepTable):
            vtk_hdf.require_fixed_mesh(variable, self.label)
            stored, files = self.verified(table.stored)
            if stored.holes:
                raise ValueError(f"parts of '{variable.name}' were never written")
            return variable, files
        dataset = self._datasets[variable.name]
        chunks, compression, files, holes = verify_dependencies(dataset, self.label)
        variable = replace(variable, holes=holes)
        if dataset.is_virtual:
            variable = replace(
                variable, chunks=chunks, compression=f"virtual {compression}".strip()
            )
        if dataset.file.filename != self.file.filename:  # Reached through an external link.
            files.append(os.path.abspath(dataset.file.filename))
        return variable, files

    def global_attribute(self, name: str, group: str = "") -> Any:
        return _Attributes(self.file[group or "/"]).raw(name)

    def stored_chunks(self, variable: Variable) -> Shape | None:
        return self._datasets[variable.name].chunks

    def close(self) -> None:
        self.file.close()

    def _stored_name(self, name: str) -> str:
        group, base = posixpath.split(name)
        renamed = posixpath.join(group, _RENAMED + base)
        return renamed if self.file.id.links.exists(renamed.encode()) else name

    def _dataset(self, name: str) -> h5py.Dataset | None:
        if not name or name not in self.file:
            return None
        try:
            found = h5py.h5o.open(self.file.id, self._stored_name(name).encode())
        except KeyError as error:
            if broken := broken_link(self.file, name):
                raise InputError(f"{broken} Restore that, or choose another variable.") from error
            raise
        is_dataset = isinstance(found, h5py.h5d.DatasetID)
        return h5py.Dataset(found, readonly=True) if is_dataset else None

    def _axes(
        self, name: str, dataset: h5py.Dataset, attrs: "_Attributes", shape: Shape
    ) -> tuple[tuple[str, ...], Shape, tuple[str, ...]]:
        """The names and lengths of the dimensions, and the paths of their scales."""
        names, lengths, paths = [""] * len(shape), list(shape), []
        for axis, scale in _scales_of(dataset, attrs).items():
            if scale.id not in self._scales:  # Its path and its length are both slow to find.
                path = name if scale is dataset else (scale.name or "").lstrip("/")
                self._scales[scale.id] = path, self._dimension_length(scale)
            path, length = self._scales[scale.id]
            names[axis], lengths[axis] = posixpath.basename(path), max(length, shape[axis])
            paths.append(path)
        if (labels := attrs.raw("DIMENSION_LABELS")) is not None:
            for axis, label in enumerate(np.atleast_1d(labels)[: len(shape)]):
                names[axis] = names[axis] or str(label or "")
        return dim_names(names), tuple(lengths), tuple(paths)

    def _dimension_length(self, scale: h5py.Dataset) -> int:
        """For an unlimited NetCDF dimension, the length of its longest variable; else 0."""
        if scale.maxshape[:1] != (None,) or not (self._is_netcdf or "_Netcdf4Dimid" in scale.attrs):
            return 0
        lengths = [scale.shape[0]]
        for reference, axis in scale.attrs.get("REFERENCE_LIST", ()):
            if (user := _dataset_at(reference, scale)) is not None:
                lengths += user.shape[axis : axis + 1]
        return max(lengths)

    def _has_default_fill(
        self, dataset: h5py.Dataset, attrs: "_Attributes", dtype: np.dtype
    ) -> bool:
        if (fill := default_fill(dtype)) is None:
            return False
        if self._is_netcdf or any(map(attrs.has_raw, _NETCDF_VARIABLE_MARKS)):
            return True
        # Early NetCDF-4 files have none of those marks, but set the dataset's own fill value.
        return attrs.has_raw("DIMENSION_LIST") and bool(dataset.fillvalue == fill)


class _Attributes(Mapping[str, Any]):
    """A dataset's attributes, each read on first use: they take most of the time of opening."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._dataset = dataset
        self._values: dict[str, Any] = {}
        self._names: list[str] = []
        h5py.h5a.iterate(dataset.id, lambda name: self._names.append(to_text(name)))

    def has_raw(self, name: str) -> bool:
        return name in self._names

    def raw(self, name: str) -> Any:
        """Return an attribute, even one that HDF5 or NetCDF keeps for itself; None if absent."""
        if name in self._names and name not in self._values:
            try:
                self._values[name] = _plain(self._read(name))
            except (TypeError, KeyError):  # Its type is not NumPy's, or its name not UTF-8.
                self._values[name] = ""
        return self._values.get(name)

    def _read(self, name: str) -> Any:
        """Read one attribute. Fixed-length text, the usual kind, bypasses h5py's slow interface."""
        attribute = h5py.h5a.open(self._dataset.id, name.encode())
        kind = attribute.get_type()
        is_fixed = isinstance(kind, h5py.h5t.TypeStringID) and not kind.is_variable_str()
        if not is_fixed or attribute.shape != ():
            return self._dataset.attrs[name]
        text = np.zeros((), f"S{kind.get_size()}")
        attribute.read(text, mtype=kind)
        return text.item().partition(b"\0")[0].rstrip()

    def __getitem__(self, name: str) -> Any:
        if name in _BOOKKEEPING or name not in self._names:
            raise KeyError(name)
        return self.raw(name)

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._names if name not in _BOOKKEEPING)

    def __len__(self) -> int:
        return sum(1 for _ in self)


def _require_open(member: h5py.HLObject) -> None:
    if not member:
        raise InputError("The dataset's file is closed. Keep it open, or pass its path instead.")


def _plain(value: Any) -> Any:
    """An attribute's value, with text as `str` and an array of one value as that value."""
    if isinstance(value, h5py.Empty):
        return ""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.flat[0]
    if isinstance(value, str):  # h5py escapes the bytes that are not UTF-8.
        value = value.encode(errors="surrogateescape")
    return to_text(value) if isinstance(value, bytes) else value


def _scales_of(dataset: h5py.Dataset, attrs: _Attributes) -> dict[int, h5py.Dataset]:
    """The dimension scale of each axis that has one. A scale is its own."""
    if attrs.has_raw("DIMENSION_LIST"):
        attached = enumerate(dataset.attrs["DIMENSION_LIST"][: dataset.ndim])
        found = {axis: _scale_at(each[0], dataset, axis) for axis, each in attached if len(each)}
        return {axis: scale for axis, scale in found.items() if scale is not None}
    return {0: dataset} if str(attrs.raw("CLASS")) == "DIMENSION_SCALE" and dataset.shape else {}


def _scale_at(reference: Any, dataset: h5py.Dataset, axis: int) -> h5py.Dataset | None:
    """A dataset that was copied from another file refers to nothing here, or to a stranger."""
    scale = _dataset_at(reference, dataset)
    if scale is None or not scale.shape or not h5py.h5ds.is_scale(scale.id):
        return None
    return scale if scale.maxshape[0] is None or scale.shape[0] == dataset.shape[axis] else None


def _dataset_at(reference: Any, beside: h5py.Dataset) -> h5py.Dataset | None:
    try:
        found = h5py.h5r.dereference(reference, beside.id)
    except (KeyError, ValueError, OSError, RuntimeError):
        return None
    return h5py.Dataset(found, readonly=True) if isinstance(found, h5py.h5d.DatasetID) else None


def _sentinel(dataset: h5py.Dataset, dtype: np.dtype) -> Any:
    """The dataset's own fill value, if nobody would write it as data: -9999, say, but not 1.

    The rest of a partly written chunk holds it, and only its value can tell that from data.
    """
    is_set = dataset.id.get_create_plist().fill_value_defined() == h5py.h5d.FILL_VALUE_USER_DEFINED
    if not is_set or dtype.kind not in "iuf" or not np.isfinite(fill := dataset.fillvalue):
        return None
    size = abs(float(fill))
    is_extreme = size >= (1e9 if dtype.kind == "f" else max(np.iinfo(dtype).max, 256))
    return fill if is_extreme or re.fullmatch(r"9{3,}(\.9+)?|99\.9+", f"{size:.7g}") else None
