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
    if offsets := store.variable(f"{root}/Steps/{kind}DataOffsets/{name}"):
        starts = _first_values(store, offsets, times.shape[0])
    else:  # A field that changes should have offsets, but its length may show it too.
        counts = store.variable(f"{root}/NumberOf{kind}s")
        length = int(_first_values(store, counts, 1)[0]) if counts and counts.nbytes else is_image
        is_per_step = stored.shape[0] == times.shape[0] * length
        starts = np.arange(times.shape[0]) * length * is_per_step
    if not starts.any():  # It does not change with time.
        return stored
    inner = dict(zip(stored.dims[1:], stored.shape[1:], strict=True))
    if not is_image:
        lengths = np.unique(np.diff(np.unique(starts))).tolist()
        is_fixed = len(lengths) == 1 and starts.max() + lengths[0] <= stored.shape[0]
        inner = {kind.lower(): lengths[0] if is_fixed else 0} | inner
    return replace(
        stored,
        dims=("time", *inner),
        shape=(len(starts), *inner.values()),
        attrs={**stored.attrs, "coordinates": f"/{times.name}"},
        chunks=(1, *inner.values()) if stored.chunks else None,
        locator=StepTable(replace(stored, attrs={}), starts),
    )


def _first_values(store: Store, vector: Variable, count: int) -> np.ndarray:
    box = (slice(0, min(count, vector.shape[0])),)
    return store.array(vector).read_box(box).astype(np.int64)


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
