"""Checks that all that an HDF5 dataset depends on is there: its filters, chunks and other files.

HDF5 does not check this itself. For a chunk that was never written, or a virtual dataset's absent
source, it silently gives fill values, or leaves the reader's memory as it was.
"""

import math
import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import h5py
import numpy as np

from mpivcs.errors import InputError, import_extra, warn
from mpivcs.io.boxes import Shape
from mpivcs.io.formats.hdf5_values import open_file
from mpivcs.io.holes import Holes
from mpivcs.io.stores.base import to_text

_DEEPEST_NESTING = 8
_MOST_CHUNKS = 1 << 31  # A shape with more is damaged, and is refused as such.
_SPARE_DESCRIPTORS = 64  # For MPI, Python and the outputs.
_BUILT_IN_FILTERS = {1: "gzip", 2: "shuffle", 3: "fletcher32", 4: "szip", 32000: "lzf"}


class Dependencies(NamedTuple):
    """How a dataset's values are really stored, which for a virtual one is as its sources are."""

    chunks: Shape | None
    compression: str
    files: list[str]  # Those that hold its values, other than the dataset's own.
    holes: tuple[Holes, ...]


class _Link(NamedTuple):
    """What a virtual dataset takes from one source."""

    file: str
    name: str
    values: int  # How many are taken.
    last: Shape | None  # The last index taken along each axis; None unless only a part is taken.
    target: Any  # The selection that it fills.


def filter_names(dataset: h5py.Dataset) -> str:
    return ", ".join(name for _, name in _filters(dataset))


def require_filters(dataset: h5py.Dataset, label: str) -> None:
    """Raise InputError unless HDF5 can undo the dataset's filters. Loads hdf5plugin if needed."""
    if dataset.is_virtual:  # Its sources were verified when it was first opened.
        with suppress(ImportError):
            import hdf5plugin  # noqa: F401 (importing it registers its filters)
    for code, name in _filters(dataset):
        if h5py.h5z.filter_avail(code):
            continue
        import_extra("hdf5plugin", "filters", f"{label} uses the HDF5 filter {name}, which")
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{label} uses the HDF5 filter {name} (number {code}), which is not installed. "
                "Set HDF5_PLUGIN_PATH to a folder that has it, or repack the file with gzip."
            )


def verify_dependencies(dataset: h5py.Dataset, label: str, depth: int = 0) -> Dependencies:
    """Follow a dataset to the files that hold its values; raise InputError if any is lacking."""
    if not dataset.is_virtual:
        require_filters(dataset, label)
        files = _external_files(dataset, label)
        return Dependencies(dataset.chunks, filter_names(dataset), files, _unwritten(dataset))
    if depth > _DEEPEST_NESTING:
        raise InputError(f"{label} has a virtual dataset that draws on itself. Rebuild it.")
    links = list(_mappings(dataset))
    sources = [_verify_source(dataset, label, depth, link) for link in links]
    if not sources:
        raise InputError(f"{label} has a virtual dataset without any source. Rebuild it.")
    files = sorted({path for source in sources for path in source.files})
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if 0 <= limit < len(files) + _SPARE_DESCRIPTORS:
        raise InputError(
            f"{label} draws on {len(files)} files, which HDF5 opens all at once, but only {limit} "
            "may be open. Raise that with ulimit -n, or give those files as the input."
        )
    chunks = sources[0].chunks
    if chunks:  # Sources are usually stacked along leading axes.
        chunks = ((1,) * dataset.ndim + chunks)[-dataset.ndim :]
    holes = (*_unmapped(dataset, links), *(each for source in sources for each in source.holes))
    return Dependencies(chunks, sources[0].compression, files, holes)


def _unwritten(dataset: h5py.Dataset) -> tuple[Holes, ...]:
    if not dataset.size or not dataset.shape or dataset.external:
        return ()
    chunks, corners = dataset.chunks or dataset.shape, []
    if dataset.chunks:
        expected = math.prod(-(-n // step) for n, step in zip(dataset.shape, chunks, strict=True))
        if dataset.id.get_num_chunks() >= expected or expected > _MOST_CHUNKS:
            return ()
        if hasattr(dataset.id, "chunk_iter"):
            dataset.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
        else:
            stored = map(dataset.id.get_chunk_info, range(dataset.id.get_num_chunks()))
            corners = [chunk.chunk_offset for chunk in stored]
    elif dataset.id.get_storage_size():
        return ()
    return (
        Holes.of_chunks(dataset.shape, chunks, np.array(corners, int).reshape(-1, len(chunks))),
    )


def _unmapped(dataset: h5py.Dataset, links: list[_Link]) -> tuple[Holes, ...]:
    """The parts of a virtual dataset that no source fills."""
    if sum(link.values for link in links) == dataset.size and len(links) == 1:
        return ()
    filled = [runs for link in links for runs in _runs(link.target, dataset.shape)]
    edges = tuple(
        np.unique(np.concatenate([[0, length], *(runs[axis].ravel() for runs in filled)]))
        for axis, length in enumerate(dataset.shape)
    )
    mask = np.ones([len(each) - 1 for each in edges], bool)
    for runs in filled:
        # A block lies within a run if an odd number of starts and stops come before it.
        inside = (
            np.searchsorted(bounds.ravel(), own[:-1], "right") % 2 == 1
            for bounds, own in zip(runs, edges, strict=True)
        )
        mask[np.ix_(*inside)] = False
    return (Holes(edges, mask),) if mask.any() else ()


def _runs(space: Any, shape: Shape) -> list[list[np.ndarray]]:
    """A selection as a union of products: each has ascending (start, stop) rows for every axis."""
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
        return [[np.array([[0, length]]) for length in shape]]
    if not space.is_regular_hyperslab():
        corners = space.get_select_hyper_blocklist().astype(np.int64)
        return [[np.array([[a, b + 1]]) for a, b in zip(*block, strict=True)] for block in corners]
    runs = []
    for length, start, stride, count, block in zip(
        shape, *space.get_regular_hyperslab(), strict=True
    ):
        starts = np.arange(start, length, stride)[: min(count, length)]
        runs.append(np.column_stack([starts, np.minimum(starts + min(block, length), length)]))
    return [runs]


def _moved(holes: Holes, source: h5py.Dataset, link: _Link, lacking: str) -> Holes:
    """A source's holes, in the indices of the virtual dataset."""
    first = last = np.zeros(0, int)
    if link.values:
        first, last = np.array(link.target.get_select_bounds())
    box = last - first + 1
    if link.values != source.size or box[box > 1].tolist() != [n for n in source.shape if n > 1]:
        raise InputError(
            f"{lacking}, parts of which were never written. Complete that file, or give the "
            "source files themselves as the input."
        )
    own = iter(each for each, n in zip(holes.edges, source.shape, strict=True) if n > 1)
    edges = tuple(
        start + (next(own) if n > 1 else np.arange(2)) for start, n in zip(first, box, strict=True)
    )
    return Holes(edges, holes.mask.reshape([len(each) - 1 for each in edges]))


def _filters(dataset: h5py.Dataset) -> list[tuple[int, str]]:
    creation = dataset.id.get_create_plist()
    filters = map(creation.get_filter, range(creation.get_nfilters()))
    return [
        (code, _BUILT_IN_FILTERS.get(code) or to_text(name).partition(";")[0] or str(code))
        for code, _, _, name in filters
    ]


def _mappings(dataset: h5py.Dataset) -> Iterator[_Link]:
    creation = dataset.id.get_create_plist()
    for index in range(creation.get_virtual_count()):
        file, name = creation.get_virtual_filename(index), creation.get_virtual_dsetname(index)
        target = creation.get_virtual_vspace(index)
        if _is_unlimited(target):  # It grows with its sources, so only the first must exist.
            file, name, count, last = file.replace("%b", "0"), name.replace("%b", "0"), 0, None
        elif count := target.get_select_npoints():
            source = creation.get_virtual_srcspace(index)
            is_part = source.get_select_type() == h5py.h5s.SEL_HYPERSLABS
            last = source.get_select_bounds()[1] if is_part else None
        else:
            continue
        yield _Link(file.replace("%%", "%"), name.replace("%%", "%"), count, last, target)


def _is_unlimited(space: Any) -> bool:
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return False
    _, _, count, block = space.get_regular_hyperslab()
    return h5py.h5s.UNLIMITED in count + block


def _verify_source(dataset: h5py.Dataset, label: str, depth: int, link: _Link) -> Dependencies:
    file, name, count, last, _ = link
    lacking = f"{label} has a virtual dataset that draws on '{name}' in '{file}'"
    if (path := _locate(file, dataset.file.filename)) is None:
        raise InputError(f"{lacking}, but that file is missing. Put it beside this one.")
    try:
        opened = open_file(path)
    except OSError as error:
        raise InputError(f"{lacking}, which cannot be read ({error}). Restore it.") from error
    with opened:
        source = opened.get(name)
        if not isinstance(source, h5py.Dataset):
            raise InputError(f"{lacking}, but that file has no such dataset. Restore it.")
        ends = zip(last or (), source.shape, strict=False)
        if source.size < count or any(index >= length for index, length in ends):
            raise InputError(f"{lacking}, which is smaller than it expects. Restore that file.")
        found = verify_dependencies(source, f"'{path}'", depth + 1)
        holes = tuple(_moved(each, source, link, lacking) for each in found.holes)
    files = found.files + ([] if file == "." else [os.path.abspath(path)])
    return found._replace(files=files, holes=holes)


def _locate(name: str, origin: str) -> str | None:
    """The path at which HDF5 will find the source file `name` of the file `origin`, if any."""
    if name == ".":
        return origin
    if os.path.isabs(name):
        if os.path.isfile(name):
            return name
        name = os.path.basename(name)
    home = os.path.dirname(os.path.abspath(origin))
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", home).split(os.pathsep)
    folders = [*filter(None, prefixes), home, "", os.path.dirname(os.path.realpath(origin))]
    return next(filter(os.path.isfile, (os.path.join(folder, name) for folder in folders)), None)


def _external_files(dataset: h5py.Dataset, label: str) -> list[str]:
    """The raw files that hold a dataset's values, checked, as HDF5 pads a short one with zeros."""
    home = os.path.dirname(os.path.abspath(dataset.file.filename))
    prefix = os.environ.get("HDF5_EXTFILE_PREFIX", "").replace("${ORIGIN}", home)
    files, left = [], dataset.nbytes if dataset.external else 0
    for name, offset, size in dataset.external or ():
        files.append(path := os.path.abspath(os.path.join(prefix, name)))
        needed = min(size, left)
        left -= needed
        if not os.path.isfile(path) or os.path.getsize(path) < offset + needed:
            raise InputError(
                f"{label} keeps its values in '{path}', which is missing or truncated. "
                "Restore it, or set HDF5_EXTFILE_PREFIX to its folder."
            )
    return files


def broken_link(group: h5py.Group, name: str) -> str | None:
    """If `name` is a link whose target is missing, a sentence that says so; else None."""
    link = group.get(name, getlink=True)
    if not isinstance(link, h5py.SoftLink | h5py.ExternalLink) or group.get(name) is not None:
        return None
    target = f"'{link.path}' in '{getattr(link, 'filename', group.file.filename)}'"
    return f"'{name}' in '{group.file.filename}' is a link to {target}, which is missing."


def dataset_names(group: h5py.Group, prefix: str, visited: set[Any]) -> Iterator[str]:
    """Yield the paths of all datasets below a group, passing over MATLAB's "#refs#".

    Unlike h5py's `visit`, this follows links to other files, and warns of those that are broken.
    """
    visited.add(group.id)
    for name in group:
        if not isinstance(name, str) or name.startswith("#"):
            continue
        if isinstance(group.get(name, getlink=True), h5py.SoftLink):
            continue
        if broken := broken_link(group, name):
            warn(f"{broken} It is passed over.")
            continue
        member = group[name]
        if isinstance(member, h5py.Dataset):
            yield prefix + name
        elif isinstance(member, h5py.Group) and member.id not in visited:
            yield from dataset_names(member, f"{prefix}{name}/", visited)
