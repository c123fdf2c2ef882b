"""Where each side of a flattened variable can be divided without fetching anything twice."""

import math

import numpy as np

from mpivcs.io.inputs.boxes import Flattening, Shape
from mpivcs.io.inputs.container import Variable

_SHORTEST_RUN = 1 << 14  # Bytes. Shorter reads of contiguous values waste most of each page.
_MOST_CUTS = 1 << 20


def side_cuts(variable: Variable, flattening: Flattening, side: int) -> np.ndarray | None:
    """From 0 to the side's length, or None for anywhere."""
    shape, axes = flattening.side_shape(side), flattening.axes[side]
    if not variable.nbytes:
        return None
    if variable.chunks:
        return _chunk_cuts(shape, tuple(variable.chunks[axis] for axis in axes))
    long_axes = [axis for axis, length in enumerate(variable.shape) if length > 1]
    if not long_axes or long_axes[0 if variable.is_fortran else -1] not in axes:
        return None
    length, run = math.prod(shape), _SHORTEST_RUN // variable.dtype.itemsize
    count = min(max(1, length // run), _MOST_CUTS)
    return np.arange(count + 1) * (length // count) + np.minimum(
        np.arange(count + 1), length % count
    )


def _chunk_cuts(shape: Shape, chunks: Shape) -> np.ndarray | None:
    """Past the first axis on which chunks are longer than 1, any cut would split some."""
    axis = next((a for a in range(len(shape)) if min(chunks[a], shape[a]) > 1), None)
    if axis is None:
        return None
    outer, inner, length = math.prod(shape[:axis]), math.prod(shape[axis + 1 :]), math.prod(shape)
    count = -(-shape[axis] // chunks[axis])
    cells = np.arange(0, outer * count, -(-outer * count // _MOST_CUTS))
    return np.append((cells // count * shape[axis] + cells % count * chunks[axis]) * inner, length)
