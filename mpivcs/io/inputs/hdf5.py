"""The variables of HDF5 files, and of the NetCDF-4 files that are laid over them."""

import math
import os
import posixpath
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from mpivcs.errors import InputError, warn
from mpivcs.io.inputs.boxes import Shape
from mpivcs.io.inputs.container import Container, StoredArray, Variable, dim_names, to_text
from mpivcs.io.inputs.decoding import default_fill
from mpivcs.io.inputs.hdf5_arrays import Hdf5Array, open_file, open_for_reading, stored_dtype
from mpivcs.io.inputs.hdf5_storage import filter_names, require_filters, verify_storage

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


class Hdf5File(Container):
    def __init__(self, file: h5py.File, label: str) -> None:
        self.file, self.label = file, label
        self._is_netcdf = any(h5py.h5a.exists(file.id, mark) for mark in _NETCDF_FILE_MARKS)
        self.format = "NetCDF-4" if self._is_netcdf else "HDF5"
        self._variables: dict[str, Variable | None] = {}
        self._datasets: dict[str, h5py.Dataset] = {}
        self._scales: dict[Any, tuple[str, int]] = {}

    @classmethod
    def open(cls, path: str, comm: Any = None) -> "Hdf5File":
        """With a communicator, collective."""
        container = cls(open_file(path, comm), f"'{path}'")
        container.size = os.path.getsize(path)
        return container

    def names(self) -> list[str]:
        stored = _dataset_names(self.file, "", set())
        return list(dict.fromkeys(name.replace(_RENAMED, "") for name in stored))

    def variable(self, name: str) -> Variable | None:
        if name not in self._variables:
            dataset = self._dataset(name)
            self._variables[name] = None if dataset is None else self.describe(name, dataset)
        return self._variables[name]

    def describe(self, name: str, dataset: h5py.Dataset) -> Variable | None:
        """None for a dimension without values of its own."""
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
            chunks=_indivisible_chunks(dataset, bool(compression)),
            compression=compression,
            has_default_fill=self._has_default_fill(dataset, attrs, dtype),
            written=None if lengths == shape else shape,
            scales=scales,
        )

    def array(self, variable: Variable) -> StoredArray:
        dataset = self._datasets.get(variable.name)
        if dataset is None:
            dataset = open_for_reading(self.file, self._stored_name(variable.name), variable)
        if variable.compression:
            require_filters(dataset, self.label)
        return Hdf5Array(variable, dataset)

    def verified(self, variable: Variable) -> tuple[Variable, list[str]]:
        dataset = self._datasets[variable.name]
        chunks, compression, files = verify_storage(dataset, self.label)
        if dataset.is_virtual:
            variable = replace(
                variable, chunks=chunks, compression=f"virtual {compression}".strip()
            )
        if dataset.file.filename != self.file.filename:  # Reached through an external link.
            files.append(os.path.abspath(dataset.file.filename))
        return variable, files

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
            if broken := _broken_link(self.file, name):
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
            if scale.id not in self._scales:  # Both halves are slow to find out.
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
        """An unlimited NetCDF dimension is as long as its longest variable. 0 for any other."""
        if scale.maxshape[:1] != (None,) or not (self._is_netcdf or "_Netcdf4Dimid" in scale.attrs):
            return 0
        lengths = [scale.shape[0]]
        for reference, axis in scale.attrs.get("REFERENCE_LIST", ()):
            lengths += h5py.h5r.dereference(reference, scale.id).shape[axis : axis + 1]
        return max(lengths)

    def _has_default_fill(
        self, dataset: h5py.Dataset, attrs: "_Attributes", dtype: np.dtype
    ) -> bool:
        if (fill := default_fill(dtype)) is None:
            return False
        if self._is_netcdf or any(map(attrs.has_raw, _NETCDF_VARIABLE_MARKS)):
            return True
        # Early NetCDF-4 has no other mark.
        return attrs.has_raw("DIMENSION_LIST") and bool(dataset.fillvalue == fill)


class _Attributes(Mapping[str, Any]):
    """Read on demand, since opening thousands of files spends most of its time on them."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._dataset = dataset
        self._values: dict[str, Any] = {}
        self._names: list[str] = []
        h5py.h5a.iterate(dataset.id, lambda name: self._names.append(to_text(name)))

    def has_raw(self, name: str) -> bool:
        return name in self._names

    def raw(self, name: str) -> Any:
        """Any attribute, bookkeeping included; None if there is none."""
        if name in self._names and name not in self._values:
            try:
                self._values[name] = _plain(self._read(name))
            except (TypeError, KeyError):  # Of a type that NumPy lacks, or misnamed.
                self._values[name] = ""
        return self._values.get(name)

    def _read(self, name: str) -> Any:
        """Text of fixed length, the usual kind, is much faster to read without h5py's help."""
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


def _plain(value: Any) -> Any:
    if isinstance(value, h5py.Empty):
        return ""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.flat[0]
    if isinstance(value, str):  # h5py escapes the bytes that are not UTF-8.
        value = value.encode(errors="surrogateescape")
    return to_text(value) if isinstance(value, bytes) else value


def _scales_of(dataset: h5py.Dataset, attrs: _Attributes) -> dict[int, h5py.Dataset]:
    if attrs.has_raw("DIMENSION_LIST"):
        attached = enumerate(dataset.attrs["DIMENSION_LIST"][: dataset.ndim])
        return {
            axis: h5py.Dataset(h5py.h5r.dereference(references[0], dataset.id), readonly=True)
            for axis, references in attached
            if len(references)
        }
    return {0: dataset} if str(attrs.raw("CLASS")) == "DIMENSION_SCALE" and dataset.shape else {}


def _indivisible_chunks(dataset: h5py.Dataset, is_filtered: bool) -> Shape | None:
    """Plain chunks that are whole slices of the array can be read in part, like no chunks."""
    chunks, shape = dataset.chunks, dataset.shape
    if chunks is None:
        return None
    is_large = math.prod(chunks) * dataset.dtype.itemsize >= 1 << 16
    return None if not is_filtered and is_large and chunks[1:] == shape[1:] else chunks


def _broken_link(group: h5py.Group, name: str) -> str | None:
    """A sentence that says so, if `name` is a link that leads nowhere."""
    link = group.get(name, getlink=True)
    if not isinstance(link, h5py.SoftLink | h5py.ExternalLink) or group.get(name) is not None:
        return None
    target = f"'{link.path}' in '{getattr(link, 'filename', group.file.filename)}'"
    return f"'{name}' in '{group.file.filename}' is a link to {target}, which is missing."


def _dataset_names(group: h5py.Group, prefix: str, visited: set[Any]) -> Iterator[str]:
    """Unlike `visit`, this follows links to other files. It passes over MATLAB's "#refs#"."""
    visited.add(group.id)
    for name in group:
        if not isinstance(name, str) or name.startswith("#"):
            continue
        if isinstance(group.get(name, getlink=True), h5py.SoftLink):
            continue
        if broken := _broken_link(group, name):
            warn(f"{broken} It is passed over.")
            continue
        member = group[name]
        if isinstance(member, h5py.Dataset):
            yield prefix + name
        elif isinstance(member, h5py.Group) and member.id not in visited:
            yield from _dataset_names(member, f"{prefix}{name}/", visited)
