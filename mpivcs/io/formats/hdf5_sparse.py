"""Sparse matrices in groups of an HDF5 file, as AnnData, 10x Genomics and MATLAB write them.

Such a group holds SciPy's three arrays `data`, `indices` and `indptr`. AnnData gives the shape and
the format in attributes, and the names in its tables `obs` and `var`. 10x stores features ×
barcodes by columns, with the shape and the names in the group. MATLAB stores by columns too,
under other names, with the number of rows as an attribute.
"""

import glob
import posixpath
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np
import scipy  # Loads scipy.sparse on first use.

from mpivcs.errors import InputError, option
from mpivcs.grid.coordinates import Coordinate, Grid
from mpivcs.io.formats.compressed_entries import compressed_entries, within_shape
from mpivcs.io.formats.hdf5 import Hdf5File
from mpivcs.io.formats.hdf5_dependencies import require_filters, verify_dependencies
from mpivcs.io.formats.hdf5_values import open_file, stored_dtype
from mpivcs.io.stores.base import (
    ENTRIES_AT_ONCE,
    Entries,
    Probe,
    SparseFile,
    Variable,
    is_implausible,
    to_text,
)
from mpivcs.ranges import pieces

_MATLAB_ROWS = "MATLAB_sparse"
# For each side of a 10x matrix: each label, and where version 3 and version 2 keep it.
_LABELS_OF_10X = (
    {"name": ("features/name", "gene_names"), "id": ("features/id", "genes")},
    {"name": ("barcodes",)},
)


def find_sparse_group(path: str, names: tuple[str, ...]) -> str | None:
    """Return the sparse group that `names` ask for, or else the file's default; None if dense."""
    with open_file(path) as file:
        if names:
            found = [name for name in names if _is_sparse_group(file, str(name))]
            if found and len(names) > 1:
                raise InputError(f"'{found[0]}' is sparse, so give {option('var')} only that.")
            name = str(names[0])
            if _is_sparse_group(file, "X") and name not in file and not glob.has_magic(name):
                known = ["X", *(f"layers/{layer}" for layer in file.get("layers", ()))]
                raise InputError(f"'{path}' has no '{name}'. Its matrices are {', '.join(known)}.")
            return found[0] if found else None
        found = [name for name in file if _is_sparse_group(file, name)]
        if "X" in found:
            return "X"
        if not found or not ("barcodes" in file[found[0]] or len(found) == len(file)):
            return None
        if len(found) > 1:
            raise InputError(
                f"'{path}' holds the sparse matrices {', '.join(found)}. Choose one with "
                f"{option('var', found[0])}."
            )
        return found[0]


def _is_sparse_group(file: h5py.File, name: str) -> bool:
    # A link may be broken, and asking for its class would open its target.
    is_own = name.strip("/") and isinstance(file.get(name, getlink=True), h5py.HardLink)
    if not is_own or file.get(name, getclass=True) is not h5py.Group:
        return False
    return all(array in file[name] for array in _arrays_of(file[name]))


def _arrays_of(group: h5py.Group) -> tuple[str, ...]:
    return ("data", "ir", "jc") if _MATLAB_ROWS in group.attrs else ("data", "indices", "indptr")


class SparseGroup(SparseFile):
    """A sparse matrix in an HDF5 group. It is opened by name, and so is not in `FORMATS`."""

    format_names = ("HDF5",)

    @staticmethod
    def recognises(probe: Probe) -> bool:
        return Hdf5File.recognises(probe)

    def __init__(self, path: str, name: str) -> None:
        super().__init__(path)
        self._file = open_file(path)
        try:
            self._describe(name.strip("/"))
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._file.close()

    def _describe(self, name: str) -> None:
        if not _is_sparse_group(self._file, name):
            raise InputError(f"{self.label} has no sparse matrix '{name}'. Leave that file out.")
        group = self._group = self._file[name]
        attrs = group.attrs
        self._is_10x = "barcodes" in group
        written = _texts(attrs.get("encoding-type", attrs.get("h5sparse_format", "")))[0]
        kind = written.removesuffix("_matrix") or ("csc" if self._is_10x else "")
        given = attrs.get("shape", attrs.get("h5sparse_shape", group.get("shape", ())))
        if _MATLAB_ROWS in attrs:
            kind, given = "csc", (np.ravel(attrs[_MATLAB_ROWS])[0], group["jc"].size - 1)
        shape = tuple(map(int, np.ravel(given)))
        if kind not in ("csr", "csc") or len(shape) != 2 or min(shape) < 0:
            raise InputError(
                f"'{name}' in {self.label} does not say its shape, and whether it is stored by "
                "rows or columns. Give it the attributes shape and encoding-type, as AnnData does."
            )
        arrays = [group[array] for array in _arrays_of(group)]
        for array, kinds in zip(arrays, ("biufc", "iu", "iu"), strict=True):
            if getattr(array, "ndim", 0) != 1 or stored_dtype(array).kind not in kinds:
                raise ValueError(f"'{array.name}' is no list of the right kind of numbers")
            require_filters(array, self.label)
        if is_implausible(8 * max(*shape, *map(len, arrays)), self.size, 1 << 30):
            raise ValueError(f"the shape {shape} of '{name}' is out of all proportion to its size")
        self._axis = int(kind == "csc")
        has_tables = "obs" in self._file and "var" in self._file
        self._tables = _tables_of(name) if has_tables else ("", "")
        if all(self._tables) and self._tables[0] != self._tables[1]:
            dims = "obs", "var"
        elif self._is_10x:
            dims = "feature", "barcode"
        else:
            dims = "dim_0", "dim_1"
        self.matrix = Variable(name, dims, shape, stored_dtype(arrays[0]).newbyteorder("="))

    def grids(self) -> tuple[Grid, ...]:
        found = []
        for axis, (dim, length) in enumerate(zip(self.matrix.dims, self.matrix.shape, strict=True)):
            labels = self._labels_of_10x(axis) if self._is_10x else self._index(self._tables[axis])
            if any(len(values) != length for values in labels.values()):
                raise ValueError(f"it has not one name for each of its {length} '{dim}'")
            # The two sides share a result file, so their coordinates need names of their own.
            coords = {f"{dim}_{key}": Coordinate((dim,), own) for key, own in labels.items()}
            found.append(Grid((dim,), (length,), coords))
        return tuple(found)

    def _labels_of_10x(self, axis: int) -> dict[str, np.ndarray]:
        return {
            label: _texts(self._group[place][()])
            for label, places in _LABELS_OF_10X[axis].items()
            for place in places
            if place in self._group
        }

    def _index(self, table_name: str) -> dict[str, np.ndarray]:
        """The names in one of AnnData's tables, in any of the ways in which it has stored them."""
        table = self._file.get(table_name) if table_name else None
        if isinstance(table, h5py.Dataset) and "index" in (table.dtype.names or ()):
            return {"name": _texts(table["index"])}
        if not isinstance(table, h5py.Group) or "_index" not in table.attrs:
            return {}
        index = table[_texts(table.attrs["_index"])[0]]
        if isinstance(index, h5py.Group) and "categories" in index:
            return {"name": _texts(index["categories"][()])[index["codes"][()]]}
        return {"name": _texts((index["values"] if isinstance(index, h5py.Group) else index)[()])}

    def load(self) -> Any:
        found = list(self.entries())
        if not found:
            return scipy.sparse.csr_array(self.matrix.shape)
        rows, columns, values = map(np.concatenate, zip(*found, strict=True))
        values = values.astype(np.promote_types(values.dtype, np.float32))
        return scipy.sparse.csr_array((values, (rows, columns)), self.matrix.shape)

    def entries(self) -> Iterator[Entries]:
        values, indices, starts = arrays = [self._group[a] for a in _arrays_of(self._group)]
        for array in arrays:  # Parts that were never written would be read as zeros.
            if verify_dependencies(array, self.label).holes:
                raise ValueError(f"parts of '{array.name}' were never written")
        parts = pieces(len(values), ENTRIES_AT_ONCE)
        both = ((indices[part], _joined_if_pairs(values[part])) for part in parts)
        found = compressed_entries(self.matrix.shape, self._axis, starts[()], both)
        return within_shape(found, self.matrix.shape)


def _joined_if_pairs(values: np.ndarray) -> np.ndarray:
    """MATLAB stores a complex number as its real and its imaginary part."""
    if not values.dtype.names:
        return values
    real, imaginary = values.dtype.names
    return values[real] + 1j * values[imaginary]


def _tables_of(name: str) -> tuple[str, str]:
    """Those of AnnData that name the rows and the columns of a group; empty if none does."""
    if name in ("raw/X", "raw.X"):
        return "obs", name.replace("X", "var")
    by_folder = {"layers": ("obs", "var"), "obsp": ("obs", "obs"), "varp": ("var", "var")}
    by_folder |= {"obsm": ("obs", ""), "varm": ("var", "")}
    return ("obs", "var") if name == "X" else by_folder.get(posixpath.dirname(name), ("", ""))


def _texts(values: Any) -> np.ndarray:
    listed = np.ravel(values).tolist()
    return np.array(
        [to_text(each) if isinstance(each, bytes) else str(each) for each in listed], str
    )
