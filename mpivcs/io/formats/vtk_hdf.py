"""VTKHDF files with several steps. They store each field's steps end to end, as one long table."""

import re
from dataclasses import dataclass, replace

import numpy as np

from mpivcs.errors import InputError
from mpivcs.io.boxes import Box
from mpivcs.io.stores.base import Store, StoredArray, Variable

_FIELD = re.compile(r"(VTKHDF(?:/.+)?)/(Point|Cell)Data/([^/]+)")
_TIMES = re.compile(r"VTKHDF(/.+)?/Steps/Values")
_STRUCTURE = re.compile(r"VTKHDF(/.+)?/(Steps/.*|NumberOf\w+|Points|Connectivity|Offsets|Types)")


@dataclass(frozen=True, eq=False)
class StepTable:
    """Where the steps of a field lie. It is the `locator` of the field's variable."""

    stored: Variable  # The table.
    starts: np.ndarray  # The first row of each step.


def as_field_or_time(store: Store, stored: Variable) -> Variable:
    """Return a VTKHDF dataset as a variable with a time axis, if it has steps or holds times."""
    if _TIMES.fullmatch(stored.name) and len(stored.shape) == 1:
        return replace(stored, dims=("time",), attrs={"standard_name": "time"})
    if _STRUCTURE.fullmatch(stored.name):
        return replace(stored, attrs={"cf_role": "mesh_topology"})  # So it is not taken as data.
    match = _FIELD.fullmatch(stored.name)
    times = match and store.variable(f"{match[1]}/Steps/Values")
    if not (match and times and stored.shape and times.nbytes):
        return stored
    root, kind, name = match.groups()
    is_image = str(store.global_attribute("Type", root)) == "ImageData"  # A row for each step.
    step_count = times.shape[0]
    sizes = np.ones(step_count, int) if is_image else _sizes_of_steps(store, root, kind, step_count)
    if offsets := store.variable(f"{root}/Steps/{kind}DataOffsets/{name}"):
        starts = _first_values(store, offsets, step_count)
    elif sizes is not None and stored.shape[0] == sizes.sum():  # Its length shows that it changes.
        starts = np.cumsum(sizes) - sizes
    elif offsets := store.variable(f"{root}/Steps/{kind}Offsets"):  # The geometry's then hold.
        starts = _first_values(store, offsets, step_count)
    else:
        return stored
    if not starts.any():  # It does not change with time.
        return stored
    inner = dict(zip(stored.dims[1:], stored.shape[1:], strict=True))
    if not is_image:
        # Without the mesh's own counts, the last step is what remains of the table.
        sizes = np.diff(np.unique(starts), append=stored.shape[0]) if sizes is None else sizes
        is_fixed = len(set(sizes)) == 1 and starts.max() + sizes[0] <= stored.shape[0]
        inner = {kind.lower(): int(sizes[0]) if is_fixed else 0} | inner
    return replace(
        stored,
        dims=("time", *inner),
        shape=(len(starts), *inner.values()),
        attrs={**stored.attrs, "coordinates": f"/{times.name}"},
        chunks=(1, *inner.values()) if stored.chunks else None,
        locator=StepTable(replace(stored, attrs={}), starts),
    )


def _sizes_of_steps(store: Store, root: str, kind: str, step_count: int) -> np.ndarray | None:
    """The number of points or cells in each step, over all its parts; None if that is not given."""
    of_parts = store.variable(f"{root}/NumberOf{kind}s")
    if not (of_parts and of_parts.nbytes):
        return None
    counts = _first_values(store, of_parts, of_parts.shape[0])
    offsets = store.variable(f"{root}/Steps/PartOffsets")
    numbers = store.variable(f"{root}/Steps/NumberOfParts")
    if offsets:
        firsts = _first_values(store, offsets, step_count)
    elif len(counts) % step_count == 0:  # Each step has as many parts of its own.
        firsts = np.arange(step_count) * (len(counts) // step_count)
    else:  # All share the same parts.
        firsts = np.zeros(step_count, int)
    if numbers:
        ends = firsts + _first_values(store, numbers, step_count)
    else:
        edges = np.append(np.unique(firsts), len(counts))
        ends = edges[np.searchsorted(edges, firsts, "right")]
    before = np.append(0, np.cumsum(counts))
    return before[ends] - before[firsts]


def _first_values(store: Store, vector: Variable, count: int) -> np.ndarray:
    """The offsets of cells have a column for each kind of cell, of which the first counts."""
    box = slice(0, min(count, vector.shape[0])), *[slice(0, 1)] * (len(vector.shape) - 1)
    return store.array(vector).read_box(box).astype(np.int64).ravel()


def require_fixed_mesh(variable: Variable, label: str) -> None:
    """Raise InputError if a field's number of values differs from step to step."""
    if 0 in variable.shape[1:]:
        raise InputError(
            f"'{variable.name}' in {label} has another number of values at some steps, so a column "
            "would be no fixed place. Resample it on one mesh in ParaView."
        )


class Steps(StoredArray):
    """The values of a VTKHDF field with a time axis, read from the `table` of all its steps."""

    def __init__(self, variable: Variable, table: StoredArray) -> None:
        super().__init__(variable)
        self._starts = variable.locator.starts
        self._table = table
        self._has_row_per_step = len(variable.shape) == len(variable.locator.stored.shape)

    def read_box(self, box: Box) -> np.ndarray:
        steps, *inner = box
        rows, *rest = [slice(0, 1), *inner] if self._has_row_per_step else inner
        parts = [
            self._table.read_box((slice(start + rows.start, start + rows.stop), *rest))
            for start in self._starts[steps].tolist()
        ]
        return np.concatenate(parts) if self._has_row_per_step else np.stack(parts)
