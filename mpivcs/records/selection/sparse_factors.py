"""A sparse C, R or array of coefficients as the three plain arrays that a file holds.

C is stored row by row and the others column by column, since that is how ranks share them. Each of
those has a count of its entries; each entry has a value, and an index among the chosen.
"""

from typing import Any

import numpy as np
import scipy  # Loads scipy.sparse on first use.

from mpivcs.io.outputs.own_files import OwnFile

PARTS = {
    name: (f"{name}_counts", f"{name}_indices", f"{name}_values")
    for name in ("C", "R", "coefficients")
}


def as_plain_arrays(name: str, factor: Any) -> dict[str, np.ndarray]:
    """Return the counts, indices and values of the sparse factor `name`."""
    compressed = factor.tocsr() if name == "C" else factor.tocsc()
    counts = np.diff(compressed.indptr).astype(np.int32)
    index_count = factor.shape[1 if name == "C" else 0]
    indices = compressed.indices.astype(np.int16 if index_count <= 2**15 else np.int32, copy=False)
    return dict(zip(PARTS[name], (counts, indices, compressed.data), strict=True))


def read_plain_arrays(stored: OwnFile, name: str, own: slice) -> dict[str, np.ndarray]:
    """Read the counts, indices and values for the range `own` of the factor's rows or columns."""
    of_counts, *of_entries = PARTS[name]
    counts = stored.values(of_counts)
    entries = slice(int(counts[: own.start].sum()), int(counts[: own.stop].sum()))
    if counts.min(initial=0) < 0 or any(stored.shape(n) != (counts.sum(),) for n in of_entries):
        raise ValueError(f"the counts of '{name}' do not fit its entries")
    return {of_counts: counts[own]} | {n: stored.part(n, range(1), entries) for n in of_entries}


def from_plain_arrays(name: str, arrays: dict[str, np.ndarray], r: int) -> Any:
    """Build the sparse factor `name` from its counts, indices and values."""
    counts, indices, values = (arrays[part] for part in PARTS[name])
    starts = np.append(0, np.cumsum(counts, dtype=np.int64))
    starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
    compressed = scipy.sparse.csr_array((values, indices, starts), (len(counts), r))
    compressed.check_format(full_check=True)  # SciPy's kernels trust the indices blindly.
    if name == "coefficients":
        return compressed.T
    return compressed.tocsc() if name == "C" else compressed.T.tocsr()
