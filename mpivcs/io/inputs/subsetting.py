"""A store that shows only a subset of another. It reads no chunk outside that."""

import math
from collections import ChainMap
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from mpivcs.grid.subsets import Subset
from mpivcs.io.boxes import Box, split_between_chunks
from mpivcs.io.holes import Holes
from mpivcs.io.inputs.flags import Rejections
from mpivcs.io.stores.base import SCRATCH_BYTES, Store, StoredArray, Variable

_CHEAP_GAP = 1 << 12  # Bytes. It is quicker to read through so few than to skip them.


def subset_of(store: Store, subset: Subset) -> Store:
    return SubsetStore(store, subset) if subset.picks else store


class SubsetStore(Store):
    """A store that shows a subset of another, cutting data, coordinates and masks alike."""

    def __init__(self, whole: Store, subset: Subset) -> None:
        self.whole, self._subset = whole, subset
        self.label, self.links_unnamed_dims = whole.label, whole.links_unnamed_dims

    @cached_property
    def size(self) -> float:
        return self.whole.size

    def names(self) -> list[str]:
        return self.whole.names()

    def variable(self, name: str) -> Variable | None:
        return self.part_of(found) if (found := self.whole.variable(name)) else None

    def siblings(self, variable: Variable) -> list[Variable]:
        return [self.part_of(other) for other in self.whole.siblings(variable)]

    def array(self, variable: Variable) -> StoredArray:
        if variable.whole is None:
            return self.whole.array(variable)
        stored = self.whole.array(variable.whole)
        picks, rejections = self._picks(variable.whole), None
        if variable.has_flags:
            rejected = Rejections(self.whole, variable.whole, self._subset.flags)
            rejections = SubsetArray(replace(variable, dtype=rejected.dtype), rejected, picks)
        return SubsetArray(variable, stored, picks, rejections)

    def verified(self, variable: Variable) -> tuple[Variable, list[str]]:
        whole, files = self.whole.verified(self.whole.variable(variable.name) or variable)
        return self.part_of(whole, is_data=True), files

    def global_attribute(self, name: str, group: str = "") -> Any:
        return self.whole.global_attribute(name, group)

    def guarding_reads(self) -> AbstractContextManager[None]:
        return self.whole.guarding_reads()

    def close(self) -> None:
        self.whole.close()

    def cut(self, vector: np.ndarray) -> np.ndarray:
        """Cut `vector` to the subset, along whichever dimension has its length."""
        dims = [dim for dim, length in self._subset.lengths.items() if length == len(vector)]
        return vector[self._subset.picks[dims[-1]]] if dims else vector

    def part_of(self, whole: Variable, is_data: bool = False) -> Variable:
        """Return the description of a variable once it is cut to the subset.

        With `is_data`, points of a curvilinear grid outside the requested region become gaps.
        """
        if not any(map(self._is_cut, whole.dims, whole.shape)):
            return whole
        picks, subset = self._picks(whole), self._subset
        axes = [axis for axis, dim in enumerate(whole.dims) if dim not in subset.dropped]
        gone = [dim for dim in whole.dims if dim in subset.dropped]
        holes = [each.at(picks) for each in (*whole.holes, *_beyond_written(whole))]
        holes += self._outside(whole, picks) if is_data else []
        named = {"coordinates": " ".join([str(whole.attrs.get("coordinates", "")), *gone])}
        return replace(
            whole,
            dims=tuple(whole.dims[axis] for axis in axes),
            shape=tuple(len(picks[axis]) for axis in axes),
            attrs=ChainMap(named, whole.attrs) if gone and axes else whole.attrs,  # type: ignore[arg-type]
            chunks=whole.chunks and tuple(whole.chunks[axis] for axis in axes),
            chunk_starts={
                place: np.flatnonzero(np.diff(_chunk_numbers(whole, axis, picks[axis]), prepend=-1))
                for place, axis in enumerate(axes if whole.chunks else ())
            },
            written=None,
            holes=tuple(_on_axes(each, axes) for each in holes if each.mask.any()),
            has_flags=is_data and any(each.subject == whole.name for each in subset.flags),
            whole=replace(whole, attrs={}),
        )

    def _is_cut(self, dim: str, length: int) -> bool:
        return self._subset.lengths.get(dim) == length

    def _picks(self, whole: Variable) -> list[np.ndarray]:
        return [
            self._subset.picks[dim] if self._is_cut(dim, length) else np.arange(length)
            for dim, length in zip(whole.dims, whole.shape, strict=True)
        ]

    def _outside(self, whole: Variable, picks: list[np.ndarray]) -> list[Holes]:
        found = []
        for mask in (mask for mask in self._subset.outside if set(mask.dims) <= set(whole.dims)):
            edges = tuple(
                np.arange(len(own) + 1) if dim in mask.dims else np.array([0, len(own)])
                for dim, own in zip(whole.dims, picks, strict=True)
            )
            values = mask.values.transpose(
                [mask.dims.index(d) for d in whole.dims if d in mask.dims]
            )
            found.append(Holes(edges, values.reshape([len(each) - 1 for each in edges])))
        return found


class SubsetArray(StoredArray):
    def __init__(
        self,
        variable: Variable,
        stored: StoredArray,
        picks: list[np.ndarray],
        rejections: StoredArray | None = None,
    ) -> None:
        super().__init__(variable)
        self._rejections = rejections
        assert variable.whole is not None
        self._dims = variable.dims
        self._whole = variable.whole
        self._stored = stored
        self._picks = picks

    def rejections(self) -> StoredArray:
        assert self._rejections is not None
        return self._rejections

    def read_box(self, box: Box) -> np.ndarray:
        edges = dict(zip(self._dims, box, strict=True))
        wanted = [
            own[edges.get(dim, slice(None))]
            for dim, own in zip(self._whole.dims, self._picks, strict=True)
        ]
        shape = [edge.stop - edge.start for edge in box]
        if all(isinstance(_as_slice(each), slice) for each in wanted):
            return self._stored.read_box(tuple(map(_as_slice, wanted))).reshape(shape)
        values = np.empty([len(each) for each in wanted], self.dtype)
        chunks = self._whole.chunks or (1,) * len(wanted)
        at_once = SCRATCH_BYTES // (math.prod(chunks) * self.dtype.itemsize)
        for span in product(*(self._spans(axis, each) for axis, each in enumerate(wanted))):
            for part in split_between_chunks(span, chunks, at_once):
                self._copy(part, wanted, values)
        return values.reshape(shape)

    def _spans(self, axis: int, wanted: np.ndarray) -> list[slice]:
        """Ranges that cover the indices, and pass over whatever is worth skipping."""
        whole, ascending = self._whole, np.sort(wanted)
        if whole.chunks:
            is_apart = np.diff(_chunk_numbers(whole, axis, ascending)) > 1
        else:
            stride = math.prod(whole.shape[axis + 1 :]) * self.dtype.itemsize
            is_apart = (np.diff(ascending) - 1) * stride > _CHEAP_GAP
        runs = np.split(ascending, 1 + np.flatnonzero(is_apart))
        return [slice(int(run[0]), int(run[-1]) + 1) for run in runs]

    def _copy(self, part: Box, wanted: list[np.ndarray], values: np.ndarray) -> None:
        pairs = list(zip(part, wanted, strict=True))
        places = [np.flatnonzero((each >= edge.start) & (each < edge.stop)) for edge, each in pairs]
        if not all(map(len, places)):
            return
        found = self._stored.read_box(part)
        for axis, ((edge, each), place) in enumerate(zip(pairs, places, strict=True)):
            found = found[(slice(None),) * axis + (_as_slice(each[place] - edge.start),)]
        targets = list(map(_as_slice, places))
        is_plain = sum(not isinstance(target, slice) for target in targets) < 2
        values[tuple(targets) if is_plain else np.ix_(*places)] = found


def _as_slice(indices: np.ndarray) -> Any:
    """Neighbours as a slice, which copies faster; any others as they are."""
    is_run = (np.diff(indices) == 1).all()
    return slice(int(indices[0]), int(indices[-1]) + 1) if is_run else indices


def _chunk_numbers(whole: Variable, axis: int, indices: np.ndarray) -> np.ndarray:
    if axis in whole.chunk_starts:
        return np.searchsorted(whole.chunk_starts[axis], indices, "right")
    return indices // (whole.chunks or ())[axis]


def _beyond_written(whole: Variable) -> list[Holes]:
    if not whole.written:
        return []
    mask = np.ones((2,) * len(whole.shape), bool)
    mask.flat[0] = False
    return [
        Holes(
            tuple(np.array([0, *pair]) for pair in zip(whole.written, whole.shape, strict=True)),
            mask,
        )
    ]


def _on_axes(holes: Holes, axes: list[int]) -> Holes:
    mask = holes.mask.reshape([holes.mask.shape[axis] for axis in axes])
    return Holes(tuple(holes.edges[axis] for axis in axes), mask)
